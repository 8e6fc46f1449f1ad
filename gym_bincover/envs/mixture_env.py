"""`MixtureEnv` and `MixtureVectorEnv`, which sample a new problem for every episode."""

import copy
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode

from gym_bincover.errors import InputError, format_value
from gym_bincover.scenarios import (
    EPISODE_ARGUMENTS,
    STEP_ARGUMENTS,
    Scenario,
    ScenarioLike,
    build_task,
    check_keywords,
    resolve_scenario,
)
from gym_bincover.scenarios.mixture import MixtureEpisodeIterator
from gym_bincover.scenarios.presets import GENERIC_NAME, MIXTURE_NAME, expand_scenario_group
from gym_bincover.scenarios.task import Task
from gym_bincover.utils.introspection import set_module

from .batch_simulator import BatchSimulator
from .env import BinCoverEnv, get_simulator, parse_reset_options
from .observations.registry import ViewSpec
from .scenario_wrapper import ScenarioWrapper, apply_wrappers, check_no_wrappers
from .sequential_vector_env import SequentialVectorEnv, build_env_fns

type MixtureScenarios = ScenarioLike | Iterable[ScenarioLike | Mapping[str, Any]]

_ENTRY_ARGUMENTS = (*EPISODE_ARGUMENTS, "wrappers")


@set_module("gym_bincover")
class MixtureEnv(BinCoverEnv):
    """Online bin covering, with a new problem in every episode.

    It is `BinCoverEnv` with `view="moves"`, the only view whose spaces are the same for every
    problem. The default reward is `"shaped"`.

    Args:
        scenarios: The list from which every episode's scenario is sampled uniformly. An entry is a
            `Scenario`, its name, its TOML file, or a dict of the environment's arguments, such as
            `scenario`, `prediction`, `items` and the rules. The view and the reward are always the
            mixture's. Under `gymnasium.make`, each episode runs through its scenario's wrappers. By
            default, the shipped agent's training mixture.
        **overrides: The arguments of `BinCoverEnv`. One that sets the items, the prediction or the
            rules needs `scenarios`. It applies, as `wrappers` does, to every entry but a dict that
            sets it too.

    Attributes:
        problem: The `Problem` of the current episode.

    Raises:
        InputError: An argument or a scenario is invalid, or `view` is not `"moves"`.
        TypeError: An argument is unknown.

    Examples:
        >>> import gymnasium
        >>> noisy = {"scenario": "Narrow", "prediction": "noisy:0.5"}
        >>> env = gymnasium.make("gym_bincover/Mixture-v0", scenarios=["Grader350", noisy])
        >>> env.reset(seed=0)[0].reshape(8, -1).shape
        (8, 24)
    """

    def __init__(self, *, scenarios: MixtureScenarios | None = None, **overrides: Any) -> None:
        self._configure_mixture(scenarios, overrides)
        for entry in (self._base_scenario, *(self._tasks or ())):
            check_no_wrappers(entry.wrappers, "MixtureEnv() is unwrapped", "Use gymnasium.make.")

    def _configure_mixture(
        self, scenarios: MixtureScenarios | None, overrides: Mapping[str, Any]
    ) -> None:
        names = EPISODE_ARGUMENTS if scenarios is None else _ENTRY_ARGUMENTS
        episode_overrides = {key: overrides[key] for key in names if key in overrides}
        step_overrides = {key: overrides[key] for key in overrides if key not in episode_overrides}
        # Only its view, reward and rendering are used: every episode replaces its task.
        self._base_scenario = resolve_scenario(
            GENERIC_NAME, {"view": "moves", "reward": "shaped"} | step_overrides, caller=MixtureEnv
        )
        if not ViewSpec.from_scenario(self._base_scenario).view_class.is_problem_independent:
            raise InputError(
                f"{MIXTURE_NAME} needs view='moves', the only view whose spaces are the same for "
                f"every problem, not {self._base_scenario.view!r}."
            )
        if scenarios is None and episode_overrides:
            raise InputError(
                "the default mixture defines its own episodes. "
                f"Omit {', '.join(sorted(episode_overrides))}, or pass scenarios=[...]."
            )
        self._tasks = None if scenarios is None else _parse_scenarios(scenarios, episode_overrides)
        self._default_episodes: MixtureEpisodeIterator | None = None
        self._source_rng: np.random.Generator | None = None  # which seeded `_default_episodes`
        self._pinned_task: Task | None = None  # that of `MixtureWrapper`'s active wrappers
        self._configure(self._base_scenario)
        for task in self._tasks or ():  # the simulator validates the task and checks the limits
            self._load_task(task)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Sample a problem, and start an episode of it.

        Args:
            seed: Determines the problems and the items of this episode and of the later ones.
            options: Must be empty, since an option would have to fit a problem not yet sampled.

        Returns:
            The first observation, and an empty `info`.
        """
        if options := parse_reset_options(options):
            raise InputError(f"{MIXTURE_NAME} has no reset options, and got {', '.join(options)}.")
        gymnasium.Env.reset(self, seed=seed)
        sampled_task = self._sample_task()  # also if one is pinned, so that the items are the same
        self._load_task(self._pinned_task or sampled_task)
        return super().reset()

    def _load_task(self, task: Task) -> None:
        simulator = BatchSimulator.from_scenario(1, self._base_scenario, task)
        simulator.viewers = self._simulator.viewers  # so that a window stays open
        self._set_simulator(simulator)

    def _sample_task(self) -> Task:
        if self._tasks is not None:
            return self._tasks[self.np_random.integers(len(self._tasks))]
        if self._default_episodes is None or self._source_rng is not self.np_random:
            # With a separate generator, the episodes are the same as the trainer's.
            self._default_episodes = MixtureEpisodeIterator(copy.deepcopy(self.np_random))
            self._source_rng = self.np_random
        return next(self._default_episodes).to_task()


class MixtureWrapper(ScenarioWrapper):
    """Run each episode of a mixture through the wrappers of the scenario that it samples.

    Every scenario has its own wrapper objects, which are created with its problem loaded.
    """

    def __init__(self, env: MixtureEnv, tasks: list[Task]) -> None:
        self._mixture = env
        self._tasks = tasks
        self._wrapped_envs = []
        for task in tasks:
            env._pinned_task = task  # noqa: SLF001
            env._load_task(task)  # noqa: SLF001
            self._wrapped_envs.append(apply_wrappers(env, task.wrappers))
        super().__init__(self._wrapped_envs[-1], ())
        self.wrappers = tuple(wrapper for task in tasks for wrapper in task.wrappers)
        for name in ("observation_space", "action_space"):
            first, *others = (getattr(wrapped, name) for wrapped in self._wrapped_envs)
            for space in others:
                if space != first:
                    raise InputError(
                        f"the wrappers in scenarios must all give the same {name}, not {first} and "
                        f"{space}."
                    )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        # A copy of the generator gives the index that the mixture is about to sample.
        rng = copy.deepcopy(self.np_random) if seed is None else seeding.np_random(seed)[0]
        index = rng.integers(len(self._tasks))
        self._mixture._pinned_task = self._tasks[index]  # noqa: SLF001
        self.env = self._wrapped_envs[index]
        return self.env.reset(seed=seed, options=options)

    def close(self) -> None:
        for env in self._wrapped_envs:
            env.close()


def create_wrapped_mixture(
    scenarios: MixtureScenarios | None, overrides: Mapping[str, Any]
) -> gymnasium.Env[Any, Any]:
    """Create a `MixtureEnv` inside the wrappers of its scenarios, or of `overrides`."""
    env = MixtureEnv.__new__(MixtureEnv)
    env._configure_mixture(scenarios, overrides)  # noqa: SLF001
    tasks = get_env_tasks(env) or []
    if any(task.wrappers for task in tasks):
        return MixtureWrapper(env, tasks)
    wrappers = env._base_scenario.wrappers  # noqa: SLF001
    return ScenarioWrapper(env, wrappers) if wrappers else env


@set_module("gym_bincover")
class MixtureVectorEnv(SequentialVectorEnv):
    """A batch of `MixtureEnv`s, which step sequentially.

    Args:
        num_envs: The number of sub-environments.
        autoreset_mode: When a finished sub-environment is reset, as in Gymnasium.
        **arguments: The arguments of `MixtureEnv`, and `max_episode_steps`.

    Examples:
        >>> import gymnasium
        >>> gymnasium.make_vec("gym_bincover/Mixture-v0", 2).reset(seed=0)[0].shape
        (2, 192)
    """

    def __init__(
        self,
        num_envs: int = 1,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **arguments: Any,
    ) -> None:
        super().__init__(build_env_fns(MIXTURE_NAME, num_envs, **arguments), autoreset_mode)


def get_env_tasks(env: Any) -> list[Task] | None:
    """Return every task that an unwrapped environment samples, or None for the default mixture."""
    return env._tasks if isinstance(env, MixtureEnv) else [get_simulator(env).task]  # noqa: SLF001


def _parse_scenarios(scenarios: MixtureScenarios, overrides: dict[str, Any]) -> list[Task]:
    entries = [scenarios] if isinstance(scenarios, str | os.PathLike | Scenario) else scenarios
    if isinstance(entries, Mapping) or not isinstance(entries, Iterable):
        raise InputError(
            f"scenarios must be a list of scenarios, names and dicts, not {format_value(entries)}."
        )
    if isinstance(overrides.get("wrappers"), Iterator):  # the first entry would exhaust it
        overrides = overrides | {"wrappers": list(overrides["wrappers"])}
    tasks = []
    for index, entry in enumerate(entries):
        try:
            tasks += _parse_entry(entry, overrides)
        except (InputError, TypeError) as error:
            raise type(error)(f"scenarios[{index}]: {error}") from None
    if not tasks:
        raise InputError("scenarios is empty: name at least one.")
    return tasks


def _parse_entry(entry: object, overrides: dict[str, Any]) -> list[Task]:
    """Return the tasks of one entry of `scenarios`. A group such as "Unseen" has several."""
    if not isinstance(entry, str | os.PathLike | Scenario | Mapping):
        raise InputError(f"it must be a Scenario, a name or a dict, not {format_value(entry)}.")
    arguments = dict(entry) if isinstance(entry, Mapping) else {"scenario": entry}
    if misplaced := arguments.keys() & STEP_ARGUMENTS:
        raise InputError(f"pass {min(misplaced)} to the mixture as a whole.")
    check_keywords(arguments, [*_ENTRY_ARGUMENTS, "scenario"])
    group = expand_scenario_group(arguments.pop("scenario", GENERIC_NAME))
    return [build_task(scenario, **overrides | arguments) for scenario in group]
