"""Compiled inference: score each allowed action with the network, and select the best."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gym_bincover.core import Problem, get_level_table, get_size_index
from gym_bincover.envs.dynamics import offer_item, place_item
from gym_bincover.envs.state import SimulatorState
from gym_bincover.policies.serialization import decode_integer, decode_sparse, encode_sparse
from gym_bincover.solvers.online import replanning
from gym_bincover.utils.arrays import Array, IndexArray, IntArray, Observation
from gym_bincover.utils.jit.decorators import SpecializedKernel, jit_inline, jit_no_alloc, to_int64

from .features import basic
from .features.belief import add_counts, estimate_length
from .features.extended import N_MOVE_FEATURES, N_STATE_FEATURES, compute_features
from .features.memory import (
    AgentMemory,
    AgentObservation,
    AgentPlan,
    encode_memory,
    get_observation,
    make_empty_plan,
    make_memory,
    record_move,
    replan,
    restore_memory,
    update_memory,
)


class MLP(NamedTuple):
    """A ReLU network. Each layer is a matrix of inputs × outputs, with the biases as a last row."""

    weights: Array  # the hidden layers, stacked, with their rows padded to one width
    output_weights: Array
    widths: IntArray  # of the input, and of each hidden layer
    scratch: Array
    in_blocks: bool = True  # whether sums take eight terms at a time; false in agent format 1


def build_mlp(layers: Sequence[Array], in_blocks: bool = True) -> MLP:
    if len(layers) == 1:  # x = relu(x) − relu(−x), so this hidden layer changes nothing
        layers = [np.hstack([layers[0], -layers[0]]), np.array([[1], [-1], [0]], np.float32)]
    widths = np.array([len(layer) - 1 for layer in layers])
    max_width = max(widths[1:])
    padded = [np.pad(layer, [(0, 0), (0, max_width - layer.shape[1])]) for layer in layers[:-1]]
    scratch = np.zeros((3, max_width), np.float32)
    return MLP(np.vstack(padded), layers[-1][:, 0].copy(), widths, scratch, in_blocks)


@jit_inline
def _add_products(inputs: Array, rows: Array, outputs: Array, in_blocks: bool) -> None:
    """Add `inputs @ rows` to `outputs`, in an order that is the same on every processor."""
    n_blocked = len(inputs) - len(inputs) % 8 if in_blocks else 0
    for i in range(0, n_blocked, 8):
        a = inputs[i]
        b = inputs[i + 1]
        c = inputs[i + 2]
        d = inputs[i + 3]
        e = inputs[i + 4]
        f = inputs[i + 5]
        g = inputs[i + 6]
        h = inputs[i + 7]
        block = rows[i : i + 8]
        for j in range(len(outputs)):
            low = (a * block[0, j] + b * block[1, j]) + (c * block[2, j] + d * block[3, j])
            high = (e * block[4, j] + f * block[5, j]) + (g * block[6, j] + h * block[7, j])
            outputs[j] += low + high
    for i in range(n_blocked, len(inputs)):
        value = inputs[i]
        row = rows[i]
        for j in range(len(outputs)):
            outputs[j] += value * row[j]


@jit_no_alloc
def score_moves(network: MLP, state: Array, moves: Array, scores: Array) -> None:
    """Write the network's output for `state` concatenated with each of `moves` to `scores`."""
    weights, output_weights, widths, scratch, in_blocks = network
    shared = scratch[2, : widths[1]]
    for j in range(len(shared)):
        shared[j] = weights[widths[0], j]
    _add_products(state, weights, shared, in_blocks)
    for index in range(len(moves)):
        inputs = moves[index]
        offset = len(state)
        biases = shared
        for layer in range(1, len(widths)):
            outputs = scratch[layer % 2, : widths[layer]]
            for j in range(len(outputs)):
                outputs[j] = biases[j]
            _add_products(inputs, weights[offset:], outputs, in_blocks)
            for j in range(len(outputs)):
                outputs[j] = max(outputs[j], np.float32(0))
            inputs, offset = outputs, offset + len(inputs) + 1
            biases = weights[min(offset + len(inputs), len(weights) - 1)]
        total = output_weights[len(inputs)]
        for i in range(len(inputs)):
            total += inputs[i] * output_weights[i]
        scores[index] = total


_REPLAN = -1
_get_problem_tables = functools.lru_cache(maxsize=4)(basic.ProblemTables.from_problems)


class BasicScorer:
    """Runs agent format 1, which keeps no state between observations."""

    def __init__(self, layers: tuple[Array, ...], problem: Problem) -> None:
        self._network = build_mlp(layers, in_blocks=False)
        self._problem_tables = _get_problem_tables(problem)

    def select_action(self, obs: Observation) -> int:
        features, actions, _ = basic.compute_features(self._problem_tables, obs)
        allowed = obs["action_mask"][actions] > 0
        state = features[0, : basic.N_STATE_FEATURES]
        moves = np.ascontiguousarray(features[allowed, basic.N_STATE_FEATURES :])
        scores = np.empty(len(moves), np.float32)
        score_moves(self._network, state, moves, scores)
        return int(actions[allowed][scores.argmax()])


@jit_no_alloc
def _select_action(
    network: MLP, scores: Array, memory: AgentMemory, plan: AgentPlan, agent_obs: AgentObservation
) -> int:
    if update_memory(memory, plan, agent_obs):
        return _REPLAN
    n_allowed = compute_features(memory, plan, agent_obs)
    score_moves(network, memory.state, memory.moves[:n_allowed], scores)
    return int(memory.allowed[scores[:n_allowed].argmax()])


@jit_no_alloc
def _run_chunk(
    network: MLP,
    scores: Array,
    memory: AgentMemory,
    plan: AgentPlan,
    state: SimulatorState,
    items: IndexArray,
    remaining: IntArray,
    actions: IndexArray,
) -> int:
    """Place `items` until a new plan is due, and return the number placed."""
    for i, item in enumerate(items):
        offer_item(state, 0, to_int64(item))
        agent_obs = get_observation(state, remaining[i])
        actions[i] = _select_action(network, scores, memory, plan, agent_obs)
        if actions[i] == _REPLAN:
            return i
        record_move(memory, plan, to_int64(item), place_item(state, 0, to_int64(actions[i]))[0])
    return len(items)


_select_action_kernel = SpecializedKernel(_select_action)
_run_chunk_kernel = SpecializedKernel(_run_chunk)
_record_move_kernel = SpecializedKernel(record_move)


class ExtendedScorer:
    """Runs agent format 2 and later for one episode, with a belief and an optional plan."""

    def __init__(
        self, layers: tuple[Array, ...], problem: Problem, obs: Observation, version: int
    ) -> None:
        self._problem = problem
        self._version = version
        self._network = build_mlp(layers)
        self._scores = np.zeros(get_level_table(problem).n_levels, np.float32)
        self._reset(obs)

    def _reset(self, obs: Observation) -> None:
        """Reinitialize the memory from the counts in `obs`."""
        prediction = obs.get("prediction")
        seen = np.asarray(obs["seen"], dtype=np.int64)
        if prediction is not None:
            prediction = get_size_index(self._problem).parse_frequencies(prediction, "prediction")
        length = int(obs["remaining"][0] + seen.sum()) if "remaining" in obs else 0
        self._memory = make_memory(
            self._problem, prediction, length, (N_STATE_FEATURES, N_MOVE_FEATURES), self._version
        )
        self._plan = make_empty_plan()
        self._last_observation: AgentObservation | None = None
        add_counts(self._memory.belief, seen)
        self._memory.status["placed"] = seen.sum()

    def select_action(self, obs: Observation) -> int:
        agent_obs = AgentObservation(
            int(obs["item"]),
            np.array(obs["open_bins"], dtype=np.int64),
            np.array(obs["action_mask"], dtype=np.int8),
            int(obs.get("remaining", [0])[0]),
            float(obs.get("margin", [np.inf])[0]),
        )
        if (
            not agent_obs.action_mask[0]
            and not agent_obs.action_mask[agent_obs.open_bins > 0].any()
        ):
            return 0  # the mask allows nothing, so there is nothing to score
        if self._last_observation is None:
            self._precompile()
        self._infer_last_move(obs, agent_obs)
        self._last_observation = agent_obs
        while True:
            action = _select_action_kernel(
                self._network, self._scores, self._memory, self._plan, agent_obs
            )
            if action != _REPLAN:
                return action
            self._plan = replan(
                self._problem, self._memory, self._plan, agent_obs.item, agent_obs.open_bins
            )

    def get_state(self) -> dict[str, Any]:
        last_observation = self._last_observation and {
            "item": self._last_observation.item,
            "open_bins": encode_sparse(self._last_observation.open_bins),
        }
        return encode_memory(self._memory, self._plan) | {"last_observation": last_observation}

    def set_state(self, state: Mapping[str, Any]) -> None:
        self._plan = restore_memory(self._memory, state)
        if (last_observation := state["last_observation"]) is not None:
            size_count, level_count = self._memory.next_level.shape
            item = decode_integer(last_observation["item"], "item", maximum=size_count - 1)
            open_bins = decode_sparse(last_observation["open_bins"], "open_bins", level_count)
            # `_infer_last_move` reads only the first two fields.
            self._last_observation = AgentObservation(
                item, open_bins, np.zeros(0, np.int8), 0, np.inf
            )
            self._precompile()

    def _precompile(self) -> None:
        """Compile the kernels that only later items need, so that a running line never stalls."""
        _record_move_kernel.precompile(self._memory, self._plan, 0, 0)
        if len(self._memory.belief.prediction):
            estimate_length(self._memory.belief)
            replanning.precompile()

    def _infer_last_move(self, obs: Observation, agent_obs: AgentObservation) -> None:
        """Record the move since the last observation, which may differ from the selected action."""
        last_observation = self._last_observation
        unplaced = self._memory.belief.counts - obs["seen"]
        if last_observation is not None and not unplaced.any():
            reduced_levels = np.flatnonzero(agent_obs.open_bins < last_observation.open_bins)
            _record_move_kernel(
                self._memory, self._plan, last_observation.item, int(reduced_levels.max(initial=0))
            )
        elif last_observation is not None and last_observation.item == agent_obs.item:
            unplaced[last_observation.item] -= 1  # it may be the same observation again
        if unplaced.any():
            self._reset(obs)

    def place_chunk(
        self, state: SimulatorState, items: IndexArray, remaining: IntArray
    ) -> IndexArray:
        """Place `items` in environment 0 of `state` in compiled code, and return the actions."""
        items = np.array(items, np.int32)
        actions = np.empty(len(items), np.int32)
        n_placed = 0
        while True:
            agent = (self._network, self._scores, self._memory, self._plan)
            n_placed += _run_chunk_kernel(
                *agent, state, items[n_placed:], remaining[n_placed:], actions[n_placed:]
            )
            if n_placed == len(items):
                return actions
            item = int(items[n_placed])
            self._plan = replan(self._problem, self._memory, self._plan, item, state.open_bins[0])
