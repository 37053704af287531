"""Share work between threads, in an order that does not depend on their number."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from numbers import Integral
from typing import TypeVar

from epicycle.errors import InputError, option_name, wrong_type

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
Progress = Callable[[int, int], None]
"""Is told how many of how many parts are done."""

_MOST_THREADS = 1024
"""More than this is surely a slip."""


def silent(done: int, total: int) -> None:
    """The progress that shows nothing."""


def check_progress(progress: object) -> None:
    """Refuse what cannot be called, before any work is spent."""
    if not callable(progress):
        raise wrong_type("progress", "a function of (done, total)", progress)


def thread_count(threads: int | None) -> int:
    """The number asked for or, by default, one for each core that this process may use."""
    if threads is None:
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1
    if not isinstance(threads, int | float | Integral):
        raise wrong_type(option_name("threads"), "a whole number", threads)
    if not 1 <= threads <= _MOST_THREADS:
        raise InputError(f"the number of threads must be from 1 to {_MOST_THREADS:,}, not {threads}")
    if threads != int(threads):
        raise wrong_type(option_name("threads"), "a whole number", threads)
    return int(threads)


def in_threads(work: Callable[[Item], Outcome], items: Iterable[Item], threads: int | None) -> Iterator[Outcome]:
    """`map`, a few items ahead. On an error or Ctrl-C, the rest are never started."""
    count = thread_count(threads)
    pool = ThreadPoolExecutor(count)
    pending: deque[Future[Outcome]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@lru_cache(maxsize=4)
def _standing_pool(count: int, process: int) -> ThreadPoolExecutor:
    """A forked `process` has none of its parent's threads, and so needs a pool of its own."""
    return ThreadPoolExecutor(count)


def side_by_side(work: Callable[[Item], None], items: Sequence[Item], threads: int) -> None:
    """For items of like size that take as little as a millisecond, when new threads would cost more than they gain.

    The caller takes its share. The error that is raised is that of the first item to have one.
    """
    for first in range(0, len(items), threads):
        own, *others = items[first : first + threads]
        pending = [_standing_pool(threads - 1, os.getpid()).submit(work, item) for item in others]
        work(own)
        for each in pending:
            each.result()
