"""The training loop for the objective "worst-case", with its checkpoints and its logs."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from tensorboard.summary import Writer  # type: ignore[import-untyped]
from threadpoolctl import threadpool_limits

from gym_bincover.errors import InputError, format_value, parse_choice
from gym_bincover.evaluation.cases import ScenarioOrFile
from gym_bincover.reporting import figures
from gym_bincover.utils import atomic, concurrency, progress
from gym_bincover.utils.arrays import Array
from gym_bincover.utils.parsing import parse_boolean, parse_integer

from ... import run_directory
from ...level_scorer.hyperparameters import MIXTURE
from ...run_directory import AgentFiles
from .. import storage
from .curriculum import ProblemCurriculum
from .hyperparameters import MIXTURE_HYPERPARAMETERS, WorstCaseHyperparameters
from .learner import JobExecutor, WorstCaseLearner
from .optimizer import sample_initial_weights
from .problems import TrainingProblems, resolve_training_problems
from .rollouts import RolloutJob, RolloutResult, RolloutRunner
from .validation import ValidationScore, Validator

_MAX_VALIDATION_PROBLEMS = 8
_TOTAL_CAPACITY, _MIN_CAPACITY = 200, 40  # of the stored inputs: in all, and per problem
_UPDATES_PER_LOG_ENTRY = 10
_IID_SELECTION_FACTOR = 0.5  # in selecting a checkpoint, the shortfall counts for more


class WorstCaseRun:
    """A run's directory, settings, learning curve and checkpoints.

    A checkpoint has only weights. A resumed run rebuilds the optimizer's state and the stored
    inputs in its first updates.
    """

    def __init__(
        self,
        directory: Path,
        problems: TrainingProblems,
        seed: int | None,
        changes: Mapping[str, Any],
        command: str | None,
    ) -> None:
        self.directory = directory
        self.problems = problems
        self.seed = parse_integer(0 if seed is None else seed, "seed", minimum=0)
        is_mixture = problems.settings.get("scenario") == MIXTURE
        defaults = MIXTURE_HYPERPARAMETERS if is_mixture else WorstCaseHyperparameters()
        for name in changes:
            parse_choice("hyperparameter", name, dataclasses.asdict(defaults))
        self.hyperparameters = dataclasses.replace(defaults, **changes)
        self.curve: list[tuple[int, float, float]] = []  # the steps, and a `ValidationScore`
        self.saved: AgentFiles | None = None
        self._requested_seed, self._changes = seed, changes
        self._command = command or (
            f"train({problems.name!r}, {str(directory)!r}, objective='worst-case', "
            f"seed={self.seed})"
        )

    @property
    def steps(self) -> int:
        return self.curve[-1][0] if self.curve else 0

    def read_checkpoint(self) -> None:
        self.saved = storage.load_robust_agent(self.directory)
        run = self.saved.run
        with run_directory.report_damaged_manifest(self.directory):
            previous = WorstCaseHyperparameters(**run["hyperparameters"])
            self.hyperparameters = dataclasses.replace(previous, **self._changes)
            stored = {**run["episodes"], **dataclasses.asdict(previous), "seed": run["seed"]}
            current = {**self.problems.settings, **dataclasses.asdict(self.hyperparameters)}
            current["seed"] = run["seed"] if self._requested_seed is None else self.seed
            del current["threads"]
            run_directory.check_same_settings(self.directory, run["scenario"], stored, current)
            self.seed = parse_integer(run["seed"], "the stored seed", minimum=0)
            self._command = run["command"]
            self.curve = [
                (int(steps), float(shortfall), float(ratio))
                for steps, shortfall, ratio in run["curve"]
            ]
        if "last" not in self.saved.tensors or not self.curve:
            raise InputError(f"cannot resume {self.directory}: it has no checkpoint of its run.")

    def save(self, learner: WorstCaseLearner, score: ValidationScore) -> None:
        """Save a checkpoint. The best one has a low shortfall and a high i.i.d. ratio."""
        self.curve.append((learner.steps, *score))
        weight = _IID_SELECTION_FACTOR * self.hyperparameters.iid_weight
        best = min(self.curve, key=lambda point: point[1] - weight * point[2])
        tensors = {"best": learner.averaged_weights, "last": learner.optimizer.weights}
        if self.saved is not None and best is not self.curve[-1]:
            tensors["best"] = self.saved.tensors["best"]
        run = {
            "command": self._command,
            "scenario": self.problems.name,
            "episodes": self.problems.settings,
            "seed": self.seed,
            "hyperparameters": dataclasses.asdict(self.hyperparameters),
            "steps": self.steps,
            "validation_shortfall": best[1],
            "validation_iid_ratio": best[2],
            "curve": self.curve,
        }
        tensors = {name: tensor.astype(np.float32) for name, tensor in tensors.items()}
        self.saved = AgentFiles(tensors, self.problems.reads, run, storage.FORMAT)
        storage.save_robust_agent(self.directory, self.saved)


def train_and_save(
    scenario: ScenarioOrFile,
    out: str | os.PathLike[str],
    overrides: Mapping[str, Any],
    *,
    order: str,
    steps: int | None,
    seed: int | None,
    resume: bool,
    hyperparameters: object,
    command: str | None = None,
) -> AgentFiles:
    """Run `train`, record `command` in the manifest, and return the last checkpoint."""
    output_directory = atomic.parse_output_directory(out)
    if order != "given":
        raise InputError("worst-case training chooses the order of the items, so omit order.")
    if not isinstance(hyperparameters, Mapping | None):
        raise InputError(
            "hyperparameters must be a dict with the objective 'worst-case', not "
            f"{format_value(hyperparameters)}."
        )
    changes = dict(hyperparameters or {}) | ({} if steps is None else {"steps": steps})
    problems = resolve_training_problems(scenario, overrides, train_and_save)
    run = WorstCaseRun(output_directory, problems, seed, changes, command)
    resume = parse_boolean(resume, "resume")
    with run_directory.lock_run_directory(run.directory, resume) as is_resumed:
        if is_resumed:
            run.read_checkpoint()
        if run.steps < run.hyperparameters.steps:
            _learn(run)
        _plot_learning_curve(run)
    assert run.saved is not None
    return run.saved


def _learn(run: WorstCaseRun) -> None:
    settings, specs = run.hyperparameters, run.problems.specs
    capacity = max(_TOTAL_CAPACITY // len(specs), _MIN_CAPACITY)
    curricula = [ProblemCurriculum(spec, capacity) for spec in specs]
    validators = list(map(Validator, curricula[:_MAX_VALIDATION_PROBLEMS]))
    rng = np.random.default_rng([run.seed, run.steps])
    weights = sample_initial_weights(rng) if run.saved is None else run.saved.tensors["last"]
    with (
        threadpool_limits(1),  # BLAS would only slow the small matrices, and vary their sums
        _start_executor(curricula, settings.threads) as execute_jobs,
        contextlib.closing(Writer(str(run.directory / run_directory.LOG_DIRECTORY))) as writer,
        progress.ProgressBar("training", settings.steps) as bar,
    ):
        learner = WorstCaseLearner(curricula, settings, weights, run.steps, rng, execute_jobs)

        def save_checkpoint() -> None:
            scores = [
                validator.compute_score(learner.averaged_weights, execute_jobs)
                for validator in validators
            ]
            score = ValidationScore(*np.mean(scores, axis=0).tolist())
            run.save(learner, score)
            for name, value in score._asdict().items():
                writer.add_scalar(f"validation/{name}", value, learner.steps)
            writer.flush()

        def log_update(statistics: Mapping[str, float]) -> None:
            if learner.update_count % _UPDATES_PER_LOG_ENTRY == 0:
                for name, value in statistics.items():
                    writer.add_scalar(name, value, learner.steps)
            bar.advance_to(learner.steps)

        with concurrency.defer_interrupt() as interrupted:
            interval = settings.checkpoint_every
            while learner.steps < settings.steps and not interrupted.is_set():
                if learner.steps // interval > run.steps // interval:
                    save_checkpoint()
                log_update(learner.run_update())
            if learner.steps > run.steps:
                save_checkpoint()
                if interrupted.is_set():
                    _plot_learning_curve(run)


@contextlib.contextmanager
def _start_executor(
    curricula: Sequence[ProblemCurriculum], thread_count: int
) -> Iterator[JobExecutor]:
    """Yield a function that runs jobs on `thread_count` threads or, with 0, on every core."""
    tables = [curriculum.table for curriculum in curricula]
    runner = RolloutRunner(
        max(table.n_sizes for table in tables), max(table.n_levels for table in tables)
    )
    thread_count = thread_count or os.process_cpu_count() or 1
    pool = ThreadPoolExecutor(thread_count)

    def execute_jobs(weights: Array, jobs: Sequence[RolloutJob]) -> Iterator[RolloutResult]:
        runner.set_weights(weights)
        return map(runner.run_job, jobs) if thread_count == 1 else pool.map(runner.run_job, jobs)

    try:
        yield execute_jobs
    finally:
        pool.shutdown(cancel_futures=True)


def _plot_learning_curve(run: WorstCaseRun) -> None:
    steps, shortfalls, iid_ratios = zip(*run.curve, strict=True)
    with figures.open_figure(run.directory / "curve.png", 6.5, 4.8) as figure:
        top, bottom = figure.subplots(2, sharex=True)
        panels = [(top, shortfalls, "shortfall"), (bottom, iid_ratios, "ratio on i.i.d. items")]
        for axes, values, label in panels:
            axes.plot(steps, values, "o-", ms=3, color=figures.COLORS[0])
            axes.set_ylabel(label)
            axes.grid()
        top.set_title(
            f"{figures.format_label(run.problems.name)}, on validation inputs", loc="left"
        )
        bottom.set_xlabel("training steps")
