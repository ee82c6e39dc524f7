"""The parts of a report that describe a country's fit."""

import pandas as pd

from hivctl.base import interval, rounded, span
from hivctl.country import Comparison, CountryFit, acting_parameters
from hivctl.epi import ALL, CHILDREN, INDICATORS, Quantity, children_with_hiv
from hivctl.report._fit import posterior_table
from hivctl.report._page import Page, drawn_once

_CARDS = ("prevalence", "incidence", "art_coverage", "plhiv")
_BY_GROUP = {
    "population": "People",
    "plhiv": "With HIV",
    "prevalence": "Prevalence, %",
    "incidence": "Incidence, per 1,000 a year",
}
_LIMITS_OF_A_BLOCK = (
    "The model covers ages 15-49 only. People who turn 50 leave it, with their health and their cost of care, "
    "and children are not in it. Totals are therefore smaller than a national programme's.",
    "The intervals cover the fitted rates and the future of transmission. They do not cover the model's structure "
    "or its assumed values, such as the size of a high-risk group. No past use of PrEP is modelled.",
)
_WITHOUT_CHILDREN = (
    "Children are not modelled. Where a published figure includes them, their share is estimated and allowed for."
)
_LIMITS_WITH_AGES = (
    "The intervals cover the fitted rates, the assumed values that have ranges, and the future of transmission. "
    "They do not cover the model's structure, or the values listed below as fixed.",
)
_LIMITS = (
    "The published figures are themselves rounded estimates from another model, not measurements. "
    "A close fit shows agreement with that model.",
    "hivctl is a research tool. Do not allocate real money on this report alone.",
)


def fit_page(fit: CountryFit) -> Page:
    """The report of a fit alone."""
    page = Page(f"HIV in {fit.name}", subtitle(fit))
    page.alert("Do not rely on this result", fit.problems)
    page.section(f"The epidemic in {fit.last_year}")
    latest = fit.trajectories[fit.trajectories["year"] == fit.last_year].set_index("output")
    shown = [name for name in _CARDS if name in latest.index]
    page.cards(_card(fit, name, latest.loc[name]) for name in shown)
    cautions = [*(note for note in fit.warnings if note not in fit.problems), *filter(None, [fit.unknown_groups])]
    page.alert("Read with care", cautions, severe=False)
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
    children = ", and children" if children_with_hiv(fit.model) else ""
    return (
        f"Ages {fit.ages}{children}. Model {fit.model.name}, fitted to data up to {fit.last_year}, seed {fit.fit.seed}."
    )


@drawn_once
def describe_fit(page: Page, fit: CountryFit) -> None:
    """The fit against its data, reproduction numbers and convergence."""
    observed = list(fit.observations["indicator"].unique())
    if len(fit.infections):
        _describe_infections(page, fit)
    page.section("Fit to the data")
    page.figures(
        (fit.plot(name) for name in observed if not fit.quantities[name].is_part),
        "The model against the published figures. Vertical strokes are published bounds, where there are any. "
        "Right of the dotted line, programmes stay as they are and transmission is free to drift.",
    )
    of_groups = [name for name, quantity in fit.quantities.items() if quantity.group != ALL]
    of_parts = dict.fromkeys([*of_groups, *(name for name in observed if fit.quantities[name].is_part)])
    if len(fit.groups):
        _describe_groups(page, fit)
    if of_parts:
        page.figures(map(fit.plot, of_parts), "The model against any data for each of these people.")
    if len(fit.groups):
        page.alert("What rests on assumptions alone", fit.priors_alone, severe=False)
    page.table(_agreement_table(fit), "How far the median lies from the data that it was fitted to.")
    if len(fit.not_fitted):
        page.table(_not_fitted_table(fit), "Figures that were read and not fitted", folded=True)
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
            "shrinks in the long run. It is set mostly by whichever group transmits most within itself, however "
            "small, so it depends on the model's assumptions about risk far more than the trends do."
        )
        values = [interval(*row) for row in fit.reproduction.to_numpy()]
        page.table(pd.DataFrame({"Setting": fit.reproduction.index, "R0 (95% interval)": values}))
    _describe_convergence(page, fit)


def describe_assumptions(page: Page, fit: CountryFit, further_limits: tuple[str, ...] = ()) -> None:
    """Limits, sources of data, and the values that were not fitted."""
    page.section("Limits and sources")
    limits = list(_LIMITS_WITH_AGES if fit.has_ages else _LIMITS_OF_A_BLOCK)
    if fit.has_ages and not (fit.groups["age"] == CHILDREN).any():
        limits.insert(0, _WITHOUT_CHILDREN)
    page.bullets([*further_limits, *limits, *_LIMITS])
    page.table(pd.DataFrame(fit.sources.items(), columns=["Series", "Came from"]))
    acting = acting_parameters(fit.model, fit.params) if fit.has_ages else fit.model.parameters
    fixed = [
        (name, value, p.unit, p.meaning, p.source if name not in fit.params else "set for this fit")
        for name, p in fit.model.parameters.items()
        if name in acting and name not in fit.draws and isinstance(value := fit.params.get(name, p.value), int | float)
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
    return table.rename(lambda name: fit.quantities[name].label).rename_axis("Series").reset_index()


def _card(fit: CountryFit, name: str, row: pd.Series) -> tuple[str, str, str]:
    kind = INDICATORS[name]
    median, lower, upper = kind.unit.factor * row[["median", "lower", "upper"]]
    ages = f", ages {fit.ages_of(name)}" if fit.has_ages else ""
    return rounded(median), f"{kind.label}{ages}, {kind.unit.shown}", f"95% interval {span(lower, upper)}"


def _describe_infections(page: Page, fit: CountryFit) -> None:
    page.section("Who is being infected")
    page.figures([fit.plot_infections(titles=False, letters=False)], "Median shares of each year's new infections.")
    latest = fit.infections[fit.infections["year"] == fit.last_year]
    for by, rows in latest.groupby("by", sort=False):
        whose = "adults' " if by == "group" else ""
        table = {
            str(by).capitalize(): [people[:1].upper() + people[1:] for people in rows["people"]],
            "New infections": rows["infections"].map(rounded),
            "Share, %": [interval(*shares) for shares in 100 * rows[["share", "lower", "upper"]].to_numpy()],
        }
        page.table(pd.DataFrame(table), f"Shares of {whose}new infections in {fit.last_year}, with 95% intervals.")


def _describe_groups(page: Page, fit: CountryFit) -> None:
    page.subsection("By sex, age and key population")
    latest = fit.groups[(fit.groups["year"] == fit.last_year) & fit.groups["output"].isin(_BY_GROUP)]
    table: dict[str, dict[str, str]] = {}
    for row in latest.itertuples():
        people = Quantity(row.output, row.sex, row.age, row.group).people.capitalize()
        people = "All ages" if row.age == ALL else people
        values = INDICATORS[row.output].unit.factor * pd.Series([row.median, row.lower, row.upper])
        cell = rounded(row.median) if row.output == "population" else interval(*values)
        table.setdefault(people, {})[_BY_GROUP[row.output]] = cell
    shown = pd.DataFrame.from_dict(table, orient="index").reindex(columns=list(_BY_GROUP.values())).fillna("")
    page.table(
        shown.rename_axis("Who").reset_index(), f"The model's estimates for {fit.last_year}, with 95% intervals."
    )


def _agreement_table(fit: CountryFit) -> pd.DataFrame:
    rows = []
    for name, row in fit.agreement.iterrows():
        quantity = fit.quantities[str(name)]
        unit = quantity.indicator.unit
        rows.append(
            (quantity.label, int(row.figures), f"{row.rmse_of_peak:.1%}", row.mean_miss * unit.factor, unit.shown)
        )
    return pd.DataFrame(rows, columns=["Series", "Points", "RMSE, of the peak", "Mean miss", "Unit"])


def _not_fitted_table(fit: CountryFit) -> pd.DataFrame:
    rows = []
    for row in fit.not_fitted.sort_values("wholly", ascending=False, kind="stable").itertuples():
        years = "-".join(f"{year:g}" for year in dict.fromkeys([row.first_year, row.last_year]))
        rows.append((row.series, "all" if row.wholly else f"{row.figures}", years, row.reason, row.source))
    return pd.DataFrame(rows, columns=["Series", "Figures", "Years", "Because", "Came from"])


def _describe_convergence(page: Page, fit: CountryFit) -> None:
    page.section("Convergence")
    page.text(
        f"The sampler {'converged' if fit.converged else 'did NOT converge'}. Over {fit.draws.shape[1]} fitted "
        f"quantities, the worst R-hat is {fit.fit.r_hat_max:.3f} (it should be at most 1.01), and the least number "
        f"of effective draws is {fit.fit.ess_min:,.0f}. Of {fit.fit.solves:,} proposals, {fit.fit.failed_solves:,} "
        "were rejected because they could not be solved."
    )
    page.table(posterior_table(fit.summary()), "Fitted quantities", folded=True)
