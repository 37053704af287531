"""The disease-free state, against closed forms and long integrations."""

import math

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from support import assert_honest, build

import epicycle as ec

SIR = ["S -> I : 2 * S * I", "I -> R : I"]


def test_the_infected_go_back_where_they_came_from():
    assert ec.r0(build(SIR, initial={"S": 0.7, "I": 0.1, "R": 0.2})).value == pytest.approx(1.6)
    reinfection = build([*SIR, "R -> I : 0.5 * R * I"], initial={"S": 0.7, "I": 0.1, "R": 0.2})
    assert ec.r0(reinfection).value == pytest.approx(1.7)


def test_a_closed_population_keeps_its_size():
    flows = [*SIR, "S -> V : 3 * S", "V -> S : V", "R -> S : 0.01 * R"]
    assert_honest(ec.r0(build(flows, initial={"S": 7, "I": 1, "R": 2})), 2 * 10 / 4, slack=1e-14)


@pytest.mark.parametrize("births", ["1", "1 + 0.5 * cos(2*pi*t)", "1000 * window(t, 0.3, 0.301)"])
def test_demography_that_takes_centuries(births):
    model = build([*SIR, f"-> S : 0.01 * ({births})", "S -> : S / 500"], initial={"S": 0.01})
    assert_honest(ec.r0(model), 10, slack=1e-12)


@pytest.mark.parametrize(("speed", "start"), [(0.01, 1e-3), (5, 1), (100, 1e-6), (200, 50)])
def test_seasonal_crowding(speed, start):
    # Over a period of S'/S = r(t) - S the mean of S is that of r, however deep the trough.
    flows = [f"-> S : {speed} * (2 + 2 * cos(2*pi*t)) * S", f"S -> : {speed} * (1 + S) * S", *SIR]
    assert_honest(ec.r0(build(flows, initial={"S": start})), 2, slack=1e-12)


def test_births_that_balance_deaths_only_over_the_year():
    model = build([*SIR, "-> S : (1 + cos(2*pi*t)) * S", "S -> : S"], initial={"S": 3})
    mean = quad(lambda t: 3 * math.exp(math.sin(2 * math.pi * t) / (2 * math.pi)), 0, 1)[0]
    assert_honest(ec.r0(model), 2 * mean, slack=1e-11)


def test_larvae_and_adults_against_a_long_integration():
    flows = [
        "-> L : 90 * S",
        "L -> S : 20 * L",
        "L -> : 10 * L * (1 + L / (1.05 + sin(2*pi*t)))",
        "S -> : 25 * S",
    ]

    def slope(t, y):
        larvae, adults, _ = y
        deaths = 10 * larvae * (1 + larvae / (1.05 + np.sin(2 * np.pi * t)))
        return [90 * adults - 20 * larvae - deaths, 20 * larvae - 25 * adults, adults]

    path = solve_ivp(slope, (0, 6), [0, 1, 0], "DOP853", t_eval=[5, 6], rtol=1e-13, atol=1e-14).y[2]
    assert_honest(ec.r0(build(flows + SIR, initial={"S": 1})), 2 * (path[1] - path[0]), slack=1e-11)


@pytest.mark.parametrize("season", ["1", "(1 + 0.5 * cos(2*pi*t))"])
@pytest.mark.parametrize(("start", "r0"), [(0.9, 0), (1.1, 10), (30, 10)])
def test_the_start_picks_among_stable_states(start, r0, season):
    flows = [f"-> S : 0.01 * {season} * 6 * S^2", f"S -> : 0.01 * {season} * (5 * S + S^3)", *SIR]
    assert ec.r0(build(flows, initial={"S": start})).value == pytest.approx(r0, abs=1e-9)


@pytest.mark.parametrize(
    "flows",
    [
        ["-> S : 0.1 * S"],
        ["-> S : 1"],
        ["-> S : 1 + cos(2*pi*t)"],
        ["-> S : (1.001 + cos(2*pi*t)) * S", "S -> : S"],
        ["-> S : S^2 * (1 + cos(2*pi*t))"],
        ["-> S : S", "S -> : S^2 / 10", "S -> P : S * P / (1 + S)", "P -> : 0.3 * P"],
    ],
)
def test_no_orbit_is_refused(flows):
    initial = {"S": 1} | ({"P": 1} if len(flows) == 4 else {})
    with pytest.raises(ec.NoAnswerError, match=r"no disease-free orbit.*\[disease_free\]"):
        ec.r0(build(flows + SIR, initial=initial))


def test_a_given_state_needs_no_orbit():
    model = build(["-> S : S", *SIR], disease_free={"S": "3 + cos(2*pi*t)"})
    assert ec.r0(model).value == pytest.approx(6)


def test_counters_that_grow_for_ever_do_not_matter():
    model = build([*SIR, "-> S : 1", "S -> Dead : S"], initial={"S": 5})
    assert ec.r0(model).value == pytest.approx(2)


@pytest.mark.parametrize(
    "incidence", ["3 * max(I, 0)", "min(3 * I, 5)", "3 * I * (I > 0)", "log(1 + 3 * I)", "3 * abs(I) + I^2"]
)
def test_slopes_are_taken_just_above_zero(incidence):
    assert ec.r0(build([f"-> I : {incidence}", "I -> : I"])).value == pytest.approx(3)


@pytest.mark.parametrize(("r", "d"), [(0.6, 0.2), (0.5, 0.2), (0.49, 0.2), (3, 1)])
def test_a_population_that_all_but_vanishes_each_winter(r, d):
    summer = f"{r} * window(t, 120, 270) * S"
    flows = [f"-> S : {summer}", f"S -> : {summer} * S / 1000 + {d} * S", "S -> I : 0.001 * S * I", "I -> : 0.1 * I"]
    rise, fall = (r - d) * 150, d * 215
    autumn = 1000 * (r - d) / r * math.expm1(fall - rise) / math.expm1(-rise)
    mean = ((rise - fall) * 1000 / r - autumn * math.expm1(-fall) / d) / 365
    assert_honest(ec.r0(build(flows, head='time_unit = "day"', initial={"S": 100})), mean / 100, slack=1e-13)


def test_the_immune_die_off_from_a_population_that_only_just_replaces_itself():
    flows = ["-> S : (1 + cos(2*pi*t)) * (S + R)", "S -> : S", "R -> : R", "S -> I : 3 * S * I / (S + R)", "I -> R : I"]
    assert ec.r0(build(flows, initial={"S": 90, "R": 10})).value == pytest.approx(3)


def test_a_population_that_was_never_seeded_gets_a_warning():
    with pytest.warns(ec.EpicycleWarning, match="so is S"):
        assert ec.r0(build(["-> S : S", "S -> : S^2", *SIR], initial={"R": 1})).value == 0


def test_births_that_fall_just_short_of_deaths_end_at_zero_with_a_warning():
    flows = ["-> S : 0.5 / 0.1521 * exp(-14.3 * cos(pi*t)^2) * S", "S -> : 0.5 * S", *SIR]
    with pytest.warns(ec.EpicycleWarning, match="dies out"):
        assert ec.r0(build(flows, initial={"S": 1000})).value == 0
