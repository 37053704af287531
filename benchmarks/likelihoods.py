"""Log-likelihoods against their references: a boarding school and, given their folder, two towns' measles.

The measles models and data are those of He, Ionides and King (2010).
"""

import sys
import time
import warnings
from pathlib import Path

import common  # noqa: F401  (one thread)

import epicycle as ec

SCHOOL = Path(__file__).parent.parent / "tests" / "cases" / "richer" / "school-flu.csv"
EXACT = -61.329652
"""By the forward algorithm over all states."""
SEEDS = 20


def show(label, reference, model, data, **options):
    start = time.process_time()
    found = ec.likelihood(model, data, **options)
    value, seconds = f"{found.log_likelihood:.6f} ± {found.error:.2g}", time.process_time() - start
    print(
        f"{label:<24}{value:<26} reference {reference:<16}{len(found.failures)} failures, {seconds:.0f} s", flush=True
    )


warnings.simplefilter("ignore", ec.EpicycleWarning)
school = ec.load("school-flu")
show("School, deterministic", "-106.774070", school, SCHOOL)
show("School, exact", f"{EXACT}", school, SCHOOL, stochastic=True, particles=20_000)
runs = [ec.likelihood(school, SCHOOL, stochastic=True, seed=seed) for seed in range(SEEDS)]
misses = sorted(abs(each.log_likelihood - EXACT) / each.error for each in runs)
print(
    f"With the defaults and {SEEDS} seeds, it is off by {misses[SEEDS // 2]:.1f} errors, and at most {misses[-1]:.1f}"
)

if len(sys.argv) > 1:
    folder, daily = Path(sys.argv[1]), {"stochastic": True, "step": 1 / 365}
    london, cases = ec.load(folder / "london.toml"), folder / "london-cases.csv"
    show("London", "-3804 ± 4", london, cases, particles=5000, **daily)
    show("  without noise", "about -6700", london.with_parameters(shake=0), cases, replicates=3, **daily)
    show("  without the pulse", "about -3820", london.with_parameters(cohort=0), cases, **daily)
    halesworth = ec.load(folder / "halesworth.toml")
    show("Halesworth", "-318.3 ± 2", halesworth, folder / "halesworth-cases.csv", **daily)
