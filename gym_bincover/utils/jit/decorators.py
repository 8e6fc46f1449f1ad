"""Decorators that compile the package's hot loops with Numba."""

import functools
import multiprocessing
import sys
from collections.abc import Callable, Sequence
from typing import Any, cast

import numba
import numpy as np
from numba.core import event

from ..introspection import is_package_module
from . import interpreter, numba_internals

_FIRST_RUN_NOTICE = "gym-bincover: compiling for the first run; later runs skip it."
_NO_CACHE_NOTICE = (
    "gym-bincover: compiling on every run, because no cache directory is writable. "
    "To compile only once, set NUMBA_CACHE_DIR to a writable directory."
)

# Casts for compiled code, typed as `int` for mypy. An unsigned index skips the wraparound check.
to_int64 = cast(Callable[[Any], int], np.int64)
to_uint32 = cast(Callable[[Any], int], np.uint32)

_cache_misses: set[object] = set()  # keyed by (dispatcher, type key)
_entry_points: dict[object, Callable[..., Any]] = {}  # keyed by (dispatcher, type key)
_uncacheable_functions: set[object] = set()


def jit[F: Callable[..., Any]](function: F) -> F:
    """Compile `function` on demand, and cache it on disk. Indices are not bounds-checked."""
    return _compile(function)


def jit_no_alloc[F: Callable[..., Any]](function: F) -> F:
    """Like `jit`, without reference counting. `function` must not allocate arrays."""
    return _compile(function, reference_counting=False)


def jit_internal[F: Callable[..., Any]](function: F) -> F:
    """Like `jit_no_alloc`, for compiled callers only: a Python wrapper is slow to compile."""
    return _compile(function, reference_counting=False, python_wrapper=False)


def jit_inline[F: Callable[..., Any]](function: F) -> F:
    """Inline a small `function` into its callers' Numba IR, which removes the call overhead."""
    return _compile(function, inline="always")


def jit_llvm_inline[F: Callable[..., Any]](function: F) -> F:
    """Like `jit_no_alloc`, and inlined by LLVM.

    A large function is compiled once, whereas `jit_inline` recompiles it for every caller.
    """
    return _compile(function, forceinline=True, reference_counting=False)


def jit_with_callee[F: Callable[..., Any]](function: F, callee: Callable[..., Any]) -> F:
    """Like `jit`, for a `function` that was bound to `callee` after its module was imported."""
    return _compile(function, callees=[callee])


def specialize[F: Callable[..., Any]](function: F, *example_args: object) -> F:
    """Return the entry point of `function` for the types of `example_args`. It checks no types.

    This bypasses Numba's dispatch, which takes longer on a named tuple than an environment step.
    """
    return cast(F, _get_entry_point(function, example_args) or SpecializedKernel(function))


class SpecializedKernel[T]:
    """A compiled function that is specialized at its first call. Argument types must not change.

    It cannot be pickled, so store it at module level.
    """

    def __init__(self, function: Callable[..., T]) -> None:
        self._function: Any = function
        self._entry_point: Callable[..., T] | None = None

    def __call__(self, *args: object) -> T:
        if self._entry_point is None:
            self._entry_point = _get_entry_point(self._function, args)
            if self._entry_point is None:
                return cast(T, _interpret_or_compile(self._function, *args))
        return self._entry_point(*args)

    def precompile(self, *example_args: object) -> None:
        _get_entry_point(self._function, example_args)


def _compile[F: Callable[..., Any]](
    function: F,
    reference_counting: bool = True,
    python_wrapper: bool = True,
    callees: Sequence[Callable[..., Any]] = (),
    **options: Any,
) -> F:
    if numba.config.DISABLE_JIT:  # for debuggers and coverage
        if not python_wrapper or "inline" in options:
            return function
        interpreted = functools.partial(interpreter.call_interpreted, function)
        return cast(F, functools.wraps(function)(interpreted))
    options |= {"nogil": True, "error_model": "numpy"}
    options |= {} if reference_counting else numba_internals.NO_REFERENCE_COUNTING
    options |= {} if python_wrapper else numba_internals.NO_PYTHON_WRAPPER
    dispatcher = numba.njit(**numba_internals.NO_C_WRAPPER, **options)(function)
    if not numba_internals.attach_cache(dispatcher, callees):
        _uncacheable_functions.add(function)
    numba_internals.ignore_literals(dispatcher)
    if reference_counting:  # only then can it return arrays
        numba_internals.preserve_interrupts(dispatcher)
    if interpreter.is_interpretable(function):
        numba_internals.set_compile_hook(dispatcher, functools.partial(_get_fallback, dispatcher))
    return cast(F, dispatcher)


def _should_interpret(dispatcher: Any, args: tuple[object, ...]) -> bool:
    """Return whether the call is small enough to interpret and has no cached machine code."""
    if not interpreter.should_interpret(dispatcher.py_func, args):
        return False
    key = (dispatcher, get_type_key(args))
    if key not in _cache_misses:
        if numba_internals.load_if_cached(dispatcher, tuple(map(numba.typeof, args))):
            return False
        _cache_misses.add(key)
    return True


def _get_fallback(dispatcher: Any, *args: object) -> Callable[..., Any] | None:
    if _should_interpret(dispatcher, args):
        return functools.partial(_interpret_or_compile, dispatcher)
    return None


def _interpret_or_compile(dispatcher: Any, *args: object) -> Any:
    try:
        return interpreter.call_with_timeout(dispatcher.py_func, *args)
    except interpreter.InterpreterTimeoutError:
        interpreter.disable()
    return dispatcher(*args)


def _get_entry_point(function: Any, args: tuple[object, ...]) -> Callable[..., Any] | None:
    """Return the entry point for the types of `args`, or None while `function` is interpreted."""
    if numba.config.DISABLE_JIT:
        unwrapped = getattr(function, "__wrapped__", function)
        return functools.partial(interpreter.call_interpreted, unwrapped)
    key = (function, get_type_key(args))
    entry_point = _entry_points.get(key)  # hashing the key is slow, so do it once
    if entry_point is None and not _should_interpret(function, args):
        entry_point = _entry_points[key] = function.compile(tuple(map(numba.typeof, args)))
    return entry_point


def get_type_key(value: object) -> object:
    """Return a hashable key for the type of `value`. This is much faster than `numba.typeof`."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.c_contiguous, value.flags.writeable
    return tuple(map(get_type_key, value)) if isinstance(value, tuple) else type(value)


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Print one notice when compilation starts. Loading from the cache does not trigger it."""

    has_printed = False

    def on_start(self, compile_event: Any) -> None:
        function = compile_event.data["dispatcher"].py_func
        is_main_process = multiprocessing.parent_process() is None
        if is_package_module(function.__module__) and is_main_process and not self.has_printed:
            self.has_printed = True
            is_cacheable = function not in _uncacheable_functions
            print(_FIRST_RUN_NOTICE if is_cacheable else _NO_CACHE_NOTICE, file=sys.stderr)

    def on_end(self, compile_event: Any) -> None:
        """Do nothing. The method is abstract in `event.Listener`."""


event.register("numba:compile", _CompileNotice())
