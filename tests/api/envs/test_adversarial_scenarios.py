"""The `Hostile` scenarios: their episodes, the shares observation and the target reward."""

import warnings

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import get_covered, get_results, with_examples
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3.common import env_checker
from strategies import problems
from support.envs import ADVERSARIAL_NAMES, make_env, record_outcomes

from gym_bincover import Batched, ExpertShield, InputError, Problem, evaluate
from gym_bincover.baselines import DualNextFit, Shield
from gym_bincover.sources import Hostile

PAIR_PREDICTION = [0.5, 0, 0, 0, 0, 0, 0, 0, 0.5, 0]


def sample_items_and_prediction(name, seed, **arguments):
    steps = record_outcomes(make_env(name, observation="dict", **arguments), seed)
    return [int(obs["item"]) for obs, _, _ in steps[:-1]], steps[0][0].get("prediction")


@pytest.mark.parametrize("name", ADVERSARIAL_NAMES)
def test_env_checkers_pass_without_warnings(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(make_env(name).unwrapped)
        env_checker.check_env(make_env(name))


@pytest.mark.parametrize("name", ["HostilePair10", "HostileMix10"])
def test_prediction_is_sometimes_exact_and_never_changes_the_items(name):
    episodes = [sample_items_and_prediction(name, seed) for seed in range(150)]
    is_exact = [
        np.allclose(np.bincount(items, minlength=10) / len(items), p) for items, p in episodes
    ]
    assert 0.3 < np.mean(is_exact) < 0.6
    assert {30 <= len(items) <= 90 for items, _ in episodes} == {True}
    assert (len({tuple(p) for _, p in episodes}) == 1) == (name == "HostilePair10")
    for prediction in (None, "exact", [0.1] * 10):
        assert sample_items_and_prediction(name, 5, prediction=prediction)[0] == episodes[5][0]


def test_random_prediction_is_independent_of_n_items():
    short, long = (sample_items_and_prediction("HostileMix10", 3, n_items=n) for n in (60, 200))
    assert short[1].tolist() == long[1].tolist()
    assert len(short[0]) < len(long[0])


@pytest.mark.parametrize("name", ADVERSARIAL_NAMES)
def test_episodes_with_a_common_prefix_are_indistinguishable(name):
    env, prefix = make_env(name), [9, 9, 1, 9, 3, 1] * 4
    options = (
        {} if name not in ("HostilePair10", "HostileMix10") else {"prediction": PAIR_PREDICTION}
    )
    suffixes = ([5], [5] + [1] * 4 + [9] * 3, [5] + [10] * 300)
    episodes = [
        record_outcomes(env, seed, {"items": prefix + suffix} | options)
        for seed, suffix in enumerate(suffixes)
    ]
    for other in episodes[1:]:
        np.testing.assert_equal(other[: len(prefix) + 1], episodes[0][: len(prefix) + 1])
    assert {(reward, str(info)) for steps in episodes for _, reward, info in steps[:-1]} == {
        (0, "{}")
    }


def test_sampled_episodes_with_a_common_prefix_are_indistinguishable():
    by_prefix, n_shared = {}, 0
    for seed in range(60):
        items, _ = sample_items_and_prediction("HostilePair10", seed)
        steps = record_outcomes(make_env("HostilePair10"), seed)
        for n, (obs, _, info) in enumerate(steps[:-1], 1):
            n_shared += n > 10 and tuple(items[:n]) in by_prefix
            assert by_prefix.setdefault(tuple(items[:n]), (obs.tolist(), info)) == (
                obs.tolist(),
                info,
            )
    assert n_shared > 50


@with_examples(60)
@given(
    problems(largest=40), st.sampled_from([None, "random"]), st.integers(1, 70), st.integers(0, 99)
)
def test_shares_observation_matches_its_documented_formula(problem, prediction, n_items, seed):
    arguments = {
        "sizes": problem.sizes,
        "threshold": problem.threshold,
        "items": Hostile(n_items, prediction),
    }
    arguments |= {"prediction": prediction and "source", "reward": "count"}
    dict_env, shares_env = (
        make_env("BinCover", observation=observation, **arguments)
        for observation in ("dict", "shares")
    )
    fields, vectors = (
        record_outcomes(env, seed, action=lambda t: t % len(problem.levels))
        for env in (dict_env, shares_env)
    )
    assert n_items / 2 <= len(fields) - 1 <= 1.5 * n_items
    for n, ((obs, _, _), (vector, _, _)) in enumerate(zip(fields[:-1], vectors, strict=False), 1):
        item = np.eye(len(problem.sizes))[obs["item"]]
        expected = [
            item,
            obs["action_mask"],
            4 * obs["open_bins"] / n,
            2 * (obs["seen"] + item) / n,
        ]
        expected += [2 * obs.get("prediction", np.zeros(0)), [min(n, 9) ** -0.5]]
        assert vector == pytest.approx(np.concatenate(expected), abs=1e-6)
    assert all(shares_env.observation_space.contains(vector) for vector, _, _ in vectors)


@pytest.mark.parametrize(
    ("name", "arguments", "items", "target"),
    [
        ("Hostile10", {}, [1, 9] * 10, 25 / 36),
        ("HostilePair10", {}, [1, 9] * 10, 0.78),
        ("HostilePair10", {}, [1, 9] * 10 + [1], 0.5),
        ("HostilePair10", {"robustness": 0.25}, [9, 1] * 10, 0.89),
        ("HostilePair10", {"robustness": 0.25}, [9] * 20, 0.25),
    ],
)
def test_target_reward_penalizes_a_ratio_below_the_target(name, arguments, items, target):
    env = make_env(name, **arguments)
    for action, ratio in ((0, 0), (9, 1)):
        _, reward, info = record_outcomes(
            env, 0, {"items": items}, lambda _, action=action: action
        )[-1]
        assert info["ratio"] == ratio
        assert reward == pytest.approx(-((8 * min(ratio - target - 0.05, 0)) ** 2))


@pytest.mark.parametrize("expert", [None, "quota", "index"])
def test_shares_observation_works_in_evaluate_under_both_shields(expert):
    def select_actions(observations, masks):
        return (observations[:, 30:40].argmax(axis=1) + masks.sum(axis=1)) % 10

    if expert:
        env = ExpertShield(make_env("HostilePair10"), expert, slack=1)
    else:
        env = make_env("HostilePair10", shield=0.5)
    expected = []
    for seed in range(6):
        (obs, _), terminated = env.reset(seed=seed), False
        while not terminated:
            masks = env.get_wrapper_attr("action_masks")()
            obs, _, terminated, _, info = env.step(select_actions(obs[None], masks[None])[0])
        expected.append(info["covered"])
    policy = Shield(
        Batched(select_actions, observation="shares"), expert=expert, slack=int(bool(expert))
    )
    report = evaluate({"p": policy}, "HostilePair10", episodes=6, seed=0)
    assert get_covered(get_results(report)["p"]) == expected


def test_evaluate_uses_the_scenarios_own_prediction():
    report = evaluate("dnf", list(ADVERSARIAL_NAMES), episodes=2).to_dict()["results"]
    assert [result["prediction"] for result in report] == [
        "none",
        "paper",
        "source",
        "none",
        "none",
    ]


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("HostilePair10", {"robustness": 0.7}, "above 25/36"),
        ("HostilePair10", {"robustness": 2}, "robustness"),
        ("Uniform10", {"robustness": 0.5}, "reward='target'"),
        ("Hostile10", {"lookahead": 2}, "does not show the upcoming"),
        ("Uniform10", {"prediction": "source"}, "come with a prediction"),
        ("Uniform10", {"items": Hostile(prediction=[0.001, 0.999] + [0] * 8)}, "never be right"),
    ],
)
def test_invalid_arguments_are_rejected(name, arguments, message):
    with pytest.raises(InputError, match=message):
        make_env(name, **arguments)


def test_baseline_rejects_the_shares_observation_with_a_hint():
    obs, _ = make_env("Hostile10").reset(seed=0)
    with pytest.raises(InputError, match=r"shares observation.*observation='dict'"):
        DualNextFit().reset(Problem(range(1, 11), 10), obs)
