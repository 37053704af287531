"""Generate the batch kernel: Floquet's method by Runge-Kutta steps, for many problems side by side.

Every array is laid out as rows of LANES problems, and every inner loop runs along one row with
constant offsets. That lets the compiler turn it into vector instructions.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from epicycle.model.codegen import function_source, statements
from epicycle.model.expression import Expr

LANES = 32
ROOT, SLOPE, SPREAD, FAULT, FASTEST, DRIFT, FIRST_FREE = range(7)
"""The first rows of the work array. The vector, the orbit and the means of the effects follow."""
_MOST_SWEEPS, _MOST_LAPS = 40, 10


@dataclass(frozen=True)
class Layout:
    """What the kernel computes, and where its inputs stand.

    `constants` are rows of the inputs, and are followed by the coefficients of `series`, each given
    with its number of powers. `shared` are columns of a table by node, and are followed by the first
    row and the place of each series' piece. `seasonal` and then `effects` are tabulated for each lane.
    An entry is (row, column, effect, sign, whether it is over λ).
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

    def orbit(self) -> list[str]:
        """Go round until the disease-free state repeats. Its value in mid-step is Hermite's."""
        layout, count = self.layout, range(len(self.layout.orbit))
        body = [f"x{i} = {_work(layout.first_orbit + i)}" for i in count]
        for stage, (node, share) in enumerate((("n", 0), ("n + 1", 0.5), ("n + 1", 0.5), ("n + 2", 1.0))):
            names = self.names(node) | {leaf: f"x{stage}_{i}" for i, leaf in enumerate(layout.orbit)}
            body += [f"x{stage}_{i} = x{i}" + f" + {share} * h * k{stage - 1}_{i}" * bool(stage) for i in count]
            body += statements(list(layout.orbit.values()), names, f"o{stage}_")
            body += [f"k{stage}_{i} = {names[slope]}" for i, slope in enumerate(layout.orbit.values())]
        first = self.first_effect - len(count)
        for i in count:
            body += [
                f"end = x{i} + h / 6 * (k0_{i} + 2 * (k1_{i} + k2_{i}) + k3_{i})",
                f"{_at('table', first + i, 'n')} = x{i}",
                f"{_at('table', first + i, 'n + 1')} = max((x{i} + end) / 2 + h / 8 * (k0_{i} - k3_{i}), 0.0)",
                f"{_at('table', first + i, 'n + 2')} = end",
                f"{_work(layout.first_orbit + i)} = end",
            ]
        gaps = " + ".join(
            f"abs({_work(layout.first_orbit + i)} - {_at('table', first + i, '0')}) "
            f"/ (abs({_work(layout.first_orbit + i)}) + 1e-300)"
            for i in count
        )
        # A small gap shows little if the orbit settles slowly, so it must be very small indeed.
        check = [f"{_work(DRIFT)} = {gaps}", f"busy |= {_work(DRIFT)} > tolerance * 1e-3"]
        lap = [
            "for step in range(steps):",
            *_indent(["h, n = widths[step], 3 * step", *_lanes(body)]),
            "busy = False",
            *_lanes(check),
        ]
        return [f"for lap in range({_MOST_LAPS}):", *_indent([*lap, "if not busy:", "    break"])] if count else []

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
        return [
            "for step in range(steps):",
            *_indent(["h, n = widths[step], 3 * step", "half, sixth = h / 2, h / 6", *_lanes(body)]),
        ]

    def search(self) -> list[str]:
        """Secant steps in log λ. The ratios of the components bound the multiplier (Collatz and Wielandt).

        A lane holds its λ until those bounds are tight, which they never are if a second multiplier is close.
        """
        size, u, slope, spread = self.layout.size, _work(ROOT), _work(SLOPE), _work(SPREAD)
        start = [f"{_at('y', 0)} = exp(-{u})", *(f"{_at('y', i + 1)} = {_work(FIRST_FREE + i)}" for i in range(size))]
        ready = (
            f"{u} == {u} and {_work(FAULT)} == 0.0 and {_work(FASTEST)} <= 2.5 and {_work(DRIFT)} <= tolerance * 1e-3"
        )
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
    """f(inputs, shared, widths, works, tolerance, slack, lowest), and the effects whose means it leaves in `works`."""
    writer = _Writer(layout)
    rows = layout.first_mean + len(writer.varying)
    clear = _lanes(f"{_work(row)} = 0.0" for row in (FAULT, FASTEST, DRIFT, *range(layout.first_mean, rows)))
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
        f"last_u, last_g = np.empty({LANES}), np.empty({LANES})",
        f"active, measured = np.empty({LANES}, np.bool_), np.empty({LANES}, np.bool_)",
        "for block in range(len(works)):",
        *_indent(block),
    ]
    return function_source("inputs, shared, widths, works, tolerance, slack, lowest", lines), writer.varying
