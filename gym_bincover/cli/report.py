"""`bincover report`, and the output of the other commands that print a `Report`."""

from pathlib import Path
from typing import Annotated

import typer

from gym_bincover.errors import parse_choice
lazy from gym_bincover.reporting.figures import check_plot_path
lazy from gym_bincover.reporting.formatters import FORMATS, format_failures
lazy from gym_bincover.reporting.policy_result import get_scored_results
lazy from gym_bincover.reporting.report import Report, get_results, get_scorecard_notes

from . import options
from .streams import print_stderr


def run_command(
    path: Annotated[
        Path,
        typer.Argument(metavar="PATH", help="A directory made by --out, or a report's JSON file."),
    ],
    format: options.ReportFormatOption = "table",
    guarantees: options.GuaranteesOption = False,
    plot: options.PlotOption = None,
) -> None:
    """Print and plot stored results, without running anything."""
    check_report_options(format, plot)
    report = Report.load(path)
    print_report(report, format, guarantees, plot)
    exit_on_failures(report)


def check_report_options(format: str, plot: Path | None) -> None:
    parse_choice("--format", format, FORMATS)
    if plot is not None:
        check_plot_path(plot)


def print_report(report: Report, format: str, guarantees: bool, plot: Path | None) -> None:
    print(report.to_text(format, guarantees), end="", flush=True)  # type: ignore[arg-type]
    results = get_scored_results(get_results(report))
    if format == "csv":  # it has no column for the notes
        notes = (note for result in results for note in result.notes)
        for note in dict.fromkeys([*get_scorecard_notes(report), *notes]):
            print_stderr(note)
    if plot is not None and results:
        report.plot(plot)
        print_stderr(f"Saved {plot}.")


def exit_on_failures(report: Report) -> None:
    failures = format_failures(get_results(report))
    for failure in failures:
        print_stderr(f"Error: {failure}")
    if failures:
        raise typer.Exit(1)
