"""Stochastic runs of models with groups: the time to compile, and that of a run. All are CPU times.

    python benchmarks/group_chance.py FLU_UK.toml [FLU_TEXAS.toml]

The baseline for compiling is the same model with its first 2 ages. Each is compiled in a new process with an empty
cache. The baseline for a leaping run is an exact one.
"""

import os
import subprocess
import sys
import tempfile
import time
import tomllib
import warnings

import common  # noqa: F401
import numpy as np

import epicycle as ec


def with_first_ages(path, count):
    """The influenza model, with its tables cut to `count` ages."""
    model = ec.load(path)
    ages, values = model.groups["age"][:count], model.parameters
    lines = ['time_unit = "day"', 'infected = ["E", "I"]', "[groups]", f"age = {list(ages)}", "[parameters]"]
    lines += [f"q = {values['q']}", f'"N[age]" = {[values[f"N[{age}]"] for age in ages]}']
    for table in ("home", "work", "other", "school"):
        rows = [[values.get(f"{table}[{a}, {b}]", 0.0) for b in ages] for a in ages]
        lines.append(f'"{table}[age, age\']" = {rows}')
    with open(path, "rb") as file:
        tables = tomllib.load(file)
    for table in ("define", "flows", "initial"):
        lines += [f"[{table}]", *(f'"{key}" = "{value}"' for key, value in tables[table].items())]
    return ec.loads("\n".join(lines))


def timed(model, **options):
    start = time.process_time()
    result = ec.simulate(model, stochastic=True, seed=1, threads=1, **options)
    return time.process_time() - start, result


def compiling(path, count):
    """What a first run takes more than a second."""
    model = with_first_ages(path, count)
    first, second = (timed(model, end=1, runs=1)[0] for _ in range(2))
    print(first - second)


def compiling_afresh(path, count):
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, __file__, "--compile", path, str(count)]
        return float(subprocess.check_output(command, env=os.environ | {"EPICYCLE_CACHE": cache}))


def runs(path, counts):
    model = ec.load(path)
    timed(model, end=1, runs=1)
    print(f"{model.name}, a year:")
    seconds = {}
    for method, count in counts.items():
        spent, result = timed(model, end=365, step=7, runs=count, method=method)
        seconds[method] = spent / count
        events = sum(values.sum() for name, values in result.flows.items() if "[" in name) / count
        infections = np.mean(result.flows["infection"].sum(axis=1))
        print(f"  {method}: {seconds[method]:.3g} s a run, with {events:.3g} events and {infections:.4g} infections")
    print(f"  leaping is {seconds['exact'] / seconds['leap']:.3g} times as fast")


def main(uk, texas=None):
    few, all_ages = (compiling_afresh(uk, count) for count in (2, 16))
    print(f"Compiling: {all_ages:.3g} s for 16 ages and {few:.3g} s for 2, a ratio of {all_ages / few:.2f} (at most 2)")
    runs(uk, {"exact": 1, "leap": 20})
    if texas is not None:
        runs(texas, {"exact": 1, "leap": 1})


if __name__ == "__main__":
    warnings.simplefilter("ignore", ec.EpicycleWarning)
    if sys.argv[1] == "--compile":
        compiling(sys.argv[2], int(sys.argv[3]))
    else:
        main(*sys.argv[1:])
