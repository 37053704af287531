import subprocess
import sys
from pathlib import Path

import pytest
from support import model_text, shared_data

import epicycle as ec


def test_real_temperatures(cli):
    path = shared_data("bombay-temperature-monthly.csv")
    result = cli("r0", "plague-bombay", "--series", f"temperature={path}:AverageTemperature", "--json").json
    assert result["type_numbers"]["I"] == pytest.approx(1.814168, abs=5e-7)


def test_a_series_file_means_the_same_as_its_twelve_values(cli):
    values = [24.01, 23.62, 25.56, 27.39, 29.13, 28.48, 27.28, 26.92, 27.03, 28.14, 27.36, 25.64]
    rows = [f"{year}-{month + 1:02}-01,{v + year - 2001.5}" for year in (2001, 2002) for month, v in enumerate(values)]
    Path("t.csv").write_text("\n".join(["date,temp", *rows]))
    result = cli("r0", "plague-bombay", "--series", "temperature=t.csv:temp", "--json").json
    assert result["r0"] == pytest.approx(1.325637568)
    assert result["type_numbers"]["H"] is None
    assert "sustains itself" in result["reasons"]["type_numbers.H"]


def test_the_wrong_side_is_flagged(cli):
    text = cli("r0", "seir-threshold", "--plot", "season.png").out
    assert "cannot persist" in text
    assert "1.0101, on the wrong side of 1" in " ".join(text.split())
    assert Path("season.png").read_bytes().startswith(b"\x89PNG")
    assert "wrong side of 1" not in cli("r0", "seir-threshold", "--set", "beta=2").out


@pytest.mark.parametrize("name", ec.examples())
def test_every_example_prints_and_checks(cli, name):
    Path("copy.toml").write_text(cli("examples", name).out, "utf-8")
    assert name in cli("examples", "--json").json["examples"]
    report = cli("check", "copy.toml", "--json").json
    assert report["new_infections"]
    assert report["warnings"] == []
    assert "No fault" in cli("check", name).out


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["r0", "plague-bombai"], 2, "Did you mean 'plague-bombay'"),
        (["r0", "."], 2, "cannot read"),
        (["r0", "sir-seasonal", "--set", "gamma"], 2, "NAME=VALUE"),
        (["r0", "sir-seasonal", "--set", "gamma=0"], 3, "never leave"),
        (["r0", "sir-seasonal", "--type", "X"], 2, "unknown infected compartment"),
        (["r0", "sir-seasonal", "--rtol", "0"], 2, "rtol"),
        (["r0", "sir-seasonal", "--plot", "nowhere/a.png"], 2, "cannot write"),
        (["r0", "plague-bombay", "--series", "temperature=none.csv:a"], 2, "cannot read"),
    ],
)
def test_refusals(cli, arguments, code, words):
    run = cli(*arguments)
    assert (run.code, run.out) == (code, "")
    assert words in run.err


def test_code_in_a_model_never_runs(cli):
    Path("m.toml").write_text(model_text(["I -> : open('touched', 'w').write('x')"]))
    assert cli("r0", "m.toml").code == 2
    assert not Path("touched").exists()


def test_help_loads_no_numerical_library():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "epicycle", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "scipy", "pandas", "matplotlib", "sympy", "numba", "xarray"}


def test_an_input_is_never_overwritten(cli):
    Path("m.toml").write_text(text := ec.examples()["sir-seasonal"], "utf-8")
    run = cli("simulate", "m.toml", "--output", "./m.toml")
    assert (run.code, Path("m.toml").read_text("utf-8")) == (2, text)
    assert [cli("simulate", "m.toml", "--output", "run.csv").code for _ in range(2)] == [0, 0]
