"""One reading gets one answer, whatever the input and the outputs are connected to."""

import json
import os
import pty
import subprocess

import pytest
from helpers import BINCOVER

PLACE_COMMAND = [*BINCOVER, "place", "Grader350", "-p", "dnf"]
needs_full_disk = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no /dev/full")


@pytest.mark.slow
def test_disconnected_device_stops_the_line_with_a_summary():
    scale, port = pty.openpty()
    with subprocess.Popen(
        PLACE_COMMAND, stdin=port, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as line:
        os.write(scale, b"120\r\n130\r\n")
        assert [line.stdout.readline() for _ in range(2)] == [b"0,0,120\n", b"0,0,250\n"]
        os.close(scale)
        rest, stderr = line.communicate(timeout=120)
    os.close(port)
    assert line.returncode == 1
    assert rest == b""
    assert b"Traceback" not in stderr
    assert b"Placed 2 items" in stderr


def run_in_shell(redirection, *flags, input_bytes=b"120\nwhat\n130\n"):
    command = ["sh", "-c", f'exec "$@" {redirection}', "sh", *PLACE_COMMAND, *map(str, flags)]
    return subprocess.run(command, input=input_bytes, capture_output=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "redirection", ["2>&-", pytest.param("2>/dev/full", marks=needs_full_disk)]
)
def test_broken_stderr_changes_no_answer(redirection, tmp_path):
    result = run_in_shell(redirection, "--state", tmp_path / "state")
    assert result.returncode == 0
    assert result.stdout == b"0,0,120\n,,\n0,0,250\n"
    assert json.loads((tmp_path / "state").read_text())["placed"] == 2


@pytest.mark.slow
@pytest.mark.parametrize("redirection", [">&-", "<&-"])
def test_closed_stream_is_rejected_before_any_item(redirection, tmp_path):
    result = run_in_shell(redirection, "--state", tmp_path / "state")
    assert result.returncode == 2
    assert b"is closed" in result.stderr
    assert not (tmp_path / "state").exists()


@needs_full_disk
@pytest.mark.slow
def test_write_failure_stops_the_line_and_counts_unplaced_readings():
    result = run_in_shell(">/dev/full", "--lookahead", 3, input_bytes=b"100\n" * 10)
    stderr = result.stderr.decode()
    assert result.returncode == 1
    assert "Traceback" not in stderr
    assert "0,0,100 was not delivered" in stderr
    assert "last 10 readings" in stderr
    assert "Placed 0 items" in stderr
