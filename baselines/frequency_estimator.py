"""Estimate the probability of each size: from the prediction, or else from the items seen."""

import math
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from gym_bincover.core import Problem, get_level_table, get_size_index
from gym_bincover.policies.serialization import (
    decode_count_rows,
    decode_integer,
    decode_integers,
    decode_probabilities,
    encode_count_rows,
    encode_floats,
)
from gym_bincover.utils.arrays import FloatArray, IntArray, Observation

_FIRST_UPDATE_COUNT = 8
# After each block of items, the last 1, 2, 4 and so on blocks are tested against the estimate.
_BLOCK_LENGTH = 64
_MAX_BLOCKS = 64
# The Kolmogorov-Smirnov statistic exceeds this with probability 1/20,000 if there is no drift.
_DRIFT_THRESHOLD = 2.3


class FrequencyEstimator:
    """Without a prediction, the estimate is recomputed whenever the sample has doubled.

    If a drift is detected, the prediction and the items before the drift are discarded.
    """

    probabilities: FloatArray
    sample_count: float  # infinite while `probabilities` is the prediction

    def __init__(self, problem: Problem, obs: Observation) -> None:
        self._ascending = get_level_table(problem).ascending
        self._prediction = None
        if "prediction" in obs:
            size_index = get_size_index(problem)
            self._prediction = size_index.parse_frequencies(obs["prediction"], "prediction")
        self._excluded = np.zeros(len(self._ascending), np.int64)
        self._block_history: deque[IntArray] = deque([np.array(obs["seen"])], _MAX_BLOCKS + 1)
        self._next_block = int(obs["seen"].sum()) + _BLOCK_LENGTH
        self.has_drifted = False  # at the last update
        self._encoded_blocks: str | None = None  # a cache, valid until the next block
        self.recompute(obs["seen"])

    def update(self, seen: IntArray) -> bool:
        """Process the counts in `seen`, and return whether `probabilities` has changed."""
        n_seen = int(seen.sum())
        self.has_drifted = False
        if n_seen >= self._next_block:
            self._next_block = n_seen + _BLOCK_LENGTH
            self._block_history.append(np.array(seen))
            self._detect_drift()
            self._encoded_blocks = None
        is_due = self.has_drifted or n_seen >= self._next_count
        if is_due:
            self.recompute(seen)
        return is_due

    def recompute(self, seen: IntArray) -> None:
        if self._prediction is not None:
            self.probabilities = self._prediction
            self.sample_count = self._next_count = math.inf
            return
        counts = np.maximum(seen - self._excluded, 0)
        self.sample_count = sample_count = int(counts.sum())
        self.probabilities = (counts + 1 / len(counts)) / (sample_count + 1)
        next_sample_count = max(1 << sample_count.bit_length(), _FIRST_UPDATE_COUNT)
        self._next_count = int(self._excluded.sum()) + next_sample_count

    def get_smoothed_probabilities(self) -> FloatArray:
        """Return a moving average over the sizes. Its window narrows as the sample grows."""
        radius = int(len(self.probabilities) / (3 * math.sqrt(self.sample_count + 9)))
        smoothed = np.empty_like(self.probabilities)
        window = np.ones(2 * radius + 1)
        smoothed[self._ascending] = np.convolve(self.probabilities[self._ascending], window, "same")
        return smoothed / float(smoothed.sum())

    def get_state(self) -> dict[str, Any]:
        if self._encoded_blocks is None:
            self._encoded_blocks = encode_count_rows(np.array(self._block_history))
        state: dict[str, Any] = {"blocks": self._encoded_blocks, "next_block": self._next_block}
        if self._prediction is None:
            state["estimate"] = {
                "probabilities": encode_floats(self.probabilities),
                "excluded": self._excluded.tolist(),
                "count": int(self.sample_count),
                "next_count": int(self._next_count),
            }
        return state

    def set_state(self, state: Mapping[str, Any]) -> None:
        size_count = len(self._ascending)
        blocks = decode_count_rows(state["blocks"], "blocks", size_count, _MAX_BLOCKS + 1)
        self._block_history = deque(blocks, _MAX_BLOCKS + 1)
        self._next_block = decode_integer(state["next_block"], "next_block")
        if self._prediction is None or "estimate" in state:
            estimate = state["estimate"]
            self._prediction = None
            name = "probabilities"
            self.probabilities = decode_probabilities(estimate[name], name, size_count)
            self._excluded = decode_integers(estimate["excluded"], "excluded", size_count)
            self.sample_count = decode_integer(estimate["count"], "count")
            self._next_count = decode_integer(estimate["next_count"], "next_count")

    def _detect_drift(self) -> None:
        history = self._block_history
        spans = [1 << power for power in range((len(history) - 1).bit_length())]
        windows = np.array([history[-1] - history[-1 - span] for span in spans])
        lengths = np.maximum(windows.sum(axis=1), 1)
        differences = (windows / lengths[:, None] - self.probabilities)[:, self._ascending]
        distances = np.abs(differences.cumsum(axis=1)).max(axis=1)
        statistics = distances / np.sqrt(1 / lengths + 1 / max(self.sample_count, 1))
        if statistics.max() > _DRIFT_THRESHOLD:
            # The change point is somewhere in that window, so only its later half is kept.
            n_recent_blocks = max(spans[statistics.argmax()] // 2, 1)
            while len(history) > n_recent_blocks + 1:
                history.popleft()
            self._excluded = history[0].astype(np.int64)
            self._prediction = None
            self.has_drifted = True
