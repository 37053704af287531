"""The threshold numbers against published values, closed forms, a second integrator and laws."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import i0e
from support import EXPECTED, assert_honest, build, case, log_multiplier, more, one_stage, slow_r0

import epicycle as ec


@pytest.mark.parametrize("name", [name for name in EXPECTED if "growth_rate" in EXPECTED[name]])
def test_reference_cases(name):
    expected, result = EXPECTED[name], ec.r0(case(name))
    assert_honest(result, expected["r0"], slack=6e-10)
    if "r0_averaged" in expected:
        assert result.averaged == pytest.approx(expected["r0_averaged"], rel=1e-5)
    assert result.growth_rate == pytest.approx(expected["growth_rate"], rel=1e-5)
    for key, value in expected.get("type_numbers", {}).items():
        assert result.type_numbers[key] == pytest.approx(value, rel=2e-7)


@pytest.mark.parametrize(
    ("birth", "mean"),
    [
        ("1 + 3000 * window(t, 0.3, 0.3003)", 1.9),
        ("1 + 1e5 * window(t, 0.999995, 0.000005)", 2.0),
        ("1 + 1e4 * (abs(mod(t, 1) - 0.4321) < 1e-4)", 3.0),
        ("1 + 1e4 * exp(-((mod(t, 1) - 0.4321) / 1e-4)^2)", 1 + math.sqrt(math.pi)),
        ("1 + 0.01 * exp(-((mod(t, 1) - 0.4321) / 1e-4)^2)", 1 + 1e-6 * math.sqrt(math.pi)),
        ("1 + 1e3 * exp(1e6 * (cos(2*pi*t - 1) - 1))", 1 + 1e3 * i0e(1e6)),
        ("1 + 1e3 * (cos(2*pi*t - 1) > 0.999999)", 1 + 1e3 * math.acos(0.999999) / math.pi),
        ("1 + 1e4 * max(0, 1 - abs(mod(t, 1) - 0.77) / 1e-4)", 2.0),
        ("max(0, sin(2*pi*t))", 1 / math.pi),
        ("sqrt(max(0, 1 - (4 * mod(t, 1) - 2)^2))", math.pi / 8),
        ("cos(pi*t)^2", 0.5),
        ("t - floor(t)", 0.5),
        ("2 + cos(2*pi*365*t)", 2.0),
        ("1e4 * (1 + cos(2*pi*t))", 1e4),
        ("1e-200 * (1 + cos(2*pi*t))", 1e-200),
        ("window(t, 0, 1) + window(t, 0.2, 0.2)", 1.0),
    ],
)
def test_one_stage_is_the_ratio_of_means(birth, mean):
    assert_honest(ec.r0(one_stage(birth, "2 + 2 * sin(2*pi*t)")), mean / 2, slack=2e-11)


def test_the_error_allows_for_where_floats_can_put_a_jump():
    assert_honest(ec.r0(one_stage("1 + 1e8 * window(t, 0.999999995, 0.000000005)"), rtol=1e-5), 2, rtol=1e-5)


@pytest.mark.parametrize("decay", [1, 100, 1000])
def test_alternating_hosts_in_closed_form(decay):
    flows = ["-> B : 6 * window(t, 0, 0.5) * A", "-> A : 6 * window(t, 0.5, 1) * B"]
    model = build([*flows, f"A -> : {decay} * A", f"B -> : {decay} * B"], "AB")
    assert_honest(ec.r0(model), 3 / (2 * math.sinh(decay / 2)), slack=1e-13)


def test_compartments_that_drift_apart_past_the_range_of_a_float_and_trade_places():
    summer, winter = "window(t, 0, 0.4)", "window(t, 0.5, 0.9)"
    meet = f"(1 - {summer} - {winter})"
    flows = [f"-> A : 2500 * {summer} * A + {meet} * B", f"-> B : 2600 * {winter} * B + {meet} * A"]
    model = build([*flows, f"A -> : 2500 * {winter} * A", f"B -> : 2600 * {summer} * B"], "AB")
    # Each meeting multiplies by [[c, s], [s, c]], and the path A -> B -> A gains exp(1000 + 1040).
    growth = ec.growth_rate(model)
    assert_honest(growth, 2040 + 2 * math.log(math.sinh(0.1)), slack=1e-14)


@pytest.mark.parametrize("stages", [3, 20, 60])
def test_equal_rates_in_a_chain(stages):
    names = [f"I{k}" for k in range(stages)]
    flows = [f"{a} -> {b} : {10 * stages} * {a}" for a, b in zip(names, [*names[1:], ""], strict=True)]
    model = build([*flows, f"-> I0 : 25 * (1 + 0.7 * cos(2*pi*t)) * ({' + '.join(names)})"], names)
    omega = 2j * np.pi * np.arange(-40, 41)
    transform = sum((10 * stages / (10 * stages + omega)) ** k for k in range(1, stages + 1)) * 2.5 / stages
    matrix = (np.eye(81) + 0.35 * (np.eye(81, k=1) + np.eye(81, k=-1))) * transform
    assert_honest(ec.r0(model), np.abs(np.linalg.eigvals(matrix)).max(), slack=1e-13)


def random_model(seed):
    """A hard model as text and as callables: stiff stages, jumps, kinks, a pulse and a dead season."""
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 5)
    names, ring = [f"X{k}" for k in range(size)], 10 ** rng.uniform(0, 2.7, size)
    a, b, c, phase, amplitude, share = rng.uniform(0, 1, 6).tolist()
    height, death, back, width = (10 ** rng.uniform([1, -1, -2, -3.5], [3.5, 1, 1, -2])).tolist()
    rate = (
        f"{height / 30} * window(t, {a}, {b}) * max(0, {share} + cos(2*pi*(t "
        f"- {phase}))) + {height} * window(t, {c}, {c + width})"
    )
    flows = [f"-> X0 : ({rate}) * {names[-1]}", f"-> X1 : {back} * X1"]
    flows += [f"{names[k]} -> {names[k + 1]} : {ring[k]} * {names[k]}" for k in range(size - 1)]
    flows += [f"{name} -> : {death} * (1 + {amplitude} * sin(2*pi*t)) * {name}" for name in names]
    flows += [f"{names[-1]} -> : {ring[-1]} * {names[-1]}"]

    def new(t):
        matrix = np.zeros((size, size))
        season = ((t - a) % 1 < (b - a) % 1) * max(0, share + math.cos(2 * math.pi * (t - phase)))
        matrix[0, -1], matrix[1, 1] = height / 30 * season + height * ((t - c) % 1 < width), back
        return matrix

    chain = np.diag(ring) - np.diag(ring[:-1], -1)

    def out(t):
        return chain + death * (1 + amplitude * math.sin(2 * math.pi * t)) * np.eye(size)

    kink = math.acos(-share) / (2 * math.pi)
    edges = np.unique([0, 1, *np.mod([a, b, c, c + width, phase + kink, phase - kink], 1)])
    return build(flows, names), new, out, edges


@pytest.mark.parametrize("seed", [*range(6), *more(*range(6, 12))])
def test_error_estimates_bound_the_error_on_random_hard_models(seed):
    model, new, out, edges = random_model(seed)
    truth = slow_r0(new, out, edges, ec.r0(model).value)
    for rtol in (1e-3, 1e-5, 1e-8):
        assert_honest(ec.r0(model, rtol=rtol), truth, slack=3e-12, rtol=rtol)
    growth = ec.growth_rate(model)
    assert abs(growth.value - log_multiplier(lambda t: new(t) - out(t), edges)) <= growth.error + 1e-11
    if seed < 4:
        assert_honest(ec.r0(ec.LinearSystem(new, out)), truth, slack=1e-9)


rates = st.floats(0.5, 200)


def host_vector(beta, mu, gamma, eps, phase=0.0, per=1.0, order=("V", "E", "I")):
    flows = [
        f"-> V : {beta / per} * (1 + {eps} * cos(2*pi*t/period + {phase})) * I",
        f"-> E : {beta / per} * V",
        f"V -> : {mu / per} * (1 + {eps / 2} * sin(2*pi*t/period + {phase})) * V",
        f"E -> I : {30 / per} * E",
        f"I -> : {gamma / per} * I",
    ]
    return build(flows, order, head=f"period = {per}")


@given(rates, rates, rates, st.floats(0, 1), st.floats(0, 6), st.permutations("VEI"))
def test_laws(beta, mu, gamma, eps, phase, order):
    result = ec.r0(host_vector(beta, mu, gamma, eps))
    for same in ({"phase": phase}, {"per": 365.0}, {"order": order}):
        other = ec.r0(host_vector(beta, mu, gamma, eps, **same))
        assert abs(other.value - result.value) <= other.error + result.error
    assert ec.r0(host_vector(3 * beta, mu, gamma, eps)).value == pytest.approx(3 * result.value, rel=2e-8)
    assert result.type_numbers["E"] == pytest.approx(result.value**2, rel=3e-8)
    assert abs(result.value - 1) < 1e-7 or (result.growth_rate > 0) == (result.value > 1)
    assert_honest(ec.r0(host_vector(beta, mu, gamma, 0)), beta / math.sqrt(mu * gamma), slack=1e-15)


def test_a_type_number_is_undefined_where_the_rest_sustain_the_infection():
    model = case("two-strains")
    with pytest.raises(ec.NoAnswerError, match="sustains itself in I2"):
        ec.type_number(model, ["E1"])
    result = ec.r0(model, types=["E1,I2"])
    assert result.type_numbers == {"E1": None, "I2": None, "E1,I2": pytest.approx(1.275)}
    assert "sustains itself" in result.reasons["type_numbers.I2"]


def test_vertical_transmission():
    flows = ["-> V : 2 * H", "-> H : 3 * V", "-> V : 0.25 * V", "V -> : V", "H -> : H"]
    result = ec.r0(build(flows, "VH"))
    assert result.type_numbers == {"V": pytest.approx(6.25), "H": pytest.approx(6 / 0.75)}


def test_r0_is_exactly_zero_without_a_cycle():
    result = ec.r0(build(["-> B : (1 + cos(2*pi*t)) * A", "A -> : A", "B -> : 2 * B"], "AB"))
    assert (result.value, result.error, result.averaged, result.growth_rate) == (0, 0, 0, pytest.approx(-1))


def test_units_of_very_different_size():
    flows = [
        "-> B : 1e14 * (1 + 0.8 * cos(t)) * I",
        "-> I : 0.3e-14 * B",
        "B -> : 0.3 * B",
        "I -> : 0.99 * I",
    ]
    assert ec.type_number(build(flows, "BI", head='period = "2*pi"'), "I").value == pytest.approx(
        0.9726615466, rel=1e-8
    )


def test_a_tolerance_that_rounding_forbids_is_refused():
    flows = ["A -> B : 1e12 * A", "B -> A : 1e12 * B", "-> A : (3 + cos(2*pi*t)) * B", "A -> : A"]
    with pytest.raises(ec.NoAnswerError):
        ec.r0(build(flows, "AB"))


@pytest.mark.parametrize(
    ("new", "out", "words"),
    [
        (lambda t: [[math.cos(2 * math.pi * t)]], 1, "non-negative"),
        (lambda t: [[1 + t]], 1, "repeat"),
        (np.eye(2), 1, "same size"),
        (np.eye(2), np.ones((2, 2)), "off its diagonal"),
        ("x", 1, "square matrix"),
    ],
)
def test_bad_callables(new, out, words):
    with pytest.raises(ec.InputError, match=words):
        ec.r0(ec.LinearSystem(new, out))
