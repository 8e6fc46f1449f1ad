"""Detect summary rows by recomputing them: totals, subtotals, and statistics such as a mean.

An index here refers to the rows that were collected as possible items. A boundary is the index
that follows a known summary row, where a new group of items starts.
"""

import re
from array import array
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from gym_bincover.errors import InputError, format_value
from gym_bincover.utils.arrays import Array, FloatArray

from .. import keywords
from ..options import ReadNotes

_DIGITS = re.compile(r"\d[\d.,:/-]*")
# Relative tolerances for a sum, since printed values are rounded.
_TOLERANCE, _LABELLED_TOTAL_TOLERANCE = 0.001, 0.005
# An isolated, unlabelled sum must exceed the largest item by this factor.
_MIN_SUM_FACTOR = 2
_LABEL_BATCH_SIZE = 4096
_MAX_NESTED_SUBTOTALS = 30
_MAX_VERIFIED_ROWS = 50
# The values that a row with each statistic's label may have.
_STATISTICS: Mapping[str, Callable[[FloatArray], list[float]]] = frozendict(
    mean=lambda sizes: [sizes.mean()],
    median=lambda sizes: [float(np.median(sizes))],
    min=lambda sizes: [sizes.min()],
    max=lambda sizes: [sizes.max()],
    count=lambda sizes: [len(sizes)],
    range=lambda sizes: [np.ptp(sizes)],
    deviation=lambda sizes: [sizes.std(), sizes.std(ddof=1)],
    variance=lambda sizes: [sizes.var(), sizes.var(ddof=1)],
)


class LabelEncoder:
    """Encodes each row's label: its cells other than the size, with every number masked as "#"."""

    def __init__(self) -> None:
        self._code_by_label: dict[str, int] = {}
        self._codes = array("i")
        self._batch: list[str] = []  # one regex pass per batch is much faster than one per row

    def append(self, cells: list[str]) -> None:
        self._batch.append("\t".join(cells))
        if len(self._batch) == _LABEL_BATCH_SIZE:
            self._flush_batch()

    def finish(self) -> tuple[list[str], Array]:
        """Return the distinct labels, and each row's index into them."""
        self._flush_batch()
        return list(self._code_by_label), np.array(self._codes, dtype=np.int32)

    def _flush_batch(self) -> None:
        labels = _DIGITS.sub("#", "\0".join(self._batch)).split("\0") if self._batch else []
        codes = {
            label: self._code_by_label.setdefault(label.rstrip("\t"), len(self._code_by_label))
            for label in dict.fromkeys(labels)
        }
        self._codes.extend(map(codes.__getitem__, labels))
        self._batch = []


def find_totals(
    sizes: FloatArray,
    label_codes: Array,
    total_indices: set[int],
    statistic_indices: list[int],
    boundaries: set[int],
) -> set[int]:
    """Return the indices of the rows that sum a run of rows above, and have a different label.

    Args:
        sizes: Each row's value.
        label_codes: Each row's code from `LabelEncoder`.
        total_indices: The rows whose label suggests a total.
        statistic_indices: The rows whose label suggests a statistic, which a sum may exclude.
        boundaries: The indices that follow a known summary row.
    """
    has_total_label = np.isin(np.arange(len(sizes)), list(total_indices))
    is_statistic = np.isin(np.arange(len(sizes)), statistic_indices)
    # A label belongs to items if two consecutive rows have it, or any row that is not a sum.
    is_item_label = np.zeros(label_codes.max(initial=0) + 1, dtype=bool)
    is_item_label[label_codes[1:][label_codes[1:] == label_codes[:-1]]] = True
    while True:
        candidates = np.flatnonzero(has_total_label | ~(is_item_label[label_codes] | is_statistic))
        sums = _find_sums(candidates, sizes, label_codes, has_total_label, is_statistic, boundaries)
        is_item_label[label_codes[np.setdiff1d(candidates, list(sums))]] = True
        if all(has_total_label[index] or not is_item_label[label_codes[index]] for index in sums):
            break
    item_sizes = np.delete(sizes, list(sums))
    is_systematic = 2 * sum(count for count in sums.values() if count > 1) > len(item_sizes)
    # Any other match is a coincidence, which is likely in a long log of small integers.
    return {
        index
        for index in sums
        if has_total_label[index]
        or is_systematic
        or sizes[index] > _MIN_SUM_FACTOR * item_sizes.max()
    }


def _find_sums(
    candidates: Array,
    sizes: FloatArray,
    label_codes: Array,
    has_total_label: Array,
    is_statistic: Array,
    boundaries: set[int],
) -> dict[int, int]:
    """Map each candidate that equals the sum of a run above it to the run's number of items."""
    prefix_sums = [
        np.concatenate([[0], np.cumsum(values)]).tolist()
        for values in (sizes * ~is_statistic, sizes)
    ]
    label_changes = np.flatnonzero(np.diff(label_codes, prepend=-1))
    run_indices = np.searchsorted(label_changes, candidates - 1, "right") - 1
    run_starts = label_changes[np.maximum(run_indices, 0)]
    pending_boundaries = sorted(boundaries, reverse=True)
    # Where a run may start: the index, and the total and the count of the sums before it.
    starts: list[tuple[int, float, int]] = [(0, 0.0, 0)]
    sums: dict[int, int] = {}
    sums_total = 0.0
    for index, run_start in zip(candidates.tolist(), run_starts.tolist(), strict=True):
        while pending_boundaries and pending_boundaries[-1] <= index:
            starts.append((pending_boundaries.pop(), sums_total, len(sums)))
        possible_starts = [*starts[-_MAX_NESTED_SUBTOTALS:][::-1], starts[0]]
        if index - run_start > 1 or has_total_label[index]:
            possible_starts.append((max(run_start, starts[-1][0]), sums_total, len(sums)))
        value = float(sizes[index])
        tolerance = value * (_LABELLED_TOTAL_TOLERANCE if has_total_label[index] else _TOLERANCE)
        for start, earlier_total, earlier_count in possible_starts:
            item_count = index - start - (len(sums) - earlier_count)
            excluded = sums_total - earlier_total
            totals = (prefix[index] - prefix[start] - excluded for prefix in prefix_sums)
            if item_count > 0 and any(abs(total - value) < tolerance for total in totals):
                sums[index] = item_count
                sums_total += value
                starts.append((index + 1, sums_total, len(sums)))
                break
    return sums


def reject_gross_tare_net(
    sizes: FloatArray, labels: list[str], label_codes: Array, row_numbers: array[int]
) -> None:
    """Raise InputError if three labels alternate, and one row of each triple sums the other two."""
    length = len(sizes) - len(sizes) % 3
    if length < 6 or len(labels) != 3 or (label_codes[3:] != label_codes[:-3]).any():
        return
    triples = sizes[:length].reshape(-1, 3)
    for index in range(3):
        if np.allclose(2 * triples[:, index], triples.sum(axis=1), rtol=_TOLERANCE):
            label = " ".join(labels[index].replace("#", " ").split())
            raise InputError(
                f"row {row_numbers[index]}: each {format_value(label)} row is the sum of two "
                "adjacent rows, as in gross = tare + net. Keep only the rows of net weights."
            )


def ends_with_sum(sizes: FloatArray) -> bool:
    return len(sizes) > 2 and bool(abs(sizes[:-1].sum() / sizes[-1] - 1) < 1e-6)


class LabelledRow(NamedTuple):
    """A row that was collected as an item, and whose label suggests that it is not one."""

    item_index: int
    row_number: int
    label: str


def compute_item_mask(
    rows: list[LabelledRow],
    sizes: FloatArray,
    boundaries: set[int],
    last_row: str | None,
    notes: ReadNotes,
) -> Array:
    """Return a mask of `sizes` that excludes those of the labelled `rows` that are summaries."""
    rows = _drop_proper_names(rows, sizes, boundaries)
    is_item = np.ones(len(sizes), dtype=bool)
    groups: dict[str, list[LabelledRow]] = {}
    for row in rows:
        is_item[row.item_index] = False
        groups.setdefault(row.label.casefold(), []).append(row)
    item_indices = np.flatnonzero(is_item)
    footer_start = item_indices[-1] + 1 if len(item_indices) else len(sizes)
    is_verified = {
        label: _matches_statistic(group, sizes, item_indices, boundaries)
        for label, group in groups.items()
    }
    is_footer_verified = any(index >= footer_start for index in boundaries) or any(
        is_verified[row.label.casefold()] for row in rows if row.item_index >= footer_start
    )
    for label, group in groups.items():
        first_row = group[0]
        is_in_footer = first_row.item_index >= footer_start
        if is_verified[label] or (is_in_footer and (is_footer_verified or last_row == "total")):
            notes.add_skipped("totals row", first_row.row_number, len(group))
            continue
        if is_in_footer and last_row is None:
            raise InputError(
                f"row {first_row.row_number}, labelled {format_value(first_row.label)}, may be an "
                "item or a summary. Pass --last-row item or --last-row total."
            )
        is_item[[row.item_index for row in group]] = True
        if keywords.parse_statistic(first_row.label):
            notes.add_message(f"rows labelled {first_row.label!r} are items, not summaries")
    return is_item


def _drop_proper_names(
    rows: list[LabelledRow], sizes: FloatArray, boundaries: set[int]
) -> list[LabelledRow]:
    """Drop the rows whose label, such as "Max", is a name and not a statistic.

    Such a label is a statistic only in the footer, and after a summary or with the correct value.
    """
    result: list[LabelledRow] = []
    for rank, row in enumerate(rows):
        index = row.item_index
        if keywords.may_be_proper_name(row.label):
            if len(sizes) - index != len(rows) - rank:  # an unlabelled row follows
                continue
            follows_summary = index in boundaries or (result and result[-1].item_index == index - 1)
            if not (
                follows_summary or _matches_statistic([row], sizes, np.arange(index), boundaries)
            ):
                continue
        result.append(row)
    return result


def _matches_statistic(
    rows: list[LabelledRow], sizes: FloatArray, item_indices: Array, boundaries: set[int]
) -> bool:
    """Return whether most `rows` equal their label's statistic, over all items or their group."""
    statistic = keywords.parse_statistic(rows[0].label)
    if statistic is None:
        return False
    rows = rows[:_MAX_VERIFIED_ROWS]
    match_count = previous_index = 0
    for row in rows:
        preceding = item_indices[item_indices < row.item_index]
        earlier_boundaries = (i for i in boundaries if len(preceding) and i <= preceding[-1])
        group_start = max([previous_index, *earlier_boundaries])
        value = sizes[row.item_index]
        tolerance = 0.501 * 10 ** -len(f"{value:.10g}".partition(".")[2])  # half of the last digit
        match_count += any(
            abs(expected - value) <= tolerance
            for indices in (preceding, preceding[preceding >= group_start])
            if len(indices) > 1
            for expected in _STATISTICS[statistic](sizes[indices])
        )
        previous_index = row.item_index
    return 2 * match_count > len(rows)
