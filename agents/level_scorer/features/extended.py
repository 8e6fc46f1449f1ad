"""The features of agent format 2 and later: the basic ones, and those defined here."""

from typing import NamedTuple

import numpy as np

from gym_bincover.envs.observations.fields import estimate_remaining_jit
from gym_bincover.solvers.online.expected_waste import SELECTIVE_INDEX, TYPICAL_INDEX
from gym_bincover.utils.arrays import Array
from gym_bincover.utils.jit.decorators import jit_inline, jit_internal, to_int64

from . import basic
from .belief import estimate_length, update_forecast
from .memory import AgentMemory, AgentObservation, AgentPlan, add_demand, uses_plan
from .waste import (
    WasteModel,
    add_alternative,
    clear_alternatives,
    compute_increase,
    compute_overshoot,
    compute_saving,
    get_fit_after,
    update_tables,
)


class RuleFeatures(NamedTuple):
    is_bounded: float
    tightness: float
    free_slots: float
    drain_urgency: float
    spare_volume: float
    shield_proximity: float
    typical_waste: float
    is_horizon_unknown: float


class PredictionFeatures(NamedTuple):
    has_plan: float
    may_be_exact: float
    distance_from_seen: float
    unseen_fraction: float  # the predicted mass of sizes that have rarely appeared
    estimated_length: float
    excess: float
    medium_term_weight: float
    short_term_weight: float


class WasteFeatures(NamedTuple):
    """Changes in expected waste, relative to a new bin's. Suffixes index `TEMPERATURES`."""

    increase_0: float
    increase_1: float
    increase_2: float
    increase_3: float
    loss_of_fit_0: float
    loss_of_fit_1: float
    loss_of_fit_2: float
    loss_of_fit_3: float
    selective_before: float
    typical_before: float
    increase_above_min: float


class SavingFeatures(NamedTuple):
    """The bin's value for the next item, relative to the other bins: see `compute_saving`."""

    saving_before: float
    probability_before: float
    saving_after: float
    probability_after: float


class PlanFeatures(NamedTuple):
    planned_bins: float
    relative_planned_bins: float
    available_volume: float  # the remaining volume after all fuller bins are covered


_RULES_OFFSET = basic.N_STATE_FEATURES
_PREDICTION_OFFSET = _RULES_OFFSET + len(RuleFeatures._fields)
N_STATE_FEATURES = _PREDICTION_OFFSET + len(PredictionFeatures._fields)
_BEFORE_OFFSET = basic.N_MOVE_FEATURES
_AFTER_OFFSET = basic.N_MOVE_FEATURES + basic.N_LEVEL_FEATURES
_WASTE_OFFSET = _AFTER_OFFSET + basic.N_LEVEL_FEATURES
_SAVING_OFFSET = _WASTE_OFFSET + len(WasteFeatures._fields)
_N_SAVING_FEATURES = len(SavingFeatures._fields)
_PLAN_OFFSET = _SAVING_OFFSET + 2 * _N_SAVING_FEATURES
N_MOVE_FEATURES = _PLAN_OFFSET + len(PlanFeatures._fields)
N_ACTION_FEATURES = N_STATE_FEATURES + N_MOVE_FEATURES
# The index of each basic feature among the extended ones.
BASIC_COLUMNS = [
    *range(basic.N_STATE_FEATURES),
    *range(N_STATE_FEATURES, N_STATE_FEATURES + _WASTE_OFFSET),
]

# The waste tables are recomputed when the probabilities have drifted by this L1 distance. To bound
# the work, each item adds `_ENTRIES_PER_ITEM` table entries to a budget. Early updates are exempt.
_MAX_DRIFT = 0.06
_ENTRIES_PER_ITEM = 2000
_EARLY_UPDATES = 4


@jit_inline
def _squash(value: float) -> float:
    return float(value / np.sqrt(1 + abs(value)))


@jit_internal
def _update_waste_on_drift(memory: AgentMemory) -> None:
    waste = memory.waste
    next_probabilities = memory.belief.next_probabilities
    drift = 0.0
    n_seen = memory.belief.statistics[0]["n_seen"]
    n_updates = waste.summary[0]["version"]
    update_budget = n_seen * _ENTRIES_PER_ITEM // waste.next_level.size
    if n_updates > update_budget + min(n_seen // 8, _EARLY_UPDATES):
        return
    for size in range(len(next_probabilities)):
        drift += abs(next_probabilities[size] - waste.probabilities[size])
    if drift > _MAX_DRIFT:
        update_tables(waste, next_probabilities)


@jit_internal
def _compute_prediction_features(memory: AgentMemory) -> PredictionFeatures:
    belief = memory.belief
    statistics = memory.belief.statistics[0]
    distance = unseen = 0.0
    for size in range(len(belief.prediction) if statistics["is_rejected"] else 0):
        frequency = belief.prediction[size]
        seen = belief.counts[size] / statistics["n_seen"]
        distance += abs(frequency - seen)
        unseen += max(frequency - 4 * seen, 0.0)
    has_plan = uses_plan(memory)
    return PredictionFeatures(
        has_plan=1.0 * has_plan,
        may_be_exact=1.0 * statistics["may_be_exact"],
        distance_from_seen=distance,
        unseen_fraction=2 * np.sqrt(unseen),
        estimated_length=min(np.log(estimate_length(belief) / statistics["n_seen"]), 4.0)
        / 2
        * has_plan
        if has_plan
        else 0.0,
        excess=min(20 * statistics["excess"] / statistics["n_seen"], 1.0),
        medium_term_weight=belief.weights[2],
        short_term_weight=belief.weights[3],
    )


@jit_internal
def _compute_rule_features(
    memory: AgentMemory, obs: AgentObservation, n_open: int, volume: float, gaps: float
) -> RuleFeatures:
    max_open_bins = memory.status[0]["max_open_bins"]
    summary = memory.waste.summary[0]
    return RuleFeatures(
        is_bounded=1.0 * (max_open_bins > 0),
        tightness=2 / np.sqrt(max_open_bins) if max_open_bins else 0.0,
        free_slots=min(max_open_bins - n_open, 4) / 2 if max_open_bins else 0.0,
        drain_urgency=2 * max(1 - volume / max_open_bins, 0.0) if max_open_bins else 0.0,
        spare_volume=min(max(volume - gaps, -2.0), 3.0) / 2 - 1.5,
        shield_proximity=2 * max(1 - obs.margin / 3, 0.0),
        typical_waste=np.log(summary["unit"] / summary["mean_size"]) / 2 + 0.5,
        is_horizon_unknown=1.0 * (obs.remaining == 0),
    )


@jit_inline
def _compute_waste_features(
    waste: WasteModel, item: int, level: int, min_increase: float
) -> WasteFeatures:
    fits = waste.fits[level]
    expected = waste.expected
    unit = waste.summary[0]["unit"]
    return WasteFeatures(
        _squash(compute_increase(waste, item, level, 0)),
        _squash(compute_increase(waste, item, level, 1)),
        _squash(compute_increase(waste, item, level, 2)),
        _squash(compute_increase(waste, item, level, 3)),
        2 * (fits[0] - get_fit_after(waste, item, level, 0)),
        2 * (fits[1] - get_fit_after(waste, item, level, 1)),
        2 * (fits[2] - get_fit_after(waste, item, level, 2)),
        2 * (fits[3] - get_fit_after(waste, item, level, 3)),
        _squash((expected[level, SELECTIVE_INDEX] - expected[0, SELECTIVE_INDEX]) / unit),
        _squash((expected[level, TYPICAL_INDEX] - expected[0, TYPICAL_INDEX]) / unit),
        _squash(2 * (compute_increase(waste, item, level, TYPICAL_INDEX) - min_increase)),
    )


@jit_inline
def _compute_saving_features(
    waste: WasteModel, level: int, next_level: int, variant: int
) -> SavingFeatures:
    before = compute_saving(waste, level, level, variant)
    after = compute_saving(waste, level, next_level, variant)
    return SavingFeatures(
        _squash(6 * before[0]), 2 * before[1], _squash(6 * after[0]), 2 * after[1]
    )


@jit_internal
def _list_allowed(
    memory: AgentMemory, plan: AgentPlan, obs: AgentObservation
) -> tuple[int, int, float]:
    """Fill `memory.allowed`, fullest level first, `memory.demand` and the waste's `alternatives`.

    Returns:
        The number of allowed levels, the number of open bins, and the sum of those bins' gaps.
    """
    waste = memory.waste
    n_allowed = 0
    n_open = 0
    gaps = 0.0
    clear_alternatives(waste)
    for level in range(len(waste.levels) - 1, -1, -1):
        n_bins = to_int64(obs.open_bins[level])
        if level and not n_bins:
            continue
        if obs.action_mask[level]:
            memory.allowed[n_allowed] = level
            memory.demand[level] = 0.0
            memory.cumulative_gaps[n_allowed] = gaps + 1 - waste.levels[level]
            n_allowed += 1
        n_open = n_open + n_bins
        gaps = gaps + n_bins * (1 - waste.levels[level])
        if level == 0:
            n_bins = (
                memory.status[0]["max_open_bins"] - n_open
                if memory.status[0]["max_open_bins"]
                else 2
            )
        for _ in range(min(n_bins, 2)):
            add_alternative(waste, level)
    if uses_plan(memory):
        add_demand(plan, obs.item, memory.demand)
        if waste.next_level[0, obs.item] == 0:  # the item covers a bin alone
            memory.demand[0] = 1.0
    return n_allowed, n_open, gaps


@jit_internal
def compute_features(memory: AgentMemory, plan: AgentPlan, obs: AgentObservation) -> int:
    """Fill `memory.state`, `allowed` and `moves`, and return the number of allowed actions."""
    belief = memory.belief
    waste = memory.waste
    item = obs.item
    n_seen = memory.belief.statistics[0]["n_seen"]
    update_forecast(belief, memory.status[0]["max_open_bins"] == 0)
    _update_waste_on_drift(memory)
    n_allowed, n_open, gaps = _list_allowed(memory, plan, obs)
    n_remaining = (obs.remaining or estimate_remaining_jit(n_seen - 1)) - 1.0
    sums: Array = memory.sums
    context = basic.FeatureContext(
        waste.sizes,
        waste.ascending,
        waste.levels,
        memory.boundaries,
        obs.open_bins,
        sums[0],
        sums[1],
        sums[2],
        n_remaining,
    )
    state, size_std, min_waste = basic.compute_state_features(
        context,
        memory.next_level[item],
        item,
        belief.remaining_frequencies,
        1.0 * n_seen,
        belief.weights[0],
    )
    volume = n_remaining * waste.summary[0]["mean_size"] + waste.sizes[item]
    basic.write_fields(state, memory.state, 0)
    basic.write_fields(
        _compute_rule_features(memory, obs, n_open, volume, gaps), memory.state, _RULES_OFFSET
    )
    basic.write_fields(_compute_prediction_features(memory), memory.state, _PREDICTION_OFFSET)

    min_increase = np.inf
    max_planned_bins = 1e-9
    for level in memory.allowed[:n_allowed]:
        min_increase = min(min_increase, compute_increase(waste, item, level, TYPICAL_INDEX))
        max_planned_bins = max(max_planned_bins, min(memory.demand[level], 1.0))
    for index in range(n_allowed):
        level = memory.allowed[index]
        out = memory.moves[index]
        next_level = to_int64(memory.next_level[item, level])
        excess = compute_overshoot(waste, item, level)
        out[:] = 0
        move = basic.compute_move_features(level == 0, next_level == 0, excess, min_waste)
        basic.write_fields(move, out, 0)
        if level:
            basic.write_fields(
                basic.compute_level_features(context, size_std, level, 0), out, _BEFORE_OFFSET
            )
        if next_level:
            basic.write_fields(
                basic.compute_level_features(context, size_std, next_level, 1), out, _AFTER_OFFSET
            )
        basic.write_fields(
            _compute_waste_features(waste, item, level, min_increase), out, _WASTE_OFFSET
        )
        for variant in range(2):
            savings = _compute_saving_features(waste, level, next_level, variant)
            basic.write_fields(savings, out, _SAVING_OFFSET + variant * _N_SAVING_FEATURES)
        planned_bins = min(memory.demand[level], 1.0)
        spare_volume = min(max(volume - memory.cumulative_gaps[index], -1.0), 2.0) - 2
        basic.write_fields(
            PlanFeatures(2 * planned_bins, 2 * planned_bins / max_planned_bins, spare_volume),
            out,
            _PLAN_OFFSET,
        )
    return n_allowed
