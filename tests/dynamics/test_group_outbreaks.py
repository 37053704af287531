"""Final sizes, cycles and fits of models with groups."""

import numpy as np
import pytest

import epicycle as ec
from epicycle.model import writing_out

CONTACTS = np.array([[3.0, 1.0], [0.5, 1.5]])


def by_age(contacts=CONTACTS, flows=None, **initial):
    infection = "S[age] -> I[age] : q[age] * S[age] * sum(age', C[age, age'] * I[age']) / 1000"
    return ec.from_dict(
        {
            "period": 10,
            "infected": ["I"],
            "groups": {"age": ["0-4", "5+"], "sex": ["f", "m"]},
            "parameters": {"C[age, age']": contacts.tolist(), "q[age]": 1},
            "flows": {"cases": infection, "recovery": "I[age] -> R[age] : I[age]", **(flows or {})},
            "initial": {"S[age]": 1000, "I[0-4]": 1, **initial},
        }
    )


def infections(contacts):
    """By the final size relation, log(S(0) / S(∞)) = C R(∞) / 1000."""
    found = np.full(2, 1000.0)
    for _ in range(200):
        found = -1000 * np.expm1(-contacts @ (found + np.array([1, 0])) / 1000)
    return found


@pytest.mark.parametrize(("contacts", "as_vectors"), [(CONTACTS, False), (CONTACTS, True), (np.diag([3.0, 2.0]), True)])
def test_the_final_size_of_each_age_meets_the_final_size_relation(contacts, as_vectors, monkeypatch):
    if as_vectors:
        monkeypatch.setattr(writing_out, "MOST_COMPARTMENTS", 0)
    found = ec.final_size(by_age(contacts))
    # The infection never reaches an age that it has no contact with.
    exact = infections(contacts) * [1, contacts[1, 0] > 0]
    assert abs(found.final_size - 1 - exact.sum()) <= found.error < 1e-4
    np.testing.assert_allclose([found.flows["cases[0-4]"], found.flows["cases[5+]"]], exact, rtol=1e-8)
    np.testing.assert_allclose(found.to_xarray()["S"], 1000 - exact, rtol=1e-7)
    assert found.to_pandas()["R"][0] == pytest.approx(found.final_size)
    assert "0-4" in str(found)


def test_the_hosts_of_a_final_size_may_be_one_member():
    found = ec.final_size(by_age(), host="S[5+]")
    assert found.final_size == pytest.approx(infections(CONTACTS)[1], rel=1e-8)
    with pytest.raises(ec.InputError, match="unknown susceptible compartment 'R'"):
        ec.final_size(by_age(), host="R")


def test_a_final_size_counts_second_infections_that_lead_on():
    flows = {
        "first": "S -> I[strain] : 2 * S * (I[strain] + sum(strain', J[strain', strain]))",
        "recovery": "I[strain] -> R[strain] : I[strain]",
        "second": "R[strain] -> J[strain, strain'] : "
        "(strain != strain') * 2 * R[strain] * (I[strain'] + J[strain, strain'])",
        "end": "J[strain, strain'] -> Z : J[strain, strain']",
    }
    tables = {"period": 50, "infected": ["I", "J"], "groups": {"strain": ["A", "B"]}}
    tables["initial"] = {"S": 1, "I[strain]": 0.01}
    with pytest.warns(ec.EpicycleWarning, match=r"more than once, as by flow 'second\[A, B\]'"):
        found = ec.final_size(ec.from_dict({**tables, "flows": flows}))
    # Every infection lasts 1 on average, so the force of both strains adds up to twice their number.
    assert found.final_size == pytest.approx(-np.log(found.final_state["S"]) / 2, abs=found.error)
    assert found.final_size == pytest.approx(found.final_state["R"] + 2 * found.final_state["Z"])
    with pytest.raises(ec.NoAnswerError, match=r"by flow 'first\[A\]' come back"):
        ec.final_size(ec.from_dict({**tables, "flows": {**flows, "waning": "Z -> S : Z"}}))


def test_a_reinfection_that_is_switched_off_leaves_the_final_size():
    found = ec.final_size(by_age(flows={"again": "R[age] -> I[age] : (q[age] - 1) * R[age] * I[age]"}))
    assert found.final_size == pytest.approx(1 + infections(CONTACTS).sum(), rel=1e-8)


def test_a_cycle_has_the_peak_of_the_total_and_not_the_total_of_the_peaks():
    flows = {"cases": "-> I[a, b] : 2 + cos(2*pi*t + (a - 1) * pi/2)", "recovery": "I[a, b] -> : 5 * I[a, b]"}
    tables = {"period": 1, "infected": ["I"], "groups": {"a": 2, "b": 2}, "flows": flows}
    found = ec.cycle(ec.from_dict({**tables, "initial": {"I[a, b]": 1}, "individuals": {"I": 1000}}), by="a")
    peaks = {name: found.flows[name]["peak"] for name in ("cases", "cases[1]", "cases[2]")}
    assert peaks == pytest.approx({"cases": 8 + 2 * np.sqrt(2), "cases[1]": 6, "cases[2]": 6})
    assert found.compartments["I"]["mean"] == pytest.approx(8 / 5)
    assert found.to_xarray()["I"].dims == ("time", "a")


@pytest.mark.parametrize(
    ("observe", "truth", "as_vectors"),
    [
        ("cases", {"q": 0.9}, True),
        ("cases[5+]", {"C[5+, 0-4]": 0.7, "I[0-4]": 2}, False),
    ],
)
def test_a_fit_finds_members_and_common_values(observe, truth, as_vectors, monkeypatch):
    if as_vectors:
        monkeypatch.setattr(writing_out, "MOST_COMPARTMENTS", 0)
    else:
        # Compiling would take longer than the fit.
        monkeypatch.setattr("epicycle.dynamics.integrators.DormandPrince.count", lambda *arguments: None)
    data = ec.simulate(by_age().with_parameters(truth), end=3, step=0.5).to_pandas()
    options = {"observe": observe, "column": observe, "errors": "poisson", "starts": 1, "intervals": False}
    found = ec.fit(by_age(), data, estimate=",".join(truth).replace(" ", ""), **options)
    assert {name: each["value"] for name, each in found.parameters.items()} == pytest.approx(truth, rel=1e-3)
    assert found.r0["value"] == pytest.approx(ec.r0(by_age().with_parameters(truth)).value, rel=1e-3)
    assert ec.loads(ec.dumps(found.model)).groups == by_age().groups


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimate": "C"}, r"4 members of 'C' differ, from 0\.5 to 3.*C\[0-4, 0-4\]"),
        ({"estimate": "q, q[5+]"}, "share members"),
        ({"estimate": "q[6+]"}, "unknown label"),
        ({"estimate": "q[5+]", "bounds": {"q[0-4]": (0, 1)}}, "has bounds, but is not estimated"),
        ({"observe": "case"}, "Did you mean 'cases'"),
    ],
)
def test_a_fit_refuses_names_that_do_not_fit(options, message):
    with pytest.raises(ec.InputError, match=message):
        ec.fit(by_age(), None, **{"observe": "cases", "estimate": "q", **options})
