"""A uniformly random policy. Not from the paper."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gym_bincover.envs.dynamics import offer_item, place_item
from gym_bincover.envs.state import SimulatorState
from gym_bincover.policies.actor import Actor, EpisodeContext, FutureFields
from gym_bincover.policies.base import BuiltinPolicy, Capabilities
from gym_bincover.policies.serialization import encode_rng, restore_rng
from gym_bincover.utils.arrays import Array, FloatArray, IndexArray, Observation
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.jit.decorators import jit_inline, jit_no_alloc, to_int64


@set_module("gym_bincover.baselines")
class Random(BuiltinPolicy):
    """Choose uniformly among the unmasked actions. Not from the paper.

    Examples:
        >>> from gym_bincover import evaluate
        >>> report = evaluate(Random(), episodes=2)
        >>> round(report.to_dict()["results"][0]["ratio"], 2)
        0.78
    """

    type_id = "Random"
    capabilities = Capabilities(reads_prediction=False)

    def make_actor(self, context: EpisodeContext) -> Actor:
        return RandomActor(context)


class RandomActor(Actor):
    reads_future = False

    def select_action(self, obs: Observation) -> int:
        return _sample_action(np.asarray(obs["action_mask"] != 0), self.context.rng.random())

    def place_chunk(self, items: IndexArray, future: FutureFields) -> IndexArray:
        actions = np.empty_like(items)
        _place_items(self.simulator.state, self.context.rng.random(len(items)), items, actions)
        return actions

    def get_state_config(self) -> list[Any]:
        return [*super().get_state_config(), "random"]

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"rng": encode_rng(self.context.rng)}

    def set_state(self, state: Mapping[str, Any]) -> None:
        super().set_state(state)
        restore_rng(self.context.rng, state["rng"])


@jit_inline
def _sample_action(mask: Array, uniform: float) -> int:
    """Return the unmasked action at the quantile `uniform`, which is in [0, 1)."""
    n_allowed = 0
    for is_allowed in mask:
        n_allowed += is_allowed
    skip = int(uniform * n_allowed) + 1
    action = -1
    while skip:
        action += 1
        skip -= mask[action]
    return action


@jit_no_alloc
def _place_items(
    state: SimulatorState, uniforms: FloatArray, items: IndexArray, actions: IndexArray
) -> None:
    for i in range(len(items)):
        offer_item(state, 0, to_int64(items[i]))
        actions[i] = place_item(state, 0, _sample_action(state.action_mask[0], uniforms[i]))[0]
