"""The agent's per-episode memory: its plan, its other state, and their JSON form.

All of it is computed from observations. The JSON form, for a line's state, omits the caches.
"""

import weakref
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gym_bincover.core import Problem, get_level_table
from gym_bincover.envs.state import SimulatorState
from gym_bincover.errors import InputError
from gym_bincover.policies.observation_checks import is_at_max_open_bins_jit
from gym_bincover.policies.serialization import (
    MAX_COUNT,
    decode_floats,
    decode_integer,
    decode_integers,
    decode_probabilities,
    encode_floats,
)
from gym_bincover.solvers.online.replanning import PlannedBins, plan_bins
from gym_bincover.utils.arrays import Array, FloatArray, IntArray, TransitionTable
from gym_bincover.utils.jit.decorators import jit_inline, jit_internal, jit_no_alloc, to_int64

from .basic import ProblemTables
from .belief import Belief, add_item, make_belief, may_be_reordered, predict_remaining_counts
from .waste import WasteModel, make_waste_model, update_tables

# The solver's budget counts operations, not time, so that episodes are reproducible.
_INITIAL_BUDGET = 10_000_000
_BUDGET_PER_ITEM = 20_000
_WORK_PER_SOLVE = 300_000
_JOBS_PER_PATTERN, _SPARE_JOBS = 8, 200

_COUNTERS_DTYPE = np.dtype(
    [("n_jobs", np.int64), ("work_budget", np.int64), ("unplanned", np.float64)]
)


class AgentPlan(NamedTuple):
    """A solution of the linear program, which is updated incrementally between solves.

    A *job* is a set of bins at one level that all need the same items. A bin that receives one of
    those items moves to another job.
    """

    levels: IntArray
    amounts: FloatArray
    sizes: IntArray  # [job, slot]
    counts: IntArray  # [job, slot]
    next_jobs: IntArray  # [job, slot]: the job after an item of that size, or 0 until there is one
    # One record of `_COUNTERS_DTYPE`. `unplanned` counts the placements that matched no job.
    counters: Array


def make_empty_plan() -> AgentPlan:
    empty = np.zeros((0, 1), np.int64)
    counters = np.array([(0, _INITIAL_BUDGET, 1)], _COUNTERS_DTYPE)
    return AgentPlan(np.zeros(0, np.int64), np.zeros(0), empty, empty, empty, counters)


def build_plan(bins: PlannedBins, previous: AgentPlan) -> AgentPlan:
    n_patterns = len(bins.levels)
    n_spare = _JOBS_PER_PATTERN * n_patterns + _SPARE_JOBS

    def pad(array: Array, dtype: type = np.int64) -> Array:
        padded: Array = np.zeros((n_patterns + n_spare, *array.shape[1:]), dtype)
        padded[:n_patterns] = array
        return padded

    work_budget = previous.counters["work_budget"][0] - bins.work - _WORK_PER_SOLVE
    return AgentPlan(
        pad(bins.levels),
        pad(bins.amounts, np.float64),
        pad(bins.sizes),
        pad(bins.counts),
        pad(0 * bins.counts),
        np.array([(n_patterns, work_budget, 0)], _COUNTERS_DTYPE),
    )


@jit_internal
def is_replan_due(plan: AgentPlan, is_horizon_unknown: bool) -> bool:
    """Return whether to solve again: after an unplanned move, or if the horizon is unknown."""
    counters = plan.counters[0]
    return bool(counters["work_budget"] > 0 and (counters["unplanned"] >= 1 or is_horizon_unknown))


@jit_internal
def add_demand(plan: AgentPlan, item: int, demand: FloatArray) -> None:
    """Add to `demand[level]` the number of bins at each level that need `item`."""
    for job in range(plan.counters[0]["n_jobs"]):
        if plan.amounts[job] > 0:
            for slot in range(plan.sizes.shape[1]):
                if plan.sizes[job, slot] == item and plan.counts[job, slot]:
                    demand[plan.levels[job]] += plan.amounts[job]


@jit_internal
def advance_plan(plan: AgentPlan, item: int, level: int, next_level: int) -> None:
    """Update `plan` after `item` has moved a bin from `level` to `next_level`."""
    counters = plan.counters[0]
    job = -1
    best_slot = 0
    max_amount = 0.0
    counters["work_budget"] = min(counters["work_budget"] + _BUDGET_PER_ITEM, _INITIAL_BUDGET)
    if level == next_level == 0:  # the item covered a bin alone
        return
    for candidate in range(counters["n_jobs"]):
        if plan.levels[candidate] == level and plan.amounts[candidate] > max_amount:
            for slot in range(plan.sizes.shape[1]):
                if plan.sizes[candidate, slot] == item and plan.counts[candidate, slot]:
                    job = candidate
                    best_slot = slot
                    max_amount = plan.amounts[candidate]
    counters["unplanned"] += max(1 - max_amount, 0.0)
    if job < 0:
        return
    plan.amounts[job] = max(max_amount - 1, 0.0)
    if next_level and not plan.next_jobs[job, best_slot] and counters["n_jobs"] < len(plan.levels):
        new_job = plan.next_jobs[job, best_slot] = counters["n_jobs"]
        counters["n_jobs"] += 1
        plan.levels[new_job] = next_level
        for slot in range(plan.sizes.shape[1]):
            plan.sizes[new_job, slot] = plan.sizes[job, slot]
            plan.counts[new_job, slot] = plan.counts[job, slot] - (slot == best_slot)
    if next_level and plan.next_jobs[job, best_slot]:
        plan.amounts[plan.next_jobs[job, best_slot]] += 1


_STATUS_DTYPE = np.dtype([("max_open_bins", np.int64), ("placed", np.int64)])
_TABLE_CACHE = weakref.WeakKeyDictionary[Problem, tuple[TransitionTable, IntArray]]()


class AgentObservation(NamedTuple):
    """The fields of an observation that the compiled agent reads."""

    item: int
    open_bins: Array
    action_mask: Array
    remaining: int  # 0 with an unknown horizon
    margin: float  # infinite without a shield


class AgentMemory(NamedTuple):
    belief: Belief
    waste: WasteModel
    status: Array  # one record of `_STATUS_DTYPE`. `max_open_bins` is 0 until inferred
    next_level: TransitionTable
    boundaries: IntArray  # see `ProblemTables`
    # The remaining fields are buffers for the features of one observation.
    sums: FloatArray
    demand: FloatArray  # [level]: the number of bins that the plan assigns the item to
    allowed: IntArray
    cumulative_gaps: FloatArray
    state: Array
    moves: Array


def _get_tables(problem: Problem) -> tuple[TransitionTable, IntArray]:
    if problem not in _TABLE_CACHE:
        transposed = np.ascontiguousarray(get_level_table(problem).next_level.T)
        _TABLE_CACHE[problem] = transposed, ProblemTables.from_problems(problem).boundaries[0]
    return _TABLE_CACHE[problem]


def make_memory(
    problem: Problem,
    prediction: FloatArray | None,
    length: int,
    widths: tuple[int, int],
    version: int,
) -> AgentMemory:
    """Return the memory for a new episode.

    `length` is 0 with an unknown horizon. `widths` are the numbers of state and move features.
    """
    table = get_level_table(problem)
    transposed, boundaries = _get_tables(problem)
    return AgentMemory(
        make_belief(table.size_fractions, prediction, length, version),
        make_waste_model(table, transposed),
        np.zeros(1, _STATUS_DTYPE),
        table.next_level,
        boundaries,
        np.zeros((3, max(table.n_sizes, table.n_levels) + 1)),
        np.zeros(table.n_levels),
        np.zeros(table.n_levels, np.int64),
        np.zeros(table.n_levels),
        np.zeros(widths[0], np.float32),
        np.zeros((table.n_levels, widths[1]), np.float32),
    )


@jit_inline
def get_observation(state: SimulatorState, remaining: int) -> AgentObservation:
    """Return the observation of environment 0 of `state`."""
    margin = state.rule_state[0]["margin"]
    return AgentObservation(
        state.progress[0]["item"], state.open_bins[0], state.action_mask[0], remaining, margin
    )


@jit_internal
def uses_plan(memory: AgentMemory) -> bool:
    """Return whether to use a plan: the order is not random, and open bins are unlimited."""
    return bool(memory.status[0]["max_open_bins"] == 0 and may_be_reordered(memory.belief))


@jit_no_alloc
def update_memory(memory: AgentMemory, plan: AgentPlan, obs: AgentObservation) -> bool:
    """Add `obs`, unless it repeats the last one. Return whether to call `replan`."""
    status = memory.status[0]
    if memory.belief.statistics[0]["n_seen"] == status["placed"]:
        add_item(memory.belief, obs.item)
    if not status["max_open_bins"] and is_at_max_open_bins_jit(obs.action_mask[0], obs.margin):
        status["max_open_bins"] = obs.open_bins.sum()
    return uses_plan(memory) and is_replan_due(plan, obs.remaining == 0)


@jit_no_alloc
def record_move(memory: AgentMemory, plan: AgentPlan, item: int, level: int) -> None:
    """Record that the last observation's item went to a bin at `level`."""
    memory.status[0]["placed"] += 1
    advance_plan(plan, item, level, to_int64(memory.next_level[item, level]))


def replan(
    problem: Problem, memory: AgentMemory, plan: AgentPlan, item: int, open_bins: Array
) -> AgentPlan:
    remaining_counts = predict_remaining_counts(memory.belief, item)
    return build_plan(plan_bins(problem, open_bins, remaining_counts), plan)


# The stored order of `Belief.statistics`.
_STORED_STATISTICS = [
    "n_seen",
    "length",
    "min_length",
    "excess",
    "rejection_log_odds",
    "is_rejected",
    "may_be_exact",
    "recent_count",
    "recent_mean",
    "recent_deviations",
    "recent_steps",
    "last_size",
]
_MAX_FLOAT = float(np.finfo(np.float64).max)
_MAX_PLAN_ELEMENTS = 10**7


def encode_memory(memory: AgentMemory, plan: AgentPlan) -> dict[str, Any]:
    belief = memory.belief
    statistics = belief.statistics[0]
    return {
        "counts": belief.counts.astype(np.int64).tolist(),
        "decayed_counts": encode_floats(belief.decayed_counts),
        "log_likelihoods": encode_floats(belief.log_likelihoods),
        "statistics": encode_floats(
            np.array([statistics[name] for name in _STORED_STATISTICS], float)
        ),
        "max_open_bins": int(memory.status["max_open_bins"][0]),
        "placed": int(memory.status["placed"][0]),
        "table_updates": int(memory.waste.summary["version"][0]),
        "table_probabilities": encode_floats(memory.waste.probabilities),
        "plan": _encode_plan(plan),
    }


def restore_memory(memory: AgentMemory, data: Mapping[str, Any]) -> AgentPlan:
    """Load `data` into a new `memory`, and return the stored plan."""
    size_count, level_count = memory.next_level.shape
    _restore_belief(memory.belief, data)
    seen_count = int(memory.belief.statistics["n_seen"][0])
    memory.status["max_open_bins"] = decode_integer(data["max_open_bins"], "max_open_bins")
    memory.status["placed"] = decode_integer(
        data["placed"], "placed", max(seen_count - 1, 0), seen_count
    )
    if update_count := decode_integer(data["table_updates"], "table_updates"):
        name = "table_probabilities"
        update_tables(memory.waste, decode_probabilities(data[name], name, size_count))
        memory.waste.summary["version"] = update_count
    return _decode_plan(data["plan"], size_count, level_count)


def _restore_belief(belief: Belief, data: Mapping[str, Any]) -> None:
    belief.counts[:] = decode_integers(data["counts"], "counts", len(belief.counts))
    decayed = belief.decayed_counts
    decayed.flat = decode_floats(data["decayed_counts"], "decayed_counts", decayed.size)
    belief.log_likelihoods[:] = decode_floats(
        data["log_likelihoods"], "log_likelihoods", len(belief.log_likelihoods), -MAX_COUNT
    )
    values = decode_floats(
        data["statistics"], "statistics", len(_STORED_STATISTICS), -_MAX_FLOAT, _MAX_FLOAT
    )
    statistics = dict(zip(_STORED_STATISTICS, values.tolist(), strict=True))
    if statistics["n_seen"] != (total := belief.counts.sum()):
        raise InputError(f"counts must sum to {statistics['n_seen']:.0f}, not {total:.0f}")
    for name, value in statistics.items():
        belief.statistics[name] = value


def _encode_plan(plan: AgentPlan) -> dict[str, Any]:
    job_count, work_budget, unplanned = plan.counters[0].item()
    return {
        "shape": list(plan.sizes.shape),
        "work_budget": work_budget,
        "unplanned": encode_floats(np.array([unplanned])),
        "levels": plan.levels[:job_count].tolist(),
        "amounts": encode_floats(plan.amounts[:job_count]),
        "sizes": plan.sizes[:job_count].ravel().tolist(),
        "counts": plan.counts[:job_count].ravel().tolist(),
        "next_jobs": plan.next_jobs[:job_count].ravel().tolist(),
    }


def _decode_plan(data: Mapping[str, Any], size_count: int, level_count: int) -> AgentPlan:
    capacity, width = decode_integers(data["shape"], "shape", 2, 0, _MAX_PLAN_ELEMENTS).tolist()
    decode_integer(capacity * width, "the product of shape", maximum=_MAX_PLAN_ELEMENTS)
    job_count = decode_integer(len(data["levels"]), "the length of levels", maximum=capacity)
    levels, amounts = np.zeros(capacity, np.int64), np.zeros(capacity)
    levels[:job_count] = decode_integers(data["levels"], "levels", job_count, 0, level_count - 1)
    amounts[:job_count] = decode_floats(data["amounts"], "amounts", job_count)
    tables = np.zeros((3, capacity, width), np.int64)
    maxima = {"sizes": size_count - 1, "counts": MAX_COUNT, "next_jobs": job_count - 1}
    for table, (name, maximum) in zip(tables, maxima.items(), strict=True):
        table[:job_count].flat = decode_integers(data[name], name, job_count * width, 0, maximum)
    counters = make_empty_plan().counters
    counters[0] = (
        job_count,
        decode_integer(data["work_budget"], "work_budget", -MAX_COUNT),
        decode_floats(data["unplanned"], "unplanned", 1)[0],
    )
    return AgentPlan(levels, amounts, tables[0], tables[1], tables[2], counters)
