"""What the worker process is asked: to read a file, score a schedule, optimise, write a study or read its plan.

Arguments and answers are plain data. The numbers all come from `Planner`, as those of `hivctl plan` do.
"""

import datetime
import json
import shutil
import tempfile
import zipfile
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import pandas as pd

import hivctl as hc
from hivctl.app._charts import slider_end
from hivctl.base import SUMMARY, dollars, read_summary, write_csv, write_file
from hivctl.country import CountryFit
from hivctl.planning.plan import Plan, Score, decision_years, parse_settings
from hivctl.study import parse_study, study_text

Content = dict[str, Any]

_ENVELOPES = ("total", "funding")
_OTHER_MONEY = ("budget", "amount", "by_year", "budget_from", "budget_until")
# A stored plan's further questions, which the app does not ask.
_NOT_ASKED = ("schedule", "shock", "frontier", "ladder", "combinations", "information")
_SHEETS = ("decision", "scenarios", "cost_effectiveness")
# Money and volumes that are this close are the same, since schedules are met to a tolerance.
_SAME = 0.005


def read_file(path: str, unit: str, changed: int) -> Content:
    """The places and series in a data file. `changed` tells one version of it from the next."""
    table = hc.read_data(path, unit=unit or None)
    table = table.assign(measure=table["measure"].mask(table["measure"] == "", "not fitted: " + table["indicator"]))
    series = [
        {
            "title": ", ".join(str(label).replace("_", " ") for label in labels if label not in ("", "all")),
            "years": f"{rows['year'].min():.0f}-{rows['year'].max():.0f}",
            "count": len(rows),
        }
        for labels, rows in table.groupby(["measure", "group", "sex", "ages"], sort=False)
    ]
    return {"count": len(table), "places": sorted(set(table["country"]) - {""}), "series": series}


def status_quo(fit: Content, settings: Content, edits: Content) -> Content:
    """Today's coverage, with today's support. Under any other schedule, support follows the envelope."""
    meeting = _Meeting(fit, settings, edits)
    result = meeting.planner.score(**meeting.envelope)
    support = sum(float(each.today or 0) for each in meeting.planner.programmes if each.mechanism == "support")
    return meeting.shown(replace(result, money=result.money.assign(support=support)))


def score(fit: Content, settings: Content, edits: Content, schedule: Content) -> Content:
    """What a schedule does."""
    meeting = _Meeting(fit, settings, edits)
    result = meeting.shown(meeting.score(schedule))
    given = {row["name"]: row for row in result["programmes"]}
    result["not_met"] = [
        name
        for name, amount in schedule["amounts"].items()
        for measure, value in amount.items()
        if given[name][measure] < (1 - 4 * _SAME) * value
    ]
    return result


def optimize(fit: Content, settings: Content, edits: Content, schedule: Content, fixed: list[str]) -> Content:
    """The best schedule, with the `fixed` programmes held at their volumes in this one."""
    meeting = _Meeting(fit, settings, edits)
    now = meeting.shown(meeting.score(schedule))["programmes"] if fixed else []
    held = {row["name"]: row["people"] for row in now if row["name"] in fixed}
    best = meeting.planner.optimize(**meeting.envelope, fixed=held or None)
    levels = best.allocation.astype({"year": str}).pivot(index="year", columns="programme", values="level")
    return meeting.shown(best) | {"held": held, "levels": levels.to_dict(), "not_met": []}


def write_study(
    fit: Content, settings: Content, edits: Content, schedules: Content, held: Content, folder: str
) -> None:
    """Write a study with all the files that it needs, and the same as study.zip."""
    home = Path(folder)
    if (home / "study.zip").exists():
        return
    meeting = _Meeting(fit, settings, edits)
    stored = Path(fit["folder"])
    files = [SUMMARY, *read_summary(stored).get("files", [file.name for file in stored.iterdir() if file.is_file()])]
    plan = meeting.settings | meeting.envelope | ({"fixed": held} if held else {})
    (home / "fit").mkdir(parents=True, exist_ok=True)
    for name in files:
        shutil.copyfile(stored / name, home / "fit" / name)
    for kind in (kind for kind in ("spending", "funding") if kind in plan):
        (home / kind).mkdir(exist_ok=True)
        plan[kind] = str(shutil.copy(str(plan[kind]), home / kind))
    if schedules:
        tables = [meeting.rows(schedule).assign(scenario=name) for name, schedule in schedules.items()]
        write_csv(home / "scenarios.csv", pd.concat(tables))
        plan["schedule"] = str(home / "scenarios.csv")
    country = meeting.fit
    study = {"country": country.name, "seed": country.fit.seed, "fit": {"reuse": str(home / "fit")}, "plan": plan}
    (home / "study.toml").write_text(study_text(parse_study(study), home), encoding="utf-8")
    contents = [file for file in home.rglob("[!.]*") if file.is_file()]
    with write_file(home / "study.zip") as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in contents:
            archive.write(file, file.relative_to(home))


def read_plan(folder: str) -> Content:
    """A finished plan's first page and main tables, in the report's own words."""
    plan = hc.load(folder)
    sheets = [plan.sheets[name] for name in _SHEETS if name in plan.sheets]
    return {
        "overview": plan.overview,
        "tables": [{"title": each.title, "note": each.note, **each.text.to_dict("split")} for each in sheets],
        "trusted": plan.trusted,
        "warnings": plan.warnings,
    }


def with_range(row: Content, edits: Content) -> Content:
    """A programme's edited cells. An effect outside its old range is taken as certain."""
    low = row.get("effect_low")
    high = row.get("effect_high")
    is_outside = "effect" in edits and not (low or 0) <= edits["effect"] <= (high or edits["effect"])
    return edits | ({"effect_low": None, "effect_high": None} if is_outside else {})


class _Meeting:
    """A fit's planner under the user's settings. The `envelope` is kept apart, since it needs no new set-up."""

    def __init__(self, fit: Content, settings: Content, edits: Content) -> None:
        self.fit, first = _stored(**fit)
        given = _with_edits(first | settings, edits)
        name = next(name for source in (settings, first) for name in _ENVELOPES if name in source)
        self.envelope = {name: given[name]}
        self.settings = {key: value for key, value in given.items() if key not in _ENVELOPES}
        self.planner = _planner(json.dumps(fit), json.dumps(self.settings, sort_keys=True))

    def rows(self, schedule: Content) -> pd.DataFrame:
        """A schedule as its file has it. Levels for years outside the plan wait until it covers them again."""
        years = self.planner.years
        rows = [{"year": years[0], "programme": name, **amount} for name, amount in schedule["amounts"].items()]
        for name, levels in schedule["levels"].items():
            if name not in schedule["amounts"]:
                kept = {int(year): level for year, level in levels.items() if int(year) in years}
                rows += [{"year": year, "programme": name, "level": level} for year, level in kept.items()]
        return pd.DataFrame(rows or self._status_quo_rows(), columns=["year", "programme", "level", "people", "usd"])

    def _status_quo_rows(self) -> list[Content]:
        return self.planner.score().allocation[["year", "programme", "level"]].to_dict("records")  # type: ignore[return-value]

    def score(self, schedule: Content) -> Score:
        if not any(schedule.values()):
            return self.planner.score(**self.envelope)
        with tempfile.TemporaryDirectory() as folder:
            write_csv(path := Path(folder, "The schedule"), self.rows(schedule))
            return self.planner.score(path, **self.envelope)

    def shown(self, result: Score) -> Content:
        """All that a screen shows. Volumes and dollars a year are means over the years of the decision."""
        planner = self.planner
        settings = parse_settings(self.settings | self.envelope)
        period = decision_years(settings, planner.years)
        money = result.money.set_index("year").assign(usd=lambda table: table["programmes"] + table["support"])
        mean = money.loc[period].mean()
        yearly = result.yearly.set_index("year").groupby("output")
        totals = result.totals.set_index("output").to_dict("index")
        totals["on_art"] = yearly.get_group("on_art").loc[period].mean(numeric_only=True).to_dict()
        share = mean["envelope"] / planner.today_total
        return {
            "years": list(planner.years),
            "period": f"{period[0]}-{period[-1]}",
            "settings": {
                "total": f"{share:.0%}",
                "start_year": planner.years[0],
                "years": len(planner.years),
                "willingness_to_pay": f"{planner.threshold:g}",
            },
            "today_usd": planner.today_total,
            "envelope": money["envelope"].tolist(),
            "envelope_usd": mean["envelope"],
            "envelope_in_words": f"{dollars(mean['envelope'])} a year, {share:.0%} of today's",
            "years_over": money.index[money["usd"] > (1 + _SAME) * money["envelope"]].tolist(),
            "usd": mean["usd"],
            "support_usd": mean["support"],
            "programmes": self._programmes(result.allocation[result.allocation["year"].isin(period)]),
            "yearly": {name: rows[["mean", "lower", "upper"]].to_dict("list") for name, rows in yearly}
            | {"usd": {"mean": money["usd"].tolist()}},
            "totals": totals,
            "trusted": result.trusted,
            "warnings": result.warnings,
        }

    def _programmes(self, allocation: pd.DataFrame) -> list[Content]:
        means = allocation.groupby("programme")[["people", "usd"]].mean()
        return [
            {
                "name": each.name,
                "title": each.title[0].upper() + each.title[1:],
                "unit": each.unit,
                "table": each.model_dump(),
                "slider_end": slider_end(means.loc[each.name, "usd"], means["usd"].sum()),
                **means.loc[each.name],
            }
            for each in self.planner.programmes
            if each.name in means.index
        ]


def _with_edits(settings: Content, edits: Content) -> Content:
    """Prices go into `costs`, where a table of spending cannot overrule them."""
    rows = {row["name"]: row for row in settings.get("programmes", [])}
    costs = dict(settings.get("costs", {}))
    for name, cells in edits.items():
        others = {column: value for column, value in cells.items() if column != "unit_cost"}
        if "unit_cost" in cells:
            costs[name] = cells["unit_cost"]
        if others:
            row = rows.get(name, {"name": name})
            rows[name] = row | with_range(row, others)
    return settings | {"costs": costs} | ({"programmes": list(rows.values())} if rows else {})


@lru_cache(maxsize=2)
def _stored(folder: str, changed: int) -> tuple[CountryFit, Content]:
    """A folder's fit, and the settings to start from: those of its plan, or else today's money."""
    stored = hc.load(folder)
    if not isinstance(stored, Plan):
        return stored, {"total": "100%", "start_year": max(datetime.date.today().year, stored.last_year) + 1}
    settings = stored.settings.model_dump(mode="json", exclude_defaults=True, exclude=set(_NOT_ASKED))
    settings = {name: value for name, value in settings.items() if value is not None}
    # Its tables may have moved since, and the plan holds what was read from them.
    if settings.pop("spending", None) or "programmes" in settings:
        settings["programmes"] = [each.model_dump(exclude_defaults=True) for each in stored.programmes]
    if "funding" in settings and not Path(settings["funding"]).is_file():
        del settings["funding"]
    if not settings.keys() & set(_ENVELOPES):
        # The app's money is always for the whole response. A plan of format 1 or 2 does not say what that was.
        settings["total"] = stored.funding["available"].round().tolist() if len(stored.funding) else "100%"
        settings = {name: value for name, value in settings.items() if name not in _OTHER_MONEY}
    return stored.fit, settings


@lru_cache(maxsize=1)
def _planner(fit: str, settings: str) -> "hc.Planner":
    return hc.Planner(_stored(**json.loads(fit))[0], **json.loads(settings))
