"""The variables and attributes that sweeps and maps share."""

from __future__ import annotations

import json
from importlib.metadata import version
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.batch.problems import Answers, Status
from epicycle.model.inner import InnerModel
from epicycle.model.saving import dumps

VARIABLES: dict[str, dict[str, Any]] = {
    "r0": {"long_name": "basic reproduction number", "units": "1"},
    "error": {"long_name": "bound on the absolute error of r0", "units": "1"},
    "r0_averaged": {"long_name": "R0 of the time-averaged rates", "units": "1"},
    "status": {
        "flag_values": np.array(list(Status), np.int8),
        "flag_meanings": " ".join(each.name.lower() for each in Status),
    },
    "fast_path": {"long_name": "1 where the compiled kernel gave the answer"},
}
TYPES = [np.float64, np.float64, np.float64, np.int8, np.int8]


def columns(answers: Answers) -> tuple[Array, ...]:
    return answers.value, answers.error, answers.averaged, answers.status, answers.fast.astype(np.int8)


def provenance(model: InnerModel, rtol: float, product: str) -> dict[str, Any]:
    return {
        "title": model.name,
        "source": f"epicycle {version('epicycle')}",
        "product": product,
        "model": dumps(model),
        "parameters": json.dumps(dict(model.parameters)),
        "rtol": rtol,
    }


def tally(value: Array, averaged: Array, status: Array, fast: Array) -> dict[str, int]:
    """Counts that add up over chunks."""
    answered = status == Status.OK
    wrong = answered & ((value > 1) != (averaged > 1)) & np.isfinite(averaged)
    counts = {"problems": status.size, "above_one": (value > 1).sum(), "averaging_misleads": wrong.sum()}
    counts |= {each.name.lower(): (status == each).sum() for each in Status} | {
        "general_solver": (answered & (fast == 0)).sum()
    }
    return {key: int(count) for key, count in counts.items()}
