"""Each entry point treats a `Scenario` like the same keyword arguments."""

import gymnasium
import numpy as np
from stable_baselines3 import PPO
from support.agents import read_manifest

from gym_bincover import Packer, Scenario
from gym_bincover.agents import TradeoffCallback, make_vec_env, train

ARGUMENTS = {"sizes": [3, 5, 8], "threshold": 11, "n_items": 20}
SCENARIO = Scenario("Mine", **ARGUMENTS)


def test_make_vec_env_takes_a_scenario():
    env = make_vec_env(SCENARIO, 2, seed=0)
    np.testing.assert_equal(env.reset(), make_vec_env("BinCover", 2, 0, **ARGUMENTS).reset())
    assert gymnasium.make(env.get_attr("spec")[0]).unwrapped.problem == SCENARIO.problem


def test_train_takes_a_scenario(tmp_path):
    options = {"steps": 9, "hyperparameters": {"n_envs": 2, "validation_episodes": 1}}
    train(SCENARIO, tmp_path / "object", **options)
    train("BinCover", tmp_path / "keywords", **options, **ARGUMENTS)
    manifest = read_manifest(tmp_path / "object")
    assert manifest["scenario"] == "Mine"
    assert manifest["sha256"] == read_manifest(tmp_path / "keywords")["sha256"]


def test_callback_takes_a_scenario():
    scenario = SCENARIO.to_adversarial()
    callback = TradeoffCallback(scenario, n_items=20)
    PPO("MlpPolicy", make_vec_env(scenario, 2), n_steps=32, seed=0).learn(64, callback)
    assert callback.best_shortfall < 1


def test_packer_takes_a_scenario_and_pickles_plain_options():
    expected = Packer("dnf", "BinCover", sizes=[3, 5, 8], threshold=11).__getstate__()["options"]
    assert Packer("dnf", SCENARIO).__getstate__()["options"] == expected
