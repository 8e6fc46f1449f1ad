"""Beam search over the lookahead, with a learned value function. Not from the paper."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gym_bincover.core import Problem, get_level_table
from gym_bincover.core.rules import parse_rules
from gym_bincover.envs.observations.fields import ESTIMATED_REMAINING_NOTE, get_visible_items
from gym_bincover.errors import InputError
from gym_bincover.policies.actor import Actor, EpisodeContext
from gym_bincover.policies.base import BuiltinPolicy
from gym_bincover.policies.observation_checks import get_remaining_or_estimate, infer_max_open_bins
from gym_bincover.policies.serialization import (
    decode_boolean,
    decode_integer,
    decode_sparse,
    encode_prediction,
    encode_sparse,
)
from gym_bincover.scenarios.task import Task
from gym_bincover.utils.arrays import FloatArray, IntArray, Observation
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.jit.decorators import SpecializedKernel
from gym_bincover.utils.parsing import parse_integer

from ..frequency_estimator import FrequencyEstimator
from .learning import ReplayableLearner
from .search import create_beam_buffers, search_best_level

_MAX_WIDTH = 100_000
_MAX_BINS = 64
_MAX_PROBED_BINS = 64  # it opens this many to see whether the mask reveals a limit
# With K bins, a bin may wait for _FREE_WAIT · K items. Each further item then adds
# _WAITING_COST · (the mean size) / K² to its cost.
_FREE_WAIT = 6
_WAITING_COST = 0.05
_PRETRAINING_STATES = 1024
_ONLINE_STATES = 224
# During an episode it learns in bursts of a few steps, so that under 1 % of the items have to wait.
_EARLY_BURSTS = (16, 64)
_BURST_INTERVAL = 128
_STEPS_PER_BURST = 7
_BINS_PER_UNIT_COST = 32
_NEEDS_LIMIT_MESSAGE = (
    "beam plans for a few open bins, so it needs max_open_bins (on the command line, "
    "--max-open-bins). Without that limit, use resolve."
)
_search_kernel = SpecializedKernel(search_best_level)


@set_module("gym_bincover.baselines")
class Beam(BuiltinPolicy):
    """Minimize giveaway by beam search over the lookahead, in bounded space. Not from the paper.

    Beyond the lookahead it uses tables of the expected giveaway, by the number of remaining items.
    It learns them by a seeded simulation, in about a second for each problem and prediction.
    Without a prediction, or after a drift, it learns incrementally from the frequencies seen. It
    uses at most 64 bins.

    Args:
        width: The number of states that the search keeps at each depth.
        max_open_bins: The limit to plan for. `evaluate` and `Packer` pass theirs to the policy. In
            a custom loop without it, the policy opens bins until the mask reveals the limit.

    Raises:
        InputError: Neither the policy nor the scenario has `max_open_bins`.

    Examples:
        >>> from gym_bincover import evaluate
        >>> arguments = {"prediction": "distribution", "lookahead": 10, "episodes": 5}
        >>> report = evaluate(Beam(), "Bounded10", **arguments)
        >>> round(report.to_dict()["results"][0]["ratio"], 2)
        0.96
    """

    type_id = "Beam"
    config_fields = ("width", "max_open_bins")

    def __init__(self, width: int = 32, max_open_bins: int | None = None) -> None:
        self.width = parse_integer(width, "width")
        self.max_open_bins = parse_rules(max_open_bins).max_open_bins
        if self.width > _MAX_WIDTH:
            raise InputError(f"width must be at most {_MAX_WIDTH:,}, not {self.width:,}.")

    def prepare_task(self, task: Task) -> None:
        if not (task.rules.max_open_bins or self.max_open_bins):
            raise InputError(_NEEDS_LIMIT_MESSAGE)

    def get_report_notes(self, task: Task) -> list[str]:
        return [] if task.horizon_known else [ESTIMATED_REMAINING_NOTE]

    def make_actor(self, context: EpisodeContext) -> Actor:
        limits = [context.rules.max_open_bins, self.max_open_bins]
        max_open_bins = min(filter(None, limits), default=None)
        return BeamActor(context, self.width, max_open_bins)


class BeamActor(Actor):
    has_memory = True

    def __init__(self, context: EpisodeContext, width: int, max_open_bins: int | None) -> None:
        super().__init__(context)
        self._width = width
        self._estimator = FrequencyEstimator(context.problem, context.obs)
        self._n_bins = 0
        self._idle_steps = np.zeros(self.table.n_levels, np.int64)  # since each level got an item
        self._item_count = 0  # since learning last restarted
        self._expected_end: int | None = None
        self._trusts_end = True
        if max_open_bins:
            self._set_max_open_bins(max_open_bins)

    def _set_max_open_bins(self, max_open_bins: int) -> None:
        self._n_bins = min(max_open_bins, _MAX_BINS)
        if math.isinf(self._estimator.sample_count):
            prediction = self._estimator.probabilities.tobytes()
            self._learner = _pretrain_learner(self.context.problem, prediction, self._n_bins)
            self._is_outdated = False
        else:
            self._restart_learning()
        self._buffers = create_beam_buffers(self._learner.values, self._width, self._n_bins)

    def select_action(self, obs: Observation) -> int:
        if not self._n_bins and (max_open_bins := infer_max_open_bins(obs)):
            self._set_max_open_bins(max_open_bins)
        if not self._n_bins:
            if obs["open_bins"].sum() >= _MAX_PROBED_BINS:
                raise InputError(f"{_NEEDS_LIMIT_MESSAGE} For a larger limit, pass it to Beam too.")
            return int(obs["action_mask"].argmax())
        self._update_learner(obs["seen"])
        levels = np.flatnonzero(obs["open_bins"])[::-1]
        bins = np.repeat(levels, obs["open_bins"][levels])[: self._n_bins]
        self._buffers.bins[0, 0] = 0
        self._buffers.bins[0, 0, : len(bins)] = bins
        mask = np.array(obs["action_mask"], np.int8)
        items, remaining_after = self._get_search_items(obs)
        if mask[1:].any() and not self._can_cover_new_bin(bins, items, remaining_after[-1]):
            mask[0] = 0
        stages = self._learner.get_stages(remaining_after)
        surcharges = self._update_surcharges(levels)
        level = _search_kernel(self._learner.values, self._buffers, mask, items, stages, surcharges)
        self._idle_steps[level] = 0
        return level if level >= 0 else int(mask.argmax())

    def _update_surcharges(self, open_levels: IntArray) -> FloatArray:
        """Return each level's extra cost for waiting, so that no bin stays open for ever."""
        idle_steps = self._idle_steps[open_levels] + 1
        self._idle_steps[:] = 0
        self._idle_steps[open_levels] = idle_steps
        overdue = np.maximum(self._idle_steps - _FREE_WAIT * self._n_bins, 0)
        return overdue * (_WAITING_COST * self._mean_size / self._n_bins**2)

    @property
    def _mean_size(self) -> float:
        return float(self._estimator.probabilities @ self.table.size_fractions)

    def _can_cover_new_bin(self, bins: IntArray, items: IntArray, n_unseen: int) -> bool:
        """Whether the remaining items can cover a new bin as well as all the open ones.

        With small items, the learned tables detect the end too late for that.
        """
        volume = self.table.size_fractions[items].sum() + n_unseen * self._mean_size
        gaps = len(bins) - self.table.level_fractions[bins].sum()
        return bool(volume + 1e-9 >= gaps + 1)

    def _restart_learning(self) -> None:
        probabilities = self._estimator.get_smoothed_probabilities()
        self._learner = ReplayableLearner(self.table, probabilities, self._n_bins, _ONLINE_STATES)
        self._item_count = 0
        self._is_outdated = False

    def _update_learner(self, seen: IntArray) -> None:
        if self._estimator.update(seen):
            if self._estimator.has_drifted:
                self._restart_learning()
            else:
                self._learner.set_probabilities(self._estimator.get_smoothed_probabilities())
                self._is_outdated = True
        if self._learner.is_done and self._is_outdated:
            self._learner.begin_pass()
            self._is_outdated = False
        if not self._learner.is_done:
            self._item_count += 1
            if self._item_count in _EARLY_BURSTS or self._item_count % _BURST_INTERVAL == 0:
                step_cost = 1 + self._n_bins // _BINS_PER_UNIT_COST
                self._learner.run_steps(_STEPS_PER_BURST // step_cost)

    def get_state_config(self) -> list[Any]:
        prediction = encode_prediction(self.context.obs)
        return [*super().get_state_config(), "beam", self._n_bins, prediction]

    def get_state(self) -> dict[str, Any]:
        state = super().get_state() | {
            "estimator": self._estimator.get_state(),
            "waited": encode_sparse(self._idle_steps),
            "expected_end": self._expected_end,
            "trusts_end": self._trusts_end,
        }
        if math.isfinite(self._estimator.sample_count):  # otherwise the tables are the prediction's
            state["learning"] = list(map(list, self._learner.events))
            state |= {"items_while_learning": self._item_count, "is_outdated": self._is_outdated}
        return state

    def set_state(self, state: Mapping[str, Any]) -> None:
        super().set_state(state)
        self._estimator.set_state(state["estimator"])
        self._idle_steps = decode_sparse(state["waited"], "waited", self.table.n_levels)
        end = state["expected_end"]
        self._expected_end = None if end is None else decode_integer(end, "expected_end")
        self._trusts_end = decode_boolean(state["trusts_end"], "trusts_end")
        if math.isfinite(self._estimator.sample_count):
            self._learner = ReplayableLearner.replay_events(
                state["learning"], self.table, self._n_bins, _ONLINE_STATES
            )
            self._item_count = decode_integer(state["items_while_learning"], "items_while_learning")
            self._is_outdated = decode_boolean(state["is_outdated"], "is_outdated")

    def _get_search_items(self, obs: Observation) -> tuple[IntArray, IntArray]:
        """Return the visible items, and the number of remaining items after each."""
        queue = get_visible_items(obs)
        items = queue[queue < self.table.n_sizes]
        remaining = get_remaining_or_estimate(obs)
        if "remaining" in obs:
            items = items[: max(remaining, 1)]
        elif self._detect_end(len(items), len(queue), int(obs["seen"].sum())):
            remaining = len(items)
        else:
            remaining += len(items) - 1
        return items, remaining - 1 - np.arange(len(items))

    def _detect_end(self, n_items: int, window_length: int, n_seen: int) -> bool:
        """Whether a lookahead that is not full means that the episode ends there.

        That is assumed until more items arrive after such an end, as on a line with gaps.
        """
        if self._expected_end is not None and n_seen + n_items > self._expected_end:
            self._trusts_end = False
        if n_items < window_length:
            self._expected_end = n_seen + n_items
        return self._trusts_end and n_items < window_length


@functools.lru_cache(maxsize=16)
def _pretrain_learner(problem: Problem, probabilities: bytes, n_bins: int) -> ReplayableLearner:
    """Learn the tables for a prediction. Actors share the result, and never modify it."""
    table = get_level_table(problem)
    learner = ReplayableLearner(table, np.frombuffer(probabilities), n_bins, _PRETRAINING_STATES)
    learner.advance()
    return learner
