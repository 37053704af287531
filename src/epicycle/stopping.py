"""End the process at once on Ctrl-C, SIGTERM or SIGHUP, and leave no half-written file.

Python runs a signal's handler only when the main thread is back from compiled code, and then waits
at exit for the other threads to finish their work. Either can take minutes. So the signal is passed
through a socket to a thread of its own, which tidies up and exits without unwinding.
"""

from __future__ import annotations

import contextlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Collection

from epicycle import activity, files

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]

_STANDARD_ERROR = 2

_RESTORE_TERMINAL = "\r\x1b[K\x1b[?25h"
"""Clears the line of a progress bar, and shows the cursor that it hid."""

_KILLED_BY = 128
"""Shells report a command that signal n ended as 128 + n."""


def _watch(ends: tuple[socket.socket, socket.socket], handled: Collection[int]) -> None:
    """Both ends are held here, as a socket that nothing refers to is closed."""
    while (number := ends[0].recv(1)[0]) not in handled:
        pass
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
