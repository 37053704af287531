"""NetCDF and GeoTIFF as they are stored: each must give the mean year that was put in, or a refusal."""

import sys
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr
from grid_support import (
    CELLS,
    DAYS,
    FROM_JULY,
    MARKS,
    SAMPLES,
    STARTS,
    assert_every_opening_gives,
    daily,
    files,
    grid,
    map_sample,
    monthly,
    years,
)

import epicycle as ec
from epicycle.data.grids import Reader, Source, bands, labels
from epicycle.data.grids.formats import format_of
from epicycle.data.grids.pairing import Pairing

pytestmark = MARKS


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize(("records", "variables"), [(None, 1), (None, 2), (5, 2)])
def test_a_file_is_truncated_by_the_loss_of_one_value(kind, records, variables):
    with netCDF4.Dataset("whole.nc", "w", format=kind) as file:
        file.title = "odd"
        dims = file.createDimension("time", records), file.createDimension("x", 3)
        for name in "ab"[:variables]:
            file.createVariable(name, "i2", dims)[:5] = np.ones((5, 3))
            file[name].valid_range = [0.0, 2.0]
    format_of(Path("whole.nc"))
    for length in (-4, 20, 0):
        Path("cut.nc").write_bytes(Path("whole.nc").read_bytes()[:length])
        with pytest.raises(ec.InputError, match="is truncated"):
            format_of(Path("cut.nc"))


TENTHS = {"scale_factor": np.float32(0.1)}


@pytest.mark.parametrize(
    ("kind", "attrs", "bad"),
    [
        ("f4", {"valid_range": np.float32([-50, 50])}, 51),
        ("f4", {"valid_min": np.float32(9.1)}, 9),
        ("f4", {"missing_value": np.float64(-99.9)}, -99.9),
        ("f4", {"missing_value": "-99"}, -99),
        ("f4", {"missing_value": np.float32([77, 88])}, 88),
        ("f4", {}, netCDF4.default_fillvals["f4"]),
        ("i2", {**TENTHS, "valid_range": np.int16([0, 319])}, 320),
        ("i2", {**TENTHS, "add_offset": np.float32(200), "valid_range": np.float32([0, 40])}, -1500),
        ("i2", {**TENTHS, "valid_range": np.float32([50, 30000])}, 49),
        ("i2", {**TENTHS, "missing_value": np.float32(-99.9)}, -999),
        ("i2", {"scale_factor": 0.001, "add_offset": 7.0}, netCDF4.default_fillvals["i2"]),
        ("u2", {"scale_factor": 0.001}, netCDF4.default_fillvals["u2"]),
        ("i1", {**TENTHS, "add_offset": np.float32(9), "_Unsigned": "true", "valid_range": np.int8([0, -6])}, -2),
    ],
)
def test_missing_values_are_judged_as_stored(kind, attrs, bad):
    monthly().to_dataset().drop_vars("v").to_netcdf("grid.nc")
    stored = (monthly().values - attrs.get("add_offset", 0)) / attrs.get("scale_factor", 1)
    stored = stored if kind == "f4" else np.round(stored).astype(int)
    stored[6, 0, 1] = bad
    with netCDF4.Dataset("grid.nc", "a") as file:
        variable = file.createVariable("v", kind, ("time", "lat", "lon"))
        variable.set_auto_maskandscale(False)
        variable.setncatts({"units": "degC", **attrs})
        variable[:] = stored.astype(kind)
    expected = CELLS.copy()
    expected[1, 6] = np.nan
    assert_every_opening_gives("grid.nc", expected, 1e-4)


def test_an_open_file_with_strings_can_be_looked_at_again_and_again():
    """A second handle on such a file crashes HDF5."""
    dataset = monthly(STARTS + DAYS, units="days since 2001-01-01", bounds="edges").to_dataset()
    dataset = dataset.assign_coords(expver="0001", name=("lon", ["a", "b", "c"]))
    dataset.assign(edges=(("time", "nv"), np.transpose([STARTS, STARTS + DAYS]))).to_netcdf("grid.nc")
    with xr.open_dataset("grid.nc") as opened:
        for _ in range(4):
            assert years(opened.v) == pytest.approx(CELLS)


def test_reading_options_and_final_data_before_the_latest():
    final = monthly(np.arange(12), dim="period").assign_coords(period=FROM_JULY.shift(6).strftime("%Y%m").astype(int))
    array = xr.concat([final + 1, final.where(final.period < 202211)], pd.Index([5, 1], name="expver"))
    array = xr.concat([array * 0, array], pd.Index([1000.0, 850.0], name="level")) * 10
    array[1, :, 0, 0, 0] = 777
    source = Source((array.drop_attrs(),), unit="0.1 degC", missing=["777"], time="period", where={"level": "850"})
    expected = CELLS + (np.arange(12) >= 10)
    expected[0, 0] = np.nan
    assert years(source) == pytest.approx(expected, nan_ok=True)


def raster(values):
    coords = {"band": 1 + np.arange(len(values)), "y": [20.0, 10.0], "x": [0.0, 10.0, 20.0]}
    return xr.DataArray(values, coords).rio.write_crs(4326)


@pytest.mark.parametrize(
    ("pattern", "kind", "july"),
    [
        ("wc2.1_10m_tavg_{:02}", "month", 7),
        ("CHELSA_tas_{:02}_1981-2010_V.2.1", "month", 7),
        ("chirps-v2.0.2020.{:02}.01", "date", 20200701),
        ("tas_2020{:02}", "date", 202007),
    ],
)
def test_the_names_of_files_tell_their_times(pattern, kind, july):
    found = labels.times_in([pattern.format(month) for month in range(1, 13)])
    assert (found[0], found[1][6]) == (kind, july)


def test_a_missing_reader_of_geotiff_is_named(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "rioxarray", None)
    assert "needs rioxarray, from the extra 'maps'" in map_sample(cli, "spring", "grid.tif").err


def test_twelve_geotiffs_whose_names_sort_out_of_order():
    pattern = "tmean{}"
    stored = np.round(10 * (monthly().values + 273.15) - 0.5).astype("u2")
    stored[3, 1, 2] = 0
    for month in range(12):
        array = raster(stored[month : month + 1]).assign_attrs(scale_factor=0.1, add_offset=-273.1, _FillValue=0)
        array.rio.to_raster(pattern.format(month + 1) + ".tif")
    expected = CELLS.copy()
    expected[5, 3] = np.nan
    assert years(files("*.tif")) == pytest.approx(expected, nan_ok=True)
    Path(pattern.format(5) + ".tif").unlink()
    with pytest.raises(ec.InputError, match="11 of 12"):
        grid(files("."))


def test_twelve_bands_in_the_order_of_their_names_keep_their_projection(cli):
    order = sorted(range(12), key=lambda month: str(month + 1))
    names = tuple(f"tavg_{month + 1}" for month in order)
    raster(monthly().values[order]).assign_attrs(long_name=names).rio.to_raster("stack.tif")
    assert years(files("stack.tif")) == pytest.approx(CELLS)
    for options in ({}, {"mask_and_scale": True}):
        assert years(rioxarray.open_rasterio("stack.tif", **options)) == pytest.approx(CELLS)
    assert cli("map", SAMPLES / "spring.toml", "--series", "temperature=stack.tif", "--output", "out.nc").code == 0
    assert xr.load_dataset("out.nc", decode_coords="all").r0.rio.crs.to_epsg() == 4326


@pytest.mark.parametrize("chunks", [(1, 6, 8), (50, 4, 3), (1461, 2, 2)])
def test_each_chunk_is_read_once_whatever_the_memory(monkeypatch, chunks):
    array = daily(pd.date_range("2003", "2005", freq="12h", inclusive="left")[:1461])
    array[100:130, 2, 3] = np.nan
    array.to_netcdf("grid.nc", encoding={"v": {"zlib": True, "chunksizes": chunks}})
    reads, stored = np.zeros(-(-np.array(array.shape) // chunks), int), bands._stored

    def counted(piece, box):
        reads[*(slice(s.start // n, -(-s.stop // n)) for s, n in zip(box.values(), chunks, strict=True))] += 1
        return stored(piece, box)

    monkeypatch.setattr(bands, "_stored", counted)
    monkeypatch.setattr(bands, "_VALUES_AT_ONCE", 3000)
    monkeypatch.setattr(bands, "_BYTES_IN_MEMORY", 0)
    reader = Reader(grid(files("grid.nc")), Pairing(("y", "x"), (np.arange(6)[::-1], np.arange(8))))
    found = np.concatenate([reader.mean_years(range(start, start + 3)) for start in range(0, 48, 3)])
    assert (reads == 1).all()
    table = array[:, ::-1].stack(cell=["y", "x"]).to_pandas()
    slot = table.index.day_of_year - (table.index.is_leap_year & (table.index.day_of_year > 59))
    expected = table.groupby([table.index.year, slot]).mean().groupby(level=1).mean()
    assert found == pytest.approx(expected.values.T, rel=1e-12)
