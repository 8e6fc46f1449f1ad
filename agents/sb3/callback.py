"""`TradeoffCallback`: choose a checkpoint by its shortfall on the validation suite."""

import io
import math
import os
import pickle
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from gym_bincover.adversarial.frontier import Frontier
from gym_bincover.adversarial.suites import VALIDATION_SUITE
from gym_bincover.adversarial.tradeoff import TradeoffBenchmark
from gym_bincover.errors import InputError
from gym_bincover.evaluation.cases import PredictionArgument, ScenarioOrFile
from gym_bincover.policies.base import BuiltinPolicy
from gym_bincover.policies.model import Model, enable_default_sampling
from gym_bincover.policies.model_checks import parse_ignored_wrappers
from gym_bincover.scenarios import SCENARIO_DEFAULT
from gym_bincover.utils import atomic
from gym_bincover.utils.introspection import set_module
from gym_bincover.utils.parsing import parse_boolean, parse_integer

from .loading import EMBEDDED_NORMALIZER

_LABEL = "the model"
_MODEL_FILE = "best_model.zip"


@set_module("gym_bincover.agents")
class TradeoffCallback(BaseCallback):
    """Score a Stable-Baselines3 model on the validation suite as it trains, and keep the best.

    It logs `tradeoff/consistency`, `tradeoff/robustness` and `tradeoff/shortfall`, also when
    training ends. They are what `tradeoff(model, scenario, suite="validation")` gives. Its notes
    go to the logger too. It does not change the course of training.

    Args:
        scenario: As for `tradeoff`.
        every: The number of timesteps between evaluations, summed over all environments.
        out: The directory for `best_model.zip`, the model with the lowest shortfall so far. One
            that is there already is loaded and scored, and only a better model replaces it. The
            statistics of a `VecNormalize` go into the zip, and to `best_vec_normalize.pkl`.
        deterministic: As for `Model`. By default the model samples its actions, unless it is a DQN.
        prediction: As for `tradeoff`.
        seed: As for `tradeoff`.
        search_steps: The budget of an adversarial search. By default there is no search.
        ignore_wrappers: As for `Model`.
        **overrides: Other arguments of `tradeoff`, such as `robustness` and `sizes`.

    Attributes:
        best_shortfall: The lowest shortfall so far, including that of an earlier run in `out`.

    Raises:
        InputError: An argument is invalid. When training starts: the model, or the one in `out`,
            cannot run on this scenario.

    Examples:
        >>> from stable_baselines3 import PPO
        >>> callback = TradeoffCallback("Hostile10", every=100_000, n_items=40)
        >>> model = PPO("MlpPolicy", "gym_bincover/Hostile10-v0", n_steps=64, device="cpu")
        >>> _ = model.learn(64, callback)
        >>> 0 < callback.best_shortfall < 25 / 36
        True
    """

    def __init__(
        self,
        scenario: ScenarioOrFile,
        every: int = 1_000_000,
        out: str | os.PathLike[str] | None = None,
        deterministic: bool | None = None,
        *,
        prediction: PredictionArgument = SCENARIO_DEFAULT,
        seed: int = 0,
        search_steps: int | None = None,
        ignore_wrappers: Iterable[type] = (),
        **overrides: Any,
    ) -> None:
        super().__init__()
        self._every = parse_integer(every, "every")
        self._deterministic = (
            None if deterministic is None else parse_boolean(deterministic, "deterministic")
        )
        self._ignored_wrappers = parse_ignored_wrappers(ignore_wrappers)
        self._benchmark = TradeoffBenchmark(
            scenario,
            overrides,
            prediction=prediction,
            seed=seed,
            suite=VALIDATION_SUITE,
            search_steps=search_steps,
            caller=TradeoffCallback,
        )
        if self._benchmark.upper_bound is None:
            raise InputError(
                "this problem is too large for an upper bound, so there is no shortfall to choose "
                "a model by. Give a coarser resolution."
            )
        self._output_directory = None if out is None else atomic.parse_path(out, "out")
        self._scored_file_id: tuple[int, int] | None = None  # of the last zip that was scored
        self.best_shortfall = math.inf

    def _make_policy(
        self, model_or_path: object, vec_normalize: Path | None = None
    ) -> BuiltinPolicy:
        model = Model(
            model_or_path,
            self._deterministic,
            vec_normalize,
            ignore_wrappers=self._ignored_wrappers,
        )
        return self._benchmark.prepare_policy(enable_default_sampling(model), _LABEL)

    def _score_policy(self, policy: BuiltinPolicy) -> Frontier:
        return self._benchmark.run({_LABEL: [policy]}, include_references=False)

    def _on_training_start(self) -> None:
        """Fail now, and not after the first `every` timesteps."""
        self._make_policy(self.model)
        if self._output_directory:
            atomic.make_directory(self._output_directory)
            self._score_saved_model(self._output_directory)
        self._n_periods = self.model.num_timesteps // self._every

    def _on_step(self) -> bool:
        if (n_periods := self.model.num_timesteps // self._every) > self._n_periods:
            self._n_periods = n_periods
            self._score_checkpoint()
        return True

    def _on_training_end(self) -> None:
        self._score_checkpoint()

    def _score_checkpoint(self) -> None:
        frontier = self._score_policy(self._make_policy(self.model))
        consistency, robustness = frontier.scores(_LABEL)[0].tolist()
        shortfall = self._benchmark.compute_shortfall(frontier, _LABEL)
        self.logger.record("tradeoff/consistency", consistency)
        self.logger.record("tradeoff/robustness", robustness)
        self.logger.record("tradeoff/shortfall", shortfall)
        self.logger.dump(self.model.num_timesteps)
        for note in frontier.to_dict()["notes"]:
            self.logger.warn(note)
        if self._output_directory:
            self._score_saved_model(self._output_directory)  # another run may share the directory
            if shortfall < self.best_shortfall:
                self._save_model(self._output_directory)
        self.best_shortfall = min(self.best_shortfall, shortfall)

    def _score_saved_model(self, directory: Path) -> None:
        """Take `best_shortfall` from a zip in `directory` that this callback has not scored.

        A stored score would not be comparable after a change of `seed`, `n_items` or the task.
        """
        path, statistics_path = directory / _MODEL_FILE, directory / EMBEDDED_NORMALIZER
        if not path.exists() or (file_id := _get_file_id(path)) == self._scored_file_id:
            return
        try:
            policy = self._make_policy(path, statistics_path if statistics_path.exists() else None)
        except InputError as error:
            raise InputError(
                f"out already has {path}, which cannot be compared with this run's model. Move "
                f"it, or give another out. The cause: {error}"
            ) from error
        self.best_shortfall = self._benchmark.compute_shortfall(self._score_policy(policy), _LABEL)
        self._scored_file_id = file_id
        _extract_statistics(directory)  # a kill may have interrupted the last save

    def _save_model(self, directory: Path) -> None:
        """Replace the model and its statistics in one rename: a kill leaves a valid pair."""
        buffer = io.BytesIO()
        self.model.save(buffer)
        if (normalizer := self.model.get_vec_normalize_env()) is not None:
            with zipfile.ZipFile(buffer, "a") as archive:
                archive.writestr(EMBEDDED_NORMALIZER, pickle.dumps(normalizer))
        atomic.write_file(directory / _MODEL_FILE, buffer.getvalue())
        self._scored_file_id = _get_file_id(directory / _MODEL_FILE)
        if normalizer is None:
            (directory / EMBEDDED_NORMALIZER).unlink(missing_ok=True)  # the replaced model's
        _extract_statistics(directory)


def _get_file_id(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_ino, status.st_mtime_ns


def _extract_statistics(directory: Path) -> None:
    """Copy the zip's `VecNormalize`, if it has one, to a file that `VecNormalize.load` opens."""
    with zipfile.ZipFile(directory / _MODEL_FILE) as archive:
        if EMBEDDED_NORMALIZER in archive.namelist():
            atomic.write_file(directory / EMBEDDED_NORMALIZER, archive.read(EMBEDDED_NORMALIZER))
