"""What a fit estimates, where the user has not said all of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from epicycle.dynamics.arguments import as_names
from epicycle.errors import InputError, option_name
from epicycle.inference.short_form import REPORTING, SPREAD, unused_name
from epicycle.inference.unknowns import unknowns
from epicycle.model.any_model import AnyModel
from epicycle.model.grouped import any_size
from epicycle.model.priors import priors_in


def _is_added(name: str, model: AnyModel) -> bool:
    """Whether `name` is one that only the short form has."""
    return name in (REPORTING, SPREAD) and unused_name(name, model) == name


def _with_priors(model: AnyModel) -> list[str]:
    """A prior for a name with groups is that of each member, and each is estimated on its own."""
    single = {*model.structure.parameter_names, *model.compartments, REPORTING, SPREAD}
    return [name for name in priors_in(model) if name in single]


def names_to_estimate(model: AnyModel, estimate: str | Sequence[str] | None, is_short_form: bool) -> list[str]:
    """By default, those with priors. The short form's spread is not among them, as that is always estimated."""
    if estimate is None:
        names = [name for name in _with_priors(model) if is_short_form or not _is_added(name, model)]
    else:
        names = as_names(estimate, "estimate")
    if not is_short_form and REPORTING in names and _is_added(REPORTING, model):
        raise InputError(
            f"'{REPORTING}' is estimated only with {option_name('observe', 'FLOW')}. With [observations], put a "
            "parameter in the law, as in poisson(rho * count(FLOW)), and estimate that"
        )
    if not names and estimate is None:
        raise InputError(f"say what to estimate, with {option_name('estimate', 'A,B')} or in a table [priors]")
    return [name for name in names if not (is_short_form and name == SPREAD and _is_added(name, model))]


def reporting_as_a_parameter(
    model: AnyModel, names: Sequence[str], reporting: float | None, bounds: Mapping[str, Any]
) -> tuple[float | None, Mapping[str, Any]]:
    """The share to start from, and all the bounds, where the short form is to make the share a parameter."""
    if REPORTING not in names or not _is_added(REPORTING, model):
        return reporting, bounds
    own_bounds = {name: span for name, span in bounds.items() if name == REPORTING}
    [share] = unknowns(any_size(model), [REPORTING], own_bounds, reporting).each
    return min(share.value(share.start), 1.0), {**bounds, REPORTING: share.bounds}
