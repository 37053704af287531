"""The reading of equations follows the mathematics: reference cases, and random models typed in many ways."""

import json
import pickle
import re
import warnings

import numpy as np
import pytest
import retyping
from support import ROOT, build, more

import epicycle as ec

FAULTS = ROOT / "tests" / "faults"
READINGS = json.loads((FAULTS / "readings.json").read_text())


def r0_and_warnings(model, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = ec.r0(model, **options)
    return result, [str(each.message) for each in caught]


def both_readings(notes):
    return [float(value) for note in notes if "two ways" in note for value in re.findall(r"R0 = ([\d.e+-]*\d)", note)]


@pytest.mark.parametrize("name", READINGS)
def test_reference_cases(name):
    right = READINGS[name]
    result, notes = r0_and_warnings(ec.load(FAULTS / f"{name}.toml"))
    found = {"r0": result.value, "growth_rate": result.growth_rate, "quiet": not notes}
    assert {key: found[key] for key in right} == pytest.approx(right, rel=2e-6)


@pytest.mark.parametrize("name", ["order-trophic", "allee-effect", "vertical-read-as-transition", "numbers-hfmd"])
def test_each_line_of_the_warning_gives_its_r0_and_ends_the_warning(name):
    text = (FAULTS / f"{name}.toml").read_text()
    _, [note] = r0_and_warnings(ec.loads(text))
    for value, line in zip(both_readings([note]), note.splitlines()[1:], strict=True):
        entries = "\n".join(re.findall(r'\w+ = "[^"]*"', line))
        told, notes = r0_and_warnings(ec.loads(f"{text}[new_infections]\n{entries}\n"))
        assert (told.value, notes) == (pytest.approx(value, rel=1e-6), [])


@pytest.mark.parametrize("seed", [*range(7), *more(*range(7, 14))])
def test_retyped_models_give_the_r0_of_their_flows_or_name_two_readings(seed):
    draft = retyping.random_draft(seed)
    right = r0_and_warnings(ec.loads(retyping.as_flows(draft)), rtol=1e-6)[0].value
    for way in retyping.WAYS:
        result, notes = r0_and_warnings(ec.loads(retyping.retyped(draft, way)), rtol=1e-6)
        if way in retyping.SAME_READING:
            assert result.value == pytest.approx(right, rel=1e-5), way
            assert not (draft.ordinary and both_readings(notes)), way
        else:
            assert result.value == pytest.approx(right, rel=1e-5) or len(both_readings(notes)) == 2, way


@pytest.mark.parametrize("seed", range(14))
def test_the_flows_add_up_to_the_equations(seed):
    draft, rng = retyping.random_draft(seed), np.random.default_rng(seed)
    for way in ("reordered", "expanded", "factored"):
        model = ec.loads(retyping.retyped(draft, way))
        structure, state = model.structure, rng.uniform(0.01, 0.1, len(model.compartments))
        sides = type(structure.rate_program)(structure.written.sides)(model.inputs, 0.3, state)
        rates = structure.rate_program(model.inputs, 0.3, state)
        assert rates @ structure.stoichiometry == pytest.approx(sides, abs=1e-11 * np.abs(rates).sum())


def test_a_value_gives_one_reading_in_the_file_by_setting_and_in_a_sweep():
    half, double = (ec.load(FAULTS / name) for name in ("burst-size-half.toml", "burst-size.toml"))
    in_file = [ec.r0(half).value, ec.r0(double).value]
    assert in_file[1] != pytest.approx(4 * in_file[0], rel=0.1)
    assert [ec.r0(double.with_parameters(n=0.5)).value, ec.r0(half.with_parameters(n=2)).value] == in_file
    swept = ec.sweep(pickle.loads(pickle.dumps(double)), {"n": np.linspace(0.5, 2, 200)})
    assert swept.r0.values[[0, -1]] == pytest.approx(in_file, rel=1e-6)
    assert swept.fast_path.all()


def test_setting_a_parameter_that_had_a_formula():
    def model(total):
        sides = {"E": "6*I - total*E", "I": "s*E - 2*I"}
        return build(None, "EI", equations=sides, parameters={"s": 4, "m": 0.5, "total": total})

    assert ec.r0(model("s + m")).value == pytest.approx(3 * 4 / 4.5)
    assert ec.r0(model("s + m").with_parameters(total=3)).value == ec.r0(model(3)).value == pytest.approx(2)
    # What E loses beyond its flow to I is total - s: nothing, but with a derivative.
    assert ec.sensitivity(model("s")).elasticities["total"] == pytest.approx(-1)


def test_a_death_rate_from_a_chance_of_survival():
    sides = {"x": "6*y*(1 - x) - 2*x", "y": "-mu*y + 3*x*(1 - y)"}
    model = build(None, "xy", equations=sides, parameters={"p": np.exp(-4)}, define={"mu": "-log(p)"})
    assert ec.r0(model).value == pytest.approx(1.5)


def test_shares_that_add_up_to_one_can_be_run_by_chance():
    sides = {"S": "-b*S*(I + A)", "I": "p*b*S*(I + A) - I", "A": "q*b*S*(I + A) - A"}
    model = build(None, "IA", equations=sides, parameters={"b": 0.1, "p": 0.9, "q": 0.1}, initial={"S": 50, "I": 5})
    runs = ec.simulate(model, end=9, stochastic=True, runs=5, seed=1)
    infections = runs.flows["S_to_I"].sum() + runs.flows["S_to_A"].sum()
    assert 0 < infections == (50 - runs.compartments["S"][:, -1]).sum()


def test_r0_shows_the_reading(cli):
    run = cli("r0", FAULTS / "plain-nakata-seirs.toml")
    assert re.search(r"Counted as new +Rate\n +S -> E +beta \* S \* I\n", run.out)
    found = cli("r0", FAULTS / "plain-posny-cholera.toml", "--json").json
    assert found["new_infections"] == {"S_to_I": "a * S * B / (K + B)", "into_B": "xi * I"}
    assert found["disease_free"] == {"S": pytest.approx({"min": 10000, "mean": 10000, "max": 10000})}


@pytest.mark.parametrize("name", ["plain-zhang-rabies", "degree-day-series", "collected-zika-gao", "plain-liu-tb"])
def test_check_writes_the_model_as_flows(cli, name):
    assert cli("check", FAULTS / f"{name}.toml", "--flows", "flows.toml").code == 0
    flows, equations = ec.load("flows.toml"), ec.load(FAULTS / f"{name}.toml")
    assert "[equations]" not in ec.dumps(flows)
    assert ec.r0(flows).value == pytest.approx(READINGS[name]["r0"], rel=2e-6)
    first, second = (ec.simulate(each, end=5, step=5).compartments for each in (flows, equations))
    assert {key: first[key][-1] for key in second} == pytest.approx({key: second[key][-1] for key in second}, rel=1e-7)


def test_a_reading_that_flows_cannot_express_is_not_written():
    model = build(None, equations={"I": "3*I + 1.5*I*(1 - I) - 2*I"}, new_infections={"I": "3*I"})
    assert ec.r0(model).value == pytest.approx(6)
    with pytest.raises(ec.InputError, match="cannot be written as flows"):
        ec.check(model).as_flows()


def test_a_delay_in_a_rate_gets_its_own_hint():
    with pytest.raises(ec.InputError, match=r'E / tau"\s+\[stages\]\s+onset = "fixed"'):
        ec.load(FAULTS / "delay-in-a-rate.toml")


def test_a_term_that_acts_for_an_instant_gets_a_warning():
    text = (FAULTS / "pulse-at-an-instant.toml").read_text()
    [note] = r0_and_warnings(ec.loads(text))[1]
    assert "pulse" in note
    assert r0_and_warnings(ec.loads(text.replace("mod(t,1)==0.25", "floor(4*mod(t,1))==1")))[1] == []
