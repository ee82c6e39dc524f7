"""The parts of a report that describe a country's fit."""

import pandas as pd

from hivctl.base import interval
from hivctl.planning.country import INDICATORS, Comparison, CountryFit
from hivctl.report._page import Page

_LIMITS = (
    "The model covers ages 15-49 only. People who turn 50 leave it, with their health and their cost of care, "
    "and children are not in it. Totals are therefore smaller than a national programme's.",
    "The published figures are themselves rounded estimates from another model, not measurements. "
    "A close fit shows agreement with that model.",
    "The intervals cover the fitted rates and the future of transmission. They do not cover the model's structure "
    "or its assumed values, such as the size of a high-risk group. No past use of PrEP is modelled.",
    "hivctl is a research tool. Do not allocate real money on this report alone.",
)


def fit_page(fit: CountryFit) -> Page:
    """The report of a fit alone."""
    page = Page(f"HIV in {fit.name}", subtitle(fit))
    if not fit.converged:
        page.alert("Do not rely on this result", fit.warnings[:1])
    page.section(f"The epidemic in {fit.last_year}")
    latest = fit.trajectories[fit.trajectories["year"] == fit.last_year].set_index("output")
    shown = [name for name in ("prevalence", "incidence", "art_coverage", "plhiv") if name in latest.index]
    page.cards(_card(name, latest.loc[name]) for name in shown)
    page.alert("Read with care", fit.warnings, severe=False)
    describe_fit(page, fit)
    describe_assumptions(page, fit)
    return page


def comparison_page(comparison: Comparison) -> Page:
    """The report of a comparison of models."""
    page = Page(f"Models compared on {comparison.name}", f"Seed {comparison.seed}")
    page.alert("Read with care", comparison.warnings, severe=not comparison.trusted)
    page.text(f"{comparison.table.index[0]} forecast best: {comparison.method}", lead=True)
    page.figures([comparison.plot()], "Each model's distance from the best, with two standard errors.")
    page.table(comparison.table.reset_index().rename(columns={"se": "standard error"}))
    page.table(comparison.scores.reset_index(), "Log score by year", folded=True)
    return page


def subtitle(fit: CountryFit) -> str:
    return f"Ages 15-49. Model {fit.model.name}, fitted to data up to {fit.last_year}, seed {fit.fit.seed}."


def describe_fit(page: Page, fit: CountryFit) -> None:
    """The fit against its data, reproduction numbers and convergence."""
    page.section("Fit to the data")
    page.figures(
        (fit.plot(name) for name in fit.observations["indicator"].unique()),
        "The model against the published figures. Vertical strokes are published bounds, where there are any. "
        "Right of the dotted line, programmes stay as they are and transmission is free to drift.",
    )
    page.table(_agreement_table(fit), "How far the median lies from the figures that it was fitted to.")
    if len(fit.forecast):
        page.subsection(f"Forecast of the years after {fit.until:g}")
        page.table(
            forecast_table(fit),
            "Mean relative error on the years held back. The line continues the last five years that were seen. "
            "Later years of one round of estimates are not independent data, so this test is an easy one.",
        )
    if len(fit.reproduction):
        page.section("Reproduction number")
        page.text(
            "R0 is how many people one person with HIV would infect if nobody else had it. Below 1, the epidemic "
            "shrinks in the long run. It depends on the model's assumed risk structure more than the trends do."
        )
        values = [interval(*row) for row in fit.reproduction.to_numpy()]
        page.table(pd.DataFrame({"Setting": fit.reproduction.index, "R0 (95% interval)": values}))
    _describe_convergence(page, fit)


def describe_assumptions(page: Page, fit: CountryFit, further_limits: tuple[str, ...] = ()) -> None:
    """Limits, sources of data, and the values that were not fitted."""
    page.section("Limits and sources")
    page.bullets([*further_limits, *_LIMITS])
    names = [INDICATORS[name].label if name in INDICATORS else name.capitalize() for name in fit.data.sources]
    page.table(pd.DataFrame({"Series": names, "Came from": list(fit.data.sources.values())}))
    fixed = [
        (name, value, p.unit, p.meaning, p.source if name not in fit.params else "set for this fit")
        for name, p in fit.model.parameters.items()
        if name not in fit.draws and isinstance(value := fit.params.get(name, p.value), int | float)
    ]
    columns = ["Parameter", "Value", "Unit", "Meaning", "Source"]
    page.table(pd.DataFrame(fixed, columns=columns), "Values that were fixed, not fitted", folded=True)


def forecast_table(fit: CountryFit) -> pd.DataFrame:
    """The score of a forecast, in words and percentages."""
    headings = {
        "model_error": "Model",
        "line_error": "Straight line",
        "no_change_error": "No change",
        "in_band": "Within the 95% band",
    }
    table = fit.forecast[list(headings)].map("{:.1%}".format).rename(columns=headings)
    return table.rename(lambda name: INDICATORS[name].label).rename_axis("Series").reset_index()


def _card(name: str, row: pd.Series) -> tuple[str, str, str]:
    kind = INDICATORS[name]
    centre, bounds = interval(*(kind.factor * row[["median", "lower", "upper"]])).rstrip(")").split(" (")
    return centre, f"{kind.label}, {kind.unit}", f"95% interval {bounds}"


def _agreement_table(fit: CountryFit) -> pd.DataFrame:
    rows = [
        (kind.label, int(row.figures), f"{row.rmse_of_peak:.1%}", row.mean_miss * kind.factor, kind.unit)
        for name, row in fit.agreement.iterrows()
        if (kind := INDICATORS[str(name)])
    ]
    return pd.DataFrame(rows, columns=["Series", "Figures", "RMSE, of the peak", "Mean miss", "Unit"])


def _describe_convergence(page: Page, fit: CountryFit) -> None:
    page.section("Convergence")
    page.text(
        f"The sampler {'converged' if fit.converged else 'did NOT converge'}. Over {fit.draws.shape[1]} fitted "
        f"quantities, the worst R-hat is {fit.fit.r_hat_max:.3f} (it should be at most 1.01), and the least number "
        f"of effective draws is {fit.fit.ess_min:,.0f}. Of {fit.fit.solves:,} proposals, {fit.fit.failed_solves:,} "
        "were rejected because they could not be solved."
    )
    headings = {"50%": "Median", "2.5%": "2.5%", "97.5%": "97.5%", "r_hat": "R-hat", "ess_bulk": "Bulk ESS"}
    headings |= {"ess_tail": "Tail ESS", "prior_sd_ratio": "Spread, of the prior's"}
    table = fit.summary()[list(headings)].round({"ess_bulk": 0, "ess_tail": 0, "prior_sd_ratio": 2})
    page.table(table.rename(columns=headings).rename_axis("Name").reset_index(), "Fitted quantities", folded=True)
