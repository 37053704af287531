"""R0 or a type number of a linear problem, by the method that was chosen, or a refusal in the model's words."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from epicycle.errors import NoAnswerError, listing
from epicycle.linear.problem import Problem
from epicycle.threshold.methods import choice
from epicycle.threshold.methods.estimate import Estimate, NoDecay
from epicycle.threshold.problem import (
    Subject,
    converged,
    within,
)

MOST_TYPES = 20
"""With more compartments that receive new infections, only the type numbers asked for are computed."""

Types = str | Sequence[str | int]


def _in_words(problem: Problem, indices: Sequence[int]) -> str:
    """Some compartments for a message: by their bare name where all its members are among them."""
    chosen = Counter(problem.names[index].partition("[")[0] for index in indices)
    sizes = Counter(name.partition("[")[0] for name in set(problem.names)) if indices else chosen
    whole = {name for name, count in chosen.items() if count == sizes[name] > 1}
    stems = ((name.partition("[")[0], name) for name in map(problem.names.__getitem__, indices))
    names = list(dict.fromkeys(stem if stem in whole else name for stem, name in stems))
    return ",".join(names) if len(names) <= MOST_TYPES else listing(names, 4)


def number_of(
    model: Subject,
    problem: Problem,
    indices: list[int] | None,
    method: str = "auto",
    order: int | None = None,
    rtol: float = 1e-8,
) -> Estimate:
    """The type number of the compartments `indices`, or R0 if there are none."""
    method = choice.choose(problem, method, order)
    names = _in_words(problem, indices or [])

    def solve(each: Problem) -> Estimate:
        return choice.reproduction_number(each.counting(indices) if indices else each, method, order, rtol)

    try:
        found = converged(model, problem, solve, rtol)
    except NoDecay as sustained:
        choice.require_decay(problem)
        raise NoAnswerError(
            f"the type number of {names} is undefined: the infection sustains itself in "
            f"{sustained.names} without it, so acting on {names} alone cannot stop it"
        ) from None
    what = f"the type number of {names}" if names else "R0"
    return found if order is not None else within(found, rtol, f"{what} by the {method} method")
