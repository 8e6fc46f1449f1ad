"""What `bincover place` remembers: the default state, rollbacks, and its default policy."""

from pathlib import Path

import pytest
from support.packing import (
    LOG,
    run_place_fixture,  # noqa: F401
    unplug_scale,
)


def test_unclean_end_without_open_packs_needs_no_flag(run_place):
    run_place("250\n251\n", on_end=unplug_scale)
    assert run_place("130\n").out == "0,0,130\n"


def test_state_key_ignores_spelling_policy_and_log_growth(run_place):
    run_place("120\n", on_end=unplug_scale)
    Path("log.csv").write_text(LOG + "140\n")
    flags = ["--threshold", "500.0", "--max-open-bins", "none", "-p", "ss"]
    assert "--resume" in run_place("", log=Path("log.csv").absolute(), defaults=flags).err


def test_state_key_uses_the_scenario_max_open_bins(run_place):
    run_place("120\n", log="Grader350", defaults=["-p", "dnf"], on_end=unplug_scale)
    flags = ["-p", "dnf", "--max-open-bins", 8, "--resume"]
    assert run_place("130\n", log="gym_bincover/Grader350-v0", defaults=flags).out == "0,0,250\n"


@pytest.mark.parametrize(
    ("log", "flags"),
    [("other.csv", ()), ("log.csv", ("--threshold", 600)), ("log.csv", ("--max-open-bins", 2))],
)
def test_state_key_depends_on_log_threshold_and_max_open_bins(run_place, log, flags):
    Path("other.csv").write_text(LOG)
    run_place("120\n", on_end=unplug_scale)
    assert run_place("130\n", *flags, log=log).out == "0,0,130\n"
    assert "Lines with other settings" in run_place("130\n", *flags, "--resume", log=log).err
    assert run_place("130\n", "--resume").out == "0,0,250\n"


def test_resume_without_any_state_starts_with_empty_gates(run_place):
    assert run_place("130\n", "--resume").out == "0,0,130\n"


def test_unwritable_state_directory_is_an_error(run_place, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(Path("log.csv").absolute()))
    result = run_place("120\n")
    assert result.out == ""
    assert "Name a file with --state" in result.err


def test_reset_clears_a_named_state_but_no_other_file(run_place):
    run_place("120\n", "--state", "line.json")
    assert run_place("130\n", "--state", "line.json", "--reset").out == "0,0,130\n"
    Path("other.json").write_text('{"a": 1}')
    assert run_place("130\n", "--state", "other.json", "--reset").code == 2
    assert Path("other.json").read_text() == '{"a": 1}'


def test_resume_from_a_missing_named_state_is_an_error(run_place):
    assert "line.json does not exist" in run_place("130\n", "--state", "line.json", "--resume").err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "min_covered"),
    [
        ((), 15),
        (("--max-open-bins", 8), 15),
        (("--lookahead", 2, "--n-items", 200), 15),
        (("--prediction", "none", "--resolution", 25), 15),
        (("--shield", 0.5), 10),
    ],
)
def test_default_policy_keeps_its_guarantee_when_the_weights_change(run_place, flags, min_covered):
    """OPT and Dual Next Fit both cover 20 packs."""
    Path("log.csv").write_text("weight (g)\n" + "50\n450\n" * 100)
    result = run_place("50\n" * 200, *flags, defaults=["--threshold", 500])
    assert result.code == 0
    assert result.out.count(",1,") >= min_covered


def test_default_policy_keeps_its_guarantee_across_a_restart(run_place):
    Path("log.csv").write_text("weight (g)\n" + "50\n450\n" * 100)
    first = run_place("50\n" * 60, defaults=["--threshold", 500], on_end=unplug_scale)
    second = run_place("50\n" * 60, "--resume", defaults=["--threshold", 500])
    assert "Warning" not in second.err
    assert (first.out + second.out).count(",1,") >= 12 - 5
