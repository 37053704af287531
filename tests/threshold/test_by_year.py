"""R0 year by year, for one place and for a grid. With I' = (b(t) - 1) I, it is the mean of b."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import model_text

import epicycle as ec
from epicycle.errors import InputError

FLOWS = {"infection": "-> I : b * I", "recovery": "I -> : I"}
MONTHS = pd.date_range("2003-01-01", periods=40, freq="MS")
VALUES = np.random.default_rng(1).uniform(0.5, 1.5, 40)
TEXT = model_text(FLOWS) + '[series.b]\ninterpolation = "step"\n'


def by_year(values, first=0):
    return values[first : first + (len(values) - first) // 12 * 12].reshape(-1, 12, *values.shape[1:])


def test_the_command_gives_each_year(cli, tmp_path):
    (tmp_path / "m.toml").write_text(TEXT)
    pd.Series(VALUES, MONTHS.rename("date"), name="b").to_csv(tmp_path / "b.csv")
    command = "r0", "m.toml", "--series", "b=b.csv:b"
    assert "Folding smooths out" in cli(*command).out
    found = cli(*command, "--by-year", "--actual-years", "--json").json
    assert found["by_year"]["years"] == [2003, 2004, 2005]
    assert (
        abs(found["by_year"]["r0"] - by_year(VALUES).mean(axis=1)) <= np.add(found["by_year"]["error"], 1e-14)
    ).all()
    assert found["r0"] == pytest.approx(VALUES[:36].mean(), rel=1e-8)
    assert "2004/05" in cli(*command, "--by-year", "--year-starts", "07-01").out
    assert "month and day" in cli(*command, "--by-year", "--year-starts", "2003-07-01").err
    assert "goes with --by-year" in cli(*command, "--year-starts", "07-01").err


def test_a_year_that_starts_in_july_keeps_its_seasons_and_pulses():
    flows = FLOWS | {"infection": "-> I : b * window(t, 0, 0.25) * I"}
    text = model_text(flows, pulses={"cull": "I -> : b / 2 * I at 0.6"}) + '[series.b]\ninterpolation = "step"\n'
    model = ec.loads(text).with_series(b=pd.Series(VALUES, MONTHS)).with_actual_years()
    found = ec.r0(model, by_year=True, year_starts="07-01")
    years = by_year(VALUES, first=6)
    # January to March come late in such a year, and the cull is in August.
    births, deaths = years[:, 6:9].sum(axis=1) / 12, 1 - np.log(1 - years[:, 1] / 2)
    assert found.by_year["r0"] == pytest.approx(births / deaths, rel=1e-8)
    assert found.value == pytest.approx(births.sum() / deaths.sum(), rel=1e-8)


def test_less_than_a_whole_year_is_refused():
    model = ec.loads(TEXT).with_series(b=pd.Series(VALUES[3:18], MONTHS[3:18])).with_actual_years()
    with pytest.raises(InputError, match=r"whole year from 1 January.*series 'b' runs from 2003-04-01 to 2004-06-30"):
        ec.r0(model)
    assert ec.r0(model, year_starts="05-01").value == pytest.approx(VALUES[4:16].mean(), rel=1e-8)


def test_levers_over_the_record():
    flows = {"infection": "-> I : k * b * I", "recovery": "I -> : I"}
    text = model_text(flows, parameters={"k": 2}) + '[series.b]\ninterpolation = "step"\nyears = "actual"\n'
    model, mean = ec.loads(text).with_series(b=pd.Series(VALUES, MONTHS)), VALUES[:36].mean()
    assert ec.sensitivity(model).elasticities["k"] == pytest.approx(1, rel=1e-6)
    assert ec.control(model, "k").critical_value == pytest.approx(1 / mean, rel=1e-6)
    best = ec.control(model, "k", factor=0, duration=1 / 12)
    months = by_year(VALUES).mean(axis=0)
    assert best.r0 == pytest.approx(2 * (months.sum() - months.max()) / 12, rel=1e-6)
    assert "200" not in best.best_date
    assert ec.sweep(model, {"k": [1, 3]}).r0.values == pytest.approx([mean, 3 * mean], rel=1e-6)


def grid_of(dates):
    values = np.random.default_rng(2).uniform(0.5, 1.5, (len(dates), 1, 2))
    return xr.DataArray(values, {"time": dates, "lat": [5.0], "lon": [0.0, 10.0]}, ("time", "lat", "lon"), "b")


def test_a_map_by_year(cli, tmp_path):
    grid = grid_of(MONTHS)
    grid[14, 0, 0] = np.nan
    (tmp_path / "m.toml").write_text(TEXT)
    grid[:17].to_netcdf(tmp_path / "b1.nc")
    grid[17:].to_netcdf(tmp_path / "b2.nc")
    command = "map", "m.toml", "--series", "b=b?.nc:b", "--output", "out.nc", "--json"
    assert cli(*command, "--by-year", "--year-starts", "04-01").json["missing_data"] == 1
    with xr.open_dataset(tmp_path / "out.nc") as found:
        assert found.year.values.tolist() == [2003, 2004, 2005]
        assert found.r0.values == pytest.approx(by_year(grid.values, 3).mean(axis=1), rel=1e-4, nan_ok=True)
    assert cli(*command, "--actual-years").code == 0
    with xr.open_dataset(tmp_path / "out.nc") as found:
        assert found.r0.values == pytest.approx(grid.values[:36].mean(axis=0), rel=1e-4, nan_ok=True)


def test_a_map_gives_a_leap_year_its_own_days():
    grid = grid_of(pd.date_range("2003-01-01", "2004-12-31"))
    found = ec.r0_map(ec.loads(TEXT), b=grid.chunk(), by_year=True, rtol=1e-7).compute()
    assert found.r0.values == pytest.approx(grid.groupby("time.year").mean().values, rel=1e-7)


def test_a_map_repeats_its_mean_year_in_a_longer_period():
    text = TEXT.replace("b * I", "b * window(t, 0, 0.25) * I").replace("infected", "period = 2\ninfected")
    grid = grid_of(MONTHS[:12])
    assert ec.r0_map(ec.loads(text), b=grid).r0.values == pytest.approx(grid.values[:3].sum(axis=0) / 24, abs=1e-4)
