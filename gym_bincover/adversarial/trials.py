"""Run a policy on adversarial inputs, and pair its score with their optima."""

import bisect
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gym_bincover.core.formulas import compute_ratio_to_opt
from gym_bincover.core.guarantee import Guarantee
from gym_bincover.evaluation.runner import ChunkCallback, PolicyRunner
from gym_bincover.migrations.frontier import WORST_CASE_FORMAT
from gym_bincover.scenarios.task import Episode, Task
from gym_bincover.solvers.offline.solver import compute_optimum_bounds
from gym_bincover.sources.adversarial_input import AdversarialInput
from gym_bincover.utils.parsing import rational_to_json

from .task import get_wrapper_names


class Trial(NamedTuple):
    """A policy's score on one adversarial input.

    Attributes:
        episode: The input's items, and the prediction that the policy observes.
        opt: An upper bound on OPT. It exceeds `opt_lower_bound` only at the solver's work limit.
        covered: The number of bins covered in one episode.
        mean: A stochastic policy's mean ratio on this input, once it has been estimated.
    """

    input: AdversarialInput
    episode: Episode
    opt: int
    opt_lower_bound: int
    covered: int = 0
    mean: float | None = None

    @property
    def ratio(self) -> float:
        if self.mean is not None:
            return self.mean
        return float(compute_ratio_to_opt(self.covered, self.opt))

    @property
    def prediction_error(self) -> float | None:
        return self.episode.prediction_error

    def find_violated(self, guarantees: Iterable[Guarantee]) -> list[Guarantee]:
        """Return those of the per-input `guarantees` that this trial violates."""
        return [
            guarantee
            for guarantee in guarantees
            if guarantee.kind == "floor" and guarantee.form == "linear" and not guarantee.risk
            # A guarantee that the user declares is tested under any rules.
            if not guarantee.void_because or guarantee.source == "declared"
            if self.prediction_error == 0 or not guarantee.needs_exact
            if self.covered
            < guarantee.compute_lower_bound(self.opt_lower_bound, self.episode.items.length)
        ]

    def to_instance(self, runner: PolicyRunner) -> dict[str, Any]:
        """Return the JSON data of an instance file, which `evaluate` replays with `runner.seed`."""
        problem, prediction = runner.task.problem, self.episode.prediction
        sizes = list(map(rational_to_json, problem.sizes))
        return {
            "format": WORST_CASE_FORMAT,
            "found_for": runner.label,
            "seed": runner.seed,
            "covered": self.covered,
            "opt": self.opt,
            "threshold": rational_to_json(problem.threshold),
            "horizon_known": False,
            "rules": runner.task.rules.to_json(),
            **({"wrappers": get_wrapper_names(runner.task)} if runner.task.wrappers else {}),
            "sizes": sizes,
            "prediction": None if prediction is None else prediction.tolist(),
            "items": [sizes[item] for item in self.episode.items.to_array().tolist()],
        }


def get_ratio(trial: Trial) -> float:
    return trial.ratio


def prepare_trials(task: Task, inputs: Sequence[AdversarialInput]) -> list[Trial]:
    """Compute the optima of `inputs`, and return trials that have not been run yet.

    An input without a prediction gets that of `task`, which may be exact or absent.
    """
    if not inputs:
        return []
    episodes = [
        task.sample_episode(0, entry.to_lazy_stream())
        if entry.prediction is None
        else Episode(entry.to_lazy_stream(), entry.prediction)
        for entry in inputs
    ]
    lower, upper = compute_optimum_bounds(
        task.problem, np.array([episode.items.counts for episode in episodes])
    )
    return list(map(Trial, inputs, episodes, upper.tolist(), lower.tolist(), strict=True))


def _get_episodes_and_lengths(trials: Sequence[Trial]) -> tuple[list[Episode], list[int]]:
    return [trial.episode for trial in trials], [trial.input.length for trial in trials]


def run_trials(
    runner: PolicyRunner,
    trials: Sequence[Trial],
    on_progress: Callable[[int], object] = lambda items: None,
    n_lowest: int | None = None,
    ratio_cutoffs: Sequence[float] = (),
) -> list[Trial]:
    """Run one episode for every trial.

    Args:
        on_progress: Called with the length of every finished input.
        n_lowest: An episode may stop early, and understate `covered`, once its ratio cannot be
            among this number of lowest ratios.
        ratio_cutoffs: It may also stop once it exceeds its ratio in this list.
    """
    results, lowest_ratios = list(trials), [1.0] * (n_lowest or 0)

    def get_target_covered(index: int) -> int | None:
        limit = min([*lowest_ratios[-1:], *ratio_cutoffs[index : index + 1]], default=1)
        return None if limit >= 1 else int(limit * trials[index].opt + 1e-6) + 1

    for index, covered in runner.iter_covered(
        *_get_episodes_and_lengths(trials), get_target_covered
    ):
        results[index] = trials[index]._replace(covered=covered, mean=None)
        bisect.insort(lowest_ratios, results[index].ratio)
        lowest_ratios.pop()
        on_progress(trials[index].input.length)
    return results


def estimate_mean_ratios(
    runner: PolicyRunner, trials: Sequence[Trial], n_rollouts: int
) -> list[Trial]:
    """Return `trials` with `mean` set from `n_rollouts` new episodes."""
    opts = [trial.opt for trial in trials]
    means = runner.compute_mean_ratios(
        *_get_episodes_and_lengths(trials), opts, n_rollouts
    ).tolist()
    return [trial._replace(mean=mean) for trial, mean in zip(trials, means, strict=True)]


def run_single_trial(
    runner: PolicyRunner, trial: Trial, on_chunk: ChunkCallback | None = None
) -> Trial:
    """Run `trial` unbatched and with `runner.seed`, as `evaluate` would replay it."""
    return trial._replace(covered=runner.run_episode(trial.episode, on_chunk).covered, mean=None)


def detect_randomness(runner: PolicyRunner, trials: Sequence[Trial]) -> None:
    """Run `trials` again, and set `runner.is_random` if any score changes."""
    runner.detect_randomness(
        *_get_episodes_and_lengths(trials), [trial.covered for trial in trials]
    )
