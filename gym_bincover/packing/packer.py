"""`Packer`: run a policy on a packing line, one weight at a time."""

import contextlib
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from gym_bincover.core import Problem
from gym_bincover.envs.observations.fields import build_item_future_fields
from gym_bincover.envs.scenario_wrapper import check_no_wrappers
from gym_bincover.errors import InputError, format_value, warn
from gym_bincover.evaluation.cases import (
    EvaluationCase,
    PredictionArgument,
    ScenarioOrFile,
    build_single_case,
    is_file,
)
from gym_bincover.evaluation.evaluate import get_view_options
from gym_bincover.evaluation.rollout import compute_giveaway
from gym_bincover.io.instance import Instance, get_instance_data, pool_instances
from gym_bincover.io.reader import read_instances
from gym_bincover.migrations.packer import migrate_packer
from gym_bincover.policies.actor import FutureFields, derive_policy_seed
from gym_bincover.policies.adapters import PolicyLike, as_builtin_policy
from gym_bincover.policies.base import runs_user_code
from gym_bincover.policies.model import DEFAULT_SCENARIO, require_problem
from gym_bincover.policies.user_code import GlobalRandomState, catch_system_exit
from gym_bincover.scenarios import SCENARIO_DEFAULT, get_scenario, get_unit
from gym_bincover.scenarios.presets import load_if_scenario_file
from gym_bincover.scenarios.scenario import SourceTemplate
from gym_bincover.scenarios.task import Task
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.jit import interpreter
from gym_bincover.utils.parsing import (
    ExactNumber,
    NumberLike,
    format_rational,
    parse_integer,
    parse_positive_decimal,
    parse_rational,
)

from . import pickling
from .expert_station import make_station
from .packs import WeightRounder
from .state import LineState, StationState, parse_state
from .station import PackerConfig, Placement, StationContext

PICKLE_FORMAT = 2
_UPCOMING_CACHE_SIZE = 256
_MAX_WEIGHT_FACTOR = 3
_VIEW_DEFAULTS = frozendict(observation="dict", view="levels", n_moves=None, strict=False)


@set_module("gym_bincover")
class Packer:
    """Place weights as they come off a scale, for as long as the line runs.

    Any positive weight up to `max_weight` is accepted. The policy observes it rounded down to a
    size, and each bin rounded down to a level. Releases depend on the exact true totals: a bin is
    released as soon as it reaches the threshold, and never before. A stopped line can resume from
    `state()`.

    Args:
        policy: Any policy, as for `evaluate`.
        scenario: The source of the sizes: a `Scenario` without wrappers, its name or its TOML
            file, or a file or `Instance` of earlier weights. A model or a `Batched` needs this,
            `sizes` or `items`.
        prediction: As for `evaluate`. The default is `"distribution"`, the frequencies of those
            sizes, or a Hostile scenario's prediction.
        seed: The seed of a randomized policy.
        state: The result of `state()`. The line resumes with those packs, under any policy.
        max_weight: `place` rejects a higher weight, since a misread one, such as 1241 for 124.1,
            would release an underweight pack. The default is 3 times the largest weight of a log,
            or the largest size of a scenario that has a unit, and otherwise `math.inf`.
        **overrides: Other arguments of `evaluate`, such as `threshold`, `max_open_bins`, `shield`
            and `lookahead`. The horizon is unknown unless `n_items` is given.

    Attributes:
        problem: The sizes and levels that the policy observes.
        threshold: The total that covers a bin. It is not rounded to the resolution.
        unit: The unit of the weights, if the file or the scenario has one.
        max_weight: The highest weight that `place` accepts.
        placed: The number of items placed.

    Raises:
        InputError: An argument or the file is invalid, the policy does not support the rules, or
            `state` is damaged or has another threshold, `max_open_bins` or unit.

    Examples:
        >>> packer = Packer("dnf", "Grader350")
        >>> packer.place(200)
        Placement(bin=0, covered=False, total=200)
        >>> packer.place(150.5)
        Placement(bin=0, covered=True, total=Fraction(701, 2))
    """

    def __init__(
        self,
        policy: PolicyLike,
        scenario: ScenarioOrFile = DEFAULT_SCENARIO,
        *,
        prediction: PredictionArgument = SCENARIO_DEFAULT,
        seed: int = 0,
        state: Mapping[str, Any] | None = None,
        max_weight: NumberLike | None = None,
        **overrides: Any,
    ) -> None:
        self._policy = as_builtin_policy(policy)
        require_problem(self._policy, scenario, overrides)
        interpreter.disable()  # a running line must not stall to compile
        n_items = overrides.get("n_items")
        self._n_items = None if n_items is None else parse_integer(n_items, "n_items")
        if is_file(scenario := load_if_scenario_file(scenario)):
            scenario = pool_instances(read_instances(scenario, overrides.get("threshold")))
        case = _build_case(scenario, prediction, overrides)
        task = case.tasks[0]
        wrapped_policy = get_view_options([case]).wrap_policy(self._policy)
        wrapped_policy.prepare_task(task)
        config = _build_config(task, parse_integer(seed, "seed", minimum=0), self._n_items)
        self._options = _build_options(case, config)

        self.problem: Problem = task.problem
        self.threshold: ExactNumber = config.threshold
        self._lookahead = task.rules.lookahead
        self._upcoming_cache: dict[float, int] = {}
        self._max_open_bins = task.rules.max_open_bins
        self._size_names = list(map(format_rational, self.problem.sizes))
        # A size such as 1/3 has no decimal, so its nearest float must stand for it.
        self._size_by_float = {float(size): size for size in self.problem.sizes}
        self._rounder = WeightRounder(task.table)
        if isinstance(scenario, Instance):
            unit = get_instance_data(scenario).unit or None
        else:
            unit = (case.scenario and get_unit(case.scenario)) or None
        if max_weight is None:
            max_weight = _get_default_max_weight(scenario, self.problem, unit)
        is_unlimited = isinstance(max_weight, float) and max_weight == math.inf
        self.max_weight: ExactNumber | float = (
            math.inf if is_unlimited else parse_positive_decimal(max_weight, "max_weight")
        )
        self._options["max_weight"] = self.max_weight
        empty_state = LineState(
            self.threshold, self._max_open_bins, unit, 0, {}, StationState(0, 0, {})
        )
        saved = empty_state if state is None else parse_state(state)
        saved.check_same_line(empty_state)
        self.unit: str | None = unit or saved.unit
        self.placed: int = saved.placed
        seen = np.zeros(len(self.problem.sizes), dtype=np.int64)
        for size, count in saved.seen.items():  # the log may have changed, and the sizes with it
            seen[self._rounder.get_size_index(parse_rational(size, "size"))] += count
        self._global_random_state = (
            GlobalRandomState([config.seed]) if runs_user_code(wrapped_policy) else None
        )
        rng = np.random.default_rng(derive_policy_seed(config.seed))
        future = self._build_future_fields([])
        context = StationContext(saved.station, seen, rng, self.placed > 0, task, future)
        with catch_system_exit(), self._global_random_state or contextlib.nullcontext():
            self._station = make_station(wrapped_policy, config, context)

    def place(self, weight: NumberLike, upcoming: Iterable[NumberLike] = ()) -> Placement:
        """Choose a bin for one item.

        Args:
            weight: A positive number. A float means the decimal that it prints as, unless it is
                the nearest float to one of the sizes, as `1 / 3` may be.
            upcoming: Up to `lookahead` weights that follow, in order. Fewer tell the policy that
                the run ends after them.

        Returns:
            `bin` is the lowest number, from 0, that was free when the bin was opened: with
            `max_open_bins`, its gate. `covered` is whether to release the bin, and `total` is its
            weight.

        Raises:
            InputError: A weight is not a positive number, `weight` exceeds `max_weight`, or
                `upcoming` is too long. The state is unchanged, as it is if the policy raises, so
                the line can continue with any weight.
        """
        exact_weight = self._parse_weight(weight, "weight")
        if exact_weight > self.max_weight:
            limit = format_rational(parse_rational(self.max_weight, "max_weight"))
            raise InputError(
                f"weight must be at most max_weight={limit}, not {format_rational(exact_weight)}: "
                "a misread weight would release an underweight pack. If the weight is correct, "
                "give Packer a higher max_weight."
            )
        future = self._parse_upcoming(upcoming)
        if self._global_random_state is None:
            placement = self._station.place(exact_weight, future)
        else:
            with catch_system_exit(), self._global_random_state:
                placement = self._station.place(exact_weight, future)
        self.placed += 1
        return placement

    def _parse_weight(self, weight: NumberLike, argument: str) -> ExactNumber:
        size = self._size_by_float.get(weight) if isinstance(weight, float) else None
        return size or parse_positive_decimal(weight, argument)

    def _round_upcoming(self, weight: NumberLike) -> int:
        """Return a weight's size index. Cached, since each weight is passed `lookahead` times."""
        if type(weight) is float and weight in self._upcoming_cache:
            return self._upcoming_cache[weight]
        size = self._rounder.get_size_index(self._parse_weight(weight, "upcoming"))
        if type(weight) is float:
            if len(self._upcoming_cache) == _UPCOMING_CACHE_SIZE:
                self._upcoming_cache.clear()
            self._upcoming_cache[weight] = size
        return size

    def _parse_upcoming(self, upcoming: Iterable[NumberLike]) -> FutureFields:
        lookahead = self._lookahead
        if isinstance(upcoming, str) or not isinstance(upcoming, Iterable):
            raise InputError(f"upcoming must be a list of weights, not {format_value(upcoming)}.")
        size_indices = list(map(self._round_upcoming, upcoming))
        if len(size_indices) > lookahead:
            raise InputError(
                f"upcoming has {len(size_indices)} weights, and lookahead is {lookahead}."
            )
        if self.placed == self._n_items:
            warn(f"n_items was {self._n_items:,}, and more arrive. Each is placed as the last.")
        return self._build_future_fields(size_indices)

    def _build_future_fields(self, size_indices: list[int]) -> FutureFields:
        remaining = (self._n_items or 0) - self.placed if self._options["horizon_known"] else None
        n_sizes = len(self._size_names)
        return build_item_future_fields(remaining, size_indices, self._lookahead, n_sizes)

    @property
    def covered(self) -> int:
        """The number of covered bins."""
        return self._station.covered

    @property
    def open_bins(self) -> dict[int, ExactNumber]:
        """The total of each open bin, by bin number."""
        return dict(sorted(self._station.packs.totals.items()))

    @property
    def giveaway(self) -> float:
        """The covered bins' weight above the threshold, as a fraction of bins × threshold."""
        return compute_giveaway(self._station.packed, self.covered, self.threshold)

    def state(self) -> dict[str, Any]:
        """Return the state from which a stopped line can resume.

        Returns:
            Plain data for `json.dumps`, with the true total of each open bin, the counts, the
            shield's account, with its expert's bins, and the memory of each built-in policy. With
            the same arguments, a restart changes no placement. It names no class, and every
            later release reads it.

        Examples:
            >>> packer = Packer("dnf", "Grader350")
            >>> _ = packer.place(200)
            >>> Packer("index", "Grader350", state=packer.state()).open_bins
            {0: 200}
        """
        seen = dict(zip(self._size_names, self._station.seen.tolist(), strict=True))
        station = self._station.get_state()
        state = LineState(
            self.threshold, self._max_open_bins, self.unit, self.placed, seen, station
        )
        return state.to_json()

    def __getstate__(self) -> dict[str, Any]:
        user_objects: list[object] = []
        return {
            "format": PICKLE_FORMAT,
            "options": self._options,
            "policy": pickling.build_recipe(self._policy, user_objects),
            "state": self.state(),
            "memory": pickling.dump_memory(vars(self), user_objects),
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        interpreter.disable()
        stored = migrate_packer(stored)
        if stored["format"] != PICKLE_FORMAT:
            raise InputError(
                f"this Packer was saved in format {format_value(stored['format'])}, and this "
                f"release reads formats up to {PICKLE_FORMAT}. If it is newer, upgrade "
                "gym-bincover."
            )
        if (memory := pickling.load_memory(stored.get("memory"))) is not None:
            vars(self).update(memory)
        else:
            policy = pickling.build_policy(stored["policy"])
            Packer.__init__(self, policy, state=stored["state"], **stored["options"])


def _build_case(
    scenario: ScenarioOrFile, prediction: PredictionArgument, overrides: dict[str, Any]
) -> EvaluationCase:
    """Resolve the scenario for a line, whose horizon is known only if `n_items` is given."""
    has_length = overrides.get("n_items") is not None
    if overrides.get("horizon_known") and not has_length:
        raise InputError("horizon_known=True needs the length: give n_items.")
    horizon_known = has_length and overrides.get("horizon_known") is not False
    overrides = overrides | {"horizon_known": horizon_known}
    if (
        isinstance(scenario, Instance)
        or overrides.get("items") is not None
        or not isinstance(get_scenario(scenario).items, SourceTemplate | None)
    ):
        overrides["n_items"] = None  # these items supply only the sizes, not the line's length
    case = build_single_case(scenario, prediction, overrides, caller=Packer, entry_point="Packer")
    task = case.tasks[0]
    check_no_wrappers(
        task.wrappers,
        "a packing line has no environment",
        "Use a scenario without wrappers, or in Python pass wrappers=[].",
    )
    is_adversarial = case.scenario is not None and case.scenario.is_adversarial
    if prediction is SCENARIO_DEFAULT and is_adversarial and task.prediction_label == "source":
        raise InputError(
            f"{case.name} has a new prediction in each episode, so a line needs a fixed one. "
            "Give prediction: frequencies, a file or None."
        )
    if task.reveals_counts and not task.sampler.is_fixed:
        raise InputError(
            f"prediction {task.prediction_label!r} is computed from future items, which a line "
            "does not know. Give 'distribution', frequencies, a file or None."
        )
    return case


def _build_config(task: Task, seed: int, n_items: int | None) -> PackerConfig:
    prediction = None if task.predictor is None else task.predictor.constant
    if task.reveals_counts:
        prediction = task.sample_episode(seed).prediction
    threshold = task.unrounded_threshold
    return PackerConfig(
        task.problem, threshold, task.rules, task.horizon_known, prediction, seed, n_items
    )


def _build_options(case: EvaluationCase, config: PackerConfig) -> dict[str, Any]:
    """Return the `Packer` arguments that rebuild this line, as plain data without a scenario."""
    probabilities = case.tasks[0].sampler.mean_frequencies
    view_options = {name: getattr(case.scenario, name) for name in _VIEW_DEFAULTS}
    return {
        **{name: value for name, value in view_options.items() if value != _VIEW_DEFAULTS[name]},
        "sizes": list(config.problem.sizes),
        "threshold": config.threshold,
        "resolution": config.problem.resolution,
        "probabilities": None if probabilities is None else probabilities.tolist(),
        "prediction": None if config.prediction is None else config.prediction.tolist(),
        "horizon_known": config.horizon_known,
        "seed": config.seed,
        **config.rules.to_json(),
        "n_items": config.n_items,
    }


def _get_default_max_weight(
    scenario: ScenarioOrFile, problem: Problem, unit: str | None
) -> ExactNumber | float:
    """Limit only weights from a scale: sizes in an abstract problem cannot be misread."""
    if isinstance(scenario, Instance) and (unit or scenario.kind == "log"):
        return _MAX_WEIGHT_FACTOR * parse_rational(get_instance_data(scenario).values[-1], "weight")
    return _MAX_WEIGHT_FACTOR * max(problem.sizes) if unit else math.inf
