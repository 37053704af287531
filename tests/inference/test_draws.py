"""Draws go to NetCDF and come back, under any names."""

import numpy as np
import pytest
import xarray as xr

import epicycle as ec
from epicycle.inference.bayes.draws import read_about, read_draws, read_held, write_draws
from epicycle.inference.bayes.held import Held

NAMES = ["beta", "mu[0-4]", "mu[a/b]", "mu[a_b]", "chain", "β"]
HELD = Held({"mu[a/b]": 0.5}, {"mu[a/b]": 0.5, "β": 2.0})


def test_draws_come_back_under_their_own_names_and_without_r0(tmp_path):
    estimates = {name: np.arange(6.0).reshape(2, 3) + place for place, name in enumerate(NAMES)}
    write_draws(
        tmp_path / "draws.nc",
        estimates=estimates,
        derived={"r0": np.ones((2, 3))},
        statistics={"lp": np.zeros((2, 3))},
        observed={"cases/week": np.array([1.0, np.nan])},
        times=np.array([7.0, 14.0]),
        held=HELD,
        attributes={"step": 0.5, "unconverged": ""},
    )
    read = read_draws(tmp_path / "draws.nc")
    assert list(read) == NAMES
    assert all((read[name] == estimates[name]).all() for name in NAMES)
    assert {"step": 0.5, "unconverged": ""}.items() <= read_about(tmp_path / "draws.nc").items()
    assert read_held(tmp_path / "draws.nc") == HELD
    with xr.open_datatree(tmp_path / "draws.nc") as tree:
        assert set(tree.children) == {"posterior", "sample_stats", "observed_data", "constant_data"}
        assert tree["posterior"]["r0"].dims == tree["posterior"]["mu[0-4]"].dims == ("chain", "draw")
        assert tree.attrs["epicycle_draws_format"] == 1


def test_a_vector_of_another_program_is_read_as_members(tmp_path):
    values = np.arange(12.0).reshape(2, 3, 2)
    posterior = xr.Dataset({"mu": (("chain", "draw", "age"), values)}, coords={"age": ["0-4", "5+"]})
    posterior.to_netcdf(tmp_path / "theirs.nc", group="posterior")
    read = read_draws(tmp_path / "theirs.nc")
    assert list(read) == ["mu[0-4]", "mu[5+]"]
    assert read_held(tmp_path / "theirs.nc") is None
    assert (read["mu[5+]"] == values[..., 1]).all()


@pytest.mark.parametrize(
    ("posterior", "group", "message"),
    [
        (xr.Dataset({"b": (("chain", "draw"), [[1.0]])}), None, "with a group 'posterior'"),
        (xr.Dataset({"b": ("x", [1.0])}), "posterior", "dimensions 'chain' and 'draw'"),
        (xr.Dataset({"b": (("chain", "draw"), [[np.nan]])}), "posterior", "draws of 'b' are missing"),
        (xr.Dataset(attrs={"epicycle_draws_format": 2}), "posterior", "a later release"),
    ],
)
def test_a_file_without_usable_draws_is_refused(tmp_path, posterior, group, message):
    posterior.to_netcdf(tmp_path / "bad.nc", group=group)
    with pytest.raises(ec.InputError, match=message):
        read_draws(tmp_path / "bad.nc")


def test_what_is_no_netcdf_file_is_refused(tmp_path):
    (tmp_path / "draws.csv").write_text("beta\n1\n")
    for source, message in [(tmp_path / "draws.csv", "not a NetCDF"), (tmp_path / "no.nc", "no such"), (3, "must be")]:
        with pytest.raises(ec.InputError, match=message):
            read_draws(source)
