"""Series that follow their dates. Most models here have I' = (b(t) - 1) I, whose run and R0 are integrals of b."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.interpolate import CubicSpline
from support import assert_honest, case, model_text, shared_data

import epicycle as ec
from epicycle.errors import EpicycleWarning, InputError

FLOWS = {"infection": "-> I : b * I", "recovery": "I -> : I"}
MONTHS = pd.date_range("2003-01-01", periods=36, freq="MS")
MONTHLY = pd.Series(np.random.default_rng(1).uniform(0.5, 2.5, 36), MONTHS)
DAYS = pd.date_range("2003-01-01", "2004-12-31")
DAILY = pd.Series(np.random.default_rng(2).uniform(0.5, 2.5, len(DAYS)), DAYS)


def model_of(data, flows=FLOWS, head=(), tables=(), **keys):
    series = {"b": {"values": data, "years": "actual", **keys}}
    own = {"time_unit": "year", "infected": ["I"], "flows": flows, "initial": {"I": 1}, "series": series}
    return ec.from_dict(own | dict(head) | dict(tables))


def in_years(dates):
    return np.asarray(dates.year - 2003 + (dates.day_of_year - 1) / (365 + dates.is_leap_year))


def growth(model, start, end):
    return np.log(ec.simulate(model, times=[start, end]).compartments["I"][-1])


def test_r0_of_the_bombay_record():
    table = pd.read_csv(shared_data("bombay-temperature-monthly.csv"), index_col="dt", parse_dates=True)
    model = case("plague-bombay").with_series(temperature=table["AverageTemperature"])
    assert ec.r0(model).value == pytest.approx(1.346910, abs=1e-6)
    assert ec.r0(model.with_actual_years()).value == pytest.approx(1.353092, abs=1e-6)
    years = ec.r0(model, by_year=True).by_year
    assert years["r0"][np.isin(years["years"], [1896, 1903, 1915])] == pytest.approx(
        [1.312548, 1.364448, 1.321491], abs=1e-6
    )


@pytest.mark.parametrize("interpolation", ["step", "linear", "cubic"])
def test_r0_takes_only_the_whole_years(interpolation):
    longer = pd.concat([pd.Series(9.0, pd.to_datetime(["2002-11-01", "2002-12-01"])), MONTHLY])
    assert_honest(ec.r0(model_of(longer, interpolation=interpolation)), MONTHLY.mean(), slack=1e-14)


def test_each_day_has_its_own_value_in_a_leap_year_too():
    model = model_of(DAILY, interpolation="step")
    assert growth(model, "2004-02-29", "2004-03-01") == pytest.approx((DAILY["2004-02-29"] - 1) / 366, rel=1e-6)
    assert growth(model, "2003-12-31", "2004-01-01") == pytest.approx((DAILY["2003-12-31"] - 1) / 365, rel=1e-6)
    assert_honest(ec.r0(model), (DAILY["2003"].mean() + DAILY["2004"].mean()) / 2, slack=1e-14)


def test_a_spline_passes_through_the_middles_of_the_days():
    middles = in_years(DAYS) + 0.5 / (365 + DAYS.is_leap_year)
    start, end = in_years(pd.to_datetime(["2003-12-20", "2004-01-10"]))
    exact = CubicSpline(middles, DAILY - 1).integrate(start, end)
    assert growth(model_of(DAILY, interpolation="cubic"), "2003-12-20", "2004-01-10") == pytest.approx(exact, abs=1e-8)


def test_seasons_and_windows_still_come_every_year():
    flows = FLOWS | {"infection": "-> I : b * (window(t, 0.5, 0.75) + cos(2*pi*t/period)^2) * I"}
    edges = np.arange(37) / 12
    squares = np.diff(edges / 2 + np.sin(4 * np.pi * edges) / (8 * np.pi))
    exact = MONTHLY @ (squares + MONTHS.month.isin([7, 8, 9]) / 12) / 3
    assert_honest(ec.r0(model_of(MONTHLY, flows, interpolation="step")), exact, slack=1e-14)


@pytest.mark.parametrize("interpolation", ["step", "linear", "cubic"])
def test_identical_years_give_the_answers_of_the_mean_year(interpolation):
    flows = {
        "birth": "-> S : 4 * b",
        "death": "S -> : 2 * S",
        "infection": "S -> E : 3 * b * S * I",
        "onset": "E -> I : 5 * E",
        "recovery": "I -> : 4 * I",
    }
    data = pd.Series(np.tile(MONTHLY[:12], 2), MONTHS[:24])
    tables = {"infected": ["E", "I"], "initial": {"S": 1, "I": 0.01}}
    mean, actual = (
        model_of(data, flows, tables=tables, interpolation=interpolation, years=y) for y in ("mean", "actual")
    )
    assert ec.r0(actual).value == pytest.approx(ec.r0(mean).value, rel=2e-8)
    runs = [ec.simulate(each, end=2, step=0.5).compartments["I"] for each in (mean, actual)]
    assert runs[1] == pytest.approx(runs[0], rel=1e-7)
    if interpolation == "linear":
        for until in (None, 1.9):
            chances = [ec.risk(each, {"I": 1}, at=[0.1, 1.3], until=until).probability for each in (mean, actual)]
            assert chances[1] == pytest.approx(chances[0], rel=1e-6)


def test_growth_that_overflows_floats_over_the_record():
    data = pd.Series(np.random.default_rng(3).uniform(50, 90, 360), pd.date_range("1990-01-01", periods=360, freq="MS"))
    found = ec.r0(model_of(data))
    assert_honest(found, data.mean(), slack=1e-14)
    assert found.growth_rate == pytest.approx(data.mean() - 1, rel=1e-8)


@pytest.mark.parametrize(
    ("start", "end", "words"),
    [("2002-12-31", "2003-06-01", "starts at .*31 December 2002"), ("2005-06-01", "2006-01-02", "2 January 2006")],
)
def test_a_run_may_not_leave_the_record(start, end, words):
    with pytest.raises(InputError, match=f"{words}.*series 'b'.*2003-01-01 to 2005-12-31"):
        ec.simulate(model_of(MONTHLY), start=start, end=end)


@pytest.mark.parametrize("interpolation", ["step", "linear", "cubic"])
def test_beyond_the_record_comes_the_mean_year(interpolation):
    model = model_of(MONTHLY, beyond="mean", interpolation=interpolation)
    mean = model_of(MONTHLY, years="mean", interpolation=interpolation)
    for start in (-20, 10):
        assert growth(model, start + 0.3, start + 1.9) == pytest.approx(growth(mean, 0.3, 1.9), abs=1e-8)
    if interpolation == "step":
        assert growth(model, -1, 5) == pytest.approx(6 * (MONTHLY.mean() - 1), abs=1e-8)


def test_a_short_gap_is_bridged_and_a_long_one_refused():
    ramp = pd.Series(1 + in_years(DAYS), DAYS)
    with pytest.warns(EpicycleWarning, match="gap from 2003-05-01"):
        bridged = model_of(ramp.drop(pd.date_range("2003-05-01", periods=15)))
    span = "2003-04-20", "2003-05-10"
    assert growth(bridged, *span) == pytest.approx(growth(model_of(ramp), *span), abs=1e-9)
    holed = ramp.drop(pd.date_range("2003-05-01", periods=16))
    with pytest.raises(InputError, match="series 'b' has no data from 2003-05-01 to 2003-05-16"):
        model_of(holed)
    with pytest.raises(InputError, match="series 'b' has no data from 2003-05-01"):
        model_of(holed, years="mean").with_actual_years()


def test_uneven_dates_are_instants():
    dates = pd.to_datetime(["2002-10-09", "2003-02-20", "2003-03-30", "2004-08-15", "2005-02-02"])
    values = [1.0, 3.0, 2.0, 0.5, 1.5]
    places = in_years(dates)
    exact = quad(lambda t: np.interp(t, places, values), 0, 2, points=places[1:-1])[0]
    model = model_of(pd.Series(values, dates))
    assert growth(model, 0, 2) == pytest.approx(exact - 2, abs=1e-8)
    assert_honest(ec.r0(model), exact / 2, slack=1e-13)
    held = np.diff(places.clip(0, 2)) @ values[:-1]
    assert_honest(ec.r0(model_of(pd.Series(values, dates), interpolation="step")), held / 2, slack=1e-13)


def test_yearly_rows_need_actual_years(cli, tmp_path):
    (tmp_path / "b.csv").write_text("year,b\n2003,1\n2004,2\n2005,6\n")
    (tmp_path / "m.toml").write_text(model_text(FLOWS) + '[series.b]\nfile = "b.csv"\ninterpolation = "step"\n')
    assert "--actual-years" in cli("r0", "m.toml").err
    assert cli("r0", "m.toml", "--actual-years", "--json").json["r0"] == pytest.approx(3, rel=1e-8)


def test_hours_become_daily_means():
    hours = pd.date_range("2003-01-01", "2003-12-31 23:00", freq="h")
    data = pd.Series(np.repeat(DAILY[:365].to_numpy(), 24) + 0.3 * np.cos(2 * np.pi * hours.hour / 24), hours)
    assert model_of(data).series["b"] == pytest.approx(DAILY[:365].tolist())


@pytest.mark.parametrize("dates", [MONTHS, DAYS[:40].delete([7, 8]), DAYS[[0, 3, 10, 20, 25, 39]], DAYS[::7]])
def test_saving_keeps_the_record(dates):
    model = model_of(pd.Series(DAILY.to_numpy()[: len(dates)], dates))
    for copy in (ec.loads(ec.dumps(model)), pickle.loads(pickle.dumps(model))):
        assert copy.series == model.series
        assert growth(copy, 0.01, 0.1) == growth(model, 0.01, 0.1)


def test_each_member_follows_its_own_record():
    tables = {
        "time_unit": "year",
        "infected": ["I"],
        "groups": {"town": ["a", "z"]},
        "flows": {"infection": "-> I[town] : b[town] * I[town]", "recovery": "I[town] -> : I[town]"},
        "series": {"b[town]": {"values": {"a": MONTHLY, "z": DAILY}, "interpolation": "step", "years": "actual"}},
        "initial": {"I[town]": 1},
    }
    model = ec.loads(ec.dumps(ec.from_dict(tables)))
    means = MONTHLY[:24].mean(), (DAILY["2003"].mean() + DAILY["2004"].mean()) / 2
    assert_honest(ec.r0(model), max(means), slack=1e-14)
    run = ec.simulate(model, times=["2004-12-30", "2004-12-31"]).compartments
    assert np.log([run["I[a]"][1], run["I[z]"][1]]) * 366 + 1 == pytest.approx([MONTHLY.iloc[23], DAILY.iloc[-2]])
    with pytest.raises(InputError, match=r"series 'b\[z\]'"):
        ec.simulate(model, start="2005-01-01")


def test_a_period_of_several_years_repeats_the_mean_year():
    flows = FLOWS | {"infection": "-> I : b * window(t, 0, 1.5) * I"}
    head = {"period": "every", "parameters": {"every": 2}}
    model = model_of(MONTHLY, flows, head, years="mean", interpolation="step")
    total = MONTHLY.mean() + MONTHLY[MONTHS.month <= 6].mean() / 2
    assert_honest(ec.r0(model), total / 2, slack=1e-14)
    assert_honest(ec.r0(model.with_parameters(every=3)), total / 3, slack=1e-14)
    assert model.calendar.describe(1.5) == "t = 1.5 (2 July of year 2)"


def test_dates_in_a_leap_year_have_no_hours_and_can_be_fitted():
    head = {"time_unit": "day", "parameters": {"k": 0.05}}
    model = model_of(MONTHLY, {"infection": "-> I : k * b * I", "recovery": "I -> : I / 20"}, head)
    table = ec.simulate(model, start="2004-02-03", end="2005-02-01", step=7).to_pandas()
    assert (table["date"] == table["date"].dt.normalize()).all()
    options = {"column": "infection", "observe": "infection", "estimate": "k", "starts": 1, "intervals": False}
    found = ec.fit(model.with_parameters(k=0.06), table, errors="normal", **options)
    assert found.parameters["k"]["value"] == pytest.approx(0.05, rel=1e-6)


def test_risk_on_the_dates_of_the_record():
    # Kendall's birth and death process: 1/p = exp(-G(end)) + ∫ b exp(-G), where G = ∫ (b - 1).
    def chance(births, rest=1.0):
        decays = np.exp(-np.append(0, np.cumsum(births - 1)) / 12)
        return 1 / (decays[-1] * rest - np.diff(decays) @ (births / (births - 1)))

    values = MONTHLY.to_numpy()
    model = model_of(MONTHLY, interpolation="step")
    assert ec.risk(model, {"I": 1}, at=1.5, until=2.5).probability == pytest.approx(chance(values[18:30]), rel=1e-6)
    with pytest.warns(EpicycleWarning, match="the 3 years 2003 to 2005 again"):
        found = ec.risk(model, {"I": 1}, at="2005-01-01")
    assert found.probability == pytest.approx(chance(np.tile(values, 30)[24:]), rel=1e-6)
    found = ec.risk(model_of(MONTHLY, interpolation="step", beyond="mean"), {"I": 1}, at="2005-01-01")
    exact = chance(np.append(values[24:], np.tile(values.reshape(3, 12).mean(axis=0), 90)))
    assert abs(found.probability - exact) <= found.error < 0.01 * exact
    with pytest.raises(InputError, match="outside the record of series 'b'"):
        ec.risk(model, {"I": 1}, at="2005-06-01", until="2006-03-01")


def test_stochastic_runs_follow_the_record():
    model = model_of(MONTHLY, interpolation="step", tables={"initial": {"I": 500}})
    runs = ec.simulate(model, times=["2004-01-01", "2005-01-01"], stochastic=True, runs=100, seed=1)
    ends = runs.compartments["I"][:, -1]
    assert abs(ends.mean() - 500 * np.exp(MONTHLY["2004"].mean() - 1)) < 4 * ends.std() / 10


def test_a_cycle_needs_a_year_that_repeats():
    with pytest.raises(InputError, match="needs a year that repeats, but series 'b'"):
        ec.cycle(model_of(MONTHLY))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('values = [1, 2]\nyears = "actual"', "its values have no dates"),
        ('values = [1, 2]\nyears = "real"', "actual"),
        ('values = [1, 2]\nbeyond = "last"', "mean"),
        ('values = [1, 2]\ndates = ["2001-02", "2001-01"]', "must rise"),
        ('values = [1, 2]\ndates = ["2001-02", "soon"]', "must hold dates"),
        ('values = [1]\ndates = ["2001-02", "2001-03"]', "each with one number"),
        ('values = [1, 2]\ndates = [2001, 2002]\nyears = "actual"\nbeyond = "mean"', "needs a mean year"),
    ],
)
def test_faults_in_the_table(keys, words):
    with pytest.raises(InputError, match=words):
        ec.loads(model_text(FLOWS) + "[series.b]\n" + keys)


def test_actual_years_need_dates(cli):
    run = cli("r0", "dengue-temperature", "--actual-years")
    assert run.code == 2
    assert "dates with years" in run.err


def test_matrix_and_renewal_models_run_through_the_record():
    series = {"b": {"values": MONTHLY, "years": "actual", "interpolation": "step"}}
    shared = {"infected": ["I"], "series": series}
    steps = ec.from_dict(shared | {"kind": "matrix", "time_unit": "month", "transmission": {"I -> I": "b"}})
    assert growth(steps, 14, 30) == pytest.approx(np.log(MONTHLY[14:30]).sum())
    # With an exponential kernel, the new cases are b I, where I' = (b - 1) I.
    renewal = ec.from_dict(shared | {"kind": "renewal", "time_unit": "year", "kernel": {"I -> I": "b * exp(-x)"}})
    births = MONTHLY[18:27].to_numpy()
    cases = np.diff(np.exp(np.append(0, np.cumsum(births - 1)) / 12)) @ (births / (births - 1))
    assert np.exp(growth(renewal, 1.5, 2.25)) == pytest.approx(1 + cases, rel=1e-6)
