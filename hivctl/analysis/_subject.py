"""What is analysed: a model and its values, or a fit and its draws, over which results have intervals."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from hivctl.analysis._display import by_stage
from hivctl.analysis._equilibria import EquilibriumSearch
from hivctl.analysis._field import Ranges, VectorField, final_year
from hivctl.analysis._numerics import batches, with_progress
from hivctl.analysis._periodic import PeriodicReproduction
from hivctl.analysis._reproduction import Reproduction, ReproductionNumber, model_columns
from hivctl.base import Format, InputError, check_number, warn
from hivctl.dynamics import Params, System, encode_model
from hivctl.epi import Model, decode_model

_MOST_DRAWS = 1000
_FORMAT = Format("The stored analysis", lambda content: content | {"period": None})

_CAUSED_BY = "r0 caused by "
_ELASTICITY_TO = "elasticity to "
_QUANTILES = {"median": 0.5, "lower": 0.025, "upper": 0.975}


class Fitted(Protocol):
    """What the analysis needs of a fit."""

    @property
    def model(self) -> Model: ...

    @property
    def params(self) -> Params | None: ...

    @property
    def draws(self) -> pd.DataFrame: ...


@dataclass(frozen=True, eq=False)
class Subject:
    """For a fit, `params` holds the posterior median, and `start` is the time at which its runs begin."""

    model: Model
    params: Params
    at: float | None
    draws: pd.DataFrame | None = None
    converged: bool = True
    start: float = 0.0
    period: float | None = None

    @classmethod
    def of(cls, given: Model | Fitted, params: Params | None, at: float | None, period: float | None) -> "Subject":
        """From the arguments of `analyze`. A country's fit is frozen at the last year of its data by default."""
        at = getattr(given, "last_year", None) if at is None else check_number("at", at)
        if period is not None and (period := check_number("period", period)) <= 0:
            raise InputError(f"period must be above 0, not {period:g}. Give the time after which the rates repeat.")
        if isinstance(given, Model):
            at = final_year(given, params) if at is None else at
            return cls(given, System(given, params).params, at, period=period)
        if not all(hasattr(given, name) for name in ("model", "params", "draws")):
            raise InputError(f"Expected a Model or a fit, not {given!r}. For a built-in model, use hivctl.models.get.")
        draws = model_columns(given.model, given.params, given.draws)
        return cls(
            model=given.model,
            params={**(given.params or {}), **draws.median().to_dict(), **(params or {})},
            at=at,
            draws=thinned(draws, _MOST_DRAWS).drop(columns=list(params or {}), errors="ignore"),
            converged=bool(getattr(given, "converged", True)),
            start=float(getattr(given, "start", 0.0)),
            period=period,
        )

    def field(self, draws: pd.DataFrame | None = None) -> VectorField:
        """At its own values, or for each row of `draws`."""
        return VectorField.of(self.model, self.params, self.at, draws, self.period)

    def over(self, ranges: Ranges) -> ReproductionNumber:
        """R0 as a function of some parameters."""
        return reproduction_of(VectorField.over(self.model, self.params, self.at, ranges, self.period))

    def to_dict(self) -> dict[str, Any]:
        """As strict JSON."""
        return _FORMAT.stamp(
            {
                "model": encode_model(self.model, self.params),
                "at": self.at,
                "draws": None if self.draws is None else self.draws.to_dict("split"),
                "converged": self.converged,
                "start": self.start,
                "period": self.period,
            }
        )

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Subject":
        """The inverse of `to_dict`."""
        stored = _FORMAT.upgrade(stored)
        model, params = decode_model(stored["model"])
        draws = None if stored["draws"] is None else pd.DataFrame(**stored["draws"], dtype=float)
        return cls(
            model, params, stored["at"], draws, bool(stored["converged"]), float(stored["start"]), stored["period"]
        )


def reproduction_of(field: VectorField) -> ReproductionNumber:
    """By the method that suits its rates."""
    return Reproduction(field) if field.period is None else PeriodicReproduction(field)


def thinned(draws: pd.DataFrame, most: int) -> pd.DataFrame:
    """At most so many rows, evenly spaced."""
    return draws.iloc[np.linspace(0, len(draws) - 1, min(len(draws), most)).astype(int)]


def intervals(draws: pd.DataFrame) -> pd.DataFrame:
    """A row for each column of the draws, with its median and 95% interval."""
    return draws.quantile(list(_QUANTILES.values())).set_axis(list(_QUANTILES)).T


def with_intervals(
    model: Model, posterior: pd.DataFrame, elasticities: pd.DataFrame, parts: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Tables of the elasticities of R0 and of its parts, with intervals beside their "value". Parts go by stage."""

    def by_draw(prefix: str, names: pd.Index) -> pd.DataFrame:
        return posterior.reindex(columns=[prefix + name for name in names]).set_axis(names, axis="columns")

    elasticities = elasticities.join(intervals(by_draw(_ELASTICITY_TO, elasticities.index)))
    parts = by_stage(model, parts.join(by_draw(_CAUSED_BY, parts.index).T))
    return elasticities, parts[["value"]].join(intervals(parts.drop(columns="value").T))


def quantities(subject: Subject, draws: pd.DataFrame, near: list[np.ndarray], has_r0: bool) -> pd.DataFrame:
    """A row for each draw, and a column for each quantity. If the model has an R0, draws without one are left out.

    `near` holds the equilibria at the posterior median.
    """
    field = subject.field(draws)
    if not has_r0:
        return pd.DataFrame({"endemic prevalence": endemic_prevalence(field, near)}, draws.index)
    reproduction = reproduction_of(field)
    r0 = reproduction.numbers(field.values)
    defined = np.isfinite(r0)
    if not defined.all():
        reason = reproduction.failure(field.values[defined.argmin()])
        if not defined.any():
            raise reason
        warn(f"{(~defined).sum()} of {len(defined)} draws have no R0, and are left out of the intervals. {reason}")
    if not isinstance(reproduction, Reproduction):
        return pd.DataFrame({"r0": r0}, draws.index)[defined]
    usable = field.values[defined]
    search = EquilibriumSearch(field)
    tables = []
    for rows in with_progress("Analysing the draws", batches(len(usable), len(field.states))):
        values = usable[rows]
        pair = reproduction.eigenpair(values)
        by_compartment, by_group = reproduction.splits(pair, values)
        elasticities = field.named(reproduction.elasticities(pair, values))
        columns = {"r0": pair.r0, "endemic prevalence": search.highest_prevalence(values, near, pair.r0 > 1)}
        columns |= {_CAUSED_BY + name: part for name, part in by_compartment.items()}
        columns |= {f"r0 among {name}": part for name, part in by_group.items()}
        columns |= {_ELASTICITY_TO + name: elasticity for name, elasticity in elasticities.items()}
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables).set_axis(draws.index[defined])


def endemic_prevalence(field: VectorField, near: list[np.ndarray]) -> np.ndarray:
    """That of the highest endemic state for each of the field's rows, or 0. `near` holds typical equilibria."""
    search = EquilibriumSearch(field)
    parts = [field.values[rows] for rows in batches(len(field.values), len(field.states))]
    found = (
        search.highest_prevalence(values, near, np.ones(len(values), dtype=bool))
        for values in with_progress("Finding endemic states", parts)
    )
    return np.concatenate(list(found))
