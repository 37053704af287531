"""What a run and a disease-free orbit cost with fixed stages, beside the whole stages that come near them.

python benchmarks/fixed_runs.py
"""

import time

import common  # noqa: F401
import numpy as np

import epicycle as ec
from epicycle.dynamics.vector_system import system_of
from epicycle.model.inner import inner
from epicycle.numerics.stepping.follow import Point

EPIDEMIC = """
time_unit = "day"
infected = ["E", "I"]
[flows]
infection = "S -> E : 0.3 * (1 + 0.3 * cos(2*pi*t/365)) * S * I"
onset = "E -> I : E / 8.3"
recovery = "I -> R : I / 5.1"
[stages]
onset = {0}
recovery = {0}
[initial]
S = 1
E = 1e-4
"""
LARVAE = """
time_unit = "year"
infected = ["I"]
[flows]
infection = "-> I : 30 * A * I"
recovery = "I -> : 20 * I"
eggs = "-> L : 200 * A / (1 + A)"
emerging = "L -> A : 20 * max(0.5 + cos(2*pi*t), 0) * L"
loss = "L -> : 3 * L"
death = "A -> : 20 * A"
[stages]
emerging = {0}
[initial]
A = 1
"""


def weekly_cases(model, rtol=1e-8):
    """One run of a fit: a year of weekly counts, with compiled steps and the schedule at hand."""
    model = inner(model)
    system = system_of(model, rtol)
    schedule, start = system.schedule(np.arange(0.0, 365, 7)), Point(model.initial_state())
    return lambda: system.count(start, schedule).counts[:, 0]


def r0(model, rtol=1e-8):
    return lambda: ec.r0(model, rtol=rtol).value


def compare(title, text, task, stages):
    print(f"{title}\n  stages   CPU ms   fixed / this   distance from fixed")
    truth, first = task(ec.loads(text.format('"fixed"')), 1e-10)(), None
    for count in ('"fixed"', *stages):
        run, seconds = task(ec.loads(text.format(count))), []
        for _ in range(4):
            started = time.process_time()
            found = run()
            seconds.append(time.process_time() - started)
        first = first or min(seconds)
        distance = np.abs(found - truth).max() / np.max(truth)
        print(f"  {count:>7} {1000 * min(seconds):8.2f} {first / min(seconds):14.2f} {distance:21.1e}")


if __name__ == "__main__":
    compare("A year of weekly cases", EPIDEMIC, weekly_cases, (1, 16, 64))
    compare("R0 on an orbit with larvae that stop for the winter", LARVAE, r0, (1, 8))
