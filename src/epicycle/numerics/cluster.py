"""Send chunks of work to local threads, or to a Dask cluster."""

from __future__ import annotations

import importlib
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from epicycle.errors import InputError, NoAnswerError
from epicycle.numerics.identity import identity_probe
from epicycle.numerics.threads import in_threads

_CONNECT = 4
"""Seconds to wait for the scheduler."""
_PATIENCE = 60
"""Seconds to wait for a worker, as a queueing system may take to start one."""
_LOOK_AGAIN = 0.5
"""Seconds between counts of the workers, while a task is awaited."""
_INSTALL = "Install the same epicycle, with its extra 'maps', on every machine of the cluster"
Runner = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


def optional(module: str) -> Any:
    """A module of the extra `maps`."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"this needs {module}, from the extra 'maps'. In the project's folder, run: pip install \".[maps]\""
        ) from None


class Workers:
    """Checks each worker once, when it is first seen: another epicycle could give other numbers."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self._probe = identity_probe()
        self._ours = self._probe()
        self.checked: set[str] = set()
        # The scheduler unpacks each task, so it too must be able to import epicycle.
        if (found := client.run_on_scheduler(self._probe)).startswith("no "):
            raise InputError(f"the scheduler at {client.scheduler.address} has {found}. {_INSTALL}")

    def threads(self) -> int:
        """How many threads the cluster has now."""
        workers = self.client.nthreads()
        if fresh := sorted(workers.keys() - self.checked):
            # A worker that has just been lost gives no answer, and does no harm.
            for address, found in self.client.run(self._probe, workers=fresh, on_error="ignore").items():
                if found != self._ours:
                    raise InputError(f"the worker at {address} has {found}, and this is {self._ours}. {_INSTALL}")
                self.checked.add(address)
        return sum(workers.values())

    def result(self, future: Any, meanwhile: Callable[[], None] = lambda: None) -> Any:
        """Wait for a task, and call `meanwhile` at each look."""
        alone_since = time.monotonic()
        while True:
            with suppress(TimeoutError):
                future.exception(timeout=_LOOK_AGAIN)
            meanwhile()
            # One that joined a moment ago may have done this very task.
            threads = self.threads()
            if future.done():
                return future.result()
            if threads:
                alone_since = time.monotonic()
            elif time.monotonic() - alone_since > _PATIENCE:
                raise NoAnswerError(
                    f"the cluster has had no worker for {_PATIENCE} seconds. Start one with 'dask worker'"
                )


@contextmanager
def connected(scheduler: str) -> Iterator[Any]:
    """A client of the cluster."""
    distributed = optional("distributed")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot reach the scheduler at {scheduler}: {error}") from None
    with client:
        yield client


@contextmanager
def working(client: Any) -> Iterator[Workers]:
    """The checked workers. In this block, a failure of the cluster is a refusal."""
    distributed = optional("distributed")
    try:
        workers = Workers(client)
        workers.threads()
        yield workers
    except (OSError, distributed.KilledWorker, distributed.CancelledError) as error:
        raise NoAnswerError(f"the cluster failed: {error}") from None


@contextmanager
def runner(scheduler: str | None, threads: int | None) -> Iterator[Runner]:
    """A `map` that keeps only a few chunks in flight.

    Each task carries its own data, so workers need no shared disk, and a lost one costs only its tasks.
    """
    if scheduler is None:
        yield lambda work, chunks: in_threads(work, chunks, threads)
        return

    def run(work: Callable[[Any], Any], chunks: Iterable[Any]) -> Iterator[Any]:
        pending: deque[Any] = deque()
        with working(client) as workers:
            for chunk in chunks:
                pending.append(client.submit(work, chunk, pure=False))
                # Each thread has one task to do and one at hand.
                while len(pending) > 2 * workers.threads() + 1:
                    yield workers.result(pending.popleft())
            while pending:
                yield workers.result(pending.popleft())

    with connected(scheduler) as client:
        yield run
