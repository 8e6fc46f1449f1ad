import math
from fractions import Fraction

import literal
import pytest
from helpers import INDEPENDENT_SCENARIOS, get_covered, get_results, run_episode, with_examples
from hypothesis import given
from hypothesis import strategies as st
from strategies import instances, weights
from support.baselines import assert_matches_reference, make_strict_env

from gym_bincover import InputError, Policy, Problem, evaluate, splitting
from gym_bincover.baselines import (
    POPC,
    DualHarmonic,
    DualNextFit,
    GroupCovering,
    Hybrid,
    Random,
    SumOfSquares,
)


def draw_frequencies(data, problem):
    counts = data.draw(weights(len(problem.sizes)))
    return [Fraction(count, sum(counts)) for count in counts]


@given(instances())
def test_dual_next_fit_matches_reference(instance):
    problem, items = instance
    assert_matches_reference(
        problem, items, None, DualNextFit(), literal.NextFit(problem.threshold)
    )


@with_examples(400)
@given(instances(max_items=150), st.integers(1, 60), st.data())
def test_group_covering_matches_reference(instance, m, data):
    problem, items = instance
    frequencies = draw_frequencies(data, problem)
    reference = literal.GroupCovering(problem, frequencies, m)
    assert_matches_reference(problem, items, frequencies, GroupCovering(profile_size=m), reference)


@given(instances(), st.fractions(0, 1, max_denominator=5), st.integers(1, 30), st.data())
def test_hybrid_matches_reference(instance, trust, m, data):
    problem, items = instance
    frequencies = draw_frequencies(data, problem)
    parts = literal.NextFit(problem.threshold), literal.GroupCovering(problem, frequencies, m)
    assert_matches_reference(
        problem, items, frequencies, Hybrid(trust, profile_size=m), literal.Hybrid(trust, *parts)
    )


@given(instances(), st.integers(1, 25), st.integers(1, 30))
def test_popc_matches_reference(instance, phi, m):
    problem, items = instance
    policy = POPC(sample_size=phi, profile_size=m)
    assert_matches_reference(problem, items, None, policy, literal.POPC(problem, phi, m))


@given(st.lists(st.integers(1, 4)), st.integers(1, 5))
def test_splitting_matches_reference(items, ell):
    *parts, excess = splitting(items, ell)
    expected_parts, expected_excess = literal.splitting(items, ell)
    assert parts == expected_parts
    assert sorted(excess) == sorted(expected_excess)


@pytest.mark.slow
@pytest.mark.parametrize("name", INDEPENDENT_SCENARIOS)
def test_group_covering_is_near_optimal(name):
    assert get_results(evaluate("gc", name, episodes=50, seed=0))["gc"]["ratio"] >= 0.98


def test_hybrid_with_trust_0_or_1_equals_its_subpolicy():
    policies = ["random", "gc", "hybrid:trust=0,fallback=random", "hybrid:trust=1"]
    actual = list(map(get_covered, get_results(evaluate(policies, episodes=3, seed=0)).values()))
    assert actual[:2] == actual[2:]
    assert get_results(evaluate("hybrid:trust=0", prediction=None, episodes=1, seed=0))


def test_hybrid_subpolicy_observes_only_its_items():
    observed = []

    class Spy(Policy):
        def act(self, obs):
            assert obs in make_strict_env(Problem([1], 5), [1], "exact").observation_space
            observed.append((obs["seen"].sum(), obs["open_bins"].sum(), obs["remaining"][0]))
            return 0

    evaluate(Hybrid("2/3", fallback=Spy()), sizes=[1], threshold=5, items=[1] * 7)
    assert observed == [(0, 0, 3), (1, 1, 2), (2, 2, 1)] * 2  # one fixed episode is run twice


@given(instances(), st.integers(1, 6))
def test_harmonic_is_next_fit_within_classes(instance, classes):
    problem, items = instance

    class Reference:
        bins = {j: literal.NextFit(problem.threshold) for j in range(1, classes + 1)}  # noqa: RUF012

        def place(self, item):
            return self.bins[min(math.ceil(problem.threshold / item), classes)].place(item)

    assert_matches_reference(problem, items, None, DualHarmonic(classes), Reference())


def test_sum_of_squares_covers_nearly_full_bins_in_endgame():
    narrow = {"sizes": range(90, 147), "threshold": 500, "n_items": 200, "episodes": 10}
    assert evaluate(["ss", "dnf"], **narrow, seed=0).difference("ss", "dnf")[0] > -0.02


@pytest.mark.slow
def test_ratios_of_ss_and_resolve_exceed_dnf():
    without = get_results(evaluate(["dnf", "ss", "resolve"], episodes=5, prediction=None, seed=0))
    assert (
        without["dnf"]["ratio"]
        < 0.8
        < 0.95
        < without["ss"]["ratio"]
        < 0.98
        < without["resolve"]["ratio"]
    )
    assert (
        get_results(evaluate("resolve", "RandomMix10", episodes=5, seed=0))["resolve"]["ratio"]
        > 0.998
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Hybrid(trust=1.5), "trust"),
        (lambda: Hybrid(trust="-1/2"), "trust"),
        (lambda: Hybrid(fallback=3), "fallback"),
        (lambda: GroupCovering(epsilon=0), "epsilon"),
        (lambda: GroupCovering(epsilon=1), "epsilon"),
        (lambda: GroupCovering(profile_size=0), "profile_size"),
        (lambda: POPC(delta=1), "delta"),
        (lambda: POPC(epsilon=1.5), "epsilon"),
        (lambda: POPC(sample_size=0), "sample_size"),
        (lambda: evaluate("gc", prediction=None, seed=0), "needs a prediction"),
        (lambda: evaluate("hybrid", prediction=None, seed=0), "needs a prediction"),
        (
            lambda: run_episode(make_strict_env(Problem([1], 2), [1]), GroupCovering()),
            "needs a prediction",
        ),
        (lambda: DualNextFit().act({"item": 0}), "reset"),
    ],
)
def test_invalid_arguments_raise(make, message):
    with pytest.raises(InputError, match=message):
        make()


@given(instances())
def test_sum_of_squares_minimizes_cost(instance):
    problem, items = instance
    bins = []

    def after(level, item):
        rest = list(bins)
        rest.remove(level) if level else None
        return rest + [level + item] * (level + item < problem.threshold)

    class Reference:
        def place(self, item):
            item = min(item, problem.threshold)

            def cost(level):
                waste = Fraction(max(level + item - problem.threshold, 0), problem.threshold)
                levels = after(level, item)
                return sum(levels.count(entry) ** 2 for entry in set(levels)) + 40 * waste, -level

            level = min([0, *bins], key=cost)
            bins[:] = after(level, item)
            return level

    actions, _ = run_episode(make_strict_env(problem, items, horizon_known=False), SumOfSquares())
    reference = Reference()
    assert [problem.levels[action] for action in actions] == [
        reference.place(item) for item in items
    ]


def test_random_is_uniform_over_the_mask():
    env = make_strict_env(Problem([1, 2], 10), [1, 2, 1])
    second_actions = [run_episode(env, Random(), seed)[0][1] for seed in range(400)]
    assert set(second_actions) == {0, 1}
    assert 160 < sum(second_actions) < 240
