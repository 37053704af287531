"""The four methods of Bacaër 2007: the published tables, their orders, and their agreement."""

import math

import numpy as np
import pytest
from support import EXPECTED, build, case, one_stage

import epicycle as ec

TABLES = {
    "discretization": {12: 3.100, 25: 3.399, 50: 3.392, 100: 3.389, 200: 3.389},
    "fourier": {0: 3.868, 1: 3.496, 2: 3.418, 3: 3.389, 4: 3.389},
    "perturbation": {0: 3.868, 2: 3.461, 4: 3.409, 10: 3.390, 12: 3.389},
}


@pytest.mark.parametrize(("method", "order"), [(method, order) for method in TABLES for order in TABLES[method]])
def test_published_tables(cli, method, order):
    result = cli("r0", "chikungunya-reunion", "--type", "e", "--method", method, "--order", order, "--json").json
    value = result["type_numbers"]["e"]
    assert round(value, 3) == TABLES[method][order]
    assert result["type_number_errors"]["e"] == pytest.approx(abs(value - 3.388917586), abs=1e-8)
    assert result["r0"] ** 2 == pytest.approx(value)


@pytest.mark.parametrize(
    ("name", "method", "rtol"),
    [(name, method, 1e-8) for name in ("chikungunya-reunion", "malaria-ross", "seir-threshold") for method in TABLES]
    + [(name, "discretization", 1e-8) for name in ("plague-bombay", "measles-school-terms", "alternating-hosts")]
    + [("two-strains", method, 1e-8) for method in TABLES]
    + [("dengue-temperature", "discretization", 1e-6), ("plague-bombay", "fourier", 1e-5)]
    + [("four-seasons", "discretization", 1e-8), ("four-seasons", "floquet", 1e-8)]
    + [("fixed-infectious-period", method, 1e-8) for method in TABLES],
)
def test_methods_match_the_reference(name, method, rtol):
    result = ec.r0(case(name), method=method, rtol=rtol)
    assert abs(result.value - EXPECTED[name]["r0"]) <= result.error + 6e-10 * result.value


@pytest.mark.parametrize("seed", range(8))
def test_methods_agree_on_random_models_that_are_not_cyclic(seed):
    a, b, c, d, phase = np.random.default_rng(seed).uniform(1, 20, 5)
    flows = [
        f"-> E : {a} * exp(cos(2*pi*t)) * (I + A / 3)",
        f"E -> I : {b} * (1.2 + sin(4*pi*t + {phase})) * E",
        f"E -> A : {c} * E",
        f"I -> : {d} * I",
        f"A -> : {c} * (1.5 + cos(2*pi*t - {phase})) * A",
        "-> A : 0.3 * A",
    ]
    model = build(flows, "EIA")
    truth = ec.r0(model, rtol=1e-11)
    for method in ("discretization", "fourier"):
        for rtol in (1e-3, 1e-8):
            result = ec.r0(model, method=method, rtol=rtol)
            assert abs(result.value - truth.value) <= result.error + truth.error


@pytest.mark.parametrize(
    ("name", "order"), [("chikungunya-reunion", 4), ("malaria-ross", 2), ("cholera-seasonal-decay", 2)]
)
def test_order_of_discretization(name, order):
    coarse, fine = (ec.r0(ec.load(name), method="discretization", order=n, rtol=1e-11).error for n in (800, 1600))
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.15)


def test_fourier_converges_faster_than_any_power():
    errors = [ec.r0(case("malaria-ross"), method="fourier", order=n, rtol=1e-12).error for n in (1, 2, 3, 4)]
    assert (np.diff(np.diff(np.log(errors))) < 0).all()


@pytest.mark.parametrize("order", [0, 2, 4])
def test_order_of_perturbation(order):
    models = [case("seir-threshold").with_parameters(eps=eps) for eps in (0.2, 0.1)]
    large, small = (ec.r0(model, method="perturbation", order=order, rtol=1e-12).error for model in models)
    assert math.log2(large / small) == pytest.approx(order + 2, abs=0.1)


def test_order_of_floquet_steps():
    from epicycle.linear.linearise import linearise
    from epicycle.numerics.periodic.floquet import grid

    pencil = linearise(case("seir-threshold")).linear.pencil
    coarse, fine, exact = (grid(pencil, np.linspace(0, pencil.period, n + 1)).at(0.0).log_radius for n in (6, 12, 200))
    assert math.log2(abs(coarse - exact) / abs(fine - exact)) == pytest.approx(9, abs=0.6)


def test_equal_rates_in_the_published_scheme():
    model = case("seir-threshold").with_parameters(gamma=0.3)
    near = model.with_parameters(gamma=0.3 + 1e-8)
    assert ec.r0(model, method="discretization", order=50).value == pytest.approx(
        ec.r0(near, method="discretization", order=50).value, rel=1e-7
    )


def test_a_divergent_series_is_noticed():
    model = case("seir-threshold").with_parameters(beta=50, delta=50, gamma=50, eps=1)
    with pytest.raises(ec.NoAnswerError, match="diverges"):
        ec.r0(model, method="perturbation")


def test_fourier_does_not_overlook_a_fast_wave():
    model = build(["-> E : 3000 * (1 + cos(2*pi*t*600)) * I", "E -> I : 3000 * E", "I -> : 3000 * I"], "EI")
    with pytest.raises(ec.NoAnswerError, match="reached"):
        ec.r0(model, method="fourier", rtol=1e-3)


@pytest.mark.parametrize(
    "name", ["chikungunya-reunion", "measles-school-terms", "four-seasons", "fixed-infectious-period"]
)
def test_verify(cli, name):
    result = cli("r0", name, "--verify", "--json").json
    second = result["verification"]
    assert second["method"] != result["method"]
    assert second["agree"]
    assert second["difference"] < 1e-7 * result["r0"]


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        ("plague-bombay --method perturbation", 2, "needs a season of the form"),
        ("cholera-seasonal-decay --method perturbation", 2, "--method fourier"),
        ("fixed-infectious-period --method floquet", 2, "These do: discretization"),
        ("four-seasons --method fourier", 2, "These do: floquet"),
        ("sir-seasonal --order 3", 2, "--order needs --method"),
        ("sir-seasonal --method fourier --order 1000000", 2, "limit of 256"),
        ("seir-threshold --type I", 2, "They enter E"),
        ("alternating-hosts --method fourier", 3, "reached 2.87"),
    ],
)
def test_refusals(cli, arguments, code, words):
    run = cli("r0", *arguments.split())
    assert run.code == code
    assert words in run.err


def test_the_examples_make_their_points():
    assert ec.r0(ec.load("plague-bombay-reduced")).value == pytest.approx(1.770, abs=5e-4)
    vaccination = ec.r0(ec.load("seirs-vaccination"))
    assert vaccination.value < 1 < vaccination.averaged
    assert ec.r0(one_stage("3 + cos(2*pi*t)"), method="perturbation").value == pytest.approx(3)
