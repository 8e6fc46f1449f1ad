"""Score a checkpoint on the validation suite, which training and `tradeoff`'s default never use."""

from typing import NamedTuple

import numpy as np

from gym_bincover.adversarial import suites
from gym_bincover.adversarial.input_generator import MIN_OPT
from gym_bincover.solvers.offline.solver import compute_optimum_bounds
from gym_bincover.sources.hostile import RandomSource
from gym_bincover.utils.arrays import Array

from .curriculum import ProblemCurriculum, RatedInput
from .learner import JobExecutor

_SEED = 2**31
_N_GENERATIONS, _GENERATION_SIZE, _SEARCH_TEMPERATURE = 8, 32, 0.01
_SEARCH_LENGTHS = (600, 2400)
_N_FINALISTS, _EPISODES_PER_FINALIST = 8, 10  # new episodes remove the noise that selected them
_N_IID_INPUTS = 40


class ValidationScore(NamedTuple):
    shortfall: float  # the largest distance of a ratio below its target
    iid_ratio: float  # the mean ratio to OPT on independent draws


class Validator:
    """Runs one problem's validation suite, a short search from it, and independent draws."""

    def __init__(self, curriculum: ProblemCurriculum) -> None:
        self._curriculum = curriculum
        problem, mode = curriculum.spec.problem, curriculum.spec.prediction_mode
        self._inputs = suites.build_suite(
            problem, mode, suites.DEFAULT_SUITE_N_ITEMS, suites.VALIDATION_SUITE, MIN_OPT
        )
        self._opts = curriculum.compute_optima(self._inputs)
        rng = np.random.default_rng(_SEED)
        self._iid_jobs = [curriculum.sample_iid_job(1, key, rng)[0] for key in range(_N_IID_INPUTS)]
        counts = [np.bincount(job.items, minlength=len(problem.sizes)) for job in self._iid_jobs]
        self._iid_opt = max(int(compute_optimum_bounds(problem, np.array(counts))[1].sum()), 1)

    def compute_score(self, weights: Array, execute_jobs: JobExecutor) -> ValidationScore:
        rng = np.random.default_rng(_SEED)
        search = self._curriculum.copy_without_inputs(_GENERATION_SIZE)
        search.set_lengths(*_SEARCH_LENGTHS, MIN_OPT)
        search.buffer.set_temperature(_SEARCH_TEMPERATURE)

        def run_inputs(inputs: list[RatedInput], episode_count: int) -> list[float]:
            """Record the results, and return the margins."""
            keys = rng.integers(2**62, size=len(inputs)).tolist()
            pairs = zip(inputs, keys, strict=True)
            jobs = [search.make_job(rated.input, episode_count, key) for rated, key in pairs]
            results = zip(inputs, execute_jobs(weights, jobs), strict=True)
            return [search.record_result(rated, result.mean_covered) for rated, result in results]

        for entry in self._inputs:
            entry.ratio = None
        run_inputs(list(map(RatedInput, self._inputs, self._opts, strict=True)), 1)
        for _ in range(_N_GENERATIONS):
            run_inputs(search.generate_inputs(_GENERATION_SIZE, RandomSource(rng)), 1)
        margins = run_inputs(search.get_worst_inputs(_N_FINALISTS), _EPISODES_PER_FINALIST)
        covered = sum(result.mean_covered for result in execute_jobs(weights, self._iid_jobs))
        return ValidationScore(-min(margins), covered / self._iid_opt)
