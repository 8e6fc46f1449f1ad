"""`CompiledPolicy`: a policy whose action is one function that Numba compiles."""

import abc
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gym_bincover.envs.dynamics import offer_item, place_item
from gym_bincover.envs.state import SimulatorState
from gym_bincover.errors import InputError
from gym_bincover.utils.arrays import Array, FloatArray, IndexArray, IntArray, Observation
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.jit.borrowing import borrow, borrow_read_only
from gym_bincover.utils.jit.callbacks import callback, loop_template
from gym_bincover.utils.jit.decorators import to_int64

from .actor import Actor, EpisodeContext, FutureFields
from .callback import CallbackPolicy, ChunkFields, EpisodeCallback


class CompiledObservation(NamedTuple):
    """The argument `obs` of `select_action`. Its arrays are read-only."""

    item: int
    open_bins: IntArray
    action_mask: Array
    seen: IntArray
    remaining: int  # 0 with an unknown horizon
    prediction: FloatArray  # empty without a prediction
    margin: float  # infinite without a shield
    upcoming: IntArray  # empty without a lookahead


@set_module("gym_bincover")
class CompiledPolicy(CallbackPolicy):
    """A `Policy` at compiled speed. Define `select_action`, and `make_state` if it needs a state.

    Numba compiles `select_action` and the functions that it calls, with checked indices. It does so
    once per process, and again if their code or a global that they read has changed.

    Examples:
        >>> from gym_bincover import evaluate
        >>> class CoverOrFullest(CompiledPolicy):
        ...     def make_state(self, problem, obs):
        ...         return problem.next_level
        ...
        ...     @staticmethod
        ...     def select_action(next_level, obs, rng):
        ...         if next_level[obs.item, 0] == 0:  # the item covers a bin alone
        ...             return 0
        ...         return len(obs.open_bins) - 1
        >>> report = evaluate({"mine": CoverOrFullest(), "dnf": "dnf"}, "Uniform10", episodes=2)
        >>> bool(report.difference("mine", "dnf")[0] > 0)
        True
    """

    type_id = "CompiledPolicy"
    callback_name = "select_action"
    hook_names = ("make_state", "select_action")

    @staticmethod
    @abc.abstractmethod
    def select_action(state: Any, obs: CompiledObservation, rng: np.random.Generator) -> int:
        """Select a bin. This is a static method, in the subset of Python that Numba compiles.

        Args:
            state: The result of `make_state`. The function may change its arrays.
            obs: The keys of the dict observation, as read-only attributes. `item`, `remaining` and
                `margin` are scalars. Where absent, `prediction` and `upcoming` are empty,
                `remaining` is 0, and `margin` is infinite.
            rng: The generator to use for all randomness.

        Returns:
            The action. A masked one acts as in the environment, and one out of range raises.
        """

    def make_actor(self, context: EpisodeContext) -> Actor:
        return CompiledActor(context, self)


class CompiledActor(Actor):
    """Runs `select_action` on one observation, or inside a compiled loop on a chunk."""

    def __init__(self, context: EpisodeContext, policy: CompiledPolicy) -> None:
        super().__init__(context)
        self.callback = EpisodeCallback(policy, context, CompiledObservation)
        self.reads_future = self.callback.reads_future

    def select_action(self, obs: Observation) -> int:
        action = self.callback.call(obs)
        if not 0 <= action < self.table.n_levels:
            raise self._build_range_error(action)
        return action

    def place_chunk(self, items: IndexArray, future: FutureFields) -> IndexArray:
        items = np.ascontiguousarray(items, np.int32)
        fields = self.callback.build_chunk_fields(self.context.obs, future)
        actions = np.empty_like(items)
        invalid_action = self.callback.run_loop(
            _place_items, self.simulator.state, fields, items, actions
        )
        if invalid_action:
            raise self._build_range_error(invalid_action)
        return actions

    def get_state_config(self) -> list[Any]:
        return [*super().get_state_config(), *self.get_callback_config()]

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | self.get_callback_state()

    def set_state(self, state: Mapping[str, Any]) -> None:
        super().set_state(state)
        self.set_callback_state(state)

    # A baseline overrides these three with its own stored format.

    def get_callback_config(self) -> list[Any]:
        return ["compiled", *self.callback.get_state_config()]

    def get_callback_state(self) -> dict[str, Any]:
        return self.callback.get_state()

    def set_callback_state(self, state: Mapping[str, Any]) -> None:
        self.callback.set_state(state)

    def _build_range_error(self, action: int) -> InputError:
        return InputError(
            f"{self.callback.name} must return an action from 0 to {self.table.n_levels - 1}, "
            f"not {action}."
        )


@loop_template
def _place_items(
    episode_state: Any,
    episode_rng: Any,
    bins: SimulatorState,
    fields: ChunkFields,
    items: IndexArray,
    actions: IndexArray,
) -> int:
    """Write each item's level to `actions`. Return the first out-of-range action, or else 0."""
    state, rng = borrow(episode_state), borrow(episode_rng)
    open_bins = borrow_read_only(bins.open_bins[0])
    action_mask = borrow_read_only(bins.action_mask[0])
    seen, rule_state = borrow_read_only(bins.seen[0]), borrow(bins.rule_state)
    prediction, remaining, later_items, buffer = borrow(fields)
    upcoming = borrow_read_only(buffer)
    for i in range(len(items)):
        item = to_int64(items[i])
        offer_item(bins, 0, item)
        for offset in range(len(buffer)):
            buffer[offset] = later_items[i + offset]
        n_remaining = remaining[i] if len(remaining) else 0
        margin = rule_state[0]["margin"]
        obs = CompiledObservation(
            item, open_bins, action_mask, seen, n_remaining, prediction, margin, upcoming
        )
        action = to_int64(callback(state, obs, rng))
        if not 0 <= action < len(open_bins):
            return action
        actions[i] = place_item(bins, 0, action)[0]
    return 0
