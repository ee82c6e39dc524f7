"""A country's fit on disk: the files of its `Fit`, and `country.json`."""

from pathlib import Path

from hivctl.base import Format
from hivctl.calibration import read_fit, write_fit
from hivctl.country._result import CountryFit
from hivctl.readers import CountryData

_FORMAT = Format("The country's fit")


def write_country_fit(fit: CountryFit, folder: Path) -> None:
    """Write all that restores the fit into a folder that exists."""
    write_fit(fit.fit, folder)
    content = {"last_year": fit.last_year, "until": fit.until, "data": fit.data.to_dict()}
    _FORMAT.write(folder / "country.json", content)


def read_country_fit(folder: Path) -> CountryFit:
    """Restore what `write_country_fit` wrote."""
    content = _FORMAT.read(folder / "country.json")
    data = CountryData.from_dict(content["data"])
    return CountryFit(data, read_fit(folder), int(content["last_year"]), content["until"])
