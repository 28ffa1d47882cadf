"""The data of one problem on one mesh, as UFL, and the rules that integrate them."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import Form
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.core.expr import Expr

from ..mesh.domain import Domain, Face
from ..mesh.functions import field
from ..problem.problem import Dirichlet, Problem, final_weight, reaction_variables
from . import upwind
from .cells import CellControl
from .mesh_data import MeshData
from .transport import Transport
from .unknowns import Array
from .walls import Wall, find_walls

# Firedrake's rules of degree 1, 2 and 5 are symmetric on tetrahedra. The others depend on the
# order of a cell's vertices, and so would make results depend on the number of MPI ranks.
_DEGREE = 5


class Coefficients:
    """Numbers are Constants, so that new values compile no new kernels.

    `dx` and `ds` are exact for products of two P1 functions. `dx_data` and `ds_data` serve data.
    `observed` is χ, with the values `weights` on the cells. `attention` is (∫ χ + w ∫_T 1) / ∫ 1,
    which is 1 by default.
    """

    def __init__(self, problem: Problem, domain: Domain, scheme: str = "consistent") -> None:
        domain.check_geometry()
        self.problem, self.domain, self.walls = problem, domain, find_walls(problem, domain)
        self.datum = data = MeshData(domain)
        self.dx, self.dx_data = (fd.dx(domain=domain.mesh, degree=k) for k in (2, _DEGREE))
        self.ds_data = fd.ds(domain=domain.mesh, degree=_DEGREE)
        self.ds = self.ds_data(degree=2) if domain.has_plain_coordinates() else self.ds_data
        self.transport = Transport(problem, data, self.dx_data)

        self.initial = self._end_datum("initial", problem.initial, "start")
        self.target = data("target", 0 if problem.target is None else problem.target)
        self.source = data("source", problem.source)
        self.weights: Any = float(problem.target is not None)
        self.observed: Expr = 1 if self.weights else fd.Constant(0)
        self.attention = self.weights
        if problem.observation_region is not None:
            self.weights = data.region("observation_region", problem.observation_region)
            self.observed = field(domain.dg0, self.weights)
            self.attention = (
                domain.comm.allreduce(domain.cell_volumes() @ self.weights) / domain.volume
            )
        self.terminal_target: Expr | None = None
        if problem.terminal_target is not None:
            self.terminal_target = self._end_datum(
                "terminal_target", problem.terminal_target, "end"
            )
        self.terminal_weight = fd.Constant(final_weight(problem))
        self.attention += final_weight(problem) / domain.lengths[-1]

        degree = estimate_total_polynomial_degree(self.reaction(fd.Function(domain.p1))[0])
        self.dx_reaction = self.dx if degree <= 1 else self.dx_data

        self._drift, self.control = None, CellControl(problem, data)
        if scheme == "upwind":  # The state equation may not depend on the target.
            self._drift = upwind.drift(domain, self.transport, self.growth_between_data())
            self.control = upwind.UpwindControl(problem, data, self._drift)

    def tested(self, v: Expr) -> Expr:
        """Return what the scheme makes of a test function of the state equation within a cell."""
        return upwind.shifted(v, self._drift)

    @cached_property
    def nodal_target(self) -> Array:
        """u_Q at the owned vertices, or u_T if the problem has no other."""
        target = self.terminal_target if self.problem.target is None else self.target
        return self.domain.at_vertices(target)

    def reaction(self, u: Expr) -> tuple[Expr, Expr, Expr]:
        """Return R(u), R′(u) and R″(u)."""
        w = ufl.variable(u)
        reaction = 0 if self.problem.reaction is None else self.problem.reaction
        symbols = {"u": w, "x": self.domain.x, "t": self.domain.t}
        variables: dict[str, Any] = {key: symbols[key] for key in reaction_variables(reaction)}
        value = self.datum("reaction", reaction, **variables)
        first = ufl.diff(value, w)
        return value, expand_derivatives(first), expand_derivatives(ufl.diff(first, w))

    def growth(self, u: Array) -> Array:
        """Return −R′(u) at the owned vertices: the rate at which a perturbation grows there."""
        if self.problem.reaction is None:
            return np.zeros_like(u)
        slope = self.reaction(field(self.domain.p1, u))[1]
        return np.nan_to_num(-self.domain.at_vertices(slope), posinf=0)

    def growth_between_data(self, *more: Array) -> float:
        """Return the largest growth for u between zero, its initial and wall values, and `more`.

        Each vertex tries one value of that range.
        """
        domain = self.domain
        if self.problem.reaction is None:
            return 0.0
        data = [domain.at_vertices(self.initial)[domain.facets("start")[1]], *more]
        for wall in self.walls:
            if isinstance(wall.condition, Dirichlet):
                data.append(domain.at_vertices(self.wall_datum(wall, "value"))[wall.vertices])
        values = np.nan_to_num(np.concatenate(data), posinf=0, neginf=0)
        low, high = (sign * domain.largest(np.maximum(sign * values, 0)) for sign in (-1, 1))
        shares = domain.scattered(domain.owned_vertices())
        return domain.largest(np.maximum(self.growth(low + shares * (high - low)), 0))

    def wall_datum(self, wall: Wall, name: str) -> Expr:
        """Return the "value", "flux" or "alpha" of a wall, which is zero if it has none."""
        datum, on_facets = getattr(wall.condition, name, 0), name != "value"
        return self.datum(f"{wall.name} {name}", datum, needed=wall.vertices, on_facets=on_facets)

    def on_face(self, face: Face, integrand: Expr, ds: ufl.Measure) -> Form:
        """Return the integral over one part of the surface."""
        return ufl.conditional(self.domain.faces[face], integrand, 0) * ds

    def along(self, wall: Wall, integrand: Expr) -> Form:
        """Return the integral over the facets of a wall."""
        marker = "everywhere" if wall.marker is None else wall.marker
        return self.on_face("wall", integrand, self.ds_data(marker))

    def on_wall(self, wall: Wall, integrand: Expr) -> Form:
        """Return the integral over ∂Ω and time. A facet that leans in time has more area."""
        *normal, _ = fd.FacetNormal(self.domain.mesh)
        return self.along(wall, ufl.sqrt(sum(component**2 for component in normal)) * integrand)

    def _end_datum(self, name: str, datum: Any, face: Face) -> Expr:
        return self.datum(name, datum, needed=self.domain.facets(face)[1], x=self.domain.x)
