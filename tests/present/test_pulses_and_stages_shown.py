"""Wherever a model is shown, so are its pulses and its stages."""

import re

import pytest
from support import build, case

import epicycle as ec
from epicycle.present import diagram, plots, typeset

TABLES = {
    "time_unit": "day",
    "infected": ["E", "I"],
    "parameters": {"date": 90},
    "flows": {
        "infection": "S -> E : 0.5 * S * I",
        "mild": "E -> I : E / 4",
        "silent": "E -> R : E / 12",
        "recovery": "I -> R : I / 5",
        "waning": "R -> S : R / 400",
    },
    "pulses": {"campaign": "S -> R : 0.3 * S at date, 400", "<b>": "X -> : X / 2 once at 31 for X in E, I"},
    "stages": {"mild, silent": 4, "recovery": "fixed"},
    "initial": {"S": 1},
}


def plain(markup):
    return re.sub(r"<[^>]*>|\s", "", markup)


def test_the_tables_of_a_model():
    model = ec.from_dict(TABLES).with_parameters(date=59)
    for each in (model, ec.loads(ec.dumps(model))):
        rows = {line.split()[0]: line for line in str(each).splitlines() if line.startswith("  ")}
        assert ("4 stages" in rows["silent"], "fixed" in rows["recovery"]) == (True, True)
        assert "stage" not in rows["waning"]
        assert "each period: 5 February, 1 March" in rows["campaign"]
        assert "once: t = 31 (1 February)" in rows["<b>"]


def test_the_equations():
    model = ec.from_dict(TABLES)
    lines = list(map(plain, typeset.equations(model)))
    assert lines[2] == "dIdt=[E4]4stages−[I5]fixed"
    assert lines[4] == "Pulsecampaign,ineachperiodatt=date,400:ΔS=−0.3·S,&ensp;ΔR=0.3·S"
    assert lines[5] == "Pulse&lt;b&gt;,onceatt=31:ΔE=−E2,&ensp;ΔI=−I2"
    assert "square brackets" in typeset.conventions(model)


def test_the_diagram():
    [axes] = plots.figure_of(diagram.flow_diagram(ec.from_dict(TABLES))).axes
    assert {text.get_text() for text in axes.texts} == {"", "S", "E", "I", "R", "4 stages", "fixed"}
    dashes = [text.arrow_patch.get_linestyle() for text in axes.texts if not text.get_text()]
    assert (dashes.count("--"), dashes.count("-"), dashes.count(":")) == (3, 5, 1)


def test_check_warns_of_a_time_past_the_period_once():
    warnings = ec.check(case("pulse-vaccination").with_parameters(date=1.5)).warnings
    assert sum("past the period" in each for each in warnings) == 1


def test_equations_keep_their_pulses_as_flows():
    equations = {"S": "0.1 - 30*S*I - 0.1*S", "I": "30*S*I - 10*I", "R": "10*I - 0.1*R"}
    model = build(None, equations=equations, pulses={"campaign": "S -> R : 0.3 * S at 0.25"}, initial={"S": 1})
    as_flows = ec.loads(ec.check(model).as_flows())
    assert as_flows.flows["campaign"] == model.flows["campaign"]
    assert ec.r0(as_flows).value == pytest.approx(ec.r0(model).value)
    assert "ΔR=0.3·S" in plain(typeset.equations(model)[-1])
