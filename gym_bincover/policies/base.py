"""The base classes of all policies, and functions that inspect composite policies."""

import abc
import copy
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from gym_bincover.core import Problem, get_level_table
from gym_bincover.core.guarantee import Guarantee
from gym_bincover.core.rules import NO_RULES
from gym_bincover.envs.state import SimulatorState
from gym_bincover.errors import InputError
from gym_bincover.migrations.policy import migrate_policy_state
from gym_bincover.scenarios.task import Episode, Task
from gym_bincover.utils.arrays import IndexArray, Observation
from gym_bincover.utils.introspection import is_package_module, set_module
from gym_bincover.utils.parsing import NumberLike

from .actor import Actor, CheckedActor, EpisodeContext, EpisodeDiagnostics
from .observation_checks import check_observation, check_observation_type
from .registry import POLICIES_SUPPORTING_RULES


@set_module("gym_bincover")
class Policy(abc.ABC):
    """An online policy. Override `act`, and `reset` if the policy is stateful.

    A policy may declare a guarantee: ALG ≥ `competitive_ratio` · OPT − `additive_constant` on every
    input and for every prediction. Reports label it as claimed and check it, also where `Hybrid` or
    a shield inherits it.

    Attributes:
        competitive_ratio: The claimed competitive ratio, or 0 for none.
        additive_constant: The additive term of the guarantee, in bins.
        memoryless: Whether the action depends only on the item and the open bins. With
            `max_open_bins`, `worst_case` can then prove the policy's exact ratio.

    Examples:
        >>> import numpy as np
        >>> from gym_bincover import evaluate
        >>> class Fullest(Policy):
        ...     def act(self, obs):
        ...         return np.flatnonzero(obs["action_mask"])[-1]
        >>> evaluate({"mine": Fullest(), "dnf": "dnf"}, episodes=2).difference("mine", "dnf")[0]
        0.0
    """

    competitive_ratio: NumberLike = 0
    additive_constant: NumberLike = 0
    memoryless: bool = False

    def reset(  # noqa: B027 - a stateless policy has nothing to reset
        self, problem: Problem, obs: Observation, rng: np.random.Generator | None = None
    ) -> None:
        """Start an episode.

        Args:
            problem: The sizes, the threshold and the levels.
            obs: The episode's first observation.
            rng: The generator to use for all randomness, so that a seed reproduces the episode.
        """

    @abc.abstractmethod
    def act(self, obs: Observation) -> int:
        """Select a bin.

        Args:
            obs: The environment's dict observation.

        Returns:
            The action for the item in `obs`.
        """


class Capabilities(NamedTuple):
    """The properties of a `BuiltinPolicy` that callers read instead of checking its class."""

    # Whether the paper proves guarantees for it. Reports show reference lines for the others.
    from_paper: bool = False
    # Whether it follows a precomputed plan, and ignores the observed bins and `action_mask`.
    follows_plan: bool = False
    # Whether it calls user code, which may use the global random generators.
    runs_user_code: bool = False
    # Whether its actions may depend on the prediction.
    reads_prediction: bool = True
    # The number of open bins that it never exceeds, even without rules.
    max_open_bins: int | None = None
    # Whether its guarantees hold even if it is stateful and a restart loses that state.
    has_stateless_guarantee: bool = False


class BatchRequest(NamedTuple):
    """The argument of `BuiltinPolicy.run_batch`."""

    task: Task
    episodes: Sequence[Episode]
    rngs: Sequence[np.random.Generator]  # the policy's generator for each episode
    expert_moves: Sequence[IndexArray] = ()  # only inside a shield with an expert
    strict: bool = False


class BatchOutcome(NamedTuple):
    """The result of `BuiltinPolicy.run_batch`, by episode."""

    state: SimulatorState
    diagnostics: list[EpisodeDiagnostics]


class BuiltinPolicy(Policy):
    """The internal interface through which every policy is run. It is not public.

    A policy holds the configuration and the guarantees, and its `Actor` the state of one episode. A
    subclass must define only `type_id` and `make_actor`.

    Attributes:
        type_id: The name in identity hashes. Sweep directories store those, so it never changes.
        config_fields: The constructor's arguments, in a fixed order. Each is also an attribute.
        optional_fields: The `config_fields` that were added after the policy's release. Identity
            hashes omit them while they are None.
        revision: Increment it when the policy's actions change, to invalidate stored episodes.
        hook_names: The methods that a user's subclass may define, and still run through its actor.
        user_object: The user's function, object or model, if this policy adapts one.
    """

    type_id: str
    config_fields: ClassVar[tuple[str, ...]] = ()
    optional_fields: ClassVar[tuple[str, ...]] = ()
    revision: ClassVar[int | None] = None
    hook_names: ClassVar[tuple[str, ...]] = ()
    capabilities = Capabilities()
    user_object: Any = None

    _checked: CheckedActor | None = None  # the actor of `reset` and `act`

    # Running episodes.

    @abc.abstractmethod
    def make_actor(self, context: EpisodeContext) -> Actor:
        """Return the actor for one episode."""

    def prepare_task(self, task: Task) -> None:
        """Prepare for the episodes of `task`, or raise if the policy does not support it."""

    def supports_batching(self, task: Task) -> bool:
        """Return whether `run_batch` is implemented for `task`."""
        return False

    def run_batch(self, request: BatchRequest) -> BatchOutcome:
        """Run several episodes in lockstep."""
        raise NotImplementedError

    def reset(
        self, problem: Problem, obs: Observation, rng: np.random.Generator | None = None
    ) -> None:
        check_observation_type(get_level_table(problem), obs)
        rng = np.random.default_rng() if rng is None else rng
        self._checked = self._make_checked_actor(EpisodeContext(problem, NO_RULES, obs, rng))

    def act(self, obs: Observation) -> int:
        if self._checked is None:
            raise InputError("call reset(problem, obs) at the start of each episode, before act().")
        check_observation(self._checked.table, obs)
        if self._checked.is_new_episode(obs):  # some loops reset the policy only once
            self._checked = self._make_checked_actor(self._checked.context._replace(obs=obs))
        return self._checked.select_action(obs)

    def _make_checked_actor(self, context: EpisodeContext) -> CheckedActor:
        return CheckedActor(context, self.make_actor(context), type(self).__name__)

    # Guarantees and notes for reports.

    def get_guarantees(self, task: Task) -> list[Guarantee]:
        """Return the proven guarantees, apart from `competitive_ratio`."""
        return []

    def get_task_guarantee(self, task: Task) -> Guarantee | None:
        """Return a guarantee for all inputs and predictions, if its ratio depends on `task`."""
        return None

    def is_ratio_declared(self) -> bool:
        """Return whether `competitive_ratio` depends on a value that user code has set."""
        return is_user_defined(self, "competitive_ratio")

    def explain_history_dependence(self, task: Task) -> str:
        """Return why the policy may not be memoryless, or "" if it is."""
        if self.memoryless:
            return ""
        return "the policy's action depends on more than the item and the open bins"

    def get_report_notes(self, task: Task) -> list[str]:
        """Return the notes to print with this policy's results."""
        return []

    # Serialization.

    def get_config(self) -> dict[str, Any]:
        """Return the arguments from which `from_config` builds an equal policy."""
        return {name: getattr(self, name) for name in self.config_fields}

    def set_config(self, config: dict[str, Any]) -> None:
        """Initialize a blank instance from a result of `get_config`."""
        get_builtin_class(self).__init__(self, **config)  # type: ignore[misc]

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        policy = cls.__new__(cls)
        policy.set_config(config)
        return policy

    def get_identity_arguments(self) -> object:
        """Return the values that the identity hash covers, besides `type_id`."""
        values = [
            value
            for name, value in self.get_config().items()
            if value is not None or name not in self.optional_fields
        ]
        return values if self.revision is None else [*values, self.revision]

    def get_recipe(self) -> tuple[object, list[object]] | None:
        """Return what a pickled `Packer` stores for this policy, and the user's objects in it.

        With None, it stores the registry name and `get_config()`.
        """
        return None

    def unwrap(self) -> object:
        """Return the object to pickle as a subpolicy. `as_policy` rebuilds this policy from it."""
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Return the configuration and a subclass's attributes, without the current episode."""
        is_user_class = not is_package_module(type(self).__module__)
        state = {
            name: value
            for name, value in vars(self).items()
            if not name.startswith("_") or (is_user_class and name != "_checked")
        }
        for name in state.keys() & self.config_fields:
            if isinstance(state[name], BuiltinPolicy):
                state[name] = state[name].unwrap()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        is_user_class = not is_package_module(type(self).__module__)
        state = migrate_policy_state(self.type_id, state, keep_private=is_user_class)
        if config := {name: state.pop(name) for name in self.config_fields if name in state}:
            self.set_config(config)
        vars(self).update(state)

    # Unlike a pickle, a copy continues the current episode.

    def __copy__(self) -> Self:
        clone = object.__new__(type(self))
        vars(clone).update(vars(self))
        return clone

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        clone = memo[id(self)] = object.__new__(type(self))
        vars(clone).update(copy.deepcopy(vars(self), memo))
        return clone


class PlanPolicy(BuiltinPolicy):
    """A policy whose actor is a `PlanActor`. Its `capabilities` must have `follows_plan`."""

    capabilities = Capabilities(follows_plan=True)

    def prepare_task(self, task: Task) -> None:
        check_no_rules(self, task)


def check_no_rules(policy: Policy, task: Task) -> None:
    """Reject rules, which could redirect an item to a bin that is not in the policy's plan."""
    if rules := task.rules._replace(lookahead=0):
        raise InputError(
            f"{type(policy).__name__} does not support rules ({rules}): it follows a precomputed "
            f"plan and ignores action_mask. Use {', '.join(POLICIES_SUPPORTING_RULES)} or a "
            "custom policy. max_open_bins=None (--max-open-bins none) removes a scenario's limit."
        )


# Composite policies, such as `Router` and `Shield`.


def get_subpolicies(policy: object) -> dict[str, Policy]:
    """Return the policies among the `config_fields` of `policy`, by field name.

    The entries of a tuple have names such as `policies[0]`.
    """
    values = {}
    for name in getattr(get_builtin_class(policy), "config_fields", ()):
        value = values[name] = getattr(policy, name, None)
        if type(value) is tuple:
            values |= {f"{name}[{index}]": entry for index, entry in enumerate(value)}
    return {name: value for name, value in values.items() if isinstance(value, Policy)}


def walk_policies(policy: object) -> Iterator[object]:
    """Yield `policy`, and its subpolicies at any depth."""
    yield policy
    for subpolicy in get_subpolicies(policy).values():
        yield from walk_policies(subpolicy)


def map_subpolicies[P](policy: P, transform: Callable[[str, Policy], Policy]) -> P:
    """Return a copy with each subpolicy transformed, or `policy` itself if none changes."""
    original = get_subpolicies(policy)
    mapped = {name: transform(name, subpolicy) for name, subpolicy in original.items()}
    if all(mapped[name] is original[name] for name in original):
        return policy
    attributes: dict[str, Any] = {}
    for name, subpolicy in mapped.items():
        field, is_entry, _ = name.partition("[")
        attributes[field] = (*attributes.get(field, ()), subpolicy) if is_entry else subpolicy
    return replace_attributes(policy, **attributes)


def replace_attributes[P](policy: P, /, **attributes: object) -> P:
    """Return a shallow copy of `policy` with `attributes` set."""
    clone = copy.copy(policy)
    vars(clone).update(attributes)
    return clone


# User code in a policy.


def runs_user_code(policy: object) -> bool:
    """Return whether `policy` or a subpolicy calls user code, or is of a user's class."""
    return any(
        not is_package_module(type(node).__module__)
        or (isinstance(node, BuiltinPolicy) and node.capabilities.runs_user_code)
        for node in walk_policies(policy)
    )


def get_builtin_class(value: object) -> type:
    """Return the nearest base class of `value` that this package defines, or else `object`."""
    mro = type(value).__mro__
    return next((base for base in mro if is_package_module(base.__module__)), object)


def has_overridden_methods(policy: Policy) -> bool:
    """Return whether a user has overridden a built-in method, other than a hook."""
    builtin_class = get_builtin_class(policy)
    hook_names = getattr(builtin_class, "hook_names", ())
    if builtin_class is not type(policy) and not hook_names and inspect.isabstract(builtin_class):
        return False
    mro = type(policy).__mro__
    return any(
        callable(getattr(builtin_class, name, None)) and not name.startswith("__")
        for owner in (policy, *mro[: mro.index(builtin_class)])
        for name in vars(owner)
        if name not in hook_names
    )


def is_user_defined(policy: Policy, name: str) -> bool:
    """Return whether the attribute `name` is set on the instance, or by a user's class."""
    owner = next(base for base in type(policy).__mro__ if name in vars(base))
    return name in vars(policy) or not is_package_module(owner.__module__)
