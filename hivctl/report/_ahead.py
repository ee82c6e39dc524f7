"""Sharing the work of a country's report with the helper.

A fit works out its tables when they are first used, and keeps them. Those that the helper made are put in their place.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd

from hivctl.country import CountryFit
from hivctl.report._country import describe_fit
from hivctl.report._helper import Helper
from hivctl.report._page import Page

_Tables = dict[str, pd.DataFrame]


@contextmanager
def reporting_ahead(fit: CountryFit, helper: Helper) -> Iterator[None]:
    """Have the fit's part of a report drawn while the block runs."""
    helper.share(fit)
    tables = helper.start(_describe, fit)
    yield
    _adopt(fit, tables())


def derive_together(fit: CountryFit, helper: Helper) -> None:
    """Work out the two slowest tables of a fit side by side."""
    reproduction = helper.start(getattr, fit, "reproduction")
    _adopt(fit, {"trajectories": fit.trajectories, "reproduction": reproduction()})


def _describe(fit: CountryFit) -> _Tables:
    describe_fit(Page(""), fit)
    return {name: value for name, value in vars(fit).items() if isinstance(value, pd.DataFrame)}


def _adopt(fit: CountryFit, tables: _Tables) -> None:
    vars(fit).update(tables)
