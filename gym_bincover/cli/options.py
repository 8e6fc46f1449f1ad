"""The options that several commands share, and their conversion to the API's arguments."""

import copy
import functools
import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any, get_args

from typer import Argument, Option

from gym_bincover.errors import InputError, parse_choice
from gym_bincover.io.options import INPUT_FORMATS, ReadOptions
from gym_bincover.scenarios import SCENARIO_DEFAULT
from gym_bincover.scenarios.presets import (
    GENERIC_NAME,
    expand_scenario_group,
    load_if_scenario_file,
)
from gym_bincover.utils.formatting import escape_control_characters
lazy from gym_bincover.core import Problem
lazy from gym_bincover.core.levels import suggest_fast_resolution
lazy from gym_bincover.evaluation.cases import (
    EvaluationCase,
    ScenarioOrFile,
    StoredCase,
    build_cases,
    is_file,
)
lazy from gym_bincover.io.instance import (
    Instance,
    format_instance_summary,
    pool_instances,
    should_shuffle,
)
lazy from gym_bincover.io.reader import read_instances_with_options
lazy from gym_bincover.solvers.offline.solver import is_large_problem
lazy from gym_bincover.utils.parsing import format_rational

from .streams import print_stderr

type Command = Callable[..., None]

DEFAULT_SCENARIO_NAME = "Uniform10"
RULE_FLAGS = ("max_open_bins", "shield", "shield_slack", "lookahead")
# An adversarial input always has an unknown horizon and no lookahead.
NON_ADVERSARIAL_FLAGS = ("lookahead", "hide_length")
PREDICTION_HELP = (
    "exact, distribution, noisy:X, sampled:N, none, frequencies such as 0.8,0.2, or a file."
)
_SCENARIO_HELP = "A scenario from `bincover list` or a .toml file, a file of items, or - for stdin."
ORDER_HELP = "given, shuffled, ascending or descending."


def make_option(help: str, metavar: str, *names: str, minimum: int | None = None) -> Any:
    """Return an option whose default is stated in `help`, and so is not appended to it."""
    return Option(*names, help=help, metavar=metavar, min=minimum, show_default=False)


# Typer ignores the options in a `type` statement, so these aliases are assignments.
ScenarioArgument = Annotated[
    str,
    Argument(metavar="SCENARIO|FILE", help=_SCENARIO_HELP),
]
OptionalScenarioArgument = Annotated[
    str | None,
    Argument(
        metavar="SCENARIO|FILE",
        help=f"{_SCENARIO_HELP} By default, sizes 1 to 10.",
        show_default=False,
    ),
]
PoliciesOption = Annotated[
    list[str] | None,
    make_option("name or name:key=value,... May be repeated.", "POLICY", "--policy", "-p"),
]
PredictionOption = Annotated[str | None, make_option(PREDICTION_HELP, "P")]
EpisodeSeedOption = Annotated[int, Option(min=0, help="The episode's seed.", metavar="N")]
SearchSeedOption = Annotated[
    int, Option(min=0, help="For the adversarial search, and a random policy.", metavar="N")
]
_SWEEP_SEED_HELP = "The first episode's seed: 1000000000000 by default, or the one stored in --out."
SweepSeedOption = Annotated[int | None, make_option(_SWEEP_SEED_HELP, "N", minimum=0)]
SweepDirectoryOption = Annotated[
    Path | None, make_option("Store finished episodes here, and resume from them.", "DIR")
]
OrderOption = Annotated[
    str | None,
    make_option(f"{ORDER_HELP} By default given, or shuffled for sizes with counts.", "ORDER"),
]
WorkersOption = Annotated[
    int | None, make_option("Run on this many local processes.", "N", minimum=1)
]
SchedulerOption = Annotated[
    str | None, make_option("Run on the Dask scheduler at this address.", "ADDRESS")
]
ReportFormatOption = Annotated[
    str, Option(help="table, json, csv (a row per episode), markdown or latex.", metavar="FORMAT")
]
TableOrJsonOption = Annotated[str, Option(help="table or json.", metavar="FORMAT")]
GuaranteesOption = Annotated[bool, Option("--guarantees", help="List every lower and upper bound.")]
PlotOption = Annotated[Path | None, make_option("Plot the results, as PNG, PDF or SVG.", "FILE")]


@dataclass(frozen=True)
class ScenarioFlags:
    """The options that override a scenario's items and rules, and those for reading a file."""

    n_items: Annotated[
        str | None, make_option("Items per episode: by default the scenario's, usually 1000.", "N")
    ] = None
    threshold: Annotated[str | None, make_option("The total that covers a bin.", "T")] = None
    resolution: Annotated[
        str | None, make_option("Round sizes down to multiples of this.", "R")
    ] = None
    sizes: Annotated[str | None, make_option("The sizes of BinCover, such as 2,3.", "LIST")] = None
    probabilities: Annotated[
        str | None, make_option("Each size's probability, such as 0.8,0.2.", "LIST")
    ] = None
    hide_length: Annotated[
        bool, Option("--hide-length", help="Do not show how many items are left.")
    ] = False
    show_length: Annotated[
        bool, Option("--show-length", help="Show how many items are left, also for a log.")
    ] = False
    max_open_bins: Annotated[
        str | None, make_option("At most K bins are open; none removes the limit.", "K")
    ] = None
    shield: Annotated[
        str | None, make_option("Guarantee this fraction of OPT, such as 0.5.", "RATIO")
    ] = None
    shield_slack: Annotated[
        str | None, make_option("The bins that the shield gives up.", "BINS")
    ] = None
    lookahead: Annotated[str | None, make_option("Show the next D items.", "D")] = None
    input_format: Annotated[
        str | None, make_option(f"A file's format: {', '.join(INPUT_FORMATS)}.", "FORM")
    ] = None
    column: Annotated[
        str | None, make_option("The column of sizes: its name or number.", "NAME")
    ] = None
    count_column: Annotated[
        str | None, make_option("The column that counts each row's items.", "NAME")
    ] = None
    sheet: Annotated[str | None, make_option("The workbook's sheet.", "NAME")] = None
    decimal: Annotated[str | None, make_option("The decimal mark: point or comma.", "MARK")] = None
    encoding: Annotated[str | None, make_option("A file's encoding, such as cp1251.", "NAME")] = (
        None
    )
    last_row: Annotated[
        str | None, make_option("Whether the last row is an item or a total.", "KIND")
    ] = None
    skip_invalid: Annotated[
        bool,
        Option("--skip-invalid", help="Skip readings that are zero, negative or not a number."),
    ] = False

    @property
    def read_options(self) -> ReadOptions:
        return ReadOptions(
            **{field.name: getattr(self, field.name) for field in fields(ReadOptions)}
        )

    @property
    def overrides(self) -> dict[str, Any]:
        """The environment's arguments that were passed, in a new dict."""
        if self.show_length and self.hide_length:
            raise InputError("give --show-length or --hide-length, not both.")
        values = {
            "n_items": self.n_items,
            "threshold": self.threshold,
            "resolution": self.resolution,
            "sizes": self.sizes and self.sizes.split(","),
            "probabilities": self.probabilities and self.probabilities.split(","),
            "horizon_known": False if self.hide_length else self.show_length or None,
            **{name: getattr(self, name) for name in RULE_FLAGS},
        }
        overrides = {name: value for name, value in values.items() if value is not None}
        if self.max_open_bins is not None and self.max_open_bins.lower() == "none":
            overrides["max_open_bins"] = None
        return overrides

    def load_targets(self, names: Iterable[str]) -> list[ScenarioOrFile]:
        """Expand the groups in `names`, and replace each file by its scenario or instances."""
        targets: list[ScenarioOrFile] = []
        for name in (name for group in names for name in expand_scenario_group(group)):
            if not is_file(target := load_if_scenario_file(name)):
                targets.append(target)
                continue
            for instance in read_instances_with_options(name, self.threshold, self.read_options):
                _print_read_summary(format_instance_summary(instance))
                targets.append(instance)
        return targets

    def load_target(self, name: str) -> ScenarioOrFile:
        """Return the scenario `name`, or all instances of that file pooled into one."""
        targets = self.load_targets([name])
        if instances := [target for target in targets if isinstance(target, Instance)]:
            return pool_instances(instances)
        return targets[0] if len(targets) == 1 else name  # the callee rejects a group's name

    def load_problem(
        self, name: str, default_name: str, prediction: str | None
    ) -> tuple[ScenarioOrFile, dict[str, Any]]:
        """Return one target and its keyword arguments. `--sizes` replaces `default_name`."""
        target = self.load_target(GENERIC_NAME if self.sizes and name == default_name else name)
        arguments = self.overrides
        if prediction:
            arguments["prediction"] = self.load_prediction(target, prediction)
        return target, arguments

    def load_prediction(self, target: ScenarioOrFile, prediction: str) -> Any:
        """Read `prediction` with these flags if it names a file. Otherwise return it unchanged."""
        if prediction == "any":  # the adversarial search chooses it
            return prediction
        overrides = self.overrides | {"n_items": None}
        case, *_ = build_cases([target], prediction, overrides, read_options=self.read_options)
        if not case.file_predictions:
            return prediction
        _print_read_summary(case.file_predictions[0].format_summary())
        return case.file_predictions[0]

    def load_cases(
        self,
        names: Iterable[str],
        predictions: Any,
        n_episodes: int | None,
        order: str | None,
        stored_cases: Mapping[str, StoredCase] = frozendict(),
    ) -> list[EvaluationCase]:
        """Build the cases with the defaults of `evaluate`, and print any hints about them."""
        targets = self.load_targets(names)
        cases = build_cases(
            targets,
            predictions or SCENARIO_DEFAULT,
            self.overrides,
            n_episodes=n_episodes,
            order=order,
            read_options=self.read_options,
            stored_cases=stored_cases,
        )
        for target, case in zip(targets, cases, strict=True):
            task = case.tasks[0]
            warn_if_slow(task.problem)
            for prediction in case.file_predictions:
                _print_read_summary(prediction.format_summary())
            is_reordered = task.sampler is not task.base_sampler
            if not is_reordered and isinstance(target, Instance) and should_shuffle(target):
                print_stderr(
                    f"{case.name} is sorted, which is no arrival order. "
                    "Try --order shuffled --episodes 100."
                )
            elif case.is_fixed and case.n_episodes > 1:
                print_stderr(
                    f"Every episode of {case.name} has the same order. See --order shuffled."
                )
        return cases


def add_scenario_flags(
    *, hidden: Sequence[str] = (), **help_texts: str
) -> Callable[[Command], Command]:
    """Replace a command's parameter `flags` by an option for each field of `ScenarioFlags`.

    `--help` omits the fields in `hidden`. They are still parsed, so that the command can
    explain why it rejects them. `help_texts` replaces the help of other fields.
    """
    flags = dict(inspect.signature(ScenarioFlags).parameters)
    for name in (*hidden, *help_texts):
        value_type, shared_option = get_args(flags[name].annotation)
        option = copy.copy(shared_option)
        option.hidden = name in hidden
        option.help = help_texts.get(name, option.help)
        flags[name] = flags[name].replace(annotation=Annotated[value_type, option])

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapper(**options: Any) -> None:
            command(flags=ScenarioFlags(**{name: options.pop(name) for name in flags}), **options)

        parameters = [
            parameter.replace(kind=parameter.KEYWORD_ONLY)
            for name, parameter in {**inspect.signature(command).parameters, **flags}.items()
            if name != "flags"
        ]
        wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return wrapper

    return decorate


def _print_read_summary(summary: str) -> None:
    print_stderr(escape_control_characters(f"Read {summary}."))


def warn_if_slow(problem: Problem) -> None:
    resolution = suggest_fast_resolution(min(problem.sizes), problem.threshold)
    if is_large_problem(problem) and resolution is not None and resolution != problem.resolution:
        print_stderr(
            f"{len(problem.sizes):,} sizes on {len(problem.levels):,} levels are slow. "
            f"--resolution {format_rational(resolution)} is faster."
        )


def select_default_policies(
    cases: Iterable[EvaluationCase],
    default: list[str],
    without_prediction: list[str],
    with_rules: list[str],
) -> list[str]:
    """Return the list of policies that supports every task in `cases`."""
    tasks = [task for case in cases for task in case.tasks]
    if any(task.rules for task in tasks):
        return with_rules
    return without_prediction if any(task.predictor is None for task in tasks) else default


def check_table_or_json(format: str) -> None:
    parse_choice("--format", format, ("table", "json"))


def check_no_overwrite(inputs: Iterable[str | None], *outputs: Path | None) -> None:
    """Raise if one of `outputs` is the same file as one of `inputs`."""
    input_paths = [name for name in inputs if name and os.path.isfile(name)]
    for output in outputs:
        if input_paths and output and output.exists() and any(map(output.samefile, input_paths)):
            raise InputError(f"{output} is an input of this command. Write to another file.")
