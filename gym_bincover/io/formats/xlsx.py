"""Read the rows of an xlsx workbook."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

lazy import openpyxl
lazy from openpyxl.utils import get_column_letter

from gym_bincover.errors import BinCoverError, InputError, parse_choice
from gym_bincover.utils.formatting import format_count

from ..cells import AggregateFormula, NumericCell, TableRow, is_quantity
from ..keywords import normalize_name
from ..options import ReadNotes
from .decoding import check_file_size

_AGGREGATE = r"\b(SUM|SUBTOTAL|AGGREGATE|AVERAGE|COUNT|MIN|MAX|MEDIAN|STDEV|VAR)[\w.]*\([^()]*?"
# An aggregate of a range within one column, or of a table's whole column.
_COLUMN_AGGREGATE = re.compile(
    rf"{_AGGREGATE}((?<![A-Z])(?P<column>[A-Z]+)\$?\d*:\$?(?P=column)(?![A-Z])|\w\[(?!@|\[#This))",
    re.IGNORECASE,
)
_FORMULA_PREFIX = re.compile(r"=[\s+]*(_xlfn\.|ROUND\w*\()?", re.IGNORECASE)
_HIDDEN_ROW = re.compile(rb"""<(\w+:)?row [^>]*hidden=["'](1|true)""")
_MAX_ROWS = 2**20
_SAMPLE_ROW_COUNT = 200


def iter_workbook_rows(data: bytes, sheet_name: str | None, notes: ReadNotes) -> Iterator[TableRow]:
    """Yield the non-empty rows of `sheet_name`, or else of the only sheet that has numbers."""
    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns about styles
            rows = _open_sheet(data, sheet_name, notes)
        yield from rows
    except BinCoverError:
        raise
    except Exception as error:  # openpyxl raises many types for a damaged workbook
        raise InputError(f"the file is not a readable xlsx workbook: {error!r}.") from None


def _open_sheet(data: bytes, sheet_name: str | None, notes: ReadNotes) -> Iterator[TableRow]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_file_size(sum(member.file_size for member in archive.infolist()))
        # testzip reads in small chunks, so a member that understates its size fails cheaply.
        if (damaged_name := archive.testzip()) is not None:
            raise InputError(f"the xlsx workbook's part {damaged_name!r} is damaged.")
        contents = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        has_formulas = any(re.search(rb"<(\w+:)?f[ >]", content) for content in contents)
        workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheet = workbook[_select_sheet(workbook, sheet_name)]
        # openpyxl's read-only mode does not expose the hidden flag.
        hidden_count = len(_HIDDEN_ROW.findall(archive.read(sheet._worksheet_path)))  # noqa: SLF001
    if hidden_count:
        notes.add_message(
            f"the sheet has {format_count(hidden_count, 'hidden row')}, read like the others"
        )
    formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True) if has_formulas else None
    return _iter_sheet_rows(sheet, formulas and formulas[sheet.title])


def _select_sheet(workbook: Any, sheet_name: str | None) -> str:
    names: list[str] = [sheet.title for sheet in workbook.worksheets]
    if sheet_name is not None:
        matches = (name for name in names if normalize_name(name) == normalize_name(sheet_name))
        return parse_choice("sheet", next(matches, sheet_name), names)
    candidates = [name for name in names if _has_numbers(workbook[name])]
    if len(candidates) > 1:
        raise InputError(f"several sheets contain numbers: {candidates}. Select one with --sheet.")
    return (candidates or names)[0]


def _has_numbers(sheet: Any) -> bool:
    rows = itertools.islice(_iter_sheet_rows(sheet), _SAMPLE_ROW_COUNT)
    return any(is_quantity(cell) for _, cells in rows for cell in cells)


def _iter_values(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs write wrong dimensions, which would truncate the rows
    return itertools.islice(sheet.iter_rows(values_only=True), _MAX_ROWS + 1)


def _iter_sheet_rows(sheet: Any, formula_sheet: Any = None) -> Iterator[TableRow]:
    formula_rows = _iter_values(formula_sheet) if formula_sheet else itertools.repeat(())
    for row_number, (values, formulas) in enumerate(
        zip(_iter_values(sheet), formula_rows, strict=False), 1
    ):
        cells = list(map(_format_cell, values))
        for index, formula in enumerate(formulas):
            text = getattr(formula, "text", formula)  # an array formula is an object
            if isinstance(text, str) and text.startswith("="):
                # A formula without a cached value remains text, and is reported as an invalid cell.
                cells[index] = (
                    AggregateFormula(text) if _is_aggregate(text, index) else cells[index] or text
                )
        if any(cells):
            yield row_number, cells


def _format_cell(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return NumericCell(value)
    return "" if value is None else str(value).strip()


def _is_aggregate(formula: str, column_index: int) -> bool:
    """Return whether `formula` is an aggregate of any column, or contains one of its own column."""
    match = _COLUMN_AGGREGATE.search(formula)
    if match is None:
        return False
    is_same_column = (match["column"] or "").upper() == get_column_letter(column_index + 1)
    return is_same_column or bool(_FORMULA_PREFIX.fullmatch(formula[: match.start()]))
