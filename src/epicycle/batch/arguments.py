"""Refuse the wrong types of the arguments that sweeps, maps and uncertainty share, before any work begins."""

from __future__ import annotations

from epicycle.errors import option_name, wrong_type
from epicycle.numerics.threads import check_progress, thread_count


def check_running(scheduler: object, threads: int | None, progress: object) -> None:
    # Dask also takes a cluster object, which knows the address of its scheduler.
    if not (scheduler is None or isinstance(scheduler, str) or hasattr(scheduler, "scheduler_address")):
        raise wrong_type(option_name("scheduler"), "the address of a Dask scheduler", scheduler)
    thread_count(threads)
    check_progress(progress)
