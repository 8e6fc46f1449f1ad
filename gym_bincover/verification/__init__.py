"""The checks of `bincover verify`: one for every measurable claim of the paper and its extensions.

A check takes its subject as an argument, so that a test can inject a fault.
"""

import functools
from collections.abc import Callable

from . import extensions, paper
from .check import CheckResult


def get_checks(full: bool = False) -> list[Callable[[], CheckResult]]:
    """Return all checks, in the order of the output. `full` adds POPC's long run."""
    return [
        paper.check_deterministic_lower_bound,
        paper.check_randomized_lower_bound,
        paper.check_tradeoff,
        paper.check_gc_completed_groups,
        paper.check_gc_profit,
        paper.check_gc_consistency,
        paper.check_gc_not_robust,
        paper.check_splitting_superadditive,
        paper.check_splitting_opt,
        paper.check_splitting_gc,
        paper.check_hybrid_consistency,
        paper.check_hybrid_robustness,
        paper.check_pac_bound,
        functools.partial(paper.check_popc, n_items=6 * 10**9) if full else paper.check_popc,
        extensions.check_shield_guarantee,
        extensions.check_bounded_space_guarantee,
        extensions.check_expert_guarantee,
        extensions.check_minimax_guarantee,
        extensions.check_quota_guarantee,
        extensions.check_best_ratio_upper_bound,
        extensions.check_harmonic_upper_bound,
        extensions.check_quota_robustness,
        extensions.check_quota_consistency,
        extensions.check_consistency_upper_bound,
    ]
