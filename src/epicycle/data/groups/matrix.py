"""A matrix, whose rows are the first axis and whose columns are the second.

Each side is matched by label if it has labels, and otherwise by place. Where labels are numbers, the shape shows
whether the first row and column are labels or values, and there is a warning if their contents say otherwise.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from epicycle.arrays import Array
from epicycle.data.groups import long
from epicycle.data.groups.entries import Entries, finite_numbers, sorted_entries
from epicycle.data.groups.grid import Grid
from epicycle.data.groups.matching import UNKNOWN, Matcher, counts_off, is_total, member
from epicycle.data.groups.trimming import NO_VALUE, refuse_long_rows
from epicycle.data.tables.table import looks_like_number, of_columns
from epicycle.errors import InputError, warn

_BY_CHANCE = 2
"""So few values may be the labels by chance, as in a matrix that begins 1, 2. More get a warning."""


def _are_words(texts: Sequence[str]) -> bool:
    return 2 * sum(text.lower() not in NO_VALUE and not looks_like_number(text) for text in texts) > len(texts)


def _are_labels(texts: Sequence[str], matchers: Sequence[Matcher]) -> bool:
    """Mostly, and of either axis, so that a misspelt or transposed table gets the right message."""
    return any(matcher.share(list(dict.fromkeys(texts))) * len(set(texts)) > len(texts) / 2 for matcher in matchers)


def _name_a_side(texts: Sequence[str], matchers: Sequence[Matcher]) -> bool:
    return counts_off(texts) or _are_labels(texts, matchers)


def _is_corner(text: str, matchers: Sequence[Matcher]) -> bool:
    return not looks_like_number(text) and not _are_labels([text], matchers)


def _has_header(grid: Grid, matchers: Sequence[Matcher]) -> bool:
    corner, *others = first = grid.row(0)
    if grid.headed or _are_words(others or first):
        return True
    has_spare_row = len(grid.rows) == len(matchers[0].axis) + 1
    # Lower age limits are labels only all together, so the whole row is tried too.
    names_the_columns = _name_a_side(others or first, matchers) or _are_labels(first, matchers)
    return (has_spare_row or _is_corner(corner, matchers)) and names_the_columns


def _has_row_labels(grid: Grid, headed: bool, matchers: Sequence[Matcher]) -> bool:
    corner, texts = grid.row(0)[0], grid.column(0)[int(headed) :]
    if _are_words(texts) or (headed and not corner):
        return True
    has_spare_column = grid.cells.shape[1] == len(matchers[1].axis) + 1
    is_corner = headed and not _are_labels([corner], matchers) and not counts_off(grid.row(0))
    return (has_spare_column or is_corner) and _name_a_side(texts, matchers)


def is_matrix(grid: Grid, matchers: Sequence[Matcher]) -> bool:
    """As against a long table."""
    (height, width), first = grid.cells.shape, grid.row(0)
    rows, columns = (len(matcher.axis) for matcher in matchers)
    if _are_labels(first[1:], matchers) and (_are_words(first[1:]) or _is_corner(first[0], matchers)):
        return True
    headed = _has_header(grid, matchers)
    labelled = _has_row_labels(grid, headed, matchers)
    fits = (height - headed, width - labelled) == (rows, columns)
    is_numbered = counts_off(first) or counts_off(first[1:])
    has_second_labels = _are_words(grid.column(min(1, width - 1))[int(headed) :])
    if fits and not has_second_labels and (is_numbered or not _are_words(first[1:])):
        return True
    if not headed and width != len(matchers) + 1:
        return True
    table = long.as_table(grid, matchers)
    found = [long.label_columns(table, matcher) for matcher in matchers]
    if all(found) and len({*found[0], *found[1]}) > 1:
        return False
    return fits or not headed or is_numbered


def _refuse_transposed(
    grid: Grid, sides: Sequence[list[str] | None], shape: tuple[int, ...], matchers: Sequence[Matcher]
) -> None:
    first, second = (matcher.axis for matcher in matchers)
    if first == second:
        return
    labelled = [(texts, own, other) for texts, own, other in zip(sides, matchers, matchers[::-1], strict=True) if texts]
    swapped = [other.share(texts) == 1 > own.share(texts) for texts, own, other in labelled if not counts_off(texts)]
    if all(swapped) if swapped else shape == (len(second), len(first)) != (len(first), len(second)):
        raise InputError(
            f"{grid.origin} looks transposed: its {shape[0]:,} rows fit {second.name} and its {shape[1]:,} columns "
            f"fit {first.name}, but rows are the first index. Swap the indices to [{second.name}, {first.name}], "
            "or transpose the table"
        )


def _side(grid: Grid, texts: list[str] | None, side: str, matcher: Matcher, notes: list[str]) -> Array | None:
    """The place on its axis of each row or column, or UNKNOWN for a total. None if the side has no labels."""
    if texts is None:
        return None
    axis = matcher.axis
    if counts_off(texts) and (share := matcher.share(texts)) < 1 and (len(texts) == len(axis) or not share):
        notes.append(f"'{texts[0]}' to '{texts[-1]}' only number the {side}s")
        if share:
            warn(f"{grid.origin}: {notes[-1]}, as they are not all labels of {axis.name}. They are matched by place")
        return None
    places = matcher.places(texts, notes)
    positions = grid.rows[-len(texts) :] if side == "row" else np.arange(grid.cells.shape[1])[-len(texts) :] + 1
    seen: dict[int, int] = {}
    for text, place, position in zip(texts, places.tolist(), positions, strict=True):
        at = (
            f"{grid.origin}, row {position}"
            if side == "row"
            else f"{grid.origin}, row {grid.rows[0]}, column {position}"
        )
        if place == UNKNOWN and is_total(text):
            notes.append(f"the {side} '{text}' is left out")
        elif place == UNKNOWN:
            raise InputError(f"{at}: {matcher.not_a_label(text)}")
        elif seen.setdefault(place, position) != position:
            raise InputError(f"{at}: {axis.name} '{text}' is repeated from {side} {seen[place]}")
    return places


def _warn_of_numeric_labels(grid: Grid, headed: bool, labelled: bool, matchers: Sequence[Matcher]) -> None:
    """Where numbers were taken for values but could be labels, or the reverse."""

    def could_label(texts: Sequence[str], matcher: Matcher) -> bool:
        return len(set(texts)) == len(texts) > _BY_CHANCE and matcher.share(texts) == 1

    first_row, first_column = grid.row(0), grid.column(0)[int(headed) :]
    doubts = []
    if not headed and (could_label(first_row, matchers[1]) or could_label(first_row[1:], matchers[1])):
        doubts.append("its first row is taken for values, but could be labels. Is a row missing?")
    elif not labelled and could_label(first_column, matchers[0]):
        doubts.append("its first column is taken for values, but could be labels. Is a column missing?")
    elif headed and labelled and looks_like_number(first_row[0]):
        doubts.append("its first row and column are taken for labels, but could be values. Leave the corner blank")
    elif not grid.headed and not labelled and len(first_row) == len(matchers) + 1:
        pairs = list(zip(grid.column(0), grid.column(1), strict=True))
        if len(set(pairs)) == len(pairs) and all(each.share(grid.column(c)) == 1 for c, each in enumerate(matchers)):
            doubts.append('it could also be a long table. If it is, say by = ["#1", "#2"]')
    for doubt in doubts:
        warn(f"{grid.origin} has the shape of the matrix, and {doubt}")


def _matched(
    grid: Grid, sides: Sequence[list[str] | None], shape: tuple[int, ...], matchers: Sequence[Matcher], notes: list[str]
) -> tuple[Array, Array]:
    """The places of the rows and of the columns."""
    first, second = (matcher.axis for matcher in matchers)
    rows = _side(grid, sides[0], "row", matchers[0], notes)
    columns = _side(grid, sides[1], "column", matchers[1], notes)
    has, lacks = ("columns", "rows") if rows is None else ("rows", "columns")
    if rows is not None and columns is not None:
        how = "matched by label"
        # As row numbers, they would stand in the order of the axis or, in a square matrix, of the columns.
        if counts_off(sides[0] or []) and not np.array_equal(rows, columns if first == second else np.sort(rows)):
            warn(f"{grid.origin}: the rows are matched by their labels, though those could be mere row numbers")
    elif rows is None and columns is None:
        how = "matched by place"
    elif first == second and shape[0] == shape[1]:
        # A square matrix lists its rows and its columns in one order.
        how = f"its {has} matched by label, and its {lacks} taken to be in the same order"
        rows = columns = columns if rows is None else rows
    else:
        how = f"its {has} matched by label, and its {lacks} by place"
    if (rows is None and shape[0] != len(first)) or (columns is None and shape[1] != len(second)):
        prime = "'" if first == second else ""
        raise InputError(
            f"{grid.origin} has {shape[0]:,} rows and {shape[1]:,} columns of values, but [{first.name}, "
            f"{second.name}{prime}] needs {len(first):,} and {len(second):,}"
        )
    kind = "bare" if rows is None and columns is None else "labelled"
    notes.insert(
        0, f"a {kind} matrix of {shape[0]:,} rows ({first.name}) by {shape[1]:,} columns ({second.name}), {how}"
    )
    return np.arange(shape[0]) if rows is None else rows, np.arange(shape[1]) if columns is None else columns


def read_matrix(grid: Grid, matchers: Sequence[Matcher], complete: bool, decimal: str | None) -> Entries:
    axes = [matcher.axis for matcher in matchers]
    headed = _has_header(grid, matchers)
    labelled = _has_row_labels(grid, headed, matchers)
    if headed:
        refuse_long_rows(grid)
    top, left = int(headed), int(labelled)
    body = grid.cells[top:, left:]
    if not body.size:
        raise InputError(f"{grid.origin} has labels, but no values")
    sides = [grid.column(0)[top:] if labelled else None, grid.row(0)[left:] if headed else None]
    _refuse_transposed(grid, sides, body.shape, matchers)
    notes: list[str] = []
    rows, columns = _matched(grid, sides, body.shape, matchers, notes)
    for side, found, axis in zip(("row", "column"), (rows, columns), axes, strict=True):
        if complete and len(missing := np.setdiff1d(np.arange(len(axis)), found)):
            raise InputError(f"{grid.origin} has no {side} for {member([axis], missing[0])}")
    _warn_of_numeric_labels(grid, headed, labelled, matchers)

    used_rows, used_columns = rows != UNKNOWN, columns != UNKNOWN
    places = (rows[used_rows, None] * len(axes[1]) + columns[used_columns]).ravel()
    cells = body[used_rows][:, used_columns].ravel()
    row_numbers = grid.rows[top:][used_rows].repeat(used_columns.sum())
    table = of_columns(grid.origin, ["the matrix"], [cells], row_numbers, separator=grid.separator)
    return sorted_entries(places, finite_numbers(table, 0, decimal, lambda index: member(axes, places[index])), notes)
