"""The quota rule matches its description, and meets its guarantees."""

import pickle

import gymnasium
import pytest
from helpers import get_covered, get_results, run_episode

import gym_bincover
from gym_bincover import BinCoverEnv, InputError, Packer, competitive_bounds, evaluate
from gym_bincover.baselines import Quota

PAIR = [0.5, 0, 0, 0, 0, 0, 0, 0, 0.5, 0]


def get_quota_guarantees(policy, scenario="Uniform10", **options):
    result = get_results(evaluate({"p": policy}, scenario, episodes=2, **options, seed=0))["p"]
    return {
        g["name"]: g for g in result["guarantees"] if g["kind"] == "floor" and "quota" in g["name"]
    }


def test_report_lists_quota_guarantees():
    assert competitive_bounds("Uniform10").additive <= 13
    assert get_quota_guarantees("quota")["quota"]["ratio"] == 25 / 36
    fixed = get_quota_guarantees("quota:robustness=0.5", items=[1, 9] * 200, prediction=PAIR)
    assert [(g["ratio"], g["status"]) for g in fixed.values()] == [(0.5, "holds"), (0.8, "holds")]
    per_episode = get_quota_guarantees("quota:robustness=0.5", "RandomMix10")
    assert [(g["ratio"], g["status"]) for g in per_episode.values()] == [
        (0.5, "holds"),
        (0.78, "holds"),
    ]
    mispredicted = get_quota_guarantees("quota:robustness=0.5", prediction="noisy:1")
    assert [g["status"] for g in mispredicted.values()] == ["holds", "not applicable"]
    assert get_quota_guarantees("quota", shield=0.5)["quota"]["status"] == "not applicable"


def test_shield_and_hybrid_inherit_quota_guarantee():
    policies = ["shield:policy=random,expert=quota", "hybrid:fallback=quota", "shield:policy=quota"]
    shielded, hybrid, plain = get_results(
        evaluate(policies, episodes=3, prediction=PAIR, seed=0)
    ).values()
    assert 0.65 <= shielded["proven_floor"] < 25 / 36
    assert 25 / 72 in [
        entry["ratio"] for entry in hybrid["guarantees"] if entry["status"] == "holds"
    ]
    assert 0.49 < plain["proven_floor"] < 0.51


def test_quota_runs_in_expert_shield_and_packer():
    env = gym_bincover.ExpertShield(gymnasium.make("gym_bincover/Uniform10-v0"), "quota")
    env.reset(seed=0)
    info = [env.step(0) for _ in range(1000)][-1][4]
    assert [info["expert_covered"]] == get_covered(
        get_results(evaluate("quota", episodes=1, seed=0))["quota"]
    )
    packer = Packer("quota:robustness=0.5", "Uniform10", prediction=PAIR)
    for _ in range(200):
        packer.place(1.2)
    packer = pickle.loads(pickle.dumps(packer))
    assert sum(packer.place(9.1).covered for _ in range(200)) + 20 >= 0.8 * 200 - 7


def test_quota_requires_dedicated_bins_within_max_open_bins():
    free, capped = (
        evaluate("quota", "Grader350", episodes=2, max_open_bins=max_open_bins, seed=0)
        for max_open_bins in (None, 7)
    )
    assert free.scores("quota").tolist() == capped.scores("quota").tolist()
    for scenario, max_open_bins in (("Grader350", 6), ("Uniform10", 1000)):
        with pytest.raises(InputError, match="Use minimax"):
            evaluate("quota", scenario, max_open_bins=max_open_bins, seed=0)


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        ("quota:robustness=0.5", {"prediction": None}, "needs a prediction"),
        ("quota:robustness=0.7", {}, "above 25/36"),
        ("quota:robustness=high", {}, "robustness must be a finite number"),
    ],
)
def test_invalid_quota_options_raise(policy, options, message):
    with pytest.raises(InputError, match=message):
        evaluate(policy, **options, seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["Uniform10", "Skewed10"])
def test_agent_keeps_ratio_in_quota_shield(scenario):
    (result,) = get_results(
        evaluate("shield:policy=agent,expert=quota", scenario, episodes=20, seed=0)
    ).values()
    assert result["ratio"] >= 0.995
    assert result["proven_floor"] >= 0.65


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["Uniform10", "Narrow", "Unseen307"])
def test_adversarial_search_does_not_refute_quota(scenario):
    worst = gym_bincover.worst_case("quota", scenario, n_items=20_000, search_steps=200)
    floor = get_quota_guarantees("quota", scenario)["quota"]["ratio"]
    assert not worst.refuted
    assert floor - 0.01 < worst.ratio < floor + 0.02


@pytest.mark.parametrize("items", [[1] * 300, [9] * 200 + [1] * 200, [1, 9] * 50])
def test_shielded_quota_meets_guarantee_and_matches_manual_loop(items):
    own = {"items": items, "prediction": PAIR}
    env = BinCoverEnv(shield=0.5, strict=True, **own)
    info = run_episode(env, Quota(robustness=0))[1]
    inside = evaluate({"q": "shield:policy=(quota:robustness=0)"}, **own, seed=0)
    assert get_covered(get_results(inside)["q"]) == [info["covered"]]
    assert info["ratio"] >= 0.5
