"""`Scenario`: a name and the environment's arguments, which resolve into a `Task`."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self, get_args
lazy import pkgutil
lazy import tomllib

import gymnasium
import numpy as np

from gym_bincover.errors import InputError, LimitError, format_value, parse_choice, warn
from gym_bincover.utils import limits
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.parsing import (
    NumberLike,
    parse_boolean,
    parse_integer,
    parse_proportion,
    parse_rational,
)
lazy from gym_bincover import sources
lazy from gym_bincover.core import Problem
lazy from gym_bincover.core.rules import parse_rules
lazy from gym_bincover.sources.base import (
    SourceLike,
    as_source,
    check_not_curriculum,
    get_family_k,
    is_curriculum,
)
lazy from gym_bincover.sources.curriculum import Curriculum, wrap_curriculum
lazy from gym_bincover.sources.hostile import round_to_realizable
lazy from gym_bincover.sources.predictions import PredictionLike, is_no_prediction

lazy from .task import Task

# Marks an omitted argument for which None has a meaning.
SCENARIO_DEFAULT = sentinel("SCENARIO_DEFAULT")

type ViewName = Literal["levels", "bins", "moves"]
type ObservationName = Literal["dict", "flat", "shares"]
type RewardName = Literal["normalized", "terminal", "count", "shaped", "target"]
type RenderMode = Literal["rgb_array", "ansi", "human"]
type WrapperFactory = Callable[[gymnasium.Env[Any, Any]], gymnasium.Env[Any, Any]]
# Aliases are evaluated lazily, so the fields below do not import `sources`, and with it Numba.
type _ItemsArgument = SourceLike | Curriculum | SourceTemplate | None
type _PredictionArgument = PredictionLike | SCENARIO_DEFAULT | None

# The arguments that determine the episodes, and those that determine what `step` returns.
EPISODE_ARGUMENTS = (
    *("sizes", "threshold", "resolution", "n_items", "probabilities", "items", "prediction"),
    *("horizon_known", "max_open_bins", "shield", "shield_slack", "lookahead"),
)
STEP_ARGUMENTS = ("view", "n_moves", "observation", "reward", "robustness", "strict", "render_mode")
ENV_ARGUMENTS = (*EPISODE_ARGUMENTS, *STEP_ARGUMENTS, "wrappers")
RENDER_MODES = list(get_args(RenderMode.__value__))
MIN_N_MOVES, MAX_N_MOVES = 2, 256
MAX_SLOTS = 10_000  # the bins of the bins view
# The vector of `prediction="paper"`, for the paper's pair of instances with k = 10.
PAPER_PREDICTION = (0.5, 0, 0, 0, 0, 0, 0, 0, 0.5, 0)
_DEFAULT_K = 10


class _PredictionDefault(NamedTuple):
    """The prediction that an entry point uses if the call gives none.

    Attributes:
        known_horizon: The prediction with a known horizon, if the scenario's is not used.
        unknown_horizon: The same with an unknown horizon.
        adversarial_only: Whether only an adversarial scenario's prediction is used.
        hides_horizon: Whether `"distribution"` is dropped if it is unknown or reveals the horizon.
    """

    known_horizon: str | None = None
    unknown_horizon: str | None = None
    adversarial_only: bool = False
    hides_horizon: bool = False


type EntryPoint = Literal["environment", "train", "tradeoff", "evaluate", "Packer", "worst_case"]

_PREDICTION_DEFAULTS: Mapping[EntryPoint | None, _PredictionDefault] = {
    None: _PredictionDefault(),
    "environment": _PredictionDefault(),
    "train": _PredictionDefault(),
    "tradeoff": _PredictionDefault(),
    # Exact frequencies are multiples of 1 / n_items, so they would reveal an unknown horizon.
    "evaluate": _PredictionDefault("exact", "distribution", hides_horizon=True),
    "Packer": _PredictionDefault("distribution", "distribution", adversarial_only=True),
    "worst_case": _PredictionDefault(adversarial_only=True),
}


class SourceTemplate(NamedTuple):
    """A class in `sources` and its arguments. Unlike a source, it accepts a scenario's n_items."""

    class_name: str
    arguments: Mapping[str, Any] = frozendict()

    def __repr__(self) -> str:
        return f"<{self.class_name} source>"


@set_module("gym_bincover")
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Scenario:
    """A named set of the environment's arguments, accepted wherever a scenario's name is.

    It is immutable, can be pickled, and is validated when it is created. `copy.replace` returns a
    copy with some arguments changed. `BinCoverEnv` documents the arguments in full.

    Args:
        name: The label in reports, and the name for `register_scenario`.
        sizes: The item sizes: 1..10 by default.
        threshold: The total that covers a bin: 1 by default if `sizes` is given, otherwise 10.
        resolution: Round the sizes down, and the threshold up, to multiples of this.
        n_items: The episode length: 1000 by default.
        probabilities: The probability of each size, for independent draws.
        items: Replaces `n_items` and `probabilities`: a sequence, a source, a function or a
            `Curriculum`.
        prediction: The prediction in the observation. If it is omitted, the environment has none
            and `evaluate` chooses one. With None, neither has one.
        horizon_known: Whether the observation has `remaining`.
        max_open_bins: The maximum number of open bins.
        shield: The fraction of OPT to guarantee.
        shield_slack: The number of bins that the guarantee gives up.
        lookahead: The number of upcoming items in the observation.
        view: `"levels"`, `"moves"` or `"bins"`.
        n_moves: The number of rows in the moves view.
        observation: `"dict"`, `"flat"` or `"shares"`.
        reward: `"normalized"`, `"terminal"`, `"count"`, `"shaped"` or `"target"`.
        robustness: The target ratio of `reward="target"` if the prediction is wrong.
        strict: Whether a masked action raises.
        render_mode: None, `"rgb_array"`, `"ansi"` or `"human"`.
        wrappers: Callables from an environment to an environment, innermost first.

    Raises:
        InputError: An argument is invalid.
        TypeError: An argument is unknown.

    Examples:
        >>> import copy
        >>> scenario = Scenario("Mine", sizes=[3, 5, 8], threshold=20)
        >>> copy.replace(scenario, name="Short", n_items=100)
        Scenario('Short', sizes=(3, 5, 8), threshold=20, n_items=100)
    """

    name: str = dataclasses.field(kw_only=False)
    sizes: Iterable[NumberLike] | None = None
    threshold: NumberLike | None = None
    resolution: NumberLike | None = None
    n_items: int | None = None
    probabilities: Iterable[NumberLike] | None = None
    items: _ItemsArgument = None
    prediction: _PredictionArgument = SCENARIO_DEFAULT
    horizon_known: bool = True
    max_open_bins: int | None = None
    shield: NumberLike | None = None
    shield_slack: NumberLike = 0
    lookahead: int = 0
    view: ViewName = "levels"
    n_moves: int | None = None
    observation: ObservationName = "dict"
    reward: RewardName = "normalized"
    robustness: NumberLike | None = None
    strict: bool = False
    render_mode: RenderMode | None = None
    wrappers: Sequence[WrapperFactory] = ()

    def __post_init__(self) -> None:
        _normalize_arguments(self)
        check_environment(self, self.to_task("environment"))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a scenario from a TOML file.

        Args:
            path: A file whose keys are the arguments of `Scenario`. `name` defaults to the file's
                stem. Each of `wrappers` is an import path, such as `"my_module.HoldingCost"`.

        Returns:
            The scenario.

        Raises:
            InputError: The file cannot be read, or has an unknown key or an invalid value.
        """
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"path must be the path of a TOML file, not {format_value(path)}.")
        try:
            arguments = tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
        except UnicodeDecodeError as error:
            raise InputError(f"the scenario file {path} must be in UTF-8: {error}") from None
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read the scenario file {path}: {error}") from None
        if not arguments:
            raise InputError(f"the scenario file {path} has no keys: expected sizes, for example.")
        try:
            return cls(**{"name": Path(path).stem, **parse_stored_arguments(arguments)})
        except InputError as error:
            raise type(error)(f"{path}: {error}") from None

    @functools.cached_property
    def problem(self) -> Problem:
        """The sizes and the threshold, after any rounding."""
        assert self.sizes is not None
        assert self.threshold is not None
        return Problem(self.sizes, self.threshold, self.resolution)

    def to_adversarial(self) -> Scenario:
        """Return the scenario for worst-case training on this problem.

        It has the `Hostile` source, an unknown horizon, no lookahead, `observation="shares"` and
        `reward="target"`. A fixed prediction is kept. `"exact"` and `"source"` become a new one in
        each episode. A noisy, sampled or function prediction becomes the distribution, with a
        warning.

        Returns:
            A scenario whose name is this one's with the prefix `Hostile`.

        Examples:
            >>> Scenario("Mine", sizes=[3, 5, 8], threshold=20).to_adversarial().name
            'HostileMine'
        """
        task = self._task
        if task.prediction_is_random and not self._has_named_prediction("source"):
            label, task = task.prediction_label, task.with_prediction("distribution")
            warn(f"to_adversarial replaced prediction={label!r} with 'distribution'.")
        n_items = 6 * max(self.problem.tau_max, _DEFAULT_K)
        prediction: Any
        source_prediction: Any
        if task.predictor is None:
            prediction, source_prediction = "none", None
        elif (vector := task.fixed_prediction) is None:
            prediction, source_prediction = "source", "random"
        else:
            prediction = "paper" if task.prediction_label == "paper" else tuple(vector.tolist())
            source_prediction = tuple(round_to_realizable(vector, n_items).tolist())
        return dataclasses.replace(
            self,
            name=self.name if self.is_adversarial else f"Hostile{self.name}",
            **get_adversarial_arguments(n_items, prediction, source_prediction),
        )

    @property
    def is_adversarial(self) -> bool:
        """Whether this is a built-in Hostile scenario, or a result of `to_adversarial`."""
        return isinstance(self.items, SourceTemplate) and self.items.class_name == "Hostile"

    @property
    def has_prediction(self) -> bool:
        """Whether the environment shows a prediction."""
        return self.prediction is not SCENARIO_DEFAULT and not is_no_prediction(self.prediction)

    def to_task(self, entry_point: EntryPoint | None = None) -> Task:
        """Return the task with the default prediction of `entry_point`. Internal API."""
        if entry_point != "environment":
            check_not_curriculum(self.items)
        task = self._task
        if entry_point == "environment" and self.robustness is not None and self.reward != "target":
            raise InputError(f"robustness requires reward='target', not reward={self.reward!r}.")

        default = _PREDICTION_DEFAULTS[entry_point]
        is_ignored = default.adversarial_only and not self.is_adversarial
        uses_default = self.prediction is SCENARIO_DEFAULT or is_ignored
        fallback = default.known_horizon if self.horizon_known else default.unknown_horizon
        label = fallback if uses_default else task.prediction_label
        is_unusable = task.sampler.mean_frequencies is None or task.distribution_reveals_horizon
        if default.hides_horizon and label == "distribution" and is_unusable:
            return task.with_prediction(None)
        return task.with_prediction(fallback) if uses_default else task

    @functools.cached_property
    def _task(self) -> Task:
        source = self._build_source()
        task = Task(
            self.problem,
            source,
            parse_rules(self.max_open_bins, self.shield, self.shield_slack, self.lookahead),
            self.horizon_known,
            unrounded_threshold=parse_rational(self.threshold, "threshold"),
            wrappers=self.wrappers,
            step_arguments=frozendict({name: getattr(self, name) for name in STEP_ARGUMENTS}),
        )
        if self.prediction is SCENARIO_DEFAULT:
            return task
        if self._has_named_prediction("paper"):
            return task.with_prediction(PAPER_PREDICTION, "paper")
        return task.with_prediction(self.prediction)

    def _has_named_prediction(self, name: str) -> bool:
        return isinstance(self.prediction, str) and self.prediction == name

    def _build_source(self) -> sources.Source:
        length = {} if self.n_items is None else {"n_items": self.n_items}
        if self.items is None:
            return sources.Independent(**length, probabilities=self.probabilities)
        if isinstance(self.items, SourceTemplate):
            if self.probabilities is not None:
                raise InputError(f"{self.name} draws its own items, so leave out probabilities.")
            source_class = getattr(sources, self.items.class_name)
            return as_source(source_class(**{**self.items.arguments, **length}))
        for name in ("n_items", "probabilities"):
            if getattr(self, name) is not None:
                raise InputError(f"items already fixes the episodes, so leave out {name}.")
        return as_source(wrap_curriculum(self.items, self._has_named_prediction("source")))

    def __getstate__(self) -> dict[str, Any]:
        """Return plain data, so that a pickle names no internal class."""
        state = {"name": self.name, **get_arguments(self)}
        if isinstance(self.items, SourceTemplate):
            class_name, arguments = state.pop("items")
            state["source"] = (class_name, dict(arguments))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if source := vars(self).pop("source", None):
            vars(self)["items"] = SourceTemplate(source[0], frozendict(source[1]))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Gymnasium deep-copies a spec, and the copy must share a curriculum in `items`."""
        return self

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Scenario):
            return NotImplemented
        return self is other or _are_equal(self.__getstate__(), other.__getstate__())

    def __hash__(self) -> int:
        return hash(self.name)

    def __repr__(self) -> str:
        arguments = (f"{name}={format_value(value)}" for name, value in get_arguments(self).items())
        return f"Scenario({', '.join([repr(self.name), *arguments])})"


def check_environment(scenario: Scenario, task: Task) -> None:
    """Raise `InputError` if the view or the reward of `scenario` does not support `task`."""
    max_open_bins, lookahead = task.rules.max_open_bins, task.rules.lookahead
    if scenario.view == "bins" and not max_open_bins:
        raise InputError("view='bins' needs max_open_bins, which is not set.")
    if scenario.view == "bins":
        check_slot_count(max_open_bins or 0)
    elif lookahead and (scenario.view == "moves" or scenario.observation == "shares"):
        argument = "view='moves'" if scenario.view == "moves" else "observation='shares'"
        raise InputError(
            f"{argument} does not show the upcoming items, so lookahead must be 0, not "
            f"{lookahead}. To observe them, use view='bins'."
        )
    check_curriculum_reward(task, solves_opt=scenario.reward != "count")


def check_slot_count(max_open_bins: int) -> None:
    if max_open_bins > MAX_SLOTS:
        raise LimitError(
            f"view='bins' is limited to {MAX_SLOTS:,} bins, and max_open_bins is {max_open_bins:,}."
        )


def check_curriculum_reward(task: Task, solves_opt: bool) -> None:
    if task.sampler.curriculum is not None and not solves_opt:
        raise InputError(
            "a curriculum needs every episode's ratio to OPT, and reward='count' never solves "
            "OPT. Use any other reward."
        )


def get_arguments(scenario: Scenario) -> dict[str, Any]:
    """Return the keyword arguments of `scenario` that differ from their defaults."""
    arguments = {}
    for field in dataclasses.fields(scenario)[1:]:
        value = getattr(scenario, field.name)
        if type(value) is not type(field.default) or value != field.default:
            arguments[field.name] = value
    return arguments


def make_unvalidated_scenario(name: str, **arguments: Any) -> Scenario:
    """Create a scenario whose problem and task are built, and validated, on first use."""
    scenario = object.__new__(Scenario)
    vars(scenario).update(arguments, name=name)
    _normalize_arguments(scenario)
    return scenario


def get_adversarial_arguments(
    n_items: int, prediction: object, source_prediction: object
) -> dict[str, Any]:
    """Return the arguments that make a scenario adversarial."""
    source_arguments = frozendict(n_items=n_items, prediction=source_prediction)
    return {
        "items": SourceTemplate("Hostile", source_arguments),
        "n_items": None,
        "probabilities": None,
        "prediction": prediction,
        "horizon_known": False,
        "lookahead": 0,
        "view": "levels",
        "n_moves": None,
        "observation": "shares",
        "reward": "target",
    }


def _normalize_arguments(scenario: Scenario) -> None:
    """Fill in the sizes and the threshold, freeze sequences, and validate the plain values."""
    if not isinstance(scenario.name, str) or not scenario.name:
        raise InputError(f"name must be a non-empty string, not {format_value(scenario.name)}.")
    values = vars(scenario)  # the class is frozen
    for name in ("sizes", "probabilities", "items", "prediction", "wrappers"):
        values[name] = _freeze(name, getattr(scenario, name))
    default_threshold = 1
    if scenario.sizes is None:
        default_threshold = get_family_k(scenario.items) or _DEFAULT_K
        values["sizes"] = range(1, default_threshold + 1)
    if scenario.threshold is None:
        values["threshold"] = default_threshold

    if not isinstance(scenario.wrappers, tuple) or not all(map(callable, scenario.wrappers)):
        raise InputError(
            f"wrappers must be a list of callables, not {format_value(scenario.wrappers)}."
        )
    horizon_known = values.get("horizon_known")
    values["horizon_known"] = horizon_known is None or parse_boolean(horizon_known, "horizon_known")
    values["strict"] = parse_boolean(scenario.strict, "strict")
    parse_choice("reward", scenario.reward, get_args(RewardName.__value__))
    parse_choice("observation", scenario.observation, get_args(ObservationName.__value__))
    parse_choice("view", scenario.view, get_args(ViewName.__value__))
    render_mode = scenario.render_mode
    values["render_mode"] = (
        parse_choice("render_mode", render_mode, RENDER_MODES) if render_mode else None
    )
    if scenario.robustness is not None:
        values["robustness"] = parse_proportion(scenario.robustness, "robustness", inclusive=True)
    if scenario.n_moves is not None:
        values["n_moves"] = _parse_n_moves(scenario.n_moves, scenario.view)


def _parse_n_moves(value: object, view: str) -> int:
    if view != "moves":
        raise InputError(f"n_moves does not apply to view={view!r}: give view='moves'.")
    n_moves = parse_integer(value, "n_moves")
    if not MIN_N_MOVES <= n_moves <= MAX_N_MOVES:
        raise InputError(f"n_moves must be from {MIN_N_MOVES} to {MAX_N_MOVES}, not {n_moves}.")
    return n_moves


def _freeze(name: str, value: Any) -> Any:
    """Return an immutable copy of a list, an iterator or an array, and other values unchanged."""
    if isinstance(value, np.ndarray) and value.flags.writeable:
        value = value.copy()
        value.flags.writeable = False
    elif type(value) is list:
        value = tuple(value)
    elif isinstance(value, Iterator) and not is_curriculum(value):
        # One element past the limit is enough to reject an endless iterator.
        limit = limits.MAX_EPISODE_ITEMS if name == "items" else limits.MAX_TABLE_ENTRIES // 2
        value = tuple(itertools.islice(value, limit + 1))
    return value


def _are_equal(first: Any, second: Any) -> bool:
    """Compare arguments: sequences by their elements, and sources by their configurations."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(
            _are_equal(value, second[key]) for key, value in first.items()
        )
    if isinstance(first, sources.Source) and type(first) is type(second):
        return _are_equal(first.__getstate__(), second.__getstate__())
    is_sequence = [
        isinstance(value, tuple | list | range | np.ndarray) for value in (first, second)
    ]
    if any(is_sequence):
        return all(is_sequence) and list(first) == list(second)
    return bool(first == second)


def parse_stored_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Check the keys of a scenario's TOML or JSON form, and import its wrappers."""
    for key in arguments:
        parse_choice("key", key, ("name", *ENV_ARGUMENTS))
    paths = arguments.get("wrappers", [])
    if not isinstance(paths, list) or not all(isinstance(path, str) for path in paths):
        raise InputError(
            'wrappers must be a list of import paths, such as ["my_module.HoldingCost"], not '
            f"{format_value(paths)}."
        )
    return {**arguments, "wrappers": list(map(import_wrapper, paths))}


def import_wrapper(import_path: str) -> object:
    try:
        return pkgutil.resolve_name(import_path)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"cannot import {import_path!r} in wrappers: {error}") from None
