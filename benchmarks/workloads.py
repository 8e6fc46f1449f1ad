"""Pieces of work to time. They use public names alone, so that any release can run them."""

import gymnasium
import numpy as np

import gym_bincover

RNG = np.random.default_rng(0)
STEPS, BATCH_STEPS, N_ENVS, ITEMS = 100_000, 2002, 1024, 10**7


def make_single_env_workload(name, **arguments):
    env = gymnasium.make(name, **arguments)
    env.reset(seed=0)
    actions = RNG.integers(env.action_space.n, size=STEPS).tolist()

    def work():
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return work


def make_vector_env_workload(name, **arguments):
    native = {"vectorization_mode": "vector_entry_point"}
    return make_random_action_workload(gymnasium.make_vec(name, N_ENVS, **native, **arguments))


def make_random_action_workload(env):
    env.reset(seed=0)
    actions = RNG.integers(env.single_action_space.n, size=(BATCH_STEPS, N_ENVS))

    def work():  # two whole episodes in every environment, with their resets
        for step_actions in actions:
            env.step(step_actions)

    return work


def make_step_workload(n_envs, n_items, action, steps):
    env = gymnasium.make_vec("gym_bincover/Uniform10-v0", n_envs, n_items=n_items, reward="count")
    env.reset(seed=0)
    actions = np.full(n_envs, action)

    def work():
        for _ in range(steps):
            env.step(actions)

    return work


def make_evaluate_workload(*args, **arguments):
    return lambda: gym_bincover.evaluate(*args, **arguments)


def sample_line_weights():
    """Return 20,000 weights at 0.1 g, whose mean moves from 100 to 85 halfway."""
    weights = np.append(RNG.normal(100, 15, 10_000), RNG.normal(85, 15, 10_000))
    return weights.clip(30).round(1).tolist()
