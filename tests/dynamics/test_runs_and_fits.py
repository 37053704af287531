"""Runs and fits: empty compartments, the turn of the year, and what is said of tables and bounds."""

import warnings

import numpy as np
import pandas as pd
import pytest
from support import ROOT, build

import epicycle as ec
from epicycle.inference.prediction import Predictor
from epicycle.inference.rows import Rows
from epicycle.model.calendar import Calendar

FAULTS = ROOT / "tests" / "faults"


def test_an_infection_that_is_absent_never_appears():
    model = ec.load(FAULTS / "flows-not-counted.toml")
    run = ec.simulate(model, end=2190, step=0.125)
    assert not any(run.compartments[name].any() for name in model.infected)
    assert run.compartments["Sa"][-1] == pytest.approx(1000, rel=1e-12)
    born, died = run.flows["f5"].sum(), run.flows["f6"].sum()
    assert born - died == pytest.approx(run.compartments["Sv"][-1] - 1e7, abs=1e-8 * born)


def test_an_absent_strain_stays_absent_when_its_import_is_0():
    text = (FAULTS / "flows-not-counted.toml").read_text()
    text = text.replace('infected = ["', 'infected = ["J", "').replace("[parameters]", "[parameters]\niota = 0")
    text = text.replace("[initial]", 'seed = "-> Ia0 : iota"\nother = "J -> : J / 100"\n[initial]\nJ = 1')
    run = ec.simulate(ec.loads(text), end=730, step=73)
    assert not run.compartments["Ia0"].any()
    assert run.compartments["J"][-1] == pytest.approx(np.exp(-7.3), rel=1e-7)


def test_a_cycle_fitted_in_weeks(cli):
    files = FAULTS / "cycle-in-weeks.toml", FAULTS / "monthly-cases.csv"
    options = "--observe infection --estimate reporting --cycle --errors poisson --starts 1 --no-intervals --json"
    found = cli("fit", *files, *options.split()).json
    assert found["parameters"]["reporting"]["value"] == pytest.approx(0.014748, rel=1e-4)


@pytest.mark.parametrize("period", [365 / 7, 365.25 / 7, 0.1])
@pytest.mark.parametrize("row", [1 / 12, 1, 2.5])
def test_a_steady_flow_gives_each_row_its_own_length(period, row):
    model = build(["-> I : 3", "I -> : I"], head=f"period = {period!r}", initial={"I": 3})
    edges = np.arange(481) * row * period
    rows = Rows(edges[:-1], edges[1:], ("n",), np.ones((480, 1)), np.array([True]), 0.0, model.calendar)
    [columns] = Predictor(model, rows, [[0]], None).phases(model)
    assert columns[:, -1] == pytest.approx(3 * row * period, rel=1e-7)


def test_a_date_without_a_year_comes_a_whole_year_after_itself():
    calendar = Calendar("week", 365 / 7, 2000)
    for year in range(2000, 2060):
        start = calendar.time(f"{year}-01-01")
        assert calendar.time("01-01", after=start) == pytest.approx(start + 365 / 7)


def rate_from(table):
    return ec.load(FAULTS / "table-rate.toml", series={"b": ec.series(table, "b")})


def test_a_dated_run_says_that_it_uses_the_mean_year():
    model, words = rate_from(FAULTS / "rate-two-years.csv"), r"'b' is the mean year of its records \(2020 to 2021\)"
    with warnings.catch_warnings(action="error"):
        counts = ec.simulate(model, end=70, step=7).flows["infection"][1:]
    with pytest.warns(ec.EpicycleWarning, match=words):
        ec.simulate(model, start="2020-01-01", end="2020-04-01", step=91)
    with pytest.warns(ec.EpicycleWarning, match=words):
        ec.final_size(model, start="2020-01-01")
    table = pd.DataFrame({"week start": pd.date_range("2020-01-01", periods=10, freq="7D"), "cases": counts.round()})
    with pytest.warns(ec.EpicycleWarning, match=words):
        ec.fit(model, table, column="cases", observe="infection", estimate="I", starts=1, intervals=False)


def test_an_undated_table_says_when_it_is_stretched_or_moved():
    with pytest.warns(ec.EpicycleWarning, match="stretched over the period of 365, so that each lasts 3.65 and not 1"):
        rate_from(FAULTS / "rate-100-days.csv")
    for times, words in ((np.arange(730), "squeezed into the period"), (np.arange(100, 465), "are moved")):
        with pytest.warns(ec.EpicycleWarning, match=words):
            rate_from(pd.DataFrame({"t": times, "b": 0.3}))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("column", "times"), [("t", range(365)), ("t", range(1, 366)), ("t", range(0, 364, 7)), ("month", range(1, 13))]
)
def test_a_table_of_one_period_is_taken_in_silence(column, times):
    assert ec.r0(rate_from(pd.DataFrame({column: times, "b": 0.3}))).value == pytest.approx(1.5)


def fit_reporting(model, **options):
    run = ec.simulate(model, end=1, step=0.1)
    table = pd.DataFrame({"t": run.times[1:], "cases": 0.02 * run.flows["f0"][1:]})
    return ec.fit(
        model, table, column="cases", observe="f0", estimate="reporting", errors="poisson", starts=1, **options
    )


def test_reporting_starts_inside_its_bounds():
    model = build(["-> I : 3 * I", "I -> : I"], initial={"I": 1e5})
    found = fit_reporting(model, bounds={"reporting": (0.001, 0.1)})
    assert found.parameters["reporting"]["value"] == pytest.approx(0.02, rel=1e-5)
    with pytest.raises(ec.InputError, match="Give a start with reporting=SHARE"):
        fit_reporting(model, bounds={"reporting": (0.001, 0.1)}, reporting=0.5)


def test_the_data_are_not_blamed_where_the_model_has_no_r0():
    found = fit_reporting(build(["-> I : 3 * I"], initial={"I": 1e5}))
    assert found.reasons["r0.low"] == found.reasons["r0.high"] == "the fitted model has no R0"
    assert "There is no R0, and so no interval" in str(found)
    assert "open" not in str(found)


def test_the_final_size_of_hosts_that_the_infection_does_not_need():
    result = ec.final_size(ec.load(FAULTS / "final-size-of-children.toml"), start=150, host="Sc")
    assert result.final_size == pytest.approx(200_000 - result.final_state["Sc"])
    assert "sustains itself in Ia without these hosts" in result.reasons["lower_bound"]
    assert "never leave" not in str(result)
