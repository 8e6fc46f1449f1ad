"""`Sweep` runs every policy on every case, prediction and seed, in blocks of episodes."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gym_bincover.core.formulas import check_score
from gym_bincover.errors import InputError, LimitError, format_exception, warn
from gym_bincover.policies.base import BuiltinPolicy, runs_user_code, walk_policies
from gym_bincover.policies.guarantees import get_report_guarantees, get_upper_bound_notes
from gym_bincover.policies.model import Model
from gym_bincover.policies.user_code import USER_CODE_LOCK
from gym_bincover.reporting.episode_result import BlockResult, ResultKey, format_run_name
from gym_bincover.reporting.policy_result import PolicyResult
from gym_bincover.reporting.report import Report, get_results
from gym_bincover.scenarios.task import Episode, Task
from gym_bincover.solvers.offline.solver import compute_optimum_bounds
from gym_bincover.utils import limits
from gym_bincover.utils.formatting import format_count
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.parsing import format_rational
from gym_bincover.utils.progress import ProgressBar
lazy from gym_bincover.reporting.formatters import format_failures

from .cases import EvaluationCase, StoredDefaults, check_unique_labels
from .config import build_config
from .executors import Executor, SerialExecutor, WorkerFailure
from .runner import PolicyRunner, get_report_notes, prepare_policy
lazy from .store import SweepStore

# For each label, a policy or a list of training runs.
type LabeledPolicies = Mapping[str, BuiltinPolicy | list[BuiltinPolicy]]
# For each seed, the episode of each of a case's tasks.
type EpisodesBySeed = dict[int, list[Episode]]

# The maximum numbers of episodes and of items in one block. A network takes about as long for a
# batch as for one observation, so its blocks are larger.
_BLOCK_LIMITS = (100, 25_000)
_BATCHED_BLOCK_LIMITS = (256, 2_560_000)


@set_module("gym_bincover")
class PolicyError(InputError):
    """A policy raised during `evaluate`, which ran all other episodes first.

    Attributes:
        report: Every other result. It lists each failed seed, and has no mean for that policy.
            From `tradeoff`, it is the `Frontier` of the other rows.
    """

    def __init__(self, report: Report) -> None:
        super().__init__("\n".join(format_failures(get_results(report))))
        self.report = report


class SweepJob(NamedTuple):
    """A case and the policies, which are sent to the workers once for all of the case's blocks."""

    case: EvaluationCase
    policies: dict[str, BuiltinPolicy]  # by `ResultKey.run_name`


class EpisodeBlock(NamedTuple):
    """The unit of work: some episodes of one case, whose optima are computed once."""

    seeds_by_key: dict[ResultKey, list[int]]
    episodes: EpisodesBySeed | None = None  # if the client has already sampled them

    @property
    def seeds(self) -> list[int]:
        return sorted({seed for seeds in self.seeds_by_key.values() for seed in seeds})

    @property
    def size(self) -> int:
        return sum(map(len, self.seeds_by_key.values()))


class Sweep:
    """One evaluation. The constructor validates the arguments before any episode runs.

    Args:
        cases: The scenarios and their predictions.
        labeled_policies: The policies.
        seed: The first episode's seed.
        output_directory: The directory that stores finished blocks, if any.

    Attributes:
        jobs: One job for each case.
        results: The results, which `run` fills in.
    """

    def __init__(
        self,
        cases: Sequence[EvaluationCase],
        labeled_policies: LabeledPolicies,
        seed: int,
        output_directory: Path | None = None,
    ) -> None:
        runs = [
            (format_run_name(label, index), policy)
            for label, value in labeled_policies.items()
            for index, policy in enumerate(get_runs(value))
        ]
        check_unique_labels("policy", [name for name, _ in runs])
        policies = dict(runs)
        self._store = None if output_directory is None else SweepStore(output_directory)
        if self._store is not None:
            policies = self._store.replace_removed_policies(policies)
        self._seed = seed
        self.jobs = [SweepJob(case, policies) for case in cases]
        self._job_indices = {case.name: index for index, case in enumerate(cases)}
        self._block_sizes = [
            {name: _compute_block_size(case, policy) for name, policy in policies.items()}
            for case in cases
        ]
        self.results = {
            result.key: result
            for job in self.jobs
            for task in job.case.tasks
            for result in _create_results(job, task, labeled_policies, seed)
        }
        if self._store is not None:
            self._store.load(cases, policies, seed, self.results)
        self._samplers = {
            index: _SequentialSampler(case, seed)
            for index, case in enumerate(cases)
            if any(task.calls_user_code for task in case.tasks)
        }
        self._first_exception: Exception | None = None
        self._warned_keys: set[ResultKey] = set()
        # The results whose policy kills its worker. A restart takes seconds, so they are skipped.
        self._crashed_keys: set[ResultKey] = set()

    def run(self, executor: Executor) -> Report:
        """Run the missing episodes. If a policy raised, raise `PolicyError` at the end."""
        if self._store is not None:
            self._verify_stored_episodes(executor, self._store)
            self._store.write_manifest()
        blocks = self._plan_blocks()
        for block_results in self._run_blocks(executor, blocks, "evaluating", is_last_pass=True):
            self._record(block_results)
        report = Report(self.results.values())
        if any(result.has_failed for result in self.results.values()):
            raise PolicyError(report) from self._first_exception
        return report

    def _verify_stored_episodes(self, executor: Executor, store: SweepStore) -> None:
        """Rerun the stored episodes whose fingerprint differs from the current one."""
        blocks = [
            (self._job_indices[key.scenario], EpisodeBlock({key: seeds}))
            for key, seeds in store.iter_unverified_blocks()
        ]
        for block_results in self._run_blocks(executor, blocks, "checking stored episodes"):
            store.verify_block(*block_results)
            self._record(block_results)

    def _plan_blocks(self) -> list[tuple[int, EpisodeBlock]]:
        """Group the missing seeds into blocks, and return each with the index of its job."""
        blocks: dict[tuple[int, int, int], dict[ResultKey, list[int]]] = {}
        for key, result in self.results.items():
            job_index = self._job_indices[key.scenario]
            size = self._block_sizes[job_index][key.run_name]
            for offset in range(result.n_episodes):
                if (seed := self._seed + offset) not in result.episodes_by_seed:
                    seeds_by_key = blocks.setdefault((job_index, size, offset // size), {})
                    seeds_by_key.setdefault(key, []).append(seed)
        return [(index, EpisodeBlock(seeds)) for (index, _, _), seeds in blocks.items()]

    def _run_blocks(
        self,
        executor: Executor,
        blocks: list[tuple[int, EpisodeBlock]],
        description: str,
        is_last_pass: bool = False,
    ) -> Iterator[list[BlockResult]]:
        """Run `blocks`, and yield the results of each as it finishes."""
        if not blocks:
            return
        with ProgressBar(description, sum(block.size for _, block in blocks)) as bar:
            function = functools.partial(run_block)
            if isinstance(executor, SerialExecutor):  # a worker cannot call back into this process
                function.keywords.update(on_progress=bar.advance, on_error=self._record_exception)
            pending = self._iter_pending_blocks(blocks, is_last_pass)
            n_finished = 0
            for block, results in executor.run(function, self.jobs, pending, self._split_block):
                if isinstance(results, WorkerFailure):
                    self._crashed_keys.update(block.seeds_by_key)
                    message = f"{results.cause}. The policy's remaining episodes were skipped"
                    results = [
                        BlockResult(key, [], dict.fromkeys(seeds, message))
                        for key, seeds in block.seeds_by_key.items()
                    ]
                yield results
                n_finished += block.size
                bar.advance_to(n_finished)

    def _iter_pending_blocks(
        self, blocks: list[tuple[int, EpisodeBlock]], is_last_pass: bool
    ) -> Iterator[tuple[int, EpisodeBlock]]:
        """Yield `blocks` in seed order. Episodes that call a user's function are sampled here."""
        for index, block in sorted(blocks, key=lambda entry: (entry[0], entry[1].seeds[0])):
            entries = block.seeds_by_key.items()
            if seeds_by_key := {k: seeds for k, seeds in entries if k not in self._crashed_keys}:
                episodes = None
                if sampler := self._samplers.get(index):
                    min_seed = block.seeds[0] if is_last_pass else self._seed
                    episodes = sampler.sample(block.seeds, min_seed)
                yield index, EpisodeBlock(seeds_by_key, episodes)

    def _split_block(self, block: EpisodeBlock) -> Iterator[EpisodeBlock]:
        """Split a block that killed its worker by policy, so that only the faulty one fails."""
        for key, seeds in block.seeds_by_key.items():
            if key not in self._crashed_keys:
                yield EpisodeBlock({key: seeds}, block.episodes)

    def _record(self, block_results: list[BlockResult]) -> None:
        if self._store is not None:
            self._store.write_block(block_results)
        for key, episodes, errors, warning in block_results:
            result = self.results[key]
            seeds = range(self._seed, self._seed + result.n_episodes)
            result.add_episodes(episode for episode in episodes if episode.seed in seeds)
            result.errors.update(errors)
            if warning and key not in self._warned_keys:
                self._warned_keys.add(key)
                result.task_notes = [*result.task_notes, warning]
                warn(f"{key.run_name!r} on {key.scenario}: {warning}")

    def _record_exception(self, error: Exception) -> None:
        if self._first_exception is None:
            self._first_exception = error


def run_block(
    job: SweepJob,
    block: EpisodeBlock,
    on_progress: Callable[[float], object] = lambda n_episodes: None,
    on_error: Callable[[Exception], object] = lambda error: None,
) -> list[BlockResult]:
    """Sample and solve the episodes of `block`, and run its policies on them.

    An exception from a policy is recorded for its episode, and passed to `on_error`.
    """
    case = job.case
    episodes = block.episodes or _sample_episodes(case, block.seeds)
    opt_bounds = _compute_opt_bounds(
        case.tasks[0], {seed: episodes[seed][0] for seed in block.seeds}
    )
    task_indices = {task.prediction_label: index for index, task in enumerate(case.tasks)}
    block_results = []
    for key, seeds in block.seeds_by_key.items():
        task_index = task_indices[key.prediction]
        task = case.tasks[task_index]
        runner = PolicyRunner(job.policies[key.run_name], task, key.run_name)
        task_episodes = [episodes[seed][task_index] for seed in seeds]
        # One deterministic episode of fixed items is reported as exact, so user code is run twice
        # to detect an untracked generator. With more episodes its randomness stays unknown.
        needs_check = task.sampler.is_fixed and bool(task.wrappers or runs_user_code(runner.policy))
        run_twice = needs_check and case.n_episodes == 1
        outcomes = runner.try_episodes(task_episodes, seeds, on_progress, run_twice)
        is_checked = run_twice or (runner.is_batched and not task.wrappers)
        default_is_random = None if needs_check and not is_checked else False

        results, errors = [], {}
        for seed, episode, outcome in zip(seeds, task_episodes, outcomes, strict=True):
            if isinstance(outcome, Exception):
                errors[seed] = format_policy_error(outcome, task)
                on_error(outcome)
                continue
            lower_bound, upper_bound = opt_bounds[seed]
            check_score(outcome.covered, upper_bound)
            results.append(
                outcome._replace(
                    opt=upper_bound,
                    opt_lower_bound=lower_bound,
                    prediction_error=episode.prediction_error,
                    variant=episode.items.variant,
                    is_random=task.prediction_is_random or outcome.is_random or default_is_random,
                )
            )
        block_results.append(BlockResult(key, results, errors, "" if errors else runner.batch_note))
    return block_results


def _compute_opt_bounds(task: Task, episodes: dict[int, Episode]) -> dict[int, tuple[int, int]]:
    """Return the lower and the upper bound on OPT, by seed."""
    counts = np.array([episode.items.counts for episode in episodes.values()])
    if (counts == counts[0]).all():  # as for shuffles of one sequence
        counts = counts[:1]
    lower, upper = (
        np.broadcast_to(bounds, len(episodes)).tolist()
        for bounds in compute_optimum_bounds(task.problem, counts)
    )
    return dict(zip(episodes, zip(lower, upper, strict=True), strict=True))


def _sample_episodes(case: EvaluationCase, seeds: Iterable[int]) -> EpisodesBySeed:
    episodes = {}
    for seed in seeds:
        items = case.tasks[0].sample_items(seed)
        items.cache_if_short()
        episodes[seed] = [task.sample_episode(seed, items) for task in case.tasks]
    return episodes


class _SequentialSampler:
    """Samples the episodes of a user's function, which may be stateful.

    It calls the function once for each seed, in ascending order from `first_seed`. So episode `i`
    is call `i`, however the blocks are split and whichever episodes are already stored.
    """

    def __init__(self, case: EvaluationCase, first_seed: int) -> None:
        self._case = case
        self._next_seed = first_seed
        self._cache: EpisodesBySeed = {}

    def sample(self, seeds: list[int], min_seed: int) -> EpisodesBySeed:
        """Return the episodes of `seeds`. No later call may request a seed below `min_seed`."""
        self._cache = {seed: value for seed, value in self._cache.items() if seed >= min_seed}
        while self._next_seed <= max(seeds):
            with USER_CODE_LOCK:
                episodes = _sample_episodes(self._case, [self._next_seed])
            if self._next_seed >= min_seed:
                self._cache |= episodes
            self._next_seed += 1
        return {seed: self._cache[seed] for seed in seeds}


def _compute_block_size(case: EvaluationCase, policy: BuiltinPolicy) -> int:
    """Return the episodes per block. It depends on neither the workers nor the other policies."""
    task = case.tasks[0]
    length = task.sampler.max_length or 1000
    if length > limits.MAX_COUNTED_ITEMS:
        raise LimitError(f"n_items must be at most {limits.MAX_COUNTED_ITEMS:,}, not {length:,}.")
    is_batched = policy.supports_batching(task)
    max_episodes, max_items = _BATCHED_BLOCK_LIMITS if is_batched else _BLOCK_LIMITS
    return min(max(max_items // length, 1), max_episodes)


def _create_results(
    job: SweepJob, task: Task, labeled_policies: LabeledPolicies, seed: int
) -> list[PolicyResult]:
    """Prepare every policy for `task`, and return its result, which has no episodes yet."""
    case, resolution = job.case, task.problem.resolution
    config = build_config(case.name, task)
    results = []
    for label, value in labeled_policies.items():
        for run_index in range(len(get_runs(value))):
            key = ResultKey(case.name, task.prediction_label, label, run_index)
            policy = job.policies[key.run_name]
            wrapped = prepare_policy(policy, task, key.run_name, case.name)
            result = PolicyResult(
                key,
                case.n_episodes,
                guarantees=get_report_guarantees(policy, task),
                task_notes=[
                    *_format_seed_overlaps(policy, case, seed),
                    *get_report_notes(policy, task, wrapped),
                    *case.notes,
                    *get_upper_bound_notes(task),
                ],
                is_fixed=case.is_fixed,
                resolution=None if resolution is None else format_rational(resolution),
                rules=task.rules,
                is_run=isinstance(value, list),
                config=config,
            )
            results.append(result)
    # An upper bound that one policy supplies applies to all of them.
    guarantees = (guarantee for result in results for guarantee in result.guarantees)
    upper_bounds = list(dict.fromkeys(g for g in guarantees if g.kind == "ceiling"))
    for result in results:
        result.guarantees = [g for g in result.guarantees if g.kind != "ceiling"] + upper_bounds
    return results


def _format_seed_overlaps(policy: BuiltinPolicy, case: EvaluationCase, seed: int) -> Iterator[str]:
    """Yield a note for each model in `policy` that may have trained on the evaluated seeds."""
    for model in walk_policies(policy):
        seeds = model.training_seeds if isinstance(model, Model) else range(0)
        overlap = range(max(seeds.start, seed), min(seeds.stop, seed + case.n_episodes))
        if overlap and not case.is_fixed:
            yield (
                f"The model's seed, {seeds.start}, also seeded its "
                f"{format_count(len(seeds), 'training environment')}. If they sampled this "
                f"scenario, it was trained on {len(overlap):,} of these "
                f"{format_count(case.n_episodes, 'episode')}. Omit the seed of evaluate, or give "
                "one far from the model's."
            )


def format_policy_error(error: Exception, task: Task) -> str:
    """Format a policy's exception. For a missing observation key, name the argument to pass."""
    missing_key = str(error).strip("'") if isinstance(error, KeyError) else None
    hint = ""
    if missing_key == "prediction" and task.predictor is None:
        hint = ". There is no prediction: give one, such as prediction='exact' (--prediction exact)"
    elif missing_key == "remaining" and not task.horizon_known:
        hint = ". The horizon is unknown: give horizon_known=True (--show-length)"
    return format_exception(error) + hint


def get_runs(value: BuiltinPolicy | list[BuiltinPolicy]) -> list[BuiltinPolicy]:
    """Return the training runs under one label. A single policy is one run."""
    return value if isinstance(value, list) else [value]


def map_policies(
    function: Callable[[BuiltinPolicy], BuiltinPolicy], labeled_policies: LabeledPolicies
) -> LabeledPolicies:
    """Apply `function` to every policy, and to every training run."""
    return {
        label: list(map(function, value)) if isinstance(value, list) else function(value)
        for label, value in labeled_policies.items()
    }


def read_stored_defaults(output_directory: Path | None) -> StoredDefaults:
    """Return the defaults of the sweep in `output_directory`, which need not exist."""
    if output_directory is None:
        return StoredDefaults()
    return SweepStore(output_directory).read_defaults()
