"""Models in shares. The oracle is the same model written in counts."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import ROOT, build

import epicycle as ec
from epicycle.dynamics import risk as risk_module

pytestmark = pytest.mark.filterwarnings("error::epicycle.errors.EpicycleWarning")
FAULTS = ROOT / "tests" / "faults"
SHARES = (FAULTS / "risk-in-shares.toml").read_text()
TABLE = '[individuals]\nx = 10000\n"y, z" = "10000 * m"\n'
COUNTS = (
    SHARES.split("[equations]")[0]
    + """[flows]
infection = "-> x : a * b * y * (10000 - x) / 10000"
recovery = "x -> : r * x"
bite = "-> z : a * c * x * (10000 * m - z - y) / 10000"
onset = "z -> y : tau * z"
death_z = "z -> : mu * z"
death_y = "y -> : mu * y"
[initial]
x = 10
"""
)


@pytest.fixture(autouse=True)
def beside_the_weather(monkeypatch):
    monkeypatch.chdir(FAULTS)


def assert_same_risk(model, oracle, cases, **when):
    first, second = ec.risk(model, cases, **when), ec.risk(oracle, cases, **when)
    assert (np.abs(first.probability - second.probability) <= first.error + second.error).all()
    return first.probability


def test_risk_in_shares_is_the_risk_in_counts():
    [chance] = assert_same_risk(ec.loads(SHARES + TABLE), ec.loads(COUNTS), {"x": 1}, at="06-15")
    assert chance == pytest.approx(0.890, abs=5e-4)
    assert_same_risk(ec.loads(SHARES + TABLE), ec.loads(COUNTS), {"y": 2, "z": 1}, at=[100, 200], until=300)


VECTORS = ["S -> I : 30 * S * V", "I -> R : 5 * I", "M -> V : 20 * M * I", "V -> M : 25 * V"]


@pytest.mark.parametrize(
    "text", [SHARES, SHARES.replace("x = 0.001", ""), SHARES + "[individuals]\nx = 10000"], ids=["", "empty", "half"]
)
def test_shares_that_change_the_risk_are_warned_of(text):
    with pytest.warns(ec.EpicycleWarning, match=r"look like shares.*\[individuals\]"):
        ec.risk(ec.loads(text), {"x": 1}, at=0, until=10)


def test_shares_with_their_susceptibles_are_warned_of():
    with pytest.warns(ec.EpicycleWarning, match="values of S, I, R look like shares"):
        ec.risk(build(VECTORS, "IV", initial={"S": 1, "M": 10}), {"I": 1}, at=0)


@pytest.mark.parametrize(
    ("name", "seeded"),
    [
        ("chikungunya-reunion", "E"),
        ("dengue-temperature", "I"),
        ("plague-bombay", "I"),
        ("cholera-seasonal-decay", "I"),
        ("sir-seasonal", "I"),
        ("two-strains", "I2"),
    ],
)
def test_no_warning_in_counts_or_where_the_scale_cancels(name, seeded):
    with warnings.catch_warnings(record=True, action="always") as caught:
        ec.risk(ec.load(name), {seeded: 1}, at=0, until=0.01)
    assert not caught


def test_a_compartment_that_is_left_out_has_the_scale_of_its_population():
    model = build(VECTORS, "IV", initial={"S": 1, "M": 1}, individuals={"S": 100, "V": 700})
    flows = ["S -> I : 30 * S * V / 700", "I -> R : 5 * I", "M -> V : 20 * M * I / 100", "V -> M : 25 * V"]
    assert_same_risk(model, build(flows, "IV", initial={"S": 100, "M": 700}), {"I": 1}, at=0)
    assert "100 in S, I, R; 700 in M, V" in " ".join(str(ec.risk(model, {"I": 1}, at=0)).split())
    with pytest.raises(ec.InputError, match="leaves out I"):
        ec.risk(build(VECTORS, "IV", initial={"S": 1, "M": 1}, individuals={"S": 100, "R": 5}), {"I": 1})


STAGES = ["-> E : 9 * I", "E -> I : 4 * E", "I -> : 2 * I"]


@pytest.mark.parametrize(
    ("scale", "flows"),
    [
        (30, ["-> E : 3 * I", "E -> I : 4 * E", "-> I : 8 * E", "I -> : 2 * I"]),
        (5, ["-> E : 18 * I", "E -> I : 2 * E", "E -> : 2 * E", "I -> : 2 * I"]),
    ],
)
def test_a_flow_between_unlike_scales(scale, flows):
    with pytest.warns(ec.EpicycleWarning, match=f"adds {scale / 10:g} individuals to I"):
        assert_same_risk(build(STAGES, "EI", individuals={"E": 10, "I": scale}), build(flows, "EI"), {"E": 1}, at=0)


@pytest.mark.parametrize("scale", [3000, 500])
def test_stochastic_runs_across_unlike_scales_keep_the_mean(scale):
    model = build(STAGES, "EI", individuals={"E": 1000, "I": scale}, initial={"E": 0.01})
    mean = ec.simulate(model, end=0.5, step=0.5)
    with pytest.warns(ec.EpicycleWarning, match="individuals to I"):
        runs = ec.simulate(model, end=0.5, step=0.5, stochastic=True, runs=2000, seed=1)
    for found, expected in (
        (runs.compartments["E"], 1000 * mean.compartments["E"]),
        (runs.compartments["I"], scale * mean.compartments["I"]),
        (runs.flows["f1"], scale * mean.flows["f1"]),
    ):
        assert abs(found[:, -1].mean() - expected[-1]) < 4 * stats.sem(found[:, -1])


def test_stochastic_runs_of_equations_in_shares_die_out_as_the_risk_in_counts_says():
    model, span = ec.loads(SHARES + TABLE).with_parameters(x=1e-4), {"start": 165, "end": 195, "step": 30}
    runs = ec.simulate(model, **span, stochastic=True, runs=4000, seed=2)
    [alive] = ec.risk(ec.loads(COUNTS), {"x": 1}, at=165, until=195).probability
    assert (runs.compartments["x"][:, 0] == 1).all()
    assert abs(1 - runs.extinct - alive) < 4 * np.sqrt(alive * (1 - alive) / 4000)


def test_the_start_of_a_stochastic_run():
    def run(**tables):
        return ec.simulate(build(STAGES, "EI", **tables), end=0.01, stochastic=True, runs=1, seed=0)

    with pytest.warns(ec.EpicycleWarning, match="E from 12.4 to 12"):
        assert run(individuals={"E": 1000}, initial={"E": 0.0124}).compartments["E"][0, 0] == 12
    with pytest.raises(ec.InputError, match=r"starts with 0.1 individuals.*with_parameters\(E=0.001\)"):
        run(individuals={"E": 1000}, initial={"E": 1e-4})
    with pytest.raises(ec.InputError, match=r"\[individuals\]"):
        run(initial={"E": 0.01})


def test_whole_numbers_that_are_shares_are_warned_of(monkeypatch):
    monkeypatch.setattr("epicycle.dynamics.particles.exact.Exact.trace", lambda *arguments: None)
    flows, span = ["S -> I : 3 * S * I", "I -> S : I", "-> S : births"], {"step": 1, "stochastic": True, "runs": 1}
    model = build(flows, parameters={"births": 0}, initial={"S": 1})
    with pytest.warns(ec.EpicycleWarning, match="take a value of 1 for one individual"):
        ec.simulate(model, **span)
    with warnings.catch_warnings(record=True, action="always") as caught:
        ec.simulate(model.with_parameters(births=500), **span)
    assert not caught
    larvae = build(["-> I : L * I", "L -> : L"], initial={"I": 0.5, "L": 1}, individuals={"I": 100})
    with pytest.warns(ec.EpicycleWarning, match="values of L look like shares"):
        ec.simulate(larvae, **span)


@pytest.mark.parametrize("count", [0, -5, "1 / (n - 1)", "sqrt(-n)"])
def test_a_count_must_be_positive_and_finite(count):
    model = build(STAGES, "EI", parameters={"n": 1}, individuals={"E, I": count}, initial={"E": 1})
    for ask in (lambda: ec.risk(model, {"E": 1}), lambda: ec.simulate(model, stochastic=True)):
        with pytest.raises(ec.InputError, match="must be positive and finite"):
            ask()


def test_the_error_of_the_orbit_is_in_the_error_of_the_risk(monkeypatch):
    model = build(["-> S : 3", "S -> : 3 * S", "S -> I : 8 * S * I", "I -> : 4 * I"], initial={"S": 1})
    linearise = risk_module.linearise

    def with_rough_orbit(*arguments):
        found = linearise(*arguments)
        return replace(found, state=replace(found.state, rough=lambda t: 1.001 * found.state.at(t)))

    monkeypatch.setattr(risk_module, "linearise", with_rough_orbit)
    # The chance is 1 - 1 / (2 S).
    assert ec.risk(model, {"I": 1}, at=0).error[0] == pytest.approx(0.5 - 0.5 / 1.001, rel=1e-3)


def sis(size, swing, **tables):
    """Just above the threshold, so that a larger `swing` of the seasons gives a far deeper trough."""
    flows = [f"S -> I : 50 * (2 + {swing} * cos(2*pi*t)) * S * I / {size}", "I -> S : 95 * I"]
    return build(flows, initial={"S": 0.9 * size, "I": 0.1 * size}, **tables)


def test_a_trough_below_one_individual():
    lowest = ec.cycle(sis(1, 0.3)).compartments["I"]["min"]
    assert "Other attractors may coexist" in str(ec.cycle(sis(1.1 / lowest, 0.3)))
    ec.cycle(sis(1, 0.3, individuals={"I": 1.1 / lowest}))
    for model in (sis(0.9 / lowest, 0.3), sis(1, 0.3, individuals={"I": 0.9 / lowest})):
        with pytest.warns(ec.EpicycleWarning, match="fall to 0.9 individuals"):
            ec.cycle(model)
    with pytest.warns(ec.EpicycleWarning, match="if the values are shares of 1,000,000"):
        ec.cycle(sis(1, 2))
