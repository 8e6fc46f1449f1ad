"""The initial weights, and the optimizer."""

import numpy as np

from gym_bincover.utils.arrays import Array, FloatArray

from ..network import BIAS_ROW, HIDDEN_ROW, OUTPUT_ROW, WEIGHTS_SHAPE

_LAYER_ROWS = (slice(0, HIDDEN_ROW), slice(HIDDEN_ROW, OUTPUT_ROW), slice(OUTPUT_ROW, None))
_MOMENTUM, _VARIANCE_DECAY = 0.9, 0.99
_UPDATES_PER_BASIS = 10
_WARMUP_UPDATES = 30
_MIN_RELATIVE_VARIANCE = 1e-6  # limits the step in a direction that has almost no gradient


def sample_initial_weights(rng: np.random.Generator) -> FloatArray:
    weights = rng.normal(size=WEIGHTS_SHAPE) * 0.2
    weights[BIAS_ROW] = 0
    weights[OUTPUT_ROW] *= 0.25
    return weights


class SoapOptimizer:
    """Gradient ascent by Adam, in the eigenbasis of each layer's gradient covariances.

    This is SOAP, from Vyas et al., "SOAP: Improving and Stabilizing Shampoo using Adam". The
    features are strongly correlated, so it needs fewer updates than plain Adam.
    """

    def __init__(self, weights: Array) -> None:
        self.weights = np.array(weights, np.float64)
        self._layers = [_LayerState(self.weights[rows].shape) for rows in _LAYER_ROWS]
        self._update_count = 0

    def apply_gradient(self, gradient: FloatArray, learning_rate: float) -> None:
        refresh_basis = self._update_count % _UPDATES_PER_BASIS == 0
        self._update_count += 1
        learning_rate *= min(self._update_count / _WARMUP_UPDATES, 1)
        learning_rate *= (1 - _VARIANCE_DECAY**self._update_count) ** 0.5  # the bias correction
        for rows, layer in zip(_LAYER_ROWS, self._layers, strict=True):
            self.weights[rows] += learning_rate * layer.compute_step(gradient[rows], refresh_basis)


class _LayerState:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self._momentum, self._variance = np.zeros(shape), np.zeros(shape)
        self._covariances = [np.zeros((length, length)) for length in shape]
        self._bases = [np.eye(length) for length in shape]

    def compute_step(self, gradient: FloatArray, refresh_basis: bool) -> FloatArray:
        for covariance, matrix in zip(self._covariances, (gradient, gradient.T), strict=True):
            covariance += (1 - _VARIANCE_DECAY) * (matrix @ matrix.T - covariance)
        if refresh_basis:
            bases = [np.linalg.eigh(covariance)[1] for covariance in self._covariances]
            left, right = ((new.T @ old) ** 2 for new, old in zip(bases, self._bases, strict=True))
            self._variance, self._bases = left @ self._variance @ right.T, bases
        left, right = self._bases
        self._momentum += (1 - _MOMENTUM) * (gradient - self._momentum)
        self._variance += (1 - _VARIANCE_DECAY) * (
            (left.T @ gradient @ right) ** 2 - self._variance
        )
        epsilon = _MIN_RELATIVE_VARIANCE * self._variance.mean() + 1e-30
        step = left.T @ self._momentum @ right / np.sqrt(self._variance + epsilon)
        return left @ step @ right.T
