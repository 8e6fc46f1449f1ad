"""`train`, which selects the trainer for an objective."""

import os
from collections.abc import Mapping
from typing import Any, Literal, overload

from gym_bincover.errors import parse_choice
from gym_bincover.evaluation.cases import ItemOrder, ScenarioOrFile

from .level_scorer.hyperparameters import Hyperparameters
lazy from .level_scorer.agent import Agent
lazy from .level_scorer.training.trainer import train_and_save as train_for_mean
lazy from .robust.agent import RobustAgent, build_agent_config
lazy from .robust.training.trainer import train_and_save as train_for_worst_case

OBJECTIVES = ("mean", "worst-case")


@overload
def train(
    scenario: ScenarioOrFile,
    out: str | os.PathLike[str],
    *,
    objective: Literal["mean"] = "mean",
    **arguments: Any,
) -> Agent: ...
@overload
def train(
    scenario: ScenarioOrFile,
    out: str | os.PathLike[str],
    *,
    objective: Literal["worst-case"],
    **arguments: Any,
) -> RobustAgent: ...
def train(
    scenario: ScenarioOrFile,
    out: str | os.PathLike[str],
    *,
    objective: Literal["mean", "worst-case"] = "mean",
    steps: int | None = None,
    seed: int | None = None,
    resume: bool = False,
    hyperparameters: Hyperparameters | Mapping[str, Any] | None = None,
    order: ItemOrder = "given",
    **overrides: Any,
) -> Agent | RobustAgent:
    """Train an agent of a shipped kind, for the mean ratio or for the worst case.

    Ctrl-C saves a checkpoint, and then raises `KeyboardInterrupt` as usual.

    Args:
        scenario: A `Scenario` or its name, a file or `Instance`, or `"mixture"` for many problems.
            For the mean, a file's items are sampled. For the worst case, it defines the sizes.
        out: A new or empty directory for the run.
        objective: `"mean"` trains an `Agent` by proximal policy optimization. `"worst-case"` trains
            a `RobustAgent` against an adversary, on every core.
        steps: The total number of steps, which a resumed run may increase.
        seed: 0 by default. The same seed gives the same agent on the same machine.
        resume: Whether to continue from the last checkpoint in `out`.
        hyperparameters: For the mean, a `Hyperparameters`, or a dict of those to change. For the
            worst case, a dict with any of `steps`, `learning_rate`, `ent_coef`, `checkpoint_every`,
            `n_inputs` (per update), `iid_weight` (of the ratio on independent draws, relative to
            the worst case) and `threads` (0 for every core; it does not change the result).
        order: Whether to shuffle or sort each episode's items. Only for the mean.
        **overrides: The environment's arguments that define the episodes and the rules.
            `prediction` may also be a file. The worst case takes `prediction` and `robustness` as
            `tradeoff` does.

    Returns:
        The agent at the checkpoint with the best validation score.

    Raises:
        InputError: `out` is in use, or the run to resume had other settings.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as out:
        ...     agent = train("Narrow", out, steps=99, n_items=50, hyperparameters={"n_envs": 4})
    """
    parse_choice("objective", objective, OBJECTIVES)
    settings: dict[str, Any] = {"order": order, "steps": steps, "seed": seed, "resume": resume}
    settings["hyperparameters"] = hyperparameters
    if objective == "mean":
        saved = train_for_mean(scenario, out, overrides, **settings)
        config = {"layers": saved.get_layers("best"), "reads": saved.reads, "version": saved.format}
        return Agent.from_config(config)
    files = train_for_worst_case(scenario, out, overrides, **settings)
    return RobustAgent.from_config(build_agent_config(files))
