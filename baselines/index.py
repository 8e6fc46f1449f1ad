"""The index policy of food batchers, and the simulation that tunes it. Not from the paper."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from gym_bincover.core import Problem, get_level_table
from gym_bincover.core.levels import LevelTable
from gym_bincover.core.rules import Rules
from gym_bincover.envs.dynamics import list_allowed_levels, offer_item, place_item
from gym_bincover.envs.observations.fields import ESTIMATED_REMAINING_NOTE
from gym_bincover.envs.state import SimulatorState, create_state, reset_state
from gym_bincover.errors import InputError, format_value
from gym_bincover.policies.actor import Actor, EpisodeContext, EpisodeDiagnostics
from gym_bincover.policies.base import BuiltinPolicy
from gym_bincover.policies.observation_checks import get_remaining_or_estimate, infer_max_open_bins
from gym_bincover.policies.serialization import decode_integer, encode_prediction
from gym_bincover.scenarios.task import Task
from gym_bincover.sources import prng
from gym_bincover.utils.arrays import (
    Array,
    FloatArray,
    IndexArray,
    IntArray,
    Observation,
    TransitionTable,
)
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.jit.decorators import SpecializedKernel, jit_inline, jit_no_alloc, to_int64
from gym_bincover.utils.parsing import NumberLike, parse_positive, parse_proportion

from .frequency_estimator import FrequencyEstimator

type _CostName = Literal["alpha", "beta", "prospect"]
_MAX_STEPS = 1000
_RETUNING_SAMPLE_COUNTS = (64, 512, 4096)
_TRIAL_ITEMS, _TRIAL_EPISODES = 1000, 8


@set_module("gym_bincover.baselines")
class Index(BuiltinPolicy):
    """Minimize the rise in a bin's expected cost of giveaway. Not from the paper.

    A bin's index is the expected cost of its overshoot, if it took every item from now on. The
    probabilities of the sizes come from the prediction, or else from the frequencies seen, and
    follow a drift. Near the end of a known horizon it opens no new bin. The rule follows
    "Throughput control and revenue optimization of a poultry product batcher" (2021), but rejects
    no item.

    No single cost suits all problems. By default the policy selects one by a short seeded
    simulation, and again once the mask reveals `max_open_bins`. The report names the selected cost.

    Args:
        alpha: An overshoot of g costs g^α, and the rise in the index is a difference.
        beta: An overshoot of g costs 1.0001 − β^g, and the rise is a ratio.
        prospect: An overshoot of g is worth this to the power g. The item goes where it raises a
            bin's expected worth by the highest factor.

    Raises:
        InputError: Several costs are set, or one is out of range.

    Examples:
        >>> from gym_bincover import evaluate
        >>> report = evaluate(Index(), "Bounded10", prediction="distribution", episodes=2)
        >>> round(report.to_dict()["results"][0]["ratio"], 2)
        0.93
    """

    type_id = "Index"
    config_fields = ("alpha", "beta", "prospect")
    optional_fields = ("prospect",)
    revision = 2

    def __init__(
        self,
        alpha: NumberLike | None = None,
        beta: NumberLike | None = None,
        prospect: NumberLike | None = None,
    ) -> None:
        if alpha is not None and beta is not None:
            raise InputError(f"give alpha or beta, not both alpha={alpha} and beta={beta}.")
        if prospect is not None and (alpha, beta) != (None, None):
            raise InputError(
                f"prospect cannot be combined with alpha or beta: got prospect={prospect}, "
                f"alpha={alpha} and beta={beta}."
            )
        self.alpha = None if alpha is None else float(parse_positive(alpha, "alpha"))
        self.beta = None if beta is None else float(parse_proportion(beta, "beta"))
        self.prospect = None if prospect is None else float(parse_proportion(prospect, "prospect"))
        if (self.alpha or 0) > 10:
            raise InputError(f"alpha must be at most 10, not {format_value(alpha)}.")

    def make_actor(self, context: EpisodeContext) -> Actor:
        candidates = (OvershootCost(name, getattr(self, name)) for name in _FORMS)
        return IndexActor(context, next((cost for cost in candidates if cost.value), None))

    def get_report_notes(self, task: Task) -> list[str]:
        return [] if task.horizon_known else [ESTIMATED_REMAINING_NOTE]


class OvershootCost(NamedTuple):
    """The cost of an overshoot g: g^α, or 1.0001 − β^g. A prospect is a value instead, β^g."""

    name: _CostName
    value: float

    def __str__(self) -> str:
        return f"{self.name}={self.value:g}"


COSTS = (
    *(OvershootCost("alpha", value) for value in (0.05, 0.1, 0.2, 0.4, 0.7, 1.0)),
    *(OvershootCost("beta", value) for value in (0.5, 0.7, 0.85, 0.95, 0.99)),
)
PROSPECTS = tuple(OvershootCost("prospect", value) for value in (0.3, 0.5, 0.7, 0.85, 0.95))
_ALPHA, _BETA, _PROSPECT = range(3)
_FORMS: dict[_CostName, int] = {"alpha": _ALPHA, "beta": _BETA, "prospect": _PROSPECT}
_MIN_PROSPECT = 1e-300


class IndexTables(NamedTuple):
    """A level's index is the expected cost of a bin at that level that takes every item."""

    next_level: TransitionTable
    sizes: FloatArray  # in steps, of which the threshold has `steps`
    levels: FloatArray
    steps: float
    cover_costs: FloatArray  # by the overshoot, in whole steps
    indices: FloatArray
    form: int
    mean_size: float


def build_index_tables(
    table: LevelTable, probabilities: FloatArray, cost: OvershootCost
) -> IndexTables:
    """Build the tables. A step is the problem's unit, or at least a thousandth of the threshold."""
    steps = min(table.capacity, _MAX_STEPS)
    sizes = table.size_fractions * steps
    overshoots = np.arange(steps + 1.0)
    if cost.name == "alpha":
        cover_costs = overshoots**cost.value
    elif cost.name == "beta":
        cover_costs = 1.0001 - cost.value**overshoots
    else:
        cover_costs = np.maximum(cost.value**overshoots, _MIN_PROSPECT)
    tables = IndexTables(
        table.next_level,
        sizes,
        table.level_fractions * steps,
        float(steps),
        cover_costs,
        np.zeros(table.n_levels),
        _FORMS[cost.name],
        float(probabilities @ sizes),
    )
    _fill_indices(tables, probabilities)
    return tables


@jit_inline
def _get_index_after(tables: IndexTables, item: int, level: int) -> float:
    new_level = tables.next_level[item, level]
    if new_level:
        return float(tables.indices[new_level])
    overshoot = tables.levels[level] + tables.sizes[item] - tables.steps
    return float(tables.cover_costs[to_int64(np.ceil(max(overshoot - 1e-6, 0.0)))])


@jit_no_alloc
def _fill_indices(tables: IndexTables, probabilities: FloatArray) -> None:
    for level in range(len(tables.levels) - 1, -1, -1):
        total = 0.0
        for size in range(len(probabilities)):
            total += probabilities[size] * _get_index_after(tables, size, level)
        tables.indices[level] = total


@jit_no_alloc
def select_level(
    tables: IndexTables, open_bins: Array, allowed: IntArray, item: int, remaining: int
) -> int:
    """Return the allowed level that minimizes the rise in the index.

    Bins are considered from the fullest down, and only as many as the items left can cover.
    """
    volume = tables.sizes[item] + (remaining - 1) * tables.mean_size
    best_level = allowed[-1]
    min_rise = np.inf
    for level in allowed[::-1]:
        needed_volume = tables.steps - tables.levels[level] + tables.mean_size / 2
        if volume < needed_volume and min_rise < np.inf and tables.next_level[item, level]:
            break
        volume -= needed_volume * open_bins[level]
        before = tables.indices[level]
        after = _get_index_after(tables, item, level)
        rise = after - before if tables.form == _ALPHA else after / before
        if tables.form == _PROSPECT:
            rise = -np.log(rise)
        if rise < min_rise - 1e-12:
            best_level, min_rise = level, rise
    return int(best_level)


@jit_no_alloc
def _run_trial(
    tables: IndexTables, state: SimulatorState, items: IndexArray, allowed: IntArray
) -> None:
    for i, item in enumerate(items):
        offer_item(state, 0, to_int64(item))
        levels = allowed[: list_allowed_levels(state, 0, allowed)]
        place_item(state, 0, select_level(tables, state.open_bins[0], levels, item, len(items) - i))


def tune_cost(
    table: LevelTable,
    probabilities: FloatArray,
    max_open_bins: int | None,
    costs: Sequence[OvershootCost],
) -> OvershootCost:
    """Return the cost that covers the most bins in a short simulation with fixed seeds."""
    alias_table = prng.build_alias_table(probabilities)
    rules = Rules(max_open_bins)
    keys = range(_TRIAL_EPISODES)
    episodes = [prng.draw_items(alias_table, key, 0, _TRIAL_ITEMS) for key in keys]
    state = create_state(table, rules)
    allowed = np.empty(table.n_levels + 1, np.int64)

    def count_covered(cost: OvershootCost) -> int:
        tables = build_index_tables(table, probabilities, cost)
        total = 0
        for items in episodes:
            reset_state(state, rules, np.arange(1))
            _run_trial(tables, state, items, allowed)
            total += int(state.progress["covered"][0])
        return total

    return max(costs, key=count_covered)


_select_level_kernel = SpecializedKernel(select_level)


class IndexActor(Actor):
    has_memory = True

    def __init__(self, context: EpisodeContext, fixed_cost: OvershootCost | None) -> None:
        super().__init__(context)
        self._fixed_cost = fixed_cost
        self._max_open_bins: int | None = None
        self._estimator: FrequencyEstimator | None = None

    def select_action(self, obs: Observation) -> int:
        max_open_bins = self._max_open_bins or infer_max_open_bins(obs)
        estimator = self._estimator
        if estimator is None:
            self._estimator = FrequencyEstimator(self.context.problem, obs)
            self._rebuild_tables(self._estimator, max_open_bins, retune=True)
        elif max_open_bins != self._max_open_bins:
            estimator.recompute(obs["seen"])
            self._rebuild_tables(estimator, max_open_bins, retune=True)
        elif estimator.update(obs["seen"]):
            retune = estimator.has_drifted or estimator.sample_count in _RETUNING_SAMPLE_COUNTS
            self._rebuild_tables(estimator, max_open_bins, retune)
        allowed = np.flatnonzero(obs["action_mask"]).copy()
        remaining = get_remaining_or_estimate(obs)
        return _select_level_kernel(
            self._tables, obs["open_bins"].astype(np.int64), allowed, int(obs["item"]), remaining
        )

    def _rebuild_tables(
        self, estimator: FrequencyEstimator, max_open_bins: int | None, retune: bool
    ) -> None:
        if retune:
            probabilities = estimator.probabilities.tobytes()
            self._cost = self._fixed_cost or _tune_cost_cached(
                self.context.problem, probabilities, max_open_bins
            )
        self._max_open_bins = max_open_bins
        self._tables = build_index_tables(self.table, estimator.probabilities, self._cost)

    def get_state_config(self) -> list[Any]:
        prediction = encode_prediction(self.context.obs)
        return [*super().get_state_config(), "index", self._fixed_cost, prediction]

    def get_state(self) -> dict[str, Any]:
        if self._estimator is None:
            return super().get_state()
        tuning = {"cost": str(self._cost), "max_open_bins": self._max_open_bins or 0}
        return super().get_state() | tuning | {"estimator": self._estimator.get_state()}

    def set_state(self, state: Mapping[str, Any]) -> None:
        super().set_state(state)
        if state.keys() <= {"bins"}:  # no item has arrived yet
            return
        self._estimator = FrequencyEstimator(self.context.problem, self.context.obs)
        self._estimator.set_state(state["estimator"])
        max_open_bins = decode_integer(state["max_open_bins"], "max_open_bins") or None
        # Tuning also compiles its kernels, which would otherwise delay a later item.
        self._rebuild_tables(self._estimator, max_open_bins, retune=True)
        costs = {str(cost): cost for cost in (*COSTS, *PROSPECTS, self._cost)}
        if state["cost"] not in costs:
            raise InputError(
                f"cost must be one of {', '.join(costs)}, not {format_value(state['cost'])}"
            )
        self._cost = costs[state["cost"]]
        self._rebuild_tables(self._estimator, max_open_bins, retune=False)

    def get_diagnostics(self, counts: IntArray) -> EpisodeDiagnostics:
        return EpisodeDiagnostics(None if self._fixed_cost else str(self._cost))


@functools.lru_cache(maxsize=16)
def _tune_cost_cached(
    problem: Problem, probabilities: bytes, max_open_bins: int | None
) -> OvershootCost:
    table = get_level_table(problem)
    return tune_cost(table, np.frombuffer(probabilities).copy(), max_open_bins, COSTS + PROSPECTS)
