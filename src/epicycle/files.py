"""Output files are written whole or not at all."""

from __future__ import annotations

import os
import secrets
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from epicycle.errors import InputError, listing

PathLike = str | os.PathLike[str]


def _scratch(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")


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
        probe = _scratch(path)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror}") from None


@contextmanager
def whole_file(target: PathLike) -> Iterator[Path]:
    """A scratch path that replaces `target` only if the block ends without an error."""
    check_writable(target)
    path = Path(os.path.realpath(target))
    scratch = _scratch(path)
    try:
        yield scratch
        scratch.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror or error}") from None
    finally:
        scratch.unlink(missing_ok=True)
