"""Give the first cases back to where they were infected, to start the search for the disease-free state."""

from __future__ import annotations

from epicycle.model.program import Inputs
from epicycle.model.structure import Structure
from epicycle.numerics.arrays import Array


def healthy_start(structure: Structure, inputs: Inputs, initial: Array) -> Array:
    """The initial state with the infected given back, shared among their origins by size.

    `initial` has the compartments on its last axis.
    """
    state = initial.copy()
    for index in structure.infected:
        if initial[..., index].any() and (homes := structure.origins(index)):
            sizes = initial[..., homes]
            sizes[..., 0] += sizes.sum(axis=-1) == 0
            state[..., homes] += initial[..., [index]] * sizes / sizes.sum(axis=-1, keepdims=True)
        state[..., index] = 0.0
    return state
