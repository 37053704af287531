"""The instants at which the state of a field changes at once, and the same in the search's other variables."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from epicycle.arrays import Array
from epicycle.numerics import mesh

Map = Callable[[Array, Array], Array]
"""From the places of some instants, and a row with the state just before each."""


@dataclass(frozen=True, eq=False)
class Impulses:
    """At each of `times`, which are edges in (0, period], the state becomes what `after` gives.

    `derivative` is that map's Jacobian. `require_possible` raises if an impulse would leave less than nothing.
    """

    times: Array
    after: Map
    derivative: Map
    require_possible: Callable[[Array, Array], None]

    @property
    def every(self) -> Array:
        return np.arange(len(self.times))

    def cells(self, edges: Array) -> Array:
        """The cell that ends at each instant."""
        return mesh.nearest(edges, self.times) - 1

    def at(self, time: float, state: Array) -> Array:
        """`state`, after the impulse at exactly `time` if there is one."""
        which = np.flatnonzero(self.times == time)
        return self.after(which, state[None])[0] if which.size else state

    def in_logarithms(self, chosen: Array) -> Impulses:
        """With log x for the `chosen` components."""

        def plain(z: Array) -> Array:
            return np.exp(z, out=np.array(z), where=chosen)

        def after(which: Array, z: Array) -> Array:
            x = self.after(which, plain(z))
            return np.log(x, out=x, where=chosen)

        def derivative(which: Array, z: Array) -> Array:
            x = plain(z)
            earlier, later = (np.where(chosen, each, 1.0) for each in (x, self.after(which, x)))
            return self.derivative(which, x) * earlier[:, None, :] / later[:, :, None]

        return Impulses(self.times, after, derivative, lambda which, z: self.require_possible(which, plain(z)))

    def only(self, kept: Array, whole: Callable[[Array], Array]) -> Impulses:
        """Of the `kept` components. `whole` fills in the others."""
        return replace(
            self,
            after=lambda which, x: self.after(which, whole(x))[:, kept],
            derivative=lambda which, x: self.derivative(which, whole(x))[:, kept][..., kept],
            require_possible=lambda which, x: self.require_possible(which, whole(x)),
        )
