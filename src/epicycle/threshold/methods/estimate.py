"""What a method returns, and what it takes for granted."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from epicycle.errors import InputError, NoAnswerError, listing

FINEST_RTOL = 1e-13


@dataclass(frozen=True)
class Estimate:
    """A value and a bound on its absolute error. `detail` is the method's own working.

    `tied` says that another irreducible part has the same value, as far as the errors tell.
    """

    value: float
    error: float
    detail: Any = None
    tied: bool = False


def largest(estimates: Iterable[Estimate]) -> Estimate:
    """The largest of several parts, with an error that allows for another being truly larger."""
    parts = list(estimates) or [Estimate(0.0, 0.0)]
    best = max(parts, key=lambda part: part.value)
    tied = sum(best.value - part.value <= 2 * (best.error + part.error) for part in parts) > 1
    return Estimate(
        float(best.value), float(max(part.value - best.value + part.error for part in parts)), best.detail, bool(tied)
    )


class NoDecay(NoAnswerError):
    """Without the infections that are counted as new, cases in `names` do not die away."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = listing(names, 8)
        super().__init__(
            f"the infected never leave {self.names}, or multiply there without new infections, so R0 is not "
            "finite. Add recovery or death. If it only counts cases, take it out of 'infected'"
        )


def check_rtol(rtol: float) -> None:
    if not FINEST_RTOL <= rtol <= 0.1:
        raise InputError(f"rtol must be from {FINEST_RTOL:g} to 0.1, not {rtol:g}")
