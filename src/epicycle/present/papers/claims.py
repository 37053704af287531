"""Every number that the three papers print, and how to compute it.

Numbers are written as text, with just the digits of their source, since those set the tolerance.
Each paper is a function that runs its models and yields one `Claim` for each number. `reproduction` judges them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import epicycle as ec

WEEKS_OF_1927 = slice(11, 42)
"""The rows of Bombay's deaths, from 17 December 1905, to which Kermack and McKendrick set their curve."""

# The chikungunya number that the 2007 paper prints for each method, by its order.
_TABLES = {
    "discretization": {12: "3.100", 25: "3.399", 50: "3.392", 100: "3.389", 200: "3.389"},
    "fourier": {0: "3.868", 1: "3.496", 2: "3.418", 3: "3.389", 4: "3.389"},
    "perturbation": {0: "3.868", 2: "3.461", 4: "3.409", 10: "3.390", 12: "3.389"},
}
_WEEKLY_CASES = {182: "190.6", 245: "102.8", 392: "34061"}
"""References for chikungunya, by the day on which the week begins."""
_ELASTICITIES = {
    "beta": "0.500000",
    "peak_bites": "0.500000",
    "mu": "-0.631555",
    "alpha": "-0.485844",
    "gamma": "0.104710",
    "trough": "0.048984",
    "delta": "0.009657",
}
"""References for chikungunya, by parameter."""
_FIXED_PERIOD_TERMS = {0.7: "-0.0784859", 1: "0.0000000", 1.3: "0.0622254"}
"""References for the coefficient of ε² in R0, by the infectious period."""

_HEIGHT, _OTHER_HEIGHT = 890, 989
"""A in the curve A sech²(B t - φ) of weekly deaths: that of 1927, and the one that gives the 2012 paper's figures."""
_RATE, _PHASE = 0.2, 3.4
"""B and φ in that curve."""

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


def _number(value: float | None) -> float:
    """NaN for a number that could not be computed, so that its claim is a mismatch."""
    return math.nan if value is None else value


def _chikungunya() -> Iterator[Claim]:
    model = ec.load("chikungunya-reunion")
    for method, table in _TABLES.items():
        for order, printed in table.items():
            found = ec.type_number(model, "e", method=method, order=order)
            yield Claim(label=f"Chikungunya, {method}, order {order}", computed=found.value, printed=printed)
    converged = ec.type_number(model, "e", rtol=1e-11)
    yield Claim(label="Chikungunya, Floquet", computed=converged.value, printed="3.389", reference="3.388917586")

    first_day = 28
    cases = ec.simulate(model, start=first_day, end=max(_WEEKLY_CASES) + 7, step=7).flows["cases"]
    for day, reference in _WEEKLY_CASES.items():
        # A row holds the count of the week that ends there.
        row = (day - first_day) // 7 + 1
        yield Claim(label=f"Chikungunya, cases in the week from day {day}", computed=cases[row], reference=reference)

    elasticities = ec.sensitivity(model).elasticities
    for name, reference in _ELASTICITIES.items():
        yield Claim(
            label=f"Chikungunya, elasticity to {name}", computed=_number(elasticities[name]), reference=reference
        )


def _type_numbers_by_formula(model: ec.Model) -> dict[str, float]:
    """The "exact", "second_order" and "averaged" type numbers of a model of hosts and vectors."""
    found = ec.formula(model).type_number
    assert found is not None
    return found["values"]


def _formulas() -> Iterator[Claim]:
    ross = ec.load("malaria-ross")
    malaria = _type_numbers_by_formula(ross)
    yield Claim(label="Malaria, exact", computed=malaria["exact"], printed="49.4", reference="49.38212")
    yield Claim(label="Malaria, by eq. 49", computed=malaria["second_order"], printed="49.4", reference="49.39096")
    yield Claim(label="Malaria, averaged", computed=malaria["averaged"], printed="50", reference="50.00000")

    seir = ec.formula(ec.load("seir-threshold")).values
    yield Claim(label="SEIR, exact", computed=_number(seir["exact"]), printed="0.973", reference="0.972662")
    yield Claim(label="SEIR, by eq. 49", computed=_number(seir["second_order"]), printed="0.974", reference="0.974066")
    yield Claim(
        label="SEIR, averaged",
        computed=_number(seir["averaged"]),
        printed=str(1 / 0.99),
        reference="1.010101",
        within=(1e-8, _EXACT),
    )

    # The seasons lower the number most where both stages are far shorter than the period.
    fast = _type_numbers_by_formula(ross.with_parameters(alpha=1e4, mu=1e4))
    drop = (1 - fast["second_order"] / fast["averaged"]) / ross.parameters["eps"] ** 2
    yield Claim(
        label="Ross model, largest drop over ε² (eq. 41)", computed=drop, printed="0.125", within=(1e-6, _EXACT)
    )


def _one_stage() -> Iterator[Claim]:
    sir = ec.load("sir-seasonal")
    ratio = ec.r0(sir).value / sir.parameters["ratio"]
    yield Claim(label="One stage, R0 over mean(a)/mean(b)", computed=ratio, printed="1", within=(1e-8, _EXACT))
    for tau, reference in _FIXED_PERIOD_TERMS.items():
        model = ec.load("fixed-infectious-period").with_parameters(tau=tau)
        second_order = ec.r0(model, method="perturbation", order=2).value
        # Without seasons, this model's R0 is tau.
        term = (second_order - tau) / model.parameters["eps"] ** 2
        yield Claim(label=f"Fixed period {tau:g}, ε² term (eq. 47)", computed=term, reference=reference)


def of_2007() -> Iterator[Claim]:
    yield from _chikungunya()
    yield from _formulas()
    yield from _one_stage()


def _final_size(
    *, r0: float, infected: float, start: float, reference: str, printed: str | None = None, reason: str | None = None
) -> Claim:
    """For the seasonal SIR model, with the share `infected` at the time `start`."""
    model = ec.load("sir-seasonal").with_parameters(ratio=r0, i=infected)
    return Claim(
        label=f"Final size, R0 = {r0:g}, i = {infected:g}",
        computed=ec.final_size(model, start=start).final_size,
        printed=printed,
        reference=reference,
        reason=reason,
    )


def of_2009() -> Iterator[Claim]:
    yield _final_size(r0=2, infected=1e-3, start=0.5, reference="0.832056")
    yield _final_size(r0=2.5, infected=1e-3, start=0.5, reference="0.680642")
    yield _final_size(r0=2.5, infected=1e-6, start=0.5, reference="0.828623")
    yield _final_size(r0=0.9, infected=1e-3, start=0, reference="0.299791")
    yield _final_size(r0=1.15, infected=1e-6, start=0.5, printed="0.54", reference="0.539558")
    yield _final_size(r0=1.2, infected=1e-6, start=0.5, printed="0.23", reference="0.232727")
    yield _final_size(
        r0=1.25,
        infected=1e-6,
        start=0.5,
        printed="0.50",
        reference="0.493659",
        reason="the paper gives 49.4% as about 50%",
    )


def _given_first_cases(
    *, height: int, y0: int, x0: str, days: str, r0: str, x0_within: tuple[float, str] | None = None
) -> Iterator[Claim]:
    """The printed population `x0`, infectious `days` and `r0` that the curve implies with `y0` first cases."""
    [found] = ec.kermack_mckendrick(curve=(height, _RATE, _PHASE), y0=y0).solutions
    label = f"A = {height}, y0 = {y0}"
    yield Claim(label=f"{label}: x0", computed=found.x0, printed=x0, within=x0_within)
    yield Claim(label=f"{label}: infectious days", computed=7 * found.infectious_period, printed=days)
    yield Claim(label=f"{label}: R0", computed=found.r0, printed=r0)


def _given_population() -> Iterator[Claim]:
    """With a million people, the curve has two solutions: one with few first cases, and one with many."""
    few, many = ec.kermack_mckendrick(curve=(_HEIGHT, _RATE, _PHASE), x0=1e6).solutions
    ratio = many.k * many.x0 / many.removal
    yield Claim(label="x0 = 1e6: R", computed=ratio, printed="202", reference="224", reason=_OTHER_A)
    yield Claim(label="x0 = 1e6: larger y0", computed=many.y0, printed="446e3", reference="496e3", reason=_OTHER_A)
    yield Claim(label="x0 = 1e6: smaller y0", computed=few.y0, printed="0.06", reference="0.045", reason=_OTHER_A)

    few, many = ec.kermack_mckendrick(curve=(_OTHER_HEIGHT, _RATE, _PHASE), x0=1e6).solutions
    ratio = many.k * many.x0 / many.removal
    yield Claim(label="x0 = 1e6, A = 989: R", computed=ratio, printed="202")
    yield Claim(label="x0 = 1e6, A = 989: larger y0", computed=many.y0, printed="446e3")
    yield Claim(label="x0 = 1e6, A = 989: smaller y0", computed=few.y0, printed="0.06")


def _kermack() -> Iterator[Claim]:
    yield from _given_first_cases(height=_HEIGHT, y0=1, x0="57368", days="1.6", r0="1.09")
    yield from _given_first_cases(height=_HEIGHT, y0=2, x0="35439", days="3.0", r0="1.17")
    yield from _given_first_cases(height=_HEIGHT, y0=3, x0="28202", days="4.3", r0="1.24", x0_within=(1, _CUT_OFF))
    yield from _given_first_cases(height=_OTHER_HEIGHT, y0=1, x0="69183", days="1.5", r0="1.08")

    [found] = ec.kermack_mckendrick(curve=(_HEIGHT, _RATE, _PHASE)).solutions
    weekly_growth = found.k * found.x0 - found.removal
    yield Claim(
        label="Doubling time in days",
        computed=7 * math.log(2) / weekly_growth,
        printed="13",
        reference="12.2",
        reason="erratum: the paper rounds it to about 13",
    )
    yield from _given_population()

    best = ec.kermack_mckendrick()
    yield Claim(label="Least squares: A", computed=best.A, reference="874.7")
    yield Claim(label="Least squares: B", computed=best.B, reference="0.19355")
    yield Claim(label="Least squares: φ", computed=best.phi, reference="3.3714")
    yield Claim(label="Least squares: sum of squares", computed=_number(best.sum_of_squares), reference="100084")
    classic = ec.kermack_mckendrick(ec.bombay_deaths().iloc[WEEKS_OF_1927], curve=(_HEIGHT, _RATE, _PHASE))
    yield Claim(label="Sum of squares of the 1927 curve", computed=_number(classic.sum_of_squares), reference="132231")


def _plague_thresholds(plague: ec.Model) -> Iterator[Claim]:
    found = ec.r0(plague)
    yield Claim(label="Plague, R0", computed=found.value, printed="1.3", reference="1.3256")
    for compartment, animals in (("I", "rats"), ("F", "fleas")):
        yield Claim(
            label=f"Plague, type number of {animals}",
            computed=_number(found.type_numbers[compartment]),
            printed="1.78",
            reference="1.7573",
            reason=_TEMPERATURES,
        )
    reduced = ec.r0(ec.load("plague-bombay-reduced"))
    yield Claim(label="Reduced model", computed=reduced.value, printed="1.79", reference="1.770", reason=_TEMPERATURES)


def _plague_cycles(plague: ec.Model) -> Iterator[Claim]:
    cycle = ec.cycle(plague)
    deaths = cycle.flows["deaths"]
    # The model's unit of time is the month.
    yield Claim(label="Peak of deaths a week (paper: under 1,000)", computed=deaths["peak"] * 12 / 52, reference="870")
    yield Claim(label="Peak of deaths a month", computed=deaths["peak"], reference="3768.1")
    yield Claim(label="Month of the peak (paper: March or April)", computed=deaths["peak_time"], reference="2.615")
    yield Claim(label="Deaths a year", computed=deaths["total"], reference="6524.7")

    fewest = cycle.compartments["I"]["min"]
    yield Claim(label="Fewest infected rats", computed=fewest, printed="26", reference="43.56", reason=_TEMPERATURES)
    rats = cycle.to_pandas()
    immune = rats["R"] / (rats["S"] + rats["I"] + rats["R"])
    yield Claim(
        label="Lowest immune share", computed=immune.min(), printed="0.25", reference="0.24", reason=_TEMPERATURES
    )
    yield Claim(
        label="Highest immune share", computed=immune.max(), printed="0.65", reference="0.63", reason=_TEMPERATURES
    )

    warm = ec.cycle(plague.with_parameters(warming=0.5))
    peaks = warm.flows["deaths"]["peak_by_period"]
    yield Claim(label="Years in a cycle at warming = 0.5", computed=_number(warm.multiple), reference="2")
    yield Claim(label="Its lower peak", computed=min(peaks), reference="3266")
    yield Claim(label="Its higher peak", computed=max(peaks), reference="3909")


def of_2012() -> Iterator[Claim]:
    yield from _kermack()
    plague = ec.load("plague-bombay")
    yield from _plague_thresholds(plague)
    yield from _plague_cycles(plague)


PAPERS = {"2007": of_2007, "2009": of_2009, "2012": of_2012}
