"""Result folders: writing one whole, and restoring the result from it."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hivctl import base
from hivctl.base import (
    SUMMARY,
    SUMMARY_FORMAT,
    InputError,
    Result,
    check_files,
    reading,
    recover_folder,
    result_class,
    summary_of,
    write_folder,
    write_summary,
)
from hivctl.report._helper import Helper
from hivctl.report._mixtures import check_agreement
from hivctl.report._pages import report_of

if TYPE_CHECKING:
    from hivctl.study import Study

CHECKPOINT = "checkpoint.npz"


def save(result: Any, folder: str | Path, *, force: bool = False) -> Path:
    """Write a result, with its report, as a folder that `load` restores.

    Whatever interrupts the writing, the folder holds either the earlier result or this one.

    Args:
        result: What `fit`, `estimate`, `analyze`, `optimize`, `fit_country`, `compare`, `plan`, `fit_regions` or
            `plan_regions` returned.
        folder: Where to write. It is made if need be, and refused if it holds anything.
        force: Replace the result in the folder. Files that are not part of that result stay.

    Returns:
        The folder. Open `report.html` in it.

    Example:
        >>> kenya = hc.fit_country("Kenya", "national", seed=1)
        >>> hc.save(kenya, "results/kenya")
    """
    store(result, Path(folder), force)
    return Path(folder)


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
    summary = SUMMARY_FORMAT.read(folder / SUMMARY)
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
    result: Any,
    folder: Path,
    force: bool = False,
    *,
    study: "Study | None" = None,
    keep_checkpoint: bool = False,
    helper: Helper | None = None,
    **extra: Any,
) -> dict[str, Any]:
    """Write a result's folder and return its summary. Without a `study`, a plan is repeated from the stored fit."""
    if not isinstance(result, Result):
        raise InputError(f"A {type(result).__name__} cannot be saved. Give a fit, an analysis, a solution or a plan.")
    if result.kind == "plan" and study is None:
        from hivctl.study import parse_study

        study = parse_study({"country": result.fit.name, "fit": {"reuse": str(folder)}, "plan": result.settings})
    with replacing(folder, force, keep_checkpoint) as scratch:
        if study is not None:
            from hivctl.study import study_text

            (scratch / "study.toml").write_text(study_text(study, folder), encoding="utf-8")
        return write_result(result, scratch, helper, **extra)


def replacing(folder: Path, force: bool, keep_checkpoint: bool = False) -> AbstractContextManager[Path]:
    """`write_folder` for a result, which also takes the place of its own checkpoint."""
    return write_folder(folder, force, allowed=[CHECKPOINT], outdated=[] if keep_checkpoint else [CHECKPOINT])


def write_result(result: Any, folder: Path, helper: Helper | None = None, **extra: Any) -> dict[str, Any]:
    """Write a result's files into an existing folder, and return its summary, with any `extra` keys."""
    report = (helper or Helper()).start(report_of, result)
    base.write_result(result, folder)
    summary = summary_of(result) | extra
    (folder / "report.html").write_text(report(), encoding="utf-8")
    return write_summary(folder, summary)
