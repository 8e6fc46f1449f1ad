"""`competitive_bounds`: its values, its proofs, and the standalone checker."""

import ast
import pickle
import subprocess
import sys
from fractions import Fraction as F

import pytest
from every_policy import EVERY_POLICY, get_case_id
from helpers import ROOT, get_results
from support.solvers import (
    CHECKER_PATH,
    compute_integer_bounds,
    find_proof_error,
    mark_slow,
)

from gym_bincover import InputError, LimitError, competitive_bounds, evaluate

PAIR_PREDICTION = [0.5, 0, 0, 0, 0, 0, 0, 0, 0.5, 0]


def assert_valid_and_tight(bounds):
    proof, epsilon = bounds.to_dict(), F(1, 10**9)
    assert find_proof_error(proof) is None
    for name, change in (("floor", epsilon), ("ceiling", -epsilon), ("additive", -epsilon)):
        assert find_proof_error(proof | {name: str(F(proof[name]) + change)}).startswith("WRONG"), (
            name
        )


# Reference values from an independent prototype.
KNOWN_RATIOS = {
    3: "6/7",
    4: "4/5",
    5: "10/13",
    6: "3/4",
    7: "35/48",
    8: "5/7",
    9: "45/64",
    10: "25/36",
}
KNOWN_RATIOS |= {11: "11/16", 12: "17/25", 14: "119/178", 16: "68/103"}


@pytest.mark.parametrize("k", range(3, 21))
def test_bounds_for_integer_sizes_match_documented_table(k):
    bounds = compute_integer_bounds(k)
    if k in KNOWN_RATIOS:
        assert bounds.floor == bounds.ceiling == F(KNOWN_RATIOS[k])
    assert_valid_and_tight(bounds)
    ceiling = "the same" if bounds.floor == bounds.ceiling else bounds.ceiling
    assert f"| {k} | {bounds.floor} | {ceiling} |" in (ROOT / "docs" / "bounds.md").read_text()


@pytest.mark.parametrize(
    ("sizes", "threshold", "floor", "ceiling"),
    [
        (range(1, 14), 13, "39/58", "221/328"),
        ([2, 3], 9, "14/15", "15/16"),
        ([1, 4, 9], 10, "5/7", "5/7"),
        ([9, 0.5, 12, 4], 10, "0.6", "0.72"),
        mark_slow([3, 4, 5, 7], 12, "17/20", "0.8525"),
        mark_slow([2, 5, 7, 11], 17, "5/6", "73/87"),
        mark_slow([3, 7, 11, 17, 23], 30, "64/85", "0.7586"),
        mark_slow(range(1, 51), 50, "0.60656", "0.60793"),
        mark_slow(range(1, 101), 100, "0.5865", "0.58861"),
    ],
)
def test_bounds_for_other_problems(sizes, threshold, floor, ceiling):
    bounds = competitive_bounds(sizes=sizes, threshold=threshold)
    assert F(floor) <= bounds.floor <= bounds.ceiling <= F(ceiling)
    assert ("lies between" in str(bounds)) == (bounds.floor < bounds.ceiling)
    assert_valid_and_tight(bounds)


@pytest.mark.parametrize(
    ("prediction", "floor", "ceiling"),
    [
        (PAIR_PREDICTION, [1, 0.88, 0.8, 0.76, 0.73, 0.6944], [1, 0.88, 0.8, 0.76, 0.73, 0.6944]),
        (
            [0, 0.5, 0, 0, 0, 0, 0, 0.5, 0, 0],
            [1, 0.91, 0.85, 0.82, 0.805, 0.712],
            [1, 0.91, 0.85, 0.82, 0.805, 0.792],
        ),
        (
            [0.1] * 10,
            [1, 0.928, 0.881, 0.857, 0.844, 0.815],
            [1, 0.935, 0.891, 0.869, 0.856, 0.843],
        ),
    ],
)
def test_consistency_bounds_by_robustness(prediction, floor, ceiling):
    curve = [
        compute_integer_bounds(10, prediction=prediction, robustness=R)
        for R in (0, 0.3, 0.5, 0.6, 0.65, "25/36")
    ]
    assert [float(bounds.floor) for bounds in curve] == pytest.approx(floor, abs=0.0006)
    assert [float(bounds.ceiling) for bounds in curve] == pytest.approx(ceiling, abs=0.0006)
    for bounds in curve:
        assert_valid_and_tight(bounds)


def test_bounds_for_tradeoff10_are_tight():
    bounds = competitive_bounds("Tradeoff10", robustness=0.5)
    assert bounds.floor == bounds.ceiling == F(4, 5)
    explicit = competitive_bounds("Uniform10", prediction=PAIR_PREDICTION, robustness=0.5)
    assert bounds.to_dict() == explicit.to_dict()
    assert pickle.loads(pickle.dumps(bounds)).hard_inputs(20) == [[1] * 10, [1] * 10 + [9] * 10]


def test_checker_imports_only_standard_library():
    modules = {
        getattr(node, "module", None) or node.names[0].name
        for node in ast.walk(ast.parse(CHECKER_PATH.read_text()))
        if isinstance(node, ast.Import | ast.ImportFrom)
    }
    assert modules <= sys.stdlib_module_names


@pytest.mark.parametrize(("name", "exit_code"), [("good.json", 0), ("bad.json", 1), ("none", 1)])
def test_checker_exit_code(bincover, tmp_path, name, exit_code):
    assert "the best ratio is 25/36" in bincover("bounds", "Uniform10", "--out", "good.json").out
    (tmp_path / "bad.json").write_text(
        (tmp_path / "good.json").read_text().replace('"floor": "25', '"floor": "26')
    )
    command = [sys.executable, "-I", "-S", CHECKER_PATH, name]
    assert subprocess.run(command, capture_output=True).returncode == exit_code


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [*EVERY_POLICY, "minimax", "shield:policy=agent,expert=quota"], ids=get_case_id
)
def test_no_policy_exceeds_upper_bound_on_hard_inputs(name):
    bounds = competitive_bounds("Uniform10")
    inputs = bounds.hard_inputs(10_000)
    assert 9000 <= max(map(len, inputs)) <= 10_000
    prediction = [0.1] * 10 if name in ("gc", "hybrid") else None  # independent of the input
    options = {"prediction": prediction, "horizon_known": False}
    reports = [evaluate({"p": name}, items=items, **options) for items in inputs]
    assert min(report.scores("p").item() for report in reports) <= bounds.ceiling


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"prediction": PAIR_PREDICTION}, "needs a robustness"),
        ({"robustness": 0.5}, "needs a prediction"),
        ({"robustness": 0.5, "prediction": "exact"}, "the same in every episode"),
        ({"robustness": 0.7, "prediction": PAIR_PREDICTION}, "above 25/36"),
        ({"robustness": -0.1, "prediction": PAIR_PREDICTION}, "robustness"),
        ({"robustness": 0.5, "prediction": [0.2] * 10}, "must sum to 1"),
        ({"robustness": 0.5, "prediction": [0.5, 0.5]}, "one entry per size"),
    ],
)
def test_invalid_arguments_are_rejected(arguments, message):
    with pytest.raises(InputError, match=message):
        competitive_bounds("Uniform10", **arguments)


def test_too_many_sizes_are_rejected():
    with pytest.raises(LimitError, match="coarser resolution"):
        compute_integer_bounds(1000)


def test_hard_inputs_rejects_too_few_items():
    with pytest.raises(InputError, match="at least"):
        competitive_bounds("Uniform10").hard_inputs(1)


def test_notes_mention_rounded_sizes():
    rounded = compute_integer_bounds(10, resolution=1)
    assert "rounded sizes" in " ".join(rounded.notes)
    assert competitive_bounds("Bounded10").floor == rounded.floor


def test_bounds_command_rejects_max_open_bins(bincover):
    assert "--max-open-bins" in bincover("bounds", "--max-open-bins", 3).err


def test_bounds_command_parses_fractions(bincover):
    flags = ["--sizes", "2,3", "--threshold", 9, "--prediction", "3/4,1/4", "--robustness", "0.9"]
    proof, rho = bincover("bounds", *flags, "--format", "json").json, F(14, 15)
    assert F(proof["floor"]) == 1 - F(9, 10) * (1 - rho) / rho


def test_report_notes_name_tighter_upper_bound():
    def get_notes(scenario, **options):
        return " ".join(
            get_results(evaluate("dnf", scenario, episodes=2, **options))["dnf"]["notes"]
        )

    assert "25/36" in get_notes("LowerBound10")
    assert "25/36" in get_notes("Tradeoff10")
    assert "25/36" not in get_notes("Uniform10") + get_notes("Tradeoff10", horizon_known=True)


def test_header_names_ignored_max_open_bins():
    text = str(competitive_bounds("Bounded10"))
    assert "Bounded10 (10 sizes, threshold 10), without its max_open_bins=4" in text


def test_notes_name_predicted_sizes():
    bounds = competitive_bounds("Tradeoff10", sizes=range(10, 0, -1), robustness=0.5)
    assert "0.5 of size 10, 0.5 of size 2" in " ".join(bounds.notes)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [[1, 99999], [1, 7, 19999]])
def test_problem_with_many_levels_notes_weaker_upper_bound(sizes):
    bounds = competitive_bounds(sizes=sizes, threshold=sizes[-1] + 1)
    assert F(1, 2) <= bounds.floor < bounds.ceiling
    assert "ceiling may be weaker" in " ".join(bounds.notes)
