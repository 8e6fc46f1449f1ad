"""Format a `Frontier` as text, Markdown or LaTeX: a table, the worst inputs, and notes."""

import itertools
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from gym_bincover.reporting import statistics
from gym_bincover.utils.formatting import (
    escape_control_characters,
    escape_markdown,
    escape_unencodable,
    format_additive,
    format_bullets,
    format_markdown_table,
    format_ratio,
    format_rounded_down,
    format_text_table,
)
from gym_bincover.utils.latex import format_latex_table

METRICS = ("consistency", "robustness")
UPPER_BOUND_LABEL = "ceiling"
FRONTIER_FORMATS = ("table", "json", "markdown", "latex")
type Runs = Sequence[Mapping[str, Any]]  # the rows that share a label


def group_runs_by_label(data: Mapping[str, Any]) -> dict[str, list[dict[str, Any]]]:
    runs: dict[str, list[dict[str, Any]]] = {}
    for row in data["rows"]:
        runs.setdefault(row["policy"], []).append(row)
    return runs


def format_frontier(data: Mapping[str, Any], format: str = "table") -> str:
    """Format the result of `Frontier.to_dict` as "table", "markdown" or "latex"."""
    has_prediction = data["task"]["prediction"] is not None
    metrics = METRICS if has_prediction else METRICS[1:]
    runs = group_runs_by_label(data)
    heading = [data["title"], _describe_suite(data["suite"])]
    legend = list(_generate_legend(data, runs, has_prediction))
    notes = [*legend, *data["notes"]]
    header, rows = _build_table(runs, metrics, data)
    if format == "latex":
        return _format_latex(header, rows, heading, legend, data["notes"])
    if format == "markdown":
        sections = [
            "### " + "\n\n".join(map(escape_markdown, heading)) + "\n",
            format_markdown_table(header, rows),
            "\n".join(f"- {escape_markdown(note)}" for note in notes),
        ]
    else:
        sections = [
            "\n".join(map(escape_control_characters, heading)) + "\n",
            format_text_table(header, rows),
            _format_worst_inputs(runs, metrics),
            format_bullets(map(escape_control_characters, notes)),
        ]
    return escape_unencodable("\n".join(filter(None, sections)))


def _format_latex(
    header: list[str],
    rows: list[list[str]],
    heading: list[str],
    legend: list[str],
    notes: Sequence[str],
) -> str:
    """Put each parenthesis on a second row, so that the table fits the width of a page."""
    lines: list[list[str] | str] = [". ".join(heading)]
    for label, *cells in rows:
        parts = [cell.replace("-", "−").partition(" (") for cell in cells]
        lines.append([label, *(value for value, _, _ in parts)])
        if any(detail for _, _, detail in parts):
            lines.append(["", *(detail and f"({detail}" for _, _, detail in parts)])
    # A note that invalidates a score must be visible in the paper.
    alerts = [note for note in notes if note.startswith(("WARNING", "REFUTED", "FAILED"))]
    comments = [note for note in notes if note not in alerts]
    header = [name.replace(" ", "\n") for name in header]
    return format_latex_table(header, lines, [" ".join(legend), *alerts], comments)


def _describe_suite(suite: Mapping[str, Any]) -> str:
    text = f"of about {suite['n_items']:,} items or more"
    if suite["hash"] is None or suite["n_inputs"] is None:
        text = f"Inputs {text}"
    else:
        text = f"Suite {suite['version']} ({suite['hash']}): {suite['n_inputs']:,} inputs {text}"
    if steps := suite.get("search_steps"):
        text += f", and a search of {steps:,} steps"
    return text


def _build_table(
    runs_by_label: Mapping[str, Runs], metrics: Sequence[str], data: Mapping[str, Any]
) -> tuple[list[str], list[list[str]]]:
    """Return the header and the rows. Under wrappers, nothing is proven."""
    ceiling = data["ceiling"]
    proven_metrics = () if data["task"].get("wrappers") and not ceiling else metrics
    header = ["policy", *["shortfall"] * bool(ceiling)]
    header += [f"measured {metric}" for metric in metrics]
    header += [f"proven {metric}" for metric in proven_metrics]
    lines = [
        [
            label + "*" * any(run["is_mean"] for run in runs),
            *([_format_shortfall([run["shortfall"] for run in runs])] if ceiling else []),
            *(format_scores([run[metric] for run in runs]) for metric in metrics),
            *(_format_guarantee(runs, metric) for metric in proven_metrics),
        ]
        for label, runs in runs_by_label.items()
    ]
    if ceiling:
        bound, robustness = (Fraction(ceiling[metric]) for metric in METRICS)
        cells = [f"at most {math.ceil(1000 * bound) / 1000:.3f}", f"given {float(robustness):.3f}"]
        lines.append([UPPER_BOUND_LABEL, *[""] * (1 + len(metrics)), *cells[: len(metrics)]])
    return header, lines


def format_scores(scores: Sequence[float]) -> str:
    """Format the median of `scores`, and their range if there are several."""
    spread = f" ({min(scores):.3f} to {max(scores):.3f})" if len(scores) > 1 else ""
    return f"{np.median(scores):.3f}{spread}"


def _format_shortfall(values: list[float]) -> str:
    mean = statistics.compute_mean(values)
    if not _has_variance(values):
        return f"{mean:z.3f}"
    half_width = statistics.compute_half_width(values)
    digits = max(3, -math.floor(math.log10(half_width)))  # so that the two ends print differently
    return f"{mean:z.3f} ({mean - half_width:z.{digits}f} to {mean + half_width:z.{digits}f})"


def _has_variance(values: Sequence[float]) -> bool:
    return max(values) - min(values) > 1e-9


def _format_guarantee(runs: Runs, metric: str) -> str:
    run = min(runs, key=lambda run: run[f"proven_{metric}"])
    ratio, additive = run[f"proven_{metric}"], run.get(f"{metric}_additive")
    additive_text = "over 1e300" if additive is None else format_additive(additive)
    if f"{metric}_additive" not in run:
        additive_text = "unknown"
    cell = f"{format_rounded_down(ratio)} - {additive_text}" if ratio else "none"
    if run.get("claimed") is None or metric == METRICS[0]:
        return cell
    is_refuted = any(other.get("refuted") for other in runs)
    return f"{cell} (claimed {run['claimed']:.3f}{', REFUTED' * is_refuted})"


def _format_worst_inputs(runs_by_label: Mapping[str, Runs], metrics: Sequence[str]) -> str:
    """List the worst input over all runs, for every policy that is not a reference."""
    lines = []
    for (label, runs), metric in itertools.product(runs_by_label.items(), metrics):
        run = min(runs, key=operator.itemgetter(metric))
        if f"{metric}_input" in run and not run["is_reference"]:
            name = f"{label}, {metric}" if len(metrics) > 1 else label
            lines.append(f"  {escape_control_characters(name)}: {run[f'{metric}_input']}\n")
    return "".join(["Worst inputs:\n", *lines]) if lines else ""


def _generate_legend(
    data: Mapping[str, Any], runs_by_label: Mapping[str, Runs], has_prediction: bool
) -> Iterator[str]:
    ceiling = data["ceiling"]
    if ceiling:
        yield "The shortfall is how far a policy is below the ceiling. 0 is the best possible."
    yield "A measured score is an upper bound on the true worst case. It is not a guarantee."
    if not data["task"].get("wrappers"):
        yield "A proven guarantee reads: ratio × OPT − bins. So a measured score may lie below it."
        yield "It is the policy's general bound. Its exact ratio (worst_case) may be higher."
    if ceiling:
        bound, robustness = (Fraction(ceiling[metric]) for metric in METRICS)
        score = (
            f"with robustness {robustness} has a consistency" if has_prediction else "has a ratio"
        )
        yield f"No online policy {score} above {format_ratio(bound, math.ceil)} in the long run."
    if not has_prediction:
        yield "There is no prediction, so consistency and robustness are the same."
    if any(row["is_mean"] for row in data["rows"]):
        yield "* It draws random numbers, so its score is its lowest mean on an input."
    if len(runs_by_label) < len(data["rows"]):
        yield "Several runs are shown by their median, with the lowest and the highest." + (
            " Their shortfall is the mean, with its 95 % interval." * bool(ceiling)
        )
    for label, runs in runs_by_label.items():
        if ceiling and len(runs) > 1 and not _has_variance([run["shortfall"] for run in runs]):
            yield f"{label}: its {len(runs)} runs have equal shortfalls, so there is no interval."
