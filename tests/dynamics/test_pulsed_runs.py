"""Pulses in deterministic runs, against closed forms and SciPy restarted by hand."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import build

import epicycle as ec
from epicycle.dynamics.system import System
from epicycle.dynamics.vector_system import VectorSystem, system_of
from epicycle.model import writing_out
from epicycle.model.grouped import any_size
from epicycle.numerics.stepping.follow import Point

pytestmark = pytest.mark.filterwarnings("error::epicycle.errors.EpicycleWarning")


@pytest.fixture(params=["lsoda", "vectors"])
def in_both_forms(request, monkeypatch):
    """Builds a model whose compartments are S[a], I[a] and so on, with one label."""
    if request.param == "vectors":
        monkeypatch.setattr(writing_out, "MOST_COMPARTMENTS", 0)

    def make(flows, **tables):
        model = build(flows, groups={"a": ["all"]}, **tables)
        assert isinstance(system_of(any_size(model)), VectorSystem) == (request.param == "vectors")
        return model

    return make


SIRS = {
    "infection": "S[a] -> I[a] : 30 * (1 + 0.4 * cos(2*pi*t)) * S[a] * I[a]",
    "recovery": "I[a] -> R[a] : 12 * I[a]",
    "waning": "R[a] -> S[a] : 0.7 * R[a]",
}
ROUNDS = {
    "campaign": "S[a] -> R[a] : 0.4 * S[a] at 0.3, 0.77",
    "cull": "I[a] -> : 0.5 * I[a] at 0.3",
    "births": "-> S[a] : 0.1 * (S[a] + R[a]) at 0",
}
FIRST = {"S[a]": 0.9, "I[a]": 0.01}


def by_hand(times):
    """S, I, R and the running counts of infection and campaign, for SIRS with ROUNDS. Times are in hundredths."""

    def slope(t, y):
        new = 30 * (1 + 0.4 * np.cos(2 * np.pi * t)) * y[0] * y[1]
        return [0.7 * y[2] - new, new - 12 * y[1], 12 * y[1] - 0.7 * y[2], new, 0]

    y, now, rows = np.array([0.9, 0.01, 0, 0, 0]), 0, {}
    for then in sorted({*times, *(k for k in range(times[-1]) if k % 100 in (0, 30, 77))}):
        if then:
            y = solve_ivp(slope, (now / 100, then / 100), y, "DOP853", rtol=1e-12, atol=1e-20).y[:, -1]
            doses = 0.4 * y[0] * (then % 100 in (30, 77))
            births = 0.1 * (y[0] + y[2]) * (then % 100 == 0)
            y = y + np.array([births - doses, -0.5 * y[1] * (then % 100 == 30), doses, 0, doses])
        rows[then], now = y, then
    return np.array([rows[k] for k in times])


def test_a_run_has_the_states_and_counts_of_scipy_restarted_by_hand(in_both_forms):
    # Three steps of 0.1 come to a hair more than 0.3, and thirteen to a hair less than 1.3.
    run = ec.simulate(in_both_forms(SIRS, pulses=ROUNDS, initial=FIRST), times=np.cumsum([0] + 21 * [0.1]))
    truth = by_hand(range(0, 211, 10))
    np.testing.assert_allclose(np.column_stack([run.compartments[name] for name in "SIR"]), truth[:, :3], rtol=2e-7)
    for name, column in (("infection", 3), ("campaign", 4)):
        np.testing.assert_allclose(run.flows[name][1:], np.diff(truth[:, column]), rtol=2e-7, atol=1e-13)


def test_the_compiled_integrator_does_the_same():
    system = System(any_size(build(SIRS, groups={"a": ["all"]}, pulses=ROUNDS, initial=FIRST)))
    start, schedule = Point(system.model.initial_state()), system.schedule(np.array([0, 0.3, 1.5, 2]))
    truth = by_hand([0, 30, 150, 200])
    found = system.compiled.count(start, schedule)
    order = [system.model.compartments.index(f"{name}[all]") for name in "SIR"]
    np.testing.assert_allclose(found.states[:, order], truth[:, :3], rtol=1e-8)
    campaign = system.model.structure.members("flows", "campaign")[0]
    np.testing.assert_allclose(found.counts[:, campaign], np.diff(truth[:, 4]), rtol=1e-8)
    np.testing.assert_allclose(system.compiled.advance(start, schedule).values[order], truth[-1, :3], rtol=1e-8)


def test_a_run_has_the_pulse_at_its_end_and_not_that_at_its_start(in_both_forms):
    model = in_both_forms(["I[a] -> : I[a]"], pulses={"cull": "I[a] -> : I[a] / 2 at 0.25"}, initial={"I[a]": 1})
    run = ec.simulate(model, times=[-0.75, 0, 1.25])
    np.testing.assert_allclose(run.compartments["I"], [1, np.exp(-0.75), np.exp(-2) / 4], rtol=1e-8)
    np.testing.assert_allclose(run.flows["cull"], [0, 0, np.exp(-1) / 2 + np.exp(-2) / 4], rtol=1e-8)


def test_a_narrow_window_tends_to_the_pulse():
    def end(flows, **tables):
        model = build(SIRS | flows, groups={"a": ["all"]}, initial=FIRST, **tables)
        return ec.simulate(model, times=[0, 1]).compartments["I"][-1]

    pulsed = end({}, pulses={"campaign": "S[a] -> R[a] : 0.4 * S[a] at 0.1"})
    wide, narrow = (
        end({"campaign": f"S[a] -> R[a] : -log(0.6) / {width} * window(t, 0.1, 0.1 + {width}) * S[a]"}) / pulsed - 1
        for width in (1e-4, 1e-5)
    )
    assert abs(narrow) < 1e-3
    assert wide / narrow == pytest.approx(10, rel=0.02)


TROUGH = ["I[a] -> R[a] : 1500 * window(t, 0, 0.5) * I[a]", "-> I[a] : 1500 * window(t, 0.5, 1) * I[a]"]
"""The cases fall to exp(-750), below any float, and come back."""


def test_a_pulse_acts_in_a_trough_of_any_depth(in_both_forms):
    pulses = {"cull": "I[a] -> C[a] : 0.75 * I[a] at 0.46, 0.5", "births": "-> R[a] : 3 at 0.5"}
    run = ec.simulate(in_both_forms(TROUGH, pulses=pulses, initial={"I[a]": 1}), times=[0, 0.48, 0.6])
    assert run.compartments["I"][-1] == pytest.approx(np.exp(-600) / 16, rel=1e-5, abs=0)
    assert run.flows["cull"][1] == pytest.approx(0.75 * np.exp(-690), rel=1e-5, abs=0)
    assert run.flows["births"][2] == 3
    assert run.compartments["R"][-1] == pytest.approx(4)


def test_an_import_in_a_deep_trough_is_not_scaled(in_both_forms):
    model = in_both_forms(TROUGH, pulses={"visit": "-> I[a] : 5 once at 0.38"}, initial={"I[a]": 1})
    run = ec.simulate(model, times=[0, 0.38, 0.382])
    np.testing.assert_allclose(run.compartments["I"], [1, 5, 5 * np.exp(-3)], rtol=1e-7)


def test_an_import_fills_a_compartment_that_was_empty_and_acts_once(in_both_forms):
    model = in_both_forms(["I[a] -> : I[a]"], pulses={"visit": "-> I[a] : 5 once at 1.5"})
    run = ec.simulate(model, end=3, step=1)
    np.testing.assert_allclose(run.compartments["I"], [0, 0, 5 * np.exp(-0.5), 5 * np.exp(-1.5)], rtol=1e-8)
    assert run.flows["visit"].tolist() == [0, 0, 5, 0]


def test_pulses_that_take_everyone_leave_no_trace_to_grow(in_both_forms):
    pulses = {
        "treated": "I[a] -> R[a] : 0.7 * I[a] at 0.1, 0.2",
        "culled": "I[a] -> : 0.2 * I[a] + 0.1 * I[a] at 0.1, 0.2",
        "campaign": "S[a] -> R[a] : S[a] at 0.5",
    }
    run = ec.simulate(in_both_forms(SIRS, pulses=pulses, initial=FIRST), times=[0, 0.1, 0.5, 1])
    assert not run.compartments["I"][1:].any()
    assert run.compartments["S"][2] == 0
    assert run.compartments["S"][3] == pytest.approx(run.compartments["R"][2] * -np.expm1(-0.35), rel=1e-8)


@pytest.mark.parametrize(
    ("pulse", "message"),
    [
        (
            "R[a] -> : 2 at 0.03",
            r"pulse 'bad\[all\]' takes 2 from 'R\[all\]', which holds 1, at t = 0.03 \(11 January\)",
        ),
        ("-> R[a] : -1 at 0.03", r"pulse 'bad\[all\]' has the amount -1 at t = 0.03 \(11 January\)"),
        ("I[a] -> : 1.5 * I[a] at 0.03", f"takes {1.5 * np.exp(-45):.6g} from"),
        ("I[a] -> : -I[a] at 0.03", f"has the amount {-np.exp(-45):.6g}"),
    ],
)
def test_a_bad_amount_is_refused_with_its_name_and_date(in_both_forms, pulse, message):
    with pytest.raises(ec.InputError, match=message):
        ec.simulate(in_both_forms(TROUGH, pulses={"bad": pulse}, initial={"I[a]": 1}), step=0.25)


def test_a_pulse_that_the_run_misses_or_that_is_past_the_period_gets_a_warning():
    pulses = {"visit": "-> I : 5 once at 0", "cull": "I -> : I / 2 at 1.5"}
    with pytest.warns(ec.EpicycleWarning) as given:
        ec.simulate(build(["I -> : I"], pulses=pulses, initial={"I": 1}), step=1)
    assert "past the period" in str(given[0].message)
    assert "'visit' has no effect" in str(given[1].message)


def test_a_plot_has_upright_jumps_and_each_amount_at_its_own_time():
    model = build(["I -> : I"], pulses={"cull": "I -> : I / 2 at 0.3"}, initial={"I": 1})
    cases, cull = ec.simulate(model, step=0.5).plot(compartments=["I", "cull"]).lines
    before = np.exp(-0.3)
    np.testing.assert_allclose(cases.get_ydata()[1:3], [before, before / 2], rtol=1e-7)
    np.testing.assert_allclose(cases.get_xdata()[1:3], 0.3, rtol=1e-7)
    np.testing.assert_allclose(cull.get_xydata(), [[0.3, before / 2]], rtol=1e-7)


SIS = {"infection": "S -> I : 4 * S * I / 1000", "recovery": "I -> S : I"}


def test_the_cycle_of_a_yearly_treatment_is_that_of_the_logistic_curve():
    # I' = 3 I (1 - I / 750), and the pulse alone varies in time. So 1 / I has an affine map.
    found = ec.cycle(build(SIS, pulses={"treatment": "I -> S : 0.6 * I at 0.3"}, initial={"S": 990, "I": 10}))
    multiplier = np.exp(-3) / 0.4
    after = 750 * 0.4 * (1 - multiplier) / -np.expm1(-3)
    assert found.multipliers == [pytest.approx((multiplier, 0), abs=1e-5)]
    assert [found.compartments["I"][key] for key in ("min", "max")] == pytest.approx([after, after / 0.4], rel=1e-8)
    treatment = found.flows["treatment"]
    assert [treatment["peak"], treatment["total"], treatment["peak_time"]] == pytest.approx([1.5 * after] * 2 + [0.3])
    assert "Largest amount" in str(found)


def test_a_total_is_conserved_through_a_compartment_that_is_empty_when_the_period_turns():
    pulses = {"leaving": "S -> A : 0.5 * S at 0.5", "return": "A -> S : A at 0"}
    found = ec.cycle(build(SIS, pulses=pulses, initial={"S": 990, "I": 10}))
    assert len(found.multipliers) == 1
    assert found.error < 1e-7
    assert sum(each["mean"] for each in found.compartments.values()) == pytest.approx(1000, rel=1e-8)
    assert found.flows["return"]["peak_by_period"] == pytest.approx([found.flows["leaving"]["total"]])


def test_a_pulse_that_acts_once_is_on_the_way_to_a_cycle_and_not_in_it():
    model = build(SIS, pulses={"visit": "-> I : n once at 0.5"}, parameters={"n": 200}, initial={"S": 1000})
    with pytest.warns(ec.EpicycleWarning, match="on the way from"):
        found = ec.cycle(model)
    assert found.compartments["I"]["mean"] == pytest.approx(1200 - 250)
    assert found.flows["visit"]["total"] == 0
    with pytest.warns(ec.EpicycleWarning, match="on the way from"):
        diagram = ec.bifurcation(model, "n", [100, 200], observe="recovery")
    assert [each["totals"][0] for each in diagram.down] == pytest.approx([850, 950])


SIR = {"infection": "S[a] -> I[a] : 40 * S[a] * I[a] / 1000", "recovery": "I[a] -> R[a] : 20 * I[a]"}


def test_a_final_size_waits_for_an_import_and_counts_it(in_both_forms):
    pulses = {"campaign": "S[a] -> R[a] : 0.2 * S[a] once at 1", "visit": "-> I[a] : 5 once at 6.5"}
    found = ec.final_size(in_both_forms(SIR, pulses=pulses, initial={"S[a]": 1000}))
    size = brentq(lambda z: z - 5 - 800 * -np.expm1(-2 * z / 1000), 5, 805, xtol=1e-12)
    assert abs(found.final_size - size) <= found.error < 1e-5
    assert found.share == pytest.approx(size / 1005)
    assert found.lower_bound is None


def test_a_slow_campaign_does_not_end_the_run_before_a_late_wave():
    # The cases fall by exp(-33) and grow again, long before the campaigns have done their work.
    flows = {"infection": "S -> I : 6 * S * I", "recovery": "I -> R : 3 * I"}
    pulses = {"campaign": "S -> R : 1e-4 * S at 0.5", "treatment": "I -> R : (1 - exp(-33)) * I once at 0.1"}
    model = build(flows, pulses=pulses, initial={"S": 0.999, "I": 0.001})
    with pytest.warns(ec.EpicycleWarning, match="dies out"):
        found = ec.final_size(model)
    assert found.final_size == pytest.approx(0.001 + ec.simulate(model, times=[0, 30]).flows["infection"][1])
    assert found.final_size > 0.1


def test_there_is_no_final_size_with_a_birth_pulse():
    with pytest.raises(ec.NoAnswerError, match=r"pulse 'births\[all\]' brings new hosts"):
        ec.final_size(build(SIR, groups={"a": ["all"]}, pulses={"births": "-> S[a] : 9 at 0"}, initial=FIRST))
