"""Where a file's data end and its own projection begins. Nothing in the file marks that year."""

import numpy as np

from hivctl.readers.spectrum._blocks import LayoutError
from hivctl.readers.spectrum._programmes import diagnosed, viral_loads
from hivctl.readers.spectrum._projection import Projection

# Inputs that end longer than this before a file was saved were dropped by its team, and do not date it.
_STALE_YEARS = 6


def last_data_year(projection: Projection) -> tuple[int, str]:
    """The last year that rests on data, and how that is known.

    A round of estimates has data up to the year before. A file may be saved again years later, so its programme
    inputs can show an earlier end.
    """
    years = projection.years
    latest = int(years[-1])
    reason = "the file's last year"
    if projection.saved is not None and years[0] < projection.saved <= latest:
        latest = projection.saved - 1
        reason = "the year before the file was saved"
    for evidence, meaning in (
        (_art_counted, "the last year in which people on ART are counted, and not set as a target"),
        (_cascade_entered, "the last year with viral loads or knowledge of status"),
    ):
        try:
            entered = years[evidence(projection)]
        except LayoutError:
            continue
        if entered.size == 0 or entered[-1] == years[-1]:
            continue
        if entered[-1] >= latest:
            break
        if entered[-1] >= latest - _STALE_YEARS or projection.saved is None:
            return int(entered[-1]), meaning
    return latest, reason


def _art_counted(projection: Projection) -> np.ndarray:
    count = len(projection.years)
    amounts = projection.blocks.require("HAARTBySex", ["MV"]).numbers([4, 5], count)
    in_percent = projection.blocks.require("HAARTBySexPerNum", ["MV"]).numbers([4, 5], count)
    return ((amounts > 0) & (in_percent == 0)).any(axis=0)


def _cascade_entered(projection: Projection) -> np.ndarray:
    """One table alone may just be out of date, so both must have been in use."""
    status, loads = (np.isfinite(table(projection)).any(axis=0) for table in (diagnosed, viral_loads))
    return np.asarray((status | loads) & status.any() & loads.any())
