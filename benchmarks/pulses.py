"""What a pulse adds to the time of an R0, and whether the stated error holds on random models with pulses.

python benchmarks/pulses.py [speed | errors COUNT]
"""

import math
import sys
import time
import tomllib
import warnings
from itertools import pairwise
from pathlib import Path

import common  # noqa: F401
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import epicycle as ec

CASES = Path(__file__).parent.parent / "tests" / "cases"


def tables_of(name):
    path = CASES / f"{name}.toml"
    return tomllib.loads(path.read_text() if path.exists() else ec.examples()[name])


def pairs():
    """Each model with its pulses, and without. Those that need them to have hosts get flows in their place."""
    for name, pulses in [
        ("chikungunya-reunion", {"spraying": "X -> : 0.5 * X at 30 for X in e, i"}),
        ("seirs-vaccination", {"round": "S -> R : 0.3 * S at period / 4"}),
    ]:
        yield name, tables_of(name) | {"pulses": pulses}, tables_of(name)
    for name, flows in [
        ("pulse-vaccination", {}),
        ("birth-pulse-culling", {"births": "-> S : young * N / 12", "hunt": "X -> : cull / 6 * X for X in S, I, R"}),
        ("measles-cohorts", {"ageing": "X[age] -> X[age+1] : moving[age] / 365 * X[age] for X in S, E, I, R"}),
    ]:
        pulsed = tables_of(name)
        plain = {key: value for key, value in pulsed.items() if key != "pulses"} | {"flows": pulsed["flows"] | flows}
        yield name, pulsed, plain
        # The nearest thing to a pulse that can be written without one.
        windows = {key: as_window(line) for key, line in pulsed["pulses"].items()}
        yield "  with windows of a day", pulsed, plain | {"flows": pulsed["flows"] | windows}


def as_window(line):
    flow, _, rest = line.partition(" at ")
    times, _, loop = rest.partition(" for ")
    route, _, amount = flow.partition(" : ")
    during = " + ".join(f"window(t, {at}, {at} + period / 365)" for at in times.split(","))
    return f"{route} : ({amount}) * ({during}) * 365 / period" + (f" for {loop}" if loop else "")


def speed():
    print("R0 at 1e-8, median CPU ms of 15 turns: with pulses, without, ratio")
    for name, *both in pairs():
        models = [ec.from_dict(tables) for tables in both]
        times = []
        for _ in range(16):
            for model in models:
                start = time.process_time()
                ec.r0(model)
                times.append(time.process_time() - start)
        pulsed, plain = 1e3 * np.median(np.reshape(times, (-1, 2))[1:], axis=0)
        print(f"{name:26}{pulsed:8.1f}{plain:8.1f}{pulsed / plain:7.2f}")


class Random:
    """SEI with crowded births, waning protection, and three instants of random pulses."""

    def __init__(self, seed):
        draw = np.random.default_rng(seed)
        self.rates = np.exp(draw.uniform(np.log([0.5, 2, 1, 0.3, 2]), np.log([2, 100, 60, 5, 100]))).tolist()
        self.swing, self.vertical = draw.uniform(0, 1, 2).tolist()
        self.times = sorted(draw.uniform(0, 1, 3).tolist())
        self.shares = np.where(draw.random(3) < 0.2, 1, draw.random(3)).tolist()

    def model(self):
        death, onset, recovery, waning, beta = self.rates
        flows = {
            "infection": f"S -> E : {beta} * (1 + {self.swing} * cos(2*pi*t)) * S * I",
            "onset": f"E -> I : {onset} * E",
            "recovery": f"I -> S : {recovery} * I",
            "waning": f"V -> S : {waning} * V",
            "death": f"X -> : {death} * X for X in S, V, E, I",
        }
        pulses = {
            "births": f"-> S : 20 * (S + V) / (1 + S + V) at {self.times[0]}",
            "born_infected": f"-> E : {self.vertical} * 20 * I / (1 + S + V) at {self.times[0]}",
            "round": f"S -> V : {self.shares[0]} * S at {self.times[1]}",
            "onsets": f"E -> I : {self.shares[1]} * E at {self.times[1]}",
            "treatment": f"I -> S : {self.shares[2]} * I at {self.times[2]}",
        }
        tables = {"time_unit": "year", "infected": ["E", "I"], "initial": {"S": 1}}
        return ec.from_dict(tables | {"flows": flows, "pulses": pulses})

    def lap(self, hosts, r0, cases):
        """One year by DOP853, of the hosts and of a matrix of cases."""
        death, onset, recovery, waning, beta = self.rates

        def slope(t, y):
            infection = beta * (1 + self.swing * math.cos(2 * math.pi * t)) * y[0] / r0
            matrix = np.array([[-onset - death, infection], [onset, -recovery - death]])
            return [waning * y[1] - death * y[0], -(waning + death) * y[1], *(matrix @ y[2:].reshape(2, 2)).ravel()]

        y = np.append(hosts, cases)
        for k, ends in enumerate(pairwise([0, *self.times, 1])):
            y = solve_ivp(slope, ends, y, "DOP853", rtol=3e-14, atol=1e-100, first_step=1e-9).y[:, -1]
            total, vaccinated, (_, onsets, treated) = y[0] + y[1], self.shares[0] * y[0], self.shares
            changes, jump = [
                ([20 * total / (1 + total), 0], [[1, self.vertical * 20 / (1 + total) / r0], [0, 1]]),
                ([-vaccinated, vaccinated], [[1 - onsets, 0], [onsets, 1]]),
                ([0, 0], [[1, 0], [0, 1 - treated]]),
                ([0, 0], np.eye(2)),
            ][k]
            y = np.append(y[:2] + changes, jump @ y[2:].reshape(2, 2))
        return y[:2], y[2:].reshape(2, 2)

    def r0(self, near):
        hosts = np.array([1.0, 0.0])
        for _ in range(80):
            hosts = self.lap(hosts, 1.0, np.zeros(4))[0]

        def excess(r0):
            return math.log(np.abs(np.linalg.eigvals(self.lap(hosts, r0, np.eye(2))[1])).max())

        return brentq(excess, near * 0.99, near * 1.01, xtol=1e-300, rtol=1e-14)


def errors(count):
    ratios = []
    for seed in range(count):
        random = Random(seed)
        results = [ec.r0(random.model(), rtol=rtol) for rtol in (1e-3, 1e-6, 1e-8)]
        truth = random.r0(results[-1].value)
        # The oracle itself is good to about 1e-12.
        ratios += [abs(each.value - truth) / (each.error + 1e-12 * truth) for each in results]
    print(f"{count} models at three tolerances: the true error is at most {max(ratios):.2f} of the stated one")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] != ["errors"]:
        speed()
    if sys.argv[1:2] != ["speed"]:
        errors(int(sys.argv[2]) if sys.argv[2:] else 100)
