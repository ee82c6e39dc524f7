"""`help()` on a public name explains each argument and what comes back, and gives an example that works."""

import doctest
import functools
import inspect
import re
import typing
from importlib import import_module
from pathlib import Path

import pytest

import hivctl as hc
from hivctl.base import FigureOptions
from hivctl.planning.plan import PlanSettings

API_PAGE = (Path(__file__).parent.parent / "docs" / "api.md").read_text(encoding="utf-8")
# Examples that call these take many seconds, or need the reader's own files. They are only compiled.
NOT_RUN = re.compile(r"hc\.(fit_country|fit_regions|compare|load|read_data)\(")
# Result folders use these. Users have `save` and `load`.
FOR_STORAGE = ("to_dict", "from_dict")


def public_names():
    """What users reach from `hc`, by the name that they type."""
    found = {}
    for name in hc.__all__:
        value = getattr(hc, name)
        if inspect.ismodule(value):
            found |= {f"{name}.{inner}": getattr(value, inner) for inner in value.__all__}
        else:
            found[name] = value
    return found


def documented_classes():
    """The classes on the site's API page, which include those of results."""
    for module, name in re.findall(r"autoclass:: ([\w.]+)\.(\w+)", API_PAGE):
        yield getattr(import_module(module), name)


def members_of(kind):
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("hivctl"):
            for name, member in vars(base).items():
                if not name.startswith("_") and name not in FOR_STORAGE:
                    yield name, member


NAMES = public_names()
MEMBERS = {
    f"{kind.__name__}.{name}": getattr(kind, name)
    for kind in documented_classes()
    for name, member in members_of(kind)
    if isinstance(member, property | functools.cached_property | classmethod) or inspect.isfunction(member)
}


def section(value, heading):
    found = re.search(rf"^{heading}:\n((?: {{4}}.*\n?|\n)+)", inspect.getdoc(value) or "", re.MULTILINE)
    return found[1] if found else ""


def arguments_of(value):
    if inspect.isclass(value) and issubclass(value, Exception):
        return []
    if hasattr(value, "model_fields"):
        return list(value.model_fields)
    if value is hc.plan:
        return ["fit", "progress", *PlanSettings.model_fields]
    names = []
    for name, parameter in inspect.signature(value).parameters.items():
        if parameter.annotation == typing.Unpack[FigureOptions]:
            names.append(name)
        elif typing.get_origin(parameter.annotation) is typing.Unpack:
            names += typing.get_args(parameter.annotation)[0].__annotations__
        elif name != "self" and not name.startswith("_"):
            names.append(name)
    return names


def gaps_in(value):
    """What a docstring lacks, in words."""
    if not inspect.getdoc(value):
        return ["a docstring"]
    if not callable(value):
        return []
    explained = re.findall(r"^ {4}\*{0,2}(\w+):", section(value, "Args"), re.MULTILINE)
    arguments = arguments_of(value)
    gaps = [f"the argument {name}" for name in arguments if name not in explained]
    returns = not inspect.isclass(value) and inspect.signature(value).return_annotation not in (None, "None")
    if returns and arguments and not section(value, "Returns"):
        gaps.append("Returns")
    return gaps


def example_of(value):
    return "".join(part.source for part in doctest.DocTestParser().get_examples(inspect.getdoc(value) or ""))


@pytest.mark.parametrize("name", NAMES)
def test_a_public_name_is_explained_and_its_example_works(name, tmp_path, monkeypatch):
    assert gaps_in(NAMES[name]) == []
    example = example_of(NAMES[name])
    assert f"hc.{name}" in example
    for used in re.findall(r"\bhc\.(\w+)", example):
        assert used in hc.__all__
    code = compile(example, name, "exec")
    if not NOT_RUN.search(example):
        monkeypatch.chdir(tmp_path)
        exec(code, {"hc": hc})


@pytest.mark.parametrize("name", MEMBERS)
def test_a_member_is_explained(name):
    assert gaps_in(MEMBERS[name]) == []
    compile(example_of(MEMBERS[name]), name, "exec")


@pytest.mark.parametrize("name", hc.__all__)
def test_a_public_name_is_on_the_api_page(name):
    assert re.search(rf":: hivctl\.{name}$", API_PAGE, re.MULTILINE)
