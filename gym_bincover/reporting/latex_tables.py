"""Format the results of a `Report` as a LaTeX table, with the confidence intervals."""

import itertools
import math
from collections.abc import Iterator, Sequence

from gym_bincover.utils.formatting import escape_control_characters
from gym_bincover.utils.latex import format_latex_table

from . import formatters
from .policy_result import Metric, PolicyResult, get_scored_results, pool_runs

type _Results = Sequence[PolicyResult]

_RATIO_LEGEND = "Mean ratio of covered bins to OPT, with its 95% confidence interval."


def format_latex_report(results: _Results, notes: Sequence[str], guarantees: bool) -> str:
    """Return one table for all scenarios. `notes` explain the missing cells of a scorecard."""
    scored = get_scored_results(results)
    footnotes = [_RATIO_LEGEND]
    if any(len(result.runs) > 1 for result in scored):
        footnotes.append("The interval of several runs covers both runs and episodes.")
    if not all(episode.is_opt_exact for result in scored for episode in result.episodes):
        footnotes.append("≥ marks a ratio to an upper bound on OPT.")
    footnotes += dict.fromkeys(formatters.format_violations(scored))
    failures = [f"FAILED: {failure}" for failure in formatters.format_failures(results)]
    if formatters.is_scorecard(results) and not guarantees:
        comments = [*formatters.merge_track_notes(scored, diagnostics=True), *notes, *failures]
        return _format_scorecard(results, footnotes, comments)
    text = _format_ratio_table(results, footnotes, failures)
    return f"{text}\n\\medskip\n{_format_guarantee_table(scored)}" if guarantees else text


def _format_number(value: float) -> str:
    return f"{value:z,.4f}".replace("-", "−")


def _format_mean(result: PolicyResult, metric: Metric) -> str:
    is_understated = metric == "ratio" and not all(e.is_opt_exact for e in result.episodes)
    return "≥ " * is_understated + _format_number(result.compute_mean(metric))


def _format_interval(result: PolicyResult, metric: Metric) -> str:
    low, high = result.compute_interval(metric)
    has_interval = result.has_interval and math.isfinite(low)
    return f"[{_format_number(low)}, {_format_number(high)}]" if has_interval else "-"


def _format_heading(results: _Results) -> str:
    if not (scored := [result for result in results if result.has_score]):
        return results[0].key.scenario
    return ". ".join(formatters.format_heading(scored[0]))


def _group_by_task(results: _Results) -> Iterator[list[PolicyResult]]:
    return (list(group) for _, group in itertools.groupby(results, lambda r: r.task_key))


def _format_ratio_table(results: _Results, footnotes: list[str], failures: list[str]) -> str:
    pooled, scored = pool_runs(results), get_scored_results(results)
    metrics: list[Metric] = ["ratio"]
    if any(result.has_wrappers for result in scored):
        metrics.append("return")
    has_floors = any(result.proven_ratio or result.declared_ratio for result in scored)
    header = ["policy", *(name for metric in metrics for name in (metric, "95% interval"))]
    if has_floors:
        header.append("proven floor")
        footnotes = [*footnotes, "A proven floor is a lower bound on each episode's ratio here."]

    rows: list[list[str] | str] = []
    comments: list[str] = []
    for task_results in _group_by_task(pooled):
        rows.append(_format_heading(task_results))
        task_scored = [result for result in task_results if result.has_score]
        for result in task_results:
            cells = ["failed" if result.has_failed else "-"]
            qualifiers = [f"{len(result.runs)} runs"] * (len(result.runs) > 1)
            if result.has_score:
                cells = []
                for metric in metrics:
                    is_known = metric == "ratio" or result.has_returns
                    cells.append(_format_mean(result, metric) if is_known else "-")
                    cells.append(_format_interval(result, metric) if is_known else "-")
                cells += [formatters.format_floor(result)] * has_floors
                if len(result.seeds) != len(task_scored[0].seeds):  # the heading's count
                    qualifiers.append(formatters.format_episode_count(result))
            label = result.key.policy + f" ({', '.join(qualifiers)})" * bool(qualifiers)
            rows.append([label, *cells, *[""] * (len(header) - len(cells) - 1)])
        notes = [*formatters.explain_floors(task_scored), *formatters.merge_notes(task_scored)]
        comments += (f"{task_results[0].key.scenario}: {note}" for note in notes)
    return format_latex_table(header, rows, footnotes, [*dict.fromkeys(comments), *failures])


def _format_guarantee_table(results: _Results) -> str:
    rows: list[list[str] | str] = []
    for task_results in _group_by_task(results):
        rows.append(_format_heading(task_results))
        for result in task_results:
            rows += formatters.build_guarantee_rows(result, include_notes=False)
    return format_latex_table(formatters.GUARANTEE_COLUMNS, rows, [formatters.GUARANTEE_LEGEND])


def _format_scorecard(results: _Results, footnotes: list[str], comments: list[str]) -> str:
    """Return a row of means for each track, and below it a row of their intervals."""
    labels, tracks = formatters.build_scorecard(results)
    rows: list[list[str] | str] = [". ".join(formatters.format_scorecard_heading(results))]
    for name, user_results, dnf, best in tracks:
        columns = [*user_results, dnf, best]
        scored = [result if result and result.has_score else None for result in columns]
        means = [
            _format_mean(result, "ratio") if result else formatters.format_scorecard_cell(column)
            for column, result in zip(columns, scored, strict=True)
        ]
        for index, result in enumerate(scored[: len(labels)]):
            if result and (mark := formatters.compare_with_baseline(result, best)):
                means[index] = f"{means[index]} {'↑' if mark == '+' else '↓'}"
        means[-1] = f"{best.key.policy} {means[-1]}"
        rows.append([name, *means])
        rows.append(["", *(_format_interval(r, "ratio") if r else "" for r in scored)])
        if dnf.has_wrappers:
            rows.append(["return", *(_format_mean(r, "return") if r else "" for r in scored)])
            rows.append(["", *(_format_interval(r, "return") if r else "" for r in scored)])
    footnotes = [*footnotes, formatters.SCORECARD_LEGEND.replace("+ and -", "↑ and ↓")]
    header = ["track", *map(escape_control_characters, labels), "dnf", "best baseline"]
    return format_latex_table(header, rows, footnotes, comments)
