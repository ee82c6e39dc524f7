"""Bifurcation analysis: every equilibrium along one parameter, with its thresholds, folds and Hopf points."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from hivctl.analysis import _figures
from hivctl.analysis._continuation import Axis, Branch
from hivctl.analysis._display import Blocks, as_html, as_text
from hivctl.analysis._equilibria import EquilibriumSearch
from hivctl.analysis._field import VectorField, changes_after, check_range, final_year, name_of
from hivctl.analysis._numerics import QUIET_SECONDS, one_thread
from hivctl.analysis._reproduction import Reproduction, thresholds
from hivctl.analysis._stability import centre_manifold, describe
from hivctl.analysis._summary import AT_THRESHOLD
from hivctl.base import (
    FigureOptions,
    Files,
    Format,
    InputError,
    Panels,
    Progress,
    Result,
    Table,
    reporter,
    unknown,
    warn,
)
from hivctl.dynamics import Params, System, encode_model
from hivctl.epi import Model, decode_model

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# R0 nearer to 1 than this is taken to be at the threshold.
_AT_THRESHOLD = 1e-6
# A value is at an end of the range if it is within this share of it.
_AT_AN_END = 1e-5
INCOMPLETE = "A branch could not be followed to its end, so folds or Hopf points may be missing. Try a narrower range."

# Where along the range to look for branches. They avoid round numbers, at which thresholds often lie.
_SEEDS = (0.013, 0.131, 0.257, 0.383, 0.509, 0.631, 0.757, 0.883)
# Branches are also sought this far to each side of a threshold, as a share of its value.
_BESIDE = 1e-3
# And this far inside the ends, since a rate of exactly zero can give equilibria that belong to no branch.
_INSIDE = 1e-6
_DISEASE_FREE_POINTS = 81

_FORMAT = Format("The stored bifurcation")
_STORED = ("parameter", "threshold", "direction", "a", "b", "complete", "frozen_at", "_prevalence_is_share")


@dataclass(frozen=True, eq=False, repr=False)
class Bifurcation(Result):
    """How the equilibria change along one parameter. `print` says it in words, and `save` writes a report.

    Attributes:
        parameter: The parameter's name.
        threshold: The first value at which R0 is 1, or None.
        direction: "forward" or "backward", at that threshold.
        a: Castillo-Chavez and Song's first coefficient there. It is positive if the bifurcation is backward.
        b: Their second.
        table: Points along each branch, of which branch 0 is disease-free: the parameter's value, R0, prevalence,
            stability and the kind of bifurcation, if any.
        states: The compartments, in the same rows.
        complete: False if a branch could not be followed to its end.
        frozen_at: The time at which the rates were frozen, if they go on changing after it.
    """

    kind = "bifurcation"

    model: Model
    parameter: str
    threshold: float | None
    direction: str | None
    a: float | None
    b: float | None
    table: pd.DataFrame
    states: pd.DataFrame
    complete: bool
    frozen_at: float | None = None
    _prevalence_is_share: bool = True

    @property
    def trusted(self) -> bool:
        """False if a branch could not be followed to its end."""
        return self.complete

    @property
    def warnings(self) -> list[str]:
        """Why it is not `trusted`."""
        return [] if self.complete else [INCOMPLETE]

    @property
    def points(self) -> pd.DataFrame:
        """The rows of `table` that are thresholds, folds, Hopf points or other branch points."""
        return self.table[self.table["kind"] != ""].sort_values("value")[["kind", "value", "r0", "prevalence"]]

    @property
    def folds(self) -> list[float]:
        """Values of the parameter at which two endemic states meet and vanish."""
        return self.points.query("kind == 'fold'")["value"].tolist()

    @property
    def hopf(self) -> list[float]:
        """Values of the parameter at which oscillations are entered."""
        return self.points.query("kind == 'hopf'")["value"].tolist()

    @property
    def open_ended(self) -> bool:
        """Whether infection persists with R0 below 1 right up to an end of the range, so that a fold may lie beyond."""
        lowest = self._lowest_persistence()
        return lowest is not None and not lowest["kind"] and self._at_an_end(lowest["value"])

    @property
    def verdict(self) -> str:
        """What happens along the parameter, in words."""
        sentences = [self._threshold_sentence(), self._persistence_sentence()]
        if self.hopf:
            values = ", ".join(f"{value:.6g}" for value in self.hopf)
            sentences.append(f"Oscillations begin or end at {self.parameter} = {values}.")
        if self.frozen_at is not None:
            sentences.append(f"This is with the rates held as at time {self.frozen_at:g}, and they go on changing.")
        return " ".join(filter(None, [*sentences, *self.warnings]))

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        return as_html(self._blocks())

    def to_dict(self) -> dict[str, Any]:
        """The main results as plain data."""
        names = ("parameter", "threshold", "direction", "a", "b", "folds", "hopf", "complete", "open_ended")
        return {name: getattr(self, name) for name in names}

    def to_summary(self) -> dict[str, Any]:
        return {"model": self.model.name, "summary": self.verdict} | self.to_dict()

    def to_tables(self) -> list[Table]:
        states = self.states.rename(columns={name: f"{name}_compartment" for name in self.table})
        return [Table("bifurcation", self.table.join(states))]

    def to_files(self) -> Files:
        content = {name: getattr(self, name) for name in _STORED} | {"model": encode_model(self.model)}
        table = self.table.astype(object).where(self.table.notna() & (self.table != np.inf), None)
        tables = {"table": table.to_dict("list"), "states": self.states.to_dict("list")}
        return {"bifurcation.json": _FORMAT.stamp(content | tables)}

    @classmethod
    def from_folder(cls, folder: Path) -> "Bifurcation":
        stored = _FORMAT.read(folder / "bifurcation.json")
        return cls(
            model=decode_model(stored["model"])[0],
            table=pd.DataFrame(stored["table"]).astype({"r0": float}),
            states=pd.DataFrame(stored["states"]),
            **{name: stored[name] for name in _STORED},
        )

    def plot(  # type: ignore[misc]
        self,
        ax: "Axes | None" = None,
        *,
        against: str | None = None,
        show: str | None = None,
        **options: Unpack[FigureOptions],
    ) -> "Figure":
        """Draw the bifurcation diagram, with stable branches solid and unstable ones dashed.

        Args:
            ax: Axes to draw on. By default there is a new figure.
            against: "r0" puts R0 along the bottom, in place of the parameter.
            show: A compartment to draw, in place of prevalence.
            **options: `width`, `titles` and `letters`: see `FigureOptions`.

        Returns:
            The figure.
        """
        if against not in (None, "r0", "R0", self.parameter):
            raise InputError(f"against must be 'r0' or {self.parameter!r}, not {against!r}.")
        if show is not None and show not in self.states:
            raise unknown("compartment", show, self.states)
        if against in (None, self.parameter):
            x = self.table["value"].rename(self.model.label(self.parameter))
        elif self.table["r0"].round(9).nunique() > 1:
            x = self.table["r0"].rename(_figures.R0_LABEL)
        else:
            raise InputError(f"R0 does not exist or does not change along {self.parameter}. Leave out against=.")
        if show is not None:
            y = self.states[show].rename(self.model.label(show))
        elif self._prevalence_is_share:
            y = 100 * self.table["prevalence"].rename("Prevalence at equilibrium (%)")
        else:
            y = self.table["prevalence"].rename(f"{self.model.label('prevalence')} at equilibrium")
        options["ax"] = ax
        panels = Panels(size=(5.2, 3.2), **options)
        _figures.branches(panels[0], self.table, x, y)
        title = f"{self.direction.capitalize()} bifurcation" if self.direction else "Equilibria"
        return panels.finish(title, warning="" if self.complete else "Incomplete")

    def _blocks(self) -> Blocks:
        points = self.points.set_index("kind").rename_axis(None).rename(columns={"value": self.parameter})
        return [self.verdict, points] if len(points) else [self.verdict]

    def _threshold_sentence(self) -> str:
        if self.table["r0"].isna().all():
            return f"There is no disease-free state in this range of {self.parameter}, and so no R0 or threshold."
        if self.threshold is None:
            return f"R0 does not pass through 1 in this range of {self.parameter}."
        place = f"R0 is 1 at {self.parameter} = {self.threshold:.6g}"
        if self.direction is None:
            return f"{place}, but no single branch of endemic states starts there."
        return f"{place}, where the bifurcation is {self.direction} (a = {self.a:.4g}, b = {self.b:.4g})."

    def _persistence_sentence(self) -> str:
        """Only a bifurcation ends persistence. Anywhere else, it is the search that ends."""
        lowest = self._lowest_persistence()
        if lowest is None:
            return ""
        if lowest["kind"]:
            return f"A stable endemic state persists down to R0 = {lowest['r0']:.4g}: R0 below 1 is not enough."
        place = f"{self.parameter} = {lowest['value']:.6g}"
        found = f"R0 below 1 is not enough: there is still a stable endemic state at {place} (R0 {lowest['r0']:.4g})"
        if self.open_ended:
            return f"{found}, where the range ends. Widen the range to find where that state disappears."
        return f"{found}, which is the lowest R0 at which one was found."

    def _lowest_persistence(self) -> pd.Series | None:
        """The row with the least R0 below 1 that is a stable endemic state, or the bifurcation that ends one."""
        endemic = self.table[self.table["branch"] > 0]
        stable = endemic.groupby("branch")["stable"]
        beside_stable = stable.shift(1, fill_value=False) | stable.shift(-1, fill_value=False)
        ends = endemic[(endemic["kind"] != "") & beside_stable]
        # The bifurcations come first, so that they win a tie, as when the parameter does not change R0.
        rows = pd.concat([ends, endemic[endemic["stable"]]])
        rows = rows[rows["r0"] < 1 - _AT_THRESHOLD]
        if not rows["stable"].any():
            return None
        return rows.loc[rows["r0"].round(10).idxmin()]

    def _at_an_end(self, value: float) -> bool:
        values = self.table["value"]
        margin = _AT_AN_END * (values.max() - values.min())
        return not values.min() + margin < value < values.max() - margin


@one_thread()
def bifurcation(
    model: Model, parameter: str, span: tuple[float, float], params: Params | None = None, *, at: float | None = None
) -> Bifurcation:
    """Follow every equilibrium as one parameter changes, and find the thresholds, folds and Hopf points.

    Args:
        model: The model.
        parameter: The name of the parameter to vary.
        span: Its range, as (lowest, highest).
        params: Values for other parameters, and start values, in place of the model's own.
        at: The time at which to freeze whatever changes in time, as for `analyze`.

    Returns:
        A `Bifurcation`, with `threshold`, `direction`, `folds`, `hopf`, `table`, `plot()` and `save()`.

    Example:
        >>> b = hc.bifurcation(hc.models.get("prep-awareness"), "c", (1, 8), {"gamma": 0.1, "sigma": 0.95})
        >>> b.direction
        'backward'
    """
    name = name_of(parameter)
    axis = Axis(name, *check_range(name, span))
    if at is None:
        at = final_year(model, params, [name])
    field = VectorField.over(model, params, at, {name: span})
    reproduction = Reproduction(field)
    middle = field.values[len(field.values) // 2]
    has_r0 = np.isfinite(reproduction.numbers(field.values)).any()
    if not has_r0 and not np.isnan(reproduction.disease_free.states(middle[None])).any():
        raise reproduction.failure(middle)
    roots = thresholds(reproduction, name, axis.lower, axis.upper)
    a = b = direction = None
    if roots and (coefficients := centre_manifold(reproduction, field.rows({name: roots[:1]})[0])):
        a = coefficients[0]
        b = float(coefficients[1][field.parameters.index(name)])
        direction = "backward" if a > 0 else "forward"
    with np.errstate(all="ignore"), reporter(None, QUIET_SECONDS) as say:
        branches = _branches(reproduction, axis, roots, say)
    if not has_r0 and not branches:
        raise reproduction.failure(middle)
    table, states = _tabulate(reproduction, axis, roots, branches)
    result = Bifurcation(
        model=model,
        parameter=name,
        threshold=roots[0] if roots else None,
        direction=direction,
        a=a,
        b=b,
        table=table,
        states=states,
        complete=all(branch.complete for branch in branches),
        frozen_at=at if at is not None and changes_after(System(model, params, [name]), at) else None,
        _prevalence_is_share=field.prevalence_is_share,
    )
    if not result.complete:
        warn(INCOMPLETE)
    return result


def _branches(reproduction: Reproduction, axis: Axis, roots: list[float], say: Progress) -> list[Branch]:
    """Each endemic equilibrium found at a few values starts a branch, unless it lies on an earlier one."""
    field = reproduction.field
    search = EquilibriumSearch(reproduction.field)
    beside = [root + side * _BESIDE * (abs(root) or axis.upper - axis.lower) for root in roots for side in (-1, 1)]
    seeds = [*map(axis.value, _SEEDS), *(v for v in beside if axis.lower < v < axis.upper)]
    seeds += [axis.value(_INSIDE), axis.value(1 - _INSIDE)]
    rows = field.rows({axis.name: seeds})
    branches: list[Branch] = []
    for value, row, free in zip(seeds, rows, reproduction.disease_free.states(rows), strict=True):
        say(f"Looking for branches: at {axis.name} = {value:.4g}")
        for x in search.find(row, free):
            if x[field.infected].any() and not any(branch.holds(x, value) for branch in branches):
                branches.append(Branch(search, axis, x, value, say))
    return branches


def _tabulate(
    reproduction: Reproduction, axis: Axis, roots: list[float], branches: list[Branch]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    field = reproduction.field
    values = np.union1d([axis.value(share) for share in np.linspace(0, 1, _DISEASE_FREE_POINTS)], roots)
    rows = field.rows({axis.name: values})
    records = []
    states = []
    free = reproduction.disease_free.states(rows)
    r0 = reproduction.numbers(rows)
    for k in np.flatnonzero(np.isfinite(r0)):
        stable = r0[k] < 1 - AT_THRESHOLD and describe(field, free[k], rows[k], True).stable
        records.append((0, values[k], bool(stable), "threshold" if values[k] in roots else ""))
        states.append(free[k])
    for number, branch in enumerate(branches, 1):
        records += [(number, branch.value(p), not p.unstable and not p.kind, p.kind) for p in branch.points]
        states += [branch.state(point) for point in branch.points]
    table = pd.DataFrame(records, columns=["branch", "value", "stable", "kind"])
    x = np.array(states)
    rows = field.rows({axis.name: table["value"]})
    table.insert(2, "r0", reproduction.numbers(rows))
    table.insert(3, "prevalence", field.prevalence(x, rows))
    return table, pd.DataFrame(x, columns=field.states)
