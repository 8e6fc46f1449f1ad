"""Group Covering (GC, Algorithm 1 of the paper)."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from gym_bincover.core import Problem, formulas, get_size_index
from gym_bincover.core.guarantee import Guarantee
from gym_bincover.policies.actor import (
    Actor,
    EpisodeContext,
    EpisodeDiagnostics,
    FutureFields,
    PlanActor,
)
from gym_bincover.policies.base import Capabilities, PlanPolicy
from gym_bincover.policies.guarantees import compute_gc_guarantee
from gym_bincover.policies.observation_checks import build_missing_field_error
from gym_bincover.policies.serialization import decode_integer
from gym_bincover.scenarios.task import Task
from gym_bincover.solvers.offline.solver import Covering, find_covering, is_large_problem
from gym_bincover.utils import limits
from gym_bincover.utils.arrays import FloatArray, IndexArray, IntArray
from gym_bincover.utils.formatting import format_compact_number
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.jit.decorators import jit_no_alloc, to_uint32
from gym_bincover.utils.jit.interpreter import interpretable
from gym_bincover.utils.parsing import NumberLike, parse_integer, parse_proportion

from .dual_next_fit import place_next_fit
from .placeholder_groups import (
    PlaceholderGroups,
    build_groups,
    decode_patterns,
    encode_groups,
    encode_patterns,
    fill_placeholder,
    move_to_next_group,
    restore_groups,
)

CUSTOM_PROFILE_SIZE_REASON = "profile_size replaces the paper's m"


@set_module("gym_bincover.baselines")
class GroupCovering(PlanPolicy):
    """Plan bins for the predicted frequencies, and fill copies of that plan. It needs a prediction.

    The plan is an optimal covering of a *profile*: m items with the predicted frequencies. Each
    copy is a *group* of placeholders. An item replaces a placeholder of its size in the earliest
    group that has one. Sizes that are not in the profile go to separate bins by Dual Next Fit.

    Args:
        epsilon: ε, which sets the profile's size m = ceil(3·tau·tau_max/ε) + k.
        profile_size: m itself. Setting it voids the paper's guarantee.

    Raises:
        InputError: An argument is out of range.

    Examples:
        >>> from gym_bincover import evaluate
        >>> report = evaluate(GroupCovering(), prediction="exact", episodes=2)
        >>> round(report.to_dict()["results"][0]["ratio"], 2)
        1.0
    """

    type_id = "GroupCovering"
    config_fields = ("epsilon", "profile_size")
    capabilities = Capabilities(from_paper=True, follows_plan=True)

    def __init__(self, epsilon: NumberLike = 0.1, profile_size: int | None = None) -> None:
        self.epsilon = parse_proportion(epsilon, "epsilon")
        self.profile_size = (
            None if profile_size is None else parse_integer(profile_size, "profile_size")
        )

    def _get_requested_profile_size(self, problem: Problem) -> int:
        return self.profile_size or formulas.compute_profile_size(problem, self.epsilon)

    def get_profile_size(self, problem: Problem) -> int:
        """Return m, clipped to `MAX_PROFILE_ITEMS`."""
        return min(self._get_requested_profile_size(problem), limits.MAX_PROFILE_ITEMS)

    def prepare_task(self, task: Task) -> None:
        super().prepare_task(task)
        if task.predictor is None:
            raise build_missing_field_error("prediction", "Group Covering")

    def make_actor(self, context: EpisodeContext) -> Actor:
        problem, obs = context.problem, context.obs
        if "prediction" not in obs:
            raise build_missing_field_error("prediction", "Group Covering")
        prediction = get_size_index(problem).parse_frequencies(obs["prediction"], "prediction")
        profile = compute_profile(prediction, self.get_profile_size(problem))
        return GroupCoveringActor(context, profile)

    def get_consistency_guarantees(self, problem: Problem) -> tuple[Guarantee, Guarantee]:
        """Return the paper's guarantee for an exact prediction, and one derived for any m."""
        paper = compute_gc_guarantee(problem, self.epsilon)
        if self.profile_size:
            paper = replace(paper, void_because=CUSTOM_PROFILE_SIZE_REASON)
        m, k = Fraction(self.get_profile_size(problem)), len(problem.sizes)
        derived = Guarantee("GC for any m", "derived", Fraction(1), m, 2 * k / m, needs_exact=True)
        return paper, derived

    def get_guarantees(self, task: Task) -> list[Guarantee]:
        m = Fraction(self.get_profile_size(task.problem))
        by_groups = Guarantee("GC complete groups", "derived", Fraction(0), after=m, form="groups")
        return [*self.get_consistency_guarantees(task.problem), by_groups]

    def get_report_notes(self, task: Task) -> list[str]:
        notes = []
        requested = self._get_requested_profile_size(task.problem)
        m = self.get_profile_size(task.problem)
        if requested > m:
            size = format_compact_number(requested)
            notes.append(f"The profile of m = {size} items is capped at {m:,}.")
        n_items, frequencies = task.sampler.max_length, task.sampler.mean_frequencies
        if not self.profile_size and m > n_items and frequencies is not None:
            # The plan has up to about one pattern per size, and each pattern may leave bins open.
            n_bins = n_items * float(frequencies @ task.table.size_fractions)
            if n_bins and task.table.n_sizes > max(n_bins / 10, 100):
                notes.append(
                    f"profile_size={m:,} exceeds n_items={n_items:,}, so many bins remain "
                    f"uncovered. Set profile_size={n_items}."
                )
        if is_large_problem(task.problem):
            notes.append(
                f"With {task.table.n_levels:,} levels, the profile's covering may be suboptimal."
            )
        return notes


def compute_profile(prediction: FloatArray, profile_size: int) -> IntArray:
    """Return floor(f·m) for each frequency f, tolerating rounding errors: 1/3 of 300 is 100."""
    return np.floor(prediction * profile_size * (1 + 2.0**-50)).astype(np.int64)


@jit_no_alloc
@interpretable()
def _place_items(
    groups: PlaceholderGroups, extra_level: int, items: IndexArray, actions: IndexArray
) -> int:
    """Run the main loop of Algorithm 1. Return the final level of the extra bin."""
    for i in range(len(items)):
        size = to_uint32(items[i])
        # Each size fills the groups in order, so only its current group can have a placeholder.
        if groups.sizes[size]["free"] == 0:
            if groups.sizes[size]["quota"] == 0:  # the profile has no item of this size
                actions[i], extra_level = place_next_fit(groups.next_level, extra_level, size)
                continue
            move_to_next_group(groups, size)
        actions[i] = fill_placeholder(groups, size)
    return extra_level


class GroupCoveringActor(PlanActor):
    """Covers `profile` optimally, then places the items in copies of that covering."""

    def __init__(self, context: EpisodeContext, profile: IntArray) -> None:
        super().__init__(context)
        self._profile = profile
        self._set_covering(find_covering(context.problem, profile))
        self._extra_level = 0  # of the bin for the sizes that are not in the profile

    def _set_covering(self, covering: Covering) -> None:
        self.covered_per_group = covering.covered
        self._covering = covering
        self._groups = build_groups(self.table, self._profile, covering)

    def place_chunk(self, items: IndexArray, future: FutureFields) -> IndexArray:
        actions = np.empty_like(items)
        self._extra_level = _place_items(self._groups, self._extra_level, items, actions)
        return actions

    @property
    def filled_groups(self) -> int:
        """The number of groups with no free placeholder."""
        sizes = self._groups.sizes[self._groups.sizes["quota"] > 0]
        return int(min(sizes["group"] + (sizes["free"] == 0), default=0))

    def get_diagnostics(self, counts: IntArray) -> EpisodeDiagnostics:
        profile = self._groups.sizes["quota"]
        n_complete_groups = min(counts[profile > 0] // profile[profile > 0], default=0)
        return EpisodeDiagnostics(
            guaranteed_covered=int(n_complete_groups) * self.covered_per_group
        )

    @functools.cached_property
    def _encoded_patterns(self) -> list[list[int]]:
        return encode_patterns(self._covering)

    def get_state_config(self) -> list[Any]:
        return [*super().get_state_config(), "gc", self._profile.tolist()]

    def get_state(self) -> dict[str, Any]:
        return {
            "patterns": list(map(list, self._encoded_patterns)),
            "extra_level": int(self._extra_level),
            **encode_groups(self._groups),
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        self._set_covering(decode_patterns(state["patterns"], self._profile))
        restore_groups(self._groups, state)
        max_level = self.table.n_levels - 1
        self._extra_level = decode_integer(state["extra_level"], "extra_level", 0, max_level)
