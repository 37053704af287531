"""Runs with fixed stages, and the disease-free orbit through them.

They are in one file, and share their models, as the steps and each model's rates must be compiled.
"""

import math
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import lambertw
from support import assert_honest, build

import epicycle as ec

DAYS = 'time_unit = "day"'


def assert_close(found, truth, rtol=1e-9, atol=0.0):
    np.testing.assert_allclose(found, truth, rtol=rtol, atol=atol)


@cache
def sir(**pulses):
    """Infectious for exactly `tau` days. With `used` at 0 the susceptibles never run short, and it is linear."""
    flows = {
        "infection": "S -> I : (beta + boost * (t > 9000)) * (1 + eps * cos(2*pi*t/365)) * I * (S/N)^used",
        "recovery": "I -> R : I / tau",
    }
    parameters = {"beta": 0.3, "tau": 5, "eps": 0, "used": 0, "boost": 0, "N": 1e6}
    tables = {"parameters": parameters, "stages": {"recovery": "fixed"}, "initial": {"S": "N", "I": 1}}
    return build(flows, head=DAYS, **tables, **({"pulses": pulses} if pulses else {}))


def linear_cases(t, beta, tau):
    """From the Laplace transform, with one case at the beginning of its wait."""
    spans = beta * (t - tau * np.arange(math.floor(t / tau + 1e-9) + 1)).clip(0)
    terms = [x**k / math.factorial(k) + (k > 0 and x ** (k - 1) / math.factorial(k - 1)) for k, x in enumerate(spans)]
    return np.sum((-1.0) ** np.arange(len(spans)) * terms * np.exp(spans))


@pytest.mark.parametrize("tau", [5, 3.7, 5 + 1e-7])
def test_a_constant_delay_follows_its_closed_form_and_a_row_at_a_release_is_after_it(tau):
    run = ec.simulate(sir().with_parameters(tau=tau), end=16, step=1)
    assert_close(run.compartments["I"], [linear_cases(t, 0.3, tau) for t in run.times], 1e-10)
    assert_close(np.cumsum(run.flows["recovery"]), run.compartments["R"], 1e-12)
    assert_close(np.diff(run.compartments["I"]), (run.flows["infection"] - run.flows["recovery"])[1:], 1e-10)


@pytest.mark.parametrize(("beta", "tau", "end"), [(0.1, 5, 2000), (23.5, 1 / 24, 100), (0.001, 1500, 40_000)])
def test_cases_grow_or_fall_at_the_rate_of_lotkas_equation_with_waits_of_an_hour_or_of_years(beta, tau, end):
    model = sir().with_parameters(beta=beta, tau=tau, N=1e30)
    cases = ec.simulate(model, times=[0, end / 2, end]).compartments["I"]
    roots = [beta + lambertw(-beta * tau * math.exp(-beta * tau), branch).real / tau for branch in (0, -1)]
    assert_close(math.log(cases[2] / cases[1]) / (end / 2), max(roots, key=abs), 1e-9)


def test_a_seasonal_run_grows_at_the_rate_that_the_threshold_gives():
    model = sir().with_parameters(beta=0.02, tau=47, eps=0.9)
    cases = ec.simulate(model, end=3 * 365, step=365).compartments["I"]
    assert_close(math.log(cases[3] / cases[2]) / 365, ec.r0(model).growth_rate, 1e-7)


def test_an_epidemic_comes_back_from_a_trough_that_no_float_can_hold():
    model = sir().with_parameters(beta=0.1, boost=0.9, N=1e30)
    falling, rising = (beta + lambertw(-5 * beta * math.exp(-5 * beta), k).real / 5 for beta, k in ((0.1, -1), (1, 0)))
    back = 9000 * (1 - falling / rising)
    cases = ec.simulate(model, times=[0, 9000, back]).compartments["I"]
    # The same turn after a shallow trough shows the constant factor that the start and the turn give.
    shallow = ec.simulate(model, times=[8900, 9000 - 100 * falling / rising]).compartments["I"]
    assert cases[1] == 0
    assert_close(cases[2], shallow[1], 1e-7)


def test_a_closed_epidemic_ends_at_kermack_and_mckendricks_size():
    run = ec.simulate(sir().with_parameters(used=1), end=1500, step=10)
    size = brentq(lambda z: z - 1 - 1e6 * -math.expm1(-1.5 * z / 1e6), 1e3, 2e6, xtol=1e-9)
    assert_close(run.compartments["R"][-1], size)
    assert_close(sum(run.compartments.values()), 1e6 + 1, 1e-13)
    assert 0 < run.compartments["I"][-1] < 1e-50
    found = ec.final_size(sir().with_parameters(used=1))
    assert abs(found.final_size - size) <= found.error < 1e-7 * size
    assert_close(found.type_number, 1.5, 1e-5)


def test_a_pulse_takes_from_all_who_wait_and_those_it_brings_start_at_the_beginning():
    model = sir(cull="I -> : 0.25 * I once at 2", arrive="-> I : 8 once at 3").with_parameters(beta=0)
    run = ec.simulate(model, end=9, step=1)
    assert run.compartments["I"].tolist() == [1, 1, 0.75, 8.75, 8.75, 8, 8, 8, 0, 0]
    assert run.flows["recovery"].tolist() == [0, 0, 0, 0, 0, 0.75, 0, 0, 8, 0]
    with pytest.warns(ec.EpicycleWarning, match="those in 'I' end their wait at the very instant of a pulse"):
        tied = ec.simulate(model.with_parameters(tau=2), end=2, step=1)
    assert (tied.flows["cull"][-1], tied.flows["recovery"][-1], tied.compartments["I"][-1]) == (0.25, 0.75, 0)


def test_a_fit_finds_the_length_of_the_wait():
    truth = sir().with_parameters(used=1, beta=0.4, tau=5.3)
    run = ec.simulate(truth, end=70, step=3.5)
    data = pd.DataFrame({"t": run.times[1:], "cases": run.flows["infection"][1:]})
    start = truth.with_parameters(beta=0.45, tau=4.5)
    found = ec.fit(
        start, data, observe="infection", estimate=["beta", "tau"], errors="normal", starts=1, intervals=False
    )
    assert_close([found.parameters[name]["value"] for name in ("beta", "tau")], [0.4, 5.3], 1e-5)


def test_a_clock_that_stops_for_the_winter_lets_out_all_who_came_then_at_once_and_into_a_second_wait():
    flows = {
        "arrival": "-> E : 1",
        "ripening": "E -> J : 9 * max(cos(2*pi*t), 0) * E",
        "death": "E -> : 2 * E",
        "onset": "J -> I : J / 0.13",
    }
    model = build(flows, infected=("E", "J", "I"), stages={"ripening": "fixed", "onset": "fixed"})
    gain = 9 / (2 * math.pi)

    def leaves(entry):
        clock = gain * (math.sin(2 * math.pi * entry) if entry < 0.25 else 1) + 1
        if entry > 0.75:
            clock += gain * (1 + math.sin(2 * math.pi * entry))
        year, within = divmod(clock / gain + 1, 2)
        return year + math.asin(within - 1) / (2 * math.pi)

    def left_by(t):
        last = brentq(lambda entry: leaves(entry) - t, 0, 1.2, xtol=1e-15)
        cuts = [0, *(cut for cut in (math.asin(1 - 1 / gain) / (2 * math.pi), 0.25, 0.75) if cut < last), last]
        parts = pairwise(cuts)
        return sum(quad(lambda s: math.exp(-2 * (leaves(s) - s)), *part, epsabs=1e-13, limit=200)[0] for part in parts)

    spring = leaves(0.5)
    times = np.array([0.9, spring - 1e-4, spring + 1e-4, 1.05])
    run = ec.simulate(model, times=[0, *times, *(times[1:] + 0.13)])
    truth = [left_by(t) for t in times]
    assert_close(np.cumsum(run.flows["ripening"])[1:5], truth)
    assert_close(run.compartments["I"][5:], truth[1:])
    assert truth[2] > 2 * truth[1]


def small_cohorts(steps, end):
    """The model below by Euler's rule. A step's arrivals are one cohort, spread evenly over what its clock gains."""
    h = end / steps
    healthy, sick, dead, clock = 1.0, 0.0, 0.0, 0.0
    sizes, fronts, backs = np.zeros(steps + 1), np.zeros(steps + 1), np.zeros(steps + 1)
    sizes[0] = 0.2
    for step in range(steps):
        if step == steps // 4:
            sizes *= 0.7
        waiting, t = sizes.sum(), step * h
        mild, severe, new = 1 / (1 + 3 * waiting), 0.5 + 0.4 * math.sin(t), h * 3 * healthy * (waiting + sick)
        fronts[step + 1], clock = clock, clock + h * (mild + severe)
        backs[step + 1] = clock
        sizes[: step + 1] *= 1 - h * 0.4 * sick
        starts = fronts[1 : step + 1]
        shares = ((clock - 1 - starts) / (backs[1 : step + 1] - starts + 1e-300)).clip(0, 1)
        starts[:] = np.where(shares < 1, np.maximum(starts, clock - 1), starts)
        leaving = sizes[: step + 1] * np.append(clock >= 1, shares)
        # The first cases leave within a step, and so act for only a part of it.
        late = leaving[0] * (clock - 1) / (mild + severe) - leaving[0] * h / 2
        sizes[: step + 1] -= leaving
        sizes[step + 1] = new
        out, part = leaving.sum(), mild / (mild + severe)
        healthy, sick, dead = healthy - new, sick * (1 - h) + part * out - part * late, dead + (1 - part) * out
    return np.array([healthy, sizes.sum(), sick, dead])


def test_two_flows_on_a_clock_that_follows_the_state_agree_with_small_cohorts():
    flows = {
        "infection": "S -> E : 3 * S * (E + I)",
        "mild": "E -> I : E / (1 + 3 * E)",
        "severe": "E -> D : (0.5 + 0.4 * sin(t)) * E",
        "loss": "E -> : 0.4 * I * E",
        "recovery": "I -> : I",
    }
    tables = {"stages": {"mild, severe": "fixed"}, "pulses": {"cull": "E -> : 0.3 * E once at 0.5"}}
    model = build(flows, ("E", "I"), 'period = "2*pi"', initial={"S": 1, "E": 0.2}, **tables)
    run = ec.simulate(model, times=[0, 2])
    found = np.array([run.compartments[name][-1] for name in "SEID"])
    assert_close(found, 2 * small_cohorts(4000, 2) - small_cohorts(2000, 2), 2e-4)


def test_groups_have_a_wait_each_beside_whole_stages():
    flows = {"onset": "E[g] -> I[g] : E[g] / wait[g]", "recovery": "I[g] -> R[g] : I[g] / 2"}
    tables = {"parameters": {"wait[g]": [1.5, 4]}, "stages": {"onset": "fixed", "recovery": 2}}
    model = build(flows, ("E", "I"), DAYS, groups={"g": ["a", "b"]}, initial={"E[g]": 1}, **tables)
    run = ec.simulate(model, end=8, step=0.5)
    for member, wait in (("I[a]", 1.5), ("I[b]", 4)):
        since = run.times - wait
        assert_close(run.compartments[member], np.where(since >= 0, (1 + since) * np.exp(-since), 0))


@pytest.mark.parametrize(
    ("values", "error", "message"),
    [
        ({"N": 10}, ec.NoAnswerError, "'S' goes below zero at t = "),
        ({"tau": -5}, ec.InputError, "recovery.*negative"),
    ],
)
def test_a_run_that_makes_no_sense_is_refused(values, error, message):
    with pytest.raises(error, match=message):
        ec.simulate(sir().with_parameters(values))


@pytest.mark.parametrize(
    "analysis",
    [
        lambda model: ec.simulate(model, stochastic=True),
        lambda model: ec.risk(model, {"I": 1}),
        lambda model: ec.bifurcation(model, "beta", [0.3, 0.4]),
        lambda model: ec.fit(model, pd.DataFrame(), observe="infection", estimate="beta", cycle=True),
        ec.cycle,
    ],
)
def test_what_cannot_take_a_fixed_stage_suggests_a_whole_number(analysis):
    with pytest.raises(ec.InputError, match=r"cannot take a fixed stage.*whole number"):
        analysis(sir())


MU = 1 / 70
UNPROTECTED = 200 / (100 + MU)


@cache
def protected(pulse=False):
    """People who live 70 years, and are protected for `tau` after birth or after a yearly campaign."""
    flows = {
        "infection": "S -> I : 200 * S * I",
        "recovery": "I -> : 100 * I",
        "birth": "-> S : mu" if pulse else "-> V : mu * (1 + eps * cos(2*pi*t))",
        "death": "X -> : mu * X for X in S, I, V",
        "waning": "V -> S : V / tau",
    }
    parameters = {"mu": MU, "tau": 0.5} | ({"p": 0.5} if pulse else {"eps": 0.5})
    pulses = {"pulses": {"campaign": "S -> V : p * S at 0.25"}} if pulse else {}
    return build(flows, parameters=parameters, stages={"waning": "fixed"}, initial={"S": 0.3}, **pulses)


@pytest.mark.parametrize("tau", [0.5, 0.01, 3.3])
def test_maternal_antibodies_with_seasonal_births_and_a_long_life(tau):
    assert_honest(ec.r0(protected().with_parameters(tau=tau)), UNPROTECTED * math.exp(-MU * tau))


@pytest.mark.parametrize(("p", "tau"), [(0.5, 0.6), (1, 0.4), (0.5, 2.5), (1, 1.5), (0.3, 10.3)])
def test_a_campaign_whose_immunity_lasts_a_fixed_time(p, tau):
    before = 1 / (1 + p * np.exp(-MU * np.arange(1, math.ceil(tau))).sum())
    truth = UNPROTECTED * (1 + p * before * math.expm1(-MU * tau) / MU)
    assert_honest(ec.r0(protected(pulse=True).with_parameters(p=p, tau=tau)), truth)


def test_the_elasticity_of_a_fixed_protection_is_not_that_of_an_exponential_one():
    found = ec.sensitivity(protected().with_parameters(tau=3.3))
    assert abs(found.elasticities["tau"] + MU * 3.3) <= found.errors["tau"] < 1e-5


@cache
def insects(seasonal):
    """Larvae that take a fixed time, or degree-days with none in winter. R0 is 1.5 times the mean of the adults."""
    speed = "20 * max(0.5 + cos(2*pi*t), 0)" if seasonal else "5.3"
    flows = {
        "infection": "-> I : 30 * A * I",
        "recovery": "I -> : 20 * I",
        "eggs": "-> L : eggs * A * exp(-crowding * A) / (1 + (1 - crowding) * A)",
        "emerging": f"L -> A : {speed} * L",
        "loss": "L -> : loss * L",
        "death": "A -> : 20 * A",
    }
    parameters = {"eggs": 200, "crowding": 0, "loss": 3}
    return build(flows, parameters=parameters, stages={"emerging": "fixed"}, initial={"A": 1})


def test_an_orbit_with_a_winter_is_where_a_long_run_ends():
    run = ec.simulate(insects(seasonal=True), end=25, step=1)
    assert_honest(ec.r0(insects(seasonal=True)), 1.5 * run.flows["death"][-1] / 20, slack=1e-10)


def test_nicholsons_blowflies_have_an_equilibrium_until_the_delay_makes_them_cycle():
    flies = insects(seasonal=False).with_parameters(crowding=1, loss=0)
    assert_honest(ec.r0(flies.with_parameters(eggs=100)), 1.5 * math.log(5))
    with pytest.raises(ec.NoAnswerError, match="does not settle into a cycle of one period"):
        ec.r0(flies.with_parameters(eggs=230))
    with pytest.warns(ec.EpicycleWarning, match="the population in A dies out"):
        assert ec.r0(flies.with_parameters(eggs=19)).value == 0


@pytest.mark.parametrize("start", [0, 0.25, 0.6])
def test_a_run_from_the_orbit_has_the_protected_part_of_the_way_through_their_wait(start):
    model = protected(pulse=True).with_parameters(tau=2.5)
    run = ec.simulate(model, start=start, end=start + 4, step=0.125, from_orbit=True)
    assert_close(run.compartments["V"][8:], run.compartments["V"][:-8])
    assert_close(run.flows["waning"][9:], run.flows["waning"][1:-8])
