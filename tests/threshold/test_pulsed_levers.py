"""Sensitivity, control and eigenfunctions with pulses."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq
from support import build, case, one_stage
from test_pulsed_threshold import vaccinated, vaccinated_r0

import epicycle as ec
from epicycle.threshold import sensitivity

CLOSED = build(
    {
        "infection": "S -> E : beta * (1 + 0.5 * cos(2*pi*t)) * S * I",
        "onset": "E -> I : 6 * E",
        "recovery": "I -> S : 4 * I",
        "waning": "V -> S : waning * V",
    },
    infected=("E", "I"),
    parameters={"beta": 0.1, "waning": 0.8, "p": 0.5, "N": 100, "q": 0.3, "none": 0.0},
    pulses={
        "round": "S -> V : p * S / (1 + V / 50) at 0, 0.3",
        "test": "E -> I : q * S / 100 * E at 0.3",
        "spare": "I -> S : none * I at 0.6",
    },
    initial={"S": "N"},
)


def slope_of(log_r0, step=1e-3):
    return (8 * (log_r0(step) - log_r0(-step)) - log_r0(2 * step) + log_r0(-2 * step)) / (12 * step)


@pytest.mark.parametrize("model", [case("birth-pulse-culling"), CLOSED], ids=["boar", "closed"])
def test_the_adjoint_across_pulses_gives_the_differences_of_r0(model, monkeypatch):
    monkeypatch.setattr(sensitivity, "by_scaling", None)
    monkeypatch.setattr(sensitivity, "_pulse_dates", lambda *arguments: ())
    result = ec.sensitivity(model)
    for name, value in model.parameters.items():

        def log_r0(shift, name=name, value=value):
            return math.log(ec.r0(model.with_parameters({name: value * math.exp(shift)}), rtol=1e-10).value)

        assert result.elasticities[name] == pytest.approx(slope_of(log_r0), abs=result.errors[name] + 1e-7)
        assert result.errors[name] < 1e-5


def seasonal_round(line="S -> R : 0.5 * S at day / 365"):
    """S is 1 - c exp(-t since the round), so R0 is a mean that has a closed form."""
    flows = {
        "infection": "S -> I : 3 * (1 + 0.8 * cos(2*pi*t)) * S * I",
        "recovery": "I -> : 2 * I",
        "waning": "R -> S : R",
    }
    return build(flows, parameters={"day": 73}, pulses={"round": line}, initial={"S": 1})


def seasonal_r0(date):
    immune = 0.5 / (1 - 0.5 / math.e)
    return 1.5 * (1 - immune * (1 - 1 / math.e) * (1 + 0.8 * (np.exp(2j * np.pi * date) / (1 - 2j * np.pi)).real))


def test_the_slope_in_a_date_has_its_closed_form():
    result = ec.sensitivity(seasonal_round())
    truth = slope_of(lambda shift: math.log(seasonal_r0(0.2 + shift)), 1e-4)
    [entry] = result.pulse_dates
    assert (entry["time"], entry["pulses"]) == (0.2, ["round"])
    assert abs(entry["slope"] - truth) <= entry["error"] < 1e-5
    assert result.elasticities["day"] == pytest.approx(0.2 * truth, abs=result.errors["day"])
    assert f"{100 * truth / 365:+.4g}%" in str(result)


def test_the_best_date_has_its_closed_form():
    result = ec.control(seasonal_round(), "day")
    truth = 1 - math.atan(2 * math.pi) / (2 * math.pi)
    assert result.best_start == pytest.approx(truth, abs=2e-4)
    assert result.r0 == pytest.approx(seasonal_r0(truth), rel=1e-7)
    assert result.r0_by_start == pytest.approx(seasonal_r0(result.starts), rel=1e-5)
    assert result.best_value == pytest.approx(365 * truth, abs=0.1)
    assert "At the best date R0 is below 1" in str(result)
    assert result.plot().get_xlabel() == "Date of the pulse"


def test_the_best_date_may_be_just_after_another_pulse():
    """A fixed number are born, so vaccinating a share of S does most when it has just taken them in."""
    flows = {"infection": "S -> I : S * I", "recovery": "I -> : I", "death": "S -> : S"}
    model = build(flows, pulses={"births": "-> S : 5 at 0.25", "round": "S -> : S / 2 at 0.6"}, initial={"S": 1})
    result = ec.control(model, "round")
    assert 0.25 < result.best_start < 0.2501
    assert "just after another pulse" in str(result)
    assert result.r0 == pytest.approx(2.5 * (1 - 1 / math.e) / (1 - 0.5 / math.e), rel=1e-6)


def test_the_coverage_needed_has_its_closed_form():
    result = ec.control(vaccinated(), "p", bounds=(0.4, 1.4))
    assert result.critical_value == pytest.approx(brentq(lambda p: vaccinated_r0(p, 2) - 1, 0.1, 1), rel=1e-7)
    assert len(result.plot().lines[0].get_xdata()) > 5
    assert result.searched[1] == pytest.approx(1, abs=1e-4)


def test_a_campaign_scales_the_pulse_that_it_covers():
    model = one_stage(3, parameters={"share": 0.2}, pulses={"cull": "I -> : share * I at 0.513"})
    result = ec.control(model, "share", factor=4, duration=0.001)
    assert 0.512 < result.best_start <= 0.513
    assert result.r0 == pytest.approx(3 / (1 - math.log(0.2)), rel=1e-8)


def test_eigenfunctions_jump_at_a_pulse_and_show_the_side_after_it():
    model = one_stage(2, pulses={"born": "-> I : 3 * I at 0.4", "cull": "I -> : I / 2 at 0"})
    r0 = ec.r0(model).value
    season, worth = ec.infection_season(model), ec.reproductive_value(model)
    times = season.times

    def cases(rate, birth):
        return np.exp(rate * times) * np.where(times >= 0.4, birth, 1)

    rate, birth = 2 / r0 - 1, 1 + 3 / r0
    at_pulse = 3 * math.exp(0.4 * rate)
    assert season.values["I"] / season.values["I"][0] == pytest.approx(cases(rate, birth), rel=1e-6)
    assert season.pulses == ({"time": 0.4, "share": pytest.approx(at_pulse / 2 * season.values["I"][0], rel=1e-6)},)
    assert season.values["I"].mean() + season.pulses[0]["share"] == pytest.approx(1, rel=1e-3)
    assert worth.values["I"][0] / worth.values["I"] == pytest.approx(cases(-math.log(2), 4), rel=1e-6)


def test_no_formula_is_given_that_leaves_the_pulses_out():
    assert "pulses" in ec.formula(vaccinated()).reasons["averaged"]


def test_a_date_at_which_r0_leaps_has_no_slope():
    result = ec.sensitivity(one_stage(3, pulses={"cull": "I -> : window(t, 0.5, 0.7) * I / 2 at 0.5"}))
    assert result.pulse_dates[0]["slope"] is None
    assert "leap" in result.reasons["pulse_dates.0"]
    assert "No value for the pulse on 2 July" in str(result)


def test_a_reproductive_value_that_is_infinite_at_a_pulse_is_refused():
    """A case in a class that has just been emptied is the whole of that class."""
    flows = {"birth": "-> Y : 1", "young": "-> J : Y * I", "old": "-> I : I + J / Y", "cure": "X -> : X for X in I, J"}
    pulses = {"older": "Y -> : Y at 0.4", "moved": "J -> I : J at 0.4"}
    model = build(flows, infected=("I", "J"), pulses=pulses, initial={"Y": 1})
    with pytest.raises(ec.NoAnswerError, match="may be infinite"):
        ec.reproductive_value(model)


def test_a_date_at_which_r0_is_next_to_0_does_not_end_the_search():
    """A crop that is sown just before its harvest has no time to be infected."""
    flows = {"primary": "S -> I : 2 * P * S", "loss": "X -> : 2 * X for X in I, P"}
    pulses = {"sowing": "-> S : 1 at 0.25", "harvest": "S -> : S at 0.75", "debris": "I -> P : I at 0.75"}
    result = ec.control(build(flows, infected=("I", "P"), pulses=pulses), "sowing")
    assert 0.7499 < result.best_start < 0.75
    assert result.r0 < 1e-5
