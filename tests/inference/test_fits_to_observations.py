"""Deterministic fits under [observations], against closed forms and a second search."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.optimize import brentq, minimize
from support import CASES, build

import epicycle as ec
from epicycle.errors import InputError, NoAnswerError
from epicycle.inference.expected import Expected, log_likelihood_by_row
from epicycle.inference.study import study_of
from epicycle.present.figures.bands import band_panels
from epicycle.present.plots import draw

pytestmark = pytest.mark.filterwarnings("ignore::epicycle.errors.EpicycleWarning")
FLU, FLU_DATA = (CASES / "richer" / f"school-flu.{ending}" for ending in ("toml", "csv"))
ENDS = np.arange(1, 31) / 10
FALL = stats.chi2.ppf(0.95, 1) / 2


def steady(observations, **tables):
    """The flows of `test_fit`, so that nothing new is compiled. Counts and prevalence have closed forms."""
    flows = {"cases": "-> I : a * b * (1 + 0.5 * cos(2*pi*t))", "recovery": "I -> : I"}
    parameters = {"a": 500, "b": 1, "rho": 0.5, "k": 5, "psi": 0.2}
    return build(flows, parameters=parameters, observations=observations, **tables)


def cases(a):
    return a * (0.1 + (np.sin(2 * np.pi * ENDS) - np.sin(2 * np.pi * (ENDS - 0.1))) / (4 * np.pi))


def on_cycle(a, t):
    w = 2 * np.pi
    return a * (1 + 0.5 * (np.cos(w * t) + w * np.sin(w * t)) / (1 + w**2))


def prevalence(a):
    return on_cycle(a, ENDS) - on_cycle(a, 0) * np.exp(-ENDS)


def fit(model, estimate, columns, **options):
    options = {"starts": 1, "intervals": False, **options}
    return ec.fit(model, pd.DataFrame({"t": ENDS, **columns}), estimate=estimate, **options)


def values(result):
    return [each["value"] for each in result.parameters.values()]


def highest(log_likelihood, start):
    options = {"xatol": 1e-5, "fatol": 1e-8}
    found = minimize(lambda z: -log_likelihood(*np.exp(z)), np.log(start), method="Nelder-Mead", options=options)
    return np.exp(found.x), -found.fun


def test_the_school_outbreak_has_the_published_likelihood_and_intervals():
    study = study_of(ec.load(FLU), FLU_DATA)
    assert log_likelihood_by_row(study, study.model).sum() == pytest.approx(-106.774070, abs=2e-6)
    result = ec.fit(ec.load(FLU), FLU_DATA, estimate="beta,gamma", starts=1)
    # With flat priors and a likelihood so narrow, these are also the ends of the posterior, by quadrature.
    assert [result.parameters["beta"][end] for end in ("low", "high")] == pytest.approx([1.659, 1.719], abs=1e-3)
    assert [result.r0[end] for end in ("low", "high")] == pytest.approx([3.36, 3.66], abs=0.01)
    assert any("'in_bed' scatter" in each and "negative_binomial" in each for each in result.warnings)


def test_counts_prevalence_and_a_sum_of_flows_with_blanks():
    random = np.random.default_rng(0)

    def means(a, rho):
        recovered = cases(a) - np.diff(prevalence(a), prepend=0)
        return np.array([rho * cases(a), prevalence(a), cases(a) + recovered])

    data = np.where(random.random((3, 30)) < 0.2, np.nan, random.poisson(means(300, 0.3)))
    laws = {
        "seen": "poisson(rho * count(cases))",
        "ill": "poisson(I)",
        "all": "poisson(count(cases) + count(recovery))",
    }
    result = fit(steady(laws), "a,rho", dict(zip(laws, data, strict=True)), start=0)
    exposures = np.where(np.isnan(data), 0, means(1, 1)).sum(axis=1)
    totals = np.nansum(data, axis=1)
    a = totals[1:].sum() / exposures[1:].sum()
    rho = totals[0] / exposures[0] / a
    assert values(result) == pytest.approx([a, rho], rel=1e-4)
    parts = np.nansum(stats.poisson.logpmf(data, means(a, rho)), axis=1)
    assert result.log_likelihood == pytest.approx(parts.sum(), abs=1e-5)
    assert [each["log_likelihood"] for each in result.by_observation.values()] == pytest.approx(parts, abs=0.01)
    assert (result.observed, result.errors, result.spread) == ("seen, ill, all", "poisson", None)
    assert not any("too narrow" in each for each in result.warnings)

    ill = result.to_pandas().query("observation == 'ill'")
    expected = a * np.interp(ill["end"], ENDS, prevalence(1))
    assert ill["fitted"].to_numpy() == pytest.approx(expected, rel=1e-4)
    assert ill["high"].tolist() == stats.poisson.ppf(0.975, ill["fitted"]).tolist()
    assert ill["residual"].isna().tolist() == ill["value"].isna().tolist()
    assert [ax.get_ylabel() for ax in draw(result).axes][:2] == ["seen in each interval", "ill"]
    assert pickle.loads(pickle.dumps(result))._study.model.parameters["a"] == values(result)[0]


def test_a_spread_that_follows_the_mean_and_its_profile():
    """Fitting the mean and the spread in turns would not give this maximum."""
    y = np.random.default_rng(1).normal(cases(300), 3 + 0.3 * cases(300))

    def log_likelihood(a, psi):
        return stats.norm.logpdf(y, cases(a), 3 + psi * cases(a)).sum()

    model = steady({"y": "normal(count(cases), 3 + psi * count(cases))"})
    result = fit(model, "a,psi", {"y": y}, intervals=True)
    best, height = highest(log_likelihood, [300, 0.3])
    assert values(result) == pytest.approx(best, rel=1e-3)
    assert result.log_likelihood == pytest.approx(height, abs=1e-5)
    for end in ("low", "high"):
        psi = result.parameters["psi"][end]
        assert height - highest(lambda a, psi=psi: log_likelihood(a, psi), [300])[1] == pytest.approx(FALL, abs=0.01)


@pytest.mark.parametrize("errors", ["negative-binomial", "normal"])
def test_the_short_form_is_short_for_a_law(errors):
    y = np.random.default_rng(2).negative_binomial(4, 4 / (4 + cases(150)))
    model = steady({"y": f"{errors.replace('-', '_')}(rho * count(cases), k)"})
    short = fit(model, "reporting", {"y": y}, observe="cases", errors=errors, intervals=True)
    full = fit(model, "rho,k", {"y": y}, intervals=True)
    assert full.parameters["rho"] == pytest.approx(short.parameters["reporting"], rel=1e-3)
    assert full.parameters["k"]["value"] == pytest.approx(short.spread, rel=2e-3)
    assert (full.log_likelihood, full.aic) == pytest.approx((short.log_likelihood, short.aic), abs=1e-4)
    assert log_likelihood_by_row(short._study, short._study.model).sum() == pytest.approx(short.log_likelihood)


@pytest.mark.parametrize("start", [0.01, 1])
def test_a_share_needs_no_bounds(start):
    y = np.random.default_rng(3).binomial(20, 0.97, 30)
    result = fit(steady({"y": "binomial(20, rho)"}).with_parameters(rho=start), "rho", {"y": y}, intervals=True)
    top = stats.binom.logpmf(y, 20, y.mean() / 20).sum()
    high = brentq(lambda p: top - stats.binom.logpmf(y, 20, p).sum() - FALL, y.mean() / 20, 1 - 1e-9)
    assert [result.parameters["rho"][key] for key in ("value", "high")] == pytest.approx([y.mean() / 20, high], 2e-4)


def test_a_start_with_fewer_cases_than_were_reported_is_left_behind():
    y = np.random.default_rng(4).binomial(np.round(cases(400)).astype(int), 0.9)

    def log_likelihood(a, rho):
        whole, part = np.divmod(cases(a), 1)
        with np.errstate(divide="ignore"):
            return np.log((1 - part) * stats.binom.pmf(y, whole, rho) + part * stats.binom.pmf(y, whole + 1, rho)).sum()

    result = fit(steady({"y": "binomial(count(cases), rho)"}).with_parameters(a=50), "a,rho", {"y": y})
    assert result.log_likelihood == pytest.approx(log_likelihood(*values(result)), abs=1e-5)
    assert result.log_likelihood == pytest.approx(highest(log_likelihood, [440, 0.82])[1], abs=0.01)


def test_prevalence_on_a_cycle():
    y = on_cycle(300, ENDS) * np.exp(np.random.default_rng(5).normal(0, 0.05, 30))
    result = fit(steady({"y": "lognormal(I, psi)"}, initial={"I": 1}), "a,psi", {"y": y}, cycle=True)
    logs = np.log(y / on_cycle(1, ENDS))
    assert values(result) == pytest.approx([math.exp(logs.mean()), logs.std()], rel=1e-3)
    assert (result.start, result.multiple) == (None, 1)


def test_a_run_has_the_state_and_the_count_of_each_row_despite_a_gap():
    table = pd.DataFrame({"t": ENDS, "n": 1, "ill": 1}).drop([4, 5, 20])
    study = study_of(steady({"n": "poisson(count(cases))", "ill": "poisson(I)"}), table)
    expected = Expected(study)
    for a in (500, 7):
        truth = np.column_stack([prevalence(a), cases(a)])[table.index]
        assert expected(study.model.varied({"a": a})) == pytest.approx(truth, rel=1e-7)


@pytest.mark.parametrize(
    ("law", "estimate", "error", "words"),
    [
        ("poisson(count(cases) - 1e9)", "a", InputError, "the mean of poisson comes to -"),
        ("poisson(count(cases) * (t > 1))", "a", NoAnswerError, r"'y' is 40 at t = 0\.1.*first of 10.*mean = 0"),
        ("binomial(30, rho)", "rho", NoAnswerError, "binomial with n = 30"),
        ("poisson(count(cases))", "k", NoAnswerError, "do not depend on what is estimated"),
        ("poisson(count(cases))", "reporting", InputError, "reporting"),
    ],
)
def test_refusals_name_their_cause(law, estimate, error, words):
    with pytest.raises(error, match=words):
        fit(steady({"y": law}), estimate, {"y": np.full(30, 40)})


@pytest.mark.parametrize(
    ("law", "estimate", "tables", "words"),
    [
        ("poisson(count(cases))", "a", {}, "of 'y' have a correlation of 0.*stochastic=True"),
        ("poisson(count(cases))", "a", {"noise": {"cases": "psi"}}, r"has \[noise\]"),
        ("poisson(count(cases))", "a,k", {}, "does not change with 'k'"),
        ("poisson(count(cases))", "a", {"priors": {"a": "uniform(450, 600)"}}, "stopped at 450, where its prior"),
        ("binomial(40, 2 * psi)", "psi", {}, "at an edge.*the p of binomial"),
    ],
)
def test_warnings(law, estimate, tables, words):
    with pytest.warns(ec.EpicycleWarning, match=words):
        fit(steady({"y": law}, **tables), estimate, {"y": np.full(30, 40)})


def test_members_of_a_group_and_a_plot_of_too_many_to_draw():
    towns = [f"T{index}" for index in range(13)]
    model = build(
        {"cases": "-> I[town] : a[town]", "recovery": "I[town] -> : I[town]"},
        groups={"town": towns},
        parameters={"a[town]": 100},
        observations={"n[town]": "poisson(count(cases[town]))"},
    )
    counts = {f"n[{town}]": np.full(30, 10) for town in towns} | {"n[T0]": np.full(30, 1), "n[T7]": np.full(30, 25)}
    result = fit(model, "a[T7]", counts)
    assert values(result) == pytest.approx([250], rel=1e-5)
    *small, summary = band_panels(result._laws.rows, result._laws.band)
    assert sum(len(strip.panels) for strip in small) == 12
    summary(ax := Figure().add_subplot())
    assert ax.lines[0].get_ydata().tolist() == [0] + [1] * 12
    assert "12 of 13 observations fit worst" in str(result)
