"""The `Hostile` source, and the random motifs that all adversarial inputs are built from.

Released episodes and suites depend on every constant and on the order of the draws here.
"""

import functools
import math
import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from gym_bincover.core import Problem, get_level_table, get_size_index
from gym_bincover.core.levels import LevelTable
from gym_bincover.errors import InputError, parse_choice
from gym_bincover.utils import limits
from gym_bincover.utils.arrays import Array, FloatArray, IntArray
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.jit.decorators import jit
from gym_bincover.utils.jit.interpreter import interpretable
from gym_bincover.utils.parsing import NumberLike, parse_integer

from .base import ItemStream, Sampler, Source
from .predictions import compute_l1_error
from .prng import draw_uniforms

type Motif = tuple[int, ...]  # a short sequence of size indices, which an input repeats

DEFAULT_HOSTILE_N_ITEMS = 60
RANDOM_PREDICTION = "random"
FIXED_SEED = 2**64  # above every episode key

# The probabilities that the prediction is exact, and that only a prefix follows it.
_EXACT_PROBABILITY, _PREFIX_PROBABILITY = 0.4, 0.3
# The probabilities that adversarial items repeat one cover, and that they then stop early.
_COVER_PROBABILITY, _TRUNCATION_PROBABILITY = 0.75, 0.4
_MAX_BLOCK_LENGTH = 9
_MAX_PHASES, _MAX_MOTIF_LENGTH = 4, 3
_COVER_ATTEMPTS, _MIN_COVERS = 2000, 8

# An episode is encoded as segments, which `_expand_segments` turns into items. A segment is a
# prefix of a repeated motif:
# [length, repeats, order, block length, shuffle key, len(motif), *motif].
_HEADER_LENGTH = 6
_ASCENDING, _DESCENDING, _SHUFFLED, _CYCLIC = range(4)
_END_OF_EPISODE = -1


@set_module("gym_bincover.sources")
class Hostile(Source):
    """Short adversarial episodes, which are hard for an online policy. Not from the paper.

    Most repeat one exact cover, in ascending, descending or shuffled order, and may stop early. The
    others are a few phases that each repeat a motif. With a prediction, 40 % of the episodes have
    zero prediction error, 30 % start like those and then stop or turn adversarial, and the rest are
    adversarial throughout.

    Args:
        n_items: The episode length is between 0.5 and 1.5 times this.
        prediction: None; a frequency per size; or `"random"`, for a new one in each episode. The
            environment shows it with `prediction="source"`.

    Raises:
        InputError: No length in the range gives integer counts for the predicted frequencies.

    Examples:
        >>> from gym_bincover import Problem
        >>> Hostile(n_items=8).sample(Problem(range(1, 11), threshold=10), seed=4)
        [8, 8, 8, 8, 8, 8, 2, 2, 2, 2]
    """

    type_id = "Hostile"

    def __init__(
        self,
        n_items: int = DEFAULT_HOSTILE_N_ITEMS,
        prediction: Iterable[NumberLike] | str | None = None,
    ) -> None:
        self._n_items = parse_integer(n_items, "n_items")
        if isinstance(prediction, str):
            parse_choice("prediction of Hostile", prediction, [RANDOM_PREDICTION])
        self._prediction = list(prediction) if isinstance(prediction, Iterator) else prediction

    def get_config(self) -> dict[str, Any]:
        return {"n_items": self._n_items, "prediction": self._prediction}

    def _build_sampler(self, problem: Problem) -> Sampler:
        is_random = isinstance(self._prediction, str)
        vector = None
        if self._prediction is not None and not is_random:
            vector = get_size_index(problem).parse_frequencies(self._prediction, "prediction")
        generator = _EpisodeGenerator(get_level_table(problem), self._n_items, vector, is_random)
        return Sampler(
            type(self),
            [self._n_items, RANDOM_PREDICTION if is_random else vector],
            generator.draw,
            generator.max_length,
            prediction=generator.draw_prediction if is_random else vector,
            draw_batch=generator.draw_batch,
        )


class RandomSource:
    """Fast random choices, from a seed or from a NumPy generator.

    With a seed it uses only `random.random`, whose results are the same in every Python version.
    """

    def __init__(self, source: int | np.random.Generator) -> None:
        generator = random.Random(source) if isinstance(source, int) else source
        self.random: Callable[[], float] = generator.random

    def randrange(self, stop: int) -> int:
        return int(self.random() * stop)

    def choice[T](self, options: Sequence[T]) -> T:
        return options[int(self.random() * len(options))]


def sample_weighted_motifs(rng: RandomSource, n_sizes: int) -> list[tuple[Motif, float]]:
    """Sample one to four motifs of one to three sizes, with their fractions of the items."""
    motifs = [
        tuple([rng.randrange(n_sizes) for _ in range(1 + rng.randrange(_MAX_MOTIF_LENGTH))])
        for _ in range(1 + rng.randrange(_MAX_PHASES))
    ]
    weights = [0.1 + rng.random() for _ in motifs]
    return [(motif, weight / sum(weights)) for motif, weight in zip(motifs, weights, strict=True)]


@functools.lru_cache(maxsize=16)
def find_tight_covers(table: LevelTable, total: int) -> list[Motif]:
    """Return sorted motifs of up to three distinct sizes whose weights add up to `total`.

    The search is a fixed random sample. If it finds few, it adds those with the least excess.
    """
    rng, weights = RandomSource(FIXED_SEED), table.weights
    excesses: dict[Motif, int] = {}
    for _ in range(_COVER_ATTEMPTS):
        items: list[int] = []
        gap = total
        for _ in range(rng.randrange(3)):
            size = rng.randrange(len(weights))
            if max_count := (gap - 1) // weights[size]:
                count = 1 + rng.randrange(max_count)
                items += [size] * count
                gap -= count * weights[size]
        candidates = [rng.randrange(len(weights)) for _ in range(8)]
        last = min(candidates, key=lambda size: -gap % weights[size])
        items += [last] * -(-gap // weights[last])
        excesses[tuple(sorted(items, key=weights.__getitem__))] = -gap % weights[last]
    max_excess = sorted(excesses.values())[:_MIN_COVERS][-1]
    return sorted(motif for motif, excess in excesses.items() if excess <= max_excess)


def sample_prediction_motif(rng: RandomSource, table: LevelTable, max_items: int) -> Motif:
    """Sample up to `max_items` items of one or two covers, whose frequencies are a prediction."""
    covers = find_tight_covers(table, table.capacity)
    items = [item for _ in range(1 + rng.randrange(2)) for item in rng.choice(covers)]
    if len(items) > max_items:
        items = [rng.choice(items) for _ in range(max_items)]
    return tuple(sorted(items, key=table.weights.__getitem__))


def round_to_realizable(frequencies: FloatArray, n_items: int) -> FloatArray:
    """Return `frequencies`, rounded if no episode of `Hostile(n_items)` has them exactly."""
    if _find_exact_counts(frequencies, 3 * n_items // 2) is not None:
        return frequencies
    return np.diff(np.rint(np.cumsum(frequencies) * n_items), prepend=0) / n_items


def _find_exact_counts(frequencies: FloatArray, max_length: int) -> list[int] | None:
    """Return the smallest counts with these frequencies, or None if they exceed `max_length`."""
    fractions = [Fraction(value).limit_denominator(max_length) for value in frequencies.tolist()]
    length = math.lcm(*(fraction.denominator for fraction in fractions))
    if length > max_length or compute_l1_error(frequencies, np.array(fractions, float)):
        return None
    return [int(fraction * length) for fraction in fractions]


class _EpisodeGenerator:
    """Generates the episodes of one `Hostile` source on one problem."""

    def __init__(
        self,
        table: LevelTable,
        n_items: int,
        prediction: FloatArray | None,
        has_random_prediction: bool,
    ) -> None:
        self._table = table
        self._n_items = n_items
        self._min_length, self.max_length = -(-n_items // 2), 3 * n_items // 2
        limits.check_episode_length(self.max_length, "n_items: an episode")
        self._has_random_prediction = has_random_prediction
        self._fixed_motif = None if prediction is None else self._build_motif(prediction)
        self._covers = find_tight_covers(table, table.capacity)

    def _build_motif(self, prediction: FloatArray) -> Motif:
        counts = _find_exact_counts(prediction, self.max_length)
        if counts is None:
            raise InputError(
                f"no episode of up to {self.max_length} items has exactly the predicted "
                "frequencies, so the prediction could never be right. Round it, or raise n_items."
            )
        return tuple(size for size in self._table.ascending.tolist() for _ in range(counts[size]))

    def _sample_predicted_motif(self, rng: RandomSource) -> Motif | None:
        """These are an episode's first draws, so the prediction is independent of its length."""
        if self._has_random_prediction:
            return sample_prediction_motif(rng, self._table, max(self._n_items // 3, 1))
        return self._fixed_motif

    def draw_prediction(self, key: int) -> FloatArray:
        motif = self._sample_predicted_motif(RandomSource(key))
        return _compute_frequencies(motif, self._table.n_sizes)

    def draw(self, key: int) -> ItemStream:
        items = np.empty((1, self.max_length), np.int32)
        counts, predictions = self.draw_batch([key], np.zeros(1, np.int64), items)
        stream = ItemStream.from_array(self._table.n_sizes, items[0, : counts.sum()])
        stream.counts = counts[0]
        stream.prediction = predictions[0] if predictions else None
        return stream

    def draw_batch(
        self, keys: list[int], env_indices: IntArray, out: Array
    ) -> tuple[IntArray, list[FloatArray]]:
        """Draw one episode per key into `out[env_indices]`. Return the counts and predictions."""
        segments, predictions = [], []
        for key in keys:
            rng = RandomSource(key)
            motif = self._sample_predicted_motif(rng)
            segments += self._sample_episode(rng, motif)
            segments.append(_END_OF_EPISODE)
            if motif and self._has_random_prediction:
                predictions.append(_compute_frequencies(motif, self._table.n_sizes))
        counts = np.zeros((len(keys), self._table.n_sizes), np.int64)
        _expand_segments(np.array(segments, np.int64), env_indices, out, counts)
        return counts, predictions

    def _sample_episode(self, rng: RandomSource, motif: Motif | None) -> list[int]:
        """Return an episode's segments. `motif` has the predicted frequencies."""
        length = self._min_length + rng.randrange(self.max_length - self._min_length + 1)
        uniform = rng.random() if motif else 1
        if motif and uniform < _EXACT_PROBABILITY:
            min_repeats = -(-self._min_length // len(motif))
            repeats = min_repeats + rng.randrange(self.max_length // len(motif) - min_repeats + 1)
            return _sample_segment(rng, motif, repeats, repeats * len(motif))
        if motif and uniform < _EXACT_PROBABILITY + _PREFIX_PROBABILITY:
            prefix_length = length if rng.randrange(2) else -(-length // 2)
            prefix = _sample_segment(rng, motif, -(-2 * prefix_length // len(motif)), prefix_length)
            return prefix + self._sample_adversarial(rng, length - prefix_length)
        return self._sample_adversarial(rng, length)

    def _sample_adversarial(self, rng: RandomSource, length: int) -> list[int]:
        if rng.random() < _COVER_PROBABILITY:
            cover = rng.choice(self._covers)
            is_truncated = rng.random() < _TRUNCATION_PROBABILITY
            full_length = length / (0.3 + 0.7 * rng.random()) if is_truncated else length
            return _sample_segment(rng, cover, math.ceil(full_length / len(cover)), length)
        segments, remaining = [], length
        for motif, fraction in sample_weighted_motifs(rng, self._table.n_sizes):
            repeats = math.ceil(fraction * length / len(motif))
            segment_length = min(repeats * len(motif), remaining)
            segments += [segment_length, repeats, _CYCLIC, 0, 0, len(motif), *motif]
            remaining -= segment_length
        return segments


@functools.lru_cache(maxsize=4096)
def _compute_frequencies(motif: Motif, n_sizes: int) -> FloatArray:
    frequencies = np.bincount(motif, minlength=n_sizes) / len(motif)
    frequencies.flags.writeable = False
    return frequencies


def _sample_segment(rng: RandomSource, motif: Motif, repeats: int, length: int) -> list[int]:
    """Return a segment of a sorted motif: ascending, descending, shuffled or block-shuffled."""
    order = rng.randrange(4)
    if order < _SHUFFLED:
        return [length, repeats, order, 0, 0, len(motif), *motif]
    block_length = 1 if order == _SHUFFLED else 2 + rng.randrange(_MAX_BLOCK_LENGTH - 1)
    return [length, repeats, _SHUFFLED, block_length, rng.randrange(2**53), len(motif), *motif]


@jit
@interpretable(lambda segments, env_indices, out, counts: 5 * len(env_indices) * out.shape[1])
def _expand_segments(
    segments: IntArray, env_indices: IntArray, out: Array, counts: IntArray
) -> None:
    offset = 0
    for episode in range(len(env_indices)):
        items, end = out[env_indices[episode]], 0
        while segments[offset] != _END_OF_EPISODE:
            length, repeats, order = segments[offset], segments[offset + 1], segments[offset + 2]
            motif_start = offset + _HEADER_LENGTH
            motif = segments[motif_start : motif_start + segments[offset + 5]]
            full_length, stop = repeats * len(motif), end + length
            if order == _SHUFFLED:
                block_length = segments[offset + 3]
                sort_keys = draw_uniforms(segments[offset + 4], 0, full_length // block_length + 1)
                for block in np.argsort(sort_keys, kind="mergesort"):
                    first = block * block_length
                    for i in range(first, min(first + min(block_length, stop - end), full_length)):
                        items[end] = motif[i // repeats]
                        end += 1
            else:
                for step in range(length):
                    i = full_length - 1 - step if order == _DESCENDING else step
                    items[end] = motif[i % len(motif) if order == _CYCLIC else i // repeats]
                    end += 1
            offset = motif_start + len(motif)
        offset += 1
        for step in range(end):
            counts[episode, items[step]] += 1
