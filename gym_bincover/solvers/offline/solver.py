"""The offline optimum: an LP gives an upper bound, and a search finds bins that attain it."""

import functools
import itertools
import operator
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gym_bincover.core import Problem, get_level_table, get_size_index
from gym_bincover.errors import InputError, LimitError, format_value
from gym_bincover.utils import limits
from gym_bincover.utils.arrays import Array, FloatArray, IntArray
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.parsing import parse_integer
from gym_bincover.utils.progress import ProgressBar

from .heuristics import BinPattern, PartialCovering, find_unsolved_instances, run_local_search
from .relaxation import REMAINING_WORK, STOP_FLAG, solve_and_round, solve_and_round_batch
lazy from . import arcflow

# Budgets count visited table entries (about 1 ns per entry), not time, so results are reproducible.
_LP_BUDGET = 12_000_000_000
_PRICING_BUDGET = 100_000_000
_QUICK_SEARCH_BUDGET = 400_000
_VOLUME_SEARCH_BUDGET = 4_000_000
_BASE_SEARCH_BUDGET = 20_000_000
_SEARCH_BUDGET_PER_ITEM = 100_000
_MAX_SEARCH_BUDGET = 1_500_000_000
# From this table size, a short search for the volume bound precedes the LP. Fine-grained sizes
# nearly always attain that bound.
_VOLUME_FIRST_TABLE_SIZE = 100_000
# From this table size the LP is slow, so a full search precedes it, and a progress bar is shown.
_LARGE_TABLE_SIZE = 400_000
_PROGRESS_LABEL = "optimum (a coarser --resolution is quicker)"


class Covering(NamedTuple):
    covered: int
    upper_bound: int
    bins: tuple[tuple[BinPattern, int], ...]  # (pattern, multiplicity), most frequent first


@set_module("gym_bincover")
@dataclass(frozen=True)
class Optimum:
    """The result of `optimum`: the best covering found, and an upper bound on any covering.

    Attributes:
        covered: The number of bins in that covering.
        upper_bound: The bound. Rewards and ratios divide by it, so they are never overstated.
    """

    covered: int
    upper_bound: int
    _problem: Problem = field(repr=False)
    _counts: bytes = field(repr=False)

    @property
    def exact(self) -> bool:
        """Whether `covered` is proven optimal. It is false only if the work limit was reached."""
        return self.covered == self.upper_bound

    @functools.cached_property
    def patterns(self) -> tuple[tuple[tuple[int, ...], int], ...]:
        """Pairs of (counts per size, number of such bins). No bin has a redundant item."""
        patterns = []
        for pattern, n_bins in _get_solver(self._problem).solve(self._counts).bins:
            counts = [0] * len(self._problem.sizes)
            for size, count in pattern:
                counts[size] = count
            patterns.append((tuple(counts), n_bins))
        return tuple(patterns)


def optimum(problem: Problem, counts: Iterable[int]) -> Optimum:
    """Compute the maximum number of bins that the items can cover, and those bins.

    The result is deterministic, including its bins.

    Args:
        problem: The sizes and the threshold.
        counts: The number of items per size, as from `problem.count(items)`.

    Returns:
        The best covering, which is proven optimal unless a work limit was reached.

    Raises:
        InputError: `counts` is not one non-negative integer per size.
        LimitError: There are more than 10^15 items.

    Examples:
        >>> problem = Problem([2, 3], threshold=9)
        >>> best = optimum(problem, problem.count([3, 3, 3, 2, 2, 2, 3]))
        >>> best.covered, best.exact, best.patterns
        (2, True, (((3, 1), 1), ((0, 3), 1)))
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, not {format_value(problem)}.")
    if not isinstance(counts, Iterable):
        raise InputError(f"counts must have one entry per size, not {format_value(counts)}.")
    values = counts.tolist() if isinstance(counts, np.ndarray) else list(counts)
    if not all(type(count) is int and count >= 0 for count in values):
        values = [parse_integer(count, "each of counts", minimum=0) for count in values]
    if sum(values) > limits.MAX_COUNTED_ITEMS:
        raise LimitError(
            f"counts add up to {format_value(sum(values))}, more than the limit of "
            f"{limits.MAX_COUNTED_ITEMS:.0e} items. Scale them down."
        )
    merged = get_size_index(problem).merge_vector(np.array(values, dtype=np.int64), "counts")
    lower, upper = compute_optimum_bounds(problem, merged[None])
    return Optimum(lower.item(), upper.item(), problem, merged.tobytes())


def find_covering(problem: Problem, counts: IntArray) -> Covering:
    """Return the result of `optimum`, with its bins in sparse form."""
    return _get_solver(problem).solve(counts.tobytes())


def compute_optimum_bounds(problem: Problem, counts: IntArray) -> tuple[IntArray, IntArray]:
    """Return `covered` and `upper_bound` for every row of `counts`, without building the bins."""
    return _get_solver(problem).compute_bounds(counts)


def is_large_problem(problem: Problem) -> bool:
    """Return whether the solver can realistically reach its work limit on `problem`."""
    return get_level_table(problem).next_level.size >= _LARGE_TABLE_SIZE


def compute_size_prices(problem: Problem, counts: IntArray) -> FloatArray:
    """Return the dual price of every size, in bins per item, in the LP for `counts`."""
    solver = _get_solver(problem)
    prices = solve_and_round(*solver.lp_args, counts.copy(), np.array([_PRICING_BUDGET, 0]))[1]
    return np.where(solver.covers_alone, 1.0, prices)


class _Solver:
    """The precomputed arrays and the result cache of one problem."""

    def __init__(self, problem: Problem) -> None:
        self.table = table = get_level_table(problem)
        self.covers_alone: Array = table.next_level[:, 0] == 0
        self.is_large = is_large_problem(problem)
        self.tries_volume_first = table.next_level.size >= _VOLUME_FIRST_TABLE_SIZE
        ascending = table.ascending[~self.covers_alone[table.ascending]]
        self.lp_args = (table.next_level, ascending, table.size_fractions, problem.tau_max)
        # Rounding down keeps the search within 64 bits, and a bin that it covers stays covered.
        capacity = min(table.capacity, 2**40)
        weights = np.array([weight * capacity // table.capacity for weight in table.weights])
        self.search_args = (weights, capacity, ascending)
        # Policies that plan from the same prediction request the same counts.
        self.solve = functools.lru_cache(maxsize=16)(self._solve)

    def compute_bounds(self, counts: IntArray) -> tuple[IntArray, IntArray]:
        if self.tries_volume_first:
            upper = np.array([self._compute_volume_bound(row) for row in counts])
            n_bins = upper - counts @ self.covers_alone
            unsolved = find_unsolved_instances(
                *self.search_args, counts, n_bins, _VOLUME_SEARCH_BUDGET
            )
            if len(unsolved) and not self.is_large:
                upper[unsolved], still_unsolved = self._compute_lp_bounds(counts[unsolved])
                unsolved = unsolved[still_unsolved]
        else:
            upper, unsolved = self._compute_lp_bounds(counts.copy())
        lower = upper.copy()
        for index in unsolved.tolist():
            lower[index], upper[index], _ = self.solve(counts[index].tobytes())
        return lower, upper

    def _compute_lp_bounds(self, counts: IntArray) -> tuple[IntArray, IntArray]:
        """Return the LP bounds, and the rows where a quick search fails. Overwrites `counts`."""
        n_single_item_bins = counts.dot(self.covers_alone)
        bounds, gaps = solve_and_round_batch(*self.lp_args, counts, _LP_BUDGET)
        unsolved = find_unsolved_instances(*self.search_args, counts, gaps, _QUICK_SEARCH_BUDGET)
        return bounds + n_single_item_bins, unsolved

    def _compute_volume_bound(self, counts: IntArray) -> int:
        volume: int = sum(map(operator.mul, self.table.weights, counts.tolist(), strict=False))
        return volume // self.table.capacity

    def _solve(self, count_bytes: bytes) -> Covering:
        initial = PartialCovering(self.table, np.frombuffer(count_bytes, dtype=np.int64))
        self._add_single_item_bins(initial)
        work = np.array([_LP_BUDGET, 0])
        if self.is_large:
            with ThreadPoolExecutor(1) as pool, ProgressBar(_PROGRESS_LABEL, _LP_BUDGET) as bar:
                future = pool.submit(self._run_stages, initial, work)
                try:
                    while wait([future], timeout=0.1).not_done:
                        bar.advance_to(_LP_BUDGET - int(work[REMAINING_WORK]))
                finally:
                    work[STOP_FLAG] = 1  # on Ctrl-C, this stops the compiled loop too
                best, upper = future.result()
        else:
            best, upper = self._run_stages(initial, work)
        bins = tuple(sorted(best.bins.items(), key=lambda pair: (-pair[1], pair[0])))
        return Covering(best.covered, upper, bins)

    def _add_single_item_bins(self, covering: PartialCovering) -> None:
        for size in np.flatnonzero(self.covers_alone).tolist():
            covering.add([(size, 1)], int(covering.remaining[size]))

    def _run_stages(self, initial: PartialCovering, work: IntArray) -> tuple[PartialCovering, int]:
        """Run increasingly expensive stages. Return the best covering and the upper bound."""
        upper = volume_bound = initial.covered + self._compute_volume_bound(initial.remaining)
        candidates = []
        if self.is_large:
            candidates.append(self._search(initial, upper))
            if candidates[0].covered == upper:
                return candidates[0], upper

        # Round the LP solution down, and complete it by local search.
        lp_bound, prices, covers, lengths, n_bins = solve_and_round(
            *self.lp_args, initial.remaining.copy(), work
        )
        upper = min(upper, initial.covered + int(lp_bound))
        rounded = initial.copy()
        for column in np.flatnonzero(n_bins).tolist():
            rounded.add(covers[column, : lengths[column]].tolist(), int(n_bins[column]))
        candidates.append(self._search(rounded, upper, _QUICK_SEARCH_BUDGET))
        if candidates[-1].covered == upper:
            return candidates[-1], upper
        relaxed = rounded.copy(n_removed=1)
        self._add_single_item_bins(relaxed)
        # If the LP exhausted its budget, its bins may be poor, so also search from scratch.
        bases = [rounded, relaxed, initial] if self.is_large else [rounded, relaxed]
        for base, budget in ((relaxed, 10 * _QUICK_SEARCH_BUDGET), *((b, None) for b in bases)):
            candidates.append(self._search(base, upper, budget))
            if candidates[-1].covered == upper or work[STOP_FLAG]:
                return candidates[-1], upper

        # The integer program attains the bound, or proves on the whole instance that it is loose.
        for base in (rounded, relaxed, initial):
            candidates.append(base.copy())
            is_feasible = arcflow.cover_remaining(candidates[-1], upper - base.covered, prices)
            if is_feasible:
                return candidates[-1], upper
        get_covered = operator.attrgetter("covered")
        while is_feasible is False:
            upper -= 1
            if max(map(get_covered, candidates)) == upper:
                break
            candidates.append(initial.copy())
            is_feasible = arcflow.cover_remaining(candidates[-1], upper - initial.covered, prices)

        # Search for lower targets, if a gap remains.
        if self.tries_volume_first:  # the result must not be worse than that of `compute_bounds`
            candidates.append(self._search(initial, volume_bound, _VOLUME_SEARCH_BUDGET))
        best = max(candidates, key=get_covered)
        for gap, base in itertools.product((1, 2, 4, 8, 16), bases):
            if best.covered < upper - gap and not work[STOP_FLAG]:
                best = max(best, self._search(base, upper - gap), key=get_covered)
        return best, upper

    def _search(
        self, base: PartialCovering, target: int, budget: int | None = None
    ) -> PartialCovering:
        """Return a copy of `base`, extended by local search towards `target` covered bins."""
        covering = base.copy()
        if budget is None:
            item_budget = _SEARCH_BUDGET_PER_ITEM * int(covering.remaining.sum())
            budget = min(_BASE_SEARCH_BUDGET + item_budget, _MAX_SEARCH_BUDGET)
        _, item_sizes, item_bins = run_local_search(
            *self.search_args, covering.remaining, target - covering.covered, budget
        )
        covering.add_assignment(item_sizes, item_bins)
        covering.finish_greedily()
        return covering


_get_solver = functools.lru_cache(maxsize=64)(_Solver)
