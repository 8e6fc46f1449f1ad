"""The return of the shaped reward depends only on the number of covered bins."""

import functools
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from strategies import instances, rules
from support.envs import make_env

make_shaped_env = functools.partial(make_env, reward="shaped")


def collect_rewards(env, actions, seed=0):
    env.reset(seed=seed)
    rewards = []
    for action in actions:
        _, reward, terminated, _, info = env.step(action % env.action_space.n)
        rewards.append(reward)
        if terminated:
            return rewards, info
    raise AssertionError("too few actions")


def assert_return_is_affine_in_covered_bins(outcomes):
    """Assert that the `(return, covered)` pairs lie on one increasing line."""
    totals, covered = np.array(outcomes).T
    if np.ptp(covered) == 0:
        assert np.ptp(totals) < 1e-9
        return
    factor, constant = np.polyfit(covered, totals, 1)
    assert factor > 0
    assert totals == pytest.approx(factor * covered + constant, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [{}, {"max_open_bins": 2}, {"horizon_known": False}])
def test_return_depends_only_on_covered_bins_for_all_action_sequences(arguments):
    env = make_shaped_env(sizes=[2, 3], threshold=5, items=[3, 3, 2, 2, 3, 2], **arguments)
    episodes = [collect_rewards(env, actions) for actions in itertools.product(range(4), repeat=6)]
    outcomes = [(sum(rewards), info["covered"]) for rewards, info in episodes]
    assert len({covered for _, covered in outcomes}) >= 2
    assert_return_is_affine_in_covered_bins(outcomes)


@given(instances(), st.data(), st.sampled_from(["levels", "bins", "moves"]), st.booleans())
def test_return_depends_only_on_covered_bins_in_every_view_and_rule(
    instance, data, view, horizon_known
):
    problem, items = instance
    rule_arguments = data.draw(rules(problem, capped=True if view == "bins" else None))
    arguments = {"sizes": problem.sizes, "threshold": problem.threshold, "items": items}
    env = make_shaped_env(view=view, horizon_known=horizon_known, **arguments, **rule_arguments)
    rng = np.random.default_rng(0)
    sequences = [itertools.repeat(0), itertools.repeat(-1), *rng.integers(99, size=(6, len(items)))]
    episodes = [collect_rewards(env, actions) for actions in sequences]
    assert_return_is_affine_in_covered_bins(
        [(sum(rewards), info["covered"]) for rewards, info in episodes]
    )


@pytest.mark.parametrize("name", ["Uniform10", "RandomMix10", "Grader350", "LowerBound10"])
def test_final_info_matches_the_normalized_reward(name):
    shaped, normalized = (
        make_env(name, reward=reward, n_items=60) for reward in ("shaped", "normalized")
    )
    assert (
        collect_rewards(shaped, itertools.count())[1]
        == collect_rewards(normalized, itertools.count())[1]
    )


@pytest.mark.parametrize("max_open_bins", [None, 4])
def test_waste_is_penalized_immediately(max_open_bins):
    """Both episodes start with a bin of 9. The 1 fills it exactly, and the 8 would waste 7."""
    suffix = list(range(1, 11)) * 20

    def get_second_reward(item, action):
        env = make_shaped_env(items=[9, item, 1, 10 - item, *suffix], max_open_bins=max_open_bins)
        return collect_rewards(env, itertools.chain([0, action], itertools.repeat(0)))[0][1]

    assert get_second_reward(8, 9) < get_second_reward(8, 0) - 1
    assert get_second_reward(1, 9) > get_second_reward(8, 9) + 1


def test_prices_follow_the_items_reset_option():
    items = [9, 1, 5, 5, 3]
    env = make_shaped_env("Uniform10")
    env.reset(seed=0, options={"items": items})
    assert [env.step(9)[1] for _ in items] == collect_rewards(
        make_shaped_env(items=items), itertools.repeat(9)
    )[0]


def test_truncated_return_depends_on_the_open_bins():
    def get_return(action, **limit):
        env = make_env("BinCover", items=[1, 2] * 50, reward="shaped", **limit)
        env.reset(seed=0)
        return sum(env.step(action)[1] for _ in range(3))

    assert get_return(0, max_episode_steps=3) != get_return(
        9, max_episode_steps=3
    )  # neither covers a bin
