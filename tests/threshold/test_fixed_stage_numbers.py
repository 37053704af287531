"""The threshold with fixed stages, against closed forms, renewal kernels, laws and a second method."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import exprel, lambertw
from support import assert_honest, build, case

import epicycle as ec

MALARIA = ec.examples()["malaria-degree-days"]


def malaria(temperature):
    text = MALARIA.replace("25 + 5 * cos(2*pi*t)", temperature)
    return ec.loads(text.replace("(temperature - 16)", "max(0, temperature - 16)"))


def infectious(birth, speed, death="0", **tables):
    flows = {"birth": f"-> I : ({birth}) * I", "end": f"I -> : ({speed}) * I", "death": f"I -> : ({death}) * I"}
    return build(flows, stages={"end": "fixed"}, **tables)


def latent(birth, speed, recovery, death="0", stages=None, more=None, **tables):
    flows = {
        "birth": f"-> E : ({birth}) * I",
        "onset": f"E -> I : ({speed}) * E",
        "recovery": f"I -> : ({recovery}) * I",
        "death": f"E -> : ({death}) * E",
    }
    return build(flows | (more or {}), ("E", "I"), stages=stages or {"onset": "fixed"}, **tables)


def assert_verified(model, within=1e-4):
    result = ec.r0(model, verify=True)
    second = result.verification
    assert second.method == "cohorts"
    assert second.agree
    assert 0 < second.error < within * result.value


def test_malaria_has_its_reference_values():
    result = ec.r0(case("malaria-degree-days"))
    assert result.value == pytest.approx(1.996, rel=2e-7)
    assert result.type_numbers["H"] == pytest.approx(3.98401601, rel=2e-7)
    assert result.averaged**2 == pytest.approx(54.75**2 * 2 * math.exp(-43.8 * 111 / (365 * 9)) / (7.3 * 43.8))


@pytest.mark.parametrize("wait", [3 / 8760, 0.05, 1.0, 3.7])
def test_constant_rates_have_closed_forms(wait):
    result = ec.r0(infectious(2 / wait, 1 / wait, 0.3))
    truth = 2 / wait * -math.expm1(-0.3 * wait) / 0.3
    assert_honest(result, truth)
    assert result.averaged == pytest.approx(truth, rel=1e-12)
    # r + 9 = 20 exp(-(r + 0.3) wait).
    rate = lambertw(20 * wait * math.exp(8.7 * wait)).real / wait - 9
    found = ec.growth_rate(latent(20, 1 / wait, 9, 0.3))
    assert abs(found.value - rate) <= found.error + 1e-13 < 1e-8 * max(1, abs(rate))


def test_a_chain_with_whole_stages_and_a_shared_clock_has_its_closed_form():
    flows = {
        "birth": "-> E : 9 * I + 2 * A + 0.5 * E",
        "severe": "E -> I : 3 * E",
        "mild": "E -> A : 7 * E",
        "cure": "I -> : 4 * I",
        "clear": "A -> : 5 * A",
        "death": "X -> : X for X in E, I, A",
    }
    model = build(flows, ("E", "I", "A"), stages={"severe, mild": "fixed", "cure": "fixed", "clear": 3})
    truth = -0.5 * math.expm1(-0.1) + math.exp(-0.1) * (-2.7 * math.expm1(-0.25) + 1.4 * (1 - (15 / 16) ** 3))
    assert_honest(ec.r0(model), truth)


def test_a_fixed_infectious_period_gives_the_number_of_the_renewal_example():
    result = ec.r0(infectious("1 + 0.5 * cos(2*pi*t)", 1 / 1.3))
    assert_honest(result, ec.r0(case("fixed-infectious-period")).value, slack=1e-8)
    assert round(result.value, 6) == 1.315406


def test_fixed_latent_and_infectious_periods_are_a_renewal_kernel():
    birth = "30 * (1 + 0.7 * cos(2*pi*t))"
    kernel = build(
        None, head='kind = "renewal"\ntime_unit = "year"', kernel={"I -> I": f"{birth} * (x > 0.04) * (x < 0.11)"}
    )
    model = latent(birth, 25, 1 / 0.07, stages={"onset": "fixed", "recovery": "fixed"})
    expected, found = ec.r0(kernel), ec.r0(model)
    assert_honest(found, expected.value, slack=1e-8)
    assert found.growth_rate == pytest.approx(expected.growth_rate, rel=2e-8)
    season, kernels = ec.infection_season(model), ec.infection_season(kernel)
    assert np.interp(kernels.times, season.times, season.values["E"]) == pytest.approx(kernels.values["I"], abs=1e-5)


@pytest.mark.parametrize("speed", ["max(0, 30 * cos(2*pi*t) + 5)", "13 * window(t, 0.3, 0.6)", "max(0, sin(2*pi*t))"])
def test_rates_that_all_follow_the_clock_act_as_constant_ones(speed):
    assert_honest(ec.r0(latent(f"4 * {speed}", speed, f"2 * {speed}", f"0.3 * {speed}")), 2 * math.exp(-0.3))


@pytest.mark.parametrize("summers", [1, 3])
def test_all_who_enter_in_the_winter_come_out_at_one_instant(summers):
    """They come out after so many summers, and infect only in the winter. So each generation is one cohort."""
    needed = summers - 0.4
    model = latent("30 * window(t, 0.5, 1)", f"max(0, sin(2*pi*t)) * pi / {needed}", 6, 0.8)
    out = math.acos(1 - 2 * 0.6) / (2 * math.pi)
    entering = quad(lambda s: 30 * math.exp(-6 * (s - out) - 0.8 * (summers + out - s)), 0.5, 1)[0]
    assert_honest(ec.r0(model), entering / -math.expm1(-6), slack=1e-13)


def test_a_wait_of_exactly_one_summer_ends_in_that_summer():
    model = latent("30 * window(t, 0.3, 1)", "window(t, 0, 0.3) / 0.3", 6, 0.8)
    entering = quad(lambda s: 30 * math.exp(-6 * (s - 0.3) - 0.8 * (1.3 - s)), 0.3, 1)[0]
    assert_honest(ec.r0(model), entering / -math.expm1(-6), slack=1e-13)


def test_pulses_into_and_out_of_a_wait_have_their_closed_form():
    pulses = {"births": "-> E : 5 * I at 0.2", "cull": "E -> : 0.4 * E at 0.5", "early": "E -> I : 0.1 * E at 0.6"}
    model = latent(0, 1 / 0.55, 2, 0.3, pulses=pulses)
    early = 0.1 * math.exp(-0.3 * 0.4 - 2 * 0.6)
    due = 0.9 * math.exp(-0.3 * 0.55 - 2 * 0.45)
    assert_honest(ec.r0(model), 5 * 0.6 * (early + due) / -math.expm1(-2))
    assert ec.infection_season(model).pulses == ({"time": pytest.approx(0.2), "share": pytest.approx(1)},)


def test_who_is_due_at_the_instant_of_a_pulse_is_still_waiting():
    model = latent(0, 1 / 0.3, 2, pulses={"births": "-> E : 5 * I at 0.2", "cull": "E -> : 0.4 * E at 0.5"})
    assert_honest(ec.r0(model), 5 * 0.6 * math.exp(-2 * 0.7) / -math.expm1(-2))
    assert_verified(model)


def test_a_second_method_agrees_where_development_stops():
    assert_verified(malaria("18 + 8 * cos(2*pi*t)"))


def test_a_second_method_agrees_on_a_pulsed_orbit_that_sets_the_speed():
    model = latent(
        "40 * S",
        "9 * S",
        "7 + 3 * cos(2*pi*t)",
        stages={"onset": "fixed", "recovery": "fixed"},
        more={"in": "-> S : 2 + sin(2*pi*t)", "out": "S -> : 2 * S"},
        pulses={"cull": "X -> : 0.5 * X at 0.4 for X in S, E"},
        initial={"S": 1},
    )
    assert_verified(model)


def test_years_of_daily_weather_repeated_give_the_number_of_one():
    days = np.arange(365)
    weather = (20 + 7 * np.cos(2 * np.pi * days / 365) + 3 * np.random.default_rng(0).normal(size=365)).tolist()
    text = MALARIA.replace('temperature = "25 + 5 * cos(2*pi*t)"', "").replace("(temperature - 16)", "max(0, T - 16)")

    def over(years):
        series = f'[series.T]\ninterpolation = "step"\nvalues = {weather * years}'
        return ec.loads(f"period = {years}\n{text}\n{series}")

    assert_honest(ec.r0(over(5), rtol=1e-6), ec.r0(over(1)).value, slack=1e-8, rtol=1e-6)


def test_cases_that_span_more_than_floats_keep_their_number():
    """They fall by exp(-1500) in the off season, and so grow at the rate 3000 when it is over."""
    result = ec.r0(latent("4000 * window(t, 0, 0.5)", 1e4, 3000), rtol=1e-4)
    assert result.value == pytest.approx(4000 * math.exp(-0.3) / 6000, rel=2e-4)


def test_a_wait_of_minutes_follows_the_season_as_if_it_were_frozen():
    """R0 is then the λ at which the root r(t) of β(t) (1 − exp(−r τ)) = λ r has the mean 0."""
    births = 2 * (1 + 0.3 * np.cos(2 * np.pi * (np.arange(64) + 0.5) / 64))

    def mean_growth(number):
        return np.mean([brentq(lambda r, b=b: b * exprel(-r) - number, -9, 9, xtol=1e-13) for b in births])

    result = ec.r0(infectious("2e5 * (1 + 0.3 * cos(2*pi*t))", 1e5), rtol=1e-6)
    assert_honest(result, brentq(mean_growth, 1.5, 2.5), slack=1e-8, rtol=1e-6)


def test_deaths_at_the_growth_rate_bring_r0_to_1():
    """The mean rates give a growth that is far from this one."""
    birth, speed = "30 + 60 * window(t, 0.7, 1.5)", "100 * window(t, 0.55, 0.9)"
    rate = ec.growth_rate(infectious(birth, speed)).value
    assert ec.r0(infectious(birth, speed, rate)).value == pytest.approx(1, abs=3e-8)


def test_a_wait_past_the_limits_is_refused():
    for speed in (1e-4, 1e7):
        with pytest.raises(ec.NoAnswerError, match="outside the limits"):
            ec.r0(infectious(1, speed))


def test_a_clock_that_all_but_stops_is_followed():
    assert_verified(latent(30, "40 * exp(-((14 * cos(2*pi*t) - 16) / 4)^2)", 8, 3))


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_a_loose_tolerance_keeps_an_honest_error(rtol):
    stages = {"onset": "fixed", "recovery": "fixed"}
    model = latent("20 * (1 + 0.9 * cos(2*pi*t))", "max(0, 20 * sin(2*pi*t) + 3)", "7 + 3 * cos(2*pi*t)", 1, stages)
    assert_honest(ec.r0(model, rtol=rtol), ec.r0(model, rtol=1e-9).value, slack=1e-9, rtol=rtol)


def test_where_no_line_of_infections_goes_on_r0_is_0():
    for model in (infectious("100 * window(t, 0.2, 0.6)", 12), malaria("8.01 + 8 * cos(2*pi*t)")):
        with pytest.warns(ec.EpicycleWarning, match="every line of infections ends"):
            assert ec.r0(model).value == 0
    never = ec.r0(malaria("5 + 8 * cos(2*pi*t)"))
    assert (never.value, never.growth_rate) == (0, pytest.approx(-7.3))
    with pytest.raises(ec.NoAnswerError, match="minus infinity"):
        ec.growth_rate(infectious("100 * window(t, 0.2, 0.6)", 12))


def test_cases_that_go_round_for_ever_are_refused():
    flows = {"birth": "-> A : A", "there": "A -> B : 3 * A", "back": "B -> A : 2 * B"}
    with pytest.raises(ec.NoAnswerError, match="never leave"):
        ec.r0(build(flows, ("A", "B"), stages={"there": "fixed"}))


def test_groups_each_have_their_own_clock():
    model = build(
        {"birth": "-> I[g] : sum(g', I[g']) * 3", "end": "I[g] -> : speed[g] * I[g]", "death": "I[g] -> : I[g]"},
        groups={"g": ["a", "b"]},
        parameters={"speed[g]": [2, 5]},
        stages={"end": "fixed"},
    )
    assert_honest(ec.r0(model), -3 * (math.expm1(-1 / 2) + math.expm1(-1 / 5)))


def test_the_levers_have_their_closed_forms():
    model = latent("b", "c", 9, "m", parameters={"b": 20, "c": 4, "m": 2})
    found = ec.sensitivity(model)
    for name, truth in {"b": 1, "c": 0.5, "m": -0.5}.items():
        assert abs(found.elasticities[name] - truth) <= found.errors[name] < 1e-5
    critical = ec.control(model, "c", bounds=(2, 3))
    assert critical.critical_value == pytest.approx(2 / math.log(20 / 9), rel=1e-7)
    speeds = np.array([1.0, 3.0, 8.0])
    assert ec.sweep(model, {"c": speeds}).r0.values == pytest.approx(20 / 9 * np.exp(-2 / speeds), rel=1e-6)


def test_a_case_about_to_wait_is_worth_what_survives_of_it():
    values = ec.reproductive_value(latent(20, 4, 9, 2)).values
    rate = brentq(lambda r: r + 9 - 20 * math.exp(-(r + 2) / 4), 0, 20)
    assert values["E"] / values["I"] == pytest.approx(math.exp(-(rate + 2) / 4), rel=1e-6)


def test_the_plotted_growth_has_the_growth_rate_as_its_mean():
    result = ec.r0(case("malaria-degree-days"))
    season = result._season
    assert np.interp(np.arange(1000) / 1000, season.times, season.growth, period=1).mean() == pytest.approx(
        result.growth_rate, rel=1e-3
    )


def test_what_cannot_take_a_fixed_stage_suggests_a_whole_number():
    model = case("malaria-degree-days")
    for ask in (ec.formula, lambda each: ec.r0(each, method="fourier")):
        with pytest.raises(ec.InputError, match="whole number"):
            ask(model)


def test_a_clock_that_only_infection_drives_is_refused():
    model = build(
        {"infection": "S -> I : 3 * I * S", "end": "I -> : I"}, stages={"infection": "fixed"}, initial={"S": 1}
    )
    with pytest.raises(ec.NoAnswerError, match="stands still without infection"):
        ec.r0(model)
