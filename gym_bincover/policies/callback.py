"""What `CompiledPolicy` and `Router` share: an episode's state, and the compiled function."""

import functools
import inspect
import math
from collections.abc import Mapping
from fractions import Fraction
from types import FunctionType
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numba.extending import is_jitted

from gym_bincover.core import Problem
from gym_bincover.errors import InputError, format_value
from gym_bincover.scenarios.task import Episode, Task
from gym_bincover.utils.arrays import Array, FloatArray, IntArray, Observation
from gym_bincover.utils.introspection import DropCachesOnPickleMixin, is_package_module
from gym_bincover.utils.jit import snapshot
from gym_bincover.utils.jit.borrowing import borrow_read_only
from gym_bincover.utils.jit.bytecode import find_read_attributes, find_references, has_import
from gym_bincover.utils.jit.callbacks import Kernel, get_callback

from .actor import EpisodeContext, FutureFields, build_episode_context, create_episode_simulator
from .base import BuiltinPolicy, has_overridden_methods, walk_policies
from .serialization import check_length, encode_array, encode_rng, restore_array, restore_rng

_OBS_PARAMETER, _RNG_PARAMETER = 1, 2
_MAX_TUPLE_LENGTH = 1000  # Numba's limit
_PURE_BUILTINS = frozenset(
    {"abs", "bool", "enumerate", "float", "int", "len", "list", "map", "max", "min", "range"}
    | {"round", "sorted", "sum", "tuple", "zip"}
)
_NUMERIC_KINDS = "biufc"
_FIELD_DTYPES = frozendict(
    open_bins=np.int64,
    action_mask=np.int8,
    seen=np.int64,
    prediction=np.float64,
    upcoming=np.int64,
)
_EMPTY_FIELDS = frozendict(
    {name: borrow_read_only(np.zeros(0, dtype)) for name, dtype in _FIELD_DTYPES.items()}
)
_NO_ITEMS = np.zeros(0, np.int64)


class CallbackPolicy(BuiltinPolicy):
    """A policy whose decisions come from a static method `(state, obs, rng) -> int`."""

    callback_name: ClassVar[str]

    def make_state(self, problem: Problem, obs: Observation) -> Any:
        """Return the `state` of one episode. This is plain Python, and the default returns None.

        Args:
            problem: The sizes, the threshold and the levels.
            obs: The episode's first observation, as a dict.

        Returns:
            A number, a NumPy array, or a tuple or named tuple of those.
        """
        return None

    @property
    def has_user_hooks(self) -> bool:
        """Whether the algorithm is a user's, also in a subclass of a baseline."""
        return not all(
            is_package_module(getattr(getattr(self, name), "__module__", None))
            for name in self.hook_names
        )

    def get_function(self) -> FunctionType:
        """Return the Python function of the static method."""
        function = getattr(self, self.callback_name)
        function = function.py_func if is_jitted(function) else function
        if not isinstance(function, FunctionType) or function.__code__.co_argcount != 3:
            actual = inspect.signature(function) if callable(function) else format_value(function)
            kind = "a method" if inspect.ismethod(function) else "one"
            raise InputError(
                f"{type(self).__name__}.{self.callback_name} must be a @staticmethod with the "
                f"parameters (state, obs, rng), not {kind} with {actual}. Pass the values that it "
                "needs through make_state."
            )
        return function

    def explain_history_dependence(self, task: Task) -> str:
        reason = super().explain_history_dependence(task)
        if not reason and task.reveals_counts and reads_field(self.get_function(), "prediction"):
            return "the policy reads a prediction that depends on the episode"
        return reason


def reads_field(function: FunctionType, name: str) -> bool:
    """Return whether `function` may read `obs.<name>`."""
    attributes = find_read_attributes(function.__code__, _OBS_PARAMETER)
    return attributes is None or name in attributes


class ChunkFields(NamedTuple):
    """The fields of a chunk's observations that no simulator has. An unused one is empty."""

    prediction: FloatArray
    remaining: IntArray  # for each item
    later_items: IntArray  # `upcoming` of item i starts at index i
    upcoming: IntArray  # a buffer, so that the function has no view into `later_items`


class EpisodeCallback(DropCachesOnPickleMixin):
    """The function of a `CallbackPolicy`, bound to the state and the generator of one episode.

    Fields that the function cannot read are not computed, and `rng` is None if it is unused.
    """

    def __init__(
        self, policy: CallbackPolicy, context: EpisodeContext, observation_class: Any
    ) -> None:
        function = policy.get_function()
        self.name = f"{type(policy).__name__}.{policy.callback_name}"
        self.state = policy.make_state(context.problem, context.obs)
        if policy.has_user_hooks:
            _check_state(self.state, f"{type(policy).__name__}.make_state")
        uses_rng = find_read_attributes(function.__code__, _RNG_PARAMETER) != frozenset()
        self.rng = context.rng if uses_rng else None
        attributes = find_read_attributes(function.__code__, _OBS_PARAMETER)
        self.fields = frozenset(observation_class._fields) if attributes is None else attributes
        self.reads_future = not self.fields.isdisjoint(("remaining", "upcoming"))
        self._policy = policy  # not the function, which a pickled `Packer` could not name
        self._observation_class = observation_class

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"read_only": _list_arrays(self.state, writeable=False)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore the flags, which are part of the compiled signature and which a copy loses."""
        for array in state.pop("read_only"):
            array.setflags(write=False)
        vars(self).update(state)

    def call(self, obs: Observation) -> int:
        """Call the function on a dict observation."""
        return int(self._kernel(self.state, self._convert_observation(obs), self.rng))

    def run_loop(self, loop: Kernel, *args: object) -> Any:
        """Run the template `loop(state, rng, *args)`. The types of `args` must never change."""
        args = (self.state, self.rng, *args)
        if loop not in self._loop_kernels:
            callback = get_callback(self._policy.get_function())
            self._loop_kernels[loop] = callback.specialize_loop(loop, self._example_args, args)
        return self._loop_kernels[loop](*args)

    def build_chunk_fields(self, obs: Observation, future: FutureFields) -> ChunkFields:
        """Return the fields for the consecutive items of `future`, with the prediction of `obs`."""
        remaining = later_items = upcoming = _NO_ITEMS
        if "remaining" in self.fields and "remaining" in future:
            remaining = future["remaining"][:, 0].astype(np.int64)
        if "upcoming" in self.fields and len(rows := future.get("upcoming", _NO_ITEMS)):
            later_items = np.concatenate([rows[:, 0], rows[-1, 1:]], dtype=np.int64)
            upcoming = np.zeros(len(rows[0]), np.int64)
        return ChunkFields(self._convert_array(obs, "prediction"), remaining, later_items, upcoming)

    # The stored format of a line's state. Kernels of this package would need to validate it.

    def get_state_config(self) -> list[Any]:
        """Return hashes of the code and of the initial state. Call it before the first item."""
        code_key = snapshot.compute_key(self._policy.get_function())
        state_key = snapshot.compute_key(self.state)
        return [snapshot.hash_key(code_key), snapshot.hash_key(state_key)]

    def get_state(self) -> dict[str, Any]:
        arrays = list(map(encode_array, _list_arrays(self.state, writeable=True)))
        return {"arrays": arrays, "rng": None if self.rng is None else encode_rng(self.rng)}

    def set_state(self, state: Mapping[str, Any]) -> None:
        arrays = _list_arrays(self.state, writeable=True)
        check_length(state["arrays"], "arrays", len(arrays))
        for array, text in zip(arrays, state["arrays"], strict=True):
            restore_array(array, text, "each of arrays")
        if self.rng is not None:
            restore_rng(self.rng, state["rng"])

    @functools.cached_property
    def _loop_kernels(self) -> dict[Kernel, Kernel]:
        return {}

    @functools.cached_property
    def _kernel(self) -> Kernel:
        return get_callback(self._policy.get_function()).specialize(self._example_args)

    @property
    def _example_args(self) -> tuple[Any, ...]:
        return self.state, _build_example_observation(self._observation_class), self.rng

    def _convert_array(self, obs: Observation, name: str) -> Array:
        is_absent = name in ("prediction", "upcoming") and name not in obs
        if is_absent or name not in self.fields:
            return _EMPTY_FIELDS[name]
        array = np.asarray(obs[name], _FIELD_DTYPES[name]).ravel()  # a new, contiguous object
        array.setflags(write=False)
        return array

    def _convert_observation(self, obs: Observation) -> Any:
        return self._observation_class(
            int(obs["item"]),
            self._convert_array(obs, "open_bins"),
            self._convert_array(obs, "action_mask"),
            self._convert_array(obs, "seen"),
            int(obs["remaining"][0]) if "remaining" in obs else 0,
            self._convert_array(obs, "prediction"),
            float(obs["margin"][0]) if "margin" in obs else np.inf,
            self._convert_array(obs, "upcoming"),
        )


@functools.cache
def _build_example_observation(observation_class: Any) -> Any:
    values = {**_EMPTY_FIELDS, "item": 0, "remaining": 0, "margin": np.inf}
    return observation_class(*(values[name] for name in observation_class._fields))


def _list_arrays(state: object, writeable: bool) -> list[Array]:
    if isinstance(state, tuple):
        return [array for member in state for array in _list_arrays(member, writeable)]
    return [state] if isinstance(state, np.ndarray) and state.flags.writeable == writeable else []


def _check_state(value: object, source: str, path: str = "state") -> None:
    """Raise on any value that compiled code cannot receive."""
    if isinstance(value, tuple) and len(value) <= _MAX_TUPLE_LENGTH:
        for index, member in enumerate(value):
            _check_state(member, source, f"{path}[{index}]")
    elif not _is_supported(value):
        raise InputError(
            f"{source} must return numbers, numeric NumPy arrays and tuples of at most "
            f"{_MAX_TUPLE_LENGTH} of those, but {path} is the {type(value).__name__} "
            f"{format_value(value)}. Convert it with float(), or np.array(..., float)."
        )


def _is_supported(value: object) -> bool:
    if type(value) is np.ndarray:
        return value.dtype.kind in _NUMERIC_KINDS and value.dtype.isnative
    if isinstance(value, int):
        return value.bit_length() < 64
    return isinstance(value, float | complex | str | np.number | np.bool_ | None)


def is_user_code_compiled(policy: BuiltinPolicy) -> bool:
    """Return whether all user code in `policy` is in the hooks of a `CallbackPolicy`."""
    return all(
        isinstance(node, BuiltinPolicy)
        and (
            isinstance(node, CallbackPolicy)
            or (is_package_module(type(node).__module__) and not node.capabilities.runs_user_code)
        )
        and not has_overridden_methods(node)
        for node in walk_policies(policy)
    )


def is_independent_of_global_rngs(policy: BuiltinPolicy) -> bool:
    """Return True only if no user code in `policy` can reach a global random generator.

    Seeding and restoring those takes as long as a short episode at compiled speed.
    """
    return is_user_code_compiled(policy) and all(
        _is_pure_make_state(node)
        for node in walk_policies(policy)
        if isinstance(node, CallbackPolicy)
    )


def _is_pure_make_state(policy: CallbackPolicy) -> bool:
    """Return whether `make_state` uses only plain data, arithmetic, and NumPy without `random`."""
    function = getattr(policy.make_state, "__func__", None)
    if not isinstance(function, FunctionType):
        return False
    if function.__code__ is CallbackPolicy.make_state.__code__:
        return True
    code = function.__code__
    attributes = find_read_attributes(code, 0)
    if attributes is None or code.co_freevars or code.co_argcount != 3 or has_import(code):
        return False
    values = [inspect.getattr_static(policy, name, object()) for name in attributes]
    for name, path, _ in find_references(code):
        if name not in function.__globals__ and name in _PURE_BUILTINS:
            continue
        value = function.__globals__.get(name, object())
        is_pure_numpy = value is np and path and path[0] not in ("random", "testing")
        if not (is_pure_numpy or value is math or value is Fraction):
            values.append(value)
    return all(isinstance(value, Fraction) or _is_supported(value) for value in values)


def has_repeatable_state(policy: BuiltinPolicy, task: Task, episode: Episode) -> bool:
    """Return whether two calls of each `make_state` in `policy` return equal values.

    Compiled code has no generator but `rng`, so this detects what a second rollout would.
    """

    def compute_state_key(node: CallbackPolicy) -> object:
        simulator = create_episode_simulator(task, episode)
        obs = build_episode_context(task, episode, np.random.default_rng(0), simulator).obs
        return snapshot.compute_key(node.make_state(task.problem, obs))

    nodes = [node for node in walk_policies(policy) if isinstance(node, CallbackPolicy)]
    return all(compute_state_key(node) == compute_state_key(node) for node in nodes)
