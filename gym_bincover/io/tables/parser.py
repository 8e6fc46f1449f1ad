"""Parse sizes, and counts or frequencies, from the rows of any table.

The four stages are `detect_layout`, `classify_rows`, `select_columns` and `BodyParser`. Every row
either becomes an item, or is counted in the notes with the reason why it was skipped.
"""

import itertools
from array import array
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gym_bincover.errors import InputError, format_value
from gym_bincover.utils.arrays import Array, FloatArray, IndexArray
from gym_bincover.utils.parsing import ExactNumber, ExactOrDecimal

from .. import keywords
from ..cells import (
    AggregateFormula,
    CellColumn,
    CellKind,
    TableRow,
    count_filled,
    get_cell,
    get_first_filled,
    is_number,
    is_quantity,
)
from ..options import CONVERSION_HINT, SKIP_HINT, ReadNotes, ReadOptions
from ..scales.log import classify_summary, filter_marked_rows
from . import summary_rows
from .columns import ColumnSelection, select_columns
from .layout import RowRole, TableLayout, classify_rows, detect_layout

_SAMPLE_ROW_COUNT = 200
_MAX_HEADER_ROWS = 20
# A cell such as 1.250 may mean 1250 if a bin would otherwise need more items than this.
_MAX_PLAUSIBLE_ITEMS_PER_BIN = 1000


class RawTable(NamedTuple):
    """The rows of a file, and how they were split."""

    rows: Iterator[TableRow]
    delimiter: str | None = None  # "" for whitespace, and None if no line was split
    has_quoted_row_names: bool = False  # only the first column is quoted, as R writes it


class ParsedSizes(NamedTuple):
    """The items `values[codes]`, each repeated `counts` times."""

    values: list[ExactOrDecimal]
    codes: IndexArray
    counts: list[ExactNumber] | None
    may_be_row_numbers: bool = False  # the sizes are 1, 2, 3, ... in a column without a size name
    unit: str = ""


def parse_table(
    table: RawTable,
    threshold: ExactNumber | None,
    options: ReadOptions,
    notes: ReadNotes,
    allow_frequencies: bool = False,
    may_end_with_total: bool = True,
) -> ParsedSizes:
    """Run the four stages. With `allow_frequencies`, the counts may be fractions or percentages."""
    delimiter = table.delimiter
    rows = filter_marked_rows(table.rows, options, notes)
    sample = list(itertools.islice(rows, _SAMPLE_ROW_COUNT))
    layout = detect_layout(sample, options.column, delimiter, table.has_quoted_row_names, notes)
    if not layout.body:
        raise InputError("there are no items.")
    item_roles = (RowRole.ITEM, RowRole.POSSIBLE_STATISTIC)
    item_rows = [
        cells for role, _, cells in classify_rows(layout.body, layout) if role in item_roles
    ]
    item_rows = item_rows or [cells for _, cells in layout.body]
    columns = select_columns(layout.names, item_rows, options, allow_frequencies, delimiter, notes)
    parser = BodyParser(columns, options, notes)
    name_count = len(layout.names)
    for role, row_number, cells in classify_rows(itertools.chain(layout.body, rows), layout):
        if role is RowRole.ITEM and delimiter in (",", ""):
            role = _check_alignment(row_number, cells, delimiter, name_count, columns, options)
        parser.add_row(role, row_number, cells)
    item_width = count_filled(item_rows[0]) if may_end_with_total else None
    sizes = parser.parse_sizes(allow_frequencies, threshold, delimiter, item_width)
    return sizes._replace(unit=sizes.unit or _find_preamble_unit(layout, columns.sizes))


def _find_preamble_unit(layout: TableLayout, column: int) -> str:
    """Return the unit from the column's name, or from a row of units, or else from a title."""
    unit_cell = get_cell(layout.preamble[-1][1] if layout.preamble else [], column).strip("()[]")
    titles = (" ".join(cells) for _, cells in layout.preamble if cells is not layout.names)
    return (
        keywords.extract_unit_from_name(get_cell(layout.names, column))
        or (keywords.parse_unit(unit_cell) if keywords.is_unit(unit_cell) else "")
        or keywords.extract_unit_from_text("\n".join(titles))
    )


def _check_alignment(
    row_number: int,
    cells: list[str],
    delimiter: str | None,
    name_count: int,
    columns: ColumnSelection,
    options: ReadOptions,
) -> RowRole:
    """Return an item row's role. Raise InputError if its cells may be in the wrong columns."""
    if delimiter == "," and name_count and any(map(is_number, cells[name_count:])):
        raise InputError(
            f"row {row_number} has more cells than the header: {cells}. If one of its commas is a "
            "decimal mark, quote the number."
        )
    if delimiter == "" and columns.sizes < len(cells) < columns.min_row_width:
        if not options.skip_invalid:
            raise InputError(
                f"row {row_number} has fewer cells than the other rows, so its size is unknown: "
                f"{cells}. {SKIP_HINT}"
            )
        return RowRole.INVALID
    return RowRole.ITEM


class BodyParser:
    """Stage 4: collects the cells of possible items, parses them, and drops the summary rows.

    `location` is the location of a size in error messages, with `{}` for its row number.
    """

    def __init__(
        self,
        columns: ColumnSelection,
        options: ReadOptions,
        notes: ReadNotes,
        location: str = "row {}",
    ) -> None:
        self._columns = columns
        self._options = options
        self._notes = notes
        self._sizes = CellColumn(location)
        self._counts = CellColumn()
        self._row_numbers = array("q")
        self._label_encoder = summary_rows.LabelEncoder()
        self._labelled_rows: list[summary_rows.LabelledRow] = []
        # For each index that follows a known summary row: whether that row lacks a value.
        self._boundaries: dict[int, bool] = {}
        self._total_labels: dict[int, str] = {}  # by index
        self._last_cells: list[str] = []
        self._last_unit = ""

    def add_row(self, role: RowRole, row_number: int, cells: list[str]) -> None:
        size = get_cell(cells, self._columns.sizes)
        is_formula = type(size) is AggregateFormula
        if role is RowRole.ITEM and size[:1].isdigit() and not is_formula:  # fast path
            self._collect_row(role, row_number, cells, size)
            return
        index = len(self._row_numbers)
        if (
            is_formula
            or (size[:1].isalpha() and keywords.is_total(size))
            or (role is RowRole.POSSIBLE_TOTAL and not is_quantity(size))
        ):
            role = RowRole.SUMMARY
        if role is RowRole.SUMMARY:
            self._boundaries[index] = not is_number(size)
        if role in (RowRole.SUMMARY, RowRole.REPEATED_HEADER, RowRole.INVALID):
            self._notes.add_skipped(role.value, row_number)
        elif keywords.is_missing(size):
            self._notes.add_skipped("empty cell", row_number)
        else:
            if role is RowRole.POSSIBLE_TOTAL:
                self._total_labels[index] = get_first_filled(self._drop_size_cell(cells))
            elif role is not RowRole.ITEM:
                row = summary_rows.LabelledRow(index, row_number, get_first_filled(cells))
                self._labelled_rows.append(row)
            self._collect_row(role, row_number, cells, size)

    def _drop_size_cell(self, cells: list[str]) -> list[str]:
        return cells[: self._columns.sizes] + cells[self._columns.sizes + 1 :]

    def _collect_row(self, role: RowRole, row_number: int, cells: list[str], size: str) -> None:
        self._label_encoder.append(self._drop_size_cell(cells))
        if self._columns.unit is not None:
            unit = get_cell(cells, self._columns.unit)
            if unit or role is RowRole.ITEM:  # a summary row may omit the unit
                self._last_unit = unit
            size = f"{size} {self._last_unit}" if self._last_unit else size
        self._sizes.append(row_number, size)
        self._row_numbers.append(row_number)
        if self._columns.counts is not None:
            self._counts.append(row_number, get_cell(cells, self._columns.counts))
        self._last_cells = cells

    def parse_sizes(
        self,
        allow_frequencies: bool,
        threshold: ExactNumber | None = None,
        delimiter: str | None = None,
        item_width: int | None = None,
    ) -> ParsedSizes:
        """Parse the collected rows.

        `item_width` is the number of filled cells in an item row, or None if the last row cannot be
        an unlabelled total.
        """

        def may_be_thousands(size: float) -> bool:
            # Semicolons suggest a locale in which the point is the thousands separator.
            return delimiter == ";" or (threshold or 0) > _MAX_PLAUSIBLE_ITEMS_PER_BIN * size

        values, errors = self._sizes.parse_distinct("size", self._options.decimal, may_be_thousands)
        if self._sizes.unit:
            self._notes.add_message(f"readings in {self._sizes.unit}, as the threshold must be")
        sizes: FloatArray = np.array([float(value) for value in values])[self._sizes.codes]
        mask = self._mask_totals(sizes)
        self._mask_statistics(sizes, mask)
        self._mask_invalid(errors, mask)
        if (
            item_width
            and mask[-1:].any()
            and self._ends_with_total(sizes[mask], threshold, item_width)
        ):
            self._notes.add_skipped(RowRole.SUMMARY.value, self._row_numbers[-1])
            mask[-1] = False
        if not mask.any():
            raise InputError("there are no items.")

        counts = None
        if self._columns.counts is not None:
            kind: CellKind = "frequency" if allow_frequencies else "count"
            counts = self._counts.parse_rows(kind, self._options.decimal, mask)
        codes = self._sizes.codes[mask]
        is_used = np.bincount(codes, minlength=len(values)) > 0
        codes = (np.cumsum(is_used) - 1).astype(np.int32)[codes]
        values = list(itertools.compress(values, is_used))
        return ParsedSizes(
            values, codes, counts, self._columns.sizes_may_be_row_numbers, self._sizes.unit
        )

    def _mask_totals(self, sizes: FloatArray) -> Array:
        """Return a mask that excludes the sums. Raise if a labelled total is not a sum."""
        labels, label_codes = self._label_encoder.finish()
        summary_rows.reject_gross_tare_net(sizes, labels, label_codes, self._row_numbers)
        labelled = set(self._total_labels)
        statistics = [
            row.item_index for row in self._labelled_rows if keywords.parse_statistic(row.label)
        ]
        totals = summary_rows.find_totals(
            sizes, label_codes, labelled, statistics, set(self._boundaries)
        )
        if self._options.last_row == "item":
            totals &= labelled
        elif self._options.last_row == "total":
            totals |= labelled
        elif labelled - totals:
            index = min(labelled - totals)
            label = format_value(self._total_labels[index])
            raise InputError(
                f"row {self._row_numbers[index]}, labelled {label}, may be a total, but is not the "
                "sum of the rows above. Classify such rows with --last-row item or "
                "--last-row total."
            )
        for index in totals:
            self._notes.add_skipped(RowRole.SUMMARY.value, self._row_numbers[index])
        return ~np.isin(np.arange(len(sizes)), list(totals))

    def _mask_statistics(self, sizes: FloatArray, mask: Array) -> None:
        """Clear `mask` for the labelled rows that are summaries."""
        masked_index = np.concatenate([[0], np.cumsum(mask)])  # each row's index in `sizes[mask]`
        boundaries = {int(masked_index[i]) for i in (*self._boundaries, *np.flatnonzero(~mask))}
        rows = [
            row._replace(item_index=int(masked_index[row.item_index]))
            for row in self._labelled_rows
            if mask[row.item_index]
        ]
        mask[mask.copy()] = summary_rows.compute_item_mask(
            rows, sizes[mask], boundaries, self._options.last_row, self._notes
        )

    def _mask_invalid(self, errors: dict[int, InputError], mask: Array) -> None:
        """Clear `mask` for the cells whose codes have `errors`, or raise the first such error."""
        codes = self._sizes.codes
        reasons = {code: classify_summary(self._sizes.distinct_cells[code]) for code in errors}
        invalid_indices = []
        for index in np.flatnonzero(mask & np.isin(codes, list(errors))).tolist():
            if reason := reasons[codes[index]]:  # a scale's record of a total or a tare
                self._notes.add_skipped(reason, self._row_numbers[index])
                mask[index] = False
            else:
                invalid_indices.append(index)
        if not invalid_indices:
            return
        self._reject_header_labels(invalid_indices, mask)
        first_index = invalid_indices[0]
        if not self._options.skip_invalid:
            hint = self._make_hint(invalid_indices, int(mask.sum()))
            raise InputError(f"{errors[codes[first_index]]} {hint}")
        row_number = self._row_numbers[first_index]
        self._notes.add_skipped(RowRole.INVALID.value, row_number, len(invalid_indices))
        mask[invalid_indices] = False

    def _make_hint(self, invalid_indices: list[int], row_count: int) -> str:
        """Suggest --skip-invalid, unless it would discard most of the file's numbers."""
        cell_counts = Counter(self._sizes[index] for index in invalid_indices)
        unparsed_count = sum(
            count
            for cell, count in cell_counts.items()
            if not is_quantity(cell) and keywords.has_digit(cell)
        )
        if 2 * unparsed_count <= row_count:
            return SKIP_HINT
        return (
            f"{unparsed_count} of {row_count} rows contain digits but not a single size, so the "
            f"column is wrong or the format is not supported. {CONVERSION_HINT}"
        )

    def _reject_header_labels(self, invalid_indices: list[int], mask: Array) -> None:
        """Raise InputError for an early label, since skipping it would turn a header into items."""
        for index in itertools.takewhile(lambda index: index < _MAX_HEADER_ROWS, invalid_indices):
            cell = self._sizes[index]
            is_label = keywords.is_size_name(cell) or keywords.is_threshold_name(cell)
            if (is_label or cell.startswith("//")) and mask[:index].any():
                raise InputError(
                    f"row {self._row_numbers[index]}, {format_value(cell)}, looks like a label, so "
                    "the numbers near it may be a header. Keep only the sizes in the file."
                )

    def _ends_with_total(
        self, sizes: FloatArray, threshold: ExactNumber | None, item_width: int
    ) -> bool:
        if self._options.last_row is not None or not summary_rows.ends_with_sum(sizes):
            # --last-row applies to the last row only if no row is labelled as a total.
            return self._options.last_row == "total" and not self._total_labels
        # A total is below its label, or lacks the id or the date that items have.
        is_below_label = self._boundaries.get(len(self._row_numbers) - 1, False)
        if is_below_label or count_filled(self._last_cells) == 1 < item_width:
            return True
        if sizes[-1] > (threshold or 0):
            raise InputError(
                f"row {self._row_numbers[-1]}: {sizes[-1]:.15g} is the sum of the rows above, so "
                "it may be a total. Pass --last-row total or --last-row item."
            )
        return False
