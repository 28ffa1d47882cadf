"""The paper's control: a force that is constant on each cell."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from ufl import Form
from ufl.core.expr import Expr

from ...backend.numbering import cell_nodes, summed, with_halo
from ...mesh.calculus import hat_gradients
from ...problem.data import Kind
from ..component import Component
from ..fine_data import lost_region
from ..measured import Flags
from ..mesh_data import MeshData
from ..unknowns import Array
from ..upwind import shifted
from .operator import LocalOperator, operator_of


def cells_for(component: Component) -> "Cells":
    """Return the default control, for the scheme's test functions."""
    if component.drift is None:
        return Cells(component.datum)
    return UpwindCells(component.datum, component.drift)


operator_of.register(type(None), lambda _, component: cells_for(component))


class Cells(LocalOperator):
    """p̄ is the mean of p over a cell, which the midpoint rule gives."""

    is_scheduled = False

    def __init__(self, data: MeshData) -> None:
        domain = self.domain = data.domain
        self._data = data
        self.space = domain.dg0
        self.vertices = cell_nodes(domain.p1)
        self.measures = domain.cell_volumes()
        self.force = domain.volume

    def load(self, z: Array) -> Array:
        return self.domain.cell_load(z)

    def means(self, p: Array) -> Array:
        return self.domain.cell_means(p)

    def shares(self, chosen: Any) -> Array:
        return np.broadcast_to(1 / self.vertices.shape[1], self.vertices[chosen].shape)

    def integral(self, integrand: Expr) -> Form:
        return integrand * fd.dx(domain=self.domain.mesh, degree=1)

    def tested(self, v: Expr) -> Expr:
        return v

    def write(self, z: Array, nodal: Array) -> None:
        nodal[:] = z

    def collect(self, nodal: Array) -> Array:
        return nodal

    def sample(self, name: str, datum: Any, kind: Kind = "scalar") -> Array:
        return self._data.at_centres(name, datum, kind)

    def missed(self, region: Any) -> list[str]:
        if region is None:
            return []
        return lost_region(
            "control_region", region, self.region("control_region", region), self.domain
        )

    def region(self, name: str, region: Any) -> Flags:
        return self._data.region(name, region)

    def centres(self) -> Array:
        return self.domain.centres()


class UpwindCells(Cells):
    """A cell gives more of its force to the vertices that lie downstream, `by` its drift."""

    def __init__(self, data: MeshData, by: fd.Function) -> None:
        super().__init__(data)
        self._by = by

    def load(self, z: Array) -> Array:
        parts = (z * self.measures)[:, None] * self._shares
        return summed(self.domain.p1, self.vertices.reshape(-1, 1), parts.ravel())

    def means(self, p: Array) -> Array:
        corners = with_halo(self.domain.p1, p)[self.vertices]
        return np.asarray(np.einsum("ij,ij->i", corners, self._shares))

    def shares(self, chosen: Any) -> Array:
        return np.asarray(self._shares[chosen])

    def tested(self, v: Expr) -> Expr:
        return shifted(v, self._by)

    @cached_property
    def _shares(self) -> Array:
        rises = hat_gradients(self.domain.mesh) * self._by
        space = self.domain.space(rises.ufl_shape, is_cellwise=True)
        return np.asarray(fd.Function(space).interpolate(rises).dat.data_ro + 1 / len(rises))
