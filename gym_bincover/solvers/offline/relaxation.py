"""The LP relaxation over minimal covers, by column generation.

There is one LP row per size, in ascending order, followed by one per level of already open bins. A
column is a cover, stored as (row, count) pairs. A dynamic program over the level table prices the
columns, and a dense revised simplex solves the restricted master problem.

There are no warm starts, so a result depends only on its input. Correctness does not depend on the
simplex's accuracy: the bound holds for any prices, and the bins are verified in integers.
"""

from typing import NamedTuple

import numpy as np

from gym_bincover.utils.arrays import Array, FloatArray, IntArray, TransitionTable
from gym_bincover.utils.jit.decorators import jit, jit_inline, jit_internal, to_int64, to_uint32
from gym_bincover.utils.jit.interpreter import interpretable

# Indices into a `work` array: the remaining budget, and a flag that another thread sets to cancel.
REMAINING_WORK, STOP_FLAG = 0, 1

_EPSILON = 1e-9
_MAX_ROWS = 3000  # above this, the dense basis inverse is too large, and only a bound is computed
_MAX_BOUNDED_COPIES = 8  # a size with at most this count is priced per copy, for a tighter bound
_MAX_PRICING_ENTRIES = 50_000_000
_SMOOTHING = 0.9  # dual smoothing towards the best prices needs several times fewer iterations


def _estimate_operations(next_level: TransitionTable, *_: object) -> int:
    """Estimate one solve, which prices the whole table about twice per size."""
    return 2 * next_level.size * len(next_level)


@jit
@interpretable(_estimate_operations)
def solve_relaxation(
    next_level: TransitionTable,
    sizes: IntArray,
    max_copies: IntArray,
    open_levels: IntArray,
    supply: FloatArray,
    volumes: FloatArray,
    max_cover_length: int,
    work: IntArray,
) -> tuple[float, FloatArray, Array, IntArray, FloatArray]:
    """Maximize the number of covers, subject to every row's `supply` and the `work` budget.

    The rows' `volumes` are the initial prices. Returns an upper bound, prices at which every cover
    costs at least 1, and the basic covers with their lengths and values.
    """
    n_rows = len(supply)
    pricing = _create_pricing_state(next_level, sizes, max_copies, open_levels)
    n_basic = n_rows if n_rows <= _MAX_ROWS else 0
    simplex = _create_simplex_state(supply[:n_basic], max_cover_length)
    n_generated = 0
    pool = np.empty((3 * n_basic, max_cover_length, 2), np.int32)
    pool_lengths = np.zeros(3 * n_basic, np.int64)
    best_prices = volumes.copy()
    prices = np.empty(n_rows)
    bound = np.inf
    smoothing = 1.0
    while True:
        total_price = 0.0
        for row in range(n_rows):
            dual = max(simplex.duals[row], 0.0) if n_basic else 0.0
            prices[row] = smoothing * best_prices[row] + (1 - smoothing) * dual
            total_price += prices[row] * supply[row]
        min_cost = _find_cheapest_covers(pricing, prices)
        work[REMAINING_WORK] -= pricing.is_taken.size
        if min_cost > 0 and total_price / min_cost < bound:
            bound = total_price / min_cost
            for row in range(n_rows):
                best_prices[row] = prices[row] / min_cost
        if n_basic == 0 or min_cost == np.inf:
            break
        for row in range(n_rows):
            if pricing.cover_costs[row] < (np.inf if smoothing == 1 else 1 - _EPSILON):
                slot = n_generated % len(pool)
                pool_lengths[slot] = _write_cover(pricing, row, pool[slot])
                n_generated += 1
        n_pivots, objective = _solve_master(simplex, pool, pool_lengths[:n_generated], work)
        # Only the bound's integer part matters, so the tolerance grows with its fractional part.
        has_converged = bound - objective < 1e-7 + 1e-3 * (bound % 1)
        has_stalled = n_pivots == 0 and smoothing == 0
        if has_converged or has_stalled or work[REMAINING_WORK] <= 0 or work[STOP_FLAG]:
            break
        smoothing = _SMOOTHING if n_pivots else 0.0
    _refine_values(simplex, supply)
    return bound, best_prices, simplex.covers, simplex.lengths, simplex.values


@jit
@interpretable(_estimate_operations)
def solve_and_round(
    next_level: TransitionTable,
    ascending: IntArray,
    size_fractions: FloatArray,
    tau_max: int,
    counts: IntArray,
    work: IntArray,
) -> tuple[int, FloatArray, Array, IntArray, IntArray]:
    """Solve the LP for `counts`, round the solution down, and subtract its items from `counts`.

    Returns an upper bound on OPT, the price of every size, and the basic covers as (size, count)
    pairs, with their lengths and multiplicities. No size in `ascending` may cover a bin alone.
    """
    n_rows = 0
    for size in ascending:
        n_rows += counts[size] > 0
    sizes = np.empty(n_rows, np.int64)
    max_copies = np.zeros(n_rows, np.int64)
    supply = np.empty(n_rows)
    volumes = np.empty(n_rows)
    row = 0
    can_bound_copies = n_rows * _MAX_BOUNDED_COPIES * next_level.shape[1] <= _MAX_PRICING_ENTRIES
    for size in ascending:
        count = counts[size]
        if count > 0:
            sizes[row], supply[row], volumes[row] = size, count, size_fractions[size]
            if can_bound_copies and count <= _MAX_BOUNDED_COPIES and count * volumes[row] < 1:
                max_copies[row] = count
            row += 1
    max_cover_length = max(min(n_rows, tau_max), 1)
    bound, row_prices, covers, lengths, values = solve_relaxation(
        next_level, sizes, max_copies, sizes[:0], supply, volumes, max_cover_length, work
    )
    prices = np.zeros(len(counts))
    for row in range(n_rows):
        prices[sizes[row]] = row_prices[row]
    n_bins = np.zeros(len(values), np.int64)
    for column in range(len(values)):
        if lengths[column]:
            n_bins[column] = max(to_int64(values[column] + 1e-5), 0)
        for entry in range(lengths[column]):
            size = covers[column, entry, 0] = sizes[covers[column, entry, 0]]
            n_bins[column] = min(n_bins[column], counts[size] // covers[column, entry, 1])
        for entry in range(lengths[column]):
            counts[covers[column, entry, 0]] -= n_bins[column] * covers[column, entry, 1]
    # The margin exceeds the rounding error of the sums in `bound`, so it remains an upper bound.
    margin = 1 + 4e-16 * (n_rows + tau_max + 4)
    return to_int64(bound * margin), prices, covers, lengths, n_bins


@jit
@interpretable(lambda *args: _estimate_operations(*args) * len(args[4]))
def solve_and_round_batch(
    next_level: TransitionTable,
    ascending: IntArray,
    size_fractions: FloatArray,
    tau_max: int,
    counts: IntArray,
    budget: int,
) -> tuple[IntArray, IntArray]:
    """Run `solve_and_round` on every row of `counts`. Return the bounds and the rounding gaps."""
    bounds = np.empty(len(counts), np.int64)
    gaps = np.empty(len(counts), np.int64)
    work = np.zeros(2, np.int64)
    for instance in range(len(counts)):
        work[REMAINING_WORK] = budget
        bound, _, _, _, n_bins = solve_and_round(
            next_level, ascending, size_fractions, tau_max, counts[instance], work
        )
        bounds[instance] = gaps[instance] = bound
        for multiplicity in n_bins:
            gaps[instance] -= multiplicity
    return bounds, gaps


class _PricingState(NamedTuple):
    """The pricing DP has one layer per unbounded size, and one per copy of a bounded size."""

    next_level: TransitionTable
    sizes: IntArray
    max_copies: IntArray  # per size; 0 means unbounded
    open_levels: IntArray
    last_layer: IntArray  # per size
    layer_rows: IntArray
    is_taken: Array  # [layer, level]: whether the cheapest completion uses the layer's size
    cost_to_go: FloatArray  # per level
    cover_costs: FloatArray  # per row: the cheapest cover with that largest item or open bin


@jit_inline
def _create_pricing_state(
    next_level: TransitionTable, sizes: IntArray, max_copies: IntArray, open_levels: IntArray
) -> _PricingState:
    last_layer = np.empty(len(sizes), np.int64)
    n_layers = 0
    for row in range(len(sizes)):
        n_layers += max(max_copies[row], 1)
        last_layer[row] = n_layers - 1
    layer_rows = np.empty(n_layers, np.int64)
    for row in range(len(sizes)):
        for offset in range(max(max_copies[row], 1)):
            layer_rows[last_layer[row] - offset] = row
    return _PricingState(
        next_level,
        sizes,
        max_copies,
        open_levels,
        last_layer,
        layer_rows,
        np.empty((n_layers, next_level.shape[1]), np.bool_),
        np.empty(next_level.shape[1]),
        np.empty(len(sizes) + len(open_levels)),
    )


@jit_internal
def _find_cheapest_covers(pricing: _PricingState, prices: FloatArray) -> float:
    """Fill `pricing.cover_costs`, and return its minimum.

    As in the knapsack DP, the loop direction decides whether a size can repeat within a layer.
    """
    next_level, sizes, max_copies, open_levels, _, _, is_taken, cost_to_go, cover_costs = pricing
    n_levels = len(cost_to_go)
    layer = 0
    min_cost = np.inf
    for level in range(n_levels):
        cost_to_go[level] = np.inf if level else 0.0
    for row in range(len(sizes)):
        successors = next_level[sizes[row]]
        price = prices[row]
        min_level = 1 if len(open_levels) else to_int64(successors[0])
        is_unbounded = max_copies[row] == 0
        for _ in range(max(max_copies[row], 1)):
            cover_costs[row] = price + cost_to_go[successors[0]]
            for step in range(n_levels - min_level):
                level = to_uint32(n_levels - 1 - step if is_unbounded else min_level + step)
                cost = price + cost_to_go[successors[level]]
                is_taken[layer, level] = cost < cost_to_go[level]
                cost_to_go[level] = min(cost, cost_to_go[level])
            layer += 1
        if is_unbounded:
            cover_costs[row] = price + cost_to_go[successors[0]]
    for row in range(len(sizes), len(cover_costs)):
        cover_costs[row] = prices[row] + cost_to_go[open_levels[row - len(sizes)]]
    for cover_cost in cover_costs:
        min_cost = min(min_cost, cover_cost)
    return min_cost


@jit_internal
def _write_cover(pricing: _PricingState, first_row: int, cover: Array) -> int:
    """Write the cheapest cover that starts with `first_row` into `cover`. Return its length."""
    next_level, sizes, max_copies, open_levels, last_layer, layer_rows, is_taken, _, _ = pricing
    if first_row < len(sizes):
        level = to_int64(next_level[sizes[first_row], 0])
        layer = last_layer[first_row] - (max_copies[first_row] != 0)
    else:
        level = open_levels[first_row - len(sizes)]
        layer = len(layer_rows) - 1
    cover[0, 0] = first_row
    cover[0, 1] = 1
    length = 1
    while level:
        row = layer_rows[layer]
        if is_taken[layer, level]:
            if cover[length - 1, 0] != row:
                cover[length, 0] = row
                cover[length, 1] = 0
                length += 1
            cover[length - 1, 1] += 1
            level = to_int64(next_level[sizes[row], level])
            layer -= max_copies[row] != 0
        else:
            layer -= 1
    return length


class _SimplexState(NamedTuple):
    """A basis. A basic column is a cover, or a slack variable, which has length 0."""

    covers: Array
    lengths: IntArray
    values: FloatArray
    inverse: FloatArray  # transposed
    duals: FloatArray
    direction: FloatArray  # scratch buffer


@jit_inline
def _create_simplex_state(supply: FloatArray, max_cover_length: int) -> _SimplexState:
    """Return the all-slack basis."""
    n = len(supply)
    inverse = np.zeros((n, n))
    values = np.empty(n)
    covers = np.zeros((n, max_cover_length, 2), np.int32)
    for row in range(n):
        inverse[row, row] = 1.0
        covers[row, 0, 0] = row
        covers[row, 0, 1] = 1
        # The perturbation prevents cycling on degenerate vertices.
        values[row] = supply[row] + (1e-7 + 1e-13 * supply[row]) * (1 + row * 0.618034 % 1)
    return _SimplexState(covers, np.zeros(n, np.int64), values, inverse, np.zeros(n), np.empty(n))


@jit_internal
def _solve_master(
    simplex: _SimplexState, pool: Array, pool_lengths: IntArray, work: IntArray
) -> tuple[int, float]:
    """Pivot while `pool` has an improving column. Return the pivot count and the objective."""
    n_rows = len(simplex.values)
    n_pivots = 0
    objective = 0.0
    while n_pivots < 4 * n_rows and work[REMAINING_WORK] > 0:
        if not _run_simplex_step(simplex, pool, pool_lengths):
            break
        work[REMAINING_WORK] -= n_rows * (n_rows // 8 + pool.shape[1] + 8)
        n_pivots += 1
    for column in range(n_rows):
        objective += simplex.values[column] * (simplex.lengths[column] > 0)
    return n_pivots, objective


@jit_internal
def _run_simplex_step(simplex: _SimplexState, pool: Array, pool_lengths: IntArray) -> bool:
    """Pivot in the cover or slack with the largest reduced cost. Return False if none improves."""
    covers, lengths, _, inverse, duals, direction = simplex
    entering = -1
    slack = -1
    max_reduced_cost = _EPSILON
    for slot in range(len(pool_lengths)):
        reduced_cost = 1.0
        for entry in range(pool_lengths[slot]):
            reduced_cost -= duals[to_uint32(pool[slot, entry, 0])] * pool[slot, entry, 1]
        if reduced_cost > max_reduced_cost:
            entering, max_reduced_cost = slot, reduced_cost
    for row in range(len(duals)):
        if -duals[row] > max_reduced_cost:
            slack = row
            max_reduced_cost = -duals[row]
    if slack < 0 and entering < 0:
        return False
    length = 0 if slack >= 0 else pool_lengths[entering]
    for column in range(len(duals)):
        direction[column] = inverse[slack, column] if slack >= 0 else 0.0
    for entry in range(length):
        row = pool[entering, entry, 0]
        count = pool[entering, entry, 1]
        for column in range(len(duals)):
            direction[column] += count * inverse[row, column]
    leaving = _pivot(simplex, max_reduced_cost)
    if leaving >= 0:
        lengths[leaving] = length
        covers[leaving, 0, 0] = slack
        covers[leaving, 0, 1] = 1
        for entry in range(length):
            covers[leaving, entry, 0] = pool[entering, entry, 0]
            covers[leaving, entry, 1] = pool[entering, entry, 1]
    return leaving >= 0


@jit_internal
def _pivot(simplex: _SimplexState, reduced_cost: float) -> int:
    """Run the ratio test on `direction` and update the basis. Return the leaving column, or -1."""
    _, _, values, inverse, duals, direction = simplex
    n_rows = len(values)
    leaving = -1
    step = np.inf
    for column in range(n_rows):
        if direction[column] > 1e-7 and values[column] < step * direction[column]:
            leaving = column
            step = values[column] / direction[column]
    if leaving < 0:
        return leaving
    scale = 1 / direction[leaving]
    for column in range(n_rows):
        values[column] = max(values[column] - step * direction[column], 0.0)
    values[leaving] = step
    for row in range(n_rows):
        factor = inverse[row, leaving] * scale
        if abs(factor) > 1e-13:
            for column in range(n_rows):
                inverse[row, column] -= factor * direction[column]
            duals[row] += reduced_cost * factor
        inverse[row, leaving] = factor
    return leaving


@jit
@interpretable()
def _refine_values(simplex: _SimplexState, supply: FloatArray) -> None:
    """Recompute the basic values for the unperturbed `supply`, by iterative refinement."""
    covers, lengths, values, inverse, _, _ = simplex
    values[:] = 0.0
    for _ in range(2):
        residual = supply.copy()
        for column in range(len(values)):
            for entry in range(max(lengths[column], 1)):
                residual[covers[column, entry, 0]] -= values[column] * covers[column, entry, 1]
        for row in range(len(values)):
            for column in range(len(values)):
                values[column] += inverse[row, column] * residual[row]
