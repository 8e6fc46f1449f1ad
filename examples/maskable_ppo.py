"""Train the level scorer with MaskablePPO. Usage: python examples/maskable_ppo.py [STEPS]"""

import sys

import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.callbacks import MaskableEvalCallback

from gym_bincover import evaluate
from gym_bincover.agents import LevelScoringPolicy, make_vec_env

torch.set_num_threads(1)  # the network is too small to gain from more
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000
env = make_vec_env("Uniform10", n_envs=32, reward="shaped")
# The plain EvalCallback would evaluate without masks. It prints the number of covered bins.
callback = MaskableEvalCallback(
    make_vec_env("Uniform10", n_envs=8, seed=2_000_000, reward="count"),
    n_eval_episodes=8,
    eval_freq=max(steps // 128, 32),
)
model = MaskablePPO(
    LevelScoringPolicy,
    env,
    policy_kwargs={"problem": env.problem},
    n_steps=64,
    batch_size=512,
    n_epochs=2,
    learning_rate=0.003,
    seed=1_000_000,
    device="cpu",  # a GPU is slower for so small a network
).learn(steps, callback=callback)

print(evaluate({"dnf": "dnf", "gc": "gc", "trained": model}, "Uniform10", episodes=20))
