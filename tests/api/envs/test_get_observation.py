"""`get_observation()` equals the observation of an environment with the dict view."""

import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from hypothesis import given, settings
from hypothesis import strategies as st

ENV_ID = "gym_bincover/Uniform10-v0"
RULES = {"n_items": 9, "max_open_bins": 3, "prediction": "exact"}


def infer_level(before, after):
    """Return the level of the bin that received the item between two dict observations."""
    decreased = np.flatnonzero(after["open_bins"] < before["open_bins"])
    return int(decreased[0]) if len(decreased) else 0


@pytest.mark.parametrize(
    ("view", "rules"),
    [
        ({}, {"lookahead": 2, "shield": 0.5}),
        ({"observation": "flat"}, {"lookahead": 2}),
        ({"observation": "shares"}, {"horizon_known": False}),
        ({"view": "moves"}, {"shield": 0.5}),
        ({"view": "bins"}, {"lookahead": 2}),
        ({"view": "bins"}, {"shield": 0.5}),
    ],
)
@settings(max_examples=10, derandomize=True, deadline=None)
@given(actions=st.lists(st.integers(0, 2), min_size=9, max_size=9), seed=st.integers(0, 99))
def test_matches_the_dict_view(view, rules, actions, seed):
    env = gymnasium.make(ENV_ID, **RULES, **rules, **view).unwrapped
    reference = gymnasium.make(ENV_ID, **RULES, **rules)
    env.reset(seed=seed)
    expected = reference.reset(seed=seed)[0]
    for action in actions:
        env.step(action)
        actual = env.get_observation()
        expected = reference.step(infer_level(expected, actual))[0]
        np.testing.assert_equal(actual, expected)
        assert actual in reference.observation_space


@pytest.mark.parametrize("first_call", [0, 4, 9, 13])
def test_first_call_in_the_bins_view_can_come_at_any_step(first_call):
    """That view skips the counts by level until they are first requested."""
    envs, untouched = (gymnasium.make_vec(ENV_ID, 3, view="bins", **RULES) for _ in range(2))
    reference = gymnasium.make_vec(ENV_ID, 3, "sync", view="bins", reward="shaped", **RULES)
    for env in (envs, untouched, reference):
        env.reset(seed=0)
    for step, actions in enumerate(np.random.default_rng(0).integers(3, size=(25, 3))):
        if step >= first_call:
            np.testing.assert_equal(envs.call("get_observation"), reference.call("get_observation"))
        np.testing.assert_equal(envs.step(actions), untouched.step(actions))
        np.testing.assert_equal(envs.action_masks(), untouched.action_masks())
        reference.step(actions)


def test_bins_view_counts_the_items_of_a_start_state():
    arguments = RULES | {"reward": "count", "prediction": None}
    reference = gymnasium.make(ENV_ID, **arguments)
    reference.reset(seed=0)
    start = [reference.step(0)[0] for _ in range(3)][-1]
    env = gymnasium.make(ENV_ID, view="bins", **arguments).unwrapped
    env.reset(seed=0, options={"start": start})
    env.step(0)
    start["seen"][start["item"]] += 1
    np.testing.assert_equal(env.get_observation()["seen"], start["seen"])


def test_vector_environment_returns_a_batch():
    envs = gymnasium.make_vec(ENV_ID, 2, view="moves")
    envs.reset(seed=0)
    np.testing.assert_equal(envs.get_observation(), gymnasium.make_vec(ENV_ID, 2).reset(seed=0)[0])


def test_mixture_returns_each_episodes_problem():
    envs = gymnasium.make_vec("gym_bincover/Mixture-v0", 8, scenarios=["Uniform10", "Narrow"])
    envs.reset(seed=0)
    expected = [len(env.unwrapped.problem.levels) for env in envs.envs]
    assert len(set(expected)) == 2
    assert list(map(len, envs.get_observation()["open_bins"])) == expected


def test_result_shares_no_memory_with_the_environment():
    env = gymnasium.make(ENV_ID).unwrapped
    env.reset(seed=0)
    env.get_observation()["open_bins"][:] = 7
    assert not env.get_observation()["open_bins"].any()


def test_unpickled_environment_reports_its_own_state():
    env = gymnasium.make(ENV_ID).unwrapped
    env.reset(seed=0)
    env.get_observation()
    restored = pickle.loads(pickle.dumps(env))
    expected = restored.step(0)[0]
    np.testing.assert_equal(restored.get_observation(), expected)


@pytest.mark.parametrize("make", [gymnasium.make, gymnasium.make_vec])
def test_call_before_reset_raises(make):
    with pytest.raises(ResetNeeded):
        make(ENV_ID).unwrapped.get_observation()
