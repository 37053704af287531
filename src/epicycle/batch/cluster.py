"""Send chunks of work to local threads, or to a Dask cluster."""

from __future__ import annotations

import importlib
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from epicycle.errors import InputError, NoAnswerError
from epicycle.numerics.threads import in_threads

_CONNECT, _PATIENCE = 4, 60
Runner = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


def optional(module: str) -> Any:
    """A module of the extra `maps`."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"this needs {module}, from the extra 'maps'. In the project's folder, run: pip install \".[maps]\""
        ) from None


def _awaited(client: Any, future: Any) -> Any:
    alone_since = time.monotonic()
    while True:
        try:
            return future.result(timeout=2)
        except TimeoutError:
            if client.nthreads():
                alone_since = time.monotonic()
            elif time.monotonic() - alone_since > _PATIENCE:
                raise NoAnswerError(
                    f"the cluster has had no worker for {_PATIENCE} seconds. Start one with 'dask worker'"
                ) from None


@contextmanager
def runner(scheduler: str | None, threads: int | None) -> Iterator[Runner]:
    """A `map` that keeps only a few chunks in flight.

    Each task carries its own data, so workers need no shared disk, and a lost one costs only its tasks.
    """
    if scheduler is None:
        yield lambda work, chunks: in_threads(work, chunks, threads)
        return
    distributed = optional("distributed")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot reach the scheduler at {scheduler}: {error}") from None

    def run(work: Callable[[Any], Any], chunks: Iterable[Any]) -> Iterator[Any]:
        pending: deque[Any] = deque()
        try:
            for chunk in chunks:
                pending.append(client.submit(work, chunk, pure=False))
                while len(pending) > 2 * sum(client.nthreads().values()) + 1:
                    yield _awaited(client, pending.popleft())
            while pending:
                yield _awaited(client, pending.popleft())
        except (OSError, distributed.KilledWorker, distributed.CancelledError) as error:
            raise NoAnswerError(f"the cluster failed: {error}") from None

    with client:
        yield run
