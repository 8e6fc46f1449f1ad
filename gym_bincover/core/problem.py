"""`Problem`: a finite set of sizes and a threshold, in exact arithmetic."""

import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence, Sized
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from gym_bincover.errors import InputError, LimitError, format_value
from gym_bincover.utils import limits
from gym_bincover.utils.arrays import Array, FloatArray, IndexArray, IntArray
from gym_bincover.utils.formatting import join_truncated
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.parsing import (
    ExactNumber,
    ExactOrDecimal,
    NumberLike,
    format_rational,
    parse_positive,
    parse_rational,
    simplify_fraction,
)

from .levels import LevelTable, build_level_table, build_limit_error, count_sequences

_SUM_TOLERANCE = 1e-6


@set_module("gym_bincover")
class Problem:
    """The sizes that items can have, and the total that covers a bin.

    Args:
        sizes: Distinct positive numbers, or strings such as `"1/3"`. Their order is the order of
            every vector. A size at or above the threshold covers a bin alone.
        threshold: A bin is covered once its items add up to at least this.
        resolution: Round the sizes down, and the threshold up, to multiples of this. Sizes that
            round to the same value are merged.

    Attributes:
        sizes: The sizes after rounding: an int if the value is an integer, otherwise a `Fraction`.
        threshold: The threshold after rounding.
        resolution: The resolution, or None.

    Raises:
        InputError: A size is repeated or not positive, or every size covers a bin alone.
        LimitError: The sizes can reach too many levels. The message names a resolution that works.

    Examples:
        >>> problem = Problem(["1/3", 0.5])
        >>> [str(level) for level in problem.levels]
        ['0', '1/3', '1/2', '2/3', '5/6']
    """

    def __init__(
        self,
        sizes: Iterable[NumberLike],
        threshold: NumberLike = 1,
        resolution: NumberLike | None = None,
    ) -> None:
        raw_threshold = parse_positive(threshold, "threshold")
        self.resolution: ExactNumber | None = (
            None if resolution is None else parse_positive(resolution, "resolution")
        )
        raw_sizes = _parse_sizes(sizes, raw_threshold, has_resolution=resolution is not None)
        min_size = parse_rational(min(raw_sizes), "size")
        if min_size >= raw_threshold:
            raise InputError(
                f"every size is at least the threshold, {format_rational(raw_threshold)}, so each "
                "item covers a bin alone. Was the threshold forgotten?"
            )
        step = self.resolution or raw_threshold
        self.threshold: ExactNumber = simplify_fraction(Fraction(-(-raw_threshold // step) * step))
        self._size_index = SizeIndex.from_sizes(raw_sizes, self.resolution)
        self.sizes: tuple[ExactNumber, ...] = self._size_index.sizes
        table = build_level_table(self.sizes, self.threshold)
        if table is None:
            max_size = parse_rational(max(raw_sizes), "size")
            raise build_limit_error(min_size, max_size, len(raw_sizes), raw_threshold)
        self._table = table

    @functools.cached_property
    def levels(self) -> tuple[ExactNumber, ...]:
        """Every total below the threshold that a bin can hold, ascending from 0."""
        table = self._table
        return tuple(simplify_fraction(total * table.unit) for total in table.totals.tolist())

    @property
    def next_level(self) -> IndexArray:
        """`next_level[item, action]` is the bin's level index after the item, or 0 if covered."""
        table = self._table.next_level.view(np.int32)  # signed, so that arithmetic cannot wrap
        table.flags.writeable = False  # the simulators share this memory
        return table

    @functools.cached_property
    def tau(self) -> int:
        """The paper's τ: the number of ordered, non-wasteful bin types."""
        return count_sequences(self._table.next_level) * len(self.sizes)

    @property
    def tau_max(self) -> int:
        """The maximum number of items in a bin."""
        return -(-self._table.capacity // min(self._table.weights))

    def count(self, items: Iterable[NumberLike]) -> IntArray:
        """Count items by size.

        Args:
            items: Sizes of this problem, in any order.

        Returns:
            The number of items of each size, in the order of `sizes`.

        Raises:
            InputError: An item is not among the sizes.

        Examples:
            >>> Problem([2, 3], threshold=9).count([3, 2, 3]).tolist()
            [1, 2]
        """
        return np.bincount(self._size_index.get_indices(items), minlength=len(self.sizes))

    def __getstate__(self) -> dict[str, Any]:
        """Saved models contain these keys, so they must not change."""
        state = {name: getattr(self, name) for name in ("sizes", "threshold", "resolution")}
        index = self._size_index
        return state | {"_position": index.index_by_size, "_merged_into": index.merged_indices}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__init__(state["sizes"], state["threshold"], state["resolution"])  # type: ignore[misc]
        self._size_index = SizeIndex(self.sizes, state["_position"], state["_merged_into"])

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Problem):
            return NotImplemented
        return self is other or (self.sizes, self.threshold) == (other.sizes, other.threshold)

    def __hash__(self) -> int:
        return self._table.hash

    def __repr__(self) -> str:
        *sizes, threshold = (
            value if isinstance(value, int) else format_rational(value)
            for value in (*self.sizes, self.threshold)
        )
        return f"Problem({sizes}, threshold={threshold!r})"


def get_level_table(problem: Problem) -> LevelTable:
    """Return the problem's integer representation, which is not part of the public API."""
    return problem._table  # noqa: SLF001


def get_size_index(problem: Problem) -> SizeIndex:
    """Return the problem's `SizeIndex`, which is not part of the public API."""
    return problem._size_index  # noqa: SLF001


class SizeIndex(NamedTuple):
    """Converts a user's items and vectors to indices into the rounded sizes.

    Attributes:
        sizes: The distinct sizes after rounding.
        index_by_size: The index of each size, rounded or not.
        merged_indices: The index of each unrounded size, in the user's order.
    """

    sizes: tuple[ExactNumber, ...]
    index_by_size: dict[object, int]
    merged_indices: IndexArray

    @classmethod
    def from_sizes(
        cls, raw_sizes: Sequence[ExactOrDecimal], resolution: ExactNumber | None
    ) -> SizeIndex:
        if resolution:
            rounded = _round_down(raw_sizes, resolution)
        else:
            rounded = [parse_rational(size, "size") for size in raw_sizes]
        sizes = tuple(dict.fromkeys(rounded))
        index_by_size: dict[object, int] = {size: index for index, size in enumerate(sizes)}
        merged_indices = [index_by_size[size] for size in rounded]
        index_by_size.update(zip(raw_sizes, merged_indices, strict=True))
        return cls(sizes, index_by_size, np.array(merged_indices, dtype=np.int32))

    def get_indices(self, items: Iterable[NumberLike], argument: str = "items") -> IndexArray:
        """Return the index of each item's size. Error messages name `argument`."""
        _check_flat_sequence(items, argument)
        if isinstance(items, Sized):
            limits.check_episode_length(_get_length(items), argument)
        if isinstance(items, np.ndarray) and items.dtype.kind in "iuf":
            values, inverse = np.unique(items, return_inverse=True)
            return np.array([self.get_index(size, argument) for size in values], np.int32)[inverse]
        # Typed, because 1, 1.0 and True are equal keys but are parsed differently.
        cache = functools.lru_cache(maxsize=None, typed=True)
        get_index = cache(lambda item: self.get_index(item, argument))
        try:
            items = itertools.islice(items, limits.MAX_EPISODE_ITEMS + 1)
            indices = np.fromiter(map(get_index, items), dtype=np.int32)
        except TypeError:
            raise InputError(f"{argument} must be a flat sequence of numbers.") from None
        limits.check_episode_length(len(indices), argument)
        return indices

    def get_index(self, item: object, argument: str) -> int:
        """Return the index of one size, rounded or not."""
        size = item if _is_valid_decimal(item) else parse_rational(item, f"each of {argument}")
        if (index := self.index_by_size.get(size)) is None:
            sizes = join_truncated(map(format_rational, self.sizes), 12)
            raise InputError(f"{argument} has {item}, which is not among the sizes ({sizes}).")
        return index

    def merge_vector(self, vector: Array, argument: str) -> Array:
        """Check the length of a per-size vector, and sum the entries of merged sizes."""
        if vector.shape == (len(self.sizes),):
            return vector
        if vector.shape != self.merged_indices.shape:
            raise InputError(
                f"{argument} must have one entry per size ({len(self.merged_indices)}), "
                f"not {len(vector)}."
            )
        merged = np.zeros(len(self.sizes), dtype=vector.dtype)
        np.add.at(merged, self.merged_indices, vector)
        return merged

    def parse_frequencies(self, vector: Iterable[NumberLike], argument: str) -> FloatArray:
        """Validate a user's probabilities or prediction."""
        _check_flat_sequence(vector, argument)
        label = f"each of {argument}"
        values = np.array(
            [x if isinstance(x, float) else float(parse_rational(x, label)) for x in vector]
        )
        if not np.all(np.isfinite(values) & (values >= 0)):
            raise InputError(
                f"{argument} must be finite and not negative, not {format_value(vector)}."
            )
        values = self.merge_vector(values, argument)
        total = math.fsum(values)
        if abs(total - 1) > _SUM_TOLERANCE:
            raise InputError(f"{argument} must sum to 1, not {total:.9g}.")
        # Dividing by a sum that differs from 1 by rounding error would perturb exact thirds.
        return np.asarray(np.minimum(values if abs(total - 1) < 1e-12 else values / total, 1))


def _check_flat_sequence(values: object, argument: str) -> None:
    is_nested = isinstance(values, np.ndarray) and values.ndim != 1
    if is_nested or isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise InputError(
            f"{argument} must be a flat sequence of numbers, not {format_value(values)}."
        )


def _is_valid_decimal(value: object) -> bool:
    """Whether `value` is a Decimal that is a valid size without conversion."""
    return type(value) is Decimal and value.is_finite() and value > 0 and abs(value.adjusted()) < 20


def _get_length(values: Sized) -> int:
    if isinstance(values, range):  # len() overflows on a huge range
        return max(0, -((values.start - values.stop) // values.step))
    return len(values)


def _parse_sizes(
    sizes: Iterable[NumberLike], threshold: ExactNumber, *, has_resolution: bool
) -> list[ExactOrDecimal]:
    _check_flat_sequence(sizes, "sizes")
    parse_size = functools.partial(parse_positive, argument="each of sizes")
    max_count, max_levels = limits.MAX_TABLE_ENTRIES // 2, limits.MAX_LEVELS
    if isinstance(sizes, range):
        count = _get_length(sizes)
        if count > (max_count if has_resolution else max_levels):
            low, high = sorted(map(parse_size, (sizes[0], sizes[-1])))
            if count > max_count or low + max_levels * abs(sizes.step) < threshold:
                raise build_limit_error(low, high, count, threshold)
    values: list[Any] = list(itertools.islice(sizes, max_count + 1))
    if len(values) > max_count:
        raise LimitError(
            f"sizes has more entries than the limit of {max_count:,}. Use fewer sizes."
        )
    if len(values) > max_levels and not has_resolution and not isinstance(values[0], str):
        # Every size below the threshold is a level, so reject before the slow, exact parsing.
        floats = np.fromiter(map(float, values), dtype=float)
        if np.count_nonzero(floats < float(threshold)) > max_levels:
            low, high = parse_size(values[floats.argmin()]), parse_size(values[floats.argmax()])
            raise build_limit_error(low, high, len(values), threshold)
    if not values:
        raise InputError("sizes is empty: give at least one size.")
    parsed = [size if _is_valid_decimal(size) else parse_size(size) for size in values]
    seen: set[ExactOrDecimal] = set()
    for size in parsed:
        if size in seen:
            raise InputError(f"sizes has a duplicate: {size} appears more than once.")
        seen.add(size)
    return parsed


def _round_down(sizes: Sequence[ExactOrDecimal], resolution: ExactNumber) -> list[ExactNumber]:
    unit_numerator, unit_denominator = resolution.as_integer_ratio()
    multiples = [
        numerator * unit_denominator // (denominator * unit_numerator)
        for numerator, denominator in (size.as_integer_ratio() for size in sizes)
    ]
    if 0 in multiples:
        min_size = format_rational(parse_rational(min(sizes), "size"))
        raise InputError(
            f"resolution {format_rational(resolution)} rounds the size {min_size} to 0. "
            "Use a resolution no larger than the smallest size."
        )
    rounded = {count: simplify_fraction(Fraction(count * resolution)) for count in set(multiples)}
    return [rounded[count] for count in multiples]
