"""With an unknown horizon, the default reward reveals nothing about the items to come."""

import gymnasium
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

item_lists = st.lists(st.integers(1, 10), min_size=1, max_size=25)


def collect_rewards(env, **reset_arguments):
    env.reset(**reset_arguments)
    rewards, terminated = [], False
    while not terminated:
        _, reward, terminated, _, info = env.step(9)
        rewards.append(reward)
    return rewards, info


def make_env(**arguments):
    return gymnasium.make("gym_bincover/Uniform10-v0", horizon_known=False, **arguments)


@given(item_lists, item_lists, item_lists)
def test_rewards_on_a_prefix_do_not_depend_on_the_suffix(prefix, suffix, other_suffix):
    rewards, _ = collect_rewards(make_env(items=prefix + suffix))
    other_rewards, _ = collect_rewards(make_env(items=prefix + other_suffix))
    assert rewards[: len(prefix)] == other_rewards[: len(prefix)]


@given(item_lists)
def test_return_is_the_ratio(items):
    rewards, info = collect_rewards(make_env(), options={"items": items})
    assert sum(rewards) == pytest.approx(info["ratio"])


def test_both_tradeoff_instances_pay_the_documented_constant():
    env = gymnasium.make("gym_bincover/Tradeoff10-v0")
    episodes = [collect_rewards(env, seed=seed) for seed in range(6)]
    assert len({info["opt"] for _, info in episodes}) == 2
    payments = {reward for rewards, _ in episodes for reward in rewards[:-1]}
    assert sorted(payments) == pytest.approx([0, 10 / (1000 * 5.5)])


def test_vector_environment_pays_as_the_single_one():
    envs = gymnasium.make_vec("gym_bincover/Uniform10-v0", 3, horizon_known=False, n_items=20)
    envs.reset(seed=0)
    rewards = np.array([envs.step(np.full(3, 9))[1] for _ in range(20)])
    expected = [collect_rewards(make_env(n_items=20), seed=seed)[0] for seed in range(3)]
    assert rewards.T.tolist() == expected
