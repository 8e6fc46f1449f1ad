"""The network's inputs, which do not depend on the sizes. Training and inference both use them.

Sizes and levels are fractions of the threshold, and are *large* above 1/2. Counts of bins are
divided by B + 1, where B is an upper bound on OPT so far. Frequencies and counts pass through a
square root, so that small ones remain visible. Counts of items include the current item.

A prediction f can still be exact on an input of N = max(seen / f) items or more. The *outstanding*
count of a size is f·N − seen.

Saved weights depend on every value and its column, so a change needs a new agent format.
"""

import math
import weakref
from typing import NamedTuple

import numpy as np

from gym_bincover.core.levels import LevelTable
from gym_bincover.utils.arrays import Array, FloatArray, IntArray, TransitionTable
from gym_bincover.utils.jit.decorators import jit_inline, jit_llvm_inline, to_int64, to_uint32

# The features that need a prediction come last, and are skipped without one.
N_STATE_FEATURES, N_UNPREDICTED_STATE_FEATURES = 27, 20
N_MOVE_FEATURES, N_UNPREDICTED_MOVE_FEATURES = 34, 24
_BEFORE, _AFTER, _PREDICTED_BEFORE, _PREDICTED_AFTER = 6, 15, 24, 29  # the levels' first columns

_SIZE_DTYPE = np.dtype([("index", np.int64), ("fraction", np.float64)])
_LEVEL_DTYPE = np.dtype(
    [
        ("fraction", np.float64),
        ("cover_rank", np.uint32),  # the rank of the smallest size that covers it, or `n_sizes`
        ("has_exact_fit", np.float32),
        ("min_overshoot", np.float32),  # with that size. If there is none, the largest size's
        ("is_large", np.float32),
    ]
)
# For one size, and summed over that size and all larger ones.
_TOTALS_DTYPE = np.dtype(
    [
        (f"{name}{suffix}", np.float32)
        for name in ("frequency", "predicted", "outstanding")
        for suffix in ("", "_suffix")
    ]
)


class FeatureTables(NamedTuple):
    """The constants of a problem."""

    sizes: Array  # of `_SIZE_DTYPE`, by ascending size. An index into it is a *rank*
    levels: Array  # of `_LEVEL_DTYPE`
    size_fractions: FloatArray
    next_level: TransitionTable
    max_noncovering_size: float


class FeatureBuffers(NamedTuple):
    """The scratch arrays and the output of `write_features`."""

    open_levels: IntArray  # the input: level 0 and the open levels, ascending
    bins_from: FloatArray  # the number of bins at `open_levels[i]` or above
    totals: Array  # of `_TOTALS_DTYPE`, by rank
    allowed_levels: IntArray  # the output: the level of each move
    rows: Array  # the output: a row of state features, and then one for each move


_TABLES_CACHE: weakref.WeakKeyDictionary[LevelTable, FeatureTables] = weakref.WeakKeyDictionary()


def get_feature_tables(table: LevelTable) -> FeatureTables:
    if table not in _TABLES_CACHE:
        _TABLES_CACHE[table] = _build_feature_tables(table)
    return _TABLES_CACHE[table]


def _build_feature_tables(table: LevelTable) -> FeatureTables:
    sizes = np.zeros(table.n_sizes, _SIZE_DTYPE)
    sizes["index"], sizes["fraction"] = table.ascending, table.size_fractions[table.ascending]
    weights = np.array(sorted(table.weights), table.totals.dtype)
    gaps = table.capacity - table.totals
    levels = np.zeros(table.n_levels, _LEVEL_DTYPE)
    levels["fraction"] = table.level_fractions
    levels["cover_rank"] = np.searchsorted(weights, gaps)
    nearest = np.minimum(levels["cover_rank"], table.n_sizes - 1)
    levels["has_exact_fit"] = weights[nearest] == gaps
    levels["min_overshoot"] = (weights[nearest] - gaps) / table.capacity
    levels["is_large"] = table.totals > gaps
    max_size = max(weight for weight in table.weights if weight < table.capacity) / table.capacity
    return FeatureTables(sizes, levels, table.size_fractions, table.next_level, max_size)


def make_feature_buffers(n_sizes: int, n_levels: int, extra_rows: int = 0) -> FeatureBuffers:
    return FeatureBuffers(
        open_levels=np.zeros(n_levels, np.int64),
        bins_from=np.zeros(n_levels + 1),
        totals=np.zeros(n_sizes + 1, _TOTALS_DTYPE),
        allowed_levels=np.zeros(n_levels, np.int64),
        rows=np.zeros((extra_rows + n_levels + 1, N_MOVE_FEATURES), np.float32),
    )


@jit_inline
def _sqrt(value: float) -> float:
    return math.sqrt(np.float32(value))


@jit_inline
def _squash(value: float) -> float:
    """Map a count that has no upper bound to the range from 0 to 1."""
    return math.sqrt(np.float32(value) / (np.float32(1) + np.float32(value)))


@jit_llvm_inline
def _write_item_features(
    tables: FeatureTables, totals: Array, seen: IntArray, item: int, out: Array
) -> tuple[float, float, float]:
    """Write the features of the items so far. Return their number, their volume and 1/(B + 1)."""
    n_sizes = len(tables.sizes)
    item_count = 1
    for size in range(n_sizes):
        item_count += seen[size]
    per_item = 1 / item_count
    volume = small_volume = 0.0
    suffix_count = large_count = full_count = 0
    totals[n_sizes]["frequency"] = totals[n_sizes]["frequency_suffix"] = 0
    for offset in range(n_sizes):
        rank = to_uint32(n_sizes - 1 - offset)
        size, fraction = to_uint32(tables.sizes[rank]["index"]), tables.sizes[rank]["fraction"]
        count = seen[size] + (size == item)
        suffix_count += count
        volume += count * fraction
        if fraction > 0.5:
            large_count = suffix_count
            full_count = suffix_count if fraction == 1 else full_count
        else:
            small_volume += count * fraction
        totals[rank]["frequency"] = count * per_item
        totals[rank]["frequency_suffix"] = suffix_count * per_item
    bound = min(volume, (item_count + full_count) / 2)
    fraction = tables.size_fractions[item]
    out[0] = 1  # the first layer's bias
    out[1] = fraction
    out[2] = fraction > 0.5
    out[3] = _sqrt((seen[item] + 1) * per_item)
    out[4] = small_volume / volume
    out[5] = _sqrt(large_count * per_item)
    out[6] = _sqrt(1 / min(bound + 1, 9))
    out[7] = bound / volume
    out[8] = _sqrt(tables.sizes[0]["fraction"])
    out[9] = _sqrt(1 - tables.max_noncovering_size)
    out[10] = _sqrt(1 / n_sizes)
    out[11] = (seen[item] + 1) * fraction / volume
    return item_count, volume, 1 / (bound + 1)


@jit_llvm_inline
def _write_prediction_features(
    tables: FeatureTables,
    totals: Array,
    seen: IntArray,
    item: int,
    prediction: FloatArray,
    item_count: float,
    per_bin: float,
    out: Array,
) -> None:
    n_sizes = len(tables.sizes)
    min_length = 0.0
    for size in range(n_sizes):
        count = seen[size] + (size == item)
        if count > min_length * prediction[size] and prediction[size] > 1e-12:
            min_length = count / prediction[size]
    error = unpredicted = outstanding_volume = predicted_suffix = outstanding_suffix = 0.0
    last = totals[n_sizes]
    last["predicted"] = last["predicted_suffix"] = 0
    last["outstanding"] = last["outstanding_suffix"] = 0
    for offset in range(n_sizes):
        rank = to_uint32(n_sizes - 1 - offset)
        size, total = to_uint32(tables.sizes[rank]["index"]), totals[rank]
        outstanding = max(prediction[size] * min_length - seen[size] - (size == item), 0.0)
        error += abs(prediction[size] - total["frequency"])
        unpredicted += total["frequency"] * (prediction[size] <= 1e-12)
        outstanding_volume += outstanding * tables.sizes[rank]["fraction"]
        predicted_suffix += prediction[size]
        outstanding_suffix += outstanding
        total["predicted"], total["predicted_suffix"] = prediction[size], predicted_suffix
        total["outstanding"], total["outstanding_suffix"] = outstanding, outstanding_suffix
    out[20] = 1
    out[21] = _sqrt(prediction[item])
    out[22] = error / 2
    out[23] = _sqrt(unpredicted)
    out[24] = _squash(outstanding_volume * per_bin)
    out[25] = _squash(max(prediction[item] * min_length - seen[item] - 1, 0.0) * per_bin)
    out[26] = unpredicted > 0


@jit_llvm_inline
def _write_level_features(
    level: Array,
    totals: Array,
    bin_count: float,
    bins_above: float,
    per_bin: float,
    has_prediction: bool,
    out: Array,
    column: int,
    predicted_column: int,
) -> None:
    """Describe a level. `bins_above` counts the bins at or above it, on its side of 1/2."""
    total, has_exact_fit = totals[level["cover_rank"]], level["has_exact_fit"]
    out[column] = level["fraction"]
    out[column + 1] = level["is_large"]
    out[column + 2] = _sqrt(bin_count * per_bin)
    out[column + 3] = np.float32(1) / np.float32(bin_count + 1)
    out[column + 4] = _sqrt(bins_above * level["fraction"] * per_bin)
    out[column + 5] = has_exact_fit * _sqrt(total["frequency"])
    out[column + 6] = _sqrt(total["frequency_suffix"])
    out[column + 7] = has_exact_fit
    out[column + 8] = 2 * level["min_overshoot"]
    if has_prediction:
        outstanding = total["outstanding_suffix"]
        out[predicted_column] = has_exact_fit * _sqrt(total["predicted"])
        out[predicted_column + 1] = _sqrt(total["predicted_suffix"])
        out[predicted_column + 2] = has_exact_fit * _squash(total["outstanding"] * per_bin)
        out[predicted_column + 3] = _squash(outstanding * per_bin)
        out[predicted_column + 4] = (outstanding - bins_above) / (outstanding + bins_above + 1)


@jit_llvm_inline
def write_features(
    tables: FeatureTables,
    buffers: FeatureBuffers,
    first_row: int,
    level_count: int,
    open_bins: IntArray,
    action_mask: Array,
    seen: IntArray,
    item: int,
    covered: int,
    prediction: FloatArray,
) -> int:
    """Write the rows of one step from `first_row`, and return the number of allowed moves.

    `level_count` is the length of `buffers.open_levels`. An empty `prediction` means none.
    """
    open_levels, bins_from, totals, allowed_levels, rows = buffers
    has_prediction, size = len(prediction) > 0, tables.size_fractions[item]
    out = rows[first_row]
    item_count, volume, per_bin = _write_item_features(tables, totals, seen, item, out)
    if has_prediction:
        _write_prediction_features(tables, totals, seen, item, prediction, item_count, per_bin, out)

    open_volume = bin_count = large_count = coverable_count = 0.0
    min_overshoot = 1.0
    bins_from[level_count] = 0
    for offset in range(level_count):
        position = to_uint32(level_count - 1 - offset)
        index = to_uint32(open_levels[position])
        level, count = tables.levels[index], open_bins[index] if index else 0
        bins_from[position] = bin_count = bin_count + count
        open_volume += count * level["fraction"]
        large_count = bin_count if level["is_large"] else large_count
        if tables.next_level[to_uint32(item), index] == 0:
            coverable_count, min_overshoot = bin_count, level["fraction"] + size - 1
    out[12] = _sqrt(open_volume / volume)
    out[13] = 4 * (covered * per_bin - 0.65)  # centered and scaled, since small changes matter
    out[14] = _sqrt((bin_count - large_count) * per_bin)
    out[15] = _sqrt(large_count * per_bin)
    out[16] = min_overshoot
    out[17] = min_overshoot < 1e-9
    out[18] = _sqrt(coverable_count * per_bin)
    out[19] = 4 * ((covered + open_volume) * per_bin - 0.85)

    move_count = after_position = 0
    for position in range(level_count):
        index = to_uint32(open_levels[position])
        if not action_mask[index]:
            continue
        allowed_levels[move_count] = index
        move_count += 1
        out = rows[to_uint32(first_row + move_count)]
        level, after_index = tables.levels[index], tables.next_level[to_uint32(item), index]
        overshoot = 0.0 if after_index else level["fraction"] + size - 1
        out[0] = index == 0
        out[1] = after_index == 0
        out[2] = after_index == 0 and overshoot < 1e-9
        out[3] = position == level_count - 1
        out[4] = 3 * overshoot
        out[5] = _sqrt(size / (level["fraction"] + size))
        count = open_bins[index] - 1 if index else 0  # the other bins at this level
        above = bins_from[position] - (0 if level["is_large"] else large_count)
        _write_level_features(
            level, totals, count, above, per_bin, has_prediction, out, _BEFORE, _PREDICTED_BEFORE
        )
        if after_index == 0:
            for column in range(_AFTER, _PREDICTED_BEFORE):
                out[column] = 0
            for column in range(_PREDICTED_AFTER, N_MOVE_FEATURES):
                out[column] = 0
            continue
        while after_position < level_count and open_levels[after_position] < to_int64(after_index):
            after_position += 1
        level, count = tables.levels[after_index], open_bins[after_index]
        above = bins_from[after_position] - (0 if level["is_large"] else large_count)
        _write_level_features(
            level, totals, count, above, per_bin, has_prediction, out, _AFTER, _PREDICTED_AFTER
        )
    return move_count
