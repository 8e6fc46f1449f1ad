"""Results are identical in interpreted and compiled code, wherever the switch happens."""

import itertools
import json
import os
import subprocess
import sys
from types import SimpleNamespace

import gymnasium
import numba
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from hypothesis import given
from hypothesis import strategies as st
from strategies import instances, rules

import gym_bincover
from gym_bincover.solvers.offline import heuristics, relaxation, solver
from gym_bincover.sources import prng
from gym_bincover.utils.jit import interpreter


def call_both_ways(function, *arguments):
    """Return the compiled and the interpreted result. Assert equal side effects on arrays."""
    copies = [[np.copy(a) if isinstance(a, np.ndarray) else a for a in arguments] for _ in range(2)]
    compiled = function.compile(tuple(map(numba.typeof, arguments)))
    outcomes = compiled(*copies[0]), interpreter.call_interpreted(function.py_func, *copies[1])
    assert data_equivalence(tuple(copies[0]), tuple(copies[1]), exact=True)
    return outcomes


@given(st.integers(0, 2**63 - 1), st.integers(0, 2**40))
def test_prng_results_are_identical(key, start):
    alias = prng.build_alias_table(np.array([0.2, 0.5, 0.3]))
    for function, *arguments in [
        (prng.derive_key, key, start),
        (prng.draw_uniforms, key, start, 5),
        (prng.draw_items, alias, key, start, 20),
        (prng.shuffle_items, np.arange(20, dtype=np.int32), key),
    ]:
        assert data_equivalence(*call_both_ways(function, *arguments), exact=True)


@given(instances(max_items=80, largest=40))
def test_solver_results_are_bitwise_identical(instance):
    problem, items = instance
    instance_solver, counts = solver._get_solver(problem), problem.count(items)
    compiled, interpreted = call_both_ways(
        relaxation.solve_and_round, *instance_solver.lp_args, counts, np.array([10**8, 0])
    )
    assert data_equivalence(compiled, interpreted, exact=True)
    results = call_both_ways(
        heuristics.run_local_search, *instance_solver.search_args, counts, compiled[0] + 1, 3000
    )
    assert data_equivalence(*results, exact=True)


@given(instances(), st.data(), st.sampled_from(["levels", "bins"]))
def test_vector_env_steps_are_identical(instance, data, view):
    problem, items = instance
    options = {"sizes": problem.sizes, "threshold": problem.threshold, "items": items, "view": view}
    options |= data.draw(rules(problem, capped=view == "bins" or None))
    compiled, interpreted = (
        gymnasium.make_vec("gym_bincover/BinCover-v0", 2, **options) for _ in range(2)
    )
    simulator = interpreted.simulator
    assert hasattr(simulator, "_run_kernel")
    simulator._run_kernel = lambda kernel, *args: interpreter.call_interpreted(
        kernel.py_func, simulator.state, simulator.items, *args
    )
    assert data_equivalence(compiled.reset(seed=0), interpreted.reset(seed=0), exact=True)
    for actions in np.random.default_rng(0).integers(compiled.single_action_space.n, size=(70, 2)):
        assert data_equivalence(compiled.step(actions), interpreted.step(actions), exact=True)


def run_script(script, **variables):
    command = [sys.executable, "-c", UNLIMITED_BUDGET + script]
    process = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert process.returncode == 0, process.stdout + process.stderr
    return process


# With an unlimited budget, the tests do not depend on the machine's load.
UNLIMITED_BUDGET = """
from gym_bincover.utils.jit import interpreter
interpreter._remaining_seconds = 1e9
"""


def test_first_run_compiles_nothing_and_gives_same_report(tmp_path):
    policies = ["dnf", "gc", "hybrid", "popc:sample_size=99"]
    script = f"import gym_bincover as g; print(g.evaluate({policies}, episodes=3).to_text('json'))"
    process = run_script(script, NUMBA_CACHE_DIR=str(tmp_path))
    assert json.loads(process.stdout) == gym_bincover.evaluate(policies, episodes=3).to_dict()
    assert list(tmp_path.rglob("*.nbc")) == []


CACHE_SCRIPT = """
import sys
from gym_bincover.sources import prng
prng.derive_key(1, 2)
print(len(prng.derive_key.overloads), "numba.np.arraymath" in sys.modules)
"""


@pytest.mark.slow
def test_cached_code_is_used_without_importing_compiler():
    assert run_script("interpreter.disable()" + CACHE_SCRIPT).stdout.split()[0] == "1"
    n_overloads, has_imported_compiler = run_script(CACHE_SCRIPT).stdout.split()
    assert n_overloads == "1"
    assert has_imported_compiler == "False"


SWITCH_SCRIPT = """
import gymnasium, gym_bincover
env = gymnasium.make("gym_bincover/Bounded10-v0", reward="count", shield=0.5)
env.reset(seed=0)
for step in range(1000):
    if step == 500:
        print(env.unwrapped._fast_path[0]._entry_point is None)
        interpreter._remaining_seconds = 1e-9
    obs, _, _, _, info = env.step(step * 7 % 10)
print(env.unwrapped._fast_path[0]._entry_point is None, info["covered"], obs["margin"][0])
"""


@pytest.mark.slow
def test_env_switches_to_compiled_code_mid_episode(tmp_path):
    env = gymnasium.make("gym_bincover/Bounded10-v0", reward="count", shield=0.5)
    env.reset(seed=0)
    obs, *_, info = [env.step(step * 7 % 10) for step in range(1000)][-1]
    process = run_script(SWITCH_SCRIPT, NUMBA_CACHE_DIR=str(tmp_path))
    was_interpreted, is_interpreted, n_covered, margin = process.stdout.split()
    assert was_interpreted == "True"
    assert is_interpreted == "False"
    assert n_covered == str(info["covered"])
    assert margin == str(obs["margin"][0])


PACKER_SCRIPT = """
from numba.core import event
from gym_bincover import Packer
packer = Packer("shield:policy=dnf,expert=hybrid,slack=0", "Uniform10")
packer.place(5)
with event.install_recorder("numba:compile") as recorder:
    for item in range(3000):
        packer.place(1 + item * 7 % 10)
print(len(recorder.buffer), interpreter._remaining_seconds)
"""


@pytest.mark.slow
def test_packer_compiles_nothing_after_first_item(tmp_path):
    process = run_script(PACKER_SCRIPT, NUMBA_CACHE_DIR=str(tmp_path))
    n_compile_events, remaining_seconds = process.stdout.split()
    assert n_compile_events == "0"
    assert remaining_seconds == "0.0"


def test_timed_out_call_is_rolled_back(monkeypatch):
    def increment_all(nested):
        for i in range(100):
            nested[0][i] += 1

    ticks = itertools.count()
    monkeypatch.setattr(interpreter, "time", SimpleNamespace(perf_counter=lambda: next(ticks)))
    monkeypatch.setattr(interpreter, "_remaining_seconds", 4)
    counts = np.zeros(100)
    with pytest.raises(interpreter.InterpreterTimeoutError):
        interpreter.call_with_timeout(increment_all, (counts,))
    assert not counts.any()
    interpreter.call_interpreted(increment_all, (counts,))
    assert counts.all()
