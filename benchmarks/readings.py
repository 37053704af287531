"""How the reading of equations depends on their typing: python benchmarks/readings.py [MODELS]

Each random model is written as flows, which gives the right R0, and then as equations in several ways.
"""

import re
import sys
import warnings
from collections import Counter
from pathlib import Path

import epicycle as ec

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import retyping


def r0_and_readings(text):
    with warnings.catch_warnings(record=True, action="always") as caught:
        value = ec.r0(ec.loads(text), rtol=1e-6).value
    return value, [note for note in caught if re.search("two ways", str(note.message))]


def outcome(text, right):
    try:
        value, warned = r0_and_readings(text)
    except ec.EpicycleError:
        return "refused"
    return ("same" if abs(value / right - 1) < 1e-5 else "other") + (", warned" if warned else ", silent")


if __name__ == "__main__":
    counts = {way: Counter() for way in retyping.WAYS}
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 500):
        draft = retyping.random_draft(seed)
        right = r0_and_readings(retyping.as_flows(draft))[0]
        for way, counted in counts.items():
            counted[found := outcome(retyping.retyped(draft, way), right)] += 1
            if found in ("refused", "other, silent"):
                print(f"seed {seed}, {way}: {found}", flush=True)
    for way, counted in counts.items():
        print(f"{way:13}", dict(sorted(counted.items())))
