"""A user's threads can load and run models side by side."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest
from support import build, one_stage

import epicycle as ec
from epicycle.expressions import graph as ex

THREADS = 4


@pytest.fixture
def together():
    """Run a job on several threads, which take turns as often as they can."""
    interval, barrier = sys.getswitchinterval(), Barrier(THREADS)

    def run(job):
        with ThreadPoolExecutor(THREADS) as pool:
            return list(pool.map(lambda _: (barrier.wait(), job())[1], range(THREADS)))

    sys.setswitchinterval(1e-6)
    yield run
    sys.setswitchinterval(interval)


def test_threads_get_the_same_whole_nodes(together):
    first, *others = together(lambda: [ex.TIME * (k + 0.123) + ex.state(0) for k in range(5000)])
    assert all(other == first for other in others)
    assert {each.depends for each in first} == {ex.ON_TIME | ex.ON_STATE}


def test_threads_load_and_run_models_and_leave_the_warning_filters_alone(together):
    def job():
        models = [one_stage(f"{k} * (1 + cos(2*pi*t))", initial={"I": 1}) for k in (1.5, 2.5, 3.5)]
        return [(ec.r0(model).value, ec.simulate(model, step=0.5).compartments["I"][-1]) for model in models]

    alone, filters = job(), list(warnings.filters)
    assert together(job) == [alone] * THREADS
    assert warnings.filters == filters


@pytest.mark.filterwarnings("error")
def test_a_failure_of_the_solver_is_an_error_and_no_warning():
    with pytest.raises(ec.NoAnswerError, match="blows up"):
        ec.simulate(build(["-> I : I^2", "I -> : 0 * I"], initial={"I": 1}), end=2)
