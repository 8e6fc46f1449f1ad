"""`EpisodeEnv`: the environment inside a scenario's wrappers, for one pre-sampled episode."""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np

from gym_bincover.envs import dynamics
from gym_bincover.envs.batch_simulator import BatchSimulator
from gym_bincover.envs.env import BinCoverEnv
from gym_bincover.envs.observations.base import View, parse_action
from gym_bincover.envs.observations.registry import DICT_VIEW
from gym_bincover.envs.rewards import get_reward_factory
from gym_bincover.errors import InputError, format_value
from gym_bincover.policies.batched import build_masked_action_error
from gym_bincover.scenarios import Scenario
from gym_bincover.scenarios.task import Episode, Task
from gym_bincover.sources.base import draw_episode_key
from gym_bincover.utils.arrays import Array, IntArray
from gym_bincover.utils.jit.decorators import SpecializedKernel

_resolve_action = SpecializedKernel(dynamics.resolve_action)


class _EpisodeSimulator(BatchSimulator):
    """A simulator whose `reset` loads `episode`, and consumes the generator as sampling does."""

    episode: Episode

    def reset(
        self,
        env_indices: IntArray,
        rngs: Sequence[np.random.Generator],
        options: Mapping[str, Any] | None = None,
    ) -> None:
        episode, key = self.episode, draw_episode_key(rngs[0])
        if options and options.keys() & {"items", "start"}:
            raise InputError(
                "a wrapper passed the reset option items or start, so the policies would not be "
                "scored on the scenario's episodes. Set the scenario's items instead."
            )
        if options and (predictor := self._apply_reset_options(options)[0].predictor):
            episode = episode._replace(prediction=predictor.predict(episode.items, key))
        self.load_episodes([episode])


class EpisodeEnv(BinCoverEnv):
    """Acts as the environment of `gymnasium.make` does after the `reset` that samples `episode`.

    Args:
        task: The problem and the rules.
        options: A scenario with the task's `step_arguments`.
        view: The encoding of observations and actions. It may have other fields than `task`.
        episode: The items and the prediction.

    Attributes:
        levels: The level of the bin that received each item so far.
        last_observation: The latest observation, before any wrapper.
    """

    def __init__(self, task: Task, options: Scenario, view: View, episode: Episode) -> None:
        dict_view = DICT_VIEW.build_for_task(task)
        # A view's observer is faster, but supports only an environment's fields and rules.
        uses_observer = view.field_lengths == dict_view.field_lengths and (
            not view.needs_max_open_bins or view.max_open_bins == dict_view.max_open_bins
        )
        simulator = _EpisodeSimulator(
            1,
            task,
            view if uses_observer else dict_view,
            get_reward_factory(options),
            strict=options.strict and uses_observer,
            render_mode=None if options.render_mode == "human" else options.render_mode,
            track_peak=True,
        )
        simulator.episode = episode
        self.observation_space = view.build_space()
        self.action_space = gymnasium.spaces.Discrete(view.n_actions)
        self._set_simulator(simulator)
        self._encoding_view = None if uses_observer else view
        self._strict = options.strict
        self._last_level = simulator.state.rule_state["last_from"]
        self._expected_seed: int | None = None
        self.levels: list[int] = []

    def expect_reset(self, seed: int) -> None:
        """From now on, accept only a `reset` with `seed`, before the first step."""
        self._expected_seed = seed
        self.levels = []  # a wrapper's constructor may have stepped

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        if self._expected_seed is not None and (self.levels or seed != self._expected_seed):
            raise InputError(
                f"a wrapper called reset(seed={format_value(seed)}) after {len(self.levels)} "
                f"steps. It must call reset(seed={self._expected_seed}), with the seed that it "
                "received, and only before the first step, so that the episodes stay paired."
            )
        obs, info = super().reset(seed=seed, options=options)
        self._initial_rng_state = self.np_random.bit_generator.state
        return self._encode_observation(obs), info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if (view := self._encoding_view) is not None:
            action = parse_action(action, view.n_actions)
            if self._strict and not self._encoded.masks[action]:
                raise build_masked_action_error(action)
            action = int(self._encoded.decode_actions(np.array(action)))
        obs, reward, terminated, truncated, info = super().step(action)
        self.levels.append(self._last_level.item())
        return self._encode_observation(obs), reward, terminated, truncated, info

    def action_masks(self) -> Array:
        return super().action_masks() if self._encoding_view is None else self._encoded.masks.copy()

    def encode_level(self, level: object) -> int:
        """Convert an action of the levels view to this environment's view."""
        simulator = self._simulator
        index = parse_action(level, simulator.task.table.n_levels)
        return simulator.observer.encode_action(_resolve_action(simulator.state, 0, index))

    def was_rng_used(self) -> bool:
        """Return whether a wrapper has drawn from `np_random` since `reset`."""
        return self.np_random.bit_generator.state != self._initial_rng_state

    def _encode_observation(self, obs: Any) -> Any:
        if self._encoding_view is not None:
            self._encoded = self._encoding_view.encode_with_actions(obs)
            obs = self._encoded.obs
        self.last_observation = obs
        return obs
