"""The distance of one component to its target: over the observed region, or at the last time."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
from ufl import Form
from ufl.core.expr import Expr

from ...backend.assembly import assembler
from ...mesh.calculus import apart
from ...mesh.functions import with_components
from ..component import Component
from ..mesh_data import assembled
from ..unknowns import WIDTH, Array
from .cost import Cost

# Below this share of its value for u = 0, the three terms of the square lose three digits.
_CANCELLED = 1e-3


class Misfit(Cost):
    """½ (u − target, u − target) for the component `index`, in some inner `product`.

    The target is integrated once. On arrays the cost follows from that load and from two squares.
    """

    name: str
    is_quadratic = is_distance = True

    def __init__(self, components: Sequence[Component], index: int, target: Expr) -> None:
        super().__init__(components)
        self.index = index
        self.component = components[index]
        self._target = target
        self._nodes = slice(index, None, len(components))

    @abstractmethod
    def product(self, first: Expr, second: Expr, *, of_data: bool = False) -> Form:
        """Return the inner product, of two P1 functions or else by the rule for data."""

    @abstractmethod
    def square(self, values: Array) -> float:
        """Return the product of a P1 function with itself, given its values at the vertices."""

    def value(self, u: Expr) -> Form:
        error = self._own(u) - self._target
        return self.product(error / 2, error, of_data=True) + self._unfitted(0.5)

    def derivative(self, u: Expr, q: Expr) -> Form:
        return self.product(self._own(u), self._own(q))

    def loads(self, q: Expr) -> dict[str, Form]:
        return {self.name: self.product(self._target, self._own(q), of_data=True)}

    def curvature(self, u: Expr, du: Expr, q: Expr) -> Form:
        return self.derivative(du, q)

    @cached_property
    def load(self) -> Array:
        load = np.zeros(self.domain.owned * len(self.components))
        load[self._nodes] = self._integrals[0]
        return load

    def value_at(self, u: Array, *, exactly: bool = False) -> float:
        own = u[self._nodes]
        load, at_zero = self._integrals
        value = self.square(own) / 2 - float(self.domain.comm.allreduce(load @ own)) + at_zero
        return super().value_at(u) if exactly and not value > _CANCELLED * at_zero else value

    def slope_at(self, u: Array, du: Array) -> float:
        return self.value_at(u + du) - self.value_at(u) - self.curvature_at(u, du) / 2

    def curvature_at(self, u: Array, du: Array) -> float:
        return self.square(du[self._nodes])

    def decrement_at(self, u: Array) -> float:
        return abs(self.value_at(u))

    @cached_property
    def _integrals(self) -> tuple[Array, float]:
        """The load at the vertices, and the cost of u = 0."""
        domain, target = self.domain, self._target
        # The hats sum to one, so a second test function collects the square in the same pass.
        first, second = fd.TestFunction(with_components(domain.p1, WIDTH))
        form = self.product(target, first + target * second, of_data=True)
        rows = assembled(form + self._unfitted(second), domain)
        load, squares = np.broadcast_to(rows.T, (WIDTH, domain.owned))
        load = domain.finite(self.name + self.component.index, np.array(load))
        return load, float(domain.comm.allreduce(squares.sum())) / 2

    def _unfitted(self, weight: Expr) -> Form:
        """Return the square of what the target's linear fit leaves, which no state can follow."""
        if (deviation := self.component.deviations.get(self.name)) is None:
            return Form([])
        return self.product(deviation, weight * deviation, of_data=True)

    def _own(self, value: Expr) -> Expr:
        return apart(value)[self.index]

    def _only_here(self, weight: float) -> Array:
        return np.asarray(weight * np.eye(len(self.components))[self.index])


class Tracking(Misfit):
    """½ ∫ χ (u − u_Q)², where χ is the target's weight in the observed region and 0 outside."""

    name = "target"

    def product(self, first: Expr, second: Expr, *, of_data: bool = False) -> Form:
        c = self.component
        return c.observed * first * second * (c.dx_data if of_data else c.dx)

    def square(self, values: Array) -> float:
        squares = self.domain.cell_squares(values)
        squares *= self.component.is_observed
        return float(self.domain.comm.allreduce(squares.sum()))

    @cached_property
    def peak(self) -> float:
        return self.domain.largest(np.asarray(self.component.is_observed))

    def convexity(self, component: int) -> Expr:
        return self.component.observed if component == self.index else 0

    @cached_property
    def weights(self) -> Array:
        domain, flags = self.domain, self.component.is_observed
        if isinstance(flags, float):
            return self._only_here(1.0)
        return self._only_here(domain.comm.allreduce(domain.cell_volumes() @ flags) / domain.volume)


class TerminalTracking(Misfit):
    """w/2 ∫ (u − u_T)² over Ω at the last time."""

    name = "terminal_target"
    peak, is_final = 1.0, True

    def product(self, first: Expr, second: Expr, *, of_data: bool = False) -> Form:
        c = self.component
        return c.on_face("end", c.terminal_weight * first * second, c.ds_data)

    def square(self, values: Array) -> float:
        function, assemble = self._square
        function.dat.data_wo[:] = values
        return float(assemble())

    @property
    def weights(self) -> Array:
        return self._only_here(self.component.part.final_weight / self.domain.lengths[-1])

    @cached_property
    def _square(self) -> tuple[fd.Function, Callable[[], float]]:
        function = fd.Function(self.domain.p1)
        return function, assembler(self.product(function, function))
