"""The sum-of-squares rule, adapted to covering. Not from the paper."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gym_bincover.core import Problem, get_level_table
from gym_bincover.policies.actor import Actor, EpisodeContext
from gym_bincover.policies.compiled import CompiledActor, CompiledObservation, CompiledPolicy
from gym_bincover.policies.serialization import decode_floats, decode_integers, encode_floats
from gym_bincover.utils.arrays import Observation
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.parsing import NumberLike, parse_positive

# The endgame starts once the open bins need this fraction of the expected remaining volume. A bin
# needs at least one item, however small its gap.
_ENDGAME_FRACTION = 0.8


@set_module("gym_bincover.baselines")
class SumOfSquares(CompiledPolicy):
    """Keep the sum of the squared counts of open bins per level small. Not from the paper.

    This is a covering variant of bin packing's Sum of Squares. Near the end of a known horizon, it
    covers a bin with the least overshoot whenever it can, and otherwise fills the fullest.

    Args:
        waste_cost: In bin packing, a bin leaves the counts only when it is exactly full. Here any
            cover removes it, so an overshoot is charged this times its fraction of the threshold.

    Examples:
        >>> from gym_bincover import evaluate
        >>> report = evaluate(SumOfSquares(), episodes=2)
        >>> round(report.to_dict()["results"][0]["ratio"], 2)
        0.97
    """

    type_id = "SumOfSquares"
    config_fields = ("waste_cost",)

    def __init__(self, waste_cost: NumberLike = 40) -> None:
        self.waste_cost = float(parse_positive(waste_cost, "waste_cost"))

    def make_state(self, problem: Problem, obs: Observation) -> tuple[Any, ...]:
        """Return the volume and the counts of the items placed, and then the constants."""
        table = get_level_table(problem)
        constants = problem.next_level, table.size_fractions, table.level_fractions, self.waste_cost
        return np.zeros(1), np.zeros(table.n_sizes, np.int64), *constants

    @staticmethod
    def select_action(state: Any, obs: CompiledObservation, rng: np.random.Generator) -> int:
        """Return the allowed level that minimizes the increase in the sum of squares."""
        placed_volume, counts, next_level, sizes, levels, waste_cost = state
        open_bins, item_size, new_levels = obs.open_bins, sizes[obs.item], next_level[obs.item]
        # The volume is summed in arrival order, because its rounding decides exact ties.
        n_seen, new_volume = 1, 0.0
        for size in range(len(counts)):
            new_volume += (obs.seen[size] - counts[size]) * sizes[size]
            counts[size] = obs.seen[size]
            n_seen += counts[size]
        placed_volume[0] += new_volume
        volume = placed_volume[0] + item_size

        is_endgame = False
        available_volume = _ENDGAME_FRACTION * obs.remaining * volume / n_seen
        if obs.remaining and open_bins.sum() + 1 >= available_volume:  # a bin needs at most 1
            needed_volume = 0.0
            for i in range(1, len(levels)):
                needed_volume += open_bins[i] * max(1 - levels[i], volume / n_seen)
            is_endgame = needed_volume >= available_volume

        action, min_cost = 0, np.inf
        for signed_level in range(len(levels) - 1, -1, -1):
            level = np.uint32(signed_level)  # an unsigned index needs no check for wraparound
            if obs.action_mask[level]:
                new_level = np.uint32(new_levels[level])
                waste = levels[level] + item_size - 1
                cost = 1.0 - 2 * open_bins[level] if level else 0.0
                cost += 2 * open_bins[new_level] + 1 if new_level else waste_cost * waste
                if is_endgame:
                    cost = 1 - waste if new_level else waste
                if cost < min_cost - 1e-9:  # a tie goes to the fuller bin
                    min_cost, action = cost, signed_level
        return action

    def make_actor(self, context: EpisodeContext) -> Actor:
        return (CompiledActor if self.has_user_hooks else SumOfSquaresActor)(context, self)


class SumOfSquaresActor(CompiledActor):
    """Has the format for a line's state. If that has `bins`, `volume` is that of their `seen`."""

    def get_callback_config(self) -> list[Any]:
        return ["ss"]

    def get_callback_state(self) -> dict[str, Any]:
        volume, counts, *_ = self.callback.state
        if "simulator" in vars(self):
            volume = volume + (self.simulator.state.seen[0] - counts) @ self.table.size_fractions
            counts = np.zeros_like(counts)
        return {"volume": encode_floats(volume), "seen": counts.tolist()}

    def set_callback_state(self, state: Mapping[str, Any]) -> None:
        volume, counts, *_ = self.callback.state
        volume[:] = decode_floats(state["volume"], "volume", 1)
        counts[:] = decode_integers(state["seen"], "seen", len(counts))
        if "bins" in state:
            counts[:] = self.simulator.state.seen[0]
