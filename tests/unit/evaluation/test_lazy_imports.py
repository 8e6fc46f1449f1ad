"""A user's code with `lazy import` works on workers, in a fingerprint and as a heuristic file."""

import importlib
import subprocess
import sys

import pytest

from gym_bincover import evaluate
from gym_bincover.baselines import Priority
from gym_bincover.evaluation.executors import serialize_for_workers
from gym_bincover.evaluation.identity import compute_fingerprint

POLICY_SOURCE = """
lazy import xml.dom.minidom
lazy import lazy_package.values
lazy import lazy_missing
lazy from lazy_helper import get_offset

def act(obs):
    if obs == "fail":
        return lazy_missing.value
    return lazy_package.values.ACTION + get_offset() + len(xml.dom.minidom.__name__)
"""
HELPER_SOURCE = """
lazy import lazy_policy
lazy import lazy_helper
OFFSET = 10
def get_offset():
    return lazy_helper.OFFSET if lazy_policy.act else 0
"""


def write_heuristic(directory, sign, keyword="lazy "):
    directory.mkdir(exist_ok=True)
    (directory / "constants.py").write_text(f"SIGN = {sign}")
    (directory / "scores.py").write_text(
        f"{keyword}import constants\ndef priority(item, gaps): return constants.SIGN * gaps"
    )
    (directory / "heuristic.py").write_text(f"{keyword}from scores import priority")
    return Priority(file=directory / "heuristic.py")


@pytest.fixture
def import_policy(tmp_path, monkeypatch):
    """Return a function that writes the modules with a given action, and imports them afresh."""

    def remove_modules():
        for name in [name for name in sys.modules if name.startswith("lazy_")]:
            del sys.modules[name]

    def write_and_import(action):
        remove_modules()
        (tmp_path / "lazy_package").mkdir(exist_ok=True)
        (tmp_path / "lazy_package" / "__init__.py").touch()
        (tmp_path / "lazy_package" / "values.py").write_text(f"ACTION = {action}")
        (tmp_path / "lazy_helper.py").write_text(HELPER_SOURCE)
        (tmp_path / "lazy_policy.py").write_text(POLICY_SOURCE)
        importlib.invalidate_caches()
        return importlib.import_module("lazy_policy").act

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield write_and_import
    remove_modules()


def call_in_new_process(function, argument):
    """Call it as a worker does, in a process that cannot import the user's modules."""
    script = f"import pickle, sys; print(pickle.load(sys.stdin.buffer)({argument!r}))"
    return subprocess.run(
        [sys.executable, "-c", script], input=serialize_for_workers(function), capture_output=True
    )


def test_lazy_imports_reach_a_worker(import_policy):
    completed = call_in_new_process(import_policy(3), None)
    assert completed.stdout.strip() == b"%d" % (3 + 10 + len("xml.dom.minidom")), completed.stderr


def test_failed_lazy_import_raises_on_a_worker_when_used(import_policy):
    assert b"No module named 'lazy_missing'" in call_in_new_process(import_policy(3), "fail").stderr


def test_fingerprint_is_the_same_before_and_after_the_first_call(import_policy):
    before = compute_fingerprint([import_policy(3)])
    policy = import_policy(3)
    policy(None)
    assert before.hash, before.error
    assert compute_fingerprint([policy]) == before


def test_fingerprint_covers_a_lazily_imported_module(import_policy):
    assert compute_fingerprint([import_policy(3)]) != compute_fingerprint([import_policy(4)])


def test_fingerprint_covers_a_heuristic_files_lazy_imports(tmp_path):
    first, second = (
        compute_fingerprint([write_heuristic(tmp_path, sign).priority]) for sign in (1, -1)
    )
    assert first.hash, first.error
    assert first != second


@pytest.mark.parametrize("sign", [1, -1])
def test_heuristic_file_scores_the_same_with_lazy_imports(tmp_path, sign):
    policies = {
        "lazy": write_heuristic(tmp_path / "lazy", sign),
        "eager": write_heuristic(tmp_path / "eager", sign, keyword=""),
    }
    report = evaluate(policies, n_items=50, episodes=2)
    assert report.scores("lazy") == report.scores("eager")
