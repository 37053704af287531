"""Where a sequence of states is heading, if it nears its limit as a sum of a few geometric terms.

Its differences then obey a short linear recurrence, which least squares finds (minimal polynomial extrapolation).
The limit is a mean of the states with that recurrence's weights, so it keeps every total that they conserve.
"""

from __future__ import annotations

import numpy as np

from epicycle.arrays import Array

_MOST_TERMS = 4
_AGREEMENT = 0.05
"""The limits from two windows, one state apart, must agree within this share of the way there. Empirical."""


def _way(differences: Array, terms: int) -> Array | None:
    """From the last state to the limit, by the last 2 * `terms` differences. None unless every term dies away."""
    window = differences[-2 * terms :]
    columns = np.column_stack([window[k : k + terms].ravel() for k in range(terms + 1)])
    weights = np.append(np.linalg.lstsq(columns[:, :-1], -columns[:, -1])[0], 1.0)
    if np.abs(np.roots(weights[::-1])).max() >= 1:
        return None
    return -np.cumsum(weights)[:-1] @ window[-terms:] / weights.sum()


def way_to_limit(states: Array) -> Array | None:
    """What the last of `states` still lacks, or None if they do not tell. All components should be of like size."""
    differences = np.diff(states, axis=0)
    best, least = None, _AGREEMENT
    for terms in range(1, min(_MOST_TERMS, (len(differences) - 1) // 2) + 1):
        now, before = _way(differences, terms), _way(differences[:-1], terms)
        if now is None or before is None or not now.any():
            continue
        disagreement = np.abs(differences[-1] + now - before).max() / np.abs(now).max()
        if disagreement < least:
            best, least = now, disagreement
    return best
