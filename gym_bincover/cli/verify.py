"""`bincover verify`."""

import json
from typing import Annotated

import typer

from gym_bincover.errors import format_exception
from gym_bincover.utils.formatting import format_text_table
from gym_bincover.utils.progress import ProgressBar
lazy from gym_bincover.verification import get_checks

from . import options
from .streams import print_stderr

_COLUMNS = ("check", "measured", "", "bound", "status", "what was run")


def run_command(
    full: Annotated[
        bool,
        typer.Option("--full", help="Run POPC long enough for its guarantee. It takes minutes."),
    ] = False,
    format: options.TableOrJsonOption = "table",
) -> None:
    """Check the paper's measurable claims, and this package's bounds.

    Exits with 1 if a check is violated or cannot run.
    """
    options.check_table_or_json(format)
    checks = get_checks(full)
    results, errors = [], []
    with ProgressBar("verifying", len(checks)) as bar:
        for check in checks:
            try:
                results.append(check())
            except Exception as error:  # the other checks' results are still printed
                name = getattr(check, "func", check).__name__
                errors.append(f"Error: the check {name} could not run: {format_exception(error)}")
            bar.advance(1)
    if format == "json":
        print(json.dumps({"format": 1, "checks": [row.to_dict() for row in results]}, indent=1))
    else:
        rows = []
        for result in results:
            measured, bound = (_format_number(float(x)) for x in (result.measured, result.bound))
            rows.append(
                [result.name, measured, result.relation, bound, result.status, result.detail]
            )
        print(format_text_table(_COLUMNS, rows, ["measured", "bound"]), end="")
    for message in errors:
        print_stderr(message)
    if errors or any(result.status == "violated" for result in results):
        raise typer.Exit(1)


def _format_number(value: float) -> str:
    return f"{value:.4f}" if 0 < value < 1 else f"{value:,.2f}".removesuffix(".00")
