"""Sweeps and maps against the SciPy recipe, per R0, on one core and warm.

With the argument `pulses`: batches with pulses, against a loop of `ec.r0` and against the same batch without them.
"""

import math
import os
import re
import sys
import tempfile
import time
from pathlib import Path

import netCDF4
import numba
import numpy as np
import xarray as xr
from common import in_new_process, peak_megabytes, scipy_recipe, seconds, side_by_side
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import epicycle as ec
from epicycle.batch.maps import write_map
from epicycle.compiled import cache
from epicycle.data.grids import open_grid

ROOT = Path(__file__).resolve().parent.parent
EXAMPLES = ROOT / "src/epicycle/model/examples"
DENGUE = ec.load("dengue-temperature")
SPRAYING = '[pulses]\nspraying = "X -> : 0.7 * X at 150, 180 for X in Sv, Ev, Iv"\n'


@numba.njit(fastmath=True)
def dense_rk4(r0, trough, mu, steps=128):
    matrix, h = np.zeros((4, 4)), 364 / steps
    matrix[0, 0], matrix[1, 0], matrix[1, 1], matrix[2, 1] = -1 / 7 - mu, 1 / 7, -mu, 0.25 / r0
    matrix[2, 2], matrix[3, 2], matrix[3, 3] = -0.25, 0.25, -1 / 7
    y, trial, k = np.eye(4), np.empty((4, 4)), np.zeros((5, 4, 4))
    for step in range(steps):
        for stage, share in enumerate((0.0, 0.5, 0.5, 1.0)):
            wave = math.cos(2 * math.pi * (step + share) / steps - math.pi / 6)
            matrix[0, 3] = 0.6 / 7 * (1 + trough + (1 - trough) * wave) / r0
            for i, j in np.ndindex(4, 4):
                trial[i, j] = y[i, j] + share * h * k[stage, i, j]
            for i, j in np.ndindex(4, 4):
                k[stage + 1, i, j] = 0.0
                for m in range(4):
                    k[stage + 1, i, j] += matrix[i, m] * trial[m, j]
        for i, j in np.ndindex(4, 4):
            y[i, j] += h / 6 * (k[1, i, j] + 2 * k[2, i, j] + 2 * k[3, i, j] + k[4, i, j])
    return y


def numba_recipe(trough=0.06, mu=1 / 30):
    averaged = math.sqrt(0.6 / 7 * (1 + trough) * 0.25 / (mu * (1 / 7 + mu)))
    return brentq(
        lambda r0: math.log(np.abs(np.linalg.eigvals(dense_rk4(r0, trough, mu))).max()),
        averaged / 2,
        averaged * 1.5,
        rtol=1e-6,
    )


def sweep():
    model = ec.load("chikungunya-reunion")
    values = {"trough": np.linspace(0.02, 0.5, 400), "mu": np.linspace(1 / 40, 1 / 10, 250)}
    kernels, linked = [], cache.linked

    def remembered(*arguments):
        kernels.append(linked(*arguments))
        return kernels[-1]

    cache.linked = remembered
    print(f"compiling: {seconds(lambda: ec.sweep(model, {k: v[:16] for k, v in values.items()}), 1):.1f} s")
    code = kernels[0].inspect_asm(kernels[0].signatures[0])
    print(f"packed multiply-adds in the kernel: {len(re.findall(r'vfn?m(add|sub)[0-9]+pd', code))}")
    print(f"left the fast path: {1 - float(ec.sweep(model, values).fast_path.mean()):.3%}")
    for label, recipe, calls in (("SciPy", lambda: scipy_recipe(rtol=1e-6), 10), ("Numba", numba_recipe, 300)):
        recipe()
        ours, theirs = side_by_side(
            lambda: ec.sweep(model, values, threads=1), lambda r=recipe, n=calls: [r() for _ in range(n)], 5
        )
        print(
            f"sweep: {ours * 10:.1f} µs for each R0, "
            f"{theirs / calls / ours * 1e5:,.0f} times as fast as the {label} recipe"
        )


def dengue_recipe(months):
    """The same recipe for a cell: first the mosquitoes' orbit, and then the monodromy matrix inside Brent's method."""
    days, heat = (np.arange(14) - 0.5) * 365 / 12, np.pad(months, 1, mode="wrap")

    def rates(t):
        T = np.interp(t % 365, days, heat)

        def briere(c, low, high, x=T):
            return c * x * (x - low) * math.sqrt(high - x) if low < x < high else 0.0

        a, death = briere(2.02e-4, 13.35, 40.08), 1 / max(0.148 * (T - 9.16) * (37.73 - T), 1)
        births = 0.07 * briere(1, 14.58, 34.61) / briere(1, 14.58, 34.61, 29)
        return (
            births,
            death,
            a * briere(4.91e-4, 12.22, 37.46),
            a * briere(8.49e-4, 17.05, 35.83),
            briere(6.56e-5, 10.68, 45.9),
        )

    options = {"method": "LSODA", "rtol": 1e-6, "atol": 1e-30, "first_step": 1e-3}
    orbit = solve_ivp(lambda t, y: np.dot(rates(t)[:2], [1, -y[0]]), (0, 730), [1.0], dense_output=True, **options).sol

    def excess(r0):
        def slope(t, y):
            _, death, bite, sting, onset = rates(t)
            gain = bite * orbit(t + 365)[0] / r0
            matrix = [
                [-onset - death, 0, 0, gain],
                [onset, -death, 0, 0],
                [0, sting / r0, -1 / 5.9, 0],
                [0, 0, 1 / 5.9, -0.2],
            ]
            return (matrix @ y.reshape(4, 4)).ravel()

        end = solve_ivp(slope, (0, 365), np.eye(4).ravel(), **options | {"atol": 1e-14}).y[:, -1]
        return math.log(np.abs(np.linalg.eigvals(end.reshape(4, 4))).max())

    return brentq(excess, 0.05, 4, xtol=1e-4)


def climates(random, count):
    """Warm enough for mosquitoes, so that next to no cell is settled as 0 without solving."""
    mean, swing, phase = random.uniform([18, 0, 0], [29, 10, 1], (count, 3)).T[..., None]
    return mean + swing * np.cos(2 * np.pi * (np.arange(12) / 12 - phase))


def one_map(rows, threads):
    random = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        with netCDF4.Dataset(Path(folder, "in.nc"), "w") as file:
            dims = [file.createDimension(*each) for each in (("y", rows), ("x", 1000), ("month", 12))]
            variable = file.createVariable("air", "f8", dims)
            variable.units = "degC"
            for row in range(rows):
                variable[row] = climates(random, 1000)
        grid, counts = open_grid(Path(folder, "in.nc"), "air"), {}
        first = seconds(lambda: write_map(DENGUE, {"temperature": grid[:1]}, Path(folder, "out.nc")), 1)
        cost = seconds(
            lambda: counts.update(write_map(DENGUE, {"temperature": grid}, Path(folder, "out.nc"), threads=threads)), 1
        )
        sample, truths = grid[0, :8].values, []
        recipe = seconds(lambda: truths.extend(map(dengue_recipe, sample)), 1) / len(sample)
        with netCDF4.Dataset(Path(folder, "out.nc")) as file:
            difference = np.abs(file["r0"][0, :8] - truths).max()
    print(
        f"{rows * 1000:,} cells on {threads} thread(s): {cost / rows * 1000:.0f} µs each, "
        f"{recipe / cost * rows * 1000:,.0f} times "
        f"as fast as the recipe and within {difference:.0e} of it, {peak_megabytes():.0f} MB, "
        f"{counts['general_solver'] / counts['problems']:.3%} off the fast path, {first:.0f} s to start"
    )


def cpu_seconds(action):
    """The least of three calls, and what the last gave."""
    times = []
    for _ in range(3):
        start = time.process_time()
        found = action()
        times.append(time.process_time() - start)
    return min(times), found


def with_and_without(label, text, batch, models_at, rtol, instead=""):
    """`models_at(model)` are some of the batch's problems, by their flat places. `instead` is a flow for the pulses."""
    model = ec.loads(text)
    plain = ec.loads(re.sub(r"\[pulses]\n(.+\n)+", "", text).replace("[flows]\n", f"[flows]\n{instead}\n"))
    cost, found = cpu_seconds(lambda: batch(model))
    without, _ = cpu_seconds(lambda: batch(plain))
    singles = models_at(model)
    loop, _ = cpu_seconds(lambda: [ec.r0(each, rtol=rtol).value for each in singles.values()])
    truths = [ec.r0(each).value for each in singles.values()]
    value, error = (found[name].values.ravel()[list(singles)] for name in ("r0", "error"))
    each = cost / found.r0.size
    print(
        f"{label}: {each * 1000:.2f} ms for each R0, {loop / len(singles) / each:.0f} times as fast as a loop, "
        f"{cost / without:.1f} times as long as without, {1 - float(found.fast_path.mean()):.2%} off the fast path, "
        f"true error at most {np.max(np.abs(value - truths) / error):.2f} of the stated"
    )


def pulsed_sweep(path, instead="", **ranges):
    values = {key: np.linspace(*ends, 50) for key, ends in ranges.items()}
    points = np.stack(np.meshgrid(*values.values(), indexing="ij"), axis=-1).reshape(-1, len(values))
    rows = range(60, len(points), 123)
    with_and_without(
        f"{path.stem}, by {' and '.join(values)}",
        path.read_text(),
        lambda model: ec.sweep(model, values, threads=1),
        lambda model: {row: model.with_parameters(dict(zip(values, points[row], strict=True))) for row in rows},
        1e-6,
        instead,
    )


def pulses():
    """Where a sweep varies the pulses, the batch without them has flows in their place, so that its points differ."""
    measles, boar = EXAMPLES / "pulse-vaccination.toml", ROOT / "tests/cases/birth-pulse-culling.toml"
    pulsed_sweep(measles, beta=(1000, 2000), gamma=(70, 120))
    seasonal = 'campaign = "S -> R : coverage * (1 + cos(2*pi*(t - date))) * S"'
    pulsed_sweep(measles, seasonal, coverage=(0.05, 0.95), date=(0, 1))
    births = 'births = "-> S : young * N / 8 * (1 + cos(2*pi*t/period))"'
    hunt = 'hunt = "X -> : cull * X / 6 for X in S, I, R"'
    pulsed_sweep(boar, f"{births}\n{hunt}", cull=(0, 0.3), litter=(3, 6))
    heat = xr.DataArray(climates(np.random.default_rng(0), 8192), dims=("x", "month"), attrs={"units": "degC"})
    with_and_without(
        "a dengue map with two rounds of spraying",
        (EXAMPLES / "dengue-temperature.toml").read_text() + SPRAYING,
        lambda model: ec.r0_map(model, temperature=heat),
        lambda model: {row: model.with_series(temperature=heat.values[row]) for row in range(20)},
        1e-4,
    )


if sys.argv[1:] == ["pulses"]:
    pulses()
elif len(sys.argv) > 1:
    one_map(*map(int, sys.argv[1:]))
else:
    with tempfile.TemporaryDirectory() as os.environ["EPICYCLE_CACHE"]:
        sweep()
        for job in ((100, 1), (100, 1), (100, 2), (1000, 1)):
            in_new_process(*job)
