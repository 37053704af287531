"""From several starts to the highest likelihood, and round its profiles.

A fit makes a short climb from each start, a long one from the best, and follows the profile of each estimate and of
R0. A profile may come upon a higher likelihood, and the long climb then begins again from there.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple, NoReturn

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError, NoAnswerError, by_interface, listing, option_name
from epicycle.inference.estimates import Ends, log_r0
from epicycle.inference.likelihood import Scatter
from epicycle.inference.profiles import Improved, interval_end
from epicycle.inference.search import Objective, Optimum, Quantity
from epicycle.inference.starts import starting_points
from epicycle.numerics.threads import Progress

_SCOUTING, _FINISHING = 60, 400
"""The evaluations that a climb may take from each start, and then from the best. Empirical."""
_CLEARLY_BETTER = 2.0
"""The gain in log-likelihood for which a longer cycle is taken: about that of a significant parameter."""
_MOST_RESTARTS = 8
"""How often a profile may come upon a better maximum before the fit is given up."""
_NEXT_TO_NOTHING = 1e-9
"""Expected counts that are all below this share of the largest count mean that the model has no epidemic."""


class Maximum(NamedTuple):
    """`profiles` has the ends for each unknown and then for log R0, if they were asked for."""

    objective: Objective
    best: Optimum
    profiles: list[Ends] | None


def _scout(objective: Objective, starts: int, seed: int, progress: Progress) -> Optimum | None:
    """The best of a short climb from each start. The search is left on the cycle that it had there, if any."""
    cycles, summits = objective.predict.cycles, []
    points = starting_points(objective, starts, seed, tell=lambda: progress(0, starts))
    for done, z in enumerate(points, start=1):
        # The cycle of another start is no guide to this one's.
        cycles.on_cycle = None
        summit = objective.climb(z, effort=_SCOUTING)
        if summit is not None:
            summits.append((summit, cycles.on_cycle))
        progress(min(done, starts), starts)
    if not summits:
        return None
    best, cycles.on_cycle = max(summits, key=lambda each: each[0].log_likelihood)
    return best


def _best_scouted(objectives: list[Objective], starts: int, seed: int, progress: Progress) -> tuple[Objective, Array]:
    """A longer cycle must be clearly better."""
    chosen: tuple[Objective, Optimum] | None = None
    for objective in objectives:
        best = _scout(objective, starts, seed, progress)
        if best is not None and (chosen is None or best.log_likelihood > chosen[1].log_likelihood + _CLEARLY_BETTER):
            chosen = objective, best
    if chosen is None:
        _refuse_the_start(objectives[0])
    return chosen[0], chosen[1].z


def _refuse_the_start(objective: Objective) -> NoReturn:
    """Nothing has worked, so say what is wrong at the values that the user gave."""
    scatters = objective.scatters(objective.unknowns.start)
    if scatters is not None:
        objective.comparison.require_possible(scatters)
    # Bad input, such as a pulse that takes more than there is, can name its own cause.
    if isinstance(objective.refusal, InputError):
        raise objective.refusal
    cause = f". At the given values, {objective.refusal}" if objective.refusal else ""
    raise NoAnswerError(f"the fit did not converge: the model could not be run from any start{cause}")


def _coordinate(index: int, z: Array) -> float:
    return float(z[index])


def _profiles(objective: Objective, best: Optimum, progress: Progress) -> list[Ends]:
    """The ends for each unknown, and then for log R0."""
    quantities: list[Quantity] = [partial(_coordinate, index) for index in range(len(best.z))]
    quantities.append(partial(log_r0, objective.unknowns))
    cycles = objective.predict.cycles
    at_best = cycles.on_cycle

    def end(quantity: Quantity, side: int) -> float | None:
        found = interval_end(objective, best, quantity, side)
        # A profile may end on another cycle, where two coexist.
        cycles.on_cycle = at_best
        return found

    ends = []
    for quantity in quantities:
        ends.append((end(quantity, -1), end(quantity, 1)))
        progress(len(ends), len(quantities))
    return ends


def _refuse_a_plateau(scatters: list[Scatter], best: Optimum) -> None:
    """A climb also stops where the likelihood is flat, and that is no maximum."""
    no_epidemic = all(abs(each.centres).max() < _NEXT_TO_NOTHING * abs(each.values).max() for each in scatters)
    if no_epidemic or not best.jacobian.any():
        raise NoAnswerError(
            "the fit did not converge: the expected counts are next to nothing, or do not depend on what is "
            "estimated. Check the flow, the units and the first cases, and give better starting values with "
            + by_interface(python="with_parameters", command="--set")
        )


def _maximise(objective: Objective, z: Array, intervals: bool, progress: Progress) -> tuple[Optimum, list[Ends] | None]:
    """The maximum from `z` and, if `intervals` are wanted, the ends of its profiles."""
    for _ in range(_MOST_RESTARTS):
        best = objective.climb(z, effort=_FINISHING)
        if best is None:
            break
        scatters = objective.scatters(best.z) or []
        objective.comparison.require_possible(scatters)
        if not best.converged:
            break
        _refuse_a_plateau(scatters, best)
        if not intervals:
            return best, None
        try:
            return best, _profiles(objective, best, progress)
        except Improved as better:
            z = better.z
    reached = objective.unknowns.values(z if best is None else best.z)
    values = listing(f"{name} = {value:.5g}" for name, value in reached.items())
    raise NoAnswerError(
        f"the fit did not converge: the likelihood was still rising at {values}. "
        f"Add {option_name('bounds')}, or estimate less"
    )


def maximum(objectives: list[Objective], *, starts: int, seed: int, intervals: bool, progress: Progress) -> Maximum:
    """There is one of `objectives` for each length of cycle to try, the shortest first."""
    # Wild guesses overflow, and the search turns back from them.
    with np.errstate(all="ignore"):
        objective, scouted = _best_scouted(objectives, starts, seed, progress)
        return Maximum(objective, *_maximise(objective, scouted, intervals, progress))
