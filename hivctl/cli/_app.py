"""The table of commands, and the one place where errors become messages and exit statuses."""

import io
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import hivctl
from hivctl.base import InputError, SolverError, collect_rarely, warn
from hivctl.cli._analyze import analyze
from hivctl.cli._browser import browser
from hivctl.cli._console import BAD_INPUT, INTERRUPTED, UNTRUSTED, note, plain_warnings
from hivctl.cli._data import data
from hivctl.cli._fit import compare, fit
from hivctl.cli._models import models
from hivctl.cli._plan import init, plan, run
from hivctl.cli._simulate import simulate


class _Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """The last value of an option wins, so that a script can override one. That is said, in case it is a slip."""
        words = [word.partition("=")[0] for word in args]
        for option in self.params:
            takes_one = not (option.multiple or getattr(option, "is_flag", True))
            if takes_one and sum(word in option.opts for word in words) > 1:
                warn(f"{option.opts[0]} is given more than once, and takes one value. The last is used.")
        return super().parse_args(ctx, args)


# Commands import the numerical layers inside their bodies, which keeps --help instant.
app = typer.Typer(
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    add_completion=False,
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (plan, fit, compare, data, analyze, simulate, models, init, run):
    app.command(cls=_Command)(command)
app.command("app", cls=_Command)(browser)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"hivctl {hivctl.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Calibrate HIV models to a country, and find the best use of its budget.

    Start with: hivctl plan Kenya
    """


def main(arguments: list[str] | None = None) -> None:
    """Run the command line. Always ends by raising SystemExit."""
    collect_rarely()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name that the terminal cannot show is no error.
    with plain_warnings():
        try:
            app(arguments, prog_name="hivctl")
        except (InputError, SolverError) as error:
            note(f"Error: {error}")
            sys.exit(BAD_INPUT if isinstance(error, InputError) else UNTRUSTED)
        except KeyboardInterrupt:
            sys.exit(INTERRUPTED)
