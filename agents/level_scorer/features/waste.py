"""The effect of each item on a bin's expected waste, and a comparison of the open bins by it."""

from typing import NamedTuple

import numpy as np

from gym_bincover.core.levels import LevelTable
from gym_bincover.solvers.online.expected_waste import (
    SELECTIVE_INDEX,
    WasteTables,
    compute_fit,
    create_waste_tables,
    fill_waste_tables,
)
from gym_bincover.utils.arrays import Array, FloatArray, IntArray, TransitionTable
from gym_bincover.utils.jit.decorators import (
    jit_inline,
    jit_internal,
    jit_llvm_inline,
    jit_no_alloc,
    to_int64,
)

# Comparisons are summed in fixed point, which is fast and identical on every processor.
_FIXED_POINT_ONE = 2**20
_MAX_INCREASE = 30.0
_NO_BIN = 2**30
_MAX_SAVING = 64

_SUMMARY_DTYPE = np.dtype([("mean_size", np.float64), ("unit", np.float64), ("version", np.int64)])


class WasteModel(NamedTuple):
    """The fields of `WasteTables`, followed by the agent's caches.

    A *variant* is one of the two temperatures `SELECTIVE_INDEX` and `TYPICAL_INDEX`.
    """

    next_level: TransitionTable
    sizes: FloatArray
    levels: FloatArray
    ascending: IntArray
    fits: FloatArray
    expected: FloatArray
    tails: FloatArray
    probabilities: FloatArray  # that the tables were computed from
    weights: Array  # `probabilities` in fixed point
    increases: Array  # [level, variant, size]: see `get_increases`
    versions: IntArray  # [level]: the table version that `increases[level]` was computed from
    alternatives: Array  # [rank, variant, size]: the two smallest `increases` of any bin
    summary: Array  # one record of `_SUMMARY_DTYPE`. `unit` is the typical waste of a new bin


def make_waste_model(table: LevelTable, transposed: TransitionTable) -> WasteModel:
    n_sizes = table.n_sizes
    n_levels = table.n_levels
    return WasteModel(
        *create_waste_tables(table, transposed),
        np.zeros(n_sizes),
        np.zeros(n_sizes, np.int32),
        np.zeros((n_levels, 2, n_sizes), np.int32),
        np.zeros(n_levels, np.int64),
        np.zeros((2, 2, n_sizes), np.int32),
        np.zeros(1, _SUMMARY_DTYPE),
    )


@jit_no_alloc
def update_tables(waste: WasteModel, probabilities: FloatArray) -> None:
    """Recompute the tables for items with these `probabilities`."""
    for size in range(len(probabilities)):
        waste.probabilities[size] = probabilities[size]
        waste.weights[size] = to_int64(probabilities[size] * _FIXED_POINT_ONE + 0.5)
    next_level, sizes, levels, ascending, fits, expected, tails = waste[:7]
    tables = WasteTables(next_level, sizes, levels, ascending, fits, expected, tails)
    summary = waste.summary[0]
    summary["mean_size"], summary["unit"] = fill_waste_tables(tables, probabilities)
    summary["version"] += 1


@jit_inline
def compute_overshoot(waste: WasteModel, item: int, level: int) -> float:
    return float(max(waste.levels[level] + waste.sizes[item] - 1, 0.0))


@jit_llvm_inline
def compute_increase(waste: WasteModel, item: int, level: int, temperature: int) -> float:
    """Return the increase that `item` causes in the expected waste at `level`, in waste units."""
    next_level = waste.next_level[level, item]
    after = (
        waste.expected[next_level, temperature]
        if next_level
        else compute_overshoot(waste, item, level)
    )
    return float((after - waste.expected[level, temperature]) / waste.summary[0]["unit"])


@jit_llvm_inline
def get_fit_after(waste: WasteModel, item: int, level: int, temperature: int) -> float:
    next_level = waste.next_level[level, item]
    mean_size = waste.summary[0]["mean_size"]
    if next_level:
        return waste.fits[next_level, temperature]  # type: ignore[no-any-return]
    return compute_fit(compute_overshoot(waste, item, level), mean_size, temperature)


@jit_internal
def _update_increases(waste: WasteModel, level: int) -> None:
    waste.versions[level] = waste.summary[0]["version"]
    for size in range(len(waste.sizes)):
        for variant in range(2):
            change = compute_increase(waste, size, level, SELECTIVE_INDEX + variant)
            change = min(max(change, -_MAX_INCREASE), _MAX_INCREASE)
            waste.increases[level, variant, size] = to_int64(change * waste.weights[size])


@jit_inline
def get_increases(waste: WasteModel, level: int) -> Array:
    """Return `compute_increase` of each size at `level`, weighted by its probability."""
    if waste.versions[level] != waste.summary[0]["version"]:
        _update_increases(waste, level)
    return waste.increases[level]  # type: ignore[no-any-return]


@jit_internal
def clear_alternatives(waste: WasteModel) -> None:
    waste.alternatives[:] = _NO_BIN


@jit_inline
def add_alternative(waste: WasteModel, level: int) -> None:
    """Add a bin at `level` to the alternatives for the next item."""
    increases = get_increases(waste, level)
    for variant in range(2):
        _update_two_smallest(
            increases[variant], waste.alternatives[0, variant], waste.alternatives[1, variant]
        )


@jit_internal
def _update_two_smallest(increases: Array, smallest: Array, second_smallest: Array) -> None:
    for size in range(len(increases)):
        increase = increases[size]
        best = smallest[size]
        second_best = second_smallest[size]
        smallest[size] = min(best, increase)
        second_smallest[size] = min(second_best, max(best, increase))


@jit_llvm_inline
def compute_saving(
    waste: WasteModel, current_level: int, level: int, variant: int
) -> tuple[float, float]:
    """Compare the bin at `current_level`, as if it were at `level`, with the best other bin.

    Returns:
        The expected waste that it saves on the next item, and the probability that it saves any.
            Both are small if another bin needs the same item.
    """
    current_increases = waste.increases[current_level, variant]
    increases = get_increases(waste, level)[variant]
    total_saving, probability = _sum_savings(
        current_increases,
        increases,
        waste.alternatives[0, variant],
        waste.alternatives[1, variant],
        waste.weights,
    )
    return min(total_saving / _FIXED_POINT_ONE, _MAX_INCREASE), probability / _FIXED_POINT_ONE


@jit_internal
def _sum_savings(
    current_increases: Array,
    increases: Array,
    smallest: Array,
    second_smallest: Array,
    weights: Array,
) -> tuple[int, int]:
    total_saving = probability = np.int32(0)  # int32 throughout, so that the loop vectorizes
    for size in range(len(increases)):
        best = smallest[size]
        second_best = second_smallest[size]
        weight = weights[size]
        saving = np.int32(
            (second_best if current_increases[size] == best else best) - increases[size]
        )
        total_saving = np.int32(
            total_saving + min(max(saving, np.int32(0)), np.int32(_MAX_SAVING * weight))
        )
        probability = np.int32(probability + (weight if saving > 0 else np.int32(0)))
    return to_int64(total_saving), to_int64(probability)
