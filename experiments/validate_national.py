"""Fit `national` and `cascade` to many countries, and score what they predict of data that they were not given.

    python experiments/validate_national.py estimates.csv by_sex.csv children.csv reports.csv --surveys by_age.csv
    python experiments/validate_national.py estimates.csv by_sex.csv children.csv reports.csv --until 2018

A sub-Saharan country is taken if its prevalence has reached 1%. Another is taken if it has ten exact prevalences and
reports of two key populations' prevalence. Each gets the default settings. The built-in countries come first, and the
rest in a seeded random order, so a run that is stopped is still a fair sample. Scores are kept in a folder, from which
the same command goes on.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import hivctl as hc
from hivctl.readers import unaids_region

BUILT_IN = ["KEN", "MWI", "NGA", "ZAF", "UGA", "ZWE"]
SUB_SAHARAN = """AGO BDI BEN BFA BWA CAF CIV CMR COD COG COM CPV DJI ERI ETH GAB GHA GIN GMB GNB GNQ KEN LBR LSO MDG MLI
MOZ MRT MUS MWI NAM NER NGA RWA SDN SEN SLE SOM SSD STP SWZ SYC TCD TGO TZA UGA ZAF ZMB ZWE""".split()  # noqa: SIM905
LEAST_PEAK = 1  # Percent.
LEAST_PREVALENCES = 10
LEAST_GROUPS = 2
GROUPS = ["msm", "pwid", "sex_workers", "clients"]
BANDS = {"15-24": ["15-19", "20-24"], "25-34": ["25-29", "30-34"], "35-49": ["35-39", "40-44", "45-49"]}
FORECASTS = ["prevalence", "incidence"]
CHILDREN = ["plhiv", "new_infections", "aids_deaths"]


def eligible(tables):
    """The countries that are taken, in the order in which they are fitted."""
    rows = pd.concat(tables).query("measure == 'prevalence' and censored == ''")
    adults = tables[0].query("measure == 'prevalence' and censored == '' and group == 'all'").groupby("iso3")["value"]
    groups = rows[rows["group"].isin(GROUPS)].groupby("iso3")["group"].nunique()
    taken = []
    for code, values in adults:
        reported = len(values) >= LEAST_PREVALENCES and groups.get(code, 0) >= LEAST_GROUPS
        if values.max() >= LEAST_PEAK if code in SUB_SAHARAN else reported:
            taken.append(code)
    others = np.random.default_rng(1).permutation([code for code in taken if code not in BUILT_IN])
    return [code for code in BUILT_IN if code in taken] + others.tolist()


def survey_cells(fit, surveys):
    """Each survey's prevalence by sex and broad age, beside the model's. `cascade` has one value for them all."""
    cells = []
    for (year, sex), rows in surveys[surveys["sex"] != "all"].groupby(["year", "sex"]):
        found = rows.drop_duplicates("ages").set_index("ages")["value"] / 100
        for band, parts in BANDS.items():
            if set(parts) <= set(found.index):
                people = [fit.data.demography.population([year], sex, ages)[0] for ages in parts]
                path = fit.groups.query("sex == @sex and age == @band and group == 'all'")
                path = (path if len(path) else fit.trajectories).query("output == 'prevalence'")
                model = np.interp(year, path["year"], path["median"])
                cells.append(
                    {"people": f"{sex} {band}", "survey": np.average(found[parts], weights=people), "model": model}
                )
    return cells


def shares_of_infections(fit):
    """Each key population's share of adults' new infections, by year."""
    if fit.groups.empty:
        return {}
    rows = fit.groups.query("output == 'new_infections' and year in [2010, 2018, 2022]")
    adults = rows.query("sex == 'all' and age == '15+' and group == 'all'").set_index("year")["median"]
    shares = rows[rows["group"].isin(GROUPS)].pivot(index="year", columns="group", values="median")
    return shares.div(adults, axis="index").to_dict("index")


def children(fit):
    """The model's figures for children in the last year, over the exact published ones."""
    published = fit.data.labelled.query("ages == '0-14' and sex == 'all' and censored == '' and year == @fit.last_year")
    ours = fit.groups.query("age == '0-14' and year == @fit.last_year").set_index("output")["median"]
    return (ours / published.set_index("measure")["value"]).filter(CHILDREN).dropna().to_dict()


def score(country, model, tables, surveys, settings):
    began = time.process_time()
    fit = hc.fit_country(country, model, data=tables, seed=1, progress=False, **settings)
    return {
        "country": country,
        "model": model,
        "seconds": time.process_time() - began,
        "converged": fit.converged,
        "r_hat": fit.fit.r_hat_max,
        "follows": fit.follows_data,
        "trusted": fit.trusted,
        "unfollowed": fit.fit.unfollowed,
        "solves": fit.fit.solves,
        "rmse": fit.agreement["rmse_of_peak"].get("prevalence", np.nan),
        "forecast": fit.forecast.filter(FORECASTS, axis="index").to_dict("index"),
        "surveys": survey_cells(fit, surveys[surveys["iso3"] == country]) if surveys is not None else [],
        "shares": shares_of_infections(fit),
        "children": children(fit) if len(fit.groups) else {},
    }


def report(title, scores):
    table = pd.DataFrame(scores).set_index("country")
    good = table["converged"] & table["follows"]
    print(f"\n{title}: {table['converged'].sum()} of {len(table)} converge, and {good.sum()} also follow their data")
    print(f"  the others: {' '.join(table.index[~good]) or 'none'}")
    print(f"  trusted: {table['trusted'].sum()}; median CPU time {table['seconds'].median():.0f} s")
    print(f"  prevalence RMSE, of the peak: median {table['rmse'].median():.1%}, worst {table['rmse'].max():.1%}")
    for name in FORECASTS:
        later = pd.DataFrame(one["forecast"][name] for one in scores if name in one["forecast"])
        if len(later):
            rules = ", ".join(
                f"{rule} {later[f'{rule}_error'].median():.1%}" for rule in ("model", "line", "no_change")
            )
            held = np.average(later["in_band"], weights=later["figures"])
            print(f"  median forecast error of {name}: {rules}; the 95% band holds {held:.0%}")
    cells = pd.DataFrame(cell for one in scores for cell in one["surveys"])
    if len(cells):
        cells["error"] = (cells["model"] / cells["survey"] - 1).abs()
        cells["ratio"] = cells["model"] / cells["survey"]
        print(f"  {len(cells)} survey values by sex and age: median relative error {cells['error'].median():.0%}")
        print(cells.groupby("people")[["error", "ratio"]].median().round(2).to_string())
    if not (ratios := pd.DataFrame(list(table["children"]))).empty:
        print("  children, over the published figures")
        print(ratios.describe().loc[["count", "min", "50%", "max"]].round(2).to_string())
    if not (shares := pd.DataFrame({one["country"]: one["shares"].get("2018", {}) for one in scores}).T).empty:
        print("  median % of adults' infections in 2018")
        by_region = (100 * shares).groupby(lambda code: unaids_region(code))
        print(by_region.median().round().assign(countries=by_region.size()).to_string())


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("files", nargs="+", help="the estimates to fit; the first has prevalence in percent")
parser.add_argument("--surveys", help="household surveys by sex and five-year age, which are scored and not fitted")
parser.add_argument("--until", type=int, help="hold back the later years, and score their forecast")
parser.add_argument("--max-steps", type=int, default=2000, help="fewer are quicker, and enough to score a median")
parser.add_argument("--countries", nargs="+", help="ISO codes, in place of them all")
parser.add_argument("--only", choices=["sub-saharan", "other"], help="take the countries of one kind")
parser.add_argument("--models", nargs="+", default=["national", "cascade"], help="by default, both")
parser.add_argument("--report", action="store_true", help="fit nothing more, and report the scores so far")
parser.add_argument("--out", type=Path, default=Path("results/validation-national"), help="folder for the scores")
asked = parser.parse_args()

warnings.simplefilter("ignore", hc.HivctlWarning)
tables = [hc.read_data(file) for file in asked.files]
surveys = hc.read_data(asked.surveys) if asked.surveys else None
countries = asked.countries or eligible(tables)
kinds = {code: "sub-saharan" if code in SUB_SAHARAN else "other" for code in countries}
settings = {"until": asked.until, "max_steps": asked.max_steps}
asked.out.mkdir(parents=True, exist_ok=True)
for model in asked.models:
    scores = {}
    for country in (code for code in countries if asked.only in (None, kinds[code])):
        file = asked.out / f"{country}-{model}-{asked.until or 'all'}.json"
        if not file.exists() and not asked.report:
            own = [table[table["iso3"] == country] for table in tables if country in table["iso3"].to_numpy()]
            file.write_text(json.dumps(score(country, model, own, surveys, settings)))
        if file.exists():
            scores.setdefault(kinds[country], []).append(json.loads(file.read_text()))
    for kind, found in scores.items():
        report(f"{model}, {kind} countries", found)
