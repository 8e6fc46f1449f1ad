"""Potential-based reward shaping, for `rewards.ShapedReward` and the level scorer's trainer.

A step pays the bin that it covers, minus the item's price, plus the change in the potential. The
potential is the credit of the open bins: it is 0 at the start, and decays to 0 at the end. So the
return is the number of covered bins, minus prices that no action changes.
"""

import functools
from typing import NamedTuple

import numpy as np

from gym_bincover.core import Problem, get_level_table
from gym_bincover.core.levels import LevelTable
from gym_bincover.scenarios.task import Task
from gym_bincover.solvers.offline.solver import compute_size_prices
from gym_bincover.solvers.online import expected_waste
from gym_bincover.utils.arrays import Array, FloatArray, IntArray
from gym_bincover.utils.jit.decorators import SpecializedKernel, jit_inline, jit_no_alloc

from .state import SimulatorState

# The fraction of its value that an open bin is credited with, without `max_open_bins`.
DEFAULT_CREDIT_FRACTION = 0.97
# Credit decays as the remaining volume, in bins, falls to `_DECAY_VOLUME` × `max_open_bins`.
# Without that limit, it decays at `_DECAY_VOLUME`, or earlier if many bins compete for the volume.
_DECAY_VOLUME, _CROWDING_WEIGHT = 0.7, 0.018
_MAX_CREDIT_REDUCTION = 0.04
_VOLUME_WEIGHT = 0.1

_EPISODE_DTYPE = np.dtype(
    [
        ("factor", np.float64),
        ("mean_size", np.float64),
        ("max_open_bins", np.int64),
        ("placed", np.int64),  # the number of steps that have been rewarded
        ("open_credit", np.float64),  # before the decay
        ("potential", np.float64),  # `open_credit` after the decay
    ]
)


class ShapingParameters(NamedTuple):
    """The prices and credits of one episode, in bins."""

    prices: FloatArray  # [size]
    credits: FloatArray  # [level]
    mean_size: float
    max_open_bins: int  # 0 if there is no limit, or if it is too high to matter
    scale: float  # the typical magnitude of a discounted return


def compute_shaping_parameters(
    problem: Problem, max_open_bins: int | None, probabilities: FloatArray, credit_fraction: float
) -> ShapingParameters:
    """Return the parameters for an episode whose items have the true `probabilities`."""
    table = get_level_table(problem)
    mean_size = float(probabilities @ table.size_fractions)
    if max_open_bins is not None and max_open_bins <= table.n_levels + table.n_sizes:
        credits, waste = _compute_bounded_space_values(problem, probabilities.tobytes())
        return ShapingParameters(table.size_fractions, credits, mean_size, max_open_bins, 3 * waste)
    prices, values = compute_prices_and_values(problem, probabilities.tobytes())
    # Where waste is unavoidable, many moves tie at these prices. Less credit discourages keeping
    # bins open, and a small weight on volume favours the move that wastes less.
    waste = max(1 - float(probabilities @ prices) / mean_size, 0.0)
    credit_fraction -= min(waste, _MAX_CREDIT_REDUCTION)
    prices = prices + _VOLUME_WEIGHT * (table.size_fractions - prices)
    values = values + _VOLUME_WEIGHT * (table.level_fractions - values)
    return ShapingParameters(prices, credit_fraction * values, mean_size, 0, 0.3)


@functools.lru_cache(maxsize=512)
def compute_prices_and_values(
    problem: Problem, probability_bytes: bytes
) -> tuple[FloatArray, FloatArray]:
    """Return the price per size, and the value per level: 1 minus the cost of covering the bin."""
    probabilities = np.frombuffer(probability_bytes)
    prices = compute_size_prices(problem, np.ceil(probabilities * 1e6).astype(np.int64))
    next_level = get_level_table(problem).next_level[probabilities > 0]
    available_prices = prices[probabilities > 0]
    costs = np.zeros(next_level.shape[1])
    for level in range(len(costs) - 1, 0, -1):
        costs[level] = (available_prices + costs[next_level[:, level]]).min()
    costs[0] = 1
    return prices, np.maximum(1 - costs, 0)


@functools.lru_cache(maxsize=512)
def _compute_bounded_space_values(
    problem: Problem, probability_bytes: bytes
) -> tuple[FloatArray, float]:
    """Return the value per level, and the typical waste of a new bin.

    A level's value is its volume, minus its expected waste beyond the pro rata waste of a new bin.
    """
    table = get_level_table(problem)
    probabilities = np.frombuffer(probability_bytes).copy()
    tables = expected_waste.create_waste_tables(table, np.ascontiguousarray(table.next_level.T))
    _, typical_waste = expected_waste.fill_waste_tables(tables, probabilities)
    waste = tables.expected[:, expected_waste.SELECTIVE_INDEX]
    volumes = table.level_fractions
    return volumes - waste + waste[0] * (1 - volumes), typical_waste


@jit_inline
def compute_credit_decay(
    mean_size: float, max_open_bins: int, remaining: int, n_open: int
) -> float:
    """Return the fraction of their credit that `n_open` bins keep, with `remaining` items left."""
    volume = remaining * mean_size
    if max_open_bins:
        return min(volume / (_DECAY_VOLUME * max_open_bins), 1.0)
    return volume**2 / (volume**2 + _DECAY_VOLUME * volume + _CROWDING_WEIGHT * n_open**2 + 1e-12)


@jit_no_alloc
def _write_rewards(
    progress: Array,
    rule_states: Array,
    items: Array,
    prices: FloatArray,
    credits: FloatArray,
    episodes: Array,
    rewards: FloatArray,
) -> None:
    for i in range(len(episodes)):
        episode = episodes[i]
        rule_state = rule_states[i]
        if episode["placed"] == progress[i]["placed"]:  # it had terminated before this step
            continue
        price = prices[i, items[i, episode["placed"]]]
        episode["placed"] += 1
        episode["open_credit"] += (
            credits[i, rule_state["last_to"]] - credits[i, rule_state["last_from"]]
        )
        remaining = progress[i]["remaining"]
        decay = compute_credit_decay(
            episode["mean_size"], episode["max_open_bins"], remaining, rule_state["n_open"]
        )
        gain = episode["open_credit"] * decay - episode["potential"]
        episode["potential"] = episode["open_credit"] * decay
        rewards[i] = episode["factor"] * ((rule_state["last_to"] == 0) - price + gain)


# With 256 sizes or more, `items` has a wider dtype, which needs its own specialization.
_KERNELS = {np.dtype(dtype): SpecializedKernel(_write_rewards) for dtype in (np.uint8, np.int32)}


class RewardShaper:
    """The prices, credits and potentials of a batch of environments."""

    def __init__(self, table: LevelTable, num_envs: int) -> None:
        self._prices = np.zeros((num_envs, table.n_sizes))
        self._credits = np.zeros((num_envs, table.n_levels))
        self._episodes = np.zeros(num_envs, _EPISODE_DTYPE)

    def reset(self, env_indices: IntArray, task: Task, counts: IntArray) -> None:
        """Set the parameters of the new episodes in `env_indices`, with the item `counts`."""
        shaping = None
        for i, episode_counts in zip(env_indices.tolist(), counts, strict=True):
            if shaping is None or task.sampler.probabilities is None:
                probabilities = task.sampler.get_true_probabilities(episode_counts)
                shaping = compute_shaping_parameters(
                    task.problem, task.rules.max_open_bins, probabilities, DEFAULT_CREDIT_FRACTION
                )
            self._prices[i] = shaping.prices
            self._credits[i] = shaping.credits
            factor = 1 / shaping.scale  # so that problems with little waste weigh as much
            self._episodes[i] = (factor, shaping.mean_size, shaping.max_open_bins, 0, 0, 0)

    def write_rewards(self, state: SimulatorState, items: Array, rewards: FloatArray) -> None:
        """Write the reward of every environment that has just placed an item."""
        arrays = (self._prices, self._credits, self._episodes)
        _KERNELS[items.dtype](state.progress, state.rule_state, items, *arrays, rewards)
