"""Every number that the three papers print, and how to compute it.

Numbers are written as text, with just the digits of their source, since those set the tolerance.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

import epicycle as ec

WEEKS_OF_1927 = slice(11, 42)
"""The rows of Bombay's deaths, from 17 December 1905, to which Kermack and McKendrick set their curve."""

# The chikungunya number that the 2007 paper prints for each method, by its order.
_TABLES = {
    "discretization": {12: "3.100", 25: "3.399", 50: "3.392", 100: "3.389", 200: "3.389"},
    "fourier": {0: "3.868", 1: "3.496", 2: "3.418", 3: "3.389", 4: "3.389"},
    "perturbation": {0: "3.868", 2: "3.461", 4: "3.409", 10: "3.390", 12: "3.389"},
}
_TEMPERATURES = "the paper does not print its fortnightly temperatures, and ours are monthly means from another source"
_OTHER_A = "erratum: the paper's figure follows from A = 989, not 890"
_CUT_OFF = "the paper drops the fraction of 28,202.8, and does not round it"
_EXACT = "the paper's value is exact, so the tolerance is that of the computation"


@dataclass(frozen=True)
class Claim:
    """A `computed` number, what the paper `printed`, and a `reference` from code that shares nothing with epicycle.

    It must agree with each to half of the last digit. `reason` says why it is known to differ from
    the printed number, and `within` is another tolerance for that number, with the reason for it.
    """

    label: str
    computed: float
    printed: str | None = None
    reference: str | None = None
    reason: str | None = None
    within: tuple[float, str] | None = None


def _chikungunya() -> Iterator[Claim]:
    model = ec.load("chikungunya-reunion")
    for method, table in _TABLES.items():
        for order, printed in table.items():
            found = ec.type_number(model, "e", method=method, order=order)
            yield Claim(f"Chikungunya, {method}, order {order}", found.value, printed)
    yield Claim("Chikungunya, Floquet", ec.type_number(model, "e", rtol=1e-11).value, "3.389", "3.388917586")
    cases = ec.simulate(model, start=28, end=399, step=7).flows["cases"]
    for day, count in ((182, "190.6"), (245, "102.8"), (392, "34061")):
        yield Claim(f"Chikungunya, cases in the week from day {day}", cases[(day - 28) // 7 + 1], reference=count)
    elasticities = ec.sensitivity(model).elasticities
    known = {
        "beta": "0.500000",
        "peak_bites": "0.500000",
        "mu": "-0.631555",
        "alpha": "-0.485844",
        "gamma": "0.104710",
        "trough": "0.048984",
        "delta": "0.009657",
    }
    for name, value in known.items():
        yield Claim(f"Chikungunya, elasticity to {name}", elasticities[name] or math.nan, reference=value)


def of_2007() -> Iterator[Claim]:
    yield from _chikungunya()
    ross = ec.load("malaria-ross")
    malaria = (ec.formula(ross).type_number or {})["values"]
    seir = ec.formula(ec.load("seir-threshold")).values
    yield Claim("Malaria, exact", malaria["exact"], "49.4", "49.38212")
    yield Claim("Malaria, by eq. 49", malaria["second_order"], "49.4", "49.39096")
    yield Claim("Malaria, averaged", malaria["averaged"], "50", "50.00000")
    yield Claim("SEIR, exact", seir["exact"] or math.nan, "0.973", "0.972662")
    yield Claim("SEIR, by eq. 49", seir["second_order"] or math.nan, "0.974", "0.974066")
    yield Claim("SEIR, averaged", seir["averaged"] or math.nan, str(1 / 0.99), "1.010101", within=(1e-8, _EXACT))
    fast = (ec.formula(ross.with_parameters(alpha=1e4, mu=1e4)).type_number or {})["values"]
    drop = (1 - fast["second_order"] / fast["averaged"]) / 0.6**2
    yield Claim("Ross model, largest drop over ε² (eq. 41)", drop, "0.125", within=(1e-6, _EXACT))
    ratio = ec.r0(ec.load("sir-seasonal")).value / 1.5
    yield Claim("One stage, R0 over mean(a)/mean(b)", ratio, "1", within=(1e-8, _EXACT))
    for tau, term in ((0.7, "-0.0784859"), (1, "0.0000000"), (1.3, "0.0622254")):
        model = ec.load("fixed-infectious-period").with_parameters(tau=tau)
        second = ec.r0(model, method="perturbation", order=2).value
        yield Claim(f"Fixed period {tau:g}, ε² term (eq. 47)", (second - tau) / 0.5**2, reference=term)


def of_2009() -> Iterator[Claim]:
    for ratio, i, start, printed, reference, reason in (
        (2, 1e-3, 0.5, None, "0.832056", None),
        (2.5, 1e-3, 0.5, None, "0.680642", None),
        (2.5, 1e-6, 0.5, None, "0.828623", None),
        (0.9, 1e-3, 0, None, "0.299791", None),
        (1.15, 1e-6, 0.5, "0.54", "0.539558", None),
        (1.2, 1e-6, 0.5, "0.23", "0.232727", None),
        (1.25, 1e-6, 0.5, "0.50", "0.493659", "the paper gives 49.4% as about 50%"),
    ):
        found = ec.final_size(ec.load("sir-seasonal").with_parameters(ratio=ratio, i=i), start=start).final_size
        yield Claim(f"Final size, R0 = {ratio:g}, i = {i:g}", found, printed, reference, reason)


def _kermack() -> Iterator[Claim]:
    for y0, height, x0, days, r0 in (
        (1, 890, "57368", "1.6", "1.09"),
        (2, 890, "35439", "3.0", "1.17"),
        (3, 890, "28202", "4.3", "1.24"),
        (1, 989, "69183", "1.5", "1.08"),
    ):
        [found] = ec.kermack_mckendrick(curve=(height, 0.2, 3.4), y0=y0).solutions
        label = f"A = {height}, y0 = {y0}"
        yield Claim(f"{label}: x0", found.x0, x0, within=(1, _CUT_OFF) if y0 == 3 else None)
        yield Claim(f"{label}: infectious days", 7 * found.infectious_period, days)
        yield Claim(f"{label}: R0", found.r0, r0)
    [first] = ec.kermack_mckendrick(curve=(890, 0.2, 3.4)).solutions
    doubling = 7 * math.log(2) / (first.k * first.x0 - first.removal)
    yield Claim("Doubling time in days", doubling, "13", "12.2", "erratum: the paper rounds it to about 13")
    small, large = ec.kermack_mckendrick(curve=(890, 0.2, 3.4), x0=1e6).solutions
    yield Claim("x0 = 1e6: R", large.k * large.x0 / large.removal, "202", "224", _OTHER_A)
    yield Claim("x0 = 1e6: larger y0", large.y0, "446e3", "496e3", _OTHER_A)
    yield Claim("x0 = 1e6: smaller y0", small.y0, "0.06", "0.045", _OTHER_A)
    small, large = ec.kermack_mckendrick(curve=(989, 0.2, 3.4), x0=1e6).solutions
    yield Claim("x0 = 1e6, A = 989: R", large.k * large.x0 / large.removal, "202")
    yield Claim("x0 = 1e6, A = 989: larger y0", large.y0, "446e3")
    yield Claim("x0 = 1e6, A = 989: smaller y0", small.y0, "0.06")
    best = ec.kermack_mckendrick()
    classic = ec.kermack_mckendrick(ec.bombay_deaths().iloc[WEEKS_OF_1927], curve=(890, 0.2, 3.4))
    yield Claim("Least squares: A", best.A, reference="874.7")
    yield Claim("Least squares: B", best.B, reference="0.19355")
    yield Claim("Least squares: φ", best.phi, reference="3.3714")
    yield Claim("Least squares: sum of squares", best.sum_of_squares or math.nan, reference="100084")
    yield Claim("Sum of squares of the 1927 curve", classic.sum_of_squares or math.nan, reference="132231")


def of_2012() -> Iterator[Claim]:
    yield from _kermack()
    plague = ec.load("plague-bombay")
    numbers = ec.r0(plague)
    cycle = ec.cycle(plague)
    yield Claim("Plague, R0", numbers.value, "1.3", "1.3256")
    for name, label in (("I", "rats"), ("F", "fleas")):
        number = numbers.type_numbers[name] or math.nan
        yield Claim(f"Plague, type number of {label}", number, "1.78", "1.7573", _TEMPERATURES)
    yield Claim("Reduced model", ec.r0(ec.load("plague-bombay-reduced")).value, "1.79", "1.770", _TEMPERATURES)
    deaths = cycle.flows["deaths"]
    table = cycle.to_pandas()
    yield Claim("Peak of deaths a week (paper: under 1,000)", deaths["peak"] * 12 / 52, reference="870")
    yield Claim("Peak of deaths a month", deaths["peak"], reference="3768.1")
    yield Claim("Month of the peak (paper: March or April)", deaths["peak_time"], reference="2.615")
    yield Claim("Deaths a year", deaths["total"], reference="6524.7")
    yield Claim("Fewest infected rats", cycle.compartments["I"]["min"], "26", "43.56", _TEMPERATURES)
    immune = table["R"] / (table["S"] + table["I"] + table["R"])
    yield Claim("Lowest immune share", immune.min(), "0.25", "0.24", _TEMPERATURES)
    yield Claim("Highest immune share", immune.max(), "0.65", "0.63", _TEMPERATURES)
    warm = ec.cycle(plague.with_parameters(warming=0.5))
    yield Claim("Years in a cycle at warming = 0.5", warm.multiple or math.nan, reference="2")
    for label, pick, peak in (("lower", np.min, "3266"), ("higher", np.max, "3909")):
        yield Claim(f"Its {label} peak", pick(warm.flows["deaths"]["peak_by_period"]), reference=peak)


PAPERS = {"2007": of_2007, "2009": of_2009, "2012": of_2012}
