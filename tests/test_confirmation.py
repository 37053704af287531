"""No false disease-free orbit is used, and the error of a true one reaches every number."""

from dataclasses import replace

import numpy as np
import pytest
from support import ROOT, assert_honest, build

import epicycle as ec
from epicycle.model.linearise import linearise
from epicycle.numerics import laps
from epicycle.numerics.field import Field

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
