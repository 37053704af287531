"""Batches that a model's own kernel cannot take: `python benchmarks/cliffs.py OLD/src [--errors]`.

CPU time for each R0, on one thread and warm, against a checkout that solves them one by one. With --errors it gives
the worst true error over the stated one instead, where the truth is `r0` at a tolerance of 1e-9.
"""

import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import common  # noqa: F401 (it keeps to one thread)
import numpy as np
import pandas as pd
import xarray as xr

import epicycle as ec

ROOT = Path(__file__).resolve().parent.parent
CONTACTS = Path(os.environ.get("EPICYCLE_DATA", ROOT.parent / "shared" / "data")) / "contacts"
TERMS = "window(t, 7, 100) + window(t, 115, 199) + window(t, 252, 300) + window(t, 308, 356)"
CHECKED, ROUNDS = 200, 3


def uk_by_hand():
    """The model of flu-uk.toml with each age written out, as one would without groups."""
    people = pd.read_csv(CONTACTS / "uk-population.csv").population
    places = {place: np.loadtxt(CONTACTS / f"uk-{place}.csv", delimiter=",") for place in ("home", "work", "community")}
    usual, school = sum(places.values()), np.loadtxt(CONTACTS / "uk-school.csv", delimiter=",")
    ages = range(len(people))
    lines = ['time_unit = "day"', f"infected = {[f'{stage}{i}' for stage in 'EI' for i in ages]}"]
    lines += ["parameters.q = 0.03", f'define.term = "{TERMS}"', "[flows]"]
    for i in ages:
        force = " + ".join(f"({usual[i, j]} + term * {school[i, j]}) * I{j} / {people[j]}" for j in ages)
        lines.append(f'infection{i} = "S{i} -> E{i} : q * S{i} * ({force})"')
        lines += [f'onset{i} = "E{i} -> I{i} : E{i} / 2"', f'recovery{i} = "I{i} -> R{i} : I{i} / 3"']
    return ec.loads("\n".join([*lines, "[initial]", *(f"S{i} = {people[i]}" for i in ages)]))


def uk():
    return uk_by_hand() if "--baseline" in sys.argv else ec.load(CONTACTS / "flu-uk.toml")


def changed(name, old, new):
    [path] = [*(ROOT / "src").rglob(f"{name}.toml")]
    return ec.loads(path.read_text().replace(old, new))


def draws(count, **ranges):
    random = np.random.default_rng(0)
    return pd.DataFrame({name: random.uniform(*ends, count) for name, ends in ranges.items()})


class Sweep:
    def __init__(self, model, count, **ranges):
        self.model, self.count, self.table = model, count, draws(count, **ranges)

    def solve(self):
        return ec.sweep(self.model, self.table, threads=1)

    def one(self, row):
        return self.model.with_parameters(self.table.iloc[row].to_dict())

    def one_by_one(self, count):
        for row in range(count):
            ec.r0(self.one(row), rtol=1e-6)


class Map:
    def __init__(self, model, count):
        mean, swing, phase = draws(count, mean=(18, 29), swing=(0, 10), phase=(0, 1)).to_numpy().T[..., None]
        months = mean + swing * np.cos(2 * np.pi * (np.arange(12) / 12 - phase))
        self.model, self.count = model, count
        self.grid = xr.DataArray(months, dims=("x", "month"), attrs={"units": "degC"})

    def solve(self):
        return ec.r0_map(self.model, temperature=self.grid)

    def one(self, row):
        return self.model.with_series(temperature=self.grid.values[row])

    def one_by_one(self, count):
        ec.r0_map(self.model, temperature=self.grid[:count])


JOBS = {
    "uk": lambda: Sweep(uk(), 10_000, q=(0.01, 0.06)),
    "threshold": lambda: Map(changed("dengue-temperature", "N * breeding", "N * breeding * (temperature > 20)"), 8000),
    "window": lambda: Sweep(
        changed("seirs-vaccination", "window(t, 0, 1/6)", "window(t, mu * 10, waning / 4)"),
        4000,
        mu=(0.01, 0.05),
        waning=(1, 3.9),
    ),
    "stiff": lambda: Sweep(ec.load(ROOT / "tests/cases/fast-and-slow.toml"), 400, beta=(2, 40), sigma=(100, 1e4)),
    "slow": lambda: Sweep(ec.load("seirs-vaccination"), 4000, waning=(0.001, 0.05), campaign=(0.1, 1)),
}


def cpu_seconds(action):
    start = time.process_time()
    action()
    return time.process_time() - start


def baseline(job):
    job.one_by_one(2)
    print(cpu_seconds(lambda: job.one_by_one(24)) / 24)


def speed(name, job, old):
    """The two take turns, so that a change in the machine's pace hits both."""
    command, environment = [sys.executable, __file__, "--baseline", name], os.environ | {"PYTHONPATH": old}
    share = float(job.solve().fast_path.mean())
    rounds = []
    for _ in range(ROUNDS):
        theirs = float(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)
        ours = cpu_seconds(job.solve) / job.count
        rounds.append((ours, theirs, theirs / ours))
    ours, theirs, ratio = np.median(rounds, axis=0)
    print(f"{name}: {ours * 1e6:,.0f} µs against {theirs * 1e3:.1f} ms, {ratio:.1f} times, {share:.2%} fast")


def errors(name, job):
    found = job.solve()
    ratios = []
    for row in np.flatnonzero(found.fast_path & (found.error > 0))[:CHECKED]:
        ratios.append(abs(ec.r0(job.one(row), rtol=1e-9).value - found.r0.values[row]) / found.error.values[row])
    print(f"{name}: the true error is at most {max(ratios):.2g} of the stated one, in {len(ratios)} problems")


warnings.simplefilter("ignore", ec.EpicycleWarning)
for name in [word for word in sys.argv if word in JOBS] or JOBS:
    if "--baseline" in sys.argv:
        baseline(JOBS[name]())
    elif "--errors" in sys.argv:
        errors(name, JOBS[name]())
    else:
        speed(name, JOBS[name](), sys.argv[1])
