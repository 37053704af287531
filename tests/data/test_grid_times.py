"""Each way to date a grid's records must give the mean year that was put in, or a warning or a refusal."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from grid_support import (
    CELLS,
    DAYS,
    FROM_JULY,
    MARKS,
    STARTS,
    assert_every_opening_gives,
    daily,
    files,
    grid,
    monthly,
    years,
)

import epicycle as ec

pytestmark = MARKS


@pytest.mark.parametrize(
    ("key", "stamps", "bounds"),
    [
        ("bounds", STARTS + DAYS, (STARTS, STARTS + DAYS)),
        ("bounds", STARTS + 15 + 29 * 365, (STARTS, STARTS + DAYS + 29 * 365)),
        ("bounds", STARTS + DAYS + 365, (STARTS, STARTS + DAYS + 365)),
        ("climatology", STARTS + 15 * 365 + 182, (STARTS, STARTS + DAYS + 29 * 365)),
        ("climatology", STARTS, (STARTS, STARTS + 29 * 365)),
    ],
    ids=["stamped at the end", "CDO's mean year", "two years", "CF's climatology", "NOAA's climatology"],
)
def test_bounds_place_the_records(key, stamps, bounds):
    array = monthly(stamps, units="days since 1991-01-01", calendar="noleap", **{key: "edges"})
    array.to_dataset().assign(edges=(("time", "nv"), np.transpose(bounds))).to_netcdf("grid.nc")
    assert_every_opening_gives("grid.nc", CELLS)


def test_stamps_at_the_end_in_several_files_and_without_their_bounds():
    for year in (0, 1):
        ends = STARTS + DAYS + 365 * year
        dataset = monthly(ends, units="days since 1991-01-01", calendar="noleap", bounds="edges").to_dataset()
        dataset.assign(edges=(("time", "nv"), np.transpose([ends - DAYS, ends]))).to_netcdf(f"{year}.nc")
    assert years(files("?.nc")) == pytest.approx(CELLS)
    with xr.open_mfdataset("?.nc", data_vars="minimal") as joined:
        assert years(joined.v) == pytest.approx(CELLS)
    with pytest.warns(ec.EpicycleWarning, match="a month late"):
        years(dataset.v)


@pytest.mark.parametrize(
    ("time", "attrs"),
    [
        (FROM_JULY.strftime("%Y%m").astype(int), {}),
        (FROM_JULY.strftime("%Y%j").astype(int), {}),
        (FROM_JULY.strftime("%Y%m%d12").astype(int), {}),
        (FROM_JULY.strftime("%Y%m").astype(int) + 0.5, {"units": "month as %Y%m.%f"}),
        (list(FROM_JULY.strftime("%Y-%m")), {}),
        (list(FROM_JULY.strftime("%Y-%m-%dT%H:%M:%SZ")), {}),
        (list(FROM_JULY.strftime("%b")), {}),
        (np.round(2021.5 + np.arange(12) / 12, 2), {"units": "year A.D."}),
        (np.arange(12), {"units": "months since 2021-07-16"}),
        (np.arange(12) / 12 + 0.5, {"units": "years since 2021-01-01"}),
        (24 * np.roll(STARTS, 6), {"units": "hours since 0000-01-01 00:00:00"}),
        (FROM_JULY + pd.offsets.MonthEnd(), {}),
        (FROM_JULY.month, {"dim": "month"}),
    ],
)
def test_a_year_that_begins_in_july(time, attrs):
    assert years(monthly(np.array(time), first=6, **attrs)) == pytest.approx(CELLS)


def test_dates_beside_a_bare_dimension_and_a_file_for_each_time():
    array = monthly(FROM_JULY, first=6)
    assert years(array.drop_vars("time").rename(time="n").assign_coords(when=("n", FROM_JULY))) == pytest.approx(CELLS)
    for number, record in enumerate(array):
        record.to_netcdf(f"{number}.nc")
    assert years(files("*.nc")) == pytest.approx(CELLS)


@pytest.mark.parametrize(
    ("array", "words"),
    [
        (monthly(np.arange(7, 19)), "from 7 to 18"),
        (monthly(FROM_JULY.values.astype("M8[s]").astype(int) + 7), "without dates"),
        (monthly(np.arange(12), units="fortnights since 2001-01-01"), "no unit of time"),
        (monthly(list("abcdefghijkl")), "not dates or months"),
        (monthly(np.arange(12), dim="model"), "no axis of time"),
        (monthly().expand_dims(level=[850, 1000]), "where=level=850"),
    ],
)
def test_times_that_prove_nothing_are_refused(array, words):
    with pytest.raises(ec.InputError, match=words):
        grid(array)


@pytest.mark.parametrize(
    ("array", "unit", "words"),
    [
        (monthly(np.arange(12)), "degC", "from January to December"),
        (monthly(pd.date_range("2001-02", periods=12, freq="MS")), "degC", "a month late"),
        (monthly(pd.date_range("2000-12", periods=12, freq="3MS")), "degC", "not the quarters"),
        ((monthly() + 273).drop_attrs(), "degC", "unit=K"),
        (daily(pd.date_range("2001", "2002").append(pd.date_range("2002-02", "2003", freq="MS"))), "degC", "spacing"),
        (monthly().assign_attrs(scale_factor=0.1), "degC", "which is applied"),
        (monthly().assign_attrs(valid_range=np.int16([100, 400])), "degC", "not applied"),
        (monthly().drop_attrs(), "mm/day", "state no unit"),
        (daily(pd.date_range("2001", "2002")).assign_attrs(units="m"), "mm/day", "ERA5"),
    ],
)
def test_guesses_are_warned_of(array, unit, words):
    with pytest.warns(ec.EpicycleWarning, match=words):
        years(array, unit)


def test_totals_become_rates_by_the_length_of_each_month():
    totals = (monthly() * DAYS[:, None, None]).assign_attrs(units="mm")
    assert years(totals, "mm/day") == pytest.approx(CELLS)


def test_bounds_that_end_on_the_last_day_give_whole_months():
    totals = (monthly(STARTS + 15, units="days since 2001-01-01", bounds="edges") * DAYS[:, None, None]).to_dataset()
    totals.v.attrs["units"] = "mm"
    totals.assign(edges=(("time", "nv"), np.transpose([STARTS, STARTS + DAYS - 1]))).to_netcdf("grid.nc")
    assert years(files("grid.nc"), "kg m-2 s-1") * 86400 == pytest.approx(CELLS)


def test_dates_that_the_file_does_not_name_as_a_coordinate():
    dataset = monthly(np.arange(12), first=6).to_dataset()
    dataset.assign(date=("time", FROM_JULY.strftime("%Y%m%d").astype(int))).to_netcdf("grid.nc")
    assert_every_opening_gives("grid.nc", CELLS)


def test_the_bounds_of_days_are_not_given_to_their_monthly_means():
    ends = 1.0 + np.arange(730)
    time = xr.Variable("time", ends, {"units": "days since 2000-12-31", "bounds": "edges"})
    daily(time).to_dataset().assign(edges=(("time", "nv"), np.transpose([ends - 1, ends]))).to_netcdf("grid.nc")
    with xr.open_dataset("grid.nc") as dataset:
        means = dataset.v.resample(time="MS").mean()
        means.encoding, means.time.attrs = dataset.v.encoding, dataset.time.attrs
        assert "2001-01 to 2002-12" in grid(means).reading
