"""The JSON form of a scenario, as an `EnvSpec` stores it, makes the same environment."""

import gymnasium
import pytest
from support.stored_data import read_json


@pytest.mark.parametrize("sample", read_json("spec-scenarios-1.json"))
def test_stored_scenario_gives_the_same_first_observation(sample):
    env = gymnasium.make("gym_bincover/BinCover-v0", scenario=sample["scenario"])
    assert env.reset(seed=3)[0].tolist() == sample["observation"]
