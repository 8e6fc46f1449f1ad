"""Search for the bounded-space rule with the highest proven competitive ratio.

For fixed weights, value iteration solves the game between the policy and an adversary that chooses
every item. `memoryless` proves the ratio of the resulting rule, and that proof's weights seed the
next trial. docs/guarantees.md has the proof.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from gym_bincover.core.levels import LevelTable
from gym_bincover.sources.prng import draw_uniforms
from gym_bincover.utils.arrays import Array, IndexArray, IntArray
from gym_bincover.utils.jit.decorators import jit

from ..online.dynamic_program import BoundedSpaceStates
from .memoryless import (
    MAX_SCALE,
    RatioProof,
    StateGraph,
    compute_min_cover_weight,
    prove_ratio,
    quantize_weights,
    verify_weights,
)

MAX_MOVES = 4_000_000  # states × sizes × bins
_SWEEPS_PER_TRIAL = 40
_MIN_TRIALS, _MAX_TRIALS = 12, 150
_WORK_BUDGET = 1_500_000_000  # moves visited, over all trials


class MinimaxRule(NamedTuple):
    states: BoundedSpaceStates
    levels: IndexArray  # [state, size]: the level of the bin that receives the item
    next_state: IndexArray  # [state, size]
    proof: RatioProof
    graph: StateGraph  # the reachable states, numbered as in `proof`


def count_moves(table: LevelTable, n_bins: int) -> int:
    """Return the number of moves in the game, or `MAX_MOVES + 1` if that is clearly too many."""
    if n_bins > MAX_MOVES or min(n_bins, table.n_levels - 1) > 40:
        return MAX_MOVES + 1
    return math.comb(table.n_levels - 1 + n_bins, n_bins) * table.n_sizes * n_bins


def get_max_feasible_bins(table: LevelTable, max_bins: int) -> int:
    """Return the largest bin count up to `max_bins` that is within `MAX_MOVES`. It may be 0."""
    n_bins = 0
    while n_bins < max_bins and count_moves(table, n_bins + 1) <= MAX_MOVES:
        n_bins += 1
    return n_bins


@functools.lru_cache(maxsize=8)
def solve_game(table: LevelTable, n_bins: int) -> MinimaxRule:
    """Return the best rule found that keeps at most `n_bins` bins open."""
    game = _Game(table, n_bins)
    best = game.find_best_proof()
    values = np.zeros(game.states.count, np.int64)
    while _run_sweep(game.moves, values, best.weights, best.scale):
        pass  # this converges, because some rule attains these weights
    choices = game.select_min_waste_choices(values, best)
    graph = game.build_graph(choices)
    # The final rule is proven independently, and may have a higher ratio than `best`.
    proofs = [prove_ratio(table, graph), verify_weights(table, graph, best.weights, best.scale)]
    proof = max(filter(None, proofs), key=lambda proof: (proof.ratio, -proof.additive))
    levels = np.take_along_axis(game.levels, choices, 1)
    return MinimaxRule(game.states, levels, game.get_moves(choices) >> 1, proof, graph)


class _Game:
    """The moves of `BoundedSpaceStates.build_moves`. A rule is `choices[state, size]`."""

    def __init__(self, table: LevelTable, n_bins: int) -> None:
        self.table = table
        self.states = BoundedSpaceStates(table, n_bins)
        self.moves, self.levels = self.states.build_moves()

    def get_moves(self, choices: IntArray) -> IndexArray:
        return np.take_along_axis(self.moves, choices[..., None], 2)[..., 0]

    def build_graph(self, choices: IntArray) -> StateGraph:
        """Return the subgraph of a rule that is reachable from the empty state."""
        moves = self.get_moves(choices).astype(np.int64)
        is_reached = np.zeros(len(moves), bool)
        frontier = np.zeros(1, np.int64)
        while len(frontier):
            is_reached[frontier] = True
            frontier = np.unique(moves[frontier] >> 1)
            frontier = frontier[~is_reached[frontier]]
        new_indices = np.cumsum(is_reached) - 1
        return StateGraph(new_indices[moves[is_reached] >> 1], moves[is_reached] & 1)

    def compute_move_values(self, values: IntArray, scale: int) -> IntArray:
        move_values: IntArray = values[self.moves >> 1] + scale * (self.moves & 1).astype(np.int64)
        return move_values

    def find_best_proof(self) -> RatioProof:
        """Hill-climb from Dual Next Fit, with fixed seeds and a fixed number of trials."""
        fullest = np.broadcast_to(self.levels.argmax(axis=1)[:, None], self.moves.shape[:2])
        best = prove_ratio(self.table, self.build_graph(fullest))
        assert best is not None
        if self.states.max_open_bins == 1:
            return best
        n_trials = _WORK_BUDGET // (_SWEEPS_PER_TRIAL * self.moves.size)
        for trial in range(min(max(n_trials, _MIN_TRIALS), _MAX_TRIALS)):
            weights = self._propose_weights(best, trial)
            values = np.zeros(self.states.count, np.int64)
            for _ in range(_SWEEPS_PER_TRIAL):  # the greedy rule converges long before the values
                _run_sweep(self.moves, values, weights, MAX_SCALE)
            choices = self.compute_move_values(values, MAX_SCALE).argmax(axis=2)
            proof = prove_ratio(self.table, self.build_graph(choices), float(best.ratio) - 1e-7)
            if proof is not None and proof.ratio >= best.ratio:
                best = proof
        return best

    def _propose_weights(self, best: RatioProof, trial: int) -> IntArray:
        """Return weights under which every cover weighs slightly more than `best.ratio`.

        Trials cycle through `offset + (1 − 2·offset)·size`, `best.weights`, and those with noise.
        """
        table = self.table
        *noise, offset, noise_scale, increment = draw_uniforms(trial, 0, table.n_sizes + 3)
        unit = 1 / (table.capacity + 2)
        offsets = (unit, 0, unit / 2, 2 * unit, 0.06, 0.11, 0.2, 0.3)
        if trial < len(offsets) or trial % 4 == 0:
            offset = offsets[trial] if trial < len(offsets) else 0.25 * offset**2
            weights = offset + (1 - 2 * offset) * table.size_fractions
        else:
            weights = best.weights / best.scale / float(best.ratio)
            if trial % 4 > 1:
                weights = weights + (np.array(noise) - 0.5) * 0.12 * noise_scale**2
        int_weights = quantize_weights(weights.clip(1e-3))
        normalized = np.minimum(int_weights / compute_min_cover_weight(table, int_weights), 1)
        return quantize_weights(normalized * float(best.ratio) * (1.002 + 0.05 * increment**2))

    def select_min_waste_choices(self, values: IntArray, proof: RatioProof) -> IntArray:
        """Select, among the moves that preserve `proof`, the one with the smallest overshoot."""
        table = self.table
        move_values = self.compute_move_values(values, proof.scale)
        preserves_proof = move_values - proof.weights[:, None] >= values[:, None, None]
        totals = table.level_fractions[self.levels][:, None, :] + table.size_fractions[:, None]
        overshoots = np.where(self.moves & 1, np.maximum(totals - 1, 0), 0).round(12)
        order: Array = np.lexsort((-totals, -move_values, overshoots, ~preserves_proof))
        return order[..., 0]


@jit
def _run_sweep(moves: IndexArray, values: IntArray, weights: IntArray, scale: int) -> bool:
    """Run one in-place sweep of minimax value iteration. Return whether any value decreased."""
    n_states, n_sizes, n_choices = moves.shape
    has_changed = False
    for state in range(n_states - 1, -1, -1):
        for size in range(n_sizes):
            best = -(2**62)
            for choice in range(n_choices):
                move = moves[state, size, choice]
                best = max(best, values[move >> 1] + scale * (move & 1))
            if best - weights[size] < values[state]:
                values[state] = best - weights[size]
                has_changed = True
    return has_changed
