import importlib.util
import subprocess
import sys

import highspy
import literal
import numpy as np
import pytest
from helpers import INDEPENDENT_SCENARIOS, ROOT
from hypothesis import given
from strategies import instances
from support.solvers import LOOSE_BOUND_CASES, assert_valid_patterns

from gym_bincover import Problem, evaluate, optimum, sources
from gym_bincover.core import get_level_table
from gym_bincover.scenarios import build_task
from gym_bincover.solvers.offline import arcflow, solver
from gym_bincover.solvers.offline.heuristics import PartialCovering


@pytest.fixture
def fresh_solver():
    solver._get_solver.cache_clear()
    yield
    solver._get_solver.cache_clear()


@given(instances(max_items=20, largest=60))
def test_arcflow_equals_brute_force(instance):
    problem, items = instance
    counts = problem.count(items) * (get_level_table(problem).size_fractions < 1)
    best = literal.brute_optimum(problem.sizes, problem.threshold, counts)
    covering = PartialCovering(get_level_table(problem), counts)
    assert (
        arcflow.cover_remaining(covering, best + 1, get_level_table(problem).size_fractions)
        is False
    )
    if best:
        assert arcflow.cover_remaining(covering, best, solver.compute_size_prices(problem, counts))
        assert covering.covered == best


@pytest.mark.slow
@pytest.mark.parametrize("name", INDEPENDENT_SCENARIOS)
def test_optimum_equals_independent_integer_program(name):
    spec = importlib.util.spec_from_file_location("peer", ROOT / "benchmarks" / "arcflow_peer.py")
    peer = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(peer)
    task = build_task(name, n_items=150)
    problem = task.problem
    for seed in range(2):
        counts = task.sample_episode(seed).items.counts
        best = optimum(problem, counts)
        assert best.covered == peer.arcflow_optimum(problem.sizes, problem.threshold, counts)
        assert_valid_patterns(problem, counts, best)


@pytest.mark.parametrize("name", ["Uniform10", "Narrow", "Falkenauer"])
def test_optimum_finds_planted_solution(name):
    problem = build_task(name).problem
    for seed in range(5):
        items = sources.Planted(200).sample(problem, seed)
        assert sum(items) == 200 * problem.threshold
        assert optimum(problem, problem.count(items)).covered == 200


def test_optimum_is_independent_of_call_order(fresh_solver):
    task = build_task("Weibull")
    all_counts = [task.sample_episode(seed).items.counts for seed in range(20)]
    forwards = [optimum(task.problem, counts).patterns for counts in all_counts]
    solver._get_solver.cache_clear()
    backwards = [optimum(task.problem, counts).patterns for counts in reversed(all_counts)]
    assert forwards == backwards[::-1]


def test_upper_bound_is_used_beyond_work_limit(fresh_solver, monkeypatch):
    monkeypatch.setattr(arcflow, "_MAX_ITEMS", 0)
    monkeypatch.setattr(solver, "_LP_BUDGET", 0)
    threshold, sizes, counts, expected = LOOSE_BOUND_CASES[1]
    problem = Problem(sizes, threshold)
    best = optimum(problem, counts)
    assert best.covered == expected
    assert best.upper_bound == expected + 1
    assert not best.exact
    assert_valid_patterns(problem, counts, best)
    report = evaluate("dnf", sizes=sizes, threshold=threshold, items=np.repeat(sizes, counts))
    (episode,) = report.to_dict()["results"][0]["episodes"]
    assert episode["opt"] == expected + 1
    assert episode["opt_exact"] is False
    assert "work limit" in str(report)


def test_infeasible_status_is_not_trusted_at_large_counts(monkeypatch):
    problem, counts = Problem([3, 14, 20], 38), np.array([509414, 757625, 681])
    best, prices = optimum(problem, counts), solver.compute_size_prices(problem, counts)
    assert best.exact

    def solve_arcflow():
        covering = PartialCovering(get_level_table(problem), counts)
        return arcflow.cover_remaining(covering, best.covered, prices)

    assert solve_arcflow() is not False
    infeasible = highspy.HighsModelStatus.kInfeasible
    monkeypatch.setattr(highspy.Highs, "getModelStatus", lambda _: infeasible)
    assert solve_arcflow() is None


FORK_SCRIPT = """
import multiprocessing, highspy
from gym_bincover import Problem, optimum
from gym_bincover.solvers.offline import solver

runs, run = [], highspy.Highs.run
highspy.Highs.run = lambda self: (self.setOptionValue("threads", 4), runs.append(run(self)))

def solve():
    solver._get_solver.cache_clear()
    runs.clear()
    problem = Problem([2, 13, 28, 36, 39, 48, 61, 62, 66, 69, 72], 120)
    best = optimum(problem, [5, 4, 5, 3, 5, 3, 6, 1, 5, 6, 2])
    print(f"exact={best.exact},HiGHS={bool(runs)}", flush=True)

solve()
child = multiprocessing.get_context("fork").Process(target=solve)
child.start()
child.join(120)
child.kill()
"""


@pytest.mark.slow
def test_forked_child_can_run_highs_after_parent():
    process = subprocess.run([sys.executable, "-c", FORK_SCRIPT], capture_output=True, text=True)
    assert process.stdout.split() == ["exact=True,HiGHS=True"] * 2, process.stderr
