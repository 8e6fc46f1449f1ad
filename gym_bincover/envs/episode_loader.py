"""Load the items and predictions of new episodes into the arrays of a `BatchSimulator`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gym_bincover.errors import InputError, LimitError, format_value, warn
from gym_bincover.scenarios.task import Episode, Task
from gym_bincover.sources import prng
from gym_bincover.sources.base import ItemStream
from gym_bincover.utils import limits
from gym_bincover.utils.arrays import Array, FloatArray, IntArray

from .observations.fields import FutureBuffers, get_visible_items
from .observations.registry import DICT_VIEW

_START_KEY_OFFSET = 2**40  # no source or prediction derives a key with so high an index


def check_item_capacity(num_envs: int, length: int) -> None:
    """Raise `LimitError` if `num_envs` episodes of `length` items do not fit in a batch."""
    limits.check_episode_length(length, "n_items: an episode")
    if length * num_envs > limits.MAX_BATCH_ITEMS:
        raise LimitError(
            f"{num_envs:,} episodes of {length:,} items exceed the limit of "
            f"{limits.MAX_BATCH_ITEMS:,} items in a batch. Lower num_envs or n_items."
        )


class EpisodeLoader:
    """Write episodes into `items` and `future_fields["prediction"]`.

    Every loading method returns the item counts of its episodes, as `[episode, size]`.

    Attributes:
        items: `[env, step]` size indices, with a spare column for the end marker. The array is
            replaced when it must grow.
        feedback_queue: The pending `Curriculum.tell` calls for these episodes.
    """

    def __init__(self, num_envs: int, task: Task, future_fields: FutureBuffers) -> None:
        dtype = np.uint8 if task.table.n_sizes < 256 else np.int32
        self.items: Array = np.zeros((num_envs, 1), dtype)
        self.feedback_queue = CurriculumFeedbackQueue()
        self._future_fields = future_fields
        self._default_length = task.sampler.max_length

    def sample(self, task: Task, env_indices: IntArray, keys: list[int]) -> IntArray:
        """Sample one episode per key. If that raises, no environment has changed."""
        sampler, predictor = task.sampler, task.predictor
        length = sampler.max_length
        predictions: Any
        # The first two branches call no user code and cannot fail, so they write in place.
        if sampler.alias_table is not None and not (predictor and predictor.function):
            self._reserve(length)
            counts = prng.draw_item_batch(
                sampler.alias_table, np.array(keys), length, env_indices, self.items
            )
            predictions = predictor and predictor(counts / length, keys)
        elif sampler.draw_batch and (
            predictor is None
            or predictor.constant is not None
            or (predictor.is_from_source and callable(sampler.prediction))
        ):
            self._reserve(length)
            counts, predictions = sampler.draw_batch(keys, env_indices, self.items)
            if predictor is not None and predictor.constant is not None:
                predictions = predictor.constant
        else:
            return self._sample_sequentially(task, env_indices, keys)
        if predictor is not None:
            self._future_fields["prediction"][env_indices] = predictions
        self.feedback_queue.discard_inputs(env_indices)
        return counts

    def _sample_sequentially(self, task: Task, env_indices: IntArray, keys: list[int]) -> IntArray:
        """Sample one environment at a time, to call user code in the order of `SyncVectorEnv`."""
        sampler, predictor = task.sampler, task.predictor
        streams, predictions = [], []
        for env_index, key in zip(env_indices.tolist(), keys, strict=True):
            self.feedback_queue.flush(env_index)
            streams.append(sampler.draw(key))
            if predictor is not None and predictor.constant is None:
                predictions.append(predictor.predict(streams[-1], key))
        counts = self._copy_streams(env_indices, streams)
        if predictor is not None:
            self._future_fields["prediction"][env_indices] = predictions or predictor.constant
        self.feedback_queue.record_inputs(env_indices, sampler.curriculum, streams)
        return counts

    def sample_continuation(
        self, task: Task, env_indices: IntArray, keys: list[int], start: StartState
    ) -> IntArray:
        """Sample independent items after those of `start`. Only the sum of the counts is exact."""
        alias_table = task.sampler.alias_table
        assert alias_table is not None
        self._reserve(start.length)
        # With derived keys, a continuation never repeats the items of a real episode.
        key_index = _START_KEY_OFFSET + int(start.seen.sum())
        new_keys = np.array([prng.derive_key(key, key_index) for key in keys])
        counts = prng.draw_item_batch(alias_table, new_keys, start.length, env_indices, self.items)
        self.items[env_indices, : len(start.items)] = start.items
        if start.prediction is not None:
            self._future_fields["prediction"][env_indices] = start.prediction
        return counts

    def load(self, episodes: Sequence[Episode]) -> IntArray:
        """Copy `episodes`, which are already sampled, one per environment."""
        for env_index, episode in enumerate(episodes):
            if episode.prediction is not None:
                self._future_fields["prediction"][env_index] = episode.prediction
        return self._copy_streams(np.arange(len(episodes)), [episode.items for episode in episodes])

    def _copy_streams(self, env_indices: IntArray, streams: list[ItemStream]) -> IntArray:
        self._reserve(max([stream.length for stream in streams]))
        for env_index, stream in zip(env_indices.tolist(), streams, strict=True):
            self.items[env_index, : stream.length] = stream.read(0, stream.length)
        return np.array([stream.counts for stream in streams])

    def _reserve(self, length: int) -> None:
        """Grow `items`, if necessary, to hold `length` items and the end marker."""
        if length >= self.items.shape[1]:
            check_item_capacity(len(self.items), length)
            n_columns = max(length, self._default_length) + 1
            items = np.zeros((len(self.items), n_columns), self.items.dtype)
            items[:, : self.items.shape[1]] = self.items
            self.items = items


class CurriculumFeedbackQueue:
    """Queue `Curriculum.tell(input, ratio)` calls, and flush them in ascending environment index.

    `SyncVectorEnv` finishes one environment before it starts the next. To match that order, a batch
    enqueues all terminated episodes, and flushes up to an index just before it calls `ask` for it.
    """

    def __init__(self) -> None:
        self._inputs: dict[int, tuple[Any, object]] = {}  # env index -> curriculum, its input
        self._pending: list[tuple[int, float]] = []  # env index and ratio, in descending index

    def record_inputs(
        self, env_indices: IntArray, curriculum: Any, streams: Sequence[ItemStream]
    ) -> None:
        """Store the inputs that `curriculum.ask` returned for new episodes."""
        if curriculum is None:
            return self.discard_inputs(env_indices)
        for env_index, stream in zip(env_indices.tolist(), streams, strict=True):
            self._inputs[env_index] = (curriculum, stream.curriculum_input)

    def discard_inputs(self, env_indices: IntArray) -> None:
        """Flush and drop the inputs of `env_indices`, whose new episodes have no curriculum."""
        for env_index in env_indices.tolist() if self._inputs else ():
            self.flush(env_index)
            self._inputs.pop(env_index, None)

    def enqueue(self, env_indices: IntArray, final_info: Mapping[str, Array]) -> None:
        """Queue the ratios of the episodes that have just terminated."""
        if self._inputs:
            ratios = final_info["ratio"].tolist()
            self._pending = list(zip(env_indices.tolist(), ratios, strict=True))[::-1]

    def flush(self, max_env_index: float = math.inf) -> None:
        """Make the pending calls, up to and including `max_env_index`."""
        pending = self._pending
        while pending and pending[-1][0] <= max_env_index:
            env_index, ratio = pending.pop()
            if env_index in self._inputs:
                curriculum, curriculum_input = self._inputs.pop(env_index)
                curriculum.tell(curriculum_input, ratio)


class StartState(NamedTuple):
    """The mid-episode state of `reset(options={"start": obs})`."""

    open_bins: IntArray
    seen: IntArray
    items: IntArray  # the current item, and the known items after it
    length: int
    prediction: FloatArray | None
    margin: float


def parse_start_state(obs: object, task: Task) -> StartState:
    """Validate the reset option `start`, which is a dict observation of `task`."""
    if task.sampler.alias_table is None:
        raise InputError(
            "the reset option start samples new items, so the environment's items must be "
            "independent draws. Make it with probabilities=, or for a scenario such as Uniform10."
        )
    if not isinstance(obs, Mapping):
        raise InputError(f"start must be a dict observation, not {format_value(obs)}.")
    view = DICT_VIEW.build_for_task(task).with_field("action_mask", 0)
    view = view.with_field("remaining", int("remaining" in obs))
    fields = {name: _parse_field(obs, name, space) for name, space in view.field_spaces.items()}

    n_open, max_open_bins = int(fields["open_bins"].sum()), task.rules.max_open_bins
    if fields["open_bins"][0]:
        raise InputError(f"start['open_bins'][0] must be 0, not {fields['open_bins'][0]}.")
    if max_open_bins is not None and n_open > max_open_bins:
        raise InputError(f"start has {n_open} open bins, and max_open_bins is {max_open_bins}.")
    visible_items = get_visible_items(fields)
    items = visible_items[visible_items < task.table.n_sizes]
    horizons = list(fields.get("remaining", ()))
    if len(items) < len(visible_items):  # the lookahead contains the end marker
        horizons.append(len(items))
    end_marker = task.table.n_sizes
    if fields["item"] == end_marker:
        raise InputError(
            f"start['item'] must be below {end_marker}, not the end marker {end_marker}."
        )
    if not np.array_equal(items, visible_items[: len(items)]):
        raise InputError(
            f"start['upcoming'] must contain only {end_marker} after the first end marker, not "
            f"{fields['upcoming'].tolist()}."
        )
    if 0 in horizons:
        raise InputError("start['remaining'] must be at least 1, not 0.")
    length = int(min([task.sampler.max_length, *horizons]))
    margin = float(fields.get("margin", [0])[0])
    prediction = fields.get("prediction")
    if task.predictor is not None and not np.array_equal(task.predictor.constant, prediction):  # type: ignore[arg-type]
        warn(
            "start keeps the observation's prediction, but the later items are sampled from this "
            "environment's distribution, so they may contradict it. To sample them as predicted, "
            "make this environment with probabilities= and prediction= set to that prediction."
        )
    return StartState(
        fields["open_bins"], fields["seen"], items[:length], length, prediction, margin
    )


def _parse_field(obs: Mapping[str, Any], name: str, space: Any) -> Array:
    if name not in obs:
        raise InputError(f"start lacks {name!r}, which this environment's observations have.")
    values = np.asarray(obs[name])
    if values.shape != space.shape:
        raise InputError(f"start[{name!r}] must have shape {space.shape}, not {values.shape}.")
    with np.errstate(invalid="ignore"):
        converted = values.astype(space.dtype) if values.dtype.kind in "iuf" else None
    if converted is None or not np.array_equal(converted, values) or not space.contains(converted):
        raise InputError(f"start[{name!r}] must be in {space}, not {format_value(obs[name])}.")
    return converted
