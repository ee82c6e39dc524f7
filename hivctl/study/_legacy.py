"""All that studies and result folders do only for the sake of the first release, hivctl 0.1.

Its default model was cascade, which alone has levers. Its summaries list no files, and so have no checksums.
"""

import csv
import json
import math
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from hivctl.base import CHECKPOINT, SUMMARY, InputError, mixture, parse_json, read_summary, warn
from hivctl.planning.plan import levers_named
from hivctl.readers import CountryData
from hivctl.study._study import Study

_CASCADE = "cascade"
# Two files that should state a fact alike, and what each states.
_Repeated = tuple[str, str, Any, Any]
# A spreadsheet that saves a table again keeps about this much of a number.
_TABLE_PRECISION = 1e-4


def implied_model(study: Study, resuming: Path | None = None) -> tuple[str, str] | None:
    """For a study that leaves the model to hivctl: the one that its old settings or its old run need, and why."""
    if resuming and _begun_by_first_release(resuming):
        return _CASCADE, "the first release began this run with it"
    if study.model is None and study.format_version == 1:
        return _CASCADE, "a study file of format 1 that names no model means it"
    if named := levers_named(study.plan):
        return _CASCADE, f"only it has levers, and the settings need them ({', '.join(named)})"
    return None


def model_in_place_of(stored: str, study: Study) -> tuple[str, str] | None:
    """A script that fits the default model and then plans with levers gets a fit of cascade to the same data."""
    if stored == "national" and levers_named(study.plan) and (implied := implied_model(study)):
        name, reason = implied
        return name, f"{reason}. It is fitted afresh to the data in {study.fit.reuse}"
    return None


def data_as_stored(folder: Path, data: CountryData) -> dict[str, Any] | None:
    """The data as an earlier release stored them with a fit, if they hold the same figures as `data`."""
    with suppress(InputError, KeyError, TypeError):
        content = parse_json(folder / "country.json")["data"]
        is_earlier = content["format_version"] < data.to_dict()["format_version"]
        if is_earlier and _figures(CountryData.from_dict(content)) == _figures(data):
            return content
    return None


def _figures(data: CountryData) -> tuple[object, ...]:
    """The headline series, the user's own and the population, which every release has held alike."""
    rows = data.labelled[data.labelled["headline"] | data.labelled.index.isin(data.own.index)]
    figures = rows[["measure", "sex", "ages", "group", "year", "value", "lower", "upper", "censored"]].astype(str)
    return data.name, data.population_years, data.population_values, sorted(figures.fillna("").to_numpy().tolist())


def check_agreement(folder: Path, summary: dict[str, Any]) -> None:
    """Refuse a folder that holds parts of two results. With no checksums, the facts that files repeat are compared."""
    for first, second, one, other in _repeated_facts(folder, summary):
        if one != other:
            raise mixture(folder, f"{first} and {second} disagree")
    table = folder / "trajectories.csv"
    if summary["kind"] in ("country-fit", "plan") and not _has_latest(table, summary["fit"]):
        warn(f"{table} was edited, or is from another run. The result was restored without it.")


def _begun_by_first_release(folder: Path) -> bool:
    with suppress(InputError, KeyError, OSError, ValueError, zipfile.BadZipFile, EOFError):
        if (folder / SUMMARY).exists():
            return "files" not in read_summary(folder)
        with np.load(folder / CHECKPOINT) as checkpoint:
            return json.loads(str(checkpoint["header"]))["format_version"] == 1
    return False


def _repeated_facts(folder: Path, summary: dict[str, Any]) -> Iterator[_Repeated]:
    kind = summary["kind"]
    if kind == "comparison":
        comparison = parse_json(folder / "comparison.json")["comparison"]
        yield SUMMARY, "comparison.json", summary["models"], comparison["table"]
    if kind not in ("fit", "country-fit", "plan"):
        return
    fit = parse_json(folder / "fit.json")
    yield SUMMARY, "fit.json", summary["model"], fit["model"]["name"]
    yield SUMMARY, "fit.json", summary["seed"], fit["seed"]
    if None not in fit["r_hat"]:
        yield SUMMARY, "fit.json", summary["fit"]["r_hat_max"], max(fit["r_hat"])
    if kind == "fit":
        return
    country = parse_json(folder / "country.json")
    yield SUMMARY, "country.json", summary["country"], country["data"]["name"]
    yield SUMMARY, "country.json", summary["sources"], country["data"]["sources"]
    yield SUMMARY, "country.json", summary["fit"]["last_year"], country["last_year"]
    yield SUMMARY, "country.json", summary["fit"]["until"], country["until"]
    table = country["data"]["table"]
    published = set(zip(table["indicator"], table["year"], table["value"], strict=True))
    for series in fit["data"]:
        fitted = {(series["name"], *point) for point in zip(series["times"], series["values"], strict=True)}
        yield "fit.json", "country.json", fitted, fitted & published
    if kind == "plan":
        plan = parse_json(folder / "plan.json")
        yield SUMMARY, "plan.json", summary["plan"]["scenarios"], plan["scenarios"]


def _has_latest(table: Path, fit: dict[str, Any]) -> bool:
    """Whether trajectories.csv, if it is there, gives the summary's estimates for the last year of data."""
    if not table.is_file():
        return True
    try:
        with table.open(encoding="utf-8-sig", newline="") as lines:
            rows = [row for row in csv.DictReader(lines) if int(row["year"]) == fit["last_year"]]
        pairs = [(float(row["median"]), fit["latest"][row["output"]]["median"]) for row in rows]
        return all(math.isclose(*pair, rel_tol=_TABLE_PRECISION) for pair in pairs)
    except (OSError, KeyError, TypeError, ValueError, csv.Error):
        return False
