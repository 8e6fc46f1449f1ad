"""The basic features of each unmasked action, which have the same meaning on any problem.

All sizes and levels are fractions of the threshold.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gym_bincover.core import Problem, get_level_table
from gym_bincover.envs.observations.fields import DEFAULT_REMAINING
from gym_bincover.utils.arrays import Array, FloatArray, IntArray, Observation
from gym_bincover.utils.jit.decorators import jit, jit_inline, jit_internal, to_int64


class StateFeatures(NamedTuple):
    """The features that are the same for every action."""

    size: float
    size_z_score: float
    p_smaller: float
    p_partner: float  # of an item that overfills a bin together with this one
    p_same: float
    mean_size: float
    size_std: float
    p_large: float
    remaining: float
    end_proximity: float
    last_few_bins: float
    gaps_per_remaining_volume: float
    open_per_remaining: float
    open_bins: float
    items_seen: float
    prediction_weight: float
    few_sizes: float
    min_waste: float
    smallest_size: float
    open_per_sqrt_remaining: float


class MoveFeatures(NamedTuple):
    opens: float
    covers: float
    covers_exactly: float
    waste: float
    sqrt_waste: float
    avoidable_waste: float


class LevelFeatures(NamedTuple):
    """The features of a bin's level, before the move or after it. All are 0 without a bin."""

    gap: float
    bin_count: float
    p_exact_fit: float
    p_near_fit: float
    p_loose_fit: float
    p_cover: float
    mean_overshoot: float
    min_overshoot: float
    nearby_bin_count: float
    exact_fits_needed: float  # the fraction of future exact fits that these bins would use
    near_fits_needed: float
    items_to_cover: float
    below_whole_items: float  # the gap's distance from a multiple of the mean size
    above_whole_items: float
    fuller_bins: float


N_STATE_FEATURES, N_MOVE_FEATURES, N_LEVEL_FEATURES = (
    len(features._fields) for features in (StateFeatures, MoveFeatures, LevelFeatures)
)
N_ACTION_FEATURES = N_STATE_FEATURES + N_MOVE_FEATURES + 2 * N_LEVEL_FEATURES
N_CRITIC_FEATURES = N_STATE_FEATURES + N_LEVEL_FEATURES

_TOLERANCE = 1e-12
_NEAR = 0.03
_LOOSE = 0.1
_NEIGHBOR_RADIUS = 0.025
# The columns of `ProblemTables.boundaries`. The first four are ranks among the ascending sizes: the
# first that covers a bin at this level, and the first that overshoots by more than 0, _NEAR and
# _LOOSE. The last two bound the levels within _NEIGHBOR_RADIUS.
_COVERS, _PAST_EXACT, _PAST_NEAR, _PAST_LOOSE, _FROM_LEVEL, _TO_LEVEL = range(6)


class ProblemTables(NamedTuple):
    """The tables of several problems, padded to one shape. The first axis is the problem."""

    shapes: IntArray
    tables: Array
    sizes: FloatArray
    ascending: IntArray
    levels: FloatArray
    boundaries: IntArray

    @classmethod
    def from_problems(cls, problems: Problem | Sequence[Problem]) -> ProblemTables:
        problems = [problems] if isinstance(problems, Problem) else problems
        shapes = np.array([get_level_table(problem).next_level.shape for problem in problems])
        n_problems = len(problems)
        n_sizes, n_levels = shapes.max(axis=0)
        problem_tables = cls(
            shapes,
            np.zeros((n_problems, n_sizes, n_levels), dtype=np.uint32),
            np.zeros((n_problems, n_sizes)),
            np.zeros((n_problems, n_sizes), dtype=np.int64),
            np.zeros((n_problems, n_levels)),
            np.zeros((n_problems, n_levels, 6), dtype=np.int64),
        )
        for index, problem in enumerate(problems):
            table = get_level_table(problem)
            sizes = table.size_fractions
            levels = table.level_fractions
            order = table.ascending
            overshoots = np.array(
                [-_TOLERANCE, _TOLERANCE, _NEAR + _TOLERANCE, _LOOSE + _TOLERANCE]
            )
            radii = np.array([-1, 1]) * (_NEIGHBOR_RADIUS + _TOLERANCE)
            boundaries = np.hstack(
                [
                    np.searchsorted(sizes[order], 1 - levels[:, None] + overshoots),
                    np.searchsorted(levels, levels[:, None] + radii),
                ]
            )
            arrays: list[Array] = [table.next_level, sizes, order, levels, boundaries]
            for padded, array in zip(problem_tables[1:], arrays, strict=True):
                padded[index][tuple(map(slice, array.shape))] = array
        return problem_tables


def compute_features(
    problem_tables: ProblemTables, obs: Observation
) -> tuple[Array, IntArray, Array]:
    """Compute the features of one observation, or of a batch.

    Returns:
        The features of each unmasked action, each such action's index in the flattened batch of
            masks, and the critic's features of each observation.
    """
    items = np.asarray(obs["item"], dtype=np.int64).reshape(-1)
    num_envs = len(items)

    def get_rows(key: str, dtype: type, default: int = 0, width: int = 1) -> Array:
        if key not in obs:
            return np.full((num_envs, width), default, dtype=dtype)
        return np.ascontiguousarray(obs[key], dtype=dtype).reshape(num_envs, -1)

    return _compute_features(
        tuple(problem_tables),
        get_rows("problem", np.int32),
        items,
        get_rows("open_bins", np.int32),
        get_rows("seen", np.int32),
        get_rows("remaining", np.int32, DEFAULT_REMAINING),
        get_rows("prediction", np.float64, width=0),
    )


@jit_inline
def _estimate_probabilities(
    n_sizes: int,
    item: int,
    seen: Array,
    n_remaining: float,
    prediction: FloatArray,
    probabilities: FloatArray,
) -> tuple[float, float]:
    """Write the estimated frequency of each size among the remaining items to `probabilities`.

    Returns:
        The number of items seen, and the weight of the prediction. The weight is 1 while sampling
            noise explains the difference between `seen` and `prediction`.
    """
    n_seen, prediction_sum = 1.0, 0.0
    for size in range(n_sizes):
        n_seen += seen[size]
        prediction_sum += prediction[size] if len(prediction) else 0.0
    prior = 2 + n_sizes / 5
    for size in range(n_sizes):
        probabilities[size] = (seen[size] + (size == item) + prior / n_sizes) / (n_seen + prior)
    if prediction_sum == 0:
        return n_seen, 0.0
    deviation, n_expected = 0.0, 0.0
    for size in range(n_sizes):
        count = seen[size] + (size == item)
        frequency = prediction[size]
        sampling_deviation = 0.8 * np.sqrt(
            frequency * (1 - frequency) * n_seen * n_remaining / (n_seen + n_remaining)
        )
        deviation += abs(count - frequency * n_seen) - sampling_deviation
        n_expected += max(frequency * (n_seen + n_remaining) - count, 0.0)
    prediction_weight = 1 / (1 + max(deviation, 0.0) ** 2 / (2 * n_seen))
    for size in range(n_sizes if n_expected > 1e-6 else 0):
        count = seen[size] + (size == item)
        frequency = max(prediction[size] * (n_seen + n_remaining) - count, 0.0) / n_expected
        probabilities[size] += prediction_weight * (frequency - probabilities[size])
    return n_seen, prediction_weight


class FeatureContext(NamedTuple):
    """One observation, with cumulative sums over the ascending sizes and over the levels."""

    sizes: FloatArray
    ascending: IntArray
    levels: FloatArray
    boundaries: IntArray
    open_bins: Array
    cumulative_probability: FloatArray
    cumulative_volume: FloatArray
    cumulative_bins: FloatArray
    n_remaining: float  # excludes the current item


@jit_internal
def compute_state_features(
    context: FeatureContext,
    next_level: Array,
    item: int,
    probabilities: FloatArray,
    n_seen: float,
    prediction_weight: float,
) -> tuple[StateFeatures, float, float]:
    """Return the features, the sizes' standard deviation, and the minimum waste of a covering move.

    Also fills the cumulative sums of `context`, which `compute_level_features` reads.
    """
    (
        sizes,
        ascending,
        levels,
        _,
        open_bins,
        cumulative_probability,
        cumulative_volume,
        cumulative_bins,
        n_remaining,
    ) = context
    n_sizes = len(sizes)
    size = sizes[item]
    second_moment = smaller = partners = large = 0.0
    for rank in range(n_sizes):
        other_size = sizes[ascending[rank]]
        probability = probabilities[ascending[rank]]
        cumulative_probability[rank + 1], cumulative_volume[rank + 1] = (
            cumulative_probability[rank] + probability,
            cumulative_volume[rank] + probability * other_size,
        )
        second_moment += probability * other_size * other_size
        smaller += probability * (other_size < size)
        partners += probability * (other_size + size > 1 + _TOLERANCE)
        large += probability * (other_size > 0.5)
    mean = max(cumulative_volume[n_sizes], 1e-6)
    size_std = np.sqrt(max(second_moment - mean * mean, 0.0)) + 0.005
    gaps, min_waste = 0.0, 0.5
    for level in range(len(levels)):
        n_bins = open_bins[level]
        cumulative_bins[level + 1] = cumulative_bins[level] + n_bins
        gaps += n_bins * (1 - levels[level])
        if (n_bins or level == 0) and next_level[level] == 0:
            min_waste = min(min_waste, max(levels[level] + size - 1, 0.0))
    n_open = cumulative_bins[len(levels)]
    features = StateFeatures(
        size=2 * size - 1,
        size_z_score=min(max((size - mean) / size_std, -3.0), 3.0) / 2,
        p_smaller=2 * smaller - 1,
        p_partner=2 * partners - 1,
        p_same=np.sqrt(probabilities[item]),
        mean_size=4 * mean - 2,
        size_std=5 * size_std - 1,
        p_large=2 * large - 1,
        remaining=min(np.log1p(n_remaining), 8.0) / 2 - 2.5,
        end_proximity=max(1 - n_remaining / 200, 0.0),
        last_few_bins=max(1 - n_remaining * mean / 12, 0.0),
        gaps_per_remaining_volume=min(gaps / (n_remaining * mean + 0.5), 2.0),
        open_per_remaining=min(n_open / (n_remaining + 1), 2.0),
        open_bins=min(np.log1p(n_open), 7.0) / 2 - 1,
        items_seen=min(np.log(n_seen), 8.0) / 2 - 2.5,
        prediction_weight=prediction_weight,
        few_sizes=3 / np.sqrt(n_sizes + 8),
        min_waste=2 * np.sqrt(min_waste),
        smallest_size=4 * sizes[ascending[0]],
        open_per_sqrt_remaining=min(n_open / np.sqrt(n_remaining + 1), 8.0) / 2,
    )
    return features, size_std, min_waste


@jit_inline
def compute_move_features(
    opens: bool, covers: bool, waste: float, min_waste: float
) -> MoveFeatures:
    if not covers:
        return MoveFeatures(1.0 * opens, 0.0, 0.0, 0.0, 0.0, 0.0)
    is_exact = 1.0 * (waste < _TOLERANCE)
    avoidable = min(20 * (waste - min_waste), 2.0)
    return MoveFeatures(
        1.0 * opens, 1.0, is_exact, min(10 * waste, 5.0), 3 * np.sqrt(waste), avoidable
    )


@jit_internal
def compute_level_features(
    context: FeatureContext, size_std: float, level: int, arriving: int
) -> LevelFeatures:
    """Compute the features of `level`. `arriving` is 1 if the move adds a bin to it, or else 0."""
    (
        sizes,
        ascending,
        levels,
        all_boundaries,
        open_bins,
        cumulative_probability,
        cumulative_volume,
        cumulative_bins,
        n_remaining,
    ) = context
    n_sizes = len(sizes)
    boundaries = all_boundaries[level]
    gap = 1 - levels[level]
    covers = boundaries[_COVERS]
    mean = max(cumulative_volume[n_sizes], 1e-6)
    n_bins = open_bins[level] + arriving
    exact = max(
        cumulative_probability[boundaries[_PAST_EXACT]] - cumulative_probability[covers], 0.0
    )
    near = max(cumulative_probability[boundaries[_PAST_NEAR]] - cumulative_probability[covers], 0.0)
    p_cover = max(cumulative_probability[n_sizes] - cumulative_probability[covers], 0.0)
    n_steps = np.ceil(gap / mean)
    n_nearby = (
        cumulative_bins[boundaries[_TO_LEVEL]] - cumulative_bins[boundaries[_FROM_LEVEL]] + arriving
    )
    distance_below = n_steps * mean - gap
    distance_above = gap - (n_steps - 1) * mean
    return LevelFeatures(
        gap=2 * gap,
        bin_count=min(np.log1p(n_bins), 5.0),
        p_exact_fit=3 * np.sqrt(exact),
        p_near_fit=3 * np.sqrt(near),
        p_loose_fit=2
        * np.sqrt(
            max(
                cumulative_probability[boundaries[_PAST_LOOSE]] - cumulative_probability[covers],
                0.0,
            )
        ),
        p_cover=p_cover,
        mean_overshoot=3
        * (cumulative_volume[n_sizes] - cumulative_volume[covers] - gap * p_cover)
        / (p_cover + 1e-3),
        min_overshoot=min(8 * (sizes[ascending[covers]] - gap), 3.0) if covers < n_sizes else 0.0,
        nearby_bin_count=min(np.log1p(n_nearby), 5.0),
        exact_fits_needed=2 * np.sqrt(n_bins / (n_bins + exact * n_remaining)),
        near_fits_needed=2 * np.sqrt(n_nearby / (n_nearby + near * n_remaining)),
        items_to_cover=min(gap / mean, 6.0) / 2,
        below_whole_items=min(distance_below / (size_std * np.sqrt(n_steps + 1e-9)), 4.0) / 2,
        above_whole_items=min(distance_above / (size_std * np.sqrt(max(n_steps - 1, 1.0))), 4.0)
        / 2,
        fuller_bins=min(np.log1p(cumulative_bins[len(levels)] - cumulative_bins[level + 1]), 6.0)
        / 2,
    )


@jit_inline
def write_fields(values: Any, out: Array, offset: int) -> None:
    for i in range(len(values)):
        out[offset + i] = values[i]


@jit
def _compute_features(
    problem_tables: Any,
    problems: Array,
    items: IntArray,
    open_bins: Array,
    seen: Array,
    remaining: Array,
    predictions: FloatArray,
) -> tuple[Array, IntArray, Array]:
    shapes, tables, all_sizes, all_ascending, all_levels, all_boundaries = problem_tables
    num_envs, width = open_bins.shape
    max_sizes = seen.shape[1]
    n_actions = num_envs + np.count_nonzero(open_bins[:, 1:] > 0)
    n_written = 0
    out = np.zeros((n_actions, N_ACTION_FEATURES), np.float32)
    action_indices = np.empty(n_actions, np.int64)
    states = np.zeros((num_envs, N_CRITIC_FEATURES), np.float32)
    probabilities = np.empty(max_sizes)
    sums = np.zeros(max_sizes + 1), np.zeros(max_sizes + 1), np.zeros(width + 1)
    for env_index in range(num_envs):
        problem = problems[env_index, 0]
        n_remaining = max(remaining[env_index, 0] - 1.0, 0.0)
        sizes = all_sizes[problem, : shapes[problem, 0]]
        levels = all_levels[problem, : shapes[problem, 1]]
        item = min(items[env_index], len(sizes) - 1)  # a terminal observation has no item
        context = FeatureContext(
            sizes,
            all_ascending[problem],
            levels,
            all_boundaries[problem],
            open_bins[env_index],
            sums[0],
            sums[1],
            sums[2],
            n_remaining,
        )
        n_seen, prediction_weight = _estimate_probabilities(
            len(sizes), item, seen[env_index], n_remaining, predictions[env_index], probabilities
        )
        state, size_std, min_waste = compute_state_features(
            context, tables[problem, item], item, probabilities, n_seen, prediction_weight
        )
        write_fields(state, states[env_index], 0)
        for level in range(len(levels)):
            if level and open_bins[env_index, level] <= 0:
                continue
            next_level = to_int64(tables[problem, item, level])
            features = out[n_written]
            action_indices[n_written] = env_index * width + level
            waste = max(levels[level] + sizes[item] - 1, 0.0)
            offset = N_STATE_FEATURES + N_MOVE_FEATURES
            write_fields(state, features, 0)
            write_fields(
                compute_move_features(level == 0, next_level == 0, waste, min_waste),
                features,
                N_STATE_FEATURES,
            )
            if level:
                write_fields(compute_level_features(context, size_std, level, 0), features, offset)
            if next_level:
                write_fields(
                    compute_level_features(context, size_std, next_level, 1),
                    features,
                    offset + N_LEVEL_FEATURES,
                )
            for i in range(N_LEVEL_FEATURES):  # the critic sees the sum over the open bins
                states[env_index, N_STATE_FEATURES + i] += (
                    min(open_bins[env_index, level], 200) * features[offset + i] / 50
                )
            n_written += 1
    return out, action_indices, states
