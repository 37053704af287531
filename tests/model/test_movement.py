"""Movement between places in equations, in each of the ways that papers write it."""

import numpy as np
import pytest
from support import build

import epicycle as ec

pytestmark = pytest.mark.filterwarnings("error::epicycle.EpicycleWarning")

# The row is where people go, and the column where they come from.
MOVES = np.array([[0, 0.2, 0.05], [0.1, 0, 0.3], [0.07, 0.11, 0]])
SYMMETRIC = MOVES + MOVES.T
LEAVING = np.diag(MOVES.sum(axis=0))
FORMS = {
    "laplacian": ("sum(p', M[p, p'] * X[p'])", MOVES - LEAVING, MOVES),
    "scaled": ("0.5 * sum(p', M[p, p'] * X[p'])", 2 * (MOVES - LEAVING), MOVES),
    "with those who stay": ("sum(p', M[p', p] * X[p'] - M[p, p'] * X[p])", MOVES.T + np.eye(3), MOVES),
    "shares": ("sum(p', M[p', p] * X[p']) - X[p]", MOVES.T + np.eye(3) - LEAVING, MOVES),
    "diffusion": ("sum(p', M[p, p'] * (X[p'] - X[p]))", SYMMETRIC, SYMMETRIC),
}
BETA = np.array([0.5, 0.05, 0.2])
INFECTION = "b[p] * S[p] * I[p] / (S[p] + I[p])"


def patches(table, flows=None, **tables):
    parameters = {"M[p, p']": table.tolist(), "b[p]": BETA.tolist()}
    return build(flows, head="period = 1", groups={"p": 3}, parameters=parameters, initial={"S": 100}, **tables)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_the_same_flows(form):
    term, table, moves = FORMS[form]
    equations = {
        "S[p]": f"-{INFECTION} + 0.1 * I[p] + {term.replace('X', 'S')}",
        "I[p]": f"{INFECTION} - 0.1 * I[p] + {term.replace('X', 'I')}",
    }
    model = patches(table, equations=equations)
    leaving = np.diag(0.1 + moves.sum(axis=0)) - moves
    assert ec.r0(model).value == pytest.approx(np.linalg.eigvals(BETA[:, None] * np.linalg.inv(leaving)).real.max())
    flows = [f"S[p] -> I[p] : {INFECTION}", "I[p] -> S[p] : 0.1 * I[p]", "I[p'] -> I[p] : M[p, p'] * I[p']"]
    ours, theirs = (ec.risk(each, {"I[2]": 1}, at=0).probability for each in (model, patches(moves, flows)))
    assert ours == pytest.approx(theirs)


def test_a_route_that_the_file_switches_off_is_not_taken_for_movement():
    equations = {"S[p]": "0", "I[p]": "S[p] * I[p] + c * sum(p', I[p']) - 10 * I[p]"}
    model = build(None, groups={"p": 2}, parameters={"c": 0}, equations=equations, initial={"S": 1})
    with pytest.warns(ec.EpicycleWarning, match="two ways"):
        assert ec.r0(model.with_parameters(c=2)).value == pytest.approx(0.5)


def test_a_matrix_that_stops_balancing_keeps_its_equations():
    term, table, _ = FORMS["laplacian"]
    equations = {"S[p]": f"-{INFECTION}", "I[p]": f"{INFECTION} - 0.1 * I[p] + {term.replace('X', 'I')}"}
    changed = table.copy()
    changed[0, 0] = -0.9
    model = patches(table, equations=equations).with_parameters({"M[1, 1]": -0.9})
    assert ec.growth_rate(model).value == pytest.approx(np.linalg.eigvals(np.diag(BETA - 0.1) + changed).real.max())
