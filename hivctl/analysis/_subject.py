"""What is analysed: a model and its values, or a fit and its draws, over which results have intervals."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from hivctl.analysis._display import by_stage, is_large
from hivctl.analysis._equilibria import EquilibriumSearch, expand
from hivctl.analysis._field import Ranges, VectorField, final_year
from hivctl.analysis._numerics import batches, with_progress
from hivctl.analysis._reproduction import Eigenpair, Reproduction, model_columns
from hivctl.base import Format, InputError, check_number, warn
from hivctl.dynamics import Model, Params, System, decode_model, encode_model

_MOST_DRAWS = 1000
_FORMAT = Format("The stored analysis")

_CAUSED_BY = "r0 caused by "
_ELASTICITY_TO = "elasticity to "
_QUANTILES = {"median": 0.5, "lower": 0.025, "upper": 0.975}
# Of the search's starts, four from much infection down to little.
_FALLBACK_STARTS = [47, 36, 25, 14]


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

    @classmethod
    def of(cls, given: Model | Fitted, params: Params | None, at: float | None) -> "Subject":
        """From the arguments of `analyze`. A country's fit is frozen at the last year of its data by default."""
        at = getattr(given, "last_year", None) if at is None else check_number("at", at)
        if isinstance(given, Model):
            return cls(given, System(given, params).params, final_year(given, params) if at is None else at)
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
        )

    def over(self, ranges: Ranges) -> Reproduction:
        """R0 as a function of some parameters."""
        return Reproduction(VectorField.over(self.model, self.params, self.at, ranges))

    def to_dict(self) -> dict[str, Any]:
        """As strict JSON."""
        return _FORMAT.stamp(
            {
                "model": encode_model(self.model, self.params),
                "at": self.at,
                "draws": None if self.draws is None else self.draws.to_dict("split"),
                "converged": self.converged,
                "start": self.start,
            }
        )

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Subject":
        """The inverse of `to_dict`."""
        stored = _FORMAT.upgrade(stored)
        model, params = decode_model(stored["model"])
        draws = None if stored["draws"] is None else pd.DataFrame(**stored["draws"], dtype=float)
        return cls(model, params, stored["at"], draws, bool(stored["converged"]), float(stored["start"]))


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


def quantities(
    model: Model, params: Params | None, draws: pd.DataFrame, at: float | None, typical: list[dict[str, float]]
) -> pd.DataFrame:
    """A row for each draw that has an R0, and a column for each quantity.

    `typical` holds the endemic states at the posterior median, near which those of the draws are sought first.
    """
    field = VectorField.of(model, params, at, draws)
    reproduction = Reproduction(field)
    defined = np.isfinite(reproduction.numbers(field.values))
    if not defined.all():
        reason = reproduction.failure(field.values[defined.argmin()])
        if not defined.any():
            raise reason
        warn(f"{(~defined).sum()} of {len(defined)} draws have no R0, and are left out of the intervals. {reason}")
    usable = field.values[defined]
    search = EquilibriumSearch(field)
    near = [np.array([state[name] for name in field.states]) for state in typical]
    faces = [face for face in search.faces(np.median(usable, axis=0)) if face[field.infected].any()]
    tables = []
    for rows in with_progress("Analysing the draws", batches(len(usable), len(field.states))):
        values = usable[rows]
        pair = reproduction.eigenpair(values)
        by_compartment, by_group = reproduction.splits(pair, values)
        elasticities = field.named(reproduction.elasticities(pair, values))
        columns = {
            "r0": pair.r0,
            "endemic prevalence": _highest_prevalence(search, faces, near, values, pair),
        }
        columns |= {_CAUSED_BY + name: part for name, part in by_compartment.items()}
        columns |= {f"r0 among {name}": part for name, part in by_group.items()}
        columns |= {_ELASTICITY_TO + name: elasticity for name, elasticity in elasticities.items()}
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables).set_axis(draws.index[defined])


def _highest_prevalence(
    search: EquilibriumSearch, faces: list[np.ndarray], near: list[np.ndarray], values: np.ndarray, pair: Eigenpair
) -> np.ndarray:
    """That of the highest equilibrium found for each row, from a few starts each."""
    field = search.field
    size = search.size(np.median(pair.x, axis=0))
    starts = [(x > 0, np.log(x[x > 0])) for x in near]
    for face in faces:
        if not search.cannot_balance(face, size, values[0]):
            starts += [(face, start) for start in search.starts(size, face)[_FALLBACK_STARTS]]
    highest = np.zeros(len(values))
    rows = np.arange(len(values))
    for tried, (face, start) in enumerate(starts):
        if is_large(field.model) and tried > len(near):
            # Each start is costly here, so more are spent only where R0 promises a state that is still missing.
            rows = np.flatnonzero((highest == 0) & (pair.r0 > 1))
        elif is_large(field.model) and tried == len(near):
            rows = np.flatnonzero(highest == 0)
        if rows.size:
            logs = search.polish(np.tile(start, (len(rows), 1)), face, values[rows])
            found = np.isfinite(logs).all(axis=1)
            highest[rows[found]] = np.maximum(highest[rows[found]], field.prevalence(expand(logs[found], face)))
    return highest
