"""The limits and the cost of probing a policy."""

from fractions import Fraction

import numpy as np
import pytest

from gym_bincover import worst_case
from gym_bincover.adversarial import probing
from gym_bincover.baselines import Priority
from gym_bincover.policies.actor import SparseObservationBatch


@pytest.mark.usefixtures("small_suite")
def test_too_many_states_fall_back_to_search(monkeypatch):
    def score_tight_fit(item, gaps):
        return np.where(gaps <= item, 100 - (item - gaps) - 200 * (item - gaps > 2), -gaps)

    monkeypatch.setattr(probing, "MAX_TRANSITIONS", 500)
    worst = worst_case(Priority(score_tight_fit), "Bounded10", search_steps=4, n_items=200)
    assert worst.proven is None
    assert "more than 50 states" in worst.notes[0]


@pytest.mark.parametrize("policy", ["dnf", Priority(lambda item, gaps: -gaps)])
def test_queries_build_no_dense_observations(policy, monkeypatch):
    """One per query would make the work quadratic in the number of levels."""
    calls, original = [], SparseObservationBatch.get_observation
    monkeypatch.setattr(
        SparseObservationBatch, "get_observation", lambda *args: calls.append(1) or original(*args)
    )
    worst = worst_case(policy, sizes=[7, 11], threshold=1000, max_open_bins=1)
    assert worst.proven == Fraction(100, 101)
    assert len(calls) == 2
