"""Hybrid (Algorithm 2 of the paper)."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from gym_bincover.core import Problem, formulas
from gym_bincover.core.guarantee import Guarantee
from gym_bincover.policies.actor import Actor, EpisodeContext
from gym_bincover.policies.adapters import PolicyLike, as_builtin_policy, as_policy
from gym_bincover.policies.base import Capabilities, Policy, check_no_rules, has_overridden_methods
from gym_bincover.policies.guarantees import get_robust_guarantee
from gym_bincover.policies.router import Router, RouterActor, RouterObservation
from gym_bincover.policies.serialization import MAX_COUNT, decode_integers
from gym_bincover.scenarios.task import Task
from gym_bincover.utils.arrays import IntArray, Observation
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.jit.interpreter import interpretable
from gym_bincover.utils.parsing import NumberLike, parse_proportion

from .dual_next_fit import DualNextFit
from .group_covering import GroupCovering

_FALLBACK, _TRUSTED = 0, 1  # the indices of the two policies


@set_module("gym_bincover.baselines")
class Hybrid(Router):
    """Split the items between a policy that trusts the prediction and one that does not.

    Of every ℓ items of a size, the first ℓ − κ go to the fallback and the rest to the trusted
    policy. Each observes only its items and bins, its fraction of `remaining`, rounded up, and no
    lookahead.

    Args:
        trust: λ = κ/ℓ in lowest terms, from 0 to 1.
        fallback: Any policy. The default is Dual Next Fit.
        trusted: Any policy. The default is Group Covering.
        epsilon: For the default Group Covering.
        profile_size: For the default Group Covering.

    Raises:
        InputError: An argument is out of range, or is not a policy.

    Examples:
        >>> from gym_bincover import evaluate
        >>> report = evaluate(Hybrid(trust="3/4"), episodes=2)
        >>> round(report.to_dict()["results"][0]["ratio"], 2)
        0.94
    """

    type_id = "Hybrid"
    config_fields = ("trust", "fallback", "trusted")

    def __init__(
        self,
        trust: NumberLike = "1/2",
        fallback: PolicyLike | None = None,
        trusted: PolicyLike | None = None,
        epsilon: NumberLike = 0.1,
        profile_size: int | None = None,
    ) -> None:
        self.trust = parse_proportion(trust, "trust", inclusive=True)
        default_trusted = GroupCovering(epsilon, profile_size)
        self.fallback = DualNextFit() if fallback is None else as_policy(fallback, "fallback")
        if trusted is not None and trusted is fallback:
            trusted = copy.deepcopy(trusted)  # the two must not share episode state
        self.trusted = default_trusted if trusted is None else as_policy(trusted, "trusted")

    @property
    def policies(self) -> tuple[Policy, ...]:  # type: ignore[override]
        return self.fallback, self.trusted

    @property
    def shares(self) -> tuple[Fraction, ...]:  # type: ignore[override]
        return 1 - self.trust, self.trust

    # Algorithm 2.

    def make_state(self, problem: Problem, obs: Observation) -> tuple[IntArray, int, int]:
        """Return a counter for each size, ℓ and ℓ − κ. No episode reaches the clipping."""
        kappa, ell = self.trust.as_integer_ratio()
        counters = np.zeros(len(problem.sizes), np.int64)
        return counters, min(ell, MAX_COUNT), min(ell - kappa, MAX_COUNT)

    @staticmethod
    @interpretable()
    def select_policy(state: Any, obs: RouterObservation, rng: np.random.Generator) -> int:
        counters, ell, fallback_items_per_period = state
        j = counters[obs.item]  # the number of earlier items of this size, modulo ℓ
        counters[obs.item] = j + 1 if j + 1 < ell else 0
        return _FALLBACK if j < fallback_items_per_period else _TRUSTED

    # Rules, guarantees and stored data. A subclass with another algorithm inherits none of them.

    @property
    def capabilities(self) -> Capabilities:  # type: ignore[override]
        return super().capabilities._replace(from_paper=not self.has_user_hooks)

    def prepare_task(self, task: Task) -> None:
        if not self.has_user_hooks and (all(self.shares) or task.rules.has_expert):
            check_no_rules(self, task)
        super().prepare_task(task)

    def make_actor(self, context: EpisodeContext) -> Actor:
        return (RouterActor if self.has_user_hooks else HybridActor)(context, self)

    def get_guarantees(self, task: Task) -> list[Guarantee]:
        if task.rules or self.has_user_hooks:  # rules may overrule a sole policy
            return []
        problem, trust, k = task.problem, self.trust, len(task.problem.sizes)
        fallback = get_robust_guarantee(as_builtin_policy(self.fallback), task)
        is_declared = fallback.source == "declared" and trust < 1
        ratio = (1 - trust) * fallback.ratio
        splitting_loss = formulas.compute_splitting_loss(problem, trust.denominator)
        paper = Guarantee("Hybrid robustness", "paper", ratio, fallback.additive + splitting_loss)
        derived_additive = fallback.additive + fallback.ratio * k
        derived = Guarantee("Hybrid robustness by shares", "derived", ratio, derived_additive)

        def add_consistency(name: str, gc: Guarantee, robustness: Guarantee) -> Guarantee:
            return replace(
                gc,
                name=name,
                ratio=trust * gc.ratio + robustness.ratio,
                additive=gc.additive + k * trust.numerator + robustness.additive,
                per_item=trust * gc.per_item,
            )

        guarantees = [paper, derived]
        if isinstance(self.trusted, GroupCovering) and not has_overridden_methods(self.trusted):
            gc_paper, gc_derived = self.trusted.get_consistency_guarantees(problem)
            guarantees = [
                add_consistency("Hybrid consistency", gc_paper, paper),
                paper,
                add_consistency("Hybrid consistency for any m", gc_derived, derived),
                derived,
            ]
        if is_declared:
            return [replace(guarantee, source="declared") for guarantee in guarantees]
        return guarantees

    def get_identity_arguments(self) -> object:
        """Stored hashes have None for `epsilon` and `profile_size`, which `trusted` holds."""
        return [self.trust, self.fallback, self.trusted, None, None]


class HybridActor(RouterActor):
    """Has Hybrid's format for a line's state."""

    def get_callback_config(self) -> list[Any]:
        return ["hybrid", *self.callback.state[1:]]

    def get_callback_state(self) -> dict[str, Any]:
        return {"turns": self.callback.state[0].tolist()}

    def set_callback_state(self, state: Mapping[str, Any]) -> None:
        counters, ell, _ = self.callback.state
        counters[:] = decode_integers(state["turns"], "turns", len(counters), 0, ell - 1)
