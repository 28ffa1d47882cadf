"""∫ f(u) for any density f: over Q, over some walls, or over Ω at the last time."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl import Form
from ufl.algorithms import extract_coefficients
from ufl.classes import Zero
from ufl.core.expr import Expr

from ...backend.assembly import assembler
from ...backend.numbering import summed
from ...integration import supports
from ...mesh.calculus import apart, joined, upright
from ...mesh.domain import Domain
from ...mesh.functions import field
from ...problem import costs
from ...problem.data import reaction_variables
from ...problem.expressions import Derivatives
from ..component import Component
from ..measured import Flags
from ..mesh_data import MeshData
from ..offset import Known
from ..unknowns import Array
from ..walls import marked_walls
from .cost import Cost, cost_of

# A penalty may be flat for all likely states. Its size is then sought so many of their ranges away.
_FURTHER = (0, 1, 10, 100)


@cost_of.register(costs.Cost)
class Density(Cost):
    """Its derivatives are those of f at a point. `on_wall` is 1 on the facets of its walls."""

    def __init__(self, given: costs.Cost, components: Sequence[Component]) -> None:
        super().__init__(components)
        domain, self.given, self.is_final = self.domain, given, bool(given.final)
        self._known: dict[Expr, Derivatives] = {}
        self._vertices = _vertices(given, domain)
        self._supports = (
            supports.facets(domain, "end", None) if given.final else supports.cells(domain)
        )
        if given.wall is not None:
            chosen = marked_walls("Cost", given.wall, domain)
            self._supports = supports.Supports.of_facets(domain, "wall", chosen)
            self.on_wall = self._supports.function(slice(None), 1.0)
        self._state, self._step = fd.Function(self.space), fd.Function(self.space)
        curvatures = (k for row in self.at(self._state).hessian[0] for k in row)
        self.is_quadratic = not any(self._state in extract_coefficients(k) for k in curvatures)
        slopes = self.gradient_at(0 * self.load).reshape(domain.owned, len(components)).sum(axis=1)
        domain.finite("Cost density", slopes)

    def at(self, u: Expr) -> Derivatives:
        """Return f with its derivatives."""
        if u not in self._known:
            self._known[u] = self._derivatives(u, self._supports)
        return self._known[u]

    def value(self, u: Expr) -> Form:
        return self._integral(self.at(u).values[0])

    def derivative(self, u: Expr, q: Expr) -> Form:
        return self._integral(_along(self.at(u).jacobian[0], q))

    def curvature(self, u: Expr, du: Expr, q: Expr) -> Form:
        return self._integral(_along([_along(row, du) for row in self.at(u).hessian[0]], q))

    def lack_of_convexity(self, u: Expr, du: Expr, q: Expr, sizes: Sequence[Expr]) -> Form:
        """In a system that goes by Gershgorin's circles."""
        lacks = []
        for a, row in enumerate(self.at(u).hessian[0]):
            others = sum(abs(k) * sizes[b] / sizes[a] for b, k in enumerate(row) if b != a)
            is_flat = all(isinstance(k, Zero) for k in row)
            lacks.append(0 if is_flat else ufl.max_value(others - row[a], 0) * apart(du)[a])
        return self._integral(_along(lacks, q))

    def convexity(self, component: int) -> Expr:
        is_in_q = self.given.wall is None and not self.given.final
        curvature = self.at(self._state).hessian[0][component][component]
        if (
            not (is_in_q and self.is_quadratic)
            or len(self.components) > 1
            or isinstance(curvature, Zero)
        ):
            return 0
        return ufl.max_value(curvature, 0)

    def value_at(self, u: Array, *, exactly: bool = False) -> float:
        self._state.dat.data_wo.reshape(-1)[:] = u
        return float(self._assemblers[0]())

    def gradient_at(self, u: Array) -> Array:
        self._state.dat.data_wo.reshape(-1)[:] = u
        return np.ravel(self._assemblers[1]()) + 0 * u

    def curvature_at(self, u: Array, du: Array) -> float:
        self._state.dat.data_wo.reshape(-1)[:], self._step.dat.data_wo.reshape(-1)[:] = u, du
        return max(float(self._assemblers[2]()), 0)

    @cached_property
    def weights(self) -> Array:
        """The mean modulus of f″ at the offset and at the targets, or else further out."""
        domain, count = self.domain, len(self.components)
        masses = self._assembled(self._integral(sum(apart(fd.TestFunction(self.space)))))
        (hessian,) = self._derivatives(self._state, None).hessian
        diagonal = ufl.as_vector([abs(hessian[a][a]) for a in range(count)])
        target = np.column_stack([c.nodal_target for c in self.components])
        reach = [
            c.spread or max(domain.largest(np.array(c.nodal_offset)) / 100, 1)
            for c in self.components
        ]
        for times in _FURTHER:
            sums = np.zeros(count)
            for u in (
                (0 * target, target)
                if not times
                else (times * np.array(reach), -times * np.array(reach))
            ):
                self._state.dat.data_wo.reshape(-1, count)[:] = u
                values = np.nan_to_num(domain.at_vertices(diagonal), posinf=0)
                sums += domain.comm.allreduce(masses[::count] @ values)
            if sums.any():
                break
        return np.asarray(sums / 2 / domain.volume)

    def _derivatives(self, u: Expr, on: supports.Supports | None) -> Derivatives:
        whole = joined([c.offset + k for c, k in zip(self.components, apart(u), strict=True)])
        return _derivatives(self.given, self.components[0].datum, whole, self._vertices, on)

    def _integral(self, integrand: Expr) -> Form:
        c = self.components[0]
        if isinstance(integrand, Zero | int):
            return Form([])
        if self.given.wall is not None:
            return (
                ufl.conditional(self.on_wall > 0, upright(c.domain.mesh) * integrand, 0) * c.ds_data
            )
        return c.on_face("end", integrand, c.ds_data) if self.given.final else integrand * c.dx_data

    @cached_property
    def _assemblers(self) -> list[Callable[[], Array]]:
        u, du = self._state, self._step
        forms = (
            self.value(u),
            self.derivative(u, fd.TestFunction(self.space)),
            self.curvature(u, du, du),
        )
        return [(lambda: np.zeros(())) if form.empty() else assembler(form) for form in forms]


def aims(given: costs.Cost, data: MeshData, start: fd.Function) -> Iterator[Known]:
    """Yield for each component where the density leads from the initial state, as a target would.

    That is one step of Newton's method at each vertex, where it at least halves the slope.
    """
    domain, vertices = data.domain, _vertices(given, data.domain)
    first, state = (
        start.dat.data_ro.reshape(domain.owned, len(apart(start))),
        field(start.function_space(), 0.0),
    )
    _, (slopes,), (hessian,) = _derivatives(given, data, state, vertices)
    table = ufl.as_matrix([slopes, [row[a] for a, row in enumerate(hessian)]])

    def at(u: Array) -> Array:
        state.dat.data_wo.reshape(u.shape)[:] = u
        return np.moveaxis(domain.at_vertices(table), 1, 0)

    with np.errstate(all="ignore"):
        slope, curvature = at(first)
        aim = first - np.nan_to_num(
            np.where(curvature > 0, slope / curvature, 0), posinf=0, neginf=0
        )
        leads = vertices[:, None] & (curvature > 0) & (np.abs(at(aim)[0]) <= np.abs(slope) / 2)
    return map(Known.of, leads.T, np.where(leads, aim, first).T)


def _vertices(given: costs.Cost, domain: Domain) -> Flags:
    """Return which owned vertices the integral reaches."""
    if given.wall is not None:
        corners = domain.on_surface(domain.p1)[marked_walls("Cost", given.wall, domain)]
        return np.asarray(summed(domain.p1, corners, 1.0) > 0)
    return domain.facets("end")[1] if given.final else np.ones(domain.owned, dtype=bool)


def _derivatives(
    given: costs.Cost, data: MeshData, u: Expr, needed: Flags, on: supports.Supports | None = None
) -> Derivatives:
    """Return them for integrals `on` some simplices, or else for values at points."""

    def density(w: Expr) -> list[Expr]:
        name = "Cost density"
        value = data.of_the_state(name, given.density, w, reaction_variables, needed=needed)
        return [value if on is None else data.integrated(name, value, on)]

    return Derivatives.of(density, u)


def _along(derivatives: Sequence[Expr], step: Expr) -> Expr:
    return sum((a * b for a, b in zip(derivatives, apart(step), strict=True)), Zero())
