"""The five screens. Each says what it shows, and what a change to one of its fields does."""

import copy
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hivctl.app import _questions
from hivctl.app._background import Answer, Command, Question, Worker
from hivctl.app._charts import Chart, Series, chart
from hivctl.app._workspace import Choices, Country, Mistake, Workspace
from hivctl.base import SUMMARY, InputError, digest
from hivctl.planning.plan import Programme, check_scenario_name, parse_settings
from hivctl.readers import Cell, Sources

Context = dict[str, Any]

OUTPUTS = {"infections": "New infections", "deaths": "AIDS deaths", "on_art": "People on ART"}
# The columns of the programme table that can be edited, with how each is read.
COLUMNS: dict[str, tuple[str, Callable[[Cell], float | None]]] = {
    "unit_cost": ("Price, US$", Cell.dollars),
    "effect": ("Effect", Cell.number),
    "floor": ("Floor, a year", Cell.count),
    "ceiling": ("Ceiling, a year", Cell.count),
}
TABLES = ("spending", "funding")

_SETTINGS: dict[str, Callable[[Cell], Any]] = {
    "total": lambda cell: cell.text,
    "start_year": Cell.year,
    "years": Cell.count,
    "willingness_to_pay": Cell.dollars,
}
_ON_SCREEN = "On screen"
_LONGEST_NAME = 60
_COLOURS = 6


class Start:
    """Pick a built-in country, open a result, or bring files."""

    def __init__(self, workspace: Workspace, worker: Worker) -> None:
        self.workspace = workspace
        self.worker = worker

    def show(self) -> Context:
        countries, faults = self.workspace.countries()
        files = self._read()
        return {
            "built_in": Sources().countries(),
            "countries": countries.values(),
            "faults": faults,
            "files": files,
            "form": {"country": self._place(files)} | self.workspace.form,
            "busy": None in files.values(),
        }

    def change(self, name: str, value: str) -> Country | None:
        """The country to go on to, if any."""
        workspace = self.workspace
        if name in ("country", "population", "unit"):
            workspace.form[name] = value.strip()
        elif name == "remove":
            for file in (file for file in workspace.uploaded if file.name == value):
                file.unlink()
        elif name == "built_in":
            return workspace.add(value, [], [])
        elif name == "fit":
            if not (place := workspace.form.get("country") or self._place(self._read())):
                raise InputError("Say which country to fit.")
            population = Cell(workspace.form.get("population", ""), "Population").count()
            given = {"unit": workspace.form.get("unit"), "population": population}
            options = [f"--{option}={text}" for option, text in given.items() if text]
            workspace.form = {}
            return workspace.add(place, options, workspace.uploaded)
        return None

    def _read(self) -> dict[str, Answer | None]:
        return read_files(self.worker, self.workspace.uploaded, self.workspace.form.get("unit", ""))

    def _place(self, files: dict[str, Answer | None]) -> str:
        """The only country that the files have in common."""
        named = [set(read.value["places"]) for read in files.values() if read and read.value and read.value["places"]]
        common = set.intersection(*named) if named else set()
        return common.pop() if len(common) == 1 else ""


def read_files(worker: Worker, files: list[Path], unit: str) -> dict[str, Answer | None]:
    asked = [{"path": str(file), "unit": unit, "changed": file.stat().st_mtime_ns} for file in files]
    answers = worker.ask([Question(_questions.read_file, arguments) for arguments in asked])
    return {file.name: answer for file, answer in zip(files, answers, strict=True)}


class Screen:
    """A screen about one country. A field's name is that of a method `set_...`, and then any arguments."""

    def __init__(self, country: Country, worker: Worker) -> None:
        self.country = country
        self.choices = country.choices
        self.worker = worker

    def show(self) -> Context:
        raise NotImplementedError

    def change(self, name: str, value: str) -> None:
        """Make a change and store it. If it is a mistake, that is explained beside its field, and nothing changes."""
        action, *arguments = name.split(":", 2 if name.startswith("edit:") else 1)
        if not hasattr(self, f"set_{action}"):
            raise InputError("This page is out of date. Reload it.")
        try:
            getattr(self, f"set_{action}")(*arguments, value.strip())
        except InputError as error:
            self.country.mistakes[name] = Mistake(value, _beside_its_field(error))
        else:
            self.country.mistakes.pop(name, None)
            self.country.save()

    def set_setting(self, name: str, text: str) -> None:
        settings = {key: value for key, value in self.choices.settings.items() if key != name}
        if text:
            settings[name] = _SETTINGS[name](Cell(text, ""))
        if name == "total" and text and "funding" in settings:
            raise InputError("The table of funding is the envelope. Remove it to set a total.")
        parse_settings(settings)
        self.choices.settings = settings
        self.country.optimizing = False

    def question(self, function: Callable[..., Any], **arguments: Any) -> Question:
        """A question about this country, under its present settings."""
        country = self.country
        tables = {kind: str(country.own / path) for kind, path in self.choices.settings.items() if kind in TABLES}
        fit = {"folder": str(country.result), "changed": (country.result / SUMMARY).stat().st_mtime_ns}
        shared = {"fit": fit, "settings": self.choices.settings | tables, "edits": self.choices.edits}
        return Question(function, copy.deepcopy(shared | arguments))

    def scoring(self, schedule: dict[str, Any]) -> Question:
        return self.question(_questions.score, schedule=schedule)

    def status_quo(self) -> Question:
        return self.question(_questions.status_quo)


def _beside_its_field(error: InputError) -> str:
    """A message without the words that say which cell it is about."""
    text = re.sub(r"^(Programme '.*?')?: ", "", str(error))
    return text[0].upper() + text[1:]


class Fit(Screen):
    """What was read, and how the model fits it."""

    def show(self) -> Context:
        country = self.country
        if country.summary is not None:
            self.worker.ask([self.status_quo()])  # The planner is set up while the fit is read.
        unit = next((each.removeprefix("--unit=") for each in self.choices.fit if each.startswith("--unit=")), "")
        files = read_files(self.worker, country.data_files, unit)
        return {"files": files, "busy": None in files.values(), "polling": country.fitting and country.fitting.running}

    def set_start(self, _: str) -> None:
        self.country.start_fit()

    def set_cancel(self, _: str) -> None:
        self.country.stop()


class Budget(Screen):
    """The envelope, and the table of programmes."""

    def show(self) -> Context:
        (answer,) = self.worker.ask([self.status_quo()])
        return {"answer": answer, "busy": answer is None, "shown": self.country.latest("status quo", answer)}

    def set_edit(self, column: str, name: str, text: str) -> None:
        """An empty cell goes back to its first value."""
        edits = {key: value for key, value in self.choices.edits.get(name, {}).items() if key != column}
        if (value := COLUMNS[column][1](Cell(text, ""))) is not None:
            edits[column] = value
        if column in ("floor", "ceiling") and 0 < (value or 0) < 1:
            raise InputError("Give a number of people or tests, not a share.")
        shown = self.country.latest("status quo", None)
        for row in (row for row in shown["programmes"] if row["name"] == name) if shown else ():
            Programme(**row["table"]).amended(**_questions.with_range(row["table"], edits))
        self.choices.edits = {key: value for key, value in (self.choices.edits | {name: edits}).items() if value}
        self.country.optimizing = False

    def use_table(self, kind: str, path: Path) -> None:
        """A table of funding takes the place of the total."""
        self.choices.settings[kind] = str(path.relative_to(self.country.own))
        if kind == "funding":
            self.choices.settings.pop("total", None)
        self.country.save()

    def set_remove(self, kind: str) -> None:
        self.choices.settings.pop(kind, None)

    def set_reset(self, _: str) -> None:
        self.choices.edits = {}
        self.country.mistakes.clear()


class WhatIf(Screen):
    """Move programmes, or have them optimised, and see the result beside the status quo."""

    def show(self) -> Context:
        if self.country.optimizing:
            self._take_optimum()
        usual, answer = (None, None) if self.country.optimizing else self._ask()
        usual_shown = self.country.latest("status quo", usual)
        shown = self.country.latest("what if", answer)
        context = {"answer": answer, "shown": shown, "busy": answer is None or usual is None}
        if shown and usual_shown:
            context["charts"] = _charts(usual_shown, {"This schedule": shown})
            context["rows"] = list(zip(shown["programmes"], usual_shown["programmes"], strict=False))
        return context

    def _ask(self) -> list[Answer | None]:
        return self.worker.ask([self.status_quo(), self.scoring(self.choices.schedule)])

    def _take_optimum(self) -> None:
        """Once the optimum is found, it becomes the schedule on screen."""
        choices = self.choices
        (found,) = self.worker.ask([self.question(_questions.optimize, schedule=choices.schedule, fixed=choices.fixed)])
        if found is None:
            return
        self.country.optimizing = False
        if found.error:
            self.country.mistakes["optimize"] = Mistake("", found.error)
            return
        choices.schedule = {"levels": found.value["levels"], "amounts": {}}
        choices.held = found.value["held"]
        choices.origin = f"Optimised for {found.value['envelope_in_words']}"
        self.worker.remember(self.scoring(choices.schedule), found)
        self.country.save()

    def set_usd(self, name: str, text: str) -> None:
        self._set_amount(name, "usd", Cell(text, "").dollars())

    set_slide = set_usd

    def set_people(self, name: str, text: str) -> None:
        self._set_amount(name, "people", Cell(text, "").count())

    def _set_amount(self, name: str, measure: str, value: float | None) -> None:
        """A programme that is moved by hand is also fixed. An empty field undoes both."""
        if value is not None and value < 0:
            raise InputError("It cannot be below zero.")
        self.choices.schedule["amounts"].pop(name, None)
        if value is not None:
            self.choices.schedule["amounts"][name] = {measure: value}
        self.set_fixed(name, "" if value is None else "yes")
        for field in ("usd", "people"):
            self.country.mistakes.pop(f"{field}:{name}", None)

    def set_fixed(self, name: str, ticked: str) -> None:
        self.choices.fixed = sorted({*self.choices.fixed} - {name} | ({name} if ticked else set()))
        self.country.optimizing = False

    def set_optimize(self, _: str) -> None:
        self.country.optimizing = True

    def set_cancel(self, _: str) -> None:
        if self.country.optimizing:
            self.country.optimizing = False
            self.worker.cancel()

    def set_open(self, name: str) -> None:
        """Show a named scenario, or with no name the status quo."""
        fresh = Choices()
        self.choices.schedule = copy.deepcopy(self.choices.scenarios.get(name, fresh.schedule))
        self.choices.origin = name or fresh.origin
        self.choices.fixed = sorted(self.choices.schedule["amounts"])
        self.choices.held = {}
        self.country.optimizing = False
        self.country.mistakes.clear()

    def set_keep(self, name: str) -> None:
        if self.country.optimizing:
            raise InputError("Wait until the optimum is found, and keep it then.")
        if not 0 < len(name) <= _LONGEST_NAME or not name.isprintable():
            raise InputError(f"Give the scenario a name of up to {_LONGEST_NAME} letters.")
        check_scenario_name(name, [*self.choices.scenarios, _ON_SCREEN])
        self.choices.scenarios[name] = copy.deepcopy(self.choices.schedule)


class Compare(Screen):
    """The named scenarios side by side, and the files to take away."""

    def show(self) -> Context:
        schedules = self._schedules()
        report = self.country.reports.get(self.study_folder)
        result = self.study_folder / "result"
        has_report = (result / SUMMARY).is_file() and not (report and report.running)
        reading = [Question(_questions.read_plan, {"folder": str(result)})] * has_report
        asked = [self.status_quo(), *map(self.scoring, schedules.values()), self._study(), *reading]
        usual, *answers = self.worker.ask(asked)
        plan = answers.pop() if has_report else None
        study = answers.pop()
        scored = dict(zip(schedules, answers, strict=True))
        values = {name: answer.value for name, answer in scored.items() if answer and answer.value}
        return {
            "answer": usual,
            "scenarios": scored,
            "charts": _charts(usual.value, values) if usual and usual.value else [],
            "study": study,
            "report": report,
            "has_report": has_report,
            "plan": plan,
            "busy": None in (usual, study, *answers),
            "polling": (report and report.running) or (has_report and plan is None),
        }

    @property
    def study_folder(self) -> Path:
        """Named after all that is in it, so that a report is never offered for other settings than its own."""
        asked = self.question(_questions.write_study, schedules=self._schedules(), held=self.choices.held)
        return self.country.own / "studies" / digest(asked.arguments)[:12]

    def _schedules(self) -> dict[str, dict[str, Any]]:
        named = self.choices.scenarios
        is_new = self.choices.schedule not in (Choices().schedule, *named.values())
        return named | ({_ON_SCREEN: self.choices.schedule} if is_new else {})

    def _study(self) -> Question:
        contents = {"schedules": self._schedules(), "held": self.choices.held}
        return self.question(_questions.write_study, **contents, folder=str(self.study_folder))

    def set_delete(self, name: str) -> None:
        self.choices.scenarios.pop(name, None)

    def set_report(self, _: str) -> None:
        """The report is made by the command line from the study file, so the two cannot differ."""
        folder = self.study_folder
        earlier = self.country.reports.get(folder)
        if not (folder / "study.toml").is_file():
            raise InputError("The scenarios have just changed. Try again when they are shown.")
        if not (earlier and earlier.running):
            self.country.reports[folder] = Command(["run", "study.toml", "--out=result", "--force"], folder)

    def set_cancel(self, _: str) -> None:
        self.country.stop()


def _charts(usual: dict[str, Any], scored: dict[str, dict[str, Any]]) -> list[Chart]:
    """Each output and the money. Intervals are drawn only for one schedule, since more would hide each other."""
    charts = []
    for output, title in (OUTPUTS | {"usd": "Spending, US$"}).items():
        series = [Series("Status quo", "status-quo", usual["yearly"][output]["mean"])]
        for k, (name, result) in enumerate(scored.items()):
            figures = result["yearly"][output]
            shown = figures if len(scored) == 1 else {"mean": figures["mean"]}
            series.append(Series(name, f"line-{k % _COLOURS}", **shown))
        if output == "usd":
            series.append(Series("Envelope", "envelope", usual["envelope"]))
        charts.append(chart(title if output == "on_art" else f"{title} a year", usual["years"], series))
    return charts
