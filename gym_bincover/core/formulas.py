"""The ratio to OPT, and the paper's constants and constructions, in exact arithmetic."""

import decimal
import functools
import math
from collections import Counter
from collections.abc import Hashable, Iterable
from decimal import Decimal
from fractions import Fraction
from itertools import accumulate, chain, cycle, islice, repeat
from typing import Any

import numpy as np

from gym_bincover.utils.parsing import NumberLike, parse_integer, parse_positive, parse_proportion

from .problem import Problem

# With this precision, a sample size below 10^150 is exact.
_DECIMAL_CONTEXT = decimal.Context(prec=200)


class ImpossibleScoreError(RuntimeError):
    """More bins were counted than the items can cover."""


def check_score(covered: Any, opt: Any) -> None:
    """Raise if `covered` exceeds the upper bound `opt`. Both are numbers, or both are arrays."""
    exceeds_opt = covered > opt
    if exceeds_opt is not False and np.count_nonzero(exceeds_opt):
        raise ImpossibleScoreError(
            f"{covered} covered bins were counted where at most {opt} are possible, so the score "
            "and the optimum belong to different items. This is a bug in gym-bincover, or in a "
            "file that an earlier release of it wrote."
        )


def compute_ratio_to_opt(covered: Any, opt: Any) -> Any:
    """Return ALG/OPT, for numbers or arrays. The ratio is 1 if OPT is 0."""
    check_score(covered, opt)
    is_zero = opt == 0
    return (covered + is_zero) / (opt + is_zero)


def compute_profile_size(problem: Problem, epsilon: Fraction) -> int:
    """Return Group Covering's m."""
    return math.ceil(3 * problem.tau * problem.tau_max / epsilon) + len(problem.sizes)


def pac_sample_size(k: int, gamma: NumberLike, delta: NumberLike) -> int:
    """Compute the number of samples that estimate a distribution, by the paper's PAC bound.

    Args:
        k: The number of sizes.
        gamma: γ, the maximum L1 error.
        delta: δ, the probability that the error may be larger.

    Returns:
        The number of samples.

    Raises:
        InputError: An argument is out of range.

    Examples:
        >>> pac_sample_size(10, gamma=0.1, delta=0.05)
        4000
    """
    return _compute_sample_size(
        parse_integer(k, "k"),
        Fraction(parse_positive(gamma, "gamma")),
        parse_proportion(delta, "delta"),
    )


@functools.lru_cache(maxsize=16)  # POPC calls this at every reset, and the logarithm is slow
def compute_popc_sample_size(problem: Problem, epsilon: Fraction, delta: Fraction) -> int:
    """Return POPC's Φ: the PAC bound for the error 1/(2(m + 1)) and the risk 1 − sqrt(1 − δ)."""
    gamma = Fraction(1, 2 * (compute_profile_size(problem, epsilon / 2) + 1))
    # This form avoids catastrophic cancellation when δ is tiny.
    risk = delta / (1 + Fraction(_DECIMAL_CONTEXT.sqrt(_to_decimal(1 - delta))))
    return _compute_sample_size(len(problem.sizes), gamma, risk)


def splitting[T: Hashable](items: Iterable[T], parts: int) -> tuple[list[T], ...]:
    """Split items into equal parts: the paper's ℓ-splitting (Algorithm 3).

    Args:
        items: The sequence to split.
        parts: ℓ, the number of parts.

    Returns:
        ℓ lists that hold the same items, and then a list of the excess.

    Raises:
        InputError: `parts` is not a positive integer.

    Examples:
        >>> splitting([2, 3, 2, 2, 3], 2)
        ([2, 3], [2, 3], [2])
    """
    n_parts = parse_integer(parts, "parts")
    sequence = list(items)
    result: tuple[list[T], ...] = tuple([] for _ in range(n_parts + 1))
    # Items of one size go to the parts round-robin, and the remainder goes to the excess.
    destinations = {
        size: chain(islice(cycle(result[:-1]), count - count % n_parts), repeat(result[-1]))
        for size, count in Counter(sequence).items()
    }
    for item in sequence:
        next(destinations[item]).append(item)
    return result


def compute_splitting_loss(problem: Problem, n_parts: int) -> int:
    """Return the maximum number of bins that OPT loses by covering the parts separately."""
    return (n_parts - 1) * (len(problem.sizes) + problem.tau)


def compute_harmonic_number(n: int) -> Fraction:
    return sum((Fraction(1, i) for i in range(1, n + 1)), Fraction(0))


def compute_lower_bound_ratio(k: int) -> Fraction:
    """Return the competitive ratio that no online policy exceeds on the sizes 1/k, ..., 1."""
    return Fraction(1, 2) + 1 / compute_harmonic_number(k - 1)


def compute_harmonic_upper_bound(k: int) -> Fraction:
    """Return U(k), which tightens `compute_lower_bound_ratio` for k ≥ 3. Not from the paper."""
    sums = enumerate(accumulate(Fraction(1, m) for m in range(1, (k + 1) // 2)), 1)
    return min((1 + harmonic) / (1 + 2 * harmonic - Fraction(2 * m, k)) for m, harmonic in sums)


def compute_lower_bound_length(k: int) -> int:
    """Return the minimum prefix length at which the paper's bound needs no additive term."""
    harmonic = compute_harmonic_number(k - 1)
    return math.ceil(k**2 * (harmonic + 2) / (2 * harmonic))


def compute_tradeoff_slope(k: int) -> Fraction:
    """Return `c` such that a (1 − α)-consistent policy is at most `c`·α-robust.

    The paper states 2, but its last inequality drops the factor k/(k − 2).
    """
    return Fraction(2 * k, k - 2)


def _compute_sample_size(k: int, gamma: Fraction, delta: Fraction) -> int:
    logarithm = Fraction(_DECIMAL_CONTEXT.ln(_to_decimal(2 / delta)))
    return math.ceil(max(Fraction(4 * k), 8 * logarithm) / gamma**2)


def _to_decimal(value: Fraction) -> Decimal:
    return _DECIMAL_CONTEXT.divide(Decimal(value.numerator), Decimal(value.denominator))
