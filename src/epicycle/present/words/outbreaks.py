"""The sizes of the outbreaks of stochastic runs, in words."""

from __future__ import annotations

from epicycle.dynamics.outbreak_sizes import Outbreaks, Share, distribution
from epicycle.errors import listing, option_name
from epicycle.present.document import Block, Table, figure

_MOST_FLOWS = 6


def percent(share: float) -> str:
    """To three digits, but never 100% for what is not all."""
    digits = next(digits for digits in range(3, 18) if share == 1 or float(f"{100 * share:.{digits}g}") < 100)
    return f"{100 * share:.{digits}g}%"


def interval(share: Share) -> str:
    return f"{percent(share.low)} to {percent(share.high)}"


def _what_counts(outbreaks: Outbreaks) -> str:
    cases, first = outbreaks._cases, outbreaks.first_cases
    flows = listing((f"'{name}'" for name in outbreaks.flows), _MOST_FLOWS)
    if not cases.are_infections:
        return f"The size of an outbreak is the run's total of {flows}."
    without = "" if not first else ", without the first case" if first == 1 else f", without the first {first:,} cases"
    text = f"The size of an outbreak is the run's total of new infections ({flows}){without}."
    if cases.is_a_guess:
        choose = option_name("cases", outbreaks.flows[0])
        text += f" The model infects several populations. To choose what counts, name flows, as in {choose}."
    return text


def _how_many_are_major(outbreaks: Outbreaks) -> str:
    major, threshold, option = outbreaks.major, outbreaks.threshold, option_name("major")
    if not outbreaks.sizes.any():
        return "No run had a case."
    if major is None:
        return (
            "The sizes show no clear gap between minor and major outbreaks. That is usual if R0 is near or below 1, "
            f"the infection is endemic or imported, or the runs are few or short. To draw a line, use {option}."
        )
    text = (
        f"{percent(major.share)} of the runs had a major outbreak, of {threshold:,} cases or more "
        f"(95% Monte Carlo interval: {interval(major)})."
    )
    if outbreaks._is_given:
        return text
    where = "below all the sizes, as every run took off" if major.share == 1 else "in a gap between the sizes"
    return f"{text} That line is drawn {where}. To move it, use {option}."


def _still_going(outbreaks: Outbreaks, end: str) -> str:
    going, undecided = int(outbreaks.still_going.sum()), outbreaks._undecided
    if not going:
        return f"Every outbreak, whatever its size, was over by {end}."
    runs = len(outbreaks.sizes)
    text = f"At {end}, {going:,} of the {runs:,} runs were still going, so their sizes are lower bounds"
    if going < runs:
        over = Share.of(~outbreaks.still_going)
        text += f". The infection had died out in {percent(over.share)} ({interval(over)}), whatever their size"
    if undecided:
        text += f". Of those counted as minor, {undecided:,} may yet become major"
    return f"{text}."


def _sizes(outbreaks: Outbreaks) -> Table:
    kinds = {kind: found for kind, sizes in outbreaks._kinds.items() if (found := distribution(sizes))}
    if len(kinds) == 2:
        del kinds["all"]
    rows = [
        [
            kind.capitalize(),
            f"{found['runs']:,}",
            f"{found['mean']:,.0f}" if found["mean"] >= 100 else figure(found["mean"], 3),
            *(f"{found[key]:,}" for key in ("min", 0.05, 0.5, 0.95, "max")),
        ]
        for kind, found in kinds.items()
    ]
    return Table(["Sizes", "Runs", "Mean", "Least", "5%", "Median", "95%", "Most"], rows)


def outbreak_blocks(outbreaks: Outbreaks, end: str) -> list[Block]:
    """`end` is when the runs stopped."""
    if len(outbreaks.sizes) == 1:
        state = "still going at" if outbreaks.still_going[0] else "over by"
        return [f"The outbreak had a size of {outbreaks.sizes[0]:,}, and was {state} {end}. {_what_counts(outbreaks)}"]
    chances = [[f"{cases:,}", percent(each.share), interval(each)] for cases, each in outbreaks.at_least.items()]
    return [
        _how_many_are_major(outbreaks),
        f"{_what_counts(outbreaks)} {_still_going(outbreaks, end)}",
        _sizes(outbreaks),
        Table(["Cases, at least", "Chance", "95% interval"], chances),
    ]
