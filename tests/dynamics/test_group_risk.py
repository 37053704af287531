"""The risk of an import into a model with groups: on vectors, written out, and in closed form."""

import numpy as np
import pytest
from support import build, case

import epicycle as ec
from epicycle.dynamics import risk
from epicycle.model import grouped


def towns(betas, mixing=None, season="1", **tables):
    """Cases recover at the rate 1. `mixing[a][b]` scales the infections in town a by a case in b."""
    mixing = np.eye(len(betas)) if mixing is None else mixing
    return build(
        [f"-> I[town] : {season} * sum(town', W[town, town'] * beta[town'] * I[town'])", "I[town] -> : I[town]"],
        head="period = 2",
        groups={"town": list("abcdef"[: len(betas)])},
        parameters={"beta[town]": betas, "W[town, town']": np.asarray(mixing).tolist()},
        **tables,
    )


@pytest.fixture
def on_vectors(monkeypatch):
    """`risk` for a model that is taken as large, and must not be written out after all."""

    def ask(*arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(grouped, "LARGE", 0)
            patch.setattr(risk, "_by_entries", None)
            return ec.risk(*arguments, **options)

    return ask


def assert_agree(found, truth, error=0.0):
    assert (np.abs(found.probability - truth) <= found.error + error).all()
    assert (found.error <= 1e-6 * found.probability).all()


def test_unconnected_towns_have_each_their_own_closed_form(on_vectors):
    model = towns([2.0, 0.5, 1.25, 1.0, 0.99, 1.02])
    assert_agree(on_vectors(model, {"I": 1}, at=0), 1 - 1 / (2 * 1.25 * 1.02))
    assert_agree(on_vectors(model, {"I[c]": 3, "I[b]": 50}, at=0), 1 - 1.25**-3)
    assert not on_vectors(model, {"I[b]": 9, "I[d]": 9, "I[e]": 9}, at=[0, 1]).probability.any()


def test_a_town_below_the_threshold_owes_its_risk_to_a_weak_link(on_vectors):
    coupling = 1e-9
    # From b, infection reaches a, which sustains it, and c, which is a dead end.
    mixing = np.eye(3) + coupling * np.array([[0, 1, 0], [0, 0, 0], [0, 1, 0]])
    question = towns([1.5, 0.7, 0.8], mixing, "(1 + 0.8 * cos(pi * t))"), {"I[b]": 1}
    written = ec.risk(*question, at=[0, 0.7, 1.3])
    assert coupling / 10 < written.probability[0] < 10 * coupling
    assert_agree(on_vectors(*question, at=[0, 0.7, 1.3]), written.probability, written.error)


@pytest.mark.parametrize("until", [None, 400])
def test_both_routes_agree_on_ages_with_school_terms(on_vectors, until):
    model = case("measles-by-age").with_parameters({"sigma": 0.02, "gamma": 0.005, "q": 0.02})
    question = {"introduce": {"E[5-9]": 1, "I[20+]": 2}, "at": [0, 100, 210], "until": until}
    written = ec.risk(model, **question)
    assert written.probability.min() > 0.1
    assert_agree(on_vectors(model, **question), written.probability, written.error)


@pytest.mark.parametrize("until", [None, 2])
@pytest.mark.filterwarnings("ignore:by .individuals.")
def test_both_routes_agree_across_pulses(on_vectors, until):
    flows = ["S[k] -> I[k] : 0.03 * k * S[k] * I[k]", "I[k] -> : I[k]", "-> S[k] : 100 - S[k]"]
    # Only pulses lead from one member to the next, and the last is emptied.
    pulses = {
        "campaign": "S[k] -> : 0.6 * S[k] at 0.1 * k",
        "moving": "I[k] -> I[k+1] : 0.4 * k * I[k] at 0",
        "cull": "I[3] -> : I[3] at 0",
        "contact": "S[k] -> I[k] : 0.01 * S[k] * I[k] at 0.2, 0",
    }
    sizes = {"S[k], I[k]": [1, 2, 1]}
    model = build(flows, groups={"k": 3}, pulses=pulses, individuals=sizes, initial={"S[k]": 100})
    question = {"introduce": {"I[1]": 1}, "at": [0, 0.19, 0.2, 0.99, 1], "until": until}
    written = ec.risk(model, **question)
    assert written.probability.min() > 0.1
    assert_agree(on_vectors(model, **question), written.probability, written.error)


@pytest.mark.filterwarnings("ignore:the pulses remove every case")
@pytest.mark.parametrize("culls", [[1, 1], [0, 1], [0, 0.9]])
def test_a_town_whose_cull_ends_every_line_has_no_risk(on_vectors, culls):
    pulses = {f"cull_{town}": f"I[{town}] -> : {cull} * I[{town}] at 1" for town, cull in zip("ab", culls, strict=True)}
    model = towns([2.0, 2.0], pulses=pulses)
    assert not on_vectors(model, {"I[b]": 1}, at=[0, 1]).probability.any()
    assert_agree(on_vectors(model, {"I": 1}, at=0), 0.5 * (1 - culls[0]))


def test_cohorts_that_never_meet_take_their_infection_with_them(on_vectors):
    flows = ["-> X[k] : 2 * X[k] for X in I, J", "X[k] -> : X[k] for X in I, J"]
    pulses = {"moving": "I[k] -> I[k+1] : I[k] at 0", "leaving": "I[3] -> : I[3] at 0"}
    model = build(flows, "IJ", groups={"k": 3}, pulses=pulses)
    assert_agree(on_vectors(model, {"I[1]": 9, "J[1]": 1}, at=0), 0.5)


def test_both_routes_count_individuals_alike(on_vectors):
    flows = ["-> E[k] : 2 * sum(k', I[k']) / k", "E[k] -> I[k] : E[k]", "I[k] -> : 2 * I[k]"]
    sizes = {"E[k]": [100, 300], "I[k]": [250, 200]}
    question = build(flows, "EI", groups={"k": 2}, individuals=sizes), {"E[1]": 1}
    with pytest.warns(ec.EpicycleWarning, match="adds 2.5 individuals"):
        written, found = ec.risk(*question, at=0), on_vectors(*question, at=0)
    assert written.probability > 0.1
    assert_agree(found, written.probability, written.error)


@pytest.mark.parametrize(("introduce", "until"), [({"I[1]": 1}, None), ({"I[1]": 1}, 1.2), ({"I": 1}, 1.2)])
def test_a_chance_that_would_underflow_beside_another_is_not_called_zero(introduce, until):
    # The first place's chance is 2/3, after a trough of exp(-750). The second's is then next to nothing.
    flows = ["-> I[k] : 4500 * window(t, (k - 1) / 2, k / 2) * I[k]", "I[k] -> : 1500 * I[k]"]
    assert_agree(ec.risk(build(flows, groups={"k": 2}), introduce, at=0.1, until=until), 2 / 3)


def test_a_bare_name_is_that_many_in_each_member():
    model = towns([2.0, 4.0, 5.0])
    each = ec.risk(model, {"I": 2}, at=0)
    assert_agree(each, 1 - 40.0**-2)
    assert "2 in each of the 3 members of I" in " ".join(str(each).split())
    # The entry for one member overrides the general one, in any order.
    mixed = ec.risk(model, {"I[ c ]": 0, "I": 1}, at=0)
    assert_agree(mixed, 1 - 1 / 8)
    assert mixed.introduce == {"I[c]": 0, "I": 1}
    assert "1 in each of 2 of the 3 members of I" in " ".join(str(mixed).split())


def test_bad_imports_are_refused():
    model = build(["I[a, b] -> R[a, b] : I[a, b]"], groups={"a": 2, "b": 2})
    for cases, message in [
        ({"I[3, 1]": 1}, "unknown label or index '3'"),
        ({"R": 1}, "infected compartment 'R'"),
        ({"I[1, b]": 1, "I[a, 2]": 3}, r"unlike numbers into 'I\[1, 2\]'"),
        ({"I": 0}, "at least one case"),
    ]:
        with pytest.raises(ec.InputError, match=message):
            ec.risk(model, cases)
