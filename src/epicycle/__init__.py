"""R0, and what follows from it, for infections whose rates follow the seasons.

The names in `__all__` are the whole public interface. Each is imported when it is first used, so
that the command starts quickly.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from epicycle.data.mean_year import series
    from epicycle.errors import EpicycleError, EpicycleWarning, InputError, NoAnswerError
    from epicycle.model.age_system import AgeSystem
    from epicycle.model.linear import LinearSystem
    from epicycle.model.loading import examples, load, loads
    from epicycle.model.model import Model
    from epicycle.threshold.check import check
    from epicycle.threshold.control import control
    from epicycle.threshold.eigenfunctions import infection_season, reproductive_value
    from epicycle.threshold.formula import formula
    from epicycle.threshold.numbers import growth_rate, r0, type_number
    from epicycle.threshold.sensitivity import sensitivity

_HOMES = {
    "errors": ("EpicycleError", "EpicycleWarning", "InputError", "NoAnswerError"),
    "data.mean_year": ("series",),
    "model.loading": ("examples", "load", "loads"),
    "model.model": ("Model",),
    "model.linear": ("LinearSystem",),
    "threshold.check": ("check",),
    "threshold.numbers": ("growth_rate", "r0", "type_number"),
    "model.age_system": ("AgeSystem",),
    "threshold.control": ("control",),
    "threshold.eigenfunctions": ("infection_season", "reproductive_value"),
    "threshold.formula": ("formula",),
    "threshold.sensitivity": ("sensitivity",),
}
__all__ = [
    "AgeSystem",
    "EpicycleError",
    "EpicycleWarning",
    "InputError",
    "LinearSystem",
    "Model",
    "NoAnswerError",
    "check",
    "control",
    "examples",
    "formula",
    "growth_rate",
    "infection_season",
    "load",
    "loads",
    "r0",
    "reproductive_value",
    "sensitivity",
    "series",
    "type_number",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = value = getattr(importlib.import_module(f"epicycle.{module}"), name)
            return value
    raise AttributeError(f"module 'epicycle' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
