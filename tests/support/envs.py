"""Helpers that the tests of `envs` share."""

import gymnasium
from hypothesis import strategies as st
from strategies import instances, rules

import gym_bincover  # noqa: F401

_NAMES = [spec.name for spec in gymnasium.registry.values() if spec.namespace == "gym_bincover"]
MOVES_NAMES = [name for name in _NAMES if name.endswith("Moves")]
SCENARIO_NAMES = [name for name in _NAMES if name not in (*MOVES_NAMES, "Mixture")]
ADVERSARIAL_NAMES = [name for name in SCENARIO_NAMES if name.startswith("Hostile")]


def get_env_id(name):
    return f"gym_bincover/{name}-v0"


def make_env(name="BinCover", **arguments):
    return gymnasium.make(get_env_id(name), **arguments)


def record_episode(env, seed=0, select_action=lambda step: step % 10, options=None):
    """Return the results of `reset` and of every `step`."""
    steps = [env.reset(seed=seed, options=options)]
    while len(steps) == 1 or not steps[-1][2]:
        steps.append(env.step(select_action(len(steps)) % env.action_space.n))
    return steps


def record_outcomes(env, seed, options=None, action=lambda step: 7 * step % 10):
    """Return `(obs, reward, info)` for `reset` and for every `step`."""
    (obs, info), *steps = record_episode(env, seed, action, options)
    return [(obs, 0.0, info), *((step[0], step[1], step[4]) for step in steps)]


def observe_after_steps(env, steps, seed=0):
    obs = env.reset(seed=seed)[0]
    for _ in range(steps):
        obs = env.step(0)[0]
    return obs


@st.composite
def rule_cases(draw, capped=None):
    problem, items = draw(instances(max_items=50, largest=draw(st.sampled_from([12, 150]))))
    if draw(st.booleans()):
        items = sorted(items, reverse=draw(st.booleans()))
    # Adversarial actions: mostly the lowest, which select a new or an empty bin.
    action = st.one_of(st.just(0), st.integers(0, 2), st.integers(0, 200))
    actions = draw(st.lists(action, min_size=len(items), max_size=len(items)))
    return problem, items, draw(rules(problem, capped)), actions
