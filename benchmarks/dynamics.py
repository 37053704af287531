"""Stochastic runs against plain Python, and each deterministic command against a solve_ivp script."""

import math
import os
import random
import sys
import tempfile
from itertools import pairwise
from types import FunctionType, SimpleNamespace

import numpy as np
from common import in_new_process, peak_megabytes, seconds, side_by_side
from scipy.integrate import solve_ivp

import epicycle as ec
from epicycle.compiled.source import bounds_source, python_function
from epicycle.dynamics.particles.engine import Engine
from epicycle.dynamics.system import System
from epicycle.numerics.stepping import jumps, turns

CHIKUNGUNYA = ec.load("chikungunya-reunion")
P, P0, EPS = 785000, 1.2 / 7 * 785000 * 4 * 0.53, 0.94 / 1.06
ROUTES = [(6, 0), (0, 1), (0, 6), (1, 6), (2, 3), (3, 4), (4, 5)]


def mosquitoes(t):
    return P0 * (1 + EPS * math.cos(2 * math.pi * t / 364 - math.pi / 6))


def rates(p, e, i, S, E, I, *_):
    return [(p - e - i) * I / P / 4, e / 7, e / 30, i / 30, i * S / P / 4, E / 4, I / 7]


def plain_thinning(runs):
    """The same algorithm by hand, on lists: bounds for each cell, and the true rate only between them."""
    edges = np.linspace(0, 364, 257).tolist()
    for _ in range(runs):
        state, counts = [0, 0, P - 100, 100, 0, 0, 0], [0] * 7
        for t, end in pairwise(edges):
            low, high = sorted((mosquitoes(t), mosquitoes(end)))
            while (total := sum(bounds := rates(high, *state))) and (t := t + random.expovariate(total)) < end:
                pick, flow = random.random() * total, 0
                while flow < 6 and pick >= bounds[flow]:
                    pick, flow = pick - bounds[flow], flow + 1
                if flow or pick < rates(low, *state)[0] or pick < rates(mosquitoes(t), *state)[0]:
                    state[ROUTES[flow][0]] -= 1
                    state[ROUTES[flow][1]] += 1
                    counts[flow] += 1


class Vector(list):
    ctypes = property(lambda self: self)


def uncompiled():
    """The package's own kernel and generated code in plain Python, on lists and the standard generator."""
    model = CHIKUNGUNYA.with_parameters(S=P - 100, E=100)
    engine = Engine(model, np.arange(0.0, 365, 7), step=None)
    mover, swarm, code = engine.mover, engine.start(1, [0]), System(model).code
    functions = map(python_function, (code.rates.source, bounds_source(model.structure.rates)[0]))
    inputs = Vector(code.rates.constants(model.inputs).tolist())
    ends = {(flow, side): int(end) for (flow, side), end in np.ndenumerate(code.ends)}
    flows = type("Ends", (dict,), {"__len__": lambda _: 7})(ends)
    draws = SimpleNamespace(random=random.random, standard_exponential=lambda: -math.log(1 - random.random()))
    arrays = SimpleNamespace(inf=math.inf, empty=lambda size: Vector([0.0] * size) if isinstance(size, int) else None)
    run = FunctionType(jumps._run.__code__, vars(jumps) | {"np": arrays, "_ONE": 1})
    # The turn has begun already, so that the state stays a list of plain floats.
    state, counts = Vector([*model.initial_state().tolist(), turns.NOWHERE]), [0.0] * 7
    particle = swarm.streams[0], swarm.values, swarm.streams, 6, [], swarm.values[:, None]
    cells = mover.edges.tolist(), [Vector(row) for row in mover.table.tolist()], [0] * len(mover.table)
    status, cell, t = turns.PAUSED, 0, 0.0
    while status == turns.PAUSED:
        status, _, _, cell, t, _ = run(
            *functions, inputs, flows, state, counts, draws, *particle, *cells, False, 1, 0, cell, t
        )


def ensemble(runs, threads=1, people=P):
    model = CHIKUNGUNYA.with_parameters(P=people, S=people - 100, E=100)
    return ec.simulate(model, step=7, stochastic=True, runs=runs, seed=0, threads=threads)


def stochastic():
    with tempfile.TemporaryDirectory() as os.environ["EPICYCLE_CACHE"]:
        print(f"compiling: {seconds(lambda: ensemble(1), 1):.1f} s")
    for label, baseline in (("the same code", uncompiled), ("a version tuned by hand", lambda: plain_thinning(1))):
        ours, plain = side_by_side(lambda: ensemble(20), baseline, 3)
        print(f"exact runs on one thread: {plain / (ours / 20):.0f} times as fast as {label} in plain Python")
    for people in (P, 100 * P):
        in_new_process(people)


def script_simulate():
    def slope(t, y):
        a, b, c, d, e, f, g = flows = rates(mosquitoes(t), *y)
        return [a - b - c, b - d, -e, e - f, f - g, g, *flows]

    start = [0, 0, P - 1, 1, 0, 0] + [0] * 7
    return np.diff(solve_ivp(slope, (28, 406), start, "LSODA", np.arange(28, 407, 7), rtol=1e-10, atol=1e-10).y[11])


def script_final_size():
    def slope(t, y):
        beta = 1.2 * 52 * (1 + 0.5 * math.sin(2 * math.pi * t))
        return [-beta * math.exp(y[1]), beta * math.exp(y[0]) - 52]

    y, t = np.log([1 - 1e-6, 1e-6]), 0.5
    while 1.2 * math.exp(y[0]) > 1 or y[1] > -30:
        y, t = solve_ivp(slope, (t, t + 1), y, "LSODA", rtol=1e-11, atol=1e-11).y[:, -1], t + 1
    return 1 - math.exp(y[0])


def script_risk():
    def slope(t, p):
        e, i, E, I = p
        return [
            e / 30 - (i - e) / 7,
            i / 30 - E * (1 - i) / 4,
            (E - I) / 4,
            I / 7 - mosquitoes(t) / P / 4 * e * (1 - I),
        ]

    p, before = np.ones(4), np.zeros(4)
    while np.abs(p - before).max() > 1e-10:
        path = solve_ivp(slope, (364, 0), p, "LSODA", np.linspace(364, 0, 366), rtol=1e-11, atol=1e-14).y
        p, before = path[:, -1], p
    return path[2, -1]


def script_cycle():
    heat = np.array([24.01, 23.62, 25.56, 27.39, 29.13, 28.48, 27.28, 26.92, 27.03, 28.14, 27.36, 25.64]) * 1.8 - 48
    months, heat = np.arange(14) - 0.5, np.pad(heat, 1, mode="wrap")

    def slope(t, y):
        S, I, R, F, H = y
        rats, bites = S + I + R, 27 * (0.75 - 0.25 * math.tanh(np.interp(t, months, heat))) * F
        infections = 0.98 * bites * S / rats
        births = 0.4 * rats / (1 + rats / 50000)
        return [
            births - 0.03 * S - infections + 0.3 * I,
            infections - 3 * I,
            0.3 * I - 0.03 * R,
            8.64 * I - 30 * F,
            0.02 * bites - 4 * H,
        ]

    y, before = np.array([50000 * (0.4 / 0.03 - 1), 1, 0, 0, 0]), np.ones(5)
    while np.abs(y / before - 1).max() > 1e-8:
        y, before = solve_ivp(slope, (0, 12), y, "LSODA", rtol=1e-11, atol=1e-12).y[:, -1], y + 1e-300
    return 3.6 * solve_ivp(slope, (0, 12), y, "LSODA", np.linspace(0, 12, 20000), rtol=1e-11, atol=1e-12).y[4].max()


def deterministic():
    sir, plague = ec.load("sir-seasonal").with_parameters(ratio=1.2, i=1e-6), ec.load("plague-bombay")
    jobs = {
        "simulate": (lambda: ec.simulate(CHIKUNGUNYA, start=28, end=406, step=7).flows["cases"][1:], script_simulate),
        "final-size": (lambda: ec.final_size(sir, start=0.5).final_size, script_final_size),
        "risk": (lambda: ec.risk(CHIKUNGUNYA, {"E": 1}).probability[0], script_risk),
        "cycle": (lambda: ec.cycle(plague).flows["deaths"]["peak"], script_cycle),
    }
    for name, (ours, script) in jobs.items():
        difference = np.abs(ours() / script() - 1).max()
        mine, theirs = side_by_side(ours, script, 5)
        print(
            f"{name}: {theirs / mine:.2f} times as fast as the script ({mine:.3f} s), and within {difference:.0e} of it"
        )


if len(sys.argv) > 1:
    events = sum(counts.sum() for counts in ensemble(1, people=int(sys.argv[1])).flows.values())
    print(f"{events:,} events: {peak_megabytes():.0f} MB")
else:
    deterministic()
    stochastic()
