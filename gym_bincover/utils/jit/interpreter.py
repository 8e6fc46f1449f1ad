"""Run JIT functions as plain Python until compiling pays off.

Compiling takes seconds, whereas a first episode takes a fraction of a second in plain Python. A
function therefore uses cached machine code if there is any. Otherwise small calls are interpreted,
within a budget of two seconds per process. A call that exceeds the budget is rolled back and
repeated in compiled code. Both paths give identical results.
"""

import functools
import threading
import time
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from ..introspection import is_package_module

_MAX_OPERATIONS = 300_000  # about one second of Python
_DEADLINE_CHECK_INTERVAL = 16  # loop iterations
_remaining_seconds = 2.0
_operation_estimators: dict[Callable[..., Any], Callable[..., float]] = {}
_interpreted_globals: dict[int, dict[str, Any]] = {}  # by the id of the original globals
_globals_lock = threading.RLock()


class InterpreterTimeoutError(Exception):
    """An interpreted call exceeded the time budget, and was rolled back."""


class _ThreadState(threading.local):
    deadline = float("inf")


_thread_state = _ThreadState()


def _sum_array_sizes(*args: object) -> int:
    return sum(arg.size for arg in args if isinstance(arg, np.ndarray))


def interpretable[F: Callable[..., Any]](
    estimate_operations: Callable[..., float] = _sum_array_sizes,
) -> Callable[[F], F]:
    """Allow a JIT function to start as plain Python. Apply this below the JIT decorator.

    The function and its callees must not use exp or log, whose last bit may differ, and must not
    rely on Numba's promotion of small integers. The tests compare both paths.

    Args:
        estimate_operations: Maps a call's arguments to its approximate operation count.
    """

    def register(function: F) -> F:
        _operation_estimators[function] = estimate_operations
        return function

    return register


def is_interpretable(function: Callable[..., Any]) -> bool:
    return function in _operation_estimators


def disable() -> None:
    """Compile every function at its first call from now on, so that no later call pauses."""
    global _remaining_seconds
    _remaining_seconds = 0.0


def should_interpret(function: Callable[..., Any], args: tuple[Any, ...]) -> bool:
    """Return whether to interpret a call that has no machine code."""
    if _remaining_seconds <= 0 or not is_interpretable(function):
        return False
    return _operation_estimators[function](*args) <= _MAX_OPERATIONS


def call_interpreted(function: Callable[..., Any], *args: Any) -> Any:
    """Call `function` with Numba's semantics: silent overflow, and Python scalars as results."""
    with np.errstate(all="ignore"):
        return _to_python_scalars(_build_interpreted_function(function)(*args))


def call_with_timeout(function: Callable[..., Any], *args: Any) -> Any:
    """Run `call_interpreted` within the remaining budget, or restore `args` and raise."""
    global _remaining_seconds
    start_time = time.perf_counter()
    backups = [(array, array.copy()) for array in _iterate_writable_arrays(args)]
    _thread_state.deadline = start_time + _remaining_seconds
    try:
        return call_interpreted(function, *args)
    except InterpreterTimeoutError:
        for array, backup in backups:
            array[...] = backup
        raise
    finally:
        _thread_state.deadline = float("inf")
        _remaining_seconds -= time.perf_counter() - start_time


def _iterate_writable_arrays(values: tuple[Any, ...]) -> Iterator[Any]:
    for value in values:
        if isinstance(value, tuple):
            yield from _iterate_writable_arrays(value)
        elif isinstance(value, np.ndarray) and value.flags.writeable:
            yield value


def _check_deadline() -> None:
    if time.perf_counter() > _thread_state.deadline:
        raise InterpreterTimeoutError


def _range_with_deadline(*args: int) -> Iterable[int]:
    """Replace `range` in interpreted code, so that every loop checks the deadline."""
    _check_deadline()
    indices = range(*args)
    return indices if len(indices) <= _DEADLINE_CHECK_INTERVAL else _iterate_with_deadline(indices)


def _iterate_with_deadline(indices: range) -> Iterator[int]:
    for start in range(0, len(indices), _DEADLINE_CHECK_INTERVAL):
        _check_deadline()
        yield from indices[start : start + _DEADLINE_CHECK_INTERVAL]


def _to_python_scalars(result: Any) -> Any:
    if type(result) is tuple:
        return tuple(map(_to_python_scalars, result))
    return result.item() if isinstance(result, np.generic) else result


@functools.cache
def _build_interpreted_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a copy of `function` whose callees are plain Python too."""
    with _globals_lock:  # another thread must not see partially converted globals
        return types.FunctionType(function.__code__, _convert_globals(function.__globals__))


def _convert_globals(namespace: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of a module's globals, with every dispatcher replaced by its function."""
    key = id(namespace)  # the copies of a loop template have one module name
    if key not in _interpreted_globals:
        converted = _interpreted_globals[key] = namespace | {"range": _range_with_deadline}
        for name, value in namespace.items():
            if isinstance(value, types.ModuleType):
                if is_package_module(value.__name__):
                    converted[name] = types.SimpleNamespace(**_convert_globals(vars(value)))
            elif hasattr(type(value), "compile") and hasattr(value, "py_func"):
                callee_globals = _convert_globals(value.py_func.__globals__)
                converted[name] = types.FunctionType(value.py_func.__code__, callee_globals)
    return _interpreted_globals[key]
