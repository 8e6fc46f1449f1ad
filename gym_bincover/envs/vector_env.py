"""`BinCoverVectorEnv`, the vector environment that `gymnasium.make_vec` returns."""

from collections.abc import Iterable, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from gym_bincover.core import Problem
from gym_bincover.errors import InputError, format_value, parse_choice
from gym_bincover.scenarios import RENDER_MODES, ScenarioLike, resolve_scenario
from gym_bincover.scenarios.presets import GENERIC_NAME
from gym_bincover.sources.base import DEFAULT_N_ITEMS
from gym_bincover.utils import limits
from gym_bincover.utils.arrays import Array, IntArray, Observation
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.jit import interpreter
from gym_bincover.utils.parsing import parse_integer

from .batch_simulator import BatchSimulator
from .env import RENDER_FPS, parse_reset_options
from .scenario_wrapper import check_no_wrappers
from .spec import ScenarioSpecDescriptor

_NO_INDICES = np.zeros(0, dtype=np.int64)
# A batch with this many items compiles all kernels immediately. Otherwise one small kernel could
# stay interpreted and slow every step, until a later process compiled it.
_MIN_ITEMS_TO_COMPILE = 16_000


@set_module("gym_bincover")
class BinCoverVectorEnv(VectorEnv[Any, Any, Any]):
    """A batch of `BinCoverEnv`s with one compiled step, and the same results as `SyncVectorEnv`.

    If any action is invalid, `step` raises and no sub-environment changes.

    Args:
        num_envs: The number of sub-environments.
        autoreset_mode: When a finished sub-environment is reset, as in Gymnasium.
        max_episode_steps: Truncate episodes after this many items.
        scenario: A `Scenario`, its name or its TOML file. The id sets it. One with wrappers needs
            `gymnasium.make_vec`.
        **overrides: The other arguments of `BinCoverEnv`.

    Examples:
        >>> import gymnasium
        >>> envs = gymnasium.make_vec("gym_bincover/Uniform10-v0", 4)
        >>> envs.reset(seed=0)[0]["open_bins"].shape
        (4, 10)
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": RENDER_FPS}  # noqa: RUF012
    spec = ScenarioSpecDescriptor()

    @limits.convert_memory_error
    def __init__(
        self,
        num_envs: int = 1,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        scenario: ScenarioLike = GENERIC_NAME,
        **overrides: Any,
    ) -> None:
        self.autoreset_mode = parse_autoreset_mode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.num_envs = num_envs = parse_integer(num_envs, "num_envs")
        scenario = resolve_scenario(scenario, overrides, caller=BinCoverVectorEnv)
        check_no_wrappers(
            scenario.wrappers, "BinCoverVectorEnv steps in compiled code", "Use gymnasium.make_vec."
        )
        self._scenario = scenario
        self.simulator = simulator = BatchSimulator.from_scenario(num_envs, scenario)
        n_items = num_envs * max(simulator.task.sampler.max_length, DEFAULT_N_ITEMS)
        if num_envs > 1 and n_items >= _MIN_ITEMS_TO_COMPILE:
            interpreter.disable()
        self.problem: Problem = simulator.task.problem
        self.render_mode = simulator.render_mode
        self.single_observation_space = simulator.view.build_space()
        self.single_action_space = gymnasium.spaces.Discrete(simulator.n_actions)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._max_steps = parse_step_limit(max_episode_steps)
        self._rngs_and_seeds: dict[int, tuple[np.random.Generator, int]] = {}  # by env index
        self._uninitialized = set(range(num_envs))  # `step` raises until these are reset
        self._done_indices = _NO_INDICES  # terminated or truncated, and not yet reset

    @limits.convert_memory_error
    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Any, dict[str, Any]]:
        """Reset all sub-environments, or those that `options["reset_mask"]` selects."""
        seeds = parse_seeds(seed, self.num_envs)
        options = parse_reset_options(options)
        reset_mask = parse_reset_mask(options.pop("reset_mask", None), self.num_envs)
        env_indices = np.flatnonzero(reset_mask)
        rngs_and_seeds = {
            i: self._get_rng_and_seed(i) if seeds[i] is None else seeding.np_random(seeds[i])
            for i in env_indices.tolist()
        }
        self.simulator.reset(env_indices, [rng for rng, _ in rngs_and_seeds.values()], options)
        self._rngs_and_seeds |= rngs_and_seeds
        self._uninitialized -= rngs_and_seeds.keys()
        self._done_indices = self._done_indices[~reset_mask[self._done_indices]]
        if self.render_mode == "human":
            self.render()
        return self.simulator.observer.observe(), {}

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        """Step every sub-environment, and reset the finished ones according to `autoreset_mode`."""
        simulator, num_envs = self.simulator, self.num_envs
        if self._uninitialized:
            raise ResetNeeded("step() was called before reset(), or after a step that raised.")
        if len(self._done_indices) and self.autoreset_mode is AutoresetMode.DISABLED:
            raise ResetNeeded(
                f"step() was called after the end of environment {self._done_indices[0]}. "
                "Reset it with options={'reset_mask': terminated}."
            )
        action_array = np.asarray(actions)
        if action_array.shape != (num_envs,) or action_array.dtype.kind not in "iu":
            raise InputError(f"actions must be {num_envs} integers, not {format_value(actions)}.")
        if self._max_steps and len(self._done_indices):
            simulator.state.progress["remaining"][self._done_indices] = 0  # skip truncated episodes
        rewards, terminated, n_terminated = simulator.step(action_array.astype(np.int64))

        reset_indices = self._done_indices
        self._done_indices = _NO_INDICES
        truncated = np.zeros(num_envs, dtype=bool)
        if self._max_steps:
            truncated = simulator.state.progress["placed"] >= self._max_steps
            truncated[reset_indices] = False
        info: dict[str, Any] = {}
        if n_terminated:
            indices = terminated.nonzero()[0]
            final_rewards, final_info = simulator.reward.finish_episodes(simulator.state, indices)
            simulator.feedback_queue.enqueue(indices, final_info)
            rewards[indices] += final_rewards
            for key, values in final_info.items():
                info[key] = np.zeros(num_envs, values.dtype)
                info[key][indices] = values
                info[f"_{key}"] = terminated.copy()
        if n_terminated or (self._max_steps and truncated.any()):
            done = terminated | truncated
            self._done_indices = done.nonzero()[0]
            if self.autoreset_mode is AutoresetMode.SAME_STEP:
                reset_indices = self._done_indices
                self._done_indices = _NO_INDICES
                info = {
                    "final_obs": self._collect_final_observations(reset_indices),
                    "_final_obs": done,
                    "final_info": info,
                    "_final_info": done.copy(),
                }
        if n_terminated or len(reset_indices):
            self._autoreset(reset_indices)
        if self.render_mode == "human":
            self.render()
        return simulator.observer.observe(), rewards, terminated, truncated, info

    def get_observation(self) -> Observation:
        """Return a copy of the batched dict observation, whatever `view` and `observation` are."""
        if self._uninitialized:
            raise ResetNeeded("get_observation() was called before reset().")
        return self.simulator.get_observation()

    def action_masks(self) -> Array:
        """Return the boolean action masks, as `[env, action]`."""
        return self.simulator.observer.get_action_masks()

    def render(self) -> tuple[Any, ...] | None:
        return tuple(viewer.render(RENDER_FPS) for viewer in self.simulator.viewers) or None

    def close_extras(self, **kwargs: Any) -> None:
        for viewer in self.simulator.viewers:
            viewer.close()

    @property  # type: ignore[override]
    def np_random(self) -> tuple[np.random.Generator, ...]:
        """The generator of every sub-environment."""
        return tuple(self._get_rng_and_seed(i)[0] for i in range(self.num_envs))

    @np_random.setter
    def np_random(self, value: np.random.Generator | Sequence[np.random.Generator]) -> None:
        rngs = [value] * self.num_envs if isinstance(value, np.random.Generator) else value
        pairs = zip(range(self.num_envs), rngs, strict=True)
        self._rngs_and_seeds = {i: (rng, -1) for i, rng in pairs}  # -1 is an unknown seed

    @property
    def np_random_seed(self) -> tuple[int, ...]:  # type: ignore[override]
        """The seed of every sub-environment's generator."""
        return tuple(self._get_rng_and_seed(i)[1] for i in range(self.num_envs))

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Return every sub-environment's attribute `name`, or its result if it is a method."""
        if name in ("action_masks", "render"):
            results = getattr(self, name)(*args, **kwargs)
            return (None,) * self.num_envs if results is None else tuple(results)
        if name == "get_observation":
            batch = self.get_observation()
            return tuple({key: batch[key][i] for key in batch} for i in range(self.num_envs))
        if name in ("np_random", "np_random_seed"):
            return tuple(getattr(self, name))
        if name in ("observation_space", "action_space"):
            return (getattr(self, f"single_{name}"),) * self.num_envs
        if name in ("problem", "render_mode", "metadata", "spec"):
            return (getattr(self, name),) * self.num_envs
        raise AttributeError(
            f"BinCoverVectorEnv has no {name!r} per sub-environment. For separate environment "
            "objects, call make_vec with vectorization_mode='sync'."
        )

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Return every sub-environment's attribute `name`."""
        return self.call(name)

    def _autoreset(self, env_indices: IntArray) -> None:
        """Reset `env_indices`, and report the terminated episodes to any curriculum."""
        try:
            if len(env_indices):
                rngs = [self._rngs_and_seeds[i][0] for i in env_indices.tolist()]
                self.simulator.reset(env_indices, rngs)
            self.simulator.feedback_queue.flush()
        except BaseException:  # from user code: the step is lost, so the whole batch needs a reset
            self._uninitialized = set(range(self.num_envs))
            raise

    def _get_rng_and_seed(self, env_index: int) -> tuple[np.random.Generator, int]:
        if env_index not in self._rngs_and_seeds:
            self._rngs_and_seeds[env_index] = seeding.np_random()
        return self._rngs_and_seeds[env_index]

    def _collect_final_observations(self, env_indices: IntArray) -> Array:
        """Return an object array with the observations of `env_indices`, and None elsewhere."""
        batch = self.simulator.observer.observe()
        observations = np.full(self.num_envs, None)
        for env_index in env_indices.tolist():
            if isinstance(batch, dict):
                observations[env_index] = {key: values[env_index] for key, values in batch.items()}
            else:
                observations[env_index] = batch[env_index]
        return observations


def parse_autoreset_mode(value: AutoresetMode | str) -> AutoresetMode:
    if isinstance(value, AutoresetMode):
        return value
    names = [mode.value for mode in AutoresetMode]
    return AutoresetMode(parse_choice("autoreset_mode", value, names))


def parse_step_limit(max_episode_steps: int | None) -> int | None:
    if max_episode_steps in (None, -1):  # `gymnasium.make` takes -1 for no limit
        return None
    return parse_integer(max_episode_steps, "max_episode_steps")


def parse_seeds(seed: int | Iterable[int | None] | None, num_envs: int) -> list[int | None]:
    """Return every sub-environment's seed, as a Python int or None."""
    if seed is None:
        return [None] * num_envs
    if isinstance(seed, str) or not isinstance(seed, Iterable):
        first_seed = parse_integer(seed, "seed", minimum=0)
        return list(range(first_seed, first_seed + num_envs))
    seeds = [None if entry is None else parse_integer(entry, "seed", minimum=0) for entry in seed]
    if len(seeds) != num_envs:
        raise InputError(f"seed must list {num_envs} seeds, not {len(seeds)}.")
    return seeds


def parse_reset_mask(reset_mask: object, num_envs: int) -> Array:
    """Return the sub-environments to reset, as booleans. None selects all of them."""
    mask = np.ones(num_envs, dtype=bool) if reset_mask is None else np.asarray(reset_mask)
    if mask.shape != (num_envs,) or mask.dtype != bool or not mask.any():
        raise InputError(
            f"reset_mask must be {num_envs} booleans, at least one true, "
            f"not {format_value(reset_mask)}."
        )
    return mask
