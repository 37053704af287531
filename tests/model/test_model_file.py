"""Reading model files, and refusing bad ones."""

import math
import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline
from support import build, case, model_text, one_stage

import epicycle as ec

SIR = ec.examples()["sir-seasonal"]


def value(expression):
    return one_stage("1", parameters={"a": 1.5, "b": -2.0, "v": expression}).parameters["v"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-a^2", -2.25),
        ("2^3^2", 512),
        ("2**-1 * 4", 2),
        ("1 - 2 - 3", -4),
        ("8 / 4 / 2", 1),
        ("1 < a < 2", 1),
        ("3 > a > 2", 0),
        ("(a != b) + (a == b) + (a ≥ 1.5)", 2),
        ("2.5 × 10⁻³ − a²", 2.5e-3 - 2.25),
        ("mod(b, 3) + floor(a) + min(3, a, 2)", 3.5),
        ("where(b > 0, log(b), 7)", 7),
        ("briere(3, 2, 1, 7) + briere(8, 2, 1, 7)", 24),
        ("quadratic(3, 2, 1, 7) + quadratic(0, 2, 1, 7)", 16),
        ("period + π", 1 + math.pi),
    ],
)
def test_expressions(text, expected):
    assert value(text) == pytest.approx(expected)


trees = st.recursive(
    st.sampled_from([("a", 1.5), ("b", -2.0), ("3", 3.0), (".25", 0.25), ("1e1", 10.0)]),
    lambda inner: st.one_of(
        st.builds(lambda x, y: (f"({x[0]} + {y[0]})", x[1] + y[1]), inner, inner),
        st.builds(lambda x, y: (f"({x[0]}-{y[0]})", x[1] - y[1]), inner, inner),
        st.builds(lambda x, y: (f"{x[0]}*{y[0]}", x[1] * y[1]), inner, inner),
        st.builds(lambda x, y: (f"max({x[0]}, {y[0]})", max(x[1], y[1])), inner, inner),
        st.builds(lambda x: (f"-{x[0]}", -x[1]), inner),
        st.builds(lambda x: (f"({x[0]})^2", x[1] ** 2), inner),
    ),
    max_leaves=10,
)


@given(trees)
def test_the_parser_agrees_with_the_tree_that_was_printed(tree):
    assert value(tree[0]) == pytest.approx(tree[1], abs=1e-9)


def test_any_name_is_the_users():
    text = """
        infected = ["E"]
        [parameters]
        β = "2 * e"
        e = 1.5
        µ = −(−1)
        [define]
        lambda = "β * exp * E / N"
        exp = "exp(0)"
        N = "S + E"
        [flows]
        gamma = "S → E : lambda * S"
        class = "E -> : μ * E"
        [initial]
        S = "10 - E"
        E = 1
    """.replace("−(−1)", '"−(−1)"')
    assert ec.r0(ec.loads(text)).value == pytest.approx(3)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings_and_line_ends(tmp_path, encoding):
    text = SIR.replace("ratio * gamma", "ratio × gamma").replace("eps = 0.5", "eps = –0.5").replace("\n", "\r\n")
    (tmp_path / "m.toml").write_bytes(text.encode(encoding))
    model = ec.load(tmp_path / "m.toml")
    assert ("Bacaër" in model.name, model.parameters["eps"], ec.r0(model).value) == (
        True,
        -0.5,
        pytest.approx(1.5),
    )


def test_all_errors_come_at_once_with_line_caret_and_hint():
    with pytest.raises(ec.InputError) as caught:
        ec.loads(SIR.replace('R : gamma * I"', 'R : gama * I"').replace("time_unit", "time_units"))
    assert str(caught.value) == (
        "<model>:2: unknown key 'time_units'\n"
        '    time_units = "year"\n'
        "    ^^^^^^^^^^\n"
        "Did you mean 'time_unit'?\n\n"
        "<model>:14: unknown name 'gama' in flow 'recovery'\n"
        '    recovery  = "I -> R : gama * I"\n'
        "                          ^^^^\n"
        "Did you mean 'gamma'?"
    )


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        ("beta S", r"beta \* S"),
        ("2beta", r"2 \* beta"),
        ("beta(1 - 0.5)", r"'beta' is not a function"),
        ("__import__('os').system('true')", "unknown function"),
        ("beta.real", "cannot hold code"),
        ("[x for x in beta]", "cannot hold code"),
        ("9^9^9^9", "too large"),
        ("(" * 201 + "1" + ")" * 201, "limit of 200"),
        ("-" * 5000 + "1", "limit of 200"),
        ("window(t, 1)", r"window\(t, start, end\)"),
        ("1 + t / 1000", "flow 'infection' does not repeat"),
        ("2 + cos(2*pi*t/1.001)", "flow 'infection' does not repeat"),
        ("1 + (t > 200)", "does not repeat"),
        ("1 + (abs(t - 3.3) < 1e-4)", "does not repeat"),
        ("1 + 1.000001 * cos(2*pi*t - 1)", r"flow 'infection' is negative at t = 0.659.* \(29 August\)"),
        ("sqrt(cos(2*pi*t))", r"'infection' is undefined \(NaN\) at t = 0.25"),
        ("1 / cos(2*pi*t - 1)^2", "'infection' is infinite at t = 0.[49]09"),
        ("1 / (beta - 2)", "infinite"),
    ],
)
def test_bad_rates(rate, words):
    with pytest.raises(ec.InputError, match=words):
        ec.r0(one_stage(rate, parameters={"beta": 2}))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (model_text(["I -> : a * I"], define={"a": "b", "b": "a"}), "circle: (a -> b -> a|b -> a -> b)"),
        (model_text(["I -> : a * I"], parameters={"a": "2 * a"}), "circle"),
        (model_text(["I -> : I"], parameters={"a": "t"}), "cannot depend on time"),
        (model_text(["I -> : I"], parameters={"I": 1}), "already a compartment"),
        (model_text(["I -> : I"], ["J"]), "unknown compartment 'J'"),
        (model_text(["I : I"]), "FROM -> TO"),
        (model_text(["S -> I : S * I", "I -> : I"], initial={"S": -1}), "initial value of 'S'"),
        (model_text(["S -> I : S * I / (S + I)", "I -> : I"]), r"\[initial\]"),
        (model_text(["-> I : sqrt(I)", "I -> : I"]), "finite slope"),
        (model_text(["-> I : I^0.97", "I -> : I"]), "has no true R0"),
        (model_text(["-> I : sqrt(I) * sqrt(I)", "I -> : I"]), "finite slope"),
        (model_text(["-> I : J", "I -> J : J", "J -> : J"], "IJ"), "drain 'I'"),
        (
            model_text(["-> S : cos(2*pi*t) + 0.5", "S -> : S", "S -> I : S * I", "I -> : I"]),
            "'f0' is negative",
        ),
        (model_text([f"A{i} -> I : I" for i in range(2000)]), "limit of 2,000"),
        (SIR.replace("gamma = 52", "gamma = 365/7"), "in quotes"),
        (SIR + "#" * 5_000_000, "limit of 5 MB"),
        ("a = " + "[" * 5000, "limit of 200"),
        ("", r"no \[flows\]"),
    ],
    ids=lambda each: each[:20],
)
def test_bad_files(text, words):
    with pytest.raises(ec.InputError, match=words):
        ec.r0(ec.loads(text))


@pytest.mark.parametrize(
    ("flows", "words"),
    [
        (["-> I : I", "I -> J : I"], "never leave J"),
        (["-> I : I", "I -> J : I", "J -> I : J"], "never leave I, J"),
        (["-> I : I", "I -> : I + 0.01", "J -> : J"], "when nobody is infected"),
    ],
)
def test_models_without_an_r0(flows, words):
    with pytest.raises(ec.NoAnswerError, match=words):
        ec.r0(build(flows, "IJ"))


def test_a_daily_cycle_gets_an_answer_and_a_warning():
    with pytest.warns(ec.EpicycleWarning, match="daily cycle"):
        assert ec.r0(one_stage("2 + cos(2*pi*t)", head='time_unit = "day"')).value == pytest.approx(2)


def test_deep_definitions_stay_small():
    define = {"d0": "(2 + cos(2*pi*t)) * I"} | {f"d{k + 1}": f"(d{k} + d{k}) / 2" for k in range(100)}
    define |= {f"d{k + 1}": f"d{k} / 4 + 0.75 * d{k}" for k in range(100, 1500)}
    model = build(["-> I : d1500", "I -> : I"], define=define)
    assert ec.r0(pickle.loads(pickle.dumps(model))).value == pytest.approx(2)
    assert value("(" * 200 + "a" + ")" * 200) == 1.5


def test_setting_parameters():
    model = one_stage("b", parameters={"a": 1, "b": "2 * a"})
    assert [model.with_parameters(change).parameters["b"] for change in ({"a": 3}, {"b": "1/4"}, {"b": "5*a"})] == [
        6,
        0.25,
        5,
    ]
    assert model.parameters["b"] == 2
    assert ec.r0(case("sir-seasonal").with_parameters(S=0.499)).value == pytest.approx(0.75)
    for change, words in (
        ({"B": 1}, "Did you mean 'b'"),
        ({"a": "b"}, "circle"),
        ({"a": math.nan}, "finite"),
    ):
        with pytest.raises(ec.InputError, match=words):
            model.with_parameters(change)


@pytest.mark.parametrize("interpolation", ["step", "linear", "cubic"])
def test_series_values_stand_at_the_middle_of_their_slots(interpolation):
    values = [1.0, 3.0, 4.0, 2.0]
    model = one_stage("s * window(t, 0, 0.25)", **{"series.s": {"values": values, "interpolation": interpolation}})
    spline = CubicSpline([0.125, 0.375, 0.625, 0.875, 1.125], [*values, 1.0], bc_type="periodic")
    expected = {"step": 0.25, "linear": 0.125 * (1.25 + 1.5), "cubic": spline.integrate(0, 0.25)}
    assert ec.r0(model).value == pytest.approx(expected[interpolation])


@pytest.mark.parametrize(
    "flows", [["-> W : I", "W -> : W", "-> I : W"], ["I -> W : I", "W -> I : 0.1 * W", "W -> : W"]]
)
def test_a_carrier_that_is_not_listed_is_refused(flows):
    with pytest.raises(ec.InputError, match="'W' passes infection on"):
        ec.r0(build([*flows, "-> I : I", "I -> : 2 * I"]))
