"""Run a policy on an episode. The policy only supplies actions; the simulator counts the score."""

import contextlib
import math
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from typing import Any, Self

import numpy as np

from gym_bincover.envs.observations.fields import build_future_fields
from gym_bincover.envs.state import SimulatorState
from gym_bincover.envs.stream_simulator import BinTracker
from gym_bincover.policies.actor import (
    EpisodeDiagnostics,
    build_episode_context,
    create_episode_simulator,
    derive_policy_seed,
)
from gym_bincover.policies.base import BatchRequest, BuiltinPolicy, runs_user_code
from gym_bincover.policies.callback import is_independent_of_global_rngs
from gym_bincover.policies.user_code import GlobalRandomState, catch_system_exit
from gym_bincover.reporting.episode_result import EpisodeResult
from gym_bincover.scenarios.task import Episode, Task
from gym_bincover.sources.base import CHUNK_SIZE, UnroundedItems
from gym_bincover.utils.arrays import IndexArray, IntArray
from gym_bincover.utils.parsing import ExactNumber

# Receives the items and the actions of each chunk.
type ChunkCallback = Callable[[IndexArray, IndexArray], object]

# An actor that runs in Python gets short chunks, so that the progress bar keeps moving.
_SHORT_CHUNK_SIZE = 2048
_LONG_CHUNK_SIZE = 4 * CHUNK_SIZE
_EARLY_STOP_CHUNK_SIZE = 128
# Above this many long chunks, a second thread scores the previous chunk and samples the next one
# while the policy acts. `make bench` measures the gain.
MIN_CHUNKS_FOR_THREAD = 4


def run_episode(
    policy: BuiltinPolicy,
    task: Task,
    episode: Episode,
    seed: int,
    on_chunk: ChunkCallback | None = None,
    target_covered: int | None = None,
) -> EpisodeResult:
    """Run `policy` on one episode, in chunks of items.

    Args:
        policy: A policy that has been prepared for `task`.
        task: The problem and the rules. It has no wrappers: `PolicyRunner` applies those.
        episode: The items and the prediction.
        seed: The seed from which the policy's random numbers are derived.
        on_chunk: Called with the items and the actions of each chunk.
        target_covered: Allows stopping once this many bins are covered. Only the result's
            `covered` is then meaningful.

    Returns:
        The result, without OPT, the prediction error and the variant, which `run_block` adds.
    """
    assert not task.wrappers
    if not runs_user_code(policy) or is_independent_of_global_rngs(policy):
        return _run_chunks(policy, task, episode, seed, on_chunk, target_covered)
    with catch_system_exit(), GlobalRandomState([seed]) as random_state:
        result = _run_chunks(policy, task, episode, seed, on_chunk, target_covered)
    return result._replace(is_random=True) if random_state.was_used else result


def run_batch(
    policy: BuiltinPolicy, task: Task, episodes: Sequence[Episode], seeds: Sequence[int]
) -> list[EpisodeResult]:
    """Run all of `episodes` in lockstep, for a policy that `supports_batching`."""
    rngs = list(map(make_policy_rng, seeds))
    with catch_system_exit(), GlobalRandomState(seeds) as random_state:
        state, diagnostics = policy.run_batch(BatchRequest(task, episodes, rngs))
    used_global_rng = random_state.was_used
    return [
        build_result(
            task, episode, seed, state, index, diagnostics[index], used_global_rng or rng.was_used()
        )
        for index, (episode, seed, rng) in enumerate(zip(episodes, seeds, rngs, strict=True))
    ]


def _run_chunks(
    policy: BuiltinPolicy,
    task: Task,
    episode: Episode,
    seed: int,
    on_chunk: ChunkCallback | None,
    target_covered: int | None,
) -> EpisodeResult:
    stream = episode.items
    simulator = create_episode_simulator(task, episode)
    rng = make_policy_rng(seed)
    actor = policy.make_actor(build_episode_context(task, episode, rng, simulator))
    tracker = stream.unrounded_items and GiveawayTracker(task, stream.unrounded_items)
    callbacks = [callback for callback in (on_chunk, tracker and tracker.record_chunk) if callback]

    reads_future = actor.reads_future
    chunk_size = _SHORT_CHUNK_SIZE if reads_future else _LONG_CHUNK_SIZE
    if target_covered is not None:
        extra_size = 0 if reads_future else stream.length // 4
        chunk_size = min(_EARLY_STOP_CHUNK_SIZE + extra_size, chunk_size)
    chunks = stream.iter_chunks(chunk_size)
    use_thread = stream.length > MIN_CHUNKS_FOR_THREAD * _LONG_CHUNK_SIZE and not reads_future

    n_placed = 0
    with ThreadPoolExecutor(1) if use_thread else contextlib.nullcontext() as thread:
        submit: Any = thread.submit if thread else _CompletedFuture
        next_chunk, pending_step = submit(next, chunks, None), None
        while (items := next_chunk.result()) is not None:
            next_chunk = submit(next, chunks, None)
            fields = build_future_fields(task, stream, n_placed, len(items)) if reads_future else {}
            actions = actor.place_chunk(items, fields)
            n_placed += len(items)
            for callback in callbacks:
                callback(items, actions.copy())
            if pending_step is not None:
                pending_step.result()
            pending_step = submit(simulator.place_chunk, items, actions)
            if (
                target_covered is not None
                and simulator.state.progress["covered"][0] >= target_covered
            ):
                break
        if pending_step is not None:
            pending_step.result()

    diagnostics = actor.get_diagnostics(stream.counts)
    result = build_result(task, episode, seed, simulator.state, 0, diagnostics, rng.was_used())
    return result._replace(giveaway=tracker.compute_giveaway()) if tracker else result


def build_result(
    task: Task,
    episode: Episode,
    seed: int,
    state: SimulatorState,
    env_index: int,
    diagnostics: EpisodeDiagnostics,
    is_random: bool,
    placed_counts: IntArray | None = None,
) -> EpisodeResult:
    """Read the result of a finished episode from `state`. Python integers keep the sums exact.

    `placed_counts` has the placed items of each size, if the episode may have ended early.
    """
    table = task.table
    levels = np.flatnonzero(state.open_bins[env_index])
    counts = episode.items.counts if placed_counts is None else placed_counts
    total_weight = math.sumprod(table.sizes, counts.tolist())
    open_counts = state.open_bins[env_index, levels].tolist()
    open_weight = math.sumprod(table.totals[levels].tolist(), open_counts)
    covered = int(state.progress["covered"][env_index])
    note, guaranteed_covered, overridden_count, restricted_count, first_row_share = diagnostics
    return EpisodeResult(
        seed=seed,
        n_items=episode.items.length,
        covered=covered,
        guaranteed_covered=guaranteed_covered,
        is_random=is_random,
        giveaway=compute_giveaway(int(total_weight - open_weight), covered, table.capacity),
        peak_open_bins=int(state.rule_state["peak_open"][env_index]),
        note=note,
        overridden_count=overridden_count,
        restricted_count=restricted_count,
        first_row_share=first_row_share,
    )


def compute_giveaway(weight: ExactNumber, n_bins: int, threshold: ExactNumber) -> float:
    """Return the excess of `weight` over `n_bins × threshold`, as a fraction of the latter."""
    return float(Fraction(weight, n_bins * threshold) - 1) if n_bins else 0.0


class GiveawayTracker:
    """Records each item's bin, to compute the giveaway from the weights before rounding."""

    def __init__(self, task: Task, unrounded_items: UnroundedItems) -> None:
        self._bins = BinTracker(task.table, task.rules)
        self._unrounded_items = unrounded_items
        self._threshold = task.unrounded_threshold
        self._bin_ids: list[IntArray] = []

    def record_chunk(self, items: IndexArray, actions: IndexArray) -> None:
        self._bin_ids.append(np.array(self._bins.place_chunk(items, actions)[0]))

    def compute_giveaway(self) -> float:
        open_ids = [bin_id for ids in self._bins.bins_by_level.values() for bin_id in ids]
        values, indices = self._unrounded_items
        bin_ids = np.concatenate(self._bin_ids)  # fewer than the items, if a wrapper truncated
        counts = np.bincount(indices[: len(bin_ids)][~np.isin(bin_ids, open_ids)])
        # Summing by denominator is exact, and fast for a million distinct weights.
        numerators = Counter[int]()
        for value, count in zip(values, counts.tolist(), strict=False):
            numerator, denominator = value.as_integer_ratio()
            numerators[denominator] += numerator * count
        weight = sum(Fraction(total, denominator) for denominator, total in numerators.items())
        return compute_giveaway(weight, self._bins.opened_count - len(open_ids), self._threshold)


class TrackedGenerator(np.random.Generator):
    """A generator that reports whether it, or one spawned from it, has been used."""

    def __init__(self, bit_generator: np.random.BitGenerator) -> None:
        super().__init__(bit_generator)
        self._initial_state = bit_generator.state
        self._children: list[Any] = []

    def spawn(self, n_children: int) -> list[Self]:
        children = super().spawn(n_children)
        self._children += children
        return children

    def was_used(self) -> bool:
        seed_sequence: Any = self.bit_generator.seed_seq
        return (
            self.bit_generator.state != self._initial_state
            or seed_sequence.n_children_spawned > len(self._children)  # an untracked child
            or any(child.was_used() for child in self._children)
        )


def make_policy_rng(seed: int) -> TrackedGenerator:
    """Return the generator that a policy receives in the episode with this `seed`."""
    return TrackedGenerator(np.random.PCG64(derive_policy_seed(seed)))


class _CompletedFuture:
    """Calls `function` immediately. It replaces a `Future`, which is slow to construct."""

    def __init__(self, function: Callable[..., object], *arguments: object) -> None:
        self._result = function(*arguments)

    def result(self) -> object:
        return self._result
