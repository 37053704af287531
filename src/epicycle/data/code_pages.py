"""Rank the legacy code pages that a file could be in.

A table has too few words for letter statistics alone. So a page comes first if it gives a word that is expected,
then if it gives few characters that its language hardly uses. charset-normalizer breaks the ties.
"""

from __future__ import annotations

import re
import unicodedata
from contextlib import suppress

_ALPHABETS = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "mac_roman", "cp850")
_EVERYDAY = {
    "cp949": rb"[\xa1-\xa3\xa7\xb0-\xc8][\xa1-\xfe]",
    "gb18030": rb"[\xa1-\xa3\xb0-\xd7][\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x87-\x98].",
}
"""The bytes of punctuation and of everyday characters. Korean's are among Chinese's, so a tie goes to Korean."""

_HEADER_WORDS = re.compile(
    "°[cf]|℃|дата|год|месяц|недел|температур|осадк|случа|ημερομην|θερμοκρασ|"
    "日期|时间|年份|月份|气温|温度|降水|病例|发病|年月|気温|날짜|일시|일자|연도|기온|강수|환자"
)
_SIGNS = "°ºª²³µ‰–—‘’“”«»€£§№±×·…\u00a0"
_MOST_LINES = 200
_MOST_BYTES = 10**6


def _is_word(letters: str) -> bool:
    """Whether letters are of one script and in a usual case, without a pile of accents."""
    scripts = {unicodedata.name(letter, "?").split()[0] for letter in letters}
    cased = letters.islower() or letters.isupper() or letters.istitle()
    if scripts == {"LATIN"}:
        return cased and not re.search(r"[^\x00-\x7f]{3}|^[^\x00-\x7f]{2}$", letters)
    return cased and len(scripts) == 1


def _odd_share(text: str, page: str) -> float:
    """The share of the characters beyond ASCII that real text would hardly have."""
    foreign = [character for character in text if not character.isascii()]
    if page in _EVERYDAY:
        odd = sum(not re.fullmatch(_EVERYDAY[page], character.encode(page, "replace"), re.S) for character in foreign)
    else:
        words = re.findall(rf"[^\W\d_{_SIGNS}]+", text)
        odd = sum(not letter.isascii() for word in words if not _is_word(word) for letter in word)
        odd += sum(not character.isalpha() and character not in _SIGNS for character in foreign)
        odd += len(re.findall(r"(?<=[^\W\d_])[³±£§µ](?=[^\W\d_])", text))
    return odd / max(len(foreign), 1)


def ranked(content: bytes, expected: str | None = None) -> list[str]:
    """The code pages, likeliest first. `expected` is a name that the text should hold."""
    from charset_normalizer import from_bytes

    lines = [line for line in content[:_MOST_BYTES].splitlines() if not line.isascii()]
    unusual = b"\n".join(lines[:_MOST_LINES])
    by_statistics = [match.encoding for match in from_bytes(unusual, cp_isolation=list(_ALPHABETS))]
    # Western Europe's page is by far the commonest.
    pages = list(dict.fromkeys(["cp1252", *by_statistics, *_ALPHABETS, *_EVERYDAY]))

    def doubt(page: str) -> tuple[bool, int, float]:
        with suppress(UnicodeError):
            text = unusual.decode(page)
            named = expected is not None and expected.casefold() in text.casefold()
            return not named, -len(set(_HEADER_WORDS.findall(text.casefold()))), round(_odd_share(text, page), 1)
        return True, 1, float("inf")

    return sorted(pages, key=doubt)
