"""Checks of the bounds that are not from the paper: quota, minimax, bounded space and shields.

`quota` attains the bounds of `competitive_bounds` on the sizes 1 to 10, so a check fails if its
bound is off by a `shift` of 0.01.
"""

import functools
import itertools
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from gym_bincover.adversarial.bounds import CompetitiveBounds, competitive_bounds
from gym_bincover.adversarial.probing import build_policy_graph
from gym_bincover.adversarial.trials import Trial, prepare_trials, run_trials
from gym_bincover.core.formulas import compute_harmonic_upper_bound
from gym_bincover.core.rules import Rules
from gym_bincover.envs.stream_simulator import BinTracker
from gym_bincover.evaluation.rollout import run_episode
from gym_bincover.evaluation.runner import PolicyRunner
from gym_bincover.policies import guarantees
from gym_bincover.policies.adapters import PolicyLike, as_builtin_policy
from gym_bincover.policies.registry import get_policy_class
from gym_bincover.scenarios import build_task
from gym_bincover.scenarios.task import Task
from gym_bincover.solvers.competitive import minimax
from gym_bincover.solvers.competitive.covers import iterate_minimal_covers
from gym_bincover.solvers.offline.solver import compute_optimum_bounds
from gym_bincover.sources.adversarial_input import (
    AdversarialInput,
    run_length_encode,
    runs_to_phases,
)
from gym_bincover.utils.arrays import IndexArray

from .check import CheckResult, CheckValue, check_at_least, check_at_most

_N_BINS = 10_000
_THRESHOLD = 10
_PAIR_SCENARIO = "Tradeoff10"
_CONSISTENT_QUOTA = "quota:robustness=1/2"
_HARD_PAIR_INPUTS = ([1] * _N_BINS + [9] * _N_BINS, [9] * _N_BINS + [1] * _N_BINS)
_MINIMAX_OPEN_BINS = 3
_N_ROUNDS = 300
_SHIELD_SLACK = 2
# Always opening a new bin uses up all the slack that a rule allows.
_WASTEFUL_POLICIES: tuple[PolicyLike, ...] = (lambda obs: 0, "random")


def _run_inputs(policy: str, inputs: Iterable[Sequence[Any]]) -> list[Trial]:
    """Run `policy` on lists of the sizes 1 to 10, with the paper's hard pair as the prediction."""
    task = build_task(_PAIR_SCENARIO)
    encoded = (runs_to_phases(run_length_encode(size - 1 for size in items)) for items in inputs)
    trials = prepare_trials(task, [AdversarialInput(task.problem, phases) for phases in encoded])
    return run_trials(PolicyRunner(as_builtin_policy(policy), task, policy), trials)


def _generate_repeated_covers() -> Iterable[Sequence[Any]]:
    for cover in iterate_minimal_covers({size: size for size in range(1, 11)}, 10):
        sizes, counts = zip(*sorted(cover), strict=True)
        yield np.repeat(sizes, _N_BINS * np.array(counts)).tolist()


def _check_quota_bound(
    name: str, trials: list[Trial], ratio: Fraction, bounds: CompetitiveBounds, description: str
) -> CheckResult:
    min_surplus = min(trial.covered - ratio * trial.opt for trial in trials)
    detail = f"ALG − {ratio}·OPT of quota, at its lowest {description}"
    return check_at_least(name, min_surplus, -bounds.additive, detail, trivial=-_N_BINS // 100)


def _compute_best_ratio(policies: Iterable[str], inputs: Sequence[Sequence[Any]]) -> Fraction:
    """Return the maximum over `policies` of the minimum ratio on `inputs`."""
    return max(
        min(Fraction(trial.covered, trial.opt) for trial in _run_inputs(policy, inputs))
        for policy in policies
    )


def check_quota_guarantee(shift: Fraction = Fraction(0)) -> CheckResult:
    bounds = competitive_bounds("Uniform10")
    trials = _run_inputs("quota", _generate_repeated_covers())
    detail = "over every repeated cover"
    return _check_quota_bound("quota-floor", trials, bounds.floor + shift, bounds, detail)


def check_best_ratio_upper_bound(shift: Fraction = Fraction(0)) -> CheckResult:
    bounds = competitive_bounds("Uniform10")
    inputs = bounds.hard_inputs(2 * _N_BINS)
    best = _compute_best_ratio(["dnf", "minimax", "quota"], inputs)
    detail = "the best of dnf, minimax and quota, on its worst hard input"
    return check_at_most("best-ratio-ceiling", best, bounds.ceiling + shift, detail, trivial=1)


def check_harmonic_upper_bound(shift: Fraction = Fraction(0)) -> CheckResult:
    """Run the inputs of the proof for U(k). With integer item counts, it has no additive term."""
    k, n_ones = _THRESHOLD, 12 * _N_BINS // 10  # divisible by k, and by every gap below k/2
    ones = [1] * n_ones
    inputs = [ones, *(ones + [k - gap] * (n_ones // gap) for gap in range(1, (k + 1) // 2))]
    best = _compute_best_ratio(["dnf", "minimax", "quota"], inputs)
    detail = f"U({k}): the best of dnf, minimax and quota, on ones and then one larger size"
    bound = compute_harmonic_upper_bound(k) + shift
    return check_at_most("ceiling-for-every-k", best, bound, detail, trivial=1)


def check_quota_robustness(shift: Fraction = Fraction(0)) -> CheckResult:
    bounds = competitive_bounds(_PAIR_SCENARIO, robustness="1/2")
    trials = _run_inputs(_CONSISTENT_QUOTA, _generate_repeated_covers())
    detail = "over every repeated cover, mispredicted"
    return _check_quota_bound("quota-robustness", trials, Fraction(1, 2) + shift, bounds, detail)


def check_quota_consistency(shift: Fraction = Fraction(0)) -> CheckResult:
    bounds = competitive_bounds(_PAIR_SCENARIO, robustness="1/2")
    trials = _run_inputs(_CONSISTENT_QUOTA, _HARD_PAIR_INPUTS)
    detail = "on the hard pair"
    return _check_quota_bound("quota-consistency", trials, bounds.floor + shift, bounds, detail)


def check_consistency_upper_bound(shift: Fraction = Fraction(0)) -> CheckResult:
    bounds = competitive_bounds(_PAIR_SCENARIO, robustness="1/2")
    # The robustness holds only up to the additive term, which can raise the consistency here.
    bound = bounds.ceiling + shift + bounds.additive / _N_BINS
    measured = _compute_best_ratio([_CONSISTENT_QUOTA], _HARD_PAIR_INPUTS)
    detail = "the consistency of quota at robustness 1/2, on the hard pair"
    return check_at_most("consistency-ceiling", measured, bound, detail, trivial=1)


def check_minimax_guarantee(
    policy: PolicyLike = "minimax", ratio: Fraction | None = None
) -> CheckResult:
    """Minimize ALG − ratio·weight over all inputs, on the state graph of `policy`.

    This is independent of the linear program. The proof's weights are divided by the minimum weight
    of a cover, so that OPT ≤ weight.
    """
    task = build_task("Uniform10", horizon_known=False)
    problem = task.problem
    proof = minimax.solve_game(task.table, _MINIMAX_OPEN_BINS).proof
    weights = proof.weights.tolist()

    @functools.cache
    def get_min_weight(gap: int) -> int:
        if gap <= 0:
            return 0
        pairs = zip(weights, problem.sizes, strict=True)
        return int(min(weight + get_min_weight(gap - size) for weight, size in pairs))

    bins_per_weight = (ratio or proof.ratio) / get_min_weight(problem.threshold)
    runner = PolicyRunner(as_builtin_policy(policy), task, "minimax")
    next_states, covers = (array.tolist() for array in build_policy_graph(runner).graph)
    distances = {0: Fraction(0)}
    pending = {0}
    # Bellman-Ford. With a negative cycle, a distance soon falls below any additive term.
    while pending and min(distances.values()) >= -proof.additive:
        state = pending.pop()
        edges = zip(next_states[state], covers[state], weights, strict=True)
        for next_state, covered, weight in edges:
            distance = distances[state] + covered - bins_per_weight * weight
            if next_state not in distances or distance < distances[next_state]:
                distances[next_state] = distance
                pending.add(next_state)
    detail = f"ALG − {ratio or proof.ratio}·OPT on Uniform10, at its lowest over all inputs"
    measured = min(distances.values())
    return check_at_least("minimax-floor", measured, -proof.additive, detail, -_MINIMAX_OPEN_BINS)


def _check_rule_guarantee(
    name: str, claimed: Rules, enforced: Rules | None, items: list[int], detail: str
) -> CheckResult:
    """Check the guarantee of the `claimed` rules on every prefix, under the `enforced` rules."""
    task = build_task(items=items).with_rules(claimed)
    (guarantee,) = guarantees.get_rule_guarantees(task)
    counts = np.cumsum(np.eye(_THRESHOLD, dtype=np.int64)[np.array(items) - 1], axis=0)
    opts = compute_optimum_bounds(task.problem, counts)[1].tolist()
    lower_bounds = [guarantee.compute_lower_bound(opt, 0) for opt in opts]
    task = task.with_rules(claimed if enforced is None else enforced)
    pairs: list[tuple[int, CheckValue]] = []
    for policy in _WASTEFUL_POLICIES:
        pairs += zip(_count_covered_by_prefix(policy, task), lower_bounds, strict=True)
    measured, bound = _find_tightest_pair(pair for pair in pairs if pair[1] > 0)
    return check_at_least(name, measured, bound, f"{claimed}, {detail}; the tightest prefix")


def _find_tightest_pair(pairs: Iterable[tuple[int, CheckValue]]) -> tuple[int, CheckValue]:
    """Return the (measured, bound) pair with the smallest difference, then the largest bound."""
    return min(pairs, key=lambda pair: (pair[0] - pair[1], -pair[1]))


def _count_covered_by_prefix(policy: PolicyLike, task: Task) -> list[int]:
    """Return the number of covered bins after every item of one episode."""
    tracker = BinTracker(task.table, task.rules)
    is_covered: list[int] = []

    def on_chunk(items: IndexArray, actions: IndexArray) -> None:
        is_covered.extend(tracker.place_chunk(items, actions)[1])

    run_episode(as_builtin_policy(policy), task, task.sample_episode(0), 0, on_chunk)
    return list(itertools.accumulate(is_covered))


def check_shield_guarantee(enforced: Rules | None = None) -> CheckResult:
    detail = "a policy that always opens a new bin, on items of 1/k"
    return _check_rule_guarantee(
        "shield-floor", Rules(shield=Fraction(1, 2)), enforced, [1] * _THRESHOLD * _N_ROUNDS, detail
    )


def check_bounded_space_guarantee(enforced: Rules | None = None) -> CheckResult:
    max_open_bins = 4
    nearly_full = [1] * (_THRESHOLD - 1)
    items = [*nearly_full * (max_open_bins + 1), 1] + [_THRESHOLD, *nearly_full] * _N_ROUNDS
    return _check_rule_guarantee(
        "cap-floor", Rules(max_open_bins), enforced, items, "a whole item for each nearly full bin"
    )


def check_expert_guarantee(enforced_slack: int = _SHIELD_SLACK) -> CheckResult:
    """Check that a shielded policy stays within the slack of its expert, on every prefix."""
    pairs: list[tuple[int, CheckValue]] = []
    for expert, max_open_bins in (("dnf", None), ("hybrid", None), ("ss", None), ("ss", 3)):
        task = build_task(prediction="exact", max_open_bins=max_open_bins)
        lower_bounds = [bins - _SHIELD_SLACK for bins in _count_covered_by_prefix(expert, task)]
        for policy in (*_WASTEFUL_POLICIES, "dnf"):
            shield = get_policy_class("shield")(policy, slack=enforced_slack, expert=expert)
            covered = _count_covered_by_prefix(shield, task)
            pairs += zip(covered, lower_bounds, strict=True)
    measured, bound = _find_tightest_pair(pairs)
    detail = f"slack {_SHIELD_SLACK}, wasteful policies against four experts; the tightest prefix"
    return check_at_least("expert-floor", measured, bound, detail)
