"""The disease-free state on vectors, against closed forms and against the same model written out."""

import numpy as np
import pytest
from support import build, case

from epicycle.errors import NoAnswerError
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.sparse_jacobian import SparseJacobian
from epicycle.expressions.vector_program import VectorProgram
from epicycle.linear import first_cases
from epicycle.linear.arrays.first_cases import healthy_start
from epicycle.linear.arrays.state import disease_free_state
from epicycle.linear.plan import plan_of

TIMES = np.linspace(0, 1, 23)
INFECTION = ["S[p] -> I[p] : S[p] * I[p]", "I[p] -> : I[p]"]


def places(flows, count=3, parameters=None, **initial):
    initial = {f"{name}[p]": value for name, value in initial.items()}
    tables = {"parameters": {f"{name}[p]": value for name, value in parameters.items()}} if parameters else {}
    return build([*INFECTION, *flows], groups={"p": count}, initial=initial, **tables)


def state_of(model, wanted=None):
    structure = model.structure
    resting = vectors.with_states(structure.rates, np.array(structure.infected), ex.ZERO)
    wanted = np.flatnonzero(~structure.is_infected) if wanted is None else structure.members("compartments", wanted)
    return disease_free_state(model, resting, np.array(wanted), 1e-10)


def assert_state(model, name, truth, slack=1e-13):
    """The state is right, and no further from the truth than its rough form is."""
    state, members = state_of(model), model.structure.members("compartments", name)
    found, rough = (path(TIMES * model.period)[..., members] for path in (state.at, state.rough))
    np.testing.assert_allclose(*np.broadcast_arrays(found, truth), rtol=2e-9)
    scale = np.where(truth > 0, truth, 1)
    assert np.abs((found - truth) / scale).max() <= np.abs((rough - found) / scale).max() + slack
    return state


def assert_as_written_out(model):
    written = model.written_out
    expected = plan_of(written.structure).demography.solve(written, 1e-10)
    found = state_of(model)
    times = TIMES * model.period
    np.testing.assert_allclose(
        found.at(times)[..., expected.moving], expected.at(times)[..., expected.moving], rtol=2e-8
    )
    assert found.dies_out == expected.dies_out
    return found


def test_first_cases_go_back_as_when_written_out():
    flows = ["V[p] -> I[p] : 0.1 * p * V[p] * sum(p', I[p'])", "I[p] -> R[p] : I[p]", "R[p] -> I[p] : R[p] * I[p] / 2"]
    model = places([*flows, "I[p] -> I[p+1] : I[p]"], S=[5, 0, 0], V=[2, 3, 0], R=1, I=[1, 2, 3])
    written = model.written_out
    expected = first_cases.healthy_start(written.structure, written.inputs, written.initial_state())
    np.testing.assert_allclose(healthy_start(model), expected, rtol=1e-12)


def test_the_sparse_jacobian_matches_differences():
    model = case("dengue-towns")
    size = len(model.compartments)
    slopes = model.structure.slopes(model.structure.rates)
    state = np.random.default_rng(1).uniform(1, 2, size) * 1e4
    found = SparseJacobian(slopes, np.arange(size), size).mean(
        model.inputs, np.array([100.0]), np.ones(1), lambda t: state
    )
    up, down = (VectorProgram([slopes])(model.inputs, 100.0, state + step * np.eye(size)) for step in (1, -1))
    np.testing.assert_allclose(found.toarray(), (up - down).T / 2, atol=1e-10)


def test_what_the_infection_does_not_read_may_grow_for_ever():
    model = places(["-> D[p] : S[p]"], S=1)
    assert state_of(model, "S").moving is None
    with pytest.raises(NoAnswerError, match=r"'D\[\d\]' grows without bound"):
        state_of(model)


@pytest.mark.parametrize("name", ["measles-by-age", "dengue-towns"])
def test_the_cases_have_the_state_that_they_have_written_out(name):
    assert_as_written_out(case(name))


def test_slow_and_fast_seasonal_births_give_their_closed_form():
    mu = np.array([0.01, 1, 10])
    model = places(["-> S[p] : 1 + cos(2*pi*t)", "S[p] -> : mu[p] * S[p]"], parameters={"mu": list(mu)}, S=1)
    wave = np.exp(2j * np.pi * TIMES)[:, None] / (mu + 2j * np.pi)
    assert_state(model, "S", 1 / mu + wave.real)


def test_migration_conserves_the_total():
    model = places(["S[p] -> S[p'] : 0.01 * p' * S[p]"], S=[10, 1, 1])
    assert_state(model, "S", np.array([2.0, 4, 6]))


def test_births_that_balance_deaths_over_the_year_keep_the_size_of_the_start():
    model = places(["-> S[p] : p * (1 + cos(2*pi*t)) * S[p]", "S[p] -> : p * S[p]"], S=7)
    assert_state(model, "S", 7 * np.exp(np.sin(2 * np.pi * TIMES)[:, None] / (2 * np.pi) * np.arange(1, 4)))


def test_crowding_has_its_closed_form_with_deep_troughs_and_places_that_die_out():
    growth = [2, 4, -3, -8, 1]
    flows = ["-> S[p] : (30 + r[p] + 22 * cos(2*pi*t)) * S[p]", "S[p] -> : (30 + S[p]) * S[p]"]
    model = places(flows, 5, {"r": growth}, S=[0.1, 1, 1e-3, 1, 0])
    # 1 / S solves a linear equation, whose periodic solution is one integral.
    nodes, weights = np.polynomial.legendre.leggauss(200)
    back, t, r = (nodes[:, None, None] + 1) / 2, TIMES[:, None], np.array(growth[:2])
    exponent = r * back + 22 / (2 * np.pi) * (np.sin(2 * np.pi * t) - np.sin(2 * np.pi * (t - back)))
    truth = np.zeros((len(TIMES), 5))
    truth[:, :2] = -np.expm1(-r) / np.tensordot(weights / 2, np.exp(-exponent), 1)
    assert assert_state(model, "S", truth).dies_out == "the population in S[3], S[4] dies"


@pytest.mark.parametrize(("season", "pace"), [("1", 2), ("(1 + 0.9 * cos(2*pi*t))", 0.02)])
def test_each_place_ends_in_the_basin_of_its_start(season, pace):
    flows = [f"-> S[p] : {pace} * {season} * 4 * S[p]^2", f"S[p] -> : {pace} * {season} * (3 + S[p]^2) * S[p]"]
    assert_state(places(flows, 4, S=[0.99, 1.01, 8, 0.2]), "S", np.array([0.0, 3, 3, 0]))


def test_life_cycles_joined_by_migration():
    flows = [
        "-> L[p] : b[p] * (1 + 0.9 * cos(2*pi*t)) * S[p]",
        "L[p] -> S[p] : 2 * L[p]",
        "L[p] -> : L[p]^2",
        "S[p] -> : 2 * S[p]",
        "S[p] -> S[p+1] : 0.01 * S[p]",
    ]
    assert assert_as_written_out(places(flows, 2, {"b": [5, 1]}, S=1)).dies_out == ""


def test_a_compartment_that_only_a_switch_fills_is_solved_too():
    flows = ["-> S[p] : 100", "S[p] -> : S[p]", "-> R[p] : max(S[p] - 90, 0)", "R[p] -> : R[p]"]
    assert_state(places(flows, 20, S=1), "R", np.full(20, 10.0))


def test_seasonal_vaccination_with_births_that_replace_the_dead():
    flows = [
        "-> S[p] : 0.02 * (S[p] + R[p])",
        "X[p] -> : 0.02 * X[p] for X in S, R",
        "S[p] -> R[p] : p * window(t, 0.3, 0.32) * S[p]",
        "X[p] -> X[p+1] : 0.05 * X[p] for X in S, R",
        "X[p] -> X[p-1] : 0.03 * X[p] for X in S, R",
    ]
    assert_as_written_out(places(flows, S=[1, 20, 300]))


@pytest.mark.parametrize(
    ("flows", "reason"),
    [
        (["-> S[p] : 0.01 * (1 + cos(2*pi*t)) * S[p]"], "grows without bound"),
        (["-> S[p] : 1 + cos(2*pi*t)"], "grows without bound"),
        (["-> S[p] : 0.1 * S[p]"], "grows without bound"),
        (["S[p] -> : 2 + S[p]"], "goes below zero"),
        (["S[p] -> : 2 + cos(2*pi*t) + S[p]"], "goes below zero"),
        (["S[p] -> U[p] : (1 + sin(2*pi*t)) * S[p]", "S[p] -> R[p] : S[p]"], "two searches"),
    ],
)
def test_a_state_that_does_not_settle_is_refused(flows, reason):
    with pytest.raises(NoAnswerError, match=reason):
        state_of(places(flows, S=1))
