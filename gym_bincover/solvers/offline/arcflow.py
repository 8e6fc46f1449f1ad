"""The optimum's last stage: an arc-flow integer program on the level table, solved by HiGHS."""

from collections import Counter
from typing import Any

import highspy
import numpy as np

from gym_bincover.utils.arrays import FloatArray, IntArray, TransitionTable
from gym_bincover.utils.jit.decorators import jit
from gym_bincover.utils.jit.interpreter import interpretable

from ..linear_program import create_highs, run_highs
from .heuristics import PartialCovering

# The limits count arcs and nodes, not seconds, so that every machine gives the same answer.
_MAX_ARCS = 12_000
_MAX_NODES = 300
_MAX_ITEMS = 10**7  # above this, the solver's tolerances exceed one bin
# A solution is verified in integers, but an "infeasible" status cannot be. HiGHS has a tolerance of
# 1e-6, and some versions report false infeasibility at counts near a million.
_MAX_ITEMS_FOR_INFEASIBILITY = 10**4


def cover_remaining(covering: PartialCovering, n_bins: int, prices: FloatArray) -> bool | None:
    """Add `n_bins` bins of the remaining items to `covering`.

    Every cover costs at least 1 at `prices`. One whose excess cost exceeds the duality gap cannot
    be in a solution, so its arcs are pruned.

    Returns:
        True on success, False if it is proven infeasible, and None if a limit was reached.
    """
    next_level = covering.table.next_level
    counts = covering.remaining
    if counts.sum() > _MAX_ITEMS:
        return None
    descending = covering.table.ascending[::-1]
    max_cost = 1 + float(prices @ counts) - n_bins + 1e-6
    arcs = _list_arcs(next_level, descending[counts[descending] > 0], prices, max_cost)
    if len(arcs) > _MAX_ARCS:
        return None
    if not len(arcs):
        return False
    highs = create_highs(mip_max_nodes=_MAX_NODES)
    highs.passModel(_build_model(next_level, arcs, counts, n_bins))
    run_highs(highs)
    status = highs.getModelStatus()
    if status == highspy.HighsModelStatus.kInfeasible:
        return False if counts.sum() <= _MAX_ITEMS_FOR_INFEASIBILITY else None
    if status != highspy.HighsModelStatus.kOptimal:
        return None
    target = covering.covered + n_bins
    _add_paths(covering, arcs, np.rint(highs.getSolution().col_value).astype(np.int64))
    return True if covering.covered == target else None


@jit
@interpretable()
def _list_arcs(
    next_level: TransitionTable, sizes: IntArray, prices: FloatArray, max_cost: float
) -> IntArray:
    """List the (size, level) arcs of covers, largest item first, that cost at most `max_cost`."""
    n_levels = next_level.shape[1]
    cost_to_go = np.empty(n_levels)
    cost_to_reach = np.empty(n_levels)
    cost_to_go[:] = cost_to_reach[:] = np.inf
    cost_to_go[0] = cost_to_reach[0] = 0.0
    for size in sizes:
        for level in range(n_levels - 1, 0, -1):
            cost = prices[size] + cost_to_go[next_level[size, level]]
            cost_to_go[level] = min(cost_to_go[level], cost)
    arcs = np.empty((_MAX_ARCS + 1, 2), np.int64)
    n_arcs = 0
    for size in sizes:
        for level in range(n_levels):
            head = next_level[size, level]
            cost = cost_to_reach[level] + prices[size]
            if cost + cost_to_go[head] <= max_cost and n_arcs < len(arcs):
                arcs[n_arcs, 0] = size
                arcs[n_arcs, 1] = level
                n_arcs += 1
                cost_to_reach[head] = min(cost_to_reach[head], cost)
    return arcs[:n_arcs]


def _build_model(next_level: TransitionTable, arcs: IntArray, counts: IntArray, n_bins: int) -> Any:
    """Return the integer program that sends a flow of `n_bins` along `arcs`, within `counts`."""
    sizes, tails = arcs.T
    heads = next_level[sizes, tails]
    n_sizes, n_levels = next_level.shape

    # Row 0 is the source's outflow. Then come flow conservation per level, and supply per size.
    rows = np.stack([tails, heads, n_levels + sizes], axis=1)
    is_nonzero = np.ones(rows.shape, dtype=bool)
    is_nonzero[:, 1] = heads > 0
    lp = highspy.HighsLp()
    lp.num_col_ = len(arcs)
    lp.num_row_ = n_levels + n_sizes
    lp.col_cost_ = lp.col_lower_ = np.zeros(len(arcs))
    lp.col_upper_ = counts[sizes].astype(float)
    lp.integrality_ = [highspy.HighsVarType.kInteger] * len(arcs)
    balance = np.concatenate([[n_bins], np.zeros(n_levels - 1)])
    lp.row_lower_ = np.concatenate([balance, np.zeros(n_sizes)])
    lp.row_upper_ = np.concatenate([balance, counts])
    lp.a_matrix_.start_ = np.concatenate([[0], is_nonzero.sum(axis=1).cumsum()])
    lp.a_matrix_.index_ = rows[is_nonzero]
    lp.a_matrix_.value_ = np.tile([1.0, -1.0, 1.0], (len(arcs), 1))[is_nonzero]
    return lp


def _add_paths(covering: PartialCovering, arcs: IntArray, flows: IntArray) -> None:
    """Decompose `flows` into paths, and add every path to `covering` as a bin pattern."""
    outflows: dict[int, dict[int, int]] = {}
    for (size, level), flow in zip(arcs.tolist(), flows.tolist(), strict=True):
        if flow > 0:
            outflows.setdefault(level, {})[size] = flow
    while outflows.get(0):
        path: list[tuple[int, int]] = []
        level = 0
        while level or not path:
            size = next(iter(outflows[level]))
            path.append((level, size))
            level = int(covering.table.next_level[size, level])
        n_bins = min(outflows[level][size] for level, size in path)
        for level, size in path:
            outflows[level][size] -= n_bins
            if not outflows[level][size]:
                del outflows[level][size]
        covering.add(Counter(size for _, size in path).items(), n_bins)
