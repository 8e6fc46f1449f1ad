"""The loop that calls a user's `act` for each item of a chunk. Its overhead bounds `evaluate`.

Copying an array from Python takes several times as long as creating a view. So one compiled call
places an item and writes the next observation into an unused row of a buffer, and `act` receives
views of that row. No row is used twice, so `act` may keep or modify it. A row is written only at
its own step, and the number of rows is constant, so a buffer reveals neither a future item nor an
unknown horizon.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from gym_bincover.envs import dynamics
from gym_bincover.envs.observations.base import parse_action
from gym_bincover.envs.state import SimulatorState
from gym_bincover.envs.stream_simulator import StreamSimulator
from gym_bincover.utils.arrays import Array, FloatArray, IndexArray, Observation
from gym_bincover.utils.jit.decorators import jit_no_alloc, specialize
from gym_bincover.utils.jit.interpreter import interpretable

from .actor import EpisodeContext, FutureFields

_NONE = -1  # as an action or an item: skip that half of the step
# An observation that the user keeps retains its whole buffer, so buffers are small.
_MAX_BUFFER_ENTRIES, _MAX_BUFFER_ROWS = 2**15, 512


@jit_no_alloc
@interpretable()
def _step_and_observe(
    state: SimulatorState, action: int, next_item: int, row: int, counts: Array, masks: Array
) -> int:
    """Place the current item, and return its level. Offer `next_item`, and write it into `row`."""
    level = 0
    if action != _NONE:
        level = dynamics.place_item(state, 0, action)[0]
    if next_item != _NONE:
        dynamics.offer_item(state, 0, next_item)
        n_levels = masks.shape[1]
        for index in range(n_levels):
            counts[row, index] = state.open_bins[0, index]
            masks[row, index] = state.action_mask[0, index]
        for index in range(state.seen.shape[1]):
            counts[row, n_levels + index] = state.seen[0, index]
    return level


def run_user_loop(
    act: Callable[[Observation], Any],
    simulator: StreamSimulator,
    context: EpisodeContext,
    items: IndexArray,
    future: FutureFields,
) -> IndexArray:
    """Place `items` as `act` selects, and return their levels, as `Actor.place_chunk` does."""
    state = simulator.state
    if not context.rules.has_expert:  # each array in the state adds to the cost of a call
        state = state._replace(expert=None)
    row_width = state.open_bins.size + state.seen.size
    n_rows = min(max(_MAX_BUFFER_ENTRIES // row_width, 1), _MAX_BUFFER_ROWS)
    prediction, has_margin = context.obs.get("prediction"), context.rules.shield is not None
    levels = np.empty(len(items), np.int32)
    for start in range(0, len(items), n_rows):
        rows = slice(start, start + n_rows)
        fields = {name: values[rows] for name, values in future.items()}
        levels[rows] = _run_buffer(act, state, n_rows, items[rows], fields, prediction, has_margin)
    return levels


def _run_buffer(
    act: Callable[[Observation], Any],
    state: SimulatorState,
    n_rows: int,
    items: IndexArray,
    future: FutureFields,
    prediction: FloatArray | None,
    has_margin: bool,
) -> list[int]:
    n_items, n_levels = len(items), state.open_bins.size
    counts = np.zeros((n_rows, n_levels + state.seen.size), np.int32)
    masks = np.zeros((n_rows, n_levels), np.int8)
    step = specialize(_step_and_observe, state, 0, 0, 0, counts, masks)
    remaining = iter(future["remaining"].astype(np.int32)) if "remaining" in future else None
    predictions = None if prediction is None else iter(np.tile(prediction, (n_rows, 1)))
    upcoming = iter(future["upcoming"]) if "upcoming" in future else None
    copy_margin, to_index = state.rule_state["margin"].copy, operator.index
    next_items: list[int] = [*items[1:].tolist(), _NONE]
    step(state, _NONE, int(items[0]), 0, counts, masks)
    levels = []
    for item, next_item, next_row, open_bins, mask, seen in zip(
        items.astype(np.int64),
        next_items,
        range(1, n_items + 1),
        counts[:n_items, :n_levels],
        masks[:n_items],
        counts[:n_items, n_levels:],
        strict=True,
    ):
        obs = {"item": item, "open_bins": open_bins, "action_mask": mask, "seen": seen}
        if remaining is not None:
            obs["remaining"] = next(remaining)
        if predictions is not None:
            obs["prediction"] = next(predictions)
        if has_margin:
            obs["margin"] = copy_margin()
        if upcoming is not None:
            obs["upcoming"] = next(upcoming).copy()
        action = act(obs)
        try:
            index = to_index(action)
        except TypeError:
            index = _NONE
        if not 0 <= index < n_levels:
            parse_action(action, n_levels)  # raises
        levels.append(step(state, index, next_item, next_row, counts, masks))
    return levels
