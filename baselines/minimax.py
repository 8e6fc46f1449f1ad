"""The rule with the highest proven ratio for a few bins. Not from the paper."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gym_bincover.core.guarantee import Guarantee
from gym_bincover.core.levels import LevelTable
from gym_bincover.core.rules import Rules
from gym_bincover.errors import LimitError, warn
from gym_bincover.policies.actor import Actor, EpisodeContext, FutureFields, SparseObservationBatch
from gym_bincover.policies.base import BuiltinPolicy, Capabilities
from gym_bincover.policies.observation_checks import infer_max_open_bins
from gym_bincover.policies.serialization import decode_integer
from gym_bincover.scenarios.task import Task
from gym_bincover.solvers.competitive import minimax
from gym_bincover.utils.arrays import IndexArray, Observation
from gym_bincover.utils.formatting import format_count
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.jit.decorators import jit
from gym_bincover.utils.parsing import parse_integer


@set_module("gym_bincover.baselines")
class Minimax(BuiltinPolicy):
    """The bounded-space rule with the highest proven ratio that the solver finds.

    It is solved for each problem, and its ratio is at least Dual Next Fit's. On sizes 1 to 10 it is
    3/5 with three bins. Among the moves that preserve the guarantee, it minimizes waste. It reads
    no prediction. `Hybrid` and `Shield` inherit its guarantee. Not from the paper.

    Args:
        bins: The maximum number of open bins. A lower `max_open_bins` takes precedence.

    Raises:
        LimitError: The problem has too many states. The message names a `bins` that fits.

    Examples:
        >>> from gym_bincover import worst_case
        >>> worst_case(Minimax(), "Uniform10").proven
        Fraction(3, 5)
    """

    type_id = "Minimax"
    config_fields = ("bins",)
    memoryless = True

    def __init__(self, bins: int = 3) -> None:
        self.bins = parse_integer(bins, "bins")

    @property
    def capabilities(self) -> Capabilities:  # type: ignore[override]
        return Capabilities(reads_prediction=False, max_open_bins=self.bins)

    def solve_rule(self, table: LevelTable, rules: Rules) -> minimax.MinimaxRule:
        bins = min(self.bins, rules.max_open_bins or self.bins)
        if (max_bins := minimax.get_max_feasible_bins(table, bins)) < bins:
            hint = f"minimax:bins={max_bins} fits" if max_bins else "No number of bins fits"
            raise LimitError(
                f"minimax with {format_count(bins, 'bin')} exceeds the limit of "
                f"{minimax.MAX_MOVES:,} for states × sizes × bins. {hint}, and a coarser "
                "resolution allows more."
            )
        return minimax.solve_game(table, bins)

    def make_actor(self, context: EpisodeContext) -> Actor:
        return MinimaxActor(context, self)

    def prepare_task(self, task: Task) -> None:
        self.solve_rule(task.table, task.rules)

    def get_task_guarantee(self, task: Task) -> Guarantee:
        proof = self.solve_rule(task.table, task.rules).proof
        guarantee = Guarantee("minimax", "derived", proof.ratio, proof.additive)
        if task.rules.shield is not None:
            return replace(guarantee, void_because="the shield may overrule the policy")
        return guarantee

    def get_guarantees(self, task: Task) -> list[Guarantee]:
        return [self.get_task_guarantee(task)]


class MinimaxActor(Actor):
    reads_future = False

    def __init__(self, context: EpisodeContext, policy: Minimax) -> None:
        super().__init__(context)
        self._policy = policy
        self._rule = policy.solve_rule(self.table, context.rules)
        self._state = 0

    def select_action(self, obs: Observation) -> int:
        counts, mask = obs["open_bins"], obs["action_mask"]
        if (
            max_open_bins := infer_max_open_bins(obs)
        ) and max_open_bins < self._rule.states.max_open_bins:
            self._set_max_open_bins(max_open_bins)
        if counts.sum() <= self._rule.states.max_open_bins:
            levels = np.flatnonzero(counts)
            state = self._rule.states.get_rank(np.repeat(levels, counts[levels]).tolist())
            if mask[level := self._rule.levels[state, obs["item"]]]:
                return int(level)
        return int(np.flatnonzero(mask)[-1])

    def _set_max_open_bins(self, max_open_bins: int) -> None:
        """Solve again. In a user's loop, the mask reveals the limit only once it is reached."""
        self._rule = self._policy.solve_rule(self.table, Rules(max_open_bins=max_open_bins))
        warn(
            f"Minimax was solved for {self._policy.bins} bins, and action_mask now implies "
            f"max_open_bins={max_open_bins}. It continues with the rule for that limit, but its "
            f"first actions may differ from evaluate's. Use Minimax(bins={max_open_bins}) instead."
        )

    def select_actions(self, batch: SparseObservationBatch) -> list[int]:
        rule = self._rule
        return [
            rule.levels[rule.states.get_rank(levels), item]
            for item, levels in batch.iterate_choices()
        ]

    def place_chunk(self, items: IndexArray, future: FutureFields) -> IndexArray:
        if self.context.rules.shield is not None:  # a shield may mask the rule's actions
            return super().place_chunk(items, future)
        actions = np.empty_like(items)
        rule = self._rule
        self._state = _place_items(rule.levels, rule.next_state, self._state, items, actions)
        return actions

    def get_state_config(self) -> list[Any]:
        return [*super().get_state_config(), "minimax", self._rule.states.max_open_bins]

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | ({"rank": int(self._state)} if self._state else {})

    def set_state(self, state: Mapping[str, Any]) -> None:
        super().set_state(state)
        self._state = decode_integer(state.get("rank", 0), "rank", 0, len(self._rule.levels) - 1)


@jit
def _place_items(
    levels: IndexArray, next_state: IndexArray, state: int, items: IndexArray, actions: IndexArray
) -> int:
    for i in range(len(items)):
        actions[i] = levels[state, items[i]]
        state = next_state[state, items[i]]
    return state
