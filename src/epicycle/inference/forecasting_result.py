"""What `forecast` returns, and its table in the long format of the hubverse's forecast hubs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epicycle.arrays import Array
from epicycle.inference.band import Band
from epicycle.inference.rows import Rows
from epicycle.inference.study import Study
from epicycle.model.groups import split_list
from epicycle.result import Result, Topic

HUB_LEVELS = (0.01, 0.025, *(percent / 100 for percent in range(5, 100, 5)), 0.975, 0.99)
"""The 23 that the hubs for influenza and COVID-19 ask for."""
SHOWN_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
"""Those of the words and the plot: the median, and the ends of the central 50% and 90%."""
_LOCATION, _AGE_GROUP = "location", "age_group"
_EVERYONE = "all"
"""The label, beside members, of an observation that is of no one member."""


def _target_of(name: str, groups: Mapping[str, Sequence[str]]) -> tuple[str, dict[str, str]]:
    """For cases[0-4, Coast]: "cases", and its labels by the hubs' column. Any group but age is a location."""
    target, bracket, subscripts = name.removesuffix("]").partition("[")
    if not (bracket and groups):
        return name, {}
    ages = {label for axis, labels in groups.items() if axis.lower().startswith("age") for label in labels}
    others = {label for axis, labels in groups.items() if not axis.lower().startswith("age") for label in labels}
    labels: dict[str, list[str]] = {}
    for label in split_list(subscripts):
        labels.setdefault(_AGE_GROUP if label in ages - others else _LOCATION, []).append(label)
    return target, {column: ", ".join(own) for column, own in labels.items()}


@dataclass(frozen=True, eq=False)
class Forecast(Result):
    """For each observation, its `quantiles` by level and its `mean`, in the rows that end at `times`.

    `errors` has the Monte Carlo standard error of each quantile, which come from so many `paths`. `dates` are the
    rows' last days. The data end at `reference_time`, on `reference_date`. `drawn` names the parameters that were
    taken from `draws` of a posterior. `held_out` has the `values` that came after `as_of`, their `count`, and how
    many are `inside` the 50% and 90% bands. `taken` says what was read from the table.
    """

    _topic = Topic.INFERENCE

    times: Array
    dates: list[str] | None
    quantiles: dict[str, dict[float, Array]]
    errors: dict[str, dict[float, Array]]
    mean: dict[str, Array]
    reference_time: float
    reference_date: str | None
    held_out: dict[str, Any] | None
    stochastic: bool
    particles: int | None
    step: float | None
    paths: int
    seed: int
    drawn: tuple[str, ...]
    draws: int | None
    taken: str
    _study: Study = field(repr=False)
    """With the known rows alone."""
    _ahead: Rows = field(repr=False)
    """The rows of the forecast, with any values that were held out."""
    _band: Band = field(repr=False)
    _band_errors: Array = field(repr=False)
    _row_length: str = field(repr=False)
    _fitted_by_chance: bool | None = field(repr=False)
    """Whether the parameters are from a stochastic fit, if that is known."""
    _spread: float | None = field(repr=False)
    _location: str | None = field(repr=False)

    @property
    def reasons(self) -> dict[str, str]:
        """Why a key is None."""
        no_chance = "the model was taken as deterministic"
        why = {
            **dict.fromkeys(("dates", "reference_date"), "the data have no dates with years"),
            "held_out": "no rows were held out",
            "particles": no_chance,
            "step": "the runs were exact" if self.stochastic else no_chance,
            "draws": "there is no posterior, so the parameters are taken as known",
        }
        return {key: reason for key, reason in why.items() if getattr(self, key) is None}

    def _json(self) -> Mapping[str, Any]:
        return {**super()._json(), "reasons": self.reasons}

    def _labels(self) -> dict[str, list[str]]:
        """For each observation, its target and those columns of labels that apply."""
        targets, labels = zip(*(_target_of(name, self._study.model.groups) for name in self.quantiles), strict=True)
        columns = {"target": list(targets)}
        if self._location is not None or any(_LOCATION in own for own in labels):
            columns[_LOCATION] = [own.get(_LOCATION, self._location or _EVERYONE) for own in labels]
        if any(_AGE_GROUP in own for own in labels):
            columns[_AGE_GROUP] = [own.get(_AGE_GROUP, _EVERYONE) for own in labels]
        return columns

    def _table(self) -> Mapping[str, Any]:
        """Data without years have times in place of the dates, under other names, as a hub would refuse them."""
        levels = np.array(list(next(iter(self.quantiles.values()))))
        values = np.array([list(own.values()) for own in self.quantiles.values()]).transpose(0, 2, 1)
        observation, row, level = np.indices(values.shape).reshape(3, -1)
        labels = {column: np.array(own, dtype=object)[observation] for column, own in self._labels().items()}
        kind = "time" if self.dates is None else "date"
        ends = self.times if self.dates is None else np.array(self.dates, dtype=object)
        are_whole = (values % 1 == 0).all() and abs(values).max() < 2**53
        return {
            f"reference_{kind}": self.reference_date or self.reference_time,
            "target": labels.pop("target"),
            "horizon": row + 1,
            f"target_end_{kind}": ends[row],
            **labels,
            "output_type": "quantile",
            "output_type_id": levels[level],
            "value": values.ravel().astype(int if are_whole else float),
        }


def held_out_against(ahead: Rows, band: Band) -> dict[str, Any]:
    """A value on the edge of a band is inside it."""
    values = ahead.values
    inside = {f"{share:.1f}": int(((low <= values) & (values <= high)).sum()) for share, low, high in band.ranges[::-1]}
    by_name = dict(zip(ahead.names, values.T, strict=True))
    return {"values": by_name, "count": int(np.isfinite(values).sum()), "inside": inside}
