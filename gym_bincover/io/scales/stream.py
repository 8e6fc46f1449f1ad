"""Convert a scale's live stream of lines into items, and detect unsafe scale configurations."""

import contextlib
import copy
import enum
import re
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from gym_bincover.errors import InputError, format_value
from gym_bincover.utils.parsing import ExactNumber, format_rational

from ..cells import CellColumn
from . import protocol
from .protocol import RecordKind, ScaleRecord

# The default `max_weight`, as a multiple of `max_size`. A number with a space or a thousands
# separator may be two numbers, so this limit applies to it even when `max_weight` is higher.
_MAX_WEIGHT_FACTOR = 3
# A reading below `min_size` divided by one of these is an empty pan. An unmarked number may come
# from a program that sends only items, so it must be much closer to zero.
_EMPTY_PAN_DIVISOR, _UNMARKED_EMPTY_PAN_DIVISOR = 4, 20
# Consecutive readings that differ by at most 1/200 may be one load whose last digit fluctuates.
_JITTER_DIVISOR = 200
# The number of equal readings that stops the line, before and after the first empty pan.
_REPEAT_LIMIT, _REPEAT_LIMIT_AFTER_EMPTY_PAN = 3, 2
# The number of equal readings at which a continuous scale without status marks is stable.
_STABLE_READING_COUNT = 3
_GROSS_HINT = "If the scale has no tare, pass --gross"


class UnsafeScaleError(InputError):
    """The scale's configuration would produce underweight packs, so the line must stop.

    Attributes:
        first_invalid_line: If not None, the items from this line number on were yielded in error.
    """

    def __init__(self, message: str, first_invalid_line: int | None = None) -> None:
        super().__init__(message)
        self.first_invalid_line = first_invalid_line


class ScaleOptions(NamedTuple):
    """The problem's size range, and the flags of `bincover place` that describe the scale."""

    min_size: ExactNumber
    max_size: ExactNumber
    max_weight: ExactNumber | None = None
    decimal: str | None = None
    gross: bool = False  # the scale has no tare
    allow_repeats: bool = False


class ScaleItem(NamedTuple):
    """A reading that requires one line of output. `weight` is None if the reading is invalid."""

    line_number: int
    weight: ExactNumber | None


def iter_with_lookahead(
    items: Iterable[ScaleItem], lookahead: int, queue: deque[ScaleItem]
) -> Iterator[tuple[ScaleItem, list[ExactNumber]]]:
    """Yield each item with the valid weights of the next `lookahead` items, buffered in `queue`."""

    def pop_item() -> tuple[ScaleItem, list[ExactNumber]]:
        return queue.popleft(), [item.weight for item in queue if item.weight is not None]

    for item in items:
        queue.append(item)
        if len(queue) > lookahead:
            yield pop_item()
    while queue:
        yield pop_item()


class _RepeatDetector:
    """IntArray equal readings in a run: nearly equal stable readings with no empty pan between.

    Attributes:
        first_repeat_line: The line number of the run's second reading, or None before it.
    """

    def __init__(self) -> None:
        self.first_repeat_line: int | None = None
        self._has_seen_empty_pan = False
        self._previous_weight: ExactNumber = 0
        self._counts = Counter[ExactNumber]()

    def add_empty_pan(self) -> None:
        self._has_seen_empty_pan = True
        self._previous_weight = 0

    def add_weight(self, weight: ExactNumber, is_marked: bool, line_number: int) -> bool:
        """Add a stable reading, and return whether it shows that the scale repeats a load."""
        previous = self._previous_weight
        if _JITTER_DIVISOR * (max(weight, previous) - min(weight, previous)) > weight:
            self._counts.clear()
            self.first_repeat_line = None
        elif self.first_repeat_line is None:
            self.first_repeat_line = line_number
        self._previous_weight = weight
        if not (is_marked or self._has_seen_empty_pan):
            return False
        self._counts[weight] += 1
        limit = _REPEAT_LIMIT_AFTER_EMPTY_PAN if self._has_seen_empty_pan else _REPEAT_LIMIT
        return self._counts[weight] >= limit


class _Measurement(NamedTuple):
    record: ScaleRecord
    value: ExactNumber | None  # may be zero or negative


class ScaleReader:
    """Reads a scale that sends one line for each item.

    Args:
        options: The size range and the flags.
        unit: The expected unit. If it is "", the first item that has a unit sets it.
        on_message: Called with each error or warning for the user.
        has_tare: Whether the scale had a tare before a restart.
        on_tare: Called with whether the scale has a tare, after each line that shows it.
    """

    def __init__(
        self,
        options: ScaleOptions,
        unit: str,
        on_message: Callable[[str], object],
        has_tare: bool,
        on_tare: Callable[[bool], object],
    ) -> None:
        self.unit = unit
        self.valid_count = self.error_count = 0
        self._options = options
        self._on_message = on_message
        self._has_tare = has_tare
        self._on_tare = on_tare
        self._line = ""
        self._line_number = 0
        self._has_seen_gross = self._has_seen_unit = False
        self._gross_net_detector = protocol.GrossNetDetector(not options.allow_repeats)
        self._repeat_detector = _RepeatDetector()
        self._last_net_value: ExactNumber | None = None
        # The last weight and its line number, if it was accepted as an item and is not net.
        self._gross_item: tuple[_Measurement, int] | None = None

    def read_items(self, lines: Iterable[bytes]) -> Iterator[ScaleItem]:
        """Yield an item for each line. Raise UnsafeScaleError if the line must stop."""
        for line in lines:
            weight = None
            try:
                measurement = self._parse_line(line)
                self._check_repeats(measurement)
                weight = self._accept_item(measurement)
                self.valid_count += 1
            except UnsafeScaleError:
                raise
            except InputError as error:
                self._report_error(error)
            yield ScaleItem(self._line_number, weight)

    def count_items(self, lines: Iterable[bytes]) -> int:
        """Return how many items `lines` would yield, without calling any callback."""
        return sum(1 for _ in lines)

    def check_has_valid_reading(self) -> None:
        """Raise InputError if the scale has sent lines, and none of them could be an item."""
        if (self.error_count or self._has_seen_gross) and not self.valid_count:
            hint = f" {_GROSS_HINT}." if self._has_seen_gross else ""
            raise InputError(f"no line could be read as a weight.{hint}")

    def _report_error(self, error: InputError | str) -> None:
        self.error_count += 1
        self._on_message(f"Error: {error}")

    def _format_error(self, cause: str) -> str:
        return f"line {self._line_number}: {format_value(self._line.strip())} {cause}."

    def _make_error(self, cause: str) -> InputError:
        return InputError(self._format_error(cause))

    def _parse_line(self, line: bytes) -> _Measurement:
        """Advance to `line`. Raise InputError unless it parses and is in the expected unit."""
        self._line = line.decode(errors="replace")
        self._line_number += 1
        text = protocol.remove_weight_label(self._line)
        record = protocol.parse_record(text, self._options.gross)
        self._track_tare(record)
        if record is None:
            raise self._make_error("is not a reading in a supported format")
        self._has_seen_gross |= record.is_gross and not self._options.gross
        if record.unit and self.unit and record.unit != self.unit:
            self._has_seen_unit = True
            raise self._make_error(f"is not in {self.unit}, the expected unit")
        if record.kind is RecordKind.WEIGHT and self._has_seen_unit and not record.unit:
            record = record._replace(kind=RecordKind.UNSTABLE, is_stable=False)
        self._has_seen_unit |= bool(record.unit)
        value = self._parse_number(record.number) if record.number else None
        return self._check_gross(_Measurement(record, value))

    def _parse_number(self, number: str) -> ExactNumber:
        if _is_zero(number):
            return 0
        column = CellColumn("line {}", [(self._line_number, number.lstrip("+-\u2212"))])
        (value,) = column.parse_rows("size", self._options.decimal, None, self._may_be_thousands)
        return -value if number[0] in "-\u2212" else value

    def _may_be_thousands(self, value: float) -> bool:
        min_size, max_size = self._options.min_size, self._options.max_size
        return self._is_near_zero(value) and min_size / 2 <= 1000 * value <= 2 * max_size

    def _track_tare(self, record: ScaleRecord | None) -> None:
        """Update `_has_tare`, even from a line that is otherwise invalid."""
        if not (record.is_tare or record.is_net if record else protocol.has_tare_mark(self._line)):
            return
        if self._options.gross:
            self._set_tare(True)
            cause = (
                "shows that the scale has a tare, so its gross weights would produce underweight "
                "packs. Configure the scale to send net weights, and omit --gross"
            )
            raise UnsafeScaleError(self._format_error(cause))
        is_cleared = record and record.kind is RecordKind.TARE and _is_zero(record.number)
        self._set_tare(not is_cleared)

    def _set_tare(self, has_tare: bool) -> None:
        self._has_tare = has_tare
        self._on_tare(has_tare)

    def _check_gross(self, measurement: _Measurement) -> _Measurement:
        """Raise if `measurement` includes a tare. Relabel it as gross if its net weight is sent."""
        record, value = measurement
        detector = self._gross_net_detector
        is_same_load = detector.add_record(record, float(value or 0))
        if record.kind not in (RecordKind.WEIGHT, RecordKind.GROSS):
            return measurement
        gross_item, self._gross_item = self._gross_item, None
        net_value, self._last_net_value = self._last_net_value, value if record.is_net else None
        if record.is_net:
            if gross_item is not None:
                self._check_net_after_item(value, *gross_item, is_same_load)
            return measurement
        is_untared = protocol.UNTARED_MARK in record.marks
        if is_same_load or (is_untared and detector.has_detected_pair):
            return _Measurement(record._replace(kind=RecordKind.GROSS), value)
        if is_untared and self._has_tare and not self._is_near_zero(value):
            if value != net_value or detector.tare:
                cause = (
                    "is a gross weight, and the scale has a tare, so it would produce underweight "
                    "packs. Configure the scale to send net weights. If the tare has been cleared, "
                    "pass --gross"
                )
                raise UnsafeScaleError(self._format_error(cause))
            self._set_tare(False)  # gross equals net
        return measurement

    def _check_net_after_item(
        self,
        net_value: ExactNumber | None,
        gross: _Measurement,
        gross_line_number: int,
        is_same_load: bool,
    ) -> None:
        """Raise if `net_value` may belong to the load that was just accepted as `gross`."""
        tare = self._gross_net_detector.tare
        if is_same_load and not tare:
            raise self._make_error("is the net weight of the previous item")
        # Without a tare record, any lower net weight may belong to a GS reading.
        may_be_same_load = (
            not tare
            and protocol.UNTARED_MARK in gross.record.marks
            and not self._is_near_zero(net_value)
            and (net_value or 0) < (gross.value or 0)
        )
        if is_same_load or may_be_same_load:
            cause = (
                "shows that the scale has a tare, which the previous item's gross weight may "
                "include. Configure the scale to send only net weights"
            )
            raise UnsafeScaleError(self._format_error(cause), gross_line_number)

    def _is_near_zero(
        self, value: float | ExactNumber | None, divisor: int = _EMPTY_PAN_DIVISOR
    ) -> bool:
        return value is not None and divisor * value < self._options.min_size

    def _is_empty_pan(self, measurement: _Measurement) -> bool:
        record, value = measurement
        divisor = _EMPTY_PAN_DIVISOR if _is_marked(record) else _UNMARKED_EMPTY_PAN_DIVISOR
        has_weight = record.kind in (RecordKind.WEIGHT, RecordKind.UNSTABLE)
        return has_weight and self._is_near_zero(value, divisor)

    def _check_repeats(self, measurement: _Measurement) -> None:
        record, value = measurement
        detector = self._repeat_detector
        if self._options.allow_repeats or value is None:
            return
        if self._is_empty_pan(measurement):
            detector.add_empty_pan()
        elif record.kind is RecordKind.WEIGHT and detector.add_weight(
            value, _is_marked(record), self._line_number
        ):
            cause = (
                "repeats a reading, so one load may be counted as several items. If the scale "
                "sends continuously, pass --continuous. If each line is one item, pass "
                "--allow-repeats"
            )
            raise UnsafeScaleError(self._format_error(cause), detector.first_repeat_line)

    def _accept_item(self, measurement: _Measurement) -> ExactNumber:
        """Return the item's weight. Raise InputError if `measurement` is not a valid item."""
        record, value = measurement
        if record.kind is RecordKind.GROSS and not self._has_tare:
            raise self._make_error(f"is {record.kind.value}. {_GROSS_HINT}")
        if record.kind is RecordKind.UNSTABLE and value and not record.unit:
            raise self._make_error("has no unit, so it is unstable")
        if record.kind is not RecordKind.WEIGHT:
            raise self._make_error(f"is {record.kind.value}")
        if value is None or value <= 0:
            raise self._make_error("is not positive")
        if self._is_empty_pan(measurement):
            min_size = format_rational(self._options.min_size)
            raise self._make_error(f"is an empty pan: the smallest size is {min_size}")
        self._check_max_weight(record.number, value)
        self.unit = self.unit or record.unit
        self._gross_item = None if record.is_net else (measurement, self._line_number)
        return value

    def _check_max_weight(self, number: str, weight: ExactNumber) -> None:
        max_size, max_weight = self._options.max_size, self._options.max_weight
        if max_weight is not None and weight > max_weight:
            raise self._make_error(f"is above --max-weight {format_rational(max_weight)}")
        if weight <= _MAX_WEIGHT_FACTOR * max_size:
            return
        cause = f"is above {_MAX_WEIGHT_FACTOR} times the largest size, {format_rational(max_size)}"
        if not re.fullmatch(r"\+?\d*([.,]\d{0,2}|\.\d*)?([eE][-+]?\d+)?", number):
            raise self._make_error(f"{cause}: it may be two numbers")
        if max_weight is None:
            raise self._make_error(
                f"{cause}: it may have lost its decimal mark, or be in another unit. To accept "
                "it, raise --max-weight"
            )


def _is_zero(number: str) -> bool:
    return not re.search("[1-9]", number)


def _is_marked(record: ScaleRecord) -> bool:
    """Return whether `record` has status marks or the Sartorius layout. A unit is not a mark."""
    return bool(record.marks) or record.is_stable


class _PanState(enum.Enum):
    UNKNOWN = enum.auto()  # not yet seen empty
    EMPTY = enum.auto()
    UNSTABLE = enum.auto()  # loaded, and not yet stable
    YIELDED = enum.auto()  # loaded, and its item has been yielded


class ContinuousScaleReader(ScaleReader):
    """Reads a scale that sends continuously. An item is the first stable weight of each load."""

    _pan_state = _PanState.UNKNOWN
    _has_seen_unstable_mark = False
    _has_warned_of_gross = False
    _last_value: ExactNumber | None = None
    _repeat_count = 0

    def count_items(self, lines: Iterable[bytes]) -> int:
        silent_reader = copy.copy(self)
        vars(silent_reader).update(_on_message=lambda message: None, _on_tare=lambda has_tare: None)
        item_count = 0
        with contextlib.suppress(UnsafeScaleError):
            for _ in silent_reader.read_items(lines):
                item_count += 1
        return item_count

    def read_items(self, lines: Iterable[bytes]) -> Iterator[ScaleItem]:
        """Yield an item for each load. Raise UnsafeScaleError if the line must stop."""
        for line in lines:
            try:
                measurement = self._parse_line(line)
            except UnsafeScaleError:
                raise
            except InputError as error:
                self._repeat_count = 0
                self._report_error(error)
                continue
            record, value = measurement
            self._repeat_count = self._repeat_count + 1 if value == self._last_value else 1
            self._last_value = value
            if record.is_gross and not self._options.gross:
                # If the scale also sends net readings, the gross ones need no warning.
                if not (self.valid_count or self._has_warned_of_gross):
                    self._has_warned_of_gross = True
                    self._on_message(f"Warning: a gross weight is not an item. {_GROSS_HINT}.")
                continue
            self.valid_count += 1
            self._has_seen_unstable_mark |= "?" in record.marks
            if record.kind not in (RecordKind.WEIGHT, RecordKind.UNSTABLE, RecordKind.OVERLOAD):
                continue
            if self._is_near_zero(value) and record.kind is not RecordKind.OVERLOAD:
                yield from self._end_load(_PanState.EMPTY)
            elif self._pan_state in (_PanState.EMPTY, _PanState.UNSTABLE):
                self._pan_state = _PanState.UNSTABLE
                is_stable = (
                    record.is_stable
                    or self._has_seen_unstable_mark
                    or self._repeat_count >= _STABLE_READING_COUNT
                )
                if record.kind is RecordKind.WEIGHT and is_stable:
                    self._pan_state = _PanState.YIELDED
                    yield self._build_item(measurement)
        yield from self._end_load(_PanState.UNKNOWN)

    def _build_item(self, measurement: _Measurement) -> ScaleItem:
        try:
            return ScaleItem(self._line_number, self._accept_item(measurement))
        except InputError as error:
            self._report_error(error)
            return ScaleItem(self._line_number, None)

    def _end_load(self, next_state: _PanState) -> Iterator[ScaleItem]:
        """Enter `next_state`, and yield an invalid item if the load never became stable."""
        previous_state, self._pan_state = self._pan_state, next_state
        if previous_state is _PanState.UNSTABLE:
            self._report_error(f"line {self._line_number}: the last load never became stable.")
            yield ScaleItem(self._line_number, None)
