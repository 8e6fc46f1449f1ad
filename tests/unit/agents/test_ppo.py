"""The trainer's advantages and loss, against the formulas of Schulman et al. written out."""

import copy

import numpy as np
import pytest
import torch

from gym_bincover.agents import Hyperparameters
from gym_bincover.agents.level_scorer.features.extended import N_STATE_FEATURES
from gym_bincover.agents.level_scorer.training.ppo import PPOLearner

ENVS, STEPS = 3, 7
OPTIONS = Hyperparameters(n_envs=ENVS, n_steps=STEPS, gae_lambda=0.8, ent_coef=0.1)


@pytest.fixture
def learner():
    """A learner with a random rollout, in which some episodes end."""
    rng = np.random.default_rng(0)
    learner = PPOLearner(OPTIONS, rng)
    moves, critic_inputs, records = learner._rollout
    moves[:], critic_inputs[:] = rng.normal(size=moves.shape), rng.normal(size=critic_inputs.shape)
    records["reward"], records["scale"] = (
        rng.normal(size=records.shape),
        rng.uniform(1, 3, records.shape),
    )
    records["discount"] = rng.choice([0, 0.9, 0.9], records.shape)
    records["group"], records["n_moves"] = (
        rng.integers(2, size=records.shape),
        rng.integers(1, 5, records.shape),
    )
    records["action_rank"] = rng.integers(records["n_moves"])
    records["log_probability"] = -np.log(records["n_moves"]) + rng.normal(0, 0.3, records.shape)
    return learner


def test_advantage_is_the_discounted_sum_of_td_errors(learner):
    _, critic_inputs, records = learner._rollout
    values = learner.networks.critic(torch.tensor(critic_inputs)).detach().numpy()[..., 0]
    values = values * records["scale"]
    expected = np.zeros(records.shape)
    for env, first in np.ndindex(ENVS, STEPS):
        weight = 1
        for step in range(first, STEPS):
            reward, discount = records["reward"][env, step], records["discount"][env, step]
            error = reward + discount * values[env, step + 1] - values[env, step]
            expected[env, first] += weight * error
            weight *= discount * OPTIONS.gae_lambda
    advantages, targets = learner._compute_advantages()
    assert targets == pytest.approx((expected + values) / records["scale"], abs=1e-4)
    for group in (0, 1):
        in_group = (expected / records["scale"])[records["group"] == group]
        normalized = in_group / np.sqrt(np.mean(in_group**2))
        assert advantages[records["group"] == group] == pytest.approx(normalized, abs=1e-4)


def test_gradient_matches_the_clipped_loss(learner):
    moves, critic_inputs, records = (
        value.reshape(-1, *value.shape[2:]) for value in learner._rollout
    )
    advantages, targets = np.random.default_rng(1).normal(size=(2, len(records))).astype(np.float32)
    networks, loss, clipped = copy.deepcopy(learner.networks), 0, 0
    for index, step in enumerate(records):
        value = networks.critic(torch.tensor(critic_inputs[index]))[0]
        loss += (value - targets[index]) ** 2 / 2  # no error here is an outlier
        if step["n_moves"] > 1:
            state = critic_inputs[index, :N_STATE_FEATURES]
            inputs = np.array(
                [np.hstack([state, move]) for move in moves[index, : step["n_moves"]]]
            )
            probabilities = networks.scorer(torch.tensor(inputs))[:, 0].softmax(0)
            ratio, advantage = (
                probabilities[step["action_rank"]] / np.exp(step["log_probability"]),
                advantages[index],
            )
            bounded = ratio.clamp(0.8, 1.2) * advantage
            clipped += bool(bounded < ratio * advantage)
            loss -= min(ratio * advantage, bounded)
            loss += OPTIONS.ent_coef * (probabilities * probabilities.log()).sum()
    (loss / len(records)).backward()
    for network in networks.children():
        torch.nn.utils.clip_grad_norm_(network.parameters(), 0.5)
    learner._apply_gradient_step(np.arange(len(records)), advantages, targets)
    assert clipped > 0
    for actual, expected in zip(learner.networks.parameters(), networks.parameters(), strict=True):
        assert actual.grad.numpy() == pytest.approx(expected.grad.numpy(), abs=1e-5)
