"""Means, confidence intervals and tail probabilities, as pure functions."""

import functools
import math
from collections.abc import Sequence

import numpy as np


@functools.cache
def compute_t_quantile(confidence: float, degrees_of_freedom: int) -> float:
    """Return `t` such that Student's T lies within ±t with probability `confidence`.

    With ν degrees of freedom and T = sqrt(ν)·tan(θ), the density of θ is proportional to
    cos(θ)^(ν − 1), which is integrated here. SciPy would be a large dependency for one number.
    """
    scale = math.sqrt(degrees_of_freedom)
    angles = np.linspace(0, min(math.pi / 2, 12 / scale), 100_001)
    density = np.cos(angles) ** (degrees_of_freedom - 1)
    mass = np.concatenate([[0], np.cumsum(density[1:] + density[:-1])])
    return scale * math.tan(np.interp(confidence, mass / mass[-1], angles))


def compute_mean(values: Sequence[float]) -> float:
    return math.fsum(values) / len(values)


def compute_half_width(values: Sequence[float], confidence: float = 0.95) -> float:
    """Return the half-width of Student's interval for the mean. It is infinite for one value."""
    n = len(values)
    if n < 2:
        return math.inf
    mean = compute_mean(values)
    variance = math.fsum((value - mean) ** 2 for value in values) / (n - 1)
    return compute_t_quantile(confidence, n - 1) * math.sqrt(variance / n)


def compute_binomial_tail(n_failures: int, n_trials: int, probability: float) -> float:
    """Return P(X ≥ `n_failures`) for X ~ Binomial(`n_trials`, `probability`)."""
    if probability == 0:
        return float(n_failures == 0)

    def compute_mass(k: int) -> float:
        log_comb = math.lgamma(n_trials + 1) - math.lgamma(k + 1) - math.lgamma(n_trials - k + 1)
        return math.exp(
            log_comb + k * math.log(probability) + (n_trials - k) * math.log1p(-probability)
        )

    return math.fsum(map(compute_mass, range(n_failures, n_trials + 1)))
