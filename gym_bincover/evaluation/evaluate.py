"""`evaluate`: run policies on the same episodes, and report their ratios to OPT."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from gym_bincover.envs.observations.registry import ViewSpec
from gym_bincover.errors import InputError
from gym_bincover.policies.adapters import PolicyLike, ViewOptions, as_builtin_policy
from gym_bincover.policies.base import BuiltinPolicy
from gym_bincover.policies.model import DEFAULT_SCENARIO, require_problem
from gym_bincover.reporting.report import Report
from gym_bincover.scenarios import SCENARIO_DEFAULT, Scenario
from gym_bincover.utils import atomic, limits
from gym_bincover.utils.parsing import is_sequence

from .cases import (
    EvaluationCase,
    ItemOrder,
    PredictionArgument,
    ScenarioOrFile,
    build_cases,
    check_unique_labels,
)
from .executors import Scheduler, make_executor
from .sweep import LabeledPolicies, Sweep, get_runs, map_policies, read_stored_defaults
lazy from .identity import hash_policy

type PoliciesLike = (
    PolicyLike | Sequence[PolicyLike] | Mapping[str, PolicyLike | Sequence[PolicyLike]]
)


@limits.convert_memory_error
def evaluate(
    policies: PoliciesLike,
    scenario: ScenarioOrFile | Iterable[ScenarioOrFile] = DEFAULT_SCENARIO,
    *,
    episodes: int | None = None,
    seed: int | None = None,
    prediction: PredictionArgument | Sequence[PredictionArgument] = SCENARIO_DEFAULT,
    order: ItemOrder | None = None,
    workers: int | None = None,
    scheduler: Scheduler | None = None,
    out: str | os.PathLike[str] | None = None,
    **overrides: Any,
) -> Report:
    """Run every policy on the same episodes, and report its ratio to OPT.

    A model acts deterministically, on the observation that it was trained on. It gets action masks
    if it accepts them, its hidden state if it is recurrent, and its `VecNormalize` if it has one.
    A model with an unsupported wrapper is rejected, unless that is in the scenario's `wrappers`.

    Under `wrappers`, each episode runs in a new wrapped environment, and also has a `return`. A
    built-in policy reads the wrapped observation if that is in the dict space, and otherwise
    `get_observation()`. It is rejected if the action space changes. No guarantee is shown.

    A log of weights, which is a table or a plain list, has an unknown horizon unless
    `horizon_known=True`. A sweep that is resumed from `out` keeps its stored seed, prediction,
    horizon and order, unless they are passed.

    Args:
        policies: One policy, a list, or a dict by label. A policy is a `Policy`, a name such as
            `"gc:epsilon=0.2"`, an `obs -> action` function, a Stable-Baselines3 model or a
            `Batched`. A list under one label is several training runs of one method.
        scenario: A `Scenario`, its name, a file, an `Instance`, or a list of them. `"Unseen"` names
            eight problems that the default mixture never samples. The default is `"BinCover"`,
            but a model or a `Batched` needs a scenario, `sizes` or `items`.
        episodes: The number of episodes: 100 by default, and 1 for fixed items.
        seed: Episode `i` is the one that `reset(seed=seed + i)` starts. The default is 10**12,
            to avoid overlap with training seeds.
        prediction: A prediction as for the environment, a file, or a list of them. The default is
            the scenario's. If it has none, it is `"exact"` with a known horizon. With an unknown
            horizon it is `"distribution"`, or none for fixed items or a source of unknown mean.
        order: Whether to shuffle or sort each episode's items. The default is `"given"`, and
            `"shuffled"` for a file of sizes with counts.
        workers: The number of local processes to run on.
        scheduler: The address of a Dask scheduler to run on, or a `distributed.Client`.
        out: A directory that stores the finished episodes. Only the missing ones are run.
        **overrides: Any other argument of the environment. It overrides the scenario's.

    Returns:
        The report.

    Raises:
        InputError: An argument or a file is invalid, or `out` holds a different sweep.
        PolicyError: At the end, if a policy raised. Its `report` holds all the other results.

    Examples:
        >>> from gym_bincover import evaluate
        >>> report = evaluate(["dnf", "ss"], "Narrow", episodes=3, n_items=200, seed=0)
        >>> [(row["policy"], round(row["ratio"], 2)) for row in report.to_dict()["results"]]
        [('dnf', 0.89), ('ss', 0.92)]
    """
    executor_context = make_executor(workers, scheduler)
    output_directory = None if out is None else atomic.parse_output_directory(out)
    stored_defaults = read_stored_defaults(output_directory)
    cases = build_cases(
        scenario,
        prediction,
        overrides,
        n_episodes=episodes,
        order=order,
        stored_cases=stored_defaults.cases,
        caller=evaluate,
    )
    labeled_policies = label_policy_runs(policies)
    require_problem(labeled_policies, scenario, overrides)
    view_options = get_view_options(cases, labeled_policies)
    labeled_policies = map_policies(view_options.wrap_policy, labeled_policies)

    sweep = Sweep(cases, labeled_policies, stored_defaults.resolve_seed(seed), output_directory)
    with executor_context as executor:
        return sweep.run(executor)


def get_view_options(
    cases: Sequence[EvaluationCase], policies: LabeledPolicies = frozendict()
) -> ViewOptions:
    """Return the options that determine what a user's policy observes in all of `cases`.

    Raises:
        InputError: The scenarios differ in an option that affects one of `policies`.
    """
    scenarios = [case.scenario for case in cases if case.scenario is not None]
    has_shield = any(scenario.shield is not None for scenario in scenarios)
    options = [
        ViewOptions(ViewSpec.from_scenario(scenario), scenario.strict, has_shield)
        for scenario in scenarios
    ]
    for case, case_options in zip(cases, options, strict=True):
        case_options.check_task(case.tasks[0])
    for label, value in policies.items() if len(set(options)) > 1 else ():
        for policy in get_runs(value):
            if len({hash_policy(entry.wrap_policy(policy)) for entry in set(options)}) > 1:
                raise _build_view_conflict_error(scenarios, label)
    return options[0]


def _build_view_conflict_error(scenarios: Sequence[Scenario], label: str) -> InputError:
    values_by_name = {
        name: dict.fromkeys(getattr(scenario, name) for scenario in scenarios)
        for name in ("view", "observation", "n_moves", "strict")
    }
    name, values = next(entry for entry in values_by_name.items() if len(entry[1]) > 1)
    return InputError(
        f"for the policy {label!r}, the scenarios must have the same {name}, not "
        f"{' and '.join(map(repr, values))}. Evaluate them separately, or pass {name}=."
    )


def label_policies(policies: Any) -> dict[str, BuiltinPolicy]:
    """Convert `policies` to a dict with exactly one policy for each label."""
    return {label: as_builtin_policy(policy) for label, policy in _assign_labels(policies).items()}


def label_policy_runs(policies: Any) -> LabeledPolicies:
    """Convert `policies` to a dict with a policy, or a list of training runs, for each label."""
    labeled_policies: dict[str, BuiltinPolicy | list[BuiltinPolicy]] = {}
    for label, value in _assign_labels(policies).items():
        if not (isinstance(policies, Mapping) and is_sequence(value)):
            labeled_policies[label] = as_builtin_policy(value)
        elif value:
            labeled_policies[label] = list(map(as_builtin_policy, value))
        else:
            raise InputError(f"policies[{label!r}] must contain at least one policy, not [].")
    return labeled_policies


def _assign_labels(policies: Any) -> dict[str, Any]:
    """Label each policy by its key in a dict, or else by its name."""
    if isinstance(policies, Mapping):
        labels, values = list(map(str, policies)), list(policies.values())
    else:
        values = list(policies) if is_sequence(policies) else [policies]
        names = [
            value if isinstance(value, str) else getattr(value, "__name__", type(value).__name__)
            for value in values
        ]
        # Objects with the same name are numbered. A repeated string is an error.
        labels = [
            f"{name} {index + 1}" if names.count(name) > 1 and name is not values[index] else name
            for index, name in enumerate(names)
        ]
    if not values:
        raise InputError("policies is empty: expected at least one policy.")
    check_unique_labels("policy", labels)
    return dict(zip(labels, values, strict=True))
