"""Sorting particles into kinds, weighing them and drawing them, against NumPy and the laws of systematic resampling."""

import numpy as np
import pytest
from scipy.special import logsumexp

from epicycle.numerics.kinds import kinds_of
from epicycle.numerics.resampling import resampled


@pytest.mark.parametrize("columns", [[], [1], [0, 2], [3]])
@pytest.mark.parametrize("rows", [1, 3, 2000])
def test_kinds_are_the_distinct_rows_of_the_columns(rows, columns):
    random = np.random.default_rng(rows)
    table = np.column_stack([random.poisson([3, 1000, 20], (rows, 3)), random.random(rows)])
    firsts, kinds = kinds_of(table, np.array(columns, dtype=np.intp))
    keys = [tuple(row) for row in table[:, columns].tolist()]
    distinct = list(dict.fromkeys(keys))
    assert firsts.tolist() == [keys.index(each) for each in distinct]
    assert [distinct[kind] for kind in kinds] == keys


def test_weights_have_a_floor_and_none_goes_to_the_spoiled_or_the_undefined():
    logs = np.array([[-1.0, -2.0], [-np.inf, -0.5], [np.nan, 0.0], [900.0, 0.0]])
    kinds, spoiled = np.array([0, 1, 2, 3, 0, 0]), np.array([False, False, False, True, True, False])
    drawn = resampled(logs, -5.0, kinds, spoiled, 0.5)
    expected = np.array([-3, -5.5, -np.inf, -np.inf, -np.inf, -3])
    weights = np.exp(expected + 3)
    assert drawn.weights == pytest.approx(weights)
    assert drawn.log_mean == pytest.approx(logsumexp(expected) - np.log(6))
    assert drawn.effective == pytest.approx(weights.sum() ** 2 / (weights @ weights))
    assert drawn.is_floored
    assert not resampled(logs[:1], -5.0, 0 * kinds, None, 0.5).is_floored
    assert resampled(logs, -5.0, kinds, np.ones(6, dtype=bool), 0.5).log_mean == -np.inf


def test_systematic_resampling_gives_each_its_share_rounded_either_way():
    weights = np.array([0.0, 3.0, 1e-30, 0.5, 1.25, 0.0])
    with np.errstate(divide="ignore"):
        logs = np.log(weights)[:, None]
    shares = len(weights) * weights / weights.sum()
    offsets = [*(np.arange(1000) + 0.5) / 1000, 0.0, 1 - 2**-53]
    places = [resampled(logs, -np.inf, np.arange(6), None, each).places for each in offsets]
    copies = np.array([np.bincount(each, minlength=6) for each in places])
    assert (abs(copies - shares) < 1).all()
    assert copies[:-2].mean(axis=0) == pytest.approx(shares, abs=1e-3)
