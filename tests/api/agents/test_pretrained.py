"""The pretrained agent's ratios, on episodes that it was not trained or selected on."""

import gymnasium
import numpy as np
import pytest
from helpers import INDEPENDENT_SCENARIOS, ROOT, SHARED, get_results, needs_shared
from support.agents import UNSEEN, compute_ratios

from gym_bincover import Packer, evaluate, read_instances, worst_case
from gym_bincover.agents import Agent
from gym_bincover.baselines import Shield


@pytest.mark.slow
def test_ratio_on_iid_items_without_a_prediction():
    assert min(compute_ratios("agent", INDEPENDENT_SCENARIOS)) > 0.987


@pytest.mark.slow
@pytest.mark.parametrize("order", ["ascending", "descending"])
def test_sorted_items_with_an_exact_prediction(order):
    assert min(compute_ratios("agent", INDEPENDENT_SCENARIOS, 3, "exact", order=order)) > 0.98
    for problem in UNSEEN:
        assert (
            compute_ratios("agent", episodes=3, prediction="exact", order=order, **problem) > 0.98
        )


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["agent", "resolve"])
def test_unknown_horizon_ratio_against_dnf(policy):
    def compute_difference(scenarios, **arguments):
        arguments |= {"horizon_known": False}
        return compute_ratios(policy, scenarios, **arguments) - compute_ratios(
            "dnf", scenarios, **arguments
        )

    assert min(compute_difference(["Uniform10", "Weibull"], n_items=200, episodes=5)) > 0.03
    hard = compute_difference(["LowerBound10", "Tradeoff10"], n_items=300)
    assert min(hard) > (-0.03 if policy == "agent" else -0.15)
    if policy == "agent":
        differences = dict(
            zip(
                INDEPENDENT_SCENARIOS,
                compute_difference(INDEPENDENT_SCENARIOS, n_items=50, episodes=100),
                strict=True,
            )
        )
        assert (
            differences.pop("Narrow") > -0.02
        )  # a tie: see "Where the agent loses" in the results
        assert min(differences.values()) > 0.03


def test_resolve_covers_bins_in_a_short_episode_with_an_unknown_horizon():
    line = {"items": [9] * 40, "horizon_known": False, "prediction": [0.5, *[0] * 7, 0.5, 0]}
    assert compute_ratios("resolve", **line) > 0.7


@pytest.mark.slow
def test_shielded_agent_worst_case_ratios():
    exact, wrong = (
        worst_case(
            Shield(Agent(), expert="hybrid"), prediction=value, n_items=1000, search_steps=30
        )
        for value in ("exact", "any")
    )
    assert exact.ratio > 0.74
    assert wrong.ratio > 0.28


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "max_open_bins", "min_ratio"),
    [("Bounded10", 4, 0.937), ("Falkenauer", 8, 0.972), ("Grader350", 8, 0.986)],
)
def test_agent_beats_index_with_max_open_bins(scenario, max_open_bins, min_ratio):
    arguments = {
        "max_open_bins": max_open_bins,
        "prediction": "distribution",
        "episodes": 40,
        "seed": 0,
    }
    report = evaluate(["agent", "index"], scenario, **arguments)
    assert get_results(report)["agent"]["ratio"] > min_ratio
    assert report.difference("agent", "index")[1] > 0


@pytest.mark.slow
def test_agent_gains_from_exact_and_tolerates_wrong_predictions():
    none, exact, wrong = compute_ratios("agent", "RandomMix10", 40, [None, "exact", "noisy:1"])
    assert exact > none
    assert wrong > none - 0.005


@pytest.mark.slow
@pytest.mark.parametrize("horizon_known", [True, False])
def test_wrong_prediction_costs_little_on_shuffled_items(horizon_known):
    predictions = [None, "sampled:200", "noisy:0.5", "noisy:1"]
    for problem in ({"scenarios": "RandomMix10"}, {"scenarios": "Narrow"}, UNSEEN[1]):
        none, *wrong = compute_ratios(
            "agent", prediction=predictions, horizon_known=horizon_known, **problem
        )
        assert min(wrong) > none - 0.005


@pytest.mark.slow
def test_line_with_a_slightly_wrong_log_keeps_its_yield():
    log = read_instances(ROOT / "examples" / "weights.csv", threshold=500)[0]
    sizes, counts = np.array(log.sizes, float), log.counts
    mean = np.average(sizes, weights=counts)
    std = np.average((sizes - mean) ** 2, weights=counts) ** 0.5
    weights = np.random.default_rng(0).normal(mean, std, 6000).round().tolist()

    def compute_yield(policy):
        packer = Packer(policy, log)
        return sum(packer.place(weight).covered for weight in weights) * 500 / sum(weights)

    assert compute_yield("agent") > 0.975


@pytest.mark.slow
@needs_shared
def test_published_instances():
    for path in sorted(SHARED.glob("*/*.txt")):
        actual = get_results(evaluate(["agent", "dnf", "harmonic"], path, prediction=None, seed=0))
        assert actual.pop("agent")["ratio"] > max(value["ratio"] for value in actual.values()), (
            path.name
        )


def test_agent_inside_hybrid_has_a_guarantee():
    policies = ["hybrid", "hybrid:fallback=agent", "hybrid:trusted=agent"]
    plain, with_gc, with_dnf = get_results(evaluate(policies, episodes=5, seed=0)).values()
    assert with_gc["ratio"] > 0.98 > plain["ratio"]
    (line,) = (value for value in with_dnf["guarantees"] if value["source"] == "derived")
    assert line["ratio"] == 0.25
    assert line["additive"] == 5
    assert line["status"] == "holds"


@pytest.mark.filterwarnings("ignore:obs cannot follow")
def test_agent_tolerates_repeated_overridden_and_stale_observations():
    env, rng = gymnasium.make("gym_bincover/Uniform10-v0", strict=True), np.random.default_rng(0)
    (obs, _), agent, done, history = env.reset(seed=0), Agent(), False, []
    agent.reset(env.unwrapped.problem, obs)
    while not done:
        history.append(obs)
        action = agent.act(obs)
        assert agent.act(obs) == action
        if rng.random() < 0.02:
            earlier = history[rng.integers(len(history))]
            assert earlier["action_mask"][agent.act(earlier)]
            action = rng.choice(np.flatnonzero(obs["action_mask"]))
        obs, _, done, _, info = env.step(action)
    assert info["ratio"] > 0.97
