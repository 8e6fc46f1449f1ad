"""Policies that select the actions for a batch of observations in one call."""

import abc
import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from gym_bincover.core.levels import LevelTable
from gym_bincover.envs.batch_simulator import BatchSimulator
from gym_bincover.envs.observations.base import EncodedObservation, View
from gym_bincover.envs.observations.moves import MovesView
from gym_bincover.envs.observations.registry import DICT_VIEW, ViewSpec
from gym_bincover.errors import InputError, format_value
from gym_bincover.scenarios import ObservationName, ViewName
from gym_bincover.scenarios.task import Task
from gym_bincover.utils.arrays import Array, IntArray, Observation
from gym_bincover.utils.introspection import set_module

from .actor import Actor, EpisodeContext, EpisodeDiagnostics, SparseObservationBatch
from .base import BatchOutcome, BatchRequest, BuiltinPolicy, Capabilities
from .observation_checks import infer_max_open_bins


def build_masked_action_error(action: int) -> InputError:
    return InputError(f"action {action} is masked, and strict is set.")


class FirstRowCounter:
    """Counts how often one episode's actions are row 0 of the moves view."""

    def __init__(self) -> None:
        self._step_count = self._first_row_count = 0

    def record_action(self, action: Any) -> None:
        self._step_count += 1
        self._first_row_count += int(action) == 0

    @property
    def share(self) -> float | None:
        """The fraction of the recorded actions that were 0, or None if there is none."""
        return self._first_row_count / self._step_count if self._step_count else None


class VectorizedPolicy(BuiltinPolicy):
    """A policy that acts on one observation or on a batch, encoded in a view that it selects."""

    @abc.abstractmethod
    def build_view(
        self, table: LevelTable, field_lengths: dict[str, int], max_open_bins: int | None
    ) -> View:
        """Return the view for observations with `field_lengths`, or raise if there is none."""

    @abc.abstractmethod
    def predict_actions(
        self, encoded: EncodedObservation, is_active: Array | None, state: Any
    ) -> tuple[Array, Any]:
        """Return an action for each episode, and the next recurrent state.

        Args:
            encoded: The observations and the action masks.
            is_active: Whether each episode is still running. None if `encoded` has no batch axis.
            state: The recurrent state, from `make_initial_state` or the previous call.
        """

    def make_initial_state(self, rngs: Sequence[np.random.Generator]) -> Any:
        """Return the first recurrent state. `rngs` has the policy's generator for each episode."""
        return None

    def counts_first_rows(self, view: View) -> bool:
        """Return whether a report should note that this policy imitates `first-move`."""
        return self.user_object is not None and isinstance(view, MovesView)

    def build_task_view(self, task: Task) -> View:
        field_lengths = DICT_VIEW.build_for_task(task).field_lengths
        return self.build_view(task.table, field_lengths, task.rules.max_open_bins)

    def prepare_task(self, task: Task) -> None:
        self.build_task_view(task)

    def make_actor(self, context: EpisodeContext) -> Actor:
        return VectorizedActor(context, self)

    def supports_batching(self, task: Task) -> bool:
        return True

    def run_batch(self, request: BatchRequest) -> BatchOutcome:
        task, num_envs = request.task, len(request.episodes)
        view, dict_view = self.build_task_view(task), DICT_VIEW.build_for_task(task)
        # A view's observer is faster, but supports only an environment's fields and rules.
        uses_observer = view.field_lengths == dict_view.field_lengths and not request.expert_moves
        observed_view = view if uses_observer else dict_view
        simulator = BatchSimulator(num_envs, task, observed_view, track_peak=True)
        simulator.load_episodes(request.episodes, request.expert_moves)
        state = self.make_initial_state(request.rngs)
        first_row_counts = np.zeros(num_envs, np.int64) if self.counts_first_rows(view) else None
        while (is_active := simulator.state.progress["remaining"] > 0).any():
            obs = simulator.observer.observe()
            if uses_observer:
                encoded = EncodedObservation(obs, simulator.observer.get_action_masks(), None)
            else:
                encoded = view.encode_with_actions(obs)
            actions, state = self.predict_actions(encoded, is_active, state)
            if first_row_counts is not None:
                first_row_counts += is_active & (actions.reshape(num_envs) == 0)
            if request.strict:
                is_masked = is_active & ~encoded.masks[np.arange(num_envs), actions]
                if is_masked.any():
                    raise build_masked_action_error(actions[is_masked][0])
            simulator.step(encoded.decode_actions(actions).astype(np.int64).reshape(num_envs))
        if first_row_counts is None:
            return BatchOutcome(simulator.state, [EpisodeDiagnostics()] * num_envs)
        shares = (first_row_counts / simulator.state.progress["placed"]).tolist()
        diagnostics = [EpisodeDiagnostics(first_row_share=share) for share in shares]
        return BatchOutcome(simulator.state, diagnostics)

    def explain_history_dependence(self, task: Task) -> str:
        return self.build_task_view(task).explain_history_dependence(task)

    def get_report_notes(self, task: Task) -> list[str]:
        return self.build_task_view(task).get_report_notes(task)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Share the network: after a training step, its autograd graph cannot be copied."""
        return copy.copy(self)


class VectorizedActor(Actor):
    """Runs a `VectorizedPolicy` on a single episode."""

    def __init__(self, context: EpisodeContext, policy: VectorizedPolicy) -> None:
        super().__init__(context)
        self._policy = policy
        self._view = policy.build_view(
            self.table, context.field_lengths, context.rules.max_open_bins
        )
        self.recurrent_state = policy.make_initial_state([context.rng])
        self._row_counter = FirstRowCounter() if policy.counts_first_rows(self._view) else None

    def select_action(self, obs: Observation) -> int:
        view = self._view
        # A user's loop passes no rules, so only the action mask reveals `max_open_bins`.
        is_limit_unknown = view.needs_max_open_bins and not view.max_open_bins
        if is_limit_unknown and (max_open_bins := infer_max_open_bins(obs)):
            self._view = view = view.with_fields(view.field_lengths, max_open_bins)
        encoded = view.encode_with_actions(obs)
        action, self.recurrent_state = self._policy.predict_actions(
            encoded, None, self.recurrent_state
        )
        if self._row_counter is not None:
            self._row_counter.record_action(action)
        return int(encoded.decode_actions(action))

    def get_diagnostics(self, counts: IntArray) -> EpisodeDiagnostics:
        counter = self._row_counter
        return EpisodeDiagnostics(first_row_share=counter.share if counter else None)

    def select_actions(self, batch: SparseObservationBatch) -> list[Any]:
        items, bins, can_open, fields = batch
        encoded = self._view.encode_open_bins(bins, can_open, {"item": items, **fields})
        actions, _ = self._policy.predict_actions(encoded, np.ones(len(items), bool), None)
        return list(encoded.decode_actions(actions))


@set_module("gym_bincover")
class Batched(VectorizedPolicy):
    """Evaluate a custom network, with one call per step for a whole batch of episodes.

    Use it for a PyTorch or JAX network, a stochastic policy, or a model behind an observation
    wrapper. `evaluate` passes up to 256 episodes at once, and other callers pass batches of one.

    `choose` must be stateless: implement a frame stack or the like as a `Policy`. `random`,
    `np.random` and PyTorch, if it is imported, are seeded for each batch and restored afterwards.
    So equal calls return equal reports, but a stochastic policy's score depends on the batching.

    Args:
        choose: A function `(observations, masks) -> actions`. All three have a batch axis, as with
            `gymnasium.make_vec`. The masks are booleans, and the actions are integers.
        view: As for the environment.
        observation: As for the environment.
        n_moves: As for the environment.

    Raises:
        InputError: An argument is invalid, or `choose` does not return one action per observation.

    Examples:
        >>> import numpy as np
        >>> from gym_bincover import evaluate
        >>> def first_row(observations, masks):
        ...     return np.zeros(len(masks), dtype=int)
        >>> report = evaluate({"mine": Batched(first_row, view="moves")}, "Narrow", episodes=4)
        >>> report.scores("mine").round(2)
        array([[0.99]])
    """

    type_id = "Batched"
    config_fields = ("choose", "view", "observation", "n_moves")
    capabilities = Capabilities(runs_user_code=True)
    # `ViewOptions` sets this on a copy, so that a `Shield` does not lengthen the network's input.
    hides_margin = False

    def __init__(
        self,
        choose: Callable[[Any, Array], Any],
        *,
        view: ViewName = "levels",
        observation: ObservationName = "dict",
        n_moves: int | None = None,
    ) -> None:
        if not callable(choose):
            raise InputError(
                "choose must be a function (observations, masks) -> actions, not "
                f"{format_value(choose)}."
            )
        self.choose = choose
        self.view = view
        self.observation = observation
        self.n_moves = n_moves
        self._parse_view_spec()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Copy `choose` too, so that the copy is a snapshot of a network that keeps training."""
        return BuiltinPolicy.__deepcopy__(self, memo)

    def _parse_view_spec(self) -> ViewSpec:
        return ViewSpec.parse({name: getattr(self, name) for name in Batched.config_fields[1:]})

    @property
    def user_object(self) -> object:
        return self

    def get_recipe(self) -> tuple[object, list[object]]:
        """List the class and the attributes too, since the copy with `hides_margin` shares them."""
        attributes = [value for value in self.__getstate__().values() if value is not None]
        return self, [self, type(self), *attributes]

    def build_view(
        self, table: LevelTable, field_lengths: dict[str, int], max_open_bins: int | None
    ) -> View:
        if self.hides_margin:
            field_lengths = field_lengths | {"margin": 0}
        return self._parse_view_spec().build(table, field_lengths, max_open_bins)

    def predict_actions(
        self, encoded: EncodedObservation, is_active: Array | None, state: None
    ) -> tuple[Array, None]:
        if is_active is None:
            return self._call_choose(encoded, np.newaxis).reshape(()), None
        if is_active.all():
            return self._call_choose(encoded, slice(None)), None
        actions = np.zeros(len(is_active), np.int64)
        actions[is_active] = self._call_choose(encoded, is_active)
        return actions, None

    def _call_choose(self, encoded: EncodedObservation, index: Any) -> Array:
        """Call `choose` on the observations at `index`, and validate its result."""
        masks = encoded.masks[index]
        result = self.choose(_index_observation(encoded.obs, index), masks)
        actions = np.asarray(result.cpu() if hasattr(result, "cpu") else result)
        if actions.shape != (len(masks),) or actions.dtype.kind not in "iu":
            raise InputError(
                f"choose must return an integer array of shape ({len(masks)},), not "
                f"{actions.dtype} of shape {actions.shape}."
            )
        if actions.min() < 0 or actions.max() >= masks.shape[1]:
            raise InputError(
                f"choose must return actions from 0 to {masks.shape[1] - 1}, not "
                f"{format_value(actions.tolist())}."
            )
        return actions


def _index_observation(obs: Any, index: Any) -> Any:
    """Apply `index` to each array in `obs`, which a wrapper may have nested."""
    if isinstance(obs, Mapping):
        return {key: _index_observation(value, index) for key, value in obs.items()}
    if isinstance(obs, tuple):
        return tuple(_index_observation(value, index) for value in obs)
    return np.asarray(obs)[index]
