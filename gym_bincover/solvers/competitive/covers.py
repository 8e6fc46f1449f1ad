"""Minimal covers: their enumeration, the cheapest at given prices, and the fractional optimum."""

import functools
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gym_bincover.core.levels import LevelTable
from gym_bincover.utils.arrays import Array
from gym_bincover.utils.parsing import ExactNumber

from ..linear_program import TOLERANCE, LinearProgram

type Cover = tuple[tuple[int, int], ...]  # (size index, count) pairs


def count_items_to_reach(total: int, weight: int) -> int:
    return -(-total // weight)


@functools.lru_cache(maxsize=4096)
def get_reachable_levels(table: LevelTable, sizes: frozenset[int]) -> list[int]:
    """Return the levels that a bin can reach with `sizes`, ascending from 0."""
    reached = {0}
    for size in sizes:
        successors = table.next_level[size].tolist()
        for level in list(reached):
            while (level := successors[level]) not in reached:
                reached.add(level)
    return sorted(reached)


def _compute_costs_to_go(table: LevelTable, sizes: list[int], prices: Array) -> Array:
    """Return the minimum price of covering a bin from every level. Index 0 is a covered bin."""
    next_level = table.next_level[sizes]
    costs = np.zeros(table.n_levels, prices.dtype)
    for level in get_reachable_levels(table, frozenset(sizes))[:0:-1]:
        costs[level] = (prices + costs[next_level[:, level]]).min()
    return costs


def compute_min_cover_price(table: LevelTable, prices: Mapping[int, ExactNumber]) -> Fraction:
    """Return the exact price of the cheapest cover that uses only the sizes in `prices`."""
    scale = math.lcm(*(price.denominator for price in prices.values()))
    int_prices = np.array([int(price * scale) for price in prices.values()], object)
    costs = _compute_costs_to_go(table, list(prices), int_prices)
    return Fraction((int_prices + costs[table.next_level[list(prices), 0]]).min(), scale)


def find_covers_cheaper_than(
    table: LevelTable, prices: Mapping[int, float], limit: float
) -> Iterator[Cover]:
    """Yield every size's cheapest cover, reduced to a minimal one, if it costs under `limit`."""
    sizes, price_array = list(prices), np.array(list(prices.values())).clip(0)
    next_level = table.next_level[sizes]
    costs = price_array[:, None] + _compute_costs_to_go(table, sizes, price_array)[next_level]
    best_rows = costs.argmin(axis=0).tolist()
    for row in np.flatnonzero(costs[:, 0] < limit).tolist():
        items, level = [sizes[row]], next_level[row, 0]
        while level:
            items.append(sizes[best_rows[level]])
            level = next_level[best_rows[level], level]
        items.sort(key=table.weights.__getitem__, reverse=True)
        surplus = sum(table.weights[item] for item in items) - table.capacity
        while table.weights[items[-1]] <= surplus:
            surplus -= table.weights[items.pop()]
        yield tuple(sorted(Counter(items).items()))


def iterate_minimal_covers(weights: Mapping[int, int], total: int) -> Iterator[Cover]:
    """Yield every multiset of the sizes in `weights` that reaches `total` and is minimal."""
    descending = sorted(weights, key=weights.__getitem__, reverse=True)
    stack: list[tuple[int, int, Cover]] = [(0, total, ())]
    while stack:
        start, gap, prefix = stack.pop()
        for index, size in enumerate(descending[start:], start):
            n_required = count_items_to_reach(gap, weights[size])
            yield (*prefix, (size, n_required))
            for count in range(1, n_required if index + 1 < len(descending) else 0):
                stack.append((index + 1, gap - count * weights[size], (*prefix, (size, count))))


class FractionalOptimum(NamedTuple):
    """Exact bounds on the optimum of the LP relaxation.

    Attributes:
        bins: A feasible covering, which proves `lower`.
        prices: Dual prices at which every cover costs at least 1, which prove `upper`.
    """

    lower: Fraction
    upper: Fraction
    bins: dict[Cover, Fraction]
    prices: dict[int, Fraction]


def compute_fractional_optimum(
    table: LevelTable, amounts: Mapping[int, ExactNumber]
) -> FractionalOptimum:
    """Solve the LP relaxation by column generation. All `amounts` must be positive."""
    program = LinearProgram()
    rows = {size: program.add_row({}, amount) for size, amount in amounts.items()}
    covers: list[Cover] = []
    new_covers: list[Cover] = [
        ((size, count_items_to_reach(table.capacity, table.weights[size])),) for size in amounts
    ]
    while new_covers:
        covers += new_covers
        for cover in new_covers:
            program.add_column(1, {rows[size]: count for size, count in cover})
        program.solve()
        duals = dict(zip(rows, program.duals.tolist(), strict=True))
        improving = find_covers_cheaper_than(table, duals, 1 - 10 * TOLERANCE)
        new_covers = sorted(set(improving) - set(covers))
    values = program.get_exact_values()
    bins = {cover: n_bins for cover, n_bins in zip(covers, values, strict=True) if n_bins}
    used = dict.fromkeys(amounts, Fraction(0))
    for cover, n_bins in bins.items():
        for size, count in cover:
            used[size] += n_bins * count
    # Rescale both solutions to feasibility. The divisors are 1, unless a solution was rounded.
    bins = {
        cover: n_bins / max(Fraction(1), *(used[size] / amounts[size] for size, _ in cover))
        for cover, n_bins in bins.items()
    }
    prices = dict(zip(rows, program.get_exact_duals(), strict=True))
    min_price = compute_min_cover_price(table, prices)
    prices = {size: price / min_price for size, price in prices.items()}
    upper = sum(prices[size] * amount for size, amount in amounts.items())
    return FractionalOptimum(Fraction(sum(bins.values())), Fraction(upper), bins, prices)
