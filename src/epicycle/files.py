"""Output files are written whole or not at all, and never over a file that the command reads."""

from __future__ import annotations

import contextlib
import errno
import glob
import os
import secrets
import shutil
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from epicycle.errors import InputError, listing

PathLike = str | os.PathLike[str]

_outputs: list[Path] = []
"""What the running command will write. Calls from Python claim nothing."""

_unfinished: set[Path] = set()
_finishing = threading.RLock()

_LITTLE_ROOM = 1_000_000
"""With fewer bytes free than this, a write that failed for no stated reason has filled the disk."""


def _same_file(first: PathLike, second: PathLike) -> bool:
    with contextlib.suppress(OSError, ValueError):
        return os.path.realpath(first) == os.path.realpath(second) or os.path.samefile(first, second)
    return False


@contextmanager
def guarding_inputs() -> Iterator[None]:
    """The span of one command, in which outputs can be claimed."""
    try:
        yield
    finally:
        _outputs.clear()


def claim_output(target: PathLike) -> None:
    """Note that the command will write `target`. Outputs are claimed before anything is read."""
    if any(_same_file(target, each) for each in _outputs):
        raise InputError(f"cannot write {target}: the command also names it as another output")
    _outputs.append(Path(target))


def note_input(source: PathLike) -> None:
    """Call this for every file that is read. It refuses one that the command was going to overwrite."""
    for each in _outputs:
        if _same_file(source, each):
            raise InputError(f"cannot write {each}: the command also reads it as an input")


def _stem(path: Path) -> str:
    return f".{path.name[:100]}."


def _scratch(path: Path) -> Path:
    return path.with_name(f"{_stem(path)}{secrets.token_hex(4)}.partial")


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    with contextlib.suppress(OSError):
        path.unlink()


@contextmanager
def unfinished(path: Path) -> Iterator[Path]:
    """A file or folder that is removed when the block ends, or when a signal ends the command."""
    with _finishing:
        _unfinished.add(path)
    try:
        yield path
    finally:
        with _finishing:
            _remove(path)
            _unfinished.discard(path)


def abandon_unfinished() -> None:
    """Remove them all, just before the process exits. The lock is kept, so that no other is begun."""
    _finishing.acquire()
    for path in _unfinished:
        _remove(path)


def remove_leftovers(target: PathLike) -> None:
    """Remove what a killed command had written of `target`."""
    path = Path(os.path.realpath(target))
    for each in path.parent.glob(f"{glob.escape(_stem(path))}{'[0-9a-f]' * 8}.partial"):
        _remove(each)


def check_writable(target: PathLike, suffixes: Collection[str] = ()) -> None:
    """Refuse an output that could not be written, before any work is spent on it."""
    path = Path(os.path.realpath(target))
    if suffixes and Path(target).suffix.lower() not in suffixes:
        raise InputError(f"cannot write {target}: its name must end in one of {listing(suffixes)}")
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"cannot write {target}: it is a folder or a device, not a file")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"cannot write {target}: the file is read-only")
        with unfinished(_scratch(path)) as probe:
            probe.touch()
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror}") from None


def _why_unwritten(scratch: Path) -> str | None:
    """HDF5 gives no cause when it cannot write. The system does, if the same file is made to grow."""
    try:
        with scratch.open("ab") as file:
            file.write(bytes(_LITTLE_ROOM))
            file.flush()
    except OSError as error:
        return error.strerror if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else None
    return None


@contextmanager
def whole_file(target: PathLike) -> Iterator[Path]:
    """A scratch path that replaces `target` only if the block ends without an error. The file keeps its mode."""
    check_writable(target)
    path = Path(os.path.realpath(target))
    with unfinished(_scratch(path)) as scratch:
        try:
            if path.exists():
                # A private file must not be readable by others while it is written.
                scratch.touch(mode=path.stat().st_mode & 0o777 | 0o600)
            yield scratch
            with _finishing:
                if path.exists():
                    shutil.copymode(path, scratch)
                scratch.replace(path)
        except (OSError, RuntimeError) as error:
            cause = _why_unwritten(scratch) or (isinstance(error, OSError) and (error.strerror or str(error)))
            if not cause:
                raise
            raise InputError(f"cannot write {target}: {cause}") from None


def cache_folder() -> Path:
    """Where compiled code and the progress of unfinished batches are kept."""
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("EPICYCLE_CACHE") or Path(home, "epicycle"))
