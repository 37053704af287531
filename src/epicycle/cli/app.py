"""The Typer application, on which each module of commands registers its own."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import typer

import epicycle as ec

if TYPE_CHECKING:
    pass

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"epicycle {ec.__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """R0, and what follows from it, for infections whose rates follow the seasons.

    To begin, try: epicycle r0 plague-bombay
    """
