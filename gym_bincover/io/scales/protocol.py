"""The grammar of one line from a scale, for both live streams and saved logs.

A line has status marks, a number, a unit and further marks, with optional timestamps before and
after the reading. docs/packing-line.md lists the formats of each manufacturer.
"""

import enum
import re
from collections.abc import Iterable
from typing import NamedTuple

from ..cells import TO_HALF_WIDTH, is_number
from ..keywords import parse_unit

FRAME_START = "\x02"
# A frame ends in CR, LF or CRLF, or in ETX, which may also precede or follow those.
FRAME_END = r"\x03(?:\r\n?|\n)?|(?:\r\n?|\n)\x03?"


class RecordKind(enum.Enum):
    """What a line reports. Each value completes the message "the line is ..."."""

    WEIGHT = "a weight"
    UNSTABLE = "marked as unstable"
    OVERLOAD = "an overload, not a stable reading"
    NO_WEIGHT = "an underload or a status, not a stable reading"
    TARE = "a tare"
    GROSS = "a gross weight, which includes the tare"
    TOTAL = "a total"
    COUNT = "a count"


INVALID_KINDS = (RecordKind.UNSTABLE, RecordKind.OVERLOAD, RecordKind.NO_WEIGHT)
STABLE_MARKS = {"ST", "S S"}
NET_MARKS = {"NT", "N", "NET", "NETTO", "NETO"}
# An indicator without a tare marks every reading `GS`, so such a reading may be an item.
UNTARED_MARK = "GS"
_MARKS_BY_KIND = {
    RecordKind.WEIGHT: {*STABLE_MARKS, *NET_MARKS, UNTARED_MARK},
    RecordKind.UNSTABLE: {"US", "S D", "?"},
    RecordKind.OVERLOAD: {"OL", "S +"},
    RecordKind.NO_WEIGHT: {"S -", "S I"},
    RecordKind.TARE: {"TR", "PT", "T", "T S", "TA A", "TARE", "TARA"},
    RecordKind.GROSS: {"G", "G#", "GROSS", "BRUTTO", "BRUTO", "BRUT"},
    RecordKind.TOTAL: {"TW", "TOTAL"},
    RecordKind.COUNT: {"QT"},
}
KIND_BY_MARK = frozendict({mark: kind for kind, marks in _MARKS_BY_KIND.items() for mark in marks})

# Excludes "?": if both branches of `_MARK` matched it, a run of them would backtrack exponentially.
_WORD_MARK = "|".join(
    re.escape(mark).replace(r"\ ", " +")
    for mark in sorted(KIND_BY_MARK, key=len, reverse=True)
    if mark != "?"
)
# A mark ends at a word boundary, except that another mark may follow "?" directly.
_MARK = re.compile(rf"(?:\?|(?:{_WORD_MARK})(?![A-Z]))", re.IGNORECASE)
_TARE_MARK = re.compile(r"(?<![A-Z])(?:TR|PT|TARE|TARA)(?![A-Z])|^\W*T\s", re.IGNORECASE)
_WEIGHT_LABEL = re.compile(r"(?<![A-Z])(?:WEIGHT|MASS|GEWICHT|POIDS|PESO) *[:=]", re.IGNORECASE)
_MONTH = "(?:JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC)"
_DATE = (
    r"(?:\d{1,4}(?:-\d{1,2}-|/\d{1,2}/|\.\d{1,2}\.)\d{2,4}"
    rf"|\d{{1,2}}-{_MONTH}-\d{{2,4}}|{_MONTH} +\d{{1,2}}(?= +\d{{1,2}}:))"
)
# Milliseconds after a comma are matched lazily, since in 08:00:01,124 the digits are the weight.
_TIME = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?(?:,\d{3}(?= ))??)?(?:Z|[-+]\d\d:?\d\d| ?[AP]M)?"
_TIMESTAMP = rf"\[?(?:{_DATE}(?:T{_TIME}|Z)?|{_TIME})\]?:?"
_ANY_TIMESTAMP = re.compile(_TIMESTAMP, re.IGNORECASE)
_SEPARATOR = r"[\s,;|]"
_LINE = re.compile(
    rf"(?:{_TIMESTAMP}{_SEPARATOR}+)*"
    rf"(?P<prefix>(?:{_MARK.pattern}[\s,;|:]*(?:{_TIMESTAMP}{_SEPARATOR}+)*)*)"
    r"(?:(?P<sign>[-+\u2212]?)(?P<padding>\s*)(?P<number>[\d.,][^a-z?]*?(?:e[-+]?\d+)?)"
    rf"(?:{_SEPARATOR}*+(?P<unit>[a-z]++))?"
    rf"(?P<suffix>(?:{_SEPARATOR}*+{_MARK.pattern}|{_SEPARATOR}++{_TIMESTAMP})*)"
    rf"{_SEPARATOR}*+)?",
    re.IGNORECASE,
)
# A quote ends a cell, so it becomes a tab, which no number contains.
_NORMALIZATION = TO_HALF_WIDTH | {ord('"'): ord("\t")}
_MAX_LINE_LENGTH = 200


class ScaleRecord(NamedTuple):
    """One parsed line from a scale."""

    kind: RecordKind
    number: str  # with its sign, or "" if the line has no number
    unit: str  # "" if the line has no unit
    marks: frozenset[str]
    is_stable: bool  # stated by a mark or by the manufacturer's format

    @property
    def is_net(self) -> bool:
        return bool(self.marks & NET_MARKS)

    @property
    def is_gross(self) -> bool:
        return bool(self.marks & _MARKS_BY_KIND[RecordKind.GROSS])

    @property
    def is_tare(self) -> bool:
        return bool(self.marks & _MARKS_BY_KIND[RecordKind.TARE])


def parse_record(line: str, gross_is_weight: bool = False) -> ScaleRecord | None:
    """Parse `line`. Return None unless the whole line matches the grammar unambiguously."""
    if len(line) > _MAX_LINE_LENGTH or line.count('"') % 2:
        return None
    text = line if line.isascii() and '"' not in line else line.translate(_NORMALIZATION)
    match = _LINE.fullmatch(text.strip(f"\ufeff{FRAME_START} \t").strip())
    if match is None:
        return None
    suffix, timestamp_count = _ANY_TIMESTAMP.subn(" ", match["suffix"] or "")
    marks = find_marks(f"{_ANY_TIMESTAMP.sub(' ', match['prefix'])},{suffix}")
    kind = classify_marks(marks - _MARKS_BY_KIND[RecordKind.GROSS] if gross_is_weight else marks)
    if kind is RecordKind.OVERLOAD and match["sign"] not in (None, "", "+"):
        kind = RecordKind.NO_WEIGHT  # an underload
    if match["number"] is None:
        return ScaleRecord(kind, "", "", marks, False) if kind in INVALID_KINDS else None
    number = match["sign"] + match["number"].strip()
    unit = parse_unit(match["unit"] or "")
    # Directly after a number, T means tare, not tonne.
    if not is_number(number) or match["unit"] == "T" or (match["unit"] and not unit):
        return None
    if "," in number and marks == {"ST"} and not match["sign"]:
        return None  # in ST,7,98 the comma may separate an id from a weight
    has_trailing_cells = timestamp_count or text.rstrip().endswith(",")
    if has_trailing_cells and _may_span_cells(number, text[text.rindex(match["number"]) :]):
        return None
    if marks & {"N", "T", "G"} and not (match["sign"] or unit):
        return None  # a letter beside a bare number may be a grade
    # Sartorius pads the number after its sign, and omits the unit until the reading is stable.
    is_sartorius = bool(match["sign"] and match["padding"]) and not marks & STABLE_MARKS
    if is_sartorius and not unit and kind is RecordKind.WEIGHT:
        kind = RecordKind.UNSTABLE
    is_stable = is_sartorius or bool(marks & {*STABLE_MARKS, "N", "G"})
    return ScaleRecord(kind, number, unit, marks, is_stable and kind is RecordKind.WEIGHT)


def _may_span_cells(number: str, remainder: str) -> bool:
    """Return whether a separator in `number` recurs in `remainder`, the line from `number` on.

    In `7,98,08:00` and `7 124 g 08:00` the first cell may be an id.
    """
    return any(
        separator in number and remainder.count(separator) > number.count(separator)
        for separator in ", "
    )


def remove_weight_label(line: str) -> str:
    """Remove a label such as `Weight:`. Not for logs, where such a line may be a setting."""
    return _WEIGHT_LABEL.sub(" ", line)


def has_tare_mark(line: str) -> bool:
    """Return whether a line that `parse_record` rejects still reports a tare."""
    return bool(_TARE_MARK.search(line))


def find_marks(text: str) -> frozenset[str]:
    return frozenset(" ".join(mark.upper().split()) for mark in _MARK.findall(text))


def classify_marks(marks: Iterable[str]) -> RecordKind:
    """Return the kind of a line with `marks`. Every other kind takes precedence over WEIGHT."""
    kinds = {KIND_BY_MARK[mark] for mark in marks} - {RecordKind.WEIGHT}
    return next((kind for kind in RecordKind if kind in kinds), RecordKind.WEIGHT)


class GrossNetDetector:
    """Detects a scale that reports each load twice: gross, and net of a tare that it also sends.

    Args:
        match_zero_tare: Whether equal gross and net readings also count as one load.

    Attributes:
        tare: The last tare that the scale sent.
        has_detected_pair: Whether any load was reported twice.
    """

    def __init__(self, match_zero_tare: bool = False) -> None:
        self.tare = 0.0
        self.has_detected_pair = False
        self._match_zero_tare = match_zero_tare
        self._previous: tuple[bool, float] | None = None  # is_net, and the value

    def add_record(self, record: ScaleRecord, value: float) -> bool:
        """Add `record`, and return whether it forms a gross/net pair with the previous weight."""
        if record.kind is RecordKind.TARE:
            self.tare = value
        if record.kind not in (RecordKind.WEIGHT, RecordKind.GROSS):
            return False
        previous, self._previous = self._previous, (record.is_net, value)
        is_enabled = self.tare or self._match_zero_tare
        if not is_enabled or previous is None or previous[0] == record.is_net:
            return False
        gross, net = (previous[1], value) if record.is_net else (value, previous[1])
        is_pair = abs(gross - self.tare - net) < 1e-9 * gross
        if is_pair:
            self.has_detected_pair = True
            self._previous = None
        return is_pair
