"""The representation of an adversarial input: a few phases, which each repeat a motif.

The suites, the adversary and the proofs all use it. Sizes are indices into `Problem.sizes`.
"""

import functools
import itertools
import sys
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from gym_bincover.core import Problem
from gym_bincover.utils.arrays import FloatArray, IndexArray, IntArray
from gym_bincover.utils.parsing import ExactNumber, format_rational

from .base import ItemStream
from .prng import shuffle_items

type ItemRun = tuple[int, int]  # a size, and the number of consecutive items that have it
type PhaseOrder = Literal["repeated", "interleaved", "shuffled"]

_TEXT_WIDTH = 72


class Phase(NamedTuple):
    """The items of `runs`, repeated `repeats` times.

    Attributes:
        order: `"repeated"` cycles through the runs, `"interleaved"` spreads every run evenly over
            the phase, and `"shuffled"` applies a fixed random permutation.
    """

    runs: tuple[ItemRun, ...]
    repeats: int = 1
    order: PhaseOrder = "repeated"

    @classmethod
    def from_motif(cls, motif: Iterable[int], repeats: int) -> Phase:
        return cls(run_length_encode(motif), repeats)

    @property
    def length(self) -> int:
        return self.repeats * sum([count for _, count in self.runs])

    def scale(self, factor: float) -> Phase:
        """Return a non-empty phase with about `factor` times as many items."""
        runs, repeats, order = self
        if order == "repeated":
            return Phase(runs, round(repeats * factor) or 1)
        factor *= repeats
        return Phase(tuple([(size, round(count * factor) or 1) for size, count in runs]), 1, order)

    def to_bytes(self) -> bytes:
        """Return the items as 32-bit integers. Repeating bytes is much faster than `np.tile`."""
        runs, repeats, order = self
        if order == "repeated":
            return _runs_to_bytes(runs) * repeats
        runs = tuple([(size, count * repeats) for size, count in runs])
        items = np.frombuffer(bytearray(_runs_to_bytes(runs)), np.int32)
        if order == "shuffled":
            return shuffle_items(items, 0).tobytes()
        progress = np.concatenate([np.arange(count) / count for _, count in runs])
        return items[progress.argsort(kind="stable")].tobytes()


type Phases = tuple[Phase, ...]


class AdversarialInput:
    """One input of an `Adversary`. It prints on one line, such as `340 × 2, then 340 × 9`.

    Attributes:
        prediction: The frequency of each size that the policy is shown, or None.
        is_predicted: Whether the items match the prediction, up to rounding to integer counts.
        ratio: A moving average of the policy's ratio to OPT on this input, or None before `tell`.
        noise: Added to the margin when an adversary chooses which input to evict.
    """

    def __init__(
        self,
        problem: Problem,
        phases: Phases,
        prediction: FloatArray | None = None,
        is_predicted: bool = False,
    ) -> None:
        self.problem = problem
        self.phases = phases
        self.prediction = prediction
        self.is_predicted = is_predicted
        self.ratio: float | None = None
        self.noise = 0.0

    @property
    def items(self) -> list[ExactNumber]:
        """The sizes, in arrival order."""
        return list(map(self.problem.sizes.__getitem__, expand_phases(self.phases).tolist()))

    @functools.cached_property
    def length(self) -> int:
        return get_total_length(self.phases)

    @functools.cached_property
    def indices_and_counts(self) -> tuple[IndexArray, IntArray]:
        """The items and their counts by size, cached because an environment replays them."""
        items = expand_phases(self.phases)
        return items, np.bincount(items, minlength=len(self.problem.sizes))

    @functools.cached_property
    def content_hash(self) -> int:
        """A per-process hash of the items and the prediction, regardless of the phases."""
        is_cached = "indices_and_counts" in vars(self)
        items = self.indices_and_counts[0] if is_cached else expand_phases(self.phases)
        prediction = b"" if self.prediction is None else self.prediction.tobytes()
        return hash((items.tobytes(), prediction))

    def to_lazy_stream(self) -> ItemStream:
        """Return a stream that expands the phases on demand, so that a suite uses little memory."""
        counts = count_items_by_size(self.phases, len(self.problem.sizes))
        stream = ItemStream(len(counts), sum(counts), functools.partial(_read_phases, self.phases))
        stream.counts = np.array(counts)
        return stream

    @functools.cached_property
    def text(self) -> str:
        return format_phases(self.phases, _format_sizes(self.problem))

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        return f"<{self}>"

    def __getstate__(self) -> dict[str, Any]:
        """Return plain data, without the caches. Pickled adversaries contain these keys."""
        state = {name: vars(self)[name] for name in ("problem", "is_predicted", "ratio", "noise")}
        prediction = None if self.prediction is None else self.prediction.tolist()
        return state | {"phases": list(map(tuple, self.phases)), "prediction": prediction}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.phases = tuple(Phase(*fields) for fields in state["phases"])
        self.prediction = None if self.prediction is None else np.array(self.prediction)


def run_length_encode(items: Iterable[int]) -> tuple[ItemRun, ...]:
    return tuple([(size, len(list(group))) for size, group in itertools.groupby(items)])


def _runs_to_bytes(runs: Iterable[ItemRun]) -> bytes:
    return b"".join([int(size).to_bytes(4, sys.byteorder) * count for size, count in runs])


def expand_phases(phases: Phases) -> IndexArray:
    return np.frombuffer(bytearray().join([phase.to_bytes() for phase in phases]), np.int32)


_expand_phases_cached = functools.lru_cache(maxsize=1)(expand_phases)  # a rollout reads in chunks


def _read_phases(phases: Phases, start: int, length: int) -> IndexArray:
    return _expand_phases_cached(phases)[start : start + length]


def count_items_by_size(phases: Phases, n_sizes: int) -> list[int]:
    counts = [0] * n_sizes
    for runs, repeats, _ in phases:
        for size, count in runs:
            counts[size] += count * repeats
    return counts


def get_total_length(phases: Phases) -> int:
    return sum([phase.length for phase in phases])


def scale_phases(phases: Phases, factor: float) -> Phases:
    return tuple([phase.scale(factor) for phase in phases])


def motifs_to_phases(motifs: Sequence[tuple[Sequence[int], float]], length: int) -> Phases:
    """Return about `length` items, divided among the `(motif, weight)` pairs by weight."""
    items_per_weight = length / sum(weight for _, weight in motifs)
    return tuple(
        Phase.from_motif(motif, max(round(weight * items_per_weight / len(motif)), 1))
        for motif, weight in motifs
    )


def runs_to_phases(runs: Iterable[ItemRun]) -> Phases:
    """Return one phase per non-empty run."""
    return tuple([Phase(((size, 1),), count) for size, count in runs if count])


@functools.lru_cache(maxsize=4)
def _format_sizes(problem: Problem) -> list[str]:
    return list(map(format_rational, problem.sizes))


def format_phases(phases: Phases, names: Sequence[str]) -> str:
    """Format an input on one line. `names` has the text of each size.

    >>> names = ["1", "2", "9"]
    >>> format_phases((Phase(((1, 1),), 340), Phase(((0, 9), (2, 1)), 20)), names)
    '340 × 2, then 20 × (9 × 1, 9)'
    """
    text = ", then ".join(_format_phase(phase, names) for phase in _merge_phases(phases))
    if len(text) <= _TEXT_WIDTH + 16:
        return text
    prefix = text[:_TEXT_WIDTH].rpartition(", ")[0]
    closing = ")" * (prefix.count("(") - prefix.count(")"))
    return f"{prefix}, ...{closing} ({get_total_length(phases):,} items)"


def _merge_phases(phases: Phases) -> list[Phase]:
    """Turn each single-size phase into one run, and merge adjacent phases with the same motif."""
    merged: list[Phase] = []
    for phase in phases:
        first_size = phase.runs[0][0]
        if all(size == first_size for size, _ in phase.runs):
            phase = Phase(((first_size, 1),), phase.length)
        has_same_motif = bool(merged) and merged[-1].runs == phase.runs
        if has_same_motif and merged[-1].order == phase.order == "repeated":
            phase = Phase(phase.runs, phase.repeats + merged.pop().repeats)
        merged.append(phase)
    return merged


def _format_phase(phase: Phase, names: Sequence[str]) -> str:
    def format_runs(runs: Iterable[ItemRun]) -> str:
        return ", ".join(f"{count} × " * (count > 1) + names[size] for size, count in runs)

    runs, repeats, order = phase
    if order != "repeated":
        return f"{order} ({format_runs((size, count * repeats) for size, count in runs)})"
    if len(runs) == 1:
        return f"{phase.length} × {names[runs[0][0]]}"
    return f"{repeats} × ({format_runs(runs)})" if repeats > 1 else format_runs(runs)
