"""`Scenario`, the built-in scenarios, the `Task` that one resolves into, and the default mixture.

Importing this package does not load Numba: `task` and `mixture` are imported on demand.
"""

from .presets import (
    SUMMARIES,
    ScenarioLike,
    build_task,
    check_keywords,
    get_scenario,
    get_unit,
    register_scenario,
    resolve_scenario,
)
from .scenario import (
    ENV_ARGUMENTS,
    EPISODE_ARGUMENTS,
    MAX_N_MOVES,
    MIN_N_MOVES,
    RENDER_MODES,
    SCENARIO_DEFAULT,
    STEP_ARGUMENTS,
    ObservationName,
    RewardName,
    Scenario,
    ViewName,
    make_unvalidated_scenario,
)

__all__ = [
    "ENV_ARGUMENTS",
    "EPISODE_ARGUMENTS",
    "MAX_N_MOVES",
    "MIN_N_MOVES",
    "RENDER_MODES",
    "SCENARIO_DEFAULT",
    "STEP_ARGUMENTS",
    "SUMMARIES",
    "ObservationName",
    "RewardName",
    "Scenario",
    "ScenarioLike",
    "ViewName",
    "build_task",
    "check_keywords",
    "get_scenario",
    "get_unit",
    "make_unvalidated_scenario",
    "register_scenario",
    "resolve_scenario",
]
