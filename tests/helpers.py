"""Constants and helper functions that several test modules share."""

import io
import os
import sys
import time
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import settings

IS_THOROUGH = "THOROUGH" in os.environ  # set by `make test-all`
QUICK_DIVISOR = 7  # `make test` tries that many times fewer examples

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared" / "data"
SAMPLES = ROOT / "tests" / "samples"
BINCOVER = [sys.executable, "-m", "gym_bincover"]
INDEPENDENT_SCENARIOS = ["Uniform10", "Skewed10", "Narrow", "Uniform100", "Weibull", "Falkenauer"]
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared/data is absent")


def with_examples(thorough):
    """Set how many examples a property gets under `make test-all`."""
    return settings(max_examples=thorough if IS_THOROUGH else thorough // QUICK_DIVISOR)


def get_results(report):
    data = report if isinstance(report, dict) else report.to_dict()
    return {result["policy"]: result for result in data["results"]}


def get_covered(result):
    return [episode["covered"] for episode in result["episodes"]]


def run_episode(env, policy, seed=0, options=None):
    """The loop that a user writes. Returns the actions and the last info."""
    obs, _ = env.reset(seed=seed, options=options)
    policy.reset(env.unwrapped.problem, obs, rng=np.random.default_rng([seed, 2]))
    actions, done = [], False
    while not done:
        actions.append(policy.act(obs))
        obs, _, done, _, info = env.step(actions[-1])
    return actions, info


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


def snapshot_directory(directory):
    return {
        path: (path.read_bytes(), path.stat().st_mtime_ns)
        for path in Path(directory).rglob("*")
        if path.is_file()
    }


def build_workbook(*sheets):
    book = openpyxl.Workbook()
    for index, rows in enumerate(sheets):
        sheet = book.create_sheet(f"S{index}") if index else book.active
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()
