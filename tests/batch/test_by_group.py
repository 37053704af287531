"""Sweeps, uncertainty and maps of models with groups."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import case, more, shared_data

import epicycle as ec
from epicycle.model import grouped

# All ages mix in proportion and recover alike, so that R0 = mean(heat) Σ b / 4.
MODEL = ec.loads("""
time_unit = "year"
infected = ["I"]
groups.age = ["0-4", "5-64", "65+"]
parameters = {"b[age]" = [1, 2, 0.5]}
initial = {"S[age]" = 1}
series."heat[age]".values = [[0.5, 1.5], [0.5, 1.5], [0.5, 1.5]]
[flows]
infection = "S[age] -> I[age] : b[age] * heat[age] * S[age] * sum(age', I[age'])"
recovery = "I[age] -> : 4 * I[age]"
""")


def test_a_name_is_one_member_or_all_and_the_member_holds():
    assert ec.sweep(MODEL, {"b[65+]": [1, 5]}).r0.values == pytest.approx([1, 2])
    assert ec.sweep(MODEL, {"b[0-4]": [2], "b": [1, 3]}).r0.values.ravel() == pytest.approx([1, 2])
    assert ec.sweep(MODEL, {"S": [2], "S[5-64]": [0.25]}).r0.item() == pytest.approx(3.5 / 4)
    with pytest.raises(ec.InputError, match="are the same"):
        ec.sweep(MODEL, {"b": [1], "b[age]": [2]})
    with pytest.raises(ec.InputError, match="0-5"):
        ec.sweep(MODEL, {"b[0-5]": [1]})


def test_the_type_number_of_any_members(cli):
    Path("m.toml").write_text(ec.dumps(MODEL))
    run = cli("sweep", "m.toml", "--vary", "b[0-4]=1:3:2", "--type", "I[0-4],I[65+]", "--type", "I", "--output", "s.nc")
    assert run.code == 0, run.err
    found = xr.load_dataset("s.nc")
    assert found["type_number_I[0-4]_I[65+]"].values == pytest.approx([0.75, 1.75])
    assert found["type_number_I"].values == pytest.approx(found.r0.values)
    assert ec.r0(ec.loads(found.attrs["model"])).value == pytest.approx(3.5 / 4)


def test_a_map_and_an_uncertainty_by_member():
    heat = xr.DataArray(np.outer([1.0, 2.0], np.ones(12)), dims=("x", "month"), coords={"x": [1, 2]})
    b = xr.DataArray([1.5, 0.5], coords={"x": [1, 2]})
    found = ec.r0_map(MODEL, {"heat[0-4]": 0.5 * heat, "heat": heat, "b[65+]": b})
    assert found.r0.values == pytest.approx([1, 1.5], abs=1e-4)
    spread = ec.uncertainty(MODEL, {"b": "uniform(1, 3)"}, samples=16)
    assert spread._values == pytest.approx(0.75 * spread._draws["b"])


def test_a_large_model_is_solved_point_by_point_and_says_why(monkeypatch):
    monkeypatch.setattr(grouped, "LARGE", 1)
    found = ec.sweep(MODEL, {"b[0-4]": [2], "b": [1, 3]}, types="I[5-64]")
    assert found.r0.values.ravel() == pytest.approx([1, 2])
    assert found["type_number_I[5-64]"].values[0, 0] == pytest.approx(1)
    assert "too large for a compiled kernel" in found.slow_path


@pytest.mark.parametrize(
    ("name", "varied", "ends"),
    [("dengue-towns", "emergence", (900, 9000)), *more(("measles-by-age", "coverage", (0.8, 0.99)))],
)
def test_compiled_sweeps_agree_with_single_answers(name, varied, ends):
    model = case(name)
    found = ec.sweep(model, {varied: np.linspace(*ends, 128)})
    assert found.fast_path.all()
    truth = ec.r0(model.with_parameters({varied: ends[1]}))
    assert abs(found.r0[-1] - truth.value) <= found.error[-1] + truth.error


def test_influenza_in_sixteen_ages():
    found = ec.sweep(ec.load(shared_data("contacts/flu-uk.toml")), {"q": np.linspace(0.03, 0.06, 32)})
    assert found.fast_path.all()
    assert (np.abs(found.r0 - 1.208565564 * found.q / 0.03) <= found.error + 1e-9).all()
