"""The threshold questions on vectors, against closed forms and against the same models written out."""

import warnings

import numpy as np
import pytest
from support import assert_honest, build, shared_data

import epicycle as ec
from epicycle.model import grouped
from epicycle.threshold.methods import discretization, fourier
from epicycle.threshold.treatment import START, with_campaign

TOWNS = {"town": ["A", "B", "C"]}
RECOVERY = "I[town] -> : g[town] * I[town]"
MIXING = "sum(town', W[town, town'] * I[town'])"


@pytest.fixture
def vectors(monkeypatch):
    """Every model with groups counts as large, and none can fall back on being written out."""
    monkeypatch.setattr(grouped, "why_too_large", lambda structure: "too many members")


def towns(flows, infected="I", coupling=0.0, b=(30, 31, 29), g=20, **tables):
    given = {"b[town]": list(b), "g[town]": g, "phase[town]": [0, 0.5, 0.2], "c": coupling}
    parameters = {**given, "W[town, town']": "(town == town') + c", **tables.pop("parameters", {})}
    define = {"beta[town]": "b[town] * (1 + cos(2*pi*(t - phase[town])))"}
    return build(flows, infected, groups=TOWNS, parameters=parameters, define=define, **tables)


@pytest.mark.parametrize("rtol", [1e-3, 1e-9])
@pytest.mark.parametrize("b", [(30, 30.00001, 29), (3, 0, 300)])
def test_unconnected_towns_have_the_largest_of_their_numbers(vectors, b, rtol):
    model = towns(["-> I[town] : beta[town] * I[town]", RECOVERY], b=b)
    assert_honest(ec.r0(model, rtol=rtol), max(b) / 20, rtol=rtol)


def test_the_leader_at_the_root_need_not_lead_in_growth(vectors):
    model = towns(["-> I[town] : beta[town] * I[town]", RECOVERY], b=(150, 3.1, 20), g=[100, 2, 20])
    found = ec.r0(model)
    assert_honest(found, 1.55)
    assert (found.growth_rate, found.averaged) == pytest.approx((50, 1.55))


@pytest.mark.parametrize("lead", [1e-5, 1e-4, 1e-3])
def test_a_slow_rival_just_ahead_is_within_a_loose_error(vectors, lead):
    model = towns(["-> I[town] : beta[town] * I[town]", RECOVERY], b=(60, 0.75 * (1 + lead), 20), g=[40, 0.5, 20])
    assert_honest(ec.r0(model, rtol=1e-3), 1.5 * (1 + lead), rtol=1e-3)


@pytest.mark.parametrize("coupling", [1e-9, 1e-3])
def test_weakly_coupled_towns_with_opposite_seasons(vectors, coupling):
    model = towns([f"-> I[town] : beta[town] * {MIXING}", RECOVERY], coupling=coupling, b=(90, 90, 89), g=60)
    assert_honest(ec.r0(model), ec.r0(model.written_out, rtol=1e-11).value, slack=1e-11)


def test_type_numbers_eigenfunctions_and_the_second_method(vectors):
    flows = [f"S[town] -> E[town] : beta[town] * S[town] * {MIXING}", "E[town] -> I[town] : 6 * E[town]", RECOVERY]
    model = towns(flows, "EI", coupling=0.2, b=(5, 1.6, 1.8), g=4, initial={"S": 1})
    assert_honest(ec.type_number(model, "E[A]"), ec.type_number(model.written_out, "E[A]", rtol=1e-12).value, 1e-12)
    with pytest.raises(ec.NoAnswerError, match=r"of E\[B\],E\[C\] is undefined: the infection sustains itself in .\[A"):
        ec.type_number(model, "E[B], E[C]")
    found = ec.r0(model, verify=True, rtol=1e-6)
    assert found.verification.agree
    assert found.disease_free == {f"S[{town}]": pytest.approx({"min": 1, "mean": 1, "max": 1}) for town in "ABC"}
    for curves in (ec.infection_season, ec.reproductive_value):
        ours, theirs = curves(model), curves(model.written_out)
        assert np.abs(ours.values["E[B]"] - theirs.values["E[B]"]).max() <= ours.error + theirs.error


def test_a_chain_with_no_cycle_has_an_r0_of_0(vectors):
    model = towns(["-> I[town+1] : beta[town] * I[town]", RECOVERY])
    assert (ec.r0(model).value, ec.r0(model).averaged) == (0, 0)


@pytest.mark.parametrize("force", ["(I[town] + 0.1)", "(max(I[town], 0) + sum(town', 0.1 * W[town, town']))"])
def test_imports_are_set_aside_term_by_term(vectors, force):
    flows = [f"S[town] -> I[town] : beta[town] * S[town] * {force} / (S[town] + I[town])", RECOVERY]
    with pytest.warns(ec.EpicycleWarning, match="import in flow 'f0'"):
        assert_honest(ec.r0(towns(flows, initial={"S": 5})), 31 / 20)


@pytest.mark.parametrize(
    ("flows", "parameters", "words"),
    [
        ([f"-> I[town] : {MIXING}", RECOVERY], {"W[B, C]": -0.01}, r"(?s)'f0\[B\]' is negative.*'I\[C\]'"),
        (["-> I[town] : I[town] / phase[town]", RECOVERY], {}, r"'f0\[A\]' is infinite"),
        (["-> I[town] : I[town]", f"I[town] -> : {MIXING}"], {"c": 0.1}, r"would drain 'I\[A\]'"),
        (["-> I[town] : I[town]", RECOVERY], {"g[B]": 0}, r"never leave I\[B\]"),
        (["-> I[town] : I[town] * (1 + t / 100)", RECOVERY], {}, "does not repeat"),
        (["-> I[town] : V[town]", "-> V[town] : I[town]", RECOVERY], {}, r"'V\[A\]' passes infection on"),
        (
            ["-> I[town] : I[town]", "I[town] -> R[town] : I[town]", "R[town] -> I[town] : R[town]"],
            {},
            "passes infection",
        ),
        (["-> I[town] : I[town]", RECOVERY], {"g[B]": 1e7}, "left so fast"),
    ],
)
def test_refusals_name_the_member(vectors, flows, parameters, words):
    with pytest.raises(ec.EpicycleError, match=words):
        ec.r0(towns(flows, parameters=parameters))


FORCE = f"beta[town] * S[town] * {MIXING} / (S[town] + E[town] + I[town])"
SEI = {
    "S[town]": f"2 - 2 * S[town] - {FORCE}",
    "E[town]": f"0.6 * {FORCE} - (30 + 2) * E[town]",
    "I[town]": f"(1 - 0.6) * {FORCE} + 30 * E[town] - (g[town] + c) * I[town]",
    "C[town]": f"{FORCE} + g[town] * I[town]",
}
PLAIN = [
    SEI | {"E[town]": f"0.6 * {FORCE} - 30 * E[town] - 2 * E[town]"},
    {"E[town]": f"beta[town] * {MIXING} * (1 - E[town]) - 9 * E[town]", "S[town]": "0"}
    | {"I[town]": "-g[town] * I[town] + 5 * (S[town] - I[town]) * E[town]"},
]


@pytest.mark.parametrize("equations", PLAIN)
def test_plain_equations_are_read_on_vectors_as_they_are_by_member(monkeypatch, equations):
    model = towns(None, "EI", coupling=0.1, equations=equations, initial={"S": 1})
    truth = ec.r0(model, rtol=1e-10)
    monkeypatch.setattr(grouped, "why_too_large", lambda structure: "too many members")
    assert_honest(ec.r0(model, rtol=1e-5), truth.value, slack=1e-10, rtol=1e-5)
    assert all(rate.endswith("for 3 members") for rate in model.flows.values())


@pytest.mark.parametrize("loss", ["-q * b[town] * S[age, town] * X", "-S[age, town] * (b[town] * q * X + c)"])
def test_a_loss_is_paired_though_its_factors_have_fewer_indices(vectors, loss):
    equations = {
        "S[age, town]": loss.replace("X", "I[age, town]"),
        "I[age, town]": "S[age, town] * b[town] * I[age, town] * q - 20 * I[age, town]",
    }
    tables = {"parameters": {"q": 2, "c": 0, "b[town]": [30, 31, 29]}, "initial": {"S": 0.9999, "I": 0.0001}}
    model = build(None, groups=TOWNS | {"age": 2}, equations=equations, **tables)
    # The first cases go back to S only if the flow is known to start there.
    assert_honest(ec.r0(model, rtol=1e-6), 62 / 20, rtol=1e-6)


@pytest.mark.parametrize(
    ("equations", "words"),
    [
        (
            {"S[town]": "-S[town] * (E[town] + I[town])", "I[town]": "E[town] * (S[town] - 1) - I[town]"}
            | {"E[town]": "S[town] * max(I[town], 0) - 3 * E[town]"},
            "is not written as",
        ),
        ({"I[town]": f"{MIXING} - g[town] * I[town]", "E[town]": "-E[town]"}, "new infections or a move"),
        (
            {"E[town]": "I[town] * (1 - E[town]) - c * E[town]", "I[town]": "7 * c * E[town] - I[town]"},
            "more is gained",
        ),
    ],
)
def test_other_equations_need_their_members(vectors, equations, words):
    with pytest.raises(ec.InputError, match=rf"{words}.*Write it as \[flows\]"):
        ec.r0(towns(None, "EI", coupling=0.1, equations=equations))


def test_a_stiff_model_is_written_out(monkeypatch):
    monkeypatch.setattr(grouped, "LARGE", 0)
    assert_honest(ec.r0(towns(["-> I[town] : beta[town] * I[town]", RECOVERY], g=[1e7, 20, 20])), 31 / 20)


@pytest.mark.parametrize(("farms", "is_large"), [(grouped.MANY_INFECTED, False), (grouped.MANY_INFECTED + 1, True)])
def test_many_infected_compartments_are_large_however_sparse(farms, is_large):
    model = build(["-> I[farm] : 2 * I[farm]", "I[farm] -> : I[farm]"], groups={"farm": farms})
    assert model.structure.couplings < grouped.LARGE
    assert model.is_large == is_large


def test_a_second_method_that_is_over_its_limit_gives_no_advice_on_methods(monkeypatch):
    monkeypatch.setattr(discretization, "_MOST_ENTRIES", 0)
    monkeypatch.setattr(fourier, "_MOST_UNKNOWNS", 0)
    with pytest.raises(ec.NoAnswerError, match=r"no second method could check it: in the fourier .* limit of 0$"):
        ec.r0(towns(["-> I[town] : beta[town] * I[town]", RECOVERY], coupling=0.1), verify=True)


def test_control_scales_a_table_whose_members_differ():
    model = towns(["-> I[town] : beta[town] * I[town]", RECOVERY], g=20)
    with pytest.warns(ec.EpicycleWarning, match="a factor on all of them"):
        assert ec.control(model, "b", bounds=(0.5, 1)).critical_value == pytest.approx(20 / 31)
    assert ec.control(model, "g", bounds=(25, 40)).critical_value == pytest.approx(31)


def test_a_campaign_on_vectors_reaches_the_parameters_that_follow(vectors):
    model = towns(["-> I[town] : k[town] * I[town]", RECOVERY], parameters={"k[town]": "2 * b[town]"})
    treated = with_campaign(model, "b[B]", 3.0, 0.25).with_parameters({START: 0.9})
    assert_honest(ec.r0(treated), 2 * 31 * 1.5 / 20)


def test_influenza_in_the_uk_and_in_texas():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert ec.r0(ec.load(shared_data("contacts/flu-uk.toml"))).value == pytest.approx(1.208565564, abs=1e-9)
        texas = ec.r0(ec.load(shared_data("commuting/flu-texas.toml")), rtol=1e-6)
    assert texas.value == pytest.approx(1.245636943, rel=2e-7)
