"""What a user sees of a model with groups: the guards of `check`, and words, plots and pages that stay short."""

import html
import re
from pathlib import Path

import numpy as np
import pytest
from support import build, case, shared_data

import epicycle as ec
from epicycle.model.as_written import AsWritten
from epicycle.present import plots, typeset
from epicycle.present.figures.groups import table_panels
from epicycle.threshold.mixing import mixing_doubts

SIZES = np.array([100.0, 300.0, 1200.0])
MEETINGS = np.array([[500, 300, 600], [300, 2400, 1500], [600, 1500, 9000]])
RECIPROCAL = MEETINGS / SIZES[:, None]
"""A row is one person's contacts."""
MADE_UP = np.array([[5, 1, 3], [2, 8, 0.2], [4, 6, 7]])
USUAL = "q * S[age] * sum(age', C[age, age'] * I[age'] / N[age'])"


def by_age(rate=USUAL, contacts=RECIPROCAL, labels=("0-4", "5-19", "20+"), define=None, **tables):
    return build(
        {"infection": f"S[age] -> I[age] : {rate}", "recovery": "I[age] -> R[age] : I[age]"},
        groups={"age": list(labels)},
        parameters={"q": 0.2, "N[age]": SIZES.tolist(), "C[age, age']": contacts.tolist()},
        define={"alive[age]": "S[age] + I[age] + R[age]", **(define or {})},
        initial={"S[age]": "N[age]"},
        **tables,
    )


def plain(text):
    return " ".join(str(text).split())


@pytest.mark.parametrize(
    ("rate", "contacts", "warning"),
    [
        (USUAL, RECIPROCAL, None),
        (USUAL, MADE_UP, None),
        (USUAL, MEETINGS / 1000, None),
        (USUAL, RECIPROCAL.T, "'C' looks transposed"),
        (USUAL.replace("N[", "alive["), RECIPROCAL.T, "'C' looks transposed"),
        ("S[age] * force[age]", RECIPROCAL.T, "write C[age', age]"),
        (USUAL.replace("C[age, age']", "C[age', age]"), RECIPROCAL, "write C[age, age']"),
        (USUAL.replace("C[age, age']", "C[age', age]"), RECIPROCAL.T, None),
        (USUAL.replace("C[age, age']", "(C[age, age'] + C[age', age])"), RECIPROCAL.T, None),
        (USUAL.replace("C[age, age']", "turned[age, age']"), RECIPROCAL.T, None),
        (USUAL.replace("N[age']", "N[age]"), RECIPROCAL, "by N[age], the size of the group that they infect"),
        (USUAL.replace("N[age']", "alive[age]"), MADE_UP, "usually found with alive[age']"),
        ("q * S[age] / N[age] * sum(age', C[age, age'] * I[age'])", RECIPROCAL, "by N[age]"),
        (USUAL.replace("I[age']", "I[age]"), RECIPROCAL, "Give 'I' the index age'"),
        ("S[age] * sum(age', C[age, age'] * share[age])", MADE_UP, "infects only itself"),
        ("S[age] * I[age] * sum(age', C[age, age'] / N[age'])", MADE_UP, None),
        # Commuters meet at work.
        ("S[age] * sum(age', C[age, age'] * sum(age'', C[age'', age'] * I[age'']) / N[age'])", MADE_UP, None),
        # The contacts of the infected, of which a share meet a susceptible; and the usual coupling of patches.
        ("q * S[age] * sum(age', C[age', age] * I[age'] / N[age])", RECIPROCAL, None),
        (USUAL.replace("N[age']", "N[age]"), RECIPROCAL.T, None),
        ("q * S[age] / N[age] * sum(age', C[age, age'] * I[age'])", MADE_UP, None),
        ("q * S[age] * sum(age', C[age, age'] * I[age']) / sum(age', C[age, age'] * N[age'])", RECIPROCAL.T, None),
    ],
)
def test_only_strong_evidence_of_a_slip_is_warned_of(rate, contacts, warning):
    define = {
        "force[age]": "q * sum(age', (1 + cos(2*pi*t) / 2) * C[age, age'] * share[age'])",
        "share[age]": "I[age] / alive[age]",
        "turned[age, age']": "C[age, age'] * N[age'] / N[age]",
    }
    found = mixing_doubts(by_age(rate, contacts, define=define))
    assert len(found) == (warning is not None)
    assert all(warning in each for each in found)


@pytest.mark.parametrize(("infected", "count"), [("I[p']", 0), ("I[p]", 1)])
def test_leaving_a_patch_is_not_a_missing_prime(infected, count):
    force = f"S[p] * sum(p', m[p, p'] * {infected})"
    moves = "sum(p', m[p', p] * I[p']) - sum(p', m[p, p'] * I[p]) - I[p] * sum(p', m[p, p'])"
    equations = {"S[p]": f"-{force}", "I[p]": f"{force} + {moves}"}
    parameters = {"m[p, p']": MADE_UP.tolist()}
    model = build(None, groups={"p": 3}, parameters=parameters, equations=equations, initial={"S[p]": 1})
    assert len(mixing_doubts(model)) == count


def test_vectors_may_be_divided_by_the_hosts_that_they_bite():
    model = build(
        [
            "S[town] -> I[town] : S[town] * sum(town', C[town, town'] * V[town'] / N[town])",
            "U[town] -> V[town] : U[town] * I[town] / N[town]",
        ],
        infected=["I", "V"],
        groups={"town": 3},
        parameters={"N[town]": SIZES.tolist(), "C[town, town']": MADE_UP.tolist()},
        initial={"S[town]": "N[town]", "U[town]": "5 * N[town]"},
    )
    assert mixing_doubts(model) == []


def test_check_writes_one_rate_out_and_draws_the_table_the_right_way_round():
    result = ec.check(by_age(contacts=RECIPROCAL.T))
    assert "looks transposed" in result.warnings[0]
    assert "infection[0-4] = q * S[0-4] * sum(age', …)" in plain(result)
    assert "+ C[0-4, 20+] * I[20+] / N[20+] 0.5 * I[20+] / 1200" in plain(result)
    [ax] = [ax for ax in plots.draw(result).axes if ax.images]
    assert (ax.images[0].get_array() == RECIPROCAL.T).all()
    assert ax.yaxis_inverted()
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("Rows: age (first index)", "Columns: age' (second index)")
    assert "C[20+, 0-4] = 6" in ax.get_title("left")


def test_a_large_sparse_table_is_one_row_and_a_dot_for_each_entry():
    rows = [[k, k % 400 + 1, k] for k in range(1, 401)]
    model = ec.from_dict(
        {
            "infected": ["I"],
            "groups": {"farm": 400},
            "parameters": {"W[farm, farm']": {"rows": rows, "absent": 0}},
            "flows": {"spread": "-> I[farm] : sum(farm', W[farm, farm'] * I[farm'])", "end": "I[farm] -> : I[farm]"},
        }
    )
    assert "400 × 400 values, of which 400 are not 0: 1 to 400" in str(model)
    assert len(str(model).splitlines()) < 20
    dots = plots.figure_of(("", table_panels(AsWritten(model).tables()))).axes[0].collections[0]
    assert dots.get_offsets().tolist() == [[column - 1, row - 1] for row, column, _ in rows]


def test_texas_in_words():
    model = ec.load(shared_data("commuting/flu-texas.toml"))
    assert len(str(model).splitlines()) < 30
    assert mixing_doubts(model) == []


def test_many_members_are_a_few_rows_and_a_heat_map():
    model = build(
        ["-> I[farm] : (2 + cos(2*pi*t)) * farm * sum(farm', I[farm']) / 78", "I[farm] -> : I[farm]"],
        groups={"farm": 12},
    )
    season = ec.infection_season(model)
    assert re.findall(r"I\[(\w+)\]", str(season)) == ["farm", "12", "11", "10", "9"]
    total, members = plots.draw(season).axes
    curves = [season.values[f"I[{farm}]"] for farm in range(1, 13)]
    assert total.lines[0].get_ydata() == pytest.approx(np.sum(curves, axis=0))
    assert np.array_equal(members.collections[0].get_array(), curves)
    assert len(str(ec.r0(model)).splitlines()) < 30


def test_equations_are_typeset_with_their_indices():
    lines = [html.unescape(re.sub("<[^>]*>| ", "", line)) for line in typeset.equations(case("measles-by-age"))]
    assert lines[0].startswith("dSagedt=δage,0-4·births−λage·Sage+(1−vaccinatedage−1)·ageingage−1·Sage−1−")
    assert any(line.startswith("λage=q·(∑age′") for line in lines)
    moving = build(["I[town] -> I[town'] : town * I[town]"], groups={"town": 2})
    assert re.sub("<[^>]*>| ", "", typeset.equations(moving)[0]) == "dItowndt=∑town′town′·Itown′−∑town′town·Itown"


def test_labels_stay_text_and_the_page_holds_the_tables(cli, monkeypatch):
    def declined(*_):
        raise ec.NoAnswerError("left out here, as other tests have it")

    for analysis in ("risk", "sensitivity", "final_size", "cycle"):
        monkeypatch.setattr(ec, analysis, declined)
    model = by_age(contacts=RECIPROCAL.T, labels=["<b>x", r"$\frac{a$", "[/red]"])
    assert len(ec.report(model, "report.html").reasons) == 3
    page = Path("report.html").read_text("utf-8")
    assert "<b>" not in page
    assert "looks transposed" in page
    again = ec.loads(html.unescape(re.search('<pre id="model">(.*)</pre>', page, re.DOTALL)[1]))
    assert again.parameters == model.parameters


@pytest.mark.parametrize("towns", [["a", "b"], ["1", "2"]], ids=["own labels", "shared labels"])
def test_grouped_equations_are_saved_as_flows(towns):
    force = "S[age, town] * sum(age', town', b[age] * I[age', town'])"
    model = build(
        None,
        groups={"age": 2, "town": towns},
        parameters={"b[age]": [0.3, 0.5]},
        equations={"S[age, town]": f"-{force}", "I[age, town]": f"{force} - I[age, town]"},
        initial={"S[age, town]": 1},
    )
    result = ec.check(model)
    assert f"+ b[1] * I[2, {towns[1]}] 0.3 * I[2, {towns[1]}]" in plain(result)
    assert str(result).count("Written out") == 1
    assert "[equations]" not in result.as_flows()
    assert ec.r0(ec.loads(result.as_flows())).value == pytest.approx(2 * (0.3 + 0.5))


def test_labels_with_signs_at_the_command_line(cli):
    Path("m.toml").write_text(ec.dumps(by_age(labels=["<5", "[5,20)", ">=20+"])), "utf-8")
    found = cli("check", "m.toml", "--set", "N[>=20+]=7", "--set", 'N["[5,20)"] = 8', "--json").json
    assert [value for name, value in found["parameters"].items() if name[0] == "N"] == [100, 8, 7]


def test_a_series_for_each_member_at_the_command_line(cli):
    text = ec.dumps(
        build(
            ["-> I[town] : b[town] * I[town]", "I[town] -> : I[town]"],
            groups={"town": ["A", "B"]},
            parameters={"b[town]": 1},
        )
    )
    Path("m.toml").write_text(text.replace('"b[town]" = 1', '[series."b[town]"]'))
    Path("wide.csv").write_text("month,B,A\n" + "".join(f"{month},3,2\n" for month in range(1, 13)))
    rows = (f"{month},{town},{value}\n" for town, value in (("B", 3), ("A", 2)) for month in range(1, 13))
    Path("long.csv").write_text("month,place,rate\n" + "".join(rows))
    for source in ("wide.csv", "long.csv:rate;by=place"):
        # Town B sustains the infection alone, so acting on A cannot stop it.
        found = cli("r0", "m.toml", "--series", f"b={source}", "--type", "I[A]", "--type", "I[B], I[A]", "--json").json
        assert found["type_numbers"] == pytest.approx({"I": 3, "I[A]": None, "I[B],I[A]": 3})


def test_formula_declines_three_groups_that_mix_and_serves_strains():
    result = ec.formula(by_age())
    assert result.averaged is None
    assert "3 members of 'I' infect one another" in plain(result)
    assert result.values["exact"] == pytest.approx(0.2 * np.linalg.eigvals(RECIPROCAL).real.max())
    strains = build(
        ["-> I[strain] : b[strain] * I[strain]", "I[strain] -> : I[strain]"],
        groups={"strain": ["A_1", "B", "C"]},
        parameters={"b[strain]": [1, 2, 3]},
    )
    result = ec.formula(strains)
    assert result.averaged == "max(b[A_1], b[B], b[C])"
    assert r"{b}_{\text{A\_1}}" in result.latex


def test_equations_too_large_to_read_as_flows_still_print():
    model = build(None, groups={"farm": 2001}, equations={"I[farm]": "2 * I[farm] - I[farm]"})
    assert "I[farm] 2 * I[farm] - I[farm]" in plain(model)


def test_the_entries_of_a_table_share_its_elasticity(cli):
    Path("m.toml").write_text(ec.dumps(by_age()), "utf-8")
    assert "C[0-4, 20+]" not in cli("sensitivity", "m.toml").out
    text = cli("sensitivity", "m.toml", "--by-member").out
    assert "C[age, age'] +1.000000" in plain(text)
    assert sum(map(float, re.findall(r"C\[\d.*\] +(\S+)", text))) == pytest.approx(1, abs=1e-5)
