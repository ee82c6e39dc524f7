"""Fit a country's case reports alone, and set the infections beside those of the ECDC's back-calculation model.

    python experiments/validate_diagnoses.py diagnoses.csv

The file has the columns iso3, year, indicator and value. Its indicators are new_diagnoses, the diagnoses in each band
of CD4 count, and the ECDC model's ecdc_new_infections, which is not fitted. docs/methods/countries.md gives its source.
"""

import argparse
from pathlib import Path

import pandas as pd

import hivctl as hc

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("file")
parser.add_argument("--models", nargs="+", default=["cascade", "national"])
asked = parser.parse_args()

rows = pd.read_csv(asked.file)
ecdc = rows[rows["indicator"] == "ecdc_new_infections"].set_index("year")["value"]
out = Path("results/experiments/validate-diagnoses")
out.mkdir(parents=True, exist_ok=True)

for model in asked.models:
    fit = hc.fit_country(rows["iso3"].iloc[0], model, data=asked.file, seed=1)
    infections = fit.trajectories.query("output == 'new_infections'").set_index("year")[["median", "lower", "upper"]]
    table = infections.assign(ecdc=ecdc).dropna()
    inside = table["ecdc"].between(table["lower"], table["upper"])
    periods = table.index // 5 * 5
    yearly = table.groupby(periods).mean().round().assign(within_band=inside.groupby(periods).mean())
    print(f"{fit}\nInfections a year, in five years from:\n{yearly.to_string()}")
    print(f"all years: {table['median'].sum() / table['ecdc'].sum():.2f} times the ECDC model's\n")

    figure = fit.plot(*fit.agreement.index, "new_infections", width="double")
    figure.axes[-1].plot(table.index, table["ecdc"], "k--")
    figure.axes[-1].annotate("ECDC", (table.index[-1], table["ecdc"].iloc[-1]), fontsize=8)
    figure.axes[-1].set_ylim(top=max(figure.axes[-1].get_ylim()[1], 1.05 * table["ecdc"].max()))
    figure.savefig(out / f"{model}.png")
