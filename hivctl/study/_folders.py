"""Saving any result as a folder, with its report, and loading it again."""

from pathlib import Path
from typing import Any, NamedTuple

from hivctl.base import (
    CHECKPOINT,
    InputError,
    Result,
    Runner,
    check_files,
    read_summary,
    reading,
    recover_folder,
    result_class,
    summary_of,
    write_folder,
    write_result,
    write_summary,
)
from hivctl.planning.plan import Plan
from hivctl.report import report_of
from hivctl.study._legacy import check_agreement
from hivctl.study._study import Study, parse_study, study_text


class Stored(NamedTuple):
    """A result that has been written, with the content of its summary.json."""

    result: Any
    summary: dict[str, Any]
    folder: Path


def save(result: Any, folder: str | Path, *, force: bool = False) -> Path:
    """Write a result, with its report, as a folder that `load` restores.

    Whatever interrupts the writing, the folder holds either the earlier result or this one.

    Args:
        result: What `fit`, `estimate`, `analyze`, `bifurcation`, `optimize`, `fit_country`, `compare`, `plan`,
            `fit_regions` or `plan_regions` returned.
        folder: Where to write. It is made if need be, and refused if it holds anything.
        force: Replace the result in the folder. Files that are not part of that result stay.

    Returns:
        The folder. Open `report.html` in it.

    Example:
        >>> kenya = hc.fit_country("Kenya", "national", seed=1)
        >>> hc.save(kenya, "results/kenya")
    """
    if not isinstance(result, Result):
        raise InputError(f"A {type(result).__name__} cannot be saved. Give a fit, an analysis, a solution or a plan.")
    return store(result, Path(folder), force).folder


def load(folder: str | Path) -> Any:
    """Restore the result in a folder. No code is run from it.

    A folder that is damaged, or that holds parts of two results, is refused.

    Args:
        folder: One that `save` or a command wrote, with this release or an earlier one.

    Returns:
        The result, as the function that made it returned it.

    Example:
        >>> kenya = hc.load("results/kenya")
    """
    folder = Path(folder)
    if not folder.is_dir():
        raise InputError(f"There is no folder {folder}. Give one that hivctl wrote, such as results/kenya.")
    recover_folder(folder)
    summary = read_summary(folder)
    kind = result_class(summary.get("kind"))
    if kind is None:
        raise InputError(f"{folder} holds no result that can be loaded. Give a folder that hc.save, fit or plan wrote.")
    with reading(f"The result in {folder}"):
        result = kind.from_folder(folder)
        if "files" in summary:
            check_files(folder, summary)
        else:
            check_agreement(folder, summary)
    return result


def store(
    result: Result,
    folder: Path,
    force: bool = False,
    *,
    study: Study | None = None,
    keep_checkpoint: bool = False,
    runner: Runner | None = None,
    **extra: Any,
) -> Stored:
    """Write a result's folder, in place of its checkpoint. With no `study`, a plan is repeated from its stored fit."""
    if study is None and isinstance(result, Plan):
        study = parse_study({"country": result.fit.name, "fit": {"reuse": str(folder)}, "plan": result.settings})
    with write_folder(folder, force, allowed=[CHECKPOINT], outdated=[] if keep_checkpoint else [CHECKPOINT]) as scratch:
        if study is not None:
            (scratch / "study.toml").write_text(study_text(study, folder), encoding="utf-8")
        summary = write_with_report(result, scratch, runner, **extra)
    return Stored(result, summary, folder)


def write_with_report(result: Result, folder: Path, runner: Runner | None = None, **extra: Any) -> dict[str, Any]:
    """Write all of a result into a folder that exists, and return its summary, with any `extra` keys."""
    report = (runner or Runner(1)).prefetch(report_of, result)
    write_result(result, folder)
    summary = summary_of(result) | extra
    (folder / "report.html").write_text(report(), encoding="utf-8")
    return write_summary(folder, summary)
