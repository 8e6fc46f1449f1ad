"""Run a shield's expert alongside an episode. `envs.expert_rule` has the shield rule itself."""

import copy
import math
from fractions import Fraction
from typing import Any

import numpy as np

from gym_bincover.core import get_level_table
from gym_bincover.core.rules import Rules, parse_shield_slack
from gym_bincover.envs.observations.fields import build_future_fields
from gym_bincover.envs.stream_simulator import StreamSimulator
from gym_bincover.errors import InputError, format_value
from gym_bincover.scenarios.task import Episode, Task
from gym_bincover.utils.arrays import IndexArray
from gym_bincover.utils.parsing import NumberLike, parse_positive

from .actor import (
    EpisodeContext,
    EpisodeDiagnostics,
    FutureFields,
    build_episode_context,
    create_episode_simulator,
    create_matching_simulator,
    get_future_fields,
)
from .base import BuiltinPolicy

DEFAULT_RATIO = 1
DEFAULT_SLACK = 5
NESTED_SHIELDS_MESSAGE = (
    "a shield with an expert cannot work inside another shield, such as the environment's shield=: "
    "the two may have no safe action in common. Remove one of them."
)
# If `max_open_bins` is inferred after more items than this, it applies only from then on.
_MAX_REPLAY_LENGTH = 10_000


def parse_ratio_and_slack(ratio: NumberLike, slack: NumberLike) -> tuple[Fraction, Fraction]:
    """Validate the arguments of the guarantee ALG ≥ `ratio` · (the expert's bins) − `slack`."""
    parsed_ratio = Fraction(parse_positive(ratio, "ratio"))
    if parsed_ratio > 1:
        raise InputError(f"with an expert, ratio must be at most 1, not {format_value(ratio)}.")
    return parsed_ratio, parse_shield_slack(slack)


def prepare_expert(expert: BuiltinPolicy, task: Task) -> None:
    """Prepare `expert` for `task`, or raise if it cannot be a shield's expert there."""
    if task.rules.shield is not None:
        raise InputError(NESTED_SHIELDS_MESSAGE)
    try:
        expert.prepare_task(task)
    except InputError as error:
        raise type(error)(f"the expert cannot run on this task: {error}") from None


class ExpertRollout:
    """One episode of an expert, with separate bins and without the shield."""

    def __init__(self, expert: BuiltinPolicy, context: EpisodeContext) -> None:
        obs = context.obs
        self.rules = context.rules
        self.simulator = create_matching_simulator(
            obs, get_level_table(context.problem), context.rules
        )
        if not expert.capabilities.follows_plan:  # a plan cannot use bins that it did not open
            self.simulator.set_counts(obs["open_bins"], obs["seen"])
        expert_obs = self.simulator.observe(int(obs["item"]), get_future_fields(obs))
        self.actor = expert.make_actor(context._replace(obs=expert_obs))

    def export_bins(self, shielded: StreamSimulator) -> None:
        """Copy the expert's open bins and covered count into the expert state of `shielded`."""
        shielded.expert.open_bins[:] = self.simulator.state.open_bins[0]
        shielded.expert.counters["covered"] = self.simulator.state.progress["covered"]

    def place_item(self, item: int, future: FutureFields) -> int:
        """Place `item`, and return the level of the bin that received it."""
        obs = self.simulator.observe(item, future)
        return self.simulator.place_item(self.actor.select_action(obs))

    def place_chunk(self, items: IndexArray, future: FutureFields) -> IndexArray:
        levels = self.actor.place_chunk(items, future)
        self.simulator.place_chunk(items, levels)
        return levels


class ReplayableExpertRollout(ExpertRollout):
    """An `ExpertRollout` for a user's loop, where `max_open_bins` is inferred mid-episode."""

    def __init__(self, expert: BuiltinPolicy, context: EpisodeContext) -> None:
        self._expert = expert
        obs, rng = copy.deepcopy((context.obs, context.rng))
        self._initial_context = context._replace(obs=obs, rng=rng)
        self._history: list[tuple[int, FutureFields]] = []
        super().__init__(expert, context)

    def place_item(self, item: int, future: FutureFields) -> int:
        if not self.rules.max_open_bins and len(self._history) < _MAX_REPLAY_LENGTH:
            self._history.append((item, future))
        return super().place_item(item, future)

    def set_max_open_bins(self, max_open_bins: int) -> None:
        """Replay the episode so far with `max_open_bins`."""
        if self._expert.capabilities.follows_plan:
            raise InputError(
                f"the expert follows a precomputed plan, and action_mask implies "
                f"max_open_bins={max_open_bins}, which it does not support."
            )
        self.rules = self.rules._replace(max_open_bins=max_open_bins)
        self.simulator.state.rule_state["max_open_bins"] = max_open_bins
        if len(self._history) < _MAX_REPLAY_LENGTH:
            super().__init__(self._expert, self._initial_context._replace(rules=self.rules))
            for item, future in self._history:
                self.place_item(item, future)


def run_expert_episode(
    expert: BuiltinPolicy, task: Task, episode: Episode, rng: np.random.Generator
) -> tuple[IndexArray, int | None]:
    """Return the expert's actions, and the number of bins that it was guaranteed to cover."""
    items = episode.items
    context = build_episode_context(task, episode, rng, create_episode_simulator(task, episode))
    rollout = ExpertRollout(expert, context)
    future = build_future_fields(task, items, 0, items.length) if rollout.actor.reads_future else {}
    actions = rollout.place_chunk(items.to_array(), future)
    return actions, rollout.actor.get_diagnostics(items.counts).guaranteed_covered


def build_shield_diagnostics(
    rules: Rules, counters: Any, guaranteed_covered: int | None
) -> EpisodeDiagnostics:
    """Return the statistics of a shielded episode, given its expert's `guaranteed_covered`."""
    assert rules.shield is not None
    return EpisodeDiagnostics(
        guaranteed_covered=guaranteed_covered
        and max(math.ceil(rules.shield * guaranteed_covered - rules.shield_slack), 0),
        overridden_count=int(counters["overruled"] + counters["is_overruled"]),
        restricted_count=int(counters["narrowed"]),
    )
