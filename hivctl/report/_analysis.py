"""The report of a model's analysis."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hivctl.analysis import (
    MOST_LISTED,
    Analysis,
    Bifurcation,
    Equilibrium,
    equations,
    equilibrium_table,
    is_large,
    main_equilibria,
    main_parameters,
    parts_of_r0,
    span_around,
    strain_sentences,
    typical_stratum,
    with_progress,
)
from hivctl.base import COLOURS, InputError, Panels, SolverError, figure
from hivctl.report._page import Page

_SAMPLES_IF_LARGE = 256
# Each run then needs a search: for a periodic solution, or for an endemic state.
_SAMPLES_IF_SLOW = 128


def analysis_page(analysis: Analysis) -> Page:
    """The model, its R0, its equilibria and their branches, and its sensitivity."""
    branches = analysis.branches
    seed = analysis.seed
    about = analysis.model.title, analysis.model.source and f"Source: {analysis.model.source}"
    page = Page(f"Analysis of {analysis.model.name}", ". ".join(filter(None, about)))
    sections: list[Callable[[Page, Analysis], None]] = [
        _headline,
        _model,
        _reproduction,
        _equilibria,
        partial(_bifurcation, branches=branches),
        partial(_sensitivity, seed=seed),
        _course,
        _checks,
    ]
    for add in with_progress("Writing the report", sections):
        add(page, analysis)
    return page


def bifurcation_page(branches: Bifurcation) -> Page:
    """The branches along a parameter, and against R0."""
    page = Page(f"Equilibria of {branches.model.name} along {branches.parameter}", branches.model.title)
    page.text(branches.verdict, lead=True)
    figures = [branches.plot()]
    with suppress(InputError):
        figures.append(branches.plot(against="r0"))
    page.figures(figures, "The other parameters keep their values. Every point is in bifurcation.csv.")
    _points(page, branches)
    return page


def _points(page: Page, branches: Bifurcation) -> None:
    if len(branches.points):
        page.table(branches.points.rename(columns={"value": branches.parameter, "r0": "R0"}), "Bifurcation points.")


def _headline(page: Page, analysis: Analysis) -> None:
    endemic = [e for e in analysis.equilibria if e.endemic]
    lasting = [e for e in endemic if e.stable]
    if analysis.r0 is not None and analysis.r0 < 1 and lasting:
        page.alert("R0 below 1 does not end this epidemic", [analysis.verdict])
    else:
        page.text(analysis.verdict, lead=True)
    moment = "" if analysis.at is None or analysis.period else f"with rates as at time {analysis.at:g}"
    cards = [] if analysis.r0 is None else [(f"{analysis.r0:.4g}", "R0", moment)]
    cards += [(e.prevalence_text, "prevalence", "at a stable endemic state") for e in lasting]
    if analysis.period is None:
        cards.append((str(len(endemic)), "endemic states found", f"{len(lasting)} stable"))
    page.cards(cards)
    page.alert("How to read these results", analysis.notes, severe=False)


def _model(page: Page, analysis: Analysis) -> None:
    page.section("The model")
    model = analysis.model
    caption = "Flows. Infected compartments and new infections are orange."
    page.figures([analysis.diagram()], caption if is_large(model) else f"{caption} Rates are per head.")
    stratum = typical_stratum(model)
    if stratum:
        labels = ", ".join(f"{dimension} {value}" for dimension, value in stratum.items())
        page.text(f"These are the equations of one stratum, written i: {labels}. All of them are in equations.tex.")
    if stratum or not is_large(model):
        page.code(equations(model, where=stratum, params=analysis.params, brief=bool(stratum)))
    else:
        page.text(f"Its {len(model.compartments)} equations are in equations.tex.")
    page.table(analysis.parameter_table().reset_index(), "Parameters", folded=True)


def _reproduction(page: Page, analysis: Analysis) -> None:
    page.section("Elasticities" if analysis.r0 is None else "R0")
    if analysis.period is not None:
        page.text(
            "R0 is the number by which new infections must be divided for a small outbreak to last a period unchanged."
        )
    elif analysis.r0 is not None:
        page.text("R0 is the spectral radius of the next-generation matrix F V⁻¹ at the disease-free state.")
    if sentences := strain_sentences(analysis.r0_by_strain, analysis.invasion):
        page.text(" ".join(sentences))
    if len(analysis.invasion):
        page.table(
            analysis.invasion.rename(columns=lambda name: name.replace("_", " ")), "Invasion numbers", folded=True
        )
    page.figures([analysis.plot()], "An elasticity is the change in per cent for a rise of 1% in the parameter.")
    page.bullets(parts_of_r0(analysis.model, "among", analysis.r0_by_group))
    _elasticities(page, analysis)
    if 0 < len(analysis.F) <= MOST_LISTED:
        for name, matrix in (("F: new infections", analysis.F), ("V: other movement", analysis.V)):
            page.table(matrix.reset_index(names=" "), name, folded=True)
    if analysis.intervals is not None:
        table = analysis.intervals.reset_index(names="quantity")
        page.table(table[:2], "Medians and 95% intervals over the posterior.")
        if len(table) > 2:
            page.table(table[2:], "The parts and elasticities of R0 over the posterior", folded=True)


def _elasticities(page: Page, analysis: Analysis) -> None:
    table = analysis.elasticity_table().round(4)
    table["value"] = [analysis.values[name] for name in table.index]
    if analysis.r0 is None:
        page.table(table.reset_index())
        return
    studied = main_parameters(analysis)
    shown = table.index.isin(studied) | (not is_large(analysis.model))
    thresholds = [analysis.threshold(name) if name in studied else None for name in table.index[shown]]
    main = table[shown].assign(**{"value at which R0 is 1": ["none" if t is None else t for t in thresholds]})
    caption = "Each threshold changes one parameter alone, and is the one nearest to its present value."
    page.table(main.reset_index(), caption)
    if not shown.all():
        page.table(table[~shown].reset_index(), "The weaker parameters", folded=True)


def _equilibria(page: Page, analysis: Analysis) -> None:
    if not analysis.equilibria:
        return
    page.section("Equilibria")
    shown = main_equilibria(analysis.equilibria)
    caption = "Found by Newton's method from many starts. A search cannot prove that there are no others."
    if len(shown) < len(analysis.equilibria):
        caption += f" These are {len(shown)} of the {len(analysis.equilibria)} in summary.json."
    page.table(equilibrium_table(analysis.model, shown).reset_index(names=" "), caption)
    for equilibrium in shown:
        _stability(page, equilibrium)
    if analysis.symbolic.latex():
        page.section("Formulas")
        page.text("Each is checked against its numerical value. They are in equations.tex as LaTeX.")
        page.code(repr(analysis.symbolic))


def _stability(page: Page, equilibrium: Equilibrium) -> None:
    """The Routh-Hurwitz conditions add nothing to the eigenvalues of a large model, and rounding spoils them."""
    leading = equilibrium.eigenvalues[:MOST_LISTED]
    written = [f"{v.real:.5g} {v.imag:+.5g}i" if v.imag else f"{v.real:.5g}" for v in leading]
    table = pd.DataFrame({"k": np.arange(1, len(leading) + 1), "eigenvalue": written})
    if len(leading) < len(equilibrium.eigenvalues):
        finding = f"the first {len(leading)} of {len(equilibrium.eigenvalues)} eigenvalues"
    else:
        table["coefficient k of the characteristic polynomial"] = equilibrium.polynomial[1:]
        table["Hurwitz determinant k"] = equilibrium.routh_hurwitz
        finding = f"the Routh-Hurwitz conditions are {'met' if (equilibrium.routh_hurwitz > 0).all() else 'not met'}"
    page.table(table, f"{equilibrium.label.capitalize()}: {finding}", folded=True)


def _bifurcation(page: Page, analysis: Analysis, branches: Bifurcation | None) -> None:
    if branches is None:
        return
    name = branches.parameter
    page.section(f"Along {name}")
    page.text(branches.verdict)
    if analysis.r0 is None:
        page.figures([branches.plot()], "The other parameters keep their values.")
        _points(page, branches)
        return
    fig, axes = figure(1, 2, size=(9.5, 3.6))
    branches.plot(axes[0])
    spans = {name: (branches.table["value"].min(), branches.table["value"].max())}
    levers = [*analysis.model.roles.levers.values(), *main_parameters(analysis)]
    if other := next((n for n in levers if n != name and analysis.elasticities.get(n)), None):
        spans[other] = span_around(analysis, other, analysis.values[other])
    analysis.sweep(spans, points=21 if is_large(analysis.model) else 41).plot(axes[1])
    page.figures([fig], "The other parameters keep their values.")
    _points(page, branches)


def _sensitivity(page: Page, analysis: Analysis, seed: int) -> None:
    page.section("Global sensitivity")
    options: dict[str, Any] = {"seed": seed}
    if analysis.period is not None or analysis.r0 is None:
        options["samples"] = _SAMPLES_IF_SLOW
    if is_large(analysis.model):
        ranges = {
            name: span_around(analysis, name, analysis.values[name], factors=(0.75, 1.25))
            for name in main_parameters(analysis)
        }
        options |= {"ranges": ranges, "samples": _SAMPLES_IF_LARGE}
        page.text(f"Only the {len(ranges)} parameters with the largest elasticities are varied.")
    try:
        found = [analysis.sensitivity(method=method, **options) for method in ("prcc", "sobol")]
    except InputError as error:
        page.text(f"It could not be found with each parameter varied by a quarter. {error}")
        return
    fig, axes = figure(1, 2, size=(9.5, 1.6 + 0.26 * min(len(found[0].table), 20)))
    for result, ax in zip(found, axes, strict=True):
        result.plot(ax)
    page.figures(
        [fig],
        f"Each parameter is uniform within a quarter of its value, and within its bounds ({found[0].runs:,} and "
        f"{found[1].runs:,} runs). These ranges are a convention, not an estimate of uncertainty.",
    )


def _course(page: Page, analysis: Analysis) -> None:
    page.section("The effective reproduction number")
    try:
        effective = _effective(analysis)
    except (InputError, SolverError) as error:
        page.text(f"The model could not be run. {error}")
        return
    panels = Panels(size=(6.3, 2.7))
    (ax,) = panels
    ax.plot(effective["median"])
    if "lower" in effective:
        ax.fill_between(effective.index, effective["lower"], effective["upper"], alpha=0.25, label="95% interval")
        ax.legend(frameon=False)
    ax.axhline(1, color=COLOURS[7], linewidth=1, linestyle=":")
    ax.set(xlabel=analysis.model.label("time"), ylabel="Effective reproduction number", ylim=(0, None))
    page.figures([panels.finish()], "Infections caused by one case, were everything to stay as it is at that time.")


def _effective(analysis: Analysis) -> pd.DataFrame:
    """A fit is followed from its start to the time of the analysis, and otherwise for several generations."""
    rates = (
        np.linalg.eigvals(analysis.V).real if len(analysis.V) else [-e.eigenvalues[0].real for e in analysis.equilibria]
    )
    generation = analysis.period or 1 / min((rate for rate in rates if rate > 0), default=1.0)
    length = float(f"{12 * generation:.1g}")
    if analysis.posterior is None:
        start = analysis.at or 0.0
        return analysis.effective(start=start, times=start + np.linspace(0, length, 200)).to_frame("median")
    until = analysis.at if analysis.at is not None and analysis.at > analysis.start else analysis.start + length
    return analysis.effective_intervals(times=np.linspace(analysis.start, until, 45))


def _checks(page: Page, analysis: Analysis) -> None:
    checks = analysis.checks
    if not checks:
        return
    page.section("Positivity, bounds and global stability")
    endemic = [analysis.lyapunov] if any(e.endemic for e in analysis.equilibria) else []
    page.bullets(map(str, [*checks.values(), *endemic]))
    if analysis.r0 is None:
        return
    if analysis.rates_change:
        page.text("These are for the frozen rates. The rates go on changing, so nothing follows for the long run.")
    elif not (checks["H1"].holds and checks["H2"].holds):
        page.text("H1 and H2 are sufficient for global stability, not necessary. Without both, they say nothing of it.")
    elif analysis.r0 >= 1:
        page.text("H1 and H2 bear on global stability only where R0 is below 1, which it is not here.")
    elif all(check.evidence == "symbolic" for check in checks.values()):
        page.text("With R0 below 1, it follows that the disease-free state attracts every start within the bound.")
    else:
        page.text("With R0 below 1, that suggests that infection dies out from any start, but does not prove it.")
