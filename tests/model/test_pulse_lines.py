"""From a line of [pulses] to its instants and amounts."""

import itertools
import pickle

import numpy as np
import pytest
from support import build, case

import epicycle as ec
from epicycle.expressions import graph as ex
from epicycle.model.inner import inner
from epicycle.model.pulses import Pulses

SIR = {"infection": "S -> I : 2 * S * I", "recovery": "I -> R : I"}


def sir(pulses, **tables):
    return build(SIR, head='time_unit = "day"', pulses=pulses, **tables)


def times(model, start, end, **options):
    return [instant.time for instant in Pulses(model).during(start, end, **options)]


def test_a_run_takes_the_pulses_after_its_start_and_up_to_its_end():
    model = sir(
        {"round": "S -> R : S / 2 at 0, max(d, 1)", "extra": "S -> R : S / 4 once at 400"}, parameters={"d": 90}
    )
    assert times(model, 0, 730) == [90, 365, 400, 455, 730]
    assert times(model, 90, 455, once=False) == [365, 455]
    assert times(model.with_parameters(d=100), -365, 0) == [-265, 0]


def test_a_time_that_is_no_exact_float_acts_once_in_each_period():
    model = build(SIR, head="period = 0.7", pulses={"round": "S -> R : S / 2 at 0.1 * 3"})
    rows = 0.1 * np.arange(700)
    assert sum(len(times(model, start, end)) for start, end in itertools.pairwise(rows)) == 100


def test_pulses_at_one_instant_all_use_the_state_before_it():
    pulses = Pulses(sir({"a": "S -> R : S / 2 at 5", "b": "R -> S : R / 10 + S / 100 at 10 / 2"}))
    [instant] = pulses.in_a_period
    state, amounts = pulses.apply(instant, np.array([100.0, 1.0, 50.0]))
    assert (state.tolist(), amounts.tolist()) == ([56, 1, 94], [50, 6])


def test_at_and_once_stay_usable_as_names():
    model = sir(
        {"a": "S -> R : at * S * once at at", "b": "S -> R : S * at once at once"}, parameters={"at": 0.5, "once": 1}
    )
    assert times(model, 0, 730) == [0.5, 1, 365.5]


def test_members_have_their_own_times_and_amounts_in_both_forms():
    model = build(
        {"infection": "S[town] -> I[town] : S[town] * I[town]"},
        groups={"town": ["a", "at 3"]},
        parameters={"date[town]": [0.2, 0.6]},
        pulses={"cull": "X[town] -> : town / 4 * X[town] at date[town], 0.9 for X in S, I"},
    )
    for form in (model, inner(model), pickle.loads(pickle.dumps(model))):
        pulses = Pulses(form)
        moved = [pulses.amounts(instant, np.array([4.0, 4, 8, 8])).tolist() for instant in pulses.in_a_period]
        assert moved == [[1, 0, 2, 0], [0, 2, 0, 4], [1, 2, 2, 4]]
        assert pulses.table.name(1) == "cull[S, at 3]"


def test_pulses_follow_the_flows_that_are_read_from_equations():
    equations = {"S": "-b * S * I", "I": "b * S * I - I", "V": "0"}
    model = build(None, equations=equations, parameters={"b": 2}, pulses={"round": "S -> V : S / 2 at 0.5"})
    assert model.flows["round"] == "S -> V : S / 2 at 0.5"
    assert model.structure.members("flows", "round") == [len(model.structure.flows) - 1]
    assert ec.loads(ec.dumps(model)).flows == model.flows
    with pytest.raises(ec.InputError, match="unknown compartment 'W' in 'pulses'"):
        build(None, equations=equations, parameters={"b": 2}, pulses={"round": "S -> W : S / 2 at 0.5"})


def test_a_pulse_keeps_its_own_spacing_when_the_period_is_replaced():
    model = inner(case("birth-pulse-culling"))
    halved = type(model)(model.structure.substituted({ex.PERIOD: ex.PERIOD / 2}), ())
    assert times(halved, 0, 12) == [0.5, 3.5, 4, 6.5, 9.5, 10]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("S -> R : S / 2", "does not say when it acts"),
        ("S -> R : S / 2 at 3,", "a time is missing"),
        ("S -> R : S / 2 at t", "cannot depend on t"),
        ("S -> R : S / 2 at I", "cannot depend on t, a series or a compartment"),
        ("S -> R : S / 2 at dat", "unknown name 'dat' in pulse 'round'"),
        ("S -> R : S / 2 once at 2019-03-01", "a date in place of a time"),
        ("S -> R : S / 2 at 03-01", "a date in place of a time"),
        ("S -> R : S / 2 at 1 March", "a date in place of a time"),
        ("S / 2 at 3", "does not say from where to where"),
        ("S -> R : S / 2 at " + "1, " * 1000 + "1", "over the limit of 1,000"),
    ],
    ids=range(10),
)
def test_a_faulty_line_is_named(line, message):
    with pytest.raises(ec.InputError, match=message):
        sir({"round": line})


def test_a_flow_with_a_time_is_sent_to_the_table_of_pulses():
    with pytest.raises(ec.InputError, match=r"belongs in a table \[pulses\]"):
        build(SIR | {"round": "S -> R : S / 2 at 3"})
    with pytest.raises(ec.InputError, match="'recovery' is already a flow"):
        sir({"recovery": "S -> R : S / 2 at 3"})


@pytest.mark.parametrize(
    ("pulses", "message"),
    [
        ({"a": "S -> R : 150 at 59"}, r"pulse 'a' takes 150 from 'S', which holds 100, at t = 59 \(1 March\)"),
        ({"a": "S -> R : 0.6 * S at 59", "b": "S -> : 0.6 * S at 59"}, "pulse 'a' with 'b' takes 120"),
        ({"a": "S -> R : S - 101 at 59"}, r"pulse 'a' has the amount -1 at t = 59 \(1 March\)"),
    ],
)
def test_an_impossible_amount_is_refused_with_its_name_and_date(pulses, message):
    found = Pulses(sir(pulses))
    with pytest.raises(ec.InputError, match=message):
        found.apply(found.in_a_period[0], np.array([100.0, 1.0, 0.0]))


def test_times_that_may_mislead_are_noted():
    assert "acts at 35 in every period" in Pulses(sir({"a": "S -> R : S / 4 at 400"})).notes()[0]
    assert "moves its amount twice" in Pulses(sir({"a": "S -> R : S / 4 at 0, 365"})).notes()[0]
    assert Pulses(sir({"a": "S -> R : S / 4 at 365"})).notes() == []
