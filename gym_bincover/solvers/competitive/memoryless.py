"""The exact competitive ratio of a memoryless policy. docs/guarantees.md has the proof.

Such a policy is a finite graph: a state is the open bins, and every size is an edge. Assign a
weight to every size. If every cover weighs at least ρ, and no cycle weighs more than the bins that
it covers, then ALG ≥ ρ·OPT − b. A cutting-plane LP finds the best weights, adding violated covers
and cycles. The result is verified in integers.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gym_bincover.core.levels import LevelTable
from gym_bincover.utils.arrays import Array, FloatArray, IntArray, TransitionTable
from gym_bincover.utils.jit.decorators import jit

from ..linear_program import create_highs, run_highs

MAX_SCALE = 2**32  # keeps a path's weight well within 64 bits
_INFINITY = 2**62
_MAX_ITERATIONS = 1000
_EXTRA_PASSES = 4  # Bellman-Ford passes after the first negative cycle, to find worse ones
_TOLERANCE = 1e-8
_MAX_WEIGHT = 2.0  # no solution attains this bound, so only cycle constraints are tight


class StateGraph(NamedTuple):
    """A policy's transitions. State 0 has no open bin, and every state is reachable from it."""

    next_state: IntArray  # [state, size]
    covers: IntArray  # [state, size]: 1 if the move covers a bin


class StateCycle(NamedTuple):
    state: int  # the first and last state
    items: list[int]
    covered: int


class RatioProof(NamedTuple):
    """A certificate that ALG ≥ ratio·OPT − additive on every input.

    Attributes:
        weights: The integer weight of every size. A covered bin weighs `scale`.
        cycles: The policy's worst cycles, with their frequencies per bin of OPT.
    """

    ratio: Fraction
    additive: Fraction
    weights: IntArray
    scale: int
    cycles: list[tuple[StateCycle, float]]


def prove_ratio(table: LevelTable, graph: StateGraph, min_ratio: float = 0) -> RatioProof | None:
    """Return the best proof, or None as soon as the LP bound falls below `min_ratio`."""
    program = _WeightProgram(table, graph)
    best = verify_weights(table, graph, quantize_weights(table.size_fractions), MAX_SCALE)
    for _ in range(_MAX_ITERATIONS):
        weights, ratio = program.solve()
        if ratio < min_ratio:
            return None
        # Separating the midpoint to the best feasible weights needs far fewer iterations.
        midpoint = (weights + best.weights / best.scale) / 2
        if not program.add_violated_constraints(midpoint, (ratio + float(best.ratio)) / 2):
            best = verify_weights(table, graph, quantize_weights(midpoint), MAX_SCALE)
            if not program.add_violated_constraints(weights, ratio):
                break
    proofs = [verify_weights(table, graph, *rounded) for rounded in _iterate_roundings(weights)]
    best = max([*proofs, best], key=lambda proof: proof.ratio)
    return best._replace(cycles=program.get_tight_cycles())


def quantize_weights(weights: FloatArray) -> IntArray:
    """Round `weights` down to integers, in units of 1 / `MAX_SCALE` bins."""
    return np.array(weights.clip(0, _MAX_WEIGHT) * MAX_SCALE, np.int64)


def _iterate_roundings(weights: FloatArray) -> Iterator[tuple[IntArray, int]]:
    """Yield (integer weights, scale) approximations. Small denominators give the exact optimum."""
    for max_denominator in (10**2, 10**4, 10**6):
        fractions = [Fraction(w).limit_denominator(max_denominator) for w in weights.clip(0, 1)]
        scale = math.lcm(*(fraction.denominator for fraction in fractions))
        if scale <= MAX_SCALE:
            yield np.array([int(fraction * scale) for fraction in fractions]), scale
    yield quantize_weights(weights), MAX_SCALE


def verify_weights(
    table: LevelTable, graph: StateGraph, weights: IntArray, scale: int
) -> RatioProof:
    """Return the proof that `weights` give, after raising `scale` until no cycle is negative."""
    while True:
        distances, cycles = _find_shortest_paths(graph, weights, scale)
        if not cycles:
            break
        scale = max(-(-int(weights[cycle.items].sum()) // cycle.covered) for cycle in cycles)
    ratio = Fraction(compute_min_cover_weight(table, weights), scale)
    return RatioProof(ratio, Fraction(-int(distances.min()), scale), weights, scale, [])


def compute_min_cover_weight(table: LevelTable, weights: IntArray) -> int:
    return int(_find_lightest_covers(table.next_level, weights)[0].min())


class _WeightProgram:
    """Maximize ρ over the weights and ρ, subject to the covers and cycles added so far."""

    def __init__(self, table: LevelTable, graph: StateGraph) -> None:
        self._table = table
        self._graph = graph
        self._row_keys: set[tuple[bytes, int]] = set()
        self._cycles_by_row: dict[int, StateCycle] = {}
        self._highs = create_highs(primal_feasibility_tolerance=1e-9)
        n_columns = table.n_sizes + 1
        self._highs.addVars(n_columns, np.zeros(n_columns), np.full(n_columns, _MAX_WEIGHT))
        self._highs.changeColCost(table.n_sizes, -1.0)

    def add_violated_constraints(self, weights: FloatArray, ratio: float) -> bool:
        """Add the covers lighter than `ratio` and the negative cycles. Return if any is new."""
        n_rows = len(self._row_keys)
        int_weights = quantize_weights(weights)
        totals, covers = _find_lightest_covers(self._table.next_level, int_weights)
        for counts in covers[totals < (ratio - _TOLERANCE * covers.sum(axis=1)) * MAX_SCALE]:
            self._add_row(np.append(-counts, 1), 0)
        for cycle in _find_shortest_paths(self._graph, int_weights, MAX_SCALE)[1]:
            if self._add_row(np.bincount(cycle.items, minlength=len(weights) + 1), cycle.covered):
                self._cycles_by_row[len(self._row_keys) - 1] = cycle
        return len(self._row_keys) > n_rows

    def _add_row(self, coefficients: IntArray, bound: int) -> bool:
        key = (coefficients.tobytes(), bound)
        if key in self._row_keys:
            return False
        self._row_keys.add(key)
        columns = np.flatnonzero(coefficients).astype(np.int32)
        values = coefficients[columns].astype(float)
        self._highs.addRow(-np.inf, bound, len(columns), columns, values)
        return True

    def solve(self) -> tuple[FloatArray, float]:
        run_highs(self._highs)
        solution = self._highs.getSolution()
        self._duals = solution.row_dual
        values = np.array(solution.col_value)
        return values[:-1], float(values[-1])

    def get_tight_cycles(self) -> list[tuple[StateCycle, float]]:
        """Return the cycles with a positive dual value in the last solution, and those values."""
        pairs = ((self._cycles_by_row.get(row), -dual) for row, dual in enumerate(self._duals))
        return [(cycle, dual) for cycle, dual in pairs if cycle and dual > _TOLERANCE]


@jit
def _find_lightest_covers(
    next_level: TransitionTable, weights: IntArray
) -> tuple[IntArray, IntArray]:
    """Return, for every size, the weight and the counts of the lightest cover that contains it."""
    n_sizes, n_levels = next_level.shape
    weight_to_go = np.zeros(n_levels, np.int64)
    best_size = np.zeros(n_levels, np.int64)
    for level in range(n_levels - 1, 0, -1):
        weight_to_go[level] = _INFINITY
        for size in range(n_sizes):
            weight = weights[size] + weight_to_go[next_level[size, level]]
            if weight < weight_to_go[level]:
                weight_to_go[level] = weight
                best_size[level] = size
    totals = np.zeros(n_sizes, np.int64)
    counts = np.zeros((n_sizes, n_sizes), np.int64)
    for size in range(n_sizes):
        level = next_level[size, 0]
        totals[size] = weights[size] + weight_to_go[level]
        counts[size, size] = 1
        while level:
            counts[size, best_size[level]] += 1
            level = next_level[best_size[level], level]
    return totals, counts


def _find_shortest_paths(
    graph: StateGraph, weights: IntArray, scale: int
) -> tuple[IntArray, list[StateCycle]]:
    """Return the minimum of scale·ALG − weight over paths to every state, and negative cycles."""
    n_sizes = len(weights)
    distances, last_moves, is_cycle_start = _run_bellman_ford(*graph, weights, scale)
    cycles = []
    for state in np.flatnonzero(is_cycle_start).tolist():
        moves = [int(last_moves[state])]
        while moves[-1] // n_sizes != state:
            moves.append(int(last_moves[moves[-1] // n_sizes]))
        items = [move % n_sizes for move in reversed(moves)]
        cycles.append(StateCycle(state, items, int(graph.covers.ravel()[moves].sum())))
    return distances, cycles


@jit
def _run_bellman_ford(
    next_state: IntArray, covers: IntArray, weights: IntArray, scale: int
) -> tuple[IntArray, IntArray, Array]:
    """Return the distances, every path's last move, and a mask of one state per negative cycle.

    A move is `state * n_sizes + size`. A cycle among the last moves is always negative.
    """
    n_states, n_sizes = next_state.shape
    distances = np.full(n_states, _INFINITY)
    last_moves = np.full(n_states, -1)
    has_changed = np.zeros(n_states, np.bool_)
    is_cycle_start = np.zeros(n_states, np.bool_)
    visited_from = np.empty(n_states, np.int64)
    distances[0] = 0
    has_changed[0] = True
    n_passes_with_cycles = 0
    while True:
        has_converged = True
        for state in range(n_states):
            if has_changed[state]:
                has_changed[state] = has_converged = False
                for size in range(n_sizes):
                    successor = next_state[state, size]
                    distance = distances[state] + scale * covers[state, size] - weights[size]
                    if distance < distances[successor]:
                        distances[successor] = distance
                        last_moves[successor] = state * n_sizes + size
                        has_changed[successor] = True
        visited_from[:] = -1
        is_cycle_start[:] = False
        has_cycle = False
        for start in range(n_states):
            state = start
            while state >= 0 and visited_from[state] < 0:
                visited_from[state] = start
                state = last_moves[state] // n_sizes
            if state >= 0 and visited_from[state] == start:
                is_cycle_start[state] = has_cycle = True
        n_passes_with_cycles += has_cycle
        if has_converged or n_passes_with_cycles > _EXTRA_PASSES:
            return distances, last_moves, is_cycle_start
