"""User code that exits, prints, draws random numbers or keeps globals does not corrupt a report."""

import functools
import json
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import BINCOVER, get_covered, get_results

from gym_bincover import Batched, Packer, Policy, PolicyError, evaluate
from gym_bincover.baselines import Priority, Shield

SMALL = {"n_items": 60, "episodes": 3}
FILE = {"items": list(range(1, 11)) * 20}


def write_heuristic(path, body, top=""):
    path.parent.mkdir(exist_ok=True)
    imports = "import os, random, sys\nimport numpy as np"
    path.write_text(f"{imports}\n{top}\ndef priority(item, gaps):\n    {body}\n")
    return f"priority:file={path}"


def count_covered(policy, scenario="Uniform10", **arguments):
    report = evaluate({"p": policy}, scenario, **arguments or SMALL)
    return get_covered(report.to_dict()["results"][-1])


@pytest.mark.parametrize(
    "wrap", [lambda f: f, Priority, Batched, Shield, lambda f: Shield("dnf", expert=f)]
)
def test_sys_exit_fails_only_that_policy(wrap):
    with pytest.raises(PolicyError, match=r"'mine' failed.*called sys.exit\(0\)") as raised:
        evaluate({"mine": wrap(lambda *_: sys.exit(0)), "dnf": "dnf"}, "Uniform10", **SMALL)
    assert list(get_results(raised.value.report)) == ["dnf"]


@pytest.mark.parametrize(
    "source", ["raise SystemExit", "class P:\n    def __init__(self):\n        raise SystemExit"]
)
def test_sys_exit_during_construction_is_an_error(source, bincover):
    name = f"exits{len(source)}"
    Path(f"{name}.py").write_text(source)
    process = bincover("evaluate", "-p", f"{name}.P")
    assert process.code == 2
    assert "exit" in process.err.lower()


NOISY = "print('a'); os.write(1, b'b\\n'); sys.__stdout__.write('c\\n'); return -gaps"


@pytest.mark.slow
def test_policy_output_is_redirected_to_stderr(tmp_path):
    policy = write_heuristic(tmp_path / "mine.py", NOISY, "print('loading')")
    arguments = ["evaluate", "-p", policy, "--n-items", "5", "--episodes", "2", "--format", "json"]
    arguments += ["--assignments", tmp_path / "bins.csv"]
    process = subprocess.run([*BINCOVER, *arguments], capture_output=True, text=True, check=True)
    assert len(json.loads(process.stdout)["results"]) == 1
    assert all(text in process.stderr for text in ("loading", "a\n", "b\n", "c\n"))


@pytest.mark.slow
def test_policy_cannot_use_stdin_or_stdout_of_place(tmp_path):
    body = f"sys.stdin.read(); os.read(0, 99); item > 150 and sys.exit(); {NOISY}"
    arguments = [
        "place",
        "Grader350",
        "-p",
        write_heuristic(tmp_path / "mine.py", body, "sys.stdin.read()"),
    ]
    process = subprocess.run(
        [*BINCOVER, *arguments], input=b"100\n110\n155\n90\n", capture_output=True
    )
    assert process.returncode == 1
    assert process.stdout == b"0,0,100\n0,0,210\n"
    stderr = process.stderr.decode()
    assert all(text in stderr for text in ("failed on 155", "last 2 readings", "Placed 2 items"))


DRAWS = [
    ("return np.random.random(len(gaps))", ""),
    ("return [random.random() for _ in gaps]", ""),
    ("return RNG.random(len(gaps))", "RNG = np.random.default_rng()"),
    ("return np.sin(gaps * SALT)", "SALT = 9 * random.random()"),
]


@pytest.mark.parametrize(("body", "top"), DRAWS)
def test_global_randomness_is_seeded_and_detected(body, top, tmp_path):
    name = write_heuristic(tmp_path / "mine.py", body, top)
    before = random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
    first, second = (evaluate(name, **FILE).to_dict() for _ in range(2))
    packers = [Packer(name, "Grader350", seed=seed) for seed in (0, 0, 1)]
    gates = [[packer.place(100 + n % 7).bin for n in range(99)] for packer in packers]
    assert (random.getstate(), np.random.get_state()[1].tolist()) == before  # noqa: NPY002
    assert first == second
    assert first["results"][0]["ratio_ci"] == [0, 1]
    assert len(set(count_covered(name, episodes=8, **FILE))) > 1
    assert gates[0] == gates[1] != gates[2]
    assert np.random.default_rng().random() != np.random.default_rng().random()


class Keyed:
    """Carries its random state as a plain number, as JAX code does."""

    key = 1

    def __call__(self, observations, masks):
        self.key = self.key * 48271 % 2147483647
        return np.full(len(masks), self.key % 10)


def select_level_9(generator, observations, masks):
    return np.full(len(masks), 9)


def test_nonreproducible_policy_gets_trivial_interval(tmp_path):
    class PrivateRngPolicy(Policy):
        def __init__(self, rng):
            self.private_rng = rng

        def reset(self, problem, obs, rng=None):
            self.rng = rng

        def act(self, obs):
            return 9 if self.private_rng is None else int(10 * self.private_rng.random())

    policies = {
        "numpy": PrivateRngPolicy(np.random.default_rng()),
        "python": PrivateRngPolicy(random.Random()),
    }
    policies["file"] = write_heuristic(
        tmp_path / "a.py", "return gaps * (R.random() - 0.5)", "R = random.Random()"
    )
    policies |= {
        "key": Batched(Keyed()),
        "unused": Batched(functools.partial(select_level_9, random.Random())),
    }
    policies |= {
        "none": PrivateRngPolicy(None),
        "plain file": write_heuristic(tmp_path / "b.py", "return -gaps"),
    }
    actual = get_results(evaluate(policies, **FILE))
    nonreproducible = [label for label in policies if actual[label]["ratio_ci"] == [0, 1]]
    assert nonreproducible == ["numpy", "python", "file", "key"]


@pytest.mark.parametrize(
    ("top", "calls"),
    [
        ("calls = []", "calls"),
        ("import helper", "helper.calls"),
        ("from tools.inner import calls", "calls"),
        ("", "__import__('helper').calls"),
    ],
)
def test_priority_file_and_modules_are_reloaded_per_episode(top, calls, tmp_path):
    body = f"{calls}.append(1); return gaps * (-1 if len({calls}) <= 60 else 1)"
    name = write_heuristic(tmp_path / "mine.py", body, top)
    (tmp_path / "tools").mkdir()
    for module in ("helper.py", "tools/inner.py"):
        (tmp_path / module).write_text("calls = []")
    files = set(tmp_path.rglob("*"))
    assert count_covered(name, ["Uniform10", "Skewed10"]) == count_covered("dnf", "Skewed10")
    assert set(tmp_path.rglob("*")) == files
    assert not {"helper", "tools"} & sys.modules.keys()
    assert str(tmp_path) not in sys.path


def test_priority_directories_can_have_same_module_name(tmp_path):
    policies = {}
    for sign in ("-1", "1"):
        policies[sign] = write_heuristic(
            tmp_path / sign / "mine.py", "return gaps * h.SIGN", "import h"
        )
        (tmp_path / sign / "h.py").write_text(f"SIGN = {sign}")
    actual = get_results(evaluate(policies, out=tmp_path / "out", **SMALL))
    assert (get_covered(actual["-1"]), get_covered(actual["1"])) == (
        count_covered("dnf"),
        count_covered(lambda obs: 0),
    )
    (tmp_path / "1" / "h.py").write_text("SIGN = -1")
    with pytest.raises(ValueError, match="'1' has other weights, code or options"):
        evaluate(policies, out=tmp_path / "out", **SMALL)


@pytest.mark.filterwarnings("ignore:invalid value")
def test_nan_score_error_explains_small_gap():
    with pytest.raises(PolicyError, match="a gap may be smaller than the item"):
        count_covered(Priority(lambda item, gaps: -np.sqrt(gaps - item)))
