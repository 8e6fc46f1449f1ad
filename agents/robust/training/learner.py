"""One update of worst-case training: REINFORCE on the inputs with the lowest margins.

An input is run several times. An episode's ratio, minus the mean of those, is the advantage of all
its moves, so no critic is needed. New inputs are run once, only to find their margins.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from gym_bincover.sources.hostile import RandomSource
from gym_bincover.utils.arrays import Array, FloatArray

from ..network import WEIGHTS_SHAPE
from .curriculum import ProblemCurriculum, RatedInput
from .hyperparameters import WorstCaseHyperparameters
from .optimizer import SoapOptimizer
from .rollouts import RolloutJob, RolloutResult

# Starts the jobs with these weights, and yields their results in order.
type JobExecutor = Callable[[Array, Sequence[RolloutJob]], Iterator[RolloutResult]]

_EPISODES_PER_INPUT = 4
_IID_FRACTION = 0.2  # of the inputs. The others are adversarial
_NEW_INPUTS_PER_BATCH = 8  # they share a problem, so that their optima take one call
_NEW_INPUTS_PER_REPLAY = 1.5
_UNIFORM_PROBLEM_PROBABILITY = 0.4
_PROBLEM_TEMPERATURE = 0.03
_AVERAGING_STEP_SIZE = 0.02
_UPDATES_PER_SCHEDULE_STEP = 50
# These go from the first value to the second during a run.
_TEMPERATURES = (0.03, 0.004)
_ENTROPY_FACTORS = (1, 0.1)
# Short inputs train faster, but their few open bins hide the failures on long inputs.
_MIN_LENGTHS, _MAX_LENGTHS = (100, 300), (500, 2500)


class WorstCaseLearner:
    """The weights, the optimizer and the curricula of a run.

    Attributes:
        steps: The number of items placed so far, in all episodes.
        averaged_weights: An exponential moving average of the weights, which is the result.
    """

    def __init__(
        self,
        curricula: Sequence[ProblemCurriculum],
        hyperparameters: WorstCaseHyperparameters,
        weights: Array,
        steps: int,
        rng: np.random.Generator,
        execute_jobs: JobExecutor,
    ) -> None:
        self.curricula = curricula
        self.optimizer = SoapOptimizer(weights)
        self.averaged_weights = self.optimizer.weights.copy()
        self.steps = steps
        self._hyperparameters = hyperparameters
        self._rng = rng
        self._execute_jobs = execute_jobs
        self.update_count = 0
        self._apply_schedule()
        count = hyperparameters.n_inputs
        self._new_inputs = self._generate_inputs((curriculum, count) for curriculum in curricula)

    def _interpolate(self, first: float, last: float, exponent: float = 1) -> float:
        progress = min(self.steps / self._hyperparameters.steps, 1)
        return float(first + (last - first) * progress**exponent)

    def _apply_schedule(self) -> None:
        lengths = [round(self._interpolate(*ends, 1.5)) for ends in (_MIN_LENGTHS, _MAX_LENGTHS)]
        for curriculum in self.curricula:
            curriculum.set_lengths(*lengths)
            curriculum.buffer.set_temperature(self._interpolate(*_TEMPERATURES, 0.5))
            curriculum.forget_evicted_inputs()

    def _sample_curricula(self, count: int) -> list[ProblemCurriculum]:
        """Sample problems, with a preference for those with a low margin."""
        margins = np.array([curriculum.margin for curriculum in self.curricula])
        odds = np.exp((margins.min() - margins) / _PROBLEM_TEMPERATURE)
        uniform = _UNIFORM_PROBLEM_PROBABILITY
        probabilities = uniform / len(odds) + (1 - uniform) * odds / odds.sum()
        return [self.curricula[i] for i in self._rng.choice(len(odds), count, p=probabilities)]

    def _generate_inputs(
        self, batches: Iterable[tuple[ProblemCurriculum, int]]
    ) -> list[tuple[ProblemCurriculum, RatedInput]]:
        rng = RandomSource(self._rng)
        return [
            (curriculum, rated)
            for curriculum, count in batches
            for rated in curriculum.generate_inputs(count, rng)
        ]

    def _draw_key(self) -> int:
        return int(self._rng.integers(2**62))

    def run_update(self) -> dict[str, float]:
        """Run one batch and one gradient step, and return statistics to log."""
        settings, rng = self._hyperparameters, self._rng
        entropy_coefficient = settings.ent_coef * self._interpolate(*_ENTROPY_FACTORS)

        def add_objective(job: RolloutJob, opt: float, weight: float = 1) -> RolloutJob:
            """The return is `weight` times the ratio to `opt`, in percent."""
            scale = 100 * weight / opt
            return job._replace(advantage_scale=scale, entropy_coefficient=entropy_coefficient)

        iid_count = rng.binomial(settings.n_inputs, _IID_FRACTION) if settings.iid_weight else 0
        iid_weight = settings.iid_weight * (1 - _IID_FRACTION) / _IID_FRACTION
        replays = [
            (curriculum, curriculum.sample_stored_input(rng))
            for curriculum in self._sample_curricula(settings.n_inputs - iid_count)
            if curriculum.buffer.inputs
        ]
        jobs = []
        for index in rng.integers(len(self.curricula), size=iid_count).tolist():
            curriculum = self.curricula[index]
            job, volume = curriculum.sample_iid_job(_EPISODES_PER_INPUT, self._draw_key(), rng)
            jobs.append(add_objective(job, volume, iid_weight))
        for curriculum, rated in replays:
            job = curriculum.make_job(rated.input, _EPISODES_PER_INPUT, self._draw_key())
            jobs.append(add_objective(job, rated.opt))
        rated_inputs = replays + self._new_inputs
        for curriculum, rated in self._new_inputs:
            jobs.append(curriculum.make_job(rated.input, 1, self._draw_key()))
        pending_results = self._execute_jobs(self.optimizer.weights, jobs)

        # The main thread generates the next update's inputs while the jobs run.
        batch_count = -int(-settings.n_inputs * _NEW_INPUTS_PER_REPLAY // _NEW_INPUTS_PER_BATCH)
        self._new_inputs = self._generate_inputs(
            (curriculum, _NEW_INPUTS_PER_BATCH)
            for curriculum in self._sample_curricula(batch_count)
        )
        results = list(pending_results)
        for (curriculum, rated), result in zip(rated_inputs, results[iid_count:], strict=True):
            curriculum.record_result(rated, result.mean_covered)
        gradient: FloatArray = np.zeros(WEIGHTS_SHAPE)
        for result in results:  # in the order of the jobs, so the sum is independent of the threads
            if result.gradient is not None:
                gradient += result.gradient
        learning_rate = self._interpolate(settings.learning_rate, 0)
        self.optimizer.apply_gradient(gradient, learning_rate)
        difference = self.optimizer.weights - self.averaged_weights
        self.averaged_weights += _AVERAGING_STEP_SIZE * difference

        self.steps += sum(len(job.items) * job.episode_count for job in jobs)
        self.update_count += 1
        if self.update_count % _UPDATES_PER_SCHEDULE_STEP == 0:
            self._apply_schedule()
        statistics = {
            "train/learning_rate": learning_rate,
            "train/margin": float(np.mean([curriculum.margin for curriculum in self.curricula])),
        }
        if iid_count:
            pairs = zip(jobs[:iid_count], results, strict=False)
            percentages = [job.advantage_scale * result.mean_covered for job, result in pairs]
            statistics["train/iid_covered_per_volume"] = (
                float(np.mean(percentages)) / 100 / iid_weight
            )
        return statistics
