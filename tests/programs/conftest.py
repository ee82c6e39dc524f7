"""Today's experiments, and the programs of each release, which must keep running unchanged.

The archives are never regenerated. They were made by

    pages="README.md docs/guides experiments docs/methods/calibration.md docs/methods/control.md"
    git archive -9 -o tests/programs/format-1.zip 9cc5a1f $pages
    git archive -9 -o tests/programs/format-2.zip be5220c $pages docs/tutorials

Every line of them runs. To keep that quick:

- A call of `hc.fit_country` that repeats an earlier one gets the earlier fit.
- Commands that only fit stop after a few steps of sampling, so they end as not converged.
- Programs that fit `national` to a country other than Kenya sample briefly, and plan on few draws.
- Reports leave out their figures, and commands plan three years.
- The comparison of all the models is given only the first years of data.
- Commands that need the network, a cluster or a Spectrum file are only parsed. Each has tests of its own.
- The check of calibration makes 2 fits in place of 300, and the scripts for many countries are given one or two.
- A script that is the same in two releases runs once.
"""

import pandas as pd
import pytest

import hivctl as hc

FEW_DRAWS = {"draws": 4, "report_draws": 50}
FEW_STEPS = 16


@pytest.fixture(autouse=True)
def users_folder(tmp_path, monkeypatch, fit_once, without_figures):
    """An empty folder, but for the files that the guides suppose their reader to have. Their figures are made up."""
    monkeypatch.chdir(tmp_path)
    years = range(1990, 2025)
    prevalence = [round(4 + 4 * (k / 8) * 2.718 ** (1 - k / 8), 1) for k in range(len(years))]
    place = {"country": "Tanzania", "year": years}
    pd.DataFrame(place | {"HIV prevalence, ages 15-49 (%)": prevalence}).to_excel("estimates.xlsx", index=False)
    people = [round(12e6 * 1.028**k) for k in range(len(years))]
    pd.DataFrame(place | {"Population aged 15-49": people}).to_csv("population.csv", index=False)
    pd.DataFrame({"year": years, "value": prevalence}).to_csv("kisumu.csv", index=False)


@pytest.fixture
def small(users_folder, monkeypatch):
    """Fits of `national` stop early, apart from Kenya's, and plans use few draws."""
    fit_country = hc.fit_country
    plan = hc.plan
    planner = hc.Planner

    def brief_fit(country, model="cascade", **options):
        if model == "national" and country != "Kenya":
            options["max_steps"] = FEW_STEPS
        return fit_country(country, model, **options)

    monkeypatch.setitem(vars(hc), "fit_country", brief_fit)
    monkeypatch.setitem(vars(hc), "plan", lambda fit, **settings: plan(fit, **settings | FEW_DRAWS))
    monkeypatch.setitem(vars(hc), "Planner", lambda fit, **settings: planner(fit, **settings | FEW_DRAWS))
