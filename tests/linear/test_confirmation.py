"""No false disease-free orbit is used, and the error of a true one reaches every number."""

from dataclasses import replace

import numpy as np
import pytest
from support import ROOT, assert_honest, build

import epicycle as ec
from epicycle.batch.equilibria import equilibria
from epicycle.linear.linearise import linearise
from epicycle.linear.plan import plan_of
from epicycle.numerics.periodic import laps, orbit
from epicycle.numerics.periodic.field import Field
from epicycle.threshold.adjoint import Adjoint
from epicycle.threshold.reproduction import number_of

SIR = ["S -> I : 2 * S * I", "I -> R : I"]
WAVE = "(1 + 0.5 * cos(2*pi*t))"
SEASONS = pytest.mark.parametrize("season", ["1", WAVE])


def fault(name):
    return ec.load(ROOT / "tests" / "faults" / f"{name}.toml")


@pytest.mark.parametrize(
    ("name", "r0", "last_digit"),
    [
        ("rainy-season", 0.898037237, 1e-9),
        ("orbit-after-a-jump", 6.12865546, 1e-8),
        ("orbit-refused", 0.94535274, 1e-8),
    ],
)
def test_crowded_mosquitoes(name, r0, last_digit):
    found = ec.r0(fault(name))
    assert abs(found.value - r0) <= found.error + last_digit / 2


def test_the_growth_rate_of_a_rainy_season():
    assert ec.growth_rate(fault("rainy-season")).value == pytest.approx(-0.003037989, abs=5e-10)


def test_fixed_doses_drive_the_susceptible_below_zero():
    with pytest.raises(ec.NoAnswerError, match="'S' goes below zero"):
        ec.r0(fault("fixed-doses"))


@SEASONS
@pytest.mark.parametrize("growth", [[], ["-> S : S", "S -> : S^2"], ["-> S : 1", "S -> : S"]])
def test_any_overharvest_goes_below_zero(growth, season):
    with pytest.raises(ec.NoAnswerError, match="'S' goes below zero"):
        ec.r0(build([*growth, f"S -> : 3 * {season}", *SIR], initial={"S": 1}))


def test_newton_joins_cells_that_are_torn_apart():
    edges, no = np.linspace(0, 1, 5), np.zeros(1, dtype=bool)
    slope, jacobian = (lambda t, x: 1 - x), (lambda t, x: -np.ones((*x.shape, 1)))
    field = Field(slope, jacobian, slope, np.ones(1), np.zeros((0, 1)), edges, edges, False, no, no)
    torn = laps.Lap.constant(edges, np.ones(1))
    torn.values[2] = 1000.0
    assert laps.solve(field, torn, np.inf).values == pytest.approx(1, abs=1e-12)


def spoil(monkeypatch, by, times=np.inf):
    """Make the first few fine solutions too large `by` a share, in the last compartment and for part of the year."""
    solve, polished, spoiled = laps.solve, laps.polished, []

    def spoilt(lap):
        values = lap.values.copy()
        values[..., -1] *= 1 + by * (np.sin(np.pi * lap.times) ** 8 if len(lap.edges) > 2 else 1)
        return replace(lap, values=values)

    def false_orbit(*arguments, may_vanish):
        found = polished(*arguments, may_vanish=may_vanish)
        spoiled.append(True)
        return tuple(map(spoilt, found)) if len(spoiled) <= times else found

    def false_equilibrium(field, *arguments, may_vanish=True, **options):
        found = solve(field, *arguments, may_vanish=may_vanish, **options)
        return spoilt(found) if field.autonomous and not may_vanish else found

    monkeypatch.setattr(laps, "polished", false_orbit)
    monkeypatch.setattr(laps, "solve", false_equilibrium)


def few_among_many(season):
    """S is a billionth of H, and R0 is 2."""
    flows = ["-> H : 1e9", "H -> : H", f"-> S : 1e-9 * H * {season}", "S -> : S", "S -> I : b * S * I", "I -> : I"]
    return build(flows, initial={"H": 5e8, "S": 3}, parameters={"b": 2})


@SEASONS
def test_a_false_orbit_of_a_small_compartment_is_refused(monkeypatch, season):
    spoil(monkeypatch, 1e-4)
    with pytest.raises(ec.NoAnswerError, match="'S' has an orbit that a second integrator does not confirm"):
        ec.r0(few_among_many(season))


def test_a_false_orbit_gets_a_second_attempt(monkeypatch):
    spoil(monkeypatch, 0.5, times=1)
    assert_honest(ec.r0(few_among_many(WAVE)), 2, slack=1e-14)


@pytest.mark.parametrize(
    ("method", "season"),
    [("floquet", WAVE), ("discretization", WAVE), ("fourier", WAVE), ("floquet", "1"), ("perturbation", "1")],
)
def test_the_distance_of_the_second_integrator_is_in_the_error(monkeypatch, method, season):
    spoil(monkeypatch, 5e-7)
    found = ec.r0(few_among_many(season), method=method, rtol=1e-5)
    assert 1e-7 < found.value - 2 <= found.error


def test_that_distance_is_in_the_errors_of_the_other_numbers(monkeypatch):
    spoil(monkeypatch, 5e-7)
    growth = ec.growth_rate(few_among_many(WAVE))
    assert 1e-7 < growth.value - 1 <= growth.error
    flows = [f"-> S : {WAVE}", "S -> : S", "S -> I : 2 * S * J", "I -> : I", "M -> J : M * I", "J -> : J"]
    model = build(flows, ["I", "J"], initial={"M": 1})
    spoilt = ec.type_number(model, "I", rtol=1e-5)
    monkeypatch.undo()
    assert 1e-7 < spoilt.value - ec.type_number(model, "I").value <= spoilt.error


@SEASONS
@pytest.mark.parametrize("speed", [1e-3, 1, 300])
@pytest.mark.parametrize(("start", "end"), [(0.2, 1), (1.19, 1), (1.21, 1.4), (4, 1.4)])
def test_close_stable_states_keep_their_basins(start, end, speed, season):
    flows = [f"-> S : {speed} * {season} * (3.6 * S^2 + 1.68)", f"S -> : {speed} * {season} * (S^3 + 4.28 * S)"]
    assert_honest(ec.r0(build(flows + SIR, initial={"S": start})), 2 * end, slack=1e-12)


@SEASONS
def test_a_population_far_below_its_start_has_not_died_out(season):
    flows = [f"-> S : 5 * {season} * S", "S -> : 5e14 * S^2", "S -> I : 2e14 * S * I", "I -> : I"]
    with pytest.warns(ec.EpicycleWarning, match="dies out"):
        assert_honest(ec.r0(build(flows, initial={"S": 1})), 2, slack=1e-13)


def test_a_daily_cycle_in_a_population_that_lives_for_decades():
    flows = [f"-> S : 4e-5 * {WAVE}", "S -> : 4e-5 * S", *SIR]
    assert_honest(ec.r0(build(flows, head='time_unit = "day"\nperiod = 1', initial={"S": 3})), 2, slack=1e-11)


@pytest.mark.parametrize("death", [3, 400])
@pytest.mark.parametrize("season", ["max(0, -cos(2*pi*t))", "-cos(2*pi*t) * window(t, 0.25, 0.75)"])
def test_births_that_rise_from_nothing(season, death):
    # H makes the equations nonlinear, so that they are run from an empty S.
    flows = [f"-> S : {death} * H * {season}", f"S -> : {death} * S", "-> H : 9 * H", "H -> : 9 * H^2", *SIR]
    assert_honest(ec.r0(build(flows, initial={"H": 2})), 2 / np.pi, slack=1e-14)


def test_a_switch_that_the_state_trips():
    flows = [f"-> S : 5 * {WAVE} * (1 + 2 * (S > 2))", "S -> : 5 * S", *SIR]
    assert_honest(ec.r0(build(flows, initial={"S": 0.5})), 2, slack=1e-13)


@SEASONS
@pytest.mark.parametrize(("births", "who"), [((0.5, 3), "S"), ((3, 0.5), "M"), ((3, 3), None)])
def test_one_population_dies_out_while_another_lives(births, who, season):
    flows = [
        f"-> S : {births[0]} * {season} * S / (1 + S)",
        f"-> M : {births[1]} * {season} * M / (1 + M / 1e6)",
        *(f"{name} -> Dead : {name}" for name in ("S", "M", "I", "J", "Spray")),
        "M -> Dead : Spray * M",
        "S -> I : 1e-6 * S * J",
        "M -> J : M * I",
    ]
    state = linearise(build(flows, ["I", "J"], initial={"S": 1, "M": 1e6, "Spray": 1})).state
    assert state.dies_out == (f"the population in {who} dies" if who else "")


@SEASONS
@pytest.mark.parametrize("vaccinated", [0, 1e-9])
def test_a_village_keeps_its_size_beside_a_city(vaccinated, season):
    flows = [
        *(f"{a} -> {b} : {season} * {a}" for a, b in ("SV", "VS", "CD", "DC")),
        "S -> I : S * I * C / (C + D)",
        "I -> : I",
    ]
    model = build(flows, initial={"S": 8 - vaccinated, "V": vaccinated, "C": 3e9, "D": 1e8})
    assert_honest(ec.r0(model), 2, slack=1e-15)


def test_the_adjoint_knows_what_it_inherits(monkeypatch):
    spoil(monkeypatch, 5e-7)
    flows = [f"-> S : {WAVE}", "S -> : S", "S -> I : b * S * I", "-> I : I", "I -> : I"]
    model = build(flows, parameters={"b": 1})
    found = linearise(model)
    number = number_of(model, found.linear, None, rtol=1e-5)
    members, solution = number.mode.members, number.mode.solution
    adjoint = Adjoint(model, found.plan, found.state, found.linear.pencil, members, number.value)
    elasticities = adjoint.on(solution.fine, solution.units)
    # R0 is b + 1, so the elasticity is 1/2.
    assert 1e-8 < elasticities.totals[0] - 0.5 <= adjoint.inherited(solution.fine, solution.units, elasticities)[0]


@pytest.mark.parametrize("name", ["dengue-temperature", "plague-bombay", "seirs-vaccination"])
def test_verify_covers_the_orbit(name):
    second = ec.r0(ec.load(name), verify=True).verification
    assert second.agree and second.orbit_agrees and second.orbit_reached
    assert second.orbit_distance < 1e-7


def test_verify_does_not_wait_for_centuries():
    second = ec.r0(build([f"-> S : {WAVE} / 500", "S -> : S / 500", *SIR]), verify=True).verification
    assert second.agree and not second.orbit_reached


def test_verify_sees_a_false_orbit_that_slipped_through(monkeypatch):
    spoil(monkeypatch, 1e-4)
    monkeypatch.setattr(orbit.confirmation, "second_orbit", lambda field, found, tolerance: found)
    second = ec.r0(few_among_many(WAVE), verify=True).verification
    assert second.difference < 1e-8
    assert second.orbit_distance == pytest.approx(1e-4, rel=0.01)
    assert not second.agree


def two_basins(season, **tables):
    """S ends at 1 from below 1.2, and at 1.4 from above."""
    return build(
        [f"-> S : 30 * {season} * (3.6 * S^2 + 1.68)", f"S -> : 30 * {season} * (S^3 + 4.28 * S)", *SIR], **tables
    )


def test_verify_sees_a_true_orbit_in_the_wrong_basin(monkeypatch):
    monkeypatch.setattr(orbit, "run_in", lambda field, start, periods: start * 1.4)
    second = ec.r0(two_basins(WAVE, initial={"S": 1.1}), verify=True).verification
    assert second.orbit_distance < 1e-7
    assert not second.agree


def test_equilibria_in_bulk_keep_their_basins_or_are_handed_on():
    model, starts = two_basins("1"), np.linspace(0.9, 1.5, 300)
    states = np.outer(starts, np.array(model.compartments) == "S")
    ends, distances = equilibria(plan_of(model.structure).demography, model.inputs, states, 1.0)
    ends, answered = ends.sum(axis=1), np.isfinite(ends.sum(axis=1))
    assert answered.sum() > 30
    assert (np.abs(ends - np.where(starts < 1.2, 1, 1.4)) <= distances * ends + 1e-13)[answered].all()


def test_equilibria_in_bulk_are_right_for_a_small_compartment_beside_a_large_one():
    model = build(["-> H : 1e12", "H -> : H", "-> S : 1e-12 * H * S", "S -> : S^2", *SIR])
    start = [[{"H": 1e12, "S": 1.04}.get(name, 0.0) for name in model.compartments]]
    ends, _ = equilibria(plan_of(model.structure).demography, model.inputs, np.array(start), 1.0)
    assert ends[0, model.compartments.index("S")] == pytest.approx(1, abs=1e-12)


def test_a_sweep_does_not_take_a_slow_approach_for_an_orbit():
    flows = [f"-> S : slow * {WAVE}", "S -> : slow * S", "S -> I : b * S * I", "I -> : I"]
    model = build(flows, initial={"S": 1.00001}, parameters={"slow": 1, "b": 1})
    slow = np.append(np.linspace(3, 9, 198), [1e-5, 1e-6])
    found = ec.sweep(model, {"slow": slow})
    # The last two go to the general kernel if that is in the cache, and else to the general solver.
    assert found.fast_path[:198].all()
    assert (np.abs(found.r0 - 1) <= found.error + 1e-13).all()
