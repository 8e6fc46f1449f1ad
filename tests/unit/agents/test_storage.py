"""Weights from a MaskablePPO model run in the compiled agent."""

import pytest
from helpers import get_covered, get_results
from sb3_contrib import MaskablePPO
from support.agents import ALGORITHMS

from gym_bincover import evaluate
from gym_bincover.agents import Agent, LevelScoringPolicy, make_vec_env
from gym_bincover.agents.level_scorer.storage import get_scorer_layers


@pytest.mark.parametrize("scenario", ["Falkenauer", "RandomMix10"])
def test_compiled_agent_matches_the_sb3_policy(scenario, tmp_path):
    env = make_vec_env(scenario, 2, prediction="exact", reward="shaped")
    options = {"policy_kwargs": {"problem": env.problem}, **ALGORITHMS[MaskablePPO]}
    MaskablePPO(LevelScoringPolicy, env, seed=0, **options).learn(64).save(tmp_path / "m")
    model = MaskablePPO.load(tmp_path / "m")
    weights = {name: value.numpy() for name, value in model.policy.state_dict().items()}
    layers = get_scorer_layers(weights, format=1)
    agent = Agent.from_config({"layers": layers, "reads": ("required", True), "version": 1})
    actual = get_results(
        evaluate({"torch": model, "compiled": agent}, scenario, episodes=4, n_items=60)
    )
    assert get_covered(actual["torch"]) == get_covered(actual["compiled"])
