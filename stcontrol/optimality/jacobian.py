"""Newton's matrix: the generalised derivative of a system's residual."""

from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_type

from ..backend.assembly import MatrixAssembler
from ..backend.numbering import with_halo
from ..backend.phases import phase
from ..linear.blocks import add_entries, add_to_entry, pin
from ..linear.low_rank import Factor, LowRank
from ..linear.solver import LinearResult, LinearSolver
from ..mesh.parallel.graph import global_numbers, vertex_graph
from ..mesh.parallel.rows import Sparse
from . import equations
from .condensed import ByMultigrid, BySlabs, are_slabs_best
from .stored_heat import Block
from .system import System, unknowns_in
from .unknowns import WIDTH, Array, Unknowns

# The levels of the last matrix serve one whose sets have changed it by less than this.
_LITTLE_DRIFT = 2
# From this Biot number on, a wall's rows would hide all others from the linear solver's tolerance.
_STIFF = 1e3


class Jacobian:
    """One BAIJ matrix, which each call overwrites, plus the `terms` of low rank.

    Unknowns and equations are in their units. Pinned rows and columns hold only a diagonal.
    `newton.interface.Linearisation` explains what this offers. `parameters` and `say` go to its
    linear solver.
    """

    def __init__(
        self,
        system: System,
        parameters: Mapping[str, Any],
        say: Callable[[str], None] = lambda _: None,
    ) -> None:
        self._system, k = system, system.coefficients
        diffusion = k.slowest_diffusion, max(c.transport.fastest for c in k.components)
        is_stiff = system.domain.largest(np.asarray(system.stiffness)) > _STIFF
        weights = Unknowns(1 / system.stiffness, 1.0).array().ravel() if is_stiff else None
        self._solver = LinearSolver(system.domain, parameters, say, diffusion, weights)
        self._count, self._sizes, self._forces = len(k.sizes), k.sizes, k.forces
        self._damping, self._weight = fd.Constant((0.0, 0.0, *k.sizes)), fd.Constant(1.0)
        self._assembler: MatrixAssembler | None = None
        self._slope: Array = np.empty(0)
        self.terms: list[LowRank] = []
        self._factors: dict[int, tuple[Sparse, Factor, Factor]] = {}
        # How much `follow_sets` has changed the matrix, relative to its size on smooth functions.
        self._drift: float | None = None
        self._is_users = bool(parameters)

    def assemble(
        self, weight: float = 1, damping: tuple[float, float] = (0, 0), slack: Array | None = None
    ) -> PETSc.Mat:
        system = self._system
        if slack is None and self._lasts(damping):
            return self._reweighted(weight)
        self._settings, self._is_relaxed = (weight, damping), slack is not None
        self._damping.assign((*damping, *self._sizes))
        self._weight.assign(weight)
        self._assembler = self._assembler or self._new_assembler()
        with phase("Jacobians"):
            operator, self._slope = system.control.operator, system.iterate.control.slope
            if self._slope_field is not None:
                operator.write(self._slope, self._slope_field, "write_slope")
            if self._z is not None:
                operator.write(system.iterate.z, self._z)
            matrix = self._matrix = self._assembler.assemble()
            self._add_stored_heat(weight, 1 - damping[0])
            for cost in system.objective.on_arrays:
                for c, curvature in cost.matrices(system.iterate.u):
                    self._subtract(c, curvature, weight)
            self._drift = None
            for c in range(self._count if slack is not None else 0):
                add_to_entry(matrix, *self._slots(c), np.asarray(slack)[c :: self._count])
            if self._count > 1 or self._forces[0] != 1:
                left, right = matrix.createVecs()
                left.array.reshape(-1, WIDTH)[:] = 1 / system.equation_units
                right.array.reshape(-1, WIDTH)[:] = system.units
                matrix.diagonalScale(left, right)
            if system.domain.anywhere(system.pinned):
                pin(matrix, np.flatnonzero(system.pinned))
            self._of_the_bounds: float | Array = 0.0
            self._follow_bounds()
            self._find_terms()
        return matrix

    def follow_sets(self) -> PETSc.Mat:
        """It visits the pieces that have changed their set, which near a solution are few."""
        if self._system.control.operator.changes_all_entries:
            return self.assemble(*self._settings)
        with phase("Jacobians"):
            self._follow_slope()
            self._find_terms()
        return self._matrix

    def solve(
        self, right: Array, rtol: float, *, insist: bool = True, again: bool = False
    ) -> LinearResult:
        similar = again or (self._drift is not None and self._drift < _LITTLE_DRIFT)
        found = self._solver.solve(
            self._matrix,
            right / self._system.equation_units,
            rtol,
            similar=similar,
            same=again,
            recurs=self._is_relaxed,  # The descent corrects its steps.
            insist=insist,
            terms=self.terms,
        )
        return found._replace(values=found.values * self._system.units)

    def condensed(self, pieces: Any, kept: float, *, has_field: bool) -> BySlabs | ByMultigrid:
        system, weight = self._system, self._settings[0]
        count = system.comm.allreduce(len(pieces))
        if has_field or self._is_users or not are_slabs_best(system, count):
            return ByMultigrid(system, self, weight, kept, pieces)
        return BySlabs(system, self._matrix, weight, kept)

    def free(self) -> None:
        """Python would find the matrix's memory only much later."""
        self._solver.close()
        if self._assembler is not None:
            self._assembler.destroy()
        self._assembler, self._slope, self.terms, self._factors = None, np.empty(0), [], {}

    def _lasts(self, damping: tuple[float, float]) -> bool:
        """Return whether the iterate enters only by the control's sets and the state's bounds."""
        if self._assembler is None or self._varies or self._is_relaxed:
            return False
        return self._damping not in self._constants or damping == self._settings[1]

    @phase("Jacobians")
    def _reweighted(self, weight: float) -> PETSc.Mat:
        factors = self._matrix.createVecLeft()
        factors.array.reshape(-1, WIDTH)[:] = Unknowns(1, weight / self._settings[0]).array()
        self._matrix.diagonalScale(factors)
        self._follow_slope()
        self._settings, self._drift = (weight, self._settings[1]), None
        self._follow_bounds()
        self._find_terms()
        return self._matrix

    def _follow_slope(self) -> None:
        """Put the control's present slope in the place of the one that the matrix has."""
        operator, slope = self._system.control.operator, self._system.iterate.control.slope
        for c, part, change in operator.each(slope - self._slope):
            vertices, entries = part.entries(change)
            self._add(c, vertices, entries / self._forces[c] ** 2)
        self._slope = slope
        self._matrix.assemble()

    def _follow_bounds(self) -> None:
        """Put the bounds' present curvature in the place of the one that the matrix has."""
        system = self._system
        if system.bounds is None:
            return
        diagonal = system.bounds.diagonal(system.iterate.u) * system.sizes**2
        diagonal[system.pinned.any(axis=1)] = 0
        change = self._settings[0] * (self._of_the_bounds - diagonal)
        if not system.domain.anywhere(change != 0):
            return
        for c in range(self._count):
            column, row = self._slots(c)
            add_to_entry(self._matrix, row, column, change[c :: self._count])
        self._of_the_bounds = diagonal

    def _new_assembler(self) -> MatrixAssembler:
        system = self._system
        trial = unknowns_in(fd.TrialFunction(system.space))
        v, q = unknowns_in(fd.TestFunction(system.space))
        operator = system.control.operator
        z, slope = operator.blank(), operator.blank()
        given = system.at, slope, trial, Unknowns(v, self._weight * q), self._damping
        form = equations.derivative(system.coefficients, system.at, z, *given[1:])
        self._constants = extract_type(form, fd.Constant)
        self._varies = (
            system.unknowns in form.coefficients()
            or operator.changes_all_entries
            or not system.objective.is_quadratic
            or system.coefficients.ranges is not None
        )
        self._z, self._slope_field = (k if operator.is_in(k, form) else None for k in (z, slope))
        with phase("pattern"):
            return MatrixAssembler(form, vertex_graph(system.domain), "baij")

    def _slots(self, component: int) -> Unknowns:
        """Return where a component's u and p stand in a block."""
        return Unknowns(*range(WIDTH * component, WIDTH * (component + 1)))

    def _add(self, component: int, vertices: NDArray[np.integer], entries: Array) -> None:
        system, width = self._system, WIDTH * self._count
        mean = system.comm.allreduce(np.abs(entries).sum()) / system.volume
        self._drift = (self._drift or 0) + mean * system.response_time**2 * max(
            system.weight, system.peak
        )
        pins = with_halo(system.space, system.pinned.reshape(-1, width).astype(float))
        first = width * global_numbers(system.domain)[vertices]
        rows, columns = (  # PETSc skips a negative index.
            np.where(pins[vertices, slot] > 0, -1, first + slot).astype(PETSc.IntType)
            for slot in self._slots(component)
        )
        add_entries(self._matrix, rows, columns, entries)

    def _add_stored_heat(self, weight: float, kept: float) -> None:
        """Its curvature has no sign, so only the share that is `kept` counts."""
        system = self._system
        if (heat := system.coefficients.stored_heat) is None:
            return
        width, numbers = WIDTH * self._count, global_numbers(system.domain)

        def add(block: Block, row: int, column: int, entries: Array) -> None:
            first = np.where(block.nodes < 0, -width, width * numbers[block.nodes])
            add_entries(self._matrix, first + row, first + column, entries)

        for block in heat.derivative(system.iterate.u):
            rows, columns = self._slots(block.row), self._slots(block.column)
            add(block, rows.state, columns.state, block.entries)
            add(block, columns.adjoint, rows.adjoint, weight * block.entries.transpose(0, 2, 1))
        for block in heat.curvature(system.iterate.u, system.iterate.p) if kept else ():
            rows, columns = self._slots(block.row), self._slots(block.column)
            add(block, rows.adjoint, columns.state, weight * kept * block.entries)
        self._matrix.assemble()

    def _subtract(self, component: int, curvature: Sparse, weight: float) -> None:
        """Take a cost's matrix from the adjoint's rows."""
        first = self._matrix.getBlockSize() * global_numbers(self._system.domain)
        column, row = self._slots(component)
        used = np.flatnonzero(np.diff(curvature.indptr))
        starts = np.append(0, curvature.indptr[used + 1])
        places = (k.astype(PETSc.IntType) for k in (starts, first[curvature.indices] + column))
        rows = (first[used] + row).astype(PETSc.IntType)
        if len(rows):
            self._matrix.setValuesIJV(*places, -weight * curvature.data, addv=True, rowmap=rows)
        self._matrix.assemble()

    def _find_terms(self) -> None:
        system, self.terms = self._system, []
        weight, (theta, _) = self._settings
        for i, found in enumerate(system.control.operator.low_rank(system.iterate.control)):
            part, basis, weights, by_state = found
            c = part.component
            if i not in self._factors or self._factors[i][0] is not basis:
                free = self._free(c)
                left = right = Factor(basis, free.state)
                if system.domain.anywhere(free.state != free.adjoint):
                    right = Factor(basis, free.adjoint)
                self._factors[i] = basis, left, right
            (row, column), (_, left, right) = self._slots(c), self._factors[i]
            lefts, rights = [], []
            for a, rows in enumerate(by_state):
                scale, slots, free = (
                    (1 - theta) * self._sizes[a] * self._forces[c],
                    self._slots(a),
                    self._free(a),
                )
                lefts.append((slots.adjoint, Factor(weight * scale * rows, free.adjoint)))
                rights.append((slots.state, Factor(scale * rows, free.state)))
            scaled = weights / self._forces[c]
            self.terms.append(LowRank(row, column, left, right, scaled, system.comm, lefts, rights))

    def _free(self, component: int) -> Unknowns:
        return Unknowns.of(~self._system.pinned[component :: self._count])
