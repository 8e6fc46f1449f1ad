"""The problems that a run trains on: those of a scenario or a file, or the mixture's pool."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gym_bincover.adversarial.input_generator import ANY_PREDICTION, PredictionMode
from gym_bincover.adversarial.task import resolve_adversarial_task
from gym_bincover.core import Problem, get_level_table
from gym_bincover.envs.rewards import parse_target_robustness
from gym_bincover.envs.scenario_wrapper import check_no_wrappers
from gym_bincover.errors import InputError
from gym_bincover.evaluation.cases import ScenarioOrFile
from gym_bincover.scenarios import EPISODE_ARGUMENTS, SCENARIO_DEFAULT, check_keywords
from gym_bincover.solvers.competitive import lower_bounds
from gym_bincover.solvers.competitive.upper_bounds import get_noncovering_sizes
from gym_bincover.utils.arrays import FloatArray
from gym_bincover.utils.formatting import compute_short_hash
from gym_bincover.utils.parsing import format_rational

from ...level_scorer.hyperparameters import MIXTURE
from ...run_directory import AgentInputs
from ..agent import check_no_bin_limit
from .curriculum import ProblemSpec

# The sizes and the threshold of problems that are never in the pool, to measure generalization.
HELD_OUT_PROBLEMS = (
    ((3, 5, 8, 11, 14), 20),
    ((2, 3, 7, 10), 12),
    ((4, 9, 13, 22, 31, 38), 45),
    (tuple(range(1, 16)), 15),
    (tuple(range(7, 41)), 60),
)
_POOL_SIZE, _POOL_SEED = 72, 0
_MIN_THRESHOLD, _MAX_THRESHOLD = 6, 60
_MAX_SIZES_WITH_FIXED_PREDICTION = 24  # the upper bound is slow to compute with more


class TrainingProblems(NamedTuple):
    """The problems of a run. `settings` must be unchanged for it to be resumed."""

    name: str
    specs: list[ProblemSpec]
    reads: AgentInputs
    settings: dict[str, Any]


def resolve_training_problems(
    scenario: ScenarioOrFile, overrides: Mapping[str, Any], caller: Callable[..., object]
) -> TrainingProblems:
    check_keywords(overrides, [*EPISODE_ARGUMENTS, "robustness"])
    if scenario == MIXTURE:
        if overrides:
            raise InputError(f"the mixture defines its problems, so omit {', '.join(overrides)}.")
        reads = AgentInputs("optional", remaining=False)
        return TrainingProblems(MIXTURE, build_pool(), reads, {"scenario": MIXTURE})
    if overrides.get("n_items") is not None:
        raise InputError("worst-case training chooses the lengths of its inputs, so omit n_items.")
    arguments = dict(overrides)
    prediction = arguments.pop("prediction", SCENARIO_DEFAULT)
    resolved = resolve_adversarial_task(scenario, prediction, arguments, caller)
    case, task, mode = resolved.case, resolved.task, resolved.prediction_mode
    check_no_bin_limit(task.rules.max_open_bins)
    check_no_wrappers(
        task.wrappers, "train runs its own compiled episodes", "Train with make_vec_env instead."
    )
    robustness = overrides.get("robustness")
    if robustness is not None and mode is None:
        raise InputError(
            "robustness is the target under a wrong prediction, and there is no prediction. Omit "
            "it, or give a prediction such as 'any'."
        )
    assert case.scenario is not None
    robustness = parse_target_robustness(
        case.scenario.robustness if robustness is None else robustness
    )
    spec = ProblemSpec(task.problem, mode, robustness, task.rules)
    specs = [spec]
    if mode is not None and lower_bounds.is_within_limits(task.table):
        lower_bounds.check_robustness(task.table, robustness)
        if isinstance(mode, str):
            specs.append(spec._replace(prediction_mode=_build_pair_prediction(task.problem)))
    settings = {
        "threshold": format_rational(task.problem.threshold),
        "sizes": compute_short_hash(repr(task.problem.sizes)),
        "prediction": mode.tolist() if isinstance(mode, np.ndarray) else mode,
        "robustness": format_rational(robustness),
        "rules": str(task.rules) or None,
    }
    reads = AgentInputs("unused" if mode is None else "required", remaining=False)
    return TrainingProblems(case.name, specs, reads, settings)


def _build_pair_prediction(problem: Problem) -> FloatArray:
    """Predict the smallest and the largest noncovering size, which is among the hardest cases."""
    sizes = get_noncovering_sizes(get_level_table(problem))
    return np.bincount([sizes[0], sizes[-1]], minlength=len(problem.sizes)) / 2


def build_pool() -> list[ProblemSpec]:
    """Return the problems of the adversarial scenarios, and then random ones."""
    ten, twenty, fifty = (Problem(range(1, size + 1), size) for size in (10, 20, 50))
    specs = [ProblemSpec(ten), ProblemSpec(twenty), ProblemSpec(fifty)]
    specs += [ProblemSpec(ten, ANY_PREDICTION), ProblemSpec(ten, _build_pair_prediction(ten))]
    held_out = [Problem(sizes, threshold) for sizes, threshold in HELD_OUT_PROBLEMS]
    rng = np.random.default_rng(_POOL_SEED)
    while len(specs) < _POOL_SIZE:
        problem = _sample_problem(rng)
        if problem not in held_out:
            specs.append(ProblemSpec(problem, _sample_prediction_mode(problem, rng)))
    return specs


def _sample_problem(rng: np.random.Generator) -> Problem:
    """Return all sizes up to the threshold (25 %), a range (20 %), or three to nine sizes."""
    threshold = round(math.exp(rng.uniform(math.log(_MIN_THRESHOLD), math.log(_MAX_THRESHOLD))))
    variate = rng.random()
    if variate < 0.25:
        return Problem(range(1, threshold + 1), threshold)
    if variate < 0.45:
        smallest = rng.integers(1, threshold // 3 + 1)
        return Problem(range(smallest, rng.integers(smallest + 2, threshold) + 1), threshold)
    size_count = min(int(rng.integers(3, 10)), threshold - 2)
    sizes = rng.choice(np.arange(1, threshold), size_count, replace=False)
    return Problem(sorted(sizes.tolist()), threshold)


def _sample_prediction_mode(problem: Problem, rng: np.random.Generator) -> PredictionMode:
    """Return no prediction (55 %), a uniform one (up to 25 %), or any."""
    variate, size_count = rng.random(), len(problem.sizes)
    if variate < 0.55:
        return None
    if variate < 0.8 and size_count <= _MAX_SIZES_WITH_FIXED_PREDICTION:
        return np.full(size_count, 1 / size_count)
    return ANY_PREDICTION
