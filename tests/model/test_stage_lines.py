"""From a line of [stages] to its clocks and waits, and its faults."""

import pickle

import numpy as np
import pytest
from support import build, case

import epicycle as ec
from epicycle.expressions.program import Program
from epicycle.model.inner import inner

SEIR = {
    "infection": "S -> E : 3 * S * I",
    "mild": "E -> I : E / 4",
    "severe": "E -> H : E / 12",
    "recovery": "I -> R : I",
    "birth": "-> S : 1",
}


def seir(stages, flows=None, **tables):
    return build(SEIR | (flows or {}), ["E", "I"], stages=stages, **{"parameters": {"a": 2}} | tables)


def rates_per_head(model, state):
    model = inner(model)
    [wait] = model.structure.waits
    names = [model.structure.flow_names[place] for place in [*wait.ending, *wait.others]]
    return dict(zip(names, Program(wait.expressions)(model.inputs, 0.0, np.array(state, dtype=float)), strict=True))


def test_a_fixed_stage_keeps_the_flows_and_has_their_rates_per_head():
    model = pickle.loads(pickle.dumps(case("malaria-degree-days")))
    assert inner(model).compartments == ("H", "Ev", "Iv")
    assert rates_per_head(model, [0, 0, 0]) == pytest.approx({"maturing": 365 * 14 / 111, "death[Ev]": 43.8})


@pytest.mark.parametrize(
    ("rate", "when_empty", "with_five"),
    [
        ("(a * E + 3 * E)", 5, 5),
        ("leaving", 2, 2),
        ("a * E / (1 + a * E)", 2, 2 / 11),
        ("min(a, E)", 1, 2 / 5),
        ("a * (1 - exp(-E / a))", 1, 0.4 * (1 - np.exp(-2.5))),
        ("a - a * a / (a + E)", 1, 2 / 7),
        ("E^2", 0, 5),
    ],
)
def test_a_rate_per_head_is_judged_by_its_mathematics(rate, when_empty, with_five):
    model = seir({"mild": "fixed"}, {"mild": f"E -> I : {rate}"}, define={"leaving": "a * E"})
    assert rates_per_head(model, [1, 0, 0, 0, 0])["mild"] == pytest.approx(when_empty)
    assert rates_per_head(model, [1, 5, 0, 0, 0])["mild"] == pytest.approx(with_five)


def test_a_fixed_stage_sees_all_the_stages_of_another_compartment():
    model = seir(
        {"mild, severe": "fixed", "recovery": 3}, {"mild": "E -> I : I * E"}, pulses={"cull": "E -> : E / 2 at 0"}
    )
    assert rates_per_head(model, [1, 1, 1, 0, 0, 2, 4]) == pytest.approx({"mild": 7, "severe": 1 / 12, "cull": 0.5})


@pytest.mark.parametrize(
    ("stages", "tables", "words"),
    [
        ({"mlid": 3}, {}, "unknown flow 'mlid'.*Did you mean 'mild'"),
        ({"E": 3}, {}, "ends the wait in E, such as 'mild'"),
        ({"mild[2]": 3}, {}, "has no groups"),
        ({"birth": 3}, {}, "comes from nowhere"),
        ({"cull": 3}, {"pulses": {"cull": "I -> : I at 0"}}, "is a pulse"),
        ({"mild, recovery": 3}, {}, "'mild' leaves E and 'recovery' leaves I"),
        ({"mild": 3, "severe": "fixed"}, {}, "two clocks on 'E'.*\"mild, severe\""),
        ({"mild": 3, "mild, severe": 3}, {}, "twice"),
        ({"mild": 3}, {"flows": {"mild": "E -> I : a"}}, "'mild' has stages, but is not a rate per head"),
        ({"mild": 3}, {"flows": {"mild": "E -> I : a * I"}}, "not a rate per head"),
        ({"mild": 3}, {"flows": {"mild": "E -> I : sqrt(E)"}}, "not a rate per head"),
        ({"mild": 3}, {"flows": {"mild": "E -> I : E + window(t, 0.1, 0.2)"}}, "not a rate per head"),
        ({"mild": 3}, {"pulses": {"cull": "E -> : 5 at 0"}}, r"pulse 'cull' takes from E.*min\(number, E\)"),
        ({"old": 3}, {"flows": {"old": "S -> R : S"}, "disease_free": {"S": 1}}, "give R too"),
        ({"mild": "a"}, {}, "A parameter cannot"),
        *[({"mild": count}, {}, "whole number from 1 to 1,000") for count in (0, -2, 2.5, 1001, True, "fix", [2])],
    ],
)
def test_faults(stages, tables, words):
    with pytest.raises(ec.InputError, match=rf"(?s)^<model>:\d+: .*{words}"):
        seir(stages, **tables)


@pytest.mark.parametrize(
    ("flow", "warns"),
    [("-> C : E / 4", True), ("-> C : a * E / 4", True), ("-> E : a * E / 4", False), ("-> C : E / 5", False)],
)
def test_a_copy_of_a_staged_rate_gets_a_warning(flow, warns):
    notes = inner(seir({"mild": 3}, {"copy": flow})).structure.notes
    assert ["flow 'copy' has the rate of 'mild'" in note for note in notes] == [True] * warns


def test_equations_are_sent_to_flows():
    with pytest.raises(ec.InputError, match="check --flows"):
        build(None, equations={"I": "3 * I * (1 - I) - I"}, stages={"out_of_I": 2})


def towns(rate, count=2, stages=3):
    flows = {"spread": "-> I[town] : I[town]", "out": f"I[town] -> : {rate}"}
    return build(flows, groups={"town": [f"t{k}" for k in range(count)]}, stages={"out": stages})


def test_each_member_must_drain_itself():
    assert towns("sum(town', (town == town') * I[town'])").compartments == ("I[t0]", "I[t1]")
    with pytest.raises(ec.InputError, match="not a rate per head"):
        towns("sum(town', I[town'])", 5)


def test_too_many_hidden_compartments_are_refused():
    with pytest.raises(ec.InputError, match="300,000 compartments, over the limit"):
        towns("I[town]", 300, 1000)


def test_a_delay_of_a_member_shows_the_stage_to_write():
    with pytest.raises(ec.InputError, match=r'"E\[town\] -> I\[town\] : E\[town\] / \(2 \* pi\)"'):
        towns("I[town](t - 2 * pi)")
