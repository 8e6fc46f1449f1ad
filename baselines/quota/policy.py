"""The quota rule, which attains the lower bound of `competitive_bounds`. Not from the paper."""

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from gym_bincover.core import get_level_table, get_size_index
from gym_bincover.core.guarantee import Guarantee
from gym_bincover.core.levels import LevelTable
from gym_bincover.envs.expert_rule import find_nearest_allowed
from gym_bincover.errors import InputError
from gym_bincover.policies.actor import Actor, EpisodeContext, FutureFields, PlanActor
from gym_bincover.policies.base import Capabilities, PlanPolicy
from gym_bincover.policies.observation_checks import build_missing_field_error
from gym_bincover.scenarios.task import Task
from gym_bincover.solvers.competitive import lower_bounds
from gym_bincover.solvers.competitive.quotas import Quotas
from gym_bincover.utils.arrays import FloatArray, IndexArray, Observation
from gym_bincover.utils.formatting import format_count
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.parsing import NumberLike

from .streams import build_streams, encode_streams, get_streams_config, place_items, restore_streams


@set_module("gym_bincover.baselines")
class Quota(PlanPolicy):
    """The rule with the highest proven ratio: 25/36 on sizes 1 to 10, which no policy beats.

    Each size splits its items by fixed quotas among dedicated bins, pools that match large items
    with small ones and, with a prediction, planned covers. The quotas are solved for the problem.
    Its average-case ratio is low, so it is most useful as a shield's expert. Not from the paper.

    Args:
        robustness: The ratio to guarantee on every input. With it, the policy needs a prediction,
            and maximizes its proven consistency. Without it, the policy reads no prediction.

    Raises:
        InputError: At `reset`, if `robustness` exceeds the proven ratio without a prediction.
        LimitError: At `reset`, if the problem is too large.

    Examples:
        >>> from gym_bincover import evaluate
        >>> report = evaluate(Quota(), "Uniform10", episodes=2)
        >>> round(report.to_dict()["results"][0]["proven_floor"], 2)
        0.67
    """

    type_id = "Quota"
    config_fields = ("robustness",)

    def __init__(self, robustness: NumberLike | None = None) -> None:
        self.robustness = None if robustness is None else lower_bounds.parse_robustness(robustness)

    @property
    def capabilities(self) -> Capabilities:  # type: ignore[override]
        return Capabilities(follows_plan=True, reads_prediction=self.robustness is not None)

    def _solve_rule(
        self, table: LevelTable, prediction: FloatArray | None
    ) -> lower_bounds.QuotaRule:
        if self.robustness is None:
            return lower_bounds.find_robust_rule(table)
        if prediction is None:
            raise build_missing_field_error("prediction", "quota with a robustness")
        frequencies = lower_bounds.to_exact_frequencies(prediction)
        return lower_bounds.find_consistent_rule(table, frequencies, self.robustness)

    def _solve_fixed_rule(self, task: Task) -> lower_bounds.QuotaRule | None:
        """Return the rule, or None if it changes with each episode's prediction."""
        if self.robustness is not None and task.reveals_counts:
            lower_bounds.check_robustness(task.table, self.robustness)
            return None
        return self._solve_rule(task.table, task.fixed_prediction)

    def prepare_task(self, task: Task) -> None:
        rule = self._solve_fixed_rule(task)
        if task.rules.max_open_bins:
            _check_max_open_bins(rule and rule.quotas, task.rules.max_open_bins)

    def make_actor(self, context: EpisodeContext) -> Actor:
        prediction = context.obs.get("prediction") if self.robustness is not None else None
        if prediction is not None:
            prediction = get_size_index(context.problem).parse_frequencies(prediction, "prediction")
        quotas = self._solve_rule(get_level_table(context.problem), prediction).quotas
        if context.rules.max_open_bins:
            _check_max_open_bins(quotas, context.rules.max_open_bins)
        return QuotaActor(context, quotas)

    def get_task_guarantee(self, task: Task) -> Guarantee:
        return self.get_guarantees(task)[0]

    def get_guarantees(self, task: Task) -> list[Guarantee]:
        rule, table = self._solve_fixed_rule(task), task.table
        if self.robustness is None and rule:
            guarantees = [Guarantee("quota", "derived", rule.robustness, rule.additive)]
        else:
            assert self.robustness is not None
            additive = rule.additive if rule else lower_bounds.compute_worst_case_additive(table)
            robust = Guarantee("quota robustness", "derived", self.robustness, additive)
            consistent = replace(robust, name="quota consistency", needs_exact=True)
            if rule:
                guarantees = [robust, replace(consistent, ratio=rule.consistency)]
            else:
                guarantees = [robust, _relax_for_any_prediction(consistent, table)]
        reason = "" if task.rules.shield is None else "the shield may overrule the policy"
        return [replace(guarantee, void_because=reason) for guarantee in guarantees]


def _relax_for_any_prediction(guarantee: Guarantee, table: LevelTable) -> Guarantee:
    """Rounded quotas may lose a small fraction of the items. The first lost bin is additive."""
    return replace(
        guarantee,
        ratio=lower_bounds.compute_worst_case_consistency(table, guarantee.ratio),
        additive=guarantee.additive + 1,
        per_item=lower_bounds.ROUNDING_LOSS,
        after=Fraction(1, lower_bounds.ROUNDING_LOSS),
    )


def _check_max_open_bins(quotas: Quotas | None, max_open_bins: int) -> None:
    if quotas is None or quotas.pools or quotas.plans:
        requirement = "may keep any number of bins open"
    elif (n_bins := len(build_streams(quotas).groups)) > max_open_bins:
        requirement = f"needs {format_count(n_bins, 'open bin')}"
    else:
        return
    raise InputError(
        f"quota does not support max_open_bins={max_open_bins}: it {requirement} on this problem. "
        "Use minimax. max_open_bins=None (--max-open-bins none) removes a scenario's limit."
    )


class QuotaActor(PlanActor):
    """Under a shield it continues its plan, and selects the nearest level that the mask allows."""

    def __init__(self, context: EpisodeContext, quotas: Quotas) -> None:
        super().__init__(context)
        self._streams = build_streams(quotas)

    def get_state_config(self) -> list[Any]:
        """Without a shield, these are the constants that `Packer` states of format 2 hashed."""
        config = get_streams_config(self._streams)
        return config if self.context.rules.shield is None else config + super().get_state_config()

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | encode_streams(self._streams)

    def set_state(self, state: Mapping[str, Any]) -> None:
        super().set_state(state)
        restore_streams(self._streams, state)

    def _plan_actions(self, items: IndexArray) -> IndexArray:
        actions = np.empty_like(items)
        place_items(self._streams, items, actions)
        return actions

    def select_action(self, obs: Observation) -> int:
        level = int(self._plan_actions(np.array([obs["item"]], np.int32))[0])
        return find_nearest_allowed(obs["action_mask"], level) if "margin" in obs else level

    def place_chunk(self, items: IndexArray, future: FutureFields) -> IndexArray:
        if self.context.rules.shield is not None:
            return Actor.place_chunk(self, items, future)
        return self._plan_actions(items)
