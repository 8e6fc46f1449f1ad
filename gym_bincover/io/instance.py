"""`Instance`: the items of a file, and its conversion to a `Scenario`."""

import functools
import itertools
import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from gym_bincover.core import Problem
from gym_bincover.core.rules import Rules
from gym_bincover.errors import InputError
from gym_bincover.scenarios import SCENARIO_DEFAULT, Scenario, make_unvalidated_scenario
from gym_bincover.sources.base import build_indexed_source
from gym_bincover.utils import limits
from gym_bincover.utils.arrays import IndexArray, IntArray
from gym_bincover.utils.formatting import format_count, join_truncated
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.parsing import (
    ExactNumber,
    ExactOrDecimal,
    NumberLike,
    format_rational,
    parse_rational,
)

# The number of values that a message lists before it is truncated.
MAX_LISTED_VALUES = 4

type InstanceKind = Literal["log", "counts", "benchmark"]


class ReplayConfig(NamedTuple):
    """The problem's size order and the rules under which a saved worst case was found."""

    sizes: tuple[ExactNumber, ...]
    rules: Rules


class InstanceData(NamedTuple):
    """An instance's items, `values[size_indices]`, and its metadata. It is pickled by position."""

    values: tuple[ExactOrDecimal, ...]  # the distinct sizes, ascending
    size_indices: IndexArray
    prediction: dict[ExactNumber, ExactNumber] | None = None  # a frequency for each size
    horizon_known: bool = True
    unit: str = ""  # "" if the file states none
    replay: ReplayConfig | None = None
    kind: InstanceKind = "benchmark"


@set_module("gym_bincover")
@dataclass(frozen=True, eq=False)
class Instance:
    """Items in arrival order, with their threshold. `evaluate` accepts one in place of a scenario.

    `read_instances` creates instances.

    Attributes:
        name: The file name, and the instance's title if the file has several.
        threshold: The total size that covers a bin.
        notes: What the reader skipped or assumed.
    """

    name: str
    threshold: ExactNumber
    _readings: InstanceData = field(repr=False)
    notes: tuple[str, ...] = ()

    @functools.cached_property
    def sizes(self) -> tuple[ExactNumber, ...]:
        """The distinct sizes, ascending."""
        return tuple(parse_rational(size, "size") for size in self._readings.values)

    @property
    def items(self) -> list[ExactNumber]:
        """The size of each item, in arrival order."""
        return [self.sizes[index] for index in self._readings.size_indices.tolist()]

    @property
    def kind(self) -> InstanceKind:
        """The kind of file, which selects the defaults of `evaluate`.

        `"counts"` is sizes with counts, in any format, and has no arrival order. `"log"` is any
        other table or plain list, and `"benchmark"` any other benchmark format or JSON.
        """
        return self._readings.kind

    @property
    def n_items(self) -> int:
        """The number of items."""
        return len(self._readings.size_indices)

    @property
    def counts(self) -> IntArray:
        """The number of items of each of `sizes`."""
        return np.bincount(self._readings.size_indices, minlength=len(self._readings.values))

    @property
    def is_sorted(self) -> bool:
        """Whether the items are in ascending or descending order, as is common in benchmarks."""
        steps = np.diff(self._readings.size_indices)
        return self.n_items > 2 and bool(steps.any() and (steps.min() >= 0 or steps.max() <= 0))

    def problem(self, resolution: NumberLike | None = None) -> Problem:
        """Build the problem with these sizes and this threshold.

        Args:
            resolution: Round the sizes down, and the threshold up, to multiples of this.

        Returns:
            The problem.

        Raises:
            LimitError: The sizes need a coarser `resolution`.
        """
        return Problem(self._readings.values, self.threshold, resolution)


def get_instance_data(instance: Instance) -> InstanceData:
    return instance._readings  # noqa: SLF001


def should_shuffle(instance: Instance) -> bool:
    """Return whether to suggest shuffling: the items are sorted, and not a saved worst case."""
    return instance.is_sorted and get_instance_data(instance).replay is None


def pool_instances(instances: Sequence[Instance]) -> Instance:
    """Merge the instances of one file into a single multiset of items, to sample episodes from."""
    first = instances[0]
    if len(instances) == 1:
        return first
    if any(instance.threshold != first.threshold for instance in instances):
        raise InputError("the file's instances differ in threshold. Pass one with --threshold.")
    units = {get_instance_data(instance).unit for instance in instances} - {""}
    if len(units) > 1:
        raise InputError(f"the file's instances differ in unit: {', '.join(sorted(units))}.")
    values = [size for instance in instances for size in get_instance_data(instance).values]
    counts = [count for instance in instances for count in instance.counts.tolist()]
    data = build_instance_data(values, np.arange(len(values), dtype=np.int32), counts)
    data = data._replace(unit="".join(units), kind=first.kind)
    return Instance(first.name.rpartition(":")[0], first.threshold, data)


def format_instance_summary(instance: Instance) -> str:
    """Describe `instance` in one line. The first items let the user spot a wrong column."""
    data = get_instance_data(instance)
    sizes = (
        format_rational(parse_rational(data.values[index], "size")) for index in data.size_indices
    )
    return (
        f"{instance.name}: {format_count(instance.n_items, 'item')} "
        f"({join_truncated(sizes, MAX_LISTED_VALUES)}), "
        f"{format_count(int(np.count_nonzero(instance.counts)), 'distinct size')}, "
        f"threshold {format_rational(instance.threshold)}{format_notes(instance.notes)}"
    )


def format_notes(notes: Sequence[str]) -> str:
    return f" ({'; '.join(notes)})" if notes else ""


def instance_to_scenario(
    instance: Instance,
    extra_sizes: Iterable[ExactNumber] = (),
    overrides: Mapping[str, Any] = frozendict(),
) -> Scenario:
    """Convert `instance` to a scenario whose episodes are its items.

    Args:
        instance: The instance.
        extra_sizes: Sizes to add to the problem, such as those of a prediction file.
        overrides: The user's keyword arguments. They are only checked for conflicts with the
            instance's items: the caller applies them with `resolve_scenario`.
    """
    for name in ("sizes", "items", "n_items", "probabilities"):
        if overrides.get(name) is not None:
            flag = " (--n-items)" if name == "n_items" else ""
            raise InputError(f"{instance.name} has its own items, so omit {name}{flag}.")
    data = get_instance_data(instance)
    new_sizes = set(extra_sizes).difference(data.values) if extra_sizes else ()
    sizes = sorted([*instance.sizes, *new_sizes]) if new_sizes else data.values
    arguments: dict[str, Any] = {"prediction": SCENARIO_DEFAULT}
    if data.replay is not None:
        arguments = {"prediction": None, **data.replay.rules.to_json()}
        if set(data.replay.sizes) == set(sizes):
            sizes = data.replay.sizes
    if data.prediction:
        arguments["prediction"] = [
            data.prediction.get(parse_rational(size, "size"), 0) for size in sizes
        ]
    return make_unvalidated_scenario(
        instance.name,
        sizes=sizes,
        threshold=instance.threshold,
        items=build_indexed_source(data.values, data.size_indices),
        horizon_known=data.horizon_known,
        **arguments,
    )


def build_instance_data(
    values: Sequence[ExactOrDecimal], codes: IndexArray, counts: Sequence[ExactNumber] | None = None
) -> InstanceData:
    """Sort and deduplicate `values`, for the items `values[codes]` repeated `counts` times."""
    if counts is not None:
        limits.check_episode_length(int(sum(counts)), "the count of items")
    # Presorting by float makes the exact sort nearly linear.
    presorted = np.argsort(np.fromiter(map(float, values), dtype=float)).tolist()
    order = sorted(presorted, key=values.__getitem__)
    ascending = [values[code] for code in order]
    is_new = [True, *map(operator.ne, ascending, ascending[1:], strict=False)][: len(values)]
    index_by_code = np.empty(len(values), dtype=np.int32)
    index_by_code[order] = np.cumsum(is_new) - 1
    size_indices = index_by_code[codes]
    if counts is not None:
        size_indices = np.repeat(size_indices, np.array(counts, dtype=np.int64))
    if not len(size_indices):
        raise InputError("there are no items.")
    sizes = tuple(itertools.compress(ascending, is_new))
    return InstanceData(sizes, size_indices, kind="benchmark" if counts is None else "counts")


def resolve_threshold(
    threshold: ExactNumber | None,
    file_threshold: ExactNumber | None = None,
    candidates: Sequence[str] = (),
) -> tuple[ExactNumber, tuple[str, ...]]:
    """Return the effective threshold, and a note if the user's `threshold` overrides the file's.

    `candidates` has the file's thresholds if it states several, and `file_threshold` is None.
    """
    if file_threshold is not None:
        if threshold is None or threshold == file_threshold:
            return file_threshold, ()
        return threshold, (
            f"--threshold overrides the file's threshold, {format_rational(file_threshold)}",
        )
    listed = join_truncated(candidates, MAX_LISTED_VALUES)
    if threshold is not None:
        return threshold, (
            f"--threshold overrides the file's thresholds: {listed}",
        ) if candidates else ()
    if candidates:
        raise InputError(
            f"the file has several thresholds ({listed}), and several bin types are not supported. "
            "To use one threshold for every bin, pass --threshold."
        )
    raise InputError("the file does not state a threshold. Pass one with --threshold.")
