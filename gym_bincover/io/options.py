"""The options that resolve an ambiguous file, and the notes on what a reader assumed or skipped."""

from collections import Counter
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

from gym_bincover.errors import InputError, format_value, parse_choice
from gym_bincover.utils.formatting import format_count
from gym_bincover.utils.parsing import ExactNumber, parse_boolean

INPUT_FORMATS = ("bpplib", "orlib", "vbp", "list", "csv", "tsv", "xlsx", "json")
SKIP_HINT = "To skip and count invalid readings, pass --skip-invalid (skip_invalid=True)."
CONVERSION_HINT = "Save the sizes as a plain list, or as CSV with a header row."

_CHOICES = frozendict(
    input_format=INPUT_FORMATS, decimal=("point", "comma"), last_row=("item", "total")
)
_MAX_COLUMN = 10**9


@dataclass(frozen=True)
class ReadOptions:
    """The validated keyword arguments of `read_instances`."""

    input_format: str | None = None
    column: str | int | None = None
    count_column: str | int | None = None
    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    last_row: str | None = None
    skip_invalid: bool = False

    def __post_init__(self) -> None:
        parse_boolean(self.skip_invalid, "skip_invalid")
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) is not None:
                parse_choice(name, value, choices)
        for name in ("column", "count_column"):
            value = getattr(self, name)
            is_integer = isinstance(value, Integral) and not isinstance(value, bool)
            if not (isinstance(value, str | None) or (is_integer and 0 < value <= _MAX_COLUMN)):
                raise InputError(
                    f"{name} must be a name or a number from 1, not {format_value(value)}."
                )
        for name in ("sheet", "encoding"):
            if not isinstance(value := getattr(self, name), str | None):
                raise InputError(f"{name} must be a string, not {format_value(value)}.")

    @property
    def selects_columns(self) -> bool:
        return bool(self.column or self.count_column)


class ReadRequest(NamedTuple):
    """The arguments of a format's reader: the instance's name, and the user's arguments."""

    name: str
    threshold: ExactNumber | None
    options: ReadOptions

    def with_title(self, title: object) -> ReadRequest:
        return self._replace(name=f"{self.name}:{title}")


class ReadNotes:
    """Collects a reader's assumptions, and counts the skipped rows by reason."""

    def __init__(self) -> None:
        self._messages: list[str] = []
        self._skip_counts = Counter[str]()
        self._first_row_numbers: dict[str, int] = {}

    def add_message(self, message: str) -> None:
        self._messages.append(message)

    def add_skipped(self, reason: str, row_number: int, row_count: int = 1) -> None:
        self._skip_counts[reason] += row_count
        first_row_number = self._first_row_numbers.get(reason, row_number)
        self._first_row_numbers[reason] = min(row_number, first_row_number)

    def format_messages(self) -> tuple[str, ...]:
        skip_messages = (
            f"skipped {format_count(count, reason)}, from row {self._first_row_numbers[reason]}"
            for reason, count in self._skip_counts.items()
        )
        return (*self._messages, *skip_messages)
