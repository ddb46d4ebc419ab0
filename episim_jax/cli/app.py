"""The commands, and what becomes of errors and warnings on their way to the terminal."""

import contextlib
import gc
import os
import sys
import warnings
from importlib import import_module
from typing import Annotated, TextIO, cast

import typer

from episim_jax.cli.output import CheckedOutput, note
from episim_jax.support import interrupts
from episim_jax.support.errors import EpisimError, SolveError
from episim_jax.support.version import __version__

# Each is the function `command` in the module of that name.
COMMANDS = ("report", "models", "show", "simulate", "analyze", "sweep", "data", "fit", "reproduce")


def _version(asked: bool) -> None:
    if asked:
        print(f"episim-jax {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Print the version and exit.")
    ] = False,
) -> None:
    """Write a compartmental model once; simulate, analyse, sweep and fit it."""


def _application(arguments: list[str]) -> typer.Typer:
    app = typer.Typer(
        callback=_options,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for name in arguments[:1] if set(arguments[:1]) & set(COMMANDS) else COMMANDS:
        app.command(name)(import_module(f"episim_jax.cli.{name}").command)
    return app


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    note(f"warning: {message}")


def _status_of(arguments: list[str]) -> int:
    try:
        _application(arguments)(arguments, prog_name="episim")
    except SystemExit as stop:
        return int(stop.code or 0)
    return 0


def run(arguments: list[str]) -> int:
    """Run a command line and give its exit status: 2 for bad input, 1 for a numerical failure."""
    output = cast(TextIO, CheckedOutput(sys.stdout))
    with warnings.catch_warnings(), contextlib.redirect_stdout(output):
        warnings.showwarning = _show_warning
        try:
            status = _status_of(arguments)
            # What is still buffered may not fit either.
            output.flush()
        except EpisimError as error:
            note(f"error: {error}")
            return 1 if isinstance(error, SolveError) else 2
        except KeyboardInterrupt:
            return interrupts.INTERRUPTED
    return status


def main() -> None:
    """The entry point."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # Failures come back as values, and Equinox's own checks would keep programs out of the cache.
    os.environ.setdefault("EQX_ON_ERROR", "off")
    # Imports and tracing make many lasting objects, which the collector would keep visiting.
    gc.set_threshold(200_000, 50, 100)
    interrupts.raise_from_now_on()
    if (status := run(sys.argv[1:])) == interrupts.INTERRUPTED:
        interrupts.leave()
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            # Python would try once more as it exits, and change the status to 120.
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    sys.exit(status)
