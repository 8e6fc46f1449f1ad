"""The hard instances of the paper's proofs, as sources."""

import abc
import functools
from fractions import Fraction
from typing import Any

import numpy as np

from gym_bincover.core import Problem
from gym_bincover.errors import InputError
from gym_bincover.utils.arrays import FloatArray
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.parsing import format_rational, parse_integer, simplify_fraction

from .base import DEFAULT_N_ITEMS, ItemStream, Sampler, Source, check_problem, select_stream


class InstanceFamily(Source):
    """A uniform choice among a few instances, whose sizes are multiples of threshold / `k`."""

    _k: int

    def __init__(self, k: int = 10, n_items: int = DEFAULT_N_ITEMS) -> None:
        self._k = parse_integer(k, "k", minimum=3)
        self._n_items = parse_integer(n_items, "n_items")

    def get_config(self) -> dict[str, Any]:
        return {"k": self._k, "n_items": self._n_items}

    @abc.abstractmethod
    def _list_instances(self, k: int, n: int) -> list[list[tuple[int, int]]]:
        """Return the instances, as runs of (multiple, count)."""

    def _get_size_index(self, problem: Problem, multiple: int) -> int:
        size = simplify_fraction(Fraction(multiple, self._k) * problem.threshold)
        if size not in problem.sizes:
            raise InputError(
                f"items: {type(self).__name__} with k={self._k} needs the size "
                f"{format_rational(size)}, which is {multiple}/{self._k} of the threshold, among "
                "the sizes."
            )
        return problem.sizes.index(size)

    def _build_sampler(self, problem: Problem) -> Sampler:
        streams = []
        for variant, instance in enumerate(self._list_instances(self._k, self._n_items)):
            runs = [(self._get_size_index(problem, size), count) for size, count in instance]
            streams.append(ItemStream.from_runs(len(problem.sizes), runs, variant))
        return Sampler(
            type(self),
            (self._k, self._n_items),
            functools.partial(select_stream, streams),
            max_length=max(stream.length for stream in streams),
            mean_frequencies=np.mean([stream.counts / stream.length for stream in streams], axis=0),
            instances=streams,
        )


@set_module("gym_bincover.sources")
class LowerBound(InstanceFamily):
    """The paper's family that bounds every online policy: small items, then an unknown complement.

    An episode is `n_items` of 1/k, then `n_items // i` of (k − i)/k, for `i` uniform in 1..k − 1.

    Args:
        k: The sizes are 1..k and the threshold is k, unless the environment is given `sizes`. Those
            must then include the same fractions of its threshold.
        n_items: The length of the prefix that all episodes share.

    Examples:
        >>> from gym_bincover import Problem
        >>> LowerBound(k=4, n_items=4).sample(Problem([1, 2, 3, 4], threshold=4), seed=0)
        [1, 1, 1, 1, 1]
    """

    type_id = "LowerBound"

    def _list_instances(self, k: int, n: int) -> list[list[tuple[int, int]]]:
        return [[(1, n), (k - i, n // i)] for i in range(1, k)]


class _FamilyWithPrediction(InstanceFamily):
    def prediction(self, problem: Problem) -> FloatArray:
        """Return the paper's prediction for these instances.

        Args:
            problem: The sizes that the prediction is over.

        Returns:
            A frequency per size: 0.5 for 1/k, and 0.5 for (k − 1)/k.

        Examples:
            >>> Tradeoff(k=4).prediction(Problem([1, 2, 3, 4], threshold=4)).tolist()
            [0.5, 0.0, 0.5, 0.0]
        """
        check_problem(problem)
        frequencies = np.zeros(len(problem.sizes))
        for multiple in (1, self._k - 1):
            frequencies[self._get_size_index(problem, multiple)] = 0.5
        return frequencies


@set_module("gym_bincover.sources")
class Tradeoff(_FamilyWithPrediction):
    """The paper's pair of instances that forces a trade-off between consistency and robustness.

    An episode is `n_items` of (k − 1)/k, and then, with probability 1/2, `n_items` of 1/k.

    Args:
        k: As for `LowerBound`.
        n_items: The length of the prefix that both episodes share.

    Examples:
        >>> from gym_bincover import Problem
        >>> Tradeoff(k=4, n_items=2).sample(Problem([1, 2, 3, 4], threshold=4), seed=0)
        [3, 3]
    """

    type_id = "Tradeoff"

    def _list_instances(self, k: int, n: int) -> list[list[tuple[int, int]]]:
        return [[(k - 1, n), (1, n)], [(k - 1, n)]]


@set_module("gym_bincover.sources")
class OnlySmall(_FamilyWithPrediction):
    """Only items of 1/k. Given `prediction(problem)`, Group Covering covers no bin.

    Args:
        k: As for `LowerBound`.
        n_items: The episode length.

    Examples:
        >>> from gym_bincover import Problem
        >>> OnlySmall(k=4, n_items=3).sample(Problem([1, 2, 3, 4], threshold=4), seed=0)
        [1, 1, 1]
    """

    type_id = "OnlySmall"

    def _list_instances(self, k: int, n: int) -> list[list[tuple[int, int]]]:
        return [[(1, n)]]
