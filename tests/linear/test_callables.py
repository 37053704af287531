"""The functions that a user gives to LinearSystem and AgeSystem."""

import pytest

import epicycle as ec


@pytest.mark.parametrize(
    ("system", "words"),
    [
        (ec.LinearSystem(F=lambda t, x: 3.0, V=2.0), r"^F\(t\) must be a matrix, or a function of t, not"),
        (ec.AgeSystem(A=3.0, B=lambda t: 2.0), r"^B\(t, x\) must be a matrix, or a function of t and x, not"),
    ],
)
def test_a_function_of_the_wrong_arguments_is_named(system, words):
    with pytest.raises(ec.InputError, match=words):
        ec.r0(system)


def test_a_fault_inside_the_function_reaches_the_user_as_it_is():
    with pytest.raises(TypeError, match="has no len"):
        ec.r0(ec.LinearSystem(F=lambda t: len(t), V=2.0))
