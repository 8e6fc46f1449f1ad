"""The trainer's two penalties, each measured as a difference in reward for the same actions."""

import itertools

import numpy as np
import pytest

from gym_bincover import Problem
from gym_bincover.agents import Agent
from gym_bincover.agents.level_scorer.inference import build_mlp
from gym_bincover.agents.level_scorer.training.rollouts import (
    RolloutBuffer,
    RolloutWorker,
    make_rollout_buffer,
    make_training_reward,
)
from gym_bincover.core.rules import NO_RULES
from gym_bincover.scenarios.mixture import TrainingEpisode

pytestmark = pytest.mark.slow  # for the compiler
PROBABILITIES = np.array([0.5, 0.5])


def collect_rewards(threshold, items, layers, **changes):
    problem, items = Problem([1, 9], threshold), np.array(items, np.int32)
    episode = TrainingEpisode(problem, NO_RULES, items, PROBABILITIES, True, PROBABILITIES)
    reward = make_training_reward(episode, 0.9, 1.0)._replace(**changes)
    worker = RolloutWorker(itertools.repeat(episode), lambda _: reward, Agent().version)
    rollout = RolloutBuffer(*(value[0] for value in make_rollout_buffer(1, len(items))))
    worker.collect(build_mlp(layers), np.random.default_rng(0).random(len(items)), rollout)
    return rollout.records["reward"].astype(float)


def test_hazard_penalty_is_credit_times_end_probability():
    without, charged = (
        collect_rewards(100, [0] * 60, Agent().layers, hazard=value, prices=np.zeros(2))
        for value in (1e-12, 1.0)
    )
    credit = without.cumsum()  # since no bin is covered, and no item has a price
    assert credit[-1] > 0.1
    assert without - charged == pytest.approx(credit / np.maximum(np.arange(1, 61), 25), abs=1e-6)


def test_only_deviation_from_an_exact_plan_is_penalized():
    def compute_penalties(layers):
        items = [0] * 100 + [1] * 100
        free, bound = (
            collect_rewards(10, items, layers, is_plan_exact=value) for value in (False, True)
        )
        return free - bound

    random_penalties = compute_penalties([0 * value for value in Agent().layers])
    assert (random_penalties.min(), random_penalties.max()) == pytest.approx((0, 0.15), abs=1e-6)
    assert compute_penalties(Agent().layers).sum() < random_penalties.sum() / 5
