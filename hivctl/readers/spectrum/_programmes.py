"""What a team has entered from its programmes: knowledge of status, viral loads, tests and key populations."""

from collections.abc import Iterator

import numpy as np

from hivctl.readers.spectrum._blocks import Array, LayoutError
from hivctl.readers.spectrum._projection import Projection
from hivctl.readers.spectrum._results import SEXES, Row, ratio, total, yearly

YEAR_END = 0.5
KEY_POPULATIONS = (("sex_workers", "female"), ("msm", "male"), ("pwid", "all"))

# For each version of a table of the cascade: the year in its first column, if that is not the projection's first.
_CASCADE_STARTS = {"MV": 2009, "MV3": 2009, "MV4": None}
# Counts of the diagnosed that are this many times the people with HIV belong to some other population.
_TOO_MANY = 1.15
_TEST_ROWS = {"MV": (2, 3), "MV2": (2, 3), "MV3": (3, 4)}


def diagnosed(projection: Projection) -> Array:
    """Women and men who know that they have HIV, by year. NaN where none are entered."""
    return _cascade_table(projection, "KnowledgeOfStatusInput", (4, 3))


def viral_loads(projection: Projection) -> Array:
    """Women and men on ART whose viral load was tested, by year."""
    return _cascade_table(projection, "ViralSuppressionInput", (9, 6))


def status_rows(projection: Projection) -> Iterator[Row]:
    """The share of adults with HIV who know it."""
    counts = diagnosed(projection)
    shares = {sex: ratio(counts[rows].sum(axis=0), total(projection.plhiv, sex, "15+")) for sex, rows in SEXES.items()}
    if (shares["all"] > _TOO_MANY).any():
        raise LayoutError(f"In {projection.source}, far more people know that they have HIV than have it.")
    for sex, share in shares.items():
        labels = {"sex": sex, "ages": "15+", "unit": "%", "offset": YEAR_END}
        yield from yearly(projection.years, 100 * np.where(share < 1, share, np.nan), measure="know_status", **labels)


def suppression_rows(projection: Projection) -> Iterator[Row]:
    """The share of viral loads that were suppressed, which stands for all adults on ART."""
    tested = viral_loads(projection)
    suppressed = _cascade_table(projection, "ViralSuppressionInput", (10, 7))
    for sex, rows in SEXES.items():
        share = ratio(suppressed[rows].sum(axis=0), tested[rows].sum(axis=0))
        labels = {"sex": sex, "ages": "15+", "unit": "%", "offset": 0.0}
        yield from yearly(projection.years, 100 * np.where(share <= 1, share, np.nan), measure="suppression", **labels)


def children_rows(projection: Projection) -> Iterator[Row]:
    """Children's knowledge of status and viral suppression."""
    [aware] = _cascade_table(projection, "KnowledgeOfStatusInput", (2,))
    tested, suppressed = _cascade_table(projection, "ViralSuppressionInput", (3, 4))
    for measure, share, offset in (
        ("know_status", ratio(aware, total(projection.plhiv, "all", "0-14")), YEAR_END),
        ("suppression", ratio(suppressed, tested), 0.0),
    ):
        labels = {"measure": measure, "sex": "all", "ages": "0-14", "unit": "%", "offset": offset}
        yield from yearly(projection.years, 100 * np.where(share < 1, share, np.nan), **labels)


def pmtct_rows(projection: Projection) -> Iterator[Row]:
    """Mothers with HIV, and those on an effective regimen, as UNAIDS counts them, or failing that on any."""
    blocks = projection.blocks
    for measure, block in (
        ("pmtct_need", blocks.find("ChildNeedPMTCT", ["MV"])),
        ("pmtct_receiving", blocks.find("PMTCTEffReg", ["MV"]) or blocks.find("ChildOnPMTCT", ["MV"])),
    ):
        if block is not None:
            [mothers] = block.numbers([2], len(projection.years))
            kept = (mothers > 0) & (projection.years >= 1990)
            labels = {"measure": measure, "sex": "female", "unit": "people", "offset": projection.flow_offset}
            yield from yearly(projection.years[kept], mothers[kept], **labels)


def testing_rows(projection: Projection) -> Iterator[Row]:
    """Diagnostic tests at all ages, and the share that were positive."""
    block = projection.blocks.find("HIVTesting", _TEST_ROWS)
    if block is None:
        return
    counts = block.numbers(_TEST_ROWS[block.version], len(projection.years))
    tests, positive = np.where(counts > 0, counts, np.nan)
    share = np.where(positive <= tests, positive / tests, np.nan)
    labels = {"sex": "all", "ages": "all", "offset": 0.0}
    yield from yearly(projection.years, tests, measure="tests", unit="people", **labels)
    yield from yearly(projection.years, 100 * share, measure="positivity", unit="%", **labels)


def key_population_rows(projection: Projection) -> Iterator[Row]:
    """Each key population's size, prevalence, ART coverage and new infections, in the one year that is entered."""
    block = projection.blocks.find("KeyPops", ["MV"])
    dated = projection.blocks.find("KeyPopsYear", ["MV"])
    if block is None or dated is None:
        return
    year = dated.numbers([2], 1).item()
    if year not in projection.years:
        return
    table = block.numbers(range(2, 6), len(KEY_POPULATIONS))
    for (group, sex), (size, prevalence, coverage, infections) in zip(KEY_POPULATIONS, table.T, strict=True):
        for measure, value, unit, most in (
            ("population", size, "people", np.inf),
            ("prevalence", 100 * prevalence, "%", 100),
            ("art_coverage", 100 * coverage, "%", 100),
            ("new_infections", infections, "people", np.inf),
        ):
            if 0 < value <= most:
                yield {"year": year, "measure": measure, "group": group, "sex": sex, "value": value, "unit": unit}


def _cascade_table(projection: Projection, name: str, rows: tuple[int, ...]) -> Array:
    years = projection.years
    block = projection.blocks.find(name, _CASCADE_STARTS)
    counts = np.full((len(rows), len(years)), np.nan)
    if block is not None:
        start = _CASCADE_STARTS[block.version] or years[0]
        entered = years >= start
        counts[:, entered] = block.numbers(rows, int(entered.sum()), first=max(years[0] - start, 0))
    return np.where(counts > 0, counts, np.nan)
