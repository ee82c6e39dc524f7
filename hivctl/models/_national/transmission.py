"""Who infects whom in the national model."""

import casadi as ca

from hivctl.dynamics import Flow
from hivctl.epi import Model
from hivctl.models._kinds import SHARE
from hivctl.models._national.care import AT_INFECTION

AGES = ["15-24", "25-34", "35-49", "50+"]
# How often people of each age are somebody's partner, relative to ages 25-34. These are assumed to follow
# Spectrum's default pattern of incidence by age.
_ACTIVITY = {"female": [0.75, 1, 0.6, 0.2], "male": [0.5, 1, 0.67, 0.25]}
# Who is on PrEP, with how much likelier each is to be than a young woman (assumed).
_PREP_GROUPS = {
    "sex_workers": ({"group": "sex_workers"}, 6),
    "msm": ({"group": "msm"}, 3),
    "young_women": ({"sex": "female", "age": "15-24", "group": "general"}, 1),
}
_HIGHEST_PREP_COVERAGE = 0.9
# It lets a group be empty.
NOBODY = 1e-9


def add_infections(m: Model) -> None:
    """Everyone is exposed to the other sex. Sex work, sex between men and injecting add to that."""
    beta = m["beta"]
    sexual = beta * m["sexual_risk"]
    imbalance = ca.sqrt(m["sex_ratio"])
    men = {"all": 1, "msm": m["msm_women"] - 1}  # Men who have sex with men are in "all" too.
    from_other_sex = {
        "female": sexual * imbalance * _infectious_share(m, "male", **men),
        "male": sexual / imbalance * _infectious_share(m, "female", all=1),
    }
    from_clients = sexual * m["sex_work_risk"] * _infectious_share(m, "male", clients=1, pwid=m["pwid_clients"])
    from_sex_workers = sexual * m["sex_work_risk"] * m["client_risk"] * _infectious_share(m, "female", sex_workers=1)
    between_men = sexual * m["msm_risk"] * _within(m, "msm")
    by_injecting = beta * m["injecting_risk"] * _within(m, "pwid")
    # `beta` and `sex_ratio` are for the average man before medical circumcision, however common the tradition is.
    uncircumcised = 1 / (1 - m["circumcision_efficacy"] * m["circumcised_share"])
    circumcision = {"no": uncircumcised, "yes": uncircumcised * (1 - m["circumcision_efficacy"])}
    without_prep = _without_prep(m)

    for name in m.select("S"):
        labels = m.compartments[name].labels
        sex = labels["sex"]
        age = labels["age"]
        group = labels["group"]
        general = from_other_sex[sex]
        protection = circumcision.get(labels.get("circumcised", ""), 1)
        by_age = _age_risk(m, sex, age)
        hazard = {
            "general": by_age * protection * general,
            "sex_workers": by_age * general + from_clients,
            "clients": by_age * protection * (general + from_sex_workers),
            "msm": by_age * (protection * m["msm_women"] * general + between_men),
            "pwid": by_age * (protection * (general + m["pwid_clients"] * from_sex_workers) + by_injecting),
        }[group]
        infections = without_prep.get(name, 1) * hazard * m[name]
        for infected in m.select("U", sex=sex, age=age, group=group):
            share = AT_INFECTION[m.compartments[infected].labels["cd4"]]
            m.flows.append(Flow(name, infected, share * infections, infection=True))


def _age_risk(m: Model, sex: str, age: str) -> ca.SX:
    young = m["young_women_risk"] if sex == "female" else m["young_men_risk"]
    return [young, ca.SX(1), m["middle_age_risk"], m["older_risk"]][AGES.index(age)]


def _infectious_share(m: Model, sex: str, **groups: ca.SX | float) -> ca.SX:
    """The chance that a partner is infectious, as if untreated. `groups` say how often each is a partner."""
    infectious = ca.SX(0)
    partners = ca.SX(0)
    for age, activity in zip(AGES, _ACTIVITY[sex], strict=True):
        for group, contact in groups.items():
            labels = {"sex": sex, "age": age, "group": group}
            weight = activity * contact
            untreated = m.total("U", "D", "A", **labels)
            unsuppressed = m["unsuppressed_infectiousness"] * m.total("T", **labels)
            suppressed = m["suppressed_infectiousness"] * m.total("V", **labels)
            infectious += weight * (untreated + unsuppressed + suppressed)
            partners += weight * m.total(**labels)
    return infectious / (partners + NOBODY)


def _within(m: Model, group: str) -> ca.SX:
    """Exposure within a group whose members differ widely in risk.

    Those most at risk are infected first, so the mean risk of the rest falls as prevalence rises. Without this, a
    small group's epidemic would either die out or take most of it, on a slight change in its transmission.
    """
    prevalence = m.total(role="infected", group=group) / (m.total(group=group) + NOBODY)
    return _infectious_share(m, "male", **{group: 1}) / ca.sqrt(1 + prevalence / m["saturation"])


def _without_prep(m: Model) -> dict[str, ca.SX]:
    """For each compartment that PrEP serves, the share of its risk that is left."""
    weighted = sum(weight * m.total("S", **labels) for labels, weight in _PREP_GROUPS.values())
    left: dict[str, ca.SX] = {}
    for group, (labels, weight) in _PREP_GROUPS.items():
        coverage = m.parameter(
            f"prep_coverage_{group}",
            ca.fmin(weight * m["prep_users"] / weighted, _HIGHEST_PREP_COVERAGE),
            f"on PrEP, of {group.replace('_', ' ')} without HIV",
            **SHARE,
            source="assumed split of those on PrEP",
        )
        left |= dict.fromkeys(m.select("S", **labels), 1 - m["prep_efficacy"] * coverage)
    return left
