"""The discrete optimality system on one mesh: pinned values, residual and Newton's matrix."""

import math

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from ufl.core.expr import Expr

from .errors import InputError
from .mesh.domain import Domain
from .optimality import NO_FLOORS, Forms
from .problem import Dirichlet, Neumann, Problem, Robin
from .walls import find_walls

Array = NDArray[np.float64]

SCHEMES = ("consistent", "paper")


class System:
    """The equations for (u, p), which `iterate` holds side by side for each vertex.

    Arrays have one row per owned vertex, with the columns (u, p) or (state, adjoint equation).
    `control` and `gain` are z and −dz/dp̄. `move_to` sets them by the projection formula.
    """

    def __init__(self, problem: Problem, domain: Domain, scheme: str) -> None:
        domain.check_geometry()
        self.problem, self.domain, self.scheme = problem, domain, scheme
        self.forms = forms = Forms(problem, domain, find_walls(problem, domain))
        self.space = fd.VectorFunctionSpace(domain.mesh, "P", 1, dim=2)
        self.iterate = fd.Function(self.space)
        self.control, self.gain = fd.Function(domain.dg0), fd.Function(domain.dg0)
        self.pinned, self.cold_start = self._pins()
        self.load = self._load()

        (u, p), (v, q) = self.iterate, fd.TestFunction(self.space)
        equations = forms.state_form(u, self.control, v) + forms.adjoint_form(u, p, q)
        self._equations = get_assembler(equations)
        self._left_side = fd.Cofunction(self.space.dual())
        self._projections = [
            (self.control, fd.interpolate(forms.project_control(p), domain.dg0)),
            (self.gain, fd.interpolate(forms.control_gain(p), domain.dg0)),
        ]
        self._floors = fd.Constant(NO_FLOORS)
        trial, test = fd.TrialFunction(self.space), fd.TestFunction(self.space)
        derivative = forms.derivative(self.iterate, self.gain, trial, test, self._floors)
        self._derivative = get_assembler(derivative, mat_type="baij")
        self._matrix: fd.MatrixBase | None = None

        self.move_to(self.cold_start)
        self.cold_residual = self.residual()
        if domain.anywhere(~np.isfinite(self.cold_residual)):
            raise InputError(
                "reaction or its derivative evaluates to NaN or infinity at u = 0, at the initial "
                "values or at the Dirichlet values. It must be smooth for all u."
            )

    @property
    def values(self) -> Array:
        """A copy of the iterate."""
        return np.array(self.iterate.dat.data_ro)

    @property
    def response_time(self) -> float:
        """A rough time for which the state remembers a control: T, or less if walls drain it."""
        *sides, duration = self.domain.lengths
        closed = all(isinstance(wall.condition, Neumann) for wall in self.forms.walls)
        drain = 0 if closed else sum((math.pi / side) ** 2 for side in sides)
        return float(1 / (1 / duration + drain))

    def move_to(self, values: Array) -> None:
        """Take `values` as the iterate, except where it is pinned, and project the control."""
        self.iterate.dat.data[:] = np.where(self.pinned, self.cold_start, values)
        for function, projection in self._projections:
            fd.assemble(projection, tensor=function)

    def residual(self) -> Array:
        """Return left minus right side for `iterate` and `control`, with zero in pinned rows."""
        self._equations.assemble(tensor=self._left_side)
        return np.where(self.pinned, 0, self._left_side.dat.data_ro - self.load)

    def matrix(self, weight: float = 1, floors: tuple[float, float] = NO_FLOORS) -> PETSc.Mat:
        """Return the derivative of the residual, with the adjoint equation times `weight`.

        Pinned rows and columns are those of the identity. Each call overwrites the last matrix.
        """
        self._floors.assign(floors)
        self._matrix = self._derivative.assemble(tensor=self._matrix)
        matrix = self._matrix.petscmat
        columns, rows = matrix.createVecs()
        rows.array[:] = (~self.pinned * [1, weight]).ravel()
        columns.array[:] = ~self.pinned.ravel()
        matrix.diagonalScale(rows, columns)
        rows.array[:] = self.pinned.ravel()
        matrix.setDiagonal(rows, PETSc.InsertMode.ADD_VALUES)
        return matrix

    def norms(self, array: Array) -> Array:
        """Return the Euclidean norm of each column, over all ranks."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.sqrt(self.domain.comm.allreduce(np.einsum("ij,ij->j", array, array)))

    def _pins(self) -> tuple[NDArray[np.bool_], Array]:
        """Return which unknowns are pinned, and the cold start: zero but for the pinned values."""
        domain, forms = self.domain, self.forms
        values = self.values
        pinned = np.zeros(values.shape, dtype=bool)

        def pin_state(name: str, expression: Expr, vertices: NDArray[np.bool_]) -> None:
            vertices = vertices & ~pinned[:, 0]
            nodal = fd.Function(domain.p1).interpolate(expression).dat.data_ro
            values[vertices, 0] = self._finite(name, np.where(vertices, nodal, 0))[vertices]
            pinned[vertices, 0] = True

        # The first to pin a vertex wins: a wall over the initial values, a high marker over a low.
        for wall in reversed(forms.walls):
            if isinstance(wall.condition, Dirichlet):
                name = f"{wall.name} value"
                pin_state(name, forms.datum(name, wall.condition.value), wall.vertices)
                pinned[wall.vertices, 1] = True
        if self.scheme == "paper":
            pin_state("initial", forms.initial, domain.facets(domain.at_start)[1])
            pinned[domain.facets(domain.at_end)[1], 1] = True
        return pinned, values

    def _load(self) -> Array:
        """Assemble the right sides, one datum at a time so that an error can name it."""
        v = fd.TestFunction(self.domain.p1)
        load = np.zeros(self.pinned.shape)
        terms = [(0, *term) for term in self.forms.state_loads(v).items()]
        for column, name, form in [(1, "target", self.forms.adjoint_load(v)), *terms]:
            if form.arguments():  # UFL drops the test function of a term that is zero.
                load[:, column] += self._finite(name, fd.assemble(form).dat.data_ro)
        if any(isinstance(wall.condition, Robin) for wall in self.forms.walls):
            ones = fd.Function(self.domain.p1).assign(1)
            self._finite("boundary alpha", fd.assemble(self.forms.diffusion(ones, v)).dat.data_ro)
        return load

    def _finite(self, name: str, nodal: Array) -> Array:
        """Return `nodal`, or raise on all ranks with a place where it is NaN or infinite."""
        bad = ~np.isfinite(nodal)
        if not self.domain.anywhere(bad):
            return nodal
        places = self.domain.vertices()[: len(bad)][bad][:1].tolist()
        *x, t = self.domain.comm.allreduce(places)[0]
        raise InputError(
            f"{name} evaluates to NaN or infinity near x = ({', '.join(f'{c:g}' for c in x)}), "
            f"t = {t:g}. Look for a root or logarithm of a negative number, or a division by zero."
        )
