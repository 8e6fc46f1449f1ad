"""The plots of a report, and the learning curve of a training run."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from gym_bincover.utils.formatting import format_rounded_down

from .figures import (
    COLORS,
    MARKERS,
    add_legend,
    compute_grid_shape,
    format_label,
    measure_text,
    open_figure,
    set_title,
)
from .formatters import is_scorecard
from .policy_result import PolicyResult

# Two ratios above this look equal on a linear axis, so 1 − ratio is plotted on a log axis instead.
_LOG_AXIS_RATIO = 0.96
_MIN_GAP = 1e-4  # a smaller gap to OPT is drawn at the end of the log axis
_MAX_TITLE_WIDTH = 7.0  # in inches; a panel is widened for a title up to this
_BOUND_STYLES = (
    ("best proven floor at this length", ">", COLORS[2]),
    ("ceiling for online policies", "<", COLORS[1]),
)


def plot_results(results: Sequence[PolicyResult], path: Path | None) -> Figure:
    """Plot ratio against prediction error if every scenario has several errors, or else ratios."""
    errors: dict[str, set[float | None]] = {}
    for result in results:
        errors.setdefault(result.key.scenario, set()).add(result.prediction_error)
    labels = list(dict.fromkeys(result.key.policy for result in results))
    if not is_scorecard(results) and all(len(values - {None}) > 1 for values in errors.values()):
        return _plot_error_curves(results, labels, path)
    return _plot_ratios(results, labels, path)


def _format_title(result: PolicyResult, include_prediction: bool = True) -> str:
    key = result.key
    clauses = [
        f"{result.track_name}: {key.scenario}" if result.track else key.scenario,
        f"prediction {key.prediction}" * include_prediction,
        str(result.rules),
        f"sizes rounded to {result.resolution}" if result.resolution else "",
    ]
    return ", ".join(filter(None, clauses))


def _measure_titles(titles: Iterable[str]) -> float:
    return min(max(map(measure_text, titles)), _MAX_TITLE_WIDTH)


def _plot_ratios(results: Sequence[PolicyResult], labels: list[str], path: Path | None) -> Figure:
    """Draw a panel for each scenario and prediction, with a row for each policy."""
    panels = [list(group) for _, group in itertools.groupby(results, lambda r: r.task_key)]
    n_rows, n_columns = compute_grid_shape(len(panels))
    label_width = max(measure_text(format_label(label)) for label in labels)
    title_width = _measure_titles(_format_title(panel[0]) for panel in panels)
    width = max(max(title_width + 0.4, 4.1) * n_columns + 0.5, 6.5) + label_width
    min_gap = 0.0
    if any(sum(result.ratio > _LOG_AXIS_RATIO for result in panel) > 1 for panel in panels):
        highest = max((r.interval[1] for r in results if r.interval[1] < 1), default=0)
        min_gap = max(min(1 - highest, 0.01) / 1.5, _MIN_GAP)
    with open_figure(path, width, n_rows * (0.26 * len(labels) + 1) + 0.6) as figure:
        grid = figure.subplots(n_rows, n_columns, sharey=True, squeeze=False).ravel()
        for axes, panel in itertools.zip_longest(grid, panels):
            if panel is None:
                axes.set_visible(False)
            else:
                _plot_ratio_panel(axes, panel, labels, min_gap)
                set_title(axes, _format_title(panel[0]), title_width)
        x_label = "shortfall from OPT, on a log scale" if min_gap else "bins covered / OPT"
        for axes in grid[: len(panels)][-n_columns:]:
            axes.set_xlabel(x_label)
        add_legend(figure, ncols=3)
    return figure


def _plot_ratio_panel(
    axes: Axes, results: Sequence[PolicyResult], labels: list[str], min_gap: float
) -> None:
    """Plot the ratio if `min_gap` is 0, or else 1 − ratio on a log axis that ends at `min_gap`."""

    def get_x(ratio: float) -> float:
        return max(1 - ratio, min_gap) if min_gap else ratio

    # Only the scores set the axis limits. A bound outside is drawn at the edge, with its value.
    lowest = min(result.interval[0] for result in results)
    if min_gap:
        left_limit = 1 - min(3 * max(get_x(lowest), 0.01), 1.2)
    else:
        left_limit = max(lowest - max((1 - lowest) / 2, 0.03), -0.03)
    for result in results:
        x, y = get_x(result.ratio), labels.index(result.key.policy)
        errors = [[abs(end - x)] for end in sorted(map(get_x, result.interval))]
        name = "mean, with 95% interval"
        axes.errorbar(x, y, xerr=errors, fmt="o", ms=4, color=COLORS[0], capsize=3, label=name)
        text = f"{result.ratio:.4f}" if min_gap else f"{result.ratio:.3f}"
        axes.text(1.02, y, text, va="center", transform=axes.get_yaxis_transform())
        bounds = (result.proven_ratio, result.online_upper_bound)
        for bound, (name, marker, color) in zip(bounds, _BOUND_STYLES, strict=True):
            if bound is not None:
                x = get_x(max(bound, left_limit))
                axes.plot(x, y, marker, mfc="none", color=color, label=name, clip_on=False)
                if bound < left_limit:
                    text = f"   {format_rounded_down(bound)}"
                    axes.text(x, y, text, color=color, va="bottom", fontsize=8)
    axes.set_yticks(range(len(labels)), list(map(format_label, labels)))
    axes.tick_params("y", length=0, pad=7)  # the padding is for a marker at the edge
    axes.set_ylim(len(labels) - 0.4, -0.6)
    if min_gap:
        axes.set(xscale="log", xlim=(get_x(left_limit), min_gap / 1.3))
        axes.xaxis.set_major_formatter(lambda gap, _: f"{100 * gap:g}%")
        axes.minorticks_off()
    else:
        axes.set_xlim(left_limit, 1 + (1 - left_limit) / 30)
    axes.grid()


def _plot_error_curves(
    results: Sequence[PolicyResult], labels: list[str], path: Path | None
) -> Figure:
    """Draw a panel for each scenario, with a curve for each policy."""
    scenarios = list(dict.fromkeys(result.key.scenario for result in results))
    n_rows, n_columns = compute_grid_shape(len(scenarios))
    titles = {r.key.scenario: _format_title(r, include_prediction=False) for r in results}
    title_width = _measure_titles(titles.values())
    width = max(max(title_width + 1, 4.2) * n_columns, 7)
    height = 3.7 * n_rows + 0.1 * len(labels) + 0.6
    with open_figure(path, width, height) as figure:
        grid = figure.subplots(n_rows, n_columns, squeeze=False).ravel()
        for axes, scenario in itertools.zip_longest(grid, scenarios):
            if scenario is None:
                axes.set_visible(False)
            else:
                _plot_error_panel(axes, [r for r in results if r.key.scenario == scenario], labels)
                set_title(axes, titles[scenario], title_width)
        add_legend(figure, ncols=2 if max(map(len, labels)) > 24 else 4)
    return figure


def _plot_error_panel(axes: Axes, results: Sequence[PolicyResult], labels: list[str]) -> None:
    for index, label in enumerate(labels):
        color, marker = (COLORS[index % len(COLORS)], MARKERS[index % len(MARKERS)])
        points = []
        for result in (result for result in results if result.key.policy == label):
            if result.prediction_error is None:
                axes.axhline(result.ratio, ls=":", color=color)
            else:
                points.append((result.prediction_error, result.ratio, *result.interval))
        if points:
            errors, ratios, lows, highs = zip(*sorted(points), strict=True)
            axes.plot(errors, ratios, marker=marker, ms=4, color=color, label=format_label(label))
            axes.fill_between(errors, lows, highs, color=color, alpha=0.15, lw=0)
    if any(result.prediction_error is None for result in results):
        axes.plot([], [], ":", color="black", label="the same with no prediction")
    axes.set_xlabel("prediction error (mean L1 distance)")
    axes.set_ylabel("bins covered / OPT, with 95% interval")
    axes.grid(True)


def plot_learning_curve(
    name: str, curve: Sequence[tuple[int, float]], baselines: Mapping[str, float], path: Path
) -> None:
    """Save a plot of the `(step, ratio)` points in `curve`, with a line for each baseline."""
    with open_figure(path, 6.5, 3.8) as figure:
        axes = figure.subplots()
        axes.plot(*zip(*curve, strict=True), "o-", ms=3, color=COLORS[0], label="agent")
        for color, (baseline, ratio) in zip(COLORS[1:], baselines.items(), strict=False):
            axes.axhline(ratio, ls="--", lw=1, color=color, label=baseline)
        axes.set(xlabel="training steps", ylabel="bins covered / OPT, on validation episodes")
        set_title(axes, name, 5.6)
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        axes.grid()
        figure.legend(loc="outside lower center", ncols=4)
