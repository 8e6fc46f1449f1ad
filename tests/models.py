"""A Stable-Baselines3 model for tests."""

import gymnasium
from sb3_contrib import QRDQN, RecurrentPPO
from stable_baselines3 import DQN, PPO

from gym_bincover.scenarios.presets import get_env_id


def make_untrained_model(name="HostilePair10", algorithm=PPO, **arguments):
    policy = "MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy"
    options = {"buffer_size": 10} if algorithm in (DQN, QRDQN) else {}
    return algorithm(policy, gymnasium.make(get_env_id(name), **arguments), seed=1, **options)
