"""The irreducible parts of a problem, of which the one with the largest number decides."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epicycle.arrays import Array
from epicycle.linear.kernel import Kernel
from epicycle.numerics.periodic.pencil import Pencil
from epicycle.threshold.methods import collocation
from epicycle.threshold.methods.cyclic import Ring, ring_of_block, ring_of_kernel
from epicycle.threshold.problem import Problem


@dataclass(frozen=True, eq=False)
class KernelPart:
    kernel: Kernel
    members: Array

    @property
    def counted(self) -> Array:
        return np.isin(self.members, self.kernel.rows[self.kernel.scaled])

    def assemble(self, blocks: Array) -> Array:
        """The operator on counted infections, from one square block for each entry of the kernel."""
        kernel, size = self.kernel, blocks.shape[-1]
        whole = np.zeros((len(self.members), size, len(self.members), size), dtype=blocks.dtype)
        for row, col, block in zip(kernel.rows, kernel.cols, blocks, strict=True):
            if row in self.members and col in self.members:
                whole[np.searchsorted(self.members, row), :, np.searchsorted(self.members, col)] += block
        return collocation.counted_part(whole.reshape(len(self.members) * size, -1), np.repeat(self.counted, size))


Part = Pencil | KernelPart


def parts(problem: Problem) -> list[Part]:
    if isinstance(problem, Kernel):
        found = [KernelPart(problem, members) for members in collocation.cycles(problem)]
        return [part for part in found if part.counted.any()]
    return [problem.pencil.block(members) for members in problem.pencil.cycles()]


def ring_of(part: Part) -> Ring | None:
    return ring_of_block(part) if isinstance(part, Pencil) else ring_of_kernel(part.kernel, part.members)
