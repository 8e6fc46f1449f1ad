"""Sources that sample their items: from a fixed or random distribution, or from planted bins."""

import abc
import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from gym_bincover.core import Problem, get_level_table, get_size_index
from gym_bincover.core.levels import LevelTable
from gym_bincover.errors import InputError, format_value
from gym_bincover.utils import limits
from gym_bincover.utils.arrays import Array, IndexArray, IntArray
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.parsing import NumberLike, parse_integer

from .base import DEFAULT_N_ITEMS, ItemStream, Sampler, Source
from .prng import build_alias_table, derive_key, draw_items, draw_uniforms, shuffle_items


@set_module("gym_bincover.sources")
class Independent(Source):
    """Independent draws from one distribution.

    Args:
        n_items: The episode length.
        probabilities: The probability of each size. The default is uniform.

    Examples:
        >>> from gym_bincover import Problem
        >>> Independent(3, probabilities=[0, 1]).sample(Problem([2, 3], threshold=9), seed=0)
        [3, 3, 3]
    """

    type_id = "Independent"

    def __init__(
        self, n_items: int = DEFAULT_N_ITEMS, probabilities: Iterable[NumberLike] | None = None
    ) -> None:
        self._n_items = parse_integer(n_items, "n_items")
        self._probabilities = probabilities

    def get_config(self) -> dict[str, Any]:
        return {"n_items": self._n_items, "probabilities": self._probabilities}

    def _build_sampler(self, problem: Problem) -> Sampler:
        size_index = get_size_index(problem)
        n_raw_sizes = len(size_index.merged_indices)
        uniform = np.full(n_raw_sizes, 1 / n_raw_sizes)
        probabilities = size_index.parse_frequencies(
            uniform if self._probabilities is None else self._probabilities, "probabilities"
        )
        alias_table = build_alias_table(probabilities)
        return Sampler(
            type(self),
            [None, probabilities],
            functools.partial(_build_iid_stream, alias_table, self._n_items),
            self._n_items,
            mean_frequencies=probabilities,
            alias_table=alias_table,
            probabilities=probabilities,
        )


def _build_iid_stream(alias_table: IntArray, length: int, key: int) -> ItemStream:
    return ItemStream(alias_table.shape[1], length, functools.partial(draw_items, alias_table, key))


def _sample_dirichlet_table(n_sizes: int, key: int, stream_id: int) -> IntArray:
    """Return the alias table of a distribution that is drawn from Dirichlet(1)."""
    weights = -np.log(draw_uniforms(derive_key(key, stream_id), 0, n_sizes))
    return build_alias_table(weights / weights.sum())


class _DirichletSource(Source):
    def __init__(self, n_items: int = DEFAULT_N_ITEMS) -> None:
        self._n_items = parse_integer(n_items, "n_items")

    def get_config(self) -> dict[str, Any]:
        return {"n_items": self._n_items}

    def _build_sampler(self, problem: Problem) -> Sampler:
        n_sizes = len(problem.sizes)
        draw = functools.partial(self._draw, n_sizes)
        return Sampler(type(self), [None], draw, self._n_items, np.full(n_sizes, 1 / n_sizes))

    @abc.abstractmethod
    def _draw(self, n_sizes: int, key: int) -> ItemStream: ...


@set_module("gym_bincover.sources")
class RandomMix(_DirichletSource):
    """Independent draws from a distribution that is sampled from Dirichlet(1) in each episode.

    Args:
        n_items: The episode length.

    Examples:
        >>> from gym_bincover import Problem
        >>> RandomMix(5).sample(Problem([2, 3], threshold=9), seed=0)
        [2, 2, 2, 2, 2]
    """

    type_id = "RandomMix"

    def _draw(self, n_sizes: int, key: int) -> ItemStream:
        return _build_iid_stream(_sample_dirichlet_table(n_sizes, key, 0), self._n_items, key)


@set_module("gym_bincover.sources")
class Drift(_DirichletSource):
    """Draws whose distribution moves linearly from one Dirichlet(1) sample to another.

    Args:
        n_items: The episode length.

    Examples:
        >>> from gym_bincover import Problem
        >>> Drift(5).sample(Problem([2, 3], threshold=9), seed=0)
        [2, 2, 3, 3, 3]
    """

    type_id = "Drift"

    def _draw(self, n_sizes: int, key: int) -> ItemStream:
        start_table = _sample_dirichlet_table(n_sizes, key, 0)
        end_table = _sample_dirichlet_table(n_sizes, key, 1)
        mixing_key = derive_key(key, 2)

        def read_items(start: int, length: int) -> IndexArray:
            progress = (np.arange(start, start + length) + 0.5) / self._n_items
            return np.where(
                draw_uniforms(mixing_key, start, length) < progress,
                draw_items(end_table, key, start, length),
                draw_items(start_table, key, start, length),
            )

        return ItemStream(n_sizes, self._n_items, read_items)


@set_module("gym_bincover.sources")
class Planted(Source):
    """The shuffled items of random bins that are filled exactly, so that OPT is known.

    Args:
        optimum: The number of bins.

    Examples:
        >>> from gym_bincover import Problem
        >>> sum(Planted(optimum=4).sample(Problem([2, 3], threshold=9), seed=0))
        36
    """

    type_id = "Planted"

    def __init__(self, optimum: int) -> None:
        self.optimum = parse_integer(optimum, "optimum")

    def get_config(self) -> dict[str, Any]:
        return {"optimum": self.optimum}

    def _build_sampler(self, problem: Problem) -> Sampler:
        max_length = self.optimum * problem.tau_max
        limits.check_episode_length(max_length, f"optimum={format_value(self.optimum)}")
        table = get_level_table(problem)
        gaps = table.capacity - table.totals
        # `is_feasible[size, level]`: after this item, the bin is or can still be filled exactly.
        is_feasible = np.array(
            [
                (gaps == weight) & (size <= problem.threshold)
                for size, weight in zip(problem.sizes, table.weights, strict=True)
            ],
            dtype=bool,
        )
        can_fill = np.zeros(table.n_levels, dtype=bool)
        for level in reversed(range(table.n_levels)):
            is_feasible[:, level] |= can_fill[table.next_level[:, level]]
            can_fill[level] = is_feasible[:, level].any()
        if not can_fill[0]:
            raise InputError("items: Planted needs sizes that can add up to exactly the threshold.")
        draw = functools.partial(self._draw, table, is_feasible)
        return Sampler(type(self), [self.optimum], draw)

    def _draw(self, table: LevelTable, is_feasible: Array, key: int) -> ItemStream:
        levels = np.zeros(self.optimum, dtype=np.uint32)
        rounds = []
        n_drawn = 0
        while len(levels):  # one round adds an item to every open bin
            uniforms = draw_uniforms(key, n_drawn, len(levels))
            sizes = np.empty(len(levels), np.int32)
            for level in np.unique(levels):
                is_at_level = levels == level
                choices = np.flatnonzero(is_feasible[:, level])
                sizes[is_at_level] = choices[(uniforms[is_at_level] * len(choices)).astype(int)]
            rounds.append(sizes)
            n_drawn += len(sizes)
            levels = table.next_level[sizes, levels]
            levels = levels[levels > 0]
        items = shuffle_items(np.concatenate(rounds), derive_key(key, 4))
        return ItemStream.from_array(table.n_sizes, items)
