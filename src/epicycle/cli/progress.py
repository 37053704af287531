"""Progress on standard error: a bar on a terminal, and otherwise a line now and then.

One thread watches each command, so any work that takes long is shown, whether or not it can count
its parts. Work that can says so through `progress`.
"""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from epicycle import activity

# Times are in seconds. A command that ends sooner than the first wait shows nothing.
_BEFORE_BAR = 1.0
_REDRAW = 0.2

_BEFORE_LINE = 2.5
_LONGEST_SILENCE = 30.0
"""Lines go to logs, so each wait is longer than the last, up to this many seconds."""
_SLOWING = 1.25


@dataclass(eq=False)
class _Count:
    label: str
    done: int = 0
    total: int | None = None


_counts: list[_Count] = []


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """A function to tell how many of how many parts are done."""
    count = _Count(label)

    def tell(done: int, total: int) -> None:
        count.done, count.total = done, total

    _counts.append(count)
    try:
        yield tell
    finally:
        _counts.remove(count)


def _status() -> tuple[str, _Count]:
    """What is going on, in words, and its count."""
    # Another thread may empty these lists between a test and an index, so they are copied first.
    counts = list(_counts)
    activities = list(activity.doing_now)
    count = counts[-1] if counts else _Count("Working")
    if activities:
        return activities[-1], count
    if count.total is None:
        return "Working", count
    return f"{count.label}: {count.done:,} of {count.total:,}", count


def _write_lines(finished: threading.Event) -> None:
    started = time.monotonic()
    wait = _BEFORE_LINE
    while not finished.wait(wait):
        print(f"{_status()[0]} ({time.monotonic() - started:.0f} s)", file=sys.stderr, flush=True)
        wait = min(wait * _SLOWING, _LONGEST_SILENCE)


def _draw_bar(finished: threading.Event) -> None:
    if finished.wait(_BEFORE_BAR):
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn

    # Rich would take the brackets of a name such as I[red] for a style.
    label = TextColumn("{task.description}", markup=False)
    columns = label, BarColumn(), TimeElapsedColumn(), TimeRemainingColumn()
    console = Console(file=sys.stderr, soft_wrap=True)
    # Results for the same terminal are printed above the bar. Those for a file must go there untouched.
    with Progress(*columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task("", total=None)
        had_total = False
        while not finished.wait(_REDRAW):
            words, count = _status()
            if had_total and count.total is None:
                # A task cannot lose its total again.
                bar.remove_task(task)
                task = bar.add_task("", total=None)
            bar.update(task, description=words, completed=count.done, total=count.total)
            had_total = count.total is not None


@contextmanager
def showing_progress() -> Iterator[None]:
    """The span of one command."""
    finished = threading.Event()
    show = _draw_bar if sys.stderr.isatty() else _write_lines
    watcher = threading.Thread(target=show, args=[finished], name="progress", daemon=True)
    watcher.start()
    try:
        yield
    finally:
        finished.set()
        watcher.join()
