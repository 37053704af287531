"""Pulses in the threshold questions on vectors, against closed forms, plain runs and the same models written out."""

import math
import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import assert_honest, build, case

import epicycle as ec
from epicycle.model import grouped
from epicycle.threshold import differences
from epicycle.threshold.delays import with_instant_delayed

TOWNS = {"town": ["A", "B"]}
SIR = [
    "-> S[town] : m",
    "S[town] -> I[town] : b[town] * S[town] * I[town]",
    "I[town] -> R[town] : 10 * I[town]",
    "X[town] -> : m * X[town] for X in S, I, R",
]
SIS = ["-> I[town] : b[town] * I[town]", "I[town] -> : 2 * I[town]"]


@pytest.fixture(autouse=True)
def vectors(monkeypatch):
    """Every model with groups counts as large, and none can fall back on being written out."""
    monkeypatch.setattr(grouped, "why_too_large", lambda structure: "too many members")


def towns(flows, *pulses, infected="I", **tables):
    parameters = {"b[town]": [18, 12], "m": 0.02, "p": 0.5, "day[town]": [0.3, 0], **tables.pop("parameters", {})}
    named = {f"pulse{number}": text for number, text in enumerate(pulses)}
    return build(flows, infected, groups=TOWNS, parameters=parameters, pulses=named, **tables)


def in_two_towns(name):
    """A reference case, twice over."""
    head, rest = case(name).structure.source.text.split("[parameters]")
    rest = re.sub(r"(?m)^(S|R|N|young) =", r'"\1" =', rest)
    lines = [line.partition(" for ") for line in rest.splitlines()]
    rest = "\n".join(re.sub(r"\b([SEIRXN]|young)\b", r"\1[town]", rate) + "".join(loop) for rate, *loop in lines)
    return ec.loads(f'{head}[groups]\ntown = ["A", "B"]\n[parameters]{rest}')


def susceptible_share(m, p):
    """The mean of S, where a share p is vaccinated once a year."""
    return 1 - p * math.expm1(m) / (m * (math.expm1(m) + p))


@pytest.mark.parametrize(
    ("name", "value", "growth"),
    [
        ("measles-cohorts", 10.25653634, 0.345346),
        ("pulse-vaccination", 0.9533943107, -1.473092),
        ("birth-pulse-culling", 3.310588082, 0.4985882),
    ],
)
def test_the_reference_cases(name, value, growth):
    found = ec.r0(case(name) if "cohorts" in name else in_two_towns(name), rtol=1e-5, verify=True)
    assert_honest(found, value, slack=1e-9, rtol=1e-5)
    assert found.growth_rate == pytest.approx(growth, rel=1e-5)
    assert found.verification.agree


@pytest.mark.parametrize(("m", "p"), [(0.002, 0.001), (0.02, 0.5), (1, 1)])
def test_a_campaign_on_each_towns_own_date(m, p):
    pulse = "S[town] -> R[town] : p * S[town] at day[town]"
    found = ec.r0(towns(SIR, pulse, parameters={"m": m, "p": p}, initial={"S": 1}))
    exact = 18 / (10 + m) * susceptible_share(m, p)
    assert_honest(found, exact, slack=1e-12)
    assert found.averaged == pytest.approx(exact)
    highest = math.expm1(m) / (math.expm1(m) + p)
    assert found.disease_free["S[B]"]["max"] == pytest.approx(highest)
    assert found.disease_free["S[B]"]["min"] == pytest.approx((1 - p) * highest, abs=1e-12)


def test_a_cull_is_the_rate_that_leaves_as_many():
    model = towns(SIS, "I[town] -> : p * I[town] at day[town], 0.7")
    found = ec.r0(model)
    assert_honest(found, 18 / (2 + 2 * math.log(2)), slack=1e-14)
    assert (found.averaged, found.growth_rate) == pytest.approx((found.value, 16 - 2 * math.log(2)))
    assert ec.type_number(
        towns(SIS, "I[town] -> : p * I[town] at 0", parameters={"b[town]": [2.5, 12]}), "I[B]"
    ).value == pytest.approx(12 / (2 + math.log(2)))


def test_infections_and_departures_by_pulses_alone():
    pulses = ["-> I[town] : b[town] * I[town] at 0.25", "I[town] -> : p * I[town] at 0.5"]
    found = ec.r0(towns(["-> S[town] : 0"], *pulses))
    assert_honest(found, 18, slack=1e-14)
    assert found.averaged == pytest.approx(math.log(19) / math.log(2))


def test_births_that_just_make_up_for_the_deaths_keep_the_first_size():
    births = "-> S[town] : (exp(m) - 1) * (S[town] + I[town] + R[town]) at day[town]"
    model = towns(SIR[1:], births, parameters={"m": 0.8}, initial={"S": 1, "R": 2})
    assert_honest(ec.r0(model), 18 / 10.8 * 3 * math.exp(-0.24) * math.expm1(0.8) / 0.8, slack=1e-13)


def cohorts(count, last="", **tables):
    """All move up at the new year. Those of the last cohort leave, or go where `last` says."""
    top = count - 1
    flows = [
        "S[age] -> I[age] : 5 * S[age] * sum(age', I[age'] / N[age']) / 4",
        "I[age] -> S[age] : 2 * I[age]",
        *tables.pop("flows", ["-> S[0] : 1"]),
    ]
    pulses = {
        "up": "X[age] -> X[age+1] : X[age] at 0 for X in S, I",
        "out": f"X[{top}] -> {last} : X[{top}] at 0 for X in S, I",
    }
    define = {"N[age]": "S[age] + I[age]"}
    return build(flows, groups={"age": [str(age) for age in range(count)]}, define=define, pulses=pulses, **tables)


def test_cohorts_that_all_move_up_against_a_plain_run():
    found = ec.r0(cohorts(4), verify=True)

    def slope(t, shares):
        # The shares that are infected. The newborn dilute the first cohort, whose size is t.
        change = 5 / 4 / found.value * shares.sum() - 2 * shares
        return change - np.eye(4)[0] * shares[0] / t

    def a_year(shares):
        return np.append(0.0, solve_ivp(slope, (1e-12, 1), shares, "DOP853", rtol=1e-12, atol=1e-14).y[:-1, -1])

    year = np.column_stack([a_year(column) for column in np.eye(4)[1:]])[1:]
    assert np.abs(np.linalg.eigvals(year)).max() == pytest.approx(1, abs=2e-8)
    assert found.verification.agree
    assert found.averaged is None
    with pytest.raises(ec.NoAnswerError, match="no finite value at t = 0"):
        ec.reproductive_value(cohorts(2))


def test_uneven_cohorts_in_a_ring_never_settle():
    with pytest.raises(ec.NoAnswerError, match="without infection, 'S"):
        ec.r0(cohorts(3, "X[0]", flows=[], initial={"S[age]": [1, 2, 4]}))
    assert_honest(ec.r0(cohorts(3, "X[0]", flows=[], initial={"S": 1})), 15 / 8, slack=1e-14)


def test_pulses_that_leave_no_case():
    with pytest.warns(UserWarning, match="remove every case"):
        found = ec.r0(towns(SIS, "I[town] -> : I[town] at day[town]"))
    assert (found.value, found.growth_rate) == (0, None)


def test_a_rival_town_whose_cases_a_pulse_has_just_moved_on():
    flows = ["-> E[town] : b[town] * I[town]", "I[town] -> : 2 * I[town]"]
    model = towns(flows, "E[town] -> I[town] : E[town] at day[town]", infected="EI", parameters={"b[town]": [18, 17]})
    assert_honest(ec.r0(model), 9, slack=1e-14)


def test_the_elasticities_to_a_campaign_and_a_cull(monkeypatch):
    monkeypatch.setattr(differences, "_slope_at_zero", None)
    pulses = "S[town] -> R[town] : p * S[town] at 0.3", "I[town] -> : q * I[town] at 0"
    found = ec.sensitivity(towns(SIR, *pulses, parameters={"q": 0.4}, initial={"S": 1}))

    def log_r0(m=0.02, p=0.5, q=0.4):
        return math.log(susceptible_share(m, p) / (10 + m - math.log(1 - q)))

    for name, value in {"m": 0.02, "p": 0.5, "q": 0.4}.items():
        exact = (log_r0(**{name: value * (1 + 1e-5)}) - log_r0(**{name: value * (1 - 1e-5)})) / 2e-5
        assert abs(found.elasticities[name] - exact) <= found.errors[name] + 1e-9


def test_a_date_is_left_to_differences():
    flows = ["-> E[town] : b[town] * I[town]", "I[town] -> : 2 * I[town]"]
    pulses = "E[town] -> I[town] : E[town] at 0", "I[town] -> : I[town] at date"
    model = build(
        flows,
        "EI",
        groups={"town": ["A"]},
        parameters={"b[town]": 3, "date": 0.5},
        pulses=dict(zip("ab", pulses, strict=True)),
    )
    found = ec.sensitivity(model)
    # R0 = b (1 - exp(-2 date)) / 2.
    assert abs(found.elasticities["date"] - 1 / math.expm1(1)) <= found.errors["date"]
    assert found.pulse_dates[1]["slope"] == pytest.approx(2 / math.expm1(1))


def test_dates_and_eigenfunctions_are_those_of_the_model_written_out():
    mixing = "S[town] * sum(town', I[town'])"
    flows = [f"S[town] -> I[town] : (3 + cos(2*pi*t)) * {mixing}", SIR[2], "R[town] -> S[town] : R[town]"]
    pulses = "S[town] -> R[town] : p * S[town] at 0.3", f"S[town] -> I[town] : {mixing} at 0.6"
    model = towns(flows, *pulses, initial={"S": 1})
    _, found = ec.sensitivity(model).pulse_dates
    later, earlier = (ec.r0(with_instant_delayed(model.written_out, 0.6, h), rtol=1e-11).value for h in (1e-5, -1e-5))
    assert found["slope"] == pytest.approx(math.log(later / earlier) / 2e-5, abs=found["error"] + 1e-8)
    for curves in (ec.reproductive_value, ec.infection_season):
        ours, theirs = curves(model), curves(model.written_out)
        assert np.abs(ours.values["I[B]"] - theirs.values["I[B]"]).max() <= ours.error + theirs.error
    assert ours.pulses == (pytest.approx(theirs.pulses[0]),)


@pytest.mark.parametrize(
    ("pulse", "note"),
    [
        ("S[town] -> R[town] : p * S[town] once at 0.5", "'pulse0' acts only once"),
        ("S[town] -> I[town] : 0.01 * S[town] at day[town]", "import in .* 'pulse0'"),
    ],
)
def test_what_is_set_aside(pulse, note):
    with pytest.warns(UserWarning, match=note):
        assert_honest(ec.r0(towns(SIR, pulse, initial={"S": 1})), 18 / 10.02, slack=1e-14)


@pytest.mark.parametrize(
    ("pulse", "fault"),
    [
        ("S[town] -> R[town] : 1.2 * S[town] at 0.25", r"'pulse0\[A\]' takes .* at t = 0.25"),
        ("S[town] -> R[town] : 0.1 at 0.25", r"'pulse0\[A\]' takes 0.1 from 'S\[A\]'"),
        ("S[town] -> R[town] : -0.01 * S[town] at 0.25", r"'pulse0\[A\]' has the amount -.* at t = 0.25"),
        ("I[town] -> : b[town] / 15 * I[town] at 0.25", r"'pulse0\[A\]' takes 1.2 times those in 'I\[A\]' at t = 0.25"),
        ("I[town] -> : (p - 1) * I[town] at 0.25", r"'pulse0\[A\]' is negative at t = 0.25"),
        ("S[town] -> R[town] : t / 100 * S[town] at 0.25", "'pulse0' does not repeat"),
    ],
)
def test_impossible_pulses(pulse, fault):
    with pytest.raises(ec.InputError, match=fault):
        ec.r0(towns(SIR, pulse, initial={"S": 1}))
