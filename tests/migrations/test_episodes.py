"""Released ids keep their items and rewards, and released policies their scores."""

import hashlib
import json

import gymnasium
import numpy as np
import pytest
from helpers import get_covered, get_results
from support.stored_data import is_unchanged, read_json

from gym_bincover import evaluate
from gym_bincover.scenarios import build_task, get_scenario
from gym_bincover.scenarios.presets import get_env_id

FIRST_RELEASE = read_json("results-v0.json")
SECOND_RELEASE = read_json("second-release.json")
MOVES_AND_SHAPED = read_json("moves-and-shaped-fourth-release.json")


def compute_digest(values):
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()[:16]


def run_stored_case(case):
    name, reward = case.split()
    env = gymnasium.make(get_env_id(name), reward=reward)
    (obs, _), items, rewards, done = env.reset(seed=7), [], [], False
    while not done:
        items.append(int(obs["item"]))
        obs, reward_value, done, _, info = env.step(len(items) * 7 % env.action_space.n)
        rewards.append(reward_value)
    return {"items": compute_digest(items), "rewards": compute_digest(rewards), "info": info}


def test_released_id_keeps_its_short_episodes():
    for name, items in read_json("episodes-v0.json").items():
        task = build_task(name, n_items=12)
        assert task.source.sample(task.problem, 7) == items


@pytest.mark.parametrize("case", FIRST_RELEASE["episodes"])
def test_released_id_keeps_its_items_and_rewards(case):
    name, reward = case.split()
    actual, expected = run_stored_case(case), dict(FIRST_RELEASE["episodes"][case])
    if reward == "normalized" and not get_scenario(name).horizon_known:
        # These rewards revealed the horizon. They changed, and still sum to the ratio in `info`.
        del actual["rewards"], expected["rewards"]
    assert actual == expected


@pytest.mark.parametrize("case", FIRST_RELEASE["scores"])
def test_policies_of_the_first_release_keep_their_scores(case):
    (name, prediction), scores = case.split(), FIRST_RELEASE["scores"][case]
    expected = {label: scores[label] for label in scores if is_unchanged(label, name, True)}
    report = evaluate(list(expected), name, episodes=2, n_items=200, prediction=prediction, seed=0)
    assert {label: get_covered(result) for label, result in get_results(report).items()} == expected


@pytest.mark.parametrize("case", SECOND_RELEASE["scores"])
def test_policies_of_the_second_release_keep_their_scores(case):
    (name, prediction), stored = case.split(), SECOND_RELEASE["scores"][case]
    expected = {
        label: scores
        for label, scores in stored["covered"].items()
        if is_unchanged(label, name, False)
    }
    arguments = {"prediction": prediction, "n_items": 300, "episodes": 2, **stored["arguments"]}
    actual = get_results(evaluate(list(expected), name, seed=0, **arguments))
    assert {label: get_covered(result) for label, result in actual.items()} == expected


def test_ids_with_rules_keep_their_items_and_rewards():
    stored = read_json("episodes-rules-v0.json")
    assert {case: run_stored_case(case) for case in stored} == stored


@pytest.mark.parametrize("name", MOVES_AND_SHAPED)
def test_moves_view_and_shaped_reward_keep_their_values(name):
    stored = MOVES_AND_SHAPED[name]
    arguments = {"view": "moves", "n_moves": 3, "reward": "shaped", "n_items": 24}
    env = gymnasium.make(get_env_id(name), **arguments, **stored["arguments"])
    env.reset(seed=7)
    observations, rewards, *_ = zip(*(env.step(i % 2) for i in range(24)), strict=True)
    assert rewards == pytest.approx(stored["rewards"], abs=1e-6)
    assert np.array(observations[4::8]) == pytest.approx(np.array(stored["observations"]), abs=2e-5)
