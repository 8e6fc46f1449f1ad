"""`make_vec_env`: the vector environment as a Stable-Baselines3 `VecEnv`."""

import dataclasses
import functools
import time
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from gym_bincover.envs.env import BinCoverEnv
from gym_bincover.envs.mixture_env import MixtureScenarios
from gym_bincover.envs.sequential_vector_env import EnvFactory, build_env_fns
from gym_bincover.envs.vector_env import BinCoverVectorEnv, parse_step_limit
from gym_bincover.errors import InputError
from gym_bincover.scenarios import ENV_ARGUMENTS, ScenarioLike, resolve_scenario
from gym_bincover.scenarios.presets import (
    GENERIC_NAME,
    MIXTURE_NAME,
    find_scenario_name,
    get_env_id,
    is_mixture,
)
from gym_bincover.utils.arrays import Array, Observation
from gym_bincover.utils.parsing import parse_integer

_FIXED_ATTRIBUTES = frozenset(
    {
        *ENV_ARGUMENTS,
        *("scenario", "scenarios", "max_episode_steps", "problem", "num_envs", "autoreset_mode"),
        *("observation_space", "action_space", "action_masks"),
    }
)
_UNKNOWN_SEED = -1  # Gymnasium's `np_random_seed` after a generator is assigned


def _check_settable(name: str) -> None:
    """Reject an attribute that is read only at construction: setting it would have no effect."""
    if name in _FIXED_ATTRIBUTES:
        raise InputError(
            f"{name} is fixed once the environments are made, so set_attr cannot change it. Make "
            "new ones with make_vec_env, and give them to the model with set_env()."
        )


class EpisodeStatistics:
    """What SB3's `Monitor` records, for each index of a vector environment."""

    def __init__(self, env_count: int) -> None:
        self.returns = np.zeros(env_count)  # of the episodes in progress
        self.lengths = np.zeros(env_count, dtype=int)
        self.step_count = 0
        self.finished: list[list[tuple[float, int, float]]] = [[] for _ in range(env_count)]
        self._start_time = time.monotonic()

    def record_step(self, rewards: Array) -> None:
        self.returns += rewards
        self.lengths += 1
        self.step_count += 1

    def finish_episode(self, index: int) -> dict[str, float]:
        """Record the episode at `index`, and return `Monitor`'s `info["episode"]` for it."""
        total, length = self.returns[index].item(), self.lengths[index].item()
        elapsed = time.monotonic() - self._start_time
        self.finished[index].append((total, length, elapsed))
        self.discard_episode(index)
        return {"r": total, "l": length, "t": elapsed}

    def discard_episode(self, index: int | slice) -> None:
        self.returns[index] = self.lengths[index] = 0


class SubEnvironment(gymnasium.Env[Any, Any]):
    """The target of `get_attr`, `set_attr` and `env_method`: a monitored `BinCoverEnv`'s API."""

    metadata = BinCoverEnv.metadata

    def __init__(
        self,
        vector_env: BinCoverVectorEnv,
        index: int,
        statistics: EpisodeStatistics,
        spec: EnvSpec,
    ) -> None:
        self._vector_env = vector_env
        self._index = index
        self._statistics = statistics
        self.spec = spec
        self.problem = vector_env.problem
        self.render_mode = vector_env.render_mode
        self.observation_space = vector_env.single_observation_space
        self.action_space = vector_env.single_action_space

    # The vector environment's `np_random` would make a generator for every index.

    @property
    def np_random(self) -> np.random.Generator:
        return self._vector_env._get_rng_and_seed(self._index)[0]  # noqa: SLF001

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        self._vector_env._rngs_and_seeds[self._index] = (rng, _UNKNOWN_SEED)  # noqa: SLF001

    @property
    def np_random_seed(self) -> int:
        return self._vector_env._get_rng_and_seed(self._index)[1]  # noqa: SLF001

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        _check_settable(name)
        return super().set_wrapper_attr(name, value, force=force)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        env_count = self._vector_env.num_envs
        options = {**(options or {}), "reset_mask": np.arange(env_count) == self._index}
        obs, _ = self._vector_env.reset(seed=[seed] * env_count, options=options)
        self._statistics.discard_episode(self._index)
        if isinstance(obs, dict):
            return {key: batch[self._index] for key, batch in obs.items()}, {}
        return obs[self._index], {}

    def step(self, action: Any) -> NoReturn:
        raise InputError(
            "the environments of make_vec_env step together, so env_method cannot step one. Call "
            "step() on the VecEnv, or use a DummyVecEnv."
        )

    def get_observation(self) -> Observation:
        return {key: rows[self._index] for key, rows in self._vector_env.get_observation().items()}

    def action_masks(self) -> Array:
        return np.asarray(self._vector_env.action_masks()[self._index])

    def render(self) -> Any:
        if not self.render_mode:
            gymnasium.logger.warn("render() needs an environment made with a render_mode.")
            return None
        return self._vector_env.simulator.viewers[self._index].render(self.metadata["render_fps"])

    def close(self) -> None:
        if self.render_mode:
            self._vector_env.simulator.viewers[self._index].close()

    def get_total_steps(self) -> int:
        return self._statistics.step_count

    def get_episode_rewards(self) -> list[float]:
        return [total for total, _, _ in self._statistics.finished[self._index]]

    def get_episode_lengths(self) -> list[int]:
        return [length for _, length, _ in self._statistics.finished[self._index]]

    def get_episode_times(self) -> list[float]:
        return [elapsed for _, _, elapsed in self._statistics.finished[self._index]]


def make_vec_env(
    scenario: ScenarioLike,
    n_envs: int,
    seed: int | None = None,
    *,
    max_episode_steps: int | None = None,
    scenarios: MixtureScenarios | None = None,
    **overrides: Any,
) -> VecEnv:
    """Make environments that step in one compiled call, ready for any Stable-Baselines3 algorithm.

    Args:
        scenario: A `Scenario`, its name, its id, its TOML file, or `"Mixture"`. With the last, or
            with wrappers, the environments step in turn.
        n_envs: The number of environments.
        seed: Environment `i` gets `seed + i`. An algorithm's `seed` replaces this one. The
            default seeds of `evaluate` start at 10^12, and SB3's seeds are below 2^32.
        max_episode_steps: Truncate episodes after this many items.
        scenarios: The scenarios that `"Mixture"` samples from.
        **overrides: Any argument of the environment.

    Returns:
        A `VecEnv` with masks, terminal observations and episode statistics. Unless it is a
        mixture, its `problem` is the environments' problem.

    Raises:
        InputError: An argument is invalid.

    Examples:
        >>> make_vec_env("Uniform10", n_envs=4, seed=1000).reset()["open_bins"].shape
        (4, 10)
    """
    vec_env: VecEnv
    n_envs = parse_integer(n_envs, "n_envs")
    seed = None if seed is None else parse_integer(seed, "seed", minimum=0)
    step_limit = parse_step_limit(max_episode_steps)
    arguments: dict[str, Any] = {"max_episode_steps": step_limit}
    if is_mixture(scenario):
        arguments |= {"scenarios": scenarios, **overrides}
        vec_env = SequentialVecEnv(build_env_fns(MIXTURE_NAME, n_envs, **arguments))
    elif scenarios is not None:
        raise InputError(f"scenarios is only valid with scenario='Mixture', not {scenario!r}.")
    elif (resolved := resolve_scenario(scenario, overrides, caller=make_vec_env)).wrappers:
        env_fns = build_env_fns(GENERIC_NAME, n_envs, scenario=resolved, **arguments)
        vec_env = SequentialVecEnv(env_fns)
        vec_env.problem = resolved.problem  # type: ignore[attr-defined]
    else:
        arguments |= {"scenario": resolved, "autoreset_mode": AutoresetMode.SAME_STEP}
        vector_env = BinCoverVectorEnv(n_envs, **arguments)
        vector_env.spec = spec = _make_spec(scenario, step_limit, overrides)
        vec_env = BatchVecEnv(vector_env, spec)
    if seed is not None:
        vec_env.seed(seed)
    return vec_env


def _make_spec(
    scenario: ScenarioLike, max_episode_steps: int | None, arguments: dict[str, Any]
) -> EnvSpec:
    """Return the spec from which `gymnasium.make` would make one of the sub-environments."""
    if (name := find_scenario_name(scenario)) is None or get_env_id(name) not in gymnasium.registry:
        name, arguments = GENERIC_NAME, {"scenario": scenario, **arguments}
    spec = gymnasium.spec(get_env_id(name))
    kwargs = spec.kwargs | arguments
    return dataclasses.replace(spec, kwargs=kwargs, max_episode_steps=max_episode_steps)


class SequentialVecEnv(DummyVecEnv):
    """Monitored environments that step in turn: those of `Mixture-v0`, or those with wrappers."""

    def __init__(self, env_fns: Sequence[EnvFactory]) -> None:
        super().__init__([functools.partial(_make_monitored_env, env_fn) for env_fn in env_fns])

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        _check_settable(attr_name)
        super().set_attr(attr_name, value, indices)


def _make_monitored_env(env_fn: EnvFactory) -> gymnasium.Env[Any, Any]:
    return Monitor(env_fn())


class BatchVecEnv(VecEnv):
    """A `VecEnv` over one `BinCoverVectorEnv`, with the API of a `DummyVecEnv` of `Monitor`s."""

    def __init__(self, vector_env: BinCoverVectorEnv, spec: EnvSpec) -> None:
        env_count = vector_env.num_envs
        self.inner = vector_env
        self.problem = vector_env.problem
        self._statistics = EpisodeStatistics(env_count)
        self.envs = [
            SubEnvironment(vector_env, index, self._statistics, spec) for index in range(env_count)
        ]
        super().__init__(env_count, self.envs[0].observation_space, self.envs[0].action_space)
        self.metadata = self.envs[0].metadata

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def close(self) -> None:
        self.inner.close()

    def _select_envs(self, indices: VecEnvIndices) -> list[SubEnvironment]:
        return [self.envs[index] for index in self._get_indices(indices)]

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(env, attr_name) for env in self._select_envs(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        _check_settable(attr_name)
        for env in self._select_envs(indices):
            setattr(env, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name == "action_masks" and indices is None:  # MaskablePPO calls it at each step
            return list(self.inner.action_masks(*args, **kwargs))
        return [method(*args, **kwargs) for method in self.get_attr(method_name, indices)]

    def env_is_wrapped(
        self,
        wrapper_class: type[gymnasium.Wrapper[Any, Any, Any, Any]],
        indices: VecEnvIndices = None,
    ) -> list[bool]:
        # SB3 asks about Monitor to learn whether infos carry episode statistics, and these do.
        return [issubclass(Monitor, wrapper_class)] * len(self._select_envs(indices))

    def reset(self) -> Any:
        seeds = [None if seed is None else int(seed) for seed in self._seeds]
        if any(self._options):
            for env_index, options in enumerate(self._options):
                env_options = {**options, "reset_mask": np.arange(self.num_envs) == env_index}
                obs, _ = self.inner.reset(seed=seeds, options=env_options)
        else:
            obs, _ = self.inner.reset(seed=seeds)
        self._reset_seeds()
        self._reset_options()
        self._statistics.discard_episode(slice(None))
        return obs

    def step_wait(self) -> VecEnvStepReturn:
        obs, rewards, terminated, truncated, info = self.inner.step(self._actions)
        dones = terminated | truncated
        self._statistics.record_step(rewards)
        infos: list[dict[str, Any]] = [{"TimeLimit.truncated": False} for _ in self.envs]
        for env_index in np.flatnonzero(dones).tolist() if info else ():
            final_info = info["final_info"] if terminated[env_index] else {}
            infos[env_index] = {
                key: final_info[key][env_index].item() for key in final_info if key[0] != "_"
            } | {
                "terminal_observation": info["final_obs"][env_index],
                "TimeLimit.truncated": not terminated[env_index],
                "episode": self._statistics.finish_episode(env_index),
            }
        return obs, rewards.astype(np.float32), dones, infos

    def get_images(self) -> Sequence[Array | None]:
        if self.render_mode != "rgb_array":
            warnings.warn(
                f"get_images() needs render_mode='rgb_array', not {self.render_mode!r}.",
                stacklevel=2,
            )
            return [None] * self.num_envs
        return self.env_method("render")
