"""Sample files through the command: each must give the known R0, or a refusal that names the cause."""

import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from grid_support import (
    MARKS,
    OPENINGS,
    SAMPLES,
    map_sample,
    monthly,
)

import epicycle as ec

pytestmark = MARKS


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
