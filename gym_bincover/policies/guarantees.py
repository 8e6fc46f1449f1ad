"""Collect the guarantees, reference lines and upper bounds that a report shows for a policy.

The names of guarantees, and the kinds "floor" and "ceiling", are stored in reports.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction
from typing import cast

from gym_bincover.core import Problem, formulas
from gym_bincover.core.guarantee import Guarantee, GuaranteeOrigin
from gym_bincover.core.levels import LevelTable
from gym_bincover.core.rules import Rules, compute_max_shield
from gym_bincover.scenarios.task import Task
from gym_bincover.sources.families import LowerBound, Tradeoff
from gym_bincover.utils.formatting import format_additive, format_ratio
from gym_bincover.utils.parsing import parse_proportion, parse_rational
lazy from gym_bincover.solvers.competitive.upper_bounds import compute_smallest_first_bound

from .base import BuiltinPolicy, is_user_defined

DEFAULT_EPSILON = Fraction(1, 10)
DNF_GUARANTEE = Guarantee("DNF", "paper", Fraction(1, 2))
_MAX_SIZES_FOR_NOTE = 100  # with more sizes, the tighter upper bound takes seconds
_MAX_ROUNDING_LOSS = Fraction(1, 1000)


def compute_gc_guarantee(problem: Problem, epsilon: Fraction) -> Guarantee:
    """Return the paper's consistency of Group Covering."""
    m = formulas.compute_profile_size(problem, epsilon)
    return Guarantee("GC consistency", "paper", 1 - epsilon, Fraction(m * m + m), needs_exact=True)


def compute_shield_guarantee(rules: Rules, table: LevelTable | None = None) -> Guarantee:
    """Return the guarantee of the invariant T·OPT ≤ V ≤ W·(ALG + slack) + t.

    T is the threshold, V the volume so far, W = T/ratio, and t the highest level.
    """
    assert rules.shield is not None
    ratio, slack = rules.shield, rules.shield_slack
    # If W·(ALG + slack) is a multiple of T, then t < T is lost in rounding.
    is_integral = (1 / ratio).denominator == (slack / ratio).denominator == 1
    max_level = 1 if table is None else Fraction(int(table.totals[-1]), table.capacity)
    additive = slack if is_integral else ratio * max_level + slack
    return Guarantee("shield", "derived", ratio, additive)


def compute_volume_guarantee(name: str, table: LevelTable, max_open_bins: int) -> Guarantee:
    """Return the guarantee of any policy with at most `max_open_bins` open bins.

    A covered bin holds at most `max_covered_total`, and an open bin at most the highest level.
    """
    additive = Fraction(max_open_bins * int(table.totals[-1]), table.max_covered_total)
    return Guarantee(name, "derived", compute_max_shield(table), additive)


def get_rule_guarantees(task: Task) -> list[Guarantee]:
    """Return the guarantees that the rules of `task` give to every policy."""
    rules, table = task.rules, task.table
    guarantees = []
    if rules.shield is not None:
        guarantees.append(compute_shield_guarantee(rules, table))
    if rules.max_open_bins is not None:
        guarantees.append(compute_volume_guarantee("cap on open bins", table, rules.max_open_bins))
    return guarantees


def get_declared_guarantee(policy: BuiltinPolicy) -> Guarantee:
    """Return the guarantee of the policy's `competitive_ratio` and `additive_constant`."""
    ratio = parse_proportion(policy.competitive_ratio, "competitive_ratio", inclusive=True)
    additive = Fraction(parse_rational(policy.additive_constant, "additive_constant"))
    is_declared = bool(ratio or additive) and policy.is_ratio_declared()
    origin: GuaranteeOrigin = "declared" if is_declared else "derived"
    return Guarantee("declared by the policy", origin, ratio, additive)


def get_robust_guarantee(policy: BuiltinPolicy, task: Task) -> Guarantee:
    """Return the policy's guarantee for every input of the problem, and every prediction."""
    return policy.get_task_guarantee(task) or get_declared_guarantee(policy)


def get_policy_guarantees(policy: BuiltinPolicy, task: Task) -> list[Guarantee]:
    """Return the policy's proven and declared guarantees. Under wrappers it has none."""
    if task.wrappers:
        return []
    guarantees = policy.get_guarantees(task)
    declared = get_declared_guarantee(policy)
    # If a built-in policy lists any guarantee, the list includes its `competitive_ratio`.
    is_listed = any(guarantee.kind == "floor" for guarantee in guarantees)
    is_user_ratio = is_user_defined(policy, "competitive_ratio")
    if declared.ratio and (is_user_ratio or not is_listed):
        reason = "the rules may overrule the policy" if task.rules and is_user_ratio else ""
        guarantees.append(replace(declared, void_because=reason))
    return guarantees


def inherit_guarantee(guarantee: Guarantee, ratio: Fraction, slack: Fraction) -> Guarantee:
    """Convert an expert's guarantee for a policy that covers `ratio` · (its bins) − `slack`."""
    return replace(
        guarantee,
        name=f"{guarantee.name}, inherited",
        source="declared" if guarantee.source == "declared" else "derived",
        ratio=ratio * guarantee.ratio,
        additive=ratio * guarantee.additive + slack,
        per_item=ratio * guarantee.per_item,
    )


def get_report_guarantees(policy: BuiltinPolicy, task: Task) -> list[Guarantee]:
    """Return the guarantees, the reference lines and the upper bounds to check in a report."""
    if task.wrappers:  # they may change the observations, the actions or the episode's end
        return []
    guarantees = get_policy_guarantees(policy, task) + get_rule_guarantees(task)
    if not policy.capabilities.from_paper:
        gc = compute_gc_guarantee(task.problem, DEFAULT_EPSILON)
        gc = replace(gc, kind="reference", needs_exact=False, name="GC's 1 − ε")
        guarantees += [
            replace(DNF_GUARANTEE, kind="reference", name="DNF's 1/2"),
            gc,
            replace(
                gc, name="GC's 1 − ε, no additive term", source="derived", additive=Fraction(0)
            ),
        ]
    return guarantees + get_upper_bounds(task)


def explain_future_information(task: Task) -> str:
    """Return how `task` reveals future items, which voids every upper bound, or ""."""
    if task.rules.lookahead:
        return "the policy may see ahead"
    return "the prediction depends on the episode" if task.reveals_counts else ""


def get_upper_bounds(task: Task) -> list[Guarantee]:
    """Return the upper bound for all online policies, if `task` is one of the paper's families."""
    if task.wrappers or not isinstance(task.source, LowerBound | Tradeoff):
        return []
    reason = "the length is shown" if task.horizon_known else explain_future_information(task)
    k, n_items = cast(tuple[int, int], task.sampler.source_arguments)
    bound = Guarantee(
        "trade-off ceiling", "paper", Fraction(1), kind="ceiling", form="tradeoff", k=k
    )
    if isinstance(task.source, LowerBound):
        min_items = formulas.compute_lower_bound_length(k)
        if k < 5 or n_items < min_items:
            reason = reason or f"it needs k ≥ 5 and n_items ≥ {min_items}"
        ratio = formulas.compute_lower_bound_ratio(k)
        bound = replace(bound, name="online ceiling", ratio=ratio, form="family")
    return [replace(bound, void_because=reason)]


def get_upper_bound_notes(task: Task) -> list[str]:
    """Return a note with the tighter upper bound, if the report checks one of the paper's."""
    is_checked = any(not bound.void_because for bound in get_upper_bounds(task))
    if not is_checked or task.table.n_sizes > _MAX_SIZES_FOR_NOTE:
        return []
    ratio = format_ratio(compute_smallest_first_bound(task.table).ratio, math.ceil)
    return [
        f"A tighter ceiling than the paper's: on these sizes no online policy keeps more than "
        f"{ratio} of OPT on every input. It can be checked only on the hard inputs of "
        "competitive_bounds, and not on these episodes."
    ]


def filter_asymptotic_guarantees(guarantees: Iterable[Guarantee]) -> list[Guarantee]:
    """Return the guarantees whose additive loss is constant, apart from rounded quotas."""
    return [
        guarantee
        for guarantee in guarantees
        if guarantee.kind == "floor" and guarantee.form == "linear"
        if not guarantee.per_item
        or (guarantee.after > 0 and guarantee.per_item <= _MAX_ROUNDING_LOSS)
    ]


def get_best_proven_ratio(
    policy: BuiltinPolicy, guarantees: Iterable[Guarantee], is_predicted: bool
) -> tuple[Fraction, Fraction]:
    """Return the highest proven ratio and its smallest additive term, or zeros if there is none.

    `is_predicted` admits the guarantees that need an exact prediction. A policy from the paper
    gets a derived ratio only if that has no loss per item.
    """
    proven = [
        guarantee
        for guarantee in filter_asymptotic_guarantees(guarantees)
        if guarantee.source != "declared" and not guarantee.void_because
        if is_predicted or not guarantee.needs_exact
    ]
    from_paper = policy.capabilities.from_paper
    ratios = (
        guarantee.ratio
        for guarantee in proven
        if guarantee.source == "paper" or not (from_paper and guarantee.per_item)
    )
    ratio = max(ratios, default=Fraction(0))
    additives = (guarantee.additive for guarantee in proven if guarantee.ratio >= ratio > 0)
    return ratio, min(additives, default=Fraction(0))


def get_proven_ratio_notes(
    policy: BuiltinPolicy, task: Task, exact_ratio: Fraction | None, is_predicted: bool
) -> list[str]:
    """Return a note for `worst_case` if its `exact_ratio` is not the one that `tradeoff` prints."""
    ratio, additive = get_best_proven_ratio(
        policy, get_report_guarantees(policy, task), is_predicted
    )
    if ratio == (exact_ratio or 0):
        return []
    if not ratio:
        return ["The proven ratio is exact for these sizes. evaluate and tradeoff do not solve it."]
    return [
        "The line 'proven' is for the policy's exact ratio on these sizes. Its general guarantee, "
        f"which tradeoff prints, is covered ≥ {format_ratio(ratio)} × OPT − "
        f"{format_additive(additive)}."
    ]
