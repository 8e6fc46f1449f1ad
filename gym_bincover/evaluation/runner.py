"""`PolicyRunner` runs one policy on many episodes, for `evaluate`, `worst_case` and `tradeoff`.

It is the only code that batches episodes, falls back to single episodes, applies a scenario's
wrappers, seeds a policy, detects whether it is random, and attributes an exception to it.
"""

import contextlib
import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from gym_bincover.core.formulas import ImpossibleScoreError, compute_ratio_to_opt
from gym_bincover.errors import InputError, LimitError, PolicyFailure, format_exception, warn
from gym_bincover.policies.actor import Actor, SparseObservationBatch
from gym_bincover.policies.base import BuiltinPolicy
from gym_bincover.policies.callback import has_repeatable_state, is_user_code_compiled
from gym_bincover.reporting.episode_result import EpisodeResult
from gym_bincover.scenarios.task import Episode, Task
from gym_bincover.utils.arrays import FloatArray, IndexArray

from .rollout import ChunkCallback as ChunkCallback
from .rollout import run_batch, run_episode
lazy from .wrapped_rollout import WrappedRollout

# The maximum numbers of episodes and of items in one batch.
_SORTED_BATCH_LIMITS = (400, 4_000_000)
_SHUFFLED_BATCH_LIMITS = (2048, 40_000_000)
_MAX_BATCH_LEVELS = 40_000_000
_SEED_STRIDE = 1_000_003  # so that runners with consecutive seeds share no rollout seed


class PolicyRunner:
    """Prepares one policy for one task, and runs it.

    Args:
        policy: The policy.
        task: The problem and the rules.
        label: The policy's name in errors and warnings.
        seed: The seed of `run_episode`. `iter_covered` derives a new seed for each rollout from it.
        shuffle_batches: Whether to shuffle batches, so that their size and order reveal nothing
            about an input. Otherwise they are sorted by length, which is faster.

    Attributes:
        is_batched: Whether episodes run in batches.
        is_random: Whether the policy has used a tracked generator, or has given two different
            results on one episode.
        batch_note: The reason for falling back to single episodes, or "".
    """

    def __init__(
        self,
        policy: BuiltinPolicy,
        task: Task,
        label: str,
        seed: int = 0,
        *,
        shuffle_batches: bool = False,
    ) -> None:
        self.policy = policy
        self.task = task
        self.label = label
        self.seed = seed
        self._wrapped = wrapped = prepare_policy(policy, task, label)
        self.is_batched = wrapped.supports_batching if wrapped else policy.supports_batching(task)
        self.is_random = False
        self.batch_note = ""
        self._next_seed = (seed + 1) * _SEED_STRIDE
        self._shuffle_rng = np.random.default_rng([seed, 4]) if shuffle_batches else None

    def get_report_notes(self) -> list[str]:
        return get_report_notes(self.policy, self.task, self._wrapped)

    def run_seeded_episode(
        self,
        episode: Episode,
        seed: int,
        on_chunk: ChunkCallback | None = None,
        target_covered: int | None = None,
    ) -> EpisodeResult:
        """Do as `rollout.run_episode`, through any wrappers. Exceptions propagate unchanged."""
        if self._wrapped:
            return self._wrapped.run_episode(episode, seed, on_chunk)
        return run_episode(self.policy, self.task, episode, seed, on_chunk, target_covered)

    def _run_batch(self, episodes: Sequence[Episode], seeds: Sequence[int]) -> list[EpisodeResult]:
        if self._wrapped:
            return self._wrapped.run_batch(episodes, seeds)
        return run_batch(self.policy, self.task, episodes, seeds)

    # For `evaluate`, which supplies the seeds and reports every failure.

    def try_episodes(
        self,
        episodes: Sequence[Episode],
        seeds: Sequence[int],
        on_progress: Callable[[float], object],
        run_twice: bool = False,
    ) -> list[EpisodeResult | Exception]:
        """Return each episode's result, or the exception that the policy raised.

        `on_progress` receives increments, in episodes. `run_twice` repeats each unbatched episode,
        to detect a generator that cannot be tracked, such as a JAX key.
        """

        def run_batched() -> list[EpisodeResult | Exception]:
            results = self._run_batch(episodes, seeds)
            on_progress(len(results))
            return list(results)

        def try_episode(episode: Episode, seed: int) -> EpisodeResult | Exception:
            def on_chunk(items: IndexArray, _: IndexArray) -> None:
                on_progress(len(items) / episode.items.length)

            try:
                if run_twice:
                    return self._run_twice(episode, seed, on_chunk)
                return self.run_seeded_episode(episode, seed, on_chunk)
            except Exception as error:  # a user's policy can raise anything
                return error

        if len(episodes) < 2 or episodes[0].items.unrounded_items is not None:
            self.is_batched = False
        return self._run_with_fallback(
            run_batched, lambda: list(map(try_episode, episodes, seeds, strict=True))
        )

    def _run_twice(self, episode: Episode, seed: int, on_chunk: ChunkCallback) -> EpisodeResult:
        """Return the first result, marked as random if the second rollout differs."""
        if not self._wrapped and is_user_code_compiled(self.policy):
            # Only `make_state` can use an untracked generator, so one rollout suffices.
            result = self.run_seeded_episode(episode, seed, on_chunk)
            if result.is_random or has_repeatable_state(self.policy, self.task, episode):
                return result
            return result._replace(is_random=True)
        first_hash, second_hash = hashlib.sha256(), hashlib.sha256()

        def on_first_chunk(items: IndexArray, actions: IndexArray) -> None:
            first_hash.update(actions.tobytes())
            on_chunk(items, actions)

        def on_second_chunk(_: IndexArray, actions: IndexArray) -> None:
            second_hash.update(actions.tobytes())

        result = self.run_seeded_episode(episode, seed, on_first_chunk)
        if result.is_random:
            return result
        try:
            # A wrapper may derive its own generator from the seed of `reset`.
            second_seed = seed + 1 if self._wrapped else seed
            second = self.run_seeded_episode(episode, second_seed, on_second_chunk)
        except Exception:  # the first rollout succeeded, so the policy is not deterministic
            return result._replace(is_random=True)
        has_same_actions = first_hash.digest() == second_hash.digest()
        has_same_return = result.episode_return == second.episode_return
        return result._replace(is_random=not (has_same_actions and has_same_return))

    # For the suites, the adversarial search and the proofs, which stop at the first exception.

    def run_episode(self, episode: Episode, on_chunk: ChunkCallback | None = None) -> EpisodeResult:
        """Run one episode with `self.seed`, so that `evaluate` can reproduce it."""
        with self.wrap_policy_errors():
            result = self.run_seeded_episode(episode, self.seed, on_chunk)
        self.is_random |= bool(result.is_random)
        return result

    def iter_covered(
        self,
        episodes: Sequence[Episode],
        lengths: Sequence[int],
        get_target_covered: Callable[[int], int | None] = lambda index: None,
    ) -> Iterator[tuple[int, int]]:
        """Run each episode with a new seed, and yield its index and its number of covered bins.

        An unbatched episode may stop once `get_target_covered(index)` bins are covered.
        """
        for indices in self._split_into_batches(lengths):
            with self.wrap_policy_errors():
                results = self._iter_results(episodes, indices, get_target_covered)
                for index, result in zip(indices, results, strict=True):
                    self.is_random |= bool(result.is_random)
                    yield index, result.covered

    def _iter_results(
        self,
        episodes: Sequence[Episode],
        indices: list[int],
        get_target_covered: Callable[[int], int | None],
    ) -> Iterator[EpisodeResult]:
        def run_batched() -> Iterator[EpisodeResult]:
            batch = [episodes[index] for index in indices]
            return iter(self._run_batch(batch, self._take_seeds(len(indices))))

        def run_unbatched() -> Iterator[EpisodeResult]:
            for index in indices:
                (seed,) = self._take_seeds(1)
                target_covered = get_target_covered(index)
                yield self.run_seeded_episode(episodes[index], seed, None, target_covered)

        was_batched = self.is_batched
        yield from self._run_with_fallback(run_batched, run_unbatched)
        if was_batched and not self.is_batched:
            warn(self.batch_note)

    def detect_randomness(
        self, episodes: Sequence[Episode], lengths: Sequence[int], covered: Sequence[int]
    ) -> None:
        """Run `episodes` again, and set `is_random` if a result differs from that in `covered`."""
        if not self.is_random:
            results = self.iter_covered(episodes, lengths)
            has_mismatch = any(covered[index] != count for index, count in results)
            self.is_random |= has_mismatch  # the rollouts may have set it too

    def compute_mean_ratios(
        self,
        episodes: Sequence[Episode],
        lengths: Sequence[int],
        opts: Sequence[int],
        n_rollouts: int,
    ) -> FloatArray:
        """Return each episode's mean ratio over `n_rollouts` rollouts with new seeds."""
        means = np.zeros(len(episodes))
        for index, covered in self.iter_covered([*episodes] * n_rollouts, [*lengths] * n_rollouts):
            episode_index = index % len(opts)
            means[episode_index] += compute_ratio_to_opt(covered, opts[episode_index]) / n_rollouts
        return means

    def query_actor(self, actor: Actor, observations: SparseObservationBatch) -> list[Any]:
        """Return the action that one of the policy's actors selects for each observation."""
        if not (self.is_batched or self.batch_note):
            return actor.select_actions(observations)
        was_batched = self.is_batched
        actions = self._run_with_fallback(
            lambda: actor.select_actions(observations),
            lambda: Actor.select_actions(actor, observations),  # the base class loops over them
        )
        if was_batched and not self.is_batched:
            warn(self.batch_note)
        return actions

    @contextlib.contextmanager
    def wrap_policy_errors(self, *passthrough: type[Exception]) -> Iterator[None]:
        """Convert an exception, unless it is one of `passthrough`, to one that names the policy."""
        try:
            yield
        except ImpossibleScoreError, MemoryError, PolicyFailure, Warning:
            raise
        except passthrough:
            raise
        except LimitError as error:
            raise LimitError(f"policy {self.label!r}: {error}") from None
        except Exception as error:  # a user's policy can raise anything
            message = f"policy {self.label!r} failed: {format_exception(error)}"
            raise PolicyFailure(message) from error

    def _run_with_fallback[T](
        self, run_batched: Callable[[], T], run_unbatched: Callable[[], T]
    ) -> T:
        """Call `run_batched`. If it raises, disable batching: a real bug then raises again."""
        if not self.is_batched:
            return run_unbatched()
        try:
            return run_batched()
        except Exception as error:  # a user's policy can raise anything
            cause = format_exception(error).rstrip(".")
        result = run_unbatched()
        self.is_batched = False
        self.batch_note = (
            f"The policy failed on a batch of several observations, with {cause}. It was called "
            "on one at a time instead, which is far slower."
        )
        return result

    def _take_seeds(self, count: int) -> range:
        self._next_seed += count
        return range(self._next_seed - count, self._next_seed)

    def _split_into_batches(self, lengths: Sequence[int]) -> list[list[int]]:
        """Return the episode indices of each batch."""
        rng = self._shuffle_rng
        max_episodes, max_items = _SORTED_BATCH_LIMITS if rng is None else _SHUFFLED_BATCH_LIMITS
        max_episodes = min(max_episodes, _MAX_BATCH_LEVELS // self.task.table.n_levels)
        batch_size = max(min(max_items // max(lengths), max_episodes), 1)
        if rng is not None:
            n_batches = math.ceil(len(lengths) / batch_size)
            return [
                batch.tolist() for batch in np.array_split(rng.permutation(len(lengths)), n_batches)
            ]
        # A batch takes as many steps as its longest episode, so similar lengths are grouped.
        order = sorted(range(len(lengths)), key=lengths.__getitem__)
        return [order[max(end - batch_size, 0) : end] for end in range(len(order), 0, -batch_size)]


def prepare_task(policy: BuiltinPolicy, task: Task) -> WrappedRollout | None:
    """Prepare `policy` for `task`, or raise. Return its rollout if the task has wrappers."""
    if task.wrappers:
        return WrappedRollout(policy, task)
    policy.prepare_task(task)
    return None


def get_report_notes(
    policy: BuiltinPolicy, task: Task, wrapped: WrappedRollout | None
) -> list[str]:
    """Return the policy's notes. `wrapped` is the result of `prepare_task`."""
    return wrapped.get_report_notes() if wrapped else policy.get_report_notes(task)


def prepare_policy(
    policy: BuiltinPolicy, task: Task, label: str, scenario: str = ""
) -> WrappedRollout | None:
    """Call `prepare_task`, and name `label` and `scenario` in its error."""
    try:
        return prepare_task(policy, task)
    except InputError as error:
        location = f" on {scenario}" if scenario else ""
        raise type(error)(f"policy {label!r}{location}: {error}") from None
