"""Simulate one episode whose items the caller supplies, without a Gymnasium environment."""

import functools
import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from gym_bincover.core.levels import LevelTable
from gym_bincover.core.rules import Rules
from gym_bincover.utils.arrays import Array, FloatArray, IndexArray, IntArray, Observation
from gym_bincover.utils.introspection import DropCachesOnPickleMixin
from gym_bincover.utils.jit.decorators import SpecializedKernel, jit_no_alloc
from gym_bincover.utils.jit.interpreter import interpretable

from . import dynamics
from .expert_rule import ExpertState
from .observations.base import parse_action
from .observations.fields import ObservationConfig, get_future_arrays
from .observations.registry import DICT_VIEW
from .state import SimulatorState, create_state, set_counts, set_margin


@jit_no_alloc
@interpretable()
def _infer_and_move_bin(
    state: SimulatorState, open_bins: IntArray, seen: IntArray, max_open_bins: int
) -> bool:
    state.rule_state[0]["max_open_bins"] = max_open_bins
    item = state.progress[0]["item"]
    if seen[item] == state.seen[0, item]:
        return False
    old_level = new_level = top_level = 0
    for level in range(len(open_bins)):
        old_level = level if open_bins[level] < state.open_bins[0, level] else old_level
        new_level = level if open_bins[level] > state.open_bins[0, level] else new_level
        top_level = level if open_bins[level] else top_level
    if not (old_level or new_level) and state.next_level[item, 0]:
        old_level = new_level = top_level  # in `Packer`, a light item may not change the level
    dynamics.move_bin(state, 0, old_level, new_level)
    return True


_offer_item = SpecializedKernel(dynamics.offer_item)
_apply_rules = SpecializedKernel(dynamics.apply_rules)
_resolve_action = SpecializedKernel(dynamics.resolve_action)
_move_bin = SpecializedKernel(dynamics.move_bin)
_place_item = SpecializedKernel(dynamics.place_item)
_replay_observed_move = SpecializedKernel(_infer_and_move_bin)


class StreamSimulator(DropCachesOnPickleMixin):
    """The state of one episode whose items arrive in chunks, or one at a time."""

    def __init__(
        self,
        table: LevelTable,
        rules: Rules,
        horizon_known: bool = False,
        prediction: FloatArray | None = None,
    ) -> None:
        self.state = create_state(table, rules)
        self._table = table
        config = ObservationConfig(rules, horizon_known, prediction is not None)
        self._view = DICT_VIEW.build_for_config(table, config)
        self._future_fields = self._view.allocate_future_fields(1)
        if prediction is not None:
            self._future_fields["prediction"][0] = prediction

    @functools.cached_property
    def _getters(self) -> dict[str, Callable[[], Any]]:
        return self._view.build_getters(self.state, self._future_fields, 0)

    @functools.cached_property
    def _future_arrays(self) -> dict[str, Array]:
        return get_future_arrays(self._view.field_lengths, self.state, self._future_fields)

    def place_chunk(self, items: IndexArray, actions: IndexArray) -> None:
        """Place `items`, and overwrite every action with the level of the bin that it selected."""
        if len(actions) != len(items):
            raise ValueError(f"got {len(actions)} actions for {len(items)} items")
        n_placed = dynamics.place_chunk(self.state, items, actions)
        if n_placed < len(items):
            raise ValueError(f"action {actions[n_placed]} is outside the action space")

    def offer_item(self, item: int) -> None:
        """Make `item` the current item, without building an observation."""
        _offer_item(self.state, 0, int(item))

    def observe(
        self, item: int, future: Mapping[str, Array], cost: Fraction | None = None
    ) -> Observation:
        """Offer an item, and return the dict observation that an environment would return.

        Args:
            item: An index into the sizes.
            future: The values of `remaining` and `upcoming`, which only the caller knows.
            cost: The shield's cost for the item in bins, to override the cost of its size.
        """
        self.offer_item(item)
        if cost is not None:
            _apply_rules(self.state, 0, math.ceil(cost * self.state.bin_value))
        for name, values in future.items():
            self._future_arrays[name][0] = values
        obs = {name: getter() for name, getter in self._getters.items()}
        if "remaining" in future and future["remaining"][0] >= 2**31:  # too large for an int32
            obs["remaining"] = future["remaining"].copy()
        return obs

    def place_item(self, action: object) -> int:
        """Place the current item, and return the level of the bin that received it."""
        return _place_item(self.state, 0, parse_action(action, self._table.n_levels))[0]

    def resolve_action(self, action: object) -> int:
        """Return the level of the bin that `place_item(action)` would use."""
        return _resolve_action(self.state, 0, parse_action(action, self._table.n_levels))

    def move_bin(self, level: int, next_level: int) -> None:
        """Place the current item so that a bin moves from `level` to `next_level`."""
        _move_bin(self.state, 0, level, next_level)

    @property
    def expert(self) -> ExpertState:
        assert self.state.expert is not None
        return self.state.expert

    def set_expert_moves(self, levels: IndexArray) -> None:
        """Set the levels that the expert selects for the next items."""
        moves = np.roll(levels, self.expert.counters["placed"][0])[None]
        self.state = self.state._replace(expert=self.expert._replace(moves=moves))

    def set_expert_move(self, level: int) -> None:
        """Set the level that the expert selects for the next item."""
        self.expert.moves.fill(level)

    def set_counts(self, open_bins: Array, seen: Array) -> None:
        """Set the counts `open_bins` and `seen`. The shield's balance does not change."""
        set_counts(self.state, slice(None), np.asarray(open_bins), np.asarray(seen))

    def replay_observed_move(
        self, open_bins: Array, seen: Array, max_open_bins: int | None
    ) -> bool:
        """Apply the move that an environment made with the current item, inferred from its counts.

        `max_open_bins` applies from now on. Return False if `seen` does not include the item yet.
        """
        counts = (np.array(open_bins, np.int64), np.array(seen, np.int64))
        return _replay_observed_move(self.state, *counts, max_open_bins or 0)


class BinTracker:
    """Track individual bins, which the state only counts, for rendering and for assignments.

    Bin ids count from 0 in opening order. Among the bins at one level, the most recent is used.
    """

    def __init__(self, table: LevelTable, rules: Rules) -> None:
        self._simulator = StreamSimulator(table, rules)
        self.bins_by_level: defaultdict[int, list[int]] = defaultdict(list)
        self.opened_count = 0

    def resume(self, open_bins: IntArray, seen: IntArray, margin: float) -> None:
        """Start in mid-episode. The open bins get their ids in descending order of level."""
        self._simulator.set_counts(open_bins, seen)
        set_margin(self._simulator.state, np.zeros(1, np.int64), margin)
        for level in np.repeat(np.arange(len(open_bins)), open_bins)[::-1].tolist():
            self.bins_by_level[level].append(self.opened_count)
            self.opened_count += 1

    def place_chunk(self, items: IndexArray, actions: IndexArray) -> tuple[list[int], list[bool]]:
        """Place `items`. Return every item's bin id, and whether the item covered that bin."""
        levels = actions.copy()
        self._simulator.place_chunk(items, levels)
        next_levels = self._simulator.state.next_level[items, levels]
        bin_ids = []
        for level, next_level in zip(levels.tolist(), next_levels.tolist(), strict=True):
            bin_ids.append(self.bins_by_level[level].pop() if level else self.opened_count)
            if not level:
                self.opened_count += 1
            if next_level:
                self.bins_by_level[next_level].append(bin_ids[-1])
        return bin_ids, (next_levels == 0).tolist()


class GateAllocator:
    """Allocate the lowest free gate, so that `max_open_bins=K` uses only the gates 0 to K − 1."""

    def __init__(self, allocated: Collection[int] = ()) -> None:
        self._gate_count = max(allocated, default=-1) + 1
        self._free_gates = [gate for gate in range(self._gate_count) if gate not in allocated]

    def allocate(self) -> int:
        if self._free_gates:
            return heapq.heappop(self._free_gates)
        self._gate_count += 1
        return self._gate_count - 1

    def release(self, gate: int) -> None:
        heapq.heappush(self._free_gates, gate)
