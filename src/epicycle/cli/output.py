"""Where a command's result goes: to standard output, to a table and to a plot."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from epicycle.result import Result


def print_json(content: Any) -> None:
    print(json.dumps(content, indent=2, allow_nan=False))


def show(result: Result, as_json: bool, plot: Path | None = None, output: Path | None = None) -> None:
    """Write the table first and draw last, so that a plot that fails costs neither it nor the answer."""
    if output is not None:
        from epicycle.data.tables.export import write_csv

        write_csv(result.to_pandas(), output)
    if as_json:
        print_json(result.to_dict())
    else:
        print(result)
    draw(result, plot)


def draw(result: Any, plot: Path | None) -> None:
    if plot is not None:
        from epicycle.present import plots

        plots.save(plots.draw(result), plot)
