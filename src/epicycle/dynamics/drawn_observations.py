"""Data as a model's [observations] would have them, drawn for each step of a run."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from epicycle.arrays import Array
from epicycle.data.axes import Axis
from epicycle.dynamics.individuals import scales_of
from epicycle.dynamics.observing import Observing
from epicycle.dynamics.particles.process import process_of
from epicycle.errors import InputError, option_name, warn
from epicycle.model.any_model import AnyModel
from epicycle.model.groups import indices_over, split_list, unquoted
from epicycle.model.observed import observed_in

if TYPE_CHECKING:
    import xarray as xr

_STREAM = (2**32 - 1,)
"""Sets these random numbers apart from those of the runs, which are the same with observations and without."""


class Observer:
    """Draws from one stream, so the steps of a run must come to it in order."""

    def __init__(self, model: AnyModel, seed: int) -> None:
        self.observed = observed_in(model)
        if not self.observed.each:
            raise InputError(
                f"{option_name('observations', True)} needs a table [observations] in the model, "
                'with a line such as cases = "poisson(0.5 * count(infection))"'
            )
        self.observing = Observing(self.observed, model)
        self.random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=_STREAM))

    def draw(self, ends: Array, states: Array, counts: Array) -> Array:
        """From the `states` at the `ends` of steps and the `counts` of all flows in them, in the model's units."""
        tallies = [counts[..., list(flows)].sum(axis=-1, keepdims=True) for flows in self.observed.tallies]
        return self.observing.draw(ends, np.concatenate([states, *tallies], axis=-1), self.random)

    def of_runs(self, times: Array, states: Array, counts: Array) -> dict[str, Array]:
        """For stochastic runs, which count individuals, with the axes (run, time, column)."""
        model, size = self.observing.model, states.shape[-1]
        process = process_of(model, scales_of(model), tuple((flow,) for flow in range(counts.shape[-1])))
        values = process.in_model_units(np.concatenate([states, counts], axis=-1, dtype=float)[:, 1:])
        return self.named(self.draw(times[1:], values[..., :size], values[..., size:]))

    def named(self, drawn: Array) -> dict[str, Array]:
        """All that was drawn, with a blank first row, which ends no step."""
        blank = np.full_like(drawn[..., :1, :], np.nan)
        columns = np.moveaxis(np.concatenate([blank, drawn], axis=-2), -1, 0)
        for each, column in zip(self.observed.each, columns, strict=True):
            if each.law == "lognormal" and (column == 0).any():
                warn(
                    f"'{each.name}' is 0 where its median is. A fit takes no 0 under lognormal, "
                    "so to fit these data, leave those cells empty"
                )
        return dict(zip(self.observed.names, columns, strict=True))


def by_stem(names: list[str]) -> dict[str, list[str]]:
    """The members of "cases[age]" under "cases", and any other observation on its own."""
    stems = defaultdict(list)
    for name in names:
        stems[name.partition("[")[0] or name].append(name)
    return stems


def _members(names: list[str], groups: Mapping[str, Axis]) -> tuple[list[Axis], Array] | None:
    """The groups of which `names` are members, and each one's places on them. None if they are not all members."""
    labels = [[unquoted(each) for each in split_list(name.partition("[")[2].removesuffix("]"))] for name in names]
    if not all(name.endswith("]") for name in names) or len(set(map(len, labels))) > 1:
        return None
    axes: list[Axis] = []
    for column in zip(*labels, strict=True):
        fitting = [axis for axis in groups.values() if set(column) <= set(axis.labels)]
        if not fitting:
            return None
        axes.append(next((axis for axis in fitting if axis not in axes), fitting[0]))
    return axes, np.array([list(map(Axis.place_of, axes, each)) for each in labels])


def with_observations(
    dataset: xr.Dataset, drawn: Mapping[str, Array], leading: list[str], groups: Mapping[str, Axis]
) -> xr.Dataset:
    """Each keeps its name, as in the table. Members have their groups as dimensions, and NaN where there is none."""
    import xarray as xr

    variables: dict[str, xr.DataArray] = {}
    for stem, names in by_stem(list(drawn)).items():
        if (members := _members(names, groups)) is None:
            variables |= {name: xr.DataArray(drawn[name], dims=leading) for name in names}
            continue
        axes, places = members
        values = np.full((*drawn[names[0]].shape, *map(len, axes)), np.nan)
        values[(..., *places.T)] = np.stack([drawn[name] for name in names], axis=-1)
        dimensions = [f"{index} (group)" if index in leading else index for index in indices_over(axes)]
        labels = {dimension: list(axis.labels) for dimension, axis in zip(dimensions, axes, strict=True)}
        variables[stem] = xr.DataArray(values, labels, [*leading, *dimensions])
    for name, variable in variables.items():
        if name in dataset.data_vars:
            dataset = dataset.rename({name: f"{name} ({dataset[name].attrs['kind']})"})
        own = f"{name} (observation)" if name in dataset.coords or name in variable.coords else name
        dataset = dataset.assign({own: variable.assign_attrs(kind="observation")})
    return dataset
