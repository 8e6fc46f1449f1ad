"""The robust agent's kernels, against NumPy and finite differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_limits

from gym_bincover import Problem
from gym_bincover.agents.robust import features, network
from gym_bincover.agents.robust.training import problems, rollouts
from gym_bincover.agents.robust.training.optimizer import SoapOptimizer, sample_initial_weights
from gym_bincover.core import get_level_table
from gym_bincover.core.rules import NO_RULES
from gym_bincover.envs.state import create_state
from gym_bincover.utils.jit.simd import to_aligned

TABLE = get_level_table(Problem([8, 3, 14, 5, 11], 20))
TABLES = features.get_feature_tables(TABLE)
WEIGHTS = to_aligned(sample_initial_weights(np.random.default_rng(0)))
PREDICTIONS = [network.NO_PREDICTION, np.array([0.1, 0.4, 0.3, 0.2, 0])]


def run_and_store_steps(items, prediction, key=0):
    buffers = network.make_network_buffers(TABLE.n_sizes, TABLE.n_levels, 4000)
    items, state = np.array(items, np.int32), create_state(TABLE, NO_RULES)
    actions = np.empty_like(items)
    arguments = (prediction, key, state, items, actions, 1.0, 0)
    return buffers, network.place_items(WEIGHTS, TABLES, buffers, *arguments), actions


def compute_reference_probabilities(weights, buffers, step_index):
    step = buffers.stored_steps[step_index]
    state, *moves = buffers.features.rows[step["first_row"] :][: step["move_count"] + 1]
    inputs = np.array([[*state[: features.N_STATE_FEATURES], *move] for move in moves], float)
    first = np.maximum(inputs @ weights[: network.HIDDEN_ROW], 0)
    second = np.maximum(first @ weights[network.HIDDEN_ROW : -2] + weights[-2], 0)
    odds = np.exp(second @ weights[-1])
    return odds / odds.sum()


@pytest.mark.parametrize("prediction", PREDICTIONS)
def test_gradient_matches_finite_differences(prediction):
    rng = np.random.default_rng(1)
    buffers, stored_count, _ = run_and_store_steps(rng.integers(5, size=40), prediction)
    gradient, transposed = to_aligned(0 * WEIGHTS), to_aligned(WEIGHTS[network.HIDDEN_ROW : -2].T)
    for index in range(stored_count):
        arguments = (buffers, index, len(prediction) > 0, 0.7, 0.3, gradient)
        rollouts.add_step_gradient(WEIGHTS, transposed, *arguments)

    def compute_objective(weights):
        total = 0
        for index, step in enumerate(buffers.stored_steps[:stored_count]):
            p = compute_reference_probabilities(weights, buffers, index)
            total += step["weight"] * (0.7 * np.log(p[step["choice"]]) - 0.3 * p @ np.log(p))
        return total

    assert stored_count > 10
    for direction in 1e-7 * rng.normal(size=(4, *WEIGHTS.shape)):
        difference = compute_objective(WEIGHTS + direction) - compute_objective(WEIGHTS - direction)
        assert (gradient * direction).sum() == pytest.approx(difference / 2, rel=2e-3)


def test_actions_are_sampled_from_the_softmax():
    buffers = network.make_network_buffers(TABLE.n_sizes, TABLE.n_levels, 1)
    open_bins = np.isin(TABLE.totals, [3, 8, 14]).astype(np.int64)
    mask = np.isin(TABLE.totals, [0, 3, 14]).astype(np.int8)
    obs = (open_bins, mask, np.array([1, 1, 1, 0, 0]), 0, 0)
    weights = to_aligned(2 * WEIGHTS)
    levels = [
        network.select_level(weights, TABLES, buffers, network.NO_PREDICTION, key, *obs)
        for key in range(4000)
    ]
    buffers.stored_steps[0] = (0, 0, 3, 0, 1)
    totals, counts = np.unique(TABLE.totals[levels], return_counts=True)
    assert totals.tolist() == [0, 3, 14]
    expected = compute_reference_probabilities(weights, buffers, 0)
    assert counts / 4000 == pytest.approx(expected, abs=0.03)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 4), min_size=2, max_size=60), st.sampled_from(PREDICTIONS))
def test_features_are_bounded(items, prediction):
    buffers, _, _ = run_and_store_steps(items, prediction)
    assert np.abs(buffers.features.rows).max() <= 4


def test_discounted_returns_charge_overshoot_and_open_volume():
    # 14 opens a bin of volume 0.7, and 11 covers it.
    items, actions = np.int32([2, 4]), np.int32([0, TABLE.totals.tolist().index(14)])
    returns = np.empty(2)
    rollouts.write_discounted_returns(TABLES, items, actions, 0.9, returns)
    assert returns == pytest.approx([0.9, 1 - 0.7])


@threadpool_limits.wrap(1)
def test_optimizer_maximizes_an_ill_conditioned_quadratic():
    rng = np.random.default_rng(0)
    optimum = 0.2 * rng.normal(size=network.WEIGHTS_SHAPE)
    curvature = np.eye(optimum.shape[1]) + 10
    optimizer = SoapOptimizer(np.zeros_like(optimum))
    for update in range(200):
        gradient = (optimum - optimizer.weights) @ curvature
        optimizer.apply_gradient(gradient, 0.05 * (1 - update / 200))
    assert np.abs(optimizer.weights - optimum).mean() < 0.01


def test_pool_omits_the_held_out_problems(monkeypatch):
    last_problem = problems.build_pool()[-1].problem
    held_out = [(last_problem.sizes, last_problem.threshold)]
    monkeypatch.setattr(problems, "HELD_OUT_PROBLEMS", held_out)
    assert last_problem not in [spec.problem for spec in problems.build_pool()]
