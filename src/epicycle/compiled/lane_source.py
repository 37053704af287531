"""Write a model's expressions as the functions that the batch kernel calls.

They are those of the section "The model" in `lanes`. Each is straight-line code for one lane.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numba

from epicycle.compiled import cache, lanes
from epicycle.compiled.lanes import FIRST_VECTOR, LANES
from epicycle.compiled.source import function_source, statements
from epicycle.expressions.graph import Expr

_MATRIX = numba.float64[:, ::1]
_FLOAT = numba.float64
_SIGNATURE = numba.void(_MATRIX, _MATRIX, _FLOAT[::1], _MATRIX, _FLOAT, _FLOAT, _FLOAT, numba.int64, numba.boolean)


class Entry(NamedTuple):
    """One term of F/λ − V: `sign` × the effect of that index, which is over λ if it is `scaled`."""

    row: int
    column: int
    effect: int
    sign: float
    scaled: bool


@dataclass(frozen=True, kw_only=True)
class Layout:
    """What the kernel computes, and where its inputs stand."""

    constants: Sequence[Expr]
    """The first rows of the inputs. The coefficients of `series` follow them."""
    shared: Sequence[Expr]
    """The first columns of a table by node. For each of `series`, the first row of its piece and the place follow."""
    series: Mapping[Expr, int]
    """Those that differ between lanes, each with its number of coefficients to a piece."""
    seasonal: Sequence[Expr]
    """What depends on time and on the lane, but not on the orbit."""
    orbit: Mapping[Expr, Expr]
    """The slope of each uninfected compartment that follows the seasons."""
    effects: Sequence[Expr]
    guards: Sequence[Expr]
    """These must not be negative."""
    watched: Sequence[Expr]
    """These must change by at most 1 from node to node."""
    gaps: Sequence[Expr]
    """These must not turn close to 0 inside a step."""
    entries: Sequence[Entry]
    size: int
    """The number of infected compartments."""
    nonlinear: bool
    """Whether the equations of the orbit are."""

    @cached_property
    def tabulated(self) -> list[Expr]:
        """The effects that are not constants. The kernel leaves their means in the work array."""
        return [effect for effect in dict.fromkeys(self.effects) if effect not in self.constants]

    @property
    def first_orbit(self) -> int:
        return FIRST_VECTOR + self.size

    @property
    def first_mean(self) -> int:
        return self.first_orbit + len(self.orbit)


def _rows(array: str, parts: Iterable[Expr]) -> dict[Expr, str]:
    return {part: f"{array}[{row * LANES} + lane]" for row, part in enumerate(parts)}


def _items(vector: str, parts: Iterable[Expr]) -> dict[Expr, str]:
    return {part: f"{vector}[{index}]" for index, part in enumerate(parts)}


def _tuple(codes: Iterable[str]) -> str:
    return "(" + "".join(f"{code}, " for code in codes) + ")"


def _seasonal_parts(layout: Layout) -> str:
    names = _rows("constants", layout.constants) | _items("shared", layout.shared)
    lines = []
    for index, (series, powers) in enumerate(layout.series.items()):
        column = len(layout.shared) + 2 * index
        lines.append(f"piece{index} = load(constants, int(shared[{column}]) * {LANES} + lane, {LANES}, {powers})")
        lines.append(f"series{index} = polynomial(piece{index}, 0, {powers}, shared[{column + 1}])")
        names[series] = f"series{index}"
    outputs = [*layout.seasonal, *layout.watched]
    lines += statements(outputs, names)
    lines.append(f"return {_tuple(names[output] for output in outputs)}")
    return function_source("constants, shared, lane", lines, name="seasonal_parts")


def _on_orbit(layout: Layout, name: str, *results: Sequence[Expr]) -> str:
    """A function of the disease-free state at one node, which returns a tuple for each of `results`."""
    names = _rows("constants", layout.constants) | _items("shared", layout.shared)
    names |= _rows("season", layout.seasonal) | _items("state", layout.orbit)
    lines = statements([output for outputs in results for output in outputs], names)
    lines.append("return " + ", ".join(_tuple(names[output] for output in outputs) for outputs in results))
    return function_source("state, constants, shared, season, lane", lines, name=name)


def _effect_codes(layout: Layout) -> list[str]:
    names = _rows("constants", layout.constants) | _rows("effects", layout.tabulated)
    return [names[effect] for effect in layout.effects]


def _leaving_rates(layout: Layout) -> str:
    effects = _effect_codes(layout)
    losses: list[list[str]] = [[] for _ in range(layout.size)]
    for entry in layout.entries:
        if entry.row == entry.column and entry.sign < 0:
            losses[entry.row].append(effects[entry.effect])
    rates = _tuple(" + ".join(terms) or "0.0" for terms in losses)
    return function_source("constants, effects, lane", [f"return {rates}"], name="leaving_rates")


def _infected_slopes(layout: Layout) -> str:
    effects = _effect_codes(layout)
    terms: dict[tuple[int, int], list[str]] = {}
    for entry in layout.entries:
        sign = "+" if entry.sign > 0 else "-"
        factor = " * scale" if entry.scaled else ""
        terms.setdefault((entry.row, entry.column), []).append(f"{sign} {effects[entry.effect]}{factor}")
    products: list[list[str]] = [[] for _ in range(layout.size)]
    for row, column in sorted(terms):
        products[row].append(f"({' '.join(terms[row, column])}) * infected[{column}]")
    slopes = _tuple(" + ".join(row) for row in products)
    return function_source("infected, scale, constants, effects, lane", [f"return {slopes}"], name="infected_slopes")


def model_source(layout: Layout) -> str:
    """All that differs between the kernels of two models."""
    sizes = {
        "SIZE": layout.size,
        "ORBIT_SIZE": len(layout.orbit),
        "SHARED_SIZE": len(layout.shared) + 2 * len(layout.series),
        "SEASONAL_SIZE": len(layout.seasonal),
        "WATCHED_SIZE": len(layout.watched),
        "EFFECTS_SIZE": len(layout.tabulated),
        "GAPS_SIZE": len(layout.gaps),
        "NONLINEAR": layout.nonlinear,
    }
    return "\n".join(
        [
            *(f"{name} = {value}" for name, value in sizes.items()),
            _seasonal_parts(layout),
            _on_orbit(layout, "orbit_slopes", list(layout.orbit.values())),
            _on_orbit(layout, "effects_and_guards", layout.tabulated, layout.guards, layout.gaps),
            _leaving_rates(layout),
            _infected_slopes(layout),
        ]
    )


def kernel_of(layout: Layout) -> Any:
    """`lanes.solve_blocks`, compiled for one model."""
    return cache.linked(lanes.solve_blocks, model_source(layout), _SIGNATURE)


def has_kernel_of(layout: Layout) -> bool:
    """Whether that is in the cache."""
    return cache.has_linked(lanes.solve_blocks, model_source(layout), _SIGNATURE)
