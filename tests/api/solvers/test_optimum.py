import csv

import literal
import numpy as np
import pytest
from helpers import SHARED, needs_shared
from hypothesis import given, settings
from strategies import instances
from support.solvers import LOOSE_BOUND_CASES, assert_valid_patterns

from gym_bincover import InputError, Problem, optimum


@settings(max_examples=500)
@given(instances(max_items=24, largest=90))
def test_optimum_equals_brute_force(instance):
    problem, items = instance
    counts = problem.count(items)
    best = optimum(problem, counts)
    assert best.exact
    assert best.covered == literal.brute_optimum(problem.sizes, problem.threshold, counts)
    assert_valid_patterns(problem, counts, best)


@pytest.mark.parametrize(("threshold", "sizes", "counts", "expected"), LOOSE_BOUND_CASES)
def test_optimum_is_exact_when_relaxation_is_loose(threshold, sizes, counts, expected):
    best = optimum(Problem(sizes, threshold), counts)
    assert best.covered == best.upper_bound == expected
    assert best.exact


@pytest.mark.parametrize(
    ("sizes", "threshold", "n_items"),
    [
        (range(100, 160), 640, 102),
        (range(950, 1051), 5000, 1000),
        (range(1100, 1400), 5000, 500),
        (range(20, 101), 150, 10**9),
        (range(1, 11), 10, 10**12),
    ],
)
def test_narrow_sizes_and_huge_counts_are_exact(sizes, threshold, n_items):
    problem = Problem(sizes, threshold)
    counts = np.random.default_rng(0).multinomial(n_items, np.full(len(sizes), 1 / len(sizes)))
    best = optimum(problem, counts)
    assert best.exact
    assert_valid_patterns(problem, counts, best)


def test_optimum_of_no_items_is_zero():
    best = optimum(Problem([2, 3], 9), [0, 0])
    assert best.covered == 0
    assert best.exact
    assert best.patterns == ()


@pytest.mark.parametrize("counts", [[1], [1, -1], [1.5, 2], 3, [10**16, 1], [None, 1]])
def test_invalid_counts_are_rejected(counts):
    with pytest.raises(InputError, match="counts"):
        optimum(Problem([2, 3], 9), counts)


@needs_shared
def test_optimum_matches_published_instances(bincover):
    expected = list(csv.DictReader((SHARED / "expected.csv").read_text().splitlines()))
    report = bincover(
        "evaluate", *(SHARED / row["file"] for row in expected), "--format", "json"
    ).json
    assert len(report["results"]) == 4 * len(expected) > 0
    for index, row in enumerate(expected):
        results = report["results"][4 * index : 4 * index + 4]
        assert [result["policy"] for result in results] == ["dnf", "gc", "hybrid", "popc"]
        (episode,) = results[0]["episodes"]
        assert episode["opt"] == int(row["opt"])
        assert episode["covered"] == int(row["dnf"])
        assert episode["opt_exact"]
