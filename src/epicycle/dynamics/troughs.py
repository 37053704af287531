"""Whether a cycle's troughs hold enough individuals for its equations to be believed."""

from __future__ import annotations

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics.individuals import joined, names_of, scales_of, seeming_shares
from epicycle.errors import by_interface, warn
from epicycle.expressions import graph as ex
from epicycle.expressions.derivative import linear_parts
from epicycle.model.inner import InnerModel

_CITY = 1e6
"""The size at which a population in shares is judged, where [individuals] does not give it."""
_SAMPLES = 400


def _strains(model: InnerModel) -> list[list[int]]:
    """The sets of infected compartments that pass infection among themselves."""
    structure = model.structure
    parts = linear_parts([flow.quantity for flow in structure.flows], [ex.state(index) for index in structure.infected])
    pairs = [
        (cause.value, flow.target)
        for flow, (_, gradient) in zip(structure.flows, parts, strict=True)
        if flow.target is not None and flow.target in structure.infected
        for cause in gradient
    ]
    return joined(structure.infected, pairs)


def warn_of_troughs(model: InnerModel, times: Array, states: Array) -> None:
    """Warn of each strain that is present, and whose infected together fall below one individual."""
    scales = scales_of(model)
    even = np.searchsorted(times, np.linspace(times[0], times[-1], _SAMPLES, endpoint=False))
    shares = [index for group in seeming_shares(model, times[even], states[even]) for index in group]
    scales[shares] = _CITY
    for members in _strains(model):
        counts = states[:, members] @ scales[members]
        if not counts.any() or counts.min() >= 1:
            continue
        when = model.calendar.describe(float(f"{times[counts.argmin()]:.4g}"))
        fall = f"the infected in {names_of(model, members)} fall to {counts.min():.2g} individuals at {when}"
        if set(shares) & set(members):
            fall += f", if the values are shares of {_CITY:,.0f} (a table [individuals] gives the true number)"
        command = by_interface(python="simulate(stochastic=True)", command="simulate --stochastic")
        warn(
            f"{fall}. With less than one individual a real infection would die out there, "
            f"so this cycle would need imports. Try {command}"
        )
