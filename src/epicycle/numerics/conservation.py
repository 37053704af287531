"""Find the linear conservation laws of x' = f(t, x) from samples of f."""

from __future__ import annotations

import numpy as np

from epicycle.numerics.arrays import Array


def conserved(net: Array, gross: Array) -> Array:
    """Rows c with c · f = 0 at every sample. `gross` is f with all its terms taken as positive."""
    traffic = gross.max(axis=0, initial=0.0)
    traffic = np.where(traffic > 0, traffic, 1.0)
    _, sizes, directions = np.linalg.svd(net / traffic, full_matrices=False)
    laws = directions[sizes <= 1e-12 * np.sqrt(len(net))]
    return np.where(np.abs(laws) > 1e-14, laws, 0.0) / traffic


def free_moves(laws: Array, scale: Array) -> Array:
    """An orthonormal basis of the changes that keep the laws, with each component in units of `scale`."""
    return np.linalg.qr((laws * scale).T, mode="complete")[0][:, len(laws) :]
