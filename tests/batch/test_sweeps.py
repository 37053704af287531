"""Sweeps and uncertainty: the compiled kernel against the general solver and closed forms."""

import socket
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support import case, more, one_stage

import epicycle as ec
from epicycle.batch import costs
from epicycle.compiled.cache import generated
from epicycle.numerics import cluster


def assert_sample_agrees(model, found, count=12, types=None):
    table = found.to_dataframe().reset_index()
    for _, row in table[table.status == 0].sample(count, random_state=0).iterrows():
        changed = model.with_parameters({name: row[name] for name in found.coords})
        truth = ec.r0(changed, rtol=1e-9)
        assert abs(row.r0 - truth.value) <= row.error + truth.error <= 1.01e-6 * truth.value
        assert row.r0_averaged == pytest.approx(truth.averaged, rel=1e-4)
        if types:
            assert (
                abs(row[f"type_number_{types}"] - truth.type_numbers[types]) <= row[f"type_number_{types}_error"] + 1e-8
            )


@pytest.mark.parametrize(
    ("name", "ranges", "share"),
    [
        ("chikungunya-reunion", {"trough": (0, 1), "mu": (0.02, 0.3)}, 1),
        ("two-strains", {"beta1": (0.1, 2), "beta2": (1, 9)}, 1),
        ("seirs-vaccination", {"campaign": (10, 100), "beta": (10, 50)}, 1),
        ("seir-threshold", {"delta": (0.01, 3), "gamma": (0.01, 3)}, 0.95),
        ("fast-and-slow", {"beta": (10, 40), "gamma": (3, 5)}, 1),
        *more(("plague-bombay", {"warming": (-4, 4), "K": (1e4, 1e5)}, 1)),
    ],
)
def test_sweeps_agree_with_single_answers(name, ranges, share, monkeypatch):
    # Each model's own kernel, whatever the cache holds. It must leave the stiff one to the general kernel.
    monkeypatch.setattr(costs, "own_kernel_pays", lambda *_: True)
    model = ec.load(name) if name in ec.examples() else case(name)
    types = "E" if name.startswith("chik") else None
    found = ec.sweep(
        model, {key: np.linspace(*span, 15) for key, span in ranges.items()}, types=[types] if types else []
    )
    assert (found.status == 0).all()
    assert found.fast_path.mean() >= share
    assert_sample_agrees(model, found, types=types)


@pytest.mark.parametrize(
    ("rate", "mean"),
    [
        ("1 + b * 1e4 * window(t, c, c + 1e-4)", 1.0),
        ("1 + b * 1e4 * exp(-((mod(t, 1) - 0.1 - c / 2) / 1e-4)^2)", np.sqrt(np.pi)),
        ("1 + b * 1e4 * max(0, 1 - abs(mod(t, 1) - 0.1 - c / 2) / 1e-4)", 1.0),
    ],
)
def test_no_pulse_hides_from_the_kernel(rate, mean):
    found = ec.sweep(
        one_stage(rate, parameters={"b": 1, "c": 0.5}), {"b": np.linspace(1, 2, 70), "c": [0.1234, 0.4567, 0.789]}
    )
    assert (np.abs(found.r0 - 1 - found.b * mean) <= found.error + 1e-10).all()


def test_a_bad_point_gets_a_status_and_stops_nothing():
    amplitudes = np.append(np.linspace(0, 1, 200), [1.00001, 2, np.nan])
    with pytest.warns(ec.EpicycleWarning, match="3 of 203 points.*negative"):
        found = ec.sweep(case("sir-seasonal"), {"eps": amplitudes})
    assert found.status.values[-4:].tolist() == [0, 2, 2, 1]
    assert found.r0.values[:200] == pytest.approx(1.5, rel=1e-6)


@pytest.mark.parametrize("name", ["fixed-infectious-period", "sir-seasonal"])
def test_small_sweeps_and_other_kinds_use_the_general_solver(cli, name):
    parameter = next(iter(case(name).parameters))
    assert cli("sweep", name, "--vary", f"{parameter}=1:3:3", "--output", "s.csv", "--plot", "p.png").code == 0
    table = pd.read_csv("s.csv")
    assert (table.r0 / table.r0[0]).tolist() == pytest.approx([1, 2, 3])
    assert not table.fast_path.any()


def test_a_table_of_parameter_sets_to_netcdf(cli):
    Path("sets.csv").write_text("ratio;S\n2,0;0,499\n3,5;0,999\n")
    assert cli("sweep", "sir-seasonal", "--table", "sets.csv", "--output", "s.nc").code == 0
    assert xr.load_dataset("s.nc").r0.values == pytest.approx([1, 3.5])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--vary ratio=1:2", "NAME=LO:HI:N"),
        ("--vary ratoi=1:2:3", "Did you mean 'ratio'"),
        ("--vary ratio=1:2:9999 --vary eps=0:1:9999", "over the limit"),
    ],
)
def test_refusals(cli, arguments, words):
    run = cli("sweep", "sir-seasonal", *arguments.split())
    assert run.code == 2
    assert words in run.err


def test_a_scheduler_that_does_not_answer(cli, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        run = cli("sweep", "sir-seasonal", "--vary", "ratio=1:2:3", "--scheduler", address)
    assert run.code == 2
    assert "cannot reach" in run.err


def test_uncertainty_of_a_ratio_of_lognormals(cli):
    model = one_stage("b * (1 + cos(2*pi*t))", "g", parameters={"b": 1, "g": 1})
    result = ec.uncertainty(model, {"b": "lognormal(3, 0.2)", "g": stats.lognorm(0.1, scale=2.5)}, samples=2048)
    law = stats.lognorm(np.hypot(0.2, 0.1), scale=1.2)
    assert [result.r0[key] for key in ("low", "value", "high")] == pytest.approx(law.ppf([0.025, 0.5, 0.975]), rel=0.01)
    assert abs(result.probability_above_one - law.sf(1)) < result.probability_error
    assert result.sobol["b"]["first"] == pytest.approx(np.expm1(0.04) / np.expm1(0.05), abs=0.02)
    assert result.prcc["b"] > 0.9 > -0.9 > result.prcc["g"]
    arguments = "uncertainty", "sir-seasonal", "--distribution", "ratio=uniform(1/2, 2)", "--samples", 32, "--json"
    assert cli(*arguments, "--plot", "p.png").json == cli(*arguments).json


def test_the_cache_is_used_and_a_damaged_or_unwritable_one_costs_only_time(tmp_path, monkeypatch):
    source = "def f(x):\n    return 2 * x\n"

    def value_and_hits(folder):
        monkeypatch.setenv("EPICYCLE_CACHE", str(folder))
        # Past the memory of this process, so that only the disk can serve.
        f = generated.__wrapped__(source, numba.float64(numba.float64))
        return f(2.0), sum(f.stats.cache_hits.values())

    assert [value_and_hits(tmp_path), value_and_hits(tmp_path)] == [(4, 0), (4, 1)]
    script = (
        "from epicycle.compiled.cache import generated; import numba\n"
        f"f = generated({source!r}, numba.float64(numba.float64))\n"
        "print(f(2.0), sum(f.stats.cache_hits.values()))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["4.0", "1"]
    [code] = tmp_path.rglob("*.nbc")
    code.write_bytes(code.read_bytes()[:200])
    assert [value_and_hits(tmp_path), value_and_hits(code / "not a folder")] == [(4, 0), (4, 0)]
