"""The suites' inputs: pinned on the built-in scenarios, long enough, and disjoint."""

import numpy as np
import pytest
from helpers import with_examples
from hypothesis import given
from hypothesis import strategies as st
from strategies import problems

from gym_bincover import LimitError, Problem, optimum, worst_case
from gym_bincover.adversarial import suites
from gym_bincover.adversarial.input_generator import ExtendedInputGenerator, compute_opt_lower_bound
from gym_bincover.adversarial.search import SearchBudget
from gym_bincover.solvers.offline.solver import compute_optimum_bounds
from gym_bincover.sources.adversarial_input import (
    AdversarialInput,
    count_items_by_size,
    expand_phases,
    runs_to_phases,
)
from gym_bincover.sources.hostile import RandomSource
from gym_bincover.utils import limits

TEN_SIZES = Problem(range(1, 11), 10)
LARGE_THRESHOLD = Problem([1, 700], 1000)
PAIR = np.array([0.5, 0, 0, 0, 0, 0, 0, 0, 0.5, 0])
RARE_SMALLEST = np.array([0.001] + [0.111] * 9)
UNCOMMON_SMALLEST = np.array([0.04, 0, 0, 0, 0, 0, 0, 0, 0.96, 0])
SHORT_INPUT_TASKS = {
    "rare smallest size": (TEN_SIZES, RARE_SMALLEST),
    "rare largest size": (TEN_SIZES, RARE_SMALLEST[::-1]),
    "uncommon smallest size": (TEN_SIZES, UNCOMMON_SMALLEST),
    "large threshold": (LARGE_THRESHOLD, None),
    "large threshold, any prediction": (LARGE_THRESHOLD, "any"),
    "large threshold, rare size": (LARGE_THRESHOLD, np.array([0.9999, 0.0001])),
    "one size": (Problem([1], 100), None),
}


def build_default_suite(problem, prediction, name=2):
    return suites.build_suite(problem, prediction, 600, name, 50)


def compute_minimum_opt(inputs):
    problem = inputs[0].problem
    counts = np.array([count_items_by_size(entry.phases, len(problem.sizes)) for entry in inputs])
    return compute_optimum_bounds(problem, counts)[0].min()


def get_sequences(inputs):
    return {hash(expand_phases(entry.phases).tobytes()) for entry in inputs}


@pytest.mark.parametrize(
    ("threshold", "released_hash"), [(20, "65a5080b763087f3"), (50, "8cb13b3acb610e3a")]
)
def test_larger_scenarios_keep_their_released_inputs(threshold, released_hash):
    problem = Problem(range(1, threshold + 1), threshold)
    assert suites.hash_suite(build_default_suite(problem, None)) == released_hash


def test_explicit_n_items_keeps_the_released_inputs():
    assert (
        suites.hash_suite(suites.build_suite(TEN_SIZES, RARE_SMALLEST, 600)) == "8abf690aca4d1fe9"
    )


@pytest.mark.parametrize(
    ("problem", "name", "prediction_count"),
    [(TEN_SIZES, 2, 8), (TEN_SIZES, "validation", 4), (Problem([1, 2, 30, 70], 100), 2, 8)],
)
def test_consistency_inputs_have_zero_prediction_error(problem, name, prediction_count):
    predicted = [entry for entry in build_default_suite(problem, "any", name) if entry.is_predicted]
    assert len({entry.prediction.tobytes() for entry in predicted}) == prediction_count
    for entry in predicted:
        counts = np.bincount(expand_phases(entry.phases), minlength=len(problem.sizes))
        assert counts / counts.sum() == pytest.approx(entry.prediction, abs=1e-15)


@pytest.mark.parametrize("name", [2, "validation"])
@pytest.mark.parametrize("task", SHORT_INPUT_TASKS)
def test_every_suite_input_has_50_bins(task, name):
    assert compute_minimum_opt(build_default_suite(*SHORT_INPUT_TASKS[task], name)) >= 50


@pytest.mark.parametrize("task", SHORT_INPUT_TASKS)
def test_every_search_input_has_50_bins(task):
    generator = ExtendedInputGenerator(
        *SHORT_INPUT_TASKS[task], SearchBudget.for_tradeoff(400, 600, 50).lengths
    )
    rng = RandomSource(0)
    inputs = [generator.sample(rng) for _ in range(100)]
    assert compute_minimum_opt([*inputs, *(generator.mutate(entry, rng) for entry in inputs)]) >= 50


@pytest.mark.parametrize(
    ("problem", "prediction"), [(LARGE_THRESHOLD, None), (TEN_SIZES, UNCOMMON_SMALLEST)]
)
def test_lengthened_tree_inputs_share_their_prefix(problem, prediction):
    smallest, largest = (0, 1) if prediction is None else (0, 8)
    amounts = (1, 1) if prediction is None else prediction[[smallest, largest]].tolist()
    tree = [((smallest, amounts[0]),), ((smallest, amounts[0]), (largest, amounts[1]))]
    prefix, extended = suites.build_tree_inputs(
        problem, tree, prediction, 600, prediction is not None, 50
    )
    assert compute_minimum_opt([prefix]) >= 50
    assert extended.phases[0] == prefix.phases[0]


@with_examples(60)
@given(problems(), st.data())
def test_opt_lower_bound_is_next_fit_decreasing(problem, data):
    counts = [data.draw(st.integers(1, 12)) for _ in problem.sizes]
    adversarial_input = AdversarialInput(problem, runs_to_phases(enumerate(counts)))
    expected = level = 0
    for size in sorted(adversarial_input.items, reverse=True):
        level += size
        if level >= problem.threshold:
            expected, level = expected + 1, 0
    assert compute_opt_lower_bound(adversarial_input) == expected
    assert expected <= optimum(problem, counts).covered


@pytest.mark.parametrize(
    ("problem", "prediction"),
    [(TEN_SIZES, None), (TEN_SIZES, PAIR), (TEN_SIZES, "any"), *SHORT_INPUT_TASKS.values()],
)
def test_validation_shares_no_input_with_suite_2(problem, prediction):
    validation = get_sequences(build_default_suite(problem, prediction, "validation"))
    assert not validation & get_sequences(build_default_suite(problem, prediction))


@pytest.mark.slow
@with_examples(10)
@given(problems(), st.sampled_from([None, "any"]), st.sampled_from([1, 5, 40, 300]))
def test_validation_shares_no_input_on_any_problem_or_length(problem, prediction, n_items):
    validation = get_sequences(suites.build_suite(problem, prediction, n_items, "validation"))
    assert not validation & get_sequences(suites.build_suite(problem, prediction, n_items))
    assert not validation & get_sequences(build_default_suite(problem, prediction))


def test_lengthening_beyond_the_item_limit_is_rejected(monkeypatch):
    monkeypatch.setattr(limits, "MAX_WORST_CASE_ITEMS", 40_000)
    with pytest.raises(LimitError, match=r"at least 50 bins.*limit of 40,000"):
        worst_case("ss", sizes=[1, 700], threshold=1000)


@pytest.mark.slow
@pytest.mark.parametrize("prediction", [None, PAIR])
def test_suite_2_contains_upper_bound_inputs_at_one_scale(prediction):
    """By that proof, no policy exceeds the upper bound on the suite by more than rounding."""
    inputs = {tuple(entry.items) for entry in suites.build_suite(TEN_SIZES, prediction, 600)}
    ones = (1,) * 3000
    assert {ones, *(ones + (10 - gap,) * (3000 // gap) for gap in (1, 2, 3, 4))} <= inputs
