"""Stages 1 and 2 of parsing a table: locate its header and body, and classify the body's rows."""

import enum
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from .. import keywords
from ..cells import TableRow, count_filled, get_first_filled, is_number, is_quantity
from ..options import ReadNotes

_NOT_A_COLUMN_NAME = re.compile(
    r"[-+.,]?\d.*|[-+]?(nan|inf|infinity|n/?a|null|none|error|err|#.+[!?a]|-+|\?+)"
)
_MAX_PREAMBLE_ROWS, _MAX_FOOTER_ROWS = 60, 8


class TableLayout(NamedTuple):
    """A sample of a table's first rows, split at the header."""

    names: list[str]  # empty if there is no header
    preamble: list[TableRow]  # titles, settings, the header and units
    body: list[TableRow]
    # Whether item rows start with a number, a time or an id, so that a word there is a label.
    starts_with_ids: bool


class RowRole(enum.Enum):
    """The role of a body row. The value of a skipped role is the reason in the notes."""

    ITEM = "item"
    REPEATED_HEADER = "repeated header row"
    SUMMARY = "totals row"
    # Shaped like an item, with a label such as "Total", which may be a product name.
    POSSIBLE_TOTAL = "total"
    # Shaped like an item, with a label such as "Average" or "Max", which may be a grade or a name.
    POSSIBLE_STATISTIC = "statistic"
    # Starts with a word, in a table whose items start with a number, a time or an id.
    LABELLED = "labelled row"
    INVALID = "invalid reading"


def detect_layout(
    sample: Sequence[TableRow],
    column: str | int | None,
    delimiter: str | None,
    has_quoted_row_names: bool,
    notes: ReadNotes,
) -> TableLayout:
    """Split `sample` into preamble and body. `column` is the user's column of sizes, if any."""
    rows = [cells for _, cells in sample]
    starts_with_ids = _starts_with_ids(rows)
    header_index = _find_header_index(rows, column, starts_with_ids)
    header_end = 0 if header_index is None else header_index + 1
    if header_index is not None and header_end < len(rows) and _is_unit_row(rows[header_end]):
        header_end += 1
    body_start = _find_settings_end(rows, header_end) if starts_with_ids else header_end
    names = [] if header_index is None else rows[header_index]
    if body_start > header_end and not _has_size_name(names, column):
        names = []  # that row is a non-numeric setting, such as "Product,Fillet"
    names = _align_names(names, rows[body_start:], delimiter, has_quoted_row_names, notes)
    for index, (row_number, _) in enumerate(sample[:body_start]):
        if index != header_index or not any(names):
            notes.add_skipped("title row", row_number)
    return TableLayout(names, list(sample[:body_start]), list(sample[body_start:]), starts_with_ids)


def _starts_with_ids(rows: list[list[str]]) -> bool:
    rows = [cells for cells in rows if any(map(is_quantity, cells))]
    first_column = min((cells.index(get_first_filled(cells)) for cells in rows), default=0)
    labels = [cells[first_column] for cells in rows]
    id_indices = [index for index, label in enumerate(labels) if keywords.is_number_or_id(label)]
    if len(id_indices) < 2:
        return False
    # Settings may precede the items, and recur in concatenated logs. A footer may follow them.
    exception_count = sum(
        not (keywords.is_number_or_id(label) or _is_summary_label(label))
        and (not label or label not in labels[: id_indices[0]])
        for label in labels[id_indices[0] : id_indices[-1]]
    )
    min_body_length = len(labels) - id_indices[0] - _MAX_FOOTER_ROWS
    return 10 * exception_count <= len(id_indices) and 2 * len(id_indices) >= min_body_length


def _is_summary_label(label: str) -> bool:
    return bool(keywords.starts_with_total(label) or keywords.parse_statistic(label))


def _is_setting(cells: list[str]) -> bool:
    return not keywords.has_digit(get_first_filled(cells)) and count_filled(cells) > 1


def _find_settings_end(rows: list[list[str]], start: int) -> int:
    """Return the index after the settings, such as "Tare,4.5", that begin at `start`."""
    end = start
    for index, cells in enumerate(rows[start:], start):
        if keywords.has_digit(get_first_filled(cells)):
            break
        if _is_setting(cells) and any(map(is_quantity, cells)):
            end = index + 1
    return end


def _may_be_header(cells: list[str]) -> bool:
    return not any(
        _NOT_A_COLUMN_NAME.fullmatch(keywords.normalize_name(cell)) or is_quantity(cell)
        for cell in cells
        if not cell[:1].isalpha() or count_filled(cells) == 1
    )


def _find_header_index(
    rows: list[list[str]], column: str | int | None, starts_with_ids: bool
) -> int | None:
    body_width = max(map(count_filled, rows[len(rows) // 2 :]), default=0)
    candidates: list[int] = []
    for index, cells in enumerate(rows):
        if _may_be_header(cells):
            candidates.append(index)
        elif any(map(is_quantity, cells)) and not (starts_with_ids and _is_setting(cells)):
            # A title may contain a number, as in "Batch, 17", if an unambiguous header follows.
            earlier_rows = [rows[candidate] for candidate in candidates]
            if is_quantity(get_first_filled(cells)) or not any(
                _has_size_name(row, column) or count_filled(row) >= body_width > count_filled(cells)
                for row in rows[index + 1 : index + _MAX_PREAMBLE_ROWS]
                if _may_be_header(row) and row not in earlier_rows
            ):
                break
    max_width = max((count_filled(rows[index]) for index in candidates), default=0)
    candidates = [index for index in candidates if count_filled(rows[index]) >= min(max_width, 2)]
    preferred = [index for index in candidates if _has_size_name(rows[index], column)]
    return max(preferred or candidates, default=None)


def _is_unit_row(cells: list[str]) -> bool:
    return any(map(keywords.is_unit, cells)) and not any(map(is_quantity, cells))


def _has_size_name(cells: list[str], column: str | int | None) -> bool:
    requested_name = None if column is None else keywords.normalize_name(str(column))
    return any(
        keywords.normalize_name(cell) == requested_name or keywords.may_be_size_name(cell)
        for cell in cells
    )


def _align_names(
    names: list[str],
    rows: list[list[str]],
    delimiter: str | None,
    has_quoted_row_names: bool,
    notes: ReadNotes,
) -> list[str]:
    """Return a name for each column of `rows`, or no names if `names` cannot be aligned."""
    rows = [cells for cells in rows if any(map(is_quantity, cells))]
    if not names or not rows or delimiter is None:
        return names
    if delimiter == "":  # a unit after each value is a separate, unnamed column
        unit_columns = [
            index
            for index in range(len(rows[0]))
            if all(row[index:] and keywords.is_unit(row[index]) for row in rows[:9])
        ]
        if min(map(len, rows[:9])) == len(names) + len(unit_columns):
            names = list(names)
            for index in unit_columns:
                names.insert(index, "")
    widths = sorted(map(len if has_quoted_row_names else _compute_width, rows))
    median_width = widths[len(widths) // 2]
    is_numbered = len(rows) > 2 and all(cells[0] == str(i) for i, cells in enumerate(rows, 1))
    has_named_ids = keywords.is_metadata_name(names[0]) or len(names) == 1
    has_row_names = has_quoted_row_names or (is_numbered and not has_named_ids)
    if has_row_names and widths[0] == widths[-1] == len(names) + 1:
        notes.add_message("the first column contains row names, as R writes them")
        return ["row", *names]
    overlong_count = sum(any(map(is_number, cells[len(names) :])) for cells in rows)
    lacks_names = 2 * overlong_count > len(rows) and (delimiter != "," or len(names) == 1)
    if lacks_names or (delimiter == "" and median_width < len(names)):
        notes.add_message("the header does not align with the columns, so they are numbered")
        is_title = len(names) == 1 and delimiter != "," and not keywords.may_be_size_name(names[0])
        # With blank names, a column of row numbers is ignored, as it is under a header.
        return [""] * median_width if is_title else []
    return names


def _compute_width(cells: list[str]) -> int:
    """Return the number of cells, excluding trailing empty ones."""
    return max((index for index, cell in enumerate(cells, 1) if cell), default=0)


def classify_rows(
    rows: Iterable[TableRow], layout: TableLayout
) -> Iterator[tuple[RowRole, int, list[str]]]:
    """Yield each row with its role, which does not depend on the selected columns."""
    preamble_keys = {_make_row_key(cells) for _, cells in layout.preamble}
    preamble_labels = {get_first_filled(cells) for _, cells in layout.preamble}
    # Concatenated logs also repeat their settings, possibly with other values.
    word_labels = set(itertools.filterfalse(keywords.has_digit, preamble_labels))
    setting_labels = word_labels if layout.starts_with_ids else set()
    item_rows = (
        cells for _, cells in layout.body if not _is_summary_label(get_first_filled(cells))
    )
    min_item_width = min(map(count_filled, item_rows), default=0)
    previous_label = ""
    for row_number, cells in rows:
        filled = list(filter(None, cells))
        label = filled[0]
        if 1 < len(filled) < 5 and not filled[1][0].isdigit() and _has_total_suffix(filled):
            role = RowRole.POSSIBLE_TOTAL
        elif label[0].isdigit() and label not in preamble_labels:  # fast path
            role = RowRole.ITEM
        elif _make_row_key(cells) in preamble_keys or label in setting_labels:
            role = RowRole.REPEATED_HEADER
        elif _suggests_total(label, previous_label):
            # If items start with ids, the label cannot be a product name.
            is_summary = layout.starts_with_ids or len(filled) == 1
            role = RowRole.SUMMARY if is_summary else RowRole.POSSIBLE_TOTAL
        else:
            role = _classify_label(label, len(filled), layout.starts_with_ids, min_item_width)
        previous_label = label
        yield role, row_number, cells


def _make_row_key(cells: list[str]) -> tuple[str, ...]:
    return tuple(cell.casefold() for cell in cells if cell)


def _has_total_suffix(filled: list[str]) -> bool:
    """Return whether the cells after the first are an optional unit and a keyword for a total."""
    return bool(keywords.is_total(" ".join(filled[2 if keywords.is_unit(filled[1]) else 1 :])))


def _suggests_total(label: str, previous_label: str) -> bool:
    """Return whether `label` starts with a keyword for a total, or adds one to `previous_label`."""
    suffix = label.removeprefix(previous_label).strip(" :-")
    return bool(keywords.starts_with_total(label) or (previous_label and keywords.is_total(suffix)))


def _classify_label(label: str, width: int, starts_with_ids: bool, min_item_width: int) -> RowRole:
    """Classify a row of `width` filled cells by its first one, `label`."""
    if keywords.parse_statistic(label):
        is_sparse = width < min_item_width and not keywords.may_be_proper_name(label)
        is_summary = starts_with_ids or width == 1 or is_sparse
        return RowRole.SUMMARY if is_summary else RowRole.POSSIBLE_STATISTIC
    is_word = not keywords.has_digit(label) and not keywords.is_missing(label)
    return RowRole.LABELLED if starts_with_ids and width > 1 and is_word else RowRole.ITEM
