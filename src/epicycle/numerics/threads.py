"""Share work between threads, in an order that does not depend on their number."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from epicycle.errors import InputError

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
Progress = Callable[[int, int], None]
"""Is told how many of how many parts are done."""


def silent(done: int, total: int) -> None:
    """The progress that shows nothing."""


def thread_count(threads: int | None) -> int:
    if threads is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not 1 <= threads <= 1024:
        raise InputError(f"the number of threads must be from 1 to 1,024, not {threads}")
    return threads


def in_threads(work: Callable[[Item], Outcome], items: Iterable[Item], threads: int | None) -> Iterator[Outcome]:
    """`map`, a few items ahead. On an error or Ctrl-C, the rest are never started."""
    count = thread_count(threads)
    pool, pending = ThreadPoolExecutor(count), deque[Future[Outcome]]()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
