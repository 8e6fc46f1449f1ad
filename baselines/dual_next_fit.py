"""Dual Next Fit (DNF)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gym_bincover.core.guarantee import Guarantee
from gym_bincover.policies.actor import Actor, EpisodeContext, FutureFields, SparseObservationBatch
from gym_bincover.policies.base import BuiltinPolicy, Capabilities
from gym_bincover.policies.guarantees import DNF_GUARANTEE, compute_volume_guarantee
from gym_bincover.policies.serialization import decode_integer
from gym_bincover.scenarios.task import Task
from gym_bincover.utils.arrays import IndexArray, Observation, TransitionTable
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.jit.decorators import jit, jit_inline, to_uint32
from gym_bincover.utils.jit.interpreter import interpretable


@set_module("gym_bincover.baselines")
class DualNextFit(BuiltinPolicy):
    """Fill one bin until it is covered, then open the next. Its competitive ratio is 1/2.

    Examples:
        >>> from gym_bincover import evaluate
        >>> report = evaluate(DualNextFit(), episodes=2)
        >>> round(report.to_dict()["results"][0]["ratio"], 2)
        0.77
    """

    type_id = "DualNextFit"
    capabilities = Capabilities(from_paper=True, reads_prediction=False, max_open_bins=1)
    competitive_ratio = DNF_GUARANTEE.ratio
    memoryless = True

    def make_actor(self, context: EpisodeContext) -> Actor:
        return DualNextFitActor(context)

    def get_guarantees(self, task: Task) -> list[Guarantee]:
        return [DNF_GUARANTEE, compute_volume_guarantee("DNF by volume", task.table, 1)]


class DualNextFitActor(Actor):
    """Selects the fullest allowed bin, which is the only open one unless a shield intervenes."""

    reads_future = False
    _level = 0  # of the open bin

    def select_action(self, obs: Observation) -> int:
        return int(np.flatnonzero(obs["action_mask"])[-1])

    def select_actions(self, batch: SparseObservationBatch) -> list[int]:
        return [levels[0] for _, levels in batch.iterate_choices()]

    def place_chunk(self, items: IndexArray, future: FutureFields) -> IndexArray:
        if self.context.rules.has_expert:  # the only rule that can mask the fullest bin
            return super().place_chunk(items, future)
        actions = np.empty_like(items)
        self._level = _place_items(self.table.next_level, self._level, items, actions)
        return actions

    def get_state_config(self) -> list[Any]:
        return [*super().get_state_config(), "dnf"]

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | ({"level": int(self._level)} if self._level else {})

    def set_state(self, state: Mapping[str, Any]) -> None:
        super().set_state(state)
        self._level = decode_integer(state.get("level", 0), "level", 0, self.table.n_levels - 1)


@jit_inline
def place_next_fit(next_level: TransitionTable, level: int, item: int) -> tuple[int, int]:
    """Place `item` in the open bin at `level`. Return the action and the bin's next level."""
    return level, to_uint32(next_level[to_uint32(item), to_uint32(level)])


@jit
@interpretable()
def _place_items(
    next_level: TransitionTable, level: int, items: IndexArray, actions: IndexArray
) -> int:
    """Write each item's action to `actions`, and return the open bin's final level."""
    for i in range(len(items)):
        actions[i], level = place_next_fit(next_level, level, items[i])
    return level
