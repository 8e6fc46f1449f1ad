"""`bincover bounds`."""

from pathlib import Path
from typing import Annotated

from gym_bincover.errors import InputError
lazy from gym_bincover.adversarial.bounds import competitive_bounds

from . import options
from .options import make_option
from .worst_case import load_problem, save_and_print


@options.add_scenario_flags(
    hidden=[*options.NON_ADVERSARIAL_FLAGS, *options.RULE_FLAGS, "n_items", "probabilities"]
)
def run_command(
    flags: options.ScenarioFlags,
    scenario: options.OptionalScenarioArgument = None,
    prediction: Annotated[
        str | None, make_option("Frequencies, distribution or a file. It needs --robustness.", "P")
    ] = None,
    robustness: Annotated[
        str | None,
        make_option("Bound the consistency of policies that always keep this ratio.", "R"),
    ] = None,
    out: Annotated[Path | None, make_option("Save both proofs, as JSON.", "FILE")] = None,
    format: options.TableOrJsonOption = "table",
) -> None:
    """Bound the best competitive ratio that any online policy can have, and prove both bounds."""
    options.check_table_or_json(format)
    if unused := flags.overrides.keys() - {"sizes", "threshold", "resolution", "horizon_known"}:
        names = ", ".join(f"--{name.replace('_', '-')}" for name in sorted(unused))
        raise InputError(
            f"the bounds depend only on the sizes and the threshold. Leave out {names}."
        )
    target, arguments = load_problem(flags, scenario, prediction, out)
    arguments.pop("horizon_known", None)
    bounds = competitive_bounds(target, robustness=robustness, **arguments)
    save_and_print(bounds, format, out, f"Check it with: python examples/check_bounds.py {out}")
