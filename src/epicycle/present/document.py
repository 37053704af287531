"""A short account of a result: paragraphs and tables, as plain text or as HTML."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape

_MOST_ROWS = 60
"""A longer table is cut short. All of it is in the JSON and in `to_pandas`."""
_LINE_WIDTH = 96
_FEWEST_DIGITS = 4
_MOST_DIGITS = 7


def printable(text: str) -> str:
    """Users' text without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)


def figure(value: float | None, digits: int = 6) -> str:
    """A number to `digits` significant digits, but a large count in full, as in 1,250,000."""
    if value is None or math.isnan(value):
        return "undefined"
    # The 0.05 takes in a value that would round up to the power of ten.
    if 10 ** min(digits, 5) - 0.05 <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:.{digits}g}"


def with_error(value: float, error: float) -> str:
    """A value to seven digits, or to as few as its error supports, and the error."""
    digits = _MOST_DIGITS
    if value and 0 < error < math.inf:
        # Down to the first digit that the error touches.
        supported = math.floor(math.log10(abs(value) / error)) + 2
        digits = min(max(supported, _FEWEST_DIGITS), _MOST_DIGITS)
    shown = f"{value:.{digits}g}"
    if error:
        shown += f" ± {error:.0e}".replace("e-0", "e-")
    return shown


@dataclass(frozen=True)
class Table:
    """Rows of text. Headers that are all empty are not shown."""

    headers: Sequence[str]
    rows: Sequence[Sequence[str]]

    def _shown(self) -> list[Sequence[str]]:
        if len(self.rows) <= _MOST_ROWS:
            return list(self.rows)
        last = [f"… {len(self.rows) - _MOST_ROWS:,} more"] + [""] * (len(self.headers) - 1)
        return [*self.rows[:_MOST_ROWS], last]

    def text(self) -> str:
        rows = self._shown()
        if any(self.headers):
            rows.insert(0, self.headers)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join(("  " + "  ".join(map(str.ljust, row, widths))).rstrip() for row in rows)

    def html(self) -> str:
        def line(tag: str, cells: Iterable[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        head = f"<thead>{line('th', self.headers)}</thead>" if any(self.headers) else ""
        return f"<table>{head}<tbody>{''.join(line('td', row) for row in self._shown())}</tbody></table>"


Block = str | Table


@dataclass(frozen=True)
class Summary:
    """A title over paragraphs and tables. Empty ones are left out."""

    title: str
    blocks: Sequence[Block]

    def _filled(self) -> list[Block]:
        return [block for block in self.blocks if (block.rows if isinstance(block, Table) else block)]

    def text(self) -> str:
        parts = [
            block.text()
            if isinstance(block, Table)
            else textwrap.fill(block, _LINE_WIDTH, break_long_words=False, break_on_hyphens=False)
            for block in self._filled()
        ]
        return printable("\n\n".join([self.title, *parts]))

    def body(self) -> str:
        return "\n".join(b.html() if isinstance(b, Table) else f"<p>{escape(b)}</p>" for b in self._filled())

    def html(self) -> str:
        # Notebooks would typeset whatever stands between two dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore"><h4>{escape(self.title)}</h4>\n{self.body()}</div>'
