"""From a user's file to labelled rows."""

from collections.abc import Callable, Iterable

import pandas as pd

from hivctl.base import InputError
from hivctl.readers.spectrum import _epp, _programmes, _results, _surveys
from hivctl.readers.spectrum._archive import Members, projections
from hivctl.readers.spectrum._blocks import LayoutError
from hivctl.readers.spectrum._horizon import last_data_year
from hivctl.readers.spectrum._projection import Projection, read_projection
from hivctl.readers.spectrum._results import Row

_DEFAULTS = {"ages": "", "group": "all", "survey": False, "series": "Spectrum", "offset": 0.0}
# A region's estimates are fitted to its own surveys, and so come within this factor of them.
_SURVEY_AGREEMENT = 1.15


def read_spectrum(content: bytes, name: str) -> pd.DataFrame | None:
    """The figures in a PJNZ file or a zip of them, or None for a file of another kind.

    Args:
        content: The file's bytes.
        name: What to call it in messages.

    Returns:
        A row for each figure. `year` is the file's own name for it, and `offset` is the time from the middle of
        that year to the figure's moment. `projected` marks the years after the file's data.
    """
    tables: dict[tuple[str, str], pd.DataFrame] = {}
    for members in projections(content, name):
        projection = read_projection(members)
        place = projection.iso3, projection.region
        if place in tables:
            raise InputError(
                f"{tables[place]['source'].iloc[0]} and {members.source} are both for "
                f"{projection.region or projection.iso3}. Keep one of them, or name each region in Spectrum."
            )
        tables[place] = _table(projection, members)
    return pd.concat(tables.values(), ignore_index=True) if tables else None


def _table(projection: Projection, members: Members) -> pd.DataFrame:
    last_year, reason = last_data_year(projection)
    notes = []
    if last_year < projection.years[-1]:
        notes.append(
            f"The data in {projection.source} are taken to end in {last_year}, {reason}. Later years are Spectrum's "
            "own projection, and are fitted only if --until names one."
        )
    rows = [*_results.epidemic_rows(projection), *_entered_rows(projection, members, last_year, notes)]
    epidemic_count = len(rows)
    rows += _results.demography_rows(projection)
    table = pd.DataFrame([_DEFAULTS | row for row in rows])
    table["projected"] = (table["year"] > last_year) & (table.index < epidemic_count)
    table["note"] = ""
    # The notes ride on the series that every fit uses.
    headline = (table["measure"] == "prevalence") & (table["sex"] == "all") & (table["ages"] == "15-49")
    table.loc[headline, "note"] = " ".join(notes)
    return table.assign(iso3=projection.iso3, region=projection.region, source=projection.source)


def _entered_rows(projection: Projection, members: Members, last_year: int, notes: list[str]) -> list[Row]:
    """What the team entered. A table that cannot be read is left out, and `notes` gains the reason."""

    def attempt(what: str, read: Callable[[Projection], Iterable[Row]]) -> list[Row]:
        try:
            return list(read(projection))
        except LayoutError as error:
            notes.append(f"{error} Its figures on {what} are left out.")
            return []

    cascade = attempt("knowledge of status", _programmes.status_rows)
    cascade += attempt("viral suppression", _programmes.suppression_rows)
    cascade += attempt("children's care", _programmes.children_rows)
    cascade += attempt("mothers", _programmes.pmtct_rows)
    surveys = attempt("surveyed prevalence", _surveys.prevalence_survey_rows)
    art_surveys = attempt("surveyed ART coverage", _surveys.art_survey_rows)
    tests = attempt("testing", _programmes.testing_rows)
    key_populations = attempt("key populations", _programmes.key_population_rows)
    if projection.region:
        # A region's file starts as a copy of the nation's, and tables that change no result often stay as they were.
        inherited = {"key populations": key_populations, "tests": tests}
        agreement = _surveys.surveyed_over_estimated(projection, surveys)
        if surveys and not 1 / _SURVEY_AGREEMENT < agreement < _SURVEY_AGREEMENT:
            inherited |= {"surveys by age": surveys, "surveys of ART": art_surveys}
        if left_out := [what for what, rows in inherited.items() if rows]:
            notes.append(
                f"{projection.source} is for a region, but its tables of {', '.join(left_out)} may be the nation's, "
                "and are left out. To fit the region's own, give them in a table."
            )
        for rows in inherited.values():
            rows.clear()
    groups = _epp.read_workset(members.xml, projection.source)
    surveys = surveys or list(_epp.pooled_survey_rows(groups))
    key_populations = key_populations or list(_epp.risk_group_rows(groups, projection, last_year))
    return cascade + surveys + art_surveys + tests + key_populations
