"""The base classes of the views.

A `View` is stateless: it defines the spaces, and encodes any dict observation. Its `Observer`
produces the same encoding directly from the state of a running simulator, which is faster.
"""

import abc
import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from gymnasium import spaces

from gym_bincover.core.levels import LevelTable
from gym_bincover.core.rules import NO_RULES
from gym_bincover.errors import InputError, format_value
from gym_bincover.scenarios.task import Task
from gym_bincover.utils import limits
from gym_bincover.utils.arrays import Array, FloatArray, IntArray, Observation
from gym_bincover.utils.introspection import DropCachesOnPickleMixin

from .. import dynamics
from ..state import SimulatorState
from .fields import FIELDS, FutureBuffers, ObservationConfig, get_field_array, get_field_lengths

# `run_kernel(kernel, *arguments)` calls `kernel(state, items, *arguments)`.
type KernelRunner = Callable[..., int]


class EncodedObservation(NamedTuple):
    """An observation, or a batch, in some view, with the meaning of that view's actions."""

    obs: Any
    masks: Array
    levels: Array | None  # [..., action]: the level that it selects. None if actions are levels

    def decode_actions(self, actions: Array) -> Array:
        """Convert this view's `actions` to levels."""
        if self.levels is None:
            return actions
        levels = self.levels.reshape(actions.size, -1)
        return np.take_along_axis(levels, actions.reshape(-1, 1), 1).reshape(actions.shape)


class View(DropCachesOnPickleMixin, abc.ABC):
    """An encoding of observations and actions, for one problem and one set of fields.

    A subclass implements `build_space`, `encode` and `is_valid_observation`. If its actions are not
    levels, it also overrides `n_actions`, `encode_with_actions` and `create_observer`.

    Attributes:
        field_lengths: The length of every field of the dict observation that it encodes.
        max_open_bins: The environment's argument, or 0 if there is no limit.
        n_moves: The environment's argument, or 0 outside the moves view.
    """

    title: ClassVar[str] = "the default view"
    # The advice in the error for a policy that needs the dict observation and receives this view.
    dict_observation_hint: ClassVar[str] = "make the environment with observation='dict'"
    # Whether it depends on `max_open_bins`, which a policy in a user's own loop does not receive.
    needs_max_open_bins: ClassVar[bool] = False
    supports_lookahead: ClassVar[bool] = True
    # Whether it has the same space for every set of fields.
    accepts_any_fields: ClassVar[bool] = False
    # Whether it has the same spaces for every problem.
    is_problem_independent: ClassVar[bool] = False
    # Whether a proof can omit one field, to test whether a policy reads it.
    has_separate_fields: ClassVar[bool] = False
    # Whether its observations are larger than the state, whose size the simulator already limits.
    limits_batch_size: ClassVar[bool] = True

    def __init__(
        self, table: LevelTable, lengths: dict[str, int], max_open_bins: int = 0, n_moves: int = 0
    ) -> None:
        self.table = table
        self.field_lengths = {name: lengths[name] for name in FIELDS if lengths.get(name)}
        self.max_open_bins = max_open_bins
        self.n_moves = n_moves

    def with_fields(self, field_lengths: dict[str, int], max_open_bins: int) -> Self:
        return type(self)(self.table, field_lengths, max_open_bins, self.n_moves)

    def with_field(self, name: str, length: int) -> Self:
        return self.with_fields(self.field_lengths | {name: length}, self.max_open_bins)

    def with_bin_truncation(self) -> View | None:
        """Return a copy that omits the bins beyond `max_open_bins`, or None if unsupported."""
        return None

    # Spaces.

    @functools.cached_property
    def field_spaces(self) -> dict[str, spaces.Space[Any]]:
        return {
            name: _get_field_space(name, self.table.n_sizes, length)
            for name, length in self.field_lengths.items()
        }

    @property
    def n_actions(self) -> int:
        return self.table.n_levels

    @property
    def flat_size(self) -> int:
        """The number of values in one observation."""
        return spaces.flatdim(self.build_space())

    @abc.abstractmethod
    def build_space(self) -> spaces.Space[Any]:
        """Return the observation space."""

    def check_batch_size(self, num_envs: int) -> None:
        """Raise `LimitError` if the observations of `num_envs` environments are too large."""
        if self.limits_batch_size:
            limits.check_observation_size(num_envs, self.flat_size)

    # Encoding.

    @abc.abstractmethod
    def encode(self, obs: Observation) -> Any:
        """Encode a dict observation, or a batch, that has exactly this view's fields."""

    def encode_with_actions(self, obs: Observation) -> EncodedObservation:
        """Encode any dict observation, or a batch, together with its action masks."""
        encoded = self.encode(self.select_fields(obs))
        return EncodedObservation(encoded, obs["action_mask"].astype(bool), None)

    def encode_open_bins(
        self, bin_levels: Array, can_open: Array, fields: Observation
    ) -> EncodedObservation:
        """Encode a batch whose open bins are lists of levels. Only a memoryless view can."""
        raise NotImplementedError

    def select_fields(self, obs: Observation) -> Observation:
        """Return this view's fields of `obs`. A missing field gets its default, if it has one."""
        selected = {"item": obs["item"]}
        for name, length in itertools.islice(self.field_lengths.items(), 1, None):
            if name in obs:
                selected[name] = obs[name][..., :length]
            elif (default := FIELDS[name].default) is not None:
                selected[name] = np.full((*np.shape(obs["item"]), length), default, np.int32)
        return selected

    def create_observer(self, state: SimulatorState, future_fields: FutureBuffers) -> Observer:
        return Observer(self, state, future_fields)

    def allocate_future_fields(self, num_envs: int) -> FutureBuffers:
        return {
            name: np.zeros((num_envs, self.field_lengths[name]), space.dtype)
            for name, space in self.field_spaces.items()
            if FIELDS[name].source is None
        }

    def build_getters(
        self, state: SimulatorState, future_fields: FutureBuffers, env_index: int | None = None
    ) -> dict[str, Callable[[], Any]]:
        """Return a function per field, which copies it for `env_index` or for all environments."""
        getters: dict[str, Callable[[], Any]] = {}
        for name, space in self.field_spaces.items():
            values = get_field_array(name, state, future_fields)
            if env_index is not None and values.ndim == 1:
                getters[name] = functools.partial(operator.getitem, values, env_index)
                continue
            values = values if env_index is None else values[env_index]
            convert = functools.partial(values.astype, space.dtype)
            getters[name] = values.copy if values.dtype == space.dtype else convert
        return getters

    # Matching a model or an observation to a view.

    @classmethod
    def iterate_variants(cls, table: LevelTable, n_actions: int) -> Iterator[Self]:
        """Yield this view with every set of fields that a model may have been trained on."""
        config = ObservationConfig(NO_RULES, horizon_known=False, has_prediction=False)
        fixed = get_field_lengths(table, config)
        choices = [field.possible_lengths(table) or [fixed[name]] for name, field in FIELDS.items()]
        for lengths in itertools.product(*choices):
            yield cls(table, dict(zip(FIELDS, lengths, strict=True)), n_actions)

    @classmethod
    def matches_layout(cls, table: LevelTable, vector: Array) -> bool:
        """Return whether `vector` resembles an observation of any variant, for error messages."""
        return False

    @abc.abstractmethod
    def is_valid_observation(self, obs: Any) -> bool:
        """Return whether `obs` is within this view's bounds, and has its structure."""

    # Information for reports and proofs.

    def get_report_notes(self, task: Task) -> list[str]:
        """Return the notes that a report needs for any policy that runs `task` in this view."""
        if task.rules.lookahead and not self.supports_lookahead:
            return [
                f"{self.title.capitalize()} does not show the lookahead, so the policy ignores it."
            ]
        return []

    def explain_history_dependence(self, task: Task) -> str:
        """Return why an observation depends on the earlier items, or "" if it does not."""
        return f"{self.title} reads seen, which counts the earlier items. The bins view does not"


class SingleEnvHooks(NamedTuple):
    """The functions with which a single environment steps without batch arrays."""

    observe: Callable[[], Any]
    decode_action: Callable[[int], int] | None = None  # None if actions are levels
    update: Callable[[], None] | None = None  # called after every step


class Observer(DropCachesOnPickleMixin):
    """Observe a simulator's state in one view. The base class assumes that actions are levels."""

    def __init__(self, view: Any, state: SimulatorState, future_fields: FutureBuffers) -> None:
        self.view = view
        self.state = state
        self.future_fields = future_fields

    def enable_fast_step(self) -> None:
        """Declare that only this observer reads `open_bins` and `rule_state`: it may skip them."""

    def disable_fast_step(self, items: Array) -> None:
        """Rebuild whatever the fast step has skipped in the state, and maintain it from now on."""

    def reset(self, env_indices: IntArray, is_resumed: bool) -> None:
        """Handle the new episodes in `env_indices`, which have open bins if `is_resumed`."""

    def decode_actions(self, actions: IntArray) -> IntArray:
        """Convert `actions` to levels. A terminated environment may have any action."""
        return actions

    def encode_action(self, level: int) -> int:
        """Return the action that selects the allowed `level` in environment 0."""
        return level

    def step(
        self,
        run_kernel: KernelRunner,
        levels: IntArray,
        bin_rewards: FloatArray,
        rewards: FloatArray,
        terminated: Array,
    ) -> int:
        """Step the environments, and return the number that terminated."""
        return run_kernel(dynamics.step_batch, levels, bin_rewards, rewards, terminated)

    @functools.cached_property
    def _getters(self) -> dict[str, Callable[[], Any]]:
        return self.view.build_getters(self.state, self.future_fields)  # type: ignore[no-any-return]

    def observe(self) -> Any:
        """Return the batch of observations. It shares no memory with the state."""
        return self.view.encode({name: getter() for name, getter in self._getters.items()})

    def get_action_masks(self) -> Array:
        return self.state.action_mask.astype(bool)

    def get_open_bins(self, env_index: int) -> Array:
        """Return the number of open bins per level."""
        return self.state.open_bins[env_index]  # type: ignore[no-any-return]

    def build_single_env_hooks(self) -> SingleEnvHooks | None:
        """Return the hooks for environment 0, or None if it must step as a batch."""
        getters = list(self.view.build_getters(self.state, self.future_fields, 0).items())
        encode = self.view.encode

        def observe() -> Any:
            obs = {}
            for name, getter in getters:
                obs[name] = getter()
            return encode(obs)

        return SingleEnvHooks(observe)

    def explain_missing_move(self, env_index: int, level: int, level_label: str) -> str:
        """Return why a masked action selects no bin, or "" if only a rule forbids it."""
        is_missing = level and not self.state.open_bins[env_index, level]
        return f"no bin is open at level {level_label}" if is_missing else ""


def parse_action(action: Any, n_actions: int) -> int:
    """Return `action` as a Python int. Raise `InputError` if it is outside the action space."""
    try:
        index = operator.index(action)
    except TypeError:
        index = -1
    if not 0 <= index < n_actions:
        raise InputError(
            f"action must be an integer from 0 to {n_actions - 1}, not {format_value(action)}."
        )
    return index


def is_within_bounds(space: Any, vector: Array) -> bool:
    return bool(((space.low <= vector) & (vector <= space.high)).all())


@functools.lru_cache(maxsize=256)
def _get_field_space(name: str, n_sizes: int, length: int) -> spaces.Space[Any]:
    return FIELDS[name].space(n_sizes, length)
