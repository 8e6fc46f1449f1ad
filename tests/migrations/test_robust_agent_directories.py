"""A stored robust agent keeps its actions, and its run resumes."""

import json
import shutil

import pytest
from helpers import SAMPLES, get_covered, get_results
from support.stored_data import read_json

from gym_bincover import evaluate
from gym_bincover.agents import train

DIRECTORY = SAMPLES / "robust-agent-1"


@pytest.mark.parametrize("case", read_json("robust-agent-1-scores.json"))
def test_agent_of_format_1_keeps_its_scores(case):
    report = evaluate({"a": f"robust-agent:path={DIRECTORY}"}, **case["arguments"])
    assert get_covered(get_results(report)["a"]) == case["covered"]


@pytest.mark.slow
def test_run_of_format_1_resumes(tmp_path):
    directory = shutil.copytree(DIRECTORY, tmp_path / "run")
    before = read_json("robust-agent-1/agent.json")
    arguments = {"sizes": [1, 3], "threshold": 4, "prediction": [0.5, 0.5], "resume": True}
    train("BinCover", directory, objective="worst-case", steps=before["steps"] + 1, **arguments)
    assert json.loads((directory / "agent.json").read_text())["curve"][:-1] == before["curve"]
