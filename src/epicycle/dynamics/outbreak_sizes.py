"""How large the outbreaks of stochastic runs were: what is counted as a case, and the distribution of the counts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from epicycle.arrays import Array
from epicycle.dynamics.arguments import as_list
from epicycle.dynamics.course import QUANTILES
from epicycle.dynamics.outbreak_cases import Cases
from epicycle.dynamics.outbreak_gap import major_threshold
from epicycle.errors import InputError, option_name, wrong_type

_OUTSIDE = 0.025
"""Of each end of a 95% interval."""
_MOST_LEVELS = 8
"""Of the round numbers of cases whose chances are given by default."""
_NARROW = 5
"""Sizes within this factor of each other get evenly spaced round numbers, and not 1, 2, 5, 10."""
_MOST_CASES = 2**53
_BINS = 40


@dataclass(frozen=True)
class Share:
    """So many `runs`, as a `share` of all, with the exact 95% interval of Clopper and Pearson."""

    runs: int
    share: float
    low: float
    high: float

    @classmethod
    def of(cls, chosen: Array) -> Share:
        some, every = int(chosen.sum()), len(chosen)
        low = special.betaincinv(some, every - some + 1, _OUTSIDE) if some else 0.0
        high = special.betaincinv(some + 1, every - some, 1 - _OUTSIDE) if some < every else 1.0
        return cls(runs=some, share=some / every, low=float(low), high=float(high))


@dataclass(frozen=True, eq=False)
class Outbreaks:
    """The `sizes` of the runs are the totals of `flows`. As new infections, they leave out the `first_cases`.

    An outbreak is major from the size `threshold`, which is None if none was given and the sizes show no gap.
    `at_least` has the chance of each of some numbers of cases. A run that is `still_going` may grow further.
    """

    sizes: Array = field(repr=False)
    still_going: Array = field(repr=False)
    flows: tuple[str, ...]
    first_cases: int
    threshold: int | None
    major: Share | None
    at_least: dict[int, Share]
    _cases: Cases = field(repr=False)
    _is_given: bool = field(repr=False)
    """Whether the user set the threshold."""

    @property
    def _kinds(self) -> dict[str, Array]:
        """The sizes of all runs and, if there is a threshold, of each kind."""
        if self.threshold is None:
            return {"all": self.sizes}
        is_major = self.sizes >= self.threshold
        return {"all": self.sizes, "minor": self.sizes[~is_major], "major": self.sizes[is_major]}

    @property
    def _undecided(self) -> int:
        """The runs that count as minor, but may yet become major."""
        return int(np.sum(self.still_going & (self.sizes < (self.threshold or 0))))

    def _bins(self) -> tuple[Array, bool]:
        """Whole edges for a histogram, and whether they double. They do where most runs would share one even bin."""
        least, most = int(self.sizes.min()), int(self.sizes.max())
        width = _round_up((most - least + 1) / _BINS)
        edges = width * np.arange(least // width, most // width + 2)
        if width == 1 or 2 * np.histogram(self.sizes, edges)[0].max() <= len(self.sizes):
            return edges, False
        return np.array([0, *(2**power for power in range(most.bit_length() + 1))]), True

    def _json(self) -> dict[str, Any]:
        edges, _ = self._bins()
        major = None
        if self.major is not None:
            chosen = {"threshold": self.threshold, "threshold_given": self._is_given}
            major = {**chosen, **asdict(self.major), "undecided": self._undecided}
        return {
            "flows": self.flows,
            "first_cases": self.first_cases,
            "still_going": int(self.still_going.sum()),
            "major": major,
            "at_least": [{"cases": cases, **asdict(share)} for cases, share in self.at_least.items()],
            "distribution": {kind: distribution(self._kinds.get(kind)) for kind in ("all", "minor", "major")},
            "histogram": {"edges": edges, "runs": np.histogram(self.sizes, edges)[0]},
            "sizes": self.sizes,
        }


def distribution(sizes: Array | None) -> dict[Any, float] | None:
    """The mean, range and quantiles. Each quantile is the size of a run, so that none falls in a gap."""
    if sizes is None or not len(sizes):
        return None
    quantiles = np.quantile(sizes, QUANTILES, method="inverted_cdf").tolist()
    ends = {"runs": len(sizes), "mean": float(sizes.mean()), "min": int(sizes.min()), "max": int(sizes.max())}
    return {**ends, **dict(zip(QUANTILES, quantiles, strict=True))}


def _round_up(number: float) -> int:
    """The first of 1, 2, 5, 10, 20, ... that is at least `number`."""
    decade = 10 ** math.floor(math.log10(max(number, 1)))
    return next(step * decade for step in (1, 2, 5, 10) if step * decade >= number)


def _round_levels(sizes: Array) -> list[int]:
    """Round numbers of cases that span the sizes, up to one that no run reached."""
    least, most = int(sizes.min()), int(sizes.max())
    if least and most <= _NARROW * least:
        step = _round_up((most - least + 1) / (_MOST_LEVELS - 2))
        return [level for level in range(least // step * step, most + step + 1, step) if level]
    for steps in ((1, 2, 5), (1, 3), (1,)):
        ladder = [step * 10**power for power in range(len(str(most)) + 1) for step in steps]
        first, last = np.searchsorted(ladder, [max(least, 1), most], side="right") - [1, 0]
        if last - first < _MOST_LEVELS:
            break
    return ladder[first : last + 1]


def number_of_cases(given: Any, name: str) -> int:
    """An option that is a size. 1e3 will do."""
    if isinstance(given, bool) or not isinstance(given, Real):
        raise wrong_type(name, "a whole number of cases", given)
    if not 1 <= float(given) <= _MOST_CASES or float(given) % 1:
        raise InputError(f"{option_name(name)} takes a whole number of cases, from 1 to 9e15, and not {float(given):g}")
    return int(float(given))


def levels_of(at_least: float | Sequence[float] | None) -> list[int]:
    if at_least is None:
        return []
    listed = [at_least] if isinstance(at_least, Real) else as_list(at_least, "at_least", "a number or a list of them")
    return sorted({number_of_cases(each, "at_least") for each in listed})


def outbreaks_of(
    cases: Cases, start: float, states: Array, counts: Array, *, major: int | None, at_least: Sequence[int]
) -> Outbreaks:
    """Of runs from the time `start`, whose `states` and `counts` have the axes (run, time, column)."""
    sizes, first_cases = cases.sizes(counts), cases.first_cases(states)
    threshold = major or major_threshold(sizes, first_cases, cases.took_off(start, states))
    return Outbreaks(
        sizes=sizes,
        still_going=states[:, -1, list(cases.model.structure.infected)].sum(axis=-1) > 0,
        flows=cases.names,
        first_cases=first_cases,
        threshold=threshold,
        major=None if threshold is None else Share.of(sizes >= threshold),
        at_least={level: Share.of(sizes >= level) for level in at_least or _round_levels(sizes)},
        _cases=cases,
        _is_given=major is not None,
    )
