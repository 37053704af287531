"""A year of influenza in 16 ages and 254 counties, against a sparse solve_ivp script of the same accuracy.

Usage: python benchmarks/group_runs.py PATH/TO/flu-texas.toml
"""

import sys
import time
from itertools import pairwise

from common import peak_megabytes  # isort: skip

import numpy as np
from scipy.integrate import solve_ivp
from scipy.sparse import csr_array

import epicycle as ec

TERMS = [(7, 100), (115, 199), (252, 300), (308, 356)]
DAYS = np.arange(366.0)
ROUNDS = 3
MINOR = 1e-6
"""Errors are relative, down to this number of people."""


def table(model, name, *axes):
    values, labels = model.parameters, [model.groups[axis] for axis in axes]
    if len(axes) == 1:
        return np.array([values[f"{name}[{a}]"] for a in labels[0]])
    return np.array([[values.get(f"{name}[{a}, {b}]", 0.0) for b in labels[1]] for a in labels[0]])


def script_for(model):
    """DOP853, restarted at each term, with counties as rows. The counts of the flows follow from the states."""
    people, latitude = table(model, "people", "county"), table(model, "latitude", "county")
    ages, trips = table(model, "ages", "age"), table(model, "trips", "county", "county")
    usual = sum(table(model, name, "age", "age") for name in ("home", "work", "other"))
    school = table(model, "school", "age", "age")
    shares = 1 / np.outer(people, ages / ages.sum())
    commuting = csr_array(0.7 * np.eye(len(people)) + 0.3 * trips / trips.sum(axis=1, keepdims=True))
    crowding = model.parameters["q"] * (people[:, None] / 1e6) ** 0.03
    swing = 0.02 * (latitude[:, None] - 20)
    start = np.zeros((4, *shares.shape))
    start[2, model.groups["county"].index("48201"), model.groups["age"].index("30-34")] = 10
    start[0] = 1 / shares - start[2]

    def slope(t, y, contacts):
        S, E, I, _ = y.reshape(start.shape)
        beta = crowding * (1 + swing * np.cos(2 * np.pi * t / 365))
        infection, onset, recovery = beta * S * ((commuting @ (I * shares)) @ contacts), E / 2, I / 3
        return np.concatenate([-infection, infection - onset, onset - recovery, recovery]).ravel()

    def run(rtol, atol, max_step=np.inf):
        rows = [start.reshape(1, -1)]
        for left, right in pairwise([0, *np.ravel(TERMS), 365]):
            contacts = (usual + ((left, right) in TERMS) * school).T
            options = {"rtol": rtol, "atol": atol, "max_step": max_step, "t_eval": DAYS[left + 1 : right + 1]}
            rows.append(solve_ivp(slope, (left, right), rows[-1][-1], "DOP853", args=(contacts,), **options).y.T)
        states = np.concatenate(rows).reshape(len(DAYS), *start.shape)
        onward = np.cumsum(states[:, ::-1], axis=1)[:, ::-1]
        return states, np.diff(onward[:, 1:], axis=0)

    return run


def error(states, exact):
    return float((np.abs(states - exact) / (exact + MINOR)).max())


def cpu_seconds(action):
    start = time.process_time()
    action()
    return time.process_time() - start


def main(path):
    model = ec.load(path)
    first = cpu_seconds(lambda: ec.simulate(model))
    print(f"First run: {first:.2f} s and {peak_megabytes():.0f} MB. Numba imported: {'numba' in sys.modules}")
    script = script_for(model)
    exact = script(1e-13, 1e-20, max_step=0.5)[0]
    dataset = ec.simulate(model).to_xarray()
    ours = error(np.stack([dataset[name].transpose("time", "county", "age") for name in "SEIR"], axis=1), exact)
    # The loosest tolerance at which the script is as good.
    for rtol in 10.0 ** -np.arange(7, 13.1, 0.5):
        theirs = error(script(rtol, rtol * MINOR)[0], exact)
        if theirs <= ours:
            break
    actions = (lambda: ec.simulate(model), lambda: script(rtol, rtol * MINOR))
    mine, baseline = np.median([[cpu_seconds(action) for action in actions] for _ in range(ROUNDS)], axis=0)
    print(f"simulate: {mine:.2f} s, largest error {ours:.1e}")
    print(f"solve_ivp at rtol {rtol:.0e}: {baseline:.2f} s, largest error {theirs:.1e}")
    print(f"{baseline / mine:.1f} times as fast")


if __name__ == "__main__":
    main(sys.argv[1])
