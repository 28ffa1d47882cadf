"""A smoother for slow diffusion: exact solves on overlapping columns that run through time.

Where ∂t outweighs diffusion, Newton's matrix has almost no diagonal and ILU is unstable.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from firedrake.petsc import PETSc

from ..mesh.domain import Domain
from ..mesh.simplices import Array, Indices

OPTIONS = {"pc_type": "asm", "pc_asm_overlap": 2, "sub_pc_type": "lu"}
BYTES_PER_VERTEX = 20_000
_MOST_VERTICES = 1500


def attach(pc: PETSc.PC, domain: Domain, interpolations: Sequence[PETSc.Mat], width: int) -> None:
    """Give each smoother of a multigrid its columns. The interpolations are finest first."""
    places = domain.owned_vertices()[:, :-1] - domain.lower[:-1]
    for level, interpolation in zip(range(len(interpolations), 0, -1), interpolations, strict=True):
        first, _ = interpolation.getOwnershipRange()
        # Rounding keeps vertices that lie above each other in one column.
        rounded = np.round(places / domain.lengths[:-1].max(), 6)
        columns = [
            PETSc.IS().createBlock(width, (first + rows).astype(PETSc.IntType), PETSc.COMM_SELF)
            for rows in _split(rounded, np.arange(len(places)))
        ]
        smoother = pc.getMGSmoother(level).getPC()
        smoother.setType("asm")  # It reads its options only later.
        smoother.setASMLocalSubdomains(len(columns), columns)
        places = _coarser(places, interpolation)


def _split(places: Array, rows: Indices) -> Iterator[Indices]:
    """Halve along the widest axis until the parts are small, or have no width."""
    if len(rows) <= _MOST_VERTICES or not np.any(widths := np.ptp(places[rows], axis=0)):
        yield rows
        return
    along = places[rows, np.argmax(widths)]
    is_low = along < (along.min() + along.max()) / 2
    yield from _split(places, rows[is_low])
    yield from _split(places, rows[~is_low])


def _coarser(places: Array, interpolation: PETSc.Mat) -> Array:
    """Return the mean place of each coarse function's support."""
    pointers, indices, values = interpolation.getValuesCSR()
    weights = PETSc.Mat().createAIJ(
        interpolation.getSizes(), csr=(pointers, indices, values**2), comm=interpolation.comm
    )
    (coarse, fine), sums = weights.createVecs(), []
    for moment in (1, *places.T):
        fine.array[:] = moment
        weights.multTranspose(fine, coarse)
        sums.append(coarse.array_r.copy())
    weights.destroy()
    return np.asarray(np.transpose(sums[1:] / np.where(sums[0] > 0, sums[0], 1)))
