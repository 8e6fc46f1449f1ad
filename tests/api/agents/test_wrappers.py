"""A model is scored as it was trained, or else rejected."""

import copy
import pickle
import warnings
import zipfile

import gymnasium
import numpy as np
import pytest
from gymnasium import wrappers
from helpers import get_covered, get_results
from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import DQN, PPO
from stable_baselines3.common import env_util, monitor, vec_env

from gym_bincover import ExpertShield, InputError, Model, Packer, evaluate
from gym_bincover.agents import make_vec_env
from gym_bincover.baselines import Hybrid, Shield

ID = "gym_bincover:gym_bincover/Bounded10-v0"
FORMS = [{"observation": "flat"}, {"view": "bins"}, {}]


def make_env(**arguments):
    return gymnasium.make(ID, n_items=30, **{"observation": "flat"} | arguments)


def evaluate_model(model):
    return get_covered(
        get_results(evaluate({"m": model}, "Bounded10", n_items=30, episodes=2, seed=0))["m"]
    )


def halve_observations(env):
    return wrappers.TransformObservation(env, lambda obs: obs / 2, env.observation_space)


class Counting(gymnasium.Wrapper):
    steps = 0

    def step(self, action):
        self.steps += 1
        obs, reward, *rest = self.env.step(action)
        return obs, 2 * reward, *rest


class Mirrored(gymnasium.Wrapper):
    def step(self, action):
        return self.env.step(9 - action)


class Repeated(gymnasium.Wrapper):
    def step(self, action):
        outcome = self.env.step(action)
        return outcome if outcome[2] else self.env.step(action)


class Passing(vec_env.VecEnvWrapper):
    shift = 0

    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        obs, *rest = self.venv.step_wait()
        return obs + self.shift, *rest


class Shifting(Passing):
    shift = 1


def make_batch_env():
    return make_vec_env("Bounded10", 2, observation="flat", n_items=30)


class MonitorSubclass(monitor.Monitor):
    pass


class Monitor(Mirrored):
    """A user's wrapper with the name of a harmless one."""


ENTRY_POINTS = [evaluate_model, lambda policy: Packer(policy, "Bounded10", n_items=30)]


@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: halve_observations(make_env()), "TransformObservation"),
        (lambda: wrappers.NormalizeReward(Mirrored(make_env())), "Mirrored"),
        (lambda: ActionMasker(make_env(), lambda env: np.ones(10, bool)), "ActionMasker"),
        (lambda: wrappers.FrameStackObservation(make_env(), 2), "FrameStackObservation"),
        (lambda: vec_env.VecFrameStack(make_batch_env(), 2), "VecFrameStack"),
        (lambda: Counting(make_env()), "Counting"),
        (lambda: MonitorSubclass(make_env()), "MonitorSubclass"),
        (lambda: Monitor(make_env()), "Monitor"),
        (lambda: vec_env.DummyVecEnv([make_env, lambda: Repeated(make_env())]), "Repeated"),
        (lambda: vec_env.VecNormalize(Shifting(make_batch_env())), "Shifting"),
    ],
)
def test_unknown_wrapper_is_rejected_by_name(build, name, entry_point):
    with pytest.raises(InputError, match=rf"ignore_wrappers=\[{name}\].*a Batched, a Policy"):
        entry_point(MaskablePPO("MlpPolicy", build()))


def test_two_observation_normalizers_are_rejected():
    with pytest.raises(InputError, match="2 VecNormalize"):
        evaluate_model(
            PPO("MlpPolicy", vec_env.VecNormalize(vec_env.VecNormalize(make_batch_env())))
        )


@pytest.mark.parametrize(
    ("build", "ignored"),
    [
        (lambda: wrappers.RecordEpisodeStatistics(wrappers.NormalizeReward(make_env())), []),
        (lambda: vec_env.VecCheckNan(vec_env.VecMonitor(vec_env.DummyVecEnv([make_env]))), []),
        (lambda: Counting(make_env()), [Counting]),
        (
            lambda: ActionMasker(make_env(), lambda env: env.unwrapped.action_masks()),
            [ActionMasker],
        ),
        (lambda: Passing(vec_env.DummyVecEnv([lambda: Counting(make_env())])), (Passing, Counting)),
    ],
)
def test_harmless_or_ignored_wrapper_keeps_the_score(build, ignored):
    model = Model(MaskablePPO("MlpPolicy", build(), seed=0), ignore_wrappers=ignored)
    assert evaluate_model(model) == evaluate_model(MaskablePPO("MlpPolicy", make_env(), seed=0))


def test_check_never_steps_a_wrapper():
    env = Counting(make_env())
    evaluate_model(Model(PPO("MlpPolicy", env), ignore_wrappers=[Counting]))
    assert env.steps == 0


def test_ignoring_a_class_covers_no_other_class():
    model = Model(PPO("MlpPolicy", Shifting(make_batch_env())), ignore_wrappers=[Passing])
    with pytest.raises(InputError, match="wrapper Shifting"):
        evaluate_model(model)


@pytest.mark.parametrize("ignored", [Counting, "Counting", ["Counting"], [int], None, [make_env]])
def test_ignore_wrappers_must_list_classes(ignored):
    with pytest.raises(InputError, match="ignore_wrappers must be a list of wrapper classes"):
        Model(PPO("MlpPolicy", make_env()), ignore_wrappers=ignored)


@pytest.mark.slow
def test_rule_applies_in_worker_processes():
    def build():
        import gymnasium

        env = gymnasium.make(ID, observation="flat")
        return gymnasium.wrappers.TransformAction(env, int, env.action_space)

    env = env_util.make_vec_env(build, 1, vec_env_cls=vec_env.SubprocVecEnv)
    model = PPO("MlpPolicy", env, seed=0)
    with pytest.raises(InputError, match="wrapper TransformAction"):
        evaluate_model(model)
    ignoring = Model(model, ignore_wrappers=[wrappers.TransformAction])
    env.close()
    assert evaluate_model(ignoring) == evaluate_model(PPO("MlpPolicy", make_env(), seed=0))


@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
def test_model_from_expert_shield_needs_a_shield_with_an_expert(entry_point):
    model = PPO("MlpPolicy", ExpertShield(make_env(view="moves", observation="dict"), "ss"))
    for policy in (model, Model(model), Shield(model), Shield("dnf", expert=model)):
        with pytest.raises(InputError, match=r"Shield\(model, expert="):
            entry_point(policy)
    assert entry_point(Shield(model, expert="ss"))
    assert entry_point(Model(model, ignore_wrappers=[ExpertShield]))


def test_model_from_expert_shield_is_rejected_in_an_unshielded_loop():
    policy = Model(PPO("MlpPolicy", ExpertShield(make_env(view="moves", observation="dict"), "ss")))
    env = make_env(observation="dict")
    with pytest.raises(InputError, match="trained inside ExpertShield"):
        policy.reset(env.unwrapped.problem, env.reset(seed=0)[0])


class ShiftedObservation(gymnasium.Wrapper):
    def step(self, action):
        obs, *rest = self.env.step(action)
        return obs + 1, *rest


@pytest.mark.parametrize(
    "wrap",
    [
        halve_observations,
        ShiftedObservation,
        lambda env: ActionMasker(env, lambda _: np.ones(10, bool)),
    ],
)
def test_expert_shield_rejects_an_inner_change_of_observations_or_masks(wrap):
    def run_first_step():
        env = ExpertShield(wrap(make_env()), "ss")
        env.reset(seed=0)
        env.step(0)

    with pytest.raises(InputError, match="outside ExpertShield"):
        run_first_step()


@pytest.mark.parametrize("form", [{"observation": "dict"}, {}, {"view": "bins"}])
def test_expert_shield_accepts_an_inner_reward_wrapper(form):
    env = ExpertShield(Counting(make_env(reward="count", **form)), "ss")
    env.reset(seed=0)
    steps = [env.step(1) for _ in range(30)]
    assert sum(step[1] for step in steps) == 2 * steps[-1][4]["covered"] > 0


def train_and_reload(algorithm, env, path):
    policy = "MultiInputPolicy" if hasattr(env.observation_space, "spaces") else "MlpPolicy"
    options = {"n_steps": 32, "batch_size": 32} if algorithm is PPO else {"buffer_size": 99}
    model = algorithm(policy, env, seed=0, **options).learn(64)
    model.save(path / "m")
    return model, algorithm.load(path / "m")


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [PPO, DQN])
@pytest.mark.parametrize("form", FORMS)
def test_model_loaded_without_its_statistics_is_rejected(algorithm, form, tmp_path):
    keys = None if form else ["open_bins", "seen"]
    env = vec_env.VecNormalize(make_vec_env("Bounded10", 2, n_items=30, **form), norm_obs_keys=keys)
    model, loaded = train_and_reload(algorithm, env, tmp_path)
    with pytest.raises(InputError, match="VecNormalize"):
        evaluate_model(loaded)
    assert evaluate_model(algorithm.load(tmp_path / "m", env=env)) == evaluate_model(model)
    rewards_only = vec_env.VecNormalize(env.venv, norm_obs=False)
    model, loaded = train_and_reload(algorithm, rewards_only, tmp_path)
    assert evaluate_model(loaded) == evaluate_model(model)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: halve_observations(make_env()), "TransformObservation"),
        (lambda: vec_env.VecFrameStack(make_batch_env(), 3), "frame stack"),
    ],
)
def test_wrapper_is_detected_in_a_model_loaded_without_env(build, message, tmp_path):
    with pytest.raises(InputError, match=message):
        evaluate_model(train_and_reload(PPO, build(), tmp_path)[1])


def get_notes(model):
    return " ".join(
        get_results(evaluate({"m": model}, "Bounded10", n_items=30, episodes=2, seed=99))["m"][
            "notes"
        ]
    )


@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_report_notes_a_model_without_its_environment(algorithm, tmp_path):
    model, loaded = train_and_reload(algorithm, make_batch_env(), tmp_path)
    assert get_notes(model) == ""
    for detached in (model.policy, loaded, algorithm.load(tmp_path / "m", env=make_batch_env())):
        assert "could not be checked" in get_notes(detached)
        assert evaluate_model(detached) == evaluate_model(model)


@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
def test_lost_normalizer_is_rejected_after_the_environment_is_replaced(entry_point, tmp_path):
    env = vec_env.VecNormalize(make_batch_env())
    model, _ = train_and_reload(PPO, env, tmp_path)
    expected = evaluate_model(model)
    env.save(tmp_path / "statistics.pkl")
    model.set_env(make_batch_env())
    for lost in (
        model,
        PPO.load(tmp_path / "m", env=make_batch_env()),
        PPO.load(tmp_path / "m", env=make_batch_env(), force_reset=False),
        PPO.load(tmp_path / "m", env=vec_env.VecNormalize(make_batch_env())),
        PPO.load(tmp_path / "m", env=vec_env.VecNormalize(make_batch_env(), training=False)),
    ):
        with pytest.raises(InputError, match=r"VecNormalize.*vec_normalize=path"):
            entry_point(Model(lost, ignore_wrappers=[Counting]))
        assert evaluate_model(Model(lost, vec_normalize=tmp_path / "statistics.pkl")) == expected


def test_lost_reward_normalizer_can_be_ignored(tmp_path):
    model, _ = train_and_reload(
        PPO, vec_env.VecNormalize(make_batch_env(), norm_obs=False), tmp_path
    )
    loaded = PPO.load(tmp_path / "m", env=make_batch_env())
    assert evaluate_model(Model(loaded, ignore_wrappers=[vec_env.VecNormalize])) == evaluate_model(
        model
    )


def test_lost_normalizer_of_a_constant_key_is_rejected(tmp_path):
    env = make_vec_env("Bounded10", 2, n_items=30, prediction="distribution")
    _, loaded = train_and_reload(
        PPO, vec_env.VecNormalize(env, norm_obs_keys=["prediction"]), tmp_path
    )
    with pytest.raises(InputError, match="trained under VecNormalize"):
        evaluate_model(loaded)


def test_statistics_embedded_in_the_zip_replace_a_stale_copy(tmp_path):
    env = vec_env.VecNormalize(make_batch_env())
    model, _ = train_and_reload(PPO, env, tmp_path)
    with zipfile.ZipFile(tmp_path / "m.zip", "a") as archive:
        archive.writestr("best_vec_normalize.pkl", pickle.dumps(env))
    vec_env.VecNormalize(make_batch_env()).save(stale := tmp_path / "best_vec_normalize.pkl")
    for loaded in (Model(tmp_path / "m"), Model(tmp_path / "m", vec_normalize=stale)):
        assert loaded.normaliser.obs_rms.count == env.obs_rms.count
        assert evaluate_model(loaded) == evaluate_model(model)


@pytest.mark.parametrize("inner_first", [True, False])
def test_only_the_observation_normalizer_is_applied(inner_first, tmp_path):
    inner = vec_env.VecNormalize(make_batch_env(), norm_obs=inner_first)
    outer = vec_env.VecNormalize(inner, norm_obs=not inner_first)
    model, _ = train_and_reload(PPO, outer, tmp_path)

    def predict_manually(obs):
        return model.predict(outer.normalize_obs(inner.normalize_obs(obs)), deterministic=True)[0]

    arguments = {"n_items": 30, "episodes": 9, "observation": "flat", "prediction": None}
    actual = get_results(
        evaluate({"m": model, "by hand": predict_manually}, "Bounded10", **arguments)
    )
    assert get_covered(actual["m"]) == get_covered(actual["by hand"])


def test_freshly_trained_model_can_be_an_expert():
    model = PPO("MlpPolicy", make_env(), n_steps=32, batch_size=32, seed=999).learn(32)
    for expert in (model, Shield(model)):
        with warnings.catch_warnings(action="error"):
            env = wrappers.RecordEpisodeStatistics(ExpertShield(make_env(), expert, slack=0))
            assert env.spec is not None
        env.reset(seed=0)
        info = [copy.deepcopy(env).step(0) and env.step(0) for _ in range(30)][-1][4]
        assert info["covered"] >= info["expert_covered"] == evaluate_model(expert)[0]
    shielded = Shield(model)
    assert len(evaluate_model(Shield(shielded, expert=model))) == 2
    assert Hybrid(fallback=shielded, trusted=shielded).trusted is not shielded
