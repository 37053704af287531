"""What is going on just now, for a command to show when work takes long or is stopped."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

doing_now: list[str] = []
"""Slow steps that cannot count their progress, the latest last."""

advice_if_stopped: list[str] = []


@contextmanager
def _listed(entries: list[str], text: str) -> Iterator[None]:
    entries.append(text)
    try:
        yield
    finally:
        entries.remove(text)


def doing(text: str) -> AbstractContextManager[None]:
    return _listed(doing_now, text)


def if_stopped(text: str) -> AbstractContextManager[None]:
    return _listed(advice_if_stopped, text)
