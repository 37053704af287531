"""The stepper for long vectors, against closed forms."""

import numpy as np
import pytest
from scipy.linalg import expm

from epicycle.numerics.stepping.ivp import SolverFailure
from epicycle.numerics.stepping.long_vectors import Field, Stepper, TooStiff


class Formula(Field):
    def __init__(self, slope):
        self.slope = slope

    def rates(self, season, state, out):
        out[:] = self.slope(season, state)


def state_at(step, time):
    return step.before + step.amounts_until(np.array([time]))[0]


def test_steps_and_what_lies_between_them_are_right_across_a_jump():
    growth = np.linspace(-1, 1, 500)

    def exact(t):
        return np.exp(growth * (np.sin(t) + max(t - 2, 0)))

    stepper = Stepper(Formula(lambda t, x: growth * (np.cos(t) + (t >= 2)) * x), 1e-10)
    ends = []
    for step in stepper.steps(exact(0), np.array([0.0, 2.0, 6.0])):
        inside = 0.3 * step.left + 0.7 * step.right
        np.testing.assert_allclose(step.after, exact(step.right), rtol=1e-9)
        np.testing.assert_allclose(state_at(step, inside), exact(inside), rtol=1e-8)
        ends.append(step.right)
    assert {2.0, 6.0} <= set(ends)
    assert len(ends) < 60


def test_one_fast_component_is_not_hidden_by_many_still_ones():
    decay = np.append(np.zeros(5000), 3.0)
    end = Stepper(Formula(lambda t, x: -decay * x), 1e-8).advance(np.ones(5001), np.array([0.0, 2.0]))
    assert end[-1] == pytest.approx(np.exp(-6), rel=1e-8)


def test_what_lies_between_long_steps_is_right_after_a_fast_mode_has_died_out():
    matrix = np.array([[-0.5, 0.4], [0.5, -1 / 3]])
    stepper = Stepper(Formula(lambda t, x: matrix @ x), 1e-9)
    for step in stepper.steps(np.array([0.0, 1.0]), np.array([0.0, 100.0])):
        middle = (step.left + step.right) / 2
        np.testing.assert_allclose(state_at(step, middle), expm(matrix * middle)[:, 1], rtol=5e-8)


def test_a_stiff_system_and_a_singularity_are_told_apart(monkeypatch):
    monkeypatch.setattr("epicycle.numerics.stepping.long_vectors._SPARE_STEPS", 400)
    with pytest.raises(TooStiff):
        Stepper(Formula(lambda t, x: 1e7 * (np.cos(t) - x)), 1e-8, pace=100).advance(np.ones(1), np.array([0.0, 1.0]))
    with pytest.raises(SolverFailure) as failure:
        Stepper(Formula(lambda t, x: [0, 1] * x**2), 1e-8).advance(np.ones(2), np.array([0.0, 2.0]))
    assert not isinstance(failure.value, TooStiff)
    assert (failure.value.time, failure.value.component) == (pytest.approx(1), 1)
