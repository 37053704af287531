"""The variables and attributes that sweeps and maps share."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from importlib.metadata import version
from typing import Any, ParamSpec

import numpy as np
import xarray as xr

from epicycle.arrays import Array
from epicycle.batch.problems import Answers, Status
from epicycle.errors import collected_warnings
from epicycle.model.any_model import AnyModel
from epicycle.model.saving import dumps

VARIABLES: dict[str, dict[str, Any]] = {
    "r0": {"long_name": "basic reproduction number", "units": "1"},
    "error": {"long_name": "bound on the absolute error of r0", "units": "1"},
    "r0_averaged": {"long_name": "R0 of the time-averaged rates", "units": "1"},
    "status": {
        "flag_values": np.array(list(Status), np.int8),
        "flag_meanings": " ".join(each.name.lower() for each in Status),
    },
    "fast_path": {"long_name": "1 where a compiled kernel gave the answer"},
}
TYPES = [np.float64, np.float64, np.float64, np.int8, np.int8]
"""Of `VARIABLES`, in their order."""

_Arguments = ParamSpec("_Arguments")


def as_lines(warnings: Iterable[str]) -> str:
    """The attribute `warnings`: each message once, on a line of its own."""
    return "\n".join(" ".join(message.splitlines()) for message in dict.fromkeys(warnings))


def notes_warnings(analysis: Callable[_Arguments, xr.Dataset]) -> Callable[_Arguments, xr.Dataset]:
    """The warnings of `analysis` are given as usual, and if there are any, its dataset keeps them too.

    They are the lines of its attribute `warnings`, since any NetCDF file can hold text.
    """

    @wraps(analysis)
    def run(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> xr.Dataset:
        with collected_warnings(quiet=False) as given:
            dataset = analysis(*arguments, **keywords)
        if given:
            dataset.attrs["warnings"] = as_lines(given)
        return dataset

    return run


def columns(answers: Answers) -> tuple[Array, ...]:
    """The values of `VARIABLES`."""
    return answers.value, answers.error, answers.averaged, answers.status, answers.fast.astype(np.int8)


def provenance(model: AnyModel, rtol: float, product: str) -> dict[str, Any]:
    """The attributes from which a dataset can be made again. `product` is "sweep" or "map"."""
    return {
        "title": model.name,
        "source": f"epicycle {version('epicycle')}",
        "product": product,
        "model": dumps(model),
        "parameters": json.dumps(dict(model.parameters)),
        "rtol": rtol,
    }


def slow_path(count: int, things: str, why: Sequence[str]) -> dict[str, str]:
    """The attribute that says why `count` points or cells were solved one by one, if any were."""
    if not count or not why:
        return {}
    return {"slow_path": f"{count:,} of the {things} went to the general solver, which is slow, as {why[0]}"}


def averaging_misleads(value: Array, averaged: Array) -> Array:
    """Where both numbers are known, and lie on opposite sides of 1."""
    return ~np.isnan(value) & np.isfinite(averaged) & ((value > 1) != (averaged > 1))


def tally(value: Array, averaged: Array, status: Array, fast: Array) -> dict[str, int]:
    """Counts that add up over chunks."""
    counts = {
        "problems": status.size,
        "above_one": (value > 1).sum(),
        "averaging_misleads": averaging_misleads(value, averaged).sum(),
        **{each.name.lower(): (status == each).sum() for each in Status},
        "general_solver": ((status == Status.OK) & (fast == 0)).sum(),
    }
    return {key: int(count) for key, count in counts.items()}
