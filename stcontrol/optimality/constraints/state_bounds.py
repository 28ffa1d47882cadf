"""Bounds on the state, as a term of the Lagrangian. They hold at the vertices, of masses m.

Each bound at each vertex is a constraint g = ±(u − limit) ≤ 0. Its multiplier is the density

    λ = max(0, estimate + γ g),

and the adjoint equation gains ±m λ, as from a cost. Newton's method chooses the estimate and γ: for
an interior point, for a penalty, or with γ = 0 to hold λ as it is. Its matrix gains m γ.
"""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import Form
from ufl.core.expr import Expr

from ...mesh.broken import BEFORE, Broken
from ...mesh.functions import field
from ..component import Component
from ..costs.cost import Cost
from ..measured import Flags
from ..unknowns import Array, by_node
from .limits import SIDES, check_datum, limits_of

# A state that the bounds flatten is held against this share of what the data ask for.
_FLAT = 1e-2


class StateBounds(Cost):
    """Its arrays have an entry for each constraint that this rank owns, with its node in `nodes`.

    `limits` are the lower and the upper bound at all nodes. The components that are `prepared`
    have a control of their initial value. On a broken mesh the nodes before the levels are bounded,
    since those are what a user gets. Each has the mass of its whole vertex.
    """

    is_on_arrays = True

    def __init__(
        self, components: Sequence[Component], pinned: Flags, cold: Array, prepared: Sequence[int]
    ) -> None:
        super().__init__(components)
        domain, count = self.domain, len(components)
        own = list(map(limits_of, components))
        masses = domain.cell_load(1.0)
        self._shown: Any = slice(None)
        if isinstance(domain, Broken):
            masses = domain.at_nodes(domain.unbroken.cell_load(1.0))
            self._shown = domain.at_nodes(domain.sides[:, BEFORE])
        for i, (c, limits) in enumerate(zip(components, own, strict=True)):
            begins = (c.is_causal | ~pinned[i::count]) & (i not in prepared)
            check_datum(c, limits, "initial", domain.facets("start")[1] & begins, c.nodal_initial)
            if isinstance(domain, Broken):
                limits[:, domain.is_after[: domain.owned]] = [[-np.inf], [np.inf]]
            check_datum(c, limits, "boundary", pinned[i::count], cold[i::count])
        self.limits = np.array([by_node(side) for side in zip(*own, strict=True)])
        sides, self.nodes = np.nonzero(np.isfinite(self.limits) & ~pinned)
        self.signs, self._limits = 2.0 * sides - 1, self.limits[sides, self.nodes]
        self._of, self.masses = self.nodes % count, masses[self.nodes // count]
        self._least = _FLAT * np.maximum(self.violations(cold), [c.spread for c in components])
        self.hold(0.0)

    def hold(self, estimate: float | Array, gamma: float | Array = 0.0) -> None:
        """Let these give λ from now on."""
        self._estimate, self._gamma = estimate, gamma
        self.is_idle = not self.domain.anywhere(np.not_equal(estimate, 0) | np.not_equal(gamma, 0))
        self.is_held = not self.domain.anywhere(np.not_equal(gamma, 0))

    def excess(self, u: Array) -> Array:
        """Return g."""
        return np.asarray(self.signs * (u[self.nodes] - self._limits))

    def multipliers(self, u: Array) -> Array:
        """Return λ."""
        return np.maximum(self._estimate + self._gamma * self.excess(u), 0)

    def density(self, u: Array) -> Array:
        """Return at each node λ of its vertex's upper bound, less that of the lower."""
        own = self.at_nodes(self.signs * self.multipliers(u))
        return np.asarray(own.reshape(-1, len(self.components))[self._shown].ravel())

    def at_nodes(self, values: Array) -> Array:
        """Return the sum over the constraints of each node."""
        return np.bincount(self.nodes, values, self.limits.shape[1]).astype(float)

    def integral(self, values: float | Array) -> float:
        """Return Σ m · values, over all ranks."""
        return float(self.domain.comm.allreduce(np.sum(self.masses * values)))

    def ranges(self, u: Array) -> Array:
        """Return for each constraint the range of its component, which g is held against."""
        whole = (
            own + c.nodal_offset for c, own in zip(self.components, self._columns(u), strict=True)
        )
        ends = np.max(
            self.domain.comm.allgather(
                [[k.max(initial=-np.inf), -k.min(initial=np.inf)] for k in whole]
            ),
            axis=0,
        )
        spans = np.maximum(ends.sum(axis=1), self._least)
        return np.asarray(np.where(spans > 0, spans, 1)[self._of])

    def violations(self, u: Array) -> Array:
        """Return by how much each component breaks the bounds that were stated."""
        beyond = np.maximum(np.maximum(self.limits[0] - u, u - self.limits[1]), 0)
        return np.array(list(map(self.domain.largest, self._columns(beyond))))

    def worst(self, u: Array) -> str:
        """Say which bound u breaks most, by how much, where and when."""
        count, beyond = len(self.components), self.excess(u)
        shares = beyond / self.ranges(u)
        own = [
            (shares[i], beyond[i], self.nodes[i], self.signs[i]) for i in np.argsort(shares)[-1:]
        ]
        share, amount, node, sign = max(self.domain.comm.allreduce(own))
        is_there = self.at_nodes(1.0 * (shares == share))[node % count :: count] > 0
        name, side = f"u{self.components[node % count].index}", dict(SIDES)[int(sign)]
        return f"{name} breaks its {side} bound by {amount:.3g} at {self.domain.place(is_there)}"

    def value_at(self, u: Array, *, exactly: bool = False) -> float:
        g, gamma = self.excess(u), np.where(self._gamma, self._gamma, np.inf)
        g = np.where(self._gamma, np.maximum(g, -self._estimate / gamma), g)
        return self.integral(g * (self._estimate + self._gamma * g / 2))

    def gradient_at(self, u: Array) -> Array:
        return self.at_nodes(self.masses * self.signs * self.multipliers(u))

    def curvature_at(self, u: Array, du: Array) -> float:
        return self.integral(self._curvatures(u) * du[self.nodes] ** 2)

    def matrices(self, u: Array) -> tuple[()]:
        """Return none. The `diagonal` stays apart, since it changes where all else may not."""
        return ()

    def diagonal(self, u: Array) -> Array:
        """Return the term's curvature at each node."""
        return self.at_nodes(self.masses * self._curvatures(u))

    # The forms are for a λ that is held.

    def value(self, u: Expr) -> Form:
        return self.derivative(u, u)

    def derivative(self, u: Expr, q: Expr) -> Form:
        return ufl.inner(self.as_field(), q) * fd.dx(
            domain=self.domain.mesh, degree=1, scheme="KMV"
        )

    def curvature(self, u: Expr, du: Expr, q: Expr) -> Form:
        return Form([])

    def as_field(self) -> fd.Function:
        """Return the gradient for a λ that is held, over the mass of each node."""
        assert self.is_held
        masses = np.repeat(self.domain.cell_load(1.0), len(self.components))
        return field(self.space, self.gradient_at(0 * masses) / masses)

    @property
    def weights(self) -> Array:
        return np.zeros(len(self.components))

    def _curvatures(self, u: Array) -> Array:
        return np.asarray(self._gamma * (self.multipliers(u) > 0))

    def _columns(self, nodal: Array) -> Any:
        return nodal.reshape(-1, len(self.components)).T
