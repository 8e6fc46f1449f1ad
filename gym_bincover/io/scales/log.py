"""Scale records in a file: a log of raw scale lines, or a table with status marks in its cells."""

import itertools
import re
from collections.abc import Iterator, Sequence

from gym_bincover.errors import InputError, format_value

from .. import keywords
from ..cells import TableRow, are_row_numbers, is_quantity, iter_lines
from ..options import SKIP_HINT, ReadNotes, ReadOptions
from . import protocol
from .protocol import RecordKind, ScaleRecord, parse_record

_SAMPLE_LINE_COUNT = 200
_TARE_SAMPLE_LINE_COUNT = 10_000
# Without "N", which may be a grade.
_UNAMBIGUOUS_WEIGHT_MARKS = {*protocol.STABLE_MARKS, *protocol.NET_MARKS, protocol.UNTARED_MARK} - {
    "N"
}
_QUANTITY_WITH_LABEL = re.compile(r"(.*?[\d.,](?: ?[a-z]{1,3})?)[\s,;]+(\D+)", re.IGNORECASE)
_UNIT_WITH_MARKS = re.compile(r"(?:\d\s*|\t)([a-z]{1,3})((?:\s+(?:\?|NET|PT|[NGT]))+)(?!\S)")


def is_scale_log(text: str) -> bool:
    """Return whether most lines with a digit are scale records, and some have a status mark."""
    lines = list(filter(keywords.has_digit, itertools.islice(iter_lines(text), _SAMPLE_LINE_COUNT)))
    records = list(filter(None, map(parse_record, lines)))
    has_marks = any(
        (record.is_stable or record.is_net or "?" in record.marks)
        and not record.number.startswith("-")
        for record in records
    )
    # In "1,124.1 g N", the comma is a thousands separator, unless the prefixes are row numbers.
    prefixes = [re.split(r"[ ,]", record.number)[0] for record in records]
    if len(prefixes) > 2 and are_row_numbers(prefixes) and prefixes[0] != records[0].number:
        return False
    return has_marks and 2 * len(records) > len(lines)


def iter_log_rows(text: str, options: ReadOptions, notes: ReadNotes) -> Iterator[TableRow]:
    """Yield a one-cell row for each weight, and for each unparsed line, such as a title."""
    has_tare = _has_tare(text)
    for line_number, line in enumerate(iter_lines(text), 1):
        record = parse_record(line)
        if line.lstrip().startswith("#"):
            notes.add_skipped("comment", line_number)
        elif record is None:
            if line.strip(" \t,;"):
                yield line_number, [line.strip()]
        elif _accept_row(
            _resolve_kind(record, has_tare), line_number, line.strip(), options, notes
        ):
            yield line_number, [f"{record.number} {record.unit}".strip()]


def classify_summary(cell: str) -> str | None:
    """Return the reason to skip `cell` if it is a complete record of a total, a tare or a count.

    A scale that does not mark its weights still marks these, as in "693.40 g TOTAL".
    """
    record = parse_record(cell)
    summary_kinds = (RecordKind.TOTAL, RecordKind.TARE, RecordKind.COUNT)
    if record and record.kind in summary_kinds and record.marks != {"T"}:  # a lone T may be a grade
        return f"{record.kind.name.lower()} record"
    match = _QUANTITY_WITH_LABEL.fullmatch(" ".join(cell.split())) if len(cell) < 200 else None
    return (
        "total record" if match and is_quantity(match[1]) and keywords.is_total(match[2]) else None
    )


def _resolve_kind(record: ScaleRecord, has_tare: bool) -> RecordKind:
    """Return the kind of `record`, where a gross weight is an item unless the log `has_tare`."""
    is_untared = record.kind is RecordKind.WEIGHT and protocol.UNTARED_MARK in record.marks
    if is_untared or record.kind is RecordKind.GROSS:
        return RecordKind.GROSS if has_tare else RecordKind.WEIGHT
    return record.kind


def _has_tare(text: str) -> bool:
    """Return whether the log has net weights or a tare in addition to gross weights."""
    detector = protocol.GrossNetDetector()
    has_gross = has_net = False
    for record in map(parse_record, itertools.islice(iter_lines(text), _TARE_SAMPLE_LINE_COUNT)):
        if record is not None and re.fullmatch(r"\+?\d+([.,]\d+)?", record.number):
            detector.add_record(record, float(record.number.replace(",", ".")))
            has_gross |= record.kind is RecordKind.GROSS
            has_net |= record.is_net
    return detector.has_detected_pair or (has_gross and (has_net or detector.tare > 0))


def filter_marked_rows(
    rows: Iterator[TableRow], options: ReadOptions, notes: ReadNotes
) -> Iterator[TableRow]:
    """Drop the table rows whose status marks show that they are not items."""
    sample = list(itertools.islice(rows, _SAMPLE_LINE_COUNT))
    mark_columns = _find_mark_columns(sample)
    sample_marks = [_find_trailing_marks(cells) for _, cells in sample]
    has_units = any(sample_marks) or any(
        keywords.is_unit(cell.rpartition(" ")[2]) for _, cells in sample for cell in cells
    )
    if not mark_columns and not has_units:
        yield from itertools.chain(sample, rows)
        return
    # A T or a G after the unit may be a grade, unless other rows have a net mark.
    has_net_marks = any(marks & protocol.NET_MARKS for marks in sample_marks)
    for row_number, cells in itertools.chain(sample, rows):
        marks = {_get_mark(cells, column) for column in mark_columns} - {""}
        trailing_marks = _find_trailing_marks(cells)
        marks |= trailing_marks if has_net_marks else trailing_marks & {"?"}
        if not marks or _accept_row(
            protocol.classify_marks(marks), row_number, " ".join(cells), options, notes
        ):
            yield row_number, cells


def _find_mark_columns(sample: Sequence[TableRow]) -> list[int]:
    """Return the columns that are mostly marks, including that of a stable or a net weight."""
    rows = [cells for _, cells in sample if any(map(keywords.has_digit, cells))]
    columns = []
    for column in range(max(map(len, rows), default=0)):
        marks = [_get_mark(cells, column) for cells in rows]
        if _UNAMBIGUOUS_WEIGHT_MARKS.intersection(marks) and 2 * sum(map(bool, marks)) > len(marks):
            columns.append(column)
    return columns


def _get_mark(cells: list[str], column: int) -> str:
    """Return the mark at `column`, or "". A mark such as `S D` may be split across two cells."""
    for width in (2, 1):
        mark = " ".join(" ".join(cells[column : column + width]).upper().rstrip(":").split())
        if mark in protocol.KIND_BY_MARK:
            return mark
    return ""


def _find_trailing_marks(cells: list[str]) -> frozenset[str]:
    """Return the marks that follow a unit."""
    match = _UNIT_WITH_MARKS.search("\t".join(cells))
    return protocol.find_marks(match[2]) if match and keywords.is_unit(match[1]) else frozenset()


def _accept_row(
    kind: RecordKind, row_number: int, text: str, options: ReadOptions, notes: ReadNotes
) -> bool:
    """Return whether a row of `kind` is an item. Otherwise record it as skipped, or raise."""
    if kind in protocol.INVALID_KINDS:
        if not options.skip_invalid:
            raise InputError(f"row {row_number}: {format_value(text)} is {kind.value}. {SKIP_HINT}")
        notes.add_skipped("invalid reading", row_number)
    elif kind is not RecordKind.WEIGHT:
        notes.add_skipped(f"{kind.name.lower()} record", row_number)
    return kind is RecordKind.WEIGHT
