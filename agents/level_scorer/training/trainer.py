"""The training loop for the objective "mean", with its checkpoints."""

import contextlib
import dataclasses
import functools
import os
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter

from gym_bincover.errors import InputError, LimitError, format_value
from gym_bincover.evaluation.cases import ItemOrder, ScenarioOrFile
from gym_bincover.migrations.policy import migrate_agent_weights
from gym_bincover.policies.adapters import as_builtin_policy
from gym_bincover.reporting import plotting
from gym_bincover.scenarios import EPISODE_ARGUMENTS, check_keywords
from gym_bincover.utils import atomic, concurrency, progress
from gym_bincover.utils.arrays import Array
from gym_bincover.utils.parsing import parse_boolean, parse_integer

from ... import run_directory
from .. import storage
from ..agent import Agent
from ..features.extended import BASIC_COLUMNS
from ..hyperparameters import Hyperparameters, get_default_hyperparameters, override_hyperparameters
from .episodes import TrainingEpisodes
from .ppo import PPOLearner
from .rollouts import RolloutWorker, make_training_reward

_BASELINES = frozendict({"Dual Next Fit": "dnf", "our Sum of Squares variant": "ss"})
# Each environment keeps tables of up to levels × sizes entries, and a rollout keeps every step.
_MAX_TABLE_ENTRIES, _MAX_ROLLOUT_STEPS = 1_000_000_000, 2_000_000


class TrainingRun:
    """A run's directory, settings, learning curve and checkpoints."""

    def __init__(
        self,
        directory: Path,
        episodes: TrainingEpisodes,
        resume: bool,
        seed: int | None,
        steps: int | None,
        hyperparameters: Hyperparameters | Mapping[str, Any] | None,
        command: str | None,
    ) -> None:
        self.directory = directory
        self._episodes = episodes
        if not isinstance(hyperparameters, Hyperparameters | Mapping | None):
            raise InputError(
                "hyperparameters must be a Hyperparameters or a dict, not "
                f"{format_value(hyperparameters)}."
            )
        changes = dict(
            dataclasses.asdict(hyperparameters)
            if isinstance(hyperparameters, Hyperparameters)
            else hyperparameters or {}
        )
        changes |= {} if steps is None else {"steps": steps}
        self.seed = parse_integer(0 if seed is None else seed, "seed", minimum=0)
        self.hyperparameters = override_hyperparameters(
            get_default_hyperparameters(episodes.name), changes
        )
        self._command = command or f"train({episodes.name!r}, {str(directory)!r}, seed={self.seed})"
        # Pairs of (steps, validation ratio), one for each checkpoint.
        self.curve: list[tuple[int, float]] = []
        self._saved: storage.SavedAgent | None = None
        self._best_ratio = -1.0
        self._resume = parse_boolean(resume, "resume")
        self._requested_seed = seed
        self._changes = changes

    @property
    def steps(self) -> int:
        return self.curve[-1][0] if self.curve else 0

    @property
    def version(self) -> int:
        """The agent format. A resumed run keeps its format, but format 1 is upgraded to 2."""
        return storage.FORMAT if self._saved is None else max(self._saved.format, 2)

    @contextlib.contextmanager
    def acquire_lock(self) -> Iterator[None]:
        """Lock the directory against other runs, and then read the checkpoint to resume."""
        if not (self._resume and run_directory.has_checkpoint(self.directory)):
            self._check_memory()
        with run_directory.lock_run_directory(self.directory, self._resume) as is_resumed:
            if is_resumed:
                self._saved = storage.load_agent(self.directory)
                with run_directory.report_damaged_manifest(self.directory):
                    self._restore_settings(self._saved.run, self._requested_seed, self._changes)
            yield

    def _check_memory(self) -> None:
        n_envs = self.hyperparameters.n_envs
        if n_envs * self._episodes.entries_per_episode > _MAX_TABLE_ENTRIES:
            raise LimitError(
                f"n_envs × levels × sizes exceeds the limit of {_MAX_TABLE_ENTRIES:,} for "
                "training. Set a --resolution, or lower n_envs."
            )
        if n_envs * self.hyperparameters.n_steps > _MAX_ROLLOUT_STEPS:
            raise LimitError(
                f"n_envs × n_steps must be at most {_MAX_ROLLOUT_STEPS:,}, not "
                f"{n_envs * self.hyperparameters.n_steps:,}."
            )

    def save(self, learner: PPOLearner, ratio: float) -> None:
        last = learner.get_weights()
        is_best = ratio > self._best_ratio
        self._best_ratio = max(self._best_ratio, ratio)
        groups = {
            "best": last if is_best or self._saved is None else self._saved.get_tensors("best"),
            "last": last,
            "optimizer": {
                f"{index}/{name}": value.numpy()
                for index, state in learner.optimizer.state_dict()["state"].items()
                for name, value in state.items()
            },
        }
        self.curve.append((learner.steps, ratio))
        run = {
            "command": self._command,
            "scenario": self._episodes.name,
            "episodes": self._episodes.describe(),
            "seed": self.seed,
            "hyperparameters": dataclasses.asdict(self.hyperparameters),
            "steps": self.steps,
            "validation_ratio": self._best_ratio,
            "curve": self.curve,
        }
        tensors = {
            f"{group}/{name}": tensor
            for group, members in groups.items()
            for name, tensor in members.items()
        }
        self._saved = storage.SavedAgent(tensors, self._episodes.reads, run, self.version)
        storage.save_agent(self.directory, self._saved)

    def restore(self, learner: PPOLearner) -> None:
        """Load the last checkpoint, if there is one, into a new `learner`."""
        if self._saved is None:
            return
        if self._saved.format == 1:
            self._saved = _upgrade_format_1(self._saved, learner.get_weights())
            self._best_ratio = self._episodes.validate(
                _build_agent(self._saved.get_layers("best"), self._saved.reads, version=2),
                self.hyperparameters.validation_episodes,
            )
        optimizer = learner.optimizer.state_dict()
        for key, value in self._saved.get_tensors("optimizer").items():
            index, name = key.split("/")
            optimizer["state"].setdefault(int(index), {})[name] = torch.tensor(value)
        weights = {
            name: torch.tensor(tensor) for name, tensor in self._saved.get_tensors("last").items()
        }
        try:
            learner.networks.load_state_dict(weights)
        except RuntimeError:
            raise InputError(
                f"cannot resume {self.directory}: its weights do not fit its network."
            ) from None
        learner.optimizer.load_state_dict(optimizer)
        learner.steps = self.steps

    def _restore_settings(
        self, run: dict[str, Any], seed: int | None, changes: dict[str, Any]
    ) -> None:
        previous = Hyperparameters(**run["hyperparameters"])
        self.hyperparameters = override_hyperparameters(previous, changes)
        stored = {**run["episodes"], **dataclasses.asdict(previous), "seed": run["seed"]}
        current = {**self._episodes.describe(), **dataclasses.asdict(self.hyperparameters)}
        current["seed"] = run["seed"] if seed is None else self.seed
        run_directory.check_same_settings(self.directory, run["scenario"], stored, current)
        self.seed = parse_integer(
            run["seed"], f"the seed in {run_directory.MANIFEST_FILE}", minimum=0
        )
        self._command = run["command"]
        self._best_ratio = float(run["validation_ratio"])
        self.curve = [(int(steps), float(ratio)) for steps, ratio in run["curve"]]


def _build_agent(
    layers: tuple[Array, ...], reads: run_directory.AgentInputs, version: int
) -> Agent:
    return Agent.from_config({"layers": layers, "reads": reads, "version": version})


def _upgrade_format_1(
    saved: storage.SavedAgent, initial_weights: dict[str, Array]
) -> storage.SavedAgent:
    """Convert a run of format 1 to format 2. The optimizer's state is discarded."""
    tensors: dict[str, Array] = {}
    for group in filter(saved.get_tensors, ("best", "last")):
        weights = migrate_agent_weights(saved.get_tensors(group), initial_weights, BASIC_COLUMNS)
        tensors |= {f"{group}/{name}": tensor for name, tensor in weights.items()}
    return storage.SavedAgent(tensors, saved.reads, saved.run, format=2)


def train_and_save(
    scenario: ScenarioOrFile,
    out: str | os.PathLike[str],
    overrides: Mapping[str, Any],
    *,
    order: ItemOrder,
    steps: int | None,
    seed: int | None,
    resume: bool,
    hyperparameters: Hyperparameters | Mapping[str, Any] | None,
    command: str | None = None,
) -> storage.SavedAgent:
    """Run `train`, record `command` in the manifest, and return the result, read under the lock."""
    check_keywords(overrides, [*EPISODE_ARGUMENTS, "order"])
    output_directory = atomic.parse_output_directory(out)
    episodes = TrainingEpisodes(scenario, overrides, order)
    run = TrainingRun(output_directory, episodes, resume, seed, steps, hyperparameters, command)
    with (
        run.acquire_lock(),
        _limit_threads(run.hyperparameters.threads),
        concurrency.defer_interrupt() as interrupted,
    ):
        if run.steps < run.hyperparameters.steps:
            _learn(episodes, run, interrupted)
        n_episodes = run.hyperparameters.validation_episodes
        planner = {"index": "index"} if episodes.has_rules else {"GC, exact predictions": "gc"}
        baseline_ratios = {
            label: episodes.validate(as_builtin_policy(name), n_episodes, exact=True)
            for label, name in (_BASELINES | planner).items()
        }
        plotting.plot_learning_curve(
            episodes.name, run.curve, baseline_ratios, run.directory / "curve.png"
        )
        return storage.load_agent(run.directory)


def _learn(episodes: TrainingEpisodes, run: TrainingRun, interrupted: threading.Event) -> None:
    hyperparameters = run.hyperparameters
    rng = np.random.default_rng([run.seed, run.steps])
    learner = PPOLearner(hyperparameters, rng)
    run.restore(learner)
    make_reward = functools.partial(
        make_training_reward, credit=hyperparameters.credit, gamma=hyperparameters.gamma
    )
    workers = [
        RolloutWorker(episodes.sample(worker_rng), make_reward, run.version)
        for worker_rng in rng.spawn(hyperparameters.n_envs)
    ]
    with (
        SummaryWriter(run.directory / run_directory.LOG_DIRECTORY) as writer,
        progress.ProgressBar("training", hyperparameters.steps) as bar,
    ):

        def save_checkpoint() -> None:
            layers = storage.get_scorer_layers(learner.get_weights())
            agent = _build_agent(layers, episodes.reads, run.version)
            ratio = episodes.validate(agent, hyperparameters.validation_episodes)
            run.save(learner, ratio)
            writer.add_scalar("validation/ratio", ratio, learner.steps)
            writer.flush()

        while learner.steps < hyperparameters.steps and not interrupted.is_set():
            interval = hyperparameters.checkpoint_every
            if not run.curve or learner.steps // interval > run.steps // interval:
                save_checkpoint()
            for name, value in learner.run_iteration(workers).items():
                writer.add_scalar(name, value, learner.steps)
            bar.advance_to(learner.steps)
        if learner.steps > run.steps:
            save_checkpoint()


@contextlib.contextmanager
def _limit_threads(count: int) -> Iterator[None]:
    previous = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(previous)
