"""Deferred signal handling, and a lock that survives a fork."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator
lazy from multiprocessing import resource_tracker


@contextlib.contextmanager
def defer_interrupt() -> Iterator[threading.Event]:
    """Defer the first Ctrl-C to the end of the block. A second one raises immediately.

    An immediate `KeyboardInterrupt` could leave a checkpoint incomplete, or be swallowed by a
    library's garbage-collection callback.
    """
    interrupted = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield interrupted
        return

    def handle_signal(*_: object) -> None:
        interrupted.set()
        signal.signal(signal.SIGINT, previous_handler)

    previous_handler = signal.signal(signal.SIGINT, handle_signal)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, previous_handler)
    if interrupted.is_set():
        raise KeyboardInterrupt


@contextlib.contextmanager
def block_interrupt_in_children() -> Iterator[None]:
    """Block SIGINT. Threads and processes that start in the block inherit the signal mask."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting it later would unblock the signal
    previous_mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)


class SignalInterrupt(BaseException):
    """SIGINT or SIGTERM was received. `exit_code` follows the shell's convention."""

    def __init__(self, signal_number: int) -> None:
        self.exit_code = 128 + signal_number


def iterate_until_signal[T](source: Iterator[T]) -> Iterator[T]:
    """Yield from `source`, and raise `SignalInterrupt` on SIGINT or SIGTERM.

    The first signal is deferred until the caller has finished processing the current value.
    """
    is_waiting = False
    pending_signals: list[int] = []

    def handle_signal(signal_number: int, _: object) -> None:
        if is_waiting or pending_signals:
            raise SignalInterrupt(signal_number)
        pending_signals.append(signal_number)

    is_main_thread = threading.current_thread() is threading.main_thread()
    signal_numbers = (signal.SIGINT, signal.SIGTERM) if is_main_thread else ()
    previous_handlers = {number: signal.signal(number, handle_signal) for number in signal_numbers}
    try:
        while True:
            is_waiting = True
            if pending_signals:
                raise SignalInterrupt(pending_signals[0])
            try:
                value = next(source)
            except StopIteration:
                return
            is_waiting = False
            yield value
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)


class ForkSafeLock:
    """A reentrant lock that a forked child can acquire, even if another thread held it."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset_after_fork)

    def _reset_after_fork(self) -> None:
        if self._lock.acquire(blocking=False):  # it was free, or the forking thread holds it
            self._lock.release()
        else:
            self._lock = threading.RLock()

    def acquire(self) -> None:
        self._lock.acquire()

    def release(self) -> None:
        self._lock.release()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *exception_info: object) -> None:
        self.release()
