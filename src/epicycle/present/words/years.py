"""In words, which years an R0 stands for, and the R0 of each year."""

from __future__ import annotations

import numpy as np

from epicycle.errors import by_interface, listing
from epicycle.model.any_model import AnyModel
from epicycle.model.calendar import Calendar
from epicycle.model.records import actual_years_option
from epicycle.model.whole_years import years_in_words
from epicycle.present.document import Block, Table, with_error
from epicycle.threshold.by_year import ByYear
from epicycle.threshold.number_results import R0


def year_name(year: int, starts: float) -> str:
    """2003, or 2003/04 for one that does not begin on 1 January."""
    return f"{year}/{(year + 1) % 100:02}" if starts else str(year)


def folding_note(result: R0) -> str:
    """For an R0 of a mean year that was made from several."""
    model = result._given
    if not isinstance(model, AnyModel):
        return ""
    pairs = zip(model.structure.series, model.series_data, strict=True)
    folded = {name.partition("[")[0]: each.years for name, each in pairs if len(each.years) > 1 and not each.actual}
    if not folded:
        return ""
    years = [year for each in folded.values() for year in each]
    each_year = (
        "" if result._years else f", and {by_interface(python='by_year=True', command='--by-year')} for each year"
    )
    return (
        f"This R0 is for the mean year of {listing(folded)}, folded from {min(years)} to {max(years)}. Folding smooths "
        f"out hot and cold spells, and so may change R0. Use {actual_years_option()} for the actual years{each_year}."
    )


def which_years(result: R0) -> str:
    model = result._subject
    if not isinstance(model, AnyModel) or model.stretch is None:
        return folding_note(result)
    years = years_in_words(model.stretch.first_year, model.stretch.start, model.stretch.years)
    return f"This R0 is for the actual record, with {years} as one period. {folding_note(result)}".strip()


def _suitable(years: ByYear) -> str:
    known = np.isfinite(years.r0)
    above = years.r0[known] > 1
    names = [year_name(year, years.starts) for year in years.years[known]]
    if above.all() or not above.any():
        return f"It is {'above' if above.any() else 'below'} 1 in every year{'' if known.all() else ' with an answer'}."
    (first, *later), last_below = np.flatnonzero(above), np.flatnonzero(~above)[-1]
    if not later:
        return f"It is above 1 only in {names[first]}."
    text = f"It is above 1 in {above.sum()} of {len(above)} years: first in {names[first]}, and"
    if above[-2:].all():
        return f"{text} in every year {'since' if first > last_below else f'from {names[last_below + 1]} on'}."
    return f"{text} last in {names[later[-1]]}."


def year_by_year(years: ByYear | None) -> list[Block]:
    if years is None:
        return []
    rows = [
        [year_name(year, years.starts), with_error(value, error), "above 1" if value > 1 else ""]
        for year, value, error in zip(years.years, years.r0, years.error, strict=True)
        if np.isfinite(value)
    ]
    if not rows:
        return []
    begins = f" from {Calendar('year', 1.0).day(years.starts)}" if years.starts else ""
    return [
        f"Each year{begins} has the R0 that it would give if it repeated. {_suitable(years)}",
        Table(["Year", "R0", ""], rows),
    ]
