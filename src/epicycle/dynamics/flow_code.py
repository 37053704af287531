"""What a run needs of a model's flows that does not depend on its values, and so is made once for a whole fit."""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np

from epicycle.arrays import Array
from epicycle.compiled.source import Scalar, series_shapes
from epicycle.expressions import graph as ex
from epicycle.expressions.derivative import linear_parts
from epicycle.model.inner import InnerModel
from epicycle.model.structure import Structure
from epicycle.model.timing import Timing


class FlowCode:
    """`ends` has each flow's source and target, with the number of compartments for nowhere."""

    def __init__(self, structure: Structure, series: tuple[tuple[int, str], ...]) -> None:
        self.structure = structure
        self.series = series
        self.timing = Timing(structure.rates)
        nowhere = len(structure.compartments)
        ends = [[nowhere if end is None else end for end in (flow.source, flow.target)] for flow in structure.flows]
        self.ends = np.array(ends, dtype=np.uint64)
        self.infected = np.isin(np.arange(nowhere), structure.infected)
        self.slopes = lru_cache(maxsize=8)(self._slopes)
        self.staying_empty = lru_cache(maxsize=8)(self._staying_empty)

    @cached_property
    def contagious(self) -> Array:
        """Which flows stop when nobody is infected."""
        parts = linear_parts(self.structure.rates, [ex.state(index) for index in self.structure.infected])
        return np.array([resting is ex.ZERO for resting, _ in parts])

    @cached_property
    def has_imports(self) -> bool:
        """Whether a flow into or out of the infected goes on when nobody is infected."""
        return bool(self.structure.stoichiometry[~self.contagious][:, self.infected].any())

    @cached_property
    def linear(self) -> Array:
        """The compartments that can be scaled up together in a deep trough: the infected, unless there are imports."""
        return np.zeros_like(self.infected) if self.has_imports else self.infected

    def _staying_empty(self, empty: frozenset[int], unset: tuple[int, ...]) -> frozenset[int]:
        """Those of the `empty` compartments that nothing can ever fill, where the parameters `unset` are 0."""
        zero_parameters = dict.fromkeys(map(ex.parameter, unset), ex.ZERO)
        slopes = ex.substitute(self.structure.slopes(self.structure.rates), zero_parameters)
        while True:
            there = ex.substitute(slopes, dict.fromkeys(map(ex.state, empty), ex.ZERO))
            filled = {index for index in empty if there[index] is not ex.ZERO}
            if not filled:
                return empty
            empty -= filled

    def _slopes(self, empty: frozenset[int]) -> Scalar:
        """The right-hand side, with the compartments that stay `empty` cut out of it.

        A stiff solver mixes all compartments in its linear algebra. Rounding would put a trace of
        infection where there is none, and in time that trace would grow into an epidemic.
        """
        rates = ex.substitute(self.structure.rates, dict.fromkeys(map(ex.state, empty), ex.ZERO))
        slopes = self.structure.slopes(rates)
        return Scalar([ex.ZERO if index in empty else slope for index, slope in enumerate(slopes)], self.series)

    @cached_property
    def rates(self) -> Scalar:
        return Scalar(self.structure.guarded_rates, self.series)


_cached = lru_cache(maxsize=32)(FlowCode)


def flow_code(model: InnerModel) -> FlowCode:
    return _cached(model.structure, series_shapes(model.series_data))
