"""Stopping a line, and resuming it from its state."""

import io
import json
import random
import re
import subprocess
import sys
import time
from fractions import Fraction
from pathlib import Path

import cloudpickle
import pytest
from helpers import BINCOVER
from hypothesis import given, settings
from hypothesis import strategies as st
from support.packing import PAIR, UNBOUNDED, WEIGHTS, serialize_state, start_packer

from gym_bincover import InputError, Packer
from gym_bincover.baselines import Hybrid, Shield


@pytest.mark.parametrize("policy", ["dnf", "resolve", "index:beta=0.7", "agent"])
def test_restart_with_max_open_bins_and_shield_changes_no_placement(policy):
    packer = start_packer(policy, 60, shield=0.5)
    resumed = Packer(policy, "Grader350", shield=0.5, state=serialize_state(packer))
    assert list(map(resumed.place, WEIGHTS[60:90])) == list(map(packer.place, WEIGHTS[60:90]))
    assert resumed.state() == packer.state()


@pytest.mark.parametrize("policy", ["gc:profile_size=500", "hybrid", "harmonic", "agent", "dnf"])
@pytest.mark.filterwarnings("ignore:the state does not hold the memory")
def test_any_policy_covers_inherited_packs(policy):
    packer = start_packer("index", **UNBOUNDED)
    resumed = Packer(policy, "Grader350", state=serialize_state(packer), **UNBOUNDED)
    for name in ("open_bins", "placed", "covered", "giveaway"):
        assert getattr(resumed, name) == getattr(packer, name)
    open_totals = dict(packer.open_bins)
    inherited = set(open_totals)
    for weight in WEIGHTS[150:]:
        gate, is_covered, total = resumed.place(weight)
        assert total == open_totals.pop(gate, 0) + Fraction(str(weight))
        open_totals |= {} if is_covered else {gate: total}
        inherited -= {gate} if is_covered else set()
    assert not inherited


@pytest.mark.slow
@settings(max_examples=20)
@given(st.lists(st.integers(1, 99), min_size=30, max_size=90), st.integers(1, 7))
def test_restarts_do_not_reset_shield_slack(weights, every):
    line = {"sizes": [1, 50], "threshold": 100}
    uninterrupted, restarted = (Packer(Shield(lambda obs: 0, slack=2), **line) for _ in range(2))
    for count, weight in enumerate(weights):
        if count % every == 0:
            restarted = Packer(Shield(lambda obs: 0, slack=2), state=restarted.state(), **line)
        assert restarted.place(weight) == uninterrupted.place(weight)


def test_restart_with_another_shield_warns():
    with pytest.warns(UserWarning, match="counts from the restart") as caught:
        Packer("dnf", "Grader350", shield=0.4, state=start_packer("dnf", shield=0.5).state())
    assert caught[0].filename == __file__


def test_state_names_no_class_and_grows_only_with_the_open_bins():
    short, long = (json.dumps(start_packer("agent", count).state()) for count in (50, 900))
    assert len(long) < 1.1 * len(short)
    assert "agent" not in long.lower()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"threshold": "360", "packed": "99999"}, "threshold 360, not 350"),
        ({"max_open_bins": 9}, "max_open_bins 9, not 8"),
        ({"unit": "kg"}, "unit kg, not g"),
        ({"format": 4}, "upgrade"),
        ({"open_bins": {"8": "10"}}, "damaged: gate 8"),
        ({"open_bins": {"0": "350"}}, "damaged: gate 0"),
        ({"open_bins": {"0": "-1"}}, "damaged"),
        ({"open_bins": [1]}, "damaged"),
        ({"placed": 3}, "damaged"),
        ({"shield": {}}, "damaged: it lacks 'ratio'"),
    ],
)
def test_incompatible_state_is_rejected(change, message):
    with pytest.raises(InputError, match=message):
        Packer("dnf", "Grader350", state=start_packer("index").state() | change)


def test_users_function_is_pickled_by_the_users_pickler():
    packer = start_packer(Shield(lambda obs: 0))
    assert cloudpickle.loads(cloudpickle.dumps(packer)).place(99) == packer.place(99)


@pytest.fixture
def run_place(bincover, monkeypatch):
    def run(text, *flags):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
        return bincover("place", "Grader350", "-p", "dnf", "--state", "line.json", *flags)

    return run


def test_command_resumes_and_reports_the_last_answer(run_place):
    assert run_place("200\n110.5\noops\n").code == 0
    result = run_place("120\n")
    assert result.out == "0,1,430.5\n"
    assert "Resumed after 2 items. Open: 0: 310.5." in result.err
    assert "0,0,310.5, and it may not have been delivered" in result.err


def test_damaged_or_incompatible_file_is_not_modified(run_place):
    run_place("200\n")
    original = Path("line.json").read_text()
    for content in (original[:-20], original.replace('"200"', '"300"'), "", "[]", "{}"):
        Path("line.json").write_text(content)
        result = run_place("120\n")
        assert result.code == 2
        assert result.out == ""
        assert Path("line.json").read_text() == content
    Path("line.json").write_text(original)
    assert "threshold 350, not 400" in run_place("120\n", "--threshold", 400).err


def test_item_gets_no_answer_if_the_state_write_fails(run_place, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    run_place("200\n")
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full)
        result = run_place("120\n")
    assert result.code == 2
    assert result.out == ""
    assert "in no pack" in result.err
    assert run_place("100\n").out == "0,0,300\n"


@pytest.mark.slow
def test_sigkill_leaves_state_consistent_with_answers(run_place, tmp_path):
    command = [*BINCOVER, "place", "Grader350", "-p", "dnf", "--state", "line.json"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    weights, model, rng = WEIGHTS * 20, Packer("dnf", "Grader350"), random.Random(0)
    expected = [(gate, int(full), total) for gate, full, total in map(model.place, weights)]
    placed = 0
    for _ in range(6):
        with subprocess.Popen(command, cwd=tmp_path, bufsize=0, **pipes) as process:
            process.stdin.write("".join(f"{value}\n" for value in weights[placed:][:2000]).encode())
            answers = process.stdout.readline()
            time.sleep(rng.uniform(0, 0.03))
            if not placed:
                assert "another line is running" in run_place("").err
            process.kill()
            answers = (answers + process.stdout.read()).decode().split()
        answered = placed + len(answers)
        assert [tuple(map(Fraction, a.split(","))) for a in answers] == expected[placed:answered]
        stderr = run_place("").err
        placed = int(re.search(r"Resumed after ([\d,]+)", stderr)[1].replace(",", ""))
        assert placed - answered in (0, 1)
        last = re.search(r"last answer was (\S+), and", stderr)[1]
        assert tuple(map(Fraction, last.split(","))) == expected[placed - 1]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"packed": "349"}, "cannot have held 349"),
        ({"open_bins": {"0": "350"}}, "cannot be open with 350"),
        ({"unit": 5}, "unit must be a str or None, not 5"),
    ],
)
def test_impossible_state_is_rejected(change, cause):
    packer = Packer("dnf", "Grader350")
    for weight in (200, 200, 100):
        packer.place(weight)
    with pytest.raises(InputError, match=cause):
        Packer("dnf", "Grader350", state=packer.state() | change)


def test_pickle_from_a_later_release_is_rejected():
    stored = Packer("dnf").__getstate__() | {"format": 99}
    with pytest.raises(InputError, match=r"format 99.*upgrade"):
        Packer.__new__(Packer).__setstate__(stored)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["quota", "shield:policy=dnf,expert=quota"])
@pytest.mark.filterwarnings("error")
def test_quota_keeps_its_guarantee_across_a_restart(policy):
    line = Packer(policy, "Uniform10")
    for weight in (1, 9):
        line = Packer(policy, "Uniform10", state=serialize_state(line))
        for _ in range(6000):
            line.place(weight)
    assert line.covered >= 4150


def make_declaring_policy():
    return type("Declaring", (), {"competitive_ratio": 0.6, "act": lambda self, obs: 0})()


@pytest.mark.parametrize(
    "policy",
    [
        make_declaring_policy(),
        Hybrid(fallback=make_declaring_policy()),
        Shield("dnf", expert=make_declaring_policy()),
    ],
)
def test_restart_warns_of_a_guarantee_that_a_user_policy_declares(policy):
    (line := Packer(policy, "Uniform10")).place(1)
    with pytest.warns(UserWarning, match="memory of Declaring, so its guarantee does not survive"):
        Packer(policy, "Uniform10", state=line.state())


@pytest.mark.parametrize("policy", ["gc", "hybrid", "shield:policy=dnf,expert=hybrid"])
def test_restart_with_another_prediction_warns_that_the_plan_is_lost(policy):
    (line := Packer(policy, "Uniform10")).place(1)
    with pytest.warns(UserWarning, match="does not survive"):
        resumed = Packer(policy, "Uniform10", prediction=PAIR, state=line.state())
    assert resumed.open_bins == {0: 1}


@pytest.mark.parametrize("earlier", ["dnf", "quota:robustness=0.5"])
def test_quota_warns_on_the_state_of_another_policy(earlier):
    (line := Packer(earlier, "Uniform10", prediction=PAIR)).place(1)
    with pytest.warns(UserWarning, match="does not survive"):
        assert Packer("quota", "Uniform10", state=line.state()).place(9).covered


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("policy", ["dnf", "minimax", "harmonic", "agent"])
def test_policy_that_loses_no_guarantee_resumes_any_state_without_warning(policy):
    (line := Packer("gc", "Uniform10")).place(1)
    assert Packer(policy, "Uniform10", state=line.state()).open_bins == {0: 1}
