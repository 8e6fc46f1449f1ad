"""Saved worst cases of each format replay."""

import contextlib
import functools
import json

import pytest
from gymnasium.wrappers import TimeLimit
from helpers import SAMPLES
from support.stored_data import read_json

from gym_bincover import InputError, evaluate, read_instances


def test_stored_worst_case_replays(bincover):
    stored, path = read_json("worst-case-1.json"), SAMPLES / "worst-case-1.json"
    result = bincover("evaluate", path, "-p", stored["found_for"], "--format", "json")
    (episode,) = result.json["results"][0]["episodes"]
    assert episode["covered"] == stored["covered"]
    assert episode["opt"] == stored["opt"]


def test_worst_case_of_format_1_has_no_rules(read):
    stored = json.loads((SAMPLES / "worst-case-1.json").read_text())
    (instance,) = read_instances(SAMPLES / "worst-case-1.json")
    assert instance.items == stored["items"]
    report = evaluate("hybrid:trust=1/2", instance, seed=stored["seed"])
    assert report.scores("hybrid:trust=1/2").item() == stored["covered"] / stored["opt"]


def test_worst_case_of_format_2_needs_its_rules(read):
    stored = json.loads((SAMPLES / "worst-case-2.json").read_text())
    del stored["rules"]
    with pytest.raises(InputError, match='"rules" must be an object'):
        read(json.dumps(stored), None)


def test_worst_case_of_format_3_replays_with_its_wrappers():
    stored, path = read_json("worst-case-3.json"), SAMPLES / "worst-case-3.json"
    wrappers = [functools.partial(TimeLimit, max_episode_steps=10)]
    with pytest.warns(UserWarning, match="TimeLimit"):
        report = evaluate("dnf", path, wrappers=wrappers)
    assert report.scores("dnf").item() == stored["covered"] / stored["opt"]


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    "value", [None, True, -1, "x", [], [0] * 10, [None], [[1]], {}, {"x": 1}, float("nan")], ids=str
)
def test_edited_worst_case_gives_a_result_or_an_input_error(read, version, value):
    stored = json.loads((SAMPLES / f"worst-case-{version}.json").read_text())
    edits = [{key: value} for key in stored]
    edits += [{"rules": {key: value}} for key in ("max_open_bins", "shield", "lookahead")]
    for edit in edits:
        with contextlib.suppress(InputError):
            (instance,) = read(json.dumps(stored | edit), None)
            assert 0 <= evaluate("dnf", instance).scores("dnf").item() <= 1
