"""The optimal online policy for i.i.d. items and a known horizon, by dynamic programming.

Both programs encode a state as a monotone sequence. The combinatorial number system maps that to a
rank, so a layer of values is one dense array.
"""

import functools
import math
from collections.abc import Iterable

import numpy as np

from gym_bincover.core import Problem, get_level_table
from gym_bincover.core.levels import LevelTable
from gym_bincover.core.rules import parse_rules
from gym_bincover.errors import LimitError
from gym_bincover.sources import Independent
from gym_bincover.sources.base import build_sampler
from gym_bincover.utils import limits
from gym_bincover.utils.arrays import Array, FloatArray, IndexArray, IntArray, TransitionTable
from gym_bincover.utils.jit.decorators import jit, to_uint32
from gym_bincover.utils.parsing import NumberLike


def online_ceiling(
    problem: Problem,
    n_items: int,
    probabilities: Iterable[NumberLike] | None = None,
    max_open_bins: int | None = None,
) -> float:
    """Compute the maximum expected number of bins that an online policy covers on i.i.d. items.

    This upper bound holds for policies that know the distribution and the horizon, but not the
    episode's counts.

    Args:
        problem: The sizes and the threshold.
        n_items: The length of an episode.
        probabilities: The probability of every size. The default is uniform.
        max_open_bins: A limit on the open bins. A small one allows much longer episodes.

    Returns:
        The expected number of covered bins under the optimal online policy.

    Raises:
        LimitError: There are too many states. The message names the longest feasible episode.

    Examples:
        >>> online_ceiling(Problem([1, 2], threshold=2), n_items=3)
        2.0
        >>> round(online_ceiling(Problem(range(1, 11), 10), n_items=1000, max_open_bins=4), 2)
        515.62
    """
    sampler = build_sampler(Independent(n_items, probabilities), problem)
    assert sampler.mean_frequencies is not None
    max_open_bins = parse_rules(max_open_bins).max_open_bins
    values = solve_values(
        problem, sampler.max_length, tuple(sampler.mean_frequencies), max_open_bins
    )
    return values.expected_bins


@functools.lru_cache(maxsize=2)
def solve_values(
    problem: Problem, n_items: int, probabilities: tuple[float, ...], max_open_bins: int | None
) -> UnboundedSpaceValues | BoundedSpaceValues:
    """Return the value function of the optimal online policy."""
    check_limits(problem, n_items, max_open_bins)
    table = get_level_table(problem)
    if max_open_bins is None or max_open_bins >= n_items:
        return UnboundedSpaceValues(table, n_items, np.array(probabilities))
    return BoundedSpaceValues(table, n_items, np.array(probabilities), max_open_bins)


def check_limits(problem: Problem, n_items: int, max_open_bins: int | None) -> None:
    """Raise a `LimitError` that names the largest feasible argument, if the DP is too large."""
    table = get_level_table(problem)
    if max_open_bins is not None and max_open_bins < n_items:
        if not _is_bounded_space_feasible(table, n_items, max_open_bins):
            max_feasible = 0
            while _is_bounded_space_feasible(table, n_items, max_feasible + 1):
                max_feasible += 1
            raise LimitError(
                f"the online optimum of {n_items:,} items with max_open_bins={max_open_bins} is "
                f"past the limit of {limits.MAX_BOUNDED_SPACE_VALUES:,} for states × items. Use "
                "fewer items"
                + (f", or max_open_bins of at most {max_feasible}." if max_feasible else ".")
            )
    elif not _is_unbounded_space_feasible(table, n_items):
        max_feasible = 0
        while _is_unbounded_space_feasible(table, max_feasible + 1):
            max_feasible += 1
        raise LimitError(
            f"the online optimum of {n_items:,} items is past the limit of "
            f"{limits.MAX_ONLINE_STATES:,} states, or {limits.MAX_ONLINE_WORK:,} for states × "
            f"(levels + sizes). On these sizes, n_items can be at most {max_feasible:,} without "
            "max_open_bins."
        )


def _is_unbounded_space_feasible(table: LevelTable, n_items: int) -> bool:
    n_sizes, n_levels = table.next_level.shape
    max_states = min(limits.MAX_ONLINE_STATES, limits.MAX_ONLINE_WORK // (n_sizes + n_levels))
    if n_items**2 > 4 * max_states:  # even a single level has more states
        return False
    # The layers track 0, 1, ..., 1, 0 bins, and either half sums to one binomial coefficient.
    halves = (n_items // 2, (n_items - 1) // 2)
    return sum(math.comb(half + n_levels, half) for half in halves) <= max_states


def _is_bounded_space_feasible(table: LevelTable, n_items: int, max_open_bins: int) -> bool:
    if min(max_open_bins, table.n_levels - 1) > 40:  # avoids computing a huge binomial coefficient
        return False
    n_states = math.comb(table.n_levels - 1 + max_open_bins, max_open_bins)
    n_moves = n_states * table.n_sizes * min(max_open_bins, table.n_levels)
    memory = max(n_states * n_items, n_moves)
    work = n_moves * max(n_items, max_open_bins)
    return memory <= limits.MAX_BOUNDED_SPACE_VALUES and work <= limits.MAX_BOUNDED_SPACE_WORK


class UnboundedSpaceValues:
    """The value function without `max_open_bins`, by the number of remaining items and the state.

    With `r` remaining items only the `r` fullest bins matter, because a fuller bin is never worse.
    A state is the non-increasing sequence `n_above[j]`, the number of bins above level `j`.
    """

    def __init__(self, table: LevelTable, n_items: int, probabilities: FloatArray) -> None:
        self._next_level = table.next_level
        self._n_items = n_items
        depth = table.n_levels - 1
        self._rank_terms = np.array(
            [
                [math.comb(n_bins + depth - j - 1, depth - j) for n_bins in range(n_items // 2 + 1)]
                for j in range(depth)
            ]
        )
        self._layers = [np.zeros(1)]
        for n_remaining in range(1, n_items + 1):
            values = np.empty(math.comb(self._count_tracked_bins(n_remaining) + depth, depth))
            n_tracked = self._count_tracked_bins(n_remaining - 1)
            _fill_unbounded_layer(
                self._next_level,
                probabilities,
                self._rank_terms,
                self._layers[-1],
                n_tracked,
                values,
            )
            self._layers.append(values)
        self.expected_bins = float(self._layers[-1][0])

    def _count_tracked_bins(self, n_remaining: int) -> int:
        return min(n_remaining, self._n_items - n_remaining)

    def get_action_value(self, open_bins: Array, item: int, level: int, remaining: int) -> float:
        """Return the expected number of further covered bins if `item` goes to a bin at `level`."""
        n_remaining = min(remaining, self._n_items) - 1
        new_level = int(self._next_level[item, level])
        n_above = np.cumsum(open_bins[:0:-1], dtype=np.int64)[::-1]
        n_above[:level] -= 1
        n_above[:new_level] += 1
        n_above = np.minimum(n_above, self._count_tracked_bins(n_remaining))
        value = self._layers[n_remaining][self._rank_terms[np.arange(len(n_above)), n_above].sum()]
        return float(value if new_level else value + 1)


@jit
def _fill_unbounded_layer(
    next_level: TransitionTable,
    probabilities: FloatArray,
    rank_terms: IntArray,
    next_values: FloatArray,
    n_tracked: int,
    values: FloatArray,
) -> None:
    """Compute `values` from `next_values`, whose states have at most `n_tracked` bins."""
    depth = next_level.shape[1] - 1
    n_above = np.zeros(depth + 1, np.int64)
    levels = np.zeros(depth + 1, np.int64)
    # The change of the next rank if every count below a level goes up, or down, by one.
    up = np.zeros(depth + 1, np.int64)
    down = np.zeros(depth + 1, np.int64)
    for rank in range(len(values)):
        base, n_choices = 0, 1
        for j in range(depth):
            term = rank_terms[j, min(n_above[j], n_tracked)]
            base += term
            up[j + 1] = up[j] + rank_terms[j, min(n_above[j] + 1, n_tracked)] - term
            down[j + 1] = down[j] + rank_terms[j, max(min(n_above[j] - 1, n_tracked), 0)] - term
            if n_above[j] > n_above[j + 1]:
                levels[n_choices] = j + 1
                n_choices += 1
        expected = 0.0
        for item in range(len(probabilities)):
            best = 0.0
            for choice in range(n_choices):
                old = levels[choice]
                new = next_level[item, old]
                if new:
                    best = max(best, next_values[base + up[new] - up[old]])
                else:
                    best = max(best, 1 + next_values[base + down[old]])
            expected += probabilities[item] * best
        values[rank] = expected
        j = depth - 1  # advance to the state of the next rank
        while j and n_above[j] == n_above[j - 1]:
            j -= 1
        n_above[j] += 1
        n_above[j + 1 :] = 0


class BoundedSpaceStates:
    """All states of `max_open_bins` bins, as ascending levels. Level 0 and rank 0 are empty."""

    def __init__(self, table: LevelTable, max_open_bins: int) -> None:
        self._table = table
        self.max_open_bins = max_open_bins
        self.count = math.comb(table.n_levels - 1 + max_open_bins, max_open_bins)
        levels = range(table.n_levels)
        self._rank_terms = np.array(
            [[math.comb(level + i, i + 1) for level in levels] for i in range(max_open_bins)]
        )

    def get_rank(self, bin_levels: list[int]) -> int:
        """Return the rank of `bin_levels`, of which at most `max_open_bins` may be nonzero."""
        state = sorted([0] * self.max_open_bins + bin_levels)[-self.max_open_bins :]
        return int(self._rank_terms[np.arange(self.max_open_bins), state].sum())

    def build_moves(self) -> tuple[IndexArray, IndexArray]:
        """Return `moves[state, size, choice]`, and the chosen bin's `levels[state, choice]`.

        A move is `2 * next_rank + is_covered`. Unused choices repeat the last valid one.
        """
        n_choices = min(self.max_open_bins, self._table.n_levels)
        moves = np.empty((self.count, self._table.n_sizes, n_choices), np.int32)
        levels = np.empty((self.count, n_choices), np.int32)
        _fill_moves(self._table.next_level, self._rank_terms, moves, levels)
        return moves, levels


@jit
def _fill_moves(
    next_level: TransitionTable, rank_terms: IntArray, moves: IndexArray, choice_levels: IndexArray
) -> None:
    n_bins = len(rank_terms)
    levels = np.zeros(n_bins, np.int64)
    for state in range(len(moves)):
        for item in range(len(next_level)):
            choice = 0
            for index in range(n_bins):
                if index == 0 or levels[index] != levels[index - 1]:
                    new_level = next_level[item, levels[index]]
                    rank = n_below = 0
                    for other in range(n_bins):
                        if other != index:
                            is_below = levels[other] <= new_level
                            sorted_index = other - (other > index) + (not is_below)
                            rank += rank_terms[sorted_index, levels[other]]
                            n_below += is_below
                    rank += rank_terms[n_below, new_level]
                    moves[state, item, choice:] = 2 * rank + (new_level == 0)
                    choice_levels[state, choice:] = levels[index]
                    choice += 1
        index = 0  # advance to the state of the next rank
        while index + 1 < n_bins and levels[index] == levels[index + 1]:
            index += 1
        levels[index] += 1
        levels[:index] = 0


class BoundedSpaceValues:
    """The value function under `max_open_bins`, by the number of remaining items and the state."""

    def __init__(
        self, table: LevelTable, n_items: int, probabilities: FloatArray, max_open_bins: int
    ) -> None:
        self._next_level = table.next_level
        self._states = BoundedSpaceStates(table, max_open_bins)
        moves, _ = self._states.build_moves()
        # Action selection needs only the differences within a layer, for which float32 suffices.
        self._layers = np.empty((n_items, self._states.count), np.float32)
        values = np.zeros(self._states.count)
        for layer in self._layers:
            layer[:] = values - values[0]
            values = _compute_bounded_layer(moves, probabilities, values)
        self.expected_bins = float(values[0])

    def get_action_value(self, open_bins: Array, item: int, level: int, remaining: int) -> float:
        """Return the value of putting `item` into a bin at `level`, up to an additive constant."""
        bin_levels = np.repeat(np.arange(len(open_bins)), open_bins).tolist()
        if level:
            bin_levels.remove(level)
        new_level = int(self._next_level[item, level])
        rank = self._states.get_rank([*bin_levels, new_level])
        value = self._layers[min(remaining, len(self._layers)) - 1, rank]
        return float(value if new_level else value + 1)


@jit
def _compute_bounded_layer(
    moves: IndexArray, probabilities: FloatArray, next_values: FloatArray
) -> FloatArray:
    move_values = np.empty(2 * len(next_values))
    values = np.zeros(len(next_values))
    for state in range(len(next_values)):
        move_values[2 * state] = next_values[state]
        move_values[2 * state + 1] = next_values[state] + 1
    for state in range(len(next_values)):
        for item in range(len(probabilities)):
            best = 0.0
            for choice in range(moves.shape[2]):
                best = max(best, move_values[to_uint32(moves[state, item, choice])])
            values[state] += probabilities[item] * best
    return values
