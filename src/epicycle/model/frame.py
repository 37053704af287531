"""What a model's structure has, whether its members are written out one by one or kept as vectors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from epicycle.arrays import Array
from epicycle.errors import InputError, unknown
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.graph import Expr
from epicycle.expressions.parser import canonical
from epicycle.expressions.program import Inputs, Program
from epicycle.model.clock import Clock
from epicycle.model.groups import Family, Groups, Role
from epicycle.model.hidden import Hidden
from epicycle.model.pulse import Pulse
from epicycle.model.reading.source import Source
from epicycle.model.statistical import Statistical

_TINY = 1e-300
"""Added to a denominator, it changes nothing but 0."""


def without_poles(rates: Sequence[Expr]) -> list[Expr]:
    """The rates with 0 / 0 as 0, for shares such as I / N of a population that has died out."""

    def visit(each: Expr, args: list[Expr]) -> Expr:
        if each.op == "div" and args[1].depends & ex.ON_STATE:
            return args[0] / (args[1] + _TINY)
        return ex.rebuild(each, args)

    return ex.fold(rates, visit)


class Rated(Protocol):
    """A flow, or the flows of one line of the file. `place` is its table and key."""

    @property
    def name(self) -> str: ...

    @property
    def rate(self) -> Expr: ...

    @property
    def place(self) -> tuple[str, str]: ...

    @property
    def pulse(self) -> Pulse | None: ...

    @property
    def quantity(self) -> Expr: ...

    @property
    def recurring(self) -> Expr: ...


@dataclass(frozen=True)
class Line:
    """A flow as the user reads it, with its indices. `new` and `infected` hold if they do for any member.

    `infected` says that it starts or ends in an infected compartment. The `rate` of a pulse is all that
    follows its route, of which `amount` and `times` are parts.
    """

    name: str
    route: str
    rate: str
    new: bool
    infected: bool
    amount: str = ""
    times: tuple[str, ...] = ()
    once: bool = False

    @property
    def is_pulse(self) -> bool:
        return bool(self.amount)


@dataclass(frozen=True, eq=False, kw_only=True)
class Frame(ABC):
    """Compartments are known by their place in `compartments`, and parameters, series and flows likewise.

    Every expression is in terms of those, time and the period alone. It is hashed by identity, as a key for
    what is cached. `lines` are the flows as the file has them, so equations have none. `notes` are the reader's
    warnings. A model that is split into its stages (`splitting`) has `hidden` compartments and flows, whose names
    are those of the file's own.
    """

    source: Source
    name: str
    kind: str
    time_unit: str | None
    period: Expr
    compartments: tuple[str, ...]
    infected: tuple[int, ...]
    series: tuple[str, ...]
    flows: Sequence[Rated]
    groups: Groups = field(default_factory=Groups)
    lines: tuple[Line, ...] = ()
    clocks: tuple[Clock, ...] = ()
    hidden: Mapping[Role, Hidden] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    statistical: Statistical = field(default_factory=Statistical)

    def __reduce__(self) -> tuple[Any, ...]:
        # The nodes go first, in order, so that pickling a deep expression does not recurse.
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return _unpickle, (ex.walk(self._every_expression), type(self), values)

    @abstractmethod
    def _other_expressions(self) -> list[Expr]:
        """All that its equations hold besides the period, the rates, the pulses and the definitions."""

    @abstractmethod
    def _definition_bodies(self) -> list[Expr]:
        """They are already put in where they are used, and are kept only to print their names."""

    @abstractmethod
    def _mapped(self, change: Callable[[Expr], Expr]) -> Self:
        """With `change` made to every expression that it holds."""

    @property
    @abstractmethod
    def parameter_names(self) -> tuple[str, ...]: ...

    @property
    @abstractmethod
    def flow_names(self) -> list[str]:
        """As results have them."""

    @property
    @abstractmethod
    def from_equations(self) -> bool: ...

    @property
    @abstractmethod
    def given_states(self) -> list[tuple[str, Expr]]:
        """The entries of [disease_free], each with its key."""

    @abstractmethod
    def program(self, outputs: Sequence[Expr]) -> Program:
        """What evaluates its expressions."""

    @abstractmethod
    def constants(self, settings: Mapping[str, Any]) -> tuple[Any, Any]:
        """The parameters and the period, where `settings` replace some formulas."""

    @abstractmethod
    def formulas_of(self, parameters: Collection[int]) -> list[Expr]:
        """The expressions that give the values of the `parameters` at some places. A vector may give others too."""

    @abstractmethod
    def initial_values(self, inputs: Inputs, start: float) -> Array:
        """The table [initial] at the time `start`, unchecked."""

    @property
    def rates(self) -> list[Expr]:
        return [flow.rate for flow in self.flows]

    @property
    def _acting(self) -> list[Expr]:
        of_pulses = [each for flow in self.flows if flow.pulse for each in flow.pulse.expressions]
        return [*self.rates, *of_pulses, *self._other_expressions()]

    @property
    def expressions(self) -> list[Expr]:
        """All but the period and those of the `statistical` tables."""
        return [*self._acting, *self._definition_bodies()]

    @cached_property
    def observed_series(self) -> frozenset[int]:
        """The places of the series that observations alone use."""
        observed = vectors.places_used(self.statistical.expressions, "series")
        if len(observed):
            observed = np.setdiff1d(observed, vectors.places_used(self._acting, "series"))
        return frozenset(observed.tolist())

    @property
    def _every_expression(self) -> list[Expr]:
        return [self.period, *self.expressions, *self.statistical.expressions]

    @cached_property
    def has_pulses(self) -> bool:
        return any(flow.pulse for flow in self.flows)

    @property
    def has_single_pulses(self) -> bool:
        """Whether any acts only once."""
        return any(flow.pulse and flow.pulse.once for flow in self.flows)

    @property
    def has_fixed_stages(self) -> bool:
        return any(clock.count is None for clock in self.clocks)

    def substituted(self, replacements: Mapping[Expr, Expr]) -> Self:
        """With some nodes replaced in all its expressions."""
        roots = self._every_expression
        change = dict(zip(roots, ex.substitute(roots, replacements), strict=True)).__getitem__
        return replace(self._mapped(change), statistical=self.statistical.mapped(change))

    def lengthened(self, laps: int) -> Self:
        """With a period of so many `laps` of its own. Seasons, windows and pulses keep to the old one."""
        return self.substituted({ex.PERIOD: ex.PERIOD / laps}).with_period(self.period * laps)

    def with_period(self, period: Expr) -> Self:
        return replace(self, period=period)

    def describe(self, flow: Rated) -> str:
        """A flow as messages name it."""
        if self.kind != "ode":
            return f"the {flow.place[0]} entry '{flow.name}'"
        if flow.pulse:
            return f"the amount of pulse '{flow.name}'"
        if self.from_equations:
            return f"the rate '{flow.name}' in the equation of '{flow.place[1]}'"
        return f"the rate of flow '{flow.name}'"

    def names(self, role: Role) -> Sequence[str]:
        """Those of all members."""
        if role == "parameters":
            return self.parameter_names
        return self.flow_names if role == "flows" else getattr(self, role)

    def shown(self, role: Role) -> Sequence[str]:
        """The names without those of hidden stages, which come last."""
        names = self.names(role)
        return names[: self.hidden[role].shown] if role in self.hidden else names

    def owners(self, role: Role) -> Array:
        """For each place, that of the shown one whose name it has: its own, unless it is hidden."""
        return self.hidden[role].owners if role in self.hidden else np.arange(len(self.names(role)))

    def with_hidden(self, role: Role, places: list[int]) -> list[int]:
        """Some of the shown, and all that must be added to them for the amounts that their names stand for."""
        return self.hidden[role].with_parts(places) if role in self.hidden else places

    def folded(self, role: Role, values: Array) -> Array:
        """The amounts of the shown, from `values` that have the hidden too on their last axis."""
        return self.hidden[role].folded(values) if role in self.hidden else values

    @cached_property
    def _places(self) -> dict[Role, dict[str, int]]:
        return {}

    def members(self, role: Role, text: str) -> list[int]:
        """The places of what a user means by `text`: one member, a bare name for all its members, or I[0-4, town].

        The list is empty if the model has no such name. A label or an index that does not fit is refused.
        A flow comes with its copies for hidden stages. A compartment is its first stage, where arrivals start: see
        `with_hidden` for all of it.
        """
        places = self._shown_members(role, text)
        return self.with_hidden(role, places) if role == "flows" else places

    def _shown_members(self, role: Role, text: str) -> list[int]:
        if role not in self._places:
            self._places[role] = {name: place for place, name in enumerate(self.shown(role))}
        for name in (text, canonical(text.strip())):
            if name in self._places[role]:
                return [self._places[role][name]]
        selection = self.groups.select(role, text)
        return [] if selection is None else selection.members

    def widest_first(self, values: Mapping[str, Any]) -> list[tuple[str, Any]]:
        """Values to set, in an order in which that of a member overrides that of its name, as in a file."""

        def breadth(text: str) -> int:
            selection = self.groups.select("parameters", text) or self.groups.select("compartments", text)
            return 1 if selection is None else selection.size

        return sorted(values.items(), key=lambda item: -breadth(item[0])) if self.groups.axes else list(values.items())

    def short_names(self, role: Role) -> list[str]:
        """The name of each family, and of all that is in none. A list of them stays short whatever the groups."""
        families = self.groups.indexed(role).values()
        owners: dict[int, Family] = {member: each for each in families for member in each.members.tolist()}
        return list(dict.fromkeys(owners[k].name if k in owners else name for k, name in enumerate(self.shown(role))))

    def unknown(self, role: Role, what: str, text: str) -> InputError:
        """The error for a name that `members` does not know."""
        return unknown(what, text, self.short_names(role))


def _unpickle(nodes: list[Expr], kind: type[Frame], values: Mapping[str, Any]) -> Frame:
    return kind(**values)
