"""Stored agents, training runs and SB3 models keep their scores and resume."""

import json
import shutil

import gymnasium
import pytest
from helpers import SAMPLES, get_covered, get_results
from sb3_contrib import MaskablePPO
from support.stored_data import read_json

from gym_bincover import evaluate
from gym_bincover.agents import train
from gym_bincover.scenarios.presets import get_env_id


def test_stored_model_keeps_its_scores_and_trains():
    env = gymnasium.make(get_env_id("Uniform10"))
    model = MaskablePPO.load(SAMPLES / "level-scorer-1.zip", env, n_steps=256)
    report = evaluate({"model": model}, "Uniform10", n_items=40, episodes=2, seed=0)
    actual = get_results(report)["model"]
    stored = [
        result
        for result in read_json("report-1-mixed.json")["results"]
        if result["policy"] == "model"
    ]
    assert get_covered(actual) == get_covered(stored[0])
    before = model.policy.parameters_to_vector()
    assert (model.learn(256).policy.parameters_to_vector() != before).any()


def test_agent_of_format_1_keeps_its_scores():
    actual = evaluate({"a": f"agent:path={SAMPLES / 'agent-1'}"}, n_items=100, episodes=4, seed=0)
    stored = get_results(read_json("report-1.json"))["agent:path=agent-1"]
    assert get_covered(get_results(actual)["a"]) == get_covered(stored)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "scenario", "steps", "episodes"),
    [
        ("agent-1", "Uniform10", 9216, {"n_items": 100}),
        ("run-1-mixture", "mixture", 1536, {}),
        ("agent-2", "Bounded10", 9216, {"n_items": 100, "prediction": "exact"}),
    ],
)
def test_stored_training_run_resumes(tmp_path, name, scenario, steps, episodes):
    directory = shutil.copytree(SAMPLES / name, tmp_path / "run")
    train(scenario, directory, resume=True, steps=steps, **episodes)
    before, after = (
        read_json(f"{name}/agent.json"),
        json.loads((directory / "agent.json").read_text()),
    )
    assert after["steps"] == steps
    assert after["curve"][: len(before["curve"])] == before["curve"]
    # Validation ratios cannot be compared, since the mixture's episodes changed with format 2.
    agents = {"before": f"agent:path={SAMPLES / name}", "after": f"agent:path={directory}"}
    arguments = {"scenario": "Uniform10" if scenario == "mixture" else scenario, "n_items": 100}
    assert evaluate(agents, **arguments, episodes=50).difference("after", "before")[0] > -0.01


def test_agent_of_format_2_keeps_its_scores(bincover):
    shutil.copytree(SAMPLES / "agent-2", "agent-2")
    for order, scores in read_json("agent-2-scores.json").items():
        report = evaluate(
            {"a": "agent:path=agent-2"}, "Weibull", order=order, n_items=300, episodes=3, seed=0
        )
        assert get_covered(get_results(report)["a"]) == scores


def test_agent_of_format_3_keeps_its_scores():
    for order, scores in read_json("agent-3-scores.json").items():
        episodes = {
            "prediction": "noisy:0.5",
            "n_items": 300,
            "episodes": 3,
            "order": order,
            "seed": 0,
        }
        report = evaluate({"a": f"agent:path={SAMPLES / 'agent-3'}"}, "Narrow", **episodes)
        assert get_covered(get_results(report)["a"]) == scores
