"""The ``semikhorn`` command. One module a command; each imports its heavy parts only when it runs."""

import io
import signal
import sys
from importlib import import_module
from typing import Annotated

import typer

from semikhorn_dist.cli.progress import printable
from semikhorn_dist.errors import InputError, RunError

COMMANDS = (
    "demo",
    "simulate",
    "run",
    "locate",
    "update",
    "serve",
    "replay",
    "compare",
    "tune",
    "sweep",
    "plan",
    "reproduce",
    "convert",
    "inspect",
)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"semikhorn {version('semikhorn')}")
        raise typer.Exit


def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """The flags that stand before a command."""


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Find where radio users are from the CSI that several base stations hear.",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
    )
    app.callback()(_options)
    for name in COMMANDS:
        app.command(name)(getattr(import_module(f"{__name__}.{name}"), name))
    return app


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Exit with 2 for bad input and with 1 for a failed run, each with one message."""
    # SIGTERM then cleans up as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):  # The terminal's encoding may lack some letters of a name.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app()(arguments, prog_name="semikhorn")
    except (InputError, RunError) as error:
        print(printable(f"Error: {error}"), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except SystemExit as stop:
        if stop.code not in (128 + signal.SIGINT, signal.SIGTERM):
            raise
        print("Interrupted. The same command takes up the work that was finished.", file=sys.stderr)
        sys.exit(1)
