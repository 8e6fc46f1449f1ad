"""Recognize and reject the formats that are not supported, so that none is misread as a table."""

import itertools
import re

from gym_bincover.errors import InputError
from gym_bincover.utils.parsing import ExactNumber, format_rational

from ..cells import are_row_numbers
from ..options import CONVERSION_HINT
from .benchmarks import is_bpplib, tokenize_lines

_ARCHIVE_SIGNATURES = frozendict(
    {
        "bzip2": rb"BZh[1-9]1AY&SY",
        "xz": rb"\xfd7zXZ\0",
        "zstd": rb"\x28\xb5\x2f\xfd",
        "7z": rb"7z\xbc\xaf",
        "RAR": rb"Rar!\x1a",
        "tar": rb".{257}ustar",
    }
)
_BINARY_SIGNATURES = frozendict(
    {
        "Parquet": rb"PAR1\x15",
        "Arrow or Feather": rb"ARROW1\0",
        "HDF5": rb"\x89HDF",
        "NumPy": rb"\x93NUMPY",
        "pickle": rb"\x80[\x02-\x05]",
        "MATLAB": rb"MATLAB \d\.\d MAT-file",
        "R data": rb"RD[AX]\d\n|X\n\0\0\0",
        "SQLite": rb"SQLite format 3\0",
        "PDF": rb"%PDF-",
    }
)
_TEXT_SIGNATURES = frozendict(
    {
        "ARFF": r"(?i)^[ \t]*@(relation|attribute)[ \t]",
        "RTF": r"\A\{\\rtf",
        "JSON Lines": r'\A\s*\{".*\}\s*\n[ \t]*\{"',
        "Python literal": r"\A[\s\[]*\{\s*'",
        "Matrix Market": r"\A%%MatrixMarket",
        "TSPLIB": r"^(NODE_COORD|DEMAND|EDGE_WEIGHT)_SECTION\b",
        "AMPL": r"^[ \t]*(param|set)\b[^;]{0,200}:=",
        "MPS or LP": r"\A(\*.*\n)*NAME\b.*\nROWS$|^(?i:subject to)$",
        "DIMACS": r"\A(c\b.*\n)*p [a-z]+ \d+ \d+$",
        "LIBSVM": r"\A[-+\d.]+ 1:\S+ 2:\S+",
        "SQL": r"^(CREATE TABLE|INSERT INTO) ",
    }
)
# A table's preamble may use these syntaxes too, so the second pattern must match the last line.
_ENCLOSING_SIGNATURES = frozendict(
    {
        "XML or HTML": (r"\A\s*<[?!A-Za-z]", r"(</[\w:.-]+|/)>$"),
        "YAML": (
            r"\A(?!(?s:.*)^[+\d])(?s:.*?)^([ \t]*- [\w{\[]|\w+: \[)",
            r"^\s*(- \S|[A-Za-z_]\w*: )",
        ),
        "TOML, MiniZinc or OPL": (r"^[ \t]*\w+ ?= ?[\[{]", r"[\]};]$|="),
    }
)
_SAMPLE_CHARACTERS = 1 << 16
_MAX_HEADER_ROWS = 60
_MAX_SAMPLE_CELLS = 100  # of one row
_MAX_BLOCKS = 5  # runs of rows of one width
_PLAIN_NUMBER = re.compile(r"-?\d{1,18}(\.\d*)?", re.ASCII)


def reject_binary_format(data: bytes) -> None:
    """Raise InputError if `data` starts with the signature of an archive or a binary format."""
    for name, signature in _ARCHIVE_SIGNATURES.items():
        if re.match(signature, data, re.DOTALL):
            raise make_archive_error(name)
    for name, signature in _BINARY_SIGNATURES.items():
        if re.match(signature, data):
            raise _make_format_error(name)


def reject_text_format(text: str) -> None:
    """Raise InputError if `text` has the syntax of a known format that is not supported."""
    sample = text[:_SAMPLE_CHARACTERS]
    last_line = text[-1000:].rstrip().rpartition("\n")[2]
    for name, signature in _TEXT_SIGNATURES.items():
        if re.search(signature, sample, re.MULTILINE):
            raise _make_format_error(name)
    for name, (signature, ending) in _ENCLOSING_SIGNATURES.items():
        if re.search(signature, sample, re.MULTILINE) and re.search(ending, last_line):
            raise _make_format_error(name)


def make_archive_error(name: str) -> InputError:
    return InputError(f"the file is a {name} archive. Extract it, and pass an extracted file.")


def _make_format_error(name: str) -> InputError:
    return InputError(f"the file's format, {name}, is not supported. {CONVERSION_HINT}")


def reject_numeric_header(
    text: str,
    threshold: ExactNumber | None,
    column: str | int | None = None,
    ragged_only: bool = False,
) -> None:
    """Raise InputError if `text` has only numbers, and its first rows count the other rows.

    Benchmarks of related problems have such a header, which a table would turn into items.

    Args:
        text: The file, which is in none of the supported benchmark formats.
        threshold: If all rows have one width, the count may match by coincidence, so the header
            must also contain this. None accepts any threshold.
        column: The column of sizes. It is safe to read if no header row extends to it.
        ragged_only: Accept any text whose rows have one width, such as a table of frequencies.
    """
    rows, widths = _split_numeric_rows(text)
    if len(widths) < 3 or are_row_numbers([row[0] for row in rows]):
        return
    if len(set(widths)) > 1:
        header_length = _find_ragged_header(rows, widths)
    elif ragged_only:
        return
    else:
        header_length = _find_uniform_header(rows, len(widths))
        if header_length and not _has_thresholds(rows, header_length, threshold):
            return
    if not header_length:
        return
    if str(column) in map(str, range(max(widths[:header_length]) + 1, max(widths) + 1)):
        return
    if column is not None and is_bpplib(text):
        raise InputError("the file is in BPPLIB format, which has no columns. Omit --column.")
    extent = "row" if header_length == 1 else f"{header_length} rows"
    raise InputError(
        f"the numbers in the first {extent} are a header with a count, not sizes. That format is "
        "not supported: it may have several thresholds (bin types) or several dimensions. "
        + CONVERSION_HINT
    ) from None


def _split_numeric_rows(text: str) -> tuple[list[list[str]], list[int]]:
    """Return the first rows and every row's width, or empty lists if `text` has no such shape."""
    # A single comma may be a decimal mark.
    has_comma_delimiter = re.search(r",\d+(\.\d*)?,", text[:_SAMPLE_CHARACTERS])
    split = re.compile(r"[^\s;,]+" if has_comma_delimiter else r"[^\s;]+").findall
    all_rows = (split(" ".join(words)) for _, words in tokenize_lines(text))
    all_rows = (row for row in all_rows if row)
    body = itertools.dropwhile(lambda row: row[0][0].isalpha() and len(row) == 1, all_rows)
    head = list(itertools.islice(body, _MAX_HEADER_ROWS + 2))
    rows = [row[:_MAX_SAMPLE_CELLS] for row in head]
    if not all(_PLAIN_NUMBER.fullmatch(cell) for row in rows for cell in row):
        return [], []
    widths = list(map(len, head))
    if not rows or not rows[0][0].isdecimal():
        return [], []
    if len(set(widths)) == 1:  # rule out most lists and tables without a pass over every row
        line_count = text.count("\n") + 1
        counts = (int(row[0]) for row in rows if row[0].isdecimal())
        if not any(line_count - 2 * _MAX_HEADER_ROWS < count < line_count for count in counts):
            return [], []
    return rows, widths + list(map(len, body))


def _find_ragged_header(rows: list[list[str]], widths: list[int]) -> int:
    """Return the number of header rows, or 0, for `rows` that differ in width."""
    run_lengths = [len(list(run)) for _, run in itertools.groupby(widths)]
    first_row = rows[0]
    # A count of bin types, a row for each, and then the count of items.
    if len(first_row) == 1 and len(run_lengths) > 3 and run_lengths[0] == run_lengths[2] == 1:
        header_length = run_lengths[1] + 2
        has_type_count = first_row[0] == str(run_lengths[1]) and run_lengths[1] > 1
        if has_type_count and header_length + run_lengths[3] == len(widths) and widths[1] > 1:
            return header_length
    remaining_cells = sum(widths)
    has_few_blocks = len(run_lengths) <= _MAX_BLOCKS
    for length in range(1, min(len(rows), len(widths) - 1) + 1):
        remaining_cells -= widths[length - 1]
        remaining_rows = len(widths) - length
        counts = {*first_row[:2], *(row[0] for row in rows[:length] if len(row) == 1)}
        has_ids = remaining_rows > 2 and are_row_numbers([row[0] for row in rows[length:]])
        is_last_block = has_few_blocks and remaining_rows == run_lengths[-1] > 1
        follows_single_count = (
            length <= 3 and widths[0] == 1 and run_lengths == [1, len(widths) - 1]
        )
        if (has_ids or is_last_block or follows_single_count) and str(remaining_rows) in counts:
            return length
        is_wrapped = length <= 3 and widths[length - 1] != widths[length] > widths[0]
        if is_wrapped and remaining_cells > 2 and str(remaining_cells) in counts:
            return length
    return 0


def _has_thresholds(
    rows: list[list[str]], header_length: int, threshold: ExactNumber | None
) -> bool:
    """Return whether the header has `threshold`, and a number above all those in the body."""
    header = list(itertools.chain.from_iterable(rows[:header_length]))[1:]
    body = itertools.chain.from_iterable(rows[header_length:])
    if threshold is not None and format_rational(threshold) not in header:
        return False
    return max(map(float, header)) > max(map(float, body))


def _find_uniform_header(rows: list[list[str]], row_count: int) -> int:
    """Return the number of header rows, or 0, for `row_count` rows of one width."""
    if len(rows[0]) > 1:
        length = row_count - int(rows[0][0])
        return length if length in (1, 2) and row_count - length > 2 else 0
    # The counts of items and of bin types, and a threshold for each type.
    cells = [row[0] for row in rows]
    for type_count in range(2, len(cells) - 3):
        length = type_count + 2
        expected = {str(type_count), str(row_count - length)}
        for count_index in (1, length - 1):
            thresholds = [float(cells[i]) for i in range(1, length) if i != count_index]
            is_sorted = sorted(set(thresholds)) in (thresholds, thresholds[::-1])
            if is_sorted and expected == {cells[0], cells[count_index]}:
                return length
    return 0
