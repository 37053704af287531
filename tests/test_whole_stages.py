"""Whole numbers of stages give what the same stages give written out by hand, and never show."""

import pickle
import warnings

import numpy as np
import pytest
from scipy import stats
from support import assert_honest, build, case

import epicycle as ec
from epicycle.model import grouped

TOWNS = ["a", "b"]
VALUES = {"beta": 60, "mu": 0.5, "sigma": 25, "gamma": 14, "iota": 0}
SEASON = "beta * (1 + 0.6 * cos(2*pi*t))"
BIRTHS = "500 * (1 + 0.5 * sin(2*pi*t))"
COUNTS = {"M": 2, "E": 3, "I": 2}


def staged(**tables):
    """An uninfected and two infected waits, two flows on one clock, deaths, and a rate per head that saturates."""
    text = {
        "birth": f"-> M[town] : {BIRTHS}",
        "waning": "M[town] -> S[town] : M[town] / 0.4",
        "infection": f"S[town] -> E[town] : {SEASON} * S[town] * (I[town] + 0.2 * everyone + iota) / N[town]",
        "mild": "E[town] -> I[town] : 0.7 * sigma * E[town]",
        "silent": "E[town] -> R[town] : onsets[town] * 0.3",
        "recovery": "I[town] -> R[town] : gamma * I[town] / (1 + 0.01 * I[town])",
        "death": "X[town] -> : mu * X[town] for X in M, S, E, I, R",
    }
    define = {
        "N[town]": "M[town] + S[town] + E[town] + I[town] + R[town]",
        "onsets[town]": "sigma * E[town]",
        "everyone": "sum(town, I[town])",
    }
    stages = {"waning": 2, "mild, silent": 3, "recovery": 2}
    tables = {"initial": {"S[town]": 700, "M[town]": 100, "E[a]": 5}, "groups": {"town": TOWNS}} | tables
    return build(text, ["E", "I"], parameters=VALUES, define=define, stages=stages, **tables)


def by_hand(pulses=False):
    flows, define, initial, jumps = {}, {"everyone": "Ia + Ib"}, {"Ea1": 5}, {}
    for x in TOWNS:
        define |= {f"{name}{x}": " + ".join(f"{name}{x}{j + 1}" for j in range(k)) for name, k in COUNTS.items()}
        define[f"N{x}"] = " + ".join(name + x for name in "MSEIR")
        initial |= {f"S{x}": 700, f"M{x}1": 100}
        flows |= {
            f"birth{x}": f"-> M{x}1 : {BIRTHS}",
            f"m{x}": f"M{x}1 -> M{x}2 : 5 * M{x}1",
            f"waning{x}": f"M{x}2 -> S{x} : 5 * M{x}2",
            f"infection{x}": f"S{x} -> E{x}1 : {SEASON} * S{x} * (I{x} + 0.2 * everyone + iota) / N{x}",
            f"e{x}1": f"E{x}1 -> E{x}2 : 3 * sigma * E{x}1",
            f"e{x}2": f"E{x}2 -> E{x}3 : 3 * sigma * E{x}2",
            f"mild{x}": f"E{x}3 -> I{x}1 : 2.1 * sigma * E{x}3",
            f"silent{x}": f"E{x}3 -> R{x} : 0.9 * sigma * E{x}3",
            f"i{x}": f"I{x}1 -> I{x}2 : 2 * gamma * I{x}1 / (1 + 0.01 * I{x})",
            f"recovery{x}": f"I{x}2 -> R{x} : 2 * gamma * I{x}2 / (1 + 0.01 * I{x})",
            f"death{x}": f"X -> : mu * X for X in M{x}1, M{x}2, S{x}, E{x}1, E{x}2, E{x}3, I{x}1, I{x}2, R{x}",
        }
        jumps |= {f"doses{x}{j}": f"M{x}{j} -> R{x} : min(40, M{x}) * M{x}{j} / M{x} at 0.3" for j in (1, 2)}
        jumps |= {f"tracing{x}{j}": f"E{x}{j} -> R{x} : 0.5 * E{x}{j} at 0.15" for j in (1, 2, 3)}
    infected = [f"{name}{x}{j + 1}" for x in TOWNS for name in "EI" for j in range(COUNTS[name])]
    return build(flows, infected, parameters=VALUES, define=define, initial=initial, pulses=jumps if pulses else {})


PULSES = {
    "doses": "M[town] -> R[town] : min(40, M[town]) at 0.3",
    "tracing": "E[town] -> R[town] : 0.5 * E[town] at 0.15",
}
BY_HAND = by_hand()


@pytest.fixture(params=["by member", "on vectors"])
def route(request, monkeypatch):
    if request.param == "on vectors":
        monkeypatch.setattr(grouped, "why_too_large", lambda structure: "too many members")


def summed(columns, start):
    return sum(values for name, values in columns.items() if name.startswith(start) and "[" not in name)


def test_the_reference_case():
    found = ec.r0(case("seir-stages"))
    assert found.value == pytest.approx(0.8308871327, rel=2e-9)
    assert found.growth_rate == pytest.approx(-0.00164619, abs=1e-8)
    assert found.averaged == pytest.approx(0.035 * 30)


@pytest.mark.parametrize(("count", "expected"), [(1, 7.22286635), (8, 4.52216304), (64, 4.05417372)])
def test_degree_days_in_stages(count, expected):
    text = ec.examples()["malaria-degree-days"].replace('"fixed"', str(count))
    assert ec.type_number(ec.loads(text), "H").value == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("count", [1, 5, 100])
def test_the_share_that_survives_an_erlang_wait(count):
    flows = ["-> E : 4 * I", "E -> I : (E + 2 * E)", "E -> : 2 * E", "I -> : I"]
    found = ec.r0(build(flows, ["E", "I"], stages={"f1": count}))
    assert_honest(found, 4 * (3 * count / (3 * count + 2)) ** count, slack=1e-13)
    assert found.averaged == pytest.approx(found.value)


@pytest.mark.parametrize("rate", ["I / 0.25", "4 * min(I, 9)", "4 * (exp(log(1 + I)) - 1)", "where(I > 9, 36, 4 * I)"])
def test_a_cohort_leaves_by_the_gamma_law_however_the_rate_is_typed(rate):
    model = build({"spread": "-> I : b * I", "out": f"I -> R : {rate}"}, parameters={"b": 0}, stages={"out": 6})
    run = ec.simulate(model.with_parameters(I=1), end=0.5, step=0.05)
    assert run.compartments["I"] == pytest.approx(stats.gamma.sf(run.times, 6, scale=0.25 / 6), abs=1e-7)
    assert run.flows["out"].cumsum() == pytest.approx(run.compartments["R"], abs=1e-7)
    assert ec.r0(model.with_parameters(b=6)).value == pytest.approx(1.5)


def test_the_threshold():
    ours, theirs = ec.r0(staged(), rtol=1e-6), ec.r0(BY_HAND)
    assert_honest(ours, theirs.value, slack=1e-8, rtol=1e-6)
    assert (ours.averaged, ours.growth_rate) == pytest.approx((theirs.averaged, theirs.growth_rate), rel=1e-5)
    assert set(ours.disease_free) == {f"{name}[{town}]" for name in "MSR" for town in TOWNS}
    whole = theirs.disease_free["Ma1"]["mean"] + theirs.disease_free["Ma2"]["mean"]
    assert ours.disease_free["M[a]"]["mean"] == pytest.approx(whole, rel=1e-6)


def test_an_erlang_wait_of_members(route):
    flows = {
        "birth": "-> S[town] : 1",
        "ageing": "S[town] -> : 2 * S[town]",
        "spread": "S[town] -> E[town] : 4 * S[town] * (I[a] + I[b])",
        "onset": "E[town] -> I[town] : 3 * E[town]",
        "out": "X[town] -> : X[town] for X in E, I",
    }
    stages = {"ageing": 2, "onset": 2, "onset[b]": 3, "out[I, town]": 2}
    found = ec.r0(build(flows, "EI", groups={"town": TOWNS}, stages=stages, initial={"S": 1}), rtol=1e-6)
    assert (found.value, found.averaged) == pytest.approx([2 * ((6 / 7) ** 2 + 0.9**3)] * 2)
    assert {name: each["mean"] for name, each in found.disease_free.items()} == pytest.approx(
        {"S[a]": 0.5, "S[b]": 0.5}
    )


def test_imports_are_set_aside(route):
    flows = {"spread": "S -> I : 3 * S * (I + 0.1) / (S + I)", "ageing": "S -> : S", "birth": "-> S : 1"}
    found = ec.r0(build(flows | {"out": "I -> : 2 * I"}, stages={"ageing": 2, "out": 3}, initial={"S": 1}), rtol=1e-6)
    assert found.value == pytest.approx(1.5, rel=1e-6)
    [note] = found.warnings
    assert note.count("'spread'") == 1


@pytest.mark.parametrize("pulses", [False, True])
def test_runs(route, pulses):
    models = staged(pulses=PULSES if pulses else {}), by_hand(pulses)
    ours, theirs = (ec.simulate(each, end=0.6, step=0.1) for each in models)
    assert list(ours.compartments) == [name + member for name in "MSEIR" for member in ("", "[a]", "[b]")]
    for name in "MSEIR":
        assert ours.compartments[f"{name}[b]"] == pytest.approx(summed(theirs.compartments, name + "b"), rel=1e-6)
    for name in ["waning", "mild", "silent", "death", *(PULSES if pulses else ())]:
        assert ours.flows[name] == pytest.approx(summed(theirs.flows, name), rel=1e-6)


def test_risk_is_that_of_a_case_at_the_start_of_its_wait():
    ours, theirs = ec.risk(staged(), {"I[b]": 2}, at=[0.1, 0.6]), ec.risk(BY_HAND, {"Ib1": 2}, at=[0.1, 0.6])
    assert (np.abs(ours.probability - theirs.probability) <= ours.error + theirs.error).all()


def test_levers():
    model = staged()
    assert ec.sensitivity(model).elasticities == pytest.approx(ec.sensitivity(BY_HAND).elasticities, abs=1e-6)
    ours, theirs = ec.reproductive_value(model).values, ec.reproductive_value(BY_HAND).values
    assert ours["E[a]"] / ours["I[b]"] == pytest.approx(theirs["Ea1"] / theirs["Ib1"], rel=1e-5)
    assert np.mean([ours[name] for name in model.infected]) == pytest.approx(1, rel=1e-3)


def test_the_first_cases_go_back_as_they_do_without_stages():
    flows = ["A -> E : 2 * A * I", "B -> F : 4 * B * I", "E -> I : E", "F -> I : F", "I -> R : I"]
    tables = {"initial": {"A": 0.3, "B": 0.3, "I": 0.4}}
    plain, ours = (ec.r0(build(flows, "EFI", stages=stages, **tables)) for stages in ({}, {"f2": 4, "f4": 2}))
    assert ours.averaged == pytest.approx(plain.averaged)


def test_stages_of_an_infection_give_no_epidemic_and_say_why():
    found = ec.r0(build(["S -> I : 3 * S * I", "I -> R : I"], stages={"f0": 2}, initial={"S": 1, "I": 0.001}))
    assert found.value == 0
    assert "flow out of I" in found.warnings[0]


def test_a_formula_has_one_symbol_for_all_stages():
    flows = ["S -> I : 3 * S * I", "-> S : 1", "S -> : 2 * S", "I -> : I"]
    found = ec.formula(build(flows, stages={"f2": 7}, initial={"S": 1}))
    assert (found.averaged, found.symbols["S_star"]["value"]) == ("3*S_star", pytest.approx(0.5))


def test_a_given_state_is_that_of_all_stages():
    flows = ["S -> I : 3 * S * I", "V -> I : V * I", "V -> S : V", "I -> : I"]
    model = build(flows, stages={"f2": 3}, disease_free={"S": 0.4, "V": 0.6})
    assert ec.r0(model).value == pytest.approx(1.8)
    assert ec.check(model).disease_free["V"]["mean"] == pytest.approx(0.6)


def sir(**tables):
    flows = {"infection": "S -> I : b * S * I", "recovery": "I -> R : 10 * I", "death": "I -> : d * I"}
    values = {"parameters": {"b": 20, "d": 0}, "initial": {"S": 0.99, "I": 0.01}, "stages": {"recovery": 3}}
    return build(flows, **values | tables)


def test_a_pulse_takes_from_all_stages_on_any_date():
    flows = {"infection": "-> I : 3 * (1 + cos(2*pi*t)) * I", "recovery": "I -> : 2 * I"}
    model = build(flows, stages={"recovery": 2}, pulses={"cull": "I -> : I / 2 at 0.1"})
    chain = {"infection": "-> I : 3 * (1 + cos(2*pi*t)) * (I + J)", "a": "I -> J : 4 * I", "b": "J -> : 4 * J"}
    written = build(chain, "IJ", pulses={"cull": "X -> : X / 2 at 0.1 for X in I, J"})
    assert ec.control(model, "cull").r0 == pytest.approx(ec.control(written, "cull").r0, rel=1e-7)


def test_an_overdrawn_compartment_is_told_as_a_whole():
    model = sir(pulses={"cull": "I -> : 2 * I at 0.1"}).with_parameters(b=0, I=1)
    with pytest.raises(ec.InputError, match=f"which holds {stats.gamma.sf(0.1, 3, scale=1 / 30):.5f}"):
        ec.simulate(model)


def test_the_final_size_does_not_depend_on_the_shape_of_a_wait():
    ours, plain = ec.final_size(sir()), ec.final_size(sir(stages={}))
    assert ours.final_size == pytest.approx(plain.final_size, rel=1e-7)
    assert list(ours.final_state) == ["S", "I", "R"]


def test_chance_follows_the_gamma_law_in_individuals():
    model = sir(individuals={"S, I, R": 1000}).with_parameters(b=0, d=2, I=0.5)
    runs = ec.simulate(model, end=0.1, step=0.1, stochastic=True, runs=40, seed=1)
    left = stats.gamma.sf(0.1, 3, scale=1 / 30) * np.exp(-0.2)
    assert runs.compartments["I"][:, -1].mean() == pytest.approx(500 * left, abs=4 * np.sqrt(500 / 4 / 40))
    gone = runs.flows["recovery"] + runs.flows["death"]
    assert (gone[:, -1] + runs.compartments["I"][:, -1] == 500).all()


def test_a_fit_counts_a_flow_from_all_stages_and_gives_back_the_model_as_written():
    truth = sir().with_parameters(d=2)
    data = ec.simulate(truth, end=0.6, step=0.05).to_pandas()
    options = {"errors": "normal", "starts": 1, "intervals": False}
    data["death"] *= 1 + 1e-6 * (-1) ** np.arange(len(data))
    found = ec.fit(truth.with_parameters(I=0.012), data, column="death", observe="death", estimate="I", **options)
    assert found.parameters["I"]["value"] == pytest.approx(0.01, rel=1e-4)
    assert found.model.compartments == ("S", "I", "R")
    assert ec.simulate(found.model, end=0.1).compartments["I"][0] == found.parameters["I"]["value"]


def test_a_sweep_of_a_start_and_a_rate():
    found = ec.sweep(sir(), {"I": [0.01, 0.51], "d": [0, 5]})
    mean_stay = np.array([0.1, (1 - (30 / 35) ** 3) / 5])
    assert found.r0.values == pytest.approx(20 * np.outer([1.0, 1.5], mean_stay), rel=1e-5)


def test_the_model_shows_and_keeps_what_its_file_has():
    model = case("seir-stages").with_parameters(E=0.25, beta="0.02 * 3")
    copies = [model, pickle.loads(pickle.dumps(model)), ec.loads(ec.dumps(model))]
    for each in copies:
        assert (each.compartments, each.infected) == (("S", "E", "I", "R"), ("E", "I"))
        assert list(each.flows) == ["infection", "onset", "recovery"]
        assert ec.r0(each).value == pytest.approx(0.8308871327 * 1.25 * 0.06 / 0.035, rel=1e-8)
    assert ec.check(model).to_dict()["infected"] == ["E", "I"]
    assert list(ec.simulate(model, end=2).to_xarray()) == [*model.compartments, *model.flows]


def test_a_line_with_no_flows_has_no_column():
    flows = {"spread": "-> I[town] : I[town]", "trip": "I[town] -> I[town'] : I[town]"}
    model = build(flows, groups={"town": ["a"]}, stages={"trip": 2}, initial={"I": 1})
    assert list(ec.simulate(model, end=1).flows) == ["spread", "spread[a]"]


def test_moves_between_members_restart_the_wait_and_say_so():
    flows = {"spread": "-> I[town] : 2 * I[town]", "out": "I[town] -> : I[town]"}
    tables = {"groups": {"town": TOWNS}, "stages": {"out": 2}}
    with warnings.catch_warnings(action="error"):
        ec.r0(build(flows, **tables))
    found = ec.r0(build(flows | {"trip": "I[town] -> I[town'] : I[town]"}, **tables))
    # A try lasts 5/9 and succeeds with the chance 4/9.
    assert found.value == pytest.approx(2 * 5 / 4)
    assert "flow 'trip' moves those who wait in I" in found.warnings[0]
