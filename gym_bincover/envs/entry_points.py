"""The entry points of the registered ids. Unlike a class, they can return a wrapped environment."""

from typing import Any

import gymnasium
from gymnasium.vector import AutoresetMode, VectorEnv

from gym_bincover.scenarios import ScenarioLike, resolve_scenario
from gym_bincover.scenarios.presets import GENERIC_NAME
from gym_bincover.utils import limits

from .env import BinCoverEnv, create_base_env
from .scenario_wrapper import ScenarioWrapper
lazy from .mixture_env import MixtureScenarios, create_wrapped_mixture
lazy from .sequential_vector_env import SequentialVectorEnv, build_env_fns
lazy from .vector_env import BinCoverVectorEnv


@limits.convert_memory_error
def make_env(*, scenario: ScenarioLike = GENERIC_NAME, **overrides: Any) -> gymnasium.Env[Any, Any]:
    """Create a `BinCoverEnv` inside its scenario's wrappers. `gymnasium.make` calls this.

    Args:
        scenario: A `Scenario`, its name or its TOML file.
        **overrides: The other arguments of `BinCoverEnv`.

    Returns:
        The environment.

    Examples:
        >>> import gymnasium
        >>> print(make_env(wrappers=[gymnasium.wrappers.FlattenObservation]))
        <ScenarioWrapper<FlattenObservation<BinCoverEnv instance>>>
    """
    scenario = resolve_scenario(scenario, overrides, caller=BinCoverEnv)
    env = create_base_env(scenario)
    return ScenarioWrapper(env, scenario.wrappers) if scenario.wrappers else env


def make_vector_env(
    num_envs: int = 1,
    *,
    autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    max_episode_steps: int | None = None,
    scenario: ScenarioLike = GENERIC_NAME,
    **overrides: Any,
) -> VectorEnv[Any, Any, Any]:
    """Create a vector environment for a scenario. `gymnasium.make_vec` calls this.

    Args:
        num_envs: The number of sub-environments.
        autoreset_mode: When a finished sub-environment is reset, as in Gymnasium.
        max_episode_steps: Truncate episodes after this many items.
        scenario: A `Scenario`, its name or its TOML file.
        **overrides: The other arguments of `BinCoverEnv`.

    Returns:
        A `BinCoverVectorEnv`, or a `SyncVectorEnv` if the scenario has wrappers.

    Examples:
        >>> make_vector_env(4, scenario="Narrow").reset(seed=0)[0]["item"].shape
        (4,)
    """
    scenario = resolve_scenario(scenario, overrides, caller=BinCoverVectorEnv)
    arguments: dict[str, Any] = {"scenario": scenario, "max_episode_steps": max_episode_steps}
    if not scenario.wrappers:
        return BinCoverVectorEnv(num_envs, autoreset_mode=autoreset_mode, **arguments)
    env_fns = build_env_fns(GENERIC_NAME, num_envs, **arguments)
    return SequentialVectorEnv(env_fns, autoreset_mode, scenario)


def make_mixture_env(
    *, scenarios: MixtureScenarios | None = None, **overrides: Any
) -> gymnasium.Env[Any, Any]:
    """Create a `MixtureEnv` inside its scenarios' wrappers. `gymnasium.make` calls this.

    Args:
        scenarios: As for `MixtureEnv`.
        **overrides: As for `MixtureEnv`.

    Returns:
        The environment.

    Examples:
        >>> make_mixture_env(scenarios=["Narrow", "Weibull"]).reset(seed=0)[0].shape
        (192,)
    """
    return create_wrapped_mixture(scenarios, overrides)


# `gymnasium.make` reads the render modes from the entry point.
make_env.metadata = make_mixture_env.metadata = BinCoverEnv.metadata  # type: ignore[attr-defined]
