import warnings

import gymnasium
import numpy as np
import pytest
import torch
from helpers import get_covered, get_results
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common import env_util
from stable_baselines3.common.vec_env import SubprocVecEnv, VecMonitor, VecNormalize
from support.agents import ALGORITHMS

from gym_bincover import InputError, evaluate
from gym_bincover.agents import LevelScoringPolicy, make_vec_env
from gym_bincover.baselines import Hybrid

ID = "gym_bincover:gym_bincover/Uniform10-v0"


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "subprocesses", "batch"])
def test_every_algorithm_learns(kind):
    """Each starts out opening a new bin for every item, which covers nothing."""
    arguments = {"sizes": [5], "threshold": 10, "n_items": 4, "prediction": "exact"}
    env = {
        "plain": lambda: gymnasium.make(ID, **arguments),
        "subprocesses": lambda: env_util.make_vec_env(
            ID, 2, env_kwargs=arguments, vec_env_cls=SubprocVecEnv
        ),
        "batch": lambda: make_vec_env("Uniform10", 2, **arguments),
    }[kind]()
    for algorithm, options in ALGORITHMS.items():
        model = algorithm("MultiInputPolicy", env, 0.002, seed=0, gamma=0.5, **options)
        last = model.q_net.q_net[-1] if algorithm is DQN else model.policy.action_net
        last.weight.data[:] = 0
        last.bias.data[:] = torch.tensor([0.1, 0.0])
        before = evaluate({"m": model}, **arguments, episodes=1).scores("m").item()
        after = evaluate({"m": model.learn(400)}, **arguments, episodes=1).scores("m").item()
        assert before == 0, algorithm
        assert after == 1, algorithm
        assert model.ep_info_buffer[0]["l"] == 4
    env.close()


def run_plain_loop(model, seeds, prepare=lambda obs: obs, **arguments):
    env, actual = gymnasium.make(ID, n_items=40, **arguments), []
    for seed in seeds:
        (obs, _), done = env.reset(seed=seed), False
        while not done:
            masks = (
                {"action_masks": env.unwrapped.action_masks()}
                if isinstance(model, MaskablePPO)
                else {}
            )
            obs, _, done, _, info = env.step(
                model.predict(prepare(obs), deterministic=True, **masks)[0]
            )
        actual.append(info["covered"])
    return actual


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [MaskablePPO, DQN])
@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"prediction": "exact"},
        {"observation": "flat"},
        {"observation": "flat", "prediction": "exact", "horizon_known": False},
    ],
)
def test_model_receives_its_training_observation(algorithm, arguments, tmp_path):
    policy = "MlpPolicy" if "observation" in arguments else "MultiInputPolicy"
    algorithm(policy, gymnasium.make(ID, **arguments), seed=1, **ALGORITHMS[algorithm]).save(
        tmp_path / "m"
    )
    model = algorithm.load(tmp_path / "m")
    policies = {"gc": "gc", "model": model, "one by one": Hybrid(0, fallback=model)}
    actual = get_results(evaluate(policies, "Uniform10", episodes=4, n_items=40, seed=0))
    assert (
        get_covered(actual["model"])
        == get_covered(actual["one by one"])
        == run_plain_loop(model, range(4), **arguments)
    )


def test_incompatible_model_is_rejected():
    model = PPO("MultiInputPolicy", gymnasium.make(ID, prediction="exact"))
    with pytest.raises(InputError, match="needs a prediction"):
        evaluate(model, "Uniform10", prediction=None)
    with pytest.raises(InputError, match="not trained on a problem with"):
        evaluate(model, "Weibull")
    assert "the policy receives remaining = 1000" in str(
        evaluate(model, "Tradeoff10", episodes=2, n_items=5)
    )


@pytest.mark.filterwarnings("ignore:The environment is already wrapped")
def test_vec_normalize_and_vec_monitor():
    env = VecNormalize(
        VecMonitor(make_vec_env("Uniform10", 4, seed=0, observation="flat", n_items=10))
    )
    model = PPO("MlpPolicy", env, seed=0, **ALGORITHMS[PPO]).learn(128)
    assert env.obs_rms.count > 128
    assert all(0 <= episode["r"] <= 1 + 1e-6 for episode in model.ep_info_buffer)
    expected = run_plain_loop(model, range(3), env.normalize_obs, observation="flat")
    report = evaluate({"m": model}, "Uniform10", episodes=3, n_items=40, seed=0)
    assert get_covered(get_results(report)["m"]) == expected


@pytest.mark.parametrize("algorithm", [PPO, MaskablePPO])
@pytest.mark.parametrize(
    "overrides", [{"prediction": None}, {"prediction": "exact", "shield": 0.5}]
)
def test_bins_view_model_matches_a_plain_loop(algorithm, overrides):
    line = {"n_items": 40, "view": "bins", **overrides}
    model = algorithm("MlpPolicy", make_vec_env("Grader350", 2, **line), seed=0, n_steps=32)
    env, expected = gymnasium.make("gym_bincover/Grader350-v0", **line), []
    for seed in range(3):
        (obs, _), done = env.reset(seed=seed), False
        while not done:
            masks = (
                {"action_masks": env.unwrapped.action_masks()} if algorithm is MaskablePPO else {}
            )
            obs, _, done, _, info = env.step(model.predict(obs, deterministic=True, **masks)[0])
        expected.append(info["covered"])
    for episodes in (1, 3):  # one at a time, and in a batch
        report = evaluate(
            {"m": model}, "Grader350", episodes=episodes, n_items=40, seed=0, **overrides
        )
        assert get_covered(get_results(report)["m"]) == expected[:episodes]
    with pytest.raises(InputError, match="needs max_open_bins=8"):
        evaluate(model, "Grader350", max_open_bins=5, **overrides)


def test_level_scorer_samples_from_its_distribution():
    env = make_vec_env("Uniform10", 1, items=[1, 2, 3, 4])
    policy = MaskablePPO(
        LevelScoringPolicy, env, policy_kwargs={"problem": env.problem}, seed=0
    ).policy
    with torch.no_grad():
        policy.scorer[-1].weight *= 200
        env.reset()
        obs = [env.step(np.array([0]))[0] for _ in range(3)][-1]
        batch = {key: torch.as_tensor(np.repeat(value, 4000, axis=0)) for key, value in obs.items()}
        actions, _, log_probabilities = policy(batch)
        probabilities = policy.get_distribution(batch).distribution.probs[0].numpy()
        assert policy.evaluate_actions(batch, actions)[1].numpy() == pytest.approx(
            log_probabilities.numpy()
        )
    assert not probabilities[4:].any()
    assert np.bincount(actions, minlength=10) / 4000 == pytest.approx(probabilities, abs=0.03)


@pytest.mark.slow
def test_recurrent_model_keeps_its_hidden_state():
    env = gymnasium.make(ID, observation="flat", n_items=40)
    model = RecurrentPPO("MlpLstmPolicy", env, seed=0, policy_kwargs={"lstm_hidden_size": 16})
    expected = []
    for seed in range(6):
        (obs, _), state, done = env.reset(seed=seed), None, False
        while not done:
            action, state = model.predict(obs, state, deterministic=True)
            obs, _, done, _, info = env.step(action)
        expected.append(info["covered"])
    assert expected != run_plain_loop(model, range(6), observation="flat")  # which drops the memory
    policies = {"together": model, "one by one": Hybrid(0, fallback=model)}
    actual = get_results(evaluate(policies, "Uniform10", episodes=6, n_items=40, seed=0))
    assert get_covered(actual["together"]) == get_covered(actual["one by one"]) == expected


@pytest.mark.parametrize("arguments", [{}, {"prediction": "exact", "horizon_known": False}])
def test_model_trained_with_flatten_observation_matches_a_plain_loop(arguments):
    env = gymnasium.wrappers.FlattenObservation(gymnasium.make(ID, **arguments))
    model = PPO("MlpPolicy", env, seed=0)
    actual = get_results(evaluate({"m": model}, "Uniform10", episodes=4, n_items=40, seed=0))
    assert get_covered(actual["m"]) == run_plain_loop(model, range(4), env.observation, **arguments)


def test_level_scorer_rejects_normalized_observations_and_nan_weights():
    def learn(env, **options):
        options = ALGORITHMS[MaskablePPO] | options
        MaskablePPO(
            LevelScoringPolicy, env, policy_kwargs={"problem": env.problem}, **options
        ).learn(99)

    learn(VecNormalize(make_vec_env("Uniform10", 2), norm_obs=False))
    for key in ("open_bins", "seen", "remaining", "prediction"):
        env = make_vec_env("Uniform10", 2, seed=0, prediction="exact")
        with pytest.raises(InputError, match="norm_obs=False"):
            learn(VecNormalize(env, norm_obs_keys=[key]))
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match="% batch_size"):
        learn(make_vec_env("Uniform10", 1), n_steps=33)
