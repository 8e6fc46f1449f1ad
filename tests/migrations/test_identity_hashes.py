"""Policies, sources and scenarios keep the hashes that sweep directories store."""

import pickle

import pytest
from helpers import SAMPLES
from samples import choosers, holder, stored_policies, user_code
from sb3_contrib import MaskablePPO
from support.stored_data import read_json, read_pickles

from gym_bincover import Batched, Model, baselines, sources
from gym_bincover.envs.observations.registry import ViewSpec
from gym_bincover.evaluation import identity
from gym_bincover.policies.adapters import ViewOptions, as_builtin_policy
from gym_bincover.scenarios import build_task

FIRST_RELEASE = read_json("results-v0.json")
SECOND_RELEASE = read_json("second-release.json")
IDENTITIES = read_json("identities-0.5.0.json")
SPECS_0_5_0 = read_pickles("specs-0.5.0")
NO_WRAPPERS = {"wrappers": None}  # a sweep reads a missing key as None


def is_recognized(name, stored_hash):
    policy = as_builtin_policy(name)
    is_current = identity.hash_policy(policy) == stored_hash
    return is_current or identity.is_earlier_revision(policy, stored_hash)


def test_hashes_of_the_first_release_are_recognized():
    specs = pickle.loads((SAMPLES / "specs-1.pickle").read_bytes())
    sources = {type(spec.kwargs["items"]).__name__: spec.kwargs["items"] for spec, _ in specs}
    for name, stored in FIRST_RELEASE["fingerprints"].items():
        if name in sources:
            assert stored in identity.describe_task(build_task(items=sources[name])).values()
        else:
            assert is_recognized(name, stored), name


def test_hashes_of_the_second_release_are_recognized():
    stored = SECOND_RELEASE["fingerprints"]
    assert [name for name in stored if not is_recognized(name, stored[name])] == []


def test_hash_of_other_options_does_not_match_a_removed_version():
    assert not is_recognized("index:alpha=0.3", SECOND_RELEASE["fingerprints"]["index"])


def test_builtin_policies_keep_their_hashes(monkeypatch):
    monkeypatch.chdir(SAMPLES)
    expected = dict(IDENTITIES["policies"])
    assert identity.is_earlier_revision(
        as_builtin_policy("robust-agent"), expected.pop("robust-agent")
    )
    assert {name: identity.hash_policy(as_builtin_policy(name)) for name in expected} == expected


def test_users_policies_keep_their_hashes():

    model_path = SAMPLES / "level-scorer-1.zip"
    model = MaskablePPO.load(model_path)
    policies = {
        "function": stored_policies.at_level,
        "Policy": stored_policies.Always(4),
        "object": holder.Holder(baselines.Index()),
        "Batched": Batched(choosers.second_row, view="moves"),
        "Priority": baselines.Priority(user_code.prefer_small_gap),
        "model": model,
        "Model": Model(model, deterministic=False),
        "model file": f"model:file={model_path}",
        "subclass": user_code.CustomSquares(3),
        "Index subclass": user_code.CustomIndex(0.5),
        "Agent subclass": user_code.CustomAgent(),
    }
    hashes = {
        name: identity.hash_policy(as_builtin_policy(policy)) for name, policy in policies.items()
    }
    assert hashes == IDENTITIES["objects"]


@pytest.mark.parametrize(("option", "expected"), IDENTITIES["views"].items())
def test_policies_under_a_view_keep_their_hashes(option, expected):
    view_options = ViewOptions(ViewSpec.parse(dict([option.split("=")])), True, False)
    assert (
        identity.hash_policy(view_options.wrap_policy(as_builtin_policy(stored_policies.at_level)))
        == expected
    )


@pytest.mark.parametrize(("name", "expected"), IDENTITIES["sources"].items())
def test_sources_keep_their_hashes(name, expected):
    source = pickle.loads(SPECS_0_5_0[name][0]).kwargs["items"]
    assert identity.describe_task(build_task(items=source)) == expected | NO_WRAPPERS


@pytest.mark.parametrize(("name", "expected"), IDENTITIES["scenarios"].items())
def test_scenarios_keep_their_hashes(name, expected):
    assert identity.describe_task(build_task(name)) == expected | NO_WRAPPERS


def test_hashes_do_not_depend_on_class_names():
    classes = (baselines.Hybrid, baselines.DualNextFit, sources.Drift)
    original_names = {cls: cls.__name__ for cls in classes}
    try:
        for cls in classes:
            cls.__name__ = "Renamed"
        policy_hash = identity.hash_policy(baselines.Hybrid())
        task_hashes = identity.describe_task(build_task(items=sources.Drift(20)))
    finally:
        for cls, name in original_names.items():
            cls.__name__ = name
    assert policy_hash == IDENTITIES["policies"]["hybrid"]
    assert task_hashes == IDENTITIES["sources"]["Drift"] | NO_WRAPPERS
