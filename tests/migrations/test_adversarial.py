"""Stored adversaries, suite hashes and worst inputs."""

import gzip
import json
import pickle

import numpy as np
import pytest
from helpers import SAMPLES
from support.adversarial import run_ask_tell_loop

from gym_bincover import Problem, evaluate
from gym_bincover.adversarial import suites

TEN_SIZES = Problem(range(1, 11), 10)
PAIR = np.array([0.5, 0, 0, 0, 0, 0, 0, 0, 0.5, 0])


def build_default_suite(problem, prediction, name=2):
    return suites.build_suite(problem, prediction, 600, name, 50)


@pytest.mark.parametrize(
    ("name", "sample"), [(2, "suite-2.json"), ("validation", "suite-validation-2.json")]
)
def test_suite_hashes_match_the_sample(name, sample):
    predictions = {"none": None, "pair": PAIR, "any": "any"}
    hashes = {
        key: suites.hash_suite(build_default_suite(TEN_SIZES, prediction, name))
        for key, prediction in predictions.items()
    }
    assert {"version": name, **hashes} == json.loads((SAMPLES / sample).read_text())


def test_stored_adversary_resumes():
    adversary = pickle.loads(gzip.decompress((SAMPLES / "adversary-1.pickle.gz").read_bytes()))
    inputs = adversary.worst(99)
    assert len(inputs) == 20
    assert inputs[0].ratio == 1 - inputs[0].items.count(3) / len(inputs[0].items)
    assert len(set(run_ask_tell_loop(adversary, np.random.default_rng(0), 50))) > 10


def test_stored_frontier_input_replays():
    rows = json.loads((SAMPLES / "frontier-1" / "scores.json").read_text())["rows"]
    row = next(row for row in rows if row["policy"] == "hybrid")
    replayed = evaluate("hybrid", SAMPLES / "frontier-1" / row["robustness_case"])
    assert replayed.scores("hybrid").item() == row["robustness"]


def test_stored_worst_cases_replay_without_shuffle_hint(bincover):
    for version in (1, 2):
        path = SAMPLES / f"worst-case-{version}.json"
        stored = json.loads(path.read_text())
        policy = stored["found_for"].removesuffix(":version=2")  # that is the current version
        result = bincover("evaluate", path, "-p", policy, "--format", "json")
        (episode,) = result.json["results"][0]["episodes"]
        assert episode["covered"] == stored["covered"]
        assert episode["opt"] == stored["opt"]
        assert "shuffled" not in result.err + result.out
