"""Split CSV, TSV, plain lists and scale logs into rows of cells."""

import csv
import itertools
import re
from collections.abc import Iterator

from gym_bincover.errors import InputError, format_value

from .. import keywords
from ..cells import TableRow, are_row_numbers, is_number, is_quantity, iter_lines
from ..options import ReadNotes, ReadOptions
from ..scales.log import is_scale_log, iter_log_rows
from ..tables.parser import RawTable

_SAMPLE_LINE_COUNT = 200
_SAMPLE_LENGTH = 1 << 18  # in characters
_QUOTED_CELL = re.compile(r'"[^"]*"')
# A unit in brackets belongs to the preceding name.
_WORD = re.compile(r'"[^"]*"|\S+(?: [(\[]\w{1,5}[)\]])?')
_DETACHED_SIGN = re.compile(r"(?<![^\s,])([-+]) +(?=\d)")
_TIMESTAMP = re.compile(r"\[?\d+[-:/]\d+[-+:/\dTZ.]*\]?")
# The comma in a timestamp such as "08:00:01,123", if a number follows.
_MILLISECOND_COMMA = re.compile(r"(?<=:\d\d),(?=\d{3} +\d)")


def split_table(text: str, options: ReadOptions, notes: ReadNotes) -> RawTable:
    """Split `text` into rows. A list with several items on a line yields a row for each item."""
    if options.column is None and options.count_column is None and is_scale_log(text):
        return RawTable(iter_log_rows(text, options, notes))
    delimiter = _detect_delimiter(text, options)
    rows = _iter_rows(text, delimiter, notes)
    head = list(itertools.islice(rows, 2))
    rows = itertools.chain(head, rows)
    is_single_row = len(head) == 1 and all(is_quantity(cell) for cell in head[0][1] if cell)
    is_list = options.input_format == "list" or (is_single_row and not options.column)
    if is_list and delimiter is not None:
        return RawTable(
            ((number, [cell]) for number, cells in rows for cell in cells if cell), delimiter
        )
    lines = [line for line in itertools.islice(iter_lines(text), 1, 10) if line.strip()]
    has_quoted_row_names = all(re.match(r'"[^"]*"[\s,;]', line) for line in lines) and any(
        re.search(r"\d", _QUOTED_CELL.sub("", line)) for line in lines
    )
    return RawTable(rows, delimiter, has_quoted_row_names)


def _detect_delimiter(text: str, options: ReadOptions) -> str | None:
    """Return the delimiter: "" for whitespace, and None if each line is one cell."""
    if re.match(r'"?sep=.', text):
        return text[text.index("=") + 1]
    if options.input_format == "tsv":
        return "\t"
    # "q" replaces each quoted cell, which may contain delimiters.
    head = _MILLISECOND_COMMA.sub(".", _QUOTED_CELL.sub("q", text[:_SAMPLE_LENGTH]))
    lines = (line.strip(" ") for line in iter_lines(head) if line.strip())
    sample = list(itertools.islice(lines, _SAMPLE_LINE_COUNT))
    body = [line for line in sample if keywords.has_digit(line) or "q" in line] or sample
    body = body[len(body) // 4 :]  # excludes most titles
    for delimiter in "\t;|,":
        matching_lines = [line for line in body if delimiter in line]
        # Most rows may omit an optional column, such as a note, that the header names.
        has_optional_column = not all(map(is_number, matching_lines)) and delimiter in sample[0]
        if 2 * len(matching_lines) > len(body) or has_optional_column:
            if delimiter != "," or not _is_comma_decimal(sample, body, matching_lines, options):
                return delimiter
            if 2 * sum(map(is_quantity, matching_lines)) > len(matching_lines):
                return None
    # In "1 141.25 g", the space is a thousands separator, unless the prefixes are row numbers.
    prefixes = [line.partition(" ")[0] for line in sample if is_quantity(line)]
    is_numbered = len(prefixes) > 2 and are_row_numbers(prefixes)
    rows = [
        line.split() for line in body if is_numbered or not is_quantity(line) or is_number(line)
    ]
    row_count = sum(len(cells) > 1 and any(map(is_quantity, cells)) for cells in rows)
    return "" if 2 * row_count > len(body) else None


def _is_comma_decimal(
    sample: list[str], body: list[str], comma_lines: list[str], options: ReadOptions
) -> bool:
    """Return whether 12,5 is one number, based on --decimal, the header, or a timestamp."""
    header = [line for line in sample if not line.lstrip("[")[:1].isdigit()][-1:]
    if 2 * sum(map(is_quantity, comma_lines)) <= len(comma_lines):
        rows = [line.split() for line in comma_lines]
        is_inside_numbers = all(
            row[1:] and all(is_quantity(cell) for cell in row if "," in cell) for row in rows
        )
        is_expected = options.decimal == "comma" or all(
            _TIMESTAMP.fullmatch(row[0]) for row in rows if row
        )
        return is_inside_numbers and is_expected and "," not in "".join(header)
    prefixes = [line.partition(",")[0] for line in sample if line[0].isdigit()]
    is_numbered = len(prefixes) > 2 and are_row_numbers(prefixes)
    if options.decimal == "comma":
        preamble = itertools.takewhile(lambda line: not is_quantity(line), sample)
        header = [line for line in preamble if not line.startswith("# ")][-1:]
        is_regular = all(line.count(",") <= 1 for line in sample if line[0].isdigit())
        return not (is_regular and header and _has_two_columns(header[0], is_numbered))
    if header:
        return "," not in header[0] and not is_numbered
    return not options.column and all(re.fullmatch(r"\d+(,\d{3})?", line) for line in body)


def _has_two_columns(header: str, is_numbered: bool) -> bool:
    """Return whether `header` names two columns. Raise InputError if that is ambiguous.

    A size name and its unit, separated by a comma and a space as in "Weight, g", are one column.
    """
    names = [name.strip() for name in header.split(",")]
    has_unit = (
        ", " in header and keywords.may_be_size_name(names[0]) and keywords.is_unit(names[-1])
    )
    if len(names) != 2 or has_unit:
        return False
    if is_numbered or keywords.is_metadata_name(names[0]) or keywords.is_frequency_name(names[1]):
        return True
    raise InputError(
        f"{format_value(header)} names two columns, and --decimal comma makes each row one "
        "number. If there are two, omit that flag. If there is one, remove the header's comma."
    )


def _split_on_whitespace(text: str) -> Iterator[list[str]]:
    """Split each line. A sign stays with its number, unless every line has a dash as separator."""
    head = [
        line for line in itertools.islice(iter_lines(text), 1, _SAMPLE_LINE_COUNT) if line.strip()
    ]
    is_dash_separated = len(head) > 1 and all(" - " in line for line in head)
    for line in iter_lines(text):
        line = line.replace(" - ", " ", 1) if is_dash_separated else line
        yield [word.strip('"') for word in _WORD.findall(_DETACHED_SIGN.sub(r"\1", line))]


def _iter_rows(text: str, delimiter: str | None, notes: ReadNotes) -> Iterator[TableRow]:
    """Yield each row that is not blank or a comment."""
    rows: Iterator[list[str]]
    if delimiter:
        lines = (line + "\n" for line in iter_lines(text))
        rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    elif delimiter == "":
        rows = _split_on_whitespace(text)
    else:
        rows = ([line.strip().strip('"')] for line in iter_lines(text))
    comment_prefix = "#" if delimiter == "" else "# "
    row_number = 0
    try:
        for row_number, cells in enumerate(rows, 1):
            if delimiter and "\n" in "".join(cells) and _has_unclosed_quote(cells, delimiter):
                raise InputError(f"row {row_number}: a quote is not closed.")
            cells = list(map(str.strip, cells))
            if not any(cells) or cells[0].startswith("sep="):
                continue
            if cells[0].startswith(comment_prefix):
                notes.add_skipped("comment", row_number)
            else:
                yield row_number, cells
    except csv.Error as error:
        raise InputError(f"row {row_number + 1}: {error}.") from None


def _has_unclosed_quote(cells: list[str], delimiter: str) -> bool:
    """Return whether a multi-line cell contains rows, which indicates a stray quote."""
    inner_rows = (line.split(delimiter) for cell in cells for line in cell.split("\n")[1:])
    return any(
        len(row) >= max(len(cells), 2) and any(is_number(cell.strip()) for cell in row)
        for row in inner_rows
    )
