"""Fits to real series: Bombay's plague deaths and, given the path of its table, London's measles."""

import sys
import time

import common  # noqa: F401  (one thread)
import numpy as np

import epicycle as ec


def report(model, data, **options):
    start = time.perf_counter()
    result = ec.fit(model, data, **options)
    table = result.to_pandas()
    explained = 1 - np.var(table["count"] - table["fitted"]) / np.var(table["count"])
    print(
        f"{result}\n\nShare of variance explained: {explained:.2f}. Time: {time.perf_counter() - start:.0f} s\n",
        flush=True,
    )


plague, shares = ec.load("plague-bombay"), {"omega": (0, 1), "pi0": (0, 1)}
cycle = {"observe": "deaths", "cycle": True, "starts": 1}
report(
    plague,
    ec.bombay_deaths(),
    estimate="reporting",
    reporting=1,
    bounds={"reporting": (1 - 1e-9, 1)},
    intervals=False,
    **cycle,
)
report(plague, ec.bombay_deaths(), estimate="K,omega,pi0", bounds=shares, **cycle)
if len(sys.argv) > 1:
    measles = ec.load("measles-school-terms").with_parameters(S=150_000, I=200, E=300, R=3_150_000)
    options = {"column": "cases", "observe": "cases", "since": "1950-01-01", "until": "1956-01-01"}
    report(measles, sys.argv[1], estimate="beta,amplitude,S,I,reporting", bounds={"amplitude": (0, 1)}, **options)
