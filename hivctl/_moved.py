"""Modules that a release's manual named, and that have since moved. Importing one gives the names in its new home."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A package that is gone has a line too, if a module within it has one.
MOVED = {
    "hivctl.analysis._symbolic": "hivctl.analysis",
    "hivctl.control.solution": "hivctl.control",
    "hivctl.control.solution._conditions": "hivctl.control._conditions",
    "hivctl.datasets": "hivctl.readers",
    "hivctl.planning.country": "hivctl.country",
}
# Names that a package once exported, and their new home.
MOVED_NAMES = {
    "hivctl.dynamics": dict.fromkeys(
        ["LEVERS", "Model", "Roles", "decode_model", "derived_outputs", "flow_kinds", "measures"], "hivctl.epi"
    ),
}


def moved_names(package: str) -> Callable[[str], Any]:
    """The `__getattr__` of a package in `MOVED_NAMES`."""

    def find(name: str) -> Any:
        if name not in MOVED_NAMES[package]:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(MOVED_NAMES[package][name]), name)

    return find


class MovedModules:
    """The last of Python's finders, so it is asked only for a module that has no file."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(getattr, import_module(MOVED[module.__name__]))


def install() -> None:
    sys.meta_path.append(MovedModules())
