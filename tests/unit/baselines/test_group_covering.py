"""The profile of Group Covering, and the paper's constants."""

import math
from fractions import Fraction

import literal
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.baselines import assert_matches_reference

from gym_bincover import Problem, pac_sample_size
from gym_bincover.baselines import POPC, GroupCovering
from gym_bincover.baselines.group_covering import compute_profile
from gym_bincover.core import formulas


@pytest.mark.slow
def test_defaults_match_paper_constants():
    problem, half = Problem([1, 2], 2), Fraction(1, 2)
    items = np.random.default_rng(0).integers(1, 3, 1200).tolist()
    m = math.ceil(3 * 4 * 2 / Fraction("0.1")) + 2
    assert_matches_reference(
        problem, items, [half] * 2, GroupCovering(), literal.GroupCovering(problem, [half] * 2, m)
    )
    reference = literal.POPC(problem, 50, math.ceil(6 * 4 * 2 / Fraction("0.1")) + 2)
    assert_matches_reference(problem, items, None, POPC(sample_size=50), reference)
    assert formulas.compute_profile_size(Problem(range(1, 11), 10), Fraction(1, 10)) == 1_536_010
    assert (
        formulas.compute_popc_sample_size(problem, Fraction(1, 20), Fraction(1, 10)) == 108_699_108
    )
    assert pac_sample_size(2, 0.1, 0.05) == math.ceil(800 * math.log(40))


@given(st.integers(1, 10**5), st.integers(1, 10**9), st.data())
def test_profile_has_no_rounding_error(n, m, data):
    count = data.draw(st.integers(0, n))
    assert compute_profile(np.array([count / n]), m)[0] == count * m // n
    assert compute_profile(np.array([count / n]), n)[0] == count
