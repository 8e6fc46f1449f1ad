"""The network: two ReLU layers give each allowed move a score, and the softmax is sampled.

All weights are one matrix with `WIDTH` columns. Its rows are the first layer's weights for the
state features and for the move features, the second layer's weights and biases, and the output
weights. The state's part of the first layer is computed once per step.
"""

import math
from typing import NamedTuple

import numpy as np

from gym_bincover.envs.dynamics import offer_item, place_item
from gym_bincover.envs.state import SimulatorState
from gym_bincover.sources.prng import get_random_bits
from gym_bincover.utils.arrays import Array, FloatArray, IndexArray, IntArray
from gym_bincover.utils.jit.bits import count_trailing_zeros
from gym_bincover.utils.jit.decorators import (
    jit_inline,
    jit_internal,
    jit_llvm_inline,
    jit_no_alloc,
    to_int64,
    to_uint32,
)
from gym_bincover.utils.jit.simd import (
    WIDTH,
    add_product,
    compute_dot,
    keep_where_positive,
    load_row,
    make_zeros,
    store_row,
)

from .features import (
    N_MOVE_FEATURES,
    N_STATE_FEATURES,
    N_UNPREDICTED_MOVE_FEATURES,
    N_UNPREDICTED_STATE_FEATURES,
    FeatureBuffers,
    FeatureTables,
    make_feature_buffers,
    write_features,
)

MOVE_ROW = N_STATE_FEATURES
HIDDEN_ROW = MOVE_ROW + N_MOVE_FEATURES
BIAS_ROW = HIDDEN_ROW + WIDTH
OUTPUT_ROW = BIAS_ROW + 1
WEIGHTS_SHAPE = (OUTPUT_ROW + 1, WIDTH)
NO_PREDICTION: FloatArray = np.zeros(0)

_MIN_LOGIT = -30.0  # relative to the highest, which avoids slow subnormal probabilities
# A step that is stored for the gradient. `weight` is the inverse of the probability of that.
_STEP_DTYPE = np.dtype(
    [(name, np.int64) for name in ("item_index", "first_row", "move_count", "choice")]
    + [("weight", np.float64)]
)


class NetworkBuffers(NamedTuple):
    """The scratch arrays of one thread."""

    features: FeatureBuffers
    first_layer: Array  # [move, unit]: the activations
    second_layer: Array
    probabilities: Array  # [move]
    stored_steps: Array  # of `_STEP_DTYPE`. Their features stay in `features.rows`


def make_network_buffers(n_sizes: int, n_levels: int, stored_rows: int = 0) -> NetworkBuffers:
    """Return buffers for any problem up to this size. Only training needs `stored_rows`."""
    return NetworkBuffers(
        make_feature_buffers(n_sizes, n_levels, stored_rows),
        np.empty((n_levels, WIDTH), np.float32),
        np.empty((n_levels, WIDTH), np.float32),
        np.empty(n_levels, np.float32),
        np.empty(stored_rows, _STEP_DTYPE),
    )


@jit_inline
def get_feature_counts(has_prediction: bool) -> tuple[int, int]:
    if has_prediction:
        return N_STATE_FEATURES, N_MOVE_FEATURES
    return N_UNPREDICTED_STATE_FEATURES, N_UNPREDICTED_MOVE_FEATURES


@jit_llvm_inline
def compute_probabilities(
    weights: Array, buffers: NetworkBuffers, first_row: int, move_count: int, has_prediction: bool
) -> None:
    """Run the forward pass on the feature rows from `first_row`, into `buffers`."""
    rows, probabilities = buffers.features.rows, buffers.probabilities
    state_count, feature_count = get_feature_counts(has_prediction)
    shared = add_product(make_zeros(), rows, first_row, state_count, weights, 0)
    for move in range(move_count):
        first = add_product(shared, rows, first_row + 1 + move, feature_count, weights, MOVE_ROW)
        store_row(buffers.first_layer, move, keep_where_positive(first, first))
    max_logit = np.float32(-np.inf)
    for move in range(move_count):
        biases = load_row(weights, BIAS_ROW)
        second = add_product(biases, buffers.first_layer, move, WIDTH, weights, HIDDEN_ROW)
        second = keep_where_positive(second, second)
        store_row(buffers.second_layer, move, second)
        probabilities[move] = compute_dot(second, load_row(weights, OUTPUT_ROW))
        max_logit = max(max_logit, probabilities[move])
    total = np.float32(0)
    for move in range(move_count):
        probabilities[move] = math.exp(max(probabilities[move] - max_logit, np.float32(_MIN_LOGIT)))
        total += probabilities[move]
    for move in range(move_count):
        probabilities[move] /= total


@jit_inline
def _draw_uniform(key: int, index: int) -> float:
    return to_int64(get_random_bits(key, index) >> np.uint64(11)) / 2.0**53


@jit_internal
def _sample_move(probabilities: Array, move_count: int, uniform: float) -> int:
    for move in range(move_count - 1):
        uniform -= probabilities[move]
        if uniform < 0:
            return move
    return move_count - 1


@jit_no_alloc
def select_level(
    weights: Array,
    tables: FeatureTables,
    buffers: NetworkBuffers,
    prediction: FloatArray,
    key: int,
    open_bins: IntArray,
    action_mask: Array,
    seen: IntArray,
    item: int,
    covered: int,
) -> int:
    """Sample the action for one observation. The draw depends only on `key` and `seen.sum()`."""
    level_count = 0
    for level in range(len(open_bins)):
        if level == 0 or open_bins[level] > 0:
            buffers.features.open_levels[level_count] = level
            level_count += 1
    move_count = write_features(
        tables, buffers.features, 0, level_count, open_bins, action_mask, seen, item, covered,
        prediction,
    )  # fmt: skip
    if move_count == 0:
        return 0
    compute_probabilities(weights, buffers, 0, move_count, len(prediction) > 0)
    uniform = _draw_uniform(key, 2 * to_int64(seen.sum()))
    choice = _sample_move(buffers.probabilities, move_count, uniform)
    return to_int64(buffers.features.allowed_levels[choice])


@jit_inline
def _list_open_levels(state: SimulatorState, levels: IntArray) -> int:
    count = 0
    for word in range(state.occupancy_bits.shape[1]):
        bits = state.occupancy_bits[0, word]
        while bits:
            levels[count] = 64 * word + to_int64(count_trailing_zeros(bits))
            count += 1
            bits &= bits - np.uint64(1)
    return count


@jit_no_alloc
def place_items(
    weights: Array,
    tables: FeatureTables,
    buffers: NetworkBuffers,
    prediction: FloatArray,
    key: int,
    state: SimulatorState,
    items: IndexArray,
    actions: IndexArray,
    store_rate: float,
    stored_count: int,
) -> int:
    """Place `items` in environment 0 of `state`, with the same actions as `select_level`.

    An almost certain move has almost no gradient, so a step is appended to `buffers.stored_steps`
    with the probability `store_rate · (1 − p(action))`. Returns the new `stored_count`.
    """
    features, progress, first_row = buffers.features, state.progress[0], 0
    if stored_count:
        last = buffers.stored_steps[stored_count - 1]
        first_row = last["first_row"] + 1 + last["move_count"]
    for i in range(len(items)):
        item, action = to_int64(items[i]), 0
        offer_item(state, 0, item)
        level_count = _list_open_levels(state, features.open_levels)
        if level_count > 1:
            move_count = write_features(
                tables, features, first_row, level_count, state.open_bins[0], state.action_mask[0],
                state.seen[0], item, progress["covered"], prediction,
            )  # fmt: skip
            compute_probabilities(weights, buffers, first_row, move_count, len(prediction) > 0)
            draw_index = 2 * progress["placed"]
            choice = _sample_move(buffers.probabilities, move_count, _draw_uniform(key, draw_index))
            action = features.allowed_levels[to_uint32(choice)]
            store_probability = store_rate * (1 - buffers.probabilities[to_uint32(choice)])
            has_capacity = first_row + 1 + move_count <= len(buffers.stored_steps)
            if has_capacity and _draw_uniform(key, draw_index + 1) < store_probability:
                step = buffers.stored_steps[stored_count]
                step["item_index"] = i
                step["first_row"], step["move_count"] = first_row, move_count
                step["choice"], step["weight"] = choice, 1 / store_probability
                first_row += 1 + move_count
                stored_count += 1
        actions[i] = place_item(state, 0, action)[0]
    return stored_count
