"""The tables [observations], [noise] and [priors], as they were read.

They are no part of the equations, so nothing that works on those sees them. They keep the file's own compartments,
and know flows only by name, as equations have none until they are read and may be read again. `observed`, `noise`
and `priors` find their places in whichever form of the model they are given.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from epicycle.expressions.graph import Expr
from epicycle.model.reading.source import Place


@dataclass(frozen=True, eq=False)
class Statement:
    """One entry, `key` = `text`. That of [noise] has no `law`, and its one argument is sigma.

    Each argument is a vector. An observation's has an entry for each of its `columns`, and any other has one for
    each combination of `indices`.
    """

    place: Place
    key: str
    text: str
    law: str
    arguments: tuple[Expr, ...]
    indices: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()


class Counted(NamedTuple):
    """A count(`flow`) where it stands: at `span` in the `value` of the entry at `place`."""

    flow: str
    place: Place
    value: str
    span: tuple[int, int]


@dataclass(frozen=True, eq=False)
class Statistical:
    """`columns` are those of all `observations`, in order.

    In their arguments, the states after the file's compartments are the counts of the flows named in `tallies`,
    which have labels in place of the indices that `counted` have.
    """

    observations: tuple[Statement, ...] = ()
    columns: tuple[str, ...] = ()
    tallies: tuple[str, ...] = ()
    counted: tuple[Counted, ...] = ()
    noise: tuple[Statement, ...] = ()
    priors: tuple[Statement, ...] = ()

    @property
    def expressions(self) -> list[Expr]:
        return [argument for each in (*self.observations, *self.noise, *self.priors) for argument in each.arguments]

    def mapped(self, change: Callable[[Expr], Expr]) -> Statistical:
        """With `change` made to each of its expressions."""

        def table(entries: tuple[Statement, ...]) -> tuple[Statement, ...]:
            return tuple(replace(each, arguments=tuple(map(change, each.arguments))) for each in entries)

        return replace(self, observations=table(self.observations), noise=table(self.noise), priors=table(self.priors))
