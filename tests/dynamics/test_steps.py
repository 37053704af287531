"""Euler-multinomial steps: their law, their times, their rates and their refusals."""

import math

import numpy as np
import pytest
from support import build, shared_data

import epicycle as ec
from epicycle.dynamics.particles.engine import Engine
from epicycle.errors import NoAnswerError
from epicycle.expressions.operations import OPERATIONS
from epicycle.inference.particle_filter import ParticleFilter
from epicycle.inference.study import study_of
from epicycle.numerics.draws.streams import BLOCK

HUGE = 1e14
"""A count of this size has a relative spread of 1e-7, and so shows its rate."""


def moved(model, times, step, particles=1, threads=1, **options):
    """Each compartment's values at the end, by name."""
    engine = Engine(model, np.array(times, dtype=float), step=step, varying=list(options))
    values = np.column_stack(list(options.values())) if options else None
    swarm = engine.start(particles, [3], values=values)
    for leg in range(len(times) - 1):
        engine.advance(swarm, leg, threads)
    return dict(zip(engine.model.compartments, swarm.values.T, strict=False))


def inflow(rate, **tables):
    return build({"coming": f"-> B : {rate}", "staying": "I -> : 0 * I"}, initial={"I": 1000}, **tables)


def test_leavers_are_multinomial():
    n, rates, particles = 200, np.array([0.5, 1.0, 0.01]), 50_000
    model = build([f"I -> {name} : {rate} * I" for name, rate in zip("ABC", rates, strict=True)], initial={"I": n})
    end = moved(model, [0, 0.7], 0.7, particles)
    found = np.array([end[name] for name in "ABCI"])
    staying = math.exp(-0.7 * rates.sum())
    shares = np.append((1 - staying) * rates / rates.sum(), staying)
    covariance = n * (np.diag(shares) - np.outer(shares, shares))
    spread = np.sqrt(np.diag(covariance))
    assert (found.sum(axis=0) == n).all()
    assert np.abs((found.mean(axis=1) - n * shares) / spread).max() < 4 / math.sqrt(particles)
    assert np.abs((np.cov(found) - covariance) / np.outer(spread, spread)).max() < 4 * math.sqrt(2 / particles)


def test_nobody_takes_two_flows_in_one_step():
    model = build(["I -> A : 1e6 * I", "A -> B : 1e6 * A"], initial={"I": 50})
    assert moved(model, [0, 1], 1)["A"] == 50
    assert moved(model, [0, 1], 0.5)["B"] == 50


def test_a_fixed_outflow_stops_at_an_empty_source():
    end = moved(build(["I -> A : 500"], initial={"I": 20}), [0, 1], 0.01, 100)
    assert (end["I"] == 0).all() and (end["A"] == 20).all()


def test_noise_adds_up_to_the_same_variance_whatever_the_step():
    model = inflow("1e9", parameters={"sigma": 0.3}, noise={"coming": "sigma"})
    for step in (2, 0.1):
        end = moved(model, [0, 2], step, 20_000, sigma=np.resize([0.0, 0.3], 20_000))["B"] / 1e9
        assert end[0::2].var() == pytest.approx(2e-9, rel=0.07)
        assert end[1::2].var() == pytest.approx(2 * 0.3**2, rel=0.07)


def test_a_seed_gives_the_same_on_any_number_of_threads():
    model = build(["S -> I : 2 * S * I / 800", "I -> R : I"], initial={"S": 790, "I": 10}, noise={"f0": "0.2"})
    one, three = (moved(model, [0, 2, 5], 0.1, 1100, threads)["R"] for threads in (1, 3))
    np.testing.assert_array_equal(one, three)
    assert not np.array_equal(one[:BLOCK], one[BLOCK : 2 * BLOCK])


@pytest.mark.parametrize(
    ("times", "step", "count"),
    [(1950 + np.arange(53) * 7 / 365, 1 / 365, 7 * 52), ([0, 1], 0.3, 4), ([0, 0.01, 1], 0.5, 3), ([0, 1], 5, 1)],
)
def test_a_stretch_has_the_fewest_equal_steps(times, step, count):
    engine = Engine(inflow("2 + cos(2 * pi * t) / 100"), np.array(times, dtype=float), step=step)
    assert len(engine.mover.edges) - 1 == count


def test_time_is_read_at_the_middle_of_a_step():
    # At the start or the end of each step, this would be wrong by 2%.
    assert moved(inflow(f"{HUGE} * (2 + sin(2 * pi * t))"), [0, 0.25], 1 / 48)["B"] / HUGE == pytest.approx(
        0.5 + 1 / (96 * math.sin(math.pi / 48)), rel=1e-6
    )


@pytest.mark.parametrize(
    ("rate", "total", "tolerance"),
    [
        ("window(t, 0.301, 0.303)", 0.002, 1e-4),
        ("window(t, 0.349, 0.351)", 0.002, 1e-4),
        ("window(t, 0.28, 0.43)", 0.15, 1e-4),
        ("max(0, 1 - abs(mod(t, 1) - 0.32) / 0.004)", 0.004, 1e-4),
        ("exp(-((mod(t, 1) - 0.32) / 0.002)^2)", 0.002 * math.sqrt(math.pi), 0.02),
        ("exp(-((mod(t, 1) - 0.35) / 0.002)^2)", 0.002 * math.sqrt(math.pi), 0.02),
        ("1 + cos(2 * pi * 100 * t)", 1.0, 0.02),
    ],
)
def test_what_is_shorter_than_a_step_is_neither_missed_nor_magnified(rate, total, tolerance):
    assert moved(inflow(f"{HUGE} * ({rate})"), [0, 1], 0.1)["B"] / HUGE == pytest.approx(total, rel=tolerance)


def test_other_values_move_the_cuts():
    model = inflow(f"{HUGE} * window(t, opens, opens + 0.002)", parameters={"opens": 0.301})
    engine = Engine(model, np.array([0.0, 1.0]), step=0.1).with_model(model.with_parameters(opens=0.72))
    swarm = engine.start(1, [0])
    engine.advance(swarm, 0)
    assert swarm.values[0, model.compartments.index("B")] / HUGE == pytest.approx(0.002, rel=1e-4)


@pytest.mark.parametrize(
    ("formula", "truth"),
    [
        ("x^1.7 + 2^(-x) + (x - 9)^3 / 500 + 0^x", lambda x: x**1.7 + 2**-x + (x - 9) ** 3 / 500 + 0**x),
        ("sin(x) + cos(x) + tanh(x) + exp(-x)", lambda x: np.sin(x) + np.cos(x) + np.tanh(x) + np.exp(-x)),
        ("log(1 + x) + sqrt(x) + abs(x - 2)", lambda x: np.log1p(x) + np.sqrt(x) + abs(x - 2)),
        ("min(x, 1) + max(x, 2) + mod(x, 0.7)", lambda x: np.minimum(x, 1) + np.maximum(x, 2) + x % 0.7),
        ("where(x < 2, x, 1 / x)", lambda x: np.where(x < 2, x, 1 / np.maximum(x, 1))),
    ],
)
def test_rates_follow_each_particles_own_value(formula, truth):
    x = np.linspace(0, 4, 41)
    found = moved(inflow(f"{HUGE} * (3 + {formula})", parameters={"x": 1}), [0, 1], 1, len(x), x=x)["B"]
    np.testing.assert_allclose(found / HUGE, 3 + truth(x), rtol=1e-6)


def test_no_operation_has_more_arguments_than_an_instruction():
    assert not any("{3}" in each.code for each in OPERATIONS.values())


def hazards_of_infection(members, force, parameters=""):
    """From one step of 20 particles, with the cases that they began with, in units of 1e13."""
    model = ec.loads(f"""
        time_unit = "day"
        infected = ["I"]
        [groups]
        age = {[f"a{k}" for k in range(members)]}
        [parameters]
        {parameters}
        [flows]
        infection = "S[age] -> I[age] : S[age] * ({force}) / 1e13"
        recovery = "I[age] -> : 0.5 * I[age]"
        [initial]
        "S[age]" = {HUGE}
        "I[age]" = 1e12
    """)
    engine = Engine(model, np.array([0.0, 1.0]), step=1.0)
    swarm, names = engine.start(20, [0]), engine.model.compartments
    susceptible, infected = ([k for k, name in enumerate(names) if name[0] == letter] for letter in "SI")
    cases = swarm.values[:, infected] = np.random.default_rng(0).integers(10**12, 10**13, (20, members))
    engine.advance(swarm, 0)
    return -np.log(swarm.values[:, susceptible] / HUGE), cases / 1e13


def test_sixteen_ages_mix_by_their_matrix():
    contacts = np.random.default_rng(1).random((16, 16)) / 4
    table = f""""C[age, age']" = {contacts.tolist()}"""
    hazards, cases = hazards_of_infection(16, "sum(age', C[age, age'] * I[age'])", table)
    np.testing.assert_allclose(hazards, cases @ contacts.T, atol=2e-6)


def test_thousands_of_compartments():
    hazards, cases = hazards_of_infection(3000, "sum(age', I[age']) / 3000 + I[age]")
    np.testing.assert_allclose(hazards, cases.mean(axis=1, keepdims=True) + cases, atol=2e-6)


@pytest.mark.parametrize("rate", ["1000 * (100 - B)", "1000 * sqrt(100 - B)"])
def test_a_rate_that_turns_negative_or_undefined_is_named_with_its_time(rate):
    with pytest.raises(NoAnswerError, match=r"'coming'.* is negative or undefined at .*0\.15"):
        moved(inflow(rate), [0, 1], 0.1, 300)


def test_a_negative_noise_is_named():
    model = inflow("5", parameters={"sigma": 0.3}, noise={"coming": "sigma"})
    with pytest.raises(NoAnswerError, match="noise of flow 'coming' is negative"):
        moved(model, [0, 1], 0.1, 2, sigma=[0.3, -0.1])


def test_a_blow_up_is_refused():
    with pytest.raises(NoAnswerError, match="'B' blows up"):
        moved(inflow("100 + B^2"), [0, 5], 0.1)


def test_a_forgiving_swarm_marks_just_the_particles_at_fault():
    model = inflow("rate", parameters={"rate": 5, "sigma": 0.1}, noise={"coming": "sigma"})
    engine = Engine(model, np.array([0.0, 1.0]), step=0.1, varying=["rate", "sigma"])
    values = np.resize([[500, 0.1], [-1, 0.1], [np.nan, 0.1], [500, -1], [1e30, 0.1]], (600, 2))
    swarm = engine.start(len(values), [0], values=values, forgiving=True)
    engine.advance(swarm, 0, threads=2)
    np.testing.assert_array_equal(swarm.spoiled, np.arange(600) % 5 > 0)
    assert np.isfinite(swarm.values[:, :2]).all()


def test_londons_weeks_have_seven_steps_but_where_a_term_or_a_pulse_cuts_one():
    study = study_of(ec.load(shared_data("measles/london.toml")), shared_data("measles/london-cases.csv"))
    counts = np.diff(np.searchsorted(ParticleFilter(study, 1 / 365).engine.mover.edges, study.times))
    assert counts.min() == 7
    # A year has eight edges of terms, and one pulse.
    assert (counts - 7).sum() <= 14 * 9
