"""The files of a fit, of a country's fit and of a comparison of models."""

from pathlib import Path
from typing import Any

from hivctl.base import Format, write_csv
from hivctl.calibration import Fit, fit_summary, read_fit, write_fit
from hivctl.country import Comparison, CountryFit, read_country_fit, write_country_fit
from hivctl.report._country import comparison_page, fit_page
from hivctl.report._kinds import ResultKind

_COMPARISON_FORMAT = Format("The comparison")


def _write_country(fit: CountryFit, folder: Path) -> None:
    write_country_fit(fit, folder)
    write_csv(folder / "trajectories.csv", fit.trajectories)
    if len(fit.groups):
        write_csv(folder / "groups.csv", fit.groups)


def _country_summary(fit: CountryFit) -> dict[str, Any]:
    latest = fit.trajectories[fit.trajectories["year"] == fit.last_year]
    return {
        "country": fit.name,
        "iso3": fit.data.iso3,
        "model": fit.model.name,
        "seed": fit.fit.seed,
        "trusted": fit.converged,
        "warnings": fit.warnings,
        "sources": fit.data.sources,
        "fit": {
            **fit_summary(fit.fit)["fit"],
            "follows_data": fit.follows_data,
            "last_year": fit.last_year,
            "until": fit.until,
            "latest": latest.drop(columns="year").set_index("output").to_dict("index"),
            "agreement": fit.agreement.to_dict("index"),
            "forecast": fit.forecast.to_dict("index"),
            "r0": fit.reproduction.rename_axis("setting").reset_index().to_dict("records"),
        },
    }


def _write_comparison(comparison: Comparison, folder: Path) -> None:
    _COMPARISON_FORMAT.write(folder / "comparison.json", {"comparison": comparison.to_dict()})


def _read_comparison(folder: Path) -> Comparison:
    return Comparison.from_dict(_COMPARISON_FORMAT.read(folder / "comparison.json")["comparison"])


def _comparison_summary(comparison: Comparison) -> dict[str, Any]:
    return {
        "country": comparison.name,
        "seed": comparison.seed,
        "trusted": comparison.trusted,
        "indicators": comparison.indicators,
        "cutoffs": comparison.cutoffs,
        "models": comparison.to_dict()["table"],
        "warnings": comparison.warnings,
    }


FIT = ResultKind[Fit](write_fit, read_fit, fit_summary)
COUNTRY_FIT = ResultKind[CountryFit](_write_country, read_country_fit, _country_summary, fit_page)
COMPARISON = ResultKind[Comparison](_write_comparison, _read_comparison, _comparison_summary, comparison_page)
