"""The default state file of `bincover place`, and rollbacks."""

import contextlib
import errno
import functools
import json
import os
import signal
import subprocess
import sys

import pytest
from helpers import BINCOVER, snapshot_directory
from support.packing import (
    FLAGS,
    run_place_fixture,  # noqa: F401
    unplug_scale,
)

from gym_bincover.cli import streams
from gym_bincover.packing import state_file
from gym_bincover.utils import atomic

needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts unread bytes")


def list_states():
    return sorted(state_file.get_state_directory().glob("*.json"))


def test_end_of_input_prints_the_open_packs_and_deletes_the_state(run_place):
    assert "Still open: 0: 120." in run_place("120\n").err
    assert list(state_file.get_state_directory().iterdir()) == []
    assert run_place("130\n").out == "0,0,130\n"


def test_unclean_end_needs_resume_or_reset(run_place):
    assert "--resume or --reset" in run_place("120\n", on_end=unplug_scale).err
    before = snapshot_directory(state_file.get_state_directory())[list_states()[0]]
    refused = run_place("130\n")
    assert refused.code == 2
    assert refused.out == ""
    assert "open packs 0: 120" in refused.err
    assert snapshot_directory(state_file.get_state_directory())[list_states()[0]] == before


@pytest.mark.parametrize(
    ("flag", "expected"), [("--resume", "0,0,250\n"), ("--reset", "0,0,130\n")]
)
def test_resume_keeps_and_reset_discards_the_open_packs(run_place, flag, expected):
    run_place("120\n", on_end=unplug_scale)
    assert run_place("130\n", flag).out == expected
    assert list_states() == []


def test_reset_with_an_invalid_flag_keeps_the_state(run_place):
    run_place("120\n", on_end=unplug_scale)
    assert run_place("", "--reset", "-p", "nonsense").code == 2
    assert len(list_states()) == 1


@pytest.mark.parametrize("flags", [(), ("--resume",), ("--reset",)])
def test_running_line_keeps_its_state_when_another_starts(run_place, flags):
    run_place("120\n", on_end=unplug_scale)
    with state_file.lock_state_file(list_states()[0]):
        assert run_place("130\n", *flags).out == "0,0,130\n"
    assert run_place("140\n", "--resume").out == "0,0,260\n"


def test_resume_does_not_choose_between_two_stopped_lines(run_place):
    run_place("120\n", on_end=unplug_scale)
    (first,) = list_states()
    with state_file.lock_state_file(first):
        run_place("130\n", on_end=unplug_scale)
    refused = run_place("100\n", "--resume")
    assert refused.code == 2
    assert all(str(path) in refused.err for path in list_states())
    assert run_place("100\n", "--state", first).out == "0,0,220\n"
    assert run_place("100\n", "--resume").out == "0,0,230\n"


def test_damaged_default_state_needs_reset(run_place):
    run_place("120\n", on_end=unplug_scale)
    list_states()[0].write_text("{")
    assert "is damaged" in run_place("130\n").err
    assert run_place("130\n", "--resume").code == 2
    assert run_place("130\n", "--reset").out == "0,0,130\n"


@pytest.mark.parametrize("is_disk_full", [False, True])
@pytest.mark.parametrize("weight", [130, 400])
def test_undelivered_answer_is_rolled_back(run_place, monkeypatch, weight, is_disk_full):
    def fail_write(*_):
        raise atomic.WriteError("No space left on device")

    def fail_delivery(*_):
        if is_disk_full:
            patch.setattr(atomic, "write_file", fail_write)
        raise OSError(errno.ENOSPC, "No space left on device")

    run_place("120\n", "--state", "line.json")
    with monkeypatch.context() as patch:
        patch.setattr(streams, "write_line", fail_delivery)
        failed = run_place(f"{weight}\n", "--state", "line.json")
    assert failed.code == 1
    assert "Still open: 0: 120." in failed.err
    resumed = run_place("100\n", "--state", "line.json")
    assert resumed.out == "0,0,220\n"
    assert "The last answer was 0,0,120" in resumed.err


@needs_linux
@pytest.mark.parametrize("has_more_input", [False, True])
def test_answers_unread_in_a_closed_pipe_are_rolled_back(run_place, monkeypatch, has_more_input):
    read_end, write_end = os.pipe()
    extra_lines = [b"", b"7\n"] if has_more_input else [b""]

    def read_one_answer_and_close():
        with contextlib.suppress(OSError):
            assert os.read(read_end, 7) == b"0,0,20\n"
            os.close(read_end)
        return extra_lines.pop()

    with monkeypatch.context() as patch:
        patch.setattr(
            streams, "redirect_stdout_to_stderr", lambda: contextlib.nullcontext(write_end)
        )
        result = run_place("20\n" * 40, on_end=read_one_answer_and_close)
    os.close(write_end)
    assert result.code == 1
    assert "39 answers unread" in result.err
    assert run_place("100\n", "--resume").out == "0,0,120\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("signal_number", "state_count"), [(signal.SIGKILL, 1), (signal.SIGHUP, 1), (signal.SIGTERM, 0)]
)
def test_only_a_clean_signal_deletes_the_state(run_place, signal_number, state_count):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    # Under nohup, the child would inherit an ignored SIGHUP.
    reset_sighup = functools.partial(signal.signal, signal.SIGHUP, signal.SIG_DFL)
    command = [*BINCOVER, "place", "log.csv", *FLAGS]
    with subprocess.Popen(command, bufsize=0, preexec_fn=reset_sighup, **pipes) as process:
        process.stdin.write(b"120\n")
        assert process.stdout.readline() == b"0,0,120\n"
        assert run_place("130\n").out == "0,0,130\n"
        process.send_signal(signal_number)
        process.wait(120)
    open_bins = [json.loads(path.read_text())["open_bins"] for path in list_states()]
    assert open_bins == [{"0": "120"}] * state_count
