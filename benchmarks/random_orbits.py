"""Random models against a long run: `python benchmarks/random_orbits.py MODELS SWEEPS [FIRST_SEED]`."""

import sys
from collections import Counter
from pathlib import Path

import common  # noqa: F401 (it keeps to one thread)

import epicycle as ec

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
from random_models import fault, sweep_faults

POINTS_CHECKED = 8


def single_answers(seeds):
    counts = Counter(right=0, wrong=0, refused=0, unchecked=0)
    for seed in seeds:
        try:
            words = fault(seed)
            outcome = "wrong" if words else "right"
        except ec.NoAnswerError as refusal:
            outcome, words = "refused", refusal
        except (ArithmeticError, RuntimeError) as failure:
            outcome, words = "unchecked", repr(failure)
        counts[outcome] += 1
        if words:
            print(f"seed {seed}, {outcome}: {words}", flush=True)
        if counts.total() % 250 == 0 or seed == seeds[-1]:
            print(f"{counts.total():,} models: {dict(counts)}", flush=True)
    return counts["wrong"]


def sweeps(seeds):
    wrong = 0
    for seed in seeds:
        faults, fast, refused = sweep_faults(seed, POINTS_CHECKED)
        print(f"sweep {seed}: {fast:.0%} by the kernel, {refused} refused, {len(faults)} wrong", *faults, flush=True)
        wrong += len(faults)
    return wrong


models, swept, first = [*map(int, sys.argv[1:]), 0][:3]
sys.exit(bool(single_answers(range(first, first + models)) + sweeps(range(first, first + swept))))
