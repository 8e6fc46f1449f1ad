"""The safety rule of a shield with an expert, for `Shield`, `ExpertShield` and `Packer`.

The expert places the same items into its own bins, and moves first. C and E are the numbers of bins
that the policy and the expert have covered. The *deficit* D is the number of the expert's open bins
that cannot be matched to distinct bins of the policy that are at least as full. A move is safe if
afterwards `C + slack ≥ ratio·(E + D)`. A safe move always exists: docs/guarantees.md has the proof.

Bins are counted by the rank of their totals. The rank is the level, except in `Packer`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gym_bincover.core.rules import Rules
from gym_bincover.utils.arrays import Array, IndexArray, IntArray
from gym_bincover.utils.jit.decorators import jit_internal, jit_no_alloc
from gym_bincover.utils.jit.interpreter import interpretable

EXPERT_COUNTERS_DTYPE = np.dtype(
    [
        ("bin_value", np.int64),  # of a bin that the policy covers, or 0 without an expert
        ("price", np.int64),  # of a bin that the expert covers: `bin_value` times the ratio
        ("slack", np.int64),  # in the same unit
        ("covered", np.int64),  # by the expert
        ("placed", np.int64),  # by the expert
        ("narrowed", np.int64),  # the number of items for which some bin was unsafe
        ("overruled", np.int64),  # the number of actions replaced before the current item
        ("is_overruled", np.int64),
    ]
)
# This keeps sums within 64 bits. A finer ratio or slack is rounded, always against the policy.
_MAX_BIN_VALUE = 2**28


class ExpertState(NamedTuple):
    """The expert's open bins, moves and counters, for a batch of episodes."""

    open_bins: IntArray  # [env, level]
    moves: IndexArray  # [env, i]: a ring buffer of the level that the expert selects for item i
    counters: Array  # [env] of `EXPERT_COUNTERS_DTYPE`


def create_expert_state(
    rules: Rules, n_levels: int, num_envs: int = 1, n_moves: int = 1
) -> ExpertState:
    counters = np.zeros(num_envs, EXPERT_COUNTERS_DTYPE)
    if rules.has_expert and rules.shield is not None:
        bin_value = min(rules.shield.denominator * rules.shield_slack.denominator, _MAX_BIN_VALUE)
        counters["bin_value"] = bin_value
        counters["price"] = math.ceil(rules.shield * bin_value)
        counters["slack"] = math.floor(rules.shield_slack * bin_value)
    open_bins = np.zeros((num_envs, n_levels if rules.has_expert else 0), np.int64)
    return ExpertState(open_bins, np.zeros((num_envs, n_moves), np.int32), counters)


@jit_no_alloc
@interpretable()
def compute_deficit(policy_bins: IntArray, expert_bins: IntArray) -> tuple[int, int, int]:
    """Return D, and the lowest and the highest rank that attain it.

    D is the maximum, over all ranks, of the expert's surplus of bins at or above that rank, or 0.
    """
    deficit = 0
    surplus = 0
    lowest = highest = len(policy_bins)
    for rank in range(len(policy_bins) - 1, 0, -1):
        surplus += expert_bins[rank] - policy_bins[rank]
        if surplus > deficit:
            deficit = surplus
            highest = rank
        if surplus == deficit:
            lowest = rank
    return deficit, lowest, highest


@jit_internal
def _compute_balance(counter_rows: Array, covered: int, deficit: int) -> int:
    """Return C + slack − ratio·(E + D), times `bin_value`."""
    counters = counter_rows[0]
    required_value = counters["price"] * (counters["covered"] + deficit)
    return int(counters["bin_value"] * covered + counters["slack"] - required_value)


@jit_no_alloc
@interpretable()
def compute_expert_margin(
    counter_rows: Array, covered: int, policy_bins: IntArray, expert_bins: IntArray
) -> float:
    """Return the balance in bins. If it is at least 1, every move is safe."""
    deficit = compute_deficit(policy_bins, expert_bins)[0]
    return float(_compute_balance(counter_rows, covered, deficit) / counter_rows[0]["bin_value"])


@jit_no_alloc
@interpretable()
def is_safe_move(
    counter_rows: Array,
    covered: int,
    deficit: int,
    covers: bool,
    from_lowest: bool,
    to_highest: bool,
) -> bool:
    """Return whether a move of the policy is safe, after the expert has moved.

    `from_lowest` is whether the bin starts at or above the lowest rank of `compute_deficit`, and
    `to_highest` is whether it ends at or above the highest.
    """
    if covers:  # the bin is removed, and may have been matched
        return _compute_balance(counter_rows, covered + 1, deficit + from_lowest) >= 0
    # The bin lowers the deficit only if it rises past every rank that attains the deficit.
    adds_match = deficit > 0 and not from_lowest and to_highest
    return _compute_balance(counter_rows, covered, deficit - adds_match) >= 0


@jit_no_alloc
@interpretable()
def find_nearest_allowed(mask: Array, level: int) -> int:
    """Return the unmasked level that is nearest to `level`. The higher level wins a tie."""
    for distance in range(len(mask)):
        if level + distance < len(mask) and mask[level + distance]:
            return level + distance
        if distance <= level and mask[level - distance]:
            return level - distance
    return level


# `dynamics` calls the rest. In an environment `expert` is None, so Numba compiles none of it.


@jit_internal
def apply_expert_rule(expert: ExpertState | None, state: Any, env_index: int) -> None:
    """Let the expert place the current item, unless it has already, and mask the unsafe moves."""
    if expert is None:
        return
    counter_rows = expert.counters[env_index:]
    counters = counter_rows[0]
    if not counters["bin_value"]:
        return
    progress = state.progress[env_index]
    covered = progress["covered"]
    policy_bins = state.open_bins[env_index]
    expert_bins = expert.open_bins[env_index]
    is_new_item = counters["placed"] == progress["placed"]
    if is_new_item:
        margin = compute_expert_margin(counter_rows, covered, policy_bins, expert_bins)
        state.rule_state[env_index]["margin"] = margin
    if progress["item"] == len(state.next_level):  # the episode has terminated
        return
    next_levels = state.next_level[progress["item"]]
    if is_new_item:
        level = expert.moves[env_index, counters["placed"] % expert.moves.shape[1]]
        expert_bins[level] -= level != 0
        expert_bins[next_levels[level]] += next_levels[level] != 0
        counters["covered"] += next_levels[level] == 0
        counters["placed"] += 1
        counters["overruled"] += counters["is_overruled"]
        counters["is_overruled"] = 0

    mask = state.action_mask[env_index]  # entry 0 says whether `max_open_bins` allows a new bin
    deficit, lowest, highest = compute_deficit(policy_bins, expert_bins)
    has_unsafe_move = False
    for rank in range(len(policy_bins)):
        if (policy_bins[rank] if rank else mask[0]) > 0:
            next_rank = next_levels[rank]
            is_safe = is_safe_move(
                counter_rows, covered, deficit, next_rank == 0, rank >= lowest, next_rank >= highest
            )
            mask[rank] = is_safe
            has_unsafe_move |= not is_safe
    counters["narrowed"] += is_new_item & has_unsafe_move


@jit_internal
def project_to_safe_level(
    expert: ExpertState | None, masks: Array, env_index: int, level: int
) -> int:
    """Return the safe level that is nearest to `level`, and record whether they differ."""
    if expert is None:
        return level
    if not expert.counters[env_index]["bin_value"]:
        return level
    expert.counters[env_index]["is_overruled"] = masks[env_index, level] == 0
    return find_nearest_allowed(masks[env_index], level)
