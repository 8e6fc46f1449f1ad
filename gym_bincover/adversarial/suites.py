"""The fixed suites of adversarial inputs on which `tradeoff` scores a policy. Not from the paper.

A suite depends only on the problem, the prediction and the length. Published scores depend on every
input, so any change needs a new suite version. Tests pin the hashes.
"""

import functools
import hashlib
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Literal

import numpy as np

from gym_bincover.core import Problem, get_level_table
from gym_bincover.core.levels import LevelTable
from gym_bincover.errors import InputError, format_value
from gym_bincover.solvers.competitive import minimax, upper_bounds
from gym_bincover.solvers.competitive.covers import iterate_minimal_covers
from gym_bincover.solvers.competitive.lower_bounds import to_exact_frequencies
from gym_bincover.solvers.competitive.memoryless import StateGraph, prove_ratio
from gym_bincover.sources.adversarial_input import (
    AdversarialInput,
    Phase,
    Phases,
    count_items_by_size,
    expand_phases,
    get_total_length,
    motifs_to_phases,
    runs_to_phases,
    scale_phases,
)
from gym_bincover.sources.hostile import (
    FIXED_SEED,
    Motif,
    RandomSource,
    find_tight_covers,
    sample_prediction_motif,
    sample_weighted_motifs,
)
from gym_bincover.utils import limits
from gym_bincover.utils.arrays import FloatArray, IntArray

from .input_generator import (
    MIN_OPT,
    VOLUME_MARGIN,
    InputGenerator,
    LengthDistribution,
    PredictionMode,
    check_input_length,
    lengthen_input,
    scale_input,
)
from .probing import build_worst_motifs

SuiteName = Literal[2, "validation"]
type _WeightedMotifs = Sequence[tuple[Motif, float]]  # a weight is a relative number of items

LATEST_SUITE: Literal[2] = 2
VALIDATION_SUITE: Literal["validation"] = "validation"
DEFAULT_SUITE_N_ITEMS = 600

_N_PREDICTIONS = 8
_N_RANDOM_INPUTS = 300
_N_PREDICTED_MOTIFS = 20
_N_VALIDATION_INPUTS = 320
_N_VALIDATION_PREDICTIONS = 4
_RANDOM_LENGTH_FACTORS = (1, 1, 2, 3)
_NEAR_MISS_L1_ERRORS = (0.05, 0.1, 0.2, 0.35, 0.5, 0.75)
# Larger families are subsampled to these counts.
_MAX_COVERS = 150
_MAX_FAMILY_SIZE = 100
_MAX_TREE_INPUTS = 120
# These limits on the length are multiples of `n_items`.
_MAX_BASE_LENGTH_FACTOR = 5  # for inputs of small sizes
_MAX_LENGTH_FACTOR = 10
_MAX_TREE_LENGTH_FACTOR = 20
_MAX_TREE_STRETCH = 5  # the factor by which a tree's scale may exceed its limit to reach `min_opt`
_MAX_MINIMAX_LEVELS = 12
_MAX_MOTIF_ITEMS = 200
_MAX_PROOF_TRANSITIONS = 20_000  # levels × sizes
_MAX_RESAMPLES = 20


def parse_suite_name(suite: object) -> SuiteName:
    names: dict[str, SuiteName] = {"2": 2, VALIDATION_SUITE: VALIDATION_SUITE}
    if not isinstance(suite, str | int | np.integer) or str(suite) not in names:
        raise InputError(f"suite must be 2 or 'validation', not {format_value(suite)}.")
    return names[str(suite)]


def build_suite(
    problem: Problem,
    prediction_mode: PredictionMode,
    n_items: int,
    name: SuiteName = LATEST_SUITE,
    min_opt: int = 0,
) -> list[AdversarialInput]:
    """Return the inputs of suite `name`, with about `n_items` items or more and OPT ≥ `min_opt`."""
    build_inputs = _build_validation_suite if name == VALIDATION_SUITE else _build_suite_2
    inputs = build_inputs(problem, prediction_mode, n_items, min_opt)
    if min_opt:
        check_input_length(max(adversarial_input.length for adversarial_input in inputs))
    return inputs


def hash_suite(inputs: Iterable[AdversarialInput]) -> str:
    """Return a digest of `inputs`. Results with equal digests were scored on the same suite."""
    digest = hashlib.sha256()
    for adversarial_input in inputs:
        digest.update(expand_phases(adversarial_input.phases).astype("<i4").tobytes())
        if adversarial_input.prediction is not None:
            digest.update(adversarial_input.prediction.astype("<f8").tobytes())
        digest.update(bytes([adversarial_input.is_predicted]))
    return digest.hexdigest()[:16]


def list_predictions(problem: Problem, prediction_mode: PredictionMode) -> list[FloatArray]:
    """Return the predictions of suite 2: none, the fixed one, or several in the mode "any"."""
    if isinstance(prediction_mode, str):
        return _build_suite_predictions(get_level_table(problem))
    return [] if prediction_mode is None else [prediction_mode]


def build_tree_inputs(
    problem: Problem,
    tree: Iterable[upper_bounds.PhasedInput],
    prediction: FloatArray | None,
    n_items: int,
    is_consistency_tree: bool = False,
    min_opt: int = 0,
) -> list[AdversarialInput]:
    """Scale the inputs of an upper bound's `tree` by a common factor, so that they share prefixes.

    A policy then cannot identify an input from its item counts so far. The factor depends only on
    the first phase, or on the prediction if `is_consistency_tree`, so a subtree gets the same one.

    If the first phase has a very rare size, a common factor that reaches `min_opt` would make all
    inputs huge. In that case only the short inputs are lengthened, by separate factors.
    """
    table, nodes = get_level_table(problem), list(dict.fromkeys(tree))
    families, frequencies = _InputFamilies(table, n_items), {}
    if is_consistency_tree and prediction is not None:
        frequencies = to_exact_frequencies(prediction)
        ascending = [size for size in table.ascending.tolist() if size in frequencies]
        first_phases = [(size, frequencies[size]) for size in (ascending[0], ascending[-1])]
        step = math.lcm(*(frequency.denominator for frequency in frequencies.values()))
    else:
        first_phases, step = [nodes[0][0]], 1
    lengths = [families.compute_length([((size,), 1.0)]) / amount for size, amount in first_phases]
    scale = min(math.ceil(max(lengths)), _MAX_LENGTH_FACTOR * n_items)
    max_length = _MAX_TREE_LENGTH_FACTOR * n_items
    # The number of items of every first size that covers `min_opt` bins.
    counts = [min_opt * -(-table.capacity // table.weights[size]) for size, _ in first_phases]
    required_scale = max(n / amount for n, (_, amount) in zip(counts, first_phases, strict=True))
    max_scale = _MAX_TREE_STRETCH * max(_MAX_LENGTH_FACTOR * n_items, *counts)
    if scale < required_scale <= min(max_scale, limits.MAX_WORST_CASE_ITEMS // _MAX_LENGTH_FACTOR):
        scale = math.ceil(required_scale)
        max_length = max(max_length, _MAX_LENGTH_FACTOR * scale)
    scale = -(-scale // step) * step if step <= scale else scale
    inputs = []
    for node in _subsample(nodes, _MAX_TREE_INPUTS):
        phases = runs_to_phases((size, round(scale * Fraction(amount))) for size, amount in node)
        if 0 < get_total_length(phases) <= max_length:
            is_predicted = upper_bounds.has_frequencies(node, frequencies)
            tree_input = AdversarialInput(problem, phases, prediction, is_predicted)
            if min_opt:  # an input of a rare size also has too few items
                tree_input = scale_input(tree_input, max(n_items // tree_input.length, 1))
            inputs.append(lengthen_input(tree_input, min_opt))
    return inputs


@functools.lru_cache(maxsize=8)
def find_next_fit_worst_inputs(table: LevelTable) -> list[list[tuple[list[int], float]]]:
    """Return the worst inputs for Dual Next Fit, as lists of (motif, weight) pairs."""
    smallest, largest = table.ascending[[0, -1]].tolist()
    # The longest run of the smallest size that leaves the bin open, and then the largest size.
    inputs = [[([smallest] * (-(-table.capacity // table.weights[smallest]) - 1) + [largest], 1.0)]]
    if table.next_level.size <= _MAX_PROOF_TRANSITIONS:
        next_level = table.next_level.T.astype(np.int64, order="C")
        proof = prove_ratio(table, StateGraph(next_level, (next_level == 0).astype(np.int64)))
        motifs = []
        for cycle, amount in proof.cycles if proof else ():
            level, offset = cycle.state, 0
            while level:  # rotate the cycle so that it starts at an empty bin
                level, offset = next_level[level, cycle.items[offset]], offset + 1
            motifs.append((cycle.items[offset:] + cycle.items[:offset], amount * len(cycle.items)))
        inputs += [motifs] if motifs else []
    return inputs


def _build_suite_2(
    problem: Problem, prediction_mode: PredictionMode, n_items: int, min_opt: int
) -> list[AdversarialInput]:
    """Combine the input families at several lengths, near misses and the upper bound's inputs."""
    table, rng = get_level_table(problem), RandomSource(FIXED_SEED + 4)
    families = _InputFamilies(table, n_items, min_opt)

    def stretch_phases(phases: Phases, factor: int) -> Phases:
        max_factor = _MAX_LENGTH_FACTOR * n_items / get_total_length(phases)
        return scale_phases(phases, min(factor, max(max_factor, 1) if min_opt else max_factor))

    def build_inputs(
        family: Iterable[Phases], prediction: FloatArray | None, is_predicted: bool = False
    ) -> list[AdversarialInput]:
        inputs = (AdversarialInput(problem, phases, prediction, is_predicted) for phases in family)
        return [lengthen_input(entry, min_opt) for entry in inputs]

    structured = list(dict.fromkeys(families.generate_structured_inputs()))
    structured += [stretch_phases(phases, 3) for phases in structured[::8]]
    random_inputs = [
        stretch_phases(families.build_phases(sample_weighted_motifs(rng, table.n_sizes)), factor)
        for factor in itertools.islice(itertools.cycle(_RANDOM_LENGTH_FACTORS), _N_RANDOM_INPUTS)
    ]
    predictions = list_predictions(problem, prediction_mode)
    first_prediction = predictions[0] if predictions else None
    tree = upper_bounds.build_smallest_first_inputs(table)
    inputs = build_tree_inputs(problem, tree, first_prediction, n_items, False, min_opt)
    if first_prediction is None:
        return inputs + build_inputs([*structured, *random_inputs], None)
    tree = upper_bounds.build_consistency_inputs(table, to_exact_frequencies(first_prediction))
    tree = upper_bounds.add_prefixes(tree)
    inputs += build_tree_inputs(problem, tree, first_prediction, n_items, True, min_opt)
    for index, prediction in enumerate(predictions):
        counts = families.compute_predicted_counts(prediction)
        mispredicted = structured + random_inputs[index :: len(predictions)]
        mispredicted += _generate_near_misses(problem, 4 * counts)
        mispredicted += families.generate_mispredicted_inputs(2 * counts)
        inputs += build_inputs(families.generate_predicted_inputs(counts), prediction, True)
        inputs += build_inputs(mispredicted, prediction)
    distinct = {(entry.phases, id(entry.prediction)): entry for entry in reversed(inputs)}
    return list(reversed(distinct.values()))


def _build_validation_suite(
    problem: Problem, prediction_mode: PredictionMode, n_items: int, min_opt: int
) -> list[AdversarialInput]:
    """Sample inputs from `InputGenerator` at a fixed seed.

    No input is a permutation of one in suite 2, at this `n_items` or at the default.
    """
    table, rng = get_level_table(problem), RandomSource(FIXED_SEED + 5)
    predictions = [next(iter(list_predictions(problem, prediction_mode)), None)]
    for _ in range(_N_VALIDATION_PREDICTIONS - 1 if isinstance(prediction_mode, str) else 0):
        motif = sample_prediction_motif(rng, table, 20)
        predictions.append(np.bincount(motif, minlength=table.n_sizes) / len(motif))
    lengths = LengthDistribution(n_items, 2 * n_items, n_items / 2, 2 * n_items, min_opt)
    generators = [InputGenerator(problem, prediction, lengths) for prediction in predictions]
    test_counts = {
        _count_sizes(test_input)
        for arguments in {(n_items, min_opt), (DEFAULT_SUITE_N_ITEMS, MIN_OPT)}
        for test_input in _build_suite_2(problem, prediction_mode, *arguments)
    }
    return [
        _sample_unseen_input(generator, rng, test_counts)
        for generator in itertools.islice(itertools.cycle(generators), _N_VALIDATION_INPUTS)
    ]


def _sample_unseen_input(
    generator: InputGenerator, rng: RandomSource, excluded_counts: set[tuple[int, ...]]
) -> AdversarialInput:
    """Sample an input whose item counts are not in `excluded_counts`."""
    for _ in range(_MAX_RESAMPLES):
        if _count_sizes(sampled := generator.sample(rng)) not in excluded_counts:
            return sampled
    # A problem with one size may have only one input within the generator's lengths.
    multiples = (scale_input(sampled, factor) for factor in itertools.count(2))
    return next(multiple for multiple in multiples if _count_sizes(multiple) not in excluded_counts)


def _count_sizes(entry: AdversarialInput) -> tuple[int, ...]:
    return tuple(count_items_by_size(entry.phases, len(entry.problem.sizes)))


def _build_suite_predictions(table: LevelTable) -> list[FloatArray]:
    """Return the paper's hard pair (or the nearest sizes), equal frequencies, and random mixes."""
    sizes, rng = upper_bounds.get_noncovering_sizes(table), RandomSource(FIXED_SEED + 1)
    motifs = [(sizes[0], sizes[-1]), tuple(range(table.n_sizes))]
    motifs += [sample_prediction_motif(rng, table, 20) for _ in range(4 * _N_PREDICTIONS)]
    vectors = (tuple(np.bincount(motif, minlength=table.n_sizes) / len(motif)) for motif in motifs)
    return list(map(np.array, dict.fromkeys(vectors)))[:_N_PREDICTIONS]


def _subsample[T](values: Sequence[T], max_count: int) -> list[T]:
    """Return at most `max_count` evenly spaced values."""
    return list(values[:: max(-(-len(values) // max_count), 1)])


class _InputFamilies:
    """Generates the families of inputs that make up suite 2."""

    def __init__(self, table: LevelTable, n_items: int, min_opt: int = 0) -> None:
        self._table = table
        self._n_items = n_items
        self._min_opt = min_opt
        self._ascending_sizes: list[int] = table.ascending.tolist()

    def compute_length(self, motifs: _WeightedMotifs) -> int:
        """Return a length of at least `n_items`, at which the volume is `n_items / 2` bins.

        It exceeds `_MAX_BASE_LENGTH_FACTOR * n_items` only if `min_opt` requires that.
        """
        table = self._table
        volume = math.fsum(
            weight * (sum(table.weights[item] for item in motif) / (len(motif) * table.capacity))
            for motif, weight in motifs
        )
        factor = math.fsum(weight for _, weight in motifs) / (2 * volume)
        length = self._n_items * min(max(factor, 1), _MAX_BASE_LENGTH_FACTOR)
        return round(max(length, VOLUME_MARGIN * self._min_opt * 2 * factor))

    def build_phases(self, motifs: _WeightedMotifs) -> Phases:
        return motifs_to_phases(motifs, self.compute_length(motifs))

    def _list_covers(self) -> list[Motif]:
        """Return all minimal covers, as ascending items. With too many, return a fixed sample."""
        table = self._table
        cover_iterator = iterate_minimal_covers(dict(enumerate(table.weights)), table.capacity)
        covers = list(itertools.islice(cover_iterator, _MAX_COVERS + 1))
        if len(covers) > _MAX_COVERS:
            return _subsample(find_tight_covers(table, table.capacity), _MAX_COVERS)
        return [tuple(size for size, n in cover[::-1] for _ in range(n)) for cover in covers]

    def generate_structured_inputs(self) -> Iterator[Phases]:
        """Yield the inputs that do not depend on the prediction."""
        table = self._table
        for cover in self._list_covers():
            runs = [((size,), float(len(list(group)))) for size, group in itertools.groupby(cover)]
            yield from map(self.build_phases, (runs, runs[::-1]))
            if len(runs) > 1:
                yield from (self.build_phases([(motif, 1.0)]) for motif in (cover, cover[::-1]))
        for size in _subsample(self._ascending_sizes, _MAX_FAMILY_SIZE):
            yield self.build_phases([((size,), 1.0)])
        # The fullest bin that is still open, and then the largest size, which is wasted on it.
        motifs = find_tight_covers(table, int(table.totals[-1]))
        short_motifs = [motif for motif in motifs if len(motif) < _MAX_MOTIF_ITEMS]
        for motif in _subsample(short_motifs, _MAX_FAMILY_SIZE // 2):
            yield self.build_phases([((*motif, self._ascending_sizes[-1]), 1.0)])
        # The upper bound's inputs: one size, and then just enough of another to pair with it.
        sizes = upper_bounds.get_noncovering_sizes(table)
        for first_size in sizes[: max(_MAX_FAMILY_SIZE // len(sizes), 1)]:
            tree = upper_bounds.extend_with_partners(table, ((first_size, Fraction(1)),))
            for phases in _subsample(tree, _MAX_FAMILY_SIZE):
                yield self.build_phases([((size,), float(amount)) for size, amount in phases])
        if table.n_levels <= _MAX_MINIMAX_LEVELS and table.n_sizes <= _MAX_MINIMAX_LEVELS:
            rule = minimax.solve_game(table, 3)
            if rule.graph and rule.proof.cycles:
                tour = build_worst_motifs(rule.graph, rule.proof, 2 * self._n_items)
                yield _repeat_motifs([(tuple(motif), repeats) for motif, repeats in tour])
        else:  # the almost covered bins above were subsampled, so the worst may be missing
            for worst_input in find_next_fit_worst_inputs(table):
                yield self.build_phases([(tuple(motif), weight) for motif, weight in worst_input])

    def compute_predicted_counts(self, prediction: FloatArray) -> IntArray:
        """Return the counts of a half-length input, with zero prediction error where possible."""
        frequencies = to_exact_frequencies(prediction)
        length = self.compute_length([((size,), float(f)) for size, f in frequencies.items()]) / 2
        step = math.lcm(*(frequency.denominator for frequency in frequencies.values()))
        is_exact = step <= _MAX_BASE_LENGTH_FACTOR * length
        total = step * math.ceil(length / step) if is_exact else math.ceil(length)
        ends = np.cumsum([frequencies.get(size, 0) * total for size in range(self._table.n_sizes)])
        return np.diff([0, *map(round, ends)])

    def generate_predicted_inputs(self, counts: IntArray) -> Iterator[Phases]:
        """Yield inputs with the frequencies of `counts`, in various orders and lengths."""
        yield from self._generate_block_inputs(2 * counts)
        for factor in (2, 3, 5):
            yield from self._generate_orderings(counts * factor)

    def _generate_orderings(self, counts: IntArray) -> Iterator[Phases]:
        """Yield the items sorted, interleaved, shuffled, and with one size first or last."""
        ranks = np.argsort(self._table.ascending) / len(counts)
        ascending_keys, descending_keys = ranks * len(counts) + 0.5, -ranks * len(counts) + 0.5
        for keys in (ascending_keys, descending_keys, ranks, 0.99 - 0.9 * ranks):
            yield _order_by_key(counts, keys)
        runs = tuple((size, count) for size, count in enumerate(counts.tolist()) if count)
        yield (Phase(runs, 1, "shuffled"),)
        present = np.flatnonzero(counts).tolist()
        for size in _subsample(present, 5) if len(present) > 2 else ():
            for key in (-1, 1):
                yield _order_by_key(counts, np.where(np.arange(len(counts)) == size, key, ranks))

    def _generate_block_inputs(self, counts: IntArray) -> Iterator[Phases]:
        """Yield inputs that repeat a motif of short runs, and end with the leftovers by size."""
        table, rng = self._table, RandomSource(FIXED_SEED + 3)
        present = [size for size in self._ascending_sizes if counts[size]]
        n_smallest = max((table.capacity - 1) // table.weights[present[0]], 1)
        motifs = [(present[0],) * n_smallest * count + (present[-1],) * count for count in (1, 2)]
        motifs += [
            tuple(size for _ in range(3) for size in [rng.choice(present)] * (1 + rng.randrange(9)))
            for _ in range(_N_PREDICTED_MOTIFS)
        ]
        for motif in dict.fromkeys(motifs):
            motif_counts = np.bincount(motif, minlength=len(counts))
            if repeats := int((counts[motif_counts > 0] // motif_counts[motif_counts > 0]).min()):
                remaining = (counts - repeats * motif_counts).tolist()
                rest = [((size,), remaining[size]) for size in present if remaining[size]]
                yield _repeat_motifs([(motif, repeats), *rest[:: rng.choice((1, -1))]])

    def generate_mispredicted_inputs(self, counts: IntArray) -> Iterator[Phases]:
        """Yield prefixes of the predicted items, which stop or continue with a single size."""
        runs: list[tuple[Motif, int]] = [
            ((size,), int(counts[size])) for size in self._ascending_sizes if counts[size]
        ]
        unit_counts = counts // math.gcd(*counts.tolist())
        motif = tuple(size for size in self._ascending_sizes for _ in range(unit_counts[size]))
        prefixes = [
            order[: max(len(runs) // divisor, 1)]
            for order in (runs, runs[::-1])
            for divisor in (2, len(runs))
        ]
        prefixes += [[(motif, int(counts.sum()) // 2)]] if len(motif) < _MAX_MOTIF_ITEMS else []
        suffixes = _subsample([(size,) for size in self._ascending_sizes], 10)
        for prefix in dict.fromkeys(map(tuple, prefixes)):
            motifs = [(motif, float(count)) for motif, count in prefix]
            yield self.build_phases(motifs)
            total = sum(count for _, count in motifs)
            for suffix, factor in itertools.product(suffixes, (0.25, 1)):
                yield self.build_phases([*motifs, (suffix, factor * total)])


def _repeat_motifs(motifs: Sequence[tuple[Motif, int]]) -> Phases:
    """Convert (motif, repeats) pairs to phases."""
    lengths = [(motif, len(motif) * repeats) for motif, repeats in motifs]
    return motifs_to_phases(lengths, sum(length for _, length in lengths))


def _order_by_key(counts: IntArray, keys: FloatArray) -> Phases:
    """Order the sizes by `keys`, and interleave those whose keys have the same integer part."""
    present = [size for size in np.argsort(keys, kind="stable").tolist() if counts[size]]
    phases: list[Phase] = []
    for _, sizes in itertools.groupby(present, lambda size: math.floor(keys[size])):
        runs = tuple((size, int(counts[size])) for size in sizes)
        phases += [Phase(runs, 1, "interleaved")] if runs[1:] else runs_to_phases(runs)
    return tuple(phases)


def _generate_near_misses(problem: Problem, counts: IntArray) -> Iterator[Phases]:
    """Yield the predicted items in sorted order, with a suffix replaced by another size."""
    sizes = get_level_table(problem).ascending.tolist()
    ascending = [(size, int(counts[size])) for size in sizes if counts[size]]
    for runs, error in itertools.product((ascending, ascending[::-1]), _NEAR_MISS_L1_ERRORS):
        n_replaced = math.ceil(error / 2 * counts.sum())
        ends = np.minimum(np.cumsum([count for _, count in runs]), counts.sum() - n_replaced)
        prefix = [(size, int(n)) for (size, _), n in zip(runs, np.diff([0, *ends]), strict=True)]
        for replacement in dict.fromkeys([runs[0][0], sizes[-1], *sizes[1 :: -(-len(sizes) // 3)]]):
            if replacement != runs[-1][0]:
                yield runs_to_phases([*prefix, (replacement, n_replaced)])
