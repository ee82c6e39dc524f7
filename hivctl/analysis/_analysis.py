"""`analyze`, and its result: one place from which to ask for everything that the other modules derive."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hivctl.analysis import _figures, _subject, _summary
from hivctl.analysis._bifurcation import Bifurcation, bifurcation
from hivctl.analysis._diagram import diagram
from hivctl.analysis._display import Blocks, as_html, as_text, by_stage, is_large
from hivctl.analysis._effective import along_runs
from hivctl.analysis._equilibria import EquilibriumSearch
from hivctl.analysis._field import Ranges, changes_after, name_of
from hivctl.analysis._numerics import one_thread
from hivctl.analysis._periodic import PeriodicReproduction
from hivctl.analysis._reproduction import Eigenpair, Reproduction, Strain, block_radius, find_strains
from hivctl.analysis._sensitivity import (
    Distributions,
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
from hivctl.base import FigureOptions, Files, InputError, Result, Table, parse_json
from hivctl.dynamics import Curve, Params, System
from hivctl.epi import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hivctl.analysis._checks import Check
    from hivctl.analysis._formulas import Symbolic
    from hivctl.analysis._lyapunov import Lyapunov

_DRAWS_IN_TIME = 200
# Results that took time to find and hold no CasADi symbols, which a pickle therefore keeps.
_PICKLED = ("equilibria", "posterior", "_search_was_complete")

# Thresholds and global sensitivity need R0 thousands of times for each parameter, so a large model gets them for few.
_MOST_STUDIED = 8
_MOST_WIDENINGS = 2


class Analysis(Result):
    """R0 and what follows from it. Everything but `r0` is computed when first asked for.

    Attributes:
        r0: The basic reproduction number. For a fit, it is at the posterior median. It is None for a model with no
            disease-free state, which keeps its equations, equilibria, sensitivity and branches.
        model: The model.
        params: The values that were given in place of the model's own.
        at: The time at which whatever changes in time was frozen, or None.
        period: That with which the rates repeat, or None. With one there are no equilibria, and R0 has no parts.
        start: The time at which runs begin: 0, or a fit's own start.
        seed: That of the global sensitivity in the report.
    """

    kind = "analysis"
    seed = 1

    @one_thread()
    def __init__(
        self,
        subject: Model | Fitted | Subject,
        params: Params | None = None,
        at: float | None = None,
        period: float | None = None,
    ) -> None:
        self._subject = subject if isinstance(subject, Subject) else Subject.of(subject, params, at, period)
        self.model = self._subject.model
        self.at = self._subject.at
        self.period = self._subject.period
        self.start = self._subject.start
        self._field = field = self._subject.field()
        self.params = field.system.params
        self._values = field.values[0]
        self._reproduction = Reproduction(field)
        self._periodic = None if self.period is None else PeriodicReproduction(field)
        self._search_was_complete = True
        self._eigenpair: Eigenpair | None = None
        method = self._periodic or self._reproduction
        r0 = float(method.numbers(field.values)[0])
        self.r0 = r0 if np.isfinite(r0) else None
        if self.r0 is None and not self._is_always_infected():
            raise method.failure(self._values)
        if self.r0 is not None and self._periodic is None:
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
        if self.period is not None and self.r0 is not None:
            return _summary.periodic_verdict(self.r0)
        if self.rates_change:
            return _summary.verdict(self.r0, self.equilibria, self.at)
        if self._eigenpair and self._field.proportions and not any(e.endemic and e.stable for e in self.equilibria):
            x = self._eigenpair.x[0]
            population = self._field.compile([self._field.growth])(x, self._values)[0][0]
            if found := _summary.verdict_on_proportions(self._eigenpair.r0[0], self.growth_rate or 0.0, population):
                return found
        return _summary.verdict(self.r0, self.equilibria)

    @cached_property
    def rates_change(self) -> bool:
        """Whether the rates go on changing after they were frozen, so that nothing here describes the long run."""
        return self.at is not None and changes_after(System(self.model, self.params), self.at)

    @property
    def growth_rate(self) -> float | None:
        """That of a small outbreak, in the model linearised at its disease-free state. R0 is checked against it."""
        pair = self._eigenpair
        return None if pair is None else self._reproduction.growth_rate(pair.x[0], self._values)

    @cached_property
    def values(self) -> dict[str, float]:
        """The value of each parameter, other than those that are formulas."""
        return _floats(self._field.named(self._values))

    @cached_property
    @one_thread()
    def elasticities(self) -> dict[str, float]:
        """The per cent change in R0 for a rise of one per cent in each parameter. Empty if there is no R0."""
        if self._periodic:
            return _floats(self._field.named(self._periodic.elasticities(self._values)))
        if self._eigenpair is None:
            return {}
        return _floats(self._field.named(self._reproduction.elasticities(self._eigenpair, self._field.values)[0]))

    @cached_property
    @one_thread()
    def equilibria(self) -> list[Equilibrium]:
        """The disease-free state if there is one, and then every other one found, in order of infection."""
        if self._periodic:
            return []
        field = self._field
        values = self._values
        free = self._reproduction.disease_free.states(field.values)[0]
        others = [describe(field, x, values) for x in self._search.find(values, free)]
        self._search_was_complete = self._search.complete
        # Other members of a family of disease-free states say nothing new.
        others = [e for e in others if e.endemic or not (self.r0 is None or self._reproduction.disease_free.is_family)]
        if self.r0 is None:
            return others
        resists = self.r0 < 1
        if abs(self.r0 - 1) < _summary.AT_THRESHOLD:
            coefficients = centre_manifold(self._reproduction, values)
            resists = coefficients is None or coefficients[0] <= 0
        return [describe(field, free, values, resists), *others]

    @cached_property
    @one_thread()
    def prevalence_elasticities(self) -> dict[str, float]:
        """The elasticities of prevalence at the highest stable endemic state. Empty if there is none."""
        field = self._field
        lasting = [e for e in self.equilibria if e.endemic and e.stable]
        if not lasting:
            return {}
        x = self._state_of(lasting[-1])
        if not (prevalence := field.prevalence(x, self._values)):
            return {}
        by_state, by_parameter = field.prevalence_slopes(x, self._values)
        change = (by_state * x) @ self._search.elasticities(x, self._values) + by_parameter * self._values
        return _floats(field.named((change / prevalence).round(11)))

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
        return self._parts(0)

    @property
    def r0_by_group(self) -> dict[str, float]:
        """The part of R0 that falls on each susceptible compartment. The parts sum to R0."""
        return self._parts(1)

    @property
    @one_thread()
    def r0_by_strain(self) -> dict[str, float]:
        """The R0 of each strain, disease or group that spreads by itself. R0 is the largest of them."""
        if self._eigenpair is None:
            return {}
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
        """The equilibria, F, V, R0 and the centre manifold as formulas. Print it, or call its `latex()`."""
        from hivctl.analysis._formulas import with_derivations

        if self._periodic:
            return self._closed_forms
        free = None if self._eigenpair is None else self._eigenpair.x[0]
        endemic = sorted((e for e in self.equilibria if e.endemic), key=lambda e: e.stable)
        highest = self._state_of(endemic[-1]) if endemic else None
        raising = [name for name in main_parameters(self) if self.elasticities.get(name, 0) > 0]
        return with_derivations(self._closed_forms, self._reproduction, free, highest, raising)

    @cached_property
    @one_thread()
    def checks(self) -> dict[str, "Check"]:
        """Positivity, bounds, and Castillo-Chavez's "H1" and "H2", each with the kind of evidence for it.

        H1 and H2 need a disease-free state, and all need constant rates.
        """
        from hivctl.analysis._checks import Checker

        if self._periodic:
            return {}
        return Checker(self._reproduction, None if self._eigenpair is None else self._eigenpair.x[0]).run()

    @cached_property
    @one_thread()
    def lyapunov(self) -> "Lyapunov":
        """Whether the endemic state is globally stable: `holds`, its `evidence`, and any Lyapunov `function`."""
        from hivctl.analysis._lyapunov import global_stability

        return global_stability(self._reproduction, self.equilibria, self.rates_change)

    @cached_property
    @one_thread()
    def posterior(self) -> pd.DataFrame | None:
        """For a fit: R0, its parts, its elasticities and endemic prevalence, for each of up to 1,000 draws."""
        if self._subject.draws is None:
            return None
        return _subject.quantities(self._subject, self._subject.draws, self._typical_states(), self.r0 is not None)

    @property
    def intervals(self) -> pd.DataFrame | None:
        """For a fit: the median and 95% interval of each column of `posterior`."""
        return None if self.posterior is None else _subject.intervals(self.posterior)

    @property
    def notes(self) -> list[str]:
        """What a reader must know to read the results rightly."""
        notes = _summary.notes_on_fit(self.trusted, self.posterior)
        if self._periodic:
            averaged = self._periodic.averaged(self._values)
            return [*notes, f"With F and V averaged over the period, R0 would be {averaged:.5g}."]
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
        ranges: Distributions | None = None,
        *,
        method: str = "prcc",
        output: str | None = None,
        until: float | Sequence[float] | None = None,
        start: float | None = None,
        samples: int = 1024,
        seed: int | None = None,
    ) -> Sensitivity:
        """Find how much of an output's spread each uncertain parameter explains.

        Args:
            ranges: For each parameter a prior, such as `hc.priors.LogNormal(-1, 0.2)`, or a range (lowest, highest)
                over which it is uniform. By default they vary by a quarter either way.
            method: "prcc" for partial rank correlations, or "sobol" for shares of the variance.
            output: "r0", "endemic_prevalence", or the name of any output of the model. By default it is R0, or endemic
                prevalence for a model that has none.
            until: The time at which an output of the model is wanted, or a list of times.
            start: The time at which its runs begin. By default that is 0, or a fit's own start.
            samples: The size of the sample. Sobol's method makes this many runs for each parameter, and twice more.
            seed: Makes the sample repeatable.

        Returns:
            A `Sensitivity`, with `table`, `plot()`, `plot_scatter()` and `latex()`.
        """
        if output is None:
            output = "endemic_prevalence" if self.r0 is None else "r0"
        if output == "r0" and self.r0 is None:
            raise InputError("This model has no disease-free state, and so no R0. Ask for another output.")
        near = self._typical_states() if output == "endemic_prevalence" else []
        response = Response(self._subject, output, until, self.start if start is None else start, near)
        if ranges is None:
            effects = self.elasticities if output == "r0" else self.values if near else None
            ranges = default_ranges(self._subject, self.values, effects)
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

        return None if self._closed_forms.r0 is None else write(self._closed_forms.r0, latex)

    def parameter_table(self, *, latex: bool = False) -> Any:
        """List the parameters with their meanings, values, units and sources.

        Args:
            latex: Write a LaTeX table.

        Returns:
            A DataFrame with a row for each parameter, or the LaTeX.
        """
        rows = {}
        for name, parameter in self.model.parameters.items():
            kind = "a curve" if isinstance(self.params.get(name, parameter.value), Curve) else "a formula"
            fitted = self._subject.draws is not None and name in self._subject.draws
            source = "fitted" if fitted else "set" if name in self.params else parameter.source
            rows[name] = parameter.meaning, self.values.get(name, kind), parameter.unit, source
        table = pd.DataFrame(rows.values(), pd.Index(rows, name="parameter"), ["meaning", "value", "unit", "source"])
        return _summary.latex_parameters(self.model, table) if latex else table

    def elasticity_table(self, *, latex: bool = False) -> Any:
        """List the elasticities of R0 and of endemic prevalence, the strongest first.

        Args:
            latex: Write a LaTeX table.

        Returns:
            A DataFrame with a row for each parameter that has any effect, or the LaTeX.
        """
        table = _summary.elasticity_table(self.elasticities, self.prevalence_elasticities).rename_axis("parameter")
        return _summary.latex_elasticities(table) if latex else table

    def diagram(self, **options: Unpack[FigureOptions]) -> "Figure":
        """Draw the model's flows, with the rate per head on each arrow. A large model has one box for each stage.

        Args:
            **options: `ax`, `width`, `titles` and `letters`: see `FigureOptions`.

        Returns:
            The figure.
        """
        return diagram(self.model, self.params, **options)

    def plot(self, **options: Unpack[FigureOptions]) -> "Figure":
        """Draw the elasticities of R0 beside the part of it that each compartment causes.

        With a `period` there is only the first panel. With no R0, it has the elasticities of endemic prevalence.

        Args:
            **options: `ax`, `width`, `titles` and `letters`: see `FigureOptions`.

        Returns:
            The figure.
        """
        found = self.prevalence_elasticities if self.r0 is None else self.elasticities
        elasticities = pd.Series(found, dtype=float).to_frame("value")
        if self._eigenpair is None:
            return _figures.overview(self.model, self.r0, elasticities, None, **options)
        parts = pd.Series(self.r0_by_compartment).to_frame("value")
        if self.posterior is None:
            return _figures.overview(self.model, self.r0, elasticities, by_stage(self.model, parts), **options)
        tables = _subject.with_intervals(self.model, self.posterior, elasticities, parts)
        return _figures.overview(self.model, self.r0, *tables, **options)

    def to_summary(self) -> dict[str, Any]:
        branches = {"bifurcation": self.branches and self.branches.to_dict()}
        return {"values": self.values, "seed": self.seed} | self.to_dict() | proofs(self) | branches

    def to_tables(self) -> list[Table]:
        return self.branches.to_tables() if self.branches else []

    def to_files(self) -> Files:
        blocks = filter(None, [self.equations(latex=True), self.symbolic.latex(), self.lyapunov.latex()])
        # Unlike `aligned`, `align*` can run over several pages.
        displays = "".join(f"{block.replace('{aligned}', '{align*}')}\n" for block in blocks)
        files: Files = {"analysis.json": stored(self), "equations.tex": f"{{\\allowdisplaybreaks\n{displays}}}\n"}
        if self.model.parameters:
            files["parameters.tex"] = self.parameter_table(latex=True)
        if len(self.elasticity_table()):
            files["elasticities.tex"] = self.elasticity_table(latex=True)
        return files

    @classmethod
    def from_folder(cls, folder: Path) -> "Analysis":
        return restore(parse_json(folder / "analysis.json"))

    def to_dict(self) -> dict[str, Any]:
        """The main results as plain data."""
        names = ("r0", "period", "elasticities", "prevalence_elasticities", "r0_by_compartment", "r0_by_group", "notes")
        found = {"model": self.model.name} | {name: getattr(self, name) for name in names}
        found |= {"summary": self.verdict, "equilibria": [e.to_dict() for e in self.equilibria]}
        found |= {"r0_by_strain": self.r0_by_strain, "invasion": self.invasion.to_dict("records")}
        return found if self.intervals is None else found | {"intervals": self.intervals.to_dict("index")}

    @cached_property
    def _closed_forms(self) -> "Symbolic":
        from hivctl.analysis._formulas import Symbolic, closed_forms

        pair = self._eigenpair
        return Symbolic() if pair is None else closed_forms(self._reproduction, pair.x[0], self._strains)

    @cached_property
    def _search(self) -> EquilibriumSearch:
        return EquilibriumSearch(self._field)

    @cached_property
    def _strains(self) -> list[Strain]:
        return find_strains(self._reproduction)

    def _is_always_infected(self) -> bool:
        """Whether it has no disease-free state by design: infection is imported, or limits the population."""
        free = self._reproduction.disease_free
        if self._periodic or not np.isnan(free.states(self._field.values)).any():
            return False
        return free.imports_infection(self._values) or bool(self.equilibria)

    def _state_of(self, equilibrium: Equilibrium) -> np.ndarray:
        return np.array([equilibrium.state[name] for name in self._field.states])

    def _typical_states(self) -> list[np.ndarray]:
        """The first equilibrium and the last, near which those at other values are sought."""
        return [self._state_of(e) for e in dict.fromkeys(self.equilibria[:1] + self.equilibria[-1:])]

    def _parts(self, which: int) -> dict[str, float]:
        pair = self._eigenpair
        return {} if pair is None else _floats(self._reproduction.splits(pair, self._field.values)[which])

    def _blocks(self) -> Blocks:
        """The summary."""
        model = self.model
        moment = "" if self.at is None else f", frozen at time {self.at:g} (choose another with at=, or --at)"
        if self.period is not None:
            moment = f", with rates that repeat with a period of {self.period:g}"
        blocks: Blocks = [f"Model {model.name}{moment}. {self.verdict}", *self.notes]
        if self.intervals is not None:
            blocks.append(self.intervals.filter(["r0", "endemic prevalence"], axis="index"))
        blocks += _summary.equilibrium_blocks(model, self.equilibria)
        paragraphs = [
            _summary.strain_sentences(self.r0_by_strain, self.invasion),
            _summary.parts_of_r0(model, "caused by", self.r0_by_compartment),
            _summary.parts_of_r0(model, "among", self.r0_by_group),
        ]
        blocks += [" ".join(sentences) for sentences in paragraphs if sentences]
        return blocks + _summary.elasticity_blocks(model, self.elasticities, self.prevalence_elasticities)

    def _matrix(self, which: int) -> pd.DataFrame:
        if self._eigenpair is None:
            return pd.DataFrame()
        names = [self._field.states[k] for k in self._reproduction.carriers]
        return pd.DataFrame(self._reproduction.matrices(self._eigenpair.x[0], self._values)[which], names, names)


def _floats(found: Mapping[str, ArrayLike]) -> dict[str, float]:
    values = {name: float(np.ravel(value)[0]) + 0.0 for name, value in found.items()}
    return {name: value for name, value in values.items() if np.isfinite(value)}


def proofs(analysis: Analysis) -> dict[str, Any]:
    """The formula for R0, the checks and global stability, as plain data."""
    checks = {name: check.to_dict() for name, check in analysis.checks.items()}
    return {"formula": analysis.formula(), "checks": checks, "lyapunov": analysis.lyapunov.to_dict()}


def stored(analysis: Analysis) -> dict[str, Any]:
    """What was analysed, as plain data from which `restore` derives the same results."""
    return analysis._subject.to_dict()


def restore(content: dict[str, Any]) -> Analysis:
    """The inverse of `stored`."""
    return Analysis(Subject.from_dict(content))


def analyze(
    model: Model | Fitted, params: Params | None = None, *, at: float | None = None, period: float | None = None
) -> Analysis:
    """Derive R0, its elasticities and the equilibria of a model; or of a fit, with intervals.

    Args:
        model: A model, or what `fit` or `fit_country` returned.
        params: Values for parameters, and start values, in place of the model's own.
        at: The time at which to freeze whatever changes in time. For a country's fit, the default is the last year of
            its data. For a model whose curves run in calendar years, it is the year after which no rate changes.
        period: For rates that repeat, as with seasons: the time after which they do. Nothing is then frozen, and R0 is
            the threshold for growth from one period to the next. The first period begins `at`, or at 0.

    Returns:
        An `Analysis`. Print it for a summary, or ask for `r0`, `equilibria`, `elasticities`, `symbolic` and more.

    Example:
        >>> a = hc.analyze(hc.models.get("adherence"), {"theta": 0.5})
        >>> print(a)
        >>> a.threshold("theta")
    """
    return Analysis(model, params, at, period)


def main_bifurcation(analysis: Analysis) -> Bifurcation | None:
    """Along the strongest parameter that has a threshold, over a range widened to take in any fold.

    With no R0, it is along the parameter to which endemic prevalence is most elastic.
    """
    if analysis.period is not None:
        return None
    for name in main_parameters(analysis):
        threshold = analysis.values[name] if analysis.r0 is None else analysis.threshold(name)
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
    """The parameters that affect R0, or else endemic prevalence: any declared transmission rate, then by elasticity."""
    of_prevalence = analysis.prevalence_elasticities if analysis.r0 is None else {}
    names = list(_summary.elasticity_table(analysis.elasticities, of_prevalence).index)
    names.sort(key=lambda name: name not in analysis.model.roles.transmission[:1])
    return names[:_MOST_STUDIED] if is_large(analysis.model) else names


def span_around(
    analysis: Analysis, name: str, *values: float, factors: tuple[float, float] = (0.25, 1.5)
) -> tuple[float, float]:
    """A range around some values of a parameter, within its bounds."""
    ends = [factor * value for value in values for factor in factors]
    lower, upper = np.clip([min(ends), max(ends)], *analysis.model.parameters[name].bounds)
    return float(lower), float(upper)
