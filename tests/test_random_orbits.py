"""Random models of several populations against a long run. `benchmarks/random_orbits.py` runs thousands."""

import pytest
from random_models import fault, sweep_faults

BLENDED_TOTALS = 10137
"""Closed populations of 8 and of 800,000, whose totals must each be kept to its own rounding."""


@pytest.mark.parametrize("seed", [*range(6), BLENDED_TOTALS])
def test_the_orbit_and_r0_match_a_long_run(seed):
    assert fault(seed) is None


def test_a_sweep_matches_long_runs():
    faults, by_the_kernel, refused = sweep_faults(0, checked=4)
    assert faults == []
    assert by_the_kernel > 0.9
    assert refused == 0
