"""Train stock PPO against the adversary, to use a prediction and to survive a wrong one.

Usage: python examples/learn_the_tradeoff.py [STEPS [SCENARIO [SEED]]]
"""

import sys

import torch
from stable_baselines3 import PPO

from gym_bincover import Adversary, tradeoff
from gym_bincover.agents import make_vec_env

STEPS = 16_000_000


def train(scenario, steps, seed, adversary):
    torch.distributions.Distribution.set_default_validate_args(False)  # checks that only take time
    return PPO(
        "MlpPolicy",
        make_vec_env(scenario, n_envs=256, items=adversary),
        n_steps=768,  # about one long episode
        batch_size=8192,
        n_epochs=1,
        learning_rate=lambda left: 0.002 * max(left, 0),
        gamma=1,  # the only reward comes at the end
        gae_lambda=1,
        ent_coef=0.001,
        policy_kwargs={"net_arch": {"pi": [64, 64], "vf": []}, "activation_fn": torch.nn.ReLU},
        seed=seed,
        device="cpu",  # a GPU is slower for a network this small
    ).learn(steps)


if __name__ == "__main__":
    torch.set_num_threads(1)  # the network is too small to gain from more
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else STEPS
    scenario = sys.argv[2] if len(sys.argv) > 2 else "HostilePair10"
    seed = int(sys.argv[3]) if len(sys.argv) > 3 else 1_000_000

    adversary = Adversary(scenario)
    model = train(scenario, steps, seed, adversary)

    # A good policy here mixes its actions, and tradeoff samples them.
    print(tradeoff({"PPO": model}, scenario))
    print("The adversary's worst inputs in training:")
    for worst_input in adversary.worst(3):
        print(f"  {worst_input.ratio:.3f} on {worst_input}")
