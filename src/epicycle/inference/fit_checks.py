"""What a fit settles or refuses before its search, which would take any refusal for a bad guess."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from epicycle.dynamics.arguments import (
    setting,
)
from epicycle.dynamics.attractor import MOST_MULTIPLE
from epicycle.dynamics.pulsing import once_after, warn_of_once_before_a_cycle, warn_of_pulses
from epicycle.dynamics.vector_system import system_of
from epicycle.errors import (
    InputError,
    option_name,
)
from epicycle.inference.cycle_search import suggested_multiple
from epicycle.inference.prediction import Predictor
from epicycle.inference.ranges import moves_of_pulses
from epicycle.inference.rows import Rows
from epicycle.inference.study import Study
from epicycle.inference.unknowns import Unknowns
from epicycle.model.any_model import AnyModel
from epicycle.model.calendar import Time
from epicycle.model.grouped import GroupedModel
from epicycle.model.inner import InnerModel
from epicycle.model.periodicity import require_periodic
from epicycle.model.pulses import Pulses, pulse_table
from epicycle.model.records import refuse_records, require_recorded
from epicycle.model.supply import warn_of_mean_year

_MOST_STARTS = 1000
_ROUNDING = 1e-6
"""A start may be after the beginning of the first row by this share of its length."""


def start_of_run(rows: Rows, start: Time | None) -> float:
    time = rows.first if start is None else rows.calendar.time(start)
    if time > rows.starts[0] + _ROUNDING * (rows.ends[0] - rows.starts[0]):
        raise InputError(
            f"the start must not be after {rows.calendar.describe(rows.starts[0])}, where the first count begins"
        )
    return time


def _refuse_single_pulses(model: AnyModel, rows: Rows) -> None:
    pulses = Pulses(model)
    late, _ = once_after(pulses, rows.starts[0])
    if len(late):
        raise InputError(
            f"pulse {pulses.table.line_names(late)} acts only once, after the counts begin, so they are on no cycle. "
            f"Leave out {option_name('cycle', True)}, or the pulse"
        )


def refuse_dates_of_the_observed(searched: Unknowns, flows: Sequence[int]) -> None:
    """The likelihood would jump wherever such a date passes from one row to the next, and no climb can follow that."""
    model = searched.model
    table = pulse_table(model.structure)
    is_observed = np.isin(table.flows, flows)
    for name, value in searched.values(searched.start).items():
        if is_observed.any() and model.structure.members("parameters", name):
            pulses, moves = moves_of_pulses(model, name, value)
            if moves[is_observed[pulses]].any():
                raise InputError(
                    f"'{name}' moves the date of the pulse that is observed. The rows with counts show that date, "
                    f"so give it with {setting(name)}"
                )


def multiples(model: AnyModel, rows: Rows, cycle: bool, multiple: int | None) -> list[int]:
    """The lengths of cycle to try, in periods."""
    if multiple is None:
        return sorted({1, suggested_multiple(rows, model.period) if cycle else 1})
    if not cycle:
        raise InputError(f"{option_name('multiple')} goes with {option_name('cycle', True)}")
    if not 1 <= multiple <= MOST_MULTIPLE:
        raise InputError(f"{option_name('multiple')} must be from 1 to {MOST_MULTIPLE} periods, not {multiple}")
    return [int(multiple)]


def check_search(starts: int, seed: int) -> None:
    if not 1 <= starts <= _MOST_STARTS or seed < 0:
        raise InputError(f"the starts must be from 1 to {_MOST_STARTS:,}, and the seed 0 or more")


def for_a_cycle(model: InnerModel | GroupedModel, *, has_start: bool, from_orbit: bool) -> InnerModel:
    if has_start or from_orbit:
        beginning = option_name("from_orbit" if from_orbit else "start")
        raise InputError(f"{beginning} does not go with {option_name('cycle', True)}, which has no beginning")
    model.refuse_fixed_stages("the fit of a cycle")
    return model.written_out


def check_cycle(model: InnerModel | GroupedModel, rows: Rows) -> None:
    refuse_records(model, "the fit of a cycle")
    require_periodic(model)
    _refuse_single_pulses(model, rows)
    warn_of_once_before_a_cycle(model)
    system_of(model).check_rates(model.initial_state(), rows.first, rows.ends[-1])


def check_outbreak(study: Study) -> None:
    """Refuse a rate that is negative or undefined at the model's own values."""
    model = study.model
    system_of(model).check_rates(study.first_state(model), study.start, study.rows.ends[-1])


def check_short_form_model(model: InnerModel | GroupedModel, rows: Rows, predict: Predictor) -> None:
    """What making a study checks, and then the rates."""
    start = predict.start
    if start is None:
        check_cycle(model, rows)
    else:
        require_recorded(model, start, rows.ends[-1], "the fit")
        system_of(model).check_rates(predict.first_point(model, quiet=False).values, rows.first, rows.ends[-1])
    warn_of_mean_year(model.structure.series, model.series_data, rows.calendar)
    warn_of_pulses(model, start or 0.0)
