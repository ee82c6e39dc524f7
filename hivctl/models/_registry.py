"""Finding a model by its name, or in a user's file."""

import inspect
import runpy
import sys
import traceback
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path

from hivctl.base import InputError, unknown
from hivctl.epi import Model
from hivctl.models._adherence import adherence
from hivctl.models._cascade import cascade
from hivctl.models._dual_protection import dual_protection
from hivctl.models._interference import interference
from hivctl.models._national import national
from hivctl.models._prep_awareness import prep_awareness
from hivctl.models._prep_screening import prep_screening
from hivctl.models._sia import sia, sia_births

_BUILT_IN: dict[str, Callable[..., Model]] = {
    "cascade": cascade,
    "adherence": adherence,
    "dual-protection": dual_protection,
    "interference": interference,
    "prep-awareness": prep_awareness,
    "prep-screening": prep_screening,
    "sia": sia,
    "sia-births": sia_births,
    "national": national,
}


def names() -> list[str]:
    """List the built-in models.

    Returns:
        The names that `get` takes.

    Example:
        >>> print(hc.models.names())
    """
    return list(_BUILT_IN)


def get(name: str | Model, **variant: str) -> Model:
    """Get a built-in model, or one from a file.

    Args:
        name: A built-in model's name, or "path.py:variable", which runs that file. A `Model` is returned as it is.
        **variant: A paper's other form of its model, such as contact="linear". It may also follow a colon, as in
            "interference:linear".

    Returns:
        A fresh model, which can be changed freely.

    Example:
        >>> national = hc.models.get("national")
        >>> linear = hc.models.get("interference", contact="linear")
    """
    if isinstance(name, Model):
        return name
    base, _, suffix = str(name).strip().rpartition(":")
    if base.endswith(".py"):
        return _from_file(Path(base), suffix)
    if suffix.endswith(".py"):
        return _from_file(Path(name), None)
    if not base:
        base = suffix
        suffix = ""
    build = _BUILT_IN.get(base.casefold().replace("_", "-"))
    if build is None:
        raise unknown("model", base, _BUILT_IN, "For a model of your own, write path.py:variable.")
    arguments = [suffix] if suffix else []
    try:
        inspect.signature(build).bind(*arguments, **variant)
    except TypeError:
        raise InputError(f"Model {base!r} has no such variant. Ask for plain {base!r}.") from None
    return build(*arguments, **variant)


def _from_file(path: Path, variable: str | None) -> Model:
    if not path.is_file():
        raise InputError(f"There is no model file {path}. Check the path in path.py:variable.")
    sys.path.insert(0, folder := str(path.resolve().parent))
    try:
        with redirect_stdout(sys.stderr):  # What the file prints is not a result, and would spoil --json.
            found = runpy.run_path(str(path), run_name="hivctl_user_model")
            model = found.get(variable or "")
            model = model() if inspect.isfunction(model) else model
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f"{path}, line {lines[-1]}" if lines else str(path)
        cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}. Correct the file."
        raise InputError(f"{place}: {' '.join(str(cause).split())}") from None
    finally:
        sys.path.remove(folder)
    if isinstance(model, Model):
        return model
    models = [key for key, value in found.items() if isinstance(value, Model)]
    if variable is None and len(models) == 1:
        return found[models[0]]
    raise unknown(f"model variable in {path}:", variable or "", models, "Write path.py:variable.")
