"""Drift detection."""

import numpy as np

from gym_bincover import BinCoverEnv
from gym_bincover.baselines.frequency_estimator import FrequencyEstimator


def test_stationary_items_trigger_no_drift():
    env = BinCoverEnv(scenario="Grader350", prediction="distribution")
    obs, rng = env.reset(seed=0)[0], np.random.default_rng(0)
    probabilities, seen = FrequencyEstimator(env.problem, obs), obs["seen"]
    for _ in range(300):
        seen = seen + rng.multinomial(64, obs["prediction"])
        assert not probabilities.update(seen)
