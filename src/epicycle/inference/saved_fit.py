"""The comment that heads a fitted model's file. It has the start and the step, which the values depend on."""

from __future__ import annotations

import math
import re

import numpy as np

from epicycle.errors import option_name, warn
from epicycle.inference.study import Study
from epicycle.model.calendar import Time

_FIRST_WORDS = "# Fitted by epicycle."
_NUMBER = r"(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)"
_START, _STEP = re.compile(f"state at t = {_NUMBER}"), re.compile(f"--step {_NUMBER}")
_SAME_START, _SAME_STEP = 1e-3, 0.01
"""Shares of a row, and of the step."""


def beginning_of(study: Study) -> tuple[Time, Time]:
    """The `start` and `since` that give the study's run again. Dates fix the year of t = 0, where it had one."""
    rows = study.rows
    if not rows.has_year:
        return study.start, rows.first
    start, since = np.datetime_as_string(rows.calendar.to_dates(np.array([study.start, rows.first]))).tolist()
    return start if 0 <= study.start < rows.calendar.year else study.start, since


def heading(study: Study | None, step: float | None) -> str:
    """One line. A cycle has no study."""
    if study is None:
        return _FIRST_WORDS
    start, since = (
        each.removesuffix("T00:00:00") if isinstance(each, str) else f"{each:.10g}" for each in beginning_of(study)
    )
    flags = [f"--start {start}", f"--since {since}"]
    if study.from_orbit:
        flags.append("--from-orbit")
    if step is not None:
        flags.append(f"--step {step:.10g}")
    return f"{_FIRST_WORDS} [initial] is the state at t = {study.start:.10g}. It was run with {' '.join(flags)}"


def warn_if_not_as_fitted(study: Study, step: float | None) -> None:
    """For a model whose file has such a heading."""
    line = study.model.structure.source.text.partition("\n")[0]
    if not line.startswith(_FIRST_WORDS):
        return
    start, own_step = (float(found[1]) if (found := each.search(line)) else None for each in (_START, _STEP))
    if start is not None and abs(start - study.start) > _SAME_START * study.rows.usual_length:
        warn(
            f"the model's file was fitted in a run from t = {start:.6g}, but this one is from "
            f"{study.rows.calendar.describe(study.start)}. Give the {option_name('start')} and "
            f"{option_name('since')} of its first line"
        )
    if own_step is not None and not math.isclose(own_step, step or 0.0, rel_tol=_SAME_STEP):
        warn(
            f"the model's file was fitted by stochastic steps of {own_step:.4g}, and its values make up for that "
            f"length. This run is not, so it is of another model. Use {option_name('step', own_step)}"
        )
