"""One problem on one mesh: its components, the reaction that couples them, and the control."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.core.expr import Expr

from ..errors import InputError
from ..mesh.broken import Broken, broken
from ..mesh.calculus import apart, joined
from ..mesh.domain import Domain
from ..mesh.functions import field, with_components
from ..problem.components import about, reaction_entries
from ..problem.controls import Actuators, ControlKind
from ..problem.costs import Cost
from ..problem.data import takes_the_state
from ..problem.expressions import Derivatives, is_cellwise
from ..problem.problem import Part, Problem, controls, parts
from . import offset, upwind
from .component import Component
from .controls.kinds import control_of
from .costs.density import aims
from .costs.objective import Objective
from .laws import Expansion, Laws
from .lumping import is_lumped
from .mesh_data import MeshData
from .probe import has_varying_data
from .ranges import Ranges
from .sizes import component_sizes
from .stored_heat import StoredHeat
from .transport import Transport
from .unknowns import Array, by_node

CAUSAL = "causal"
"""The scheme whose `Domain` is `Broken`."""

Reaction = Derivatives
"""R, R′ and R″. The first index is the equation's."""


class Coefficients:
    """A state is a Function in `space`: a scalar, or a vector with an entry for each component.

    It is measured from the components' offsets, which are zero with `from_zero`. `sizes` says how
    large each component is likely to be, beside the largest that is observed. `forces` are those
    times the mean capacities: the sizes of the state equations. If a law depends on u, there are
    `ranges`, and an `initial_state` at all times.
    """

    def __init__(
        self,
        problem: Problem,
        domain: Domain,
        scheme: str = "consistent",
        from_zero: bool = False,
        data_on: Callable[[Domain], MeshData] = MeshData,
    ) -> None:
        domain = domain.unbroken
        domain.check_geometry()
        if scheme == CAUSAL:
            domain = broken(domain)
        self.problem, self.domain, count = problem, domain, problem.components
        self.space, data = (
            with_components(domain.p1, count),
            data_on(domain),
        )
        self.components: list[Component] = []
        has_laws = any(
            takes_the_state(getattr(k, name)) for k in parts(problem) for name in Laws._fields
        )
        densities = [cost for cost in problem.costs if isinstance(cost, Cost)]
        first = _initial_state(parts(problem), data) if has_laws or densities else None
        start, leads = first if has_laws else None, [list(aims(k, data, first)) for k in densities]
        has_means = not is_lumped(domain) and any(map(_varies_in_cells, controls(problem)))
        has_means = has_means and has_varying_data(problem.reaction, domain, count)
        for c, part in enumerate(parts(problem)):
            with about(c, count):
                own_aims = [k[c] for k in leads if domain.anywhere(k[c].where)]
                self.components.append(
                    Component(
                        part,
                        data,
                        f"[{c}]" * (count > 1),
                        from_zero,
                        start,
                        controls(problem) if c in problem.controlled else (),
                        own_aims,
                        has_means,
                    )
                )
        self._reactions: dict[Expr, Reaction] = {}
        self._laws: dict[Expr, list[Expansion]] = {}
        self._first_laws: dict[Expr, list[Expansion]] = {}
        self._state = fd.Function(self.space)
        self.ranges: Ranges | None = None
        if start is not None:
            self.ranges = Ranges(self.components, self.space)
            self.initial_state = start.dat.data_ro.ravel() - self.nodal_offset
            if fault := self.ranges.fault(self.initial_state):
                raise InputError(f"{fault}, which is the initial value there")
        rates = self.reaction(self._state).values
        varies = has_laws or not all(is_cellwise(c.transport.capacity) for c in self.components)
        if varies or max(map(estimate_total_polynomial_degree, rates)) > 1:
            for component in self.components:
                component.dx_reaction = component.dx_data
        for c, own in enumerate(self.components):
            if isinstance(domain, Broken):
                own.lump(domain, rates[c])
            elif own.part.is_without_diffusion:
                own.drift = upwind.drift(domain, own.transport, 0)
            elif scheme == "upwind":  # The state equation may not depend on the target.
                slopes = self.rates(self.between_data(lead=c))[:, c, c]
                own.drift = upwind.drift(
                    domain, own.transport, domain.largest(np.minimum(slopes, 0))
                )
                if "velocity" in own.transport.of_the_state:
                    own.viscosity = upwind.viscosity(domain, own.transport)
        self.stored_heat: StoredHeat | None = None
        if isinstance(domain, Broken):
            self.stored_heat = StoredHeat(self.components, domain)
        self.objective = Objective(self.components, problem.costs)
        self.sizes = np.ones(1)
        if count > 1:
            self.sizes = component_sizes(self.components, self.objective.weights, self.evaluated)
        self.capacities = np.array([c.transport.mean_capacity for c in self.components])
        self.forces = self.sizes * self.capacities
        self.control = control_of(problem, self.components, self.forces, self._likely_state)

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
        """The least κ/c of the components that have any, or zero."""
        return min(filter(None, (k.transport.slowest for k in self.components)), default=0.0)

    def missed_data(self) -> list[str]:
        """Return a warning for each datum that is too fine to be integrated."""
        return list(self.components[0].datum.integrator.doubts.values())

    def reaction(self, u: Expr) -> Reaction:
        """Return R and its derivatives, for a state that is measured from the offsets.

        The same u gets the same expressions, so that forms share their Constants.
        """
        if u not in self._reactions:
            self._reactions[u] = self.whole_reaction(self.whole(u))
        return self._reactions[u]

    def laws(self, u: Expr) -> list[Expansion]:
        """Return for each component the laws that depend on u, likewise."""
        if u not in self._laws:
            self._laws[u] = self.whole_laws(self.whole(u))
        return self._laws[u]

    def first_laws(self, u: Expr) -> list[Expansion]:
        """Return what each capacity gains over its initial value, in the mean from u₀ to u."""
        if u not in self._first_laws:
            initial = [c.initial + c.offset for c in self.components]
            self._first_laws[u] = [
                Expansion.of(partial(c.gained_capacity, initial), self.whole(u))
                for c in self.components
            ]
        return self._first_laws[u]

    def whole(self, u: Expr) -> Expr:
        """Return the state with its offsets."""
        return joined([c.offset + u_c for c, u_c in self.each(u)])

    def whole_laws(self, u: Expr) -> list[Expansion]:
        """Return L(u) and its derivatives."""
        return [Expansion.of(c.varying, u) for c in self.components]

    def transports(self, u: Array) -> list[Transport]:
        """Return that of each component at this state."""
        whole = field(self.space, self.nodal_offset + u) if self.ranges else None
        return [c.transport.at(whole) for c in self.components]

    def whole_reaction(self, u: Expr) -> Reaction:
        """Return R(u) and its derivatives."""
        given, rate = (
            reaction_entries(self.problem.reaction, len(apart(u))),
            self.components[0].rate,
        )
        return Reaction.of(lambda w: [rate("reaction", k, w) for k in given], u)

    def rates(self, u: Array) -> Array:
        """Return the matrix R′(u)/c at each owned vertex, with zero where it is not finite."""
        count = len(self.components)
        if self.problem.reaction is None:
            return np.zeros((self.domain.owned, count, count))
        if count > 1:
            return self.evaluated(u)[..., 1:]
        ((derivative,),) = self._reaction_at(u).jacobian
        (capacity,) = self._capacities()
        return np.nan_to_num(self.domain.at_vertices(derivative / capacity), neginf=0)[
            :, None, None
        ]

    def growth(self, u: Array) -> Array:
        """Return the rate at which a perturbation grows at each owned vertex: −R′/c for a scalar.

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
        """Return R(u)/c beside the columns of R′(u)/c, at each owned vertex of a system."""
        count = len(self.components)
        if self.problem.reaction is None:
            return np.zeros((self.domain.owned, count, count + 1))
        values, rows, _ = self._reaction_at(u)
        each = zip(values, rows, self._capacities(), strict=True)
        table = ufl.as_matrix([[k / c for k in (value, *row)] for value, row, c in each])
        return np.nan_to_num(self.domain.at_vertices(table), posinf=0, neginf=0)

    def _likely_state(self) -> Array:
        return self.between_data(with_target=True)

    def _reaction_at(self, u: Array) -> Reaction:
        self._state.dat.data_wo.reshape(-1)[:] = u
        return self.reaction(self._state)

    def _capacities(self) -> list[Expr]:
        """Return c at the last state of `_reaction_at`, or at the initial one where that is less.

        Which values the state will take is not known, so a rate goes by the faster of the two.
        """
        found = []
        for c, laws in zip(self.components, self.laws(self._state), strict=True):
            first, now = c.transport.capacity, laws.values.capacity
            found.append(first if now is None else ufl.conditional(ufl.lt(now, first), now, first))
        return found


def _varies_in_cells(control: ControlKind) -> bool:
    """Return whether a control in the cells has shapes, or a gain that is no number."""
    has_gain = not isinstance(getattr(control, "gain", 1.0), float)
    return not control.walls and (has_gain or isinstance(control, Actuators))


def _initial_state(every: list[Part], data: MeshData) -> fd.Function:
    """Return u₀ at all times as a P1 Function."""
    domain, columns = data.domain, []
    is_first = domain.facets("start")[1]
    for c, part in enumerate(every):
        with about(c, len(every)):
            values = domain.at_vertices(data("initial", part.initial, needed=is_first, x=domain.x))
        # Ω may grow beyond where u₀ has a meaning, and u₀ may be singular at a vertex.
        low, high = offset.span(domain, [offset.Known.of(is_first, values)])
        columns.append(np.clip(np.where(np.isfinite(values), values, low), low, high))
    return field(with_components(domain.p1, len(every)), by_node(columns))
