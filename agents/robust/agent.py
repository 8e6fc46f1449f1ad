"""`RobustAgent`: a network that was trained for the worst case, as a policy."""

import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gym_bincover.core import get_size_index
from gym_bincover.core.levels import LevelTable
from gym_bincover.errors import InputError
from gym_bincover.policies.actor import Actor, EpisodeContext, FutureFields
from gym_bincover.policies.base import BuiltinPolicy
from gym_bincover.policies.observation_checks import build_missing_field_error
from gym_bincover.policies.serialization import (
    MAX_COUNT,
    decode_floats,
    decode_integer,
    encode_floats,
)
from gym_bincover.scenarios.task import Task
from gym_bincover.utils.arrays import Array, FloatArray, IndexArray, Observation
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.jit.decorators import SpecializedKernel
from gym_bincover.utils.jit.simd import to_aligned

from ..run_directory import AgentFiles
from .features import get_feature_tables
from .network import NO_PREDICTION, make_network_buffers, place_items, select_level
from .storage import load_robust_agent

_PRETRAINED_DIRECTORY = Path(__file__).parents[1] / "pretrained" / "robust"
_MAX_KEY = 2**53 - 1  # the largest integer that every JSON parser reads exactly
_TYPICAL_BIN_VOLUME = 1.15  # estimates the covered bins among items that the actor did not observe

_select_level_kernel = SpecializedKernel(select_level)
_place_items_kernel = SpecializedKernel(place_items)


@set_module("gym_bincover.agents")
class RobustAgent(BuiltinPolicy):
    """A learned policy for the worst case, on any sizes. Not from the paper.

    Without a prediction, it aims at the best possible competitive ratio. With one, it aims at the
    best consistency at the robustness that it was trained for, which is 0.5 for the shipped agent.
    It samples its actions, runs in compiled code without PyTorch, and has no proven guarantee.

    Args:
        path: The directory that `train(..., objective="worst-case")` saved it in. By default it is
            the shipped agent.

    Raises:
        InputError: The directory is damaged or holds no such agent. Also at `reset`, with
            `max_open_bins`.

    Examples:
        >>> from gym_bincover import evaluate
        >>> report = evaluate({"robust": RobustAgent()}, items=[1] * 300 + [9] * 300)
        >>> report.scores("robust").item() > 0.75
        True
    """

    type_id = "RobustAgent"
    revision = 2  # of the shipped weights
    # Its configuration is the weights, so that a pickle does not depend on the directory.
    config_fields = optional_fields = ("weights", "prediction_use", "agent_format")
    # All three are None for the shipped agent.
    weights: Array | None = None
    prediction_use: str | None = None  # as `AgentInputs.prediction`
    agent_format: int | None = None

    def __init__(self, path: str | os.PathLike[str] | None = None) -> None:
        if path is not None:
            self.set_config(build_agent_config(load_robust_agent(Path(str(path)))))

    def set_config(self, config: dict[str, Any]) -> None:
        vars(self).update({name: config[name] for name in self.config_fields if name in config})

    def get_identity_arguments(self) -> object:
        return [self.revision] if self.weights is None else list(self.get_config().values())

    def prepare_task(self, task: Task) -> None:
        self._check_support(task.rules.max_open_bins, task.predictor is not None)

    def _check_support(self, max_open_bins: int | None, has_prediction: bool) -> None:
        check_no_bin_limit(max_open_bins)
        if self.prediction_use == "required" and not has_prediction:
            raise build_missing_field_error(
                "prediction", "an agent that was trained with predictions"
            )

    def make_actor(self, context: EpisodeContext) -> Actor:
        self._check_support(context.rules.max_open_bins, "prediction" in context.obs)
        prediction = NO_PREDICTION
        if "prediction" in context.obs and self.prediction_use != "unused":
            size_index = get_size_index(context.problem)
            prediction = size_index.parse_frequencies(context.obs["prediction"], "prediction")
        return _RobustActor(context, self.weights, np.array(prediction, np.float64))

    def explain_history_dependence(self, task: Task) -> str:
        return "the policy draws random numbers"

    def get_report_notes(self, task: Task) -> list[str]:
        notes = []
        if task.predictor is not None and self.prediction_use == "unused":
            notes.append("The agent was trained without a prediction, and does not read this one.")
        if task.rules.lookahead:
            notes.append("The agent does not read the lookahead.")
        return notes


def build_agent_config(files: AgentFiles) -> dict[str, Any]:
    return {
        "weights": files.tensors["best"],
        "prediction_use": files.reads.prediction,
        "agent_format": files.format,
    }


def check_no_bin_limit(max_open_bins: int | None) -> None:
    if max_open_bins:
        raise InputError(
            f"robust-agent does not support max_open_bins={max_open_bins}: it keeps an unbounded "
            "number of bins open. With that limit, minimax has the highest proven ratio."
        )


def _get_shipped_weights(table: LevelTable, has_prediction: bool) -> Array:
    """Return the general weights, or those that were trained only on the sizes 1 to 10."""
    if table.capacity != 10 or sorted(table.weights) != list(range(1, 11)):
        return _load_shipped_weights("mixture")
    return _load_shipped_weights("HostileMix10" if has_prediction else "Hostile10")


@functools.cache
def _load_shipped_weights(name: str) -> Array:
    return load_robust_agent(_PRETRAINED_DIRECTORY / name).tensors["best"]


class _RobustActor(Actor):
    """Observations lack the number of covered bins, so `select_action` counts them."""

    has_memory = True
    reads_future = False

    def __init__(
        self, context: EpisodeContext, weights: Array | None, prediction: FloatArray
    ) -> None:
        super().__init__(context)
        table = self.table
        if weights is None:
            weights = _get_shipped_weights(table, len(prediction) > 0)
        buffers = make_network_buffers(table.n_sizes, table.n_levels)
        self._network = (to_aligned(weights), get_feature_tables(table), buffers, prediction)
        self._key = int(context.rng.integers(_MAX_KEY))
        self._placed = self._covered = 0
        self._closed_volume = 0.0  # of the covered bins, in thresholds

    def select_action(self, obs: Observation) -> int:
        open_bins, seen = np.array(obs["open_bins"], np.int64), np.array(obs["seen"], np.int64)
        placed, table = int(seen.sum()), self.table
        closed_volume = float(seen @ table.size_fractions - open_bins @ table.level_fractions)
        if placed == self._placed + 1:
            # The volume is exact apart from rounding, even if the last action was overruled.
            self._covered += closed_volume > self._closed_volume + 0.5
        elif placed != self._placed:
            self._covered = max(round(closed_volume / _TYPICAL_BIN_VOLUME), 0)
        self._placed, self._closed_volume = placed, closed_volume
        mask, item = np.array(obs["action_mask"], np.int8), int(obs["item"])
        return _select_level_kernel(
            *self._network, self._key, open_bins, mask, seen, item, self._covered
        )

    def place_chunk(self, items: IndexArray, future: FutureFields) -> IndexArray:
        items, actions = np.array(items, np.int32), np.empty(len(items), np.int32)
        _place_items_kernel(*self._network, self._key, self.simulator.state, items, actions, 0.0, 0)
        return actions

    def get_state_config(self) -> list[Any]:
        """The state is valid for any weights and any prediction."""
        return [*super().get_state_config(), "robust-agent", 2]

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {
            "key": self._key,
            "placed": self._placed,
            "covered": self._covered,
            "closed_volume": encode_floats(np.array([self._closed_volume])),
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        super().set_state(state)
        self._key = decode_integer(state["key"], "key", maximum=_MAX_KEY)
        self._placed = decode_integer(state["placed"], "placed")
        self._covered = decode_integer(state["covered"], "covered")
        volume = decode_floats(state["closed_volume"], "closed_volume", 1, minimum=-MAX_COUNT)
        self._closed_volume = float(volume[0])
