"""Extract the state graph of a memoryless policy, and the worst input of that graph.

The policy is queried outside any episode, on every state (open bins and item) that it can reach.
"""

import bisect
import contextlib
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from gym_bincover.envs import dynamics
from gym_bincover.envs.observations.base import parse_action
from gym_bincover.envs.state import SimulatorState, create_state
from gym_bincover.evaluation.rollout import make_policy_rng
from gym_bincover.evaluation.runner import PolicyRunner
from gym_bincover.policies.actor import Actor, EpisodeContext, SparseObservationBatch
from gym_bincover.policies.user_code import GlobalRandomState, catch_system_exit
from gym_bincover.solvers.competitive.memoryless import RatioProof, StateCycle, StateGraph
from gym_bincover.utils.arrays import Array, IndexArray, IntArray, Observation
from gym_bincover.utils.jit.decorators import jit_no_alloc

type OpenLevels = tuple[int, ...]  # the levels of the open bins, ascending

MAX_TRANSITIONS = 600_000  # states × sizes
_QUERY_BATCH_SIZE = 8192
_HISTORY_FIELD_REASONS = {
    "seen": "the policy reads seen, which depends on the earlier items",
    "prediction": "the policy reads an exact prediction, which depends on the items",
}


class NoProofError(Exception):
    """The message completes the sentence "There is no proof, because ..."."""


@jit_no_alloc
def _simulate_actions(
    state: SimulatorState, bins: IntArray, items: IntArray, actions: IntArray, out: IntArray
) -> None:
    """Apply `actions[i]` to `items[i]` and the open bins `bins[i]`, using `state` as scratch space.

    The rows of `out` receive: whether a new bin is allowed, the chosen bin's level, and its next
    level.
    """
    for query in range(len(items)):
        for level in bins[query]:
            dynamics.move_bin(state, 0, 0, level)
        dynamics.offer_item(state, 0, items[query])
        out[0, query] = state.action_mask[0, 0]
        out[1, query], out[2, query] = dynamics.place_item(state, 0, actions[query])
        dynamics.move_bin(state, 0, out[2, query], 0)
        for level in bins[query]:
            if state.open_bins[0, level]:
                dynamics.move_bin(state, 0, level, 0)


class PolicyProbe:
    """Queries a policy on synthetic observations, at first without the history-dependent fields."""

    def __init__(self, runner: PolicyRunner, rng: np.random.Generator) -> None:
        self._runner = runner
        self._task = task = runner.task
        self._rng = rng
        self._noise_rng = np.random.default_rng(0)
        self._state = create_state(task.table, task.rules)
        self._omitted = {"seen", "prediction"} if task.reveals_counts else {"seen"}
        self._actor = self._call_without_history(self._make_actor)

    def include_history_fields(self) -> None:
        """Include the omitted fields in later queries, with random values."""
        self._omitted = set()
        self._actor = self._make_actor(self._omitted)

    def query(self, states: Sequence[OpenLevels], items: IntArray) -> tuple[IntArray, IntArray]:
        """Return the level of the bin chosen for `items[i]` in `states[i]`, and its next level."""
        batches = [slice(i, i + _QUERY_BATCH_SIZE) for i in range(0, len(items), _QUERY_BATCH_SIZE)]
        results = [self._query_batch(states[batch], items[batch]) for batch in batches]
        _, levels, next_levels = np.concatenate(results, axis=1)
        return levels, next_levels

    def _query_batch(self, states: Sequence[OpenLevels], items: IntArray) -> IntArray:
        width = max(map(len, states))
        bins = np.array([state[::-1] + (0,) * (width - len(state)) for state in states], np.int64)
        out = np.empty((3, len(items)), np.int64)
        _simulate_actions(self._state, bins, items, np.zeros_like(items), out)
        may_open = out[0] > 0

        def select_actions(omitted: Collection[str]) -> list[Any]:
            actor = self._actor if omitted == self._omitted else self._make_actor(omitted)
            fields = self._sample_fields(len(items), omitted)
            return self._runner.query_actor(
                actor, SparseObservationBatch(items, bins, may_open, fields)
            )

        n_levels = self._task.table.n_levels
        actions = [
            parse_action(action, n_levels) for action in self._call_without_history(select_actions)
        ]
        _simulate_actions(self._state, bins, items, np.array(actions, np.int64), out)
        return out

    def _call_without_history[T](self, call: Callable[[Collection[str]], T]) -> T:
        """Return `call(omitted)`. Raise `NoProofError` if it fails for lack of an omitted field."""
        try:
            return call(self._omitted)
        except Exception:  # a user's policy can raise anything
            if not self._omitted:
                raise
        for name in sorted(self._omitted):
            with contextlib.suppress(Exception):
                call(self._omitted - {name})
                break
        else:
            call(set())  # a failure with all fields present is the policy's error
        raise NoProofError(_HISTORY_FIELD_REASONS[name])

    def _make_actor(self, omitted: Collection[str]) -> Actor:
        task = self._task
        no_bins = np.zeros((1, 0), np.int64)
        batch = SparseObservationBatch(
            np.zeros(1, np.int64), no_bins, np.ones(1, bool), self._sample_fields(1, omitted)
        )
        obs = batch.get_observation(0, task.table.n_levels)
        obs["seen"] = np.zeros(task.table.n_sizes, np.int32)  # all zeros, so no history
        return self._runner.policy.make_actor(
            EpisodeContext(task.problem, task.rules, obs, self._rng)
        )

    def _sample_fields(self, n_queries: int, omitted: Collection[str]) -> Observation:
        n_sizes, predictor = self._task.table.n_sizes, self._task.predictor
        fields: dict[str, Array] = {}
        if "seen" not in omitted:
            scales = 10 ** self._noise_rng.uniform(0, 7, (n_queries, 1))
            fields["seen"] = (scales * self._noise_rng.random((n_queries, n_sizes))).astype(
                np.int32
            )
        if predictor is not None and predictor.constant is not None:
            fields["prediction"] = np.tile(predictor.constant, (n_queries, 1))
        elif predictor is not None and "prediction" not in omitted:
            fields["prediction"] = self._noise_rng.dirichlet(np.ones(n_sizes), n_queries)
        return fields


class PolicyGraph(NamedTuple):
    """A policy's state graph, with its action on every edge."""

    graph: StateGraph
    levels: IntArray  # [state, size]: the level of the bin chosen for the item

    def get_levels(self, items: IndexArray) -> list[int]:
        """Return the level of the bin chosen at every step of an episode with these `items`."""
        state, levels = 0, []
        for item in items.tolist():
            levels.append(int(self.levels[state, item]))
            state = self.graph.next_state[state, item]
        return levels


def build_policy_graph(runner: PolicyRunner) -> PolicyGraph:
    """Query every reachable state twice, in different orders, and return the state graph.

    A proof must not depend on `seen` or on an exact prediction. The first pass omits those fields,
    and the second fills them with noise.

    Raises:
        NoProofError: The policy is stochastic or not memoryless, it has too many states, or the
            task has wrappers.
    """
    policy, task, seed = runner.policy, runner.task, runner.seed
    if task.wrappers:
        raise NoProofError("the scenario's wrappers may change any step")
    if task.rules.shield is not None:
        raise NoProofError("the shield's budget depends on the earlier items")
    if reason := policy.explain_history_dependence(task):
        raise NoProofError(reason)
    if task.rules.max_open_bins is None and policy.capabilities.max_open_bins is None:
        raise NoProofError("without max_open_bins the policy may reach any number of states")
    rng = make_policy_rng(seed)
    with (
        runner.wrap_policy_errors(NoProofError),
        catch_system_exit(),
        GlobalRandomState([seed]) as global_rngs,
    ):
        probe = PolicyProbe(runner, rng)
        states, policy_graph = _explore_states(probe, task.table.n_sizes)
        order = np.random.default_rng(seed).permutation(policy_graph.levels.size)
        probe.include_history_fields()
        state_indices, sizes = np.divmod(order, task.table.n_sizes)
        repeated_levels, _ = probe.query([states[index] for index in state_indices.tolist()], sizes)
    if global_rngs.was_used or rng.was_used():
        raise NoProofError("the policy draws random numbers")
    if not np.array_equal(repeated_levels, policy_graph.levels.ravel()[order]):
        raise NoProofError(
            "the policy chose two actions in the same state, so it is random or not memoryless"
        )
    return policy_graph


def _explore_states(probe: PolicyProbe, n_sizes: int) -> tuple[list[OpenLevels], PolicyGraph]:
    """Search breadth-first from the state without open bins."""
    states: list[OpenLevels] = [()]
    state_indices = {states[0]: 0}
    edges: list[tuple[int, bool, int]] = []
    while (n_expanded := len(edges) // n_sizes) < len(states):
        if len(states) * n_sizes > MAX_TRANSITIONS:
            raise NoProofError(
                f"the policy reaches more than {MAX_TRANSITIONS // n_sizes:,} states (states × "
                f"sizes is limited to {MAX_TRANSITIONS:,}). Use a smaller max_open_bins or a "
                "coarser resolution"
            )
        batch = [bins for bins in states[n_expanded : n_expanded + 256] for _ in range(n_sizes)]
        levels, next_levels = probe.query(batch, np.arange(len(batch)) % n_sizes)
        for bins, level, next_level in zip(
            batch, levels.tolist(), next_levels.tolist(), strict=True
        ):
            next_bins = list(bins)
            if level:
                next_bins.remove(level)
            if next_level:
                bisect.insort(next_bins, next_level)
            if (index := state_indices.setdefault(tuple(next_bins), len(states))) == len(states):
                states.append(tuple(next_bins))
            edges.append((index, not next_level, level))
    columns = np.array(edges, np.int64).T.reshape(3, len(states), n_sizes).copy()
    return states, PolicyGraph(StateGraph(columns[0], columns[1]), columns[2])


def build_worst_motifs(
    graph: StateGraph, proof: RatioProof, n_items: int
) -> list[tuple[list[int], int]]:
    """Return the worst input of `proof` as (motif, repeats) pairs, with about `n_items` items.

    It repeats the proof's cycles, joined by shortest paths. Unreachable cycles are skipped.
    """
    paths = {cycle.state: _ShortestPaths(graph, cycle.state) for cycle, _ in proof.cycles}
    paths[0] = _ShortestPaths(graph, 0)
    # Visit first the cycles from which the most other states can be reached.
    cycles = sorted(proof.cycles, key=lambda pair: -paths[pair[0].state].n_reached)
    tour: list[tuple[list[int], StateCycle, float]] = []
    state = 0
    for cycle, amount in cycles:
        if (path := paths[state].get_items(cycle.state)) is not None:
            tour.append((path, cycle, amount))
            state = cycle.state
    scale = n_items / sum(amount * len(cycle.items) for _, cycle, amount in tour)
    return [
        phase
        for path, cycle, amount in tour
        for phase in ((path, 1), (cycle.items, max(round(amount * scale), 1)))
        if phase[0]
    ]


class _ShortestPaths:
    """The shortest paths from `start` to all states that are reachable from it."""

    def __init__(self, graph: StateGraph, start: int) -> None:
        n_states, self._n_sizes = graph.next_state.shape
        self._start = start
        self._last_edges = np.full(n_states, -1)  # an edge is state * n_sizes + size
        self._last_edges[start] = 0
        frontier = np.array([start])
        while len(frontier):
            reached, edge_indices = np.unique(graph.next_state[frontier], return_index=True)
            is_new = self._last_edges[reached] < 0
            rows, sizes = np.divmod(edge_indices[is_new], self._n_sizes)
            self._last_edges[reached[is_new]] = frontier[rows] * self._n_sizes + sizes
            frontier = reached[is_new]
        self.n_reached = int(np.count_nonzero(self._last_edges >= 0))

    def get_items(self, state: int) -> list[int] | None:
        """Return the items on the path to `state`, or None if it is unreachable."""
        if self._last_edges[state] < 0:
            return None
        items = []
        while state != self._start:
            state, size = divmod(int(self._last_edges[state]), self._n_sizes)
            items.append(size)
        return items[::-1]
