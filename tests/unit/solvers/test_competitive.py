"""The covers, quotas and input trees behind `competitive_bounds`."""

from fractions import Fraction as F

import numpy as np
import pytest
from helpers import with_examples
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from strategies import problems, weights
from support.solvers import find_proof_error, mark_slow

from gym_bincover import Problem, competitive_bounds
from gym_bincover.core import formulas, get_level_table
from gym_bincover.solvers.competitive import covers, lower_bounds, upper_bounds
from gym_bincover.solvers.competitive.quotas import Quotas


@with_examples(60)
@given(problems(largest=16, max_sizes=3), st.data())
def test_proof_is_valid_and_meets_worst_case_consistency(problem, data):
    options = {"sizes": problem.sizes, "threshold": problem.threshold}
    rho = lower_bounds.find_robust_rule(get_level_table(problem)).robustness
    exponent = data.draw(st.sampled_from([1, 0.7]))  # 0.7 gives irrational frequencies
    masses = np.array(data.draw(weights(len(problem.sizes)))) ** exponent
    robustness = rho * data.draw(st.sampled_from([0, F(1, 3), F(9, 10), 1]))
    bounds = competitive_bounds(**options, prediction=masses / masses.sum(), robustness=robustness)
    assert find_proof_error(bounds.to_dict()) is None
    assert 1 - robustness * (1 - rho) / rho - F(1, 10**4) <= bounds.floor <= bounds.ceiling
    assert bounds.additive <= lower_bounds.compute_worst_case_additive(get_level_table(problem))


@pytest.mark.slow
def test_large_problem_gets_weaker_valid_bounds():
    bounds = competitive_bounds("Weibull", prediction="distribution", robustness=0.4)
    rho = lower_bounds.find_robust_rule(get_level_table(Problem(range(1, 101), 100))).robustness
    assert bounds.floor > 1 - F(2, 5) * (1 - rho) / rho
    assert str(bounds).count("may be weaker") == 2
    assert find_proof_error(bounds.to_dict()) is None


@given(problems(largest=14), st.data())
def test_fractional_optimum_equals_scipy_over_all_covers(problem, data):
    table = get_level_table(problem)
    amounts = {size: n for size, n in enumerate(data.draw(weights(table.n_sizes))) if n}
    all_covers = [
        dict(c)
        for c in covers.iterate_minimal_covers(dict(enumerate(table.weights)), table.capacity)
    ]
    matrix = [[cover.get(size, 0) for cover in all_covers] for size in range(table.n_sizes)]
    expected = -linprog(
        [-1] * len(all_covers), matrix, [amounts.get(s, 0) for s in range(table.n_sizes)]
    ).fun
    result = covers.compute_fractional_optimum(table, amounts)
    assert result.lower == result.upper == pytest.approx(expected)


def test_minimal_covers_equal_brute_force():
    sizes, counts = np.array([2, 3, 5, 11]), np.ndindex(7, 5, 4, 3)
    expected = {
        candidate
        for candidate in counts
        if any(candidate) and 0 <= sizes @ candidate - 11 < sizes[np.nonzero(candidate)].min()
    }
    actual = [
        dict(cover) for cover in covers.iterate_minimal_covers(dict(enumerate(sizes.tolist())), 11)
    ]
    assert sorted(tuple(cover.get(s, 0) for s in range(4)) for cover in actual) == sorted(expected)


def test_planned_cover_closes_gap_for_sizes_2_and_3():
    """docs/bounds.md states this."""
    table, plan = get_level_table(Problem([2, 3], 9)), ((0, 3), (1, 1))
    quotas = Quotas(table, {0: F(15, 16), 1: F(15, 16)}, {}, {plan: {0: F(1, 16), 1: F(1, 16)}})
    all_covers = covers.iterate_minimal_covers({0: 2, 1: 3}, 9)
    assert min(quotas.compute_guaranteed_bins(dict(cover)) for cover in all_covers) == F(15, 16)


@pytest.mark.parametrize("k", [*range(3, 16), mark_slow(26), mark_slow(39), mark_slow(40)])
def test_harmonic_formula_equals_lp_bound_and_improves_on_paper(k):
    table = get_level_table(Problem(range(1, k + 1), k))
    closed_form = formulas.compute_harmonic_upper_bound(k)
    assert closed_form == upper_bounds.compute_smallest_first_bound(table).ratio
    assert closed_form < formulas.compute_lower_bound_ratio(k)
