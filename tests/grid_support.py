"""Small grids whose mean year is known, and the ways to read them back."""

import shutil
import warnings
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import ROOT

from epicycle.data.grids import OpenFiles, Reader, Source, files_of, grid_of, open_source
from epicycle.data.grids.pairing import Pairing

SAMPLES = ROOT / "tests" / "faults" / "grids"
YEAR = np.array([9.1, 9.6, 12.3, 16.6, 21.2, 25.0, 26.9, 26.4, 23.7, 19.4, 14.8, 11.0])
CELLS = YEAR + np.arange(6)[:, None]
DAYS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
STARTS = np.cumsum(DAYS) - DAYS
FROM_JULY = pd.date_range("2021-07-01", periods=12, freq="MS")
OPENINGS = [
    {},
    {"decode_cf": False},
    {"decode_times": False},
    {"mask_and_scale": False},
    {"decode_coords": "all", "chunks": {}},
]
MARKS = [
    pytest.mark.filterwarnings("error::epicycle.errors.EpicycleWarning", "ignore:Use `@` matmul"),
    pytest.mark.usefixtures("in_an_empty_folder"),
]
"""For every test of grids: an unexpected warning fails it, and it may write files."""


def monthly(time=None, first=0, dim="time", **time_attrs):
    """CELLS on 2 × 3 cells, from the month `first`."""
    time = pd.date_range("2001-01-01", periods=12, freq="MS") if time is None else time
    values = np.roll(CELLS, -first, axis=1).T.reshape(12, 2, 3)
    coords = {dim: (dim, time, time_attrs), "lat": [10.0, 20.0], "lon": [0.0, 10.0, 350.0]}
    return xr.DataArray(values, coords, (dim, "lat", "lon"), "v", {"units": "degC"})


def daily(dates):
    values = np.random.default_rng(0).uniform(5, 30, (len(dates), 6, 8))
    return xr.DataArray(values, {"time": dates}, ("time", "y", "x"), "v", {"units": "degC"})


def files(pattern, variable=None, **options):
    return open_source(files_of(pattern), variable, **options)


def grid(source, unit="degC"):
    return grid_of(source if isinstance(source, Source) else Source((source,)), "x", timed=True, unit=unit)


def years(source, unit="degC"):
    found = grid(source, unit)
    in_order = Pairing(found.cells.dims, tuple(map(np.arange, found.cells.shape)))
    return Reader(found, in_order).mean_years(range(found.cells.count))


def assert_every_opening_gives(path, expected, tolerance=1e-5):
    with closing(OpenFiles()) as opened:
        assert years(files(path, "v", files=opened)) == pytest.approx(expected, abs=tolerance, nan_ok=True)
    for options in OPENINGS:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)
            with xr.open_dataset(path, **options) as dataset:
                assert years(dataset.v) == pytest.approx(expected, abs=tolerance, nan_ok=True), options


def map_sample(cli, model, temperature, rain=None):
    shutil.copytree(SAMPLES, ".", dirs_exist_ok=True)
    series = ["--series", f"temperature={temperature}", *(["--series", f"rain={rain}"] if rain else [])]
    return cli("map", f"{model}.toml", *series, "--output", "out.nc", "--json")
