"""Final sizes, cycles and the risk of an import."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from support import EXPECTED, build, case, one_stage

import epicycle as ec
from epicycle.dynamics.cycles import period_map
from epicycle.model.inner import inner


@pytest.mark.parametrize(
    ("ratio", "i", "start", "size"),
    [
        (2, 1e-3, 0.5, 0.832056),
        (2.5, 1e-3, 0.5, 0.680642),
        (2.5, 1e-6, 0.5, 0.828623),
        (0.9, 1e-3, 0, 0.299791),
        (1.15, 1e-6, 0.5, 0.539558),
        (1.2, 1e-6, 0.5, 0.232727),
        (1.25, 1e-6, 0.5, 0.493659),
    ],
)
def test_published_final_sizes(ratio, i, start, size):
    result = ec.final_size(case("sir-seasonal").with_parameters(ratio=ratio, i=i), start=start)
    assert result.final_size == pytest.approx(size, abs=6e-7)
    assert result.error < 1e-5
    assert result.lower_bound == pytest.approx(max(0, 1 - 1 / ratio))


def test_constant_rates_give_equation_3():
    result = ec.final_size(case("sir-seasonal").with_parameters(eps=0, r=0.2, ratio=2))
    size = result.final_size
    assert (0.8 - size) * math.exp(2 * size) == pytest.approx(0.799)
    assert abs(size - result.constant_rate_size) <= result.error
    assert ec.constant_rate_final_size(1.6, infected=1e-3, immune=0.2) == pytest.approx(size)
    assert ec.serosurvey(
        0.2 + ec.constant_rate_final_size(1.6, immune=0.2), before=0.2
    ).constant_rate_r0 == pytest.approx(1.6)


@pytest.mark.parametrize("seed", range(9))
def test_the_lower_bound_holds(seed):
    eps, phase, gamma, excess, first = np.random.default_rng(seed).uniform([0, 0, 10, -1.7, -12], [0.9, 1, 60, 0, -3])
    season = f"(1 + {eps} * cos(2*pi*t))"
    flows, infected = [
        ([f"S -> I : b * {season} * S * I"], "I"),
        ([f"S -> E : b * {season} * S * I", "E -> I : 40 * E"], "EI"),
        (
            ["S -> I : b * S * V", f"-> M : 25 * {season}", "M -> : 25 * M", "M -> V : 30 * M * I", "V -> : 25 * V"],
            "IV",
        ),
    ][seed % 3]
    initial = {"S": 0.9 - 10**first, "I": 10**first, "R": 0.1}
    model = build([*flows, f"I -> R : {gamma} * I"], infected, parameters={"b": 1}, initial=initial)
    number = 1 + 10**excess
    result = ec.final_size(model.with_parameters(b=number / ec.type_number(model, infected[0]).value), start=phase)
    assert result.lower_bound == pytest.approx(0.9 * (1 - 1 / number), rel=1e-5)
    assert result.final_size >= result.lower_bound
    assert result.final_size == pytest.approx(0.9 - result.final_state["S"], abs=1e-7)


def test_a_second_wave_after_years_below_the_smallest_float():
    flows = ["S -> I : 3000 * (1.02 - sin(2*pi*t)) * S * I", "I -> R : 3000 * I"]
    result = ec.final_size(build(flows, initial={"S": 1, "I": 1e-200}))
    assert result.final_size > result.lower_bound > 0.019


def test_no_bound_where_the_theorem_fails():
    flows = ["S -> I : 30 * S * I / (S + I + R)", "I -> R : 5 * I", "I -> : 5 * I"]
    result = ec.final_size(build(flows, initial={"S": 99, "I": 1}))
    assert result.lower_bound is None
    assert "in proportion" in result.reasons["lower_bound"]


@pytest.mark.parametrize("name", ["measles-school-terms", "malaria-ross"])
def test_births_or_waning_leave_no_final_size(cli, name):
    run = cli("final-size", name)
    assert run.code == 3
    assert "'cycle'" in run.err


def test_a_scan_over_the_start_is_periodic(cli):
    sizes = cli(
        "final-size", "sir-seasonal", "--vary", "start=0:1:5", "--set", "ratio=0.9", "--json", "--plot", "p.png"
    ).json["final_size"]
    assert sizes[0] == pytest.approx(sizes[4])
    assert sizes[0] == pytest.approx(0.299791, abs=1e-6)
    assert sizes[2] < 0.01


def test_early_growth_is_corrected_for_the_season():
    result = ec.early_growth(case("sir-seasonal"), 52 * (2 * 1.5 - 1), at=0.25)
    assert (result.r0, result.uncorrected) == pytest.approx((2, 3))


def test_the_plague_cycle():
    result = ec.cycle(case("plague-bombay"))
    deaths, table = result.flows["deaths"], result.to_pandas()
    immune = table.R / (table.S + table.I + table.R)
    assert (result.multiple, result.stable) == (1, True)
    assert (deaths["peak"], deaths["total"]) == pytest.approx((3768.1, 6524.7), abs=0.06)
    assert deaths["peak_time"] == pytest.approx(2.615, abs=1e-3)
    assert result.compartments["I"]["min"] == pytest.approx(43.56, abs=0.006)
    assert (round(immune.min(), 2), round(immune.max(), 2)) == (0.24, 0.63)


def test_the_full_plague_model_tends_to_the_reduced_one_as_fleas_get_faster():
    models = [ec.load("plague-bombay-reduced"), *(case("plague-bombay").with_parameters(c=c) for c in (30, 3000))]
    reduced, full, fast = (ec.cycle(model).flows["deaths"]["total"] for model in models)
    assert abs(fast - reduced) < abs(full - reduced) / 50 < 1e-3 * reduced


def test_the_two_year_cycle(cli):
    result = cli("cycle", "plague-bombay", "--set", "warming=0.5", "--json", "--plot", "p.png").json
    assert result["multiple"] == 2
    assert sorted(result["flows"]["deaths"]["peak_by_period"]) == pytest.approx([3266, 3909], abs=1)


def test_a_doubling_is_located_and_a_slow_transient_is_not_taken_for_it():
    model = case("plague-bombay")
    diagram = ec.bifurcation(model, "warming", [0, 0.25, 0.5])
    [doubling] = diagram.doublings
    before, after = (ec.cycle(model.with_parameters(warming=doubling["value"] + shift)) for shift in (-0.003, 0.02))
    assert (before.multiple, after.multiple) == (1, 2)
    assert -1 < before.multipliers[0][0] < -0.98


@pytest.mark.parametrize("swing", [0.1, 0.9])
def test_compiled_code_follows_cases_that_are_too_few_for_a_float(swing):
    # With the larger swing they rise by exp(230), which would use up the susceptibles if they kept their scale.
    flows = ["S -> I : (803 + 800 * swing * sin(2*pi*t)) * S * I", "I -> R : 800 * I"]
    model = build(flows, parameters={"swing": swing}, initial={"S": 1})
    logs = period_map(inner(model), 1e-11, compiled=True)(np.array([0.0, -1000.0, 0.0]))
    assert logs == pytest.approx([0, -997, 0], abs=1e-6)


def test_multipliers_of_an_equilibrium_in_closed_form():
    result = ec.cycle(build(["S -> I : 3 * S * I", "I -> S : I", "-> Cases : S * I"], initial={"S": 0.9, "I": 0.1}))
    assert result.multipliers == [(pytest.approx(math.exp(-2), abs=1e-5), 0)]
    assert result.compartments["I"]["mean"] == pytest.approx(2 / 3)
    assert result.compartments["Cases"]["mean"] is None


@pytest.mark.parametrize("name", ["sir-seasonal", "seirs-vaccination"])
def test_an_infection_that_dies_out(name):
    result = ec.cycle(ec.load(name))
    assert (result.kind, result.stable, result.compartments["I"]["max"]) == ("disease-free", True, 0)


def test_chaos_in_the_measles_model():
    flows = [
        "-> S : 0.02",
        "S -> E : 1800 * (1 + 0.28 * cos(2*pi*t)) * S * I",
        "E -> I : 35.84 * E",
        "I -> : 100.02 * I",
    ]
    result = ec.cycle(
        build([*flows, "S -> : 0.02 * S", "E -> : 0.02 * E"], "EI", initial={"S": 0.06, "E": 1e-3, "I": 1e-3})
    )
    assert (result.kind, result.multiple) == ("chaotic", None)
    assert 0.2 < result.lyapunov_exponent < 0.6


@pytest.mark.parametrize("name", [name for name in EXPECTED if "establishment" in EXPECTED[name]])
def test_reference_risks(cli, name):
    expected = EXPECTED[name]["establishment"]
    times = ",".join(map(str, expected["times"]))
    found = cli("risk", name, "--introduce", f"{expected['introduce']}=1", "--at", times, "--json").json
    assert found["probability"] == pytest.approx(expected["probability"], rel=2e-6)


@pytest.mark.parametrize(("birth", "death"), [(3, 1), (330, 300), (1.001, 1)])
def test_one_type_in_closed_form(birth, death):
    def chance(start):
        def weight(t):
            wave = birth * (math.sin(2 * math.pi * t) - math.sin(2 * math.pi * start)) / (2 * math.pi)
            return death * math.exp((death - birth) * (t - start) - wave)

        return 1 / (
            1 + quad(weight, start, start + 1, epsabs=0, epsrel=1e-12, limit=200)[0] / -math.expm1(death - birth)
        )

    result = ec.risk(one_stage(f"{birth} * (1 + cos(2*pi*t))", death), {"I": 3}, at=[0.25, 0.6, 1.9])
    single = np.array([chance(start) for start in result.times])
    # 1/p is the discounted sum of births, which is 1 more than that of deaths.
    assert (np.abs(result.probability + np.expm1(3 * np.log1p(-single))) <= result.error).all()
    assert (result.error < 1e-3 * result.probability).all()


def test_below_the_threshold_every_line_dies_out():
    model = case("seir-threshold")
    assert not ec.risk(model, {"E": 100, "I": 5}).probability.any()
    assert 0 < ec.risk(model, {"I": 1}, at=0, until=20).probability[0] < 0.5


@pytest.mark.parametrize(
    ("cases", "words"),
    [("I=-1", "whole number"), ("I=0.5", "whole number"), ("S=1", "unknown infected"), ("I", "NAME=COUNT")],
)
def test_bad_introductions(cli, cases, words):
    run = cli("risk", "sir-seasonal", "--introduce", cases)
    assert run.code == 2
    assert words in run.err


def test_risk_on_a_seasonal_disease_free_orbit():
    births = "-> S : 3 + 2*pi*cos(2*pi*t) / 3 + sin(2*pi*t)"
    orbit = build([births, "S -> : 3 * S", "S -> I : 9 * S * I", "I -> : 4 * I"], initial={"S": 1})
    first, second = (ec.risk(model, {"I": 1}) for model in (orbit, one_stage("9 + 3 * sin(2*pi*t)", 4)))
    assert (np.abs(first.probability - second.probability) <= first.error + second.error).all()


def test_the_command_and_the_function_take_the_same_dates_before_until(cli):
    found = cli("risk", "sir-seasonal", "--introduce", "I=1", "--until", 0.5, "--json").json
    assert found["times"] == ec.risk(case("sir-seasonal"), {"I": 1}, until=0.5).times.tolist()
    assert found["times"][0] == 0
