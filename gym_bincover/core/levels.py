"""The level table: every total that an open bin can hold, and the transitions between them."""

import math
import weakref
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from gym_bincover.errors import LimitError
from gym_bincover.utils import limits
from gym_bincover.utils.arrays import Array, FloatArray, IntArray, TransitionTable
from gym_bincover.utils.formatting import compute_log10
from gym_bincover.utils.parsing import ExactNumber, format_rational, simplify_fraction

# With about this many levels, the optimum takes well under a second.
_FAST_LEVEL_COUNT = 1000


class LevelTable:
    """A problem in integer multiples of `unit`. Sizes and levels are identified by index.

    Attributes:
        capacity: The threshold.
        sizes: The sizes.
        weights: The sizes, clipped to `capacity`.
        totals: The levels, ascending from 0.
        next_level: `next_level[size, level]` is the level after the item, or 0 if it covers.
        ascending: The size indices, sorted by size.
        size_fractions: `weights / capacity`, as floats. For heuristics and rendering only.
        level_fractions: `totals / capacity`, likewise.
    """

    def __init__(self, unit: Fraction, capacity: int, sizes: list[int], totals: Array) -> None:
        self.unit = unit
        self.capacity = capacity
        self.totals = totals
        self.sizes = sizes
        self.weights = [min(size, capacity) for size in sizes]
        self.next_level = _build_transitions(totals, self.weights, capacity)
        self.n_sizes = len(sizes)
        self.n_levels = len(totals)
        self.ascending: IntArray = np.array(sorted(range(len(sizes)), key=sizes.__getitem__))
        self.size_fractions: FloatArray = np.array([weight / capacity for weight in self.weights])
        self.level_fractions: FloatArray = np.array([total / capacity for total in totals.tolist()])
        self.hash = hash((capacity, *self.weights))

    @property
    def max_covered_total(self) -> int:
        """An upper bound on a covered bin's total: the highest level plus the largest weight."""
        return int(self.totals[-1]) + max(self.weights)


# Equal problems share a table, so many environments of one problem build it once.
_TABLE_CACHE: weakref.WeakValueDictionary[object, LevelTable] = weakref.WeakValueDictionary()


def build_level_table(sizes: Sequence[ExactNumber], threshold: ExactNumber) -> LevelTable | None:
    """Return the table of `sizes` and `threshold`, or None if it would exceed the limits."""
    unit = _find_common_unit((*sizes, threshold))
    if unit is None:
        return None
    capacity = int(threshold / unit)
    multiples = [int(size / unit) for size in sizes]
    key = (unit, capacity, *multiples)
    table = _TABLE_CACHE.get(key)
    if table is None and (totals := _find_reachable_totals(multiples, capacity)) is not None:
        table = _TABLE_CACHE[key] = LevelTable(unit, capacity, multiples, totals)
    return table


def _find_common_unit(values: Sequence[ExactNumber]) -> Fraction | None:
    """Return the greatest common divisor of `values`, or None if its denominator is too large."""
    denominator = 1
    for value in values:
        denominator = math.lcm(denominator, value.denominator)
        if denominator.bit_length() > limits.MAX_SCALE_BITS:
            return None
    return Fraction(math.gcd(*(int(value * denominator) for value in values)), denominator)


def is_within_limits(n_levels: int, n_sizes: int) -> bool:
    return n_levels <= limits.MAX_LEVELS and n_levels * n_sizes <= limits.MAX_TABLE_ENTRIES


def _find_reachable_totals(weights: Sequence[int], capacity: int) -> Array | None:
    """Return every sum of `weights` below `capacity`, ascending, or None past the limits."""
    totals: Array = np.zeros(1, dtype=np.int64 if capacity < 2**62 else object)
    for weight in sorted(weight for weight in weights if weight < capacity):
        index = np.searchsorted(totals, weight)
        if index < len(totals) and totals[index] == weight:
            continue  # a sum of smaller weights adds no new total
        step = weight
        while step < capacity:  # doubling adds every multiple of the weight
            merged = np.concatenate([totals, totals[totals < capacity - step] + step])
            merged.sort(kind="stable")
            totals = merged[np.concatenate([[True], merged[1:] != merged[:-1]])]
            if not is_within_limits(len(totals), len(weights)):
                return None
            step *= 2
    return totals


def _build_transitions(totals: Array, weights: Sequence[int], capacity: int) -> TransitionTable:
    next_level = np.zeros((len(weights), len(totals)), dtype=np.uint32)
    for size, weight in enumerate(weights):
        if weight < capacity:
            still_open = totals[totals < capacity - weight]
            next_level[size, : len(still_open)] = np.searchsorted(totals, still_open + weight)
    return next_level


def count_sequences(next_level: TransitionTable) -> int:
    """Count the ordered sequences of sizes that leave a bin open, including the empty one."""
    next_level = next_level[next_level[:, 0] > 0]
    next_level = next_level[np.argsort(next_level[:, 0])]
    n_levels = next_level.shape[1]
    # The counts have thousands of digits, so ranges of adjacent levels are added by suffix sums.
    suffix_sums = [0] * (n_levels + 1)
    for level in range(n_levels - 1, -1, -1):
        successors = next_level[:, level]
        successors = successors[successors > 0]
        is_gap = np.diff(successors) != 1
        starts = np.concatenate([successors[:1], successors[1:][is_gap]]).tolist()
        ends = np.concatenate([successors[:-1][is_gap], successors[-1:]]).tolist()
        ranges = zip(starts, ends, strict=True)
        count = 1 + sum(suffix_sums[start] - suffix_sums[end + 1] for start, end in ranges)
        suffix_sums[level] = suffix_sums[level + 1] + count
    return suffix_sums[0] - suffix_sums[1]


def _list_round_values(value: ExactNumber) -> list[ExactNumber]:
    """Return 1, 2 and 5 times the powers of ten around `value`, ascending."""
    exponent = math.floor(compute_log10(value))
    return [
        simplify_fraction(digit * Fraction(10) ** (exponent + offset))
        for offset in range(-3, 4)
        for digit in (1, 2, 5)
    ]


def suggest_fast_resolution(min_size: ExactNumber, threshold: ExactNumber) -> ExactNumber | None:
    """Return a round resolution that keeps the table small, unless it rounds `min_size` to 0."""
    target = Fraction(threshold, _FAST_LEVEL_COUNT)
    resolution = next(value for value in _list_round_values(target) if value >= target)
    return resolution if resolution <= min_size else None


def suggest_finest_resolution(
    min_size: ExactNumber, max_size: ExactNumber, n_sizes: int, threshold: ExactNumber
) -> ExactNumber | None:
    """Return the finest round resolution that is certain to keep the table within the limits."""
    for resolution in (*_list_round_values(Fraction(threshold, _FAST_LEVEL_COUNT)), min_size):
        n_rounded = min(n_sizes, max_size // resolution - min_size // resolution + 1)
        n_levels = math.ceil(threshold / resolution)
        if resolution <= min_size and is_within_limits(n_levels, n_rounded):
            return resolution
    return None


def build_limit_error(
    min_size: ExactNumber, max_size: ExactNumber, n_sizes: int, threshold: ExactNumber
) -> LimitError:
    """Return the error for a table that exceeds the limits, with a resolution that works."""
    finest = suggest_finest_resolution(min_size, max_size, n_sizes, threshold)
    fast = suggest_fast_resolution(min_size, threshold)
    if finest is None:
        advice = (
            f"A resolution coarse enough would round the smallest size, {format_rational(min_size)}"
            ", to 0: leave out the smallest sizes and set a resolution, or lower the threshold."
        )
    else:
        text = format_rational(finest)
        advice = f"Round them with resolution={text} (on the command line, --resolution {text})."
        if fast is not None and fast > finest:
            advice += (
                f" That is the finest round value that fits, and {format_rational(fast)} is faster."
            )
    return LimitError(
        f"these sizes are too fine for the threshold {format_rational(threshold)}: the limit is "
        f"{limits.MAX_LEVELS:,} levels, and {limits.MAX_TABLE_ENTRIES:,} for levels × sizes. "
        f"{advice}"
    )
