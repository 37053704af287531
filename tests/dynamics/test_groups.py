"""Runs of models with groups: as vectors and written out, by member and in total."""

import numpy as np
import pandas as pd
import pytest
from support import case, shared_data

import epicycle as ec
from epicycle.dynamics import mean_run, vector_system
from epicycle.model import grouped, writing_out
from epicycle.present import plots

AGES, TOWNS = ["young", "old"], ["A", "B", "C"]


def towns(flows=None, initial=None, **parameters):
    """An outbreak in two ages and a chain of three towns, with a school term."""
    force = "q[age] * (1 + window(t, 10, 25)) * sum(town', W[town, town'] * sum(age', I[age', town'])) / 1000"
    return ec.from_dict(
        {
            "period": 50,
            "infected": ["I"],
            "groups": {"age": AGES, "town": TOWNS},
            "parameters": {
                "q[age]": [0.5, 0.3],
                "W[town, town']": [[1, 0.01, 0], [0.02, 1, 0.01], [0, 0.03, 1]],
                "gamma[town]": 0.25,
                **parameters,
            },
            "flows": {
                "cases": f"S[age, town] -> I[age, town] : {force} * S[age, town]",
                "recovery": "I[age, town] -> R[age, town] : gamma[town] * I[age, town]",
                **(flows or {}),
            },
            "initial": {"S[age, town]": 500, "I[young, A]": 1, **(initial or {})},
        }
    )


def decaying(flows, **initial):
    tables = {"period": 10, "infected": ["I"], "groups": {"g": 2}, "flows": flows}
    return ec.from_dict({**tables, "initial": {f"{name}[g]": value for name, value in initial.items()}})


@pytest.fixture
def only_vectors(monkeypatch):
    """Every model with groups is too large to write out."""
    monkeypatch.setattr(writing_out, "MOST_COMPARTMENTS", 0)


def assert_same(one, other, rtol=1e-7):
    for kind in ("compartments", "flows"):
        assert list(getattr(one, kind)) == list(getattr(other, kind))
        for name, values in getattr(one, kind).items():
            np.testing.assert_allclose(values, getattr(other, kind)[name], rtol=rtol, err_msg=name)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (towns, {"start": 3, "end": 70, "step": 0.7}),
        (lambda: case("measles-by-age").with_parameters({"I[5-9]": 1e-20}), {"start": 90, "end": 130}),
        (lambda: case("dengue-towns").with_parameters({"I[Coast]": 5}), {"end": 70, "step": 7}),
    ],
)
def test_vectors_give_what_the_members_written_out_give(make, options, monkeypatch):
    written = ec.simulate(make(), **options)
    monkeypatch.setattr(writing_out, "MOST_COMPARTMENTS", 0)
    assert_same(ec.simulate(make(), **options), written)


def test_vectors_come_back_from_a_trough_below_the_smallest_float(only_vectors):
    flows = {"birth": "-> I[g] : 20 * window(t, 5, 10) * I[g]", "death": "I[g] -> : 20 * window(t, 0, 5) * I[g]"}
    run = ec.simulate(decaying(flows, I=[1e-260, 1e-290]), times=[0, 1, 5, 9, 10])
    np.testing.assert_allclose(run.compartments["I[2]"], 1e-290 * np.exp([0, -20, -100, -20, 0]), rtol=1e-7)
    np.testing.assert_allclose(run.flows["birth[1]"][-2:], 1e-260 * np.exp([-20, 0]), rtol=1e-7)


def test_vectors_count_flows_that_cancel_and_pass_a_switch_of_the_state(only_vectors):
    flows = {
        "death": "I[g] -> : I[g]",
        "through": "X[g] -> : 1 + cos(20 * pi * t / 3)",
        "back": "-> X[g] : 1 + cos(20 * pi * t / 3)",
        "alarm": "-> V[g] : I[g] < 0.5",
    }
    run = ec.simulate(decaying(flows, I=[1, 2], X=1), end=3, step=1)
    exact = run.times + np.sin(20 * np.pi * run.times / 3) / (20 * np.pi / 3)
    np.testing.assert_allclose(run.flows["through[1]"].cumsum(), exact, rtol=1e-7)
    assert run.compartments["V[2]"][-1] == pytest.approx(3 - np.log(4), rel=1e-7)


def test_vectors_name_the_member_at_fault(only_vectors):
    with pytest.raises(ec.InputError, match=r"flow 'recovery\[young, B\]' is negative"):
        ec.simulate(towns().with_parameters({"gamma[B]": -1}))
    with pytest.raises(ec.NoAnswerError, match=r"'I\[2\]' goes below zero at t = 1\.5"):
        ec.simulate(decaying({"death": "I[g] -> : 2"}, I=[8, 3]))
    with pytest.raises(ec.NoAnswerError, match=r"'I\[2\]' blows up at t = 0\.5"):
        ec.simulate(decaying({"birth": "-> I[g] : I[g]^2"}, I=[1, 2]))


def test_a_stiff_model_is_written_out_if_it_can_be(monkeypatch):
    flows = {"fast": "X[g] -> : 1e7 * X[g]", "death": "I[g] -> X[g] : I[g]"}
    monkeypatch.setattr(grouped, "LARGE", 0)
    monkeypatch.setattr("epicycle.numerics.stepping.long_vectors._SPARE_STEPS", 10)
    assert isinstance(vector_system.system_of(grouped.any_size(decaying(flows, I=1))), vector_system.VectorSystem)
    assert ec.simulate(decaying(flows, I=1), times=[0, 2]).compartments["I"][-1] == pytest.approx(2 * np.exp(-2))
    monkeypatch.setattr(writing_out, "MOST_COMPARTMENTS", 0)
    with pytest.raises(ec.NoAnswerError, match="too large for the solver of stiff"):
        ec.simulate(decaying(flows, I=1))


@pytest.fixture(scope="module")
def outbreak():
    return ec.simulate(towns(), step=2)


def test_totals_and_sums_by_a_group_add_up_their_members(outbreak, only_vectors, monkeypatch):
    monkeypatch.setattr(mean_run, "_VALUES_AT_ONCE", 200)
    by_town = ec.simulate(towns(), step=2, by="town")
    assert list(by_town.flows)[:4] == ["cases", "cases[A]", "cases[B]", "cases[C]"]
    for run in (outbreak, by_town):
        np.testing.assert_allclose(sum(run.compartments[name] for name in "SIR"), 3001)
    for kind, name in (("compartments", "I"), ("flows", "cases")):
        members = sum(getattr(outbreak, kind)[f"{name}[{age}, B]"] for age in AGES)
        np.testing.assert_allclose(getattr(by_town, kind)[f"{name}[B]"], members, rtol=1e-7)
    with pytest.raises(ec.InputError, match=r"unknown group 'twon'\. Did you mean 'town'"):
        ec.simulate(towns(), by="twon")
    with pytest.raises(ec.InputError, match=r"needs a model with \[groups\]"):
        ec.simulate(ec.load("sir-seasonal"), by="age")


def test_a_dataset_has_the_groups_as_dimensions(outbreak):
    dataset = outbreak.to_xarray()
    assert dataset["cases"].dims == ("time", "age", "town")
    np.testing.assert_array_equal(dataset["I"].sel(age="old", town="B"), outbreak.compartments["I[old, B]"])
    run = ec.simulate(case("measles-by-age"), start="2020-01-01", end="2020-01-03", step=1)
    dataset = run.to_xarray()
    assert dataset["growing_up"].dims == ("time", "growing_up_X", "age")
    assert not dataset["growing_up"].sel(age="20+").any()
    np.testing.assert_allclose(dataset["death"].sum(["death_X", "age"]), run.flows["death"])
    assert str(dataset["date"].values[-1]).startswith("2020-01-03")
    assert ec.simulate(ec.load("sir-seasonal"), times=[0, 0.1]).to_xarray()["I"].dims == ("time",)


def test_the_infections_by_age_in_the_uk_and_with_its_matrices_transposed():
    path = shared_data("contacts/flu-uk.toml")
    flows = ec.simulate(ec.load(path), times=[0, 365]).flows
    found = [round(flows[name][-1]) for name in ("infection", "infection[10-14]", "infection[75+]")]
    assert found == [13_786_167, 1_139_060, 573_494]
    text = path.read_text().replace('"uk-', f'"{path.parent.as_posix()}/uk-')
    transposed = ec.loads(text.replace("C[age, age'] * I", "C[age', age] * I"))
    assert round(ec.simulate(transposed, times=[0, 365]).flows["infection[75+]"][-1]) == 353_623


def test_many_members_make_a_short_summary_and_a_heat_map():
    flows = {"cases": "S[a, b] -> I[a, b] : a * b * S[a, b] * I[a, b] / 1e4", "recovery": "I[a, b] -> : I[a, b]"}
    tables = {"period": 2, "infected": ["I"], "groups": {"a": 3, "b": 400}, "flows": flows}
    run = ec.simulate(ec.from_dict({**tables, "initial": {"S[a, b]": 10, "I[a, b]": 1}}), step=0.5)
    assert len(str(run).splitlines()) < 35
    *totals, strips, heat = plots.draw(run).axes
    assert [len(ax.lines) for ax in totals] == [1, 1, 1]
    assert len(strips.child_axes) == 3
    np.testing.assert_allclose(heat.collections[0].get_array().sum(axis=0), run.flows["cases"][1:])


def test_a_plot_takes_totals_members_and_groups_of_members(outbreak):
    def drawn(names):
        return outbreak.plot(plots.Figure().subplots(), compartments=names)

    total, member = drawn("I, I[old,B]").lines
    np.testing.assert_array_equal(total.get_ydata(), outbreak.compartments["I"])
    np.testing.assert_array_equal(member.get_ydata(), outbreak.compartments["I[old, B]"])
    lowest = drawn(["cases[old, town]"]).child_axes[0]
    np.testing.assert_array_equal(lowest.lines[0].get_ydata(), outbreak.flows["cases[old, C]"][1:])
    with pytest.raises(ec.InputError, match="unknown label or index 'D'"):
        drawn("I[old, D]")


def test_the_command_writes_members_and_totals(cli, tmp_path):
    (tmp_path / "towns.toml").write_text(ec.dumps(towns()))
    flows = cli("simulate", "towns.toml", "--by", "age", "--step", "25", "--json", "--output", "run.csv").json["flows"]
    table = pd.read_csv(tmp_path / "run.csv")
    assert list(table)[:4] == ["t", "S", "S[young]", "S[old]"]
    np.testing.assert_allclose(table["cases[young]"] + table["cases[old]"], flows["cases"])
