"""The default mixture: a distribution over problems, arrival orders, lengths and rules.

`Mixture-v0` samples it, and the shipped agent was trained on it. Released seeds depend on every
draw here, and on their order.
"""

import functools
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple, Self

import numpy as np

from gym_bincover.core import Problem
from gym_bincover.core.rules import Rules
from gym_bincover.sources.base import ItemStream, Sampler, Source, select_stream
from gym_bincover.sources.predictions import perturb_frequencies
from gym_bincover.utils.arrays import FloatArray, IndexArray

from .presets import get_scenario
from .task import Task

# Each table maps a value to its probability. "Bounded" means with `max_open_bins`. A scenario of
# None is a random problem, and a prediction that is a float is noisy, with about that L1 error.
_UNBOUNDED_SCENARIOS = {
    "Uniform10": 0.11,
    "Skewed10": 0.09,
    "Narrow": 0.1,
    "Uniform100": 0.14,
    "Weibull": 0.08,
    "Falkenauer": 0.1,
    "RandomMix10": 0.12,
    "Grader350": 0.01,
    None: 0.25,
}
_BOUNDED_SCENARIOS = {
    "Bounded10": 0.16,
    "Falkenauer": 0.13,
    "Grader350": 0.15,
    "Grader1000": 0.04,
    "Uniform100": 0.04,
    "Narrow": 0.03,
    "Weibull": 0.03,
    "RandomMix10": 0.07,
    None: 0.35,
}
_ORDERS = ("random", "ascending", "descending", "runs", "drift")
_UNBOUNDED_ORDERS = dict(zip(_ORDERS, (0.78, 0.03, 0.03, 0.13, 0.03), strict=True))
_BOUNDED_ORDERS = dict(zip(_ORDERS, (0.92, 0.01, 0.01, 0.02, 0.04), strict=True))
_UNBOUNDED_PREDICTIONS = {None: 0.66, "exact": 0.16, "distribution": 0.08, 0.2: 0.05, 1.2: 0.05}
_BOUNDED_PREDICTIONS = {None: 0.25, "exact": 0.1, "distribution": 0.55, 0.2: 0.06, 1.2: 0.04}
_ORDERED_PREDICTIONS = {None: 0.35, "exact": 0.5, 0.2: 0.07, 1.2: 0.08}
_KNOWN_LENGTHS = {50: 0.06, 200: 0.12, 1000: 0.77, 2000: 0.05}

_BOUNDED_PROBABILITY = 0.33
_SHIELD_PROBABILITY = 0.2
_UNKNOWN_HORIZON_PROBABILITY, _ORDERED_UNKNOWN_HORIZON_PROBABILITY = 0.2, 0.5
_MIN_UNKNOWN_LENGTH, _MAX_UNKNOWN_LENGTH = 25, 3000
_ITEMS_PER_CONFIGURATION = 700
_N_SMALL_PROBLEMS, _N_LARGE_PROBLEMS = 300, 40


class TrainingEpisode(NamedTuple):
    """An episode, with information that reward shaping may use but the policy may not.

    Attributes:
        probabilities: The distribution that the items were drawn from, or else their frequencies.
    """

    problem: Problem
    rules: Rules
    items: IndexArray
    prediction: FloatArray | None
    horizon_known: bool
    probabilities: FloatArray
    is_random_order: bool = True

    def to_task(self) -> Task:
        """Return the task whose every episode is this one."""
        task = Task(self.problem, _EpisodeSource(self), self.rules, self.horizon_known)
        return task.with_prediction(self.prediction)


class _EpisodeSource(Source):
    type_id = "_Drawn"

    def __init__(self, episode: TrainingEpisode) -> None:
        self._episode = episode

    def _build_sampler(self, problem: Problem) -> Sampler:
        stream = ItemStream.from_array(len(problem.sizes), self._episode.items)
        draw = functools.partial(select_stream, [stream])
        probabilities = self._episode.probabilities
        return Sampler(type(self), None, draw, stream.length, probabilities=probabilities)


class MixtureEpisodeIterator:
    """An endless iterator of episodes, which unlike a generator can be copied and pickled.

    Consecutive episodes share a configuration until they total `_ITEMS_PER_CONFIGURATION` items,
    so that configurations with short episodes get about as many steps as the others.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self._remaining_items = 0

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> TrainingEpisode:
        if self._remaining_items <= 0:
            self._sample_configuration()
        rng, order, probabilities = self.rng, self._order, self._probabilities
        is_heavy_tailed = not self._horizon_known and (order == "random" or rng.random() < 0.7)
        n_items = _sample_length(rng, is_heavy_tailed)
        items = _sample_items(rng, probabilities, n_items, order)
        self._remaining_items -= n_items
        frequencies = np.bincount(items, minlength=len(probabilities)) / n_items
        kind = self._prediction_kind
        prediction: FloatArray | None
        if isinstance(kind, float):
            prediction = perturb_frequencies(frequencies, kind * rng.uniform(0.3, 1.6), rng)
        else:
            prediction = {None: None, "exact": frequencies, "distribution": probabilities}[kind]
        return TrainingEpisode(
            self._problem,
            self._rules,
            items,
            prediction,
            horizon_known=self._horizon_known,
            probabilities=frequencies if order in ("runs", "drift") else probabilities,
            is_random_order=order == "random",
        )

    def _sample_configuration(self) -> None:
        rng = self.rng
        is_bounded = rng.random() < _BOUNDED_PROBABILITY
        self._order = _sample_key(rng, _BOUNDED_ORDERS if is_bounded else _UNBOUNDED_ORDERS)
        name = _sample_key(rng, _BOUNDED_SCENARIOS if is_bounded else _UNBOUNDED_SCENARIOS)
        if self._order == "runs" and rng.random() < 0.5:
            name = "RandomMix10"
        self._problem, self._probabilities = _sample_distribution(rng, name, is_bounded)
        self._rules = _sample_rules(rng, name, is_bounded)
        if self._order == "random":
            self._horizon_known = rng.random() >= _UNKNOWN_HORIZON_PROBABILITY
            predictions = _BOUNDED_PREDICTIONS if is_bounded else _UNBOUNDED_PREDICTIONS
        else:
            self._horizon_known = rng.random() >= _ORDERED_UNKNOWN_HORIZON_PROBABILITY
            predictions = _ORDERED_PREDICTIONS
        self._prediction_kind = _sample_key(rng, predictions)
        self._remaining_items = _ITEMS_PER_CONFIGURATION


def _sample_key[T](rng: np.random.Generator, probabilities: Mapping[T, float]) -> T:
    return list(probabilities)[rng.choice(len(probabilities), p=list(probabilities.values()))]


def _sample_problem(rng: np.random.Generator, min_threshold: int, max_threshold: int) -> Problem:
    threshold = round(np.exp(rng.uniform(np.log(min_threshold), np.log(max_threshold))))
    is_small = max_threshold < 200
    if rng.random() < (0.35 if is_small else 0.85):  # a narrow range, like a scale's readings
        center = threshold / rng.uniform(2.2, 7 if is_small else 12)
        min_size = center * rng.uniform(0.45, 0.92)
        max_size = center * rng.uniform(1.08, 1.55) + 1
    else:
        min_size = threshold * rng.uniform(0, 0.3) ** 1.5
        max_size = threshold * rng.uniform(0.45, 1)
    sizes = np.arange(max(1, int(min_size)), min(int(max_size), threshold) + 1)
    count = len(sizes) if rng.random() < 0.6 else rng.integers(min(3, len(sizes)), len(sizes) + 1)
    return Problem(sorted(rng.choice(sizes, min(count, 200), replace=False).tolist()), threshold)


@functools.cache
def get_random_problems() -> list[Problem]:
    """Return the mixture's fixed sample of problems: the small thresholds, then the large ones."""
    rng = np.random.default_rng(0)
    small = [_sample_problem(rng, 8, 160) for _ in range(_N_SMALL_PROBLEMS)]
    return small + [_sample_problem(rng, 220, 1200) for _ in range(_N_LARGE_PROBLEMS)]


def _sample_distribution(
    rng: np.random.Generator, name: str | None, is_bounded: bool
) -> tuple[Problem, FloatArray]:
    """Return the problem of the scenario `name`, or a random one, and its size probabilities."""
    if name is None:
        problems = get_random_problems()
        is_large = rng.random() < (0.4 if is_bounded else 0.08)
        start, stop = (_N_SMALL_PROBLEMS, len(problems)) if is_large else (0, _N_SMALL_PROBLEMS)
        problem = problems[rng.integers(start, stop)]
        grid = np.linspace(0, 1, len(problem.sizes))
        density = np.exp(-(((grid - rng.uniform(0.2, 0.8)) / rng.uniform(0.15, 1.2)) ** 2))
        if rng.random() < 0.7:
            return problem, density / density.sum()
    else:
        task = get_scenario(name).to_task()
        problem = task.problem
        if task.sampler.probabilities is not None:
            return problem, task.sampler.probabilities
    return problem, rng.dirichlet(np.ones(len(problem.sizes)))


def _sample_items(
    rng: np.random.Generator, probabilities: FloatArray, n_items: int, order: str
) -> IndexArray:
    n_sizes = len(probabilities)
    if order == "runs" and rng.random() < 0.7:  # few sizes, as in the paper's hard instances
        support = rng.permutation(n_sizes)[: rng.integers(1, 5)]
        probabilities = np.zeros(n_sizes)
        probabilities[support] = rng.dirichlet(np.full(len(support), 3))
    items = rng.choice(n_sizes, n_items, p=probabilities).astype(np.int32)
    if order == "drift":
        end_probabilities = rng.dirichlet(np.ones(n_sizes))
        end_items = rng.choice(n_sizes, n_items, p=end_probabilities).astype(np.int32)
        return np.where(rng.random(n_items) < np.linspace(0, 1, n_items), end_items, items)
    if order == "runs":  # each size arrives in one of a few phases, or occasionally in two
        phases = rng.integers(rng.integers(2, 6), size=(2, n_sizes))
        uses_other_phase = rng.random(n_items) < rng.choice([0, 0, 0.3])
        return items[np.argsort(np.where(uses_other_phase, *phases[:, items]), kind="stable")]
    # Every problem here has ascending sizes, so sorting the indices sorts the items.
    return items if order == "random" else np.sort(items)[:: 1 if order == "ascending" else -1]


def _sample_rules(rng: np.random.Generator, name: str | None, is_bounded: bool) -> Rules:
    max_open_bins = None
    if is_bounded:
        typical = {"Bounded10": 4, "Falkenauer": 8, "Grader350": 8}.get(name or "")
        max_open_bins = typical if typical and rng.random() < 0.6 else round(2 ** rng.uniform(1, 4))
    if rng.random() > _SHIELD_PROBABILITY:
        return Rules(max_open_bins)
    shield = Fraction(_sample_key(rng, {4: 0.8, 3: 0.1, 2: 0.1}), 8)
    return Rules(max_open_bins, shield, Fraction(_sample_key(rng, {0: 0.85, 2: 0.15})))


def _sample_length(rng: np.random.Generator, is_heavy_tailed: bool) -> int:
    if is_heavy_tailed:  # every order of magnitude gets about the same number of steps
        return int(min(_MIN_UNKNOWN_LENGTH / (1 - rng.random()), _MAX_UNKNOWN_LENGTH))
    return int(_sample_key(rng, _KNOWN_LENGTHS) * rng.uniform(0.8, 1.2))
