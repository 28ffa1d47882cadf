"""The sum of a problem's costs. With the control's penalty it is J."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from ufl import Form
from ufl.core.expr import Expr

from ...backend.numbering import owned_sums
from ...backend.phases import phase
from ...mesh.functions import field
from ..component import Component
from ..unknowns import Array
from . import density, sensors  # noqa: F401
from .cost import Cost, cost_of
from .tracking import Misfit, TerminalTracking, Tracking


class Objective(Cost):
    """`costs` has the tracking terms of each component, and then the `further` ones.

    Its `derivative` and its `curvature` are those of the costs `in_forms`, and not `on_arrays`.
    """

    def __init__(self, components: Sequence[Component], further: Iterable[Any]) -> None:
        super().__init__(components)
        self.costs: list[Cost] = []
        for index, c in enumerate(components):
            if c.part.target is not None:
                self.costs.append(Tracking(components, index, c.target))
            if c.terminal_target is not None:
                self.costs.append(TerminalTracking(components, index, c.terminal_target))
        self.misfits = [cost for cost in self.costs if isinstance(cost, Misfit)]
        self.names = [cost.name + cost.component.index for cost in self.misfits]
        self.further = [cost_of(given, components) for given in further]
        self.costs += self.further
        self.names += [f"costs[{i}]" for i in range(len(self.further))]
        self.is_quadratic = all(cost.is_quadratic for cost in self.costs)
        self.on_arrays = [cost for cost in self.costs if cost.is_on_arrays]
        self.constraints: list[Cost] = []
        self.in_forms = [cost for cost in self.costs if not cost.is_on_arrays]

    def constrain(self, term: Cost) -> None:
        """Add a term on arrays to the adjoint equation, which is no part of J."""
        self.on_arrays.append(term)
        self.constraints.append(term)

    def value(self, u: Expr) -> Form:
        return sum((cost.value(u) for cost in self.costs), Form([]))

    def derivative(self, u: Expr, q: Expr) -> Form:
        return sum((cost.derivative(u, q) for cost in self.in_forms), Form([]))

    def loads(self, q: Expr) -> dict[str, Form]:
        each = enumerate(cost.loads(q) for cost in self.costs)
        return {f"{name} {i}": form for i, loads in each for name, form in loads.items()}

    def curvature(self, u: Expr, du: Expr, q: Expr) -> Form:
        return sum((cost.curvature(u, du, q) for cost in self.in_forms), Form([]))

    def lack_of_convexity(self, u: Expr, du: Expr, q: Expr, sizes: Sequence[Expr]) -> Form:
        return sum((cost.lack_of_convexity(u, du, q, sizes) for cost in self.costs), Form([]))

    @cached_property
    def peak(self) -> float:
        return max((cost.peak for cost in self.costs), default=0) or 1.0

    def magnitude_at(self, u: Array) -> float:
        """Return the sum of the moduli of the costs."""
        return sum(abs(cost.value_at(u)) for cost in self.costs)

    def lumped_curvature(self, u: Array) -> Array:
        """Return the row sums of each component's own curvature, at the owned nodes."""
        state, q, count = field(self.space, u), fd.TestFunction(self.space), len(self.components)
        sums = np.zeros(len(u))
        for c, ones in enumerate(np.eye(count)):
            step = field(self.space, np.tile(ones, self.domain.owned))
            sums[c::count] = self._assembled(self.curvature(state, step, q))[c::count]
        for c, matrix in (own for cost in self.on_arrays for own in cost.matrices(u)):
            sums[c::count] += owned_sums(self.domain.p1, matrix.sum(axis=1))
        return sums

    def convexity(self, component: int) -> Expr:
        return sum(cost.convexity(component) for cost in self.costs)

    @cached_property
    def weights(self) -> Array:
        return sum((cost.weights for cost in self.costs), np.zeros(len(self.components)))

    @cached_property
    def load(self) -> Array:
        zeros = np.zeros(self.domain.owned * len(self.components))
        return sum((cost.load for cost in self.costs), zeros)

    @phase("line search")
    def value_at(self, u: Array, *, exactly: bool = False) -> float:
        return sum(cost.value_at(u, exactly=exactly) for cost in self.costs)

    @phase("line search")
    def slope_at(self, u: Array, du: Array) -> float:
        return sum(cost.slope_at(u, du) for cost in self.costs)

    @phase("line search")
    def curvature_at(self, u: Array, du: Array) -> float:
        return sum(cost.curvature_at(u, du) for cost in self.costs)

    @phase("line search")
    def decrement_at(self, u: Array) -> float:
        return sum(cost.decrement_at(u) for cost in self.costs)

    @cached_property
    def scale(self) -> float:
        """Its size for a state that stays at its offset. Beside that, J may be as good as zero."""
        return self.magnitude_at(0 * self.load)
