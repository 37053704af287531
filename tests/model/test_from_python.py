"""Models built and inspected in code, and what Python is told when it is at fault."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import build

import epicycle as ec


@pytest.mark.parametrize("name", ec.examples())
def test_the_tables_of_a_file_give_its_model(name):
    built, read = ec.from_dict(tomllib.loads(ec.examples()[name])), ec.load(name)
    assert (built.flows, built.parameters, built.series) == (read.flows, read.parameters, read.series)
    assert ec.loads(ec.dumps(built)).series == read.series


def test_numpy_and_pandas_serve_as_tables():
    heat = pd.Series(np.tile([50.0, 68.0], 12), pd.date_range("2020-01-01", periods=24, freq="MS"))
    heat.attrs["units"] = "degF"
    model = ec.from_dict(
        {
            "flows": {"infection": "-> I : β * heat * I", "recovery": "I -> : g * I"},
            "parameters": pd.Series({"β": np.float32(0.5), "g": 3}),
            "series": {"heat": {"values": heat, "unit": "degC"}},
            "infected": np.array(["I"]),
            "time_unit": "day",
        }
    )
    assert model.series["heat"] == pytest.approx((10, 20) * 6)
    assert ec.r0(model).value == pytest.approx(0.5 * 15 / 3)


def test_flows_are_shown_as_written_or_as_read():
    assert dict(build(["S -> I : 2*S*I", "I -> : I"]).flows) == {"f0": "S -> I : 2*S*I", "f1": "I -> : I"}
    read = build(None, equations={"S": "-2*S*I", "I": "2*S*I - I"})
    assert dict(read.flows) == {"S_to_I": "S -> I : 2 * S * I", "out_of_I": "I -> : I"}


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ec.loads({}), "use from_dict"),
        (lambda: ec.load(3), "path of a file"),
        (lambda: ec.load("sir-seasonal", series=[1]), "series must be a mapping"),
        (lambda: ec.load("sir-seasonal").with_parameters("ratio"), "mapping"),
        (lambda: ec.dumps("sir-seasonal"), "expected a model"),
        (lambda: ec.from_dict("x = 1"), "dict with the keys"),
        (lambda: ec.from_dict({"initial": {"S": None}}), r"tables\['initial'\]\['S'\] must be"),
        (lambda: ec.from_dict({"infected": ["I"], "flows": {"out": "I -> : gama * I"}}), r"(?s)'gama'.*\^\^\^\^"),
        (lambda: ec.series(pd.Series([1.0]), where="a=b"), "where must be"),
        (lambda: ec.series(pd.Series([1.0]), unit=1), "unit must be text"),
    ],
)
def test_a_wrong_type_is_named(call, words):
    with pytest.raises(ec.InputError, match=words):
        call()


def test_an_error_names_the_keyword_in_python_and_the_flag_at_the_command_line(cli):
    Path("t.csv").write_text("date,heat\n01/02/2020,1\n03/07/2020,2\n")
    assert "--date-order dmy" in cli("series", "t.csv").err
    with pytest.raises(ec.InputError, match='date_order="dmy"'):
        ec.series("t.csv")


def test_a_result_keeps_its_warnings_and_they_point_at_the_caller():
    with pytest.warns(ec.EpicycleWarning) as given:
        result = ec.r0(build(["-> I : I + 1", "I -> : 2 * I"]))
    assert list(result.warnings) == result.to_dict()["warnings"] == [str(each.message) for each in given]
    assert given[0].filename == __file__
    assert ec.r0(ec.load("sir-seasonal")).warnings == ()
