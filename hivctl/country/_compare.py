"""Ranking models by how well they forecast a country's later years from its earlier ones."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from hivctl import models as library
from hivctl.base import (
    COLOURS,
    FigureOptions,
    Files,
    Format,
    InputError,
    Job,
    Panels,
    Result,
    Runner,
    check_seed,
    literal,
)
from hivctl.calibration import log_predictive, predictive_score, rank_models
from hivctl.country._errors import to_series
from hivctl.country._fit import country_data, fit_country
from hivctl.country._observations import Selection
from hivctl.country._review import check_enough, other_ages
from hivctl.country._strata import age_bands
from hivctl.dynamics import encode_model
from hivctl.epi import Model, decode_model
from hivctl.readers import CountryData

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMAT = Format("The comparison")
_BLOCKS = 3
_BLOCK_YEARS = 5
_DRAWS = 4000


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """`table` ranks the models, best first. `scores` holds each model's log score for each forecast year."""

    kind = "comparison"

    name: str
    indicators: list[str]
    cutoffs: list[int]
    table: pd.DataFrame
    scores: pd.DataFrame
    warnings: list[str]
    trusted: bool
    seed: int

    def __repr__(self) -> str:
        return f"{self.name}: {self.method}\n{self.table.round(1).to_string()}"

    def _repr_html_(self) -> str:
        return self.table.round(1).to_html()

    @property
    def method(self) -> str:
        """What was scored, in a sentence."""
        return (
            f"each model was fitted to {' and '.join(self.indicators)} up to {', '.join(map(str, self.cutoffs))}, "
            f"and scored on the {_BLOCK_YEARS} years after each. A higher score is better, "
            "and a difference within two standard errors is not clear."
        )

    def plot(self, **options: Unpack[FigureOptions]) -> "Figure":
        """Each model's distance from the best, with two standard errors.

        Args:
            **options: `ax`, `width`, `titles` and `letters`, as for every figure.

        Returns:
            A Matplotlib figure.
        """
        panels = Panels(size=(6.3, 0.9 + 0.35 * len(self.table)), **options)
        (ax,) = panels
        rows = self.table.iloc[::-1]
        labels = [literal(name) + ("" if good else " (not converged)") for name, good in rows["converged"].items()]
        ax.errorbar(rows["difference"], labels, xerr=2 * rows["se"], fmt="o", color=COLOURS[0], capsize=3)
        ax.set(xlabel="log score, less the best model's")
        return panels.finish(f"Forecasts of {literal(self.name)}")

    def to_summary(self) -> dict[str, Any]:
        asked = {"country": self.name, "seed": self.seed, "indicators": self.indicators, "cutoffs": self.cutoffs}
        return asked | {"models": self.to_dict()["table"]}

    def to_files(self) -> Files:
        return {"comparison.json": _FORMAT.stamp({"comparison": self.to_dict()})}

    @classmethod
    def from_folder(cls, folder: Path) -> "Comparison":
        return cls.from_dict(_FORMAT.read(folder / "comparison.json")["comparison"])

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {
            "table": self.table.reset_index().to_dict("records"),
            "scores": self.scores.reset_index().to_dict("list"),
        }

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> "Comparison":
        table = pd.DataFrame(content["table"]).astype(dict.fromkeys(["score", "difference", "se"], float))
        scores = pd.DataFrame(content["scores"], dtype=float)
        return cls(**content | {"table": table.set_index("model"), "scores": scores.set_index("year")})


def compare(
    country: str | CountryData,
    models: Sequence[str | Model] | None = None,
    *,
    data: Any = (),
    download: bool = False,
    until: float | None = None,
    seed: int | None = None,
    workers: int | None = None,
    progress: Callable[[str], object] | None = None,
    **reading: Any,
) -> Comparison:
    """Rank models by how well they forecast the series that they can all express.

    Leaving out single years would flatter every model, since neighbouring years share their errors. So each
    model is refitted up to several cut-offs and scored on the years that follow.

    Args:
        country: A name or an ISO code.
        models: Two or more, each a name or a `Model`. By default, the built-in ones for ages 15-49.
        data: Files, or tables from `read_data`, whose series replace the built-in ones.
        download: Whether to get the country's series from the World Bank.
        until: Later years are ignored.
        seed: The same seed gives the same ranking.
        workers: How many fits run at once. By default, one for each core.
        progress: A function that takes a line of status.
        **reading: How to read `data`, as for `fit_country`.

    Returns:
        A comparison, with the ranking in `table`, each year's score in `scores`, and `plot()`.

    Example:
        >>> print(hc.compare("Kenya", ["cascade", "adherence"], seed=1))
    """
    if models is None:
        models = [name for name in library.names() if not age_bands(library.get(name))]
    chosen = _distinct(models)
    seed = check_seed(seed)
    figures = country_data(country, data, download, until, **reading)
    selections = [Selection(figures, model) for model in chosen.values()]
    rows = _shared_rows(selections)
    rows = rows[rows["year"] <= (math.inf if until is None else until)]
    check_enough(figures.name, rows, pd.concat(each.left_out for each in selections))
    cutoffs = _cutoffs(figures.name, rows)
    jobs = {
        (name, cutoff): Job(partial(_score, figures, encode_model(model), rows, cutoff, seed))
        for name, model in chosen.items()
        for cutoff in cutoffs
    }
    with Runner(workers, progress=progress) as runner:
        results, errors = runner.gather("fitting the models", jobs)
    failures = {name: error for (name, _), error in errors.items()}
    ranked = [name for name in chosen if name not in failures]
    if not ranked:
        raise InputError(next(iter(failures.values())))
    table, scores = _rank({name: [results[name, cutoff] for cutoff in cutoffs] for name in ranked})
    warnings = [f"{name} is left out. {error}" for name, error in failures.items()]
    warnings += [
        f"A fit of {name} did not converge, so its rank is in doubt." for name in table.index[~table.converged]
    ]
    indicators = list(rows["indicator"].unique())
    notes = [*figures.notes, *other_ages(rows)]
    return Comparison(figures.name, indicators, cutoffs, table, scores, [*warnings, *notes], not warnings, seed)


def _distinct(models: Sequence[str | Model]) -> dict[str, Model]:
    given = [models] if isinstance(models, str | Model) else list(models)
    chosen = {model if isinstance(model, str) else library.get(model).name: library.get(model) for model in given}
    if len(chosen) < max(len(given), 2):
        raise InputError("A comparison needs two or more models, each with a name of its own.")
    return chosen


def _shared_rows(selections: list[Selection]) -> pd.DataFrame:
    """The figures that mean the same in every model: the same indicator, for the same ages."""
    rows, *others = (selection.rows for selection in selections)
    for other in others:
        same = set(zip(other["indicator"], other["ages"], strict=True))
        rows = rows.loc[[pair in same for pair in zip(rows["indicator"], rows["ages"], strict=True)]]
    return rows


def _cutoffs(name: str, rows: pd.DataFrame) -> list[int]:
    """The last few cut-offs that have enough figures before them, and some in the block after."""
    years = rows["year"]
    last = math.ceil(rows["year"].max())
    cutoffs = [
        cutoff
        for cutoff in range(last - _BLOCKS * _BLOCK_YEARS, last, _BLOCK_YEARS)
        if years[years <= cutoff].nunique() >= 3 and years.between(cutoff, cutoff + _BLOCK_YEARS, "right").any()
    ]
    if not cutoffs:
        raise InputError(f"{name} has too few years to forecast any from earlier ones. Give more with --data.")
    return cutoffs


def _score(
    figures: CountryData, stored_model: dict[str, Any], rows: pd.DataFrame, cutoff: int, seed: int
) -> tuple[pd.Series, bool]:
    model, _ = decode_model(stored_model)
    indicators = list(rows["indicator"].unique())
    fit = fit_country(figures, model, until=cutoff, indicators=indicators, seed=seed, progress=False, workers=1)
    series = to_series(rows[rows["year"] <= cutoff + _BLOCK_YEARS])
    return predictive_score(log_predictive(fit.fit, series, after=cutoff, draws=fit.futures(_DRAWS))), fit.converged


def _rank(results: dict[str, list[tuple[pd.Series, bool]]]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Years in one block can err together, and blocks are few, so the larger of their standard errors is kept."""
    yearly = {name: pd.concat(scores for scores, _ in blocks) for name, blocks in results.items()}
    table = rank_models(yearly)
    by_block = rank_models({name: [scores.sum() for scores, _ in blocks] for name, blocks in results.items()})
    table["se"] = np.fmax(table["se"], by_block["se"])
    table["converged"] = [all(converged for _, converged in results[name]) for name in table.index]
    return table[["rank", "score", "difference", "se", "converged"]], pd.DataFrame(yearly).rename_axis("year")
