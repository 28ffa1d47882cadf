"""Newton's matrix: the generalised derivative of a system's residual."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from ..backend.phases import phase
from ..mesh.graph import MatrixAssembler, global_numbers
from .coefficients import NO_FLOORS
from .system import Array, System


class Jacobian:
    """One BAIJ matrix, which each call overwrites. Pinned rows and columns hold only a diagonal.

    `drift` is how much `follow_sets` has changed it since it was assembled, relative to its size
    on the smoothest functions.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._floors, self._weight = fd.Constant(NO_FLOORS), fd.Constant(1.0)
        self._assembler: MatrixAssembler | None = None
        self._gain: Array = np.empty(0)
        self.drift = 0.0

    def assemble(self, weight: float = 1, floors: tuple[float, float] = NO_FLOORS) -> PETSc.Mat:
        """Return the derivative at the iterate, with the adjoint equation times `weight`."""
        system = self._system
        self._floors.assign(floors)
        self._weight.assign(weight)
        if self._assembler is None:
            trial, (v, q) = fd.TrialFunction(system.space), fd.TestFunction(system.space)
            test = (v, self._weight * q)
            form = system.forms.derivative(system.iterate, system.gain, trial, test, self._floors)
            with phase("pattern"):
                self._assembler = MatrixAssembler(form, system.domain, "baij")
        with phase("Jacobians"):
            self._matrix = self._assembler.assemble()
            self._gain, self.drift = np.array(system.gain.dat.data_ro), 0.0
            if system.domain.anywhere(system.pinned):
                _pin(self._matrix, np.flatnonzero(system.pinned))
        return self._matrix

    @phase("Jacobians")
    def follow_sets(self) -> PETSc.Mat:
        """Return the last matrix with the present gain. Its reaction terms stay as they were.

        Only the cells that have changed their set are visited, which near a solution are few.
        """
        system, domain = self._system, self._system.domain
        gain, values = system.gain.dat.data_ro, domain.dg0.cell_node_map().values[:, 0]
        cells = np.flatnonzero((gain != self._gain)[values])
        changed = values[cells]
        vertices = domain.p1.cell_node_map().values[cells]
        # ∫ gain δp̄ v̄ gives each pair of a cell's vertices the same share.
        pairs = vertices.shape[1] ** 2
        shares = (gain[changed] - self._gain[changed]) * domain.cell_volumes()[changed] / pairs
        self._gain[changed] = gain[changed]
        mean_change = domain.comm.allreduce(np.abs(shares).sum()) * pairs / domain.volume
        self.drift += mean_change * system.response_time**2 * max(system.forms.attention, 1)

        pinned = fd.Function(system.space)
        pinned.dat.data_wo[:] = system.pinned
        unknowns = 2 * global_numbers(domain)[vertices, None] + np.arange(2, dtype=PETSc.IntType)
        unknowns[pinned.dat.data_ro_with_halos[vertices] > 0] = -1  # PETSc skips these.
        if len(cells):
            entries = np.repeat(shares[:, None], pairs, axis=1)
            self._matrix.setValuesRCV(unknowns[..., 0], unknowns[..., 1], entries, addv=True)
        self._matrix.assemble()
        return self._matrix

    def free(self) -> None:
        """Give back the matrix's memory now, since Python would find it only much later."""
        if self._assembler is not None:
            self._assembler.destroy()
        self._assembler, self._gain = None, np.empty(0)


def _pin(matrix: PETSc.Mat, rows: NDArray[np.integer]) -> None:
    """Clear these owned rows and their columns, but for a small share of the diagonal.

    Multigrid's interpolations know no pins. A 1 here would swamp the free unknowns of an
    aggregate, and a 0 would leave a coarse matrix singular where a whole aggregate is pinned.
    """
    diagonal = matrix.getDiagonal()
    matrix.zeroRowsColumns((rows + matrix.getOwnershipRange()[0]).astype(PETSc.IntType))
    sizes = np.abs(diagonal.array_r[rows])
    diagonal.array[rows] = 0.01 * np.where(sizes > 0, sizes, 1)
    matrix.setDiagonal(diagonal)
