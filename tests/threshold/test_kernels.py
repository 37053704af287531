"""Renewal, age-structured and matrix models."""

import json
import math

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq
from support import assert_honest, build, case

import epicycle as ec


def linear(kind, head, **tables):
    lines = [f'kind = "{kind}"', head]
    for name, entries in tables.items():
        lines += [f"[{name}]", *(f"{json.dumps(key)} = {json.dumps(value)}" for key, value in entries.items())]
    return ec.loads("\n".join(lines))


def renewal(kernel):
    return linear("renewal", 'time_unit = "year"', kernel={"I -> I": kernel} if isinstance(kernel, str) else kernel)


def sinusoidal_r0(transform, eps):
    g = np.array([transform(2 * np.pi * j) for j in range(-60, 61)])
    return np.abs(np.linalg.eigvals((np.eye(121) + eps / 2 * (np.eye(121, k=1) + np.eye(121, k=-1))) * g)).max()


@pytest.mark.parametrize(("shape", "scale"), [(0.3, 0.2), (1, 0.05), (2.5, 0.05), (3, 20), (4000, 1e-4)])
def test_gamma_delays_against_their_transform(shape, scale):
    model = renewal(f"2 * (1 + 0.7 * cos(2*pi*t)) * gamma_pdf(x, {shape}, {scale})")
    assert_honest(ec.r0(model), sinusoidal_r0(lambda w: 2 * (1 + 1j * w * scale) ** -shape, 0.7), slack=1e-11)


@pytest.mark.parametrize(
    ("delay", "mass"),
    [
        ("gamma_sf(x, 2.5, 0.3)", stats.gamma(2.5, scale=0.3).mean()),
        ("lognormal_pdf(x, 0, 1.5)", 1),
        ("lognormal_sf(x, -1, 0.8)", stats.lognorm(0.8, scale=math.exp(-1)).mean()),
        ("weibull_pdf(x, 0.7, 0.4) * (x < 1.7)", stats.weibull_min(0.7, scale=0.4).cdf(1.7)),
        ("weibull_sf(x, 3, 2)", stats.weibull_min(3, scale=2).mean()),
        ("1 / (1 + x)^2", 1),
        ("exp(-x) + (3.25 < x < 3.2501) * 1e4", 2),
    ],
)
def test_delays_without_a_season(delay, mass):
    assert_honest(ec.r0(renewal(delay)), mass, slack=2e-11)


@pytest.mark.parametrize(
    "season", ["(1 + 0.8 * cos(2*pi*t))", "window(t, 0.2, 0.63)", "(1 + 300 * window(t, 0.5, 0.501))"]
)
def test_an_ode_written_as_a_kernel(season):
    ode = build([f"-> V : 30 * {season} * H", "-> H : 4 * V", "-> V : V", "V -> : 9 * V", "H -> : 0.7 * H"], "VH")
    kernel = renewal({"H -> V": f"30 * {season} * exp(-0.7 * x)", "V -> H": "4 * exp(-9 * x)", "V -> V": "exp(-9 * x)"})
    for compute in (ec.r0, ec.growth_rate, lambda model: ec.type_number(model, "H")):
        first, second = compute(ode), compute(kernel)
        assert abs(first.value - second.value) <= first.error + second.error <= 3e-8 * first.value


def test_a_kernel_in_the_date_of_infection():
    # Scaling by the date of infection or by that of transmission gives similar operators.
    first, second = (ec.r0(renewal(f"3 * window({t}, 0.1, 0.7) * gamma_pdf(x, 3, 0.1)")) for t in ("t", "t - x"))
    assert abs(first.value - second.value) <= first.error + second.error


def test_seasonal_recovery_as_a_kernel():
    survival = "exp(-5 * x - 4 * (sin(2*pi*t) - sin(2*pi*(t - x))) / (2*pi))"
    assert_honest(ec.r0(renewal(f"(7 + 6 * sin(2*pi*t)) * {survival}")), 7 / 5, slack=1e-12)


def test_a_jump_that_moves_with_the_season():
    # Each row integrates to 2, so constants are eigenfunctions.
    assert_honest(ec.r0(renewal("2 / (0.6 + 0.3 * cos(2*pi*t)) * (x < 0.6 + 0.3 * cos(2*pi*t))")), 2, slack=1e-12)


def test_infections_that_vary_over_many_orders_of_magnitude():
    assert_honest(ec.r0(renewal("300 * (1 + 0.6 * cos(2*pi*t)) * exp(-200 * x)")), 1.5, slack=1e-12)


@pytest.mark.parametrize("a", [0.2, 3, 80])
def test_growth_rate_solves_the_equation_of_euler_and_lotka(a):
    truth = brentq(lambda r: a * -math.expm1(-1.3 * r) / r - 1, -10, 100)
    assert_honest(ec.growth_rate(renewal(f"{a} * (x < 1.3)")), truth, slack=1e-12)


def test_a_heavy_tail_has_no_rate_of_decline():
    result = ec.r0(renewal("0.5 * lognormal_pdf(x, 0, 1)"))
    assert result.growth_rate is None
    assert "tail is too long" in result.reasons["growth_rate"]


def test_a_tail_that_overflows_just_below_its_growth_rate():
    assert ec.growth_rate(renewal("1 / (1 + x)^2")).value == pytest.approx(0, abs=1e-10)


def test_the_published_schemes_on_a_ring_of_kernels():
    kernel = renewal({"I -> V": "500 * (1 + 0.6 * cos(2*pi*t)) * exp(-4 * x)", "V -> I": "20 * exp(-50 * x)"})
    for method, order in (("discretization", 25), ("fourier", 1), ("perturbation", 2)):
        expected = ec.r0(case("malaria-ross"), method=method, order=order).value
        assert ec.r0(kernel, method=method, order=order).value == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("kernel", "words"),
    [
        ("cos(2*pi*t) * exp(-x)", "negative"),
        ("(1 - x) * exp(-x)", "negative"),
        ("(1 + t) * exp(-x)", "does not repeat"),
        ("1 / (1 + x)", "not integrable"),
        ("1", "not integrable"),
        ("exp(x)", "not integrable"),
        ("exp(-x) / x", "not integrable"),
    ],
)
def test_bad_kernels(kernel, words):
    with pytest.raises(ec.EpicycleError, match=words):
        ec.r0(renewal(kernel))


def test_age_of_infection_against_the_fixed_period():
    system = ec.AgeSystem(lambda t, x: (1 + 0.5 * math.cos(2 * math.pi * t)) * (x < 1.3), 0.0)
    assert_honest(ec.r0(system), 1.315406281, slack=6e-10)


def test_age_of_infection_with_rates_that_ignore_it():
    def new(t, x=0):
        return [[0, 40 * (1 + 0.8 * math.cos(2 * math.pi * t))], [30, 0]]

    def out(t, x=0):
        return [[30 + 9 * math.sin(2 * math.pi * t), 0], [-3, 25]]

    first, second = ec.type_number(ec.AgeSystem(new, out), [0]), ec.type_number(ec.LinearSystem(new, out), [0])
    assert first.value == pytest.approx(second.value, rel=2e-8)


def test_four_seasons():
    result = ec.r0(case("four-seasons"))
    assert result.type_numbers["H"] == pytest.approx(2.127693154, rel=1e-9)
    steps = [np.array([[0.5, 0.8], [v, 0.2]]) for v in (0.6, 3.0, 1.5, 0.1)]
    assert result.growth_rate == pytest.approx(math.log(max(abs(np.linalg.eigvals(np.linalg.multi_dot(steps))))) / 4)


def test_many_steps_and_growth_past_the_range_of_a_float():
    model = linear("matrix", "period = 200000", transmission={"I -> I": "3 + mod(t, 2)"}, transition={"I -> I": 0})
    assert_honest(ec.r0(model), math.sqrt(12), slack=1e-14)


def test_hosts_and_vectors_that_never_meet_in_turn():
    result = ec.r0(linear("matrix", "period = 4", transmission={"H -> V": "t == 0", "V -> H": "t == 2"}))
    assert (result.value, result.growth_rate) == (0, None)


def test_transitions_must_decay():
    with pytest.raises(ec.NoAnswerError, match="never leave I"):
        ec.r0(linear("matrix", "period = 2", transmission={"I -> I": 1}, transition={"I -> I": "0.5 + 1.5 * t"}))
