"""The threshold numbers in words."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from epicycle.errors import listing
from epicycle.model.any_model import AnyModel
from epicycle.present.document import Block, Summary, Table, figure, with_error
from epicycle.present.members import FEW, by_family, heading
from epicycle.present.summaries import sentence, title, words
from epicycle.present.words.model import duration, outline, rates_written_out, table_readings
from epicycle.present.words.years import which_years, year_by_year
from epicycle.threshold.check import Check
from epicycle.threshold.number_results import R0, GrowthRate, TypeNumber
from epicycle.threshold.verify import Verification

_SAME = 5e-4
"""A smaller relative difference would be printed as 0.0%."""


def verdict(result: R0) -> str:
    if result.hosts_die_out and result.value <= 1:
        return (
            f"Even without infection, {result._linearised.dies_out} out. R0 is taken after that, "
            "so it does not tell whether the infection would spread while they live."
        )
    if result.order is not None and abs(result.value - 1) <= result.error:
        return "At this order the method is too rough to tell which side of 1 R0 is on."
    if abs(result.value - 1) <= result.error:
        return "R0 cannot be told apart from 1: the infection is on the threshold."
    if result.value > 1:
        return "R0 is above 1, so the infection can persist: a few cases grow from one period to the next."
    return "R0 is below 1, so the infection cannot persist, though it may flare up for a season."


def averaging(result: R0) -> str:
    if result.averaged is None or result.hosts_die_out:
        return ""
    if result.averaging_misleads:
        return (
            f"Averaging the rates would give {result.averaged:.5g}, "
            "on the wrong side of 1. The seasons decide the outcome."
        )
    excess = result.averaged / result.value - 1 if result.value else 0.0
    if abs(excess) < _SAME:
        return "Averaging the rates would give about the same value."
    return (
        f"Averaging the rates would give {result.averaged:.5g}, "
        f"which is {abs(excess):.1%} too {'high' if excess > 0 else 'low'}."
    )


def _growth(result: GrowthRate) -> str:
    unit = getattr(result._subject, "time_unit", None)
    rate = result.value
    text = f"{with_error(rate, result.error)} per {unit or 'unit of time'}"
    if abs(rate) <= result.error:
        return text
    return (
        f"{text} (cases {'double' if rate > 0 else 'halve'} in {duration(math.log(2) / abs(rate), unit)}, on average)"
    )


def named_set(names: Sequence[str]) -> str:
    """Some compartments as --type takes them, or the first few of many."""
    return ",".join(names) if len(names) <= FEW else listing(names, 2)


def _control(result: TypeNumber) -> str:
    # The row or the sentence has just named them, and a set of members is long.
    names = "these" if len(result.types) > 1 and "[" in "".join(result.types) else named_set(result.types)
    if result.value <= 1:
        return f"new infections of {names} need no cut"
    return f"cutting new infections of {names} by {1 - 1 / result.value:.1%} all year stops it"


def _method(result: R0 | TypeNumber) -> str:
    return result.method + (f", order {result.order}" if result.order is not None else "")


def _orbit_check(second: Verification) -> str:
    if second.orbit_distance is None:
        return ""
    if not second.orbit_agrees:
        return "Plain runs do NOT confirm the disease-free state."
    arrival = "arrives there" if second.orbit_reached else "was too slow to wait for"
    return (
        f"A plain run keeps within {second.orbit_distance:.0e} of the disease-free state, "
        f"and one from [initial] {arrival}."
    )


def _state_table(ranges: Mapping[str, Mapping[str, float]]) -> Table:
    if all(math.isclose(each["min"], each["max"], rel_tol=1e-9) for each in ranges.values()):
        return Table(["Disease-free", "Value"], [[name, figure(each["mean"])] for name, each in ranges.items()])
    rows = [[name, *(figure(each[key]) for key in ("min", "mean", "max"))] for name, each in ranges.items()]
    return Table(["Disease-free", "Lowest", "Mean", "Highest"], rows)


def _state(model: AnyModel, ranges: Mapping[str, Mapping[str, float]]) -> list[Block]:
    """The disease-free state, with one row for a family of many members."""
    singles, families = by_family(model.families.compartments, ranges)
    rows = []
    for members in families:
        if len(members.rows) <= FEW:
            singles |= zip(members.names, members.values, strict=True)
            continue
        lowest, means, highest = ([each[key] for each in members.values] for key in ("min", "mean", "max"))
        numbers = (len(means), min(lowest), max(highest), sum(means))
        rows.append([heading(members.family), *map(figure, numbers)])
    return [_state_table(singles), Table(["Disease-free", "Members", "Lowest", "Highest", "Mean total"], rows)]


def _reading(result: R0) -> list[Block]:
    model = result._given
    if not isinstance(model, AnyModel):
        return []
    rows = [[line.route, line.rate] for line in model.lines if line.new]
    return [Table(["Counted as new", "Rate"], rows), *_state(model, result.disease_free)]


@words.register
def _(result: R0) -> Summary:
    rows = [["R0", f"{with_error(result.value, result.error)} ({_method(result)})"]]
    rows += [
        [f"Type number of {named_set(each.types)}", f"{with_error(each.value, each.error)}: {_control(each)}"]
        for each in result._types.values()
        if not isinstance(each, str)
    ]
    rows += [["R0 of averaged rates", figure(result.averaged, 7)]]
    if not isinstance(result._growth, str):
        rows += [["Growth rate", _growth(result._growth)]]
    blocks: list[Block] = [
        f"{verdict(result)} {averaging(result)}",
        Table(["", ""], rows),
        which_years(result),
        *year_by_year(result._years),
        "R0 is the growth per generation, where host to vector is one generation. A type number is the growth "
        "per return to that compartment, and the factor by which its new infections must fall.",
        *_reading(result),
    ]
    if second := result.verification:
        close = second.difference <= result.error + second.error
        blocks.append(
            f"The {second.method} method gives {with_error(second.value, second.error)}. The two differ by "
            f"{second.difference:.1e}, {'within' if close else 'MORE than'} their errors. {_orbit_check(second)}"
        )
    reasons = {reason: key for key, reason in result.reasons.items()}
    blocks += [
        sentence(reason if "undefined" in reason else f"no value for {key}: {reason}")
        for reason, key in reasons.items()
    ]
    return Summary(title(result._subject), blocks)


@words.register
def _(result: TypeNumber) -> Summary:
    text = (
        f"The type number of {named_set(result.types)} is {with_error(result.value, result.error)} ({_method(result)})"
    )
    return Summary(title(result._subject), [f"{text}: {_control(result)}."])


@words.register
def _(result: GrowthRate) -> Summary:
    return Summary(title(result._subject), [f"The growth rate is {_growth(result)}."])


@words.register
def _(result: Check) -> Summary:
    model = result._model
    notes = [f"Warning: {note}." for note in result.warnings] or ["No fault was found."]
    return Summary(
        result.name,
        [
            *outline(model),
            *table_readings(model),
            *rates_written_out(model),
            *_state(model, result.disease_free),
            *notes,
        ],
    )
