"""The random draws of a run by steps: millions of each against SciPy's laws, and their speed beside NumPy's.

Each law is tried on both sides of every switch of method. The p-values should be uniform, and the last line tests that.
"""

import math
import time

import common  # noqa: F401  (one thread)
import numba
import numpy as np
from scipy import special, stats

from epicycle.compiled import pack_math
from epicycle.compiled.pack_logic import row_of
from epicycle.compiled.packs import WIDTH
from epicycle.numerics.draws.binomial import LEAST_FOR_REJECTION, binomial
from epicycle.numerics.draws.gamma import gamma
from epicycle.numerics.draws.poisson import MOST_FOR_TABLE, poisson
from epicycle.numerics.draws.streams import BLOCK, streams_for

ROWS = 2**23 // BLOCK
BINOMIAL, POISSON, GAMMA = range(3)
BELOW, ABOVE = 0.999 * LEAST_FOR_REJECTION, 1.001 * LEAST_FOR_REJECTION
MEANS = (0.01, 1, 5, BELOW, ABOVE, 25.5, 100, 1e4)
SURELY_A_LIMIT = 1e12
"""With more trials than this SciPy is slow, and the law is normal or Poisson to far below what the draws can show."""


@numba.njit(fastmath={"contract"})
def fill(law, streams, arguments, drawn):
    stream, first, second = row_of(streams, 0), row_of(arguments, 0), row_of(arguments, 1)
    packs = drawn.shape[1] // WIDTH
    for row in range(len(drawn)):
        if law == BINOMIAL:
            binomial(stream, first, second, row_of(drawn, row), packs)
        elif law == POISSON:
            poisson(stream, first, row_of(drawn, row), packs)
        else:
            gamma(stream, first, row_of(drawn, row), packs)


@numba.njit(fastmath={"contract"})
def elementary(table):
    """Each row is replaced by one function of it."""
    for k in range(table.shape[1] // WIDTH):
        row_of(table, 0)[k] = pack_math.exp(row_of(table, 0)[k])
        row_of(table, 1)[k] = pack_math.expm1(row_of(table, 1)[k])
        row_of(table, 2)[k] = pack_math.log(row_of(table, 2)[k])
        row_of(table, 3)[k] = pack_math.log1p(row_of(table, 3)[k])
        row_of(table, 4)[k] = pack_math.sin(row_of(table, 4)[k])


def check_elementary(random):
    def spread(low, high):
        return np.exp(random.uniform(math.log(low), math.log(high), 2**20))

    signs = random.choice([-1, 1], 2**20)
    arguments = {
        np.exp: signs * spread(1e-3, 700),
        np.expm1: -spread(1e-20, 1e4),
        np.log: spread(1e-3, 700) ** signs * np.where(random.random(2**20) < 0.5, 1, spread(1e-300, 1e300)),
        np.log1p: signs * spread(1e-60, 1),
        np.sin: random.uniform(-math.pi / 2, math.pi / 2, 2**20),
    }
    table = np.array(list(arguments.values()))
    elementary(table)
    for (function, x), found in zip(arguments.items(), table, strict=True):
        print(f"{function.__name__:6} largest relative error {np.abs(found / function(x) - 1).max():.1e}")


def cases():
    """Each has a name, a law with its arguments, NumPy's method with its own, and the true distribution."""
    chances = [(n, mean / n) for n in (1, 33, 60, 1000, 10**7, 2**53) for mean in MEANS if mean <= n / 2]
    for n, p in [*chances, (40, 0.5), (40, 0.501), (1000, 0.99), (1000, 0.9), (10**9, 0.3), (2**53, 0.4)]:
        limit = stats.poisson(n * p) if p < 1e-6 else stats.norm(n * p - 0.5, math.sqrt(n * p * (1 - p)))
        truth = limit if n > SURELY_A_LIMIT else stats.binom(n, p)
        yield f"binomial({n:.3g}, {p:.4g})", (BINOMIAL, n, p), ("binomial", n, p), truth
    for mean in (*MEANS, MOST_FOR_TABLE, 1.001 * MOST_FOR_TABLE, 1e15):
        truth = stats.norm(mean, math.sqrt(mean)) if mean > SURELY_A_LIMIT else stats.poisson(mean)
        yield f"poisson({mean:.4g})", (POISSON, mean, 0), ("poisson", mean), truth
    for shape in (1e-4, 0.01, 0.355, 0.999, 1, 1.001, 3, 100, 1e6, 1e12):
        truth = stats.norm(1, shape**-0.5) if shape >= SURELY_A_LIMIT else stats.gamma(shape, scale=1 / shape)
        yield f"gamma({shape:.4g})", (GAMMA, 1 / shape, 0), ("standard_gamma", shape), truth


def p_value(drawn, truth):
    """By chi-square, in up to 100 bins that narrow towards the tails."""
    edges = np.unique(truth.ppf(special.ndtr(np.linspace(-4.4, 4.4, 100))))
    if (drawn == np.round(drawn)).all():
        edges = np.unique(np.round(edges))
    # Below 1e-300 a gamma variate may be rounded to 0.
    edges = edges[((edges > 1e-300) | (truth.cdf(0) > 0)) & (truth.sf(edges) * len(drawn) > 10)]
    expected = np.diff(truth.cdf(edges), prepend=0, append=1) * len(drawn)
    return stats.chisquare(np.bincount(np.searchsorted(edges, drawn), minlength=len(expected)), expected).pvalue


def nanoseconds(count, action, *arguments, **named):
    start = time.process_time()
    action(*arguments, **named)
    return (time.process_time() - start) / count * 1e9


def main():
    random, streams = np.random.default_rng(0), streams_for(np.random.SeedSequence(0), 1)
    check_elementary(random)
    drawn, p_values = np.ones((ROWS, BLOCK)), []
    fill(POISSON, streams, np.ones((2, BLOCK)), drawn)
    print(f"{drawn.size:,} draws of each")
    for name, (law, *arguments), (method, *its_arguments), truth in cases():
        ours = nanoseconds(drawn.size, fill, law, streams, np.outer(arguments, np.ones(BLOCK)), drawn)
        numpys = nanoseconds(10**6, getattr(random, method), *its_arguments, size=10**6)
        p_values.append(p_value(drawn.ravel(), truth))
        print(f"{name:32} p = {p_values[-1]:.3f}  {ours:4.1f} ns, and NumPy {numpys:5.1f} ns", flush=True)
    uniform = stats.kstest(p_values, "uniform").pvalue
    print(f"The least of {len(p_values)} p-values is {min(p_values):.4f}. That they are uniform has p = {uniform:.2f}")


if __name__ == "__main__":
    main()
