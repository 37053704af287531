"""A posterior's draws as a NetCDF file, in the groups that ArviZ reads.

NetCDF does not take every name: a slash parts its groups, and "chain" and "draw" are the dimensions here. So a variable
may be filed under another name, and keeps its own in an attribute.
"""

from __future__ import annotations

import itertools
import os
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError, option_name, wrong_type
from epicycle.files import PathLike, note_input, whole_file
from epicycle.inference.bayes.held import Held

if TYPE_CHECKING:
    import xarray as xr

FORMAT = 1
"""Raise this when a file would mislead a release that reads the present format."""
_FORMAT_KEY, _NAME_KEY, _DERIVED_KEY = "epicycle_draws_format", "epicycle_name", "epicycle_derived"
_BY_DRAW = ("chain", "draw")
_LONGEST_NAME = 60
"""NetCDF allows 256 bytes, and a character may take four."""


@runtime_checkable
class HasDraws(Protocol):
    @property
    def draws(self) -> Mapping[str, Array]: ...

    @property
    def _about(self) -> Mapping[str, str | float]: ...

    @property
    def _held(self) -> Held: ...


def _filed_as(name: str, taken: Collection[str]) -> str:
    filed = re.sub(r"^\W|[/\x00-\x1f\x7f]|\s$", "_", unicodedata.normalize("NFC", name)[:_LONGEST_NAME])
    while filed in taken:
        filed += "_"
    return filed


def _group(variables: Mapping[str, Array], coords: Mapping[str, Array], derived: Collection[str] = ()) -> xr.Dataset:
    import xarray as xr

    group = xr.Dataset(coords=coords)
    for name, values in variables.items():
        attributes: dict[str, Any] = {_NAME_KEY: name}
        if name in derived:
            attributes[_DERIVED_KEY] = 1
        group[_filed_as(name, [str(each) for each in group.variables])] = (tuple(coords), values, attributes)
    return group


def write_draws(
    path: PathLike,
    *,
    estimates: Mapping[str, Array],
    derived: Mapping[str, Array],
    statistics: Mapping[str, Array],
    observed: Mapping[str, Array],
    times: Array,
    held: Held,
    attributes: Mapping[str, str | float],
) -> None:
    """The `observed` values are at `times`, and all the others are (chain, draw)."""
    import xarray as xr

    chains, draws = next(iter(estimates.values())).shape
    by_draw = {"chain": np.arange(chains), "draw": np.arange(draws)}
    about = {_FORMAT_KEY: FORMAT, "inference_library": "epicycle", **attributes}
    groups = {
        "/": xr.Dataset(attrs=about),
        # ArviZ keeps a group's attributes when it writes the file again.
        "posterior": _group({**estimates, **derived}, by_draw, derived).assign_attrs(about),
        "sample_stats": _group(statistics, by_draw),
        "observed_data": _group(observed, {"time": times}),
        "constant_data": xr.Dataset(
            {
                "representative": ("estimate", list(held.representative.values())),
                "model_values": ("name", list(held.values.values())),
            },
            coords={"estimate": list(held.representative), "name": list(held.values)},
        ),
    }
    with whole_file(path) as scratch:
        xr.DataTree.from_dict(groups).to_netcdf(scratch, engine="netcdf4")


def _members(variable: xr.DataArray) -> Iterator[tuple[str, Array]]:
    """Other programs file a vector as one variable. Its members are named as ours are: mu[0-4]."""
    name = str(variable.attrs.get(_NAME_KEY, variable.name))
    values = variable.transpose(..., *_BY_DRAW)
    labels = [[str(label) for label in values[dim].to_numpy()] for dim in values.dims[:-2]]
    flat = values.to_numpy().astype(float).reshape(-1, *values.shape[-2:])
    for member, draws in zip(itertools.product(*labels), flat, strict=True):
        yield (f"{name}[{','.join(member)}]" if member else name), draws


def _posterior_in(path: object) -> xr.Dataset:
    import xarray as xr

    if not isinstance(path, str | os.PathLike):
        raise wrong_type("the draws", f"a NetCDF file, or the result of a fit with {option_name('bayes', True)}", path)
    note_input(path)
    # This also keeps the NetCDF library from taking the name for a web address.
    if not Path(path).is_file():
        raise InputError(f"cannot read {path}: there is no such file")
    try:
        return xr.load_dataset(Path(path).resolve(), group="posterior", engine="netcdf4", decode_times=False)
    except (OSError, ValueError, RuntimeError):
        raise InputError(
            f"cannot read {path}: it is not a NetCDF file with a group 'posterior', as fit --bayes --draws writes"
        ) from None


def read_draws(source: object) -> dict[str, Array]:
    """Each estimate's draws as (chain, draw), from a Bayesian fit or from a file that it or ArviZ wrote.

    R0 is left out, as it follows from the others.
    """
    if isinstance(source, HasDraws):
        return dict(source.draws)
    posterior = _posterior_in(source)
    if posterior.attrs.get(_FORMAT_KEY, FORMAT) != FORMAT:
        raise InputError(f"cannot read {source}: a later release of epicycle wrote it, in another format")
    draws: dict[str, Array] = {}
    for variable in posterior.data_vars.values():
        is_drawn = set(_BY_DRAW) <= set(variable.dims) and variable.dtype.kind in "iuf" and variable.size > 0
        if is_drawn and _DERIVED_KEY not in variable.attrs:
            draws.update(_members(variable))
    if not draws:
        raise InputError(f"cannot read {source}: its posterior has no numbers with the dimensions 'chain' and 'draw'")
    for name, values in draws.items():
        if not np.isfinite(values).all():
            raise InputError(f"cannot read {source}: some draws of '{name}' are missing or infinite")
    return draws


def read_about(source: object) -> dict[str, Any]:
    """How the draws were made, as far as their `source` says. Ours say all of this:

    `stochastic` and `from_orbit` (0 or 1), `step` (0 without steps), and the model times of the run's `start` and of
    the `end` of the last row. `unconverged` is why the chains had not converged, or "" if they had.
    """
    return dict(source._about if isinstance(source, HasDraws) else _posterior_in(source).attrs)


def read_held(source: HasDraws | PathLike) -> Held | None:
    """What the fit held fixed, or None if the `source`, which `read_draws` has taken, does not say."""
    import xarray as xr

    if isinstance(source, HasDraws):
        return source._held
    try:
        group = xr.load_dataset(Path(source).resolve(), group="constant_data", engine="netcdf4", decode_times=False)
        return Held(group["representative"].to_series().to_dict(), group["model_values"].to_series().to_dict())
    except (OSError, KeyError):
        return None
