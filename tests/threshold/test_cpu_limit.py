"""The limit on symbolic work counts processor time, and not the time on the wall."""

import sys
import time
from itertools import count

import pytest

import epicycle as ec
from epicycle.threshold.cpu_limit import cpu_limit


def work():
    return sum(number for number in range(10_000))


def test_time_spent_waiting_is_not_counted(monkeypatch):
    monkeypatch.setattr(time, "thread_time", lambda: 0.0)
    with cpu_limit(0):
        time.sleep(0.001)
        total = work()
    assert total == 49_995_000


def test_time_spent_computing_stops_the_work_and_restores_the_trace(monkeypatch):
    monkeypatch.setattr(time, "thread_time", count().__next__)
    trace = sys.gettrace()
    with pytest.raises(ec.NoAnswerError, match="within 3 seconds of computing"), cpu_limit(3):
        work()
    assert sys.gettrace() is trace


def test_a_formula_that_runs_out_of_time_keeps_its_numbers(monkeypatch):
    monkeypatch.setattr(time, "thread_time", count(step=100).__next__)
    result = ec.formula(ec.load("sir-seasonal"))
    assert result.averaged is None
    assert "within 8 seconds of computing" in result.reasons["averaged"]
    assert result.values["exact"] == pytest.approx(1.5)
