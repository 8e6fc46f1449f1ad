"""The content of a frame, and its rendering as text."""

from collections import defaultdict

import numpy as np

from gym_bincover.scenarios.task import Task
from gym_bincover.utils.arrays import Array, FloatArray, IndexArray
from gym_bincover.utils.formatting import escape_unencodable
from gym_bincover.utils.parsing import ExactNumber, format_rational

from ..episode_loader import StartState
from ..stream_simulator import BinTracker, GateAllocator

_MAX_GATES = 40
_MAX_TEXT_STACKS = 16
_MAX_TEXT_SIZES = 10
_BAR_WIDTH = 40


class Scene:
    """The individual bins of one episode, as lists of *pieces*.

    A piece is a size index, or a negated level for the unknown content of a resumed bin.
    """

    def __init__(self, task: Task, items: Array, prediction: FloatArray | None) -> None:
        self.problem = task.problem
        self.rules = task.rules
        self.prediction = prediction
        self.seen = np.zeros(task.table.n_sizes, dtype=np.int64)
        self.placed = self.covered = 0
        self.waste: ExactNumber = 0  # the covered bins' total above the threshold
        self._table = task.table
        self._items: IndexArray = items.astype(np.int32)
        self._tracker = BinTracker(task.table, task.rules)
        self._gates = GateAllocator()
        self._gate_by_bin: dict[int, int] = {}
        self._pieces_by_bin: defaultdict[int, list[int]] = defaultdict(list)

    def resume(self, start: StartState) -> None:
        self._tracker.resume(start.open_bins, start.seen, start.margin)
        self.seen += start.seen
        for level, bin_ids in self._tracker.bins_by_level.items():
            for bin_id in bin_ids:
                self._gate_by_bin[bin_id] = self._gates.allocate()
                self._pieces_by_bin[bin_id] = [-level]

    def apply_actions(self, actions: IndexArray) -> None:
        items = self._items[self.placed : self.placed + len(actions)]
        bin_ids, covers = self._tracker.place_chunk(items, actions)
        for item, bin_id, is_covered in zip(items.tolist(), bin_ids, covers, strict=True):
            if bin_id not in self._gate_by_bin:
                self._gate_by_bin[bin_id] = self._gates.allocate()
            self._pieces_by_bin[bin_id].append(item)
            self.seen[item] += 1
            if is_covered:
                total = sum(map(self.get_size, self._pieces_by_bin.pop(bin_id)))
                self.waste += total - self.problem.threshold
                self.covered += 1
                self._gates.release(self._gate_by_bin.pop(bin_id))
        self.placed += len(items)

    @property
    def item(self) -> int | None:
        """The size index of the current item, or None after the last."""
        return int(self._items[self.placed]) if self.placed < len(self._items) else None

    @property
    def upcoming(self) -> list[int]:
        """The size indices of the items in the lookahead."""
        return self._items[self.placed + 1 :][: self.rules.lookahead].tolist()  # type: ignore[no-any-return]

    @property
    def n_open(self) -> int:
        return len(self._pieces_by_bin)

    def get_size(self, piece: int) -> ExactNumber:
        return self.problem.levels[-piece] if piece < 0 else self.problem.sizes[piece]

    def get_fraction(self, piece: int) -> float:
        """Return the size of `piece` as a fraction of the threshold."""
        table = self._table
        return float(table.level_fractions[-piece] if piece < 0 else table.size_fractions[piece])

    def get_gate_contents(self) -> list[list[int]] | None:
        """Return the pieces at every gate, or None if `max_open_bins` is unset or too large."""
        n_gates = self.rules.max_open_bins
        if n_gates is None or n_gates > _MAX_GATES:
            return None
        contents = {gate: self._pieces_by_bin[bin_id] for bin_id, gate in self._gate_by_bin.items()}
        return [contents.get(gate, []) for gate in range(n_gates)]

    def get_stacks(self, max_stacks: int) -> list[tuple[list[int], int]]:
        """Return the open bins, fullest first, as (pieces, number of bins represented).

        Beyond `max_stacks` bins, a stack represents a level, or several neighbouring levels.
        """
        by_level, pieces = self._tracker.bins_by_level, self._pieces_by_bin
        groups = [by_level[level] for level in sorted(by_level, reverse=True) if by_level[level]]
        if self.n_open <= max_stacks:
            return [(pieces[bin_id], 1) for group in groups for bin_id in group]
        stride = -(-len(groups) // max_stacks)
        return [
            (pieces[groups[start][-1]], sum(map(len, groups[start : start + stride])))
            for start in range(0, len(groups), stride)
        ]

    def get_frequencies(
        self, max_buckets: int
    ) -> tuple[list[ExactNumber], FloatArray, FloatArray | None]:
        """Return a histogram: the buckets' smallest sizes, and their seen and predicted mass."""
        order = self._table.ascending
        starts = np.arange(0, len(order), -(-len(order) // max_buckets))
        seen = np.add.reduceat(self.seen[order], starts) / max(self.seen.sum(), 1)
        predicted = None
        if self.prediction is not None:
            predicted = np.add.reduceat(self.prediction[order], starts)
        return [self.problem.sizes[order[start]] for start in starts], seen, predicted

    def format_headline(self) -> str:
        return (
            f"placed {self.placed:,}   covered {self.covered:,}   open {self.n_open:,}   "
            f"waste {format_size(self.waste)}"
        )


def format_size(size: ExactNumber) -> str:
    text = format_rational(size)
    return text if len(text) <= 8 else f"{float(size):.5g}"


def render_text(scene: Scene) -> str:
    """Return the frame of `render_mode="ansi"`."""
    problem = scene.problem
    item_label = "none" if scene.item is None else format_size(problem.sizes[scene.item])
    lines = [scene.format_headline(), f"arriving item: {item_label}"]
    if scene.upcoming:
        lines[-1] += f"   then {', '.join(format_size(problem.sizes[i]) for i in scene.upcoming)}"
    lines.append(f"threshold {format_size(problem.threshold)}".rjust(_BAR_WIDTH + 9))
    rows = [(pieces, f"{count:,}×") for pieces, count in scene.get_stacks(_MAX_TEXT_STACKS)]
    if gates := scene.get_gate_contents():
        rows = [(pieces, f"bin {gate}") for gate, pieces in enumerate(gates)]
    for pieces, label in rows:
        ends = np.rint(np.cumsum(list(map(scene.get_fraction, pieces))) * _BAR_WIDTH).astype(int)
        bar = "".join("█▒"[i % 2] * width for i, width in enumerate(np.diff(ends, prepend=0)))
        terms = " + ".join(format_size(scene.get_size(piece)) for piece in pieces[:8])
        ellipsis = " + ..." if len(pieces) > 8 else ""
        lines.append(f"{label:>7} {bar:<{_BAR_WIDTH}}| {terms}{ellipsis}")

    sizes, seen, predicted = scene.get_frequencies(_MAX_TEXT_SIZES)
    label = "size" if len(sizes) == len(problem.sizes) else "size from"
    lines.append(f"{label:<9}" + "".join(f"{format_size(size):>8}" for size in sizes))
    for label, frequencies in (("seen", seen), ("predicted", predicted)):
        if frequencies is not None:
            lines.append(f"{label:<9}" + "".join(f"{value:>8.1%}" for value in frequencies))
    return escape_unencodable("\n".join(lines) + "\n")
