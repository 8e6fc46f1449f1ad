"""Format a booktabs table. Every cell is plain text, which is escaped here."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence

from .formatting import escape_control_characters, escape_unencodable

_MIN_TEXT_WIDTH = 50  # in characters
_GREEK_LETTERS = dict(
    zip(
        "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ",
        r"""\alpha \beta \gamma \delta \varepsilon \zeta \eta \theta \iota \kappa \lambda \mu \nu
        \xi \pi \rho \sigma \tau \upsilon \varphi \chi \psi \omega \Gamma \Delta \Theta \Lambda \Xi
        \Pi \Sigma \Phi \Psi \Omega""".split(),  # noqa: SIM905
        strict=True,
    )
)
_MATH_SYMBOLS = _GREEK_LETTERS | {"≥": r"\geq", "≤": r"\leq", "×": r"\times", "±": r"\pm", "−": "-"}
_MATH_SYMBOLS |= {"↑": r"\uparrow", "↓": r"\downarrow"}
_REPLACEMENTS = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    **{character: f"${command}$" for character, command in _MATH_SYMBOLS.items()},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",  # the default font encoding has no straight quote
}
# The non-ASCII characters that pdfLaTeX typesets in its default font encoding.
_SUPPORTED_CHARACTERS = frozenset(
    "ÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜÝßàáâãäåæçèéêëìíîïñòóôõöøùúûüýÿ"
    "ĂăĆćČčĎďĚěĞğİıŁłŃńŇňŐőŒœŘřŚśŞşŠšŤťŮůŰűŹźŻżŽž–—‘’“”…°µ²³½£€"
)
_LIGATURE = re.compile(r"([-',])(?=\1)")


def escape_latex(text: str) -> str:
    r"""Return LaTeX that typesets `text` literally.

    >>> print(escape_latex("50% of a_b, ε ≥ 0"))
    50\% of a\_b, $\varepsilon$ $\geq$ 0
    """
    text = unicodedata.normalize("NFC", escape_control_characters(text))
    return _LIGATURE.sub(r"\1{}", "".join(map(_escape_character, text)))


def _escape_character(character: str) -> str:
    if character in _REPLACEMENTS:
        return _REPLACEMENTS[character]
    if character.isascii():
        return character
    code_point = f"{{[U+{ord(character):04X}]}}"
    if escape_unencodable(character) != character:
        return code_point
    if character in _SUPPORTED_CHARACTERS:
        return character
    # pdfLaTeX would stop at this character. Only XeLaTeX and LuaLaTeX define \Umathchar.
    return rf"\ifdefined\Umathchar {character}\else{code_point}\fi{{}}"


def format_latex_table(
    header: Sequence[str],
    rows: Sequence[Sequence[str] | str],
    footnotes: Iterable[str] = (),
    comments: Iterable[str] = (),
) -> str:
    """Return a `tabular`, whose first column is left-aligned and whose others are right-aligned.

    Args:
        header: The names of the columns. A name may have several lines.
        rows: Lists of cells. A string is a heading that spans all columns, below a rule.
        footnotes: Paragraphs in small type below the table.
        comments: Paragraphs for the author, which are not typeset.
    """
    names = [name.split("\n") for name in header]
    n_lines = max(map(len, names))
    header_rows = list(zip(*([""] * (n_lines - len(name)) + name for name in names), strict=True))
    cell_rows = [*header_rows, *(row for row in rows if not isinstance(row, str))]
    table_width = sum(max(map(len, column)) + 2 for column in zip(*cell_rows, strict=True))

    def format_spanning_rows(text: str, font: str) -> list[str]:
        wrapped = textwrap.wrap(escape_control_characters(text), max(table_width, _MIN_TEXT_WIDTH))
        prefix = rf"\multicolumn{{{len(header)}}}{{l}}"
        return [rf"{prefix}{{{font} {escape_latex(line)}}} \\" for line in wrapped]

    lines = [
        r"% Requires \usepackage{booktabs}.",
        rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}",
        r"\toprule",
        *map(_format_row, header_rows),
    ]
    for index, row in enumerate(rows):
        if isinstance(row, str):
            lines += [r"\midrule", *format_spanning_rows(row, r"\small\itshape")]
        else:
            lines += [*[r"\midrule"] * (index == 0), _format_row(row)]
    lines.append(r"\bottomrule")
    for footnote in footnotes:
        lines += format_spanning_rows(footnote, r"\footnotesize")
    lines.append(r"\end{tabular}")
    lines += (f"% {escape_latex(comment)}" for comment in comments)
    return "\n".join(lines) + "\n"


def _format_row(cells: Sequence[str]) -> str:
    line = " & ".join(map(escape_latex, cells))
    # The rule or the line break before a row would read "[" or "*" as its own argument.
    return rf"{'{}' * line.lstrip().startswith(('[', '*'))}{line} \\"
