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
from ...problem.data import Kind
from ..component import Component
from ..fine_data import Probe, cells_of, lost_power, lost_region
from ..measured import Flags
from ..mesh_data import MeshData
from ..unknowns import Array
from ..upwind import shifted
from .operator import LocalOperator, typical


def cells_for(component: Component, gain: Any = 1.0) -> "Cells":
    """Return the default control, for the scheme's test functions."""
    if component.drift is None and isinstance(gain, float) and gain == 1:
        return Cells(component.datum)
    return WeightedCells(component.datum, component.drift, gain)


class Cells(LocalOperator):
    """p̄ is the mean of p over a cell: at its centre, or over its edge if the scheme lumps."""

    is_scheduled = False

    def __init__(self, data: MeshData) -> None:
        domain = self.domain = data.domain
        self._data, self.where = data, {}
        self.space = domain.dg0
        self.vertices = cell_nodes(domain.p1)
        self.measures = domain.cell_volumes()
        self.force = domain.volume
        self.edges = domain.edges

    def load(self, z: Array) -> Array:
        return self.domain.cell_load(z, self.loaded)

    def means(self, p: Array) -> Array:
        return self.domain.cell_means(p, self.loaded)

    def shares(self, chosen: Any) -> Array:
        return np.broadcast_to(1 / self.loaded.shape[1], self.loaded[chosen].shape)

    def integral(self, integrand: Expr) -> Form:
        return integrand * fd.dx(domain=self.domain.mesh, degree=1)

    def tested(self, v: Expr) -> Expr:
        return v

    def write(self, z: Array, nodal: Array) -> None:
        nodal[:] = z

    def collect(self, nodal: Array) -> Array:
        return nodal

    def sample(self, name: str, datum: Any, kind: Kind = "scalar", **variables: Expr) -> Array:
        return self._data.at_centres(name, datum, kind, **variables)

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


class WeightedCells(Cells):
    """A cell has a gain. With a drift it gives more of its force to the vertices downstream."""

    def __init__(self, data: MeshData, drift: fd.Function | None, gain: Any) -> None:
        super().__init__(data)
        self._by, self._given_gain = drift, gain
        if not isinstance(gain, float) or gain != 1:
            self.gain = gain if isinstance(gain, float) else self.sample("gain", gain)
            self.gain_field = self.function(self.gain)
            self.force *= typical(self.gain, self.measures, self.domain.comm)
        if not self.force:
            raise InputError("gain is zero in every cell of this mesh")

    def missed(self, region: Any) -> list[str]:
        texts, gain = super().missed(region), Probe(self._given_gain, self.domain)
        if gain.may_vary_in_a_cell:
            cells, first, _ = cells_of(self.domain, is_steady=gain.is_steady)
            texts += lost_power("gain", gain, cells, np.asarray(self.gain)[first], self.domain)
        return texts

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
