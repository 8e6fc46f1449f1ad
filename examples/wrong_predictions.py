"""Train on right and wrong predictions. Usage: python examples/wrong_predictions.py [STEPS]

The episodes are short, and each has another distribution, so a right prediction is worth having.
Group Covering trusts its prediction. The model has to make do when it is wrong.
"""

import sys

import torch
from stable_baselines3 import PPO

from gym_bincover import evaluate
from gym_bincover.agents import make_vec_env

PREDICTIONS = ["exact", "noisy:0.5", "noisy:1"]

torch.set_num_threads(1)  # the network is too small to gain from more
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 500_000
scenarios = [{"scenario": "RandomMix10", "n_items": 50, "prediction": name} for name in PREDICTIONS]
env = make_vec_env("Mixture", n_envs=128, scenarios=scenarios)
options = {"n_steps": 32, "batch_size": 512, "n_epochs": 4, "gamma": 0.97, "gae_lambda": 0.7}
model = PPO("MlpPolicy", env, 0.002, seed=1_000_000, device="cpu", **options).learn(steps)

policies = {"dnf": "dnf", "gc": "gc:profile_size=50", "trained": model}
print(evaluate(policies, "RandomMix10", n_items=50, prediction=PREDICTIONS, episodes=250))
