import pytest
from scipy import stats

from gym_bincover.reporting import statistics


@pytest.mark.parametrize("degrees_of_freedom", [1, 2, 5, 30, 99, 10**4, 10**7])
def test_t_quantile_matches_scipy(degrees_of_freedom):
    for confidence in (0.95, 0.999):
        expected = stats.t.ppf((1 + confidence) / 2, degrees_of_freedom)
        assert statistics.compute_t_quantile(confidence, degrees_of_freedom) == pytest.approx(
            expected, rel=1e-6
        )


def test_binomial_tail_matches_scipy():
    assert statistics.compute_binomial_tail(7, 30, 0.1) == pytest.approx(stats.binom.sf(6, 30, 0.1))
