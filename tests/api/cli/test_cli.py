"""The commands, their output formats and their errors."""

import csv
import io
import subprocess
from collections import Counter
from fractions import Fraction
from pathlib import Path

import pytest
from helpers import BINCOVER, get_covered, get_results
from PIL import Image

from gym_bincover import evaluate
from gym_bincover.baselines import Hybrid

SHORT = ["--episodes", 3, "--n-items", 50]


def test_evaluate_gives_the_same_numbers_in_every_format(bincover):
    expected = evaluate(["dnf", "gc", "hybrid", "popc"], "Narrow", episodes=3, n_items=50, seed=2)
    arguments = ["evaluate", "Narrow", *SHORT, "--seed", 2, "--format"]
    assert bincover(*arguments, "json", "--plot", "p.png").json == expected.to_dict()
    assert Image.open("p.png").size[0] > 500
    rows = list(csv.DictReader(io.StringIO(bincover(*arguments, "csv").out)))
    assert [int(row["covered"]) for row in rows] == [
        c for r in get_results(expected).values() for c in get_covered(r)
    ]
    for format in ("table", "markdown"):
        assert all(
            f"{r['ratio']:.4f}" in bincover(*arguments, format).out
            for r in get_results(expected).values()
        )


def test_policy_options_nest(bincover):
    label = "hybrid:trust=3/4,fallback=(hybrid:trust=1/3,fallback=ss),epsilon=0.2"
    actual = get_results(bincover("evaluate", "-p", label, *SHORT, "--format", "json").json)[label]
    same = Hybrid(Fraction(3, 4), Hybrid("1/3", "ss"), epsilon=0.2)
    assert get_covered(actual) == get_covered(
        get_results(evaluate({"x": same}, episodes=3, n_items=50))["x"]
    )


def test_user_class_loads_by_import_path(bincover):
    Path("my_fixed.py").write_text(
        "class Always:\n    def __init__(self, action): self.action = action\n"
        "    def act(self, obs): return self.action\n"
    )
    policies = ["-p", "dnf", "-p", "my_fixed.Always:action=9", "-p", "my_fixed:Always:action=9"]
    actual = get_results(bincover("evaluate", *policies, *SHORT, "--format", "json").json)
    assert len({tuple(get_covered(result)) for result in actual.values()}) == 1
    failed = bincover("evaluate", "-p", "dnf", "-p", "my_fixed.Always:action=99", *SHORT)
    assert failed.code == 1
    assert "dnf" in failed.out
    assert f"seed {10**12}" in failed.err


def test_optimum_lists_its_bins(bincover):
    items = ["0.5", "1/3", "1/3", "1/3", "0.5", "0.25", "2"]
    Path("items.txt").write_text("\n".join(items))
    actual = bincover("optimum", "items.txt", "--threshold", 1, "--format", "json").json
    expected = {"n_items": 7, "threshold": 1, "covered": 3, "upper_bound": 3, "exact": True}
    assert {key: actual[key] for key in expected} == expected
    bins = [[Fraction(str(size)) for size in sizes] for sizes in actual["bins"]]
    assert [sum(sizes) >= 1 for sizes in bins] == [True] * 3
    assert Counter(size for sizes in bins for size in sizes) <= Counter(map(Fraction, items))
    assert "3 bins covered (optimal)" in bincover("optimum", "items.txt", "--threshold", 1).out


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("evaluate Unifrom10", "Did you mean 'Uniform10'"),
        ("evaluate -p hybird", "Did you mean 'hybrid'"),
        ("evaluate -p gc:epsilom=0.1", "Did you mean 'epsilon'"),
        ("evaluate -p gc:epsilon=2", "epsilon"),
        ("evaluate -p gc:0.1", "key=value"),
        ("evaluate -p hybrid:fallback=(gc", "parentheses"),
        ("evaluate -p no.such.Policy", "no.such"),
        ("evaluate -p gc --prediction none", "needs a prediction"),
        ("evaluate -p agent:path=nowhere", "nowhere"),
        ("evaluate -p online-optimal", "states"),
        ("evaluate --prediction exakt", "Did you mean 'exact'"),
        ("evaluate --prediction 0.5,0.5", "one entry per size"),
        ("evaluate --episodes 0", "--episodes"),
        ("evaluate --n-items -4", "n_items"),
        ("evaluate --n-items 1e30", "n_items must be at most"),
        ("evaluate --format yaml", "--format"),
        ("evaluate --plot no/plot.png", "no directory"),
        ("evaluate --plot plot.docx", ".png"),
        ("evaluate missing.txt", "missing.txt: cannot read the file"),
        ("evaluate .", "cannot read the file"),
        ("evaluate --sizes 1,2 --threshold 1e9", "100,000 levels"),
        ("optimum Uniform10 --threshold x", "threshold"),
        ("render Uniform10 --out x.avi", ".gif"),
        ("render Uniform10 --out x.gif --n-items 1e12", "limit"),
        ("train Uniform10 --out run --set gama=1", "Did you mean 'gamma'"),
        ("train Uniform10 --out run --n-items 1e12", "limit"),
        ("train Uniform10 --out run --resume", "agent.json"),
        ("train Unifrom10 --out run", "Did you mean 'Uniform10'"),
        ("report .", "not a sweep directory"),
    ],
)
def test_invalid_input_exits_with_2_and_writes_no_file(bincover, arguments, named):
    completed = bincover(*arguments.split())
    assert completed.code == 2
    assert completed.out == ""
    assert named in completed.err
    assert not list(Path().iterdir())


def test_input_is_never_overwritten(bincover):
    Path("w.csv").write_text("weight\n3\n4\n")
    assert bincover("evaluate", "w.csv", "--threshold", 6, "--assignments", "w.csv").code == 2
    assert Path("w.csv").read_text() == "weight\n3\n4\n"


@pytest.mark.slow
def test_standard_input_in_a_real_process():
    completed = subprocess.run(
        [*BINCOVER, "optimum", "-"], input=b"3\n10\n4\n6\n5\n", capture_output=True
    )
    assert b"1 bin covered" in completed.stdout
    assert b"Read stdin: 3 items (4, 6, 5), 3 distinct sizes, threshold 10" in completed.stderr


@pytest.mark.parametrize("none", ["none", "None"])
def test_without_a_prediction_the_default_policies_need_none(bincover, none):
    completed = bincover("evaluate", "--prediction", none, *SHORT, "--format", "json")
    assert list(get_results(completed.json)) == ["dnf", "popc"]
    assert bincover("render", "Narrow", "--prediction", none, "--out", "x.png").code == 0


@pytest.mark.parametrize("flag", ["--hide-length", "--lookahead", "--shield", "--shield-slack"])
def test_scorecard_help_omits_the_flags_that_it_rejects(bincover, flag):
    assert flag in bincover("evaluate", "--help").out
    assert flag not in bincover("scorecard", "--help").out
    value = [] if flag == "--hide-length" else [1]
    assert "tracks are fixed" in bincover("scorecard", flag, *value).err
