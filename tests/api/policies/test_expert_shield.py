"""The expert shield as a policy, a wrapper and in a `Packer`, against a reference matching."""

import copy
import json
import pickle
from fractions import Fraction

import gymnasium
import literal
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import INDEPENDENT_SCENARIOS, get_covered, get_results, run_episode
from hypothesis import given, settings
from hypothesis import strategies as st
from sb3_contrib import MaskablePPO
from strategies import problems
from support.expert_shield import MAX_OPEN_BINS, RATIOS, SLACKS, make_hash_policy

from gym_bincover import ExpertShield, InputError, Packer, Policy, evaluate
from gym_bincover.baselines import Shield


@pytest.mark.filterwarnings("error")
def test_expert_infers_max_open_bins_in_manual_loop():
    env = gymnasium.make("gym_bincover/Bounded10-v0", n_items=200, strict=True)
    unshielded = get_covered(
        get_results(evaluate("ss", "Bounded10", n_items=200, episodes=5, seed=0))["ss"]
    )
    shield = Shield(lambda obs: 0, expert="ss")
    for seed, bins in enumerate(unshielded):
        assert run_episode(env, shield, seed)[1]["covered"] >= bins - 5


@settings(max_examples=60)
@given(problems(), MAX_OPEN_BINS, RATIOS, SLACKS, st.integers(0, 99), st.data())
def test_packer_meets_guarantee_across_restarts(problem, max_open_bins, ratio, slack, salt, data):
    line = {"sizes": problem.sizes, "threshold": problem.threshold, "max_open_bins": max_open_bins}
    expert = make_hash_policy(salt)
    shield = Shield(make_hash_policy(salt + 1) if salt % 2 else lambda obs: 0, ratio, slack, expert)
    packer, unshielded = Packer(shield, **line), Packer(expert, **line)
    tenths = st.lists(st.integers(1, 10 * problem.threshold), max_size=50)
    for index, weight in enumerate(Fraction(entry, 10) for entry in data.draw(tenths)):
        policy_state = tuple(packer.open_bins.values()), packer.covered
        unshielded.place(weight)
        expert_state = tuple(unshielded.open_bins.values()), unshielded.covered
        safe = literal.safe_totals(
            policy_state, expert_state, weight, problem.threshold, max_open_bins, ratio, slack
        )
        assert packer.place(weight).total - weight in safe
        assert packer.covered >= ratio * unshielded.covered - slack
        if index % 17 == 9:
            state = json.loads(json.dumps(packer.state()))
            assert state["expert"]["open_bins"] == unshielded.state()["open_bins"]
            packer = Packer(shield, **line, state=state)


def test_packer_warns_on_changed_expert_and_rejects_invalid_state():
    packer = Packer("shield:policy=random,expert=index", "Grader350")
    for weight in range(60, 140):
        packer.place(weight)
    assert pickle.loads(pickle.dumps(packer)).place(99) == copy.deepcopy(packer).place(99)
    state = packer.state()
    for policy in ("shield:policy=dnf,expert=ss", "shield:policy=dnf,expert=index,slack=1"):
        with pytest.warns(UserWarning, match="guarantee counts from the restart"):
            other = Packer(policy, "Grader350", state=state).state()
        assert other["expert"]["covered"] == 0
        assert other["open_bins"] == state["open_bins"]
    with pytest.warns(UserWarning, match="there is no guarantee"):
        Packer("dnf", "Grader350", state=state)
    state["expert"]["covered_before"] = 9
    with pytest.raises(InputError, match="further ahead than the shield allows"):
        Packer("shield:policy=random,expert=index", "Grader350", state=state)


def test_shield_inherits_scaled_expert_guarantees():
    shield = Shield(lambda obs: 0, "9/10", 3, "hybrid:profile_size=200")
    report = evaluate({"s": shield, "h": shield.expert}, n_items=5000, episodes=1)
    policy_state, expert_state = (
        [line for line in entry["guarantees"] if line["kind"] == "floor"]
        for entry in get_results(report).values()
    )
    assert [line["name"] for line in policy_state] == [
        f"{line['name']}, inherited" for line in expert_state
    ]
    for own, other in zip(policy_state, expert_state, strict=True):
        assert own["ratio"] == pytest.approx(0.9 * other["ratio"])
        assert own["additive"] == pytest.approx(0.9 * other["additive"] + 3)
        assert own["status"] == other["status"]
    assert "holds" in {line["status"] for line in policy_state}


def test_false_expert_guarantee_is_reported_as_violated():
    class OverclaimingPolicy(Policy):
        competitive_ratio = 0.99

        def act(self, obs):
            return 0

    report = evaluate({"s": Shield("dnf", expert=OverclaimingPolicy())}, episodes=1)
    assert "VIOLATED: s breaks the floor 'declared by the policy, inherited'" in str(report)


@pytest.mark.slow
def test_agent_keeps_ratio_in_hybrid_shield():
    report = evaluate(
        "shield:policy=agent,expert=hybrid", INDEPENDENT_SCENARIOS, episodes=3
    ).to_dict()
    assert min(entry["ratio"] for entry in report["results"]) > 0.99


def make(name="Bounded10", **arguments):
    return gymnasium.make(f"gym_bincover/{name}-v0", n_items=40, **arguments)


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
@pytest.mark.parametrize("form", [{}, {"view": "bins"}, {"observation": "flat"}])
def test_shield_policy_matches_wrapper_for_model(form):
    env = ExpertShield(make(**form), "ss", slack=1)
    check_env(env, skip_render_check=True)
    model = MaskablePPO("MlpPolicy" if form else "MultiInputPolicy", env, seed=0)

    def act(obs):
        return model.predict(obs, action_masks=env.action_masks(), deterministic=True)[0]

    obs = env.reset(seed=0)[0]
    for _ in range(40):
        obs, *_, info = env.step(act(obs))
    episode = {"scenario": "Bounded10", "n_items": 40, "episodes": 1}
    report = evaluate({"m": Shield(model, slack=1, expert="ss")}, seed=0, **episode)
    assert get_covered(get_results(report)["m"]) == [info["covered"]]
    with pytest.raises(InputError, match="After ExpertShield"):
        evaluate(model, **episode)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Shield("dnf", 1.1, expert="dnf"), "at most 1"),
        (lambda: evaluate("shield:policy=dnf,expert=ss", shield=0.5), "no safe action in common"),
        (lambda: run_episode(make(shield=0.5), Shield("dnf", expert="ss")), "in common"),
        (lambda: Packer("shield:policy=dnf,expert=ss", shield=0.5), "in common"),
        (lambda: ExpertShield(make(shield=0.5), "dnf"), "in common"),
        (lambda: ExpertShield(ExpertShield(make(), "dnf"), "dnf"), "in common"),
        (
            lambda: ExpertShield(make(prediction="exact"), "gc"),
            "expert cannot run.*precomputed plan",
        ),
        (lambda: ExpertShield(make("Narrow"), "gc"), "expert cannot run.*prediction"),
        (lambda: ExpertShield(gymnasium.make_vec("gym_bincover/Narrow-v0"), "dnf"), "wrap every"),
        (lambda: ExpertShield(gymnasium.wrappers.FlattenObservation(make()), "dnf"), "outside"),
        (lambda: ExpertShield(make(), "dnf").reset(options={"start": {}}), "expert's bins"),
    ],
)
def test_unsupported_shield_configurations_raise(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


def test_reset_by_inner_wrapper_raises():
    inner = gymnasium.make("gym_bincover/Uniform10-v0", max_episode_steps=30)
    env = ExpertShield(gymnasium.wrappers.Autoreset(inner), "index")
    env.reset(seed=0)
    assert [env.step(0)[3] for _ in range(30)][-1]
    with pytest.raises(InputError, match="another episode"):
        env.step(0)


@given(problems(), MAX_OPEN_BINS, RATIOS, SLACKS, st.data())
def test_packer_mask_matches_reference(problem, max_open_bins, ratio, slack, data):
    masks, threshold = [], problem.threshold
    arguments = {"sizes": problem.sizes, "threshold": threshold, "max_open_bins": max_open_bins}

    def policy(obs):
        masks.append(set(np.flatnonzero(obs["action_mask"]).tolist()))
        return make_hash_policy(1)(obs)

    line = Packer(Shield(policy, ratio, slack, make_hash_policy(2)), **arguments)
    unshielded = Packer(make_hash_policy(2), **arguments)
    for thirds in data.draw(st.lists(st.integers(1, 3 * threshold), min_size=20, max_size=50)):
        weight, policy_state = Fraction(thirds, 3), (tuple(line.open_bins.values()), line.covered)
        unshielded.place(weight)
        expert_state = (tuple(unshielded.open_bins.values()), unshielded.covered)
        safe = literal.safe_totals(
            policy_state, expert_state, weight, threshold, max_open_bins, ratio, slack
        )
        assert line.place(weight).total - weight in safe
        levels = {t and max(sum(level <= t for level in problem.levels) - 1, 1) for t in safe}
        assert masks[-1] == levels


def test_plan_policy_obeys_shield():
    policies = {"expert": "ss", "inside": Shield("harmonic:classes=1", expert="ss", slack=1)}
    actual = get_results(evaluate(policies, episodes=2, n_items=300, seed=0))
    env = gymnasium.make("gym_bincover/Uniform10-v0", n_items=300, prediction="exact")
    assert np.less_equal(
        get_covered(actual["expert"]), np.add(get_covered(actual["inside"]), 1)
    ).all()
    assert run_episode(env, policies["inside"])[1]["covered"] == get_covered(actual["inside"])[0]


def test_policy_and_expert_do_not_share_state():
    class Alternating(Policy):
        def reset(self, problem, obs, rng=None):
            self.turn = 0

        def act(self, obs):
            self.turn += 1
            return np.flatnonzero(obs["action_mask"])[-(self.turn % 2)]

    one = Alternating()
    policies = {"alone": Alternating(), "shielded": Shield(one, expert=one, slack=0)}
    actual = get_results(evaluate(policies, episodes=2, n_items=100))
    assert get_covered(actual["shielded"]) == get_covered(actual["alone"])
