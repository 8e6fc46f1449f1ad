"""`bincover evaluate`."""

from pathlib import Path
from typing import Annotated

import typer

from gym_bincover.policies.registry import POLICIES
from gym_bincover.scenarios.presets import GENERIC_NAME
from gym_bincover.utils import atomic
lazy from gym_bincover.evaluation.evaluate import label_policies
lazy from gym_bincover.evaluation.executors import make_executor
lazy from gym_bincover.evaluation.replay import write_assignments
lazy from gym_bincover.evaluation.sweep import PolicyError, Sweep, read_stored_defaults
lazy from gym_bincover.policies.model import require_problem

from . import options
from .options import ScenarioFlags, make_option
from .report import check_report_options, exit_on_failures, print_report
from .streams import print_stderr, redirect_stdout_to_stderr


@options.add_scenario_flags()
def run_command(
    flags: ScenarioFlags,
    scenario: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[SCENARIO|FILE]...",
            help="Scenarios, .toml files, files of items, or - for stdin. Uniform10 by default.",
        ),
    ] = None,
    policy: options.PoliciesOption = None,
    prediction: Annotated[
        list[str] | None, make_option(f"{options.PREDICTION_HELP} May be repeated.", "P")
    ] = None,
    episodes: Annotated[
        int | None, make_option("How many episodes: 100, or 1 for fixed items.", "N", minimum=1)
    ] = None,
    seed: options.SweepSeedOption = None,
    order: options.OrderOption = None,
    format: options.ReportFormatOption = "table",
    guarantees: options.GuaranteesOption = False,
    plot: options.PlotOption = None,
    assignments: Annotated[
        Path | None, make_option("Write each item's bin, as CSV.", "FILE")
    ] = None,
    workers: options.WorkersOption = None,
    scheduler: options.SchedulerOption = None,
    out: options.SweepDirectoryOption = None,
) -> None:
    """Run policies on the same episodes, and report their ratios to OPT.

    Without -p, the policies are the paper's four. Without a prediction: dnf and popc. With
    --max-open-bins or --shield: dnf, ss and index.

    The default prediction is the scenario's, or else exact, or distribution if the horizon is
    unknown. A log of weights has an unknown horizon and no prediction.
    """
    check_report_options(format, plot)
    if assignments is not None:
        atomic.check_destination(assignments)
    options.check_no_overwrite([*(scenario or ()), *(prediction or ())], plot, assignments)
    executor_context = make_executor(workers, scheduler)
    stored_defaults = read_stored_defaults(out)
    names = scenario or [GENERIC_NAME if flags.sizes else options.DEFAULT_SCENARIO_NAME]
    cases = flags.load_cases(names, prediction, episodes, order, stored_defaults.cases)
    policy_names = policy or options.select_default_policies(
        cases,
        default=[name for name, entry in POLICIES.items() if entry.from_paper],
        without_prediction=["dnf", "popc"],
        with_rules=["dnf", "ss", "index"],
    )
    try:
        with redirect_stdout_to_stderr():
            policies = label_policies(policy_names)
            require_problem(policies, scenario or None, flags.overrides)
            sweep = Sweep(cases, policies, stored_defaults.resolve_seed(seed), out)
            with executor_context as executor:
                try:
                    report = sweep.run(executor)
                except PolicyError as error:
                    report = error.report
    except KeyboardInterrupt:
        if out is not None:
            print_stderr(
                f"Interrupted. {out} has the finished episodes: rerun the command to resume."
            )
        raise
    print_report(report, format, guarantees, plot)
    if assignments is not None:
        with atomic.open_for_writing(assignments) as file, redirect_stdout_to_stderr():
            write_assignments(file, sweep)
    exit_on_failures(report)
