"""The commands that gather many analyses."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import epicycle as ec
from epicycle.cli.app import app
from epicycle.cli.options import ActualYears, Json, ModelName, SeriesFiles, Settings, option, output_option
from epicycle.cli.output import show
from epicycle.cli.progress import progress
from epicycle.cli.values import open_model
from epicycle.errors import NoAnswerError


@app.command()
def report(
    model: ModelName,
    output: Annotated[Path, output_option("--output", "The HTML file to write.", ".html", ".htm")],
    settings: Settings = None,
    series: SeriesFiles = None,
    actual_years: ActualYears = False,
    as_json: Json = False,
) -> None:
    """All of it, on one page."""
    subject = open_model(model, settings, series, actual_years)
    with progress("Sections") as tell:
        result = ec.report(subject, output, progress=tell)
    show(result, as_json)


@app.command()
def reproduce(
    output: Annotated[Path | None, option("--output", "DIR", "Also draw the papers' figures in this folder.")] = None,
    as_json: Json = False,
) -> None:
    """Do we match the papers?"""
    with progress("Papers") as tell:
        result = ec.reproduce(output, progress=tell)
    show(result, as_json)
    if not result.passed:
        raise NoAnswerError("some published numbers were not reproduced")
