"""`ExpertShield`, the shield with an expert as a Gymnasium wrapper."""

import copy
from typing import Any, SupportsFloat

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded

from gym_bincover.envs.env import BinCoverEnv, get_simulator
from gym_bincover.envs.mixture_env import get_env_tasks
from gym_bincover.envs.observations.base import EncodedObservation, parse_action
from gym_bincover.envs.observations.fields import get_future_arrays
from gym_bincover.envs.observations.registry import DICT_VIEW
from gym_bincover.errors import InputError, format_value
from gym_bincover.policies.actor import (
    EpisodeContext,
    create_matching_simulator,
    derive_policy_seed,
)
from gym_bincover.policies.adapters import PolicyLike, as_builtin_policy, as_policy
from gym_bincover.policies.base import BuiltinPolicy
from gym_bincover.policies.batched import Batched
from gym_bincover.policies.expert import (
    DEFAULT_RATIO,
    DEFAULT_SLACK,
    NESTED_SHIELDS_MESSAGE,
    ExpertRollout,
    parse_ratio_and_slack,
    prepare_expert,
)
from gym_bincover.policies.model import Model
from gym_bincover.policies.model_checks import is_library_wrapper, iterate_wrappers
from gym_bincover.utils.arrays import Array
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.parsing import NumberLike


@set_module("gym_bincover")
class ExpertShield(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Train any algorithm under the guarantee covered ≥ ratio · the expert's bins − slack.

    The guarantee holds on every prefix of every input. The mask has only the safe actions, the
    observation gains `margin`, and an unsafe action is replaced by the nearest safe one. `info`
    always has `overruled`, which says whether that happened, and `expert_covered`. Evaluate the
    trained model as `Shield(model, expert=...)`. Not from the paper.

    Args:
        env: A single environment of this package, in any view. Put any wrapper that changes
            observations or actions outside this one.
        expert: Any policy that supports `env`. Do not share a policy object between wrappers.
        ratio: The fraction of the expert's bins to guarantee: at most 1, which is the default.
        slack: The guarantee's additive loss in bins, for freedom to deviate: 5 by default.

    Raises:
        InputError: `env` has a `shield`, or `expert` does not support it. At any step: an inner
            wrapper has changed the action, repeated it, or reset the episode.

    Examples:
        >>> import gymnasium
        >>> env = ExpertShield(gymnasium.make("gym_bincover/Bounded10-v0"), "index")
        >>> obs, info = env.reset(seed=0)
        >>> for _ in range(1000):
        ...     obs, reward, terminated, truncated, info = env.step(0)
        >>> info["covered"] >= info["expert_covered"] - 5
        True
    """

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        expert: PolicyLike,
        ratio: NumberLike = DEFAULT_RATIO,
        slack: NumberLike = DEFAULT_SLACK,
    ) -> None:
        if not isinstance(getattr(env, "unwrapped", None), BinCoverEnv):
            raise InputError(
                f"ExpertShield wraps one environment from gymnasium.make, not {format_value(env)}. "
                "For a vector environment, wrap every sub-environment."
            )
        wrappers = list(iterate_wrappers(env))
        for wrapper in wrappers:
            _check_inner_wrapper(wrapper)
        self._has_unknown_wrapper = not all(map(is_library_wrapper, map(type, wrappers)))
        policy = as_policy(expert, "expert")
        # Gymnasium copies a spec, and an SB3 model can be copied only inside its adapter.
        spec_expert = policy if isinstance(policy, Model) else expert
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, _disable_deepcopy=True, expert=spec_expert, ratio=ratio, slack=slack
        )
        gymnasium.Wrapper.__init__(self, env)
        # A `Batched` is stateless, and its network may be training, so it is not copied.
        if isinstance(expert, BuiltinPolicy) and not isinstance(expert, Batched):
            policy = copy.deepcopy(policy)
        self._expert = as_builtin_policy(policy)
        tasks = get_env_tasks(env.unwrapped)
        if tasks is None:
            raise InputError(
                "some episodes of the default mixture have their own shield, so it cannot go "
                "inside ExpertShield. Make it with scenarios=[...]."
            )
        for task in tasks:
            prepare_expert(self._expert, task)
        self._has_several_tasks = len(tasks) > 1
        self._ratio, self._slack = parse_ratio_and_slack(ratio, slack)
        self._view = get_simulator(env.unwrapped).view.with_field("margin", 1)
        self.observation_space = self._view.build_space()
        self._encoded: EncodedObservation | None = None  # None before reset, or after an error
        self._rng: np.random.Generator | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        if "start" in (options or {}):
            raise InputError(
                "the reset option start cannot be used inside ExpertShield: an observation does "
                "not contain the expert's bins."
            )
        self._encoded = None
        inner_obs, info = self.env.reset(seed=seed, options=options)
        simulator = get_simulator(self.unwrapped)
        task = simulator.task
        if self._has_several_tasks:
            prepare_expert(self._expert, task)
        self._view = simulator.view.with_field("margin", 1)
        dict_view = DICT_VIEW.build_for_task(task)
        getters = dict_view.build_getters(simulator.state, simulator.future_fields, 0)
        dict_obs = {name: getter() for name, getter in getters.items()}
        if seed is not None or self._rng is None:  # independent of the items' generator
            self._rng = np.random.default_rng(None if seed is None else derive_policy_seed(seed))
        context = EpisodeContext(task.problem, task.rules, dict_obs, self._rng)
        self._expert_rollout = ExpertRollout(self._expert, context)
        rules = task.rules._replace(shield=self._ratio, shield_slack=self._slack, has_expert=True)
        # A copy of the environment's bins, on which the shield's rule runs.
        self._shielded = create_matching_simulator(dict_obs, task.table, rules)
        self._episode_id = (simulator, simulator.reset_count)
        self._check_inner_state(inner_obs)
        return self._offer_next_item(), info | {"overruled": False, "expert_covered": 0}

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        if self._encoded is None or self._item == self._view.table.n_sizes:
            raise ResetNeeded("step() was called after the episode's end, or before reset().")
        action = np.array(parse_action(action, self._view.n_actions))
        level = self._shielded.place_item(self._encoded.decode_actions(action))
        self._encoded = None
        inner_action = get_simulator(self.unwrapped).observer.encode_action(level)
        inner_obs, reward, terminated, truncated, info = self.env.step(inner_action)
        self._check_inner_state(inner_obs)
        counters = self._shielded.expert.counters[0]
        info["overruled"] = bool(counters["is_overruled"])
        info["expert_covered"] = int(counters["covered"])
        return self._offer_next_item(), reward, terminated, truncated, info

    def action_masks(self) -> Array:
        """Return which actions are safe, as booleans."""
        if self._encoded is None:
            raise ResetNeeded("action_masks() was called before reset().")
        return self._encoded.masks.copy()

    def _offer_next_item(self) -> Any:
        """Let the expert place the current item, and return the policy's shielded observation."""
        simulator = get_simulator(self.unwrapped)
        self._item = item = int(simulator.state.progress["item"][0])
        view = self._view
        arrays = get_future_arrays(view.field_lengths, simulator.state, simulator.future_fields)
        future = {name: values[0] for name, values in arrays.items()}
        if item < view.table.n_sizes:
            self._shielded.set_expert_move(self._expert_rollout.place_item(item, future))
        self._encoded = view.encode_with_actions(self._shielded.observe(item, future))
        return self._encoded.obs

    def _check_inner_state(self, inner_obs: Any) -> None:
        """Raise `InputError` if the environment's state differs from the shield's copy."""
        simulator = get_simulator(self.unwrapped)
        actual, expected = simulator.state.progress[0], self._shielded.state.progress[0]
        if self._episode_id != (simulator, simulator.reset_count):
            mismatch = "has begun another episode"
        elif actual["placed"] != expected["placed"]:
            mismatch = f"has placed {actual['placed']} items, and the shield {expected['placed']}"
        elif actual["covered"] != expected["covered"] or not np.array_equal(
            simulator.observer.get_open_bins(0), self._shielded.state.open_bins[0]
        ):
            mismatch = "has other bins than the shield's actions produce"
        else:
            if self._has_unknown_wrapper:
                self._check_inner_observation(inner_obs)
            return
        raise InputError(
            f"the environment inside ExpertShield {mismatch}, so the guarantee would not hold. Put "
            "any wrapper that changes or repeats actions, or resets, outside ExpertShield, and "
            "step and reset only through it."
        )

    def _check_inner_observation(self, inner_obs: Any) -> None:
        """Raise if an inner wrapper changed the observation or the mask, which would be lost."""
        observer = get_simulator(self.unwrapped).observer
        batch = observer.observe()
        if isinstance(batch, dict):
            is_equal = all(np.array_equal(inner_obs[key], batch[key][0]) for key in batch)
        else:
            is_equal = np.array_equal(inner_obs, batch[0])
        inner_masks = self.env.get_wrapper_attr("action_masks")()
        if not (is_equal and np.array_equal(inner_masks, observer.get_action_masks()[0])):
            raise InputError(
                f"a wrapper in {self.env} changes observations or masks. Put it outside "
                "ExpertShield."
            )


def _check_inner_wrapper(wrapper: gymnasium.Wrapper[Any, Any, Any, Any]) -> None:
    """Reject a wrapper whose class or spaces imply a change. `step` checks all other wrappers."""
    if isinstance(wrapper, ExpertShield):
        raise InputError(NESTED_SHIELDS_MESSAGE)
    if (
        isinstance(wrapper, gymnasium.ObservationWrapper | gymnasium.ActionWrapper)
        or wrapper.observation_space != wrapper.env.observation_space
        or wrapper.action_space != wrapper.env.action_space
    ):
        raise InputError(
            f"{type(wrapper).__name__} changes observations or actions. Put it outside "
            "ExpertShield."
        )
