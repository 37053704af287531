"""Fitted values suit the fit's own start, step and rows. Any other use of them is told."""

import numpy as np
import pandas as pd
import pytest
from support import ROOT

import epicycle as ec
from epicycle.inference.bayes.doubts import warn_of_the_step
from epicycle.inference.saved_fit import heading
from epicycle.inference.study import study_of

FLU = ec.examples()["school-flu"]
IN_BED = pd.read_csv(ROOT / "tests" / "cases" / "richer" / "school-flu.csv")


def test_the_flags_in_a_saved_fit_give_its_likelihood_again(cli):
    IN_BED.assign(date=pd.date_range("1978-01-22", periods=14)).drop(columns="t").to_csv("flu.csv", index=False)
    flags = ["--estimate", "beta,I", "--since", "1978-01-24", "--starts", 1, "--no-intervals", "--json"]
    found = cli("fit", "school-flu", "flu.csv", *flags, "--output", "fitted.toml").json
    with open("fitted.toml") as file:
        again = file.readline().partition("run with")[2].split()
    same = cli("likelihood", "fitted.toml", "flu.csv", *again, "--json").json
    assert same["log_likelihood"] == pytest.approx(found["log_likelihood"], abs=1e-5)
    assert not same["warnings"]
    assert "fitted in a run from t = 23, but this one is from t = 21" in cli("likelihood", "fitted.toml", "flu.csv").err


def test_another_step_than_the_fitted_one_is_told():
    model = ec.loads(f"{heading(study_of(ec.loads(FLU), IN_BED), 1 / 7)}\n{FLU}")
    assert not ec.forecast(model, IN_BED, until=15, step=1 / 7, particles=300).warnings
    with pytest.warns(ec.EpicycleWarning, match="fitted by stochastic steps of 0.1429"):
        ec.forecast(model, IN_BED, until=15, step=0.25, particles=300)


def test_a_filter_beside_the_data_is_told_though_its_weights_are_even():
    model = ec.loads(FLU.replace("poisson(I)", "lognormal(5 + I / 1000, 0.3)"))
    with pytest.warns(ec.EpicycleWarning, match="did not expect the row of t = 2 .*'in_bed' is 20"):
        ec.forecast(model, pd.DataFrame({"t": [1, 2], "in_bed": [5, 20]}), until=3, step=0.5, particles=100)


def test_rows_of_another_length_than_the_counts_are_told():
    model = ec.loads(FLU.replace("poisson(I)", "poisson(5 + count(infection))"))
    with pytest.warns(ec.EpicycleWarning, match="rows are 0.5 times as long as the data's"):
        ec.forecast(model, IN_BED[:2], until=3, every=0.5, stochastic=False)


def test_a_posterior_is_told_of_its_step_only_beyond_the_filters_noise(recwarn):
    noise = np.array([-1.0, 0.0, 1.0, 0.5])
    warn_of_the_step(5 * noise, 5 * noise - 6, 0.5)
    assert not recwarn
    with pytest.warns(ec.EpicycleWarning, match=r"changes by -6.*step=0.5"):
        warn_of_the_step(noise, noise - 6, 0.5)
