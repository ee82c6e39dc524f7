"""How results depend on parameters: sweeps of R0, partial rank correlations and Sobol indices."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from hivctl.analysis import _figures
from hivctl.analysis._display import Blocks, as_html, as_text
from hivctl.analysis._field import Ranges, VectorField, check_range, name_of
from hivctl.analysis._reproduction import thresholds
from hivctl.analysis._subject import Subject, endemic_prevalence
from hivctl.base import FigureOptions, InputError, Panels, check_count, check_number, check_seed, unknown
from hivctl.dynamics import System, ensemble, latex
from hivctl.epi import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# For each name a range or a prior, or for a tuple of names a joint prior.
Distributions = Mapping[Any, Any]

# A threshold is sought up to so many times a parameter's value, or up to the second number if that is zero.
_FURTHEST_FACTOR = 1e6
_FURTHEST_FROM_ZERO = 1e3

# By default each parameter ranges between these multiples of its value.
_USUAL_RANGE = 0.75, 1.25
_FEWEST_SAMPLES = 16
_RESAMPLES = 200
_MOST_SCATTERS = 12
_ENDS = ("", "_lower", "_upper")
# The outputs that need no run: their names in text and in figures.
_TIMELESS = {"r0": ("R0", _figures.R0), "endemic_prevalence": ("endemic prevalence",) * 2}


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """`table` has a column for each parameter varied, and "r0", which is NaN where the model has none."""

    table: pd.DataFrame
    labels: tuple[str, ...]

    def __repr__(self) -> str:
        return self.table.to_string(max_rows=12, index=False)

    def _repr_html_(self) -> str:
        return self.table.to_html(max_rows=12, index=False)

    def plot(  # type: ignore[misc]
        self, ax: "Axes | None" = None, *, label: str | None = None, **options: Unpack[FigureOptions]
    ) -> "Figure":
        """Draw a line for one parameter, or contours for two.

        Args:
            ax: Axes to draw on. By default there is a new figure.
            label: The line's name in a legend.
            **options: `width`, `titles` and `letters`: see `FigureOptions`.

        Returns:
            The figure.
        """
        options["ax"] = ax
        panels = Panels(size=(5.2, 3.4), **options)
        _figures.sweep(panels[0], self.table, self.labels, label)
        return panels.finish()


def sweep(subject: Subject, ranges: Ranges, points: int) -> Sweep:
    """R0 on an even grid."""
    if not isinstance(ranges, Mapping) or len(ranges) not in (1, 2):
        raise InputError("Give the range of one parameter or of two, as in sweep({'beta': (0, 1)}).")
    check_count("points", points, "draws", 2)
    check_count("The number of points in all", points ** len(ranges), "draws")
    reproduction = subject.over(ranges)
    grids = np.meshgrid(*(np.linspace(*span, points) for span in ranges.values()), indexing="ij")
    varied = {name: grid.ravel() for name, grid in zip(ranges, grids, strict=True)}
    values = reproduction.field.rows(varied)
    r0 = reproduction.numbers(values)
    if np.isnan(r0).all():
        raise reproduction.failure(values[len(values) // 2])
    table = pd.DataFrame(np.column_stack([*varied.values(), r0]), columns=[*varied, "r0"])
    return Sweep(table, tuple(map(subject.model.label, ranges)))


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
        table: A row for each parameter, or for each parameter and time if a list of times was asked for. It has "prcc"
            and its "p_value", or Sobol's "first" and "total". Each index has a 95% interval.
        ranges: Each parameter's prior, or the range over which it was uniform.
        runs: How many times the output was computed.
        seed: The seed that repeats it.
        draws: The parameters' values in each run.
        results: The output in each run, with a column for each time.
    """

    output: str
    table: pd.DataFrame
    ranges: Distributions
    runs: int
    seed: int
    draws: pd.DataFrame
    results: pd.DataFrame
    _model: Model
    _symbol: str

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        return as_html(self._blocks())

    def _blocks(self) -> Blocks:
        return [f"Global sensitivity of {self.output}, from {self.runs:,} runs (seed {self.seed})", self.table]

    def plot(self, ax: "Axes | None" = None, **options: Unpack[FigureOptions]) -> "Figure":  # type: ignore[misc]
        """Draw each index with its interval: as bars, or as lines through time.

        Args:
            ax: Axes to draw on. By default there is a new figure.
            **options: `width`, `titles` and `letters`: see `FigureOptions`.

        Returns:
            The figure.
        """
        draw = _figures.sensitivity_in_time if len(self.results.columns) > 1 else _figures.sensitivity
        table = self.table if len(self.results.columns) > 1 else self.table.set_axis(self.draws.columns)
        options["ax"] = ax
        return draw(self._model, table, self._symbol, **options)

    def plot_scatter(self, *names: str, time: float | None = None, **options: Unpack[FigureOptions]) -> "Figure":
        """Draw the points behind each PRCC: the ranks of a parameter and of the output, less the others' effects.

        A PRCC means little unless its points rise or fall throughout.

        Args:
            *names: The parameters, a panel each. By default, the twelve strongest.
            time: One of the times that were asked for. By default, the last.
            **options: `ax`, `width`, `titles` and `letters`: see `FigureOptions`.

        Returns:
            The figure.
        """
        if "prcc" not in self.table:
            raise InputError("Scatter plots belong to partial rank correlations. Use method='prcc'.")
        times = self.results.columns
        if time is not None and time not in times:
            raise InputError(f"There is no result at time {time}. Ask for it with sensitivity(until=...).")
        if missing := [name for name in names if name not in self.draws]:
            raise unknown("parameter", missing[0], self.draws)
        time = times[-1] if time is None else time
        table = self.table.xs(time, level="time") if self.table.index.nlevels > 1 else self.table
        table = table.loc[list(names) or table["prcc"].abs().nlargest(_MOST_SCATTERS).index]
        residuals = dict(zip(self.draws, _rank_residuals(self.draws, self.results[[time]]), strict=True))
        symbol = f"{self._symbol} at time {time:g}" if len(times) > 1 else self._symbol
        return _figures.scatter(self._model, table, residuals, symbol, **options)

    def latex(self) -> str:
        """The table in LaTeX."""
        table = self.table.reset_index(names=["parameter", "time"][: self.table.index.nlevels])
        columns: dict[str, Any] = {"Parameter": table["parameter"].map(latex.symbol)}
        if "time" in table:
            columns["Time"] = table["time"]
        for kind, heading in {"prcc": "PRCC", "first": "First order", "total": "Total"}.items():
            if kind in table:
                centre, lower, upper = (table[kind + end].map(lambda v: latex.signed(v, 3)) for end in _ENDS)
                ends = zip(lower, upper, strict=True)
                columns[heading] = centre
                columns[f"{heading}, 95% interval"] = [latex.Math(low and f"{low} to {high}") for low, high in ends]
        if "p_value" in table:
            shown = ("" if np.isnan(p) else "$<0.001$" if p < 0.001 else f"${p:.3f}$" for p in table["p_value"])
            columns[latex.Math("$p$")] = list(map(latex.Math, shown))
        rows = pd.DataFrame(columns, dtype=object)
        output = latex.escaped(self.output.replace("_", " ")).replace("R0", r"$\mathcal{R}_0$")
        return latex.table(rows, latex.Math(f"Global sensitivity of {output}, from {self.runs:,} runs"))


class Response:
    """An output as a function of the parameters: R0, endemic prevalence, or another at some times of runs from `start`.

    `near` holds the equilibria at the subject's own values.
    """

    def __init__(
        self, subject: Subject, output: str, until: float | Sequence[float] | None, start: float, near: list[np.ndarray]
    ) -> None:
        self.subject = subject
        self.output = output
        self.start = start
        self.near = near
        self.is_listed = until is not None and np.ndim(until) > 0
        self.times = [] if until is None else sorted({check_number("until", time) for time in np.ravel(until).tolist()})
        if output in _TIMELESS and self.is_listed:
            raise InputError(f"{output!r} does not change in time. Name another output, or leave out until=.")
        if output == "endemic_prevalence" and subject.period is not None:
            raise InputError("Rates that repeat have no endemic state. Ask for output='prevalence', with until=.")
        if output in _TIMELESS:
            self.times = [np.inf]
            self.label, self.symbol = _TIMELESS[output]
            return
        if not self.times:
            raise InputError(f"Say at what time {output!r} is wanted, with until=.")
        moment = f" at time {self.times[0]:g}" if len(self.times) == 1 else ""
        self.label = output + moment
        symbol = subject.model.label(output, short=True)
        self.symbol = (symbol[0].lower() + symbol[1:] if symbol[1:2].islower() else symbol) + moment

    def __call__(self, draws: pd.DataFrame) -> np.ndarray:
        """(draw, time)."""
        subject = self.subject
        if self.output == "r0":
            reproduction = subject.over({name: (draws[name].min(), draws[name].max()) for name in draws})
            return reproduction.numbers(reproduction.field.rows(dict(draws)))[:, None]
        if self.output == "endemic_prevalence":
            return endemic_prevalence(subject.field(draws), self.near)[:, None]
        fixed = {name: value for name, value in subject.params.items() if name not in draws}
        runs = ensemble(subject.model, draws, self.times[-1], [self.output], fixed, start=self.start, times=self.times)
        return runs[self.output].to_numpy()


def sensitivity(response: Response, ranges: Distributions, method: str, samples: int, seed: int | None) -> Sensitivity:
    """`Analysis.sensitivity` describes the arguments."""
    if method not in _METHODS:
        raise unknown("method", method, _METHODS)
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError("Give the range of at least one parameter, as in sensitivity({'beta': (0.2, 0.6)}).")
    ranges = {key: given if _is_prior(given) else check_range(key, given) for key, given in ranges.items()}
    names = [name for key in ranges for name in _names(key)]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Parameter {repeated[0]!r} is given twice. Give it one range or prior.")
    if method == "sobol" and len(names) > len(ranges):
        raise InputError("Sobol indices need independent parameters. Give each its own prior, or use method='prcc'.")
    seed = check_seed(seed)
    design, indices = _METHODS[method]
    uniform = design(len(names), check_count("samples", samples, "draws", _FEWEST_SAMPLES), seed)
    draws = _draws(response.subject, ranges, pd.DataFrame(uniform, columns=names))
    results = pd.DataFrame(response(draws), columns=response.times)
    if failed := int((~np.isfinite(results)).any(axis=1).sum()):
        raise InputError(f"The output has no finite value in {failed} of {len(results)} runs. Narrow the ranges.")
    varying = results.loc[:, results.max() - results.min() > 1e-12 * results.abs().max()]
    if varying.empty:
        raise InputError("The output is the same in every run, so it has no sensitivity. Vary other parameters.")
    # At a time when all runs agree, as at their start, the indices are NaN.
    rows = pd.MultiIndex.from_product([names, response.times], names=["parameter", "time"])
    columns = {
        name: pd.DataFrame(found, names, varying.columns) for name, found in indices(draws, varying, seed).items()
    }
    table = pd.DataFrame({name: found.stack() for name, found in columns.items()}).reindex(rows)
    table = table if response.is_listed else table.set_axis(names)
    model = response.subject.model
    return Sensitivity(response.label, table, ranges, len(draws), seed, draws, results, model, response.symbol)


def _is_prior(given: object) -> bool:
    """One of `hivctl.priors`, or a distribution of `scipy.stats`."""
    return (hasattr(given, "quantile") and hasattr(given, "support")) or hasattr(given, "ppf")


def _names(key: Any) -> list[str]:
    return [name_of(name) for name in (key if isinstance(key, tuple) else [key])]


def _draws(subject: Subject, ranges: Distributions, uniform: pd.DataFrame) -> pd.DataFrame:
    """Parameters from independent uniform numbers."""
    draws = uniform.copy()
    for key, given in ranges.items():
        names = _names(key)
        shares = uniform[names].to_numpy().T
        if hasattr(given, "supports"):
            given.supports(names)
        if _is_prior(given):
            draws[names] = (given.ppf if hasattr(given, "ppf") else given.quantile)(shares).T
        else:
            draws[names] = given[0] + (given[1] - given[0]) * shares.T
    for name, lower, upper in zip(draws, *System(subject.model, subject.params, list(draws)).limits(), strict=True):
        if outside := int((~draws[name].between(lower, upper)).sum()):
            raise InputError(
                f"Parameter {name!r} must be from {lower:g} to {upper:g}, and {outside} of {len(draws)} draws are not. "
                "Give it a range or a prior within those bounds, such as Beta for a share."
            )
    return draws


def default_ranges(subject: Subject, values: Mapping[str, float], effects: Mapping[str, float] | None) -> Ranges:
    """For R0 or an equilibrium, of the parameters with `effects`. In time, curves run their own course."""
    system = System(subject.model, subject.params)
    ranges = {}
    for name, value in values.items():
        varied = system.express(name).is_constant() if effects is None else effects.get(name)
        if value and varied:
            ends = sorted(factor * value for factor in _USUAL_RANGE)
            lower, upper = np.clip(ends, *subject.model.parameters[name].bounds)
            ranges[name] = (float(lower), float(upper))
    return ranges


def _latin_hypercube(count: int, samples: int, seed: int) -> np.ndarray:
    from scipy import stats

    if samples < count + 10:
        raise InputError(f"samples must be at least {count + 10} for {count} parameters, not {samples}.")
    return stats.qmc.LatinHypercube(count, rng=seed).random(samples)


def _rank_residuals(draws: pd.DataFrame, results: pd.DataFrame) -> list[np.ndarray]:
    """For each parameter: its ranks and then those of the results, less their regression on the others' ranks."""
    ranks, outputs = ((table.rank() - (len(table) + 1) / 2).to_numpy() for table in (draws, results))
    residuals = []
    for k in range(ranks.shape[1]):
        others = np.delete(ranks, k, axis=1)
        pair = np.column_stack([ranks[:, k], outputs])
        residuals.append(pair - others @ np.linalg.lstsq(others, pair)[0])
    return residuals


def _prcc(draws: pd.DataFrame, results: pd.DataFrame, seed: int) -> dict[str, np.ndarray]:
    """Partial rank correlations as (parameter, time), with Fisher's interval and the t test (Marino et al. 2008)."""
    from scipy import stats

    value = []
    for residuals in _rank_residuals(draws, results):
        lengths = np.linalg.norm(residuals, axis=0)
        # Where another parameter sets the output's ranks exactly, nothing is left to explain.
        value.append(residuals[:, 0] @ residuals[:, 1:] / lengths[0] / np.where(lengths > 1e-4, lengths, np.inf)[1:])
    prcc = np.clip(value, -1 + 1e-15, 1 - 1e-15)
    freedom = len(draws) - len(draws.columns) - 1
    half = stats.norm.ppf(0.975) / np.sqrt(freedom - 1)
    return {
        "prcc": prcc,
        "prcc_lower": np.tanh(np.arctanh(prcc) - half),
        "prcc_upper": np.tanh(np.arctanh(prcc) + half),
        "p_value": 2 * stats.t.sf(np.abs(prcc) * np.sqrt(freedom / (1 - prcc**2)), freedom),
    }


def _saltelli(count: int, samples: int, seed: int) -> np.ndarray:
    """Two samples A and B, and then A with each column in turn taken from B."""
    from scipy import stats

    a, b = np.hsplit(stats.qmc.Sobol(2 * count, rng=seed).random(2 ** (samples - 1).bit_length()), 2)
    return np.vstack([a, b, *np.where(np.eye(count, dtype=bool)[:, None], b, a)])


def _sobol(draws: pd.DataFrame, results: pd.DataFrame, seed: int) -> dict[str, np.ndarray]:
    """First-order and total indices as (parameter, time). SciPy's own bootstrap takes no seed, so it is not used."""
    from scipy import stats

    count = len(draws.columns)
    runs = results.to_numpy().reshape(count + 2, -1, len(results.columns)).swapaxes(1, 2)
    samples = runs.shape[-1]

    def indices(chosen: np.ndarray) -> np.ndarray:
        # A spare copy of the first output, since SciPy fails on one output of one parameter.
        y = np.concatenate([runs, runs[:, :1]], axis=1)[..., chosen]
        found = stats.sobol_indices(func={"f_A": y[0], "f_B": y[1], "f_AB": y[2:]}, n=samples)
        return np.reshape([found.first_order, found.total_order], (2, -1, count))[:, :-1].mT

    rng = np.random.default_rng(seed)
    resampled = [indices(rng.integers(samples, size=samples)) for _ in range(_RESAMPLES)]
    found = np.stack([indices(np.arange(samples)), *np.quantile(resampled, [0.025, 0.975], axis=0)], axis=1)
    return {kind + end: found[i, j] for i, kind in enumerate(("first", "total")) for j, end in enumerate(_ENDS)}


# Each method's sample of uniform numbers, and its indices.
_METHODS: dict[str, tuple[Callable[..., np.ndarray], Callable[..., dict[str, np.ndarray]]]] = {
    "prcc": (_latin_hypercube, _prcc),
    "sobol": (_saltelli, _sobol),
}
