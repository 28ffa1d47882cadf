"""A control that is constant on each of some outer facets: of a wall, or of the first face."""

from abc import abstractmethod
from typing import Any

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from ...backend.numbering import summed, surface_facets, with_halo
from ...errors import InputError
from ...mesh.arrays.simplices import Indices
from ...mesh.means import Simplices
from ...problem.data import Kind
from ...problem.sampled import Sampled
from ..component import Component
from ..fine_data import Probe, lost_power, lost_region
from ..measured import Flags, on_grid
from ..mesh_data import checked_values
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
        self._label, self._component, self._data = label, component, component.datum
        self.space, self._chosen, self._nodes = space, chosen, nodes
        self.vertices = domain.on_surface(domain.p1)[chosen]
        self.where = {"needed": summed(domain.p1, self.vertices, 1.0) > 0, "on_facets": True}
        self._mask = self.function(1.0)
        self.measures = self._measured()

    def amplify(self, gain: Any, scale: Expr | None = None) -> None:
        """Take the user's gain, and a further factor."""
        self._given_gain, domain = gain, self.domain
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

    @property
    def simplices(self) -> Simplices:
        """The facets, as means are taken over them."""
        corners = self.domain.surface_corners()[self._chosen]
        return Simplices(corners, self.measures, np.ones(len(corners)))

    def shares(self, chosen: Any) -> Array:
        gain = np.broadcast_to(self.gain, len(self.measures))[chosen, None]
        return gain * np.full(self.loaded.shape[1], 1 / self.loaded.shape[1])

    def tested(self, v: Expr) -> Expr:
        return self.gain_field * v

    def write(self, z: Array, nodal: Array) -> None:
        nodal[self._nodes] = z

    def collect(self, nodal: Array) -> Array:
        return nodal[self._nodes]

    def sample(self, name: str, datum: Any, kind: Kind = "scalar", **variables: Expr) -> Array:
        value = self._data(name, datum, kind=kind, **self.where, **variables)
        if isinstance(datum, Sampled):
            values = on_grid(datum, self.centres()[:, : len(datum.axes)])
        else:
            values = self._at_centres(value)
        return checked_values(name, values, kind, self.domain, self.centres)

    def missed(self, region: Any) -> list[str]:
        domain, facets, texts = self.domain, self.simplices, []
        if (gain := Probe(self._given_gain, domain)).may_vary_in_a_cell:
            texts += lost_power(f"{self._label} gain", gain, facets, self.own_gain, domain)
        if region is not None:
            inside = self.region("control_region", region)
            texts += lost_region("control_region", region, inside, domain, (facets, self.vertices))
        return texts

    def region(self, name: str, region: Any) -> Flags:
        domain = self.domain
        if isinstance(region, tuple):
            cells = with_halo(domain.dg0, self._data.region(name, region).astype(float))
            inside = cells[surface_facets(domain.mesh)[1][self._chosen]] > 0
        elif isinstance(region, Expr | Sampled):
            inside = self.sample(name, region) > 0.5
        else:
            inside = self._at_centres(self._data.indicator(name, region)) > 0.5
        if not domain.anywhere(inside):
            raise InputError(
                f"{name} is empty: it holds no facet of the {self._label} on this mesh"
            )
        return np.asarray(inside)

    def centres(self) -> Array:
        return np.asarray(self.simplices.corners.mean(axis=1) + self.domain.nudge)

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
