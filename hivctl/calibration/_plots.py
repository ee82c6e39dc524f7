"""Figures of a fit and of a maximum-likelihood estimate."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from hivctl.base import COLOURS, FigureOptions, InputError, Panels, literal, unknown
from hivctl.calibration._series import Series
from hivctl.calibration.noise import Binomial
from hivctl.epi import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BLUE = COLOURS[0]
_RED = COLOURS[1]
_GREY = COLOURS[-1]
_CORNER_NAMES = 6
_MOST_DOTS = 3000
_BINS = 30
_SERIES_PANEL = (4.4, 2.9)


class Caption(NamedTuple):
    """The model, whose labels a figure uses, and what its title must warn of."""

    model: Model
    warning: str

    def finish(self, panels: Panels, title: str, legend: bool = True) -> "Figure":
        return panels.finish(f"{title}: {literal(self.model.name)}", warning=self.warning, legend=legend)


class Paths(NamedTuple):
    """Runs of a model for one series, as (time, run)."""

    times: np.ndarray
    values: np.ndarray


def plot_check(
    series: Sequence[Series],
    check: pd.DataFrame,
    paths: Mapping[Any, Any],
    prior: bool,
    caption: Caption,
    options: FigureOptions,
) -> "Figure":
    """`paths` has the (draw, time) trajectories of each series that is not a total over periods."""
    panels = Panels(len(series), 3, _SERIES_PANEL, **options)
    for ax, one, (_, rows) in zip(panels, series, check.groupby("series"), strict=True):
        if not one.summed:
            path = paths[one.name].quantile([0.025, 0.5, 0.975], "draw")
            ax.plot(path["time"], path[1], color=_BLUE, label="Model, median")
            ax.fill_between(path["time"], path[0], path[2], color=_BLUE, alpha=0.25, lw=0, label="Model, 95%")
        else:
            ax.plot(one.times, rows["median"] / _trials(one), "_", color=_BLUE, ms=9, mew=2, label="Predicted median")
        band = rows["lower"] / _trials(one), rows["upper"] / _trials(one)
        ax.vlines(one.times, *band, color=_GREY, lw=2, alpha=0.6, label="New data, 95%")
        _draw_observed(ax, one, caption.model)
    return caption.finish(panels, f"{'Prior' if prior else 'Posterior'} predictive check")


def plot_estimate(
    series: Sequence[Series], paths: Sequence[Paths], caption: Caption, options: FigureOptions
) -> "Figure":
    """The first run is the estimate's. Any others span its confidence band."""
    panels = Panels(len(series), 3, _SERIES_PANEL, **options)
    for ax, one, (times, runs) in zip(panels, series, paths, strict=True):
        band = np.nanmin(runs, axis=1), np.nanmax(runs, axis=1)
        if one.summed:
            ax.plot(times, runs[:, 0], "_", color=_BLUE, ms=9, mew=2, label="Model's total")
        else:
            ax.plot(times, runs[:, 0], color=_BLUE, label="Model")
        if runs.shape[1] > 1:
            draw = partial(ax.vlines, lw=6) if one.summed else partial(ax.fill_between, lw=0)
            draw(times, *band, color=_BLUE, alpha=0.25, label="95% confidence")
        _draw_observed(ax, one, caption.model)
    return caption.finish(panels, "Maximum likelihood")


def plot_trace(
    chain: np.ndarray, r_hat: pd.Series, names: Sequence[str] | None, caption: Caption, options: FigureOptions
) -> "Figure":
    """`chain` is (step, walker, name), and `r_hat` is indexed by name."""
    fitted = list(r_hat.index)
    names = fitted if names is None else _chosen(fitted, names)
    panels = Panels(len(names), 4, (3.4, 2.0), **options)
    for ax, name in zip(panels, names, strict=True):
        ax.plot(chain[..., fitted.index(name)], lw=0.5, alpha=0.5, rasterized=True)
        ax.set(title=f"R-hat {r_hat[name]:.3f}", xlabel="Kept step", ylabel=caption.model.label(name, short=True))
    return caption.finish(panels, "Chains", legend=False)


def plot_corner(
    draws: pd.DataFrame, prior: pd.DataFrame, names: Sequence[str] | None, caption: Caption, options: FigureOptions
) -> "Figure":
    if names is None:
        ties = (draws.corr().abs() - np.eye(draws.shape[1])).max()
        names = [name for name in draws if name in ties.nlargest(_CORNER_NAMES)]
    names = _chosen(list(draws), names)
    count = len(names)
    dots = draws.iloc[:: -(-len(draws) // _MOST_DOTS)]
    side = 1.6 + 1.8 / count
    panels = Panels(count**2, count, (side, 0.9 * side), grid=True, **options)
    spans = {name: tuple(draws[name].quantile([0.001, 0.999])) for name in names}
    for index, ax in enumerate(panels):
        row, column = divmod(index, count)
        x = names[column]
        y = names[row]
        if column > row:
            ax.remove()
            continue
        if column == row:
            _marginal(ax, draws[x], prior[x], spans[x])
        else:
            ax.plot(dots[x], dots[y], ".", color=_BLUE, ms=2, alpha=0.25, mew=0, rasterized=True)
            ax.set(ylim=spans[y], ylabel=caption.model.label(y, short=True))
        ax.set(xlim=spans[x], xlabel=caption.model.label(x, short=True))
        ax.locator_params(nbins=3)
        ax.label_outer()
    return caption.finish(panels, "Posterior")


def _trials(one: Series) -> Any:
    """Binomial counts are shown as shares, which is the model's scale."""
    return one.noise.trials if isinstance(one.noise, Binomial) else 1.0


def _draw_observed(ax: Any, one: Series, model: Model) -> None:
    """A series' points, and the labels of its axes."""
    values = one.values / _trials(one)
    for flag, marker, label in (
        ("", "o", "Observed"),
        ("<", "v", "Observed to be below"),
        (">", "^", "Observed to be above"),
    ):
        if (shown := one.censored == flag).any():
            ax.plot(one.times[shown], values[shown], marker, color=_RED, ms=4, label=label)
    label = model.label(one.name)
    if one.summed:
        label += " per period" if np.ndim(one.period) else f" per period of {one.period:g}"
    ax.set(xlabel=model.label("time"), ylabel=label)


def _marginal(ax: Any, posterior: pd.Series, prior: pd.Series, span: tuple[float, ...]) -> None:
    counts, edges = np.histogram(posterior, _BINS, (span[0], span[1]))
    ax.stairs(counts / len(posterior), edges, fill=True, color=_BLUE, alpha=0.6, label="Posterior")
    ax.stairs(np.histogram(prior, edges)[0] / len(prior), edges, baseline=None, color=_RED, label="Prior")
    ax.get_yaxis().set_visible(False)


def _chosen(fitted: Sequence[str], names: Sequence[str]) -> list[str]:
    chosen = [names] if isinstance(names, str) else list(names)
    if not chosen:
        raise InputError("names must hold at least one fitted name.")
    for name in chosen:
        if name not in fitted:
            raise unknown("fitted name", name, fitted)
    return chosen
