"""The optimum's LP relaxation, solved mid-episode with the open bins as additional rows."""

import functools
from typing import NamedTuple

import numpy as np

from gym_bincover.core import Problem, get_level_table
from gym_bincover.utils.arrays import Array, FloatArray, IntArray

from ..offline.relaxation import REMAINING_WORK, solve_relaxation

_LP_BUDGET = 100_000_000
_MIN_AMOUNT = 1e-3


class PlannedBins(NamedTuple):
    """The bin patterns of an LP solution."""

    levels: IntArray  # [pattern]: the initial level, which is 0 for a new bin
    amounts: FloatArray  # [pattern]: the number of bins, which may be fractional
    sizes: IntArray  # [pattern, entry]
    counts: IntArray  # [pattern, entry]: the number of items of that size; 0 for padding
    work: int  # the table entries that the solve visited


def plan_bins(problem: Problem, open_bins: Array, supply: FloatArray) -> PlannedBins:
    """Maximize the bins covered by `open_bins` and `supply`, ignoring sizes that cover alone."""
    table = get_level_table(problem)
    open_levels = np.flatnonzero(open_bins).copy()
    order = table.ascending
    work = np.array([_LP_BUDGET, 0])
    sizes = order[(supply[order] > 0) & (table.next_level[order, 0] > 0)]
    _, _, covers, lengths, amounts = solve_relaxation(
        table.next_level,
        sizes,
        np.zeros_like(sizes),
        open_levels,
        np.concatenate([supply[sizes], open_bins[open_levels]], dtype=float),
        np.concatenate([table.size_fractions[sizes], table.level_fractions[open_levels]]),
        min(len(sizes), problem.tau_max) + 1,
        work,
    )
    is_used = (lengths > 0) & (amounts > _MIN_AMOUNT)
    max_length = lengths[is_used].max(initial=1)
    is_entry = np.arange(max_length) < lengths[is_used, None]
    rows = covers[is_used, :max_length, 0] * is_entry
    counts = covers[is_used, :max_length, 1] * is_entry
    # The LP's rows are the sizes, then the open levels. An open bin is its cover's first entry.
    is_size = rows < len(sizes)
    indices = np.concatenate([sizes, open_levels])[rows]
    levels = np.where(is_size[:, 0], 0, indices[:, 0])
    work_done = _LP_BUDGET - int(work[REMAINING_WORK])
    return PlannedBins(levels, amounts[is_used], indices * is_size, counts * is_size, work_done)


@functools.cache
def precompile() -> None:
    """Compile the LP kernels now, so that a packing line does not pause at a later item."""
    plan_bins(Problem([1], 2), np.array([0, 1]), np.ones(1))
