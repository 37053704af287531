"""Pulses in stochastic runs. Each test runs on both jump processes, and all share the flows of two models."""

import numpy as np
import pytest
from scipy import stats
from support import build

import epicycle as ec
from epicycle.dynamics.pulse_draws import PulseDraws
from epicycle.model.any_model import any_model

both_forms = pytest.mark.parametrize("k", ["", "[k]"], ids=["written", "groups"])

PULSES = {
    "first": "S# -> R# : share * S# + doses at 0.3",
    "second": "S# -> : other * S# at 0.3",
    "births": "-> S# : litter at 0",
    "seeding": "-> I# : seeds once at 1.25",
    "cull": "I# -> : cull * I# at 0.5",
    "offspring": "-> I# : young * I# at 0.5, 0",
}
VALUES = {"share": 0, "doses": 0, "other": 0, "litter": 0, "seeds": 0, "cull": 0, "young": 0, "b": 0, "g": 0}


def herd(k, S=0, I=0, **values):
    """With groups, only the first of two members starts with any."""
    flows = {"infection": f"-> I{k} : b * I{k}", "recovery": f"I{k} -> R{k} : g * I{k}"}
    first = k and "[1]"
    return build(
        flows,
        parameters=VALUES | values,
        pulses={name: line.replace("#", k) for name, line in PULSES.items()},
        initial={f"S{first}": S, f"I{first}": I},
        **({"groups": {"k": 2}} if k else {}),
    )


def runs_of(model, times, runs=200, **options):
    """The compartments and counts of the first member."""
    found = ec.simulate(model, times=times, stochastic=True, runs=runs, seed=1, **options)
    named = found.compartments | found.flows
    return {name: named.get(f"{name}[1]", values) for name, values in named.items()}


def assert_law(samples, law):
    """The mean and the variance, to four standard errors."""
    mean, variance, excess = law.stats("mvk")
    assert abs(samples.mean() - mean) < 4 * np.sqrt(variance / len(samples))
    assert abs(samples.var() / variance - 1) < 4 * np.sqrt((2 + excess) / len(samples))


@both_forms
def test_amounts_are_multinomial_or_poisson_also_with_no_events(k):
    runs = runs_of(herd(k, S=50, share=0.3, other=0.6, litter=7), [0, 0.3, 1])
    first, second = runs["first"][:, 1], runs["second"][:, 1]
    assert_law(first, stats.binom(50, 0.3))
    assert_law(second, stats.binom(50, 0.6))
    assert_law(first + second, stats.binom(50, 0.9))
    assert (runs["S"][:, 1] == 50 - first - second).all()
    assert (runs["R"][:, 1] == first).all()
    # Those at the start are left out, and those at the end are not.
    assert not runs["births"][:, :2].any()
    assert_law(runs["births"][:, 2], stats.poisson(7))
    assert (runs["S"][:, 2] == runs["S"][:, 1] + runs["births"][:, 2]).all()


@both_forms
def test_a_pulse_belongs_to_its_time_whatever_the_rows(k):
    model = herd(k, S=1000, share=0.2, litter=100, seeds=30)
    # The row at 0.3 is just below it in floats.
    fine, coarse = (runs_of(model, times, runs=50) for times in (0.1 + np.arange(35) * (0.7 - 0.6), [0.1, 1.2, 2.1]))
    assert np.flatnonzero(fine["first"][0]).tolist() == [2, 12, 22, 32]
    assert np.flatnonzero(fine["seeding"][0]).tolist() == [12]
    assert_law(coarse["first"][:, 1], stats.binom(1000, 0.2))
    assert_law(coarse["I"][:, 2], stats.poisson(30))


@both_forms
@pytest.mark.parametrize(("method", "size"), [("exact", 300), ("leap", 10**7)])
def test_a_death_process_with_culls_stays_binomial(k, method, size):
    runs = runs_of(herd(k, I=size, g=0.5, cull=0.4), [0, 1.5], runs=100, method=method)
    assert_law(runs["I"][:, 1], stats.binom(size, np.exp(-0.75) * 0.6**2))
    assert (runs["I"][:, 1] + runs["R"][:, 1] + runs["cull"][:, 1] == size).all()


@both_forms
def test_a_seed_gives_the_same_pulses_on_any_threads(k):
    model = herd(k, S=100, I=20, share=0.3, litter=40, cull=0.5, b=2, g=1)
    one, two = (runs_of(model, [0, 1, 2], runs=8, threads=count) for count in (1, 2))
    assert all((one[name] == two[name]).all() for name in one)
    assert len(set(one["cull"][:, 2])) > 1


@both_forms
def test_doses_that_by_chance_find_fewer_take_all_there_are(k):
    with pytest.warns(ec.EpicycleWarning, match=r"of 100 runs, pulse 'first' found fewer"):
        runs = runs_of(herd(k, litter=12, doses=10), [0.5, 1, 1.3], runs=100)
    born = runs["S"][:, 1]
    assert 10 < (born < 10).sum() < 40
    assert (runs["first"][:, 2] == born)[born <= 10].all()
    assert (runs["first"][:, 2] <= born).all()


@both_forms
@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"share": 1.2}, r"pulse 'first.*' takes 60 from 'S.*', which holds 50, at t = 0.3"),
        ({"share": 0.5, "other": 0.6}, "with 'second"),
        ({"doses": 51}, "takes 51"),
        ({"litter": -1}, "pulse 'births.*' has the amount -1 at t = 1"),
    ],
)
def test_impossible_amounts_are_refused(k, values, words):
    with pytest.raises(ec.InputError, match=words):
        runs_of(herd(k, S=50, **values), [0, 1], runs=2)


def test_pulses_that_blow_up_are_refused():
    with pytest.raises(ec.NoAnswerError, match="'S' blows up"):
        runs_of(herd("", litter=1e30), [0, 1], runs=2)


@both_forms
@pytest.mark.parametrize("scale", [25, 100, 400])
def test_many_states_at_once_between_unlike_scales(k, scale):
    model = any_model(herd(k, share=0.3, other=0.2, litter=0.07))
    scales = np.array([scale if name[0] == "R" else 100.0 for name in model.compartments])
    names = [name.partition("[")[0] for name in model.compartments]
    draws, S, R = PulseDraws(model, scales), names.index("S"), names.index("R")
    states = np.zeros((4000, len(scales)))
    states[:, S] = 200
    asked = (draws.pulses.asked(each, states / scales) for each in draws.pulses.during(0, 1)[::2])
    campaign, births = (draws.draw(amounts, states, np.random.default_rng(0)) for amounts in asked)
    assert_law(births.states[:, S] - 200, stats.poisson(7))
    assert_law(campaign.states[:, S], stats.binom(200, 0.5))
    moved, born = stats.binom(200, 0.3 * min(scale / 100, 1)), 0.6 * max(scale - 100, 0)
    assert_law(campaign.states[:, R], stats.norm(moved.mean() + born, np.sqrt(moved.var() + born)))
    assert (campaign.states[:, R] == campaign.counts[:, 0]).all()
