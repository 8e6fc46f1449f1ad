"""A score does not depend on a user's stateful function, or on other threads."""

import itertools
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import get_covered, get_results
from stable_baselines3 import PPO

from gym_bincover import Batched, InputError, evaluate, sources
from gym_bincover.agents import make_vec_env


def select_fullest_bin(observations, masks):
    return np.full(len(masks), 9)


def make_stateful_source():
    """Call i returns 10·(i + 1) items of size 10, so the length identifies the call."""
    calls = itertools.count(1)
    return lambda rng: [10] * (10 * next(calls))


@pytest.mark.parametrize("order", ["given", "shuffled", "descending"])
def test_episode_i_is_call_i_of_a_stateful_source_for_every_policy(order):
    policies = {"batched": Batched(select_fullest_bin), "dnf": "dnf", "function": lambda obs: 0}
    report = evaluate(policies, items=make_stateful_source(), episodes=30, order=order)
    for result in get_results(report).values():
        assert get_covered(result) == list(range(10, 301, 10))
        assert result["ratio"] == 1


def test_extended_sweep_continues_with_the_next_calls(tmp_path):
    for episodes in (2, 5):
        report = evaluate(
            "dnf", items=sources.Sorted(make_stateful_source()), episodes=episodes, out=tmp_path
        )
    assert get_covered(get_results(report)["dnf"]) == [10, 20, 30, 40, 50]


def test_stateful_prediction_function_is_called_once_per_episode():
    calls, observed = itertools.count(), []

    def select_actions(observations, masks):
        observed.append(observations["prediction"].argmax(axis=1).tolist())
        return select_fullest_bin(observations, masks)

    def predict(frequencies, rng):
        return np.eye(10)[next(calls)]

    evaluate(
        [Batched(select_actions), "gc"], "Uniform10", prediction=predict, episodes=4, n_items=3
    )
    assert observed == [[0, 1, 2, 3]] * 3
    assert next(calls) == 4


def sample_from_all_rngs(obs):
    time.sleep(0)  # lets another thread run
    draws = random.random() + np.random.random() + torch.rand(1).item()  # noqa: NPY002
    return int(10 * (draws + np.random.default_rng().random())) % 10


def get_global_rng_states():
    numpy_state = np.random.get_state()[1].tolist()  # noqa: NPY002
    return random.getstate(), numpy_state, torch.get_rng_state().tolist()


def test_threads_match_serial_scores_and_restore_the_global_rngs():
    def get_report(seed):
        policies = {"mine": sample_from_all_rngs, "random": "random"}
        return evaluate(policies, episodes=2, n_items=60, seed=seed).to_dict()

    expected = list(map(get_report, range(6)))
    before = get_global_rng_states(), np.random.bit_generator.randbits
    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(get_report, range(6))) == expected
    assert (get_global_rng_states(), np.random.bit_generator.randbits) == before


def test_generators_created_by_other_threads_are_not_seeded():
    def draw_elsewhere(obs):
        thread = threading.Thread(target=lambda: drawn.append(np.random.default_rng().random()))
        thread.start()
        thread.join()
        return 0

    drawn = []
    for _ in range(2):
        evaluate(draw_elsewhere, episodes=1, n_items=1)
    assert len(set(drawn)) == 2


def reject_batches(observations, masks):
    (_,) = observations["item"]
    return np.array([9])


def test_batch_failure_falls_back_to_single_episodes_with_a_warning():
    with pytest.warns(UserWarning, match="'mine'.*too many values to unpack"):
        actual = get_results(
            evaluate(
                {"mine": Batched(reject_batches), "dnf": "dnf"}, "Uniform10", episodes=3, n_items=40
            )
        )
    assert get_covered(actual["mine"]) == get_covered(actual["dnf"])
    assert any("too many values to unpack" in note for note in actual["mine"]["notes"])


def make_sampling_policy(kind):
    if kind == "model":
        model = PPO("MlpPolicy", make_vec_env("Uniform10", 1, view="moves"), seed=0)
        return Batched(lambda obs, masks: model.predict(obs, deterministic=False)[0], view="moves")
    generator = np.random.default_rng() if kind == "own generator" else np.random
    return Batched(lambda obs, masks: (10 * generator.random(len(masks))).astype(int))


@pytest.mark.parametrize("kind", ["global generator", "own generator", "model"])
def test_sweep_of_a_sampling_policy_can_be_extended_and_reopened(kind, tmp_path):
    policy = {"mine": make_sampling_policy(kind)}
    arguments = {"scenario": "Uniform10", "n_items": 40, "out": tmp_path}
    short, longer, again = (
        get_covered(get_results(evaluate(policy, episodes=episodes, **arguments))["mine"])
        for episodes in (4, 8, 8)
    )
    assert longer[:4] == short
    assert len(longer) == 8
    assert again == longer


def test_sweep_rejects_items_from_another_generator(tmp_path):
    def make_source(seed):
        generator = np.random.default_rng(seed)
        return lambda rng: generator.integers(1, 11, 50)

    evaluate("dnf", items=make_source(0), episodes=3, out=tmp_path)
    with pytest.raises(InputError, match="different sweep"):
        evaluate("dnf", items=make_source(1), episodes=3, out=tmp_path)
