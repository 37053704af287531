"""The pieces of the compiled kernel that have a second implementation to agree with."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import epicycle as ec
from epicycle.expressions.series import Series
from epicycle.linear.linearise import linearise
from epicycle.model.inner import inner
from epicycle.threshold.methods.averaged import averaged, averages_in_bulk


@pytest.mark.parametrize("name", ["sir-seasonal", "chikungunya-reunion"])
def test_averages_in_bulk_agree_with_the_single_one(name):
    pencil = linearise(inner(ec.load(name))).linear.pencil
    tripled = np.where(pencil.scaled, 3 * pencil.means, pencil.means)
    growing = np.abs(pencil.means)
    found = averages_in_bulk(pencil, np.column_stack([pencil.means, tripled, growing]))
    assert found[:2] == pytest.approx([averaged(pencil), 3 * averaged(pencil)], rel=1e-13)
    assert np.isnan(found[2])


def test_a_cubic_series_is_the_periodic_spline():
    values = (3.0, 1.0, 4.0, 1.0, 5.0, 9.0, 2.0)
    spline = CubicSpline(np.arange(8) + 0.5, [*values, values[0]], bc_type="periodic")
    times = np.linspace(-7, 14, 200)
    assert Series(values, interpolation="cubic").at(times, 7.0) == pytest.approx(spline(times), abs=1e-12)
