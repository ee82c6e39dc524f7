"""hivctl's national model beside other models' published results. No value in hivctl is fitted to them.

docs/methods/planning.md explains each gap of over twofold.
"""

from pathlib import Path

import pandas as pd

import hivctl as hc

GOALS = "Goals (leapfrog-goals 1.0.7, on its South Africa test file)"
JEWELL = "Jewell et al. 2020, doi:10.1016/S2352-3018(20)30211-3"
THEMBISA = 'Thembisa, in the preprint "The cost of the plunge"'
WU = "Wu et al. 2024, doi:10.1016/S2352-3018(24)00239-X"
# Dollars a dose at $500 per DALY, for sex workers and for a wider group. There are two doses a year.
LENACAPAVIR = {"South Africa": (589, 106.28), "Zimbabwe": (39, 21.15), "Kenya": (23, 16.58)}
# Few draws are enough for a mean.
DRAWS = {"draws": 8, "report_draws": 64}
DECADE = {"start_year": 2026, "years": 10, "years_after": 0, **DRAWS}

out = Path("results/experiments/outside-results")
out.mkdir(parents=True, exist_ok=True)
fits = {name: hc.fit_country(name, "national", seed=1) for name in LENACAPAVIR}
south_africa = fits["South Africa"]
rows = []


def compare(question, measure, ours, theirs, source):
    rows.append({"question": question, "measure": measure, "hivctl": ours, "outside": theirs, "source": source})


def change(score, base, outcome):
    """In percent, without discounting."""
    ours, theirs = (each.totals.set_index("output")["mean"][outcome] for each in (score, base))
    return 100 * (ours / theirs - 1)


def scored(table):
    pd.DataFrame(table).to_csv(out / "schedule.csv", index=False)
    return planner.score(out / "schedule.csv")


def with_prep(oral, long_acting):
    return scored({"year": [2026], "oral_prep_sex_workers": [oral], "long_acting_prep_sex_workers": [long_acting]})


# PrEP has the effects that Goals was given, and is not aimed within the group.
as_in_goals = [
    hc.Programme(f"{kind}_prep_sex_workers", effect=effect, effect_low=effect, effect_high=effect, aim=1)
    for kind, effect in (("oral", 0.45), ("long_acting", 0.97))
]
planner = hc.Planner(south_africa, programmes=as_in_goals, **DECADE)
usual = planner.score()
volumes = usual.allocation.set_index(["programme", "year"])

no_prep = with_prep(0, 0)
for label, shares, theirs in (("Oral", (0.5, 0), -1.1), ("Long-acting", (0, 0.5), -2.5)):
    ours = change(with_prep(*shares), no_prep, "infections")
    compare(f"{label} PrEP for half of sex workers", "infections, %", ours, theirs, GOALS)

on_art = volumes.loc["art", "people"]
cut = scored({"year": on_art.index, "programme": "art", "people": 0.8 * on_art})
for outcome, theirs in (("infections", 41), ("deaths", 69)):
    compare("ART cut by a fifth", f"{outcome}, %", change(cut, usual, outcome), theirs, GOALS)

# No default programme can reach 95%, so imaginary ones find people, treat them, and keep them on ART.
perfect = {"mechanism": "moving", "effect": 1, "reach": 20, "unit_cost": 1}
imaginary = [
    hc.Programme("find", changes="diagnosis", **perfect),
    hc.Programme("treat", changes="art_start", age="15+", **perfect),
    hc.Programme("keep", changes="art_dropout", age="15+", mechanism="protection", effect=0.9, reach=1, unit_cost=1),
]
ambitious = hc.Planner(
    south_africa,
    programmes=[*(each for each in planner.programmes if each.mechanism == "places"), *imaginary],
    targets={"year": 2030, "diagnosed": 0.98, "on_art": 0.97},
    levers=[each.name for each in imaginary],
    **DECADE,
)
high = ambitious.optimize()
for outcome, theirs in (("infections", -44), ("deaths", -55)):
    compare("ART at 95% by 2030", f"{outcome}, %", change(high, usual, outcome), theirs, GOALS)

# From 73% to 90% leaves 0.37 of the uncircumcised. That takes 0.2 more a year for five years, and 0.05 to hold.
today = volumes.loc["circumcision", "level"].iloc[0]
campaign = scored({"year": [2026, 2031], "circumcision": [today + 0.22, today + 0.05]})
compare("Circumcision from 73% to 90%", "infections, %", change(campaign, usual, "infections"), -6.6, GOALS)

# Only one programme may change, which keeps the search short where its answer is not needed.
shock = {"year": 2026, "years": 0.5, "depth": 0.5}
stop = hc.plan(south_africa, shock=shock, budget=1.0, levers=["circumcision"], **DECADE | {"years": 2})
deaths = stop.yearly.query("output == 'deaths' and year == 2026").set_index("scenario")["mean"]
ours = 100 * (deaths["shock_status_quo"] / deaths["status_quo"] - 1)
compare("Half stop ART for six months", "a year's deaths, %", ours, 63, JEWELL)

leaving = hc.plan(south_africa, total="82%", **DECADE | {"start_year": 2025, "years": 4})
for outcome, theirs in (("infections", 223_000), ("deaths", 60_500)):
    cuts, before = (leaving.scenarios[name]["undiscounted"][outcome]["mean"] for name in ("pro_rata", "status_quo"))
    source = f"{THEMBISA}, the middle of its range"
    compare("18% less money, 2025-2028", f"more {outcome}", cuts - before, theirs, source)

products = {"long_acting_prep_sex_workers": "sex workers", "long_acting_prep_young_women": "young women"}
for name, fit in fits.items():
    plan = hc.plan(fit, start_year=2027, budget=1.0, levers=["circumcision"], **DRAWS)
    prices = plan.cost_effectiveness.set_index("programme")["threshold_price"]
    for (product, people), dose in zip(products.items(), LENACAPAVIR[name], strict=True):
        compare(f"Lenacapavir for {people}, {name}", "break-even, $ a year", prices[product], 2 * dose, WU)

table = pd.DataFrame(rows)
table.insert(4, "ratio", table["hivctl"] / table["outside"])
table.insert(5, "over twofold", ~table["ratio"].between(0.5, 2))
table.to_csv(out / "outside.csv", index=False)
print(table.drop(columns="source").round({"hivctl": 1, "outside": 1, "ratio": 2}).to_string(index=False))
