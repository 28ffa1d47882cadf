"""Gradient recovery: what a P1 function misses of a smooth one, by its averaged gradient."""

import math

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..backend.assembly import assembler
from ..mesh.arrays.simplices import Array
from ..mesh.domain import Domain
from ..mesh.functions import field

_CORRECTIONS = 1


class Recovery:
    """With gradients gᵢ at the vertices, the function misses E = ½ Σ hatᵢ gᵢ·(x − xᵢ).

    That is zero at the vertices, and exact for a quadratic function with its true gradients.
    """

    def __init__(self, domain: Domain) -> None:
        self._domain, self._axes = domain, domain.dimension + 1
        self.masses = domain.cell_load(1.0)
        self._space = fd.VectorFunctionSpace(domain.mesh, "P", 1)
        self._x = ufl.SpatialCoordinate(domain.mesh) - fd.Constant(domain.lower)
        self._w, self._g, self._s = (fd.Function(k) for k in (domain.p1, self._space, domain.p1))
        rest = fd.grad(self._w + (fd.dot(self._g, self._x) - self._s) / 2) - self._g
        self._rest = assembler(fd.inner(rest, fd.TestFunction(self._space)) * fd.dx(degree=2))

    def gradient(self, values: Array, corrections: int = _CORRECTIONS) -> Array:
        """Return the gradient at each owned vertex.

        A plain mean over the cells there is off at a wall and between unequal cells. So it is
        corrected by the gradient of E.
        """
        gradient, self._w.dat.data_wo[:] = np.zeros((len(values), self._axes)), values
        for _ in range(1 + corrections):
            self._g.dat.data_wo[:], self._s.dat.data_wo[:] = gradient, self._offsets(gradient)
            gradient += self._rest() / self.masses[:, None]
        return gradient

    def hessian(self, gradient: Array) -> Array:
        """Return the second derivatives at each owned vertex."""
        rows = np.stack([self.gradient(column, 0) for column in gradient.T], axis=1)
        return np.asarray(rows + rows.swapaxes(1, 2)) / 2

    def smoothed(self, values: Array) -> Array:
        """Return the mean over the cells at each owned vertex, of each entry of a P1 field."""
        domain = self._domain
        columns = values.reshape(len(values), math.prod(values.shape[1:])).T
        loads = np.column_stack([domain.cell_load(domain.cell_means(k)) for k in columns])
        return np.reshape(loads / self.masses[:, None], values.shape)

    def as_field(self, gradient: Array) -> fd.Function:
        """Return a gradient as a Function."""
        return field(self._space, gradient)

    def missing(self, gradient: Array) -> Expr:
        """Return E."""
        offsets = field(self._domain.p1, self._offsets(gradient))
        return (fd.dot(self.as_field(gradient), self._x) - offsets) / 2

    def _offsets(self, gradient: Array) -> Array:
        points = self._domain.owned_vertices() - self._domain.lower
        return np.asarray(np.einsum("ij,ij->i", gradient, points))
