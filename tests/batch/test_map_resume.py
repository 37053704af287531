"""A map that is killed goes on from where it was, unless its model or its data have changed."""

import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import epicycle as ec
from epicycle.batch import maps
from epicycle.data.grids import open_source

MODEL = """
time_unit = "day"
infected = ["I"]
parameters = {contact = 0.2}
series.temperature.unit = "degC"
initial = {S = "1 + 1e-3 * temperature"}
[flows]
infection = "-> I : contact * S * (temperature > 15) * I"
ageing = "S -> : 0 * S"
recovery = "I -> : 0.1 * I"
"""
KILLED_HALF_WAY = """
import os, signal, sys
from epicycle.batch import maps
from epicycle.cli import main

write_map = maps.write_map

def die(done, total):
    if done > total / 2:
        os.kill(os.getpid(), signal.SIGKILL)

maps.write_map = lambda *arguments, **options: write_map(*arguments, **options | {"progress": die})
main(sys.argv[1:])
"""
COMMAND = "map", "model.toml", "--series", "temperature=grid.nc", "--threads", "1", "--output"


def write_inputs(warming=0.0):
    """The series under [initial] sends every cell to the general solver. The first 18 of each 64 cells have data."""
    season = 8 * np.cos(2 * np.pi * np.arange(12) / 12)
    values = np.linspace(10, 20, 512).reshape(8, 64, 1) + season + warming
    values[:, 18:] = values[[0, 1, 2, 5, 6, 7]] = np.nan
    xr.DataArray(values, dims=("y", "x", "month"), name="air", attrs={"units": "degC"}).to_netcdf("grid.nc")
    Path("model.toml").write_text(MODEL)


def test_a_killed_map_is_resumed_and_equals_an_unbroken_one(cli, monkeypatch):
    write_inputs()
    whole = cli(*COMMAND, "whole.nc", "--json").json
    assert whole["general_solver"] == 36
    assert xr.load_dataset("whole.nc").slow_path.endswith("as [initial] depends on a gridded series")
    killed = subprocess.run([sys.executable, "-c", KILLED_HALF_WAY, *COMMAND, "map.nc"], timeout=120)
    assert (killed.returncode, Path("map.nc").exists()) == (-signal.SIGKILL, False)

    solved, solve = [], maps.solve
    monkeypatch.setattr(maps, "solve", lambda problems, **how: solved.append(len(problems)) or solve(problems, **how))
    resumed = cli(*COMMAND, "map.nc", "--json", "--resume")
    assert (resumed.json, "Warning" in resumed.err) == (whole, False)
    assert solved == [2], "one row and the first 16 cells of the next were saved"
    xr.testing.assert_identical(xr.load_dataset("map.nc"), xr.load_dataset("whole.nc"))
    assert sorted(each.name for each in Path().iterdir()) == ["grid.nc", "map.nc", "model.toml", "whole.nc"]


def test_a_changed_model_option_or_grid_is_not_resumed(cli):
    def interrupt(done, total):
        raise KeyboardInterrupt

    write_inputs()
    with pytest.raises(KeyboardInterrupt):
        given = {"temperature": open_source([Path("grid.nc")], None, missing=[])}
        maps.write_map(ec.load("model.toml"), given, "map.nc", threads=1, progress=interrupt)

    def refusal(*command):
        run = cli(*command, "--resume")
        assert run.code == 2
        return run.err

    assert "resume: the model changed" in refusal(*COMMAND, "map.nc", "--set", "contact=0.3")
    assert "resume: --rtol changed" in refusal(*COMMAND, "map.nc", "--rtol", "1e-3")
    other_unit = [word.replace("grid.nc", "grid.nc;missing=3") for word in COMMAND]
    assert "resume: the variable or options of 'temperature' changed" in refusal(*other_unit, "map.nc")
    Path("grid.nc").unlink()
    write_inputs(warming=1.0)
    assert "resume: the data of 'temperature' changed" in refusal(*COMMAND, "map.nc")
