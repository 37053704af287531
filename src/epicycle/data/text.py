"""From a file to text, whatever program saved it."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from epicycle.data import code_pages
from epicycle.errors import InputError
from epicycle.files import note_input

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROLS = re.compile(r"[\x01-\x08\x0e-\x19]")


def read_bytes(path: Path, most: int) -> bytes:
    note_input(path)
    too_large = InputError(f"{path} is over the limit of {most // 10**6:,} MB")
    try:
        if path.stat().st_size > most:
            raise too_large
        with path.open("rb") as file:
            content = file.read(most + 1 if not path.is_file() else -1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise error if error is too_large else InputError(f"cannot read {str(path)!r}: {error}") from None
    if len(content) > most:
        raise too_large
    return content


def encodings(content: bytes, expected: str | None = None) -> list[str]:
    """The encodings that `content` could be in, likeliest first. Only legacy code pages leave doubt."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return [encoding]
    head = content[:2000]
    # Without a mark, UTF-16 shows by the zero that goes with each Latin letter.
    if head.count(0) > len(head) / 5:
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    if content.isascii():
        return ["utf-8"]
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return code_pages.ranked(content, expected)
    return ["utf-8"]


def _mended_utf8(content: bytes) -> str | None:
    """UTF-8 into which an editor has put a few letters of cp1252, or None for anything else."""
    text = content.decode("utf-8", "surrogateescape")
    stray = re.compile("[\udc80-\udcff]")
    faults = len(stray.findall(text))
    sound = len(text) - len(text.encode("ascii", "ignore")) - faults
    # Chinese and Korean code pages give valid UTF-8 by chance, but far less often than this.
    if not faults or sound < 4 * faults:
        return None
    return stray.sub(lambda byte: byte[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace"), text)


def decode(content: bytes, origin: str, encoding: str | None = None, expected: str | None = None) -> str:
    """The text of a file. `expected` is a name that it should hold, which helps to tell code pages apart."""
    candidates = [encoding] if encoding else encodings(content, expected)
    if len(candidates) > 1 and (mended := _mended_utf8(content)):
        content, candidates = mended.encode(), ["utf-8"]
    for candidate in candidates:
        try:
            text = content.decode(candidate).removeprefix("\ufeff")
        except LookupError:
            raise InputError(f"unknown encoding '{candidate}'") from None
        except ValueError:
            continue
        if "\0" not in text:
            return text
        # Exports of fixed width pad their texts with NULs.
        if text.count("\0") < len(text) / 10 and not _CONTROLS.search(text):
            return text.replace("\0", " ")
    raise InputError(f"{origin} is not a text file" + (f" in the encoding {encoding}" if encoding else ""))
