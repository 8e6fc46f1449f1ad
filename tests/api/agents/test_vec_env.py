"""`make_vec_env` against SB3's `DummyVecEnv` of monitored single environments."""

import gymnasium
import numpy as np
import pytest
from sb3_contrib.common.maskable.utils import get_action_masks
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

from gym_bincover import InputError
from gym_bincover.agents import make_vec_env

ENV_COUNT = 3
INDICES = [None, 1, -1, [2, 0], []]


def make_pair(scenario="Uniform10", **arguments):
    """Return our `VecEnv` and the reference, both seeded and reset."""
    arguments = {"n_items": 6} | arguments
    env_id = f"gym_bincover/{scenario}-v0"
    reference = DummyVecEnv([lambda: Monitor(gymnasium.make(env_id, **arguments))] * ENV_COUNT)
    reference.seed(4)
    vec_env = make_vec_env(scenario, ENV_COUNT, seed=4, **arguments)
    np.testing.assert_equal(vec_env.reset(), reference.reset())
    return vec_env, reference


def assert_equal_steps(vec_env, reference, step_count):
    rng = np.random.default_rng(0)
    for _ in range(step_count):
        np.testing.assert_array_equal(get_action_masks(vec_env), get_action_masks(reference))
        actions = rng.integers(vec_env.action_space.n, size=ENV_COUNT)
        actual, expected = vec_env.step(actions), reference.step(actions)
        for info, expected_info in zip(actual[3], expected[3], strict=True):
            episode, expected_episode = info.pop("episode", {}), expected_info.pop("episode", {})
            assert episode.keys() == expected_episode.keys()
            assert episode.get("l") == expected_episode.get("l")
            assert episode.get("r") == pytest.approx(expected_episode.get("r"), abs=1e-5)
        np.testing.assert_equal(actual, expected)


@pytest.mark.parametrize("step_limit", [None, 4, 6])
@pytest.mark.parametrize(
    ("scenario", "arguments"),
    [
        ("LowerBound10", {"prediction": "distribution"}),
        ("Uniform10", {"observation": "flat"}),
        ("Mixture", {"scenarios": ["Uniform10", "Bounded10"]}),
    ],
)
def test_steps_match(scenario, arguments, step_limit):
    assert_equal_steps(*make_pair(scenario, max_episode_steps=step_limit, **arguments), 20)


@pytest.mark.parametrize("indices", INDICES)
@pytest.mark.parametrize(
    "name",
    ["problem", "render_mode", "metadata", "observation_space", "action_space", "np_random_seed"],
)
def test_attributes_match(name, indices):
    vec_env, reference = make_pair()
    expected = reference.get_attr(name, indices)
    assert vec_env.get_attr(name, indices) == expected
    assert vec_env.env_method("get_wrapper_attr", name, indices=indices) == expected


@pytest.mark.parametrize("name", ["action_masks", "spec", "num_envs", "batch", "missing"])
def test_has_attr_matches(name):
    vec_env, reference = make_pair()
    assert vec_env.has_attr(name) == reference.has_attr(name)
    assert vec_env.env_method("has_wrapper_attr", name) == reference.env_method(
        "has_wrapper_attr", name
    )


@pytest.mark.parametrize("field", ["id", "kwargs", "max_episode_steps"])
def test_spec_matches(field):
    vec_env, reference = make_pair("Bounded10", max_episode_steps=5)
    assert getattr(vec_env.get_attr("spec")[0], field) == getattr(reference.envs[0].env.spec, field)


@pytest.mark.parametrize("indices", INDICES)
def test_methods_return_a_value_per_environment(indices):
    vec_env, reference = make_pair()
    assert_equal_steps(vec_env, reference, 15)
    for name in ("action_masks", "get_episode_lengths", "get_episode_rewards", "get_total_steps"):
        expected = reference.env_method(name, indices=indices)
        np.testing.assert_allclose(vec_env.env_method(name, indices=indices), expected)
        np.testing.assert_allclose([call() for call in vec_env.get_attr(name, indices)], expected)


def test_set_attr_changes_only_the_given_indices():
    vec_env, reference = make_pair()
    for env in (vec_env, reference):
        env.set_attr("label", "all")
        env.set_attr("label", "one", indices=1)
        env.env_method("set_wrapper_attr", "label", "last", indices=[2])
        env.set_attr("np_random", np.random.default_rng(9), indices=0)
    assert vec_env.get_attr("label") == reference.get_attr("label") == ["all", "one", "last"]
    assert vec_env.get_attr("np_random_seed") == reference.get_attr("np_random_seed")
    assert_equal_steps(vec_env, reference, 15)


@pytest.mark.parametrize("scenario", ["Uniform10", "Mixture"])
@pytest.mark.parametrize("name", ["n_items", "reward", "problem", "max_episode_steps"])
def test_set_attr_rejects_a_constructor_argument(scenario, name):
    with pytest.raises(InputError, match=f"{name} is fixed"):
        make_vec_env(scenario, 2).set_attr(name, 30)


def test_env_method_resets_one_environment():
    vec_env, reference = make_pair()
    assert_equal_steps(vec_env, reference, 2)
    np.testing.assert_equal(
        vec_env.env_method("reset", seed=7, indices=1),
        reference.env_method("reset", seed=7, indices=1),
    )
    assert_equal_steps(vec_env, reference, 10)


def test_env_method_rejects_to_step_one_environment():
    with pytest.raises(InputError, match="step together"):
        make_pair()[0].env_method("step", 0, indices=0)


def test_images_and_frame_rate_match():
    vec_env, reference = make_pair(render_mode="rgb_array")
    assert_equal_steps(vec_env, reference, 2)
    assert vec_env.metadata == reference.metadata
    np.testing.assert_equal(vec_env.get_images(), reference.get_images())
    np.testing.assert_equal(vec_env.render(), reference.render())


@pytest.mark.filterwarnings("ignore:.*render.. needs")
@pytest.mark.parametrize("render_mode", [None, "ansi"])
def test_other_render_modes_give_no_images(render_mode):
    vec_env, reference = make_pair(render_mode=render_mode)
    with pytest.warns(UserWarning, match="rgb_array"):
        assert vec_env.get_images() == [None] * ENV_COUNT
    assert vec_env.env_method("render") == reference.env_method("render")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("Uniform10", 0), "n_envs"),
        (("Uniform10", 2, -1), "seed"),
        (("Mixture", 2, "a"), "seed"),
        (("Uniform10", 2, 1.5), "seed"),
        ((None, 2), "scenario"),
        ((["Uniform10"], 2), "scenario"),
    ],
)
def test_bad_argument_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        make_vec_env(*arguments)


@pytest.mark.parametrize("scenario", ["Uniform10", "Mixture"])
@pytest.mark.parametrize("step_limit", [0, "x"])
def test_bad_step_limit_is_named(scenario, step_limit):
    with pytest.raises(InputError, match="max_episode_steps"):
        make_vec_env(scenario, 2, max_episode_steps=step_limit)
