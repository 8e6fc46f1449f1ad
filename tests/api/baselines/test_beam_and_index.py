"""`beam`, and the drift test and the prospect cost of `index`."""

import literal
import numpy as np
import pytest
from helpers import get_covered, get_results, run_episode
from hypothesis import given
from hypothesis import strategies as st
from strategies import instances

from gym_bincover import BinCoverEnv, InputError, Packer, evaluate
from gym_bincover.baselines import Beam, Index


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "min_without_lookahead", "min_with_lookahead"),
    [("Bounded10", 0.937, 0.96), ("Grader350", 0.985, 0.991)],
)
def test_beam_reaches_minimum_ratios(scenario, min_without_lookahead, min_with_lookahead):
    for depth, minimum, episodes in ((0, min_without_lookahead, 10), (10, min_with_lookahead, 4)):
        report = evaluate(
            "beam", scenario, prediction="distribution", lookahead=depth, episodes=episodes, seed=0
        )
        assert get_results(report)["beam"]["ratio"] > minimum


@pytest.mark.slow
def test_beam_outperforms_agent_with_many_bins():
    episodes = {"max_open_bins": 16, "prediction": "distribution", "lookahead": 10, "episodes": 3}
    beam, agent = get_results(
        evaluate(["beam", "agent"], "Uniform100", **episodes, seed=0)
    ).values()
    assert beam["ratio"] > agent["ratio"] + 0.003


@pytest.mark.slow
def test_beam_does_not_open_uncoverable_bins():
    episodes = {"sizes": range(1, 6), "threshold": 200, "max_open_bins": 12, "episodes": 3}
    assert get_results(evaluate("beam", **episodes, seed=0))["beam"]["ratio"] > 0.97


def giveaway(packer, weights):
    totals = [entry.total for entry in map(packer.place, weights) if entry.covered]
    return np.mean(totals) / packer.threshold - 1


def normal(mean, n_items):
    return np.random.default_rng(n_items).normal(mean, 15, n_items).round().clip(40).tolist()


@pytest.mark.slow
def test_beam_treats_partial_lookahead_as_end_only_once():
    packer = Packer("beam", "Grader350", lookahead=10)
    assert giveaway(packer, normal(100, 2000)) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policy", "minimum", "maximum"),
    [("index", 0, 0.01), ("beam", 0, 0.007)],
)
def test_policy_adapts_to_drift(policy, minimum, maximum):
    packer = Packer(policy, "Grader350")
    giveaway(packer, normal(100, 1000) + normal(85, 1500))
    assert minimum < giveaway(packer, normal(85, 2000)) < maximum


def test_index_selects_prospect_when_two_items_cover_a_bin():
    line = {"threshold": 200, "prediction": "distribution", "n_items": 10_000, "episodes": 1}
    result = get_results(evaluate("index", "Grader350", seed=0, **line))["index"]
    assert 1 / (1 + result["giveaway"]) > 0.965
    assert "prospect" in result["notes"][0]


@pytest.mark.parametrize("other", [{"alpha": 1}, {"beta": 0.5}])
def test_prospect_excludes_alpha_and_beta(other):
    with pytest.raises(InputError, match="prospect cannot be combined"):
        Index(prospect=0.5, **other)


@given(instances(max_items=11), st.integers(1, 4), st.booleans())
def test_beam_is_optimal_with_full_lookahead(instance, max_open_bins, observed):
    problem, items = instance
    arguments = {"sizes": problem.sizes, "threshold": problem.threshold, "items": items}
    arguments |= {
        "max_open_bins": max_open_bins,
        "lookahead": 11,
        "horizon_known": observed,
        "prediction": None,
    }
    best = literal.brute_capped(items, problem.threshold, max_open_bins)
    assert get_covered(get_results(evaluate({"b": Beam(2000)}, **arguments, seed=0))["b"]) == [best]
    env = BinCoverEnv(strict=True, **arguments)
    assert run_episode(env, Beam(2000, max_open_bins))[1]["covered"] == best


def test_beam_infers_max_open_bins_under_shield():
    arguments = {"scenario": "Bounded10", "n_items": 300, "prediction": "distribution"}
    env = BinCoverEnv(strict=True, lookahead=5, shield=0.5, shield_slack=3, **arguments)
    assert run_episode(env, Beam())[1]["ratio"] > 0.94


def test_beam_requires_max_open_bins():
    for attempt in (lambda: evaluate("beam", seed=0), lambda: run_episode(BinCoverEnv(), Beam())):
        with pytest.raises(InputError, match=r"needs max_open_bins.*resolve"):
            attempt()
