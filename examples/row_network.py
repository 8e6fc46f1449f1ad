"""Train a small PyTorch network that scores each move, and test it on problems that it never saw.

Usage: python examples/row_network.py [STEPS] [RUNS]

Every row of the moves view has the same columns, so one network scores them all. It is trained by
PPO on the mixture that the shipped agent learnt from, in about a minute for each run.
"""

import sys

import gymnasium
import torch
from torch import nn
from torch.distributions import Categorical

from gym_bincover import Batched, evaluate

N_ENVS, ROLLOUT, N_MOVES = 128, 32, 8
GAMMA, LAMBDA, LEARNING_RATE, ENTROPY = 0.99, 0.8, 0.006, 0.003


def perceptron(n_inputs, width):
    hidden = [nn.Linear(n_inputs, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()]
    return nn.Sequential(*hidden, nn.Linear(width, 1))


class RowScorer(nn.Module):
    def __init__(self, n_columns):
        super().__init__()
        self.score = perceptron(n_columns, 32)
        self.critic = perceptron(2 * n_columns, 64)

    def logits(self, obs):
        rows = obs.unflatten(-1, (N_MOVES, -1))
        return self.score(rows)[..., 0].masked_fill(rows[..., 0] == 0, -1e8)  # 0: a spare row

    def value(self, obs):
        rows = obs.unflatten(-1, (N_MOVES, -1))
        return self.critic(torch.cat([rows[..., 0, :], rows.mean(dim=-2)], dim=-1))[..., 0]

    @torch.no_grad()
    def choose(self, observations, masks):
        return self.logits(torch.as_tensor(observations)).argmax(dim=-1)


@torch.no_grad()
def collect(network, envs, obs):
    """Play one rollout from `obs`. Returns its steps, with their advantages, and the next `obs`."""
    played = []
    for _ in range(ROLLOUT):
        policy = Categorical(logits=network.logits(obs))
        action = policy.sample()
        next_obs, reward, ended, _, _ = envs.step(action.numpy())
        outcome = torch.as_tensor(reward).float(), torch.as_tensor(~ended)
        played.append((obs, action, policy.log_prob(action), *outcome))
        obs = torch.as_tensor(next_obs)
    seen, actions, log_probs, rewards, goes_on = map(torch.stack, zip(*played, strict=True))
    values = network.value(torch.cat([seen, obs[None]]))
    advantages = rewards + GAMMA * goes_on * values[1:] - values[:-1]
    for step in reversed(range(ROLLOUT - 1)):
        advantages[step] += GAMMA * LAMBDA * goes_on[step] * advantages[step + 1]
    steps = (seen, actions, log_probs, advantages, advantages + values[:-1])
    return [tensor.flatten(0, 1) for tensor in steps], obs


def ppo_loss(network, obs, actions, old_log_probs, advantages, returns):
    policy = Categorical(logits=network.logits(obs))
    change = (policy.log_prob(actions) - old_log_probs).exp()
    advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
    gain = torch.min(change * advantages, change.clamp(0.8, 1.2) * advantages)
    error = nn.functional.huber_loss(network.value(obs), returns)
    return error - gain.mean() - ENTROPY * policy.entropy().mean()


def train(steps, seed, scenarios=None):
    """Return a trained network."""
    torch.default_generator.manual_seed(seed)  # the CPU's alone
    envs = gymnasium.make_vec(
        "gym_bincover/Mixture-v0", N_ENVS, scenarios=scenarios, autoreset_mode="SameStep"
    )
    obs = torch.as_tensor(envs.reset(seed=seed)[0])
    network = RowScorer(obs.shape[1] // N_MOVES)
    optimizer = torch.optim.Adam(network.parameters())
    n_rollouts = max(steps // (N_ENVS * ROLLOUT), 1)
    for done in range(n_rollouts):
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - done / n_rollouts)
        rollout, obs = collect(network, envs, obs)
        for _ in range(4):
            for chosen in torch.randperm(N_ENVS * ROLLOUT).split(512):
                optimizer.zero_grad()
                ppo_loss(network, *(tensor[chosen] for tensor in rollout)).backward()
                optimizer.step()
    return network


if __name__ == "__main__":
    torch.set_num_threads(1)  # the network is too small to gain from more
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
    n_runs = int(sys.argv[2]) if len(sys.argv) > 2 else 3
    networks = [train(steps, seed=1_000_000 * (run + 1)) for run in range(n_runs)]
    runs = [Batched(network.choose, view="moves") for network in networks]
    report = evaluate({"dnf": "dnf", "trained": runs}, "Unseen", prediction=None, episodes=20)
    print(report)
    print("Each run's mean over the eight problems:", report.scores("trained").mean(axis=1))
