"""A model and its data, ready to be compared. Likelihoods, fits and forecasts all begin with one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.arguments import as_names, require_numbers, require_switches, require_text, require_times
from epicycle.dynamics.observing import Observing
from epicycle.dynamics.orbit_start import OrbitStart
from epicycle.dynamics.pulsing import warn_of_pulses
from epicycle.dynamics.system import starting_state
from epicycle.errors import InputError, by_interface, option_name, unknown
from epicycle.expressions import graph as ex
from epicycle.inference.observations import first_day, warn_of_moved_origin
from epicycle.inference.rows import Rows, Source, begun_at, default_start, rows_of
from epicycle.inference.short_form import DEFAULT_ERRORS, check_short_form, short_form
from epicycle.inference.surveys import with_surveys
from epicycle.model.any_model import AnyModel, any_model
from epicycle.model.calendar import Time
from epicycle.model.grouped import GroupedModel, any_size
from epicycle.model.inner import InnerModel
from epicycle.model.model import Model
from epicycle.model.observed import Observed, observed_in
from epicycle.model.records import require_recorded
from epicycle.model.supply import warn_of_mean_year

if TYPE_CHECKING:
    from epicycle.data.tables.records import Records

IN_A_GAP = -1


@dataclass(frozen=True, eq=False)
class Study:
    """The `model` runs from `start`, and its `observed` are those of the `rows`, in their order.

    `added` are the parameters that the short form has added with a guess for their value.
    """

    model: InnerModel | GroupedModel
    rows: Rows
    start: float
    from_orbit: bool = False
    added: tuple[str, ...] = ()

    @cached_property
    def observed(self) -> Observed:
        return observed_in(self.model).only(self.rows.names)

    @cached_property
    def times(self) -> Array:
        """The start, and then every edge of a row. A leg runs from one to the next."""
        return np.unique(np.concatenate([[self.start], self.rows.starts, self.rows.ends]))

    @cached_property
    def row_of_leg(self) -> Array:
        rows = np.full(len(self.times) - 1, IN_A_GAP)
        rows[np.searchsorted(self.times, self.rows.starts)] = np.arange(len(self.rows))
        return rows

    def first_state(self, model: InnerModel | GroupedModel, *, quiet: bool = True) -> Array:
        """In the model's units, for `model`, which is the study's own with other values."""
        state = starting_state(model, self.start, quiet=quiet)
        return OrbitStart(self.start).point(model, state, quiet=quiet).values if self.from_orbit else state

    def require_given_spread(self) -> None:
        """For an analysis that estimates nothing."""
        if self.added:
            raise InputError(
                f"these errors have a spread, which only a fit estimates. Give it with {option_name('spread', 'X')} "
                f"(a negative binomial's size, or a normal's deviation), or use {option_name('errors', 'poisson')}"
            )

    def __reduce__(self) -> tuple[Any, ...]:
        # Without what is cached, as expressions can be pickled only within their model.
        return Study, (self.model, self.rows, self.start, self.from_orbit, self.added)


def observation_names(model: AnyModel) -> list[str]:
    return [each.name for each in observed_in(any_size(model)).each]


def chosen_observations(model: AnyModel, observe: str | Sequence[str] | None) -> list[str] | None:
    """Those of [observations] that `observe` names, which are all by default. None if it names a flow instead."""
    known = observation_names(model)
    if observe is None:
        if not known:
            raise InputError(
                'the model does not say how it is observed. Add a table [observations], with a line such as cases = "'
                f'poisson(count(FLOW))", or name the flow that the data count with {option_name("observe", "FLOW")}'
            )
        return known
    texts = [observe] if isinstance(observe, str) and observe in known else as_names(observe, "observe")
    members = {text: [name for name in known if text in (name, name.partition("[")[0])] for text in texts}
    if texts and all(members.values()):
        return list(dict.fromkeys(name for text in texts for name in ([text] if text in known else members[text])))
    if isinstance(observe, str) and (not known or any_size(model).structure.members("flows", observe)):
        return None
    raise unknown("observation", next((text for text in texts if not members[text]), ""), known)


def is_short_form(model: AnyModel, observe: str | Sequence[str] | None, *options: object) -> bool:
    """Whether `observe` is a flow. One that is an observation too is that, unless `options` of the form are given."""
    has_options = any(each is not None for each in options)
    if chosen_observations(model, observe) is None:
        return True
    if has_options and isinstance(observe, str) and any_size(model).structure.members("flows", observe):
        return True
    if has_options:
        flags = by_interface(python="errors, reporting and spread", command="--errors, --reporting and --spread")
        raise InputError(f"{flags} go with {option_name('observe', 'FLOW')}. In [observations], the law says all that")
    return False


def _sources(model: InnerModel | GroupedModel, names: Sequence[str], columns: Sequence[Records]) -> list[Source]:
    sources = []
    for each, records in zip(observed_in(model).only(names).each, columns, strict=True):
        is_counted = any(place >= len(model.compartments) for place in ex.leaves(each.arguments, "state"))
        sources.append(Source(each.name, each.law, is_counted, records))
    return sources


def checked(study: Study, analysis: str) -> Study:
    """Refuse what a search would take for a bad guess, and give the warnings of a run."""
    model, rows = study.model, study.rows
    require_recorded(model, study.start, rows.ends[-1], analysis)
    Observing(study.observed, model).require_possible(rows.values, rows.describe)
    study.first_state(model, quiet=False)
    warn_of_mean_year(model.structure.series, model.series_data, rows.calendar)
    warn_of_pulses(model, study.start)
    return study


def study_of(
    model: Model,
    data: Any,
    *,
    observe: str | Sequence[str] | None = None,
    column: str | None = None,
    errors: str | None = None,
    reporting: float | None = None,
    spread: float | None = None,
    start: Time | None = None,
    since: Time | None = None,
    until: Time | None = None,
    from_orbit: bool = False,
    cumulative: bool | None = None,
    analysis: str = "the fit",
    check: bool = True,
    **reading: Any,
) -> Study:
    """The arguments are those of `fit`. `analysis` is what messages call the work.

    A caller that will change the rows can leave the `check` until then.
    """
    # pandas is slow to import, so it waits until it is needed.
    from epicycle.data.tables.records import read_records
    from epicycle.inference.columns import columns_of

    given = any_model(model)
    given.require_ode(analysis, "Write it as flows")
    require_text(errors=errors, optional=True)
    require_numbers(reporting=reporting, spread=spread, optional=True)
    require_times(start=start, since=since, until=until, optional=True)
    require_switches(from_orbit=from_orbit)
    require_switches(cumulative=cumulative, optional=True)

    added: tuple[str, ...] = ()
    if is_short_form(given, observe, errors, reporting, spread):
        flow, errors = str(observe), errors or DEFAULT_ERRORS
        check_short_form(given, flow, errors, reporting, spread)
        columns = [read_records(data, column, **reading)]
        given, name, added = short_form(given, columns[0], flow, errors, reporting, spread)
        names = [name]
    else:
        names = chosen_observations(given, observe) or []
        columns = columns_of(data, names, given.groups, column, reading)

    compartments = tuple(given.structure.short_names("compartments"))
    sources = with_surveys(_sources(any_size(given), names, columns), compartments)
    first = min(filter(None, (first_day(each.records, compartments) for each in sources)), default=None)
    dates = start, since, first
    sized = any_size(given).anchored(*dates)
    calendar = sized.calendar.anchored(*dates)
    warn_of_moved_origin(sized, calendar, first, start)
    rows = rows_of(sources, calendar, compartments, since=since, until=until, cumulative=cumulative)
    time = default_start(rows) if start is None else rows.calendar.time(start)
    study = Study(sized, begun_at(rows, time), time, bool(from_orbit), added)
    return checked(study, analysis) if check else study
