"""Lines, rows and cells, and the parsing of cells into exact numbers in any locale."""

import re
from array import array
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from typing import Literal

import numpy as np

from gym_bincover.errors import InputError, format_value
from gym_bincover.utils.arrays import Array, IndexArray
from gym_bincover.utils.parsing import ExactNumber, ExactOrDecimal, parse_rational

from .keywords import parse_unit

# The 1-based row number in the file, and the stripped cells.
type TableRow = tuple[int, list[str]]
type CellKind = Literal["size", "count", "frequency"]
# Returns whether a cell such as 1.250, with the value 1.25, may mean 1250.
type ThousandsPredicate = Callable[[float], bool]

# Maps full-width digits and punctuation to ASCII. NFKC would also turn 2² into 22.
TO_HALF_WIDTH = frozendict({code: code - 0xFEE0 for code in range(0xFF05, 0xFF1A)})

_CHUNK_LENGTH = 1 << 20
_MAX_LENGTH = 1000  # of a numeric cell
_GROUP_SEPARATORS = " '\u00a0\u202f\u2009\u2019"
_DELETE_GROUP_SEPARATORS = dict.fromkeys(map(ord, _GROUP_SEPARATORS))
_DECIMAL_MARKS = frozendict(point=".", comma=",")
_NUMBER = re.compile(
    rf"[-+\u2212]?((\d+|\d{{1,3}}([{_GROUP_SEPARATORS}]\d{{3}})+)([.,]\d+)*[.,]?|[.,]\d+)"
    r"([eE][-+]?\d+)?(\s*/\s*\d+)?"
)
_DATE = re.compile(r"\d{1,2}\.\d{1,2}\.\d{2,4}")
_GROUPED_NUMBER = {
    separator: re.compile(rf"\+?[1-9]\d{{0,2}}(\{separator}\d{{3}})+(\{decimal_mark}\d*)?")
    for separator, decimal_mark in (".,", ",.")
}
_QUANTITY = re.compile(r"([-+\u2212]?)\s*(.*?[\d.,])\s*([A-Za-z]*)")


class NumericCell(str):
    """A workbook cell of numeric type, whose decimal mark is always a point."""


class AggregateFormula(str):
    """A workbook cell whose formula aggregates a range of rows, such as `=SUM(A2:A9)`."""


class InvalidReadingError(InputError):
    """A cell is zero, negative or not a number."""


def iter_lines(text: str) -> Iterator[str]:
    """Split `text` in chunks, since a list of all lines takes several times its memory."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _CHUNK_LENGTH) + 1 or len(text)
        yield from text[start:end].removesuffix("\n").split("\n")
        start = end


def get_cell(cells: list[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""


def get_first_filled(cells: list[str]) -> str:
    return next(filter(None, cells))


def count_filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def are_row_numbers(cells: list[str], start: int = 0) -> bool:
    """Return whether `cells` are consecutive integers from `start` or from 1."""
    return any(cells == [str(first + i) for i in range(len(cells))] for first in (start, 1))


def is_number(cell: str) -> bool:
    return len(cell) < _MAX_LENGTH and bool(_NUMBER.fullmatch(cell)) and not _DATE.fullmatch(cell)


def is_quantity(cell: str) -> bool:
    """Return whether `cell` is a number with an optional unit."""
    return bool(split_quantity(cell)[0])


def split_quantity(cell: str) -> tuple[str, str]:
    """Split a cell such as `+ 123.4 g` into number and unit. Both are "" for any other text."""
    if is_number(cell):
        return cell, ""
    if len(cell) < _MAX_LENGTH and (match := _QUANTITY.fullmatch(cell.translate(TO_HALF_WIDTH))):
        number, unit = match[1] + match[2], parse_unit(match[3])
        if is_number(number) and (unit or not match[3]):
            return number, unit
    return "", ""


class CellColumn:
    """A dictionary-encoded column: the distinct cells, and for each row the code of its cell.

    Args:
        location: The location of a cell in error messages, with `{}` for its row number.
        cells: The initial `(row_number, cell)` pairs.

    Attributes:
        distinct_cells: The cell for each code.
        unit: The unit that all cells share, or "". It is set by parsing.
    """

    def __init__(self, location: str = "row {}", cells: Iterable[tuple[int, str]] = ()) -> None:
        self.distinct_cells: list[str] = []
        self.unit = ""
        self._location = location
        self._code_by_cell: dict[str | tuple[str], int] = {}
        self._first_row_numbers: list[int] = []
        self._codes = array("i")
        for row_number, cell in cells:
            self.append(row_number, cell)

    def append(self, row_number: int, cell: str) -> None:
        key = cell if type(cell) is str else (cell,)  # a numeric 1.250 differs from the text
        code = self._code_by_cell.get(key)
        if code is None:
            code = self._code_by_cell[key] = len(self.distinct_cells)
            self.distinct_cells.append(cell)
            self._first_row_numbers.append(row_number)
        self._codes.append(code)

    def __len__(self) -> int:
        return len(self._codes)

    def __getitem__(self, index: int) -> str:
        return self.distinct_cells[self._codes[index]]

    @property
    def codes(self) -> IndexArray:
        return np.frombuffer(self._codes, dtype=np.int32)

    def parse_rows(
        self,
        kind: CellKind,
        decimal: str | None,
        mask: Array | None = None,
        may_be_thousands: ThousandsPredicate | None = None,
    ) -> list[ExactNumber]:
        """Return the value of every row, or of the rows that `mask` selects."""
        distinct_values, errors = self.parse_distinct(kind, decimal, may_be_thousands)
        values = [parse_rational(value, kind) for value in distinct_values]
        codes = (self.codes if mask is None else self.codes[mask]).tolist()
        for code in filter(errors.__contains__, codes):
            raise errors[code]
        return [values[code] for code in codes]

    def parse_sizes(self, decimal: str | None) -> list[ExactOrDecimal]:
        """Return the size for each code. Raise InputError if any cell is invalid."""
        values, errors = self.parse_distinct("size", decimal)
        for error in errors.values():
            raise error
        return values

    def parse_distinct(
        self,
        kind: CellKind,
        decimal: str | None,
        may_be_thousands: ThousandsPredicate | None = None,
    ) -> tuple[list[ExactOrDecimal], dict[int, InputError]]:
        """Return the value for each code, and the errors by code. An invalid cell has value 0."""
        mark = _DECIMAL_MARKS.get(decimal or "") or self._infer_decimal_mark(may_be_thousands)
        is_short_decimal = re.compile(rf"(?=.*[1-9])\d{{1,7}}\{mark}\d{{1,8}}", re.ASCII).fullmatch
        values: list[ExactOrDecimal] = []
        errors: dict[int, InputError] = {}
        first_code_by_unit: dict[str, int] = {}
        signed_unitless_codes: list[int] = []
        for code, cell in enumerate(self.distinct_cells):
            value: ExactOrDecimal
            try:
                if kind == "size" and is_short_decimal(cell):  # fast path
                    value, unit = Decimal(cell.replace(",", ".")), ""
                else:
                    value, unit = _parse_quantity(cell, kind, mark)
                if cell.startswith("+") and not unit:
                    signed_unitless_codes.append(code)
                else:
                    first_code_by_unit.setdefault(unit, code)
            except InvalidReadingError as error:
                value = 0
                errors[code] = InputError(f"{self._format_location(code)}: {error}")
            except InputError as error:
                raise type(error)(f"{self._format_location(code)}: {error}") from None
            values.append(value)
        if len(first_code_by_unit) > 1:
            first_code, code, *_ = first_code_by_unit.values()
            raise InputError(
                f"{self._format_cell(code)} is not in the unit of "
                f"{format_value(self.distinct_cells[first_code])}. Convert all readings to the "
                "unit of the threshold."
            )
        self.unit = next(iter(first_code_by_unit), "")
        # Some scales omit the unit from an unstable reading.
        for code in signed_unitless_codes if self.unit else ():
            errors[code] = InputError(f"{self._format_cell(code)} has no unit, so it is unstable.")
        return values, errors

    def _format_location(self, code: int) -> str:
        return self._location.replace("{}", str(self._first_row_numbers[code]), 1)

    def _format_cell(self, code: int) -> str:
        return f"{self._format_location(code)}: {format_value(self.distinct_cells[code])}"

    def _infer_decimal_mark(self, may_be_thousands: ThousandsPredicate | None) -> str:
        """Infer the decimal mark from an unambiguous cell. Raise if all cells are ambiguous."""
        ambiguous: dict[str, list[tuple[str, int]]] = {".": [], ",": []}
        integers = []
        for code, cell in enumerate(self.distinct_cells):
            number, _ = split_quantity(cell)
            marks = [mark for mark in ".," if mark in number]
            if not marks or isinstance(cell, NumericCell):
                if number.isdecimal() and len(number) < 20 and float(number):
                    integers.append(float(number))
            elif len(marks) == 2:
                return max(marks, key=number.rfind)
            elif not _GROUPED_NUMBER[marks[0]].fullmatch(number):
                return marks[0]
            elif number.count(marks[0]) > 1:
                return "," if marks == ["."] else "."
            else:
                ambiguous[marks[0]].append((number, code))
        decimals = [float(number) for number, _ in ambiguous["."]]
        if decimals and not (
            _is_range_narrower_as_thousands(decimals, integers)
            or (may_be_thousands is not None and may_be_thousands(max(decimals)))
        ):
            ambiguous["."] = []
        for number, code in ambiguous[","] + ambiguous["."]:
            raise InputError(
                f"{self._format_location(code)}: {number!r} is ambiguous: it may be "
                f"{re.sub('[.,]', '', number)} or {number.replace(',', '.')}. Pass --decimal point "
                "or --decimal comma. If these are two columns, select the sizes with --column."
            )
        return "."


def parse_cell(
    cell: str, kind: CellKind, location: str, decimal: str | None = "point"
) -> ExactNumber:
    """Parse a single cell. `location` is the prefix of an error message."""
    return CellColumn(location, [(0, cell)]).parse_rows(kind, decimal)[0]


def _is_range_narrower_as_thousands(decimals: list[float], integers: list[float]) -> bool:
    """Return whether `decimals` such as 1.250 are closer to `integers` when multiplied by 1000."""
    as_decimals = integers + decimals
    as_thousands = integers + [1000 * value for value in decimals]
    return 1.01 * max(as_thousands) / min(as_thousands) < max(as_decimals) / min(as_decimals)


def _parse_quantity(cell: str, kind: CellKind, decimal_mark: str) -> tuple[ExactNumber, str]:
    text = cell.translate(TO_HALF_WIDTH)
    text, unit = split_quantity(text.removesuffix("%").rstrip() if kind == "frequency" else text)
    if not text or (unit and kind != "size"):
        raise InvalidReadingError(f"the {kind} {format_value(str(cell))} is not a number.")
    separator = "," if decimal_mark == "." or isinstance(cell, NumericCell) else "."
    text = text.translate(_DELETE_GROUP_SEPARATORS).replace("\u2212", "-")
    if separator in text and not _GROUPED_NUMBER[separator].fullmatch(text):
        raise InputError(
            f"the {kind} {format_value(cell)} does not match the decimal mark {decimal_mark!r}. "
            "Correct the cell, or pass --decimal."
        )
    text = text.replace(separator, "").replace(",", ".")
    value = parse_rational(text, f"the {kind}")
    # A float printed at full precision is parsed as that float: 0.30000000000000004 is 0.3.
    if len(text) > 16 and "/" not in text and not isinstance(value, int):
        number = float(text)
        if text.lower() in (repr(number), f"{number:.17g}", f"{number:.18e}"):
            value = parse_rational(number, f"the {kind}")
    if value < 0 or (kind == "size" and value == 0):
        raise InvalidReadingError(f"the {kind} {format_value(str(cell))} is not positive.")
    if kind == "count" and not isinstance(value, int):
        raise InputError(f"the count {format_value(str(cell))} is not an integer.")
    return value, unit
