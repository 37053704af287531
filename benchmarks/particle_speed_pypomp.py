"""The baseline of particle_speed.py: pypomp's own code for the model of He, Ionides and King (2010), on our files.

It runs in an environment that has pypomp. For each seed on its input it filters once, and prints a line of JSON.
"""

import json
import math
import sys
import time
import tomllib
from pathlib import Path

import jax
import pandas as pd
import pypomp
from pypomp.models.measles import model_001

STEP = 1 / 365
"""pypomp's weeks are 7 / 365.25 long, so it too takes 7 steps in each."""


def parameters(tables, population):
    """pypomp has R0 in place of beta, and the start as shares."""
    values = tables["parameters"]
    theta = {name: values[name] for name in model_001.param_names if name in values}
    theta["sigmaSE"] = values["shake"]
    theta["R0"] = values["beta"] * STEP / -math.expm1(-(values["gamma"] + values["mu"]) * STEP)
    shares = {f"{name}_0": count / population for name, count in tables["initial"].items()}
    return pypomp.PompParameters(theta | shares | {"R_0": 1 - sum(shares.values())})


def london(folder):
    cases = pd.read_csv(folder / "london-cases.csv", index_col=0, parse_dates=True).astype(float)
    cases.index = pd.Index(1950 + (cases.index - pd.Timestamp("1950-01-01")).days / 365.25, name="time")
    covariates = pd.read_csv(folder / "london-covariates.csv", index_col=0).rename_axis("time")
    covariates = covariates.rename(columns={"population": "pop", "births": "birthrate"})
    return pypomp.Pomp(
        ys=cases,
        covars=covariates,
        theta=parameters(tomllib.loads((folder / "london.toml").read_text()), covariates["pop"][1950.0]),
        t0=float(2 * cases.index[0] - cases.index[1]),
        dt=STEP,
        statenames=model_001.statenames,
        accumvars=model_001.accumvars,
        rinit=model_001.rinit,
        rproc=model_001.rproc,
        dmeas=model_001.dmeas,
    )


def main():
    model, particles = london(Path(sys.argv[1])), int(sys.argv[2])
    for seed in sys.stdin:
        start = time.process_time()
        model.pfilter(particles, key=jax.random.key(int(seed)))
        seconds = time.process_time() - start
        log_likelihood = float(model.results()["logLik"].iloc[0])
        print(json.dumps([seconds, log_likelihood, pypomp.__version__]), flush=True)


if __name__ == "__main__":
    main()
