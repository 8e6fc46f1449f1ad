"""Predictions of an episode's size frequencies, and their error."""

from collections.abc import Callable, Iterable

import numpy as np

from gym_bincover.core import Problem, get_size_index
from gym_bincover.errors import InputError, format_unknown_name
from gym_bincover.utils import limits
from gym_bincover.utils.arrays import FloatArray
from gym_bincover.utils.formatting import join_truncated
from gym_bincover.utils.parsing import NumberLike, format_rational, parse_integer, parse_rational

from .base import ItemStream, Sampler

type PredictionFunction = Callable[[FloatArray, np.random.Generator], Iterable[NumberLike]]
type PredictionLike = str | Iterable[NumberLike] | PredictionFunction

PREDICTION_NAMES = ("exact", "distribution", "noisy:0.2", "sampled:200", "source")
# A smaller L1 error is floating-point rounding, and counts as 0.
EXACT_PREDICTION_TOLERANCE = 1e-12
_MAX_LABEL_LENGTH = 40


class Predictor:
    """Computes each episode's prediction from its exact frequencies.

    Attributes:
        label: The prediction's name in reports and sweep directories.
        constant: The prediction, if all episodes have the same one.
        function: The user's prediction function, if any.
    """

    def __init__(
        self, prediction: PredictionLike, problem: Problem, sampler: Sampler, label: str = ""
    ) -> None:
        self._problem = problem
        self.constant: FloatArray | None = None
        self.function: PredictionFunction | None = None
        self._l1_error: float | None = None
        self._n_samples: int | None = None
        self._predict_from_key: Callable[[int], FloatArray] | None = None
        if isinstance(prediction, str):
            self._parse_name(prediction, sampler)
            default_label = prediction
        elif callable(prediction):
            self.function = prediction
            default_label = getattr(prediction, "__name__", type(prediction).__name__)
        else:
            self.constant = get_size_index(problem).parse_frequencies(prediction, "prediction")
            text = ",".join(f"{frequency:.4g}" for frequency in self.constant)
            default_label = text if len(text) <= _MAX_LABEL_LENGTH else "vector"
        self.label: str = label or default_label

    def _parse_name(self, name: str, sampler: Sampler) -> None:
        kind, _, parameter = name.partition(":")
        if name == "distribution":
            if sampler.mean_frequencies is None:
                raise InputError(
                    "prediction='distribution' needs the mean frequencies of the items, which "
                    "are not known for this source. Give the prediction as a vector."
                )
            self.constant = sampler.mean_frequencies
        elif name == "source":
            if sampler.prediction is None:
                raise InputError(
                    "prediction='source' needs items that come with a prediction, such as "
                    "sources.Hostile(prediction='random')."
                )
            if callable(sampler.prediction):
                self._predict_from_key = sampler.prediction
            else:
                self.constant = sampler.prediction
        elif kind == "noisy":
            self._l1_error = float(parse_rational(parameter, f"the error in prediction {name!r}"))
            if not 0 <= self._l1_error <= 2:
                raise InputError(f"the L1 error in prediction {name!r} must be from 0 to 2.")
        elif kind == "sampled":
            self._n_samples = parse_integer(
                parameter, f"the number of draws in prediction {name!r}"
            )
            if self._n_samples > limits.MAX_COUNTED_ITEMS:
                raise InputError(f"prediction {name!r} has too many draws: use 'exact'.")
        elif name != "exact":
            raise InputError(format_unknown_name("prediction", name, PREDICTION_NAMES))

    @property
    def is_from_source(self) -> bool:
        """Whether the source samples a prediction with each episode."""
        return self._predict_from_key is not None

    @property
    def is_random(self) -> bool:
        """Whether the prediction depends on the episode's key."""
        options = (self.function, self._l1_error, self._n_samples, self._predict_from_key)
        return any(option is not None for option in options)

    def predict(self, items: ItemStream, key: int) -> FloatArray:
        """Return the prediction for one episode."""
        if self._predict_from_key is not None and items.prediction is not None:
            return items.prediction
        prediction: FloatArray = self(items.counts[None] / items.length, [key])[0]
        return prediction

    def __call__(self, frequencies: FloatArray, keys: Iterable[int]) -> FloatArray:
        """Return the predictions for a batch of episodes, given their frequencies and keys."""
        if self.constant is not None:
            return np.tile(self.constant, (len(frequencies), 1))
        if not self.is_random:
            return frequencies
        if self._predict_from_key is not None:
            return np.array(list(map(self._predict_from_key, keys)))
        rngs = (np.random.default_rng([key, 1]) for key in keys)
        return np.array(list(map(self._sample_prediction, frequencies, rngs, strict=True)))

    def _sample_prediction(self, frequencies: FloatArray, rng: np.random.Generator) -> FloatArray:
        if self.function is not None:
            vector = self.function(frequencies.copy(), rng)
            return get_size_index(self._problem).parse_frequencies(vector, "prediction")
        if self._n_samples is not None:
            return rng.multinomial(self._n_samples, frequencies) / self._n_samples
        assert self._l1_error is not None
        return perturb_frequencies(frequencies, self._l1_error, rng)


def perturb_frequencies(
    frequencies: FloatArray, error: float, rng: np.random.Generator
) -> FloatArray:
    """Return a distribution at L1 distance `error`, or at the maximum distance if that is less.

    A random subset of the sizes gains a mass of `error / 2`. The others lose it proportionally.
    """
    order = rng.permutation(len(frequencies))
    max_receivers = int(rng.integers(1, max(len(order), 2)))
    weights = rng.dirichlet(np.ones(len(order)))
    # The sizes that do not receive mass must have at least `error / 2` to lose.
    can_receive = 1 - frequencies[order] >= error / 2
    order = order[can_receive] if can_receive.any() else order[[frequencies[order].argmin()]]
    is_feasible = 1 - np.cumsum(frequencies[order]) >= error / 2
    receivers = order[: max(1, min(max_receivers, int(is_feasible.sum())))]
    donor_mass = frequencies.copy()
    donor_mass[receivers] = 0
    moved_mass = min(error / 2, float(donor_mass.sum()))
    if moved_mass == 0:
        return frequencies.copy()
    result: FloatArray = frequencies - donor_mass * (moved_mass / donor_mass.sum())
    result[receivers] += moved_mass * weights[receivers] / weights[receivers].sum()
    return np.clip(result, 0, 1)


def compute_l1_error(prediction: FloatArray, frequencies: FloatArray) -> float:
    error = float(np.abs(prediction - frequencies).sum())
    return 0.0 if error < EXACT_PREDICTION_TOLERANCE else error


def is_no_prediction(prediction: object) -> bool:
    """Whether `prediction` is None, or its command-line spelling "none"."""
    return prediction is None or (
        isinstance(prediction, str) and prediction.strip().lower() == "none"
    )


def is_named_prediction(text: str) -> bool:
    """Whether `text` is one of `PREDICTION_NAMES`, with any parameter."""
    return text.partition(":")[0] in (name.partition(":")[0] for name in PREDICTION_NAMES)


def format_prediction(prediction: FloatArray, problem: Problem) -> str:
    """Format a prediction with its sizes, as in "0.5 of size 1, 0.5 of size 9"."""
    pairs = zip(prediction.tolist(), map(format_rational, problem.sizes), strict=True)
    return join_truncated((f"{value:.4g} of size {size}" for value, size in pairs if value), 4)
