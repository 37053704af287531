"""The particle filter against exact likelihoods, and what it says when it cannot follow the data."""

import math

import numpy as np
import pandas as pd
import pytest
from support import ROOT

import epicycle as ec
from epicycle.inference.replicates import log_mean_exp, pooled_error

CASES = ROOT / "tests" / "cases" / "richer"
FLU, IN_BED = ec.load(CASES / "school-flu.toml"), pd.read_csv(CASES / "school-flu.csv")
EXACT = -61.329652
"""By the forward algorithm over all states."""
MEASLES = ROOT.parent / "shared" / "data" / "measles"


def test_the_deterministic_likelihood_of_the_school():
    found = ec.likelihood(FLU, IN_BED)
    assert found.log_likelihood == pytest.approx(-106.774070, abs=2e-6)
    assert found.to_dict()["error"] == 0


def test_the_exact_likelihood_of_the_school_is_within_three_errors():
    found = ec.likelihood(FLU, IN_BED, stochastic=True)
    assert abs(found.log_likelihood - EXACT) < 3 * found.error < 1
    assert found.by_row.sum() == pytest.approx(log_mean_exp(found.replicates))
    assert ((found.effective_particles >= 1) & (found.effective_particles <= 1000)).all()


@pytest.mark.filterwarnings("ignore::epicycle.errors.EpicycleWarning")
@pytest.mark.parametrize("replicates", [1, 3])
def test_a_seed_gives_the_same_on_any_number_of_threads(replicates):
    options = {"stochastic": True, "particles": 300, "replicates": replicates}
    one, two = (ec.likelihood(FLU, IN_BED, seed=4, threads=threads, **options) for threads in (1, 2))
    assert one.by_row.tolist() == two.by_row.tolist()
    assert one.log_likelihood != ec.likelihood(FLU, IN_BED, seed=5, **options).log_likelihood


def test_a_row_that_no_particle_explains_is_named_with_its_date_count_and_range():
    data = IN_BED.assign(date=pd.date_range("1978-01-22", periods=14)).drop(columns="t")
    data.loc[5, "in_bed"] = 2930
    with pytest.warns(ec.EpicycleWarning, match=r"1978-01-27, where 'in_bed' is 2,930 and the particles expect \d+ to"):
        found = ec.likelihood(FLU, data, stochastic=True, particles=300, replicates=2)
    [failure] = found.failures
    assert 0 <= failure["low"] < 293 < failure["high"] <= 763
    assert found.by_row[5] == pytest.approx(math.log(1e-18))


def test_a_value_that_the_equations_cannot_give_is_named():
    with pytest.raises(ec.NoAnswerError, match=r"cannot give 1 for 'in_bed' in the row of t = 1"):
        ec.likelihood(FLU.with_parameters(I=0), IN_BED)


def test_first_cases_that_round_to_none_are_told():
    with pytest.warns(ec.EpicycleWarning) as told:
        ec.likelihood(FLU.with_parameters(I=0.4), IN_BED, stochastic=True, particles=10, replicates=1)
    assert "start with 0.4 individuals, which a stochastic run rounds to no case at all" in str(told[0].message)


@pytest.mark.parametrize("deviation", [0.3, 3.0])
def test_two_errors_cover_the_true_value_95_times_in_100_with_its_bias(deviation):
    """These likelihoods have a mean of 1. Of 200 sets, 10 should miss, with a standard deviation of 3."""
    sets = np.random.default_rng(1).normal(-(deviation**2) / 2, deviation, (200, 10))
    misses = sum(abs(log_mean_exp(each)) > 2 * pooled_error(each) for each in sets)
    assert 1 <= misses <= 19


@pytest.mark.skipif(not MEASLES.exists(), reason="the measles data are not here")
@pytest.mark.filterwarnings("ignore::epicycle.errors.EpicycleWarning")
def test_london():
    model, data = ec.load(MEASLES / "london.toml"), MEASLES / "london-cases.csv"
    found = ec.likelihood(model, data, stochastic=True, step=1 / 365, replicates=1)
    # The reference is -3804 ± 4, and one filter has a standard deviation of 2.
    assert found.log_likelihood == pytest.approx(-3804, abs=4 + 3 * 2)
