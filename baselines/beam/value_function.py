"""The value of a state: the future giveaway, plus the volume left in open bins at the end.

It is a sum over three tables: of each bin's level, of each pair of bins, and of the number of free
slots under `max_open_bins`. A *stage* has these tables for one number of remaining items. A *cell*
is a range of neighboring levels that share an entry.

The tables are a weighted sum of basis functions. A free parameter for each pair of levels would
need far more samples to learn.
"""

from typing import NamedTuple

import numpy as np

from gym_bincover.core.levels import LevelTable
from gym_bincover.utils.arrays import Array, FloatArray, IndexArray, TransitionTable
from gym_bincover.utils.jit.decorators import jit_inline, to_uint32

_SINGLE_CELLS = 1000
_PAIR_CELLS = 128


class ValueTables(NamedTuple):
    """A state has `max_open_bins` slots, each with a level, or 0 if the slot is free."""

    next_level: TransitionTable
    sizes: FloatArray  # as fractions of the threshold, like all volumes here
    levels: FloatArray
    single_cells: IndexArray  # of each level
    pair_cells: IndexArray
    singles: FloatArray  # [stage, cell]
    pairs: FloatArray  # [stage, cell, cell], symmetric
    free_slots: FloatArray  # [stage, number of free slots]


def create_value_tables(table: LevelTable, n_bins: int, n_stages: int) -> ValueTables:
    """Return tables in which every stage has the values of the end: an open bin is wasted."""
    single_cells = _assign_cells(table, _SINGLE_CELLS)
    pair_cells = _assign_cells(table, _PAIR_CELLS)
    singles = np.tile(compute_mean_levels(single_cells, table.level_fractions), (n_stages, 1))
    n_cells = pair_cells[-1] + 1
    pairs = np.zeros((n_stages, n_cells, n_cells))
    free_slots = np.zeros((n_stages, n_bins + 1))
    fractions = (table.size_fractions, table.level_fractions)
    cells = (single_cells, pair_cells)
    return ValueTables(table.next_level, *fractions, *cells, singles, pairs, free_slots)


def _assign_cells(table: LevelTable, max_cells: int) -> IndexArray:
    """Number the levels, and merge neighbors if there are more than `max_cells`."""
    if table.n_levels <= max_cells:
        return np.arange(table.n_levels, dtype=np.uint32)
    depths = np.floor((table.level_fractions[-1] - table.level_fractions) * max_cells)
    depths[0] = max_cells
    return np.unique(-depths, return_inverse=True)[1].astype(np.uint32)


def compute_mean_levels(cells: IndexArray, levels: FloatArray) -> FloatArray:
    """Return the mean level of each cell."""
    return np.bincount(cells, levels) / np.bincount(cells)


@jit_inline
def compute_giveaway(values: ValueTables, item: int, level: int) -> float:
    covers = values.next_level[to_uint32(item), to_uint32(level)] == 0
    return float(covers * (values.levels[to_uint32(level)] + values.sizes[to_uint32(item)] - 1))


class StateSums(NamedTuple):
    """Sums over one state's bins, computed once for all its moves."""

    stage: int
    n_free: int
    pair_costs: FloatArray  # [cell]: the sum of that cell's pair entries with each open bin


@jit_inline
def compute_state_sums(
    values: ValueTables, stage: int, bins: Array, scratch: FloatArray
) -> StateSums:
    n_free = 0
    for cell in range(len(scratch)):
        scratch[cell] = 0.0
    for level in bins:
        n_free += level == 0
        if level:
            pair_row = values.pairs[stage, values.pair_cells[level]]
            for cell in range(len(scratch)):
                scratch[cell] += pair_row[cell]
    return StateSums(to_uint32(stage), n_free, scratch)


@jit_inline
def compute_state_value(values: ValueTables, sums: StateSums, bins: Array) -> float:
    total = values.free_slots[sums.stage, sums.n_free]
    for level in bins:
        cell = values.pair_cells[level]
        total += values.singles[sums.stage, values.single_cells[level]]
        total += (sums.pair_costs[cell] - values.pairs[sums.stage, cell, cell]) / 2
    return float(total)


@jit_inline
def compute_bin_cost(values: ValueTables, sums: StateSums, level: int, new_level: int) -> float:
    """Return the terms of the value that involve the bin at `level`, if it moved to `new_level`."""
    old_cell = values.pair_cells[to_uint32(level)]
    cell = values.pair_cells[to_uint32(new_level)]
    single_cost = values.singles[sums.stage, values.single_cells[to_uint32(new_level)]]
    pair_cost = sums.pair_costs[cell] - values.pairs[sums.stage, old_cell, cell]
    n_free = sums.n_free - (level == 0) + (new_level == 0)
    return float(single_cost + pair_cost + values.free_slots[sums.stage, to_uint32(n_free)])


_SINGLE_KNOTS = 50
_PAIR_KNOTS = 11
_NEIGHBOR_KNOTS = 4
_FREE_SLOT_THRESHOLDS = np.array([1, 2, 4, 8])  # a cost starts below each of these
_NEIGHBOR_RADIUS = 0.008  # of the threshold. Bins this close need the same items.
_FINE_GAP = 1.5  # mean items. Beyond that gap, knots lie ever further apart.


def warp_levels(levels: FloatArray, mean_size: float) -> FloatArray:
    """Map ascending levels to 0..1, on a scale that is finer near the threshold."""
    stretched = -np.log(1 - levels + _FINE_GAP * mean_size)
    return np.interp(stretched, stretched[[0, -1]], [0, 1])


def _compute_knot_weights(levels: FloatArray, n_knots: int, mean_size: float) -> FloatArray:
    """Return the weights that interpolate each level between two knots. Level 0 has none."""
    if len(levels) - 1 <= 1.5 * n_knots:  # knots that nearly match the levels would blur them
        return np.eye(len(levels))[:, 1:]
    positions = warp_levels(levels[1:], mean_size) * (n_knots - 1)
    weights = np.maximum(1 - np.abs(positions[:, None] - np.arange(n_knots)), 0)
    return np.vstack([np.zeros(n_knots), weights])


def _bincount_by_row(
    columns: Array, n_columns: int, amounts: FloatArray | None = None
) -> FloatArray:
    """Do `np.bincount(columns[row], amounts[row])` for each row."""
    n_rows = len(columns)
    positions = (columns.T + n_columns * np.arange(n_rows)).T
    flat = np.ones(positions.size) if amounts is None else amounts.ravel()
    sums = np.bincount(positions.ravel(), flat, n_rows * n_columns)
    return sums.reshape(n_rows, n_columns).astype(np.float64, copy=False)


class ValueBasis:
    """A linear model of a state's cost.

    Its weights have four slices: single bins, pairs of knots, neighboring bins, and free slots.
    """

    def __init__(self, values: ValueTables, mean_size: float) -> None:
        self._single_cells = values.single_cells
        self._pair_cells = values.pair_cells
        single_levels = compute_mean_levels(values.single_cells, values.levels)
        pair_levels = compute_mean_levels(values.pair_cells, values.levels)
        self._singles = _compute_knot_weights(single_levels, _SINGLE_KNOTS, mean_size)
        self._nearest_knots = self._singles.argsort(axis=1)[:, -2:]
        self._nearest_weights = np.take_along_axis(self._singles, self._nearest_knots, axis=1)
        self._knots = _compute_knot_weights(pair_levels, _PAIR_KNOTS, mean_size)
        self._neighbor_knots = _compute_knot_weights(pair_levels, _NEIGHBOR_KNOTS, mean_size)
        distances = np.abs(pair_levels[:, None] - pair_levels) / _NEIGHBOR_RADIUS
        self._proximity = np.exp(-np.minimum(distances, 30))
        self._proximity[0] = self._proximity[:, 0] = 0
        n_free = np.arange(values.free_slots.shape[1])
        self._shortages = np.maximum(1 - n_free[:, None] / _FREE_SLOT_THRESHOLDS, 0)
        self._knot_pairs = np.triu_indices(self._knots.shape[1])
        first_levels = np.unique(values.single_cells, return_index=True)[1]
        self._pair_cell_of_single = values.pair_cells[first_levels]

        self.n_singles = self._singles.shape[1]
        self._pair_slice = slice(self.n_singles, self.n_singles + len(self._knot_pairs[0]))
        n_neighbor_knots = self._neighbor_knots.shape[1]
        self.n_weights = self._pair_slice.stop + n_neighbor_knots + len(_FREE_SLOT_THRESHOLDS)
        self._neighbor_slice = slice(self._pair_slice.stop, -len(_FREE_SLOT_THRESHOLDS))
        self._free_slice = slice(-len(_FREE_SLOT_THRESHOLDS), None)
        # The factor with which each weight enters the curvature matrix: 2 on the diagonal.
        # `project_to_convex` weights its distance by the same factors.
        self.curvature_factors = np.ones(self.n_weights)
        self.curvature_factors[: self.n_singles] = 0
        self.curvature_factors[self._pair_slice] += self._knot_pairs[0] == self._knot_pairs[1]

    def compute_features(self, states: Array) -> FloatArray:
        """Return each function's value on each row of levels."""
        cells = self._single_cells[states]
        knots = self._nearest_knots.take(cells, axis=0)
        singles = _bincount_by_row(knots, self.n_singles, self._nearest_weights.take(cells, axis=0))
        counts = _bincount_by_row(self._pair_cells[states], len(self._knots))
        at_knots = counts @ self._knots
        pairs = at_knots[:, self._knot_pairs[0]] * at_knots[:, self._knot_pairs[1]]
        neighbors = (counts * (counts @ self._proximity)) @ self._neighbor_knots
        shortages = self._shortages[(states == 0).sum(axis=1)]
        return np.hstack([singles, pairs, neighbors, shortages])

    def compute_tables(self, weights: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the singles, pairs and free slots tables of the model with `weights`."""
        crowding = self._neighbor_knots @ weights[self._neighbor_slice]
        pairs = self._knots @ self._build_curvature_matrix(weights) @ self._knots.T
        pairs += self._proximity * (crowding + crowding[:, None])
        self_pair_costs = pairs.diagonal()[self._pair_cell_of_single] / 2
        singles = self._singles @ weights[: self.n_singles] + self_pair_costs
        return singles, pairs, self._shortages @ weights[self._free_slice]

    def project_to_convex(self, weights: FloatArray) -> FloatArray:
        """Return the nearest weights under which the cost is convex in the counts of bins."""
        eigenvalues, eigenvectors = np.linalg.eigh(self._build_curvature_matrix(weights))
        curvature = (eigenvectors * np.maximum(eigenvalues, 0)) @ eigenvectors.T
        pairs = curvature[self._knot_pairs] / self.curvature_factors[self._pair_slice]
        other_weights = np.maximum(weights[self._pair_slice.stop :], 0)
        return np.concatenate([weights[: self.n_singles], pairs, other_weights])

    def _build_curvature_matrix(self, weights: FloatArray) -> FloatArray:
        upper = np.zeros((self._knots.shape[1],) * 2)
        upper[self._knot_pairs] = weights[self._pair_slice]
        return upper + upper.T
