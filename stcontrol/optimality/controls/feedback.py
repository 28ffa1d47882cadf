"""A gain g that depends on u, and a linear cost h. Both are taken at the points of a rule.

With the value ζ that z gives a simplex, the Lagrangian has the term Σ w ζ m, where m = g p̄ + h.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ...backend.assembly import assembler
from ...errors import InputError
from ...mesh.calculus import apart, joined
from ...mesh.functions import with_components
from ...problem.controls import ControlKind
from ...problem.data import law_variables, takes_the_state
from ...problem.expressions import Derivatives
from ..component import Component
from ..unknowns import Array
from .operator import LocalOperator


class Tangent(NamedTuple):
    """g and h as simplices × points of the rule, and their derivatives by each component."""

    gain: Array
    cost: Array
    gain_slopes: Array
    cost_slopes: Array


class Feedback:
    """Those of one control, on the simplices of its `carrier`. A state is without its offsets."""

    def __init__(
        self, control: ControlKind, components: Sequence[Component], carrier: LocalOperator
    ) -> None:
        gain, self._components, self._carrier = getattr(control, "gain", 1), components, carrier
        self.has_gain, self.has_cost = takes_the_state(gain), control.linear_cost is not None
        self.varies = self.has_gain or takes_the_state(control.linear_cost)
        self.names = f"{control.label} gain", f"{control.label} linear_cost"
        self._given: tuple[Any, Any] = gain if self.has_gain else None, control.linear_cost
        self._known: dict[Expr, Derivatives] = {}
        self._state = fd.Function(with_components(carrier.domain.p1, len(components)))
        values, (gain_slopes, cost_slopes), _ = self(self._state)
        points = carrier.at_points(ufl.as_vector([*values, *gain_slopes, *cost_slopes]))
        table = ufl.as_vector([entry for point in points for entry in point])
        self._width, self._points = len(table), len(points)
        test = fd.TestFunction(with_components(carrier.space, self._width))
        self._integrals: Callable[[], Array] = assembler(carrier.integral(ufl.dot(table, test)))

    def __call__(self, u: Expr) -> Derivatives:
        """Return g and h with their derivatives."""
        if u not in self._known:
            whole = [c.offset + u_c for c, u_c in zip(self._components, apart(u), strict=True)]
            self._known[u] = Derivatives.of(self._values, joined(whole))
        return self._known[u]

    def tangent(self, u: Array) -> Tangent:
        """Return them on arrays."""
        self._state.dat.data_wo.reshape(-1)[:] = u
        table = self._carrier.collect(self._integrals().reshape(-1, self._width))
        table = table / self._carrier.measures[:, None]
        table = table.reshape(len(table), self._points, self._width // self._points)
        return Tangent(table[..., 0], table[..., 1], *np.dsplit(table[..., 2:], 2))

    def check(self, u: Array) -> None:
        """Raise if one of the two, or its derivative, has no value at this state."""
        found, carrier = self.tangent(u), self._carrier
        for name, values, slopes in zip(self.names, found[:2], found[2:], strict=True):
            if place := carrier.place(~np.isfinite(values + slopes.sum(axis=2)).all(axis=1)):
                raise InputError(
                    f"{name} or its derivative evaluates to NaN or infinity near {place}, at the "
                    "initial values, at the Dirichlet values or between them"
                )

    def _values(self, u: Expr) -> list[Expr]:
        data, carrier = self._components[0].datum, self._carrier
        on, within = carrier.supports, carrier.within and carrier.within.indicator

        def by_means(name: str, law: Any) -> Expr:
            value = data.of_the_state(name, law, u, law_variables, **carrier.where)
            return data.averaged(data.integrated(name, value, on, within), on, u)

        return [
            ufl.as_ufl(absent) if law is None else by_means(name, law)
            for name, law, absent in zip(self.names, self._given, (1, 0), strict=True)
        ]
