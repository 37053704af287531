"""The laws of the data as the search sees them."""

import numpy as np
import pytest
from scipy import stats

from epicycle.inference.likelihood import Scatter

Y, M = np.array([1.0, 3, 40]), np.array([0.5, 4, 25])
LAWS = {
    "poisson": ((M,), stats.poisson(M).logpmf(Y)),
    "negative_binomial": ((M, 3.0), stats.nbinom(3, 3 / (3 + M)).logpmf(Y)),
    "binomial": ((np.array([5.0, 3, 90]), 0.3), stats.binom([5, 3, 90], 0.3).logpmf(Y)),
    "normal": ((M, 3.0), stats.norm(M, 3).logpdf(Y)),
    "lognormal": ((M, 0.4), stats.lognorm(0.4, scale=M).logpdf(Y)),
    "rounded_normal": ((M, 6.0), np.log(stats.norm(M, 6).cdf(Y + 0.5) - stats.norm(M, 6).cdf(Y - 0.5))),
}


@pytest.mark.parametrize("law", LAWS)
def test_a_perfect_fit_less_half_the_deviance_is_the_log_density(law):
    arguments, truth = LAWS[law]
    scatter = Scatter(law, Y, arguments)
    residuals, perfect = scatter.deviance()
    assert perfect - residuals**2 / 2 == pytest.approx(truth)
    assert np.sign(residuals).tolist() == np.sign(Y - scatter.centres).tolist()


def test_a_binomial_with_too_few_trials_slopes_up_to_the_true_law():
    n = np.geomspace(1e-9, 12, 400)
    scatter = Scatter("binomial", np.full(400, 10.0), (n, 0.5))
    assert (np.diff(scatter.softened()) > 0).all()
    assert scatter.softened()[n > 9.01] == pytest.approx(scatter.log_densities()[n > 9.01])
    assert np.isneginf(scatter.log_densities()[n < 9]).all()


def test_quantile_residuals_are_normal_scores_even_far_out():
    far = np.array([-30.0, -2, 0.5, 30])
    assert Scatter("lognormal", 7 * np.exp(0.1 * far), (7.0, 0.1)).quantile_residuals() == pytest.approx(far)
    middles = stats.poisson(M).cdf(Y) - stats.poisson(M).pmf(Y) / 2
    assert Scatter("poisson", Y, (M,)).quantile_residuals() == pytest.approx(stats.norm.ppf(middles))
