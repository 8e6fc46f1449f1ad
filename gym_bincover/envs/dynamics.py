"""The transition function, in the order of its four stages.

1. An item is offered, and the rules mask the bins that must not receive it.
2. The action is resolved to the level of an allowed bin.
3. That bin moves to its next level, and the shield's balance is updated.
4. A covered bin is rewarded, and the next item is offered.

The shield maintains `V − W·C − top ≤ slack·W`, where V is the volume so far, C the number of
covered bins, `top` the total of the fullest open bin and W = threshold / ratio. In integers, a
covered bin adds `bin_value` to a balance, and an item subtracts the cost of its volume. The
balance plus the credit for `top` must not fall below 0.

`max_open_bins` and the shield both forbid exactly the bins below some level, so one number per step
describes them. A shield with an expert has another rule, in `expert_rule`.
"""

import numpy as np

from gym_bincover.utils.arrays import Array, FloatArray, IndexArray, IntArray
from gym_bincover.utils.jit.bits import count_leading_zeros, count_trailing_zeros
from gym_bincover.utils.jit.decorators import (
    jit_inline,
    jit_internal,
    jit_llvm_inline,
    jit_no_alloc,
    to_int64,
    to_uint32,
)
from gym_bincover.utils.jit.interpreter import interpretable

from .expert_rule import apply_expert_rule, project_to_safe_level
from .state import MAX_SHIELD_BALANCE, SimulatorState

# `state.occupancy_bits` stores level L in bit `L & _LAST_BIT` of word `L >> 6`.
_ONE, _LAST_BIT, _ALL_BITS = np.uint64(1), np.uint64(63), ~np.uint64(0)

# 1. An item is offered.


@jit_llvm_inline
@interpretable()
def offer_item(state: SimulatorState, env_index: int, item: int) -> None:
    """Make `item` the current item, and update the action mask for it."""
    state.progress[env_index]["item"] = item
    if state.has_rules:
        apply_rules(state, env_index, state.shield_cost_table[item] if state.bin_value else 0)


@jit_inline
@interpretable()
def apply_rules(state: SimulatorState, env_index: int, cost: int) -> None:
    """Mask the levels that the rules forbid, for an item that costs the shield `cost`."""
    rule_state = state.rule_state[env_index]
    lowest = 0
    if state.bin_value:
        top_level = _find_fullest_level(state, env_index, state.action_mask.shape[1] - 1)
        margin = max(rule_state["shield_balance"] + _get_credit(state, top_level), 0)
        rule_state["cost"] = cost
        rule_state["margin"] = margin / state.bin_value
        if margin < cost:
            lowest = _find_lowest_safe_level(state, env_index, top_level)
    rule_state["lowest_shielded"] = lowest
    lowest = max(lowest, to_int64(_is_at_bin_limit(state, env_index)))
    for level in range(1, max(lowest, rule_state["lowest_allowed"])):
        is_open = state.open_bins[env_index, level] > 0
        state.action_mask[env_index, level] = (level >= lowest) & is_open
    state.action_mask[env_index, 0] = lowest == 0
    rule_state["lowest_allowed"] = lowest
    apply_expert_rule(state.expert, state, env_index)


@jit_internal
def _find_lowest_safe_level(state: SimulatorState, env_index: int, top_level: int) -> int:
    """Return the lowest level that the item covers, or whose next credit is ≥ cost − balance.

    Bisection is valid: `top_level` is always safe, and so is every level above a safe one.
    """
    required_credit = (
        state.rule_state[env_index]["cost"] - state.rule_state[env_index]["shield_balance"]
    )
    low, high = 0, top_level
    while low < high:
        middle = (low + high) // 2
        next_level = state.next_level[state.progress[env_index]["item"], middle]
        if next_level == 0 or _get_credit(state, next_level) >= required_credit:
            high = middle
        else:
            low = middle + 1
    return low


# 2. The action is resolved to a level.


@jit_inline
@interpretable()
def resolve_action(state: SimulatorState, env_index: int, action: int) -> int:
    """Return the level of the bin that `action` selects under the rules, or 0 for a new bin."""
    level = _find_fullest_level(state, env_index, action)
    if state.has_rules:
        if level == 0 and _is_at_bin_limit(state, env_index):
            level = _find_emptiest_level(state, env_index)
        if level < state.rule_state[env_index]["lowest_shielded"]:
            level = _find_fullest_level(state, env_index, state.action_mask.shape[1] - 1)
        level = project_to_safe_level(state.expert, state.action_mask, env_index, level)
    return level


# 3. The bin moves, and the shield's balance is updated.


@jit_inline
@interpretable()
def move_bin(state: SimulatorState, env_index: int, level: int, next_level: int) -> None:
    """Move a bin from `level` to `next_level`, which is 0 if the item covers it.

    `place_item` looks `next_level` up in the table. `Packer` derives it from unrounded weights.
    """
    old = np.uint64(level)
    new = np.uint64(next_level)
    # Level 0 represents both a new bin and a covered one, so this code needs no branch.
    was_open = 1 if level else 0
    stays_open = 1 if next_level else 0
    is_emptied = 1 if state.open_bins[env_index, old] == 1 else 0
    state.open_bins[env_index, old] -= was_open
    state.action_mask[env_index, old] = 1 - is_emptied
    state.occupancy_bits[env_index, old >> 6] ^= np.uint64(is_emptied) << (old & _LAST_BIT)
    state.open_bins[env_index, new] += stays_open
    state.action_mask[env_index, new] = 1
    state.occupancy_bits[env_index, new >> 6] |= _ONE << (new & _LAST_BIT)

    progress = state.progress[env_index]
    state.seen[env_index, np.uint64(progress["item"])] += 1
    progress["placed"] += 1
    progress["remaining"] -= 1
    progress["covered"] += 1 - stays_open

    if state.updates_rule_state:
        rule_state = state.rule_state[env_index]
        rule_state["last_from"] = level
        rule_state["last_to"] = next_level
        rule_state["n_open"] = n_open = rule_state["n_open"] + stays_open - was_open
        rule_state["peak_open"] = max(rule_state["peak_open"], n_open)
        if state.bin_value:
            balance_increment = state.bin_value * (1 - stays_open)
            rule_state["shield_balance"] = min(
                rule_state["shield_balance"] + balance_increment - rule_state["cost"],
                MAX_SHIELD_BALANCE,
            )


@jit_llvm_inline
@interpretable()
def place_item(state: SimulatorState, env_index: int, action: int) -> tuple[int, int]:
    """Run stages 2 and 3. Return the bin's level before the item and after, or 0 if covered."""
    level = resolve_action(state, env_index, action)
    next_level = state.next_level[to_uint32(state.progress[env_index]["item"]), to_uint32(level)]
    move_bin(state, env_index, level, next_level)
    return level, next_level


# 4. A covered bin is rewarded, and the next item is offered.


@jit_inline
def _step_env(
    state: SimulatorState, items: Array, env_index: int, action: int, bin_reward: float
) -> float:
    next_level = place_item(state, env_index, action)[1]
    next_item = items[env_index, np.uint64(state.progress[env_index]["placed"])]
    offer_item(state, env_index, to_int64(next_item))
    return bin_reward * max(1.0 - next_level, 0.0)  # `bin_reward` if covered, without a branch


# The entry points for Python.


@jit_no_alloc
@interpretable()
def step_single(state: SimulatorState, items: Array, action: int, bin_reward: float) -> float:
    """Step environment 0, and return its reward."""
    return _step_env(state, items, 0, action, bin_reward)


@jit_no_alloc
@interpretable()
def step_batch(
    state: SimulatorState,
    items: Array,
    actions: IntArray,
    bin_rewards: FloatArray,
    rewards: FloatArray,
    terminated: Array,
) -> int:
    """Step every environment that has items left, and return the number that terminated."""
    if state.updates_rule_state:
        return _step_envs(state, items, actions, bin_rewards, rewards, terminated)
    return _step_envs(_disable_rules(state), items, actions, bin_rewards, rewards, terminated)


@jit_inline
def _disable_rules(state: SimulatorState) -> SimulatorState:
    """Return `state` with constant rule flags, so that the compiler eliminates the rules' code."""
    bins, mask, bits, seen, progress, rule_state, table, prices = state[:8]
    return SimulatorState(
        bins, mask, bits, seen, progress, rule_state, table, prices, None, 0, False, False
    )


@jit_inline
def _step_envs(
    state: SimulatorState,
    items: Array,
    actions: IntArray,
    bin_rewards: FloatArray,
    rewards: FloatArray,
    terminated: Array,
) -> int:
    n_terminated = 0
    for i in range(len(actions)):
        remaining = state.progress[i]["remaining"]
        rewards[i] = _step_env(state, items, i, actions[i], bin_rewards[i]) if remaining else 0.0
        terminated[i] = remaining == 1
        n_terminated += remaining == 1
    return n_terminated


@jit_no_alloc
@interpretable()
def find_invalid_action(progress: Array, actions: IntArray, n_actions: int) -> int:
    """Return the index of the first running environment with an out-of-range action, or -1."""
    has_invalid = False
    for action in actions:
        has_invalid |= (action < 0) | (action >= n_actions)
    for env_index in range(len(actions) if has_invalid else 0):
        if progress[env_index]["remaining"] and not 0 <= actions[env_index] < n_actions:
            return env_index
    return -1


@jit_no_alloc
@interpretable()
def offer_first_items(state: SimulatorState, items: Array, env_indices: IntArray) -> None:
    for env_index in env_indices:
        offer_item(state, env_index, to_int64(items[env_index, 0]))


@jit_no_alloc
@interpretable(lambda state, items, actions: 30 * len(items))
def place_chunk(state: SimulatorState, items: IndexArray, actions: IndexArray) -> int:
    """Place `items` in environment 0, up to an out-of-range action. Return the number placed."""
    for i in range(len(items)):
        if not 0 <= actions[i] < state.action_mask.shape[1]:
            return i
        offer_item(state, 0, to_int64(items[i]))
        actions[i] = place_item(state, 0, to_int64(actions[i]))[0]
    return len(items)


# Queries on the state.


@jit_inline
def _find_fullest_level(state: SimulatorState, env_index: int, max_level: int) -> int:
    """Return the highest open level up to `max_level`, or 0 if there is none."""
    limit = np.uint64(max_level)
    word = limit >> 6
    bits = state.occupancy_bits[env_index, word] & (_ALL_BITS >> (_LAST_BIT - (limit & _LAST_BIT)))
    while bits == 0:
        word -= _ONE
        bits = state.occupancy_bits[env_index, word]
    return to_int64((word << 6) + _LAST_BIT - np.uint64(count_leading_zeros(bits)))


@jit_inline
def _find_emptiest_level(state: SimulatorState, env_index: int) -> int:
    word = 0
    bits = state.occupancy_bits[env_index, 0] & ~_ONE
    while bits == 0:
        word += 1
        bits = state.occupancy_bits[env_index, word]
    return 64 * word + to_int64(count_trailing_zeros(bits))


@jit_inline
def _is_at_bin_limit(state: SimulatorState, env_index: int) -> bool:
    return bool(
        0 < state.rule_state[env_index]["max_open_bins"] <= state.rule_state[env_index]["n_open"]
    )


@jit_inline
def _get_credit(state: SimulatorState, level: int) -> int:
    return to_int64(state.shield_cost_table[state.seen.shape[1] + 1 + level])


@jit_inline
def list_allowed_levels(state: SimulatorState, env_index: int, levels: IntArray) -> int:
    """Write the unmasked levels into `levels` in ascending order, and return their number."""
    count = 0
    for word in range(state.occupancy_bits.shape[1]):
        bits = state.occupancy_bits[env_index, word]
        while bits:
            levels[count] = 64 * word + to_int64(count_trailing_zeros(bits))
            count += to_int64(state.action_mask[env_index, levels[count]])
            bits &= bits - _ONE
    return count
