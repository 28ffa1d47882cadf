"""A change of the initial value that is constant on each facet: B z = ∫₀ c gain z v."""

from typing import Any

import firedrake as fd
import numpy as np
import scipy.spatial
from ufl import Form
from ufl.core.expr import Expr

from ...backend.numbering import cell_nodes, surface_facets
from ...errors import InputError
from ...mesh.slabs import prisms
from ..component import Component
from ..unknowns import Array
from .facets import Facets


class FirstFacets(Facets):
    """The Function is in DG0, and has z in the cells that stand on the first face.

    A user gets it at all times, as a function of x.
    """

    is_scheduled = False

    def __init__(self, component: Component, gain: Any) -> None:
        domain = component.domain
        if "capacity" in component.transport.of_the_state:
            raise InputError(
                "InitialControl cannot go with a capacity that depends on u, since the enthalpy "
                "that it adds would not be in proportion to z"
            )
        chosen = domain.surface("start")
        cells = surface_facets(domain.mesh)[1][chosen]
        super().__init__("InitialControl", component, domain.dg0, chosen, cells)
        self.amplify(gain, component.transport.capacity)

    def integral(self, integrand: Expr) -> Form:
        return self._component.on_face(
            "start", self.cover_field * integrand, fd.ds(domain=self.domain.mesh, degree=1)
        )

    def product(self, integrand: Expr) -> Form:
        return self.integral(integrand) + (1 - self._mask) * integrand * fd.dx(degree=1)

    def show(self, z: Array, nodal: Array) -> None:
        """Each cell takes the value of its column, or else that of the nearest facet."""
        domain = self.domain
        if domain.has_plain_coordinates() and (found := prisms(domain, cell_nodes(domain.p1))):
            numbers, count = found
            own = np.bincount(numbers[self._nodes], z, count).astype(float)
            nodal[:] = domain.comm.allreduce(own)[numbers]
            return
        places, values = (np.concatenate(domain.comm.allgather(k)) for k in (self.centres(), z))
        nodal[:] = values[scipy.spatial.KDTree(places[:, :-1]).query(domain.centres()[:, :-1])[1]]
        self.write(z, nodal)

    def _measured(self) -> Array:
        return self._integrals(fd.Constant(1))
