"""From a file to text, whatever program saved it."""

from __future__ import annotations

import codecs
from pathlib import Path

from epicycle.errors import InputError
from epicycle.files import note_input

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LEGACY = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "mac_roman",
    "cp850",
    "cp932",
    "gb18030",
    "cp949",
]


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


def encodings(content: bytes) -> list[str]:
    """The encodings that `content` could be in, likeliest first. Only legacy code pages leave doubt."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return [encoding]
    head = content[:2000]
    if head.count(0) > len(head) / 5:
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        from charset_normalizer import from_bytes

        unusual = b"\n".join([line for line in content[:1_000_000].splitlines() if not line.isascii()][:200])
        found = [match.encoding for match in from_bytes(unusual, cp_isolation=_LEGACY)]
        # A few accents say little, and Western Europe's page is by far the commonest.
        sparse = not any(len(word) > 2 and min(word) > 127 for word in unusual.replace(b",", b" ").split())
        return list(dict.fromkeys(["cp1252"] * sparse + found + _LEGACY))
    return ["utf-8"]


def decode(content: bytes, origin: str, encoding: str | None = None) -> str:
    for candidate in [encoding] if encoding else encodings(content):
        try:
            text = content.decode(candidate)
        except LookupError:
            raise InputError(f"unknown encoding '{candidate}'") from None
        except ValueError:
            continue
        if "\0" not in text:
            return text.removeprefix("\ufeff")
    raise InputError(f"{origin} is not a text file" + (f" in the encoding {encoding}" if encoding else ""))
