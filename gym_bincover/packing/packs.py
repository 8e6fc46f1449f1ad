"""The open packs of a line, with their true totals, and their mapping to a policy's plan."""

import bisect
from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np

from gym_bincover.core.levels import LevelTable
from gym_bincover.envs.stream_simulator import GateAllocator, StreamSimulator
from gym_bincover.errors import InputError
from gym_bincover.utils.arrays import IntArray
from gym_bincover.utils.parsing import ExactNumber, simplify_fraction

from .state import PlanState


class WeightRounder:
    """Rounds true weights down to sizes, and true totals down to levels."""

    def __init__(self, table: LevelTable) -> None:
        self._unit = table.unit
        self._order = table.ascending.tolist()
        self._sizes = [table.sizes[size] for size in self._order]
        self._levels = table.totals.tolist()

    def _to_units(self, value: ExactNumber) -> int:
        unit = self._unit
        return value.numerator * unit.denominator // (value.denominator * unit.numerator)

    def get_size_index(self, weight: ExactNumber) -> int:
        """Return the index of the largest size up to `weight`, or else of the smallest size."""
        rank = bisect.bisect_right(self._sizes, self._to_units(weight)) - 1
        return int(self._order[max(rank, 0)])

    def get_level(self, total: ExactNumber) -> int:
        """Return the level of an open pack with this `total`. It is never 0, which means no bin."""
        return max(bisect.bisect_right(self._levels, self._to_units(total)) - 1, 1)


class OpenPacks:
    """The open packs, by gate number. A `gate` of None means a new pack."""

    def __init__(
        self, table: LevelTable, threshold: ExactNumber, totals: Mapping[int, ExactNumber]
    ) -> None:
        self.threshold = threshold
        self.rounder = WeightRounder(table)
        self.totals: dict[int, ExactNumber] = {}
        self._n_levels = table.n_levels
        self._gates = GateAllocator(totals.keys())
        self._packs_by_level: dict[int, list[tuple[ExactNumber, int]]] = {}
        for gate, total in totals.items():
            self._open(gate, total)

    def count_by_level(self) -> IntArray:
        """Count the packs at each level."""
        counts = np.zeros(self._n_levels, dtype=np.int64)
        for level, packs in self._packs_by_level.items():
            counts[level] = len(packs)
        return counts

    def get_level(self, gate: int | None) -> int:
        return 0 if gate is None else self.rounder.get_level(self.totals[gate])

    def get_fullest_gate(self, level: int) -> int | None:
        return self._packs_by_level[level][-1][1] if level else None

    def find_fullest_gate(
        self, level: int, ranges: Sequence[tuple[ExactNumber, ExactNumber]]
    ) -> int | None:
        """Return the gate of the fullest pack at `level` with a total in the ascending `ranges`."""
        packs = self._packs_by_level.get(level, [])
        for low, high in reversed(ranges):
            n_below = bisect.bisect_left(packs, (high,))
            if n_below and packs[n_below - 1][0] >= low:
                return packs[n_below - 1][1]
        return None

    def get_total(self, gate: int | None) -> ExactNumber:
        return 0 if gate is None else self.totals[gate]

    def add(self, gate: int | None, weight: ExactNumber) -> tuple[int, ExactNumber, int]:
        """Add an item. Return the pack's gate, total and new level, which is 0 if it is covered."""
        total = self.get_total(gate) + weight
        if isinstance(total, Fraction):
            total = simplify_fraction(total)
        if gate is None:
            gate = self._gates.allocate()
        else:
            self._close(gate)
        if total < self.threshold:
            return gate, total, self._open(gate, total)
        self._gates.release(gate)
        return gate, total, 0

    def _open(self, gate: int, total: ExactNumber) -> int:
        level = self.rounder.get_level(total)
        self.totals[gate] = total
        bisect.insort(self._packs_by_level.setdefault(level, []), (total, gate))
        return level

    def _close(self, gate: int) -> None:
        level = self.get_level(gate)
        packs = self._packs_by_level[level]
        is_fullest = packs[-1][1] == gate
        del packs[-1 if is_fullest else bisect.bisect_left(packs, (self.totals[gate], gate))]
        del self.totals[gate]
        if not packs:
            del self._packs_by_level[level]


_NO_PACK = -1


class PlannedPacks:
    """Maps the bins of a policy that follows a plan to real packs.

    `simulator` holds the plan's bins, in which every item weighs its rounded size. Each bin's pack
    is at least as full, so it is released no later, and the line covers at least as many bins as
    the plan. After an early release, the bin's next item opens another pack. Packs that are open at
    the start are *inherited*, and are not part of the plan.
    """

    def __init__(self, packs: OpenPacks, simulator: StreamSimulator) -> None:
        self.simulator = simulator
        self._packs = packs
        self._inherited = set(packs.totals)
        self._gates_by_level: dict[int, list[int]] = {}  # of the plan's bins
        self._spare: set[int] = set()  # open packs whose planned bin is closed

    def select_inherited_gate(self, weight: ExactNumber) -> int | None:
        """Return the emptiest inherited pack that `weight` covers, or else the fullest, if any."""
        self._inherited = {gate for gate in self._inherited if gate in self._packs.totals}
        if not self._inherited:
            return None
        sorted_gates = sorted(self._inherited, key=lambda gate: (self._packs.totals[gate], gate))
        min_total = self._packs.threshold - weight
        return next(
            (gate for gate in sorted_gates if self._packs.totals[gate] >= min_total),
            sorted_gates[-1],
        )

    def select_bin_id(self, action: object) -> int | None:
        """Return the gate of the bin that `action` selects. A bin without a pack takes a spare."""
        self._level = self.simulator.resolve_action(action)
        gate = self._gates_by_level[self._level][-1] if self._level else _NO_PACK
        if gate in self._packs.totals:
            return gate
        return max(self._spare, key=lambda gate: (self._packs.totals[gate], gate), default=None)

    def record_placement(self, gate: int, is_open: bool) -> None:
        """Advance the bin from the last `select_bin_id`, whose item was placed at `gate`."""
        if self._level:
            self._gates_by_level[self._level].pop()
        self.simulator.place_item(self._level)
        next_level = int(self.simulator.state.rule_state["last_to"][0])
        self._spare.discard(gate)
        if next_level:
            bisect.insort(
                self._gates_by_level.setdefault(next_level, []), gate if is_open else _NO_PACK
            )
        elif is_open:
            self._spare.add(gate)

    def get_state(self) -> PlanState:
        gates = {
            level: [None if gate == _NO_PACK else gate for gate in level_gates]
            for level, level_gates in sorted(self._gates_by_level.items())
            if level_gates
        }
        inherited = sorted(self._inherited & self._packs.totals.keys())
        state = self.simulator.state
        balance = int(state.rule_state["shield_balance"][0]) if state.bin_value else None
        return PlanState(gates, sorted(self._spare), inherited, balance)

    def set_state(self, plan: PlanState, seen: IntArray) -> None:
        """Restore the bins of `plan`."""
        counts = np.zeros_like(self._packs.count_by_level())
        for level, gates in plan.gates.items():
            if level >= len(counts):
                raise InputError(f"its plan has a bin at level {level}, which does not exist")
            self._gates_by_level[level] = sorted(
                _NO_PACK if gate is None else gate for gate in gates
            )
            counts[level] = len(gates)
        self.simulator.set_counts(counts, seen)
        self.simulator.state.rule_state["shield_balance"] = plan.shield_room or 0
        self._spare, self._inherited = set(plan.spare), set(plan.inherited)
