"""`Frontier`: the result of `tradeoff`."""

import copy
import json
import os
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, Literal, NamedTuple

import numpy as np
lazy from matplotlib.figure import Figure

from gym_bincover.core import get_level_table
from gym_bincover.errors import InputError, format_unknown_name, format_value, parse_choice
from gym_bincover.migrations.frontier import FRONTIER_FORMAT, migrate_frontier_state
from gym_bincover.solvers.competitive.lower_bounds import is_within_limits
from gym_bincover.utils import atomic
from gym_bincover.utils.arrays import FloatArray
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.parsing import is_sequence
lazy from gym_bincover.reporting.figures import render_figure

from . import frontier_io
from .frontier_io import TRIAL_KEYS, RowData, TrialRecord, join_results
from .frontier_table import (
    FRONTIER_FORMATS,
    METRICS,
    UPPER_BOUND_LABEL,
    format_frontier,
    group_runs_by_label,
)
lazy from .frontier_plot import compute_bound_curves, plot_frontier, plot_smoothness


class FrontierRow(NamedTuple):
    """The scores of one run of a policy. Stored pickles depend on the field order."""

    values: dict[str, Any]
    worst_inputs: list[dict[str, Any] | None]  # the data of an instance file for each of `METRICS`
    trials: Sequence[TrialRecord] = ()


@set_module("gym_bincover")
class Frontier:
    """The result of `tradeoff`. Print it for a table."""

    def __init__(
        self,
        title: str,
        suite: dict[str, Any],
        rows: Sequence[RowData],
        ceiling: tuple[Fraction, Fraction] | None,
        notes: Sequence[str],
        origin: dict[str, Any],
    ) -> None:
        self._title = title
        self._suite = suite
        self._rows = [FrontierRow(*row) for row in rows]
        self._ceiling = ceiling
        self._notes = notes
        self._origin = origin

    def __setstate__(self, state: dict[str, Any]) -> None:
        Frontier.__init__(self, **migrate_frontier_state(state))

    @classmethod
    def load(cls, *directories: str | os.PathLike[str]) -> Frontier:
        """Open a saved result of any release, or join the runs of several.

        Rows with the same label become that label's runs, except for the reference rows. A run
        that several directories contain is counted once.

        Args:
            *directories: Directories that `save` or `bincover tradeoff` wrote.

        Returns:
            The result.

        Raises:
            InputError: A directory holds no result or a damaged one, or the results are of
                different tasks or suites.
        """
        if not directories:
            raise InputError("Frontier.load needs at least one directory that Frontier.save wrote.")
        paths = [atomic.parse_path(path, "every argument of Frontier.load") for path in directories]
        return cls(*join_results(paths, list(map(frontier_io.read_directory, paths))))

    @property
    def _has_prediction(self) -> bool:
        return self._origin["task"]["prediction"] is not None

    def _get_runs(self, policy: str) -> list[FrontierRow]:
        if runs := [row for row in self._rows if row.values["policy"] == policy]:
            return runs
        raise InputError(format_unknown_name("label", policy, group_runs_by_label(self.to_dict())))

    def scores(self, policy: str) -> FloatArray:
        """Return one policy's measured scores.

        Args:
            policy: Its label, that of a reference row, or `"ceiling"`.

        Returns:
            An array with a row for each run: its consistency, and its robustness.

        Raises:
            InputError: There is no such label.
        """
        if policy == UPPER_BOUND_LABEL and self._ceiling:
            return np.array([self._ceiling], float)
        return np.array(
            [[run.values[metric] for metric in METRICS] for run in self._get_runs(policy)]
        )

    def shortfall(self, policy: str) -> FloatArray:
        """Return the number that ranks a policy: its distance below the upper bound.

        If the row "ceiling" has the consistency C at the robustness R, that is
        `max(C − consistency, R − robustness)`. Without a prediction, C and R are equal.

        Args:
            policy: Its label, or that of a reference row.

        Returns:
            An array with a number for each run. 0 is the best possible.

        Raises:
            InputError: There is no such label, or the result has no ceiling.
        """
        scores = self.scores(policy)
        if not self._ceiling and self._origin["task"].get("wrappers"):
            raise InputError(
                "there is no shortfall, since no ceiling is proven for a scenario with wrappers. "
                "Compare scores() instead."
            )
        if not self._ceiling:
            raise InputError(
                "there is no shortfall, since this result has no ceiling. For a problem that "
                "is too large for one, pass a coarser resolution."
            )
        shortfalls: FloatArray = (self.scores(UPPER_BOUND_LABEL) - scores).max(axis=1)
        return shortfalls

    def trials(self, policy: str) -> list[dict[str, Any]]:
        """List a policy's ratio on each input of the suite, and on the worst of the search.

        For a stochastic policy, the lowest ratios are means over repeated episodes. The others
        come from a single episode.

        Args:
            policy: Its label, or that of a reference row.

        Returns:
            A dict for each run and input, with `run`, `input` in its short form, `n_items`,
            `prediction_error` and `ratio`. The error is the L1 distance, or None.

        Raises:
            InputError: There is no such label, or the result was saved without its trials.
        """
        runs = self._get_runs(policy)
        if not all(row.trials for row in runs):
            raise InputError(
                f"there are no trials of policy {policy!r}: it was saved by a release that stored "
                "none, or its directory lacks trials.csv. Score the policy again."
            )
        return [
            {"run": run, **dict(zip(TRIAL_KEYS, trial, strict=True))}
            for run, row in enumerate(runs)
            for trial in row.trials
        ]

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON data.

        Returns:
            The package's version, the task, the suite with its hash and the search budget, a row
            for every run of every policy, the upper bound and the notes.
        """
        rows: list[dict[str, Any]] = []
        for row_number, row in enumerate(self._rows, 1):
            label = row.values["policy"]
            run = sum(previous["policy"] == label for previous in rows)
            links = frontier_io.describe_row_files(row_number, row)
            shortfall = self._ceiling and float(self.shortfall(label)[run])
            rows.append(
                {"policy": label, "run": run, **row.values, **links, "shortfall": shortfall}
            )
        data = {
            "format": FRONTIER_FORMAT,
            "title": self._title,
            **self._origin,
            "suite": self._suite,
            "rows": rows,
            "ceiling": self._ceiling and dict(zip(METRICS, map(str, self._ceiling), strict=True)),
            "notes": list(self._notes),
        }
        return copy.deepcopy(data)

    def to_text(self, format: Literal["table", "json", "markdown", "latex"] = "table") -> str:
        """Format the result.

        Args:
            format: The output format. LaTeX is a `tabular`, which needs the package booktabs.
                Several runs give it the range of each score, and the interval of the shortfall.

        Returns:
            The text, which ends in a newline.

        Raises:
            InputError: `format` is unknown.
        """
        if parse_choice("format", format, FRONTIER_FORMATS) == "json":
            return json.dumps(self.to_dict(), indent=1) + "\n"
        return format_frontier(self.to_dict(), format).rstrip("\n") + "\n"

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        curves: Mapping[str, Sequence[str]] | None = None,
    ) -> Figure:
        """Plot the scores, the guarantee of `quota`, and the region that no policy can reach.

        Args:
            path: A PNG, PDF or SVG file to write.
            curves: For each curve's name, the labels whose rows it joins, in order. It passes
                through the median of a label's runs. If all its rows have a proven consistency, a
                dashed curve shows their guarantees.

        Returns:
            The figure, which a notebook shows.

        Raises:
            InputError: `path` is not that of an image, or `curves` names an unknown label.
        """
        image_path = None if path is None else atomic.parse_path(path, "path")
        runs = group_runs_by_label(self.to_dict())
        curves = {} if curves is None else curves
        _validate_curves(curves, runs)
        bounds = self._compute_bound_curves()
        return plot_frontier(self._title, runs, bounds, self._has_prediction, image_path, curves)

    def _compute_bound_curves(self) -> dict[str, Any]:
        """Return the lower and the upper bound as curves, if they hold for the task's rules."""
        description = self._origin["task"]
        if description.get("wrappers") or (task := frontier_io.parse_task(description)) is None:
            return {}
        problem, rules, predictions = task
        if rules.lookahead or not is_within_limits(table := get_level_table(problem)):
            return {}
        bounds = compute_bound_curves(
            table, predictions, for_every_prediction=len(predictions) != 1
        )
        if rules:  # `quota` does not support these rules, or has no guarantee under them
            del bounds["floor"]
        return bounds

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the result, which `Frontier.load` opens. `evaluate` replays its worst inputs.

        An earlier result in the directory is replaced atomically: after a kill, `Frontier.load`
        gives the old result or the new one. No other file changes.

        Args:
            folder: The directory for `scores.txt`, `scores.json`, `scores.csv`, `trials.csv`,
                `frontier.png`, `worst/` and, with a prediction, `smoothness.png`.
        """
        directory = atomic.parse_path(folder, "folder")
        exports = {
            "frontier.png": render_figure(self.plot(), "png"),
            "scores.txt": f"{self}\n".encode(),
        }
        if self._has_prediction and all(row.trials for row in self._rows):
            runs = [(row.values, row.trials) for row in self._rows]
            exports["smoothness.png"] = render_figure(plot_smoothness(self._title, runs), "png")
        frontier_io.write_directory(directory, self.to_dict(), self._rows, exports)

    def __str__(self) -> str:
        return format_frontier(self.to_dict())

    def __repr__(self) -> str:
        return str(self)


def _validate_curves(curves: object, runs: Mapping[str, object]) -> None:
    if not isinstance(curves, Mapping):
        raise InputError(f"curves must be a dict of lists of labels, not {format_value(curves)}.")
    for name, labels in curves.items():
        if not is_sequence(labels) or not labels:
            raise InputError(
                f"curves[{name!r}] must be a non-empty list of labels, not {format_value(labels)}."
            )
        for label in labels:
            if not isinstance(label, str) or label not in runs:
                raise InputError(f"curves[{name!r}]: {format_unknown_name('label', label, runs)}")
