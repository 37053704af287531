"""The R0 of the time-averaged rates, ρ(F̄ V̄⁻¹): what ignoring the seasons would give."""

from __future__ import annotations

import numpy as np

from epicycle.arrays import Array
from epicycle.numerics.periodic.pencil import Pencil


def spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0.0))


def block_average(block: Pencil, discrete: bool = False) -> float:
    """Of one irreducible block. Infinite if the averaged transitions do not decay."""
    new = block.matrices(block.means, block.scaled)
    leaving = discrete * np.eye(block.size) - block.matrices(block.means, ~block.scaled)
    receivers = new.any(axis=1)
    try:
        stays = np.linalg.solve(leaving, np.column_stack([np.eye(block.size)[:, receivers], np.ones(block.size)]))
        return spectral_radius(new[receivers] @ stays[:, :-1]) if stays[:, -1].min() > 0 else np.inf
    except np.linalg.LinAlgError:
        return np.inf


def averaged(pencil: Pencil, discrete: bool = False) -> float:
    return max((block_average(pencil.block(members), discrete) for members in pencil.cycles()), default=0.0)
