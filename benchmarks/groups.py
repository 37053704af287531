"""R0 of influenza in 16 ages and 254 counties, against a careful script, and how the time grows with the places.

The script has a sparse right-hand side for DOP853, restarted at each school term. It takes `eigs` with ncv=6 on the
yearly map, started from the last vector, inside a secant search on log λ. The data are not part of the project:
`python benchmarks/groups.py FOLDER` names the folder that holds commuting/ and contacts/.

With `pulses` after the folder, it times what pulses add to an R0: in that model, and in measles by yearly cohorts.
"""

import shutil
import sys
import tempfile
import time
from functools import partial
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

ROUND = """waning = "R[age, county] -> S[age, county] : R[age, county] / 365"

[pulses]
round = "S[age, county] -> R[age, county] : 0.3 * S[age, county] at {date}"

[initial]"""

MEASLES = """
time_unit = "day"
infected = ["E", "I"]

[groups]
age = {ages}
town = {towns}

[parameters]
"size[town]" = {sizes}
"date[town]" = {dates}
"school[age]" = {school}
"target[age]" = {target}

[define]
"N[town]" = "sum(age, S[age, town] + E[age, town] + I[age, town] + R[age, town])"
"all[town]" = "sum(age, I[age, town]) / N[town]"
"pupils[town]" = "(1 + 0.3 * cos(2*pi*t/365)) * sum(age, school[age] * I[age, town]) / N[town]"
"force[age, town]" = "3 * all[town] + 0.003 * sum(town', all[town']) + 15 * school[age] * pupils[town]"

[initial]
"S[age, town]" = "size[town]"

[flows]
birth = "-> S[0, town] : size[town] / 365"
infection = "S[age, town] -> E[age, town] : force[age, town] * S[age, town]"
onset = "E[age, town] -> I[age, town] : E[age, town] / 8"
recovery = "I[age, town] -> R[age, town] : I[age, town] / 5"
{table}
ageing = "X[age, town] -> X[age+1, town] : X[age, town] {yearly} for X in S, E, I, R"
death = "X[79, town] -> : X[79, town] {yearly} for X in S, E, I, R"
campaign = "S[age, town] -> R[age, town] : 0.4 * target[age] * S[age, town] {campaign}"
"""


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


def measles(**when):
    random, ages = np.random.default_rng(0), np.arange(80)
    text = MEASLES.format(
        ages=[str(age) for age in ages],
        towns=[f"town{number}" for number in range(30)],
        sizes=random.integers(1000, 5000, 30).tolist(),
        dates=random.choice(np.arange(1, 365), 30, replace=False).tolist(),
        school=(1 * (ages >= 5) * (ages < 18)).tolist(),
        target=(1 * (ages >= 1) * (ages < 5)).tolist(),
        **when,
    )
    return ec.loads(text)


def measure_pulses(folder):
    with tempfile.TemporaryDirectory() as name:
        with_fewer_places(folder, 254, Path(name))
        path = Path(name) / "commuting/flu-texas.toml"
        text, flu = path.read_text(), {"no pulse": ec.load(path)}
        for label, date in (
            ("one round", "280"),
            ("a date for each degree of latitude", "98 + 7 * floor(latitude[county])"),
        ):
            path.write_text(text.replace("[initial]", ROUND.format(date=date)))
            flu[label] = ec.load(path)
    cohorts = {
        "constant rates": measles(table="", yearly="/ 365", campaign="/ 365"),
        "one date for all campaigns": measles(table="[pulses]", yearly="at 0", campaign="at 250"),
        "a date for each of 30 towns": measles(table="[pulses]", yearly="at 0", campaign="at date[town]"),
    }
    # So that none is timed while Python imports what it needs.
    ec.r0(cohorts["one date for all campaigns"], rtol=0.1)
    for disease, models in (("Influenza", flu), ("Measles", cohorts)):
        baseline = None
        for label, model in models.items():
            found, taken = timed(partial(ec.r0, model, rtol=RTOL))
            baseline = baseline or taken
            print(f"{disease}, {label}: R0 {found.value:.7f} in {taken:.2f} s, {taken / baseline:.2f} times the first")


if sys.argv[2:] == ["pulses"]:
    measure_pulses(Path(sys.argv[1]))
elif len(sys.argv) > 2:
    measure(Path(sys.argv[1]), int(sys.argv[2]))
else:
    for places in (25, 254):
        in_new_process(sys.argv[1], places)
