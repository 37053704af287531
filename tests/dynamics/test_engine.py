"""The engine of particles, against closed forms. Nearly all tests share one herd, so that little is compiled."""

import math

import numpy as np
import pytest
from scipy import stats
from support import build

import epicycle as ec
from epicycle.dynamics.particles.engine import Engine, can_vary
from epicycle.dynamics.particles.varying import CannotVary
from epicycle.dynamics.stochastic import run_ensemble
from epicycle.expressions import graph as ex
from epicycle.expressions.vector_program import VectorProgram
from epicycle.model.grouped import any_size
from epicycle.numerics.stepping import turns
from epicycle.numerics.threads import silent

EXACT, STEP = None, 0.3
both_movers = pytest.mark.parametrize("step", [EXACT, STEP])
both_forms = pytest.mark.parametrize("k", ["", "[k]"])
VARYING = ["half", "share", "I"]
BIRTH, DEATH, CULL, GIFT = range(4)


def herd(k="", tables=None, **values):
    """Each of I dies at the rate 2 × half, and a share of them goes to R in each year. With groups there are two."""
    parameters = {"births": 0, "half": 0.5, "rate": "2 * half", "share": 0, "when": 0.5, "gift": 0, "size": 1}
    return build(
        {"birth": f"-> I{k} : births", "death": f"I{k} -> : rate * I{k}"},
        parameters=parameters | {"shake": 0, "all": 100} | values,
        pulses={"cull": f"I{k} -> R{k} : share * I{k} at when", "present": f"-> R{k} : gift once at 0.7"},
        initial={f"I{k}": 40, f"R{k}": f"all - I{k}"},
        noise={"death": "shake"},
        **({"groups": {"k": 2}} if k else {}),
        **(tables or {}),
    )


def swarm_after(engine, particles=4000, threads=1, **how):
    swarm = engine.start(particles, [1], **how)
    for leg in range(len(engine.times) - 1):
        engine.advance(swarm, leg, threads)
    return swarm


def column(engine, swarm, name):
    """The last member of a compartment."""
    return swarm.values[:, engine.model.structure.members("compartments", name)[-1]]


def assert_law(values, law):
    """The largest gap between the two distribution functions passes this bound once in 10,000 times, or less."""
    counts = np.arange(values.min() - 1, values.max() + 1)
    seen = np.searchsorted(np.sort(values), counts, side="right") / len(values)
    assert np.abs(seen - law.cdf(counts)).max() < math.sqrt(math.log(2e4) / 2 / len(values))


@both_forms
@both_movers
def test_deaths_and_a_pulse_leave_a_binomial_number(k, step):
    engine = Engine(herd(k, share=0.25), [0, 0.2, 1], step=step)
    swarm = swarm_after(engine)
    assert_law(column(engine, swarm, "I"), stats.binom(40, 0.75 / math.e))
    assert_law(column(engine, swarm, "R") - 60, stats.binom(40, 0.25 * math.exp(-0.5)))


def test_steps_close_in_on_the_exact_law_of_births_and_deaths():
    model, law = herd(births=200).varied({"I": 0}), stats.poisson(200 * (1 - 1 / math.e))
    assert_law(swarm_after(Engine(model, [-1, 0], step=EXACT)).values[:, 0], law)
    # The newborn of a step cannot die in it.
    for step in (0.25, 0.05):
        mean = 200 * step * (1 - 1 / math.e) / -math.expm1(-step)
        assert_law(swarm_after(Engine(model, [-1, 0], step=step)).values[:, 0], stats.poisson(mean))
    assert_law(swarm_after(Engine(model, [-1, 0], step=0.001)).values[:, 0], law)


@both_movers
def test_a_pulse_belongs_to_the_leg_that_it_ends_or_lies_in(step):
    times = [-0.5, 0.1 + 0.2 + 0.2 + 1e-16, 0.7, 1.4, 2]
    engine = Engine(herd(half=0, share=0.5, gift=30), times, step=step, tallies=[[CULL], [GIFT], [CULL, GIFT]])
    swarm, acted = engine.start(50, [1]), []
    for leg in range(4):
        before = swarm.values[:, 1].copy()
        engine.advance(swarm, leg)
        culled, given, both = swarm.values[:, 2:].T
        assert (both == culled + given).all()
        assert (both == swarm.values[:, 1] - before).all()
        acted.append((culled.any(), given.any()))
    assert acted == [(True, False), (False, True), (False, False), (True, False)]


@both_forms
@both_movers
def test_each_particle_follows_its_own_values(k, step):
    kinds = np.array([[0.1, 0.8, 70.3], [1.0, 0.1, 19.8]])
    engine = Engine(herd(k), [0, 1], step=step, tallies=[[DEATH]], varying=VARYING)
    values = np.tile(kinds, (2000, 1))
    assert column(engine, engine.start(4000, [1], values=values), "R")[:2].tolist() == [30, 80]
    swarm = swarm_after(engine, values=values)
    assert (swarm.varying == values).all()
    for kind, (half, share, first) in enumerate(kinds):
        assert_law(column(engine, swarm, "I")[kind::2], stats.binom(round(first), (1 - share) * math.exp(-2 * half)))
    rate = engine.per_particle([ex.parameter(engine.model.structure.members("parameters", "rate")[0])])
    assert VectorProgram(rate)(engine.model.inputs, 0.0, engine.in_model_units(swarm))[:2, 0].tolist() == [0.2, 2.0]


@both_forms
def test_a_parameter_that_is_set_no_longer_follows_its_formula(k):
    engine = Engine(herd(k).varied({"rate": 0}), [0, 1], step=STEP, varying=["half"])
    assert (column(engine, swarm_after(engine, 10), "I") == 40).all()


@both_forms
@both_movers
@pytest.mark.parametrize("values", [{"half": 0.1, "share": 0.3}, {"share": 0.3, "when": 0.1}, {"I": 7}])
def test_with_model_gives_what_a_new_engine_gives(k, step, values):
    model = herd(k)
    engine = Engine(model, [0, 0.3, 1], step=step)
    before = swarm_after(engine, 20).values
    fresh = swarm_after(Engine(model.varied(values), engine.times, step=step), 20).values
    assert (swarm_after(engine.with_model(model.varied(values)), 20).values == fresh).all()
    assert (swarm_after(engine, 20).values == before).all()
    assert (before != fresh).any()


@both_forms
@both_movers
def test_a_seed_gives_the_same_on_any_threads_and_by_legs_or_all_at_once(k, step):
    engine = Engine(herd(k, births=9, share=0.2), [0, 0.3, 1], step=step, tallies=[[DEATH, CULL]])
    one = swarm_after(engine, 700).values
    assert (swarm_after(engine, 700, threads=2).values == one).all()
    assert (engine.trace(engine.start(700, [1]), 2)[:, -1] == one).all()


@both_movers
def test_copies_of_a_particle_go_different_ways_and_a_swarm_can_go_on(step):
    engine = Engine(herd(), [0, 0.2], step=step)
    swarm = swarm_after(engine)
    swarm.take(np.zeros(4000, dtype=int))
    alive, twin, later = swarm.values[0, 0], swarm.copy(), engine.with_times([0.2, 1.2])
    later.advance(swarm, 0)
    assert_law(swarm.values[:, 0], stats.binom(alive, 1 / math.e))
    later.advance(twin, 0)
    assert (twin.values == swarm.values).all()


def test_the_streams_of_simulate_are_those_of_numpy():
    turns.generator.words[:] = turns.numbered_streams([5], 3)[1]
    assert turns.generator.random.random() == np.random.default_rng([5, 1]).random()


def test_a_tally_across_unlike_scales_is_in_the_units_of_the_model():
    scales = {"individuals": {"I[1], R[1]": 10, "I[2], R[2]": 1000}}
    model = any_size(herd("[k]", scales))
    deaths = model.structure.members("flows", "death")
    engine = Engine(model, [0, 1], step=STEP, tallies=[deaths, deaths[:1]], varying=["half"])
    values = engine.in_model_units(swarm_after(engine, 10))
    first, second = (40 - values[:, model.structure.members("compartments", "I")]).T
    assert values[:, 4:] == pytest.approx(np.column_stack([first + second, first, np.full(10, 0.5)]))
    assert 20 < second.min() < second.max() < 30


def test_what_all_particles_must_share_cannot_vary():
    model = herd(tables={"individuals": {"I, R": "size"}, "head": 'period = "2 * all"'}, when="gift + 0.5")
    for name, words in (("gift", "time of pulse 'cull'"), ("size", r"\[individuals\]"), ("all", "the period")):
        assert not can_vary(model, ["half", name], STEP)
        with pytest.raises(CannotVary, match=f"'{name}' cannot .*{words}"):
            Engine(model, [0, 1], step=STEP, varying=["half", name])
    assert can_vary(model, VARYING, EXACT)
    steep = build(["I -> : tan(angle) * I"], parameters={"angle": 1})
    assert (can_vary(steep, ["angle"], STEP), can_vary(steep, ["angle"], EXACT)) == (True, False)


def test_an_estimated_start_is_rounded_unless_it_is_a_share():
    model = herd()
    engine = Engine(model, [0, 1], step=STEP)
    assert engine.with_model(model.varied({"I": 2.6})).start(1, [1]).values.tolist() == [[3, 97]]
    fitted = Engine(model.varied({"I": 2.6}), [0, 1], step=STEP)
    fitted.check(1, fitted=True)
    assert fitted.start(1, [1]).values.tolist() == [[3, 97]]
    shares = herd(all=1).varied({"I": 0.001})
    for refused in (
        Engine(model.varied({"I": 2.6}), [0, 1], step=STEP),
        Engine(shares, [0, 1], step=STEP, varying=["I"]),
        Engine(shares, [0, 1], step=STEP).with_model(shares.varied({"I": 0.002})),
    ):
        with pytest.raises(ec.InputError, match=r"counts individuals.*\[individuals\]"):
            refused.start(1, [1])


def test_a_given_state_keeps_the_cases_of_each_particle():
    engine = Engine(herd(), [0, 1], step=STEP, varying=["I"])
    swarm = engine.start(2, [1], state=np.array([40, 500.4]), values=np.array([[1.0], [2.0]]))
    assert swarm.values[:, :2].tolist() == [[1, 500], [2, 500]]


@both_movers
@pytest.mark.parametrize(
    ("bad", "words"),
    [
        ([-1, 0, 40], "'death' is negative .* run 1"),
        ([0.5, -1, 40], "'cull' has the amount"),
        ([0.5, 0, 120], "I = 120"),
    ],
)
def test_impossible_values_are_refused_or_else_spoil_their_particle(step, bad, words):
    engine, values = Engine(herd(), [0, 1], step=step, tallies=[[DEATH]], varying=VARYING), np.array([[0.5, 0, 40]] * 3)
    values[1] = bad
    with pytest.raises((ec.InputError, ec.NoAnswerError), match=words):
        swarm_after(engine, 3, values=values)
    swarm = swarm_after(engine, 3, values=values, forgiving=True)
    assert swarm.spoiled.tolist() == [False, True, False]
    assert (swarm.values[::2, 0] + swarm.values[::2, 2] == 40).all()
    swarm.take(np.array([1, 1, 2]))
    assert swarm.spoiled.tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("values", "how", "particles", "words"),
    [
        ({"shake": 0.1}, {"step": EXACT}, 1, "'death' has noise.* with step"),
        ({}, {"step": EXACT, "varying": ["shake"]}, 1, "'death' has noise"),
        ({}, {"step": 1e-7}, 1, "over the limit of 1,000,000"),
        ({}, {"step": math.nan}, 1, "positive number"),
        ({}, {"step": STEP}, 10**8, "at most particles=25000000"),
        ({}, {"step": 1e-6}, 10**7, "hours.*longer steps"),
        ({"births": 1e11}, {"step": EXACT}, 1000, "hours.*step"),
    ],
)
def test_refusals(values, how, particles, words):
    with pytest.raises(ec.InputError, match=words):
        Engine(herd(**values), [0, 1], **how).start(particles, [1], threads=1)


def test_the_work_of_all_passes_counts_together():
    engine = Engine(herd(births=1e6), [0, 1], step=EXACT)
    engine.check(1000, threads=1)
    with pytest.raises(ec.InputError, match=r"hours.*Try step, particles=\d{3} "):
        engine.check(1000, threads=1, passes=1000)


def test_simulate_takes_steps_with_noise():
    # With the mean hazard of a step gamma distributed, each survives with the chance (1 + sigma²)^(-t / sigma²).
    model, times = herd(shake=0.8), np.array([0.0, 0.4, 1.0])
    states, counts = run_ensemble(model, times, 4000, 1, "steps", 1, silent, substep=0.1)
    alive = states[:, -1, 0]
    assert abs(alive.mean() - 40 * 1.64 ** (-1 / 0.64)) < 4 * stats.sem(alive)
    assert (counts[..., DEATH].sum(axis=1) == 40 - alive).all()
    with pytest.raises(ec.InputError, match=r'has noise.*method="steps" and substep'):
        run_ensemble(model, times, 1, 1, "leap", 1, silent)
