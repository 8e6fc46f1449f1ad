"""`bincover scorecard`."""

from typing import Annotated

import typer

from gym_bincover.scenarios.presets import GENERIC_NAME
lazy from gym_bincover.evaluation.scorecard import get_only_instance, scorecard
lazy from gym_bincover.evaluation.sweep import PolicyError

from . import options
from .options import ScenarioFlags, make_option
from .report import check_report_options, exit_on_failures, print_report
from .streams import redirect_stdout_to_stderr


@options.add_scenario_flags(
    hidden=("hide_length", "shield", "shield_slack", "lookahead"),
    show_length="For a file, show how many items are left on the tracks that do not hide it.",
    max_open_bins="The limit on the last two tracks: the scenario's, or else 4.",
)
def run_command(
    flags: ScenarioFlags,
    scenario: Annotated[
        str | None,
        typer.Argument(
            metavar="[SCENARIO|FILE]",
            help="A scenario, a .toml file, a file of items, or - for stdin. Uniform10 by default.",
        ),
    ] = None,
    policy: options.PoliciesOption = None,
    episodes: Annotated[
        int | None, make_option("For each track: 20, or 1 for fixed items.", "N", minimum=1)
    ] = None,
    seed: options.SweepSeedOption = None,
    format: options.ReportFormatOption = "table",
    guarantees: options.GuaranteesOption = False,
    plot: options.PlotOption = None,
    workers: options.WorkersOption = None,
    scheduler: options.SchedulerOption = None,
    out: options.SweepDirectoryOption = None,
) -> None:
    """Score policies on seven tracks, beside Dual Next Fit and the best baseline of each.

    Without -p, the policy is the shipped agent.
    """
    check_report_options(format, plot)
    options.check_no_overwrite([scenario], plot)
    if flags.sizes and scenario in (None, options.DEFAULT_SCENARIO_NAME):
        scenario = GENERIC_NAME
    target = None if scenario is None else get_only_instance(flags.load_targets([scenario]))
    arguments = flags.overrides
    arguments.update(episodes=episodes, seed=seed, workers=workers, scheduler=scheduler, out=out)
    try:
        with redirect_stdout_to_stderr():
            report = scorecard(policy or ["agent"], target, **arguments)
    except PolicyError as error:
        report = error.report
    print_report(report, format, guarantees, plot)
    exit_on_failures(report)
