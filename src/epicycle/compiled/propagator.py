"""The kernel that serves every model: it takes y' = A(t) y through one period, for many problems side by side.

A(t) is sparse, and each of its entries is a sum of terms: a problem's coefficient times a function of time, its
*base*. All of that comes in tables, so the kernel is compiled once. Each problem has its own mesh, and each step
has three nodes: its start, its middle and its end. A step is either the classical Runge-Kutta method or, for stiff
equations, the L-stable Lobatto IIIC (Hairer and Wanner, Solving ODEs II, section IV.5). Both are of the fourth order.

The error of a step grows with the fifth power of the growth in it, and a stiff infection can grow by exp(500) in a
season. So implicit steps take A less a *shift* that follows the rate of growth, whose own effect is known exactly.

At a pulse y is multiplied by a matrix. That happens between two steps, and each problem says after which of its own.

Most arrays that come in have the problems on their last axis. The kernel takes them WIDTH at a time, as packs (see
`packs`), and copies what it reads often into arrays with one pack to a row.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numba
import numpy as np
from numba.extending import register_jitable

from epicycle.arrays import Array
from epicycle.compiled.packs import WIDTH, Pack, filled, least, read, same, write

_LOBATTO = np.array([[1 / 6, -1 / 3, 1 / 6], [1 / 6, 5 / 12, -1 / 12], [1 / 6, 2 / 3, 1 / 6]])
_RESCALE_EVERY = 16
"""So many steps cannot take a vector of size 1 out of the range of floats, on any mesh that is of use."""
_LARGEST_NUDGE = 0.05
"""Of the shift in one step, times the widest step. One that a fast transient has misled then costs under 1e-9."""
_LEAST_SCALE = 1e-300
"""A vector that a pulse has emptied is divided by this, and not by 0."""

_inner = register_jitable(_nrt=False, error_model="numpy")


class Pattern(NamedTuple):
    """Where things stand. Each `..._starts` has the first item of every row or entry, and then the count of all."""

    row_starts: Array
    columns: Array
    """Of the entries of A."""
    term_starts: Array
    bases: Array
    """Of their terms."""
    factor_starts: Array
    factor_columns: Array
    """Of the LU factors of an implicit step, whose unknown 3 i + s is component i at node s. Columns ascend."""
    pivots: Array
    """The place of each row's diagonal among those."""


class Jumps(NamedTuple):
    """The sparse matrices by which pulses multiply y, one for each instant. Entries at one place add."""

    rows: Array
    columns: Array
    values: Array
    """With the axes (instant, entry, problem)."""
    after: Array
    """The step that ends at each instant, with the axes (instant, problem). It must not fall along the first."""


@_inner
def _get(rows: Array, row: int) -> Pack:
    return read(rows, row * WIDTH)


@_inner
def _put(rows: Array, row: int, pack: Pack) -> None:
    write(rows, row * WIDTH, pack)


@_inner
def _take_bases(table: Array, pack: int, node: int, now: Array) -> bool:
    """Copy the bases at one node into `now`. Returns whether any has changed."""
    count, packs, nodes = len(table), table.shape[1], table.shape[2] // WIDTH
    changed = False
    for base in range(count):
        value = _get(table, (base * packs + pack) * nodes + node)
        changed |= not same(value, _get(now, base))
        _put(now, base, value)
    return changed


@_inner
def _assemble(pattern: Pattern, coefficients: Array, now: Array, matrices: Array, at: int) -> None:
    """Put the entries of A in `matrices`, from the row `at`."""
    for entry in range(len(pattern.columns)):
        total = filled(0.0)
        for term in range(pattern.term_starts[entry], pattern.term_starts[entry + 1]):
            total += _get(coefficients, term) * _get(now, pattern.bases[np.uint64(term)])
        _put(matrices, at + entry, total)


@_inner
def _explicit_step(pattern: Pattern, matrices: Array, places: Array, h: Pack, y: Array, at: int, work: Array) -> None:
    """Advance the vector that starts at row `at` of `y`. `work` holds the start, and two trial vectors in turn."""
    size = len(pattern.row_starts) - 1
    for i in range(size):
        _put(work, i, _get(y, at + i))
    source, target = 0, size
    for stage in range(4):
        matrix = places[(stage + 1) // 2]
        weight = h * (1 / 6 if stage == 0 or stage == 3 else 1 / 3)
        reach = h * (1.0 if stage == 2 else 0.5)
        for i in range(size):
            slope = filled(0.0)
            for entry in range(pattern.row_starts[i], pattern.row_starts[i + 1]):
                slope += _get(matrices, matrix + entry) * _get(work, source + pattern.columns[np.uint64(entry)])
            _put(y, at + i, _get(y, at + i) + weight * slope)
            _put(work, target + i, _get(work, i) + reach * slope)
        source, target = target, 3 * size - target


@_inner
def _factorise(
    pattern: Pattern, matrices: Array, places: Array, h: Pack, shift: Pack, factors: Array, work: Array
) -> Pack:
    """The LU factors of I − h Lobatto ⊗ (A − shift), row by row, with each pivot inverted. Returns the least pivot.

    No rows are exchanged. A pivot that is not positive shows growth that is too fast for the step.
    """
    starts, columns, pivots = pattern.factor_starts, pattern.factor_columns, pattern.pivots
    lowest = filled(1.0)
    for row in range(len(pivots)):
        for place in range(starts[row], starts[row + 1]):
            _put(work, columns[place], filled(0.0))
        for node in range(3):
            weight = h * -_LOBATTO[row % 3, node]
            for entry in range(pattern.row_starts[row // 3], pattern.row_starts[row // 3 + 1]):
                _put(work, 3 * pattern.columns[entry] + node, weight * _get(matrices, places[node] + entry))
            diagonal = row - row % 3 + node
            _put(work, diagonal, _get(work, diagonal) - weight * shift)
        _put(work, row, _get(work, row) + 1.0)
        for place in range(starts[row], pivots[row]):
            above = columns[place]
            share = _get(work, above) * _get(factors, pivots[above])
            _put(factors, place, share)
            for other in range(pivots[above] + 1, starts[above + 1]):
                _put(work, columns[other], _get(work, columns[other]) - share * _get(factors, other))
        for place in range(pivots[row] + 1, starts[row + 1]):
            _put(factors, place, _get(work, columns[place]))
        lowest = least(_get(work, row), lowest)
        _put(factors, pivots[row], 1.0 / _get(work, row))
    return lowest


@_inner
def _implicit_step(pattern: Pattern, factors: Array, y: Array, at: int, work: Array) -> None:
    """Advance the vector that starts at row `at` of `y`, and leave its values at the three nodes in `work`."""
    starts, columns, pivots = pattern.factor_starts, pattern.factor_columns, pattern.pivots
    for row in range(len(pivots)):
        value = _get(y, at + row // 3)
        for place in range(starts[row], pivots[row]):
            value -= _get(factors, place) * _get(work, columns[place])
        _put(work, row, value)
    for row in range(len(pivots) - 1, -1, -1):
        value = _get(work, row)
        for place in range(pivots[row] + 1, starts[row + 1]):
            value -= _get(factors, place) * _get(work, columns[place])
        _put(work, row, value * _get(factors, pivots[row]))
    for i in range(len(pivots) // 3):
        _put(y, at + i, _get(work, 3 * i + 2))


@_inner
def _nudge(nodes: Array, size: int, widest: Pack) -> Pack:
    """Towards the shift at which a vector would not have grown, from its values at the `nodes` of an implicit step."""
    start, end = filled(0.0), filled(0.0)
    for i in range(size):
        start += _get(nodes, 3 * i)
        end += _get(nodes, 3 * i + 2)
    # This is about log(end / start). NaN, as from an empty vector, gives the lower limit.
    growth = 2.0 * (end - start) / (end + start)
    return least(0.0 - least(0.0 - growth, filled(_LARGEST_NUDGE)), filled(_LARGEST_NUDGE)) / widest


@_inner
def _rescale(y: Array, at: int, size: int, logs: Array, first: int, work: Array) -> None:
    """Divide a vector by the size of its largest component, and add the log of that to `logs`."""
    lowest = filled(-_LEAST_SCALE)
    for i in range(at, at + size):
        lowest = least(least(_get(y, i), 0.0 - _get(y, i)), lowest)
    _put(work, 0, 0.0 - lowest)
    for lane in range(WIDTH):
        logs[first + lane] += math.log(work[lane])
    for i in range(at, at + size):
        _put(y, i, _get(y, i) / _get(work, 0))


@_inner
def _jump(jumps: Jumps, instant: int, first: int, acting: Pack, y: Array, at: int, size: int, work: Array) -> None:
    """Multiply the vector that starts at row `at` of `y` by the matrix of an instant, where `acting` is 1 and not 0."""
    _, entries, problems = jumps.values.shape
    for i in range(size):
        _put(work, i, acting * _get(y, at + i))
        _put(y, at + i, (1.0 - acting) * _get(y, at + i))
    for entry in range(entries):
        value, row = read(jumps.values, (instant * entries + entry) * problems + first), at + jumps.rows[entry]
        _put(y, row, _get(y, row) + value * _get(work, jumps.columns[entry]))


@_inner
def _jumps_after(jumps: Jumps, step: int, due: int, first: int, y: Array, count: int, size: int, work: Array) -> int:
    """Make the jumps that follow `step`. Takes and returns `due`, the first instant that some problem awaits."""
    instants, problems = jumps.after.shape
    for instant in range(due, instants):
        # In steps, and at most 1.
        ahead = least(read(jumps.after, instant * problems + first) - float(step), filled(1.0))
        if same(ahead, filled(1.0)):
            break
        acting = 1.0 - least(ahead * ahead, filled(1.0))
        if not same(acting, filled(0.0)):
            for vector in range(count):
                _jump(jumps, instant, first, acting, y, vector * size, size, work)
        if same(least(ahead, filled(0.0)), ahead):
            due = instant + 1
    return due


def propagate(
    pattern: Pattern,
    jumps: Jumps,
    coefficients: Array,
    table: Array,
    widths: Array,
    firsts: Array,
    vectors: Array,
    logs: Array,
    shifts: Array,
    least_pivots: Array,
    path: Array,
    work: Array,
) -> None:
    """Take `vectors` through the period, for the packs of problems that begin at `firsts`.

    Before that of the problems, the axes are (term) for `coefficients`, (step) for `widths` and (vector, component)
    for `vectors`. Those of `table` are (base, pack, node × lane), so that each base is read in order.

    Steps are implicit if the pattern has pivots. Unless `logs` is empty, each vector is kept near 1, and the log of its
    scale is added to its row there. One such vector may also be shifted: `shifts` gives the first shift and gets the
    last, and must otherwise be 0. Unless `path` is empty, it gets the last vector at all nodes of the implicit steps,
    with the axes (component, node). Each row of `work` must have room for the longest of the arrays below.
    """
    count, size, problems = vectors.shape
    entries, nodes, implicit = len(pattern.columns), 3 * len(widths), len(pattern.pivots) > 0
    own, now, matrices, factors, y, scratch = work[0], work[1], work[2], work[3], work[4], work[5]
    places = np.empty(3, np.int64)
    for first in firsts:
        for term in range(len(coefficients)):
            _put(own, term, read(coefficients, term * problems + first))
        for row in range(count * size):
            _put(y, row, read(vectors, row * problems + first))
        _put(now, 0, filled(np.nan))
        latest, last_h, lowest, calm, due = 0, filled(np.nan), filled(1.0), 0, 0
        shift, nudge, shifted, widest = read(shifts, first), filled(0.0), filled(0.0), filled(0.0)
        for step in range(len(widths) if implicit and len(logs) else 0):
            widest = 0.0 - least(0.0 - widest, 0.0 - read(widths, step * problems + first))
        for step in range(len(widths)):
            h = read(widths, step * problems + first)
            # Between the jumps of school terms nothing changes, so a matrix is kept for as long as it holds.
            for node in range(3):
                calm += 1
                if _take_bases(table, first // WIDTH, 3 * step + node, now):
                    latest, calm = (latest + entries) % (3 * entries), 0
                    _assemble(pattern, own, now, matrices, latest)
                places[node] = latest
            # The factors hold if the last five nodes had the matrix of the one before them.
            if implicit and not (calm >= 5 and same(h, last_h)):
                shift += nudge
                lowest = least(_factorise(pattern, matrices, places, h, shift, factors, scratch), lowest)
            last_h = h
            shifted += h * shift
            for vector in range(count):
                if implicit:
                    _implicit_step(pattern, factors, y, vector * size, scratch)
                    if len(logs) and count == 1:
                        nudge = _nudge(scratch, size, widest)
                else:
                    _explicit_step(pattern, matrices, places, h, y, vector * size, scratch)
                if len(logs) and step % _RESCALE_EVERY == 0:
                    _rescale(y, vector * size, size, logs, vector * problems + first, scratch)
            for row in range(3 * len(path)):
                write(path, (row // 3 * nodes + 3 * step + row % 3) * problems + first, _get(scratch, row))
            if due < len(jumps.after):
                due = _jumps_after(jumps, step, due, first, y, count, size, scratch)
        for row in range(count * size):
            write(vectors, row * problems + first, _get(y, row))
        if len(logs):
            write(logs, first, read(logs, first) + shifted)
        write(shifts, first, shift)
        write(least_pivots, first, lowest)


def pack_base(values: Array, widths: Array, packed: Array, summary: Array) -> None:
    """Copy one base, with the axes (node, problem), to its place in a table for `propagate`.

    The rows of `summary` get its least value, its greatest, and its mean by Simpson's rule, or NaN unless it is finite.
    NumPy would go through memory once for each of these, which takes as long as the steps of a small model.
    """
    nodes, problems = values.shape
    for first in range(0, problems, WIDTH):
        low, minus_high, total, period = filled(np.inf), filled(np.inf), filled(0.0), filled(0.0)
        for node in range(nodes):
            value = read(values, node * problems + first)
            write(packed, first * nodes + node * WIDTH, value)
            weight = read(widths, node // 3 * problems + first) * (4.0 if node % 3 == 1 else 1.0)
            low, minus_high = least(value, low), least(0.0 - value, minus_high)
            total += weight * value
            period += weight
        zero_or_nan = 0.0 * total
        write(summary, first, zero_or_nan + low)
        write(summary, problems + first, zero_or_nan - minus_high)
        write(summary, 2 * problems + first, zero_or_nan + total / period)


_INDICES, _FLOATS = numba.int64[::1], numba.float64[::1]
_MATRIX, _STACK = numba.float64[:, ::1], numba.float64[:, :, ::1]
_PATTERN = numba.types.NamedUniTuple(_INDICES, len(Pattern._fields), Pattern)
_JUMPS = numba.types.NamedTuple([_INDICES, _INDICES, _STACK, _MATRIX], Jumps)
SIGNATURE = numba.void(_PATTERN, _JUMPS, _MATRIX, _STACK, _MATRIX, _INDICES, _STACK, *[_FLOATS] * 3, _STACK, _MATRIX)
PACKING_SIGNATURE = numba.void(*[_MATRIX] * 4)
