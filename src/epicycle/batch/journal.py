"""Keep the finished parts of a sweep or map, so that an interrupted one can go on.

They go into an SQLite file in the cache folder, one transaction each, which outlives even SIGKILL.
The file is named after the output, and is removed when the batch is done. Only the command keeps
a journal, so the messages name its flags.
"""

from __future__ import annotations

import contextlib
import hashlib
import io
import os
import sqlite3
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from epicycle import activity
from epicycle.batch.problems import Answers
from epicycle.errors import InputError, listing, warn
from epicycle.files import PathLike, cache_folder, remove_leftovers
from epicycle.numerics.cluster import Runner
from epicycle.numerics.identity import identity_probe

Part = TypeVar("Part")

_ARRAYS = ("value", "error", "averaged", "status", "fast")
_TEXTS = ("reason", "why_slow")
_COMPILES, _DOES_NOT = 1, 2

_KEPT_SECONDS = 30 * 86_400
"""A journal that nobody has resumed in a month is dropped."""


def digest(content: str | bytes) -> str:
    return hashlib.sha256(content.encode(errors="replace") if isinstance(content, str) else content).hexdigest()


def file_stamp(path: PathLike) -> str:
    """What changes when a file, or any file of a folder, does. Grids are too large to hash."""
    root = Path(os.path.realpath(path))
    files = sorted(each for each in root.rglob("*") if each.is_file()) if root.is_dir() else [root]
    return digest(repr([(str(each), each.stat().st_size, each.stat().st_mtime_ns) for each in files]))


def _packed(found: Sequence[Answers]) -> bytes:
    buffer = io.BytesIO()
    for answers in found:
        for name in _ARRAYS:
            np.save(buffer, getattr(answers, name))
        for name in _TEXTS:
            np.save(buffer, np.array(getattr(answers, name), dtype=str))
    return buffer.getvalue()


def _unpacked(content: bytes) -> list[Answers]:
    buffer, found = io.BytesIO(content), []
    while buffer.tell() < len(content):
        arrays = {name: np.load(buffer) for name in _ARRAYS}
        texts = {name: np.load(buffer).tolist() for name in _TEXTS}
        found.append(Answers(**arrays, **texts))
    return found


class Journal:
    """Without a database it keeps nothing, and only runs the work. With `resume` it uses what was kept before."""

    def __init__(self, database: sqlite3.Connection | None = None, *, resume: bool = False) -> None:
        self._database = database
        self._finished: set[int] = set()
        if database is not None and resume:
            self._finished = {place for [place] in database.execute("SELECT place FROM parts")}
        self._keeping = database is not None
        self._numbered = 0

    def compiles(self, now: bool) -> bool:
        """Whether the batch compiles: as it did when it began, since its parts depend on that, or else `now`."""
        if self._database is None:
            return now
        with contextlib.suppress(sqlite3.Error):
            # SQLite keeps this one number in its header. It is 0 in a new file.
            [kept] = self._database.execute("PRAGMA user_version").fetchone()
            if kept:
                return bool(kept == _COMPILES)
            self._database.execute(f"PRAGMA user_version = {_COMPILES if now else _DOES_NOT}")
        return now

    def answers(
        self, run: Runner, work: Callable[[Any], list[Answers]], parts: Sequence[Part], load: Callable[[Part], Any]
    ) -> Iterator[list[Answers]]:
        """`work(load(part))` for each part, in order. A part that was finished before is not even loaded.

        A batch may call this several times, if it always does so with the same parts.
        """
        places = range(self._numbered, self._numbered + len(parts))
        self._numbered = places.stop
        waiting = (part for place, part in zip(places, parts, strict=True) if place not in self._finished)
        fresh = run(work, map(load, waiting))
        for place in places:
            if self._database is not None and place in self._finished:
                [content] = self._database.execute("SELECT answers FROM parts WHERE place = ?", [place]).fetchone()
                yield _unpacked(content)
            else:
                yield self._keep(place, next(fresh))

    def _keep(self, place: int, found: list[Answers]) -> list[Answers]:
        if self._database is not None and self._keeping:
            try:
                self._database.execute("INSERT OR REPLACE INTO parts VALUES (?, ?)", [place, _packed(found)])
            except sqlite3.Error as error:
                self._keeping = False
                warn(f"progress is no longer saved in {cache_folder()} ({error}), so --resume would repeat some work")
        return found


def _begin(path: Path, job: Mapping[str, str]) -> sqlite3.Connection:
    path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    for each in path.parent.iterdir():
        if each.name.startswith(path.name) or time.time() - each.stat().st_mtime > _KEPT_SECONDS:
            each.unlink(missing_ok=True)
    database = sqlite3.connect(path, isolation_level=None)
    database.execute("BEGIN")
    database.execute("CREATE TABLE job (what TEXT, digest TEXT)")
    database.execute("CREATE TABLE parts (place INTEGER PRIMARY KEY, answers BLOB)")
    database.executemany("INSERT INTO job VALUES (?, ?)", job.items())
    database.execute("COMMIT")
    return database


def _reopen(path: Path, job: Mapping[str, str]) -> tuple[sqlite3.Connection | None, list[str]]:
    """The sound journal of an interrupted run of this job, if there is one, or else what has changed."""
    if not path.exists():
        return None, []
    database = None
    try:
        database = sqlite3.connect(path, isolation_level=None)
        sound = database.execute("PRAGMA quick_check").fetchone() == ("ok",)
        before = dict(database.execute("SELECT what, digest FROM job"))
    except sqlite3.Error:
        sound, before = False, {}
    changed = [what for what in {**job, **before} if sound and job.get(what) != before.get(what)]
    if sound and not changed:
        return database, []
    if database is not None:
        database.close()
    return None, changed


@contextmanager
def journal_of(output: PathLike | None, job: Mapping[str, str], *, resume: bool) -> Iterator[Journal]:
    """The journal of the batch that writes `output`. The block must include the writing.

    `job` holds a text for all that the answers and their parts depend on, by its name for the user.
    """
    job = {what: digest(text) for what, text in {**job, "the version of epicycle": identity_probe()()}.items()}
    name = digest(repr(job) if output is None else os.path.realpath(output))
    path = cache_folder() / "unfinished" / f"{name[:32]}.sqlite"
    if output is not None and path.exists():
        remove_leftovers(output)
    database, changed = _reopen(path, job)
    if resume and changed:
        raise InputError(
            f"cannot resume: {listing(changed)} changed since the run was interrupted. "
            "Leave out --resume to start again"
        )
    if resume and database is None:
        warn("there is no interrupted run to resume, so this one starts at the beginning")
    # A forgotten --resume must not cost hours, so the parts stay until they are done again.
    if not resume and database is not None and database.execute("SELECT 1 FROM parts").fetchone():
        warn("this run starts at the beginning. With --resume it would go on from where the last was interrupted")
    # A cache that cannot be written must not stop the work.
    with contextlib.suppress(OSError, sqlite3.Error):
        database = database or _begin(path, job)
        # The system's buffers outlive the process, so there is no need to wait for the disk.
        database.execute("PRAGMA synchronous = OFF")
    if database is None:
        yield Journal()
        return
    with contextlib.closing(database), activity.if_stopped("To go on from there, repeat the command with --resume."):
        yield Journal(database, resume=resume)
    path.unlink(missing_ok=True)
