"""Dual Harmonic. Not from the paper."""

import functools
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from gym_bincover.core import get_level_table
from gym_bincover.core.levels import LevelTable
from gym_bincover.policies.actor import Actor, EpisodeContext, FutureFields, PlanActor
from gym_bincover.policies.base import Capabilities, PlanPolicy
from gym_bincover.policies.serialization import decode_integers
from gym_bincover.scenarios.task import Task
from gym_bincover.utils.arrays import IndexArray, IntArray, TransitionTable
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.jit.decorators import jit
from gym_bincover.utils.parsing import parse_integer

from .dual_next_fit import place_next_fit


@set_module("gym_bincover.baselines")
class DualHarmonic(PlanPolicy):
    """Run Dual Next Fit separately on each class of sizes. Not from the paper.

    Args:
        classes: The number of classes, and so of open bins. Class `j` has the sizes of which `j`
            items cover a bin, and the last class has all smaller ones too.

    Examples:
        >>> from gym_bincover import evaluate
        >>> report = evaluate(DualHarmonic(classes=5), episodes=2)
        >>> round(report.to_dict()["results"][0]["ratio"], 2)
        0.8
    """

    type_id = "DualHarmonic"
    config_fields = ("classes",)
    # Each covered bin holds less than twice the threshold, and each class leaves one bin open.
    competitive_ratio = Fraction(1, 2)
    # The guarantee depends only on volume, and `Packer` covers the inherited bins first.
    capabilities = Capabilities(
        follows_plan=True, reads_prediction=False, has_stateless_guarantee=True
    )

    def __init__(self, classes: int = 10) -> None:
        self.classes = parse_integer(classes, "classes")

    @functools.cached_property
    def additive_constant(self) -> Fraction:  # type: ignore[override]
        return Fraction(self.classes, 2)

    def _classify_sizes(self, table: LevelTable) -> IntArray:
        capacity = table.capacity
        items_per_bin = [min(-(-capacity // weight), self.classes) for weight in table.weights]
        return np.unique(items_per_bin, return_inverse=True)[1]

    def prepare_task(self, task: Task) -> None:
        rules = task.rules
        n_bins = self._classify_sizes(task.table).max() + 1
        if n_bins > (1 if rules.shield else rules.max_open_bins or 0):
            super().prepare_task(task)  # rejects rules, which fewer bins cannot violate

    def make_actor(self, context: EpisodeContext) -> Actor:
        return DualHarmonicActor(context, self._classify_sizes(get_level_table(context.problem)))


class DualHarmonicActor(PlanActor):
    def __init__(self, context: EpisodeContext, size_classes: IntArray) -> None:
        super().__init__(context)
        self._size_classes = size_classes
        self._levels = np.zeros(size_classes.max() + 1, dtype=np.int64)

    def place_chunk(self, items: IndexArray, future: FutureFields) -> IndexArray:
        return _place_items(self.table.next_level, self._size_classes, self._levels, items)

    def get_state_config(self) -> list[Any]:
        return [*super().get_state_config(), "harmonic", self._size_classes.tolist()]

    def get_state(self) -> dict[str, Any]:
        return {"levels": self._levels.tolist()}

    def set_state(self, state: Mapping[str, Any]) -> None:
        max_level = self.table.n_levels - 1
        self._levels = decode_integers(state["levels"], "levels", len(self._levels), 0, max_level)


@jit
def _place_items(
    next_level: TransitionTable, size_classes: IntArray, levels: IntArray, items: IndexArray
) -> IndexArray:
    actions = np.empty_like(items)
    for i in range(len(items)):
        size_class = size_classes[items[i]]
        actions[i], levels[size_class] = place_next_fit(next_level, levels[size_class], items[i])
    return actions
