"""Format numbers, lists and tables as text. Users' text is escaped for the output format."""

import csv
import hashlib
import io
import itertools
import math
import re
import sys
import textwrap
from collections.abc import Callable, Collection, Iterable, Sequence
from fractions import Fraction
from typing import Any

lazy from rich.cells import cell_len

_CONTROL_CHARACTER = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_MARKDOWN_SYNTAX = re.compile(r"[\\`*\[\]<>|$~&]|(?<![^\W_])_|_(?![^\W_])")
_TO_ASCII = {"≥": ">=", "≤": "<=", "×": "x", "−": "-", "ε": "eps", "Φ": "Phi", "█": "#", "▒": "="}


def compute_short_hash(content: bytes | str) -> str:
    """Return the first 16 hex digits of the SHA-256 of `content`. Files store such hashes."""
    data = content.encode() if isinstance(content, str) else content
    return hashlib.sha256(data).hexdigest()[:16]


def compute_log10(value: int | Fraction) -> float:
    """Return the logarithm of a `value` that may overflow a float."""
    return math.log10(value.numerator) - math.log10(value.denominator)


def format_compact_number(value: int | Fraction) -> str:
    """Format a number of any magnitude in a few characters.

    >>> [format_compact_number(x) for x in (1536010, Fraction(9, 19), 24 * 10**400)]
    ['1,536,010', '0.47', '2.4e401']
    """
    magnitude = abs(Fraction(value))
    if magnitude < 100:
        return f"{float(value):.2f}".rstrip("0").rstrip(".")
    if magnitude < 10**10:
        return f"{round(value):,}"
    exponent = math.floor(compute_log10(magnitude) + 0.002)  # so that 9.99 becomes 1.0, not 10.0
    return f"{float(Fraction(value, 10**exponent)):.1f}e{exponent}"


def format_ratio(value: Fraction, rounding: Callable[[Fraction], int] = math.floor) -> str:
    """Format `value` as "25/36 (0.6944)", or as a rounded decimal if its denominator is large."""
    if value.denominator < 10**4:
        return f"{value} ({math.floor(value * 10**4) / 10**4:.4f})"
    return f"{rounding(value * 10**4) / 10**4:.4f}"


def format_rounded_up(value: Fraction) -> str:
    """Format `value`, rounded up to at most two decimals."""
    return f"{math.ceil(100 * value) / 100:,.2f}".rstrip("0").removesuffix(".")


def format_rounded_down(ratio: float | Fraction) -> str:
    """Format a lower bound with three decimals, so that the printed value is still a bound."""
    return f"{math.floor(ratio * 1000 + 1e-9) / 1000:.3f}"


def format_additive(value: float | Fraction) -> str:
    """Format the additive term of a lower bound. Below 100, it is rounded up to two decimals."""
    if value < 100:
        value = Fraction(math.ceil(100 * value - 1e-9), 100)
    return format_compact_number(Fraction(value))


def format_count(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def join_truncated(texts: Iterable[str], max_count: int) -> str:
    """Join the first `max_count` texts with commas, followed by "..." if there are more."""
    head = list(itertools.islice(texts, max_count + 1))
    return ", ".join([*head[:max_count], "..."] if len(head) > max_count else head)


def format_bullets(texts: Iterable[str]) -> str:
    return "\n".join(
        textwrap.fill(text, 100, initial_indent="- ", subsequent_indent="  ") for text in texts
    )


def escape_control_characters(text: str) -> str:
    """Escape the characters that would move a terminal's cursor or break a line."""
    return _CONTROL_CHARACTER.sub(lambda match: ascii(match[0])[1:-1], text)


def escape_spreadsheet_formula(cell: Any) -> Any:
    """Prefix an apostrophe to text that a spreadsheet would evaluate as a formula."""
    if not isinstance(cell, str):
        return cell
    cell = escape_control_characters(cell)
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def escape_markdown(text: str) -> str:
    return _MARKDOWN_SYNTAX.sub(lambda match: "\\" + match[0], escape_control_characters(text))


def escape_unencodable(text: str) -> str:
    """Replace the characters that stdout cannot encode, such as ≥ in a Windows pipe."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    for symbol, replacement in _TO_ASCII.items():
        if not symbol.encode(encoding, "ignore"):
            text = text.replace(symbol, replacement)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def format_csv(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(map(escape_spreadsheet_formula, row) for row in rows)
    return buffer.getvalue()


def format_markdown_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], right_aligned: Collection[str] = ()
) -> str:
    lines = [list(map(escape_markdown, row)) for row in (header, *rows)]
    lines.insert(1, ["---:" if name in right_aligned else "---" for name in header])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def format_text_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], right_aligned: Collection[str] = ()
) -> str:
    """Format a table with aligned columns. Cells are never truncated or wrapped."""
    lines = [list(map(escape_control_characters, row)) for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * min(width, 40) for width in widths])

    def pad_cell(cell: str, name: str, width: int) -> str:
        padding = " " * (width - cell_len(cell))
        return padding + cell if name in right_aligned else cell + padding

    padded_lines = (map(pad_cell, line, header, widths, strict=True) for line in lines)
    return "".join("  ".join(line).rstrip() + "\n" for line in padded_lines)
