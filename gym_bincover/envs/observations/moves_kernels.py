"""The features of the moves view, computed from one dict observation and `max_open_bins`.

1. Estimate the distribution of the future items, and how well they fit a bin's gap.
2. Score every allowed move.
3. Write the features of a move and of the state.
4. Select the best moves.

Lengths are in *units*, the greatest common divisor of the sizes, so the features are the same in
kilograms as in grams. docs/moves-view.md has the definitions. Saved models depend on every value.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from gym_bincover.core.levels import LevelTable
from gym_bincover.utils.arrays import Array, FloatArray, IntArray, Observation, TransitionTable
from gym_bincover.utils.jit.decorators import jit_inline, jit_internal, jit_no_alloc, specialize

from .fields import MOVE_FEATURE_BOUND, N_MOVE_FEATURES, estimate_remaining_jit

_MAX_UNITS = 2**40  # a finer problem is measured in coarser units, which a float counts exactly
_INT32_MAX = 2**31 - 1
_PRIOR_WEIGHT = 4.0  # in items, divided evenly among the sizes
_PREDICTION_WEIGHT = 300.0  # in items, for a fully trusted prediction
_INTEGER_TOLERANCE = 1e-6
# Trust in a prediction falls from 1 to 0 between these values of the Kolmogorov–Smirnov statistic.
# Samples from the prediction exceed the second about once in 300.
_FULL_TRUST_STATISTIC, _NO_TRUST_STATISTIC = 1.2, 1.8
_MIN_FIT = 0.005
_MAX_DEVIATION = 0.75  # above this, four terms of a normal density sum to much less than 1
# These two lengths are a fraction of the mean size, plus a number of units.
_TOLERANCE_FRACTION, _TOLERANCE_UNITS = 0.03, 0.3
_CROWDING_RADIUS_FRACTION, _CROWDING_RADIUS_UNITS = 0.04, 0.5
_LOOSE_TOLERANCE_FACTOR = 4.0
_CROWDING_WEIGHT = 0.9
_SOFT_OVERSHOOT = 5.0  # beyond this many tolerances, the cost of an overshoot is logarithmic
_INFEASIBLE_SCORE = -1e6  # far below every other score
_FIRST_STATE_COLUMN = 15

_MOVE_DTYPE = np.dtype(
    [(name, np.int64) for name in ("level", "next_level", "index")]
    + [(name, np.float64) for name in ("score", "overshoot", "demand", "fit_before", "fit_after")]
    + [(name, np.float64) for name in ("crowding_before", "crowding_after")]
)


class ScaledProblem(NamedTuple):
    """A problem in units. A *rank* is an index into the sizes in ascending order."""

    sizes: FloatArray  # [rank]
    ascending: IntArray  # [rank]: the size index
    item_sizes: FloatArray  # [size index]
    gaps: FloatArray  # [level]: the threshold minus the total
    first_cover: IntArray  # [level]: the rank of the smallest size that covers the bin
    next_level: TransitionTable


class FitModel(NamedTuple):
    """The parameters of a bin's *fit*: its mean exp(−overshoot/tolerance) if it gets every item."""

    mean: float  # of the future sizes
    deviation: float
    tolerance: float
    far_fit: float  # the fit of a bin that is far from covered
    tails: FloatArray  # [rank]: the next-item fit of a gap of exactly that size


class MoveContext(NamedTuple):
    """The values that all moves of one observation share."""

    problem: ScaledProblem
    open_bins: Array
    open_levels: IntArray  # in descending order
    item: int
    fit: FitModel
    loose_fit: FitModel  # with a wider tolerance
    remaining: int
    remaining_volume: float  # after the current item


class MoveBuffers(NamedTuple):
    """Scratch arrays, so that the kernels allocate nothing."""

    by_rank: FloatArray  # [probabilities, tails or loose tails; rank]
    open_levels: IntArray
    moves: Array  # of `_MOVE_DTYPE`


@functools.lru_cache(maxsize=16)
def _scale_problem(table: LevelTable) -> ScaledProblem:
    """Measure a problem in units. A size that covers a bin alone counts as the threshold."""
    unit = math.gcd(*(weight for weight in table.weights if weight < table.capacity))
    unit = max(unit, table.capacity // _MAX_UNITS)
    sizes = np.array([-(-weight // unit) for weight in table.weights], dtype=float)
    gaps = np.array([-((total - table.capacity) // unit) for total in table.totals.tolist()], float)
    first_cover = np.count_nonzero(table.next_level, axis=0)
    ascending = table.ascending
    return ScaledProblem(sizes[ascending], ascending, sizes, gaps, first_cover, table.next_level)


# 1. Estimate the future items, and their fit.


@jit_inline
def _is_exact_prediction(prediction: FloatArray, seen: Array, item: int, length: int) -> bool:
    """Return whether `prediction` gives integer counts for `length` items, none yet exceeded."""
    for size in range(len(seen)):
        count = prediction[size] * length
        is_fractional = abs(count - np.rint(count)) > _INTEGER_TOLERANCE
        if is_fractional or count + 0.5 < seen[size] + (size == item):
            return False
    return True


@jit_inline
def _compute_trust(prediction: FloatArray, seen: Array, n_seen: int, ascending: IntArray) -> float:
    """Return a weight from 1, if `seen` resembles a sample from `prediction`, down to 0."""
    surplus = max_surplus = 0.0
    for size in ascending:
        surplus += seen[size] - n_seen * prediction[size]
        max_surplus = max(max_surplus, abs(surplus))
    statistic = max_surplus / math.sqrt(max(n_seen, 1))
    trust = (_NO_TRUST_STATISTIC - statistic) / (_NO_TRUST_STATISTIC - _FULL_TRUST_STATISTIC)
    return min(max(trust, 0.0), 1.0)


@jit_internal
def _estimate_distribution(
    problem: ScaledProblem,
    seen: Array,
    n_seen: int,
    item: int,
    remaining: int,
    prediction: FloatArray,
    probabilities: FloatArray,
) -> tuple[float, float]:
    """Write `probabilities` by rank, and return the mean and standard deviation of the size.

    `remaining` is 0 with an unknown horizon, and `prediction` is empty if there is none.
    """
    n_sizes = len(seen)
    prior = _PRIOR_WEIGHT / n_sizes
    if not len(prediction):
        for rank in range(n_sizes):
            probabilities[rank] = seen[problem.ascending[rank]] + prior
    elif remaining and _is_exact_prediction(prediction, seen, item, n_seen + remaining):
        for rank in range(n_sizes):  # count the future items
            size = problem.ascending[rank]
            count = np.rint(prediction[size] * (n_seen + remaining))
            probabilities[rank] = count - seen[size] - (size == item) + prior
    else:
        weight = _PREDICTION_WEIGHT * _compute_trust(prediction, seen, n_seen, problem.ascending)
        for rank in range(n_sizes):
            size = problem.ascending[rank]
            probabilities[rank] = seen[size] + prior + weight * prediction[size]
    total = volume = squares = 0.0
    for rank in range(n_sizes):
        total += probabilities[rank]
        volume += probabilities[rank] * problem.sizes[rank]
        squares += probabilities[rank] * problem.sizes[rank] ** 2
    inverse = 1 / total
    for rank in range(n_sizes):
        probabilities[rank] *= inverse
    mean = volume * inverse
    return mean, math.sqrt(max(squares * inverse - mean**2, 0.0))


@jit_inline
def _create_fit(mean: float, deviation: float, tolerance: float, tails: FloatArray) -> FitModel:
    return FitModel(mean, deviation, tolerance, 1 / (mean * (1 - math.exp(-1 / tolerance))), tails)


@jit_internal
def _write_tails(sizes: FloatArray, probabilities: FloatArray, fit: FitModel) -> None:
    tail = spacing = 0.0
    decay = 1.0  # over `spacing`, which is 0 between two sizes that both cover a bin alone
    for rank in range(len(sizes) - 1, -1, -1):
        if rank + 1 < len(sizes) and sizes[rank + 1] - sizes[rank] != spacing:
            spacing = sizes[rank + 1] - sizes[rank]
            decay = math.exp(-spacing / fit.tolerance)
        tail = fit.tails[rank] = probabilities[rank] + tail * decay


@jit_internal
def _compute_next_item_fit(problem: ScaledProblem, fit: FitModel, level: int) -> float:
    """Return the mean exp(−overshoot/tolerance) of the next item, with 0 if it does not cover."""
    rank = problem.first_cover[level]
    if rank == len(problem.sizes):
        return 0.0
    overshoot = problem.sizes[rank] - problem.gaps[level]
    return float(fit.tails[rank] * (math.exp(-overshoot / fit.tolerance) if overshoot > 0 else 1))


@jit_internal
def _compute_log_fit(problem: ScaledProblem, fit: FitModel, level: int) -> float:
    """Return the logarithm of a bin's fit, relative to `far_fit`.

    The term for one item is exact. The terms for more items use a normal approximation, for the
    four item counts that are nearest to the gap.
    """
    total = _compute_next_item_fit(problem, fit, level) / fit.far_fit + _MIN_FIT
    target = (problem.gaps[level] + max(fit.tolerance - 0.5, 0.0)) / fit.mean
    for offset in range(-1, 3):
        n_items = math.floor(target) + offset
        if n_items >= 2:
            variance = (n_items * fit.deviation**2 + fit.tolerance**2) / fit.mean**2
            variance = min(variance, _MAX_DEVIATION**2)
            density = math.exp(-((target - n_items) ** 2) / (2 * variance))
            total += density / math.sqrt(2 * math.pi * variance)
    return math.log(total)


# 2. Score the moves: a better fit and less crowding are better.


@jit_inline
def _bisect_levels(open_levels: IntArray, level: int, end: int) -> int:
    """Return the index of the first open level that is at most `level`, up to `end`."""
    low, high = 0, end
    while low < high:
        middle = (low + high) // 2
        if open_levels[middle] > level:
            low = middle + 1
        else:
            high = middle
    return low


@jit_internal
def _compute_crowding(context: MoveContext, level: int, start: int) -> float:
    """Count the open bins near `level`, weighted by proximity. `start` is its bisection index."""
    gaps, open_levels = context.problem.gaps, context.open_levels
    radius = _CROWDING_RADIUS_FRACTION * context.fit.mean + _CROWDING_RADIUS_UNITS
    crowding = 0.0
    for direction in (-1, 1):
        index = start + min(direction, 0)
        while 0 <= index < len(open_levels):
            proximity = 1 - abs(gaps[open_levels[index]] - gaps[level]) / radius
            if proximity <= 0:
                break
            crowding += proximity * context.open_bins[open_levels[index]]
            index += direction
    return crowding


@jit_inline
def _compute_demand(context: MoveContext, level: int) -> float:
    """Return the volume needed to cover a bin: its gap, but at least the mean size."""
    return float(max(context.problem.gaps[level], context.fit.mean))


@jit_internal
def _score_moves(context: MoveContext, mask: Array, moves: Array) -> int:
    """Write the allowed `moves`, from the fullest bin to a new bin, and return their number."""
    problem, open_levels, fit = context.problem, context.open_levels, context.fit
    size = problem.item_sizes[context.item]
    n_moves = 0
    fuller_demand = 0.0
    for index in range(len(open_levels) + 1):
        level = open_levels[index] if index < len(open_levels) else 0
        if mask[level]:
            move = moves[n_moves]
            n_moves += 1
            next_level = problem.next_level[context.item, level]
            move["level"], move["next_level"], move["index"] = level, next_level, index
            move["fit_before"] = _compute_log_fit(problem, fit, level)
            crowding = _compute_crowding(context, level, index) if level else 1.0
            move["crowding_before"] = math.log(crowding)
            if next_level:
                start = _bisect_levels(open_levels, next_level, index)
                move["crowding_after"] = math.log1p(_compute_crowding(context, next_level, start))
                move["fit_after"] = _compute_log_fit(problem, fit, next_level)
                move["overshoot"] = 0.0
                demand = fuller_demand + _compute_demand(context, next_level)
                move["demand"] = demand / context.remaining_volume
            else:
                move["overshoot"] = max(size - problem.gaps[level], 0.0) / fit.tolerance
                cost = _SOFT_OVERSHOOT * math.log1p(move["overshoot"] / _SOFT_OVERSHOOT)
                move["fit_after"] = -math.log(fit.far_fit) - cost
                move["crowding_after"] = move["demand"] = 0.0
            move["score"] = move["fit_after"] - move["fit_before"]
            move["score"] += _CROWDING_WEIGHT * (move["crowding_before"] - move["crowding_after"])
            if move["demand"] > 1:
                move["score"] = _INFEASIBLE_SCORE - index
        fuller_demand += _compute_demand(context, level) * context.open_bins[level]
    return n_moves


# 3. Write the features.


@jit_inline
def _squash(value: float) -> float:
    """Map 0, 1 and infinity to 0, 1 and 2."""
    return 2 * value / (1 + value)


@jit_internal
def _compute_marginal_fit(context: MoveContext, old_level: int, level: int, start: int) -> float:
    """Return what a bin at `level` adds to the next item's best fit over all open bins.

    The bin is not counted at `old_level`. `start` is the bisection index of `level`.
    """
    problem, open_levels, fit = context.problem, context.open_levels, context.fit
    gap = problem.gaps[level]
    gain = _compute_next_item_fit(problem, fit, level)
    for index in range(start, len(open_levels)):  # larger items prefer the next emptier bin
        other_level = open_levels[index]
        if context.open_bins[other_level] > (other_level == old_level):
            distance = (problem.gaps[other_level] - gap) / fit.tolerance
            gain -= math.exp(-distance) * _compute_next_item_fit(problem, fit, other_level)
            break
    if start:  # the other items also cover the next fuller bin, with a worse fit
        gain *= 1 - math.exp((problem.gaps[open_levels[start - 1]] - gap) / fit.tolerance)
    return gain / fit.far_fit


@jit_internal
def _write_move_features(context: MoveContext, move: Any, best_score: float, out: Array) -> None:
    problem, loose_fit, mean = context.problem, context.loose_fit, context.fit.mean
    level, next_level, index = move["level"], move["next_level"], move["index"]
    out[0] = 1
    out[1] = level == 0
    out[2] = next_level == 0
    out[3] = math.log1p(move["overshoot"])
    out[4] = _squash((best_score - move["score"]) / 2)
    out[5] = _squash(problem.gaps[level] / mean)
    out[7] = move["crowding_before"]
    out[9] = move["fit_before"] / 2
    if level:
        out[11] = _compute_marginal_fit(context, level, level, index)
    if next_level:
        out[6] = _squash(problem.gaps[next_level] / mean)
        out[8] = move["crowding_after"]
        out[10] = move["fit_after"] / 2
        start = _bisect_levels(context.open_levels, next_level, index)
        out[12] = _compute_marginal_fit(context, level, next_level, start)
        loose_after = _compute_log_fit(problem, loose_fit, next_level)
    else:
        loose_after = -math.log(loose_fit.far_fit) - move["overshoot"] / _LOOSE_TOLERANCE_FACTOR
    out[13] = loose_after - _compute_log_fit(problem, loose_fit, level)
    out[14] = _squash(move["demand"])


@jit_internal
def _write_state_features(context: MoveContext, max_open_bins: int, out: Array) -> None:
    n_open = 0
    total_demand = 0.0
    for level in context.open_levels:
        n_open += context.open_bins[level]
        total_demand += context.open_bins[level] * _compute_demand(context, level)
    mean = context.fit.mean
    out[15] = context.problem.item_sizes[context.item] / mean - 1
    out[16] = math.log1p(n_open) / 2
    out[17] = n_open / max_open_bins if max_open_bins else 0.0
    out[18] = 2 / math.sqrt(max_open_bins) if max_open_bins else 0.0
    out[19] = math.log(min(context.remaining, 1000) / 1000) / 2
    out[20] = _squash(total_demand / context.remaining_volume)
    out[21] = 2 * mean / context.problem.gaps[0]
    out[22] = 2 * context.fit.deviation / mean
    out[23] = 4 * context.fit.far_fit


# 4. Select the best moves.


@jit_internal
def _build_context(
    problem: ScaledProblem,
    buffers: MoveBuffers,
    item: int,
    open_bins: Array,
    seen: Array,
    remaining: int,
    prediction: FloatArray,
) -> MoveContext:
    n_seen = 0
    for count in seen:
        n_seen += count
    n_open_levels = 0
    for level in range(len(open_bins) - 1, 0, -1):
        if open_bins[level]:
            buffers.open_levels[n_open_levels] = level
            n_open_levels += 1
    probabilities = buffers.by_rank[0]
    mean, deviation = _estimate_distribution(
        problem, seen, n_seen, item, remaining, prediction, probabilities
    )
    tolerance = _TOLERANCE_FRACTION * mean + _TOLERANCE_UNITS
    fit = _create_fit(mean, deviation, tolerance, buffers.by_rank[1])
    loose = _create_fit(mean, deviation, _LOOSE_TOLERANCE_FACTOR * tolerance, buffers.by_rank[2])
    _write_tails(problem.sizes, probabilities, fit)
    _write_tails(problem.sizes, probabilities, loose)
    n_items = remaining if remaining else estimate_remaining_jit(n_seen)
    volume = (n_items - 1) * mean + 0.5  # half a unit more, so that it is never 0
    open_levels = buffers.open_levels[:n_open_levels]
    return MoveContext(problem, open_bins, open_levels, item, fit, loose, n_items, volume)


@jit_internal
def _select_moves(context: MoveContext, moves: Array, rows: Array, levels: IntArray) -> None:
    """Write the best `moves` into `rows` and `levels`. `rows[0]` already has the state features."""
    best_score = 0.0
    for rank in range(min(len(moves), len(rows))):
        best = 0
        for index in range(1, len(moves)):  # the fuller bin wins a tie
            if moves[index]["score"] > moves[best]["score"]:
                best = index
        if rank == 0:
            best_score = moves[best]["score"]
            levels[:] = moves[best]["level"]  # a padding row selects the best move
        levels[rank] = moves[best]["level"]
        row = rows[rank]
        _write_move_features(context, moves[best], best_score, row)
        for column in range(_FIRST_STATE_COLUMN, N_MOVE_FEATURES):
            row[column] = rows[0, column]
        for column in range(N_MOVE_FEATURES):
            row[column] = min(max(row[column], -MOVE_FEATURE_BOUND), MOVE_FEATURE_BOUND)
        moves[best]["score"] = -np.inf


@jit_no_alloc
def _write_shortlists(
    problem: ScaledProblem,
    buffers: MoveBuffers,
    max_open_bins: int,
    items: IntArray,
    open_bins: Array,
    masks: Array,
    seen: Array,
    remaining: Array,
    predictions: FloatArray,
    features: Array,
    levels: IntArray,
) -> None:
    for i in range(len(items)):
        features[i] = 0
        levels[i] = 0
        if items[i] == len(problem.sizes):
            features[i, 0, 0] = 1  # the episode has terminated, but one action must stay unmasked
            continue
        context = _build_context(
            problem, buffers, items[i], open_bins[i], seen[i], remaining[i], predictions[i]
        )
        n_moves = _score_moves(context, masks[i], buffers.moves)
        _write_state_features(context, max_open_bins, features[i, 0])
        _select_moves(context, buffers.moves[:n_moves], features[i], levels[i])


class MoveShortlist:
    """The moves view of the batch `obs`, whose arrays every `update` reads again.

    Attributes:
        features: `[env, move, column]`.
        levels: `[env, move]`: the level that a move selects.
    """

    def __init__(
        self, table: LevelTable, max_open_bins: int, n_moves: int, obs: Observation
    ) -> None:
        num_envs = len(obs["item"])
        self.features = np.zeros((num_envs, n_moves, N_MOVE_FEATURES), np.float32)
        self.levels = np.zeros((num_envs, n_moves), np.int64)
        self._arguments = (
            _scale_problem(table),
            MoveBuffers(
                np.empty((3, table.n_sizes)),
                np.empty(table.n_levels, np.int64),
                np.empty(table.n_levels, _MOVE_DTYPE),
            ),
            min(max_open_bins, _INT32_MAX),
            obs["item"],
            obs["open_bins"],
            obs["action_mask"],
            obs["seen"],
            obs["remaining"][:, 0] if "remaining" in obs else np.zeros(num_envs, np.int32),
            obs["prediction"] if "prediction" in obs else np.zeros((num_envs, 0)),
            self.features,
            self.levels,
        )
        self._kernel = specialize(_write_shortlists, *self._arguments)
        self.update()

    def update(self) -> None:
        self._kernel(*self._arguments)

    def get_action_masks(self) -> Array:
        return self.features[:, :, 0] > 0


def build_shortlist(
    table: LevelTable, max_open_bins: int, n_moves: int, obs: Observation
) -> MoveShortlist:
    """Return the shortlist of one dict observation, or of a batch, with any dtypes."""
    batch = {"item": np.array(obs["item"], np.int64).reshape(-1)}
    dtypes = {"open_bins": np.int32, "action_mask": np.int8, "seen": np.int32}
    for name, dtype in (dtypes | {"remaining": np.int32, "prediction": np.float64}).items():
        if name in obs:
            values = np.minimum(obs[name], _INT32_MAX) if name == "remaining" else obs[name]
            batch[name] = np.array(values, dtype, ndmin=2, order="C")
    return MoveShortlist(table, max_open_bins, n_moves, batch)
