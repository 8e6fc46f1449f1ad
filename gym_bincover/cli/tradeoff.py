"""`bincover tradeoff`."""

import contextlib
from pathlib import Path
from typing import Annotated

import typer

from gym_bincover.errors import BinCoverError, parse_choice
from gym_bincover.utils import atomic
lazy from gym_bincover.adversarial.frontier import Frontier
lazy from gym_bincover.adversarial.frontier_table import FRONTIER_FORMATS
lazy from gym_bincover.adversarial.tradeoff import TradeoffError, tradeoff
lazy from gym_bincover.policies.model import DEFAULT_SCENARIO

from . import options
from .options import make_option
from .streams import print_stderr, redirect_stdout_to_stderr

_DEFAULT_DIRECTORY_STEM = Path("tradeoff")


@options.add_scenario_flags(
    hidden=options.NON_ADVERSARIAL_FLAGS,
    n_items="About how long the shortest inputs are. By default 600, or enough for 50 bins.",
)
def run_command(
    flags: options.ScenarioFlags,
    scenario: options.OptionalScenarioArgument = None,
    policy: Annotated[
        list[str] | None,
        make_option(
            "name or name:key=value,... May be repeated. dnf by default.",
            "POLICY",
            "--policy",
            "-p",
        ),
    ] = None,
    prediction: Annotated[
        str | None,
        make_option(
            "none, any, distribution, frequencies or a file. By default, the scenario's.", "P"
        ),
    ] = None,
    robustness: Annotated[
        str | None, make_option("Where the shortfall is measured: 0.5 by default.", "R")
    ] = None,
    suite: Annotated[str, typer.Option(metavar="NAME", help="2 or validation.")] = "2",
    search_steps: Annotated[
        int | None,
        make_option(
            "The search budget: 400 by default, or 0 on the validation suite.", "N", minimum=0
        ),
    ] = None,
    seed: options.SearchSeedOption = 0,
    deterministic: Annotated[
        bool,
        typer.Option("--deterministic", help="Score a model's greedy actions, not sampled ones."),
    ] = False,
    out: Annotated[
        Path | None,
        make_option(
            "Save the result here, replacing an earlier one. By default, in a new directory: "
            "tradeoff, tradeoff-2 and so on.",
            "DIR",
        ),
    ] = None,
    format: Annotated[
        str, typer.Option(help="table, json, markdown or latex.", metavar="FORMAT")
    ] = "table",
    workers: options.WorkersOption = None,
    scheduler: options.SchedulerOption = None,
) -> None:
    """Measure consistency against robustness, and save the table, the plots and the worst inputs.

    It scores as gym_bincover.tradeoff does: on a fixed suite, and by adversarial search. If a
    policy raises, the other rows are printed and saved, and it exits with 1.
    """
    parse_choice("--format", format, FRONTIER_FORMATS)
    name = DEFAULT_SCENARIO if scenario is None else scenario
    target, arguments = flags.load_problem(name, DEFAULT_SCENARIO, prediction)
    arguments |= {"robustness": robustness, "suite": suite, "search_steps": search_steps}
    arguments |= {"seed": seed, "deterministic": deterministic}
    arguments |= {"workers": workers, "scheduler": scheduler}
    with contextlib.ExitStack() as cleanup:
        # The directory is created first, so that an unwritable one fails before the scoring.
        if out is None:
            out = atomic.make_new_directory(_DEFAULT_DIRECTORY_STEM)
            cleanup.callback(_remove_if_empty, out)
        else:
            outputs = (out / name for name in ("scores.csv", "scores.txt", "trials.csv"))
            options.check_no_overwrite([scenario, prediction], *outputs)
            atomic.make_directory(out)
        try:
            with redirect_stdout_to_stderr():
                frontier = tradeoff(policy or ["dnf"], target, **arguments)
        except TradeoffError as error:
            # Reference rows alone must not replace an earlier result.
            has_user_row = any(not row["is_reference"] for row in error.report.to_dict()["rows"])
            try:
                _save_and_print(error.report, out if has_user_row else None, format)
            except BinCoverError as save_error:
                print_stderr(f"Error: {save_error}")
            raise
        _save_and_print(frontier, out, format)


def _save_and_print(frontier: Frontier, output_directory: Path | None, format: str) -> None:
    """Save first, so that a closed pipe loses nothing. If saving fails, print anyway."""
    try:
        if output_directory is not None:
            frontier.save(output_directory)
            print_stderr(f"Saved the table, the plots and the worst inputs in {output_directory}.")
    finally:
        print(frontier.to_text(format), end="")  # type: ignore[arg-type]


def _remove_if_empty(directory: Path) -> None:
    with contextlib.suppress(OSError):
        directory.rmdir()
