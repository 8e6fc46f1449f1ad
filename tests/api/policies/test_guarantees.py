import itertools
import json
import math
from fractions import Fraction
from pathlib import Path

import gymnasium
import literal
import numpy as np
import pytest
from helpers import get_covered, get_results, run_episode, with_examples
from hypothesis import given
from hypothesis import strategies as st
from strategies import instances, problems, weights

from gym_bincover import LimitError, Policy, Problem, baselines, evaluate, online_ceiling
from gym_bincover.baselines import (
    POPC,
    DualHarmonic,
    DualNextFit,
    GroupCovering,
    Hybrid,
    OnlineOptimal,
)


def get_guarantees(report, policy):
    return {line["name"]: line for line in get_results(report)[policy]["guarantees"]}


@pytest.mark.slow
@with_examples(200)
@given(
    instances(max_items=900, largest=12, max_sizes=4),
    st.integers(1, 120),
    st.fractions(0, 1, max_denominator=6),
    st.data(),
)
def test_no_guarantee_is_violated(instance, m, trust, data):
    problem, items = instance
    k, n = len(problem.sizes), len(items)
    counts = data.draw(weights(k))
    policies = {
        "gc": GroupCovering(profile_size=m),
        "hybrid": Hybrid(trust, profile_size=m),
        "with harmonic": Hybrid(trust, fallback="harmonic", trusted="random"),
        "popc": POPC(sample_size=m, profile_size=m),
        "dnf": "dnf",
        "harmonic": "harmonic",
    }
    predictions = ["exact", np.array(counts) / sum(counts)]
    report = evaluate(
        policies,
        sizes=problem.sizes,
        threshold=problem.threshold,
        items=items,
        prediction=predictions,
    )
    for result in report.to_dict()["results"]:
        assert all(
            line["status"] != "violated" for line in result["guarantees"] if line["kind"] == "floor"
        )
        bins, opt = (result["episodes"][0][key] for key in ("covered", "opt"))
        if result["policy"] == "hybrid":
            assert bins >= ((1 - trust) * opt - k) / 2
        if result["policy"] == "gc" and result["prediction"] == "exact":
            assert bins >= opt - Fraction(2 * k * n, m) - m


def test_report_lists_paper_guarantees():
    report = evaluate(["dnf", "gc", "hybrid:trust=3/4", "popc"], episodes=2, seed=0)
    m, tau = 1_536_010, 5120
    expected = [
        ("dnf", "DNF", 0.5, 0, "holds"),
        ("gc", "GC consistency", 0.9, m * m + m, "vacuous"),
        ("hybrid:trust=3/4", "Hybrid consistency", 0.8, m * m + m + 30 + 3 * (10 + tau), "vacuous"),
        ("hybrid:trust=3/4", "Hybrid robustness", 0.125, 3 * (10 + tau), "vacuous"),
        ("popc", "POPC", 0.9, 2 * 160 * (2 * m - 9) ** 2, "vacuous"),
    ]
    for policy, name, *values in expected:
        line = get_guarantees(report, policy)[name]
        assert [line[key] for key in ("source", "ratio", "additive", "status")] == [
            "paper",
            *values,
        ]
        assert any(
            other["source"] == "derived" for other in get_guarantees(report, policy).values()
        )
    assert "says nothing below about" in report.to_text(guarantees=True)
    assert "here it is Dual Next Fit" in str(report)


def test_report_handles_huge_constants_and_clipped_profile():
    report = evaluate("gc", "Uniform100", episodes=1, seed=0)
    line = get_guarantees(report, "gc")["GC consistency"]
    assert line["additive"] is None
    assert line["additive_log10"] == pytest.approx(2 * math.log10(30 * 100 * 2**99 * 100))
    assert "capped at 1,000,000,000" in str(report)
    wide = evaluate(["gc", "popc"], sizes=[1, 2], threshold=12_000, n_items=50, episodes=1, seed=0)
    assert get_guarantees(json.loads(wide.to_text("json")), "popc")["POPC"]["additive_log10"] > 5000


def test_guarantee_is_nonvacuous_from_reported_length():
    def line(n_items):
        return get_guarantees(
            evaluate("gc", sizes=[1, 2], threshold=2, n_items=n_items, episodes=3, seed=0), "gc"
        )["GC consistency"]

    length = line(5000)["bites_from"]
    assert [line(round(length * scale))["status"] for scale in (0.95, 1.05)] == ["vacuous", "holds"]


@pytest.mark.parametrize(
    ("policy", "name", "arguments"),
    [
        ("gc", "GC consistency", {"prediction": "noisy:0.1"}),
        ("gc", "GC for any m", {"prediction": "distribution"}),
        ("gc:profile_size=100", "GC consistency", {}),
        ("hybrid:profile_size=100", "Hybrid consistency", {}),
        ("popc:sample_size=10", "POPC", {}),
        ("popc", "POPC", {"scenario": "Drift10"}),
        ("dnf", "online ceiling", {"scenario": "LowerBound10", "prediction": "exact"}),
        ("dnf", "online ceiling", {"scenario": "LowerBound10", "horizon_known": True}),
        ("dnf", "online ceiling", {"scenario": "LowerBound10", "n_items": 20}),
        ("dnf", "online ceiling", {"scenario": "LowerBound10", "episodes": 2}),
        ("dnf", "trade-off ceiling", {"scenario": "Tradeoff10", "prediction": "noisy:0.1"}),
    ],
)
def test_inapplicable_guarantees_are_marked(policy, name, arguments):
    assert (
        get_guarantees(evaluate(policy, **arguments, seed=0), policy)[name]["status"]
        == "not applicable"
    )


def test_user_policy_is_checked_against_reference_lines():
    class OverclaimingPolicy(DualNextFit):
        competitive_ratio, additive_constant = 0.9, 3

    policies = {
        "idle": lambda obs: 0,
        "boast": OverclaimingPolicy(),
        "mix": Hybrid(fallback=OverclaimingPolicy()),
        "plain": Hybrid(fallback=lambda obs: 0),
    }
    report = evaluate(policies, episodes=2, seed=0)
    assert get_guarantees(report, "idle")["DNF's 1/2"]["status"] == "violated"
    assert get_guarantees(report, "idle")["GC's 1 − ε"]["status"] == "vacuous"
    assert get_guarantees(report, "boast")["declared by the policy"]["status"] == "violated"
    assert get_guarantees(report, "mix")["Hybrid robustness"]["ratio"] == 0.45
    assert get_guarantees(report, "plain")["Hybrid robustness"]["ratio"] == 0


def test_dnf_violates_tradeoff_as_stated_in_paper():
    episodes = get_results(evaluate("dnf", "Tradeoff10", episodes=10, seed=0))["dnf"]["episodes"]
    ratios = {episode["n_items"]: episode["ratio"] for episode in episodes}
    assert ratios == {2000: 0.6, 1000: 1.0}
    assert 2 * (1 - ratios[2000]) < ratios[1000] <= 2 * (1 - ratios[2000]) * 10 / 8


@given(problems(largest=8, max_sizes=3), st.integers(1, 8), st.data())
def test_online_upper_bound_matches_exhaustive_search(problem, n_items, data):
    counts = data.draw(weights(len(problem.sizes)))
    probabilities = [Fraction(count, sum(counts)) for count in counts]
    expected = literal.brute_online(problem.sizes, problem.threshold, probabilities, n_items)
    assert online_ceiling(problem, n_items, probabilities) == pytest.approx(expected, abs=1e-12)


def test_online_optimal_attains_upper_bound():
    env = gymnasium.make(
        "gym_bincover/BinCover-v0",
        sizes=[1, 3, 4],
        threshold=5,
        prediction="distribution",
        strict=True,
    )
    sequences = list(itertools.product([1, 3, 4], repeat=6))
    bins = [
        run_episode(env, OnlineOptimal(), options={"items": items})[1]["covered"]
        for items in sequences
    ]
    assert np.mean(bins) == pytest.approx(online_ceiling(env.unwrapped.problem, 6))


@pytest.mark.slow
def test_online_upper_bound_applies_only_without_exact_counts():
    policies = [
        "online-optimal",
        "dnf",
        "gc:profile_size=16",
        "hybrid",
        "ss",
        "harmonic",
        "resolve",
        "agent",
    ]
    report = evaluate(policies, n_items=16, episodes=300, prediction="distribution", seed=0)
    assert {
        get_guarantees(report, policy)["best online expectation"]["status"] for policy in policies
    } == {"holds"}
    with_counts = evaluate(
        ["online-optimal", "gc:profile_size=16"], n_items=16, episodes=300, seed=0
    )
    assert np.mean(get_covered(get_results(with_counts)["gc:profile_size=16"])) > online_ceiling(
        Problem(range(1, 11), 10), 16
    )
    assert (
        get_guarantees(with_counts, "gc:profile_size=16")["best online expectation"]["status"]
        == "not applicable"
    )


def test_online_upper_bound_rejects_large_problems():
    with pytest.raises(LimitError, match=r"20,000,000 states.*at most 35"):
        evaluate("online-optimal", n_items=10**12, seed=0)


@pytest.mark.parametrize("baseline", [DualNextFit, GroupCovering, Hybrid, POPC, DualHarmonic])
def test_overriding_a_method_voids_guarantees(baseline):
    class Renamed(baseline):
        def helper(self):
            return 1

    class Idle(baseline):
        def act(self, obs):
            return 0

    class OverclaimingPolicy(Idle):
        competitive_ratio, additive_constant = 0.9, 3

    patched = baseline()
    patched.act = lambda obs: 0
    policies = {"base": baseline, "renamed": Renamed, "idle": Idle, "boast": OverclaimingPolicy}
    policies |= {"patched": patched, "mix": Hybrid(fallback=Idle(), trusted=Idle())}
    report = evaluate(policies, episodes=2, n_items=100, seed=0)

    def get_lower_bounds(policy):
        actual = get_guarantees(report, policy).items()
        return {name: line for name, line in actual if line["kind"] == "floor" and line["ratio"]}

    assert get_lower_bounds("renamed") == get_lower_bounds("base") != {}
    assert get_lower_bounds("idle") == get_lower_bounds("patched") == get_lower_bounds("mix") == {}
    assert get_results(report)["patched"]["ratio"] == get_results(report)["idle"]["ratio"]
    assert [
        (name, line["additive"], line["status"]) for name, line in get_lower_bounds("boast").items()
    ] == [("declared by the policy", 3, "violated")]


class FixedActionPolicy(Policy):
    competitive_ratio = 0.99

    def act(self, obs):
        return 9


def test_declared_ratio_stays_declared_when_inherited():
    overclaiming = baselines.DualNextFit()
    overclaiming.competitive_ratio = 0.99
    inflated = baselines.Shield("ss")
    inflated.competitive_ratio = 0.99
    claimed = {
        "own": FixedActionPolicy(),
        "set": overclaiming,
        "inflated": inflated,
        "shield": baselines.Shield("ss", expert=FixedActionPolicy()),
        "hybrid": baselines.Hybrid(fallback=FixedActionPolicy()),
        "both": baselines.Shield("ss", expert=baselines.Hybrid(fallback=FixedActionPolicy())),
        "nested": baselines.Hybrid(fallback=baselines.Shield("ss", expert=FixedActionPolicy())),
    }
    builtin_names = ["harmonic", "shield:policy=ss", "shield:policy=ss,expert=harmonic"]
    builtin_names += ["hybrid:fallback=harmonic", "hybrid:fallback=(shield:policy=ss)"]
    proven = {"beside": baselines.Shield(FixedActionPolicy())} | {
        name: name for name in builtin_names
    }
    report = evaluate(claimed | proven, episodes=2, seed=0)
    table = {line.split()[0]: line for line in str(report).splitlines()[4:] if line[:1].isalpha()}
    for label, result in get_results(report).items():
        lower_bounds = [entry for entry in result["guarantees"] if entry["kind"] == "floor"]
        sources = {entry["source"] for entry in lower_bounds}
        assert ("declared" in sources) == ("claimed" in table[label]) == (label in claimed), label
        if label in ("own", "shield", "hybrid", "both", "nested"):
            assert sources == {"declared"}
            assert "none (claimed 0." in table[label]
    assert table["set"].endswith("0.525 (claimed 0.990)")


def test_declared_ratio_stored_as_derived_loads_as_declared(bincover):
    evaluate({"mine": FixedActionPolicy(), "harmonic": "harmonic"}, episodes=2, out="out", seed=0)
    manifest = json.loads(Path("out/sweep.json").read_text().replace('"declared"', '"derived"'))
    for record in manifest["records"]:
        del record["is_run"]
        del record["key"][3]
    Path("out/sweep.json").write_text(json.dumps(manifest | {"format": 3}))
    opened = get_results(bincover("report", "out", "--format", "json").json)
    assert [entry["guarantees"][0]["source"] for entry in opened.values()] == [
        "declared",
        "derived",
    ]
