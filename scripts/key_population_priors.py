"""Writes data/key_populations.csv: what countries of each region report of their key populations.

python scripts/key_population_priors.py estimates.csv reports.csv [more_reports.csv]

The first file has adults with HIV by country and year. The others have key populations' sizes and prevalence.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import hivctl as hc
from hivctl.readers import un_demography

DATA = Path(__file__).parents[1] / "data"
GROUPS = ["sex_workers", "msm", "pwid"]
WORLD = "world"
# A region's mean and variance are drawn towards the world's, as if by this many further countries.
POOLING = 3
# A report of no HIV at all is taken as this prevalence, in percent.
LEAST_PREVALENCE = 0.1


def by_country(estimates: pd.DataFrame, reports: pd.DataFrame) -> pd.DataFrame:
    """For each country and group, the median log odds of its reports, beside those of all adults' prevalence."""
    with_hiv = estimates.query("measure == 'plhiv' and censored == ''").set_index(["iso3", "year"])["value"]
    rows = []
    for row in reports[reports["group"].isin(GROUPS) & (reports["censored"] == "")].itertuples():
        if (people := un_demography(row.iso3)) is None:
            continue
        adults = with_hiv.get((row.iso3, row.year), np.nan) / people.population([row.year], ages="15+")[0]
        if row.measure == "population" and row.value > 0:
            share = row.value / people.population([row.year], ages="15-49")[0]
        elif row.measure == "prevalence" and (row.sex == "all" or row.group == "msm"):
            share = max(row.value, LEAST_PREVALENCE) / 100
        else:
            continue
        rows.append((row.group, row.measure, row.iso3, special.logit(share), special.logit(adults)))
    table = pd.DataFrame(rows, columns=["group", "measure", "iso3", "log_odds", "adults"])
    return table.groupby(["group", "measure", "iso3"], as_index=False).median()


def by_region(table: pd.DataFrame, measure: str) -> list[dict[str, object]]:
    """Prevalence has one slope for all regions, by least squares within them. Size has none."""
    slope = 0.0
    excess = table["log_odds"]
    if measure == "prevalence":
        table = table.dropna()
        within = table[["log_odds", "adults"]] - table.groupby("region")[["log_odds", "adults"]].transform("mean")
        slope = round(within["log_odds"] @ within["adults"] / (within["adults"] ** 2).sum(), 2)
        excess = table["log_odds"] - slope * table["adults"]
    pooled = (excess - excess.groupby(table["region"]).transform("mean")).var()
    rows = [(WORLD, excess.mean(), excess.var(), len(excess))]
    for region, own in excess.groupby(table["region"]):
        mean = (own.sum() + POOLING * excess.mean()) / (len(own) + POOLING)
        variance = (((own - mean) ** 2).sum() + POOLING * pooled) / (len(own) + POOLING)
        rows.append((region, mean, variance, len(own)))
    return [
        {"region": region, "intercept": round(mean, 2), "slope": slope, "sd": round(variance**0.5, 2), "countries": n}
        for region, mean, variance, n in rows
    ]


def main(estimates: str, *reports: str) -> None:
    regions = pd.read_csv(DATA / "regions.csv")
    region_of = {code: row.region for row in regions.itertuples() for code in row.countries.split()}
    table = by_country(hc.read_data(estimates), pd.concat(map(hc.read_data, reports)))
    table = table.assign(region=table["iso3"].map(region_of)).dropna(subset="region")
    rows = [
        {"group": group, "measure": measure} | row
        for (group, measure), countries in table.groupby(["group", "measure"])
        for row in by_region(countries, measure)
    ]
    pd.DataFrame(rows).to_csv(DATA / "key_populations.csv", index=False, lineterminator="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
