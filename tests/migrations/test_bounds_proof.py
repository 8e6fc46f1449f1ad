"""The standalone checker accepts a stored proof of format 1, and rejects corrupted copies."""

import copy
import functools
import json
import operator

import pytest
from helpers import SAMPLES
from support.solvers import (
    compute_integer_bounds,
    find_proof_error,
    run_checker,
)


def replace_at_path(proof, path, value):
    proof = copy.deepcopy(proof)
    functools.reduce(operator.getitem, path[:-1], proof)[path[-1]] = value
    return proof


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (("own", "1"), "1", "add up"),
        (("pools", 0, "gap"), "1/2", "does not belong"),
        (("plans",), [{"cover": {"1": "11"}, "quotas": {}}], "no minimal cover"),
        (("prices", "9"), "0", "prices"),
        (("robustness",), "51/100", "worth too little"),
        (("robustness",), "49/100", "ceiling"),
        (("inputs", 0, "weight"), "-1", "negative"),
        (("inputs", 0, "covering", 0, "bins"), "1", "not there"),
        (("inputs", 0, "has_predicted_frequencies"), True, "not the predicted"),
        (("inputs", 0, "parent"), 1, "no whole proof"),
        (("sizes",), ["1", "9"], "WRONG"),
        (("format",), 2, "format"),
    ],
)
def test_checker_rejects_corrupted_section(path, value, message):
    proof = json.loads((SAMPLES / "bounds-1.json").read_text())
    assert find_proof_error(proof) is None
    assert message in find_proof_error(replace_at_path(proof, path, value))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"robustness": "2"}, "worth too little"),
        ({"prediction": None}, "has no prediction"),
        ({"prediction": {"1": "1/2", "1.0": "0", "9": "1/2"}}, "same key twice"),
        ({"prediction": {"1": "1", "9": "1"}}, "add up to 1"),
        ({"prediction": {"1": "1/2", "11": "1/2"}}, "cannot be there"),
        ({"sizes": [*map(str, range(1, 11)), "2/2"]}, "repeated"),
        ({"resolution": "3"}, "resolution"),
        ({"floor": 0.8}, "written as text"),
        ({"consistency": "1"}, "needs"),
    ],
)
def test_checker_rejects_inconsistent_header(change, message):
    assert message in find_proof_error(json.loads((SAMPLES / "bounds-1.json").read_text()) | change)


def test_checker_prints_problem_and_proven_bounds(capsys):
    run_checker(SAMPLES / "bounds-1.json")
    output = capsys.readouterr().out
    for fragment in ("9, 10 and the threshold 10", "1/2 of size 9", "4/5 x OPT", "keeps 1/2 x OPT"):
        assert fragment in output


def test_checker_rejects_robustness_without_prediction():
    assert "has no prediction" in find_proof_error(
        compute_integer_bounds(4).to_dict() | {"robustness": "2"}
    )
