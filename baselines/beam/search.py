"""Place the items in view one depth at a time, and keep only the most promising states."""

from typing import NamedTuple

import numpy as np

from gym_bincover.sources.prng import get_random_bits
from gym_bincover.utils.arrays import Array, FloatArray, IndexArray, IntArray
from gym_bincover.utils.jit.decorators import jit_inline, jit_internal, jit_no_alloc

from .value_function import (
    ValueTables,
    compute_bin_cost,
    compute_giveaway,
    compute_state_sums,
    compute_state_value,
)

_STATE_DTYPE = np.dtype(
    [
        ("score", np.float64),  # what ranks the states: the giveaway so far, plus the value
        ("giveaway", np.float64),
        ("hash", np.uint64),  # of the bins, in any order
        ("first_level", np.int64),  # of the bin that took the first item
        ("parent", np.int64),
        ("slot", np.int64),  # the parent's bin that took the last item
    ]
)


class BeamBuffers(NamedTuple):
    """The search's buffers. They hold two depths, and the depths alternate between the two."""

    states: Array  # [parity, rank], records of `_STATE_DTYPE`
    bins: Array  # [parity, rank, slot]: levels, fullest first
    scratch: FloatArray
    child: Array  # one record, which is scratch too


def create_beam_buffers(values: ValueTables, width: int, n_bins: int) -> BeamBuffers:
    bins = np.zeros((2, width, n_bins), np.uint32)
    scratch = np.zeros(values.pairs.shape[1])
    return BeamBuffers(np.zeros((2, width), _STATE_DTYPE), bins, scratch, np.zeros(1, _STATE_DTYPE))


@jit_inline
def _copy_with_move(bins: IndexArray, slot: int, new_level: int, out: IndexArray) -> None:
    """Write the bins into `out`, fullest first, with the one in `slot` moved to `new_level`."""
    for other in range(len(bins)):
        out[other] = bins[other]
    while slot > 0 and out[slot - 1] < new_level:
        out[slot] = out[slot - 1]
        slot -= 1
    while slot + 1 < len(out) and out[slot + 1] > new_level:
        out[slot] = out[slot + 1]
        slot += 1
    out[slot] = new_level


@jit_internal
def _insert_state(states: Array, beam_size: int, child: Array) -> int:
    """Insert a child into the sorted states, unless an equal state scores as well."""
    index = min(beam_size, len(states) - 1)
    has_grown = beam_size < len(states)
    for rank in range(beam_size):
        if states[rank]["hash"] == child[0]["hash"]:
            if states[rank]["score"] <= child[0]["score"] + 1e-12:
                return beam_size
            index = rank
            has_grown = False
            break
    while index > 0 and states[index - 1]["score"] > child[0]["score"] + 1e-12:
        states[index] = states[index - 1]
        index -= 1
    states[index] = child[0]
    return beam_size + has_grown


@jit_no_alloc
def search_best_level(
    values: ValueTables,
    beams: BeamBuffers,
    mask: Array,
    items: IntArray,
    stages: IntArray,
    surcharges: FloatArray,
) -> int:
    """Return the level of the bin for the first of `items`, or -1 if the mask allows none.

    The search starts from `beams.bins[0, 0]`. `stages` has the stage after each item, and
    `surcharges` the extra cost of a bin at each level.
    """
    states, bins, scratch, children = beams
    child = children[0]
    states[0, 0]["giveaway"] = 0
    states[0, 0]["hash"] = 0
    n_parents = 1
    for depth, item in enumerate(items):
        parity = depth % 2
        beam = states[1 - parity]
        beam_size = 0
        for rank in range(n_parents):
            parent = states[parity, rank]
            parent_bins = bins[parity, rank]
            sums = compute_state_sums(values, stages[depth], parent_bins, scratch)
            value = compute_state_value(values, sums, parent_bins)
            for level in parent_bins:
                value += surcharges[level]
            for slot, level in enumerate(parent_bins):
                if (slot and level == parent_bins[slot - 1]) or not (depth or mask[level]):
                    continue
                new_level = values.next_level[item, level]
                before = compute_bin_cost(values, sums, level, level) + surcharges[level]
                after = compute_bin_cost(values, sums, level, new_level) + surcharges[new_level]
                child["giveaway"] = parent["giveaway"] + compute_giveaway(values, item, level)
                child["score"] = child["giveaway"] + value + after - before
                if beam_size < len(beam) or child["score"] < beam[-1]["score"]:
                    child["hash"] = (
                        parent["hash"] + get_random_bits(0, new_level) - get_random_bits(0, level)
                    )
                    child["first_level"] = parent["first_level"] if depth else level
                    child["parent"] = rank
                    child["slot"] = slot
                    beam_size = _insert_state(beam, beam_size, children)
        if beam_size == 0:
            return -1
        for rank in range(beam_size):
            parent_bins = bins[parity, beam[rank]["parent"]]
            slot = beam[rank]["slot"]
            new_level = values.next_level[item, parent_bins[slot]]
            _copy_with_move(parent_bins, slot, new_level, bins[1 - parity, rank])
        n_parents = beam_size
    return int(states[len(items) % 2, 0]["first_level"])
