"""`view="moves"`: a ranked shortlist of the moves for the item. An action is a row of the list.

A move is an allowed level, or a new bin. The spaces are the same for every problem.
`moves_kernels` computes the features, and is imported only when this view is used.
"""

import functools
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from gymnasium import spaces

from gym_bincover.core.levels import LevelTable
from gym_bincover.scenarios import MAX_N_MOVES, MIN_N_MOVES
from gym_bincover.scenarios.task import Task
from gym_bincover.utils.arrays import Array, FloatArray, IntArray, Observation

from ..state import SimulatorState
from .base import EncodedObservation, KernelRunner, Observer, SingleEnvHooks, View
from .fields import (
    ESTIMATED_REMAINING_NOTE,
    MOVE_FEATURE_BOUND,
    N_MOVE_FEATURES,
    FutureBuffers,
    get_field_array,
)
lazy from .moves_kernels import MoveShortlist, build_shortlist

DEFAULT_N_MOVES = 8


class MovesView(View):
    title = "the moves view"
    dict_observation_hint = "make the environment without view='moves', under an id without Moves"
    needs_max_open_bins = True
    supports_lookahead = False
    accepts_any_fields = True
    is_problem_independent = True

    @property
    def n_actions(self) -> int:
        return self.n_moves

    @property
    def flat_size(self) -> int:
        return self.n_moves * N_MOVE_FEATURES

    def build_space(self) -> spaces.Space[Any]:
        return spaces.Box(-MOVE_FEATURE_BOUND, MOVE_FEATURE_BOUND, (self.flat_size,), np.float32)

    def encode(self, obs: Observation) -> Any:
        return self.encode_with_actions(obs).obs

    def encode_with_actions(self, obs: Observation) -> EncodedObservation:
        shape = np.shape(obs["item"])
        shortlist = build_shortlist(self.table, self.max_open_bins, self.n_moves, obs)
        masks = shortlist.get_action_masks().reshape(*shape, -1)
        return EncodedObservation(shortlist.features.reshape(*shape, -1), masks, shortlist.levels)

    def create_observer(self, state: SimulatorState, future_fields: FutureBuffers) -> Observer:
        return MovesObserver(self, state, future_fields)

    @classmethod
    def iterate_variants(cls, table: LevelTable, n_actions: int) -> Iterator[Self]:
        if MIN_N_MOVES <= n_actions <= MAX_N_MOVES:
            yield cls(table, {}, n_moves=n_actions)

    @classmethod
    def matches_layout(cls, table: LevelTable, vector: Array) -> bool:
        """Return whether the first three columns are flags, and the first row is a valid move."""
        if len(vector) % N_MOVE_FEATURES or np.abs(vector).max() > MOVE_FEATURE_BOUND:
            return False
        flags = vector.reshape(-1, N_MOVE_FEATURES)[:, :3]
        return bool(np.isin(flags, (0, 1)).all() and flags[0, 0])

    def is_valid_observation(self, obs: Any) -> bool:
        return self.matches_layout(self.table, obs)

    def get_report_notes(self, task: Task) -> list[str]:
        notes = [] if task.horizon_known else [ESTIMATED_REMAINING_NOTE]
        return notes + super().get_report_notes(task)


class MovesObserver(Observer):
    """Recompute the shortlist after every reset and every step."""

    @functools.cached_property
    def _shortlist(self) -> MoveShortlist:
        view, state = self.view, self.state
        obs = {key: get_field_array(key, state, self.future_fields) for key in view.field_lengths}
        return MoveShortlist(view.table, view.max_open_bins, view.n_moves, obs)

    def reset(self, env_indices: IntArray, is_resumed: bool) -> None:
        self._shortlist.update()

    def decode_actions(self, actions: IntArray) -> IntArray:
        rows = actions % self.view.n_moves  # a terminated environment may have any action
        return self._shortlist.levels[np.arange(len(actions)), rows]  # type: ignore[no-any-return]

    def encode_action(self, level: int) -> int:
        """Return the row of `level`. An unlisted level, which a shield may force, takes row 0."""
        levels = self._shortlist.levels[0]
        if level not in levels:
            levels[0] = level
        return int(np.argmax(levels == level))

    def step(
        self,
        run_kernel: KernelRunner,
        levels: IntArray,
        bin_rewards: FloatArray,
        rewards: FloatArray,
        terminated: Array,
    ) -> int:
        shortlist = self._shortlist
        n_terminated = super().step(run_kernel, levels, bin_rewards, rewards, terminated)
        shortlist.update()
        return n_terminated

    def observe(self) -> Any:
        features = self._shortlist.features
        return features.reshape(len(features), -1).copy()

    def get_action_masks(self) -> Array:
        return self._shortlist.get_action_masks()

    def build_single_env_hooks(self) -> SingleEnvHooks:
        shortlist = self._shortlist
        return SingleEnvHooks(shortlist.features.flatten, shortlist.levels.item, shortlist.update)

    def explain_missing_move(self, env_index: int, level: int, level_label: str) -> str:
        return f"only the first {self.get_action_masks()[env_index].sum()} rows are moves"
