"""Stop symbolic work that takes too long, as SymPy has no limits of its own.

The limit is on the processor time of this thread, so other work on the machine does not use it up. It is kept by
a trace function, which Python calls at each call of a function. Unlike an alarm signal, that works in any thread.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count

from epicycle.errors import NoAnswerError

_CALLS_PER_LOOK = 1000
"""Reading the clock takes a system call, so it is read only once in this many calls: about a millisecond."""


class _OutOfTime(BaseException):
    """Not an Exception, so that SymPy's own handlers let it through."""


@contextmanager
def cpu_limit(seconds: float) -> Iterator[None]:
    """Raise NoAnswerError once the Python code in this block has computed for `seconds`."""
    deadline = time.thread_time() + seconds
    calls = count(1)

    def watch(*_: object) -> None:
        if next(calls) % _CALLS_PER_LOOK == 0 and time.thread_time() > deadline:
            raise _OutOfTime

    earlier_trace = sys.gettrace()
    sys.settrace(watch)
    try:
        yield
    except (_OutOfTime, RecursionError):
        # A formula that is too deep for Python's stack would be of no use either.
        raise NoAnswerError(f"no closed form was found within {seconds:g} seconds of computing") from None
    finally:
        sys.settrace(earlier_trace)
