"""The `Shield` policy, which restricts another policy to safe actions. Not from the paper."""

import copy
import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from gym_bincover.core import get_level_table
from gym_bincover.core.guarantee import Guarantee
from gym_bincover.core.rules import NO_RULES, Rules, check_shield_provable, parse_shield_slack
from gym_bincover.envs.stream_simulator import StreamSimulator
from gym_bincover.errors import InputError, warn
from gym_bincover.scenarios.task import Task
from gym_bincover.utils.arrays import IndexArray, IntArray, Observation
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.parsing import NumberLike, parse_positive

from . import guarantees
from .actor import (
    Actor,
    ActorWrapper,
    EpisodeContext,
    EpisodeDiagnostics,
    FutureFields,
    get_future_fields,
)
from .adapters import PolicyLike, as_builtin_policy, as_policy
from .base import BatchOutcome, BatchRequest, BuiltinPolicy, Capabilities, Policy
from .expert import (
    DEFAULT_RATIO,
    DEFAULT_SLACK,
    NESTED_SHIELDS_MESSAGE,
    ReplayableExpertRollout,
    build_shield_diagnostics,
    parse_ratio_and_slack,
    prepare_expert,
    run_expert_episode,
)
from .observation_checks import OUT_OF_ORDER_MESSAGE, ObservationSnapshot, infer_max_open_bins
from .serialization import encode_bins, restore_bins


@set_module("gym_bincover.baselines")
class Shield(BuiltinPolicy):
    """Give any policy a guarantee that holds on every prefix of every input. Not from the paper.

    Without an expert, ALG ≥ ratio · OPT − ratio − slack: this is the environment's `shield` around
    one policy. With an expert, ALG ≥ ratio · (the bins that the expert would have covered) − slack,
    so the policy inherits all of the expert's guarantees.

    The policy observes `margin`, and a mask with only the safe actions. An unsafe action is
    replaced with the fullest bin or, with an expert, the nearest safe one.

    Args:
        policy: Any policy that acts on its observation, including a name, a function or a model.
        ratio: The fraction to guarantee. Without an expert the default is 0.5, which is provable on
            every problem. With an expert the default, and the maximum, is 1.
        slack: The additive term, in bins. More slack masks fewer actions. The default is 0, or 5
            with an expert.
        expert: Any policy. It places the same items in separate bins, with the same
            `max_open_bins`.

    Raises:
        InputError: At `reset`, if `ratio` cannot be proven on the problem, or if there is an expert
            and the environment also has a shield.

    Examples:
        >>> from gym_bincover import evaluate
        >>> def new_bin(obs):
        ...     return 0
        >>> report = evaluate([new_bin, Shield(new_bin), Shield(new_bin, expert="gc")], episodes=2)
        >>> [round(result["ratio"], 2) for result in report.to_dict()["results"]]
        [0.18, 0.51, 0.99]
    """

    type_id = "Shield"
    config_fields = ("policy", "ratio", "slack", "expert")
    optional_fields = ("expert",)
    expert: Policy | None = None

    def __init__(
        self,
        policy: PolicyLike,
        ratio: NumberLike | None = None,
        slack: NumberLike | None = None,
        expert: PolicyLike | None = None,
    ) -> None:
        self.policy = as_policy(policy)
        if expert is None:
            self.ratio = Fraction(parse_positive(0.5 if ratio is None else ratio, "ratio"))
            self.slack = parse_shield_slack(slack)
        else:
            self.expert = as_policy(expert, "expert")
            if expert is policy and hasattr(expert, "act"):
                self.expert = copy.deepcopy(self.expert)  # the two must not share episode state
            self.ratio, self.slack = parse_ratio_and_slack(
                DEFAULT_RATIO if ratio is None else ratio, DEFAULT_SLACK if slack is None else slack
            )

    @property
    def inner_policy(self) -> BuiltinPolicy:
        return as_builtin_policy(self.policy)

    @property
    def expert_policy(self) -> BuiltinPolicy | None:
        return None if self.expert is None else as_builtin_policy(self.expert)

    @property
    def capabilities(self) -> Capabilities:  # type: ignore[override]
        subpolicies = filter(None, [self.inner_policy, self.expert_policy])
        reads_prediction = any(policy.capabilities.reads_prediction for policy in subpolicies)
        return Capabilities(reads_prediction=reads_prediction)

    def get_inner_rules(self, rules: Rules) -> Rules:
        """Return the environment's `rules` with this shield added."""
        has_expert = self.expert is not None
        return rules._replace(shield=self.ratio, shield_slack=self.slack, has_expert=has_expert)

    def get_inner_task(self, task: Task) -> Task:
        return task.with_rules(self.get_inner_rules(task.rules))

    # Running episodes.

    def prepare_task(self, task: Task) -> None:
        if expert := self.expert_policy:
            prepare_expert(expert, task)
        self.inner_policy.prepare_task(self.get_inner_task(task))

    def make_actor(self, context: EpisodeContext) -> Actor:
        rules = self.get_inner_rules(context.rules)
        if expert := self.expert_policy:
            return ExpertShieldActor(context, self.inner_policy, rules, expert)
        return ShieldActor(context, self.inner_policy, rules)

    def supports_batching(self, task: Task) -> bool:
        if task.rules.shield is not None:  # a batch can enforce only one shield
            return False
        return self.inner_policy.supports_batching(self.get_inner_task(task))

    def run_batch(self, request: BatchRequest) -> BatchOutcome:
        inner_request = request._replace(task=self.get_inner_task(request.task))
        if (expert := self.expert_policy) is None:
            return self.inner_policy.run_batch(inner_request)
        # The expert does not observe the policy's bins, so its episodes can run first.
        rollouts = [
            run_expert_episode(expert, request.task, episode, rng)
            for episode, rng in zip(request.episodes, request.rngs, strict=True)
        ]
        expert_moves, guaranteed_counts = zip(*rollouts, strict=True)
        state, inner_diagnostics = self.inner_policy.run_batch(
            inner_request._replace(expert_moves=expert_moves)
        )
        assert state.expert is not None
        diagnostics = [
            build_shield_diagnostics(
                inner_request.task.rules, counters, guaranteed_covered
            )._replace(first_row_share=inner.first_row_share)
            for counters, guaranteed_covered, inner in zip(
                state.expert.counters, guaranteed_counts, inner_diagnostics, strict=True
            )
        ]
        return BatchOutcome(state, diagnostics)

    # Guarantees: a fraction of OPT, or those inherited from the expert.

    def _inherit_guarantee(self, guarantee: Guarantee) -> Guarantee:
        return guarantees.inherit_guarantee(guarantee, self.ratio, self.slack)

    def _get_general_guarantee(self) -> Guarantee:
        """Return the guarantee that holds on every problem."""
        if expert := self.expert_policy:
            return self._inherit_guarantee(guarantees.get_declared_guarantee(expert))
        return guarantees.compute_shield_guarantee(self.get_inner_rules(NO_RULES))

    @functools.cached_property
    def competitive_ratio(self) -> Fraction:  # type: ignore[override]
        return self._get_general_guarantee().ratio

    @functools.cached_property
    def additive_constant(self) -> Fraction:  # type: ignore[override]
        return self._get_general_guarantee().additive

    def is_ratio_declared(self) -> bool:
        general = self._get_general_guarantee()
        return (
            general.source == "declared"
            or self.competitive_ratio != general.ratio
            or self.additive_constant != general.additive
        )

    def get_guarantees(self, task: Task) -> list[Guarantee]:
        if expert := self.expert_policy:
            return [
                self._inherit_guarantee(guarantee)
                for guarantee in guarantees.get_policy_guarantees(expert, task)
                if guarantee.kind == "floor"
            ]
        guarantee = guarantees.compute_shield_guarantee(self.get_inner_rules(NO_RULES), task.table)
        return [replace(guarantee, name="the policy's shield")]

    def get_task_guarantee(self, task: Task) -> Guarantee | None:
        guarantee = expert.get_task_guarantee(task) if (expert := self.expert_policy) else None
        return guarantee and self._inherit_guarantee(guarantee)

    def get_report_notes(self, task: Task) -> list[str]:
        notes = self.inner_policy.get_report_notes(self.get_inner_task(task))
        expert_notes = expert.get_report_notes(task) if (expert := self.expert_policy) else []
        return notes + [f"Of the expert: {note}" for note in expert_notes if note not in notes]


class ShieldActor(ActorWrapper):
    """Masks the unsafe actions of `policy`. `rules` are the episode's, with the shield added.

    In `select_action`, `_tracker` replays the observed moves to compute the shield's mask. In
    `place_chunk`, the inner actor enforces the shield like any other rule.
    """

    has_memory = True

    def __init__(self, context: EpisodeContext, policy: BuiltinPolicy, rules: Rules) -> None:
        table = get_level_table(context.problem)
        check_shield_provable(rules, table)
        self._tracker = StreamSimulator(table, rules)
        self._tracker.set_counts(context.obs["open_bins"], context.obs["seen"])
        inner_context = self._build_inner_context(context)._replace(rules=rules)
        super().__init__(context, policy.make_actor(inner_context))

    def _build_inner_context(self, context: EpisodeContext) -> EpisodeContext:
        return context._replace(obs=self._apply_shield(context.obs))

    def select_action(self, obs: Observation) -> int:
        action = self.inner.select_action(self._apply_shield(obs))
        return max(self._tracker.resolve_action(action), int(obs["action_mask"].argmax()))

    def _apply_shield(self, obs: Observation) -> Observation:
        """Return `obs` with the shield's mask and margin."""
        self._update_tracker(obs)
        state = self._tracker.state
        margin = state.rule_state["margin"].copy()
        margin = np.minimum(margin, obs["margin"]) if "margin" in obs else margin
        return obs | {"action_mask": state.action_mask[0] & obs["action_mask"], "margin": margin}

    def _update_tracker(self, obs: Observation) -> None:
        self._tracker.replay_observed_move(obs["open_bins"], obs["seen"], infer_max_open_bins(obs))
        self._tracker.offer_item(obs["item"])

    def place_chunk(self, items: IndexArray, future: FutureFields) -> IndexArray:
        if self.context.rules.shield is not None:  # the inner actor can enforce only one shield
            return super().place_chunk(items, future)
        return self.inner.place_chunk(items, future)

    def get_diagnostics(self, counts: IntArray) -> EpisodeDiagnostics:
        return self.inner.get_diagnostics(counts)._replace(
            guaranteed_covered=None, overridden_count=None, restricted_count=None
        )

    def check_order(
        self, previous: ObservationSnapshot, current: ObservationSnapshot, action: int | None
    ) -> str:
        if not current.can_follow(previous):
            raise InputError(f"{OUT_OF_ORDER_MESSAGE} Otherwise the shield's guarantee is void.")
        return ""

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"account": encode_bins(self._tracker)}

    def set_state(self, state: Mapping[str, Any]) -> None:
        super().set_state(state)
        restore_bins(self._tracker, state["account"])


class ExpertShieldActor(ShieldActor):
    """The shield relative to an expert, which places each item just before the policy does."""

    def __init__(
        self, context: EpisodeContext, policy: BuiltinPolicy, rules: Rules, expert: BuiltinPolicy
    ) -> None:
        if "margin" in context.obs:
            raise InputError(NESTED_SHIELDS_MESSAGE)
        self._rules = rules
        self._expert = ReplayableExpertRollout(expert, context)
        self._has_expert_moved = False
        self._has_warned = False
        super().__init__(context, policy, rules)
        self._expert.export_bins(self._tracker)
        if self.inner.follows_plan:  # its `place_chunk` would ignore the shield
            self.inner = ActorWrapper(self.inner.context, self.inner)

    def _build_inner_context(self, context: EpisodeContext) -> EpisodeContext:
        margin = np.array([float(self._rules.shield_slack)])
        return context._replace(obs=context.obs | {"margin": margin}, rng=context.rng.spawn(1)[0])

    def _update_tracker(self, obs: Observation) -> None:
        tracker, expert = self._tracker, self._expert
        max_open_bins = infer_max_open_bins(obs)
        has_advanced = tracker.replay_observed_move(obs["open_bins"], obs["seen"], max_open_bins)
        if has_advanced or not self._has_expert_moved:
            if max_open_bins and not expert.rules.max_open_bins:
                expert.set_max_open_bins(max_open_bins)
                expert.export_bins(tracker)
            tracker.set_expert_move(expert.place_item(int(obs["item"]), get_future_fields(obs)))
            self._has_expert_moved = True
        tracker.offer_item(obs["item"])
        while (margin := tracker.state.rule_state["margin"][0]) < 0:
            self._add_slack(-margin)
            tracker.offer_item(obs["item"])

    def _add_slack(self, deficit: float) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(
                f"the guarantee now has {deficit:g} more bins of slack: the shield's action was "
                "not executed, or action_mask revealed max_open_bins too late. evaluate and "
                "ExpertShield know max_open_bins from the start."
            )
        counters = self._tracker.expert.counters[0]
        counters["slack"] += math.ceil(deficit * counters["bin_value"])
        self._tracker.state.rule_state["margin"] = 0

    def place_chunk(self, items: IndexArray, future: FutureFields) -> IndexArray:
        self.inner.simulator.set_expert_moves(self._expert.place_chunk(items, future))
        return self.inner.place_chunk(items, future)

    def get_diagnostics(self, counts: IntArray) -> EpisodeDiagnostics:
        guaranteed_covered = self._expert.actor.get_diagnostics(counts).guaranteed_covered
        counters = self.inner.simulator.expert.counters[0]
        diagnostics = build_shield_diagnostics(self._rules, counters, guaranteed_covered)
        inner = self.inner.get_diagnostics(counts)
        return diagnostics._replace(note=inner.note, first_row_share=inner.first_row_share)

    def get_state_config(self) -> list[Any]:
        return [*super().get_state_config(), self._expert.actor.get_state_config()]

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {
            "expert": self._expert.actor.get_state(),
            "expert_bins": encode_bins(self._expert.simulator),
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        super().set_state(state)
        self._expert.actor.set_state(state["expert"])
        restore_bins(self._expert.simulator, state["expert_bins"])
