"""The types of the arguments of runs and fits. Each function refuses a wrong one by its name."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import by_interface, wrong_type
from epicycle.model.groups import split_list


def _require(kinds: Any, wanted: str, arguments: Mapping[str, object], optional: bool) -> None:
    for name, given in arguments.items():
        if not isinstance(given, kinds) and not (optional and given is None):
            raise wrong_type(name, wanted, given)


def require_numbers(*, optional: bool = False, **arguments: object) -> None:
    _require(Real, "a number", arguments, optional)


def require_whole(*, optional: bool = False, **arguments: object) -> None:
    _require(Integral, "a whole number", arguments, optional)


def require_text(*, optional: bool = False, **arguments: object) -> None:
    _require(str, "a string", arguments, optional)


def require_switches(*, optional: bool = False, **arguments: object) -> None:
    _require((Integral, np.bool_), "True or False", arguments, optional)


def require_times(*, optional: bool = False, **arguments: object) -> None:
    _require((Real, str, dt.date, np.datetime64), "a number or a date", arguments, optional)


def as_list(given: Any, name: str, wanted: str) -> list[Any]:
    if isinstance(given, str | bytes | Mapping) or not np.iterable(given):
        raise wrong_type(name, wanted, given)
    return list(given)


def as_names(given: str | Iterable[str], name: str) -> list[str]:
    """From a list of names, or from one string with commas between them. Those in brackets part no names."""
    wanted = "a name or a list of names"
    names = split_list(given) if isinstance(given, str) else as_list(given, name, wanted)
    if not all(isinstance(each, str) for each in names):
        raise wrong_type(name, wanted, given)
    return [each.strip() for each in names]


def as_numbers(given: Any, name: str) -> Array:
    try:
        return np.asarray(given, dtype=float).ravel()
    except (TypeError, ValueError):
        raise wrong_type(name, "a list of numbers", given) from None


def setting(name: str, value: object = "...") -> str:
    """How to give a parameter or an initial value, for a message."""
    if "[" in name:
        return by_interface(python=f"with_parameters({{{name!r}: {value}}})", command=f'--set "{name}={value}"')
    return by_interface(python=f"with_parameters({name}={value})", command=f"--set {name}={value}")
