"""Solve the linear program again at every item. Not from the paper."""

import numpy as np

from gym_bincover.envs.observations.fields import ESTIMATED_REMAINING_NOTE
from gym_bincover.policies.actor import Actor, EpisodeContext
from gym_bincover.policies.base import BuiltinPolicy
from gym_bincover.policies.observation_checks import get_remaining_or_estimate
from gym_bincover.scenarios.task import Task
from gym_bincover.solvers.online import replanning
from gym_bincover.utils.arrays import FloatArray, Observation
from gym_bincover.utils.introspection import set_module


@set_module("gym_bincover.baselines")
class Resolve(BuiltinPolicy):
    """Plan for the open bins and the items still expected, and follow the plan for one item.

    The plan is the linear program behind the optimum. Its items come from the prediction, or else
    from the frequencies seen. The item goes into the fullest bin to which the plan gives its size.
    With an unknown horizon, it plans for 5 items plus a tenth of those seen. Not from the paper.

    Examples:
        >>> from gym_bincover import evaluate
        >>> report = evaluate(Resolve(), episodes=2)
        >>> round(report.to_dict()["results"][0]["ratio"], 2)
        1.0
    """

    type_id = "Resolve"
    revision = 2

    def make_actor(self, context: EpisodeContext) -> Actor:
        return ResolveActor(context)

    def get_report_notes(self, task: Task) -> list[str]:
        return [] if task.horizon_known else [ESTIMATED_REMAINING_NOTE]


class ResolveActor(Actor):
    def __init__(self, context: EpisodeContext) -> None:
        super().__init__(context)
        replanning.precompile()

    def select_action(self, obs: Observation) -> int:
        item = int(obs["item"])
        allowed = np.flatnonzero(obs["action_mask"])
        if len(allowed) == 1 or not self.table.next_level[item, 0]:
            return int(allowed[0])
        supply = self._estimate_future_counts(obs, item)
        supply[item] += 1
        plan = replanning.plan_bins(self.context.problem, obs["open_bins"], supply)
        planned_levels = plan.levels[((plan.sizes == item) & (plan.counts > 0)).any(axis=1)]
        if not len(planned_levels):
            return int(allowed[-1])
        return int(max(planned_levels.max(), allowed[0]))  # the rules mask only the lowest levels

    def _estimate_future_counts(self, obs: Observation, item: int) -> FloatArray:
        """Return the expected number of items of each size after `item`."""
        n_future = get_remaining_or_estimate(obs) - 1
        seen: FloatArray = obs["seen"].astype(float)
        seen[item] += 1
        if "prediction" not in obs:
            return seen * (n_future / float(seen.sum()))
        # While the prediction is consistent with exact counts, the unseen items are known.
        unseen: FloatArray = obs["prediction"] * (seen.sum() + n_future) - seen
        counts: FloatArray = np.abs(np.rint(unseen))
        if np.abs(unseen - counts).max() <= 1e-6:
            return counts
        return np.asarray(obs["prediction"] * n_future)
