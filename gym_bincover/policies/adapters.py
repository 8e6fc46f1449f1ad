"""Convert anything that is accepted as a policy into a `Policy`, or a `BuiltinPolicy`."""

import copy
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from gym_bincover.envs.observations.base import View, parse_action
from gym_bincover.envs.observations.moves import MovesView
from gym_bincover.envs.observations.registry import DICT_VIEW, ViewSpec
from gym_bincover.errors import InputError, format_value
from gym_bincover.migrations.sweep import has_version_option
from gym_bincover.scenarios.task import Task
from gym_bincover.utils.arrays import IndexArray, IntArray, Observation

from . import registry
from .actor import Actor, ActorWrapper, EpisodeContext, EpisodeDiagnostics, FutureFields
from .base import (
    BatchOutcome,
    BatchRequest,
    BuiltinPolicy,
    Capabilities,
    Policy,
    get_subpolicies,
    has_overridden_methods,
    is_user_defined,
    map_subpolicies,
    replace_attributes,
)
from .batched import Batched, FirstRowCounter, build_masked_action_error
from .compiled import CompiledPolicy
from .guarantees import get_declared_guarantee
from .model import Model, SupportsPredict
from .user_loop import run_user_loop

# The values that stored identity hashes have for these views.
_STORED_VIEW_NAMES = frozendict(dict=False, flat=True)


class SupportsAct(Protocol):
    def act(self, obs: Any) -> Any: ...


type PolicyLike = str | SupportsAct | type[SupportsAct] | SupportsPredict | Callable[[Any], Any]


def as_policy(candidate: object, argument: str = "policy") -> Policy:
    """Convert a policy, its class, its name, an `obs -> action` function or an SB3 model.

    Args:
        candidate: The value to convert. A `Policy` is returned unchanged.
        argument: The argument's name, for the error message.
    """
    if isinstance(candidate, str):
        if has_version_option(candidate):
            return RemovedPolicy(candidate)
        candidate = registry.make_policy(candidate)
    elif inspect.isclass(candidate):
        candidate = registry.instantiate_policy(candidate)
    if isinstance(candidate, Policy):
        return candidate
    if isinstance(candidate, SupportsPredict) and not hasattr(candidate, "act"):
        return Model.from_bare_model(candidate)
    if hasattr(candidate, "act") or callable(candidate):
        return UserPolicy(candidate)
    raise InputError(
        f"{argument} must be a policy, its name, an obs -> action function or an SB3 model, "
        f"not {format_value(candidate)}."
    )


def as_builtin_policy(candidate: object) -> BuiltinPolicy:
    """Do as `as_policy`, and wrap a user's `Policy` or a modified built-in one in `UserPolicy`."""
    policy = as_policy(candidate)
    if isinstance(policy, BuiltinPolicy) and not has_overridden_methods(policy):
        return policy
    return UserPolicy(policy)


class UserPolicy(BuiltinPolicy):
    """Adapts a user's object with an `act` method, or an `obs -> action` function.

    The object may be a built-in policy with overridden methods, which loses its guarantees.
    """

    type_id = "Foreign"
    config_fields = ("policy",)

    def __init__(self, policy: Any) -> None:
        self.policy = policy
        if not hasattr(policy, "act"):
            self.type_id = "Function"
        elif not self._is_inherited("competitive_ratio"):
            self.competitive_ratio = getattr(policy, "competitive_ratio", 0)
            self.additive_constant = getattr(policy, "additive_constant", 0)

    def _is_inherited(self, name: str) -> bool:
        """Return whether the policy has the attribute `name` from a built-in base class."""
        return isinstance(self.policy, BuiltinPolicy) and not is_user_defined(self.policy, name)

    @property
    def capabilities(self) -> Capabilities:  # type: ignore[override]
        is_builtin = isinstance(self.policy, BuiltinPolicy)
        follows_plan = is_builtin and self.policy.capabilities.follows_plan
        return Capabilities(follows_plan=follows_plan, runs_user_code=True)

    @property
    def user_object(self) -> object:
        return self.policy

    def unwrap(self) -> object:
        return self.policy

    def make_actor(self, context: EpisodeContext) -> Actor:
        if hasattr(self.policy, "act") and hasattr(self.policy, "reset"):
            obs = context.obs
            if type(obs) is dict:  # the actor reads the original, and `reset` may modify this one
                obs = {name: copy.copy(value) for name, value in obs.items()}
            self.policy.reset(context.problem, obs, rng=context.rng)
        return _UserActor(context, self.policy)

    def prepare_task(self, task: Task) -> None:
        if isinstance(self.policy, BuiltinPolicy):
            self.policy.prepare_task(task)

    def explain_history_dependence(self, task: Task) -> str:
        is_memoryless = getattr(self.policy, "memoryless", False) is True
        if is_memoryless and not self._is_inherited("memoryless"):
            return ""
        return "the policy does not set memoryless = True"

    def get_report_notes(self, task: Task) -> list[str]:
        return self.policy.get_report_notes(task) if isinstance(self.policy, BuiltinPolicy) else []


class _UserActor(Actor):
    """Calls the user's object or function, which holds any episode state itself."""

    def __init__(self, context: EpisodeContext, policy: Any) -> None:
        super().__init__(context)
        # Not a bound method: a pickled `Packer` refers to the user's object by its identity.
        self._policy = policy
        self._has_act = hasattr(policy, "act")

    def select_action(self, obs: Observation) -> int:
        return self._policy.act(obs) if self._has_act else self._policy(obs)  # type: ignore[no-any-return]

    def place_chunk(self, items: IndexArray, future: FutureFields) -> IndexArray:
        if not len(items) or ("remaining" in future and future["remaining"][0, 0] >= 2**31):
            return super().place_chunk(items, future)  # `remaining` does not fit in an int32
        act = self._policy.act if self._has_act else self._policy
        return run_user_loop(act, self.simulator, self.context, items, future)


class ViewOptions(NamedTuple):
    """The environment's arguments that change a user's policy's observations and actions."""

    view: ViewSpec
    strict: bool
    shielded: bool  # whether the environment has a shield, so that observations have `margin`

    def check_task(self, task: Task) -> None:
        """Raise if `task` does not support the view: the bins view needs `max_open_bins`."""
        self.view.build_for_task(task)

    def wrap_policy(self, policy: BuiltinPolicy) -> BuiltinPolicy:
        """Apply the options to each user's policy in `policy`. The baselines ignore them."""
        if self.strict and isinstance(policy, CompiledPolicy) and policy.has_user_hooks:
            return ViewAdapter(policy, self._replace(view=DICT_VIEW))
        if policy.user_object is None:
            has_expert = "expert" in get_subpolicies(policy)
            return map_subpolicies(policy, functools.partial(self._wrap_subpolicy, has_expert))
        if isinstance(policy, Batched):
            policy = replace_attributes(policy, hides_margin=not self.shielded)
        # A `Model` or a `Batched` encodes the dict observation itself.
        options = self if isinstance(policy, UserPolicy) else self._replace(view=DICT_VIEW)
        if options.view == DICT_VIEW and not options.strict:
            return policy
        return ViewAdapter(policy, options)

    def _wrap_subpolicy(self, has_expert: bool, name: str, subpolicy: Policy) -> Policy:
        """Wrap a shield's policy or expert, without `strict`. Other subpolicies are unchanged."""
        if name not in ("policy", "expert"):
            return subpolicy
        adapted = as_builtin_policy(subpolicy)
        shielded = self.shielded or (has_expert and name == "policy")
        wrapped = self._replace(strict=False, shielded=shielded).wrap_policy(adapted)
        return subpolicy if wrapped is adapted else wrapped


class ViewAdapter(BuiltinPolicy):
    """Runs a user's policy with `observation="flat"`, another `view`, or `strict=True`."""

    type_id = "Shown"
    config_fields = ("policy", "reshaping")

    def __init__(self, policy: PolicyLike, reshaping: ViewOptions) -> None:
        self.policy = as_builtin_policy(policy)
        self.reshaping = reshaping  # the name is a pickled key
        declared = get_declared_guarantee(self.policy)
        self.competitive_ratio, self.additive_constant = declared.ratio, declared.additive

    def get_identity_arguments(self) -> object:
        (name, n_moves), strict, _ = self.reshaping
        stored_name = f"{name} {n_moves}" if n_moves else _STORED_VIEW_NAMES.get(name, name)
        return [self.policy, stored_name, strict]

    def prepare_task(self, task: Task) -> None:
        self.policy.prepare_task(task)
        # Even inside a `Shield`, the policy gets `margin` only if the environment has that field.
        view = self.reshaping.view.build_for_task(task)
        self._view = view.with_field("margin", int(self.reshaping.shielded))

    def make_actor(self, context: EpisodeContext) -> Actor:
        first_obs = self._view.encode_with_actions(context.obs).obs
        inner = self.policy.make_actor(context._replace(obs=first_obs))
        return _ViewActor(context, inner, self._view, self.reshaping.strict)

    def supports_batching(self, task: Task) -> bool:
        return self.policy.supports_batching(task)

    def run_batch(self, request: BatchRequest) -> BatchOutcome:
        return self.policy.run_batch(request._replace(strict=self.reshaping.strict))

    def explain_history_dependence(self, task: Task) -> str:
        reason = self.policy.explain_history_dependence(task)
        if reason or self._view.has_separate_fields:
            return reason
        return self._view.explain_history_dependence(task)

    def get_report_notes(self, task: Task) -> list[str]:
        view = self.reshaping.view.build_for_task(task)
        return self.policy.get_report_notes(task) + view.get_report_notes(task)


class _ViewActor(ActorWrapper):
    def __init__(self, context: EpisodeContext, inner: Actor, view: View, strict: bool) -> None:
        super().__init__(context, inner)
        self._view = view
        self._strict = strict
        self._row_counter = FirstRowCounter() if isinstance(view, MovesView) else None

    def select_action(self, obs: Observation) -> int:
        encoded = self._view.encode_with_actions(obs)
        action = parse_action(self.inner.select_action(encoded.obs), self._view.n_actions)
        if self._strict and not encoded.masks[action]:
            raise build_masked_action_error(action)
        if self._row_counter is not None:
            self._row_counter.record_action(action)
        return int(encoded.decode_actions(np.array(action)))

    def get_diagnostics(self, counts: IntArray) -> EpisodeDiagnostics:
        if self._row_counter is None:
            return self.inner.get_diagnostics(counts)
        return EpisodeDiagnostics(first_row_share=self._row_counter.share)


class RemovedPolicy(BuiltinPolicy):
    """A stub for a removed policy version, whose episodes a sweep directory may still hold.

    It raises in `prepare_task` or, if `is_stored`, only when a new episode is requested.
    """

    type_id = "RemovedPolicy"
    config_fields = ("name", "is_stored")

    def __init__(self, name: str, is_stored: bool = False) -> None:
        self.name = name
        self.is_stored = is_stored

    def prepare_task(self, task: Task) -> None:
        if not self.is_stored:
            raise self._build_error()

    def make_actor(self, context: EpisodeContext) -> Actor:
        raise self._build_error()

    def _build_error(self) -> InputError:
        if self.is_stored:
            return InputError(
                f"the stored episodes of {self.name!r} are from a policy version that was removed, "
                "so none can be added. Omit this policy, or run its current version under another "
                "label or in another directory."
            )
        return InputError(
            f"policy {self.name!r} has the option version, which was removed. Omit it to run the "
            "current version."
        )
