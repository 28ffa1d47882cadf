"""The smoothers of a plan's levels: our `ilu`, or one of PETSc's that a user has asked for."""

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from ..backend.phases import phase
from ..mesh.arrays.simplices import Array
from ..mesh.broken import Broken
from ..mesh.domain import Domain
from ..mesh.shapes.box import find_box
from ..mesh.shapes.cylinder import cylinder_of
from .blocks import add_to_pairs, copied
from .coarsening import layers
from .ilu import Ilu
from .low_rank import LowRank


class Smoothers:
    """They have so much `fill` on the finest level, at depth zero, and on the others.

    A smoother that `is_users`, or any other preconditioner, works on one of the `stand_ins`, a
    matrix with all that ours would add to the diagonal.
    """

    def __init__(
        self, domain: Domain, fill: tuple[int, ...], is_users: bool, is_stiff: bool
    ) -> None:
        self._is_stiff = is_stiff
        self._domain, self._fill, self._is_users = domain, fill, is_users
        self._own: dict[int, Ilu] = {}
        self.stand_ins: dict[int, PETSc.Mat] = {}

    @phase("factors")
    def take(
        self, pc: PETSc.PC | None, depth: int, matrix: PETSc.Mat, terms: Sequence[LowRank]
    ) -> None:
        """Set a level's smoother `pc` up, if it has one. Terms count as the sums of their rows."""
        is_own, added = pc is not None and not self._is_users, None
        if terms or (pc is not None and self._is_users):
            width = matrix.getBlockSize()
            added = np.zeros((matrix.local_size[0] // width, width // 2, 2, 2))
            for term in terms:
                added[:, term.row // 2, term.row % 2, term.column % 2] += term.row_sums()
        if pc is not None:
            fill = self._fill[min(depth, 1)]
            ilu = self._own.get(depth) or Ilu(
                matrix, fill, self._keys(matrix, depth), self._is_stiff
            )
            added = ilu.take(matrix, added)
            if is_own and depth not in self._own:
                self._own[depth] = ilu
                pc.setType("python")
                pc.setPythonContext(ilu)
        if not is_own and added is not None:
            self.stand_ins[depth] = copied(matrix, self.stand_ins.get(depth))
            add_to_pairs(self.stand_ins[depth], added)

    def destroy(self) -> None:
        """Free the matrices."""
        for matrix in self.stand_ins.values():
            matrix.destroy()

    def _keys(self, matrix: PETSc.Mat, depth: int) -> Array | None:
        """Return those with which the smoother sweeps through time, if the level has such times."""
        domain = self._domain
        is_box = find_box(domain.unbroken) is not None
        is_layered = isinstance(domain, Broken) or cylinder_of(domain) is not None
        if domain.dimension == 1 or not (is_box or (is_layered and not depth)):
            return None
        if depth:  # A box's own numbers rise with time.
            return np.zeros(matrix.local_size[0] // matrix.getBlockSize())
        return layers(domain)[: domain.owned].astype(float)
