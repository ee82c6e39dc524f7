"""The Python and the commands in each release's README, guides and tutorials."""

import re
import shlex
import shutil
import zipfile
from pathlib import Path

import pytest
import typer

import hivctl as hc
from hivctl.cli import main
from hivctl.cli._app import app

pytestmark = pytest.mark.slow

FEW_STEPS = ["--max-steps", "8"]
FEW_YEARS = ["--until", "1999"]
NEEDS_OUTSIDE = re.compile(r"--download|--scheduler|\.PJNZ|regions\.zip")


def released_pages():
    for archive in sorted(Path(__file__).parent.glob("*.zip")):
        with zipfile.ZipFile(archive) as files:
            for name in files.namelist():
                if name.endswith(".md"):
                    yield f"{archive.stem}/{name}", files.read(name).decode()


PAGES = dict(released_pages())


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def commands(text):
    lines = "".join(blocks(text, "sh")).splitlines()
    return [tuple(shlex.split(line, comments=True)[1:]) for line in lines if line.startswith("hivctl ")]


def status(arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(arguments))
    return stop.value.code


EXAMPLES = {tuple(found): page for page, text in PAGES.items() if (found := blocks(text, "python"))}
COMMANDS = sorted({command for text in PAGES.values() for command in commands(text)} - {("plan", "Kenya")})


@pytest.mark.parametrize(("example", "page"), EXAMPLES.items(), ids=EXAMPLES.values())
def test_the_python_runs(example, page, small, sir):
    names = {"__name__": "example"}
    if page.endswith("control.md"):  # It supposes that its reader has a model.
        names |= {"hc": hc, "m": sir, **{name: sir[name] for name in ("I", "R", "u")}}
    for block in example:
        exec(compile(block, page, "exec"), names)


@pytest.mark.parametrize("command", COMMANDS, ids=" ".join)
def test_a_command_runs(command, main_job):
    """`hivctl plan Kenya` is the main job, which has tests of its own."""
    name, *options = command
    if NEEDS_OUTSIDE.search(" ".join(command)):
        assert typer.main.get_command(app).commands[name].make_context(name, options).params
    elif name == "fit":
        assert status([*command, *FEW_STEPS]) == 3
        assert list(Path().rglob("posterior.nc"))
    elif name == "compare":
        assert status([*command, *FEW_YEARS]) == 0
    elif name == "plan" and options[0] != "Kenya":
        assert status([*command, *FEW_STEPS]) == 3
        assert list(Path().rglob("schedule.csv"))
    elif name == "plan":
        fit = "results/kenya" if "--fit" in options else "kenya-fit"
        shutil.copytree(main_job.folder, fit)
        if "--programmes" in options:
            assert status(["init", "--country", "Kenya"]) == 0
        assert status([*command, "--fit", fit, "--years", "3"]) == 0
    else:
        assert status(command) == 0
