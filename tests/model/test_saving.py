"""Every way that TOML has to write a table survives `dumps`."""

import shutil

import pytest
from support import ROOT

import epicycle as ec

FAULTS = ROOT / "tests" / "faults"
READING = 'file = "weather.csv"', 'column = "mean temp"', 'interpolation = "step"'
SERIES = {
    "heading": "[series.heat]\n" + "\n".join(READING),
    "dotted": "[series]\n" + "\n".join(f"heat.{line}" for line in READING),
    "dotted from the top": "\n".join(f"series.heat.{line}" for line in READING),
    "inline": f"[series]\nheat = {{ {', '.join(READING)} }}",
    "all inline": f"series = {{ heat = {{ {', '.join(READING)} }} }}",
    "dotted inline": f"series = {{ {', '.join(f'heat.{line}' for line in READING)} }}",
    "interleaved": "[series]\n" + "\n".join(f"heat.{line}\nother.{line}" for line in READING),
    "in two places": "[series.heat]\n" + "\n".join(READING) + "\n[define]\nk = 1\n[series.other]\nvalues = [1]",
}
VALUES = {
    "heading": "[parameters]\nb = 0.01\ng = 0.2\n[initial]\nS = 1",
    "dotted": "parameters.b = 0.01\ninitial.S = 1\nparameters.g = 0.2",
    "inline": "parameters = { b = 0.01, g = 0.2 }\ninitial = { S = 1 }",
}
FLOWS = '[flows]\ninfection = "S -> I : b * heat * S * I"\nrecovery = "I -> R : g * I"'


@pytest.mark.parametrize("series", SERIES)
@pytest.mark.parametrize("values", VALUES)
def test_a_saved_model_is_the_same_model(tmp_path, series, values):
    shutil.copy(FAULTS / "weather.csv", tmp_path)
    parts = sorted([SERIES[series], VALUES[values], FLOWS], key=lambda part: part.startswith("["))
    (tmp_path / "m.toml").write_text("\n".join(['time_unit = "day"\ninfected = ["I"]', *parts]) + "\n")
    model = ec.load(tmp_path / "m.toml").with_parameters(b=0.03, g="5 * b", I=0.25)
    copy = ec.loads(ec.dumps(model))
    assert copy.series_data == model.series_data
    assert (copy.parameters["b"], copy.parameters["g"]) == (0.03, 0.15)
    assert dict(zip(copy.compartments, copy.initial_state(), strict=True)) == {"S": 1, "I": 0.25, "R": 0}


def test_a_sweep_of_a_model_with_dotted_keys(cli):
    model = FAULTS / "dotted-keys.toml"
    found = cli("sweep", model, "--vary", "b=0.01:0.1:2", "--json").json
    assert found["r0"][0] == pytest.approx(ec.r0(ec.load(model)).value, rel=1e-6)
