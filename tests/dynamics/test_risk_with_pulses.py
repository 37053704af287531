"""The risk of an import across pulses: closed forms, narrow windows, stochastic runs, and the route on vectors."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq
from support import build, case, one_stage
from test_pulses_by_chance import both_forms, herd

import epicycle as ec

DATES = [0, 0.3, 0.5 - 1e-6, 0.5, 0.9, 2.5, -0.25]


def assert_agree(found, truth, error=0.0):
    assert (np.abs(found.probability - truth) <= found.error + error).all()
    assert (found.error <= 1e-5 * found.probability).all()


def back(chance, time, birth, death):
    """For a birth and death process, the chance a `time` earlier. Its inverse obeys a linear equation."""
    level = birth / (birth - death)
    return 1 / (level + (1 / chance - level) * math.exp((death - birth) * time))


def periodic(jump, birth, death):
    """At the DATES, for a pulse at 0.5 that takes the chance after it to `jump` of that."""
    after = brentq(lambda p: back(jump(p), 1, birth, death) / p - 1, 1e-12, 1, xtol=1e-16)
    return np.array([back(jump(after), 1 - (date - 0.5) % 1, birth, death) for date in DATES])


@pytest.mark.parametrize(("birth", "death", "cull"), [(3, 1, 0.6), (3, 1, 0.864), (300, 290, 0.999)])
def test_a_birth_and_death_process_with_a_cull(birth, death, cull):
    model = one_stage(birth, death, pulses={"cull": f"I -> : {cull} * I at 0.5"})
    assert_agree(ec.risk(model, {"I": 1}, at=DATES), periodic(lambda p: (1 - cull) * p, birth, death))


def test_offspring_at_a_pulse_are_poisson_and_escape_the_cull_of_that_instant():
    model = one_stage(0, 0.7, pulses={"litter": "-> I : 2.5 * I at 0.5", "cull": "I -> : 0.4 * I at 0.5"})
    truth = periodic(lambda p: 1 - (1 - 0.6 * p) * math.exp(-2.5 * p), 0, 0.7)
    assert_agree(ec.risk(model, {"I": 1}, at=DATES), truth)


def test_a_pulse_at_until_counts_and_one_at_the_import_does_not():
    model = one_stage(2, 1, pulses={"cull": "I -> : 0.6 * I at 0"})
    at_one = back(0.4, 1, 2, 1)
    truth = [back(0.4 * at_one, 1, 2, 1), back(0.4 * at_one, 0.2, 2, 1), at_one, at_one, 1]
    assert_agree(ec.risk(model, {"I": 1}, at=[0, 0.8, 1 - 2e-16, 1, 2], until=2), truth)


@pytest.mark.filterwarnings("ignore:the pulses remove every case")
@pytest.mark.parametrize("cull", [0.87, 1])
def test_a_cull_that_brings_r0_below_1_leaves_no_risk(cull):
    model = one_stage(3, 1, pulses={"cull": f"I -> : {cull} * I at 0.5"})
    assert not ec.risk(model, {"I": 5}).probability.any()
    alive = ec.risk(model, {"I": 1}, at=[0, 0.5], until=0.75).probability
    assert alive[1] == pytest.approx(back(1, 0.25, 3, 1))
    assert (alive[0] == 0) == (cull == 1)


def test_a_case_that_is_sure_to_be_removed_has_no_chance_near_the_threshold():
    # Adults lay eggs at 0.5 and all die. Any that come after that die at 0.1, before the eggs hatch.
    pulses = {"lay": "-> E : 1.02 * I at 0.5", "frost": "I -> : I at 0.1, 0.5", "hatch": "E -> I : E at 0.2"}
    model = build(["E -> : 0 * E"], "EI", pulses=pulses)
    chance = brentq(lambda p: -math.expm1(-1.02 * p) - p, 1e-3, 1, xtol=1e-16)
    assert_agree(ec.risk(model, {"I": 1}, at=[0, 0.1, 0.4, 0.5]), [0, chance, chance, 0])


def test_vaccination_acts_through_the_disease_free_orbit():
    flows = ["S -> I : 9 * S * I", "I -> S : 4 * I", "R -> S : R"]
    pulsed = build(flows, pulses={"campaign": "S -> R : 0.5 * S at 0"}, initial={"S": 1})
    immune = 0.5 / (1 - 0.5 / math.e)
    given = ec.risk(one_stage(f"9 * (1 - {immune} * exp(floor(t) - t))", 4), {"I": 1}, at=DATES)
    assert_agree(ec.risk(pulsed, {"I": 1}, at=DATES), given.probability, given.error)


def test_a_narrow_window_tends_to_the_pulse():
    flows = ["-> E : 4 * (1 + 0.5 * cos(2*pi*t)) * I", "E -> I : 3 * E", "I -> : I"]
    sizes = {"individuals": {"E": 250, "I": 100}}
    lines = {"litter": "-> E : 1.5 * I at 0.2", "onset": "E -> I : 0.5 * E at 0.5", "cull": "I -> : 0.7 * I at 0.7"}

    def chance(model):
        with pytest.warns(ec.EpicycleWarning, match="adds 0.4 individuals"):
            return ec.risk(model, {"E": 1}, at=[0, 0.3, 0.6]).probability

    def with_windows(width):
        moves = [("-> E : 1.5 * I", 0.2), ("E -> I : log(2) * E", 0.5), ("I -> : -log(0.3) * I", 0.7)]
        return build(flows + [f"{move} * window(t, {t}, {t + width}) / {width}" for move, t in moves], "EI", **sizes)

    pulsed = chance(build(flows, "EI", pulses=lines, **sizes))
    wide, narrow = (np.abs(chance(with_windows(width)) - pulsed).max() for width in (1e-3, 1e-5))
    assert narrow < wide / 50 < 1e-4


@both_forms
@pytest.mark.filterwarnings("ignore:pulse .seeding. acts only once")
def test_the_share_of_runs_that_survive_the_pulses_is_the_risk(k):
    model = herd(k, I=1, b=0.5, g=1.5, cull=0.7, young=1.5)
    alive = ec.risk(model, {f"I{k and '[1]'}": 1}, at=0, until=2).probability[0]
    runs = ec.simulate(model, times=[0, 2], stochastic=True, runs=400, seed=1)
    assert abs(1 - runs.extinct - alive) < 4 * math.sqrt(alive * (1 - alive) / 400)


def test_a_pulse_that_acts_once_is_set_aside():
    with pytest.warns(ec.EpicycleWarning, match="'cull' acts only once"):
        assert_agree(ec.risk(one_stage(3, 1, pulses={"cull": "I -> : I once at 0.5"}), {"I": 1}, at=0), 2 / 3)


def test_the_curve_is_upright_at_a_pulse_of_cases():
    found = ec.risk(case("birth-pulse-culling"), {"I": 1})
    [line] = found.plot().lines
    times, chances = line.get_data()
    upright = (np.diff(times) == 0) & (np.diff(chances) != 0)
    assert times[1:][upright].tolist() == [0.5, 3.5, 10]
    assert np.sign(np.diff(chances)[upright]).tolist() == [1, -1, 1]
    assert "Pulses make it jump on" in str(found)
