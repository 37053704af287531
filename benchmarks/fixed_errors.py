"""The stated error of R0 with fixed stages, on random models.

Each model is solved at several tolerances, and set against the finest. That one is set against the second method,
and against a brute-force run in small steps that shares no code with epicycle.

    python benchmarks/fixed_errors.py [models] [how many of them get the run] [first seed]
"""

import math
import sys
from dataclasses import dataclass

import common  # noqa: F401
import numba
import numpy as np

import epicycle as ec

TOLERANCES = (1e-3, 1e-4, 1e-6, 1e-8)
FINEST = (1e-11, 1e-10, 1e-9)
STEPS = 1 << 13
"""In a year of the run, and then twice and four times as many. Every jump is at a multiple of 1 / 64."""
YEARS = 16
NOWHERE = -1


@dataclass
class Rate:
    text: str
    at: object


@dataclass
class Flow:
    """`rate` times the compartment `cause` moves from `source` to `target`. With a `time` it is a pulse."""

    cause: int
    source: int
    target: int
    rate: Rate
    fixed: bool = False
    time: float | None = None


def constant(size):
    return Rate(repr(size), lambda t: np.full_like(t, size))


def hosts(t):
    """The orbit of S' = 3 (1 + 0.9 cos 2πt) - 3 S."""
    w = 2 * np.pi
    return 1 + 2.7 * (3 * np.cos(w * t) + w * np.sin(w * t)) / (9 + w * w)


def shape(rng, size, series):
    phase, depth = rng.random(), rng.uniform(0.1, 1)
    wave = f"cos(2*pi*(t - {phase}))"
    match rng.integers(7):
        case 0:
            return constant(size)
        case 1:
            return Rate(
                f"{size} * (1 + {depth} * {wave})", lambda t: size * (1 + depth * np.cos(2 * np.pi * (t - phase)))
            )
        case 2 | 3:
            lift = rng.uniform(-0.5, 1.1)
            text = f"{size} * max(0, {lift} + {wave})"
            return Rate(text, lambda t: size * np.maximum(0, lift + np.cos(2 * np.pi * (t - phase))))
        case 4:
            start = rng.integers(64) / 64
            length = rng.integers(16, 60) / 64
            return Rate(f"{size} * window(t, {start}, {start + length})", lambda t: size * ((t - start) % 1 < length))
        case 5:
            values = rng.uniform(-0.4, 2, rng.choice([8, 16, 64])).clip(0)
            name = f"x{len(series)}"
            series.append(f'[series.{name}]\nvalues = {values.tolist()}\ninterpolation = "step"')
            return Rate(f"{size} * {name}", lambda t: size * values[(t % 1 * len(values)).astype(int)])
    return Rate(f"{size} * S", lambda t: size * hosts(t))


def random_flows(rng, series, fastest=1.8):
    """Waits last from two years down to 10^-`fastest` of one."""
    count = int(rng.integers(1, 4))
    fixed = rng.random(count) < 0.6
    fixed[rng.integers(count)] = True
    flows = []
    for each in range(count):
        speed = 10 ** rng.uniform(-0.3, fastest)
        following = each + 1 if each + 1 < count else NOWHERE
        flows.append(Flow(each, each, following, shape(rng, speed, series), fixed[each]))
        if rng.random() < 0.25:
            other = rng.choice([NOWHERE, *range(each + 1, count)])
            flows.append(Flow(each, each, other, shape(rng, speed / 2, series), fixed[each]))
        if rng.random() < 0.7:
            flows.append(Flow(each, each, NOWHERE, shape(rng, speed * rng.uniform(0.05, 1), series)))
        if each == count - 1 or rng.random() < 0.3:
            flows.append(Flow(each, NOWHERE, 0, shape(rng, 2 * speed, series)))
        for source, target in ((each, following), (NOWHERE, 0)):
            if rng.random() < 0.15:
                flows.append(Flow(each, source, target, constant(rng.uniform(0.2, 0.9)), time=rng.integers(64) / 64))
    return count, flows


def as_model(count, flows, series):
    def name(index):
        return "" if index == NOWHERE else f"I{index}"

    tables = {"flows": ['born = "-> S : 3 * (1 + 0.9 * cos(2*pi*t))"', 'died = "S -> : 3 * S"'], "pulses": []}
    clocks = {}
    for index, flow in enumerate(flows):
        line = f'f{index} = "{name(flow.source)} -> {name(flow.target)} : {flow.rate.text} * {name(flow.cause)}'
        tables["flows" if flow.time is None else "pulses"].append(
            line + ('"' if flow.time is None else f' at {flow.time}"')
        )
        if flow.fixed:
            clocks.setdefault(flow.source, []).append(f"f{index}")
    tables["stages"] = [f'"{", ".join(names)}" = "fixed"' for names in clocks.values()]
    head = ['time_unit = "year"', f"infected = {[name(each) for each in range(count)]}", "[initial]", "S = 1"]
    return "\n".join(head + [line for key, lines in tables.items() if lines for line in (f"[{key}]", *lines)] + series)


@numba.njit
def totals_by_year(count, ends, amounts, is_fixed):
    """Euler's steps. `amounts` are per head, by step and flow. Each wait is a queue with a cohort for every step."""
    steps = len(amounts)
    cases = np.ones(count)
    entered = np.zeros((YEARS * steps + 1, count))
    clock, hazard = np.zeros_like(entered), np.zeros_like(entered)
    left = np.zeros_like(entered)
    entered[0] = 1.0
    oldest = np.zeros(count, np.int64)
    totals = np.zeros(YEARS)
    gains, speed, loss, done = np.zeros(count), np.zeros(count), np.zeros(count), np.zeros(count)
    for now in range(1, YEARS * steps + 1):
        row = amounts[(now - 1) % steps]
        gains[:], speed[:], loss[:], done[:] = 0.0, 0.0, 0.0, 0.0
        for flow in range(len(ends)):
            cause, source, target = ends[flow]
            if is_fixed[flow]:
                speed[source] += row[flow]
                continue
            if source != NOWHERE:
                loss[source] += row[flow]
            if target != NOWHERE:
                gains[target] += row[flow] * cases[cause]
        for i in range(count):
            clock[now, i] = clock[now - 1, i] + speed[i]
            hazard[now, i] = hazard[now - 1, i] - math.log1p(-loss[i])
            # A cohort is spread evenly over the readings of its step, and leaves as the clock passes them.
            while oldest[i] < now and speed[i] > 0:
                k = oldest[i]
                first, last = clock[max(k - 1, 0), i] + 1, clock[k, i] + 1
                share = 1.0 if clock[now, i] >= last else max(clock[now, i] - first, 0.0) / max(last - first, 1e-300)
                done[i] += entered[k, i] * (share - left[k, i]) * math.exp(hazard[k, i] - hazard[now, i])
                left[k, i] = share
                if share < 1:
                    break
                oldest[i] += 1
        for flow in range(len(ends)):
            _, source, target = ends[flow]
            if is_fixed[flow] and target != NOWHERE and speed[source] > 0:
                gains[target] += done[source] * row[flow] / speed[source]
        for i in range(count):
            entered[now, i] = gains[i]
            cases[i] = cases[i] * (1 - loss[i]) + gains[i] - done[i]
            if now % (steps // 8) == 0 and clock[now, i] > 0:
                waiting = slice(oldest[i], now + 1)
                alive = np.exp(hazard[waiting, i] - hazard[now, i])
                cases[i] = (entered[waiting, i] * (1 - left[waiting, i]) * alive).sum()
        if now % steps == 0:
            totals[now // steps - 1] = cases.sum()
    return totals


def log_growth(count, flows, scale, steps):
    """In the last year, with new infections over `scale`, and by how much that still moves."""
    middles = (np.arange(steps) + 0.5) / steps
    amounts = np.zeros((steps, len(flows)))
    for column, flow in zip(amounts.T, flows, strict=True):
        if flow.time is None:
            column[:] = flow.rate.at(middles) / steps
        else:
            column[round(flow.time * steps) - 1] = flow.rate.at(middles)[0]
        column /= scale if flow.source == NOWHERE else 1
    ends = np.array([(flow.cause, flow.source, flow.target) for flow in flows])
    is_fixed = np.array([flow.fixed for flow in flows], dtype=bool)
    with np.errstate(all="ignore"):
        growth = np.diff(np.log(totals_by_year(count, ends, amounts, is_fixed)))
    return growth[-1], np.ptp(growth[-6:])


def by_brute_force(count, flows, near):
    """The relative distance of its R0 from `near`, and its own error, from three step lengths."""
    (coarse, _), (middle, _), (fine, unsettled) = (log_growth(count, flows, near, STEPS << k) for k in range(3))
    slope = (coarse - log_growth(count, flows, near * 1.001, STEPS)[0]) / 0.001
    return abs(2 * fine - middle) / slope, (2 * max(abs(fine - middle), abs(middle - coarse) / 2) + unsettled) / slope


def finest(model):
    for rtol in FINEST:
        try:
            return ec.r0(model, rtol=rtol)
        except ec.NoAnswerError as refusal:
            reason = refusal
    raise reason


def main(models=120, runs=30, first=0):
    shares = {key: [] for key in (*TOLERANCES, "growth", "second method", "run")}
    distances, zeros = [], 0
    for seed in range(first, first + models):
        series = []
        # The run's steps are too long for waits of hours.
        count, flows = random_flows(np.random.default_rng(seed), series, 1.8 if seed - first < runs else 3.3)
        model = ec.loads(as_model(count, flows, series))
        try:
            truth = finest(model)
            if truth.value == 0:
                zeros += 1
                continue
            found = {rtol: ec.r0(model, rtol=rtol) for rtol in TOLERANCES}
            new = {rtol: abs(each.value - truth.value) / (each.error + truth.error) for rtol, each in found.items()}
            rough, fine = (ec.growth_rate(model, rtol=rtol) for rtol in (1e-5, 1e-9))
            new["growth"] = abs(rough.value - fine.value) / (rough.error + fine.error)
            if seed - first < runs:
                second = ec.r0(model, verify=True).verification
                new["second method"] = abs(second.value - truth.value) / (second.error + truth.error)
                distance, error = by_brute_force(count, flows, truth.value)
                if error < 3e-3:
                    new["run"] = distance / error
                    distances.append(distance)
        except ec.EpicycleError as refusal:
            print(f"seed {seed} is refused: {refusal}")
            continue
        for key, share in new.items():
            shares[key].append(share)
            if share > 1:
                print(f"seed {seed}, {key}: {share:.2g} times the stated error")
    print(f"{zeros} have R0 = 0. The true error as a share of the stated one:")
    for key, found in shares.items():
        if found:
            print(f"  {key}: {len(found)} models, median {np.median(found):.1g}, largest {max(found):.2g}")
    if distances:
        print(f"From the run: median {np.median(distances):.1e}, largest {max(distances):.1e}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
