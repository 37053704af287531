"""Fits with pulses, from the orbit, and of cycles of several years. The counts are exact, so the truth fits best."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import odeint
from support import build

import epicycle as ec

pytestmark = pytest.mark.filterwarnings("error::epicycle.errors.EpicycleWarning")
QUICK = {"starts": 1, "intervals": False, "errors": "poisson"}

SIR = {
    "birth": "-> S : mu * 1e6",
    "infection": "S -> I : beta * (1 + swing * cos(2*pi*t)) * S * I / 1e6",
    "recovery": "I -> : 26 * I",
    "death": "S -> : mu * S",
}


def sir(head='time_unit = "year"', initial=None, **tables):
    parameters = {"mu": 0.03, "beta": 400, "swing": 0.15, "coverage": 0.1, "date": 0.33}
    return build(SIR, head=head, parameters=parameters, initial=initial or {"S": 7e4, "I": 500}, **tables)


def values(found):
    return {name: each["value"] for name, each in found.parameters.items()}


@pytest.fixture(scope="module")
def campaigns():
    model = sir(pulses={"campaign": "S -> : coverage * S at date"})
    return model, ec.simulate(model, end=2, step=1 / 26).to_pandas()


def test_the_coverage_and_date_of_a_pulse_are_found(campaigns):
    model, data = campaigns
    guess = model.with_parameters(coverage=0.05, date=0.2)
    found = ec.fit(guess, data, column="infection", observe="infection", estimate="coverage,date", **QUICK)
    assert values(found) == pytest.approx({"coverage": 0.1, "date": 0.33}, rel=1e-4)


def test_a_pulse_can_be_observed_but_not_for_its_date(campaigns):
    model, data = campaigns
    options = {"column": "campaign", "observe": "campaign", **QUICK}
    found = ec.fit(model.with_parameters(coverage=0.3), data, estimate="coverage", **options)
    assert values(found) == pytest.approx({"coverage": 0.1}, rel=1e-4)
    with pytest.raises(ec.InputError, match="moves the date of the pulse that is observed"):
        ec.fit(model, data, estimate="date", **options)
    with pytest.raises(ec.InputError, match="pulse 'campaign' takes"):
        ec.fit(model.with_parameters(coverage=2), data, estimate="beta", **options)


def test_a_cycle_cannot_hold_a_pulse_that_acts_once(campaigns):
    model = sir(pulses={"campaign": "S -> : coverage * S once at 1.2"})
    with pytest.raises(ec.InputError, match="'campaign' acts only once"):
        ec.fit(model, campaigns[1], column="infection", observe="infection", estimate="beta", cycle=True)


def test_a_fit_from_the_orbit_moves_the_start_with_what_it_estimates():
    model = sir(initial={"I": 5}, pulses={"campaign": "S -> : coverage * S at date"}).with_parameters(beta=150)
    after = 0.9 * -np.expm1(-0.03) / (1 - 0.9 * np.exp(-0.03))
    by_hand = model.with_parameters(S=1e6 * (1 - (1 - after) * np.exp(-0.03 * 0.67)))
    data = ec.simulate(by_hand, end=1, step=1 / 26).to_pandas()
    options = {"column": "infection", "observe": "infection", "estimate": "coverage", "from_orbit": True, **QUICK}
    found = ec.fit(model.with_parameters(coverage=0.09), data, **options)
    assert values(found) == pytest.approx({"coverage": 0.1}, rel=1e-5)
    assert f"orbit: S = {data['S'][0]:,.0f}" in str(found)


@pytest.fixture(scope="module")
def biennial():
    """Monthly counts of seven years, by SciPy alone."""

    def slope(y, t):
        new = 400 * (1 + 0.15 * np.cos(2 * np.pi * t)) * y[0] * y[1] / 1e6
        return [3e4 - new - 0.03 * y[0], new - 26 * y[1], new]

    settled = odeint(slope, [7e4, 500, 0], np.arange(121), rtol=1e-9, mxstep=5000)[-1] * [1, 1, 0]
    counts = np.diff(odeint(slope, settled, np.arange(85) / 12, rtol=1e-11)[:, 2])
    assert max(counts[:12].sum(), counts[12:24].sum()) > 0.7 * counts[:24].sum()
    return counts


@pytest.mark.parametrize(
    ("years", "late", "asked", "found"), [(1, 0, None, 2), (1, 1, 2, 2), (2, 0, 1, 1), (2, 1, 1, 1)]
)
def test_a_biennial_cycle_is_fitted_in_either_phase(biennial, years, late, asked, found):
    data = pd.DataFrame({"t": np.arange(1, 73) / 12, "cases": np.round(1000 * biennial[12 * late :][:72]) / 1000})
    model = sir(head=f'time_unit = "year"\nperiod = {years}').with_parameters(swing=0.16)
    options = QUICK | {"errors": "normal", "cycle": True, "multiple": asked}
    result = ec.fit(model, data, observe="infection", estimate="swing", **options)
    assert values(result) == pytest.approx({"swing": 0.15}, rel=1e-4)
    assert result.multiple == found


@pytest.mark.parametrize(("multiple", "message"), [(1, "unstable.*use multiple=2"), (4, "repeats after 2 period")])
def test_a_cycle_of_the_wrong_length_gets_a_warning(biennial, multiple, message):
    data = pd.DataFrame({"t": np.arange(1, 25) / 12, "cases": np.round(biennial[:24] / 2)})
    options = QUICK | {"errors": "normal", "cycle": True, "multiple": multiple}
    with pytest.warns(ec.EpicycleWarning) as given:
        ec.fit(sir(), data, observe="infection", estimate="reporting", **options)
    assert any(re.search(message, str(each.message)) for each in given)
