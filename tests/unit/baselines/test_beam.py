"""The value function of `beam`, and its learner."""

import functools
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from strategies import problems

from gym_bincover import Problem
from gym_bincover.baselines.beam.learning import ValueLearner
from gym_bincover.baselines.beam.value_function import ValueBasis, create_value_tables
from gym_bincover.core import get_level_table


@given(problems() | st.just(Problem(range(1, 40), 1500)), st.integers(1, 5), st.integers(0, 99))
def test_value_tables_match_basis_functions(problem, n_bins, seed):
    rng, values = (
        np.random.default_rng(seed),
        create_value_tables(get_level_table(problem), n_bins, 1),
    )
    basis = ValueBasis(values, 0.3)
    fitted = rng.normal(size=basis.n_weights)
    singles, pairs, free_slots = basis.compute_tables(fitted)
    # A cell of singles that straddles two cells of pairs is booked under the lower, so the levels
    # in its upper part are left out.
    firsts = np.searchsorted(values.single_cells, values.single_cells)
    states = rng.choice(np.flatnonzero(values.pair_cells[firsts] == values.pair_cells), (5, n_bins))
    for state, value in zip(states, basis.compute_features(states) @ fitted, strict=True):
        together = sum(pairs[pair] for pair in combinations(values.pair_cells[state], 2))
        single_cost = singles[values.single_cells[state]].sum()
        assert single_cost + together + free_slots[(state == 0).sum()] == pytest.approx(value)


@pytest.mark.parametrize(("sizes", "threshold"), [((2, 3, 5), 7), ((1, 4), 6), ((2, 5), 4)])
def test_learner_matches_exact_cost_with_one_bin(sizes, threshold):
    @functools.cache
    def cost(total, n_left):
        if total >= threshold:
            return total - threshold + cost(0, n_left)
        return np.mean([cost(total + size, n_left - 1) for size in sizes]) if n_left else total

    problem = Problem(sizes, threshold)
    learner = ValueLearner(get_level_table(problem), np.full(len(sizes), 1 / len(sizes)), 1, 4096)
    learner.advance(3)
    for n_left, stage in enumerate(learner.get_stages(np.arange(4))):
        exact = [(cost(level, n_left) - cost(0, n_left)) / threshold for level in problem.levels]
        learned = learner.values.singles[stage].copy()
        learned[1:] -= np.diff(learner.values.free_slots[stage])
        assert learned == pytest.approx(exact, abs=0.04)
