"""The public `fit`: it checks its arguments, and hands them to the search."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from epicycle.dynamics.arguments import (
    require_numbers,
    require_switches,
    require_text,
    require_times,
    require_whole,
)
from epicycle.inference.deterministic_fit import fit_short_form
from epicycle.inference.fit_result import Fit
from epicycle.model.calendar import Time
from epicycle.model.grouped import any_size
from epicycle.model.model import Model
from epicycle.numerics.threads import Progress, check_progress, silent
from epicycle.result import keeps_warnings


@keeps_warnings
def fit(
    model: Model,
    data: Any,
    *,
    observe: str,
    estimate: str | Sequence[str],
    column: str | None = None,
    errors: str = "negative-binomial",
    reporting: float | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    start: Time | None = None,
    since: Time | None = None,
    until: Time | None = None,
    from_orbit: bool = False,
    cycle: bool = False,
    multiple: int | None = None,
    starts: int = 8,
    seed: int = 0,
    intervals: bool = True,
    progress: Progress = silent,
    **reading: Any,
) -> Fit:
    """Fit the counts of the flow `observe` to a `column` of `data`: a file, or a pandas or xarray object.

    It maximises Σ log P(count | mean), where a row's mean is the `reporting` share times the integral of the
    `model`'s flow over the row's interval. `errors` gives P: "negative-binomial", "poisson" or "normal".

    `estimate` names parameters, compartments (for their initial values) and "reporting", the share of
    events that are counted. The run begins at `start`, by default where the first row's interval does,
    and with `from_orbit` its uninfected begin on their disease-free orbit. With `cycle`, the solution that repeats
    after `multiple` periods is fitted, in the phase that suits the counts. By default that is one period, or more
    if the counts repeat so and fit better. `since` and `until` pick a stretch of the rows.
    `reading` takes the options of `series`, and `cumulative`, which says whether the values are running
    totals. By default their name and their rise must both show it.

    With groups, a bare name in `observe` is the total, and "cases[0-4]" a member. `estimate` takes members too.
    A bare name there is one value for all members, which must now be equal.

    `bounds` maps estimated names to (low, high). The search sets out from `starts` points, which `seed` draws,
    and calls `progress` with the steps done and their total. The result has the `parameters` and `r0`, with
    95% profile-likelihood intervals unless `intervals` is false, and the fitted `model`.

    >>> flows = {"infection": "S -> I : b * S * I / 1000", "recovery": "I -> R : I"}
    >>> tables = {"flows": flows, "parameters": {"b": 3}, "initial": {"S": 990, "I": 10}}
    >>> model = ec.from_dict({"period": 10, "infected": ["I"], **tables})
    >>> data = ec.simulate(model.with_parameters(b=2), step=1).to_pandas()
    >>> found = ec.fit(model, data, column="infection", observe="infection", estimate="b", starts=1, intervals=False)
    >>> round(found.parameters["b"]["value"], 2)
    2.0
    """
    model = any_size(model)
    cumulative = reading.pop("cumulative", None)
    require_text(observe=observe, errors=errors)
    require_numbers(reporting=reporting, optional=True)
    require_times(start=start, since=since, until=until, optional=True)
    require_switches(cycle=cycle, from_orbit=from_orbit, intervals=intervals)
    require_whole(multiple=multiple, optional=True)
    require_switches(cumulative=cumulative, optional=True)
    require_whole(starts=starts, seed=seed)
    check_progress(progress)
    return fit_short_form(
        model,
        data,
        observe=observe,
        estimate=estimate,
        column=column,
        errors=errors,
        reporting=reporting,
        bounds=bounds,
        start=start,
        since=since,
        until=until,
        from_orbit=from_orbit,
        cycle=cycle,
        multiple=multiple,
        starts=starts,
        seed=seed,
        intervals=intervals,
        progress=progress,
        cumulative=cumulative,
        **reading,
    )
