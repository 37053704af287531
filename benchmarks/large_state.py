"""The disease-free state of large models, and their elasticities. All are CPU times.

    python benchmarks/large_state.py [MODEL.toml ...]

The baseline for a state is a script with the equations in NumPy, which runs SciPy's DOP853 until a year changes
nothing by more than 1e-10. The baseline for the elasticities of each MODEL is two R0s for each table or parameter.
"""

import sys
import time
import warnings

import common  # noqa: F401
import numpy as np
import scipy.sparse.linalg  # noqa: F401
from scipy.integrate import solve_ivp

import epicycle as ec
from epicycle.linear.arrays.plan import array_plan_of
from epicycle.linear.arrays.state import disease_free_state

AGES, PLACES, TOLERANCE = 16, 254, 1e-10
BIRTHS = np.random.default_rng(0).uniform(100, 1000, PLACES)


def ageing(amplitude, migration):
    """The model, and the slopes of its susceptibles for the script."""
    moves = f"""
        onward = "S[a, p] -> S[a, p+1] : {migration} * S[a, p]"
        back = "S[a, p] -> S[a, p-1] : {migration} * S[a, p]"
    """
    model = ec.loads(f"""
        time_unit = "year"
        infected = ["I"]
        groups = {{ a = {AGES}, p = {PLACES} }}
        parameters = {{ "b[p]" = {BIRTHS.tolist()} }}
        initial = {{ "S[a, p]" = 1000 }}
        [flows]
        birth = "-> S[1, p] : b[p] * (1 + {amplitude} * cos(2*pi*t))"
        ageing = "S[a, p] -> S[a+1, p] : 0.2 * S[a, p]"
        death = "S[a, p] -> : 0.0002 * a^2 * S[a, p]"
        infection = "S[a, p] -> I[a, p] : 0.001 * S[a, p] * sum(a', I[a', p])"
        recovery = "I[a, p] -> : 20 * I[a, p]"
        {moves if migration else ""}
    """)
    deaths = 0.0002 * np.arange(1, AGES + 1)[:, None] ** 2

    def slopes(t, y):
        sizes = y.reshape(AGES, PLACES)
        change = -deaths * sizes
        change[0] += BIRTHS * (1 + amplitude * np.cos(2 * np.pi * t))
        change[:-1] -= 0.2 * sizes[:-1]
        change[1:] += 0.2 * sizes[:-1]
        if migration:
            net = migration * np.diff(sizes, axis=1)
            change[:, :-1] += net
            change[:, 1:] -= net
        return change.ravel()

    return model, slopes


def by_script(slopes):
    start, end = np.zeros(AGES * PLACES), np.full(AGES * PLACES, 1000.0)
    while np.abs(start / end - 1).max() > TOLERANCE:
        start, end = end, solve_ivp(slopes, (0, 1), end, "DOP853", rtol=TOLERANCE, atol=1e-10).y[:, -1]
    return end


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def main():
    warnings.simplefilter("ignore", ec.EpicycleWarning)
    for name, amplitude, migration in [("constant", 0, 0), ("seasonal", 0.3, 0), ("with migration", 0.3, 0.02)]:
        model, slopes = ageing(amplitude, migration)
        plan = array_plan_of(model.structure)
        state, ours = timed(disease_free_state, model, plan.resting, plan.wanted, TOLERANCE)
        expected, theirs = timed(by_script, slopes)
        apart = np.abs(state.at(np.zeros(()))[model.structure.members("compartments", "S")] / expected - 1).max()
        print(f"ageing, {name}: {ours:.2f} s, {theirs / ours:.1f} times as fast as the script, {apart:.0e} apart")
    for path in sys.argv[1:]:
        model = ec.load(path)
        ec.r0(model)
        _, one = timed(ec.r0, model)
        found, ours = timed(ec.sensitivity, model, by_member=True)
        differences = 2 * one * sum("[" not in name for name in found.elasticities)
        print(
            f"{path}: {len(found.elasticities):,} elasticities in {ours:.1f} s, "
            f"{differences / ours:.1f} times as fast as differences of the whole tables alone"
        )


if __name__ == "__main__":
    main()
