"""R0, type numbers and the growth rate, as users call them.

Each function turns its model into a linear problem (`problem`), hands that to a method (`methods.choice`), and
refuses an answer that falls short of the tolerance. The results are in `number_results`.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from epicycle.errors import EpicycleError, InputError, option_name, wrong_type
from epicycle.model.any_model import AnyModel, any_model
from epicycle.model.whole_years import over_whole_years, share_of_year
from epicycle.result import keeps_warnings
from epicycle.threshold.by_year import ByYear, each_year
from epicycle.threshold.methods import choice
from epicycle.threshold.methods.estimate import Estimate, check_rtol
from epicycle.threshold.number_results import R0, GrowthRate, TypeNumber, growth_rate_of, type_number_of
from epicycle.threshold.problem import (
    Subject,
    pose,
    problem_of,
    type_indices,
    type_names,
    warn_of,
)
from epicycle.threshold.reproduction import Types, number_of
from epicycle.threshold.verify import verification


def _by_year(model: Subject, year_starts: float, method: str, order: int | None, rtol: float) -> ByYear:
    def solve(year: AnyModel) -> Estimate:
        return number_of(year, problem_of(year, rtol, quiet=True, method=method), None, method, order, rtol)

    return each_year(any_model(model), year_starts, solve)


@keeps_warnings
def r0(
    model: Subject,
    *,
    types: Sequence[Types] = (),
    method: str = "auto",
    order: int | None = None,
    rtol: float = 1e-8,
    verify: bool = False,
    by_year: bool = False,
    year_starts: str | None = None,
) -> R0:
    """The spectral radius of v ↦ ∫ K(t, x) v(t - x) dx on periodic functions (Bacaër 2007, section 2).

    The infection can persist if and only if it exceeds 1.

    Args:
        `model`: a model, a LinearSystem or an AgeSystem.
        `types`: more sets of compartments for `type_numbers`, such as ["I1,I2"].
        `method`: "auto", "floquet", "discretization", "fourier" or "perturbation".
        `order`: fixes the method's N or κ. Without it the method refines until it meets `rtol`.
        `rtol`: the relative error allowed. A larger error raises NoAnswerError.
        `verify`: also run a second, unrelated method.
        `by_year`: also give, for each whole year of the dated series, the R0 that it would have if it repeated.
        `year_starts`: the day on which the years of a record begin, such as "07-01". The default is 1 January.

    Returns:
        An R0, with `value`, `error`, `averaged`, `growth_rate` and `type_numbers`. It compares and formats
        as a number. If it was asked for, `by_year` has the arrays "years", "r0" and "error".

    >>> result = ec.r0(ec.load("sir-seasonal"))
    >>> result > 1, f"{result:.2f}"
    (True, '1.50')
    """
    for name, switch in (("verify", verify), ("by_year", by_year)):
        if switch not in (True, False):
            raise wrong_type(name, "True or False", switch)
    if not isinstance(types, Iterable):
        raise wrong_type("types", "a list of compartments or of sets of them", types)
    check_rtol(rtol)
    if isinstance(model, AnyModel):
        model = model.without_observed_series()
    given, start = model, share_of_year(year_starts)
    years = _by_year(given, start, method, order, rtol) if by_year else None
    if isinstance(given, AnyModel) and given.records:
        model = over_whole_years(given, start)
    elif year_starts is not None and not by_year:
        raise InputError(f"{option_name('year_starts')} goes with {option_name('by_year', True)} or actual years")
    posed = pose(model, rtol, method)
    problem = posed.problem
    warn_of(posed.notes())
    wanted = [types] if isinstance(types, str) else list(types)
    try:
        method = choice.choose(problem, method, order)
        for each in wanted:
            type_indices(problem, each, model)
        sets = tuple(",".join(type_names(problem, each, model)) for each in wanted)
        found = number_of(model, problem, None, method, order, rtol)
    except EpicycleError:
        # The doubts wait for R0 only to save computing it twice, so a refusal does not silence them.
        warn_of(posed.doubts())
        raise
    warn_of(posed.doubts(found))
    second = verification(posed, found, method, rtol) if verify else None
    result = R0(
        value=found.value,
        error=found.error,
        method=method,
        order=order,
        verification=second,
        _subject=model,
        _rtol=rtol,
        _sets=sets,
        _given=given,
        _years=years,
    )
    # Fill the cached property, so that the companions need not linearise again.
    vars(result)["_posed"] = posed
    return result


@keeps_warnings
def type_number(
    model: Subject, types: Types, *, method: str = "auto", order: int | None = None, rtol: float = 1e-8
) -> TypeNumber:
    """The factor by which new infections of `types` must fall to stop the infection (Bacaër 2012, section 5).

    It is R0 with only those rows of F counted as new. Raises NoAnswerError where the other types
    sustain the infection alone.

    Args:
        `model`: a model, a LinearSystem or an AgeSystem.
        `types`: infected compartments, as a list of names or indices, or as "A,B". With groups, any set of
            members: "E[0-4], E[5-9]", or "E[0-4, town]" for those of every town.
        `method`, `order`, `rtol`: as for `r0`.

    Returns:
        A TypeNumber, with `value` and `error`. It compares and formats as a number.

    >>> f"{ec.type_number(ec.load('chikungunya-reunion'), 'e'):.3f}"
    '3.389'
    """
    check_rtol(rtol)
    problem = problem_of(model, rtol, method=method)
    return type_number_of(model, problem, types, choice.choose(problem, method, order), order, rtol)


@keeps_warnings
def growth_rate(model: Subject, *, rtol: float = 1e-8) -> GrowthRate:
    """log(dominant Floquet multiplier) / period, per unit of time (Bacaër and Gomes 2009, section 2).

    It has the sign of R0 - 1.

    Args:
        `model`: a model, a LinearSystem or an AgeSystem.
        `rtol`: the relative error aimed at. Near zero, it is relative to 1 / period.

    Returns:
        A GrowthRate, with `value` and `error`. It compares and formats as a number.

    >>> f"{ec.growth_rate(ec.load('sir-seasonal')):.1f}"
    '26.0'
    """
    check_rtol(rtol)
    return growth_rate_of(model, problem_of(model, rtol), rtol)
