"""Train DQN on the moves view, inside the shield. Usage: python examples/dqn.py [STEPS]"""

import sys

import torch
from stable_baselines3 import DQN

from gym_bincover import evaluate
from gym_bincover.agents import make_vec_env

torch.set_num_threads(1)
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 400_000
# DQN knows no masks, and needs none: every action has a meaning, and keeps the shield's floor.
env = make_vec_env("Bounded10", n_envs=16, view="moves", reward="shaped", shield=0.5)
model = DQN(
    "MlpPolicy",
    env,
    gamma=0.9,
    learning_rate=lambda left: 0.003 * max(left, 0),
    batch_size=128,
    train_freq=1,
    target_update_interval=1000,
    seed=1_000_000,
    device="cpu",  # a GPU is slower for so small a network
).learn(steps)

print(evaluate({"dnf": "dnf", "trained": model}, "Bounded10", shield=0.5, prediction=None))
