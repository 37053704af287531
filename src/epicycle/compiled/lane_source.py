"""Generate the batch kernel: Floquet's method by Runge-Kutta steps, for many problems side by side.

Every array is laid out as rows of LANES problems, and every inner loop runs along one row with
constant offsets. That lets the compiler turn it into vector instructions.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from epicycle.compiled.source import function_source, statements
from epicycle.expressions.graph import Expr

LANES = 32
ROOT, SLOPE, SPREAD, FAULT, FASTEST, DRIFT, SETTLES, DISTANCE, FIRST_FREE = range(9)
"""The first rows of the work array. The vector, the orbit and the means of the effects follow."""
CLOSED = 1e-3
"""An orbit has closed if its ends differ by this share of the tolerance."""
_MOST_SWEEPS = 40
_ROUNDING = 1e-13
"""The relative gap that rounding leaves between the ends of an orbit of some thousand steps."""
_SHRINKING = 0.9
"""Gaps that shrink by this factor each lap have at most nine times the last one still to go."""
_CORRECTIONS = 2
"""Iterations of the confirming method's implicit equations. Two are stable while step × rate is below 2."""
FURTHEST = 1e-3
"""The relative distance of the confirming method, at any one step, beyond which the orbit needs a finer mesh."""
_TROUGH = 1e-2
"""Linear equations cannot magnify an error in a trough, so there it is measured against this share of the mean."""


@dataclass(frozen=True)
class Layout:
    """What the kernel computes, and where its inputs stand.

    `constants` are rows of the inputs, and are followed by the coefficients of `series`, each given
    with its number of powers. `shared` are columns of a table by node, and are followed by the first
    row and the place of each series' piece. `seasonal` and then `effects` are tabulated for each lane.
    An entry is (row, column, effect, sign, whether it is over λ). `nonlinear` is said of the orbit's equations.
    """

    constants: Sequence[Expr]
    shared: Sequence[Expr]
    series: Mapping[Expr, int]
    seasonal: Sequence[Expr]
    orbit: Mapping[Expr, Expr]
    effects: Sequence[Expr]
    guards: Sequence[Expr]
    watched: Sequence[Expr]
    entries: Sequence[tuple[int, int, int, float, bool]]
    size: int
    nonlinear: bool

    @property
    def first_orbit(self) -> int:
        return FIRST_FREE + self.size

    @property
    def first_mean(self) -> int:
        return self.first_orbit + len(self.orbit)


def _at(array: str, row: int, index: str = "") -> str:
    return f"{array}[{index + ', ' if index else ''}{row * LANES} + l]"


def _work(row: int) -> str:
    return _at("work", row)


def _indent(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def _lanes(lines: Iterable[str]) -> list[str]:
    return [f"for l in range({LANES}):", *_indent([*lines] or ["pass"])]


def _steps(lines: Iterable[str]) -> list[str]:
    return ["for step in range(steps):", *_indent(["h, n = widths[step], 3 * step", *lines])]


class _Writer:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.varying = [each for each in dict.fromkeys(layout.effects) if each not in layout.constants]
        self.first_effect = len(layout.seasonal) + len(layout.watched) + len(layout.orbit)
        self.width = (self.first_effect + len(self.varying)) * LANES

    def names(self, node: str, tabulated: bool = True) -> dict[Expr, str]:
        layout = self.layout
        names = {each: _at("c", row) for row, each in enumerate(layout.constants)}
        names |= {each: f"shared[{node}, {column}]" for column, each in enumerate(layout.shared)}
        return names | {each: _at("table", row, node) for row, each in enumerate(layout.seasonal) if tabulated}

    def seasons(self) -> list[str]:
        """Tabulate what depends on time but not on the orbit, and flag what the nodes cannot resolve."""
        layout, names, rows, body = self.layout, self.names("n", tabulated=False), [], []
        for index, (each, powers) in enumerate(layout.series.items()):
            column, value = len(layout.shared) + 2 * index, "0.0"
            rows.append(f"piece{index} = c[int(shared[n, {column}]) * {LANES}:]")
            for power in reversed(range(powers)):
                value = _at(f"piece{index}", power) + (
                    f" + shared[n, {column + 1}] * ({value})" if value != "0.0" else ""
                )
            names[each] = f"s{index}"
            body.append(f"s{index} = {value}")
        outputs = [*layout.seasonal, *layout.watched]
        body += statements(outputs, names) + [
            f"{_at('table', row, 'n')} = {names[each]}" for row, each in enumerate(outputs)
        ]
        leaps = [
            f"{_work(FAULT)} += 0.0 if abs({_at('table', row, 'n + 1')} - {_at('table', row, 'n')}) <= 1.0 else 1.0"
            for row in range(len(layout.seasonal), len(outputs))
        ]
        return [
            "for n in range(3 * steps):",
            *_indent(rows + _lanes(body)),
            "for n in range(3 * steps - 1):",
            *_indent(_lanes(leaps)),
        ]

    def _slopes(self, node: str, states: Sequence[str], prefix: str) -> list[str]:
        """Assign prefix_i, the slopes of the disease-free state at one node."""
        orbit = self.layout.orbit
        lines = [f"{prefix}x{i} = {state}" for i, state in enumerate(states)]
        names = self.names(node) | {leaf: f"{prefix}x{i}" for i, leaf in enumerate(orbit)}
        lines += statements(list(orbit.values()), names, f"{prefix}v")
        return lines + [f"{prefix}_{i} = {names[slope]}" for i, slope in enumerate(orbit.values())]

    def _on_orbit(self, i: int, node: str) -> str:
        return _at("table", self.first_effect - len(self.layout.orbit) + i, node)

    def orbit(self) -> list[str]:
        """Go round from the state in `work` until it repeats, as a long run does. In mid-step it is Hermite's.

        A small gap shows little where settling is slow. So a lane goes on until its gap is rounding, or is
        seen to shrink even when it is already small. SETTLES records that, so the coarsest mesh can show it for all.
        """
        layout, count = self.layout, range(len(self.layout.orbit))
        if not count:
            return []
        state = [_work(layout.first_orbit + i) for i in count]
        body = [f"x{i} = {state[i]}" for i in count]
        body += self._slopes("n", [f"x{i}" for i in count], "k0")
        for stage, (node, share) in enumerate((("n + 1", 0.5), ("n + 1", 0.5), ("n + 2", 1.0))):
            body += self._slopes(node, [f"x{i} + {share} * h * k{stage}_{i}" for i in count], f"k{stage + 1}")
        for i in count:
            body += [
                f"end = x{i} + h / 6 * (k0_{i} + 2 * (k1_{i} + k2_{i}) + k3_{i})",
                f"{self._on_orbit(i, 'n')} = x{i}",
                f"{self._on_orbit(i, 'n + 1')} = max((x{i} + end) / 2 + h / 8 * (k0_{i} - k3_{i}), 0.0)",
                f"{self._on_orbit(i, 'n + 2')} = end",
                f"{state[i]} = end",
            ]
        gaps = " + ".join(f"abs({state[i]} - {self._on_orbit(i, '0')}) / (abs({state[i]}) + 1e-300)" for i in count)
        check = [
            f"gap, before = {gaps}, {_work(DRIFT)}",
            f"shrinks = (lap > 0) & (before <= closed) & (gap <= {_SHRINKING} * before)",
            f"settles = ({_work(SETTLES)} == 1.0) | (gap <= {_ROUNDING}) | shrinks",
            f"{_work(DRIFT)}, {_work(SETTLES)} = gap, 1.0 if settles else 0.0",
            "busy |= (gap > closed) | ((gap <= closed) & (not settles))",
        ]
        lap = [*_steps(_lanes(body)), "busy = False", *_lanes(check), "if not busy:", "    break"]
        return ["for lap in range(laps):", *_indent(lap), "if confirm:", *_indent(self.confirmation())]

    def confirmation(self) -> list[str]:
        """Go round once more by another method, the implicit Lobatto IIIA, and measure its distance.

        Each compartment must be close at every step, relative to its own size then. DISTANCE gains each one's
        mean distance over its mean size. The rows of `second` hold the state, and then the sums for those means.
        """
        size, count = len(self.layout.orbit), range(len(self.layout.orbit))
        state, apart, total = ([_at("second", part * size + i) for i in count] for part in range(3))
        start = [f"{state[i]}, {apart[i]}, {total[i]} = {self._on_orbit(i, '0')}, 0.0, 1e-300" for i in count]
        sizes = [f"{total[i]} += h * {self._on_orbit(i, 'n + 2')}" for i in count]
        floor = 0.0 if self.layout.nonlinear else _TROUGH
        body = [f"x{i} = {state[i]}" for i in count]
        for i in count:
            body += [
                f"middle{i} = {self._on_orbit(i, 'n + 1')} + x{i} - {self._on_orbit(i, 'n')}",
                f"end{i} = {self._on_orbit(i, 'n + 2')} + x{i} - {self._on_orbit(i, 'n')}",
            ]
        body += self._slopes("n", [f"x{i}" for i in count], "a")
        for turn in range(_CORRECTIONS):
            b, e = f"b{turn}", f"e{turn}"
            body += self._slopes("n + 1", [f"middle{i}" for i in count], b)
            body += self._slopes("n + 2", [f"end{i}" for i in count], e)
            for i in count:
                body += [
                    f"middle{i} = x{i} + h / 24 * (5 * a_{i} + 8 * {b}_{i} - {e}_{i})",
                    f"end{i} = x{i} + h / 6 * (a_{i} + 4 * {b}_{i} + {e}_{i})",
                ]
        for i in count:
            first = self._on_orbit(i, "n + 2")
            body += [
                f"gap, {state[i]} = abs(end{i} - {first}), end{i}",
                f"{apart[i]} += h * gap if gap <= {FURTHEST} * ({first} + {floor} / period * {total[i]}) else np.inf",
            ]
        finish = [f"{_work(DISTANCE)} += {apart[i]} / {total[i]}" for i in count]
        return [*_lanes(start), *_steps(_lanes(sizes)), *_steps(_lanes(body)), *_lanes(finish)]

    def effects(self) -> list[str]:
        """Tabulate the effects, take their means by Simpson's rule, and flag any that is no rate."""
        layout, names = self.layout, self.names("n")
        names |= {
            leaf: _at("table", self.first_effect - len(layout.orbit) + i, "n") for i, leaf in enumerate(layout.orbit)
        }
        checked = [*self.varying, *layout.guards]
        body = statements(checked, names)
        for row, each in enumerate(self.varying):
            body += [
                f"{_at('table', self.first_effect + row, 'n')} = {names[each]}",
                f"{_work(layout.first_mean + row)} += share * {names[each]}",
            ]
        body += [f"{_work(FAULT)} += 0.0 if {names[each]} >= 0.0 else 1.0" for each in checked]
        for row in range(layout.size):
            losses = [self.effect(pick, "n") for i, j, pick, sign, _ in layout.entries if i == j == row and sign < 0]
            body.append(f"{_work(FASTEST)} = max({_work(FASTEST)}, h * ({' + '.join(losses) or '0.0'}))")
        head = ["h = widths[n // 3]", "share = h / period * (4 / 6 if n % 3 == 1 else 1 / 6)"]
        return ["for n in range(3 * steps):", *_indent(head + _lanes(body))]

    def effect(self, pick: int, node: str) -> str:
        each = self.layout.effects[pick]
        if each in self.varying:
            return _at("table", self.first_effect + self.varying.index(each), node)
        return _at("c", self.layout.constants.index(each))

    def sweep(self) -> list[str]:
        """One period of J' = (F/λ - V) J. Row 0 of `y` holds 1/λ, and J follows."""
        layout, count = self.layout, range(self.layout.size)
        body = [f"y{i} = {_at('y', i + 1)}" for i in count]
        places = sorted({(i, j) for i, j, *_ in layout.entries})
        for node in range(3):
            for i, j in places:
                terms = [
                    f"{'+' if sign > 0 else '-'} {self.effect(pick, f'n + {node}')}" + f" * {_at('y', 0)}" * scaled
                    for row, col, pick, sign, scaled in layout.entries
                    if (row, col) == (i, j)
                ]
                body.append(f"a{node}_{i}_{j} = {' '.join(terms)}")
        for stage, (node, length) in enumerate(((0, ""), (1, "half"), (1, "half"), (2, "h"))):
            body += [f"z{i} = y{i}" + f" + {length} * k{stage - 1}_{i}" * bool(stage) for i in count]
            body += [
                f"k{stage}_{i} = " + " + ".join(f"a{node}_{i}_{j} * z{j}" for row, j in places if row == i)
                for i in count
            ]
        body += [f"{_at('y', i + 1)} = y{i} + sixth * (k0_{i} + 2 * (k1_{i} + k2_{i}) + k3_{i})" for i in count]
        return _steps(["half, sixth = h / 2, h / 6", *_lanes(body)])

    def search(self) -> list[str]:
        """Secant steps in log λ. The ratios of the components bound the multiplier (Collatz and Wielandt).

        A lane holds its λ until those bounds are tight, which they never are if a second multiplier is close.
        """
        size, u, slope, spread = self.layout.size, _work(ROOT), _work(SLOPE), _work(SPREAD)
        start = [f"{_at('y', 0)} = exp(-{u})", *(f"{_at('y', i + 1)} = {_work(FIRST_FREE + i)}" for i in range(size))]
        ready = f"{u} == {u} and {_work(FAULT)} == 0.0 and {_work(FASTEST)} <= 2.5 and {_work(DRIFT)} <= closed"
        judge = f"""\
if active[l]:
    low, high, total = np.inf, 0.0, 0.0
    for i in range({size}):
        new, old = y[(i + 1) * {LANES} + l], work[({FIRST_FREE} + i) * {LANES} + l]
        total += new if new >= 0.0 else np.nan
        if new > 0.0 or old > 0.0:
            low, high = min(low, new / old), max(high, new / old)
    for i in range({size}):
        work[({FIRST_FREE} + i) * {LANES} + l] = y[(i + 1) * {LANES} + l] * (1.0 / total)
    g, width, moved = log(low * high) / 2, (high / low - 1.0) / 2, {u} - last_u[l]
    if not 0.0 < total < np.inf:
        active[l] = False
    elif {u} <= lowest and high < 1.0:
        {spread}, active[l] = 0.0, False
    elif measured[l] and width + abs(g) / 4 <= -{slope} * tolerance * slack:
        {spread}, active[l] = (width + abs(g) / 4) / -{slope}, False
        {u} -= g / {slope}
    elif width <= (0.3 if abs(g) > -0.003 * {slope} else 0.05) * abs(g) + 1e-12:
        if (g - last_g[l]) * moved < 0.0:
            {slope}, measured[l] = (g - last_g[l]) / moved, abs(moved) < 0.003
        last_u[l], last_g[l], change = {u}, g, min(max(-g / {slope}, -1.0), 1.0)
        {u} = max({u} + (change if measured[l] or abs(change) > 1e-4 else 1e-4), lowest)
    busy |= active[l]""".splitlines()
        reset = [
            f"active[l], measured[l] = {ready}, {spread} < np.inf",
            f"{spread}, last_u[l] = np.inf, np.nan",
            "busy |= active[l]",
        ]
        loop = ["if not busy:", "    break", *_lanes(start), *self.sweep(), "busy = False", *_lanes(judge)]
        return ["busy = False", *_lanes(reset), f"for sweep in range({_MOST_SWEEPS}):", *_indent(loop)]


def kernel_source(layout: Layout) -> tuple[str, list[Expr]]:
    """The source of the kernel, and the effects whose means it leaves in `works`."""
    writer = _Writer(layout)
    rows = layout.first_mean + len(writer.varying)
    clear = _lanes(f"{_work(row)} = 0.0" for row in (FAULT, FASTEST, DRIFT, DISTANCE, *range(layout.first_mean, rows)))
    block = [
        "c, work = inputs[block], works[block]",
        *clear,
        *writer.seasons(),
        *writer.orbit(),
        *writer.effects(),
        *writer.search(),
    ]
    lines = [
        "steps, period = len(widths), 0.0",
        "for h in widths:",
        "    period += h",
        f"table, y = np.empty((3 * steps, {writer.width})), np.empty({(layout.size + 1) * LANES})",
        f"second, closed = np.empty({3 * len(layout.orbit) * LANES}), {CLOSED} * tolerance",
        f"last_u, last_g = np.empty({LANES}), np.empty({LANES})",
        f"active, measured = np.empty({LANES}, np.bool_), np.empty({LANES}, np.bool_)",
        "for block in range(len(works)):",
        *_indent(block),
    ]
    return function_source(
        "inputs, shared, widths, works, tolerance, slack, lowest, laps, confirm", lines
    ), writer.varying
