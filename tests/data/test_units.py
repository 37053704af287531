"""Conversions, against factors worked out by hand."""

import numpy as np
import pytest

import epicycle as ec
from epicycle.data.units import convert, same_unit

pytestmark = pytest.mark.filterwarnings("error::epicycle.errors.EpicycleWarning")


@pytest.mark.parametrize(
    ("value", "source", "target", "right"),
    [
        (50, "ºF", "degC", 10),
        (91, "0.1 degC", "K", 282.25),
        (91, "tenths of degrees C", "degC", 9.1),
        (91, "tenths of a degree Celsius", "°C", 9.1),
        (2, "kg m-2 s-1", "mm/day", 172_800),
        (2, "kg m**-2 s**-1", "mm d-1", 172_800),
        (86_400, "mm/day", "kg/m²/s", 1),
        (2, "inches", "mm", 50.8),
        (2, "MM", "cm", 0.2),
        (20, "0.1 mm", "mm", 2),
        (2, "kg m-2", "mm", 2),
        (12, "g/kg", "kg kg-1", 0.012),
        (80, "%", "fraction", 0.8),
        (1013, "mb", "Pa", 101_300),
        (10, "mph", "km/h", 16.09344),
        (7, "per week", "1/day", 1),
    ],
)
def test_conversions(value, source, target, right):
    assert convert(value, source, target, "x") == pytest.approx(right, rel=1e-12)


def test_totals_become_rates_by_the_length_of_their_records():
    assert convert(np.array([62.0, 56.0]), "mm", "mm/day", "x", days=np.array([31, 28])) == pytest.approx([2, 2])
    assert convert(0.001, "m", "mm/day", "x", days=1 / 24) == pytest.approx(24)
    with pytest.warns(ec.EpicycleWarning, match="'m/day'"):
        assert convert(0.03, "m", "mm/day", "x", days=30) == pytest.approx(1)
    with pytest.warns(ec.EpicycleWarning, match="totals for 7 days"):
        assert convert(2, "mm/day", "mm", "x", days=7) == pytest.approx(14)


@pytest.mark.parametrize(("source", "target"), [("%", "mm/day"), ("mm", "degC"), ("hPa", "kg/kg"), ("mm", "mm/day")])
def test_known_units_that_do_not_fit_are_refused(source, target):
    with pytest.raises(ec.InputError, match="cannot be converted"):
        convert(1, source, target, "x")


def test_an_unknown_unit_gets_a_warning():
    with pytest.warns(ec.EpicycleWarning, match="used as they are"):
        assert convert(3, "buckets", "mm", "x") == convert(3, "Mumbai", "degC", "x") == 3


def test_spellings_of_one_unit():
    assert same_unit("kg/kg", "kg kg-1") and same_unit("ºF", "°F")
    assert not any(same_unit(*pair) for pair in [("g/kg", "kg/kg"), ("0.1 degC", "degC"), ("mm", None)])
