"""Detect a file's format, and read it as instances or as a prediction."""

import contextlib
import copy
import itertools
import os
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gym_bincover.core import Problem, get_size_index
from gym_bincover.errors import InputError, LimitError, format_value
from gym_bincover.utils import limits
from gym_bincover.utils.arrays import FloatArray
from gym_bincover.utils.formatting import join_truncated
from gym_bincover.utils.parsing import (
    ExactNumber,
    NumberLike,
    format_rational,
    parse_positive,
    parse_rational,
)

from .formats import benchmarks, decoding, delimited, json_format, unsupported, xlsx
from .instance import (
    MAX_LISTED_VALUES,
    Instance,
    build_instance_data,
    format_notes,
    get_instance_data,
    resolve_threshold,
)
from .keywords import extract_unit_from_text
from .options import ReadNotes, ReadOptions, ReadRequest
from .tables.parser import ParsedSizes, RawTable, parse_table

_JSON_START = re.compile(r'\s*(\{\s*["}]|\[\s*([-\d"\[\]{]|$))')
_BRACKETED_TIMESTAMP = re.compile(r"\s*\[\d+[-:/]\d")
_PREAMBLE_LENGTH = 2000  # in characters


def read_instances(
    path: str | os.PathLike[str],
    threshold: NumberLike | None = None,
    *,
    column: str | int | None = None,
    count_column: str | int | None = None,
    input_format: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    last_row: str | None = None,
    skip_invalid: bool = False,
) -> list[Instance]:
    """Read the instances in a file: BPPLIB, OR-Library, VBP, a list, CSV, TSV, xlsx or JSON.

    The format is detected from the content. A keyword argument is needed only if the file is
    ambiguous, and the error message then names it.

    Args:
        path: The file, which may be gzipped, or `"-"` for standard input.
        threshold: The total size that covers a bin. It overrides the file's threshold.
        column: The name or the 1-based number of the column of sizes.
        count_column: The name or the 1-based number of the column of counts.
        input_format: `"bpplib"`, `"orlib"`, `"vbp"`, `"list"`, `"csv"`, `"tsv"`, `"xlsx"` or
            `"json"`.
        sheet: The name of the workbook's sheet.
        decimal: The decimal mark: `"point"` or `"comma"`.
        encoding: The text encoding.
        last_row: Whether the last row is an `"item"` or a `"total"`.
        skip_invalid: Whether to skip and count the readings that are zero, negative or not numbers.

    Returns:
        The instances. Most files have one.

    Raises:
        InputError: The file is invalid or ambiguous. The message names the row or the remedy.
        LimitError: The file is too large.

    Examples:
        >>> (instance,) = read_instances("examples/weights.csv", threshold=500)
        >>> instance.n_items, instance.notes
        (200, ("sizes from column 'weight (g)'", 'skipped 1 title row, from row 1'))
    """
    options = ReadOptions(
        input_format, column, count_column, sheet, decimal, encoding, last_row, skip_invalid
    )
    return read_instances_with_options(path, threshold, options)


def read_instances_with_options(
    path: str | os.PathLike[str], threshold: NumberLike | None, options: ReadOptions
) -> list[Instance]:
    exact_threshold = None if threshold is None else parse_positive(threshold, "threshold")
    with _prefix_errors(path) as name:
        instances = _InputFile(path, name, options).read_instances(exact_threshold)
    name_counts = Counter[str]()
    for index, instance in enumerate(instances):  # results need unique labels
        name_counts[instance.name] += 1
        if (count := name_counts[instance.name]) > 1:
            instances[index] = replace(instance, name=f"{instance.name} ({count})")
    return instances


class FilePrediction(NamedTuple):
    """A prediction from a file. `weights` has a count or a frequency for each of `sizes`."""

    name: str
    sizes: list[ExactNumber]
    weights: list[ExactNumber]
    notes: tuple[str, ...]

    def format_summary(self) -> str:
        sizes = join_truncated(map(format_rational, self.sizes), MAX_LISTED_VALUES)
        return f"the prediction {self.name}: sizes {sizes}{format_notes(self.notes)}"

    def compute_frequencies(self, problem: Problem) -> FloatArray:
        """Return the normalized frequency of each of `problem.sizes`."""
        size_index, resolution = get_size_index(problem), problem.resolution
        totals: list[ExactNumber] = [0] * len(problem.sizes)
        for size, weight in zip(self.sizes, self.weights, strict=True):
            rounded_size = size // resolution * resolution if resolution else size
            totals[size_index.get_index(rounded_size, f"the prediction {self.name}")] += weight
        weight_sum = sum(totals)
        return np.array([float(Fraction(total) / weight_sum) for total in totals])


def read_prediction_file(
    path: str | os.PathLike[str],
    threshold: ExactNumber,
    options: ReadOptions,
    min_size: ExactNumber = 2,
) -> FilePrediction:
    """Read a prediction: earlier items, or a table of sizes and frequencies.

    `threshold`, `options` and `min_size` are those of the items that it predicts.
    """
    text_options = ReadOptions(
        decimal=options.decimal, encoding=options.encoding, skip_invalid=options.skip_invalid
    )
    with _prefix_errors(path) as name:
        file = _InputFile(path, name, text_options)
        values, codes, weights, may_be_row_numbers, _ = file.read_prediction(threshold, options)
        if may_be_row_numbers and weights and min_size > 1 and not _is_normalized(weights):
            raise InputError(
                "the first column may contain row numbers, or sizes that the second column counts. "
                "Add a header, such as id,weight or size,count, or select the sizes with --column."
            )
        sizes = [parse_rational(value, "size") for value in values]
        if weights is None:
            weights = [*np.bincount(codes, minlength=len(sizes)).tolist()]
        else:
            are_counts = all(isinstance(weight, int) for weight in weights)
            if not any(weights) or not (are_counts or _is_normalized(weights)):
                raise InputError(
                    f"the frequencies add up to {format_rational(sum(weights))}, not to 1 or 100 %."
                )
            sizes = [sizes[code] for code in itertools.compress(codes.tolist(), weights)]
            weights = list(filter(None, weights))
        return FilePrediction(name, sizes, weights, file.notes.format_messages())


def _is_normalized(weights: list[ExactNumber]) -> bool:
    """Return whether `weights` sum to 1 or 100, within the rounding error of printed values."""
    return any(0.98 <= Fraction(sum(weights), total) <= 1.02 for total in (1, 100))


@contextlib.contextmanager
def _prefix_errors(path: str | os.PathLike[str]) -> Iterator[str]:
    """Yield the file's display name, and prefix it to the message of any InputError."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a string or a path-like object, not {format_value(path)}.")
    name = "stdin" if path == "-" else os.fspath(path)
    try:
        yield name
    except InputError as error:
        raise type(error)(f"{name}: {error}") from None


class _InputFile:
    """A file's decoded content. `_format` is None for text that is BPPLIB, a list or a table."""

    def __init__(self, path: str | os.PathLike[str], name: str, options: ReadOptions) -> None:
        self.notes = ReadNotes()
        self._name = name
        self._options = options
        self._format = options.input_format
        self._text = ""
        self._data = decoding.read_bytes(path)
        if decoding.is_xlsx(self._data) and self._format is None:
            self._format = "xlsx"
        if self._format == "xlsx":
            return
        line_count = self._data.count(b"\n")
        # A list may have all of its items on one line.
        separators = [b",", b";", b" ", b"\t", b"\r"] if line_count < 3 else []
        limits.check_episode_length(
            max([line_count, *map(self._data.count, separators)]), "the file"
        )
        self._text = decoding.decode_text(self._data, options, self.notes)
        self._data = b""
        unsupported.reject_text_format(self._text)
        self._format = self._format or self._detect_format()

    def _detect_format(self) -> str | None:
        if self._name.lower().endswith((".json", ".json.gz")) or _JSON_START.match(self._text):
            return None if _BRACKETED_TIMESTAMP.match(self._text) else "json"
        if benchmarks.is_orlib(self._text):
            return "orlib"
        return "vbp" if benchmarks.is_vbp(self._text) else None

    def read_instances(self, threshold: ExactNumber | None) -> list[Instance]:
        text, name, options = self._text, self._name, self._options
        request = ReadRequest(name, threshold, options)
        match self._format:
            case "json":
                return json_format.read_json(json_format.parse_json(text), request)
            case "orlib":
                return benchmarks.read_orlib(text, request)
            case "vbp":
                return [benchmarks.read_vbp(text, request)]
        is_undetected = self._format is None and not options.selects_columns
        is_bpplib = self._format == "bpplib"
        if (is_undetected or is_bpplib) and (blocks := benchmarks.split_named_blocks(text)):
            return benchmarks.read_named_blocks(text, blocks, request)
        if is_undetected and (header := benchmarks.parse_labelled_header(text)):
            return [benchmarks.read_labelled_list(text, header, request)]
        try:
            if is_bpplib or (is_undetected and benchmarks.should_read_as_bpplib(text, threshold)):
                return [benchmarks.read_bpplib(text, request)]
            values, codes, counts, _, unit = self._read_table(threshold, options)
        except InputError as error:
            # The error's advice would be wrong for a file in another benchmark format.
            if is_undetected and not (isinstance(error, LimitError) or benchmarks.is_bpplib(text)):
                unsupported.reject_numeric_header(text, None)
            raise
        comments = "\n".join(re.findall(r"(?m)^#.*", text[:_PREAMBLE_LENGTH]))
        data = build_instance_data(values, codes, counts)._replace(
            unit=unit or extract_unit_from_text(comments),
            kind="log" if counts is None else "counts",
        )
        threshold, _ = resolve_threshold(threshold)
        if not options.selects_columns:
            self._note_leading_threshold(threshold)
        return [Instance(name, threshold, data, self.notes.format_messages())]

    def _note_leading_threshold(self, threshold: ExactNumber) -> None:
        """Some published lists start with their capacity, which looks like a size."""
        _, words = next(benchmarks.tokenize_lines(self._text[:_PREAMBLE_LENGTH]), (0, [""]))
        first_cell = re.split(r"[,;]", words[0])[0]
        with contextlib.suppress(InputError):
            if parse_rational(first_cell, "size") == threshold:
                self.notes.add_message(
                    f"the first number, {first_cell}, equals the threshold, and was read as an "
                    "item. If it is the bin capacity, delete it from the file"
                )

    def _read_table(
        self, threshold: ExactNumber | None, options: ReadOptions, allow_frequencies: bool = False
    ) -> ParsedSizes:
        """Parse the file as a table. `notes` is updated only on success."""
        notes = copy.deepcopy(self.notes)
        if self._format == "xlsx":
            table = RawTable(xlsx.iter_workbook_rows(self._data, options.sheet, notes))
        else:
            if self._format is None:
                unsupported.reject_numeric_header(
                    self._text, threshold, options.column, ragged_only=allow_frequencies
                )
            table = delimited.split_table(self._text, options, notes)
        sizes = parse_table(table, threshold, options, notes, allow_frequencies)
        self.notes = notes
        return sizes

    def read_prediction(self, threshold: ExactNumber, item_options: ReadOptions) -> ParsedSizes:
        """Parse the file as a prediction for items that were read with `item_options`."""
        may_be_bpplib = self._format is None and item_options.input_format != "list"
        if may_be_bpplib and benchmarks.is_bpplib_prediction(self._text, threshold):
            self._format = "bpplib"
        # A prediction is often an earlier log with the same layout, so try those options first.
        if item_options.selects_columns or item_options.sheet or item_options.last_row:
            with contextlib.suppress(InputError):
                return self._read_frequencies(threshold, replace(item_options, input_format=None))
        return self._read_frequencies(threshold, self._options)

    def _read_frequencies(self, threshold: ExactNumber, options: ReadOptions) -> ParsedSizes:
        if self._format == "json":
            value = json_format.parse_json(self._text)
            if isinstance(value, list) and not any(map(json_format.is_instance_object, value)):
                value = {"items": value}
            if json_format.is_instance_object(value):
                return json_format.parse_sizes(value, options, self.notes, allow_frequencies=True)
        if self._format not in ("json", "orlib", "vbp", "bpplib"):
            return self._read_table(threshold, options, allow_frequencies=True)
        instances = self.read_instances(threshold)
        if len(instances) > 1:
            raise InputError(f"a prediction must have one instance, not {len(instances)}.")
        data = get_instance_data(instances[0])
        return ParsedSizes(list(data.values), data.size_indices, None)
