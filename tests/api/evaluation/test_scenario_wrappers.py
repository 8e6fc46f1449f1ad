"""Scoring through a scenario's wrappers equals a plain loop over `gymnasium.make`."""

import copy
import functools
import json
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from helpers import get_covered, get_results, snapshot_directory, with_examples
from hypothesis import given
from hypothesis import strategies as st
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common import vec_env

from gym_bincover import (
    Batched,
    ExpertShield,
    InputError,
    Model,
    Policy,
    PolicyError,
    Report,
    Scenario,
    evaluate,
    register_scenario,
    scorecard,
)
from gym_bincover.agents import make_vec_env
from gym_bincover.baselines import DualNextFit, GroupCovering, Hybrid, Shield, SumOfSquares

BASE = Scenario("Mine", sizes=[3, 5, 8, 11, 14], threshold=20, n_items=40, prediction="noisy:0.2")
SEEDS = range(7, 10)

pytestmark = pytest.mark.filterwarnings("ignore:.*follows a precomputed plan")


class HoldingCost(gymnasium.Wrapper):
    def step(self, action):
        obs, reward, *rest = self.env.step(action)
        return obs, reward - 0.01 * self.unwrapped.get_observation()["open_bins"].sum(), *rest


class NoisyItem(gymnasium.ObservationWrapper):
    def observation(self, obs):
        is_noisy = self.np_random.random() < 0.3
        return obs | {"item": self.np_random.integers(5)} if is_noisy else obs


class Slippery(gymnasium.ActionWrapper):
    def action(self, action):
        return 0 if self.np_random.random() < 0.2 else action


class GlobalSlippery(gymnasium.ActionWrapper):
    def reset(self, *, seed=None, options=None):
        np.random.seed(seed)  # noqa: NPY002
        return self.env.reset(seed=seed, options=options)

    def action(self, action):
        return 0 if np.random.random() < 0.2 else action  # noqa: NPY002


class SeededBonus(gymnasium.RewardWrapper):
    def reset(self, *, seed=None, options=None):
        self.rng = np.random.default_rng(seed)
        return self.env.reset(seed=seed, options=options)

    def reward(self, reward):
        return reward + self.rng.random()


class RandomStop(gymnasium.Wrapper):
    def step(self, action):
        obs, reward, terminated, _, info = self.env.step(action)
        return obs, reward, terminated, self.np_random.random() < 0.05, info


class FalseInfo(gymnasium.Wrapper):
    def step(self, action):
        *outcome, _ = self.env.step(action)
        return *outcome, {"covered": 999, "opt": 999, "ratio": 1.0}


class TwoActions(gymnasium.ActionWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.action_space = spaces.Discrete(2)

    def action(self, action):
        return int(action) * (self.env.action_space.n - 1)


def time_limit(steps):
    return functools.partial(wrappers.TimeLimit, max_episode_steps=steps)


def with_wrappers(*factories, **arguments):
    return copy.replace(BASE, wrappers=factories, **arguments)


def make_env(scenario, **arguments):
    return gymnasium.make("gym_bincover/BinCover-v0", scenario=scenario, **arguments)


def run_loop(scenario, start, seeds=SEEDS, **arguments):
    """Return each episode's return. `start(env, obs, seed)` returns the function that acts."""
    returns = []
    for seed in seeds:
        env = make_env(scenario, **arguments)
        obs, _ = env.reset(seed=seed)
        act, total, is_done = start(env, obs, seed), 0.0, False
        while not is_done:
            obs, reward, terminated, truncated, _ = env.step(act(obs))
            total += reward
            is_done = terminated or truncated
        returns.append(total)
    return returns


def get_masks(env):
    return env.get_wrapper_attr("action_masks")()


def drive(policy, reads_wrapped=True):
    """Return the `start` of `run_loop`, as a user writes it for this kind of policy."""

    def start(env, obs, seed):
        def read(obs):
            return obs if reads_wrapped else env.unwrapped.get_observation()

        if isinstance(policy, Batched):
            return lambda obs: policy.choose(add_batch_axis(obs), get_masks(env)[None])[0]
        if isinstance(policy, Policy):
            policy.reset(env.unwrapped.problem, read(obs), rng=np.random.default_rng([seed, 2]))
            return lambda obs: policy.act(read(obs))
        if isinstance(policy, MaskablePPO):
            return lambda obs: policy.predict(obs, None, None, True, get_masks(env))[0]
        if isinstance(policy, PPO):
            return lambda obs: policy.predict(obs, deterministic=True)[0]
        return policy

    return start


def add_batch_axis(obs):
    return {key: np.array([obs[key]]) for key in obs} if isinstance(obs, dict) else obs[None]


def evaluate_episodes(policy, scenario, **arguments):
    report = evaluate({"p": policy}, scenario, episodes=len(SEEDS), seed=SEEDS[0], **arguments)
    return get_results(report)["p"]["episodes"]


def evaluate_returns(policy, scenario, **arguments):
    return [episode["return"] for episode in evaluate_episodes(policy, scenario, **arguments)]


def by_item(obs):
    return 3 * int(obs["item"])


def by_items(observations, masks):
    return 3 * observations["item"]


def last_allowed(observations, masks):
    return masks.shape[1] - 1 - masks[:, ::-1].argmax(axis=1)


class RandomWalk(Policy):
    def reset(self, problem, obs, rng=None):
        self.rng, self.level = rng, 0

    def act(self, obs):
        self.level = (self.level + int(obs["item"]) + self.rng.integers(3)) % 14
        return self.level


def make_model(scenario, algorithm=MaskablePPO, **arguments):
    env = make_env(scenario, **arguments)
    name = "MultiInputPolicy" if isinstance(env.observation_space, spaces.Dict) else "MlpPolicy"
    return algorithm(name, env, seed=0, device="cpu", policy_kwargs={"net_arch": [8]})


POLICIES = {
    "built-in": lambda scenario: SumOfSquares(),
    "plan": lambda scenario: GroupCovering(),
    "router": lambda scenario: Hybrid(),
    "function": lambda scenario: by_item,
    "Policy": lambda scenario: RandomWalk(),
    "Batched": lambda scenario: Batched(by_items),
    "model": make_model,
    "Shield": lambda scenario: Shield(by_item),
    "Shield of Batched": lambda scenario: Shield(Batched(by_items)),
    "Shield with an expert": lambda scenario: Shield(Batched(by_items), slack=1, expert="ss"),
}
WRAPPERS = {
    "reward": [HoldingCost],
    "observation": [NoisyItem],
    "action": [Slippery],
    "global generator": [GlobalSlippery],
    "own generator": [SeededBonus],
    "truncation": [time_limit(25)],
    "several": [RandomStop, HoldingCost, Slippery],
}


@pytest.mark.parametrize("wrapper_name", WRAPPERS)
@pytest.mark.parametrize("policy_name", POLICIES)
def test_returns_equal_a_plain_loop(policy_name, wrapper_name):
    scenario = with_wrappers(*WRAPPERS[wrapper_name])
    policy = POLICIES[policy_name](scenario)
    if policy_name.startswith("Shield") and wrapper_name == "observation":
        with pytest.raises(InputError, match="obs cannot follow"):  # as in the loop
            evaluate_returns(policy, scenario)
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the guarantee now has|obs cannot follow")
        assert evaluate_returns(policy, scenario) == run_loop(scenario, drive(policy))


@with_examples(30)
@given(
    st.lists(st.sampled_from([HoldingCost, Slippery, RandomStop, SeededBonus]), min_size=1),
    st.sampled_from(["normalized", "terminal", "count", "shaped"]),
    st.sampled_from([None, 2]),
    st.booleans(),
    st.sampled_from(["levels", "moves"]),
)
def test_any_stack_of_wrappers_equals_a_plain_loop(factories, reward, limit, horizon_known, view):
    arguments = {"reward": reward, "max_open_bins": limit, "horizon_known": horizon_known}
    scenario = with_wrappers(*factories, **arguments)
    policy = Batched(last_allowed, view=view)
    assert evaluate_returns(policy, scenario) == run_loop(scenario, drive(policy), view=view)


@pytest.mark.parametrize("name", ["dnf", "gc", "ss", "hybrid", "first-move", "random", "agent"])
@pytest.mark.parametrize("view", ["levels", "moves"])
def test_transparent_wrapper_keeps_every_score(name, view):
    expected = evaluate_episodes(name, BASE)
    actual = evaluate_episodes(name, with_wrappers(FalseInfo), view=view, strict=True)
    for key in ("covered", "opt", "ratio", "giveaway", "peak_open_bins", "prediction_error"):
        assert [episode[key] for episode in actual] == [episode[key] for episode in expected]


@pytest.mark.parametrize("name", ["index", "beam"])
def test_builtin_policy_acts_in_the_bins_view(name):
    expected = evaluate_episodes(name, BASE, max_open_bins=3)
    actual = evaluate_episodes(name, with_wrappers(HoldingCost), max_open_bins=3, view="bins")
    assert [episode["covered"] for episode in actual] == [e["covered"] for e in expected]


@pytest.mark.parametrize(
    "flatten",
    [wrappers.FlattenObservation, lambda env: wrappers.TransformObservation(env, len, None)],
)
@pytest.mark.filterwarnings("ignore:.*WARN")
def test_builtin_policy_reads_get_observation_outside_the_dict_space(flatten):
    scenario = with_wrappers(NoisyItem, HoldingCost, flatten)
    expected = run_loop(with_wrappers(HoldingCost), drive(SumOfSquares()))
    assert evaluate_returns("ss", scenario) == expected


@pytest.mark.parametrize("policy", ["dnf", Shield(by_item)])
def test_builtin_policy_is_rejected_if_the_action_space_changes(policy):
    with pytest.raises(InputError, match=r"'p' on Mine: .*action space from .* to Discrete\(2\)"):
        evaluate_returns(policy, with_wrappers(TwoActions))


def test_user_policies_act_in_a_changed_action_space():
    scenario = with_wrappers(TwoActions, HoldingCost)
    expected = run_loop(with_wrappers(HoldingCost), drive(DualNextFit()))
    assert evaluate_returns(lambda obs: 1, scenario) == expected
    assert evaluate_returns(Batched(last_allowed), scenario) == expected
    model = make_model(scenario, PPO)
    assert evaluate_returns(model, scenario) == run_loop(scenario, drive(model))


@pytest.mark.parametrize("wrapper", [HoldingCost, GlobalSlippery])
@pytest.mark.parametrize("shield", [Shield, lambda policy: policy])
def test_network_is_called_once_per_step(shield, wrapper):
    batch_sizes = []

    def choose(observations, masks):
        batch_sizes.append(len(masks))
        return last_allowed(observations, masks)

    evaluate_returns(shield(Batched(choose)), with_wrappers(wrapper))
    restart_count = wrapper is GlobalSlippery
    assert batch_sizes == [len(SEEDS)] * (40 + restart_count)


def test_unseeded_generators_stay_paired():
    class Unseeded(gymnasium.ActionWrapper):
        def action(self, action):
            return self.action_space.sample() if np.random.random() < 0.3 else action  # noqa: NPY002

    scenario = with_wrappers(Unseeded, HoldingCost)
    assert evaluate_returns(Batched(by_items), scenario) == evaluate_returns(by_item, scenario)


def test_truncated_episode_is_scored_against_all_items():
    result = get_results(
        evaluate("dnf", with_wrappers(time_limit(5), items=[11] * 12, n_items=None))
    )
    (episode,) = result["dnf"]["episodes"]
    assert episode["covered"] == 2
    assert episode["opt"] == 6
    assert episode["giveaway"] == pytest.approx(0.1)
    assert any("before the last item" in note for note in result["dnf"]["notes"])


@pytest.mark.parametrize(
    ("wrapper", "is_exact"), [(HoldingCost, True), (Slippery, False), (SeededBonus, False)]
)
def test_random_wrapper_makes_one_episode_inexact(wrapper, is_exact):
    scenario = with_wrappers(wrapper, items=[11] * 12, n_items=None, prediction=None)
    result = get_results(evaluate("dnf", scenario))["dnf"]
    assert (result["ratio_ci"] != [0, 1]) == is_exact


def test_no_guarantee_is_shown():
    report = evaluate(["dnf", "gc"], with_wrappers(HoldingCost), episodes=2)
    assert [result["guarantees"] for result in get_results(report).values()] == [[], []]


class FixedSeed(gymnasium.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=0, options=options)


class OwnItems(gymnasium.Wrapper):
    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed, options={"items": [14, 14]})


class NeverSteps(gymnasium.Wrapper):
    def step(self, action):
        return self.unwrapped.get_observation(), 0.0, False, False, {}


@pytest.mark.parametrize(
    ("wrapper", "message"),
    [
        (FixedSeed, r"called reset\(seed=0\)"),
        (OwnItems, "reset option items"),
        (NeverSteps, "did not end the episode in 2,000 steps"),
        (lambda env: wrappers.TransformReward(env, lambda _: np.nan), "must be finite"),
    ],
)
def test_wrapper_that_breaks_the_episode_fails_it(wrapper, message):
    with pytest.raises(PolicyError, match=message):
        evaluate_returns(by_item, with_wrappers(wrapper, n_items=2))


def test_wrapper_must_return_an_environment():
    with pytest.raises(InputError, match="must return an environment, not None"):
        evaluate("dnf", with_wrappers(lambda env: None))


def test_wrapper_may_set_the_prediction():
    class Misleading(gymnasium.Wrapper):
        def reset(self, *, seed=None, options=None):
            return self.env.reset(seed=seed, options={"prediction": "noisy:0.9"})

    scenario = with_wrappers(Misleading, HoldingCost)
    assert evaluate_returns("gc", scenario) == run_loop(scenario, drive(GroupCovering()))


# Models.

STACK = functools.partial(wrappers.FrameStackObservation, stack_size=2)


@pytest.mark.parametrize("factories", [[HoldingCost, Slippery], [HoldingCost, STACK]])
@pytest.mark.parametrize(
    "arguments", [{"view": "moves"}, {"observation": "flat"}, {"observation": "shares"}]
)
def test_model_runs_in_the_view_of_its_training(factories, arguments):
    scenario = Scenario("Mine", sizes=[3, 5, 8], threshold=20, n_items=30, wrappers=factories)
    model = make_model(scenario, **arguments)
    # The environment has no prediction, and `evaluate` adds one.
    expected = run_loop(
        scenario, drive(model), prediction="exact" if "view" in arguments else None, **arguments
    )
    assert evaluate_returns(model, scenario) == expected


def test_model_from_make_vec_env_passes_only_with_its_wrappers():
    scenario = with_wrappers(HoldingCost, observation="flat")
    model = PPO("MlpPolicy", make_vec_env(scenario, 2), seed=0, device="cpu")
    assert evaluate_returns(Model(model), scenario) == run_loop(scenario, drive(model))
    assert evaluate_returns(Shield(model), scenario)
    for other in (BASE, with_wrappers(Slippery)):
        with pytest.raises(InputError, match="behind the wrapper HoldingCost"):
            evaluate_returns(model, other)


def test_flatten_observation_is_reproduced_outside_the_wrappers():
    env = wrappers.FlattenObservation(make_env(with_wrappers(NoisyItem)))
    model = PPO("MlpPolicy", env, seed=0, device="cpu")
    expected = run_loop(with_wrappers(NoisyItem, wrappers.FlattenObservation), drive(model))
    assert evaluate_returns(model, with_wrappers(NoisyItem)) == expected


def test_recurrent_model_keeps_its_state():
    scenario = with_wrappers(RandomStop, HoldingCost, observation="flat")
    model = RecurrentPPO("MlpLstmPolicy", make_env(scenario), seed=0, device="cpu")

    def start(env, obs, seed):
        state = None

        def act(obs):
            nonlocal state
            action, state = model.predict(obs, state, deterministic=True)
            return action

        return act

    assert evaluate_returns(model, scenario) == run_loop(scenario, start)


def test_expert_shield_may_be_a_wrapper():
    scenario = with_wrappers(lambda env: ExpertShield(env, "ss", slack=1), view="moves")
    model = make_model(scenario)
    assert evaluate_returns(model, scenario) == run_loop(scenario, drive(model))


def test_lost_normalizer_is_rejected(tmp_path):
    scenario = with_wrappers(STACK, observation="flat")
    env = vec_env.VecNormalize(make_vec_env(scenario, 1))
    PPO("MlpPolicy", env, n_steps=8, batch_size=8, device="cpu").learn(8).save(tmp_path / "m")
    with pytest.raises(InputError, match="trained under VecNormalize"):
        evaluate_returns(PPO.load(tmp_path / "m", device="cpu"), scenario)


def test_shield_does_not_hide_a_changed_observation_from_its_model():
    def halve(env):
        return wrappers.TransformObservation(env, lambda obs: obs / 2, env.observation_space)

    scenario = with_wrappers(halve, view="moves")
    with pytest.raises(InputError, match="trained on wrapped observations"):
        evaluate_returns(Shield(make_model(scenario)), scenario)


def test_model_with_other_spaces_is_rejected():
    model = make_model(BASE, observation="flat")
    with pytest.raises(InputError, match="no other view matches"):
        evaluate_returns(model, with_wrappers(STACK))


# Sweeps, workers and scorecards.


def test_sweep_stores_returns_and_resumes(tmp_path):
    scenarios = [with_wrappers(HoldingCost, Slippery, name="Costly"), BASE]
    evaluate("dnf", scenarios, episodes=2, out=tmp_path)
    resumed = evaluate("dnf", scenarios, episodes=3, out=tmp_path).to_dict()
    assert resumed == evaluate("dnf", scenarios, episodes=3).to_dict()
    assert Report.load(tmp_path).to_dict() == resumed


@pytest.mark.parametrize(
    "changes",
    [
        {"wrappers": []},
        {"wrappers": [Slippery, time_limit(9)]},
        {"wrappers": [HoldingCost, time_limit(10)]},
        {"wrappers": [time_limit(9), HoldingCost]},
        {"reward": "count"},
    ],
)
def test_sweep_rejects_changed_wrappers(tmp_path, changes):
    scenario = with_wrappers(HoldingCost, time_limit(9))
    evaluate("dnf", scenario, episodes=2, out=tmp_path)
    before = snapshot_directory(tmp_path)
    with pytest.raises(InputError, match=r"different sweep.*wrappers"):
        evaluate("dnf", copy.replace(scenario, **changes), episodes=2, out=tmp_path)
    assert snapshot_directory(tmp_path) == before


def test_sweep_notices_a_changed_constant_in_a_wrapper(tmp_path):
    class Bonus(gymnasium.RewardWrapper):
        amount = 1

        def reward(self, reward):
            return reward + self.amount

    evaluate("dnf", with_wrappers(Bonus), episodes=2, out=tmp_path)
    Bonus.amount = 2
    with pytest.raises(InputError, match="different sweep"):
        evaluate("dnf", with_wrappers(Bonus), episodes=2, out=tmp_path)


@pytest.mark.slow
def test_workers_run_a_registered_scenario_with_wrappers():
    scenario = with_wrappers(HoldingCost, Slippery, name="CostlyOnWorkers")
    register_scenario(scenario)
    policies = {"ss": "ss", "net": Batched(by_items), "model": make_model(scenario)}
    on_workers = evaluate(policies, ["CostlyOnWorkers"], episodes=3, workers=1)
    assert on_workers.to_dict() == evaluate(policies, scenario, episodes=3).to_dict()


def test_scorecard_runs_through_wrappers_and_reloads(tmp_path):
    scenario = with_wrappers(HoldingCost)
    report = scorecard({"p": by_item}, scenario, episodes=3, seed=SEEDS[0], out=tmp_path)
    (result,) = (
        result
        for result in report.to_dict()["results"]
        if result["track"] == "capped" and result["policy"] == "p"
    )
    expected = run_loop(scenario, drive(by_item), max_open_bins=4)
    assert [episode["return"] for episode in result["episodes"]] == expected
    assert Report.load(tmp_path).to_dict() == report.to_dict()


def test_scorecard_needs_an_action_space_for_its_baselines():
    with pytest.raises(InputError, match=r"'dnf' on Mine: .*change the action space"):
        scorecard({"p": lambda obs: 1}, with_wrappers(TwoActions), episodes=2)


def test_assignments_follow_the_wrapped_actions(bincover, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "new_bins.py").write_text(
        "import gymnasium\n"
        "def wrap(env): return gymnasium.wrappers.TransformAction(env, lambda _: 0, None)\n"
    )
    (tmp_path / "s.toml").write_text('items = [5, 5, 5]\nwrappers = ["new_bins.wrap"]\n')
    output = tmp_path / "bins.csv"
    result = bincover(
        "evaluate", tmp_path / "s.toml", "-p", "dnf", "--assignments", output, "--format", "json"
    )
    assert get_covered(get_results(json.loads(result.out))["dnf"]) == [0]
    assert [line.split(",")[6] for line in output.read_text().splitlines()[1:]] == ["0", "1", "2"]
