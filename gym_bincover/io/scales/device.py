"""Read the lines that a scale sends through a file, a pipe, a terminal or a serial port."""

import errno
import io
import os
import re
import select
import sys
from collections import deque
from collections.abc import Iterator
lazy import termios

from gym_bincover.errors import BinCoverError

from .protocol import FRAME_END

_MAX_LINE_BYTES = 4096
_CHUNK_BYTES = 8192


class DeviceError(BinCoverError):
    """The input device failed or was disconnected."""


class DeviceLineReader(Iterator[bytes]):
    """Yields a line at the first byte of its terminator, without waiting for an LF after a CR.

    Args:
        source: A binary stream or a file descriptor.

    Attributes:
        buffered_lines: The complete lines that have been read but not yet yielded.
    """

    def __init__(self, source: io.BufferedIOBase | int) -> None:
        self.buffered_lines: deque[bytes] = deque()
        self._source = source
        self._is_terminal = isinstance(source, int) and os.isatty(source)
        pattern = FRAME_END
        if isinstance(source, int) and self._is_terminal and _translates_cr_to_lf(source):
            pattern = pattern.replace(r"|\n", r"|\n\n?")  # CRLF arrives as two LFs
        self._frame_end = re.compile(pattern.encode())
        self._partial_line = self._last_terminator = b""
        self._is_eof = False

    def __next__(self) -> bytes:
        while not self.buffered_lines and not self._is_eof:
            if chunk := self._read_chunk():
                self._split_chunk(chunk)
            else:
                self._is_eof = True
                if self._partial_line:
                    self.buffered_lines.append(self._partial_line)
        if not self.buffered_lines:
            raise StopIteration
        return self.buffered_lines.popleft()

    def _split_chunk(self, chunk: bytes) -> None:
        # The last terminator is matched again, because `chunk` may continue it.
        terminator = self._last_terminator
        *lines, partial_line = self._frame_end.split(terminator + self._partial_line + chunk)
        self.buffered_lines.extend(lines[1:] if terminator else lines)
        self._last_terminator = (
            b"" if partial_line else self._frame_end.findall(terminator + chunk)[-1]
        )
        self._partial_line = partial_line[:_MAX_LINE_BYTES]

    def _read_chunk(self) -> bytes:
        """Block until input arrives. The result is empty only at the end of the input."""
        source = self._source
        try:
            chunk = _read_blocking(source) if isinstance(source, int) else source.read1()
            if not chunk and self._is_terminal and not os.isatty(source):  # type: ignore[arg-type]
                raise OSError(errno.EIO, "the device was disconnected")
        except OSError as error:
            detail = " An incomplete line was discarded." if self._partial_line else ""
            raise DeviceError(f"cannot read the scale: {error.strerror}.{detail}") from None
        return chunk


def _read_blocking(descriptor: int) -> bytes:
    """Wait for data, even if `descriptor` is non-blocking or has a read timeout."""
    while True:
        if sys.platform != "win32":  # where select() supports only sockets
            select.select([descriptor], [], [])
        try:
            return os.read(descriptor, _CHUNK_BYTES)
        except BlockingIOError:
            continue


def _translates_cr_to_lf(descriptor: int) -> bool:
    """Return whether ICRNL is in effect, which is the default for terminals and serial ports."""
    if sys.platform == "win32":
        return False
    flags = termios.tcgetattr(descriptor)[0]
    return bool(flags & termios.ICRNL and not flags & termios.IGNCR)
