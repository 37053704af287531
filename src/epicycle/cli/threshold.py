"""The commands that ask whether an infection can persist."""

from __future__ import annotations

import tomllib
from typing import Annotated

import typer

import epicycle as ec
from epicycle.cli.app import (
    Json,
    ModelName,
    Plot,
    Rtol,
    SeriesFiles,
    Settings,
    app,
    open_model,
    option,
    print_json,
    show,
)
from epicycle.errors import unknown
from epicycle.present.document import Summary, Table


@app.command()
def r0(
    model: ModelName,
    types: Annotated[
        list[str] | None, option("--type", "A,B", "Also give the type number of this set. Repeatable.")
    ] = None,
    method: Annotated[str, option("--method", "M", "auto, floquet, discretization, fourier or perturbation.")] = "auto",
    order: Annotated[int | None, option("--order", "N", "Fix the method's N or κ, as in the published tables.")] = None,
    rtol: Rtol = 1e-8,
    settings: Settings = None,
    series: SeriesFiles = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Can it persist? R0, the type numbers and the growth rate."""
    result = ec.r0(open_model(model, settings, series), types=types or (), method=method, order=order, rtol=rtol)
    show(result, as_json, plot)


@app.command()
def check(model: ModelName, settings: Settings = None, series: SeriesFiles = None, as_json: Json = False) -> None:
    """How was my file understood?"""
    show(ec.check(open_model(model, settings, series)), as_json)


@app.command()
def examples(
    name: Annotated[str | None, typer.Argument(help="Print this example's file.")] = None,
    as_json: Json = False,
) -> None:
    """What can I start from? List the bundled models, or print one."""
    texts = ec.examples()
    titles = {key: tomllib.loads(text)["name"] for key, text in texts.items()}
    if name is not None and name not in texts:
        raise unknown("example", name, texts)
    if as_json:
        print_json({"examples": titles} if name is None else {"name": name, "title": titles[name], "text": texts[name]})
    elif name is None:
        hint = "To start from one: epicycle examples sir-seasonal > my-model.toml"
        print(Summary("Bundled examples", [Table(["", ""], list(titles.items())), hint]).text())
    else:
        print(texts[name], end="")
