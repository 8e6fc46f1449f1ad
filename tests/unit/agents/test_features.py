"""The agent's components against their definitions, and its training against its inference."""

import functools
import itertools

import gymnasium
import numpy as np
import pytest
import torch
from helpers import run_episode
from hypothesis import given
from hypothesis import strategies as st
from strategies import problems, weights

from gym_bincover.agents import Agent
from gym_bincover.agents.level_scorer import storage
from gym_bincover.agents.level_scorer.features import waste as tables
from gym_bincover.agents.level_scorer.features.extended import N_MOVE_FEATURES, N_STATE_FEATURES
from gym_bincover.agents.level_scorer.inference import build_mlp, score_moves
from gym_bincover.agents.level_scorer.training import rollouts
from gym_bincover.agents.level_scorer.training.ppo import ActorCritic
from gym_bincover.agents.level_scorer.training.rollouts import make_training_reward
from gym_bincover.core import get_level_table
from gym_bincover.scenarios import build_task
from gym_bincover.scenarios.mixture import TrainingEpisode
from gym_bincover.solvers.online.expected_waste import TEMPERATURES


@pytest.mark.parametrize("hidden", [(5,), (96, 32), (9, 20, 3)])
def test_compiled_network_matches_pytorch(hidden):
    network, inputs = ActorCritic(hidden).scorer, torch.randn(7, N_STATE_FEATURES + N_MOVE_FEATURES)
    inputs[:, :N_STATE_FEATURES] = inputs[0, :N_STATE_FEATURES].clone()
    for parameter in network.parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    named = {f"scorer.{name}": value.numpy() for name, value in network.state_dict().items()}
    state, moves = (
        inputs[0, :N_STATE_FEATURES].numpy().copy(),
        inputs[:, N_STATE_FEATURES:].numpy().copy(),
    )
    score_moves(
        build_mlp(storage.get_scorer_layers(named)), state, moves, actual := np.zeros(7, np.float32)
    )
    assert actual == pytest.approx(network(inputs)[:, 0].detach().numpy(), abs=1e-3)


@given(problems(), st.data())
def test_expected_waste_matches_its_definition(problem, data):
    counts, threshold = np.array(data.draw(weights(len(problem.sizes)))), problem.threshold
    probabilities, sizes = counts / counts.sum(), np.minimum(problem.sizes, threshold)
    waste = tables.make_waste_model(
        get_level_table(problem), get_level_table(problem).next_level.T.copy()
    )
    tables.update_tables(waste, probabilities)

    @functools.cache
    def fit(total, tau):
        if total >= threshold:
            return np.exp(-(total - threshold) / tau)
        return sum(
            probability * fit(total + size, tau)
            for probability, size in zip(probabilities, sizes, strict=True)
        )

    taus = np.array(TEMPERATURES[1:]) * (probabilities @ sizes)
    expected = [
        [-tau * np.log(fit(level, tau)) / threshold for tau in taus] for level in problem.levels
    ]
    assert waste.expected[:, 1:] == pytest.approx(np.array(expected), abs=1e-6)


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"max_open_bins": 3, "shield": 0.5},
        {"prediction": "exact"},
        {"prediction": "exact", "horizon_known": False},
    ],
)
def test_rollout_features_and_rewards_match_inference(arguments):
    """With all uniforms at 0 the worker selects the best move, so it must match the agent."""
    items = np.random.default_rng(0).integers(0, 10, 150).astype(np.int32)
    items[:90].sort()
    task = build_task(items=items + 1, **arguments)
    prediction, probabilities = task.sample_episode(0).prediction, np.full(10, 0.1)
    episode = TrainingEpisode(
        task.problem, task.rules, items, prediction, task.horizon_known, probabilities
    )
    reward = make_training_reward(episode, 0.99, 0.99)._replace(is_plan_exact=False, hazard=0.0)
    rollout = rollouts.RolloutBuffer(
        *(array[0] for array in rollouts.make_rollout_buffer(1, len(items)))
    )
    network = build_mlp(storage.load_agent(storage.PRETRAINED_DIRECTORY).get_layers("best"))
    rollouts.RolloutWorker(itertools.repeat(episode), lambda _: reward, 3).collect(
        network, np.zeros(150), rollout
    )

    env = gymnasium.make("gym_bincover/Uniform10-v0", items=items + 1, **arguments)
    actions, info = run_episode(env, Agent())
    gaps = [
        2 * (1 - level / 10) * (level > 0) for level in actions
    ]  # a level is its own action here
    assert rollout.moves[:, 0, 6] == pytest.approx(gaps)
    total_reward = rollout.records["reward"].sum() + reward.prices[items].sum()
    assert total_reward == pytest.approx(info["covered"], abs=1e-3)
