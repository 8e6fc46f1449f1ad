"""Compiled rollouts of whole episodes, and their policy gradient."""

import math
import threading
from typing import NamedTuple

import numpy as np

from gym_bincover.envs.state import SimulatorState
from gym_bincover.utils.arrays import Array, FloatArray, IndexArray
from gym_bincover.utils.jit.decorators import SpecializedKernel, jit, jit_no_alloc
from gym_bincover.utils.jit.simd import (
    WIDTH,
    add_outer_product,
    add_product,
    add_scaled,
    keep_where_positive,
    load_row,
    make_zeros,
    store_row,
    to_aligned,
)

from ..features import FeatureTables
from ..network import (
    BIAS_ROW,
    HIDDEN_ROW,
    MOVE_ROW,
    OUTPUT_ROW,
    WEIGHTS_SHAPE,
    NetworkBuffers,
    compute_probabilities,
    get_feature_counts,
    make_network_buffers,
    place_items,
)

_STORED_ROWS = 2**18
_MAX_STORED_STEPS = 400  # per episode, and fewer above `_REFERENCE_LEVEL_COUNT` levels
_REFERENCE_LEVEL_COUNT = 100
_MIN_PROBABILITY = 1e-4  # the backward pass skips less likely moves, unless they were taken
_ENTROPY_STEPS = 400  # the entropy bonus is the mean entropy of an episode, times this


class RolloutJob(NamedTuple):
    """Several episodes on one input. With `advantage_scale=0`, no gradient is computed."""

    tables: FeatureTables
    initial_state: SimulatorState
    items: IndexArray
    prediction: FloatArray
    episode_count: int
    key: int
    discount: float = 1.0  # with 1, every step's return is the episode's covered bins
    advantage_scale: float = 0.0  # the return per covered bin
    entropy_coefficient: float = 0.0


class RolloutResult(NamedTuple):
    mean_covered: float
    gradient: Array | None


@jit_no_alloc
def add_step_gradient(
    weights: Array,
    hidden_transposed: Array,
    buffers: NetworkBuffers,
    step_index: int,
    has_prediction: bool,
    advantage: float,
    entropy_coefficient: float,
    gradient: Array,
) -> None:
    """Add the gradient of `advantage · log p(action) + entropy_coefficient · entropy`."""
    step, rows, probabilities = (
        buffers.stored_steps[step_index],
        buffers.features.rows,
        buffers.probabilities,
    )
    first_row, move_count = step["first_row"], step["move_count"]
    state_count, feature_count = get_feature_counts(has_prediction)
    compute_probabilities(weights, buffers, first_row, move_count, has_prediction)
    entropy = 0.0
    for move in range(move_count):
        entropy -= probabilities[move] * math.log(probabilities[move])
    shared = make_zeros()
    for move in range(move_count):
        probability, is_chosen = probabilities[move], move == step["choice"]
        if probability < _MIN_PROBABILITY and not is_chosen:
            continue
        entropy_slope = -probability * (math.log(probability) + entropy)
        slope = advantage * (is_chosen - probability) + entropy_coefficient * entropy_slope
        slope *= step["weight"]
        second = load_row(buffers.second_layer, move)
        store_row(gradient, OUTPUT_ROW, add_scaled(load_row(gradient, OUTPUT_ROW), slope, second))
        delta = add_scaled(make_zeros(), slope, load_row(weights, OUTPUT_ROW))
        delta = keep_where_positive(delta, second)
        store_row(gradient, BIAS_ROW, add_scaled(load_row(gradient, BIAS_ROW), 1.0, delta))
        add_outer_product(gradient, HIDDEN_ROW, buffers.first_layer, move, WIDTH, delta)
        store_row(buffers.second_layer, move, delta)
        delta = add_product(make_zeros(), buffers.second_layer, move, WIDTH, hidden_transposed, 0)
        delta = keep_where_positive(delta, load_row(buffers.first_layer, move))
        add_outer_product(gradient, MOVE_ROW, rows, first_row + 1 + move, feature_count, delta)
        shared = add_scaled(shared, 1.0, delta)
    add_outer_product(gradient, 0, rows, first_row, state_count, shared)


@jit_no_alloc
def write_discounted_returns(
    tables: FeatureTables, items: IndexArray, actions: IndexArray, discount: float, out: FloatArray
) -> None:
    """Write each step's discounted covered bins, shaped with the open volume as the potential."""
    open_volume = 0.0
    for i in range(len(items)):
        next_level = tables.next_level[items[i], actions[i]]
        change = tables.levels[next_level]["fraction"] - tables.levels[actions[i]]["fraction"]
        out[i] = (next_level == 0) + discount * (open_volume + change) - open_volume
        open_volume += change
    for i in range(len(items) - 2, -1, -1):
        out[i] += discount * out[i + 1]


@jit
def _run_job(
    weights: Array,
    hidden_transposed: Array,
    buffers: NetworkBuffers,
    job: RolloutJob,
    gradient: Array,
) -> float:
    """Return the mean of the covered bins. A step's baseline is the episodes' mean return."""
    tables, initial, items, prediction, episode_count, key, discount, scale, entropy_weight = job
    max_stored = _MAX_STORED_STEPS * min(_REFERENCE_LEVEL_COUNT / len(tables.levels), 1.0)
    store_rate = min(max_stored / len(items), 1.0) if scale else 0.0
    actions = np.empty(len(items), np.int32)
    returns = np.empty((episode_count, len(items)))
    total_covered = 0
    stored_ends = np.zeros(episode_count + 1, np.int64)
    for episode in range(episode_count):
        state = SimulatorState(
            initial.open_bins.copy(),
            initial.action_mask.copy(),
            initial.occupancy_bits.copy(),
            initial.seen.copy(),
            initial.progress.copy(),
            initial.rule_state.copy(),
            *initial[6:],
        )
        stored_ends[episode + 1] = place_items(
            weights, tables, buffers, prediction, key + episode, state, items, actions, store_rate,
            stored_ends[episode],
        )  # fmt: skip
        total_covered += state.progress[0]["covered"]
        if discount < 1:
            write_discounted_returns(tables, items, actions, discount, returns[episode])
        else:
            returns[episode] = state.progress[0]["covered"]
    entropy_weight *= _ENTROPY_STEPS / len(items)
    for episode in range(episode_count):
        for step_index in range(stored_ends[episode], stored_ends[episode + 1]):
            i = buffers.stored_steps[step_index]["item_index"]
            advantage = scale * (returns[episode, i] - returns[:, i].sum() / episode_count)
            add_step_gradient(
                weights, hidden_transposed, buffers, step_index, len(prediction) > 0, advantage,
                entropy_weight, gradient,
            )  # fmt: skip
    return total_covered / episode_count


_run_job_kernel = SpecializedKernel(_run_job)


class RolloutRunner:
    """Runs jobs on any thread. A result depends only on the job and the weights."""

    def __init__(self, max_sizes: int, max_levels: int) -> None:
        self._buffer_shape = (max_sizes, max_levels, _STORED_ROWS)
        self._thread_state = threading.local()

    def set_weights(self, weights: Array) -> None:
        self._weights = to_aligned(weights)
        self._hidden_transposed = to_aligned(weights[HIDDEN_ROW:BIAS_ROW].T)

    def run_job(self, job: RolloutJob) -> RolloutResult:
        local = self._thread_state
        if not hasattr(local, "buffers"):
            local.buffers = make_network_buffers(*self._buffer_shape)
            local.gradient = to_aligned(np.zeros(WEIGHTS_SHAPE))
        if job.advantage_scale:
            local.gradient.fill(0)
        mean_covered = _run_job_kernel(
            self._weights, self._hidden_transposed, local.buffers, job, local.gradient
        )
        return RolloutResult(mean_covered, local.gradient.copy() if job.advantage_scale else None)
