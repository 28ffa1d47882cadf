"""A flux through a wall that is constant on each facet: B z = ∫_Σ gain z v.

On a Dirichlet wall that is multiplied by the wall's penalty, so that u gains gain · z.
"""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import Form
from ufl.core.expr import Expr

from ...backend.numbering import surface_facets
from ...errors import InputError
from ...mesh.calculus import upright
from ...mesh.slabs import time_levels
from ...problem.controls import ControlKind
from ..component import Component
from ..unknowns import Array
from ..walls import marked_walls
from .facets import Facets


class WallFacets(Facets):
    """The Function has a value on every facet of the mesh, and is zero but on the pieces."""

    is_on_wall = True

    def __init__(self, control: ControlKind, component: Component, gain: Any) -> None:
        domain, label = component.domain, control.label
        if component.part.is_without_diffusion:
            raise InputError(f"{label}: a component without diffusion has no flux to control")
        chosen = marked_walls(label, control.walls, domain)
        has_value = np.zeros_like(chosen)
        for wall in (k for k in component.walls if k.has_value):
            has_value |= domain.surface("wall", wall.marker)
        self.sets_the_value = domain.anywhere(chosen & has_value)
        if self.sets_the_value and domain.anywhere(chosen & ~has_value):
            raise InputError(
                f"{label}: its markers lie on Dirichlet walls and on others, so z would be both a "
                "value and a flux. Give control a list with one for each kind of wall."
            )
        nodes = domain.on_surface(domain.trace, opposite=True)[chosen]
        super().__init__(label, component, domain.trace, chosen, nodes)
        if domain.edges is not None:
            self.edges = domain.edges[surface_facets(domain.mesh)[1][chosen]]
        self.amplify(gain, component.penalty if self.sets_the_value else None)

    def schedule(self, z: Array) -> Array | None:
        """That is the mean over the wall in each step, on a mesh that has levels of time."""
        if (levels := time_levels(self.domain, self.vertices)) is None:
            return None
        steps = np.searchsorted(levels, self.centres()[:, -1]) - 1
        sums = [np.bincount(steps, k * self.measures, len(levels) - 1) for k in (z, 1)]
        total, measure = self.domain.comm.allreduce(np.array(sums, dtype=float))
        return np.asarray(total / np.where(measure > 0, measure, 1))[:, None]

    def integral(self, integrand: Expr) -> Form:
        mesh = self.domain.mesh
        inside = ufl.conditional(self._mask > 0, self.cover_field * upright(mesh) * integrand, 0)
        return inside * fd.ds(domain=mesh, degree=1)

    def product(self, integrand: Expr) -> Form:
        """Inner facets are left out. The Jacobi solver of that map takes their diagonal as 1."""
        ds = fd.ds(domain=self.domain.mesh, degree=1)
        return self.integral(integrand) + (1 - self._mask) * integrand * ds

    def _measured(self) -> Array:
        if self.domain.is_straight():
            return self.domain.wall_measures()[self._chosen]
        return self._integrals(fd.Constant(1))
