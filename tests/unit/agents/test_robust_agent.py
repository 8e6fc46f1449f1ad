"""The shipped policy for the worst case, and the callback that chooses checkpoints."""

import pickle

import gymnasium
import pytest
from helpers import get_covered, get_results, run_episode
from stable_baselines3 import PPO

from gym_bincover import InputError, Packer, evaluate
from gym_bincover.agents import RobustAgent, TradeoffCallback
from gym_bincover.packing import pickling
from gym_bincover.scenarios.presets import get_env_id


@pytest.mark.parametrize("name", ["Hostile10", "HostileMix10", "Hostile20"])
def test_batch_and_plain_loop_sample_the_same_actions(name):
    env = gymnasium.make(get_env_id(name), observation="dict", strict=True)
    alone = [run_episode(env, RobustAgent(), seed)[1]["covered"] for seed in range(6)]
    assert (
        get_covered(get_results(evaluate({"r": RobustAgent()}, name, episodes=6, seed=0))["r"])
        == alone
    )


@pytest.mark.parametrize("expert", ["", ",expert=quota"])
def test_runs_in_a_shield_and_in_a_packer_from_another_release(expert, monkeypatch):
    policy = f"shield:policy=robust-agent{expert}"
    assert evaluate({"r": policy}, episodes=2, n_items=200, seed=0).scores("r") > 0.6
    (line := Packer(policy, "Uniform10")).place(3)
    pickled = pickle.dumps(line)
    monkeypatch.setattr(pickling, "_get_release", lambda: "another")
    assert pickle.loads(pickled).place(10).covered


def test_callback_rejects_an_incompatible_model_before_training():
    model = PPO("MlpPolicy", get_env_id("Hostile20"))
    with pytest.raises(InputError, match="not trained on a problem with 10 sizes"):
        model.learn(10**6, TradeoffCallback("Hostile10", n_items=40))
    assert model.num_timesteps == 0
