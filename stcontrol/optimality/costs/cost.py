"""What a term of J in the state must offer. A new one is a subclass, registered with `cost_of`."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property, singledispatch
from typing import Any

import firedrake as fd
import numpy as np
from ufl import Form
from ufl.core.expr import Expr

from ...errors import InputError
from ...mesh.functions import field, with_components
from ...mesh.parallel.rows import Sparse
from ..component import Component
from ..unknowns import Array


@singledispatch
def cost_of(given: Any, components: Sequence[Component]) -> "Cost":
    """Return one of a problem's further costs, on the mesh of these components."""
    raise InputError(f"{given!r} is no cost")


class Cost(ABC):
    """A cost j(u), with its derivatives written by hand.

    In the forms u is the unknown: a scalar or a vector, measured from each component's `offset`.
    On arrays it has a value for each owned node. Those methods assemble the forms, unless a cost
    knows a faster way. One that `is_on_arrays` stays out of the solver's forms, which takes its
    `gradient_at` and its `matrices` instead. One that `is_distance` counts in the tracking error.
    One that `is_final` sees the last time alone.
    """

    is_on_arrays = is_quadratic = is_distance = is_final = False

    def __init__(self, components: Sequence[Component]) -> None:
        self.components = components
        self.domain = components[0].domain
        self.space = with_components(self.domain.p1, len(components))

    @abstractmethod
    def value(self, u: Expr) -> Form:
        """Return j(u)."""

    @abstractmethod
    def derivative(self, u: Expr, q: Expr) -> Form:
        """Return j′(u) q, plus its `loads`."""

    @abstractmethod
    def curvature(self, u: Expr, du: Expr, q: Expr) -> Form:
        """Return j″(u) (δu, q)."""

    @property
    @abstractmethod
    def weights(self) -> Array:
        """Its size: for each component about the χ of a cost ½ ∫ χ u² that is as curved."""

    def loads(self, q: Expr) -> dict[str, Form]:
        """Return the parts of −j′(u) q that do not depend on u, each by the name of its datum."""
        return {}

    def convexity(self, component: int) -> Expr:
        """Return a density below which its curvature never falls. A reaction's may use that up."""
        return 0

    def lack_of_convexity(self, u: Expr, du: Expr, q: Expr, sizes: Sequence[Expr]) -> Form:
        """Return what its curvature must gain to be nowhere negative."""
        return Form([])

    @property
    def peak(self) -> float:
        """Its χ where it counts, by which the solver scales J."""
        return float(self.weights.max())

    def matrices(self, u: Array) -> Iterable[tuple[int, Sparse]]:
        """Return components, each with this rank's share of the curvature on its vertices."""
        raise NotImplementedError

    @cached_property
    def load(self) -> Array:
        """The sum of its `loads`, at the owned nodes."""
        return self._assembled(sum(self.loads(fd.TestFunction(self.space)).values(), Form([])))

    def value_at(self, u: Array, *, exactly: bool = False) -> float:
        """Return j(u). Unless that must be done `exactly`, a small value may lose digits."""
        return float(fd.assemble(self.value(field(self.space, u))))

    def slope_at(self, u: Array, du: Array) -> float:
        """Return j′(u) δu."""
        return float(self.domain.comm.allreduce(self.gradient_at(u) @ du))

    def curvature_at(self, u: Array, du: Array) -> float:
        """Return j″(u) (δu, δu), or zero if that is negative."""
        step = field(self.space, du)
        return max(float(fd.assemble(self.curvature(field(self.space, u), step, step))), 0)

    def decrement_at(self, u: Array) -> float:
        """Return about how far j(u) lies above its least value, as Newton's decrement has it."""
        squares = self.gradient_at(u).reshape(-1, len(self.components)) ** 2
        weights = np.where(self.weights > 0, self.weights, np.inf)
        own = np.sum(squares / weights / self.domain.cell_load(1.0)[:, None]) / 2
        return float(self.domain.comm.allreduce(own))

    def gradient_at(self, u: Array) -> Array:
        """Return j′(u) at the owned nodes."""
        form = self.derivative(field(self.space, u), fd.TestFunction(self.space))
        return self._assembled(form) - self.load

    def _assembled(self, form: Form) -> Array:
        if not form.arguments():
            return np.zeros(self.domain.owned * len(self.components))
        return np.array(fd.assemble(form).dat.data_ro).ravel()
