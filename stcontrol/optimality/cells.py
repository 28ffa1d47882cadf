"""The paper's control: a force that is constant on each cell. Only this file knows it as DG0."""

import math
from typing import Any

import firedrake as fd
import numpy as np
from ufl import Form
from ufl.core.expr import Expr

from ..backend.numbering import cell_nodes
from ..errors import InputError
from ..mesh.simplices import Indices
from ..problem.problem import Problem
from .control import Control, Piecewise
from .mesh_data import MeshData
from .unknowns import Array


class CellControl(Control):
    """The pieces are the cells. Outside its region z lies between 0 and 0.

    `dx` is the midpoint rule, which reads a P1 function as its mean over each cell.
    """

    def __init__(self, problem: Problem, data: MeshData) -> None:
        def cellwise(name: str, datum: Any, default: float = 0) -> Piecewise:
            if datum is None or isinstance(datum, float):
                return default if datum is None else datum
            return data.at_centres(name, datum)

        domain = self._domain = data.domain
        self.space, self.dx = domain.dg0, fd.dx(domain=domain.mesh, degree=1)
        mu = cellwise("mu", problem.mu)
        lower = cellwise("bounds[0]", problem.bounds[0], -math.inf)
        upper = cellwise("bounds[1]", problem.bounds[1], math.inf)
        if problem.control_region is not None:
            inside = data.region("control_region", problem.control_region)
            lower, upper = np.where(inside, lower, 0.0), np.where(inside, upper, 0.0)
        if place := self.place(mu < 0):
            raise InputError(f"mu is negative near {place}")
        if place := self.place(lower > upper):
            raise InputError(f"bounds cross near {place}: the lower bound exceeds the upper")
        super().__init__(domain.comm, domain.cell_volumes(), problem.rho, mu, (lower, upper))

    def load(self, z: Array) -> Array:
        """Return ∫ z v for each owned vertex."""
        return self._domain.cell_load(z)

    def means(self, p: Array) -> Array:
        """Return the mean of p over each owned cell."""
        return self._domain.cell_means(p)

    def force(self, z: Expr, v: Expr) -> Form:
        """Return B z as a form: ∫ z v."""
        return z * v * self.dx

    def block(self, gain: Expr, dp: Expr, v: Expr) -> Form:
        """Return B (gain / w) Bᵀ δp as a form: ∫ gain δp̄ v̄."""
        return gain * dp * v * self.dx

    def entries(self, pieces: Indices, gain: Array) -> tuple[Indices, Array]:
        """Return the vertices of these pieces, and what each adds to `block` for their pairs."""
        vertices = cell_nodes(self._domain.p1)[pieces]
        pairs = vertices.shape[1] ** 2
        return vertices, np.repeat((gain * self.measures[pieces] / pairs)[:, None], pairs, axis=1)

    def centres(self) -> Array:
        """Return a point of each owned piece."""
        return self._domain.centres()

    def place(self, flags: Any) -> str:
        """Name one of the flagged pieces, on all ranks. It may be none."""
        return self._domain.cell_place(flags)
