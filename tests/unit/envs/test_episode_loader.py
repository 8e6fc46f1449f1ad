import pickle

import numpy as np
import pytest
from helpers import run_episode, with_examples
from hypothesis import example, given
from hypothesis import strategies as st
from support.envs import observe_after_steps

from gym_bincover import BinCoverEnv
from gym_bincover.policies.adapters import as_policy
from gym_bincover.sources.prng import make_generator


@with_examples(100)
@given(st.integers(0, 2**63 - 1))
@example(0)
@example(2**32)
def test_episode_generator_matches_numpy_default_rng(key):
    def sample_all(rng):
        (child,), seeds = rng.spawn(1), rng.bit_generator.seed_seq
        clone = pickle.loads(pickle.dumps(rng))
        draws = [generator.random() for generator in (rng, child, clone, *clone.spawn(1))]
        return draws, seeds.entropy, seeds.generate_state(3).tolist()

    assert sample_all(make_generator(key)) == sample_all(np.random.default_rng(key))
    assert b"gym_bincover" not in pickle.dumps(make_generator(key))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["index", "agent", "beam", "shield:policy=ss,expert=index"])
def test_policy_runs_from_a_start_state(name):
    env = BinCoverEnv(scenario="Bounded10", reward="count", n_items=130)
    info = run_episode(env, as_policy(name), options={"start": observe_after_steps(env, 30)})[1]
    assert info["covered"] > 42
