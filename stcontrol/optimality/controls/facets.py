"""A control that is constant on each of some outer facets: of a wall, or of the first face."""

from abc import abstractmethod
from typing import Any

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ...backend.numbering import summed, surface_facets, with_halo
from ...errors import InputError
from ...integration.supports import Supports
from ...mesh.arrays.simplices import Indices
from ..component import Component
from ..measured import Flags
from ..mesh_data import Region
from ..unknowns import Array
from .operator import LocalOperator


class Facets(LocalOperator):
    """The `chosen` owned outer facets have these `nodes` in the space. Messages use the `label`."""

    def __init__(
        self,
        label: str,
        component: Component,
        space: fd.FunctionSpace,
        chosen: Flags,
        nodes: Indices,
    ) -> None:
        domain = self.domain = component.domain
        self._label, self._component, self.data = label, component, component.datum
        self.space, self._chosen, self._nodes = space, chosen, nodes
        self.vertices = domain.on_surface(domain.p1)[chosen]
        self.where = {"needed": summed(domain.p1, self.vertices, 1.0) > 0, "on_facets": True}
        self._mask = self.function(1.0)
        self.measures = self._measured()
        self.supports = Supports.of_facets(domain, "wall" if self.is_on_wall else "start", chosen)
        if isinstance(region := component.part.control_region, tuple):
            cells = self.data.region("control_region", region, self.data.cells).shares
            shares = with_halo(domain.dg0, cells)[surface_facets(domain.mesh)[1][chosen]]
            if not domain.anywhere(shares > 0):
                raise InputError(f"control_region is empty: it holds no facet of the {label}")
            self.confine(Region(shares))
        elif region is not None:
            self.confine(self.data.region("control_region", region, self.supports, **self.where))

    def amplify(self, gain: Any, scale: Expr | None = None) -> None:
        """Take the user's gain, and a further factor."""
        domain = self.domain
        self.own_gain = (
            gain if isinstance(gain, float) else self.sample(f"{self._label} gain", gain)
        )
        self.gain = self.own_gain
        if scale is not None:
            self.scale, self.gain = scale, self.gain * self._at_centres(scale)
        self.gain_field = self.function(self.gain)
        stiffness = with_halo(domain.p1, np.full(domain.owned, self._component.stiffness))
        entering = np.abs(self.gain) / stiffness[self.vertices].mean(axis=1)
        self.force = domain.comm.allreduce(float(np.sum(entering * self.measures)))
        if not self.force:
            raise InputError(f"{self._label} gain is zero on all of its facets")

    def shares(self, chosen: Any) -> Array:
        gain = np.broadcast_to(self.gain, len(self.measures))[chosen, None]
        return gain * np.full(self.loaded.shape[1], 1 / self.loaded.shape[1])

    def tested(self, v: Expr) -> Expr:
        return self.gain_field * v

    def write(self, z: Array, nodal: Array) -> None:
        nodal[self._nodes] = z

    def collect(self, nodal: Array) -> Array:
        return nodal[self._nodes]

    @abstractmethod
    def _measured(self) -> Array:
        """Return the measures."""

    def _at_centres(self, value: Expr) -> Array:
        if isinstance(value, fd.Function) and value.function_space() == self.space:
            return self.collect(value.dat.data_ro)
        if isinstance(value, fd.Constant):
            return np.full(len(self.measures), float(value))
        return self._integrals(value + fd.Constant(0)) / self.measures

    def _integrals(self, value: Expr) -> Array:
        form = self.integral(value * fd.TestFunction(self.space))
        return self.collect(fd.assemble(form).dat.data_ro)
