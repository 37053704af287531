"""What `fit` estimates by default, and the options that do not go together."""

import pandas as pd
import pytest

import epicycle as ec
from epicycle.inference.estimated import names_to_estimate, reporting_as_a_parameter

FLU = ec.load("school-flu")
DATA = pd.DataFrame({"t": [1, 2, 3, 4], "in_bed": [1, 6, 26, 73]})
BY_AGE = {
    "infected": ["I"],
    "groups": {"age": ["young", "old"]},
    "parameters": {"rate[age]": 0.5},
    "flows": {"recovery": "I[age] -> : rate[age] * I[age]"},
    "priors": {"rate": "uniform(0, 1)", "reporting": "uniform(0.1, 0.9)", "spread": "uniform(1, 50)"},
}


def test_by_default_each_member_with_a_prior_is_estimated():
    model = ec.from_dict(BY_AGE)
    assert names_to_estimate(model, None, is_short_form=False) == ["rate[young]", "rate[old]"]
    assert names_to_estimate(model, None, is_short_form=True) == ["reporting", "rate[young]", "rate[old]"]
    assert names_to_estimate(model, "rate", is_short_form=False) == ["rate"]


def test_the_reporting_share_keeps_within_its_bounds_as_a_parameter():
    assert reporting_as_a_parameter(FLU, ["reporting"], None, {}) == (pytest.approx(0.5), {"reporting": (0, 1)})
    start, bounds = reporting_as_a_parameter(FLU, ["beta", "reporting"], None, {"reporting": (0.1, 0.3)})
    assert (start, bounds) == (pytest.approx(0.2), {"reporting": (0.1, 0.3)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": 0.1}, "step goes with stochastic=True"),
        ({"bayes": True, "particles": 100}, "particles goes with stochastic=True"),
        ({"chains": 2}, "chains goes with bayes=True"),
        ({"stochastic": True, "bayes": True, "iterations": 5}, "iterations goes with stochastic=True alone"),
        ({"bayes": True, "starts": 2}, "starts goes with a fit without bayes=True"),
        ({"scheduler": "tcp://127.0.0.1:1"}, "scheduler goes with stochastic=True or bayes=True"),
        ({"stochastic": True, "cycle": True}, "cycle=True does not go with stochastic=True"),
        ({"stochastic": True, "step": 0}, "step must be above 0"),
        ({"stochastic": True, "particles": 10**9}, "over the limit"),
        ({"estimate": "reporting"}, "'reporting' is estimated only with observe"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ec.InputError, match=message):
        ec.fit(FLU, DATA, **options)


def test_a_model_without_observations_or_priors_is_told_what_to_add():
    model = ec.load("sir-seasonal")
    with pytest.raises(ec.InputError, match=r"Add a table \[observations\]"):
        ec.fit(model, DATA, estimate="ratio")
    with pytest.raises(ec.InputError, match="say what to estimate"):
        ec.fit(model, DATA, observe="infection")
