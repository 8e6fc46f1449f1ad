"""Reading lines and items from a scale."""

import io
import os
import pty
import termios
import threading
import tty

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gym_bincover.io.scales import device
from gym_bincover.io.scales.device import DeviceError, DeviceLineReader
from gym_bincover.io.scales.stream import ScaleOptions, ScaleReader, UnsafeScaleError

ENDS = [b"\n", b"\r", b"\r\n", b"\x03", b"\x03\r\n", b"\r\n\x03", b"\r\x03"]


@given(st.lists(st.sampled_from([b"1", b"\x0222 g"])), st.sampled_from(ENDS), st.integers(1, 5))
def test_frames_are_independent_of_read_size(lines, end, size):
    class Trickle(io.BytesIO):
        def read1(self):
            return self.read(size)

    assert list(DeviceLineReader(Trickle(b"".join(line + end for line in lines)))) == lines


@given(
    st.lists(st.integers(90, 160), max_size=12),
    st.permutations(["GS", "TR", "NT"]),
    st.integers(1, 30),
)
def test_reader_never_keeps_more_than_the_net_weights(net_weights, marks, tare):
    lines = [
        f"ST,{mark},+{ {'GS': weight + tare, 'TR': tare, 'NT': weight}[mark] } g".encode()
        for weight in net_weights
        for mark in marks
    ]
    reader = ScaleReader(ScaleOptions(90, 160), "g", lambda _: None, False, lambda _: None)
    items = []
    try:
        for item in reader.read_items(lines):
            items.append(item)
    except UnsafeScaleError as error:
        items = [item for item in items if item.line_number != error.first_invalid_line]
    weights = [item.weight for item in items if item.weight]
    assert weights == net_weights[: len(weights)]


@pytest.mark.parametrize("kind", ["non-blocking pipe", "port with a timeout"])
def test_empty_read_is_not_end_of_input(kind, monkeypatch):
    if kind == "non-blocking pipe":
        reader, writer = os.pipe()
        os.set_blocking(reader, False)
    else:
        writer, reader = pty.openpty()
        tty.setraw(reader)
        mode = termios.tcgetattr(reader)
        mode[6][termios.VMIN] = 0
        termios.tcsetattr(reader, termios.TCSANOW, mode)
    pieces, wait = [b"0\r\n", b"13", b"120\r\n"], device.select.select

    def send_late(*arguments):
        threading.Timer(0.05, os.write, (writer, pieces.pop())).start()
        return wait(*arguments)

    monkeypatch.setattr(device.select, "select", send_late)
    lines = DeviceLineReader(reader)
    assert [next(lines), next(lines)] == [b"120", b"130"]
    os.close(reader), os.close(writer)


@pytest.mark.parametrize("is_raw", [False, True])
@pytest.mark.parametrize("end", [b"\r\n", b"\n", b"\r"])
def test_port_yields_each_complete_line_once(end, is_raw):
    scale, port = pty.openpty()
    if is_raw:
        tty.setraw(port)
    lines = DeviceLineReader(port)
    os.write(scale, end.join([b"120", b"130", b"140", b"13"]))
    assert [next(lines) for _ in range(3)] == [b"120", b"130", b"140"]
    os.close(scale)
    with pytest.raises(DeviceError, match="cannot read the scale"):
        next(lines)
    os.close(port)
