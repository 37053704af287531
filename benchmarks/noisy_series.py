"""Weekly counts from a seasonal model with noise in its transmission, for the checks of coverage.

The series are drawn here by NumPy alone, so that a fault in the engine cannot hide in both the data and the fit.
"""

import numpy as np
import pandas as pd

import epicycle as ec

STEP = 1 / 7
"""One day. The model's time is in weeks."""
WEEKS = 52
"""Of a series that is fitted."""
PEOPLE = 200_000
TRUTH = {"beta": 0.9, "amplitude": 0.3, "shake": 0.3, "onset": 0.5, "gamma": 0.35, "waning": 0.03, "rho": 0.3, "k": 100}
INITIAL = {"S": 130_000, "E": 300, "I": 400, "R": 69_300}


def model(**values):
    """With the true values, but for those given."""
    return ec.from_dict(
        {
            "name": "Seasonal SEIRS with noise",
            "time_unit": "week",
            "period": 52,
            "infected": ["E", "I"],
            "parameters": TRUTH | values,
            "flows": {
                "infection": f"S -> E : beta * (1 + amplitude * cos(2 * pi * t / 52)) * S * I / {PEOPLE}",
                "illness": "E -> I : onset * E",
                "recovery": "I -> R : gamma * I",
                "loss": "R -> S : waning * R",
            },
            "noise": {"infection": "shake"},
            "observations": {"cases": "negative_binomial(rho * count(illness), k)"},
            "initial": INITIAL,
        }
    )


def series(seed, weeks=WEEKS):
    """The columns `t`, the end of each week, and `cases`. A longer series of the same seed begins the same."""
    random, true = np.random.default_rng(seed), TRUTH
    state, steps, cases = np.array(list(INITIAL.values())), round(1 / STEP), []
    for week in range(weeks):
        ill = 0
        for step in range(steps):
            season = 1 + true["amplitude"] * np.cos(2 * np.pi * (week + (step + 0.5) * STEP) / 52)
            noise = random.gamma(STEP / true["shake"] ** 2, true["shake"] ** 2 / STEP)
            rates = [true["beta"] * season * noise * state[2] / PEOPLE, true["onset"], true["gamma"], true["waning"]]
            leaving = random.binomial(state, -np.expm1(-STEP * np.array(rates)))
            state = state - leaving + np.roll(leaving, 1)
            ill += leaving[1]
        cases.append(random.negative_binomial(true["k"], true["k"] / (true["k"] + true["rho"] * ill)))
    return pd.DataFrame({"t": np.arange(1, weeks + 1), "cases": cases})
