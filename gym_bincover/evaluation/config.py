"""Describe a task as JSON data, for the `config` of each result in a report."""

from typing import Any

import numpy as np

from gym_bincover.envs.scenario_wrapper import get_wrapper_name
from gym_bincover.scenarios import presets
from gym_bincover.scenarios.task import Task
from gym_bincover.sources.base import Sampler
from gym_bincover.utils.parsing import rational_to_json

_PROBABILITY_DECIMALS = 12  # which removes the rounding error of normalization
# The keys that must equal a built-in scenario's. A report always shows the length and the rules.
_PROBLEM_KEYS = ("sizes", "threshold", "resolution", "source", "probabilities", "wrappers")


def build_config(scenario_name: str, task: Task) -> dict[str, Any]:
    """Return the sizes, the threshold, the source and the rules of `task`."""
    config = _describe_task(task)
    builtin_task = find_builtin_task(scenario_name)
    builtin_config = builtin_task and _describe_task(builtin_task)
    is_builtin = builtin_config and all(config[key] == builtin_config[key] for key in _PROBLEM_KEYS)
    return config | {"is_builtin": bool(is_builtin)}


def find_builtin_task(scenario_name: str) -> Task | None:
    """Return the task of the built-in scenario with this name, if there is one."""
    scenarios = presets.SCENARIOS | presets.UNSEEN_SCENARIOS | presets.MOVES_SCENARIOS
    return scenarios[scenario_name].to_task() if scenario_name in scenarios else None


def _describe_task(task: Task) -> dict[str, Any]:
    problem, probabilities = task.problem, task.base_sampler.probabilities
    if probabilities is not None and np.ptp(probabilities) == 0:
        probabilities = None
    return {
        "sizes": list(map(rational_to_json, problem.sizes)),
        "threshold": rational_to_json(problem.threshold),
        "resolution": problem.resolution and rational_to_json(problem.resolution),
        "source": _format_source(task.sampler, task.base_sampler),
        "probabilities": (
            None if probabilities is None else probabilities.round(_PROBABILITY_DECIMALS).tolist()
        ),
        "n_items": task.sampler.max_length or None,
        "horizon_known": task.horizon_known,
        "rules": task.rules.to_json(),
        "reward": task.step_arguments.get("reward"),
        "wrappers": list(map(get_wrapper_name, task.wrappers)),
    }


def _format_source(sampler: Sampler, base_sampler: Sampler) -> str:
    """Return a name such as `Shuffled(Fixed)`."""
    name = sampler.source_class.__name__
    if sampler is base_sampler:
        return name
    arguments: Any = sampler.source_arguments
    return f"{name}({_format_source(arguments[0], base_sampler)})"
