"""A scenario's wrappers are applied exactly once wherever it makes an environment, or rejected."""

import copy
import functools
import pickle
import uuid
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import ClipReward, FlattenObservation, TimeLimit, TransformReward

import gym_bincover
from gym_bincover import InputError, Scenario, register_scenario

GENERIC_ID = "gym_bincover/BinCover-v0"
MIXTURE_ID = "gym_bincover/Mixture-v0"


class HoldingCost(gymnasium.Wrapper):
    def step(self, action):
        obs, reward, *rest = self.env.step(action)
        return obs, reward - 0.01 * self.unwrapped.get_observation()["open_bins"].sum(), *rest


class AddThreshold(gymnasium.RewardWrapper):
    """Reads the problem when it is created."""

    def __init__(self, env):
        super().__init__(env)
        self.threshold = env.unwrapped.problem.threshold

    def reward(self, reward):
        return reward + self.threshold


def double_reward(env):
    return TransformReward(env, lambda reward: 2 * reward)


def return_nothing(env):
    HoldingCost(env)


PLAIN = Scenario("Plain", sizes=[3, 5, 8, 11, 14], threshold=20, n_items=12)
COSTLY = copy.replace(PLAIN, name="Costly", wrappers=[HoldingCost, AddThreshold, double_reward])


def make_by_hand(**arguments):
    env = gymnasium.make(GENERIC_ID, scenario=PLAIN, **arguments)
    return double_reward(AddThreshold(HoldingCost(env)))


def collect_steps(env, action=0, count=12):
    return [env.reset(seed=1), *(env.step(action) for _ in range(count))]


def register_copy(scenario):
    return register_scenario(copy.replace(scenario, name=f"Test{uuid.uuid4().hex}"))


@pytest.fixture(autouse=True)
def restore_registry():
    env_ids = set(gymnasium.registry)
    yield
    for env_id in gymnasium.registry.keys() - env_ids:
        del gymnasium.registry[env_id]


ENV_FACTORIES = {
    "scenario": lambda: gymnasium.make(GENERIC_ID, scenario=COSTLY),
    "id": lambda: gymnasium.make(register_copy(COSTLY)),
    "keyword": lambda: gymnasium.make(GENERIC_ID, scenario=PLAIN, wrappers=COSTLY.wrappers),
    "replacement": lambda: gymnasium.make(GENERIC_ID, scenario=COSTLY, wrappers=COSTLY.wrappers),
    "None": lambda: gymnasium.make(GENERIC_ID, scenario=COSTLY, wrappers=None),
}


@pytest.mark.parametrize("name", ENV_FACTORIES)
def test_make_applies_wrappers_in_order(name):
    np.testing.assert_equal(collect_steps(ENV_FACTORIES[name]()), collect_steps(make_by_hand()))


@pytest.mark.parametrize("name", ENV_FACTORIES)
def test_spec_applies_wrappers_once(name):
    spec = gymnasium.make(pickle.loads(pickle.dumps(ENV_FACTORIES[name]().spec))).spec
    np.testing.assert_equal(collect_steps(gymnasium.make(spec)), collect_steps(make_by_hand()))


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
@pytest.mark.parametrize("name", ENV_FACTORIES)
def test_spec_makes_a_vector_environment(name, mode):
    envs = gymnasium.make_vec(ENV_FACTORIES[name]().spec, 2, mode)
    expected = collect_steps(SyncVectorEnv([make_by_hand] * 2), [0, 0])
    np.testing.assert_equal(collect_steps(envs, [0, 0]), expected)
    np.testing.assert_equal(collect_steps(gymnasium.make_vec(envs.spec), [0, 0]), expected)


def test_spec_keeps_an_outer_wrapper():
    env = ClipReward(gymnasium.make(GENERIC_ID, scenario=COSTLY), 0, 39.9)
    np.testing.assert_equal(collect_steps(gymnasium.make(env.spec)), collect_steps(env))


def test_spec_with_wrappers_keeps_the_default_threshold():
    spec = gymnasium.make(GENERIC_ID, sizes=[0.25, 0.5], wrappers=[HoldingCost]).spec
    assert gymnasium.make(spec).unwrapped.problem.threshold == 1


def test_empty_list_removes_wrappers():
    env = gymnasium.make(GENERIC_ID, scenario=COSTLY, wrappers=[])
    expected = collect_steps(gymnasium.make(GENERIC_ID, scenario=PLAIN))
    np.testing.assert_equal(collect_steps(env), expected)


@pytest.mark.parametrize("mode", list(AutoresetMode)[:2])
@pytest.mark.parametrize("max_episode_steps", [None, 5])
def test_make_vec_matches_sync_vector_env(mode, max_episode_steps):
    limit = {"max_episode_steps": max_episode_steps}
    envs = gymnasium.make_vec(GENERIC_ID, 3, scenario=COSTLY, autoreset_mode=mode, **limit)
    expected = SyncVectorEnv([functools.partial(make_by_hand, **limit)] * 3, autoreset_mode=mode)
    actual_steps, expected_steps = (collect_steps(env, [0, 4, 9], 30) for env in (envs, expected))
    np.testing.assert_equal(
        [step[:4] for step in actual_steps], [step[:4] for step in expected_steps]
    )
    np.testing.assert_equal(envs.action_masks(), expected.call("action_masks"))
    assert envs.problem == PLAIN.problem


def test_make_vec_has_the_wrapped_spaces():
    scenario = copy.replace(PLAIN, wrappers=[FlattenObservation])
    envs = gymnasium.make_vec(register_copy(scenario), 2)
    assert envs.reset(seed=0)[0] in envs.observation_space
    assert isinstance(envs.single_observation_space, gymnasium.spaces.Box)
    assert envs.get_observation()["remaining"].tolist() == [[12], [12]]


@pytest.mark.parametrize("is_in_spec", [False, True])
def test_wrapped_sub_environments_share_a_curriculum(is_in_spec):
    class Recorder:
        def __init__(self):
            self.ratios = []

        def ask(self, rng):
            return SimpleNamespace(items=[14, 8])

        def tell(self, asked, ratio):
            self.ratios.append(ratio)

    arguments = {"scenario": COSTLY, "items": (curriculum := Recorder())}
    if is_in_spec:
        spec = copy.replace(gymnasium.spec(GENERIC_ID), kwargs=arguments)
        envs = gymnasium.make_vec(spec, 3)
    else:
        envs = gymnasium.make_vec(GENERIC_ID, 3, **arguments)
    collect_steps(envs, [0, 10, 10], 2)
    assert curriculum.ratios == [0, 1, 1]


def test_render_collection_works_under_wrappers():
    env = gymnasium.make(GENERIC_ID, scenario=COSTLY, render_mode="ansi_list")
    collect_steps(env, count=2)
    assert len(env.render()) == 3


def test_mixture_applies_the_wrappers_of_each_episodes_scenario():
    wrapped = [copy.replace(PLAIN, threshold=value, wrappers=[AddThreshold]) for value in (20, 30)]
    unwrapped = [copy.replace(scenario, wrappers=[]) for scenario in wrapped]
    other = copy.replace(PLAIN, threshold=25)
    env = gymnasium.make(gymnasium.make(MIXTURE_ID, scenarios=[*wrapped, other]).spec)
    reference = gymnasium.make(MIXTURE_ID, scenarios=[*unwrapped, other])
    offsets = {}
    for seed in [0, *[None] * 15]:
        np.testing.assert_equal(env.reset(seed=seed), reference.reset(seed=seed))
        offset = round(env.step(0)[1] - reference.step(0)[1], 6)
        offsets.setdefault(reference.unwrapped.problem.threshold, set()).add(offset)
    assert offsets == {20: {20}, 25: {0}, 30: {30}}


@pytest.mark.parametrize("arguments", [{}, {"scenarios": [PLAIN, "Narrow"]}])
def test_mixture_takes_the_keyword(arguments):
    env = gymnasium.make(MIXTURE_ID, wrappers=[HoldingCost], **arguments)
    expected = HoldingCost(gymnasium.make(MIXTURE_ID, **arguments))
    np.testing.assert_equal(collect_steps(env), collect_steps(expected))


def test_vector_mixture_applies_wrappers():
    envs = gymnasium.make_vec(MIXTURE_ID, 2, scenarios=[COSTLY], reward="count")
    assert collect_steps(envs, [0, 0], 1)[1][1] == pytest.approx(2 * (20 - 0.01))


def test_mixture_rejects_wrappers_with_different_spaces():
    stacked = functools.partial(gymnasium.wrappers.FrameStackObservation, stack_size=2)
    with pytest.raises(InputError, match="same observation_space"):
        gymnasium.make(MIXTURE_ID, scenarios=[PLAIN, copy.replace(PLAIN, wrappers=[stacked])])


@pytest.mark.parametrize(
    "create",
    [
        lambda: gym_bincover.BinCoverEnv(scenario=COSTLY),
        lambda: gym_bincover.BinCoverEnv(wrappers=[HoldingCost]),
        lambda: gym_bincover.BinCoverVectorEnv(2, scenario=COSTLY),
        lambda: gym_bincover.MixtureEnv(scenarios=["Narrow", COSTLY]),
        lambda: gym_bincover.MixtureEnv(wrappers=[HoldingCost]),
        lambda: gym_bincover.Packer("dnf", COSTLY),
        lambda: gym_bincover.Packer("dnf", "Grader350", wrappers=[HoldingCost]),
    ],
)
def test_wrappers_are_rejected_by_name_where_they_cannot_apply(create):
    with pytest.raises(InputError, match=r"cannot apply the scenario's wrappers \(HoldingCost"):
        create()


@pytest.mark.parametrize(
    "create",
    [
        lambda scenario: gymnasium.make(GENERIC_ID, scenario=scenario),
        lambda scenario: gymnasium.make_vec(GENERIC_ID, 2, scenario=scenario),
        lambda scenario: gymnasium.make(MIXTURE_ID, scenarios=[scenario]),
    ],
)
@pytest.mark.parametrize(
    ("wrapper", "message"),
    [
        (return_nothing, r"wrappers\[1\], return_nothing, must return an environment, not None"),
        (lambda env: gymnasium.make(GENERIC_ID), "must wrap the environment that it receives"),
        (TimeLimit, r"wrappers\[1\], TimeLimit, must be callable with only the environment"),
    ],
)
def test_invalid_wrapper_is_named(create, wrapper, message):
    with pytest.raises(InputError, match=message):
        create(copy.replace(PLAIN, wrappers=[HoldingCost, wrapper]))


@pytest.mark.parametrize(
    "scenario",
    [
        copy.replace(PLAIN, wrappers=[FlattenObservation]),
        Scenario("Exact", sizes=["1/3", 0.5], items=["1/3", 0.5] * 6, prediction=None),
        Scenario("Arrays", sizes=np.arange(2, 5), threshold=9, probabilities=np.full(3, 1 / 3)),
        copy.replace(PLAIN, prediction="distribution", reward="target", robustness=0.25),
        copy.replace(PLAIN, prediction="distribution").to_adversarial(),
    ],
)
def test_spec_round_trips_through_json(scenario):
    env = gymnasium.make(GENERIC_ID, scenario=scenario)
    for spec in (env.spec, gymnasium.spec(register_copy(scenario))):
        restored = gymnasium.make(EnvSpec.from_json(spec.to_json()))
        np.testing.assert_equal(collect_steps(restored), collect_steps(env))


def test_make_vec_env_applies_wrappers():
    pytest.importorskip("sb3_contrib")
    from sb3_contrib.common.maskable.utils import get_action_masks
    from stable_baselines3.common.vec_env import DummyVecEnv

    envs = gym_bincover.agents.make_vec_env(COSTLY, 2, seed=3)
    expected = DummyVecEnv([make_by_hand] * 2)
    expected.seed(3)
    np.testing.assert_equal(envs.reset(), expected.reset())
    for _ in range(12):
        np.testing.assert_equal(get_action_masks(envs), get_action_masks(expected))
        *results, infos = envs.step(np.array([0, 5]))
        np.testing.assert_equal(results, list(expected.step(np.array([0, 5]))[:3]))
    assert infos[0]["episode"]["r"] > 12 * 39  # the wrapped return


@pytest.mark.slow
def test_adversarial_training_runs_under_wrappers():
    sb3_contrib = pytest.importorskip("sb3_contrib")
    hard = copy.replace(PLAIN, wrappers=[HoldingCost]).to_adversarial()
    adversary = gym_bincover.Adversary(hard, lengths=(8, 12))
    envs = gym_bincover.agents.make_vec_env(hard, 2, items=adversary)
    callback = gym_bincover.agents.TradeoffCallback(hard, n_items=20)
    model = sb3_contrib.MaskablePPO("MlpPolicy", envs, n_steps=64, n_epochs=1, seed=0, device="cpu")
    model.learn(128, callback)
    assert envs.env_is_wrapped(HoldingCost) == [True, True]
    assert adversary.worst(1)
    assert callback.best_shortfall < 1
