"""Prove a network's exact ratio, train it on its own worst input, and repeat.

With three bins and no memory, the best proven rule that we know has 3/5, and Dual Next Fit 10/19.
Usage: python examples/prove_and_retrain.py [ROUNDS]
"""

import sys

import torch
from stable_baselines3 import PPO

from gym_bincover import worst_case
from gym_bincover.agents import make_vec_env

LINE = {"max_open_bins": 3, "horizon_known": False}
worst_inputs = []


def items(rng):
    """Deal a worst input so far, often a recent one. Random items keep the other states in mind."""
    if not worst_inputs or rng.random() < 0.2:
        return rng.integers(1, 11, 100)
    return worst_inputs[-min(rng.geometric(0.15), rng.integers(len(worst_inputs)) + 1)][:200]


torch.set_num_threads(1)  # the network is too small to gain from more
env = make_vec_env("Uniform10", 64, items=items, view="bins", reward="count", **LINE)
options = {"n_steps": 64, "batch_size": 512, "gamma": 0.97, "gae_lambda": 0.9, "ent_coef": 0.01}
model = PPO(
    "MlpPolicy", env, learning_rate=0.001, n_epochs=4, seed=1_000_000, device="cpu", **options
)

best = None
for number in range(1, 1 + (int(sys.argv[1]) if len(sys.argv) > 1 else 60)):
    worst = worst_case(model.learn(32_768), "Uniform10", n_items=100, search_steps=0, **LINE)
    worst_inputs.append(worst.items)
    print(f"round {number}: proven ratio {float(worst.proven):.4f}", flush=True)
    if best is None or worst.proven > best.proven:
        best = worst
        model.save("proven_model.zip")
print(f"\nThe best round's model is in proven_model.zip.\n{best}")
