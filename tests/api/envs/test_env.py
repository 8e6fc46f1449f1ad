"""`BinCoverEnv`."""

import copy
import pickle
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env, data_equivalence
from hypothesis import given
from hypothesis import strategies as st
from strategies import instances
from support.envs import SCENARIO_NAMES, get_env_id, make_env, record_episode

from gym_bincover import InputError, LimitError, Problem, optimum


def extract_items(steps):
    return [int(step[0]["item"]) for step in steps[:-1]]


@pytest.mark.parametrize("name", SCENARIO_NAMES)
@pytest.mark.parametrize("prediction", [None, "exact"])
@pytest.mark.parametrize("observation", ["dict", "flat"])
def test_env_checkers_pass_without_warnings(name, prediction, observation):
    from stable_baselines3.common.env_checker import check_env as sb3_check_env

    env = make_env(name, prediction=prediction, observation=observation, n_items=40)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env.unwrapped, skip_render_check=name != "Uniform10")
        sb3_check_env(env.unwrapped)
        assert all(step[0] in env.observation_space for step in record_episode(env))


@given(instances(largest=150), st.randoms())
def test_dynamics_match_a_list_of_bins(instance, random):
    problem, items = instance
    env = make_env(sizes=problem.sizes, threshold=problem.threshold, items=items, reward="count")
    obs, _ = env.reset()
    bins = []
    for placed, item in enumerate(items):
        assert problem.sizes[obs["item"]] == item
        assert obs["remaining"].tolist() == [len(items) - placed]
        action = random.randrange(len(problem.levels))
        level = max((total for total in bins if total <= problem.levels[action]), default=0)
        if level:
            bins.remove(level)
        if level + item < problem.threshold:
            bins.append(level + item)
        obs, reward, terminated, truncated, _ = env.step(action)
        assert reward == (level + item >= problem.threshold)
        assert terminated == (placed + 1 == len(items))
        assert not truncated
        assert obs["open_bins"].tolist() == [bins.count(total) for total in problem.levels]
        assert obs["action_mask"].tolist() == [
            total == 0 or total in bins for total in problem.levels
        ]
        assert env.unwrapped.action_masks().tolist() == obs["action_mask"].tolist()
        assert obs["seen"].tolist() == problem.count(items[: placed + 1]).tolist()
    assert obs["item"] == len(problem.sizes)


def test_seed_determines_items_independently_of_other_arguments():
    def sample_two_episodes(select_action=lambda step: 0, **arguments):
        env = make_env(n_items=50, **arguments)
        return extract_items(record_episode(env, 3, select_action)), extract_items(
            record_episode(env, None, select_action)
        )

    first, second = sample_two_episodes()
    assert first != second
    assert sample_two_episodes(lambda step: step, prediction="noisy:0.3", reward="count") == (
        first,
        second,
    )
    assert sample_two_episodes(prediction=lambda exact, rng: rng.dirichlet(exact + 1)) == (
        first,
        second,
    )
    env = make_env(n_items=50, prediction="sampled:20")
    assert data_equivalence(record_episode(env), record_episode(env), exact=True)


def test_rewards_sum_to_the_ratio():
    normalized, terminal, count = (
        record_episode(make_env(n_items=200, reward=reward))[1:]
        for reward in ("normalized", "terminal", "count")
    )
    info = normalized[-1][4]
    opt = optimum(Problem(range(1, 11), 10), normalized[-1][0]["seen"]).covered
    n_covered = sum(step[1] for step in count)
    assert info == {"covered": n_covered, "opt": opt, "opt_exact": True, "ratio": n_covered / opt}
    assert sum(step[1] for step in normalized) == pytest.approx(info["ratio"])
    assert [step[1] for step in terminal] == [0] * 199 + [info["ratio"]]
    assert count[-1][4] == {"covered": n_covered}
    assert not any(step[4] for step in normalized[:-1])


@pytest.mark.parametrize("reward", ["normalized", "terminal"])
def test_ratio_is_one_when_opt_is_zero(reward):
    steps = record_episode(make_env(sizes=[0.333], items=[0.333] * 3, reward=reward))[1:]
    assert [step[1] for step in steps] == [0, 0, 1]
    assert steps[-1][4] == {"covered": 0, "opt": 0, "opt_exact": True, "ratio": 1}


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_copied_environment_continues_identically(clone):
    env = make_env("RandomMix10", n_items=30, prediction="noisy:0.2", render_mode="rgb_array")
    env.reset(seed=1)
    for action in range(10):
        env.step(action)
    env.render()
    other_env = clone(env)
    actual, expected = (
        [instance.step(5) for _ in range(20)] + [instance.render(), instance.reset()]
        for instance in (env, other_env)
    )
    assert data_equivalence(actual, expected, exact=True)


def test_reset_options_apply_to_one_episode():
    env = make_env(sizes=[2, 3], threshold=9, n_items=5, prediction="exact")
    obs, _ = env.reset(options={"items": [3, 2, 2] * 4})
    assert obs["remaining"][0] == 12
    assert obs["prediction"].tolist() == [2 / 3, 1 / 3]
    assert env.reset(options={"prediction": [0.5, 0.5]})[0]["prediction"].tolist() == [0.5, 0.5]
    steps = record_episode(env)
    assert steps[0][0]["prediction"].tolist() == (steps[-1][0]["seen"] / 5).tolist()
    with pytest.raises(InputError, match="prediction"):
        make_env().reset(options={"prediction": [0.1] * 10})
    with pytest.raises(InputError, match="Did you mean 'items'"):
        env.reset(options={"item": [2]})


def test_flat_observation_concatenates_the_fields_in_order():
    arguments = {"sizes": [2, 3], "threshold": 6, "items": [2, 3, 3], "prediction": [0.25, 0.75]}
    env = make_env(**arguments, observation="flat")
    env.reset()
    log1p_1, log1p_2 = np.log(2), np.log(3)
    expected = [0, 1, 0, 0, log1p_1, 0, 0, 0, 1, 1, 0, 0, 0, log1p_1, 0, log1p_2, 0.25, 0.75]
    assert env.step(0)[0].tolist() == pytest.approx(expected)
    keys = ["item", "open_bins", "action_mask", "seen", "remaining", "prediction"]
    assert list(make_env(**arguments).observation_space) == keys
    assert "remaining" not in make_env(horizon_known=False).reset()[0]
    assert make_env(n_items=5).observation_space == make_env(n_items=5000).observation_space


def test_probabilities_of_merged_sizes_are_summed():
    env = make_env(
        sizes=[0.58, 0.31, 0.52],
        resolution=0.1,
        probabilities=[0.5, 0.25, 0.25],
        prediction="distribution",
    )
    assert env.reset()[0]["prediction"].tolist() == [0.75, 0.25]


@pytest.mark.parametrize("action", [-1, 10, 1.0, "1", None, [1, 2], 2**70, 7])
def test_invalid_action_leaves_the_state_unchanged(action):
    env, other_env = make_env(strict=True, items=[1, 2]), make_env(items=[1, 2])
    env.reset()
    other_env.reset()
    env.step(0)
    other_env.step(0)
    with pytest.raises(InputError, match="action"):
        env.step(action)
    assert data_equivalence(env.step(np.array(1)), other_env.step(1), exact=True)
    with pytest.raises(ResetNeeded, match="after the episode's end"):
        env.step(0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"probabilities": [0.5, 0.5]}, "probabilities"),
        ({"probabilities": [0.2] * 10}, "probabilities must sum to 1"),
        ({"probabilities": [-0.1, 0.3] + [0.1] * 8}, "probabilities"),
        ({"probabilities": [float("nan")] * 10}, "probabilities"),
        ({"prediction": [1]}, "prediction"),
        ({"prediction": [0.2] * 10}, "prediction"),
        ({"prediction": "exakt"}, "Did you mean 'exact'"),
        ({"prediction": "noisy:3"}, "prediction"),
        ({"prediction": "sampled:0"}, "prediction"),
        ({"items": [1, 11]}, "items has 11"),
        ({"items": []}, "items"),
        ({"items": [1], "n_items": 5}, "n_items"),
        ({"items": lambda rng: [1], "prediction": "distribution"}, "not known"),
        ({"n_items": 0}, "n_items"),
        ({"n_items": 2.5}, "n_items"),
        ({"threshold": 0}, "threshold"),
        ({"reward": "normalised"}, "reward"),
        ({"observation": "vector"}, "observation"),
        ({"horizon_known": "no"}, "horizon_known"),
    ],
)
def test_invalid_arguments_raise_at_construction(arguments, message):
    with pytest.raises(InputError, match=message):
        make_env(**arguments)


def test_unknown_argument_raises_type_error_with_a_suggestion():
    with pytest.raises(TypeError, match=r"'n_item'\. Did you mean 'n_items'"):
        make_env(n_item=5)
    for build in (gymnasium.make, gymnasium.make_vec):  # TorchRL matches this text
        with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
            build(get_env_id("Uniform10"), frameskip=1)


def test_episode_length_limits_raise_limit_error():
    with pytest.raises(LimitError, match="100,000,000"):
        make_env(n_items=10**12)
    with pytest.raises(LimitError, match="100,000,000"):
        make_env(items=range(1, 10**30))
    with pytest.raises(LimitError, match="1,000,000,000"):
        gymnasium.make_vec(get_env_id("Uniform10"), 1000, n_items=10**7)


@pytest.mark.parametrize("name", ["LowerBound10", "Tradeoff10"])
def test_adversarial_episodes_are_indistinguishable_on_their_prefix(name):
    env = make_env(name, n_items=30, reward="terminal")
    episodes = [record_episode(env, seed) for seed in range(40)]
    assert len({len(steps) for steps in episodes}) > 1
    assert all(data_equivalence(steps[:30], episodes[0][:30], exact=True) for steps in episodes)
    assert "remaining" not in episodes[0][0][0]


def test_prediction_none_string_removes_the_prediction():
    assert "prediction" not in make_env("Tradeoff10", prediction="none").reset()[0]
