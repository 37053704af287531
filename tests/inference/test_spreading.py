"""Tasks over threads and over a cluster: their order, progress, warnings, errors and Ctrl-C."""

import signal
import time

import numpy as np
import pytest

from epicycle.errors import InputError, collected_warnings, warn
from epicycle.inference.spreading import Interrupted, spreading


def draw(seed, watch):
    watch.advance(2)
    warn("the same from each")
    return np.random.default_rng(seed).random()


def until_stopped(task, watch):
    if task == "bad":
        raise InputError("a bad task")
    watch.advance()
    try:
        for _ in range(3000):
            watch.check()
            time.sleep(0.01)
    except Interrupted:
        return "so far"
    return "never stopped"


def press_ctrl_c_once():
    pressed = []

    def progress(done, total):
        if done and not pressed:
            pressed.append(True)
            signal.raise_signal(signal.SIGINT)

    return progress


@pytest.fixture(scope="module", params=["threads", "cluster"])
def scheduler(request):
    if request.param == "threads":
        yield None
        return
    distributed = pytest.importorskip("distributed")
    local = {"n_workers": 1, "threads_per_worker": 2, "processes": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(host="127.0.0.1", protocol="tcp", **local) as cluster:
        yield cluster.scheduler_address


@pytest.fixture(autouse=True)
def usual_ctrl_c():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_outcomes_come_in_order_with_their_progress_and_warnings(scheduler):
    told = []
    with collected_warnings() as warnings, spreading(2, scheduler, lambda *count: told.append(count)) as spread:
        assert spread.map(draw, range(5), steps=10) == [np.random.default_rng(seed).random() for seed in range(5)]
    assert told[-1] == (10, 10)
    assert warnings == ["the same from each"]


def test_after_ctrl_c_the_tasks_hand_back_what_they_have(scheduler):
    with spreading(2, scheduler, press_ctrl_c_once()) as spread:
        outcomes = spread.map(until_stopped, range(4), steps=4)
        assert spread.interrupted
        assert set(outcomes) == {"so far", None}
        assert spread.map(draw, [1]) == [None]
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_an_error_in_a_task_is_raised(scheduler):
    with spreading(2, scheduler) as spread, pytest.raises(InputError, match="a bad task"):
        spread.map(until_stopped, ["bad", "good"])
