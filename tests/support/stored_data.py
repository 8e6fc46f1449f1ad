"""Read the stored samples, and compare them with current results. No sample is ever regenerated."""

import gzip
import json
import pickle

from helpers import SAMPLES

from gym_bincover.scenarios import get_scenario


def read_json(name):
    return json.loads((SAMPLES / name).read_text())


def assert_contains_with_notes(actual, expected):
    """A later release may add keys and notes, and must keep every old one with its value."""
    if isinstance(expected, dict):
        ignored_keys = {"version", "format", "notes"}
        if any("have the same outcome" in note for note in actual.get("notes", ())):
            ignored_keys.add("ratio_ci")  # copies of one episode no longer give an interval
        for key in expected.keys() - ignored_keys:
            assert_contains_with_notes(actual[key], expected[key])
        assert set(expected.get("notes", ())) <= set(actual.get("notes", ()))
    elif isinstance(expected, list):
        for actual_item, expected_item in zip(actual, expected, strict=True):
            assert_contains_with_notes(actual_item, expected_item)
    else:
        assert actual == expected


def is_unchanged(label, scenario, has_first_resolve):
    """Whether the policy that a sample stores under `label` is still the current version."""
    if "agent" in label or "index" in label:
        return False
    return not (
        has_first_resolve and "resolve" in label and not get_scenario(scenario).horizon_known
    )


def read_pickles(name):
    return pickle.loads(gzip.decompress((SAMPLES / f"{name}.pickle.gz").read_bytes()))


def assert_contains(actual, expected):
    """A later release may add keys, and must keep each stored one with its value."""
    if isinstance(expected, dict):
        for key in expected.keys() - {"version", "format"}:
            assert_contains(actual[key], expected[key])
    elif isinstance(expected, list):
        for pair in zip(actual, expected, strict=True):
            assert_contains(*pair)
    else:
        assert actual == expected
