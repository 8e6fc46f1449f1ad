"""A running line: `Packer`, and `bincover place`."""

import math
import pickle
import subprocess
import sys
import tracemalloc
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from every_policy import PLAN_POLICIES, REACTIVE_POLICIES, get_case_id
from helpers import BINCOVER, ROOT, get_covered, get_results
from hypothesis import given, settings
from hypothesis import strategies as st
from strategies import instances, problems, rules

from gym_bincover import InputError, Packer, evaluate, read_instances
from gym_bincover.baselines import Shield

POLICIES = [
    *REACTIVE_POLICIES,
    "shield:policy=agent",
    "shield:policy=random,ratio=0.4",
]
WEIGHTS = np.random.default_rng(0).normal(100, 25, 400).round(1).tolist()


def get_problem_arguments(problem):
    return {"sizes": problem.sizes, "threshold": problem.threshold}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [*POLICIES, *PLAN_POLICIES, "hybrid:trusted=agent"], ids=get_case_id
)
@settings(max_examples=20)
@given(instances(), st.booleans(), st.data())
def test_packer_matches_evaluate_on_exact_sizes(name, instance, known, data):
    problem, items = instance
    arguments = get_problem_arguments(problem) | {"items": items, "seed": 3}
    arguments |= data.draw(rules(problem) | st.just({})) if name in POLICIES else {}
    result = get_results(evaluate(name, prediction="exact", horizon_known=known, **arguments))[name]
    packer = Packer(name, n_items=len(items) if known else None, **arguments)
    assert (
        [sum(packer.place(item).covered for item in items)]
        == get_covered(result)
        == [packer.covered]
    )
    assert packer.giveaway == result["giveaway"]


@pytest.mark.parametrize("name", [*POLICIES, lambda obs: 0], ids=get_case_id)
@settings(max_examples=25)
@given(problems(), st.data())
def test_release_depends_on_true_totals(name, problem, data):
    rule_arguments, threshold = data.draw(rules(problem)), problem.threshold
    weight = st.decimals("0.001", 2 * threshold, places=3) | st.floats(1e-9, threshold)
    packer, bins, volume = Packer(name, **get_problem_arguments(problem), **rule_arguments), {}, 0
    for value in data.draw(st.lists(weight | st.sampled_from(problem.sizes), max_size=60)):
        gate, is_covered, total = packer.place(value)
        assert gate in bins or gate == min(set(range(len(bins) + 1)) - bins.keys())
        assert gate < (rule_arguments["max_open_bins"] or np.inf)
        added, bins[gate] = total - bins.get(gate, 0), total
        assert added == pytest.approx(float(value), rel=1e-15)
        assert is_covered == (total >= threshold)
        if is_covered:
            del bins[gate]
        assert packer.open_bins == bins
        volume += min(added, threshold)
        if 0 < rule_arguments.get("shield", 0) <= Fraction(1, 2):
            lower_bound = (
                rule_arguments["shield"] * (volume / threshold - 2) - rule_arguments["shield_slack"]
            )
            assert packer.covered >= lower_bound


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["gc:profile_size=300", "hybrid", "popc:sample_size=30,profile_size=99", "harmonic"]
)
@settings(max_examples=40)
@given(instances(), st.randoms(use_true_random=True))
def test_plan_covers_no_fewer_bins_than_on_rounded_weights(name, instance, random):
    problem, items = instance
    rounded, true = (Packer(name, **get_problem_arguments(problem)) for _ in range(2))
    for item in items * 3:
        rounded.place(item)
        true.place(item + Fraction(random.randrange(10), 10))
        assert true.covered >= rounded.covered


def test_plan_respects_max_open_bins_on_true_weights():
    packer = Packer("harmonic:classes=3", "Grader350", max_open_bins=3)
    assert {packer.place(weight).bin for weight in WEIGHTS} <= {0, 1, 2}


@pytest.mark.slow
@pytest.mark.parametrize("weight", [5, 20, 50.5, 101])
def test_shield_guarantee_holds_for_the_unrounded_threshold(weight):
    line = {"sizes": range(10, 101, 10), "threshold": 101, "resolution": 10}
    packer = Packer(lambda obs: 0, shield=0.49, **line)
    for count in range(1, 1001):
        packer.place(weight)
        assert packer.covered >= 0.49 * (count * weight / 101 - 2)


def test_float_is_parsed_as_its_decimal_or_a_size():
    assert Packer("dnf", "Grader350").place(np.float32(349.9999)) == (
        0,
        False,
        Fraction("349.9999"),
    )
    assert not Packer("dnf", "Grader350").place(349.99999999999994).covered
    thirds = Packer("dnf", sizes=["1/3", "1/2"])
    assert [thirds.place(1 / 3).covered for _ in range(3)] == [False, False, True]


def test_decimals_add_up_exactly():
    packer = Packer("dnf", sizes=[0.1, 0.5], threshold=1)
    assert [packer.place(0.1).covered for _ in range(10)] == [False] * 9 + [True]


def test_shield_is_charged_the_true_weights():
    packer = Packer(Shield(lambda obs: 0), sizes=[1, 50], threshold=100)
    for _ in range(1000):
        packer.place(49)  # the policy sees a 1
    assert packer.covered >= 490 / 2 - 1


def test_resolution_does_not_round_the_threshold():
    packer = Packer(
        "index", ROOT / "examples/weights.csv", threshold=501, resolution=5, max_open_bins=1
    )
    assert [packer.place(weight).covered for weight in (250, 250.9, 0.1)] == [False, False, True]


@pytest.mark.parametrize(
    "name", [value for value in POLICIES if value != "resolve"], ids=get_case_id
)
def test_pickled_packer_continues_like_the_original(name):
    packer = Packer(name, "Grader350", shield=0.4)
    for weight in WEIGHTS[:150]:
        packer.place(weight)
    copy = pickle.loads(pickle.dumps(packer))
    assert list(map(copy.place, WEIGHTS[150:])) == list(map(packer.place, WEIGHTS[150:]))


@pytest.mark.parametrize("weight", [0, -1, "abc", None, float("nan"), float("inf"), True])
def test_bad_weight_changes_nothing(weight):
    packer = Packer("dnf", "Grader350")
    packer.place(100)
    with pytest.raises(InputError, match="weight must be"):
        packer.place(weight)
    assert packer.placed == 1
    assert packer.place(100).total == 200


@pytest.mark.parametrize(
    ("policy", "arguments", "message"),
    [
        ("gc", {}, "max_open_bins"),
        ("dnf", {"prediction": "exact"}, "future items"),
        ("dnf", {"horizon_known": True}, "give n_items"),
    ],
)
def test_unsupported_arguments_are_rejected(policy, arguments, message):
    with pytest.raises(InputError, match=message):
        Packer(policy, "Grader350", **arguments)


@pytest.mark.parametrize(
    ("scenario", "arguments"),
    [(ROOT / "examples/weights.csv", {"threshold": 500, "resolution": 10}), ("Grader350", {})],
)
def test_weight_with_a_lost_decimal_point_releases_no_pack(scenario, arguments):
    packer = Packer("dnf", scenario, **arguments)
    packer.place(124.1)
    with pytest.raises(InputError, match=r"at most max_weight=.*, not 1241"):
        packer.place(1241)
    assert packer.open_bins == {0: Fraction("124.1")}
    assert packer.placed == 1


def test_default_max_weight_is_three_times_the_largest_weight_of_the_log(tmp_path):
    (path := tmp_path / "log.csv").write_text("weight\n100\n131.5\n120\n")
    packer = Packer("dnf", path, threshold=500, resolution=10)
    assert packer.place(394.5).total == Fraction("394.5")
    with pytest.raises(InputError, match=r"max_weight=394\.5, not 394\.6"):
        packer.place(394.6)


@pytest.mark.parametrize("max_weight", [1241, "1241", math.inf])
def test_max_weight_raises_the_limit(max_weight):
    assert Packer("dnf", "Grader350", max_weight=max_weight).place(1241).covered


@pytest.mark.parametrize("max_weight", [0, -1, "heavy", math.nan, True, [500]])
def test_invalid_max_weight_is_rejected(max_weight):
    with pytest.raises(InputError, match="max_weight must be"):
        Packer("dnf", "Grader350", max_weight=max_weight)


def test_items_beyond_n_items_are_placed():
    packer = Packer("agent", "Grader350", n_items=2)
    with pytest.warns(UserWarning, match="n_items was 2"):
        assert sum(packer.place(weight).covered for weight in WEIGHTS) > 90


@pytest.mark.slow
def test_memory_usage_is_constant():
    packer = Packer("agent", "Grader350")
    tracemalloc.start()
    used = []
    for _ in range(8):
        for weight in WEIGHTS:
            packer.place(weight)
        used.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert used[-1] - used[2] < 20_000


@pytest.mark.slow
def test_nothing_compiles_or_loads_after_the_first_item():
    code = """
from numba.core import event
from gym_bincover import Packer
lines = [("agent", 8), ("agent", None), ("index", 8), ("shield:policy=resolve", 3), ("beam", 2)]
for name, cap in [*lines, ("shield:policy=ss,expert=index", 3)]:
    packer = Packer(name, "Uniform10", max_open_bins=cap)
    packer.place(3)
    with event.install_recorder("numba:compiler_lock") as recorder:
        for weight in [1] * 90 + [9.5, 2, 4, 0.1] * 50:
            packer.place(weight)
    print(len(recorder.buffer))
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout.split() == ["0"] * 6, result.stderr


@pytest.mark.slow
def test_command_answers_each_line_before_the_next_is_sent():
    path = ROOT / "examples/weights.csv"
    packer = Packer("agent", read_instances(path, 500)[0], max_open_bins=3)
    arguments = ["place", path, "--threshold", "500", "--max-open-bins", "3", "-p", "agent"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*BINCOVER, *arguments], bufsize=0, **pipes) as process:

        def answer(line, end=b"\r\n"):
            process.stdin.write(line + end)
            return process.stdout.readline().decode().strip().split(",")

        for weight in WEIGHTS[:30]:
            gate, is_covered, total = packer.place(weight)
            actual = answer(f"{'ST,GS,+ ' * (weight > 100)}{weight} g".encode())
            assert list(map(Fraction, actual)) == [gate, is_covered, total]
        for bad in (b"", b"-4", b"abc", b"\xff\xfe", b"US,GS,+ 99 g", b"0.1 kg", b"1,250"):
            assert answer(bad) == ["", "", ""]
        assert Fraction(answer(b"99,5 g", b"\r")[2]) == packer.place(99.5).total
        stderr = process.communicate(timeout=120)[1].decode()
    assert process.returncode == 0
    assert stderr.count("Error: line 3") == 7
    assert f"Placed 31 items and covered {packer.covered} bins" in stderr
    assert "7 bad lines" in stderr


def test_giveaway_and_assignments_use_unrounded_weights(bincover):
    Path("w.csv").write_text("weight\n" + "254\n259.5\n" * 3)
    arguments = ["evaluate", "w.csv", "--threshold", 500, "--resolution", 10, "-p", "dnf"]
    (result,) = bincover(*arguments, "--assignments", "a.csv", "--format", "json").json["results"]
    assert result["giveaway"] == pytest.approx(13.5 / 500)
    assert [line.split(",")[5:] for line in Path("a.csv").read_text().splitlines()[:3]] == [
        ["size", "bin", "covers", "weight"],
        ["250", "0", "0", "254"],
        ["250", "0", "1", "259.5"],
    ]


def test_adversarial_scenario_keeps_its_prediction():
    def get_prediction(name, **arguments):
        seen = []
        Packer(lambda obs: seen.append(obs.get("prediction")) or 0, name, **arguments).place(1)
        return None if seen[0] is None else seen[0].tolist()

    assert get_prediction("HostilePair10") == [0.5, 0, 0, 0, 0, 0, 0, 0, 0.5, 0]
    assert get_prediction("Hostile10") is get_prediction("HostileMix10", prediction=None) is None
    assert get_prediction("Uniform10") == pytest.approx([0.1] * 10)
    with pytest.raises(InputError, match="a line needs a fixed one"):
        Packer("dnf", "HostileMix10")
