"""`bincover worst-case`, and the input and output that it shares with `bincover bounds`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from gym_bincover.errors import InputError
from gym_bincover.utils import atomic
lazy from gym_bincover.adversarial.worst_case import worst_case
lazy from gym_bincover.evaluation.cases import ScenarioOrFile
lazy from gym_bincover.policies.adapters import as_builtin_policy
lazy from gym_bincover.policies.model import require_problem

from . import options
from .options import DEFAULT_SCENARIO_NAME, ScenarioFlags, make_option
from .streams import print_stderr, redirect_stdout_to_stderr


@options.add_scenario_flags(
    hidden=options.NON_ADVERSARIAL_FLAGS,
    n_items="About how long the worst input is: 2000 by default.",
)
def run_command(
    flags: ScenarioFlags,
    scenario: options.OptionalScenarioArgument = None,
    policy: Annotated[
        list[str] | None,
        make_option("One policy: name or name:key=value,...", "POLICY", "--policy", "-p"),
    ] = None,
    prediction: Annotated[
        str | None, make_option("none, exact, any, distribution, frequencies or a file.", "P")
    ] = None,
    out: Annotated[
        Path | None, make_option("Save the worst input, for evaluate to replay.", "FILE")
    ] = None,
    seed: options.SearchSeedOption = 0,
    search_steps: Annotated[
        int, typer.Option(min=0, metavar="N", help="The budget of the adversarial search, if any.")
    ] = 400,
    format: options.TableOrJsonOption = "table",
) -> None:
    """Find a policy's worst input, of about 2,000 items, and prove its ratio where possible.

    Exits with 1 if the input refutes a ratio that the policy declares.
    """
    options.check_table_or_json(format)
    if policy is None or len(policy) != 1:
        raise InputError("give one policy, such as -p dnf.")
    target, arguments = load_problem(flags, scenario, prediction, out)
    with redirect_stdout_to_stderr():
        if scenario is None:
            require_problem(as_builtin_policy(policy[0]), None, arguments)
        result = worst_case(policy[0], target, seed=seed, search_steps=search_steps, **arguments)
    hint = f"Replay it with: bincover evaluate {out} -p POLICY --seed {seed}"
    if "wrappers" in result.to_dict():
        hint = f"Replay it with: evaluate(policy, {str(out)!r}, seed={seed}, wrappers=[...])"
    save_and_print(result, format, out, hint)
    if result.refuted:
        raise typer.Exit(1)


def load_problem(
    flags: ScenarioFlags, scenario: str | None, prediction: str | None, out: Path | None
) -> tuple[ScenarioOrFile, dict[str, Any]]:
    """Check that `out` can be written, and return the target and its keyword arguments."""
    if out is not None:
        atomic.check_destination(out)
    options.check_no_overwrite([scenario, prediction], out)
    return flags.load_problem(scenario or DEFAULT_SCENARIO_NAME, DEFAULT_SCENARIO_NAME, prediction)


def save_and_print(result: Any, format: str, out: Path | None, hint: str) -> None:
    """Save first, so that a closed pipe loses nothing. If saving fails, print anyway."""
    try:
        if out is not None:
            result.save(out)
    finally:
        print(json.dumps(result.to_dict()) if format == "json" else result)
    if out is not None:
        print_stderr(f"Saved {out}. {hint}")
