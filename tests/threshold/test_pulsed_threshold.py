"""R0 and the disease-free orbit with pulses, against closed forms, narrow windows and a second method."""

import math
import re
import warnings

import numpy as np
import pytest
from scipy.optimize import brentq
from support import assert_honest, build, case, one_stage

import epicycle as ec
from epicycle.model import grouped

SIR = {
    "birth": "-> S : m",
    "infection": "S -> I : 1800 * S * I",
    "recovery": "I -> R : 100 * I",
    "death": "X -> : m * X for X in S, I, R",
}


def vaccinated(line="S -> R : p * S at date", period=2, p=0.5, **tables):
    head = f'time_unit = "year"\nperiod = {period}'
    values = {"m": 0.02, "p": p, "date": 0}
    return build(SIR, head=head, parameters=values, pulses={"campaign": line}, initial={"S": 1}, **tables)


def vaccinated_r0(p, period, m=0.02):
    grown = math.expm1(m * period)
    return 1800 / (m + 100) * (1 - p * grown / (m * period * (grown + p)))


@pytest.mark.parametrize(
    ("p", "period", "date"), [(0.5, 2, 0), (0.5, 2, 0.7), (1, 3, 3), (0.01, 0.25, -0.1), (0, 1, 0)]
)
def test_pulse_vaccination_has_its_closed_form(p, period, date):
    result = ec.r0(vaccinated(p=p, period=period).with_parameters(date=date))
    assert_honest(result, vaccinated_r0(p, period), 1e-14)
    assert result.averaged == pytest.approx(result.value, rel=1e-9)


def test_the_closed_form_is_the_published_one():
    assert vaccinated_r0(0.5, 2) == pytest.approx(1.020799431, abs=5e-10)


def test_two_rounds_in_a_period_are_one_in_half_of_it():
    assert_honest(ec.r0(vaccinated("S -> R : p * S at 0.3, 1.3")), vaccinated_r0(0.5, 1), 1e-14)


def test_equations_take_pulses_too():
    equations = {"S": "0.02 - 1800 * S * I - 0.02 * S", "I": "1800 * S * I - 100.02 * I", "R": "100 * I - 0.02 * R"}
    model = build(None, head="period = 2", equations=equations, pulses={"c": "S -> R : S / 2 at 1"}, initial={"S": 1})
    assert_honest(ec.r0(model), vaccinated_r0(0.5, 2), 1e-14)
    assert_honest(ec.r0(ec.loads(ec.check(model).as_flows())), vaccinated_r0(0.5, 2), 1e-14)


def test_a_cull_of_cases_is_a_rate_of_minus_the_log_of_what_stays():
    result = ec.r0(one_stage("3 + 2 * cos(2*pi*t)", pulses={"cull": "I -> : 0.6 * I at 0.2, 0.5"}))
    truth = 3 / (1 - 2 * math.log(0.4))
    assert_honest(result, truth, 1e-15)
    assert result.averaged == pytest.approx(truth, rel=1e-12)
    assert result.growth_rate == pytest.approx(2 + 2 * math.log(0.4), rel=1e-9)


@pytest.mark.parametrize("rate", [0, 0.5])
def test_a_pulse_of_new_infections_is_divided_by_r0(rate):
    model = one_stage(rate, pulses={"born": "-> I : 4 * I at 0.3", "cull": "I -> : I / 4 at 0.3"})
    truth = brentq(lambda r0: rate / r0 - 1 + math.log(0.75 + 4 / r0), 0.1, 10, xtol=1e-15)
    result = ec.r0(model, verify=True)
    assert_honest(result, truth, 1e-15)
    assert result.verification.agree


@pytest.mark.parametrize("name", ["pulse-vaccination", "birth-pulse-culling", "measles-cohorts"])
def test_a_second_method_and_plain_runs_agree(name):
    check = ec.r0(case(name), verify=True).verification
    assert check.agree and check.orbit_agrees
    assert check.error < 1e-6 * check.value


def test_a_narrowing_window_tends_to_the_pulse():
    flows = {
        "birth": "-> S : 2",
        "infection": "S -> E : 30 * (1 + 0.8 * cos(2*pi*t)) * S * I",
        "onset": "E -> I : 5 * E",
        "recovery": "I -> : 4 * I",
        "death": "S -> : 2 * S",
    }
    tables = {"infected": ("E", "I"), "initial": {"S": 1}}
    pulsed = ec.r0(build(flows, pulses={"a": "X -> : 0.7 * X at 0.1 for X in S, I"}, **tables))
    windows = [
        ec.r0(build(flows | {"a": f"X -> : -log(0.3) / {w} * window(t, 0.1, 0.1 + {w}) * X for X in S, I"}, **tables))
        for w in (1e-4, 1e-5)
    ]
    for key in ("value", "averaged", "growth_rate"):
        wide, narrow = (getattr(each, key) - getattr(pulsed, key) for each in windows)
        assert abs(narrow) < 1e-4 * abs(getattr(pulsed, key))
        assert abs(narrow) <= abs(wide) / 9 + 1e-8


def test_classes_that_all_move_up_at_once_are_solved_densely_and_sparsely():
    """With the same rates at every age, the classes must not matter."""
    for count in (3, 45):
        model = build(
            {"infection": "-> I[1] : (3 + 2 * cos(2*pi*t)) * sum(age, I[age])", "recovery": "I[age] -> : 2 * I[age]"},
            groups={"age": count},
            pulses={"older": "I[age] -> I[age+1] : I[age] at 0.25"},
        )
        result = ec.r0(model, verify=count == 3)
        assert_honest(result, 1.5, 1e-14)
        assert result.averaged is None and "empties" in result.reasons["r0_averaged"]


def test_a_pulse_that_removes_every_case_leaves_an_r0_of_0():
    with pytest.warns(UserWarning, match="remove every case"):
        result = ec.r0(one_stage(30, pulses={"empty_house": "I -> : I at 0.5"}))
    assert result.value == 0 and "minus infinity" in result.reasons["growth_rate"]


def test_eggs_that_all_hatch_on_one_day_leave_none_for_months():
    flows = {
        "laying": "-> G : 50 * window(t, 0.5, 0.75)",
        "death": "S -> : 3 * S",
        "infection": "-> I : S * I",
        "recovery": "I -> : 2 * I",
    }
    model = build(flows, pulses={"hatching": "G -> S : G at 0.25"}, initial={"S": 1})
    assert_honest(ec.r0(model), 12.5 / 3 / 2, 1e-14)


@pytest.mark.parametrize("mortality", [1, 4])
def test_a_crowded_birth_pulse_has_its_closed_form(mortality):
    """With Ricker's births, N just before them solves exp(m) = 1 + b exp(-N)."""
    litter = 10 * math.exp(mortality)
    before = math.log(litter / math.expm1(mortality))
    flows = {"death": f"S -> : {mortality} * S", "infection": "-> I : S * I", "recovery": "I -> : I"}
    model = build(flows, pulses={"births": f"-> S : {litter} * S * exp(-S) at 0"}, initial={"S": before * 1.1})
    if mortality == 1:
        assert_honest(ec.r0(model), before * math.expm1(mortality) / mortality, 1e-13)
    else:
        # The map's slope is then 1 - N, beyond -1, so the years alternate.
        with pytest.raises(ec.NoAnswerError, match=r"does not settle.*make 'period' that long"):
            ec.r0(model)


def test_one_birth_pulse_can_make_up_for_a_very_deep_trough():
    flows = {"death": "S -> : 40 * S", "infection": "-> I : S * I", "recovery": "I -> : I"}
    births = {"births": "-> S : 3 * (exp(40) - 1) * S / (1 + exp(40) * S) at 0.4"}
    assert_honest(ec.r0(build(flows, pulses=births, initial={"S": 1})), -2 * math.expm1(-40) / 40, 1e-13)


def test_a_population_that_the_hunt_destroys_is_said_to_die_out():
    with pytest.warns(UserWarning, match="dies out"):
        assert ec.r0(case("birth-pulse-culling").with_parameters(cull=0.5)).hosts_die_out


def test_once_and_imports_are_set_aside_with_a_warning():
    pulses = {
        "campaign": "S -> R : p * S at 0",
        "catch_up": "S -> R : 0.9 * S once at 5",
        "visitors": "-> I : 1e-6 at 1",
    }
    model = build(SIR, head="period = 2", parameters={"m": 0.02, "p": 0.5}, pulses=pulses, initial={"S": 1})
    with pytest.warns(UserWarning) as caught:
        assert_honest(ec.r0(model), vaccinated_r0(0.5, 2), 1e-14)
    notes = " ".join(str(each.message) for each in caught)
    assert "'catch_up' acts only once" in notes and "import in flow 'visitors'" in notes


def test_a_state_that_is_given_is_read_just_before_the_pulse():
    model = one_stage(0, pulses={"born": "-> I : S * I at 0.5", "loss": "S -> : S / 2 at 0.5"})
    model = ec.loads(ec.dumps(model) + '[disease_free]\nS = "where(window(t, 0, 0.5), 4, 2)"')
    assert_honest(ec.r0(model), 4 / math.expm1(1), 1e-15)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("S -> R : 1.2 * S at 59/365", r"pulse 'campaign' takes .* from 'S', which holds .* \(1 March\)"),
        ("S -> R : 3 * S at 59/365", r"pulse 'campaign' takes .* from 'S'"),
        ("S -> R : 0.03 at 59/365", r"pulse 'campaign' takes 0.03 from 'S', which holds .* \(1 March\)"),
        ("S -> R : -0.001 * S at 59/365", r"pulse 'campaign' has the amount -.* \(1 March\)"),
        ("S -> R : sqrt(-S) at 59/365", r"pulse 'campaign' has the amount nan"),
        ("I -> R : 1.2 * I at 59/365", r"pulse 'campaign' takes 1.2 times those in 'I' at .* \(1 March\)"),
        ("I -> R : -0.1 * I at 59/365", r"pulse 'campaign' is negative at .* \(1 March\)"),
        ("I -> R : 0.1 at 59/365", r"pulse 'campaign' removes cases when nobody is infected"),
        ("S -> R : t / 100 * S at 59/365", r"pulse 'campaign' does not repeat"),
    ],
    ids=range(9),
)
def test_an_impossible_pulse_is_refused_by_name(line, message):
    with pytest.raises(ec.EpicycleError, match=message):
        ec.r0(vaccinated(line, period=1))


def test_doses_that_are_capped_by_those_left_have_an_orbit():
    """All are reached, as with p = 1."""
    assert_honest(ec.r0(vaccinated("S -> R : min(0.05, S) at 0", period=1)), vaccinated_r0(1, 1), 1e-13)


def test_a_method_that_cannot_take_pulses_says_so():
    with pytest.raises(ec.InputError, match=r"fourier method cannot take pulses.*floquet, discretization"):
        ec.r0(case("birth-pulse-culling"), method="fourier")
    assert np.isclose(ec.r0(case("birth-pulse-culling"), method="discretization", order=400).value, 3.310588, 1e-4)


def test_a_pulse_on_the_day_that_a_step_begins_finds_the_new_value():
    """In weeks, the start of a year is no exact float."""
    shares = [0.05 * (year % 7 + 1) for year in range(20)]
    record = {"years": "actual", "interpolation": "step", "dates": list(map(str, range(2001, 2021))), "values": shares}
    flows = {"infection": "-> I : 3 / period * I", "recovery": "I -> : I / period"}
    tables = {"time_unit": "week", "infected": ["I"], "series": {"share": record}, "flows": flows}
    model = ec.from_dict(tables | {"pulses": {"cull": "I -> : share * I at 0"}})
    assert_honest(ec.r0(model), 3 / (1 - np.log1p(-np.array(shares)).mean()), 1e-14)


@pytest.mark.parametrize(
    ("amount", "count"),
    [
        ("window(t, 0.3 * period, 0.5 * period)", 30),
        ("window(t, 0.1 * period, 0.3 * period)", 0),
        ("(mod(t, period) == 0.3 * period)", 30),
        ("(mod(t, period) <= 0.3 * period) + (mod(t, period) > 0.3 * period) / 2", 30),
        ("mod(floor(t / period + 0.7), 2)", 15),
    ],
)
def test_an_amount_that_jumps_at_its_own_instant_is_as_in_exact_arithmetic(amount, count):
    pulses = {"doses": f"-> V : {amount} at 0.3 * period"}
    model = one_stage(1, head='time_unit = "week"', pulses=pulses, initial={"I": 1})
    run = ec.simulate(model, end=30 * model.period, step=model.period)
    assert run.flows["doses"].sum() == pytest.approx(count, abs=1e-8)


def test_a_constant_disease_free_value_overrules_a_pulse_only_with_a_warning():
    with pytest.warns(UserWarning, match="gives 'S' a constant value, so what pulse 'campaign' does there is left out"):
        assert ec.r0(vaccinated(disease_free={"S": 1})).value == pytest.approx(1800 / 100.02)


def test_a_litter_that_has_all_matured_by_the_new_year():
    """The juveniles of [initial] are the only ones ever seen at t = 0."""
    flows = {
        "maturing": "J -> S : J / 100",
        "death": "X -> : 0.002 * X for X in J, S, I",
        "infection": "S -> I : 0.0002 * S * I",
        "recovery": "I -> : 0.1 * I",
    }
    tables = {"pulses": {"births": "-> J : 500 at 150"}, "stages": {"maturing": "fixed"}}
    model = build(flows, head='time_unit = "day"', initial={"J": 100, "S": 100}, **tables)
    assert_honest(ec.r0(model), 0.0002 * 500 * math.exp(-0.2) / (0.002 * 365) / 0.102, 1e-14)


def test_a_yearly_season_in_a_period_of_many_years_gets_no_warning():
    assert ec.check(one_stage("3 + cos(2*pi*t)", head='time_unit = "year"\nperiod = 12')).warnings == ()


@pytest.mark.parametrize("grouped_as_vectors", [False, True])
@pytest.mark.parametrize(
    ("table", "line", "warning"),
    [
        ("pulses", "S -> R : S / 2 * (I > 0) at 0.5", "switches as soon as there is any case"),
        ("pulses", "S -> R : where(I == 0, 0, S / 2) at 0.5", "switches as soon as there is any case"),
        ("flows", "S -> R : S * (I > 0)", "switches as soon as there is any case"),
        ("pulses", "I -> R : min(10, I / 2) at 0.5", "a limit or a threshold in the number of cases"),
        ("pulses", "I -> R : I * (I >= 1) at 0.5", "a limit or a threshold in the number of cases"),
        ("pulses", "S -> R : S / 2 * (I >= 1) at 0.5", None),
        ("pulses", "I -> R : min(0.5, 9 / (S + I)) * I at 0.5", None),
        ("flows", "S -> R : where(I > 0, S * I, 0)", None),
    ],
)
def test_a_switch_on_the_cases_is_not_taken_at_its_limit_silently(
    table, line, warning, grouped_as_vectors, monkeypatch
):
    flows = {"infection": "S -> I : S * I / 500", "recovery": "I -> R : I", "waning": "R -> S : R"}
    tables = {"flows": flows, "pulses": {}, "initial": {"S": 1000}}
    tables[table]["response"] = line
    if grouped_as_vectors:
        monkeypatch.setattr(grouped, "LARGE", 0)
        for name in ("flows", "pulses"):
            tables[name] = {key: re.sub(r"\b([SIR])\b", r"\1[town]", text) for key, text in tables[name].items()}
        tables["groups"] = {"town": 2}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        notes = ec.check(build(tables.pop("flows"), **tables)).warnings
    assert [warning in note and "'response'" in note for note in notes] == ([True] if warning else [])


@pytest.mark.parametrize(
    ("season", "warned"),
    [("cos(2*pi*t/period)", True), ("window(t, 0.2, 0.5)", True), ("cos(2*pi*t)", False), ("(mod(t, 1) < 0.5)", False)],
)
def test_a_season_that_a_longer_period_has_stretched_gets_a_warning(season, warned):
    head, pulses = 'time_unit = "year"\nperiod = 2', {"cull": "I -> : I / 2 at 0.7"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        notes = ec.check(one_stage(f"3 + {season}", head=head, pulses=pulses)).warnings
    assert ["comes once in the period of 2 years" in note for note in notes] == [True] * warned
