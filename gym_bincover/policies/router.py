"""`Router`: a policy that assigns each item to one of several policies, with separate bins."""

import abc
import copy
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gym_bincover.core.rules import NO_RULES, Rules
from gym_bincover.errors import InputError, format_value
from gym_bincover.scenarios.task import Task
from gym_bincover.utils.arrays import Array, FloatArray, IndexArray, IntArray, Observation
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.jit.borrowing import borrow, borrow_read_only
from gym_bincover.utils.jit.callbacks import callback, loop_template
from gym_bincover.utils.jit.decorators import to_int64, to_uint32
from gym_bincover.utils.parsing import NumberLike, is_sequence, parse_proportion

from .actor import Actor, EpisodeContext, FutureFields, PlanActor, get_future_fields
from .adapters import PolicyLike, as_builtin_policy, as_policy
from .base import BuiltinPolicy, Capabilities, Policy
from .callback import CallbackPolicy, ChunkFields, EpisodeCallback
from .serialization import check_length, decode_integers

_RULES_NOTE = (
    "The router's policies do not observe the rules. After the rules replace an action, the bins "
    "that those policies observe differ from the real ones."
)
_MAX_INT64 = 2**63 - 1
_BLOCK_LENGTH = 2**14  # items per pass, so that the queues fit in the processor's cache


class RouterObservation(NamedTuple):
    """The argument `obs` of `select_policy`: a `CompiledObservation` without the bins."""

    item: int
    seen: IntArray
    remaining: int
    prediction: FloatArray
    upcoming: IntArray


@set_module("gym_bincover")
class Router(CallbackPolicy):
    """Assign each item to one of several policies. Define `select_policy`, which is compiled.

    Each policy observes only its own bins and `seen`, and no lookahead. With `max_open_bins` or a
    shield, the rules apply to all bins together, and replace a masked action as in the environment.

    Args:
        policies: Any policies, including names, functions and models.
        shares: For each policy, the fraction of the items that it should expect, from 0 to 1. It
            observes `ceil(share × remaining)`. The default is 1. A policy with the share 0 is never
            started, and must not be selected.

    Raises:
        InputError: An entry is not a policy, or `shares` does not match `policies`.

    Examples:
        >>> from gym_bincover import evaluate
        >>> class BySize(Router):
        ...     @staticmethod
        ...     def select_policy(state, obs, rng):
        ...         return 1 if obs.item == 9 else 0  # the size 10 covers a bin alone
        >>> policies = {"mine": BySize(["dnf", "dnf"]), "dnf": "dnf"}
        >>> bool(evaluate(policies, "Uniform10", episodes=2).difference("mine", "dnf")[0] > 0)
        True
    """

    type_id = "Router"
    config_fields: ClassVar[tuple[str, ...]] = ("policies", "shares")
    callback_name = "select_policy"
    hook_names = ("make_state", "select_policy")

    policies: tuple[Policy, ...]
    shares: tuple[Fraction, ...]

    def __init__(
        self, policies: Sequence[PolicyLike], shares: Iterable[NumberLike] | None = None
    ) -> None:
        self.policies = _parse_policies(policies)
        self.shares = _parse_shares(shares, len(self.policies))

    @staticmethod
    @abc.abstractmethod
    def select_policy(state: Any, obs: RouterObservation, rng: np.random.Generator) -> int:
        """Select a policy. This is a static method, compiled as in `CompiledPolicy`.

        Args:
            state: The result of `make_state`. The function may change its arrays.
            obs: Has `item`, `seen`, `remaining`, `prediction` and `upcoming`, for all the items.
            rng: The generator to use for all randomness.

        Returns:
            The index in `policies` of the one that receives the item.
        """

    def get_active_policies(self) -> dict[int, BuiltinPolicy]:
        """Return the policies with a positive share, by index."""
        if not hasattr(self, "policies") or not (shares := getattr(self, "shares", ())):
            name = type(self).__name__
            raise InputError(f"{name}.__init__ must call super().__init__(policies).")
        pairs = enumerate(zip(self.policies, shares, strict=True))
        return {index: as_builtin_policy(policy) for index, (policy, share) in pairs if share}

    @property
    def capabilities(self) -> Capabilities:  # type: ignore[override]
        reads_prediction = self.has_user_hooks or any(
            policy.capabilities.reads_prediction for policy in self.get_active_policies().values()
        )
        return Capabilities(follows_plan=True, reads_prediction=reads_prediction)

    def prepare_task(self, task: Task) -> None:
        policies = self.get_active_policies()
        for policy in policies.values():
            policy.prepare_task(task.with_rules(_get_inner_rules(task.rules, len(policies))))

    def make_actor(self, context: EpisodeContext) -> Actor:
        return RouterActor(context, self)

    def get_report_notes(self, task: Task) -> list[str]:
        policies = self.get_active_policies().values()
        rules = _get_inner_rules(task.rules, len(policies))
        if task.rules and not rules:
            task = task.with_rules(rules)
            return [_RULES_NOTE, *(n for p in policies for n in p.get_report_notes(task))]
        return [note for policy in policies for note in policy.get_report_notes(task)]


def _parse_policies(candidates: object) -> tuple[Policy, ...]:
    if not is_sequence(candidates) or not candidates:
        raise InputError(f"policies must be a non-empty list, not {format_value(candidates)}.")
    policies = []
    for index, candidate in enumerate(candidates):
        policy = as_policy(candidate, f"policies[{index}]")
        is_repeated = any(candidate is candidates[earlier] for earlier in range(index))
        # Two entries must not share the episode state of one object.
        policies.append(copy.deepcopy(policy) if is_repeated else policy)
    return tuple(policies)


def _parse_shares(shares: object, n_policies: int) -> tuple[Fraction, ...]:
    if shares is None:
        return (Fraction(1),) * n_policies
    values = shares.tolist() if isinstance(shares, np.ndarray) else shares
    if not is_sequence(values) or len(values) != n_policies:
        raise InputError(
            f"shares must be a list with one number for each of the {n_policies} policies, not "
            f"{format_value(shares)}."
        )
    parsed = tuple(parse_proportion(share, "each of shares", inclusive=True) for share in values)
    if not any(parsed):
        raise InputError(f"shares must have a positive entry, not {format_value(shares)}.")
    return parsed


def _get_inner_rules(rules: Rules, n_active_policies: int) -> Rules:
    """Return each policy's rules. Only a sole policy observes all bins, and can apply them."""
    can_apply_rules = n_active_policies == 1 and not rules.has_expert
    return rules._replace(lookahead=0) if can_apply_rules else NO_RULES


class RouterActor(PlanActor):
    """Routes a chunk, and then passes each policy's items to its actor as one chunk."""

    def __init__(self, context: EpisodeContext, router: Router) -> None:
        super().__init__(context)
        policies = router.get_active_policies()
        self.callback = EpisodeCallback(router, context, RouterObservation)
        self._shares = router.shares
        self._is_active = np.array([index in policies for index in range(len(self._shares))])
        self._seen = np.zeros(self.table.n_sizes * ("seen" in self.callback.fields), np.int64)
        rules = _get_inner_rules(context.rules, len(policies))
        self._applies_rules = bool(context.rules) and not rules
        # With separate generators, no draw depends on the length of a chunk.
        if self.callback.rng is None:
            rngs = [context.rng, *context.rng.spawn(len(self._shares) - 1)]
        else:
            rngs = context.rng.spawn(len(self._shares))
        self.actors: dict[int, Actor] = {}
        for (index, policy), rng in zip(policies.items(), rngs, strict=False):
            obs = self._build_first_observation(index)
            self.actors[index] = policy.make_actor(EpisodeContext(context.problem, rules, obs, rng))
        self._policies_read_future = any(actor.reads_future for actor in self.actors.values())
        self.reads_future = self.callback.reads_future or self._policies_read_future
        # The plan of a user's subclass of a baseline cannot be stored.
        self._is_serializable = not any(
            policy.user_object is not None and policy.capabilities.follows_plan
            for policy in policies.values()
        )

    def _build_first_observation(self, index: int) -> Observation:
        obs = {name: values for name, values in self.context.obs.items() if name != "upcoming"}
        if self._applies_rules:
            obs.pop("margin", None)
        if "remaining" in obs:
            obs["remaining"] = _scale_counts(np.asarray(obs["remaining"]), self._shares[index])
        if "seen" in obs and np.count_nonzero(obs["seen"]):  # a start in mid-episode
            obs |= {name: np.zeros_like(obs[name]) for name in obs.keys() & {"seen", "open_bins"}}
            obs["action_mask"] = (np.arange(self.table.n_levels) == 0).astype(np.int8)
        return obs

    def select_action(self, obs: Observation) -> int:
        if len(self._seen) and "seen" in obs:
            self._seen[:] = obs["seen"]
        future = get_future_fields(obs) if self.reads_future else {}
        future = {name: row[None] for name, row in future.items()}
        return int(self._select_levels(np.array([obs["item"]], np.int32), obs, future)[0])

    def place_chunk(self, items: IndexArray, future: FutureFields) -> IndexArray:
        items = np.ascontiguousarray(items, np.int32)
        actions = np.empty_like(items)
        for start in range(0, len(items) or 1, _BLOCK_LENGTH):  # an empty chunk is forwarded too
            block = slice(start, start + _BLOCK_LENGTH)
            block_future = {name: rows[block] for name, rows in future.items()}
            actions[block] = self._select_levels(items[block], self.context.obs, block_future)
        if self._applies_rules:
            self.simulator.place_chunk(items, actions)
        return actions

    def _select_levels(
        self, items: IndexArray, obs: Observation, future: FutureFields
    ) -> IndexArray:
        """Return the level that each item's policy selects among its own bins."""
        fields = self.callback.build_chunk_fields(obs, future)
        n_policies = len(self._shares)
        queues = np.empty((n_policies, len(items)), np.int32)
        lengths, positions = np.zeros(n_policies, np.int64), np.empty(len(items), np.int64)
        n_routed = self.callback.run_loop(
            _route_items, self._is_active, self._seen, fields, items, queues, lengths, positions
        )
        if n_routed < len(items):
            raise self._build_index_error(int(positions[n_routed]))
        remaining = None
        if "remaining" in future and self._policies_read_future:
            remaining = np.empty((*queues.shape, 1), np.int64)
            remaining.put(positions, future["remaining"])
        for index, actor in self.actors.items():
            queue, queue_future = queues[index, : lengths[index]], {}
            if remaining is not None and actor.reads_future:
                counts = remaining[index, : len(queue)]
                queue_future["remaining"] = _scale_counts(counts, self._shares[index])
            queue[:] = actor.place_chunk(queue, queue_future)
        return queues.take(positions)

    def get_state_config(self) -> list[Any]:
        configs = [actor.get_state_config() for actor in self.actors.values()]
        return [*super().get_state_config(), *self.get_callback_config(), configs]

    def get_state(self) -> dict[str, Any]:
        if not self._is_serializable:
            return {}
        states = [actor.get_state() for actor in self.actors.values()]
        return super().get_state() | self.get_callback_state() | {"parts": states}

    def set_state(self, state: Mapping[str, Any]) -> None:
        if not self._is_serializable:
            return
        super().set_state(state)
        self.set_callback_state(state)
        check_length(state["parts"], "parts", len(self.actors))
        for actor, actor_state in zip(self.actors.values(), state["parts"], strict=True):
            actor.set_state(actor_state)

    # A baseline overrides these three with its own stored format.

    def get_callback_config(self) -> list[Any]:
        return ["router", list(map(str, self._shares)), *self.callback.get_state_config()]

    def get_callback_state(self) -> dict[str, Any]:
        return self.callback.get_state() | {"seen": self._seen.tolist()}

    def set_callback_state(self, state: Mapping[str, Any]) -> None:
        self.callback.set_state(state)
        self._seen[:] = decode_integers(state["seen"], "seen", len(self._seen))

    def _build_index_error(self, index: int) -> InputError:
        name, n_policies = self.callback.name, len(self._shares)
        if 0 <= index < n_policies:
            return InputError(f"{name} returned {index}, and that policy has the share 0.")
        return InputError(
            f"{name} must return a policy index from 0 to {n_policies - 1}, not {index}."
        )


def _scale_counts(counts: Array, share: Fraction) -> Array:
    """Return ceil(`share` × `counts`) in exact arithmetic."""
    numerator, denominator = share.as_integer_ratio()
    if counts.size == 1:  # far faster for a single observation
        return np.array(
            -(counts.item() * -numerator // denominator), counts.dtype, ndmin=counts.ndim
        )
    fits_int64 = denominator * int(counts.max(initial=1)) <= _MAX_INT64
    scaled: Array = -(counts.astype(np.int64 if fits_int64 else object) * -numerator // denominator)
    return scaled.astype(counts.dtype)


@loop_template
def _route_items(
    episode_state: Any,
    episode_rng: Any,
    is_active: Array,
    counts: IntArray,
    fields: ChunkFields,
    items: IndexArray,
    queues: IndexArray,
    lengths: IntArray,
    positions: IntArray,
) -> int:
    """Append each item to its policy's row of `queues`, and write its flat index to `positions`.

    Returns the number of routed items. At an invalid policy index, it writes that and stops.
    """
    state, rng, seen = borrow(episode_state), borrow(episode_rng), borrow_read_only(counts)
    prediction, remaining, later_items, buffer = borrow(fields)
    upcoming = borrow_read_only(buffer)
    for i in range(len(items)):
        item = to_int64(to_uint32(items[i]))  # known not to be negative, so it needs no wraparound
        for offset in range(len(buffer)):
            buffer[offset] = later_items[i + offset]
        n_remaining = remaining[i] if len(remaining) else 0
        obs = RouterObservation(item, seen, n_remaining, prediction, upcoming)
        index = to_int64(callback(state, obs, rng))
        if np.uint64(index) >= np.uint64(len(is_active)) or not is_active[index]:
            positions[i] = index
            return i
        length = lengths[index]
        queues[index, to_uint32(length)] = item
        positions[i] = index * len(items) + length
        lengths[index] = length + 1
        if len(counts):
            counts[item] += 1
    return len(items)
