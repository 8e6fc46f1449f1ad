"""The standard streams of a command. Only results go to stdout."""

import contextlib
import io
import os
import select
import stat
import sys
from collections.abc import Iterator
from typing import Any, TextIO
lazy import fcntl
lazy import termios

from gym_bincover.errors import InputError
from gym_bincover.utils.formatting import escape_control_characters


class _ErrorIgnoringFile(io.FileIO):
    """Ignores write errors, so that a log on a full disk does not stop the command."""

    def write(self, content: Any) -> int:
        with contextlib.suppress(OSError):
            super().write(content)
        return len(content)


def prepare_streams() -> None:
    """Make the standard streams safe to use, even if they are closed or their disk is full."""
    for descriptor in (0, 1, 2):
        try:
            os.fstat(descriptor)
        except OSError:  # otherwise the next file to be opened would get this descriptor
            os.set_inheritable(os.open(os.devnull, os.O_RDWR), True)
    if sys.stderr is None or (_get_descriptor(sys.stderr) == 2 and not sys.stderr.isatty()):
        encoding = getattr(sys.stderr, "encoding", "utf-8")
        raw = _ErrorIgnoringFile(2, "w", closefd=False)
        sys.stderr = io.TextIOWrapper(raw, encoding, "backslashreplace", write_through=True)
    if sys.stdout is None:
        raise InputError("standard output is closed, so the results cannot be written.")


def print_stderr(message: str) -> None:
    """Print `message` with its control characters escaped. Write errors are ignored."""
    if sys.stderr is not None:  # print(file=None) would write to stdout
        with contextlib.suppress(OSError):
            print("\n".join(map(escape_control_characters, message.split("\n"))), file=sys.stderr)


def _get_descriptor(stream: Any) -> int | None:
    try:
        return int(stream.fileno())
    except AttributeError, OSError, ValueError:
        return None


@contextlib.contextmanager
def _redirect_descriptor(descriptor: int, target: int) -> Iterator[int]:
    """Temporarily redirect `descriptor` to `target`, and yield a duplicate of the original."""
    original = os.dup(descriptor)
    os.dup2(target, descriptor)
    try:
        yield original
    finally:
        os.dup2(original, descriptor)
        os.close(original)


@contextlib.contextmanager
def redirect_stdout_to_stderr() -> Iterator[TextIO | int]:
    """Redirect the output of a user's code to stderr: from Python, C and child processes.

    Yields the real standard output, for `write_line`.
    """
    stdout = sys.stdout
    with contextlib.ExitStack() as stack:
        output: TextIO | int = stdout
        if _get_descriptor(stdout) == 1:
            stdout.flush()
            output = stack.enter_context(_redirect_descriptor(1, 2))
            stack.callback(_flush_or_discard, stdout)
        stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        yield output


def _flush_or_discard(stream: TextIO) -> None:
    try:
        stream.flush()
    except OSError:
        with open(os.devnull, "wb") as null, _redirect_descriptor(1, null.fileno()):
            stream.flush()


def write_line(output: TextIO | int, line: str) -> int:
    """Write `line` unbuffered, and return its length in bytes. Blocks while `output` is full."""
    remaining = encoded = f"{line}{os.linesep}".encode()
    if not isinstance(output, int):
        print(line, file=output, flush=True)
        return len(encoded)
    while remaining:
        try:
            remaining = remaining[os.write(output, remaining) :]
        except BlockingIOError:
            select.select([], [output], [])
    return len(encoded)


def count_unread_bytes(output: TextIO | int) -> int:
    """Return how many written bytes are still in the pipe, or 0 if that cannot be known."""
    if sys.platform != "linux" or not isinstance(output, int):
        return 0
    # If stderr shares the pipe, its messages would be counted too.
    if not stat.S_ISFIFO(os.fstat(output).st_mode) or os.path.sameopenfile(output, 2):
        return 0
    return int.from_bytes(fcntl.ioctl(output, termios.FIONREAD, bytes(4)), sys.byteorder)


def is_broken_pipe(output: TextIO | int) -> bool:
    """Return whether `output` is known to have no reader."""
    if sys.platform != "linux" or not isinstance(output, int):
        return False
    poller = select.poll()
    poller.register(output, select.POLLERR)
    return bool(poller.poll(0))


@contextlib.contextmanager
def detach_stdin() -> Iterator[io.BufferedIOBase | int]:
    """Yield the real standard input. A user's code gets an empty one, and consumes nothing."""
    stdin = sys.stdin
    if stdin is None:
        raise InputError("standard input is closed, so there are no weights to read.")
    with contextlib.ExitStack() as stack:
        source: Any = stdin.buffer
        if _get_descriptor(stdin) == 0:
            null = stack.enter_context(open(os.devnull, "rb"))
            source = stack.enter_context(_redirect_descriptor(0, null.fileno()))
        sys.stdin = io.StringIO()
        stack.callback(setattr, sys, "stdin", stdin)
        yield source
