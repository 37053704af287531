"""Forecasts against laws that are known in closed form, and the command as a user runs it."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support import CASES, build, model_text

import epicycle as ec
from epicycle.errors import EpicycleWarning, InputError
from epicycle.inference import forecasting_paths

FLU, FLU_DATA = CASES / "richer" / "school-flu.toml", CASES / "richer" / "school-flu.csv"
DAYS = 'time_unit = "day"'
ARRIVALS = {"flows": {"arrival": "-> I : a", "exit": "I -> R : g * I"}, "parameters": {"a": 20, "g": 0}, "head": DAYS}
"""With no exits or with no arrivals, steps of any length are exact."""
COUNTED = {"seen": "binomial(count(arrival), 1)"}


def assert_law(found, name, row, law):
    """Each quantile is that of the `law`, up to four standard errors of as many independent paths."""
    for level, values in found.quantiles[name].items():
        slack = 4 * np.sqrt(level * (1 - level) / found.paths)
        assert law.cdf(values[row] - 1) - slack < level < law.cdf(values[row]) + slack
    assert abs(found.mean[name][row] - law.mean()) <= 4 * law.std() / np.sqrt(found.paths)


def posterior_file(path, **draws):
    """As another program writes it."""
    group = xr.Dataset({name: (("chain", "draw"), np.reshape(values, (2, -1))) for name, values in draws.items()})
    group.to_netcdf(path, group="posterior", engine="netcdf4")
    return path


def test_deaths_that_are_seen_exactly_go_on_from_the_last_count():
    model = ec.loads(FLU.read_text().replace("poisson(I)", "binomial(I, 1)")).with_parameters(beta=0, gamma=0.2, I=60)
    found = ec.forecast(model, pd.DataFrame({"t": [1, 2], "in_bed": [52, 46]}), until=5, threads=1)
    assert found.times.tolist() == [3, 4, 5]
    for row in range(3):
        assert_law(found, "in_bed", row, stats.binom(46, np.exp(-0.2 * (row + 1))))


def test_data_that_say_nothing_leave_the_law_of_simulate():
    text = FLU.read_text().replace('in_bed = "poisson(I)"', 'in_bed = "binomial(I, 1)"\nnoise = "poisson(3)"')
    data = pd.DataFrame({"t": [1e-9, 1, 2], "in_bed": [1, None, None], "noise": [2, 4, 3]})
    found = ec.forecast(ec.loads(text), data, until=6, every=4, particles=200, threads=1)
    runs = ec.simulate(ec.load(FLU), end=6, step=6, stochastic=True, runs=2000, seed=1, threads=1)
    simulated = runs.to_xarray()["I"].isel(time=-1).to_numpy()
    for level, [value] in found.quantiles["in_bed"].items():
        slack = 4 * np.sqrt(level * (1 - level) * 2 / 2000)
        assert np.mean(simulated < value) - slack < level < np.mean(simulated <= value) + slack


@pytest.mark.parametrize("stochastic", [True, False])
def test_a_conjugate_posterior_gives_the_negative_binomial(tmp_path, stochastic):
    """Weighing the draws by the data again would halve the rate's variance, which is most of that over 20 days."""
    counts = [22, 17]
    shape, rate = 1 + sum(counts), 0.1 + len(counts)
    evenly = stats.gamma(shape, scale=1 / rate).ppf((np.random.default_rng(0).permutation(100) + 0.5) / 100)
    model = build(**ARRIVALS, initial={"I": 1}, observations={"seen": "poisson(count(arrival))"})
    if stochastic:
        model = build(**ARRIVALS, initial={"I": 1}, observations=COUNTED)
    options = {"step": 20, "particles": 300} if stochastic else {"stochastic": False}
    with pytest.warns(EpicycleWarning, match="had not converged.*effective sample size"):
        found = ec.forecast(
            model,
            pd.DataFrame({"t": [1, 2], "seen": counts}),
            until=22,
            every=20,
            posterior=posterior_file(tmp_path / "draws.nc", a=evenly),
            threads=1,
            **options,
        )
    assert (found.drawn, found.draws) == (("a",), 100)
    assert_law(found, "seen", 0, stats.nbinom(shape, rate / (rate + 20)))


def test_the_stated_error_is_the_scatter_between_seeds():
    model = build(**ARRIVALS, initial={"I": 1}, observations={"level": "normal(I, 3)"})
    data = pd.DataFrame({"t": [1, 2], "level": [22.0, 40.0]})
    runs = [ec.forecast(model, data, until=3, step=1, particles=100, seed=seed, threads=1) for seed in range(30)]
    for level in (0.05, 0.5, 0.95):
        scatter = np.std([each.quantiles["level"][level] for each in runs], ddof=1)
        stated = np.sqrt(np.mean(np.square([each.errors["level"][level] for each in runs])))
        assert 0.65 < stated / scatter < 1.6
    on_three_threads = ec.forecast(model, data, until=3, step=1, particles=100, threads=3)
    assert on_three_threads.to_dict() == runs[0].to_dict()


@pytest.mark.parametrize("options", [{"step": 1}, {"stochastic": False}])
def test_pulses_to_come_act_at_their_times(options):
    tables = {"initial": {"A": 5, "B": 100}, "observations": {"ill": "binomial(I, 1)"}}
    pulses = {"first": "A -> I : A at 2", "second": "B -> I : B at 3.5"}
    model = build(["I -> R : 0 * I"], head=f"{DAYS}\nperiod = 50", pulses=pulses, **tables)
    found = ec.forecast(model, pd.DataFrame({"t": [1, 2], "ill": [0, 5]}), until=5, threads=1, **options)
    assert found.quantiles["ill"][0.01].tolist() == found.quantiles["ill"][0.99].tolist() == [5, 105, 105]


def test_the_deterministic_forecast_is_the_law_round_the_run():
    model = build(**ARRIVALS, initial={"I": 50}).with_parameters(a=0, g=0.1)
    options = {"observe": "exit", "column": "n", "reporting": 0.5, "stochastic": False, "until": 4}
    data = pd.DataFrame({"t": [1, 2], "n": [2, 3]})
    found = ec.forecast(model, data, spread=4, **options)
    means = 25 * -np.diff(np.exp(-0.1 * np.arange(2, 5)))
    assert found.mean["n"] == pytest.approx(means)
    assert found.quantiles["n"][0.975].tolist() == stats.nbinom(4, 4 / (4 + means)).ppf(0.975).tolist()
    assert all(words in " ".join(str(found).split()) for words in ("too narrow", "spread of 4", "taken as known"))
    with pytest.raises(InputError, match="Give it with spread"):
        ec.forecast(model, data, **options)


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        ([20, 19, 21, 22, 18, 400], {"step": 1}, "lost the data at their end.*t = 6.*'seen' is 400"),
        ([20, 19, 21, 22, 18, 70], {"step": 1}, "t = 6.*down to .* effective particles"),
        ([400, 19, 21, 22, 18, 20], {"step": 1}, "t = 1.*followed the last rows"),
        ([20, 19, 21, 22, 18, 70], {"stochastic": False}, "wrong place.*t = 6.*expects about 20"),
    ],
)
def test_a_forecast_from_the_wrong_place_says_so(counts, options, message):
    model = build(**ARRIVALS, initial={"I": 1}, observations={"seen": "poisson(count(arrival))"})
    with pytest.warns(EpicycleWarning, match=message):
        ec.forecast(model, pd.DataFrame({"t": range(1, 7), "seen": counts}), until=7, threads=1, **options)


def test_only_as_many_paths_are_kept_as_there_is_room_for(monkeypatch):
    monkeypatch.setattr(forecasting_paths, "MOST_KEPT", 20_000)
    model, data = build(**ARRIVALS, initial={"I": 1}, observations=COUNTED), pd.DataFrame({"t": [1, 2], "seen": 20})
    found = ec.forecast(model, data, until=12, step=1, threads=1)
    assert found.paths == 2000
    assert_law(found, "seen", 9, stats.poisson(20))
    with pytest.raises(InputError, match="over the limit of 20 values"):
        ec.forecast(model, data, until=23, step=1)


def test_the_hubs_table_for_members_with_held_out_weeks(cli):
    towns, weeks = ["01", "=Hill"], pd.date_range("2024-02-03", periods=6, freq="7D")
    tables = {
        "groups": {"town": towns, "age": ["young"]},
        "parameters": {"a[town]": [1, 10]},
        "initial": {"I[town, age]": 1},
        "observations": {"cases[town, age]": "binomial(count(arrival[town, age]), 1)"},
    }
    Path("towns.toml").write_text(model_text({"arrival": "-> I[town, age] : a[town]"}, head=DAYS, **tables))
    counts = {"01": [7, 6, 8, 7, 40, None], "=Hill": [70, 68, 72, 70, 69, None]}
    long = [(day, town, "young", count) for town in towns for day, count in zip(weeks, counts[town], strict=True)]
    pd.DataFrame(long, columns=["week_ending", "town", "age", "cases"]).to_csv("cases.csv", index=False)
    options = "--until 2024-03-09 --as-of 2024-02-20 --step 7 --particles 3000 --threads 1 --output hub.csv"
    found = cli("forecast", "towns.toml", "cases.csv", *options.split(), "--plot", "fan.svg", "--json").json

    assert found["dates"] == ["2024-02-24", "2024-03-02", "2024-03-09"]
    assert (found["held_out"]["count"], found["held_out"]["inside"]) == (4, {"0.5": 3, "0.9": 3})
    assert "held out" in Path("fan.svg").read_text()
    header, *lines = csv.reader(Path("hub.csv").read_text().splitlines())
    assert ",".join(header) == (
        "reference_date,target,horizon,target_end_date,location,age_group,output_type,output_type_id,value"
    )
    assert len(lines) == 2 * 3 * 23
    assert ["2024-02-17", "cases", "1", "2024-02-24", "01", "young", "quantile", "0.5", "7"] in lines
    assert ["2024-02-17", "cases", "3", "2024-03-09", "'=Hill", "young", "quantile", "0.5", "70"] in lines


def test_data_without_dates_have_times_in_the_table():
    options = {"until": 16, "quantiles": [0.9, 0.3], "location": "UK", "particles": 300, "threads": 1}
    found = ec.forecast(ec.load(FLU), FLU_DATA, **options)
    table = found.to_pandas()
    assert table.iloc[3].tolist() == [14, "in_bed", 2, 16, "UK", "quantile", 0.9, found.quantiles["in_bed"][0.9][1]]
    assert list(table)[:4] == ["reference_time", "target", "horizon", "target_end_time"]
    assert list(found.to_dict()["quantiles"]["in_bed"]) == ["0.3", "0.9"]


def test_a_record_binds_the_forecast_but_not_the_rows_that_are_held_out(cli):
    weather = pd.DataFrame({"date": pd.date_range("2022-01-01", "2023-12-31"), "rain": 2.0})
    weather.to_csv("weather.csv", index=False)
    weeks = pd.date_range("2023-12-02", periods=8, freq="7D")
    pd.DataFrame({"week_ending": weeks, "seen": 14}).to_csv("cases.csv", index=False)
    series = {"series.rain": {"file": "weather.csv", "column": "rain", "years": "actual"}}
    tables = {"initial": {"I": 1}, "observations": {"seen": "poisson(count(f0))"}, **series}
    Path("rain.toml").write_text(model_text(["-> I : rain"], head=DAYS, **tables))
    command = ["forecast", "rain.toml", "cases.csv", "--deterministic", "--as-of", "2023-12-16", "--until"]
    assert cli(*command, "2023-12-30", "--json").json["mean"]["seen"] == pytest.approx([14, 14])
    refused = cli(*command, "2023-12-31")
    assert refused.code == 2
    assert 'beyond = "mean"' in " ".join(refused.err.split())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--particles 2000000", "over the limit of 10,000,000"),
        ("--quantiles 5,95", "levels between 0 and 1"),
        ("--deterministic --step 1", "--step goes with a stochastic forecast"),
        ("--draws 50", "--draws goes with --posterior"),
        ("--as-of 0.5", "no row is over by --as-of 0.5"),
        ("--posterior beta.nc --set beta=2", "--set gives beta a value, but the posterior has draws"),
        ("--posterior other.nc", "draws of 'betta', which is no parameter or compartment. Did you mean 'beta'?"),
        ("--posterior negative.nc", "with the posterior's draw gamma = -1"),
    ],
)
def test_refusals(cli, options, message):
    for file, name, value in (("beta.nc", "beta", 2.0), ("other.nc", "betta", 2.0), ("negative.nc", "gamma", -1.0)):
        if file in options:
            posterior_file(file, **{name: [value, value]})
    run = cli("forecast", FLU, FLU_DATA, "--until", 20, *options.split())
    assert run.code == 2
    assert message in " ".join(run.err.split())


@pytest.mark.filterwarnings("ignore:no flow makes new infections")
def test_a_fit_brings_its_run_and_its_law_to_data_that_have_grown():
    weeks = pd.date_range("2024-01-06", periods=10, freq="7D")
    data = pd.DataFrame({"week_ending": weeks, "n": [0, 0, 70, 61, 54, 42, 38, 30, 27, 20]})
    model = build(**ARRIVALS, initial={"I": 1000}).with_parameters(a=0, g=0.02)
    short_form = {"observe": "exit", "errors": "poisson"}
    stretch = {"start": "2023-12-20", "since": "2024-01-14", "until": "2024-02-20"}
    fit = ec.fit(model, data, estimate="reporting", starts=1, intervals=False, **short_form, **stretch)
    found = ec.forecast(fit, data, until="2024-03-16", stochastic=False, **short_form)
    # The row is from 10 to 17 March. In the model's time, a leap year has 365 days too.
    since_the_start = 12 + np.array([69, 76]) * 365 / 366
    exits = -1000 * np.diff(np.exp(-0.02 * since_the_start))
    assert found.mean["n"] == pytest.approx(fit.parameters["reporting"]["value"] * exits)
    with pytest.warns(EpicycleWarning, match="fitted to rows that are now held out"):
        ec.forecast(fit, data, until="2024-03-16", as_of="2024-02-10", stochastic=False)
    with pytest.raises(InputError, match="the fit has settled 'errors'"):
        ec.forecast(fit, data, until="2024-03-16", errors="normal")


@pytest.mark.filterwarnings("ignore:the posterior had not converged")
def test_the_short_form_takes_its_share_and_spread_from_the_posterior(tmp_path):
    posterior = posterior_file(tmp_path / "draws.nc", reporting=[0.25, 0.25], spread=[3, 3])
    model, data = build(**ARRIVALS, initial={"I": 1}), pd.DataFrame({"t": [1, 2], "n": [4, 6]})
    options = {"until": 3, "observe": "arrival", "posterior": posterior, "stochastic": False}
    assert_law(ec.forecast(model, data, **options), "n", 0, stats.nbinom(3, 3 / (3 + 5)))
    with pytest.raises(InputError, match="has draws of 'spread', so leave out spread"):
        ec.forecast(model, data, spread=5, **options)


def test_a_fitted_start_is_rounded_and_one_of_no_case_is_told_of():
    model = build(**ARRIVALS, initial={"I": 2.6}, observations={"ill": "poisson(I)"}).with_parameters(a=0)
    data, options = pd.DataFrame({"t": [1, 2], "ill": [0, 0]}), {"until": 3, "step": 1, "threads": 1}
    assert_law(ec.forecast(model, data, **options), "ill", 0, stats.poisson(3))
    with pytest.warns(EpicycleWarning, match="rounds to no case at all"):
        ec.forecast(model.with_parameters(I=0.3, R=500), data, **options)
