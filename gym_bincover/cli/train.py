"""`bincover train`."""

import importlib
import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from gym_bincover.errors import TRAINING_LIBRARIES, InputError, parse_choice, require_extra

from . import options
from .options import make_option
from .streams import print_stderr

# By objective: the package under `agents`, and the policy that loads the result.
_AGENT_KINDS = frozendict(
    {"mean": ("level_scorer", "agent"), "worst-case": ("robust", "robust-agent")}
)


@options.add_scenario_flags(hidden=["show_length"])
def run_command(
    flags: options.ScenarioFlags,
    scenario: options.ScenarioArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new directory for the run.")],
    objective: Annotated[str, typer.Option(help="mean or worst-case.", metavar="NAME")] = "mean",
    steps: Annotated[
        int | None,
        make_option(
            "In total. By default a million, or 80 million for worst-case.", "N", minimum=1
        ),
    ] = None,
    seed: Annotated[int | None, make_option("0 by default.", "N", minimum=0)] = None,
    prediction: Annotated[
        str | None, make_option(f"{options.PREDICTION_HELP} For worst-case, also any.", "P")
    ] = None,
    robustness: Annotated[
        str | None,
        make_option("For worst-case: the target under a wrong prediction, 0.5 by default.", "R"),
    ] = None,
    order: Annotated[str, typer.Option(help=options.ORDER_HELP, metavar="ORDER")] = "given",
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue from the last checkpoint.")
    ] = False,
    set_: Annotated[
        list[str] | None, make_option("A hyperparameter. May be repeated.", "KEY=VALUE", "--set")
    ] = None,
) -> None:
    """Train an agent of a shipped kind, for your sizes, order and rules.

    For the mean, episodes are sampled from the scenario or the file. For the worst case, an
    adversary chooses them from its sizes. `mixture` trains on many problems at once.
    """
    parse_choice("objective", objective, _AGENT_KINDS)
    if robustness is not None and objective == "mean":
        raise InputError("--robustness needs --objective worst-case.")
    require_extra("train", "train", *TRAINING_LIBRARIES)
    package, policy_name = _AGENT_KINDS[objective]
    trainer = importlib.import_module(f"gym_bincover.agents.{package}.training.trainer")
    hyperparameters = {}
    for assignment in set_ or ():
        name, separator, value = assignment.partition("=")
        if not separator:
            raise InputError(f"--set must be KEY=VALUE, not {assignment!r}.")
        hyperparameters[name] = value
    is_mixture = scenario == "mixture"
    target = scenario if is_mixture else flags.load_target(scenario)
    overrides = flags.overrides
    if prediction is not None:
        overrides["prediction"] = (
            prediction if is_mixture else flags.load_prediction(target, prediction)
        )
    if robustness is not None:
        overrides["robustness"] = robustness
    try:
        run = trainer.train_and_save(
            target,
            out,
            overrides,
            order=order,
            steps=steps,
            seed=seed,
            resume=resume,
            hyperparameters=hyperparameters,
            command=shlex.join(["bincover", *sys.argv[1:]]),
        ).run
    except KeyboardInterrupt:
        print_stderr(f"Interrupted. To continue from the last checkpoint in {out}, add --resume.")
        raise
    if objective == "mean":
        score = f"The best validation ratio was {run['validation_ratio']:.4f}."
    else:
        score = (
            f"The best validation shortfall was {run['validation_shortfall']:.3f}, "
            f"with a ratio of {run['validation_iid_ratio']:.3f} on i.i.d. items."
        )
    print(f"Trained for {run['steps']:,} steps. {score}")
    print_stderr(
        f"Saved the agent and curve.png in {out}. "
        f"Evaluate it with: -p {shlex.quote(f'{policy_name}:path={out}')}"
    )
