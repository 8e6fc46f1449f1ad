"""Purely Online Profile Covering (POPC, Algorithm 4 of the paper)."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from gym_bincover.core import Problem, formulas
from gym_bincover.core.guarantee import Guarantee
from gym_bincover.policies.actor import Actor, EpisodeContext, FutureFields, PlanActor
from gym_bincover.policies.base import Capabilities, PlanPolicy
from gym_bincover.policies.guarantees import DNF_GUARANTEE, compute_gc_guarantee
from gym_bincover.policies.serialization import MAX_COUNT, decode_integer, decode_integers
from gym_bincover.scenarios.task import Task
from gym_bincover.sources import Independent, RandomMix
from gym_bincover.sources.prng import accumulate_counts
from gym_bincover.utils.arrays import IndexArray
from gym_bincover.utils.formatting import format_compact_number
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.parsing import NumberLike, parse_integer, parse_proportion

from .dual_next_fit import DualNextFitActor
from .group_covering import CUSTOM_PROFILE_SIZE_REASON, GroupCovering, GroupCoveringActor


@set_module("gym_bincover.baselines")
class POPC(PlanPolicy):
    """Place a sample by Dual Next Fit, then run Group Covering with ε/2 on its frequencies.

    The name is Purely Online Profile Covering: it needs no prediction. The paper's sample is so
    large that POPC equals Dual Next Fit on most episodes of a practical length.

    Args:
        epsilon: ε. The ratio is 1 − ε on independent draws.
        delta: δ, the probability that this guarantee fails.
        sample_size: Φ, the length of the sample. Setting it voids the paper's guarantee.
        profile_size: Group Covering's m. Setting it also voids the guarantee.

    Raises:
        InputError: An argument is out of range.

    Examples:
        >>> from gym_bincover import evaluate
        >>> report = evaluate(POPC(sample_size=100), episodes=2, seed=0)
        >>> round(report.to_dict()["results"][0]["ratio"], 2)
        0.91
    """

    type_id = "POPC"
    config_fields = ("epsilon", "delta", "sample_size", "profile_size")
    capabilities = Capabilities(from_paper=True, follows_plan=True)

    def __init__(
        self,
        epsilon: NumberLike = 0.1,
        delta: NumberLike = 0.1,
        sample_size: int | None = None,
        profile_size: int | None = None,
    ) -> None:
        self.epsilon = parse_proportion(epsilon, "epsilon")
        self.delta = parse_proportion(delta, "delta")
        self.sample_size = (
            None if sample_size is None else parse_integer(sample_size, "sample_size")
        )
        self._group_covering = GroupCovering(self.epsilon / 2, profile_size)
        self.profile_size = self._group_covering.profile_size

    def _get_sample_size(self, problem: Problem) -> int:
        if self.sample_size:
            return self.sample_size
        return formulas.compute_popc_sample_size(problem, self.epsilon, self.delta)

    def make_actor(self, context: EpisodeContext) -> Actor:
        profile_size = self._group_covering.get_profile_size(context.problem)
        return POPCActor(context, self._get_sample_size(context.problem), profile_size)

    def get_guarantees(self, task: Task) -> list[Guarantee]:
        problem = task.problem
        reason = ""
        if self.sample_size:
            reason = "sample_size replaces the paper's Φ"
        elif self.profile_size:
            reason = CUSTOM_PROFILE_SIZE_REASON
        elif not isinstance(task.source, Independent | RandomMix):
            reason = "the items are not independent draws"
        phi = Fraction(formulas.compute_popc_sample_size(problem, self.epsilon, self.delta))
        additive = phi + max(phi, compute_gc_guarantee(problem, self.epsilon / 2).additive)
        ratio, dnf_ratio = 1 - self.epsilon, DNF_GUARANTEE.ratio
        n_sampled = Fraction(self._get_sample_size(problem))
        return [
            Guarantee("POPC", "paper", ratio, additive, risk=self.delta, void_because=reason),
            Guarantee(
                "POPC by its sample", "derived", dnf_ratio, per_item=dnf_ratio, after=n_sampled
            ),
        ]

    def get_report_notes(self, task: Task) -> list[str]:
        sample_size, n_items = self._get_sample_size(task.problem), task.sampler.max_length
        if sample_size < n_items:
            return self._group_covering.get_report_notes(task)
        effect = "so here it is Dual Next Fit" if n_items else "and is Dual Next Fit until then"
        return [
            f"POPC samples its first Φ = {format_compact_number(sample_size)} items, {effect}. "
            "Set sample_size to make it plan sooner."
        ]


class POPCActor(PlanActor):
    """Runs Dual Next Fit on the first `sample_size` items, and Group Covering on the rest."""

    def __init__(self, context: EpisodeContext, sample_size: int, profile_size: int) -> None:
        super().__init__(context)
        self._sample_size = self._n_left_to_sample = sample_size
        self._profile_size = profile_size
        self._counts = np.zeros(self.table.n_sizes, dtype=np.int64)
        self._dnf_actor = DualNextFitActor(context)
        self._gc_actor: GroupCoveringActor | None = None

    def place_chunk(self, items: IndexArray, future: FutureFields) -> IndexArray:
        sample, rest = np.split(items, [min(self._n_left_to_sample, len(items))])
        accumulate_counts(sample, self._counts)
        self._n_left_to_sample -= len(sample)
        actions = self._dnf_actor.place_chunk(sample, {})
        if not len(rest):
            return actions
        if self._gc_actor is None:
            self._gc_actor = self._make_gc_actor()
        return np.concatenate([actions, self._gc_actor.place_chunk(rest, {})])

    def _make_gc_actor(self) -> GroupCoveringActor:
        total = int(self._counts.sum())
        profile = [count * self._profile_size // total for count in self._counts.tolist()]
        return GroupCoveringActor(self.context, np.array(profile))

    def get_state_config(self) -> list[Any]:
        sample_size = min(self._sample_size, MAX_COUNT)
        return [*super().get_state_config(), "popc", sample_size, self._profile_size]

    def get_state(self) -> dict[str, Any]:
        return {
            "counts": self._counts.tolist(),
            "sampler": self._dnf_actor.get_state(),
            "planner": self._gc_actor and self._gc_actor.get_state(),
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        self._counts = decode_integers(state["counts"], "counts", len(self._counts))
        has_gc_state = state["planner"] is not None
        minimum = self._sample_size if has_gc_state else 0
        total = sum(self._counts.tolist())
        decode_integer(total, "the sum of counts", minimum, self._sample_size)
        self._n_left_to_sample -= total
        self._dnf_actor.set_state(state["sampler"])
        if has_gc_state:
            self._gc_actor = self._make_gc_actor()
            self._gc_actor.set_state(state["planner"])
