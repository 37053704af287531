"""Elasticities by tables and by their entries, written out and on vectors."""

import numpy as np
import pytest
from support import build

import epicycle as ec
from epicycle.errors import NoAnswerError
from epicycle.model import grouped
from epicycle.threshold import sensitivity

WAVE = "(1 + 0.5 * cos(2*pi*t))"
MIXING = "S[p] -> I[p] : S[p] * sum(p', C[p, p'] * I[p'])"
TABLE = {"C[p, p']": [[2, 1], [0.5, 3]]}


@pytest.fixture(params=["written out", "vectors"])
def route(request, monkeypatch):
    if request.param == "vectors":
        monkeypatch.setattr(grouped, "LARGE", 0)


def two_places(flows, parameters, initial=None):
    flows = [*flows, "I[p] -> : I[p]"]
    return build(flows, groups={"p": 2}, parameters=parameters, initial=initial or {"S[p]": 1})


def assert_elasticities(found, expected):
    for name, truth in expected.items():
        assert abs(found.elasticities[name] - truth) <= found.errors[name] + 1e-10 < 2e-6, name


def assert_routes_agree(model, monkeypatch, types=None):
    expected = ec.sensitivity(model, types, by_member=True)
    monkeypatch.setattr(grouped, "LARGE", 0)
    found = ec.sensitivity(model, types, by_member=True)
    assert isinstance(found._model, grouped.GroupedModel)
    assert list(found.elasticities) == list(expected.elasticities)
    for name, value in expected.elasticities.items():
        assert abs(found.elasticities[name] - value) <= found.errors[name] + expected.errors[name] < 1e-5, name
    assert set(found.by_time) == {name for name in expected.by_time if "[" not in name}
    return found, expected


@pytest.mark.filterwarnings("ignore:the first cases")
def test_entries_have_the_elasticities_of_a_matrix(route):
    model = two_places([MIXING], {**TABLE, "N[p]": [1, 1]}, {"S[p]": "N[p] - 0.25", "I[p]": 0.25})
    matrix = np.array(TABLE["C[p, p']"])
    values, right = np.linalg.eig(matrix)
    top = values.argmax()
    shares = np.outer(np.linalg.inv(right)[top], right[:, top]) * matrix / values[top]
    expected = {"C": 1, **{f"C[{i + 1}, {j + 1}]": shares[i, j] for i, j in np.ndindex(2, 2)}}
    expected |= {"N": 1, "N[1]": shares[0].sum(), "N[2]": shares[1].sum()}
    found = ec.sensitivity(model, by_member=True)
    assert list(found.elasticities) == list(expected)
    assert_elasticities(found, expected)
    assert list(ec.sensitivity(model).elasticities) == ["C", "N"]


def test_an_entry_defined_from_another_is_scaled_once_with_its_table(route):
    flows = ["S[p] -> I[p] : b[p] * S[p] * sum(p', I[p'])"]
    found = ec.sensitivity(two_places(flows, {"k": 1, "b[1]": "k", "b[2]": "3 * b[1]"}), by_member=True)
    assert_elasticities(found, {"k": 1, "b": 1, "b[1]": 1, "b[2]": 0.75})


def test_a_conserved_total_passes_on_its_start(route):
    flows = ["S[p] -> I[p] : p * S[p] * sum(p', I[p'])", "S[p] -> S[p'] : m[p] * S[p]"]
    model = two_places(flows, {"m[p]": [0.01, 0.03], "N[p]": [1, 4]}, {"S[p]": "N[p]"})
    # R0 is (N1 + N2) (m2 + 2 m1) / (m1 + m2).
    expected = {"m": 0, "m[1]": 0.15, "m[2]": -0.15, "N": 1, "N[1]": 0.2, "N[2]": 0.8}
    assert_elasticities(ec.sensitivity(model, by_member=True), expected)


def test_a_table_that_moves_jumps_is_differenced_as_a_whole(route, monkeypatch):
    monkeypatch.setattr(sensitivity, "_MOST_DIFFERENCED", 1)
    flows = ["S[p] -> I[p] : (1 + window(t, 0, end[p])) * S[p] * sum(p', I[p'])"]
    found = ec.sensitivity(two_places(flows, {"end[p]": [0.2, 0.6]}), by_member=True)
    assert_elasticities(found, {"end": 0.8 / 2.8})
    assert found.elasticities["end[1]"] is None
    assert "2 entries" in found.reasons["elasticities.end[1]"]


def test_places_that_tie_are_refused(route):
    flows = ["S[p] -> I[p] : b[p] * (1 + cos(2*pi*t + p)) * S[p] * I[p]", "I[p] -> : I[p]"]
    with pytest.raises(NoAnswerError, match="tie"):
        ec.sensitivity(
            build(flows, groups={"p": 8}, parameters={"b[p]": [2, 1, 1, 1, 1, 1.9, 2, 1]}, initial={"S[p]": 1})
        )


def test_the_routes_agree_through_a_crowded_seasonal_state(monkeypatch):
    flows = [MIXING, f"-> S[p] : r[p] * {WAVE} * S[p]", "S[p] -> : S[p]^2 / K"]
    model = two_places(flows, {**TABLE, "r[p]": [0.2, 1], "K": 1})
    found, expected = assert_routes_agree(model, monkeypatch, "I[2]")
    assert found.types == ("I[2]",)
    for name, curve in found.by_time.items():
        np.testing.assert_allclose(np.interp(found.times, expected.times, expected.by_time[name]), curve, atol=2e-3)


def test_the_routes_agree_through_ageing(monkeypatch):
    flows = [MIXING, "-> S[1] : births", "S[p] -> S[p+1] : 0.05 * S[p]", "S[p] -> : mu[p] * S[p]"]
    found, _ = assert_routes_agree(two_places(flows, {**TABLE, "births": 0.1, "mu[p]": [0.01, 0.02]}), monkeypatch)
    assert_elasticities(found, {"births": 1})


def test_births_that_must_match_deaths_have_no_elasticity(route):
    flows = ["S[p] -> I[p] : S[p] * sum(p', I[p'])", "-> S[p] : births * S[p]", "S[p] -> : 0.02 * S[p]"]
    found = ec.sensitivity(two_places(flows, {"births": 0.02, "N[p]": [1, 2]}, {"S[p]": "N[p]"}))
    assert found.elasticities["births"] is None
    assert_elasticities(found, {"N": 1})
