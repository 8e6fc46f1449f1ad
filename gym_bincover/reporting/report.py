"""`Report`: the result of `evaluate` and `scorecard`."""

import os
from collections.abc import Iterable
from typing import Any, Literal, get_args
lazy import json
lazy import pkgutil

import numpy as np
lazy import pandas as pd  # type: ignore[import-untyped]
lazy from matplotlib.figure import Figure

from gym_bincover.errors import InputError, parse_choice, require_extra
from gym_bincover.utils import atomic
from gym_bincover.utils.arrays import FloatArray
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.version import __version__
lazy from gym_bincover.migrations.sweep import migrate_report_state
lazy from gym_bincover.utils.formatting import format_csv

from .episode_result import EpisodeResult, ScorecardTrack
from .policy_result import Metric, PolicyResult, compute_paired_difference, get_scored_results
lazy from .formatters import FORMATS, build_episode_rows, format_report, is_scorecard
lazy from .latex_tables import format_latex_report
lazy from .plotting import plot_results
lazy from .report_json import ReportData, build_report_dict, parse_report_dict, read_report_file

# Found by name, since `evaluation` depends on this package.
_SWEEP_READER = "gym_bincover.evaluation.store:read_sweep_report"


@set_module("gym_bincover")
class Report:
    """Each policy's ratio to OPT, with its confidence interval and its guarantees.

    `evaluate` and `scorecard` return one. Print it, `save` it, or get its data from `to_dict` or
    `to_frame`.

    Examples:
        >>> from gym_bincover import evaluate
        >>> report = evaluate(["dnf", "gc"], "Uniform10", episodes=5, seed=0)
        >>> [(row["policy"], round(row["ratio"], 2)) for row in report.to_dict()["results"]]
        [('dnf', 0.78), ('gc', 1.0)]
        >>> [round(value, 2) for value in report.difference("gc", "dnf")]
        [0.22, 0.21, 0.23]
    """

    def __init__(self, results: Iterable[PolicyResult], notes: Iterable[str] = ()) -> None:
        self._results = list(results)
        self._notes = list(notes)
        self._version = __version__

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Report:
        """Open a stored report of any release.

        Args:
            path: A JSON file from `save` or `--format json`, or a directory that was the `out` of
                `evaluate` or `scorecard`.

        Returns:
            The report.

        Raises:
            InputError: `path` holds no report, or a damaged one.
        """
        path = atomic.parse_path(path, "path")
        if path.is_dir():
            sweep_report: Report = pkgutil.resolve_name(_SWEEP_READER)(path)
            return sweep_report
        report = cls([])
        report._results, report._notes, report._version = read_report_file(path)
        return report

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the report as JSON, which `Report.load` and `bincover report` open.

        Args:
            path: The file. An existing one is replaced atomically.
        """
        atomic.write_file(atomic.parse_path(path, "path"), self.to_text("json"))

    def to_dict(self) -> dict[str, Any]:
        """Return the report as JSON data.

        Returns:
            `format`, `version`, `failures`, and `results`, with one for each scenario, prediction
            and policy. Each has `ratio`, `ratio_ci`, `config`, `guarantees`, `notes` and its
            `episodes`, and under wrappers `return` and `return_ci`. Each of several training runs
            is a separate result, with `run`. `records` is internal data for `load`.
        """
        return build_report_dict(ReportData(self._results, self._notes, self._version))

    def to_frame(self) -> pd.DataFrame:
        """Return a pandas data frame with a row for each episode, and the columns of the CSV.

        Raises:
            ImportError: pandas is not installed.

        Examples:
            >>> from gym_bincover import evaluate
            >>> report = evaluate(["dnf", "gc"], "Uniform10", episodes=5, seed=0)
            >>> report.to_frame().groupby("policy")["ratio"].mean().round(2).to_dict()
            {'dnf': 0.78, 'gc': 1.0}
        """
        require_extra("train", "Report.to_frame", "pandas")
        columns, rows = build_episode_rows(self._results)
        frame = pd.DataFrame(rows, columns=columns)
        # A column of only None would otherwise have the dtype object.
        float_columns = frame.columns.intersection(["prediction_error", "giveaway", "return"])
        return frame.astype(dict.fromkeys(float_columns, float))

    def to_text(
        self,
        format: Literal["table", "json", "csv", "markdown", "latex"] = "table",
        guarantees: bool = False,
    ) -> str:
        """Format the report.

        Args:
            format: The output format. CSV has a row for each episode. LaTeX is one `tabular` for
                all scenarios, which needs the package booktabs.
            guarantees: Whether a table lists every lower and upper bound. JSON always has them.

        Returns:
            The text. A table replaces any symbol that standard output cannot encode.

        Raises:
            InputError: `format` is unknown.
        """
        match parse_choice("format", format, FORMATS):
            case "json":
                return json.dumps(self.to_dict(), indent=1, allow_nan=False) + "\n"
            case "csv":
                return format_csv(*build_episode_rows(self._results))
            case "latex":
                return format_latex_report(self._results, self._notes, guarantees)
        return format_report(self._results, self._notes, format == "markdown", guarantees)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """Plot the ratios, with their intervals and their proven lower bounds.

        If the predictions have several errors, each policy is a curve of ratio against error.

        Args:
            path: The file to save the plot to. Its suffix is .png, .pdf, .svg or .jpg.

        Returns:
            The Matplotlib figure. A notebook shows it, if this is the last line of a cell.

        Raises:
            InputError: The suffix is unknown, or there is no result.
        """
        image_path = None if path is None else atomic.parse_path(path, "path")
        return plot_results(get_scored_results(self._results), image_path)

    def difference(
        self,
        first: str,
        second: str,
        scenario: str | None = None,
        prediction: str | None = None,
        track: str | None = None,
        *,
        metric: Metric = "ratio",
    ) -> tuple[float, float, float]:
        """Compare two policies, episode by episode.

        Args:
            first: A policy's label.
            second: The other policy's label.
            scenario: The scenario, if the report has several. `"all"` gives their unweighted mean.
            prediction: The prediction, if the report has several.
            track: The track, if the report is a scorecard.
            metric: `"ratio"`, or `"return"`: the sum of the rewards, after any wrappers.

        Returns:
            The mean of `first`'s metric minus `second`'s, and the ends of its paired 95 % interval.
            If all episodes are identical, the interval is -1 to 1, or infinite for the return. If a
            label has several training runs, it includes the variance between them.

        Raises:
            InputError: The arguments do not select one result for each policy.
        """

        def select_results(label: str) -> list[PolicyResult]:
            if scenario == "all" and "all" not in self._get_scenarios():
                return self._select_per_scenario(label, prediction, track)
            results = self._select_results(label, prediction, track)
            results = [result for result in results if scenario in (None, result.key.scenario)]
            if len(results) != 1:
                raise self._build_selection_error(label, "scenario, or 'all', and one prediction")
            return results

        first_results, second_results = select_results(first), select_results(second)
        _check_metric(metric, [*first_results, *second_results])
        return compute_paired_difference(first_results, second_results, metric)

    def scores(
        self,
        label: str,
        prediction: str | None = None,
        track: str | None = None,
        *,
        metric: Metric = "ratio",
    ) -> FloatArray:
        """Return a policy's mean scores, in the shape that rliable takes.

        Args:
            label: A policy's label.
            prediction: The prediction, if the report has several.
            track: The track, if the report is a scorecard.
            metric: `"ratio"`, or `"return"`: the sum of the rewards, after any wrappers.

        Returns:
            An array with a row for each training run, and a column for each scenario, in the order
            in which they were passed. A single policy has one row.

        Raises:
            InputError: The arguments do not select one result on each scenario.

        Examples:
            >>> from gym_bincover import evaluate
            >>> policies = {"mine": ["ss", "dnf"]}
            >>> report = evaluate(policies, ["Uniform10", "Narrow"], episodes=5, seed=0)
            >>> report.scores("mine").round(2)
            array([[0.97, 0.97],
                   [0.78, 0.9 ]])
        """
        results = self._select_per_scenario(label, prediction, track)
        _check_metric(metric, results)
        return np.array([[run.compute_mean(metric) for run in result.runs] for result in results]).T

    def _get_scenarios(self) -> list[str]:
        return list(dict.fromkeys(result.key.scenario for result in self._results))

    def _select_per_scenario(
        self, label: str, prediction: str | None, track: str | None
    ) -> list[PolicyResult]:
        results = self._select_results(label, prediction, track)
        if [result.key.scenario for result in results] != self._get_scenarios():
            raise self._build_selection_error(label, "prediction")
        return results

    def _select_results(
        self, label: str, prediction: str | None, track: str | None
    ) -> list[PolicyResult]:
        labels = [result.key.policy for result in self._results]
        labels += next((result.track.user_labels for result in self._results if result.track), ())
        parse_choice("policy", label, dict.fromkeys(labels))
        return [
            result
            for result in get_scored_results(self._results)
            if result.key.policy == label
            and prediction in (None, result.key.prediction)
            and track in (None, result.track_name)
        ]

    def _build_selection_error(self, label: str, argument_name: str) -> InputError:
        results = [result for result in self._results if result.key.policy == label]
        if failed := [result for result in results if result.has_failed]:
            return InputError(f"{label!r} has no score on {failed[0].key.scenario}: it failed.")
        if not get_scored_results(results):
            return InputError(f"{label!r} has no score: it has no finished episode.")
        argument_name = "track" if is_scorecard(self._results) else argument_name
        return InputError(f"name one {argument_name} that {label!r} was run on.")

    def __getstate__(self) -> dict[str, Any]:
        """Return plain data, so that a pickle names no internal class."""
        return self.to_dict()

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "format" in state:
            self._results, self._notes, self._version = parse_report_dict(state)
            return
        state = migrate_report_state(state)
        Report.__init__(self, [], state["notes"])
        for record in state["results"]:
            result = PolicyResult.from_record(record)
            result.add_episodes(EpisodeResult(*row) for row in record["rows"])
            result.errors = record["errors"]
            result.track = record["track"] and ScorecardTrack(*record["track"])
            self._results.append(result)

    def __str__(self) -> str:
        return self.to_text().rstrip("\n")

    __repr__ = __str__


def _check_metric(metric: object, results: Iterable[PolicyResult]) -> None:
    if parse_choice("metric", metric, get_args(Metric.__value__)) == "ratio":
        return
    for result in results:
        if not result.has_returns:
            raise InputError(
                f"metric='return' is not available on {result.key.scenario}. A report has returns "
                "for a scenario with wrappers, or with reward='normalized', 'terminal' or 'count'."
            )


def get_results(report: Report) -> list[PolicyResult]:
    """Return a report's results, with one for each training run. They are not public API."""
    return report._results  # noqa: SLF001


def get_scorecard_notes(report: Report) -> list[str]:
    """Return the reasons for the missing cells of a scorecard."""
    return report._notes  # noqa: SLF001
