"""The expected waste of a bin at every level, for i.i.d. items.

A bin that must accept every item wastes the mean overshoot. One of many open bins can wait for a
good fit, so small overshoots matter more. The soft minimum −τ·log E[exp(−overshoot/τ)] interpolates
between both cases, and is computed for several temperatures τ. The index rule is closely related.
"""

from typing import NamedTuple

import numpy as np

from gym_bincover.core.levels import LevelTable
from gym_bincover.utils.arrays import FloatArray, IntArray, TransitionTable
from gym_bincover.utils.jit.decorators import jit_inline, jit_no_alloc, to_uint32

TEMPERATURES = (0.015, 0.05, 0.15, 0.5)  # τ, in units of the mean size
SELECTIVE_INDEX, TYPICAL_INDEX = 1, 2  # indices into `TEMPERATURES`
N_TEMPERATURES = len(TEMPERATURES)


class WasteTables(NamedTuple):
    """A problem, in fractions of the threshold, and the outputs of `fill_waste_tables`."""

    next_level: TransitionTable  # [level, size]: transposed, so that a level's row is contiguous
    sizes: FloatArray
    levels: FloatArray
    ascending: IntArray
    fits: FloatArray  # [level, τ]: E[exp(−overshoot/τ)]
    expected: FloatArray  # [level, τ]: the soft minimum
    tails: FloatArray  # [rank, τ]: `fits` for a gap of that size, over items at least as large


def create_waste_tables(table: LevelTable, transposed_next_level: TransitionTable) -> WasteTables:
    return WasteTables(
        transposed_next_level,
        table.size_fractions,
        table.level_fractions,
        table.ascending,
        np.zeros((table.n_levels, N_TEMPERATURES)),
        np.zeros((table.n_levels, N_TEMPERATURES)),
        np.zeros((table.n_sizes, N_TEMPERATURES)),
    )


@jit_no_alloc
def fill_waste_tables(tables: WasteTables, probabilities: FloatArray) -> tuple[float, float]:
    """Fill `tables`. Return the mean size and the typical waste of an empty bin."""
    sizes = tables.sizes
    order = tables.ascending
    n_sizes = len(probabilities)
    mean_size = 1e-9
    for size in range(n_sizes):
        mean_size += probabilities[size] * sizes[size]
    for rank in range(n_sizes - 1, -1, -1):
        for t in range(N_TEMPERATURES):
            tables.tails[rank, t] = probabilities[order[rank]]
            if rank + 1 < n_sizes:
                step = sizes[order[rank + 1]] - sizes[order[rank]]
                tables.tails[rank, t] += tables.tails[rank + 1, t] * compute_fit(step, mean_size, t)
    for level in range(len(tables.levels) - 1, -1, -1):
        successors = tables.next_level[level]
        rank = 0
        sums = (0.0, 0.0, 0.0, 0.0)
        while rank < n_sizes and successors[to_uint32(order[rank])]:
            size = to_uint32(order[rank])
            fits = tables.fits[successors[size]]
            probability = probabilities[size]
            sums = (
                sums[0] + probability * fits[0],
                sums[1] + probability * fits[1],
                sums[2] + probability * fits[2],
                sums[3] + probability * fits[3],
            )
            rank += 1
        for t in range(N_TEMPERATURES):
            total = sums[t] + 1e-100
            if rank < n_sizes:
                overshoot = max(tables.levels[level] + sizes[order[rank]] - 1, 0.0)
                total += tables.tails[rank, t] * compute_fit(overshoot, mean_size, t)
            tables.fits[level, t] = total
            tables.expected[level, t] = -TEMPERATURES[t] * mean_size * np.log(total)
    return mean_size, tables.expected[0, TYPICAL_INDEX] + 0.01 * mean_size


@jit_inline
def compute_fit(overshoot: float, mean_size: float, temperature_index: int) -> float:
    """Return exp(−overshoot/τ)."""
    return float(np.exp(-min(overshoot / (TEMPERATURES[temperature_index] * mean_size), 200.0)))
