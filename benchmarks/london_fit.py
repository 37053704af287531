"""Iterated filtering on measles in London, from values that are each 30% off: python london_fit.py FOLDER [PARTICLES]

The folder has london.toml, with the values of He, Ionides and King (2010), and london-cases.csv.
"""

import sys
import time
from pathlib import Path

import common  # noqa: F401  (one thread)

import epicycle as ec

PUBLISHED, WITHIN = -3804.9, 5
MOVES = {"beta": 1.3, "sigma": 0.7, "gamma": 1.3, "amplitude": 0.7, "cohort": 1.3, "rho": 1.3, "psi": 1.3, "shake": 0.7}
STEP = 1 / 365

folder = Path(sys.argv[1])
particles = int(sys.argv[2]) if len(sys.argv) > 2 else None
published, data = ec.load(folder / "london.toml"), folder / "london-cases.csv"
moved = published.with_parameters({name: published.parameters[name] * factor for name, factor in MOVES.items()})
options = {"stochastic": True, "step": STEP, "threads": 1}
before = ec.likelihood(moved, data, replicates=2, **options)

began = time.process_time()
found = ec.fit(moved, data, estimate=list(MOVES), particles=particles, starts=2, intervals=False, **options)
seconds = time.process_time() - began

print(f"{found}\n\n{'':10}{'Start':>10}{'Estimate':>10}{'Published':>10}")
for name, each in found.parameters.items():
    print(f"{name:10}{moved.parameters[name]:10.4g}{each['value']:10.4g}{published.parameters[name]:10.4g}")
print(
    f"\nFrom {before.log_likelihood:.0f} to {found.log_likelihood:.1f} ± {found.error:.1f} in {seconds:.0f} s of CPU. "
    f"Published: {PUBLISHED}."
)
sys.exit(found.log_likelihood < PUBLISHED - WITHIN)
