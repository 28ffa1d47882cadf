"""Newton's matrix: the generalised derivative of a system's residual."""

from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from ..backend.assembly import MatrixAssembler
from ..backend.numbering import with_halo
from ..backend.phases import phase
from ..linear.blocks import add_to_diagonal
from ..linear.solver import LinearResult, LinearSolver
from ..mesh.graph import global_numbers, vertex_graph
from . import equations
from .closed_forms import on_facets
from .system import System
from .unknowns import WIDTH, Array, Unknowns

_LITTLE_DRIFT = 2
_STATE_BY_ADJOINT = np.outer(Unknowns(1, 0), Unknowns(0, 1))


class Jacobian:
    """One BAIJ matrix, which each call overwrites. Pinned rows and columns hold only a diagonal.

    `newton.interface.Linearisation` explains what this offers. `parameters` and `say` go to its
    linear solver.
    """

    def __init__(
        self,
        system: System,
        parameters: Mapping[str, Any],
        say: Callable[[str], None] = lambda _: None,
    ) -> None:
        self._system = system
        self._solver = LinearSolver(
            system.domain, parameters, say, system.coefficients.transport.slowest
        )
        self._damping, self._weight = fd.Constant((0.0, 0.0)), fd.Constant(1.0)
        self._assembler: MatrixAssembler | None = None
        self._gain: Array = np.empty(0)
        # How much `follow_sets` has changed the matrix, relative to its size on smooth functions.
        self._drift: float | None = None

    def assemble(
        self, weight: float = 1, damping: tuple[float, float] = (0, 0), slack: Array | None = None
    ) -> PETSc.Mat:
        system = self._system
        self._damping.assign(damping)
        self._weight.assign(weight)
        if self._assembler is None:
            at, trial = Unknowns(*system.iterate), Unknowns(*fd.TrialFunction(system.space))
            v, q = Unknowns(*fd.TestFunction(system.space))
            test, gain = Unknowns(v, self._weight * q), system.fields[1]
            form = equations.derivative(system.coefficients, at, gain, trial, test, self._damping)
            form = on_facets(form) if system.closed else form
            with phase("pattern"):
                self._assembler = MatrixAssembler(form, vertex_graph(system.domain), "baij")
        with phase("Jacobians"):
            self._matrix = self._assembler.assemble()
            if system.closed:
                fields = system.iterate, system.fields[1]
                system.closed.add_derivative(self._matrix, *fields, weight, damping)
            self._gain, self._drift = np.array(system.gain), None
            if slack is not None:
                add_to_diagonal(self._matrix, slack[:, None, None] * _STATE_BY_ADJOINT)
            if system.domain.anywhere(system.pinned):
                _pin(self._matrix, np.flatnonzero(system.pinned))
        return self._matrix

    @phase("Jacobians")
    def follow_sets(self) -> PETSc.Mat:
        """It visits the pieces that have changed their set, which near a solution are few."""
        system, change = self._system, self._system.gain - self._gain
        pieces = np.flatnonzero(change)
        vertices, entries = system.control.entries(pieces, change[pieces])
        self._gain[pieces] = system.gain[pieces]
        mean = system.comm.allreduce(np.abs(entries).sum()) / system.volume
        self._drift = (self._drift or 0) + mean * system.response_time**2 * max(system.attention, 1)

        numbers = WIDTH * global_numbers(system.domain)[vertices, None] + np.arange(
            WIDTH, dtype=PETSc.IntType
        )
        numbers[
            with_halo(system.space, system.pinned.astype(float))[vertices] > 0
        ] = -1  # PETSc skips these.
        if len(pieces):
            rows, columns = (np.ascontiguousarray(k.T) for k in Unknowns.of(numbers))
            self._matrix.setValuesRCV(rows, columns, entries, addv=True)
        self._matrix.assemble()
        return self._matrix

    def solve(self, right: Array, rtol: float, *, insist: bool = True) -> LinearResult:
        similar = self._drift is not None and self._drift < _LITTLE_DRIFT
        return self._solver.solve(self._matrix, right, rtol, similar=similar, insist=insist)

    def free(self) -> None:
        """Python would find the matrix's memory only much later."""
        self._solver.close()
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
