"""Where particles start: [initial] in whole individuals, with each particle's own values put in."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from epicycle.arrays import Array
from epicycle.dynamics import individuals
from epicycle.dynamics.arguments import setting
from epicycle.dynamics.particles.varying import Varying
from epicycle.dynamics.system import starting_state
from epicycle.dynamics.vector_system import system_of
from epicycle.errors import InputError, NoAnswerError, listing, warn
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.graph import Expr
from epicycle.expressions.vector_program import VectorProgram
from epicycle.model.array_structure import ArrayStructure
from epicycle.model.frame import Frame
from epicycle.model.grouped import GroupedModel, any_size
from epicycle.model.inner import InnerModel
from epicycle.model.structure import Structure
from epicycle.numerics.stepping.follow import Point

_MOST_EXACT = 2**52
"""Beyond this a float cannot tell a whole number from a fraction."""
_PLAINLY_COUNTS = 1000
"""A name with groups whose largest member starts above this is no share, nor a percentage, so it may be rounded."""
_LOOKS = 25
"""So many times in the first period show whether a population grows."""
_MUCH = 0.25
"""A change of the first cases by this share shows in a likelihood."""

Entry = tuple[Array, Expr]
"""Some compartments, and the formula of their initial values."""


def _entries(structure: Frame) -> list[Entry]:
    """Those of [initial], each after all that it uses."""
    if isinstance(structure, ArrayStructure):
        return [(members, formula) for members, formula, _ in structure.initial]
    assert isinstance(structure, Structure)
    formulas = {ex.state(place): formula for place, formula in structure.initial.items()}
    return [(np.array([leaf.value]), formulas[leaf]) for leaf, _ in ex.dependency_order(formulas)]


def _following(entries: Sequence[Entry], marked: Array, is_cause: Callable[[Expr], bool]) -> list[Entry]:
    """The entries that are a cause, or that read a `marked` column. Their compartments are then marked too."""
    found = []
    for members, formula in entries:
        if is_cause(formula) or marked[vectors.places_used([formula], "state")].any():
            marked[members] = True
            found.append((members, formula))
    return found


def maybe_estimated(model: InnerModel | GroupedModel, original: InnerModel | GroupedModel, start: float) -> Array:
    """For a model that a search has made of the `original`: which initial values it has set, or a parameter does."""
    marked = model.initial_state(start) != original.initial_state(start)
    _following(_entries(model.structure), marked, lambda formula: bool(formula.depends & ex.ON_PARAMETER))
    return marked


class OwnStarts:
    """What differs between particles in [initial]: the compartments that are `named`, and all that `follow`."""

    def __init__(self, varying: Varying) -> None:
        size = len(varying.structure.compartments)
        self._places, self._columns = np.array(list(varying.compartments.items()), dtype=int).reshape(-1, 2).T
        self.named = np.isin(np.arange(size), self._places)
        marked = np.append(self.named, np.ones(varying.first + len(varying.names) - size, dtype=bool))
        entries = _entries(varying.structure) if varying.names else []
        formulas = varying.per_particle([formula for _, formula in entries])
        own = [(members, formula) for (members, _), formula in zip(entries, formulas, strict=True)]
        self._programs = [
            (members, VectorProgram([each])) for members, each in _following(own, marked, lambda _: False)
        ]
        self.follow = marked[:size]

    def states(self, model: InnerModel | GroupedModel, start: float, rows: Array, state: Array | None) -> Array:
        """In the model's units, for the `rows` of a swarm, which hold what varies and serve as room to work in.

        A given `state` is kept but for what is named, and what it has from [initial].
        """
        if state is not None and (state.ndim > 1 or not self.follow.any()):
            return state
        shared = _from_initial(model, start, quiet=True) if state is None else model.initial_state(start)
        if not self.follow.any():
            return shared
        own = rows[:, : len(shared)]
        own[:] = shared
        own[:, self._places] = rows[:, self._columns]
        for members, program in self._programs:
            own[:, members] = program(model.inputs, start, rows)
            own[:, self._places] = rows[:, self._columns]
        return own if state is None else np.where(self.named | np.isclose(state, shared, atol=0), own, state)


own_starts = lru_cache(maxsize=32)(OwnStarts)


def values_of(model: InnerModel | GroupedModel, varying: Varying, start: float) -> Array:
    """The model's own value for each name that varies. For several members, it is that of one of them."""
    row = np.full(varying.first + len(varying.names), np.nan)
    for place, column in varying.parameters.items():
        row[column] = model.inputs.parameters[place]
    if varying.compartments:
        row[list(varying.compartments.values())] = model.initial_state(start)[list(varying.compartments)]
    return row[varying.first :]


def _from_initial(model: InnerModel | GroupedModel, start: float, *, quiet: bool) -> Array:
    """[initial], in the model's units."""
    if not model.structure.initial and len(model.infected) < len(model.compartments):
        raise InputError("a stochastic run needs whole numbers of individuals, and the model has no [initial] table")
    return starting_state(model, start, quiet=quiet)


def _rounded_on_an_orbit(model: InnerModel | GroupedModel, counts: Array) -> Array:
    """Which of the `counts` of a start on an orbit may be rounded: the uninfected, unless they look like shares."""
    uninfected = ~np.isin(np.arange(len(counts)), model.structure.infected)
    return uninfected & (counts[uninfected].max(initial=0.0) > 1)


def _look_like_shares(model: InnerModel | GroupedModel, counts: Array) -> Array:
    """Whether each compartment is of a population that is too small to be counted, though not all of it is cases."""
    found = np.full(len(counts), counts.sum() < 1)
    for members in individuals.populations(model.structure):
        uninfected = np.setdiff1d(members, model.structure.infected)
        found[members] |= counts[members].sum() < individuals.FEWEST and counts[uninfected].any()
    return found


def _require_whole(model: InnerModel | GroupedModel, scales: Array, counts: Array, loose: Array) -> None:
    """Refuse `counts` that are not to be rounded, and warn of those that are.

    A share seldom gives a whole number of individuals, so it is rounded. A count is not, unless it is one of many
    members, as when a town's people are shared among the ages. What is `loose`, as an estimate or an orbit is, is
    never whole, and is rounded without a word unless it looks like a share.
    """
    is_broken = (counts > _MOST_EXACT) | (np.abs(counts - np.round(counts)) > 1e-9 * np.maximum(counts, 1e-3))
    if (is_broken & loose).any():
        is_broken &= ~loose | (counts > _MOST_EXACT) | ((scales == 1) & _look_like_shares(model, counts))
    is_count = np.zeros(len(counts), dtype=bool)
    for family in model.families.indexed("compartments").values():
        is_count[family.members] = _PLAINLY_COUNTS < counts[family.members].max() <= _MOST_EXACT
    rounded = []
    for place in np.flatnonzero(is_broken).tolist():
        name, value, scale = model.compartments[place], float(counts[place]), scales[place]
        if scale == 1 and not is_count[place]:
            raise InputError(
                f"a stochastic run counts individuals, but '{name}' starts at {value:.10g}. "
                f"Give whole numbers, as with {setting(name, max(round(min(value, 1e15)), 1))}, and rates that suit "
                "counts. If the values are shares, say how many a value of 1 stands for in a table [individuals]"
            )
        if value > _MOST_EXACT or (round(value) == 0 and not is_count[place]):
            raise InputError(
                f"by [individuals], '{name}' starts with {value:.4g} individuals, which a stochastic run cannot "
                f"count. For one individual, use {setting(name, f'{1 / scale:.10g}')}"
            )
        rounded.append(f"{name} from {value:.10g} to {round(value)}")
    if rounded:
        warn(f"the start is rounded to whole individuals: {listing(rounded, 8)}")


def checked_counts(
    model: InnerModel | GroupedModel, scales: Array, start: float, state: Array | None, loose: Array
) -> Array:
    """[initial], or else the first row of a given `state`, in individuals, if it may be rounded."""
    if state is None:
        counts = _from_initial(model, start, quiet=False) * scales
    else:
        counts = np.atleast_2d(state)[0] * scales
        loose = loose | _rounded_on_an_orbit(model, counts) | (state.ndim > 1)
    _require_whole(model, scales, counts, loose)
    return counts


def warn_of_rounded_cases(model: InnerModel | GroupedModel, counts: Array) -> None:
    """The first cases decide whether anything happens, so rounding must not change them much without a word."""
    cases = counts[list(model.structure.infected)]
    given, whole = cases.sum(), cases.round().sum()
    if abs(whole - given) > _MUCH * given:
        name = model.infected[int(cases.argmax())]
        warn(
            f"the infected start with {given:.3g} individuals, which a stochastic run rounds to "
            f"{f'{whole:,.0f}' if whole else 'no case at all'}. Give a whole number, as with {setting(name, 1)}. "
            f"If a fit found it, fit again with a bound of one individual on it, or with a later start"
        )


def impossible(counts: Array) -> Array:
    """Which of some rounded `counts` no particle can start with."""
    return ~((counts >= 0) & (counts <= _MOST_EXACT))


def impossible_start(model: InnerModel | GroupedModel, varying: Varying, row: Array) -> InputError:
    """The error for a `row` of a swarm that has such a count."""
    place = int(impossible(row[: len(model.compartments)]).argmax())
    name, own = model.compartments[place], zip(varying.names, row[varying.first :], strict=True)
    where = f" where {listing(f'{each} = {value:.6g}' for each, value in own)}" if varying.names else ""
    message = f"the initial value of '{name}' comes to {row[place]:g} individuals{where}"
    return model.fault(message, ("initial", name), "It must be 0 or more, and few enough to count.")


def warn_of_shares(model: InnerModel | GroupedModel, state: Array, start: float, end: float) -> None:
    """Whole numbers can be shares too, as S = 1 is. They are not if the population goes on to grow."""
    times = np.linspace(start, min(end, start + model.period), _LOOKS)
    groups = individuals.seeming_shares(model, times, np.tile(state, (len(times), 1)))
    if groups:
        with contextlib.suppress(NoAnswerError):
            groups = individuals.seeming_shares(
                model, times, system_of(any_size(model)).path(Point(state), times).states
            )
    if groups:
        warn(individuals.shares_note(model, groups, "These runs take a value of 1 for one individual"))
