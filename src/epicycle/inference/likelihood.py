"""How the values of one observation scatter round a run, in the form that a search needs.

A value's log density is that of a *perfect* fit, whose law is centred on the value, less half the square of its
deviance residual. So under every law, the search for the centres is one of least squares.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from epicycle.arrays import Array
from epicycle.numerics.observation_laws import LAW_NAMED

_TINY = 1e-280
"""A search takes a centre of 0 to be this, so that an epidemic that has underflowed is only a very bad one."""
_NEARLY_ALL = 1 - 1e-12
"""Likewise for a binomial's p of 1."""
_BARELY = 1e-3
"""A binomial count y needs an n above y - 1. A search follows the true law until n is within this of that."""
_BROAD_SIZE, _LEAST_MEAN = 1.0, 1e-6
"""A rough guess is judged by a negative binomial of this size, with this share of the largest value added to means."""
_FAR_TAIL = 1e-10
"""Nearer than this to 1, a probability has too few digits left to give a residual."""


@dataclass(frozen=True, eq=False)
class Scatter:
    """Some `values`, and the `arguments` of their `law`, which broadcast with them."""

    law: str
    values: Array
    arguments: tuple[Array, ...]

    @property
    def centres(self) -> Array:
        """They broadcast with the values."""
        return self.arguments[0] * self.arguments[1] if self.law == "binomial" else self.arguments[0]

    def with_spread(self, spread: float | None) -> Scatter:
        return self if spread is None else Scatter(self.law, self.values, (self.arguments[0], np.asarray(spread)))

    def log_densities(self) -> Array:
        """They are -inf where a value cannot occur."""
        return LAW_NAMED[self.law].log_density(self.values, *self.arguments)

    def softened(self) -> Array:
        """The same, but with a steep slope in place of most cliffs, so that a search can find its way back up."""
        density, (first, *others) = LAW_NAMED[self.law].log_density, self.arguments
        if self.law == "normal":
            return self.log_densities()
        first = np.maximum(first, _TINY)
        if self.law != "binomial":
            return density(self.values, first, *others)
        # The log density falls as log(n - y + 1). Below the edge it goes on along its tangent in log n.
        # A count of 0 or 1 has no such cliff.
        edge = np.where(self.values > 1, self.values - 1 + _BARELY, _TINY)
        n = np.maximum(first, edge)
        short = edge / _BARELY * np.log(n / first)
        return density(self.values, n, np.clip(others[0], _TINY, _NEARLY_ALL)) - short

    def perfect(self) -> Array:
        """The log densities, were each law centred on its value."""
        density, values = LAW_NAMED[self.law].log_density, self.values
        if self.law != "binomial":
            return density(values, values, *self.arguments[1:])
        n = np.maximum(self.arguments[0], values)
        return density(values, n, values / np.maximum(n, _TINY))

    def deviance(self, perfect: Array | None = None) -> tuple[Array, Array]:
        """The deviance residuals, and the `perfect` log densities, which may be given if they are known."""
        actual = self.softened()
        # Rounding may put the other a little higher, and so may a binomial's n that is not whole.
        perfect = np.maximum(self.perfect() if perfect is None else perfect, actual)
        return np.sign(self.values - self.centres) * np.sqrt(2 * (perfect - actual)), perfect

    def broad(self) -> Scatter:
        """A law with the same centres that judges a rough guess by its shape, and not by its worst week."""
        if self.values.min() < 0:
            return self
        means = np.maximum(self.centres, 0.0) + _LEAST_MEAN * self.values.max()
        return Scatter("negative_binomial", self.values, (means, np.asarray(_BROAD_SIZE)))

    def quantile_residuals(self) -> Array:
        """The standard normal value that has each value's place in its law. A count has the middle of its step."""
        law = LAW_NAMED[self.law]
        places = law.cdf(self.values, *self.arguments)
        if not law.is_possible(np.asarray(0.5)):
            places = (places + law.cdf(self.values - 1, *self.arguments)) / 2
        # Far out, the two kinds of residual are nearly the same.
        return np.where(np.minimum(places, 1 - places) > _FAR_TAIL, ndtri(places), self.deviance()[0])
