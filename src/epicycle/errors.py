"""The ways in which epicycle declines to answer."""

from __future__ import annotations

import difflib
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any


class EpicycleError(Exception):
    """The base of every error that epicycle raises on purpose."""


class InputError(EpicycleError, ValueError):
    """A model, file or argument is at fault. The command exits with 2."""


class NoAnswerError(EpicycleError):
    """No trustworthy answer exists, or none was reached. The command exits with 3."""


class EpicycleWarning(UserWarning):
    """There is an answer, but the input may not be what was meant."""


@dataclass(frozen=True)
class _Listener:
    messages: list[str]
    keeps_quiet: bool


_listeners: ContextVar[tuple[_Listener, ...]] = ContextVar("listeners", default=())


def warn(message: str) -> None:
    for listener in reversed(_listeners.get()):
        listener.messages.append(message)
        if listener.keeps_quiet:
            return
    # The user should see their own line, and not one of ours.
    frame, level = sys._getframe(1), 2
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("epicycle"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EpicycleWarning, stacklevel=level)


@contextmanager
def collected_warnings(*, quiet: bool = True) -> Iterator[list[str]]:
    """Gather this thread's warnings and, if `quiet`, do not give them. `catch_warnings` would take every thread's."""
    listener = _Listener(messages=[], keeps_quiet=quiet)
    token = _listeners.set((*_listeners.get(), listener))
    try:
        yield listener.messages
    finally:
        _listeners.reset(token)


_running_command = threading.Event()
"""For the whole process, as a command's worker threads word errors too."""


@contextmanager
def at_the_command_line() -> Iterator[None]:
    """In this block, messages name flags and not keywords."""
    _running_command.set()
    try:
        yield
    finally:
        _running_command.clear()


def by_interface(*, python: str, command: str) -> str:
    """Words for a message, in the terms of the interface that is in use."""
    return command if _running_command.is_set() else python


def option_name(keyword: str, value: object = None, *, flag: str | None = None) -> str:
    """An option for a message: method="leap" in Python, and --method leap at the command line."""
    flag = flag or "--" + keyword.replace("_", "-")
    if value is None:
        return by_interface(python=keyword, command=flag)
    shown = f'"{value}"' if isinstance(value, str) else value
    return by_interface(python=f"{keyword}={shown}", command=flag if value is True else f"{flag} {value}")


def wrong_type(what: str, wanted: str, given: object) -> InputError:
    return InputError(f"{what} must be {wanted}, not {type(given).__name__} {given!r:.60}")


def as_mapping(given: object, what: str) -> Mapping[str, Any]:
    """`given` if it maps names to values, and an empty mapping for None. A pandas Series will do."""
    if given is None:
        return {}
    if not hasattr(given, "items") or not all(isinstance(key, str) for key, _ in given.items()):
        raise wrong_type(what, "a mapping from names, such as a dict", given)
    return dict(given.items())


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
