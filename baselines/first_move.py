"""The simplest policy on the moves view. Not from the paper."""

import numpy as np

from gym_bincover.core.levels import LevelTable
from gym_bincover.envs.observations.base import EncodedObservation, View
from gym_bincover.envs.observations.moves import MovesView
from gym_bincover.policies.batched import VectorizedPolicy
from gym_bincover.scenarios import MIN_N_MOVES
from gym_bincover.utils.arrays import Array
from gym_bincover.utils.introspection import set_module


@set_module("gym_bincover.baselines")
class FirstMove(VectorizedPolicy):
    """Always select row 0 of the moves view, its top-ranked move. Not from the paper.

    A model that is trained on that view has learned something only if it beats this.

    Examples:
        >>> from gym_bincover import evaluate
        >>> evaluate({"first": FirstMove()}, "Narrow", episodes=4).scores("first").round(2)
        array([[0.99]])
    """

    type_id = "FirstMove"

    def build_view(
        self, table: LevelTable, field_lengths: dict[str, int], max_open_bins: int | None
    ) -> View:
        return MovesView(table, field_lengths, max_open_bins or 0, MIN_N_MOVES)

    def predict_actions(
        self, encoded: EncodedObservation, is_active: Array | None, state: None
    ) -> tuple[Array, None]:
        return np.zeros(encoded.masks.shape[:-1], np.int64), None
