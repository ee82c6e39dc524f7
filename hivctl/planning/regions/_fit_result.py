"""A model calibrated to each of a country's regions."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
import pandas as pd

from hivctl.base import (
    COLOURS,
    FigureOptions,
    Files,
    Format,
    Panels,
    Result,
    Table,
    counted,
    folder_name,
    listed,
    rounded,
    unknown,
)
from hivctl.country import CountryFit
from hivctl.epi import INDICATORS, Model
from hivctl.readers import CountryData

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMAT = Format("The regions' fits")
_NATION_FOLDER = "whole-country"
_COUNTS = ("population", "plhiv", "on_art", "new_infections", "aids_deaths")
_SHOWN = ("prevalence", "incidence", "art_coverage", "plhiv")
# Regions with at least this share of the nation's people are taken to be all of it.
_WHOLE = 0.9
# A sum that is outside the nation's interval, and also this share from its median, is warned of.
_FAR = 0.15
_MOST_NAMED = 6


@dataclass(frozen=True, eq=False, repr=False)
class RegionalFit(Result):
    """The posterior for each region of a country.

    Attributes:
        name: The country.
        iso3: Its ISO code.
        fits: Each region's `CountryFit`, by name.
        failures: Why any other region has none, by name.
        nation: The fit to the whole country, which was each region's prior. It is None if there is none.
        no_nation: Why there is none.
    """

    kind = "regional-fit"

    name: str
    iso3: str
    fits: dict[str, CountryFit]
    failures: dict[str, str]
    nation: CountryFit | None
    no_nation: str = ""

    @property
    def model(self) -> Model:
        """The model, as it was set up for the first region."""
        return next(iter(self.fits.values())).model

    @property
    def data(self) -> CountryData:
        """The nation's data, or else the first region's."""
        return (self.nation or next(iter(self.fits.values()))).data

    @property
    def seed(self) -> int:
        """The seed of the fits."""
        return next(iter(self.fits.values())).fit.seed

    @property
    def last_year(self) -> int:
        """The latest year that any region was fitted to."""
        return max(fit.last_year for fit in self.fits.values())

    @property
    def trusted(self) -> bool:
        """Whether every region and the nation were fitted, converged and follow their data."""
        return not self.faults

    @cached_property
    def faults(self) -> list[str]:
        """Why the result is not to be trusted, if it is not."""
        lines = {name: [f"It could not be fitted, and is left out. {why}"] for name, why in self.failures.items()}
        lines |= {name: fit.problems for name, fit in self.fits.items()}
        of_nation = self.nation.problems if self.nation else []
        return [*by_region(lines), *(f"{self.name} as a whole, which is the regions' prior: {f}" for f in of_nation)]

    @cached_property
    def warnings(self) -> list[str]:
        """What a reader should know before relying on the fits, the gravest first."""
        notes = list(self.faults)
        if self.nation is None:
            notes.append(f"Each region rests on its own data alone. {self.no_nation}")
        elif not self.is_whole:
            notes.append(f"These regions have {self.coverage:.0%} of {self.name}'s adults. Totals are for them alone.")
        else:
            notes += self._disagreements()
        if clinics := [name for name, fit in self.fits.items() if fit.counts_by_clinic]:
            who = "every region" if len(clinics) == len(self.fits) > 1 else named(clinics)
            notes.append(
                f"People on ART in {who} are taken to be counted where they are treated. Results are for where "
                "they live, which can differ widely near a large hospital or a border."
            )
        return [*notes, *by_region({name: fit.warnings for name, fit in self.fits.items()})]

    @cached_property
    def trajectories(self) -> pd.DataFrame:
        """The median and 95% band of each output, by region and year."""
        return stacked({name: fit.trajectories for name, fit in self.fits.items()})

    @property
    def latest(self) -> pd.DataFrame:
        """The median of each output in `last_year`, with a row for each region."""
        rows = self.trajectories[self.trajectories["year"] == self.last_year]
        return rows.pivot(index="region", columns="output", values="median").loc[list(self.fits)]

    @property
    def coverage(self) -> float:
        """The regions' share of the nation's adults. It is 1 if the nation has no fit."""
        if self.nation is None:
            return 1.0
        return float(self.against_nation.loc["population", "ratio"])

    @property
    def is_whole(self) -> bool:
        """Whether the regions have nearly all of the nation's adults."""
        return self.coverage >= _WHOLE

    @cached_property
    def against_nation(self) -> pd.DataFrame:
        """For each count in `last_year`: the `regions`' medians added up, beside the `nation`'s, with its interval."""
        if self.nation is None:
            return pd.DataFrame(columns=["regions", "nation", "lower", "upper", "ratio"])
        whole = self.nation.trajectories
        whole = whole[whole["year"] == self.last_year].set_index("output")
        counts = [name for name in _COUNTS if name in whole.index]
        table = whole.loc[counts, ["median", "lower", "upper"]].rename(columns={"median": "nation"})
        table.insert(0, "regions", self.latest[counts].sum())
        return table.assign(ratio=table["regions"] / table["nation"])

    def plot(self, output: str = "plhiv", **options: Unpack[FigureOptions]) -> "Figure":
        """The regions' sum through time, beside the nation's own fit.

        Args:
            output: A count, such as "plhiv", "on_art", "new_infections" or "aids_deaths".
            **options: Those of every figure: `ax`, `width`, `titles` and `letters`.

        Returns:
            A Matplotlib figure.
        """
        counts = [name for name in _COUNTS if name in self.latest]
        if output not in counts:
            raise unknown("count", output, counts)
        panels = Panels(1, size=(4.5, 2.6), **options)
        (ax,) = panels
        shown = f"output == '{output}' and year <= {self.last_year}"
        if self.nation is not None:
            whole = self.nation.trajectories.query(shown)
            ax.fill_between(whole["year"], whole["lower"], whole["upper"], color=COLOURS[7], alpha=0.3, linewidth=0)
            ax.plot(whole["year"], whole["median"], color=COLOURS[7], label="the nation's fit, with its 95% band")
        medians = self.trajectories.query(shown).pivot(index="year", columns="region", values="median")
        ax.plot(medians.dropna().sum(axis=1), color=COLOURS[0], label="the regions' sum")
        ax.set(title=INDICATORS[output].label, ylabel=INDICATORS[output].unit.shown, ylim=(0, None))
        ax.yaxis.set_major_formatter("{x:,.0f}")
        return panels.finish(legend=True)

    def to_summary(self) -> dict[str, Any]:
        every = self._by_folder.values()
        latest = self.latest.to_dict("index")
        return {
            "country": self.name,
            "iso3": self.iso3,
            "model": self.model.name,
            "seed": self.seed,
            "fit": {
                "converged": all(fit.converged for fit in every),
                "follows_data": all(fit.follows_data for fit in every),
                "r_hat_max": max(fit.fit.r_hat_max for fit in every),
                "ess_min": min(fit.fit.ess_min for fit in every),
                "last_year": self.last_year,
                "against_nation": self.against_nation.to_dict("index"),
            },
            "regions": {
                name: {"converged": fit.converged, "follows_data": fit.follows_data, "latest": latest[name]}
                for name, fit in self.fits.items()
            },
            "failures": self.failures,
        }

    def to_tables(self) -> list[Table]:
        tables = [Table("trajectories", self.trajectories)]
        for folder, fit in self._by_folder.items():
            tables += [table._replace(name=f"{folder}/{table.name}") for table in fit.to_tables()]
        return tables

    def to_files(self) -> Files:
        content = {
            "name": self.name,
            "iso3": self.iso3,
            "regions": list(self.fits),
            "failures": self.failures,
            "has_nation": self.nation is not None,
            "no_nation": self.no_nation,
        }
        files: Files = {"regions.json": _FORMAT.stamp(content)}
        for folder, fit in self._by_folder.items():
            files |= {f"{folder}/{name}": file for name, file in fit.to_files().items()}
        return files

    @classmethod
    def from_folder(cls, folder: Path) -> Self:
        content = _FORMAT.read(folder / "regions.json")
        fits = {name: CountryFit.from_folder(folder / own) for name, own in region_folders(content["regions"]).items()}
        nation = CountryFit.from_folder(folder / _NATION_FOLDER) if content["has_nation"] else None
        return cls(content["name"], content["iso3"], fits, dict(content["failures"]), nation, content["no_nation"])

    @property
    def _by_folder(self) -> dict[str, CountryFit]:
        fits = {folder: self.fits[name] for name, folder in region_folders(self.fits).items()}
        return fits | ({_NATION_FOLDER: self.nation} if self.nation else {})

    def __repr__(self) -> str:
        regions = counted(len(self.fits), "region")
        title = f"{self.name}, {regions}, model {self.model.name}, in {self.last_year}"
        columns = {}
        for name in _SHOWN:
            if name in self.latest:
                kind = INDICATORS[name]
                unit = "" if kind.unit.factor == 1 else f" ({'%' if kind.unit.factor == 100 else 'per 1,000'})"
                columns[kind.label + unit] = (kind.unit.factor * self.latest[name]).map(rounded)
        lines = [
            title if self.trusted else f"{title}: NOT TO BE TRUSTED",
            pd.DataFrame(columns).to_string(index_names=False),
        ]
        return "\n".join([*lines, *([self.comparison] if self.nation else [])])

    @property
    def comparison(self) -> str:
        """`against_nation` in a sentence."""
        parts = [f"{row.ratio:.2f} times its {_count_name(row.Index)}" for row in self.against_nation.itertuples()]
        return f"Beside the fit to {self.name} as a whole, the regions add up to {listed(parts)}." if parts else ""

    def _disagreements(self) -> list[str]:
        notes = []
        for row in self.against_nation.itertuples():
            if abs(row.ratio - 1) > _FAR and not row.lower <= row.regions <= row.upper:
                notes.append(
                    f"The regions' {_count_name(row.Index)} add up to {rounded(row.regions)}, and the nation's own "
                    f"fit has {rounded(row.nation)}. Check that their data are from one round of estimates."
                )
        return notes


def region_folders(names: Iterable[str]) -> dict[str, str]:
    """Each region's folder within a result's. Names that differ only in accents or punctuation still get one each."""
    folders: dict[str, str] = {}
    for number, name in enumerate(names, 1):
        folder = f"by-region/{folder_name(name)}"
        folders[name] = f"{folder}_{number}" if folder in folders.values() else folder
    return folders


def stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The regions' tables as one, with a first column `region`."""
    return pd.concat(tables, names=["region", None]).reset_index("region").reset_index(drop=True)


def named(regions: Iterable[str]) -> str:
    """Such as "Dedza, Dowa and Zomba". A long list ends with how many more there are."""
    return listed(list(regions), most=_MOST_NAMED)


def by_region(lines: Mapping[str, Iterable[str]]) -> list[str]:
    """Each distinct line once, led by the regions that have it."""
    holders: dict[str, list[str]] = {}
    for name, own in lines.items():
        for line in dict.fromkeys(own):
            holders.setdefault(line, []).append(name)
    found = []
    for line, names in holders.items():
        who = "Every region" if len(names) == len(lines) > 1 else named(names)
        found.append(f"{who}: {line}")
    return found


def identity(fit: CountryFit) -> list[str]:
    """Plain data that are equal only for the same fit."""
    return [fit.name, hashlib.sha256(np.ascontiguousarray(fit.draws).tobytes()).hexdigest()]


def _count_name(output: str) -> str:
    label = INDICATORS[output].label
    return label if label.startswith("AIDS") else label[0].lower() + label[1:]
