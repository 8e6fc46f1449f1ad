"""Lower bounds on the best competitive ratio: the best quota rule, with or without a prediction."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import NamedTuple

from gym_bincover.core.levels import LevelTable
from gym_bincover.errors import InputError, LimitError
from gym_bincover.utils.arrays import FloatArray
from gym_bincover.utils.formatting import format_ratio
from gym_bincover.utils.parsing import NumberLike, parse_proportion
from gym_bincover.utils.progress import ProgressBar

from ..linear_program import GRID_DENOMINATOR
from .covers import Cover, FractionalOptimum, compute_fractional_optimum, iterate_minimal_covers
from .quotas import (
    MAX_QUOTA_PERIOD,
    FractionsBySize,
    PoolSizes,
    QuotaProgram,
    Quotas,
    get_gap,
    get_small_weights,
)

MAX_SIZES = 400
MAX_TABLE_ENTRIES = 1_000_000  # levels × sizes
# Candidate pools are added in ascending order of gap, until their streams or covers exceed these.
MAX_STREAMS = 1500
MAX_COVERS = 120_000
MAX_SIZES_WITH_PREDICTION = 50  # above this, the robust rule is blended with a plan, without an LP
ROUNDING_LOSS = Fraction(1, 10**4)  # the worst-case consistency that rounded quotas may lose
_MAX_STREAMS_WITH_PREDICTION = 150  # above this, only the robust rule's pools are candidates
_PRUNING_BUDGET = 20_000_000
_ROBUSTNESS_MARGIN = Fraction(1, 10**6)


class QuotaRule(NamedTuple):
    """Quotas for which ALG ≥ robustness·OPT − additive on every input.

    Attributes:
        consistency: The ratio in that bound, on inputs with the predicted frequencies.
        predicted_optimum: The fractional optimum of those frequencies.
    """

    quotas: Quotas
    robustness: Fraction
    additive: Fraction
    consistency: Fraction
    predicted_optimum: FractionalOptimum | None = None


def is_within_limits(table: LevelTable) -> bool:
    return table.n_sizes <= MAX_SIZES and table.next_level.size <= MAX_TABLE_ENTRIES


def check_limits(table: LevelTable) -> None:
    if not is_within_limits(table):
        raise LimitError(
            f"the quota rule and the bounds are limited to {MAX_SIZES} sizes, and to "
            f"{MAX_TABLE_ENTRIES:,} for levels × sizes. This problem has {table.n_sizes:,} sizes "
            f"and {table.n_levels:,} levels. Round them with a coarser resolution."
        )


def _list_gaps(table: LevelTable) -> list[int]:
    gaps = {get_gap(table, size) for size in range(table.n_sizes)} - {0}
    return sorted(gaps) if get_small_weights(table) else []


@functools.lru_cache(maxsize=16)
def _get_candidate_pools(table: LevelTable) -> dict[int, list[int]]:
    small_weights = get_small_weights(table)
    pools: dict[int, list[int]] = {}
    n_covers = 0
    for gap in _list_gaps(table):
        large_sizes = (size for size in range(table.n_sizes) if 0 < get_gap(table, size) <= gap)
        sizes = [*small_weights, *large_sizes]
        covers = iterate_minimal_covers(small_weights, gap)
        n_covers += sum(1 for _ in itertools.islice(covers, MAX_COVERS + 1))
        if n_covers > MAX_COVERS or sum(map(len, pools.values())) + len(sizes) > MAX_STREAMS:
            break
        pools[gap] = sizes
    return pools


def _get_pools_with_prediction(table: LevelTable) -> PoolSizes:
    pools = _get_candidate_pools(table)
    if sum(map(len, pools.values())) <= _MAX_STREAMS_WITH_PREDICTION:
        return pools
    return find_robust_rule(table).quotas.pools


def is_search_restricted(table: LevelTable, has_prediction: bool) -> bool:
    """Return whether the limits excluded streams, so that a better quota rule might exist."""
    pools = _get_candidate_pools(table)
    is_blended = table.n_sizes > MAX_SIZES_WITH_PREDICTION
    if has_prediction and (is_blended or _get_pools_with_prediction(table) is not pools):
        return True
    return len(pools) < len(_list_gaps(table))


def _solve_and_prune(program: QuotaProgram, pruning_budget: int) -> bool:
    """Maximize `program` and remove redundant streams. Return whether it is feasible."""
    with ProgressBar("finding the quotas", 1) as bar:

        def update_bar() -> None:  # the total work is unknown, so progress is asymptotic
            bar.advance_to(program.work / (program.work + _PRUNING_BUDGET))

        if (maximum := program.maximize(update_bar)) is None:
            return False
        program.prune_streams(maximum, program.work + pruning_budget, update_bar)
    return True


def _is_executable(quotas: Quotas) -> bool:
    return all(
        quotas.get_period(size) <= MAX_QUOTA_PERIOD and min(quotas.get_stream_quotas(size)) > 0
        for size in range(quotas.table.n_sizes)
    )


@functools.lru_cache(maxsize=16)
def _solve_without_prediction(table: LevelTable) -> tuple[QuotaRule, list[Cover]]:
    """Return the robust rule, and the covers that its LP generated."""
    check_limits(table)
    candidates = [Quotas(table, dict.fromkeys(range(table.n_sizes), Fraction(1)), {}, {})]
    covers: list[Cover] = []
    if pools := _get_candidate_pools(table):
        program = QuotaProgram(table, pools)
        is_feasible = _solve_and_prune(program, _PRUNING_BUDGET)
        assert is_feasible, "dedicated bins alone are a feasible solution"
        solutions = [program.get_exact_quotas(), program.get_rounded_quotas()]
        candidates += filter(_is_executable, solutions)
        covers = list(program.covers)
    ratios = [quotas.compute_robustness() for quotas in candidates]
    ratio, quotas = max(zip(ratios, candidates, strict=True), key=lambda pair: pair[0])
    return QuotaRule(quotas, ratio, quotas.compute_additive(), ratio), covers


def find_robust_rule(table: LevelTable) -> QuotaRule:
    """Return the rule with the highest proven ratio that uses no prediction."""
    return _solve_without_prediction(table)[0]


def parse_robustness(robustness: NumberLike) -> Fraction:
    return parse_proportion(robustness, "robustness", inclusive=True)


def check_robustness(table: LevelTable, robustness: Fraction) -> None:
    if robustness > (maximum := find_robust_rule(table).robustness):
        suggestion = maximum if maximum.denominator < 10**6 else math.floor(maximum * 10**6) / 10**6
        raise InputError(
            f"robustness {float(robustness):g} is above {format_ratio(maximum)}, the highest "
            f"proven ratio for these sizes without a prediction. Give at most {suggestion}."
        )


def to_exact_frequencies(prediction: FloatArray) -> FractionsBySize:
    """Convert `prediction` to normalized fractions, so that 0.1 becomes exactly 1/10."""
    binary = {size: Fraction(value) for size, value in enumerate(prediction.tolist()) if value}
    simple = {size: value.limit_denominator(10**6) for size, value in binary.items()}
    is_simple = all(abs(simple[size] - value) < value * 1e-14 for size, value in binary.items())
    frequencies = simple if is_simple else binary
    total = sum(frequencies.values())
    return {size: frequency / total for size, frequency in frequencies.items()}


def find_consistent_rule(
    table: LevelTable, prediction: FractionsBySize, robustness: Fraction
) -> QuotaRule:
    """Return the rule with the highest consistency for `prediction`, subject to `robustness`."""
    return _solve_with_prediction(table, frozendict(sorted(prediction.items())), robustness)


@functools.lru_cache(maxsize=256)
def _solve_with_prediction(
    table: LevelTable, frequencies: frozendict[int, Fraction], robustness: Fraction
) -> QuotaRule:
    check_robustness(table, robustness)
    prediction = dict(frequencies)
    optimum = compute_fractional_optimum(table, prediction)
    min_consistency = compute_worst_case_consistency(table, robustness) - ROUNDING_LOSS
    for quotas in _iterate_candidates(table, prediction, robustness, optimum):
        if _is_executable(quotas) and quotas.compute_robustness() >= robustness:
            n_bins = quotas.compute_guaranteed_bins(prediction)
            consistency = max(n_bins / optimum.upper, robustness)
            if consistency >= min_consistency and len(quotas.plans) <= table.n_sizes:
                additive = quotas.compute_additive()
                return QuotaRule(quotas, robustness, additive, consistency, optimum)
    raise LimitError(
        "the quotas for this prediction could not be verified in exact arithmetic. Round the "
        "prediction to fewer digits."
    )


def _iterate_candidates(
    table: LevelTable, prediction: FractionsBySize, robustness: Fraction, optimum: FractionalOptimum
) -> Iterator[Quotas]:
    """Yield the exact LP solution, then a rounded one with a robustness margin, then a blend."""
    robust_rule, covers = _solve_without_prediction(table)
    if table.n_sizes <= MAX_SIZES_WITH_PREDICTION:
        period = math.lcm(*(frequency.denominator for frequency in prediction.values()))
        margins = (0, _ROBUSTNESS_MARGIN) if period <= MAX_QUOTA_PERIOD else (_ROBUSTNESS_MARGIN,)
        for margin in margins:
            pools = _get_pools_with_prediction(table)
            program = QuotaProgram(table, pools, prediction, robustness + margin)
            program.add_covers(covers if robustness else ())
            if _solve_and_prune(program, _PRUNING_BUDGET // 10):
                yield program.get_rounded_quotas() if margin else program.get_exact_quotas()
    robust_fraction = robustness / robust_rule.robustness
    yield _blend_quotas(robust_rule.quotas, robust_fraction, prediction, optimum)


def _blend_quotas(
    robust: Quotas, fraction: Fraction, prediction: FractionsBySize, optimum: FractionalOptimum
) -> Quotas:
    """Route `fraction` of every size by the `robust` quotas, and the rest to `optimum`'s covers."""
    table = robust.table
    # The last term leaves room for rounding the pools' quotas up.
    planned_fraction = 1 - fraction - Fraction(table.n_sizes, GRID_DENOMINATOR)
    if planned_fraction <= 0:
        return robust

    def scale_quotas(
        quotas: FractionsBySize, factor: Fraction, rounding: Callable[[Fraction], int]
    ) -> FractionsBySize:
        numerators = {size: rounding(factor * quotas[size] * GRID_DENOMINATOR) for size in quotas}
        return {size: Fraction(n, GRID_DENOMINATOR) for size, n in numerators.items() if n}

    pools = {
        gap: scale_quotas(quotas, fraction, math.ceil)
        for gap, quotas in robust.pools.items()
        if fraction
    }
    plans = {}
    for cover, n_bins in optimum.bins.items():
        quotas = {size: count * n_bins / prediction[size] for size, count in cover}
        quotas = scale_quotas(quotas, planned_fraction, math.floor)
        if len(quotas) == len(cover) > 1:
            plans[cover] = quotas
    streams = [*pools.values(), *plans.values()]
    dedicated = {
        size: Fraction(remainder)
        for size in range(table.n_sizes)
        if (remainder := 1 - sum(quotas.get(size, 0) for quotas in streams))
    }
    return Quotas(table, dedicated, pools, plans)


def compute_worst_case_consistency(table: LevelTable, robustness: Fraction) -> Fraction:
    """Return 1 − R·(1 − ρ)/ρ, the consistency of routing the fraction R/ρ by the robust rule."""
    ratio = find_robust_rule(table).robustness
    return 1 - robustness * (1 - ratio) / ratio


def compute_worst_case_additive(table: LevelTable) -> Fraction:
    """Return the additive term of a rule that uses every candidate stream."""
    half = Fraction(1, 2)
    pools = _get_pools_with_prediction(table)
    pool_quotas = {gap: dict.fromkeys(sizes, half) for gap, sizes in pools.items()}
    dedicated = dict.fromkeys(range(table.n_sizes), half)
    return Quotas(table, dedicated, pool_quotas, {}).compute_additive() + table.n_sizes
