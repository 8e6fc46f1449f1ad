"""The reward functions, one class per value of `reward`. An instance serves a whole batch."""

import functools
from collections.abc import Callable
from fractions import Fraction
from typing import ClassVar

import numpy as np

from gym_bincover.core import Problem
from gym_bincover.core.formulas import compute_ratio_to_opt
from gym_bincover.core.levels import LevelTable
from gym_bincover.scenarios import RewardName, Scenario
from gym_bincover.scenarios.task import Task
from gym_bincover.solvers.offline.solver import compute_optimum_bounds
from gym_bincover.sources.base import DEFAULT_N_ITEMS
from gym_bincover.sources.predictions import EXACT_PREDICTION_TOLERANCE
from gym_bincover.utils.arrays import Array, FloatArray, IntArray
from gym_bincover.utils.jit.decorators import jit, jit_no_alloc
from gym_bincover.utils.jit.interpreter import interpretable
from gym_bincover.utils.parsing import NumberLike
lazy from gym_bincover.solvers.competitive import lower_bounds

from .observations.fields import FutureBuffers
from .state import SimulatorState
lazy from .reward_shaping import RewardShaper

type RewardFactory = Callable[[Task, int], Reward]  # from the task and `num_envs`

DEFAULT_ROBUSTNESS = Fraction(1, 2)
_TARGET_OFFSET = 0.05
_PENALTY_SLOPE = 8
_MIN_VECTORIZED_ENVS = 20  # below this, plain Python is faster than NumPy


class Reward:
    """The base class, whose rewards are all 0.

    A subclass sets `per_bin`, or defines `write_step_rewards` or `compute_terminal_rewards`.

    Attributes:
        per_bin: `[env]`: the reward for a covered bin.
        solves_opt: Whether OPT is solved, so that the final `info` has `opt` and `ratio`.
        robustness: The target ratio under a wrong prediction. An `Adversary` must use the same.
        write_step_rewards: An optional hook, `(state, items, rewards)`, that overwrites `rewards`
            after every step. The state then has an updated rule state.
    """

    solves_opt: ClassVar[bool] = True
    robustness: Fraction | None = None
    write_step_rewards: Callable[[SimulatorState, Array, FloatArray], None] | None = None

    def __init__(self, task: Task, num_envs: int) -> None:
        self.per_bin = np.zeros(num_envs)
        self._opt = np.zeros(num_envs, dtype=np.int64)
        self._opt_exact = np.zeros(num_envs, dtype=bool)

    def reset(
        self, env_indices: IntArray, task: Task, counts: IntArray, future_fields: FutureBuffers
    ) -> None:
        """Prepare for the new episodes in `env_indices`, whose item counts are `counts`."""
        if self.solves_opt:
            self._solve_opt(env_indices, task.problem, counts)

    def compute_terminal_rewards(self, env_indices: IntArray, ratios: FloatArray) -> FloatArray:
        """Return what is added to the last step's reward, for these `ratios` to OPT."""
        return np.zeros_like(ratios)

    def finish_episodes(
        self, state: SimulatorState, env_indices: IntArray
    ) -> tuple[Array, dict[str, Array]]:
        """Return the terminal rewards and the final `info` of the terminated `env_indices`."""
        covered = state.progress["covered"][env_indices]
        if not self.solves_opt:
            return np.zeros(len(covered)), {"covered": covered}
        opt, opt_exact = self._opt[env_indices], self._opt_exact[env_indices]
        if len(env_indices) < _MIN_VECTORIZED_ENVS:
            scores = map(compute_ratio_to_opt, covered.tolist(), opt.tolist(), strict=True)
            ratios = np.array(list(scores))
        else:
            ratios = compute_ratio_to_opt(covered, opt)
        info = {"covered": covered, "opt": opt, "opt_exact": opt_exact, "ratio": ratios}
        return self.compute_terminal_rewards(env_indices, ratios), info

    def _solve_opt(self, env_indices: IntArray, problem: Problem, counts: IntArray) -> None:
        lower, upper = compute_optimum_bounds(problem, counts)
        self._opt[env_indices] = upper
        self._opt_exact[env_indices] = lower == upper


class NormalizedReward(Reward):
    """`reward="normalized"`: a reward per covered bin, such that the return is the ratio to OPT.

    With a known horizon, the reward per covered bin is 1/OPT. With an unknown horizon, that would
    reveal the future, so it is a constant of the problem, and the last step adds the difference.
    """

    def __init__(self, task: Task, num_envs: int) -> None:
        super().__init__(task, num_envs)
        self._horizon_known = task.horizon_known
        if not self._horizon_known:
            # About 1/OPT for an episode of the default length with uniform sizes.
            self.per_bin[:] = 1 / max(DEFAULT_N_ITEMS * task.table.size_fractions.mean(), 1)

    def reset(
        self, env_indices: IntArray, task: Task, counts: IntArray, future_fields: FutureBuffers
    ) -> None:
        self._solve_opt(env_indices, task.problem, counts)
        if self._horizon_known:
            self.per_bin[env_indices] = 1 / np.maximum(self._opt[env_indices], 1)

    def compute_terminal_rewards(self, env_indices: IntArray, ratios: FloatArray) -> FloatArray:
        if self._horizon_known:
            return np.where(self._opt[env_indices], 0.0, ratios)  # if OPT is 0, so was each reward
        return ratios * (1 - self._opt[env_indices] * self.per_bin[env_indices])


class TerminalReward(Reward):
    """`reward="terminal"`: the ratio to OPT, at the last step."""

    def compute_terminal_rewards(self, env_indices: IntArray, ratios: FloatArray) -> FloatArray:
        return ratios


class CountReward(Reward):
    """`reward="count"`: 1 per covered bin."""

    solves_opt = False

    def __init__(self, task: Task, num_envs: int) -> None:
        super().__init__(task, num_envs)
        self.per_bin[:] = 1


class ShapedReward(Reward):
    """`reward="shaped"`: the covered bin, minus the item's price, plus the change in potential."""

    def __init__(self, task: Task, num_envs: int) -> None:
        super().__init__(task, num_envs)
        self._shaper = RewardShaper(task.table, num_envs)
        self.write_step_rewards = self._shaper.write_rewards

    def reset(
        self, env_indices: IntArray, task: Task, counts: IntArray, future_fields: FutureBuffers
    ) -> None:
        self._solve_opt(env_indices, task.problem, counts)
        self._shaper.reset(env_indices, task, counts)


class TargetReward(Reward):
    """`reward="target"`: −(8·min(ratio − target − 0.05, 0))², at the last step. Not from the paper.

    The target is the guarantee of the quota rule: its competitive ratio without a prediction, its
    robustness under a wrong prediction, and the matching consistency under an exact one.
    """

    def __init__(self, task: Task, num_envs: int, robustness: NumberLike | None = None) -> None:
        super().__init__(task, num_envs)
        if task.predictor is None:
            guarantee = float(lower_bounds.find_robust_rule(task.table).robustness)
            self._target_ratios = (guarantee, guarantee)
        else:
            self.robustness = parse_target_robustness(robustness)
            self._target_ratios = compute_target_ratios(task.table, self.robustness)
        self._targets = np.full(num_envs, self._target_ratios[0])
        self._problem = task.problem
        self._counts = np.zeros((num_envs, task.table.n_sizes), np.int64)
        self._unsolved: set[int] = set()  # the environments whose OPT is not yet known

    def reset(
        self, env_indices: IntArray, task: Task, counts: IntArray, future_fields: FutureBuffers
    ) -> None:
        self._counts[env_indices] = counts
        self._unsolved.update(env_indices.tolist())
        if "prediction" in future_fields:
            predictions = future_fields["prediction"]
            _write_targets(self._targets, env_indices, counts, predictions, *self._target_ratios)

    def finish_episodes(
        self, state: SimulatorState, env_indices: IntArray
    ) -> tuple[Array, dict[str, Array]]:
        # OPT is first needed here, and one call for all pending episodes is faster.
        if not self._unsolved.isdisjoint(env_indices.tolist()):
            unsolved = np.array(sorted(self._unsolved))
            self._solve_opt(unsolved, self._problem, self._counts[unsolved])
            self._unsolved.clear()
        return super().finish_episodes(state, env_indices)

    def compute_terminal_rewards(self, env_indices: IntArray, ratios: FloatArray) -> FloatArray:
        return _compute_penalties(ratios, self._targets, env_indices)


def parse_target_robustness(robustness: NumberLike | None) -> Fraction:
    return DEFAULT_ROBUSTNESS if robustness is None else lower_bounds.parse_robustness(robustness)


def compute_target_ratios(table: LevelTable, robustness: Fraction) -> tuple[float, float]:
    """Return the target ratios under a wrong prediction and under an exact one."""
    lower_bounds.check_robustness(table, robustness)
    return float(robustness), float(lower_bounds.compute_worst_case_consistency(table, robustness))


@jit_no_alloc
@interpretable()
def _write_targets(
    targets: FloatArray,
    env_indices: IntArray,
    counts: IntArray,
    predictions: FloatArray,
    robustness: float,
    consistency: float,
) -> None:
    for i in range(len(env_indices)):
        length, error = counts[i].sum(), 0.0
        for size in range(counts.shape[1]):
            error += abs(predictions[env_indices[i], size] - counts[i, size] / length)
        targets[env_indices[i]] = consistency if error < EXACT_PREDICTION_TOLERANCE else robustness


@jit
@interpretable()
def _compute_penalties(
    ratios: FloatArray, targets: FloatArray, env_indices: IntArray
) -> FloatArray:
    penalties = np.empty(len(env_indices))
    for i in range(len(env_indices)):
        shortfall = _PENALTY_SLOPE * min(ratios[i] - targets[env_indices[i]] - _TARGET_OFFSET, 0.0)
        penalties[i] = 0 - shortfall * shortfall  # subtracting from 0 avoids a negative zero
    return penalties


REWARDS: dict[RewardName, RewardFactory] = {
    "normalized": NormalizedReward,
    "terminal": TerminalReward,
    "count": CountReward,
    "shaped": ShapedReward,
    "target": TargetReward,
}


def get_reward_factory(scenario: Scenario) -> RewardFactory:
    """Return the class for `scenario.reward`, with its parameters bound."""
    if scenario.reward == "target":
        return functools.partial(TargetReward, robustness=scenario.robustness)
    return REWARDS[scenario.reward]
