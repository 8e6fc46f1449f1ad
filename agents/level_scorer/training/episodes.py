"""The training and validation episodes of a run."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gym_bincover.core.rules import parse_rules
from gym_bincover.envs.scenario_wrapper import check_no_wrappers
from gym_bincover.errors import InputError
from gym_bincover.evaluation import identity
from gym_bincover.evaluation.cases import (
    EvaluationCase,
    ScenarioOrFile,
    apply_order,
    build_single_case,
    is_file,
)
from gym_bincover.evaluation.executors import SerialExecutor
from gym_bincover.evaluation.sweep import Sweep
from gym_bincover.io.instance import Instance, pool_instances
from gym_bincover.io.reader import read_instances
from gym_bincover.policies.base import BuiltinPolicy
from gym_bincover.reporting import statistics
from gym_bincover.scenarios import SCENARIO_DEFAULT, Scenario, build_task
from gym_bincover.scenarios.mixture import MixtureEpisodeIterator, TrainingEpisode
from gym_bincover.scenarios.presets import GENERIC_NAME, load_if_scenario_file
from gym_bincover.scenarios.task import EVALUATION_SEEDS, Task
from gym_bincover.sources import Independent, RandomMix, Shuffled
from gym_bincover.utils import limits

from ...run_directory import AgentInputs
from ..hyperparameters import MIXTURE

# Both are far from the small seeds that users choose.
_VALIDATION_SEED = 2**31
_TRAINING_SEEDS = (2**32, 2**62)
_IID_SCENARIOS = ("Uniform10", "Skewed10", "Narrow", "Uniform100", "Weibull", "Falkenauer")

# The scenario, the item order and the overrides of each validation task.
_MIXTURE_VALIDATION: dict[str, tuple[str, str, dict[str, Any]]] = {
    **{name: (name, "given", {}) for name in (*_IID_SCENARIOS, "RandomMix10")},
    **{
        name: (name, "given", {"prediction": "distribution"}) for name in ("Bounded10", "Grader350")
    },
    "capped": ("Falkenauer", "given", {"max_open_bins": 8}),
    "shielded": ("Falkenauer", "given", {"shield": 0.5}),
    "ascending": ("Uniform10", "ascending", {"prediction": "exact"}),
    "descending": ("Weibull", "descending", {"prediction": "exact"}),
    "hidden": ("Weibull", "given", {"horizon_known": False, "n_items": 200}),
}


class TrainingEpisodes:
    """The training and validation episodes of a scenario, a file or the mixture."""

    def __init__(self, target: ScenarioOrFile, overrides: Mapping[str, Any], order: str) -> None:
        if parse_rules(lookahead=overrides.get("lookahead")).lookahead:
            raise InputError(
                "this kind of agent does not read the lookahead, so omit lookahead. To use one, "
                "train another algorithm on make_vec_env(..., lookahead=d), or run beam."
            )
        self.is_mixture = target == MIXTURE
        if self.is_mixture:
            if unexpected := [*overrides] if order == "given" else [*overrides, "order"]:
                raise InputError(
                    f"the mixture defines its episodes, so omit {', '.join(unexpected)}."
                )
            self.name = MIXTURE
            self.reads = AgentInputs("optional", remaining=True)
            self._tasks = {
                label: apply_order(build_task(name, **arguments), item_order)
                for label, (name, item_order, arguments) in _MIXTURE_VALIDATION.items()
            }
        else:
            self.name, task = _build_training_task(target, overrides)
            check_no_wrappers(
                task.wrappers,
                "train runs its own compiled episodes",
                "Train with make_vec_env instead.",
            )
            task = apply_order(task, order)
            limits.check_episode_length(task.sampler.max_length)
            self._tasks = {self.name: task}
            self.reads = AgentInputs("required" if task.predictor else "unused", task.horizon_known)

    @property
    def entries_per_episode(self) -> int:
        """The table entries of one episode: one per size and visited level, with two levels per
        item.
        """
        return max(
            task.table.n_sizes
            * min(task.table.n_levels, 2 * task.sampler.max_length or limits.MAX_LEVELS)
            for task in self._tasks.values()
        )

    @property
    def has_rules(self) -> bool:
        return any(task.rules for task in self._tasks.values())

    def describe(self) -> dict[str, Any]:
        """Return the configuration that must be unchanged for a run to be resumed."""
        if self.is_mixture:
            return {"scenario": MIXTURE}
        task = self._tasks[self.name]
        description = {"prediction": task.prediction_label, **identity.describe_task(task)}
        return {
            name: value for name, value in description.items() if name != identity.UNROUNDED_KEY
        }

    def sample(self, rng: np.random.Generator) -> Iterator[TrainingEpisode]:
        """Yield one environment's episodes, without end."""
        episodes = (
            MixtureEpisodeIterator(rng) if self.is_mixture else self._sample_task_episodes(rng)
        )
        # A first episode of random length desynchronizes the environments, so that every update
        # sees the start, the middle and the end of an episode.
        first = next(episodes)
        yield first._replace(items=first.items[: rng.integers(len(first.items)) + 1])
        yield from episodes

    def _sample_task_episodes(self, rng: np.random.Generator) -> Iterator[TrainingEpisode]:
        task = self._tasks[self.name]
        is_random_order = isinstance(task.source, Independent | RandomMix | Shuffled)
        while True:
            stream, prediction = task.sample_episode(_draw_training_seed(rng))
            probabilities = task.sampler.get_true_probabilities(stream.counts)
            items = stream.to_array()
            horizon_known = task.horizon_known
            yield TrainingEpisode(
                task.problem,
                task.rules,
                items,
                prediction,
                horizon_known,
                probabilities,
                is_random_order,
            )

    def validate(self, policy: BuiltinPolicy, n_episodes: int, exact: bool = False) -> float:
        """Return the mean ratio to OPT, with exact predictions if `exact`."""
        cases = [
            EvaluationCase(name, [task.with_prediction("exact") if exact else task], n_episodes, [])
            for name, task in self._tasks.items()
        ]
        report = Sweep(cases, {"policy": policy}, _VALIDATION_SEED).run(SerialExecutor())
        return statistics.compute_mean([result["ratio"] for result in report.to_dict()["results"]])


def _draw_training_seed(rng: np.random.Generator) -> int:
    """Draw an episode's seed from `_TRAINING_SEEDS`, excluding `EVALUATION_SEEDS`."""
    while (seed := int(rng.integers(*_TRAINING_SEEDS))) in EVALUATION_SEEDS:
        pass
    return seed


def _build_training_task(target: ScenarioOrFile, overrides: Mapping[str, Any]) -> tuple[str, Task]:
    """Return the name and the task of `target`. From a file, items are sampled i.i.d."""
    if is_file(target := load_if_scenario_file(target)):
        target = pool_instances(read_instances(target, overrides.get("threshold")))
    name = target.name if isinstance(target, Instance | Scenario) else str(target)
    if isinstance(target, Instance):
        probabilities = target.counts / target.n_items
        problem = {"sizes": target.sizes, "threshold": target.threshold}
        overrides = {**problem, "probabilities": probabilities, **overrides}
        target = GENERIC_NAME
    arguments = {key: value for key, value in overrides.items() if key != "prediction"}
    prediction = overrides.get("prediction", SCENARIO_DEFAULT)
    return name, build_single_case(target, prediction, arguments, entry_point="train").tasks[0]
