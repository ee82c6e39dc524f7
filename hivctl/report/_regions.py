"""The reports of regions' fits and plans: the nation's totals first, and last each region."""

import pandas as pd

from hivctl.base import counted, interval, rounded
from hivctl.country import CountryFit
from hivctl.epi import INDICATORS
from hivctl.planning.regions import RegionalFit, RegionalPlan
from hivctl.report._country import describe_assumptions
from hivctl.report._page import Page
from hivctl.report._plan import LIMITS, describe_plan

_LATEST = ("prevalence", "incidence", "art_coverage", "plhiv")
_SUMMED = ("plhiv", "on_art", "new_infections", "aids_deaths")
_MOST_PANELS = 3
_LIMITS_OF_FITS = (
    "Regions do not infect each other, and nobody with HIV is followed from one to another.",
    "A region starts from the nation's fit. What its own data do not show, such as its key populations or its "
    "circumcision, is taken to be much like the nation's.",
)
_LIMITS_OF_PLANS = (
    "Today's money is each region's modelled services times the nation's unit costs, and not its accounts. A region "
    "that reports no tests or PrEP is given the nation's, in proportion to its adults. Who gains and who loses rests "
    "on that, so give regions' own volumes with the data if you have them.",
    "A region's share of the money beyond ART and the floors is the same in every year.",
)


def regional_fit_page(fit: RegionalFit) -> Page:
    """The report of the fits alone."""
    page = Page(f"HIV in the regions of {fit.name}", _subtitle(fit))
    page.alert("Do not rely on this result", fit.faults)
    _epidemic(page, fit)
    _against_nation(page, fit)
    page.alert("Read with care", fit.warnings[len(fit.faults) :], severe=False)
    page.section("Each region")
    for name, own in fit.fits.items():
        page.subsection(name)
        _region_fit(page, own)
    _limits(page, fit, _LIMITS_OF_FITS)
    return page


def regional_plan_page(plan: RegionalPlan) -> Page:
    """A plan's report, with who gains and who loses, and each region's own decision."""
    fit = plan.fit
    sheets = plan.sheets

    def describe_split(page: Page) -> None:
        page.section("Who gains and who loses")
        page.figures([plan.plot()], "Each region's discounted money over the years of the budget.")
        for name in filter(sheets.get, ("regions", "floors")):
            page.sheet(sheets[name])
        page.sheet(sheets["cash_by_region"], folded=True)

    page = describe_plan(plan, _subtitle(fit), describe_split)
    _epidemic(page, fit)
    _against_nation(page, fit)
    page.section("Each region")
    for name, own in plan.plans.items():
        page.subsection(name)
        page.sheet(own.sheets["decision"], folded=True)
        _region_fit(page, own.fit)
    _limits(page, fit, (*_LIMITS_OF_PLANS, *LIMITS, *_LIMITS_OF_FITS))
    page.section("Appendix: checks of the plan")
    page.sheet(sheets["checks"])
    checks = pd.concat({name: own.checks for name, own in plan.plans.items()}, names=["region", None])
    page.table(checks.reset_index("region").rename(columns=str.capitalize), "Each region's checks", folded=True)
    return page


def _subtitle(fit: RegionalFit) -> str:
    ages = next(iter(fit.fits.values())).ages
    regions = counted(len(fit.fits), "region")
    return f"{regions}, ages {ages}. Model {fit.model.name}, fitted to data up to {fit.last_year}, seed {fit.seed}."


def _epidemic(page: Page, fit: RegionalFit) -> None:
    page.section(f"The epidemic in {fit.last_year}")
    latest = fit.trajectories[(fit.trajectories["year"] == fit.last_year) & fit.trajectories["output"].isin(_LATEST)]
    cells: dict[str, dict[str, str]] = {}
    for row in latest.itertuples():
        kind = INDICATORS[row.output]
        heading = kind.label if kind.unit.factor == 1 else f"{kind.label}, {kind.unit.shown}"
        median, lower, upper = (kind.unit.factor * value for value in (row.median, row.lower, row.upper))
        cells.setdefault(row.region, {})[heading] = interval(median, lower, upper, "\n")
    table = pd.DataFrame.from_dict(cells, orient="index").rename_axis("Region").reset_index()
    page.table(table, "Medians, with 95% intervals. Prevalence and incidence are for ages 15-49.")


def _against_nation(page: Page, fit: RegionalFit) -> None:
    if fit.nation is None:
        return
    page.section("The regions' sum, beside the nation's own fit")
    rows = [
        (
            INDICATORS[row.Index].label,
            rounded(row.regions),
            interval(row.nation, row.lower, row.upper),
            f"{row.ratio:.2f}",
        )
        for row in fit.against_nation.itertuples()
    ]
    page.table(
        pd.DataFrame(rows, columns=[f"In {fit.last_year}", "The regions' sum", "The nation's fit", "Ratio"]),
        "The regions' medians are added up. Nothing makes them match the nation's, though its fit is their prior.",
    )
    page.figures((fit.plot(name) for name in _SUMMED if name in fit.latest), "The same through time.")


def _region_fit(page: Page, fit: CountryFit) -> None:
    """Prevalence and treatment, for everyone where the data allow."""
    observed = list(fit.observations["indicator"].unique())
    shown = []
    for measures in (["prevalence", "plhiv"], ["on_art"], ["art_coverage"]):
        names = [name for name in observed if fit.quantities[name].measure in measures]
        shown += [name for name in names if not fit.quantities[name].is_part][:1] or names[:2]
    verdict = "converged" if fit.converged else "did NOT converge"
    page.figures(
        (fit.plot(name) for name in shown[:_MOST_PANELS]),
        f"{fit.name}'s fit against its data. It {verdict}, with R-hat {fit.fit.r_hat_max:.3f} and at least "
        f"{fit.fit.ess_min:,.0f} effective draws.",
    )


def _limits(page: Page, fit: RegionalFit, limits: tuple[str, ...]) -> None:
    describe_assumptions(page, fit.nation or next(iter(fit.fits.values())), limits)
    sources = [(name, "; ".join(dict.fromkeys(own.sources.values()))) for name, own in fit.fits.items()]
    page.table(pd.DataFrame(sources, columns=["Region", "Its data came from"]), "The regions' sources", folded=True)
