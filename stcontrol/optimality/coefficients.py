"""One problem on one mesh: its components, the reaction that couples them, and the control."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.core.expr import Expr

from ..mesh.calculus import apart, joined
from ..mesh.domain import Domain
from ..mesh.functions import with_components
from ..problem.components import about, reaction_entries
from ..problem.expressions import plain
from ..problem.problem import Problem, parts
from . import offset, upwind
from .component import Component
from .controls.joined import control_of
from .costs.objective import Objective
from .mesh_data import MeshData
from .sizes import component_sizes
from .unknowns import Array, by_node


class Reaction(NamedTuple):
    """R, R′ and R″. The first index is the equation's, and the others those of the derivatives."""

    values: list[Expr]
    jacobian: list[list[Expr]]
    hessian: list[list[list[Expr]]]


class Coefficients:
    """A state is a Function in `space`: a scalar, or a vector with an entry for each component.

    It is measured from the components' offsets, which are zero with `from_zero`. `sizes` says how
    large each component is likely to be, beside the largest that is observed.
    """

    def __init__(
        self, problem: Problem, domain: Domain, scheme: str = "consistent", from_zero: bool = False
    ) -> None:
        domain.check_geometry()
        self.problem, self.domain, count = problem, domain, problem.components
        self.space, data = (
            with_components(domain.p1, count),
            MeshData(domain, only_centres=from_zero),
        )
        self.components: list[Component] = []
        for c, part in enumerate(parts(problem)):
            with about(c, count):
                self.components.append(Component(part, data, f"[{c}]" * (count > 1), from_zero))
        self._reactions: dict[Expr, Reaction] = {}
        self._state = fd.Function(self.space)
        rates = self.reaction(self._state).values
        if max(map(estimate_total_polynomial_degree, rates)) > 1:
            for component in self.components:
                component.dx_reaction = component.dx_data
        for c, own in enumerate(self.components):
            if own.part.is_without_diffusion:
                own.drift = upwind.drift(domain, own.transport, 0)
            elif scheme == "upwind":  # The state equation may not depend on the target.
                slopes = self.rates(self.between_data(lead=c))[:, c, c]
                own.drift = upwind.drift(
                    domain, own.transport, domain.largest(np.minimum(slopes, 0))
                )
        self.objective = Objective(self.components, problem._costs)
        self.sizes = np.ones(1)
        if count > 1:
            self.sizes = component_sizes(self.components, self.objective.weights, self.evaluated)
        self.control = control_of(problem, self.components, self.sizes)

    def each(self, *fields: Expr) -> Iterator[Any]:
        """Yield each component with its entries of these fields."""
        return zip(self.components, *map(apart, fields), strict=True)

    @cached_property
    def nodal_target(self) -> Array:
        """The `nodal_target` of all components, at the owned nodes."""
        return by_node([component.nodal_target for component in self.components])

    @cached_property
    def nodal_offset(self) -> Array:
        """The offsets at the owned nodes."""
        return by_node([np.full(self.domain.owned, c.nodal_offset) for c in self.components])

    @cached_property
    def stiffness(self) -> float | Array:
        """That of the components at the owned nodes, or 1 if none has a Robin wall."""
        if all(isinstance(c.stiffness, float) for c in self.components):
            return 1.0
        return by_node([np.full(self.domain.owned, c.stiffness) for c in self.components])

    @property
    def slowest_diffusion(self) -> float:
        """The least diffusion of the components that have any, or zero."""
        return min(filter(None, (k.transport.slowest for k in self.components)), default=0.0)

    def missed_data(self) -> list[str]:
        """Return a warning for each shape, source or region that is too fine for the mesh."""
        texts = [text for component in self.components for text in component.missed_data()]
        return list(dict.fromkeys(texts + self.missed_control()))

    def missed_control(self) -> list[str]:
        """Return those warnings for the control alone."""
        regions = [component.part.control_region for component in self.components]
        parts = self.control.operator.parts.items()
        return [text for c, k in parts for text in k.missed(regions[c])]

    def reaction(self, u: Expr) -> Reaction:
        """Return R and its derivatives, for a state that is measured from the offsets.

        The same u gets the same expressions, so that forms can be compared term by term.
        """
        if u not in self._reactions:
            whole = joined([c.offset + u_c for c, u_c in self.each(u)])
            self._reactions[u] = self.whole_reaction(whole)
        return self._reactions[u]

    def whole_reaction(self, u: Expr) -> Reaction:
        """Return R(u) and its derivatives."""
        variables = list(map(ufl.variable, apart(u)))
        given = reaction_entries(self.problem.reaction, len(variables))
        values = [self.components[0].rate("reaction", k, joined(variables)) for k in given]

        def gradient(value: Expr) -> list[Expr]:
            return [expand_derivatives(ufl.diff(value, w)) for w in variables]

        rows = list(map(gradient, values))
        hessian = [[list(map(plain, gradient(entry))) for entry in row] for row in rows]
        return Reaction(list(map(plain, values)), [list(map(plain, k)) for k in rows], hessian)

    def rates(self, u: Array) -> Array:
        """Return the matrix R′(u) at each owned vertex, with zero where it is not finite."""
        count = len(self.components)
        if self.problem.reaction is None:
            return np.zeros((self.domain.owned, count, count))
        if count > 1:
            return self.evaluated(u)[..., 1:]
        ((derivative,),) = self._reaction_at(u).jacobian
        return np.nan_to_num(self.domain.at_vertices(derivative), neginf=0)[:, None, None]

    def growth(self, u: Array) -> Array:
        """Return the rate at which a perturbation grows at each owned vertex: −R′(u) for a scalar.

        In a system an oscillation counts by its frequency, less its decay.
        """
        rates = -self.rates(u)
        if len(self.components) == 1:
            return rates[:, 0, 0]
        if len(self.components) == 2:  # LAPACK takes far longer for so small a matrix.
            (a, b), (c, d) = rates.transpose(1, 2, 0)
            roots = ((a + d) / 2 + np.sqrt(((a - d) / 2) ** 2 + b * c + 0j))[:, None]
        else:
            roots = np.linalg.eigvals(rates)
        turns = np.abs(roots.imag) + np.minimum(roots.real, 0)
        return np.asarray(np.maximum(roots.real, turns).max(axis=1, initial=-np.inf))

    def between_data(self, *, with_target: bool = False, lead: int = 0) -> Array:
        """Return a state in which each node tries one value within the range of its data."""
        domain, columns = self.domain, []
        shares = domain.scattered(domain.owned_vertices())
        for c, component in enumerate(self.components):
            known = component.given + component.wanted * with_target
            base = component.base(known)
            low, high = offset.span(domain, known, base)
            low, high = min(low, 0), max(high, 0)
            own = shares if c == lead else shares * 101 * (c + 1) % 1
            columns.append(base - component.nodal_offset + (low + own * (high - low)))
        return by_node(columns)

    def evaluated(self, u: Array) -> Array:
        """Return R(u) beside the columns of R′(u), at each owned vertex of a system."""
        count = len(self.components)
        if self.problem.reaction is None:
            return np.zeros((self.domain.owned, count, count + 1))
        values, rows, _ = self._reaction_at(u)
        table = ufl.as_matrix([[value, *row] for value, row in zip(values, rows, strict=True)])
        return np.nan_to_num(self.domain.at_vertices(table), posinf=0, neginf=0)

    def _reaction_at(self, u: Array) -> Reaction:
        self._state.dat.data_wo.reshape(-1)[:] = u
        return self.reaction(self._state)
