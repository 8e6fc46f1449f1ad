"""An `Actor` selects the actions of one episode, and holds all of the policy's state in it."""

import abc
import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from gym_bincover.core import Problem, get_level_table
from gym_bincover.core.levels import LevelTable
from gym_bincover.core.rules import Rules
from gym_bincover.envs.observations.fields import FUTURE_FIELDS, build_future_fields
from gym_bincover.envs.stream_simulator import StreamSimulator
from gym_bincover.errors import warn
from gym_bincover.scenarios.task import Episode, Task
from gym_bincover.utils.arrays import Array, IndexArray, IntArray, Observation

from .observation_checks import OUT_OF_ORDER_MESSAGE, ObservationSnapshot
from .serialization import encode_bins, restore_bins

# The observation fields `remaining` and `upcoming`, with a row for each item of a chunk.
type FutureFields = Mapping[str, Array]


class EpisodeContext(NamedTuple):
    """The information that a policy receives at the start of an episode."""

    problem: Problem
    rules: Rules  # empty in a user's loop, where only the action mask reflects the rules
    obs: Observation  # the first observation
    rng: np.random.Generator

    @property
    def field_lengths(self) -> dict[str, int]:
        return {name: np.size(values) for name, values in self.obs.items()}


class EpisodeDiagnostics(NamedTuple):
    """A policy's statistics for one episode."""

    note: str | None = None  # a parameter value that the policy selected itself
    guaranteed_covered: int | None = None  # the number of bins that it had to cover
    overridden_count: int | None = None  # the actions that an expert shield replaced
    restricted_count: int | None = None  # the steps at which that shield masked an action
    first_row_share: float | None = None  # the fraction of actions in row 0 of the moves view


class SparseObservationBatch(NamedTuple):
    """Unshielded observations, in a form whose size is independent of the number of levels."""

    items: IntArray
    bins: IntArray  # [observation, slot]: the open bins' levels, descending and padded with 0
    can_open: Array  # whether a new bin is allowed
    fields: Observation  # the other fields, with a row for each observation

    def get_observation(self, index: int, n_levels: int) -> Observation:
        """Return the dict observation at `index`."""
        open_bins, mask = np.zeros(n_levels, np.int32), np.zeros(n_levels, np.int8)
        for level in filter(None, self.bins[index].tolist()):
            open_bins[level] += 1
            mask[level] = 1
        mask[0] = self.can_open[index]
        fields = {name: values[index] for name, values in self.fields.items()}
        return {"item": self.items[index], "open_bins": open_bins, "action_mask": mask, **fields}

    def iterate_choices(self) -> Iterator[tuple[int, list[int]]]:
        """Yield each item with the levels of the bins that can take it, in descending order."""
        for item, bins, can_open in zip(*(column.tolist() for column in self[:3]), strict=True):
            yield item, [*filter(None, bins), *[0] * can_open]


class Actor(abc.ABC):
    """Selects a bin for each item of one episode.

    A subclass implements `select_action`. For speed it may also override `place_chunk`, which must
    return the same actions. A caller uses only one of the two in an episode.
    """

    # Whether the action depends on earlier observations, so that their order must be checked.
    has_memory = False
    # Whether `place_chunk` reads `future`. If not, `future` is empty and chunks are longer.
    reads_future = True
    # As in `Capabilities`.
    follows_plan = False

    def __init__(self, context: EpisodeContext) -> None:
        self.context = context
        self.table = get_level_table(context.problem)

    @abc.abstractmethod
    def select_action(self, obs: Observation) -> int:
        """Return the action for `obs`, which the caller has validated."""

    def select_actions(self, batch: SparseObservationBatch) -> list[Any]:
        """Return the action for each observation. Ratio proofs call this on memoryless policies."""
        n_levels = self.table.n_levels
        indices = range(len(batch.items))
        return [self.select_action(batch.get_observation(index, n_levels)) for index in indices]

    def place_chunk(self, items: IndexArray, future: FutureFields) -> IndexArray:
        """Return the action for each of `items`. The actor tracks the bins and obeys the rules."""
        simulator = self.simulator
        actions = np.empty(len(items), np.int32)
        for i, item in enumerate(items.tolist()):
            obs = simulator.observe(item, {name: rows[i] for name, rows in future.items()})
            actions[i] = simulator.place_item(self.select_action(obs))
        return actions

    @functools.cached_property
    def simulator(self) -> StreamSimulator:
        """The bins that `place_chunk` fills."""
        return create_matching_simulator(self.context.obs, self.table, self.context.rules)

    def get_diagnostics(self, counts: IntArray) -> EpisodeDiagnostics:
        """Return the statistics of the finished episode, which had `counts` items of each size."""
        return EpisodeDiagnostics()

    def check_order(
        self, previous: ObservationSnapshot, current: ObservationSnapshot, action: int | None
    ) -> str:
        """Return "" if `current` can follow `previous`, or else a warning with a `{name}` field."""
        warning = OUT_OF_ORDER_MESSAGE + " {name} may now perform worse."
        return "" if current.can_follow(previous) else warning

    # `Packer` stores the state after each item, so that a restart changes no action. A stateful
    # subclass extends all three methods. Their keys and strings are stored data.

    def get_state_config(self) -> list[Any]:
        """Return, as JSON data, the constants that must be equal for a state to be restored."""
        table, rules = self.table, self.context.rules
        shield = [str(rules.shield), str(rules.shield_slack), rules.has_expert]
        return [table.weights, table.capacity, rules.max_open_bins, shield]

    def get_state(self) -> dict[str, Any]:
        """Return the mutable state as JSON data, or {} if there is none."""
        return {"bins": encode_bins(self.simulator)} if "simulator" in vars(self) else {}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Load a result of `get_state` into a new actor, or raise if it is invalid."""
        if "bins" in state:
            restore_bins(self.simulator, state["bins"])


class PlanActor(Actor):
    """Follows a plan that assumes all its past actions were executed, and ignores observed bins.

    A subclass implements `place_chunk`.
    """

    has_memory = True
    reads_future = False
    follows_plan = True

    @abc.abstractmethod
    def place_chunk(self, items: IndexArray, future: FutureFields) -> IndexArray: ...

    def select_action(self, obs: Observation) -> int:
        future = get_future_fields(obs) if self.reads_future else {}
        items = np.array([obs["item"]], dtype=np.int32)
        return int(self.place_chunk(items, {name: row[None] for name, row in future.items()})[0])

    def check_order(
        self, previous: ObservationSnapshot, current: ObservationSnapshot, action: int | None
    ) -> str:
        if action is None:
            matches_plan = not current.open_bins.any()
        else:
            matches_plan = current.is_result_of(previous, action, self.table)
        if matches_plan:
            return ""
        return (
            "{name} follows a precomputed plan, and the bins in obs differ from it: an action was "
            "overruled, or act() was not called once for each item. Its later actions may refer to "
            "bins that do not exist, and its guarantees do not hold."
        )


class ActorWrapper(Actor):
    """Forwards observations to `inner`, one at a time."""

    def __init__(self, context: EpisodeContext, inner: Actor) -> None:
        super().__init__(context)
        self.inner = inner

    def select_action(self, obs: Observation) -> int:
        return self.inner.select_action(obs)

    def get_diagnostics(self, counts: IntArray) -> EpisodeDiagnostics:
        return self.inner.get_diagnostics(counts)

    def get_state_config(self) -> list[Any]:
        return [*super().get_state_config(), self.inner.get_state_config()]

    def get_state(self) -> dict[str, Any]:
        inner_state = self.inner.get_state()
        return super().get_state() | ({"inner": inner_state} if inner_state else {})

    def set_state(self, state: Mapping[str, Any]) -> None:
        super().set_state(state)
        self.inner.set_state(state.get("inner", {}))


class CheckedActor(ActorWrapper):
    """Runs `inner` in a user's loop, and warns once if observations arrive out of order."""

    def __init__(self, context: EpisodeContext, inner: Actor, policy_name: str) -> None:
        super().__init__(context, inner)
        self._policy_name = policy_name
        snapshot = ObservationSnapshot.from_observation(context.obs) if inner.has_memory else None
        self._previous = snapshot
        self._action: int | None = None
        self._has_warned = False

    def is_new_episode(self, obs: Observation) -> bool:
        """Return whether `obs` is the first observation of a different episode."""
        if "seen" not in obs or np.count_nonzero(obs["seen"]) or np.any(obs.get("open_bins")):
            return False
        if self._action is not None:
            return True
        first = self.context.obs
        if obs is first or "item" not in first:
            return False
        return not all(np.array_equal(obs.get(key, ()), first[key]) for key in first)

    def select_action(self, obs: Observation) -> int:
        if self._previous and (current := ObservationSnapshot.from_observation(obs)):
            warning = self.inner.check_order(self._previous, current, self._action)
            if warning and not self._has_warned:
                self._has_warned = True
                warn(warning.format(name=self._policy_name))
            self._previous = current
        self._action = self.inner.select_action(obs)
        return self._action


def derive_policy_seed(seed: int) -> list[int]:
    """Return the seed of the policy's generator, for the episode with `seed`."""
    return [seed, 2]


def create_matching_simulator(obs: Observation, table: LevelTable, rules: Rules) -> StreamSimulator:
    """Return an empty simulator whose observations have the same optional fields as `obs`."""
    rules = rules._replace(lookahead=len(obs.get("upcoming", ())))
    return StreamSimulator(table, rules, "remaining" in obs, obs.get("prediction"))


def create_episode_simulator(task: Task, episode: Episode) -> StreamSimulator:
    return StreamSimulator(task.table, task.rules, task.horizon_known, episode.prediction)


def build_episode_context(
    task: Task, episode: Episode, rng: np.random.Generator, simulator: StreamSimulator
) -> EpisodeContext:
    """Return the context of `episode`, with the first observation from `simulator`."""
    future = build_future_fields(task, episode.items, 0, 1)
    first_item = episode.items.read(0, 1)[0]
    obs = simulator.observe(first_item, {name: rows[0] for name, rows in future.items()})
    return EpisodeContext(task.problem, task.rules, obs, rng)


def get_future_fields(obs: Observation) -> FutureFields:
    """Return `remaining` and `upcoming` of one observation, where it has them."""
    return {name: np.asarray(obs[name]) for name in FUTURE_FIELDS if name in obs}


def get_remaining_counts(future: FutureFields, n_items: int) -> IntArray:
    """Return `remaining` for each item of a chunk, or zeros with an unknown horizon."""
    if "remaining" not in future:
        return np.zeros(n_items, np.int64)
    return future["remaining"][:, 0].astype(np.int64)
