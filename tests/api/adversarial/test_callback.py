"""`TradeoffCallback` scores as `tradeoff` does, and never loses the best model."""

import itertools
import os
import pickle
import zipfile

import gymnasium
import numpy as np
import pytest
import torch
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import VecNormalize

from gym_bincover import InputError, Model, tradeoff, worst_case
from gym_bincover.agents import TradeoffCallback, make_vec_env

pytestmark = pytest.mark.slow
SHORT = {"n_items": 20}
NEXT_FIT, ALWAYS_OPEN = 9, 0  # constant actions: a good policy and a bad one


def make_model(action=None, normalize=False, scenario="Hostile10"):
    env = make_vec_env(scenario, 2)
    env = VecNormalize(env) if normalize else env
    model = PPO("MlpPolicy", env, n_steps=8, batch_size=16, n_epochs=1, seed=10**6, device="cpu")
    if action is not None:
        with torch.no_grad():
            model.policy.action_net.bias[action] = 50
    return model


def run_training(model, output_directory, step_count=16, **options):
    callback = TradeoffCallback("Hostile10", out=output_directory, **SHORT | options)
    model.learn(step_count, callback)
    return callback.best_shortfall


def compute_shortfall(policy):
    return tradeoff({"p": policy}, "Hostile10", suite="validation", **SHORT).shortfall("p").item()


def read_files(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


@pytest.mark.parametrize(
    "make",
    [
        make_model,
        lambda: make_model(normalize=True),
        lambda: DQN("MlpPolicy", make_vec_env("Hostile10", 1), exploration_final_eps=0.5, seed=1),
    ],
    ids=["PPO", "VecNormalize", "DQN"],
)
def test_callback_score_equals_tradeoff_score_of_checkpoint(make, tmp_path):
    shortfall = run_training(make(), tmp_path)
    assert compute_shortfall(Model(tmp_path / "best_model.zip")) == shortfall


def test_resume_replaces_the_best_model_only_with_a_better_one(tmp_path):
    worse = run_training(make_model(ALWAYS_OPEN), tmp_path)
    better = run_training(make_model(NEXT_FIT), tmp_path)
    assert better < worse
    assert compute_shortfall(Model(tmp_path / "best_model.zip")) == better
    files = read_files(tmp_path)
    assert run_training(make_model(ALWAYS_OPEN), tmp_path) == better
    run_training(make_model(ALWAYS_OPEN), tmp_path, n_items=30, seed=1)
    assert read_files(tmp_path) == files


def test_resume_keeps_a_model_whose_statistics_are_only_beside_it(tmp_path):
    """This is the layout that release 0.5.0 wrote."""
    model = make_model(NEXT_FIT, normalize=True).learn(16)
    model.save(tmp_path / "best_model.zip")
    model.get_vec_normalize_env().save(tmp_path / "best_vec_normalize.pkl")
    files = read_files(tmp_path)
    run_training(make_model(ALWAYS_OPEN, normalize=True), tmp_path)
    assert read_files(tmp_path) == files


@pytest.mark.parametrize("is_damaged", [True, False])
def test_incomparable_saved_model_is_refused_before_training(is_damaged, tmp_path):
    make_model(scenario="Hostile20").save(path := tmp_path / "best_model.zip")
    if is_damaged:
        path.write_bytes(path.read_bytes()[:1000])
    files, model = read_files(tmp_path), make_model()
    with pytest.raises(InputError, match=r"already has .*best_model\.zip"):
        run_training(model, tmp_path)
    assert model.num_timesteps == 0
    assert read_files(tmp_path) == files


class SimulatedKill(BaseException):
    pass


@pytest.mark.parametrize("completed_renames", [0, 1])
def test_kill_during_save_leaves_matching_model_and_statistics(
    completed_renames, tmp_path, monkeypatch
):
    old_model, new_model = (
        make_model(action, normalize=True) for action in (ALWAYS_OPEN, NEXT_FIT)
    )
    callback = TradeoffCallback("Hostile10", out=tmp_path, **SHORT)
    old_model.learn(16, callback)
    replace, rename_indices = os.replace, itertools.count()

    def replace_until_killed(source, target):
        if str(target).startswith(str(tmp_path)) and next(rename_indices) >= completed_renames:
            raise SimulatedKill
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", replace_until_killed)
        with pytest.raises(SimulatedKill):
            new_model.learn(48, callback)

    survivor = new_model if completed_renames else old_model
    expected_mean = survivor.get_vec_normalize_env().obs_rms.mean
    model_path, statistics_path = tmp_path / "best_model.zip", tmp_path / "best_vec_normalize.pkl"
    embedded = pickle.loads(zipfile.Path(model_path, statistics_path.name).read_bytes())
    assert np.array_equal(embedded.obs_rms.mean, expected_mean)
    loaded = Model(model_path, vec_normalize=statistics_path)
    assert compute_shortfall(loaded) == compute_shortfall(survivor)
    run_training(make_model(ALWAYS_OPEN, normalize=True), tmp_path)
    if completed_renames:
        assert np.array_equal(
            pickle.loads(statistics_path.read_bytes()).obs_rms.mean, expected_mean
        )


class UnknownWrapper(gymnasium.Wrapper):
    pass


def test_ignore_wrappers_reaches_the_model(tmp_path):
    env = UnknownWrapper(gymnasium.make("gym_bincover/Hostile10-v0"))
    model = PPO("MlpPolicy", env, n_steps=16, batch_size=16, device="cpu")
    with pytest.raises(InputError, match="UnknownWrapper"):
        run_training(model, tmp_path)
    assert run_training(model, tmp_path, ignore_wrappers=[UnknownWrapper]) < 1


@pytest.mark.usefixtures("small_suite")
def test_worst_case_notes_greedy_actions():
    model = make_model()
    assert "acted greedily" in str(worst_case(model, "Hostile10", search_steps=0, **SHORT))
    sampled = Model(model, deterministic=False)
    assert "greedily" not in str(worst_case(sampled, "Hostile10", search_steps=0, **SHORT))
