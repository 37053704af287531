"""What a method returns, and what it takes for granted."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Protocol

from epicycle.arrays import Array
from epicycle.errors import InputError, NoAnswerError, listing, wrong_type

FINEST_RTOL = 1e-13
"""A few hundred roundings. No method can promise less."""


class Mode(Protocol):
    """The solution that dominates, as a solver found it. It gives the curves that go with the number."""

    def growth_by_time(self, rate: float) -> tuple[Array, Array]:
        """Times, and the growth per unit of time of cases that have settled into their season. Its mean is `rate`."""

    def eigenfunction(self, value: float, times: Array, level: int, *, adjoint: bool) -> tuple[Array, Array]:
        """The compartments that the mode reaches, and its unscaled values with the axes (time, compartment).

        They are the new infections at R0 = `value` or, if `adjoint`, the reproductive values at the growth
        rate `value`. Each `level` halves the mesh. If pulses act on the infected, the new infections have a further
        row for each instant of the period: their amount, over the period's length.
        """


@dataclass(frozen=True)
class Estimate:
    """A value and a bound on its absolute error. Only a kind's own solver gives a `mode`.

    `tied` says that another irreducible part has the same value, as far as the errors tell.
    """

    value: float
    error: float
    mode: Mode | None = None
    tied: bool = False


def largest(estimates: Iterable[Estimate]) -> Estimate:
    """The largest of several parts, with an error that allows for another being truly larger."""
    parts = list(estimates) or [Estimate(0.0, 0.0)]
    best = max(parts, key=lambda part: part.value)
    tied = sum(best.value - part.value <= 2 * (best.error + part.error) for part in parts) > 1
    error = max(part.value - best.value + part.error for part in parts)
    return Estimate(value=float(best.value), error=float(error), mode=best.mode, tied=bool(tied))


class NoDecay(NoAnswerError):
    """Without the infections that are counted as new, cases in `names` do not die away."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = listing(dict.fromkeys(names), 8)
        super().__init__(
            f"the infected never leave {self.names}, or multiply there without new infections, so R0 is not "
            "finite. Add recovery or death. If it only counts cases, take it out of 'infected'"
        )


def check_rtol(rtol: object) -> None:
    if not isinstance(rtol, Real):
        raise wrong_type("rtol", "a number", rtol)
    if not FINEST_RTOL <= float(rtol) <= 0.1:
        raise InputError(f"rtol must be from {FINEST_RTOL:g} to 0.1, not {float(rtol):g}")
