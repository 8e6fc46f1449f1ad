"""Resolve the scenario and the prediction of the calls that choose the inputs themselves."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

from gym_bincover.core import Problem
from gym_bincover.envs.scenario_wrapper import get_wrapper_name
from gym_bincover.errors import InputError, LimitError
from gym_bincover.evaluation.cases import EvaluationCase, ScenarioOrFile, build_single_case
from gym_bincover.reporting.policy_result import format_rounding_note
from gym_bincover.scenarios import SCENARIO_DEFAULT, Scenario, get_scenario, presets
from gym_bincover.scenarios.task import Task
from gym_bincover.sources.base import is_curriculum
from gym_bincover.sources.hostile import RANDOM_PREDICTION, Hostile
from gym_bincover.sources.predictions import format_prediction
from gym_bincover.utils import limits
from gym_bincover.utils.formatting import format_count
from gym_bincover.utils.parsing import format_rational, parse_boolean, parse_integer

from .input_generator import ANY_PREDICTION, MIN_OPT, PredictionMode

_BUILTIN_SCENARIOS = presets.SCENARIOS | presets.UNSEEN_SCENARIOS | presets.MOVES_SCENARIOS
_MAX_LISTED_SIZES = 12


class AdversarialTask(NamedTuple):
    """A task whose items an adversary chooses.

    Attributes:
        case: The resolved scenario, with its name.
        task: Its problem and rules. In the mode "any", its prediction is "exact".
        prediction_mode: None, a fixed prediction, or "any" if the adversary chooses it too.
        title: The scenario's name, its problem unless that is a built-in one, the rules, the
            wrappers and the prediction.
        notes: A note if the scenario's prediction was replaced.
    """

    case: EvaluationCase
    task: Task
    prediction_mode: PredictionMode
    title: str
    notes: list[str]


def load_scenario_argument(scenario: ScenarioOrFile) -> ScenarioOrFile:
    """Return a name or a TOML file as a `Scenario`, and a data file or an instance unchanged.

    A curriculum in `items` is replaced, since it works only in an environment.
    """
    if presets.is_scenario_file(scenario) or presets.find_scenario_name(scenario):
        scenario = get_scenario(scenario)  # type: ignore[arg-type]
    if isinstance(scenario, Scenario) and is_curriculum(scenario.items):
        return dataclasses.replace(scenario, items=Hostile(prediction=RANDOM_PREDICTION))
    return scenario


def resolve_adversarial_task(
    scenario: ScenarioOrFile,
    prediction: Any,
    overrides: Mapping[str, Any],
    caller: Callable[..., object],
    entry_point: Literal["tradeoff", "worst_case"] = "tradeoff",
    exact_is_any: bool = True,
) -> AdversarialTask:
    """Apply `prediction` and `overrides` to `scenario`, with an unknown horizon.

    Args:
        scenario: A name, a `Scenario`, a file or an `Instance`.
        prediction: As for `evaluate`, or "any".
        overrides: The user's keyword arguments. `n_items` and `robustness` configure the search
            and not the scenario, so they are skipped.
        caller: The public function or class, whose parameters are suggested for an unknown key.
        entry_point: Selects the default prediction, unless a user's scenario specifies one.
        exact_is_any: Whether the argument `prediction="exact"` means "any", as a scenario's does.
    """
    horizon_known = overrides.get("horizon_known")
    if horizon_known is not None and parse_boolean(horizon_known, "horizon_known"):
        raise InputError(
            "horizon_known must be False, not True: a worst case has an unknown horizon."
        )
    scenario = load_scenario_argument(scenario)
    if isinstance(scenario, Scenario) and scenario != _BUILTIN_SCENARIOS.get(scenario.name):
        entry_point = "tradeoff"
    is_any = isinstance(prediction, str) and prediction == ANY_PREDICTION
    overrides = {key: overrides[key] for key in overrides if key not in ("n_items", "robustness")}
    case = build_single_case(
        scenario,
        "exact" if is_any else prediction,
        overrides | {"horizon_known": False},
        caller=caller,
        entry_point=entry_point,
    )
    (task,) = case.tasks
    if lookahead := task.rules.lookahead:
        raise InputError(
            f"lookahead must be 0, not {lookahead}: a worst case has no lookahead. Pass "
            "lookahead=0 (--lookahead 0) to override a scenario's."
        )

    notes: list[str] = []
    original = get_original_problem(scenario)
    is_changed = original is not None and original != task.problem
    if prediction is SCENARIO_DEFAULT:
        task, notes = replace_random_prediction(task)
    if task.prediction_label == "source" and task.reveals_counts:
        task, is_any = task.with_prediction("exact"), True
    elif task.prediction_is_random:
        raise InputError(
            "prediction must be None, 'exact', 'any', 'distribution', a vector or a file, not "
            f"{task.prediction_label!r}, which is resampled in every episode."
        )
    elif is_changed and (vector := task.fixed_prediction) is not None:
        # A vector is positional, so the label must say which of the new sizes it predicts.
        task = task.with_prediction(vector, format_prediction(vector, task.problem))
    is_any |= task.reveals_counts and (exact_is_any or prediction is SCENARIO_DEFAULT)

    name = case.name
    if is_changed:
        name += f" changed to {format_problem(task.problem)}"
    elif not has_builtin_problem(scenario, task.problem):
        name += f" ({format_problem(task.problem)})"
    wrappers = task.wrappers and f"wrappers {' + '.join(get_wrapper_names(task))}"
    label = ANY_PREDICTION if is_any else task.prediction_label
    title = ", ".join(filter(None, [name, str(task.rules), wrappers or "", f"prediction {label}"]))
    mode = ANY_PREDICTION if is_any else task.fixed_prediction
    return AdversarialTask(case, task, mode, title, notes)


def replace_random_prediction(task: Task) -> tuple[Task, list[str]]:
    """Replace a noisy, sampled or function prediction by the distribution, and return a note."""
    if task.predictor is None or not task.predictor.is_random or task.predictor.is_from_source:
        return task, []
    reason = f"scenario's prediction {task.prediction_label!r} is resampled in every episode"
    if task.sampler.mean_frequencies is None:
        raise InputError(
            f"the {reason}, and its source has no known distribution to use instead. Pass a "
            "vector of frequencies as prediction."
        )
    return task.with_prediction("distribution"), [
        f"The {reason}, so it was replaced by 'distribution'."
    ]


def get_original_problem(scenario: ScenarioOrFile) -> Problem | None:
    """Return the problem before any override: a built-in one's, if `scenario` has its name."""
    if not isinstance(scenario, Scenario):
        return None
    return _BUILTIN_SCENARIOS.get(scenario.name, scenario).problem


def has_builtin_problem(scenario: ScenarioOrFile, problem: Problem) -> bool:
    """Return whether `scenario` has the name of a built-in scenario whose problem is `problem`."""
    has_builtin_name = isinstance(scenario, Scenario) and scenario.name in _BUILTIN_SCENARIOS
    return has_builtin_name and get_original_problem(scenario) == problem


def format_problem(problem: Problem) -> str:
    """Format the sizes and the threshold. Many sizes are given by their count and range."""
    sizes = problem.sizes
    if len(sizes) > _MAX_LISTED_SIZES:
        smallest, largest = format_rational(min(sizes)), format_rational(max(sizes))
        text = f"{len(sizes):,} sizes from {smallest} to {largest}"
    else:
        text = f"size{'s' * (len(sizes) > 1)} {', '.join(map(format_rational, sizes))}"
    return f"{text}, threshold {format_rational(problem.threshold)}"


def get_wrapper_names(task: Task) -> list[str]:
    return list(map(get_wrapper_name, task.wrappers))


def parse_input_length(
    n_items: object, default: int, maximum: int = limits.MAX_WORST_CASE_ITEMS
) -> tuple[int, int]:
    """Return the inputs' length and their minimum OPT, which an explicit `n_items` sets to 0."""
    if n_items is None:
        return default, MIN_OPT
    if (length := parse_integer(n_items, "n_items")) > maximum:
        raise LimitError(f"n_items must be at most {maximum:,} for a worst case, not {length:,}.")
    return length, 0


def get_small_opt_notes(opt: int) -> list[str]:
    """Return a note if `opt`, the optimum of a worst input, is below `MIN_OPT`."""
    if opt >= MIN_OPT:
        return []
    return [
        f"The score is based on few bins: OPT is {format_count(opt, 'bin')} on the worst input, so "
        f"rounding and open bins may dominate it. Raise n_items until OPT is at least {MIN_OPT}."
    ]


def get_rounding_notes(problem: Problem) -> list[str]:
    """Return a note if `problem` has rounded sizes."""
    if not problem.resolution:
        return []
    return [
        f"{format_rounding_note(format_rational(problem.resolution))} OPT, the ratio and any proof "
        "refer to the rounded sizes. The unrounded weights may have a higher OPT, and so a lower "
        "ratio."
    ]
