"""R0 of influenza in 16 ages and 254 counties, against a careful script, and how the time grows with the places.

The script has a sparse right-hand side for DOP853, restarted at each school term. It takes `eigs` with ncv=6 on the
yearly map, started from the last vector, inside a secant search on log λ. The data are not part of the project:
`python benchmarks/groups.py FOLDER` names the folder that holds commuting/ and contacts/.
"""

import shutil
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

from common import in_new_process, peak_megabytes  # isort: skip (it keeps to one thread, so it comes first)
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import LinearOperator, eigs

import epicycle as ec

TERMS = [0, 7, 100, 115, 199, 252, 300, 308, 356, 365]
RTOL = 1e-6


def by_script(folder):
    counties = pd.read_csv(folder / "commuting/texas-counties.csv", index_col="fips")
    trips = pd.read_csv(folder / "commuting/texas-commuting.csv")
    ages = pd.read_csv(folder / "contacts/uk-population.csv").population.to_numpy()
    names = ("home", "work", "community", "school")
    home, work, other, school = (np.loadtxt(folder / f"contacts/uk-{name}.csv", delimiter=",") for name in names)
    places = counties.index.get_indexer(trips.home), counties.index.get_indexer(trips.work)
    flows = sparse.csr_array((trips.flow, places), shape=(len(counties),) * 2)
    visits = (0.7 * sparse.eye_array(len(counties)) + 0.3 * sparse.diags_array(1 / flows.sum(axis=1)) @ flows).tocsr()
    people = counties.population.to_numpy()[:, None]
    sizes = people * ages / ages.sum()
    base, swing = 0.03 * (people / 1e6) ** 0.03 * sizes, 0.02 * (counties.lat.to_numpy()[:, None] - 20)

    def year(cases, scale):
        for number, ends in enumerate(pairwise(TERMS)):
            contacts = scale * (home + work + other + number % 2 * school).T

            def slope(t, y, contacts=contacts):
                exposed, infectious = y.reshape(2, *sizes.shape)
                new = base * (1 + swing * np.cos(2 * np.pi * t / 365)) * (visits @ (infectious / sizes) @ contacts)
                return np.concatenate([new - exposed / 2, exposed / 2 - infectious / 3], axis=None)

            floor = 1e-3 * RTOL * np.abs(cases).max()
            cases = solve_ivp(slope, ends, cases, "DOP853", rtol=RTOL, atol=floor).y[:, -1]
        return cases

    vector = np.tile(sizes.ravel(), 2)

    def log_multiplier(u):
        nonlocal vector
        operator = LinearOperator((len(vector),) * 2, lambda cases: year(cases, np.exp(-u)), dtype=float)
        [value], found = eigs(operator, k=1, v0=vector, ncv=6, tol=10 * RTOL)
        vector = np.abs(found[:, 0])
        return np.log(value.real)

    points = [(u, log_multiplier(u)) for u in np.log([1.2, 1.3])]
    while True:
        (a, at_a), (b, at_b) = points[-2:]
        u = b - at_b * (b - a) / (at_b - at_a)
        if abs(u - b) < RTOL:
            return np.exp(u)
        points.append((u, log_multiplier(u)))


def timed(action):
    start = time.process_time()
    return action(), time.process_time() - start


def with_fewer_places(folder, count, scratch):
    """A copy of the model with only its largest counties."""
    for name in ("commuting", "contacts"):
        shutil.copytree(folder / name, scratch / name, copy_function=shutil.copyfile)
    counties = pd.read_csv(folder / "commuting/texas-counties.csv").nlargest(count, "population")
    trips = pd.read_csv(folder / "commuting/texas-commuting.csv")
    trips = trips[trips.home.isin(counties.fips) & trips.work.isin(counties.fips)]
    counties.to_csv(scratch / "commuting/texas-counties.csv", index=False)
    trips.to_csv(scratch / "commuting/texas-commuting.csv", index=False)
    return len(trips)


def measure(folder, count):
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        links = with_fewer_places(folder, count, scratch)
        # So that neither is timed while Python imports what it needs.
        ec.r0(ec.load(scratch / "contacts/flu-uk.toml"), rtol=0.1)
        before = peak_megabytes()
        model, loading = timed(lambda: ec.load(scratch / "commuting/flu-texas.toml"))
        found, ours = timed(lambda: ec.r0(model, rtol=RTOL))
        memory = peak_megabytes()
        theirs, baseline = timed(lambda: by_script(scratch))
    print(
        f"{count} places, {links:,} links: R0 {found.value:.9f} ± {found.error:.0e} in {ours:.2f} s, "
        f"{baseline / ours:.1f} times as fast as the script ({theirs:.9f} in {baseline:.1f} s). "
        f"Loading takes {loading:.2f} s. Peak memory is {memory:.0f} MB, from {before:.0f} MB"
    )


if len(sys.argv) > 2:
    measure(Path(sys.argv[1]), int(sys.argv[2]))
else:
    for places in (25, 254):
        in_new_process(sys.argv[1], places)
