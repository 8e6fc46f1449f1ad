"""Train the models of reference.toml. A finished one in runs/reference is kept.

Usage: python benchmarks/reference_runs.py [TASK...]
"""

import hashlib
import json
import runpy
import sys
import time
import tomllib
from pathlib import Path

import gymnasium
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO

from gym_bincover import Batched
from gym_bincover.agents import make_vec_env
from gym_bincover.utils import atomic

HERE = Path(__file__).parent
CONFIG = tomllib.loads((HERE / "reference.toml").read_text())
ALGORITHMS = {"PPO": PPO, "MaskablePPO": MaskablePPO, "DQN": DQN}
ROW_NETWORK = HERE.parent / "examples" / "row_network.py"
OUTPUT_DIRECTORY = Path("runs", "reference")


def train_stock(task, recipe, seed):
    arguments = dict(task["env"])
    scenario = arguments.pop("scenario")
    options = {}
    if "n_envs" in recipe:
        env = make_vec_env(scenario, recipe["n_envs"], **arguments)
        options["learning_rate"] = lambda left, first=recipe["learning_rate"]: first * max(left, 0)
        options |= recipe["options"]
    else:
        env = gymnasium.make(f"gym_bincover/{scenario}-v0", **arguments)
    algorithm = ALGORITHMS[recipe["algorithm"]]
    return algorithm(task.get("policy", "MlpPolicy"), env, seed=seed, **options).learn(
        task["steps"]
    )


def load_or_train(task_name, recipe_name, seed):
    """Return one run as a policy. It is trained unless one with the same settings is stored."""
    task, recipe = CONFIG["tasks"][task_name], CONFIG["recipes"][recipe_name]
    is_stock = recipe["algorithm"] in ALGORITHMS
    settings = [task["steps"], task["env"], recipe, is_stock or ROW_NETWORK.read_text()]
    digest = hashlib.sha256(json.dumps(settings).encode()).hexdigest()[:8]
    path = OUTPUT_DIRECTORY / f"{task_name}-{recipe_name}-{seed}-{digest}.zip"
    example = runpy.run_path(str(ROW_NETWORK))
    if not path.exists():
        atomic.make_directory(OUTPUT_DIRECTORY)
        with atomic.open_for_writing(path) as file:
            if is_stock:
                train_stock(task, recipe, seed).save(file)
            else:
                network = example["train"](task["steps"], seed, task["env"].get("scenarios"))
                torch.save(network.state_dict(), file)
    if is_stock:
        return ALGORITHMS[recipe["algorithm"]].load(path)
    weights = torch.load(path)
    network = example["RowScorer"](weights["score.0.weight"].shape[1])
    network.load_state_dict(weights)
    return Batched(network.choose, view="moves")


def load_runs(task_name, recipe_name):
    return [load_or_train(task_name, recipe_name, seed) for seed in CONFIG["seeds"]]


if __name__ == "__main__":
    torch.set_num_threads(1)  # the networks are too small to gain from more
    for task_name in sys.argv[1:] or CONFIG["tasks"]:
        for recipe_name in CONFIG["tasks"][task_name]["recipes"]:
            start = time.perf_counter()
            load_runs(task_name, recipe_name)
            print(f"{recipe_name} on {task_name}: {time.perf_counter() - start:.0f} s", flush=True)
