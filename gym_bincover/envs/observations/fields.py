"""The fields of the dict observation, from which every space and every view is built.

Saved models depend on the order, bounds and scaling of `FIELDS`, so append any new field.
"""

import functools
from collections.abc import Callable, Container, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.lib.stride_tricks import sliding_window_view

from gym_bincover.core.levels import LevelTable
from gym_bincover.core.rules import MAX_LOOKAHEAD, Rules
from gym_bincover.scenarios.task import Task
from gym_bincover.sources.base import ItemStream
from gym_bincover.utils import limits
from gym_bincover.utils.arrays import Array, IntArray, Observation
from gym_bincover.utils.jit.decorators import jit_inline, jit_no_alloc
from gym_bincover.utils.jit.interpreter import interpretable

from ..state import SimulatorState

# With an unknown horizon, a model that reads `remaining` receives this value at every step.
DEFAULT_REMAINING = 1000
DEFAULT_REMAINING_NOTE = (
    f"The horizon is unknown, so the policy receives remaining = {DEFAULT_REMAINING} at every step."
)
ESTIMATED_REMAINING_NOTE = (
    "The horizon is unknown, so the policy plans as if 5 items were left, plus a tenth of those "
    "seen."
)
# The moves view has this many features per move, all clipped to ±`MOVE_FEATURE_BOUND`.
N_MOVE_FEATURES, MOVE_FEATURE_BOUND = 24, 4.0
_MAX_MARGIN = 10**9
_MAX_ENCODED_MARGIN = 2.0
# In the bins view, `remaining` is 1 until this many items per bin are left, and then falls to 0.
_ENDGAME_ITEMS_PER_BIN = 10

# The `[env, ...]` arrays of the fields that the state lacks: `prediction` and `upcoming`.
type FutureBuffers = dict[str, Array]


class ObservationConfig(NamedTuple):
    """The options that determine which fields an observation has."""

    rules: Rules
    horizon_known: bool
    has_prediction: bool

    @classmethod
    def from_task(cls, task: Task) -> ObservationConfig:
        return cls(task.rules, task.horizon_known, task.predictor is not None)


class BinsViewEncoding(NamedTuple):
    """The bounds and the scaling of a field at the end of the bins view's vector."""

    low: float
    high: float
    encode: Callable[[Array, LevelTable, int], Array]  # (values, table, max_open_bins)


class ObservationField(NamedTuple):
    """One key of the dict observation.

    Attributes:
        space: Builds the field's space from the number of sizes and the field's length.
        length: Returns the field's length in an environment, or 0 if it is absent.
        source: Returns the field's `[env, ...]` array in the state, without a copy. A field
            without a source has an array in `FutureBuffers`.
        possible_lengths: Returns the field's lengths over all environments of one problem, if they
            differ.
        bins_view_encoding: None if the bin features of the bins view replace the field.
        default: The value for a model that reads the field where it is absent.
        is_future: Whether the field depends on the future items, and changes at every step.
        missing_hint: The end of the error message for a model that reads an absent field.
    """

    space: Callable[[int, int], spaces.Space[Any]]
    length: Callable[[LevelTable, ObservationConfig], int]
    source: Callable[[SimulatorState], Array] | None = None
    possible_lengths: Callable[[LevelTable], Sequence[int]] = lambda table: ()
    bins_view_encoding: BinsViewEncoding | None = None
    default: int | None = None
    is_future: bool = False
    missing_hint: str = ""


def _build_count_space(n_sizes: int, length: int) -> spaces.Box:
    return spaces.Box(0, limits.MAX_EPISODE_ITEMS, (length,), np.int32)


@functools.lru_cache(maxsize=8)
def _build_ramp(n_items: int) -> Array:
    return (np.arange(n_items + 1) / n_items).astype(np.float32)


def _encode_remaining(remaining: Array, table: LevelTable, max_open_bins: int) -> Array:
    return _build_ramp(_ENDGAME_ITEMS_PER_BIN * max_open_bins).take(remaining, mode="clip")


FIELDS = {
    "item": ObservationField(
        space=lambda n_sizes, length: spaces.Discrete(n_sizes + 1),
        length=lambda table, config: 1,
        source=lambda state: state.progress["item"],
    ),
    "open_bins": ObservationField(
        space=_build_count_space,
        length=lambda table, config: table.n_levels,
        source=lambda state: state.open_bins,
    ),
    "action_mask": ObservationField(
        space=lambda n_sizes, length: spaces.MultiBinary(length),
        length=lambda table, config: table.n_levels,
        source=lambda state: state.action_mask,
    ),
    "seen": ObservationField(
        space=_build_count_space,
        length=lambda table, config: table.n_sizes,
        source=lambda state: state.seen,
    ),
    "remaining": ObservationField(
        space=_build_count_space,
        length=lambda table, config: int(config.horizon_known),
        source=lambda state: state.progress["remaining"][:, None],
        possible_lengths=lambda table: (0, 1),
        bins_view_encoding=BinsViewEncoding(0, 1, _encode_remaining),
        default=DEFAULT_REMAINING,
        is_future=True,
    ),
    "prediction": ObservationField(
        space=lambda n_sizes, length: spaces.Box(0, 1, (length,), np.float64),
        length=lambda table, config: table.n_sizes if config.has_prediction else 0,
        possible_lengths=lambda table: (0, table.n_sizes),
        bins_view_encoding=BinsViewEncoding(0, 1, lambda frequencies, table, _: frequencies),
        missing_hint="a prediction, and there is none. Give one, such as prediction='exact' (on "
        "the command line, --prediction exact)",
    ),
    "margin": ObservationField(
        space=lambda n_sizes, length: spaces.Box(0, _MAX_MARGIN, (length,), np.float64),
        length=lambda table, config: int(config.rules.shield is not None),
        source=lambda state: state.rule_state["margin"][:, None],
        possible_lengths=lambda table: (0, 1),
        bins_view_encoding=BinsViewEncoding(
            0, _MAX_ENCODED_MARGIN, lambda margin, table, _: np.minimum(margin, _MAX_ENCODED_MARGIN)
        ),
        missing_hint="the margin of the shield that it was trained under. Give the same shield, "
        "such as shield=0.5, or put it in a Shield. After ExpertShield, that is "
        "Shield(model, expert=...)",
    ),
    "upcoming": ObservationField(
        space=lambda n_sizes, length: spaces.MultiDiscrete([n_sizes + 1] * length),
        length=lambda table, config: config.rules.lookahead,
        possible_lengths=lambda table: range(MAX_LOOKAHEAD + 1),
        bins_view_encoding=BinsViewEncoding(
            -1, 1, lambda items, table, _: np.append(table.size_fractions, -1)[items]
        ),
        is_future=True,
        missing_hint="the lookahead that it was trained with. Give at least that, as lookahead= "
        "(on the command line, --lookahead)",
    ),
}
FUTURE_FIELDS = tuple(name for name, field in FIELDS.items() if field.is_future)


def get_field_lengths(table: LevelTable, config: ObservationConfig) -> dict[str, int]:
    """Return the length of every field in an environment, with 0 for an absent field."""
    return {name: field.length(table, config) for name, field in FIELDS.items()}


def get_field_array(name: str, state: SimulatorState, future_fields: FutureBuffers) -> Array:
    """Return the `[env, ...]` array of the field `name`, without a copy."""
    source = FIELDS[name].source
    return future_fields[name] if source is None else source(state)


def get_future_arrays(
    names: Container[str], state: SimulatorState, future_fields: FutureBuffers
) -> dict[str, Array]:
    """Return the arrays of those `FUTURE_FIELDS` that are in `names`, without a copy."""
    return {
        name: get_field_array(name, state, future_fields) for name in FUTURE_FIELDS if name in names
    }


def get_visible_items(obs: Observation) -> IntArray:
    """Return the current item and the upcoming items, including any end markers."""
    return np.append(obs["item"], obs.get("upcoming", ())).astype(np.int64)


def estimate_remaining(n_seen: int) -> int:
    """Return the number of items to plan for with an unknown horizon."""
    return 5 + n_seen // 10


estimate_remaining_jit = jit_inline(estimate_remaining)

# The values of `FUTURE_FIELDS`. `remaining` includes the current item, and `upcoming` is padded
# with the end marker `n_sizes`. There is one function per memory layout, since all are hot paths.


def build_future_fields(task: Task, items: ItemStream, start: int, length: int) -> dict[str, Array]:
    """Return the `[step, ...]` future fields for `length` steps of an episode, from `start`."""
    future = {}
    if task.horizon_known:
        future["remaining"] = items.length - np.arange(start, start + length)[:, None]
    if lookahead := task.rules.lookahead:
        padded_items = np.full(length + lookahead, items.n_sizes)
        known_items = items.read(start, min(length + lookahead, items.length - start))
        padded_items[: len(known_items)] = known_items
        future["upcoming"] = sliding_window_view(padded_items[1:], lookahead)
    return future


def build_item_future_fields(
    remaining: int | None, upcoming: list[int], lookahead: int, n_sizes: int
) -> dict[str, Array]:
    """Return the future fields for one item. `remaining` is None with an unknown horizon."""
    future = {}
    if remaining is not None:
        future["remaining"] = np.array([max(remaining, 1)])
    if lookahead:
        future["upcoming"] = np.array(upcoming + [n_sizes] * (lookahead - len(upcoming)))
    return future


@jit_no_alloc
@interpretable()
def write_upcoming(progress: Array, items: Array, upcoming: IntArray) -> None:
    """Write `upcoming` for a batch of environments, whose `remaining` is part of `progress`."""
    for env_index in range(len(items)):
        placed = progress[env_index]["placed"]
        end_index = placed + progress[env_index]["remaining"]
        for offset in range(upcoming.shape[1]):
            upcoming[env_index, offset] = items[env_index, min(placed + 1 + offset, end_index)]
