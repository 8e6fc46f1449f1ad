from fractions import Fraction

import pytest

from gym_bincover.core.guarantee import Guarantee
from gym_bincover.reporting.episode_result import EpisodeResult
from gym_bincover.reporting.verdicts import check_guarantee


@pytest.mark.parametrize(
    ("covered", "expected"),
    [(7, "violated"), (8, "not applicable"), (9, "not applicable"), (10, "holds")],
)
def test_violation_requires_a_score_below_the_bound_for_the_lowest_opt(covered, expected):
    episode = EpisodeResult(seed=0, n_items=50, covered=covered, opt=20, opt_lower_bound=16)
    guarantee = Guarantee("half", "derived", Fraction(1, 2))
    assert check_guarantee(guarantee, [episode]).status == expected
