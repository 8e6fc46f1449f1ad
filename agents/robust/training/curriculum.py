"""The inputs that one problem trains on: adversarial ones, and independent draws."""

import copy
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple, Self

import numpy as np

from gym_bincover.adversarial.adversary import ReplayBuffer
from gym_bincover.adversarial.input_generator import (
    ExtendedInputGenerator,
    LengthDistribution,
    PredictionMode,
)
from gym_bincover.adversarial.tradeoff import compute_tradeoff_upper_bound
from gym_bincover.core import Problem, get_level_table
from gym_bincover.core.rules import NO_RULES, Rules
from gym_bincover.envs.rewards import DEFAULT_ROBUSTNESS, compute_target_ratios
from gym_bincover.envs.state import create_state
from gym_bincover.solvers.competitive import lower_bounds
from gym_bincover.solvers.offline.solver import compute_optimum_bounds
from gym_bincover.sources.adversarial_input import (
    AdversarialInput,
    count_items_by_size,
    expand_phases,
)
from gym_bincover.sources.hostile import RandomSource
from gym_bincover.utils.arrays import FloatArray, IndexArray

from ..features import get_feature_tables
from ..network import NO_PREDICTION
from .rollouts import RolloutJob

_FRESH_PROBABILITY = 0.5  # among new inputs. The others are mutations
_INDEPENDENT_MUTATION_PROBABILITY = 0.3  # it may evict any input, and not only its parent
_UNIFORM_REPLAY_PROBABILITY = 0.1
_MAX_EVICTION_NOISE = 0.03
_MARGIN_STEP_SIZE = 0.03  # of the moving average of a problem's margin
_VOLUME_PER_MIN_LENGTH = 0.36  # in bins per item
_DIRICHLET_CONCENTRATION = 3
_IID_LENGTHS = (100, 700)
# On independent draws a move has only short effects, and discounting removes most of the variance.
_IID_DISCOUNT = 0.99


class ProblemSpec(NamedTuple):
    """A problem to train on, with the prediction and the rules."""

    problem: Problem
    prediction_mode: PredictionMode = None
    robustness: Fraction = DEFAULT_ROBUSTNESS
    rules: Rules = NO_RULES

    def compute_targets(self) -> tuple[float, float]:
        """Return the target ratios under a wrong prediction and under an exact one."""
        table, mode = get_level_table(self.problem), self.prediction_mode
        if not lower_bounds.is_within_limits(table):  # the guarantees of Dual Next Fit and Hybrid
            robustness = 0.5 if mode is None else float(self.robustness)
            return robustness, 1 - robustness
        if mode is None:
            return (float(lower_bounds.find_robust_rule(table).robustness),) * 2
        if isinstance(mode, str):
            return compute_target_ratios(table, self.robustness)
        bound = compute_tradeoff_upper_bound(self.problem, mode, self.robustness)
        assert bound is not None
        return float(self.robustness), float(bound.tree.ratio)


class RatedInput(NamedTuple):
    """An adversarial input with its optimum. `parent_index` is the slot that it may take."""

    input: AdversarialInput
    opt: int
    parent_index: int | None = None


class ProblemCurriculum:
    """Stores a problem's inputs with the lowest margins: the policy's ratio minus the target.

    Attributes:
        margin: A moving average of the margins of the replayed inputs.
    """

    def __init__(self, spec: ProblemSpec, capacity: int) -> None:
        self.spec = spec
        self.table = get_level_table(spec.problem)
        self.targets = spec.compute_targets()
        self.buffer = ReplayBuffer(capacity, temperature=1)
        self.margin = 0.0
        self._tables = get_feature_tables(self.table)
        self._initial_state = create_state(self.table, spec.rules)
        self._opts: dict[AdversarialInput, int] = {}

    def copy_without_inputs(self, capacity: int) -> Self:
        clone = copy.copy(self)
        vars(clone).update(buffer=ReplayBuffer(capacity, temperature=1), _opts={})
        return clone

    def set_lengths(self, min_length: int, max_length: int, min_opt: int = 0) -> None:
        """Set the lengths of new inputs. An input of small sizes is longer."""
        min_volume = _VOLUME_PER_MIN_LENGTH * min_length
        lengths = LengthDistribution(min_length, max_length, min_volume, min_opt=min_opt)
        self._generator = ExtendedInputGenerator(
            self.spec.problem, self.spec.prediction_mode, lengths
        )

    def compute_optima(self, inputs: Sequence[AdversarialInput]) -> list[int]:
        counts = [count_items_by_size(entry.phases, self.table.n_sizes) for entry in inputs]
        return list(compute_optimum_bounds(self.spec.problem, np.array(counts))[1].tolist())

    def generate_inputs(self, count: int, rng: RandomSource) -> list[RatedInput]:
        """Return fresh inputs, and mutations of stored ones."""
        inputs, parent_indices = [], []
        for _ in range(count):
            entry, index = self.buffer.generate_input(self._generator, rng, _FRESH_PROBABILITY)
            entry.noise = _MAX_EVICTION_NOISE * rng.random()
            inputs.append(entry)
            is_independent = rng.random() < _INDEPENDENT_MUTATION_PROBABILITY
            parent_indices.append(None if is_independent else index)
        rated = map(RatedInput, inputs, self.compute_optima(inputs), parent_indices, strict=True)
        return [entry for entry in rated if entry.opt]

    def sample_stored_input(self, rng: np.random.Generator) -> RatedInput:
        if rng.random() < _UNIFORM_REPLAY_PROBABILITY:
            entry = self.buffer.inputs[rng.integers(len(self.buffer.inputs))]
        else:
            entry = self.buffer.sample_input(rng)
        return RatedInput(entry, self._opts[entry])

    def get_worst_inputs(self, count: int) -> list[RatedInput]:
        entries = self.buffer.get_sorted_inputs()[:count]
        return [RatedInput(entry, self._opts[entry]) for entry in entries]

    def record_result(self, rated: RatedInput, mean_covered: float) -> float:
        """Update the input's ratio, store the input if it is hard, and return this margin."""
        entry, opt, parent_index = rated
        ratio, target = mean_covered / opt, self.targets[entry.is_predicted]
        if entry.ratio is not None:
            self.margin += _MARGIN_STEP_SIZE * (ratio - target - self.margin)
        self.buffer.record_ratio(entry, ratio, target, parent_index)
        self._opts[entry] = opt
        return ratio - target

    def forget_evicted_inputs(self) -> None:
        self._opts = {entry: self._opts[entry] for entry in self.buffer.inputs}

    def make_job(self, entry: AdversarialInput, episode_count: int, key: int) -> RolloutJob:
        return self._make_job(expand_phases(entry.phases), entry.prediction, episode_count, key)

    def sample_iid_job(
        self, episode_count: int, key: int, rng: np.random.Generator
    ) -> tuple[RolloutJob, float]:
        """Return a job on independent draws, and their volume in bins."""
        mode, n_sizes = self.spec.prediction_mode, self.table.n_sizes
        probabilities = rng.dirichlet(np.full(n_sizes, _DIRICHLET_CONCENTRATION))
        if isinstance(mode, np.ndarray):
            probabilities = mode
        items = rng.choice(n_sizes, rng.integers(*_IID_LENGTHS), p=probabilities).astype(np.int32)
        if isinstance(mode, str):
            is_exact = rng.random() < 0.5
            mode = np.bincount(items, minlength=n_sizes) / len(items) if is_exact else probabilities
        volume = float(self.table.size_fractions[items].sum())
        job = self._make_job(items, mode, episode_count, key)
        return job._replace(discount=_IID_DISCOUNT), max(volume, 1)

    def _make_job(
        self, items: IndexArray, prediction: FloatArray | None, episode_count: int, key: int
    ) -> RolloutJob:
        # The kernel is specialized for writable, contiguous arrays.
        prediction = NO_PREDICTION if prediction is None else np.array(prediction, np.float64)
        return RolloutJob(self._tables, self._initial_state, items, prediction, episode_count, key)
