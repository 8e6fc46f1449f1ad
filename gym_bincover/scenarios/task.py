"""`Task`: a resolved scenario, with its problem, item sampler, predictor and rules."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

from gym_bincover.core import Problem, get_level_table
from gym_bincover.core.rules import Rules, check_shield_provable
from gym_bincover.sources import Shuffled, Sorted
from gym_bincover.sources.base import (
    ItemStream,
    Sampler,
    SourceLike,
    as_source,
    build_sampler,
    seed_to_key,
)
from gym_bincover.sources.predictions import (
    PredictionLike,
    Predictor,
    compute_l1_error,
    is_no_prediction,
)
from gym_bincover.utils.arrays import FloatArray
from gym_bincover.utils.parsing import ExactNumber

# Reserved for evaluation: `evaluate` starts at the first by default, and training samples none.
EVALUATION_SEEDS = range(10**12, 2 * 10**12)


class Episode(NamedTuple):
    """One episode's items and prediction."""

    items: ItemStream
    prediction: FloatArray | None

    @property
    def prediction_error(self) -> float | None:
        if self.prediction is None:
            return None
        return compute_l1_error(self.prediction, self.items.counts / self.items.length)


class Task:
    """Everything that determines a distribution of episodes.

    Tasks are shared, so never modify one: the `with_*` methods return copies. A new task has no
    prediction.

    Args:
        problem: The sizes and the threshold.
        items: The source of the items.
        rules: The constraints on the actions, and the lookahead.
        horizon_known: Whether the policy is told how many items remain.
        unrounded_threshold: The threshold before any resolution was applied.
        wrappers: The scenario's environment wrappers.
        step_arguments: The scenario's `STEP_ARGUMENTS`, which define the wrapped environment.
    """

    def __init__(
        self,
        problem: Problem,
        items: SourceLike,
        rules: Rules,
        horizon_known: bool,
        *,
        unrounded_threshold: ExactNumber | None = None,
        wrappers: Sequence[Callable[..., Any]] = (),
        step_arguments: Mapping[str, Any] = frozendict(),
    ) -> None:
        self.problem = problem
        self.table = get_level_table(problem)
        self.unrounded_threshold = unrounded_threshold or problem.threshold
        check_shield_provable(rules, self.table)
        self.rules = rules
        self.horizon_known = horizon_known
        self.wrappers = wrappers
        self.step_arguments = step_arguments
        self.source = as_source(items)
        self.sampler = build_sampler(self.source, problem)
        self.predictor: Predictor | None = None

    def with_prediction(self, prediction: PredictionLike | None, label: str = "") -> Task:
        """Return a copy with another prediction. `label` replaces its name in reports."""
        task = copy.copy(self)
        task.predictor = None
        if prediction is not None and not is_no_prediction(prediction):
            task.predictor = Predictor(prediction, self.problem, self.sampler, label)
        return task

    def with_items(self, items: SourceLike) -> Task:
        """Return a copy with another source of items, and the same predictor."""
        task = copy.copy(self)
        task.source = as_source(items)
        task.sampler = build_sampler(task.source, self.problem)
        return task

    def with_rules(self, rules: Rules) -> Task:
        """Return a copy with other rules."""
        check_shield_provable(rules, self.table)
        task = copy.copy(self)
        task.rules = rules
        return task

    def sample_items(self, seed: int) -> ItemStream:
        """Return the items of `sample_episode(seed)`, without computing the prediction."""
        return self.sampler.draw(seed_to_key(seed))

    def sample_episode(self, seed: int, items: ItemStream | None = None) -> Episode:
        """Return the episode that `reset(seed=seed)` starts, with `items` if they are given."""
        key = seed_to_key(seed)
        items = self.sampler.draw(key) if items is None else items
        return Episode(items, self.predictor.predict(items, key) if self.predictor else None)

    @property
    def base_sampler(self) -> Sampler:
        """The sampler of the items before any shuffling or sorting."""
        sampler = self.sampler
        while issubclass(sampler.source_class, Shuffled | Sorted):
            sampler = cast("list[Sampler]", sampler.source_arguments)[0]
        return sampler

    @property
    def prediction_label(self) -> str:
        return self.predictor.label if self.predictor else "none"

    @property
    def fixed_prediction(self) -> FloatArray | None:
        """The prediction, if all episodes have the same one."""
        return self.predictor.constant if self.predictor else None

    @property
    def reveals_counts(self) -> bool:
        """Whether the prediction depends on the episode."""
        return self.predictor is not None and self.predictor.constant is None

    @property
    def prediction_is_random(self) -> bool:
        """Whether two episodes with the same items can have different predictions."""
        return self.predictor is not None and self.predictor.is_random

    @property
    def distribution_reveals_horizon(self) -> bool:
        """Whether the horizon is unknown, and the mean frequencies are one sequence's counts."""
        return not self.horizon_known and self.base_sampler.is_fixed

    @property
    def calls_user_code(self) -> bool:
        """Whether sampling an episode calls a user's function, for the items or the prediction."""
        return self.sampler.calls_user_code or bool(self.predictor and self.predictor.function)
