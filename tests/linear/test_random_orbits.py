"""Random models of several populations against a long run. `benchmarks/random_orbits.py` runs thousands."""

import pytest
from random_models import fault, sweep_faults

BLENDED_TOTALS = 10137
"""Closed populations of 8 and of 800,000, whose totals must each be kept to its own rounding."""
SETTLES_FAST = 33
"""Crowded vectors that settle within a few years, so that the kernel and not the general solver is tested."""


@pytest.mark.parametrize("seed", [*range(6), BLENDED_TOTALS])
def test_the_orbit_and_r0_match_a_long_run(seed):
    assert fault(seed) is None


def test_a_sweep_matches_long_runs():
    faults, by_the_kernel, refused = sweep_faults(SETTLES_FAST, points=8)
    assert faults == []
    assert by_the_kernel > 0.9
    assert refused == 0
