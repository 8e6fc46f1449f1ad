"""`view="bins"`: the K = `max_open_bins` bins as slots, fullest first. An action is a slot.

The vector has the item, and then four features of K values: the bin's total, its total after the
item (0 if covered), whether the item covers it, and the fraction of the item that is excess. The
fields with a `bins_view_encoding` follow. Saved models depend on every value.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
from gymnasium import spaces

from gym_bincover.core.levels import LevelTable
from gym_bincover.errors import InputError
from gym_bincover.scenarios.scenario import MAX_SLOTS, check_slot_count
from gym_bincover.scenarios.task import Task
from gym_bincover.utils.arrays import Array, FloatArray, IndexArray, IntArray, Observation
from gym_bincover.utils.jit.decorators import SpecializedKernel, jit_no_alloc, to_uint32
from gym_bincover.utils.jit.interpreter import interpretable

from .. import dynamics
from ..state import SimulatorState, set_counts
from .base import EncodedObservation, KernelRunner, Observer, View, is_within_bounds
from .fields import FIELDS, BinsViewEncoding, FutureBuffers

_FEATURES_PER_SLOT = 4
_EPSILON = np.float32(1e-30)
# Saved models depend on this order, which differs from that of `FIELDS`.
_FIELD_ORDER = tuple(dict.fromkeys(["remaining", "margin", *FIELDS]))


class BinsView(View):
    title = "the bins view"
    dict_observation_hint = "make the environment without view='bins'"
    needs_max_open_bins = True
    truncates_bins = False  # whether bins beyond `max_open_bins` are omitted without an error

    def __init__(
        self, table: LevelTable, lengths: dict[str, int], max_open_bins: int = 0, n_moves: int = 0
    ) -> None:
        if not max_open_bins:
            raise InputError(
                "view='bins' needs max_open_bins, which is not set. In your own loop a policy does "
                "not receive max_open_bins, so there make the environment with view='bins', and "
                "call your network on its observations."
            )
        check_slot_count(max_open_bins)
        super().__init__(table, lengths, max_open_bins)

    @functools.cached_property
    def trailing_fields(self) -> dict[str, BinsViewEncoding]:
        """The encodings of the fields that follow the slot features."""
        names = (name for name in _FIELD_ORDER if name in self.field_lengths)
        return {name: encoding for name in names if (encoding := FIELDS[name].bins_view_encoding)}

    def with_bin_truncation(self) -> View:
        view = self.with_fields(self.field_lengths, self.max_open_bins)
        view.truncates_bins = True
        return view

    @property
    def n_actions(self) -> int:
        return self.max_open_bins

    @functools.cached_property
    def flat_size(self) -> int:
        trailing_size = sum(self.field_lengths[name] for name in self.trailing_fields)
        return count_slot_features(self.max_open_bins) + trailing_size

    def build_space(self) -> spaces.Space[Any]:
        bounds = [(0.0, 1.0)] * count_slot_features(self.max_open_bins)
        for name, encoding in self.trailing_fields.items():
            bounds += [(encoding.low, encoding.high)] * self.field_lengths[name]
        return spaces.Box(*np.array(bounds, dtype=np.float32).T)

    def encode(self, obs: Observation) -> Any:
        return self.encode_with_actions(obs).obs

    def encode_with_actions(self, obs: Observation) -> EncodedObservation:
        shape = np.shape(obs["item"])
        open_bins = np.atleast_2d(obs["open_bins"])
        if self.truncates_bins:
            fuller_bins = np.cumsum(open_bins[:, ::-1], axis=1)[:, ::-1] - open_bins
            open_bins = np.clip(self.max_open_bins - fuller_bins, 0, open_bins)
        slots = sort_into_slots(open_bins, self.max_open_bins)
        selected = self.select_fields(obs)
        fields = {"item": np.array(obs["item"], np.int64, ndmin=1)}
        for name in self.trailing_fields:
            fields[name] = np.reshape(selected[name], (-1, self.field_lengths[name]))
        masks = np.take_along_axis(np.atleast_2d(obs["action_mask"]), slots.T, 1).astype(bool)
        vectors = self.encode_slots(slots, fields)
        return EncodedObservation(vectors.reshape(*shape, -1), masks.reshape(*shape, -1), slots.T)

    def encode_open_bins(
        self, bin_levels: Array, can_open: Array, fields: Observation
    ) -> EncodedObservation:
        slots = np.zeros((self.max_open_bins, len(bin_levels)), np.int32)
        slots[: bin_levels.shape[1]] = bin_levels.T
        vectors = self.encode_slots(slots, self.select_fields(fields))
        return EncodedObservation(vectors, (slots.T > 0) | can_open[:, None], slots.T)

    def encode_slots(self, slots: IndexArray, fields: Observation) -> Array:
        """Return a batch of observations. `slots[slot, env]` is the level of a bin."""
        features = np.empty((self.flat_size, len(fields["item"])), dtype=np.float32)
        _write_slot_features(*_build_lookup_tables(self.table), slots, fields["item"], features)
        vectors = features.T
        start = count_slot_features(self.max_open_bins)
        for name, encoding in self.trailing_fields.items():
            end = start + self.field_lengths[name]
            vectors[:, start:end] = encoding.encode(fields[name], self.table, self.max_open_bins)
            start = end
        return vectors

    def create_observer(self, state: SimulatorState, future_fields: FutureBuffers) -> Observer:
        return BinsObserver(self, state, future_fields)

    @classmethod
    def iterate_variants(cls, table: LevelTable, n_actions: int) -> Iterator[Self]:
        return super().iterate_variants(table, n_actions) if n_actions <= MAX_SLOTS else iter(())

    @classmethod
    def matches_layout(cls, table: LevelTable, vector: Array) -> bool:
        slot_counts = range((len(vector) - 1) // _FEATURES_PER_SLOT, 0, -1)[:99]
        has_item = bool(np.isclose(table.size_fractions, vector[0]).any())
        return has_item and any(_has_consistent_slots(vector, count) for count in slot_counts)

    def is_valid_observation(self, obs: Any) -> bool:
        is_bounded = is_within_bounds(self.build_space(), obs)
        return is_bounded and _has_consistent_slots(obs, self.max_open_bins)

    def explain_history_dependence(self, task: Task) -> str:
        if "prediction" in self.field_lengths and task.reveals_counts:
            return "the policy reads an exact prediction, which changes with the items"
        return ""


class BinsObserver(Observer):
    """Maintain the sorted slots of every environment incrementally."""

    def __init__(self, view: BinsView, state: SimulatorState, future_fields: FutureBuffers) -> None:
        super().__init__(view, state, future_fields)
        num_envs = len(state.progress)
        self._slots = np.zeros((view.max_open_bins, num_envs), dtype=np.int32)
        self._moves = np.zeros((2, num_envs), dtype=np.int32)  # the old and the new level
        self.uses_fast_step = False

    def enable_fast_step(self) -> None:
        self.uses_fast_step = not self.state.bin_value

    def disable_fast_step(self, items: Array) -> None:
        if not self.uses_fast_step:
            return
        state = self.state
        for env_index, n_placed in enumerate(state.progress["placed"].tolist()):
            counts = np.bincount(items[env_index, :n_placed], minlength=state.seen.shape[1])
            seen = state.seen[env_index] + counts  # the state has those of the option `start`
            set_counts(state, slice(env_index, env_index + 1), self.get_open_bins(env_index), seen)
        current_items = state.progress["item"].astype(items.dtype)[:, None]
        dynamics.offer_first_items(state, current_items, np.arange(len(items)))
        self.uses_fast_step = False

    def reset(self, env_indices: IntArray, is_resumed: bool) -> None:
        self._slots[:, env_indices] = 0
        if is_resumed:
            open_bins = self.state.open_bins[env_indices[:1]]
            self._slots[:, env_indices] = sort_into_slots(open_bins, len(self._slots))
        if self.uses_fast_step:  # which updates no mask, since `max_open_bins` masks no slot
            self.state.rule_state["lowest_allowed"][env_indices] = 0

    def decode_actions(self, actions: IntArray) -> IntArray:
        levels = np.empty(len(actions), dtype=np.int64)
        _look_up_slot_levels(self._slots, actions, levels)
        return levels

    def encode_action(self, level: int) -> int:
        return int(np.argmax(self._slots[:, 0] == level))

    def step(
        self,
        run_kernel: KernelRunner,
        levels: IntArray,
        bin_rewards: FloatArray,
        rewards: FloatArray,
        terminated: Array,
    ) -> int:
        if self.uses_fast_step:
            n_terminated = run_kernel(
                step_batch_unshielded, levels, bin_rewards, rewards, terminated, self._moves
            )
        else:
            rule_state = self.state.rule_state
            rule_state["last_from"] = rule_state["last_to"] = (
                levels  # a no-op for terminated environments
            )
            n_terminated = super().step(run_kernel, levels, bin_rewards, rewards, terminated)
            self._moves[:] = rule_state["last_from"], rule_state["last_to"]
        _update_slots(self._slots, self._moves)
        return n_terminated

    @functools.cached_property
    def _getters(self) -> dict[str, Callable[[], Any]]:
        getters = self.view.build_getters(self.state, self.future_fields)
        return {name: getters[name] for name in ("item", *self.view.trailing_fields)}

    def observe(self) -> Any:
        fields = {name: getter() for name, getter in self._getters.items()}
        return self.view.encode_slots(self._slots, fields)

    def get_action_masks(self) -> Array:
        return np.ascontiguousarray((self._slots >= self.state.rule_state["lowest_allowed"]).T)

    def get_open_bins(self, env_index: int) -> Array:
        levels = self._slots[:, env_index]
        return np.bincount(levels[levels > 0], minlength=self.view.table.n_levels)

    def build_single_env_hooks(self) -> None:
        return None

    def explain_missing_move(self, env_index: int, level: int, level_label: str) -> str:
        return ""


def count_slot_features(n_slots: int) -> int:
    """Return the number of features for the item and `n_slots` slots."""
    return 1 + _FEATURES_PER_SLOT * n_slots


def sort_into_slots(open_bins: Array, n_slots: int) -> IndexArray:
    """Convert the counts `open_bins[env, level]` to the levels `slots[slot, env]`."""
    slots = np.zeros((n_slots, len(open_bins)), dtype=np.int32)
    env_indices, levels = np.nonzero(open_bins[:, ::-1])
    levels = open_bins.shape[1] - 1 - levels
    counts = open_bins[env_indices, levels]
    env_indices, levels = np.repeat(env_indices, counts), np.repeat(levels, counts)
    ranks = np.arange(len(env_indices)) - np.searchsorted(env_indices, env_indices)
    if (n_open := ranks.max(initial=0) + 1) > n_slots:
        raise InputError(f"the policy observes at most {n_slots} bins, and {n_open} are open.")
    slots[ranks, env_indices] = levels
    return slots


def _has_consistent_slots(vector: Array, n_slots: int) -> bool:
    """Return whether the slot features of `vector` agree with its item and with one another."""
    totals, next_totals, covers, _ = vector[1 : count_slot_features(n_slots)].reshape(-1, n_slots)
    sums = totals + vector[0]
    is_valid_flag = (covers == 0) | ((covers == 1) & (sums > 1 - 1e-5))
    expected_totals = np.minimum(sums, 1) * (1 - covers)
    return bool(is_valid_flag.all() and np.allclose(next_totals, expected_totals, atol=1e-5))


@functools.lru_cache(maxsize=8)
def _build_lookup_tables(table: LevelTable) -> tuple[Array, IndexArray, Array]:
    """Return the sizes, the lowest level that a size covers, and the levels' totals.

    The first two have an extra entry for the end marker.
    """
    sizes = np.append(table.size_fractions, 0).astype(np.float32)
    first_covered = np.append(np.count_nonzero(table.next_level, axis=1), table.n_levels)
    return sizes, first_covered.astype(np.int32), table.level_fractions.astype(np.float32)


# Every inner loop below runs over the environments, so that the compiler can vectorize it.


@jit_no_alloc
@interpretable()
def _write_slot_features(
    sizes: Array,
    first_covered: IndexArray,
    level_totals: Array,
    slots: IndexArray,
    items: Array,
    out: Array,
) -> None:
    n_slots, num_envs = slots.shape
    zero = np.float32(0)
    one = np.float32(1)
    item_sizes, cover_levels = out[0], out[2 * n_slots]  # the second is scratch until the last slot
    for i in range(num_envs):
        item_sizes[i] = sizes[to_uint32(items[i])]
        cover_levels[i] = first_covered[to_uint32(items[i])]
    for slot in range(n_slots):
        levels = slots[slot]
        totals = out[1 + slot]
        covers = out[1 + 2 * n_slots + slot]
        for i in range(num_envs):
            totals[i] = level_totals[to_uint32(levels[i])]
        for i in range(num_envs):
            covers[i] = one if np.float32(levels[i]) >= cover_levels[i] else zero
        next_totals = out[1 + n_slots + slot]
        excess_fractions = out[1 + 3 * n_slots + slot]
        for i in range(num_envs):
            excess = (totals[i] + item_sizes[i] - one) * covers[i]
            excess_fractions[i] = min(max(excess, zero) / max(item_sizes[i], _EPSILON), one)
        for i in range(num_envs):
            next_totals[i] = min(totals[i] + item_sizes[i], one) * (one - covers[i])


@jit_no_alloc
@interpretable()
def look_up_slot_levels(slots: IndexArray, actions: IntArray, levels: IntArray) -> None:
    """Write the level of every action. It is clamped, as a terminated environment may have any."""
    for i in range(len(actions)):
        levels[i] = slots[min(np.uint64(actions[i]), np.uint64(len(slots) - 1)), i]


@jit_no_alloc
@interpretable()
def step_batch_unshielded(
    state: SimulatorState,
    items: Array,
    levels: IntArray,
    bin_rewards: FloatArray,
    rewards: FloatArray,
    terminated: Array,
    moves: IndexArray,
) -> int:
    """Run `dynamics.step_batch` for the `levels` of existing slots, and write `moves`.

    This copy skips the counts by level, which the bins view does not need without a shield.
    `make bench` measures the gain, and a test checks that the two functions agree.
    """
    n_terminated = 0
    for i in range(len(levels)):
        progress = state.progress[i]
        remaining = progress["remaining"]
        rewards[i] = 0.0
        terminated[i] = remaining == 1
        n_terminated += remaining == 1
        moves[0, i] = moves[1, i] = levels[i]
        if remaining:
            next_level = state.next_level[to_uint32(progress["item"]), to_uint32(levels[i])]
            moves[1, i] = next_level
            progress["covered"] += next_level == 0
            progress["placed"] += 1
            progress["remaining"] -= 1
            progress["item"] = items[i, np.uint64(progress["placed"])]
            rewards[i] = bin_rewards[i] * max(1.0 - next_level, 0.0)
    return n_terminated


@jit_no_alloc
@interpretable()
def update_slots(slots: IndexArray, moves: IndexArray) -> None:
    """Move one bin per environment from level `moves[0]` to `moves[1]`, which is overwritten."""
    n_slots, num_envs = slots.shape
    old = moves[0]
    new = moves[1]
    for slot in range(n_slots - 1):  # remove the old level from the sorted slots
        levels = slots[slot]
        lower_levels = slots[slot + 1]
        for i in range(num_envs):
            level = levels[i]
            lower_level = lower_levels[i]
            levels[i] = level if level > old[i] else lower_level
    for slot in range(n_slots - 1):  # insert the new level, and carry the smaller one down
        levels = slots[slot]
        for i in range(num_envs):
            levels[i], new[i] = max(levels[i], new[i]), min(levels[i], new[i])
    for i in range(num_envs):
        slots[n_slots - 1, i] = new[i]


_look_up_slot_levels = SpecializedKernel(look_up_slot_levels)
_update_slots = SpecializedKernel(update_slots)
