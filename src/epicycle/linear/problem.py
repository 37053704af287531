"""What every linear problem can say of itself, whatever kind of model it came from.

Near the disease-free state a few cases follow a linear law. `Linear` is that law for equations, `Stepped` for
matrices, `Kernel` for renewal equations, `Waited` for equations with fixed stages, and `Operators` for those with so
many groups that they are kept as vectors. The threshold questions see them all through `Problem`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, Protocol

from epicycle.arrays import Array
from epicycle.linear.kernel import KernelPart
from epicycle.model.calendar import Calendar
from epicycle.numerics.periodic.pencil import Pencil

Part = Pencil | KernelPart
"""A set of compartments in which each can infect every other, directly or not."""


class Problem(Protocol):
    @property
    def kind(self) -> Literal["ode", "matrix", "renewal", "vectors", "fixed"]:
        """Decides which methods apply."""

    @property
    def names(self) -> tuple[str, ...]:
        """The infected compartments."""

    @property
    def calendar(self) -> Calendar:
        """The period, and the dates within it."""

    @property
    def receivers(self) -> list[int]:
        """The compartments that receive new infections."""

    @property
    def backwards(self) -> bool:
        """Whether this is the adjoint of the user's problem, which has its spectrum but not its eigenfunctions."""

    @property
    def has_orbit_error(self) -> bool:
        """Whether the rates rest on a computed disease-free orbit, so that a finer orbit would improve them."""

    def counting(self, types: Sequence[int]) -> Problem:
        """The problem in which only infections of `types` count as new (Bacaër 2012, section 5)."""

    def parts(self) -> Sequence[Part]:
        """The irreducible parts that hold a cycle of new infections. The one with the largest number decides."""

    def curve_times(self) -> Array:
        """Times from 0 to the period, both included, at which a curve shows every feature of the rates."""

    def transmission(self, times: Array) -> dict[str, Array]:
        """For each receiver, the rate of new infections into it as a multiple of its mean."""
