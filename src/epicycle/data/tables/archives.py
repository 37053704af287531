"""Unpack compressed files in memory, and never past a limit."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any

from epicycle.errors import InputError

ZIP = b"PK\x03\x04"
_STREAMS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ\0": lzma.open}
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "mimetype"}
_PIECE = 2**22


def _too_large(origin: str, most: int) -> InputError:
    return InputError(f"{origin} unpacks to more than the limit of {most // 10**6} MB")


def _drained(stream: Any, origin: str, most: int) -> bytes:
    """The size that a file declares may be wrong, so the bytes are counted as they come."""
    unpacked = io.BytesIO()
    with stream:
        while piece := stream.read(_PIECE):
            unpacked.write(piece)
            if unpacked.tell() > most:
                raise _too_large(origin, most)
    return unpacked.getvalue()


def decompressed(content: bytes, origin: str, most: int) -> bytes:
    """What a gzip, bzip2 or xz file holds. Any other file is returned as it is."""
    for mark, opener in _STREAMS.items():
        if content.startswith(mark):
            try:
                return _drained(opener(io.BytesIO(content)), origin, most)
            except _DAMAGE as error:
                raise InputError(f"{origin} is compressed, and cannot be unpacked: {error}") from None
    return content


def zipped_files(content: bytes, origin: str, most: int) -> dict[str, bytes] | None:
    """The files of a zip by name, or None if the zip is a workbook."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(part.file_size for part in archive.infolist()) > most:
                raise _too_large(origin, most)
            if _WORKBOOK_PARTS & set(archive.namelist()):
                return None
            return {
                part.filename: _drained(archive.open(part), origin, most)
                for part in archive.infolist()
                if not part.is_dir() and not PurePosixPath(part.filename).name.startswith(".")
            }
    except _DAMAGE as error:
        raise InputError(f"{origin} cannot be unpacked as a zip or a workbook: {error}") from None
