"""Output at given times, a choice of curves, and arguments of the wrong type."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import epicycle as ec

DECAY = ec.loads("""
period = 365
time_unit = "day"
infected = ["I"]
initial = {S = 1000, I = 100}
flows = {infection = "S -> I : 1e-30 * S * I", recovery = "I -> R : 0.1 * I"}
""")


def test_uneven_times_follow_the_closed_form():
    times = np.array([2, 2.5, 9, 40])
    run = ec.simulate(DECAY, times=times)
    exact = 100 * np.exp(-0.1 * (times - 2))
    assert run.compartments["I"] == pytest.approx(exact, rel=1e-8)
    assert run.flows["recovery"][1:] == pytest.approx(-np.diff(exact), rel=1e-8)


def test_stochastic_runs_at_given_times_have_the_binomial_mean():
    runs = ec.simulate(DECAY, times=[0, 1, 10], stochastic=True, runs=100, seed=1)
    # The standard error is at most 0.5.
    assert runs.compartments["I"].mean(axis=0) == pytest.approx(100 * np.exp([0, -0.1, -1]), abs=2)


@pytest.mark.parametrize("kind", [list, pd.to_datetime, lambda dates: np.array(dates, dtype="datetime64[D]")])
def test_times_may_be_dates(kind):
    run = ec.simulate(DECAY, times=kind(["2021-01-03", "2021-02-01"]))
    assert run.times == pytest.approx([2, 31])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [0, 2, 1]}, "1 follows 2"),
        ({"times": [0, 1], "start": 0}, "leave out start"),
        ({"times": [1]}, "at least two"),
        ({"times": [1, 1 + 1e-14]}, "too close"),
        ({"times": 5}, "times must be a list"),
        ({"step": "7"}, "step must be a number"),
        ({"runs": 3}, "go with stochastic=True"),
    ],
)
def test_refusals_name_the_argument(arguments, message):
    with pytest.raises(ec.InputError, match=message):
        ec.simulate(DECAY, **arguments)


def test_risk_needs_a_mapping():
    with pytest.raises(ec.InputError, match="introduce must be a mapping"):
        ec.risk(DECAY, introduce="I")


def test_a_plot_draws_the_chosen_curves():
    run = ec.simulate(DECAY, times=[0, 1, 10])
    ax = run.plot(Figure().subplots(), compartments=["I", "recovery"])
    assert [line.get_label() for line in ax.lines] == ["I", "recovery (per day)"]
    assert ax.lines[0].get_ydata() == pytest.approx(run.compartments["I"])
    assert ax.lines[1].get_ydata() == pytest.approx(run.flows["recovery"][1:] / [1, 9])
    with pytest.raises(ec.InputError, match="Did you mean 'recovery'"):
        run.plot(ax, compartments=["recovry"])


@pytest.mark.filterwarnings("ignore:the model has no .initial. table")
@pytest.mark.parametrize("name", ["fixed-infectious-period", "four-seasons"])
def test_renewal_and_matrix_models_give_the_rows_of_an_even_run(name):
    model = ec.load(name)
    even = ec.simulate(model, end=3, step=1)
    run = ec.simulate(model, times=[0, 1, 3])
    for compartment, values in run.compartments.items():
        assert values == pytest.approx(even.compartments[compartment][[0, 1, 3]], rel=1e-6)
