"""Compile a function that returns an integer into a loop that calls it for each item.

A loop is written once, as a template that calls `callback`. Each function gets its own copy of the
loop, so that the call is inlined.
"""

import functools
import re
from collections.abc import Callable
from types import FunctionType
from typing import Any, Protocol

import numba
import numpy as np

from gym_bincover.errors import InputError

from ..introspection import is_package_module
from . import decorators, interpreter, numba_internals, snapshot

type Kernel = Callable[..., Any]

_ANSI_STYLE = re.compile(r"\x1b\[[\d;]*m")
_user_callbacks: dict[object, UserCallback] = {}


def callback(state: Any, obs: Any, rng: Any) -> int:
    """The placeholder that a loop template calls."""
    raise NotImplementedError


def loop_template[F: Kernel](loop: F) -> F:
    """Mark `loop` as a template. Its source is hashed now, independently of later imports."""
    numba_internals.compute_source_hash(loop)
    return loop


class Callback(Protocol):
    """A function `(state, obs, rng) -> int`.

    Its kernels do not check their arguments' types. Only the type of `state` may vary.
    """

    def specialize(self, example_args: tuple[Any, ...]) -> Kernel:
        """Return the function's kernel for the types of `example_args`."""

    def specialize_loop(
        self, loop: Any, example_args: tuple[Any, ...], example_loop_args: tuple[Any, ...]
    ) -> Kernel:
        """Return the kernel of the template `loop`, where `example_args` are the function's."""


def get_callback(function: FunctionType) -> Callback:
    """Return the `Callback` for the current code and globals of `function`."""
    if is_package_module(function.__module__):
        return _get_builtin_callback(function)
    key = (function.__code__.co_filename, snapshot.compute_key(function))
    if key not in _user_callbacks:
        _user_callbacks[key] = UserCallback(function)
    return _user_callbacks[key]


def _bind_loop(loop: Any, callee: Any) -> FunctionType:
    """Return a copy of the template `loop` that calls `callee`."""
    return FunctionType(loop.__code__, loop.__globals__ | {callback.__name__: callee})


class BuiltinCallback:
    """A function of this package. Like its other kernels, it is cached on disk and unchecked."""

    def __init__(self, function: FunctionType) -> None:
        self._function = function
        self._dispatcher = decorators.jit_llvm_inline(function)
        self._loops: dict[Kernel, Kernel] = {}
        self._kernels: dict[object, Kernel] = {}

    def specialize(self, example_args: tuple[Any, ...]) -> Kernel:
        return decorators.specialize(self._dispatcher, *example_args)

    def specialize_loop(
        self, loop: Any, example_args: tuple[Any, ...], example_loop_args: tuple[Any, ...]
    ) -> Kernel:
        key = (loop, decorators.get_type_key(example_args[0]))
        if key in self._kernels:
            return self._kernels[key]
        if loop not in self._loops:
            bound_loop = _bind_loop(loop, self._dispatcher)
            bound_loop.__qualname__ += f".{self._function.__qualname__}"  # names the cache file
            if interpreter.is_interpretable(self._function):
                interpreter.interpretable()(bound_loop)
            self._loops[loop] = decorators.jit_with_callee(bound_loop, self._function)
        self._kernels[key] = decorators.specialize(self._loops[loop], *example_loop_args)
        return self._kernels[key]


_get_builtin_callback = functools.cache(BuiltinCallback)


class UserCallback:
    """A user's function. It checks its indices, and is compiled once per process and signature."""

    def __init__(self, function: FunctionType) -> None:
        self._name = function.__qualname__
        self._code = function.__code__
        self._dispatcher = snapshot.compile_snapshot(function, forceinline=True, nogil=True)
        self._kernels: dict[object, Kernel] = {}
        self._error_messages: dict[object, str] = {}  # so that each episode does not retry

    def specialize(self, example_args: tuple[Any, ...]) -> Kernel:
        if numba.config.DISABLE_JIT:
            return self._call_interpreted
        key = self._get_type_key(example_args)
        if key not in self._kernels and key not in self._error_messages:
            try:
                self._kernels[key] = self._compile(tuple(map(numba.typeof, example_args)))
            except InputError as error:
                self._error_messages[key] = str(error)
                raise
        if key in self._error_messages:
            raise InputError(self._error_messages[key])
        return self._kernels[key]

    def specialize_loop(
        self, loop: Any, example_args: tuple[Any, ...], example_loop_args: tuple[Any, ...]
    ) -> Kernel:
        if numba.config.DISABLE_JIT:
            return decorators.jit(_bind_loop(loop, self._call_interpreted))
        key = (loop, self._get_type_key(example_args))
        if key not in self._kernels:
            self.specialize(example_args)  # so that an error names only the user's code
            bound_loop = _bind_loop(loop, self._dispatcher)
            bound_loop.__module__ = __name__.partition(".")[2]  # prints no first-run notice
            dispatcher = numba.njit(nogil=True, **numba_internals.NO_C_WRAPPER)(bound_loop)
            kernel = dispatcher.compile(tuple(map(numba.typeof, example_loop_args)))
            self._kernels[key] = functools.partial(self._call_kernel, kernel)
        return self._kernels[key]

    @staticmethod
    def _get_type_key(args: tuple[Any, ...]) -> object:
        state, obs, rng = args
        return _get_state_key(state), type(obs), rng is None

    def _compile(self, signature: tuple[Any, ...]) -> Kernel:
        try:
            kernel = self._dispatcher.compile(signature)
        except Exception as error:  # Numba's errors have no common base class
            raise InputError(self._format_compile_error(error)) from None
        return_type = self._dispatcher.overloads[signature].signature.return_type
        if not isinstance(return_type, numba.types.Integer | numba.types.Boolean):
            raise self._build_return_type_error(return_type)
        return functools.partial(self._call_kernel, kernel)

    def _call_kernel(self, kernel: Kernel, *args: object) -> Any:
        try:
            return kernel(*args)
        except (IndexError, ZeroDivisionError, ValueError, AssertionError) as error:
            raise type(error)(
                f"{error}, in {self._name} ({self._location}) or a function that it calls. Set "
                "NUMBA_DISABLE_JIT=1 for a traceback with the exact line."
            ) from None

    def _call_interpreted(self, *args: object) -> int:
        result = self._dispatcher(*args)
        if not isinstance(result, int | np.integer | np.bool_):
            raise self._build_return_type_error(type(result).__name__)
        return int(result)

    @property
    def _location(self) -> str:
        return f"{self._code.co_filename}, line {self._code.co_firstlineno}"

    def _build_return_type_error(self, return_type: object) -> InputError:
        return InputError(
            f"{self._location}: {self._name} must return an integer on every path, not "
            f"{return_type}."
        )

    def _format_compile_error(self, error: Exception) -> str:
        """Return the location, then Numba's message without the lines about its own passes."""
        lines = _ANSI_STYLE.sub("", str(error)).splitlines()
        noise = ("Failed in nopython mode", "During: Pass ")
        details = "\n".join(line for line in lines if line.strip() and not line.startswith(noise))
        location = getattr(error, "loc", None)
        is_in_file = getattr(location, "filename", None) == self._code.co_filename
        line = location.line if location and is_in_file else self._code.co_firstlineno
        return (
            f"{self._code.co_filename}, line {line}: Numba cannot compile {self._name}. {details}"
        )


def _get_state_key(value: object) -> object:
    """Return a key that distinguishes all that `numba.typeof` does, in a tenth of its time."""
    if isinstance(value, tuple):
        return type(value), *map(_get_state_key, value)
    if isinstance(value, np.ndarray):
        flags = value.flags
        return value.dtype, value.ndim, flags.c_contiguous, flags.f_contiguous, flags.writeable
    return type(value)
