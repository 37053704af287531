"""Fits to simulated counts and to Bombay's deaths."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from support import build, case, model_text

import epicycle as ec

pytestmark = pytest.mark.filterwarnings("ignore::epicycle.errors.EpicycleWarning")
STEADY = {
    "flows": {"cases": "-> I : a * b * (1 + 0.5 * cos(2*pi*t))", "recovery": "I -> : I"},
    "parameters": {"a": 50, "b": 1},
}


def expected_counts(a, starts, ends):
    return a * (ends - starts + (np.sin(2 * np.pi * ends) - np.sin(2 * np.pi * starts)) / (4 * np.pi))


def test_a_poisson_rate_and_its_profile_in_closed_form_despite_gaps_blanks_and_a_lead_in():
    ends = np.delete(np.arange(3, 20) / 10, [4, 5, 9])
    counts = np.random.default_rng(0).poisson(expected_counts(20, ends - 0.1, ends)).astype(float)
    counts[2] = np.nan
    result = ec.fit(
        build(**STEADY),
        pd.DataFrame({"t": ends, "n": counts}),
        column="n",
        observe="cases",
        estimate="a",
        errors="poisson",
        start=-1,
    )
    total, exposure = np.nansum(counts), np.delete(expected_counts(1, ends - 0.1, ends), 2).sum()
    ratios = [brentq(lambda r: total * (r - 1 - math.log(r)) - 1.920729, *span) for span in ((0.1, 1), (1, 9))]
    found = result.parameters["a"]
    assert [found["value"], found["low"], found["high"]] == pytest.approx(
        total / exposure * np.array([1, *ratios]), rel=5e-4
    )
    assert result.aic == pytest.approx(2 - 2 * result.log_likelihood)
    assert result.r0 == {"value": 0, "low": None, "high": None}


def test_parameters_that_only_act_together_are_named():
    ends = np.arange(1, 20) / 10
    table = pd.DataFrame({"t": ends, "n": np.round(expected_counts(300, ends - 0.1, ends))})
    result = ec.fit(build(**STEADY), table, column="n", observe="cases", estimate="a,b", errors="poisson", starts=1)
    assert result.inseparable == [("a", "b")]
    assert result.parameters["a"]["high"] is None
    assert "cannot separate a from b" in str(result)


def test_simulated_chikungunya_counts_give_back_their_parameters(cli):
    run = ec.simulate(case("chikungunya-reunion"), start=28, end=420, step=7)
    simulated = np.random.default_rng(1).poisson(run.flows["cases"][1:])
    pd.DataFrame({"t": run.times[1:], "simulated": simulated}).to_csv("counts.csv", index=False)
    arguments = (
        "--observe cases --column simulated --estimate peak_bites,trough --set peak_bites=2.4/7 --set trough=0.03"
    )
    found = cli(
        "fit",
        "chikungunya-reunion",
        "counts.csv",
        *arguments.split(),
        "--json",
        "--output",
        "fitted.toml",
        "--plot",
        "p.png",
    ).json
    for interval, truth in (
        (found["parameters"]["peak_bites"], 1.2 / 7),
        (found["parameters"]["trough"], 0.06),
        (found["r0"], 1.840901),
    ):
        assert interval["low"] < truth < interval["high"]
        assert interval["value"] == pytest.approx(truth, rel=0.05)
    assert cli("r0", "fitted.toml", "--json").json["r0"] == pytest.approx(found["r0"]["value"])
    assert "# bites per mosquito" in Path("fitted.toml").read_text()


@pytest.mark.parametrize("start", ["28", "2005-01-29"])
def test_the_table_that_simulate_writes_fits_exactly(cli, start):
    cli("simulate", "chikungunya-reunion", "--start", start, "--step", 7, "--set", "E=6", "--output", "run.csv")
    arguments = "--observe cases --column cases --estimate E --errors poisson --starts 1 --json"
    assert cli("fit", "chikungunya-reunion", "run.csv", *arguments.split()).json["parameters"]["E"][
        "value"
    ] == pytest.approx(6, rel=2e-3)


def test_a_reporting_share():
    model = case("chikungunya-reunion")
    run = ec.simulate(model, end=700, step=14)
    table = pd.DataFrame({"t": run.times[1:], "n": 0.3 * run.flows["cases"][1:]})
    result = ec.fit(
        model, table, column="n", observe="cases", estimate=["reporting"], errors="normal", starts=1, intervals=False
    )
    assert result.parameters["reporting"]["value"] == pytest.approx(0.3, rel=1e-5)


def test_the_plague_cycle_fits_better_than_the_published_values():
    options = {"observe": "deaths", "cycle": True, "starts": 1}
    model, deaths = case("plague-bombay"), ec.bombay_deaths()
    published = ec.fit(
        model,
        deaths,
        estimate="reporting",
        reporting=1,
        bounds={"reporting": (1 - 1e-9, 1)},
        intervals=False,
        **options,
    )
    result = ec.fit(
        model, deaths, estimate="K,omega,pi0", bounds={"omega": (0, 1), "pi0": (0, 1)}, intervals=False, **options
    )
    assert result.log_likelihood > published.log_likelihood + 2
    assert result.log_likelihood == pytest.approx(
        ec.fit(model, deaths, estimate="K,pi0", intervals=False, **options).log_likelihood, abs=1e-3
    )
    # Deaths depend on the three only through K omega pi0 and (1 - omega) pi0².
    assert ("K", "omega") in result.inseparable


@pytest.mark.parametrize(
    ("rows", "arguments", "code", "words"),
    [
        ("1,4\n2,-3\n3,5\n4,4", "", 2, "row 3"),
        ("1,4\n2,3\n3,5\n4,4", "--start 0.5", 2, "must not be after"),
        ("1,4\n2,3\n3,5\n4,4", "--bounds a=1:2", 2, "outside its bounds"),
        ("1,4\n2,3\n3,5\n4,4", "--set b=0", 3, "did not converge"),
    ],
)
def test_refusals(cli, rows, arguments, code, words):
    Path("m.toml").write_text(model_text(**STEADY))
    Path("d.csv").write_text(f"t,n\n{rows}\n")
    run = cli("fit", "m.toml", "d.csv", "--observe", "cases", "--column", "n", "--estimate", "a", *arguments.split())
    assert run.code == code
    assert words in run.err


def test_a_saved_model_keeps_its_settings_and_data():
    model = case("plague-bombay").with_parameters(f="10 * r + 1/3", I=7, c=20).with_series(temperature=[20, 30, 25.5])
    again = ec.loads(ec.dumps(model))
    assert ec.r0(again).value == ec.r0(model).value
    assert again.initial_state().tolist() == model.initial_state().tolist()
    assert again.with_parameters(r=1).parameters["f"] == 10 + 1 / 3


@pytest.mark.parametrize(
    ("y0", "a", "x0", "days", "r0"),
    [(1, 890, 57368, 1.6, 1.09), (2, 890, 35439, 3.0, 1.17), (3, 890, 28202, 4.3, 1.24), (1, 989, 69183, 1.5, 1.08)],
)
def test_kermack_and_mckendrick_table(y0, a, x0, days, r0):
    [found] = ec.kermack_mckendrick(curve=(890, 0.2, 3.4), y0=y0, fatality=890 / a).solutions
    assert found.x0 == pytest.approx(x0, abs=1)
    assert (round(7 * found.infectious_period, 1), round(found.r0, 2)) == (days, r0)


def test_least_squares_and_both_roots(cli):
    found = cli("kermack-mckendrick", "--json", "--plot", "p.png").json
    assert [found[key] for key in ("A", "B", "phi", "sum_of_squares")] == pytest.approx(
        [874.7, 0.19355, 3.3714, 100084], rel=5e-5
    )
    ec.bombay_deaths().drop("1906-03-04").to_csv("deaths.csv")
    gap = cli(
        "kermack-mckendrick",
        "deaths.csv",
        "--column",
        "deaths",
        "--since",
        "1905-12-17",
        "--until",
        "1906-07-22",
        "--json",
    ).json
    assert gap["phi"] == pytest.approx(3.3714, rel=0.02)
    roots = ec.kermack_mckendrick(curve=(890, 0.2, 3.4), x0=1e6).solutions
    assert [each.y0 for each in roots] == pytest.approx([0.045, 496000], rel=0.01)
    assert ec.bombay_deaths().sum() == 9219
