"""The ranges in which a fit searches."""

import math

import pytest
from support import build

from epicycle.errors import EpicycleWarning, InputError
from epicycle.inference.unknowns import unknowns

OPEN = math.inf


def only(name, bounds=None, priors=None, **values):
    model = build(
        {"cases": "S -> I : b * S * I", "recovery": "I -> : I"},
        parameters={"b": 2, "shift": -1, "rho": 0.5, "sd": 0.2, "sigma": 0.1},
        initial={"S": 100, "I": 1},
        observations={"seen": "binomial(count(cases), rho)", "level": "normal(I + shift, sd)"},
        noise={"cases": "sigma"},
        priors=priors or {},
    )
    [one] = unknowns(model.with_parameters(values), name, {name: bounds} if bounds else {}, None).each
    return one


@pytest.mark.parametrize(
    ("name", "prior", "bounds", "limits"),
    [
        ("b", None, (0, OPEN), (-OPEN, OPEN)),
        ("b", "normal(2, 1)", (0, OPEN), (-OPEN, OPEN)),
        ("b", "uniform(-1, 3)", (-1, 3), (-OPEN, OPEN)),
        ("shift", None, (-OPEN, OPEN), (-OPEN, OPEN)),
        ("rho", None, (0, 1), (0, 1)),
        ("rho", "uniform(0.2, 5)", (0.2, 1), (0, 1)),
        ("sd", None, (0, OPEN), (0, OPEN)),
        ("sigma", None, (0, OPEN), (0, OPEN)),
        ("I", "uniform(-5, 5)", (0, 5), (0, OPEN)),
    ],
)
def test_laws_and_priors_bound_what_the_user_does_not(name, prior, bounds, limits):
    one = only(name, priors=prior and {name: prior})
    assert (one.bounds, one.limits) == (pytest.approx(bounds), limits)


def test_given_bounds_replace_those_of_a_prior():
    one = only("b", (1, 9), {"b": "uniform(1.5, 3)"})
    assert (one.bounds, one.limits, one.bounded_by) == ((1, 9), (1, 9), "")


def test_a_start_that_its_prior_rules_out_moves_to_the_median():
    with pytest.warns(EpicycleWarning, match="starts from 4"):
        one = only("b", priors={"b": "uniform(3, 5)"})
    assert one.value(one.start) == pytest.approx(4)


def test_a_share_that_cannot_be_one_is_refused():
    with pytest.raises(InputError, match=r"starts at 1\.5, outside its bounds of 0 to 1"):
        only("rho", rho=1.5)
    with pytest.raises(InputError, match=r"where its prior uniform\(2, 3\) is 0"):
        only("rho", priors={"rho": "uniform(2, 3)"})
