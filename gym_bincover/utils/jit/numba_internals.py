"""Patches to Numba's private API, which is why pyproject.toml gives Numba an upper bound.

Most of this module hardens the on-disk cache: a corrupt or stale entry causes a recompilation.
"""

import contextlib
import hashlib
import inspect
import pickle
import re
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching, registry, serialize
from numba.core.runtime import rtsys
from numba.core.typing import templates

from ..introspection import get_top_level_package
from . import bits, borrowing

# Options of `numba.njit`.
NO_REFERENCE_COUNTING = {"_nrt": False}
NO_C_WRAPPER = {"no_cfunc_wrapper": True}
NO_PYTHON_WRAPPER = {"no_cpython_wrapper": True}

_STABLE_PACKAGES = {"numba", "numpy", *sys.stdlib_module_names}  # their constants are not hashed
_LAZY_IMPORT = re.compile(r"^lazy .*import (\([^)]*\)|.*)", re.MULTILINE)
# By module name. These have no JIT function that would register them, but kernels embed their code.
_source_hashes = {
    module.__name__: hashlib.sha256(Path(str(module.__file__)).read_bytes()).digest()
    for module in (bits, borrowing)
}
_thread_state = threading.local()


def attach_cache(dispatcher: Any, callees: Sequence[Callable[..., Any]] = ()) -> bool:
    """Enable the on-disk cache of `dispatcher`. Return False if no directory is writable.

    `callees` are the functions that it calls and that its module does not import.
    """
    try:
        dispatcher._cache = _FaultTolerantCache(dispatcher.py_func, callees)  # noqa: SLF001
    except RuntimeError, OSError:  # the installation and the home directory are read-only
        return False
    return True


def load_if_cached(dispatcher: Any, signature: tuple[Any, ...]) -> bool:
    """Load the machine code for `signature` without compiling. Return False on a cache miss."""
    if signature in dispatcher.overloads:
        return True
    if not isinstance(dispatcher._cache, _FaultTolerantCache):  # noqa: SLF001
        return False
    _thread_state.raise_on_miss = True
    try:
        dispatcher.compile(signature)
    except _CacheMissError:
        return False
    finally:
        _thread_state.raise_on_miss = False
    return True


def set_compile_hook(dispatcher: Any, hook: Callable[..., Any]) -> None:
    """Call `hook(*args)` when a call from Python finds no machine code.

    `hook` returns a function to run instead, or None to compile. Other calls have no overhead.
    """
    compile_for_args = dispatcher._compile_for_args  # noqa: SLF001
    dispatcher._compile_for_args = lambda *args: hook(*args) or compile_for_args(*args)  # noqa: SLF001


def ignore_literals(dispatcher: Any) -> None:
    """Make compiled callers share one overload, instead of one per literal argument."""
    get_call_template = dispatcher.get_call_template

    def get_unliteral_template(arg_types: tuple[Any, ...], kwarg_types: dict[str, Any]) -> Any:
        return get_call_template(tuple(map(numba.types.unliteral, arg_types)), kwarg_types)

    dispatcher.get_call_template = get_unliteral_template


def is_recompilable(function: Any) -> bool:
    """Return whether a new dispatcher for the source of `function` would behave as it does.

    That excludes a dispatcher with explicit signatures, and a function with an `overload`.
    """
    if isinstance(function, registry.CPUDispatcher):
        return bool(function._can_compile)  # noqa: SLF001
    return all(value is not function for value, _ in templates.builtin_registry.globals)


def preserve_interrupts(dispatcher: Any) -> None:
    """Make Ctrl-C during a call of `dispatcher` raise KeyboardInterrupt instead of SystemError.

    Numba runs Python code to box a returned array, so a pending signal handler runs there. Numba
    ignores the handler's exception, which Python then reports as the cause of a SystemError.
    """
    dispatcher.__class__ = _InterruptibleDispatcher


class _InterruptibleDispatcher(registry.CPUDispatcher):  # type: ignore[misc]
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        try:
            return super().__call__(*args, **kwargs)
        except SystemError as error:
            cause: BaseException = error
            while isinstance(cause, SystemError) and cause.__cause__ is not None:
                cause = cause.__cause__
            raise cause from None


class _CacheMissError(Exception):
    """Aborts `Dispatcher.compile` between the cache lookup and the compilation."""


class _ChecksummedCacheFile:
    """Stores a checksum with the code, so that a corrupt, stale or mismatched entry never runs."""

    def __init__(self, cache_file: Any, source_hash: bytes) -> None:
        self._cache_file = cache_file
        self._source_hash = source_hash
        self.flush = cache_file.flush

    def _compute_checksum(self, key: object, code: bytes) -> bytes:
        return hashlib.sha256(self._source_hash + repr(key).encode() + code).digest()

    def save(self, key: object, data: object) -> None:
        code = serialize.dumps(data)
        self._cache_file.save(key, (self._compute_checksum(key, code), code))

    def load(self, key: object) -> object:
        checksum, code = self._cache_file.load(key) or (None, b"")
        return pickle.loads(code) if checksum == self._compute_checksum(key, code) else None


class _FaultTolerantCache(caching.FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any], callees: Sequence[Callable[..., Any]]) -> None:
        super().__init__(function)
        source_hash = b"".join(map(compute_source_hash, [function, *callees]))
        self._cache_file: Any = _ChecksummedCacheFile(self._cache_file, source_hash)

    def load_overload(self, signature: object, context: object) -> object:
        overload = None
        try:
            # The base method first imports the whole compiler, a third of the start-up time.
            # Cached code needs only the reference-counting runtime.
            rtsys.initialize(context)
            overload = self._load_overload(signature, context)
        except Exception:  # a corrupt pickle can raise anything
            with contextlib.suppress(OSError):
                self.flush()
        if overload is None and getattr(_thread_state, "raise_on_miss", False):
            raise _CacheMissError
        return overload

    def save_overload(self, signature: object, overload: object) -> None:
        with contextlib.suppress(Exception):  # a full disk, or a corrupt index that cannot be reset
            super().save_overload(signature, overload)


def compute_source_hash(function: Callable[..., Any]) -> bytes:
    """Hash the source file of `function`, its callees' files, and the constants that it imports.

    Numba embeds callees and constants in the machine code, and would miss a change to either.
    Compile a function only in its defining module, or the hash depends on the import order.
    """
    if function.__module__ not in _source_hashes:
        source = Path(function.__code__.co_filename).read_bytes()
        # Numba cannot use a lazy import, and whether it is resolved depends on the import order.
        lazy_names = set(re.findall(r"\w+", " ".join(_LAZY_IMPORT.findall(source.decode()))))
        namespace = {k: v for k, v in function.__globals__.items() if k not in lazy_names}
        imported_modules = {
            getattr(value, "__name__" if inspect.ismodule(value) else "__module__", None)
            for value in namespace.values()
        }
        callee_modules = sorted(_source_hashes.keys() & imported_modules)
        callee_hashes = [_source_hashes[name] for name in callee_modules]
        content = b"\0".join([source, *callee_hashes, *_iterate_constants(namespace, source)])
        _source_hashes[function.__module__] = hashlib.sha256(content).digest()
    return _source_hashes[function.__module__]


def _iterate_constants(namespace: dict[str, Any], source: bytes) -> Iterator[bytes]:
    """Yield the serialized value of every global, and of every `module.name` in `source`."""
    for name, value in namespace.items():
        if not inspect.ismodule(value):
            yield b"" if name.startswith("__") else _serialize_constant(value)
        elif get_top_level_package(value.__name__) not in _STABLE_PACKAGES:
            for attribute in re.findall(rf"{name}\.(\w+)".encode(), source):
                yield _serialize_constant(vars(value).get(attribute.decode()))


def _serialize_constant(value: object) -> bytes:
    if isinstance(value, tuple):
        return b",".join(map(_serialize_constant, value))
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}".encode() + value.tobytes()
    is_constant = isinstance(value, int | float | complex | str | bytes | np.generic | np.dtype)
    return repr(value).encode() if is_constant else b""
