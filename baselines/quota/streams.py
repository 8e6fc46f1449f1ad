"""The quota rule's state as arrays, the kernel that places items, and the state's JSON form.

The state does not grow with the episode: waiting bins are counted by level, and a planned bin's
level follows from the number of items that each of its sizes has received.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from gym_bincover.errors import InputError
from gym_bincover.policies.serialization import (
    MAX_COUNT,
    check_length,
    decode_integer,
    decode_integers,
)
from gym_bincover.solvers.competitive.covers import count_items_to_reach
from gym_bincover.solvers.competitive.quotas import Quotas, is_small
from gym_bincover.utils.arrays import Array, IndexArray, IntArray, TransitionTable
from gym_bincover.utils.jit.decorators import jit_inline, jit_no_alloc, to_int64, to_uint32
from gym_bincover.utils.jit.interpreter import interpretable

_DEDICATED, _FILLING, _LARGE, _PLANNED = range(4)


def _make_dtype(*names: str) -> np.dtype[Any]:
    return np.dtype([(name, np.int64) for name in names])


# A size: the range of its streams, and its position in the period that resets their counts.
_SIZE_DTYPE = _make_dtype("first", "end", "period", "turn")
# A stream: its quota of items per period, its items in this period, its kind, and the group, the
# pool or the slot that its items go to.
_STREAM_DTYPE = _make_dtype("quota", "count", "kind", "target")
# The sizes that share a dedicated bin, or an unfinished filling of `length` items in a pool.
_GROUP_DTYPE = _make_dtype("level", "count", "length", "pool", "has_large")
# A pool: the range of its groups, how many levels have a waiting bin, and what those bins hold.
_POOL_DTYPE = _make_dtype("first", "end", "n_levels", "holds_large")
# One size of a planned cover: its items per bin, its items so far, and the cover's next slot.
_SLOT_DTYPE = _make_dtype("size", "per_bin", "count", "next")


class QuotaStreams(NamedTuple):
    next_level: TransitionTable
    sizes: Array
    streams: Array
    groups: Array
    pools: Array
    slots: Array
    waiting: IntArray  # [pool, level]: large items, or else finished fillings
    waiting_levels: IntArray  # [pool, i]: a stack of the levels that have a waiting bin


def build_streams(quotas: Quotas) -> QuotaStreams:
    """Return the initial state of an episode."""
    table = quotas.table
    by_size: list[list[tuple[int, ...]]] = [[] for _ in table.weights]
    periods = [quotas.get_period(size) for size in range(table.n_sizes)]
    groups: dict[tuple[int, int], int] = {}  # by pool, or -1, and the number of items
    pools = []
    slots: list[tuple[int, ...]] = []

    def add_stream(size: int, quota: Any, kind: int, target: int) -> None:
        by_size[size].append((int(quota * periods[size]), 0, kind, target))

    def get_group(pool: int, total: int, size: int) -> int:
        length = count_items_to_reach(total, table.weights[size])
        return groups.setdefault((pool, length), len(groups))

    for size, quota in quotas.dedicated.items():
        add_stream(size, quota, _DEDICATED, get_group(-1, table.capacity, size))
    for pool, (gap, size_quotas) in enumerate(quotas.pools.items()):
        first = len(groups)
        for size, quota in size_quotas.items():
            if is_small(table, size):
                add_stream(size, quota, _FILLING, get_group(pool, gap, size))
            else:
                add_stream(size, quota, _LARGE, pool)
        pools.append((first, len(groups), 0, 0))
    for cover, size_quotas in quotas.plans.items():
        first = len(slots)
        for index, (size, per_bin) in enumerate(cover):
            add_stream(size, size_quotas[size], _PLANNED, first + index)
            slots.append((size, per_bin, 0, first + (index + 1) % len(cover)))
    ends = np.cumsum([0, *map(len, by_size)]).tolist()
    waiting = np.zeros((len(pools), table.n_levels), np.int64)
    return QuotaStreams(
        table.next_level,
        np.array(
            [(*ends[size : size + 2], period, 0) for size, period in enumerate(periods)],
            _SIZE_DTYPE,
        ),
        np.array([stream for streams in by_size for stream in streams], _STREAM_DTYPE),
        np.array([(0, 0, length, pool, 0) for pool, length in groups], _GROUP_DTYPE),
        np.array(pools, _POOL_DTYPE),
        np.array(slots, _SLOT_DTYPE),
        waiting,
        waiting.copy(),
    )


@jit_inline
def _select_stream(state: QuotaStreams, size: int) -> int:
    """Return the stream with the smallest (count + 1) / quota, the first on a tie."""
    size_state, streams = state.sizes[size], state.streams
    best = to_int64(size_state["first"])
    if size_state["period"] > 1:
        for other in range(best + 1, size_state["end"]):
            best_load = (streams[to_uint32(best)]["count"] + 1) * streams[to_uint32(other)]["quota"]
            other_load = (streams[to_uint32(other)]["count"] + 1) * streams[to_uint32(best)][
                "quota"
            ]
            best += (other - best) * to_int64(other_load < best_load)
        streams[to_uint32(best)]["count"] += 1
        size_state["turn"] += 1
        if (
            size_state["turn"] == size_state["period"]
        ):  # every stream has received exactly its quota
            size_state["turn"] = 0
            for index in range(size_state["first"], size_state["end"]):
                streams[index]["count"] = 0
    return best


@jit_inline
def _push_waiting(state: QuotaStreams, pool: int, level: int, is_large: int) -> None:
    pool_state = state.pools[pool]
    pool_state["holds_large"] = is_large
    if state.waiting[pool, level] == 0:
        state.waiting_levels[pool, pool_state["n_levels"]] = level
        pool_state["n_levels"] += 1
    state.waiting[pool, level] += 1


@jit_inline
def _pop_waiting(state: QuotaStreams, pool: int, is_large: int) -> int:
    """Return the level of a waiting large item, or finished filling, or 0 if there is none."""
    pool_state = state.pools[pool]
    level = to_int64(0)
    if pool_state["n_levels"] > 0 and pool_state["holds_large"] == is_large:
        level = to_int64(state.waiting_levels[pool, pool_state["n_levels"] - 1])
        state.waiting[pool, level] -= 1
        pool_state["n_levels"] -= to_int64(state.waiting[pool, level] == 0)
    return level


@jit_inline
def _place_small_item(state: QuotaStreams, size: int, group_index: int) -> int:
    """Add a small item to its group's filling. A new filling joins a waiting large item."""
    group = state.groups[group_index]
    if group["count"] == 0:
        group["level"] = _pop_waiting(state, group["pool"], 1)
        group["has_large"] = to_int64(group["level"] > 0)
    level = to_int64(group["level"])
    group["level"] = state.next_level[size, level]
    group["count"] += 1
    if group["level"] == 0:
        group["count"] = 0
    elif group["count"] == group["length"]:  # with a large item, it would have been covered
        _push_waiting(state, group["pool"], group["level"], 0)
        group["count"] = 0
    return level


@jit_inline
def _place_large_item(state: QuotaStreams, size: int, pool: int) -> int:
    """Put a large item with a finished filling, or else an unfinished one, or let it wait."""
    level = _pop_waiting(state, pool, 0)
    for group_index in range(state.pools[pool]["first"], state.pools[pool]["end"]):
        group = state.groups[group_index]
        if level == 0 and group["count"] > 0 and group["has_large"] == 0:
            level = to_int64(group["level"])
            group["level"] = state.next_level[size, level]
            group["has_large"] = 1
            group["count"] *= to_int64(group["level"] > 0)
    if level == 0:
        _push_waiting(state, pool, to_int64(state.next_level[size, 0]), 1)
    return level


@jit_inline
def _place_planned_item(state: QuotaStreams, first: int) -> int:
    """Return the level of the first planned bin that still needs this slot's size."""
    bin_index = state.slots[first]["count"] // state.slots[first]["per_bin"]
    level = to_int64(0)
    index = to_int64(first)
    while True:
        slot = state.slots[index]
        for _ in range(min(slot["count"] - bin_index * slot["per_bin"], slot["per_bin"])):
            level = to_int64(state.next_level[slot["size"], level])
        index = to_int64(slot["next"])
        if index == first:
            break
    state.slots[first]["count"] += 1
    return level


@jit_no_alloc
@interpretable(lambda state, items, actions: 30 * len(items))
def place_items(state: QuotaStreams, items: IndexArray, actions: IndexArray) -> None:
    for i in range(len(items)):
        size = to_uint32(items[i])
        stream = state.streams[to_uint32(_select_stream(state, size))]
        target = to_uint32(stream["target"])
        if stream["kind"] == _DEDICATED:
            group = state.groups[target]
            actions[i] = group["level"]
            group["level"] = state.next_level[size, to_uint32(group["level"])]
        elif stream["kind"] == _FILLING:
            actions[i] = _place_small_item(state, size, target)
        elif stream["kind"] == _LARGE:
            actions[i] = _place_large_item(state, size, target)
        else:
            actions[i] = _place_planned_item(state, to_int64(target))


def _iterate_counters(state: QuotaStreams) -> Iterator[tuple[str, Array, Array | int]]:
    """Yield each counter's name and values, and the highest value that each may have."""
    yield "turns", state.sizes["turn"], state.sizes["period"] - 1
    yield "given", state.streams["count"], state.streams["quota"]
    yield "group_levels", state.groups["level"], state.waiting.shape[1] - 1
    yield "group_items", state.groups["count"], state.groups["length"] - 1
    yield "group_has_large", state.groups["has_large"], 1
    yield "pool_holds_large", state.pools["holds_large"], 1
    yield "planned_items", state.slots["count"], MAX_COUNT


def get_streams_config(state: QuotaStreams) -> list[Any]:
    """Return the constant fields, which identify the rule and the problem."""
    constants = [
        state.next_level[:, 0],
        state.sizes[["first", "end", "period"]],
        state.streams[["quota", "kind", "target"]],
        state.groups[["length", "pool"]],
        state.slots[["size", "per_bin", "next"]],
    ]
    return [state.waiting.shape, *(array.tolist() for array in constants)]


def encode_streams(state: QuotaStreams) -> dict[str, Any]:
    waiting = [
        [[level, int(counts[level])] for level in levels[:n_levels].tolist()]
        for counts, levels, n_levels in zip(
            state.waiting, state.waiting_levels, state.pools["n_levels"], strict=True
        )
    ]
    counters = {name: values.tolist() for name, values, _ in _iterate_counters(state)}
    return counters | {"waiting": waiting}


def restore_streams(state: QuotaStreams, data: Mapping[str, Any]) -> None:
    """Load `data` into new streams. Every value is validated, since the kernel indexes with it."""
    for name, values, maximum in _iterate_counters(state):
        values[:] = decode_integers(data[name], name, len(values), maximum=maximum)
    check_length(data["waiting"], "waiting", len(state.pools))
    for pool, stack in enumerate(data["waiting"]):
        for index, (level, count) in enumerate(stack):
            decode_integer(level, "a level of waiting", 1, state.waiting.shape[1] - 1)
            if state.waiting[pool, level]:
                raise InputError(f"waiting has level {level} twice")
            state.waiting[pool, level] = decode_integer(count, "a count of waiting", 1)
            state.waiting_levels[pool, index] = level
        state.pools["n_levels"][pool] = len(stack)
