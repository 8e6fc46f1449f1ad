"""Train MaskablePPO inside a guarantee. Usage: python examples/expert_shield.py [STEPS]

From its first step on, the learner is never more than five bins behind the index rule.
"""

import sys

import gymnasium
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.env_util import make_vec_env

from gym_bincover import ExpertShield, evaluate
from gym_bincover.baselines import Shield


def make_shielded_env():
    env = gymnasium.make(
        "gym_bincover/Bounded10-v0", view="moves", reward="shaped", prediction="distribution"
    )
    return ExpertShield(env, "index")


torch.set_num_threads(1)  # the network is too small to gain from more
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 300_000
options = {"n_steps": 128, "batch_size": 512, "n_epochs": 4, "gamma": 0.95, "gae_lambda": 0.7}
envs = make_vec_env(make_shielded_env, n_envs=16)
model = MaskablePPO("MlpPolicy", envs, 0.002, seed=1_000_000, device="cpu", **options).learn(steps)

policies = {"dnf": "dnf", "index": "index", "trained": Shield(model, expert="index")}
print(evaluate(policies, "Bounded10", prediction="distribution", episodes=5))
