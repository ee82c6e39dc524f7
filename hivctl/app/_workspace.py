"""What the app keeps in its folder: fits, users' files, and each country's choices and named scenarios."""

import shutil
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from hivctl.app._background import Answer, Command
from hivctl.base import SUMMARY, Format, InputError, folder_name, read_summary, reading, write_file

# Within the app's folder, beside the result folders.
OWN_FOLDER = "hivctl-app"

_CHOICES = Format("The app's choices")
_KINDS = ("country-fit", "plan")
# The address of the app's folder, when that is itself a result.
_ITSELF = "-"


@dataclass
class Choices:
    """All that a user has set for one country.

    A schedule is plain data. Its `levels` are by programme and year. Its `amounts` give some programmes `usd` or
    `people` a year in their place. Programmes in neither are as in the status quo.

    Attributes:
        fit: The arguments of `hivctl fit`, if the app makes the fit.
        settings: Keywords of `plan`.
        edits: Changed cells of the programme table, by programme and column.
        schedule: The one on screen.
        origin: Words for where its levels came from.
        fixed: The programmes that optimising leaves as they are.
        held: Their volumes when it was last done.
        scenarios: Named schedules.
    """

    fit: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    edits: dict[str, dict[str, float]] = field(default_factory=dict)
    schedule: dict[str, Any] = field(default_factory=lambda: {"levels": {}, "amounts": {}})
    origin: str = "The status quo"
    fixed: list[str] = field(default_factory=list)
    held: dict[str, float] = field(default_factory=dict)
    scenarios: dict[str, dict[str, Any]] = field(default_factory=dict)


class Mistake(NamedTuple):
    """What was typed in a field, and why it cannot be used."""

    text: str
    reason: str


class Country:
    """A country's result folder, and the folder of the app's own files for it. Every tab shares one."""

    def __init__(self, key: str, result: Path, own: Path) -> None:
        self.key = key
        self.result = result
        self.own = own
        self.choices = Choices()
        self.mistakes: dict[str, Mistake] = {}
        self.optimizing = False
        self.fitting: Command | None = None
        self.reports: dict[Path, Command] = {}
        self._latest: dict[str, Any] = {}
        if (stored := own / "choices.json").exists():
            content = _CHOICES.read(stored)
            with reading(stored):
                self.choices = Choices(**{name: value for name, value in content.items() if name != "format_version"})

    @property
    def summary(self) -> dict[str, Any] | None:
        """The result's summary.json, once there is one."""
        is_written = (self.result / SUMMARY).is_file() and not (self.fitting and self.fitting.running)
        return read_summary(self.result) if is_written else None

    @property
    def name(self) -> str:
        summary = self.summary
        return summary["country"] if summary else self.choices.fit[-1]

    @property
    def data_files(self) -> list[Path]:
        return sorted((self.own / "data").glob("[!.]*"))

    def latest(self, view: str, answer: Answer | None) -> Any:
        """The answer's value, or while there is none the last one in this view, which keeps the fields on the page."""
        if answer and not answer.error:
            self._latest[view] = answer.value
        return self._latest.get(view)

    def save(self) -> None:
        with write_file(self.own / "choices.json") as scratch:
            _CHOICES.write(scratch, asdict(self.choices))

    def start_fit(self) -> None:
        """A fit that was stopped goes on from its checkpoint."""
        if self.summary is None and not (self.fitting and self.fitting.running):
            files = [f"--data={file}" for file in self.data_files]
            self.fitting = Command(["fit", f"--out={self.result}", *files, *self.choices.fit], self.own)

    def stop(self) -> None:
        """Stop whatever is running."""
        for command in filter(None, [self.fitting, *self.reports.values()]):
            command.cancel()


class Workspace:
    """The countries in a folder, and the files that have been brought for the next."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.own = folder / OWN_FOLDER
        self.uploads = self.own / "uploads"
        self.form: dict[str, str] = {}
        self._countries: dict[str, Country] = {}

    @property
    def is_a_result(self) -> bool:
        return (self.folder / SUMMARY).is_file()

    @property
    def uploaded(self) -> list[Path]:
        return sorted(self.uploads.glob("[!.]*"))

    def countries(self) -> tuple[dict[str, Country], list[str]]:
        """The countries by their address, and the reason for each result that cannot be opened."""
        faults = []
        for key in self._keys():
            try:
                self.country(key)
            except InputError as error:
                faults.append(str(error))
        return {key: self._countries[key] for key in self._keys() if key in self._countries}, faults

    def country(self, key: str) -> Country:
        if key not in self._keys():
            raise InputError(f"There is no result {key!r} in {self.folder}. Choose one on the first page.")
        if key not in self._countries:
            country = self._at(key)
            if (summary := country.summary) and summary.get("kind") not in _KINDS:
                raise InputError(f"{country.result.name} is not the fit or plan of one country. Open its report.html.")
            self._countries[key] = country
        return self._countries[key]

    def add(self, name: str, options: list[str], files: list[Path]) -> Country:
        """A country to fit, with its files moved to it. Without files, one that was asked for before is found again."""
        arguments = [*options, "--", name]
        for country in self.countries()[0].values():
            if country.choices.fit == arguments and not files and not country.data_files:
                return country
        stem = folder_name(name)
        keys = (stem if count == 1 else f"{stem}-{count}" for count in range(1, 10_000))
        key = next(key for key in keys if not (self.folder / key).exists() and key not in self._keys())
        country = self._at(key)
        country.choices.fit = arguments
        country.save()
        (country.own / "data").mkdir(exist_ok=True)
        for file in files:
            shutil.move(file, country.own / "data")
        self._countries[key] = country
        return country

    def take_back(self, country: Country) -> None:
        """Undo `add` for a country that has no fit, so that its files can be changed."""
        country.stop()
        self.uploads.mkdir(parents=True, exist_ok=True)
        for file in country.data_files:
            file.replace(self.uploads / file.name)
        self.form["country"] = country.name
        shutil.rmtree(country.own)
        shutil.rmtree(country.result, ignore_errors=True)
        del self._countries[country.key]

    def stop(self) -> None:
        for country in self._countries.values():
            country.stop()

    def _at(self, key: str) -> Country:
        return Country(key, self.folder if key == _ITSELF else self.folder / key, self.own / "countries" / key)

    def _keys(self) -> list[str]:
        return list(dict.fromkeys(self._found()))

    def _found(self) -> Iterator[str]:
        if self.is_a_result:
            yield _ITSELF
        with suppress(OSError):
            yield from sorted(file.parent.name for file in self.folder.glob(f"[!.]*/{SUMMARY}"))
        for file in sorted(self.own.glob("countries/*/choices.json")):
            # The choices for a result that has been deleted are kept, in case it comes back.
            if (file.parent / "data").is_dir():
                yield file.parent.name
