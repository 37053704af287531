"""Threshold results as Python values, and the arguments that their functions refuse."""

import pickle

import numpy as np
import pytest

import epicycle as ec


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
