"""The ways in which epicycle declines to answer."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class EpicycleError(Exception):
    """The base of every error that epicycle raises on purpose."""


class InputError(EpicycleError, ValueError):
    """A model, file or argument is at fault. The command exits with 2."""


class NoAnswerError(EpicycleError):
    """No trustworthy answer exists, or none was reached. The command exits with 3."""


class EpicycleWarning(UserWarning):
    """There is an answer, but the input may not be what was meant."""


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def warn(message: str) -> None:
    if (collected := _collected.get()) is None:
        warnings.warn(message, EpicycleWarning, stacklevel=3)
    else:
        collected.append(message)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings in place of giving them. `warnings.catch_warnings` would take every thread's."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def listing(names: Iterable[object], most: int = 30) -> str:
    """Names for a message, cut short when there are many."""
    shown = [str(name) for name in names]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return (", ".join(shown[:most]) or "none") + more


def suggestion(name: str, known: Iterable[str]) -> str:
    """A "Did you mean" for a misspelt name, or else the names on offer."""
    known = list(known)
    by_case = {candidate.casefold(): candidate for candidate in known[:5000]}
    close = difflib.get_close_matches(name[:80].casefold(), by_case, n=1)
    return f"Did you mean '{by_case[close[0]]}'?" if close else f"The choices are: {listing(known)}."


def unknown(what: str, name: str, known: Iterable[str]) -> InputError:
    return InputError(f"unknown {what} '{name}'. {suggestion(str(name), known)}")
