"""The state of a batch of episodes. `dynamics` updates it, and a view encodes it."""

from typing import NamedTuple

import numpy as np

from gym_bincover.core.levels import LevelTable
from gym_bincover.core.rules import Rules
from gym_bincover.utils.arrays import Array, IntArray, TransitionTable
from gym_bincover.utils.jit.decorators import jit_no_alloc
from gym_bincover.utils.jit.interpreter import interpretable

from .expert_rule import ExpertState, create_expert_state

PROGRESS_DTYPE = np.dtype(
    [
        ("item", np.int64),  # the size index of the current item, or `n_sizes` after the last
        ("placed", np.int64),
        ("covered", np.int64),
        ("remaining", np.int32),  # the observation's dtype, so that copying needs no cast
    ],
    align=True,
)
# The fields that only rules, shaping and reports need. An unconstrained batch skips this array.
RULE_STATE_DTYPE = np.dtype(
    [
        ("last_from", np.int32),  # the level of the bin that received the last item
        ("last_to", np.int32),  # its level afterwards, or 0 if it was covered
        ("n_open", np.int64),
        ("peak_open", np.int64),
        ("max_open_bins", np.int64),  # 0 if unlimited
        ("shield_balance", np.int64),  # the covered bins' value minus the items' costs
        ("cost", np.int64),  # what the current item subtracts from the balance
        ("margin", np.float64),  # the shield's unused budget in bins; infinite without a shield
        ("lowest_shielded", np.int32),  # the lowest level that the shield allows
        ("lowest_allowed", np.int32),  # the lowest level that all rules allow
    ]
)

# These limits keep sums within 64 bits. A finer shield is rounded, always against the policy.
_MAX_BIN_VALUE = 2**44
MAX_SHIELD_BALANCE = 2**62
_MAX_BIN_LIMIT = 2**62
_INITIAL_PROGRESS = np.zeros(1, PROGRESS_DTYPE)


class SimulatorState(NamedTuple):
    """Open bins with the same total are interchangeable, so they are counted by level."""

    open_bins: Array  # [env, level]
    action_mask: Array  # [env, level]: 1 for level 0 and every open level, if the rules allow it
    occupancy_bits: Array  # [env, word]: the mask without the rules, as a bitset for fast search
    seen: Array  # [env, size]: the number of items placed
    progress: Array  # [env] of `PROGRESS_DTYPE`
    rule_state: Array  # [env] of `RULE_STATE_DTYPE`
    next_level: TransitionTable
    shield_cost_table: (
        IntArray  # the cost per size, 0 for the end marker, then the credit per level
    )
    expert: ExpertState | None
    bin_value: int  # what a covered bin adds to the shield's balance, or 0 without a shield
    has_rules: bool
    updates_rule_state: bool


def create_state(
    table: LevelTable, rules: Rules, num_envs: int = 1, for_evaluation: bool = True
) -> SimulatorState:
    """Return a state without open bins.

    With `for_evaluation`, it has int64 counts, an expert state and an updated rule state. Otherwise
    it has the observation's int32 counts, and updates the rule state only if `rules` need it.
    """
    bin_value = 0
    prices = []
    if rules.shield is not None and not rules.has_expert:
        common_denominator = rules.shield.denominator * rules.shield_slack.denominator
        bin_value = min(table.capacity * common_denominator, _MAX_BIN_VALUE)
        numerator, denominator = (rules.shield * bin_value / table.capacity).as_integer_ratio()
        prices += [-(-weight * numerator // denominator) for weight in table.weights]
        prices += [0]
        prices += [total * numerator // denominator for total in table.totals.tolist()]
    count_dtype = np.int64 if for_evaluation else np.int32
    state = SimulatorState(
        open_bins=np.empty((num_envs, table.n_levels), dtype=count_dtype),
        action_mask=np.empty((num_envs, table.n_levels), dtype=np.int8),
        occupancy_bits=np.empty((num_envs, -(-table.n_levels // 64)), dtype=np.uint64),
        seen=np.empty((num_envs, table.n_sizes), dtype=count_dtype),
        progress=np.empty(num_envs, dtype=PROGRESS_DTYPE),
        rule_state=np.zeros(num_envs, dtype=RULE_STATE_DTYPE),
        next_level=table.next_level,
        shield_cost_table=np.array(prices, dtype=np.int64),
        expert=create_expert_state(rules, table.n_levels, num_envs) if for_evaluation else None,
        bin_value=bin_value,
        has_rules=bool(rules),
        updates_rule_state=for_evaluation or bool(rules),
    )
    reset_state(state, rules, np.arange(num_envs))
    return state


@jit_no_alloc
@interpretable(lambda open_bins, mask, bits, seen, progress, env_indices: len(env_indices) * 100)
def _clear_arrays(
    open_bins: Array, mask: Array, bits: Array, seen: Array, progress: Array, env_indices: IntArray
) -> None:
    for env_index in env_indices:
        open_bins[env_index] = mask[env_index] = bits[env_index] = seen[env_index] = 0
        mask[env_index, 0] = bits[env_index, 0] = 1
        progress[env_index] = _INITIAL_PROGRESS[0]


def reset_state(state: SimulatorState, rules: Rules, env_indices: IntArray) -> None:
    """Remove the open bins of `env_indices`, and reset their counters and their rule state."""
    mask, bits = state.action_mask, state.occupancy_bits
    _clear_arrays(state.open_bins, mask, bits, state.seen, state.progress, env_indices)
    if state.updates_rule_state:
        rule_state = np.zeros(1, RULE_STATE_DTYPE)[0]
        rule_state["margin"] = np.inf
        rule_state["max_open_bins"] = min(rules.max_open_bins or 0, _MAX_BIN_LIMIT)
        if state.bin_value:
            rule_state["shield_balance"] = min(
                int(rules.shield_slack * state.bin_value), MAX_SHIELD_BALANCE
            )
        state.rule_state[env_indices] = rule_state


def set_counts(
    state: SimulatorState, env_indices: IntArray | slice, open_bins: Array, seen: Array
) -> None:
    """Put `env_indices` in mid-episode, with the counts `open_bins` and `seen`."""
    mask = np.zeros(64 * state.occupancy_bits.shape[1], dtype=bool)
    mask[: len(open_bins)] = open_bins > 0
    mask[0] = True
    state.open_bins[env_indices] = open_bins
    state.seen[env_indices] = seen
    state.action_mask[env_indices] = mask[: len(open_bins)]
    state.occupancy_bits[env_indices] = np.packbits(mask, bitorder="little").view("<u8")
    state.rule_state["n_open"][env_indices] = open_bins.sum()
    state.rule_state["lowest_allowed"][env_indices] = 0


def set_margin(state: SimulatorState, env_indices: IntArray, margin: float) -> None:
    """Set the shield's balance so that the current open bins yield `margin`."""
    if state.bin_value:
        top_level = np.flatnonzero(state.open_bins[env_indices[0]]).max(initial=0)
        credit = int(state.shield_cost_table[state.seen.shape[1] + 1 + top_level])
        budget = min(round(margin * state.bin_value), MAX_SHIELD_BALANCE)
        state.rule_state["shield_balance"][env_indices] = budget - credit
