"""`BinCoverVectorEnv`, compared with Gymnasium's `SyncVectorEnv`."""

import copy
import itertools
import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers.vector import NormalizeReward, RecordEpisodeStatistics
from support.envs import SCENARIO_NAMES, get_env_id, make_env

from gym_bincover import BinCoverVectorEnv, InputError, sources

CASES = [(name, {"n_items": 12}) for name in SCENARIO_NAMES] + [
    ("Uniform10", {"n_items": 9, "max_episode_steps": 4}),
    ("Tradeoff10", {"n_items": 3, "max_episode_steps": 3}),
    ("LowerBound10", {"n_items": 5, "max_episode_steps": 7}),
    ("Uniform10", {"n_items": 1, "prediction": "exact"}),
    ("Uniform10", {"n_items": 9, "prediction": "noisy:0.4", "reward": "terminal"}),
    ("Narrow", {"n_items": 9, "prediction": "sampled:5", "observation": "flat", "reward": "count"}),
    (
        "BinCover",
        {"items": lambda rng: rng.integers(1, 11, rng.integers(1, 15)), "prediction": "exact"},
    ),
    ("BinCover", {"items": sources.Planted(3), "horizon_known": False}),
    ("BinCover", {"sizes": range(1, 300), "threshold": 300, "n_items": 7}),
    ("Uniform10", {"n_items": 25, "shield": 0.5}),
    ("Bounded10", {"n_items": 25, "shield": "1/3", "shield_slack": 0.5, "observation": "flat"}),
    ("Bounded10", {"n_items": 25, "view": "bins", "max_episode_steps": 11}),
    ("Grader350", {"n_items": 25, "view": "bins", "shield": 0.5, "prediction": "exact"}),
    ("Uniform10", {"n_items": 7, "lookahead": 3}),
    ("Bounded10", {"n_items": 7, "lookahead": 9, "view": "bins"}),
    ("Narrow", {"n_items": 7, "lookahead": 1, "observation": "flat"}),
    ("Tradeoff10", {"n_items": 9, "view": "bins", "max_open_bins": 1, "reward": "count"}),
    ("Uniform10", {"n_items": 25, "view": "moves", "reward": "shaped"}),
    ("RandomMix10", {"n_items": 9, "view": "moves", "reward": "shaped", "prediction": "exact"}),
    ("Grader350", {"n_items": 25, "view": "moves", "n_moves": 3, "max_episode_steps": 11}),
    ("LowerBound10", {"n_items": 5, "view": "moves", "shield": 0.5, "reward": "shaped"}),
    ("Bounded10", {"n_items": 25, "view": "bins", "reward": "shaped", "max_episode_steps": 11}),
    ("BinCover", {"sizes": range(1, 300), "threshold": 300, "n_items": 7, "reward": "shaped"}),
]


def assert_identical(actual, expected):
    if isinstance(actual, dict):
        assert actual.keys() == expected.keys()
        for key in actual:
            assert_identical(actual[key], expected[key])
    elif isinstance(actual, tuple) or getattr(actual, "dtype", None) == np.dtype(object):
        for one, other in zip(actual, expected, strict=True):
            assert_identical(one, other)
    else:
        np.testing.assert_array_equal(actual, expected, strict=True)


def make_native_and_sync(name, num_envs, mode, **arguments):
    native = gymnasium.make_vec(get_env_id(name), num_envs, autoreset_mode=mode, **arguments)
    assert isinstance(native, BinCoverVectorEnv)
    return native, gymnasium.make_vec(
        get_env_id(name), num_envs, "sync", {"autoreset_mode": mode}, **arguments
    )


@pytest.mark.parametrize(
    ("name", "arguments", "mode", "num_envs"),
    [
        # The quick suite leaves out the two cases with 300 sizes.
        pytest.param(*case, mode, num_envs, marks=pytest.mark.slow if "sizes" in case[1] else ())
        for case in CASES
        for mode in AutoresetMode
        for num_envs in (1, 5)
    ],
)
def test_matches_sync_vector_env(name, arguments, mode, num_envs):
    native, sync = make_native_and_sync(name, num_envs, mode, **arguments)
    assert native.observation_space == sync.observation_space
    assert native.metadata["autoreset_mode"] is mode
    rng, transitions = np.random.default_rng(0), []
    for seed in (7, None, list(range(num_envs, 0, -1))):
        assert_identical(native.reset(seed=seed), sync.reset(seed=seed))
        for _ in range(40):
            actions = rng.integers(native.single_action_space.n, size=num_envs)
            actual, expected = native.step(actions), sync.step(actions)
            transitions.append((actual, copy.deepcopy(expected)))
            is_done = actual[2] | actual[3]
            if mode is AutoresetMode.DISABLED and is_done.any():
                assert_identical(
                    *(env.reset(options={"reset_mask": is_done}) for env in (native, sync))
                )
    for actual, expected in transitions:  # compared only now, to detect aliasing by later steps
        assert_identical(actual, expected)


def test_reset_options_and_frames_match_sync_vector_env():
    native, sync = make_native_and_sync(
        "Uniform10", 2, AutoresetMode.NEXT_STEP, n_items=2, prediction="exact", render_mode="ansi"
    )
    options = {"items": [3, 4, 5], "prediction": [0.1] * 10}
    assert_identical(native.reset(seed=0, options=options), sync.reset(seed=0, options=options))
    for _ in range(8):
        assert_identical(native.step(np.array([9, 0])), sync.step(np.array([9, 0])))
        assert native.render() == sync.render()


@pytest.mark.parametrize("actions", [[0, 0, 10], [0, -1, 0], [0, 0], [0.0, 0.0, 0.0], [0, 0, 9]])
def test_invalid_action_leaves_every_sub_environment_unchanged(actions):
    env, other_env = (gymnasium.make_vec(get_env_id("Uniform10"), 3, strict=True) for _ in range(2))
    env.reset(seed=0)
    other_env.reset(seed=0)
    with pytest.raises(InputError, match="action"):
        env.step(actions)
    assert_identical(env.step([0, 0, 0]), other_env.step([0, 0, 0]))


def test_step_requires_a_reset():
    env = gymnasium.make_vec(get_env_id("Uniform10"), 2, n_items=1, autoreset_mode="Disabled")
    with pytest.raises(ResetNeeded):
        env.step([0, 0])
    env.reset()
    env.step([0, 0])
    with pytest.raises(ResetNeeded, match="reset_mask"):
        env.step([0, 0])


def test_supports_gymnasium_vector_wrappers():
    env = NormalizeReward(
        RecordEpisodeStatistics(gymnasium.make_vec(get_env_id("Uniform10"), 4, n_items=20))
    )
    env.reset(seed=0)
    for _ in range(41):
        _, rewards, terminated, _, info = env.step(np.full(4, 9))
    assert terminated.all()
    assert np.isfinite(rewards).all()
    assert info["episode"]["l"].tolist() == [20] * 4
    np.testing.assert_allclose(info["episode"]["r"], info["ratio"])


def test_attributes_and_calls_match_sync_vector_env():
    native, sync = make_native_and_sync("Narrow", 3, AutoresetMode.NEXT_STEP, render_mode="ansi")
    for env in (native, sync):
        env.reset(seed=5)
        env.step(np.zeros(3, dtype=int))
    assert native.np_random_seed == sync.np_random_seed == (5, 6, 7)
    assert [rng.random() for rng in native.np_random] == [rng.random() for rng in sync.np_random]
    for name in ("problem", "observation_space", "action_space", "render_mode", "render"):
        assert native.get_attr(name) == sync.get_attr(name)
    assert_identical(native.call("action_masks"), sync.call("action_masks"))
    with pytest.raises(AttributeError, match="no_such_thing"):
        native.get_attr("no_such_thing")


def test_reported_seeds_reproduce_an_unseeded_reset():
    first, second = (
        gymnasium.make_vec(get_env_id("Uniform100"), 9, prediction="exact") for _ in range(2)
    )
    assert_identical(first.reset(), second.reset(seed=first.np_random_seed))


@pytest.mark.parametrize("mode", list(AutoresetMode)[:2])
def test_item_and_prediction_functions_are_called_alternately(mode):
    sampled_sizes = []

    def sample_items(rng):
        sampled_sizes.append(rng.integers(1, 11))
        return [sampled_sizes[-1]] * rng.integers(1, 4)

    arguments = {
        "items": sample_items,
        "prediction": lambda frequencies, rng: np.eye(10)[sampled_sizes[-1] - 1],
    }
    envs = gymnasium.make_vec(get_env_id("BinCover"), 32, autoreset_mode=mode, **arguments)
    observations = [envs.reset(seed=0)[0], *(envs.step(np.zeros(32, int))[0] for _ in range(9))]
    for obs in observations:
        assert ((obs["prediction"].argmax(axis=1) == obs["item"]) | (obs["item"] == 10)).all()


VIEWS = [{"observation": name} for name in ("dict", "flat", "shares")]


VIEWS += [{"view": "bins", "max_open_bins": 3}, {"view": "moves"}]


RULES = [{}, {"max_open_bins": 3}, {"shield": 0.5}, {"lookahead": 2}]


FIELDS = [{}, {"prediction": "exact"}, {"horizon_known": False, "prediction": "distribution"}]


@pytest.mark.parametrize(
    ("view", "rule"),
    # The shares and the moves view refuse a lookahead.
    [
        case
        for case in itertools.product(VIEWS, RULES)
        if case[1] != RULES[3] or case[0] not in VIEWS[2::2]
    ],
    ids=str,
)
def test_pickled_environment_continues_in_every_view_and_rule(view, rule):
    for fields, num_envs in itertools.product(FIELDS, (None, 2)):
        arguments = view | rule | fields | {"n_items": 9}
        if num_envs:
            env, action = (
                gymnasium.make_vec(get_env_id("Uniform10"), num_envs, **arguments),
                np.ones(2, int),
            )
        else:
            env, action = make_env("Uniform10", **arguments), 1
        env.reset(seed=0)
        env.step(action)
        other_env = pickle.loads(pickle.dumps(env))
        for _ in range(8):
            assert_identical(other_env.step(action), env.step(action))


@pytest.mark.parametrize("env_id", ["gym_bincover/Uniform10-v0", "gym_bincover/Mixture-v0"])
class TestVectorReset:
    def test_options_are_not_modified(self, env_id):
        envs = gymnasium.make_vec(env_id, 2, reward="count")
        envs.reset(seed=0)
        options = {"reset_mask": np.array([True, False])}
        envs.reset(options=options)
        assert list(options) == ["reset_mask"]

    @pytest.mark.parametrize("seed", [np.int64(3), np.array([3, 4]), [np.uint8(3), 4]])
    def test_numpy_seed_equals_python_seed(self, env_id, seed):
        envs = gymnasium.make_vec(env_id, 2, reward="count")
        assert data_equivalence(envs.reset(seed=seed)[0], envs.reset(seed=3)[0], exact=True)

    @pytest.mark.parametrize("seed", [-1, 1.5, "x", [1], [1, -2]])
    def test_invalid_seed_is_rejected(self, env_id, seed):
        with pytest.raises(InputError, match="seed"):
            gymnasium.make_vec(env_id, 2, reward="count").reset(seed=seed)

    @pytest.mark.parametrize("options", ["items", 3, [1, 2]])
    def test_options_must_be_a_mapping(self, env_id, options):
        for env in (gymnasium.make(env_id).unwrapped, gymnasium.make_vec(env_id, 2)):
            with pytest.raises(InputError, match="options must be a dict"):
                env.reset(options=options)
