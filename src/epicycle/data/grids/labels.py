"""The months or dates that a set of names stand for: those of files, of bands, or of the steps of an axis."""

from __future__ import annotations

import re
from collections.abc import Sequence

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_MONTH_NUMBERS = {name: number for number, month in enumerate(_MONTHS, 1) for name in (month, month[:3])}
_DATE = re.compile(r"(?<!\d)([12]\d{3})([-_./]?)(0[1-9]|1[0-2])\2([0-2]\d|3[01])(?!\d)")
_YEAR_AND_MONTH = re.compile(r"[12]\d{3}(0[1-9]|1[0-2])")


def _numbers(name: str) -> list[int]:
    """The numbers in a name, where a month's name counts as one."""
    words = re.findall(r"\d+|[a-z]+", name.lower())
    return [_MONTH_NUMBERS.get(word) or int(word) for word in words if word.isdigit() or word in _MONTH_NUMBERS]


def times_in(names: Sequence[str]) -> tuple[str, list[int]] | None:
    """Either "month" with numbers from 1 to 12, or "date" with YYYYMMDD or YYYYMM. None if the names do not tell.

    Only the numbers that differ between the names count, as the 07 does in wc2.1_10m_tavg_07.
    """
    dates = [int(match[1] + match[3] + match[4]) for name in names if (match := _DATE.search(name))]
    if len(set(dates)) == len(names):
        return "date", dates
    rows = [_numbers(name) for name in names]
    if len({len(row) for row in rows}) != 1:
        return None
    varying = [list(column) for column in zip(*rows, strict=True) if len(set(column)) > 1]
    months = [column for column in varying if min(column) >= 1 and max(column) <= 12]
    years = [column for column in varying if min(column) >= 1000 and max(column) < 3000]
    if len(varying) == 1 and months:
        return "month", months[0]
    if len(varying) == 1 and all(_YEAR_AND_MONTH.fullmatch(str(number)) for number in varying[0]):
        return "date", varying[0]
    if len(varying) == 2 and months and years:
        return "date", [100 * year + month for year, month in zip(years[0], months[0], strict=True)]
    return None
