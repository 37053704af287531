"""Threshold results as Python values, and the arguments that their functions refuse."""

import pickle

import numpy as np
import pytest
from support import build

import epicycle as ec
from epicycle.linear.disease_free import Demography
from epicycle.threshold.methods import floquet


@pytest.fixture(scope="module")
def model():
    return ec.load("sir-seasonal")


@pytest.mark.parametrize(
    ("compute", "text"), [(ec.r0, "1.50"), (lambda m: ec.type_number(m, "I"), "1.50"), (ec.growth_rate, "26.00")]
)
def test_a_number_compares_and_formats_as_its_value(model, compute, text):
    found, lower = compute(model), compute(model.with_parameters({"ratio": 1.2}))
    assert 1 < lower < found < 27 and found >= lower and lower <= found and found != lower
    assert found == found.value and found <= found.value and found >= found.value and not found > found.value
    assert np.float64(1) < found and (found > np.array([1, 30])).tolist() == [True, False]
    assert max(lower, found) is found
    assert (f"{found:.2f}", f"{found}") == (text, str(found))
    assert {found: "kept"}[pickle.loads(pickle.dumps(found))] == "kept"
    assert found != "1.5"
    with pytest.raises(TypeError):
        sorted([found, "1.5"])


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("rtol", lambda m: ec.r0(m, rtol="1e-6")),
        ("method", lambda m: ec.r0(m, method=3)),
        ("types", lambda m: ec.r0(m, types=3)),
        ("verify", lambda m: ec.r0(m, verify="no")),
        ("types", lambda m: ec.type_number(m, None)),
        ("types", lambda m: ec.sensitivity(m, 1.5)),
        ("parameter", lambda m: ec.control(m, 3)),
        ("factor", lambda m: ec.control(m, "ratio", factor="half", duration=0.1)),
        ("bounds", lambda m: ec.control(m, "ratio", bounds=2)),
        ("period", lambda m: ec.r0(ec.LinearSystem(3, 2, period="year"))),
        ("names", lambda m: ec.r0(ec.LinearSystem(3, 2, names=1))),
        ("breakpoints", lambda m: ec.r0(ec.AgeSystem(3, 2, breakpoints="May"))),
    ],
)
def test_a_wrong_type_is_named(model, name, call):
    with pytest.raises(ec.InputError, match=f"^{name} must be"):
        call(model)


def test_python_is_told_of_keywords_and_the_command_of_flags(model, cli):
    with pytest.raises(ec.InputError, match=r"^order needs method with"):
        ec.r0(model, order=3)
    assert "--order needs --method with" in cli("r0", "sir-seasonal", "--order", 3).err


def counted(monkeypatch, module, name):
    """A list that grows with each call of a function."""
    calls, function = [], getattr(module, name)

    def counting(*arguments, **keywords):
        calls.append(arguments)
        return function(*arguments, **keywords)

    monkeypatch.setattr(module, name, counting)
    return calls


def test_the_disease_free_state_is_found_once_and_a_copy_finds_it_again(monkeypatch):
    flows = ["-> S : 2 + cos(2*pi*t)", "S -> : S", "S -> I : S * I", "I -> : I"]
    searches = counted(monkeypatch, Demography, "solve")
    found = ec.r0(build(flows), verify=True)
    copy = pickle.loads(pickle.dumps(found))
    assert found.to_dict()["disease_free"]["S"]["mean"] == pytest.approx(2)
    assert len(searches) == 1
    assert copy.to_dict() == found.to_dict() == pickle.loads(pickle.dumps(found)).to_dict()


@pytest.mark.parametrize(("options", "solves"), [({}, 2), ({"method": "discretization", "order": 2}, 3)])
def test_a_doubt_takes_the_r0_that_is_known_unless_it_is_rough(monkeypatch, options, solves):
    model = build(["S -> I : 2 * S * I", "I -> R : I"], initial={"S": 0.8, "I": 0.2})
    calls = counted(monkeypatch, floquet, "reproduction_number")
    with pytest.warns(ec.EpicycleWarning, match=r"so R0 = 2 is .* Without them, R0 would be 1\.6\."):
        ec.r0(model, **options)
    assert len(calls) == solves
