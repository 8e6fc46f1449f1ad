"""Matplotlib helpers that all plots share: the style, the layout, labels and an atomic save."""

import contextlib
import io
import itertools
import math
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Bbox

from gym_bincover.errors import InputError, LimitError
from gym_bincover.utils import atomic
from gym_bincover.utils.formatting import escape_control_characters

COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
MARKERS = "osD^vP*X"
_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_MAX_PANELS = 120
_MAX_LABEL_LENGTH, _MAX_TITLE_LENGTH = 60, 160  # in characters
_TITLE_SIZE = 9  # in points
_DIRECTIONS = ((1, 0.6), (-1, -0.6), (1, -0.6), (-1, 0.6), (0, 1), (0, -1), (1.2, 0), (-1.2, 0))
_LABEL_DISTANCES, _MARKER_RADIUS = (11, 17), 3.5  # in points
_STYLE = {
    "text.parse_math": False,  # a user's label may contain dollar signs
    "text.usetex": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "figure.constrained_layout.wspace": 0.06,
}


class NotebookFigure(Figure):
    """A figure that a notebook can display without pyplot."""

    def _repr_png_(self) -> bytes:
        return render_figure(self, "png")


@contextlib.contextmanager
def _use_style() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


@contextlib.contextmanager
def open_figure(path: Path | None, width: float, height: float) -> Iterator[Figure]:
    """Yield a figure, and then save it to `path` unless that is None. No window opens."""
    if path is not None:
        check_plot_path(path)
    with _use_style():
        figure = NotebookFigure(figsize=(width, height), dpi=130, layout="constrained")
        yield figure
        if path is not None:
            with atomic.open_for_writing(path) as file:
                figure.savefig(file, format=path.suffix[1:].lower())


def render_figure(figure: Figure, format: str) -> bytes:
    with _use_style():
        figure.savefig(buffer := io.BytesIO(), format=format)
    return buffer.getvalue()


def check_plot_path(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(
            f"cannot draw {path}: the suffix must be one of {', '.join(_SUFFIXES)}, not "
            f"{path.suffix!r}."
        )
    atomic.check_destination(path)


def format_label(text: str) -> str:
    text = _elide(escape_control_characters(text), _MAX_LABEL_LENGTH)
    return f" {text}" if text.startswith("_") else text  # a legend omits labels that start with _


def compute_grid_shape(n_panels: int) -> tuple[int, int]:
    """Return the numbers of rows and columns for `n_panels` subplots."""
    if not n_panels:
        raise InputError("there is no result to plot.")
    if n_panels > _MAX_PANELS:
        raise LimitError(
            f"a plot has at most {_MAX_PANELS} panels, not {n_panels}. Plot the CSV output instead."
        )
    n_columns = 1 if n_panels == 1 else 2 if n_panels in (2, 4) else 3
    return math.ceil(n_panels / n_columns), n_columns


def add_legend(figure: Figure, ncols: int) -> None:
    """Add one legend below the panels, with each distinct entry once."""
    handles = {
        text: handle
        for axes in figure.axes
        for handle, text in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=ncols)


def _elide(text: str, max_length: int) -> str:
    """Replace the middle of a `text` that is longer than `max_length` with an ellipsis."""
    head = max_length // 3
    return text if len(text) <= max_length else f"{text[:head]}…{text[head + 1 - max_length :]}"


def measure_text(text: str) -> float:
    """Return the width of a title or a label, in inches."""
    with _use_style():
        font = FontProperties(size=_TITLE_SIZE)
        text = _elide(escape_control_characters(text), _MAX_TITLE_LENGTH)
        return float(text_to_path.get_text_width_height_descent(text, font, False)[0]) * 1.03 / 72


def set_title(axes: Axes, text: str, max_width: float) -> None:
    """Set a title of one line. Its middle is elided if it is wider than `max_width` inches."""
    text = escape_control_characters(text)
    length = min(len(text), _MAX_TITLE_LENGTH)
    while length > 3 and measure_text(_elide(text, length)) > max_width + 1e-6:
        length -= 1
    axes.set_title(_elide(text, length), fontsize=_TITLE_SIZE, loc="left")


def annotate_points(figure: Figure, labels: Iterable[tuple[Axes, str, float, float, str]]) -> None:
    """Label each `(axes, text, x, y, color)` without overlapping a marker or another label.

    A position that no line crosses is preferred, and a label with no free position is omitted.
    Call this last, since it freezes the figure's layout.
    """
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    radius = _MARKER_RADIUS * figure.dpi / 72
    occupied = [
        Bbox([center - radius, center + radius])
        for axes in figure.axes
        for line in axes.lines
        if line.get_marker() != "None"
        for center in axes.transData.transform(np.reshape(line.get_xydata(), (-1, 2)))
    ]
    for axes, text, x, y, color in labels:
        label = axes.annotate(text, (x, y), (0, 0), textcoords="offset points", color=color)
        label.set(horizontalalignment="center", verticalalignment="center", fontsize=8)
        paths = [line.get_path().transformed(axes.transData) for line in axes.lines]
        candidates = itertools.product((paths, []), _LABEL_DISTANCES, _DIRECTIONS)
        for obstacles, distance, (dx, dy) in candidates:
            label.xyann = (distance * dx, distance * dy)
            box = label.get_window_extent()
            is_free = axes.bbox.count_contains(box.corners()) == 4 and not box.count_overlaps(
                occupied
            )
            if is_free and not any(path.intersects_bbox(box, filled=False) for path in obstacles):
                occupied.append(box)
                break
        else:
            label.remove()
