"""The `Source` base class, and the sources that replay or reorder a user's items.

A `Source` is independent of any problem. Bound to one, it gives a `Sampler`, which maps an
episode's key to an `ItemStream`. Items are indices into `Problem.sizes`.
"""

import abc
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gym_bincover.core import Problem, get_level_table, get_size_index
from gym_bincover.errors import InputError, format_value
from gym_bincover.migrations.source import migrate_source_state
from gym_bincover.utils import limits
from gym_bincover.utils.arrays import Array, FloatArray, IndexArray, IntArray
from gym_bincover.utils.introspection import is_package_module, set_module
from gym_bincover.utils.parsing import (
    ExactNumber,
    ExactOrDecimal,
    NumberLike,
    parse_boolean,
    parse_integer,
    parse_rational,
)
from gym_bincover.utils.progress import ProgressBar

from .prng import accumulate_counts, derive_key, shuffle_items

DEFAULT_N_ITEMS = 1000
# Small enough to stay in the CPU cache, and large enough to amortize Python's overhead.
CHUNK_SIZE = 1 << 15


class UnroundedItems(NamedTuple):
    """The sizes before a resolution rounded them: item `i` is `values[codes[i]]`."""

    values: Sequence[ExactOrDecimal]
    codes: IndexArray


class ItemStream:
    """One episode's items, generated on demand by `read(start, length)` in constant memory.

    Attributes:
        variant: The index of the instance, in an adversarial family.
        prediction: The prediction that the source sampled with these items, if any.
        curriculum_input: The result of `Curriculum.ask`, if the items come from one.
    """

    unrounded_items: UnroundedItems | None = None
    prediction: FloatArray | None = None
    curriculum_input: object = None

    def __init__(
        self, n_sizes: int, length: int, read: Callable[[int, int], IndexArray], variant: int = 0
    ) -> None:
        self.n_sizes = n_sizes
        self.length = length
        self.read = read
        self.variant = variant

    @classmethod
    def from_array(cls, n_sizes: int, items: IndexArray) -> ItemStream:
        return cls(n_sizes, len(items), functools.partial(_read_array, items))

    @classmethod
    def from_runs(
        cls, n_sizes: int, runs: Sequence[tuple[int, int]], variant: int = 0
    ) -> ItemStream:
        """Create a stream from its run-length encoding: pairs of size index and count."""
        sizes = np.array([size for size, _ in runs], dtype=np.int32)
        edges = np.cumsum([0, *(count for _, count in runs)])
        stream = cls(n_sizes, int(edges[-1]), functools.partial(_read_runs, sizes, edges), variant)
        stream.counts = np.zeros(n_sizes, dtype=np.int64)
        np.add.at(stream.counts, sizes, np.diff(edges))
        return stream

    def reorder(self, indices: Array) -> ItemStream:
        """Return a new stream of the items at `indices`."""
        stream = ItemStream.from_array(self.n_sizes, self.to_array()[indices])
        if (unrounded := self.unrounded_items) is not None:
            stream.unrounded_items = UnroundedItems(unrounded.values, unrounded.codes[indices])
        return stream

    def cache_if_short(self) -> None:
        """Keep up to one chunk of items in memory, so that readers do not regenerate them."""
        if self.length <= CHUNK_SIZE:
            self.read = functools.partial(_read_array, self.to_array())

    def iter_chunks(self, size: int = CHUNK_SIZE) -> Iterator[IndexArray]:
        for start in range(0, self.length, size):
            yield self.read(start, min(size, self.length - start))

    def to_array(self) -> IndexArray:
        limits.check_episode_length(self.length)
        return self.read(0, self.length)

    @functools.cached_property
    def counts(self) -> IntArray:
        """The number of items of each size."""
        counts = np.zeros(self.n_sizes, dtype=np.int64)
        with ProgressBar("counting items", self.length) as bar:
            for chunk in self.iter_chunks():
                accumulate_counts(chunk, counts)
                bar.advance(len(chunk))
        return counts


def _read_array(items: IndexArray, start: int, length: int) -> IndexArray:
    return items[start : start + length]


def _read_runs(sizes: IndexArray, edges: Array, start: int, length: int) -> IndexArray:
    return np.repeat(sizes, np.diff(np.clip(edges, start, start + length)))


def draw_episode_key(rng: np.random.Generator) -> int:
    """Draw the one number that determines an episode's items and prediction."""
    return int(rng.bit_generator.random_raw()) >> 1


def seed_to_key(seed: int) -> int:
    """Return the key of the episode that `reset(seed=seed)` starts."""
    return draw_episode_key(np.random.default_rng(seed))


type _DrawBatch = Callable[[list[int], IntArray, Array], tuple[IntArray, list[FloatArray]]]


@dataclass(frozen=True)
class Sampler:
    """Draws one source's episodes on one problem.

    Attributes:
        source_class: The class of the source.
        source_arguments: Sweep directories store their hash, so their form must not change.
        draw: Maps an episode's key to its items.
        max_length: The maximum episode length, or 0 if it is unknown.
        mean_frequencies: The expected frequencies of an episode, if they are known.
        alias_table: The table to draw from, if the items are independent draws.
        instances: All instances, if the source is one of the paper's families.
        is_fixed: Whether every episode has the same items in the same order.
        probabilities: The distribution of the items, if all episodes share one.
        calls_user_code: Whether `draw` calls a user's function, which may be stateful.
        prediction: The source's prediction, if any: a vector, or a function of the episode's key.
        curriculum: The `Curriculum` that `draw` calls, if any.
        draw_batch: An optional, faster `draw` of `(keys, env_indices, out)`. It writes into
            `out[env_indices]`, and returns the counts and any predictions that it sampled.
    """

    source_class: type
    source_arguments: object
    draw: Callable[[int], ItemStream]
    max_length: int = 0
    mean_frequencies: FloatArray | None = None
    alias_table: IntArray | None = None
    instances: Sequence[ItemStream] = ()
    is_fixed: bool = False
    probabilities: FloatArray | None = None
    calls_user_code: bool = False
    prediction: FloatArray | Callable[[int], FloatArray] | None = None
    curriculum: Any = None
    draw_batch: _DrawBatch | None = None

    def with_order(
        self,
        source_class: type,
        arguments: list[object],
        draw: Callable[[int], ItemStream],
        is_fixed: bool,
    ) -> Sampler:
        """Return the sampler of a source whose `draw` permutes this sampler's items."""
        return Sampler(
            source_class,
            [self, *arguments],
            draw,
            self.max_length,
            self.mean_frequencies,
            is_fixed=is_fixed,
            calls_user_code=self.calls_user_code,
            prediction=self.prediction,
        )

    def get_true_probabilities(self, counts: IntArray) -> FloatArray:
        """Return `probabilities`, or without them the frequencies of `counts`."""
        return counts / counts.sum() if self.probabilities is None else self.probabilities


@set_module("gym_bincover.sources")
class Source(abc.ABC):
    """The base class of the sources. For a custom one, use a function `rng -> sequence`."""

    # Part of stored hashes, so it must not change.
    type_id: ClassVar[str]
    # Set if the source needs the sizes 1/k, 2/k, ..., 1 of the threshold.
    _k: int | None = None

    def sample(self, problem: Problem, seed: int) -> list[ExactNumber]:
        """Sample one episode's items.

        Args:
            problem: The sizes to draw from.
            seed: The episode's seed.

        Returns:
            The items of the episode that `reset(seed=seed)` starts.

        Raises:
            InputError: The source is incompatible with `problem`.

        Examples:
            >>> from gym_bincover.sources import Independent
            >>> Independent(n_items=5).sample(Problem([2, 3], threshold=9), seed=0)
            [3, 2, 3, 2, 2]
        """
        check_problem(problem)
        key = seed_to_key(parse_integer(seed, "seed", minimum=0))
        items = self._build_sampler(problem).draw(key).to_array()
        return [problem.sizes[item] for item in items.tolist()]

    def get_config(self) -> dict[str, Any]:
        """Return the constructor's arguments. A pickle of a built-in source holds only these."""
        raise NotImplementedError

    def _set_config(self, config: dict[str, Any]) -> None:
        type(self).__init__(self, **config)

    def _is_pickled_as_config(self) -> bool:
        has_config = type(self).get_config is not Source.get_config
        return has_config and is_package_module(type(self).__module__)

    def __getstate__(self) -> dict[str, Any]:
        return self.get_config() if self._is_pickled_as_config() else vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if self._is_pickled_as_config():
            self._set_config(migrate_source_state(state))
        else:
            vars(self).update(state)

    @abc.abstractmethod
    def _build_sampler(self, problem: Problem) -> Sampler:
        """Validate the source against `problem`, and precompute what all episodes share."""


type ItemFunction = Callable[[np.random.Generator], Iterable[NumberLike]]
type SourceLike = Source | Iterable[NumberLike] | ItemFunction


def check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, not {format_value(problem)}.")


def is_curriculum(items: object) -> bool:
    return hasattr(items, "ask") and hasattr(items, "tell")


def check_not_curriculum(items: object) -> None:
    if is_curriculum(items):
        raise InputError(
            "items is a curriculum, whose inputs depend on the policy, so only an environment can "
            "take it, and without another source around it. Train with gymnasium.make, make_vec or "
            "make_vec_env, and score the policy with tradeoff or worst_case."
        )


def as_source(items: SourceLike) -> Source:
    if isinstance(items, Source):
        return items
    check_not_curriculum(items)
    return FunctionSource(items) if callable(items) else Fixed(items)


def build_sampler(items: SourceLike, problem: Problem) -> Sampler:
    return as_source(items)._build_sampler(problem)  # noqa: SLF001


def get_family_k(items: object) -> int | None:
    """Return k if `items` is one of the paper's families, possibly reordered."""
    return items._k if isinstance(items, Source) else None  # noqa: SLF001


def build_indexed_source(values: Iterable[NumberLike], order: IndexArray) -> Fixed:
    """Return `Fixed([values[i] for i in order])`, without an object per item."""
    source = Fixed(values)
    source._order = order  # noqa: SLF001
    return source


def build_stream(problem: Problem, items: Iterable[NumberLike]) -> ItemStream:
    """Validate a user's sequence of sizes, and return it as a stream."""
    items = list(items) if isinstance(items, Iterator) else items
    indices = get_size_index(problem).get_indices(items)
    if not len(indices):
        raise InputError("items is empty: an episode needs at least one item.")
    stream = ItemStream.from_array(len(problem.sizes), indices)
    if problem.resolution is not None:
        values = [item if type(item) is Decimal else parse_rational(item, "item") for item in items]
        stream.unrounded_items = UnroundedItems(values, np.arange(len(values), dtype=np.int32))
    return stream


def select_stream(streams: Sequence[ItemStream], key: int) -> ItemStream:
    """Select one of `streams` uniformly, by the episode's key."""
    return streams[key % len(streams)]


@set_module("gym_bincover.sources")
class Fixed(Source):
    """The same sequence of sizes in every episode.

    Args:
        items: The sizes, in arrival order.

    Examples:
        >>> from gym_bincover import Problem
        >>> Fixed([3, 2, 3]).sample(Problem([2, 3], threshold=9), seed=0)
        [3, 2, 3]
    """

    type_id = "Fixed"

    def __init__(self, items: Iterable[NumberLike]) -> None:
        self._items = list(items) if isinstance(items, Iterator) else items
        self._order: IndexArray | None = None

    def get_config(self) -> dict[str, Any]:
        return {"items": self._items, "order": self._order}

    def _set_config(self, config: dict[str, Any]) -> None:
        self._items, self._order = config["items"], config.get("order")

    def _build_sampler(self, problem: Problem) -> Sampler:
        stream = build_stream(problem, self._items)
        if self._order is not None:
            stream = stream.reorder(self._order)
        draw = functools.partial(select_stream, [stream])
        frequencies = stream.counts / stream.length
        return Sampler(
            type(self), stream.to_array(), draw, stream.length, frequencies, is_fixed=True
        )


class FunctionSource(Source):
    """A user's function `rng -> sequence`."""

    type_id = "_FromFunction"

    def __init__(self, function: ItemFunction) -> None:
        self.function = function

    def get_config(self) -> dict[str, Any]:
        return {"function": self.function}

    def _build_sampler(self, problem: Problem) -> Sampler:
        draw = functools.partial(self._draw, problem)
        return Sampler(type(self), [self.function], draw, calls_user_code=True)

    def _draw(self, problem: Problem, key: int) -> ItemStream:
        return build_stream(problem, self.function(np.random.default_rng(key)))


class _ReorderedSource(Source):
    def __init__(self, source: SourceLike) -> None:
        self._source = as_source(source)
        self._k = get_family_k(self._source)

    def get_config(self) -> dict[str, Any]:
        source = self._source
        return {"source": source.function if isinstance(source, FunctionSource) else source}


@set_module("gym_bincover.sources")
class Sorted(_ReorderedSource):
    """The episodes of another source, sorted by size.

    Args:
        source: A source, a sequence of sizes, or a function `rng -> sequence`.
        descending: Whether the largest items come first.

    Examples:
        >>> from gym_bincover import Problem
        >>> Sorted([2, 3, 2], descending=True).sample(Problem([2, 3], threshold=9), seed=0)
        [3, 2, 2]
    """

    type_id = "Sorted"

    def __init__(self, source: SourceLike, descending: bool = False) -> None:
        super().__init__(source)
        self._descending = parse_boolean(descending, "descending")

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"descending": self._descending}

    def _build_sampler(self, problem: Problem) -> Sampler:
        inner = build_sampler(self._source, problem)
        sizes = get_level_table(problem).ascending[:: -1 if self._descending else 1].tolist()
        draw = functools.partial(self._draw, inner, sizes)
        return inner.with_order(type(self), [self._descending], draw, inner.is_fixed)

    def _draw(self, inner: Sampler, sorted_sizes: list[int], key: int) -> ItemStream:
        stream = inner.draw(key)
        if stream.unrounded_items is None:
            runs = [(size, int(stream.counts[size])) for size in sorted_sizes]
            return ItemStream.from_runs(stream.n_sizes, runs)
        values, codes = stream.unrounded_items
        ranks = np.argsort(sorted(range(len(values)), key=values.__getitem__))
        return stream.reorder(np.argsort(ranks[codes])[:: -1 if self._descending else 1])


@set_module("gym_bincover.sources")
class Shuffled(_ReorderedSource):
    """The episodes of another source, in uniformly random order.

    Args:
        source: A source, a sequence of sizes, or a function `rng -> sequence`.

    Examples:
        >>> from gym_bincover import Problem
        >>> Shuffled([2, 2, 3]).sample(Problem([2, 3], threshold=9), seed=0)
        [2, 3, 2]
    """

    type_id = "Shuffled"

    def _build_sampler(self, problem: Problem) -> Sampler:
        inner = build_sampler(self._source, problem)
        draw = functools.partial(self._draw, inner)
        return inner.with_order(type(self), [], draw, is_fixed=False)

    def _draw(self, inner: Sampler, key: int) -> ItemStream:
        stream = inner.draw(key)
        limits.check_episode_length(stream.length)
        indices = np.arange(stream.length, dtype=np.int32)
        return stream.reorder(shuffle_items(indices, derive_key(key, 3)))
