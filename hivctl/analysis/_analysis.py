"""`analyze`, and its result: one place from which to ask for everything that the other modules derive."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hivctl.analysis import _figures, _subject, _summary
from hivctl.analysis._bifurcation import Bifurcation, bifurcation
from hivctl.analysis._diagram import diagram
from hivctl.analysis._display import Blocks, as_html, as_text, by_stage, is_large
from hivctl.analysis._effective import along_runs
from hivctl.analysis._equilibria import EquilibriumSearch
from hivctl.analysis._field import Ranges, VectorField, name_of
from hivctl.analysis._numerics import one_thread
from hivctl.analysis._reproduction import Reproduction, Strain, block_radius, find_strains
from hivctl.analysis._sensitivity import (
    Response,
    Sensitivity,
    Sweep,
    default_ranges,
    nearest_threshold,
    sensitivity,
    sweep,
)
from hivctl.analysis._stability import Equilibrium, centre_manifold, describe, invasion_numbers
from hivctl.analysis._subject import Fitted, Subject, thinned
from hivctl.analysis._summary import elasticity_table
from hivctl.base import Files, InputError, Result, Table, parse_json
from hivctl.dynamics import Model, Params

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hivctl.analysis._checks import Check
    from hivctl.analysis._formulas import Symbolic

_DRAWS_IN_TIME = 200
# Results that took time to find and hold no CasADi symbols, which a pickle therefore keeps.
_PICKLED = ("equilibria", "posterior", "_search_was_complete")

# Thresholds and global sensitivity need R0 thousands of times for each parameter, so a large model gets them for few.
_MOST_STUDIED = 8
_MOST_WIDENINGS = 2


class Analysis(Result):
    """R0 and what follows from it. Everything but `r0` is computed when first asked for.

    Attributes:
        r0: The basic reproduction number. For a fit, it is at the posterior median.
        model: The model.
        params: The values that were given in place of the model's own.
        at: The time at which whatever changes in time was frozen, or None.
        start: The time at which runs begin: 0, or a fit's own start.
        seed: That of the global sensitivity in the report.
    """

    kind = "analysis"
    seed = 1

    @one_thread()
    def __init__(
        self, subject: Model | Fitted | Subject, params: Params | None = None, at: float | None = None
    ) -> None:
        self._subject = subject if isinstance(subject, Subject) else Subject.of(subject, params, at)
        self.model = self._subject.model
        self.at = self._subject.at
        self.start = self._subject.start
        self._field = field = VectorField.of(self.model, self._subject.params, self.at)
        self.params = field.system.params
        self._values = field.values[0]
        self._reproduction = Reproduction(field)
        self.r0 = float(self._reproduction.numbers(field.values)[0])
        if not np.isfinite(self.r0):
            raise self._reproduction.failure(self._values)
        self._eigenpair = self._reproduction.eigenpair(field.values)

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        return as_html(self._blocks())

    def __reduce__(self) -> tuple[Any, ...]:
        found = {name: value for name, value in vars(self).items() if name in _PICKLED}
        return restore, (stored(self),), found

    @property
    def trusted(self) -> bool:
        """False for a fit that has not converged."""
        return self._subject.converged

    @property
    def warnings(self) -> list[str]:
        """Why it is not `trusted`. Other cautions are in `notes`."""
        return [] if self.trusted else self.notes[:1]

    @cached_property
    def branches(self) -> Bifurcation | None:
        """The bifurcation that is saved and reported. Unless one is assigned, it is along the strongest parameter."""
        return main_bifurcation(self)

    @property
    def verdict(self) -> str:
        """What R0 and the equilibria mean together, in words."""
        return _summary.verdict(self.r0, self.equilibria)

    @cached_property
    def values(self) -> dict[str, float]:
        """The value of each parameter, other than those that are formulas."""
        return _floats(self._field.named(self._values))

    @cached_property
    @one_thread()
    def elasticities(self) -> dict[str, float]:
        """The per cent change in R0 for a rise of one per cent in each parameter."""
        return _floats(self._field.named(self._reproduction.elasticities(self._eigenpair, self._field.values)[0]))

    @cached_property
    @one_thread()
    def equilibria(self) -> list[Equilibrium]:
        """The disease-free state, and then every other one found, in order of infection."""
        field = self._field
        values = self._values
        free = self._eigenpair.x[0]
        resists = self.r0 < 1
        if abs(self.r0 - 1) < _summary.AT_THRESHOLD:
            coefficients = centre_manifold(self._reproduction, values)
            resists = coefficients is None or coefficients[0] <= 0
        others = [describe(field, x, values) for x in self._search.find(values, free)]
        self._search_was_complete = self._search.complete
        # Other members of a family of disease-free states say nothing new.
        others = [e for e in others if e.endemic or not self._reproduction.disease_free.is_family]
        return [describe(field, free, values, resists), *others]

    @cached_property
    @one_thread()
    def prevalence_elasticities(self) -> dict[str, float]:
        """The elasticities of prevalence at the highest stable endemic state. Empty if there is none."""
        field = self._field
        lasting = [e for e in self.equilibria if e.endemic and e.stable]
        if not lasting:
            return {}
        x = np.array([lasting[-1].state[name] for name in field.states])
        weights = x * field.infected / x[field.infected].sum() - x * field.people / x[field.people].sum()
        return _floats(field.named((weights @ self._search.elasticities(x, self._values)).round(11)))

    @property
    def F(self) -> pd.DataFrame:
        """New infections in each row per person in each column, over compartments that can lead to any."""
        return self._matrix(0)

    @property
    def V(self) -> pd.DataFrame:
        """All other movement among those compartments. R0 is the spectral radius of F V^-1."""
        return self._matrix(1)

    @property
    def r0_by_compartment(self) -> dict[str, float]:
        """The part of R0 that each infected compartment causes. The parts sum to R0."""
        return _floats(self._reproduction.splits(self._eigenpair, self._field.values)[0])

    @property
    def r0_by_group(self) -> dict[str, float]:
        """The part of R0 that falls on each susceptible compartment. The parts sum to R0."""
        return _floats(self._reproduction.splits(self._eigenpair, self._field.values)[1])

    @property
    @one_thread()
    def r0_by_strain(self) -> dict[str, float]:
        """The R0 of each strain, disease or group that spreads by itself. R0 is the largest of them."""
        new, transfers = self._reproduction.matrices(self._eigenpair.x[0], self._values)
        return {strain.name: block_radius(new, transfers, strain.rows) for strain in self._strains}

    @cached_property
    @one_thread()
    def invasion(self) -> pd.DataFrame:
        """A row for each strain at each endemic state of other strains, where it can spread if `number` is above 1.

        The columns are invader, resident, number, resident_prevalence and resident_stable (without the invader).
        """
        return invasion_numbers(self._reproduction, self._strains, self.equilibria)

    @cached_property
    def symbolic(self) -> "Symbolic":
        """The disease-free state, F, V and R0 as formulas, where they have any. Print it, or ask for its `latex()`."""
        from hivctl.analysis._formulas import closed_forms

        return closed_forms(self._reproduction, self._eigenpair.x[0], self._strains)

    @cached_property
    @one_thread()
    def checks(self) -> dict[str, "Check"]:
        """Positivity, bounds, and Castillo-Chavez's "H1" and "H2", each with the kind of evidence for it."""
        from hivctl.analysis._checks import Checker

        return Checker(self._reproduction, self._eigenpair.x[0]).run()

    @cached_property
    @one_thread()
    def posterior(self) -> pd.DataFrame | None:
        """For a fit: R0, its parts, its elasticities and endemic prevalence, for each of up to 1,000 draws."""
        if self._subject.draws is None:
            return None
        typical = [e.state for e in self.equilibria if e.endemic]
        return _subject.quantities(self.model, self.params, self._subject.draws, self.at, typical[-1:])

    @property
    def intervals(self) -> pd.DataFrame | None:
        """For a fit: the median and 95% interval of each column of `posterior`."""
        return None if self.posterior is None else _subject.intervals(self.posterior)

    @property
    def notes(self) -> list[str]:
        """What a reader must know to read the results rightly."""
        notes = _summary.notes_on_fit(self.trusted, self.posterior)
        notes += _summary.notes_on_model(self._reproduction, self.r0, self.r0_by_group, self.equilibria)
        if not self._search_was_complete:
            notes.append("Too many sets of compartments can be empty to search them all. Equilibria may be missing.")
        return notes

    @one_thread()
    def threshold(self, parameter: str, span: tuple[float, float] | None = None) -> float | None:
        """Find the value of one parameter at which R0 is 1.

        Args:
            parameter: Its name.
            span: Where to look, as (lowest, highest). By default that is all that the parameter may take without
                changing sign, up to a million times its value.

        Returns:
            The value nearest to the present one, or None if there is none.
        """
        return nearest_threshold(self._subject, self._field, name_of(parameter), span)

    @one_thread()
    def sweep(self, ranges: Ranges, *, points: int = 101) -> Sweep:
        """Compute R0 along one parameter, or over two.

        Args:
            ranges: The range of each, as in `{"theta": (0, 1)}`.
            points: How many values each takes.

        Returns:
            A `Sweep`, with `table` and `plot()`.
        """
        return sweep(self._subject, ranges, points)

    @one_thread()
    def sensitivity(
        self,
        ranges: Ranges | None = None,
        *,
        method: str = "prcc",
        output: str = "r0",
        until: float | None = None,
        start: float | None = None,
        samples: int = 1024,
        seed: int | None = None,
    ) -> Sensitivity:
        """Find how much of an output's spread each uncertain parameter explains.

        Args:
            ranges: The range over which each parameter is uniform. By default they vary by a quarter either way.
            method: "prcc" for partial rank correlations, or "sobol" for shares of the variance.
            output: "r0", or the name of any output of the model.
            until: The time at which that output is wanted.
            start: The time at which its runs begin. By default that is 0, or a fit's own start.
            samples: The size of the sample. Sobol's method makes this many runs for each parameter, and twice more.
            seed: Makes the sample repeatable.

        Returns:
            A `Sensitivity`, with `table` and `plot()`.
        """
        if ranges is None:
            ranges = default_ranges(self._subject, self.values, self.elasticities if output == "r0" else None)
        response = Response(self._subject, output, until, self.start if start is None else start)
        return sensitivity(response, ranges, method, samples, seed)

    def effective(
        self, until: float | None = None, *, start: float | None = None, times: ArrayLike | None = None
    ) -> pd.Series:
        """Compute the effective reproduction number along a run from the start values, with nothing frozen.

        Args:
            until: When the run ends.
            start: When it begins. By default that is 0, or a fit's own start.
            times: When to give the number, as for `simulate`.

        Returns:
            The number by time. For a fit, it is at the posterior median.
        """
        start = self.start if start is None else start
        return along_runs(self.model, self.params, None, until, start, times).iloc[0].rename("effective R")

    def effective_intervals(self, until: float | None = None, *, times: ArrayLike | None = None) -> pd.DataFrame:
        """For a fit, compute the effective reproduction number along the runs of 200 of its draws.

        Args:
            until: When the runs end. They begin at the fit's own start.
            times: When to give the number, as for `simulate`.

        Returns:
            Its median, lower and upper (the 95% interval), by time.
        """
        if self._subject.draws is None:
            raise InputError("Only the analysis of a fit has intervals. For a model, use effective.")
        draws = thinned(self._subject.draws, _DRAWS_IN_TIME)
        return _subject.intervals(along_runs(self.model, self.params, draws, until, self.start, times))

    def equations(self, *, latex: bool = False, **labels: str | list[str]) -> str:
        """Write out the model's differential equations.

        Args:
            latex: Write LaTeX, not text.
            **labels: Only for the compartments with these labels, as in `sex="female"`.

        Returns:
            An equation for each compartment, after the definitions that they use.
        """
        from hivctl.analysis._equations import equations

        return equations(self.model, latex=latex, where=labels, params=self.params)

    def formula(self, *, latex: bool = False) -> str | None:
        """Write R0 in closed form.

        Args:
            latex: Write LaTeX, not text.

        Returns:
            The formula. None if there is none, or only one too long to read.
        """
        from hivctl.dynamics.symbolic import write

        return None if self.symbolic.r0 is None else write(self.symbolic.r0, latex)

    def diagram(self) -> "Figure":
        """The model's flow diagram. That of a large model has one box for each stage."""
        return diagram(self.model)

    def plot(self) -> "Figure":
        """The elasticities of R0, and the part of it that each compartment causes."""
        elasticities = pd.Series(self.elasticities, dtype=float).to_frame("value")
        parts = pd.Series(self.r0_by_compartment).to_frame("value")
        if self.posterior is None:
            return _figures.overview(self.r0, elasticities, by_stage(self.model, parts))
        return _figures.overview(self.r0, *_subject.with_intervals(self.model, self.posterior, elasticities, parts))

    def to_summary(self) -> dict[str, Any]:
        branches = {"bifurcation": self.branches and self.branches.to_dict()}
        return {"values": self.values, "seed": self.seed} | self.to_dict() | proofs(self) | branches

    def to_tables(self) -> list[Table]:
        if not (branches := self.branches):
            return []
        states = branches.states.rename(columns={name: f"{name}_compartment" for name in branches.table})
        return [Table("bifurcation", branches.table.join(states))]

    def to_files(self) -> Files:
        blocks = filter(None, [self.equations(latex=True), self.symbolic.latex()])
        return {"analysis.json": stored(self), "equations.tex": "".join(f"\\[\n{block}\n\\]\n" for block in blocks)}

    @classmethod
    def from_folder(cls, folder: Path) -> "Analysis":
        return restore(parse_json(folder / "analysis.json"))

    def to_dict(self) -> dict[str, Any]:
        """The main results as plain data."""
        names = ("r0", "elasticities", "prevalence_elasticities", "r0_by_compartment", "r0_by_group", "notes")
        found = {"model": self.model.name} | {name: getattr(self, name) for name in names}
        found |= {"summary": self.verdict, "equilibria": [e.to_dict() for e in self.equilibria]}
        found |= {"r0_by_strain": self.r0_by_strain, "invasion": self.invasion.to_dict("records")}
        return found if self.intervals is None else found | {"intervals": self.intervals.to_dict("index")}

    @cached_property
    def _search(self) -> EquilibriumSearch:
        return EquilibriumSearch(self._field)

    @cached_property
    def _strains(self) -> list[Strain]:
        return find_strains(self._reproduction)

    def _blocks(self) -> Blocks:
        """The summary."""
        model = self.model
        moment = "" if self.at is None else f", frozen at time {self.at:g} (choose another with at=, or --at)"
        blocks: Blocks = [f"Model {model.name}{moment}. {self.verdict}", *self.notes]
        if self.intervals is not None:
            blocks.append(self.intervals.loc[["r0", "endemic prevalence"]])
        blocks += _summary.equilibrium_blocks(model, self.equilibria)
        paragraphs = [
            _summary.strain_sentences(self.r0_by_strain, self.invasion),
            _summary.parts_of_r0(model, "caused by", self.r0_by_compartment),
            _summary.parts_of_r0(model, "among", self.r0_by_group),
        ]
        blocks += [" ".join(sentences) for sentences in paragraphs if sentences]
        return blocks + _summary.elasticity_blocks(model, self.elasticities, self.prevalence_elasticities)

    def _matrix(self, which: int) -> pd.DataFrame:
        names = [self._field.states[k] for k in self._reproduction.carriers]
        return pd.DataFrame(self._reproduction.matrices(self._eigenpair.x[0], self._values)[which], names, names)


def _floats(found: Mapping[str, ArrayLike]) -> dict[str, float]:
    values = {name: float(np.ravel(value)[0]) + 0.0 for name, value in found.items()}
    return {name: value for name, value in values.items() if np.isfinite(value)}


def proofs(analysis: Analysis) -> dict[str, Any]:
    """The formula for R0 and the checks, as plain data."""
    return {"formula": analysis.formula(), "checks": {name: vars(check) for name, check in analysis.checks.items()}}


def stored(analysis: Analysis) -> dict[str, Any]:
    """What was analysed, as plain data from which `restore` derives the same results."""
    return analysis._subject.to_dict()


def restore(content: dict[str, Any]) -> Analysis:
    """The inverse of `stored`."""
    return Analysis(Subject.from_dict(content))


def analyze(model: Model | Fitted, params: Params | None = None, *, at: float | None = None) -> Analysis:
    """Derive R0, its elasticities and the equilibria of a model; or of a fit, with intervals.

    Args:
        model: A model, or what `fit` or `fit_country` returned.
        params: Values for parameters, and start values, in place of the model's own.
        at: The time at which to freeze whatever changes in time. For a country's fit, the default is the last year of
            its data. For a model whose curves run in calendar years, it is the year after which no rate changes.

    Returns:
        An `Analysis`. Print it for a summary, or ask for `r0`, `equilibria`, `elasticities`, `symbolic` and more.

    Example:
        >>> a = hc.analyze(hc.models.get("adherence"), {"theta": 0.5})
        >>> print(a)
        >>> a.threshold("theta")
    """
    return Analysis(model, params, at)


def main_bifurcation(analysis: Analysis) -> Bifurcation | None:
    """Along the strongest parameter that has a threshold, over a range widened to take in any fold."""
    for name in main_parameters(analysis):
        threshold = analysis.threshold(name)
        if threshold is None:
            continue
        span = span_around(analysis, name, threshold, analysis.values[name])
        found = bifurcation(analysis.model, name, span, analysis.params, at=analysis.at)
        for _ in range(_MOST_WIDENINGS):
            if found.open_ended:
                span = span_around(analysis, name, *span)
                found = bifurcation(analysis.model, name, span, analysis.params, at=analysis.at)
        return found
    return None


def main_parameters(analysis: Analysis) -> list[str]:
    """The parameters that affect R0: the transmission rate if one is declared, and then by elasticity."""
    names = list(elasticity_table(analysis.elasticities, {}).index)
    names.sort(key=lambda name: name not in analysis.model.roles.transmission[:1])
    return names[:_MOST_STUDIED] if is_large(analysis.model) else names


def span_around(
    analysis: Analysis, name: str, *values: float, factors: tuple[float, float] = (0.25, 1.5)
) -> tuple[float, float]:
    """A range around some values of a parameter, within its bounds."""
    ends = [factor * value for value in values for factor in factors]
    lower, upper = np.clip([min(ends), max(ends)], *analysis.model.parameters[name].bounds)
    return float(lower), float(upper)
