"""How often R0's 95% interval holds the truth, on noisy series: python r0_coverage.py FILE [FIRST LAST [gamma]]

Each of the seeds, 1 to 100 by default, gives one series of noisy_series.py and adds a line to the file. Run it again
to go on from there. Both fits start from the same wrong values and estimate beta. One also estimates the noise, and
the deterministic one the scatter of the counts in its place. A fit that fails, or leaves an end open, has missed.
With `gamma`, both estimate that too, so that R0 needs a profile of its own.
"""

import json
import sys
import time
import warnings
from pathlib import Path

import common  # noqa: F401  (one thread)
import noisy_series
import numpy as np

import epicycle as ec

START = {"beta": 1.1, "shake": 0.15}
FURTHER = {"gamma": 0.45}
FITS = {
    # Half the usual starts and particles, to save time.
    "stochastic": {
        "estimate": "beta,shake",
        "stochastic": True,
        "step": noisy_series.STEP,
        "particles": 256,
        "starts": 2,
        "threads": 1,
    },
    "deterministic": {"estimate": "beta,k", "starts": 1},
}


def fitted(seed, options, further):
    model = noisy_series.model(**START, **{name: FURTHER[name] for name in further})
    options = options | {"estimate": ",".join([options["estimate"], *further])}
    began = time.process_time()
    try:
        found = ec.fit(model, noisy_series.series(seed), seed=seed, **options)
    except ec.EpicycleError as error:
        return {"low": None, "high": None, "warnings": [str(error)], "seconds": time.process_time() - began}
    if getattr(found, "interrupted", False):
        raise KeyboardInterrupt
    return {**found.r0, "warnings": found.warnings, "seconds": time.process_time() - began}


def report(kind, fits, truth):
    closed = np.array([(each["low"], each["high"]) for each in fits if None not in (each["low"], each["high"])])
    lows, highs = closed.reshape(-1, 2).T
    print(
        f"{kind}: {np.sum((lows <= truth) & (truth <= highs))} of {len(fits)} cover. {np.sum(highs < truth)} lie "
        f"below, {np.sum(lows > truth)} above, and {len(fits) - len(closed)} failed or are open. "
        f"Median width {np.median(highs - lows):.3f}, median CPU {np.median([each['seconds'] for each in fits]):.1f} s."
    )


def main(path, first=1, last=100, *further):
    seeds = range(int(first), int(last) + 1)
    lines = Path(path).read_text().splitlines() if Path(path).exists() else []
    done = {each["seed"]: each for each in map(json.loads, lines)}
    warnings.simplefilter("ignore", ec.EpicycleWarning)
    for seed in seeds:
        if seed not in done:
            done[seed] = {"seed": seed, **{kind: fitted(seed, options, further) for kind, options in FITS.items()}}
            with Path(path).open("a") as file:
                print(json.dumps(done[seed]), file=file)
    truth = ec.r0(noisy_series.model()).value
    print(f"The true R0 is {truth:.4f}.")
    for kind in FITS:
        report(kind, [done[seed][kind] for seed in seeds], truth)


if __name__ == "__main__":
    main(*sys.argv[1:])
