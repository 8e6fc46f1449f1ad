"""Training episodes exclude the evaluation seeds and the unseen problems."""

from unittest import mock

import numpy as np
import pytest
from stable_baselines3 import PPO
from support.agents import UNSEEN, compute_ratios

from gym_bincover import Problem
from gym_bincover.agents import make_vec_env
from gym_bincover.agents.level_scorer.training import episodes
from gym_bincover.scenarios import mixture
from gym_bincover.scenarios.task import EVALUATION_SEEDS, Task


def test_training_skips_the_evaluation_seeds(monkeypatch):
    first_seed = EVALUATION_SEEDS.start
    monkeypatch.setattr(episodes, "_TRAINING_SEEDS", (first_seed - 2, first_seed + 20))
    iterator = episodes.TrainingEpisodes("Narrow", {"n_items": 5}, "given").sample(
        np.random.default_rng(0)
    )
    with mock.patch.object(
        Task, "sample_episode", autospec=True, side_effect=Task.sample_episode
    ) as spy:
        for _ in range(30):
            next(iterator)
    assert {call.args[1] for call in spy.call_args_list} == {first_seed - 2, first_seed - 1}


@pytest.mark.parametrize("algorithm_seed", [None, 0, 2**32 - 1])
def test_vec_env_seeds_are_outside_the_evaluation_seeds(algorithm_seed):
    env = make_vec_env("Uniform10", 128, n_items=5, observation="flat")
    PPO("MlpPolicy", env, seed=algorithm_seed, device="cpu")
    env.reset()
    assert not [seed for seed in env.get_attr("np_random_seed") if seed in EVALUATION_SEEDS]


@pytest.mark.slow
@pytest.mark.parametrize("problem", [*UNSEEN, {"sizes": [0.3, 0.45, 2**-0.5]}])
def test_agent_generalizes_to_unseen_sizes(problem):
    assert Problem(**problem) not in mixture.get_random_problems()
    assert compute_ratios("agent", **problem) > compute_ratios("ss", **problem) - 0.001
    bounded = problem | {"max_open_bins": 4, "prediction": "distribution"}
    assert compute_ratios("agent", **bounded) > compute_ratios("index", **bounded) - 0.003
