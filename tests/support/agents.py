"""Helpers for the tests of the agents and their training."""

import json
from pathlib import Path

import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN, PPO

from gym_bincover import evaluate
from gym_bincover.agents import train

ALGORITHMS = {
    PPO: {"n_steps": 32, "batch_size": 32},
    A2C: {"use_rms_prop": False},
    DQN: {"learning_starts": 8, "buffer_size": 400, "exploration_fraction": 1},
    MaskablePPO: {"n_steps": 32, "batch_size": 32},
}


UNSEEN = [
    {"sizes": range(5, 61), "threshold": 211},
    {"sizes": [37, 71, 113, 170, 229], "threshold": 307},
]


def compute_ratios(policy, scenarios="BinCover", episodes=10, prediction=None, **arguments):
    report = evaluate(
        policy, scenarios, episodes=episodes, prediction=prediction, seed=0, **arguments
    )
    return np.array([result["ratio"] for result in report.to_dict()["results"]])


QUICK_SETTINGS = {
    "n_envs": 32,
    "n_steps": 32,
    "batch_size": 256,
    "checkpoint_every": 4000,
    "validation_episodes": 4,
}
FLAGS = [word for pair in QUICK_SETTINGS.items() for word in ("--set", "{}={}".format(*pair))]


def read_manifest(directory):
    return json.loads(Path(directory, "agent.json").read_text())


@pytest.fixture(name="run_directory", scope="module")
def run_directory_fixture(tmp_path_factory):
    directory = tmp_path_factory.mktemp("runs") / "run"
    train("Uniform10", directory, steps=16_000, seed=1, hyperparameters=QUICK_SETTINGS, n_items=200)
    return directory
