"""The reports of a general fit and of a maximum-likelihood estimate."""

import pandas as pd

from hivctl.base import counted
from hivctl.calibration import Estimate, Fit
from hivctl.report._page import Page

_SHOWN_STARTS = 20
_POSTERIOR = {
    "50%": "Median",
    "2.5%": "2.5%",
    "97.5%": "97.5%",
    "r_hat": "R-hat",
    "ess_bulk": "Bulk ESS",
    "ess_tail": "Tail ESS",
    "prior_sd_ratio": "Spread, of the prior's",
}


def fit_page(fit: Fit) -> Page:
    """The posterior, how the model follows the data, and the evidence of convergence."""
    observations = counted(sum(map(len, fit.series)), "observation")
    page = Page(f"Bayesian fit: {fit.model.title or fit.model.name}", f"{observations}, seed {fit.seed}")
    page.alert("Read with care" if fit.trusted else "This fit has not converged", fit.warnings, severe=not fit.trusted)
    check = fit.check()
    page.cards(
        [
            (f"{fit.r_hat_max:.3f}", "worst R-hat", "it should be at most 1.01"),
            (f"{fit.ess_min:,.0f}", "effective draws, at least", f"of {len(fit.draws):,} kept"),
            (f"{check['inside'].mean():.0%}", "of observations are in their band", "about 95% should be"),
        ]
    )
    page.section("The posterior")
    table = posterior_table(fit.summary())
    table.insert(1, "Prior", [str(fit.priors.get(name, "")) for name in fit.draws])
    page.table(table, "A spread near 1 means that the data say little, so that the answer rests on the prior.")
    page.figures([fit.plot_corner()], "Each quantity's posterior against its prior, and the most correlated pairs.")
    page.section("Fit to the data")
    page.figures([fit.plot()], "The observations, beside the model's median and its 95% bands.")
    page.table(check.rename(columns=str.capitalize), "Each observation, with its 95% predictive band", folded=True)
    page.section("Convergence")
    page.text(f"Of {fit.solves:,} proposals, {fit.failed_solves:,} were rejected because they could not be solved.")
    page.figures([fit.plot_trace()], "The chains' paths through the kept draws. They should overlap, with no trend.")
    return page


def posterior_table(summary: pd.DataFrame) -> pd.DataFrame:
    """A fit's `summary()` under plain headings."""
    table = summary[list(_POSTERIOR)].round({"ess_bulk": 0, "ess_tail": 0, "prior_sd_ratio": 2})
    return table.rename(columns=_POSTERIOR).rename_axis("Name").reset_index()


def estimate_page(estimate: Estimate) -> Page:
    """The estimates, their profile likelihoods, and where each start ended."""
    summary = estimate.summary()
    observations = sum(map(len, estimate.series))
    page = Page(f"Maximum likelihood: {estimate.model.title or estimate.model.name}", f"{observations} observations")
    heading = "Read with care" if estimate.trusted else "This estimate is not confirmed"
    page.alert(heading, estimate.warnings, severe=not estimate.trusted)
    page.cards(
        [
            (f"{estimate.log_likelihood:.2f}", "log-likelihood", f"reached by {estimate.found_by} of the starts"),
            (f"{estimate.aic:.2f}", "AIC", f"BIC {estimate.bic:.2f}; lower is better, for the same data"),
            (
                f"{summary['identifiable'].sum()} of {len(summary)}",
                "parameters are identifiable",
                "within their bounds",
            ),
        ]
    )
    page.section("Estimates")
    table = pd.DataFrame(estimate.bounds, ["Lower bound", "Upper bound"]).T
    table.insert(0, "Estimate", summary["estimate"])
    table.insert(1, "What the data say", summary["verdict"])
    page.table(table.rename_axis("Parameter").reset_index())
    page.figures([estimate.plot()], "The observations, and the model at the estimate.")
    page.section("Profile likelihoods")
    page.text(
        "Each curve is the best fit that can be had with one parameter held at a value and all the others estimated "
        "again. The 95% interval ends where it falls 1.92 below the best. A parameter is not identifiable if that "
        "does not happen on both sides, or happens only because another parameter has reached a bound."
    )
    page.figures([estimate.plot_profiles()], "Profile likelihoods.")
    page.section("The search")
    page.text(f"The search began from {len(estimate.starts)} points within the bounds, with seed {estimate.seed}.")
    page.table(estimate.starts.head(_SHOWN_STARTS), "Where the best starts ended", folded=True)
    return page
