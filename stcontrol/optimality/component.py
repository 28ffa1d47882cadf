"""The data of one component on one mesh, as UFL, and the rules that integrate them."""

import math
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import Form
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ..errors import InputError
from ..mesh.calculus import upright
from ..mesh.domain import Face
from ..mesh.functions import field
from ..problem.conditions import Dirichlet, Neumann
from ..problem.data import reaction_variables
from ..problem.problem import Part
from . import upwind
from .mesh_data import MeshData
from .transport import Transport
from .unknowns import Array
from .walls import Wall, find_walls

# Firedrake's rules of degree 1, 2 and 5 are symmetric on tetrahedra. The others depend on the
# order of a cell's vertices, and so would make results depend on the number of MPI ranks.
_DEGREE = 5
# The polygon of a round wall lets in about this share of a flow along it.
_STRAY_INFLOW = 0.05


class Component:
    """Numbers are Constants, so that new values compile no new kernels.

    `dx` and `ds` are exact for products of two P1 functions. `dx_data` and `ds_data` serve data.
    `observed` is χ, with the values `weights` on the cells. `attention` is (∫ χ + w ∫_T 1) / ∫ 1,
    which is 1 by default. Without diffusion there are no `walls`, but there may be `inlets`.
    `Coefficients` sets `dx_reaction` and `drift`. `index` follows the name of a datum.
    """

    def __init__(self, part: Part, data: MeshData, index: str = "") -> None:
        self.part, self.datum, self.index, domain = part, data, index, data.domain
        self.domain, self.walls = domain, find_walls(part.conditions, domain)
        self.dx, self.dx_data = (fd.dx(domain=domain.mesh, degree=k) for k in (2, _DEGREE))
        self.ds_data = fd.ds(domain=domain.mesh, degree=_DEGREE)
        self.ds = self.ds_data(degree=2) if domain.has_plain_coordinates() else self.ds_data
        self.transport = Transport(part, data, self.dx_data)
        self.dx_reaction = self.dx
        self.drift: fd.Function | None = None
        self.inlets: list[Wall] = []
        if part.is_without_diffusion:
            self.walls, self.inlets = [], self._inlets(self.walls)

        self.initial = self._end_datum("initial", part.initial, "start")
        self.target = data("target", 0 if part.target is None else part.target)
        self.source = data("source", part.source)
        self.weights: Any = float(part.target is not None)
        self.observed: Expr = 1 if self.weights else fd.Constant(0)
        self.attention = self.weights
        if part.observation_region is not None and part.target is not None:
            self.weights = data.region("observation_region", part.observation_region)
            self.observed = field(domain.dg0, self.weights)
            self.attention = (
                domain.comm.allreduce(domain.cell_volumes() @ self.weights) / domain.volume
            )
        self.terminal_target: Expr | None = None
        if part.terminal_target is not None:
            self.terminal_target = self._end_datum("terminal_target", part.terminal_target, "end")
        self.terminal_weight = fd.Constant(part.final_weight)
        self.attention += part.final_weight / domain.lengths[-1]

    def tested(self, v: Expr) -> Expr:
        """Return what the scheme makes of a test function of the state equation within a cell."""
        return upwind.shifted(v, self.drift)

    @cached_property
    def nodal_target(self) -> Array:
        """u_Q at the owned vertices, or u_T if there is no other, or zero."""
        has_no_other = self.part.target is None and self.terminal_target is not None
        return self.domain.at_vertices(self.terminal_target if has_no_other else self.target)

    @property
    def drain(self) -> float:
        """About the rate at which the walls take a perturbation away."""
        if all(isinstance(wall.condition, Neumann) for wall in self.walls):
            return 0.0
        return self.transport.typical * sum((math.pi / k) ** 2 for k in self.domain.lengths[:-1])

    @cached_property
    def given_values(self) -> Array:
        """Those that u has on this rank at the first time and on Dirichlet walls."""
        domain = self.domain
        values = [domain.at_vertices(self.initial)[domain.facets("start")[1]]]
        for wall in (*self.walls, *self.inlets):
            if isinstance(wall.condition, Dirichlet):
                values.append(domain.at_vertices(self.wall_datum(wall, "value"))[wall.vertices])
        return np.concatenate(values)

    @property
    def reacting_walls(self) -> list[Wall]:
        """The walls that have a reaction."""
        return [k for k in self.walls if getattr(k.condition, "reaction", None) is not None]

    def wall_reaction(self, wall: Wall, u: Expr) -> tuple[Expr, Expr, Expr]:
        """Return r(u), r′(u) and r″(u) of a wall, which are zero if it has no reaction."""
        w, reaction = ufl.variable(u), getattr(wall.condition, "reaction", None)
        value = self.rate(f"{wall.name} reaction", reaction or 0, w, needed=wall.vertices)
        first = ufl.diff(value, w)
        return value, expand_derivatives(first), expand_derivatives(ufl.diff(first, w))

    def rate(self, name: str, reaction: Any, u: Expr, **options: Any) -> Expr:
        """Return a datum of u, or of (u, x, t)."""
        symbols = {"u": u, "x": self.domain.x, "t": self.domain.t}
        variables = {key: symbols[key] for key in reaction_variables(reaction)}
        return self.datum(name, reaction, **options, **variables)

    def wall_datum(self, wall: Wall, name: str) -> Expr:
        """Return the "value", "flux" or "alpha" of a wall, which is zero if it has none."""
        datum, on_facets = getattr(wall.condition, name, 0), name != "value"
        return self.datum(f"{wall.name} {name}", datum, needed=wall.vertices, on_facets=on_facets)

    @property
    def outflow(self) -> Expr:
        """(β, 1)·n on a facet."""
        *normal, lean = fd.FacetNormal(self.domain.mesh)
        velocity = self.transport.velocity
        return lean if velocity is None else lean + ufl.dot(velocity, ufl.as_vector(normal))

    def on_face(self, face: Face, integrand: Expr, ds: ufl.Measure) -> Form:
        """Return the integral over one part of the surface."""
        return ufl.conditional(self.domain.faces[face], integrand, 0) * ds

    def along(self, wall: Wall, integrand: Expr) -> Form:
        """Return the integral over the facets of a wall."""
        marker = "everywhere" if wall.marker is None else wall.marker
        return self.on_face("wall", integrand, self.ds_data(marker))

    def on_wall(self, wall: Wall, integrand: Expr) -> Form:
        """Return the integral over ∂Ω and time. A facet that leans in time has more area."""
        return self.along(wall, upright(self.domain.mesh) * integrand)

    def _end_datum(self, name: str, datum: Any, face: Face) -> Expr:
        return self.datum(name, datum, needed=self.domain.facets(face)[1], x=self.domain.x)

    def _inlets(self, walls: list[Wall]) -> list[Wall]:
        """Return the Dirichlet walls through which the flow enters, or which move outwards."""
        velocity, domain, inlets = self.transport.velocity, self.domain, []
        if velocity is None and domain.has_upright_walls():
            return []
        speed = abs(fd.FacetNormal(domain.mesh)[domain.dimension])
        speed += 0 if velocity is None else ufl.sqrt(ufl.dot(velocity, velocity))
        for wall in walls:
            inflow, flow = (
                fd.assemble(self.along(wall, k)) for k in (ufl.max_value(-self.outflow, 0), speed)
            )
            if isinstance(wall.condition, Dirichlet):
                inlets += [wall] * bool(inflow > 0)
            elif inflow > _STRAY_INFLOW * flow:
                raise InputError(
                    f"{wall.name}: the flow enters here, or the wall moves outwards. Without "
                    "diffusion that needs Dirichlet(value), which holds only where it does."
                )
        return inlets
