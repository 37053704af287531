"""R0, and what follows from it, for infections whose rates follow the seasons.

The names in `__all__` are the whole public interface. Each is imported when it is first used, so
that the command starts quickly.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from epicycle.batch.maps import r0_map
    from epicycle.batch.sweeps import sweep
    from epicycle.batch.uncertainty import uncertainty
    from epicycle.data.tables.mean_year import series
    from epicycle.dynamics.bifurcation import bifurcation
    from epicycle.dynamics.constant_rates import constant_rate_final_size, early_growth, serosurvey
    from epicycle.dynamics.cycles import cycle
    from epicycle.dynamics.final_size import final_size, final_size_scan
    from epicycle.dynamics.risk import risk
    from epicycle.dynamics.simulation import simulate
    from epicycle.errors import EpicycleError, EpicycleWarning, InputError, NoAnswerError
    from epicycle.inference.fitting import fit
    from epicycle.inference.forecasting import forecast
    from epicycle.inference.kermack import bombay_deaths, kermack_mckendrick
    from epicycle.inference.log_likelihood import likelihood
    from epicycle.linear.age_system import AgeSystem
    from epicycle.linear.system import LinearSystem
    from epicycle.model.building import from_dict
    from epicycle.model.loading import examples, load, loads
    from epicycle.model.model import Model
    from epicycle.model.saving import dumps
    from epicycle.present.papers.reproduction import reproduce
    from epicycle.present.plots import plot
    from epicycle.present.report import report
    from epicycle.threshold.check import check
    from epicycle.threshold.control import control
    from epicycle.threshold.eigenfunctions import infection_season, reproductive_value
    from epicycle.threshold.formula import formula
    from epicycle.threshold.numbers import growth_rate, r0, type_number
    from epicycle.threshold.sensitivity import sensitivity

_HOMES = {
    "errors": ("EpicycleError", "EpicycleWarning", "InputError", "NoAnswerError"),
    "data.tables.mean_year": ("series",),
    "model.building": ("from_dict",),
    "model.loading": ("examples", "load", "loads"),
    "model.model": ("Model",),
    "linear.system": ("LinearSystem",),
    "threshold.check": ("check",),
    "threshold.numbers": ("growth_rate", "r0", "type_number"),
    "linear.age_system": ("AgeSystem",),
    "threshold.control": ("control",),
    "threshold.eigenfunctions": ("infection_season", "reproductive_value"),
    "threshold.formula": ("formula",),
    "threshold.sensitivity": ("sensitivity",),
    "dynamics.constant_rates": ("constant_rate_final_size", "early_growth", "serosurvey"),
    "dynamics.bifurcation": ("bifurcation",),
    "dynamics.cycles": ("cycle",),
    "dynamics.final_size": ("final_size", "final_size_scan"),
    "dynamics.risk": ("risk",),
    "dynamics.simulation": ("simulate",),
    "inference.fitting": ("fit",),
    "inference.forecasting": ("forecast",),
    "inference.kermack": ("bombay_deaths", "kermack_mckendrick"),
    "inference.log_likelihood": ("likelihood",),
    "model.saving": ("dumps",),
    "batch.maps": ("r0_map",),
    "batch.sweeps": ("sweep",),
    "batch.uncertainty": ("uncertainty",),
    "present.plots": ("plot",),
    "present.papers.reproduction": ("reproduce",),
    "present.report": ("report",),
}
__all__ = [
    "AgeSystem",
    "EpicycleError",
    "EpicycleWarning",
    "InputError",
    "LinearSystem",
    "Model",
    "NoAnswerError",
    "bifurcation",
    "bombay_deaths",
    "check",
    "constant_rate_final_size",
    "control",
    "cycle",
    "dumps",
    "early_growth",
    "examples",
    "final_size",
    "final_size_scan",
    "fit",
    "forecast",
    "formula",
    "from_dict",
    "growth_rate",
    "infection_season",
    "kermack_mckendrick",
    "likelihood",
    "load",
    "loads",
    "plot",
    "r0",
    "r0_map",
    "report",
    "reproduce",
    "reproductive_value",
    "risk",
    "sensitivity",
    "series",
    "serosurvey",
    "simulate",
    "sweep",
    "type_number",
    "uncertainty",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = value = getattr(importlib.import_module(f"epicycle.{module}"), name)
            return value
    raise AttributeError(f"module 'epicycle' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
