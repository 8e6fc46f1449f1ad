"""DQN in Tianshou, with masks, on the bins view inside the shield."""

import gymnasium
import numpy as np
import torch
from tianshou.algorithm.modelfree.dqn import DQN, DiscreteQLearningPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OffPolicyTrainerParams
from tianshou.utils.net.common import Net

from gym_bincover import evaluate

torch.set_num_threads(1)
torch.manual_seed(0)
np.random.seed(0)  # noqa: NPY002 - Tianshou explores with NumPy's global generator
LINE = {"view": "bins", "shield": 0.5}


class WithMask(gymnasium.ObservationWrapper):
    """Tianshou looks for the mask beside the observation."""

    def __init__(self, env):
        super().__init__(env)
        mask = gymnasium.spaces.MultiBinary(int(env.action_space.n))
        self.observation_space = gymnasium.spaces.Dict(obs=env.observation_space, mask=mask)

    def observation(self, obs):
        return {"obs": obs, "mask": self.unwrapped.action_masks()}


def make():
    return WithMask(gymnasium.make("gym_bincover/Bounded10-v0", reward="count", **LINE))


envs, sample = DummyVectorEnv([make] * 16), make()
envs.seed(1_000_000)
network = Net(
    state_shape=sample.observation_space["obs"].shape, action_shape=4, hidden_sizes=[64, 64]
)
policy = DiscreteQLearningPolicy(model=network, action_space=sample.action_space, eps_training=0.2)
algorithm = DQN(
    policy=policy, optim=AdamOptimizerFactory(lr=0.001), gamma=0.9, target_update_freq=100
)
collector = Collector(algorithm, envs, VectorReplayBuffer(50_000, 16), exploration_noise=True)
algorithm.run_training(
    OffPolicyTrainerParams(
        training_collector=collector,
        max_epochs=1,
        epoch_num_steps=100_000,
        collection_step_num_env_steps=160,
        update_step_num_gradient_steps_per_sample=0.05,
        batch_size=256,
        show_progress=False,
    )
)


def act(obs):  # the shield itself overrules what the mask would have forbidden
    return int(network(obs[None])[0].argmax())


print(evaluate({"dnf": "dnf", "trained": act}, "Bounded10", prediction=None, episodes=20, **LINE))
