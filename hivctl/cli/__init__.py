"""The command line: argument parsing and printing, nothing else."""

from hivctl.cli._app import main

__all__ = ["main"]
