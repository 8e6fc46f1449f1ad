import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from strategies import weights

from gym_bincover.scenarios import build_task
from gym_bincover.sources.predictions import perturb_frequencies


@pytest.mark.parametrize("name", ["RandomMix10", "Drift10", "LowerBound10", "Tradeoff10"])
def test_distribution_is_mean_of_frequencies(name):
    task = build_task(name, n_items=60, prediction="distribution")
    streams = [task.sample_items(seed) for seed in range(2000)]
    mean = np.mean([stream.counts / stream.length for stream in streams], axis=0)
    np.testing.assert_allclose(task.sample_episode(0).prediction, mean, atol=0.015)


@given(st.integers(1, 8).flatmap(weights), st.floats(0, 2), st.integers(0, 1000))
def test_perturbed_frequencies_have_requested_l1_error(counts, error, seed):
    frequencies = np.array(counts) / sum(counts)
    prediction = perturb_frequencies(frequencies, error, np.random.default_rng(seed))
    assert prediction.min() >= 0
    assert prediction.sum() == pytest.approx(1, abs=1e-12)
    expected = min(error, 2 * (1 - frequencies.min()))
    assert np.abs(prediction - frequencies).sum() == pytest.approx(expected, abs=1e-12)
