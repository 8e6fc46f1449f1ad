"""Run a policy through a scenario's wrappers, with a new environment for each episode.

The policy determines what it observes:

- A user's object or function gets the wrapped observation, in the scenario's view.
- A `Model` or a `Batched` gets the wrapped observation in its own view, for all episodes at once.
- A built-in policy, `Shield` included, gets the wrapped observation if that is in the dict space,
  and otherwise `get_observation()`.

The return is the sum of the wrapped rewards. Every other result is read from the simulator.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from gym_bincover.envs.observations.base import EncodedObservation, View
from gym_bincover.envs.observations.levels import GymnasiumFlatView
from gym_bincover.envs.observations.moves import DEFAULT_N_MOVES, MovesView
from gym_bincover.envs.observations.registry import DICT_VIEW, ViewSpec
from gym_bincover.envs.scenario_wrapper import apply_wrappers
from gym_bincover.errors import InputError
from gym_bincover.policies.actor import EpisodeContext
from gym_bincover.policies.adapters import UserPolicy, ViewAdapter
from gym_bincover.policies.base import BuiltinPolicy, walk_policies
from gym_bincover.policies.batched import Batched
from gym_bincover.policies.model import Model, accept_wrappers
from gym_bincover.policies.model_checks import iterate_wrappers
from gym_bincover.policies.shield import Shield
from gym_bincover.policies.user_code import GlobalRandomState, catch_system_exit
from gym_bincover.reporting.episode_result import EpisodeResult
from gym_bincover.scenarios import MAX_N_MOVES, MIN_N_MOVES, resolve_scenario
from gym_bincover.scenarios.presets import GENERIC_NAME
from gym_bincover.scenarios.task import Episode, Task
from gym_bincover.sources.base import ItemStream

from .episode_env import EpisodeEnv
from .rollout import ChunkCallback, make_policy_rng
from .wrapped_episode import BuiltinController, ShieldedNetwork, WrappedEpisode

NO_GUARANTEE_NOTE = "No guarantee is shown, because the scenario has wrappers."


class WrappedRollout:
    """Prepares `policy` for `task`, which has wrappers, or raises if it cannot run through them.

    Attributes:
        supports_batching: Whether the policy is a user's network, alone or inside a `Shield`.
    """

    def __init__(self, policy: BuiltinPolicy, task: Task) -> None:
        is_adapted = isinstance(policy, ViewAdapter)
        if isinstance(policy, ViewAdapter):  # the environment applies the view and `strict`
            policy = policy.policy
        self._task = task
        self._wrappers = list(task.wrappers)
        self._options = resolve_scenario(GENERIC_NAME, task.step_arguments)
        self._view = ViewSpec.from_scenario(self._options).build_for_task(task)
        self._is_builtin = not (isinstance(policy, Model | Batched) or _is_user_policy(policy))
        if self._is_builtin and not is_adapted:  # its actions need not be in the mask
            self._options = resolve_scenario(self._options, {"strict": False})
        if isinstance(policy, Batched):
            self._view = policy.build_task_view(task)

        env = self._make_probe_env(self._view)
        self._policy = accept_wrappers(policy, set(map(type, iterate_wrappers(env))))
        if isinstance(self._policy, Model):
            env = self._select_model_view(self._policy, env)
        else:
            self._policy.prepare_task(task)
        self._action_space = env.action_space
        self._keeps_actions = env.action_space == env.unwrapped.action_space
        self._keeps_dict_space = env.observation_space == self._build_dict_space()
        self._has_wrapped_model = any(
            isinstance(node, Model) and node.required_wrappers for node in walk_policies(policy)
        )
        self._check_action_space(env)
        self._network = _find_network(self._policy)
        self.supports_batching = self._network is not None

    def get_report_notes(self) -> list[str]:
        policy, task = self._policy, self._task
        if isinstance(policy, Model):
            notes = policy.get_view_notes(self._view, task)
        elif _is_user_policy(policy):
            notes = self._view.get_report_notes(task)
        else:
            notes = policy.get_report_notes(task)
        return [*notes, NO_GUARANTEE_NOTE]

    def run_episode(
        self, episode: Episode, seed: int, on_chunk: ChunkCallback | None = None
    ) -> EpisodeResult:
        """Run one episode. `on_chunk` is called once, with the placed items and their levels."""
        rng = make_policy_rng(seed)
        with (
            catch_system_exit(),
            GlobalRandomState([seed]) as random_state,
            contextlib.closing(self._start_episode(episode, seed)) as run,
        ):
            if self._network is None:
                self._run_actor(run, rng)
            else:
                for actions in self._iter_network_actions([run], [rng], is_batch=False):
                    run.step(actions[0])
        return run.build_result(random_state.was_used or rng.was_used(), on_chunk)

    def run_batch(
        self, episodes: Sequence[Episode], seeds: Sequence[int], isolate_episodes: bool = False
    ) -> list[EpisodeResult]:
        """Run `episodes` in lockstep, with one call of the network per step.

        If a wrapper's `step` draws from a global generator, the batch restarts with
        `isolate_episodes`, which is slower: each episode then has the stream that it has alone.
        """
        rngs = list(map(make_policy_rng, seeds))
        episode_states = [GlobalRandomState([seed]) for seed in seeds]
        policy_state, shared_state = GlobalRandomState(seeds), GlobalRandomState(seeds)
        with catch_system_exit(), policy_state, contextlib.ExitStack() as stack:
            runs = []
            for episode, seed, state in zip(episodes, seeds, episode_states, strict=True):
                with state:
                    runs.append(self._start_episode(episode, seed))
                stack.callback(runs[-1].close)
            for actions in self._iter_network_actions(runs, rngs, is_batch=True):
                with shared_state:
                    for run, action, state in zip(runs, actions, episode_states, strict=True):
                        if not run.is_done:
                            with state if isolate_episodes else contextlib.nullcontext():
                                run.step(action)
                if shared_state.was_used:
                    break
        if shared_state.was_used:
            return self.run_batch(episodes, seeds, isolate_episodes=True)
        used_global_rng = policy_state.was_used
        return [
            run.build_result(used_global_rng or state.was_used or rng.was_used())
            for run, state, rng in zip(runs, episode_states, rngs, strict=True)
        ]

    # Preparation.

    def _build_dict_space(self) -> spaces.Space[Any]:
        return DICT_VIEW.build_for_task(self._task).build_space()

    def _make_probe_env(self, view: View) -> gymnasium.Env[Any, Any]:
        """Return a closed environment, for its spaces and its wrapper classes."""
        n_sizes = self._task.table.n_sizes
        # Sampling a real episode could call a user's stateful function.
        items = ItemStream.from_array(n_sizes, np.arange(n_sizes, dtype=np.int32))
        episode = Episode(items, np.full(n_sizes, 1 / n_sizes) if self._task.predictor else None)
        with GlobalRandomState([0]):
            env = apply_wrappers(
                EpisodeEnv(self._task, self._options, view, episode), self._wrappers
            )
            env.close()
        return env

    def _check_action_space(self, env: gymnasium.Env[Any, Any]) -> None:
        change = f"from {env.unwrapped.action_space} to {env.action_space}"
        if self._is_builtin and not self._keeps_actions:
            raise InputError(
                f"the scenario's wrappers change the action space {change}, and a built-in policy "
                "cannot act in that. Use a function, a Policy, a Batched or a model."
            )
        if isinstance(self._policy, Batched) and not isinstance(env.action_space, spaces.Discrete):
            raise InputError(
                f"the scenario's wrappers change the action space {change}, and a Batched needs a "
                "Discrete one. Use a function, a Policy or a model."
            )

    def _select_model_view(
        self, model: Model, scenario_env: gymnasium.Env[Any, Any]
    ) -> gymnasium.Env[Any, Any]:
        """Select the first view in which the wrapped environment has the model's spaces."""
        model.check_training_wrappers(self._task.rules.has_expert)
        expected_space = model.model.observation_space
        expected_actions = getattr(model.model, "action_space", None)
        for view in self._iter_candidate_views(model):
            try:
                env = self._make_probe_env(view)
            except Exception:  # a user's wrapper may support only some views
                continue
            space = env.observation_space
            if expected_actions not in (None, env.action_space):
                continue
            if space != expected_space:
                is_dict = isinstance(space, spaces.Dict) and space.is_np_flattenable
                if not is_dict or spaces.flatten_space(space) != expected_space:
                    continue
                self._wrappers.append(gymnasium.wrappers.FlattenObservation)
            self._view = view
            model.check_wrapped_view(view if view.build_space() == expected_space else None)
            return env
        if scenario_env.observation_space == scenario_env.unwrapped.observation_space:
            model.infer_task_view(self._task)  # raises, with the cause
        raise InputError(
            f"the model takes {expected_space} and acts in {expected_actions}, but the scenario's "
            f"wrappers give {scenario_env.observation_space} and {scenario_env.action_space}, and "
            "no other view matches either. Use the scenario and the arguments of its training."
        )

    def _iter_candidate_views(self, model: Model) -> Iterator[View]:
        """Yield the scenario's view, then the one that has the model's spaces, then the others."""
        task = self._task
        yield from self._iter_field_subsets(self._view)
        with contextlib.suppress(InputError):
            view = model.infer_task_view(task)
            is_flattened = type(view) is GymnasiumFlatView  # which is applied after the wrappers
            yield DICT_VIEW.build(task.table, view.field_lengths, 0) if is_flattened else view
        n_actions = getattr(getattr(model.model, "action_space", None), "n", 0)
        n_moves = int(n_actions) if MIN_N_MOVES <= n_actions <= MAX_N_MOVES else DEFAULT_N_MOVES
        for spec in (
            *map(ViewSpec, ("dict", "flat", "shares", "bins")),
            ViewSpec("moves", n_moves),
        ):
            with contextlib.suppress(InputError):  # the bins view needs `max_open_bins`
                yield from self._iter_field_subsets(spec.build_for_task(task))

    def _iter_field_subsets(self, view: View) -> Iterator[View]:
        """Yield `view`, and its variants for a model that was trained with other information."""
        lengths = view.field_lengths
        choices = {
            name: dict.fromkeys([lengths.get(name, 0), 0, *other_lengths])
            for name, other_lengths in (("remaining", [1]), ("upcoming", []), ("prediction", []))
        }
        for values in itertools.product(*choices.values()):
            changes = dict(zip(choices, values, strict=True))
            yield view.with_fields(lengths | changes, view.max_open_bins)

    # Running episodes.

    def _start_episode(self, episode: Episode, seed: int) -> WrappedEpisode:
        base_env = EpisodeEnv(self._task, self._options, self._view, episode)
        env = apply_wrappers(base_env, self._wrappers)
        run = WrappedEpisode(env, base_env, episode, seed)
        is_moves_view = isinstance(self._view, MovesView) and self._keeps_actions
        run.counts_rows = is_moves_view and not self._is_builtin
        return run

    def _run_actor(self, run: WrappedEpisode, rng: np.random.Generator) -> None:
        task = self._task
        if self._is_builtin:
            controller = self._make_controller(self._policy, run, rng)
            while not run.is_done:
                run.step(controller.select_action())
            run.diagnostics = controller.get_diagnostics()
            return
        actor = self._policy.make_actor(EpisodeContext(task.problem, task.rules, run.obs, rng))
        while not run.is_done:
            run.step(actor.select_action(run.obs))

    def _make_controller(
        self, policy: BuiltinPolicy, run: WrappedEpisode, rng: np.random.Generator
    ) -> BuiltinController:
        # A wrapper need not declare the space of what it returns.
        reads_wrapped = (
            self._keeps_dict_space
            and isinstance(run.obs, Mapping)
            and run.obs.keys() >= self._view.field_lengths.keys()
        )
        if self._has_wrapped_model and not reads_wrapped and run.has_changed_observation():
            raise InputError(
                f"the model was trained on wrapped observations, but {type(policy).__name__} reads "
                "get_observation() and cannot pass them on. Evaluate the model alone."
            )
        encodes_levels = self._options.view != "levels"
        return BuiltinController(policy, self._task, run, rng, reads_wrapped, encodes_levels)

    def _iter_network_actions(
        self, runs: list[WrappedEpisode], rngs: Sequence[np.random.Generator], is_batch: bool
    ) -> Iterator[Sequence[Any]]:
        """Yield an action for each of `runs`, until all are done. The caller steps them."""
        network = self._network
        assert network is not None
        readers: list[Callable[[], EncodedObservation]]
        if self._is_builtin:
            shields = [
                ShieldedNetwork(self._policy, network, run, rng, self._make_controller)
                for run, rng in zip(runs, rngs, strict=True)
            ]
            readers = [shield.read_input for shield in shields]
        else:
            readers = [run.make_input_reader() for run in runs]
        state = network.make_initial_state(rngs)
        inputs: dict[int, EncodedObservation] = {}  # a finished episode keeps its last one
        while (is_active := np.array([not run.is_done for run in runs])).any():
            indices = np.flatnonzero(is_active).tolist()
            inputs.update((index, readers[index]()) for index in indices)
            if is_batch:
                observations, masks, _ = zip(*inputs.values(), strict=True)
                batch = EncodedObservation(_stack(observations), np.array(masks), None)
                predicted, state = network.predict_actions(batch, is_active, state)
            else:
                predicted, state = network.predict_actions(inputs[0], None, state)
                predicted = predicted[np.newaxis]
            actions = list(predicted)
            for index in indices if self._is_builtin else ():
                actions[index] = shields[index].apply_shield(actions[index])
            yield actions


def _is_user_policy(policy: BuiltinPolicy) -> bool:
    return isinstance(policy, UserPolicy) and not isinstance(policy.policy, BuiltinPolicy)


def _find_network(policy: object) -> Model | Batched | None:
    """Return the `Model` or the `Batched` that `policy` is, or that it shields."""
    while type(policy) is Shield:
        policy = policy.inner_policy
    return policy if isinstance(policy, Model | Batched) else None


def _stack(observations: Sequence[Any]) -> Any:
    """Add a batch axis to each array in a nested observation."""
    first = observations[0]
    if isinstance(first, Mapping):
        return {key: _stack([obs[key] for obs in observations]) for key in first}
    if isinstance(first, tuple):
        return tuple(map(_stack, zip(*observations, strict=True)))
    return np.array(observations)
