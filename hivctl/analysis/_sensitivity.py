"""How results depend on parameters: sweeps of R0, partial rank correlations and Sobol indices."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hivctl.analysis import _figures
from hivctl.analysis._display import Blocks, as_html, as_text
from hivctl.analysis._field import Ranges, VectorField, check_range
from hivctl.analysis._reproduction import thresholds
from hivctl.analysis._subject import Subject
from hivctl.base import InputError, check_count, check_seed, unknown
from hivctl.dynamics import System, ensemble

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A threshold is sought up to so many times a parameter's value, or up to the second number if that is zero.
_FURTHEST_FACTOR = 1e6
_FURTHEST_FROM_ZERO = 1e3

# By default each parameter ranges between these multiples of its value.
_USUAL_RANGE = 0.75, 1.25
_FEWEST_SAMPLES = 16
_RESAMPLES = 200


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """`table` has a column for each parameter varied, and "r0", which is NaN where the model has none."""

    table: pd.DataFrame
    labels: tuple[str, ...]

    def __repr__(self) -> str:
        return self.table.to_string(max_rows=12, index=False)

    def _repr_html_(self) -> str:
        return self.table.to_html(max_rows=12, index=False)

    def plot(self, ax: "Axes | None" = None, *, label: str | None = None) -> "Figure":
        """Draw a line for one parameter, or contours for two.

        Args:
            ax: Axes to draw on. By default there is a new figure.
            label: The line's name in a legend.

        Returns:
            The figure.
        """
        return _figures.sweep(self.table, self.labels, ax, label)


def sweep(subject: Subject, ranges: Ranges, points: int) -> Sweep:
    """R0 on an even grid."""
    if not isinstance(ranges, Mapping) or len(ranges) not in (1, 2):
        raise InputError("Give the range of one parameter or of two, as in sweep({'beta': (0, 1)}).")
    check_count("points", points, "draws", 2)
    check_count("The number of points in all", points ** len(ranges), "draws")
    reproduction = subject.over(ranges)
    grids = np.meshgrid(*(np.linspace(*span, points) for span in ranges.values()), indexing="ij")
    varied = {name: grid.ravel() for name, grid in zip(ranges, grids, strict=True)}
    r0 = reproduction.numbers(reproduction.field.rows(varied))
    table = pd.DataFrame(np.column_stack([*varied.values(), r0]), columns=[*varied, "r0"])
    return Sweep(table, tuple(_figures.axis_label(reproduction.field.model, name) for name in ranges))


def nearest_threshold(
    subject: Subject, field: VectorField, name: str, span: tuple[float, float] | None
) -> float | None:
    """The value of a parameter at which R0 is 1 that is nearest to its value in the `field`."""
    parameters = subject.model.parameters
    value = field.value_of(name) if span is None or name in parameters else 0.0
    if span is None:
        lower, upper = parameters[name].bounds
        far = _FURTHEST_FACTOR * value or _FURTHEST_FROM_ZERO
        span = max(lower, min(far, 0.0)), min(upper, max(far, 0.0))
    roots = thresholds(subject.over({name: span}), name, *span)
    return min(roots, key=lambda root: abs(root - value), default=None)


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """How much of an output's spread each parameter explains.

    Attributes:
        output: What was studied.
        table: A row for each parameter: "prcc", or Sobol's "first" and "total", each with a 95% interval.
        ranges: The range over which each parameter was uniform.
        runs: How many times the output was computed.
        seed: The seed that repeats it.
    """

    output: str
    table: pd.DataFrame
    ranges: Ranges
    runs: int
    seed: int

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        return as_html(self._blocks())

    def _blocks(self) -> Blocks:
        return [f"Global sensitivity of {self.output}, from {self.runs:,} runs (seed {self.seed})", self.table]

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw each index with its interval.

        Args:
            ax: Axes to draw on. By default there is a new figure.

        Returns:
            The figure.
        """
        return _figures.sensitivity(self.table, self.output, ax)


@dataclass(frozen=True)
class Response:
    """R0, or another `output` at time `until` of runs from `start`, as a function of the parameters."""

    subject: Subject
    output: str
    until: float | None
    start: float

    def __post_init__(self) -> None:
        if self.output != "r0" and self.until is None:
            raise InputError(f"Say at what time {self.output!r} is wanted, with until=.")

    def __call__(self, draws: pd.DataFrame, ranges: Ranges) -> np.ndarray:
        subject = self.subject
        if self.output == "r0":
            reproduction = subject.over(ranges)
            return reproduction.numbers(reproduction.field.rows(dict(draws)))
        times = [self.until or 0.0]
        fixed = {name: value for name, value in subject.params.items() if name not in draws}
        runs = ensemble(subject.model, draws, self.until, [self.output], fixed, start=self.start, times=times)
        return runs[self.output].to_numpy()[:, -1]

    @property
    def label(self) -> str:
        return "R0" if self.output == "r0" else f"{self.output} at time {self.until:g}"


def sensitivity(response: Response, ranges: Ranges, method: str, samples: int, seed: int | None) -> Sensitivity:
    """`Analysis.sensitivity` describes the arguments."""
    methods = {"prcc": _prcc, "sobol": _sobol}
    if method not in methods:
        raise unknown("method", method, methods)
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError("Give the range of at least one parameter, as in sensitivity({'beta': (0.2, 0.6)}).")
    ranges = {name: check_range(name, span) for name, span in ranges.items()}
    seed = check_seed(seed)
    table, runs = methods[method](response, ranges, check_count("samples", samples, "draws", _FEWEST_SAMPLES), seed)
    return Sensitivity(response.label, table, ranges, runs, seed)


def default_ranges(subject: Subject, values: Mapping[str, float], elasticities: Mapping[str, float] | None) -> Ranges:
    """For R0, of the parameters that have `elasticities`. For an output in time, curves run their own course."""
    system = System(subject.model, subject.params)
    ranges = {}
    for name, value in values.items():
        varied = system.express(name).is_constant() if elasticities is None else elasticities.get(name)
        if value and varied:
            ends = sorted(factor * value for factor in _USUAL_RANGE)
            lower, upper = np.clip(ends, *subject.model.parameters[name].bounds)
            ranges[name] = (float(lower), float(upper))
    return ranges


def _prcc(response: Response, ranges: Ranges, samples: int, seed: int) -> tuple[pd.DataFrame, int]:
    """Partial rank correlations on a Latin hypercube, with Fisher's interval; and the number of runs."""
    from scipy import stats

    if samples < len(ranges) + 10:
        raise InputError(f"samples must be at least {len(ranges) + 10} for {len(ranges)} parameters, not {samples}.")
    lower, upper = np.array(list(ranges.values())).T
    x = lower + (upper - lower) * stats.qmc.LatinHypercube(len(ranges), rng=seed).random(samples)
    y = _varying(response(pd.DataFrame(x, columns=list(ranges)), ranges))
    ranks = stats.rankdata(np.column_stack([x, y]), axis=0)
    # The ridge keeps this defined when the output follows one parameter exactly.
    precision = np.linalg.inv(np.corrcoef(ranks.T) + 1e-12 * np.eye(len(ranges) + 1))
    value = (-precision[-1, :-1] / np.sqrt(precision.diagonal()[:-1] * precision[-1, -1])).clip(-1 + 1e-15, 1 - 1e-15)
    half = stats.norm.ppf(0.975) / np.sqrt(samples - len(ranges) - 2)
    ends = np.tanh(np.arctanh(value) + np.array([[-half], [half]]))
    return pd.DataFrame({"prcc": value, "prcc_lower": ends[0], "prcc_upper": ends[1]}, index=list(ranges)), samples


def _sobol(response: Response, ranges: Ranges, samples: int, seed: int) -> tuple[pd.DataFrame, int]:
    """First-order and total indices, with bootstrap intervals; and the number of runs."""
    from scipy import stats

    count = len(ranges)
    samples = 2 ** (samples - 1).bit_length()
    lower, upper = np.array(list(ranges.values())).T
    a, b = np.hsplit(stats.qmc.Sobol(2 * count, rng=seed).random(samples), 2)
    x = lower + (upper - lower) * np.vstack([a, b, *np.where(np.eye(count, dtype=bool)[:, None], b, a)])
    y = _varying(response(pd.DataFrame(x, columns=list(ranges)), ranges)).reshape(count + 2, samples)
    y = (y - y.mean()) / y.std()

    def indices(runs: np.ndarray) -> np.ndarray:
        """The estimators of Saltelli and of Jansen."""
        change = runs[2:] - runs[0]
        return np.array([(runs[1] * change).mean(axis=1), (change**2).mean(axis=1) / 2]) / (runs[:2].var() or 1)

    rng = np.random.default_rng(seed)
    resampled = [indices(y[:, rng.integers(samples, size=samples)]) for _ in range(_RESAMPLES)]
    found = np.stack([indices(y), *np.quantile(resampled, [0.025, 0.975], axis=0)], axis=1).reshape(6, count)
    columns = [kind + end for kind in ("first", "total") for end in ("", "_lower", "_upper")]
    return pd.DataFrame(found.T, index=list(ranges), columns=columns), y.size


def _varying(y: np.ndarray) -> np.ndarray:
    if failed := int((~np.isfinite(y)).sum()):
        raise InputError(f"The output has no finite value in {failed} of {len(y)} runs. Narrow the ranges.")
    if np.ptp(y) <= 1e-12 * np.abs(y).max():
        raise InputError("The output is the same in every run, so it has no sensitivity. Vary other parameters.")
    return y
