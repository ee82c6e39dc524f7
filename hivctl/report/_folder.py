"""Result folders: writing one whole, and restoring the result from it."""

from pathlib import Path
from typing import Any

import hivctl
from hivctl.base import InputError, read_json, write_csv, write_folder, write_json
from hivctl.calibration import Fit, read_fit, write_fit
from hivctl.datasets import CountryData
from hivctl.planning.country import Comparison, CountryFit
from hivctl.planning.plan import Plan
from hivctl.planning.study import Study, parse_study, study_text
from hivctl.report._country import comparison_page, fit_page
from hivctl.report._plan import plan_page

FORMAT_VERSION = 1
CHECKPOINT = "checkpoint.npz"
# Whatever of these a new result does not write belongs to the one that it replaces.
_OUR_FILES = (
    *(CHECKPOINT, "fit.json", "country.json", "posterior.nc", "trajectories.csv", "comparison.json"),
    *("plan.json", "schedule.csv", "scenarios.csv", "study.toml", "report.html"),
)

Result = Fit | CountryFit | Plan | Comparison


def save(result: Result, folder: str | Path, *, force: bool = False) -> Path:
    """Write a fit, a plan or a comparison, with its report, as a folder that `load` restores.

    A folder that holds anything is refused, unless `force` says to replace the results in it.
    """
    if isinstance(result, Fit):
        return result.save(folder, force)
    store(result, Path(folder), force)
    return Path(folder)


def load(folder: str | Path) -> Result:
    """Restore the fit, plan or comparison in a result folder. No code is run from it."""
    folder = Path(folder)
    if not folder.is_dir():
        raise InputError(f"There is no folder {folder}. Give one that hivctl wrote, such as results/kenya.")
    kind = read_json(folder / "summary.json", FORMAT_VERSION).get("kind")
    if kind not in _READERS:
        raise InputError(f"{folder} holds no fit, plan or comparison. Give a folder that fit, plan or compare wrote.")
    try:
        return _READERS[kind](folder)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"The result in {folder} is damaged ({error!r}). Restore it, or repeat the run.") from None


def store(
    result: Result, folder: Path, force: bool = False, study: Study | None = None, **extra: Any
) -> dict[str, Any]:
    """Write a result's folder and return its summary. Without a `study`, a plan is repeated from the stored fit."""
    with replacing(folder, force) as scratch:
        content = write_result(result, scratch, **extra)
        if isinstance(result, Plan):
            reuse = {"country": result.fit.name, "fit": {"reuse": str(folder)}, "plan": result.settings}
            (scratch / "study.toml").write_text(study_text(study or parse_study(reuse), folder), encoding="utf-8")
    return content


def replacing(folder: str | Path, force: bool) -> Any:
    """`write_folder` for a result, which also takes the place of its own checkpoint."""
    return write_folder(folder, force, allowed=[CHECKPOINT], outdated=_OUR_FILES)


def write_result(result: Result, folder: Path, **extra: Any) -> dict[str, Any]:
    """Write a result's files into an existing folder, and return its summary."""
    if isinstance(result, Comparison):
        page = comparison_page(result)
        write_json(folder / "comparison.json", {"format_version": FORMAT_VERSION, "comparison": result.to_dict()})
    elif isinstance(result, Plan):
        page = plan_page(result)
        _write_country(result.fit, folder)
        write_json(folder / "plan.json", result.to_dict())
        write_csv(folder / "schedule.csv", result.schedule.reset_index())
        write_csv(folder / "scenarios.csv", result.trajectories)
    elif isinstance(result, CountryFit):
        page = fit_page(result)
        _write_country(result, folder)
    else:
        raise InputError(f"Only a fit, a plan or a comparison can be saved, not a {type(result).__name__}.")
    content = _summary(result) | extra
    (folder / "report.html").write_text(page.render(), encoding="utf-8")
    write_json(folder / "summary.json", content)
    return content


def _summary(result: CountryFit | Plan | Comparison) -> dict[str, Any]:
    """The content of summary.json."""
    if isinstance(result, Plan):
        verdict = {"kind": "plan", "trusted": result.trusted, "warnings": [*result.warnings, *result.fit.warnings]}
        return _summary(result.fit) | verdict | {"plan": result.summary()}
    head = {"format_version": FORMAT_VERSION, "hivctl_version": hivctl.__version__}
    if isinstance(result, Comparison):
        about = {"kind": "comparison", "country": result.name, "seed": result.seed, "trusted": result.trusted}
        method = {"indicators": result.indicators, "cutoffs": result.cutoffs}
        return head | about | method | {"models": result.to_dict()["table"], "warnings": result.warnings}
    latest = result.trajectories[result.trajectories["year"] == result.last_year]
    return head | {
        "kind": "country-fit",
        "country": result.name,
        "iso3": result.data.iso3,
        "model": result.model.name,
        "seed": result.fit.seed,
        "trusted": result.converged,
        "warnings": result.warnings,
        "sources": result.data.sources,
        "fit": {
            "converged": result.converged,
            "r_hat_max": result.fit.r_hat_max,
            "ess_min": result.fit.ess_min,
            "last_year": result.last_year,
            "until": result.until,
            "latest": latest.drop(columns="year").set_index("output").to_dict("index"),
            "agreement": result.agreement.to_dict("index"),
            "forecast": result.forecast.to_dict("index"),
            "r0": result.reproduction.rename_axis("setting").reset_index().to_dict("records"),
        },
    }


def _write_country(fit: CountryFit, folder: Path) -> None:
    write_fit(fit.fit, folder)
    content = {"last_year": fit.last_year, "until": fit.until, "data": fit.data.to_dict()}
    write_json(folder / "country.json", {"format_version": FORMAT_VERSION, **content})
    write_csv(folder / "trajectories.csv", fit.trajectories)


def _read_country(folder: Path) -> CountryFit:
    content = read_json(folder / "country.json", FORMAT_VERSION)
    data = CountryData.from_dict(content["data"])
    return CountryFit(data, read_fit(folder), int(content["last_year"]), content["until"])


def _read_plan(folder: Path) -> Plan:
    return Plan.from_dict(read_json(folder / "plan.json", FORMAT_VERSION), _read_country(folder))


def _read_comparison(folder: Path) -> Comparison:
    return Comparison.from_dict(read_json(folder / "comparison.json", FORMAT_VERSION)["comparison"])


_READERS: dict[Any, Any] = {
    "fit": read_fit,
    "country-fit": _read_country,
    "plan": _read_plan,
    "comparison": _read_comparison,
}
