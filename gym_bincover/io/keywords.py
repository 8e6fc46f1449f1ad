"""Recognize the keywords of a table: column names, units, and the labels of summary rows."""

import re
import unicodedata

_UNIT_SPELLINGS = frozendict(
    g=("gr", "gram", "grams", "gramm", "grammes"),
    kg=("kgs", "kilogram", "kilograms", "kilogramm"),
    lb=("lbs", "pounds"),
    oz=("ounces",),
)
_UNIT_BY_SPELLING = {word: unit for unit, words in _UNIT_SPELLINGS.items() for word in words}
MASS_UNITS = {*_UNIT_SPELLINGS, *_UNIT_BY_SPELLING, "mg", "t", "ct"}
_UNITS = MASS_UNITS | {"ml", "cl", "l", "mm", "cm", "m"}
_UNIT_IN_TEXT = re.compile(r"(?:\b(?:in |units?\W+|einheit\W+)|[(\[])([a-z]+)\b", re.IGNORECASE)
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "null", "none", "nil", "\\n"}
_MISSING |= {"-", "--", "---", "–", "—"}

_CAMEL_CASE_BOUNDARY = re.compile(r"(?<=[a-z])(?=[A-Z])")
_SIZE_NAME = re.compile(
    r"((item|net|gross) )?(sizes?|weights?|mass|items?|values?|lengths?|gewicht|poids|peso)( \S+)?"
    r"|(net|netto|gross|brutto|readings?)( \S{1,2})?"
)
_COUNT_NAME = re.compile(r"counts?|qty|quantit(y|ies)|demands?|anzahl|number of items")
_THRESHOLD_NAME = re.compile(r"(.* )?(capacit(y|ies)|thresholds?|bin sizes?)( .*)?")
_ITEM_COUNT_NAME = re.compile(
    r"(.* )?(number|num|no|n)( of)? (items|objects|pieces|weights|sizes)|item count|count|n"
)
_FREQUENCY_NAME = re.compile(r"freq\w*|prob\w*|shares?|fractions?|percent\w*|predict\w*|p")
_METADATA_NAME = re.compile(
    r"(.* )?(id|no|nr|num|number|index|idx|serial|seq|sequence|row|date|time|timestamp|datum|year"
    r"|month|day|batch|lot|line|lane|gate|station|machine|channel|shift|sku|code|barcode|notes?"
    r"|comments?)|unnamed \d+"
)
_TOTAL = r"((grand |sub-? ?)?totals?|sum|summe|gesamt\w*|totale|totaal|suma)"
starts_with_total = re.compile(rf"{_TOTAL}\b.*", re.IGNORECASE).fullmatch
is_total = re.compile(rf"{_TOTAL}\W*", re.IGNORECASE).fullmatch
# The name of the first matching group is the statistic.
_STATISTIC = re.compile(
    r"((?P<mean>average|avg|mean|mittelwert|durchschnitt|moyenne)|(?P<median>median)"
    r"|(?P<min>min|minimum)|(?P<max>max|maximum)|(?P<count>count|n|anzahl)|(?P<range>range)"
    r"|(?P<deviation>sd|std|st(d\.? ?|\. ?)?dev|standard deviation|standardabweichung)"
    r"|(?P<variance>var|variance))\b(?P<subject> \w+)?\W*(\(.*\)\W*)?",
    re.IGNORECASE,
)
_AMBIGUOUS_STATISTIC = re.compile(r"(min|max|n|count|anzahl|range|sd|var)\b", re.IGNORECASE)
_NUMBER_OR_ID = re.compile(r"\W*[A-Za-z]{0,4}[-_]?\d[\d\WT]*( ?[A-Za-z]{1,2})?")


def normalize_name(name: str) -> str:
    """Normalize the case, the whitespace and the Unicode form of `name`."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def simplify_name(name: str) -> str:
    """Return `name` as lower-case words, without punctuation or a unit in brackets."""
    normalized = normalize_name(_CAMEL_CASE_BOUNDARY.sub(" ", name))
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"[(\[].*", "", normalized)))


def may_be_size_name(name: str) -> bool:
    return bool(_SIZE_NAME.fullmatch(simplify_name(name)))


def is_size_name(name: str) -> bool:
    """Return whether `name` unambiguously denotes sizes. A column "item" may contain ids."""
    return may_be_size_name(name) and not simplify_name(name).startswith(("item", "value"))


def may_be_count_name(name: str) -> bool:
    """Return whether `name`, such as "number", may denote either counts or row numbers."""
    return name == "#" or simplify_name(name) in ("no", "nr", "num", "number")


def is_count_name(name: str) -> bool:
    return bool(_COUNT_NAME.fullmatch(simplify_name(name)))


def is_threshold_name(name: str) -> bool:
    return bool(_THRESHOLD_NAME.fullmatch(simplify_name(name)))


def is_item_count_name(name: str) -> bool:
    return bool(_ITEM_COUNT_NAME.fullmatch(simplify_name(name)))


def is_frequency_name(name: str) -> bool:
    return is_count_name(name) or bool(_FREQUENCY_NAME.fullmatch(simplify_name(name)))


def is_metadata_name(name: str) -> bool:
    """Return whether `name` denotes values that are never sizes, such as ids or dates."""
    return name == "#" or bool(_METADATA_NAME.fullmatch(simplify_name(name)))


def is_unit(cell: str) -> bool:
    """Return whether `cell` is a unit. A single capital letter is more likely a grade."""
    word = cell.strip("()[]")
    return (word if len(word) == 1 else word.lower()) in _UNITS


def parse_unit(word: str) -> str:
    """Return the standard symbol of the unit `word`, or "" if it is not a unit."""
    word = word.lower()
    return _UNIT_BY_SPELLING.get(word, word) if word in _UNITS else ""


def extract_unit_from_name(name: str) -> str:
    """Return the unit that ends a column name, as in "Net (kg)", "weight_g" or "weightKg"."""
    words = re.findall(r"[^\W\d_]+", _CAMEL_CASE_BOUNDARY.sub(" ", name))
    return parse_unit(words[-1]) if words and is_unit(words[-1]) else ""


def extract_unit_from_text(text: str) -> str:
    """Return the unique unit of mass that `text` states, as in "in kg" or "Unit: kg", or ""."""
    units = {parse_unit(word) for word in _UNIT_IN_TEXT.findall(text) if is_unit(word)}
    units &= {*_UNIT_SPELLINGS, "mg"}
    return units.pop() if len(units) == 1 else ""


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def is_number_or_id(cell: str) -> bool:
    """Return whether `cell` is a number, a time, a date or an id such as A17."""
    return bool(_NUMBER_OR_ID.fullmatch(cell))


def parse_statistic(label: str) -> str | None:
    """Return the statistic that `label` denotes, such as "mean" for "Average", or None."""
    match = _STATISTIC.fullmatch(label)
    if match is None:
        return None
    if may_be_proper_name(label) and match["subject"] and not may_be_size_name(match["subject"]):
        return None
    return next(statistic for statistic, word in match.groupdict().items() if word)


def may_be_proper_name(label: str) -> bool:
    """Return whether a statistic's `label`, such as "Max", may also name a person or a product."""
    return bool(_AMBIGUOUS_STATISTIC.match(label))
