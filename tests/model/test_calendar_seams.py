"""Where the calendar meets pulses and actual years: each question must see the same dates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import model_text

import epicycle as ec
from epicycle.present.figures.threshold import _years_of_the_whole

FLOWS = {
    "birth": "-> S : b",
    "death": "X -> : 0.002 * X for X in S, I",
    "infection": "S -> I : 0.0002 * S * I",
    "recovery": "I -> : 0.1 * I",
}
BIRTHS = [2, 3, 1, 4, 2.5, 1.5]


def with_record(period=365, pulse="S -> : p * S at 100", dates=range(2001, 2007), values=BIRTHS, **flows):
    head = f'time_unit = "day"\nperiod = {period}'
    tables = {"pulses": {"campaign": pulse}, "parameters": {"p": 0.5}, "initial": {"S": 500, "I": 1}}
    series = f'[series.b]\nyears = "actual"\ninterpolation = "step"\ndates = {list(map(str, dates))}\nvalues = {values}'
    return ec.loads(model_text(FLOWS | flows, head=head, **tables) + series)


def awaiting_series(period):
    """With a mean year of T, R0 is that mean. With a part of one it would not be."""
    flows = {"infection": "-> I : T * (1 + cos(2 * pi * years * t / period)) * I", "recovery": "I -> : 0.01 * I"}
    parameters = {"P": period, "years": 2}
    return ec.loads(model_text(flows, head='time_unit = "day"\nperiod = "P"', parameters=parameters) + "[series.T]")


def months(name=None):
    values = 0.01 * (1 + np.cos(2 * np.pi * (np.arange(24) + 0.5) / 12))
    return pd.Series(values, pd.date_range("2003", periods=24, freq="MS"), name=name)


def test_the_plot_of_a_run_with_pulses_has_the_years_of_its_table():
    run = ec.simulate(with_record(), start="2003-01-01", end="2003-12-31")
    _, drawn, _ = run._with_jumps()
    assert drawn["S"][-1] == pytest.approx(run.compartments["S"][-1], rel=1e-6)


@pytest.mark.parametrize("settings", [{"period": 730}, {"pulse": "S -> : p * S once at 40"}])
def test_a_fit_has_the_time_zero_of_the_run_that_made_its_table(settings, tmp_path):
    model = with_record(**settings)
    ec.simulate(model, start="2001-01-01", end=210, step=14).to_pandas().to_csv(tmp_path / "run.csv", index=False)
    options = {"observe": "infection", "column": "infection", "errors": "normal", "starts": 1, "intervals": False}
    found = ec.fit(model.with_parameters(p=0.4), tmp_path / "run.csv", estimate="p", bounds={"p": (0, 1)}, **options)
    assert (found.start, found.parameters["p"]["value"]) == pytest.approx((0, 0.5), abs=1e-4)
    assert "t = 0 on 1 January 2001" in str(found)


def test_a_mean_year_is_not_stretched_by_a_new_period():
    model = awaiting_series(730).with_series(T=months())
    expected = ec.r0(model).value
    assert ec.r0(model.with_parameters(P=731)).value == pytest.approx(expected, rel=1e-7)
    assert ec.r0(model.with_parameters(P=1461, years=4)).value == pytest.approx(expected, rel=1e-7)
    for period in (547.5, 182.5):
        with pytest.raises(ec.InputError, match="make the period whole years"):
            model.with_parameters(P=period)


@pytest.mark.parametrize("years", [1, 2])
def test_a_period_of_whole_years_has_a_sensitivity(years):
    model = awaiting_series(365 * years).with_parameters(years=years).with_series(T=months())
    assert ec.sensitivity(model).elasticities["P"] == pytest.approx(0, abs=1e-5)


def test_a_year_of_bare_values_in_a_longer_period_gets_a_warning():
    with pytest.warns(UserWarning, match="stretched over the period of 2 years"):
        awaiting_series(730).with_series(T=[1.0] * 12)


def test_a_series_may_be_named_like_a_time():
    model = awaiting_series(365)
    assert model.with_series(T=months("T")).series == model.with_series(T=months()).series


def test_a_campaign_in_every_second_year_keeps_to_the_record():
    model = with_record(730)
    alone = ec.risk(model, {"I": 1}, at=["2002-07-02"], until="2002-10-01")
    both = ec.risk(model, {"I": 1}, at=["2001-07-02", "2002-07-02"], until="2002-10-01")
    assert alone.probability[0] == pytest.approx(both.probability[1], rel=1e-5)
    run = ec.simulate(model, start="2004-01-01", end="2005-12-31")
    assert str(run.to_pandas().query("campaign > 0")["date"].item()).startswith("2005-04")
    assert "t = 0 on 1 January 2003" in str(run)


def test_years_from_july_keep_the_years_of_the_campaign():
    """Both records hold July 2000 to July 2004. The first whole year is 2001 in one, and 2000 in the other."""
    later, values = ["2001-07-01", "2002-07-01", "2003-07-01", "2004-08-01"], [2, 3, 1, 4, 4]
    from_2001 = with_record(730, dates=["2000-06-01", *later], values=values)
    from_2000 = with_record(730, "S -> : p * S at 465", dates=["2000-01-01", *later], values=values)
    found, expected = (ec.r0(model, year_starts="07-01") for model in (from_2001, from_2000))
    assert found.value == pytest.approx(expected.value, rel=1e-7)
    assert "4 whole years from 1 July 2000" in str(found)


def test_the_hint_of_an_orbit_gives_no_value_of_the_mean_year():
    summary = " ".join(str(ec.simulate(with_record(pulse="S -> : 0.1 * S at 100"), end=30)).split())
    assert "may be far from where it would be" in summary


def test_a_yearly_wave_is_not_called_fast_in_a_long_record():
    series = f'[series.b]\nyears = "actual"\ndates = {[str(year) for year in range(2001, 2015)]}\nvalues = {[2] * 14}'
    found = ec.r0(ec.loads(model_text(["-> I : b * (1 + cos(2*pi*t)) * I", "I -> : I"]) + series))
    assert found.value == pytest.approx(2)
    assert not found.warnings


def test_a_fault_in_one_year_names_it():
    with pytest.raises(ec.InputError, match="in the year 2002"):
        ec.r0(with_record(pulse="S -> : 0.4 * b * S at 100"), by_year=True)


def test_a_map_from_july_has_the_campaign_in_the_years_of_a_table():
    births = pd.Series(np.linspace(1, 4, 52) ** 2, pd.date_range("2000-05", periods=52, freq="MS"))
    model = with_record(730)
    expected = ec.r0(model.with_series(b=births), year_starts="07-01").value
    grid = xr.DataArray(np.outer(births, [1, 1]), {"time": births.index, "place": [0, 1]})
    assert ec.r0_map(model, {"b": grid}, year_starts="07-01").r0.values == pytest.approx(expected, rel=1e-5)


def test_the_plot_by_year_names_the_years_of_the_main_r0():
    found = ec.r0(with_record(730), by_year=True, year_starts="07-01")
    assert _years_of_the_whole(found, found._years) == "2001/02 to 2004/05"
