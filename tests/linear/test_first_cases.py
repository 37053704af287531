"""What is set aside to find the disease-free state: the first cases, and imports."""

import pytest
from support import build

import epicycle as ec

pytestmark = pytest.mark.filterwarnings("error::epicycle.errors.EpicycleWarning")
GIVEN_BACK = "first cases.*given back"


@pytest.mark.parametrize(
    ("flows", "initial", "r0"),
    [
        # One in eleven infections is of the vaccinated.
        (["V -> I : 0.2 * V * I", "I -> S : I"], {"S": 0.445, "V": 0.445, "I": 0.11}, 2 * 0.545 + 0.2 * 0.455),
        (["V -> I : 0 * V * I", "I -> R : I"], {"S": 0.4, "V": 0.4, "I": 0.2}, 1.2),
        (["V -> I : 0.2 * V * I", "I -> R : I"], {"V": 0, "S": 0.001, "I": 0.999}, 2),
    ],
)
def test_they_go_back_in_proportion_to_the_infections(flows, initial, r0):
    for ordered in (["S -> I : 2 * S * I", *flows], [*flows, "S -> I : 2 * S * I"]):
        with pytest.warns(ec.EpicycleWarning, match=GIVEN_BACK):
            assert ec.r0(build(ordered, initial=initial)).value == pytest.approx(r0)


def test_they_stay_in_their_own_patch():
    flows = ["S1 -> I1 : 2 * S1 * I1", "S2 -> I2 : S2 * I2", "I1 -> I2 : I1", "I2 -> I1 : I2", "I1 -> : I1"]
    with pytest.warns(ec.EpicycleWarning, match=GIVEN_BACK):
        found = ec.r0(build(flows, ["I1", "I2"], initial={"S1": 0.5, "I1": 0.5, "S2": 1})).disease_free
    assert (found["S1"]["mean"], found["S2"]["mean"]) == pytest.approx((1, 1))


def test_no_warning_for_a_few_cases_or_where_births_forget_them():
    sir = ["S -> I : 2 * S * I", "I -> R : I"]
    assert ec.r0(build(sir, initial={"S": 0.995, "I": 0.005})).value == pytest.approx(2)
    assert ec.r0(build([*sir, "-> S : 1", "S -> : S"], initial={"S": 0.5, "I": 0.5})).value == pytest.approx(2)


@pytest.mark.parametrize(
    "infection",
    [
        ["S -> I : 2 * S * (I + iota) / N"],
        ["S -> I : 2 * S * (I + iota)^one / N"],
        ["S -> I : S * (1 - exp(-2 * (I + iota) / N))"],
        ["S -> I : 2 * S * (I + iota * N) / N"],
        ["S -> I : (2 * I / N + iota * (t < 3)) * S"],
        ["S -> I : 2 * S * (I + iota) / N", "R -> I : R * (I + iota) / N"],
        ["S -> I : 2 * S * I / N", "-> I : iota"],
        ["S -> I : 2 * S * I / N", "-> I : iota * N"],
        ["S -> I : 2 * S * I / N", "S -> I : iota * S / N"],
    ],
)
def test_imports_are_set_aside_for_r0_and_kept_in_runs(infection):
    tables = {"parameters": {"iota": 0.3, "one": 1}, "define": {"N": "S + I + R"}, "initial": {"S": 10}}
    model = build([*infection, "I -> R : I", "R -> S : R"], **tables)
    with pytest.warns(ec.EpicycleWarning, match=r"import in flows? 'f\d'"):
        assert ec.r0(model).value == pytest.approx(2, rel=1e-9)
    assert ec.r0(model.with_parameters(iota=0)).value == pytest.approx(2, rel=1e-9)
    assert ec.simulate(model).compartments["I"][-1] > 0.1


def test_an_import_in_an_equation_of_shares():
    model = build(None, equations={"I": "3 * (I + 0.01) * (1 - I) + 0.2 * (1 - I) - 2 * I"})
    with pytest.warns(ec.EpicycleWarning, match="import in flow 'into_I'"):
        assert ec.r0(model).value == pytest.approx(1.5, rel=1e-9)


@pytest.mark.parametrize(
    "flows",
    [
        ["S -> I : S * (I + W)", "-> W : 1 + I", "W -> : W"],
        ["S -> W : S * I", "W -> I : W * (0.1 + I)", "W -> : W"],
        ["S -> I : S * I", "I -> W : I", "W -> I : W * (0.1 + I)"],
    ],
)
def test_a_compartment_that_transmits_is_no_import(flows):
    with pytest.raises(ec.InputError, match="'W' passes infection on"):
        ec.r0(build([*flows, "I -> : I"], initial={"S": 1}))


def test_where_the_hosts_die_out_there_is_no_verdict():
    with pytest.warns(ec.EpicycleWarning, match="dies out"):
        result = ec.r0(build(["S -> I : 5 * S * I", "I -> : I", "S -> : 0.01 * S"], initial={"S": 1}))
    assert result.hosts_die_out
    assert "cannot persist" not in str(result)
