"""The text formats of benchmark libraries: BPPLIB, OR-Library, VBP, and labelled headers."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from gym_bincover.errors import InputError, format_value
from gym_bincover.utils.formatting import format_count
from gym_bincover.utils.parsing import ExactNumber, ExactOrDecimal, format_rational, parse_rational

from .. import keywords
from ..cells import CellColumn, TableRow, is_number, iter_lines, parse_cell
from ..instance import Instance, InstanceData, build_instance_data, resolve_threshold
from ..options import ReadRequest

_LOCATION = "line {}"
_COUNT = re.compile(r"\d{1,18}")
_LINES_WITH_LETTERS = re.compile(r"(?m)(?:^[^#\n]*?[^\W\deE].*\n)+")
_COMMENT = re.compile(r"//|/\*|#|%|;|--")
_NUMBER_WITH_COMMENT = re.compile(rf"(\S+)\s+((?:{_COMMENT.pattern})\s*[^\W\d].*)")
_MAX_TITLE_LINES = 3
_MAX_LABELLED_HEADER_LINES = 60
_MAX_SIZE_RATIO = 20  # of the threshold to the largest of the sizes 1, 2, 3, ...
# In a longer list, the first number may equal the number of items by coincidence.
_MAX_SHORT_LIST_LENGTH = 30


def tokenize_lines(text: str, start: int = 1) -> Iterator[TableRow]:
    """Yield the number, from `start`, and the words of each line that is not blank or a comment."""
    for line_number, line in enumerate(iter_lines(text), start):
        words = line.split()
        if words and words[0][0] != "#":
            yield line_number, words


def _build_instance(
    data: InstanceData, capacity: str, request: ReadRequest, *notes: str
) -> Instance:
    file_threshold = parse_cell(capacity, "size", "the header's threshold", request.options.decimal)
    threshold, threshold_notes = resolve_threshold(request.threshold, file_threshold)
    return Instance(request.name, threshold, data, (*notes, *threshold_notes))


# BPPLIB: the number of items and the capacity, then one size, or a size and a count, per line.


class _BpplibHeader(NamedTuple):
    item_count: str
    capacity: str
    is_two_lines: bool
    row_width: int  # of the first row of `rows`, or 0
    rows: Iterator[TableRow]
    title: str = ""


def _parse_bpplib_header(text: str, start: int = 1) -> _BpplibHeader | None:
    """Return the header if `text` starts like BPPLIB, after an optional title."""
    rows = tokenize_lines(text, start)
    words = next(rows, (0, []))[1]
    title = ""
    for _ in range(_MAX_TITLE_LINES):
        if not all(map(is_number, words)):
            title, words = " ".join(words), next(rows, (0, []))[1]
    is_two_lines = len(words) == 1
    if is_two_lines:
        words = words + next(rows, (0, []))[1]
    if len(words) != 2 or not words[0].isdecimal() or not all(map(is_number, words)):
        return None
    head = list(itertools.islice(rows, 1))
    row_width, rows = len(head[0][1]) if head else 0, itertools.chain(head, rows)
    return _BpplibHeader(words[0], words[1], is_two_lines, row_width, rows, title)


def is_bpplib(text: str) -> bool:
    """Return whether the header counts the rows, which all have one valid width."""
    header = _parse_bpplib_header(text)
    if header is None:
        return False
    width_counts = Counter(len(words) for _, words in header.rows)
    is_regular = set(width_counts) == {1} or (set(width_counts) == {2} and header.is_two_lines)
    return is_regular and str(width_counts.total()) in (header.item_count, header.capacity)


def should_read_as_bpplib(text: str, threshold: ExactNumber | None) -> bool:
    """Choose between BPPLIB and a plain list. Raise InputError if `text` may be either."""
    header = _parse_bpplib_header(text)
    if header is None:
        return False
    item_count, capacity, is_two_lines, row_width, rows, title = header
    if row_width > 2 or (row_width == 2 and not is_two_lines) or keywords.may_be_size_name(title):
        return False
    may_be_list = threshold is not None and row_width != 2 and is_two_lines
    if not may_be_list and not title:
        return True
    size_counts = Counter(words[0] for _, words in rows)
    row_count, stated_count = size_counts.total(), int(item_count)
    if not may_be_list or threshold is None:
        return stated_count == row_count or row_width == 2
    has_threshold = capacity == format_rational(threshold)
    if title or row_count > _MAX_SHORT_LIST_LENGTH:
        is_within_capacity = all(_is_within_capacity(size, capacity) for size in size_counts)
        if not (is_within_capacity or (has_threshold and stated_count == row_count)):
            return False
    prefix = f"the file is ambiguous: it is a plain list of {row_count + 2} sizes, or"
    remedy = "Pass --input-format list or --input-format bpplib."
    if has_threshold and stated_count == row_count - 1 > 0:
        raise InputError(
            f"{prefix} {item_count} items below their count, the threshold and a third number. "
            "Remove that third number, or pass --input-format list."
        )
    if item_count == format_rational(threshold) and capacity == str(row_count) != item_count:
        raise InputError(f"{prefix} {row_count} items below their threshold and count. {remedy}")
    # A truncated BPPLIB file is recognized by the threshold on its second line.
    is_header = has_threshold and (capacity not in size_counts or stated_count > threshold)
    if row_count and (stated_count == row_count or (is_header and stated_count > row_count)):
        raise InputError(f"{prefix} BPPLIB with {row_count} of {item_count} items. {remedy}")
    return False


def _is_within_capacity(size: str, capacity: str) -> bool:
    try:
        return float(size.replace(",", ".")) <= float(capacity.replace(",", "."))
    except ValueError:
        return False


def is_bpplib_prediction(text: str, threshold: ExactNumber) -> bool:
    """Return whether a prediction file for `threshold` is BPPLIB, and not a list or a table."""
    header = _parse_bpplib_header(text)
    if header is None or not header.is_two_lines:
        return False
    has_count = int(header.item_count) == sum(1 for _ in header.rows)
    has_threshold = header.capacity == format_rational(threshold)
    if header.title:  # which may be the name of a column of sizes
        return has_count and has_threshold
    return has_count or has_threshold or header.row_width == 2


def read_bpplib(text: str, request: ReadRequest) -> Instance:
    header = _parse_bpplib_header(text)
    if header is None:
        raise InputError("BPPLIB must start with the number of items and then the threshold.")
    return _read_bpplib_rows(header, request)


def _read_bpplib_rows(header: _BpplibHeader, request: ReadRequest) -> Instance:
    item_count, capacity, options = header.item_count, header.capacity, request.options
    size_column, count_column = CellColumn(_LOCATION), CellColumn(_LOCATION)
    width = 2 if header.row_width == 2 else 1
    for line_number, words in header.rows:
        if len(words) != width:
            expected = "a size and a count" if width == 2 else "one size"
            actual = format_value(" ".join(words))
            raise InputError(f"line {line_number}: expected {expected}, not {actual}.")
        size_column.append(line_number, words[0])
        if width == 2:
            count_column.append(line_number, words[1])
    sizes = size_column.parse_sizes(options.decimal)
    counts = count_column.parse_rows("count", "point") if width == 2 else None
    valid_counts = (len(size_column), sum(counts or [len(size_column)]))
    notes = []
    if int(item_count) in valid_counts:
        if counts and options.input_format is None:
            file_threshold = parse_cell(capacity, "size", "the header", options.decimal)
            _reject_item_ids(sizes, counts, file_threshold)
    elif capacity.isdecimal() and int(capacity) in valid_counts:
        _check_swapped_header(int(item_count), int(capacity), request.threshold, sizes)
        notes.append(f"the header has the threshold, {item_count}, before the count, {capacity}")
        capacity = item_count
    else:
        noun = "lines of sizes" if counts else "items"
        message = f"the header says {int(item_count)} {noun}, but the file has {len(size_column)}."
        if header.is_two_lines and not counts:
            message += " If all numbers are sizes, pass --threshold and --input-format list."
        raise InputError(message)
    data = build_instance_data(sizes, size_column.codes, counts)
    return _build_instance(data, capacity, request, *notes)


def _reject_item_ids(
    sizes: list[ExactOrDecimal], counts: list[ExactNumber], threshold: ExactNumber
) -> None:
    """Raise InputError if the `size count` pairs are more plausible as `id size` pairs."""
    row_count = len(counts)
    are_ids = row_count > 2 and sizes == list(range(1, row_count + 1))
    are_sizes = len(set(counts)) > 1 and max(counts) <= threshold
    if are_ids and are_sizes and not row_count <= threshold < _MAX_SIZE_RATIO * row_count:
        raise InputError(
            f"the first column runs from 1 to {row_count}, so the rows may be an id and a size, "
            "and that format is not supported: delete the ids. If the rows are a size and a "
            "count, save them as CSV with the header size,count."
        )


def _check_swapped_header(
    first: int, second: int, threshold: ExactNumber | None, sizes: list[ExactOrDecimal]
) -> None:
    """Raise InputError if `second`, which counts the rows, may be a truncated file's capacity."""
    max_size = max(parse_rational(size, "size") for size in sizes)
    may_be_truncated = threshold == second or max_size > first or first > second >= max_size
    if threshold != first and may_be_truncated:
        raise InputError(
            f"the file is ambiguous: the header says {first} items, but the file has {second}. "
            f"Either it is truncated, or {first} is the threshold: then pass --threshold {first}."
        )


def split_named_blocks(text: str) -> list[tuple[str, int]]:
    """Split several titled BPPLIB instances into their texts and first line numbers.

    The list is empty for any other text, such as a log with messages between its readings.
    """
    title_offsets = (match.start() for match in _LINES_WITH_LETTERS.finditer(text))
    start = next(title_offsets, len(text))
    if next(itertools.islice(tokenize_lines(text[:start]), 1, None), None):
        return []  # only the number of instances may precede the first title
    blocks: list[tuple[str, int]] = []
    complete_count, line_number = 0, text.count("\n", 0, start) + 1
    for end in itertools.chain(title_offsets, [len(text)]):
        block = text[start:end]
        header = _parse_bpplib_header(block) if blocks or end < len(text) else None
        if header is None and complete_count:
            raise InputError(f"line {line_number}: the instance has no count and threshold.")
        if header is None or keywords.may_be_size_name(header.title) or header.row_width > 2:
            return []
        rows = [words for _, words in header.rows]
        count_sum = sum(int(row[-1]) for row in rows if row[1:] and _COUNT.fullmatch(row[-1]))
        complete_count += bool(rows) and int(header.item_count) in (len(rows), count_sum or None)
        blocks.append((block, line_number))
        start, line_number = end, line_number + block.count("\n")
    return blocks if 2 * complete_count >= len(blocks) else []


def read_named_blocks(
    text: str, blocks: list[tuple[str, int]], request: ReadRequest
) -> list[Instance]:
    line_number, words = next(tokenize_lines(text))
    if line_number < blocks[0][1] and words != [str(len(blocks))]:
        raise InputError(f"the header says {' '.join(words)} instances, but found {len(blocks)}.")
    instances = []
    for header in filter(None, itertools.starmap(_parse_bpplib_header, blocks)):
        title = header.title.strip("'\" ")
        try:
            instances.append(_read_bpplib_rows(header, request.with_title(title)))
        except InputError as error:
            raise type(error)(f"in the instance {format_value(title)}, {error}") from None
    return instances


# VBP: the number of dimensions, a capacity for each, the number of rows, then sizes with counts.


def is_vbp(text: str) -> bool:
    head = [words for _, words in itertools.islice(tokenize_lines(text), 4)]
    if len(head) < 4 or not all(is_number(word) for words in head for word in words):
        return False
    dimensions = len(head[1])
    return head[0] == [str(dimensions)] and [len(head[2]), len(head[3])] == [1, dimensions + 1]


def read_vbp(text: str, request: ReadRequest) -> Instance:
    if not is_vbp(text):
        raise InputError("VBP must start with the dimensions, the capacity and the row count.")
    rows = tokenize_lines(text)
    (dimensions,), (capacity, *_), (row_count,) = (next(rows)[1] for _ in range(3))
    if dimensions != "1":
        raise InputError(f"this is a VBP file of {dimensions} dimensions, and only 1 is supported.")
    row_count = str(parse_cell(row_count, "count", "the header"))
    return _read_bpplib_rows(_BpplibHeader(row_count, capacity, True, 2, rows), request)


# OR-Library: an optional number of instances, then for each a title, a header and the sizes. The
# header has the capacity, the number of items and optionally the best known packing.


def is_orlib(text: str) -> bool:
    return _has_instance_count(text) or _starts_with_orlib_instance(text)


def _has_instance_count(text: str) -> bool:
    head = [words for _, words in itertools.islice(tokenize_lines(text), 3)]
    if len(head) < 3 or len(head[0]) != 1 or not head[0][0].isdecimal():
        return False
    return not is_number(head[1][0]) and len(head[2]) in (2, 3) and all(map(is_number, head[2]))


def _starts_with_orlib_instance(text: str) -> bool:
    rows = (words for _, words in tokenize_lines(text))
    title, header = next(rows, []), next(rows, [])
    if len(header) not in (2, 3) or not all(map(is_number, header)) or not header[1].isdecimal():
        return False
    if len(title) != 1 or is_number(title[0]) or keywords.may_be_size_name(title[0]):
        return False
    widths = [len(row) for row in itertools.takewhile(lambda row: is_number(row[0]), rows)]
    if len(header) == 2:  # BPPLIB has the same two numbers in reverse order
        return header[1] == str(sum(widths)) != header[0] and set(widths) == {1}
    return bool(widths) and (sum(widths) == int(header[1]) or set(widths) == {1})


def read_orlib(text: str, request: ReadRequest) -> list[Instance]:
    if not is_orlib(text):
        raise InputError("OR-Library must start with a title, a threshold and an item count.")
    rows = tokenize_lines(text)
    instance_count = None
    if _has_instance_count(text):
        instance_count = parse_cell(next(rows)[1][0], "count", "the header")
    instances: list[Instance] = []
    title_row = next(rows, None)
    while title_row is not None:
        title = " ".join(title_row[1])
        line_number, header = next(rows, (title_row[0], []))
        if len(header) not in (2, 3):
            raise InputError(f"line {line_number}: {title} needs a threshold and an item count.")
        item_count = parse_cell(header[1], "count", f"line {line_number}")
        column = CellColumn(_LOCATION)
        title_row = None
        for line_number, words in rows:
            if not is_number(words[0]):
                if len(column) < item_count and not _is_followed_by_header(text, line_number):
                    raise InputError(
                        f"line {line_number}: the size {format_value(words[0])} is not a number."
                    )
                title_row = line_number, words
                break
            for word in words:
                column.append(line_number, word)
        sizes = column.parse_sizes(request.options.decimal)
        if len(column) != item_count:
            raise InputError(f"{title} says {item_count} items, but it has {len(column)}.")
        data = build_instance_data(sizes, column.codes)
        instances.append(_build_instance(data, header[0], request.with_title(title)))
    if instance_count not in (None, len(instances)):
        raise InputError(f"the header says {instance_count} instances, but found {len(instances)}.")
    return instances


def _is_followed_by_header(text: str, line_number: int) -> bool:
    """Distinguish the next instance's title from an invalid size."""
    next_rows = (words for number, words in tokenize_lines(text) if number > line_number)
    return len(next(next_rows, [])) > 1


# A labelled list: a header in which each number has a label, as in `// capacity`, then the sizes.


class LabelledHeader(NamedTuple):
    entries: list[tuple[str, str]]  # each label, with its number
    list_label: str  # the label above the sizes
    body_start: int  # the line number of the first size


def _iter_nonblank_lines(text: str) -> Iterator[tuple[int, str]]:
    lines = enumerate(map(str.strip, iter_lines(text)), 1)
    return ((number, line) for number, line in lines if line)


def _iter_size_lines(text: str, header: LabelledHeader) -> Iterator[tuple[int, str]]:
    lines = itertools.dropwhile(lambda row: row[0] < header.body_start, _iter_nonblank_lines(text))
    return ((number, line) for number, line in lines if not _COMMENT.match(line))


def parse_labelled_header(text: str) -> LabelledHeader | None:
    """Return the header if `text` has labelled single numbers, and then a column of numbers."""
    entries: list[tuple[str, str]] = []
    label = ""
    head = itertools.islice(_iter_nonblank_lines(text), _MAX_LABELLED_HEADER_LINES)
    for (line_number, line), (_, next_line) in itertools.pairwise(head):
        if (match := _NUMBER_WITH_COMMENT.fullmatch(line)) and is_number(match[1]):
            entries.append((match[2], match[1]))
            label = ""
        elif not is_number(line):
            if all(map(is_number, line.split())):
                return None
            label = line
        elif is_number(next_line) or not label:
            header = LabelledHeader(entries, label, line_number)
            return header if entries and _is_plausible_header(header, text) else None
        else:
            entries.append((label, line))
    return None


def _is_plausible_header(header: LabelledHeader, text: str) -> bool:
    """Distinguish a header from a log that has messages between its readings."""
    labels = [label for label, _ in header.entries]
    if any(map(keywords.is_size_name, labels)) or re.search(r"[,;\t]", header.list_label[1:]):
        return False
    if keywords.is_size_name(header.list_label) or any(
        keywords.is_threshold_name(label) or keywords.is_item_count_name(label) for label in labels
    ):
        return True
    distinct_labels = {re.sub(r"\d+", "", keywords.simplify_name(label)) for label in labels}
    if len(distinct_labels) < max(len(labels), 2):
        return False
    line_count = sum(1 for _ in _iter_size_lines(text, header))
    has_count = any(value in (str(line_count), str(line_count - 1)) for _, value in header.entries)
    return has_count or all(label.startswith("//") for label in labels)


def read_labelled_list(text: str, header: LabelledHeader, request: ReadRequest) -> Instance:
    lines = list(_iter_size_lines(text, header))
    entries = list(header.entries)
    item_counts = [value for label, value in entries if keywords.is_item_count_name(label)]
    is_list_label_valid = keywords.may_be_size_name(header.list_label) or not header.list_label
    possible_counts = item_counts or [value for _, value in entries]
    if not is_list_label_valid and str(len(lines) - 1) in possible_counts:
        entries.append((header.list_label, lines.pop(0)[1]))  # the sizes themselves have no label
    if str(len(lines)) not in possible_counts and (item_counts or not is_list_label_valid):
        description = ", ".join(f"{format_value(label)} {value}" for label, value in entries)
        raise InputError(
            f"the header has {description}, and {format_count(len(lines), 'number')} follow it, "
            "which is not the count that it states. Correct it, or keep only the sizes in the file."
        )
    capacities = [value for label, value in entries if keywords.is_threshold_name(label)]
    column = CellColumn(_LOCATION, lines)
    data = build_instance_data(column.parse_sizes(request.options.decimal), column.codes)
    note = f"the header's numbers are not items: {', '.join(value for _, value in entries)}"
    if len(capacities) == 1:
        return _build_instance(data, capacities[0], request, note)
    threshold, threshold_notes = resolve_threshold(request.threshold, None, capacities)
    return Instance(request.name, threshold, data, (note, *threshold_notes))
