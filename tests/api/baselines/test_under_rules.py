"""The baselines under `max_open_bins` and the shield."""

import csv
import functools
import io
from fractions import Fraction

import gymnasium
import literal
import numpy as np
import pytest
from every_policy import PLAN_POLICIES
from helpers import INDEPENDENT_SCENARIOS, get_covered, get_results, run_episode
from hypothesis import given
from hypothesis import strategies as st
from strategies import instances, problems, rules, weights

from gym_bincover import BinCoverEnv, InputError, evaluate, online_ceiling
from gym_bincover.baselines import Index, Shield


@pytest.mark.parametrize("name", [entry for entry in PLAN_POLICIES if entry != "quota"])
@pytest.mark.parametrize("rule", [{"max_open_bins": 3}, {"shield": 0.5}])
def test_plan_policy_rejects_rules(name, rule):
    with pytest.raises(InputError, match=r"does not support rules.*Use dnf, ss, index"):
        evaluate(name, **rule, seed=0)


def test_report_lists_rules_and_their_guarantees(bincover):
    words = ["evaluate", "Bounded10", "--shield", 0.5, "--episodes", 2]
    assert "Bounded10, at most 4 open bins and shield 0.5:" in bincover(*words).out
    actual = get_results(bincover(*words, "--format", "json").json)
    assert list(actual) == ["dnf", "ss", "index"]
    lines = {entry["name"]: entry for entry in actual["ss"]["guarantees"]}
    assert [lines["shield"][key] for key in ("ratio", "additive", "status")] == [0.5, 0, "holds"]
    assert [lines["cap on open bins"][key] for key in ("ratio", "additive")] == [10 / 19, 36 / 19]
    rows = list(csv.DictReader(io.StringIO(bincover(*words, "--format", "csv").out)))
    assert {(row["max_open_bins"], row["shield"]) for row in rows} == {("4", "0.5")}
    assert float(rows[0]["giveaway"]) == actual["dnf"]["episodes"][0]["giveaway"] > 0.2


def test_sweep_rejects_changed_rules(tmp_path):
    evaluate("ss", "Uniform10", episodes=1, max_open_bins=3, out=tmp_path, seed=0)
    for other in ({}, {"max_open_bins": 4}, {"max_open_bins": 3, "shield": 0.5}):
        with pytest.raises(InputError, match="has rules at most 3 open bins there"):
            evaluate("ss", "Uniform10", episodes=1, out=tmp_path, **other, seed=0)


@pytest.mark.slow
def test_shielded_agent_keeps_ratio():
    report = evaluate(
        "shield:policy=agent", INDEPENDENT_SCENARIOS, episodes=15, prediction=None, seed=0
    )
    assert min(result["ratio"] for result in report.to_dict()["results"]) > 0.988


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "minimum"), [("Bounded10", 0.925), ("Grader350", 0.98), ("Grader1000", 0.99)]
)
def test_index_reaches_minimum_ratio_and_reports_cost(name, minimum):
    result = get_results(evaluate("index", name, prediction="distribution", episodes=25, seed=0))[
        "index"
    ]
    assert result["ratio"] > minimum
    assert result["notes"][0].startswith(
        ("It chose alpha=", "It chose beta=", "It chose prospect=")
    )


@given(problems(largest=8, max_sizes=3), st.integers(1, 8), st.integers(1, 4), st.data())
def test_bounded_space_upper_bound_matches_exhaustive_search(problem, n_items, max_open_bins, data):
    counts = data.draw(weights(len(problem.sizes)))
    probabilities = [Fraction(count, sum(counts)) for count in counts]
    expected = literal.brute_online(
        problem.sizes, problem.threshold, probabilities, n_items, max_open_bins
    )
    assert online_ceiling(problem, n_items, probabilities, max_open_bins) == pytest.approx(
        expected, abs=1e-12
    )


@given(instances(), st.data())
def test_shield_policy_matches_environment_shield(instance, data):
    problem, items = instance
    arguments = {"sizes": problem.sizes, "threshold": problem.threshold, "items": items}
    chosen, max_open_bins = (
        data.draw(rules(problem, capped=False)),
        data.draw(st.sampled_from([None, 3])),
    )

    def adversarial(obs):
        return int(obs["seen"].sum() % 3 == 0) * (len(obs["action_mask"]) // 2)

    shield = Shield(adversarial, chosen["shield"], chosen["shield_slack"])
    inside = get_results(
        evaluate(
            {"p": adversarial}, **arguments, **chosen | {"max_open_bins": max_open_bins}, seed=0
        )
    )["p"]
    around = get_results(evaluate({"p": shield}, **arguments, max_open_bins=max_open_bins, seed=0))[
        "p"
    ]
    assert get_covered(around) == get_covered(inside)
    assert (
        run_episode(BinCoverEnv(**arguments), shield)[1]["covered"]
        == get_covered(
            get_results(evaluate({"p": adversarial}, **arguments, **chosen, seed=0))["p"]
        )[0]
    )


@given(instances(largest=15), st.sampled_from([{"alpha": 0.3}, {"beta": 0.7}]), st.data())
def test_index_matches_definition(instance, cost, data):
    problem, items = instance
    counts, threshold = data.draw(weights(len(problem.sizes))), problem.threshold
    probabilities = [count / sum(counts) for count in counts]
    unit = np.gcd.reduce([*problem.sizes, threshold])

    @functools.cache
    def index(total):
        if total < threshold:
            pairs = zip(probabilities, problem.sizes, strict=True)
            return sum(
                probability * index(total + min(size, threshold)) for probability, size in pairs
            )
        excess = (total - threshold) / unit
        return excess ** cost["alpha"] if "alpha" in cost else 1.0001 - cost["beta"] ** excess

    def rise(total, item):
        after = index(total + min(item, threshold))
        return after - index(total) if "alpha" in cost else after / index(total)

    arguments = {"sizes": problem.sizes, "threshold": threshold, "prediction": probabilities}
    env, policy = (
        BinCoverEnv(items=items + items[:1] * 300, max_open_bins=3, **arguments),
        Index(**cost),
    )
    obs = env.reset()[0]
    policy.reset(problem, obs)
    for item in items:
        action, allowed = policy.act(obs), np.flatnonzero(obs["action_mask"])
        minimum = min(rise(problem.levels[entry], item) for entry in allowed)
        assert rise(problem.levels[action], item) == pytest.approx(minimum)
        obs = env.step(action)[0]


@pytest.mark.parametrize(
    ("name", "max_open_bins", "bins"),
    [
        ("Uniform10", 1, 423.8687),
        ("Uniform10", 2, 478.8639),
        ("Uniform10", 4, 515.6223),
        ("Uniform10", 8, 535.0972),
        ("Narrow", 3, 220.7322),
    ],
)
def test_bounded_space_upper_bound_matches_reference_values(name, max_open_bins, bins):
    problem = gymnasium.make(f"gym_bincover/{name}-v0").unwrapped.problem
    assert online_ceiling(problem, 1000, max_open_bins=max_open_bins) == pytest.approx(
        bins, abs=1e-4
    )


@pytest.mark.slow
def test_online_optimal_attains_bounded_space_upper_bound():
    actual = get_results(evaluate("online-optimal", "Bounded10", n_items=100, episodes=100, seed=0))
    limit = online_ceiling(
        gymnasium.make("gym_bincover/Bounded10-v0").unwrapped.problem, 100, None, 4
    )
    bins = get_covered(actual["online-optimal"])
    assert np.mean(bins) == pytest.approx(limit, abs=3 * np.std(bins) / 10)
