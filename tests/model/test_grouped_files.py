"""Reading files with groups, and refusing bad ones."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from support import build, case, model_text

import epicycle as ec

AGES = {"age": ["0-4", "5-9", "65+"]}
FLOWS = {"infection": "-> I[age] : sum(age', C[age, age'] * I[age'])", "recovery": "I[age] -> : g[age] * I[age]"}
MATRIX = [[1.0, 2.0, 0.5], [0.2, 3.0, 1.0], [0.7, 0.1, 2.0]]
VALUES = {"C[age, age']": MATRIX, "g[age]": [1, 2, 4]}


def text(flows=FLOWS, groups=AGES, **tables):
    tables["parameters"] = VALUES | tables.get("parameters", {})
    return model_text(flows, groups=groups, **tables)


def radius(matrix, recovery=(1, 2, 4)):
    return np.abs(np.linalg.eigvals(np.array(matrix) / recovery)).max()


def values_of(name, formula, **more):
    """A parameter's members, in order."""
    model = ec.loads(text(parameters={name: formula, **more}))
    return [value for key, value in model.parameters.items() if key.partition("[")[0] == name.partition("[")[0]]


@pytest.mark.parametrize(
    ("name", "r0", "growth"), [("measles-by-age", 2.047046921, 0.06690971), ("dengue-towns", 0.5621914917, -0.05268607)]
)
def test_the_reference_cases(name, r0, growth):
    found = ec.r0(case(name))
    assert (found.value, found.growth_rate) == (pytest.approx(r0, rel=2e-9), pytest.approx(growth, rel=2e-7))


@pytest.mark.parametrize(
    ("name", "formula", "expected"),
    [
        ("x[age]", "age", [1, 2, 3]),
        ("x[age]", "sum(age', C[age, age'])", np.sum(MATRIX, axis=1)),
        ("x[age]", "sum(age', C[age', age])", np.sum(MATRIX, axis=0)),
        ("x[age]", "C[age, age]", np.diag(MATRIX)),
        ("x[age]", "C[65+, age] + g['5-9']", np.add(MATRIX[2], 2)),
        ("x[age]", "sum(age', (age' <= age) * g[age'])", [1, 3, 7]),
        ("x[age]", "sum(age', C[age, age'] * (g[age'] - g[age]))", [3.5, 1.8, -2.3]),
        ("x[age]", "sum(age', min(g[age], g[age']) - 1)", [0, 2, 4]),
        ("x[age]", ["g[age]", 7, "1/4"], [1, 7, 0.25]),
        ("x[age, age']", "sum(age'', C[age, age''] * C[age'', age'])", (np.array(MATRIX) @ MATRIX).ravel()),
        ("x", "sum(age, age', C[age, age'] / g[age])", [np.sum(np.array(MATRIX).T / [1, 2, 4])]),
        ("x", "sum(age, 2)", [6]),
        ("x", "g[0–4] + g[ 65+ ]", [5]),
    ],
)
def test_indices_and_sums(name, formula, expected):
    assert values_of(name, formula) == pytest.approx(expected)


def test_the_entry_with_fewer_indices_holds_in_any_order():
    more = {"x[age, age']": 1, "x[age, age]": 2}
    assert values_of("x[5-9, 5-9]", 3, **more) == [2, 1, 1, 1, 3, 1, 1, 1, 2]
    assert values_of("x[age]", "2 * x[age-1]", **{"x[0-4]": 3}) == [3, 6, 12]


def test_flows_that_step_off_the_axis_or_go_nowhere_do_not_exist():
    flows = FLOWS | {"older": "X[age] -> X[age+1] : g[age+1] * X[age] for X in I, R", "mix": "R[age] -> R[age'] : 1"}
    names = ec.loads(text(flows)).structure.flow_names
    assert [name for name in names if "older" in name] == [f"older[{x}, {a}]" for x in "IR" for a in ("0-4", "5-9")]
    assert sum("mix" in name for name in names) == 6


def test_for_needs_no_groups_and_its_words_stay_names():
    flows = ["-> E : sum * for * I", "E -> I : in * E", "X -> : at * X for X in E, I"]
    model = build(flows, "EI", parameters={"sum": 2, "for": 3, "in": 4, "at": 1})
    assert ec.r0(model).value == pytest.approx(6 * 4 / 5)


def test_equations_kernels_and_matrices_take_groups():
    equations = {"I[age]": "S[age] * sum(age', C[age, age'] * I[age']) - g[age] * I[age]"}
    equations["S[age]"] = "-S[age] * sum(age', C[age, age'] * I[age'])"
    kernel = {"I[age'] -> I[age]": "C[age, age'] * exp(-g[age'] * x)"}
    matrices = {
        "transmission": {"I[age'] -> I[age]": "C[age, age'] / 10"},
        "transition": {"I[age] -> I[age]": "1 - g[age] / 10"},
    }
    texts = [
        text(None, equations=equations, initial={"S": 1}),
        text(None, head='kind = "renewal"\nperiod = 1', kernel=kernel),
        text(None, head='kind = "matrix"\nperiod = 2', **matrices),
    ]
    assert [ec.r0(ec.loads(each)).value for each in texts] == pytest.approx([radius(MATRIX)] * 3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"parameters": {"x[age]": "g"}}, r"a missing index for 'g' in parameter 'x\[age\]'.*\n.*\n.*\nWrite g\[age\]"),
        ({"parameters": {"x[age]": "g[age, age]"}}, "too many indices for 'g'"),
        ({"parameters": {"x[age]": "g[age']"}}, "the index 'age'' has no value"),
        ({"parameters": {"x[age]": "g[agee]"}}, "(?s)unknown label or index 'agee'.*Did you mean 'age'"),
        ({"parameters": {"x[5-8]": 1}}, "(?s)unknown label or index '5-8'.*Did you mean '5-9'"),
        ({"parameters": {"x[0-4]": 1}}, r"nothing for 'x\[5-9\]'"),
        ({"parameters": {"x[age]": "g[age+1]"}}, r"no member at age\+1 where age is '65\+'"),
        ({"parameters": {"x[age]": "sum(age, C[age, age])"}}, "already has a value"),
        ({"parameters": {"x[age]": "sum(age', g[age])"}}, "terms do not use it"),
        ({"parameters": {"x[age]": "sum(g[age])"}}, "a sum without its index"),
        ({"parameters": {"x[age]": "x[age]"}}, "circle"),
        ({"parameters": {"x[age]": "1 / (g[age] - 2)"}}, r"'x\[5-9\]' comes to inf"),
        ({"parameters": {"y": 1, "x[age]": "y[age]"}}, "which has no groups"),
        ({"parameters": {"g[age]": [1, 2]}}, "a list of 2 for the 3 labels of age"),
        ({"parameters": {"C[age, age']": [1, 2, 3]}}, "a single value for the 3 labels"),
        ({"parameters": {"x": [1, 2, 3]}}, r'needs an index, as in "x\[age\]"'),
        ({"parameters": {"C[0-4, age]": 1, "C[age, 5-9]": 2}}, r"'C\[0-4, 5-9\]' is in \[parameters\] twice"),
        ({"parameters": {"x[town]": "g[town]"}, "groups": AGES | {"town": 2}}, "the wrong index 'town'"),
        ({"define": {"a[age]": "b[age]", "b[age]": "a[0-4]"}}, r"circle: a\[age\] -> b\[age\] -> a\[age\]"),
        ({"flows": FLOWS | {"f": "I -> : I[age]"}}, "a missing index for 'I' in flow 'f'"),
        ({"flows": FLOWS | {"f": "-> W : I[age]"}}, r"(?s)has no value.*sum\(age, \.\.\.\)"),
        ({"initial": {"I[5-9]": -1}}, r"initial value of 'I\[5-9\]'"),
        ({"groups": {"age": ["a", "b", "a"]}}, "'a' comes twice"),
        ({"groups": {"age": 0}}, "from 1 to the limit"),
    ],
)
def test_bad_files(changes, words):
    with pytest.raises(ec.InputError, match=words):
        ec.r0(ec.loads(text(**changes)))


def test_the_caret_is_under_the_label_and_a_bare_key_gets_a_hint():
    with pytest.raises(ec.InputError, match=r'"g\[5-8\]"\n {16}\^\^\^\n'):
        ec.loads(text(parameters={"xyzw": "g[5-8]"}).replace('"xyzw"', "xyzw  "))
    with pytest.raises(ec.InputError, match=r'(?s)needs quotes.*Write "g\[age\]" = '):
        ec.loads(text().replace('"g[age]" =', "g[age] ="))


@pytest.mark.parametrize(
    ("flow", "define"),
    [("I[a, b] -> : I[a, b]", {}), ("I[a] -> : I[a]", {"gap[a, a']": "abs(a - a')"}), ("I[a] -> I[a'] : I[a]", {})],
)
def test_a_huge_product_of_axes_is_refused_before_it_is_made(flow, define):
    tracemalloc.start()
    with pytest.raises(ec.InputError, match="over the limit"):
        build([flow], groups={"a": 20_000, "b": 20_000}, define=define)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6


def ring(count, **more):
    """Each farm infects itself and the next, by a table that holds only those links."""
    links = [[str(k + 1), str((k + 1) % count + 1), 0.5] for k in range(count)]
    flows = {"infection": "-> I[farm] : sum(farm', W[farm, farm'] * I[farm'])", "recovery": "I[farm] -> : I[farm]"}
    define = {"W[farm, farm']": "2 * (farm == farm') + links[farm, farm'] / sum(farm'', links[farm, farm''])"}
    parameters = {"links[farm, farm']": {"rows": links, "absent": 0}}
    tables = {"groups": {"farm": count}, "parameters": parameters, "define": define, "flows": flows}
    return ec.from_dict({"period": 1, "infected": ["I"], **tables, **more})


def test_a_mostly_empty_table_stays_so():
    model = ring(40)
    assert len(model.parameters) == 40
    assert ec.r0(model).value == pytest.approx(3)
    wider = ec.loads(ec.dumps(model.with_parameters({"links[1, 7]": 2})))
    assert wider.parameters == {**model.parameters, "links[1, 7]": 2}


def test_setting_members_and_saving():
    model = ec.loads(text(parameters={"g[5-9]": 2, "h": 3}))
    changed = model.with_parameters({"g": 5, "g[65+]": "2 * h", "C[0-4,age]": 0.1, "I[5-9]": 7})
    expected = radius([[0.1] * 3, *MATRIX[1:]], [5, 5, 6])
    for each in (changed, ec.loads(ec.dumps(changed)), pickle.loads(pickle.dumps(changed))):
        assert ec.r0(each).value == pytest.approx(expected)
        assert each.initial_state().tolist() == [0, 7, 0]
    with pytest.raises(ec.InputError, match="unknown label or index '70'"):
        model.with_parameters({"g[70]": 1})


def test_tables_and_series_from_python_are_matched_by_label():
    labels, shuffled = AGES["age"], ["65+", "0-4", "5-9"]
    contacts = pd.DataFrame(MATRIX, labels, labels).loc[shuffled, shuffled[::-1]]
    parameters = {"C[age, age']": contacts, "k[age]": pd.Series([4, 1, 2], shuffled)}
    tables = {"groups": AGES, "parameters": parameters, "define": {"g[age]": "k[age] * heat[age]"}, "flows": FLOWS}
    model = ec.from_dict({"period": 1, "infected": ["I"], "series": {"heat[age]": [[1], [1], [1]]}, **tables})
    assert ec.r0(model).value == pytest.approx(radius(MATRIX))
    hotter = model.with_series(heat={"65+": [1, 1], "0-4": [3], "5-9": [1]}).with_series({"heat[5-9]": [2]})
    assert ec.r0(ec.loads(ec.dumps(hotter))).value == pytest.approx(radius(MATRIX, [3, 4, 4]))


def test_a_member_overrides_its_name_in_either_order():
    model = ec.loads(text())
    for each in (model, model.written_out):
        assert ec.r0(each.with_parameters({"g[5-9]": 7, "g": 3})).value == pytest.approx(radius(MATRIX, [3, 7, 3]))


@pytest.mark.parametrize(
    "values", [[4, 2, 1], np.array([4.0, 2, 1]), "[4, 2, 1]", pd.Series([1, 4, 2], ["65+", "0-4", "5-9"])], ids=type
)
def test_a_table_is_set_whole(values):
    model = ec.loads(text()).with_parameters(g=values, C=np.transpose(MATRIX))
    assert ec.r0(ec.loads(ec.dumps(model))).value == pytest.approx(radius(np.transpose(MATRIX), [4, 2, 1]))


@pytest.mark.parametrize(
    ("heading", "labels", "advice"),
    [
        ("code", AGES["age"], 'its own, say by = "code"$'),
        ("station", "ABC", 'Choose one, .* by = "COLUMN"'),
        ("herd", "123", 'is repeated .* by = "COLUMN"'),
    ],
)
def test_a_long_table_of_series_without_by_is_told_of_it(tmp_path, heading, labels, advice):
    rows = [f"2021-{month:02}-01,{label},{month}" for month in range(1, 13) for label in labels]
    (tmp_path / "w.csv").write_text("\n".join([f"date,{heading},warmth", *rows]))
    (tmp_path / "m.toml").write_text(text() + '\n[series."T[age]"]\nfile = "w.csv"\ncolumn = "warmth"')
    with pytest.raises(ec.InputError, match=advice):
        ec.load(tmp_path / "m.toml")


@pytest.mark.parametrize(
    "changes",
    [
        {"parameters": {"g[Washington, DC]": 1}},
        {"parameters": {"x": "C[Coast, Washington,DC]"}},
        {"parameters": {"x": "C[Washington, DC]"}},
        {"flows": FLOWS | {"f": "I[Washington, DC] -> : 1"}},
        {"initial": {"I[Washington, DC]": 1}},
    ],
)
def test_a_label_with_a_comma_is_told_to_take_quotes(changes):
    written = text(groups={"age": ["Coast", "Washington, DC", "Hill"]}, **changes)
    with pytest.raises(ec.InputError, match=r'in quotes: .*"Washington, DC"\]') as caught:
        ec.loads(written)
    assert "\n\n" not in str(caught.value)
    model = ec.loads(text(groups={"age": ["Coast", "Washington, DC", "Hill"]}))
    with pytest.raises(ec.InputError, match=r"g\['Washington, DC'\]"):
        model.with_parameters({"g[Washington, DC]": 7})
    assert model.with_parameters({"g['Washington, DC']": 7}).parameters['g["Washington, DC"]'] == 7


@pytest.mark.parametrize(
    "entries",
    [
        {"h": [1, 2, 3]},
        {"h": {"file": "h.csv"}},
        {"h": "2 * g[age]"},
        {"h[age": 1},
        {"h[0-4]": 1, "h[5-8]": 1, "h[65+]": 1},
    ],
)
def test_a_name_whose_entry_is_at_fault_raises_no_more(entries):
    with pytest.raises(ec.InputError) as caught:
        ec.loads(text(FLOWS | {"death": "I[age] -> : h[age] * I[age]"}, parameters=entries))
    assert "\n\n" not in str(caught.value)
    assert "death" not in str(caught.value)


def test_an_empty_group_is_shown_guards_that_work():
    def r0(share):
        flows = FLOWS | {"infection": f"-> I[age] : N[age] * sum(age', C[age, age'] * {share})"}
        return ec.r0(ec.loads(text(flows, parameters={"N[age]": [0, 10, 20]}))).value

    guards = ["where(N[age'] > 0, I[age'] / N[age'], 0)", "max(N[age'], 1)"]
    with pytest.raises(ec.InputError, match="nobody in it divides by 0") as caught:
        r0("I[age'] / N[age']")
    assert all(guard in str(caught.value) for guard in guards)
    expected = radius(np.array(MATRIX)[1:, 1:], (2, 4))
    assert [r0(guards[0]), r0(f"I[age'] / {guards[1]}")] == pytest.approx([expected] * 2)
