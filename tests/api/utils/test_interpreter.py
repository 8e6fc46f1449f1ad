"""Results are identical in interpreted and compiled code, wherever the switch happens."""

import os
import subprocess
import sys

import pytest
from helpers import BINCOVER, ROOT


def run_process(command, **variables):
    process = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert process.returncode == 0, process.stdout + process.stderr
    return process


@pytest.mark.slow
def test_policies_give_same_report_with_jit_disabled():
    args = ["evaluate", "Bounded10", "--n-items", "40", "--episodes", "1", "--format", "json"]
    for policy in ("ss", "random", "resolve", "minimax:bins=1", "shield:policy=ss,expert=dnf"):
        args += ["-p", policy]
    plain = run_process([*BINCOVER, *args], NUMBA_DISABLE_JIT="1").stdout
    assert plain == run_process([*BINCOVER, *args]).stdout


@pytest.mark.slow
def test_stored_items_and_rewards_match_with_jit_disabled():
    """Every problem's items, and the rewards wherever the optimum is quick in plain Python."""
    rewards = "keeps_its_items_and_rewards and (count or (10 and not 100))"
    selection = f"({rewards}) or short_episodes or worst_case_replays or pickled_worst_case"
    names = ("test_episodes.py", "test_worst_case_files.py", "test_result_pickles.py")
    paths = [ROOT / "tests" / "migrations" / name for name in names]
    args = ["-m", "pytest", "-q", "-p", "no:xdist", *paths, "-k", selection]
    assert "passed" in run_process([sys.executable, *args], NUMBA_DISABLE_JIT="1").stdout


SLOW_CALL_SCRIPT = """
from gym_bincover import evaluate
report = evaluate("dnf", sizes=[7, 11], threshold=100_000, shield=0.5, n_items=10_000, episodes=1)
print(report.scores("dnf").item())
"""


@pytest.mark.slow
def test_slow_interpreted_call_falls_back_to_compiled_code(tmp_path):
    """In plain Python it would take about an hour, and exceed pytest's timeout."""
    process = run_process([sys.executable, "-c", SLOW_CALL_SCRIPT], NUMBA_CACHE_DIR=str(tmp_path))
    assert process.stdout == "1.0\n"
    assert "compiling" in process.stderr
