"""The vector environment of separate environment objects, for wrappers and for the mixture."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from gym_bincover.errors import LimitError
from gym_bincover.scenarios import Scenario
from gym_bincover.scenarios.presets import get_env_id
from gym_bincover.utils import limits
from gym_bincover.utils.arrays import Array, Observation
from gym_bincover.utils.parsing import parse_integer

from .env import get_simulator, parse_reset_options
from .spec import ScenarioSpecDescriptor
from .vector_env import parse_autoreset_mode, parse_reset_mask, parse_seeds, parse_step_limit

type EnvFactory = Callable[[], gymnasium.Env[Any, Any]]


class SequentialVectorEnv(SyncVectorEnv):
    """A `SyncVectorEnv` with the methods of `BinCoverVectorEnv`. A mixture has no `scenario`."""

    spec = ScenarioSpecDescriptor()

    @limits.convert_memory_error
    def __init__(
        self,
        env_fns: Sequence[EnvFactory],
        autoreset_mode: AutoresetMode | str,
        scenario: Scenario | None = None,
    ) -> None:
        super().__init__(env_fns, autoreset_mode=parse_autoreset_mode(autoreset_mode))
        if scenario is not None:
            self._scenario = scenario
            self.problem = scenario.problem

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Any, dict[str, Any]]:
        """Reset all sub-environments, or those that `options["reset_mask"]` selects."""
        # SyncVectorEnv pops reset_mask from its argument, but outer wrappers read it afterwards.
        options = parse_reset_options(options)
        if "reset_mask" in options:
            options["reset_mask"] = parse_reset_mask(options["reset_mask"], self.num_envs)
        return super().reset(seed=parse_seeds(seed, self.num_envs), options=options)

    def get_observation(self) -> Observation:
        """Return the batched dict observation, whatever the view and the wrappers are.

        In a mixture, a key whose shape differs between the sub-environments is an array of
        objects, with None where the key is absent.
        """
        observations = self.call("get_observation")
        keys = dict.fromkeys(key for obs in observations for key in obs)
        return {key: _stack_values([obs.get(key) for obs in observations]) for key in keys}

    def action_masks(self) -> Array:
        """Return the boolean action masks, as `[env, action]`."""
        return np.array(self.call("action_masks"))


def build_env_fns(name: str, num_envs: int, /, **arguments: Any) -> list[EnvFactory]:
    """Validate `arguments`, and return `num_envs` functions that make the registered `name`."""
    num_envs = parse_integer(num_envs, "num_envs")
    if num_envs > limits.MAX_MIXTURE_ENVS:
        raise LimitError(
            "a mixture, or a scenario with wrappers, creates one object per sub-environment, and "
            f"is limited to {limits.MAX_MIXTURE_ENVS:,} of them, not {num_envs:,}."
        )
    for key in ("scenarios", "wrappers"):
        if isinstance(arguments.get(key), Iterator):  # the first environment would exhaust it
            arguments[key] = list(arguments[key])
    arguments["max_episode_steps"] = parse_step_limit(arguments.get("max_episode_steps"))
    env_id = get_env_id(name)
    make_env = functools.partial(gymnasium.make, env_id, disable_env_checker=True, **arguments)
    with make_env() as env:
        get_simulator(env.unwrapped).view.check_batch_size(num_envs)
    return [make_env] * num_envs


def _stack_values(values: list[Any]) -> Array:
    if len({None if value is None else value.shape for value in values}) == 1:
        return np.stack(values)
    return np.fromiter(values, dtype=object)
