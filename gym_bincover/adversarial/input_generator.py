"""Sample and mutate adversarial inputs, with their lengths and their predictions."""

import functools
import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from gym_bincover.core import Problem, get_level_table
from gym_bincover.errors import LimitError
from gym_bincover.solvers.competitive.lower_bounds import to_exact_frequencies
from gym_bincover.solvers.competitive.upper_bounds import get_noncovering_sizes
from gym_bincover.sources.adversarial_input import (
    AdversarialInput,
    ItemRun,
    Phase,
    Phases,
    count_items_by_size,
    run_length_encode,
    runs_to_phases,
    scale_phases,
)
from gym_bincover.sources.hostile import RandomSource, find_tight_covers
from gym_bincover.utils import limits
from gym_bincover.utils.arrays import FloatArray

from . import mutations

# No prediction, one fixed prediction, or one that is chosen with the input.
type PredictionMode = FloatArray | Literal["any"] | None
ANY_PREDICTION: Literal["any"] = "any"

MIN_OPT = 50  # with fewer bins, rounding and the open bins would decide the ratio
VOLUME_MARGIN = 1.1  # the volume per required bin. The excess covers rounding
MAX_STRETCH = 5  # the maximum factor by which an input of small sizes is lengthened
_EXACT_PREDICTION_PROBABILITY = 0.35
_STALE_PREDICTION_PROBABILITY = 0.35  # the prediction was exact before the items were mutated
_MAX_RUN_LENGTH = 30


def compute_opt_lower_bound(adversarial_input: AdversarialInput) -> int:
    """Return the number of bins that Dual Next Fit covers on the items in descending order.

    It takes one step per size, and keeps the suites independent of the solver's work limits.
    """
    table = get_level_table(adversarial_input.problem)
    counts = count_items_by_size(adversarial_input.phases, table.n_sizes)
    runs = [(weight, count) for weight, count in zip(table.weights, counts, strict=True) if count]
    bin_count = level = 0
    for weight, count in sorted(runs, reverse=True):
        items_to_cover = -((level - table.capacity) // weight)
        if count < items_to_cover:
            level += count * weight
        else:
            further_bins, leftover = divmod(count - items_to_cover, -(-table.capacity // weight))
            bin_count, level = bin_count + 1 + further_bins, leftover * weight
    return bin_count


def scale_input(adversarial_input: AdversarialInput, factor: int) -> AdversarialInput:
    """Multiply the length of every phase by `factor`, which preserves the frequencies exactly."""
    phases = scale_phases(adversarial_input.phases, factor)
    return AdversarialInput(
        adversarial_input.problem,
        phases,
        adversarial_input.prediction,
        adversarial_input.is_predicted,
    )


def lengthen_input(adversarial_input: AdversarialInput, min_opt: int) -> AdversarialInput:
    """Return the input, scaled by an integer factor if its OPT may be below `min_opt`."""
    lengthened, factor = adversarial_input, 1
    while min_opt and (bin_count := compute_opt_lower_bound(lengthened)) < min_opt:
        factor = max(-(-factor * min_opt // (bin_count + 1)), factor + 1)
        lengthened = scale_input(adversarial_input, factor)
    return lengthened


def check_input_length(n_items: int) -> None:
    """Raise `LimitError` if a lengthened input has more than the maximum number of items."""
    if n_items > limits.MAX_WORST_CASE_ITEMS:
        raise LimitError(
            f"an input with an OPT of at least {MIN_OPT} bins has {n_items:,} items on this "
            f"problem, above the limit of {limits.MAX_WORST_CASE_ITEMS:,}. Pass a coarser "
            "resolution, or n_items for shorter inputs."
        )


class LengthDistribution(NamedTuple):
    """A log-uniform distribution of input lengths, from `min_length` to `max_length`.

    Attributes:
        min_volume: A sampled length is raised until the items have this volume, in bins, but by no
            more than the factor `MAX_STRETCH`.
        length_limit: It is not raised beyond this length either.
        min_opt: The minimum OPT of any input. It overrides both limits.
    """

    min_length: int
    max_length: int
    min_volume: float
    length_limit: float = math.inf
    min_opt: int = 0

    def sample(self, mean_volume: float, rng: RandomSource) -> float:
        length = self.min_length * (self.max_length / self.min_length) ** rng.random()
        stretched = max(length, self.min_volume / mean_volume)
        limited = min(stretched, MAX_STRETCH * length, self.length_limit)
        return float(max(limited, VOLUME_MARGIN * self.min_opt / mean_volume))


class InputGenerator:
    """Samples and mutates adversarial inputs on one problem.

    The validation suite is sampled from this class, so its output at a seed must not change.

    Args:
        problem: The sizes and the threshold.
        prediction_mode: The prediction that the inputs have.
        lengths: The distribution of their lengths.
        only_predicted: Whether every input must have zero prediction error.
    """

    def __init__(
        self,
        problem: Problem,
        prediction_mode: PredictionMode,
        lengths: LengthDistribution,
        only_predicted: bool = False,
    ) -> None:
        self._problem = problem
        self._table = table = get_level_table(problem)
        self._prediction_mode = prediction_mode
        self._lengths = lengths
        self._only_predicted = only_predicted
        self._volumes: list[float] = table.size_fractions.tolist()
        self._ascending_sizes: list[int] = table.ascending.tolist()
        self._max_run_length = min(problem.tau_max, _MAX_RUN_LENGTH)
        self._mutator = mutations.Mutator(self._ascending_sizes, self._max_run_length)
        self._fixed_prediction = (
            prediction_mode if isinstance(prediction_mode, np.ndarray) else None
        )
        if self._fixed_prediction is not None:
            self._predicted_counts = PredictedCounts(problem, self._fixed_prediction)
            self._predicted_mutator = mutations.Mutator(
                self._predicted_counts.sizes, self._max_run_length
            )

    def sample(self, rng: RandomSource) -> AdversarialInput:
        """Return a new input, with an exact, a stale or an independent prediction."""
        variate = 0 if self._only_predicted else rng.random()
        if self._prediction_mode is None:
            return self._build_unpredicted(self._sample_phases(rng), None, rng)
        if variate >= _EXACT_PREDICTION_PROBABILITY + _STALE_PREDICTION_PROBABILITY:
            return self._build_unpredicted(
                self._sample_phases(rng), self._sample_prediction(rng), rng
            )
        if self._fixed_prediction is None:
            predicted = self._build_predicted(self._sample_phases(rng), rng)
        else:
            predicted = self._build_predicted(self._sample_predicted_prefix(rng), rng)
        if variate < _EXACT_PREDICTION_PROBABILITY:
            return predicted
        return self._build_unpredicted(
            self._mutator.mutate(predicted.phases, rng), predicted.prediction, rng
        )

    def mutate(self, parent: AdversarialInput, rng: RandomSource) -> AdversarialInput:
        """Return a mutation of `parent`. An exact prediction stays exact with probability 1/2."""
        prediction, variate = parent.prediction, rng.random()
        chooses_prediction = prediction is not None and self._fixed_prediction is None
        exact_probability = 0.5 if parent.is_predicted else 0.1 * chooses_prediction
        if self._only_predicted or variate < exact_probability:
            mutator = self._mutator if self._fixed_prediction is None else self._predicted_mutator
            return self._build_predicted(mutator.mutate(parent.phases, rng), rng)
        if prediction is not None and chooses_prediction and variate > 0.75:
            weight = rng.choice((0.05, 0.2, 0.5, 1))
            blend = (1 - weight) * prediction + weight * self._sample_prediction(rng)
            return self._build_unpredicted(parent.phases, blend, rng)
        return self._build_unpredicted(self._mutator.mutate(parent.phases, rng), prediction, rng)

    def adapt(
        self, phases: Phases, prediction: FloatArray | None, rng: RandomSource
    ) -> AdversarialInput:
        """Return `phases` at a new length. `prediction` is used only in the mode "any"."""
        if self._only_predicted:
            return self._build_predicted(phases, rng)
        if not isinstance(self._prediction_mode, str):
            prediction = self._fixed_prediction
        return self._build_unpredicted(phases, prediction, rng)

    def _sample_phases(self, rng: RandomSource) -> Phases:
        table, variate = self._table, rng.random()
        if variate < 0.35:
            return self._sample_motif_phases(self._ascending_sizes, rng)
        if variate < 0.4:  # an almost covered bin, and then the largest size
            nearly_full = rng.choice(find_tight_covers(table, int(table.totals[-1])))
            return (Phase.from_motif((*nearly_full, self._ascending_sizes[-1]), 1),)
        if variate < 0.45:  # up to ten sizes, about equally often
            stride = table.n_sizes // 10
            sizes = self._ascending_sizes[rng.randrange(stride + 1) :: stride or 1]
            spread = rng.choice((1, 20))
            return mutations.arrange_runs(
                [(size, 10 + 10 * rng.randrange(spread)) for size in sizes], rng
            )
        covers = find_tight_covers(table, table.capacity)
        cover = rng.choice(covers)
        if rng.random() < 0.2:
            cover = tuple(sorted(cover + rng.choice(covers), key=self._volumes.__getitem__))
        if variate < 0.58:
            return (mutations.sample_rotation(cover, rng),)
        runs = run_length_encode(cover)
        if variate < 0.7:
            return mutations.arrange_runs(runs, rng)
        return runs_to_phases(runs[:: rng.choice((1, -1))])

    def _sample_predicted_prefix(self, rng: RandomSource) -> Phases:
        return (
            self._sample_motif_phases(self._predicted_counts.sizes, rng) if rng.randrange(2) else ()
        )

    def _sample_motif_phases(self, sizes: list[int], rng: RandomSource) -> Phases:
        motifs = [
            mutations.sample_motif(rng, sizes, self._max_run_length)
            for _ in range(1 + rng.randrange(4))
        ]
        return tuple([Phase(runs, 10 + rng.randrange(100)) for runs in motifs])

    def _sample_prediction(self, rng: RandomSource) -> FloatArray:
        if self._fixed_prediction is not None:
            return self._fixed_prediction
        if rng.randrange(4):
            return self._compute_frequencies(self._sample_phases(rng))
        return self._compute_frequencies(runs_to_phases([(rng.choice(self._ascending_sizes), 1)]))

    def _compute_frequencies(self, phases: Phases) -> FloatArray:
        counts = count_items_by_size(phases, self._table.n_sizes)
        frequencies: FloatArray = np.array(counts) / sum(counts)
        return frequencies

    def _resample_length(self, phases: Phases, rng: RandomSource) -> Phases:
        length, volume = 0, 0.0
        for runs, repeats, _ in phases:
            for size, count in runs:
                length += count * repeats
                volume += count * repeats * self._volumes[size]
        return scale_phases(phases, self._lengths.sample(volume / length, rng) / length)

    def _build_unpredicted(
        self, phases: Phases, prediction: FloatArray | None, rng: RandomSource
    ) -> AdversarialInput:
        return self._build_input(self._resample_length(phases, rng), prediction, False)

    def _build_input(
        self, phases: Phases, prediction: FloatArray | None, is_predicted: bool
    ) -> AdversarialInput:
        adversarial_input = AdversarialInput(self._problem, phases, prediction, is_predicted)
        return lengthen_input(adversarial_input, self._lengths.min_opt)

    def _build_predicted(self, phases: Phases, rng: RandomSource) -> AdversarialInput:
        """Build an input with zero prediction error. A fixed prediction dictates its counts."""
        if self._fixed_prediction is None:
            phases = self._resample_length(phases, rng)
            return self._build_input(phases, self._compute_frequencies(phases), True)
        length = self._lengths.sample(self._predicted_counts.mean_volume, rng)
        if phases:
            phases = scale_phases(phases, length / sum([phase.length for phase in phases]))
        phases = mutations.match_counts(phases, self._predicted_counts.get_runs(length), rng)
        return self._build_input(phases, self._fixed_prediction, True)


class ExtendedInputGenerator(InputGenerator):
    """The generator of `Adversary` and the search, with more inputs that networks fail on.

    In those, a few sizes alternate, or the prediction gives every size a small frequency.
    """

    def _sample_phases(self, rng: RandomSource) -> Phases:
        variate = rng.random()
        if variate < 0.15:
            cover = rng.choice(find_tight_covers(self._table, self._table.capacity))
            return self._alternate_runs(run_length_encode(cover), rng)
        return self._sample_extreme_runs(rng) if variate < 0.35 else super()._sample_phases(rng)

    def _sample_extreme_runs(self, rng: RandomSource) -> Phases:
        """Return long runs that alternate small and large sizes, biased toward the extremes."""
        sizes, offset = self._noncovering_sizes, rng.randrange(2)
        runs = []
        for run_index in range(offset, offset + 2 + rng.randrange(mutations.MAX_PHASES - 1)):
            rank = int(rng.random() ** 3 * len(sizes) / 2)
            runs.append((sizes[~rank if run_index % 2 else rank], 10 + rng.randrange(100)))
        return runs_to_phases(runs)

    @functools.cached_property
    def _noncovering_sizes(self) -> list[int]:
        return get_noncovering_sizes(self._table)

    def _sample_predicted_prefix(self, rng: RandomSource) -> Phases:
        if rng.randrange(2):
            return super()._sample_predicted_prefix(rng)
        return self._alternate_runs(self._predicted_counts.get_runs(_MAX_RUN_LENGTH), rng)

    def _sample_prediction(self, rng: RandomSource) -> FloatArray:
        if self._fixed_prediction is not None or rng.randrange(2):
            return super()._sample_prediction(rng)
        weights = np.array([rng.random() ** 5 + 1e-6 for _ in self._ascending_sizes])
        prediction: FloatArray = weights / weights.sum()
        return prediction

    def _alternate_runs(self, runs: Sequence[ItemRun], rng: RandomSource) -> Phases:
        """Alternate the sizes of `runs`: in a repeated block, or in long runs of random length."""
        runs = runs[:: rng.choice((1, -1))]
        if rng.randrange(2):
            counts = [count for _, count in runs]
            factor = _MAX_RUN_LENGTH ** rng.random() * 2 / min(counts)
            factor = min(factor, self._lengths.max_length / sum(counts))
            return (Phase(tuple([(size, round(count * factor) or 1) for size, count in runs])),)
        cycled = [
            runs[index % len(runs)] for index in range(3 + rng.randrange(mutations.MAX_PHASES - 2))
        ]
        return runs_to_phases([(size, count * (10 + rng.randrange(100))) for size, count in cycled])


class PredictedCounts:
    """Computes item counts that have the frequencies of a fixed prediction."""

    def __init__(self, problem: Problem, prediction: FloatArray) -> None:
        table = get_level_table(problem)
        self._frequencies = to_exact_frequencies(prediction)
        self._unit_length = math.lcm(
            *(frequency.denominator for frequency in self._frequencies.values())
        )
        self.sizes = [size for size in table.ascending.tolist() if size in self._frequencies]
        self.mean_volume = float(prediction @ table.size_fractions)
        self._unit_counts = [
            (size, int(self._frequencies[size] * self._unit_length)) for size in self.sizes
        ]

    def get_runs(self, length: float) -> list[ItemRun]:
        """Return at least `length` items, as runs of ascending size.

        The frequencies are exact, unless that needs over `MAX_STRETCH * length` items.
        """
        if self._unit_length <= MAX_STRETCH * length:
            repeats = math.ceil(length / self._unit_length)
            return [(size, count * repeats) for size, count in self._unit_counts]
        ends = np.cumsum(
            [frequency * math.ceil(length) for frequency in self._frequencies.values()]
        )
        counts = dict(zip(self._frequencies, np.diff([0, *map(round, ends)]).tolist(), strict=True))
        return [(size, counts[size]) for size in self.sizes if counts[size]]
