"""Actual years: is the time linear in their number, and is the error honest over 30 of them?

The baseline is a mean year with as many values as one year of the record: its R0 once for each year, or a run as long.
A ratio of 1 says that each year of the record costs just that.
"""

import time
import warnings

import common  # noqa: F401
import numpy as np
import pandas as pd

import epicycle as ec

YEARS = (3, 10, 30)


def weather(years):
    """Made-up daily temperatures, with hot and cold spells of some days."""
    days = pd.date_range("1990-01-01", f"{1989 + years}-12-31")
    spells = np.convolve(np.random.default_rng(0).normal(0, 7, len(days) + 4), np.ones(5) / 5, "valid")
    return pd.Series(24 - 5 * np.cos(2 * np.pi * days.day_of_year / 365) + spells, days)


def dengue(years, actual):
    """A new model each time, so that no mesh is reused."""
    return ec.load("dengue-temperature", series={"temperature": weather(years)}, actual_years=actual)


def cpu(analysis, model, **options):
    start = time.process_time()
    analysis(model, **options)
    return time.process_time() - start


def show(name, ratios):
    print(
        f"{name}:", ", ".join(f"{ratio:.2f} at {n} years" for ratio, n in zip(ratios, YEARS, strict=True)), flush=True
    )


def thresholds():
    one = min(cpu(ec.r0, dengue(1, False)) for _ in range(3))
    print(f"The R0 of one year takes {one:.2f} s")
    show("R0 of the record", [cpu(ec.r0, dengue(n, True)) / (n * one) for n in YEARS])
    # The main R0 is then that of the mean year, which counts as one year more.
    show("R0 by year", [cpu(ec.r0, dengue(n, False), by_year=True) / ((n + 1) * one) for n in YEARS])


def runs():
    def run(model, years):
        return cpu(ec.simulate, model, end=365 * years)

    run(dengue(1, False), 1)
    show("A run", [run(dengue(n, True), n) / run(dengue(1, False), n) for n in YEARS])


def error():
    """With S' = b - S and I' = (b S - 300) I, R0 is the mean of b S over 300, which is known for steps of b."""
    b = weather(YEARS[-1])
    flows = {"birth": "-> S : b", "death": "S -> : S", "infection": "-> I : b * S * I", "recovery": "I -> : 300 * I"}
    series = {"b": {"values": b, "years": "actual", "interpolation": "step"}}
    tables = {"time_unit": "year", "infected": ["I"], "flows": flows, "series": series, "initial": {"S": 20}}
    found = ec.r0(ec.from_dict(tables))
    size = 20.0
    # The first two passes settle S, which forgets its start by a factor of e in a year.
    for _ in range(3):
        total = 0.0
        for value, step in zip(b, 1 / (365 + b.index.is_leap_year), strict=True):
            gain = (size - value) * np.expm1(-step)
            total += value * (value * step - gain)
            size += gain
    exact, growth = total / YEARS[-1] / 300, total - 300 * YEARS[-1]
    print(f"Cases grow by e^{growth:.0f}. R0 is off by {abs(found.value - exact):.1e}, and states {found.error:.1e}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ec.EpicycleWarning)
    error()
    thresholds()
    runs()
