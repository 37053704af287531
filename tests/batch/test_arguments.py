"""What sweeps, maps and uncertainty make of wrong types, and the warnings that their datasets keep."""

import pytest
import xarray as xr

import epicycle as ec

MODEL = ec.load("chikungunya-reunion")
POINTS = {"mu": [0.03]}
LAWS = {"mu": "uniform(0.02, 0.04)"}


@pytest.mark.parametrize(
    ("function", "given", "options", "named"),
    [
        (ec.sweep, 3, {}, "values"),
        (ec.sweep, ["mu"], {}, "values"),
        (ec.sweep, POINTS, {"types": 1}, "types"),
        (ec.sweep, POINTS, {"types": [None]}, "types"),
        (ec.sweep, POINTS, {"rtol": "fine"}, "rtol"),
        (ec.sweep, POINTS, {"scheduler": 8786}, "scheduler"),
        (ec.sweep, POINTS, {"threads": "all"}, "threads"),
        (ec.sweep, POINTS, {"progress": True}, "progress"),
        (ec.r0_map, [1.0], {}, "grids_by_name"),
        (ec.r0_map, {}, {"rtol": None}, "rtol"),
        (ec.r0_map, {"mu": [1.0]}, {}, "'mu'"),
        (ec.uncertainty, ["mu"], {}, "distributions"),
        (ec.uncertainty, LAWS, {"samples": "many"}, "samples"),
        (ec.uncertainty, LAWS, {"seed": 0.5}, "seed"),
    ],
)
def test_a_wrong_type_is_named(function, given, options, named):
    with pytest.raises(ec.InputError, match=f"^{named} must be"):
        function(MODEL, given, **options)


def test_a_sweep_keeps_its_warnings():
    assert "warnings" not in ec.sweep(MODEL, POINTS).attrs
    with pytest.warns(ec.EpicycleWarning, match="1 of 2 points") as given:
        found = ec.sweep(MODEL, {"mu": [0.03, -1.0]})
    assert found.attrs["warnings"].splitlines() == [str(each.message) for each in given]


def test_a_map_keeps_its_warnings():
    model = ec.load("dengue-temperature")
    kelvin_without_unit = xr.DataArray([[[298.0] * 12]], dims=("y", "x", "month"))
    assert "warnings" not in ec.r0_map(model, temperature=(kelvin_without_unit - 273).assign_attrs(units="degC")).attrs
    with pytest.warns(ec.EpicycleWarning) as given:
        found = ec.r0_map(model, temperature=kelvin_without_unit)
    assert found.attrs["warnings"].splitlines() == [str(each.message) for each in given]
