"""`bincover render`."""

import dataclasses
from pathlib import Path
from typing import Annotated

import typer

from gym_bincover.scenarios import Scenario
from gym_bincover.scenarios.presets import is_scenario_file
from gym_bincover.utils.formatting import format_text_table
lazy from gym_bincover.evaluation.cases import is_file
lazy from gym_bincover.evaluation.evaluate import label_policies
lazy from gym_bincover.evaluation.replay import write_animation

from . import options
from .streams import print_stderr, redirect_stdout_to_stderr

_DEFAULT_N_ITEMS = "100"


@options.add_scenario_flags(n_items=f"Items in the episode: {_DEFAULT_N_ITEMS} by default.")
def run_command(
    flags: options.ScenarioFlags,
    scenario: options.ScenarioArgument,
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .gif, or a .png of the last frame.")],
    policy: options.PoliciesOption = None,
    prediction: options.PredictionOption = None,
    seed: options.EpisodeSeedOption = 0,
    order: options.OrderOption = None,
) -> None:
    """Animate policies side by side on the same items.

    Without -p, they are dnf and gc. Without a prediction, as on a log of weights: dnf and ss.
    With --max-open-bins or --shield: dnf and index.
    """
    if _has_default_length(scenario):
        flags = dataclasses.replace(flags, n_items=flags.n_items or _DEFAULT_N_ITEMS)
    case, *other_cases = flags.load_cases([scenario], prediction, None, order)
    if other_cases:
        print_stderr(f"Showing the first of {len(other_cases) + 1} instances, {case.name}.")
    policy_names = policy or options.select_default_policies(
        [case], default=["dnf", "gc"], without_prediction=["dnf", "ss"], with_rules=["dnf", "index"]
    )
    with redirect_stdout_to_stderr():
        covered, failures = write_animation(label_policies(policy_names), case.tasks[0], seed, out)
    if covered:
        rows = [[label, f"{count:,}"] for label, count in covered.items()]
        print(format_text_table(["policy", "covered"], rows, ["covered"]), end="")
        print_stderr(f"Saved {out}.")
    for failure in failures:
        print_stderr(f"Error: {failure}")
    if failures:
        raise typer.Exit(1)


def _has_default_length(name: str) -> bool:
    """Return whether `name` is a scenario without a user's `items` or `n_items`."""
    if not is_scenario_file(name):
        return not is_file(name)
    scenario = Scenario.load(name)
    return scenario.items is None and scenario.n_items is None
