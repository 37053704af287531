"""`observe`, `errors` and `reporting`: a short form of [observations], for the counts of one flow."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from epicycle.dynamics.layout import observed_flows
from epicycle.errors import InputError, option_name, unknown
from epicycle.model.any_model import AnyModel
from epicycle.model.extending import with_entries
from epicycle.model.grouped import any_size

if TYPE_CHECKING:
    from epicycle.data.tables.records import Records

REPORTING, SPREAD = "reporting", "spread"
DEFAULT_ERRORS = "negative-binomial"
_LAWS = {"poisson": "poisson", "negative-binomial": "negative_binomial", "normal": "normal"}
_USUAL_SIZE = 10.0
"""Of a negative binomial, where a search begins: counts that scatter by about a third."""


class ShortForm(NamedTuple):
    """The `model` with the observation `name`. `guessed` are the parameters for which it has only a first guess."""

    model: AnyModel
    name: str
    guessed: tuple[str, ...]


def check_short_form(model: AnyModel, flow: str, errors: str, reporting: float | None, spread: float | None) -> None:
    observed_flows(any_size(model), flow)
    if errors not in _LAWS:
        raise unknown("kind of errors", errors, _LAWS)
    if reporting is not None and not 0 < reporting <= 1:
        raise InputError(f"the reporting share must be above 0 and at most 1, not {reporting:g}")
    if spread is not None and errors == "poisson":
        raise InputError(f"poisson errors have no {option_name('spread')}")
    if spread is not None and not 0 < spread < np.inf:
        raise InputError(f"{option_name('spread')} must be above 0, not {spread:g}")


def _first_guess(errors: str, records: Records) -> float:
    if errors != "normal":
        return _USUAL_SIZE
    # Neighbouring counts differ by their errors and by the trend, so this is on the large side.
    values = records.values[np.isfinite(records.values)]
    return float(np.sqrt(np.mean(np.diff(values, prepend=values[0]) ** 2) / 2)) or 1.0


def unused_name(name: str, model: AnyModel) -> str:
    """A model may have the name for something of its own."""
    tables = model.families.tables
    keys = [key for table in ("parameters", "define", "series", "groups") for key in tables.get(table, ())]
    taken = {key.partition("[")[0].strip() for key in (*keys, *model.compartments)}
    while name in taken:
        name += "_"
    return name


def short_form(
    model: AnyModel, records: Records, flow: str, errors: str, reporting: float | None, spread: float | None
) -> ShortForm:
    """The reporting share and the spread become parameters, so that every kind of fit can estimate them."""
    parameters, arguments, guessed = {}, [f"count({flow})"], []
    if reporting is not None:
        share = unused_name(REPORTING, model)
        parameters[share] = float(reporting)
        arguments[0] = f"{share} * {arguments[0]}"
    if errors != "poisson":
        size = unused_name(SPREAD, model)
        parameters[size] = _first_guess(errors, records) if spread is None else float(spread)
        arguments.append(size)
        guessed = [size] if spread is None else []
    # With groups, a bracket in the key could be read as an index.
    name = records.column.replace("[", "(").replace("]", ")") if model.groups else records.column
    entries: dict[str, dict[str, Any]] = {
        "parameters": parameters,
        "observations": {name: f"{_LAWS[errors]}({', '.join(arguments)})"},
    }
    return ShortForm(with_entries(model, entries), name, tuple(guessed))
