"""Sweeps and maps with pulses, against closed forms and the general solver."""

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import quad
from scipy.optimize import brentq
from support import build, case

import epicycle as ec
from epicycle.batch import costs
from epicycle.batch.fast import by_general_kernel, by_own_kernel
from epicycle.batch.problems import Problems
from epicycle.batch.solving import solve
from epicycle.batch.staging import Unsuited
from epicycle.model.inner import inner

RANDOM = np.random.default_rng(0).uniform(size=(3, 12))
ONE_STAGE = ["-> I : 3 * (1 + 0.8 * cos(2*pi*t)) * I", "I -> : 2 * I"]
SIR = ["-> S : 0.5", "S -> : 0.5 * S", "S -> I : 3 * S * I", "I -> : 2 * I"]


@pytest.fixture(autouse=True)
def _compile_however_few(monkeypatch):
    monkeypatch.setattr(costs, "worth_compiling", lambda *_: True)
    monkeypatch.setattr(costs, "own_kernel_pays", lambda *_: False)


def solved(model, types=None, **parameters):
    arrays = {name: np.array(each, dtype=float) for name, each in parameters.items()}
    return by_general_kernel(Problems(inner(model), arrays), types)


def assert_exact(found, truth):
    assert found.fast.all()
    assert (np.abs(found.value - truth) <= found.error).all()
    assert (found.error <= 1e-6 * found.value).all()


def assert_like_single(model, rows, **parameters):
    found = solved(model, **parameters)
    assert found.fast.all()
    for row in rows:
        truth = ec.r0(model.with_parameters({name: each[row] for name, each in parameters.items()}))
        assert abs(found.value[row] - truth.value) <= found.error[row] + truth.error
        assert found.averaged[row] == pytest.approx(truth.averaged or np.nan, rel=1e-5, nan_ok=True)


def mean_susceptible(p, m=0.5):
    """With a share p vaccinated once a year."""
    return 1 - p * np.expm1(m) / (m * (np.expm1(m) + p))


def test_vaccination_of_any_share_on_any_date():
    model = build(SIR, pulses={"round": "S -> : p * S at d"}, parameters={"p": 0.5, "d": 0}, initial={"S": 1})
    p, d = np.append(RANDOM[0], [0, 1, 1]), np.append(4 * RANDOM[1] - 2, [0.5, 0, 0.25])
    found = solved(model, p=p, d=d)
    assert_exact(found, 1.5 * mean_susceptible(p))
    assert found.averaged == pytest.approx(found.value, rel=1e-6)
    assert_exact(solved(model, p=p), 1.5 * mean_susceptible(p))
    with pytest.raises(Unsuited, match="pulses"):
        by_own_kernel(Problems(inner(model), {"p": p}), None, among=10**9)


@pytest.mark.parametrize("varied", ["date", "rate"])
def test_a_round_that_passes_the_new_year_another_round_and_the_ends_of_a_term(varied):
    """If only the rate varies, all the problems share their orbit."""

    def mean_in_term(date):
        rounds = {0.5: 0.2}
        rounds[date % 1] = rounds.get(date % 1, 0) + 0.3

        def susceptible(end, level):
            now = 0.0
            for time in sorted(each for each in rounds if each <= end):
                level, now = (1 - (1 - level) * np.exp((now - time) / 2)) * (1 - rounds[time]), time
            return 1 - (1 - level) * np.exp((now - end) / 2)

        start = brentq(lambda level: susceptible(1, level) - level, 0, 1, xtol=1e-15)
        return quad(susceptible, 0.25, 0.75, args=(start,), points=list(rounds), epsabs=1e-13)[0]

    flows = [*SIR[:2], "S -> I : b * window(t, 0.25, 0.75) * S * I", "I -> : I"]
    pulses = {"first": "S -> : 0.3 * S at d", "second": "S -> : 0.2 * S at 0.5"}
    model = build(flows, pulses=pulses, parameters={"b": 1, "d": 0.25}, initial={"S": 1})
    if varied == "rate":
        assert_exact(solved(model, b=[1, 7]), np.array([1, 7]) * mean_in_term(0.25))
    else:
        dates = [-0.01, 0, 0.01, 0.25, 0.4999, 0.5, 0.5001, 0.75, 1, 1.5]
        assert_exact(solved(model, d=dates), [mean_in_term(date) for date in dates])


def test_a_cull_and_infected_births_that_meet_or_not():
    """Together they multiply the cases by 1 − p + g/λ, and apart by (1 − p)(1 + g/λ)."""
    pulses = {"cull": "I -> : p * I at 0.3", "born": "-> I : g * I at d"}
    model = build(ONE_STAGE, pulses=pulses, parameters={"p": 0.5, "g": 1, "d": 0})
    p, g, d = np.append(RANDOM[0], 1), np.append(5 * RANDOM[1], 2), np.append(RANDOM[2], 0.3)
    d[:3] = 0.3, 0.1 + 0.2, 1.3

    def r0(p, g, meet):
        return brentq(lambda r: 3 / r - 2 + np.log(1 - p + (1 if meet else 1 - p) * g / r), 0.01, 100, xtol=1e-14)

    assert_exact(solved(model, p=p, g=g, d=d), list(map(r0, p, g, np.isclose(d % 1, 0.3))))
    assert_like_single(model, [0, 5], p=p, g=g, d=d)


def test_two_times_of_one_pulse_that_meet_move_its_amount_twice():
    model = build(ONE_STAGE, pulses={"cull": "I -> : 0.4 * I at 0, d"}, parameters={"d": 0.5})
    assert_exact(solved(model, d=[0.5, 1]), 3 / (2 - np.log([0.6**2, 0.2])))


def test_infection_by_pulses_alone_and_its_type_number():
    pulses = {"mating": "-> I : g * I at 0.2", "other": "-> J : I at 0.2", "back": "-> I : J at 0.7"}
    model = build(["I -> : I", "J -> : 2 * J"], ["I", "J"], pulses=pulses, parameters={"g": 1})
    g = np.array([0.1, 0.5, 30])
    assert_like_single(model, range(3), g=g)
    truth = [ec.type_number(model.with_parameters(g=each), "I").value for each in g]
    assert solved(model, [0], g=g).value == pytest.approx(truth, rel=1e-6)


def test_pulses_that_take_everyone():
    """Shares of p and 1 − p leave a rounding error, from which the cases must not grow back."""
    pulses = {"treated": "I -> : p * I at d", "culled": "I -> : (0.9 - p) * I at d", "sold": "I -> : 0.1 * I at d"}
    found = solved(build(ONE_STAGE, pulses=pulses, parameters={"p": 0.5, "d": 0}), p=0.9 * RANDOM[0], d=RANDOM[1])
    assert_exact(found, 0.0)
    assert np.isnan(found.averaged).all()
    flows = ["-> E : 30 * I", "E -> I : 9 * E", "I -> : 20 * I"]
    model = build(flows, ["E", "I"], pulses={"cull": "I -> : p * I at d"}, parameters={"p": 0.5, "d": 0})
    assert_like_single(model, range(3), p=[1, 1, 0.999], d=[0, 0.4, 0])


def test_a_number_of_doses_that_may_be_more_than_are_needed():
    model = build(SIR, pulses={"round": "S -> : min(n, S) at 0.4"}, parameters={"n": 0.1}, initial={"S": 1})
    doses = np.linspace(0.01, 0.6, 9)
    assert_exact(solved(model, n=doses), 1.5 * np.maximum(1 - doses / 0.5, mean_susceptible(1)))


def test_a_birth_pulse_with_crowding_near_and_far_from_its_orbit():
    """A share s lives through the year, so N' = s N (1 + f / (1 + s N)) rests at s N = s f / (1 − s) − 1."""
    flows = ["S -> : S / 2", "S -> I : S * I", "I -> : I"]
    model = build(flows, pulses={"born": "-> S : f * S / (1 + S) at 0.7"}, parameters={"f": 2}, initial={"S": 1})
    litter, s = np.geomspace(0.8, 30, 70), np.exp(-0.5)
    assert_exact(solved(model, f=litter), (s * litter / (1 - s) - 1) / s * 2 * (1 - s))


def test_doses_that_the_orbit_could_bear_but_not_the_start():
    flows = ["-> S : 0.5", "S -> : 0.5 * S^2", *SIR[2:]]
    model = build(flows, pulses={"round": "S -> : 0.2 at 0.1"}, parameters={"s": 1}, initial={"S": "s"})
    assert solve(Problems(inner(model), {"s": np.array([0.01, 0.5, 1, 2])})).status.tolist() == [2, 0, 0, 0]


def test_whole_stages_are_culled_alike():
    flows = {"infection": "-> E : 30 * (1 + cos(2*pi*t)) * I", "onset": "E -> I : 9 * E", "end": "I -> : 20 * I"}
    tables = {"pulses": {"cull": "X -> : p * X at d for X in E, I"}, "stages": {"onset": 5, "end": 2}}
    model = build(flows, ["E", "I"], parameters={"p": 0.5, "d": 0}, **tables)
    assert_like_single(model, range(2), p=[0.2, 0.9], d=[0, 0.4])


def test_a_spray_that_fades_in_months_or_in_minutes():
    """The mean of C / (1 + C) is ln((1 + C₀) / (1 + C₁)) / k."""
    flows = ["C -> : k * C", "-> I : I", "I -> : (1 + 50 * C / (1 + C)) * I"]
    model, k = build(flows, pulses={"spray": "-> C : 20 at 0.9"}, parameters={"k": 1}), np.geomspace(3, 3e5, 6)
    peak = 20 / -np.expm1(-k)
    assert_exact(solved(model, k=k), 1 / (1 + 50 * np.log((1 + peak) / (peak - 19)) / k))


def test_a_total_that_only_the_flows_or_the_pulses_too_conserve():
    flows = ["V -> S : V", *SIR[2:]]
    model = build(flows, pulses={"round": "S -> V : 0.5 * S at 0.3"}, parameters={"n": 1}, initial={"S": "n"})
    assert_exact(solved(model, n=[1, 1e6]), 1.5 * np.array([1, 1e6]) * mean_susceptible(0.5, 1))
    pulses = {"born": "-> V : n at 0.3", "sold": "S -> : S / 2 at 0.6"}
    assert_like_single(build(flows, pulses=pulses, parameters={"n": 1}, initial={"S": 1}), [1], n=[1, 3])


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("pulse-vaccination", {"coverage": [0.3, 0.9], "date": [0, 0.6]}),
        ("birth-pulse-culling", {"cull": [0.15, 0.3], "litter": [3, 5]}),
        ("measles-cohorts", {"moving[0-5]": [1 / 6, 0.5]}),
    ],
)
def test_the_reference_cases(name, parameters):
    assert_like_single(case(name), [0, 1], **parameters)


@pytest.mark.parametrize(
    ("pulse", "bad", "reason"),
    [
        ("S -> : p * S at 0.5", 1.01, "takes"),
        ("S -> : p * S at 0.5", -0.01, "has the amount"),
        ("S -> : p at 0.5", 0.45, "takes"),
        ("I -> : p * I at 0.5", 1.01, "takes"),
        ("-> I : p * I at 0.5", -0.01, "negative"),
        ("I -> : I / 2 at 1 / p", 0, "has the time"),
    ],
)
def test_an_impossible_pulse_gets_a_reason_and_no_number(pulse, bad, reason):
    model = build(SIR, pulses={"round": pulse}, parameters={"p": 0.1}, initial={"S": 1})
    found = solve(Problems(inner(model), {"p": np.array([bad, 0.1, 0.2, 0.3])}))
    assert found.status.tolist() == [2, 0, 0, 0]
    assert found.fast[1:].all()
    assert np.isnan(found.value[0])
    assert "'round'" in found.reason[0]
    assert reason in found.reason[0]


def test_a_map_whose_coverage_is_a_series_read_on_the_day():
    head = 'time_unit = "year"\nseries.reach.interpolation = "step"'
    model = build(SIR, head=head, pulses={"round": "S -> : reach * S at d"}, parameters={"d": 0}, initial={"S": 1})
    reach = xr.DataArray(np.linspace(0.1, 0.9, 48).reshape(4, 12), dims=("x", "month"), coords={"x": range(4)})
    found = ec.r0_map(model, reach=reach, d=xr.DataArray([0, 0.1, 0.5, 0.99], {"x": range(4)}))
    assert found.fast_path.all()
    assert (np.abs(found.r0 - 1.5 * mean_susceptible(reach.values[range(4), [0, 1, 6, 11]])) <= found.error).all()


def test_a_pulse_comes_in_each_actual_year(tmp_path):
    """R0 is 3 over the mean rate of leaving, to which a cull of the share q adds −ln(1 − q) in its year."""
    shares = {2001: 0.2, 2002: 0.9, 2003: 0.5}
    rows = [f"{year}-{month:02}-15,{share}" for year, share in shares.items() for month in range(1, 13)]
    (tmp_path / "effort.csv").write_text("\n".join(["date,effort", *rows]))
    series = f'file = "{tmp_path.as_posix()}/effort.csv", column = "effort", years = "actual"'
    head = f'time_unit = "year"\nseries.effort = {{{series}}}'
    model = build(ONE_STAGE, head=head, pulses={"cull": "I -> : effort * I at d"}, parameters={"d": 0.5})
    assert_exact(solved(model, d=[0.3, 0.5, -0.2]), 3 / (2 - np.log1p(-np.array([*shares.values()])).mean()))


@pytest.mark.parametrize("others", [{}, {"cull": "I -> : I / 2 at 0.5"}])
def test_a_pulse_that_acts_once_is_set_aside_with_a_warning(others):
    pulses = {"drive": "S -> : 0.9 * S once at 0.5", **others}
    model = build([*SIR[:3], "I -> : g * I"], pulses=pulses, parameters={"g": 1}, initial={"S": 1})
    g = np.array([-1, 1, 2, 3, 4])
    for batch in (lambda: ec.sweep(model, {"g": g}), lambda: ec.r0_map(model, g=xr.DataArray(g, dims="x"))):
        with pytest.warns(UserWarning) as caught:
            found = batch()
        assert sum("'drive' acts only once" in str(each.message) for each in caught) == 1
        assert found.fast_path[1:].all()
        assert found.r0.values[1:] == pytest.approx(3 / (g[1:] + np.log(2) * len(others)), rel=1e-4)
