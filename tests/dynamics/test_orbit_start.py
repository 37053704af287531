"""Runs that start their uninfected on the disease-free orbit."""

import numpy as np
import pytest
from support import build

import epicycle as ec
from epicycle.model import writing_out

pytestmark = pytest.mark.filterwarnings("error::epicycle.errors.EpicycleWarning")

MOSQUITOES = {
    "emergence": "-> M[a] : 40 * 20000 * (1 + 0.9 * cos(2*pi*t))",
    "death": "X[a] -> : 40 * X[a] for X in M, V",
    "uptake": "M[a] -> V[a] : 100 * M[a] * I[a] / 1e4",
    "infection": "S[a] -> I[a] : b * S[a] * V[a] / 1e4",
    "recovery": "I[a] -> R[a] : 50 * I[a]",
    "tally": "-> Emerged[a] : M[a]",
}
TOWN = {
    "infected": ["I", "V"],
    "groups": {"a": ["town"]},
    "parameters": {"b": 30},
    "initial": {"S[a]": 9999, "I[a]": 1, "M[a]": 2000, "Emerged[a]": 7},
}


def mosquitoes(t):
    turn = 2 * np.pi
    return 20000 * (1 + 0.9 * 40 * (40 * np.cos(turn * t) + turn * np.sin(turn * t)) / (40**2 + turn**2))


@pytest.fixture(params=[False, True], ids=["written out", "vectors"])
def in_both_forms(request, monkeypatch):
    if request.param:
        monkeypatch.setattr(writing_out, "MOST_COMPARTMENTS", 0)


def test_the_uninfected_start_on_their_orbit_and_cases_counts_and_closed_totals_stay(in_both_forms):
    run = ec.simulate(build(MOSQUITOES, **TOWN), times=[-1.8, -1.79], from_orbit=True)
    first = {name: run.compartments[name][0] for name in ("M", "S", "I", "V", "R", "Emerged")}
    assert first == pytest.approx({"M": mosquitoes(-1.8), "S": 9999, "I": 1, "V": 0, "R": 0, "Emerged": 7}, rel=1e-8)
    assert f"start on their disease-free orbit: M = {mosquitoes(-1.8):.1f}" in str(run)


@pytest.mark.parametrize("start", [0.3, 2.3, 2.8])
def test_a_start_at_a_pulse_is_after_it_also_for_what_r0_does_not_need(in_both_forms, start):
    flows = ["-> S[a] : 0.5", "X[a] -> : 0.5 * X[a] for X in S, I, R", "S[a] -> I[a] : (t > 3) * S[a] * I[a]"]
    model = build(flows, groups={"a": ["all"]}, pulses={"campaign": "S[a] -> R[a] : 0.6 * S[a] at 0.3"})
    run = ec.simulate(model, times=[start, start + 1], from_orbit=True)
    vaccinated = 0.6 / (1 - 0.4 * np.exp(-0.5)) * np.exp(-0.5 * round(start - 0.3, 9) % -0.5)
    np.testing.assert_allclose(run.compartments["R"], vaccinated, rtol=1e-8)
    np.testing.assert_allclose(run.compartments["S"], 1 - vaccinated, rtol=1e-8)


def test_a_given_disease_free_value_is_the_start():
    tables = {"disease_free": {"S": "2 + cos(2*pi*t)"}, "initial": {"S": 9, "I": 1}}
    run = ec.simulate(build(["S -> I : S * I", "I -> : I"], **tables), times=[0.5, 0.6], from_orbit=True)
    assert run.compartments["S"][0] == pytest.approx(1)


def test_a_population_without_an_orbit_is_refused():
    model = build(["-> S : t", "S -> : S", "S -> I : S * I"], initial={"I": 1})
    with pytest.raises(ec.InputError, match=r"(?s)from_orbit=True needs the uninfected to have an orbit.*not repeat"):
        ec.simulate(model, from_orbit=True)


def test_a_start_far_from_the_orbit_gets_a_hint_and_one_near_it_none():
    model = build(MOSQUITOES, **TOWN)
    assert "starts M[town] at 2000" in str(ec.simulate(model, times=[0, 0.01]))
    assert "orbit" not in str(ec.simulate(model, times=[0.52, 0.53]))


def test_the_final_size_is_that_of_a_start_put_on_the_orbit_by_hand():
    flows = {name: flow for name, flow in MOSQUITOES.items() if name != "tally"}
    model = build(flows, **TOWN | {"initial": {"S[a]": 9999, "I[a]": 1}}).with_parameters(b=8)
    by_hand = ec.final_size(model.with_parameters(M=mosquitoes(0.1)), start=0.1)
    assert ec.final_size(model, start=0.1, from_orbit=True).final_size == pytest.approx(by_hand.final_size, rel=1e-7)


def test_stochastic_runs_from_the_orbit_agree_with_risk_and_others_do_not():
    flows = ["-> S : 2000 * (1 + cos(2*pi*t))", "S -> : S", "S -> I : 0.05 * S * I", "I -> : 30 * I"]
    model = build(flows, initial={"S": 900, "I": 1})
    chance = ec.risk(model, {"I": 1}, at=[0.2], until=0.25).probability[0]
    alive = [
        1 - ec.simulate(model, times=[0.2, 0.25], stochastic=True, runs=2000, seed=1, from_orbit=choice).extinct
        for choice in (True, False)
    ]
    assert abs(alive[0] - chance) < 3 * np.sqrt(chance * (1 - chance) / 2000)
    assert alive[1] < chance - 0.15
