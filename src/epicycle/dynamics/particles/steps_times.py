"""Where the steps of a run begin and end.

Each stretch is cut into the fewest equal steps that are short enough. A step takes what depends on time at its middle,
which would miss a window that is shorter than the step, or else stretch it over the whole. So where the middle is not
typical of a step, that step is cut again, at the rates' own jumps and turns.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from epicycle.arrays import Array
from epicycle.numerics import mesh

_SLACK = 1e-6
"""A stretch may hold this much of a step more than a whole number of them, as dates in years are rounded."""
_TYPICAL = 0.01
"""The share by which a value at the middle of a step may differ from its mean over the step."""
_NODES = 4
"""Of the Gauss rule that finds a mean between two features."""


def equal_steps(stops: Array, longest: float) -> Array:
    """The edges of the steps, among which are all the `stops`."""
    return mesh.split(stops, np.ceil(np.diff(stops) / longest - _SLACK).clip(1))


def middles_of(edges: Array) -> Array:
    return (edges[:-1] + edges[1:]) / 2


def cut_at_features(edges: Array, features: Array, values: Callable[[Array], Array]) -> Array:
    """`edges` with more, in any step whose middle misleads.

    `values(times)` are all that depends on time alone, along a last axis. They are smooth and tame between `features`.
    """
    # A cell is a part of a step that has features in it.
    fine = mesh.merge(edges, features)
    owners = np.searchsorted(edges, fine[:-1], side="right") - 1
    cells = np.flatnonzero(np.bincount(owners)[owners] > 1)
    if not len(cells):
        return edges
    left, widths = fine[cells], np.diff(fine)[cells]
    steps, firsts, step_of_cell = np.unique(owners[cells], return_index=True, return_inverse=True)

    nodes, weights = mesh.gauss(_NODES)
    with np.errstate(all="ignore"):
        integrals = widths[:, None] * (weights @ values(left[:, None] + widths[:, None] * nodes))
        allowed = _TYPICAL * np.add.reduceat(np.abs(integrals), firsts)
        by_middle = np.diff(edges)[steps, None] * values(middles_of(edges)[steps])
        misleads = (np.abs(by_middle - np.add.reduceat(integrals, firsts)) > allowed).any(axis=1)
        # The middle of a curved cell may mislead too, by an error that falls as the square of the number of its pieces.
        errors = np.abs(widths[:, None] * values(left + widths / 2) - integrals) / allowed[step_of_cell]
    pieces = np.ones(len(owners))
    pieces[cells] = np.ceil(np.sqrt(np.nan_to_num(errors, posinf=0.0).max(axis=1))).clip(1, 1 / _TYPICAL)
    cuts = mesh.split(fine, pieces)
    return mesh.merge(edges, cuts[np.isin(np.searchsorted(edges, cuts) - 1, steps[misleads])])
