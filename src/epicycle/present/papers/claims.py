"""Every number that the three papers print, and how to compute it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

import epicycle as ec

_TABLES = {
    "discretization": {12: 3.100, 25: 3.399, 50: 3.392, 100: 3.389, 200: 3.389},
    "fourier": {0: 3.868, 1: 3.496, 2: 3.418, 3: 3.389, 4: 3.389},
    "perturbation": {0: 3.868, 2: 3.461, 4: 3.409, 10: 3.390, 12: 3.389},
}
_TEMPERATURES = "the paper does not print its fortnightly temperatures, and ours are monthly means from another source"
_OTHER_A = "erratum: the paper's figure follows from A = 989, not 890"


@dataclass(frozen=True)
class Claim:
    """`computed` must be within `tolerance` of `reference` or, without one, of what the paper `printed`.

    A reference comes from code that shares nothing with epicycle. With a `reason`, it is known to
    differ from the printed number.
    """

    label: str
    computed: float
    printed: float | None
    tolerance: float
    reference: float | None = None
    reason: str | None = None


def of_2007() -> Iterator[Claim]:
    chikungunya, ross, seir = map(ec.load, ("chikungunya-reunion", "malaria-ross", "seir-threshold"))
    for method, table in _TABLES.items():
        for order, printed in table.items():
            yield Claim(
                f"Chikungunya, {method}, order {order}",
                ec.type_number(chikungunya, "e", method=method, order=order).value,
                printed,
                5e-4,
            )
    yield Claim("Chikungunya, Floquet", ec.type_number(chikungunya, "e").value, 3.389, 2e-8, 3.388917586)
    malaria, threshold = (ec.formula(ross).type_number or {})["values"], ec.formula(seir).values
    for name, values, numbers in (
        ("Malaria", malaria, (49.4, 49.4, 50)),
        ("SEIR", threshold, (0.973, 0.974, 1 / 0.99)),
    ):
        references = (49.38212, 49.39096, 50) if name == "Malaria" else (0.972662, 0.974066, 1.010101)
        for key, label, number, reference in zip(
            ("exact", "second_order", "averaged"), ("exact", "by eq. 49", "averaged"), numbers, references, strict=True
        ):
            yield Claim(
                f"{name}, {label}", values[key] or math.nan, number, 6e-6 if name == "Malaria" else 6e-7, reference
            )
    fast = (ec.formula(ross.with_parameters(alpha=1e4, mu=1e4)).type_number or {})["values"]
    yield Claim(
        "Ross model, largest drop over ε² (eq. 41)", (1 - fast["second_order"] / fast["averaged"]) / 0.6**2, 1 / 8, 1e-6
    )
    yield Claim("One stage, R0 over mean(a)/mean(b)", ec.r0(ec.load("sir-seasonal")).value / 1.5, 1, 1e-8)
    for tau, term in ((0.7, -0.0784859), (1, 0), (1.3, 0.0622254)):
        second = ec.r0(
            ec.load("fixed-infectious-period").with_parameters(tau=tau), method="perturbation", order=2
        ).value
        yield Claim(f"Fixed period {tau:g}, ε² term (eq. 47)", (second - tau) / 0.5**2, None, 6e-8, term)
    cases = ec.simulate(chikungunya, start=28, end=399, step=7).flows["cases"]
    for day, count, tolerance in ((182, 190.6, 0.06), (245, 102.8, 0.06), (392, 34061, 0.6)):
        yield Claim(
            f"Chikungunya, cases in the week from day {day}", cases[(day - 28) // 7 + 1], None, tolerance, count
        )
    elasticities = ec.sensitivity(chikungunya).elasticities
    known = {
        "beta": 0.5,
        "peak_bites": 0.5,
        "mu": -0.631555,
        "alpha": -0.485844,
        "gamma": 0.104710,
        "trough": 0.048984,
        "delta": 0.009657,
    }
    for name, value in known.items():
        yield Claim(f"Chikungunya, elasticity to {name}", elasticities[name] or math.nan, None, 1e-6, value)


def of_2009() -> Iterator[Claim]:
    rows = [
        (2, 1e-3, 0.5, None, 0.832056),
        (2.5, 1e-3, 0.5, None, 0.680642),
        (2.5, 1e-6, 0.5, None, 0.828623),
        (0.9, 1e-3, 0, None, 0.299791),
    ]
    for ratio, i, start, printed, size in [
        *rows,
        (1.15, 1e-6, 0.5, 0.54, 0.539558),
        (1.2, 1e-6, 0.5, 0.23, 0.232727),
        (1.25, 1e-6, 0.5, 0.50, 0.493659),
    ]:
        found = ec.final_size(ec.load("sir-seasonal").with_parameters(ratio=ratio, i=i), start=start).final_size
        reason = "the paper gives 49.4% as about 50%" if ratio == 1.25 else None
        yield Claim(f"Final size, R0 = {ratio:g}, i = {i:g}", found, printed, 1e-6, size, reason)


def _kermack() -> Iterator[Claim]:
    for y0, height, x0, days, r0 in (
        (1, 890, 57368, 1.6, 1.09),
        (2, 890, 35439, 3.0, 1.17),
        (3, 890, 28202, 4.3, 1.24),
        (1, 989, 69183, 1.5, 1.08),
    ):
        [found], label = ec.kermack_mckendrick(curve=(height, 0.2, 3.4), y0=y0).solutions, f"A = {height}, y0 = {y0}"
        yield Claim(f"{label}: x0", found.x0, x0, 1)
        yield Claim(f"{label}: infectious days", 7 * found.infectious_period, days, 0.05)
        yield Claim(f"{label}: R0", found.r0, r0, 0.005)
    [first] = ec.kermack_mckendrick(curve=(890, 0.2, 3.4)).solutions
    yield Claim(
        "Doubling time in days",
        7 * math.log(2) / (first.k * first.x0 - first.removal),
        13,
        0.05,
        12.2,
        "erratum: the paper rounds it to about 13",
    )
    (small, large), (small_989, large_989) = (
        ec.kermack_mckendrick(curve=(height, 0.2, 3.4), x0=1e6).solutions for height in (890, 989)
    )
    yield Claim("x0 = 1e6: R", large.k * large.x0 / large.removal, 202, 0.5, 224, _OTHER_A)
    yield Claim("x0 = 1e6: larger y0", large.y0, 446_000, 500, 496_000, _OTHER_A)
    yield Claim("x0 = 1e6: smaller y0", small.y0, 0.06, 5e-4, 0.045, _OTHER_A)
    yield Claim("x0 = 1e6, A = 989: R", large_989.k * large_989.x0 / large_989.removal, 202, 1)
    yield Claim("x0 = 1e6, A = 989: larger y0", large_989.y0, 446_000, 1000)
    yield Claim("x0 = 1e6, A = 989: smaller y0", small_989.y0, 0.06, 0.005)
    best, classic = (
        ec.kermack_mckendrick(),
        ec.kermack_mckendrick(ec.bombay_deaths().iloc[11:42], curve=(890, 0.2, 3.4)),
    )
    for label, value, reference, tolerance in (
        ("A", best.A, 874.7, 0.05),
        ("B", best.B, 0.19355, 5e-6),
        ("φ", best.phi, 3.3714, 5e-5),
    ):
        yield Claim(f"Least squares: {label}", value, None, tolerance, reference)
    yield Claim("Least squares: sum of squares", best.sum_of_squares or math.nan, None, 0.5, 100_084)
    yield Claim("Sum of squares of the 1927 curve", classic.sum_of_squares or math.nan, None, 0.5, 132_231)


def of_2012() -> Iterator[Claim]:
    yield from _kermack()
    plague = ec.load("plague-bombay")
    numbers, cycle = ec.r0(plague), ec.cycle(plague)
    yield Claim("Plague, R0", numbers.value, 1.3, 5e-5, 1.3256)
    for name, label in (("I", "rats"), ("F", "fleas")):
        yield Claim(
            f"Plague, type number of {label}", numbers.type_numbers[name] or math.nan, 1.78, 5e-5, 1.7573, _TEMPERATURES
        )
    yield Claim("Reduced model", ec.r0(ec.load("plague-bombay-reduced")).value, 1.79, 5e-4, 1.770, _TEMPERATURES)
    deaths, table = cycle.flows["deaths"], cycle.to_pandas()
    yield Claim("Peak of deaths a week (paper: under 1,000)", deaths["peak"] * 12 / 52, None, 0.5, 870)
    yield Claim("Peak of deaths a month", deaths["peak"], None, 0.06, 3768.1)
    yield Claim("Month of the peak (paper: March or April)", deaths["peak_time"], None, 1e-3, 2.615)
    yield Claim("Deaths a year", deaths["total"], None, 0.06, 6524.7)
    yield Claim("Fewest infected rats", cycle.compartments["I"]["min"], 26, 0.006, 43.56, _TEMPERATURES)
    immune = table["R"] / (table["S"] + table["I"] + table["R"])
    yield Claim("Lowest immune share", immune.min(), 0.25, 0.005, 0.24, _TEMPERATURES)
    yield Claim("Highest immune share", immune.max(), 0.65, 0.005, 0.63, _TEMPERATURES)
    warm = ec.cycle(plague.with_parameters(warming=0.5))
    yield Claim("Years in a cycle at warming = 0.5", warm.multiple or math.nan, None, 0, 2)
    for label, pick, peak in (("lower", np.min, 3266), ("higher", np.max, 3909)):
        yield Claim(f"Its {label} peak", pick(warm.flows["deaths"]["peak_by_period"]), None, 1, peak)


PAPERS = {"2007": of_2007, "2009": of_2009, "2012": of_2012}
