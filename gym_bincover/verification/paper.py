"""Checks of the paper's impossibility results, theorems and lemmas, with its constants."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from gym_bincover.core import formulas
from gym_bincover.evaluation.rollout import run_episode
from gym_bincover.policies import guarantees
from gym_bincover.policies.actor import EpisodeContext
from gym_bincover.policies.adapters import as_builtin_policy
from gym_bincover.scenarios import build_task
from gym_bincover.scenarios.task import Episode, Task
from gym_bincover.solvers.offline.solver import optimum
from gym_bincover.sources import families
from gym_bincover.sources.base import ItemStream, build_indexed_source
from gym_bincover.sources.predictions import compute_l1_error
from gym_bincover.utils import progress
from gym_bincover.utils.arrays import FloatArray, IndexArray

from .check import CheckResult, check_at_least, check_at_most

type SplitFunction = Callable[[list[int], int], Sequence[list[int]]]

_THRESHOLD = 10
_FAMILY_N_ITEMS = 2520  # divisible by every i in 1..9
_DETERMINISTIC = (
    *("dnf", "gc", "hybrid:trust=1/4", "hybrid", "hybrid:trust=3/4"),
    *("popc", "ss", "harmonic"),
)
_RANDOMIZED = ("random", "hybrid:fallback=random", "hybrid:trusted=random")
_N_ROLLOUTS = 20
_N_SUBSEQUENCES = 3  # the paper's ℓ


def _count_covered(policy: Any, task: Task, episode: Episode, seed: int = 0) -> int:
    return run_episode(as_builtin_policy(policy), task, episode, seed).covered


def _run_family(policy: Any, task: Task, n_rollouts: int = 1) -> list[tuple[Fraction, int]]:
    """Return the mean number of covered bins, and OPT, for every instance of the task's family."""
    policy, results = as_builtin_policy(policy), []
    for items in task.sampler.instances:
        total = 0
        for seed in range(n_rollouts):
            total += _count_covered(policy, task, task.sample_episode(seed, items), seed)
        results.append((Fraction(total, n_rollouts), optimum(task.problem, items.counts).covered))
    return results


def check_deterministic_lower_bound(
    policies: Sequence[Any] = _DETERMINISTIC,
) -> CheckResult:
    task = build_task("LowerBound10", n_items=_FAMILY_N_ITEMS)
    best = max(min(bins / opt for bins, opt in _run_family(policy, task)) for policy in policies)
    detail = f"the best of {len(policies)} policies' worst ratios on the family, k = {_THRESHOLD}"
    bound = formulas.compute_lower_bound_ratio(_THRESHOLD)
    return check_at_most("lower-bound-deterministic", best, bound, detail, trivial=1)


def check_randomized_lower_bound(policies: Sequence[Any] = _RANDOMIZED) -> CheckResult:
    task, k = build_task("LowerBound10", n_items=_FAMILY_N_ITEMS), _THRESHOLD
    results = [zip(*_run_family(policy, task, _N_ROLLOUTS), strict=True) for policy in policies]
    best = max(Fraction(sum(covered), sum(opts)) for covered, opts in results)
    detail = f"the best of {len(policies)} random policies' E[ALG]/E[OPT] on the family, k = {k}"
    bound = formulas.compute_lower_bound_ratio(k)
    return check_at_most("lower-bound-randomized", best, bound, detail, trivial=1)


def check_tradeoff(policies: Sequence[Any] = _DETERMINISTIC) -> CheckResult:
    task = build_task("Tradeoff10", n_items=_FAMILY_N_ITEMS)
    checks = []
    for policy in policies:
        (first, n), (second, opt) = _run_family(policy, task)
        bound = (n - first) * formulas.compute_tradeoff_slope(_THRESHOLD) / 2
        detail = f"ALG₂ ≤ (n − ALG₁)·k/(k − 2), corrected; tightest of {len(policies)}: {policy}"
        checks.append(check_at_most("consistency-robustness-tradeoff", second, bound, detail, opt))
    return min(checks, key=lambda c: (c.status == "vacuous", c.bound - c.measured, -c.bound))


def check_gc_not_robust(policy: Any = "gc") -> CheckResult:
    task = _build_only_small_task(100_000)
    ((bins, opt),) = _run_family(policy, task)
    detail = f"only 1/k arrives where half (k − 1)/k was predicted; OPT is {opt:,}"
    return check_at_most("gc-not-robust", bins, 0, detail, opt)


def _build_alternating_task(n_items: int) -> Task:
    """Alternate the sizes 1/2 and 1, exactly predicted. This minimizes the paper's constants."""
    items = build_indexed_source([1, 2], np.arange(n_items, dtype=np.int32) % 2)
    return build_task(sizes=[1, 2], threshold=2, items=items, prediction="exact")


def _build_only_small_task(n_items: int) -> Task:
    source = families.OnlySmall(_THRESHOLD, n_items)
    task = build_task(sizes=[1, _THRESHOLD - 1], threshold=_THRESHOLD, items=source)
    return task.with_prediction(source.prediction(task.problem))


def _check_paper_guarantee(
    name: str, reference: str, policy: Any, task: Task, detail: str, above_dnf: bool = True
) -> CheckResult:
    """Check `policy` (by default `reference`) against the paper's guarantee for `reference`."""
    claimed = [g for g in as_builtin_policy(reference).get_guarantees(task) if g.source == "paper"]
    guarantee = claimed[0 if above_dnf else -1]  # Hybrid lists consistency, then robustness
    episode = task.sample_episode(0)
    n_items, opt = episode.items.length, optimum(task.problem, episode.items.counts).upper_bound
    bound = guarantee.compute_lower_bound(opt, n_items)
    with progress.ProgressBar(name, 2 * n_items) as bar:

        def on_chunk(items: IndexArray, _actions: IndexArray) -> None:
            bar.advance(len(items))

        measured, dnf_covered = (
            run_episode(as_builtin_policy(subject), task, episode, 0, on_chunk).covered
            for subject in (policy or reference, "dnf")
        )
    detail = f"{reference}, {detail}; DNF covers {dnf_covered:,}"
    return check_at_least(name, measured, bound, detail, dnf_covered if above_dnf else 0)


def check_gc_consistency(policy: Any = None) -> CheckResult:
    task, detail = _build_alternating_task(10**6), "a million alternating items of 1/2 and 1"
    return _check_paper_guarantee("gc-consistency", "gc", policy, task, detail)


def check_hybrid_consistency(policy: Any = None) -> CheckResult:
    task, detail = _build_alternating_task(10**6), "a million alternating items of 1/2 and 1"
    return _check_paper_guarantee("hybrid-consistency", "hybrid:trust=3/4", policy, task, detail)


def check_hybrid_robustness(policy: Any = None) -> CheckResult:
    detail = "on the instance where GC covers nothing"
    task = _build_only_small_task(100_000)
    return _check_paper_guarantee(
        "hybrid-robustness", "hybrid", policy, task, detail, above_dnf=False
    )


def check_popc(
    policy: Any = None, n_items: int = 10**7, reference: str = "popc:epsilon=0.05,delta=0.1"
) -> CheckResult:
    task = build_task(sizes=[1, 2], threshold=2, n_items=n_items)
    detail = f"one run of {n_items:,} draws of 1/2 and 1"
    check = _check_paper_guarantee("popc", reference, policy, task, detail)
    if check.status == "vacuous":
        return check._replace(detail=f"{check.detail}. The bound is above that only with --full")
    return check


def _compute_opt(task: Task, items: Sequence[int]) -> int:
    counts = np.bincount(np.array(items, dtype=int), minlength=len(task.problem.sizes))
    return optimum(task.problem, counts).covered


def _run_group_covering(policy: Any, task: Task) -> tuple[int, int]:
    """Run one episode. Return the number of completed groups, and the bins per group."""
    episode = task.sample_episode(0)
    obs = {"prediction": episode.prediction}
    context = EpisodeContext(task.problem, task.rules, obs, np.random.default_rng(0))
    actor: Any = as_builtin_policy(policy).make_actor(context)
    for items in episode.items.iter_chunks():
        actor.place_chunk(items, {})
    return actor.filled_groups, actor.covered_per_group


def check_gc_completed_groups(policy: Any = "gc") -> CheckResult:
    n = 10**6
    task = _build_alternating_task(n)
    m = formulas.compute_profile_size(task.problem, guarantees.DEFAULT_EPSILON)
    low = n // m
    high = n // (m - len(task.problem.sizes))
    filled = _run_group_covering(policy, task)[0]
    detail = f"groups completed: from {low:,} to {high:,}"
    if filled > high:
        return check_at_most("gc-completed-groups", filled, high, detail, n)
    return check_at_least("gc-completed-groups", filled, low, detail)


def check_gc_profit(policy: Any = "gc") -> CheckResult:
    task = _build_alternating_task(10**6)
    filled, per_group = _run_group_covering(policy, task)
    episode = task.sample_episode(0)
    opt = optimum(task.problem, episode.items.counts).covered
    bound = (1 - guarantees.DEFAULT_EPSILON) * opt
    dnf_covered = _count_covered("dnf", task, episode)
    detail = f"bins of the completed groups, against (1 − ε)·OPT; DNF covers {dnf_covered:,}"
    return check_at_least("gc-profit", filled * per_group, bound, detail, dnf_covered)


def _compute_split_optima(split: SplitFunction) -> tuple[Task, int, int, int]:
    """Return a task, its length, its OPT, and the sum of OPT over its subsequences."""
    task = build_task(sizes=[1, 2], threshold=3, n_items=10_000)
    items = task.sample_episode(0).items.to_array().tolist()
    subsequences = split(items, _N_SUBSEQUENCES)[:_N_SUBSEQUENCES]
    split_opt = sum(_compute_opt(task, subsequence) for subsequence in subsequences)
    return task, len(items), _compute_opt(task, items), split_opt


def check_splitting_superadditive(split: SplitFunction = formulas.splitting) -> CheckResult:
    _, n_items, total_opt, split_opt = _compute_split_optima(split)
    detail = f"the sum of OPT over ℓ = {_N_SUBSEQUENCES} parts, against OPT of the whole"
    return check_at_most("splitting-superadditive", split_opt, total_opt, detail, n_items)


def check_splitting_opt(split: SplitFunction = formulas.splitting) -> CheckResult:
    task, _, total_opt, split_opt = _compute_split_optima(split)
    bound = total_opt - formulas.compute_splitting_loss(task.problem, _N_SUBSEQUENCES)
    detail = f"the sum of OPT over ℓ = {_N_SUBSEQUENCES} parts, against OPT − (ℓ − 1)(k + tau)"
    return check_at_least("splitting-opt", split_opt, bound, detail)


def check_splitting_gc(
    split: SplitFunction = formulas.splitting, policy: Any = "gc"
) -> CheckResult:
    task = _build_alternating_task(1_200_000)
    j, k, original = 2, len(task.problem.sizes), task.sample_episode(0)
    items = original.items.to_array().tolist()
    subsequences = split(items, _N_SUBSEQUENCES)[_N_SUBSEQUENCES - j : _N_SUBSEQUENCES]
    stream = ItemStream.from_array(k, np.concatenate(subsequences).astype(np.int32))
    episode = Episode(stream, original.prediction)
    measured = _count_covered(policy, task, episode)
    dnf_covered = _count_covered("dnf", task, episode)
    guarantee = guarantees.compute_gc_guarantee(task.problem, guarantees.DEFAULT_EPSILON)
    ratio = Fraction(j, _N_SUBSEQUENCES) * guarantee.ratio
    bound = ratio * _compute_opt(task, items) - guarantee.additive - k * j
    detail = f"GC on the last {j} of ℓ = {_N_SUBSEQUENCES} parts; DNF covers {dnf_covered:,}"
    return check_at_least("splitting-gc", measured, bound, detail, dnf_covered)


def _estimate_frequencies(items: IndexArray, k: int) -> FloatArray:
    return np.bincount(items, minlength=k) / len(items)


def check_pac_bound(
    estimator: Callable[[IndexArray, int], FloatArray] = _estimate_frequencies,
) -> CheckResult:
    k, gamma, delta, n_trials = 10, 0.1, Fraction(1, 20), 1000
    n = formulas.pac_sample_size(k, gamma, delta)
    task = build_task("Uniform10", n_items=n)  # no distribution is harder to estimate
    samples = (task.sample_episode(seed).items.to_array() for seed in range(n_trials))
    errors = (compute_l1_error(estimator(items, k), np.full(k, 1 / k)) for items in samples)
    n_accurate = sum(error <= gamma for error in errors)
    detail = f"the fraction of {n_trials:,} estimates from {n:,} draws that lie within γ = {gamma}"
    return check_at_least("pac-bound", Fraction(n_accurate, n_trials), 1 - delta, detail)
