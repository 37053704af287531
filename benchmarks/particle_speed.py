"""The particle filter on measles in London: its speed beside pypomp's, its gain from two threads, and its memory.

    python -m venv pypomp && pypomp/bin/pip install pypomp
    python benchmarks/particle_speed.py FOLDER pypomp/bin/python

FOLDER holds london.toml, london-cases.csv and london-covariates.csv. It needs Linux, and two idle cores.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import common
import numpy as np

import epicycle as ec
from epicycle.inference.particle_filter import ParticleFilter
from epicycle.inference.replicates import log_mean_exp
from epicycle.inference.study import study_of

STEP = 1 / 365
STEPS_IN_A_ROW = 7
PARTICLES = 1000
ROUNDS = 9


def london(folder, **options):
    return ParticleFilter(study_of(ec.load(folder / "london.toml"), folder / "london-cases.csv", **options), STEP)


@contextlib.contextmanager
def on_one_core():
    """For this process, and for those that it starts."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def against_pypomp(folder, python):
    """The two take turns on one core, so that a change in the machine's pace hits both."""
    command = [python, Path(__file__).with_name("particle_speed_pypomp.py"), folder, str(PARTICLES)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    ours, theirs, particle_filter = [], [], None
    with on_one_core(), subprocess.Popen(command, **pipes) as pypomp:
        for seed in range(1 + ROUNDS):
            print(seed, file=pypomp.stdin, flush=True)
            *found, version = json.loads(pypomp.stdout.readline())
            theirs.append(found)
            start = time.process_time()
            particle_filter = particle_filter or london(folder)
            log_likelihood = particle_filter.run(PARTICLES, [seed]).log_likelihood
            ours.append([time.process_time() - start, log_likelihood])

    steps = PARTICLES * STEPS_IN_A_ROW * len(particle_filter.study.rows)
    print(f"{PARTICLES:,} particles on one core, in CPU time. The first run compiles, and {ROUNDS} more are timed.")
    for name, runs in (("epicycle", ours), (f"pypomp {version}", theirs)):
        seconds, logs = np.transpose(runs)
        usual = np.median(seconds[1:])
        print(
            f"  {name:13} first {seconds[0]:4.1f} s, then {usual:.2f} s, or {usual / steps * 1e9:.0f} ns a step. "
            f"Log-likelihood {log_mean_exp(logs):.1f}; one run {logs.mean():.1f} with an sd of {logs.std(ddof=1):.1f}"
        )
    ratios = np.array(theirs)[1:, 0] / np.array(ours)[1:, 0]
    print(f"  epicycle is {np.median(ratios):.2f} times as fast (from {ratios.min():.2f} to {ratios.max():.2f})")


def two_threads(folder):
    particle_filter = london(folder)
    model, data = ec.load(folder / "london.toml"), folder / "london-cases.csv"
    usual = partial(ec.likelihood, model, data, stochastic=True, step=STEP, seed=0)
    jobs = {"ec.likelihood: 10 filters of 1,000": usual}
    for particles in (1000, 4000, 10_000):
        jobs[f"one filter of {particles:,} particles"] = partial(particle_filter.run, particles, [0])
    print("Two threads against one, in wall time")
    for name, job in jobs.items():
        found = set()

        def run(threads, job=job, found=found):
            found.add(job(threads=threads).log_likelihood)

        two, one = common.side_by_side(lambda: run(2), lambda: run(1), rounds=3)
        agreement = "the same result" if len(found) == 1 else "RESULTS DIFFER"
        print(f"  {name:35} {one:.2f} s to {two:.2f} s: {one / two:.2f} times, {agreement}")


def memory(folder):
    """NumPy tells tracemalloc of its arrays, and the compiled code allocates nothing."""
    print("Peak memory of a run")
    for until, particles in (("1951-01-01", 1000), ("1951-01-01", 10_000), ("1951-01-01", 100_000), (None, 10_000)):
        particle_filter = london(folder, until=until)
        tracemalloc.start()
        particle_filter.run(particles, [0])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"  {particles:7,} particles, {len(particle_filter.study.rows):3} rows: {peak / 1e6:5.1f} MB")


def main(folder, python):
    # The advice to take more particles would come with every timed call.
    warnings.filterwarnings("ignore", "the filters disagree", ec.EpicycleWarning)
    with tempfile.TemporaryDirectory() as empty:
        os.environ["EPICYCLE_CACHE"] = empty
        against_pypomp(Path(folder), python)
        two_threads(Path(folder))
        memory(Path(folder))


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
