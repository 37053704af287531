"""The kernel that serves every model, against closed forms and the general solver, and the choice of a way."""

import numpy as np
import pytest
import xarray as xr
from support import build, one_stage

import epicycle as ec
from epicycle.batch import costs
from epicycle.batch.fast import by_general_kernel, by_own_kernel
from epicycle.batch.journal import journal_of
from epicycle.batch.problems import Problems
from epicycle.batch.staging import Unsuited
from epicycle.compiled import cache
from epicycle.model.inner import inner

WAVE = "(1 + 0.8 * cos(2*pi*t))"
SIR = ["S -> I : S * I", "I -> : I"]
RANDOM = np.random.default_rng(0).uniform(size=(3, 20))


def solved(model, types=None, series=None, **parameters):
    return by_general_kernel(Problems(inner(model), parameters, series or {}), types)


def assert_exact(found, truth):
    assert found.fast.all()
    assert (np.abs(found.value - truth) <= found.error).all()
    assert (found.error <= 1e-6 * found.value).all()


def assert_like_single(found, model, rows, **parameters):
    assert found.fast.all()
    for row in rows:
        truth = ec.r0(model.with_parameters({name: each[row] for name, each in parameters.items()}))
        assert abs(found.value[row] - truth.value) <= found.error[row] + truth.error
        assert found.averaged[row] == pytest.approx(truth.averaged, rel=1e-5)


def test_windows_whose_ends_differ_however_short_or_wrapped():
    start, length = RANDOM[0], 10 ** (-5 * RANDOM[1])
    model = one_stage("1 + window(t, a, mod(a + w, 1)) / w", parameters={"a": 0, "w": 0.5})
    assert_exact(solved(model, a=start, w=length), 2.0)


def test_a_threshold_on_a_wave_that_is_crossed_for_a_moment_or_never():
    level = np.array([-0.5, 0.3, 0.999999, 1.5])
    found = solved(one_stage("3 * (cos(2*pi*t - 1) > c)", parameters={"c": 0}), c=level)
    assert_exact(found, 3 * np.arccos(level.clip(-1, 1)) / np.pi)


@pytest.mark.parametrize("interpolation", ["linear", "step", "cubic"])
def test_a_threshold_on_a_series_that_differs(interpolation):
    head = f'time_unit = "year"\nseries.heat.interpolation = "{interpolation}"'
    model = one_stage("(heat > 20) * heat / 10 + max(heat - 21, 0)", head=head)
    # The last peak passes 20 only between the knots of the spline.
    heat = np.array([[15, 22, 19, 25], [20, 20, 21, 18], [10, 12, 11, 9], [10, 19.5, 19.5, 10]], dtype=float)
    found = solved(model, series={"heat": heat})
    assert_exact(found, [ec.r0(model.with_series(heat=each), rtol=1e-10).averaged for each in heat])


def test_a_smooth_pulse_is_seen_or_the_problem_is_left():
    model = one_stage("1 + exp(-((mod(t, 1) - c) / w)^2) / w", parameters={"c": 0.5, "w": 0.1})
    found = solved(model, c=np.array([0.4321, 0.5432]), w=np.array([0.03, 1e-5]))
    assert found.fast.tolist() == [True, False]
    assert abs(found.value[0] - 1 - np.sqrt(np.pi)) <= found.error[0]


def test_a_pulse_from_a_divisor_or_from_the_orbit_is_seen_or_the_problem_is_left():
    model = one_stage("1 + 1 / w / (1 + ((mod(t, 1) - 0.4321) / w)^8)", parameters={"w": 0.1})
    found = solved(model, w=np.array([0.03, 1e-5]))
    assert found.fast.tolist() == [True, False]
    assert abs(found.value[0] - 1 - np.pi / 4 / np.sin(np.pi / 8)) <= found.error[0]
    flows = [f"-> S : 50 * k * {WAVE}", "S -> : 50 * S", "S -> I : (1 + exp(-((S - 1.3) / w)^2) / w) * I", "I -> : I"]
    model = build(flows, initial={"S": 1}, parameters={"k": 1, "w": 0.5})
    assert solved(model, k=np.array([1, 1.03]), w=np.array([0.5, 1e-4])).fast.tolist() == [True, False]
    assert not solved(model.with_parameters(w=1e-4), k=np.array([1, 1.03])).fast.any()


def test_a_spell_too_brief_to_measure_is_left_though_it_starts_at_a_shared_jump():
    model = one_stage("1 + (mod(t, 1) > 0.3) * (mod(t, 1) < 0.3 + w) / w", parameters={"w": 0.1})
    assert solved(model, w=np.array([1e-5, 1e-12])).fast.tolist() == [True, False]


def test_a_brief_spell_that_the_disease_free_state_times():
    flows = ["-> S : k", "S -> : S", "S -> I : (1 + max(1e-4 - abs(mod(t, 1) - S), 0) * 1e8) * I", "I -> : I"]
    model = build(flows, initial={"S": 0.3}, parameters={"k": 0.3})
    assert_exact(solved(model, k=np.array([0.31, 0.33])), 2.0)
    with pytest.raises(Unsuited, match="spike"):
        by_own_kernel(Problems(inner(model), {"k": np.array([0.31, 0.33])}, {}), None, among=2)


def test_a_narrow_tent_on_a_series_gets_a_mesh_of_its_own():
    head = 'time_unit = "year"\nseries.heat.interpolation = "linear"'
    model, tops = one_stage("1 + 1000 * max(0.02 - abs(heat - 20), 0)", head=head), np.array([30.1, 32.9])
    series = {"heat": np.column_stack([[10, 10], tops])}
    assert_exact(solved(model, series=series), 1 + 0.4 / (tops - 10))
    with pytest.raises(Unsuited, match="spike"):
        by_own_kernel(Problems(inner(model), {}, series), None, among=2)


@pytest.mark.parametrize("varied", ["c", "k"])
@pytest.mark.parametrize(("spike", "area"), [("1e-6 - (S - c)^2", 4e-9 / 3), ("1e-3 - abs(S - c)", 1e-6)])
def test_a_brief_spike_that_is_cut_from_a_seasonal_state(spike, area, varied):
    """S = k (1 + sin(2πt) / 2) passes c twice, and its speed there is nearly constant for so short a time."""
    flows = ["-> S : k * (4 + 2 * sin(2*pi*t) + pi * cos(2*pi*t))", "S -> : 4 * S", "I -> : I"]
    flows.append(f"S -> I : (1 + max({spike}, 0) * {1e-3 / area}) * I")
    model = build(flows, initial={"S": 1}, parameters={"k": 1, "c": 1.1})
    values = {"k": 1.0, "c": 1.1, varied: 1.05 + 0.1 * RANDOM[0, :4]}
    speed = 2 * np.pi * np.sqrt(values["k"] ** 2 / 4 - (values["c"] - values["k"]) ** 2)
    found = by_general_kernel(Problems(inner(model), {varied: values[varied]}, rtol=1e-5), None)
    assert found.fast.all()
    assert (np.abs(found.value - 1 - 2e-3 / speed) <= found.error + 1e-8).all()


def test_the_models_own_kernel_misses_no_spike_in_a_curve_of_a_series():
    head = 'time_unit = "year"\nseries.heat.interpolation = "linear"'
    model, tops = one_stage("1 + 1000 * max(0.001 - (heat - 20)^2, 0)", head=head), 21 + 10 * RANDOM[0]
    series = {"heat": np.column_stack([np.full(len(tops), 10), tops])}
    found = by_own_kernel(Problems(inner(model), {}, series, rtol=1e-4), None, among=10**6)
    truth = 1 + 4 / 3 * 0.001**0.5 / (tops - 10)
    assert (np.abs(found.value - truth) <= found.error)[found.fast].all()
    assert found.fast.any()


def test_square_roots_that_fall_to_zero_anywhere_in_the_period():
    """The mean of √max(w − x, 0), for x from 0 to 1, is ⅔ w^1.5."""
    model = one_stage("1 + sqrt(max(w - mod(t - a, 1), 0))", parameters={"a": 0, "w": 0.5})
    start, length = np.append(RANDOM[0], [0.5, 0.5]), np.append(RANDOM[1], [0.499, 0.501])
    assert_exact(solved(model, a=start, w=length), 1 + length**1.5 * 2 / 3)


def test_stages_from_months_to_a_second():
    flows = [f"-> E : 30 * {WAVE} * I", "E -> I : onset * E", "I -> : 20 * I"]
    model, onset = build(flows, ["E", "I"], parameters={"onset": 1}), np.geomspace(3, 3e7, 8)
    assert_like_single(solved(model, onset=onset), model, [0, 2, 4, 7], onset=onset)


def test_towns_that_are_hardly_coupled_or_not_at_all():
    flows = [f"-> I : 2 * {WAVE} * I + c * J", "-> J : 2.01 * (1 + sin(2*pi*t)) * J + c * I", "I -> : I", "J -> : J"]
    model, coupling = build(flows, ["I", "J"], parameters={"c": 1}), np.array([0, 1e-6, 1e-2])
    assert_like_single(solved(model, c=coupling), model, range(3), c=coupling)


def test_many_groups_that_mix_in_proportion_and_the_type_number_of_some():
    """With F = b(t) u 1ᵀ, the total of the cases has one stage, and R0 = mean(b) Σu."""
    names, shares = [f"I{i}" for i in range(15)], np.arange(1, 16) / 120
    flows = [
        f"-> {name} : b * {share} * {WAVE} * ({' + '.join(names)})" for name, share in zip(names, shares, strict=True)
    ]
    model = build(flows + [f"{name} -> : 5 * {name}" for name in names], names, parameters={"b": 1})
    b = 3 + 7 * RANDOM[0]
    found = solved(model, b=b)
    assert_exact(found, b / 5)
    assert found.averaged == pytest.approx(b / 5)
    counted = shares[10:].sum()
    assert_exact(solved(model, list(range(10, 15)), b=b.clip(0, 9)), counted / (5 / b.clip(0, 9) - 1 + counted))


def test_orbits_that_settle_in_hours_or_in_millennia():
    model = build([f"-> S : k * {WAVE}", "S -> : k * S", *SIR], initial={"S": 3}, parameters={"k": 1})
    assert_exact(solved(model, k=np.geomspace(1e-4, 1e4, 9)), 1.0)


def test_a_slow_orbit_keeps_the_total_of_its_own_start():
    flows = ["S -> V : 0.03 * window(t, 0, 0.2) * S", "V -> S : 0.01 * V", "R -> S : R", *SIR]
    model, people = build(flows, initial={"S": "n", "R": "n"}, parameters={"n": 1}), np.array([1.0, 7.0, 1e6])
    assert_exact(solved(model, n=people), people * ec.r0(model, rtol=1e-9).value)


@pytest.mark.parametrize("wave", [WAVE, "1"])
def test_each_start_keeps_to_its_own_basin(wave):
    flows = [f"-> S : {wave} * (S^2 * 3.6 + 1.68)", f"S -> : {wave} * (S^3 + 4.28 * S)", *SIR]
    starts = np.array([0.7, 1.05, 1.19, 1.21, 1.3, 1.9])
    found = solved(build(flows, initial={"S": "s"}, parameters={"s": 1}), s=starts)
    assert_exact(found, np.where(starts < 1.2, 1.0, 1.4))


def test_a_negative_rate_and_a_growing_population_get_no_answer():
    flows = [f"-> S : {WAVE} + r * S", "S -> : S", "S -> I : (1 + e * cos(2*pi*t)) * S * I", "I -> : I"]
    model = build(flows, initial={"S": 1}, parameters={"r": 0, "e": 0})
    found = solved(model, r=np.array([0, 0, 1, 1.001, 5000]), e=np.array([1, 1.0001, 0, 0, 0]))
    assert found.fast.tolist() == [True, False, False, False, False]


def test_a_map_with_a_threshold_is_fast_and_a_slow_one_says_why(cli):
    model = one_stage("2 * (cos(2*pi*t) > c)", parameters={"c": 0})
    level = xr.DataArray(np.linspace(-0.9, 0.9, 300), dims="x")
    found = ec.r0_map(model, c=level)
    assert found.fast_path.all()
    assert "slow_path" not in found.attrs
    assert (np.abs(found.r0 - 2 * np.arccos(level) / np.pi) <= found.error).all()
    assert ec.r0_map(model, c=level[:2]).slow_path.endswith("as they are too few to repay compiling")
    run = cli("sweep", "sir-seasonal", "--vary", "ratio=1:2:2", "--rtol", "1e-11")
    assert "which is slow, as the compiled kernels take no --rtol below 1e-10." in " ".join(run.out.split())


def test_what_is_compiled_depends_on_the_work_and_the_cache(monkeypatch):
    small = inner(ec.load("chikungunya-reunion"))
    names = [f"I{i}" for i in range(9)]
    large = inner(build([f"-> {name} : {' + '.join(names)}" for name in names], names))
    for is_cached in (False, True):
        monkeypatch.setattr(cache, "has_kernel", lambda _, answer=is_cached: answer)
        assert [costs.worth_compiling(small, count, 1e-6) for count in (10, 120, 1000)] == [False, is_cached, True]
        assert costs.own_kernel_pays(small, 300, lambda: False) != is_cached
        assert costs.own_kernel_pays(large, 1000, lambda answer=is_cached: answer) == is_cached
        assert costs.own_kernel_pays(large, 1_000_000, lambda: False)


def test_a_resumed_batch_chooses_as_it_did_at_first(tmp_path):
    with pytest.raises(KeyboardInterrupt), journal_of(tmp_path / "out", {}, resume=False) as journal:
        assert not journal.compiles(False)
        raise KeyboardInterrupt
    with journal_of(tmp_path / "out", {}, resume=True) as journal:
        assert not journal.compiles(True)
