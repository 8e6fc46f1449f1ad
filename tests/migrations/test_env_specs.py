"""Stored `EnvSpec`s make the same environments."""

import json
import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from helpers import SAMPLES
from support.stored_data import read_json, read_pickles

pytestmark = pytest.mark.filterwarnings("ignore:the stored .* policy has version=1")
FOURTH_RELEASE = read_pickles("pickles-fourth-release")
SPECS_0_5_0 = read_pickles("specs-0.5.0")


def test_spec_of_the_first_release_makes_the_same_environment():
    single, vector = (
        EnvSpec.from_json(json.dumps(spec)) for spec in read_json("specs-1.json").values()
    )
    assert gymnasium.make(single).reset(seed=7)[0]["prediction"].shape == (10,)
    assert gymnasium.make_vec(vector).reset(seed=7)[0]["remaining"].tolist() == [[30]] * 3
    for spec, items in pickle.loads((SAMPLES / "specs-1.pickle").read_bytes()):
        env = gymnasium.make(spec)
        observations = [env.reset(seed=3)[0], *(env.step(0)[0] for _ in items[1:])]
        assert [obs["item"] + 1 for obs in observations] == items


def test_spec_with_a_model_as_expert_makes_the_same_environment():
    content, expected = FOURTH_RELEASE["spec"]
    env = gymnasium.make(pickle.loads(content))
    env.reset(seed=2)
    assert [env.step(0)[4]["expert_covered"] for _ in expected] == expected


@pytest.mark.parametrize("name", SPECS_0_5_0)
def test_spec_makes_the_same_environment(unpickle, name):
    content, as_json, expected = SPECS_0_5_0[name]
    for spec in [unpickle(content), *([EnvSpec.from_json(as_json)] if as_json else [])]:
        is_vector = name.startswith("vector")
        env = gymnasium.make_vec(spec) if is_vector else gymnasium.make(spec)
        env.reset(seed=3)
        rewards = [env.step(np.zeros(2, int) if is_vector else 0)[1] for _ in expected]
        assert np.array(rewards).tolist() == expected
