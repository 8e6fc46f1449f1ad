"""Format the results of a `Report` as a text table, Markdown or CSV."""

import itertools
import textwrap
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from gym_bincover.core.rules import RULE_ARGUMENT_NAMES
from gym_bincover.utils import formatting
from gym_bincover.utils.formatting import format_additive, format_count, format_rounded_down

from .policy_result import (
    Metric,
    PolicyResult,
    compute_paired_difference,
    get_scored_results,
    pool_runs,
)
from .statistics import compute_mean

type _Results = Sequence[PolicyResult]

FORMATS = ("table", "json", "csv", "markdown", "latex")
_MAX_LISTED_SIZES = 12
_MAX_WIDTH = 100
_MAX_SCORECARD_LINES = 24
GUARANTEE_COLUMNS = ("policy", "line", "source", "ratio", "additive", "status")
_NUMERIC_COLUMNS = {
    *("ratio", "return", "covered", "OPT", "additive", "giveaway", "peak open", "proven floor")
}
_CSV_COLUMNS = (
    *("scenario", "policy", "prediction", "seed", "n_items", "covered", "opt", "opt_exact"),
    *("ratio", "prediction_error", "resolution", "giveaway", "peak_open_bins"),
    *RULE_ARGUMENT_NAMES,
)
GUARANTEE_LEGEND = (
    "A floor reads ALG ≥ ratio × OPT − additive, and is vacuous while that is not positive. "
    "A reference is another policy's floor, which this one may miss. A declared floor is claimed "
    "by a user's code, and not proven."
)
SCORECARD_LEGEND = (
    "+ and - mark a policy that is clearly above or below the best baseline (paired, 95%)."
)


def format_report(
    results: _Results, notes: Sequence[str], is_markdown: bool, guarantees: bool
) -> str:
    """Return the tables as text or Markdown. `notes` explain the missing cells of a scorecard."""
    if is_scorecard(results) and not guarantees:
        return formatting.escape_unencodable(_format_scorecard(results, notes, is_markdown))
    return formatting.escape_unencodable(_format_tables(results, is_markdown, guarantees))


def is_scorecard(results: _Results) -> bool:
    return any(result.track for result in results)


def format_failures(results: _Results) -> list[str]:
    """Return one message for each result in which the policy raised."""
    messages = []
    for result in results:
        if errors := result.errors:
            key, first_seed = result.key, min(errors)
            location = f"{key.scenario}, {result.track_name}" if result.track else key.scenario
            seeds = f"seed {first_seed}"
            if len(errors) > 1:
                seeds += f", and on {format_count(len(errors) - 1, 'more episode')}"
            messages.append(
                f"policy {key.run_name!r} failed on {location} (prediction {key.prediction}) at "
                f"{seeds}: {errors[first_seed]}"
            )
    return messages


def build_episode_rows(results: _Results) -> tuple[list[str], Iterator[list[Any]]]:
    """Return the columns and the rows of CSV and of a data frame: one row for each episode."""
    optional_columns = {
        "track": is_scorecard(results),
        "lookahead": any(result.rules.lookahead for result in results),
        "run": any(result.is_run for result in results),
        "return": any(result.has_wrappers for result in results),
    }
    columns = [*_CSV_COLUMNS, *(name for name, is_used in optional_columns.items() if is_used)]
    rows = (
        {"lookahead": 0, "run": None, "resolution": result.resolution}
        | result.labels
        | episode.to_dict()
        | result.rules.to_json()
        | {"return": result.get_return(episode)}
        for result in results
        for episode in result.episodes
    )
    return columns, ([row[name] for name in columns] for row in rows)


# The tables of `evaluate`: one for each scenario and prediction


def _get_table_formatter(is_markdown: bool) -> Callable[..., str]:
    return formatting.format_markdown_table if is_markdown else formatting.format_text_table


def _format_paragraph(text: str, is_markdown: bool, prefix: str = "") -> str:
    if is_markdown:
        return f"{prefix}{formatting.escape_markdown(text)}\n"
    wrapper = textwrap.TextWrapper(
        _MAX_WIDTH, prefix, " " * len(prefix), break_long_words=False, break_on_hyphens=False
    )
    text = formatting.escape_control_characters(text)
    return wrapper.fill(formatting.escape_unencodable(text)) + "\n"


def _format_title(lines: Sequence[str], is_markdown: bool) -> str:
    title = _format_paragraph(lines[0], is_markdown, "### " if is_markdown else "")
    details = (_format_paragraph(line, is_markdown) for line in lines[1:])
    return ("\n" if is_markdown else "").join([title, *details])


def _format_tables(results: _Results, is_markdown: bool, guarantees: bool) -> str:
    sections = []
    for _, group in itertools.groupby(get_scored_results(results), lambda result: result.task_key):
        task_results = list(group)
        sections.append(_format_title(format_heading(task_results[0]), is_markdown))
        sections.append(_format_ratio_table(task_results, is_markdown))
        notes = [*explain_floors(task_results), *merge_notes(task_results)]
        if guarantees:
            rows = [row for result in task_results for row in build_guarantee_rows(result)]
            format_table = _get_table_formatter(is_markdown)
            sections.append(format_table(GUARANTEE_COLUMNS, rows, _NUMERIC_COLUMNS))
        else:
            notes = [*_summarize_guarantees(task_results), *notes]
        sections.append("".join(_format_paragraph(note, is_markdown, "- ") for note in notes))
    if not sections:
        sections.append("No episode is finished.\n")
    elif guarantees:
        sections.append(_format_paragraph(GUARANTEE_LEGEND, is_markdown))
    for failure in format_failures(results):
        sections.append(_format_paragraph(f"FAILED: {failure}", is_markdown))
    return "\n".join(filter(None, sections))


def format_heading(result: PolicyResult) -> list[str]:
    """Return a table's title, and then the problem unless it is a built-in one, unchanged."""
    title = ", ".join(filter(None, [result.track_name, result.key.scenario, str(result.rules)]))
    lengths = sorted({episode.n_items for episode in result.episodes})
    items = format_count(lengths[-1], "item")
    if len(lengths) > 1:
        items = f"{lengths[0]:,} to {items}"
    error = f" (mean L1 error {result.prediction_error:.3f})" if result.prediction_error else ""
    heading = (
        f"{title}: {format_episode_count(result)} of {items} from seed {result.seeds[0]}, "
        f"prediction {result.key.prediction}{error}"
    )
    return [heading, *_describe_problem(result)]


def format_episode_count(result: PolicyResult) -> str:
    return format_count(len(result.seeds), "episode")


def _describe_problem(result: PolicyResult) -> list[str]:
    """Return a line with the problem, unless it is a built-in one or was not stored."""
    config = result.config or {}
    sizes, wrappers = config.get("sizes"), config.get("wrappers")
    if not sizes or (config.get("is_builtin") and not wrappers):
        return []
    clauses = [f"Sizes {_format_sizes(sizes)}", f"threshold {config.get('threshold')}"]
    if result.resolution:
        clauses.append(f"rounded to resolution {result.resolution}")
    if (probabilities := config.get("probabilities")) and len(sizes) > _MAX_LISTED_SIZES:
        clauses.append("non-uniform probabilities")
    elif probabilities:
        texts = (f"{value:.4g}" if isinstance(value, float) else value for value in probabilities)
        clauses.append(f"probabilities {', '.join(map(str, texts))}")
    elif source := config.get("source"):
        clauses.append(f"source {source}")
    if wrappers:
        clauses.append(f"wrappers {', '.join(wrappers)}")
    return ["; ".join(clauses)]


def _format_sizes(sizes: Sequence[int | float | str]) -> str:
    first = sizes[0]
    if isinstance(first, int) and len(sizes) > 3 and sizes == [*range(first, first + len(sizes))]:
        return f"{first} to {sizes[-1]}"
    if len(sizes) <= _MAX_LISTED_SIZES:
        return ", ".join(map(str, sizes))
    return f"from {min(sizes, key=Fraction)} to {max(sizes, key=Fraction)} ({len(sizes):,} values)"


def _format_ratio_table(results: _Results, is_markdown: bool) -> str:
    rows = list(map(_build_ratio_row, results))

    def format_table(omitted_columns: set[str]) -> str:
        header = [name for name in rows[0] if name not in omitted_columns]
        cells = [[row[name] for name in header] for row in rows]
        return _get_table_formatter(is_markdown)(header, cells, _NUMERIC_COLUMNS)

    omitted = set() if any(len(result.runs) > 1 for result in results) else {"range of runs"}
    omitted |= {"proven floor"} if results[0].has_wrappers else {"return", "return interval"}
    table = format_table(omitted)
    is_too_wide = not is_markdown and len(table.partition("\n")[0]) > _MAX_WIDTH
    return format_table(omitted | {"covered", "OPT"}) if is_too_wide else table


def _build_ratio_row(result: PolicyResult) -> dict[str, str]:
    episodes = result.episodes
    decimals = 1 if len(episodes) > 1 else 0
    covered = compute_mean([episode.covered for episode in episodes])
    opt = compute_mean([episode.opt for episode in episodes])
    opt_prefix = "" if all(episode.is_opt_exact for episode in episodes) else "≤ "
    ratios = [run.ratio for run in result.runs]
    return {
        "policy": result.key.policy,
        "ratio": f"{result.ratio:.4f}",
        "95% interval": _format_interval(result, "ratio"),
        "return": f"{result.compute_mean('return'):z,.4f}" if result.has_wrappers else "-",
        "return interval": _format_interval(result, "return") if result.has_wrappers else "-",
        "range of runs": f"{min(ratios):.4f} to {max(ratios):.4f}" if len(ratios) > 1 else "-",
        "covered": f"{covered:,.{decimals}f}",
        "OPT": f"{opt_prefix}{opt:,.{decimals}f}",
        "giveaway": "-" if result.giveaway is None else f"{result.giveaway:.2%}",
        "peak open": "-" if result.peak_open_bins is None else f"{result.peak_open_bins:,}",
        "proven floor": format_floor(result),
    }


def _format_interval(result: PolicyResult, metric: Metric) -> str:
    low, high = result.compute_interval(metric)
    return f"{low:z,.4f} to {high:z,.4f}" if result.has_interval else "-"


def format_floor(result: PolicyResult) -> str:
    proven, declared = result.proven_ratio, result.declared_ratio
    text = "none" if proven is None else format_rounded_down(proven)
    is_claim_higher = declared is not None and declared > (proven or 0)
    return f"{text} (claimed {format_rounded_down(declared or 0)})" if is_claim_higher else text


def explain_floors(results: _Results) -> Iterator[str]:
    """Yield a note that names the bound behind each proven floor, whose ratio `tradeoff` prints."""
    labels_by_bound: dict[str, list[str]] = {}
    for result in results:
        if floor := result.find_floor(declared=False):
            verdict = floor[1]
            bound = f"{format_rounded_down(verdict.ratio)} × OPT"
            bound += f" − {format_additive(verdict.additive)}" * bool(verdict.additive)
            if verdict.guarantee.form == "groups":
                bound = "the bins of its complete groups"
            labels_by_bound.setdefault(bound, []).append(result.key.policy)
    if labels_by_bound:
        bounds = (f"{bound} for {', '.join(labels)}" for bound, labels in labels_by_bound.items())
        yield f"The proven floor is a guarantee at these episodes' OPT: {'; '.join(bounds)}."


def build_guarantee_rows(result: PolicyResult, include_notes: bool = True) -> Iterator[list[str]]:
    for index, verdict in enumerate(result.verdicts):
        guarantee, ratio = verdict.guarantee, float(verdict.ratio)
        yield [
            "" if index else result.key.policy,
            f"reference: {guarantee.name}" if guarantee.kind == "reference" else guarantee.name,
            guarantee.source,
            f"{ratio:.3f}" if guarantee.kind == "ceiling" else format_rounded_down(ratio),
            format_additive(verdict.additive),
            verdict.status + f" ({verdict.note})" * bool(include_notes and verdict.note),
        ]


def merge_notes(results: _Results) -> Iterator[str]:
    """Yield each distinct note, prefixed by its policies unless it applies to all."""
    labels_by_note: dict[str, list[str]] = {}
    for result in results:
        for note in dict.fromkeys(result.notes):
            labels_by_note.setdefault(note, []).append(result.key.policy)
    for note, labels in labels_by_note.items():
        yield note if len(labels) == len(results) else f"{', '.join(labels)}: {note}"


def format_violations(results: _Results) -> Iterator[str]:
    for result in results:
        for verdict in result.verdicts:
            kind, name = verdict.guarantee.kind, verdict.guarantee.name
            if verdict.status == "violated" and kind != "reference":
                detail = f" ({verdict.note})" if verdict.note else ""
                yield f"VIOLATED: {result.key.policy} breaks the {kind} {name!r}{detail}."


def _summarize_guarantees(results: _Results) -> Iterator[str]:
    """Yield the notes that replace the table of guarantees, including every violation."""
    yield from format_violations(results)
    if (upper_bound := results[0].online_upper_bound) is not None:
        yield f"No online policy can expect more than {upper_bound:.3f} of OPT here."
    verdicts = [
        verdict
        for result in results
        for verdict in result.verdicts
        if verdict.guarantee.source == "paper" and verdict.guarantee.kind == "floor"
    ]
    if n_inapplicable := sum(not verdict.is_applicable for verdict in verdicts):
        yield (
            f"Of the paper's {format_count(len(verdicts), 'guarantee')} for these policies, "
            f"{n_inapplicable} cannot be applied here, as with episodes that are too short. For "
            "the details, use --guarantees (guarantees=True)."
        )


# The table of `scorecard`: a row for each track, and a column for each policy


class ScorecardRow(NamedTuple):
    """The results on one track. A user's policy that does not support it has None."""

    track_name: str
    user_results: list[PolicyResult | None]
    dnf: PolicyResult
    best_baseline: PolicyResult


def format_scorecard_heading(results: _Results) -> list[str]:
    first = results[0]
    seeds = [seed for result in results for seed in (*result.seeds, *result.errors)]
    title = (
        f"{first.key.scenario}: share of OPT, over {format_count(first.n_episodes, 'episode')} "
        f"{f'from seed {min(seeds)} ' if seeds else ''}on each track"
    )
    if tracks := [str(r.track_name) for r in results if r.n_episodes < first.n_episodes]:
        title += f", but 1 on {', '.join(dict.fromkeys(tracks))}"
    return [title, *_describe_problem(first)]


def _format_scorecard(results: _Results, missing_notes: Sequence[str], is_markdown: bool) -> str:
    scored = get_scored_results(results)
    format_table = _get_table_formatter(is_markdown)
    labels, tracks = build_scorecard(results)
    rows = [
        [
            name,
            *(format_scorecard_cell(result, best) for result in user_results),
            format_scorecard_cell(dnf),
            f"{format_scorecard_cell(best)} {best.key.policy}",
        ]
        for name, user_results, dnf, best in tracks
    ]
    table = format_table(["track", *labels, "dnf", "best baseline"], rows)
    notes = [SCORECARD_LEGEND]
    if not is_markdown and max(map(len, table.splitlines())) > _MAX_WIDTH:
        aliases = {f"#{number}": label for number, label in enumerate(labels, 1)}
        table = format_table(["track", *aliases, "dnf", "best baseline"], rows)
        notes.append("; ".join(f"{alias} is {label}" for alias, label in aliases.items()))
    notes += [f"FAILED: {failure}" for failure in format_failures(results)[:1]]
    notes += dict.fromkeys(format_violations(scored))

    def format_page(*extra_notes: str) -> str:
        heading = _format_title(format_scorecard_heading(results), is_markdown)
        bullets = (_format_paragraph(note, is_markdown, "- ") for note in (*notes, *extra_notes))
        return f"{heading}\n{table}\n{''.join(bullets)}"

    page = format_page(*merge_track_notes(scored, diagnostics=True), *missing_notes)
    if is_markdown or page.count("\n") <= _MAX_SCORECARD_LINES:
        return page
    # A note that qualifies a printed number is never omitted, however long the page becomes.
    hint = "The markdown format also says how each policy played, and why a cell is n/a."
    return min(page, format_page(*merge_track_notes(scored, diagnostics=False), hint), key=len)


def build_scorecard(results: _Results) -> tuple[list[str], list[ScorecardRow]]:
    """Return the labels of the user's policies, and a row for each track."""
    tracks = {
        track: {result.key.policy: result for result in group}
        for track, group in itertools.groupby(pool_runs(results), lambda result: result.track)
        if track
    }
    labels = [label for label in next(iter(tracks)).user_labels if label != "dnf"]
    rows = []
    for track, results_by_label in tracks.items():
        best, dnf = results_by_label[track.baseline], results_by_label["dnf"]
        if best.has_score and dnf.has_score and dnf.ratio > best.ratio:
            best = dnf
        rows.append(ScorecardRow(track.name, list(map(results_by_label.get, labels)), dnf, best))
    return labels, rows


def format_scorecard_cell(result: PolicyResult | None, baseline: PolicyResult | None = None) -> str:
    if result is None:
        return "n/a"
    if not result.has_score:
        return "failed" if result.has_failed else "unfinished"
    mark = compare_with_baseline(result, baseline) if baseline else ""
    cell = f"{result.ratio:.4f} {mark}".rstrip()
    return f"{cell} (return {result.compute_mean('return'):z,.4f})" if result.has_wrappers else cell


def compare_with_baseline(result: PolicyResult, baseline: PolicyResult) -> str:
    """Return + or - if the ratio differs significantly from that of `baseline`, or else ""."""
    if not baseline.has_score or set(result.seeds).isdisjoint(baseline.seeds):
        return ""
    _, low, high = compute_paired_difference([result], [baseline])
    return "+" if low > 0 else "-" if high < 0 else ""


def merge_track_notes(results: _Results, diagnostics: bool) -> Iterator[str]:
    """Yield each distinct note, prefixed by its policies and tracks unless it applies to all.

    The notes that `diagnostics` includes differ on every track, and so take many lines.
    """
    results_by_note: dict[str, list[PolicyResult]] = {}
    for result in results:
        for note in result.notes:
            if diagnostics or note not in result.diagnostic_notes:
                results_by_note.setdefault(note, []).append(result)
    for note, affected in results_by_note.items():
        tracks = dict.fromkeys(str(result.track_name) for result in affected)
        labels = dict.fromkeys(result.key.policy for result in affected)
        scope = []
        if len(affected) != sum(result.track_name in tracks for result in results):
            scope.append(", ".join(labels))
        if len(affected) != sum(result.key.policy in labels for result in results):
            scope.append(", ".join(tracks))
        yield f"{' on '.join(scope)}: {note}" if scope else note
