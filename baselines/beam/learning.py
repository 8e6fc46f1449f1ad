"""Learn the values backwards from the end of an episode, by fitted value iteration.

Each step samples states, and computes the cost that one more item adds to each under its best move.
A least-squares fit of those costs is added to the tables.
"""

import functools
import math
from typing import Any, Self

import numpy as np
import threadpoolctl

from gym_bincover.core.levels import LevelTable
from gym_bincover.errors import InputError, format_value
from gym_bincover.policies.serialization import decode_integer, decode_probabilities, encode_floats
from gym_bincover.sources import prng
from gym_bincover.utils.arrays import Array, FloatArray, IntArray
from gym_bincover.utils.jit.decorators import SpecializedKernel, jit_no_alloc

from .value_function import (
    ValueBasis,
    ValueTables,
    compute_bin_cost,
    compute_giveaway,
    compute_state_sums,
    create_value_tables,
    warp_levels,
)

_ITEMS_PER_STATE = 16
_MAX_MOVES_PER_STEP = 2  # of each state in a step
# The mean fraction of random bins in a sample. The search visits states that the policy avoids.
_RANDOM_BIN_FRACTION = 0.25
_TIE_TOLERANCE = 1e-10  # so that no move depends on the processor's rounding


@jit_no_alloc
def _find_best_moves(
    values: ValueTables,
    stage: int,
    states: Array,
    items: IntArray,
    scratch: FloatArray,
    costs: FloatArray,
    slots: IntArray,
) -> None:
    """For each state and each item in its row, find the best bin, and what the move adds."""
    for index in range(len(states)):
        sums = compute_state_sums(values, stage, states[index], scratch)
        for slot, level in enumerate(states[index]):
            before = compute_bin_cost(values, sums, level, level)
            for column, item in enumerate(items[index]):
                after = compute_bin_cost(values, sums, level, values.next_level[item, level])
                cost = compute_giveaway(values, item, level) + after - before
                is_best = cost < costs[index, column] - _TIE_TOLERANCE
                costs[index, column] = cost if is_best else costs[index, column]
                slots[index, column] = slot if is_best else slots[index, column]


_find_best_moves_kernel = SpecializedKernel(_find_best_moves)


class StateSampler:
    """Simulates `n_states` states greedily on the last stage of `values`, the working tables.

    Attributes:
        probabilities: The probability of each size. It may be changed at any time.
    """

    def __init__(
        self,
        values: ValueTables,
        ascending: IntArray,
        probabilities: FloatArray,
        mean_size: float,
        n_states: int,
    ) -> None:
        self.values = values
        self.probabilities = probabilities
        self.stage = len(values.singles) - 1
        self._n_states = n_states
        self._n_bins = values.free_slots.shape[1] - 1
        self._states = np.zeros((n_states, self._n_bins), np.uint32)
        self._ascending = ascending
        self._warped_levels = warp_levels(values.levels, mean_size)
        self._n_drawn = 0

    def sample(self, horizon: float, length: float) -> Array:
        """Advance the simulation, and return its states with some bins randomized.

        The step adds `length` items, after which `horizon` are left.
        """
        states = self._states
        indices = np.arange(len(states))
        for _ in range(min(round(length), _MAX_MOVES_PER_STEP)):
            items = self._sample_items(1)
            slots = self._find_best_moves(states, items)[1][:, 0]
            states[indices, slots] = self.values.next_level[items[:, 0], states[indices, slots]]
        random_states = self._sample_random_states(horizon)
        is_renewed = self._draw_uniforms(self._n_bins) < length / horizon
        states[is_renewed] = random_states[is_renewed]
        uniforms = self._draw_uniforms(self._n_bins)
        is_random = uniforms < 2 * _RANDOM_BIN_FRACTION * self._draw_uniforms(1)
        return np.where(is_random, random_states, states)

    def compute_added_costs(self, states: Array) -> FloatArray:
        """Return the mean cost that one more item adds to each state, under its best move."""
        costs = self._find_best_moves(states, self._sample_items(_ITEMS_PER_STATE))[0]
        return np.asarray(costs.mean(axis=1))

    def _find_best_moves(self, states: Array, items: IntArray) -> tuple[FloatArray, IntArray]:
        costs = np.full(items.shape, np.inf)
        slots = np.zeros(items.shape, np.int64)
        scratch = np.empty(self.values.pairs.shape[1])
        _find_best_moves_kernel(self.values, self.stage, states, items, scratch, costs, slots)
        return costs, slots

    def _sample_random_states(self, horizon: float) -> Array:
        """Draw random open bins. The shorter the horizon, the fewer are open."""
        levels = self._warped_levels.searchsorted(self._draw_uniforms(self._n_bins))
        open_fraction = self._draw_uniforms(1) * min((horizon + 4) / self._n_bins, 1)
        return (levels * (self._draw_uniforms(self._n_bins) < open_fraction)).astype(np.uint32)

    def _sample_items(self, per_state: int) -> IntArray:
        """Draw `per_state` items for each state, by stratified sampling."""
        quantiles = (np.arange(per_state) + self._draw_uniforms(1)) / per_state
        boundaries = self.probabilities[self._ascending].cumsum()[:-1]
        return self._ascending[boundaries.searchsorted(quantiles)]

    def _draw_uniforms(self, per_state: int) -> FloatArray:
        shape = (self._n_states, per_state)
        numbers = prng.draw_uniforms(0, self._n_drawn, math.prod(shape))
        self._n_drawn += len(numbers)
        return numbers.reshape(shape)


_MIN_STEPS = 120
_MAX_STEPS = 600
_MIN_HORIZON_VOLUME = 5  # in bins. With a shorter horizon, the last stage would be an endgame.
_ITEMS_PER_STEP = 0.2  # for each bin: the more bins there are, the less often each one changes
_STAGE_GROWTH = 0.25
_RIDGE = 0.002
_ADMM_ITERATIONS = 5
_AVERAGING_FRACTION = 0.3  # a stage has the mean of the last steps, as one alone is noisy
# On matrices this small, more threads gain nothing, and stall where the processors are busy.
_get_threadpool_controller = functools.cache(threadpoolctl.ThreadpoolController)


def _compute_horizons(n_bins: int, mean_size: float) -> list[float]:
    """Return the items left before the first step, and after each."""
    horizons = [0.0]
    for step in range(_MAX_STEPS):
        last = horizons[-1]
        if step >= _MIN_STEPS and last * mean_size >= _MIN_HORIZON_VOLUME:
            break
        horizons.append(last + max(min(_ITEMS_PER_STEP * n_bins, _STAGE_GROWTH * last), 1))
    return horizons


def _select_stage_steps(horizons: list[float]) -> list[int]:
    """Return the steps after which the tables are kept as a stage."""
    steps = [0]
    for step, horizon in enumerate(horizons[1:], 1):
        if horizon >= (1 + _STAGE_GROWTH) * horizons[steps[-1]] or step == len(horizons) - 1:
            steps.append(step)
    return steps


class ValueLearner:
    """Fills `values` stage by stage, from `n_states` states at each step."""

    def __init__(
        self, table: LevelTable, probabilities: FloatArray, n_bins: int, n_states: int
    ) -> None:
        mean_size = float(probabilities @ table.size_fractions)
        self._horizons = _compute_horizons(n_bins, mean_size)
        self._stage_steps = _select_stage_steps(self._horizons)
        self.values = create_value_tables(table, n_bins, len(self._stage_steps) + 1)
        self._basis = ValueBasis(self.values, mean_size)
        self.sampler = StateSampler(
            self.values, table.ascending, probabilities, mean_size, n_states
        )
        self._stage_horizons = np.zeros(1)  # of the stages that have been filled
        self._stage_boundaries = np.zeros(0)  # halfway between those
        self.begin_pass()

    def begin_pass(self) -> None:
        """Start from the end again. Each stage keeps its tables until the pass reaches it."""
        self._step = 0
        self._weights = np.zeros(self._basis.n_weights)
        self._multipliers = np.zeros(self._basis.n_weights)
        self._averaged = np.zeros(self._basis.n_weights)
        self._write_stage(self.sampler.stage, self._weights)

    @property
    def is_done(self) -> bool:
        return self._step == self._stage_steps[-1]

    def get_stages(self, remaining: IntArray) -> IntArray:
        """Return the nearest stage, among those filled, for each number of items left."""
        return self._stage_boundaries.searchsorted(remaining)

    def advance(self, n_steps: int = _MAX_STEPS) -> None:
        """Take `n_steps` steps, or as many as the pass has left."""
        last_step = min(self._step + n_steps, self._stage_steps[-1])
        with _get_threadpool_controller().limit(limits=1, user_api="blas"):
            while self._step < last_step:
                self._step += 1
                horizon = self._horizons[self._step]
                length = horizon - self._horizons[self._step - 1]
                self._fit_step(self.sampler.sample(horizon, length), length)
                self._update_average(horizon, length)

    def _fit_step(self, sample: Array, length: float) -> None:
        """Add to the working tables what `length` more items add to the cost of these states."""
        added = self.sampler.compute_added_costs(sample)
        features = self._basis.compute_features(sample)
        features -= features.mean(axis=0)
        gram = features.T @ features / len(sample) + _RIDGE * np.eye(self._basis.n_weights)
        self._weights += length * np.linalg.solve(gram, added @ features / len(sample))
        self._make_convex(gram)
        self._write_stage(self.sampler.stage, self._weights)

    def _make_convex(self, gram: FloatArray) -> None:
        """Move to the convex weights that change the sample's values least.

        The search would exploit any concave error, and later steps would amplify it. This takes
        a few rounds of ADMM, which starts from the last step's multipliers.
        """
        median_variance = np.median(gram.diagonal()[self._basis.n_singles :])
        penalty = median_variance * self._basis.curvature_factors
        inverse = np.linalg.inv(gram + np.diag(penalty))
        fitted = gram @ self._weights
        convex = self._basis.project_to_convex(self._weights)
        for _ in range(_ADMM_ITERATIONS):
            self._weights = inverse @ (fitted + penalty * (convex - self._multipliers))
            convex = self._basis.project_to_convex(self._weights + self._multipliers)
            self._multipliers += self._weights - convex

    def _update_average(self, horizon: float, length: float) -> None:
        step_size = min(length / (_AVERAGING_FRACTION * horizon), 1)
        self._averaged += step_size * (self._weights - self._averaged)
        if self._step in self._stage_steps:
            stage = self._stage_steps.index(self._step)
            self._write_stage(stage, self._averaged)
            if stage == len(self._stage_horizons):
                self._stage_horizons = np.append(self._stage_horizons, horizon)
                self._stage_boundaries = (self._stage_horizons[:-1] + self._stage_horizons[1:]) / 2

    def _write_stage(self, stage: int, weights: FloatArray) -> None:
        singles, pairs, free_slots = self._basis.compute_tables(weights)
        self.values.singles[stage] = self.values.singles[0] + singles
        self.values.pairs[stage] = pairs
        self.values.free_slots[stage] = free_slots


# The probabilities are updated when the item count doubles, and each update adds at most 4 events.
_MAX_EVENTS = 256


class ReplayableLearner(ValueLearner):
    """A learner that is stored as its calls, since the tables take megabytes and are deterministic.

    Each of `events` is ("probabilities", base64), ("pass",) or ("steps", n).
    """

    def __init__(
        self, table: LevelTable, probabilities: FloatArray, n_bins: int, n_states: int
    ) -> None:
        self.events: list[tuple[Any, ...]] = []
        super().__init__(table, probabilities, n_bins, n_states)
        self.events = [("probabilities", encode_floats(probabilities))]

    def set_probabilities(self, probabilities: FloatArray) -> None:
        self.sampler.probabilities = probabilities
        self.events.append(("probabilities", encode_floats(probabilities)))

    def begin_pass(self) -> None:
        super().begin_pass()
        self.events.append(("pass",))

    def run_steps(self, step_count: int) -> None:
        self.advance(step_count)
        if self.events[-1][0] == "steps":
            step_count += self.events.pop()[1]
        self.events.append(("steps", step_count))

    @classmethod
    def replay_events(cls, events: Any, table: LevelTable, n_bins: int, n_states: int) -> Self:
        decode_integer(len(events), "the length of learning", 1, _MAX_EVENTS)
        match events[0]:
            case ["probabilities", text]:
                probabilities = decode_probabilities(text, "learning", table.n_sizes)
                learner = cls(table, probabilities, n_bins, n_states)
            case event:
                raise InputError(
                    f"learning must start with probabilities, not {format_value(event)}"
                )
        for event in events[1:]:
            match event:
                case ["probabilities", text]:
                    probabilities = decode_probabilities(text, "learning", table.n_sizes)
                    learner.set_probabilities(probabilities)
                case ["pass"]:
                    learner.begin_pass()
                case ["steps", step_count]:
                    learner.run_steps(decode_integer(step_count, "steps"))
                case _:
                    raise InputError(f"learning has the unknown event {format_value(event)}")
        return learner
