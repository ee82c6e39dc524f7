"""The documentation site: `sphinx-build -W docs build/site`. A broken link or a failing example stops the build."""

import re
from fnmatch import fnmatch
from typing import TYPE_CHECKING

import hivctl

if TYPE_CHECKING:
    from sphinx.application import Sphinx

project = "hivctl"
author = "The hivctl maintainers"
copyright = f"2026 {author}"
release = hivctl.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = "hivctl"
html_static_path = ["_static"]
html_css_files = ["tables.css"]
html_show_sourcelink = False
default_role = "literal"
myst_enable_extensions = ["deflist"]
myst_heading_anchors = 4
# Examples of output, and formats without a lexer, are shown as they are.
highlight_language = "none"

autodoc_member_order = "bysource"
autodoc_default_options = {"exclude-members": "to_dict, from_dict"}
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_numpy_docstring = False
napoleon_use_ivar = True
python_maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_merge_streams = True
nb_output_stderr = "remove"

# The Python blocks of these pages run as the site is built, and show their output. The tests run those of the others.
EXECUTED = "tutorials/*"
_NOTEBOOK = "---\nfile_format: mystnb\nkernelspec: {name: python3}\n---\n"
# A page that has a folder of its own name runs its shell commands too, in a copy of that folder.
_SET_UP = """```{{code-cell}} python
:tags: [remove-cell]
import os, shutil, subprocess, sys
shutil.copytree({!r}, ".", dirs_exist_ok=True)
os.environ["PATH"] = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
```
"""
_COMMAND = """```sh
{0}```
```{{code-cell}} python
:tags: [remove-input]
print(subprocess.check_output({0!r}, shell=True, text=True), end="")
```
"""


def is_executed(page: str) -> bool:
    """Whether the site runs a page, which is named by its path within docs/, without .md."""
    return fnmatch(page, EXECUTED)


def as_notebook(app: "Sphinx", page: str, source: list[str]) -> None:
    """Turn a page's Python blocks into cells, so that the page itself can stay plain Markdown."""
    if is_executed(page):
        source[0] = _NOTEBOOK + re.sub(r"^```python$", "```{code-cell} python", source[0], flags=re.MULTILINE)
    if is_executed(page) and (files := app.srcdir / page).is_dir():
        first, *others = re.split(r"^```sh\n(.*?)^```\n", source[0], flags=re.MULTILINE | re.DOTALL)
        parts = [_COMMAND.format(part) if index % 2 == 0 else part for index, part in enumerate(others)]
        source[0] = first + _SET_UP.format(str(files)) + "".join(parts)


def unlink_other_pages(app: "Sphinx", page: str, source: list[str]) -> None:
    """Markdown elsewhere in the repository is no part of the site, so a sound link to it becomes plain text."""

    def unlinked(link: re.Match[str]) -> str:
        target = (app.srcdir / page).parent.joinpath(link["path"]).resolve()
        return link["text"] if target.is_file() and not target.is_relative_to(app.srcdir) else link[0]

    source[0] = re.sub(r"\[(?P<text>[^\]]*)\]\((?P<path>\.\./[^)#]*\.md)(#[^)]*)?\)", unlinked, source[0])


def without_type(app: "Sphinx", kind: str, name: str, value: object, options: object, lines: list[str]) -> None:
    """Napoleon takes a property's words before a colon for its type. An empty type keeps the sentence whole."""
    if kind in ("property", "attribute") and lines and ":" in lines[0]:
        lines[0] = f": {lines[0]}"


def setup(app: "Sphinx") -> None:
    app.connect("source-read", as_notebook)
    app.connect("source-read", unlink_other_pages)
    app.connect("autodoc-process-docstring", without_type, priority=400)
