"""The ``semikhorn`` command. One module a command; each imports its heavy parts only when it runs."""

import sys

import typer

from semikhorn_dist.errors import InputError, RunError

COMMANDS = ("demo", "simulate", "run", "locate", "tune", "reproduce", "convert", "inspect")


def build_app() -> typer.Typer:
    from importlib import import_module
    from importlib.util import find_spec

    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback(help="Find where radio users are from the CSI that several base stations hear.")(
        lambda: None
    )
    for name in COMMANDS:
        if find_spec(f"{__name__}.{name}"):
            app.command(name)(getattr(import_module(f"{__name__}.{name}"), name))
    return app


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Exit with 2 for bad input and with 1 for a failed run, each with one message."""
    try:
        build_app()(arguments, prog_name="semikhorn")
    except (InputError, RunError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
