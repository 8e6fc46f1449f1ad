"""Simulate the episodes of a batch of environments. The single environment is a batch of one."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from gym_bincover.errors import InputError, LimitError, parse_choice
from gym_bincover.scenarios import Scenario
from gym_bincover.scenarios.scenario import check_curriculum_reward, check_environment
from gym_bincover.scenarios.task import Episode, Task
from gym_bincover.sources.base import draw_episode_key
from gym_bincover.sources.curriculum import wrap_curriculum
from gym_bincover.sources.predictions import is_no_prediction
from gym_bincover.utils import limits
from gym_bincover.utils.arrays import Array, FloatArray, IndexArray, IntArray, Observation
from gym_bincover.utils.jit.decorators import SpecializedKernel, jit_no_alloc, specialize
from gym_bincover.utils.jit.interpreter import interpretable

from . import dynamics
from .episode_loader import EpisodeLoader, StartState, check_item_capacity, parse_start_state
from .expert_rule import create_expert_state
from .observations.base import View
from .observations.fields import write_upcoming
from .observations.registry import ViewSpec
from .rewards import CountReward, RewardFactory, get_reward_factory
from .state import create_state, reset_state, set_counts, set_margin
lazy from .rendering.viewer import Viewer

_find_invalid_action = SpecializedKernel(dynamics.find_invalid_action)


@jit_no_alloc
@interpretable()
def _initialize_progress(
    progress: Array, items: Array, env_indices: IntArray, counts: IntArray
) -> None:
    """Write the end marker `n_sizes`, the length and the first item of every new episode."""
    for i in range(len(env_indices)):
        env_index, length = env_indices[i], 0
        for size in range(counts.shape[1]):
            length += counts[i, size]
        items[env_index, length] = counts.shape[1]
        progress[env_index]["remaining"] = length
        progress[env_index]["item"] = items[env_index, 0]


class BatchSimulator:
    """The state, items, observations and rewards of environments that one compiled call steps.

    Args:
        num_envs: The number of environments.
        task: The problem, the item source, the prediction and the rules.
        view: The encoding of observations and actions.
        reward_factory: Creates the reward function from `task` and `num_envs`.
        strict: Whether a masked action raises `InputError`.
        render_mode: Gymnasium's render mode, or None.
        track_peak: Whether to record the peak number of open bins, which a report needs.
    """

    def __init__(
        self,
        num_envs: int,
        task: Task,
        view: View,
        reward_factory: RewardFactory = CountReward,
        *,
        strict: bool = False,
        render_mode: str | None = None,
        track_peak: bool = False,
    ) -> None:
        table = task.table
        check_item_capacity(num_envs, task.sampler.max_length)
        if (state_size := num_envs * (table.n_levels + table.n_sizes)) > limits.MAX_BATCH_ITEMS:
            raise LimitError(
                f"num_envs × (levels + sizes) is {state_size:,}, which exceeds the limit of "
                f"{limits.MAX_BATCH_ITEMS:,}. Lower num_envs, or set a resolution."
            )
        view.check_batch_size(num_envs)
        self.num_envs = num_envs
        self.task = task
        self.view = view
        self.n_actions = view.n_actions
        self.strict = strict
        self.render_mode = render_mode
        self.reset_count = 0
        self.reward = reward_factory(task, num_envs)
        self._check_curriculum(task)
        self.state = create_state(table, task.rules, num_envs, for_evaluation=False)
        needs_rule_state = track_peak or self.reward.write_step_rewards is not None
        if needs_rule_state:
            self.state = self.state._replace(updates_rule_state=True)
        self.future_fields = view.allocate_future_fields(num_envs)
        self._loader = EpisodeLoader(num_envs, task, self.future_fields)
        self.items = self._loader.items  # read again after every load, which may replace the array
        self.feedback_queue = self._loader.feedback_queue
        self.observer = view.create_observer(self.state, self.future_fields)
        if not needs_rule_state:
            self.observer.enable_fast_step()
        self.viewers = [Viewer(render_mode) for _ in range(num_envs)] if render_mode else []
        self._kernels: dict[object, Callable[..., int]] = {}  # specialized for this batch's dtypes
        self._field_getters: dict[int | None, dict[str, Callable[[], Any]]] = {}

    @classmethod
    def from_scenario(cls, num_envs: int, scenario: Scenario, task: Task | None = None) -> Self:
        """Create the simulator of an environment. `task` overrides the scenario's own task."""
        task = task or scenario.to_task("environment")
        check_environment(scenario, task)
        return cls(
            num_envs,
            task,
            ViewSpec.from_scenario(scenario).build_for_task(task),
            get_reward_factory(scenario),
            strict=scenario.strict,
            render_mode=scenario.render_mode,
        )

    def reset(
        self,
        env_indices: IntArray,
        rngs: Sequence[np.random.Generator],
        options: Mapping[str, Any] | None = None,
    ) -> None:
        """Start a new episode in `env_indices`, which have the generators `rngs`."""
        task, start = self._apply_reset_options(options) if options else (self.task, None)
        keys = [draw_episode_key(rng) for rng in rngs]
        if start is None:
            counts = self._loader.sample(task, env_indices, keys)
        else:
            counts = self._loader.sample_continuation(task, env_indices, keys, start)
        self._start_episodes(env_indices, task, counts, start)

    def load_episodes(
        self, episodes: Sequence[Episode], expert_moves: Sequence[IndexArray] = ()
    ) -> None:
        """Start `episodes`, one per environment.

        Under a shield with an expert, `expert_moves` has the level that it selects for every item.
        """
        counts = self._loader.load(episodes)
        if expert_moves:
            shape = self._loader.items.shape
            expert = create_expert_state(self.task.rules, self.task.table.n_levels, *shape)
            for env_index, moves in enumerate(expert_moves):
                expert.moves[env_index, : len(moves)] = moves
            self.state = self.state._replace(expert=expert)
        self._start_episodes(np.arange(self.num_envs), self.task, counts, None)

    def step(self, actions: IntArray) -> tuple[FloatArray, Array, int]:
        """Step every environment that has items left.

        Returns:
            The rewards, the `terminated` flags, and the number of terminated environments.

        Raises:
            InputError: An action is out of range, or masked under `strict`. Nothing changes.
        """
        self._check_actions(actions)
        levels = self.observer.decode_actions(actions)
        rewards = np.empty(self.num_envs)
        terminated = np.empty(self.num_envs, dtype=bool)
        n_terminated = self.observer.step(
            self._run_kernel, levels, self.reward.per_bin, rewards, terminated
        )
        if write_step_rewards := self.reward.write_step_rewards:
            write_step_rewards(self.state, self.items, rewards)
        if self.task.rules.lookahead:
            write_upcoming(self.state.progress, self.items, self.future_fields["upcoming"])
        for env_index, viewer in enumerate(self.viewers):
            if terminated[env_index] or self.state.progress["remaining"][env_index]:
                viewer.record_action(int(levels[env_index]))
        return rewards, terminated, n_terminated

    def get_observation(self, env_index: int | None = None) -> Observation:
        """Return a copy of the dict observation of `env_index`, or of the batch, in any view."""
        getters = self._field_getters.get(env_index)
        if getters is None:
            self.observer.disable_fast_step(self.items)
            getters = self.view.build_getters(self.state, self.future_fields, env_index)
            self._field_getters[env_index] = getters
        return {name: getter() for name, getter in getters.items()}

    def _start_episodes(
        self, env_indices: IntArray, task: Task, counts: IntArray, start: StartState | None
    ) -> None:
        """Initialize `env_indices`, after the loader has written their items and predictions."""
        state = self.state
        self.items = items = self._loader.items
        self.reset_count += 1
        reset_state(state, task.rules, env_indices)
        if start is not None:
            set_counts(state, env_indices, start.open_bins, start.seen)
            set_margin(state, env_indices, start.margin)
        _initialize_progress(state.progress, items, env_indices, counts)
        if state.has_rules:
            dynamics.offer_first_items(state, items, np.array(env_indices, dtype=np.int64))
        if task.rules.lookahead:
            write_upcoming(state.progress, items, self.future_fields["upcoming"])
        self.reward.reset(env_indices, task, counts, self.future_fields)
        self.observer.reset(env_indices, is_resumed=start is not None)
        for env_index in env_indices if self.viewers else ():
            length = state.progress["remaining"][env_index]
            prediction = self.future_fields["prediction"][env_index] if task.predictor else None
            self.viewers[env_index].reset(task, items[env_index, :length], prediction, start)

    def _run_kernel(self, kernel: Callable[..., int], *arguments: Array) -> int:
        """Call a compiled step function with the state, the items and `arguments`."""
        if kernel not in self._kernels:
            self._kernels[kernel] = specialize(kernel, self.state, self.items, *arguments)
        return self._kernels[kernel](self.state, self.items, *arguments)

    def _check_actions(self, actions: IntArray) -> None:
        index = _find_invalid_action(self.state.progress, actions, self.n_actions)
        if index >= 0:
            raise InputError(
                f"actions must be from 0 to {self.n_actions - 1}, "
                f"not {actions[index]}{self._format_location(index)}."
            )
        if self.strict:
            running = np.flatnonzero(self.state.progress["remaining"])
            is_allowed = self.observer.get_action_masks()[running, actions[running]]
            for index in running[~is_allowed].tolist():
                level = int(self.observer.decode_actions(actions)[index])
                raise InputError(
                    f"action {actions[index]}{self._format_location(index)} is masked: "
                    f"{self._explain_masked_level(index, level)}."
                )

    def _format_location(self, env_index: int) -> str:
        return f" in environment {env_index}" if self.num_envs > 1 else ""

    def _explain_masked_level(self, env_index: int, level: int) -> str:
        level_label = str(self.task.problem.levels[level])
        if cause := self.observer.explain_missing_move(env_index, level, level_label):
            return cause
        if level < self.state.rule_state["lowest_shielded"][env_index]:
            return "the shield forbids it"
        return f"{self.task.rules.max_open_bins} bins are open, which is max_open_bins"

    def _apply_reset_options(self, options: Mapping[str, Any]) -> tuple[Task, StartState | None]:
        """Return the task and the start state of one episode with these reset `options`."""
        task = self.task
        for name in options:
            parse_choice("reset option", name, ("items", "prediction", "start"))
        if "prediction" in options:
            if "start" in options:
                raise InputError("start has its own prediction, so omit the option prediction.")
            if task.predictor is None or is_no_prediction(options["prediction"]):
                raise InputError(
                    "the reset option prediction cannot add or remove a key of the observation. "
                    "Make the environment with a prediction, such as prediction='exact'."
                )
            task = task.with_prediction(options["prediction"])
        if "items" in options:
            requires_prediction = task.prediction_label == "source"
            task = task.with_items(wrap_curriculum(options["items"], requires_prediction))
        self._check_curriculum(task)
        if "start" in options and self.reward.solves_opt:
            raise InputError(
                "the reset option start needs reward='count': OPT is unknown from mid-episode."
            )
        check_item_capacity(self.num_envs, task.sampler.max_length)
        return task, parse_start_state(options["start"], task) if "start" in options else None

    def _check_curriculum(self, task: Task) -> None:
        """Reject a curriculum that cannot work with this reward. An `Adversary` adds checks."""
        check_curriculum_reward(task, self.reward.solves_opt)
        if check_task := getattr(task.sampler.curriculum, "check_environment", None):
            check_task(task, self.reward.robustness)

    def __getstate__(self) -> dict[str, Any]:
        """Omit the machine code, and the getters, whose array views a pickle would copy."""
        return vars(self) | {"_kernels": {}, "_field_getters": {}}
