"""Cells as numbers: decimal marks, thousands marks and missing values."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from epicycle.arrays import Array
from epicycle.data.tables.table import Table, text_of
from epicycle.errors import InputError, option_name, warn

_SPELLING = str.maketrans(
    {"−": "-", "–": "-", "－": "-", "．": ".", "，": ",", "’": "'", "\u00a0": " ", "\u202f": " ", "\u2009": " "}
)
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{other}' ]\d{{3}})+|[1-9]\d?([{other}]\d\d)+[{other}]\d{{3}})"
        rf"([{mark}]\d*)?([eE][-+]?\d+)?"
    )
    for mark, other in ((".", ","), (",", "."))
}
_AFTER_NUMBER = re.compile(r" ?(%|[°º] ?[CF])$|(?<=\d)[*#†]+$")
"""A unit, or the sign of a footnote."""

_TRIAL = 10_000
"""So many cells show whether a column repeats itself."""

_LONGEST = 60
"""A longer text is no number, and is not tried: the patterns would take quadratic time on it."""

_DECLARATION = re.compile(r"missing|no ?data|fill.?value|not available|fehlwert|manquant|faltante|ausente", re.I)
_MARKER = re.compile(r"-?(9{2,}(\.9+)?|9{3,}\.0+)|-(9{3,}\.9*|8{3,}|7{3,}|32768|32767)")
_SUSPECTS = [
    sign * float("9" * digits + tail) for sign in (-1, 1) for digits in range(2, 8) for tail in ("", ".9", ".99")
] + [-888, -8888, -7777, -32767, -32768, 32767, 1e20, -1e20, 9.96921e36, -9.96921e36]


def _number(text: str, mark: str) -> float | None:
    if len(text) > _LONGEST or not _FORMS[mark].fullmatch(text):
        return None
    return float(re.sub("[,' ]" if mark == "." else "[.' ]", "", text).replace(",", "."))


def _marks_shown(texts: Iterable[str]) -> dict[str, str]:
    """Each decimal mark that some text can only be read with, and that text."""
    shown: dict[str, str] = {}
    for text in texts:
        if "." in text or "," in text:
            possible = [mark for mark, form in _FORMS.items() if form.fullmatch(text[:_LONGEST])]
            if len(possible) == 1:
                shown.setdefault(possible[0], text)
    return shown


def _decimal_mark(table: Table, column: int, texts: Sequence[str], codes: Array) -> str:
    """The mark that the column shows, or else the one that the rest of the table does."""

    def first(text: str) -> int:
        return int(np.argmax(codes == texts.index(text)))

    shown = _marks_shown(texts)
    if len(shown) == 2:
        raise table.fault(
            first(shown[","]),
            f"'{shown[',']}' has a decimal comma, but '{shown['.']}' in row {table.rows[first(shown['.'])]} has a "
            "decimal point. Write them alike",
        )
    doubtful = [] if shown else [text for text in texts if _number(text, ".") != _number(text, ",")]
    if not doubtful:
        return next(iter(shown), ".")
    points = not any("," in text for text in doubtful)
    if points and table.separator in (",", " ", None):
        return "."
    if len(shown := _marks_shown(text for cells in table.sample for text in cells)) == 1 and table.separator:
        return next(iter(shown))
    if points and table.separator != ";" and not any(map(str.isdigit, texts)):
        return "."
    raise table.fault(
        first(doubtful[0]),
        f"'{doubtful[0]}' in '{table.names[column]}' is {_number(doubtful[0], '.'):g} "
        f"with {option_name('decimal', '.')} "
        f"and {_number(doubtful[0], ','):g} with {option_name('decimal', ',')} "
        f"and nothing in the table settles which",
    )


def _plain_numbers(table: Table, cells: Array, decimal: str | None) -> Array | None:
    """The quick way, for a column of nothing but digits, points and blanks."""
    places: Array | slice = slice(None)
    # Measurements repeat, and finding the different ones is quicker than converting them all.
    if len(cells) > _TRIAL and len(pd.unique(cells[:_TRIAL])) < _TRIAL / 2:
        places, cells = pd.factorize(cells, use_na_sentinel=False)
    with suppress(TypeError, ValueError):
        text = "\n".join(cells)
        clear = decimal == "." or table.separator == "," or "." not in text or re.search(r"\.\d\d?\n|\.\d{4}", text)
        if decimal != "," and clear and not text.encode().translate(None, b"0123456789.eE+-\n"):
            return np.where(cells == "", "nan", cells).astype(float)[places]
    return None


def read_numbers(table: Table, column: int, decimal: str | None, missing: Sequence[str] = ()) -> tuple[Array, Array]:
    """The numbers of a column, NaN where there is none; and which cells hold digits but no number."""
    cells = table.cells(column)
    values = cells.astype(float) if cells.dtype.kind in "fiub" else _plain_numbers(table, cells, decimal)
    if values is not None:
        return values, np.isinf(values)
    codes, found = pd.factorize(cells, use_na_sentinel=False)
    # A workbook's own numbers have no decimal mark to doubt.
    native = np.array([cell if isinstance(cell, int | float) else np.nan for cell in found], dtype=float)
    typed = [text_of(cell) if np.isnan(number) else "" for cell, number in zip(found, native, strict=True)]
    texts = ["" if text in missing else _AFTER_NUMBER.sub("", text.translate(_SPELLING)) for text in typed]
    mark = decimal or _decimal_mark(table, column, texts, codes)
    values = np.where(np.isnan(native), np.array([_number(text, mark) for text in texts], dtype=float), native)
    digits = np.array([bool(re.search(r"\d", text)) and not text.startswith("#") for text in texts], dtype=bool)
    return values[codes], (np.isinf(values) | (np.isnan(values) & digits))[codes]


def decimal_mark(option: str | None) -> str | None:
    marks = {None: None, ".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}
    if option not in marks:
        raise InputError(f"{option_name('decimal')} takes . or , and not '{option}'")
    return marks[option]


def declared_markers(remarks: Sequence[str]) -> list[str]:
    """The numbers, such as -999, that the lines round a table give for missing values."""
    lines = [line.translate(_SPELLING) for line in remarks if _DECLARATION.search(line)]
    numbers = [number for line in lines for number in re.findall(r"(?<![\w.])-?\d+(?:\.\d+)?(?![\w%])", line)]
    return [number for number in numbers if _MARKER.fullmatch(number.removesuffix(".0"))]


def with_traces_as_zero(remarks: Sequence[str], name: str, values: Array) -> Array:
    """Where a line on the column says "-1 for <0.05 mm", as KNMI's do."""
    declaration = re.compile(rf"[#\s]*{re.escape(name)}\b.*-1 (for|voor) <")
    return np.where(values == -1, 0.0, values) if any(map(declaration.match, remarks)) else values


def without_markers(table: Table, name: str, values: Array, markers: Sequence[str]) -> Array:
    """Blank the declared markers, and report and blank numbers such as -999 that lie far from all others."""
    declared = [_number(marker.translate(_SPELLING).replace(",", "."), ".") for marker in markers]
    values = np.where(np.isin(values, np.array(declared, dtype=float)), np.nan, values)
    suspect = np.isin(values, _SUSPECTS)
    others = values[~suspect & ~np.isnan(values)]
    if "none" in markers or not suspect.any():
        return values
    if len(others):
        low, high = others.min(), others.max()
        # Counts have long tails, so a whole number must lie further out to be doubted.
        reach = max(high - low, abs(high)) * (4 if (others % 1 == 0).all() else 1)
        suspect &= (values < min(low - (high - low) / 2, 2 * low, 0)) | (values > high + reach)
    for marker in np.unique(values[suspect]):
        rows = table.rows[values == marker]
        warn(
            f"{table.origin}, row {rows[0]}: {marker:.10g} in '{name}' looks like a mark for a missing value, and is "
            f"left out ({len(rows):,} in all). Confirm with {option_name('missing')}={marker:.10g}, "
            f"or keep it with {option_name('missing', 'none')}"
        )
    return np.where(suspect, np.nan, values)
