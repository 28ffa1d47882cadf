"""The paper's control: a force that is constant on each cell."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from ufl import Form
from ufl.core.expr import Expr

from ...backend.numbering import cell_nodes
from ...errors import InputError
from ...mesh.calculus import hat_gradients
from ..component import Component
from ..unknowns import Array
from ..upwind import shifted
from .operator import LocalOperator, typical


def cells_for(component: Component, gain: Any = 1.0) -> "Cells":
    """Return the default control, for the scheme's test functions."""
    if component.drift is None and isinstance(gain, float) and gain == 1:
        return Cells(component)
    return WeightedCells(component, gain)


class Cells(LocalOperator):
    """p̄ is the mean of p over a cell: at its centre, or over its edge if the scheme lumps."""

    is_scheduled = False

    def __init__(self, component: Component) -> None:
        domain, data = component.domain, component.datum
        self.domain, self.data, self.supports, self.where = domain, data, data.cells, {}
        self.space = domain.dg0
        self.vertices = cell_nodes(domain.p1)
        self.measures = domain.cell_volumes()
        self.force = domain.volume
        self.edges = domain.edges
        if (region := component.part.control_region) is not None:
            self.confine(data.region("control_region", region, data.cells))

    def load(self, z: Array) -> Array:
        return self.domain.cell_load(z if self.within is None else z * self.cover, self.loaded)

    def means(self, p: Array) -> Array:
        return self.domain.cell_means(p, self.loaded)

    def shares(self, chosen: Any) -> Array:
        return np.broadcast_to(1 / self.loaded.shape[1], self.loaded[chosen].shape)

    def integral(self, integrand: Expr) -> Form:
        return self.cover_field * integrand * fd.dx(domain=self.domain.mesh, degree=1)

    def tested(self, v: Expr) -> Expr:
        return v

    def write(self, z: Array, nodal: Array) -> None:
        nodal[:] = z

    def collect(self, nodal: Array) -> Array:
        return nodal


class WeightedCells(Cells):
    """A cell has a gain. With a drift it gives more of its force to the vertices downstream."""

    def __init__(self, component: Component, gain: Any) -> None:
        super().__init__(component)
        self._by = component.drift
        if not isinstance(gain, float) or gain != 1:
            self.gain = gain if isinstance(gain, float) else self.sample("gain", gain)
            self.gain_field = self.function(self.gain)
            self.force *= typical(self.gain, self.measures, self.domain.comm)
        if not self.force:
            raise InputError("gain is zero in every cell of this mesh")

    load, means = LocalOperator.load, LocalOperator.means

    def shares(self, chosen: Any) -> Array:
        return np.asarray(self._shares[chosen])

    def tested(self, v: Expr) -> Expr:
        return self.gain_field * shifted(v, self._by)

    @cached_property
    def _shares(self) -> Array:
        shares = super().shares(slice(None))
        if self._by is not None:
            rises = hat_gradients(self.domain.mesh) * self._by
            space = self.domain.space(rises.ufl_shape, is_cellwise=True)
            shares = shares + fd.Function(space).interpolate(rises).dat.data_ro
        return np.asarray(shares * np.reshape(self.gain, (-1, 1)))
