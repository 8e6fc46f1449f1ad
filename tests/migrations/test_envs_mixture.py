import hashlib
import json

import gymnasium
from helpers import SAMPLES

from gym_bincover.envs.env import get_simulator

ENV_ID = "gym_bincover/Mixture-v0"


def test_default_mixture_matches_the_released_trainer():
    """The sample was written by the trainer of the third release."""
    env, sampled = gymnasium.make(ENV_ID, reward="count"), []
    stored = json.loads((SAMPLES / "mixture-v0.json").read_text())
    for seed in [7, *[None] * (len(stored) - 1)]:
        env.reset(seed=seed)
        simulator = get_simulator(env.unwrapped)
        task, items = simulator.task, simulator.items[0, : simulator.state.progress["remaining"][0]]
        assert env.unwrapped.problem is task.problem
        digest = hashlib.sha256(json.dumps(items.tolist()).encode()).hexdigest()[:16]
        options = [str(task.rules), task.horizon_known, task.predictor is not None]
        sampled.append([len(task.problem.sizes), task.problem.threshold, *options, digest])
    assert sampled == stored
