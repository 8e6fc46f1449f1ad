"""Run one policy on true weights, and track its packs and its shield's account."""

import copy
from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from gym_bincover.core import Problem, get_level_table
from gym_bincover.core.rules import Rules
from gym_bincover.envs.state import MAX_SHIELD_BALANCE
from gym_bincover.envs.stream_simulator import StreamSimulator
from gym_bincover.errors import InputError, warn
from gym_bincover.policies.actor import (
    Actor,
    ActorWrapper,
    EpisodeContext,
    FutureFields,
    get_future_fields,
)
from gym_bincover.policies.adapters import ViewAdapter, as_builtin_policy
from gym_bincover.policies.base import BuiltinPolicy, get_subpolicies, runs_user_code
from gym_bincover.policies.guarantees import get_policy_guarantees
from gym_bincover.policies.serialization import compute_fingerprint
from gym_bincover.scenarios.task import Task
from gym_bincover.utils.arrays import FloatArray, IntArray, Observation
from gym_bincover.utils.parsing import ExactNumber, format_rational, simplify_fraction

from .packs import OpenPacks, PlannedPacks
from .state import ActorState, ShieldAccount, StationState, report_damage

_MOVES_PER_CHECKPOINT = 4096


class RewindableActor(ActorWrapper):
    """Can undo the last move of an actor that follows a plan, by replaying from a checkpoint.

    An expert needs this when the shielded policy raises, and the item is not placed.
    """

    def __init__(self, inner: Actor) -> None:
        super().__init__(inner.context, inner)
        self._checkpoint = self._copy_actor(inner)
        self._observations: list[Observation] = []

    def _copy_actor(self, actor: Actor) -> Actor:
        table = self.table
        shared: dict[int, Any] = {id(value): value for value in (table, *vars(table).values())}
        return copy.deepcopy(actor, shared)

    def select_action(self, obs: Observation) -> int:
        if len(self._observations) == _MOVES_PER_CHECKPOINT:
            self._checkpoint = self._copy_actor(self.inner)
            self._observations = []
        self._observations.append(
            {"item": obs["item"], **get_future_fields(obs)}
        )  # all that a plan reads
        return self.inner.select_action(obs)

    def replay_without_last_move(self) -> Actor:
        actor = self._copy_actor(self._checkpoint)
        for obs in self._observations[:-1]:
            actor.select_action(obs)
        return actor

    def undo_selection(self) -> None:
        self.inner = self.replay_without_last_move()
        self._observations.pop()

    def get_state(self) -> dict[str, Any]:
        return self.inner.get_state()


class PackerConfig(NamedTuple):
    """The configuration of a `Packer`, which is the same for every item."""

    problem: Problem
    threshold: ExactNumber  # not rounded to the resolution
    rules: Rules
    horizon_known: bool
    prediction: FloatArray | None
    seed: int
    n_items: int | None

    def make_simulator(self) -> StreamSimulator:
        return StreamSimulator(
            get_level_table(self.problem), self.rules, self.horizon_known, self.prediction
        )


class Placement(NamedTuple):
    """The bin that received an item, whether it is now covered, and its total with the item."""

    bin: int
    covered: bool
    total: ExactNumber


class StationContext(NamedTuple):
    """The initial state and the options of a station."""

    saved: StationState
    seen: IntArray  # item counts, by size
    rng: np.random.Generator
    is_restart: bool
    task: Task  # with the rules that the station's policy runs under
    future: FutureFields  # `remaining` and `upcoming`, before the next item
    # Whether `undo_selection` must work, which costs a copy of the plan.
    is_undoable: bool = False
    # Whether user code may raise after `select_bin_id`. If so, every actor's state is snapshotted.
    precedes_user_code: bool = False


class Station:
    """Queries a policy for each item's gate, and tracks the packs with their true totals.

    The policy observes each weight rounded down to a size, and each pack rounded down to a level.
    """

    def __init__(
        self, policy: BuiltinPolicy, config: PackerConfig, context: StationContext
    ) -> None:
        saved = context.saved
        self.covered = saved.covered
        self.packed = saved.packed
        self.packs = OpenPacks(get_level_table(config.problem), config.threshold, saved.open_bins)
        self._policy = policy
        self._config = config
        self._rng = context.rng
        self._is_undoable = context.is_undoable
        self._takes_snapshots = context.precedes_user_code and not runs_user_code(policy)
        self._actor: Actor | None = None  # created at the first observation
        self._fingerprint = ""  # of the actor's configuration
        self._is_pending = False  # whether a gate is selected, and not yet committed
        self._snapshot: Mapping[str, Any] | None = None  # the actor's state before that selection
        self._simulator = config.make_simulator()
        self._simulator.set_counts(self.packs.count_by_level(), context.seen)
        self._plan = (
            PlannedPacks(self.packs, config.make_simulator()) if self._follows_plan else None
        )
        if not self._restore_account(saved) and context.is_restart:
            self._warn_account_reset(saved)
        is_restored = self._restore_actor(saved, context.future)
        if context.is_restart:
            for reset_policy in _find_user_policies(policy) if is_restored else [policy]:
                _warn_guarantee_lost(reset_policy, context.task)

    @property
    def _follows_plan(self) -> bool:
        return self._policy.capabilities.follows_plan

    @property
    def seen(self) -> IntArray:
        return self._simulator.state.seen[0]  # type: ignore[no-any-return]

    def place(self, weight: ExactNumber, future: FutureFields) -> Placement:
        return self.commit(self.select_bin_id(weight, future), weight)

    def undo_selection(self) -> None:
        """Revert the actor to its state before the last `select_bin_id`, if that is uncommitted."""
        if not self._is_pending:
            return
        if self._snapshot == {}:
            self._actor = None
        elif isinstance(self._actor, RewindableActor):
            self._actor.undo_selection()
        elif self._actor is not None and self._snapshot is not None:
            self._actor = self._make_actor(self._actor.context)
            self._actor.set_state(self._snapshot)
        self._is_pending = False

    def select_bin_id(self, weight: ExactNumber, future: FutureFields) -> int | None:
        """Return the gate for an item, or None for a new pack. No pack changes until `commit`."""
        item = self.packs.rounder.get_size_index(weight)
        shield = self._config.rules.shield
        threshold = self._config.threshold
        cost = shield and shield * min(weight, threshold) / threshold
        obs = self._simulator.observe(item, future, cost)
        if self._plan is None:
            return self.packs.get_fullest_gate(
                self._simulator.resolve_action(self._select_action(obs))
            )
        gate = self._plan.select_inherited_gate(weight)
        if gate is None:
            gate = self._plan.select_bin_id(
                self._select_action(self._plan.simulator.observe(item, future))
            )
        planned_level = self.packs.get_level(gate)
        allowed_level = self._simulator.resolve_action(planned_level)
        return (
            gate if allowed_level == planned_level else self.packs.get_fullest_gate(allowed_level)
        )

    def _select_action(self, obs: Observation) -> int:
        self._snapshot = None
        if self._actor is None:
            actor = self._make_actor(self._make_episode_context(obs))
            self._fingerprint = self._compute_fingerprint(actor)
            self._actor = self._wrap_if_undoable(actor)
            self._snapshot = {} if self._takes_snapshots else None
        elif self._takes_snapshots and not isinstance(self._actor, RewindableActor):
            self._snapshot = self._actor.get_state() or None
        self._is_pending = True
        return self._actor.select_action(obs)

    def _make_episode_context(self, obs: Observation) -> EpisodeContext:
        return EpisodeContext(self._config.problem, self._config.rules, obs, self._rng)

    def _make_actor(self, episode_context: EpisodeContext) -> Actor:
        return self._policy.make_actor(episode_context)

    def _wrap_if_undoable(self, actor: Actor) -> Actor:
        can_rewind = actor.follows_plan and not runs_user_code(self._policy)
        return RewindableActor(actor) if self._is_undoable and can_rewind else actor

    def commit(self, gate: int | None, weight: ExactNumber) -> Placement:
        """Add the item from the last `select_bin_id` to the pack at `gate`."""
        level = self.packs.get_level(gate)
        gate, total, next_level = self.packs.add(gate, weight)
        self._simulator.move_bin(level, next_level)
        if self._plan is not None and self._is_pending:
            self._plan.record_placement(gate, is_open=next_level > 0)
        self._is_pending = False
        if not next_level:
            self.covered += 1
            self.packed += total
        return Placement(gate, not next_level, total)

    def get_state(self) -> StationState:
        rules = self._config.rules
        state = self._simulator.state
        account = None
        if rules.shield is not None:
            balance = Fraction(int(state.rule_state["shield_balance"][0]), state.bin_value)
            account = ShieldAccount(rules.shield, rules.shield_slack, balance)
        totals = dict(self.packs.totals)
        actor_state = self._get_actor_state()
        plan = self._plan.get_state() if self._plan and actor_state else None
        return StationState(self.covered, self.packed, totals, account, None, plan, actor_state)

    def _compute_fingerprint(self, actor: Actor) -> str:
        config = actor.get_state_config()
        if actor.reads_future and self._config.horizon_known:
            config = [*config, self._config.n_items]
        return compute_fingerprint(config)

    def _get_actor_state(self) -> ActorState | None:
        """Return the actor's state, excluding any uncommitted selection."""
        actor = self._actor
        if actor is None:
            return None
        if self._is_pending and self._snapshot is not None:
            state = copy.deepcopy(self._snapshot)
        elif self._is_pending and isinstance(actor, RewindableActor):
            state = actor.replay_without_last_move().get_state()
        else:
            state = actor.get_state()
        return ActorState(self._fingerprint, state) if state else None

    def _restore_actor(self, saved: StationState, future: FutureFields) -> bool:
        """Restore the saved actor state if its fingerprint matches, and return whether it did."""
        # A user's `reset` must get a real observation, and the state omits that policy's memory.
        if (
            saved.policy is None
            or self._policy.user_object is not None
            or isinstance(self._policy, ViewAdapter)
        ):
            return False
        obs = self._config.make_simulator().observe(0, future)
        actor = self._make_actor(self._make_episode_context(obs))
        if saved.policy.fingerprint != self._compute_fingerprint(actor):
            return False
        with report_damage(saved.policy.state, "policy.state.") as fields:
            actor.set_state(fields)
            if self._plan is not None:
                if saved.plan is None:
                    raise InputError("plan must not be null for a plan-based policy")
                self._plan.set_state(saved.plan, self.seen)
        self._fingerprint = saved.policy.fingerprint
        self._actor = self._wrap_if_undoable(actor)
        return True

    @property
    def _has_shield(self) -> bool:
        return self._config.rules.shield is not None

    def _restore_account(self, saved: StationState) -> bool:
        """Restore the saved account if it belongs to this shield, and return whether it does."""
        rules = self._config.rules
        state = self._simulator.state
        if saved.shield is None or saved.shield[:2] != (rules.shield, rules.shield_slack):
            return False
        state.rule_state["shield_balance"] = min(
            saved.shield.room * state.bin_value // 1, MAX_SHIELD_BALANCE
        )
        return True

    def _warn_account_reset(self, saved: StationState) -> None:
        if saved.expert:
            saved_shield = "another shield or expert"
        elif saved.shield:
            saved_shield = f"shield {format_rational(simplify_fraction(saved.shield.ratio))}"
        elif self._has_shield:
            saved_shield = "no shield"
        else:
            return
        consequence = (
            "the guarantee counts from the restart" if self._has_shield else "there is no guarantee"
        )
        rules = str(self._config.rules) or "no rules"
        warn(f"the state was saved under {saved_shield}, and now has {rules}, so {consequence}.")


def _find_user_policies(policy: BuiltinPolicy) -> Iterator[BuiltinPolicy]:
    """Yield the user-defined subpolicies of `policy`, whose memory is not in the state."""
    for subpolicy in map(as_builtin_policy, get_subpolicies(policy).values()):
        yield from (
            [subpolicy] if subpolicy.user_object is not None else _find_user_policies(subpolicy)
        )


def _warn_guarantee_lost(policy: BuiltinPolicy, task: Task) -> None:
    has_guarantee = any(
        guarantee.kind == "floor" and not guarantee.void_because
        for guarantee in get_policy_guarantees(policy, task)
    )
    is_stateless = policy.capabilities.has_stateless_guarantee
    if has_guarantee and not is_stateless and policy.explain_history_dependence(task):
        name = type(policy.user_object or policy).__name__
        warn(
            f"the state does not hold the memory of {name}, so its guarantee does not survive this "
            "restart. No pack is lost. A built-in policy resumes from a state of format 3 that it "
            "wrote with the same sizes, prediction and rules."
        )
