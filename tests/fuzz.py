"""Mutate good inputs, under a cap on time and memory. Each must end in a result or a clear error.

python tests/fuzz.py SEED ROUNDS
"""

import random
import resource
import signal
import sys
import tempfile
import traceback
import warnings
from functools import cache
from pathlib import Path

import epicycle as ec
from epicycle.model.grouped import any_size
from epicycle.model.noise import noise_in
from epicycle.model.observed import observed_in
from epicycle.model.priors import priors_in

WORDS = [
    "t",
    "I",
    "x",
    "0",
    "1",
    "-1",
    "1e308",
    "1e-320",
    "pi",
    "period",
    "gamma",
    "β",
    "²",
    "(",
    ")",
    ",",
    "^",
    "*",
    "/",
    "-",
    "+",
    "<",
    "==",
]
WORDS += [
    f"{name}(" for name in ("exp", "log", "sqrt", "tan", "floor", "mod", "max", "where", "window", "briere", "gamma_sf")
]
JUNK = [
    *WORDS,
    "\n",
    '"',
    "[",
    "]",
    "=",
    "->",
    ":",
    "#",
    "\0",
    "\ufeff",
    "nan",
    "true",
    "{}",
    "[[",
    "2020-01-01",
    ";",
    "\t",
    "9" * 400,
]
TABLE = "Station 4\ndate,temp (°C),rain\n" + "".join(
    f"2021-{month:02}-15,{month}.5,{month}\n" for month in range(1, 13)
)
STATISTICAL = """infected = ["I"]
groups.age = ["0-4", "5+"]
parameters."rho[age]" = [0.2, 0.4]
flows.infection = "S[age] -> I[age] : S[age] * I[age]"
flows.end = "X[age] -> : X[age] for X in I"
stages.end = 2
[observations]
"cases[age]" = "negative_binomial(rho[age] * count(infection[age]), 5)"
"cases[5+]" = "binomial(sum(age, I[age]) + count(end[I, 5+]), 1/2)"
"All (%)" = "normal(count(end) * window(t, 0, 90), rho[0-4])"
[noise]
infection = "rho[age] / 2"
"end[I, 0-4]" = 0.1
[priors]
rho = "beta(2, age)"
"I[5+]" = "triangular(0, 1, 10)"
"""


def statistical(text):
    model = ec.loads(text)
    return str(model), observed_in(any_size(model)), noise_in(any_size(model)), priors_in(model)


def expression(rng, depth=4):
    if not depth or rng.random() < 0.2:
        return rng.choice(WORDS[:11] + ["cos(2*pi*t)"] * 3)
    a, b, c = (expression(rng, depth - 1) for _ in range(3))
    return rng.choice(
        [f"({a} {sign} {b})" for sign in "+-*/^<"]
        + [f"{f}({a})" for f in ("exp", "abs", "sqrt", "tan", "floor")]
        + [f"max({a}, {b})", f"where({a}, {b}, {c})"]
    )


def mutated(rng, text):
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(text))
        text = (
            text[:start]
            + rng.choice(["", rng.choice(JUNK), text[start : start + 30]])
            + text[start + rng.choice([0, 1, 1, 5, 40]) :]
        )
    return text


@cache
def threshold(text):
    """Short expressions come up again, and some are slow."""
    return ec.r0(ec.loads(text)).to_dict()


def attempts(rng, folder):
    rate = expression(rng) if rng.random() < 0.7 else " ".join(rng.choices(WORDS, k=rng.randint(1, 9)))
    text = f'period = 1\ninfected = ["I"]\nparameters.gamma = 2\n[flows]\na = "-> I : ({rate}) * I"\nb = "I -> : I"'
    yield text, lambda: threshold(text)
    text = mutated(rng, rng.choice(list(ec.examples().values())))
    yield text, lambda: str(ec.check(ec.loads(text)))
    text = mutated(rng, TABLE)
    (folder / "table.csv").write_bytes(text.encode(rng.choice(["utf-8", "utf-16", "cp1252"]), "replace"))
    yield text, lambda: ec.series(folder / "table.csv", "temp").to_dict()
    text = mutated(rng, STATISTICAL)
    yield text, lambda: statistical(text)


def too_slow(*_):
    raise TimeoutError


def main(seed, rounds):
    resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
    signal.signal(signal.SIGALRM, too_slow)
    warnings.simplefilter("ignore")
    rng, failures = random.Random(seed), 0
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(rounds):
            for text, attempt in attempts(rng, Path(folder)):
                signal.alarm(20)
                try:
                    attempt()
                except ec.EpicycleError:
                    pass
                except Exception:
                    failures += 1
                    print(repr(text), traceback.format_exc(limit=-2), sep="\n")
    return failures


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:]))))
