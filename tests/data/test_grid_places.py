"""The cells of two grids are paired by where they are, and the output keeps their places."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from grid_support import CELLS, MARKS, SAMPLES, grid, monthly

import epicycle as ec
from epicycle.data.grids.pairing import paired

pytestmark = MARKS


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
