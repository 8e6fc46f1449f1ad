"""The expert shield as a policy, a wrapper and in a `Packer`, against a reference matching."""

import itertools
from fractions import Fraction

import gymnasium
import literal
import numpy as np
import pytest
from helpers import get_covered, get_results, run_episode
from hypothesis import given
from hypothesis import strategies as st
from strategies import instances
from support.expert_shield import MAX_OPEN_BINS, RATIOS, SLACKS, make_hash_policy

from gym_bincover import BinCoverEnv, ExpertShield, InputError, Packer, Problem, evaluate
from gym_bincover.baselines import Shield
from gym_bincover.core import get_level_table
from gym_bincover.core.rules import Rules
from gym_bincover.envs.env import get_simulator
from gym_bincover.envs.stream_simulator import StreamSimulator


def get_open_totals(problem, obs):
    return tuple(np.repeat(problem.levels, obs["open_bins"]).tolist())


@pytest.mark.slow
@pytest.mark.parametrize("max_open_bins", [None, 2])
@pytest.mark.parametrize(("ratio", "slack"), [(1, 0), (1, 1), (Fraction(2, 3), 0)])
def test_mask_matches_reference_exhaustively(max_open_bins, ratio, slack):
    problem = Problem([1, 2, 4], 5)
    rules = Rules(max_open_bins, Fraction(ratio), Fraction(slack), has_expert=True)
    states = {(((), 0), ((), 0))}
    for _ in range(6):
        reached = set()
        for (policy_state, expert_state), item in itertools.product(states, range(3)):
            size = problem.sizes[item]
            for total in {*expert_state[0], *[0] * (len(expert_state[0]) != max_open_bins)}:
                simulator = StreamSimulator(get_level_table(problem), rules)
                simulator.set_counts(
                    np.bincount(np.array(policy_state[0], int), minlength=5), np.zeros(3)
                )
                simulator.state.progress["covered"] = policy_state[1]
                simulator.expert.open_bins[:] = np.bincount(
                    np.array(expert_state[0], int), minlength=5
                )
                simulator.expert.counters["covered"] = expert_state[1]
                simulator.set_expert_moves(np.array([total], np.int32))
                obs = simulator.observe(item, {})
                margin = (
                    policy_state[1]
                    + slack
                    - ratio * (expert_state[1] + literal.deficit(policy_state[0], expert_state[0]))
                )
                assert obs["margin"][0] == pytest.approx(margin)
                moved = literal.after(*expert_state, total, size, 5)
                safe = literal.safe_totals(
                    policy_state, moved, size, 5, max_open_bins, ratio, slack
                )
                assert set(np.flatnonzero(obs["action_mask"])) == safe != set()
                assert {simulator.resolve_action(action) for action in range(5)} == safe
                reached |= {(literal.after(*policy_state, entry, size, 5), moved) for entry in safe}
        assert all(
            policy_state[1] >= ratio * expert_state[1] - slack
            for policy_state, expert_state in reached
        )
        states = reached


@given(instances(), MAX_OPEN_BINS, RATIOS, SLACKS, st.integers(0, 99), st.booleans())
def test_wrapper_meets_guarantee_on_every_prefix(instance, max_open_bins, ratio, slack, salt, bins):
    problem, items = instance
    arguments = {"sizes": problem.sizes, "threshold": problem.threshold, "items": items}
    arguments |= {"max_open_bins": max_open_bins, "reward": "count"}
    expert, policy = (
        make_hash_policy(salt),
        make_hash_policy(-salt - 1) if salt % 3 else lambda obs: 0,
    )
    env, unshielded = (
        ExpertShield(BinCoverEnv(**arguments), expert, ratio, slack),
        BinCoverEnv(**arguments),
    )
    bins_env = (
        ExpertShield(BinCoverEnv(**arguments, view="bins"), expert, ratio, slack)
        if max_open_bins
        else None
    )
    obs, expert_state, count, expert_count, n_overruled = (
        env.reset()[0],
        unshielded.reset()[0],
        0,
        0,
        0,
    )
    bins_env and bins_env.reset()
    for size in items:
        expert_state, reward, *_ = unshielded.step(expert(expert_state))
        expert_count += reward
        sides = (
            (get_open_totals(problem, obs), count),
            (get_open_totals(problem, expert_state), expert_count),
        )
        safe = literal.safe_totals(*sides, size, problem.threshold, max_open_bins, ratio, slack)
        assert {problem.levels[entry] for entry in np.flatnonzero(env.action_masks())} == safe
        assert obs in env.observation_space
        action = policy(obs)
        was_allowed = obs["action_mask"][action]
        obs, reward, _, _, info = env.step(action)
        count += reward
        n_overruled += info["overruled"]
        assert not (was_allowed and info["overruled"])
        assert count >= ratio * expert_count - slack
        assert info["expert_covered"] == expert_count
        if bins_env and bins:
            vector, *_, other_info = bins_env.step(salt % max_open_bins)
            assert vector in bins_env.observation_space
            assert (
                get_simulator(bins_env.unwrapped).state.progress["covered"]
                >= ratio * expert_count - slack
            )
            assert other_info["expert_covered"] == expert_count

    shield = Shield(policy, ratio, slack, expert)
    result = get_results(evaluate({"p": shield}, prediction=None, **arguments))["p"]
    assert get_covered(result) == [count]
    assert f"overruled {n_overruled / len(items):.1%} of" in result["notes"][0]
    packer = Packer(shield, prediction=None, n_items=len(items), **arguments)
    assert sum(packer.place(size).covered for size in items) == count
    if max_open_bins is None:
        assert run_episode(BinCoverEnv(**arguments), shield)[1]["covered"] == count


@pytest.mark.parametrize("policy", ["agent", "ss", "dnf", "random", "shield:policy=ss"])
@pytest.mark.parametrize("expert", ["hybrid", "random"])
def test_evaluate_manual_loop_and_packer_agree(policy, expert):
    items = np.random.default_rng(0).integers(1, 11, 2100 if policy == "ss" else 200).tolist()
    shield = Shield(policy, slack=1, expert=expert)
    actual = get_results(evaluate({"p": shield, "alone": expert}, items=items, seed=0))
    assert get_covered(actual["p"])[0] >= get_covered(actual["alone"])[0] - 1
    env = BinCoverEnv(items=items, prediction="exact", strict=True)
    assert [run_episode(env, shield)[1]["covered"]] == get_covered(actual["p"])
    if not policy.startswith("shield"):
        packer = Packer(shield, items=items, n_items=len(items), prediction="exact")
        assert [sum(packer.place(size).covered for size in items)] == get_covered(actual["p"])


def test_ignoring_shield_actions_warns():
    env, shield = BinCoverEnv(items=[9] * 20), Shield("ss", slack=0, expert="dnf")
    obs = env.reset()[0]
    shield.reset(env.problem, obs)

    def ignore(obs):
        for _ in range(10):
            shield.act(obs)
            obs = env.step(0)[0]

    with pytest.warns(UserWarning, match="more bins of slack") as caught:
        ignore(obs)
    assert caught[0].filename == __file__


class FaultInjector(gymnasium.Wrapper):
    """Is transparent for 399 steps, and then calls `fault`."""

    def __init__(self, env, fault):
        super().__init__(env)
        self.fault, self.steps = fault, 0

    def step(self, action):
        self.steps += 1
        return self.fault(self.env, action) if self.steps >= 400 else self.env.step(action)


@pytest.mark.slow
@pytest.mark.parametrize("view", ["levels", "bins", "moves"])
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda env, action: env.step(action) and env.step(action), "placed 401 items"),
        (lambda env, action: (None, 0, False, False, {}), "placed 399 items"),
        (lambda env, action: env.step(int(action == 0)), "other bins"),
        (lambda env, action: env.reset() and env.step(0), "another episode"),
    ],
)
def test_wrapper_validates_environment_at_each_step(view, fault, message):
    env = ExpertShield(FaultInjector(BinCoverEnv(max_open_bins=4, view=view), fault), "index")
    env.reset(seed=0)
    for _ in range(399):
        env.step(0)
    with pytest.raises(InputError, match=message):
        [env.step(0) for _ in range(20)]
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(0)


@pytest.mark.slow
@pytest.mark.parametrize("expert", ["hybrid", "gc", "harmonic", "popc:sample_size=50", "index"])
@pytest.mark.parametrize("retries", [True, False])
def test_exception_in_place_preserves_guarantee(expert, retries, monkeypatch):
    monkeypatch.setattr("gym_bincover.packing.station._MOVES_PER_CHECKPOINT", 64)
    is_broken = False

    def open_new_bin(obs):
        return 1 / 0 if is_broken else 0

    packer, unshielded = (
        Packer(Shield(open_new_bin, expert=expert, slack=0), "Uniform10"),
        Packer(expert, "Uniform10"),
    )
    for index, weight in enumerate(np.random.default_rng(0).integers(1, 11, 400).tolist()):
        if is_broken := index % 40 == 0:
            before = packer.state()
            with pytest.raises(ZeroDivisionError):
                packer.place(weight if retries else 11 - weight)
            assert packer.state() == before
            is_broken = False
        packer.place(weight)
        unshielded.place(weight)
        assert packer.covered >= unshielded.covered == packer.state()["expert"]["covered"]
    assert packer.state()["expert"]["open_bins"] == unshielded.state()["open_bins"]
