"""Stage 3 of parsing a table: select the columns of the sizes, their units and their counts."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from gym_bincover.errors import InputError, format_unknown_name, format_value

from .. import keywords
from ..cells import AggregateFormula, are_row_numbers, is_number, is_quantity, split_quantity
from ..options import CONVERSION_HINT, ReadNotes, ReadOptions

# A number with an unknown prefix or suffix, as in "~120" or "123.4 gms", but not a date.
_ANNOTATED_NUMBER = re.compile(
    r"[~≈<>]+ ?\d[\d.,]*\D{0,8}|(?!\d\d?\.\d\d?\.\d{2,4}$)\W{0,3}\d[\d.,]{2,}\s*\D{0,8}"
)
_INTEGER = re.compile(r"([0-9]{1,7}|[0-9]{1,3}[\s.,'][0-9]{3})([.,]0{1,2})?")
_SMALL_INTEGER = re.compile(r"[0-9]{1,4}")
_SPLIT_DECIMAL = re.compile(r"(?<!\S)\+?\d+,\d+ ?([A-Za-z]+)")
_MAX_TRANSPOSED_ROWS = 10


class ColumnSelection(NamedTuple):
    """The indices of the columns to read."""

    sizes: int
    counts: int | None = None
    unit: int | None = None
    # In a space-delimited table, a row with fewer cells may have shifted columns.
    min_row_width: int = 0
    sizes_may_be_row_numbers: bool = False


def select_columns(
    names: list[str],
    rows: Sequence[list[str]],
    options: ReadOptions,
    allow_frequencies: bool,
    delimiter: str | None,
    notes: ReadNotes,
) -> ColumnSelection:
    """Select the columns by their `names` and a sample of item `rows`.

    With `allow_frequencies`, a column of frequencies is detected without `options.count_column`.
    """
    _reject_transposed(rows)
    sample = _ColumnSample(names, rows)
    numeric = sample.numeric_indices
    filled_count = sum(map(bool, sample.columns))
    count_index = None
    if options.count_column is not None:
        count_index = sample.find_column(options.count_column, "--count-column")
    elif allow_frequencies and any(names):
        indices = (i for i, name in enumerate(names) if keywords.is_frequency_name(name))
        count_index = next(indices, None)
    elif allow_frequencies and len(numeric) == filled_count == 2 and options.column is None:
        count_index = None if sample.has_mass_unit(numeric[1]) else numeric[1]
    if options.column is not None:
        size_index = sample.find_column(options.column, "--column")
    else:
        size_index = sample.infer_size_column(count_index, delimiter)
        if count_index is None:
            sample.reject_possible_counts(size_index)
    if size_index == count_index:
        raise InputError("--column and --count-column select the same column.")

    if names or filled_count > 1:
        notes.add_message(f"sizes from column {sample.format_label(size_index)}")
    for index, name in enumerate(sample.names) if count_index is None else ():
        is_named = index in numeric and keywords.is_frequency_name(name)
        if index != size_index and (is_named or (options.column and sample.may_be_counts(index))):
            label = sample.format_label(index)
            notes.add_message(f"column {label} is not used: see --count-column")
    for index in sample.find_threshold_columns():
        if index != size_index:
            label = sample.format_label(index)
            notes.add_message(f"column {label} has several thresholds, and is not used")
    return ColumnSelection(
        size_index,
        count_index,
        sample.find_unit_column(size_index),
        min_row_width=max([size_index, *numeric]) + 1,
        sizes_may_be_row_numbers=sample.has_row_numbers(size_index),
    )


def _reject_transposed(rows: Sequence[list[str]]) -> None:
    """Raise InputError if one row has the sizes, after a label such as "weights:"."""
    size_rows = [row for row in rows if keywords.is_size_name(row[0])]
    is_candidate = len(size_rows) == 1 and len(rows) <= _MAX_TRANSPOSED_ROWS
    if is_candidate and sum(map(is_quantity, size_rows[0])) > 2:
        raise InputError(
            f"the sizes are in one row, after {format_value(size_rows[0][0])}, and a transposed "
            f"table is not supported. {CONVERSION_HINT}"
        )


def _has_value(cell: str) -> bool:
    return not (keywords.is_missing(cell) or isinstance(cell, AggregateFormula))


class _ColumnSample:
    """A sample of a table's item rows, by column.

    Attributes:
        columns: The cells of each column, without missing values and aggregate formulas.
        names: The name of each column, or "".
        numeric_indices: The columns that may contain sizes, counts or frequencies.
    """

    def __init__(self, names: list[str], rows: Sequence[list[str]]) -> None:
        self._rows = rows
        self.columns = [
            list(filter(_has_value, column))
            for column in itertools.zip_longest(*rows, [""] * len(names), fillvalue="")
        ]
        self.names = names + [""] * (len(self.columns) - len(names))
        indices = list(filter(self._is_numeric, range(len(self.columns))))
        indices = [index for index in indices if index < len(names)] or indices
        without_row_numbers = [i for i in indices if not (names and self.has_row_numbers(i))]
        self.numeric_indices = without_row_numbers or indices

    def format_label(self, index: int) -> str:
        return repr(self.names[index]) if self.names[index] else str(index + 1)

    def find_column(self, column: str | int, flag: str) -> int:
        """Return the index of `column`, the name or the 1-based number that `flag` specifies."""
        key = keywords.normalize_name(str(column))
        indices = [i for i, name in enumerate(self.names) if keywords.normalize_name(name) == key]
        if len(indices) > 1:
            raise InputError(f"several columns are named {column!r}. Pass {flag} a 1-based number.")
        if indices:
            return indices[0]
        if str(column) in map(str, range(1, len(self.names) + 1)):
            return int(column) - 1
        labels = [name or str(index + 1) for index, name in enumerate(self.names)]
        hint = " No header aligns with the columns, so pass a number."
        if any(self.names):
            is_ascii = "".join(self.names).isascii()
            hint = "" if is_ascii else " If the names are garbled, pass --encoding."
        raise InputError(f"{flag}: {format_unknown_name('column', column, labels)}{hint}")

    def _is_candidate(self, index: int, match_count: int) -> bool:
        """Return whether column `index` is not metadata, and `match_count` is half of its cells."""
        is_metadata = keywords.is_metadata_name(self.names[index])
        return 2 * match_count >= max(len(self.columns[index]), 1) and not is_metadata

    def _is_numeric(self, index: int) -> bool:
        cells = self.columns[index]
        # A column with a size name always qualifies, so that its invalid cells are reported.
        if keywords.is_size_name(self.names[index]):
            return self._is_candidate(index, len(cells))
        return self._is_candidate(index, sum(is_quantity(cell.removesuffix("%")) for cell in cells))

    def _has_annotated_numbers(self, index: int) -> bool:
        cells = filter(_ANNOTATED_NUMBER.fullmatch, self.columns[index])
        return self._is_candidate(index, sum(not is_quantity(cell) for cell in cells))

    def has_row_numbers(self, index: int) -> bool:
        cells = list(filter(is_number, self.columns[index]))
        name = self.names[index]
        has_size_name = keywords.may_be_size_name(name) and keywords.simplify_name(name) != "item"
        if len(cells) < 3 or has_size_name or keywords.is_frequency_name(name):
            return False
        return are_row_numbers(cells)

    def may_be_counts(self, index: int) -> bool:
        """Return whether the values of column `index` are plausible counts, whatever its name."""
        cells = self.columns[index]
        integer_count = sum(bool(_INTEGER.fullmatch(cell)) for cell in cells)
        if 2 * integer_count <= len(cells) or set(cells) == {"1"}:
            return False
        may_be_sequence = len(cells) > 2 and _SMALL_INTEGER.fullmatch(cells[0])
        return not (may_be_sequence and are_row_numbers(cells, int(cells[0])))

    def find_unit_column(self, index: int) -> int | None:
        """Return the column with the units of column `index`: a named one, or else the next."""
        names = map(keywords.simplify_name, self.names)
        candidates = [i for i, name in enumerate(names) if name in ("unit", "units", "einheit")]
        if index + 1 < len(self.names) and not self.names[index + 1]:
            candidates.append(index + 1)
        candidates = [i for i in candidates if self.columns[i]]
        return next((i for i in candidates if all(map(keywords.is_unit, self.columns[i]))), None)

    def has_mass_unit(self, index: int) -> bool:
        unit_index = self.find_unit_column(index)
        if unit_index is None:
            units = [split_quantity(cell)[1] for cell in self.columns[index]]
        else:
            units = [cell.lower() for cell in self.columns[unit_index]]
        return 2 * sum(unit in keywords.MASS_UNITS for unit in units) > len(units)

    def find_threshold_columns(self) -> list[int]:
        """Return the columns that have a threshold's name and several distinct values."""
        indices = (i for i in self.numeric_indices if keywords.is_threshold_name(self.names[i]))
        return [index for index in indices if len(set(self.columns[index])) > 1]

    def infer_size_column(self, count_index: int | None, delimiter: str | None) -> int:
        """Return the only column that can contain the sizes, or raise InputError."""
        if delimiter == ",":
            self._reject_split_decimals()
        candidates = [index for index in self.numeric_indices if index != count_index]
        if not any(keywords.may_be_size_name(self.names[index]) for index in candidates):
            # Unparsed numbers remain candidates, or another column would be selected silently.
            other_indices = (i for i in range(len(self.columns)) if i not in self.numeric_indices)
            candidates += filter(self._has_annotated_numbers, other_indices)
            mass_indices = list(filter(self.has_mass_unit, candidates))
            has_frequencies = any(keywords.is_frequency_name(self.names[i]) for i in candidates)
            if len(mass_indices) == 1 and not has_frequencies:
                candidates = mass_indices
            for name, cells in zip(self.names, self.columns, strict=True):
                if keywords.is_size_name(name) and not cells:
                    raise InputError(f"column {name!r} is empty. Select the sizes with --column.")
        if len(candidates) == 1:
            if count_index is None:
                self._reject_row_numbers(candidates[0])
            return candidates[0]
        # A single column is selected whatever it contains, so that its invalid cells are reported.
        first_index, *other_filled = [i for i, cells in enumerate(self.columns) if cells] or [0]
        has_ids = keywords.is_metadata_name(self.names[first_index]) and (
            len(self.names) > 1 or self.has_row_numbers(first_index)
        )
        if not other_filled and not has_ids:
            return first_index
        if not candidates:
            raise InputError("no column contains sizes. If one does, select it with --column.")
        for index in self.find_threshold_columns():
            raise InputError(
                f"column {self.format_label(index)} has several thresholds, and several bin types "
                "are not supported. Keep only the items of one threshold, or delete that column."
            )
        self._reject_sections()
        raise self._make_ambiguity_error(candidates, delimiter)

    def _make_ambiguity_error(self, candidates: list[int], delimiter: str | None) -> InputError:
        count_indices = [i for i in candidates if keywords.is_frequency_name(self.names[i])]
        hint = " and the counts, if any, with --count-column"
        if count_indices:
            label = self.format_label(count_indices[0])
            hint = f", and pass --count-column {label} if that column contains counts"
        elif not any(self.names):
            if len(candidates) == len(self.columns) > 2 and not self.has_row_numbers(0):
                hint += ". If every number is a size, pass --input-format list"
            if delimiter == "," and "." not in "".join(self.columns[max(candidates)]):
                hint += ". If the commas are decimal marks, pass --decimal comma"
        labels = ", ".join(map(self.format_label, sorted(candidates)))
        return InputError(
            f"several columns could be the sizes: {labels}. Select the sizes with --column{hint}."
        )

    def reject_possible_counts(self, size_index: int) -> None:
        """Raise InputError for distinct, sorted sizes beside a column of small integers."""
        numbers = [split_quantity(cell)[0] for cell in self.columns[size_index]]
        if len(numbers) < 2 or not all(re.fullmatch(r"\d+([.,]\d+)?", text) for text in numbers):
            return
        sizes = [float(text.replace(",", ".")) for text in numbers]
        if sorted(set(sizes)) not in (sizes, sizes[::-1]):
            return
        for index, (name, cells) in enumerate(zip(self.names, self.columns, strict=True)):
            is_metadata = keywords.is_metadata_name(name) and not keywords.may_be_count_name(name)
            are_small = len(cells) == len(sizes) and all(map(_SMALL_INTEGER.fullmatch, cells))
            if index == size_index or is_metadata or not are_small or set(cells) == {"1"}:
                continue
            if not are_row_numbers(cells, int(cells[0])):
                label = self.format_label(index)
                raise InputError(
                    f"the sizes are distinct and sorted, so column {label} may count them. If it "
                    f"does, pass --count-column {label}. If each row is one item, pass --column "
                    f"{self.format_label(size_index)}."
                )

    def _reject_sections(self) -> None:
        """Raise InputError for numeric rows of varying width without a header."""
        widths = list(map(len, self._rows))
        # The last row of a wrapped list or of a truncated log may be short.
        is_regular = len(set(widths[:-1])) < 2 and widths[-1] <= widths[0]
        cells = filter(None, itertools.chain.from_iterable(self._rows))
        if not (is_regular or any(self.names)) and all(map(is_number, cells)):
            raise InputError(
                f"the rows have from {min(widths)} to {max(widths)} numbers, and no header. The "
                "file may have sections, such as several thresholds above the sizes, and that "
                f"format is not supported. {CONVERSION_HINT}"
            )

    def _reject_split_decimals(self) -> None:
        """Raise InputError if the comma of rows such as "141,25 g" may be a decimal mark."""
        if any(self.names) or len(self.columns) != 2 or self.has_row_numbers(0):
            return
        lines = [",".join(row) for row in self._rows if len(row) == 2]
        matches = map(_SPLIT_DECIMAL.search, lines)
        if lines and all(match and keywords.is_unit(match[1]) for match in matches):
            raise InputError(
                f"{format_value(lines[0])} is ambiguous. If the comma is a decimal mark, pass "
                "--decimal comma. If it separates two columns, select the sizes with --column."
            )

    def _reject_row_numbers(self, index: int) -> None:
        """Raise InputError if column `index` is 1, 2, 3, ... and the sizes may be in another."""
        first_cells = (cells[0] for i, cells in enumerate(self.columns) if cells and i != index)
        if self.has_row_numbers(index) and any(map(keywords.has_digit, first_cells)):
            raise InputError(
                f"column {self.format_label(index)} contains row numbers, and no column contains "
                f"only sizes. {CONVERSION_HINT}"
            )
