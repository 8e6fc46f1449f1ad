"""Plot a `Frontier`: consistency against robustness with its bounds, and smoothness."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gym_bincover.core.levels import LevelTable
from gym_bincover.reporting.figures import (
    COLORS,
    MARKERS,
    annotate_points,
    format_label,
    measure_text,
    open_figure,
    set_title,
)
from gym_bincover.solvers.competitive import lower_bounds, upper_bounds
from gym_bincover.solvers.competitive.upper_bounds import verify_upper_bound
from gym_bincover.utils.arrays import FloatArray
from gym_bincover.utils.formatting import escape_control_characters

from .frontier_io import TrialRecord
from .frontier_table import METRICS, Runs

_N_LOWER_BOUND_POINTS = 16
_N_UPPER_BOUND_POINTS = 120
# An upper bound is solved at these fractions of the best proven robustness.
_ROBUSTNESS_FRACTIONS = (Fraction(1, 3), Fraction(3, 4), Fraction(19, 20), Fraction(1))
_MAX_DETAILED_SIZES = 20  # with more sizes, one upper bound is solved and the lower one is a line
_UNREACHABLE_COLOR = "#dcdcdc"
_OUTSIDE_AXES = 1.1
_MAX_ANNOTATION_LENGTH = 16
_MAX_TITLE_WIDTH, _AXIS_MARGIN = 10.0, 0.9  # in inches


def compute_bound_curves(
    table: LevelTable, predictions: Sequence[FloatArray], for_every_prediction: bool
) -> dict[str, Any]:
    """Return the lower bound "floor" and the upper bound "ceiling", as curves.

    A curve is a list of [consistency, robustness] by ascending robustness. The upper bound is the
    minimum over `predictions`. No policy lies to its right, or above its last point.
    """
    proven = lower_bounds.find_robust_rule(table).robustness
    vectors = list(map(lower_bounds.to_exact_frequencies, predictions))
    is_detailed = table.n_sizes <= _MAX_DETAILED_SIZES
    if for_every_prediction or not is_detailed:
        lower = [(Fraction(1), Fraction(0)), (proven, proven)]
    else:
        grid = (proven * i / _N_LOWER_BOUND_POINTS for i in range(_N_LOWER_BOUND_POINTS + 1))
        lower = [
            (lower_bounds.find_consistent_rule(table, vectors[0], y).consistency, y) for y in grid
        ]
    # A tree's proof holds at every robustness, and its bound is linear in the robustness.
    lines = [(Fraction(1), Fraction(0))]
    fractions = _ROBUSTNESS_FRACTIONS if is_detailed else _ROBUSTNESS_FRACTIONS[1:2]
    for vector, fraction in itertools.product(vectors, fractions):
        tree, _ = upper_bounds.compute_consistency_upper_bound(table, vector, proven * fraction)
        if tree.ratio < 1:
            intercept = verify_upper_bound(table, tree.nodes, 0)
            lines.append((intercept, verify_upper_bound(table, tree.nodes, 1) - intercept))
    top = upper_bounds.find_best_upper_bound(table, proven)[0].ratio
    grid = (top * i / _N_UPPER_BOUND_POINTS for i in range(_N_UPPER_BOUND_POINTS + 1))
    upper = [(min(intercept + slope * y for intercept, slope in lines), y) for y in grid]
    return {"floor": np.array(lower, float).tolist(), "ceiling": np.array(upper, float).tolist()}


def _cycle_styles() -> Iterator[dict[str, Any]]:
    pairs = zip(itertools.cycle(COLORS), itertools.cycle(MARKERS))
    return ({"color": color, "marker": marker} for color, marker in pairs)


def _compute_figure_width(title: str, margin: float, min_width: float) -> float:
    """Return a width in inches that fits `title`, which starts `margin` from the left edge."""
    return max(min(measure_text(title), _MAX_TITLE_WIDTH) + margin, min_width)


def plot_frontier(
    title: str,
    runs: Mapping[str, Runs],
    bounds: Mapping[str, Any],
    has_prediction: bool,
    path: Path | None,
    curves: Mapping[str, Sequence[str]] = frozendict(),
) -> Figure:
    """Plot `runs` and the result of `compute_bound_curves`. A curve connects its labels."""
    height = (5.4 if curves else 4.2) if has_prediction else 1.6 + 0.3 * len(runs)
    margin = _AXIS_MARGIN
    if not has_prediction:  # the labels are on the axis
        margin += max((measure_text(format_label(label)) for label in runs), default=0)
    width = _compute_figure_width(title, margin, 9 if curves else 7.6)
    with open_figure(path, width, height) as figure:
        axes = figure.subplots()
        annotations = []
        if has_prediction:
            _draw_bounds(axes, bounds)
            annotations = _draw_points(axes, runs, curves)
            rows = [row for label_runs in runs.values() for row in label_runs]
            leftmost = min(0.5, *(row["consistency"] for row in rows))
            top = bounds["ceiling"][-1][1] if bounds else 0.5
            highest = max(top, *(row["robustness"] for row in rows))
            axes.set(xlim=(leftmost - 0.03, 1.02), ylim=(-0.04, min(highest + 0.08, 1.02)))
            axes.set_xlabel("consistency: the worst ratio where the prediction is right")
            axes.set_ylabel("robustness: the worst ratio on any input")
        else:
            _draw_robustness(axes, runs, bounds, curves)
        axes.grid()
        set_title(axes, title, width - margin)
        if (entries := axes.get_legend_handles_labels())[1]:
            figure.legend(*entries, loc="outside right center")
        if annotations:
            annotate_points(figure, annotations)
    return figure


def _draw_bounds(axes: Axes, bounds: Mapping[str, Any]) -> None:
    """Shade the region beyond the upper bound, and draw the guarantee of `quota`."""
    if "ceiling" in bounds:
        top = bounds["ceiling"][-1][1]
        outline = [
            *bounds["ceiling"],
            [-_OUTSIDE_AXES, top],
            [-_OUTSIDE_AXES, _OUTSIDE_AXES],
            [_OUTSIDE_AXES, _OUTSIDE_AXES],
            [_OUTSIDE_AXES, 0],
        ]
        name = "no online policy reaches this"
        axes.fill(*np.transpose(outline), color=_UNREACHABLE_COLOR, lw=0, zorder=0, label=name)
    if "floor" in bounds:
        points = np.transpose(bounds["floor"])
        axes.plot(*points, color="black", lw=1.5, zorder=1, label="quota, proven")


def _draw_points(
    axes: Axes, runs: Mapping[str, Runs], curves: Mapping[str, Sequence[str]]
) -> list[tuple[Axes, str, float, float, str]]:
    """Draw the curves and the remaining labels. Return the annotations of the curves' points."""
    styles, annotations = _cycle_styles(), []
    style: dict[str, Any]
    for name, labels in curves.items():
        style, curve_runs = (
            next(styles) | {"ms": 5, "clip_on": False},
            [runs[label] for label in labels],
        )
        medians = np.array(
            [np.median(_get_scores(label_runs), axis=0) for label_runs in curve_runs]
        )
        all_runs = [run for label_runs in curve_runs for run in label_runs]
        axes.plot(*medians.T, lw=1.2, label=_format_legend_entry(str(name), all_runs), **style)
        if len(all_runs) > len(labels):
            axes.plot(*_get_scores(all_runs).T, ls="", alpha=0.35, **style)
        proven = np.array(
            [_get_scores(label_runs, "proven_").min(axis=0) for label_runs in curve_runs]
        )
        if proven[:, 0].all():
            entry = f"{format_label(str(name))}, proven"
            axes.plot(*proven.T, ls="--", lw=0.9, mfc="white", zorder=1.5, label=entry, **style)
        for text, (x, y) in zip(_abbreviate_labels(labels), medians, strict=True):
            annotations.append((axes, text, x, y, style["color"]))
    for name, label_runs in runs.items():
        if not any(name in labels for labels in curves.values()):
            style = next(styles) | {"ls": "", "ms": 8, "mec": "white", "mew": 0.5, "zorder": 3}
            entry = _format_legend_entry(name, label_runs)
            axes.plot(*_get_scores(label_runs).T, label=entry, clip_on=False, **style)
    return annotations


def _get_scores(runs: Runs, key_prefix: str = "") -> FloatArray:
    return np.array([[run[key_prefix + metric] for metric in METRICS] for run in runs], float)


def _format_legend_entry(name: str, runs: Runs) -> str:
    return format_label(name) + " (its claim is refuted)" * any(run.get("refuted") for run in runs)


def _abbreviate_labels(labels: Sequence[str]) -> list[str]:
    """Remove the tokens that all `labels` share.

    >>> _abbreviate_labels(["hybrid:trust=1/4,fallback=dnf", "hybrid:trust=1,fallback=dnf"])
    ['1/4', '1']
    """
    token_lists = [re.findall(r"[^\s:=,()]+", label) for label in labels]
    shared = set.intersection(*map(set, token_lists))
    texts = (
        escape_control_characters(
            " ".join(token for token in tokens if token not in shared) or full_label
        )
        for full_label, tokens in zip(labels, token_lists, strict=True)
    )
    return [
        f"{text[:_MAX_ANNOTATION_LENGTH]}…" if text[_MAX_ANNOTATION_LENGTH:] else text
        for text in texts
    ]


def _draw_robustness(
    axes: Axes,
    runs: Mapping[str, Runs],
    bounds: Mapping[str, Any],
    curves: Mapping[str, Sequence[str]],
) -> None:
    for index, (label_runs, style) in enumerate(zip(runs.values(), _cycle_styles(), strict=False)):
        scores = [row["robustness"] for row in label_runs]
        axes.plot(scores, [index] * len(label_runs), ls="", ms=7, clip_on=False, **style)
    for (name, labels), color in zip(curves.items(), itertools.cycle(COLORS)):
        medians = [np.median([run["robustness"] for run in runs[label]]) for label in labels]
        indices = list(map(list(runs).index, labels))
        axes.plot(medians, indices, color=color, lw=1.2, zorder=1.5, label=format_label(str(name)))
    if "ceiling" in bounds:
        name = "no online policy\nreaches this"
        axes.axvspan(
            bounds["ceiling"][-1][1], 1, color=_UNREACHABLE_COLOR, lw=0, zorder=0, label=name
        )
    if "floor" in bounds:
        axes.axvline(bounds["floor"][-1][1], color="black", lw=1.5, zorder=1, label="quota, proven")
    axes.set_yticks(range(len(runs)), list(map(format_label, runs)))
    axes.set(xlim=(0, 1), ylim=(len(runs) - 0.5, -0.5), xlabel="the worst ratio on any input")


def plot_smoothness(
    title: str, rows: Sequence[tuple[Mapping[str, Any], Sequence[TrialRecord]]]
) -> Figure:
    """Plot every run's lowest ratio against the maximum L1 error of the prediction."""
    labels = dict.fromkeys(values["policy"] for values, _ in rows)
    colors = {name: style["color"] for name, style in zip(labels, _cycle_styles(), strict=False)}
    labeled = set()
    width = _compute_figure_width(title, _AXIS_MARGIN, 7.6)
    with open_figure(None, width, 4.2) as figure:
        axes = figure.subplots()
        for values, trials in rows:
            errors, ratios = np.transpose(
                sorted((error or 0, ratio) for *_, error, ratio in trials)
            )
            # A stochastic policy's single episodes are noisy, so its two means bound the line.
            lowest = np.where(errors == 0, values["consistency"], ratios)
            lowest = np.maximum(np.minimum.accumulate(lowest), values["robustness"])
            name = values["policy"]
            entry = None if name in labeled else format_label(name)
            labeled.add(name)
            style: dict[str, Any] = {
                "color": colors[name],
                "lw": 1 if values["is_reference"] else 2,
            }
            axes.step([*errors, 2], [*lowest, lowest[-1]], where="post", label=entry, **style)
        axes.set(xlim=(-0.02, 2), xlabel="the prediction's L1 error is at most this")
        axes.set_ylabel("the lowest ratio on those inputs")
        axes.grid()
        set_title(axes, title, width - _AXIS_MARGIN)
        figure.legend(loc="outside right center")
    return figure
