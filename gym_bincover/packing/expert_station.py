"""Run a `Shield` on a line, where its account is charged the true weights.

With an expert, the rule compares true totals, which may differ between two packs at one level.
"""

import array
import bisect
import itertools
from collections.abc import Iterable

import numpy as np

from gym_bincover.envs.expert_rule import (
    EXPERT_COUNTERS_DTYPE,
    compute_deficit,
    compute_expert_margin,
    create_expert_state,
    find_nearest_allowed,
    is_safe_move,
)
from gym_bincover.errors import InputError
from gym_bincover.evaluation.identity import hash_policy, is_earlier_revision
from gym_bincover.policies.actor import Actor, EpisodeContext, FutureFields
from gym_bincover.policies.base import BuiltinPolicy, runs_user_code
from gym_bincover.policies.shield import Shield
from gym_bincover.utils.arrays import Array, IntArray
from gym_bincover.utils.parsing import ExactNumber

from .packs import OpenPacks
from .state import ExpertShieldState, StationState
from .station import PackerConfig, Placement, Station, StationContext

_POLICY, _EXPERT = 0, 1


class RankedTotals:
    """Counts the policy's and the expert's open packs, by the rank of their totals.

    An item changes two entries, and compiled code reads the counts. The time per item therefore
    depends on the number of distinct totals, which a scale's resolution bounds, not of packs.
    """

    def __init__(
        self,
        threshold: ExactNumber,
        policy_totals: Iterable[ExactNumber],
        expert_totals: Iterable[ExactNumber],
    ) -> None:
        self._threshold = threshold
        self._totals: list[ExactNumber] = [0]  # rank 0 stands for no pack
        self._counts = (array.array("q", [0]), array.array("q", [0]))
        for side, totals in ((_POLICY, policy_totals), (_EXPERT, expert_totals)):
            for total in sorted(totals):
                self.update_total(side, 0, total)
        # Compile now: the first item may not need these kernels, and a running line must not stall.
        compute_deficit(*self._get_count_arrays())
        is_safe_move(np.zeros(1, EXPERT_COUNTERS_DTYPE), 0, 0, False, False, False)

    def update_total(self, side: int, old_total: ExactNumber, new_total: ExactNumber) -> None:
        """Record a pack's new total. A pack is open only between 0 and the threshold, exclusive."""
        for total, change in ((new_total, 1), (old_total, -1)):
            if 0 < total < self._threshold:
                self._add(side, total, change)

    def _add(self, side: int, total: ExactNumber, change: int) -> None:
        rank = bisect.bisect_left(self._totals, total)
        if self._totals[rank : rank + 1] != [total]:
            self._totals.insert(rank, total)
            for counts in self._counts:
                counts.insert(rank, 0)
        self._counts[side][rank] += change
        if not (self._counts[_POLICY][rank] or self._counts[_EXPERT][rank]):
            del self._totals[rank], self._counts[_POLICY][rank], self._counts[_EXPERT][rank]

    def _get_count_arrays(self) -> tuple[IntArray, IntArray]:
        policy_counts, expert_counts = (np.frombuffer(counts, np.int64) for counts in self._counts)
        return policy_counts, expert_counts

    def compute_margin(self, account: Array, covered: int) -> float:
        return compute_expert_margin(account, covered, *self._get_count_arrays())

    def compute_safe_ranges(
        self, account: Array, covered: int, weight: ExactNumber, expert_total: ExactNumber
    ) -> list[tuple[ExactNumber, ExactNumber]]:
        """Return the half-open ranges of totals at which a pack may receive `weight`.

        The expert adds the item to a pack with `expert_total`. A total of 0 means a new pack.
        """
        threshold = self._threshold
        if self.compute_margin(account, covered) >= 1:  # one item lowers the margin by at most 1
            return [(0, threshold)]
        next_account = account.copy()
        if expert_total + weight >= threshold:
            next_account["covered"] += 1
        self.update_total(_EXPERT, expert_total, expert_total + weight)
        deficit, *ranks = compute_deficit(*self._get_count_arrays())
        lowest, highest = (
            self._totals[rank] if rank < len(self._totals) else threshold for rank in ranks
        )
        self.update_total(_EXPERT, expert_total + weight, expert_total)
        # The rule's result is constant between consecutive breakpoints.
        breakpoints = sorted(
            {0, lowest, max(highest - weight, 0), max(threshold - weight, 0), threshold}
        )
        ranges: list[tuple[ExactNumber, ExactNumber]] = []
        for low, high in itertools.pairwise(breakpoints):
            new_total = low + weight
            if is_safe_move(
                next_account,
                covered,
                deficit,
                new_total >= threshold,
                low >= lowest,
                new_total >= highest,
            ):
                is_adjacent = bool(ranges) and ranges[-1][1] == low
                ranges.append((ranges.pop()[0] if is_adjacent else low, high))
        return ranges


def _compute_safe_mask(
    packs: OpenPacks, ranges: list[tuple[ExactNumber, ExactNumber]], allowed: Array
) -> Array:
    """Return the mask of the `allowed` levels that have a pack in one of the `ranges`."""
    mask = np.zeros_like(allowed)
    for low, high in ranges:
        first_level, last_level = packs.rounder.get_level(low), packs.rounder.get_level(high)
        mask[first_level : last_level + 1] = allowed[first_level : last_level + 1]
        for level in (first_level, last_level):  # only these can have a pack outside the range
            mask[level] = packs.find_fullest_gate(level, ranges) is not None
    mask[0] = allowed[0] and ranges[0][0] == 0
    return mask


def make_station(policy: BuiltinPolicy, config: PackerConfig, context: StationContext) -> Station:
    """Return the station for `policy`. It enforces a `Shield`, unless the rules have a shield."""
    if not isinstance(policy, Shield) or config.rules.shield is not None:
        return Station(policy, config, context)
    if expert := policy.expert_policy:
        return ExpertStation(policy, expert, config, context)
    rules = policy.get_inner_rules(config.rules)
    return Station(
        policy.inner_policy, config._replace(rules=rules), _get_inner_context(policy, context)
    )


def _get_inner_context(shield: Shield, context: StationContext) -> StationContext:
    return context._replace(task=shield.get_inner_task(context.task))


class ExpertStation(Station):
    """Enforces a `Shield` against an expert, which runs in a nested station."""

    _has_shield = True
    _follows_plan = False  # the policy observes the real packs

    def __init__(
        self, shield: Shield, expert: BuiltinPolicy, config: PackerConfig, context: StationContext
    ) -> None:
        """Restore the saved expert if it matches. Otherwise it starts from the policy's packs."""
        saved = context.saved
        fingerprint = hash_policy(expert)
        stored = saved.expert
        self._is_restored = False
        self._shield_state = ExpertShieldState(
            fingerprint,
            shield.ratio,
            shield.slack,
            saved.covered,
            StationState(0, 0, saved.open_bins),
        )
        if (
            stored
            and (stored.ratio, stored.slack) == (shield.ratio, shield.slack)
            and (
                stored.fingerprint == fingerprint or is_earlier_revision(expert, stored.fingerprint)
            )
        ):
            self._shield_state = stored._replace(fingerprint=fingerprint)
            self._is_restored = True
        expert_context = context._replace(
            saved=self._shield_state.station,
            is_restart=self._is_restored and context.is_restart,
            is_undoable=True,
            precedes_user_code=context.precedes_user_code or runs_user_code(shield),
        )
        self._expert = make_station(expert, config, expert_context)
        # The item that `_expert_gate` was selected for, until it is committed.
        self._pending_item: object = None
        packs = (saved.open_bins.values(), self._shield_state.station.open_bins.values())
        self._totals = RankedTotals(config.threshold, *packs)
        self._expert_counters = create_expert_state(
            shield.get_inner_rules(config.rules), 0
        ).counters
        super().__init__(shield.inner_policy, config, _get_inner_context(shield, context))

    def select_bin_id(self, weight: ExactNumber, future: FutureFields) -> int | None:
        obs = self._simulator.observe(self.packs.rounder.get_size_index(weight), future)
        self._query_expert(weight, future)
        account = self._get_account()
        margin = np.array([self._totals.compute_margin(*account)])
        expert_total = self._expert.packs.get_total(self._expert_gate)
        ranges = self._totals.compute_safe_ranges(*account, weight, expert_total)
        mask = _compute_safe_mask(self.packs, ranges, obs["action_mask"])
        action = self._select_action(obs | {"action_mask": mask.copy(), "margin": margin})
        level = find_nearest_allowed(mask, self._simulator.resolve_action(action))
        return self.packs.find_fullest_gate(level, ranges)

    def _query_expert(self, weight: ExactNumber, future: FutureFields) -> None:
        """Set `_expert_gate`.

        If the shielded policy raised, the previous item is still pending. A retry of that item
        reuses its gate, and any other item first undoes the expert's selection.
        """
        item = (weight, [values.tolist() for values in future.values()])
        if item == self._pending_item:
            return
        if self._pending_item is not None:
            self._expert.undo_selection()
        self._pending_item = None  # in case the expert raises too
        self._expert_gate = self._expert.select_bin_id(weight, future)
        self._pending_item = item

    def _make_actor(self, episode_context: EpisodeContext) -> Actor:
        """Spawn a generator for the policy, because the expert uses the line's."""
        return self._policy.make_actor(
            episode_context._replace(rng=episode_context.rng.spawn(1)[0])
        )

    def _get_account(self) -> tuple[Array, int]:
        """Return the shield's account, and the policy's covered bins since the account began."""
        self._expert_counters["covered"] = self._expert.covered
        return self._expert_counters, self.covered - self._shield_state.covered_before

    def commit(self, gate: int | None, weight: ExactNumber) -> Placement:
        self._pending_item = None
        expert_total = self._expert.packs.get_total(self._expert_gate)
        for side, total in ((_POLICY, self.packs.get_total(gate)), (_EXPERT, expert_total)):
            self._totals.update_total(side, total, total + weight)
        self._expert.commit(self._expert_gate, weight)
        return super().commit(gate, weight)

    def get_state(self) -> StationState:
        expert = self._shield_state._replace(station=self._expert.get_state())
        return super().get_state()._replace(expert=expert)

    def _restore_account(self, saved: StationState) -> bool:
        if self._is_restored and self._totals.compute_margin(*self._get_account()) < 0:
            raise InputError(
                "the state is damaged: the expert is further ahead than the shield allows."
            )
        return self._is_restored
