"""CPU time against another checkout: `python benchmarks/paired.py OTHER/src [JOB ...]`.

Each checkout has a process of its own. They take turns, so that a change in the machine's pace hits both,
and the figure is the median of the ratios. Only the job "first-sweep" counts compiling.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import common  # noqa: F401 (it keeps to one thread)
import numpy as np
import pandas as pd
import xarray as xr

import epicycle as ec

ROUNDS = 11
SCRATCH = tempfile.TemporaryDirectory()
SEASONLESS = """
time_unit = "year"
infected = ["I"]
parameters = {births = 1, doses = 1}
initial = {S = 1}
[flows]
birth = "-> S : births"
death = "S -> : S"
vaccination = "S -> V : doses * S"
waning = "V -> S : V"
infection = "S -> I : 30 * (1 + 0.3 * cos(2*pi*t)) * S * I"
recovery = "I -> : 10 * I"
"""


def single(name, count):
    model = ec.load(name)
    return lambda: [ec.r0(model.with_parameters(delta=delta)) for delta in np.linspace(0.2, 0.3, count)]


def repeated(analysis, name, count):
    model = ec.load(name)
    return lambda: [analysis(model) for _ in range(count)]


def command(name):
    return lambda: subprocess.run([sys.executable, "-m", "epicycle", "r0", name], check=True, capture_output=True)


def sweep(model, count, **ranges):
    return lambda: ec.sweep(model, {name: np.linspace(*ends, count) for name, ends in ranges.items()}, threads=1)


def dengue_map(coldest):
    mean, swing, phase = np.random.default_rng(0).uniform([coldest, 0, 0], [29, 10, 1], (4000, 3)).T[..., None]
    months = mean + swing * np.cos(2 * np.pi * (np.arange(12) / 12 - phase))
    grid = xr.DataArray(months.reshape(40, 100, 12), dims=("y", "x", "month"), attrs={"units": "degC"})
    model = ec.load("dengue-temperature")
    return lambda: ec.r0_map(model, {"temperature": grid})


def fit():
    model = ec.load("chikungunya-reunion")
    run = ec.simulate(model, start=28, end=420, step=7)
    table = pd.DataFrame({"t": run.times[1:], "count": np.random.default_rng(0).poisson(run.flows["cases"][1:])})
    return lambda: ec.fit(model, table, column="count", observe="cases", estimate="peak_bites,trough", starts=2)


def table():
    hours = pd.date_range("2000-01-01", periods=200_000, freq="h")
    path = Path(SCRATCH.name, "hours.csv")
    pd.DataFrame({"time": hours, "value": np.arange(len(hours)) % 17 / 4}).to_csv(path, index=False)
    return lambda: ec.series(path)


def first_sweep():
    """A command with an empty cache, so that it must compile."""
    words = [sys.executable, "-m", "epicycle", "sweep", "chikungunya-reunion", "--vary", "trough=0.02:0.5:5000"]

    def run():
        environment = os.environ | {"EPICYCLE_CACHE": tempfile.mkdtemp(dir=SCRATCH.name)}
        subprocess.run(words, check=True, capture_output=True, env=environment)

    return run


JOBS = {
    "chikungunya": lambda: single("chikungunya-reunion", 40),
    "dengue": lambda: single("dengue-temperature", 4),
    "dengue-command": lambda: command("dengue-temperature"),
    "simulate": lambda: repeated(ec.simulate, "plague-bombay", 8),
    "final-size": lambda: repeated(ec.final_size, "sir-seasonal", 4),
    "risk": lambda: repeated(lambda model: ec.risk(model, {"I": 1}), "sir-seasonal", 4),
    "cycle": lambda: repeated(ec.cycle, "measles-school-terms", 1),
    "stochastic": lambda: repeated(partial(ec.simulate, stochastic=True, runs=4, seed=1), "chikungunya-reunion", 2),
    "sensitivity": lambda: repeated(ec.sensitivity, "seirs-vaccination", 4),
    "kernel": lambda: repeated(ec.r0, "fixed-infectious-period", 4),
    "fit": fit,
    "table": table,
    "report": lambda: repeated(partial(ec.report, path=Path(SCRATCH.name, "report.html")), "sir-seasonal", 1),
    "first-sweep": first_sweep,
    "sweep-no-orbit": lambda: sweep(ec.load("chikungunya-reunion"), 150, trough=(0.02, 0.5), mu=(0.025, 0.1)),
    "sweep-crowded-orbit": lambda: sweep(ec.load("plague-bombay"), 40, warming=(-4, 4), K=(1e4, 1e5)),
    "sweep-linear-orbit": lambda: sweep(ec.load("seirs-vaccination"), 80, campaign=(10, 100), beta=(10, 50)),
    "sweep-equilibria": lambda: sweep(ec.loads(SEASONLESS), 150, births=(0.5, 2), doses=(0.1, 3)),
    "map-warm": lambda: dengue_map(18),
    "map-with-cold": lambda: dengue_map(-5),
}


def cpu_seconds():
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def serve():
    """Run each job that is named on the input, and print its time."""
    warnings.simplefilter("ignore")
    ready = {}
    for name in map(str.strip, sys.stdin):
        if name not in ready:
            ready[name] = JOBS[name]()
            ready[name]()
        start = cpu_seconds()
        ready[name]()
        print(cpu_seconds() - start, flush=True)


def worker(source):
    environment, pipe = os.environ | {"PYTHONPATH": str(source)}, subprocess.PIPE
    return subprocess.Popen([sys.executable, __file__], env=environment, stdin=pipe, stdout=pipe, text=True)


def ask(process, name):
    print(name, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def compare(other, names):
    with worker(Path(__file__).resolve().parent.parent / "src") as ours, worker(other) as theirs:
        for name in names:
            here, there = np.array([(ask(ours, name), ask(theirs, name)) for _ in range(ROUNDS)]).T
            low, ratio, high = np.percentile(here / there, [25, 50, 75])
            times = f"{np.median(here):.3f} s against {np.median(there):.3f} s"
            print(f"{name}: {times}, ratio {ratio:.2f} (quartiles {low:.2f} to {high:.2f})", flush=True)


if len(sys.argv) > 1:
    compare(sys.argv[1], sys.argv[2:] or JOBS)
else:
    serve()
