"""`place_chunk` against `select_action`, and the checks of a user's loop."""

import gymnasium
import numpy as np
import pytest
from every_policy import EVERY_POLICY, PLAN_POLICIES, get_case_id
from helpers import SAMPLES, get_covered, get_results, run_episode
from hypothesis import given, settings
from hypothesis import strategies as st
from strategies import instances
from support.baselines import make_strict_env

from gym_bincover import InputError, Policy, evaluate
from gym_bincover.baselines import Shield
from gym_bincover.core import get_size_index
from gym_bincover.core.rules import NO_RULES
from gym_bincover.policies.actor import EpisodeContext
from gym_bincover.policies.adapters import as_builtin_policy, as_policy


@pytest.mark.parametrize(
    "name",
    [
        *EVERY_POLICY,
        *("gc:profile_size=9", "hybrid:trust=2/3"),
        "popc:sample_size=7,profile_size=11",
        "hybrid:fallback=random,trusted=random",
        "hybrid:fallback=(hybrid:fallback=resolve,trusted=ss),trusted=agent",
    ],
    ids=get_case_id,
)
@settings(max_examples=25)
@given(instances(largest=12), st.lists(st.integers(0, 60)))
def test_chunking_does_not_change_actions(name, instance, cuts):
    problem, items = instance
    env = make_strict_env(problem, items, "exact")
    expected, _ = run_episode(env, as_policy(name))
    context = EpisodeContext(problem, NO_RULES, env.reset(seed=0)[0], np.random.default_rng([0, 2]))
    actor = as_builtin_policy(name).make_actor(context)
    chunks = np.split(get_size_index(problem).get_indices(items), sorted(cuts))
    remaining = np.split(np.arange(len(items), 0, -1)[:, None], sorted(cuts))
    pieces = (chunks, [{"remaining": entry} for entry in remaining])
    assert np.concatenate(list(map(actor.place_chunk, *pieces, strict=True))).tolist() == expected


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["dnf", "ss", "random", "resolve", "agent"])
def test_overruled_policy_acts_on_observation(name):
    env, rng = gymnasium.make("gym_bincover/Uniform10-v0", strict=True), np.random.default_rng(0)
    (obs, _), done, policy = env.reset(seed=0), False, as_policy(name)
    policy.reset(env.unwrapped.problem, obs, rng)
    while not done:
        action, allowed = policy.act(obs), np.flatnonzero(obs["action_mask"])
        assert action == allowed[-1] if name == "dnf" else action in allowed
        obs, _, done, _, info = env.step(rng.choice(allowed) if rng.random() < 0.1 else action)
    assert info["ratio"] > (0.75 if name in ("dnf", "random") else 0.92)


@pytest.mark.parametrize("name", ["dnf", "ss"])
def test_repeated_act_is_idempotent(name):
    class Twice(Policy):
        def reset(self, problem, obs, rng=None):
            self.inner = as_policy(name)
            self.inner.reset(problem, obs, rng)

        def act(self, obs):
            self.inner.act(obs)
            return self.inner.act(obs)

    once, twice = get_results(evaluate([name, Twice()], episodes=20, n_items=100, seed=0)).values()
    assert get_covered(once) == get_covered(twice)


@pytest.mark.parametrize("name", PLAN_POLICIES)
def test_plan_policy_warns_once_on_unexpected_observation(name, recwarn):
    env, policy = gymnasium.make("gym_bincover/Narrow-v0", prediction="exact"), as_policy(name)
    run_episode(env, policy)
    assert not recwarn
    obs, _ = env.reset(seed=0)
    policy.reset(env.unwrapped.problem, obs)
    for _ in range(200):
        policy.act(obs)
        obs = env.step(0)[0]
    assert ["follows a precomputed plan" in str(entry.message) for entry in recwarn] == [True]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "name",
    [
        *(entry for entry in EVERY_POLICY if entry != "random"),
        "hybrid:fallback=ss",
        "shield:policy=index",
        "online-optimal",
        Shield(lambda obs: 0),
    ],
    ids=get_case_id,
)
def test_act_detects_new_episode_without_reset(name):
    env = gymnasium.make("gym_bincover/Uniform10-v0", n_items=20, prediction="exact")
    policy = as_policy(name)
    expected = run_episode(env, policy, seed=1)[0]
    run_episode(env, policy, seed=0, options={"items": [10] * 20})
    obs = env.reset(seed=1)[0]
    for action in expected:
        assert policy.act(obs) == action
        obs = env.step(action)[0]


@pytest.mark.parametrize(
    ("make", "arguments", "cause"),
    [
        (gymnasium.make_vec, {"num_envs": 3}, "a batch"),
        (gymnasium.make_vec, {"num_envs": 1}, "a batch"),
        (gymnasium.make_vec, {"num_envs": 2, "view": "bins"}, "a batch"),
        (gymnasium.make, {"view": "bins"}, "without view='bins'"),
        (gymnasium.make, {"view": "moves"}, "of the moves view.*without view='moves'"),
        (gymnasium.make, {"observation": "flat"}, "observation='dict'"),
    ],
)
def test_error_names_unsupported_observation_type(make, arguments, cause):
    env = make("gym_bincover/Bounded10-v0", **arguments)
    with pytest.raises(InputError, match=cause):
        as_policy("index").reset(env.unwrapped.problem, env.reset(seed=0)[0])


STATEFUL_POLICIES = ["agent", "index", "gc", "hybrid:fallback=ss", "shield:policy=index"]


@pytest.mark.parametrize(
    "name", [*STATEFUL_POLICIES, "dnf", "ss", "resolve", f"agent:path={SAMPLES / 'agent-1'}"]
)
def test_stateful_policy_detects_interleaved_environments(name, recwarn):
    envs = [gymnasium.make("gym_bincover/Uniform10-v0", prediction="exact") for _ in range(2)]
    observations = [env.reset(seed=seed)[0] for seed, env in enumerate(envs)]
    policy = as_policy(name)
    policy.reset(envs[0].unwrapped.problem, observations[0])

    def run_interleaved():
        for _ in range(20):
            for i, env in enumerate(envs):
                observations[i] = env.step(policy.act(observations[i]))[0]

    if name.startswith("shield"):
        with pytest.raises(InputError, match="cannot follow"):
            run_interleaved()
    else:
        run_interleaved()
        assert len(recwarn) == (name in STATEFUL_POLICIES)
