"""Observations drawn by simulate, their way back into a fit, and runs in steps."""

import math

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from support import CASES, build

import epicycle as ec
from epicycle.dynamics import mean_run
from epicycle.inference.study import study_of
from epicycle.model.extending import with_entries

SCHOOL = CASES / "richer" / "school-flu.toml"
BY_CHANCE = {"stochastic": True, "seed": 1, "threads": 1}


def school(**observations):
    return with_entries(ec.load(SCHOOL), {"observations": observations})


def test_draws_scatter_round_their_own_run_and_leave_it_as_it_was():
    model = school(found="binomial(count(infection), 0.25)", all_ill="normal(I + t, 1e-12)")
    plain, seen = (ec.simulate(model, end=12, step=2, observations=choice, **BY_CHANCE) for choice in (False, True))
    infections, found = seen.flows["infection"][:, 1:], seen.observations["found"][:, 1:]
    assert (plain.flows["infection"][:, 1:] == infections).all()
    assert seen.observations["all_ill"][:, 1:] == pytest.approx((seen.compartments["I"] + seen.times)[:, 1:])
    many = infections >= 20
    scores = (found - infections / 4)[many] / np.sqrt(infections[many] * 3 / 16)
    assert stats.chi2.sf(np.sum(scores**2), len(scores)) == pytest.approx(0.5, abs=0.499)
    assert seen.to_dict()["observations"]["found"]["mean"] == [None, *found.mean(axis=0)]
    assert seen.to_xarray()["found"].dims == ("run", "time")


def test_the_seed_of_a_deterministic_run_is_shown_and_repeats_it():
    first = ec.simulate(ec.load(SCHOOL), end=14, step=1, observations=True)
    again, other = (
        ec.simulate(ec.load(SCHOOL), end=14, step=1, observations=True, seed=first.seed + k) for k in (0, 1)
    )
    assert first.to_dict() == again.to_dict()
    assert first.to_dict()["observations"] != other.to_dict()["observations"]
    assert f"seed {first.seed}" in " ".join(str(first).split())
    [points] = first.plot(Figure().subplots(), compartments="in_bed").lines
    assert points.get_ydata().tolist() == first.observations["in_bed"][1:].tolist()


@pytest.mark.parametrize(
    "options", [{"start": 3, "end": 10}, {"start": "2021-02-03", "end": "2021-02-14", "runs": 1, **BY_CHANCE}]
)
def test_the_table_is_data_for_a_fit_even_if_a_flow_or_compartment_has_the_name(options):
    model = school(infection="poisson(9 + count(infection))", I="poisson(9 + I)")
    run = ec.simulate(model, step=2, observations=True, **options)
    table = run.to_pandas()
    assert (table["infection (flow)"] == run.flows["infection"].ravel()).all()
    assert (table["I (compartment)"] == run.compartments["I"].ravel()).all()
    assert {"I", "I (compartment)", "infection", "infection (flow)"} <= set(run.to_xarray().data_vars)
    study = study_of(model, table)
    assert study.times == pytest.approx(run.times)
    for name, read in zip(study.rows.names, study.rows.values.T, strict=True):
        assert read.tolist() == run.observations[name].ravel()[1:].tolist()


def test_uneven_steps_are_read_back_as_they_were_drawn():
    model, times = school(found="poisson(count(infection))"), [0, 1, 2, 5, 9, 10, 20]
    assert study_of(model, ec.simulate(model, times=times, observations=True).to_pandas()).times.tolist() == times


@pytest.mark.parametrize("span", [{"end": 22}, {"start": "2021-02-01", "end": "2021-02-23"}])
def test_a_short_last_step_does_not_shorten_the_other_rows_of_a_plain_run(span):
    run = ec.simulate(ec.load(SCHOOL), step=7, **span)
    study = study_of(ec.load(SCHOOL), run.to_pandas(), observe="recovery", column="recovery", errors="normal")
    assert study.times == pytest.approx(run.times)


def test_members_are_observed_in_a_run_that_is_summed_as_it_goes(monkeypatch):
    monkeypatch.setattr(mean_run, "_VALUES_AT_ONCE", 20)
    model = build(
        {"ends": "I[age, town] -> : rate[age] * I[age, town]"},
        groups={"age": ["0-4", "5+"], "town": ["A", "B"]},
        parameters={"rate[0-4]": 1, "rate[5+]": 2},
        observations={"ends[age, A]": "normal(count(ends[age, A]) + t, 1e-12)"},
        initial={"I[age, town]": 1},
    )
    run = ec.simulate(model, step=0.125, by="town", observations=True)
    expected = -np.diff(np.exp(-2 * run.times)) + run.times[1:]
    assert run.observations["ends[5+, A]"][1:] == pytest.approx(expected)
    drawn = run.to_xarray()["ends"]
    assert drawn.sel(age="5+", town="A")[1:].values == pytest.approx(expected)
    assert drawn.sel(town="B").isnull().all()


def test_laws_read_shares_where_the_runs_count_individuals():
    lines = {"observations": {"share": "normal(I + 10 * count(recovery), 1e-12)"}, "individuals": {"S, I, R": 4}}
    run = ec.simulate(with_entries(ec.load(SCHOOL), lines), end=3, step=1, runs=5, observations=True, **BY_CHANCE)
    expected = (run.compartments["I"] + 10 * run.flows["recovery"]) / 4
    assert run.observations["share"][:, 1:] == pytest.approx(expected[:, 1:], abs=1e-9)


def test_a_substep_alone_chooses_steps_in_which_nobody_moves_twice(cli):
    options = ["--stochastic", "--substep", "4/2", "--end", 2, "--step", 2, "--runs", 400, "--seed", 1, "--threads", 1]
    told = cli("simulate", SCHOOL, "--set", "I=100", *options, "--output", "runs.csv", "--json").json
    assert (told["method"], told["substep"]) == ("steps", 2)
    recovered, chance = pd.read_csv("runs.csv").query("t == 2").recovery, -math.expm1(-0.5 * 2)
    assert recovered.mean() == pytest.approx(100 * chance, abs=4 * math.sqrt(100 * chance * (1 - chance) / 400))


def test_a_deterministic_run_has_no_noise():
    noisy = with_entries(ec.load(SCHOOL), {"noise": {"infection": "0.5"}})
    runs = [ec.simulate(model, end=5, step=1).to_pandas() for model in (noisy, ec.load(SCHOOL))]
    pd.testing.assert_frame_equal(*runs)


@pytest.mark.parametrize(
    ("model", "arguments", "words"),
    [
        ("sir-seasonal", "--observations", "needs a table [observations]"),
        (SCHOOL, "--seed 1", "go with --stochastic or --observations"),
        (SCHOOL, "--observations --seed -1", "0 or more"),
        (SCHOOL, "--substep 1", "--substep can only go with --stochastic"),
        (SCHOOL, "--stochastic --method steps", "needs the length of a step"),
        (SCHOOL, "--stochastic --method leap --substep 1", "goes with --method steps"),
    ],
)
def test_options_that_do_not_go_together_are_refused(cli, model, arguments, words):
    run = cli("simulate", model, *arguments.split())
    assert (run.code, words in run.err) == (2, True)
