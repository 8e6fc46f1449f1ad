"""Train stock PPO as one model for nine scenarios. Usage: python examples/ppo.py [STEPS]

The moves view has the same spaces on every problem, so SB3's default network plays them all.
"""

import sys

import torch
from stable_baselines3 import PPO

from gym_bincover import evaluate
from gym_bincover.agents import make_vec_env

UNCAPPED = ["Uniform10", "Skewed10", "Narrow", "Uniform100", "Weibull", "Falkenauer"]
CAPPED = ["Bounded10", "Grader350", "Grader1000"]

torch.set_num_threads(1)  # the network is too small to gain from more
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
env = make_vec_env("Mixture", n_envs=128, scenarios=UNCAPPED + CAPPED)
model = PPO(
    "MlpPolicy",
    env,
    n_steps=32,
    batch_size=512,
    n_epochs=4,
    learning_rate=lambda left: 0.004 * max(left, 0),
    gamma=0.97,
    gae_lambda=0.7,
    seed=1_000_000,
    device="cpu",  # a GPU is slower for so small a network
).learn(steps)

policies = {"dnf": "dnf", "trained": model}
print(evaluate(policies, ["Grader350", "Uniform10", "Falkenauer"], prediction=None, episodes=20))
