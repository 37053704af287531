"""Bayesian fits, from the model's text to the result. Longer runs are in benchmarks/posteriors.py."""

import json
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from posterior_oracles import distribution, flu_posterior, misses, sir_likelihood
from scipy import stats
from support import CASES, one_stage

import epicycle as ec
from epicycle.inference.bayes.draws import read_about, read_draws
from epicycle.inference.bayes.held import Held, values_in
from epicycle.inference.bayes.predictive import deterministic_band
from epicycle.inference.bayes.reproduction import Numbers, _numbers
from epicycle.inference.spreading import Watch
from epicycle.inference.study import study_of
from epicycle.model.grouped import any_size
from epicycle.present.plots import drawing_of
from epicycle.present.words.posteriors import chance_above_one

pytestmark = pytest.mark.filterwarnings("ignore::epicycle.errors.EpicycleWarning")

FLU = (CASES / "richer" / "school-flu.toml").read_text()
DATA = CASES / "richer" / "school-flu.csv"


def stop_after(count):
    def progress(done, total):
        if done >= count:
            raise KeyboardInterrupt

    return progress


@pytest.fixture(scope="module")
def flu():
    # The search for beta starts outside its prior.
    return ec.fit(ec.loads(FLU).with_parameters(beta=9), DATA, bayes=True, chains=2, draws=250, threads=1)


def test_school_flu_has_the_posterior_that_quadrature_gives(flu):
    beta, gamma, weights = flu_posterior(pd.read_csv(DATA)["in_bed"])
    for entry, values, published in [
        (flu.parameters["beta"], beta, [1.659, 1.689, 1.719]),
        (flu.parameters["gamma"], gamma, [0.461, 0.482, 0.504]),
        (flu.r0, beta / gamma, [3.36, 3.50, 3.66]),
    ]:
        ordered, shares = distribution(values, weights)
        assert np.interp([0.025, 0.5, 0.975], shares, ordered) == pytest.approx(published, rel=2e-3)
        assert entry["ess"] > 100
        assert abs(misses(entry, values, weights)).max() < 3


def test_a_short_run_says_that_it_has_not_converged(flu):
    assert not flu.converged
    assert "NOT converged" in str(flu)
    assert any("not converged" in each and "Leave out draws" in each for each in flu.warnings)
    assert any("intervals are too narrow" in each for each in flu.warnings)


def test_the_result_has_its_model_table_file_and_plot(flu, tmp_path):
    assert json.loads(json.dumps(flu.to_dict(), allow_nan=False))["parameters"]["beta"]["rhat"] < 1.1
    assert flu.model.parameters["beta"] == pytest.approx(flu.parameters["beta"]["value"])
    assert flu.log_likelihood == pytest.approx(ec.likelihood(flu.model, DATA).log_likelihood)
    table = flu.to_pandas()
    assert list(table) == ["chain", "draw", "beta", "gamma", "r0", "log_likelihood"]
    assert table["r0"].to_numpy() == pytest.approx(table["beta"] / table["gamma"])
    flu.to_netcdf(tmp_path / "flu.nc")
    assert (read_draws(tmp_path / "flu.nc")["beta"] == table["beta"].to_numpy().reshape(2, 250)).all()
    assert "at least 400" in read_about(tmp_path / "flu.nc")["unconverged"]
    assert xr.load_dataset(tmp_path / "flu.nc", group="observed_data")["in_bed"].max() == 293
    title, panels = drawing_of(flu)
    assert ("not converged" in title, len(panels)) == (True, 4)


def test_a_forecast_goes_on_from_a_posterior_and_tells_of_values_that_were_not_the_fits(flu, tmp_path):
    options = {"until": 15, "stochastic": False, "draws": 10}
    flu.to_netcdf(tmp_path / "flu.nc")
    in_its_place = ec.forecast(flu, DATA, **options)
    from_file = ec.forecast(ec.loads(FLU), DATA, posterior=tmp_path / "flu.nc", **options)
    assert in_its_place.drawn == ("beta", "gamma")
    assert in_its_place.to_pandas().equals(from_file.to_pandas())
    assert not any("other values" in each for each in in_its_place.warnings + from_file.warnings)
    changed = ec.forecast(ec.loads(FLU).with_parameters(S=700), DATA, posterior=tmp_path / "flu.nc", **options)
    assert any("has: 'S' was 762 and is now 700. " in each for each in changed.warnings)


def test_what_follows_from_an_estimate_is_not_a_value_that_has_changed():
    def model(**values):
        return any_size(one_stage("twice * rho", parameters={"b": 1, "twice": "2 * b", "rho": 0.3, **values}))

    held = Held({"b": 4.0}, values_in(model(b=4), 0))
    assert held.differences(model(), 0) == []
    assert held.differences(model(rho=0.5, reporting=0.1), 0) == [
        "'rho' was 0.3 and is now 0.5",
        "'reporting' was absent and is now 0.1",
    ]


def test_particle_mcmc_has_the_posterior_of_the_forward_algorithm():
    in_bed = [6, 3, 0]
    model = ec.loads(FLU.replace("uniform(0.1, 1)", "gamma(2, 0.5)")).with_parameters(S=0, I=8)
    data = pd.DataFrame({"t": [1, 2, 3], "in_bed": in_bed})
    options = {"particles": 8, "chains": 1, "draws": 300, "threads": 1}
    found = ec.fit(model, data, estimate="gamma", bayes=True, stochastic=True, **options)
    gamma = np.linspace(0.02, 4, 100)
    weights = np.array([sir_likelihood(0, each, 0, 8, in_bed) for each in gamma]) * gamma * np.exp(-2 * gamma)
    assert found.parameters["gamma"]["ess"] > 50
    assert abs(misses(found.parameters["gamma"], gamma, weights)).max() < 3
    # It is exact because a chain keeps its estimate of the likelihood until it moves.
    has_changed = found.to_pandas().diff()[1:] != 0
    assert has_changed["gamma"].equals(has_changed["log_likelihood"])
    assert 0.2 < has_changed["gamma"].mean() < 0.8
    assert any("one chain" in each for each in found.warnings)


def test_the_band_is_the_law_round_the_run_and_skips_a_blank_where_that_makes_no_sense():
    model = ec.loads(FLU.replace("poisson(I)", "poisson(where(abs(t - 2) < 0.5, -1, I))"))
    study = study_of(model, pd.DataFrame({"t": [1, 2, 6], "in_bed": [1, 6, 293]}))
    study.rows.values[1] = np.nan
    band = deterministic_band(study, [{}], np.random.default_rng(0))
    mean = ec.simulate(model, times=[0, 6]).to_pandas()["I"].iloc[-1]
    assert np.isnan(band.values[:, 1]).all()
    assert band.values[:, -1, 0] == pytest.approx(stats.poisson.ppf(band.levels, mean), abs=3)


def test_each_draw_has_its_seasonal_r0_and_not_the_averaged():
    model = one_stage("b * (1 + cos(2 * pi * t))", parameters={"b": 1})
    assert _numbers((any_size(model), [{"b": 2.0}]), Watch()) == pytest.approx([2.0], rel=1e-5)
    latent = ec.load("chikungunya-reunion")
    [number] = _numbers((any_size(latent), [{}]), Watch())
    assert number == pytest.approx(ec.r0(latent).value, rel=1e-5)
    assert number != pytest.approx(ec.r0(latent).averaged, rel=1e-3)


@pytest.mark.parametrize(
    ("median", "words"), [(9, "that it does is above 0.997"), (-7, "is below 0.003"), (1, "(Monte Carlo")]
)
def test_the_chance_that_r0_exceeds_1_is_never_certain(flu, median, words):
    # By the rule of three, 1,000 independent draws that agree leave a chance of 0.003.
    chance = Numbers(median + np.random.default_rng(0).normal(size=(4, 250, 1)), 1, "").above_one()
    assert 0 < chance.error < 1.2 * math.sqrt(0.25 / 1000)
    assert words in chance_above_one(replace(flu, probability_r0_above_1=chance._asdict()))


def test_an_interrupted_fit_gives_its_best_values_and_no_interval():
    found = ec.fit(ec.loads(FLU), DATA, bayes=True, threads=1, progress=stop_after(1))
    assert (found.interrupted, found.converged) == (True, False)
    assert 0.5 < found.parameters["beta"]["value"] < 4
    assert found.parameters["beta"]["low"] is None
    assert "no posterior" in str(found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimate": "beta,I"}, r"(?s)'I' has no prior.*\[priors\]\s+I = \"lognormal\(1, 1\)\""),
        ({"draws": 3}, "draws is for each chain, and must be from 10"),
        ({"chains": 1000}, "chains must be from 1 to 64"),
        ({"bounds": {"beta": (5, 10)}, "estimate": "beta"}, r"must lie from 5 to 10, and its prior uniform\(0.5, 4\)"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ec.InputError, match=message):
        ec.fit(ec.loads(FLU).with_parameters(beta=6), DATA, bayes=True, **options)
