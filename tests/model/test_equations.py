"""Models written as equations: the inferred split gives the textbook R0, or a warning with both readings."""

import math
import re
import warnings

import pytest
from support import build

import epicycle as ec

VALUES = {"beta": 6, "sigma": 4, "gamma": 2, "mu": 0.5, "p": 0.25, "k": 4.5, "total": "sigma + mu"}


def equations(infected, **sides):
    tables = {"new_infections": sides.pop("new")} if "new" in sides else {}
    initial = {"S": 1} if "S" in sides else {}
    return build(None, infected, equations=sides, parameters=VALUES, initial=initial, **tables)


@pytest.mark.parametrize(
    ("infected", "sides", "r0"),
    [
        ("I", {"I": "(beta - gamma) * I"}, 3),
        ("I", {"I": "(beta * (1 + cos(2*pi*t)) - gamma) * I"}, 3),
        ("I", {"I": "beta * I - (1 - p) * gamma * I"}, 4),
        ("I", {"I": "beta * I + beta * cos(2*pi*t) * I - gamma * I"}, 3),
        ("I", {"I": "beta * I + p * cos(2*pi*t) * I - gamma * I"}, 3),
        ("I", {"I": "beta * I - gamma * I - gamma * p * cos(2*pi*t) * I"}, 3),
        ("I", {"S": "S - (mu + mu*(S+I))*S - beta*S*I", "I": "beta*S*I - (gamma + mu*(S+I))*I"}, 2.4),
        ("EI", {"S": "-beta*S*I", "C": "sigma*E", "E": "beta*S*I - sigma*E", "I": "sigma*E - gamma*I"}, 3),
        ("IF", {"I": "beta*(I + F) - gamma*I", "F": "p*gamma*I - mu*F"}, 6),
        ("EI", {"E": "beta*I - total*E", "I": "sigma*E - gamma*I"}, 3 * 4 / 4.5),
        ("EIA", {"E": "6*(I + A) - 0.2*E", "I": "0.08*E - 2*I", "A": "0.12*E - 3*A"}, 2.4),
        ("EIA", {"E": "beta*(I + A) - sigma*E", "I": "sigma*E - gamma*I", "A": "sigma*E - gamma*A"}, (math.sqrt(6), 6)),
        ("I", {"S": "-beta*S*I", "I": "I * (beta*S - gamma - mu)"}, 2.4),
        ("I", {"S": "-(beta - gamma*cos(2*pi*t))*S*I", "I": "beta*S*I - gamma*cos(2*pi*t)*I*S - gamma*I"}, 3),
        ("I", {"S": "-beta*(1-p)*S*I", "I": "beta*S*I - p*beta*S*I - gamma*I"}, 2.25),
        ("I", {"S": "mu - mu*S - p*mu*I - beta*S*I", "I": "beta*S*I + p*mu*I - (gamma+mu)*I"}, 6.125 / 2.5),
        (
            "EI",
            {
                "S": "mu - (beta*I/(S+E+I+R) + mu)*S",
                "E": "beta*S*I/(S+E+I+R) - (sigma+mu)*E",
                "I": "sigma*E - (gamma+mu)*I",
                "R": "gamma*I - mu*R",
            },
            6 * 4 / 4.5 / 2.5,
        ),
        (
            "EIA",
            {
                "S": "-beta*S*(I + A/2)",
                "E": "beta*S*(I + A/2) - sigma*E",
                "A": "(1-p)*sigma*E - gamma*A",
                "I": "p*sigma*E - gamma*I",
            },
            3 * (0.25 + 0.375),
        ),
        ("xy", {"x": "beta*y*(1 - x) - gamma*x", "y": "p*x*(1 - y) - mu*y"}, math.sqrt(1.5)),
        ("EI", {"E": "beta*I - k*E", "I": "sigma*E - gamma*I"}, (math.sqrt(3 * 4 / 4.5), 3 * 4 / 4.5)),
        ("EI", {"E": "beta*I - k*E", "I": "sigma*E - gamma*I", "new": {"E": "beta*I"}}, 3 * 4 / 4.5),
        (
            "EI",
            {"E": "beta*I - k*E", "I": "sigma*E - gamma*I", "new": {"E": "beta*I", "I": "sigma*E"}},
            math.sqrt(3 * 4 / 4.5),
        ),
        ("EI", {"E": "6*I - 4.5*E", "I": "4*E - 2*I"}, (3 * 4 / 4.5, math.sqrt(3 * 4 / 4.5))),
        ("I", {"I": "beta * I + sigma * cos(2*pi*t) * I - gamma * I"}, 3),
        ("I", {"I": "-(gamma - beta) * I"}, 3),
        (
            "I",
            {"S": "mu*(S+I)*(1 - p*(S+I)) - (1-p)*mu*(S+I)*S - beta*S*I", "I": "beta*S*I - (1-p)*mu*(S+I)*I - gamma*I"},
            6 / 2.375,
        ),
        ("I", {"I": "(beta - gamma) * I - mu * I"}, (2.4, 8)),
        ("I", {"S": "-beta*S*I", "I": "-I * (gamma - beta*S)"}, 3),
        ("I", {"S": "-beta*S*I", "I": "beta*S*I + p*mu*I - (gamma + mu)*I"}, (6.125 / 2.5, 6 / 2.375)),
        ("I", {"S": "-beta*S*I", "I": "beta*S*I - (gamma + (1 - p)*mu)*I"}, 6 / 2.375),
        ("I", {"S": "-beta*S*I", "I": "beta*S*I - (gamma - mu)*I"}, (4, 3.25)),
        ("EI", {"E": "p*gamma*I - sigma*E", "I": "sigma*E - gamma*I"}, 0.25),
        ("I", {"S": "-beta*S*I", "I": "beta*S*I - gamma*I", "new": {"I": "p*beta*S*I + sigma*I"}}, 5.5 / 1.5),
    ],
)
def test_split(infected, sides, r0):
    with warnings.catch_warnings(record=True, action="always") as caught:
        value = ec.r0(equations(infected, **sides)).value
    named = [float(each) for note in caught for each in re.findall(r"R0 = ([\d.]*\d)", str(note.message))]
    assert (named or [value]) == pytest.approx(r0 if isinstance(r0, tuple) else [r0], rel=1e-6)
    assert value == pytest.approx(r0[0] if isinstance(r0, tuple) else r0)
