"""Tables with times across the top, turned into one time a row."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epicycle.data.tables import names
from epicycle.data.tables.table import Table
from epicycle.data.time.dates import CODED_TIME, WEEK_WORD, looks_like_date, month_number
from epicycle.data.time.time_columns import WEEKS
from epicycle.errors import InputError

_FEWEST = 3
_NUMBERED = re.compile(rf"({WEEK_WORD}|day|dia|d|value|m|month|mes)? ?(\d\d?)")


class Across(NamedTuple):
    part: str
    """What the names are: month, date, year, week or day."""
    labels: dict[int, str]
    """The time of each column."""


def _is_full_date(name: str) -> bool:
    """A date, a week or a month, as against a bare year or month."""
    if re.fullmatch(r"\d\d-\d\d", name) or month_number(name):
        return False  # 15-24 is a group of ages.
    return looks_like_date(name) or (len(name) > 4 and bool(CODED_TIME.fullmatch(name)))


def times_across(table: Table) -> Across | None:
    header = dict(enumerate(table.names))
    roles = {names.role(name) for name in table.names}
    months = {column: str(month) for column, name in header.items() if (month := month_number(names.levels(name)[-1]))}
    if len(set(months.values())) >= _FEWEST:
        if len(set(months.values())) < len(months):
            raise InputError(
                f"{table.origin} has months as columns, and some of them twice. Give each year a row, "
                "or name the columns with their years, as in 2020-01"
            )
        return Across("month", months)
    # R puts an X before a name that starts with a digit.
    header = {column: re.sub(r"^X(?=\d)", "", name) for column, name in header.items()}
    dated = {column: name for column, name in header.items() if _is_full_date(name)}
    if len(dated) >= _FEWEST:
        return Across("date", dated)
    years = {column: name for column, name in header.items() if re.fullmatch(r"(1[89]|20)\d\d", name)}
    if len(years) > 1 and "year" not in roles:
        return Across("year", years)
    found = {column: match for column, name in header.items() if (match := _NUMBERED.fullmatch(names.plain(name)))}
    labels = {column: match[2] for column, match in found.items()}
    numbers = sorted(map(int, labels.values()))
    if len(numbers) < _FEWEST or len(set(numbers)) < len(numbers):
        return None
    says_week = all(re.fullmatch(WEEK_WORD, match[1] or "") for match in found.values())
    if not roles & set(WEEKS) and (says_week or numbers in (list(range(1, 53)), list(range(1, 54)))):
        return Across("week", labels)
    if numbers == list(range(1, 32)) and "month" in roles:
        return Across("day", labels)
    return Across("month", labels) if numbers == list(range(1, 13)) and "month" not in roles else None


def one_time_a_row(table: Table, across: Across, name: str) -> Table:
    """The table with the values first, then their time, then the other columns."""
    timed, labels = list(across.labels), list(across.labels.values())
    others = [column for column in range(len(table.names)) if column not in across.labels]
    table.load(range(len(table.names)))
    values = np.stack([table.cells(column).astype(object) for column in timed], axis=1).ravel()
    times = np.tile(np.array(labels, dtype=object), len(table.rows))
    columns = [values, times, *(table.cells(column).repeat(len(timed)) for column in others)]
    sample = [[text for column in timed for text in table.sample[column]], labels]
    return replace(
        table,
        names=[name, across.part, *(table.names[column] for column in others)],
        rows=table.rows.repeat(len(timed)),
        fetch=lambda wanted: [columns[index] for index in wanted],
        sample=[*sample, *(table.sample[column] for column in others)],
        form=f"{table.form} and {across.part}s as columns".removeprefix(" and "),
        fetched={},
    )
