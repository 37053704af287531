"""`fit(stochastic=True)` on small models. The statistics are in test_iterated_search.py and in the benchmarks."""

import pickle
import tomllib
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import CASES

import epicycle as ec
from epicycle.inference.iterated import effort
from epicycle.inference.iterated.climbing import Climb, climb, first_shape
from epicycle.inference.iterated.filters import StudyFilters
from epicycle.inference.iterated.scales import rescaled, values_at
from epicycle.inference.spreading import Watch
from epicycle.inference.study import study_of
from epicycle.inference.unknowns import unknowns
from epicycle.present.plots import drawing_of, figure_of

pytestmark = pytest.mark.filterwarnings("ignore::epicycle.errors.EpicycleWarning")
MODEL, DATA = CASES / "richer" / "school-flu.toml", CASES / "richer" / "school-flu.csv"
QUICK = {"stochastic": True, "step": 0.5, "particles": 100, "starts": 2, "iterations": 6, "threads": 1}


def filters_of(estimate, **tables):
    whole = tomllib.loads(MODEL.read_text())
    study = study_of(ec.from_dict(whole | {key: whole.get(key, {}) | each for key, each in tables.items()}), DATA)
    searched = rescaled(unknowns(study.model, estimate, {}, None))
    return StudyFilters(replace(study, model=searched.model), searched, 0.5)


@pytest.fixture(scope="module")
def found():
    return ec.fit(ec.load(MODEL).with_parameters(gamma=0.55), DATA, estimate="beta", **QUICK)


def test_the_fit_agrees_with_the_likelihood_at_its_estimate_and_its_ends(found):
    beta = found.parameters["beta"]
    assert found.model.parameters["beta"] == beta["value"]
    assert found.r0 == pytest.approx({key: value / 0.55 for key, value in beta.items()})
    heights = [
        ec.likelihood(found.model.with_parameters(beta=value), DATA, stochastic=True, step=0.5, threads=1, replicates=2)
        for value in beta.values()
    ]
    top, low, high = (each.log_likelihood for each in heights)
    assert top == pytest.approx(found.log_likelihood, abs=3 * found.error + 0.5)
    assert [top - low, top - high] == pytest.approx([1.92, 1.92], abs=1.2)


def test_a_step_that_matters_is_told():
    """Cases grow at the rate 1/2. A step of h multiplies them by exp(-gamma h) + beta h, as new ones do not yet act."""

    def beta(h):
        return (np.exp(h / 2) - np.exp(-h / 2)) / h

    flows = {"infection": "S -> I : beta * S * I / 1e9", "recovery": "I -> : I / 2"}
    tables = {"parameters": {"beta": 1.2}, "initial": {"S": 1e9, "I": 2000}, "observations": {"y": "poisson(I / 2)"}}
    model = ec.from_dict({"time_unit": "day", "infected": ["I"], "flows": flows, **tables})
    data = pd.DataFrame({"t": range(1, 7), "y": np.round(1000 * np.exp(np.arange(1, 7) / 2))})
    found = ec.fit(model, data, estimate="beta", intervals=False, **QUICK | {"step": 1})
    assert found.parameters["beta"]["value"] == pytest.approx(beta(1), abs=0.005)
    assert found.half_step["values"]["beta"] == pytest.approx(beta(0.5), abs=0.005)
    assert found.half_step["matters"] == ["beta", "R0"]
    assert found.warnings[-1].startswith("the step matters: half of it moves beta from 1.04")


def test_it_has_the_keys_of_any_fit_and_shows_itself(found):
    released = "parameters r0 log_likelihood aic errors spread inseparable observed start multiple rows_used reasons"
    assert set(released.split()) < found.to_dict().keys()
    assert "in steps of 0.5" in str(found)
    assert list(found.to_pandas()["value"])[:3] == [1, 6, 26]
    labels = [ax.get_xlabel() for ax in figure_of(drawing_of(found)).axes]
    assert labels[1:3] == ["R0, with its 95% interval", "beta, with its 95% interval"]


def test_too_few_particles_or_iterations_are_told():
    found = ec.fit(ec.load(MODEL), DATA, estimate="beta", intervals=False, **QUICK | {"particles": 20, "starts": 1})
    told = [each.split(" too few")[0] for each in found.warnings if "far too narrow" in each]
    assert told == ["20 particles are", "iterations=6 is"]


def test_an_interrupted_fit_gives_its_best_so_far():
    def progress(done, total):
        if done > 5:
            raise KeyboardInterrupt

    start = ec.load(MODEL).with_parameters(beta=1.0)
    found = ec.fit(start, DATA, estimate="beta", progress=progress, **QUICK | {"iterations": 5000})
    assert found.interrupted
    assert found.parameters["beta"]["value"] > 1.5
    assert "interrupted" in found.reasons["r0.low"]
    assert "interrupted" in found.warnings[-1]


def test_shares_that_walk_past_1_do_no_harm_and_a_task_gives_the_same_elsewhere():
    filters = filters_of(
        "share,rho,I,shake",
        parameters={"share": 0.9, "rho": 0.9, "shake": 0.1},
        flows={"recovery": "I -> R : share * gamma * I", "sent_home": "I -> R : (1 - share) * gamma * I"},
        observations={"in_bed": "normal(rho * I, 1 + 5 * sqrt((1 - rho) * I))"},
        noise={"infection": "shake"},
    )
    searched = filters.searched
    assert filters.space.only_at_start.tolist() == [False, False, True, False]
    task = Climb(filters, searched.start, first_shape(4), particles=300, seed=(0,), cool=1, cooling=2)
    climbed = climb(task, Watch())
    values = values_at(searched, climbed.path)
    assert values[-1] == pytest.approx(list(searched.values(climbed.path[-1]).values()))
    assert values.shape == (3, 4)
    assert values[:, :2].max() < 1
    assert filters.plain(searched.start + np.array([0.2, 0, 0, 0]), 10, (0,), Watch(), 1) == -np.inf
    assert np.array_equal(climb(pickle.loads(pickle.dumps(replace(task, threads=2))), Watch()).path, climbed.path)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"iterations": 0}, "iterations must be from 1 to 10,000"), ({"starts": 1001}, "starts must be from 1 to 1,000")],
)
def test_work_past_the_limits_is_refused(options, words):
    with pytest.raises(ec.InputError, match=words):
        ec.fit(ec.load(MODEL), DATA, estimate="beta", **QUICK | options)


@pytest.mark.parametrize(
    ("tables", "words"),
    [({}, "'x' acts on no flow"), ({"pulses": {"p": "S -> R : 1 at x"}}, "time of pulse 'p'.*Leave it out")],
)
def test_what_no_particle_can_learn_is_refused(tables, words):
    with pytest.raises(ec.InputError, match=words):
        filters_of("beta,x", parameters={"x": 3}, **tables).check(100, 1)


@pytest.mark.parametrize("factor", ["(1 - cut * window(t, 2, on))", "where(t > on, cut, 1)"])
def test_a_jump_that_moves_with_an_estimate_is_told(factor):
    flows = {"infection": f"S -> I : {factor} * beta * S * I / 763"}
    with pytest.warns(ec.EpicycleWarning, match="a rate jumps depends on 'on', and"):
        filters_of("beta,cut,on", parameters={"cut": 0.5, "on": 5}, flows=flows).warn_of_moving_jumps()


def test_a_long_fit_is_announced_and_an_endless_one_refused():
    with pytest.warns(ec.EpicycleWarning, match="the fit will take about 3 hours"):
        effort.foretell("the fit", 3 * 3600, True, may_refuse=True)
    with pytest.raises(ec.InputError, match="about 30 days, over the limit of 7 days"):
        effort.foretell("the fit", 30 * 86400, True, may_refuse=True)
