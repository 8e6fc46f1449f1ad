import numpy as np
import pytest
from helpers import INDEPENDENT_SCENARIOS
from scipy import stats

from gym_bincover.scenarios import build_task


@pytest.mark.parametrize("name", INDEPENDENT_SCENARIOS)
def test_draws_follow_their_distribution(name):
    task = build_task(name, n_items=500_000)
    counts, expected = task.sample_items(0).counts, task.sampler.mean_frequencies * 500_000
    assert not counts[expected == 0].any()
    assert stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue > 0.001


def test_consecutive_draws_are_independent():
    items = build_task("Uniform10", n_items=200_000).sample_items(0).to_array()
    assert stats.chisquare(np.bincount(10 * items[::2] + items[1::2])).pvalue > 0.001


def test_only_drift_changes_distribution_within_episode():
    def compute_l1_shift(name):
        items = build_task(name, n_items=40_000).sample_items(0).to_array()
        head, tail = np.bincount(items[:5000], None, 10), np.bincount(items[-5000:], None, 10)
        return np.abs(head - tail).sum() / 5000

    assert compute_l1_shift("RandomMix10") < 0.1
    assert compute_l1_shift("Drift10") > 0.3
