"""Validate the observations that a user's loop passes to a policy, and infer missing fields.

Compiled kernels do not check their indices, so `BuiltinPolicy.act` validates every observation.
"""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from gym_bincover.core.levels import LevelTable
from gym_bincover.envs.observations.base import View
from gym_bincover.envs.observations.fields import FIELDS, estimate_remaining
from gym_bincover.envs.observations.registry import infer_view_class
from gym_bincover.errors import InputError
from gym_bincover.utils.arrays import IntArray, Observation
from gym_bincover.utils.jit.decorators import jit_inline, jit_no_alloc
from gym_bincover.utils.jit.interpreter import interpretable

OUT_OF_ORDER_MESSAGE = (
    "obs cannot follow the previous observation. Pass the observations of one episode in order, "
    "call reset() before another episode, and use a separate policy for each environment."
)


def check_observation_type(table: LevelTable, obs: object) -> None:
    """Raise unless `obs` is a single dict observation."""
    is_dict = isinstance(obs, dict | Mapping)
    if np.ndim(obs.get("item")) > 0 if is_dict else np.ndim(obs) > 1:  # type: ignore[attr-defined,arg-type]
        raise InputError(
            "obs is a batch from a vector environment, but a policy takes one observation. Use a "
            "separate policy for each sub-environment, and index every key of obs."
        )
    if is_dict:
        return
    is_vector = isinstance(obs, np.ndarray) and obs.ndim == 1 and obs.dtype.kind == "f" and len(obs)
    view_class = infer_view_class(table, np.asarray(obs)) if is_vector else None
    if view_class is None:
        raise InputError(f"obs must be a dict: {View.dict_observation_hint}.")
    raise InputError(
        f"obs is a vector of {view_class.title}, and this policy needs a dict: "
        f"{view_class.dict_observation_hint}."
    )


def check_observation(table: LevelTable, obs: Observation) -> None:
    """Raise unless `obs` is a non-terminal dict observation of the problem of `table`."""
    check_observation_type(table, obs)
    if not 0 <= obs["item"] < table.n_sizes:
        raise InputError("obs has no item to place: the episode is over.")
    lengths = {"seen": table.n_sizes, "open_bins": table.n_levels, "action_mask": table.n_levels}
    for key, length in lengths.items():
        if key in obs and len(obs[key]) != length:
            raise InputError(
                f"obs is not from the problem that was passed to reset(): obs[{key!r}] must have "
                f"length {length}, not {len(obs[key])}."
            )


class ObservationSnapshot(NamedTuple):
    """A copy of an observation's item and counts, against which the next one is checked."""

    item: int
    open_bins: IntArray
    seen: IntArray

    @classmethod
    def from_observation(cls, obs: Observation) -> Self | None:
        if not {"item", "open_bins", "seen"} <= obs.keys():
            return None
        open_bins = np.array(obs["open_bins"], dtype=np.int64)
        return cls(int(obs["item"]), open_bins, np.array(obs["seen"], dtype=np.int64))

    def can_follow(self, previous: Self) -> bool:
        """Return whether this observation equals `previous`, or is one step after it."""
        arrivals = _sum_differences(previous.seen, self.seen)
        added, removed = _sum_differences(previous.open_bins, self.open_bins)
        if arrivals == (0, 0):
            return self.item == previous.item and added == removed == 0
        is_next = arrivals == (1, 0) and self.seen[previous.item] > previous.seen[previous.item]
        return bool(is_next and added <= 1 and removed <= 1)

    def is_result_of(self, previous: Self, action: int, table: LevelTable) -> bool:
        """Return whether this observation results from taking `action` in `previous`."""
        open_bins, seen = previous.open_bins.copy(), previous.seen.copy()
        open_bins[action] -= 1
        open_bins[table.next_level[previous.item, action]] += 1
        open_bins[0] = 0
        seen[previous.item] += 1
        bin_changes = _sum_differences(open_bins, self.open_bins)
        return bin_changes == _sum_differences(seen, self.seen) == (0, 0)


@jit_no_alloc
@interpretable()
def _sum_differences(before: IntArray, after: IntArray) -> tuple[int, int]:
    """Return the total increase and the total decrease."""
    increase = decrease = 0
    for i in range(min(len(before), len(after))):
        increase += max(after[i] - before[i], 0)
        decrease += max(before[i] - after[i], 0)
    return increase, decrease


def get_remaining_or_estimate(obs: Observation) -> int:
    """Return `remaining`. With an unknown horizon, estimate it from the items seen."""
    if "remaining" in obs:
        return int(obs["remaining"][0])
    return estimate_remaining(int(obs["seen"].sum()))


def is_at_max_open_bins(can_open: int, margin: float) -> bool:
    """Return whether `max_open_bins` masks a new bin. A shield with `margin` ≥ 1 masks nothing."""
    return not can_open and margin >= 1


is_at_max_open_bins_jit = jit_inline(is_at_max_open_bins)


def infer_max_open_bins(obs: Observation) -> int | None:
    """Return `max_open_bins` if the action mask shows that it is reached, or else None."""
    margin = obs["margin"][0] if "margin" in obs else np.inf
    is_reached = is_at_max_open_bins(obs["action_mask"][0], margin)
    return int(obs["open_bins"].sum()) if is_reached else None


def build_missing_field_error(field: str, policy_name: str) -> InputError:
    """Return the error for a policy that needs `field`, which the observation lacks."""
    return InputError(f"{policy_name} needs {FIELDS[field].missing_hint}.")
