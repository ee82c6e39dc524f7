"""Whether a country's figures are enough for a fit, what they leave open, and whether the answer can be trusted."""

import re
from collections.abc import Collection
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np
import pandas as pd

from hivctl.base import InputError, rounded
from hivctl.calibration import Fit
from hivctl.country._observations import OWN_SERIES
from hivctl.country._priors import REGIONAL_SHARE, is_inherited
from hivctl.country._strata import age_bands, key_populations, sexes
from hivctl.epi import ADULTS, ALL, KEY_POPULATIONS, PRIME_AGES, Model, Quantity, group_label
from hivctl.readers import CountryData

if TYPE_CHECKING:
    from hivctl.country._result import CountryFit

_LEAST_FIGURES = 2
FEW_FIGURES = 10
# Below this prevalence an epidemic is usually concentrated in key populations.
LOW_PREVALENCE = 0.01
# The data have said little of a quantity whose posterior keeps this much of its prior's spread.
_LITTLE_NARROWED = 0.8
# Nor have they, unless they moved it by more than this many of the prior's standard deviations.
_LITTLE_MOVED = 1.0
# A structural value that has moved by this many is making up for something that the model lacks.
_MOST_MOVED = 3.5
# The usual prior of progression is not the model's own, and a model of few stages bends that rate to fit survival.
_MOST_MOVED_PROGRESSION = 5.0
# These priors are only a start, as the epidemic's size and course are what the data are there to tell.
_OF_THE_COURSE = ("transmission", "testing", "treatment", "exit")


def sizes(rows: pd.DataFrame) -> pd.DataFrame:
    """The figures that give the size of the epidemic in the general population."""
    return rows[rows["measure"].isin(["prevalence", "plhiv"]) & (rows["group"] == ALL)]


def telling(rows: pd.DataFrame) -> pd.DataFrame:
    """The figures from which its size can be inferred: those, key populations' prevalence, and case reports."""
    return rows[rows["measure"].isin(["prevalence", "plhiv", "new_diagnoses"])]


def exact(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[(rows["censored"] == "") & (rows["value"] > 0)]


def is_thin(rows: pd.DataFrame) -> bool:
    """Whether too few years have a figure of the epidemic's size for its course to be seen."""
    return exact(sizes(rows))["year"].nunique() < FEW_FIGURES


def counted_by_clinic(data: CountryData, rows: pd.DataFrame) -> bool:
    """Whether people on ART were counted where they are treated. A region's own estimates allow for that already."""
    return bool(data.parent) and is_thin(rows) and bool((rows["measure"] == "on_art").any())


def check_enough(name: str, rows: pd.DataFrame, left_out: pd.DataFrame, least: int = _LEAST_FIGURES) -> None:
    """Refuse figures that cannot tell the size of an epidemic."""
    size = telling(rows)
    if (known := len(exact(size))) < least:
        limits = f" ({len(size) - known} more are only limits, such as <0.1)" if len(size) > known else ""
        unusable = telling(left_out)
        unusable = unusable[~unusable["series"].isin(rows["series"])]
        refusal = (
            f"{name} has {known} usable figures of HIV prevalence{limits}, and a fit needs {least}. "
            "Give more years, unrounded figures, key populations' surveys or case reports, with --data."
        )
        raise InputError(" ".join([refusal, *_named(unusable)]))


def not_fitted(left_out: pd.DataFrame, fitted: pd.DataFrame) -> pd.DataFrame:
    """A row for each series and reason. `wholly` says that no figure of the series is fitted."""
    series = ["series", "source"]
    years = left_out.groupby([*series, "reason"], sort=False)["year"]
    table = years.agg(figures="size", first_year="min", last_year="max").reset_index()
    used = set(fitted[series].itertuples(index=False))
    return table.assign(wholly=np.array([key not in used for key in table[series].itertuples(index=False)], bool))


def passed_over(unfitted: pd.DataFrame, sources: Collection[str], fitted: pd.DataFrame) -> list[str]:
    """Warnings that name each series from the user's `sources` of which nothing is fitted."""
    unused = unfitted[unfitted["wholly"] & unfitted["source"].isin(sources)]
    notes = _named(unused)
    published = fitted[~fitted["source"].isin(sources) & (fitted["group"] == ALL)]
    own_measures = set(fitted["measure"][fitted["source"].isin(sources)])
    wanted = {title.split()[0] for title in unused["series"]} - own_measures
    for measure, source in published[published["measure"].isin(wanted)].groupby("measure")["source"].first().items():
        notes.append(f"None of your {measure} is fitted, and a published series is ({source}).")
    return notes


def _named(unused: pd.DataFrame) -> list[str]:
    notes = []
    for (source, reason), rows in unused.groupby(["source", "reason"], sort=False):
        notes.append(f"Not fitted from {source}, because {reason}: {', '.join(rows['series'].unique())}.")
    return notes


def weaknesses(rows: pd.DataFrame, outputs: Collection[str]) -> list[str]:
    """What these figures leave open."""
    have = set(rows["measure"])
    notes = []
    known = int((sizes(rows)["censored"] == "").sum())
    if not known:
        basis = {"new_diagnoses": "case reports", "prevalence": "key populations' surveys"}
        given = " and ".join(words for measure, words in basis.items() if measure in have) or OWN_SERIES
        notes.append(f"There is no national prevalence, so the epidemic's size is inferred from {given}.")
    elif known < FEW_FIGURES:
        notes.append(f"There are only {known} exact figures of prevalence, so the priors shape much of this result.")
    if not have & {"incidence", "new_infections", "new_diagnoses"}:
        notes.append("There are no figures of incidence, so recent transmission is inferred from prevalence alone.")
    if "new_diagnoses" in have and not have & {"late_diagnosis", "know_status"}:
        notes.append("Without the share diagnosed late, more infections and more testing are hard to tell apart.")
    if "art_coverage" in outputs and not have & {"art_coverage", "on_art"}:
        notes.append("ART coverage was not fitted, so today's treatment and its cost rest on the priors.")
    if "know_status" in outputs and not have & {"know_status", "late_diagnosis"}:
        notes.append(
            "Without figures on knowledge of status, testing and linkage to care are only weakly told apart. "
            "Read any split of effort between the two with care."
        )
    return notes


def other_ages(rows: pd.DataFrame) -> list[str]:
    """A warning of the figures that stand for ages 15-49, and are not."""
    other = rows[rows["as_published"] & ~rows["given_ages"].isin(["", PRIME_AGES])]
    names = other["measure"].mask(other["survey"], "surveys")
    labels = dict.fromkeys(zip(names, other["given_ages"].replace(ALL, "all ages"), strict=True))
    listed = ", ".join(f"{name} ({ages})" for name, ages in labels)
    return [f"The model is for ages {PRIME_AGES}, and these figures are for other ages: {listed}."] if listed else []


def resting_on_priors(fit: Fit, rows: pd.DataFrame) -> list[str]:
    """A sentence for each part of the model without data, and one for the values that data hardly moved."""
    notes = _without_data(fit.model, rows)
    summary = fit.summary()
    unmoved = summary[(summary["prior_sd_ratio"] > _LITTLE_NARROWED) & (summary["prior_shift"].abs() < _LITTLE_MOVED)]
    meanings = [fit.model.parameters[name].meaning or name for name in unmoved.index if name in fit.model.parameters]
    if meanings:
        notes.append(f"The data say little about these, which keep their assumed ranges: {'; '.join(meanings)}.")
    return notes


def _without_data(model: Model, rows: pd.DataFrame) -> list[str]:
    general = rows[rows["group"] == ALL]
    notes = []
    if len(sexes(model)) > 1 and (general["sex"] == ALL).all() and "women_share" not in set(rows["measure"]):
        notes.append("There are no data by sex, so differences between women and men rest on the priors alone.")
    if age_bands(model) and general["ages"].isin([PRIME_AGES, ADULTS, ALL]).all():
        notes.append("There are no data by age, so results for young and older people rest on the priors alone.")
    for group in key_populations(model):
        given = set(rows["measure"][rows["group"] == group])
        missing = [
            word for word, measure in (("number", "population"), ("prevalence", "prevalence")) if measure not in given
        ]
        if missing:
            verb = "rests" if len(missing) == 1 else "rest"
            notes.append(f"For {group_label(group)}, the {' and '.join(missing)} {verb} on the priors alone.")
    if "circumcised" in model.dimensions and "circumcision" not in set(rows["measure"]):
        notes.append("There are no data on circumcision, so its coverage rests on the priors alone.")
    if model.roles.suppressed and "suppression" not in set(rows["measure"]):
        notes.append("There are no data on viral suppression, so it rests on the priors alone.")
    return notes


def conflicts(fit: Fit) -> list[str]:
    """A sentence, with the remedy, for each structural value that the data have pushed far outside its prior."""
    summary = fit.summary()
    model = fit.model
    # A region's priors are narrower than the ordinary ones, by which it is judged.
    shifts = summary["prior_shift"].abs() * (REGIONAL_SHARE if is_inherited(fit.priors) else 1)
    worst: dict[str, str] = {}
    for name, shift in shifts.sort_values(ascending=False).items():
        stem = re.sub(r"_(\d{4}|factor)$", "", str(name))
        parameter = str(name) if name in model.parameters and stem not in model.parameters else stem
        of_the_course = parameter in (*_OF_THE_COURSE, *model.roles.transmission) or parameter.startswith("start_")
        if parameter in model.parameters and not of_the_course:
            usual = parameter in model.roles.progression and not model.parameters[parameter].plausible
            if shift > (_MOST_MOVED_PROGRESSION if usual else _MOST_MOVED):
                worst.setdefault(parameter, str(name))
    notes = []
    for parameter, name in worst.items():
        low, high = fit.sample(4000, prior=True)[name].quantile([0.025, 0.975])
        meaning = model.parameters[parameter].meaning
        notes.append(
            f"The data push {name}{f' ({meaning})' if meaning else ''} to {rounded(summary['50%'][name], 2)}, far "
            f"outside its prior of {rounded(low, 2)} to {rounded(high, 2)}, so the model's structure does not suit "
            "this epidemic. Check the data's units and labels, add figures for key populations with --data, or use "
            "another model. If the value is right, fix it with --set, or give it a prior with priors=."
        )
    return notes


def unknown_groups(fit: "CountryFit", fitted: pd.DataFrame) -> str:
    """Why nothing can be planned for want of data on key populations, with the remedy. Usually it is empty."""
    if is_inherited(fit.fit.priors):  # A region's groups are those of its nation's fit.
        return ""
    groups = _risk_groups(fit.model)
    surveyed = _surveyed(fit, fitted, groups)
    unknown = {name: members - surveyed for name, members in groups.items() if members - surveyed}
    if surveyed and not unknown:
        return ""
    infections = [_infections_of(fit.model, people) for people in (surveyed, set().union(*unknown.values()))]
    prevalence, total, of_surveyed, of_unknown = fit._latest(["prevalence", "new_infections", *infections])
    surveyable = [name for name in unknown if name not in KEY_POPULATIONS or not KEY_POPULATIONS[name].known_by]
    names = ", or ".join(map(group_label, surveyable or unknown)) if key_populations(fit.model) else "key populations"
    remedy = "Give their sizes and prevalence with --data"
    remedy += "." if key_populations(fit.model) else ", and use a model that has them, such as national."
    if prevalence < LOW_PREVALENCE and of_surveyed <= of_unknown:
        return (
            f"Prevalence is low ({100 * prevalence:.2g}%), so most infections are likely to be in key populations, "
            f"and the fit has no data on {names}. What a plan says of prevention rests on assumptions. {remedy}"
        )
    if key_populations(fit.model) and of_unknown > total / 2:
        return (
            f"The fit puts {of_unknown / total:.0%} of new infections in groups on which it has no data: {names}. "
            f"What a plan says of prevention rests on assumptions. {remedy}"
        )
    return ""


def _risk_groups(model: Model) -> dict[str, set[str]]:
    """The uninfected of each key population, or else those whom the model declares to be at high risk."""
    groups = {group: set(model.select(role="uninfected", group=group)) for group in key_populations(model)}
    return groups or {"high_risk": set(model.roles.high_risk) & set(model.select(role="uninfected"))}


def _surveyed(fit: "CountryFit", fitted: pd.DataFrame, groups: dict[str, set[str]]) -> set[str]:
    """The uninfected in groups whose epidemic is measured, by a key population's figures or by the user's series."""
    measured = set(telling(fitted)["group"]) | set(fitted["group"][fitted["measure"] == "incidence"])
    measured |= {name for name, group in KEY_POPULATIONS.items() if group.known_by in measured}
    surveyed = set().union(*(members for name, members in groups.items() if name in measured))
    model = fit.model
    uninfected = set(model.select(role="uninfected"))
    for name in fitted["indicator"][fitted["source"] == OWN_SERIES].unique():
        if name in model.outputs and fit.quantities[name] == Quantity(name):
            used = {symbol.name() for symbol in ca.symvar(fit._system.express(name))}
            if not uninfected <= used and used & set(model.select(role="infected")):
                surveyed |= used & uninfected
    return surveyed


def _infections_of(model: Model, uninfected: set[str]) -> ca.SX:
    return sum((flow.rate for flow in model.flows if flow.infection and flow.source in uninfected), ca.SX(0))
