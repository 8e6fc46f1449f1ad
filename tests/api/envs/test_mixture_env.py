"""`MixtureEnv` and `MixtureVectorEnv`."""

import copy
import pickle
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import SubprocVecEnv
from support.envs import get_env_id, record_episode

from gym_bincover import ExpertShield, InputError, Packer, Scenario, evaluate, scorecard
from gym_bincover.agents import make_vec_env

ENV_ID = "gym_bincover/Mixture-v0"


SHORT_SCENARIOS = [
    {"scenario": "Grader350", "n_items": 9},
    {"scenario": "Narrow", "n_items": 5, "prediction": "noisy:0.5", "shield": 0.5},
    {"sizes": [2, 3], "threshold": 5, "items": [3, 3, 2], "horizon_known": False},
]


def run_mixture_episode(env, seed=None):
    return record_episode(env, seed, lambda step: step % 3)


@pytest.mark.parametrize("scenarios", [None, SHORT_SCENARIOS])
def test_env_checkers_pass_without_warnings(scenarios):
    from stable_baselines3.common.env_checker import check_env as sb3_check_env

    env = gymnasium.make(ENV_ID, scenarios=scenarios)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env.unwrapped, skip_render_check=scenarios is None)
        sb3_check_env(env.unwrapped)


def test_seed_determines_problems_and_copies_continue_identically():
    env, other = (gymnasium.make(ENV_ID, scenarios=SHORT_SCENARIOS) for _ in range(2))
    first, second = (
        [run_mixture_episode(instance, 3), *(run_mixture_episode(instance) for _ in range(30))]
        for instance in (env, other)
    )
    assert data_equivalence(first, second, exact=True)
    assert {len(steps) - 1 for steps in first} == {9, 5, 3}
    assert all(steps[-1][4].keys() == {"covered", "opt", "opt_exact", "ratio"} for steps in first)
    default = gymnasium.make(ENV_ID)
    default.reset(seed=1)
    default.step(0)
    copies = [copy.deepcopy(default), pickle.loads(pickle.dumps(default)), default]
    continuations = [(instance.step(1), instance.reset(), instance.step(0)) for instance in copies]
    assert all(
        data_equivalence(instance, continuations[0], exact=True) for instance in continuations
    )


@pytest.mark.parametrize("arguments", SHORT_SCENARIOS)
def test_episode_matches_that_of_the_single_scenario(arguments):
    overrides = dict(arguments)
    name = overrides.pop("scenario", "BinCover")
    single_env = gymnasium.make(
        f"gym_bincover/{name}-v0", view="moves", reward="shaped", **overrides
    )
    mixture_env = gymnasium.make(ENV_ID, scenarios=[arguments])
    assert data_equivalence(
        run_mixture_episode(mixture_env, 4), run_mixture_episode(single_env, 4), exact=True
    )


def test_shared_argument_applies_to_entries_that_omit_it():
    env = gymnasium.make(ENV_ID, scenarios=["Narrow", {"n_items": 2}], n_items=4, n_moves=3)
    assert {len(run_mixture_episode(env, seed)) - 1 for seed in range(20)} == {2, 4}
    assert env.action_space.n == 3


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"view": "levels"}, InputError, "needs view='moves'"),
        ({"view": "bins", "scenarios": ["Bounded10"]}, InputError, "needs view='moves'"),
        ({"n_items": 5}, InputError, "Omit n_items, or pass scenarios"),
        ({"scenarios": []}, InputError, "scenarios is empty"),
        ({"scenarios": {"n_items": 5}}, InputError, "must be a list"),
        ({"scenarios": ["Narrow", "Narow"]}, InputError, r"scenarios\[1\].*mean 'Narrow'"),
        ({"scenarios": ["Mixture"]}, InputError, "is for training"),
        ({"scenarios": [3]}, InputError, "a name or a dict"),
        ({"scenarios": [{"n_item": 5}]}, TypeError, r"scenarios\[0\].*mean 'n_items'"),
        ({"scenarios": [{"reward": "count"}]}, InputError, "reward to the mixture as a whole"),
        ({"scenarios": ["Narrow", {"lookahead": 2}]}, InputError, "use view='bins'"),
        ({"scenarios": ["Narrow", {"n_items": 10**9}]}, InputError, "limit of 100,000,000"),
        ({"scenario": "Narrow"}, TypeError, "mean 'scenarios'"),
    ],
)
def test_invalid_arguments_raise_at_construction(arguments, error, message):
    with pytest.raises(error, match=message):
        gymnasium.make(ENV_ID, **arguments)


def test_vector_environments_match_the_single_environments():
    batch = gymnasium.make_vec(ENV_ID, 3, scenarios=SHORT_SCENARIOS, autoreset_mode="SameStep")
    vec_env = make_vec_env("Mixture", 3, seed=5, scenarios=SHORT_SCENARIOS)
    singles = [gymnasium.make(ENV_ID, scenarios=SHORT_SCENARIOS) for _ in range(3)]
    expected = [env.reset(seed=5 + index)[0] for index, env in enumerate(singles)]
    actual, n_episodes = [batch.reset(seed=5)[0], vec_env.reset()], 0
    for _ in range(20):
        masks = [env.unwrapped.action_masks() for env in singles]
        assert np.array_equal(actual, [expected] * 2)
        assert np.array_equal(
            [batch.action_masks(), vec_env.env_method("action_masks")], [masks] * 2
        )
        steps = [env.step(1) for env in singles]
        expected = [
            env.reset()[0] if step[2] else step[0] for env, step in zip(singles, steps, strict=True)
        ]
        obs, _, _, infos = vec_env.step(np.ones(3, int))
        actual = [batch.step(np.ones(3, int))[0], obs]
        n_episodes += sum("ratio" in info and "episode" in info for info in infos)
    assert n_episodes >= 6
    with pytest.raises(InputError, match="only valid with scenario='Mixture'"):
        make_vec_env("Narrow", 2, scenarios=SHORT_SCENARIOS)


def test_expert_shield_accepts_only_a_custom_mixture():
    env = ExpertShield(
        gymnasium.make(ENV_ID, scenarios=["Narrow", "Bounded10"], n_items=80), "ss", 1, 0
    )
    for seed in range(6):
        info = run_mixture_episode(env, seed)[-1][4]
        assert info["covered"] >= info["expert_covered"] > 0
    with pytest.raises(InputError, match="default mixture"):
        ExpertShield(gymnasium.make(ENV_ID), "ss")


@pytest.mark.parametrize("function", [Packer, scorecard])
@pytest.mark.parametrize(("name", "message"), [("Unseen", "Name one"), ("Mixture", "for training")])
def test_single_scenario_functions_reject_scenario_groups(function, name, message):
    with pytest.raises(InputError, match=message):
        function("dnf", name)


@pytest.mark.slow
def test_model_with_subprocess_mixtures_can_be_evaluated():
    def make_monitored_env():
        return Monitor(gymnasium.make("gym_bincover:gym_bincover/Mixture-v0"))

    envs = SubprocVecEnv([make_monitored_env], start_method="spawn")
    model = PPO("MlpPolicy", envs)
    assert 0 < evaluate({"m": model}, "Uniform10", episodes=3, n_items=50).scores("m").item() <= 1
    envs.close()


def test_scenario_iterator_is_shared_by_all_sub_environments():
    names = ["Narrow", "Bounded10"]
    first, second = (
        gymnasium.make_vec(get_env_id("Mixture"), 3, scenarios=scenarios).reset(seed=0)[0]
        for scenarios in (names, iter(names))
    )
    assert np.array_equal(first, second)
    assert np.array_equal(make_vec_env("Mixture", 3, 0, scenarios=iter(names)).reset(), first)


@pytest.mark.parametrize("make", [gymnasium.make, gymnasium.make_vec])
def test_scenario_object_is_equivalent_to_its_arguments(make):
    arguments = {"sizes": [2, 3], "threshold": 7, "n_items": 9, "prediction": "exact"}
    scenario = Scenario("Custom", **arguments)
    expected = make(get_env_id("BinCover"), view="moves", **arguments).reset(seed=0)[0]
    env = make(get_env_id("BinCover"), scenario=scenario, view="moves")
    mixture_env = make(get_env_id("Mixture"), scenarios=scenario)
    assert env.reset(seed=0)[0].tolist() == expected.tolist()
    assert mixture_env.reset(seed=0)[0].tolist() == expected.tolist()
