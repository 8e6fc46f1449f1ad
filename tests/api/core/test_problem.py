import re
from fractions import Fraction

import literal
import numpy as np
import pytest
from hypothesis import given
from strategies import problems

from gym_bincover import InputError, LimitError, Problem, optimum


@pytest.mark.parametrize(
    ("sizes", "threshold", "tau", "tau_max"),
    [
        ([1, 9], 10, 22, 10),
        ([1, 2], 2, 4, 2),
        ([1, 2], 3, 8, 3),
        ([2, 3], 9, 30, 5),
        (range(1, 11), 10, 5120, 10),
        (range(18, 28), 100, 126_180, 6),
        (range(20, 101), 150, 487_291_302, 8),
        (range(1, 101), 100, 100 * 2**99, 100),  # compositions of every number below 100
    ],
)
def test_tau_matches_known_values(sizes, threshold, tau, tau_max):
    problem = Problem(sizes, threshold)
    assert problem.tau == tau
    assert problem.tau_max == tau_max
    assert type(problem.tau) is int
    assert type(problem.tau_max) is int


@given(problems(7, 3))
def test_tau_and_levels_match_enumeration(problem):
    bin_types = literal.bin_types(problem.sizes, problem.threshold)
    assert problem.tau == len(bin_types)
    assert problem.tau_max == max(map(len, bin_types))
    assert list(problem.levels) == sorted({sum(bin_type[:-1]) for bin_type in bin_types})


@pytest.mark.parametrize(
    ("size", "count", "expected"), [(0.1, 10, 1), (1 / 3, 3, 1), (0.333, 3, 0), (1 / 7, 7, 1)]
)
def test_float_sizes_are_parsed_as_typed(size, count, expected):
    problem = Problem([size])
    assert optimum(problem, problem.count([size] * count)).covered == expected


def test_sizes_keep_their_order_and_scale():
    problem = Problem(["2/3", 0.5, 2.0], threshold=2)
    assert problem.sizes == (Fraction(2, 3), Fraction(1, 2), 2)
    assert type(problem.sizes[2]) is int
    assert type(problem.levels[0]) is int
    assert problem.count(np.array([2, 0.5, 0.5])).tolist() == [0, 2, 1]


def test_computed_floats_are_accepted_as_sizes():
    assert Problem(np.linspace(0.1, 1, 10)).sizes == tuple(Fraction(i, 10) for i in range(1, 11))
    assert len(Problem([2**-0.5, 0.3]).levels) == 5


def test_numbers_beyond_64_bits_stay_exact():
    third = Fraction(1, 3)
    problem = Problem([third - Fraction(1, 10**40), third + Fraction(1, 10**40)])
    assert [optimum(problem, counts).covered for counts in ([2, 1], [1, 2], [5, 4])] == [0, 1, 2]


def test_resolution_rounds_conservatively_and_merges_sizes():
    problem = Problem([0.58, 0.31, 0.52], threshold=0.95, resolution=0.1)
    assert problem.sizes == (Fraction(1, 2), Fraction(3, 10))
    assert problem.threshold == 1
    assert problem.count([0.58, 0.52, 0.31]).tolist() == [2, 1]
    assert optimum(problem, [1, 0, 1]).covered == 1


def test_resolution_above_smallest_size_is_rejected():
    with pytest.raises(InputError, match=r"rounds the size 0\.05 to 0"):
        Problem([0.05, 0.5], resolution=0.1)


@pytest.mark.parametrize(
    "sizes",
    [
        *([], [0, 0.5], [-1], [float("nan")], [float("inf")], [0.5, "1/2"], ["x"], "12", 0.5),
        *([None], [True], ["1/0"], [[0.5]], np.ones((2, 2))),
    ],
)
def test_invalid_sizes_are_rejected(sizes):
    with pytest.raises(InputError, match="sizes"):
        Problem(sizes)


def test_sizes_that_all_reach_the_threshold_are_rejected():
    with pytest.raises(InputError, match="threshold forgotten"):
        Problem([20, 30])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "threshold"),
    [
        ([100.001, 130.007, 170.0003, 90.00001, 7.000007, 3.1234567, 2.7654321], 500),
        (range(10**6, 10**9), 10**9),
        (np.arange(200_000) / 1000 + 50, 500),
        (range(1000, 9000), 10_000),
    ],
)
def test_limit_error_suggests_valid_resolutions(sizes, threshold):
    with pytest.raises(LimitError, match="100,000 levels") as error:
        Problem(sizes, threshold)
    finest, fast = re.search(r"resolution=(\S+).* (\S+) is faster", str(error.value)).groups()
    sample = sizes[:: max(len(sizes) // 5000, 1)]
    assert len(Problem(sample, threshold, fast).levels) <= 2000
    assert len(Problem(sample, threshold, finest).levels) > 2000


@pytest.mark.parametrize(
    ("sizes", "threshold", "message"),
    [([1], 10**9, "leave out the smallest"), (["1e999999999"], 1, "1e300")],
)
def test_limit_error_when_no_resolution_helps(sizes, threshold, message):
    with pytest.raises(LimitError, match=message):
        Problem(sizes, threshold)
