"""What a programme's worth depends on that the place's data do not measure."""

from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from hivctl.country import Quantity
from hivctl.planning.plan.inputs import Programme
from hivctl.planning.plan.results._findings import capital, listed

# For a kind of flow, the measure that tells how much room there is to change it, and that measure in words.
_MEASURES_OF_FLOWS = {
    "circumcision": ("circumcision", "how many men are circumcised"),
    "diagnosis": ("know_status", "how many know their status"),
    "rebound": ("suppression", "viral suppression"),
}
_WHOLE_AGES = ("", "all", "15+", "15-49", "15-64")
_GENERAL = ("general", "all")


def unmeasured(rows: pd.DataFrame, programme: Programme) -> list[str]:
    """Each such thing in words, given the place's labelled data."""
    missing = []
    for group in programme.labels.get("group", []):
        if group in _GENERAL:
            continue
        given = set(rows["measure"][rows["group"] == group])
        people = Quantity("prevalence", group=group).people
        if "population" not in given:
            missing.append(f"the number of {people}")
        if "prevalence" not in given:
            missing.append(f"prevalence among {people}")
    if set(programme.labels.get("age", [])) - set(_WHOLE_AGES):
        epidemic = rows[rows["measure"].isin(["prevalence", "incidence", "plhiv", "new_infections"])]
        if epidemic["ages"].isin(_WHOLE_AGES).all():
            missing.append("HIV by age")
    for kind in programme.kinds:
        measure, words = _MEASURES_OF_FLOWS.get(kind, ("", ""))
        if measure and measure not in set(rows["measure"]):
            missing.append(words)
    return missing


def cautions(programmes: Sequence[Programme], missing: Mapping[str, list[str]]) -> Iterator[str]:
    """A sentence for each gap in the data, which names the programmes that it leaves to the priors."""
    affected: dict[str, list[str]] = {}
    for programme in programmes:
        if not (gaps := missing[programme.name]):
            continue
        if not programme.fixed:
            affected.setdefault(listed(gaps, "or"), []).append(programme.title)
        elif not (programme.today or programme.today_coverage):
            yield f"{capital(programme.title)} is left out of the plan. There are no data on {listed(gaps, 'or')}."
    for gaps_in_words, titles in affected.items():
        yield (
            f"There are no data on {gaps_in_words}, so the advice on these rests partly on priors alone: "
            f"{'; '.join(titles)}."
        )
