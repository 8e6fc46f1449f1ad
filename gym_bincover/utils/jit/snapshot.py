"""Snapshots of a user's function, with the helper functions and the globals that it reads.

Numba embeds all of those in the machine code, and never reads them again. `compute_key` changes
whenever one of them does, and `compile_snapshot` compiles their current values.
"""

import builtins
import hashlib
import sys
from collections.abc import Hashable, Iterator
from types import CellType, CodeType, FunctionType, LazyImportType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

from gym_bincover.errors import InputError

from ..formatting import compute_short_hash
from ..introspection import get_top_level_package
from . import numba_internals
from .bytecode import Reference, find_references

_LIBRARIES = {"gym_bincover", "numba", "numpy", *sys.stdlib_module_names}
_GLOBAL_GENERATOR_MODULES = {"numpy.random", "numpy.random.mtrand", "random"}
_UNDEFINED = sentinel("_UNDEFINED")


def compute_key(root: object) -> object:
    """Return a key that is equal only for functions, or values, that compile to the same code."""
    indices: dict[int, int] = {}  # of the visited functions, by id

    def get_key(value: Any) -> object:
        if helper := _get_helper(value):
            return get_function_key(helper), repr(getattr(value, "targetoptions", None))
        if isinstance(value, tuple):
            return type(value), *map(get_key, value)
        if isinstance(value, np.ndarray):
            return value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()
        if isinstance(value, float | complex | np.generic):
            return type(value), repr(value)  # equal for NaN, and unequal for 0.0 and -0.0
        if isinstance(value, ModuleType):
            return value.__name__
        # Numba rejects an unhashable global, such as a list, whatever it contains.
        return type(value), value if isinstance(value, Hashable) else None

    def get_function_key(function: FunctionType) -> object:
        if id(function) in indices:
            return indices[id(function)]
        indices[id(function)] = len(indices)
        values = [path[-1] for _, path in _resolve_references(function)]
        return function.__code__, get_key((function.__defaults__, *values))

    return get_function_key(root) if isinstance(root, FunctionType) else get_key(root)


def hash_key(key: object) -> str:
    """Return a hash of `key` that is the same in another process, and ignores line numbers."""

    def describe(value: object) -> object:
        if isinstance(value, CodeType):
            return describe((value.co_code, value.co_names, value.co_consts))
        if isinstance(value, frozenset):
            return sorted(map(repr, value))
        return list(map(describe, value)) if isinstance(value, tuple) else value

    return compute_short_hash(repr(describe(key)))


def compile_snapshot(function: FunctionType, **options: Any) -> Any:
    """Return a Numba dispatcher for a copy of `function`. It and its helpers check indices.

    Raises:
        InputError: The function or a helper uses a global random generator.
    """
    dispatchers: dict[int, Any] = {}  # by the id of the original

    def convert(value: Any) -> Any:
        if helper := _get_helper(value):
            helper_options = (
                {"locals": value.locals, **value.targetoptions} if is_jitted(value) else {}
            )
            return dispatchers.get(id(helper)) or convert_function(helper, helper_options)
        if isinstance(value, tuple):
            members = list(map(convert, value))
            return type(value)(*members) if hasattr(value, "_fields") else tuple(members)
        return value.copy("K") if isinstance(value, np.ndarray) else value

    def convert_function(function: FunctionType, options: dict[str, Any]) -> Any:
        code = function.__code__
        # Without a module name, Numba does not import the module, which a worker may not have.
        namespace: dict[str, Any] = {"__builtins__": vars(builtins)}
        cells = {name: CellType() for name in code.co_freevars}
        defaults = convert(function.__defaults__)
        clone = FunctionType(code, namespace, None, defaults, tuple(cells.values()))
        dispatcher = dispatchers[id(function)] = numba.jit(**options | {"boundscheck": True})(clone)
        for reference, path in _resolve_references(function):
            _check_not_global_generator(function, reference, path)
            if path[0] is _UNDEFINED:
                continue
            # A user's module is replaced by one with the converted values of the used attributes.
            scope = namespace
            names = [reference.name, *reference.attributes]
            for name, value in zip(names, path, strict=False):
                if _is_user_module(value):
                    scope = vars(scope.setdefault(name, ModuleType(value.__name__)))
                elif value is not _UNDEFINED and name not in scope:
                    scope[name] = convert(value)
        for name in cells.keys() & namespace.keys():
            cells[name].cell_contents = namespace[name]
        return dispatcher

    return convert_function(function, options)


def _resolve_references(function: FunctionType) -> Iterator[tuple[Reference, list[Any]]]:
    """Yield each reference with its value, and those of its attributes within a user's modules."""
    code = function.__code__
    cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
    for reference in find_references(code):
        if reference.name in cells:
            path = [cells[reference.name].cell_contents]
        else:
            path = [function.__globals__.get(reference.name, _UNDEFINED)]
        if type(path[0]) is LazyImportType:
            path[0] = path[0].resolve()
        for attribute in reference.attributes:
            if not _is_user_module(path[-1]):
                break
            path.append(getattr(path[-1], attribute, _UNDEFINED))
        yield reference, path


def _is_user_module(value: object) -> bool:
    return isinstance(value, ModuleType) and get_top_level_package(value.__name__) not in _LIBRARIES


def _get_helper(value: Any) -> FunctionType | None:
    """Return the Python function of `value`, if it is a user's and can be compiled again."""
    function = value.py_func if is_jitted(value) else value
    if not isinstance(function, FunctionType):
        return None
    if get_top_level_package(function.__module__) in _LIBRARIES:
        return None
    return function if numba_internals.is_recompilable(value) else None


def _check_not_global_generator(
    function: FunctionType, reference: Reference, path: list[Any]
) -> None:
    value = path[-1]
    attributes = reference.attributes[len(path) - 1 :]
    if value is np and attributes[:1] == ("random",):
        value = np.random
    owner = getattr(value, "__self__", value)
    module_name = owner.__name__ if isinstance(owner, ModuleType) else type(owner).__module__
    if module_name in _GLOBAL_GENERATOR_MODULES:
        name = ".".join([reference.name, *reference.attributes])
        raise InputError(
            f"{function.__code__.co_filename}, line {reference.line}: {function.__qualname__} uses "
            f"{name}, which the episode's seed does not control in compiled code. Use the argument "
            "rng, as in rng.random()."
        )
