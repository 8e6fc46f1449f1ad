"""`view="levels"`, whose actions are levels, with one class per value of `observation`."""

import copy
import functools
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from gymnasium import spaces

from gym_bincover.core.levels import LevelTable
from gym_bincover.utils.arrays import Array, FloatArray, IntArray, Observation
from gym_bincover.utils.jit.decorators import jit, to_int64, to_uint32
from gym_bincover.utils.jit.interpreter import interpretable

from ..state import SimulatorState
from .base import Observer, SingleEnvHooks, View, is_within_bounds
from .fields import FutureBuffers

_INDEX_SPACES = (spaces.Discrete, spaces.MultiDiscrete)
_BINS_SCALE, _SIZES_SCALE = 4, 2
# A network that can count further learns that a long run of one size contradicts the prediction.
# That is true in the short episodes of training, but not in longer ones.
_MAX_ENCODED_COUNT = 9
_INVERSE_ROOTS: FloatArray = np.arange(1.0, _MAX_ENCODED_COUNT + 1) ** -0.5
_NO_PREDICTIONS = np.zeros((0, 0))


class DictView(View):
    """`observation="dict"`: the fields, unchanged."""

    has_separate_fields = True
    limits_batch_size = False

    @functools.cached_property
    def flat_size(self) -> int:
        return sum(map(spaces.flatdim, self.field_spaces.values()))

    def build_space(self) -> spaces.Space[Any]:
        # Gymnasium sorts a dict's keys, but keeps a list's order. Copies share no generator.
        return spaces.Dict([(name, copy.copy(space)) for name, space in self.field_spaces.items()])

    def encode(self, obs: Observation) -> Any:
        return obs

    def is_valid_observation(self, obs: Any) -> bool:
        space: Any = self.build_space()
        converted = {name: np.asarray(obs[name]).astype(space[name].dtype) for name in space}
        is_lossless = all(np.allclose(converted[name], obs[name]) for name in space)
        open_bins, mask = converted["open_bins"], converted["action_mask"]
        is_consistent = (mask[1:] <= (open_bins[1:] > 0)).all() and not open_bins[0]
        return bool(is_lossless and is_consistent and space.contains(converted))


class GymnasiumFlatView(DictView):
    """The dict observation after Gymnasium's `FlattenObservation`. Size indices are one-hot."""

    has_separate_fields = False
    _dtype: type = np.float64

    @functools.cached_property
    def _log_scaled_fields(self) -> set[str]:
        return set()

    def build_space(self) -> spaces.Space[Any]:
        return spaces.flatten_space(super().build_space())

    def encode(self, obs: Observation) -> Array:
        arrays = []
        for name, space in self.field_spaces.items():
            if isinstance(space, _INDEX_SPACES):
                one_hot = np.asarray(obs[name])[..., None] == np.arange(self.table.n_sizes + 1)
                arrays.append(one_hot.reshape(*np.shape(obs["item"]), -1))
            else:
                arrays.append(np.log1p(obs[name]) if name in self._log_scaled_fields else obs[name])
        return np.concatenate(arrays, axis=-1, dtype=self._dtype)

    @classmethod
    def matches_layout(cls, table: LevelTable, vector: Array) -> bool:
        one_hot = vector[: table.n_sizes + 1]
        is_long_enough = len(vector) > 2 * (table.n_sizes + table.n_levels)
        return bool(is_long_enough and one_hot.max() == one_hot.sum() == 1)

    def is_valid_observation(self, obs: Any) -> bool:
        return is_within_bounds(self.build_space(), obs) and self.matches_layout(self.table, obs)


class FlatView(GymnasiumFlatView):
    """`observation="flat"`: the flattened dict in float32, with `log1p` applied to the counts."""

    _dtype = np.float32

    @functools.cached_property
    def _log_scaled_fields(self) -> set[str]:
        fields = self.field_spaces.items()
        return {name for name, box in fields if isinstance(box, spaces.Box) and box.high[0] > 1}

    def build_space(self) -> spaces.Space[Any]:
        box: Any = super().build_space()
        high = np.where(box.high > 1, np.log1p(box.high), box.high).astype(np.float32)
        return spaces.Box(np.zeros_like(high), high)


class SharesView(View):
    """`observation="shares"`: one vector whose scale does not depend on the episode's length.

    With n the number of items so far, including the current one, it has: the item, one-hot; the
    mask; `4·open_bins/n`; `2·seen/n`, including the item; any `2·prediction`; and `1/√min(n, 9)`.
    Saved models depend on every value.
    """

    title = "the shares observation"
    supports_lookahead = False

    def build_space(self) -> spaces.Space[Any]:
        n_sizes, n_levels = self.table.n_sizes, self.table.n_levels
        n_frequencies = n_sizes + self.field_lengths.get("prediction", 0)
        bounds = np.array([1, _BINS_SCALE, _SIZES_SCALE, 1], np.float32)
        high = np.repeat(bounds, [n_sizes + n_levels, n_levels, n_frequencies, 1])
        return spaces.Box(np.zeros_like(high), high)

    def encode(self, obs: Observation) -> Array:
        shape = np.shape(obs["item"])
        has_prediction = "prediction" in self.field_lengths
        prediction = obs["prediction"] if has_prediction else np.zeros((*shape, 0))
        return _encode_shares(
            np.asarray(obs["item"], np.int64).reshape(-1),
            np.array(obs["action_mask"], np.int8, order="C", ndmin=2),
            np.array(obs["open_bins"], np.int64, order="C", ndmin=2),
            np.array(obs["seen"], np.int64, order="C", ndmin=2),
            np.array(prediction, np.float64, order="C", ndmin=2),
            _INVERSE_ROOTS,
        ).reshape(*shape, -1)

    def create_observer(self, state: SimulatorState, future_fields: FutureBuffers) -> Observer:
        return SharesObserver(self, state, future_fields)

    @classmethod
    def iterate_variants(cls, table: LevelTable, n_actions: int) -> Iterator[Self]:
        lengths = {"item": 1, "seen": table.n_sizes}
        lengths |= dict.fromkeys(("open_bins", "action_mask"), table.n_levels)
        return (cls(table, lengths | {"prediction": length}) for length in (0, table.n_sizes))

    @classmethod
    def matches_layout(cls, table: LevelTable, vector: Array) -> bool:
        seen_start = table.n_sizes + 2 * table.n_levels
        seen_end = seen_start + table.n_sizes
        has_length = len(vector) - 1 in (seen_end, seen_end + table.n_sizes)
        return has_length and bool(np.isclose(vector[seen_start:seen_end].sum(), _SIZES_SCALE))

    def is_valid_observation(self, obs: Any) -> bool:
        return is_within_bounds(self.build_space(), obs) and self.matches_layout(self.table, obs)


class SharesObserver(Observer):
    """Read the state's arrays in place, without an intermediate dict of copies."""

    def observe(self) -> Array:
        state = self.state
        predictions = self.future_fields.get("prediction", _NO_PREDICTIONS)
        items = state.progress["item"].copy()
        return _encode_shares(
            items, state.action_mask, state.open_bins, state.seen, predictions, _INVERSE_ROOTS
        )

    def build_single_env_hooks(self) -> SingleEnvHooks:
        return SingleEnvHooks(lambda: self.observe()[0])


@jit
@interpretable()
def _encode_shares(
    items: IntArray,
    masks: Array,
    open_bins: Array,
    seen: Array,
    predictions: FloatArray,
    inverse_roots: FloatArray,
) -> Array:
    n_sizes, n_levels = seen.shape[1], masks.shape[1]
    bins_start = n_sizes + n_levels
    seen_start = bins_start + n_levels
    prediction_start = seen_start + n_sizes
    out = np.zeros((len(items), prediction_start + predictions.shape[1] + 1), np.float32)
    item_counts = np.empty(len(items), np.int64)
    for i in range(len(items)):
        count = to_int64(0 <= items[i] < n_sizes)
        for size in range(n_sizes):
            count += seen[i, size]
        item_counts[i] = max(count, 1)
    for i in range(len(items)):
        # Up to 10⁸ items, multiplying by the inverse gives the same float32 as dividing.
        item, inverse = items[i], 1 / item_counts[i]
        for level in range(n_levels):
            out[i, to_uint32(n_sizes + level)] = masks[i, level]
            # A `Packer` can start with open bins, and so have more bins than items.
            scaled_bins = np.float32(_BINS_SCALE * inverse * open_bins[i, level])
            out[i, to_uint32(bins_start + level)] = min(scaled_bins, np.float32(_BINS_SCALE))
        for size in range(n_sizes):
            out[i, to_uint32(seen_start + size)] = _SIZES_SCALE * inverse * seen[i, size]
        if 0 <= item < n_sizes:
            count_with_item = to_int64(seen[i, to_uint32(item)]) + 1
            out[i, to_uint32(item)] = 1
            out[i, to_uint32(seen_start + item)] = _SIZES_SCALE * inverse * count_with_item
        for size in range(predictions.shape[1]):
            out[i, to_uint32(prediction_start + size)] = _SIZES_SCALE * predictions[i, size]
        out[i, -1] = inverse_roots[to_uint32(min(item_counts[i], _MAX_ENCODED_COUNT) - 1)]
    return out
