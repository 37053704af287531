"""The laws of observations, against scipy.stats in the bulk and mpmath in the tails."""

import mpmath
import numpy as np
import pytest
from scipy import stats

from epicycle.numerics.observation_laws import LAW_NAMED

LEVELS = np.array([1e-6, 0.025, 0.31, 0.77, 0.975, 1 - 1e-6])


def arrays(*numbers):
    return [np.asarray(each, float) for each in numbers]


def table(chances):
    return stats.rv_discrete(values=(np.arange(len(chances)), chances))


def rounded_normal(mean, sd):
    return table(np.diff(stats.norm.cdf(np.arange(int(mean + 12 * sd) + 2) + 0.5, mean, sd), prepend=0))


@pytest.mark.parametrize(
    ("name", "arguments", "reference"),
    [
        ("poisson", [0.03], stats.poisson(0.03)),
        ("poisson", [4321.5], stats.poisson(4321.5)),
        ("negative_binomial", [12, 0.3], stats.nbinom(0.3, 0.3 / 12.3)),
        ("negative_binomial", [120, 2000], stats.nbinom(2000, 2000 / 2120)),
        ("negative_binomial", [12, np.inf], stats.poisson(12)),
        ("binomial", [9, 0.8], stats.binom(9, 0.8)),
        ("binomial", [5000, 0.1], stats.binom(5000, 0.1)),
        ("binomial", [7.25, 0.9], table(stats.binom.pmf(np.arange(9)[:, None], [7, 8], 0.9) @ [0.75, 0.25])),
        ("normal", [-3, 2], stats.norm(-3, 2)),
        ("lognormal", [30, 0.4], stats.lognorm(0.4, scale=30)),
        ("rounded_normal", [0.4, 0.3], rounded_normal(0.4, 0.3)),
        ("rounded_normal", [40.2, 2.9], rounded_normal(40.2, 2.9)),
        ("rounded_normal", [1.3, 3], rounded_normal(1.3, 3)),
    ],
)
def test_a_law_is_that_of_scipy(name, arguments, reference):
    law, arguments = LAW_NAMED[name], arrays(*arguments)
    values = np.asarray(reference.ppf(LEVELS), float)
    log_density = reference.logpmf if hasattr(reference, "logpmf") else reference.logpdf
    assert law.quantile(LEVELS, *arguments) == pytest.approx(values, rel=1e-12)
    assert law.log_density(values, *arguments) == pytest.approx(log_density(values), abs=1e-9)
    for at in (values, values - 1, values + 0.5):
        assert law.cdf(at, *arguments) == pytest.approx(reference.cdf(at), rel=1e-9, abs=1e-300)
    assert law.mean(*arguments) == pytest.approx(reference.mean(), abs=1e-8)

    drawn = law.draw(np.random.default_rng(1), *(np.full(20_000, each) for each in arguments))
    assert law.is_possible(drawn).all()
    # By the Dvoretzky-Kiefer-Wolfowitz inequality, a right law is further off once in 4,000 times.
    assert (drawn[:, None] <= values).mean(axis=0) == pytest.approx(reference.cdf(values), abs=0.015)


def exact_density(name, y, a, b=None):
    if name == "poisson":
        return a**y * mpmath.exp(-a) / mpmath.factorial(y)
    if name == "negative_binomial":
        return mpmath.binomial(y + b - 1, y) * (b / (a + b)) ** b * (a / (a + b)) ** y
    if name == "binomial":
        return mpmath.binomial(a, y) * b**y * (1 - b) ** (a - y)
    if y > a:
        return mpmath.ncdf((a - y + 0.5) / b) - mpmath.ncdf((a - y - 0.5) / b)
    return mpmath.ncdf((y + 0.5 - a) / b) - (mpmath.ncdf((y - 0.5 - a) / b) if y else 0)


FAR = {
    "poisson": [(5000, 1e-200), (0, 1e9), (3, 1e7)],
    "negative_binomial": [(7, 5, k) for k in (1e-12, 999, 1001, 1e8, 1e15, 1e25)] + [(1e6, 1e-9, 3), (0, 1e12, 0.1)],
    "binomial": [(3, 1e12, 1e-12), (0, 1e6, 0.999), (1e6, 1e6, 1e-9), (2, 1003, 0.5), (5, 1003, 0.5), (8, 7, 0.5)],
    "rounded_normal": [
        *[(y, 1000, sd) for y in (0, 1, 990, 1000, 1040, 1e5) for sd in (1e-3, 1.07, 26, 9e4, 2e5, 1e14)],
        (1e9, 10, 2e5),
    ],
}


@pytest.mark.parametrize("name", FAR)
def test_densities_keep_their_digits_far_in_the_tails(name):
    with mpmath.workdps(60):
        exact = [float(mpmath.log(exact_density(name, *map(mpmath.mpf, case)))) for case in FAR[name]]
    law, right = LAW_NAMED[name], pytest.approx(exact, rel=1e-11, abs=1e-10)
    assert law.log_density(*np.array(FAR[name], float).T) == right
    assert [float(law.log_density(*arrays(*case))) for case in FAR[name]] == right


@pytest.mark.parametrize(
    ("name", "arguments", "point"),
    [
        ("poisson", [0], 0),
        ("negative_binomial", [0, 2], 0),
        ("negative_binomial", [0, 0], 0),
        ("binomial", [0, 0.3], 0),
        ("binomial", [4.5, 0], 0),
        ("binomial", [4, 1], 4),
        ("normal", [2.5, 0], 2.5),
        ("lognormal", [2.5, 0], 2.5),
        ("lognormal", [0, 50], 0),
        ("rounded_normal", [0, 0], 0),
        ("rounded_normal", [2.5, 0], 3),
        ("rounded_normal", [2.4, 0], 2),
    ],
)
def test_a_law_with_no_spread_is_a_point_mass(name, arguments, point):
    law, arguments = LAW_NAMED[name], arrays(*arguments)
    values = point + np.array([-1.0, 0, 1])
    possible = law.is_possible(values)
    assert law.log_density(values[possible], *arguments).tolist() == np.array([-np.inf, 0, -np.inf])[possible].tolist()
    assert law.cdf(values, *arguments).tolist() == [0, 1, 1]
    assert law.mean(*arguments) == law.draw(np.random.default_rng(1), *arguments) == point
    assert (law.quantile(LEVELS, *arguments) == point).all()


def test_a_mean_too_large_for_whole_numbers_is_still_drawn():
    drawn = LAW_NAMED["poisson"].draw(np.random.default_rng(1), np.full(1000, 1e20))
    assert (drawn.mean(), drawn.std()) == (pytest.approx(1e20, rel=1e-9), pytest.approx(1e10, rel=0.1))
