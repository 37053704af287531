"""Formulas, eigenfunctions, sensitivity and control."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from support import build, case, one_stage

import epicycle as ec


def evaluate(text, parameters):
    """A printed formula, read back by the model parser."""
    return one_stage("1", parameters={**parameters, "result": text}).parameters["result"]


def test_the_ross_model_gives_equation_41():
    result = ec.formula(case("malaria-ross"))
    assert result.type_number["values"] == pytest.approx({"averaged": 50, "second_order": 49.39096, "exact": 49.38212})
    p = {"bites": 3, "ratio": 7, "eps": 0.4, "mu": 11, "alpha": 5}
    expected = 9 * 7 / 55 * (1 - 55 / (4 * math.pi**2 + 16**2) * 0.08)
    assert evaluate(result.type_number["second_order"], p) == pytest.approx(expected)
    assert evaluate(result.second_order, p) == pytest.approx(math.sqrt(expected))
    assert r"\alpha" in result.latex


@pytest.mark.parametrize("name", ["seir-threshold", "seir-threshold-equations"])
def test_seir_gives_equation_49(name):
    result = ec.formula(case(name))
    assert result.averaged == "beta/gamma"
    assert result.values["second_order"] == pytest.approx(0.974066, abs=5e-7)


def test_a_fixed_period_gives_equation_47():
    result = ec.formula(case("fixed-infectious-period"))
    assert result.averaged == "a*tau"
    for tau, term in ((0.7, -0.0784859), (1, 0), (1.3, 0.0622254)):
        assert evaluate(result.second_order, {"a": 1, "eps": 1, "tau": tau}) - tau == pytest.approx(term, abs=5e-8)


@pytest.mark.parametrize(
    "name", [name for name, text in ec.examples().items() if not re.search(r"\[(groups|pulses|stages)]", text)]
)
def test_every_example_of_plain_flows_has_an_averaged_formula(name):
    model = ec.load(name)
    result = ec.formula(model)
    extra = {symbol: each["value"] for symbol, each in result.symbols.items()}
    assert evaluate(result.averaged, {**model.parameters, **extra}) == pytest.approx(ec.r0(model).averaged)
    assert result.second_order is not None or "correction needs" in result.reasons["second_order"]
    assert "Averaged" in str(result)


def test_no_closed_form_is_said_plainly():
    flows = [f"-> {a} : {k + 1 + (a == b)} * {b}" for k, a in enumerate("ABC") for b in "ABC"]
    result = ec.formula(build(flows + [f"{a} -> : {a}" for a in "ABC"], "ABC"))
    assert result.averaged is None
    assert "degree 3" in result.reasons["averaged"]


def test_eigenfunctions_of_one_stage_in_closed_form():
    model = case("sir-seasonal")
    value, season = ec.reproductive_value(model), ec.infection_season(model)
    t = value.times
    swing = 0.5 * (1 - np.cos(2 * np.pi * t)) / (2 * np.pi)
    for result, curve in (
        (value, np.exp(-78 * swing)),
        (season, (1 + 0.5 * np.sin(2 * np.pi * t)) * np.exp(52 * swing)),
    ):
        assert np.abs(result.values["I"] - curve / curve.mean()).max() <= result.error < 1e-5


def test_eigenfunctions_of_a_kernel_match_its_equations():
    text = 'kind = "renewal"\ntime_unit = "year"\n[kernel]\n"I -> I" = "9 * (1 + 0.5 * sin(2*pi*t)) * exp(-6 * x)"'
    for function in (ec.infection_season, ec.reproductive_value):
        first, second = function(ec.loads(text)), function(one_stage("9 * (1 + 0.5 * sin(2*pi*t))", "6"))
        assert np.abs(first.values["I"] - second.values["I"]).max() <= first.error + second.error < 1e-4


def test_a_dead_end_has_no_reproductive_value_but_has_a_season():
    model = case("plague-bombay")
    assert not ec.reproductive_value(model).values["H"].any()
    season = ec.infection_season(model).values
    assert season["H"] == pytest.approx(season["I"] * 0.02 / 0.98)


def test_eigenfunctions_in_discrete_time():
    model = case("four-seasons")
    value, growth = ec.reproductive_value(model).values, math.exp(ec.growth_rate(model).value)
    assert growth * value["V"] == pytest.approx(np.roll(0.8 * value["H"] + 0.2 * value["V"], -1))
    assert sum(ec.infection_season(model).values.values()).mean() == pytest.approx(1)


def test_published_elasticities(cli):
    found = cli("sensitivity", "chikungunya-reunion", "--json").json["elasticities"]
    expected = {"beta": 0.5, "peak_bites": 0.5, "mu": -0.631555, "alpha": -0.485844, "gamma": 0.104710}
    assert found == pytest.approx(expected | {"trough": 0.048984, "delta": 0.009657, "P": 0, "phi": 0}, abs=1e-6)


CROWDED = build(
    [
        "-> M : r * (1 + eps * cos(2*pi*t)) * M",
        "M -> : r * M^2 / K",
        "S -> V : nu * S",
        "V -> S : w * V",
        "S -> I : b * M * S * I * (1 + window(t, 0.1, stop))",
        "I -> S : g * I",
    ],
    parameters={"r": 8, "eps": 0.7, "K": 3, "nu": 1, "w": "2 * nu + g / 10", "b": 2, "g": 9, "N": 4, "stop": 0.4},
    initial={"M": 1, "S": "N - 1", "I": 1},
)


@pytest.mark.parametrize(
    ("model", "types"),
    [
        (CROWDED, None),
        (case("plague-bombay"), "I"),
        (ec.load("seirs-vaccination"), None),
        (case("dengue-temperature"), None),
    ],
    ids=["crowded", "plague", "vaccination", "dengue"],
)
def test_elasticities_match_finite_differences(model, types):
    result = ec.sensitivity(model, types)
    for name, value in model.parameters.items():
        changed = [model.with_parameters({name: value * math.exp(h)}) for h in (1e-4, -1e-4)]
        up, down = (ec.type_number(each, types) if types else ec.r0(each) for each in changed)
        assert result.elasticities[name] == pytest.approx(math.log(up.value / down.value) / 2e-4, abs=2e-6), name
        assert result.errors[name] < 1e-5


def test_elasticity_by_time_predicts_a_short_campaign():
    result, campaign = ec.sensitivity(CROWDED), ec.control(CROWDED, "K", factor=0.999, duration=0.01)
    density = np.interp(campaign.best_start + 0.005, result.times, result.by_time["K"])
    assert math.log(campaign.r0 / result.value) == pytest.approx(-1e-5 * density, rel=0.01)
    assert density == pytest.approx(result.by_time["K"].max(), rel=0.01)


def test_elasticities_of_the_other_kinds():
    assert ec.sensitivity(case("fixed-infectious-period")).elasticities["a"] == pytest.approx(1, abs=1e-6)


def test_strains_that_tie_have_no_derivative():
    flows = ["-> A : a * (1 + cos(2*pi*t)) * A", "-> B : 2 * B", "A -> : A", "B -> : B"]
    with pytest.raises(ec.NoAnswerError, match="tie"):
        ec.sensitivity(build(flows, "AB", parameters={"a": 2}))


def test_dividing_the_mosquitoes_by_the_type_number_stops_it():
    result = ec.control(case("chikungunya-reunion"), "peak_bites")
    assert result.crossings == pytest.approx([1.2 / 7 / 3.388917586], rel=1e-8)


def test_every_crossing_is_found():
    result = ec.control(one_stage("1.0001 * exp(-(p - 2.31)^2)", parameters={"p": 1}), "p")
    assert result.crossings == pytest.approx(
        2.31 + np.array([-1, 1]) * math.sqrt(math.log(1.0001)), abs=result.error + 1e-9
    )
    assert result.critical_value == result.crossings[0]
    assert ec.control(one_stage("90 * (1 - p)", parameters={"p": 0.3}), "p").critical_value == pytest.approx(89 / 90)


def test_no_crossing_is_said(cli):
    result = cli("control", "sir-seasonal", "--parameter", "eps", "--json").json
    assert result["critical_value"] is None
    assert "stays between 1.5 and 1.5" in result["reasons"]["critical_value"]


def test_the_best_start_wraps_round_the_year():
    model = one_stage("b * (1 + cos(2*pi*t))", parameters={"a": 3, "b": "a"})
    result = ec.control(model, "a", factor=0.2, duration=0.3)
    assert result.best_start == pytest.approx(0.85, abs=1e-3)
    assert result.r0 == pytest.approx(3 * (1 - 0.8 * (0.3 + math.sin(0.3 * math.pi) / math.pi)))


def test_the_best_start_finds_a_short_pulse():
    model = one_stage("b * (1 + cos(2*pi*t) + 100 * window(t, 0.503, 0.505))", parameters={"b": 1})
    assert ec.control(model, "b", factor=0, duration=0.003).r0 == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--parameter gama", "Did you mean"),
        ("--parameter gamma --factor 2 --duration 2", "at most the period"),
        ("--parameter gamma --factor 2", "go together"),
    ],
)
def test_bad_control(cli, arguments, words):
    run = cli("control", "sir-seasonal", *arguments.split())
    assert run.code == 2
    assert words in run.err


@pytest.mark.parametrize("name", ["seir-threshold", "four-seasons", "fixed-infectious-period"])
@pytest.mark.parametrize("command", ["r0", "sensitivity", "infection-season", "reproductive-value"])
def test_each_kind_prints_and_plots(cli, command, name):
    run = cli(command, name, "--plot", "figure.svg")
    if not case(name).parameters and command == "sensitivity":
        assert "no [parameters]" in run.err
        return
    assert run.code == 0, run.err
    assert "<svg" in Path("figure.svg").read_text()
