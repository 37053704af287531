"""Spread the starts, chains or replicates of a long search over threads, or over a Dask cluster.

    with spreading(threads, scheduler, progress) as spread:
        outcomes = spread.map(work, tasks, steps=total)

`work(task, watch)` must draw its random numbers from a seed in its task, so that it does not matter where it runs.
It tells its `Watch` of each step, and learns from it of Ctrl-C. It then hands back what it has.
"""

from __future__ import annotations

import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import Any, TypeVar

from epicycle.errors import collected_warnings, warn
from epicycle.numerics.cluster import connected, working
from epicycle.numerics.threads import Progress, silent, thread_count
from epicycle.stopping import winding_up

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_LOOK_AGAIN = 0.1
"""Seconds between looks at the threads' progress, and for Ctrl-C."""


class Interrupted(Exception):
    """Raised in a task that is asked to stop. If the task does not catch it, its outcome is None."""


class Watch:
    """What the tasks of one `map` share within a process."""

    def __init__(self) -> None:
        self.stopped = False
        self._steps = 0
        self._lock = threading.Lock()

    def advance(self, steps: int = 1) -> None:
        with self._lock:
            self._steps += steps

    def check(self, *_: object) -> None:
        """Call this several times a second. It ignores its arguments, and so will do as a filter's `before_leg`."""
        if self.stopped:
            raise Interrupted

    def look(self, stop: bool) -> int:
        """Pass on whether to stop, and take the steps that were made since the last look."""
        with self._lock:
            self.stopped |= stop
            steps, self._steps = self._steps, 0
        return steps


def _run(work: Callable[[Task, Watch], Outcome], watch: Watch, task: Task) -> tuple[Outcome | None, list[str]]:
    """The outcome with its warnings, which the caller would not hear from another thread."""
    with collected_warnings() as warnings, suppress(Interrupted):
        watch.check()
        return work(task, watch), warnings
    return None, warnings


_watches: dict[str, Watch] = {}
"""On a cluster's worker, by the name of the `map`. They stay, as a late task must still find that it is to stop."""


def _look_at_worker(name: str, stop: bool) -> int:
    return _watches.setdefault(name, Watch()).look(stop)


def _run_on_worker(work: Callable[[Task, Watch], Outcome], name: str, task: Task) -> tuple[Outcome | None, list[str]]:
    return _run(work, _watches.setdefault(name, Watch()), task)


class Spread:
    """Runs one batch of tasks after another. Progress is counted over all of them."""

    def __init__(self, threads: int, client: Any, progress: Progress, asked_to_stop: threading.Event) -> None:
        self._threads = threads
        self._client = client
        self._progress = progress
        self._asked_to_stop = asked_to_stop
        self._done = 0
        self._total = 0

    @property
    def interrupted(self) -> bool:
        return self._asked_to_stop.is_set()

    @property
    def width(self) -> int:
        """How many tasks run at once."""
        return self._threads if self._client is None else max(1, sum(self._client.nthreads().values()))

    def threads_each(self, tasks: int) -> int:
        """The threads that each of so many tasks may use for itself."""
        return max(1, self._threads // max(tasks, 1)) if self._client is None else 1

    def expect(self, steps: int) -> None:
        """Say how many steps are still to come, in all batches, so that the progress does not reach its end early."""
        self._total = self._done + steps

    def map(
        self, work: Callable[[Task, Watch], Outcome], tasks: Sequence[Task], *, steps: int = 0
    ) -> list[Outcome | None]:
        """Each task's outcome, in order, or None for one that was interrupted. Together they make `steps` steps.

        For a cluster, `work` and the tasks must be picklable. An error in one task stops the others, and is raised.
        """
        if self.interrupted:
            return [None] * len(tasks)
        self._total = max(self._total, self._done + steps)
        finished = self._in_threads(work, tasks) if self._client is None else self._on_cluster(work, tasks)
        for message in dict.fromkeys(message for _, warnings in finished for message in warnings):
            warn(message)
        return [outcome for outcome, _ in finished]

    def _tell(self, steps: int) -> None:
        self._done += steps
        if self._total:
            try:
                # A cluster does the tasks of a lost worker again.
                self._progress(min(self._done, self._total), self._total)
            except KeyboardInterrupt:
                self._asked_to_stop.set()

    def _in_threads(self, work: Callable[[Task, Watch], Any], tasks: Sequence[Task]) -> list[tuple[Any, list[str]]]:
        watch = Watch()
        pool = ThreadPoolExecutor(self._threads)
        try:
            futures = [pool.submit(_run, work, watch, task) for task in tasks]
            running = set(futures)
            while running:
                ended, running = wait(running, timeout=_LOOK_AGAIN, return_when=FIRST_EXCEPTION)
                for future in ended:
                    future.result()
                self._tell(watch.look(self.interrupted))
            return [future.result() for future in futures]
        finally:
            watch.look(stop=True)
            pool.shutdown(wait=False, cancel_futures=True)

    def _on_cluster(self, work: Callable[[Task, Watch], Any], tasks: Sequence[Task]) -> list[tuple[Any, list[str]]]:
        name = uuid.uuid4().hex

        def steps_made(stop: bool) -> int:
            answers = self._client.run(_look_at_worker, name, stop, on_error="ignore")
            return sum(answers.values())

        def look() -> None:
            self._tell(steps_made(self.interrupted))
            if self.interrupted and not self._client.nthreads():
                raise Interrupted

        with working(self._client) as workers:
            futures = [self._client.submit(partial(_run_on_worker, work, name), task, pure=False) for task in tasks]
            try:
                return [workers.result(future, look) for future in futures]
            except Interrupted:
                return [future.result() if future.done() else (None, []) for future in futures]
            finally:
                steps_made(stop=True)


@contextmanager
def spreading(threads: int | None, scheduler: str | None = None, progress: Progress = silent) -> Iterator[Spread]:
    """In this block, Ctrl-C sets `Spread.interrupted` and raises nothing. So does a KeyboardInterrupt in `progress`."""
    count = thread_count(threads)
    with nullcontext() if scheduler is None else connected(scheduler) as client, winding_up() as asked_to_stop:
        yield Spread(count, client, progress, asked_to_stop)
