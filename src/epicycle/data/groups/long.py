"""A long table: one row for each member, with a column of labels for each axis and a column of values.

Where `by` or `column` is not given, the columns are told by what they hold.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from epicycle.arrays import Array
from epicycle.data.groups.entries import Entries, finite_numbers, sorted_entries
from epicycle.data.groups.grid import Grid
from epicycle.data.groups.matching import UNKNOWN, Matcher, counts_off, is_total, member
from epicycle.data.groups.trimming import has_label, has_number, refuse_long_rows
from epicycle.data.tables import names
from epicycle.data.tables.table import Table, distinct, looks_like_number, text_of
from epicycle.errors import InputError, listing, warn

_MOST_CHOICES = 10_000
"""So many ways to give each axis a column are weighed. With more, the user is asked."""

Keys = tuple[int, ...]
"""The column of labels of each axis."""


def as_table(grid: Grid, matchers: Sequence[Matcher]) -> Table:
    first = grid.row(0)
    # pandas calls a Series without a name 0.
    words = first[:-1] if first[-1] == "0" and len(first) > 1 else first
    headed = grid.headed or not first[0] or not (has_number(words) or has_label(words, matchers))
    if headed:
        refuse_long_rows(grid)
    return grid.table(headed)


def title(table: Table, column: int) -> str:
    return table.names[column] or f"#{column + 1}"


def label_columns(table: Table, matcher: Matcher) -> dict[int, float]:
    """The columns that may hold an axis's labels, each with the share of its texts that are."""
    shares = {}
    for column, sample in enumerate(table.sample):
        texts = list(dict.fromkeys(sample))
        share = matcher.share(texts)
        # A number can be a label by chance, but a word hardly.
        if share > 0.5 or (share and not has_number(texts)) or _is_named_for(table, column, matcher):
            shares[column] = share
    return shares


def _is_named_for(table: Table, column: int, matcher: Matcher) -> bool:
    return names.plain(table.names[column]).rstrip("'") == names.plain(matcher.axis.name)


def given_keys(table: Table, matchers: Sequence[Matcher], by: Sequence[str]) -> Keys:
    if len(by) != len(matchers):
        axes = listing(matcher.axis.name for matcher in matchers)
        raise InputError(f"by must list one column for each index ({axes}), but lists {len(by)}: {listing(by)}")
    keys = tuple(map(table.find, by))
    if len(set(keys)) < len(keys):
        raise InputError(f"by lists a column twice: {listing(by)}. Each index needs its own")
    return keys


def inferred_keys(table: Table, matchers: Sequence[Matcher], free: Sequence[int], notes: list[str]) -> Keys:
    """The one way to give each axis one of the `free` columns."""
    shares = [{c: share for c, share in label_columns(table, each).items() if c in free} for each in matchers]
    columns = listing(title(table, column) for column in range(len(table.names)))
    advice = f"Name the columns of labels with by. The columns are: {columns}"
    for matcher, found in zip(matchers, shares, strict=True):
        if not found:
            axis = f"{matcher.axis.name} ({listing(matcher.axis.labels, 4)})"
            raise InputError(f"{table.origin} has no column with the labels of {axis}. {advice}")
    if math.prod(map(len, shares)) > _MOST_CHOICES:
        raise InputError(f"{table.origin} has many columns that could hold the labels. {advice}")
    choices = [keys for keys in product(*shares) if len(set(keys)) == len(keys)]
    if not choices:
        raise InputError(f"{table.origin} needs {len(matchers)} columns of labels, one for each index. {advice}")
    merits: list[Callable[[Keys], float]] = [
        lambda keys: bool(_value_columns(table, keys)),
        lambda keys: sum(_is_named_for(table, key, each) for key, each in zip(keys, matchers, strict=True)),
        # A column without a name holds R's or pandas' row numbers.
        lambda keys: sum(bool(table.names[key]) for key in keys),
        lambda keys: math.fsum(found[key] for key, found in zip(keys, shares, strict=True)),
    ]
    for merit in merits:
        scores = list(map(merit, choices))
        best = max(scores)
        choices = [keys for keys, score in zip(choices, scores, strict=True) if score == best]
    keys = choices[0]
    by = "by = [" + ", ".join(f'"{title(table, key)}"' for key in keys) + "]"
    if len({frozenset(each) for each in choices}) > 1 and len(table.names) > len(keys) + 1:
        raise InputError(f"{table.origin} has several columns that could hold the labels. {advice}")
    if len(choices) > 1:
        warn(f"{table.origin}: the columns fit the indices in more than one order. Confirm {by}, or give another")
    notes.append(f"{by} is taken from left to right" if len(choices) > 1 else f"{by} is inferred")
    return keys


def _value_columns(table: Table, keys: Sequence[int]) -> list[int]:
    numeric = [c for c, sample in enumerate(table.sample) if c not in keys and any(map(looks_like_number, sample))]
    return [column for column in numeric if table.names[column]]


def _only_values(table: Table, keys: Sequence[int], notes: list[str]) -> int:
    others = [column for column in range(len(table.names)) if column not in keys]
    columns = _value_columns(table, keys) or others
    if not columns:
        raise InputError(f"{table.origin} has columns of labels, but none of values")
    if len(columns) > 1:
        choices = listing(title(table, column) for column in columns)
        raise InputError(f'{table.origin}: choose the values with column = "NAME". The choices are: {choices}')
    notes.append(f"'{title(table, columns[0])}' is the only column of values")
    return columns[0]


def places_of_rows(table: Table, matchers: Sequence[Matcher], keys: Keys, notes: list[str]) -> tuple[Table, Array]:
    """The table without its totals, and the flat index of the member that each row is for."""
    table.load(keys)
    indices, totals = [], np.zeros(len(table.rows), dtype=bool)
    for matcher, key in zip(matchers, keys, strict=True):
        codes, texts = distinct(table.cells(key))
        places = matcher.places(texts, notes)
        indices.append(places[codes])
        totals |= np.isin(codes, [code for code in np.flatnonzero(places == UNKNOWN) if is_total(texts[code])])
    for matcher, key, places in zip(matchers, keys, indices, strict=True):
        unknown = (places == UNKNOWN) & ~totals
        if unknown.any():
            index = unknown.argmax()
            text = text_of(table.cells(key)[index])
            advice = ' To leave rows out, choose the others with where = { COLUMN = "VALUE" }' if text else ""
            raise table.fault(index, f"in '{title(table, key)}', {matcher.not_a_label(text)}{advice}")
    if totals.any():
        notes.append(f"totals are left out, the first in row {table.rows[totals.argmax()]}")
        table, indices = table.only(~totals), [places[~totals] for places in indices]
    return table, np.ravel_multi_index(indices, [len(matcher.axis) for matcher in matchers])


def refuse_missing(origin: str, matchers: Sequence[Matcher], places: Array, advice: str = "") -> None:
    """`places` are sorted and unique, so the first that is out of step shows the gap."""
    axes = [matcher.axis for matcher in matchers]
    if missing := math.prod(map(len, axes)) - len(places):
        first = int(np.append(places != np.arange(len(places)), True).argmax())
        more = f", nor for {missing - 1:,} more" if missing > 1 else ""
        raise InputError(f"{origin} has no row for {member(axes, first)}{more}{advice}")


def _refuse_doubles(table: Table, matchers: Sequence[Matcher], places: Array, value: int) -> None:
    order = np.argsort(places, kind="stable")
    doubled = np.flatnonzero(np.diff(places[order]) == 0)
    if not len(doubled):
        return
    first, second = order[doubled[0]], order[doubled[0] + 1]
    advice = "Remove one"
    for column, name in enumerate(table.names):
        one, other = (text_of(table.cells(column)[index]) for index in (first, second))
        if name and column != value and one != other and not has_label([one], matchers):
            advice = f'Remove one, or choose rows as in where = {{ "{name}" = "{one}" }}'
            break
    whose = member([matcher.axis for matcher in matchers], places[first])
    raise table.fault(second, f"{whose} is repeated from row {table.rows[first]}. {advice}")


def _is_list(table: Table, matcher: Matcher, value: int | None) -> bool:
    """Whether a table has values and no labels. R's and pandas' row numbers are none, unless the axis has them."""
    if len(table.names) != 2 or value == 0:
        return len(table.names) == 1
    texts = [text_of(cell) for cell in table.cells(0)]
    return not table.names[0] and counts_off(texts) and matcher.share(texts) < 1


def _read_list(table: Table, matcher: Matcher, decimal: str | None) -> Entries:
    axis, column = matcher.axis, len(table.names) - 1
    if len(table.rows) != len(axis):
        raise InputError(
            f"{table.origin} has {len(table.rows):,} values without labels, but {axis.name} has {len(axis):,} members"
        )
    if column and matcher.share(table.sample[0]):
        warn(f"{table.origin}: the first column is taken for row numbers, and not for labels of {axis.name}")
    values = finite_numbers(table, column, decimal, lambda index: member([axis], index))
    return Entries(np.arange(len(axis)), values, f"a bare list of {len(axis):,} values, matched by place")


def read_long(
    table: Table,
    matchers: Sequence[Matcher],
    column: str | None,
    by: Sequence[str] | None,
    complete: bool,
    decimal: str | None,
) -> Entries:
    notes: list[str] = []
    value = None if column is None else table.find(column)
    if by is not None:
        keys = given_keys(table, matchers, by)
    elif len(matchers) == 1 and _is_list(table, matchers[0], value):
        return _read_list(table, matchers[0], decimal)
    else:
        keys = inferred_keys(table, matchers, [each for each in range(len(table.names)) if each != value], notes)
    if value is None:
        value = _only_values(table, keys, notes)
    table, places = places_of_rows(table, matchers, keys, notes)
    _refuse_doubles(table, matchers, places, value)
    if complete:
        refuse_missing(table.origin, matchers, np.sort(places), ". If missing rows mean 0, say absent = 0")
    axes = [matcher.axis for matcher in matchers]
    values = finite_numbers(table, value, decimal, lambda index: member(axes, places[index]))
    matched = ", ".join(f"{axis.name} in '{title(table, key)}'" for axis, key in zip(axes, keys, strict=True))
    return sorted_entries(
        places, values, [f"a long table of {len(places):,} rows, matched by label: {matched}", *notes]
    )
