"""Grids as they come: each layout must give the mean year that was put in, or a refusal that names the cause."""

import shutil
import sys
import warnings
import zipfile
from contextlib import closing
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr
from support import ROOT

import epicycle as ec
from epicycle.data.grids import OpenFiles, Reader, Source, bands, files_of, grid_of, labels, open_source
from epicycle.data.grids.formats import format_of
from epicycle.data.grids.pairing import Pairing, paired

pytestmark = pytest.mark.filterwarnings("error::epicycle.errors.EpicycleWarning", "ignore:Use `@` matmul")

SAMPLES = ROOT / "tests" / "faults" / "grids"
YEAR = np.array([9.1, 9.6, 12.3, 16.6, 21.2, 25.0, 26.9, 26.4, 23.7, 19.4, 14.8, 11.0])
CELLS = YEAR + np.arange(6)[:, None]
DAYS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
STARTS = np.cumsum(DAYS) - DAYS
OPENINGS = [
    {},
    {"decode_cf": False},
    {"decode_times": False},
    {"mask_and_scale": False},
    {"decode_coords": "all", "chunks": {}},
]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def monthly(time=None, first=0, dim="time", **time_attrs):
    """CELLS on 2 × 3 cells, from the month `first`."""
    time = pd.date_range("2001-01-01", periods=12, freq="MS") if time is None else time
    values = np.roll(CELLS, -first, axis=1).T.reshape(12, 2, 3)
    coords = {dim: (dim, time, time_attrs), "lat": [10.0, 20.0], "lon": [0.0, 10.0, 350.0]}
    return xr.DataArray(values, coords, (dim, "lat", "lon"), "v", {"units": "degC"})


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


@pytest.mark.parametrize(
    ("temperature", "warned"),
    [
        ("grid-yyyymmdd-from-july.nc:tas", False),
        ("grid-cdo-absolute-from-july.nc:tas", False),
        ("grid-expver.nc:t2m", False),
        ("grid-no-unit.nc:tas;unit=K", False),
        ("grid-bands.nc:tas", True),
    ],
)
def test_samples_of_one_grid(cli, temperature, warned):
    run = map_sample(cli, "spring", temperature)
    assert "monthly records" in run.json["readings"]["temperature"]
    assert ("Warning" in run.err) == warned
    assert xr.load_dataset("out.nc").r0.values == pytest.approx(1.32408, rel=1e-3)


@pytest.mark.parametrize(
    ("temperature", "rain", "r0"),
    [
        ("climatology-bounds", "rain", [1.21347, 1.21347]),
        ("heat", "valid-max", [1.21347, np.nan]),
        ("default-fill", "rain", [1.21347, np.nan]),
        ("heat", "rain-as-flux", [1.21347, 1.21347]),
        ("stations-heat", "stations-rain", [1.21347, 0.13772]),
    ],
)
def test_samples_of_two_grids_by_command_and_in_python(cli, temperature, rain, r0):
    run = map_sample(cli, "heat-and-rain", f"{temperature}.nc:v", f"{rain}.nc:v")
    assert (run.code, "Warning" in run.err) == (0, False)
    found = xr.load_dataset("out.nc")
    assert found.r0.values.ravel() == pytest.approx(r0, rel=2e-3, nan_ok=True)
    assert found.status.values.ravel().tolist() == np.isnan(r0).tolist()
    for options in OPENINGS[1], OPENINGS[-1]:
        with xr.open_dataset(f"{temperature}.nc", **options) as heat, xr.open_dataset(f"{rain}.nc", **options) as wet:
            again = ec.r0_map(ec.load("heat-and-rain.toml"), temperature=heat.v, rain=wet.v)
            xr.testing.assert_allclose(again.r0, found.r0, rtol=1e-6)


@pytest.mark.parametrize(
    ("temperature", "words"),
    [
        ("grid.tif:tavg", "has one band"),
        ("truncated.nc:v", "has 536 of its 584 bytes"),
        ("era.grib:t2m", "cdo -f nc4 copy"),
        ("download.zip", "Unpack it"),
        ("none_*.nc:v", "No such file"),
        ("heat.nc:v;sheet=1", "unknown option for a grid 'sheet'"),
        ("heat.nc,heat.nc:v", "several records for 2001-01"),
    ],
)
def test_refusals_of_the_command(cli, temperature, words):
    Path("era.grib").write_bytes(b"GRIB" + bytes(100))
    with zipfile.ZipFile("download.zip", "w") as archive:
        archive.write(SAMPLES / "heat.nc", "data.nc")
    run = map_sample(cli, "spring", temperature)
    assert (run.code, Path("out.nc").exists()) == (2, False)
    assert words in run.err


def test_the_command_says_what_it_took_and_guards_each_file(cli):
    (monthly() + 273.15).assign_attrs(units="K")[:5].to_netcdf("a.nc")
    (monthly() + 273.15).assign_attrs(units="K")[5:].to_netcdf("b.nc")
    command = "map", SAMPLES / "spring.toml", "--series", "temperature=a.nc", "--series", "temperature=b.nc"
    line = "Read temperature: 12 monthly records, 2001-01 to 2001-12, in K, converted to degC, from 'v' of 2 files"
    assert cli(*command, "--output", "out.nc").err.splitlines()[0] == line
    assert "also reads it" in cli(*command[:3], "temperature=[ab].nc", "--output", "b.nc").err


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


FROM_JULY = pd.date_range("2021-07-01", periods=12, freq="MS")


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


def daily(dates):
    values = np.random.default_rng(0).uniform(5, 30, (len(dates), 6, 8))
    return xr.DataArray(values, {"time": dates}, ("time", "y", "x"), "v", {"units": "degC"})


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


def rotated(pole=39.25):
    lat, lon = np.array([[40.0, 41, 42], [50, 51, 52]]), np.array([[-5.0, 5, 15], [-6, 6, 18]])
    array = monthly().drop_vars(["lat", "lon"]).rename(lat="rlat", lon="rlon")
    mapping = {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": pole}
    array = array.assign_coords(lat=(array.dims[1:], lat), lon=(array.dims[1:], lon), pole=((), 0, mapping))
    return array.assign_attrs(grid_mapping="pole")


def stations(**coords):
    return xr.DataArray(CELLS[:3], dims=("station", "month"), attrs={"units": "degC"}).assign_coords(
        {name: ("station", values) for name, values in coords.items()}
    )


def orders(first, other):
    return [order.tolist() for order in paired(grid(first).cells, grid(other).cells, "they").orders]


def test_cells_are_paired_by_their_coordinates():
    numbered = {"station": [0, 1, 2]}
    names = stations(name=["a", "b", "c"], **numbered), stations(id=[b"b ", b"c ", b"a "], **numbered)
    assert orders(*names) == [[2, 0, 1]]
    places = stations(lat=[1.0, 1, 2], lon=[0.0, -9, 5]), stations(latitude=[2.0, 1, 1], longitude=[5.0, 0, 351])
    assert orders(*places) == [[1, 2, 0]]
    flipped = rotated()[:, ::-1].transpose("rlon", ...)
    assert orders(rotated(), flipped.assign_coords(lon=flipped.lon % 360)) == [[1, 0], [0, 1, 2]]
    assert orders(monthly(), monthly().rename(lat="y", lon="x").assign_coords(x=[-10, 0, 10])) == [[0, 1], [1, 2, 0]]
    countries = {"country": ["a", "a", "a"]}
    assert orders(stations(station=[7, 8, 9], **countries), stations(station=[9, 7, 8], **countries)) == [[1, 2, 0]]
    with pytest.warns(ec.EpicycleWarning, match="share no coordinate"):
        orders(stations(), stations(name=["a", "b", "c"]))


@pytest.mark.parametrize(
    ("first", "other", "words"),
    [
        (stations(name=["a", "b", "c"]), stations(name=["a", "b", "d"]), "'name' differ"),
        (stations(name=list("abc"), lat=[1.0, 2, 3]), stations(name=list("abc"), lat=[1.0, 2, 4]), "'lat' differ"),
        (stations(station_id=[7, 8, 9]), stations(station_id=[7, 8, 10]), "'station_id' differ"),
        (rotated(), rotated().assign_coords(lat=rotated().lat + 1), "'lat' differ"),
        (rotated(), rotated(pole=50), "grid_north_pole_latitude"),
        (monthly(), monthly().assign_coords(lat=[15.0, 25.0]), "'lat' differ"),
    ],
)
def test_other_places_are_refused(first, other, words):
    with pytest.raises(ec.InputError, match=words):
        orders(first, other)


def test_the_output_keeps_coordinates_and_projection(cli):
    rotated().reset_coords("pole").to_netcdf("grid.nc")
    model = SAMPLES / "spring.toml"
    assert cli("map", model, "--series", "temperature=grid.nc", "--output", "out.nc").code == 0
    with xr.open_dataset("grid.nc") as dataset:
        ec.r0_map(ec.load(model), temperature=dataset.v).to_netcdf("python.nc")
    for path in ("out.nc", "python.nc"):
        with netCDF4.Dataset(path) as file:
            assert {"lat", "lon"} <= set(file["r0"].coordinates.split())
            assert file[file["r0"].grid_mapping].grid_north_pole_latitude == 39.25
            assert file["lon"][1, 2] == 18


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
