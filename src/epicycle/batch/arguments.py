"""Refuse the wrong types of the arguments that sweeps, maps and uncertainty share, before any work begins."""

from __future__ import annotations

from numbers import Real

from epicycle.errors import option_name, wrong_type


def check_running(scheduler: object, threads: object, progress: object) -> None:
    # Dask also takes a cluster object, which knows the address of its scheduler.
    if not (scheduler is None or isinstance(scheduler, str) or hasattr(scheduler, "scheduler_address")):
        raise wrong_type(option_name("scheduler"), "the address of a Dask scheduler", scheduler)
    if not (threads is None or isinstance(threads, Real)):
        raise wrong_type(option_name("threads"), "a whole number", threads)
    if not callable(progress):
        raise wrong_type("progress", "a function of the number done and the total", progress)
