"""Primal heuristics for the offline optimum: a greedy completion and a local search."""

import bisect
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gym_bincover.core.levels import LevelTable
from gym_bincover.utils.arrays import IntArray
from gym_bincover.utils.jit.bits import count_trailing_zeros
from gym_bincover.utils.jit.decorators import jit, jit_inline, jit_internal, to_int64
from gym_bincover.utils.jit.interpreter import interpretable

# The (size, count) pairs of one bin, largest size first.
type BinPattern = tuple[tuple[int, int], ...]

_MAX_SEARCH_ITEMS = 2_000_000
_MAX_MOVED_ITEMS = 9  # a move enumerates all assignments of up to 9 items to two bins


class PartialCovering:
    """Covered bins, and the remaining item counts. `add` verifies every bin in integers."""

    def __init__(self, table: LevelTable, counts: IntArray) -> None:
        self.table = table
        self.remaining = counts.copy()
        self.bins: Counter[BinPattern] = Counter()

    @property
    def covered(self) -> int:
        return self.bins.total()

    def add(self, items: Iterable[tuple[int, int]], n_bins: int = 1) -> None:
        """Add up to `n_bins` bins of `items`, without redundant items, if they cover a bin."""
        weights = self.table.weights
        gap = self.table.capacity
        pattern = []
        for size, count in sorted(items, key=lambda pair: (-weights[pair[0]], pair[0])):
            n_used = min(count, -(-gap // weights[size]))
            if n_used > 0:
                pattern.append((size, n_used))
                gap -= n_used * weights[size]
                n_bins = min(n_bins, int(self.remaining[size]) // n_used)
        if gap <= 0 < n_bins:
            self.bins[tuple(pattern)] += n_bins
            for size, count in pattern:
                self.remaining[size] -= count * n_bins

    def add_assignment(self, item_sizes: IntArray, item_bins: IntArray) -> None:
        """Add the bins that are covered when item `i` is assigned to bin `item_bins[i]`."""
        contents: dict[int, dict[int, int]] = {}
        for size, bin_index in zip(item_sizes.tolist(), item_bins.tolist(), strict=True):
            counts = contents.setdefault(bin_index, {})
            counts[size] = counts.get(size, 0) + 1
        patterns = Counter(tuple(counts.items()) for counts in contents.values())
        for items, n_bins in patterns.items():
            self.add(items, n_bins)

    def copy(self, n_removed: int = 0) -> PartialCovering:
        """Return a copy, with up to `n_removed` bins of every pattern unpacked again."""
        result = PartialCovering(self.table, self.remaining)
        for pattern, n_bins in self.bins.items():
            if n_bins > n_removed:
                result.bins[pattern] = n_bins - n_removed
            for size, count in pattern:
                result.remaining[size] += count * min(n_bins, n_removed)
        return result

    def finish_greedily(self) -> None:
        """Repeatedly fill a bin with the largest items that fit, and cover it with the smallest."""
        weights = self.table.weights
        ascending = self.table.ascending
        sizes = ascending[self.remaining[ascending] > 0].tolist()
        while True:
            gap = self.table.capacity
            items = Counter[int]()
            end = len(sizes)
            while end := bisect.bisect_left(sizes, gap, hi=end, key=weights.__getitem__):
                end -= 1
                size = sizes[end]
                items[size] = min(int(self.remaining[size]), (gap - 1) // weights[size])
                gap -= items[size] * weights[size]
            last_size = next((size for size in sizes if self.remaining[size] > items[size]), None)
            if last_size is None:
                return
            items[last_size] += 1
            self.add((+items).items(), np.iinfo(np.int64).max)
            for size in items:
                if not self.remaining[size]:
                    sizes.remove(size)


@jit
@interpretable(lambda *args: args[-1] // 2)
def run_local_search(
    weights: IntArray,
    capacity: int,
    ascending: IntArray,
    counts: IntArray,
    n_bins: int,
    budget: int,
) -> tuple[int, IntArray, IntArray]:
    """Try to cover `n_bins` bins with the items in `counts`, within `budget` operations.

    A move repartitions an uncovered bin and any other bin to minimize their total deficit. Ties are
    accepted, so a deficit can drift towards a bin with a surplus.

    Returns the number of uncovered bins, and every item's size and bin, largest item first.
    """
    n_items = 0
    for size in ascending:
        n_items += counts[size]
    if n_bins <= 0 or n_items > _MAX_SEARCH_ITEMS:
        return max(n_bins, 0), counts[:0].copy(), counts[:0].copy()
    assignment = _create_assignment(weights, ascending, counts, n_items, n_bins)
    # `order` is a permutation of the bins with the uncovered ones first. `ranks` is its inverse.
    order = np.empty(n_bins, np.int64)
    ranks = np.empty(n_bins, np.int64)
    n_uncovered = 0
    for a in range(n_bins):
        rank = n_uncovered if assignment.loads[a] < capacity else n_bins - 1 - (a - n_uncovered)
        order[rank] = a
        ranks[a] = rank
        n_uncovered += assignment.loads[a] < capacity

    rng_state = to_int64(budget)
    items = np.empty(n_items, np.int64)
    deltas = np.empty(_MAX_MOVED_ITEMS, np.int64)
    while n_uncovered and budget > 0 and n_bins > 1:
        rng_state, move_type = _draw_integer(rng_state, 8)  # one move in 8 starts from any bin
        rng_state, rank = _draw_integer(rng_state, n_uncovered if move_type else n_bins)
        rng_state, b = _draw_integer(rng_state, n_bins - 1)
        a = order[rank]
        b = b + (b >= order[rank])
        rng_state, cost = _repartition_bins(
            assignment, weights, capacity, a, b, rng_state, items, deltas
        )
        budget -= cost
        for bin_index in (a, b):
            is_uncovered = assignment.loads[bin_index] < capacity
            if is_uncovered != (ranks[bin_index] < n_uncovered):
                boundary = n_uncovered if is_uncovered else n_uncovered - 1
                other = order[boundary]
                order[ranks[bin_index]], ranks[other] = other, ranks[bin_index]
                order[boundary] = bin_index
                ranks[bin_index] = boundary
                n_uncovered += 1 if is_uncovered else -1
    return n_uncovered, assignment.item_sizes, assignment.item_bins


@jit
@interpretable(lambda *args: len(args[3]) * args[-1] // 16)  # few instances use the whole budget
def find_unsolved_instances(
    weights: IntArray,
    capacity: int,
    ascending: IntArray,
    counts: IntArray,
    n_bins: IntArray,
    budget: int,
) -> IntArray:
    """Return the indices `i` for which the search covers under `n_bins[i]` with `counts[i]`."""
    unsolved = np.empty(len(counts), np.int64)
    n_unsolved = 0
    for index in range(len(counts)):
        if run_local_search(weights, capacity, ascending, counts[index], n_bins[index], budget)[0]:
            unsolved[n_unsolved] = index
            n_unsolved += 1
    return unsolved[:n_unsolved]


class _Assignment(NamedTuple):
    """An assignment of items to bins. A bin is a linked list of items, terminated by -1."""

    item_sizes: IntArray
    item_bins: IntArray
    next_item: IntArray
    first_item: IntArray
    loads: IntArray


@jit_inline
def _draw_integer(rng_state: int, stop: int) -> tuple[int, int]:
    """Step a linear congruential generator. Return its state and an integer in [0, stop)."""
    rng_state = to_int64(
        np.uint64(rng_state) * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    )
    return rng_state, (((rng_state >> 33) & 0x7FFFFFFF) * stop) >> 31


@jit_inline
def _create_assignment(
    weights: IntArray, ascending: IntArray, counts: IntArray, n_items: int, n_bins: int
) -> _Assignment:
    """Assign the items, largest first, round-robin in alternating directions."""
    item_sizes = np.empty(n_items, np.int64)
    item_bins = np.empty(n_items, np.int64)
    next_item = np.empty(n_items, np.int64)
    first_item = np.full(n_bins, -1)
    loads = np.zeros(n_bins, np.int64)
    item = 0
    for size in ascending[::-1]:
        for _ in range(counts[size]):
            offset = item % (2 * n_bins)
            bin_index = min(offset, 2 * n_bins - 1 - offset)
            item_sizes[item], item_bins[item] = size, bin_index
            next_item[item], first_item[bin_index] = first_item[bin_index], item
            loads[bin_index] += weights[size]
            item += 1
    return _Assignment(item_sizes, item_bins, next_item, first_item, loads)


@jit_internal
def _repartition_bins(
    assignment: _Assignment,
    weights: IntArray,
    capacity: int,
    a: int,
    b: int,
    rng_state: int,
    items: IntArray,
    deltas: IntArray,
) -> tuple[int, int]:
    """Minimize the total deficit of bins `a` and `b`. `items` and `deltas` are scratch buffers.

    Returns the new `rng_state` and the operation count.
    """
    item_sizes, item_bins, next_item, first_item, loads = assignment
    n_items = 0
    for bin_index in (a, b):
        item = first_item[bin_index]
        first_item[bin_index] = -1
        while item >= 0:
            items[n_items], item = item, next_item[item]
            n_items += 1
    n_movable = max(min(n_items - 1, _MAX_MOVED_ITEMS), 0)
    for i in range(n_movable):
        rng_state, j = _draw_integer(rng_state, n_items - i)
        items[i], items[i + j] = items[i + j], items[i]
        deltas[i] = weights[item_sizes[items[i]]] * (-1 if item_bins[items[i]] == a else 1)
    total_load = loads[a] + loads[b]
    load_a = loads[a]
    min_deficit = max(capacity - load_a, 0) + max(capacity - loads[b], 0)
    best_mask = 0
    for code in range(1, 1 << n_movable):  # a Gray code moves one item at a time
        i = count_trailing_zeros(code)
        load_a = load_a + deltas[i]
        deltas[i] = -deltas[i]
        deficit = max(capacity - load_a, 0) + max(capacity - total_load + load_a, 0)
        if deficit <= min_deficit:
            min_deficit = deficit
            best_mask = code ^ (code >> 1)
    loads[a] = loads[b] = 0
    for i in range(n_items):
        item = items[i]
        if i < n_movable and (best_mask >> i) & 1:
            item_bins[item] = a + b - item_bins[item]
        next_item[item] = first_item[item_bins[item]]
        first_item[item_bins[item]] = item
        loads[item_bins[item]] += weights[item_sizes[item]]
    return rng_state, (1 << n_movable) + 4 * n_items + 32
