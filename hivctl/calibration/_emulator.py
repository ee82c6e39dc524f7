"""An emulator of a log posterior: a small neural network that learns from the solves, and has a cheap gradient.

It predicts the residuals, not the log density. They are nearly linear in the parameters even where the posterior is a
thin, curved ridge, and each solve gives hundreds of them to learn from. The emulator only proposes: every draw is
accepted on the true posterior, so its errors cost time and never accuracy. Points are (set, name).
"""

from typing import NamedTuple

import numpy as np

from hivctl.calibration._posterior import Space

# Single precision doubles the speed, and its rounding is far below the emulator's own error.
_REAL = np.float32
# Each of two hidden layers has this many units, and the residuals are reduced to this many principal components:
# so many at least, and so many more for each name.
_UNITS = 32, 0.9
_COMPONENTS = 32, 0.5
# The sizes below gave the least error on held-out draws from national fits. Inputs are in standard deviations times
# the first, and outputs in units of the second.
_INPUT_SCALE = 0.35
_OUTPUT_UNIT = 4.0
_FIRST_WEIGHTS = 0.4
_LEARNING_RATE = 0.025
_BATCH = 256
_RAMP_STEPS = 10
# The optimiser's memory of gradients and of their squares, and the steps between updates of its preconditioner.
_MOMENTUM = 0.9
_SQUARES_MEMORY = 0.98
_STEPS_PER_STATISTIC = 4
_STEPS_PER_ROTATION = 40
# The prior's slope along each axis is tabulated to this many standard deviations, in this many cells of each.
_PRIOR_REACH = 8
_PRIOR_CELLS = 16
_PRIOR_DIFFERENCE = 0.01


class Network(NamedTuple):
    """Each layer reads the inputs, a constant and all earlier layers.

    The inputs are ``(point - centre) @ whiten``. The outputs are ``residuals @ basis``, and last whatever else the
    log-likelihood holds, such as the term for a fitted size of noise.
    """

    centre: np.ndarray = np.empty(0)
    whiten: np.ndarray = np.empty(0)
    basis: np.ndarray = np.empty(0)
    first: np.ndarray = np.empty(0)
    second: np.ndarray = np.empty(0)
    last: np.ndarray = np.empty(0)

    @classmethod
    def untrained(
        cls, centre: np.ndarray, covariance: np.ndarray, deviations: np.ndarray, rng: np.random.Generator
    ) -> "Network":
        """For points spread like this, whose residuals vary as `deviations` (set, observation) do."""
        size = len(centre)
        units, components = (int(least + each * size) for least, each in (_UNITS, _COMPONENTS))
        whiten = _INPUT_SCALE * np.linalg.inv(np.linalg.cholesky(covariance)).T
        basis = np.linalg.svd(deviations, full_matrices=False)[2][:components].T
        hidden = []
        for inputs in (size, size + units):
            weights = rng.normal(0, _FIRST_WEIGHTS / np.sqrt(inputs), (inputs + 1, units))
            weights[size] = rng.normal(0, _FIRST_WEIGHTS, units)
            hidden.append(weights.astype(_REAL))
        last = np.zeros((size + 1 + 2 * units, basis.shape[1] + 1), _REAL)
        return cls(centre, whiten.astype(_REAL), basis, hidden[0], hidden[1], last)

    def targets(self, log_likelihood: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """The outputs that would be exact."""
        components = residuals @ self.basis
        rest = log_likelihood + (components**2).sum(axis=1) / 2
        return np.column_stack([components, rest]).astype(_REAL)

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        outputs = _OUTPUT_UNIT * self._forward(self._inputs(points))[0] @ self.last
        return outputs[:, -1] - (outputs[:, :-1] ** 2).sum(axis=1) / 2

    def gradient(self, points: np.ndarray) -> np.ndarray:
        """Of the log-likelihood."""
        features, slopes = self._forward(self._inputs(points))
        by_output = features @ self.last * -(_OUTPUT_UNIT**2)
        by_output[:, -1] = _OUTPUT_UNIT
        return self._backward(by_output, slopes)[0] @ self.whiten.T

    def trained(
        self, points: np.ndarray, targets: np.ndarray, weights: np.ndarray, steps: int, rng: np.random.Generator
    ) -> "Network":
        """After some steps of stochastic gradient descent. The loss grows only linearly with a large error."""
        inputs = self._inputs(points)
        targets = targets / _OUTPUT_UNIT
        weights = weights.astype(_REAL)
        layers = [self.first.copy(), self.second.copy(), self.last.copy()]
        network = self._replace(first=layers[0], second=layers[1], last=layers[2])
        if not self.last.any():
            linear = np.column_stack([inputs, np.ones(len(inputs))]) * weights[:, None]
            network.last[: linear.shape[1]] = np.linalg.lstsq(linear, targets * weights[:, None])[0]
        optimisers = [_Soap(layer.shape) for layer in layers]
        for step in range(steps):
            batch = rng.integers(len(inputs), size=_BATCH)
            features, slopes = network._forward(inputs[batch])
            errors = features @ network.last - targets[batch]
            errors *= (weights[batch] / np.sqrt(_OUTPUT_UNIT**-2 + (errors**2).sum(axis=1)))[:, None]
            rate = _LEARNING_RATE * min(1, (step + 1) / _RAMP_STEPS) * (1 - step / steps)
            for layer, by_unit, optimiser in zip(layers, network._backward(errors, slopes)[1], optimisers, strict=True):
                layer -= rate * optimiser.direction(features[:, : len(layer)].T @ by_unit)
        return network

    def _inputs(self, points: np.ndarray) -> np.ndarray:
        return (points - self.centre).astype(_REAL) @ self.whiten

    def _forward(self, inputs: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """All that the last layer reads, and the slope of each hidden unit.

        A unit is a hyperbola: quadratic near zero, as a product of parameters needs, and only linear far away.
        """
        count, size = inputs.shape
        features = np.ones((count, len(self.last)), _REAL)
        features[:, :size] = inputs
        slopes = []
        for layer in (self.first, self.second):
            reads, units = layer.shape
            sums = features[:, :reads] @ layer
            heights = np.sqrt(1 + sums * sums)
            features[:, reads : reads + units] = heights - 1
            slopes.append(sums / heights)
        return features, slopes

    def _backward(self, by_output: np.ndarray, slopes: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
        """From a derivative by the outputs to those by the inputs, and by each layer's sums."""
        by_feature = by_output @ self.last.T
        by_sum = [by_output]
        for layer, slope in ((self.second, slopes[1]), (self.first, slopes[0])):
            reads, units = layer.shape
            by_sum.insert(0, by_feature[:, reads : reads + units] * slope)
            by_feature[:, :reads] += by_sum[0] @ layer.T
        return by_feature[:, : len(self.centre)], by_sum


class _Soap:
    """Adam's method in the eigenbasis of a layer's gradients: SOAP (Vyas and others 2024, arXiv:2409.11321)."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._steps = 0
        self._statistics = [np.zeros((side, side), _REAL) for side in shape]
        self._rotations: list[np.ndarray] = []
        self._momentum = np.zeros(shape, _REAL)
        self._squares = np.zeros(shape, _REAL)

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        if not self._steps % _STEPS_PER_STATISTIC:
            for statistic, side in zip(self._statistics, (gradient, gradient.T), strict=True):
                statistic *= _MOMENTUM
                statistic += side @ side.T
        if not self._steps % _STEPS_PER_ROTATION:
            rotations = [np.linalg.eigh(statistic)[1] for statistic in self._statistics]
            if self._rotations:
                left, right = (new.T @ old for new, old in zip(rotations, self._rotations, strict=True))
                self._momentum = left @ self._momentum @ right.T
            self._rotations = rotations
        self._steps += 1
        left, right = self._rotations
        rotated = left.T @ gradient @ right
        self._momentum += (1 - _MOMENTUM) * (rotated - self._momentum)
        self._squares += max(1 - _SQUARES_MEMORY, 1 / self._steps) * (rotated**2 - self._squares)
        return left @ (self._momentum / (np.sqrt(self._squares) + 1e-12)) @ right.T


class PriorGradient:
    """A quadratic about `centre`, and a table of what that misses along each axis. `spread` is the prior's own.

    That suits any prior of one name, and the joint ones, which are normal on the scale of sampling.
    """

    def __init__(self, space: Space, centre: np.ndarray, spread: np.ndarray) -> None:
        size = len(centre)

        def height(offsets: np.ndarray) -> np.ndarray:
            return space.log_prior_at(centre + offsets.reshape(-1, size)).reshape(offsets.shape[:-1])

        steps = _PRIOR_DIFFERENCE * spread
        corners = np.vstack([np.zeros(size), np.diag(steps)])
        self._centre = centre
        self._cell = spread / _PRIOR_CELLS
        cells = np.arange(-_PRIOR_REACH * _PRIOR_CELLS, _PRIOR_REACH * _PRIOR_CELLS + 1)[:, None] * self._cell
        with np.errstate(invalid="ignore"):
            heights = np.array([height(corner + corners) for corner in corners])
            second = heights[1:, 1:] - heights[:1, 1:] - heights[1:, :1] + heights[0, 0]
            self._hessian = np.where(np.isfinite(second), second / np.outer(steps, steps), 0)
            along = np.column_stack([height(np.outer(cells[:, k], axis)) for k, axis in enumerate(np.eye(size))])
            slopes = np.diff(along - np.diag(self._hessian) * cells**2 / 2, axis=0) / self._cell
        self._slopes = np.where(np.isfinite(slopes), slopes, 0)
        self._axes = np.arange(size)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        offsets = points - self._centre
        cells = np.fmax(np.fmin(offsets / self._cell + len(self._slopes) / 2, len(self._slopes) - 1), 0)
        return self._slopes[cells.astype(int), self._axes] + offsets @ self._hessian


class Emulator(NamedTuple):
    """The network's log-likelihood, with the prior."""

    network: Network
    space: Space
    prior_gradient: PriorGradient

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return self.network.log_likelihood(points) + self.space.log_prior_at(points)

    def gradient(self, points: np.ndarray) -> np.ndarray:
        return self.network.gradient(points) + self.prior_gradient(points)
