"""One episode inside a scenario's wrappers, and the adapters through which built-ins act in it."""

import math
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from gym_bincover.core.levels import LevelTable
from gym_bincover.envs.env import get_simulator
from gym_bincover.envs.observations.base import EncodedObservation, View
from gym_bincover.errors import InputError, format_value
from gym_bincover.policies.actor import CheckedActor, EpisodeContext, EpisodeDiagnostics
from gym_bincover.policies.base import BuiltinPolicy, replace_attributes
from gym_bincover.policies.batched import FirstRowCounter, VectorizedPolicy
from gym_bincover.policies.observation_checks import check_observation
from gym_bincover.policies.shield import Shield
from gym_bincover.reporting.episode_result import EpisodeResult
from gym_bincover.scenarios.task import Episode, Task
from gym_bincover.utils.arrays import Array

from .episode_env import EpisodeEnv
from .rollout import ChunkCallback, GiveawayTracker, build_result

# A wrapper may add steps that place no item. Past this limit, the episode is assumed to be endless.
_MAX_STEPS_PER_ITEM = 1000


class WrappedEpisode:
    """One wrapped environment from `reset` to the end, with the sum of its rewards."""

    def __init__(
        self, env: gymnasium.Env[Any, Any], base_env: EpisodeEnv, episode: Episode, seed: int
    ) -> None:
        self.env = env
        self.base_env = base_env
        self.episode = episode
        self._seed = seed
        self.is_done = False
        self.diagnostics = EpisodeDiagnostics()
        self.counts_rows = False  # whether the actions are rows that the policy selected
        self._return = 0.0
        self.row_counter = FirstRowCounter()
        self._step_count = 0
        self._max_steps = _MAX_STEPS_PER_ITEM * episode.items.length
        base_env.expect_reset(seed)
        self.obs, _ = env.reset(seed=seed)

    def step(self, action: Any) -> None:
        self.obs, reward, terminated, truncated, _ = self.env.step(action)
        self._return += float(reward)
        self._step_count += 1
        if self.counts_rows:
            self.row_counter.record_action(action)
        self.is_done = bool(terminated or truncated)
        if not math.isfinite(self._return):
            raise InputError(
                f"the return must be finite, but the wrappers gave the reward "
                f"{format_value(reward)} at step {self._step_count}."
            )
        if self._step_count > self._max_steps:
            raise InputError(
                f"the wrappers did not end the episode in {self._max_steps:,} steps, which placed "
                f"{len(self.base_env.levels):,} items. Add a TimeLimit as the last wrapper."
            )

    def close(self) -> None:
        self.env.close()

    def has_changed_observation(self) -> bool:
        """Return whether the wrappers have replaced the latest observation with other values."""
        return not data_equivalence(self.obs, self.base_env.last_observation, exact=True)

    def make_input_reader(self) -> Callable[[], EncodedObservation]:
        """Return a function that reads the wrapped observation and the outermost action mask."""
        n_actions = int(getattr(self.env.action_space, "n", 0))
        get_masks = self.env.get_wrapper_attr("action_masks")
        is_inherited = getattr(get_masks, "__self__", None) is self.base_env
        if is_inherited and self.env.action_space != self.base_env.action_space:
            return lambda: EncodedObservation(self.obs, np.ones(n_actions, bool), None)
        return lambda: EncodedObservation(self.obs, np.asarray(get_masks(), bool), None)

    def build_result(self, is_random: bool, on_chunk: ChunkCallback | None = None) -> EpisodeResult:
        simulator, stream = get_simulator(self.base_env), self.episode.items
        task, state = simulator.task, simulator.state
        diagnostics = self.diagnostics
        if (share := self.row_counter.share) is not None:
            diagnostics = diagnostics._replace(first_row_share=share)
        is_random = is_random or self.base_env.was_rng_used()
        result = build_result(
            task, self.episode, self._seed, state, 0, diagnostics, is_random, state.seen[0]
        )
        levels = np.array(self.base_env.levels, np.int32)
        items = simulator.items[0, : len(levels)].astype(np.int32)
        if stream.unrounded_items is not None:
            tracker = GiveawayTracker(task, stream.unrounded_items)
            tracker.record_chunk(items, levels)
            result = result._replace(giveaway=tracker.compute_giveaway())
        if on_chunk is not None:
            on_chunk(items, levels)
        placed_count = len(levels) if len(levels) < stream.length else None
        return result._replace(episode_return=self._return, placed_count=placed_count)


class BuiltinController:
    """Runs a built-in policy on one wrapped episode, with the checks of `Policy.act`."""

    def __init__(
        self,
        policy: BuiltinPolicy,
        task: Task,
        run: WrappedEpisode,
        rng: np.random.Generator,
        reads_wrapped: bool,
        encodes_levels: bool,
    ) -> None:
        self._run = run
        self._observe = (lambda: run.obs) if reads_wrapped else run.base_env.get_observation
        self._encodes_levels = encodes_levels
        obs = self._observe()
        check_observation(task.table, obs)
        context = EpisodeContext(task.problem, task.rules, obs, rng)
        self._actor = CheckedActor(context, policy.make_actor(context), type(policy).__name__)

    def select_level(self) -> int:
        obs = self._observe()
        check_observation(self._actor.table, obs)
        return self._actor.select_action(obs)

    def select_action(self) -> int:
        level = self.select_level()
        return self._run.base_env.encode_level(level) if self._encodes_levels else level

    def get_diagnostics(self) -> EpisodeDiagnostics:
        """Omit the counts that guarantees use, since the wrappers may have changed the actions."""
        diagnostics = self._actor.get_diagnostics(self._run.episode.items.counts)
        return EpisodeDiagnostics(diagnostics.note, first_row_share=diagnostics.first_row_share)


class ShieldedNetwork(VectorizedPolicy):
    """Replaces the network inside one episode's `Shield`, so that many episodes share a call.

    The shield runs twice on each observation: first to record the network's input, and then with
    the action that the network selected for it. Repeating an observation does not change its state.
    """

    type_id = "ShieldedNetwork"

    def __init__(
        self,
        shield: BuiltinPolicy,
        network: VectorizedPolicy,
        run: WrappedEpisode,
        rng: np.random.Generator,
        make_controller: Callable[..., BuiltinController],
    ) -> None:
        self._network = network
        self._run = run
        self._action = np.array(0)
        self._controller = make_controller(self._replace_network(shield), run, rng)

    def _replace_network(self, policy: object) -> BuiltinPolicy:
        if not isinstance(policy, Shield):
            return self
        return replace_attributes(policy, policy=self._replace_network(policy.policy))

    def build_view(
        self, table: LevelTable, field_lengths: dict[str, int], max_open_bins: int | None
    ) -> View:
        view = self._network.build_view(table, field_lengths, max_open_bins)
        self._counts_rows = self._network.counts_first_rows(view)
        return view

    def predict_actions(
        self, encoded: EncodedObservation, is_active: Array | None, state: None
    ) -> tuple[Array, None]:
        self._input = encoded
        return self._action, None

    def read_input(self) -> EncodedObservation:
        self._controller.select_level()
        return self._input

    def apply_shield(self, action: Any) -> int:
        """Return the environment's action for the network's `action`."""
        self._action = np.array(action)
        if self._counts_rows:
            self._run.row_counter.record_action(action)
        return self._controller.select_action()
