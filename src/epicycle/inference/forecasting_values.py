"""Where a forecast's parameters come from: the model as it stands, a fit, or the draws of a posterior."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError, by_interface, listing, option_name, suggestion, warn
from epicycle.inference.bayes.draws import HasDraws, read_about, read_draws, read_held
from epicycle.inference.bayes.held import Held
from epicycle.inference.short_form import REPORTING, SPREAD
from epicycle.inference.study import Study
from epicycle.model.any_model import AnyModel
from epicycle.model.grouped import any_size
from epicycle.model.groups import Role
from epicycle.result import Result

_ROLES: tuple[Role, Role] = ("parameters", "compartments")
_ROUNDING = 1e-6
"""Of a row's length."""


@dataclass(frozen=True, eq=False)
class Origin:
    """How some values were fitted, as far as that is known. `draws` has each estimate's as (chain, draw)."""

    draws: Mapping[str, Array]
    stochastic: bool | None = None
    step: float | None = None
    from_orbit: bool = False
    start: float | None = None
    end: float | None = None
    unconverged: str = ""
    held: Held | None = None


def fitted_study(model: object) -> Study | None:
    """That of a fit which is given in place of a model."""
    if not (isinstance(model, Result) and hasattr(model, "parameters") and hasattr(model, "_study")):
        return None
    if model._study is None:
        raise InputError(
            "the fit of a cycle has no start for a forecast to run from. Fit without cycle=True, or give the fit's "
            "model, with a state on the cycle as its initial values"
        )
    return model._study


def _of_posterior(source: Any) -> Origin:
    from epicycle.inference.bayes.convergence import Mixing, why_unconverged

    draws, about = read_draws(source), read_about(source)
    unconverged = about.get("unconverged")
    if unconverged is None:
        unconverged = why_unconverged({name: Mixing.of(values) for name, values in draws.items()})
    return Origin(
        draws,
        stochastic=bool(about["stochastic"]) if "stochastic" in about else None,
        step=float(about.get("step", 0)) or None,
        from_orbit=bool(about.get("from_orbit")),
        start=about.get("start"),
        end=about.get("end"),
        unconverged=unconverged,
        held=read_held(source),
    )


def origin_of(model: object, posterior: object) -> Origin:
    if posterior is not None or isinstance(model, HasDraws):
        return _of_posterior(model if posterior is None else posterior)
    if (study := fitted_study(model)) is None:
        return Origin({})
    stochastic, step = getattr(model, "stochastic", False), getattr(model, "step", None)
    return Origin({}, stochastic, step, study.from_orbit, study.start, float(study.rows.ends[-1]))


def _places(model: AnyModel, name: str) -> set[tuple[Role, int]]:
    return {(role, place) for role in _ROLES for place in model.structure.members(role, name)}


def draws_of_the_short_form(model: AnyModel, origin: Origin, name: str) -> bool:
    """Whether the posterior has the `name` that the short form adds, and which the model has not."""
    return any(each.rstrip("_") == name and not _places(model, each) for each in origin.draws)


def refuse_given_and_drawn(model: AnyModel, origin: Origin, *, reporting: float | None, spread: float | None) -> None:
    for name, value in ((REPORTING, reporting), (SPREAD, spread)):
        if value is not None and draws_of_the_short_form(model, origin, name):
            raise InputError(f"the posterior has draws of '{name}', so leave out {option_name(name)}")


def refuse_set_and_drawn(model: object, settings: Iterable[str], posterior: object) -> None:
    """The command's --set must not be dropped in silence."""
    sized = any_size(model)
    places = set().union(*(_places(sized, name) for name in read_draws(posterior)))
    if clashes := [name for name in settings if _places(sized, name) & places]:
        raise InputError(
            f"--set gives {listing(clashes, 8)} a value, but the posterior has draws for that. Leave out one of the two"
        )


def require_fitting(study: Study, origin: Origin) -> None:
    """Refuse draws of what the model has not."""
    structure = study.model.structure
    for name in origin.draws:
        try:
            if _places(study.model, name):
                continue
        except InputError as error:
            raise InputError(f"the posterior does not fit the model: it has draws of '{name}', but {error}") from None
        hint = suggestion(name, [each for role in _ROLES for each in structure.short_names(role)])
        if name.rstrip("_") in (REPORTING, SPREAD):
            hint = f"Give the same {option_name('observe')} and {option_name('errors')} as in the fit."
        raise InputError(
            f"the posterior does not fit the model: it has draws of '{name}', which is no parameter or compartment. "
            + hint
        )
    if not set(study.added) <= set(origin.draws):
        study.require_given_spread()


def _warn_of_other_values(study: Study, origin: Origin) -> None:
    held = origin.held
    # A file may have lost some of its estimates, which then take the model's values.
    if held is not None:
        drawn = {name: value for name, value in held.representative.items() if name in origin.draws}
        if differences := held._replace(representative=drawn).differences(study.model, study.start):
            means = by_interface(python="with_parameters and reporting", command="--set and --reporting")
            warn(
                f"the posterior was fitted with other values than this forecast has: {listing(differences, 5)}. Its "
                f"draws suit only those, and a change acts from the start of the data. Give the same, with {means}"
            )


def warn_of_origin(study: Study, origin: Origin, is_holding_out: bool) -> None:
    """`study` has the known rows."""
    rows, calendar = study.rows, study.rows.calendar
    slack = _ROUNDING * (rows.ends[-1] - rows.starts[-1])
    if origin.unconverged:
        warn(f"the posterior had not converged, so the forecast's bands may be wrong: {origin.unconverged}")
    _warn_of_other_values(study, origin)
    if origin.start is not None and not math.isclose(origin.start, study.start, abs_tol=slack):
        warn(
            f"the parameters were fitted in a run from t = {origin.start:.6g}, but this one is from "
            f"{calendar.describe(study.start)}. Give the same {option_name('start')} and {option_name('since')}"
        )
    elif is_holding_out and origin.end is not None and origin.end > rows.ends[-1] + slack:
        until = by_interface(python="its until", command="its --until")
        warn(
            "the parameters were fitted to rows that are now held out, so the forecast will look better than it "
            f"would have been. End the fit sooner, with {until}"
        )


def values_of_passes(origin: Origin, wanted: int, fewest: int) -> list[dict[str, float]]:
    """The parameters of each pass: draws that are evenly spaced through the chains. Too few are used again."""
    if not origin.draws:
        return [{}] * fewest
    total = next(iter(origin.draws.values())).size
    distinct = min(wanted, total)
    places = np.repeat(((np.arange(distinct) + 0.5) * total / distinct).astype(int), math.ceil(fewest / distinct))
    columns: dict[str, Any] = {name: values.ravel()[places].tolist() for name, values in origin.draws.items()}
    return [dict(zip(columns, each, strict=True)) for each in zip(*columns.values(), strict=True)]
