"""The scheme "upwind", which tests the state equation with v + τ (∂t v + β·∇ₓv) within each cell.

The adjoint is its transpose, and so p̄ is the mean of that same expression in p.
"""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl import Form
from ufl.core.expr import Expr

from ..backend.numbering import cell_nodes, summed, with_halo
from ..mesh.domain import Domain
from ..mesh.functions import field
from ..mesh.simplices import Indices
from ..problem.problem import Problem
from .cells import CellControl
from .mesh_data import MeshData
from .transport import Transport
from .unknowns import Array


def drift(domain: Domain, transport: Transport, growth: float) -> fd.Function:
    """Return τ (β, 1) on each cell, with τ = min(s / 2, max(h² / 12κ, c Δt²)).

    s is the time in which the flow crosses the cell, and c the reaction's rate of `growth`. Where
    diffusion and that rate are resolved, τ is of second order, and so is what it changes.
    """
    extents, velocity = domain.cell_extents(), transport.cell_velocity()
    width, step = extents[:, :-1].max(axis=1), extents[:, -1]
    crossing = 1 / np.maximum(1 / step, np.max(np.abs(velocity) / extents[:, :-1], axis=1))
    tau = np.minimum(crossing / 2, np.maximum(width**2 / (12 * transport.least), growth * step**2))
    space = domain.space((domain.dimension + 1,), is_cellwise=True)
    return field(space, tau[:, None] * np.column_stack([velocity, np.ones_like(tau)]))


def shifted(v: Expr, by: fd.Function | None) -> Expr:
    """Return the test function of a volume term."""
    return v if by is None else v + ufl.dot(by, ufl.grad(v))


class UpwindControl(CellControl):
    """A cell gives more of its force to the vertices that lie downstream."""

    def __init__(self, problem: Problem, data: MeshData, by: fd.Function) -> None:
        super().__init__(problem, data)
        self._by = by

    def load(self, z: Array) -> Array:
        """Return B z, at the owned vertices."""
        p1, parts = self._domain.p1, (z * self.measures)[:, None] * self._shares
        return summed(p1, cell_nodes(p1).reshape(-1, 1), parts.ravel())

    def means(self, p: Array) -> Array:
        """Return p̄ on each owned cell."""
        p1 = self._domain.p1
        return np.asarray(np.einsum("ij,ij->i", with_halo(p1, p)[cell_nodes(p1)], self._shares))

    def force(self, z: Expr, v: Expr) -> Form:
        """Return B z as a form."""
        return super().force(z, shifted(v, self._by))

    def block(self, gain: Expr, dp: Expr, v: Expr) -> Form:
        """Return B (gain / w) Bᵀ δp as a form."""
        return super().block(gain, shifted(dp, self._by), shifted(v, self._by))

    def entries(self, pieces: Indices, gain: Array) -> tuple[Indices, Array]:
        """Return the vertices of these pieces, and what each adds to `block` for their pairs."""
        vertices, even = super().entries(pieces, gain)
        shares = vertices.shape[1] * self._shares[pieces]
        return vertices, even * (shares[:, :, None] * shares[:, None, :]).reshape(even.shape)

    @cached_property
    def _shares(self) -> Array:
        """The weight of each corner of each cell in p̄."""
        corners = fd.FunctionSpace(self._domain.mesh, "DG", 1, variant="equispaced")
        loads = fd.assemble(shifted(fd.TestFunction(corners), self._by) * self.dx).dat.data_ro
        return np.asarray(loads[cell_nodes(corners)] / self.measures[:, None])
