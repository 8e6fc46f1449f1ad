"""Hashes that tell a sweep directory whether a task or a policy has changed.

A description (`describe_task`, `hash_policy`) is stored data, so it must never change for the same
input. It is complete for the package's objects, but covers only the source code and the constructor
arguments of a user's.

A fingerprint covers everything else that a user's object refers to. It only decides whether stored
episodes are reused without being rerun. Equal objects may therefore have different fingerprints,
which costs time, but different objects must never have the same one.
"""

import dis
import functools
import hashlib
import inspect
import json
import os
import pickle
import random
import sys
import types
from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from gym_bincover.migrations.sweep import generate_earlier_descriptions
from gym_bincover.policies.adapters import UserPolicy
from gym_bincover.policies.base import (
    BuiltinPolicy,
    Policy,
    get_builtin_class,
    has_overridden_methods,
)
from gym_bincover.policies.batched import Batched
from gym_bincover.policies.callback import CallbackPolicy
from gym_bincover.policies.model import Model
from gym_bincover.policies.router import Router
from gym_bincover.scenarios.task import Task
from gym_bincover.sources.base import Sampler
from gym_bincover.utils.formatting import compute_short_hash
from gym_bincover.utils.introspection import (
    get_top_level_package,
    is_package_module,
    is_user_module,
    resolve_function_imports,
    resolve_module_imports,
)
from gym_bincover.utils.parsing import format_rational

ITEMS_KEY = "items (the input file, source or order)"
UNROUNDED_KEY = "weights before rounding"
_MAX_DEPTH = 8
_MAX_PATH_LENGTH = 4096
# A user's subclass of one of these is described by its configuration, whatever its constructor.
_CONFIG_TYPE_IDS = frozenset({"Agent", "Model", "OnlineOptimal", "Priority", "Resolve"})
# The attributes that the interpreter adds to a class or a module.
_IGNORED_ATTRIBUTES = {
    *("__dict__", "__weakref__", "__doc__", "__annotations__", "__slotnames__", "_abc_impl"),
    *("__dataclass_fields__", "__dataclass_params__", "__orig_bases__", "__firstlineno__"),
    *("__builtins__", "__spec__", "__loader__", "__file__", "__cached__", "__path__"),
    *("__annotate__", "__annotate_func__", "__annotations_cache__", "__conditional_annotations__"),
}


# Descriptions


def describe_task(task: Task) -> dict[str, Any]:
    """Return the task's entry in a sweep's manifest. Error messages show its keys."""
    problem, predictor = task.problem, task.predictor
    return {
        "threshold": format_rational(problem.threshold),
        "resolution": _describe(problem.resolution),
        "n_items": task.sampler.max_length,
        "horizon_known": task.horizon_known,
        "sizes": _hash_value(problem.sizes),
        ITEMS_KEY: _hash_value(task.sampler),
        "prediction values": predictor and _hash_value([predictor.constant, predictor.function]),
        "rules": str(task.rules) or None,
        UNROUNDED_KEY: problem.resolution
        and _hash_value([task.unrounded_threshold, _get_unrounded_weights(task.sampler)]),
        "wrappers": _hash_wrappers(task) if task.wrappers else None,
    }


def _hash_wrappers(task: Task) -> str:
    def describe_wrapper(wrapper: object) -> object:
        if isinstance(wrapper, functools.partial):
            return [describe_wrapper(wrapper.func), wrapper.args, wrapper.keywords]
        return _get_code_id(wrapper) if inspect.isclass(wrapper) else wrapper

    arguments = {key: value for key, value in task.step_arguments.items() if key != "render_mode"}
    return _hash_value([list(map(describe_wrapper, task.wrappers)), arguments])


def _get_unrounded_weights(sampler: Sampler) -> object:
    """Return the weights of a file's items, from which the giveaway is computed."""
    while isinstance(arguments := sampler.source_arguments, list) and isinstance(
        arguments[0], Sampler
    ):
        sampler = arguments[0]
    items = sampler.draw(0).unrounded_items if sampler.is_fixed else None
    if items is None:
        return None
    values, indices = items
    return np.array(values, dtype=float)[indices]


def hash_policy(policy: BuiltinPolicy) -> str:
    return _hash_json(_describe(policy, is_adapted=True))


def is_earlier_revision(policy: BuiltinPolicy, stored_hash: str) -> bool:
    """Return whether `stored_hash` is that of `policy` with a removed version of a subpolicy."""
    description = _describe(policy, is_adapted=True)
    return any(
        earlier != description and _hash_json(earlier) == stored_hash
        for earlier in generate_earlier_descriptions(description)
    )


def collect_user_objects(policy: BuiltinPolicy, task: Task) -> list[object]:
    """Return the objects that can affect a result, and that a description does not fully cover."""
    user_objects: list[object] = []
    _describe([policy, task.sampler, task.predictor and task.predictor.function], -1, user_objects)
    return [*user_objects, *task.wrappers]


def _hash_json(data: Any) -> str:
    return compute_short_hash(json.dumps(data).encode())


def _hash_value(value: Any) -> str:
    return _hash_json(_describe(value))


def _describe(
    value: Any, depth: int = 0, user_objects: list[object] | None = None, is_adapted: bool = False
) -> Any:
    """Return `value` as JSON data.

    Args:
        value: Any object.
        depth: The nesting depth of `value`.
        user_objects: If not None, collects the objects that the data would not fully cover.
        is_adapted: Whether `value` is an evaluated policy, or an argument of a built-in one.
    """
    describe = functools.partial(_describe, depth=depth + 1, user_objects=user_objects)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Fraction):
        return format_rational(value)
    if isinstance(value, np.ndarray | np.generic):
        return (
            describe(value.tolist())
            if value.dtype == object
            else compute_short_hash(value.tobytes())
        )
    if isinstance(value, UserPolicy) and isinstance(value.policy, Policy):
        return _describe(value.policy, depth, user_objects)
    # Stored hashes nest a `Batched` in an adapter of this name, unless a user's object holds it.
    if is_adapted and isinstance(value, Batched) and not has_overridden_methods(value):
        return ["BatchedPlayer", describe([value])]
    if user_objects is not None and (depth > _MAX_DEPTH or not _is_fully_described(value)):
        user_objects.append(value.get_fingerprint_source() if isinstance(value, Model) else value)
        return None
    if depth > _MAX_DEPTH or inspect.ismodule(value):
        return None
    if isinstance(value, Mapping):
        return [[str(key), describe(entry)] for key, entry in value.items()]
    if isinstance(value, list | tuple | range):
        return [describe(entry, is_adapted=is_adapted) for entry in value]
    if isinstance(value, functools.partial):
        return describe([value.func, value.args, value.keywords])
    if inspect.ismethod(value):
        return describe([value.__func__, value.__self__])
    if inspect.isfunction(value):
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        return [_get_code_id(value), describe(value.__defaults__), describe(closure)]
    if hasattr(value, "state_dict"):  # a PyTorch module
        tensors = value.state_dict().items()
        return describe({name: t.cpu().numpy() for name, t in tensors if hasattr(t, "cpu")})
    if isinstance(value, Sampler):
        return [_get_code_id(value.source_class), describe(value.source_arguments)]
    code_id = value.type_id if isinstance(value, UserPolicy) else _get_code_id(type(value))
    return [code_id, describe(_get_arguments(value), is_adapted=isinstance(value, BuiltinPolicy))]


def _is_fully_described(value: object) -> bool:
    if isinstance(value, Model) or (
        isinstance(value, BuiltinPolicy) and has_overridden_methods(value)
    ):
        return False
    if isinstance(value, CallbackPolicy) and value.has_user_hooks:
        return False
    return type(value) in (list, tuple, range) or is_package_module(type(value).__module__)


def _get_arguments(value: Any) -> Any:
    """Return an object's constructor arguments, without the state that an episode leaves in it."""
    base = get_builtin_class(value)
    if isinstance(value, BuiltinPolicy):
        has_builtin_constructor = type(value).__init__ is base.__init__  # type: ignore[misc]
        if has_builtin_constructor or value.type_id in _CONFIG_TYPE_IDS:
            return value.get_identity_arguments()
    try:
        names = inspect.signature(type(value)).parameters
    except TypeError, ValueError:
        return None
    optional_fields = getattr(base, "optional_fields", ())
    arguments = {name: getattr(value, name, getattr(value, f"_{name}", None)) for name in names}
    if isinstance(value, Router) and value.has_user_hooks:
        arguments["routed policies"] = [value.policies, value.shares]  # with their revisions
    return [
        argument
        for name, argument in arguments.items()
        if argument is not None or name not in optional_fields
    ]


def _get_code_id(definition: Any) -> str:
    """Identify a class or a function: a built-in one by name, and a user's by its source code."""
    if is_package_module(definition.__module__) and hasattr(definition, "type_id"):
        return str(definition.type_id)
    # Stored hashes use this looser test for built-in code. The fingerprint covers the difference.
    if str(definition.__module__).startswith("gym_bincover"):
        return str(definition.__name__)
    try:
        return compute_short_hash(inspect.getsource(definition).encode())
    except OSError, TypeError:  # defined interactively, or in C
        return str(definition.__qualname__)


# Fingerprints


class Fingerprint(NamedTuple):
    """`hash` is "" if there is no user object, and None if hashing failed with `error`."""

    hash: str | None
    error: str = ""


def compute_fingerprint(objects: list[object], include_rng_state: bool = True) -> Fingerprint:
    """Hash `objects` with the code, globals and files that they refer to.

    `include_rng_state` is for objects that sample the episodes. In a policy, a generator's state
    changes with every rollout, and any state gives an equally valid sample.
    """
    if not objects:
        return Fingerprint("")
    digest = hashlib.sha256()
    try:
        packages = set(map(_get_package, objects)) - {""}
        file = types.SimpleNamespace(write=digest.update)
        _FingerprintPickler(file, packages, include_rng_state).dump(objects)
    except Exception as error:  # pickling a user's object can raise anything
        return Fingerprint(None, str(error))
    return Fingerprint(digest.hexdigest()[:32])


def _get_package(value: object) -> str:
    """Return the package that defines `value`, or "" for this one and the standard library."""
    name = get_top_level_package(getattr(value, "__module__", None))
    return "" if name in sys.stdlib_module_names or is_package_module(name) else name


class _FingerprintPickler(pickle.Pickler):
    """A pickler that also writes code, globals and files.

    The output is never unpickled, so a reduction only lists the values to hash. The code of
    `packages` is hashed as a user's, even if they are installed.
    """

    def __init__(self, file: Any, packages: set[str], include_rng_state: bool) -> None:
        super().__init__(file, protocol=4)
        self._packages = packages
        self._include_rng_state = include_rng_state

    def persistent_id(self, value: Any) -> bytes | None:
        if isinstance(value, set | frozenset):  # the iteration order differs between processes
            fingerprints = [compute_fingerprint([element]) for element in value]
            for fingerprint in fingerprints:
                if fingerprint.hash is None:
                    raise ValueError(fingerprint.error)
            return repr(sorted(fingerprints)).encode()
        if isinstance(value, os.PathLike):
            if os.path.isdir(value):
                raise ValueError(f"it holds the directory {os.fspath(value)}")
            return _encode_string(os.fsdecode(value))
        return _encode_string(value) if type(value) is str else None

    def reducer_override(self, value: Any) -> Any:
        if _is_rng(value) and not self._include_rng_state:
            return object, (), type(value).__name__
        state = self._get_state(value)
        return NotImplemented if state is None else (object, (), [type(value).__name__, state])

    def _is_user_code(self, module_name: str | None) -> bool:
        return get_top_level_package(module_name) in self._packages or is_user_module(module_name)

    def _get_state(self, value: Any) -> object:
        """Return the values to hash for `value`, or None to pickle it normally."""
        if isinstance(value, types.FunctionType):
            return self._get_function_state(value)
        if isinstance(value, types.CodeType):
            return value.co_code, value.co_consts, value.co_names, value.co_exceptiontable
        if isinstance(value, types.ModuleType):
            is_private = sys.modules.get(value.__name__) is not value  # as in a heuristic file
            if not (is_private or self._is_user_code(value.__name__)):
                return value.__name__, False
            resolve_module_imports(value)
            return value.__name__, _get_members(value)
        if isinstance(value, types.LazyImportType):  # its import has failed
            return repr(value)
        if isinstance(value, type):
            is_user_class = self._is_user_code(value.__module__)
            return (value.__bases__, _get_members(value)) if is_user_class else None
        if isinstance(value, property):
            return value.fget, value.fset
        if isinstance(value, functools.cached_property):
            return value.func
        if isinstance(value, types.MappingProxyType):
            return [dict(value)]
        if inspect.ismethod(value):
            return value.__func__, value.__self__
        if get_top_level_package(type(value).__module__) == "torch" and hasattr(value, "detach"):
            return [value.detach().cpu().numpy()]  # a pickled tensor contains its address
        # A cached, compiled, static or class method would be pickled by name, or not at all.
        is_decorator = callable(value) or isinstance(value, classmethod)
        if is_decorator and not self._is_user_code(type(value).__module__):
            return getattr(value, "__wrapped__", None)
        return None

    def _get_function_state(self, function: types.FunctionType) -> object:
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        header = [function.__qualname__, function.__defaults__, function.__kwdefaults__, closure]
        namespace = function.__globals__
        if namespace.get("__name__") in sys.modules and not self._is_user_code(
            namespace["__name__"]
        ):
            return header, function.__module__
        resolve_function_imports(function)
        instructions = list(_iter_instructions(function.__code__))
        used_globals = {
            instruction.argval: namespace.get(instruction.argval)
            for instruction in instructions
            if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME")
        }
        modules = [_get_module(op.argval) for op in instructions if op.opname == "IMPORT_NAME"]
        return header, function.__code__, vars(function), used_globals, modules


def _is_rng(value: object) -> bool:
    is_torch_rng = type(value).__name__ == "Generator" and hasattr(value, "manual_seed")
    rng_types = random.Random | np.random.Generator | np.random.RandomState
    return is_torch_rng or isinstance(value, rng_types)


def _get_members(owner: object) -> list[tuple[str, object]]:
    return [pair for pair in vars(owner).items() if pair[0] not in _IGNORED_ATTRIBUTES]


def _iter_instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _iter_instructions(constant)


def _get_module(name: str) -> object:
    """Return a module that a function imports in its body. Raise if it is not yet imported."""
    if name in sys.modules:
        return sys.modules[name]
    raise ValueError(f"it imports {name or 'a module'} as it runs")


def _encode_string(text: str) -> bytes:
    """Encode `text` with the contents of any environment variable or file of that name."""
    values = [text]
    if len(text) < _MAX_PATH_LENGTH and "\0" not in text:
        if text.isidentifier():
            values.append(os.environ.get(text, ""))
        if os.path.isfile(text):
            with open(text, "rb") as file:
                values.append(hashlib.file_digest(file, "sha256").hexdigest())
    return ascii(values).encode()
