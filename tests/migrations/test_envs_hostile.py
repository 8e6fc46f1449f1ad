"""The released `Hostile` scenarios keep their items, observations and rewards."""

import hashlib
import json

import numpy as np
import pytest
from helpers import SAMPLES
from support.envs import ADVERSARIAL_NAMES, make_env, record_outcomes


def compute_digest(name):
    steps = [step for seed in range(20) for step in record_outcomes(make_env(name), seed)]
    numbers = [
        [*np.round(obs.astype(float), 4).tolist(), round(reward, 6)] for obs, reward, _ in steps
    ]
    return hashlib.sha256(json.dumps(numbers).encode()).hexdigest()[:16]


@pytest.mark.parametrize("name", ADVERSARIAL_NAMES)
def test_items_observations_and_rewards_match_the_stored_digest(name):
    assert compute_digest(name) == json.loads((SAMPLES / "hostile-v0.json").read_text())[name]
