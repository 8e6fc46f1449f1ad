"""Estimate the distribution of the remaining items, from the items seen and the prediction."""

from typing import NamedTuple

import numpy as np

from gym_bincover.envs.observations.fields import estimate_remaining
from gym_bincover.utils.arrays import Array, FloatArray, IntArray
from gym_bincover.utils.jit.decorators import jit_internal, jit_no_alloc

# Four forecasters of the next item are mixed: the prediction, and three counts that decay
# exponentially, with these time constants in items.
_TIME_CONSTANTS = (4000.0, 100.0, 8.0)
_PRIOR_LOG_ODDS = (4.0, 0.0, -6.0, -6.0)  # of each forecaster
_LIKELIHOOD_TIME_CONSTANT = 300.0
# The log-odds at which the hypothesis of i.i.d. items from the prediction is rejected. The false
# positive rate is at most 1/1000 per episode.
_REJECTION_LOG_ODDS = 7.0
# From format 3, the log-odds must also exceed this per item seen. A slightly wrong prediction
# eventually exceeds any fixed limit, but sorted items deviate far more per item.
_REJECTION_LOG_ODDS_PER_ITEM = 0.5
_SMOOTHING = 0.1  # over all sizes, so that one unpredicted item does not decide the test
# Von Neumann's ratio: half the mean squared difference of consecutive items, over their variance.
# It is near 1 for shuffled items and near 0 for sorted ones. Both means decay exponentially.
_MIN_SHUFFLED_RATIO = 0.65
_ORDER_TIME_CONSTANT = 100.0
_MAX_EXCESS_FRACTION = 0.1
_MAX_REPLAYED_ITEMS = 100_000  # several times the largest time constant
_MAX_LENGTH_FACTOR = 1000  # the maximum estimated length, as a multiple of the items seen

_STATISTICS_DTYPE = np.dtype(
    [
        ("n_seen", np.int64),  # includes the current item
        ("length", np.int64),  # of the episode, or 0 with an unknown horizon
        ("min_length", np.float64),  # of an episode for which the prediction is exact
        ("excess", np.float64),  # the items seen beyond their predicted counts
        ("rejection_log_odds", np.float64),
        ("is_rejected", np.bool_),
        ("may_be_exact", np.bool_),  # whether length × prediction can be the true counts
        ("tests_order", np.bool_),  # from format 3; the remaining fields are for that test
        ("recent_count", np.float64),
        ("recent_mean", np.float64),
        ("recent_deviations", np.float64),
        ("recent_steps", np.float64),
        ("last_size", np.float64),
    ],
    align=True,
)


class Belief(NamedTuple):
    """The estimated distribution of the remaining items, and its sufficient statistics."""

    prediction: FloatArray  # empty if there is none
    counts: FloatArray  # of the items seen
    decayed_counts: FloatArray  # [forecaster, size]; the last column is the sum
    log_likelihoods: FloatArray  # [forecaster], decayed
    weights: FloatArray  # [forecaster]
    next_probabilities: FloatArray  # [size]
    remaining_frequencies: FloatArray  # [size]
    statistics: Array  # one record of `_STATISTICS_DTYPE`
    sizes: FloatArray


def make_belief(
    sizes: FloatArray, prediction: FloatArray | None, length: int, version: int
) -> Belief:
    n_sizes = len(sizes)
    statistics = np.zeros(1, _STATISTICS_DTYPE)
    frequencies = np.zeros(0) if prediction is None else prediction.copy()
    has_integer_counts = np.allclose(
        frequencies * length, np.rint(frequencies * length), rtol=0, atol=1e-6
    )
    statistics["length"] = length
    statistics["may_be_exact"] = has_integer_counts and length > 0 and len(frequencies) > 0
    statistics["tests_order"] = version >= 3
    decayed_counts = np.zeros((len(_TIME_CONSTANTS), n_sizes + 1))
    counts, next_probabilities, remaining_frequencies = np.zeros((3, n_sizes))
    log_likelihoods, weights = np.zeros((2, len(_PRIOR_LOG_ODDS)))
    return Belief(
        frequencies,
        counts,
        decayed_counts,
        log_likelihoods,
        weights,
        next_probabilities,
        remaining_frequencies,
        statistics,
        sizes,
    )


@jit_no_alloc
def add_item(belief: Belief, item: int) -> None:
    """Update the belief with the next item."""
    n_sizes = len(belief.counts)
    statistics = belief.statistics[0]
    for index in range(len(belief.log_likelihoods)):
        belief.log_likelihoods[index] *= 1 - 1 / _LIKELIHOOD_TIME_CONSTANT
    if len(belief.prediction):
        belief.log_likelihoods[0] += np.log(belief.prediction[item] + 1e-4 / n_sizes)
        _update_prediction_test(belief, item)
    for index in range(len(_TIME_CONSTANTS)):
        counts = belief.decayed_counts[index]
        pseudo_count = _get_pseudo_count(n_sizes, index)
        belief.log_likelihoods[index + 1] += np.log(
            (counts[item] + pseudo_count / n_sizes) / (counts[n_sizes] + pseudo_count)
        )
        for size in range(n_sizes + 1):
            counts[size] = (
                counts[size] * (1 - 1 / _TIME_CONSTANTS[index]) if counts[size] > 1e-30 else 0.0
            )
        counts[item] += 1
        counts[n_sizes] += 1
    belief.counts[item] += 1
    statistics["n_seen"] += 1


def add_counts(belief: Belief, seen: IntArray) -> None:
    """Update the belief with the counts in `seen`, as if the items were evenly interleaved."""
    if not seen.any():
        return
    replayed = seen * _MAX_REPLAYED_ITEMS // max(int(seen.sum()), _MAX_REPLAYED_ITEMS)
    sizes = np.repeat(np.arange(len(seen)), replayed)
    interleaving = np.argsort(
        np.concatenate([(np.arange(count) + 0.5) / count for count in replayed])
    )
    for size in sizes[interleaving].tolist():
        add_item(belief, size)
    belief.counts[:] = seen
    belief.statistics["n_seen"] = seen.sum()


@jit_internal
def _get_pseudo_count(n_sizes: int, forecaster: int) -> float:
    """Return the total pseudo-count of `forecaster`, which is divided evenly among the sizes."""
    return min(2 + n_sizes / 5, _TIME_CONSTANTS[forecaster] / 10)


@jit_internal
def _update_order_test(belief: Belief, item: int) -> bool:
    """Add `item` to von Neumann's trend test. Return whether recent items look shuffled."""
    statistics = belief.statistics[0]
    size = belief.sizes[item]
    decay = 1 - 1 / _ORDER_TIME_CONSTANT
    step = size - statistics["last_size"] if statistics["n_seen"] else 0.0
    distance = size - statistics["recent_mean"]
    statistics["recent_count"] = decay * statistics["recent_count"] + 1
    statistics["recent_mean"] += distance / statistics["recent_count"]
    statistics["recent_deviations"] = decay * statistics["recent_deviations"] + distance * (
        size - statistics["recent_mean"]
    )
    statistics["recent_steps"] = decay * statistics["recent_steps"] + step * step / 2
    statistics["last_size"] = size
    return bool(statistics["recent_steps"] > _MIN_SHUFFLED_RATIO * statistics["recent_deviations"])


@jit_internal
def _update_prediction_test(belief: Belief, item: int) -> None:
    """Update the evidence that the items are not independent draws from the prediction."""
    statistics = belief.statistics[0]
    frequency = belief.prediction[item]
    count = belief.counts[item]
    pseudo_count = 2 + len(belief.counts) / 2
    posterior = (count + pseudo_count * frequency + 1e-9) / (statistics["n_seen"] + pseudo_count)
    if statistics["tests_order"]:
        smoothing = _SMOOTHING / len(belief.counts)
        statistics["rejection_log_odds"] += np.log(
            (posterior + smoothing) / (frequency + smoothing)
        )
        is_far = statistics["rejection_log_odds"] > max(
            _REJECTION_LOG_ODDS, _REJECTION_LOG_ODDS_PER_ITEM * statistics["n_seen"]
        )
        statistics["is_rejected"] = (statistics["is_rejected"] | is_far) & ~_update_order_test(
            belief, item
        )
    else:
        statistics["rejection_log_odds"] += np.log(posterior / (frequency + 1e-12))
        statistics["is_rejected"] |= statistics["rejection_log_odds"] > _REJECTION_LOG_ODDS
    if frequency == 0 or (
        statistics["length"] and count + 1 > frequency * statistics["length"] + 1e-6
    ):
        statistics["excess"] += 1
        statistics["may_be_exact"] = False
    if frequency > 0:
        statistics["min_length"] = max(statistics["min_length"], (count + 1) / frequency)


@jit_internal
def update_forecast(belief: Belief, use_exact_counts: bool) -> None:
    """Update `weights`, `next_probabilities` and `remaining_frequencies`.

    With `use_exact_counts`, the last comes from the predicted counts while they may be exact.
    """
    n_sizes = len(belief.counts)
    statistics = belief.statistics[0]
    weights = belief.weights
    predicted = belief.prediction
    first = 0 if len(predicted) else 1  # without a prediction, only the counts compete
    max_log_odds = -np.inf
    total = 0.0
    for index in range(first, len(weights)):
        max_log_odds = max(max_log_odds, belief.log_likelihoods[index] + _PRIOR_LOG_ODDS[index])
    for index in range(first, len(weights)):
        weights[index] = np.exp(
            max(belief.log_likelihoods[index] + _PRIOR_LOG_ODDS[index] - max_log_odds, -30.0)
        )
        total += weights[index]
    for index in range(len(weights)):
        weights[index] /= total
    for size in range(n_sizes):
        belief.next_probabilities[size] = weights[0] * predicted[size] if len(predicted) else 0.0
    for index in range(len(_TIME_CONSTANTS)):
        counts = belief.decayed_counts[index]
        pseudo_count = _get_pseudo_count(n_sizes, index)
        weight = weights[index + 1] / (counts[n_sizes] + pseudo_count)
        pseudo_count_per_size = pseudo_count / n_sizes
        for size in range(n_sizes):
            belief.next_probabilities[size] += weight * (counts[size] + pseudo_count_per_size)
    n_remaining = statistics["length"] - statistics["n_seen"]
    is_exact = use_exact_counts and statistics["may_be_exact"] and n_remaining > 0
    for size in range(n_sizes):
        belief.remaining_frequencies[size] = belief.next_probabilities[size]
        if is_exact:
            belief.remaining_frequencies[size] = max(
                predicted[size] * statistics["length"] - belief.counts[size], 0
            )
            belief.remaining_frequencies[size] /= n_remaining


@jit_internal
def may_be_reordered(belief: Belief) -> bool:
    """Return whether the prediction may be correct, with the items in a non-random order."""
    statistics = belief.statistics[0]
    return bool(
        statistics["is_rejected"]
        and statistics["excess"] <= _MAX_EXCESS_FRACTION * statistics["n_seen"]
    )


@jit_no_alloc
def estimate_length(belief: Belief) -> float:
    """Return the episode's length if known, or else the minimum for an exact prediction."""
    statistics = belief.statistics[0]
    return float(
        statistics["length"]
        or min(statistics["min_length"], _MAX_LENGTH_FACTOR * statistics["n_seen"])
    )


def predict_remaining_counts(belief: Belief, item: int) -> FloatArray:
    """Return the counts of the remaining items, with `item`, if the prediction is correct."""
    length = estimate_length(belief)
    frequency = belief.prediction[item]
    if not belief.statistics["length"][0] and frequency > 0:  # more of this size may follow
        expected_count = belief.counts[item] + estimate_remaining(int(belief.counts[item]))
        length = min(
            max(length, expected_count / frequency), _MAX_LENGTH_FACTOR * belief.counts.sum()
        )
    remaining_counts: FloatArray = np.maximum(belief.prediction * length - belief.counts, 0)
    remaining_counts[remaining_counts < 1e-6] = 0
    remaining_counts[item] += 1
    return remaining_counts
