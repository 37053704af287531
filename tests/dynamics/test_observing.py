"""A model's observations at given states."""

import numpy as np
import pytest
from scipy import stats
from support import build

from epicycle.dynamics.observing import BadLaw, Observing
from epicycle.dynamics.particles.engine import Engine
from epicycle.errors import InputError
from epicycle.expressions import graph as ex
from epicycle.model.grouped import any_size
from epicycle.model.observed import observed_in

FLOWS = {"infection": "S -> I : 2 * S * I / 1000", "recovery": "I -> : I"}


def observing(rewrite=None, **observations):
    model = build(FLOWS, parameters={"rho": 0.5}, observations=observations, initial={"S": 999, "I": 1})
    return Observing(observed_in(any_size(model)), any_size(model), rewrite)


def columns(laws, S=900.0, I=10.0, tally=None):
    values = [{"S": S, "I": I}[name] for name in laws.model.compartments] + ([] if tally is None else [tally])
    return np.stack(np.broadcast_arrays(*values), axis=-1).astype(float)


def test_each_observation_has_its_law_and_a_missing_value_adds_nothing():
    laws = observing(cases="binomial(count(infection), rho)", ill="poisson(I * t)")
    t, at = np.array([1.0, 2.0, 3.0]), columns(laws, I=[4, 5, 6], tally=[10, 20, 30])
    values = np.array([[3, 4], [np.nan, 12], [31, np.nan]])
    binomial, poisson = stats.binom([10, 20, 30], 0.5), stats.poisson([4, 10, 18])
    expected = [[binomial.logpmf(3)[0], poisson.logpmf(4)[0]], [0, poisson.logpmf(12)[1]], [-np.inf, 0]]
    assert laws.log_densities(t, at, values) == pytest.approx(np.array(expected))
    assert laws.cdf(t, at, values)[:, 1] == pytest.approx(poisson.cdf(values[:, 1]), nan_ok=True)
    assert laws.means(t, at).tolist() == [[5, 4], [10, 10], [15, 18]]
    assert laws.quantiles(t, at, 0.9).T.tolist() == [binomial.ppf(0.9).tolist(), poisson.ppf(0.9).tolist()]
    assert laws.with_model(laws.model.varied({"rho": 0.1})).means(t, at)[:, 0] == pytest.approx([1, 2, 3])


def test_a_law_of_constants_is_drawn_anew_for_each_particle():
    laws = observing(noise="normal(3, 1)")
    assert len(set(laws.draw(0.0, np.ones((50, 2)), np.random.default_rng(1)).ravel())) == 50


def test_a_parameter_may_be_read_from_a_column():
    laws = observing(lambda given: ex.substitute(given, {ex.parameter(0): ex.state(2)}), ill="poisson(rho * I)")
    assert laws.means(0.0, columns(laws, tally=[0.1, 0.3])).ravel() == pytest.approx([1, 3])


def test_a_member_of_a_parameter_may_vary_where_the_groups_are_vectors():
    model = build(
        ["I[age] -> : I[age]"],
        groups={"age": ["a", "b"]},
        parameters={"k[age]": 0.5, "rho[age]": "2 * k[age]"},
        observations={"ill[age]": "poisson(rho[age] * I[age])"},
    )
    engine = Engine(model, np.array([0.0, 1.0]), step=None, varying=["k[a]"])
    laws = Observing(observed_in(engine.model), engine.model, engine.per_particle)
    assert laws.means(1.0, np.array([[5, 7, 0.25]])).tolist() == [[2.5, 7]]


@pytest.mark.parametrize(
    ("law", "state", "mean"),
    [
        ("rounded_normal(I, sqrt(I))", {"I": -1e-13}, 0),
        ("poisson(1e6 * (900 - S))", {"S": 900 + 1e-8}, 0),
        ("binomial(20, S / 900)", {"S": 900 + 1e-8}, 20),
        ("negative_binomial(I, 3 * I)", {"I": 0}, 0),
        ("binomial(20, I / (S + I))", {"S": 0, "I": 0}, 0),
    ],
)
def test_an_argument_that_rounding_puts_out_of_range_is_at_its_edge(law, state, mean):
    laws = observing(seen=law)
    assert laws.means(0.0, columns(laws, **state)) == [mean]
    assert laws.log_densities(0.0, columns(laws, **state), np.array([mean])) == [0]


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ("poisson(I - 10.001)", r"'seen', the mean of poisson comes to -0.001 at t = 0.5 \(2 July\)"),
        ("binomial(S, 10.1 / I)", "the p of binomial comes to 1.01 .* from 0 to 1"),
        ("negative_binomial(S, I - 10)", "the k of negative_binomial comes to 0 .* above 0"),
        ("normal(log(I - 10), 1)", "the mean of normal comes to -inf"),
        ("normal(I, sqrt(I - 11))", "the sd of normal comes to nan .* the root"),
    ],
)
def test_an_argument_out_of_range_is_refused_unless_its_row_is_missing(law, message):
    laws = observing(seen=law)
    t, at = np.array([0.25, 0.5]), columns(laws, I=[20, 10])
    with pytest.raises(BadLaw, match=message):
        laws.log_densities(t, at, np.array([[1.0], [1.0]]))
    assert laws.log_densities(t, at, np.array([[1.0], [np.nan]]))[1] == [0]
    good, bad = laws.log_densities(t, at, np.array([1.0]), forgiving=True).ravel()
    assert good == laws.log_densities(t[0], at[0], np.array([1.0]))
    assert np.isnan(bad)


@pytest.mark.parametrize(
    ("law", "value", "message"),
    [("poisson(I)", 2.5, "whole number"), ("poisson(I)", -99, "missing"), ("lognormal(I, 1)", 0, "above 0")],
)
def test_data_that_a_law_cannot_give_are_refused_with_their_row(law, value, message):
    with pytest.raises(InputError, match=f"'seen' is {value} at row 2, but .*{message}"):
        observing(seen=law).require_possible(np.array([[3], [np.nan], [value]]), "row {}".format)
