"""Group Covering's groups of placeholders, in memory that does not grow with the episode.

Two invariants make that possible.

1. In a group, the bins of one pattern fill in order. So for each pair of a pattern and a size, an
   *entry*, it is enough to store the *front*: the first bin with a placeholder of that size.
2. Each size fills the groups in order, so it has one current group. In any other group, its
   placeholders are all filled or all free. So only the current groups need a *slot* of state.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gym_bincover.core.levels import LevelTable
from gym_bincover.errors import InputError, format_value
from gym_bincover.policies.serialization import MAX_COUNT, decode_integer, decode_integers
from gym_bincover.solvers.offline.solver import Covering
from gym_bincover.utils.arrays import Array, IntArray, TransitionTable
from gym_bincover.utils.jit.decorators import jit_inline, jit_no_alloc, to_int64, to_uint32
from gym_bincover.utils.jit.interpreter import interpretable

# An entry: its size, its placeholders per bin, the pattern's number of bins, and the pattern's next
# entry, in a circular list. A size's entries are contiguous, in the order of their patterns.
_ENTRY_DTYPE = np.dtype([(name, np.int32) for name in ("size", "per_bin", "bins", "next")])
# An entry in a slot: its front bin, the placeholders filled in that bin, and its rank.
_FRONT_DTYPE = np.dtype([("bin", np.int32), ("filled", np.int32), ("rank", np.float64)])
# A size: the range of its entries, its placeholders per group, the free ones in its current group,
# that group, and the group's slot. `in_use` is scratch space, indexed by slot instead of size.
_SIZE_DTYPE = np.dtype(
    [(name, np.int64) for name in ("first", "end", "quota", "free", "group", "slot", "in_use")]
)
# Each size is padded to this many entries, so that the loop over them has a predictable length.
_MIN_ENTRIES_PER_SIZE = 4


class PlaceholderGroups(NamedTuple):
    """Copies of a covering in which every item is a placeholder."""

    next_level: TransitionTable
    entries: Array
    sizes: Array
    fronts: Array  # [slot, entry]


def build_groups(table: LevelTable, profile: IntArray, covering: Covering) -> PlaceholderGroups:
    """Convert a covering of `profile` into placeholders. Its unused items form one more bin."""
    unused = profile.copy()
    for pattern, n_bins in covering.bins:
        for size, per_bin in pattern:
            unused[size] -= per_bin * n_bins
    unused_pattern = tuple((size, int(unused[size])) for size in np.flatnonzero(unused).tolist())
    patterns = [*covering.bins, (unused_pattern, 1)]

    entry_sizes = [size for pattern, _ in patterns for size, _ in pattern]
    entry_counts = np.bincount(entry_sizes, minlength=len(profile))
    sizes = np.zeros(len(profile), dtype=_SIZE_DTYPE)
    sizes["end"] = np.cumsum(np.maximum(entry_counts, _MIN_ENTRIES_PER_SIZE) * (profile > 0))
    sizes["first"][1:] = sizes["end"][:-1]
    sizes["quota"] = profile
    sizes["group"] = -1
    sizes["slot"] = -1
    entries = np.zeros(sizes["end"][-1], dtype=_ENTRY_DTYPE)
    next_entry = sizes["first"].tolist()
    for pattern, n_bins in patterns:
        ring = [next_entry[size] for size, _ in pattern]
        for index, (size, per_bin) in enumerate(pattern):
            entries[ring[index]] = size, per_bin, n_bins, ring[index - 1]
            next_entry[size] += 1
    fronts = np.zeros((np.count_nonzero(profile), len(entries)), dtype=_FRONT_DTYPE)
    return PlaceholderGroups(table.next_level, entries, sizes, fronts)


@jit_inline
def _select(condition: bool, if_true: int, if_false: int) -> int:
    """Return `if_true if condition else if_false`, without a branch that would be mispredicted."""
    default = to_int64(if_false)
    return default ^ ((to_int64(if_true) ^ default) & (-1 if condition else 0))


@jit_inline
def _compute_rank(level: int, bin_index: int, n_bins: int) -> float:
    """Rank an entry whose front is bin `bin_index` of `n_bins`. An item takes the highest rank.

    That is the fullest open bin with a placeholder of its size, or else a new bin of the pattern
    with the smallest (bins opened + 1/2) / `n_bins`. A positive rank is the bin's level.
    """
    rank = np.float64(level) + np.float64((-1 - 2 * bin_index) & -to_int64(level == 0)) / n_bins
    return rank if bin_index < n_bins else -np.inf


@jit_inline
def _add_items(next_level: TransitionTable, level: int, size: int, count: int) -> int:
    """Return the level after `count` more items. The usual counts, 0 and 1, need no branch."""
    level = _select(count > 0, next_level[to_uint32(size), to_uint32(level)], level)
    for _ in range(count - 1):
        level = to_int64(next_level[to_uint32(size), to_uint32(level)])
    return level


@jit_no_alloc
@interpretable()
def move_to_next_group(groups: PlaceholderGroups, size: int) -> None:
    """Advance `size` to its next group, and open that group unless another size is in it."""
    next_level, entries, sizes, fronts = groups
    size_state = sizes[size]
    group = size_state["group"] + 1
    slot = -1
    size_state["slot"] = -1
    for other in sizes:
        other["in_use"] = False
    for other in sizes:
        if other["slot"] >= 0:
            sizes[other["slot"]]["in_use"] = True
            slot = other["slot"] if other["group"] == group else slot
    if slot < 0:
        slot = 0
        while sizes[slot]["in_use"]:
            slot += 1
        for entry in range(len(entries)):
            n_bins = entries[entry]["bins"]
            level = 0
            link = entries[entry]["next"]
            while n_bins and link != entry:
                count = entries[link]["per_bin"] * (sizes[entries[link]["size"]]["group"] > group)
                level = _add_items(next_level, level, entries[link]["size"], count)
                link = entries[link]["next"]
            front = fronts[slot, entry]
            bin_index = n_bins * (sizes[entries[entry]["size"]]["group"] > group)
            front["bin"] = bin_index
            front["filled"] = 0
            front["rank"] = _compute_rank(level, bin_index, n_bins)
    size_state["free"] = size_state["quota"]
    size_state["group"] = group
    size_state["slot"] = slot


@jit_inline
def fill_placeholder(groups: PlaceholderGroups, size: int) -> int:
    """Replace a placeholder in the current group of `size`. Return that bin's previous level."""
    next_level, entries, sizes, all_fronts = groups
    size_state = sizes[size]
    size_state["free"] -= 1
    fronts = all_fronts[to_uint32(size_state["slot"])]
    best_entry = size_state["first"]
    best_rank = fronts[to_uint32(best_entry)]["rank"]
    for other in range(size_state["first"] + 1, size_state["end"]):
        best_entry = _select(fronts[to_uint32(other)]["rank"] > best_rank, other, best_entry)
        best_rank = max(best_rank, fronts[to_uint32(other)]["rank"])
    entry = to_uint32(best_entry)
    level = to_uint32(max(best_rank, 0.0))

    # Update the ranks of the pattern's other entries, and compute the level of its next bin.
    front = fronts[entry]
    new_level = next_level[size, level]
    next_bin_level = 0
    bin_index = front["bin"]
    link = to_uint32(entries[entry]["next"])
    while link != entry:
        link_bin = fronts[link]["bin"]
        fronts[to_uint32(_select(link_bin == bin_index, link, entry))]["rank"] = new_level
        count = _select(link_bin == bin_index + 1, fronts[link]["filled"], 0)
        count += _select(link_bin > bin_index + 1, entries[link]["per_bin"], 0)
        next_bin_level = _add_items(next_level, next_bin_level, entries[link]["size"], count)
        link = to_uint32(entries[link]["next"])
    front["filled"] = front["filled"] + 1
    front["rank"] = new_level
    if front["filled"] == entries[entry]["per_bin"]:
        front["bin"] = bin_index + 1
        front["filled"] = 0
        front["rank"] = _compute_rank(next_bin_level, bin_index + 1, entries[entry]["bins"])
    return level


@jit_no_alloc
@interpretable()
def _recompute_ranks(groups: PlaceholderGroups, slot: int) -> None:
    """Recompute each rank in `slot` from the fronts' `bin` and `filled`."""
    next_level, entries, _, all_fronts = groups
    fronts = all_fronts[slot]
    for entry in range(len(entries)):
        n_bins = entries[entry]["bins"]
        bin_index = fronts[entry]["bin"]
        level = 0
        link = entry
        while bin_index < n_bins:
            count = fronts[link]["filled"] * (fronts[link]["bin"] == bin_index)
            count += entries[link]["per_bin"] * (fronts[link]["bin"] > bin_index)
            level = _add_items(next_level, level, entries[link]["size"], count)
            link = entries[link]["next"]
            if link == entry:
                break
        fronts[entry]["rank"] = _compute_rank(level, bin_index, n_bins)


# The groups as JSON data, for the state of a `Packer`.


def encode_patterns(covering: Covering) -> list[list[int]]:
    """Return a row [bins, size, count, size, count, ...] for each pattern.

    The covering is stored because another release's solver may return another optimal one.
    """
    return [
        [int(n_bins), *(int(value) for pair in pattern for value in pair)]
        for pattern, n_bins in covering.bins
    ]


def decode_patterns(rows: Any, profile: IntArray) -> Covering:
    unused = profile.tolist()
    patterns = []
    for row in rows:
        if len(row) < 3 or len(row) % 2 == 0 or len(set(row[1::2])) < len(row) // 2:
            raise InputError(f"a pattern must be [bins, size, count, ...], not {format_value(row)}")
        n_bins = decode_integer(row[0], "a pattern's bins", 1)
        pattern = tuple(zip(row[1::2], row[2::2], strict=True))
        for size, count in pattern:
            decode_integer(size, "a pattern's size", maximum=len(unused) - 1)
            decode_integer(count, "a pattern's count", 1, unused[size] // n_bins)
            unused[size] -= count * n_bins
        patterns.append((pattern, n_bins))
    covered = sum(n_bins for _, n_bins in patterns)
    return Covering(covered, covered, tuple(patterns))


def encode_groups(groups: PlaceholderGroups) -> dict[str, Any]:
    """Return each size's current group, or -1, and each entry's filled placeholders in it."""
    indices = np.flatnonzero(groups.entries["bins"])  # the other entries are padding
    entries = groups.entries[indices]
    slots = groups.sizes["slot"][entries["size"]]
    fronts = groups.fronts[slots, indices]
    filled = (fronts["bin"] * entries["per_bin"] + fronts["filled"]) * (slots >= 0)
    return {"groups": groups.sizes["group"].tolist(), "filled": filled.tolist()}


def restore_groups(groups: PlaceholderGroups, data: Mapping[str, Any]) -> None:
    """Load a result of `encode_groups` into new `groups`."""
    sizes = groups.sizes
    indices = np.flatnonzero(groups.entries["bins"])
    entries = groups.entries[indices]
    max_groups = np.where(sizes["quota"] > 0, MAX_COUNT, -1)
    sizes["group"] = decode_integers(data["groups"], "groups", len(sizes), -1, max_groups)
    entry_groups = sizes["group"][entries["size"]]
    capacities = entries["bins"] * entries["per_bin"] * (entry_groups >= 0)
    filled = decode_integers(data["filled"], "filled", len(entries), maximum=capacities)
    np.add.at(sizes["free"], entries["size"], capacities - filled)
    for slot, group in enumerate(np.unique(entry_groups[entry_groups >= 0]).tolist()):
        sizes["slot"][sizes["group"] == group] = slot
        counts = np.where(entry_groups == group, filled, capacities * (entry_groups > group))
        fronts = groups.fronts[slot]
        fronts["bin"][indices], fronts["filled"][indices] = np.divmod(counts, entries["per_bin"])
        _recompute_ranks(groups, slot)
