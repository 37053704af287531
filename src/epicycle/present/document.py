"""A short account of a result: paragraphs and tables, as plain text or as HTML."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape

_MOST_ROWS = 60


def printable(text: str) -> str:
    """Users' text without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)


def figure(value: float | None, digits: int = 6) -> str:
    if value is None or math.isnan(value):
        return "undefined"
    return f"{value:,.0f}" if 10 ** min(digits, 5) - 0.05 <= abs(value) < 1e12 else f"{value:.{digits}g}"


def with_error(value: float, error: float) -> str:
    """A value to seven digits, or to as few as its error supports, and the error."""
    digits = 7 if not 0 < error < math.inf or not value else math.floor(math.log10(abs(value) / error)) + 2
    return f"{value:.{min(max(digits, 4), 7)}g}" + (f" ± {error:.0e}".replace("e-0", "e-") if error else "")


@dataclass(frozen=True)
class Table:
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]

    def _shown(self) -> list[Sequence[str]]:
        more = [[f"… {len(self.rows) - _MOST_ROWS:,} more"] + [""] * (len(self.headers) - 1)]
        return [*self.rows[:_MOST_ROWS], *more * (len(self.rows) > _MOST_ROWS)]

    def text(self) -> str:
        rows = [self.headers] * any(self.headers) + self._shown()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join(("  " + "  ".join(map(str.ljust, row, widths))).rstrip() for row in rows)

    def html(self) -> str:
        def line(tag: str, cells: Iterable[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        head = f"<thead>{line('th', self.headers)}</thead>" * any(self.headers)
        return f"<table>{head}<tbody>{''.join(line('td', row) for row in self._shown())}</tbody></table>"


Block = str | Table


@dataclass(frozen=True)
class Summary:
    title: str
    blocks: Sequence[Block]

    def _filled(self) -> list[Block]:
        return [block for block in self.blocks if (block.rows if isinstance(block, Table) else block)]

    def text(self) -> str:
        parts = [
            block.text()
            if isinstance(block, Table)
            else textwrap.fill(block, 96, break_long_words=False, break_on_hyphens=False)
            for block in self._filled()
        ]
        return printable("\n\n".join([self.title, *parts]))

    def body(self) -> str:
        return "\n".join(b.html() if isinstance(b, Table) else f"<p>{escape(b)}</p>" for b in self._filled())

    def html(self) -> str:
        # Notebooks would typeset whatever stands between two dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore"><h4>{escape(self.title)}</h4>\n{self.body()}</div>'
