"""A flux through a wall that is constant on each facet: B z = ∫_Σ gain z v."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import Form
from ufl.core.expr import Expr

from ...backend.labels import has_inner_facets
from ...backend.numbering import summed, surface_facets, with_halo
from ...errors import InputError
from ...mesh.calculus import upright
from ...mesh.domain import Domain
from ...mesh.markers import marker_names
from ...mesh.means import Simplices
from ...mesh.slabs import time_levels
from ...problem.conditions import Dirichlet
from ...problem.controls import WallControl
from ...problem.data import Kind
from ...problem.sampled import Sampled
from ..component import Component
from ..fine_data import Probe, lost_power, lost_region
from ..measured import Flags, on_grid
from ..mesh_data import checked_values
from ..unknowns import Array
from ..walls import Wall, wall_markers
from .operator import LocalOperator, operator_of


@operator_of.register(WallControl)
class WallFacets(LocalOperator):
    """The Function has a value on every facet of the mesh, and is zero but on the pieces."""

    def __init__(self, control: WallControl, component: Component) -> None:
        domain = self.domain = component.domain
        if component.part.is_without_diffusion:
            raise InputError("WallControl: a component without diffusion has no flux to control")
        self._data, self.space = component.datum, domain.trace
        self._chosen = _controlled_facets(control.markers, component.walls, domain)
        self.vertices = domain.on_surface(domain.p1)[self._chosen]
        self._nodes = domain.on_surface(self.space, opposite=True)[self._chosen]
        self.touched = summed(domain.p1, self.vertices, 1.0) > 0
        self._mask, self._gain_field = fd.Function(self.space), fd.Function(self.space)
        self._mask.dat.data_wo[self._nodes] = 1
        if domain.is_straight():
            self.measures = domain.wall_measures()[self._chosen]
        else:
            self.measures = self._integrals(fd.Constant(1))
        gain = self._given_gain = control.gain
        self._gain = gain if isinstance(gain, float) else self.sample("WallControl gain", gain)
        self._gain_field.dat.data_wo[self._nodes] = self._gain
        stiffness = with_halo(domain.p1, np.full(domain.owned, component.stiffness))
        entering = np.abs(self._gain) / stiffness[self.vertices].mean(axis=1)
        self.force = domain.comm.allreduce(float(np.sum(entering * self.measures)))
        if not self.force:
            raise InputError("WallControl gain is zero on all of its walls")

    def load(self, z: Array) -> Array:
        parts = self._gain * z * self.measures / self.vertices.shape[1]
        return summed(self.domain.p1, self.vertices, parts)

    def means(self, p: Array) -> Array:
        return np.asarray(self._gain * with_halo(self.domain.p1, p)[self.vertices].mean(axis=1))

    def schedule(self, z: Array) -> Array | None:
        """That is the mean over the wall in each step, on a mesh that has levels of time."""
        if (levels := time_levels(self.domain, self.vertices)) is None:
            return None
        steps = np.searchsorted(levels, self.centres()[:, -1]) - 1
        sums = [np.bincount(steps, k * self.measures, len(levels) - 1) for k in (z, 1)]
        total, measure = self.domain.comm.allreduce(np.array(sums, dtype=float))
        return np.asarray(total / np.where(measure > 0, measure, 1))[:, None]

    def shares(self, chosen: Any) -> Array:
        gain = np.broadcast_to(self._gain, len(self.measures))[chosen, None]
        return gain * np.full(self.vertices.shape[1], 1 / self.vertices.shape[1])

    def integral(self, integrand: Expr) -> Form:
        mesh = self.domain.mesh
        inside = ufl.conditional(self._mask > 0, upright(mesh) * integrand, 0)
        return inside * fd.ds(domain=mesh, degree=1)

    def product(self, integrand: Expr) -> Form:
        """Inner facets are left out. The Jacobi solver of that map takes their diagonal as 1."""
        ds = fd.ds(domain=self.domain.mesh, degree=1)
        return self.integral(integrand) + (1 - self._mask) * integrand * ds

    def tested(self, v: Expr) -> Expr:
        return self._gain_field * v

    def write(self, z: Array, nodal: Array) -> None:
        nodal[self._nodes] = z

    def collect(self, nodal: Array) -> Array:
        return nodal[self._nodes]

    def sample(self, name: str, datum: Any, kind: Kind = "scalar") -> Array:
        value = self._data(name, datum, kind=kind, needed=self.touched, on_facets=True)
        if isinstance(datum, Sampled):
            values = on_grid(datum, self.centres()[:, : len(datum.axes)])
        elif isinstance(value, fd.Function) and value.function_space() == self.space:
            values = self.collect(value.dat.data_ro)
        else:
            values = self._integrals(value + fd.Constant(0)) / self.measures
        return checked_values(name, values, kind, self.domain, self.centres)

    def missed(self, region: Any) -> list[str]:
        domain, texts = self.domain, []
        corners = domain.surface_corners()[self._chosen]
        facets = Simplices(corners, self.measures, np.ones(len(corners)))
        if (gain := Probe(self._given_gain, domain)).may_vary_in_a_cell:
            texts += lost_power("WallControl gain", gain, facets, self._gain, domain)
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
            inside = self._integrals(self._data.indicator(name, region)) > self.measures / 2
        if not domain.anywhere(inside):
            raise InputError(f"{name} is empty: it holds no facet of the WallControl on this mesh")
        return np.asarray(inside)

    def centres(self) -> Array:
        corners = self.domain.surface_corners()[self._chosen]
        return np.asarray(corners.mean(axis=1) + self.domain.nudge)

    def _integrals(self, value: Expr) -> Array:
        form = self.integral(value * fd.TestFunction(self.space))
        return self.collect(fd.assemble(form).dat.data_ro)


def _controlled_facets(markers: Any, walls: list[Wall], domain: Domain) -> Flags:
    """Return which owned exterior facets have the markers of a WallControl."""
    numbers = marker_names(domain.mesh).facets
    is_wall = domain.surface("wall")
    is_pinned = np.zeros_like(is_wall)
    chosen = np.zeros_like(is_wall)
    for wall in walls:
        if isinstance(wall.condition, Dirichlet):
            is_pinned |= domain.surface("wall", wall.marker)
    for given in markers:
        marker = numbers.get(given, -1) if isinstance(given, str) else given
        if marker not in domain.markers:
            cause = f"the mesh has no wall with marker {given!r}"
        elif has_inner_facets(domain.mesh, marker):
            cause = f"marker {given!r} lies on inner facets, which are no wall"
        elif domain.anywhere((own := domain.surface(None, marker)) & ~is_wall):
            cause = f"marker {given!r} lies on an end face, which is no wall"
        elif domain.anywhere(own & is_pinned):
            cause = (
                f"marker {given!r} lies on a Dirichlet wall, where a flux does nothing. "
                "Give it Neumann(...) or Robin(...) in boundary"
            )
        else:
            chosen |= own
            continue
        raise InputError(f"WallControl: {cause}. {wall_markers(domain)}")
    return chosen
