"""Deterministic and stochastic runs."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import build, case, model_text, one_stage

import epicycle as ec


def test_chikungunya_weekly_cases(cli):
    run = cli(
        "simulate",
        "chikungunya-reunion",
        "--start",
        28,
        "--end",
        406,
        "--step",
        7,
        "--output",
        "run.csv",
        "--plot",
        "p.png",
    )
    table = pd.read_csv("run.csv").set_index("t")
    assert run.code == 0
    assert list(table.columns[:6]) == ["e", "i", "S", "E", "I", "R"]
    assert table.cases[[189, 252, 399]].tolist() == pytest.approx([190.6, 102.8, 34061], rel=4e-4)
    assert (table.S + table.E + table.I + table.R).to_numpy() == pytest.approx(785000)


@pytest.mark.parametrize("speed", [300, 6000])
def test_troughs_keep_their_relative_accuracy(speed):
    model = one_stage(f"{speed} * (1 - sin(2*pi*t))", speed, initial={"I": 1})
    run = ec.simulate(model, end=1, step=0.01)
    exact = np.exp(speed * (np.cos(2 * np.pi * run.times) - 1) / (2 * np.pi))
    assert run.compartments["I"] == pytest.approx(exact, rel=2e-6, abs=1e-290)
    assert run.compartments["I"].min() < 1e-30
    change = run.flows["infection"][1:] - run.flows["recovery"][1:]
    assert change == pytest.approx(np.diff(exact), rel=1e-4, abs=1e-290)


def test_a_stiff_model_with_a_pulse_and_a_one_off_change():
    flows = ["-> E : 5000 * window(t, 0.4, 0.4002) + (t > 2.5)", "E -> I : 1e6 * E", "I -> R : 0 * I"]
    run = ec.simulate(build(flows, "EI"), end=3, step=1)
    assert run.flows["f0"] == pytest.approx([0, 1, 1, 1.5])
    assert run.compartments["I"][-1] == pytest.approx(3.5 - 1e-6, rel=1e-8)


def test_dates(cli):
    cli(
        "simulate",
        "dengue-temperature",
        "--start",
        "2021-03-01",
        "--end",
        "2022-03-01",
        "--output",
        "run.csv",
        "--plot",
        "p.png",
    )
    table = pd.read_csv("run.csv")
    assert (table.t.iloc[0], table.date.iloc[0], table.date.iloc[-1], len(table)) == (
        59,
        "2021-03-01",
        "2022-03-01",
        366,
    )


@pytest.mark.parametrize(
    ("flows", "words"),
    [
        (["-> I : I^2", "I -> : 0 * I"], "'I' blows up at t = (1|0.9999)"),
        (["S -> I : 2", "I -> : I"], "'S' goes below zero at t = 0.5"),
    ],
)
def test_a_solution_that_fails(flows, words):
    with pytest.raises(ec.NoAnswerError, match=words):
        ec.simulate(build(flows, initial={"I": 1, "S": 1} if "S" in flows[0] else {"I": 1}), end=2)


def test_a_renewal_model_matches_its_equations():
    entry = {"I -> I": "9 * window(t, 0.2, 0.9) * exp(-6 * x)"}
    text = model_text(None, head='kind = "renewal"\ntime_unit = "year"', kernel=entry, initial={"I": 2})
    kernel = ec.simulate(ec.loads(text), start=0.3, end=3, step=0.1)
    equations = ec.simulate(one_stage("9 * window(t, 0.2, 0.9)", 6, initial={"I": 2}), start=0.3, end=3, step=0.1)
    assert kernel.flows["I -> I"] == pytest.approx(equations.flows["infection"], rel=1e-6, abs=1e-12)


def test_linear_kinds_grow_at_their_growth_rate():
    for name, period in (("four-seasons", 4), ("fixed-infectious-period", 1)):
        with pytest.warns(ec.EpicycleWarning, match="no .initial."):
            run = ec.simulate(case(name), end=20 * period, step=period)
        counts = next(iter(run.flows.values()))
        assert math.log(counts[-1] / counts[-2]) / period == pytest.approx(ec.growth_rate(case(name)).value, rel=1e-5)


def test_rates_are_never_frozen_between_events():
    # Events are far rarer than the season changes, and their counts are Poisson.
    model = build(["-> I : 400 * window(t, 0.5, 0.505) + 3 * max(0, cos(2*pi*t))"])
    runs = ec.simulate(model, end=1, step=0.25, stochastic=True, runs=20000, seed=1)
    means = np.array([1.5 / math.pi, 0, 2, 1.5 / math.pi])
    assert (np.abs(runs.flows["f0"][:, 1:].mean(axis=0) - means) <= 4 * np.sqrt(means / 20000)).all()
    assert runs.flows["f0"][:, 3].var() == pytest.approx(2, rel=0.05)


HOST_VECTOR = ["-> V : 9 * (1 + cos(2*pi*t)) * H", "-> H : 7 * V", "V -> : 9 * V", "H -> : 5 * H"]


@pytest.mark.parametrize(("method", "cases", "runs"), [("exact", 2, 8000), ("leap", 2, 8000), ("leap", 10**6, 300)])
def test_runs_agree_with_the_risk_and_the_mean(method, cases, runs):
    model, span = build(HOST_VECTOR, "VH", initial={"H": cases}), {"start": 0.2, "end": 1.4, "step": 0.3}
    ensemble = ec.simulate(model, **span, stochastic=True, runs=runs, seed=3, method=method)
    alive = ec.risk(model, {"H": cases}, at=0.2, until=1.4).probability[0]
    assert abs(1 - ensemble.extinct - alive) <= 4 * math.sqrt(alive * (1 - alive) / runs)
    hosts = ensemble.compartments["H"][:, 1:]
    assert (np.abs(hosts.mean(axis=0) - ec.simulate(model, **span).compartments["H"][1:]) < 4 * stats.sem(hosts)).all()


def test_a_rate_that_mixes_time_and_state():
    model = build(["-> I : 30 * exp(-I * (1 + sin(2*pi*t))) * (I < 1)"])
    runs = ec.simulate(model, end=0.05, stochastic=True, runs=5000, seed=2)
    assert runs.extinct == pytest.approx(math.exp(-1.5), abs=0.025)


def test_one_seed_gives_the_same_runs_on_any_threads(cli):
    for threads in (1, 2):
        arguments = ["--end", 60, "--step", 10, "--stochastic", "--runs", 30, "--seed", 5, "--threads", threads]
        assert (
            cli("simulate", "chikungunya-reunion", *arguments, "--output", f"{threads}.csv", "--plot", "p.png").code
            == 0
        )
    assert Path("1.csv").read_text() == Path("2.csv").read_text()
    assert pd.read_csv("1.csv").groupby("run").cases.sum().nunique() > 5


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--start 2 --end 1", "must come after"),
        ("--step 0", "positive"),
        ("--step 1e-9", "over the limit"),
        ("--stochastic", "'S' starts at 0.999"),
        ("--runs 5", "go with --stochastic"),
        ("--set eps=2", "'infection' is negative"),
        ("--start tomorrow", "neither a number nor a date"),
    ],
)
def test_bad_input_leaves_an_earlier_file_whole(cli, arguments, words):
    Path("run.csv").write_text("earlier")
    run = cli("simulate", "sir-seasonal", *arguments.split(), "--output", "run.csv")
    assert (run.code, Path("run.csv").read_text()) == (2, "earlier")
    assert words in run.err


def test_an_interrupt_while_writing_leaves_nothing_partial(cli, monkeypatch):
    def interrupted(table, path, **options):
        Path(path).write_text("half")
        raise KeyboardInterrupt

    Path("run.csv").write_text("earlier")
    monkeypatch.setattr(pd.DataFrame, "to_csv", interrupted)
    assert cli("simulate", "sir-seasonal", "--output", "run.csv").code != 0
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("run.csv", "earlier")]


def test_a_name_cannot_become_a_formula(cli):
    Path("m.toml").write_text(model_text({"=1+1": "I -> : I"}, initial={"I": 1}))
    cli("simulate", "m.toml", "--output", "run.csv")
    assert Path("run.csv").read_text().startswith("t,I,'=1+1\n")


def test_a_compartment_that_was_left_out_still_bounds_the_population():
    sides = {"S": "(200 - S - I) / 0.1 - S * I", "I": "S * I - 50 * I"}
    runs = ec.simulate(build(None, equations=sides, initial={"S": 150, "I": 5}), stochastic=True, runs=20, seed=0)
    assert (runs.compartments["S"] + runs.compartments["I"]).max() <= 200


def test_hosts_that_all_die():
    flows = ["S -> I : 40 * V * S / (S + I)", "I -> : 30 * I", "-> V : 90 * I / (S + I)", "V -> : 5 * V"]
    model = build(flows, "IV", initial={"S": 5, "V": 50})
    assert ec.simulate(model, stochastic=True, runs=20, seed=0).compartments["S"][:, -1].max() == 0
