"""End the process at once on Ctrl-C, SIGTERM or SIGHUP, and leave no half-written file.

Python runs a signal's handler only when the main thread is back from compiled code, and then waits
at exit for the other threads to finish their work. Either can take minutes. So the signal is passed
through a socket to a thread of its own, which tidies up and exits without unwinding.

A long search has something to lose, and runs within `winding_up`. There the first Ctrl-C only asks it to stop.
"""

from __future__ import annotations

import contextlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Collection, Iterator

from epicycle import activity, files

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]

_STANDARD_ERROR = 2

_RESTORE_TERMINAL = "\r\x1b[K\x1b[?25h"
"""Clears the line of a progress bar, and shows the cursor that it hid."""

_KILLED_BY = 128
"""Shells report a command that signal n ended as 128 + n."""

_searches: list[threading.Event] = []
"""One for each search that would rather wind up than be ended."""


def _ask_to_wind_up() -> bool:
    """False if there is no search to ask, or if they have all been asked before."""
    unasked = [asked for asked in list(_searches) if not asked.is_set()]
    for asked in unasked:
        asked.set()
    return bool(unasked)


def _on_interrupt(*_: object) -> None:
    if not _ask_to_wind_up():
        raise KeyboardInterrupt


@contextlib.contextmanager
def winding_up() -> Iterator[threading.Event]:
    """In this block the first Ctrl-C only sets the event, in a command and in Python alike. A second acts as usual."""
    asked = threading.Event()
    # Only the main thread may set a handler, and one that a program has set for itself is left alone.
    in_main_thread = threading.current_thread() is threading.main_thread()
    takes_over = in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    _searches.append(asked)
    if takes_over:
        signal.signal(signal.SIGINT, _on_interrupt)
    try:
        yield asked
    finally:
        if takes_over:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        _searches.remove(asked)


def _watch(ends: tuple[socket.socket, socket.socket], handled: Collection[int]) -> None:
    """Both ends are held here, as a socket that nothing refers to is closed."""
    while True:
        number = ends[0].recv(1)[0]
        if number in handled and not (number == signal.SIGINT and _ask_to_wind_up()):
            break
    try:
        files.abandon_unfinished()
        message = " ".join(["Stopped.", *activity.advice_if_stopped])
        restore = _RESTORE_TERMINAL if os.isatty(_STANDARD_ERROR) and os.name == "posix" else ""
        # After SIGHUP there may be no terminal left to write to.
        with contextlib.suppress(OSError):
            os.write(_STANDARD_ERROR, f"{restore}{message}\n".encode())
    finally:
        os._exit(_KILLED_BY + number)


def exit_now(code: int) -> None:
    """After an error. Python would wait for worker threads, and HDF5 can crash on a file that it failed to write."""
    files.abandon_unfinished()
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError):
            stream.flush()
    os._exit(code)


def stop_on_signals() -> None:
    """For the whole life of the process. A signal that is ignored, as SIGHUP is under nohup, stays ignored."""
    handled = [number for number in _SIGNALS if signal.getsignal(number) is not signal.SIG_IGN]
    ends = socket.socketpair()
    ends[1].setblocking(False)
    signal.set_wakeup_fd(ends[1].fileno())
    for number in handled:
        signal.signal(number, lambda *_: None)
    threading.Thread(target=_watch, args=(ends, handled), name="signals", daemon=True).start()
