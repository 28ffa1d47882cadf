"""The discrete optimality system on one mesh: its pinned values and its residual."""

import math
from dataclasses import replace

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from numpy.typing import NDArray

from ..backend.phases import phase
from ..backend.versions import interpolate
from ..errors import InputError
from ..mesh.domain import Domain
from ..problem.problem import Neumann, Problem
from .coefficients import Forms
from .pins import adjoint_pins, state_pins
from .walls import find_walls

Array = NDArray[np.float64]


class System:
    """The equations for (u, p), which `iterate` holds side by side for each vertex.

    Arrays have one row per owned vertex, with the columns (u, p) or (state, adjoint equation).
    `control` and `gain` are z and −dz/dp̄. `move_to` sets them by the projection formula.
    """

    @phase("data")
    def __init__(self, problem: Problem, domain: Domain, scheme: str) -> None:
        domain.check_geometry()
        self.problem, self.domain, self.scheme = problem, domain, scheme
        self.forms = forms = Forms(problem, domain, find_walls(problem, domain))
        self.space = fd.VectorFunctionSpace(domain.mesh, "P", 1, dim=2)
        self.iterate = fd.Function(self.space)
        self.control, self.gain = fd.Function(domain.dg0), fd.Function(domain.dg0)
        pinned, values = state_pins(forms, scheme)
        self.pinned = np.column_stack([pinned, adjoint_pins(forms, scheme)])
        self.cold_start = np.column_stack([values, np.zeros_like(values)])
        self.load = forms.assemble_loads()

        (u, p), (v, q) = self.iterate, fd.TestFunction(self.space)
        equations = forms.state_form(u, self.control, v) + forms.adjoint_form(u, p, q)
        self._equations = get_assembler(equations)
        self._left_side = fd.Cofunction(self.space.dual())
        self._projections = [
            (self.control, interpolate(forms.project_control(p), domain.dg0)),
            (self.gain, interpolate(forms.control_gain(p), domain.dg0)),
        ]

        self.move_to(self.cold_start)
        self.cold_residual = self.residual()
        if domain.anywhere(~np.isfinite(self.cold_residual)):
            raise InputError(
                "reaction or its derivative evaluates to NaN or infinity at u = 0, at the initial "
                "values or at the Dirichlet values. It must be smooth for all u."
            )
        self.is_solved_cold = not domain.anywhere(self.cold_residual != 0)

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
        return float(1 / (1 / duration + self.forms.transport.typical * drain))

    def set_mu(self, mu: float) -> None:
        """Replace μ, which is one number. The loads and the cold start do not depend on it."""
        forms = self.forms
        self.problem = forms.problem = replace(self.problem, mu=mu)
        forms.constraints = replace(forms.constraints, mu=mu)
        forms.mu.assign(mu)

    def move_to(self, values: Array) -> None:
        """Take `values` as the iterate, except where it is pinned, and project the control."""
        self.iterate.dat.data[:] = np.where(self.pinned, self.cold_start, values)
        for function, projection in self._projections:
            # With tensor=function, Firedrake ends by assigning it to itself, at a higher cost.
            function.dat.data_wo[:] = fd.assemble(projection).dat.data_ro

    def residual(self) -> Array:
        """Return left minus right side for `iterate` and `control`, with zero in pinned rows."""
        self._equations.assemble(tensor=self._left_side)
        return np.where(self.pinned, 0, self._left_side.dat.data_ro - self.load)

    def norms(self, array: Array) -> Array:
        """Return the Euclidean norm of each column, over all ranks."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.sqrt(self.domain.comm.allreduce(np.einsum("ij,ij->j", array, array)))
