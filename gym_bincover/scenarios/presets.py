"""The built-in scenarios, the registry of names, and the rules for overriding a scenario.

A released id never changes its behaviour, so a changed built-in scenario needs a new version.
"""

import annotationlib
import inspect
import itertools
import math
import os
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import gymnasium

from gym_bincover.errors import InputError, format_suggestion, format_unknown_name, format_value
lazy from gym_bincover.sources.base import get_family_k

from .scenario import (
    ENV_ARGUMENTS,
    PAPER_PREDICTION,
    SCENARIO_DEFAULT,
    EntryPoint,
    Scenario,
    SourceTemplate,
    get_adversarial_arguments,
    get_arguments,
    make_unvalidated_scenario,
)
lazy from .spec_format import decode_scenario, encode_scenario
lazy from .task import Task

type ScenarioLike = Scenario | str | os.PathLike[str]

GENERIC_NAME = "BinCover"
MIXTURE_NAME = "Mixture"  # samples another problem in each episode
UNSEEN_NAME = "Unseen"  # stands for all of `UNSEEN_SCENARIOS`

# Of the single and of the vector environment. Stored specs name them, so they must not change.
_ENTRY_POINTS = (
    "gym_bincover:make_env",
    "gym_bincover:make_vector_env",
)
_MIXTURE_ENTRY_POINTS = (
    "gym_bincover:make_mixture_env",
    "gym_bincover:MixtureVectorEnv",
)

SCENARIOS: dict[str, Scenario] = {}
SUMMARIES: dict[str, str] = {}  # for `bincover list`
_UNITS = {"Grader350": "g", "Grader1000": "g"}


def _define(
    name: str,
    summary: str,
    sizes: Sequence[int] = range(1, 11),
    threshold: int = 10,
    **arguments: Any,
) -> None:
    SCENARIOS[name] = make_unvalidated_scenario(name, sizes=sizes, threshold=threshold, **arguments)
    SUMMARIES[name] = summary


def _compute_weibull_probabilities(shape: float, scale: float, max_size: int) -> list[float]:
    """Return the distribution of a Weibull draw that is rounded, and clipped to 1..max_size."""
    survival = (math.exp(-(((size + 0.5) / scale) ** shape)) for size in range(1, max_size))
    return [before - after for before, after in itertools.pairwise([1, *survival, 0])]


def _define_grader(sizes: range, threshold: int, mean: int, deviation: int) -> None:
    """Define a synthetic packing line in grams, with normally distributed weights."""
    densities = [math.exp(-(((size - mean) / deviation) ** 2) / 2) for size in sizes]
    total = math.fsum(densities)
    _define(
        f"Grader{threshold}",
        f"a synthetic line in grams: normal, {mean} +- {deviation}",
        sizes,
        threshold,
        probabilities=[density / total for density in densities],
        max_open_bins=8,
    )


def _define_adversarial(
    name: str, summary: str, k: int, prediction: str = "none", source_prediction: object = None
) -> None:
    arguments = get_adversarial_arguments(6 * k, prediction, source_prediction)
    _define(
        name, f"short, adversarial, unknown horizon; {summary}", range(1, k + 1), k, **arguments
    )


_define(GENERIC_NAME, "your own sizes and items; those of Uniform10 by default")
_define("Uniform10", "uniform")
_define(
    "Skewed10",
    "skewed, so that waste is unavoidable",
    probabilities=(0.2, 0.05, 0.05, 0.05, 0.05, 0.1, 0.1, 0.15, 0.25, 0),
)
_define("Narrow", "uniform", range(18, 28), 100)
_define("Uniform100", "uniform", range(1, 101), 100)
_define(
    "Weibull",
    "Weibull, shape 3, scale 45",
    range(1, 101),
    100,
    probabilities=_compute_weibull_probabilities(shape=3, scale=45, max_size=100),
)
_define("Falkenauer", "uniform", range(20, 101), 150)
_define(
    "RandomMix10", "a new Dirichlet(1) distribution each episode", items=SourceTemplate("RandomMix")
)
_define("Drift10", "the distribution changes during the episode", items=SourceTemplate("Drift"))
_define(
    "LowerBound10",
    "the paper's lower-bound family; unknown horizon",
    items=SourceTemplate("LowerBound"),
    prediction="distribution",
    horizon_known=False,
)
_define(
    "Tradeoff10",
    "the paper's consistency and robustness pair; unknown horizon",
    items=SourceTemplate("Tradeoff"),
    prediction="paper",
    horizon_known=False,
)
_define("Bounded10", "uniform", max_open_bins=4)
_define_grader(range(40, 161), 350, mean=100, deviation=15)
_define_grader(range(80, 321), 1000, mean=200, deviation=40)
_define_adversarial("Hostile10", "no prediction", 10)
_define_adversarial("HostilePair10", "the paper's pair is predicted", 10, "paper", PAPER_PREDICTION)
_define_adversarial("HostileMix10", "a new prediction each episode", 10, "source", "random")
_define_adversarial("Hostile20", "no prediction", 20)
_define_adversarial("Hostile50", "no prediction", 50)

ADVERSARIAL_SCENARIOS = {
    name: scenario for name, scenario in SCENARIOS.items() if scenario.is_adversarial
}
# Problems that the default mixture never samples. They have no environment ids.
_UNSEEN_SIZES = {
    211: range(5, 61),
    500: range(90, 131),
    307: (37, 71, 113, 170, 229),
    170: range(1, 171),
}
UNSEEN_SCENARIOS = {
    name: make_unvalidated_scenario(name, sizes=sizes, threshold=threshold, max_open_bins=max_bins)
    for suffix, max_bins in (("", None), ("Capped", 8))
    for threshold, sizes in _UNSEEN_SIZES.items()
    for name in [f"{UNSEEN_NAME}{threshold}{suffix}"]
}
# For scripts that accept only an id, and need a vector observation.
MOVES_SCENARIOS = {
    f"{name}Moves": make_unvalidated_scenario(
        f"{name}Moves", **get_arguments(SCENARIOS[name]), view="moves", reward="shaped"
    )
    for name in (
        *("Uniform10", "Skewed10", "Narrow", "Uniform100", "Weibull", "Falkenauer"),
        *("Bounded10", "Grader350", "Grader1000"),
    )
}
_BUILTIN_SCENARIOS = SCENARIOS | UNSEEN_SCENARIOS | MOVES_SCENARIOS
_USER_SCENARIOS: dict[str, Scenario] = {}


def get_env_id(name: str) -> str:
    return f"gym_bincover/{name}-v0"


def _strip_env_id(name: object) -> str | None:
    if not isinstance(name, str):
        return None
    return name.removeprefix("gym_bincover:").removeprefix("gym_bincover/").removesuffix("-v0")


def find_scenario_name(name: object) -> str | None:
    """Return the name of the registered scenario that a name or an environment id refers to."""
    short_name = _strip_env_id(name)
    return short_name if short_name in _BUILTIN_SCENARIOS or short_name in _USER_SCENARIOS else None


def is_builtin_name(name: object) -> bool:
    return _strip_env_id(name) in _BUILTIN_SCENARIOS


def is_scenario_file(target: object) -> bool:
    """Return whether `target` is the path of a TOML file."""
    return isinstance(target, str | os.PathLike) and Path(target).suffix.lower() == ".toml"


def load_if_scenario_file[T](target: T) -> T | Scenario:
    """Return the scenario in a TOML file, and any other `target` unchanged."""
    return Scenario.load(target) if is_scenario_file(target) else target  # type: ignore[arg-type]


def is_mixture(name: object) -> bool:
    return _strip_env_id(name) == MIXTURE_NAME


def expand_scenario_group[T](name: T) -> list[T | str]:
    """Return the names that `"Unseen"` stands for, or `[name]` for any other value."""
    return list(UNSEEN_SCENARIOS) if _strip_env_id(name) == UNSEEN_NAME else [name]


def format_unknown_scenario(name: object) -> str:
    """Return the error message for a `name` that is not a single scenario."""
    if is_mixture(name):
        return (
            f"{MIXTURE_NAME} samples another problem in each episode, and is for training. Name "
            f"one scenario, or give evaluate a list of them, such as {UNSEEN_NAME!r}."
        )
    if _strip_env_id(name) == UNSEEN_NAME:
        return f"{UNSEEN_NAME} is a list of scenarios. Name one: {', '.join(UNSEEN_SCENARIOS)}."
    return format_unknown_name("scenario", name, SCENARIOS | _USER_SCENARIOS)


def get_scenario(name: ScenarioLike) -> Scenario:
    """Look up a built-in or registered scenario.

    Args:
        name: Its name, its environment id or the path of a `.toml` file. A `Scenario` is returned
            unchanged.

    Returns:
        The scenario.

    Raises:
        InputError: No scenario has this name, or the file is invalid.

    Examples:
        >>> get_scenario("Narrow").problem.threshold
        100
    """
    if isinstance(name := load_if_scenario_file(name), Scenario):
        return name
    if (short_name := find_scenario_name(name)) is None:
        raise InputError(format_unknown_scenario(name))
    return _BUILTIN_SCENARIOS.get(short_name) or _USER_SCENARIOS[short_name]


def register_scenario(scenario: Scenario) -> str:
    """Register a scenario with Gymnasium, and make its name valid wherever a built-in name is.

    Args:
        scenario: The scenario. Registering an equal one again has no effect.

    Returns:
        The environment id.

    Raises:
        InputError: The name is in use by another definition, or cannot be part of an id.

    Examples:
        >>> register_scenario(Scenario("Thirds", sizes=["1/3", "2/3"]))
        'gym_bincover/Thirds-v0'
    """
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be a Scenario, not {format_value(scenario)}.")
    name, env_id = scenario.name, get_env_id(scenario.name)
    if not re.fullmatch(r"\w[\w-]*", name) or re.search(r"-v\d+$", name):
        raise InputError(
            "the name of a registered scenario must have only letters, digits, '_' and '-', and no "
            f"version suffix, not {name!r}."
        )
    if find_scenario_name(name) is not None:
        is_name_in_use = get_scenario(name) != scenario
    else:
        is_name_in_use = name == UNSEEN_NAME or env_id in gymnasium.registry
    if is_name_in_use:
        raise InputError(f"the name {name!r} is in use by another definition. Choose another name.")
    if name not in _BUILTIN_SCENARIOS:
        _USER_SCENARIOS.setdefault(name, scenario)
    # The spec holds the definition, because a worker process has not registered the name.
    _register_env(name, scenario=encode_scenario(scenario))
    return env_id


def register_builtin_envs() -> None:
    for name in SCENARIOS | MOVES_SCENARIOS:
        _register_env(name, scenario=name)
    _register_env(MIXTURE_NAME, _MIXTURE_ENTRY_POINTS)


def _register_env(name: str, entry_points: tuple[str, str] = _ENTRY_POINTS, **kwargs: Any) -> None:
    if get_env_id(name) not in gymnasium.registry:
        gymnasium.register(
            get_env_id(name),
            entry_point=entry_points[0],
            vector_entry_point=entry_points[1],
            kwargs=kwargs,
        )


def _has_builtin_sizes(scenario: Scenario) -> bool:
    builtin = _BUILTIN_SCENARIOS.get(scenario.name)
    if builtin is None or type(scenario.sizes) is not type(builtin.sizes):
        return False
    return scenario.sizes == builtin.sizes


def get_unit(scenario: Scenario) -> str | None:
    """Return the unit of the sizes, if they are those of a built-in packing line."""
    return _UNITS.get(scenario.name.removesuffix("Moves")) if _has_builtin_sizes(scenario) else None


def check_keywords(keywords: Iterable[str], valid_names: Collection[str]) -> None:
    """Raise `TypeError` for an unknown keyword, and suggest the nearest of `valid_names`."""
    for name in keywords:
        if name not in valid_names:
            # TorchRL matches Python's own wording, and then retries without the argument.
            suggestion = format_suggestion(name, valid_names)
            raise TypeError(f"got an unexpected keyword argument {name!r}.{suggestion}")


# For these, an override of None keeps the scenario's value. For the others it removes that value.
_INHERITED_IF_NONE = frozenset(
    {
        *("sizes", "threshold", "resolution", "n_items", "probabilities", "items"),
        *("horizon_known", "wrappers"),
    }
)


def resolve_scenario(
    scenario: ScenarioLike | Mapping[str, Any],
    overrides: Mapping[str, Any] = frozendict(),
    *,
    caller: Callable[..., object] | None = None,
    entry_point: EntryPoint | None = None,
) -> Scenario:
    """Look up a scenario, and apply keyword arguments to it.

    Args:
        scenario: A scenario, its name, its environment id, its TOML file or its form in a spec.
        overrides: Arguments of the environment.
        caller: The public function or class, whose parameters are suggested for a typo too.
        entry_point: Any but the environment ignores an adversarial scenario's `observation`,
            which is a default for training, unless it has wrappers, which receive it.

    Returns:
        A scenario whose problem and task are built, and validated, on first use.
    """
    if not overrides.keys() <= set(ENV_ARGUMENTS):
        check_keywords(overrides, list(dict.fromkeys([*ENV_ARGUMENTS, *_get_keywords(caller)])))
    scenario = (
        decode_scenario(scenario) if isinstance(scenario, Mapping) else get_scenario(scenario)
    )
    changes = {
        name: value
        for name, value in overrides.items()
        if value is not SCENARIO_DEFAULT and (value is not None or name not in _INHERITED_IF_NONE)
    }

    # The scenario's arguments that go back to their defaults, because an override supersedes them.
    superseded: set[str] = set()
    if "items" in changes:
        superseded |= {"n_items", "probabilities"}
    if "shield" in changes and changes["shield"] is None:
        superseded.add("shield_slack")
    if "view" in changes and changes["view"] != "moves":
        superseded.add("n_moves")
    if "reward" in changes and changes["reward"] != "target":
        superseded.add("robustness")
    is_scoring = entry_point not in (None, "environment")
    has_training_view = scenario.is_adversarial and scenario.observation == "shares"
    if is_scoring and has_training_view and not changes.get("wrappers", scenario.wrappers):
        superseded.add("observation")
    if _has_builtin_sizes(scenario):
        if "sizes" not in changes and get_family_k(changes.get("items")):
            superseded |= {"sizes", "threshold"}
        elif "sizes" in changes and scenario.name == GENERIC_NAME:
            superseded.add("threshold")

    if not changes and not superseded:
        return scenario
    inherited = {
        name: value for name, value in get_arguments(scenario).items() if name not in superseded
    }
    return make_unvalidated_scenario(scenario.name, **inherited | changes)


def _get_keywords(function: Callable[..., object] | None) -> list[str]:
    if function is None:
        return []
    signature = inspect.signature(function, annotation_format=annotationlib.Format.STRING)
    parameters = signature.parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind != parameter.VAR_KEYWORD]


def build_task(scenario: ScenarioLike = GENERIC_NAME, **overrides: Any) -> Task:
    """Return the task of a scenario with `overrides` applied."""
    return resolve_scenario(scenario, overrides).to_task()
