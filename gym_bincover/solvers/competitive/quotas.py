"""The quotas of the quota rule, their exact guarantee, and the LP that optimizes them.

As in docs/bounds.md, F is the number of bins that the rule covers in any arrival order, up to the
additive term b. A size is small if it is at most half of the threshold.
"""

import functools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from gym_bincover.core.levels import LevelTable
from gym_bincover.utils.arrays import FloatArray
from gym_bincover.utils.parsing import ExactNumber

from ..linear_program import GRID_DENOMINATOR, TOLERANCE, LinearProgram
from .covers import (
    Cover,
    compute_min_cover_price,
    count_items_to_reach,
    find_covers_cheaper_than,
    iterate_minimal_covers,
)

type FractionsBySize = dict[int, Fraction]  # only positive entries
type PoolSizes = Mapping[int, Iterable[int]]  # for every gap, the sizes that its pool accepts

MAX_QUOTA_PERIOD = 2**31  # the compiled rule multiplies two integers of this magnitude
_SLACK = 10 * TOLERANCE
_MIN_PLANNED_FREQUENCY = Fraction(1, 10**7)  # rarer sizes would make the LP ill-conditioned
_COVERS_PER_ITERATION = 2  # per large size


def is_small(table: LevelTable, size: int) -> bool:
    return 2 * table.weights[size] <= table.capacity


def get_gap(table: LevelTable, size: int) -> int:
    """Return the threshold minus a large size, or 0 for a small size."""
    return 0 if is_small(table, size) else table.capacity - table.weights[size]


def get_small_weights(table: LevelTable) -> dict[int, int]:
    return {size: weight for size, weight in enumerate(table.weights) if is_small(table, size)}


@functools.lru_cache(maxsize=128)
def list_completions(table: LevelTable, gap: int) -> list[Cover]:
    """List the minimal multisets of small items that fill `gap`."""
    return list(iterate_minimal_covers(get_small_weights(table), gap))


class Quotas(NamedTuple):
    """The fraction of every size that goes to every stream. A size's quotas sum to 1.

    Attributes:
        dedicated: For bins whose sizes all need the same number of items to cover a bin.
        pools: By gap. A pool pairs large items with groups of small items that fill the gap.
        plans: By planned cover.
    """

    table: LevelTable
    dedicated: FractionsBySize
    pools: dict[int, FractionsBySize]
    plans: dict[Cover, FractionsBySize]

    def get_stream_quotas(self, size: int) -> list[Fraction]:
        streams = (self.dedicated, *self.pools.values(), *self.plans.values())
        return [quotas[size] for quotas in streams if size in quotas]

    def get_period(self, size: int) -> int:
        """Return the number of items after which every stream has received exactly its quota."""
        return math.lcm(*(quota.denominator for quota in self.get_stream_quotas(size)))

    def _compute_rate(self, quotas: FractionsBySize, size: int, total: int) -> Fraction:
        """Return the number of groups reaching `total` that a stream gains per item of `size`."""
        return Fraction(quotas.get(size, 0), count_items_to_reach(total, self.table.weights[size]))

    def compute_guaranteed_bins(self, amounts: Mapping[int, ExactNumber]) -> Fraction:
        """Return F for `amounts` of every size."""
        table = self.table
        n_bins: ExactNumber = sum(
            self._compute_rate(self.dedicated, size, table.capacity) * amount
            for size, amount in amounts.items()
        )
        for gap, quotas in self.pools.items():
            sizes = quotas.keys() & amounts.keys()
            small_sizes = {size for size in sizes if is_small(table, size)}
            n_bins += min(
                sum(quotas[size] * amounts[size] for size in sizes - small_sizes),
                sum(self._compute_rate(quotas, size, gap) * amounts[size] for size in small_sizes),
            )
        for cover, quotas in self.plans.items():
            n_bins += min(
                quotas.get(size, 0) * Fraction(amounts.get(size, 0), count) for size, count in cover
            )
        return Fraction(n_bins)

    def compute_robustness(self) -> Fraction:
        """Return the minimum of F over all minimal covers, ignoring `plans`."""
        table = self.table
        sizes = range(table.n_sizes)
        pooled = [
            size
            for size in sizes
            if get_gap(table, size) and any(size in quotas for quotas in self.pools.values())
        ]
        rates = {size: self._compute_rate(self.dedicated, size, table.capacity) for size in sizes}
        # A pool adds nothing to a cover with two large items, or with none of the pool's.
        minima = [2 * rates[size] for size in pooled]
        if unpooled_rates := {size: rates[size] for size in sizes if size not in pooled}:
            minima.append(compute_min_cover_price(table, unpooled_rates))
        return min(minima + [self._minimize_over_completions(size, rates) for size in pooled])

    def _minimize_over_completions(self, large_size: int, rates: FractionsBySize) -> Fraction:
        """Return the minimum of F over the covers whose only large item is `large_size`."""
        # A size's row is its rate in the dedicated bins, then in every pool of `large_size`.
        pools = {gap: quotas for gap, quotas in self.pools.items() if large_size in quotas}
        rows = {
            size: [rates[size], *(self._compute_rate(pools[gap], size, gap) for gap in pools)]
            for size in get_small_weights(self.table)
        }
        rows[large_size] = [rates[large_size], *(quotas[large_size] for quotas in pools.values())]
        scale = math.lcm(*(rate.denominator for row in rows.values() for rate in row))
        int_rows: dict[int, Any] = {
            size: np.array([int(rate * scale) for rate in rows[size]], object) for size in rows
        }
        large = int_rows[large_size]
        values: list[int] = []
        for completion in list_completions(self.table, get_gap(self.table, large_size)):
            small: Any = sum(count * int_rows[size] for size, count in completion)
            values.append(large[0] + small[0] + np.minimum(large[1:], small[1:]).sum())
        return Fraction(min(values, default=scale), scale)

    def compute_additive(self) -> Fraction:
        """Return b: the maximum number of bins lost to rounding and to unfinished bins."""
        table = self.table
        additive, _ = self._compute_losses(self.dedicated, self.dedicated, table.capacity)
        for gap, quotas in self.pools.items():
            small_sizes = [size for size in quotas if is_small(table, size)]
            small_loss, n_unfinished = self._compute_losses(quotas, small_sizes, gap)
            large_loss = sum(quotas[size] < 1 for size in quotas if size not in small_sizes)
            additive += max(Fraction(large_loss + n_unfinished), small_loss)
        return additive + len(self.plans)

    def _compute_losses(
        self, quotas: FractionsBySize, sizes: Iterable[int], total: int
    ) -> tuple[Fraction, int]:
        """Return the maximum number of groups of `sizes` that are lost, and that are unfinished."""
        n_rounded: Counter[int] = Counter()  # fractional quotas, by the items per group
        for size in sizes:
            n_rounded[count_items_to_reach(total, self.table.weights[size])] += quotas[size] < 1
        loss = sum(Fraction(n_rounded[length] + length - 1, length) for length in n_rounded)
        return Fraction(loss), sum(length > 1 for length in n_rounded)


class QuotaProgram:
    """Maximize the robustness or, with a `prediction`, its F subject to `robustness`.

    The constraints for covers and the columns for planned covers are generated lazily.
    """

    def __init__(
        self,
        table: LevelTable,
        pools: PoolSizes,
        prediction: FractionsBySize | None = None,
        robustness: ExactNumber = 0,
    ) -> None:
        self.table = table
        self.covers: dict[Cover, None] = {}  # the ordered set of covers that have a constraint
        self._program = program = LinearProgram()
        self._prediction = prediction or {}
        self._items_per_bin = [count_items_to_reach(table.capacity, w) for w in table.weights]
        self._sum_rows = [program.add_row({}, 1, is_equality=True) for _ in table.weights]
        self._dedicated_columns = [
            program.add_column(
                Fraction(self._prediction.get(size, 0), count), {self._sum_rows[size]: 1}
            )
            for size, count in enumerate(self._items_per_bin)
        ]
        self._pool_columns = {
            gap: {size: program.add_column(0, {self._sum_rows[size]: 1}) for size in sizes}
            for gap, sizes in pools.items()
        }
        self._plan_columns: dict[Cover, int] = {}  # in bins per item
        self._ratio_column = program.add_column(0 if prediction else 1)
        if prediction:
            program.add_row({self._ratio_column: -1}, -robustness)
            self._add_pool_outputs(prediction, cost=1)
        pooled = {size for sizes in self._pool_columns.values() for size in sizes}
        self._completion_counts = {
            size: self._count_completions(size) for size in sorted(pooled) if get_gap(table, size)
        }
        self.add_covers(((size, count),) for size, count in enumerate(self._items_per_bin))

    @property
    def work(self) -> int:
        return self._program.work

    def _count_completions(self, large_size: int) -> FloatArray:
        """Return the completions of `large_size` as a matrix of counts, `[completion, size]`."""
        completions = list_completions(self.table, get_gap(self.table, large_size))
        counts = np.zeros((len(completions), self.table.n_sizes))
        for row, completion in enumerate(completions):
            for size, count in completion:
                counts[row, size] = count
        return counts

    def _add_pool_outputs(self, amounts: Mapping[int, ExactNumber], cost: int = 0) -> list[int]:
        """Add and return one column per pool, for the bins that it covers with `amounts`."""
        outputs = []
        for gap, columns in self._pool_columns.items():
            large_terms: dict[int, ExactNumber] = {}
            small_terms: dict[int, ExactNumber] = {}
            for size in sorted(amounts.keys() & columns.keys()):
                if is_small(self.table, size):
                    count = count_items_to_reach(gap, self.table.weights[size])
                    small_terms[columns[size]] = -Fraction(amounts[size], count)
                else:
                    large_terms[columns[size]] = -amounts[size]
            if large_terms and small_terms:
                outputs.append(self._program.add_column(cost))
                for terms in (large_terms, small_terms):
                    self._program.add_row({outputs[-1]: 1, **terms})
        return outputs

    def add_covers(self, covers: Iterable[Cover]) -> bool:
        """Add the constraint F ≥ ratio for `covers`. Return whether any is new."""
        new_covers = [cover for cover in dict.fromkeys(covers) if cover not in self.covers]
        for cover in new_covers:
            self.covers[cover] = None
            dedicated_terms = {
                self._dedicated_columns[size]: -Fraction(count, self._items_per_bin[size])
                for size, count in cover
            }
            pool_terms = dict.fromkeys(self._add_pool_outputs(dict(cover)), -1)
            self._program.add_row({self._ratio_column: 1, **dedicated_terms, **pool_terms})
        return bool(new_covers)

    def _find_violated_covers(self) -> Iterator[Cover]:
        table, values = self.table, self._program.values
        limit = values[self._ratio_column] - _SLACK
        dedicated = values[self._dedicated_columns] / self._items_per_bin
        unpooled = [size for size in range(table.n_sizes) if size not in self._completion_counts]
        if unpooled:
            yield from find_covers_cheaper_than(table, {s: dedicated[s] for s in unpooled}, limit)
        quotas = np.zeros((table.n_sizes, len(self._pool_columns)))
        rates = quotas.copy()
        for pool, (gap, columns) in enumerate(self._pool_columns.items()):
            sizes = list(columns)
            quotas[sizes, pool] = values[list(columns.values())]
            rates[sizes, pool] = [1 / count_items_to_reach(gap, table.weights[s]) for s in sizes]
        rates *= quotas
        for large_size, counts in self._completion_counts.items():
            is_used = quotas[large_size] > 0
            pooled = np.minimum(counts @ rates[:, is_used], quotas[large_size, is_used]).sum(axis=1)
            # Rounding keeps floating-point noise from breaking ties between covers.
            n_bins = (dedicated[large_size] + counts @ dedicated + pooled).round(11)
            completions = list_completions(table, get_gap(table, large_size))
            for row in np.argsort(n_bins, kind="stable")[:_COVERS_PER_ITERATION].tolist():
                if n_bins[row] < limit:
                    yield tuple(sorted([(large_size, 1), *completions[row]]))

    def _add_plans(self) -> bool:
        """Add the planned covers with a positive reduced cost. Return whether there are any."""
        prediction, duals = self._prediction, self._program.duals
        prices = {
            size: duals[self._sum_rows[size]] / float(frequency)
            for size, frequency in prediction.items()
            if frequency >= _MIN_PLANNED_FREQUENCY
        }
        covers = find_covers_cheaper_than(self.table, prices, 1 - _SLACK) if prices else ()
        # A cover of one size is no better than that size's dedicated bins.
        new_covers = [c for c in dict.fromkeys(covers) if c[1:] and c not in self._plan_columns]
        for cover in new_covers:
            terms = {self._sum_rows[size]: count / prediction[size] for size, count in cover}
            self._plan_columns[cover] = self._program.add_column(1, terms)
        return bool(new_covers)

    def maximize(
        self, on_iteration: Callable[[], object], min_value: float = -math.inf
    ) -> float | None:
        """Return the maximum, or None as soon as it is known to be below `min_value`."""
        while (value := self._program.solve()) is not None:
            on_iteration()
            violated_covers = list(self._find_violated_covers())
            has_new_plans = self._add_plans()
            if value < min_value and not has_new_plans:
                return None
            if not self.add_covers(violated_covers) and not has_new_plans:
                return value
        return None

    def _list_stream_columns(self, pools: Iterable[dict[int, int]]) -> list[int]:
        pool_columns = (column for pool in pools for column in pool.values())
        return [*self._dedicated_columns, *pool_columns, *self._plan_columns.values()]

    def prune_streams(
        self, maximum: float, max_work: int, on_iteration: Callable[[], object]
    ) -> None:
        """Disable pools, then single streams, while the objective stays at `maximum`.

        Every stream in use increases the additive term.
        """
        program, values = self._program, self._program.values
        pools = [self._pool_columns[gap] for gap in sorted(self._pool_columns, reverse=True)]
        untried = self._list_stream_columns(pools)
        disabled: set[int] = set()
        while program.work < max_work:
            if pools:
                columns = list(pools.pop(0).values())
            elif fractional := [
                c for c in untried if c not in disabled and _SLACK < values[c] < 1 - _SLACK
            ]:
                columns = [min(fractional, key=lambda column: round(float(values[column]), 8))]
                untried.remove(columns[0])
            else:
                break
            program.set_columns_enabled(columns, False)
            if values[columns].max() <= _SLACK:
                disabled.update(columns)
            elif self.maximize(on_iteration, maximum - _SLACK) is None:
                program.set_columns_enabled(columns, True)
            else:
                disabled.update(columns)
                values = program.values
        streams = self._list_stream_columns(self._pool_columns.values())
        unused = [c for c in streams if c >= len(values) or values[c] <= TOLERANCE]
        program.set_columns_enabled(unused, False)
        if self.maximize(on_iteration, maximum - 2 * _SLACK) is None:  # a tiny quota was needed
            program.set_columns_enabled(streams, True)
            self.maximize(on_iteration)

    def get_exact_quotas(self) -> Quotas:
        return self._build_quotas(self._program.get_exact_values(), lambda quota: quota)

    def get_rounded_quotas(self) -> Quotas:
        """Return quotas that are multiples of 1 / `GRID_DENOMINATOR`."""
        values = [Fraction(max(value, 0)) for value in self._program.values.tolist()]
        return self._build_quotas(
            values, lambda quota: Fraction(math.floor(quota * GRID_DENOMINATOR), GRID_DENOMINATOR)
        )

    def _build_quotas(
        self, values: list[Fraction], round_quota: Callable[[Fraction], Fraction]
    ) -> Quotas:
        def round_quotas(pairs: Iterable[tuple[int, Fraction]]) -> FractionsBySize:
            return {size: rounded for size, quota in pairs if (rounded := round_quota(quota))}

        dedicated = round_quotas(enumerate(values[column] for column in self._dedicated_columns))
        pools = {
            gap: round_quotas((size, values[column]) for size, column in columns.items())
            for gap, columns in self._pool_columns.items()
        }
        plans = {
            cover: round_quotas(
                (size, count * values[column] / self._prediction[size]) for size, count in cover
            )
            for cover, column in self._plan_columns.items()
        }
        pools = {gap: quotas for gap, quotas in pools.items() if quotas}
        plans = {cover: quotas for cover, quotas in plans.items() if len(quotas) == len(cover)}
        for size in range(self.table.n_sizes):  # the rounding remainder goes to the largest quota
            streams = [s for s in (dedicated, *pools.values(), *plans.values()) if size in s]
            largest = max(streams, key=lambda quotas: quotas[size], default=dedicated)
            others = (quotas[size] for quotas in streams if quotas is not largest)
            largest[size] = 1 - sum(others, Fraction(0))
        return Quotas(self.table, dedicated, pools, plans)
