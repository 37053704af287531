"""Maps: CF conventions, bad grids, and a cluster."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import shared_data

import epicycle as ec
from epicycle.batch.maps import write_map

DENGUE = ec.load("dengue-temperature")


def climate(rows=3, columns=4):
    mean, swing = np.linspace(5, 33, rows)[:, None], np.linspace(0, 14, columns)
    values = mean + swing * np.cos(2 * np.pi * np.arange(12) / 12)[:, None, None]
    coords = {
        "month": np.arange(1, 13),
        "lat": np.linspace(60, -60, rows),
        "lon": 340 // columns * np.arange(1, columns + 1),
    }
    return xr.DataArray(values, coords, ("month", "lat", "lon"), "air", {"units": "degC"})


def test_a_map_file_keeps_its_warnings(tmp_path):
    trough = xr.DataArray([[0.06, -3.0]], dims=("y", "x"))
    with pytest.warns(ec.EpicycleWarning, match="1 cells have no R0"):
        write_map(ec.load("chikungunya-reunion"), {"trough": trough}, tmp_path / "map.nc")
    assert xr.load_dataset(tmp_path / "map.nc").attrs["warnings"].startswith("1 cells have no R0")


@pytest.mark.more
def test_the_world(cli):
    grid = shared_data("ncep-air-climatology.nc")
    assert (
        cli("map", "dengue-temperature", "--series", f"temperature={grid}:air", "--output", "map.nc", "--json").json[
            "ok"
        ]
        == 10512
    )
    found = xr.load_dataset("map.nc")
    cells = [(25, 280, 1.632545, 1.610776), (0, 105, 2.482003, 2.481468), (27.5, 77.5, 0.979105, 1.067690)]
    for lat, lon, r0, averaged in [
        *cells,
        (30, 47.5, 0.264260, 0.177659),
        (42.5, 12.5, 0.073690, 0.121093),
        (60, 10, 0, 0),
    ]:
        cell = found.sel(lat=lat, lon=lon)
        assert abs(cell.r0 - r0) <= cell.error + 5e-7
        assert float(cell.r0_averaged) == pytest.approx(averaged, abs=1e-4)


def test_a_map_agrees_with_single_answers_and_keeps_its_mask():
    grid = climate(16, 16)
    grid[3, 0, 1] = np.nan
    lazy = ec.r0_map(DENGUE, temperature=grid.chunk())
    assert lazy.r0.chunks
    found = lazy.compute()
    assert (int(found.status[0, 1]), int(found.status.sum()), float(found.r0[0, 0])) == (1, 1, 0)
    assert found.fast_path.mean() > 0.95
    for i, j in np.random.default_rng(0).integers(1, 16, (25, 2)):
        truth = ec.r0(DENGUE.with_series(temperature=grid.values[:, i, j]), rtol=1e-7)
        assert abs(found.r0[i, j] - truth.value) <= found.error[i, j] + truth.error <= 1.01e-4 * max(1, truth.value)
    assert ec.r0(ec.loads(found.attrs["model"])).value == ec.r0(DENGUE).value
    assert ec.plot(found).get_xlabel() == "Longitude (°E)"


@pytest.fixture(scope="module")
def plain():
    """The map of the usual climate, with no conventions to read."""
    return ec.r0_map(DENGUE, temperature=climate()).r0


@pytest.mark.parametrize(
    ("units", "calendar", "times", "suffix"),
    [
        ("days since 0001-01-01", "360_day", 15 + 30 * np.arange(24), ".nc"),
        ("hours since 1990-01-01", "noleap", 24 * (15 + 365 / 12 * np.arange(24)), ".zarr"),
        ("months since 1960-01-01", "standard", 0.5 + np.arange(24), ".nc"),
    ],
)
def test_cf_conventions(cli, plain, units, calendar, times, suffix):
    grid = climate()
    years = xr.concat([grid - 1, grid + 1], "month").rename(month="T", lat="y", lon="x") + 273.15
    years = (
        years.assign_coords(T=("T", times, {"units": units, "calendar": calendar}))
        .assign_attrs(units="K")
        .transpose("x", "T", "y")
    )
    years[0, :, 0] = np.nan
    years.encoding = {"dtype": "int32", "scale_factor": 1e-6, "add_offset": 280.0, "_FillValue": -(2**31)}
    dataset = years.expand_dims(level=[1000]).to_dataset(name="tas")
    dataset.to_zarr("grid.zarr", consolidated=False) if suffix == ".zarr" else dataset.to_netcdf("grid.nc")
    run = cli(
        "map",
        "dengue-temperature",
        "--series",
        f"temperature=grid{suffix}:tas",
        "--output",
        "map.nc",
        "--plot",
        "map.png",
    )
    assert run.code == 0, run.err
    expected = plain.values.copy()
    expected[0, 0] = np.nan
    assert xr.load_dataset("map.nc").r0.transpose("y", "x").values == pytest.approx(expected, abs=1e-4, nan_ok=True)


def test_a_gridded_parameter_in_another_order_and_one_bad_cell(plain):
    grid = climate()
    factor = xr.ones_like(plain).drop_attrs() * xr.DataArray([4, 1, 9], dims="lat")
    factor[1, 2] = -1
    other = (
        (0.07 * factor).isel(lat=slice(None, None, -1)).assign_coords(lon=(grid.lon + 180) % 360 - 180).sortby("lon")
    )
    found = ec.r0_map(DENGUE, temperature=grid, emergence=other.rename(lat="latitude", lon="longitude").T)
    assert int(found.status[1, 2]) > 1
    assert found.r0.values == pytest.approx((plain * np.sqrt(factor.where(factor > 0))).values, abs=1e-4, nan_ok=True)


@pytest.mark.parametrize(
    ("grids", "words"),
    [
        ({"temperature": climate().expand_dims(level=[1, 2])}, "extra dimension level"),
        ({"temperature": climate().assign_attrs(units="furlongs")}, "cannot be converted"),
        (
            {
                "temperature": climate()[:6].assign_coords(
                    month=np.arange("2001-01", "2001-07", dtype="M8[M]").astype("M8[s]")
                )
            },
            "less than a year",
        ),
        ({"temperature": climate(), "gamma": climate(4)[0]}, "do not align"),
        ({"temprature": climate()}, "Did you mean"),
    ],
)
def test_bad_grids(grids, words):
    with pytest.raises(ec.InputError, match=words):
        ec.r0_map(DENGUE, **grids)


def test_a_missing_variable_or_extra_is_named(cli, monkeypatch):
    climate().to_netcdf("grid.nc")
    arguments = "map", "dengue-temperature", "--series", "temperature=grid.nc:t2m", "--output", "map.nc"
    assert "It has: air" in cli(*arguments).err
    monkeypatch.setitem(sys.modules, "zarr", None)
    Path("grid.zarr").mkdir()
    Path("grid.zarr", ".zgroup").write_text('{"zarr_format": 2}')
    assert '".[maps]"' in cli(*(each.replace("grid.nc", "grid.zarr") for each in arguments)).err


def test_an_interrupted_map_leaves_no_file(tmp_path):
    def interrupt(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write_map(DENGUE, {"temperature": climate()}, tmp_path / "map.nc", progress=interrupt)
    assert not list(tmp_path.iterdir())


def test_a_cluster_gives_the_same_map_though_a_worker_is_killed(tmp_path):
    distributed = pytest.importorskip("distributed")
    grids, file, processes = {"temperature": climate(64, 64)}, tmp_path / "scheduler.json", []
    write_map(DENGUE, grids, tmp_path / "local.nc")

    def start(*arguments):
        command = [
            sys.executable,
            "-m",
            "dask",
            *arguments,
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--scheduler-file",
            file,
        ]
        processes.append(
            subprocess.Popen([*command, "--dashboard-address", "127.0.0.1:0"], stderr=subprocess.DEVNULL, cwd=tmp_path)
        )

    try:
        start("scheduler", "--port", "0")
        for _ in range(2):
            start("worker", "--nthreads", "1", "--no-nanny")
        with distributed.Client(scheduler_file=str(file), timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
            options = {"scheduler": client.scheduler.address}
            write_map(DENGUE, grids, tmp_path / "whole.nc", **options)
            write_map(DENGUE, grids, tmp_path / "killed.nc", **options, progress=lambda *_: processes[1].kill())
            time.sleep(0.2)
            assert len(client.nthreads()) == 1
    finally:
        for process in processes:
            process.kill()
            process.wait()
    for name in ("whole.nc", "killed.nc"):
        xr.testing.assert_identical(xr.load_dataset(Path(tmp_path, name)), xr.load_dataset(tmp_path / "local.nc"))


@pytest.mark.parametrize("marker", [-9999, 9999])
def test_an_undeclared_fill_value_is_no_temperature(marker):
    grid = climate()
    grid[:, 1, 1] = marker
    with pytest.warns(ec.EpicycleWarning, match="taken as missing"):
        assert int(ec.r0_map(DENGUE, temperature=grid).status[1, 1]) == 1
