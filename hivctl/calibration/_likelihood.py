"""The density of one series, given the model's values at its times. Arrays are (point, set).

Correlated errors follow an AR(1) process, seen through rounding and censoring. `links[i]` is the correlation of points
i and i + 1.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from hivctl.calibration._series import Series
from hivctl.calibration._values import LOG_ROOT_TWO_PI
from hivctl.calibration.noise import Normal

Fitted = Mapping[str, np.ndarray]

_Z_95 = 1.959963984540054


class Filtered(NamedTuple):
    """What the uncensored points say. `innovations` and `means` are linear in the residuals."""

    innovations: np.ndarray  # Independent and standard normal; 0 at censored points.
    log_scale: np.ndarray  # The sum of the logs of what they were divided by.
    means: np.ndarray  # Of each error, given that point and the later ones.
    variances: np.ndarray


class NormalLikelihood:
    """Errors that are normal on the noise's scale. `fitted` maps names to a value for each set."""

    def __init__(self, series: Series) -> None:
        self.series = series
        self.noise = series.noise
        least, most = self.noise.domain
        values = series.values
        half = series.resolution / 2
        # A rounded value at the edge of the scale says only that the truth is within half a step of it.
        below = (series.censored == "<") | (values == least)
        above = (series.censored == ">") | (values == most)
        self.sides = below.astype(float) - above
        self.exact = self.sides == 0
        self.observed = self.noise._scale(values + half * (values == least) - half * (values == most))[:, None]
        log_slope = self.noise._log_slope(self.observed)
        self._constant = (log_slope[self.exact] - LOG_ROOT_TWO_PI).sum()
        self._scatter = np.exp(log_slope) * series.scatter[:, None]
        # Rounding and scatter are both independent errors, and the filter takes them together.
        self._rounding = (np.exp(log_slope) * series.resolution[:, None]) ** 2 / 12 + self._scatter**2
        self._published = self._published_sd()[:, None]
        self._inside = np.nextafter(least, most), np.nextafter(most, least)
        # The filter is linear, so where its settings are fixed it is run once, on the unit matrix.
        self._matrices = None
        if not isinstance(self.noise.correlation, str) and not (self.noise.fitted and self._rounding.any()):
            rounding = self._rounding if self.noise.fitted else self._rounding / self._sd({}) ** 2
            if self.noise.correlation and len(series) <= 400:
                self._matrices = filter_back(np.eye(len(series)), self._links({}), rounding, self.exact)

    def __call__(self, model: np.ndarray, fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
        """The log density of each set, and residuals whose squares hold all of it that depends on the model."""
        sd = self._sd(fitted)
        residuals = self._residuals(model, sd)
        filtered = self._filter(residuals, sd, fitted)
        misfit = filtered.innovations
        if not self.exact.all():
            if self.noise.correlation:
                chances = pass_forward(filtered, self._links(fitted), residuals, np.trim_zeros(self.sides, "b"))[0]
            else:
                chances = special.log_ndtr((self.sides[:, None] * residuals)[~self.exact])
            misfit[~self.exact] = np.sqrt(-2 * chances)
        scale = filtered.log_scale + np.log(sd[self.exact]).sum(axis=0)
        return self._constant - scale - 0.5 * np.einsum("ps,ps->s", misfit, misfit), misfit

    def draw(self, model: np.ndarray, fitted: Fitted, rng: np.random.Generator) -> np.ndarray:
        """New observations, with errors correlated and rounded as the series' are."""
        links = self._links(fitted)
        errors = rng.standard_normal(model.shape)
        for i in range(1, len(errors)):
            errors[i] = links[i - 1] * errors[i - 1] + np.sqrt(1 - links[i - 1] ** 2) * errors[i]
        errors *= self._sd(fitted)
        if self._scatter.any():
            errors += self._scatter * rng.standard_normal(model.shape)
        values = self.noise._unscale(self.noise._scale(model.clip(*self.noise.domain)) + errors)
        step = self.series.resolution[:, None]
        return np.where(step > 0, np.round(values / np.where(step > 0, step, 1)) * step, values)

    def _sd(self, fitted: Fitted) -> np.ndarray:
        return np.fmax(self._published, _setting(self.noise.sd, fitted))

    def _links(self, fitted: Fitted) -> np.ndarray:
        gaps = np.diff(self.series.times)[:, None]
        return _setting(self.noise.correlation, fitted) ** gaps if self.noise.correlation else 0 * gaps

    def _residuals(self, model: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """In standard deviations. A model at the edge of the scale, such as 0, can still be beyond a limit."""
        scaled = self.noise._scale(model)
        if not self.exact.all():
            scaled = scaled.copy()
            scaled[~self.exact] = self.noise._scale(model[~self.exact].clip(*self._inside))
        return (self.observed - scaled) / sd

    def _filter(self, residuals: np.ndarray, sd: np.ndarray, fitted: Fitted) -> Filtered:
        if self._matrices is not None:
            whiten, log_scale, average, variances = self._matrices
            means = residuals if self.exact.all() else average @ residuals
            return Filtered(whiten @ residuals, log_scale, means, variances)
        rounding = self._rounding / sd**2
        if self.noise.correlation:
            return filter_back(residuals, self._links(fitted), rounding, self.exact)
        total = 1 + rounding * self.exact[:, None]
        return Filtered(residuals / np.sqrt(total), 0.5 * np.log(total).sum(axis=0), residuals, total)

    def _published_sd(self) -> np.ndarray:
        """From both bounds, or from the one that is on the scale. NaN where there is neither."""
        with np.errstate(divide="ignore", invalid="ignore"):
            lower, upper = (self.noise._scale(bound) for bound in (self.series.lower, self.series.upper))
            centre = np.where(self.exact, self.observed[:, 0], np.nan)
            sd = np.full(len(centre), np.nan)
            for width in (centre - lower, upper - centre, (upper - lower) / 2):
                sd = np.where(np.isfinite(width) & (width > 0), width / _Z_95, sd)
        return sd


class CountLikelihood:
    """Independent counts. "<5" means 4 at most, and ">5" means 6 at least."""

    def __init__(self, series: Series) -> None:
        self.series = series
        self.noise = series.noise

    def __call__(self, model: np.ndarray, fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
        """The log density of each set, and rough residuals."""
        noise = self.noise
        counts = self.series.values[:, None]
        setting = _setting(self.noise._setting, fitted)
        model = self._in_range(model)
        terms = noise._log_mass(counts, model, setting)
        misfit = noise._misfit(counts, model, setting)
        for flag, limit in (("<", counts - 1), (">", counts)):
            if (rows := self.series.censored == flag).any():
                settings = np.broadcast_to(setting, model.shape)[rows]
                terms[rows] = np.log(noise._tail(limit[rows], model[rows], settings, above=flag == ">"))
                misfit[rows] = np.sqrt(-2 * terms[rows])
        return terms.sum(axis=0), misfit

    def draw(self, model: np.ndarray, fitted: Fitted, rng: np.random.Generator) -> np.ndarray:
        """New observations."""
        model = self._in_range(model)
        setting = _setting(self.noise._setting, fitted)
        return np.where(np.isnan(model), np.nan, self.noise._draw(np.nan_to_num(model), setting, rng))

    def _in_range(self, model: np.ndarray) -> np.ndarray:
        """A solver's rounding error may cross the edge of the range. Anything further out is NaN."""
        clipped = model.clip(0, self.noise.most)
        return np.where(np.abs(clipped - model) < 1e-6, clipped, np.nan)


Likelihood = NormalLikelihood | CountLikelihood


def likelihood(series: Series) -> Likelihood:
    return NormalLikelihood(series) if isinstance(series.noise, Normal) else CountLikelihood(series)


def _setting(value: Any, fitted: Fitted) -> np.ndarray:
    """A number, a value for each point or a fitted name, shaped to broadcast over (point, set)."""
    return fitted[value][None] if isinstance(value, str) else np.reshape(value, (-1, 1))


def filter_back(residuals: np.ndarray, links: np.ndarray, rounding: np.ndarray, exact: np.ndarray) -> Filtered:
    """A Kalman filter from the last point to the first. `rounding` is the variance that it adds to a point."""
    count = len(residuals)
    width = max(links.shape[1], rounding.shape[1])
    innovations = np.zeros_like(residuals)
    means = np.empty_like(residuals)
    totals = np.ones((count, width))
    variances = np.empty((count, width))
    mean = np.zeros(1)
    variance = np.ones(1)
    for i in reversed(range(count)):
        if exact[i]:
            totals[i] = variance + rounding[i]
            innovations[i] = residuals[i] - mean
            gain = variance / totals[i]
            mean = mean + gain * innovations[i]
            variance = gain * rounding[i]
        means[i] = mean
        variances[i] = variance
        if i:
            mean = links[i - 1] * mean
            variance = 1 - links[i - 1] ** 2 * (1 - variance)
    return Filtered(innovations / np.sqrt(totals), 0.5 * np.log(totals).sum(axis=0), means, variances)


def pass_forward(
    filtered: Filtered, links: np.ndarray, limits: np.ndarray, sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log chance of each censored point, and the mean and variance of the last error that `sides` covers.

    `sides` is 1 where the error is below its limit, -1 where above and 0 where it is not censored. Each chance
    is conditional on all uncensored points and on the censored ones before it. After each censored point, the
    cut-off distribution is replaced by the normal one of the same mean and variance.
    """
    # Given the uncensored points, error i is still normal about offset + gain x (error i - 1).
    link = np.concatenate([np.zeros((1, links.shape[1])), links])
    gains = link * filtered.variances / (1 - link**2 * (1 - filtered.variances))
    offsets = (1 - gains * link) * filtered.means
    spreads = (1 - gains * link) * filtered.variances
    mean = np.zeros(1)
    variance = np.zeros(1)
    chances = []
    for i, side in enumerate(sides):
        mean = offsets[i] + gains[i] * mean
        variance = spreads[i] + gains[i] ** 2 * variance
        if side:
            sd = side * np.sqrt(variance)
            z = (limits[i] - mean) / sd
            chances.append(special.log_ndtr(z))
            pull = np.exp(-0.5 * z * z - LOG_ROOT_TWO_PI - chances[-1])
            mean = mean - sd * pull
            variance = variance * np.maximum(1 - pull * (pull + z), 0)
    return np.array(chances), mean, variance
