"""A model in which a parameter is multiplied by a factor for a part of each period."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from epicycle.errors import InputError
from epicycle.expressions import graph as ex
from epicycle.expressions import vectors
from epicycle.expressions.functions import window
from epicycle.expressions.graph import Expr
from epicycle.expressions.operations import ARITHMETIC
from epicycle.model.any_model import AnyModel
from epicycle.model.array_structure import Assignment
from epicycle.model.frame import Frame
from epicycle.model.grouped import GroupedModel
from epicycle.model.groups import Family
from epicycle.model.inner import InnerModel

START = "campaign start"
"""The name of the added parameter. Its space keeps it apart from any name of the user's."""


def _in_no_rate(name: str) -> InputError:
    return InputError(f"'{name}' is in no rate, so it cannot be changed for a part of the year")


def _acting(structure: Frame) -> list[Expr]:
    """The rate of each flow and the amount of each pulse. A window does not move a pulse's time."""
    return [flow.quantity for flow in structure.flows]


def _followers(model: InnerModel, targets: set[Expr]) -> dict[Expr, Expr]:
    """The formula of each parameter that is defined from `targets`, and so changes with them."""
    formulas = {
        ex.parameter(index): formula
        for index, (name, formula) in enumerate(model.structure.parameters.items())
        if name not in model.settings and ex.parameter(index) not in targets
    }
    return {leaf: formula for leaf, formula in ex.inline(formulas).items() if targets.intersection(ex.walk([formula]))}


def _shapes_a_delay(targets: set[Expr], rates: list[Expr]) -> bool:
    """Whether one of `targets` is inside a function of the age of infection, as g is in exp(-g x)."""
    for node in ex.walk(rates, ex.ON_AGE):
        only_scales = node.op in ARITHMETIC or (node.op == "div" and not node.args[1].depends & ex.ON_AGE)
        if not only_scales and targets.intersection(ex.walk([node])):
            return True
    return False


def _of_members(model: InnerModel, name: str, scale: Expr) -> InnerModel:
    structure = model.structure
    targets = set(map(ex.parameter, structure.members("parameters", name)))
    acting = _acting(structure) + list(structure.disease_free.values())
    acting += [each for wait in structure.waits for each in wait.expressions]
    before = ex.substitute(acting, _followers(model, targets))
    if targets.isdisjoint(ex.walk(before)):
        raise _in_no_rate(name)
    if _shapes_a_delay(targets, before):
        raise InputError(
            f"'{name}' shapes a delay of the kernel, which a window in t cannot change. Write the model as flows"
        )
    after = dict(zip(acting, ex.substitute(before, {target: target * scale for target in targets}), strict=True))
    changed = replace(
        structure,
        flows=tuple(flow.with_quantity(after[flow.quantity]) for flow in structure.flows),
        disease_free={index: after[value] for index, value in structure.disease_free.items()},
        waits=tuple(wait.mapped(after.__getitem__) for wait in structure.waits),
        parameters={**structure.parameters, START: ex.ZERO},
    )
    return replace(model, structure=changed)


def _substitution(model: GroupedModel, name: str, scale: Expr) -> Callable[[Sequence[Expr]], list[Expr]]:
    """What puts the scaled parameter, and those that follow it, into any expressions."""
    structure = model.structure
    count = len(structure.parameter_names)
    targets = np.array(structure.members("parameters", name))
    parts = [(targets, vectors.leaves("parameter", targets) * scale)]
    fixed = [*targets, *(structure.members("parameters", each)[0] for each in model.settings), count]

    def substituted(roots: Sequence[Expr]) -> list[Expr]:
        places = np.sort(np.concatenate([members for members, _ in parts]))
        return vectors.with_leaves("parameter", roots, places, vectors.gather(vectors.assemble(count, parts), places))

    for members, formula, _ in structure.parameters:
        [changed], free = substituted([formula]), np.flatnonzero(~np.isin(members, fixed))
        if changed is not formula and len(free):
            parts.append((members[free], vectors.gather(changed, free)))
    return substituted


def _of_vectors(model: GroupedModel, name: str, scale: Expr) -> GroupedModel:
    structure, substituted = model.structure, _substitution(model, name, scale)
    acting = _acting(structure)
    after = dict(zip(acting, substituted(acting), strict=True))
    disease_free = tuple(each._replace(value=substituted([each.value])[0]) for each in structure.disease_free)
    if list(after) == list(after.values()) and all(
        a.value is b.value for a, b in zip(disease_free, structure.disease_free, strict=True)
    ):
        raise _in_no_rate(name)
    # The start becomes the last parameter, and the period, which comes after them all, moves up by one.
    last = np.array([len(structure.parameter_names)])
    formulas = [
        each._replace(members=last + 1) if each.members[0] == last[0] else each for each in structure.parameters
    ]
    families = {**structure.groups.parameters, START: Family(START, (), np.zeros(1, dtype=np.intp), last)}
    changed = replace(
        structure,
        flows=tuple(flows.with_quantity(after[flows.quantity]) for flows in structure.flows),
        disease_free=disease_free,
        parameters=(*formulas, Assignment(last, ex.ZERO, ("parameters", START))),
        groups=replace(structure.groups, parameters=families),
    )
    return replace(model, structure=changed)


def with_campaign(model: AnyModel, name: str, factor: float, duration: float) -> AnyModel:
    """The model with the parameter scaled inside a window, whose start is the new parameter `START`."""
    start = ex.parameter(len(model.structure.parameter_names))
    scale = 1 + (factor - 1) * window(ex.TIME, start, start + duration)
    if isinstance(model, GroupedModel):
        return _of_vectors(model, name, scale)
    return _of_members(model.written_out, name, scale)
